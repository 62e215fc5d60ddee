"""The study's plan, its statistics on made-up runs, and resuming."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import study
from scipy import stats
from study_parts import claims, plan, report, theory
from study_parts.plan import Config, Job
from study_parts.results import Runs, total_gap

from botorch_regime.benchmarks import get_problem


def test_jobs_are_unique_and_ordered_by_seed():
    jobs = plan.jobs(plan.PARTS, seeds=20, quick=False)
    assert len({job.path(Path()) for job in jobs}) == len(jobs)
    seeds = [job.seed for job in jobs if job.config.method != "theory"]
    assert seeds == sorted(seeds)
    assert Job(Config("multimodal", acquisition="kg"), 19) in jobs


@pytest.fixture
def made_up(tmp_path):
    """Runs whose seeds differ widely, so that only pairing shows the methods' differences."""
    rng = np.random.default_rng(0)
    (tmp_path / plan.SETTINGS).write_text(json.dumps({"size": {"name": "full"}}))
    level = rng.uniform(100, 900, 8)
    noise = rng.normal(size=8)
    gaps = {"rsobso": level, "nobso": level + 9 + noise, "nopso": level - 9 + noise}
    gaps["rsopso"] = level + noise - noise.mean()
    for method, values in gaps.items():
        for seed, gap in enumerate(values):
            path = Job(Config("gaussian", method), seed).path(tmp_path)
            path.parent.mkdir(parents=True, exist_ok=True)
            pd.DataFrame({"gap": [gap / 4, 3 * gap / 4]}).to_csv(path)
    return Runs(tmp_path), gaps


def test_paired_interval_is_scipys(made_up):
    runs, gaps = made_up
    difference = runs.difference(Config("gaussian", "nobso"), Config("gaussian"), total_gap)
    expected = stats.ttest_rel(gaps["nobso"], gaps["rsobso"]).confidence_interval()
    assert (difference.lower, difference.upper) == pytest.approx(tuple(expected))


@pytest.mark.parametrize(
    ("side", "rivals", "verdict"),
    [
        ("below", ["nobso"], "held"),
        ("above", ["nobso"], "not held"),
        ("below", ["nobso", "rsopso"], "undecided"),
        ("below", ["nobso", "rsopso", "nopso"], "not held"),
        ("below", ["nobso", "nokso"], None),
    ],
)
def test_a_claim_is_as_strong_as_its_weakest_comparison(made_up, side, rivals, verdict):
    finding = claims.ranks(made_up[0], "gaussian", "rsobso", side, rivals, total_gap)
    assert (finding and finding.verdict) == verdict


def test_slope_of_errors_that_fall_as_the_root():
    lengths = np.array([100, 400, 1600])
    errors = np.random.default_rng(0).normal(size=(200, 3)) / np.sqrt(lengths)
    slope = theory.slope(pd.DataFrame(errors, columns=lengths))
    assert -0.6 < slope.lower < -0.5 < slope.upper < -0.4


def test_a_block_is_replaced_and_the_text_around_it_stays():
    page = report.with_block("# Results\n", "gaps", "GAP", "old") + "\nA remark.\n"
    assert report.with_block(page, "gaps", "GAP", r"new \1") == page.replace("old", r"new \1")


def test_the_study_resumes_and_refuses_to_mix_sizes(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(
        plan.PARTS, "reuse", [Config("exponential", m) for m in ("rsobso", "fresh")]
    )
    command = ["--part", "reuse", "--seeds", "1", "--workers", "1", "--runs", str(tmp_path)]
    assert study.main([*command, "--quick"]) == 0
    assert "| exponential | a new GP each stage |" in (tmp_path / "results.md").read_text("utf-8")

    kept, lost = (job.path(tmp_path) for job in plan.jobs(["reuse"], 1, quick=True))
    written, content = kept.stat().st_mtime_ns, lost.read_text()
    lost.unlink()
    assert study.main([*command, "--quick"]) == 0
    assert (kept.stat().st_mtime_ns, lost.read_text()) == (written, content)

    assert study.main(command) == 2
    assert "quick then, full now" in capsys.readouterr().err


def test_the_study_refuses_to_mix_labels(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(plan.PARTS, "inventory", [Config("inventory-2", "nopso")])
    command = ["--quick", "--part", "inventory", "--seeds", "1", "--workers", "1"]
    command += ["--runs", str(tmp_path)]
    assert study.main(command) == 0
    months = get_problem("inventory-2").stream(0).data.index
    file = tmp_path / "other.csv"
    pd.DataFrame({"Date": months, "state": months.month % 2 + 1}).to_csv(file, index=False)
    assert study.main([*command, "--regimes-2", str(file)]) == 2
    assert "default then, other.csv now" in capsys.readouterr().err
