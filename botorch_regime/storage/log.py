"""Checkpoint formats 2 to 4: named strings of bytes, kept as a log of changes to them.

The header says how much of the file has been committed. Damage before that mark is refused. After
it can stand only a save that never returned, which counts if it is whole. Numbers are
little-endian.

    header  `MAGIC`; the version (4 bytes); the mark (8); the last frame's CRC-32 (4); its own (4)
    frame   the body's length (8); a CRC-32 of both, continued from the last frame's (4); the body
    body    the length of a JSON table (4); the table; the new bytes

Each save adds a frame. A row `[name, keep, length]` of its table keeps the first `keep` bytes of a
blob and adds `length` new ones, and a `keep` of null removes the blob. A log that is 1 MiB past
twice the size of what it holds is written afresh as one frame.
"""

import contextlib
import errno
import io
import json
import os
import struct
import zlib
from pathlib import Path
from typing import BinaryIO, NamedTuple

from botorch_regime.storage import files
from botorch_regime.storage.files import Chunk

# The formats differ only in what their blobs hold; see `migrations`.
FORMAT_VERSION = 4
_FIRST_LOG_VERSION = 2
MAGIC = b"botorch_regime checkpoint\r\n\x00"
MAX_BYTES = 8 * 2**30

_HEADER = struct.Struct(f"<{len(MAGIC)}sIQI")  # then its own checksum
_FRAME = struct.Struct("<QI")
_WORD = struct.Struct("<I")
HEADER_SIZE = _HEADER.size + _WORD.size


class Splice(NamedTuple):
    """Keep the first `keep` bytes of a blob, and put `data` after them."""

    keep: int
    data: Chunk


Changes = dict[str, Splice | None]
"""By the blob's name; None removes it."""


class Tip(NamedTuple):
    """Where a log ends, and how to tell that nobody has written to it since.

    Attributes:
        end: The offset after the last whole frame.
        checksum: That frame's, which covers all before it.
        header, size: As they were seen in the file.
    """

    end: int
    checksum: int
    header: bytes
    size: int

    @property
    def version(self) -> int:
        return int(_HEADER.unpack_from(self.header)[1])

    def is_current(self, path: Path) -> bool:
        try:
            with io.FileIO(path) as file:
                size = os.fstat(file.fileno()).st_size
                return size == self.size and file.read(HEADER_SIZE) == self.header
        except FileNotFoundError:
            return False


class Refusal(Exception):
    """Why a file that may be sound is not read, in words that follow its name."""

    @classmethod
    def of_version(cls, version: int) -> "Refusal":
        return cls(
            f"has format version {version}, newer than this release reads. Upgrade botorch_regime."
        )


def read(file: BinaryIO) -> tuple[dict[str, bytearray], Tip]:
    """The blobs as of the last whole save. It is safe while a job writes."""
    for _ in range(3):  # a job may be writing the header at this instant
        file.seek(0)
        header = file.read(HEADER_SIZE)
        _, version, mark, checksum = _HEADER.unpack_from(header)
        if header == _header(mark, checksum, version):
            break
    else:
        raise ValueError("the header fails its checksum")
    if not _FIRST_LOG_VERSION <= version <= FORMAT_VERSION:
        raise Refusal.of_version(version)
    size = os.fstat(file.fileno()).st_size
    blobs: dict[str, bytearray] = {}
    end, checksum = HEADER_SIZE, 0
    while len(start := file.read(_FRAME.size)) == _FRAME.size:
        length, expected = _FRAME.unpack(start)
        if length > size - end - _FRAME.size:
            break
        body = file.read(length)
        if _checksum(checksum, length, [body]) != expected:
            break
        _apply(memoryview(body), blobs)
        end, checksum = end + _FRAME.size + length, expected
    if end < mark:
        raise ValueError(f"only {end} of its {mark} bytes are sound")
    return blobs, Tip(end, checksum, header, size)


def _apply(body: memoryview, blobs: dict[str, bytearray]) -> None:
    offset = _WORD.size + _WORD.unpack_from(body)[0]
    for name, keep, length in json.loads(bytes(body[_WORD.size : offset])):
        if keep is None:
            blobs.pop(name, None)
            continue
        blob = blobs.setdefault(name, bytearray())
        if not 0 <= keep <= len(blob) or not 0 <= length <= len(body) - offset:
            raise ValueError(f"a change to {name!a:.80} does not fit it")
        blob[keep:] = body[offset : offset + length]
        offset += length


def create(path: Path, changes: Changes, *, is_patient: bool = True) -> Tip:
    """Replace the file by a log of one frame."""
    chunks, tip = _frame(changes, HEADER_SIZE, 0, path)
    files.replace(path, [tip.header, *chunks], is_patient=is_patient)
    return tip


def append(path: Path, tip: Tip, changes: Changes) -> Tip:
    """Add a frame at `tip`, which must be current. If that fails, the file is as it was."""
    chunks, new = _frame(changes, tip.end, tip.checksum, path)
    with io.FileIO(path, "r+") as file:
        try:
            if tip.size > tip.end:
                file.truncate(tip.end)
            file.seek(tip.end)
            files.write(file, chunks)
        except OSError:
            with contextlib.suppress(OSError):
                file.truncate(tip.end)
            raise
        # The mark needs no wait of its own: a whole frame counts without it.
        file.seek(0)
        file.write(new.header)
    return new


def _frame(changes: Changes, start: int, previous: int, path: Path) -> tuple[list[Chunk], Tip]:
    rows = [
        [name, None, 0] if splice is None else [name, splice.keep, len(splice.data)]
        for name, splice in changes.items()
    ]
    table = json.dumps(rows, separators=(",", ":")).encode()
    body = [_WORD.pack(len(table)), table, *(s.data for s in changes.values() if s is not None)]
    length = sum(map(len, body))
    end = start + _FRAME.size + length
    if end > MAX_BYTES:
        limit = f"A checkpoint holds at most {MAX_BYTES / 2**30:g} GiB"
        raise OSError(errno.EFBIG, f"{limit}; go on in a new run", str(path))
    checksum = _checksum(previous, length, body)
    chunks = [_FRAME.pack(length, checksum), *body]
    # One call is quicker for a small frame, and no copy for a large one.
    chunks = [b"".join(chunks)] if length < 2**20 else chunks
    return chunks, Tip(end, checksum, _header(end, checksum), end)


def _checksum(previous: int, length: int, body: list[Chunk]) -> int:
    checksum = zlib.crc32(length.to_bytes(8, "little"), previous)
    for chunk in body:
        checksum = zlib.crc32(chunk, checksum)
    return checksum


def _header(mark: int, checksum: int, version: int = FORMAT_VERSION) -> bytes:
    fields = _HEADER.pack(MAGIC, version, mark, checksum)
    return fields + _WORD.pack(zlib.crc32(fields))
