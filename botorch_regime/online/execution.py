"""Trials and forecasts on an executor. However a batch ends, what finished is kept."""

from __future__ import annotations

import contextlib
import contextvars
import ctypes
import itertools
import logging
import os
import queue
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from botorch_regime.interrupts import outlast_one_interrupt, uninterrupted
from botorch_regime.problem.simulator import Simulator, describe, simulate
from botorch_regime.problem.trials import Outcome, SimulationError, Trial
from botorch_regime.settings import Settings

POLL = 0.05  # seconds; on Windows, Ctrl-C does not end a wait
logger = logging.getLogger("botorch_regime")

Report = Callable[[Trial, Outcome | SimulationError], None]
"""Takes each result or failure as it comes. It raises to stop the batch."""

# Seconds past the timeout for a worker to say that its trial is overdue. It may be starting up.
_GRACE = 30.0
_CHUNK = 16  # forecasts that a worker is sent at once
_RENEW = "Finished results are kept: set `optimizer.executor` to a new one and call `decide` again."
_NO_FORECASTS = "The executor could not run the forecasts: {!r}. " + _RENEW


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


def _arrived(kind: type[BaseException], message: str, trace: str) -> Raised:
    error = kind(message)
    error.__cause__ = Exception(f"In the worker:\n{trace}")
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


@dataclass
class Incidents:
    """What one batch learns about the workers, for later ones.

    Attributes:
        suspects: Trials that were under way when a worker died. Each next runs alone.
        stuck: Trials that were given up and may still hold a worker, with their executors.
        warned_stage: The last stage in which a failure was warned of.
    """

    suspects: set[int] = field(default_factory=set)
    stuck: list[tuple[Executor, Future[Outcome | Raised]]] = field(default_factory=list)
    warned_stage: int = -1


