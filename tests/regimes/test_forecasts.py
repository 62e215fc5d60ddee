"""Quantile forecasts, draws of the next input, scenarios, and the wrong kind of model."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from botorch_regime.regimes import (
    HDPHMM,
    Normal,
    Poisson,
    RegimeHMM,
    RegimeModel,
    RegimePosterior,
    RegimeWarning,
    read_series,
)
from tests.regimes.helpers import Laplace, blocks

pytestmark = pytest.mark.filterwarnings("error::botorch_regime.RegimeWarning")

LEVELS = [0.9, 0.1, 0.5]
DEMAND = np.random.default_rng(1).poisson(20 + 25 * blocks(2, 120, 12)).astype(float)
TIME = np.arange(240)
NOISE = np.random.default_rng(0).normal(size=240)


def test_quantiles_equal_the_conjugate_predictive():
    days = pd.date_range("2024-01-01", periods=60)
    data = pd.Series(np.random.default_rng(0).normal(3, 2, 60), days).mask(days.day == 20)
    model = RegimeHMM(Normal(sd=2, mean_prior=torch.distributions.Normal(0.0, 4.0)), 1)
    found = model.quantile_forecasts(data, LEVELS, start=15, seed=0)
    precision = 1 / 16 + data.notna().cumsum().to_numpy()[14:-1, None] / 4
    center = np.nancumsum(data)[14:-1, None] / 4 / precision
    exact = stats.norm.ppf(LEVELS, center, np.sqrt(4 + 1 / precision))
    expected = pd.DataFrame(exact, days[15:], pd.Index(LEVELS, name="level"))
    pd.testing.assert_frame_equal(found, expected, atol=0.2, check_freq=False)


@pytest.mark.parametrize(
    "model", [RegimeHMM(Poisson(), 2), HDPHMM(Poisson(), 3), RegimeHMM(Laplace(), 2)]
)
def test_quantiles_are_those_of_a_refit_and_never_look_ahead(model):
    found = model.quantile_forecasts(DEMAND, LEVELS, start=100, seed=0)
    for stage in (108, 109):  # either side of a switch
        draws = model.fit(DEMAND[:stage], 400, seed=0).sample(20_000, 0)
        cover = [(draws <= quantile).mean() for quantile in found.loc[stage]]
        np.testing.assert_allclose(cover, LEVELS, atol=0.09)
    other = model.quantile_forecasts([*DEMAND[:105], 70, 75, 80], LEVELS, start=100, seed=0)
    pd.testing.assert_frame_equal(other.loc[:105], found.loc[:105])
    assert other.loc[106, 0.5] > found.loc[106, 0.5]


def test_a_stray_does_not_move_the_next_forecasts():
    data, model = DEMAND.copy(), RegimeHMM(Poisson(), 2)
    data[102] = 9999
    with pytest.warns(RegimeWarning, match="9999 at stage 102"):
        found = model.quantile_forecasts(data, [0.5], start=100, seed=0)
    assert found.loc[103:107, 0.5].between(17, 25).all()


def test_several_columns_are_named_with_their_levels():
    frame = pd.DataFrame({"a": NOISE[:40], "b": 100 + NOISE[40:80]})
    found = RegimeHMM(Normal(correlated=True), 1).quantile_forecasts(frame, [0.5, 0.9], start=37)
    assert found.columns.tolist() == [("a", 0.5), ("a", 0.9), ("b", 0.5), ("b", 0.9)]
    np.testing.assert_allclose(found.iloc[0], [0, 1.1, 100.3, 101.7], atol=0.6)


def test_a_model_of_ones_own_needs_only_fit():
    class Yesterday(RegimeModel):
        def fit(self, data, num_samples=100, seed=None, *, warm_start=None):
            last = read_series(data).values[-1:]
            return RegimePosterior([[1.0]], last, [[[1.0]]], emission=Normal(sd=1))

    found = Yesterday().quantile_forecasts([5, 20, 9], LEVELS, start=1, seed=0)
    np.testing.assert_allclose(found, stats.norm.ppf(LEVELS, [[5], [20]]), atol=0.05)


def test_so_does_one_that_takes_covariates():
    class Told(RegimeModel):
        takes_covariates = True

        def fit(self, data, num_samples=100, seed=None, *, warm_start=None, covariates=None):
            coming = covariates.to_numpy()[-1:]
            return RegimePosterior([[1.0]], coming, [[[1.0]]], emission=Normal(sd=1))

    known = pd.DataFrame({"plan": [4.0, 30.0, 7.0]})
    found = Told().quantile_forecasts([5, 20, 9], [0.5], start=1, seed=0, covariates=known)
    np.testing.assert_allclose(found, [[30], [7]], atol=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"levels": [5, 95]}, "between 0 and 1"),
        ({"levels": []}, "between 0 and 1"),
        ({"levels": [0.5, 0.5]}, "repeat"),
        ({"start": 0}, "from 1 to 119"),
        ({"start": 120}, "from 1 to 119"),
        ({"covariates": DEMAND}, "RegimeRegression"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        RegimeHMM(Poisson(), 2).quantile_forecasts(
            DEMAND, **{"levels": LEVELS, "start": 9, **change}
        )


def test_samples_follow_the_mixture_in_no_order():
    params, stay = [[[0.0], [10.0]], [[20.0], [30.0]]], [np.eye(2)] * 2
    posterior = RegimePosterior([[0.2, 0.8], [0.6, 0.4]], params, stay, emission=Normal(sd=0.1))
    draws = posterior.sample((2, 5000), seed=0)
    shares = np.bincount((draws[0] / 10).round().astype(int)) / 5000
    np.testing.assert_allclose(shares, [0.1, 0.4, 0.3, 0.2], atol=0.02)
    np.testing.assert_array_equal(draws, posterior.sample((2, 5000), seed=0))
    assert posterior.sample(0).shape == (0,)


def test_the_box_of_a_family_that_names_none_holds_its_regimes():
    posterior = RegimeHMM(Laplace(), 2).fit(DEMAND, seed=0)
    scenarios = posterior.scenarios()
    assert (scenarios.params.clip(*scenarios.box) == scenarios.params).mean() > 0.95
    assert scenarios.effective_draws == posterior.diagnostics()["ess"].iloc[1:].min()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TIME / 30 + NOISE, "rise with time"),
        (NOISE.cumsum(), "Within regimes"),
        (4 * np.sin(TIME * np.pi / 12) + NOISE, "period of about 24"),
        (np.array([3, 0, 4, 1, 9, 13, 10])[TIME % 7] + NOISE, "every 7 stages"),
        (8.0 * (TIME % 7 > 4) + NOISE, "regimes repeat every 7 stages"),
    ],
)
def test_the_wrong_kind_of_data_is_reported_once_in_a_run(data, message):
    model, posterior = RegimeHMM(Normal(), 2), None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for stop in (140, 141, 180, 240):
            posterior = model.fit(data[:stop], seed=0, warm_start=posterior)
    (text,) = [str(each.message) for each in caught if "RegimeRegression" in str(each.message)]
    assert message in text


@pytest.mark.parametrize(
    ("size", "data"),
    [
        (2, 6.0 * blocks(2, 240, 12) + NOISE),
        (2, 6.0 * (TIME > 100) + NOISE),
        (2, (1 + 3 * blocks(2, 240, 40)) * NOISE),
        (2, 6.0 * (TIME % 2) + NOISE),
        (2, 1.5 * blocks(2, 240, 12) + NOISE),
        (3, NOISE),
        (1, 6.0 * blocks(2, 240, 12) + NOISE),
    ],
)
def test_regime_data_pass_in_silence(size, data):
    assert RegimeHMM(Normal(), size).fit(data, seed=0).record.resume["warned"] == []
