import numpy as np
import pytest
import torch
from numpy.polynomial.chebyshev import chebvander
from scipy.optimize import Bounds, minimize
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal
from search_parts.ablations import ABLATIONS

from botorch_regime.models.fast.descent import descend
from botorch_regime.models.fast.factors import AcrossInputs, Interactions, SumOfCurves
from botorch_regime.models.fast.fitting import fit_hyperparameters
from botorch_regime.models.fast.form import Evidence, KernelForm
from botorch_regime.models.fast.marginal_loss import MarginalLoss
from botorch_regime.models.fast.priors import Shape
from botorch_regime.models.fast.tempering import BestResults, temper
from botorch_regime.models.fast.warping import Warp
from botorch_regime.models.process import Process


def sample(count, function, sd=lambda p: np.full(len(p), 0.02), d=2):
    rng = np.random.default_rng(0)
    points = rng.random((count, d + 1))
    values = function(points) + sd(points) * rng.standard_normal(count)
    return torch.tensor(points), torch.tensor(values), torch.tensor(sd(points) ** 2)


def evidence_of(points, costs, noise):
    params, d = points[:, -1:], points.shape[-1] - 1
    best_results = BestResults.of(params, costs)
    excess = best_results.thresholds(params).excess(costs, noise)
    box = points.new_tensor([[0.0] * d, [1.0] * d])
    return Evidence(
        points,
        costs,
        noise,
        excess,
        best_results.uncompressed,
        -1.0,
        box,
        torch.full_like(box, 0.2),
    )


def observations(evidence, fit):
    relief, slope, doubt = temper(evidence.excess, *fit.tempering)
    floor = fit.floor(evidence.points, evidence.noise.isnan())
    return evidence.values - relief, evidence.noise.nan_to_num(0) * slope**2 + doubt + floor, slope


def errors(function, tests, count=120, d=2):
    evidence = evidence_of(*sample(count, function, d=d))
    fit = fit_hyperparameters(evidence)
    prior = fit.hyperparameters.prior()
    process = Process.unconditioned(prior, d + 1).condition(
        prior.embed(evidence.points), *observations(evidence, fit)[:2]
    )
    return abs(process.moments(prior.embed(torch.tensor(tests)))[0].numpy() - function(tests)), fit


def bowl(points):
    return 10 * (points[:, 0] - points[:, -1]) ** 2 + points[:, 1]


def test_the_warp_keeps_order_and_bounds_and_has_an_inverse():
    margins = torch.tensor([[1e-5, 2.0], [0.3, 1e-4]], dtype=torch.float64)
    unit = torch.linspace(-0.5, 1.5, 201, dtype=torch.float64)[:, None].expand(-1, 2)
    warped = Warp(margins)(unit)
    assert (warped.diff(dim=0) > 0).all()
    np.testing.assert_allclose(warped[[50, 150]], [[-1, -1], [1, 1]], atol=1e-9)
    np.testing.assert_allclose(Warp(margins).invert(warped), unit, atol=1e-12)


def test_the_factors_are_the_textbook_kernels():
    rng = np.random.default_rng(0)
    a, b, sds = rng.uniform(-1, 1, (5, 3)), rng.uniform(-1, 1, (4, 3)), rng.random((3, 6))
    left, right = (chebvander(0.98 * v, 6)[..., 1:] * sds for v in (a, b))
    actual = SumOfCurves(torch.tensor(sds))(torch.tensor(a), torch.tensor(b))
    np.testing.assert_allclose(actual, np.einsum("icm,jcm->ij", left, right), atol=1e-12)
    lengths, ridge = np.array([0.3, 1, 4]), np.array([2, -1, 0.5])
    kernel = Interactions(*map(torch.tensor, (np.float64(0.5), np.float64(7), lengths, ridge)))
    distances = cdist(a, b, "mahalanobis", VI=np.diag(lengths**-2) + np.outer(ridge, ridge))
    expected = 0.5 + 7 * (1 + distances**2 / 8) ** -4
    np.testing.assert_allclose(kernel(torch.tensor(a), torch.tensor(b)), expected)


