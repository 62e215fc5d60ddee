"""What an optimizer shows of its run."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from botorch.models.model import Model

from botorch_regime.online.evaluate.decision import Decision, Prediction
from botorch_regime.online.evaluate.explain import predict
from botorch_regime.online.evaluate.trade_off import trade_off
from botorch_regime.online.record import tables
from botorch_regime.online.run import Run
from botorch_regime.online.settings import Stream
from botorch_regime.problem.space import Space
from botorch_regime.problem.statement import Statement
from botorch_regime.problem.trials import Trial
from botorch_regime.regimes import RegimePosterior, Series


class RunView:
    """The half of `RegimeOptimizer` that only looks. Nothing here changes the run."""

    _run: Run

    def trade_off(self, constraint: str | None = None, thresholds: Any = None) -> pd.DataFrame:
        """The best decision at other thresholds of a constraint, from the simulations at hand.

        `plotting.plot_trade_off` gives the same table with its picture.

        Args:
            constraint: Its text or its output's name, if `subject_to` has several.
            thresholds: Those to try; by default eleven around the one in force.

        Returns:
            A row for each threshold: the decision, its `objective` with a 95% interval (`lower`,
            `upper`), the level `achieved`, the `chance` that this meets the threshold, and whether
            it is `feasible`.
        """
        landscape = self._run.landscape()
        rng = self._run.settings.rng(Stream.DECISION, self.num_stages)
        return trade_off(landscape, constraint, thresholds, rng)

    def objective(self, X: Any) -> Prediction:
        """Predict this stage's objective at `n x d` decisions, or at a table or dict of them."""
        x = self._run.statement.read_decisions(X, "X")
        return predict(self._run.landscape(), x)

    def is_feasible(self, X: Any) -> np.ndarray:
        """Whether each decision, given as for `objective`, meets the space's own constraints."""
        run = self._run
        region = (
            run.statement.region if run.context is None else run.statement.region_under(run.context)
        )
        return region.contains(run.statement.read_decisions(X, "X"), tolerance=1e-8)

    @property
    def posterior(self) -> RegimePosterior | None:
        """The regime posterior, with λ held in its box; None before any data."""
        forecaster = self._run.forecaster
        return forecaster.forecast().boxed if forecaster.num_stages else None

    @property
    def model(self) -> Model | None:
        """A copy of the objective's GP as a BoTorch model; None before any finite result.

        Its columns are x, any context, then λ. A `Choice` has a column of 0 or 1 for each option,
        and a `Real` with `log=True` that no constraint names has its logarithm.
        """
        bank, finished = self._run.bank, self._run.ledger.finished
        if not self.num_simulations or (surrogate := bank.latest(bank.objective)) is None:
            return None
        return surrogate.model(bank.measure(bank.objective, finished))

    @property
    def problem(self) -> Statement:
        """The problem: its `space` (None for an array of bounds) and its `objective`."""
        return self._run.statement

    @property
    def space(self) -> Space | None:
        """The named variables; None if the bounds were an array."""
        return self._run.statement.space

    @property
    def settings(self) -> dict[str, Any]:
        """The scalar settings now in force, such as `budget` and `seed`."""
        return vars(self._run.settings) | {"maximize": self.maximize}

    @property
    def notes(self) -> dict[str, str]:
        """Text of your own, by name, that is saved with the run from the next save on."""
        return self._run.notes

    @property
    def series(self) -> Series | None:
        """All data observed so far; None before the first."""
        return self._run.forecaster.series

    @property
    def num_simulations(self) -> int:
        """How many simulations have given a result."""
        return self._run.num_simulations

    @property
    def num_stages(self) -> int:
        """How many stages have been observed."""
        return self._run.forecaster.num_stages

    @property
    def pending(self) -> list[Trial]:
        """The trials that await a result."""
        return [self._run.trial(trial_id) for trial_id in self._run.ledger.pending]

    @property
    def decisions(self) -> tuple[Decision, ...]:
        """The last decision of each stage that had one."""
        return tuple(self._run.decisions)

    @property
    def bounds(self) -> np.ndarray:
        """The `2 x d` bounds of x, in the columns of `model`."""
        return self._run.statement.region.stated_bounds.copy()

    @property
    def maximize(self) -> bool:
        """Whether larger outputs are better."""
        return self._run.statement.objective.maximize

    def simulations_table(self) -> pd.DataFrame:
        """One row for each finished or failed trial: x, context, λ and each output's summary."""
        forecaster = self._run.forecaster
        fitted = forecaster.fitted or (self.posterior if self._run.ledger.finished else None)
        names = () if fitted is None else fitted.param_names
        return tables.simulations_table(self._run.ledger.finished, self._run.statement, names)

    def decisions_table(self) -> pd.DataFrame:
        """One row for each decision, indexed by the label of the last stage that it had seen."""
        series = self._run.forecaster.series
        labels = pd.RangeIndex(0) if series is None else series.index
        return tables.decisions_table(self._run.decisions, labels)

    def __repr__(self) -> str:
        return (
            f"RegimeOptimizer({self.num_stages} stages observed, {self.num_simulations} "
            f"simulations, {len(self._run.ledger.pending)} pending)"
        )
