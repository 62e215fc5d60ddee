"""The checkpoint file: a ZIP archive of one JSON document and the NumPy arrays that it names.

Nothing in it is pickled, so reading it runs no code. The ZIP checksums reveal damage.
"""

from __future__ import annotations

import io
import json
import os
import secrets
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from botorch_regime.online.record.migrations import from_format_1

FORMAT_VERSION = 2
_FORMAT_NAME = "botorch_regime checkpoint"
_DOCUMENT = "botorch_regime.json"
_ARRAY = "__array__"


def write_archive(path: str | os.PathLike[str], state: dict[str, Any]) -> None:
    """Replace `path` at one stroke: a crash at any moment leaves the old file or the new one."""
    arrays: list[np.ndarray] = []

    def name_array(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"A checkpoint cannot hold a {type(value).__name__}.")
        arrays.append(value)
        return {_ARRAY: len(arrays) - 1}

    header = {"format": _FORMAT_NAME, "version": FORMAT_VERSION, "state": state}
    document = json.dumps(header, default=name_array)
    target = check_writable(path)
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_DOCUMENT, document)
                for number, array in enumerate(arrays):
                    buffer = io.BytesIO()
                    np.save(buffer, array, allow_pickle=False)
                    archive.writestr(f"{number}.npy", buffer.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Resolve the place of a checkpoint, refusing one where no file can be."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create the folder {target.parent} first.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}: it is a folder; name a file.")
    return target


def read_archive(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read the state, or raise a ValueError that says if the file is damaged, foreign or newer."""
    foreign = ValueError(
        f"{path} is not a botorch_regime checkpoint. Pass a file written by `RegimeOptimizer.save`."
    )
    with Path(path).expanduser().open("rb") as file:
        # Our document is the first entry, so its name shows even in a file that was cut short.
        start = file.read(30 + len(_DOCUMENT))
        is_ours = b"PK\x03\x04".startswith(start[:4]) and _DOCUMENT.encode().startswith(start[30:])
        if not is_ours and not zipfile.is_zipfile(file):
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                if not is_ours and _DOCUMENT not in archive.namelist():
                    raise _Refusal(foreign)
                return _read_state(archive, path, foreign)
        except _Refusal as refusal:
            raise refusal.args[0] from None
        except _DAMAGE as error:
            raise damaged(path, error) from error


def damaged(path: str | os.PathLike[str], error: Exception) -> ValueError:
    return ValueError(
        f"The checkpoint {path} is truncated or corrupt ({error!r}). Restore it from a copy."
    )


class _Refusal(Exception):
    """Carries a verdict past the handler for damage."""


# What `zipfile`, `json` and `numpy` raise on flipped or missing bytes.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, ValueError)


def _read_state(archive: zipfile.ZipFile, path: Any, foreign: ValueError) -> dict[str, Any]:
    document = archive.read(_DOCUMENT)
    header = json.loads(document)
    if not isinstance(header, dict) or header.get("format") != _FORMAT_NAME:
        raise _Refusal(foreign)
    if header["version"] not in range(1, FORMAT_VERSION + 1):
        raise _Refusal(
            ValueError(
                f"The checkpoint {path} has format version {header['version']}, newer than "
                f"version {FORMAT_VERSION}, which this release reads. Upgrade botorch_regime."
            )
        )

    def load_array(entry: dict[str, Any]) -> Any:
        if entry.keys() != {_ARRAY}:
            return entry
        return np.load(io.BytesIO(archive.read(f"{entry[_ARRAY]}.npy")), allow_pickle=False)

    state = dict(json.loads(document, object_hook=load_array)["state"])
    return from_format_1(state) if header["version"] == 1 else state