def test_the_kernel_over_inputs_is_a_line_plus_a_gaussian_that_both_grow():
    rng = np.random.default_rng(0)
    a, b, lengths, growth = (rng.uniform(0.2, 1, shape) for shape in ((5, 2), (4, 2), 2, 2))
    kernel = AcrossInputs(*map(torch.tensor, (np.float64(0.3), lengths, np.float64(2), growth, [])))
    gaussian = np.exp(-cdist(a / lengths, b / lengths, "sqeuclidean") / 2)
    sizes = np.exp(np.add.outer(a @ growth, b @ growth))
    expected = sizes * (0.3 * gaussian + 0.7 * (1 + 4 * a @ b.T))
    np.testing.assert_allclose(kernel(torch.tensor(a), torch.tensor(b)), expected)
    np.testing.assert_allclose(kernel(torch.tensor(a)[None], torch.tensor(b))[0], expected)


@pytest.mark.parametrize(
    ("shape", "surface"),
    [
        (Shape.PARABOLIC, lambda p: p[:, 0] * p[:, 2] + p[:, 1] ** 2),
        (Shape.LINEAR, lambda p: p[:, 2] / (0.2 + p[:, 0] + p[:, 1]) + p[:, 1]),
        (Shape.FULL, lambda p: (1 + p[:, 0]) * np.log(0.01 + p[:, 2])),
    ],
)
def test_the_simplest_shape_that_is_true_is_kept(shape, surface):
    assert errors(surface, np.full((1, 3), 0.5))[1].shape == shape


def test_the_ridge_follows_a_cost_that_turns_with_the_total():
    def error():
        tests = np.random.default_rng(1).random((200, 7))
        return errors(lambda p: np.tanh(3 * (p[:, :6].sum(1) - 3)), tests, d=6)[0].mean()

    with ABLATIONS["no-ridge"]():
        without = error()
    assert without > 2 * error()


@pytest.mark.parametrize("d", [2, 5])
def test_the_loss_is_the_density_of_the_raw_results_and_the_gradient_its_derivative(d):
    points, values, noise = sample(30, lambda p: bowl(p) + 1e3 * (p[:, 1] > 0.8), d=d)
    noise[::4] = np.nan
    evidence = evidence_of(points, values, noise)
    form = KernelForm(evidence, Shape.FULL)
    first, second = form.prior_mean + np.random.default_rng(1).normal(0, 0.3, (2, len(form.lower)))

    def loss(vector):
        return MarginalLoss(form, vector).value

    def log_density(vector):
        fit = form.unpack(torch.tensor(vector))
        prior = fit.hyperparameters.prior()
        tempered, total, slope = observations(evidence, fit)
        assert (slope < 1).any()
        covariance = prior.kernel(prior.embed(points), prior.embed(points)) + total.diag()
        fitted = multivariate_normal(np.full(30, prior.mean), covariance).logpdf(tempered)
        penalty = 0.5 * np.square((vector - form.prior_mean) / form.prior_sd).sum()
        return fitted + slope.log().sum().item() - penalty

    difference = log_density(second) - log_density(first)
    assert loss(first) - loss(second) == pytest.approx(difference, rel=1e-6)
    numerical = [(loss(first + h) - loss(first - h)) / 2e-5 for h in 1e-5 * np.eye(len(first))]
    gradient = MarginalLoss(form, first).derivatives()[0]
    np.testing.assert_allclose(gradient, numerical, rtol=1e-3, atol=1e-4)


