"""Several outputs, batches, ensembles and approximate GPs, against their own dense posterior."""

import copy
import warnings

import pytest
import torch
from botorch import settings
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.exceptions.warnings import UserInputWarning
from botorch.models import SingleTaskVariationalGP
from botorch.models.transforms import input as transforms
from botorch.optim import optimize_acqf
from botorch.optim.initializers import gen_batch_initial_conditions, sample_points_around_best
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import draw_sobol_normal_samples
from botorch.utils.transforms import is_ensemble
from torch.distributions import Normal
from torch.testing import assert_close

from botorch_regime.acquisition import LogRegimeAwareEI, RegimeAwareEI, RegimeAwareKG
from botorch_regime.models import JointGP, RegimeAveragedModel
from botorch_regime.models.average import FactorisedAverage
from botorch_regime.models.reading import through_posterior
from tests.models.helpers import (
    BATCHES,
    BOUNDS,
    FAST_OUTPUTS,
    MODELS,
    UNUSUAL,
    D,
    K,
    build,
    build_unusual,
    by_point_and_output,
    data,
    draws,
    joint_moments,
    points,
    value_and_gradient,
)

KINDS = [RegimeAwareEI, LogRegimeAwareEI, RegimeAwareKG]
GAUSSIAN = [name for name in UNUSUAL if name != "known load"]
NOISE = 0.3


def first_output_slopes(model, x, X):
    """E[G] of output 0 at `x`, and its slopes in the whitened outcomes of all outputs at `X`."""
    mean, covariance = joint_moments(model, *draws(), x, X)
    r = len(x)
    outcomes = covariance[..., r:, :, r:, :].flatten(-2).flatten(-3, -2)
    root = torch.linalg.cholesky(outcomes + NOISE * torch.eye(outcomes.shape[-1]).double())
    return mean[..., :r, 0], covariance[..., :r, 0, r:, :].flatten(-2) @ root.inverse().mT


def over_members(model, values):
    return values.mean(-1) if is_ensemble(model) else values


@pytest.mark.parametrize("name", GAUSSIAN)
@pytest.mark.parametrize("count", [3, 20])
def test_the_averaged_posterior_is_the_dense_one(name, count):
    model, x = build_unusual(name), points(count)[:, :D]
    averaged = RegimeAveragedModel(model, *draws())
    mean, covariance = joint_moments(model, *draws(), x, points(0))
    posterior, unit = averaged.posterior(x), averaged.outputs().unit.flatten(end_dim=-2)[0]
    assert isinstance(posterior, GaussianMixturePosterior) == is_ensemble(model)
    assert (averaged.batch_shape, averaged.num_outputs) == (mean.shape[:-2], mean.shape[-1])
    assert_close(posterior.mean / unit, mean / unit, atol=1e-5, rtol=0)
    scale = unit[:, None, None] * unit
    assert_close(by_point_and_output(posterior) / scale, covariance / scale, atol=1e-4, rtol=1e-5)
    variance = covariance.flatten(-2).flatten(-3, -2).diagonal(dim1=-2, dim2=-1).view_as(mean)
    assert_close(posterior.variance / unit**2, variance / unit**2, atol=1e-4, rtol=1e-5)
    paths = [getattr(group, "average", None) for group in averaged.outputs().groups]
    assert all(isinstance(path, FactorisedAverage) for path in paths) == (name in FAST_OUTPUTS)


