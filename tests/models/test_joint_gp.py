import copy
import pickle
from unittest import mock

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from botorch_regime.models import JointGP, RegimeAveragedModel
from tests.models.helpers import BOUNDS, K, build, data, draws, points, response, uniform


def fit(model):
    torch.manual_seed(0)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def moments(model, X):
    posterior = model.posterior(X).distribution
    return posterior.mean, posterior.covariance_matrix


def textbook_moments(model, X, Y, noise, query):
    """GP regression in raw units, with `model`'s hyperparameters."""
    lengths = model.covar_module.base_kernel.lengthscale * model.input_transform.coefficient
    scale, shift = model.outcome_transform.stdvs[0], model.outcome_transform.means[0]
    mean = shift + scale * model.mean_module.constant

    def kernel(a, b):
        distances = ((a.unsqueeze(1) - b) / lengths).square().sum(-1)
        return scale**2 * model.covar_module.outputscale * torch.exp(-distances / 2)

    gain = torch.linalg.solve(kernel(X, X) + noise[:, 0].diag(), kernel(X, query)).T
    return mean + gain @ (Y[:, 0] - mean), kernel(query, query) - gain @ kernel(X, query)


def test_posterior_is_textbook_regression_in_raw_units():
    model, query = build(), points(5)
    assert_close(moments(model, query), textbook_moments(model, *data(), query))
    noisy = model.posterior(query, observation_noise=torch.full((5, 1), 3.0).double())
    assert_close(noisy.variance, model.posterior(query).variance + 3)


@pytest.mark.parametrize("noise", [0.7, 1e-6])
def test_conditioning_equals_rebuilding_with_raw_noise(noise):
    model, query, new = build(), points(5), 1.2 * points(3, seed=9)
    added = (new, response(new), torch.full((3, 1), noise, dtype=torch.float64))
    conditioned = model
    for row in zip(*(part.split(1) for part in added), strict=True):
        conditioned = conditioned.condition_on_observations(*row)
    everything = [torch.cat(pair) for pair in zip(data(), added, strict=True)]
    expected = textbook_moments(model, *everything, query)
    assert_close(moments(conditioned, query), expected)
    assert_close(moments(conditioned.train(), query), expected)
    assert_close(moments(model, query), textbook_moments(model, *data(), query))


def test_conditioning_does_not_factor_the_whole_covariance_again():
    model, new = build(), points(1)
    for _ in range(2):
        model.posterior(new)
        with mock.patch("torch.linalg.cholesky_ex", wraps=torch.linalg.cholesky_ex) as spy:
            model = model.condition_on_observations(new, response(new), noise=new[:, 2:3])
            assert model.posterior(points(2)).variance.isfinite().all()
        assert all(call.args[0].shape[-1] <= 2 for call in spy.call_args_list)


@pytest.mark.parametrize("name", ["joint", "joint, learned noise"])
def test_fantasies_keep_the_law_of_total_variance(name):
    model, new = build(name), points(2, 1)
    fantasy = model.fantasize(new, SobolQMCNormalSampler(torch.Size([512]), seed=0))
    after, before = fantasy.posterior(new), model.posterior(new)
    assert_close(after.variance[0] + after.mean.var(0), before.variance, rtol=0.02, atol=0)
    noise = model.posterior(new, observation_noise=True).variance - before.variance
    assert_close(1 / after.variance[0], 1 / before.variance + 1 / noise)


def test_fantasies_take_raw_noise():
    model, new, noise = build(), points(1), torch.tensor([[2.0]]).double()
    fantasy = model.fantasize(new, SobolQMCNormalSampler(torch.Size([2]), seed=0), noise)
    expected = 1 / model.posterior(new).variance + 1 / noise
    assert_close(1 / fantasy.posterior(new).variance[0], expected)


def bowl(X):
    return (X[:, :1] - X[:, 1:]).square() + 0.2 * X[:, 1:]


def wiggly(X):
    return torch.sin(25 * X[:, :1]) + X[:, 1:]


