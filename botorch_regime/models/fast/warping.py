"""The scale on which the loop's GP sees each column.

Costs such as K/x or 1/(1 - x) are far steeper beside a bound than elsewhere. A stationary kernel
that follows them there rings everywhere else, and the search takes the ringing for optima. On a
scale that turns logarithmic towards either bound, one lengthscale fits the whole box. The same
goes for a small region of good decisions amid wide bounds, on which the scale can zoom in.
"""

import torch
from torch import Tensor


class Warp:
    """Maps `... x d` points from [0, 1] onto [-1, 1], and on in a straight line outside it.

    Args:
        margins: `2 x ... x d` distances from each bound to the pole of its logarithm. The smaller
            one is, the more room the neighbourhood of that bound gets; large ones give a plain
            scale.
    """

    def __init__(self, margins: Tensor) -> None:
        self._below, above = margins
        self._top = 1 + above
        first, last = (self._below / self._top).log(), ((1 + self._below) / above).log()
        self._gain, self._offset = _onto_interval(first, last)

    def __call__(self, unit: Tensor) -> Tensor:
        inside = unit.clamp(0, 1)
        log_odds = ((inside + self._below) / (self._top - inside)).log()
        return torch.addcmul(self._offset, self._gain, log_odds).add(unit - inside, alpha=2)

    def invert(self, warped: Tensor) -> Tensor:
        inside = warped.clamp(-1, 1)
        odds = ((inside - self._offset) / self._gain).exp()
        unit = ((odds * self._top - self._below) / (1 + odds)).clamp(0, 1)
        return unit.add(warped - inside, alpha=0.5)


class Zoom:
    """Maps [-1, 1] onto itself, on a scale that turns logarithmic away from a point inside it.

    Args:
        centre: `... x d`: that point.
        reach: How far around it the scale stays plain.
    """

    def __init__(self, centre: Tensor, reach: Tensor) -> None:
        self._centre, self._reach = centre, reach
        first, last = (((bound - centre) / reach).asinh() for bound in (-1, 1))
        self._gain, self._offset = _onto_interval(first, last)

    def __call__(self, warped: Tensor) -> Tensor:
        bent = ((warped - self._centre) / self._reach).asinh()
        return torch.addcmul(self._offset, self._gain, bent)

    def invert(self, zoomed: Tensor) -> Tensor:
        straight = ((zoomed - self._offset) / self._gain).sinh()
        return torch.addcmul(self._centre, self._reach, straight)


def _onto_interval(first: Tensor, last: Tensor) -> tuple[Tensor, Tensor]:
    """The slope and intercept that take `first` to -1 and `last` to 1."""
    gain = 2 / (last - first)
    return gain, -1 - gain * first
