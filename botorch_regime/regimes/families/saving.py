"""Families as plain data. Loading builds only the classes that are listed here."""

from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch.distributions import Distribution

from botorch_regime.regimes.families.builtin import (
    Exponential,
    Gamma,
    NegativeBinomial,
    Normal,
    Poisson,
)
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.families.priors import stock_name

_FAMILIES: dict[str, Any] = {
    family.__name__: family for family in (Exponential, Gamma, NegativeBinomial, Normal, Poisson)
}
PRIOR_ARGUMENTS = {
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


def family_to_state(emission: Emission) -> dict[str, Any]:
    """The settings of a family. Of one that cannot be rebuilt, only its names are kept."""
    return {
        "family": type(emission).__name__,
        "parameters": list(emission.parameters),
        "arguments": _family_arguments(emission),
    }


def family_from_state(state: dict[str, Any], emission: Emission | None = None) -> Emission:
    """Undo `family_to_state`.

    Args:
        state: The saved family.
        emission: The family itself, which is needed if it or a prior was the user's own.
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
        emission = look_up(_FAMILIES, family)(**arguments)
    elif type(emission).__name__ != family or list(emission.parameters) != state["parameters"]:
        raise ValueError(
            f"The model was saved with the family {family} and the parameters "
            f"{state['parameters']}, but emission is {emission!r}. Pass the same family."
        )
    elif state["arguments"] is not None:
        saved = family_from_state(state)
        if repr(_family_arguments(saved)) != repr(_family_arguments(emission)):
            raise ValueError(
                f"The model was saved with {saved!r}, but emission is {emission!r}. Leave it out."
            )
    return emission


def _family_arguments(emission: Emission) -> dict[str, Any] | None:
    if type(emission) not in _FAMILIES.values():
        return None
    arguments = dict(vars(emission))
    for name, prior in arguments.items():
        if isinstance(prior, Distribution):
            kind = stock_name(prior)
            if kind is None or kind not in PRIOR_ARGUMENTS:
                return None
            values = [getattr(prior, arg).detach().cpu().numpy() for arg in PRIOR_ARGUMENTS[kind]]
            arguments[name] = {"kind": kind, "values": values}
    return arguments


def _prior_from_state(state: dict[str, Any]) -> Distribution:
    look_up(PRIOR_ARGUMENTS, state["kind"])
    values = (torch.from_numpy(np.array(value)) for value in state["values"])
    return getattr(dist, state["kind"])(*values)


def look_up(known: dict[str, Any], name: str) -> Any:
    """``known[name]``, for a name that comes from a file."""
    if name not in known:
        raise ValueError(f"The saved model names {name!r}, which this version does not know.")
    return known[name]
