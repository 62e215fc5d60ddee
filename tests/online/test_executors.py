"""One suite for threads, processes and Dask, and then what only one of them can do wrong."""

import contextlib
import ctypes
import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from botorch_regime import Integer, Minimize, Real, SimulationError
from tests.online.helpers import STREAM, assert_same_run, make, play, quadratic

NAMED = {
    "bounds": {"stock": Real(0, 50), "staff": Integer(1, 4)},
    "maximize": None,
    "objective": Minimize("cost", subject_to=["served >= 0.5"]),
}
needs_posix = pytest.mark.skipif(os.name != "posix", reason="forks, or signals a process group")


def shop(x, inputs, n):
    demand = inputs.sample(n)
    cost = (x["stock"] - demand) ** 2 + x["staff"]
    return {"cost": cost, "served": demand <= x["stock"] * x["staff"]}


class Scripted:
    """A simulator that does `mishap` in one call. It counts in files, which all workers see."""

    def __init__(self, folder, mishap, call=0, seconds=0.0, simulator=shop):
        self.folder, self.mishap, self.call, self.seconds = folder, mishap, call, seconds
        self.simulator = simulator

    def __call__(self, x, inputs, n):
        if (call := self._count("started")) == self.call:
            return self.mishap()
        time.sleep(self.seconds)
        (self.folder / f"finished{call}").touch()
        return self.simulator(x, inputs, n)

    def _count(self, name):
        for call in range(1000):
            with contextlib.suppress(FileExistsError):
                (self.folder / f"{name}{call}").touch(exist_ok=False)
                return call
        raise AssertionError

    def count(self, name):
        return len(list(self.folder.glob(f"{name}*")))

    def after(self, count, act):
        """Call `act` from another thread once `count` calls have started."""

        def watch():
            deadline = time.monotonic() + 60
            while self.count("started") < count and time.monotonic() < deadline:
                time.sleep(0.005)
            act()

        threading.Thread(target=watch, daemon=True).start()


class Unsendable(Exception):
    def __init__(self):
        super().__init__("licence server down")
        self.lock = threading.Lock()


def fail():
    raise Unsendable


def lack_an_output():
    return {"cost": 1.0}


@contextlib.contextmanager
def dask_client(**options):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    local |= {"worker_dashboard_address": "127.0.0.1:0"}
    local |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    options = {"n_workers": 1, "threads_per_worker": 3, "processes": False} | options
    with distributed.LocalCluster(**local, **options) as cluster:  # noqa: SIM117
        with distributed.Client(cluster) as client:
            yield client


@pytest.fixture(scope="module", params=["threads", "processes", "dask"])
def new_executor(request):
    """Makes executors of three workers."""
    if request.param == "dask":
        with dask_client() as client:
            yield client.get_executor
    else:
        yield partial(ThreadPoolExecutor if request.param == "threads" else ProcessPoolExecutor, 3)


@pytest.fixture
def executor(new_executor):
    with new_executor() as executor:
        yield executor


def parallel(simulator, executor, **options):
    return make(simulator=simulator, executor=executor, batch_size=3, **NAMED | options)


@pytest.fixture(scope="module")
def unbroken():
    optimizer = parallel(shop, None)
    optimizer.decide()
    return optimizer


def dawdling(x, inputs, n):
    time.sleep(np.random.default_rng().uniform(0, 0.02))
    return quadratic(x, inputs, n)


def test_results_do_not_depend_on_the_executor_or_on_finishing_order(executor):
    run = play(make(simulator=dawdling, executor=executor, batch_size=4), STREAM[:2])
    assert_same_run(run, play(make(batch_size=4), STREAM[:2]))


@pytest.mark.parametrize(
    ("mishap", "call", "error", "message"),
    [
        (fail, 1, SimulationError, "raised Unsendable in trial .*stock.*licence server down"),
        (fail, 13, SimulationError, "raised Unsendable in trial 1[234]"),
        (lack_an_output, 13, ValueError, r"lacks \['served'\]"),
        (partial(np.ones, 7), 13, ValueError, r"shape \(7,\)"),
        (partial(sys.exit, "bad input"), 13, SystemExit, "bad input"),
    ],
)
def test_an_error_keeps_the_others_and_a_retry_ends_the_stage(
    executor, unbroken, tmp_path, mishap, call, error, message
):
    simulator = Scripted(tmp_path, mishap, call, seconds=0.03)
    optimizer = parallel(simulator, executor)
    with pytest.raises(error, match=message):
        optimizer.decide()
    assert optimizer.num_simulations == simulator.count("started") - 1
    assert optimizer.pending
    optimizer.decide()
    assert simulator.count("finished") == 18
    assert_same_run(optimizer, unbroken)