@pytest.mark.parametrize("known_noise", [True, False])
@pytest.mark.parametrize(("function", "sd", "error"), [(bowl, 1e-3, 0.02), (wiggly, 0.05, 0.12)])
def test_fitting_predicts_well_in_any_units(function, sd, error, known_noise):
    X, query = uniform(70, 2), uniform(200, 2, seed=1)
    Y = function(X) + sd * torch.special.ndtri(uniform(70, 1, seed=2))
    for unit in (1e-9, 1e9):
        variances = torch.full_like(Y, (sd * unit) ** 2) if known_noise else None
        model = fit(JointGP(unit * (X + 100), unit * (Y + 100), variances, param_dim=1))
        predicted = model.posterior(unit * (query + 100)).mean / unit - 100
        assert (predicted - function(query)).square().mean().sqrt() < error * Y.std()


@pytest.mark.parametrize(("size", "width"), [(120, 2), (60, 3)])
def test_a_noiseless_bowl_can_be_fitted_and_extended(size, width):
    X, query = uniform(size + 10, width, seed=1), uniform(50, width, seed=2)
    Y = (X[:, :1] - X[:, 1:2]).square() + X[:, -1:]
    model = fit(JointGP(X[:size], Y[:size], 0 * Y[:size], param_dim=1))
    for x, y in zip(X[size:].split(1), Y[size:].split(1), strict=True):
        model = model.condition_on_observations(x, y, noise=0 * y)
    expected = (query[:, :1] - query[:, 1:2]).square() + query[:, -1:]
    updated = model.posterior(query).mean
    assert_close(updated, expected, atol=2e-3, rtol=0)
    assert_close(updated, model.train().posterior(query).mean, atol=1e-6, rtol=0)


@pytest.mark.parametrize("rows", [1, 6])
def test_degenerate_data_can_be_fitted(rows):
    X, Y = points(1).repeat(rows, 1), torch.full((rows, 1), 0.1, dtype=torch.float64)
    posterior = fit(JointGP(X, Y, torch.zeros_like(Y), param_dim=K)).posterior(points(3))
    assert_close(posterior.mean, Y[:1].expand(3, 1), atol=1e-4, rtol=0)
    assert posterior.variance.isfinite().all()


def test_copies_and_casts_predict_the_same():
    model, query = build(), points(4)
    expected = moments(model, query)
    assert_close(moments(pickle.loads(pickle.dumps(model)), query), expected)
    assert_close(moments(copy.deepcopy(model), query), expected)
    single = moments(model.to(torch.float32).train(), query.float())
    assert_close(single, [part.float() for part in expected], atol=1e-3, rtol=1e-3)


def test_a_cast_that_changes_nothing_keeps_the_caches():
    model, query = build(), points(1)
    averaged = RegimeAveragedModel(model, *draws())
    model.posterior(query)
    caches = model.prediction_strategy, averaged.outputs()
    averaged.to(query)
    assert model.prediction_strategy is caches[0]
    assert averaged.outputs() is caches[1]


def test_loading_a_state_with_other_scalings_keeps_the_raw_data():
    source, query = build(), points(4)
    X, Y, noise = data()
    target = JointGP(X, Y, noise, param_dim=K, bounds=3 * BOUNDS).eval()
    target.load_state_dict(source.state_dict())
    assert_close(moments(target, query), moments(source, query))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"train_X": data()[0].long()}, TypeError, "floating-point"),
        ({"train_X": data()[0][0]}, ValueError, r"n x \(d \+ k\)"),
        ({"train_Y": data()[1][:, 0]}, ValueError, "18 x 1"),
        ({"train_Y": data()[1] / 0}, ValueError, "infinite"),
        ({"train_Yvar": -data()[2]}, ValueError, "negative"),
        ({"param_dim": 4}, ValueError, "param_dim"),
        ({"bounds": BOUNDS.flip(0)}, ValueError, "lower bounds first"),
    ],
)
def test_bad_data_are_refused(change, error, message):
    arguments = dict(zip(["train_X", "train_Y", "train_Yvar"], data(), strict=True), param_dim=K)
    with pytest.raises(error, match=message):
        JointGP(**arguments | change)


def test_bad_observations_are_refused():
    model, (X, Y, noise) = build(), data(2)
    for arguments, message in [
        ((X, Y), "Pass `noise`"),
        ((X, Y, -noise), "negative"),
        ((X, Y * torch.nan, noise), "NaN"),
        ((X[:, :2], Y, noise), "x, then"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.condition_on_observations(*arguments)
