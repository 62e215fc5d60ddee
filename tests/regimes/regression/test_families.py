"""The distributions of each support, against SciPy and against their own draws."""

import numpy as np
import pytest
from scipy import stats

from botorch_regime.regimes.families.correlation import correlation_matrix
from botorch_regime.regimes.regression.family import MeanSdFamily, links_of
from botorch_regime.regimes.regression.supports import SUPPORTS, find_support

LEVELS = np.array([0.9, 0.01, 0.3, 0.5, 0.999])
KNOWN = [
    ("real", stats.norm(-3, 2)),
    ("amounts", stats.gamma(0.4, scale=5)),
    ("amounts", stats.gamma(400, scale=1e-6)),
    ("counts", stats.nbinom(2.5, 0.1)),
    ("counts", stats.nbinom(40, 1e-5)),
    ("counts", stats.poisson(3.3)),
    ("counts", stats.binom(12, 0.7)),
]


@pytest.mark.parametrize(("name", "truth"), KNOWN)
def test_a_member_is_the_textbook_distribution(name, truth):
    support, mean, sd = SUPPORTS[name], truth.mean(), truth.std()
    values = truth.ppf(LEVELS)
    density = truth.logpmf if name == "counts" else truth.logpdf
    member = np.full((1, 1), mean), np.full((1, 1), sd)
    np.testing.assert_allclose(support.cdf(values, *member)[0], truth.cdf(values), atol=1e-5)
    np.testing.assert_allclose(support.log_density(values, *member)[0], density(values), atol=1e-4)
    ours = support.quantiles(np.ones((1, 1)), *member, LEVELS)[0]
    np.testing.assert_allclose(ours, values, atol=2e-4 * sd)
    ours = support.from_normal(stats.norm.ppf(LEVELS), mean, sd)
    np.testing.assert_allclose(ours, values, atol=2e-4 * sd)


@pytest.mark.parametrize("name", SUPPORTS)
@pytest.mark.parametrize(("mean", "sd"), [(0.4, 0.9), (6.0, 2.0), (300.0, 80.0)])
def test_draws_have_their_mean_sd_and_support(name, mean, sd):
    support, rng = SUPPORTS[name], np.random.default_rng(0)
    direct = support.sample(mean, sd, (100_000,), rng)
    for draws in (direct, support.from_normal(rng.standard_normal(30_000), mean, sd)):
        assert support.holds(draws).all()
        assert draws.mean() == pytest.approx(mean, abs=0.02 * sd)
        assert draws.std() == pytest.approx(sd, rel=0.04)
        chance = support.cdf(np.array([0, mean]), np.array(mean), np.array(sd))
        np.testing.assert_allclose((draws[:, None] <= [0, mean]).mean(0), chance, atol=0.01)


@pytest.mark.parametrize("name", SUPPORTS)
def test_a_mixtures_quantiles_are_those_of_its_draws(name):
    support, rng = SUPPORTS[name], np.random.default_rng(0)
    draws = np.append(support.sample(2, 3, (60_000,), rng), support.sample(50, 9, (40_000,), rng))
    ours = support.quantiles(*np.array([[[0.6, 0.4]], [[2, 50]], [[3, 9]]]), LEVELS[:4])
    np.testing.assert_allclose(ours[0], np.quantile(draws, LEVELS[:4]), rtol=0.03, atol=0.01)


def test_the_support_is_the_narrowest_that_fits():
    cases = {"counts": [0, 3], "amounts": [0.5, 3], "intermittent": [0, 0.5], "real": [-1, 3]}
    assert [find_support(np.array(values)).name for values in cases.values()] == list(cases)


@pytest.mark.parametrize("width", [2, 3, 5, 8, 20])
def test_links_hold_two_factors_in_at_most_two_numbers_a_column(width):
    loadings = np.random.default_rng(width).uniform(-0.65, 0.65, (width, 2))
    matrix = loadings @ loadings.T
    np.fill_diagonal(matrix, 1)
    links = links_of(matrix)
    assert len(links) <= 2 * width
    np.testing.assert_allclose(correlation_matrix(links, width), matrix, atol=0.02)


def test_linked_columns_keep_their_supports():
    family = MeanSdFamily(("counts", "real"))
    draws = family.sample(np.array([30, -1, 9, 2, -0.7]), (100, 200), np.random.default_rng(0))
    assert draws.shape == (100, 200, 2)
    assert SUPPORTS["counts"].holds(draws[..., 0]).all()
    assert np.corrcoef(draws.reshape(-1, 2).T)[0, 1] == pytest.approx(-0.7, abs=0.02)
    for params, name in (([0, 0, 1, 1, 0], r"mean\[0\]"), ([1, 0, 1, 1, 2], "corr")):
        with pytest.raises(ValueError, match=name):
            family.check_params(np.array(params))


def test_counts_from_normal_scores_are_their_quantiles_at_any_size():
    rng, counts = np.random.default_rng(0), SUPPORTS["counts"]
    for mean, excess in 10 ** rng.uniform([-3, -2], [9, 6], (200, 2)):
        sd, scores = min(np.sqrt(mean * excess), 10 * mean + 1), rng.uniform(-4, 4, 20)
        exact = counts.quantiles(*np.array([[[1.0]], [[mean]], [[sd]]]), stats.norm.cdf(scores))[0]
        ours = counts.from_normal(scores, mean, sd)
        np.testing.assert_allclose(ours, exact, atol=0.01 * sd * (sd > 100))
