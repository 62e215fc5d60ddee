"""A stage's acquisition as a BoTorch object, and its maximum by BoTorch's optimisers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import ModelList
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from torch import Tensor

from botorch_regime.acquisition import LogRegimeAwareEI, RegimeAwareKG
from botorch_regime.problem.objective import Objective
from botorch_regime.problem.region import independent_rows
from botorch_regime.problem.variables import Choice
from botorch_regime.search.landscape import Landscape
from botorch_regime.search.rules.own_acquisition import own_acquisition
from botorch_regime.settings import Settings

TWO_AVERAGES = (
    "BoTorch's acquisitions take one average over the forecast, but `cvar` beside `subject_to` "
    "needs two"
)
RESTARTS = 4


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
    if objective.totals and not is_panel:
        raise ValueError(
            f"{objective.totals[0].text!r} limits a total over the series of a PanelOptimizer, and "
            "this is one series. Leave sum() out. For a total over the horizon, or over columns, "
            "have the simulator return it as an output."
        )
    is_default = settings.surrogate == "fast" and settings.search == "pool"
    if is_panel and (not is_default or callable(settings.acquisition)):
        raise ValueError(
            "A panel compares many series at once, which only the default `surrogate` and "
            "`search`, and a built-in `acquisition`, can do. Use RegimeOptimizer for others."
        )
    if objective.cvar is not None and callable(settings.surrogate):
        raise ValueError(
            "`cvar` needs the default `surrogate` or 'joint', whose kernel also models the spread "
            "of the replications. Use one of those, or have the simulator return the tail's mean."
        )
    if objective.cvar is not None and objective.limits and settings.surrogate != "fast":
        raise ValueError(f"{TWO_AVERAGES}. Leave `surrogate` out.")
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
    if callable(settings.acquisition):
        return own_acquisition(landscape, settings.acquisition)
    objective = landscape.statement.objective
    weights = landscape.objective.weights
    params = landscape.objective.params
    models = [r.surrogate.model(r.measured) for r in (landscape.objective, *landscape.limits)]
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
        prices, is_logged = np.zeros((2, landscape.region.dim))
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


class _OnUnitCube(AcquisitionFunction):
    """Rescales inputs and values, because SciPy's tolerances are absolute."""

    def __init__(self, inner: AcquisitionFunction, lower: Tensor, width: Tensor) -> None:
        super().__init__(inner.model)
        self.inner, self.lower, self.width, self.unit = inner, lower, width, 1.0

    def forward(self, X: Tensor) -> Tensor:
        values = self.inner(self.lower + X * self.width)
        return (values + 1e-300).log() if type(self.inner) is RegimeAwareKG else values / self.unit


def best_of(acquisition: AcquisitionFunction, points: Tensor, count: int) -> Tensor:
    """The `count` best of `n x D` points, each valued alone."""
    with torch.no_grad():
        values = torch.cat([acquisition(chunk.unsqueeze(-2)) for chunk in points.split(128)])
    return points[values.nan_to_num(-torch.inf).argsort(descending=True, stable=True)[:count]]


def maximise(
    acquisition: AcquisitionFunction, landscape: Landscape, box: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """Climb from feasible `starts`, within a `2 x D` box that has the region's own bounds of x."""
    region, d, tensor = landscape.region, landscape.region.dim, landscape.tensor
    width = np.where(box[1] > box[0], box[1] - box[0], 1.0)
    scaled = _OnUnitCube(acquisition, tensor(box[0]), tensor(width))
    first = tensor((starts.clip(*box) - box[0]) / width).unsqueeze(-2)
    if not acquisition._log:
        with torch.no_grad():
            scaled.unit = float(acquisition(tensor(starts[:, None])).abs().max()) or 1.0
    shared: dict[str, Any] = {
        "acq_function": scaled,
        "bounds": tensor((box - box[0]) / width),
        "q": 1,
        "options": {"maxiter": 30},
        "retry_on_optimization_warning": False,
        **_linear_constraints(landscape),
    }
    tops, _ = optimize_acqf(
        num_restarts=len(first), batch_initial_conditions=first, return_best_only=False, **shared
    )
    options = [starts]
    for top in (box[0] + tops[:, 0].detach().cpu().numpy() * width).clip(*box):
        x = region.snap(top[None, :d])
        if region.is_integer.any() and len(x):
            x = np.vstack([x, region.neighbours(x[0])[:64]])
        options.append(np.hstack([x, np.tile(top[d:], (len(x), 1))]))
    points = np.vstack(options)
    # The acquisition knows nothing of where simulations fail.
    points = points[landscape.is_safe(points[:, :d]) | (np.arange(len(points)) == 0)]
    choices = tensor((points - box[0]) / width)
    chosen, _ = optimize_acqf_discrete(scaled, 1, choices, max_batch_size=128)
    best = points[int((choices - chosen).abs().sum(-1).argmin())]
    whole = np.flatnonzero(region.is_integer)
    if not len(whole) or region.is_constrained or (box[1] > box[0]).sum() <= len(whole):
        return np.asarray(best)
    # Rounding has moved the point, so the other columns climb again around the whole numbers.
    top, _ = optimize_acqf_mixed(
        num_restarts=1,
        fixed_features_list=[{int(column): float(chosen[0, column]) for column in whole}],
        batch_initial_conditions=chosen.unsqueeze(-2),
        **shared,
    )
    polished = (box[0] + top[0].detach().cpu().numpy() * width).clip(*box)
    polished[whole] = best[whole]
    return np.asarray(polished if landscape.is_safe(polished[None, :d])[0] else best)


def _linear_constraints(landscape: Landscape) -> dict[str, Any]:
    """The region's, on its unit cube, as BoTorch takes them."""
    region = landscape.region
    if not region.is_constrained:
        return {}
    columns = torch.arange(region.dim, device=landscape.bank.device)
    count = len(region.inequalities)
    rows = [
        (columns, landscape.tensor(row), float(level))
        for row, level in zip(region.constraint.A, region.constraint.lb, strict=True)
    ]
    equalities = [rows[count + i] for i in independent_rows(region.constraint.A[count:])]
    return {
        "inequality_constraints": rows[:count] or None,
        "equality_constraints": equalities or None,
    }
