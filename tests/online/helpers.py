"""A small problem with a closed form, shared by the tests of the loop."""

import numpy as np

from botorch_regime import Exponential, RegimeHMM, RegimeOptimizer

_rng = np.random.default_rng(0)
DATA = _rng.exponential(np.tile(np.repeat([3.0, 20.0], 15), 3))
HISTORY, STREAM = DATA[:55], DATA[55:]


def quadratic(x, inputs, n):
    demand = inputs.sample(n)
    return (x[0] - demand) ** 2 + 10 * demand


def lot_cost(x, inputs, n):
    """Ordering and holding cost of a lot size; its optimum is the root of 200 mean demands."""
    return 100 * inputs.params["mean"] / x[0] + x[0] / 2 + inputs.rng.normal(0, 5, n)


LOT_SIZING = {"simulator": lot_cost, "bounds": [[1.0], [1000.0]], "num_initial": 10, "budget": 20}


def make(history=HISTORY, model=None, bounds=((0.0,), (50.0,)), **options):
    defaults = {"maximize": False, "simulator": quadratic, "budget": 6, "num_initial": 6}
    defaults |= {"num_samples": 40, "seed": 0, "progress": False}
    model = model or RegimeHMM(Exponential(), num_regimes=2)
    optimizer = RegimeOptimizer(model, bounds, **(defaults | options))
    if history is not None:
        optimizer.observe(history)
    return optimizer


def forecast_mean(optimizer):
    """The exact optimum of `quadratic` under the optimizer's own posterior."""
    posterior = optimizer.posterior
    return float((posterior.weights * posterior.params[..., 0]).sum(-1).mean())


def answer(optimizer, trials, simulator=quadratic):
    for trial in trials:
        optimizer.tell(trial, simulator(trial.x, trial.inputs, trial.num_replications))


def play(optimizer, stream):
    for demand in stream:
        optimizer.decide()
        optimizer.observe(demand)
    return optimizer


def assert_same_run(first, second):
    assert first.simulations_table().equals(second.simulations_table())
    assert first.decisions_table().equals(second.decisions_table())
