"""From a path to bytes: the size limit, compression, the kind of file and its encoding."""

import bz2
import gzip
import io
import lzma
import os
import re
import tarfile
import zipfile
import zlib
from pathlib import Path
from typing import IO

import charset_normalizer

MAX_BYTES = 500_000_000
MAX_COLUMNS = 10_000
_SHRINK = "Keep the recent rows and the columns that you need, or sum the rows by period first."
_NOT_A_TABLE = "This is not a table. Save it as CSV, Excel or Parquet."

# With more code pages to choose from, the guess is more often wrong.
_UTF_FORMS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
_CODE_PAGES = ["cp1252", "cp1251", "gb18030", "cp932"]
_NEARLY_AS_GOOD = 0.3  # on the library's scale of chaos, from 0 to 1

_COMPRESSIONS = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
_ARCHIVE_ERRORS = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError)
_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def load(source: str | os.PathLike[str] | IO[bytes] | IO[str]) -> bytes:
    """The content of a file, unpacked if it is compressed."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        check_size(path.stat().st_size, MAX_BYTES, "bytes")
        with path.open("rb") as file:
            content = _read_within_limit(file)
    else:
        content = _read_within_limit(source)
    try:
        return _unpacked(content)
    except (OSError, EOFError, RuntimeError, *_ARCHIVE_ERRORS) as error:
        raise ValueError(f"The file is damaged or cut short ({error}). Save it again.") from error


def check_size(size: int, limit: int, what: str) -> None:
    """Refuse a table that is past a limit."""
    if size > limit:
        raise ValueError(f"The limit is {limit:,} {what}, and this table has {size:,}. {_SHRINK}")


def is_workbook(content: bytes) -> bool:
    """Whether this is a spreadsheet. Any other zip file has been unpacked by now."""
    return content.startswith((_ZIP, _OLD_EXCEL))


def _read_within_limit(file: IO[bytes] | IO[str] | io.BufferedIOBase) -> bytes:
    parts = []
    size = 0
    while part := file.read(2**25):
        parts.append(part.encode() if isinstance(part, str) else part)
        size += len(part)
        if size > MAX_BYTES:
            raise ValueError(
                f"The limit is {MAX_BYTES:,} bytes, unpacked, and this is more. {_SHRINK}"
            )
    return b"".join(parts)


def _unpacked(content: bytes) -> bytes:
    for mark, unpack in _COMPRESSIONS.items():
        if re.match(mark, content):
            with unpack(io.BytesIO(content)) as file:  # type: ignore[operator]
                content = _read_within_limit(file)
            break
    if content.startswith(b"\x28\xb5\x2f\xfd"):  # A small one would pass for text.
        raise ValueError("This file is packed with Zstandard. Unpack it first.")
    if content[257:263] in (b"ustar\x00", b"ustar "):
        content = _from_tar(content)
    return _from_zip(content) if content.startswith(_ZIP) else content


def _from_zip(content: bytes) -> bytes:
    """The archive's only file. A workbook is a zip file too, and stays as it is."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(sum(part.file_size for part in archive.infolist()), MAX_BYTES, "bytes unpacked")
        names = [name for name in archive.namelist() if not re.search("^__MACOSX|/$", name)]
        if {"[Content_Types].xml", "mimetype"} & set(names):
            return content
        if len(names) != 1:
            raise ValueError(f"The zip file holds {len(names)} files. Unpack the one to read.")
        return archive.read(names[0])


def _from_tar(content: bytes) -> bytes:
    with tarfile.open(fileobj=io.BytesIO(content), mode="r:") as archive:
        # macOS adds a file of attributes beside each one.
        members = [m for m in archive if m.isfile() and not Path(m.name).name.startswith("._")]
        if len(members) != 1:
            raise ValueError(f"The tar file holds {len(members)} files. Unpack the one to read.")
        return _read_within_limit(archive.extractfile(members[0]) or io.BytesIO())


def to_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Text as UTF-8, with plain line ends and no byte-order mark."""
    text = _decode_as(content, encoding) if encoding else _decode(content, notes)
    content = text.replace("\ufeff", "").encode(errors="replace")
    content = content.replace(b"\0", b"").removesuffix(b"\x1a")
    start = content[:4096]
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > max(2, len(start) / 50):
        raise ValueError(_NOT_A_TABLE)
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content


def _decode(content: bytes, notes: list[str]) -> str:
    # The library is tuned to prose, and scores a table's many signs as a wrong decoding. So it is
    # asked for every match, and the two encodings that most tables have come before its best.
    matches = charset_normalizer.from_bytes(
        content, threshold=1.0, cp_isolation=["ascii", *_UTF_FORMS, *_CODE_PAGES]
    )
    if not matches:
        raise ValueError(f'{_NOT_A_TABLE} If it is text, name the code page: encoding="cp1250".')
    near = [match for match in matches if match.chaos <= matches[0].chaos + _NEARLY_AS_GOOD]
    usual = [match for match in matches if "utf_8" in match.could_be_from_charset]
    usual += [match for match in near if "cp1252" in match.could_be_from_charset]
    best = (usual or near)[0]
    if best.encoding in _CODE_PAGES:
        notes.append(f"The text is not UTF-8, and was read as {best.encoding}.")
    return str(best)


def _decode_as(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except LookupError:
        raise ValueError(f'{encoding!r} is no encoding. Try encoding="cp1252".') from None
    except UnicodeError as error:
        line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise ValueError(
            f"Line {line} is not {encoding} text. Save the file as UTF-8, or name its encoding, "
            'as in encoding="cp1252".'
        ) from None
