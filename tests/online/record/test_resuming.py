"""What a checkpoint holds, who may write to it, and how much each save writes."""

import copy
import datetime as dt
import json
import os
import pickle
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
from checkpoints import faults, freeze, freeze_panel

from botorch_regime import Exponential, Minimize, PanelOptimizer, RegimeHMM, RegimeOptimizer
from botorch_regime.online.engine import Engine
from botorch_regime.regimes import RegimeModel
from botorch_regime.storage import checkpoint
from botorch_regime.surrogates.results import Results
from tests.online.helpers import HISTORY, STREAM, answer, assert_same_run, make, play, quadratic

QUICK = {"budget": 2, "num_initial": 3, "num_samples": 10}


@pytest.mark.parametrize("version", [2, 3, 4])
def test_a_saved_format_opens_whole(version, tmp_path):
    """The fixture stands for every file that users have saved; see `checkpoints/freeze.py`."""
    fixture = Path(__file__).with_name(f"format_{version}.ckpt")
    expected = json.loads(fixture.with_suffix(".json").read_text())
    run = RegimeOptimizer.load(shutil.copy(fixture, tmp_path), freeze.shop)
    # The results' noise is judged again on loading, which moves a GP on so few of them a little.
    predicted = run.objective(freeze.PROBE)
    assert (abs(predicted.mean - expected.pop("objective")) < predicted.sd).all()
    assert freeze.contents(run) == expected
    run.tell(3, {"cost": 9.0, "served": 1.0})  # which had been retracted
    assert run.decide().context == {"stock": 5}


@pytest.mark.parametrize("version", [3, 4])
@pytest.mark.parametrize(
    ("name", "kind"), [("panel", PanelOptimizer), ("horizon", RegimeOptimizer)]
)
def test_a_saved_panel_or_horizon_opens_whole_and_goes_on(version, name, kind, tmp_path):
    fixture = Path(__file__).with_name(f"format_{version}_{name}.ckpt")
    expected = json.loads(fixture.with_suffix(".json").read_text())
    orders, path = expected.pop("orders"), shutil.copy(fixture, tmp_path)
    run = kind.load(path, freeze_panel.shop)
    assert freeze_panel.contents(run) == expected
    decided = run.recommend()
    assert name != "panel" or run.series == ["tea", 17, "new", "faulty"]
    found = decided["order"].dropna().tolist() if name == "panel" else [decided.x["order"]]
    assert found == pytest.approx(orders, rel=0.1, abs=1)
    assert freeze_panel.contents(kind.load(path)) == expected
    for trial in run.pending:
        run.tell(trial, freeze_panel.shop(trial.x, trial.inputs, trial.num_replications))
    run.tell(3, {"profit": 9.0, "served": 1.0})  # which had been retracted
    freeze_panel.show(run, 62)
    run.decide(context=freeze_panel.STOCK if name == "panel" else {"stock": 2})
    assert kind.load(path).num_simulations == len(expected["simulations"]) - 1 + 2 + 1 + 8


def test_a_format_3_panel_with_two_levels_of_names_goes_on(tmp_path):
    """The fixture had observed the first 20 rows of this table."""
    names = pd.MultiIndex.from_product([["north", "south"], ["tea"]], names=["store", "item"])
    path = shutil.copy(Path(__file__).with_name("format_3_levels.ckpt"), tmp_path)
    panel = PanelOptimizer.load(path)
    panel.observe(pd.DataFrame(5, pd.date_range("2025-01-06", periods=21), names))
    assert (len(panel.series), panel.num_stages) == (2, 21)
    assert panel.posterior(("north", "tea")).sample(500, seed=0).mean() == pytest.approx(5, abs=1)


def test_format_1_opens_with_a_zone_that_its_release_could_not_read(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "format_1_zoned.ckpt", tmp_path)
    job = RegimeOptimizer.load(path, quadratic)
    days = pd.date_range("2025-03-20", periods=21, tz="Europe/London")
    assert (job.num_simulations, job.decisions[0].x[0]) == (8, pytest.approx(20.86484864))
    job.observe(pd.Series([4.0], days[-1:]))
    upgraded = RegimeOptimizer.load(path)
    assert list(map(str, upgraded.series.index)) == list(map(str, days))
    assert_same_run(upgraded, job)


