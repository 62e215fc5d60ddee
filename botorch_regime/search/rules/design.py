"""The first trials of a run, which are chosen before any result is in."""

import numpy as np
import torch
from scipy.stats import qmc

from botorch_regime.models.fast.warping import Warp
from botorch_regime.problem.region import Region
from botorch_regime.problem.statement import Situation, Statement
from botorch_regime.search.landscape import UnitCube, is_coverable
from botorch_regime.surrogates.calibration import likely_margins

_FEWEST_BLIND = 24
_TYPICAL_CONTEXTS = 64
DIAGONAL = 3  # one point in so many lies near the diagonal of the box
# The range of the warp's margins in the design's densest part, and their value in its plainest.
_DENSEST, _PLAINEST = (0.003, 0.03), 3.0


def num_blind(total: int, region: Region) -> int:
    """How many of the initial trials to fix in advance. The search places the others better."""
    # Only a line can be covered so finely that no well in it is missed.
    return total if region.dim == 1 else min(total, max(total // 2, _FEWEST_BLIND))


def initial_points(
    statement: Statement, situation: Situation, count: int, rng: np.random.Generator
) -> np.ndarray:
    """A Latin hypercube, under draws of the regimes in turn, led by the decision in force.

    Its points run from an even spread to one that is dense near the bounds, where costs are
    steep and where the optimum lies if the bounds are far too wide.
    """
    region = situation.region
    params = situation.params
    start = situation.previous
    # A line is covered by few decisions, so each is tried under every regime.
    repeats = params.shape[1] if region.dim == 1 else 1
    x = np.repeat(region.design(count // repeats, rng), repeats, axis=0)
    if region.dim > 1 and not region.is_constrained:
        density = np.linspace(0, 1, count)[:, None]
        densest = likely_margins(region).clip(*_DENSEST)[:, None]
        margins = torch.from_numpy(densest**density * _PLAINEST ** (1 - density))
        unit_cube = UnitCube(region, Warp(margins))
        # Columns with few values are covered best as they are, and those on a log scale are dense.
        is_moved = ~region.is_log & ~(region.is_integer & (region.width < 30))
        x = np.where(is_moved, unit_cube.from_cube(region.to_unit(x)), x)
        if not is_coverable(region):
            # Chance never makes many decisions all high or all low, yet like ones have like optima.
            x[::DIAGONAL, ~region.is_choice] = np.sort(x[::DIAGONAL, ~region.is_choice], axis=0)
        x = region.snap(x)
    draws = np.resize(rng.permutation(len(params)), count)
    chosen = params[draws, np.arange(count) % params.shape[1]]
    first = 0
    if start is not None and region.contains(start) and count > params.shape[1]:
        first = params.shape[1]
        x[:first] = start
    if (typical := _typical_params(statement, situation, rng)) is not None:
        # Half go where later stages will be, so that those begin with a GP that knows them.
        later = first + rng.permutation(count - first)[: count // 2]
        order = rng.permutation(len(typical))
        chosen[later] = typical[np.resize(order, len(later))]
    return np.hstack([x, chosen])


def _typical_params(
    statement: Statement, situation: Situation, rng: np.random.Generator
) -> np.ndarray | None:
    """Values of the context and λ that later stages are likely to meet, if any are known."""
    forecast = situation.forecast
    if not len(situation.context):
        return forecast.typical
    drawn = forecast.params.reshape(-1, forecast.params.shape[-1])
    params = drawn if forecast.typical is None else forecast.typical
    cube = qmc.LatinHypercube(len(statement.context.variables), seed=rng).random(_TYPICAL_CONTEXTS)
    contexts = statement.spread_context(situation.context, cube)
    return np.hstack([contexts, rng.choice(params, _TYPICAL_CONTEXTS)])
