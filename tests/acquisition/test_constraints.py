"""Outcome constraints, against stock BoTorch, actual conditioning and the optimisers."""

import pickle

import pytest
import torch
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.logei import qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from botorch.optim.optimize_mixed import optimize_acqf_mixed_alternating
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

from botorch_regime.acquisition import LogRegimeAwareEI, RegimeAwareEI, RegimeAwareKG
from botorch_regime.models import JointGP, RegimeAveragedModel
from tests.models.helpers import (
    D,
    K,
    build,
    build_unusual,
    draws,
    joint_moments,
    points,
    three_outputs,
    uniform,
    value_and_gradient,
)

KINDS = [RegimeAwareEI, LogRegimeAwareEI, RegimeAwareKG]
LIMITS = {1: (None, 320.0), 2: (-8e-4, 2e-4)}
CALLABLES = [lambda Y: Y[..., 1] - 320, lambda Y: -8e-4 - Y[..., 2], lambda Y: Y[..., 2] - 2e-4]
CURVED = [lambda Y: (Y[..., 1] / 320) ** 3 - 1, lambda Y: (Y[..., 2] + 3e-4).abs() - 5e-4]
FIRST = GenericMCObjective(lambda Y, X: Y[..., 0])
NOISE = torch.tensor([0.3, 200.0, 2e-8]).double()


def plain(acquisition, X):
    return acquisition(X).exp() if acquisition._log else acquisition(X)


def constrained(kind, name="three outputs", **options):
    options = {"objective_index": 0, "constraints": LIMITS} | options
    return kind(build_unusual(name), *draws(), **options)


def best_of(acquisition, q):
    X = points(32, q)
    return X[acquisition(X).argmax()]


@pytest.mark.parametrize("name", ["three stock outputs", "list of three"])
@pytest.mark.parametrize("maximize", [True, False])
def test_with_one_regime_and_no_noise_it_is_stock_constrained_ei(name, maximize):
    model, X = build_unusual(name), points(16, 1)
    X[..., D:] = X[0, 0, D:]
    given = (model, torch.ones(1, 1), X[:1, :, D:], 2.0, 0.0, maximize)
    ours = LogRegimeAwareEI(*given, objective_index=0, constraints=LIMITS)
    stock = LogConstrainedExpectedImprovement(model, 2.0, 0, LIMITS, maximize)
    assert_close(ours(X), stock(X), rtol=1e-5, atol=1e-5)


def test_with_one_regime_and_no_noise_a_batch_is_stock_too():
    model, X = build_unusual("three outputs"), points(16, 3)
    X[..., D:] = X[0, 0, D:]
    options = {"objective": FIRST, "constraints": CALLABLES, "eta": torch.tensor([0.1, 1e-7, 1e-7])}
    ours = LogRegimeAwareEI(model, torch.ones(1, 1), X[:1, :1, D:], 2.0, 0.0, **options)
    sampler = SobolQMCNormalSampler(torch.Size([4096]), seed=0)
    stock = qLogExpectedImprovement(model, 2.0, sampler, **options)
    assert_close(ours(X).exp(), stock(X).exp(), rtol=0.03, atol=0.02)


def after_conditioning(model, X, x, count):
    """The `count x r x 3` means and variances of G after conditioning on sampled outcomes."""
    sampler = SobolQMCNormalSampler(torch.Size([count]), seed=1)
    with torch.no_grad():
        fantasy = model.fantasize(X, sampler, NOISE.expand(len(X), -1))
        parts = [joint_moments(fantasy, *draws(), one[None], points(0)) for one in x]
    variances = [part[1][:, 0, :, 0].diagonal(dim1=-2, dim2=-1) for part in parts]
    return torch.cat([part[0] for part in parts], -2), torch.stack(variances, -2)


