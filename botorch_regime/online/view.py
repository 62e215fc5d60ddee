"""What an optimizer shows of its run."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_regime.forecast import Forecast
from botorch_regime.online import questions, tables
from botorch_regime.online.ledger import as_tensor
from botorch_regime.online.loop import Loop
from botorch_regime.online.run import Run
from botorch_regime.regimes import RegimePosterior, Series
from botorch_regime.search.decision import Decision, Prediction
from botorch_regime.search.explain import predict
from botorch_regime.search.rules.acquisitions import build_acquisition
from botorch_regime.search.rules.algorithm_1 import promising_decisions
from botorch_regime.search.trade_off import trade_off
from botorch_regime.settings import Stream


class RunView(Loop[Run]):
    """What `RegimeOptimizer` adds to `Loop` that only looks. Nothing here changes the run."""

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

    def predict(self, X: Any) -> pd.DataFrame:
        """What other decisions would give under this stage's forecast. It simulates nothing.

        Args:
            X: Up to 10,000 decisions, given as for `objective`.

        Returns:
            A row for each decision and, for each output, `NAME_mean` with the 95% interval from
            `NAME_lower` to `NAME_upper`.
        """
        return questions.predict(self._run, X)

    def is_feasible(self, X: Any) -> np.ndarray:
        """Whether each decision, given as for `objective`, meets the space's own constraints."""
        run, region = self._run, self._run.statement.region
        if run.statement.is_relative:
            region = run.situation().region
        elif run.context is not None:
            region = run.statement.region_under(run.context)
        return region.contains(run.statement.read_decisions(X, "X"), tolerance=1e-8)

    @property
    def posterior(self) -> RegimePosterior | None:
        """The regime posterior, with λ held in its box; None before any data."""
        source = self._run.source
        if not source.forecaster.num_stages:
            return None
        return source.coming().posterior or source.forecaster.posterior()

    @property
    def forecast(self) -> Forecast | None:
        """The forecast that this stage is decided under; None before the first."""
        return self._run.source.coming().forecast if self.num_stages else None

    @property
    def model(self) -> Model | None:
        """A copy of the objective's GP as a BoTorch model; None before any finite result.

        Its columns are x, any context, then λ. A `Choice` has a column of 0 or 1 for each option,
        and a `Real` with `log=True` that no constraint names has its logarithm. A variable with a
        `step` has its number of steps.
        """
        bank = self._run.bank
        return bank.model(bank.objective) if self.num_simulations else None

    @property
    def models(self) -> dict[str, Model]:
        """A copy of the GP of each output's mean, by name, in the columns of `model`."""
        bank, names = self._run.bank, self._run.ledger.latest_output_names
        models = {name: bank.model(bank.of_output(name)) for name in names}
        return {name: model for name, model in models.items() if model is not None}

    @property
    def model_bounds(self) -> Tensor:
        """The `2 x D` bounds of the models' columns within which this stage's trials lie."""
        return as_tensor(self._run.situation().bounds, self._run.device)

    def acquisition_function(self) -> AcquisitionFunction:
        """This stage's acquisition, with its limits and prices, for `optimize_acqf`.

        It values points in the columns of `model`, given the pending trials. With
        `acquisition="random"` it is the knowledge gradient.
        """
        run, landscape = self._run, self._run.landscape()
        decisions = promising_decisions(landscape, run.settings.rng(Stream.POOL, run.stage))
        pending = [request.point for request in run.ledger.pending.values()]
        return copy.deepcopy(build_acquisition(landscape, run.settings, decisions, pending))

    @property
    def series(self) -> Series | None:
        """All data observed so far; None before the first."""
        return self._run.forecaster.series

    @property
    def decisions(self) -> tuple[Decision, ...]:
        """The last decision of each stage that had one."""
        return tuple(self._run.decisions)

    @property
    def bounds(self) -> np.ndarray:
        """The `2 x d` bounds of x, in the columns of `model`."""
        run = self._run
        is_known = run.statement.is_relative and run.stage
        return (run.situation().region if is_known else run.statement.region).stated_bounds.copy()

    @property
    def maximize(self) -> bool:
        """Whether larger outputs are better."""
        return self._run.statement.objective.maximize

    def simulations_table(self) -> pd.DataFrame:
        """One row for each finished or failed trial: x, context, λ and each output's summary."""
        is_named = self._run.ledger.finished or self._run.forecaster.fitted
        names = self._run.source.family_of()[1] if is_named else ()
        return tables.simulations_table(self._run.ledger.finished, self._run.statement, names)

    def decisions_table(self) -> pd.DataFrame:
        """One row for each decision, indexed by the label of the last stage that it had seen."""
        source, stages = self._run.source, [decision.stage for decision in self._run.decisions]
        seen, series = [source.observed_by(stage) for stage in stages], source.forecaster.series
        if series is None or 0 in seen:
            return tables.decisions_table(self._run.decisions, pd.Index(stages, dtype=int) - 1)
        return tables.decisions_table(self._run.decisions, series.index[[n - 1 for n in seen]])

    def __repr__(self) -> str:
        return (
            f"RegimeOptimizer({self.num_stages} stages observed, {self.num_simulations} "
            f"simulations, {len(self._run.ledger.pending)} pending)"
        )
