"""Call the user's simulator, which plays either all of a trial's replications or one."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from botorch_regime.problem.trials import Inputs, Outcome, SimulationError, Trial, read_outputs

Simulator = Callable[..., Any]
"""`simulator(x, inputs, n)`, or `simulator(x, inputs)` for one replication a call."""


def takes_count(simulator: Simulator) -> bool:
    """Whether it has the argument `n`. A third argument that may be something else is refused."""
    try:
        signature = inspect.signature(simulator)
    except ValueError:  # Compiled code need not have one.
        return True
    try:
        third = list(signature.bind(None, None, None).arguments)[-1]
    except TypeError:
        return False
    default = signature.parameters[third].default
    if default is not inspect.Parameter.empty and third not in ("n", "num_replications"):
        raise TypeError(
            f"The simulator's third argument is `{third}={default!r:.20}`. If that is the number "
            "of replications, name it `n`. If the simulator plays one replication a call, put a "
            "`*` before it."
        )
    return True


def replicate(simulator: Simulator, x: Any, inputs: Inputs, count: int) -> Any:
    """The outputs of `count` replications, from one call or from as many."""
    if takes_count(simulator):
        return simulator(x.copy(), inputs, count)
    plays = [simulator(x.copy(), inputs.along(path)) for path in inputs.paths(count)]
    if all(isinstance(play, Mapping) and play.keys() == plays[0].keys() for play in plays):
        return {name: _column([play[name] for play in plays]) for name in plays[0]}
    return _column(plays)


def _column(values: list[Any]) -> np.ndarray:
    for value in values:
        if isinstance(value, Mapping) or np.size(value) != 1:
            raise ValueError(
                "a simulator without `n` plays one replication, and must return one number or a "
                f"dict with the same names every time; got {value!r:.80}"
            )
    return np.array([np.ravel(value)[0] for value in values])


def describe(trial: Trial) -> str:
    """Name a trial in a message."""
    x = trial.x if isinstance(trial.x, dict) else trial.x.tolist()
    context = f", context={trial.inputs.context}" if trial.inputs.context else ""
    series = "" if trial.series is None else f" for {trial.series!r}"
    return f"trial {trial.id}{series} at x={x}, params={dict(trial.inputs.params)}{context}"


def simulate(simulator: Simulator, trial: Trial) -> Outcome:
    """Run one trial; this is what an executor's workers are given."""
    try:
        outputs = replicate(simulator, trial.x, trial.inputs, trial.num_replications)
    except Exception as error:
        raise SimulationError(
            f"The simulator raised {type(error).__name__} in {describe(trial)}: {error}"
        ) from error
    except BaseException as interruption:
        interruption.add_note(f"The simulator was interrupted in {describe(trial)}.")
        raise
    return read_outputs(outputs, trial.num_replications, describe(trial))
