"""The acquisitions inside BoTorch's optimisers and conventions."""

import pytest
import torch
from botorch.acquisition import FixedFeatureAcquisitionFunction
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.exceptions import UnsupportedError
from botorch.optim import optimize, optimize_acqf
from botorch.optim.optimize_mixed import optimize_acqf_mixed_alternating
from torch.testing import assert_close

from botorch_regime.acquisition import LogRegimeAwareEI, RegimeAwareEI, RegimeAwareKG
from botorch_regime.models import linalg
from tests.models.helpers import BOUNDS, MODELS, D, build, draws, points, value_and_gradient

pytestmark = pytest.mark.parametrize("kind", [RegimeAwareEI, LogRegimeAwareEI, RegimeAwareKG])

SEARCH = {
    "bounds": BOUNDS,
    "num_restarts": 2,
    "raw_samples": 16,
    "retry_on_optimization_warning": False,
}
SHORT = {"maxiter": 8}
SUM_OF_X = [(torch.tensor([0, 1]), torch.ones(2, dtype=torch.float64), 3.0)]


@pytest.fixture
def acquisition(kind):
    torch.manual_seed(0)
    return kind(build(), *draws(), num_base_samples=64)


@pytest.mark.parametrize(
    ("options", "holds"),
    [
        ({"q": 1}, None),
        ({"q": 2}, None),
        ({"q": 2, "sequential": True}, None),
        ({"q": 1, "options": SHORT | {"sample_around_best": True}}, None),
        ({"q": 2, "fixed_features": {2: 4.0}}, lambda X: X[:, 2] == 4),
        ({"q": 1, "equality_constraints": SUM_OF_X}, lambda X: (X[:, :D].sum() - 3).abs() < 1e-6),
        ({"q": 1, "inequality_constraints": SUM_OF_X}, lambda X: X[:, :D].sum() > 3 - 1e-6),
    ],
)
@pytest.mark.filterwarnings("ignore:Unknown solver options")  # those of the first samples
def test_optimize_acqf(acquisition, options, holds):
    short = {"options": SHORT | {"n_burnin": 20, "n_thinning": 2}}
    X, _ = optimize_acqf(acquisition, **SEARCH | short | options)
    assert X.shape == (options["q"], 4)
    assert holds is None or holds(X).all()
    assert acquisition.X_pending is None
    assert acquisition(X) > acquisition(points(32, len(X))).median()


def test_discrete_optimisers(acquisition):
    choices = points(40)
    X, _ = optimize.optimize_acqf_discrete(acquisition, q=2, choices=choices)
    assert_close(X[0], choices[acquisition(choices.unsqueeze(1)).argmax()])
    levels = list(points(3).T)
    X, value = optimize.optimize_acqf_discrete_local_search(
        acquisition, levels, q=2, num_restarts=1, raw_samples=8
    )
    assert_close(value.reshape(1), acquisition(X))


def test_mixed_optimisers(acquisition):
    fixed = [{2: 2.0}, {2: 7.0}]
    X, value = optimize.optimize_acqf_mixed(
        acquisition, q=2, fixed_features_list=fixed, options={"maxiter": 3}, **SEARCH
    )
    assert set(X[:, 2].tolist()) <= {2.0, 7.0}
    assert_close(value.reshape(1), acquisition(X))
    X, value = optimize_acqf_mixed_alternating(
        acquisition,
        BOUNDS,
        discrete_dims={0: [0.0, 1.0, 2.0, 3.0, 4.0]},
        q=2,
        raw_samples=8,
        num_restarts=2,
        options={"maxiter_alternating": 1, "maxiter_continuous": 3},
    )
    assert_close(X[:, 0], X[:, 0].round())
    assert_close(value.reshape(1), acquisition(X))


def test_a_wrapper_can_fix_the_input_parameters(acquisition):
    X = points(3, 1)
    X[..., D:] = X[0, 0, D:]
    fixed = FixedFeatureAcquisitionFunction(acquisition, 4, [2, 3], X[0, 0, D:])
    assert_close(fixed(X[..., :D]), acquisition(X))


