"""Put off Ctrl-C where it would lose a finished simulation, or leave a change half made."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType


class _Patient:
    """A handler that lets one Ctrl-C pass, and gives any further one to the handler before it."""

    def __init__(self) -> None:
        self.before = signal.getsignal(signal.SIGINT)
        self.is_due = False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.is_due and callable(self.before):
            self.is_due = False
            self.before(number, frame)
        else:
            self.is_due = True

    @staticmethod
    def can_be_set() -> bool:
        is_main = threading.current_thread() is threading.main_thread()
        return is_main and callable(signal.getsignal(signal.SIGINT))


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold one Ctrl-C back until the block ends. A process forked in it lets its first one pass."""
    if not _Patient.can_be_set() or isinstance(signal.getsignal(signal.SIGINT), _Patient):
        yield
        return
    handler = _Patient()
    try:
        signal.signal(signal.SIGINT, handler)
        yield
    finally:
        signal.signal(signal.SIGINT, handler.before)
        if handler.is_due:
            handler(signal.SIGINT, None)


def outlast_one_interrupt() -> None:
    """Have this worker process let the next Ctrl-C pass, which a terminal sends to it too.

    That holds after its trial as well: a pool whose idle worker dies ends all its other workers.
    """
    if isinstance(handler := signal.getsignal(signal.SIGINT), _Patient):
        handler.is_due = False
    elif _Patient.can_be_set():
        signal.signal(signal.SIGINT, _Patient())
