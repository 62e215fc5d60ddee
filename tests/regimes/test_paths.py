"""Paths of several stages, against processes whose answers are known."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from botorch_regime import HDPHMM, Normal, Poisson, RegimeHMM, RegimePosterior, RegimeRegression
from botorch_regime.regimes import RecentWindow, SameSlot

DAYS = pd.date_range("2024-01-01", periods=600)
WEEK = np.array([20, 22, 21, 25, 40, 70, 10])


def weekly(size=300):
    return pd.Series(np.random.default_rng(0).poisson(WEEK[DAYS[:size].day_of_week]), DAYS[:size])


def test_paths_of_a_chain_have_its_marginals_and_its_persistence():
    moves = np.array([[0.9, 0.1], [0.3, 0.7]])
    posterior = RegimePosterior([[0.0, 1.0]], [[[1.0], [200.0]]], [moves], emission=Poisson())
    is_high = posterior.with_horizon(5).paths(20_000, seed=0) > 100
    exact = [np.linalg.matrix_power(moves, step)[1, 1] for step in range(5)]
    assert is_high.mean(axis=0) == pytest.approx(exact, abs=0.012)
    assert is_high[is_high[:, 2], 3].mean() == pytest.approx(0.7, abs=0.02)


@pytest.mark.parametrize(
    "model",
    [RegimeRegression(), RegimeHMM(Poisson(), 2), HDPHMM(Poisson()), RecentWindow(), SameSlot()],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore::botorch_regime.RegimeWarning")
def test_every_model_gives_seeded_paths_on_the_support(model):
    posterior = model.fit(weekly(70), seed=0, horizon=3)
    paths = posterior.paths(4000, seed=1)
    assert paths.shape == (4000, 3)
    assert np.array_equal(paths, posterior.paths(4000, seed=1))
    assert np.array_equal(paths, np.abs(paths.round()))
    assert paths[:, 0].mean() == pytest.approx(posterior.sample(4000, seed=2).mean(), rel=0.05)


def test_an_autoregression_widens_and_adds_up_as_its_closed_form():
    effects, misses = np.tril(0.8 ** np.subtract.outer(np.arange(6), np.arange(6))), []
    for shocks in np.random.default_rng(1).standard_normal((4, 1500)):
        series = lfilter([1], [1, -0.8], shocks)
        paths = RegimeRegression().fit(series, seed=0, horizon=6).paths(20_000, seed=0)
        misses.append((paths.mean(axis=0) - series[-1] * 0.8 * effects[:, 0]) / paths.std(axis=0))
        assert paths.std(axis=0) == pytest.approx(np.linalg.norm(effects, axis=1), rel=0.2)
        total = np.linalg.norm(effects.sum(axis=0))
        assert paths.sum(axis=1).std() == pytest.approx(total, rel=0.2)
    assert np.sqrt(np.mean(np.square(misses))) < 0.15


def test_paths_follow_the_season_and_a_covariate_which_must_reach_the_horizon():
    rng = np.random.default_rng(0)
    offer = pd.DataFrame({"offer": np.r_[rng.random(300) < 0.2, np.arange(7) == 3]}, DAYS[:307])
    means = WEEK[offer.index.day_of_week] * (1 + offer["offer"])
    sales = pd.Series(rng.poisson(means), offer.index)[:300]
    paths = RegimeRegression().fit(sales, covariates=offer, horizon=7, seed=0).paths(4000, seed=0)
    assert paths.mean(axis=0) == pytest.approx(means[300:].to_numpy(), rel=0.15)
    with pytest.raises(ValueError, match=r"'offer' for coming stage 6 of 7 \(2024-11-01\)"):
        RegimeRegression().fit(sales, covariates=offer[:305], horizon=7)


def test_columns_move_together_along_a_path():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((500, 1)) + 0.5 * rng.standard_normal((500, 2))
    paths = RegimeRegression().fit(data, seed=0, horizon=3).paths(5000, seed=0)
    assert np.corrcoef(paths[:, 2].T)[0, 1] == pytest.approx(0.8, abs=0.08)


def test_a_far_date_widens_a_random_walk():
    walk = pd.Series(np.random.default_rng(0).standard_normal(600).cumsum(), DAYS)
    dates = DAYS[-1] + pd.to_timedelta([1, 16], "D")
    near, far = (RegimeRegression().fit(walk, seed=0, at=at).sample(5000, 0).std() for at in dates)
    assert 2.5 < far / near < 5.5


def test_missing_hours_leave_the_days_shape_whole():
    hours = pd.date_range("2025-01-01", periods=24 * 40 + 13, freq="h")
    means = 20 + 400 * np.sin(np.pi * hours.hour / 24) ** 4
    days = np.random.default_rng(0).lognormal(0, 0.1, 41)[np.arange(len(hours)) // 24]
    calls = pd.Series(np.random.default_rng(1).poisson(means * days), hours, dtype=float)[:-1]
    calls.iloc[-8:] = np.nan
    assert RegimeRegression().fit(calls, seed=0).sample(4000, 0).mean() == pytest.approx(
        420, rel=0.2
    )


@pytest.mark.parametrize("horizon", [0, 1001])
def test_a_horizon_past_the_limits_is_refused(horizon):
    with pytest.raises(ValueError, match="from 1 to 1,000"):
        RegimeHMM(Normal(), 2).fit([1.0, 2.0, 3.0], horizon=horizon)


@pytest.mark.parametrize("size", [1, 3, 9])
def test_a_history_shorter_than_the_horizon_still_gives_paths(size):
    paths = RegimeRegression().fit(weekly(size), seed=0, horizon=12).paths(2000, seed=0)
    assert 5 < paths.mean(axis=0).min() <= paths.mean(axis=0).max() < 100
