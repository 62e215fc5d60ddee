"""The rule for a panel: which series to simulate next, at which decisions, and which are best."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from botorch_regime.acquisition.lookahead import single_slopes
from botorch_regime.problem.statement import Situation
from botorch_regime.search.response import PanelResponse
from botorch_regime.search.rules.outlook import CRITERIA, Outlook
from botorch_regime.search.rules.rule import Need, Proposal
from botorch_regime.search.utility import PanelUtility
from botorch_regime.settings import RandomStream
from botorch_regime.surrogates.bank import Bank
from botorch_regime.surrogates.scaling import PerSize

_SERIES_A_TRIAL = 3  # that are compared
_NEAR = 12  # candidates around a series' best decision
_FAR = 4  # and anywhere
_FIRST_TRIES = 12  # decisions a series, for each column up to three
_TRIES = 6  # likewise, in each later round
_WIDEST_STEP = 0.08  # in box widths
_FINEST_STEP = 0.006
# A decision is worth its prediction less this many of the GP's sds.
_CAUTION = 0.5


class PanelRule:
    """See `Rule`."""

    least_batch = 8  # trials, which share the work of comparing series
    pool_stage = -1

    def __init__(self, bank: Bank) -> None:
        self.bank = bank
        self.settings = bank.settings

    def design(self, situations: Sequence[Situation], first_id: int) -> tuple[np.ndarray, int]:
        """The points are chosen as they are issued, so only their number is fixed."""
        return np.empty((self.settings.num_initial, 0)), 0

    def propose(self, situations: Sequence[Situation], need: Need) -> list[Proposal]:
        bank = self.bank
        assert isinstance(bank.scaling, PerSize)
        rng = self.settings.rng(RandomStream.PROPOSAL, need.first_id)
        sizes = bank.scaling.sizes_of(situations)
        blind = len(need.initial)
        if blind < need.size and bank.can_search():
            bank.commit_models(bank.searched)
            blind = need.size if self.settings.acquisition == "random" else blind
        else:
            blind = need.size
        chosen = _spread_out(situations, sizes, blind, rng) if blind else []
        if blind < need.size:
            chosen += self._most_valuable(situations, sizes, need.size - blind, rng)
        return [(situation, np.r_[x, situation.params[0, 0]]) for situation, x in chosen]

    def utility(self, situations: Sequence[Situation]) -> PanelUtility:
        return PanelUtility(self.bank, situations)

    @torch.inference_mode()
    def best(self, utility: PanelUtility, rng: np.random.Generator) -> np.ndarray:
        """Random steps that grow ever finer."""
        situations = utility.situations
        d = situations[0].region.dim
        x = np.array([each.region.design(_FIRST_TRIES * min(d, 3), rng) for each in situations])
        for own, each in zip(x, situations if utility.previous is not None else (), strict=False):
            if each.previous is not None and each.region.contains(each.previous):
                own[0] = each.previous
        best = x[:, 0]
        top = np.full(len(x), -np.inf)
        for step in [None, *np.geomspace(_WIDEST_STEP, _FINEST_STEP, 3 * d + 1)]:
            if step is not None:
                x = _around(situations, best, np.full(_TRIES * min(d, 3), step), rng)
            values = utility(x, _CAUTION)
            leaders = x[np.arange(len(x)), values.argmax(axis=1)]
            best = np.where((values.max(axis=1) > top)[:, None], leaders, best)
            top = np.maximum(top, values.max(axis=1))
        return best

    def reset(self) -> None:
        """It keeps nothing from one batch to the next."""

    @torch.inference_mode()
    def _most_valuable(
        self,
        situations: Sequence[Situation],
        sizes: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> list[Proposal]:
        """The series and x of the `count` trials that would most improve their own decisions.

        A series is drawn for comparison with a chance that grows as the root of its size, and its
        score is divided by that root. So the large series, which make the total, get most trials,
        and the small ones still get some.
        """
        chances = np.sqrt(sizes) / np.sqrt(sizes).sum()
        wanted = _SERIES_A_TRIAL * count
        drawn = rng.choice(len(sizes), wanted, replace=wanted > len(sizes), p=chances)
        compared = [situations[i] for i in drawn]
        utility = self.utility(compared)
        best = self.best(utility, rng)
        near = _around(compared, best, np.geomspace(0.01, 0.2, _NEAR), rng)
        far = np.array([each.region.sample(_FAR, rng) for each in compared])
        x = np.concatenate([best[:, None], near, far], axis=1)
        outlooks = [_outlooks(utility.objective, x, utility.sign, -utility.change_cost(x))]
        for limit, response in zip(utility.statement.objective.limits, utility.limits, strict=True):
            shifts = np.full(x.shape[:-1], -limit.direction * limit.threshold)
            outlooks.append(_outlooks(response, x, limit.direction, shifts))
        criterion = CRITERIA[str(self.settings.acquisition)]
        values = [criterion.log_values(own, limits) for own, *limits in zip(*outlooks, strict=True)]
        scores = torch.stack(values).cpu().numpy() - np.log(utility.objective.units(x)) / 2
        scores = np.where(utility.is_safe(x), scores, -np.inf)
        order = np.argsort(-scores.max(axis=1), kind="stable")[:count]
        return [(compared[i], x[i, scores[i].argmax()]) for i in order]


def _outlooks(
    response: PanelResponse, x: np.ndarray, sign: float, shifts: np.ndarray
) -> Iterator[Outlook]:
    """For each series, what simulating each of its decisions would teach, in plain units."""
    surrogate = response.surrogate
    prior = surrogate.process.prior
    units = response.units(x)[:, 0].tolist()
    for rows, unit, shift in zip(response.relative(x), units, response.tensor(shifts), strict=True):
        mean, covariance = surrogate.process.moments(prior.embed(rows))
        noise = surrogate.calibration.expected_noise(rows, surrogate.settings.num_replications)
        variance = covariance.diagonal().clamp_min(1e-14 * prior.magnitude)
        yield Outlook(
            sign * unit * mean + shift,
            unit * single_slopes(covariance, variance[:, None], noise[:, None], prior.magnitude),
            torch.arange(len(rows), device=rows.device),
            unit**2 * prior.magnitude,
            variance > noise,
            unit * variance.sqrt(),
        )


def _spread_out(
    situations: Sequence[Situation], sizes: np.ndarray, count: int, rng: np.random.Generator
) -> list[Proposal]:
    """Trials that need no GP: series evenly by size, and decisions evenly over their regions."""
    places = ((np.arange(count) + rng.random(count)) / count * len(sizes)).astype(int)
    chosen = [situations[i] for i in rng.permutation(sizes.argsort(kind="stable")[places])]
    ranks = np.tile(np.arange(count), (chosen[0].region.dim, 1))
    strata = (rng.permuted(ranks, axis=1).T + 0.5) / count
    found = []
    for situation, cube in zip(chosen, strata, strict=True):
        region = situation.region
        x = region.sample(1, rng) if region.is_constrained else region.fill_box(cube[None])
        found.append((situation, x[0]))
    return found


def _around(
    situations: Sequence[Situation],
    centres: np.ndarray,
    steps: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each series, a feasible decision about each of `steps` box widths from its centre."""
    x = centres[:, None].repeat(len(steps), axis=1)
    for own, situation in zip(x, situations, strict=True):
        near = situation.region.near(own[0], steps, rng)
        own[: len(near)] = near
    return x
