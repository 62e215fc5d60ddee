"""The acquisitions that the loop offers, as scores over a pool of candidates and its limits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from botorch_regime.acquisition.lookahead import log_expected_improvement, log_knowledge_gradient

_NODES = 13
# A decision may lead with the first chance of meeting the limits, and is sure to with the second.
_PLAUSIBLE = 0.2
_CERTAIN = 0.975


@dataclass(frozen=True)
class Outlook:
    """What each of P candidate simulations would teach about G at M decisions.

    Attributes:
        mean: `M` utilities or, for a limit, how far each prediction lies on its right side.
        slopes: `P x M`; see `acquisition.lookahead`.
        own: For each candidate, the decision at which it would simulate.
        magnitude: The prior variance.
        is_untried: For each candidate, whether one simulation would say more than all so far.
        sd: The `M` standard deviations of G.
    """

    mean: Tensor
    slopes: Tensor
    own: Tensor
    magnitude: Tensor
    is_untried: Tensor
    sd: Tensor


@dataclass(frozen=True)
class Criterion:
    """One acquisition as the pool uses it.

    Attributes:
        log_score: The `P` log values of a pool's candidates.
        uses_reference: Whether it looks at G beyond a candidate's own x.
    """

    log_score: Callable[[Outlook], Tensor]
    uses_reference: bool = False

    def log_values(self, objective: Outlook, limits: Sequence[Outlook]) -> Tensor:
        """The same, plus what each is worth for settling whether the limits hold."""
        if not limits:
            return self.log_score(objective)
        scores = self.log_score(_among_feasible(objective, limits))
        return scores.logaddexp(_log_value_for_limits(objective, limits))


def _expected_improvement(outlook: Outlook) -> Tensor:
    slope = outlook.slopes.gather(-1, outlook.own.unsqueeze(-1)).squeeze(-1)
    gain = outlook.mean[outlook.own] - outlook.mean.max()
    return log_expected_improvement(gain, slope, outlook.magnitude)


def _knowledge_gradient(outlook: Outlook) -> Tensor:
    mean = outlook.mean - outlook.mean.max()
    return log_knowledge_gradient(mean, outlook.slopes, outlook.magnitude, _NODES)


CRITERIA = {
    "ei": Criterion(_expected_improvement),
    "kg": Criterion(_knowledge_gradient, uses_reference=True),
}


def _among_feasible(objective: Outlook, limits: Sequence[Outlook]) -> Outlook:
    """The objective's outlook, in which decisions that hardly can be feasible cannot lead."""
    chances = _log_chances(limits).sum(0)
    is_plausible = (chances >= np.log(_PLAUSIBLE)) | (chances == chances.max())
    floor = objective.mean.min() - 1e3 * objective.magnitude.sqrt()
    return replace(
        objective,
        mean=objective.mean.where(is_plausible, floor),
        slopes=objective.slopes * is_plausible,
    )


def _log_value_for_limits(objective: Outlook, limits: Sequence[Outlook]) -> Tensor:
    """What each candidate is worth for settling whether the limits hold, in the objective's units.

    A decision's stake is its lead over the best one that is certainly feasible. A simulation earns
    the share of that stake by which it can be expected to carry a prediction across its threshold.
    """
    utility, by_limit = objective.mean, _log_chances(limits)
    chances = by_limit.sum(0)
    floor = utility.min() - (utility.max() - utility.min()) - objective.magnitude.sqrt()
    assured = utility.where(chances >= np.log(_CERTAIN), floor).max()
    stakes = (utility - assured).clamp_min(0).log()
    values = [
        log_expected_improvement(-limit.mean.abs(), limit.slopes, limit.magnitude)
        + (stakes + (chances - own) - limit.sd.log())
        for limit, own in zip(limits, by_limit, strict=True)
    ]
    return torch.stack(values).amax(-1).logsumexp(0)


def _log_chances(limits: Sequence[Outlook]) -> Tensor:
    return torch.stack([torch.special.log_ndtr(limit.mean / limit.sd) for limit in limits])