@pytest.mark.parametrize("q", [1, 2])
def test_ei_matches_actual_conditioning(q):
    options = {"best_f": 2.0, "noise_variance": NOISE, "num_base_samples": 2048}
    X = best_of(constrained(RegimeAwareEI, **options), q)
    means, _ = after_conditioning(build_unusual("three outputs"), X, X[:, :D], 1024)
    feasible = torch.stack([c(means) <= 0 for c in CALLABLES]).all(0)
    assert 0.05 < feasible.double().mean() < 0.98
    expected = ((means[..., 0] - 2).clamp_min(0) * feasible).amax(-1).mean()
    for kind in KINDS[:2]:
        for form in (LIMITS, CURVED):
            value = plain(constrained(kind, constraints=form, **options), X)
            assert_close(value[0], expected, rtol=0.03, atol=0)


@pytest.mark.parametrize("q", [1, 2])
def test_kg_matches_actual_conditioning(q):
    reference = points(6, seed=8)[:, :D]
    options = {"noise_variance": NOISE, "reference_points": reference, "num_base_samples": 2048}
    kg = constrained(RegimeAwareKG, **options)
    X = best_of(kg, q)
    means, variances = after_conditioning(kg.model, X, torch.cat([reference, X[:, :D]]), 512)
    now = joint_moments(kg.model, *draws(), reference, points(0))[0][:, 0]
    normal = torch.distributions.Normal(means, variances.sqrt())
    below = [normal.cdf(torch.tensor(level).double()) for level in (320, 2e-4, -8e-4)]
    chance = below[0][..., 1] * (below[1] - below[2])[..., 2]
    worth = (means[..., 0] - (2 * now.min() - now.max())) * chance
    assert_close(kg(X)[0], worth.amax(-1).mean() - worth.mean(0).max(), rtol=0.05, atol=0)

    def bent(Y):
        return ((Y[..., 1] - 320) / 3000).expm1()

    curved = constrained(RegimeAwareKG, constraints=[bent, *CALLABLES[1:]], **options)
    assert_close(curved(X), kg(X), rtol=0.1, atol=0)


