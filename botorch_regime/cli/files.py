"""The files that a command writes."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def check_outputs(arguments: argparse.Namespace) -> None:
    """Fail before the work, not after it, if a file that an option names cannot be written."""
    taken = [arguments.file, arguments.problem, arguments.forecast, arguments.attributes]
    taken += arguments.rival + arguments.covariate_files + arguments.context_files
    for name in ("checkpoint", "report", "plot", "out"):
        path = getattr(arguments, name)
        if path is None or _is_stream(path):
            continue
        if any(_is_same(path, other) for other in filter(None, taken)):
            raise ValueError(
                f"--{name} would overwrite {path}, which is in use. Name another file."
            )
        taken.append(path)
        if path.is_dir():
            raise ValueError(f"--{name} needs a file, and {path} is a folder.")
        check_folder(path.parent, f"--{name}")
        if name == "plot" and path.suffix.lower() not in _PICTURES:
            raise ValueError(f"--plot needs a file that ends in .png, .svg or .pdf; got {path}.")


def check_folder(folder: Path, option: str) -> None:
    """Refuse a folder that can neither be written to nor be made."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(
            f"{option} needs a folder that can be written to, and {nearest} is not one."
        )


def _is_same(path: Path, other: Path) -> bool:
    """Also under a link, or in other letter case on a drive that ignores it."""
    if path.exists() and other.exists():
        return path.samefile(other)
    return path.resolve() == other.resolve()


def _is_stream(path: Path) -> bool:
    is_device_link = path.parts[:2] == ("/", "dev") and path.is_symlink()
    return path.is_char_device() or path.is_fifo() or is_device_link


def write_file(contents: bytes, path: Path) -> None:
    """Whole or not at all. A pipe or a device, such as /dev/stdout, is simply written to."""
    from botorch_regime.storage.files import replace

    try:
        if _is_stream(path):
            with path.open("ab") as stream:
                stream.write(contents)
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            replace(path.resolve(), [contents])
    except OSError as error:
        raise OSError(f"{path} could not be written: {error.strerror or error}.") from error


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
