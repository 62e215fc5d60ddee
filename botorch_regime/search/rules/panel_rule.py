"""The rule for a panel: which series to simulate next, at which decisions, and which are best."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from botorch_regime.acquisition.lookahead import single_slopes
from botorch_regime.problem.statement import Situation
from botorch_regime.search.response import PanelResponse
from botorch_regime.search.rules.outlook import CRITERIA, Outlook
from botorch_regime.search.rules.racing import MOST_HEATS, SHORT_RACE, Proposal, Races, winners
from botorch_regime.search.rules.rule import Need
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
_ON_A_BOUND = 0.1  # of the blind trials, about so many lie on each bound of a column
_LEAST_BATCH = 8  # trials, which share the work of comparing series
# The GP needs so many trials a stage for each series, up to the second count. The rest race.
_TRIALS_A_SERIES = 5
_TRIALS_A_STAGE = 40


class PanelRule:
    """See `Rule`."""

    pool_stage = -1

    def __init__(self, bank: Bank) -> None:
        self.bank = bank
        self.settings = bank.settings
        self._races = Races(bank, self._rivals)

    def design(self, situations: Sequence[Situation], first_id: int) -> tuple[np.ndarray, int]:
        """The points are chosen as they are issued, so only their number is fixed."""
        return np.empty((self.settings.num_initial, 0)), 0

    def batch_size(self, situations: Sequence[Situation], budget_left: int) -> int:
        """Races go in rounds, with a heat for each series."""
        length, num_racing = self._race_plan(len(situations))
        size = max(self.settings.batch_size, _LEAST_BATCH)
        if budget_left > length:
            return min(size, budget_left - length)
        return max(self.settings.batch_size, num_racing)

    def _race_plan(self, num_series: int) -> tuple[int, int]:
        """How many of a stage's trials race, and for how many series."""
        spare = self.settings.budget - min(_TRIALS_A_SERIES * num_series, _TRIALS_A_STAGE)
        is_blind = self.settings.acquisition == "random" or not self.bank.can_search()
        if spare < SHORT_RACE or is_blind:
            return 0, 0
        return min(spare, MOST_HEATS * num_series), min(num_series, spare // SHORT_RACE)

    def propose(self, situations: Sequence[Situation], need: Need) -> list[Proposal]:
        length, num_racing = self._race_plan(len(situations))
        count = need.before_race(length)
        proposals = self._for_the_gp(situations, need._replace(size=count)) if count else []
        if count < need.size:
            # The large series, which make the total, are the likeliest to race.
            assert isinstance(self.bank.scaling, PerSize)
            rng = self.settings.rng(RandomStream.RACE, situations[0].stage)
            sizes = self.bank.scaling.sizes_of(situations)
            keys = rng.exponential(size=len(sizes)) / np.sqrt(sizes)
            racing = [situations[i] for i in keys.argsort()[:num_racing]]
            first = max(length - need.budget_left, 0)
            positions = [i % num_racing for i in range(first, first + need.size - count)]
            proposals += self._races.heats(racing, positions, need.pending, need.first_id + count)
        return proposals

    def _rivals(self, situations: Sequence[Situation]) -> tuple[PanelUtility, list[np.ndarray]]:
        rng = self.settings.rng(RandomStream.RACE, situations[0].stage, 1)
        utility = PanelUtility(self.bank, situations, committed=True)
        best = self._best_predicted(utility, rng)
        steps = np.geomspace(0.003, 0.2, 20 * min(best.shape[1] + 1, 5))
        return utility, list(np.hstack([best[:, None], _around(situations, best, steps, rng)]))

    def _for_the_gp(self, situations: Sequence[Situation], need: Need) -> list[Proposal]:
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
        return [Proposal(situation, np.r_[x, situation.params[0, 0]]) for situation, x in chosen]

    def utility(self, situations: Sequence[Situation]) -> PanelUtility:
        return PanelUtility(self.bank, situations)

    def best(self, utility: PanelUtility, rng: np.random.Generator) -> np.ndarray:
        return winners(utility, self._best_predicted(utility, rng))

    @torch.inference_mode()
    def _best_predicted(self, utility: PanelUtility, rng: np.random.Generator) -> np.ndarray:
        """Random steps that grow ever finer."""
        situations = utility.situations
        d = situations[0].region.dim
        x = np.array([each.region.design(_FIRST_TRIES * min(d, 3), rng) for each in situations])
        for own, each in zip(x, situations if utility.previous is not None else (), strict=False):
            if each.previous is not None and each.region.contains(each.previous):
                own[0] = each.previous
        for own, each in zip(x, situations, strict=True):
            # Doing nothing is always weighed, since random steps would hardly find it.
            lowest = each.region.snap(each.region.bounds[:1])
            own[len(own) - len(lowest) :] = lowest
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
        self._races.reset()

    @torch.inference_mode()
    def _most_valuable(
        self,
        situations: Sequence[Situation],
        sizes: np.ndarray,
        count: int,
        rng: np.random.Generator,
    ) -> list[tuple[Situation, np.ndarray]]:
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
        best = self._best_predicted(utility, rng)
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
) -> list[tuple[Situation, np.ndarray]]:
    """Trials that need no GP: series evenly by size, and decisions evenly over their regions."""
    places = ((np.arange(count) + rng.random(count)) / count * len(sizes)).astype(int)
    chosen = [situations[i] for i in rng.permutation(sizes.argsort(kind="stable")[places])]
    ranks = np.tile(np.arange(count), (chosen[0].region.dim, 1))
    strata = (rng.permuted(ranks, axis=1).T + 0.5) / count
    # Costs often jump at a bound, as they do with a fee for ordering at all.
    strata = (strata * (1 + 2 * _ON_A_BOUND) - _ON_A_BOUND).clip(0, 1 - 1e-12)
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
