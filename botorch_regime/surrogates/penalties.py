"""Recognise a huge stand-in value, such as 1e9, that a simulator returns where it cannot run.

No smooth model can follow that step, and averaging over it means nothing. So such results count
as infinite: the GP never sees them, and `frontier` learns where they lie.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from botorch_regime.online.ledger import Simulation, successes

# A penalty is this many times as large as every ordinary result, and as the number one.
_GAP = 300.0
# Penalties agree to within this share, between replications and between decisions.
_ALIKE = 0.01
_FEWEST_ORDINARY = 3


def find_ceiling(simulations: Sequence[Simulation], sign: float, x_dim: int) -> float:
    """The size above which results are penalties; infinite if none is.

    `sign` is 1 if larger results are better, -1 if smaller ones are, and 0 if neither.
    """
    ranked = sorted(successes(simulations), key=lambda simulation: abs(simulation.mean))
    sizes = np.maximum([abs(simulation.mean) for simulation in ranked], 1.0)
    for count in np.flatnonzero(sizes[1:] > _GAP * sizes[:-1]) + 1:
        ordinary, huge = ranked[:count], ranked[count:]
        if (
            count >= _FEWEST_ORDINARY
            and all(sign * each.mean <= 0 and each.mean * huge[0].mean > 0 for each in huge)
            and _has_plateau(huge, x_dim)
            and _share_inputs(ordinary, huge, x_dim)
        ):
            return math.sqrt(sizes[count - 1]) * math.sqrt(sizes[count])
    return math.inf


def mask_penalties(simulations: Sequence[Simulation], ceiling: float) -> Sequence[Simulation]:
    """The same simulations, with each penalty turned into an infinite result."""
    if math.isinf(ceiling):
        return simulations
    return [
        Simulation(*s[:3], math.copysign(math.inf, s.mean), math.nan, 0)
        if abs(s.mean) > ceiling
        else s
        for s in simulations
    ]


def _has_plateau(ranked: Sequence[Simulation], x_dim: int) -> bool:
    """Whether most gave one steady value, as a steep wall or a rare event would not."""
    steady = [s for s in ranked if not math.sqrt(s.variance) > _ALIKE * abs(s.mean)]
    level = steady[len(steady) // 2].mean if steady else math.nan
    alike = [s for s in steady if math.isclose(s.mean, level, rel_tol=_ALIKE)]
    decisions = {s.point[:x_dim].tobytes() for s in alike}
    return len(decisions) > 1 and 2 * len(alike) >= len(steady)


def _share_inputs(ordinary: Sequence[Simulation], huge: Sequence[Simulation], x_dim: int) -> bool:
    """Whether a huge result had ordinary inputs. If none had, their regime is merely dear."""
    usual, others = (np.array([s.point[x_dim:] for s in side]) for side in (ordinary, huge))
    lower, upper = usual.min(axis=0), usual.max(axis=0)
    slack = 0.5 * (upper - lower)
    return bool(((others >= lower - slack) & (others <= upper + slack)).all(axis=1).any())
