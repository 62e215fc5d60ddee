import pickle

import pytest
import torch
from botorch.acquisition import PosteriorMean, UpperConfidenceBound, qLogNoisyExpectedImprovement
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log, Normalize
from botorch.models.transforms.input import AppendFeatures, ChainedInputTransform, InputPerturbation
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

from botorch_regime.models import RegimeAveragedModel
from botorch_regime.models.average import FactorisedAverage
from tests.models.helpers import (
    BOUNDS,
    FAST,
    GENERAL,
    MODELS,
    D,
    build,
    data,
    dense_moments,
    draws,
    points,
)


@pytest.mark.parametrize("name", MODELS)
def test_moments_match_the_dense_posterior(name):
    model, x = build(name), points(5)[:, :D]
    averaged = RegimeAveragedModel(model, *draws())
    mean, covariance = dense_moments(model, *draws(), x, points(0))
    posterior = averaged.posterior(x).distribution
    assert_close(posterior.mean, mean)
    assert_close(posterior.covariance_matrix, covariance, atol=1e-6, rtol=1e-6)
    assert isinstance(
        getattr(averaged.outputs().groups[0], "average", None), FactorisedAverage
    ) == (name in FAST)
    assert_close(averaged.train_inputs[0][:, 1], data()[0][:, 1])


def test_moments_match_botorchs_own_expectation():
    model, (weights, params), x = build("stock"), draws(), points(2, 3)[..., :D]
    expectation = ExpectationPosteriorTransform(weights.numel(), weights.reshape(-1, 1))
    appended = AppendFeatures(params.flatten(end_dim=-2)).eval()(x)
    expected = model.posterior(appended, posterior_transform=expectation).distribution
    actual = RegimeAveragedModel(model, weights, params).posterior(x).distribution
    assert_close(actual.mean, expected.mean)
    assert_close(actual.covariance_matrix, expected.covariance_matrix)


@pytest.mark.parametrize("name", ["joint", *GENERAL])
@pytest.mark.parametrize("shape", [(1,), (2, 3, 2), (0, 2), (0,)])
def test_any_batch_shape(name, shape):
    posterior = RegimeAveragedModel(build(name), *draws()).posterior(points(*shape)[..., :D])
    assert posterior.mean.shape == posterior.variance.shape == (*shape, 1)


def test_a_large_grid_needs_no_joint_covariance():
    averaged, x = RegimeAveragedModel(build(), *draws()), points(60_000)[:, :D]
    grid, few = averaged.posterior(x), averaged.posterior(x[-5:])
    assert_close(grid.mean[-5:], few.mean)
    assert_close(grid.variance[-5:], few.variance)


def test_a_deferred_covariance_is_the_same_and_differentiable():
    averaged, x = RegimeAveragedModel(build(), *draws()), points(400)[:, :D].requires_grad_()
    posterior = averaged.posterior(x)
    with torch.no_grad():
        covariance = posterior.distribution.covariance_matrix
    assert_close(covariance[:4, :4], averaged.posterior(x[:4]).distribution.covariance_matrix)
    samples = SobolQMCNormalSampler(torch.Size([4]), seed=0)(posterior)
    assert samples.shape == (4, 400, 1)
    assert torch.autograd.grad(samples.sum(), x)[0].isfinite().all()
    assert_close(pickle.loads(pickle.dumps(posterior)).mean, posterior.mean)


def test_noise_and_transform_are_applied():
    averaged, x = RegimeAveragedModel(build(), *draws()), points(3)[:, :D]
    plain = averaged.posterior(x)
    noisy = averaged.posterior(x, observation_noise=torch.full((3, 1), 0.5))
    assert_close(noisy.variance, plain.variance + 0.5)
    transform = ScalarizedPosteriorTransform(torch.tensor([-2.0]).double(), offset=1.0)
    turned = averaged.posterior(x, posterior_transform=transform)
    assert_close(turned.mean, 1 - 2 * plain.mean)
    assert_close(turned.variance, 4 * plain.variance)


@pytest.mark.parametrize(
    ("make", "q"),
    [
        (PosteriorMean, 1),
        (lambda model: UpperConfidenceBound(model, beta=2.0), 1),
        (lambda model: qLogNoisyExpectedImprovement(model, model.train_inputs[0].repeat(2, 1)), 2),
    ],
)
def test_stock_acquisitions_are_optimised_on_it(make, q):
    torch.manual_seed(0)
    acquisition = make(RegimeAveragedModel(build(), *draws()))
    options = {"sample_around_best": True, "maxiter": 15}
    _, value = optimize_acqf(acquisition, BOUNDS[:, :D], q, 2, 16, options=options)
    assert value >= acquisition(points(32, q)[..., :D]).quantile(0.9)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (lambda w, p: (2 * w, p), ValueError, "sum to 1"),
        (lambda w, p: (w + torch.tensor([-1, 1]), p), ValueError, "probabilities"),
        (lambda w, p: (w[0], p[0]), ValueError, "N x R"),
        (lambda w, p: (w, p[..., 0]), ValueError, "N x R x k"),
        (lambda w, p: (w[:0], p[:0]), ValueError, "N x R"),
        (lambda w, p: (w, p * torch.nan), ValueError, "NaN"),
        (lambda w, p: (w.numpy(), p), TypeError, "tensor"),
        (lambda w, p: (w, p[..., :1]), ValueError, "param_dim=2"),
    ],
)
def test_bad_draws_are_refused(change, error, message):
    with pytest.raises(error, match=message):
        RegimeAveragedModel(build(), *change(*draws()))


def _perturbed_inputs(X, Y):
    chain = ChainedInputTransform(a=InputPerturbation(points(3) / 100), b=Normalize(4))
    return SingleTaskGP(X, Y, input_transform=chain)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda X, Y: SingleTaskGP(X, Y.exp(), outcome_transform=Log()), "not a Gaussian"),
        (_perturbed_inputs, "one point into several"),
    ],
)
def test_models_that_cannot_be_averaged_are_refused(make, message):
    with pytest.raises(UnsupportedError, match=message):
        RegimeAveragedModel(make(*data()[:2]), *draws())


def test_bad_queries_are_refused():
    averaged = RegimeAveragedModel(build(), *draws())
    with pytest.raises(ValueError, match="x alone"):
        averaged.posterior(points(3))
    with pytest.raises(ValueError, match="one output"):
        averaged.posterior(points(3)[:, :D], output_indices=[1])
    with pytest.raises(UnsupportedError, match="never observed"):
        averaged.posterior(points(3)[:, :D], observation_noise=True)
