"""The files that a command writes."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def check_outputs(outputs: dict[str, Path | None], inputs: Sequence[Path]) -> None:
    """Fail before the work, not after it, if a file that an option names cannot be written."""
    taken = list(inputs)
    for option, path in outputs.items():
        if path is None:
            continue
        if any(_is_same(path, other) for other in taken):
            raise ValueError(
                f"{option} would overwrite {path}, which is in use. Name another file."
            )
        taken.append(path)
        if _is_stream(path):
            continue
        nearest = next(folder for folder in path.absolute().parents if folder.exists())
        if path.is_dir() or not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise ValueError(f"{option} needs a file that can be written, and {path} is not one.")
        if option == "--plot" and path.suffix.lower() not in _PICTURES:
            raise ValueError(f"--plot needs a file that ends in .png, .svg or .pdf; got {path}.")


def _is_same(path: Path, other: Path) -> bool:
    """Also under a link, or in other letter case on a drive that ignores it."""
    if _is_stream(path):
        return False
    return (
        path.samefile(other)
        if path.exists() and other.exists()
        else path.resolve() == other.resolve()
    )


def _is_stream(path: Path) -> bool:
    return (
        path.is_char_device()
        or path.is_fifo()
        or path.parts[:2] == ("/", "dev")
        and path.is_symlink()
    )


def write_file(contents: bytes, path: Path) -> None:
    """Whole or not at all. A pipe or a device, such as /dev/stdout, is simply written to."""
    from botorch_regime.storage.files import replace

    try:
        if _is_stream(path):
            with path.open("ab") as stream:
                stream.write(contents)
        else:
            replace(with_folder(path).resolve(), [contents])
    except OSError as error:
        raise OSError(f"{path} could not be written: {error.strerror or error}.") from error


def with_folder(path: Path) -> Path:
    """`path`, once its folder exists."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table whose text stays text: a spreadsheet would run a cell that starts with =."""

    def as_text(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell

    safe = table.map(as_text).rename(index=as_text, columns=as_text)
    text = safe.rename_axis(list(map(as_text, table.index.names))).to_csv(lineterminator="\n")
    # Without the byte-order mark, Excel takes other letters than English ones for a code page's.
    write_file(text.encode("ascii" if text.isascii() else "utf-8-sig"), path)


def write_picture(panels: Sequence[Callable[[Axes], object]], path: Path) -> None:
    """Draw the panels one above the other."""
    from botorch_regime.plotting.report_figures import render

    write_file(render(panels, path.suffix[1:].lower()), path)
