"""Choose the next simulation with BoTorch's `optimize_acqf` instead of from the pool."""

from __future__ import annotations

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.optim import optimize_acqf
from torch import Tensor

from botorch_regime.online.rules.pool import Pool
from botorch_regime.problem.polytope import independent_rows

_RESTARTS = 4


class _OnUnitCube(AcquisitionFunction):
    """Rescales inputs and values, because SciPy's tolerances are absolute."""

    def __init__(self, inner: AcquisitionFunction, lower: Tensor, width: Tensor) -> None:
        super().__init__(inner.model)
        self.inner, self.lower, self.width = inner, lower, width

    def forward(self, X: Tensor) -> Tensor:
        values = self.inner(self.lower + X * self.width)
        return values if self.inner._log else (values + 1e-300).log()


@torch.inference_mode(False)
def refine(pool: Pool, pending: list[np.ndarray], check: bool) -> np.ndarray:
    """Climb the acquisition from the pool's best candidates, within the range of all."""
    landscape, space = pool.landscape, pool.landscape.space
    surrogate, criterion, d = landscape.surrogate, pool.criterion, space.dim
    scores, order = pool.scores([], pending, check=check).sort(descending=True, stable=True)
    starts = pool.points[order[:_RESTARTS].cpu().numpy()]
    # A check may have ruled out all other decisions. The acquisition classes know only a mean.
    if scores[-1].isneginf() or not landscape.is_plain:
        return np.asarray(starts[0])
    draws = landscape.params.flatten(end_dim=-2).cpu().numpy()
    box = np.array([np.r_[end(pool.x, axis=0), end(draws, axis=0)] for end in (np.min, np.max)])
    if space.is_constrained:
        box[:, :d] = space.bounds  # the constraints are stated on that box
    width = np.where(box[1] > box[0], box[1] - box[0], 1.0)

    acquisition = criterion.acquisition(
        surrogate.streaming_model(),
        landscape.weights.clone(),
        landscape.params.clone(),
        maximize=surrogate.settings.maximize,
        X_pending=landscape.tensor(np.array(pending)) if pending else None,
        **({"reference_points": landscape.tensor(pool.x)} if criterion.uses_reference else {}),
    )
    columns = torch.arange(d, device=surrogate.device)
    rows = [
        (columns, landscape.tensor(row), float(level))
        for row, level in zip(space.constraint.A, space.constraint.lb, strict=True)
    ]
    count = len(space.inequalities)
    independent = independent_rows(space.constraint.A[count:])
    if not space.is_constrained:
        rows, independent = [], independent[:0]
    # With the starts given, nothing is random, so no generator needs a seed.
    with torch.enable_grad():
        candidates, values = optimize_acqf(
            _OnUnitCube(acquisition, landscape.tensor(box[0]), landscape.tensor(width)),
            landscape.tensor((box - box[0]) / width),
            q=1,
            num_restarts=len(starts),
            batch_initial_conditions=landscape.tensor((starts - box[0]) / width).unsqueeze(-2),
            inequality_constraints=rows[:count] or None,
            equality_constraints=[rows[count + i] for i in independent] or None,
            options={"maxiter": 30},
            return_best_only=False,
            retry_on_optimization_warning=False,
        )
    assert values is not None
    best = (box[0] + candidates[values.argmax(), 0].detach().cpu().numpy() * width).clip(*box)
    x = space.snap(best[None, :d])
    # Rounding may find no feasible neighbour, and the acquisition knows nothing of failures.
    if not len(x) or pool.failure_penalty(landscape.tensor(np.r_[x[0], best[d:]][None])) < 0:
        return np.asarray(starts[0])
    return np.r_[x[0], best[d:]]
