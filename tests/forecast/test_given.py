"""Forecasts from another tool's samples or quantiles."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from botorch_regime import Forecast
from botorch_regime.forecast.draws import Draws, EvenDraws, variance_if_even

LEVELS = [0.1, 0.5, 0.9]


def test_samples_keep_their_shape():
    draws = np.r_[np.zeros(300), np.full(500, 7), np.full(200, 90)]
    values, counts = np.unique(Forecast.from_samples(draws).sample(20_000, 0), return_counts=True)
    assert values.tolist() == [0, 7, 90]
    assert counts / 20_000 == pytest.approx([0.3, 0.5, 0.2], abs=0.015)


@pytest.mark.parametrize(
    ("shape", "horizon", "one", "path"),
    [
        ((50,), None, (), (1,)),
        ((50, 3), None, (3,), (1, 3)),
        ((50, 4), 4, (), (4,)),
        ((50, 4, 2), 4, (2,), (4, 2)),
    ],
)
def test_shapes(shape, horizon, one, path):
    forecast = Forecast.from_samples(np.random.default_rng(0).random(shape), horizon)
    assert (forecast.sample(9).shape[1:], forecast.paths(9).shape[1:]) == (one, path)


def test_a_normals_quantiles_give_that_normal_tails_and_all():
    table = pd.DataFrame(
        [stats.norm(50, 8).ppf(LEVELS), stats.norm(70, 5).ppf(LEVELS)], columns=LEVELS
    )
    paths = Forecast.from_quantiles(table, correlation=0.8).paths(40_000, seed=0)
    assert np.quantile(paths, 0.99, axis=0) == pytest.approx([68.6, 81.6], abs=0.4)
    assert np.corrcoef(paths.T)[0, 1] == pytest.approx(0.8, abs=0.02)


def test_quantiles_keep_a_mass_at_zero_and_whole_numbers():
    draws = Forecast.from_quantiles({"10%": [0], "0.5": [0], 0.9: [6]}).sample(5000, seed=0)
    assert (draws.min(), (draws % 1).max()) == (0, 0)
    assert 0.5 < np.mean(draws == 0) < 0.6


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Forecast.from_samples([1, np.nan, 2]), "Draw 1"),
        (lambda: Forecast.from_samples(np.ones((9, 4)), horizon=5), "n x 5"),
        (lambda: Forecast.from_samples(np.ones((9, 4, 2))), "pass `horizon`"),
        (lambda: Forecast.from_quantiles({0.1: [5], 0.9: [4]}), "crosses"),
        (lambda: Forecast.from_quantiles({0.1: [5], 0.9: [np.nan]}), "NaN"),
        (lambda: Forecast.from_quantiles({"low": [5], "high": [9]}), "levels"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_summary_has_an_exponentials_l_moment_ratios():
    summary = Draws.of(np.random.default_rng(0).exponential(4, (200_000, 1))).summary
    assert list(summary.values()) == pytest.approx([4, 4, 1 + 1 / 3, 1 + 1 / 6], rel=0.01)


def test_even_draws_are_unbiased_and_quieter_and_only_the_first_request_has_them():
    rng = np.random.default_rng(0)
    draws = Draws.of(rng.exponential(1, (5000, 1)))
    trials = [EvenDraws(draws, 50, trial) for trial in range(400)]
    first, second = ([trial.paths(50, rng).mean() for trial in trials] for _ in range(2))
    assert np.mean(first) == pytest.approx(draws.values.mean(), abs=0.005)
    assert np.std(second) == pytest.approx(50**-0.5, rel=0.15)
    assert np.std(first) < np.std(second) / 4


@pytest.mark.parametrize("count", [20, 70])
def test_balanced_paths_are_quieter_in_every_stage_and_unbiased_in_the_tail(count):
    rng = np.random.default_rng(0)
    draws = Draws.of(rng.lognormal(0, 0.5, (4000, 6)) * np.geomspace(1, 1e4, 6))
    even, balanced = (
        np.array([EvenDraws(draws, count, i, flag).paths(count, rng) for i in range(500)])
        for flag in (False, True)
    )
    assert (balanced.mean(axis=1).std(axis=0) < 0.6 * even.mean(axis=1).std(axis=0))[:-1].all()
    # Choosing the most typical of several samples would shun the rare paths.
    is_rare = balanced > np.quantile(draws.values[..., 0], 0.98, axis=0)
    assert is_rare.mean() == pytest.approx(0.02, abs=0.0015)


@pytest.mark.parametrize("is_even", [True, False])
def test_the_noise_of_a_trials_mean_is_told_from_its_replications(is_even):
    rng = np.random.default_rng(0)
    draws, means, told = Draws.of(rng.normal(0, 3, (5000, 1))), [], []
    for trial in range(600):
        source = EvenDraws(draws, 100, trial) if is_even else draws
        outputs = source.paths(100, rng)[:, 0] + rng.normal(size=100)
        means.append(outputs.mean())
        told.append(variance_if_even(outputs, trial) / 100)
    assert np.mean(told) == pytest.approx(np.var(means), rel=0.2)
