"""From a path to bytes: the size limit, compression, the kind of file and its encoding."""

from __future__ import annotations

import bz2
import codecs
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

MAX_BYTES = 500_000_000
MAX_CELLS = 50_000_000
MAX_COLUMNS = 10_000
SHRINK = "Keep the recent rows and the columns that you need, or sum the rows by period first."

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = "cp1251 cp1253 cp1255 cp1256 cp932 gb18030 cp949 big5 euc_jp koi8_r cp874 cp1252"
_WORDS_FOR_DATE = {
    "gb18030": "\u65e5\u671f",
    "big5": "\u65e5\u671f",
    "cp932": "\u65e5\u4ed8",
    "cp949": "\ub0a0\uc9dc",
    "cp1251": "\u0414\u0430\u0442\u0430",
}
_BESIDE_LETTERS = (
    "\u20ac\xa3\xa5\xb0\xb2\xb3\xae\xa9\u2122\u2022\u2030\xb1\xbc\xbd\xbe\xa2\xf7"
    "\u2018\u2019\u201c\u201d\u2013\u2014\u2026\xb7\xd7\xa0\xab\xbb\xb4"
)
_PACKED = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
_FOREIGN = {
    rb"\x28\xb5\x2f\xfd": "packed with Zstandard",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7-Zip or RAR archive",
    rb"ARROW1\x00|FEA1": "a Feather file",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"\x89HDF": "an HDF5 file",
    rb"ORC[\x00-\x1f]": "an ORC file",
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\x00": "a Stata file",
    rb"SQLite format": "a SQLite database",
}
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
    except (
        OSError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
        tarfile.TarError,
    ) as e:
        raise ValueError(f"The file is damaged or cut short ({e}). Save it again.") from e


def check_size(size: int, limit: int, what: str) -> None:
    """Refuse a table that is past a limit."""
    if size > limit:
        raise ValueError(f"The limit is {limit:,} {what}, and this table has {size:,}. {SHRINK}")


def is_workbook(content: bytes) -> bool:
    """Whether this is a spreadsheet. Any other zip file has been unpacked by now."""
    return content.startswith((b"PK\x03\x04", _OLD_EXCEL))


def _read_within_limit(file: IO[bytes] | IO[str] | io.BufferedIOBase) -> bytes:
    parts, size = [], 0
    while part := file.read(2**25):
        parts.append(part.encode() if isinstance(part, str) else part)
        size += len(part)
        if size > MAX_BYTES:
            raise ValueError(
                f"The limit is {MAX_BYTES:,} bytes, unpacked, and this is more. {SHRINK}"
            )
    return b"".join(parts)


def _unpacked(content: bytes) -> bytes:
    for mark, unpack in _PACKED.items():
        if re.match(mark, content):
            with unpack(io.BytesIO(content)) as file:  # type: ignore[operator]
                content = _read_within_limit(file)
            break
    if content[257:263] in (b"ustar\x00", b"ustar "):
        content = _only_member(content)
    for mark, kind in _FOREIGN.items():
        if re.match(mark, content):
            raise ValueError(f"This is {kind}. Save the table as CSV, Excel or Parquet.")
    if not content.startswith(b"PK\x03\x04"):
        return content
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(sum(part.file_size for part in archive.infolist()), MAX_BYTES, "bytes unpacked")
        names = [name for name in archive.namelist() if not re.search("^__MACOSX|/$", name)]
        if {"[Content_Types].xml", "mimetype"} & set(names):
            return content
        if len(names) != 1:
            raise ValueError(f"The zip file holds {len(names)} files. Unpack the one to read.")
        return archive.read(names[0])


def _only_member(content: bytes) -> bytes:
    with tarfile.open(fileobj=io.BytesIO(content), mode="r:") as archive:
        # macOS adds a file of attributes beside each one.
        members = [m for m in archive if m.isfile() and not Path(m.name).name.startswith("._")]
        if len(members) != 1:
            raise ValueError(f"The tar file holds {len(members)} files. Unpack the one to read.")
        return _read_within_limit(archive.extractfile(members[0]) or io.BytesIO())


def to_utf8(content: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Text in any usual encoding as UTF-8, with plain line ends and no byte-order mark."""
    name = encoding or _guess_encoding(content)
    if name != "ascii" or encoding:
        try:
            text = (
                _decode_mixed(content) if name == "utf-8" and not encoding else content.decode(name)
            )
        except LookupError:
            raise ValueError(f'{name!r} is no encoding. Try encoding="cp1252".') from None
        except UnicodeError as error:
            line = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise ValueError(
                f"Line {line} is not {name} text. Save the file as UTF-8, or name its encoding, "
                'as in encoding="cp1252".'
            ) from None
        content = text.replace("\ufeff", "").encode(errors="replace")
        if not encoding and not name.startswith("utf"):
            notes.append(f"The text is not UTF-8, and was read as {name}.")
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", content[:4096])) > max(2, len(content[:4096]) / 50):
        raise ValueError("This is not a table. Save it as CSV, Excel or Parquet.")
    if b"\r" in content:
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.replace(b"\0", b"").removesuffix(b"\x1a")


def _decode_mixed(content: bytes) -> str:
    """UTF-8, to which a program on Windows may have added some rows."""
    try:
        return content.decode()
    except UnicodeDecodeError:
        strays = {0xDC00 + i: bytes([i]).decode("cp1252", "replace") for i in range(128, 256)}
        return content.decode(errors="surrogateescape").translate(strays)


def _guess_encoding(content: bytes) -> str:
    for mark, name in _BOMS:
        if content.startswith(mark):
            return name
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if abs(even - odd) > len(content[:2000]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if content.isascii():
        return "ascii"
    try:
        content.decode()
    except UnicodeDecodeError as error:
        text = content[: error.start + 200_000].decode(errors="replace")
        if 10 * text.count("\ufffd") < len(text) - len(text.encode("ascii", "ignore")):
            return "utf-8"
        start = content.rfind(b"\n", 0, error.start) + 1
        return _guess_code_page(content[start : start + 200_000].splitlines()[:2000])
    return "utf-8"


def _guess_code_page(lines: list[bytes]) -> str:
    from charset_normalizer import from_bytes

    fields = (field for line in lines for field in re.split(rb'[,;\t"]', line))
    sample = b" ".join(dict.fromkeys(field for field in fields if not field.isascii()))
    # A header is often the only text, and too short for a statistical guess.
    for name, word in _WORDS_FOR_DATE.items():
        if word.encode(name) in sample:
            return name
    runs = re.findall(rb"[\x80-\xff]+", sample)
    western = "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", sample) else "cp1252"
    if max(map(len, runs), default=0) <= 2:  # accents come one or two at a time
        latin = (name for name in ("cp1252", "cp1250", "mac_roman") if _spells_words(sample, name))
        if name := next(latin, "cp1252" * (western == "cp1252")):
            return name
    best = from_bytes(sample, cp_isolation=_CODE_PAGES.split()).best()
    return western if best is None else best.encoding


def _spells_words(sample: bytes, encoding: str) -> bool:
    """Whether no odd sign follows a letter, as one does where the code page is wrong."""
    text = sample.decode(encoding, errors="replace")
    signs = re.findall(r"(?<=[^\W\d])[^\x00-\x7f]", text)
    return "\ufffd" not in text and all(c.isalpha() or c in _BESIDE_LETTERS for c in signs)
