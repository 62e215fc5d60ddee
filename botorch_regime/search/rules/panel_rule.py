"""The rule for a panel: which series to simulate next, at which decisions, and which are best."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import torch

from botorch_regime.acquisition.lookahead import single_slopes
from botorch_regime.problem.statement import Situation
from botorch_regime.search.candidates import around, best_predicted
from botorch_regime.search.exact_response import ExactResponse
from botorch_regime.search.response import PanelResponse, weighted_sample
from botorch_regime.search.rules.audits import proven
from botorch_regime.search.rules.outlook import Outlook, log_values
from botorch_regime.search.rules.panel_design import at_unreached_ends, spread_out
from botorch_regime.search.rules.racing import MOST_HEATS, SHORT_RACE, Proposal, Races, winners
from botorch_regime.search.rules.rule import Need
from botorch_regime.search.sharing import Sharing
from botorch_regime.search.utility import PanelUtility
from botorch_regime.settings import RandomStream
from botorch_regime.surrogates.bank import HEATS_IN_A_PANELS_GP, Bank
from botorch_regime.surrogates.scaling import PerSize

_SERIES_A_TRIAL = 3  # that are compared
_NEAR = 12  # candidates around a series' best decision
_FAR = 4  # and anywhere
_PRICED_SERIES = 100  # that stand for all, where prices are only to guide the trials
_AT_THE_ENDS = 0.25  # of a batch, at most
_LEAST_BATCH = 8  # trials, which share the work of comparing series
# The GP needs so many trials a stage for each series, up to the second count. The rest race.
_TRIALS_A_SERIES = 5
_TRIALS_A_STAGE = 40


class PanelRule:
    """See `Rule`."""

    pool_stage = -1

    def __init__(self, bank: Bank) -> None:
        assert isinstance(bank.scaling, PerSize)
        self.bank = bank
        self.settings = bank.settings
        self._scaling = bank.scaling
        self._races = Races(bank)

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
            rng = self.settings.rng(RandomStream.RACE, situations[0].stage)
            sizes = self._scaling.sizes_of(situations)
            keys = rng.exponential(size=len(sizes)) / np.sqrt(sizes)
            racing = [situations[i] for i in keys.argsort()[:num_racing]]
            first = max(length - need.budget_left, 0)
            heats = range(first, first + need.size - count)
            if HEATS_IN_A_PANELS_GP * num_racing in heats:
                # The first heats may show that the best decisions lie beyond all their rivals.
                self.bank.commit_models(self.bank.searched)
            positions = [i % num_racing for i in heats]
            rivals = partial(self._rivals, situations)
            first_id = need.first_id + count
            proposals += self._races.heats(racing, positions, need.pending, first_id, rivals)
        return proposals

    def _rivals(
        self, everyone: Sequence[Situation], situations: Sequence[Situation]
    ) -> tuple[PanelUtility, list[np.ndarray]]:
        rng = self.settings.rng(RandomStream.RACE, situations[0].stage, 1)
        utility = PanelUtility(self.bank, situations, True, self._prices(everyone))
        best = best_predicted(utility, rng)
        steps = np.geomspace(0.003, 0.2, 20 * min(best.shape[1] + 1, 5))
        return utility, list(np.hstack([best[:, None], around(situations, best, steps, rng)]))

    def _for_the_gp(self, situations: Sequence[Situation], need: Need) -> list[Proposal]:
        rng = self.settings.rng(RandomStream.PROPOSAL, need.first_id)
        sizes = self._scaling.sizes_of(situations)
        blind = need.size
        if len(need.initial) < need.size and self.bank.can_search():
            self.bank.commit_models(self.bank.searched)
            if self.settings.acquisition != "random":
                blind = len(need.initial)
        chosen = spread_out(situations, sizes, blind, rng) if blind else []
        if blind < need.size:
            points = [*(each.point for each in self.bank.results.finished), *need.pending.values()]
            is_limited = bool(self.bank.statement.objective.subject_to)
            count = math.ceil(_AT_THE_ENDS * (need.size - blind))
            chosen += at_unreached_ends(situations, points, is_limited)[:count]
        if len(chosen) < need.size:
            chosen += self._most_valuable(situations, sizes, need.size - len(chosen), rng)
        return [Proposal(situation, np.r_[x, situation.params[0, 0]]) for situation, x in chosen]

    def utility(self, situations: Sequence[Situation]) -> PanelUtility:
        return PanelUtility(self.bank, situations)

    def best(self, utility: PanelUtility, rng: np.random.Generator) -> np.ndarray:
        if not utility.totals:
            return proven(utility, winners(utility, best_predicted(utility, rng)))
        x, utility.total_figures = Sharing(utility, rng).best()
        return x

    def _prices(self, situations: Sequence[Situation]) -> np.ndarray | None:
        """Those of the shared limits, near enough to show where trials belong."""
        if not self.bank.statement.objective.totals:
            return None
        sample, weights = weighted_sample(self._scaling.sizes_of(situations), _PRICED_SERIES)
        utility = PanelUtility(self.bank, [situations[i] for i in sample], committed=True)
        rng = self.settings.rng(RandomStream.PRICES, situations[0].stage)
        return Sharing(utility, rng, weights).prices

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
        utility = PanelUtility(self.bank, compared, False, self._prices(situations))
        best = best_predicted(utility, rng)
        near = around(compared, best, np.geomspace(0.01, 0.2, _NEAR), rng)
        far = np.array([each.region.sample(_FAR, rng) for each in compared])
        x = np.concatenate([best[:, None], near, far], axis=1)
        gains = utility.gain(x) - utility.charges(x)
        of_limits = [
            list(_outlooks(each, x, limit.slack(each.mean(x)), 1))
            for limit, each in utility.limited
        ]
        acquisition = str(self.settings.acquisition)
        scores = np.full(gains.shape, -np.inf)
        uncertain = utility.priced
        if not (uncertain and isinstance(utility.objective, ExactResponse)):
            uncertain = [(utility.sign, utility.objective), *uncertain]
        for weight, response in uncertain:
            outlooks = zip(_outlooks(response, x, gains, weight), *of_limits, strict=True)
            values = [log_values(acquisition, own, limits) for own, *limits in outlooks]
            scores = np.logaddexp(scores, torch.stack(values).cpu().numpy())
        scores -= np.log(utility.objective.units(x)) / 2
        scores = np.where(utility.is_safe(x), scores, -np.inf)
        order = np.argsort(-scores.max(axis=1), kind="stable")[:count]
        return [(compared[i], x[i, scores[i].argmax()]) for i in order]


def _outlooks(
    response: PanelResponse, x: np.ndarray, means: np.ndarray, weight: float
) -> Iterator[Outlook]:
    """For each series, how simulating each decision would move `means` that hold the response."""
    surrogate = response.surrogate
    prior = surrogate.process.prior
    units = (abs(weight) * response.units(x)[:, 0]).tolist()
    points = response.relative(x).unflatten(0, x.shape[:2])
    for rows, unit, mean in zip(points, units, response.tensor(means), strict=True):
        covariance = surrogate.process.moments(prior.embed(rows))[1]
        noise = surrogate.calibration.expected_noise(rows, surrogate.settings.num_replications)
        variance = covariance.diagonal().clamp_min(1e-14 * prior.magnitude)
        yield Outlook(
            mean,
            unit * single_slopes(covariance, variance[:, None], noise[:, None], prior.magnitude),
            torch.arange(len(rows), device=rows.device),
            unit**2 * prior.magnitude,
            variance > noise,
            unit * variance.sqrt(),
        )
