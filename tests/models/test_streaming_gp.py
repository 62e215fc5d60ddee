import pytest
import torch
from torch.testing import assert_close

from botorch_regime.acquisition import RegimeAwareEI
from botorch_regime.models.hyperparameters import Hyperparameters
from botorch_regime.models.process import Process
from botorch_regime.models.streaming_gp import StreamingGP
from tests.models.helpers import K, data, draws, points, uniform


@pytest.fixture
def twins():
    """One GP, as the online loop holds it and as a stock-based model."""
    X, Y, noise = data()
    values = Hyperparameters(X.mean(0), 1 + 3 * uniform(2, 4), 1 + uniform(2), Y.mean())
    prior = values.prior(K)
    process = Process.unconditioned(prior, 4).condition(prior.embed(X), Y[:, 0], noise[:, 0])
    return StreamingGP(values, process, noise[:, 0], K), values.joint_gp(X, Y[:, 0], noise[:, 0], K)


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
