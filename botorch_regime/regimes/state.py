"""Models and posteriors as plain data, for checkpoints that hold no pickle.

A state is any nesting of dicts, lists, JSON scalars and NumPy arrays. Loading builds only the
classes listed here; a name in the state is never imported.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch.distributions import Distribution

from botorch_regime.data.series import Series
from botorch_regime.regimes.families.builtin import (
    Exponential,
    Gamma,
    NegativeBinomial,
    Normal,
    Poisson,
)
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.families.priors import stock_name
from botorch_regime.regimes.hdp import HDPHMM
from botorch_regime.regimes.hmm import RegimeHMM
from botorch_regime.regimes.posterior import RegimePosterior

_MODELS: dict[str, tuple[type, tuple[str, ...]]] = {
    "RegimeHMM": (RegimeHMM, ("num_regimes", "sampler", "transition_prior")),
    "HDPHMM": (HDPHMM, ("max_regimes", "stickiness", "count_rule")),
}
_FAMILIES: dict[str, Any] = {
    family.__name__: family for family in (Exponential, Gamma, NegativeBinomial, Normal, Poisson)
}
_PRIOR_ARGUMENTS = {
    **dict.fromkeys(["Cauchy", "Gumbel", "Laplace", "LogNormal", "Normal"], ("loc", "scale")),
    **dict.fromkeys(["Gamma", "InverseGamma"], ("concentration", "rate")),
    **dict.fromkeys(["HalfCauchy", "HalfNormal"], ("scale",)),
    "Beta": ("concentration1", "concentration0"),
    "Chi2": ("df",),
    "Exponential": ("rate",),
    "Pareto": ("scale", "alpha"),
    "StudentT": ("df", "loc", "scale"),
    "Uniform": ("low", "high"),
    "Weibull": ("scale", "concentration"),
}


def model_to_state(model: RegimeHMM | HDPHMM) -> dict[str, Any]:
    """The settings of ``model``. Of a family that cannot be rebuilt, only its names are kept."""
    kind = "HDPHMM" if isinstance(model, HDPHMM) else "RegimeHMM"
    return {
        "kind": kind,
        "settings": {name: getattr(model, name) for name in _MODELS[kind][1]},
        "family": type(model.emission).__name__,
        "parameters": list(model.emission.parameters),
        "arguments": _family_arguments(model.emission),
    }


def model_from_state(state: dict[str, Any], emission: Emission | None = None) -> RegimeHMM | HDPHMM:
    """Undo `model_to_state`.

    Args:
        state: The saved model.
        emission: The family, which is needed if it or one of its priors was the user's own.
    """
    family = state["family"]
    if emission is None:
        if state["arguments"] is None:
            raise ValueError(
                f"The saved model has a custom family or prior ({family}), and loading runs no "
                "code. Pass the same family again as emission=."
            )
        arguments = {
            name: _prior_from_state(value) if isinstance(value, dict) else value
            for name, value in state["arguments"].items()
        }
        emission = _look_up(_FAMILIES, family)(**arguments)
    elif type(emission).__name__ != family or list(emission.parameters) != state["parameters"]:
        raise ValueError(
            f"The model was saved with the family {family} and the parameters "
            f"{state['parameters']}, but emission is {emission!r}. Pass the same family."
        )
    elif state["arguments"] is not None:
        saved = model_from_state(state).emission
        if repr(_family_arguments(saved)) != repr(_family_arguments(emission)):
            raise ValueError(
                f"The model was saved with {saved!r}, but emission is {emission!r}. Leave it out."
            )
    return _look_up(_MODELS, state["kind"])[0](emission, **state["settings"])


def posterior_to_state(posterior: RegimePosterior) -> dict[str, Any]:
    """The draws, their diagnostics and the sampler's state, without the data."""
    return copy.deepcopy(
        {
            "weights": posterior._weights,
            "params": posterior._params,
            "transitions": posterior._transitions,
            "param_names": list(posterior.param_names),
            "traces": posterior._traces,
            "resume": posterior._resume,
        }
    )


def posterior_from_state(
    state: dict[str, Any], model: RegimeHMM | HDPHMM, series: Series
) -> RegimePosterior:
    """Undo `posterior_to_state`, given the model and the data of that fit."""
    draws = (state[name] for name in ("weights", "params", "transitions", "param_names"))
    posterior = RegimePosterior(*draws, emission=model.emission, series=series)
    posterior._traces, posterior._resume = copy.deepcopy((state["traces"], state["resume"]))
    posterior._device = series.device
    return posterior


def _family_arguments(emission: Emission) -> dict[str, Any] | None:
    if type(emission) not in _FAMILIES.values():
        return None
    arguments = dict(vars(emission))
    for name, prior in arguments.items():
        if isinstance(prior, Distribution):
            kind = stock_name(prior)
            if kind is None or kind not in _PRIOR_ARGUMENTS:
                return None
            values = [getattr(prior, arg).detach().cpu().numpy() for arg in _PRIOR_ARGUMENTS[kind]]
            arguments[name] = {"kind": kind, "values": values}
    return arguments


def _prior_from_state(state: dict[str, Any]) -> Distribution:
    _look_up(_PRIOR_ARGUMENTS, state["kind"])
    values = (torch.from_numpy(np.array(value)) for value in state["values"])
    return getattr(dist, state["kind"])(*values)


def _look_up(known: dict[str, Any], name: str) -> Any:
    if name not in known:
        raise ValueError(f"The saved model names {name!r}, which this version does not know.")
    return known[name]