def test_ten_newton_steps_reach_what_hundreds_of_lbfgs_do():
    form = KernelForm(evidence_of(*sample(60, bowl)), Shape.FULL)

    def with_gradient(vector):
        loss = MarginalLoss(form, vector)
        return loss.value, loss.derivatives()[0]

    bounds = Bounds(form.lower, form.upper)
    slow = minimize(with_gradient, form.prior_mean, jac=True, bounds=bounds, method="L-BFGS-B")
    found = descend(MarginalLoss(form, form.prior_mean), 10)
    assert found.value < slow.fun + 1.5 < MarginalLoss(form, form.prior_mean).value - 30
    assert ((form.lower <= found.vector) & (found.vector <= form.upper)).all()


def test_a_hopeless_result_is_compressed_whole_however_noisy():
    params, costs = torch.ones(30, 1).double(), torch.logspace(1, 12, 30).double()
    excess = BestResults.of(params, costs).thresholds(params).excess(costs, (costs / 10) ** 2)
    relief = temper(excess, *costs.new_tensor([3, 0, 0, 0])).relief
    assert (costs - relief).max() < 1e5


def test_noise_that_differs_by_regime_is_learned_without_replications():
    points, values, noise = sample(250, bowl, lambda p: 0.005 * 100 ** p[:, 2])
    fit = fit_hyperparameters(evidence_of(points, values, noise * np.nan))
    ratios = fit.floor(points, torch.ones(250, dtype=torch.bool)) / noise
    assert 0.2 < ratios.quantile(0.05) < ratios.quantile(0.95) < 5


@pytest.mark.parametrize("edge", [0, 1])
def test_a_spike_at_either_bound_stretches_its_column_until_it_is_gone(edge):
    tests = np.random.default_rng(1).random((200, 3))
    missed, fit = errors(lambda p: bowl(p) + 1 / (0.02 + abs(p[:, 1] - edge)), tests)
    # The spike itself rises to 50, and is hopeless enough to be doubted a little.
    assert np.quantile(missed[abs(tests[:, 1] - edge) > 0.2], 0.9) < 0.06
    assert fit.hyperparameters.margins[edge, 1] < 0.2 * fit.hyperparameters.margins[1 - edge, 1]


def test_fifteen_curves_are_learned_from_eight_points_each():
    def curves(p):
        return np.square(p[:, :15] - np.linspace(0.2, 0.8, 15)).sum(axis=1) * 3 + p[:, 15]

    tests = np.random.default_rng(1).random((200, 16))
    assert errors(curves, tests, d=15)[0].mean() < 0.05 * curves(tests).std()


def test_a_huge_penalty_leaves_the_rest_of_the_surface_readable():
    tests = np.random.default_rng(1).random((200, 3)) * [1, 0.4, 1]
    tests[:, 0] = tests[:, 2]
    missed = errors(lambda p: bowl(p) + 1e9 * (p[:, 1] > 0.8), tests)[0]
    assert np.median(missed) < 0.5


def test_a_dear_regime_is_not_taken_for_hopeless_results():
    rng = np.random.default_rng(0)
    params = torch.tensor(np.r_[rng.normal(20, 1, 180), rng.normal(45, 1, 20)])[:, None]
    costs = torch.tensor(rng.random(200)) + 1000 * (params[:, 0] > 30)
    excess = BestResults.of(params, costs).thresholds(params).excess(costs, 0 * costs)
    assert excess.amount.max() < 1


def test_the_fit_runs_in_inference_mode_and_on_constant_results():
    with torch.inference_mode():
        missed, _ = errors(lambda p: np.full(len(p), 25.0), np.full((1, 3), 0.5), count=20)
    assert missed[0] < 0.05


def test_precise_results_on_a_surface_that_it_can_follow_are_not_distrusted():
    evidence = evidence_of(*sample(120, bowl, sd=lambda p: np.full(len(p), 1e-3)))
    noise = observations(evidence, fit_hyperparameters(evidence))[1]
    # The worst lie about ten above the best, so a distrust of 1% would be an sd of 0.1.
    assert noise.max().sqrt() < 0.01
