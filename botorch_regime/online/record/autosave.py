"""Keep one checkpoint file up to date, without overwriting what another process has added."""

from __future__ import annotations

import os
from typing import Any

from botorch_regime.online.record.archive import check_writable, read_archive, write_archive


class Autosave:
    """Writes a run's state to `path`.

    Args:
        path: The file.
        state: What it holds now; None for a new run, which must not replace an old one.
    """

    def __init__(self, path: str | os.PathLike[str], state: dict[str, Any] | None = None) -> None:
        self.path = check_writable(path)
        self._progress = None if state is None else _progress(state)
        self._attempted = self._progress
        self._stamp: tuple[int, ...] | None = None
        if state is None and self._file_stamp():
            raise FileExistsError(
                f"{path} exists, and a new run would overwrite its simulations. Resume it with "
                "`RegimeOptimizer.load`, or delete it."
            )

    def write(self, state: dict[str, Any]) -> None:
        try:
            stamp = self._file_stamp()
            if stamp and stamp != self._stamp:
                self._check_unchanged()
            self._stamp = None
            # Either is ours, should an interruption come between the write and this record of it.
            self._attempted = _progress(state)
            write_archive(self.path, state | {"autosave": True})
            self._progress, self._stamp = self._attempted, self._file_stamp()
        except OSError as error:
            error.add_note(
                "Only the save failed: the call's change is kept in memory, so do not repeat it. "
                "`save` can write the run elsewhere, and `pending` lists the trials that are out."
            )
            raise

    def _check_unchanged(self) -> None:
        if _progress(read_archive(self.path)) not in (self._progress, self._attempted):
            raise FileExistsError(
                f"Another optimizer has advanced {self.path}, and saving would erase its work. "
                "Load it again; to only look at it, pass autosave=False."
            )

    def _file_stamp(self) -> tuple[int, ...] | None:
        if not self.path.exists():
            return None
        status = self.path.stat()
        return (status.st_ino, status.st_size, status.st_mtime_ns) if status.st_size else None


def _progress(state: dict[str, Any]) -> tuple[int, int, int]:
    """How far a run has come, in trials issued, trials finished and stages."""
    ledger, series = state["ledger"], state["forecaster"]["series"]
    return ledger["next_id"], len(ledger["finished"]["id"]), len(series["offsets"]) if series else 0
