"""What trials on common paths say of the GP's errors.

A *race* simulates rival decisions on the same random numbers. Their results share most of their
noise, so they show differences that the GP could not. For one series and one quantity,

    result at x = the GP's prediction + error(x) + noise

| Term | Its covariance |
|---|---|
| error | A smooth part, as large as the GP's own sd, and a rough part, such as a fee that it misses |
| noise | That of the replications, taken in pairs |

The size of the rough part is the GP's usual misfit, unless the race shows that it is larger.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

# On the GP's scale of x, on which each column runs from -1 to 1.
_SMOOTH_LENGTH = 0.6
_ROUGH_LENGTH = 0.3
# Rough parts that are tried beside the misfit, as shares of the largest surprise.
_ROUGHNESS = np.array([0, 0.03, 0.1, 0.3, 1])
_CLEARLY = 1.5  # the gain in log likelihood that any of those must bring


class Belief(NamedTuple):
    """What the GP says of one quantity at `m` decisions of one series, in the simulator's units.

    Attributes:
        mean: Over the whole forecast, and `sd` the GP's doubt of that.
        misfit: The sd by which results usually stray from the GP, beyond their noise.
        place: `m x d`, the decisions on the GP's own scale.
        result: The prediction of a trial there, under the race's λ, and `noise` its variance.
    """

    mean: np.ndarray
    sd: np.ndarray
    misfit: np.ndarray
    place: np.ndarray
    result: np.ndarray
    noise: np.ndarray


class Heat(NamedTuple):
    """What one trial of a race gave.

    Attributes:
        row: The position of its decision in the `Belief`.
        stream: Trials that have the same one ran on the same random numbers.
        mean: NaN while it is pending.
        variance: That of the mean, as its own replications tell it.
        pattern: Its replications' noise, as a vector of length one; zero if they were all equal,
            and empty if they were not kept.
    """

    row: int
    stream: int
    mean: float = np.nan
    variance: float = np.nan
    pattern: np.ndarray = np.zeros(1)


class Revision:
    """A `Belief`, given some heats. Pending ones lower the sds, but move no mean.

    Args:
        belief: At the heats' decisions, and at any others.
        heats: The finished ones first.
        share: The part of the forecast that the race's λ stands for.

    Attributes:
        mean: `m` revised predictions over the whole forecast, and `sd` their sds.
    """

    def __init__(self, belief: Belief, heats: Sequence[Heat], share: float = 1.0) -> None:
        self._belief = belief
        rows = np.array([heat.row for heat in heats], dtype=int)
        surprises = np.array([heat.mean for heat in heats]) - belief.result[rows]
        count = int(np.isfinite(surprises).sum())
        smooth, rough = self._correlations(rows)
        known = smooth[rows] + _noise_covariance(belief.noise[rows], heats)
        self._roughness = _roughness(
            known[:count, :count], rough[rows][:count, :count], surprises[:count], belief.misfit[0]
        )
        root = np.linalg.cholesky(_padded(known + self._roughness * rough[rows]))
        cross = share * (smooth + self._roughness * rough)
        self._explained = np.linalg.solve(root, cross.T)
        innovations = np.linalg.solve(root[:count, :count], surprises[:count])
        self.mean = belief.mean + innovations @ self._explained[:count]
        variance = belief.sd**2 + self._roughness - np.square(self._explained).sum(axis=0)
        self.sd = np.sqrt(variance.clip(min=0))

    def sd_of_lead(self, row: int) -> np.ndarray:
        """That of each decision's difference from one of them."""
        smooth, rough = self._correlations(np.array([row]))
        prior = (smooth + self._roughness * rough)[:, 0]
        covariance = prior - self._explained[:, row] @ self._explained
        return np.sqrt((self.sd**2 + self.sd[row] ** 2 - 2 * covariance).clip(min=0))

    def _correlations(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Between all decisions and some: the smooth covariance, and the rough correlation."""
        belief = self._belief
        distances = cdist(belief.place, belief.place[rows])
        smooth = np.exp(-np.square(distances / _SMOOTH_LENGTH) / 2)
        return np.outer(belief.sd, belief.sd[rows]) * smooth, np.exp(-distances / _ROUGH_LENGTH)


def _noise_covariance(expected: np.ndarray, heats: Sequence[Heat]) -> np.ndarray:
    """Each heat is as noisy as the noise model expects, or as it shows itself if that is more.

    So two that have both missed a rare event still differ by the risk that each runs.
    """
    sds = np.sqrt(np.fmax(expected, [heat.variance for heat in heats]))
    length = max((len(heat.pattern) for heat in heats), default=0)
    patterns = np.zeros((len(heats), length))
    for row, heat in zip(patterns, heats, strict=True):
        if len(heat.pattern) == length:
            row[:] = heat.pattern
    # Of a heat that is pending or has not varied, it can only be assumed that it follows the rest.
    is_flat = np.array([len(heat.pattern) > 0 and not heat.pattern.any() for heat in heats])
    if is_flat.any():
        common = patterns.sum(axis=0) if patterns.any() else np.ones(length)
        patterns[is_flat] = common / np.linalg.norm(common)
    streams = np.array([heat.stream for heat in heats])
    correlations = patterns @ patterns.T * np.equal.outer(streams, streams)
    np.fill_diagonal(correlations, 1)
    return np.asarray(np.outer(sds, sds) * correlations)


def _roughness(known: np.ndarray, rough: np.ndarray, surprises: np.ndarray, misfit: float) -> float:
    """The variance of the rough part under which the surprises are likeliest."""
    if not len(surprises):
        return misfit**2
    options = misfit**2 + np.square(_ROUGHNESS * np.abs(surprises).max())
    roots = np.linalg.cholesky(_padded(known + options[:, None, None] * rough))
    innovations = np.linalg.solve(roots, surprises[:, None])[..., 0]
    losses = (np.log(roots.diagonal(0, 1, 2)) + np.square(innovations) / 2).sum(axis=1)
    return float(options[(losses + _CLEARLY * (_ROUGHNESS > 0)).argmin()])


def _padded(covariance: np.ndarray) -> np.ndarray:
    """With enough on the diagonal to outweigh rounding."""
    return covariance + np.eye(covariance.shape[-1]) * (1e-8 * np.abs(covariance) + 1e-200)
