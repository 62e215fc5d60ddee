"""What `RegimeOptimizer` shows of its run."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_regime.forecast import Forecast
from botorch_regime.online import questions, tables
from botorch_regime.online.shell import Optimizer
from botorch_regime.regimes import RegimePosterior, Series
from botorch_regime.search.decision import Decision, Prediction
from botorch_regime.search.figures import predict
from botorch_regime.search.landscape import Landscape
from botorch_regime.search.rules.acquisitions import build_acquisition
from botorch_regime.search.rules.algorithm_1 import promising_decisions
from botorch_regime.search.trade_off import trade_off
from botorch_regime.settings import RandomStream
from botorch_regime.surrogates.results import Quantity, as_tensor


class SeriesView(Optimizer):
    """The methods that only look. None of them changes the run."""

    def landscape(self) -> Landscape:
        return Landscape(self.engine.bank, self.engine.prepare().situations[0])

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
        landscape = self.landscape()
        rng = self.engine.settings.rng(RandomStream.DECISION, self.num_stages)
        return trade_off(landscape, constraint, thresholds, rng)

    def objective(self, X: Any) -> Prediction:
        """Predict this stage's objective at `n x d` decisions, or at a table or dict of them."""
        x = self.problem.read_decisions(X, "X")
        return predict(self.landscape(), x)

    def predict(self, X: Any) -> pd.DataFrame:
        """What other decisions would give under this stage's forecast. It simulates nothing.

        Args:
            X: Up to 20,000 decisions, given as for `objective`.

        Returns:
            A row for each decision and, for each output, `NAME_mean` with the 95% interval from
            `NAME_lower` to `NAME_upper`.
        """
        x = self.problem.read_decisions(X, "X")
        columns = questions.predict(self.engine, self.engine.prepare().situations, x)
        return pd.DataFrame(columns, index=X.index if isinstance(X, pd.DataFrame) else None)

    def is_feasible(self, X: Any) -> np.ndarray:
        """Whether each decision, given as for `objective`, meets the space's own constraints."""
        region = self.problem.region
        if self.problem.is_relative or self.engine.conditions.contexts:
            region = self.engine.prepare().situations[0].region
        return region.contains(self.problem.read_decisions(X, "X"), tolerance=1e-8)

    @property
    def posterior(self) -> RegimePosterior | None:
        """The regime posterior, with λ held in its box; None before any data."""
        return None if self.series is None else self.engine.posterior(0)

    @property
    def forecast(self) -> Forecast | None:
        """The forecast that this stage is decided under; None before the first."""
        if not self.num_stages:
            return None
        return self.engine.prepare(needs_context=False).forecasts[0].forecast

    @property
    def model(self) -> Model | None:
        """A copy of the objective's GP as a BoTorch model; None before any finite result.

        Its columns are x, any context, then λ. A `Choice` has a column of 0 or 1 for each option,
        and a `Real` with `log=True` that no constraint names has its logarithm. A variable with a
        `step` has its number of steps.
        """
        return self._model(self.engine.bank.objective) if self.engine.results.output_names else None

    @property
    def models(self) -> dict[str, Model]:
        """A copy of the GP of each output's mean, by name, in the columns of `model`."""
        models = {name: self._model(each) for name, each in self.engine.bank.outputs.items()}
        return {name: model for name, model in models.items() if model is not None}

    def _model(self, quantity: Quantity) -> Model | None:
        bank = self.engine.bank
        if (surrogate := bank.latest(quantity)) is None:
            return None
        return copy.deepcopy(surrogate.model(bank.measure(quantity, bank.results.finished)))

    @property
    def model_bounds(self) -> Tensor:
        """The `2 x D` bounds of the models' columns within which this stage's trials lie."""
        return as_tensor(self.engine.prepare().situations[0].bounds, self.engine.device)

    def acquisition_function(self) -> AcquisitionFunction:
        """This stage's acquisition, with its limits and prices, for `optimize_acqf`.

        It values points in the columns of `model`, given the pending trials. With
        `acquisition="random"` it is the knowledge gradient.
        """
        settings = self.engine.settings
        landscape = self.landscape()
        decisions = promising_decisions(landscape, settings.rng(RandomStream.POOL, self.num_stages))
        pending = [request.point for request in self.engine.ledger.pending.values()]
        return copy.deepcopy(build_acquisition(landscape, settings, decisions, pending))

    @property
    def series(self) -> Series | None:
        """All data observed so far; None before the first."""
        return None if self.engine.data.sent is None else self.engine.data.series

    @property
    def decisions(self) -> tuple[Decision, ...]:
        """The last decision of each stage that had one."""
        return tuple(self.engine.decisions.reports(self.problem))

    @property
    def bounds(self) -> np.ndarray:
        """The `2 x d` bounds of x, in the columns of `model`."""
        region = self.problem.region
        if self.problem.is_relative and self.num_stages:
            region = self.engine.prepare().situations[0].region
        return region.stated_bounds.copy()

    @property
    def maximize(self) -> bool:
        """Whether larger outputs are better."""
        return self.problem.objective.maximize

    def decisions_table(self) -> pd.DataFrame:
        """One row for each decision, indexed by the label of the last stage that it had seen."""
        decisions = self.decisions
        stages = pd.Index([decision.stage for decision in decisions], dtype=int)
        seen = stages.map(self.engine.observed_by)
        is_labelled = self.series is not None and 0 not in seen
        index = self.engine.data.index[seen - 1] if is_labelled else stages - 1
        return tables.decisions_table(decisions, index)

    def __repr__(self) -> str:
        return (
            f"RegimeOptimizer({self.num_stages} stages observed, {self.num_simulations} "
            f"simulations, {len(self.engine.ledger.pending)} pending)"
        )
