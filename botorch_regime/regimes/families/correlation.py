"""The correlations between ``C`` columns, as at most ``2 C`` numbers between -1 and 1.

Each column is a sum of independent sources. Its first number is its correlation with the first
source, and each later one is its correlation with the next source given the earlier ones. Any such
numbers make a valid matrix, so λ can be clipped to a box or moved freely inside one.

With up to five columns the sources are the earlier columns, and every matrix can be had: the
numbers are the partial correlations of Lewandowski, Kurowicka and Joe's C-vine. With more, the
sources are two hidden factors.
"""

from typing import TypeVar

import numpy as np
import torch

MOST_FULL = 5
MAX_COLUMNS = 40
_NUM_FACTORS = 2
SHRINK = 1 - 1e-9  # keeps columns that are copies of each other within reach of a Cholesky factor

Array = TypeVar("Array", np.ndarray, torch.Tensor)


def slots(num_columns: int) -> tuple[np.ndarray, np.ndarray]:
    """The column and the source of each number."""
    if num_columns <= MOST_FULL:
        columns, sources = np.tril_indices(num_columns, -1)
        return columns, sources
    return np.divmod(np.arange(num_columns * _NUM_FACTORS), _NUM_FACTORS)


def names(num_columns: int) -> list[str]:
    """Such as ``corr[0,1]`` and ``corr[1,2|0]``, or ``loading[7,0]`` on a hidden factor."""
    pairs = list(zip(*slots(num_columns), strict=True))
    if num_columns > MOST_FULL:
        return [f"loading[{column},{source}]" for column, source in pairs]
    given = ["|" * (s > 0) + ",".join(map(str, range(s))) for s in range(num_columns)]
    return [f"corr[{source},{column}{given[source]}]" for column, source in pairs]


def prior_shapes(num_columns: int) -> np.ndarray:
    """The ``b`` of each number's prior, which is Beta(b, b) stretched over -1 to 1.

    That is uniform over all correlation matrices, or over each column's disc of loadings.
    """
    sources = slots(num_columns)[1]
    return ((num_columns if num_columns <= MOST_FULL else _NUM_FACTORS + 1) - sources) / 2


def partials_of(numbers: Array, num_columns: int) -> Array:
    """The numbers in their places, ``... x C x sources``."""
    own: np.ndarray = (
        np.eye(num_columns) if num_columns <= MOST_FULL else np.zeros((num_columns, _NUM_FACTORS))
    )
    places = np.zeros((numbers.shape[-1], *own.shape))
    places[np.arange(len(places)), *slots(num_columns)] = 1.0
    flat = numbers @ _like(numbers, places.reshape(len(places), own.size))
    return flat.reshape(*numbers.shape[:-1], *own.shape) + _like(numbers, own)


def loadings_of(partials: Array) -> Array:
    """The weight of each source in a column of unit variance, along the last axis."""
    loadings = partials * 1.0
    for source in range(1, partials.shape[-1]):
        # A column that is its own source has nothing left, where a root would have no gradient.
        left = (1 - partials[..., :source] ** 2).prod(-1).clip(min=1e-300)
        loadings[..., source] = partials[..., source] * left**0.5
    return loadings


def correlation_matrix(numbers: Array, num_columns: int) -> Array:
    """``... x C x C``, from the numbers along the last axis."""
    loadings = loadings_of(partials_of(numbers, num_columns))
    eye = _like(numbers, np.eye(num_columns))
    return (loadings @ loadings.swapaxes(-1, -2)) * (1 - eye) * SHRINK + eye


def aligned(numbers: np.ndarray, num_columns: int) -> np.ndarray:
    """The same correlations, with hidden factors turned to their principal axes.

    Factors can be rotated at no cost, which would scatter equal distributions all over λ.
    """
    if num_columns <= MOST_FULL:
        return numbers
    loadings = loadings_of(partials_of(numbers, num_columns))
    loadings = loadings @ np.linalg.eigh(loadings.swapaxes(-1, -2) @ loadings)[1][..., ::-1]
    # Unequal weights keep a factor that sets two equal groups apart from having no sign.
    lean = 0.7 ** np.arange(num_columns) @ loadings
    first, second = np.moveaxis(loadings * np.where(lean < 0, -1, 1)[..., None, :], -1, 0)
    partials = np.stack([first, second / np.sqrt(1 - first**2)], axis=-1)
    return partials.reshape(numbers.shape).clip(-SHRINK, SHRINK)


def _like(model: Array, values: np.ndarray) -> Array:
    return model.new_tensor(values) if isinstance(model, torch.Tensor) else values
