"""Coordinates in which one step size suits every column, everywhere in the box."""

from __future__ import annotations

import numpy as np
import torch

from botorch_regime.models.fast.priors import FEW_COLUMNS
from botorch_regime.models.fast.warping import Warp, Zoom
from botorch_regime.problem.region import Region

_COLUMNS_A_STEP = 3


def is_coverable(region: Region) -> bool:
    """Whether the decisions are few enough to search the whole box, and not only near the best."""
    return int((np.ptp(region.bounds, axis=0) > 0)[~region.is_choice].sum()) <= FEW_COLUMNS


class UnitCube:
    """Maps the region's box onto the unit cube, through a warp (see `models.fast.warping`).

    Args:
        region: The feasible decisions.
        scales: What the unit cube goes through in turn; nothing for a plain scale.
    """

    def __init__(self, region: Region, *scales: Warp | Zoom) -> None:
        self.region, self._scales = region, scales

    def to_cube(self, x: np.ndarray) -> np.ndarray:
        unit = self.region.to_unit(x)
        if not self._scales:
            return unit
        values = torch.from_numpy(unit)
        for scale in self._scales:
            values = scale(values)
        return np.asarray((values.numpy() + 1) / 2)

    def from_cube(self, cube: np.ndarray) -> np.ndarray:
        values = torch.from_numpy(2 * cube - 1 if self._scales else cube)
        for scale in reversed(self._scales):
            values = scale.invert(values)
        return self.region.from_unit(values.numpy())

    def near(self, centre: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Feasible points in opposite pairs, `scales` away in each column that they move.

        Half move a few columns only, which tells those columns' effects from the others'.
        """
        region, shape = self.region, (len(scales), self.region.dim)
        shares = rng.choice([_COLUMNS_A_STEP / region.dim, 1], (len(scales), 1))
        moves = rng.random(shape) < shares
        moves[np.arange(len(scales)), rng.integers(region.dim, size=len(scales))] = True
        steps = rng.standard_normal(shape) * scales[:, None] * moves
        x = self.from_cube(self.to_cube(centre) + np.vstack([steps, -steps]))
        # Small steps would all round back to the centre.
        hops = np.sign(steps) * (rng.random(shape) < min(0.7, _COLUMNS_A_STEP / region.dim))
        hops *= np.where(region.is_choice, 1.2 * rng.random(shape), region.is_integer)
        return region.snap(x + np.vstack([hops, -hops]))

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Feasible points over the whole box, half of them even on this scale."""
        x = self.region.sample(count, rng)
        if self.region.is_constrained:
            return x
        return np.vstack([x[::2], self.region.snap(self.from_cube(self.region.to_unit(x[1::2])))])
