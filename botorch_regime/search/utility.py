"""The one ranking of decisions, for a series and for a panel."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Generic, Self, TypeVar

import numpy as np
from scipy.special import ndtr

from botorch_regime.problem.objective import Limit
from botorch_regime.problem.statement import Situation
from botorch_regime.search.exact_response import ExactResponse
from botorch_regime.search.race import Raced, entries_for, rows_of
from botorch_regime.search.response import PanelResponse, Response, Share
from botorch_regime.search.totals import Total, TotalFigures
from botorch_regime.surrogates.bank import Bank
from botorch_regime.surrogates.exactness import Steps
from botorch_regime.surrogates.feasibility import NEGLIGIBLE, Frontier
from botorch_regime.surrogates.results import Entry, Quantity

# A decision must clear each limit by this many of the GP's sds. With none, the optimum would
# seek out the GP's errors; with many, it would pay for doubt that a few simulations remove.
LIMIT_MARGIN = 0.5
# Along a limit, the optimum does seek them out, by this many sds for a root of the directions.
_OPTIMISM = 0.7
# A GP cannot place a step of a count, so an untried decision keeps this share of one away.
_CLEAR_OF_A_STEP = 0.45
# Utilities below the first rank decisions that break a limit, and below the second those that
# fail or are infinite.
_INFEASIBLE = -1e200
_UNSAFE = -1e250

AnyResponse = TypeVar("AnyResponse", bound=Response, covariant=True)


class Utility(ABC, Generic[AnyResponse]):
    """The expected objective, with its limits, its cost of change, and where trials fail.

    Decisions have the shapes that `Response` describes.

    Attributes:
        objective: The response to optimise.
        limits: A response for each limit of `subject_to`.
        previous: The decisions in force, with NaN for a series that has none; None if no change
            has a price.
        failures: Where trials fail, if they do so in certain places.
        chooses_trials: Whether it may go right up to a step of a limited count, to find it.
        optimism: In sds, by how much the GP overrates the slack of a decision that it has chosen.
    """

    situations: Sequence[Situation]
    is_committed: bool

    def __init__(
        self, bank: Bank, responses: Sequence[AnyResponse], previous: np.ndarray | None
    ) -> None:
        self.bank = bank
        self.statement = bank.statement
        self.sign = bank.statement.objective.sign
        self.objective, *self.limits = responses
        self.previous = previous if any(bank.statement.objective.change_cost.values()) else None
        self.chooses_trials = self.is_committed
        free = self.situations[0].region.num_free
        # The committed GPs only choose trials, which will show how hopeful they were.
        self.optimism = 0.0 if self.is_committed else _OPTIMISM * max(free - 1, 0) ** 0.5
        self._shared: list[tuple[Limit, AnyResponse]] = []
        self.failures = bank.failure_frontier(self.objective.surrogate.count)

    def __call__(self, x: np.ndarray, caution: float = 0.0) -> np.ndarray:
        """Ranks decisions; more is better.

        For those that meet the limits it is `gain`, less `charges` and `caution` sds. Below
        them come the others, by how far they fall short, and last those that fail or are infinite.
        """
        if caution:
            mean, sd = self.objective.moments(x)
            utility = self.sign * mean - caution * sd - self.charges(x)
        else:
            utility = self.gain(x) - self.charges(x)
        if self.limits:
            shortfall = self.shortfall(x)
            utility = np.where(shortfall > 0, _INFEASIBLE * (1 + shortfall), utility)
        if self.frontiers:
            risk = self.risk(x)
            utility = np.where(risk > NEGLIGIBLE, _UNSAFE * (1 + risk), utility)
        return utility

    @staticmethod
    def is_allowed(utilities: np.ndarray) -> np.ndarray:
        """Whether each is that of a decision that works and meets the limits."""
        return utilities > _INFEASIBLE / 2

    @property
    def limited(self) -> list[tuple[Limit, AnyResponse]]:
        """Each limit of the series' own, as the search takes it, with its response."""
        return [
            (steps.halfway(limit) if (steps := self._steps(response)) else limit, response)
            for limit, response in zip(self.statement.objective.limits, self.limits, strict=True)
        ]

    @property
    def steps_to_clear(self) -> list[Steps | None]:
        """For each limit, any steps that a decision must not risk passing."""
        return [None if self.chooses_trials else self._steps(each) for each in self.limits]

    def _steps(self, response: Response) -> Steps | None:
        steps = response.steps
        return steps if steps and (steps.is_proven or self.chooses_trials) else None

    def gain(self, x: np.ndarray) -> np.ndarray:
        """The predicted objective, turned so that more is better. It is smooth in x."""
        return self.sign * self.objective.mean(x)

    def slacks(self, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each limit, how far each prediction lies on its right side, and the GP's sd."""
        found = []
        for limit, response in self.limited:
            mean, sd = response.moments(x)
            mean = response.with_infinities(x, mean)
            found.append(limit.slack_and_sd(mean, sd, response.known(x)))
        return found

    def margins(self, x: np.ndarray) -> np.ndarray:
        """For each limit, along a last axis: the slack beyond the margin, in its `unit`."""
        caution = LIMIT_MARGIN + self.optimism
        margins = np.empty((*x.shape[:-1], len(self.limits)))
        for j, (slack, sd) in enumerate(self.slacks(x)):
            units = self.limits[j].units(x)
            stated = self.limits[j].surrogate.reported_sd(sd / units) * units * (sd > 0)
            slack = slack - caution * stated
            if steps := self.steps_to_clear[j]:
                slack -= _CLEAR_OF_A_STEP * steps.size
            margins[..., j] = np.clip(slack / self.limits[j].unit, -1e12, 1e12)
        return margins

    def shortfall(self, x: np.ndarray) -> np.ndarray:
        """By how much the margins fall short, over all limits."""
        return np.asarray(np.maximum(-self.margins(x), 0).sum(axis=-1))

    def chances(self, x: np.ndarray, is_chosen: bool = False) -> np.ndarray:
        """For each limit, along a last axis: the chance that it holds.

        If the search has chosen `x`, that allows for its `optimism`, unless `x` has raced since.
        """
        rows = x.reshape(len(self.races), -1, x.shape[-1])
        has_raced = [rows_of(*pair).any(axis=1) for pair in zip(rows, self.races, strict=True)]
        optimism = is_chosen * self.optimism * ~np.reshape(has_raced, x.shape[:-1])
        chances = np.empty((*x.shape[:-1], len(self.limits)))
        for j, (limit, response) in enumerate(self.limited):
            mean, sd = self.raced(response).moments(x)
            slack, sd = limit.slack_and_sd(response.with_infinities(x, mean), sd, response.known(x))
            chances[..., j] = ndtr(slack / np.maximum(sd, 1e-150) - optimism)
        return chances

    def changes(self, x: np.ndarray) -> np.ndarray:
        """For each priced variable, along a last axis: its change times its price."""
        if self.previous is None:
            return np.empty((*x.shape[:-1], 0))
        return np.nan_to_num(self.statement.changes(x, self.previous))

    def change_cost(self, x: np.ndarray) -> np.ndarray:
        return np.abs(self.changes(x)).sum(axis=-1)

    def charges(self, x: np.ndarray) -> np.ndarray:
        """All that counts against a decision beside the objective's output."""
        return self.change_cost(x)

    @property
    def priced(self) -> list[tuple[float, AnyResponse]]:
        """The noisy responses among the charges, each with what a unit adds to the utility."""
        return []

    @cached_property
    def frontiers(self) -> list[Frontier]:
        """Those beyond which a decision fails, is infinitely bad, or breaks a limit."""
        breaking = [
            response.frontier
            for limit, response in self.limited + self._shared
            if response.frontier
            and (limit.is_total or limit.direction * response.frontier.value < 0)
        ]
        return [*filter(None, [self.failures, self.objective.frontier]), *breaking]

    @cached_property
    def _shares(self) -> list[Share]:
        return [self.share_beyond(frontier) for frontier in self.frontiers]

    def share_beyond(self, frontier: Frontier) -> Share:
        return self.objective.share_beyond(frontier)

    def risk(self, x: np.ndarray) -> np.ndarray:
        """The greatest share of the forecast under which each decision lies beyond a frontier."""
        return np.max([np.zeros(x.shape[:-1]), *(share(x) for share in self._shares)], axis=0)

    def is_safe(self, x: np.ndarray) -> np.ndarray:
        """Whether simulations at each decision can be expected to work, and to be finite."""
        return self.risk(x) <= NEGLIGIBLE

    @cached_property
    def races(self) -> list[list[Entry]]:
        """For each series, the finished trials of its present race."""
        found = self.bank.results.races()
        is_summarised = self.bank.settings.is_summarised
        return [entries_for(s, found.get(s.series, []), is_summarised) for s in self.situations]

    def raced(self, response: Response) -> Raced:
        return Raced(response, self.races)

    def among(self, positions: Sequence[int]) -> Self:
        """The utility of some of its series."""
        return self

    @abstractmethod
    def response(self, quantity: Quantity) -> AnyResponse:
        """That of any quantity that has had a finite result."""

    @cached_property
    def outputs(self) -> dict[str, AnyResponse]:
        """A response for each output of the latest result that has ever been finite."""
        searched = {response.quantity: response for response in (self.objective, *self.limits)}
        return {
            name: searched.get(quantity) or self.response(quantity)
            for name, quantity in self.bank.outputs.items()
            if self.bank.latest(quantity)
        }


class PanelUtility(Utility[PanelResponse]):
    """The utility of `series x m x d` decisions.

    Attributes:
        totals: One for each limit that the series share.
        prices: What a series is charged for each unit of its usage of those.
        total_figures: What they come to, once the best decisions have been found.
    """

    def __init__(
        self,
        bank: Bank,
        situations: Sequence[Situation],
        committed: bool = False,
        prices: np.ndarray | None = None,
    ) -> None:
        self.bank = bank
        self.is_committed = committed
        self.situations = situations
        self._responses: dict[Quantity, PanelResponse] = {}
        objective = bank.statement.objective
        unknown = np.full(situations[0].region.dim, np.nan)
        previous = np.array([[unknown if s.previous is None else s.previous] for s in situations])
        own = bank.searched[: 1 + len(objective.limits)]
        super().__init__(bank, [self.response(each) for each in own], previous)
        self.totals = [
            Total(limit, self.response(each) if each.terms else None, bank.statement, situations)
            for limit, each in zip(objective.totals, bank.totals, strict=True)
        ]
        self._shared = [(total.limit, total.response) for total in self.totals if total.response]
        self.prices = np.zeros(len(self.totals)) if prices is None else prices
        self.total_figures: list[TotalFigures] = []

    def response(self, quantity: Quantity) -> PanelResponse:
        if quantity not in self._responses:
            bank = self.bank
            surrogate = bank.committed[quantity] if self.is_committed else bank.require(quantity)
            kind = ExactResponse if bank.is_exact(quantity, surrogate.count) else PanelResponse
            self._responses[quantity] = kind(bank, quantity, surrogate, self.situations)
        return self._responses[quantity]

    def are_limits_known(self, x: np.ndarray) -> np.ndarray:
        """Whether trials have shown each exact output of the series' own limits."""
        is_known = np.ones(x.shape[:-1], dtype=bool)
        for response in self.limits:
            if response.needs_audits:
                is_known &= ~np.isnan(response.known(x))
        return is_known

    def charges(self, x: np.ndarray) -> np.ndarray:
        pairs = zip(self.prices, self.totals, strict=True)
        return self.change_cost(x) + sum(price * total.usage(x) for price, total in pairs if price)

    @property
    def priced(self) -> list[tuple[float, PanelResponse]]:
        return [
            (-price * total.sign, total.response)
            for price, total in zip(self.prices, self.totals, strict=True)
            if price and total.response and not total.is_exact
        ]

    def among(self, positions: Sequence[int]) -> Self:
        situations = [self.situations[i] for i in positions]
        return type(self)(self.bank, situations, self.is_committed, self.prices)
