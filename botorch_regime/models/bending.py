"""A change of scale for each column: linear around a focus, and logarithmic away from it.

Costs such as K/x or exp(−x/λ) are far steeper in one corner of the box than elsewhere. A
stationary kernel that follows them there rings everywhere else, and the search takes the
ringing for optima. On the bent scale one lengthscale fits the whole box.
"""

from __future__ import annotations

import torch
from botorch.models.transforms.input import ReversibleInputTransform
from torch import Tensor


def bend(offsets: Tensor, bends: Tensor) -> Tensor:
    """Bend `... x D` offsets from the focus. Those well under 1 / `bends` stay as they are."""
    return (offsets * bends).asinh() / bends


def straighten(bent: Tensor, bends: Tensor) -> Tensor:
    """The inverse of `bend`."""
    return (bent * bends).sinh() / bends


def bend_to_unit(
    points: Tensor, ends: Tensor, focus: Tensor, bends: Tensor
) -> tuple[Tensor, Tensor]:
    """Bend `n x D` points, and rescale them so that the `2 x D` ends fall on -0.5 and 0.5.

    Returns:
        The points, and their `2 x n x D` derivatives by the focus and by the log of `bends`.
    """
    offsets = torch.cat([ends, points]) - focus
    bent, slope = bend(offsets, bends), (1 + (offsets * bends).square()).rsqrt()
    moves = torch.stack([-slope, offsets * slope - bent])
    bent, moves = bent[1:] - bent[:1], moves[:, 1:] - moves[:, :1]
    unit = bent[1:] / bent[0]
    return unit - 0.5, (moves[:, 1:] - unit * moves[:, :1]) / bent[0]


class Bend(ReversibleInputTransform):
    """The same as a BoTorch input transform, with `D` values of `focus` and of `bends`."""

    focus: Tensor
    bends: Tensor

    def __init__(self, focus: Tensor, bends: Tensor) -> None:
        super().__init__()
        self.register_buffer("focus", focus.clone())
        self.register_buffer("bends", bends.clone())
        self.transform_on_train = self.transform_on_eval = self.transform_on_fantasize = True
        self.reverse = False

    def _transform(self, X: Tensor) -> Tensor:
        return bend(X - self.focus, self.bends)

    def _untransform(self, X: Tensor) -> Tensor:
        return straighten(X, self.bends) + self.focus
