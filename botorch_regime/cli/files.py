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


def check_outputs(outputs: dict[str, Path | None], inputs: Sequence[Path | None]) -> None:
    """Fail before the work, not after it, if a file that an option names cannot be written."""
    taken = {path.resolve() for path in inputs if path is not None}
    for option, path in outputs.items():
        if path is None:
            continue
        if path.resolve() in taken:
            raise ValueError(
                f"{option} would overwrite {path}, which is in use. Name another file."
            )
        taken.add(path.resolve())
        nearest = next(folder for folder in path.absolute().parents if folder.exists())
        if path.is_dir() or not nearest.is_dir() or not os.access(nearest, os.W_OK):
            raise ValueError(f"{option} needs a file that can be written, and {path} is not one.")
        if option == "--plot" and path.suffix.lower() not in _PICTURES:
            raise ValueError(f"--plot needs a file that ends in .png, .svg or .pdf; got {path}.")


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
    with_folder(path).write_text(text, encoding="ascii" if text.isascii() else "utf-8-sig")


def write_picture(panels: Sequence[Callable[[Axes], object]], path: Path) -> None:
    """Draw the panels one above the other."""
    from botorch_regime.plotting.report_figures import render

    with_folder(path).write_bytes(render(panels, path.suffix[1:].lower()))
