"""Maximise an acquisition over a stage's (x, λ), with BoTorch's optimisers."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from torch import Tensor

from botorch_regime.acquisition import RegimeAwareKG
from botorch_regime.problem.polytope import independent_rows
from botorch_regime.search.landscape import Landscape

RESTARTS = 4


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
    space, d, tensor = landscape.space, landscape.space.dim, landscape.tensor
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
        x = space.snap(top[None, :d])
        if space.is_integer.any() and len(x):
            x = np.vstack([x, space.neighbours(x[0])[:64]])
        options.append(np.hstack([x, np.tile(top[d:], (len(x), 1))]))
    points = np.vstack(options)
    # The acquisition knows nothing of where simulations fail.
    points = points[landscape.is_safe(points[:, :d]) | (np.arange(len(points)) == 0)]
    choices = tensor((points - box[0]) / width)
    chosen, _ = optimize_acqf_discrete(scaled, 1, choices, max_batch_size=128)
    best = points[int((choices - chosen).abs().sum(-1).argmin())]
    whole = np.flatnonzero(space.is_integer)
    if not len(whole) or space.is_constrained or (box[1] > box[0]).sum() <= len(whole):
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
    space = landscape.space
    if not space.is_constrained:
        return {}
    columns, count = torch.arange(space.dim, device=landscape.bank.device), len(space.inequalities)
    rows = [
        (columns, landscape.tensor(row), float(level))
        for row, level in zip(space.constraint.A, space.constraint.lb, strict=True)
    ]
    equalities = [rows[count + i] for i in independent_rows(space.constraint.A[count:])]
    return {
        "inequality_constraints": rows[:count] or None,
        "equality_constraints": equalities or None,
    }
