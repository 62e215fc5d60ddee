"""Spend trials where it is in doubt whether a decision is allowed: at limits, and at infinity."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from botorch_regime.acquisition.lookahead import log_expected_improvement
from botorch_regime.search.landscape import Landscape
from botorch_regime.search.rules.criteria import Outlook
from botorch_regime.surrogates.frontier import DOUBTFUL

_PLAUSIBLE, _CERTAIN = 0.2, 0.975


def among_feasible(objective: Outlook, limits: Sequence[Outlook]) -> Outlook:
    """The objective's outlook, in which decisions that hardly can be feasible cannot lead."""
    chances = _log_chances(limits).sum(0)
    is_plausible = (chances >= np.log(_PLAUSIBLE)) | (chances == chances.max())
    floor = objective.mean.min() - 1e3 * objective.magnitude.sqrt()
    return replace(
        objective,
        mean=objective.mean.where(is_plausible, floor),
        slopes=objective.slopes * is_plausible,
        is_untried=torch.stack([each.is_untried for each in (objective, *limits)]).any(0),
    )


def log_value_of_doubt(objective: Outlook, limits: Sequence[Outlook]) -> Tensor:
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


def frontier_probe(
    landscape: Landscape, best: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """A point that settles whether a decision better than `best` is finite; None if none would."""
    if not landscape.barriers:
        return None
    x = landscape.space.near(best, np.geomspace(0.002, 0.1, 64), rng)
    is_better = landscape.gain(x) > landscape.gain(best[None])
    x = x[is_better & ~landscape.is_safe(x) & (landscape.margins(x, 0) >= 0).all(axis=1)]
    if not len(x):
        return None
    odds = torch.stack([b.log_odds_by_draw(landscape.tensor(x)) for b in landscape.barriers])
    # The hardest draw is the one that rules a decision out.
    is_likely = landscape.weights >= 0.01 * landscape.weights.max()
    hardest, draws = odds.amax(0).where(is_likely, -torch.inf).flatten(1).max(1)
    closest = int(hardest.abs().argmin())
    if hardest[closest] > -2 * DOUBTFUL:
        return None
    return np.r_[x[closest], landscape.params.flatten(end_dim=1)[draws[closest]].cpu().numpy()]
