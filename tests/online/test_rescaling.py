"""Results follow the input's level where they scale with it, and only there."""

import numpy as np
import pytest

from botorch_regime import Forecast, Minimize, Real, RegimeOptimizer
from botorch_regime.surrogates.results import Simulation
from botorch_regime.surrogates.scaling import Level, Rescaling
from tests.online.helpers import assert_same_run

LEVELS = [200, 290, 420, 610, 740, 510, 350, 240, 165, 135]


def newsvendor(x, inputs, n):
    short = inputs.sample(n) - x["order"]
    return np.maximum(4 * short, -short)


def make(seed=0):
    options = {"objective": Minimize(), "simulator": newsvendor, "budget": 5, "progress": False}
    return RegimeOptimizer(None, {"order": Real(0, 1000)}, seed=seed, **options)


def excess_at(optimizer, level):
    demand = np.random.default_rng(level).gamma(25, level / 25, 4000)
    optimizer.set_forecast(Forecast.from_samples(demand))
    orders = optimizer.decide().x["order"], np.quantile(demand, 0.8)
    own, best = (np.maximum(4 * (demand - q), q - demand).mean() for q in orders)
    return own / best - 1


def test_a_small_budget_keeps_up_with_the_level_only_by_rescaling(monkeypatch):
    def later_excess():
        runs = [make(seed) for seed in range(4)]
        return np.mean([[excess_at(run, level) for level in LEVELS][6:] for run in runs])

    with_it = later_excess()
    monkeypatch.setattr(Rescaling, "find", lambda *_: None)
    assert with_it < min(0.03, later_excess() / 1.5)


@pytest.mark.parametrize(
    ("truth", "power"),
    [
        (lambda x, mean: abs(x - mean), 1),
        (lambda x, mean: np.tanh(3 * (x / mean - 1)), 0),
        (lambda x, mean: (x - 300) ** 2 / 100 + mean, None),
    ],
    ids=["cost", "share", "fixed optimum"],
)
def test_the_evidence_chooses(truth, power):
    rng = np.random.default_rng(0)
    means = np.exp(rng.uniform(3, 6, 60))
    points = np.column_stack([means * rng.uniform(0.5, 1.5, 60), means])
    results = [Simulation(i, 0, p, truth(*p), 1e-4, 100) for i, p in enumerate(points)]
    found = Rescaling.find(results, Level(1, [500] * 7, [1], [0, 1]), x_dim=1)
    assert (found and found.power) == power


def test_a_level_that_has_results_of_its_own_borrows_none():
    rng = np.random.default_rng(0)
    means = np.exp(rng.uniform(3, 6, 140))
    for is_known in (False, True):
        means[:70] = 500 if is_known else means[:70]
        points = np.column_stack([means[:, None] * rng.uniform(0.5, 1.5, (140, 2)), means])
        results = [Simulation(i, 0, p, abs(p[0] - p[2]), 1e-4, 100) for i, p in enumerate(points)]
        found = Rescaling.find(results, Level(1, [500] * 7, [2], [0, 1, 2]), x_dim=2)
        assert (found is None) == is_known


def test_a_rescaled_run_resumes_exactly(tmp_path):
    unbroken, path = make(), tmp_path / "run.ckpt"
    for level in LEVELS[:4]:
        excess_at(unbroken, level)
    unbroken.save(path)
    resumed = RegimeOptimizer.load(path, simulator=newsvendor)
    assert resumed.recommend().x == unbroken.recommend().x
    assert excess_at(resumed, 90) == excess_at(unbroken, 90)
    assert_same_run(resumed, unbroken)
