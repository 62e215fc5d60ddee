"""The scales on which a regression runs, and the way back to the data's units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_CEILING = 3.0


@dataclass(frozen=True)
class Scale:
    """A transform of the data.

    Attributes:
        name: "real" leaves any value as it is. The others are for values that are never negative.
        shift: What is added before a logarithm, so that zero has one.
    """

    name: Literal["real", "plain", "square root", "logarithmic"]
    shift: float = 0.02

    def forward(self, values: np.ndarray) -> np.ndarray:
        """From the data's units to this scale."""
        if self.name == "square root":
            return np.sqrt(np.maximum(values, 0))
        if self.name == "logarithmic":
            return np.log(np.maximum(values, 0) + self.shift)
        return values

    def back(self, values: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        """Undo `forward`; see `moments` for the ``peaks``."""
        if self.name == "real":
            return values
        if self.name == "logarithmic":
            ceiling = np.log(_CEILING * peaks + 5 * self.shift)
            values = np.exp(np.minimum(values, ceiling)) - self.shift
        return np.maximum(values, 0) ** (2 if self.name == "square root" else 1)

    def bend(self, ratios: np.ndarray) -> np.ndarray:
        """`forward` for a covariate over its mean, which may yet turn negative."""
        if self.name == "square root":
            return np.sign(ratios) * np.sqrt(np.abs(ratios))
        return np.arcsinh(ratios / 0.05) if self.name == "logarithmic" else ratios

    def moments(
        self, mean: np.ndarray, sd: np.ndarray, peaks: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd, in the data's units, of normal forecasts on this scale.

        ``peaks`` are the largest values so far. The logarithm's way back is held to a few times
        those, since a little doubt on that scale would otherwise make a vast mean.
        """
        if self.name == "real":
            return mean, sd
        values = self.back(mean[..., None] + sd[..., None] * _NODES, peaks[..., None])
        centre = (values * _WEIGHTS).sum(-1)
        return centre, np.sqrt(((values - centre[..., None]) ** 2 * _WEIGHTS).sum(-1))
