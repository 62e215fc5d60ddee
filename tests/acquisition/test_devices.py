"""Devices, single precision and the places where values or gradients could stop being finite."""

import pytest
import torch
from torch.testing import assert_close

from botorch_regime.acquisition import LogRegimeAwareEI, RegimeAwareEI, RegimeAwareKG
from botorch_regime.models import JointGP, RegimeAveragedModel
from botorch_regime.models.linalg import rows_per_chunk
from tests.models.helpers import DEVICES, D, K, build, data, draws, points, value_and_gradient

KINDS = [RegimeAwareEI, LogRegimeAwareEI, RegimeAwareKG]
DTYPES = [torch.float64, torch.float32]
pytestmark = pytest.mark.filterwarnings("ignore:The model inputs are of type")


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("kind", [RegimeAwareEI, RegimeAwareKG])
@pytest.mark.parametrize("name", ["joint", "warp", "joint matern", "hand-written", "variational"])
@pytest.mark.parametrize("whole", [True, False])
def test_moving_the_acquisition_or_only_its_model(device, kind, name, whole):
    acquisition, X = kind(build(name), *draws(1), X_pending=points(1, seed=9)), points(4, 1)
    expected = acquisition(X)
    (acquisition if whole else acquisition.model).to(device, torch.float32)
    actual = acquisition(X.to(device, torch.float32))
    assert_close(actual, expected.to(device, torch.float32), rtol=0.02, atol=2e-3)


def test_candidates_of_another_dtype_do_not_change_the_model():
    acquisition, X = LogRegimeAwareEI(build(), *draws()), points(4, 1).float()
    expected = acquisition(X.double())
    assert_close(acquisition(X), expected, rtol=0, atol=0)
    assert torch.float32 not in acquisition.model.dtypes_of_buffers


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("q", [1, 3])
def test_nothing_is_created_on_the_default_device(kind, q):
    training, given, X = data(), draws(), points(4, q)

    def evaluate():
        model = JointGP(*training, param_dim=K)
        model = model.condition_on_observations(*(part[:1] for part in training))
        variance = RegimeAveragedModel(model, *given).posterior(X[..., :D]).variance
        return variance, value_and_gradient(kind(model, *given, X_pending=X[0, 1:]), X)

    expected = evaluate()
    with torch.device("meta"):
        actual = evaluate()
    assert_close(actual, expected)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["joint", "stock", "linear mean", "joint matern"])
@pytest.mark.parametrize("q", [1, 3])
def test_forward_never_reads_a_value_on_the_host(kind, name, q):
    # Meta tensors have no values, so any such read raises.
    acquisition = kind(build(name), *draws()).to("meta")
    value, gradient = value_and_gradient(acquisition, points(4, q).to("meta"))
    assert (value.shape, gradient.shape) == ((4,), (4, q, 4))


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_finite_at_training_points_duplicates_and_far_away(device, dtype, kind, unit):
    X, Y, _ = (part.repeat(2, 1).to(device, dtype) for part in data())
    model = JointGP(X, unit * Y, torch.zeros_like(Y), param_dim=K)
    candidates = torch.cat([X[:6], 1e3 * X[:2]]).unsqueeze(1)
    for noise in (None, 0.0):
        acquisition = kind(model, *draws(), noise_variance=noise, num_base_samples=32)
        for q in (1, 3):
            value, gradient = value_and_gradient(acquisition, candidates.repeat(1, q, 1))
            assert value.dtype == dtype
            assert value.isfinite().all()
            assert gradient.isfinite().all()


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("q", [1, 2])
def test_log_ei_keeps_a_slope_far_into_the_tail(device, dtype, q):
    model, X = build().to(device, dtype), points(4, q).to(device, dtype)
    previous = torch.inf
    for best_f in (1e2, 1e4, 1e8):
        value, gradient = value_and_gradient(LogRegimeAwareEI(model, *draws(), best_f), X)
        assert (value.isfinite() & (value < previous)).all()
        assert gradient.isfinite().all()
        assert (gradient.abs().amax((1, 2)) > 0).all()
        previous = value


@pytest.mark.parametrize("device", DEVICES)
def test_a_hyperparameter_that_is_assigned_by_hand_is_noticed(device):
    model, X = build("joint").to(device), points(4, 1).to(device)
    acquisition = LogRegimeAwareEI(model, *draws())
    before = acquisition(X)
    model.covar_module.base_kernel.lengthscale = 0.2
    assert not torch.allclose(acquisition(X), before)
    assert_close(acquisition(X), LogRegimeAwareEI(model, *draws())(X))


@pytest.mark.parametrize(("free", "rows"), [(2**26, 2**10), (3 * 2**34, 2**16)])
def test_a_gpus_chunks_follow_its_free_memory(free, rows, monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free, 2**40))
    for name in ("memory_reserved", "memory_allocated"):
        monkeypatch.setattr(torch.cuda, name, lambda device: 0)
    assert rows_per_chunk(10**6, 1024, torch.device("cuda")) == rows
    assert rows_per_chunk(10**6, 1024, torch.device("cpu")) == 2**10
