"""The acquisitions against the dense posterior, quadrature and actual conditioning."""

import math

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import draw_sobol_normal_samples
from scipy.integrate import quad
from torch.testing import assert_close

from botorch_regime.acquisition import LogRegimeAwareEI, RegimeAwareEI, RegimeAwareKG
from botorch_regime.acquisition.lookahead import (
    knowledge_gradient,
    log_excess,
    log_knowledge_gradient,
)
from botorch_regime.models import JointGP
from tests.models.helpers import (
    BOUNDS,
    MODELS,
    D,
    K,
    build,
    data,
    dense_ei,
    dense_lookahead,
    dense_moments,
    draws,
    perturb,
    points,
    response,
    uniform,
    value_and_gradient,
)

KINDS = [RegimeAwareEI, LogRegimeAwareEI, RegimeAwareKG]
NOISE = 0.3


def mean_of_g(model, x):
    """E[G] from the stock posterior, for a model of any batch shape."""
    weights, params = draws()
    rows = torch.cat([x.repeat_interleave(6, 0), params.reshape(6, K).repeat(len(x), 1)], -1)
    means = torch.cat([model.posterior(part).mean[..., 0] for part in rows.split(120)], -1)
    return means.unflatten(-1, (len(x), 6)) @ weights.flatten() / len(weights)


def fantasy_means(model, X, x, count):
    """E[G] at `x` after actually conditioning on `count` sampled outcomes at `X`."""
    sampler = SobolQMCNormalSampler(torch.Size([count]), seed=1)
    with torch.no_grad():
        return mean_of_g(model.fantasize(X, sampler, torch.full_like(X[:, :1], NOISE)), x)


