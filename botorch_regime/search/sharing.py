"""A panel's best decisions under limits on totals, which tie its series together.

Each series gets a menu of decisions, which grows around its best one at the limits' prices. A total
of exact outputs must never be passed. So where no formula gives their values, decisions are
*audited*: simulated on a few replications, until a plan that fits can be made of known values.
"""

from typing import NamedTuple

import numpy as np
import torch

from botorch_regime.search.allocation import Allocation, Menu
from botorch_regime.search.candidates import CAUTION, around, first_candidates, rounds_of_steps
from botorch_regime.search.exact_response import latest_trials
from botorch_regime.search.response import PanelResponse, decisions_of
from botorch_regime.search.totals import TotalFigures
from botorch_regime.search.utility import LIMIT_MARGIN, PanelUtility

# If not all limits can be kept, those on noisy totals give way first.
_NOISY_PENALTY = 1e3
_EXACT_PENALTY = 1e6
_UNAUDITED_MARGIN = 3.0  # the sds by which an exact total must clear its limit, while it is a guess
WORTH_AN_AUDIT = 1e-3  # the gain, as a share of one series' objective, for which one is run
# These are for all series together, so that a small panel fits its limits closely.
_FINAL_CANDIDATES = 4_000
_FINAL_STEPS = 0.001, 0.1  # in box widths


class Options(NamedTuple):
    """What is predicted of `series x m` decisions.

    Attributes:
        values: The objective, turned so that more is better, with its caution and cost of change.
        shortfalls: From each series' own limits; infinite where a decision is unsafe.
        usage: That of each total, along a last axis.
        is_known: Whether every exact output that is limited is known, and is no guess.
    """

    x: np.ndarray
    values: np.ndarray
    shortfalls: np.ndarray
    usage: np.ndarray
    is_known: np.ndarray


