"""Where Gibbs chains start, how long they run, and when they can no longer be trusted.

Gibbs sweeps seldom leave a local mode in which one regime covers two clusters while two others
share one. So a search starts chains from many partitions of the data, and during burn-in replaces
those that fall far behind.
"""

import math

import numpy as np
from scipy.ndimage import uniform_filter1d

from botorch_regime.data.series import Series
from botorch_regime.regimes import diagnostics
from botorch_regime.regimes.families.likelihood import Likelihood
from botorch_regime.regimes.families.numerics import group_moments
from botorch_regime.regimes.hmm import labels
from botorch_regime.regimes.hmm.gibbs import (
    ChainDraws,
    Chains,
    Gibbs,
    draw_transitions,
    label_free_traces,
)
from botorch_regime.regimes.recursions import count_transitions

MIN_DRAWS = 12  # a chain, for R-hat to mean anything
_SHORT = 1_000  # stages; below this a sweep costs little more than its overhead
NUM_STARTS = 12
_GROWTH = 1.25  # a series this much longer than at the last search is searched again


def sample_gibbs(
    gibbs: Gibbs, concentration: np.ndarray, num_samples: int, chains: Chains | None, stale: bool
) -> ChainDraws:
    """Burn in, from ``chains`` unless they are ``stale``, and draw at least ``num_samples``."""
    is_short = gibbs.series.num_stages <= _SHORT
    # On a short series, more chains share the overhead of a sweep.
    count = int(np.clip(num_samples // 128, 8, 64)) if is_short else 4
    num_draws = max(MIN_DRAWS, math.ceil(num_samples / count))
    thin = 2 if is_short else 1
    if chains is None or stale:
        chains = search(gibbs, concentration, count, chains)
        if is_short and num_draws <= 2 * MIN_DRAWS:
            thin *= 4  # beside the search, all but independent draws cost little
    else:
        chains = chains.take(np.arange(count) % len(chains.params))
        chains = gibbs.run(chains, concentration, 1, 3 * thin).last
    draws = gibbs.run(chains, concentration, num_draws, thin)
    # Overlapping regimes mix slowly. A search can afford to go on; a routine stage does so only
    # when it would otherwise have to warn.
    limit = diagnostics.R_HAT_LIMIT + (1 if stale else 12) / num_draws
    while thin < 9 and diagnostics.r_hat(label_free_traces(gibbs, draws)).max() > limit:
        thin *= 3
        draws = gibbs.run(draws.last, concentration, num_draws, thin)
    return draws


def fresh_chains(gibbs: Gibbs, concentration: np.ndarray, num_chains: int) -> Chains:
    """Chains fitted to different partitions of the stages."""
    num_regimes = len(concentration)
    views = _views(gibbs.series)
    paths = np.empty((num_chains, gibbs.series.num_stages), dtype=np.int8)
    for chain in range(num_chains):
        view = views[chain % len(views)]
        split = _by_quantile if chain // len(views) % 3 == 1 else _by_cluster
        paths[chain] = split(view, num_regimes, gibbs.rng)
        if not labels.is_exchangeable(concentration):
            if chain % 2:
                paths[chain] = _by_period(view, num_regimes, gibbs.rng, even=chain == 1)
            paths[chain] = _renumbered(paths[chain], concentration)
    params = gibbs.typical_params(num_chains, num_regimes)
    for _ in range(12):
        params = gibbs.draw_params(params, paths, far=True)
    counts = count_transitions(paths, num_regimes)
    return Chains(params, draw_transitions(concentration, counts + 1, gibbs.rng))


def search(
    gibbs: Gibbs, concentration: np.ndarray, num_chains: int, earlier: Chains | None = None
) -> Chains:
    """Burnt-in chains in the best modes found, from fresh starts and from ``earlier`` ones."""
    chains = fresh_chains(gibbs, concentration, max(NUM_STARTS, num_chains))
    if earlier is not None:
        # Coming last, these survive only where a first fit would have done clearly worse.
        chains = Chains(*map(np.concatenate, zip(chains, earlier, strict=True)))
    for sweeps in (2, 5, 8) if len(concentration) > 1 else (2,):
        draws = gibbs.run(chains, concentration, 10, sweeps)
        fit = draws.log_likelihood[5:].mean(axis=0)
        if not np.isfinite(fit).any():
            raise ValueError(
                f"No parameters were found under which {gibbs.emission!r} can produce these "
                "data. Check the family's support, and that its priors cover the data."
            )
        chains = draws.last.take(survivors(fit, chains, num_chains))
    return chains


def survivors(fit: np.ndarray, chains: Chains, count: int) -> np.ndarray:
    """Positions of ``count`` chains whose log-likelihood ``fit`` is near enough to the best."""
    num_regimes, size = chains.params.shape[1:]
    # Within one mode the log-likelihood has a variance of half the number of parameters.
    tolerance = 3 + 2 * np.sqrt(num_regimes * (size + num_regimes - 1) / 2)
    return np.resize(np.flatnonzero(fit >= np.nanmax(fit) - tolerance), count)


def needs_search(gibbs: Gibbs, chains: Chains, seen: int, searched: int) -> bool:
    """Whether chains fitted to the first ``seen`` stages may now be in the wrong mode.

    They may if the series has grown much since the search at ``searched`` stages, or if a new
    stage fits none of the regimes that hold data.
    """
    num_stages = gibbs.series.num_stages
    if num_stages > _GROWTH * searched or num_stages < seen:
        return True
    if num_stages == seen or chains.params.shape[1] == 1:
        return False
    return bool(surprises(gibbs.likelihood, chains.params, seen).any())


def surprises(likelihood: Likelihood, params: np.ndarray, seen: int) -> np.ndarray:
    """Which stages after the first ``seen`` fit no regime nearly as well as those did."""
    tables = likelihood.tables(params[:4])
    best = np.concatenate([table.max(axis=1) for _, table in tables]).min(axis=0)
    return best[seen:] < np.quantile(best[:seen], 0.02, method="lower") - 4


def fit_per_stage(series: Series, draws: ChainDraws) -> float:
    """The mean log-likelihood of an observed stage."""
    return float(draws.log_likelihood.mean() / np.count_nonzero(np.diff(series.offsets)))


def has_slipped(series: Series, draws: ChainDraws, searched: int, fit: float | None) -> bool:
    """Whether the stages since the last search have cost more than its ``fit`` a stage foretold.

    Another mode can overtake this one only as fast as this one falls behind its own record. That
    catches a shift whose stages are each unremarkable, or have come to look alike.
    """
    observed = np.diff(series.offsets) > 0
    if fit is None or draws.params.shape[2] == 1:
        return False
    shortfall = (fit - fit_per_stage(series, draws)) * observed.sum()
    return bool(shortfall > 3 + 1.5 * np.sqrt(observed[searched:].sum() * series.num_columns))


def _by_period(
    view: np.ndarray, num_regimes: int, rng: np.random.Generator, even: bool
) -> np.ndarray:
    """Consecutive periods, equal or else cut where the level shifts most."""
    size = len(view)
    if even or size <= num_regimes:
        return np.arange(size) * num_regimes // size
    sums, cuts = np.vstack([0 * view[0], view.cumsum(axis=0)]), np.array([0, size])
    # The data may not have reached the last regimes yet.
    for _ in range(num_regimes - 1 if rng.random() < 0.6 else rng.integers(num_regimes)):
        at = np.setdiff1d(np.arange(size), cuts)
        left, right = cuts[np.searchsorted(cuts, at) - 1], cuts[np.searchsorted(cuts, at)]
        share = (at - left) / (right - left)
        excess = sums[at] - sums[left] - share[:, None] * (sums[right] - sums[left])
        gain = (excess**2).sum(axis=1) / ((at - left) * (1 - share))
        cuts = np.sort(np.append(cuts, at[gain.argmax()]))
    return np.searchsorted(cuts, np.arange(size), side="right") - 1


def _renumbered(path: np.ndarray, concentration: np.ndarray) -> np.ndarray:
    """Number the groups of ``path``, earliest first, in the order in which the prior visits."""
    size = len(concentration)
    sizes = np.bincount(path, minlength=size)
    times = np.bincount(path, np.arange(len(path)), size) / np.maximum(sizes, 1)
    numbers = np.empty(size, dtype=int)
    numbers[np.argsort(np.where(sizes > 0, times, np.inf))] = labels.visiting_order(concentration)
    return numbers[path]


def _views(series: Series) -> list[np.ndarray]:
    """Descriptions of each stage (``T x C``) in which regimes may stand apart."""
    by_stage = group_moments(series.values, series.stages[None], series.num_stages, log_scale=False)
    center = np.nanmedian(series.values, axis=0)
    level = np.where(by_stage.count[0] > 0, by_stage.mean[0], center)
    distance = np.abs(level - center) + np.sqrt(by_stage.scatter[0] / (by_stage.count[0] + 1))
    typical = np.median(distance, axis=0) + 1e-6 * distance.mean(axis=0) + 1e-300
    if (level >= 0).all():
        tamed = np.log(level + 1e-2 * np.quantile(level, 0.25, axis=0) + 1e-3 * typical)
    else:
        tamed = np.arcsinh((level - center) / (3 * typical))
    volatility = uniform_filter1d(np.log(distance / typical + 0.1), 7, axis=0)
    views = [level - center, tamed, uniform_filter1d(tamed, 5, axis=0), volatility]
    return [(view - view.mean(axis=0)) / (view.std(axis=0) + 1e-300) for view in views]


def _by_quantile(view: np.ndarray, num_regimes: int, rng: np.random.Generator) -> np.ndarray:
    """Equal groups along the direction of greatest variance."""
    direction = np.linalg.eigh(view.T @ view)[1][:, -1]
    score = view @ direction
    return np.searchsorted(np.quantile(score, np.arange(1, num_regimes) / num_regimes), score)


def _by_cluster(view: np.ndarray, num_regimes: int, rng: np.random.Generator) -> np.ndarray:
    """Groups around k-means++ centres, which favour small far-off clusters."""
    groups = np.zeros(len(view), dtype=np.int8)
    distance = ((view - view[rng.integers(len(view))]) ** 2).sum(axis=1)
    for regime in range(1, num_regimes):
        if not distance.any():
            break
        candidates = rng.choice(len(view), size=3, p=distance / distance.sum())
        options = [((view - view[candidate]) ** 2).sum(axis=1) for candidate in candidates]
        chosen = min(options, key=lambda option: np.minimum(option, distance).sum())
        groups[chosen < distance] = regime
        distance = np.minimum(chosen, distance)
    return groups
