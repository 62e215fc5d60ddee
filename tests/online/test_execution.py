import io
import itertools
import logging
import os
import sys
import threading
import time
from datetime import timedelta

import numpy as np
import pytest

from botorch_regime import RegimeOptimizer, SimulationError
from botorch_regime.progress import progress_bar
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


@pytest.mark.parametrize("on_failure", ["raise", "skip"])
def test_an_overdue_trial_fails_and_its_python_code_is_stopped(on_failure):
    stopped = threading.Event()

    def spins_once(x, inputs, n):
        if optimizer.num_simulations == 14 and not spun:
            spun.append(x)
            try:
                while True:
                    time.sleep(0.001)
            finally:
                stopped.set()
        return quadratic(x, inputs, n)

    spun, optimizer = [], make(simulator=spins_once, timeout=0.5, on_failure=on_failure)
    with pytest.warns(UserWarning, match="more than timeout=0.5 s in trial 14"):
        assert optimizer.decide().num_simulations == 17
    assert optimizer.simulations_table().query("failed")["trial"].tolist() == [14]
    assert stopped.wait(10)


def test_a_timeout_that_is_met_changes_nothing_and_hides_no_error():
    assert_same_run(play(make(timeout=60), STREAM[:1]), play(make(), STREAM[:1]))
    with pytest.raises(SimulationError, match="KeyError") as caught:
        make(simulator=FailsOnce(2, KeyError("licence")), timeout=60).decide()
    assert isinstance(caught.value.__cause__, KeyError)


def test_the_timeout_can_be_changed_and_is_saved(tmp_path):
    optimizer = make(checkpoint=tmp_path / "run")
    for given, kept in [(timedelta(minutes=2), 120), (np.int64(3), 3), (None, None)]:
        optimizer.configure(timeout=given)
        assert RegimeOptimizer.load(tmp_path / "run").settings["timeout"] == kept


@pytest.mark.parametrize("timeout", [0, -1, np.nan, "5", True, np.timedelta64(5, "m")])
def test_a_bad_timeout(timeout):
    with pytest.raises((TypeError, ValueError), match="`timeout` must be"):
        make(timeout=timeout)


def broken_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    return io.TextIOWrapper(io.FileIO(writing, "w"), write_through=True)


@pytest.mark.parametrize("stream", [lambda: None, broken_pipe])
def test_a_stage_runs_where_nothing_can_be_shown(stream, monkeypatch):
    monkeypatch.setattr("botorch_regime.progress._DELAY", 0)
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(sys, "stdout", stream())
    assert make(progress=True).decide().num_simulations == 18


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "utf-8"])
def test_progress_logs_and_errors_print_in_any_encoding(encoding, monkeypatch, caplog):
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding, write_through=True)
    monkeypatch.setattr("botorch_regime.progress._DELAY", 0)
    monkeypatch.setattr(sys, "stderr", stream)
    optimizer = make(simulator=FailsOnce(3, np.nan), progress=True)
    with caplog.at_level(logging.INFO, "botorch_regime"):
        with pytest.raises(SimulationError) as caught:
            optimizer.decide()
        print(caught.value, optimizer.decide(), optimizer, caplog.text, file=stream)
    shown = stream.buffer.getvalue().decode(encoding)
    assert all(part in shown for part in ("simulations:   0%", "holds NaN", "Stage 55: x="))


def test_progress_does_not_flood_a_log(monkeypatch):
    clock = itertools.count(0, 0.5)
    log = io.StringIO()
    monkeypatch.setattr("tqdm.std.time", lambda: next(clock))
    monkeypatch.setattr(sys, "stderr", log)
    list(progress_bar("work", range(1200)))
    assert 1 <= log.getvalue().count("work") <= next(clock) / 60
