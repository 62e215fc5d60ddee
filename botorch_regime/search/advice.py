"""Tell the user when the search has not settled, and what would help."""

import numpy as np
import torch

from botorch_regime.acquisition.lookahead import log_expected_improvement
from botorch_regime.search.landscape import Landscape
from botorch_regime.surrogates.results import Batch, successes

# The share of the objective that the search may still be losing, and count as settled.
_SETTLED = 0.02
_MISFIT = 0.05  # likewise, by which the GP may miss a result
_ROUGH = 0.035  # likewise, by which it may miss results in general
_UNSEEN = 0.1  # likewise, by which a prediction may beat the best results
_STEPS = np.array([-0.15, -0.04, 0.04, 0.15])
# The share of a variable's range below which the decision's distance from a bound is a sliver.
_SLIVER = 0.02
# Past this inflation of the sds, a prediction so far from the trials is a guess.
_INFLATED = 1.5
_REMOTE = 0.1  # on the unit cube
_DROWNED = 0.4  # a trial's noise, as a share of the objective, past which rare events matter
_NOISY = 0.2  # likewise, past which a result of one number is too rough
_NEAREST = 40  # results
_EVENTS_A_TRIAL = 5
_VICINITY = 4  # results, which are sought among so many of the latest:
_LATEST = 300
_CHANCE = 3.0  # sds of a result


def advise(landscape: Landscape, x: np.ndarray) -> list[str]:
    """Sentences for `Decision.advice` about the decision `x`; none if all is well."""
    if not landscape.is_safe(x[None])[0]:
        return []
    advice = []
    if share := float(landscape.objective.infinite_share(x[None])[0]):
        advice.append(
            f"Under {share:.1%} of the forecast this decision may be infinite or meet a huge "
            "penalty, which its estimate leaves out. "
            "Limit that chance with a boolean output in `subject_to` if it matters."
        )
    advice += _too_few_replications(landscape, x)
    advice += _unreplicated(landscape, x)
    inflation = landscape.objective.surrogate.sd_inflation
    if inflation > _INFLATED and _is_remote(landscape, x):
        advice.append(
            "Few simulations have been run, and none near this decision under inputs like the "
            "forecast's, so its estimates may be far out. Raise `budget` or `num_initial`."
        )
    gain = _likely_gain(landscape, x)
    size = _size(landscape, x)
    if (missed := _missed_nearby(landscape, x)) > _MISFIT * size > 0:
        advice.append(
            f"The search has not settled: results near this decision beat their predictions by "
            f"up to {missed:.2g}, so a better one may lie close by. Narrow the ranges around it, "
            "or raise `budget`."
        )
    elif gain * inflation > _SETTLED * size > 0:
        advice.append(
            f"The search has not settled: more simulation may improve the objective by about "
            f"{gain:.2g}. {_remedy(landscape, x, gain)}"
        )
    elif (promised := _beyond_results(landscape, x)) > _UNSEEN * size > 0:
        advice.append(
            f"The search has not settled: this decision is predicted to beat every result so far "
            f"by about {promised:.2g}, which no simulation has confirmed. Raise `budget`."
        )
    elif (misfit := landscape.objective.surrogate.misfit) > _ROUGH * size > 0:
        advice.append(
            f"The search has not settled: results stray from their predictions by about "
            f"{misfit:.2g} more than their replications explain, so a better decision may lie "
            "close by. Narrow the ranges around this one, or raise `budget`."
        )
    return advice


def _too_few_replications(landscape: Landscape, x: np.ndarray) -> list[str]:
    """A sentence for each limit, and for the objective, that turns on events too rare to see."""
    needs, objective = [], landscape.statement.objective
    for limit, response in landscape.limited:
        results = successes(response.measured)
        rarity = min(limit.threshold, 1 - limit.threshold)
        if rarity > 0 and all(result.is_boolean for result in results[-_NEAREST:]):
            needs.append((f"The limit {limit.text!r}", 1 / rarity, results[-1].num_replications))
    results = successes(landscape.objective.measured)
    distances = np.abs(
        (np.array([r.point[: len(x)] for r in results]) - x) / landscape.region.width
    )
    near = [results[i] for i in distances.max(axis=1).argsort(kind="stable")[:_NEAREST]]
    variances, kurtoses = np.nan_to_num([(r.variance, r.kurtosis) for r in near]).T
    noise = np.sqrt(variances.mean() / results[-1].num_replications)
    if noise > _DROWNED * abs(landscape.gain(x[None])[0]) and objective.cvar is None:
        # The kurtosis of all those replications is about one over the chance of their dear events.
        kurtosis = np.mean(kurtoses * (variances / variances.mean()) ** 2)
        needs.append(("The objective", float(kurtosis), results[-1].num_replications))
    return [
        f"{what} turns on events that come about once in {rarity:,.0f} replications, too seldom "
        f"for trials of {count}, so this decision may be well off. Raise `num_replications` to "
        f"about {float(f'{_EVENTS_A_TRIAL * rarity:.1g}'):,.0f}, or measure it with `confirm`."
        for what, rarity, count in needs
        if rarity > 0.9 * count > 1
    ]


def _unreplicated(landscape: Landscape, x: np.ndarray) -> list[str]:
    """A sentence if each result is one number, and its noise is large beside its size."""
    likeliest = landscape.regime_params[landscape.regime_probs.argmax()]
    point = torch.cat([landscape.tensor(x), likeliest])
    for response in (landscape.objective, *landscape.limits):
        if response.quantity.cvar is not None:
            continue
        if any(s.num_replications > 1 for s in successes(response.measured)[-20:]):
            continue
        noise = float(response.surrogate.unreplicated_noise(point[None]).sqrt())
        if noise > _NOISY * abs(response.mean(x[None])[0]):
            return [
                f"Each result is one number, with noise of about {noise:.2g}, so this decision may "
                "be well off. Return the n replications. If the simulator plays just one, leave "
                "out its argument `n`, and it will be called once for each."
            ]
    return []