def test_an_error_shows_the_simulators_traceback(executor, tmp_path):
    with pytest.raises(SimulationError) as caught:
        parallel(Scripted(tmp_path, fail), executor).decide()
    assert "raise Unsendable" in str(caught.getrepr(style="native"))


def test_a_skipped_failure_lets_the_stage_go_on(executor, tmp_path):
    optimizer = parallel(Scripted(tmp_path, fail, 4), executor, on_failure="skip")
    with pytest.warns(UserWarning, match="Skipping"):
        assert optimizer.decide().num_simulations == 17


def test_a_shutdown_ends_the_stage_and_a_new_executor_finishes_it(new_executor, unbroken, tmp_path):
    simulator, executor = Scripted(tmp_path, None, -1, seconds=0.1), new_executor()
    is_dask = not isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor)
    options = {} if is_dask else {"cancel_futures": True}
    optimizer = parallel(simulator, executor, on_failure="skip")
    simulator.after(4, partial(executor.shutdown, wait=False, **options))
    for _ in range(2):
        with pytest.raises(SimulationError, match="shut ?down.*a new one"):
            optimizer.decide()
    assert is_dask or optimizer.num_simulations == simulator.count("started")
    with new_executor() as optimizer.executor:
        optimizer.decide()
    assert_same_run(optimizer, unbroken)


