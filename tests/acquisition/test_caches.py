"""An acquisition follows whatever happens to its model."""

import copy
import pickle

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from botorch_regime.acquisition import LogRegimeAwareEI, RegimeAwareEI, RegimeAwareKG
from tests.models.helpers import (
    D,
    build,
    dense_ei,
    draws,
    perturb,
    points,
    response,
    value_and_gradient,
)

X = points(3, 1)


def refit(model):
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 3}})


def set_noise(model):
    model.likelihood.noise = 2.0


def load(model):
    model.load_state_dict(perturb(copy.deepcopy(model)).state_dict())


def set_targets(model):
    model.set_train_data(targets=-model.train_targets)


def drop_points(model):
    model.set_train_data(model.train_inputs[0][:9], model.train_targets[:9], strict=False)


@pytest.mark.parametrize("name", ["stock", "no transforms", "joint matern", "hand-written"])
@pytest.mark.parametrize("change", [refit, set_noise, load, set_targets, drop_points, perturb])
def test_a_changed_model_meets_no_stale_cache(name, change):
    model = build(name)
    ei = RegimeAwareEI(model, *draws(), best_f=-1.0, noise_variance=0.1)
    default = LogRegimeAwareEI(model, *draws())
    before = ei(X), default(X)
    change(model)
    # A copy has none of GPyTorch's own caches, which some of these changes leave stale.
    fresh = copy.deepcopy(model)
    assert_close(ei(X), dense_ei(fresh, *draws(), X, -1.0, 0.1))
    assert_close(default(X), LogRegimeAwareEI(fresh, *draws())(X))
    assert not torch.allclose(ei(X), before[0])
    assert len(default.X_baseline) == len(model.train_targets)


@pytest.mark.parametrize("name", ["joint", "stock", "warp", "list of one"])
def test_a_conditioned_model_can_replace_the_original(name):
    model, new = build(name), points(2, seed=9)
    ei = RegimeAwareEI(model, *draws(), best_f=2.0, noise_variance=0.1)
    model.posterior(new)
    noise = {"noise": new[:, 3:]} if name == "joint" else {}
    inputs = [new] if name == "list of one" else new
    conditioned = model.condition_on_observations(inputs, response(new), **noise)
    assert_close(ei(X), dense_ei(model, *draws(), X, 2.0, 0.1))
    ei.model = conditioned
    assert_close(ei(X), dense_ei(conditioned, *draws(), X, 2.0, 0.1))
    assert len(ei.X_baseline) == 20


def test_points_without_their_noise_are_refused():
    model = build()
    ei = RegimeAwareEI(model, *draws())
    drop_points(model)
    with pytest.raises(ValueError, match="9 points but 18 noise"):
        ei(X)


@pytest.mark.parametrize(
    ("kind", "before", "after"),
    [
        (LogRegimeAwareEI, {"best_f": 1.0}, {"best_f": None}),
        (LogRegimeAwareEI, {}, {"maximize": False}),
        (RegimeAwareKG, {}, {"reference_points": points(4)[:, :D]}),
    ],
)
def test_settings_can_be_reassigned(kind, before, after):
    acquisition = kind(build(), *draws(), **before)
    acquisition(X)
    for name, value in after.items():
        setattr(acquisition, name, value)
    assert_close(acquisition(X), kind(build(), *draws(), **after)(X))


@pytest.mark.parametrize("kind", [LogRegimeAwareEI, RegimeAwareKG])
@pytest.mark.parametrize("name", ["joint", "joint matern", "hand-written"])
def test_copies_are_equal_and_independent(kind, name):
    acquisition = kind(build(name), *draws(1))
    expected = value_and_gradient(acquisition, X)
    copies = [copy.deepcopy(acquisition), pickle.loads(pickle.dumps(acquisition))]
    perturb(acquisition.model)
    for other in copies:
        assert_close(value_and_gradient(other, X), expected)


@pytest.mark.parametrize("kind", [LogRegimeAwareEI, RegimeAwareKG])
def test_a_first_call_in_inference_mode_does_not_spoil_gradients(kind):
    acquisition = kind(build(), *draws())
    perturb(acquisition.model)
    with torch.inference_mode():
        acquisition(X)
    expected = value_and_gradient(kind(acquisition.model, *draws()), X)
    assert_close(value_and_gradient(acquisition, X), expected)