ZONES = [
    dateutil.tz.tzutc(),
    dateutil.tz.tzoffset(None, 7200),
    dateutil.tz.gettz("Europe/London"),
    dt.timezone(dt.timedelta(hours=-7), "PDT"),
]


@pytest.mark.parametrize(
    "index",
    [
        *(pd.date_range("2025-03-01", periods=55, tz=zone) for zone in ZONES),
        pd.date_range("1500-01-01", periods=55, unit="s"),
        pd.period_range("2020Q1", periods=55, freq="Q-MAR"),
        pd.timedelta_range(0, periods=55, freq="h"),
        pd.Index([f"\u03bb{i:02}" for i in range(55)], name="week"),
        pd.Index(np.arange(55) / 2),
    ],
)
def test_any_labels_come_back(tmp_path, index):
    job = make(pd.Series(HISTORY, index), checkpoint=tmp_path / "run")
    labels = RegimeOptimizer.load(tmp_path / "run").series.index
    assert list(map(str, labels)) == list(map(str, job.series.index))


@pytest.mark.parametrize("seed", range(2))
def test_after_any_step_the_file_holds_the_run(job, path, seed, monkeypatch):
    monkeypatch.setattr(checkpoint, "SLACK", 0)
    rng, twin = np.random.default_rng(seed), copy.deepcopy(job)
    for kind, share in zip(rng.integers(9, size=24), rng.random(24), strict=True):
        for run in (job, twin):
            told, out = run.simulations_table()["trial"], run.pending
            if kind < 3 and out:
                answer(run, [out[int(share * len(out))]])
            elif kind == 3 and out:
                run.cancel(out[0], failed=share < 0.5)
            elif kind == 4:
                run.retract(told[int(share * len(told))])
            elif kind == 5:
                run.add_simulations([[50 * share]], [[9.0]], [200.0])
            elif kind == 6:
                run.observe(20 * share)
            elif kind == 7:
                run.recommend()
            else:
                run.ask(2)
        saved = RegimeOptimizer.load(path)
        assert_same_run(saved, twin)
        assert repr(saved.pending) == repr(twin.pending)
        job = saved if rng.random() < 0.4 else job
    assert job.recommend().mean == twin.recommend().mean


def test_a_retraction_survives_a_resume(job, path, small):
    wrong = job.pending[0]
    job.tell(wrong, -9000.0)
    misled = job.recommend()
    job.retract(wrong)
    resumed = RegimeOptimizer.load(path)
    assert wrong.id not in resumed.simulations_table()["trial"].tolist()
    assert resumed.recommend().mean != misled.mean
    answer(resumed, [wrong])
    answer(small, small.pending[:1])
    assert RegimeOptimizer.load(path).simulations_table().equals(small.simulations_table())


def test_a_retracted_result_leaves_no_trace_in_the_gp(small):
    runs = small, copy.deepcopy(small)
    for run, slip in zip(runs, (-9000.0, 1e7), strict=True):
        run.tell(8, np.full(5, slip))
        run.recommend()
        run.retract(8)
    assert runs[0].recommend().mean == runs[1].recommend().mean
    for trial, message in ((8, "no result"), (9, "no result"), (99, "unknown")):
        with pytest.raises(ValueError, match=message):
            small.retract(trial)


def test_a_stale_reader_cannot_undo_a_correction(job, path):
    answer(job, job.pending[:1])
    stale = RegimeOptimizer.load(path, autosave=False)
    job.retract(8)
    job.tell(8, np.arange(5.0))
    with pytest.raises(FileExistsError, match="advanced"):
        stale.save(path)


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))]
)
def test_a_copy_is_a_run_of_its_own(job, path, duplicate):
    with ThreadPoolExecutor(2) as job.executor:
        job.configure(batch_size=2)
        content, twin = path.read_bytes(), duplicate(job)
        assert twin.executor is (job.executor if duplicate.__module__ == "copy" else None)
        play(twin, STREAM[:2])
        assert path.read_bytes() == content
        play(job, STREAM[:2])
    assert_same_run(RegimeOptimizer.load(path), twin)


