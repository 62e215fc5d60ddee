import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from arch.data import frenchdata
from hmmlearn.hmm import GaussianHMM
from pyro import poutine
from scipy import stats

from botorch_regime.regimes import HDPHMM, Normal, RegimeHMM, read_series
from botorch_regime.regimes.families import correlation
from botorch_regime.regimes.families.likelihood import likelihood_of
from botorch_regime.regimes.hmm import nuts
from tests.regimes.helpers import assert_mean_is, blocks, exact_forecast

pytestmark = pytest.mark.filterwarnings("error::botorch_regime.RegimeWarning")

FAMILY = Normal(correlated=True)


def equal_correlations(size, rho):
    return rho + (1 - rho) * np.eye(size)


def some_params(size, rng):
    count = len(FAMILY.param_names(size)) - 2 * size
    return np.r_[rng.normal(size=size), rng.uniform(0.5, 2, size), rng.uniform(-0.9, 0.9, count)]


def test_names_and_length():
    assert FAMILY.param_names(1) == ("mean", "sd")
    assert FAMILY.param_names(3)[6:] == ("corr[0,1]", "corr[0,2]", "corr[1,2|0]")
    assert Normal(sd=1, correlated=True).param_names(2) == ("mean[0]", "mean[1]", "corr[0,1]")
    assert all(len(FAMILY.param_names(size)) <= 4 * size for size in range(1, 41))
    with pytest.raises(ValueError, match="40 columns"):
        RegimeHMM(FAMILY, 2).validate(np.ones((50, 41)))


@pytest.mark.parametrize("size", [2, 3, 5, 7])
def test_densities_of_partial_rows_equal_scipy_in_both_samplers(size):
    rng = np.random.default_rng(size)
    params, rows = some_params(size, rng), rng.normal(size=(6, size))
    rows[1, 0] = rows[2, -1] = rows[3, 1:] = rows[4] = np.nan
    covariance, expected = FAMILY.covariance(params), np.zeros(6)
    for t in (0, 1, 2, 3, 5):
        seen = ~np.isnan(rows[t])
        marginal = stats.multivariate_normal(params[:size][seen], covariance[np.ix_(seen, seen)])
        expected[t] = marginal.logpdf(rows[t, seen])
    table = likelihood_of(FAMILY, read_series(rows)).table(params[None, None])
    np.testing.assert_allclose(table[0, 0], expected)
    parts = torch.tensor(params[None]).tensor_split([size, 2 * size], dim=1)
    model = poutine.condition(
        RegimeHMM(FAMILY, 1).pyro_model, dict(zip(FAMILY.parameters, parts, strict=True))
    )
    site = poutine.trace(model).get_trace(rows).nodes["data"]
    assert float(site["fn"].log_prob(site["value"])) == pytest.approx(expected.sum())
    assert float(FAMILY.distribution(*parts).log_prob(torch.tensor(rows[0]))) == pytest.approx(
        expected[0]
    )
    draws = FAMILY.sample(params, 40_000, rng)
    np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.1)


def test_the_numbers_are_partial_correlations_and_turning_factors_changes_nothing():
    matrix = correlation.correlation_matrix(np.array([0.5, -0.3, 0.8]), 3)
    inverse = np.linalg.inv(matrix)
    np.testing.assert_allclose(matrix[0, 1:], [0.5, -0.3])
    assert -inverse[1, 2] / np.sqrt(inverse[1, 1] * inverse[2, 2]) == pytest.approx(0.8)
    numbers = np.random.default_rng(0).uniform(-1, 1, (20, 16))
    turned = correlation.aligned(numbers, 8)
    np.testing.assert_allclose(*(correlation.correlation_matrix(n, 8) for n in (numbers, turned)))
    np.testing.assert_allclose(correlation.aligned(-numbers, 8), turned)


@pytest.mark.parametrize(
    ("sampler", "mean_prior", "reference"),
    [
        ("gibbs", dist.Normal(1.0, 2.0), stats.norm(1, 2)),
        ("gibbs", dist.Uniform(-3.0, 5.0), stats.uniform(-3, 8)),
        ("nuts", dist.Normal(1.0, 2.0), stats.norm(1, 2)),
    ],
)
def test_the_posterior_equals_brute_force(sampler, mean_prior, reference, monkeypatch):
    monkeypatch.setattr(nuts, "_COLD_WARMUP", 20)
    rows = np.array([[0.0, 2.0], [2.5, -0.5], [np.nan, 3.0], [-1.0, 2.5], [3.0, np.nan]])
    rng, count = np.random.default_rng(0), 200_000
    mean, sd = reference.rvs((2, count), rng), rng.lognormal(0, 0.5, (2, count))
    rho = rng.uniform(-1, 1, count)
    a, b = (rows.T[..., None] - mean[:, None]) / sd[:, None]
    first = stats.norm.logpdf(a) - np.log(sd[0])
    second = stats.norm.logpdf(b, rho * a, np.sqrt(1 - rho**2)) - np.log(sd[1])
    logs = np.where(
        np.isnan(a), stats.norm.logpdf(b) - np.log(sd[1]), first + np.nan_to_num(second)
    )
    size = 1 if sampler == "nuts" else 2
    grid = np.vstack([mean, sd, rho]).T
    expected = exact_forecast(logs, grid, np.zeros(count), np.ones((size, size)))
    family = Normal(mean_prior=mean_prior, sd_prior=dist.LogNormal(0.0, 0.5), correlated=True)
    draws = 100 if sampler == "nuts" else 3000
    assert_mean_is(RegimeHMM(family, size, sampler).fit(rows, draws, seed=0), expected)


