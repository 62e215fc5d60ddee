"""The online loop: observe, simulate, decide."""

import copy
import os
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_regime.data.store import span_of
from botorch_regime.forecast.forecast import Forecast
from botorch_regime.notices import warn
from botorch_regime.online import given, imports, questions, tables
from botorch_regime.online.engine import logger
from botorch_regime.online.shell import Optimizer
from botorch_regime.problem.objective import Objective
from botorch_regime.problem.region import Constraint
from botorch_regime.problem.simulator import Simulator
from botorch_regime.regimes import RegimeModel, RegimePosterior, Series
from botorch_regime.search.decision import Decision, Prediction
from botorch_regime.search.figures import explain, predict
from botorch_regime.search.landscape import Landscape
from botorch_regime.search.rules.acquisitions import build_acquisition
from botorch_regime.search.rules.algorithm_1 import promising_decisions
from botorch_regime.search.trade_off import trade_off
from botorch_regime.settings import OwnAcquisition, OwnSurrogate, RandomStream
from botorch_regime.surrogates.results import Quantity, as_tensor, successes


class RegimeOptimizer(Optimizer):
    """Decide again each stage, as inputs switch regimes, reusing every simulation.

    Call `observe` with new data and then `decide`. To run the simulations yourself, use `ask`,
    `tell` and `recommend` instead of `decide`.

    A copy or a pickle is a run of its own, which saves nowhere unasked. A copy shares the
    executor, and a pickle has none.

    Example:
        >>> def simulate(x, inputs, n):
        ...     return 3 * np.minimum(x["order"], inputs.sample(n)) - x["order"]
        >>> space, options = {"order": Integer(0, 40)}, {"maximize": True, "simulator": simulate}
        >>> optimizer = RegimeOptimizer(RegimeRegression(), space, **options)
        >>> optimizer.observe([18, 22, 25, 19, 21, 17, 24, 20])
        >>> today = optimizer.decide()
        >>> optimizer.observe(23)
        >>> optimizer.decide().num_simulations - today.num_simulations
        30

    Args:
        regime_model: What forecasts the inputs: a `RegimeRegression`, `RegimeHMM` or `HDPHMM`.
            With None, give each stage's forecast to `set_forecast`.
        bounds: A `Space`, a dict of variables by name, or `2 x d` lower and upper bounds.
        objective: A `Minimize` or a `Maximize`.
        maximize: In place of `objective`, whether a larger mean of the only output is better.
        simulator: `simulator(x, inputs, n)` returns n replications, one number, or a dict of
            those by name. An infinite output is an answer; NaN is a failure. Without `n`, it
            plays one replication, and is called n times.
        budget: Simulations a stage. The initial design comes on top of the first stage's. Later
            stages also run one old trial again, to see that the simulator has not changed.
        num_replications: The n that the simulator is given.
        seed: Fixes the whole run, including `inputs.sample` and `inputs.rng`.
        acquisition: "kg" (knowledge gradient), "ei" (expected improvement) or "random". Or a
            function `(model, weights, params)` that returns a BoTorch acquisition over the
            columns of `model`, or over x alone, which `optimize_acqf` maximises for each trial.
        search: "pool" scores a pool of candidates; "optimize_acqf" then climbs from the best
            of them, at many times the cost. The race stays, and visits go.
        surrogate: "fast" is the default GP, and "joint" the paper's `JointGP`. Or a function
            `(X, Y, Yvar)` that returns a fitted BoTorch model, from raw tensors in the columns of
            `model`; `Yvar` is None where unknown. `surrogate="joint", acquisition="ei",
            search="optimize_acqf"` is the paper's Algorithm 1.
        horizon: The number of stages that a decision is for, up to 1,000. The simulator draws
            them with `inputs.paths(n)`.
        num_samples: Posterior draws of the regime model.
        num_initial: Initial simulations for each regime; max(20, 4 d) by default.
        param_bounds: `2 x k` hard limits on λ, which otherwise follows the data.
        equality_constraints: With an array of bounds, BoTorch's `(indices, coefficients, rhs)`
            tuples, each meaning `sum(coefficients * x[indices]) == rhs`.
        inequality_constraints: The same, meaning `>= rhs`.
        integer_dims: With an array of bounds, the columns that take whole numbers.
        executor: Any `concurrent.futures.Executor`, to run each batch in parallel.
        batch_size: Simulations chosen together; set it to the number of workers.
        max_points: The most simulations that the GP holds singly.
        memory: Past `max_points`, "sparse" summarises all earlier simulations and "window"
            uses the latest only. A BoTorch surrogate's summary is a subset of them.
        on_failure: "raise" stops at a simulation that raises or gives NaN. "skip" counts it
            against the budget, and keeps trials and decisions away from where failures cluster.
        timeout: The seconds that one simulation may run. An overdue one is skipped as a failure,
            whatever `on_failure` says, and its worker takes the next.
        checkpoint: A new file to save to after every result and every other change.
        progress: Whether a stage that takes over two seconds shows a progress bar.
        device: Where the GP and the acquisition compute, in float64; the CPU by default.
    """

    is_panel = False

    def __init__(
        self,
        regime_model: RegimeModel | None,
        bounds: Any,
        *,
        objective: Objective | None = None,
        maximize: bool | None = None,
        simulator: Simulator | None = None,
        budget: int = 30,
        num_replications: int = 100,
        seed: int | None = None,
        acquisition: str | OwnAcquisition = "kg",
        search: str = "pool",
        surrogate: str | OwnSurrogate = "fast",
        horizon: int | None = None,
        num_samples: int = 100,
        num_initial: int | None = None,
        param_bounds: Any = None,
        equality_constraints: Sequence[Constraint] | None = None,
        inequality_constraints: Sequence[Constraint] | None = None,
        integer_dims: Sequence[int] | None = None,
        executor: Executor | None = None,
        batch_size: int = 1,
        max_points: int = 1000,
        memory: str = "sparse",
        on_failure: str = "raise",
        timeout: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool = True,
        device: torch.device | str | None = None,
    ) -> None:
        if horizon is not None and param_bounds is not None:
            raise ValueError(
                "`param_bounds` limits λ, but with a `horizon` each trial runs on the forecast's "
                "own paths. Leave one of them out."
            )
        super().__init__(regime_model, bounds, locals())

    def read_context(self, context: Any) -> dict[int, np.ndarray] | None:
        return None if context is None else {0: self.problem.read_context(context)}

    def observe(
        self,
        data: Any,
        *,
        one_stage: bool = False,
        covariates: Any = None,
        revise: bool = False,
        censored: Any = None,
    ) -> None:
        """Add real inputs, which begins a new stage with a new budget.

        Rows that were seen before are skipped, so the whole history may be sent again.

        Args:
            data: One stage or many: a number, list, array, tensor or table. Without dates, the
                oldest comes first. NaN is a stage without an observation.
            one_stage: Read all of `data` as several observations within a single stage.
            covariates: Those of these rows, for a `RegimeRegression`. A dated table may run
                further ahead, and any other by the horizon; later calls need not repeat them.
            revise: Whether to apply past values that have changed, or been blanked or deleted.
                If not, changed ones are refused.
            censored: Booleans like the data, or the name of one of their columns: true where the
                input was at least the value seen, as on a day that sold out.
        """
        engine = self.engine
        store = engine.data.with_series(data, one_stage, covariates, censored, revise)
        imports.check_columns(engine, store.series.num_columns)
        engine.observe(store)

    def set_forecast(self, forecast: Forecast) -> None:
        """Begin a new stage, with a new budget, under a forecast from any tool.

        It is used as given, and all earlier simulations still count. From here on, each trial runs
        under its stage's whole forecast, and λ is a short summary of that.
        """
        given.set_forecast(self.engine, forecast)

    def decide(self, *, covariates: Any = None, at: Any = None, context: Any = None) -> Decision:
        """Spend what is left of this stage's budget, then recommend.

        After an error or an interruption, call it again to finish the stage. The arguments
        describe the coming stage, and are remembered until the next `observe`.

        Args:
            covariates: Its row of covariates, or a dated table that holds it.
            at: Its date, where that is not the calendar's next.
            context: The value of each name in the space's context.

        Raises:
            SimulationError: If a simulation fails. All finished results are kept.
        """
        self.engine.prepare(covariates, at, self.read_context(context))
        runner = self.runner("decide")
        if self.executor is not None and self.engine.settings.batch_size == 1:
            warn(
                "With batch_size=1 the executor runs one simulation at a time after the initial "
                "design. Set `batch_size` to the number of workers."
            )
        runner.run_stage()
        return self.recommend()

    def recommend(self, *, covariates: Any = None, at: Any = None, context: Any = None) -> Decision:
        """Decide from the simulations at hand, without running any. Arguments as for `decide`."""
        self.engine.prepare(covariates, at, self.read_context(context))
        landscape, x = self.engine.recommend()
        decision = self._explain(landscape, x[0])
        self.engine.enter_decision(landscape.region.snapped(x), decision)
        logger.info("Stage %d: x=%s, objective %.6g.", decision.stage, decision.x, decision.mean)
        if not decision.feasible:
            warn(decision.advice[0])
        return decision

    def _explain(self, landscape: Landscape, x: np.ndarray) -> Decision:
        engine = self.engine
        return explain(
            landscape,
            x,
            num_simulations=len(successes(engine.results.finished)),
            clipped=engine.prepare().forecasts[0].clipped,
            dates=span_of(engine.coming),
        )

    def confirm(self, num_replications: int, x: Any = None) -> Decision:
        """Measure this stage's decision, or `x`, by simulating it under the whole forecast.

        The outputs, intervals and chances that come back rest on no GP. The replications are
        split among several trials, which cost no budget, and which the run keeps.
        """
        runner = self.runner("confirm")
        total = questions.read_replications(self.engine, num_replications)
        (situation,) = self.engine.prepare().situations
        chosen = x
        if x is None:
            is_decided = self.engine.decisions.of(situation.stage)
            chosen = (self.decisions[-1] if is_decided else self.recommend()).x
        rows = self.problem.read_decisions(chosen, "x")
        if len(rows) != 1:
            raise ValueError(f"`x` must be one decision; got {len(rows)}. Confirm each in turn.")
        ((figures, error),), _ = questions.confirm(runner, total, {situation: rows[0]})
        predicted = self._explain(self.landscape(), rows[0])
        decision = replace(predicted, **figures._asdict(), parameter_sd=0.0, simulation_sd=error)
        if x is None:
            self.engine.enter_decision(rows, decision)
        return decision

    def add_simulations(
        self,
        x: Any,
        params: Any,
        outputs: Any,
        *,
        variances: Any = None,
        num_replications: Any = None,
        context: Any = None,
    ) -> None:
        """Add simulations that were run earlier or elsewhere. They cost no budget.

        Added before the first trial, they replace as much of the initial design.

        Args:
            x: `n x d` decisions, or a table or dict of them by name.
            params: `n x k` input parameters, or a dict or table of them by name.
            outputs: For each simulation, its replications or one number; for several outputs, a
                dict of those by name.
            variances: Sample variances of the replications, if `outputs` are their means.
            num_replications: How many there were, with `variances`.
            context: A table or dict of the context that they ran under, if the space has any.
        """
        arguments = x, params, context, outputs, variances, num_replications
        imports.add_simulations(self.engine, *arguments)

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
        return tables.decisions_table(self.engine)

    def __repr__(self) -> str:
        return (
            f"RegimeOptimizer({self.num_stages} stages observed, {self.num_simulations} "
            f"simulations, {len(self.engine.ledger.pending)} pending)"
        )