class Sharing:
    """Builds the menus, and finds the limits' prices.

    Args:
        utility: That of all series, or of a sample.
        weights: For a sample, how many series each stands for.

    Attributes:
        prices: The latest that were found for each total.
    """

    @torch.inference_mode()
    def __init__(
        self, utility: PanelUtility, rng: np.random.Generator, weights: np.ndarray | None = None
    ) -> None:
        self.utility = utility
        self.prices = utility.prices
        self._rng = rng
        self._weights = np.ones(len(utility.situations)) if weights is None else weights
        self._is_exact = np.array([total.is_exact for total in utility.totals])
        self._raced = [
            i for i, race in enumerate(utility.races) if race and not utility.is_committed
        ]
        self._of_raced = utility.among(self._raced) if self._raced else utility
        self._gives_up_limits = False
        x = first_candidates(utility, rng)
        tried = decisions_of(latest_trials(utility.objective), filler=x[:, -1])
        for first, each in zip(x, utility.situations, strict=True):
            highest = each.region.snap(each.region.bounds[1:])
            first[1 : 1 + len(highest)] = highest
        self._options = self._predicted(np.hstack([x, tried]))
        for steps in rounds_of_steps(x.shape[-1]):
            self._add_around(self._allocation().plan, steps)
        self._allocation()

    def _moments(self, response: PanelResponse, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The GP's, as the races revise them."""
        mean, sd = response.moments(x)
        if self._raced and sd.any():
            raced = self._of_raced.raced(self._of_raced.response(response.quantity))
            mean[self._raced], sd[self._raced] = raced.revised(x[self._raced])
        return mean, sd

    def _predicted(self, x: np.ndarray) -> Options:
        utility = self.utility
        mean, sd = self._moments(utility.objective, x)
        values = utility.sign * mean - CAUTION * sd - utility.change_cost(x)
        shortfalls = np.where(utility.is_safe(x), utility.shortfall(x), np.inf)
        usage = np.stack([total.usage_of_variables(x) for total in utility.totals], axis=-1)
        is_known = utility.are_limits_known(x)
        for j, total in enumerate(utility.totals):
            if (response := total.response) is not None:
                mean, sd = response.moments(x) if total.is_exact else self._moments(response, x)
                usage[..., j] += total.sign * mean
                is_known &= ~(total.is_exact & (sd > 0))
        return Options(x, values, shortfalls, usage, is_known)

    def _chosen(self, plan: np.ndarray) -> np.ndarray:
        return np.asarray(self._options.x[np.arange(len(plan)), plan])

    def _add_around(self, plan: np.ndarray, steps: np.ndarray) -> None:
        new = self._predicted(around(self.utility.situations, self._chosen(plan), steps, self._rng))
        self._options = Options(*map(np.hstack, zip(self._options, new, strict=True)))

    def _allocation(self, margins: np.ndarray | float = 0, is_known: bool = False) -> Allocation:
        """Among the decisions that meet their own limits, unless an exact total then cannot."""
        utility = self.utility
        options = self._options
        shortfalls = np.where(options.is_known | (not is_known), options.shortfalls, np.inf)
        least = shortfalls.min(axis=1, keepdims=True)
        weights = self._weights[:, None]
        menu = Menu(
            np.where(shortfalls == least, weights * options.values, -np.inf),
            weights[..., None] * options.usage,
            np.array([total.capacity for total in utility.totals]) - margins,
            np.where(self._is_exact, _EXACT_PENALTY, _NOISY_PENALTY),
        )
        found = Allocation(menu, self.prices)
        self._gives_up_limits = bool(utility.limits and (found.is_broken & self._is_exact).any())
        if self._gives_up_limits:
            # The square spreads the shortfall over the series, and starves none of them.
            sizes = weights * utility.objective.scaling.sizes_of(utility.situations)[:, None]
            losses = np.where(np.isinf(least), 0, sizes * shortfalls**2)
            return Allocation(menu._replace(values=-losses))
        self.prices = found.prices
        return found

    def _cautious_plan(self, is_known: bool, exact_margin: float) -> tuple[np.ndarray, Allocation]:
        """Each total clears its limit by some of its own sds."""
        x = self._chosen(self._allocation(0, is_known).plan)
        sds = np.array([total.sd(x) for total in self.utility.totals])
        margins = sds * np.where(self._is_exact, exact_margin, LIMIT_MARGIN)
        allocation = self._allocation(margins, is_known)
        count = _FINAL_CANDIDATES // len(x)
        if count > 1 and not is_known:
            self._add_around(allocation.whole_plan(), np.geomspace(*_FINAL_STEPS, min(count, 200)))
            allocation = self._allocation(margins)
        return allocation.whole_plan(), allocation

    def _sure_plan(self) -> tuple[np.ndarray, Allocation] | None:
        """The best whose exact totals are known to hold; None if there is none."""
        if self._options.is_known.all():
            return self._cautious_plan(False, 0)
        if not self._options.is_known.any(axis=1).all():
            return None
        plan, allocation = self._cautious_plan(True, 0)
        is_known = self._options.is_known[np.arange(len(plan)), plan].all()
        fits = not allocation.menu.excess(plan)[self._is_exact].any()
        return (plan, allocation) if is_known and fits else None

    @torch.inference_mode()
    def best(self) -> tuple[np.ndarray, list[TotalFigures]]:
        """The row of x of each series, and what they come to for each limit."""
        plan, allocation = self._sure_plan() or self._cautious_plan(False, _UNAUDITED_MARGIN)
        x = self._chosen(plan)
        totals = self.utility.totals
        used = allocation.menu.totals(plan)[1]
        if not self._options.is_known.all():
            # A few audited decisions say little of the margin.
            allocation = self._allocation(
                np.array([t.capacity for t in totals]) - allocation.menu.capacities
            )
        is_priced = not (self._gives_up_limits or allocation.is_broken.any())
        prices = np.where(is_priced, allocation.prices, np.nan)
        figures = [
            TotalFigures.of(total.limit, total.sign * float(usage), total.sd(x), price)
            for total, usage, price in zip(totals, used, prices, strict=True)
        ]
        return x, figures

    @torch.inference_mode()
    def to_audit(self, may_improve: bool) -> list[tuple[int, np.ndarray]]:
        """Positions of series, and decisions of theirs whose exact outputs should be found."""
        sure = self._sure_plan()
        plan, allocation = self._cautious_plan(False, 0 if sure else _UNAUDITED_MARGIN)
        rows = np.arange(len(plan))
        is_due = ~self._options.is_known[rows, plan]
        if sure is not None:
            value = sure[1].menu.totals(sure[0])[0]
            gain = allocation.menu.totals(plan)[0] - value
            if not (may_improve and gain > WORTH_AN_AUDIT * abs(value) * is_due.mean()):
                # A series goes on while all that it knows break a limit of its own.
                shortfalls = self._options.shortfalls
                is_due &= (shortfalls[rows, sure[0]] > 0) & (shortfalls[rows, plan] == 0)
        return [(i, x) for i, x in enumerate(self._chosen(plan)) if is_due[i]]
