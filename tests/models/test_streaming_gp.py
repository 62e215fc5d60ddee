import pytest
import torch
from torch.testing import assert_close

from botorch_regime.acquisition import RegimeAwareEI
from botorch_regime.models.adapter import read_model
from botorch_regime.models.fast.export import joint_gp
from botorch_regime.models.fast.hyperparameters import Hyperparameters
from botorch_regime.models.kernels import FactorisedKernel
from botorch_regime.models.process import Process
from botorch_regime.models.reading.transforms import raw_training_points
from botorch_regime.models.streaming_gp import StreamingGP
from tests.models.helpers import K, data, draws, points, uniform


@pytest.fixture
def twins():
    """One GP, as the online loop holds it and as a stock-based model."""
    X, Y, noise = data()
    values = some_hyperparameters(X, K)
    prior = values.prior()
    process = Process.unconditioned(prior, 4).condition(prior.embed(X), Y[:, 0], noise[:, 0])
    return StreamingGP(values, process, noise[:, 0], K), joint_gp(values, X, Y[:, 0], noise[:, 0])


def some_hyperparameters(X, k):
    d, (lower, upper) = X.shape[-1] - k, X.aminmax(dim=0)
    return Hyperparameters(
        origin=lower - 0.5,
        unit=upper - lower + 1,
        margins=0.05 + uniform(2, d),
        focus=0.2 + uniform(2, d) / 2,
        param_moments=0.3 + uniform(2, k),
        mean=X.new_tensor(0.4),
        curve_sds=uniform(d, 5),
        variances=1 + uniform(2),
        lengthscales=0.5 + uniform(d + k),
        ridge=0.5 * uniform(d),
        varying=uniform(2),
        trend=uniform(1),
        growth=0.3 * uniform(k),
        private=uniform(0),
    )


@pytest.mark.parametrize("shape", [(2, 3), (300,)])
def test_posterior_equals_the_exact_gp(twins, shape):
    actual, expected = (model.posterior(points(*shape)) for model in twins)
    assert_close(actual.mean, expected.mean)
    assert_close(actual.variance, expected.variance)
    assert_close(actual.distribution.covariance_matrix, expected.distribution.covariance_matrix)


def test_acquisitions_agree_on_both_and_follow_a_cast(twins):
    streaming, exact = (RegimeAwareEI(model, *draws()) for model in twins)
    X = points(6, 1)
    assert_close(streaming(X), exact(X))
    assert_close(streaming.to(torch.float32)(X.float()), exact(X).float(), atol=1e-4, rtol=1e-2)


def test_both_take_the_fast_path_and_give_back_their_raw_points(twins):
    for model in twins:
        assert isinstance(read_model(model, K).process.prior.kernel, FactorisedKernel)
        assert_close(raw_training_points(model), data()[0])


def test_the_exact_twin_can_be_conditioned_and_trained(twins):
    streaming, exact = twins
    new, outcomes, noise, X = points(2), uniform(2, 1), 0.1 + uniform(2, 1), points(5)
    process = streaming.process()
    embed = process.prior.embed
    expected = process.condition(embed(new), outcomes[:, 0], noise[:, 0]).moments(embed(X))[0]
    conditioned = exact.condition_on_observations(new, outcomes, noise=noise)
    assert_close(conditioned.posterior(X).mean[:, 0], expected)
    assert_close(conditioned.train().train_inputs[0], torch.cat([data()[0], new]))
    assert_close(conditioned.posterior(X).mean[:, 0], expected)
