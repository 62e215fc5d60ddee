"""Read checkpoint format 1: a ZIP archive of one JSON document and the arrays that it names."""

from __future__ import annotations

import io
import json
import zipfile
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from botorch_regime.storage.log import NewerFormat
from botorch_regime.storage.packing import read_array

# Format 1 was written uncompressed. This leaves room for a file that has been zipped anew.
MAX_GROWTH = 32 * 2**20

_FORMAT_NAME = "botorch_regime checkpoint"
_DOCUMENT = "botorch_regime.json"
_ARRAY = "__array__"


class TooLarge(Exception):
    """The archive would unpack to more than any that was saved."""


def read(file: BinaryIO, size: int) -> dict[str, Any] | None:
    """The state in a file of `size` bytes; None if it is no checkpoint."""
    # Our document is the first entry, so its name shows even in a file that was cut short.
    file.seek(0)
    start = file.read(30 + len(_DOCUMENT))
    is_ours = b"PK\x03\x04".startswith(start[:4]) and _DOCUMENT.encode().startswith(start[30:])
    if not is_ours and not zipfile.is_zipfile(file):
        return None
    with zipfile.ZipFile(file) as archive:
        if not is_ours and _DOCUMENT not in archive.namelist():
            return None
        if (unpacked := sum(entry.file_size for entry in archive.infolist())) > size + MAX_GROWTH:
            raise TooLarge(
                f"it would unpack to {unpacked / 2**20:,.0f} MiB, and the limit is "
                f"{MAX_GROWTH // 2**20} MiB above its own size. Use the file as it was saved."
            )
        return _read_state(archive)


def _read_state(archive: zipfile.ZipFile) -> dict[str, Any] | None:
    document = _read_entry(archive, _DOCUMENT)
    header = json.loads(document)
    if not isinstance(header, dict) or header.get("format") != _FORMAT_NAME:
        return None
    if (version := header["version"]) != 1:
        raise NewerFormat(version) if version > 1 else ValueError(f"its version is {version}")
    unread = set(archive.namelist())

    def load_array(entry: dict[str, Any]) -> Any:
        if entry.keys() != {_ARRAY}:
            return entry
        name = f"{entry[_ARRAY]}.npy"
        unread.remove(name)  # an array that was named many times would escape the limit
        return _read_npy(_read_entry(archive, name))

    return dict(json.loads(document, object_hook=load_array)["state"])


def _read_entry(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more than the entry claims to hold. `zipfile` can bound only these two methods."""
    entry = archive.getinfo(name)
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} has been compressed by method {entry.compress_type}")
    with archive.open(entry) as file:
        return file.read(entry.file_size + 1)  # asking past its end has the checksum verified


def _read_npy(content: bytes) -> np.ndarray:
    """As `np.load`, which would first take all the memory that the header asks for."""
    file = io.BytesIO(content)
    is_first = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
    shape, is_fortran, dtype = read_header(file)
    return read_array(memoryview(content)[file.tell() :], dtype, shape, "F" if is_fortran else "C")