@pytest.mark.parametrize("name", ["joint", "joint matern", "hand-written"])
@pytest.mark.parametrize("q", [1, 2])
def test_rows_of_any_batch_shape_are_independent(kind, name, q):
    acquisition, X = kind(build(name), *draws(1), num_base_samples=16), points(2, 1, 2, q)
    values = acquisition(X)
    assert values.shape == (2, 1, 2)
    assert_close(values[1, 0, 1:], acquisition(X[1, 0, 1]))
    assert acquisition(X[:0]).shape == (0, 1, 2)


@pytest.mark.parametrize("name", ["joint", "joint matern"])
def test_chunks_change_nothing(kind, name, monkeypatch):
    acquisition, X = kind(build(name), *draws()), points(5, 1)
    whole = value_and_gradient(acquisition, X)
    monkeypatch.setattr(linalg, "CHUNK_ELEMENTS", 40)
    assert_close(value_and_gradient(acquisition, X), whole)


@pytest.mark.parametrize("count", [0, 2, 70])
def test_pending_points_count_as_part_of_the_set(kind, acquisition, count):
    pending, X = points(count, seed=9), points(3, 1)
    waiting = kind(build(), *draws(), X_pending=pending, num_base_samples=64)
    assert_close(waiting(X), acquisition(torch.cat([pending.expand(3, -1, -1), X], dim=1)))
    acquisition.load_state_dict(waiting.state_dict())
    waiting.set_X_pending(None)
    assert_close(waiting(X), acquisition(X))


def test_repeating_an_exact_simulation_adds_nothing(kind):
    acquisition, X = kind(build(), *draws(), noise_variance=0.0), points(32, 1)
    X = X[acquisition(X).argmax()]
    assert_close(acquisition(X.repeat(2, 1)), acquisition(X), rtol=0.03, atol=0.03 * kind._log)


def test_input_constructors(kind):
    model, (weights, params), X = build(), draws(), points(3, 1)
    given = {"model": model, "weights": weights, "params": params, "maximize": False}
    given["X_pending"] = points(1, seed=9)
    construct = get_acqf_input_constructor(kind)
    made = kind(**construct(**given, training_data=None, bounds=BOUNDS.T.tolist(), objective=None))
    box = {"bounds": BOUNDS} if kind is RegimeAwareKG else {}
    assert_close(made(X), kind(**given, **box)(X))


@pytest.mark.parametrize("name", ["joint", "variational"])
def test_global_random_state_is_left_alone(kind, name):
    model = MODELS[name]()
    state = torch.get_rng_state()
    kind(model, *draws(1), num_base_samples=8)(points(1, 2))
    assert torch.equal(torch.get_rng_state(), state)


def test_bad_arguments_are_refused(kind, acquisition):
    scalarize = ScalarizedPosteriorTransform
    cases = [
        ({"noise_variance": -1.0}, ValueError, "negative"),
        ({"noise_variance": torch.ones(2)}, ValueError, "one finite number"),
        ({"X_pending": points(2)[:, :D]}, ValueError, "X_pending"),
        ({"X_pending": points(2) * torch.nan}, ValueError, "NaN"),
        ({"num_base_samples": 0}, ValueError, "at least 2"),
        ({"posterior_transform": ExpectationPosteriorTransform(2)}, UnsupportedError, "one weight"),
        ({"posterior_transform": scalarize(torch.ones(2))}, UnsupportedError, "one weight"),
        ({"posterior_transform": scalarize(torch.zeros(1))}, ValueError, "not zero"),
    ]
    if kind is RegimeAwareKG:
        cases += [
            ({"bounds": BOUNDS.flip(0)}, ValueError, "lower bounds first"),
            ({"reference_points": points(3)}, ValueError, "x alone"),
            ({"reference_points": points(3)[:, :D], "bounds": BOUNDS}, ValueError, "not both"),
        ]
    else:
        cases += [({"best_f": torch.inf}, ValueError, "best_f")]
    for arguments, error, message in cases:
        with pytest.raises(error, match=message):
            kind(acquisition.model, *draws(), **arguments)
    for X, message in [
        (points(3, 1)[..., :D], "x, then"),
        (points(3, 0), "at least one point"),
        (points(3, 1).to("meta"), "device"),
    ]:
        with pytest.raises(ValueError, match=message):
            acquisition(X)
