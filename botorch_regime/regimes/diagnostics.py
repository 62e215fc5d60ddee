"""The warnings of a fit, and the measures of whether its chains have mixed."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from botorch_regime.notices import warn

R_HAT_LIMIT = 1.1


class RegimeWarning(UserWarning):
    """The chains have not mixed, the model does not suit the data, or a value is a stray.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", RegimeWarning)
        ...     posterior = RegimeRegression().fit([5, 6, 4] * 9 + [9999])
    """


def _split_scores(traces: np.ndarray) -> np.ndarray:
    """Halve each chain and replace values by the normal scores of their ranks."""
    half = traces.shape[1] // 2
    halves = np.concatenate([traces[:, :half], traces[:, -half:]], axis=2)
    # Tied values share their mean rank, or a constant quantity would look like a trend.
    ranks = rankdata(halves.reshape(len(traces), -1), axis=1)
    return ndtri((ranks - 0.375) / (ranks.shape[1] + 0.25)).reshape(halves.shape)


def _variances(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within chains, and the estimate of the posterior's that pools them."""
    length = scores.shape[1]
    within = scores.var(axis=1, ddof=1).mean(axis=1) + 1e-12
    return within, within * (length - 1) / length + scores.mean(axis=1).var(axis=1, ddof=1)


def r_hat(traces: np.ndarray) -> np.ndarray:
    """Rank-normalised split R-hat of each of ``quantities x draws x chains``."""
    within, pooled = _variances(_split_scores(traces))
    return np.sqrt(pooled / within)


def effective_size(traces: np.ndarray) -> np.ndarray:
    """Bulk effective sample size of each quantity, by Geyer's initial monotone sequence."""
    scores = _split_scores(traces)
    length, total = scores.shape[1], scores[0].size
    within, pooled = _variances(scores)
    spectrum = np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length, axis=1)
    covariance = np.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :length].mean(axis=2) / length
    correlation = 1 - (within[:, None] - covariance) / pooled[:, None]
    correlation[:, 0] = 1.0
    pairs = correlation[:, : length // 2 * 2].reshape(len(scores), -1, 2).sum(axis=2)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0.0), axis=1).sum(axis=1) - 1
    return total / np.maximum(time, 1.0)


def warn_if_unmixed(traces: np.ndarray) -> None:
    """Warn if the chains disagree by more than their short length explains."""
    worst = r_hat(traces).max()
    if worst > R_HAT_LIMIT + 12 / traces.shape[1]:
        warn(
            f"The chains disagree (R-hat {worst:.2f}), so the posterior may be unreliable. Raise "
            "num_samples. If that does not help, the data support several explanations: try "
            "fewer regimes or firmer priors. See posterior.diagnostics().",
            RegimeWarning,
        )