def test_a_subclass_sets_the_prior_of_the_correlations():
    class MovingTogether(Normal):
        def priors(self, values):
            return super().priors(values) | {"corr": dist.Beta(6.0, 2.0)}

    rows = np.array([[0.0, 1.0], [1.5, -0.5], [-1.0, 0.5], [0.5, 0.0]])
    rho = np.linspace(0, 1, 2001)[1:-1]
    logs = stats.norm.logpdf(rows[:, 1:], rho * rows[:, :1], np.sqrt(1 - rho**2)).sum(0)
    expected = np.average(rho, weights=np.exp(logs) * stats.beta.pdf(rho, 6, 2))
    family = MovingTogether(sd=1, mean_prior=dist.Normal(0.0, 1e-4), correlated=True)
    draws = RegimeHMM(family, 1).fit(rows, 3000, seed=0).params[..., -1]
    assert float(draws.mean()) == pytest.approx(expected, abs=0.015)


@pytest.mark.parametrize(
    "truth",
    [
        equal_correlations(2, -0.8),
        equal_correlations(2, 0.995),
        equal_correlations(4, -0.3),
        np.kron([[1, -0.5], [-0.5, 1]], np.full((4, 4), 0.6)) + 0.4 * np.eye(8),
    ],
)
def test_the_covariance_and_the_spread_of_a_total_are_found(truth):
    rng = np.random.default_rng(0)
    rows = 1e6 + 3 * rng.multivariate_normal(np.zeros(len(truth)), truth, 400)
    posterior = RegimeHMM(FAMILY, 1).fit(
        np.where(rng.random(rows.shape) < 0.05, np.nan, rows), seed=0
    )
    np.testing.assert_allclose(
        FAMILY.covariance(posterior.params).mean((0, 1)), np.cov(rows.T), atol=1
    )
    assert posterior.sample(20_000, 0).sum(1).std() == pytest.approx(rows.sum(1).std(), rel=0.08)
    scenarios = posterior.scenarios()
    np.testing.assert_array_equal(scenarios.params.clip(*scenarios.box), scenarios.params)
    for corner in scenarios.box:
        FAMILY.check_params(corner)
        assert np.isfinite(FAMILY.sample(corner, 3, rng)).all()


@pytest.mark.parametrize("model", [RegimeHMM(FAMILY, 2), HDPHMM(FAMILY, 3)])
def test_regimes_that_differ_only_in_correlation_get_steady_labels(model):
    rng, path = np.random.default_rng(0), blocks(2, 241, 30)
    rows = rng.multivariate_normal([0, 0], equal_correlations(2, 0.9), 241)
    rows[:, 1] *= 1 - 2 * path
    posterior = model.fit(rows[:240], seed=0)
    found = posterior.params[..., -1].numpy()
    np.testing.assert_allclose(np.sort(found.mean(0)), [-0.9, 0.9], atol=0.06)
    assert (found.std(0) < 0.1).all()
    later = model.fit(rows, seed=1, warm_start=posterior)
    np.testing.assert_allclose(later.params[..., -1].mean(0), found.mean(0), atol=0.05)


def test_one_column_a_known_sd_and_a_copied_column():
    values = np.random.default_rng(0).normal(5.0 * blocks(2, 60, 15))
    plain, single = (RegimeHMM(family, 2).fit(values, seed=0) for family in (Normal(), FAMILY))
    assert torch.equal(plain.params, single.params)
    assert single.sample(4).shape == (4,)
    assert single.scenarios().box.shape == (2, 2)
    twice = pd.DataFrame({"a": values, "b": values})
    draws = RegimeHMM(Normal(sd=1, correlated=True), 2).fit(twice, seed=0).sample(500, 0)
    assert np.median(np.abs(draws[:, 0] - draws[:, 1])) < 0.01


def test_three_factors_agree_with_hmmlearn():
    returns = frenchdata.load()[["Mkt-RF", "SMB", "HML"]].to_numpy()
    rival = GaussianHMM(2, "full", n_iter=200, tol=1e-5, random_state=0).fit(returns)
    ours = FAMILY.covariance(RegimeHMM(FAMILY, 2).fit(returns, 200, seed=0).params)
    ours = ours[:, np.argsort(ours.mean(0)[:, 0, 0])]
    gap = ours.mean(0) - rival.covars_[np.argsort(rival.covars_[:, 0, 0])]
    np.testing.assert_array_less(np.abs(gap), ours.std(0))
