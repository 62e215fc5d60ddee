"""Results follow the input's level where they scale with it, and only there."""

import numpy as np
import pytest

from botorch_regime import Forecast, Minimize, Real, RegimeOptimizer
from botorch_regime.online.bank.rescaling import Level, Rescaling
from botorch_regime.online.record.ledger import Simulation
from tests.online.helpers import assert_same_run

LEVELS = [100, 260, 60, 400, 150, 700, 35, 520]


def newsvendor(x, inputs, n):
    short = inputs.sample(n) - x["order"]
    return np.maximum(4 * short, -short)


def make(**options):
    options |= {"objective": Minimize(), "simulator": newsvendor, "budget": 5, "seed": 0}
    return RegimeOptimizer(None, {"order": Real(0, 1000)}, progress=False, **options)


def excess_at(optimizer, level):
    demand = np.random.default_rng(level).gamma(25, level / 25, 4000)
    optimizer.set_forecast(Forecast.from_samples(demand))
    orders = optimizer.decide().x["order"], np.quantile(demand, 0.8)
    own, best = (np.maximum(4 * (demand - q), q - demand).mean() for q in orders)
    return own / best - 1


def test_a_small_budget_keeps_up_with_the_level_only_by_rescaling(monkeypatch):
    def later_excess():
        optimizer = make()
        return np.mean([excess_at(optimizer, level) for level in LEVELS][3:])

    with_it = later_excess()
    monkeypatch.setattr(Rescaling, "find", lambda *_: None)
    assert with_it < 0.03 < 0.06 < later_excess()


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


def test_a_rescaled_run_resumes_exactly(tmp_path):
    unbroken, path = make(), tmp_path / "run.ckpt"
    for level in LEVELS[:4]:
        excess_at(unbroken, level)
    unbroken.save(path)
    resumed = RegimeOptimizer.load(path, simulator=newsvendor)
    assert resumed.recommend().x == unbroken.recommend().x
    assert excess_at(resumed, 90) == excess_at(unbroken, 90)
    assert_same_run(resumed, unbroken)