def _likely_gain(landscape: Landscape, x: np.ndarray) -> float:
    """What knowing G along each column through `x` is expected to gain, summed over the columns."""
    unit_cube = landscape.unit_cube
    region = landscape.region
    steps = (np.eye(region.dim)[:, None] * _STEPS[:, None]).reshape(-1, region.dim)
    steps *= np.where(region.is_choice, 8, 1)
    rows = np.vstack([x, region.snap(unit_cube.from_cube(unit_cube.to_cube(x) + steps))])
    covariance = landscape.objective.covariance(rows)
    sds = (covariance.diagonal() + covariance[0, 0] - 2 * covariance[0]).clamp_min(0).sqrt()
    utility = landscape(rows).clip(min=-1e100)
    # A checked decision may be kept with less room than `utility` asks for.
    utility[0] = (landscape.gain(x[None]) - landscape.change_cost(x[None]))[0]
    gaps = landscape.tensor((utility - utility[0]).clip(min=-1e30 * float(sds.max() + 1e-100)))
    gains = log_expected_improvement(gaps, sds, sds.max().square() + 1e-200).exp().cpu().numpy()
    by_column = np.zeros(region.dim)
    np.maximum.at(by_column, np.abs(region.to_unit(rows) - region.to_unit(x)).argmax(axis=1), gains)
    return float(by_column.sum())


def _beyond_results(landscape: Landscape, x: np.ndarray) -> float:
    """By how much the predictions for `x` beat the best result in each regime that has any."""
    results = successes(landscape.objective.measured)
    regimes = landscape.regimes_of(np.array([result.point[len(x) :] for result in results]))
    best = np.full(len(landscape.regime_probs), -np.inf)
    np.maximum.at(best, regimes, [landscape.sign * result.mean for result in results])
    objective = landscape.objective
    by_regime = (objective.regime_shares * objective.by_draw(x).by_regime).sum(0)
    leads = landscape.sign * by_regime.cpu().numpy() - best
    leads = np.where(np.isfinite(leads), leads, 0).clip(0)
    return float(leads @ landscape.regime_probs.cpu().numpy())


def _is_remote(landscape: Landscape, x: np.ndarray) -> bool:
    """Whether `x` is far from the half of the trials whose inputs are most like the forecast's."""
    d, unit_cube = landscape.region.dim, landscape.unit_cube
    points = landscape.objective.surrogate.points.cpu().numpy()
    likeliest = landscape.regime_params[landscape.regime_probs.argmax()].cpu().numpy()
    spreads = points[:, d:].std(axis=0)
    unlike = np.square((points[:, d:] - likeliest) / np.where(spreads > 0, spreads, 1)).sum(axis=1)
    steps = unit_cube.to_cube(points[unlike <= np.median(unlike), :d]) - unit_cube.to_cube(x)
    return bool(np.square(steps).mean(axis=1).min() > _REMOTE**2)


def _size(landscape: Landscape, x: np.ndarray) -> float:
    """The objective's size or, if it is near zero, how much single replications vary."""
    variances = [s.variance for s in successes(landscape.objective.measured)[-20:]]
    scatter = np.sqrt(np.nan_to_num(np.quantile(variances, 0.25)))
    return float(max(abs(landscape.gain(x[None])[0]), scatter))


def _remedy(landscape: Landscape, x: np.ndarray, gain: float) -> str:
    remedies = ["Raise `budget`"]
    latest = successes(landscape.objective.measured)[-20:]
    if np.median([s.variance / s.num_replications for s in latest]) > gain**2:
        remedies.append("raise `num_replications`, since single results are noisier than that")
    region = landscape.region
    room = np.minimum(x - region.bounds[0], region.bounds[1] - x) / region.width
    if ((room > 0) & (room < _SLIVER) & ~region.is_log).any():
        remedies.append("narrow the ranges, of which the good decisions fill only a sliver")
    return ", or ".join(remedies) + "."


def _missed_nearby(landscape: Landscape, x: np.ndarray) -> float:
    """The most by which one of the results nearest to `x` beats its prediction, beyond chance.

    The tip of a V amid wide bounds is so small that the GP rounds it off, and takes the few
    results there for noise. It is then sure of a poor decision, and sees no reason to look.
    """
    results = successes(landscape.objective.measured[-_LATEST:])[::-1]
    if not results:
        return 0.0
    tried = landscape.unit_cube.to_cube(np.array([result.point[: len(x)] for result in results]))
    distances = np.sqrt(np.square(tried - landscape.unit_cube.to_cube(x)).mean(axis=1))
    # One result counts for each decision, or repeats at a bound would hide all that lie beside it.
    nearest = np.unique(distances, return_index=True)[1][:_VICINITY]
    surrogate = landscape.objective.surrogate
    batch = Batch.of([results[i] for i in nearest], surrogate.device)
    noise = surrogate.noise_of_means(batch)
    predicted = surrogate.predicted(batch.points)
    # Without replications the noise is NaN, and nothing tells a misfit from chance.
    beyond = landscape.sign * (batch.means - predicted) - _CHANCE * noise.sqrt()
    return float(beyond.where(beyond > _SETTLED * batch.means.abs(), 0).max())
