"""Fit the online loop's GP by maximum a posteriori estimation."""

import numpy as np
import torch

from botorch_regime.models.fast.descent import descend
from botorch_regime.models.fast.form import Evidence, Fit, KernelForm
from botorch_regime.models.fast.marginal_loss import MarginalLoss
from botorch_regime.models.fast.priors import FEW_COLUMNS, Shape
from botorch_regime.models.linalg import caching

_STEPS, _HEAT_STEPS, _TRIAL_STEPS = 12, 7, 3
# In log posterior: about what each shape gains on a simpler surface, by fitting the noise.
_CHARGES = {Shape.FULL: 5.0, Shape.LINEAR: 1.0, Shape.PARABOLIC: 0.0}
_WITHIN_REACH = 5.0  # likewise, by how much another shape may trail after a short trial


@caching()
def fit_hyperparameters(
    evidence: Evidence, previous: Fit | None = None, restart: bool = False
) -> Fit:
    """Descend from a `previous` fit or, without one or on `restart`, from the best of a few."""
    # Among many columns a wall is likelier than not, and parabolas would call it noise.
    shapes = list(Shape) if evidence.box.shape[-1] <= FEW_COLUMNS else [Shape.FULL, Shape.LINEAR]
    forms = {shape: KernelForm(evidence, shape) for shape in shapes}
    with torch.inference_mode():
        found = []
        if previous is not None:
            form = forms[previous.shape]
            found.append(descend(MarginalLoss(form, form.start_from(previous)), _STEPS))
        if previous is None or restart:
            starts = _fresh_starts(forms[Shape.FULL], forms[Shape.LINEAR])
            heat = _best([descend(MarginalLoss(*start), _HEAT_STEPS) for start in starts])
            found.append(descend(heat, _STEPS))
        best = _best(found)
        for other in [form for form in forms.values() if form is not best.form]:
            start = other.start_beside(best.form, best.vector)
            rival = descend(MarginalLoss(other, start), _TRIAL_STEPS)
            if _charged(rival) < _charged(best) + _WITHIN_REACH:
                best = _best([best, descend(rival, _STEPS)])
    return best.form.unpack(evidence.values.new_tensor(best.vector))


def _best(found: list[MarginalLoss]) -> MarginalLoss:
    return min(found, key=_charged)


def _charged(loss: MarginalLoss) -> float:
    return loss.value + _CHARGES[loss.form.shape]


def _fresh_starts(full: KernelForm, linear: KernelForm) -> list[tuple[KernelForm, np.ndarray]]:
    """Walls, a plain bowl, fine detail and the tip of a V lie in different basins."""
    length, across = full.blocks["length"].mean, full.blocks["param_length"].mean
    low_wall = full.start_with(margins=0, focus=0.5)
    smooth = {"length": length + 1, "param_length": across + 1}
    bowl = linear.start_with(margins=3, focus=2.2, decay=-2, curves_varying=-8, varying=1, **smooth)
    if full.evidence.box.shape[-1] > FEW_COLUMNS:
        # Among many columns no detail can be learned, and a high wall is easily overlooked.
        others = [full.start_with(margins=[0, -5], interactions=-2.7)]
    else:
        detail = full.start_with(
            margins=2, focus=1.7, length=length - 2, interactions=-1.5, distrust=0.5
        )
        others = [detail, full.start_with(margins=2, focus=-3, decay=-1.5)]
    return [(full, low_wall), (linear, bowl), *((full, start) for start in others)]
