"""Both samplers against the exact posterior of short series."""

import random

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats

from botorch_regime.regimes import (
    HDPHMM,
    Exponential,
    Gamma,
    NegativeBinomial,
    Normal,
    Poisson,
    RegimeHMM,
)
from botorch_regime.regimes.hmm import nuts
from tests.regimes.helpers import (
    Laplace,
    assert_mean_is,
    blocks,
    enumerate_paths,
    exact_forecast,
    forecast_draws,
)

DATA = [[1.0], [2.0, 1.0], [], [9.0], [12.0]]
FLAT = np.ones((2, 2))


def exact(density, priors, concentration=FLAT):
    """``priors`` are quantile functions, on which equal steps carry equal mass."""
    size = 4000 if len(priors) == 1 else 150
    axes = np.meshgrid(*(quantile((np.arange(size) + 0.5) / size) for quantile in priors))
    grid = np.column_stack([axis.ravel() for axis in axes])
    logs = np.array([density(np.array(stage)[:, None], *grid.T).sum(0) for stage in DATA])
    return exact_forecast(logs, grid, np.zeros(len(grid)), concentration)


def exponential(x, mean):
    return stats.expon.logpdf(x, scale=mean)


class FixedLaplace(Laplace):
    def priors(self, values):
        return {"mean": dist.StudentT(5.0, 4.0, 3.0), "scale": dist.Uniform(0.5, 4.0)}


