"""A stage's acquisition as a BoTorch object, with the limits and prices of its objective."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import ModelList
from torch import Tensor

from botorch_regime.acquisition import LogRegimeAwareEI, RegimeAwareKG
from botorch_regime.problem.objective import Objective
from botorch_regime.problem.variables import Choice
from botorch_regime.search.landscape import Landscape
from botorch_regime.settings import Settings

TWO_AVERAGES = (
    "BoTorch's acquisitions take one average over the forecast, but `cvar` beside `subject_to` "
    "needs two"
)


def check_replications(objective: Objective, num_replications: int) -> None:
    """Refuse a CVaR whose tail would hold less than one replication."""
    if objective.cvar is not None and num_replications * (1 - objective.cvar) < 1 - 1e-9:
        raise ValueError(
            f"With cvar={objective.cvar} and {num_replications} replications, none is in the tail. "
            f"Raise `num_replications` to {5 / (1 - objective.cvar):.0f} or more."
        )


def check_parts(settings: Settings, objective: Objective, is_panel: bool) -> None:
    """Refuse settings, a surrogate or an acquisition that cannot serve this problem."""
    check_replications(objective, settings.num_replications)
    is_default = settings.surrogate == "fast" and settings.search == "pool"
    if is_panel and (not is_default or callable(settings.acquisition)):
        raise ValueError(
            "A panel compares many series at once, which only the default `surrogate` and "
            "`search`, and a built-in `acquisition`, can do. Use RegimeOptimizer for others."
        )
    if objective.cvar is not None and settings.surrogate != "fast":
        raise ValueError(
            "`cvar` needs the default `surrogate`, which models the whole spread of the "
            "replications. Leave `surrogate` out, or have the simulator return the tail's mean."
        )
    unheard = [name for name in ("subject_to", "cvar", "change_cost") if getattr(objective, name)]
    if callable(settings.acquisition) and unheard:
        raise ValueError(
            f"An `acquisition` of your own is given only the objective's model, so it would "
            f"ignore `{unheard[0]}`. Use 'kg' or 'ei', or put that into the simulator's output."
        )


def build_acquisition(
    landscape: Landscape, settings: Settings, decisions: np.ndarray, pending: list[np.ndarray]
) -> AcquisitionFunction:
    """The one that `settings` ask for. The knowledge gradient compares the given `decisions`."""
    objective = landscape.statement.objective
    weights = landscape.objective.weights
    params = landscape.objective.params
    models = [r.surrogate.model(r.measured) for r in (landscape.objective, *landscape.limits)]
    if callable(settings.acquisition):
        acquisition = settings.acquisition(models[0], weights.clone(), params.clone())
        if not isinstance(acquisition, AcquisitionFunction):
            raise TypeError(
                "`acquisition(model, weights, params)` must return a BoTorch AcquisitionFunction; "
                f"got {type(acquisition).__name__}. The simulations so far are kept."
            )
        return acquisition
    if objective.cvar is not None:
        if objective.limits:
            raise ValueError(f"{TWO_AVERAGES}. Use `models`, and build the one that you need.")
        weights, params = landscape.gp.average.weights[None], landscape.gp.average.params[None]
    options: dict[str, Any] = {
        "maximize": objective.maximize,
        "X_pending": landscape.tensor(np.array(pending)) if pending else None,
        "X_baseline": landscape.objective.surrogate.points,
    }
    if objective.limits:
        options["constraints"] = {
            output: (limit.threshold, None) if limit.direction > 0 else (None, limit.threshold)
            for output, limit in enumerate(objective.limits, 1)
        }
    if landscape.previous is not None:
        options["objective"] = _Priced.of(landscape)
    elif objective.limits:
        options["objective_index"] = 0
    model = ModelList(*models) if objective.limits else models[0]
    if settings.acquisition == "ei":
        return LogRegimeAwareEI(model, weights.clone(), params.clone(), **options)
    options["reference_points"] = landscape.tensor(decisions)
    return RegimeAwareKG(model, weights.clone(), params.clone(), **options)


@dataclass(frozen=True)
class _Priced:
    """The first output with the cost of change counted in, for decisions as tensors."""

    prices: Tensor
    previous: Tensor
    is_logged: Tensor

    @classmethod
    def of(cls, landscape: Landscape) -> _Priced:
        encoding = landscape.statement.decisions
        prices, is_logged = np.zeros((2, landscape.space.dim))
        for name, price in landscape.statement.objective.change_cost.items():
            # A switch of a choice changes two of its columns.
            unit = 0.5 if isinstance(encoding.variables[name], Choice) else encoding.step(name)
            prices[encoding.columns[name]] = -landscape.sign * price * unit
            is_logged[encoding.columns[name]] = name in encoding.logged
        assert landscape.previous is not None
        return cls(*map(landscape.tensor, (prices, landscape.previous, is_logged)))

    def __call__(self, outputs: Tensor, X: Tensor) -> Tensor:
        new, old = (
            torch.where(self.is_logged > 0, (x * self.is_logged).exp(), x)
            for x in (X, self.previous)
        )
        return outputs[..., 0] + (new - old).abs() @ self.prices