@pytest.mark.parametrize("name", GAUSSIAN)
def test_ei_and_its_gradient_match_the_dense_posterior(name):
    model = build_unusual(name)

    def dense(X):
        mean, slopes = first_output_slopes(model, X[:, :D], X)
        sigma, normal = slopes[..., 0, :].norm(dim=-1), Normal(0.0, 1.0)
        z = (mean[..., 0] - 2.0) / sigma
        return over_members(model, sigma * (z * normal.cdf(z) + normal.log_prob(z).exp()))

    expected = value_and_gradient(dense, points(1))
    for kind in KINDS[:2]:
        ei = kind(model, *draws(), 2.0, NOISE, objective_index=0)
        value, gradient = value_and_gradient(
            lambda X, f=ei: f(X).exp() if f._log else f(X), points(1)
        )
        assert_close((value.view_as(expected[0]), gradient), expected, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("name", GAUSSIAN)
@pytest.mark.parametrize("q", [1, 2])
def test_kg_matches_the_dense_posterior(name, q):
    model, reference, X = build_unusual(name), points(5, seed=8)[:, :D], points(2, q)
    kg = RegimeAwareKG(
        model, *draws(), NOISE, reference_points=reference, objective_index=0, num_base_samples=2048
    )
    spare = len(kg.averaged_model.batch_shape) - is_ensemble(model)
    values = kg(X.reshape(2, *[1] * spare, q, 4))
    for value, one in zip(values, X, strict=True):
        mean, slopes = first_output_slopes(model, torch.cat([reference, one[:, :D]]), one)
        normal = draw_sobol_normal_samples(slopes.shape[-1], 2**13, dtype=torch.float64, seed=3)
        expected = (mean.unsqueeze(-1) + slopes @ normal.T).amax(-2).mean(-1) - mean.amax(-1)
        assert_close(value, over_members(model, expected), atol=2e-3, rtol=0.03)


@pytest.mark.parametrize("name", ["batch", "fantasy"])
@pytest.mark.parametrize("kind", KINDS[:2])
def test_each_member_of_a_batch_has_its_own_points_and_best(name, kind):
    model, X = build_unusual(name), points(3, 2, 1)
    ei = kind(model, *draws(), noise_variance=NOISE)
    simulated = ei.X_baseline.expand(2, -1, -1)[..., :D]
    best_f = [joint_moments(model, *draws(), simulated[i], points(0))[0][i].max() for i in (0, 1)]
    explicit = kind(model, *draws(), torch.stack(best_f), NOISE)
    assert_close(ei(X), explicit(X))
    assert_close(ei(X)[:, 1], ei(X[:, 1:])[:, 1])
    with pytest.raises(ValueError, match="does not broadcast"):
        ei(points(3, 1))


@pytest.mark.parametrize("name", ["saas", "tasks", "fantasies of a batch"])
def test_tiles_and_chunks_change_nothing(name, monkeypatch):
    model, X = build_unusual(name), points(2, 1, 1, 2)
    options = {"objective_index": 0, "constraints": {0: (None, 4.0)}, "num_base_samples": 16}
    kg = RegimeAwareKG(model, *draws(2), reference_points=points(3, seed=8)[:, :D], **options)
    whole = value_and_gradient(kg, X)
    for constant, value in {"_TILE": 3, "_BLOCK": 1}.items():
        monkeypatch.setattr(through_posterior, constant, value)
    monkeypatch.setattr("botorch_regime.models.linalg.CHUNK_ELEMENTS", 1)
    assert_close(value_and_gradient(copy.copy(kg), X), whole)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_reach_the_points_of_a_fantasy(kind):
    model, sampler = build(), SobolQMCNormalSampler(torch.Size([2]), seed=0)
    options = {"reference_points": points(3, seed=8)[:, :D]} if kind is RegimeAwareKG else {}

    def two_steps(first):
        acquisition = kind(model.fantasize(first, sampler), *draws(1), **options)
        with settings.propagate_grads(True):
            return acquisition(points(1, 1, seed=3))

    assert torch.autograd.gradcheck(two_steps, points(1).requires_grad_(), atol=1e-4)


@pytest.mark.parametrize("name", ["saas", "ensemble in a list", "tasks", "known load"])
@pytest.mark.parametrize("kind", KINDS[1:])
def test_unusual_models_are_optimised(name, kind):
    torch.manual_seed(0)
    model = build_unusual(name)
    limits = {1: (None, 300.0)} if model.num_outputs > 1 else None
    acquisition = kind(model, *draws(1), objective_index=0, constraints=limits, num_base_samples=32)
    options = {"maxiter": 3, "sample_around_best": True}
    X, value = optimize_acqf(acquisition, BOUNDS, 1, 2, 8, options=options)
    assert value >= acquisition(points(8, 1)).median()


@pytest.mark.parametrize("name", ["three outputs", "list of three", "ensemble in a list", "tasks"])
@pytest.mark.filterwarnings("ignore:When all training points are infeasible")
def test_stock_constrained_nei_runs_on_the_average(name):
    torch.manual_seed(0)
    averaged = RegimeAveragedModel(build_unusual(name), *draws(1))
    simulated = points(6)[:, :D]
    level = averaged.posterior(simulated).mean[..., 1].median().detach()
    nei = qLogNoisyExpectedImprovement(
        averaged,
        simulated,
        SobolQMCNormalSampler(torch.Size([32]), seed=0),
        objective=GenericMCObjective(lambda Y, X: Y[..., 0]),
        constraints=[lambda Y: Y[..., 1] - level],
    )
    _, value = optimize_acqf(nei, BOUNDS[:, :D], 2, 2, 16, options={"maxiter": 5})
    assert value >= nei(points(16, 2)[..., :D]).median()


@pytest.mark.parametrize("name", ["three outputs", "list of three", "tasks", "ensemble in a list"])
def test_outputs_can_be_chosen_mixed_and_given_noise(name):
    averaged, x = RegimeAveragedModel(build_unusual(name), *draws()), points(2, 3)[..., :D]
    whole = averaged.posterior(x)
    for chosen in ([2, 0], [1]):
        part = averaged.posterior(x, chosen, torch.full((2, 3, len(chosen)), 0.5))
        assert_close(part.mean, whole.mean[..., chosen])
        assert_close(part.variance, whole.variance[..., chosen] + 0.5)
    weights = torch.tensor([1.0, -0.01, 5.0]).double()
    mixed = averaged.posterior(x, posterior_transform=ScalarizedPosteriorTransform(weights))
    assert type(mixed) is type(whole)
    expected = torch.einsum("a,...parb,b->...pr", weights, by_point_and_output(whole), weights)
    assert_close(mixed.distribution.covariance_matrix, expected)


def _variational(*steps):
    chain = transforms.ChainedInputTransform(**{f"step{i}": s for i, s in enumerate(steps)})
    X, Y, _ = data()
    return SingleTaskVariationalGP(X.round(), Y, inducing_points=6, input_transform=chain)


@pytest.mark.filterwarnings("ignore:100% of the weight")
def test_raw_points_are_recovered_or_asked_for():
    normalise, X = transforms.Normalize(4, bounds=BOUNDS), data()[0].round()
    rounded = _variational(transforms.Round([0]), normalise)
    assert_close(RegimeAwareEI(rounded, *draws()).X_baseline, X)
    filtered = _variational(normalise, transforms.FilterFeatures(torch.tensor([0, 2, 3])))
    with pytest.raises(UnsupportedError, match="X_baseline"):
        RegimeAwareEI(filtered, *draws())
    given = RegimeAwareEI(filtered, *draws(), X_baseline=X[:5])
    best_f = joint_moments(filtered, *draws(), X[:5, :D], points(0))[0].max()
    explicit = RegimeAwareEI(filtered, *draws(), best_f, X_baseline=X)
    assert_close(given(points(3, 1)), explicit(points(3, 1)))


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize(
    "name", ["joint", "warp", "variational", "list of three", *list(BATCHES)[:4]]
)
def test_inference_mode_changes_no_value(kind, name):
    def acquisition(model):
        options = {"constraints": [lambda Y: Y[..., -1] - 4], "num_base_samples": 16}
        if kind is RegimeAwareKG:
            options["reference_points"] = points(3, seed=8)[:, :D]
        return kind(model, *draws(1), X_pending=points(1), objective_index=0, **options)

    make, X = build if name in MODELS else build_unusual, points(2, 1, 1)
    expected, model = value_and_gradient(acquisition(make(name)), X), make(name)
    with torch.inference_mode():
        assert_close(acquisition(make(name))(X), expected[0])
        built_inside = acquisition(model)
        built_inside(X)
    assert_close(value_and_gradient(built_inside, X), expected)


@pytest.mark.parametrize("kind", KINDS)
def test_every_tensor_may_carry_a_gradient(kind):
    def evaluate(mark):
        model = JointGP(*map(mark, data()), param_dim=K, bounds=mark(BOUNDS))
        model = model.condition_on_observations(*map(mark, data(2)))
        options = {"noise_variance": mark(torch.tensor(0.25)), "X_baseline": mark(points(4))}
        options["constraints"] = {0: (None, mark(torch.tensor(4.0)))}
        if kind is RegimeAwareKG:
            options["bounds"] = mark(BOUNDS)
        acquisition, X = kind(model, *map(mark, draws()), **options), points(2, 1).requires_grad_()
        for _ in range(2):
            acquisition(X).sum().backward()
        return X.grad

    assert_close(evaluate(lambda t: t.clone().requires_grad_() ** 1), evaluate(torch.clone))


@pytest.mark.parametrize("kind", KINDS)
def test_a_search_for_a_minimum_starts_from_good_points(kind):
    torch.manual_seed(0)
    acquisition = kind(build(), *draws(), maximize=False)
    assert acquisition.maximize_objective is False
    starts = gen_batch_initial_conditions(acquisition, BOUNDS, 1, 4, 64, options={"topn": True})
    assert acquisition(starts).min() > acquisition(points(64, 1)).median()
    near = sample_points_around_best(acquisition, 1, 1e-6, BOUNDS)
    assert_close(near[0], data()[0][data()[1].argmin()], atol=1e-3, rtol=0)


def test_a_kronecker_gp_is_averaged_as_it_samples():
    torch.manual_seed(0)
    model, x, (weights, params) = build_unusual("kronecker"), points(1)[:, :D], draws(1)
    rows = torch.cat([x.expand(2, -1), params[0]], dim=-1)
    samples = weights[0] @ model.posterior(rows).rsample(torch.Size([8000]))
    posterior = RegimeAveragedModel(model, weights, params).posterior(x)
    assert_close(posterior.variance[0], samples.var(0), rtol=0.05, atol=0)
    assert ((posterior.mean[0] - samples.mean(0)).abs() < 0.05 * samples.std(0)).all()


def test_draws_far_outside_the_data_are_warned_of():
    weights, params = draws()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        RegimeAwareEI(build(), weights, 1.05 * params, X_baseline=points(1))
    params[:, 0, 1] = 10**1.5
    with pytest.warns(UserInputWarning, match="`params` lies far outside.*column 1"):
        RegimeAwareEI(build(), weights, params)
