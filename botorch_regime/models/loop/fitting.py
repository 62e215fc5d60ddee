"""Fit the online loop's GP by maximum a posteriori estimation."""

from __future__ import annotations

import numpy as np
import torch
from scipy.optimize import Bounds, minimize

from botorch_regime.models.loop.marginal_loss import Evidence, Fit, MarginalLoss
from botorch_regime.models.loop.tempering import Excess

_FIRST_STEPS, _STEPS, _RESTART_STEPS = 50, 20, 30


def fit_hyperparameters(
    evidence: Evidence, previous: Fit | None = None, restart: bool = False
) -> Fit:
    """Descend from a `previous` fit or from the prior; on `restart`, from a rough surface too."""
    # The gradient is needed whatever mode the caller is in.
    with torch.inference_mode(False), torch.enable_grad():
        return _fit(MarginalLoss(_copied(evidence)), previous, restart)


def _fit(loss: MarginalLoss, previous: Fit | None, restart: bool) -> Fit:
    results = []
    if previous is not None:
        results.append(_descend(loss, loss.start_from(previous), _STEPS))
    if previous is None:
        results.append(_descend(loss, loss.prior_mean, _FIRST_STEPS))
    elif restart:
        rough = loss.start_with(length=-2.0, interactions=-1.5, distrust=1.0)
        results.append(_descend(loss, rough, _RESTART_STEPS))
    vector = min(results, key=lambda result: result[0])[1]
    return loss.unpack(loss.evidence.values.new_tensor(vector))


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
        options={"maxiter": steps, "maxfun": steps + 5, "maxcor": 20, "ftol": 1e-5},
    )
    return result.fun, result.x * units


def _copied(evidence: Evidence) -> Evidence:
    """Tensors made in inference mode cannot enter a graph, but their copies can."""
    tensors = {k: v.clone() for k, v in evidence._asdict().items() if isinstance(v, torch.Tensor)}
    return evidence._replace(**tensors, excess=Excess(*map(torch.clone, evidence.excess)))
