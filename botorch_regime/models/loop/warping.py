"""The scale on which the loop's GP sees each column.

Costs such as K/x or 1/(1 - x) are far steeper beside a bound than elsewhere. A stationary kernel
that follows them there rings everywhere else, and the search takes the ringing for optima. On a
scale that turns logarithmic towards either bound, one lengthscale fits the whole box. The same
goes for a small region of good decisions amid wide bounds, on which the scale can zoom in.
"""

from __future__ import annotations

from torch import Tensor


def warp(unit: Tensor, margins: Tensor) -> Tensor:
    """Map `... x d` points from [0, 1] onto [-1, 1], and on in a straight line outside it.

    Args:
        unit: Points in the unit cube.
        margins: `2 x d` distances from each bound to the pole of its logarithm. The smaller one
            is, the more room the neighbourhood of that bound gets; large ones give a plain scale.
    """
    inside = unit.clamp(0, 1)
    first, last = _log_odds_at_bounds(margins)
    log_odds = ((inside + margins[0]) / (1 - inside + margins[1])).log()
    return 2 * ((log_odds - first) / (last - first) + unit - inside) - 1


def unwarp(warped: Tensor, margins: Tensor) -> Tensor:
    """The inverse of `warp`."""
    inside = warped.clamp(-1, 1)
    first, last = _log_odds_at_bounds(margins)
    odds = (first + (last - first) * (inside + 1) / 2).exp()
    unit = ((odds * (1 + margins[1]) - margins[0]) / (1 + odds)).clamp(0, 1)
    return unit + (warped - inside) / 2


def zoom(warped: Tensor, focus: Tensor) -> Tensor:
    """Map [-1, 1] onto itself, on a scale that turns logarithmic away from a point inside it.

    Args:
        warped: `... x d` points.
        focus: `2 x d`: that point, and how far around it the scale stays plain.
    """
    first, last = _zoomed_bounds(focus)
    return 2 * (((warped - focus[0]) / focus[1]).asinh() - first) / (last - first) - 1


def unzoom(zoomed: Tensor, focus: Tensor) -> Tensor:
    """The inverse of `zoom`."""
    first, last = _zoomed_bounds(focus)
    return focus[0] + focus[1] * (first + (last - first) * (zoomed + 1) / 2).sinh()


def _zoomed_bounds(focus: Tensor) -> tuple[Tensor, Tensor]:
    return ((-1 - focus[0]) / focus[1]).asinh(), ((1 - focus[0]) / focus[1]).asinh()


def _log_odds_at_bounds(margins: Tensor) -> tuple[Tensor, Tensor]:
    return (margins[0] / (1 + margins[1])).log(), ((1 + margins[0]) / margins[1]).log()
