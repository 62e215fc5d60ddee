"""The priors of the loop's hyperparameters, in each form that the fit tries."""

import math
from enum import IntEnum
from typing import NamedTuple

# With more decisions than this, trials cannot cover the box, and far from them a GP only guesses.
FEW_COLUMNS = 3


class Shape(IntEnum):
    """What a form expects of Z. Each is simpler than the last."""

    FULL = 0
    LINEAR = 1  # in λ, on its own scale
    PARABOLIC = 2  # also in each column of x, on a plain scale


class Block(NamedTuple):
    """Entries of the vector with one normal prior, which hold within `reach` of its mean."""

    size: int
    mean: float
    sd: float
    reach: float


SUMMARY_BLOCKS = {"private": Block(1, -1.5, 1.0, 4.5)}


def prior_blocks(d: int, k: int, typical_noise: float) -> dict[str, Block]:
    """Logarithms, or log odds of shares. `*_each` is a column's departure from a shared value.

    Sharing is what lets twenty columns learn a scale together from a few points each.
    """
    # A few columns have points enough to show a wall, and without one a plain scale is sharper.
    # They need no ridge either, which would hide the slight slope along a valley.
    plain = float(d <= FEW_COLUMNS)
    return {
        "margins": Block(2, 3 * plain, 2.5, 7 + 3 * plain),
        "margins_each": Block(2 * d, 0.0, 1.0, 6),
        "focus": Block(1, 0.7 + 1.3 * plain, 1.5 + 0.5 * plain, 8),
        "focus_each": Block(d, 0.0, 0.5, 4),
        "curves": Block(1, 0.0, 2.0, 9),
        "curves_each": Block(d, 0.0, 0.5, 4),
        "decay": Block(1, -0.5, 1.0, 4),
        "level": Block(1, 0.5, 2.0, 9),
        "interactions": Block(1, -0.5, 2.0, 9) if plain else Block(1, -1.7, 1.5, 3.2),
        "length": Block(1, math.log(1.0 * d**0.5), 1.0, 4.5),
        "length_each": Block(d, 0.0, 0.5, 4),
        "ridge": Block(1, math.log(0.4 / d**0.5), 1.5, 5 * (1 - plain)),
        "ridge_each": Block(d, 1 - plain, 0.5, 4 * (1 - plain)),
        "param_length": Block(1, math.log(3 * k**0.5), 1.0, 4),
        "param_length_each": Block(k, 0.0, 0.7, 4),
        "param_unit": Block(k, 0.0, 1.5, 4),
        "curves_varying": Block(1, 1.0, 2.0, 8),
        "varying": Block(1, 1.0, 2.0, 8),
        "trend": Block(1, math.log(0.5 / k**0.5), 1.0, 4),
        "growth": Block(k, 0.0, 0.5 / k**0.5, 3),
        "private": Block(0, 0.0, 1.0, 0),
        "floor": Block(1, math.log(0.1 * typical_noise), 2.0, 20),
        "unreplicated_floor": Block(1, -5.0, 4.0, 20),
        "floor_slopes": Block(d + k, 0.0, 1.0 if d + k < 8 else 0.5, 6),
        "cap": Block(1, 2.5, 3.0, 12),
        # It begins high, for the sake of walls. Results that cover the box may soon remove it.
        "distrust": Block(1, 1.0, 1.0 + 0.5 * plain, 9),
        "beyond": Block(1, -0.5, 1.5, 7),
    }


def simpler_blocks(shape: Shape, k: int) -> dict[str, Block]:
    """What differs from `prior_blocks` in a shape.

    Where a simple shape is true, the slightest bend that is fitted to the noise costs most of the
    precision. A fit leaves each bend as large as its prior allows, so these expect next to none.
    """
    linear = {
        "param_unit": Block(k, 5.0, 1.0, 0),
        "growth": Block(k, 0.0, 1.0, 0),
        "curves_varying": Block(1, -11.0, 4.0, 14),
        "varying": Block(1, -5.0, 4.0, 14),
        "decay": Block(1, -4.0, 3.0, 7),
    }
    parabolic = linear | {
        "margins": Block(2, 9.0, 4.0, 14),
        "focus": Block(1, 6.0, 3.0, 10),
        "decay": Block(1, -7.0, 3.0, 10),
        "interactions": Block(1, -5.0, 3.0, 8),
    }
    return {Shape.FULL: {}, Shape.LINEAR: linear, Shape.PARABOLIC: parabolic}[shape]