@needs_posix
def test_an_interruption_waits_for_running_trials(executor, unbroken, tmp_path):
    simulator = Scripted(tmp_path, None, -1, seconds=0.1)
    optimizer = parallel(simulator, executor)
    simulator.after(2, partial(os.kill, os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        optimizer.decide()
    assert optimizer.num_simulations == simulator.count("started") >= 2
    optimizer.decide()
    assert_same_run(optimizer, unbroken)


def test_an_overdue_trial_fails_and_time_in_the_queue_does_not_count(executor, tmp_path):
    simulator = Scripted(tmp_path, partial(time.sleep, 600), seconds=0.25)
    optimizer = parallel(simulator, executor, timeout=0.9, budget=0, num_initial=8)
    with pytest.warns(UserWarning, match="more than timeout=0.9 s"):
        assert optimizer.decide().num_simulations == 15
    assert optimizer.simulations_table()["failed"].sum() == 1


@pytest.mark.filterwarnings("ignore:Skipping")
def test_overdue_trials_do_not_use_up_the_workers(executor):
    optimizer = parallel(stall, executor, timeout=0.05, budget=0, num_initial=4)
    with pytest.raises(SimulationError, match="All 8 simulations failed.*timeout"):
        optimizer.decide()


def stall(x, inputs, n):
    time.sleep(600)


@pytest.mark.parametrize("new_executor", ["processes", "dask"], indirect=True)
def test_a_simulator_that_cannot_be_sent_is_not_skipped(executor):
    optimizer = parallel(partial(shop, threading.Lock()), executor, on_failure="skip")
    with pytest.raises(SimulationError, match="pickled"):
        optimizer.decide()
    assert optimizer.simulations_table().empty


def test_closing_a_dask_client_ends_the_stage(tmp_path):
    simulator = Scripted(tmp_path, None, -1, seconds=0.2)
    with dask_client() as client:
        optimizer = parallel(simulator, client.get_executor())
        simulator.after(4, client.close)
        with pytest.raises(SimulationError, match="a new one"):
            optimizer.decide()
    optimizer.executor, simulator.seconds = None, 0
    assert optimizer.decide().num_simulations == 18


def test_a_trial_that_dask_drops_while_fetching_it_ends_the_stage(monkeypatch):
    """As when the cluster restarts at that moment. The trial's future is then never settled."""
    with dask_client() as client:

        async def drop(futures):
            await client.cancel(futures, asynchronous=True)
            raise RuntimeError("the result is gone")

        optimizer = parallel(shop, client.get_executor(), budget=0, num_initial=2)
        with monkeypatch.context() as restarting:
            restarting.setattr(client, "_gather", drop)
            with pytest.raises(SimulationError, match="restarted"):
                optimizer.decide()
        assert optimizer.decide().num_simulations == 4


class Inline(Executor):
    def submit(self, task):
        future = Future()
        future.set_result(task())
        return future


def test_results_are_kept_at_once_also_if_submitting_waits():
    def counting(x, inputs, n):
        kept.append(optimizer.num_simulations)
        return np.nan if len(kept) == 4 else quadratic(x, inputs, n)

    kept, optimizer = [], make(simulator=counting, executor=Inline(), batch_size=2)
    with pytest.raises(SimulationError, match="trial 3"):
        optimizer.decide()
    assert kept == [0, 1, 2, 3]


def crashes_above(limit, x, inputs, n):
    if x[0] > limit:
        os._exit(1)
    return quadratic(x, inputs, n)


@pytest.mark.filterwarnings("ignore:Skipping")
def test_a_point_that_kills_its_worker_is_found_and_skipped():
    simulator, messages = partial(crashes_above, 41), []
    optimizer = make(simulator=simulator, batch_size=2, budget=0, on_failure="skip")
    for _ in range(8):
        with ProcessPoolExecutor(2) as optimizer.executor:
            try:
                optimizer.decide()
                break
            except SimulationError as error:
                messages.append(str(error))
            if optimizer.pending:
                with pytest.raises(SimulationError, match="workers has died"):
                    optimizer.decide()
    table = optimizer.simulations_table()
    assert len(table) == 12
    assert table["failed"].tolist() == (table["x0"] > 41).tolist()
    assert "A worker died during trial" in messages[0]
    assert "counts as failed" in messages[-1]


def test_a_dask_cluster_that_loses_a_worker_mid_stage(tmp_path):
    simulator = Scripted(tmp_path, partial(os._exit, 1), 14, simulator=quadratic)
    with dask_client(threads_per_worker=1, processes=True) as client:
        optimizer = make(simulator=simulator, executor=client.get_executor(), batch_size=3)
        play(optimizer, STREAM[:1])
    assert_same_run(optimizer, play(make(batch_size=3), STREAM[:1]))


def hold_the_interpreter(seconds):
    ctypes.PyDLL(None).sleep(seconds)


@needs_posix
@pytest.mark.filterwarnings("ignore:Skipping")
@pytest.mark.parametrize("workers", [1, 2])
def test_a_worker_that_cannot_keep_time_is_given_up(tmp_path, monkeypatch, workers):
    monkeypatch.setattr("botorch_regime.online.execution._GRACE", 0.5)
    simulator = Scripted(tmp_path, partial(hold_the_interpreter, 3))
    with ProcessPoolExecutor(workers) as executor:
        optimizer = parallel(simulator, executor, timeout=0.3, budget=0)
        held = pytest.raises(SimulationError, match="Every worker is held")
        with held if workers == 1 else contextlib.nullcontext():
            optimizer.decide()
    assert optimizer.simulations_table()["failed"].sum() == 1


def job_at_a_terminal(folder, presses, answer):
    os.setsid()  # a process group of its own, with its workers
    signal.signal(signal.SIGINT, signal.default_int_handler)
    simulator = Scripted(folder, None, -1, seconds=1.0 if presses == 1 else 60)

    def press():
        for _ in range(presses):
            time.sleep(0.2)
            os.killpg(os.getpid(), signal.SIGINT)

    with ProcessPoolExecutor(3) as executor:  # one of them stays idle
        optimizer = parallel(simulator, executor, num_initial=1)
        simulator.after(2, press)
        try:
            optimizer.decide()
        except KeyboardInterrupt:
            answer.send((optimizer.num_simulations, len(optimizer.pending)))


@needs_posix
@pytest.mark.parametrize(("presses", "expected"), [(1, (2, 0)), (2, (0, 2))])
def test_ctrl_c_reaches_worker_processes_too(tmp_path, presses, expected):
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    job = context.Process(target=job_at_a_terminal, args=(tmp_path, presses, theirs))
    job.start()
    job.join(40)
    job.kill()
    assert job.exitcode == 0
    assert ours.poll()
    assert ours.recv() == expected
