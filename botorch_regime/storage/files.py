"""Write one file safely on a file system that may be full, shared or particular."""

import contextlib
import errno
import glob
import io
import os
import secrets
import stat
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

import filelock

if sys.platform == "darwin":
    import fcntl

Chunk = bytes | bytearray | memoryview
Answer = TypeVar("Answer")

_LOCK_TIMEOUT = 5.0  # seconds
_RETRY_DELAYS = (0.02, 0.05, 0.1, 0.2, 0.4, 0.8)
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES, errno.EPERM)


class FileBusy(PermissionError):
    """The file cannot be written for now, as on Windows while another program has it open."""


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
def locked(path: Path) -> Iterator[None]:
    """Keep other savers from `path`, by a lock on a hidden file beside it. Readers need none.

    Raises:
        FileBusy: If another saver holds the lock for too long.
    """
    check_place(path)  # Otherwise `filelock` would create a folder that has gone missing.
    # Every user of a shared checkpoint must be able to open the lock. A soft lock could outlive
    # a killed job, and then no save would succeed.
    lock = filelock.FileLock(_hidden(path, "lock"), mode=0o666, fallback_to_soft=False)
    try:
        lock.acquire(timeout=_LOCK_TIMEOUT)
    except filelock.Timeout:
        raise FileBusy(f"Another job is saving to {path}. Let it finish, or stop it.") from None
    except OSError:
        pass  # Saves must also work on a drive that has no locks.
    try:
        yield
    finally:
        lock.release()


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
    if sys.platform == "darwin":  # Its fsync stops at the drive's cache.
        with contextlib.suppress(OSError):
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def replace(path: Path, chunks: Iterable[Chunk], *, is_patient: bool = True) -> None:
    """Replace `path` atomically: a crash leaves the old file or the new. Hold `locked` meanwhile.

    Raises:
        FileBusy: If only the last step failed, also after some retries if `is_patient`.
    """
    _remove_drafts(path)
    old = path.stat() if path.exists() else None
    mode = 0o666 if old is None else old.st_mode & 0o600
    draft = _hidden(path, f"{secrets.token_hex(4)}.tmp")
    try:
        with io.FileIO(draft, "x", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old is not None:
                _copy_permissions(file.fileno(), path, old)
            write(file, chunks)
        retry(lambda: os.replace(draft, path), path, is_patient)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
    with contextlib.suppress(PermissionError):  # Windows cannot open a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            _sync(folder)
        finally:
            os.close(folder)


def _copy_permissions(descriptor: int, path: Path, old: os.stat_result) -> None:
    """Take the old file's owner, group, access list and mode, as far as the system allows."""
    if sys.platform == "win32":
        return
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, group)
    mode = stat.S_IMODE(old.st_mode)
    if os.fstat(descriptor).st_gid != old.st_gid:
        mode &= ~0o070 | (mode & 0o007) << 3  # The new group may do only what anyone could.
    elif sys.platform == "linux":
        access_list = "system.posix_acl_access"
        with contextlib.suppress(OSError):
            os.removexattr(descriptor, access_list)  # The draft has the folder's default list.
        with contextlib.suppress(OSError):
            os.setxattr(descriptor, access_list, os.getxattr(path, access_list))
    with contextlib.suppress(OSError):
        os.fchmod(descriptor, mode)


def retry(step: Callable[[], Answer], path: Path, is_patient: bool) -> Answer:
    """Take a step that Windows refuses while another program has `path` open.

    Raises:
        FileBusy: If it is refused, also for a second and a half more if `is_patient`.
    """
    delays = list(_RETRY_DELAYS) if is_patient else []
    while True:
        try:
            return step()
        except OSError as error:
            if not isinstance(error, PermissionError) and error.errno != errno.EBUSY:
                raise
            if not delays:
                raise FileBusy(
                    f"Cannot save to {path} ({error}). Close any program that has it open."
                ) from error
        time.sleep(delays.pop(0))


def sweep(path: Path) -> None:
    """Remove the drafts of `path` that killed jobs have left. A live job's is under its lock."""
    with contextlib.suppress(FileBusy), locked(path):
        _remove_drafts(path)


def _remove_drafts(path: Path) -> None:
    pattern = glob.escape(str(_hidden(path, ""))) + "[0-9a-f]" * 8 + ".tmp"
    for draft in glob.glob(pattern):
        with contextlib.suppress(OSError):
            os.unlink(draft)


def _hidden(path: Path, suffix: str) -> Path:
    """A hidden file beside `path`. The name is cut, so that the longest leaves room for more."""
    return path.with_name(f".{path.name[:50]}.{suffix}")