SCALED_BETA = dist.TransformedDistribution(
    dist.Beta(2.0, 3.0), dist.transforms.AffineTransform(1, 15)
)
MIXTURE = torch.distributions.MixtureSameFamily(
    dist.Categorical(torch.ones(2)),
    dist.Uniform(torch.tensor([1.0, 6.0]), torch.tensor([6.0, 11.0]), False),
    validate_args=False,
)
LOG_NORMAL, SPREAD = stats.lognorm(0.7, scale=np.exp(1.5)).ppf, stats.uniform(0.2, 0.8).ppf
CASES = {
    "exponential": (
        Exponential(dist.Gamma(4.0, 12.0)),
        exponential,
        [stats.invgamma(4, scale=12).ppf],
    ),
    "uniform rate": (
        Exponential(dist.Uniform(0.05, 1.0)),
        exponential,
        [lambda q: 1 / (0.05 + 0.95 * q)],
    ),
    "poisson": (
        Poisson(dist.Gamma(2.0, 0.4)),
        stats.poisson.logpmf,
        [stats.gamma(2, scale=2.5).ppf],
    ),
    "truncated prior": (
        Poisson(dist.Normal(2.0, 5.0)),
        stats.poisson.logpmf,
        [stats.truncnorm(-0.4, np.inf, 2, 5).ppf],
    ),
    "transformed prior": (
        Poisson(SCALED_BETA),
        stats.poisson.logpmf,
        [stats.beta(2, 3, 1, 15).ppf],
    ),
    "mixture prior": (Poisson(MIXTURE), stats.poisson.logpmf, [stats.uniform(1, 10).ppf]),
    "known sd": (
        Normal(sd=3, mean_prior=dist.Uniform(0.0, 50.0)),
        lambda x, mean: stats.norm.logpdf(x, mean, 3),
        [stats.uniform(0, 50).ppf],
    ),
    "normal": (
        Normal(mean_prior=dist.Normal(4.0, 5.0), sd_prior=dist.Gamma(4.0, 2.0)),
        stats.norm.logpdf,
        [stats.norm(4, 5).ppf, stats.gamma(4, scale=0.5).ppf],
    ),
    "gamma": (
        Gamma(dist.LogNormal(1.5, 0.7), dist.Uniform(0.2, 1.0)),
        lambda x, mean, cv: stats.gamma.logpdf(x, cv**-2, scale=mean * cv**2),
        [LOG_NORMAL, SPREAD],
    ),
    "negative binomial": (
        NegativeBinomial(dist.LogNormal(1.5, 0.7), dist.Uniform(0.2, 1.0)),
        lambda x, mean, d: stats.nbinom.logpmf(x, 1 / d, 1 / (1 + mean * d)),
        [LOG_NORMAL, SPREAD],
    ),
    "custom": (
        FixedLaplace(),
        stats.laplace.logpdf,
        [stats.t(5, 4, 3).ppf, stats.uniform(0.5, 3.5).ppf],
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_gibbs_equals_brute_force(case):
    family, density, priors = CASES[case]
    assert_mean_is(RegimeHMM(family, 2).fit(DATA, 6000, seed=0), exact(density, priors))


def test_gibbs_heeds_the_transition_prior():
    family, density, priors = CASES["poisson"]
    sticky = 0.3 + 6 * np.eye(2)
    posterior = RegimeHMM(family, 2, transition_prior=sticky).fit(DATA, 6000, seed=0)
    assert_mean_is(posterior, exact(density, priors, sticky))


@pytest.mark.parametrize("case", ["uniform rate", "custom"])
def test_nuts_equals_brute_force_and_gibbs(case, monkeypatch):
    monkeypatch.setattr(nuts, "_COLD_WARMUP", 25)
    family, density, priors = CASES[case]
    model, before = RegimeHMM(family, 2, "nuts"), torch.get_rng_state()
    earlier = model.fit(DATA, 24, seed=0)
    posterior = model.fit(DATA, 140, seed=1, warm_start=earlier)
    assert_mean_is(posterior, exact(density, priors))
    gibbs = RegimeHMM(family, 2).fit(DATA, 2000, seed=0)
    spreads = [stats.iqr(forecast_draws(p), axis=0) for p in (posterior, gibbs)]
    np.testing.assert_allclose(*spreads, rtol=0.35)
    np.testing.assert_array_equal(
        *(p.record.resume["nuts"]["step_sizes"] for p in (earlier, posterior))
    )
    assert torch.equal(before, torch.get_rng_state())
    assert not pyro.get_param_store().keys()


def test_nuts_is_reproducible_with_one_regime_and_a_large_offset(monkeypatch):
    monkeypatch.setattr(nuts, "_COLD_WARMUP", 15)
    data = np.random.default_rng(0).normal(1e9, 1, 100)
    first, second = (RegimeHMM(Normal(), 1, "nuts").fit(data, 40, seed=0) for _ in range(2))
    assert torch.equal(first.params, second.params)
    np.testing.assert_allclose(
        first.params.mean(0)[0] - torch.tensor([data.mean(), data.std()]), 0, atol=0.1
    )


def test_pyro_model_has_the_enumerated_likelihood():
    means = torch.tensor([[1.5], [8.0]], dtype=torch.float64)
    transitions = torch.tensor([[0.9, 0.1], [0.6, 0.4]], dtype=torch.float64)
    model = RegimeHMM(Poisson(), 2).pyro_model
    trace = poutine.trace(poutine.condition(model, {"mean": means, "transitions": transitions}))
    site = trace.get_trace(DATA).nodes["data"]
    table = np.array([stats.poisson.logpmf(stage, means.numpy()).sum(1) for stage in DATA]).T
    evidence = enumerate_paths(table, transitions.numpy())[2]
    assert float(site["fn"].log_prob(site["value"])) == pytest.approx(evidence)
    with torch.random.fork_rng():
        assert poutine.trace(model).get_trace(DATA).log_prob_sum().isfinite()


def test_weights_are_the_filter_of_each_relabelled_draw():
    posterior = RegimeHMM(Poisson(), 3).fit(DATA, 20, seed=0)
    draws = (posterior.params.numpy(), posterior.transitions.numpy(), posterior.weights.numpy())
    for means, transitions, weights in zip(*draws, strict=True):
        table = np.array([stats.poisson.logpmf(stage, means).sum(1) for stage in DATA]).T
        paths, probs, _ = enumerate_paths(table, transitions)
        np.testing.assert_allclose(weights, probs @ transitions[paths[:, -1]])


def test_warm_fits_keep_the_exact_posterior():
    family, density, priors = CASES["poisson"]
    model = RegimeHMM(family, 2)
    earlier = model.fit(DATA[:-1], seed=0)
    assert_mean_is(model.fit(DATA, 6000, seed=1, warm_start=earlier), exact(density, priors))


def test_a_warm_fit_leaves_a_stale_mode_when_a_new_regime_appears():
    rng = np.random.default_rng(0)
    data = np.append(rng.normal(10.0 * blocks(2, 200)), rng.normal(30, 1, 10))
    model = RegimeHMM(Normal(sd=1), 3)
    posterior = model.fit(data[:200], seed=0)
    for stop in range(201, 211):
        posterior = model.fit(data[:stop], seed=stop, warm_start=posterior)
    np.testing.assert_allclose(posterior.params.mean(0)[:, 0], [0, 10, 30], atol=1)


@pytest.mark.parametrize(
    "model", [RegimeHMM(Normal(), 2), RegimeHMM(Laplace(), 1), HDPHMM(Normal(), 3)]
)
def test_a_fit_depends_on_its_arguments_alone(model):
    def global_state():
        numpy_state = np.random.get_state()  # noqa: NPY002
        return (
            torch.get_rng_state().tolist(),
            numpy_state[1].tolist(),
            numpy_state[2],
            random.getstate(),
        )

    data, before = np.random.default_rng(0).normal(5.0 * blocks(2, 41, 10)), global_state()
    earlier = model.fit(data[:40])
    first, again, other = (model.fit(data, 7, seed=s, warm_start=earlier) for s in (1, 1, 2))
    assert first.params.shape[0] == 7
    assert torch.equal(first.params, again.params)
    assert not torch.equal(first.params, other.params)
    assert global_state() == before


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RegimeHMM(Normal(), 0), "from 1 to 30"),
        (lambda: RegimeHMM(Normal(), 31), "from 1 to 30"),
        (lambda: RegimeHMM(Normal(), 2.5), "whole number"),
        (lambda: RegimeHMM(Normal, 2), "instance"),
        (lambda: RegimeHMM(Normal(), 2, "hmc"), "sampler"),
        (lambda: RegimeHMM(Normal(), 2, transition_prior=0), "positive"),
        (lambda: RegimeHMM(Normal(), 2, transition_prior=np.ones((3, 3))), "2 x 2"),
        (lambda: RegimeHMM(Normal(), 2, transition_prior=[[9, 1], [1, 2]]), "single one out"),
        (lambda: RegimeHMM(Normal(), 2).fit([1], 0), "num_samples"),
        (lambda: RegimeHMM(Normal(), 2).fit(np.ones(1_000_001)), "1,000,000 stages"),
        (lambda: RegimeHMM(Normal(), 2).fit(np.ones((2, 500))), "transposed"),
        (lambda: RegimeHMM(Normal(), 2, "nuts").fit(np.ones(20_001)), "limit for NUTS"),
        (
            lambda: RegimeHMM(Normal(), 2).fit([1], warm_start=RegimeHMM(Normal(), 1).fit([1])),
            "same model",
        ),
        (lambda: HDPHMM(Normal(), stickiness=-1), "stickiness"),
        (lambda: HDPHMM(Normal(), count_rule="mode"), "count_rule"),
    ],
)
@pytest.mark.filterwarnings("ignore:The data have 2 stages of 500 columns")
def test_bad_settings_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
