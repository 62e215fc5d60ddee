"""A limit on a total over a panel's series: what each decision adds to it, and its chance."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from botorch_regime.problem.objective import Limit
from botorch_regime.problem.statement import Situation, Statement
from botorch_regime.search.decision import Figures
from botorch_regime.search.exact_response import ExactResponse
from botorch_regime.search.response import PanelResponse
from botorch_regime.surrogates.results import Quantity


class TotalFigures(NamedTuple):
    """What is stated of one limit.

    Attributes:
        total: The sum of its terms over the series.
        chance: That it holds.
        price: What the panel's objective would gain for each unit by which it were loosened.
    """

    limit: Limit
    total: float
    chance: float
    price: float | None = None

    @classmethod
    def of(
        cls, limit: Limit, total: float, sd: float, price: float | None = None
    ) -> "TotalFigures":
        chance = ndtr(limit.slack(total) / sd) if sd > 0 else limit.is_met(total)
        return cls(limit, total, float(chance), price)


def why_broken(figures: Sequence[TotalFigures]) -> str:
    """Which limits the decisions break, in sentences; empty if they keep all."""
    broken = [f"{f.limit.text!r}, at {f.total:,.6g}" for f in figures if f.chance < 0.5]
    if not broken:
        return ""
    if figures[0].price is None:
        return f"When simulated, these decisions break {' and '.join(broken)}."
    kept = " and ".join(repr(each.limit.text) for each in figures if each.chance >= 0.5)
    return (
        f"No decisions were found that meet every limit. These come nearest, and break "
        f"{' and '.join(broken)}{f', while they keep {kept}' * bool(kept)}. Loosen a limit, or "
        "widen the variables' ranges."
    )


def why_infeasible(of_series: Sequence[Figures], figures: Sequence[TotalFigures]) -> str:
    """How many series have no feasible decision, and any totals that force that; empty if none."""
    if not (count := sum(not each.feasible for each in of_series)):
        return ""
    # A total has no price once the series give up limits of their own for it.
    forcing = " and ".join(repr(each.limit.text) for each in figures if pd.isna(each.price))
    within = f" within {forcing}" * bool(forcing)
    return f"No feasible decision was found for {count:,} series{within}. Their notes say more."


def left_out_part(limit: Limit, statement: Statement, situation: Situation) -> float:
    """What the contexts in `Situation.left_out` add to a total."""
    if not situation.left_out:
        return 0.0
    weights = [dict(limit.terms).get(name, 0) for name in statement.context.variables]
    return float(statement.context.decode(np.array(situation.left_out)).sum(axis=0) @ weights)


class Total:
    """A series' *usage* is its part of the total, turned so that the limit is a ceiling.

    Attributes:
        response: That of the outputs among its terms; None if all are variables or context.
        capacity: The most that the usages may add up to.
    """

    def __init__(
        self,
        limit: Limit,
        response: PanelResponse | None,
        statement: Statement,
        situations: Sequence[Situation],
    ) -> None:
        self.limit = limit
        self.response = response
        self.sign = -limit.direction
        self.capacity = self.sign * limit.threshold
        self._decisions = statement.decisions
        simulated = Quantity(()) if response is None else response.quantity
        weights = dict(set(limit.terms) - set(simulated.terms))
        self._weights = np.array([weights.get(name, 0) for name in statement.decisions.variables])
        contexts = statement.context.decode(np.array([[each.context] for each in situations]))
        self._of_context = contexts @ [weights.get(name, 0) for name in statement.context.variables]
        self._of_context += [[left_out_part(limit, statement, each)] for each in situations]

    @property
    def is_exact(self) -> bool:
        return self.response is None or isinstance(self.response, ExactResponse)

    def usage_of_variables(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(
            self.sign * (self._decisions.decode(x) @ self._weights + self._of_context)
        )

    def usage(self, x: np.ndarray) -> np.ndarray:
        """At `series x m x d` decisions."""
        simulated = 0 if self.response is None else self.response.mean(x)
        return np.asarray(self.usage_of_variables(x) + self.sign * simulated)

    def sd(self, x: np.ndarray) -> float:
        """That of the total, for `series x d` decisions."""
        return 0.0 if self.response is None else self.response.sd_of_sum(x[:, None])
