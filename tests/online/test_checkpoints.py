from pathlib import Path

import numpy as np
import pytest
from torch.distributions import Gamma

from botorch_regime import HDPHMM, Exponential, RegimeHMM, RegimeOptimizer
from tests.online.helpers import (
    HISTORY,
    LOT_SIZING,
    STREAM,
    answer,
    assert_same_run,
    forecast_mean,
    lot_cost,
    make,
    play,
    quadratic,
)


@pytest.mark.filterwarnings("ignore:Skipping")
@pytest.mark.parametrize(
    "options",
    [
        {"model": RegimeHMM(Exponential(rate_prior=Gamma(1.0, 0.1)), 2), "acquisition": "ei"},
        {"max_points": 16, "integer_dims": [0], "inequality_constraints": [([0], [-1.0], -40.5)]},
        {
            "max_points": 16,
            "memory": "window",
            "model": HDPHMM(Exponential()),
            "on_failure": "skip",
        },
    ],
)
def test_reloading_after_every_step_changes_no_bit(tmp_path, options):
    def reload(optimizer):
        optimizer.save(tmp_path / "run")
        return RegimeOptimizer.load(tmp_path / "run", simulator=quadratic)

    def drive(pause):
        optimizer = pause(make(history=None, **options))
        optimizer.observe(HISTORY)
        for demand in STREAM[:2]:
            for step in range(8):
                optimizer = pause(optimizer)
                optimizer.ask(2)
                optimizer = pause(optimizer)
                if step == 6 and "on_failure" in options:
                    optimizer.tell(optimizer.pending[0], np.nan)
                answer(optimizer, optimizer.pending[1:])
            optimizer.decide()
            optimizer.observe(demand)
        return optimizer

    assert_same_run(drive(reload), drive(lambda optimizer: optimizer))


@pytest.fixture
def saved(tmp_path):
    play(make(), STREAM[:1]).save(tmp_path / "run")
    return tmp_path / "run"


def test_a_truncated_file(saved):
    content = saved.read_bytes()
    for length in (0, 3, 40, len(content) // 2, len(content) - 1):
        saved.write_bytes(content[:length])
        with pytest.raises(ValueError, match="truncated"):
            RegimeOptimizer.load(saved)


def test_foreign_files(tmp_path):
    (tmp_path / "text").write_text("date,demand\n")
    np.savez(tmp_path / "arrays.npz", a=np.ones(3))
    for name in ("text", "arrays.npz"):
        with pytest.raises(ValueError, match="not a botorch_regime checkpoint"):
            RegimeOptimizer.load(tmp_path / name)


def test_a_failed_save_leaves_the_old_file(saved, monkeypatch):
    content, optimizer = saved.read_bytes(), make()

    def full(_):
        raise OSError("No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        optimizer.save(saved)
    assert saved.read_bytes() == content
    assert set(saved.parent.iterdir()) <= {saved, saved.with_name(".run.lock")}


def test_a_new_run_will_not_overwrite_an_old_one(saved):
    with pytest.raises(FileExistsError, match="load"):
        make(checkpoint=saved)
    with pytest.raises(FileNotFoundError, match="folder"):
        make(checkpoint=saved.parent / "missing" / "run")


def test_format_1_opens_whole():
    """Never rewrite the fixture: it stands for every file that users have saved."""
    optimizer = RegimeOptimizer.load(Path(__file__).with_name("format_1.ckpt"), quadratic)
    table = optimizer.simulations_table()
    assert (optimizer.num_stages, len(table), table["failed"].sum()) == (58, 31, 1)
    assert table["output_mean"].sum() == pytest.approx(27360.3989)
    assert optimizer.decisions_table()["x0"].tolist() == pytest.approx(
        [14.713845, 15.181545, 15.776917]
    )
    predicted = optimizer.objective([[10.0]])  # by today's GP; 348.3 by the one that was saved
    assert abs(predicted.mean[0] - 348.3) < 2 * predicted.sd[0] < 20
    assert [trial.id for trial in optimizer.pending] == [31, 32]
    answer(optimizer, optimizer.pending)
    assert optimizer.decide().num_simulations == 35


def test_format_1_opens_with_bent_columns():
    optimizer = RegimeOptimizer.load(Path(__file__).with_name("format_1_bent.ckpt"), lot_cost)
    (decision,) = optimizer.decisions
    assert optimizer.num_simulations == 40
    assert optimizer.objective(decision.x).mean[0] == pytest.approx(
        decision.mean, abs=2 * decision.simulation_sd
    )
    assert optimizer.objective([[200.0]]).mean[0] == pytest.approx(
        forecast_mean(optimizer) / 2 + 100, rel=0.02
    )


@pytest.mark.parametrize("max_points", [32, 1000])
def test_a_run_on_learned_scales_resumes_exactly(tmp_path, max_points):
    unbroken = play(make(**LOT_SIZING, max_points=max_points), STREAM[:2])
    unbroken.save(tmp_path / "run")
    resumed = RegimeOptimizer.load(tmp_path / "run", lot_cost)
    assert_same_run(play(resumed, STREAM[2:4]), play(unbroken, STREAM[2:4]))


def test_a_stale_reader_cannot_roll_a_job_back(tmp_path):
    path = tmp_path / "run"
    job = play(make(checkpoint=path), STREAM[:1])
    RegimeOptimizer.load(path).recommend()
    reader, onlooker = RegimeOptimizer.load(path), RegimeOptimizer.load(path, autosave=False)
    job.decide()
    onlooker.recommend()
    with pytest.raises(FileExistsError, match="autosave=False"):
        reader.recommend()
    assert_same_run(RegimeOptimizer.load(path), job)


def test_a_copy_does_not_save_itself(tmp_path):
    make(checkpoint=tmp_path / "run").save(tmp_path / "copy")
    RegimeOptimizer.load(tmp_path / "copy", quadratic).decide()
    assert RegimeOptimizer.load(tmp_path / "copy").num_simulations == 0


def test_a_trial_that_failed_is_pending_in_the_file(tmp_path):
    optimizer = play(make(checkpoint=tmp_path / "run"), STREAM[:1])
    optimizer.simulator = lambda x, inputs, n: np.nan
    with pytest.raises(ValueError, match="trial 18"):
        optimizer.decide()
    assert [trial.id for trial in RegimeOptimizer.load(tmp_path / "run").pending] == [18]


def test_another_family_is_refused(saved):
    assert RegimeOptimizer.load(saved, emission=Exponential()).num_simulations == 18
    with pytest.raises(ValueError, match="was saved with"):
        RegimeOptimizer.load(saved, emission=Exponential(rate_prior=Gamma(1.0, 1.0)))