class Dispatch:
    """Submits trials, and reports each as it ends. The first error stops those not yet begun."""

    def __init__(
        self, executor: Executor, settings: Settings, incidents: Incidents, report: Report
    ) -> None:
        self.executor, self.settings, self.incidents = executor, settings, incidents
        self.report = report
        self._waiting: dict[Future[Outcome | Raised], Trial] = {}
        self._dask = _dask_client(executor)
        self._dask_keys: dict[int, str] = {}
        # Callbacks, because `concurrent.futures.wait` sleeps through a cancellation.
        self._ended: queue.SimpleQueue[Future[Outcome | Raised]] = queue.SimpleQueue()
        self._errors: dict[int, BaseException] = {}
        self._lost: list[tuple[Trial, BaseException]] = []
        self._interruption: BaseException | None = None
        self._last_news = time.monotonic()
        # The standard pools and loky's keep it there; the interface has no word for it.
        self._num_workers: int = getattr(executor, "_max_workers", settings.batch_size)

    def run(self, simulator: Simulator, trials: Sequence[Trial]) -> None:
        try:
            try:
                self._submit(simulator, trials)
                self._wait()
            except BaseException as interruption:
                self._interruption = interruption
                if not all(future.done() for future in self._waiting):
                    logger.warning(
                        "Waiting for running simulations; interrupt again to abandon them."
                    )
                self._wait()
        finally:
            for future in list(self._waiting):  # any that a second interruption left
                if future.done():
                    self._collect(future)
                else:
                    future.cancel()
        if self._interruption is not None:
            raise self._interruption
        if self._lost:
            raise self._death(is_alone=len(trials) == 1)
        if self._errors:
            errors = [self._errors[trial_id] for trial_id in sorted(self._errors)]
            raise next((error for error in errors if not isinstance(error, Exception)), errors[0])

    def _submit(self, simulator: Simulator, trials: Sequence[Trial]) -> None:
        for trial in trials:
            with uninterrupted():
                try:
                    future = self._send(Task(simulator, trial, self.settings.timeout))
                except Exception as error:
                    self._errors[trial.id] = _not_run(trial, error)
                    return
                self._waiting[future] = trial
                future.add_done_callback(self._ended.put)
            # Some executors make `submit` wait, and a result must not go unsaved meanwhile.
            while not self._ended.empty():
                self._collect(self._ended.get())
            if self._errors or self._lost:
                break
        self._last_news = time.monotonic()

    def _send(self, task: Task) -> Future[Outcome | Raised]:
        if self._dask is None:
            return self.executor.submit(task)
        key = self._dask_keys[task.trial.id] = f"trial-{task.token.hex()}"
        return self.executor.submit(task, key=key)  # type: ignore[call-arg]

    def _is_forgotten(self, trial: Trial) -> bool:
        """Dask may never settle the future of a trial if its client closes or restarts."""
        if self._dask is None:
            return False
        state = self._dask.futures.get(self._dask_keys[trial.id])
        return self._dask.status == "closed" or state is None or state.status == "cancelled"

    def _wait(self) -> None:
        while self._waiting:
            is_stopping = self._errors or self._lost or self._interruption is not None
            # Dask's futures never say that they run, and cancelling one that does would drop it.
            if is_stopping and any(future.running() for future in self._waiting):
                for future in self._waiting:
                    future.cancel()
            try:
                ended = [self._ended.get(timeout=POLL)]
            except queue.Empty:
                for future, trial in self._waiting.items():
                    if self._is_forgotten(trial):
                        future.cancel()
                if not (ended := [future for future in self._waiting if future.done()]):
                    self._give_up_if_stuck()
            for future in ended:
                self._collect(future)

    def _collect(self, future: Future[Outcome | Raised]) -> None:
        with uninterrupted():
            if (trial := self._waiting.pop(future, None)) is None:
                return
            if future.cancelled():
                if not self._errors:
                    self._errors[trial.id] = SimulationError(
                        f"The executor cancelled {describe(trial)}, as it does when it is shut "
                        f"down or restarted. {_RENEW}"
                    )
            elif (error := future.exception()) is None:
                result = future.result()
                self._take(trial, result.error if isinstance(result, Raised) else result)
            elif isinstance(error, BrokenExecutor):
                self._lost.append((trial, error))
            elif type(error).__name__ == "KilledWorker":  # Dask has tried it on several workers
                self._take(trial, _killed(trial, error))
            else:
                self._errors[trial.id] = _not_run(trial, error)
            self._last_news = time.monotonic()

    def _take(self, trial: Trial, result: Outcome | BaseException) -> None:
        self.incidents.suspects.discard(trial.id)
        if isinstance(result, BaseException) and self._interruption is not None:
            return  # Ctrl-C also ends a program that the simulator calls
        if isinstance(result, BaseException) and not isinstance(result, SimulationError):
            self._errors[trial.id] = result
            return
        try:
            self.report(trial, result)
        except Exception as error:
            self._errors[trial.id] = error

    def _give_up_if_stuck(self) -> None:
        """A worker cannot keep time while compiled code holds its interpreter's lock."""
        timeout, stuck = self.settings.timeout, self.incidents.stuck
        if timeout is not None and self._is_queued_behind_others():
            self._last_news = time.monotonic()
        if timeout is None or time.monotonic() - self._last_news < timeout + _GRACE:
            return
        stuck[:] = [(own, f) for own, f in stuck if own is self.executor and not f.done()]
        if len(stuck) >= self._num_workers:
            self._errors[-1] = SimulationError(
                f"Every worker is held by an overdue trial that cannot be stopped. {_RENEW}"
            )
            for future in self._waiting:
                future.cancel()
            self._waiting.clear()
        elif oldest := next((future for future in self._waiting if future.running()), None):
            stuck.append((self.executor, oldest))
            trial = self._waiting.pop(oldest)
            self._take(trial, Overdue.of(trial, timeout))
        self._last_news = time.monotonic()

    def _is_queued_behind_others(self) -> bool:
        """A process pool calls a future running while it still waits for a worker."""
        items = list(getattr(self.executor, "_pending_work_items", {}).values())
        ahead = list(itertools.takewhile(lambda item: item.future not in self._waiting, items))
        stuck = [future for _, future in self.incidents.stuck]
        return len(ahead) >= self._num_workers and any(item.future not in stuck for item in ahead)

    def _death(self, is_alone: bool) -> SimulationError:
        """A pool fails all its trials when one worker dies, and does not say whose it was."""
        self._lost.sort(key=lambda lost: lost[0].id)
        first, cause = self._lost[0]
        if is_alone and first.id in self.incidents.suspects:
            error = _killed(first, cause)
            if self.settings.on_failure == "skip":
                self._take(first, error)
                return SimulationError(f"{error} It now counts as failed. {_RENEW}")
            error.add_note(f"`cancel({first.id}, failed=True)` gives it up. {_RENEW}")
            return error
        suspects = [trial for trial, _ in self._lost[: self._num_workers]]
        self.incidents.suspects.update(trial.id for trial in suspects)
        return _caused(
            f"A worker died during {' or '.join(map(describe, suspects[:4]))}"
            f"{' or another' * (len(suspects) > 4)}. The simulator crashed or ran out of memory, "
            'or else the worker could not start: a script needs `if __name__ == "__main__":`, and '
            f"a simulator that workers can import. {_RENEW} Those trials will run one at a time.",
            cause,
        )