def test_correlated_outputs_are_sampled_together():
    model, X = build_unusual("tasks"), points(1)
    mean, covariance = joint_moments(model, *draws(), X[:, :D], X)
    best_f, level = mean[0, 0].item(), mean[0, 1].item()
    root = torch.linalg.cholesky(covariance[1, :, 1] + 0.1 * torch.eye(3))
    normal = torch.special.ndtri(uniform(200_000, 3))
    after = mean[0] + normal @ (covariance[0, :, 1] @ root.inverse().T).T
    expected = ((after[:, 0] - best_f).clamp_min(0) * (after[:, 1] >= level)).mean()
    options = {"objective_index": 0, "constraints": {1: (level, None)}}
    assert_close(
        RegimeAwareEI(model, *draws(), best_f, 0.1, **options)(X)[0], expected, rtol=0.03, atol=0
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("q", [1, 2])
def test_every_way_to_state_the_problem_gives_the_same(kind, q):
    model, X = build_unusual("three outputs"), points(3, q)
    weights = torch.tensor([1.0, 0, 0]).double()
    A = torch.tensor([[0, 1, 0], [0, 0, -1], [0, 0, 1]]).double()
    b = torch.tensor([[320], [8e-4], [2e-4]], dtype=torch.float64)
    expected = constrained(kind, num_base_samples=32)(X)
    for options in [
        {"objective": FIRST, "constraints": CALLABLES},
        {"posterior_transform": ScalarizedPosteriorTransform(weights), "constraints_tuple": (A, b)},
        {"objective": lambda Y, X: -Y[..., 0], "maximize": False, "constraints": LIMITS},
    ]:
        given = dict(zip(["weights", "params"], draws(), strict=True), num_base_samples=32)
        arguments = get_acqf_input_constructor(kind)(model=model, **given, **options)
        assert_close(kind(**arguments)(X), expected)
    for same in (constrained(kind, "list of three", num_base_samples=32),):
        assert_close(pickle.loads(pickle.dumps(same))(X), same(X))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("q", [1, 2])
def test_slack_constraints_and_idle_outputs_change_nothing(kind, q):
    model, X = build_unusual("list of three"), points(6, q)
    options = {"reference_points": points(9, seed=8)[:, :D]} if kind is RegimeAwareKG else {}
    options["num_base_samples"] = 2048
    expected = plain(kind(model.models[0], *draws(), **options), X)
    assert_close(plain(kind(model, *draws(), objective_index=0, **options), X), expected)
    slack = kind(model, *draws(), objective_index=0, constraints={1: (None, 1e9)}, **options)
    assert_close(plain(slack, X), expected, rtol=0.03, atol=0.01 * float(expected.max()))


def test_the_default_best_is_feasible_on_average_not_in_each_regime():
    ei = constrained(LogRegimeAwareEI, constraints={1: (None, 250.0)})
    means = joint_moments(ei.model, *draws(), three_outputs()[0][:, :D], points(0))[0]
    best_f = means[means[:, 1] <= 250, 0].max()
    assert best_f < means[:, 0].max()
    explicit = constrained(LogRegimeAwareEI, constraints={1: (None, 250.0)}, best_f=best_f)
    assert_close(ei(points(4, 1)), explicit(points(4, 1)))


def test_an_objective_may_be_nonlinear_and_use_the_decision():
    X = points(5, 1)
    priced = RegimeAwareEI(build(), *draws(), 0.0, objective=lambda Y, X: Y[..., 0] - X[..., 0])
    for one in X:
        assert_close(priced(one), RegimeAwareEI(build(), *draws(), one[0, 0])(one))
    hinge = RegimeAwareEI(build(), *draws(), 2.0, objective=lambda Y, X: Y[..., 0].clamp_min(1))
    assert_close(hinge(X), RegimeAwareEI(build(), *draws(), 2.0)(X), rtol=0.02, atol=2e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("q", "form"), [(1, LIMITS), (2, LIMITS), (1, CURVED)])
def test_gradients_match_finite_differences(kind, q, form):
    acquisition = constrained(kind, constraints=form, num_base_samples=16)
    assert torch.autograd.gradcheck(acquisition, points(1, q).requires_grad_(), atol=1e-4)


def staffing(most_agents):
    """Agents cost 25 each and must cover a demand of 4 on average, though it may be 8."""
    X = uniform(16, 2) * torch.tensor([most_agents, 8.0]) + torch.tensor([0.0, 1.0])
    Y = torch.cat([25 * X[:, :1], X[:, 1:] - X[:, :1]], dim=-1)
    model = JointGP(X, Y, 0.01 * Y.var(0).expand_as(Y), bounds=STAFF_BOUNDS)
    model.covar_module.base_kernel.lengthscale = 1.0
    model.covar_module.outputscale = 30.0
    return model, torch.tensor([[2 / 3, 1 / 3]]).double(), torch.tensor([[[2.0], [8.0]]]).double()


STAFF_BOUNDS = torch.tensor([[0.0, 1.0], [10.0, 9.0]]).double()
LEVELS = [float(level) for level in range(11)]
OPTIMISERS = {
    "continuous": lambda f, q: optimize_acqf(f, STAFF_BOUNDS, q, 2, 32, options={"maxiter": 10}),
    "mixed": lambda f, q: optimize_acqf_mixed(
        f, STAFF_BOUNDS, q, 1, [{0: x} for x in (1.0, 4.0, 9.0)], 8, options={"maxiter": 3}
    ),
    "alternating": lambda f, q: optimize_acqf_mixed_alternating(
        f,
        STAFF_BOUNDS,
        {0: LEVELS},
        q=q,
        raw_samples=16,
        num_restarts=2,
        options={"maxiter_alternating": 1, "maxiter_continuous": 3},
    ),
    "discrete": lambda f, q: optimize_acqf_discrete(
        f, q, torch.cartesian_prod(torch.tensor(LEVELS), torch.tensor([2.0, 8.0])).double()
    ),
}


@pytest.mark.filterwarnings("ignore:Optimization failed")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("optimiser", OPTIMISERS)
@pytest.mark.parametrize("most_agents", [2.5, 10.0])
def test_optimisers_head_for_the_edge_of_feasibility(kind, optimiser, most_agents):
    torch.manual_seed(0)
    options = {"objective_index": 0, "constraints": {1: (None, 0.0)}, "num_base_samples": 32}
    if kind is RegimeAwareKG:
        options["reference_points"] = torch.linspace(0, 10, 41).double().unsqueeze(-1)
    pending = torch.tensor([[0.5, 5.0]]).double()
    acquisition = kind(*staffing(most_agents), maximize=False, X_pending=pending, **options)
    means = acquisition.averaged_model.posterior(acquisition.X_baseline[:, :1]).mean
    assert (means[:, 1] <= 0).any() == (most_agents > 4)
    X, _ = OPTIMISERS[optimiser](acquisition, 2)
    assert X.shape == (2, 2)
    assert X[:, 0].max() > 3
    random = STAFF_BOUNDS[0] + STAFF_BOUNDS.diff(dim=0) * uniform(32, 2, 2)
    assert acquisition(X) > acquisition(random).median()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize("limits", [(None, -1e6), (1e6, 2e6)])
def test_log_ei_keeps_a_slope_where_all_is_hopeless(dtype, q, limits):
    acquisition = constrained(LogRegimeAwareEI, constraints={1: limits}).to(dtype)
    value, gradient = value_and_gradient(acquisition, points(4, q).to(dtype))
    assert value.isfinite().all()
    assert gradient.isfinite().all()
    assert (gradient.abs().amax((1, 2)) > 0).all()


@pytest.mark.parametrize("kind", KINDS)
def test_values_do_not_depend_on_a_constraints_units(kind):
    (X, Y, noise), units = three_outputs(), torch.tensor([1.0, 1e9, 1e-9], dtype=torch.float64)
    limits = {1: (None, 320e9), 2: (-8e-13, 2e-13)}
    options = {"objective_index": 0, "num_base_samples": 32}
    scaled = kind(JointGP(X, Y * units, noise * units**2), *draws(), constraints=limits, **options)
    usual = kind(JointGP(X, Y, noise), *draws(), constraints=LIMITS, **options)
    for q in (1, 2):
        assert_close(scaled(points(3, q)), usual(points(3, q)), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"objective_index": None}, UnsupportedError, "3 outputs"),
        ({"objective_index": 3}, ValueError, "0 to 2"),
        ({"objective": FIRST}, ValueError, "by itself"),
        ({"constraints": {"load": (0, 1)}}, ValueError, "output's number"),
        ({"constraints": {1: (2, 1)}}, ValueError, "lower < upper"),
        ({"constraints": {1: 0.5}}, ValueError, "lower < upper"),
        ({"constraints": CALLABLES[0]}, TypeError, "list of callables"),
        ({"constraints": [lambda Y: Y[..., 1:]]}, ValueError, "one value a point"),
        ({"constraints": [lambda Y: Y[..., 1] < 3]}, ValueError, "floating-point"),
        ({"noise_variance": torch.ones(2)}, ValueError, "one an output"),
        ({"eta": 0.0}, ValueError, "positive"),
        ({"X_baseline": points(3)[:, :K]}, ValueError, "X_baseline"),
    ],
)
def test_bad_problems_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        constrained(RegimeAwareEI, **options)


def test_a_list_gives_the_averages_of_its_members():
    averaged, x = RegimeAveragedModel(build_unusual("known load"), *draws()), points(3)[:, :D]
    weights, params = draws()
    load = 100 * (x[:, 0] + 0.2 * (weights * params[..., 0]).sum(-1).mean())
    assert_close(averaged.posterior(x).mean[:, 1], load)
    assert_close(averaged.subset_output([2]).posterior(x).mean, averaged.posterior(x).mean[:, 2:])
