"""Join the forecasts of single stages into paths whose steps move together, as past errors did."""

import numpy as np
from scipy.linalg import toeplitz

# Before any errors are seen, two steps have this correlation. It counts as so many cases.
_USUAL_CORRELATION = 0.3
_USUAL_CASES = 6


def lag_correlations(scores: np.ndarray, visible: float = 1.0) -> np.ndarray:
    """The correlation of steps that lie 0, 1, 2 and more apart.

    Args:
        scores: `cases x steps` normal scores of past errors; NaN where unknown.
        visible: The share of a score's variance that shows through the rounding of counts.
    """
    is_seen = ~np.isnan(scores)
    scores = np.nan_to_num(scores)
    variance = (np.square(scores).sum() + 1) / (is_seen.sum() + 1)
    found = np.ones(scores.shape[1])
    for lag in range(1, len(found)):
        pairs = is_seen[:, lag:] & is_seen[:, :-lag]
        products = (scores[:, lag:] * scores[:, :-lag]).sum() / max(pairs.sum(), 1)
        cases = pairs.any(axis=1).sum() * visible**2
        seen = products / variance / visible
        found[lag] = (cases * seen + _USUAL_CASES * _USUAL_CORRELATION) / (cases + _USUAL_CASES)
    return found.clip(-1, 1)


def linked_ranks(correlations: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count x steps`: where each path stands among the sorted draws of each step."""
    sizes, axes = np.linalg.eigh(toeplitz(correlations))
    return ranks_of(rng.standard_normal((count, len(sizes))) @ (axes * sizes.clip(1e-6) ** 0.5).T)


def ranks_of(values: np.ndarray) -> np.ndarray:
    """Along the first axis."""
    return values.argsort(axis=0).argsort(axis=0)


def with_linked_columns(
    paths: np.ndarray, history: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Pair the columns of `count x steps x columns` paths as their surprises in `history` were."""
    lags = [lag for lag in (1, 2, 3, 7, 12, 24) if 4 * lag < len(history)]
    centred = np.nan_to_num(history - np.nanmean(history, axis=0))
    first = max(lags, default=0)
    surprises = centred[first:].copy()
    for column, own in zip(centred.T, surprises.T, strict=True) if lags else ():
        earlier = np.column_stack([column[first - lag : -lag] for lag in lags])
        own -= earlier @ np.linalg.lstsq(earlier, own, rcond=None)[0]
    wanted = ranks_of(rng.standard_normal((len(paths), len(surprises))) @ surprises)
    chosen = np.take_along_axis(paths.sum(axis=1).argsort(axis=0), wanted, axis=0)
    return np.take_along_axis(paths, chosen[:, None], axis=0)
