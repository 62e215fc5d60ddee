"""Check that the family, and a hidden Markov model at all, suit the data.

Under the model, the values of one regime are independent draws. So along a path drawn from the
posterior, their ranks within the regime are white noise, whatever the family and however the
regimes follow each other.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata

from botorch_regime.data.series import Series
from botorch_regime.regimes.hmm.gibbs import Chains, Gibbs
from botorch_regime.regimes.recursions import count_transitions

_LEAST_STAGES = 24
_LONGEST_SEASON = 400
_MATERIAL = 0.2  # a correlation below this explains under 4% of the variance within regimes
_BLURRED_STEPS = 0.17  # the swing that true steps show, if they are regular and overlap
_SHORT_VISIT = 3.5  # stages; a forecast that is one stage late misses much of such a visit


def check_independence(gibbs: Gibbs, chains: Chains) -> tuple[str, str] | None:
    """The topic and the text of a warning, if the data plainly break the model."""
    series, num_regimes = gibbs.series, chains.params.shape[1]
    observed = np.diff(series.offsets) > 0
    if observed.sum() < _LEAST_STAGES:
        return None
    paths = gibbs.draw_paths(chains.take(slice(4)))[0]
    few = [_in_tiny_regimes(path, observed) for path in paths]
    lone = np.flatnonzero(np.mean(few, axis=0) > 0.5)
    for position in range(series.num_columns):
        scores = np.array([_scores(series, position, path) for path in paths])
        if len(lone) and _hides_regimes(scores):
            places = ", ".join(series.describe_row(series.offsets[stage]) for stage in lone[:5])
            return f"lone stages from {lone[0]}", (
                f"A regime holds only {places}{' and a few more' * (len(lone) > 5)}, and the "
                "other regimes look merged for want of it. Correct these values if they are "
                "errors, or write NaN. If they are real, raise num_regimes or use "
                "RegimeRegression."
            )
        sign = _dependence(scores, paths, chains.params[:4, :, position], series.num_columns)
        if sign is not None:
            names = series.columns or range(series.num_columns)
            place = f" of column {names[position]!r}" if series.num_columns > 1 else ""
            return _wrong_model(f"Within regimes, the values{place} {sign}")
    period = _timetable(paths, num_regimes)
    return None if period is None else _wrong_model(f"The regimes repeat every {period} stages")


def _wrong_model(finding: str) -> tuple[str, str]:
    return "wrong model", (
        f"{finding}, which a hidden Markov model cannot forecast. For data with a trend, a season "
        "or a wandering level, use RegimeRegression. If the data do jump between a few fixed "
        "levels, allow more regimes."
    )


def _in_tiny_regimes(path: np.ndarray, observed: np.ndarray) -> np.ndarray:
    sizes = np.bincount(path, observed)
    return observed & (sizes[path] <= max(3, observed.sum() / 100))


def _normal_scores(values: np.ndarray, regimes: np.ndarray) -> np.ndarray:
    scores = np.zeros(len(values))
    for regime in np.unique(regimes):
        own = regimes == regime
        ranked = ndtri(rankdata(values[own]) / (own.sum() + 1))
        scores[own] = ranked - ranked.mean()
    return scores


def _scores(series: Series, position: int, path: np.ndarray) -> np.ndarray:
    """How high each stage is for its regime, on a normal scale; NaN where it is missing."""
    stages = series.stages[~np.isnan(series.values[:, position])]
    scores = _normal_scores(series.column(position), path[stages])
    with np.errstate(invalid="ignore"):
        totals = np.bincount(stages, scores, series.num_stages)
        return totals / np.sqrt(np.bincount(stages, minlength=series.num_stages))


def _autocorrelation(values: np.ndarray, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """At lags 1 to ``lags``, averaged over the rows, and the number of pairs behind each."""

    def products(row: np.ndarray) -> np.ndarray:
        return np.fft.irfft(np.abs(np.fft.rfft(row, 2 * len(row))) ** 2)[: min(lags + 1, len(row))]

    pairs = np.maximum(products(1.0 * ~np.isnan(values[0])), 1.0)
    centred = np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True))
    covariance = np.mean([products(row) for row in centred], axis=0) / pairs
    return covariance[1:] / (covariance[0] + 1e-12), pairs[1:]


def _is_plain(
    correlation: np.ndarray | float, pairs: np.ndarray | float, errors: float
) -> np.ndarray:
    return np.asarray(correlation > np.maximum(_MATERIAL, errors / np.sqrt(pairs)))


def _hides_regimes(scores: np.ndarray) -> bool:
    """Whether the level or the spread persists from stage to stage."""
    found = (_autocorrelation(view, 3) for view in (scores, np.abs(scores)))
    return any(_is_plain(each.mean(), pairs.sum(), 3.5) for each, pairs in found)


def _dependence(
    scores: np.ndarray, paths: np.ndarray, levels: np.ndarray, num_columns: int
) -> str | None:
    """In words, what the scores do that white noise does not. ``levels`` are the regimes'."""
    times = np.flatnonzero(~np.isnan(scores[0]))
    if len(times) < _LEAST_STAGES:
        return None
    errors = np.sqrt(3.4**2 + 2 * np.log(num_columns))  # each column is one more chance to err
    slope = _within_regimes(scores, paths, np.arange(paths.shape[1]))
    if _is_plain(abs(slope), len(times), errors):
        return f"{'rise' if slope > 0 else 'fall'} with time"
    # Regimes can mimic a smooth season as steps. The values then still swing within each step.
    period, wave = _main_wave(np.take_along_axis(rankdata(levels, axis=1), paths, 1).mean(axis=0))
    swing = _within_regimes(scores, paths, wave) - _BLURRED_STEPS
    if swing > max(_BLURRED_STEPS, (errors - 1) / np.sqrt(len(times))):
        return f"swing with a period of about {period:.0f} stages"
    correlation, pairs = _autocorrelation(scores, min(scores.shape[1] // 3, _LONGEST_SEASON))
    if _is_plain(correlation[0], pairs[0], errors):
        return f"follow the value before them (correlation {correlation[0]:.2f})"
    # A season shows at each multiple of its period, and together they are surer than one.
    lags = np.arange(2, len(correlation) + 1)
    multiples = [np.arange(lag - 1, len(correlation), lag)[:4] for lag in lags]
    pooled = np.array([correlation[each].mean() for each in multiples])
    counts = np.array([pairs[each].sum() for each in multiples])
    plain = _is_plain(pooled, counts, errors + 1.6)
    if not plain.any():
        return None
    best = np.argmax(plain * pooled * np.sqrt(counts))
    divides = (lags[best] % lags == 0) & (pooled > 0.4 * pooled[best])
    return f"repeat every {lags[divides.argmax()]} stages"


def _within_regimes(scores: np.ndarray, paths: np.ndarray, other: np.ndarray) -> float:
    """The rank correlation of the scores with ``other``, among the stages of one regime."""
    seen = ~np.isnan(scores[0])
    ours, theirs = scores[:, seen], np.array([_normal_scores(other[seen], p[seen]) for p in paths])
    return float((ours * theirs).sum() / (np.linalg.norm(ours) * np.linalg.norm(theirs) + 1e-12))


def _main_wave(values: np.ndarray) -> tuple[float, np.ndarray]:
    """The period and the course of the sine wave that is closest to ``values``."""
    size = 8 * len(values)  # padding finds periods that do not divide the length
    spectrum = np.fft.rfft(values - values.mean(), size)
    peak = 16 + np.abs(spectrum[16:]).argmax()  # two cycles at least
    angles = 2 * np.pi * peak / size * np.arange(len(values)) + np.angle(spectrum[peak])
    return size / peak, np.cos(angles)


def _timetable(paths: np.ndarray, num_regimes: int) -> int | None:
    """The period with which a regime of short visits returns, as weekends do, if one does.

    Regular visits that last are no harm: the model is wrong only at their first stage.
    """
    lags = min(paths.shape[1] // 5, _LONGEST_SEASON)
    path, counts = paths[0], count_transitions(paths[:1], num_regimes)[0]
    stays = counts.sum(axis=1)
    visits = stays - counts.diagonal()
    moves = counts / np.maximum(stays, 1)[:, None]
    for regime in np.flatnonzero((visits >= 5) & (stays < _SHORT_VISIT * visits)):
        inside = 1.0 * (path == regime)
        correlation, pairs = _autocorrelation(inside[None], lags)
        # A chain can itself go round in a cycle, so only the excess over its own pattern counts.
        ahead, share, returns = np.eye(num_regimes)[regime], inside.mean(), []
        for _ in range(lags):
            ahead = ahead @ moves
            returns.append(ahead[regime])
        excess = correlation - (np.array(returns) - share) / (1 - share)
        plain = (excess > np.maximum(0.5, 6 / np.sqrt(pairs))) & (correlation > 0.6)
        plain &= correlation * visits[regime] > 4
        if plain.any():
            return int(plain.argmax()) + 1
    return None


def check_dispersion(gibbs: Gibbs, chains: Chains) -> tuple[str, str] | None:
    """The topic and text of a warning, if the data vary far more or less than the family can."""
    chains = chains.take(slice(4))
    series, emission = gibbs.series, gibbs.emission
    regimes = gibbs.draw_paths(chains)[0][:, series.stages]
    member = gibbs.numerics.member(*gibbs.numerics.split(chains.params))
    try:
        mean, variance = member.mean.numpy(), member.variance.numpy()
    except NotImplementedError:
        return None
    own = np.arange(len(regimes))[:, None], regimes
    count = (~np.isnan(series.values)).sum(axis=0)
    with np.errstate(all="ignore"):
        squares = np.nansum((series.values - mean[own]) ** 2 / variance[own], axis=1)
        ratios = np.median(squares, axis=0) / count
        # Twofold at least, and five standard errors even for tails as heavy as the exponential's.
        plain = np.abs(np.log(ratios)) > np.maximum(np.log(2), 5 * np.sqrt(8 / count))
    # A free spread that finds too little variation is at its floor, which is no misfit.
    varies = np.nanmax(series.values, axis=0) > np.nanmin(series.values, axis=0)
    plain &= (ratios > 1) | ((ratios > 0) & varies & (len(emission.param_names()) == 1))
    for column in np.flatnonzero(plain)[:1]:
        place = f" in column {column}" if series.num_columns > 1 else ""
        return "misfit", (
            f"{type(emission).__name__} does not fit these data{place}: within regimes their "
            f"variance is {ratios[column]:.3g} times what it allows (they are "
            f"{'over' if ratios[column] > 1 else 'under'}dispersed). Try a family with a free "
            "spread (NegativeBinomial for counts, Gamma, or Normal without sd) or another number "
            "of regimes, and compare them with log_scores."
        )
    return None