def test_a_run_in_mid_search_can_be_pickled(small):
    small.configure(objective=Minimize(cvar=0.6))
    small.ask()
    twin = pickle.loads(pickle.dumps(small))
    assert repr(twin.ask(2)) == repr(small.ask(2))


@pytest.mark.parametrize(
    ("owner", "step", "act"),
    [
        (Results, "add", lambda run: run.tell(8, 1.0)),
        (
            Results,
            "add",
            lambda run: run.add_simulations([[1.0], [2.0]], [[5.0], [5.0]], [3.0, 4.0]),
        ),
        (Results, "replace", lambda run: run.retract(0)),
        (Engine, "_begin_stage", lambda run: run.observe(4.0)),
    ],
)
def test_ctrl_c_leaves_no_change_half_made(job, path, small, monkeypatch, owner, step, act):
    act(small)
    original = getattr(owner, step)

    def interrupted(*arguments):
        monkeypatch.undo()
        signal.raise_signal(signal.SIGINT)
        original(*arguments)

    monkeypatch.setattr(owner, step, interrupted)
    with pytest.raises(KeyboardInterrupt):
        act(job)
    saved = RegimeOptimizer.load(path)
    assert_same_run(saved, small)
    assert repr(saved) == repr(small)


class Recent(RegimeModel):
    def __init__(self, length):
        self.length = length

    def fit(self, data, num_samples=100, seed=None, *, warm_start=None):
        return RegimeHMM(Exponential(), 1).fit(data.tail(self.length), num_samples, seed)


class Doubled(RegimeHMM):
    def fit(self, *args, **options):
        posterior = super().fit(*args, **options)
        return posterior.with_params(2 * posterior.params)


@pytest.mark.filterwarnings("ignore:Over")
@pytest.mark.parametrize("model", [Recent(9), Doubled(Exponential(), 2)])
def test_a_model_of_ones_own_comes_back_as_itself(tmp_path, model):
    job = play(make(model=model, checkpoint=tmp_path / "run", **QUICK), STREAM[:1])
    resumed = RegimeOptimizer.load(tmp_path / "run", quadratic, autosave=False)
    assert_same_run(play(resumed, STREAM[1:3]), play(job, STREAM[1:3]))


def test_a_model_that_cannot_be_rebuilt_is_asked_for(tmp_path):
    model = Recent(9)
    model.hook = print
    make(model=model, checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="model="):
        RegimeOptimizer.load(tmp_path / "run")
    assert RegimeOptimizer.load(tmp_path / "run", model=model).num_stages == len(HISTORY)


def test_a_model_that_no_save_could_hold_is_refused_at_once(tmp_path):
    class Unsavable(Recent):
        def to_state(self):
            return {"days": {1, 2}}

    with pytest.raises(TypeError, match="cannot hold"):
        make(None, Unsavable(9), checkpoint=tmp_path / "run")


def test_a_result_adds_as_many_bytes_to_a_long_run_as_to_a_short_one(job, path):
    def added():
        size, trial = path.stat().st_size, job.pending[0]
        answer(job, [trial])
        return path.stat().st_size - size

    added()
    early, inode = added(), path.stat().st_ino
    job.add_simulations(np.ones((3000, 1)), np.ones((3000, 1)), np.ones((3000, 2)))
    assert 0 < added() <= early + 20 < 2000
    assert path.stat().st_ino == inode


def test_a_log_is_written_afresh_before_it_outgrows_what_it_holds(job, path, monkeypatch):
    monkeypatch.setattr(checkpoint, "SLACK", 0)
    size = path.stat().st_size
    for budget in range(150):
        job.configure(budget=budget)
        assert path.stat().st_size < 2 * size
    assert RegimeOptimizer.load(path).settings["budget"] == 149


@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
@pytest.mark.parametrize("kind", faults.KINDS)
def test_a_job_killed_at_random_moments_loses_nothing(tmp_path, kind):
    seen = faults.kills(tmp_path, 2, kind)
    assert seen["kills"] == 2
    assert seen["runs equal to an unbroken one"]
