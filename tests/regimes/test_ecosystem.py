"""The conventions of Pyro, torch and numba, and users' subclasses."""

from unittest import mock

import numba
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from scipy import stats

from botorch_regime.jit import compiled
from botorch_regime.regimes import Exponential, Normal, Poisson, RegimeHMM
from botorch_regime.regimes.hmm import nuts
from tests.regimes.helpers import Laplace

COUNTS = [3, 1, np.nan, 14, 11]
ROWS = np.array([[3, 1, 0], [1, np.nan, 2], [14, 11, 9.0]])


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (RegimeHMM(Poisson(), 1), COUNTS),
        (RegimeHMM(Exponential(dist.Uniform(0.1, 1.0)), 2), COUNTS),
        (RegimeHMM(Laplace(), 3), [[3, 1], [], [14]]),
        (RegimeHMM(Poisson(), 3, transition_prior=np.triu(np.ones((3, 3)))), COUNTS),
        (RegimeHMM(Normal(correlated=True), 2), ROWS),
    ],
)
def test_the_pyro_model_broadcasts_over_particles(model, data):
    def log_likelihood(program, sites):
        return poutine.trace(poutine.condition(program, sites)).get_trace(data).nodes["data"]["fn"]

    with torch.random.fork_rng(), pyro.get_param_store().scope():
        sites = Predictive(model.pyro_model, num_samples=4, parallel=True)(data)
        del sites["data"]
        together = log_likelihood(pyro.plate("particles", 4)(model.pyro_model), sites).log_factor
        for i in range(4):
            alone = log_likelihood(model.pyro_model, {name: v[i] for name, v in sites.items()})
            torch.testing.assert_close(together[i], alone.log_factor)
        elbo = Trace_ELBO(num_particles=4, vectorize_particles=True, max_plate_nesting=0)
        assert np.isfinite(elbo.loss(model.pyro_model, AutoNormal(model.pyro_model), data))


@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_nuts_runs_in_inference_mode_on_a_prior_made_there(monkeypatch):
    monkeypatch.setattr(nuts, "_COLD_WARMUP", 3)

    def fit():
        return RegimeHMM(Poisson(dist.LogNormal(2.0, 1.0)), 1, "nuts").fit(COUNTS, 8, seed=0).params

    with torch.inference_mode():
        inside = fit()
    assert torch.equal(inside, fit())


def test_data_and_priors_that_carry_a_gradient_are_read_as_numbers():
    def fit(requires_grad):
        one = torch.ones((), requires_grad=requires_grad)
        family = Exponential(dist.HalfNormal(one * 0.5))
        return RegimeHMM(family, 2).fit(one * torch.tensor(COUNTS), 8, seed=0)

    assert torch.equal(fit(True).params, fit(False).params)


class Elsewhere(torch.Tensor):
    """Refuses to meet an ordinary tensor until it is moved, as one on a GPU does."""

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        assert not any(type(arg) is torch.Tensor and arg.ndim for arg in args), "two devices"
        result = super().__torch_function__(func, types, args, kwargs)
        return result.as_subclass(torch.Tensor) if func is torch.Tensor.cpu else result


@pytest.mark.parametrize(
    "make",
    [
        lambda one: Normal(mean_prior=dist.StudentT(4 * one, 5 * one, 9 * one)),
        lambda one: Normal(sd_prior=dist.HalfCauchy(one)),
        lambda one: Exponential(dist.Weibull(one, 2 * one)),
    ],
)
def test_a_prior_on_another_device_gives_the_same_posterior(make):
    here, there = (
        RegimeHMM(make(one), 1).fit(COUNTS, 8, seed=0).params
        for one in (torch.tensor(1.0), torch.tensor(1.0).as_subclass(Elsewhere))
    )
    assert torch.equal(here, there)


def test_code_compiles_where_no_cache_can_be_written():
    refusal = RuntimeError("no locator available")
    with mock.patch.object(numba.core.dispatcher.Dispatcher, "enable_caching", side_effect=refusal):
        doubled = compiled(lambda value: 2 * value)
    assert doubled(4) == 8
    assert doubled.signatures


@pytest.mark.parametrize("parent", [Laplace, Normal])
def test_a_family_may_give_its_own_methods_everyday_names(parent):
    names = "split member support draw log_density check_data widths _split _sample _support"
    family = type("Mine", (parent,), dict.fromkeys(names.split(), lambda self: None))()
    ours, theirs = (RegimeHMM(each, 1).fit(COUNTS, 8, seed=0) for each in (family, parent()))
    np.testing.assert_array_equal(ours.sample(5, 0), theirs.sample(5, 0))


def test_a_subclass_that_replaces_the_distribution_is_fitted_and_sampled_as_itself():
    class Heavy(Normal):
        def distribution(self, mean, sd):
            return dist.Laplace(mean, sd)

    data = np.random.default_rng(0).laplace(0, 2, 500)
    posterior = RegimeHMM(Heavy(), 1).fit(data, seed=0)
    assert posterior.params[..., 1].mean() == pytest.approx(np.abs(data).mean(), rel=0.05)
    assert stats.kurtosis(posterior.sample(20_000, 0)) > 2
