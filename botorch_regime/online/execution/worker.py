"""One trial, at the place where it runs: its time limit, and how its failure travels back."""

from __future__ import annotations

import contextvars
import ctypes
import os
import threading
import time
import traceback
from typing import Any

from botorch_regime.interrupts import outlast_one_interrupt
from botorch_regime.problem.outputs import Outcome, SimulationError
from botorch_regime.problem.trials import Simulator, Trial, describe, simulate

POLL = 0.05  # seconds; on Windows, Ctrl-C does not end a wait


class Overdue(SimulationError):
    """A trial ran past its time limit."""

    @classmethod
    def of(cls, trial: Trial, timeout: float) -> Overdue:
        return cls(f"The simulator took more than timeout={timeout:g} s in {describe(trial)}.")


class _GivenUp(BaseException):
    """Raised within a simulator that nobody waits for any more."""


def attempt(simulator: Simulator, trial: Trial, timeout: float | None) -> Outcome:
    """Run a trial. The clock runs here, so time spent in a queue does not count."""
    if timeout is None:
        return simulate(simulator, trial)
    ended: list[Outcome | BaseException] = []

    def work() -> None:
        try:
            try:
                ended.append(simulate(simulator, trial))
            except BaseException as error:
                ended.append(error)
        except _GivenUp:  # it came just as the simulator ended
            pass

    # A daemon, so that one which never ends holds up neither its worker nor the program's exit.
    thread = threading.Thread(target=contextvars.copy_context().run, args=[work], daemon=True)
    deadline = time.monotonic() + timeout
    try:
        thread.start()
        while not ended and (left := deadline - time.monotonic()) > 0:
            thread.join(min(left, POLL))
    finally:
        if (is_late := not ended) and thread.ident is not None:
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread.ident), ctypes.py_object(_GivenUp)
            )
    if is_late:
        raise Overdue.of(trial, timeout)
    if isinstance(ended[0], BaseException):
        raise ended[0]
    return ended[0]


class Raised:
    """What a trial raised, as a value. Whatever a future raises is then the executor's doing."""

    def __init__(self, error: BaseException) -> None:
        self.error = error

    def __reduce__(self) -> tuple[Any, ...]:
        # The simulator's own exception may not survive the journey, so it travels as text.
        known = (Overdue, SimulationError, ValueError, KeyboardInterrupt, SystemExit)
        kind = next((kind for kind in known if isinstance(self.error, kind)), RuntimeError)
        return _arrived, (kind, str(self.error), "".join(traceback.format_exception(self.error)))


class _WorkerTraceback(Exception):
    pass


def _arrived(kind: type[BaseException], message: str, trace: str) -> Raised:
    error = kind(message)
    error.__cause__ = _WorkerTraceback(f"\n{trace}")
    return Raised(error)


class Task:
    """What an executor is given to call."""

    def __init__(self, simulator: Simulator, trial: Trial, timeout: float | None) -> None:
        self.simulator, self.trial, self.timeout = simulator, trial, timeout
        self.caller = os.getpid()
        # Dask answers a task that it has seen from memory, and so would never try one again.
        self.token = os.urandom(16)

    def __call__(self) -> Outcome | Raised:
        if os.getpid() != self.caller:
            outlast_one_interrupt()
        try:
            return attempt(self.simulator, self.trial, self.timeout)
        except BaseException as error:
            return Raised(error)
