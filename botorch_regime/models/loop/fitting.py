"""Fit the online loop's GP by maximum a posteriori estimation."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import Bounds, minimize

from botorch_regime.models.loop.marginal_loss import Evidence, Fit, MarginalLoss
from botorch_regime.models.loop.priors import FEW_COLUMNS
from botorch_regime.models.loop.tempering import Excess

_FIRST_STEPS, _STEPS, _HEAT_STEPS, _TRIAL_STEPS = 30, 20, 12, 8
# In log posterior: about what the full form gains on a simple surface, by fitting the noise.
_COST_OF_FULL_FORM = 4.0
_WITHIN_REACH = 3.0  # likewise, by how much the other form may trail after a short trial


class _Found(NamedTuple):
    value: float
    loss: MarginalLoss
    vector: np.ndarray


def fit_hyperparameters(
    evidence: Evidence, previous: Fit | None = None, restart: bool = False
) -> Fit:
    """Descend from a `previous` fit or, without one or on `restart`, from the best of a few."""
    # The gradient is needed whatever mode the caller is in.
    with torch.inference_mode(False), torch.enable_grad():
        evidence = _copied(evidence)
        best = _search(evidence, previous, restart, is_strict=False)
        # Beside precise results, the likeliest fit may run straight on through a cliff. Among
        # many columns no fit can follow one, and a fit that must try goes wild.
        if evidence.box.shape[-1] <= FEW_COLUMNS and best.loss.neglects_a_cliff(best.vector):
            best = _search(evidence, previous, True, is_strict=True)
        return best.loss.unpack(evidence.values.new_tensor(best.vector))


def _search(evidence: Evidence, previous: Fit | None, restart: bool, is_strict: bool) -> _Found:
    forms = {is_simple: MarginalLoss(evidence, is_simple, is_strict) for is_simple in (False, True)}
    found = []
    if previous is not None:
        loss = forms[previous.is_simple]
        found.append(_descend(loss, loss.start_from(previous), _STEPS))
    if previous is None or restart:
        starts = _fresh_starts(forms[False], forms[True])
        heat = _best([_descend(loss, start, _HEAT_STEPS) for loss, start in starts])
        found.append(_descend(heat.loss, heat.vector, _FIRST_STEPS))
    best = _best(found)
    other = forms[not best.loss.is_simple]
    rival = _descend(other, other.start_beside(best.vector), _TRIAL_STEPS)
    if _charged(rival) < _charged(best) + _WITHIN_REACH:
        best = _best([best, _descend(other, rival.vector, _HEAT_STEPS)])
    return best


def _best(found: list[_Found]) -> _Found:
    return min(found, key=_charged)


def _charged(found: _Found) -> float:
    return found.value + _COST_OF_FULL_FORM * (not found.loss.is_simple)


def _fresh_starts(
    full: MarginalLoss, simple: MarginalLoss
) -> list[tuple[MarginalLoss, np.ndarray]]:
    """Walls, a plain bowl and a surface with fine detail lie in different basins."""
    length, across = full.blocks["length"].mean, full.blocks["param_length"].mean
    low_wall = full.start_with(margins=0, focus=0.5)
    bowl = simple.start_with(
        margins=3, focus=2.2, decay=-2, varying=[-2, 1], length=length + 1, param_length=across + 1
    )
    if full.evidence.box.shape[-1] > FEW_COLUMNS:
        # Among many columns no detail can be learned, and a high wall is easily overlooked.
        third = full.start_with(margins=[0, -5], interactions=-2.7)
    else:
        third = full.start_with(
            margins=2, focus=1.7, length=length - 2, interactions=-1.5, distrust=0.5
        )
    return [(full, low_wall), (simple, bowl), (full, third)]


def _descend(loss: MarginalLoss, start: np.ndarray, steps: int) -> _Found:
    """Where at most `steps` steps lead."""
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
        options={"maxiter": steps, "maxfun": steps + 5, "maxcor": 20, "ftol": 1e-4},
    )
    return _Found(result.fun * size, loss, result.x * units)


def _copied(evidence: Evidence) -> Evidence:
    """Tensors made in inference mode cannot enter a graph, but their copies can."""
    fields = evidence._asdict()
    tensors: dict[str, Any] = {k: v.clone() for k, v in fields.items() if torch.is_tensor(v)}
    return evidence._replace(**tensors, excess=Excess(*map(torch.clone, evidence.excess)))
