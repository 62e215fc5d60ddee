"""A progress bar that can never stop the work that it shows."""

import contextlib
import sys
import threading
from collections.abc import Iterable
from typing import Any

from tqdm.auto import tqdm

_DELAY = 2.0  # seconds before a bar appears
_LOG_INTERVAL = 60.0  # seconds between updates in a log, which keeps every one


class _Bar(tqdm):
    """It has a lock of its own. Forks share tqdm's, and one that is killed may never release it."""


_Bar.set_lock(threading.RLock())


class _Stderr:
    """Standard error, which may be absent (as under pythonw), closed, full or a broken pipe."""

    def __init__(self) -> None:
        self._stream = sys.stderr

    def write(self, text: str) -> None:
        with contextlib.suppress(AttributeError, OSError, ValueError):
            self._stream.write(text)
            self._stream.flush()

    def is_terminal(self) -> bool:
        with contextlib.suppress(AttributeError, OSError, ValueError):
            return self._stream.isatty()
        return False

    def flush(self) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        # From `encoding` and `fileno`, tqdm learns which characters to draw, and how many.
        return getattr(self._stream, name)


def progress_bar(
    label: str, items: Iterable[Any] | None = None, *, total: int | None = None, show: bool = True
) -> tqdm:
    """A bar over `items`, or up to `total`, that appears if the work takes over two seconds."""
    stream = _Stderr()
    is_live = "ipykernel" in sys.modules or stream.is_terminal()
    pace = {} if is_live else {"mininterval": _LOG_INTERVAL, "maxinterval": 10 * _LOG_INTERVAL}
    return _Bar(
        items,
        desc=label,
        total=total,
        file=stream,
        dynamic_ncols=True,
        delay=_DELAY,
        leave=False,
        disable=not show,
        **pace,
    )
