"""Compare the GP with the results that lie nearest to a decision.

Amid wide bounds, the tip of a V-shaped cost is so small that the GP rounds it off, and takes the
few results there for noise. It is then sure of a poor decision, and sees no reason to look closer.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_regime.models.noise import noise_of_means
from botorch_regime.online.belief.landscape import Landscape
from botorch_regime.online.record.ledger import Batch, successes
from botorch_regime.online.search.chart import Chart

_LATEST, _NEAREST = 300, 4
_CHANCE = 3.0  # sds of a result
_SLIGHT = 0.02  # a share of the result


class Vicinity(NamedTuple):
    """What the nearest results say.

    Attributes:
        radius: How far they reach in a typical column, on the chart.
        missed: The most by which one beats its prediction, beyond chance; zero if that is slight.
    """

    radius: float
    missed: float


def vicinity(landscape: Landscape, x: np.ndarray) -> Vicinity:
    surrogate, chart = landscape.surrogate, Chart.of(landscape)
    results = successes(landscape.objective.measured[-_LATEST:])[::-1]
    if not results:
        return Vicinity(0.0, 0.0)
    tried = chart.to_cube(np.array([result.point[: len(x)] for result in results]))
    distances = np.sqrt(np.square(tried - chart.to_cube(x)).mean(axis=1))
    # One result a decision, or repeats at a bound would hide all that lie beside it.
    nearest = np.unique(distances, return_index=True)[1][:_NEAREST]
    points, means, variances, counts = Batch.of([results[i] for i in nearest], surrogate.device)
    process = surrogate.process
    embedded = process.prior.embed(points)
    predicted = process.prior.mean_at(embedded) + process.cross(embedded) @ process.coefficients
    noise = noise_of_means(surrogate.replication_noise.expected(embedded), variances, counts)
    # Without replications the noise is NaN: nothing tells a misfit from chance.
    missed = landscape.sign * (means - predicted) - _CHANCE * noise.sqrt()
    missed = missed.where(missed > _SLIGHT * means.abs(), 0)
    return Vicinity(float(distances[nearest[-1]]), float(missed.max()))
