"""Fit the online loop's GP by maximum a posteriori estimation."""

from __future__ import annotations

from operator import itemgetter

import numpy as np
import torch
from scipy.optimize import Bounds, minimize

from botorch_regime.models.loop.marginal_loss import FEW_COLUMNS, Evidence, Fit, MarginalLoss
from botorch_regime.models.loop.tempering import Excess

_FIRST_STEPS, _STEPS, _HEAT_STEPS = 35, 20, 12


def fit_hyperparameters(
    evidence: Evidence, previous: Fit | None = None, restart: bool = False
) -> Fit:
    """Descend from a `previous` fit or, without one or on `restart`, from the best of a few."""
    # The gradient is needed whatever mode the caller is in.
    with torch.inference_mode(False), torch.enable_grad():
        return _fit(MarginalLoss(_copied(evidence)), previous, restart)


def _fit(loss: MarginalLoss, previous: Fit | None, restart: bool) -> Fit:
    found = [] if previous is None else [_descend(loss, loss.start_from(previous), _STEPS)]
    if previous is None or restart:
        heats = [_descend(loss, start, _HEAT_STEPS) for start in _fresh_starts(loss)]
        found.append(_descend(loss, min(heats, key=itemgetter(0))[1], _FIRST_STEPS))
    return loss.unpack(loss.evidence.values.new_tensor(min(found, key=itemgetter(0))[1]))


def _fresh_starts(loss: MarginalLoss) -> list[np.ndarray]:
    """Walls, a plain bowl and a surface with fine detail lie in different basins."""
    length, across = loss.blocks["length"].mean, loss.blocks["param_length"].mean
    low_wall = loss.start_with(margins=0, focus=0.5)
    plain = loss.start_with(
        margins=3, focus=2.2, decay=-2, length=length + 1, param_length=across + 1
    )
    if loss.evidence.box.shape[-1] > FEW_COLUMNS:
        # Among many columns no detail can be learned, and a high wall is easily overlooked.
        return [low_wall, plain, loss.start_with(margins=[0, -5], interactions=-2.7)]
    rough = loss.start_with(
        margins=2, focus=1.7, length=length - 2, interactions=-1.5, distrust=0.5
    )
    return [low_wall, plain, rough]


def _descend(loss: MarginalLoss, start: np.ndarray, steps: int) -> tuple[float, np.ndarray]:
    """The loss and the vector after at most `steps` steps."""
    units = np.minimum(loss.prior_sd, 1.0)
    # The first step is as long as the gradient, so the loss is brought down to a sensible size.
    size = len(loss.evidence.values) / 4

    def rescaled(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(vector * units)
        return value / size, gradient * units / size

    result = minimize(
        rescaled,
        start / units,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(loss.lower / units, loss.upper / units),
        options={"maxiter": steps, "maxfun": steps + 5, "maxcor": 20, "ftol": 1e-6},
    )
    return result.fun, result.x * units


def _copied(evidence: Evidence) -> Evidence:
    """Tensors made in inference mode cannot enter a graph, but their copies can."""
    tensors = {k: v.clone() for k, v in evidence._asdict().items() if isinstance(v, torch.Tensor)}
    return evidence._replace(**tensors, excess=Excess(*map(torch.clone, evidence.excess)))
