"""The acquisitions that the loop offers, as scores over a pool of candidates."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from botorch_regime.acquisition.lookahead import log_expected_improvement, log_knowledge_gradient

_NODES = 13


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
