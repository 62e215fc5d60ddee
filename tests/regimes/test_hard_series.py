"""Series that break other HMM libraries, under the default priors."""

import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM

from botorch_regime.regimes import Exponential, Gamma, NegativeBinomial, Normal, Poisson, RegimeHMM
from tests.regimes.helpers import blocks, forecast_draws

pytestmark = pytest.mark.filterwarnings("error")

PATH = blocks(2, 200)
NORMAL = np.random.default_rng(0).normal(6.0 * PATH)


def centers(family, size, data, **settings):
    return np.median(RegimeHMM(family, size, **settings).fit(data, seed=0).params, axis=0)


@pytest.mark.parametrize(
    "family", [Normal(), Exponential(), Poisson(), Gamma(), NegativeBinomial()]
)
def test_constant_series(family):
    posterior = RegimeHMM(family, 2).fit([7] * 100, seed=0)
    assert np.median(forecast_draws(posterior)[:, 0]) == pytest.approx(7, rel=0.08)


@pytest.mark.parametrize("family", [Normal(), Exponential(), Poisson(), NegativeBinomial()])
def test_all_zeros(family):
    assert abs(forecast_draws(RegimeHMM(family, 2).fit([0] * 100, seed=0))[:, 0].mean()) < 0.1


def test_constant_stretch_is_a_regime_of_its_own():
    found = centers(Normal(), 3, np.append(NORMAL, [3.0] * 50))
    np.testing.assert_allclose(found, [[0, 1], [3, 0], [6, 1]], atol=0.25)


def test_zeros_under_exponential():
    data = np.random.default_rng(0).exponential(10, 400)
    low, high = centers(Exponential(), 2, np.append(data, [0.0] * 600))[:, 0]
    assert 0 < low < 0.05
    assert high == pytest.approx(data.mean(), rel=0.05)
    rounded = np.random.default_rng(0).exponential(1 + 19.0 * blocks(2, 600)).round()
    np.testing.assert_allclose(centers(Exponential(), 2, rounded)[:, 0], [1, 20], rtol=0.2)


def test_regimes_of_very_different_scale_do_not_bias_each_other():
    data = np.random.default_rng(0).exponential(np.where(PATH, 1e4, 1e-2))
    expected = [data[r == PATH].mean() for r in (0, 1)]
    np.testing.assert_allclose(centers(Exponential(), 2, data)[:, 0], expected, rtol=0.06)


def test_more_regimes_than_the_data_support():
    posterior = RegimeHMM(Normal(), 6).fit(NORMAL, 300, seed=0)
    assert forecast_draws(posterior)[:, 0].mean() == pytest.approx(5.5, abs=0.5)


@pytest.mark.parametrize("outlier", [1e3, 1e9, -1e15])
def test_one_huge_outlier_that_is_kept_leaves_the_other_regimes_alone(outlier):
    found = centers(Normal(), 3, np.insert(NORMAL, 60, outlier), strays="keep")
    found = found[np.argsort(np.abs(found[:, 0]))]
    np.testing.assert_allclose(found[:2], [[0, 1], [6, 1]], atol=0.25)
    assert found[2, 0] == pytest.approx(outlier, rel=0.01)


@pytest.mark.parametrize("unit", [1e-7, 1e9])
@pytest.mark.parametrize(
    ("family", "power"), [(Normal(), 1), (Exponential(), 1), (Gamma(), [1, 0])]
)
def test_units_do_not_matter(family, power, unit):
    data = np.random.default_rng(0).exponential(1 + 19.0 * PATH)
    plain, scaled = centers(family, 2, data), centers(family, 2, data * unit)
    np.testing.assert_allclose(scaled / unit ** np.array(power), plain, rtol=0.05)


def test_a_large_offset_does_not_matter():
    shifted = centers(Normal(), 2, NORMAL + 1e9) - [1e9, 0]
    np.testing.assert_allclose(shifted, centers(Normal(), 2, NORMAL), atol=0.03)
    np.testing.assert_allclose(centers(Gamma(), 2, NORMAL + 1e9)[:, 0] - 1e9, [0, 6], atol=0.25)


@pytest.mark.parametrize(
    "family", [Normal(), Exponential(), Poisson(), Gamma(), NegativeBinomial()]
)
def test_three_observations_give_a_wide_posterior_around_them(family):
    draws = forecast_draws(RegimeHMM(family, 2).fit([30, 50, 40], 400, seed=0))[:, 0]
    low, middle, high = np.quantile(draws, [0.05, 0.5, 0.95])
    assert 30 < middle < 55
    assert low < 37 < 43 < high


def test_a_hundred_thousand_observations():
    data = np.random.default_rng(0).normal(4.0 * blocks(2, 100_000, 50))
    posterior = RegimeHMM(Normal(sd=1), 2).fit(data, 48, seed=0)
    np.testing.assert_allclose(posterior.params.mean(0)[:, 0], [0, 4], atol=0.02)
    np.testing.assert_allclose(posterior.transitions.mean(0).diagonal(), 0.98, atol=0.002)


def test_the_chain_advances_through_missing_stages():
    data = np.append(NORMAL, [np.nan] * 3)
    posterior = RegimeHMM(Normal(), 2).fit(data, seed=0)
    expected = np.linalg.matrix_power(posterior.transitions.numpy(), 4)[:, 1]
    np.testing.assert_allclose(posterior.weights, expected, atol=1e-3)


def test_nine_columns_that_differ_mainly_in_spread():
    data = np.random.default_rng(0).normal(0.2 * PATH[:, None], 1 + PATH[:, None], (200, 9))
    posterior = RegimeHMM(Normal(), 2).fit(data, seed=0)
    sds = posterior.params[..., 9:].mean(-1).numpy()
    calm = sds.mean(0).argmin()
    assert (sds.argmin(1) == calm).all()
    oracle = GaussianHMM(2)
    oracle.startprob_, oracle.transmat_ = [0.5, 0.5], [[0.96, 0.04], [0.04, 0.96]]
    oracle.means_, oracle.covars_ = np.repeat([[[0], [0.2]], [[1], [4]]], 9, axis=2)
    assert np.abs(posterior.smoothed()[calm] - oracle.predict_proba(data)[:, 0]).mean() < 0.02
