import itertools
import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

from botorch_regime import SimulationError
from tests.online.helpers import STREAM, assert_same_run, forecast_mean, make, play, quadratic


class FailsOnce:
    def __init__(self, call, failure):
        self.calls, self.call, self.failure = 0, call, failure

    def __call__(self, x, inputs, n):
        self.calls += 1
        is_due = self.calls == self.call
        outputs = quadratic(x, inputs, n)
        if is_due and isinstance(self.failure, BaseException):
            raise self.failure
        return outputs * self.failure if is_due else outputs


@pytest.mark.parametrize("call", [3, 15])
@pytest.mark.parametrize("failure", [KeyError("licence"), np.nan, KeyboardInterrupt()])
def test_a_failed_stage_is_finished_by_the_next_call(call, failure):
    optimizer, unbroken = make(simulator=FailsOnce(call, failure)), make()
    is_interrupt = isinstance(failure, KeyboardInterrupt)
    with pytest.raises(
        KeyboardInterrupt if is_interrupt else SimulationError, match="x=.*params=.*mean"
    ):
        optimizer.decide()
    assert optimizer.num_simulations == call - 1
    optimizer.decide()
    unbroken.decide()
    assert_same_run(optimizer, unbroken)


def test_a_failure_in_a_parallel_batch_keeps_the_others():
    with ThreadPoolExecutor(4) as executor:
        simulator = FailsOnce(14, OSError("disk"))
        optimizer = make(simulator=simulator, executor=executor, batch_size=4)
        with pytest.raises(SimulationError, match="OSError"):
            optimizer.decide()
        assert optimizer.num_simulations == simulator.calls - 1
        optimizer.decide()
    unbroken = make(batch_size=4)
    unbroken.decide()
    assert_same_run(optimizer, unbroken)


def test_skipping_steers_trials_and_the_decision_away():
    def fragile(x, inputs, n):
        return np.nan if x[0] < 25 else quadratic(x, inputs, n)

    optimizer = make(simulator=fragile, on_failure="skip", budget=20, num_replications=1000)
    with pytest.warns(UserWarning, match="Skipping"):
        play(optimizer, STREAM[:3])
    assert forecast_mean(optimizer) < 22
    assert 25 <= optimizer.recommend().x[0] < 29
    assert optimizer.simulations_table()["failed"].iloc[12:].mean() < 0.25


def test_random_failures_do_not_move_the_decision():
    def flaky(x, inputs, n):
        return quadratic(x, inputs, n) * (np.nan if inputs.rng.random() < 0.25 else 1)

    optimizer = make(simulator=flaky, on_failure="skip", budget=20, num_replications=2000)
    with pytest.warns(UserWarning, match="Skipping"):
        play(optimizer, STREAM[:3])
    assert optimizer.recommend().x[0] == pytest.approx(forecast_mean(optimizer), abs=1)


@pytest.mark.filterwarnings("ignore:Skipping")
def test_skipping_does_not_hide_a_broken_simulator():
    with pytest.raises(SimulationError, match="All 18 simulations failed"):
        make(simulator=lambda x, inputs, n: 1 / 0, on_failure="skip").decide()
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        make(simulator=lambda x, inputs, n: np.ones(3), on_failure="skip").decide()


def dawdling(x, inputs, n):
    time.sleep(np.random.default_rng().uniform(0, 0.02))
    return quadratic(x, inputs, n)


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_results_do_not_depend_on_the_executor_or_on_finishing_order(pool):
    with pool(3) as executor:
        parallel = play(make(simulator=dawdling, executor=executor, batch_size=4), STREAM[:2])
    assert_same_run(parallel, play(make(batch_size=4), STREAM[:2]))


def test_a_simulator_that_cannot_be_pickled_is_not_skipped():
    with ProcessPoolExecutor(1) as executor:
        optimizer = make(simulator=lambda *_: 1.0, executor=executor, batch_size=2)
        optimizer.configure(on_failure="skip")
        with pytest.raises(SimulationError, match="pickled"):
            optimizer.decide()
    assert optimizer.simulations_table().empty


def dies_once(trigger, x, inputs, n):
    try:
        trigger.unlink()
    except FileNotFoundError:
        return quadratic(x, inputs, n)
    os._exit(1)


def test_a_dask_cluster_that_loses_a_worker_mid_stage(tmp_path):
    distributed = pytest.importorskip("distributed")
    trigger = tmp_path / "die"
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        simulator = partial(dies_once, trigger)
        optimizer = make(simulator=simulator, executor=client.get_executor(), batch_size=3)
        play(optimizer, STREAM[:1])
        trigger.touch()
        play(optimizer, STREAM[1:2])
    assert not trigger.exists()
    assert_same_run(optimizer, play(make(batch_size=3), STREAM[:2]))


class Outage:
    is_down = False

    def __call__(self, x, inputs, n):
        return np.nan if self.is_down else quadratic(x, inputs, n)


@pytest.mark.filterwarnings("ignore:Skipping")
@pytest.mark.parametrize("batch_size", [1, 8])
def test_an_outage_marks_no_place_as_unsafe(batch_size):
    simulator = Outage()
    optimizer = make(simulator=simulator, on_failure="skip", budget=20, batch_size=batch_size)
    play(optimizer, STREAM[:1])
    expected = optimizer.recommend().x
    simulator.is_down = True
    assert optimizer.decide().x == pytest.approx(expected, abs=0.5)
    assert optimizer.simulations_table()["failed"].sum() == 20


@pytest.mark.filterwarnings("ignore:Skipping")
def test_a_run_in_which_everything_failed_starts_over():
    simulator = Outage()
    simulator.is_down = True
    optimizer = make(simulator=simulator, on_failure="skip")
    with pytest.raises(SimulationError, match="starts over.*NaN"):
        optimizer.decide()
    simulator.is_down = False
    assert optimizer.decide().num_simulations == 18


def test_an_interruption_keeps_the_trials_that_were_under_way():
    started, finished = itertools.count(), []

    def slow(x, inputs, n):
        if next(started) == 2:
            raise KeyboardInterrupt
        time.sleep(0.3)
        finished.append(x)
        return quadratic(x, inputs, n)

    with ThreadPoolExecutor(3) as executor:
        optimizer = make(simulator=slow, executor=executor, batch_size=3)
        with pytest.raises(KeyboardInterrupt):
            optimizer.decide()
    assert optimizer.num_simulations == len(finished) >= 2
