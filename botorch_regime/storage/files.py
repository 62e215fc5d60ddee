"""Write one file safely on a file system that may be full, shared or particular."""

from __future__ import annotations

import contextlib
import errno
import glob
import io
import os
import secrets
import stat
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

if sys.platform != "win32":
    import fcntl

Chunk = bytes | bytearray | memoryview
Answer = TypeVar("Answer")

_LOCK_PATIENCE = 5.0  # seconds
_PAUSES = (0.02, 0.05, 0.1, 0.2, 0.4, 0.8)
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES, errno.EPERM)
_held: ContextVar[tuple[Path, io.FileIO] | None] = ContextVar("held", default=None)


class FileBusy(PermissionError):
    """The file cannot be replaced for now, as on Windows while another program has it open."""


def check_place(path: str | os.PathLike[str]) -> Path:
    """Resolve the place of a checkpoint, refusing one where no ordinary file can be."""
    check_regular(Path(path).expanduser())
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: create the folder {target.parent} first.")
    return target


def check_regular(path: Path) -> None:
    """Refuse what is there unless it is a file: a pipe would block, and a device be replaced."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} cannot be a checkpoint: it is a folder. Name a file.")
    if path.exists() and not path.is_file():
        raise io.UnsupportedOperation(
            f"{path} cannot be a checkpoint: it is a pipe, socket or device. Name a regular file."
        )


@contextlib.contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Keep other savers from the file, where the system has locks. Readers need none.

    Yields False if another program keeps a lock of its own on it, as `flock FILE job` does.
    """
    deadline = time.monotonic() + _LOCK_PATIENCE
    while (is_in_time := time.monotonic() < deadline) and sys.platform != "win32":
        check_regular(path)
        try:
            # NFS locks only what is open for writing.
            file = io.FileIO(path, "r+" if os.access(path, os.W_OK) else "r")
        except OSError:
            break
        with file:
            if _try_lock(file) and path.exists() and _is_at(file, path):
                token = _held.set((path, file))
                try:
                    yield True
                finally:
                    _held.reset(token)
                    with contextlib.suppress(OSError):  # a process forked meanwhile shares it
                        fcntl.flock(file, fcntl.LOCK_UN)
                return
        time.sleep(0.01)
    yield is_in_time


@contextlib.contextmanager
def opened(path: Path, mode: str = "r") -> Iterator[io.FileIO]:
    """The file, from its start. On SMB a lock bars every descriptor but the one that took it."""
    held = _held.get()
    if held and held[0] == path and _is_at(held[1], path) and (mode == "r" or held[1].writable()):
        held[1].seek(0)
        yield held[1]
    else:
        with io.FileIO(path, mode) as file:
            yield file


def _is_at(file: io.FileIO, path: Path) -> bool:
    return os.path.samestat(os.fstat(file.fileno()), path.stat())


def _try_lock(file: io.FileIO) -> bool:
    """False if another holds the lock; True also where there are no locks."""
    if sys.platform != "win32":
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
    return True


def write(file: io.FileIO, chunks: Iterable[Chunk]) -> None:
    """Write all of `chunks`, and wait until they would survive a power cut."""
    for chunk in chunks:
        rest = memoryview(chunk)
        while rest:
            rest = rest[file.write(rest) :]
    _sync(file.fileno())


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
    if sys.platform == "darwin":  # whose fsync stops at the drive's cache
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def replace(path: Path, chunks: Sequence[Chunk], *, is_patient: bool = True) -> None:
    """Put a new file at `path` at one stroke: a crash leaves the old one or the new one.

    Raises:
        FileBusy: If only the last step failed, also after some retries if `is_patient`.
    """
    sweep(path)
    old = path.stat() if path.exists() else None
    mode = 0o666 if old is None else old.st_mode & 0o600
    draft = path.with_name(f"{_draft_prefix(path)}{secrets.token_hex(4)}.tmp")

    def fill(file: io.FileIO) -> None:
        _try_lock(file)  # so that `sweep` can tell it from a dead job's
        if old is not None:
            _inherit(file.fileno(), path, old)
        write(file, chunks)

    try:
        with contextlib.ExitStack() as stack:
            # Without a name until it is whole, a draft vanishes with a job that is killed.
            if (file := _open_nameless(path.parent, mode)) is not None:
                fill(stack.enter_context(file))
            if file is None or not _give_name(file, draft if old else path):
                file = io.FileIO(draft, "x", opener=lambda name, flags: os.open(name, flags, mode))
                fill(stack.enter_context(file))
                if sys.platform == "win32":
                    file.close()
                retry(lambda: os.replace(draft, path), path, is_patient)
            elif old is not None:
                retry(lambda: os.replace(draft, path), path, is_patient)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    with contextlib.suppress(PermissionError), contextlib.ExitStack() as stack:
        folder = os.open(path.parent, os.O_RDONLY)  # which Windows refuses
        stack.callback(os.close, folder)
        _sync(folder)


def _open_nameless(folder: Path, mode: int) -> io.FileIO | None:
    if hasattr(os, "O_TMPFILE"):
        with contextlib.suppress(OSError):
            return io.FileIO(os.open(folder, os.O_TMPFILE | os.O_WRONLY, mode), "w")
    return None


def _give_name(file: io.FileIO, name: Path) -> bool:
    try:
        # With `src_dir_fd`, Python makes the call that follows the link in /proc.
        os.link(f"/proc/self/fd/{file.fileno()}", name, src_dir_fd=file.fileno())
    except FileExistsError:
        raise FileExistsError(f"Another program has just created {name}.") from None
    except OSError:
        return False
    return True


def _inherit(descriptor: int, path: Path, old: os.stat_result) -> None:
    """Take the old file's owner, group, access list and mode, as far as the system allows."""
    if sys.platform == "win32":
        return
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, group)
    mode = stat.S_IMODE(old.st_mode)
    if os.fstat(descriptor).st_gid != old.st_gid:
        mode &= ~0o070 | (mode & 0o007) << 3  # another group may do what anyone could
    elif sys.platform == "linux":
        access_list = "system.posix_acl_access"
        with contextlib.suppress(OSError):
            os.removexattr(descriptor, access_list)  # the folder's default
        with contextlib.suppress(OSError):
            os.setxattr(descriptor, access_list, os.getxattr(path, access_list))
    with contextlib.suppress(OSError):
        os.fchmod(descriptor, mode)


def retry(step: Callable[[], Answer], path: Path, is_patient: bool) -> Answer:
    """Take a step that Windows refuses while another program has `path` open.

    Raises:
        FileBusy: If it is refused, also for a second and a half more if `is_patient`.
    """
    pauses = list(_PAUSES) if is_patient else []
    while True:
        try:
            return step()
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno != errno.EBUSY:
                raise
            if not pauses:
                raise FileBusy(
                    f"Cannot save to {path} ({error}). Close any program that has it open."
                ) from error
        time.sleep(pauses.pop(0))


def _draft_prefix(path: Path) -> str:
    return f".{path.name[:50]}."


def sweep(path: Path) -> None:
    """Remove the drafts of `path` that killed jobs have left."""
    with contextlib.suppress(OSError):
        for draft in path.parent.glob(f"{glob.escape(_draft_prefix(path))}{'[0-9a-f]' * 8}.tmp"):
            with contextlib.suppress(OSError):
                check_regular(draft)
                with io.FileIO(draft) as file:
                    is_abandoned = _try_lock(file)
                if is_abandoned:
                    draft.unlink()
