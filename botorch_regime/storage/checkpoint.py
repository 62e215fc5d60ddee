"""Save a run and load it, without overwriting what another optimizer has added."""

from __future__ import annotations

import contextlib
import os
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from botorch_regime.interrupts import uninterrupted
from botorch_regime.notices import warn
from botorch_regime.storage import files, log
from botorch_regime.storage.contents import Blobs, Contents, RunState
from botorch_regime.storage.migrations import from_format_1, from_format_3, read_archive

# The log is written afresh when it is this many bytes past twice what it holds.
SLACK = 2**20

# What reading raises on bytes that are not what they claim to be.
MISREAD = (
    *(LookupError, TypeError, AttributeError, ArithmeticError, AssertionError, RuntimeError),
    *(struct.error, SyntaxError, tokenize.TokenError),  # NumPy parses a dtype and a header
)
_DAMAGE = (*MISREAD, ValueError, EOFError, OSError, zipfile.BadZipFile, zlib.error)


@dataclass
class Checkpoint:
    """A run's own file.

    Attributes:
        is_automatic: Whether the run saves itself there after every change.
    """

    path: Path
    is_automatic: bool = True
    _contents: Contents = Contents()
    _tip: log.Tip | None = None
    # After a failed save, the file may hold the old contents or the new.
    _attempted: Contents = Contents()
    _retry_size: int = 0
    _is_busy: bool = False

    @classmethod
    def new(cls, path: str | os.PathLike[str], run: RunState) -> Checkpoint:
        """For a new run, which must not replace an old one."""
        Contents().updated(run, autosave=True)  # refuses now what no save could hold
        target = files.check_place(path)
        if _has_content(target):
            raise FileExistsError(
                f"{path} exists, and a new run would overwrite its simulations. Resume it with "
                "`RegimeOptimizer.load`, or delete it."
            )
        if target.exists():
            warn(
                f"{path} is empty, so a new run begins in it. If it should hold an earlier run, "
                "restore that from a copy."
            )
        files.sweep(target)
        return cls(target)

    @classmethod
    def resumed(
        cls, path: str | os.PathLike[str], is_automatic: bool, held: Contents, tip: log.Tip | None
    ) -> Checkpoint:
        """For a run that was made from what `read` gave."""
        target = files.check_place(path)
        if is_automatic:
            files.sweep(target)
        return cls(target, is_automatic, held, tip)

    def autosave(self, run: RunState) -> None:
        """Save what has changed. A file that is busy waits for the next change."""
        try:
            self.save(run)
        except files.FileBusy as error:
            was_busy, self._is_busy = self._is_busy, True
            if not was_busy:
                warn(f"{error} The run goes on unsaved, and tries again at each change.")
        except OSError as error:
            error.add_note(
                "Only the save failed: the call's change is kept in memory, so do not repeat it. "
                "`save` can write the run elsewhere, and `pending` lists the trials that are out."
            )
            raise

    def save(self, run: RunState, *, whole: bool = False) -> None:
        """Add the changes to the file or, if it must be or `whole` is set, write it afresh."""
        is_patient = whole or not self._is_busy
        with uninterrupted(), files.locked(self.path):
            tip = files.retry(self._current_tip, self.path, is_patient)
            # Appending would also change a backup that is a hard link.
            if whole or not tip or self.path.stat().st_nlink != 1 or not self._append(run, tip):
                self._attempted, changes = Contents().updated(run, self.is_automatic)
                self._tip = _overwrite(self.path, changes, is_patient)
                self._contents = self._attempted
            self._is_busy = False

    def _current_tip(self) -> log.Tip | None:
        """None if the file is not as it was left, but holds no work of another's."""
        if self._tip is not None and self._tip.is_current(self.path):
            return self._tip
        if not _has_content(self.path):
            return None
        try:
            found, _ = read(self.path)
        except ValueError as error:
            raise FileExistsError(
                f"Something else has overwritten {self.path}. Move it away, and the run will be "
                f"saved afresh. {error}"
            ) from error
        if not any(ours.has_same_work(found) for ours in (self._contents, self._attempted)):
            raise FileExistsError(
                f"Another optimizer has advanced {self.path}, and saving would erase its work. "
                "Load it again; to only look at it, pass autosave=False."
            )
        return None

    def _append(self, run: RunState, tip: log.Tip) -> bool:
        """False if the file takes no more, though a new one might."""
        self._attempted, changes = self._contents.updated(run, self.is_automatic)
        try:
            self._tip = log.append(self.path, tip, changes) if changes else tip
        except OSError:
            return False
        self._contents = self._attempted
        if self._tip.end > max(2 * self._contents.size + SLACK, self._retry_size):
            fresh, changes = Contents().updated(run, self.is_automatic)
            try:
                self._tip = log.create(self.path, changes, is_patient=False)
            except OSError:  # the change is safe, so tidying up can wait
                self._retry_size = self._tip.end * 5 // 4
            else:
                self._contents, self._retry_size = fresh, 0
        return True


def _has_content(path: Path) -> bool:
    return path.exists() and path.stat().st_size > 0


def _overwrite(path: Path, changes: log.Changes, is_patient: bool) -> log.Tip:
    try:
        return log.create(path, changes, is_patient=is_patient)
    except PermissionError:
        # A log that may not be replaced may still be added to.
        with contextlib.suppress(OSError, ValueError):
            blobs, tip = read(path)
            if tip is not None:
                return log.append(path, tip, {**dict.fromkeys(blobs), **changes})
        raise


def save(run: RunState, path: str | os.PathLike[str], own: Checkpoint | None) -> None:
    """Write the whole run to `path`, which may be its `own` file."""
    target = files.check_place(path)
    if own is not None and own.path == target:
        own.save(run, whole=True)
        return
    _, changes = Contents().updated(run, autosave=False)
    with uninterrupted(), files.locked(target):
        _overwrite(target, changes, is_patient=True)


def read(path: str | os.PathLike[str]) -> tuple[Blobs, log.Tip | None]:
    """The file's blobs in today's format, and its tip if it may be added to.

    Raises:
        ValueError: If it is damaged, foreign, newer or too large.
    """
    files.check_regular(Path(path).expanduser())
    with Path(path).expanduser().open("rb") as file:
        if (size := os.fstat(file.fileno()).st_size) > log.MAX_BYTES:
            raise ValueError(
                f"{path} is too large for a checkpoint: it has {size / 2**30:.1f} GiB, and the "
                f"limit is {log.MAX_BYTES / 2**30:g} GiB. Check that it is the right file."
            )
        with blaming(path, _DAMAGE):
            if log.MAGIC.startswith(file.read(len(log.MAGIC))):
                blobs, tip = log.read(file)
                is_current = tip.version == log.FORMAT_VERSION
                return (blobs, tip) if is_current else (from_format_3(blobs), None)
            if (state := read_archive(file, size)) is not None:
                return from_format_3(from_format_1(state)), None
    raise ValueError(
        f"{path} is not a botorch_regime checkpoint. Pass a file written by an optimizer's `save`."
    )


@contextlib.contextmanager
def blaming(path: str | os.PathLike[str], errors: tuple[type[Exception], ...]) -> Iterator[None]:
    """Put these errors down to the file."""
    try:
        yield
    except log.Refusal as refusal:
        raise ValueError(f"The checkpoint {path} {refusal}") from None
    except errors as error:
        raise ValueError(
            f"The checkpoint {path} is truncated or corrupt ({error!a:.200}). Restore it from a "
            "copy."
        ) from error
