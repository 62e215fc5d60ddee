import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime
from scipy.stats import multivariate_normal

from botorch_regime.models.fitting import fit_hyperparameters
from botorch_regime.models.marginal_loss import MarginalLoss

WIDTHS = torch.ones(3, dtype=torch.float64)


def sample(count, function, sd):
    rng = np.random.default_rng(0)
    points = rng.random((count, 3))
    values = function(points) + sd(points) * rng.standard_normal(count)
    return torch.tensor(points), torch.tensor(values), torch.tensor(sd(points) ** 2)


def bowl(points):
    return 10 * (points[:, 0] - points[:, 2]) ** 2 + points[:, 1]


def steady(points):
    return np.full(len(points), 0.02)


@pytest.mark.parametrize("is_bent", [False, True])
def test_the_loss_is_the_marginal_likelihood_and_the_gradient_its_derivative(is_bent):
    points, values, noise = sample(30, bowl, steady)
    noise[::4] = np.nan
    loss = MarginalLoss(
        points, values, noise, 1.3 * WIDTHS, x_dim=2, num_kernels=2, is_bent=is_bent
    )
    rng = np.random.default_rng(1)
    vectors = loss.rippled_starts()[0] + rng.normal(0, 0.4, (2, len(loss.lower)))

    def log_density(vector):
        fit = loss.unpack(vector)
        prior, total = (
            fit.hyperparameters.prior(1),
            noise.nan_to_num(0) + fit.floor(points, noise.isnan()),
        )
        covariance = prior.kernel(prior.embed(points), prior.embed(points)) + total.diag()
        level = (prior.mean - values.mean()) / values.std(correction=0)
        fitted = multivariate_normal(np.full(30, prior.mean), covariance).logpdf(values)
        return fitted - 0.5 * level.item() ** 2 - loss._penalty(vector)[0]

    first, second = vectors
    difference = log_density(second) - log_density(first)
    assert loss(first)[0] - loss(second)[0] == pytest.approx(difference, rel=1e-6)
    numerical = approx_fprime(first, lambda vector: loss(vector)[0], 1e-6)
    np.testing.assert_allclose(loss(first)[1], numerical, rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(loss.pack(loss.unpack(first)), first.clip(loss.lower, loss.upper))


def test_ripples_go_to_the_fine_kernel_even_from_a_smooth_start():
    smooth = fit_hyperparameters(*sample(120, bowl, steady), WIDTHS, 2)
    assert len(smooth.hyperparameters.variances) == 1
    assert smooth.hyperparameters.bends is None
    points, *rest = sample(120, lambda p: bowl(p) + 0.5 * np.sin(40 * p[:, 0]), steady)
    rippled = fit_hyperparameters(points, *rest, WIDTHS, 2, previous=smooth)
    assert rippled.hyperparameters.lengthscales[:, 0].min() < 0.15
    assert rippled.floor(points, torch.zeros(120, dtype=torch.bool)).max().sqrt() < 0.05


def test_noise_that_differs_by_regime_is_learned_without_replications():
    points, values, noise = sample(250, bowl, lambda p: 0.005 * 100 ** p[:, 2])
    fit = fit_hyperparameters(points, values, noise * np.nan, WIDTHS, 2)
    ratios = fit.floor(points, torch.ones(250, dtype=torch.bool)) / noise
    assert 0.25 < ratios.quantile(0.05) < ratios.quantile(0.95) < 4


@pytest.mark.parametrize("edge", [0, 1])
def test_a_spike_at_either_bound_bends_its_column_until_it_is_gone(edge):
    def spiked(points):
        return bowl(points) + 1 / (0.02 + abs(points[:, 1] - edge))

    points, values, noise = sample(400, spiked, steady)
    fit = fit_hyperparameters(points[:120], values[:120], noise[:120], WIDTHS, 2)
    model = fit.hyperparameters.joint_gp(points[:120], values[:120], noise[:120], 1)
    errors = model.posterior(points[120:]).mean[:, 0] - spiked(points[120:])
    assert errors.abs().quantile(0.9) < 0.05  # of values up to 50
    assert fit.hyperparameters.centre[1].item() == pytest.approx(edge, abs=0.1)
    plain = fit_hyperparameters(*sample(120, bowl, steady), WIDTHS, 2, previous=fit)
    assert plain.hyperparameters.bends is None
