import pytest
import torch

from botorch_regime.models.kernels import Stationary
from botorch_regime.models.process import Prior, Process
from botorch_regime.models.sparse import compress


def problem(count, lengthscale):
    generator = torch.Generator().manual_seed(0)
    points = torch.rand(count, 2, generator=generator, dtype=torch.float64)
    noise = 1e-3 + 0.05 * points[:, 1]
    errors = noise.sqrt() * torch.randn(count, generator=generator, dtype=torch.float64)
    new = points.new_tensor
    unit = Stationary(new([1 / lengthscale] * 2), new([0.0, 0.0]))
    prior = Prior(lambda p: p, new(0.3), lambda a, b: 2 * unit(a, b), new(2))
    empty = Process.unconditioned(prior, 2)
    return empty, points, (4 * points.sum(-1)).sin() + errors, noise


def textbook(points, values, noise, tests, lengthscale):
    def kernel(a, b):
        return 2 * torch.exp(-0.5 * ((a[:, None] - b) / lengthscale).square().sum(-1))

    gain = torch.linalg.solve(kernel(points, points) + noise.diag(), kernel(points, tests)).T
    return 0.3 + gain @ (values - 0.3), kernel(tests, tests) - gain @ kernel(points, tests)


def test_a_stream_of_summaries_knows_what_the_exact_gp_knows():
    process, points, values, noise = problem(1200, 0.4)
    precisions = points.new_empty(0)
    for block in torch.arange(1200).split(60):
        process = process.condition(points[block], values[block], noise[block])
        process, precisions = compress(process, torch.cat([precisions, 1 / noise[block]]), 80)
    tests = points[:50] * 0.9 + 0.05
    mean, covariance = process.moments(tests)
    exact_mean, exact_covariance = textbook(points, values, noise, tests, 0.4)
    assert len(process.points) <= 80
    assert ((mean - exact_mean).abs() < 0.15 * exact_covariance.diag().sqrt()).all()
    torch.testing.assert_close(covariance.diag(), exact_covariance.diag(), rtol=0.1, atol=0)
    assert precisions.sum().item() == pytest.approx((1 / noise).sum().item())


def test_a_tight_limit_is_exact_at_the_inducing_points_and_cautious_elsewhere():
    empty, points, values, noise = problem(200, 0.1)
    process, _ = compress(empty.condition(points, values, noise), 1 / noise, 20)
    assert len(process.points) == 20
    exact = textbook(points, values, noise, process.points, 0.1)
    torch.testing.assert_close(process.moments(process.points), exact)
    variance = process.moments(points)[1].diag()
    assert variance.mean() > 10 * textbook(points, values, noise, points, 0.1)[1].diag().mean()