@pytest.mark.parametrize("name", MODELS)
def test_ei_and_its_gradient_match_the_dense_posterior(name):
    model, X = build(name), points(3, 1)
    best_f = float(mean_of_g(model, X[:, 0, :D]).detach().median())
    expected = value_and_gradient(lambda X: dense_ei(model, *draws(), X, best_f, NOISE), X)
    ei, log_ei = (kind(model, *draws(), best_f, NOISE) for kind in KINDS[:2])
    assert_close(value_and_gradient(ei, X), expected, atol=1e-6, rtol=1e-5)
    assert_close(value_and_gradient(lambda X: log_ei(X).exp(), X), expected, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_kg_matches_the_dense_posterior(name):
    model, reference = build(name), points(5, seed=8)[:, :D]
    kg = RegimeAwareKG(model, *draws(), NOISE, reference_points=reference, num_base_samples=4096)
    for q in (1, 2):
        X = points(q)
        mean, slopes = dense_lookahead(model, *draws(), torch.cat([reference, X[:, :D]]), X, NOISE)
        normal = draw_sobol_normal_samples(q, 2**14, dtype=torch.float64, seed=3)
        expected = (mean + normal @ slopes.T).amax(-1).mean() - mean.max()
        assert_close(kg(X)[0], expected, atol=2e-4, rtol=0.02)


@pytest.mark.parametrize("maximize", [True, False])
def test_defaults_are_the_best_simulated_x_and_the_models_noise(maximize):
    model, X = build("stock"), points(4, 1)
    means = dense_moments(model, *draws(), data()[0][:, :D], points(0))[0]
    noise = model.posterior(X[0], observation_noise=True).variance - model.posterior(X[0]).variance
    best_f = means.max() if maximize else means.min()
    explicit = LogRegimeAwareEI(model, *draws(), best_f, noise, maximize)
    assert_close(LogRegimeAwareEI(model, *draws(), maximize=maximize)(X), explicit(X))


def test_default_noise_follows_the_neighbours():
    X, Y, _ = data(200)
    model = JointGP(X, Y, torch.where(X[:, 2:3] > 5, 50.0, 0.01).double(), param_dim=K)
    for mean, noise in [(1.0, 0.01), (9.0, 50.0)]:
        candidate = torch.tensor([[2.0, 0.0, mean, 1.0]]).double()
        explicit = LogRegimeAwareEI(model, *draws(), noise_variance=noise)
        assert_close(LogRegimeAwareEI(model, *draws())(candidate), explicit(candidate))


@pytest.mark.parametrize("q", [1, 3])
def test_ei_matches_actual_conditioning(q):
    model, X = build(), points(q)
    after = fantasy_means(model, X, X[:, :D], 1024).amax(-1)
    best_f = after.median()
    expected = (after - best_f).clamp_min(0).mean()
    for kind in KINDS[:2]:
        value = kind(model, *draws(), best_f, NOISE)(X)[0]
        assert_close(value.exp() if kind._log else value, expected, rtol=0.02, atol=0)


@pytest.mark.parametrize("q", [1, 2])
def test_kg_matches_actual_conditioning_on_a_dense_grid(q):
    model = build()
    grid = torch.cartesian_prod(*(torch.linspace(*BOUNDS[:, i], 25).double() for i in range(D)))
    kg = RegimeAwareKG(model, *draws(), NOISE, bounds=BOUNDS)
    candidates = points(16, q)
    X = candidates[kg(candidates).argmax()]
    expected = fantasy_means(model, X, grid, 64).amax(-1).mean() - mean_of_g(model, grid).max()
    assert_close(kg(X)[0], expected, rtol=0.08, atol=0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["joint", "joint matern"])
@pytest.mark.parametrize("q", [1, 2])
def test_gradients_match_finite_differences(kind, name, q):
    acquisition = kind(build(name), *draws())
    assert torch.autograd.gradcheck(acquisition, points(1, q).requires_grad_(), atol=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("unit", "offset"), [(1e-12, 0.0), (1e12, 0.0), (-1.0, 1e6)])
def test_values_follow_the_units(kind, unit, offset):
    (X, Y, noise), (weights, params) = data(), draws()

    def rescale(values):
        return abs(unit) * values + offset

    model = perturb(JointGP(rescale(X), unit * Y + offset, unit**2 * noise, param_dim=K))
    model.mean_module.constant = math.copysign(1, unit) * model.mean_module.constant.detach()
    scaled = kind(model, weights, rescale(params), maximize=unit > 0)
    plain = kind(build(), weights, params)
    for q, tolerance in [(1, 1e-5), (2, 1e-5 if unit > 0 else 0.1)]:
        actual, expected = scaled(rescale(points(6, q))), plain(points(6, q))
        if kind._log:
            actual, expected = actual.exp(), expected.exp()
        assert_close(actual / abs(unit), expected, rtol=0, atol=tolerance * float(expected.max()))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("weight", [-3.0, 1e-12])
def test_a_linear_transform_equals_transformed_outcomes(kind, weight):
    X, Y, noise = data()
    transform = ScalarizedPosteriorTransform(torch.tensor([weight], dtype=torch.float64), weight)
    best = {} if kind is RegimeAwareKG else {"best_f": 3 * weight}
    given = kind(JointGP(X, Y, noise, param_dim=K), *draws(), posterior_transform=transform, **best)
    baked = kind(JointGP(X, weight * (Y + 1), weight**2 * noise, param_dim=K), *draws(), **best)
    for q in (1, 2) if weight > 0 else (1,):
        assert_close(given(points(5, q)), baked(points(5, q)), rtol=1e-6, atol=1e-12 * abs(weight))


@pytest.mark.parametrize("z", [4.0, 0.0, -0.99, -1.01, -7.9, -8.1, -30.0, -99.0, -101.0, -1e4])
def test_log_excess_matches_quadrature(z):
    scale = max(1.0, -z)
    area = quad(lambda t: t * math.exp(z * t / scale - (t / scale) ** 2 / 2), 0, 60)[0] / scale**2
    expected = math.log(area) - z**2 / 2 - math.log(2 * math.pi) / 2
    for dtype, tolerance in [(torch.float64, 1e-10), (torch.float32, 1e-5)]:
        assert float(log_excess(torch.tensor(z, dtype=dtype))) == pytest.approx(expected, tolerance)


def test_the_envelope_of_random_lines_matches_quadrature():
    mean, slopes = uniform(20, 30), uniform(20, 30, seed=1) - 0.5
    z = torch.linspace(-9, 9, 4001, dtype=torch.float64)
    highest = (mean.unsqueeze(-1) + slopes.unsqueeze(-1) * z).amax(-2)
    expected = highest @ (-0.5 * z**2).softmax(0) - mean.amax(-1)
    actual = log_knowledge_gradient(mean, slopes, torch.ones(()).double(), 65).exp()
    assert_close(actual, expected, rtol=0.005, atol=0)
    whole = knowledge_gradient(mean, slopes, torch.ones(()).double())
    assert_close(whole, expected, rtol=1e-4, atol=0)


def test_the_whole_envelope_is_found_when_every_line_is_on_it():
    # Tangents of ε²/2, in two copies and out of order: their maximum has expectation 1/2.
    slopes = torch.linspace(-8, 8, 1601, dtype=torch.float64).repeat(2)
    value = knowledge_gradient(-(slopes**2) / 2, slopes, torch.ones(()).double())
    assert float(value) == pytest.approx(0.5 - 0.01**2 / 24, abs=1e-9)


@pytest.mark.parametrize("noise", [1.0, 1e-3, 1e-8])
def test_single_points_agree_with_the_dense_posterior_however_precise_the_data(noise):
    X, _, _ = data(150)
    model = JointGP(X, response(X), torch.full((150, 1), noise, dtype=torch.float64))
    model.covar_module.base_kernel.lengthscale = 1.0
    weights, params = draws()
    weights[0] = torch.tensor([1.0, 0.0])
    for point in points(3, 1, 1):
        best_f = float(
            dense_moments(model, weights, params, point[0, :, :D], points(0))[0].detach()
        )
        ei = RegimeAwareEI(model, weights, params, best_f, noise)
        expected = value_and_gradient(
            lambda X, best_f=best_f: dense_ei(model, weights, params, X, best_f, noise), point
        )
        assert_close(value_and_gradient(ei, point), expected, rtol=1e-4, atol=1e-7)


def test_ei_has_second_derivatives():
    ei = LogRegimeAwareEI(build(), *draws(), noise_variance=NOISE)
    assert torch.autograd.gradgradcheck(ei, points(2, 1).requires_grad_(), atol=1e-4)