@contextlib.contextmanager
def mapping_on(executor: Executor | None) -> Iterator[Callable[..., Iterator[Any]] | None]:
    """A `map` that runs on the executor. What has not begun when the block ends is cancelled."""
    with contextlib.ExitStack() as stack:
        yield None if executor is None else partial(_map, executor, stack)


def _map(
    executor: Executor,
    stack: contextlib.ExitStack,
    function: Callable[..., Any],
    items: Iterable[Any],
) -> Iterator[Any]:
    futures = []
    remaining = iter(items)
    try:
        while chunk := list(itertools.islice(remaining, _CHUNK)):
            futures.append(executor.submit(_map_chunk, function, chunk))
            stack.callback(futures[-1].cancel)
    except RuntimeError as error:
        raise SimulationError(_NO_FORECASTS.format(error)) from error
    for future in futures:
        try:
            yield from future.result()
        except (BrokenExecutor, CancelledError) as error:
            raise SimulationError(_NO_FORECASTS.format(error)) from error


def _map_chunk(function: Callable[[Any], Any], chunk: list[Any]) -> list[Any]:
    return list(map(function, chunk))


def _dask_client(executor: Executor) -> Any:
    """The client behind Dask's executor; None for any other."""
    is_dask = any(kind.__module__.startswith("distributed.") for kind in type(executor).__mro__)
    return getattr(executor, "_client", None) if is_dask else None


def _killed(trial: Trial, cause: BaseException) -> SimulationError:
    reason = "the simulator crashes or runs out of memory there"
    return _caused(f"More than one worker died during {describe(trial)}: {reason}.", cause)


def _not_run(trial: Trial, cause: BaseException) -> SimulationError:
    """The executor's own failure. It is not the point's fault, so it is never skipped."""
    words = f"{cause!r} {cause.__cause__!r}".lower()
    remedy = _RENEW
    if isinstance(cause, BrokenExecutor):
        remedy = f"One of its workers has died. {_RENEW}"
    elif "pickl" in words or "serializ" in words:
        remedy = (
            "Worker processes need a simulator that can be pickled, such as a function at the top "
            "of a module."
        )
    return _caused(f"The executor could not run {describe(trial)}: {cause!r}. {remedy}", cause)


def _caused(message: str, cause: BaseException) -> SimulationError:
    error = SimulationError(message)
    error.__cause__ = cause
    return error
