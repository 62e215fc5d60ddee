"""Find good results that the GP cannot follow.

The tip of a V amid wide bounds, or a narrow well, is so small that the GP rounds it off, and takes
the few results there for noise. It is then sure of a poor decision, and sees no reason to look.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_regime.models.average import join
from botorch_regime.online.ledger import Batch, Simulation, successes
from botorch_regime.search.landscape import Landscape
from botorch_regime.search.unit_cube import UnitCube
from botorch_regime.surrogates.calibration import noise_of_means

_LATEST, _NEAREST = 300, 4
# A lead that is real brings newer ones, and one that was luck must lapse.
_LATEST_LEADS, _SUSPECTS = 64, 4
_TOGETHER = 0.02  # in box widths
_CHANCE = 3.0  # sds of a result
_SLIGHT = 0.02  # a share of the result


class Vicinity(NamedTuple):
    """What the nearest results say.

    Attributes:
        radius: How far they reach in a typical column, on the unit cube.
        missed: The most by which one beats its prediction, beyond chance; zero if that is slight.
    """

    radius: float
    missed: float


class BetterResult(NamedTuple):
    """A simulated decision whose result clearly beats what is predicted for the best one.

    Attributes:
        x: That decision.
        utility: Its own, if the result is right for its regime and the GP for the others. That
            takes a second lead beside it, since with rare events one may be far from its mean.
    """

    x: np.ndarray
    utility: float


def vicinity(landscape: Landscape, x: np.ndarray) -> Vicinity:
    """Compare the GP with the results nearest to a decision."""
    unit_cube = UnitCube.of(landscape)
    results = successes(landscape.objective.measured[-_LATEST:])[::-1]
    if not results:
        return Vicinity(0.0, 0.0)
    tried = unit_cube.to_cube(np.array([result.point[: len(x)] for result in results]))
    distances = np.sqrt(np.square(tried - unit_cube.to_cube(x)).mean(axis=1))
    # One result a decision, or repeats at a bound would hide all that lie beside it.
    nearest = np.unique(distances, return_index=True)[1][:_NEAREST]
    missed = _lead_over(landscape, [results[i] for i in nearest])
    return Vicinity(float(distances[nearest[-1]]), float(missed.max()))


def overlooked(landscape: Landscape, best: np.ndarray) -> BetterResult | None:
    """The most promising result that beats its own prediction and that of `best`, if any does."""
    residuals, d = landscape.fast.surrogate.residuals[-_LATEST_LEADS:].cpu().numpy(), len(best)
    results = successes(landscape.objective.measured[-_LATEST_LEADS:])[::-1][: len(residuals)]
    sds = np.sqrt([result.variance / result.num_replications for result in results])
    beyond = landscape.sign * residuals[::-1][: len(results)] - _CHANCE * sds
    suspects = [results[i] for i in np.flatnonzero(beyond > 0)]
    suspects.sort(key=lambda result: -landscape.sign * result.mean)
    suspects = [s for s in suspects if _is_current(landscape, s.point)][:_SUSPECTS]
    if not suspects:
        return None
    missed = _lead_over(landscape, suspects).cpu().numpy()
    is_lead = (missed > 0) & (_lead_over(landscape, suspects, best) > 0).cpu().numpy()
    x, params = np.hsplit(np.array([result.point for result in suspects]), [d])
    shares = landscape.regime_probs.cpu().numpy()[landscape.regimes_of(params)]
    unit = landscape.space.to_unit(x)
    is_confirmed = (cdist(unit, unit[is_lead], "chebyshev") < _TOGETHER).sum(axis=1) > 1
    utilities = np.where(is_lead, landscape.utility(x) + is_confirmed * shares * missed, -np.inf)
    if not landscape.is_allowed(utilities.max()):
        return None
    return BetterResult(x[utilities.argmax()], float(utilities.max()))


def _is_current(landscape: Landscape, point: np.ndarray) -> bool:
    """Whether a point's decision is feasible now, and its λ like the forecast's."""
    x, params = np.split(point, [landscape.space.dim])
    draws = landscape.situation.params
    is_like = np.abs(params - draws.mean(axis=0)) <= np.ptp(draws, axis=0) + 1e-9 * np.abs(params)
    return bool(is_like.all(axis=1).any() and landscape.space.contains(x, 1e-9))


def _lead_over(
    landscape: Landscape, results: list[Simulation], x: np.ndarray | None = None
) -> Tensor:
    """By how much each result beats, beyond chance, the prediction for its own λ and x, or `x`."""
    surrogate, process = landscape.fast.surrogate, landscape.fast.surrogate.process
    points, means, *_ = batch = Batch.of(results, surrogate.device)
    embedded = process.prior.embed(points)
    noise = noise_of_means(surrogate.calibration.replication_noise, embedded, batch)
    if x is not None:
        embedded = process.prior.embed(join(landscape.tensor(x), points[:, len(x) :]))
    predicted = process.prior.mean_at(embedded) + process.cross(embedded) @ process.coefficients
    # Without replications the noise is NaN: nothing tells a misfit from chance.
    lead = landscape.sign * (means - predicted) - _CHANCE * noise.sqrt()
    return torch.where(lead > _SLIGHT * means.abs(), lead, 0)
