"""The online loop: observe, simulate, decide."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, Self

import numpy as np
import torch

from botorch_regime.checks import read_count, read_device
from botorch_regime.forecast.forecast import Forecast, draws_of
from botorch_regime.online import imports, questions
from botorch_regime.online.forecaster import Forecaster
from botorch_regime.online.input_source import InputSource
from botorch_regime.online.run import Run
from botorch_regime.online.view import RunView
from botorch_regime.problem.objective import Objective, read_objective
from botorch_regime.problem.region import Constraint
from botorch_regime.problem.statement import Statement
from botorch_regime.problem.trials import Simulator, Trial
from botorch_regime.regimes import Emission, RegimeModel
from botorch_regime.search.decision import Decision
from botorch_regime.settings import OwnAcquisition, OwnSurrogate, Settings
from botorch_regime.storage.checkpoint import load_run
from botorch_regime.storage.contents import OwnParts, restore


class RegimeOptimizer(RunView):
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
            those by name. An infinite output is an answer; NaN is a failure.
        budget: Simulations a stage. The initial design comes on top of the first stage's.
        num_replications: The n that the simulator is given.
        seed: Fixes the whole run, including `inputs.sample` and `inputs.rng`.
        acquisition: "kg" (knowledge gradient), "ei" (expected improvement) or "random". Or a
            function `(model, weights, params)` that returns a BoTorch acquisition over the
            columns of `model`, which `optimize_acqf` maximises for each trial.
        search: "pool" scores a pool of candidates; "optimize_acqf" then climbs from the best
            of them, at many times the cost, for the trials that trust the GP.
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
            uses the latest only.
        on_failure: "raise" stops at a simulation that raises or gives NaN. "skip" counts it
            against the budget, and keeps trials and decisions away from where failures cluster.
        timeout: The seconds that one simulation may run. An overdue one is skipped as a failure,
            whatever `on_failure` says, and its worker takes the next.
        checkpoint: A new file to save to after every result and every other change.
        progress: Whether a stage that takes over two seconds shows a progress bar.
        device: Where the GP and the acquisition compute, in float64; the CPU by default.

    Attributes:
        simulator: As given; it may be replaced.
        executor: As given; it may be replaced.
    """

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
        statement = Statement.read(
            bounds,
            read_objective(objective, maximize),
            integer_dims,
            equality_constraints,
            inequality_constraints,
        )
        usual_initial = min(max(20, 4 * len(statement.decisions.variables)), 1000)
        settings = Settings(
            budget=budget,
            num_replications=num_replications,
            seed=np.random.SeedSequence().entropy if seed is None else seed,  # type: ignore[arg-type]
            acquisition=acquisition,
            search=search,
            num_samples=num_samples,
            num_initial=usual_initial if num_initial is None else num_initial,
            batch_size=batch_size,
            max_points=max_points,
            memory=memory,
            on_failure=on_failure,
            progress=progress,
            timeout=timeout,
            surrogate=surrogate,
            horizon=horizon,
        )
        source = InputSource(Forecaster(regime_model, settings), param_bounds)
        run = Run(statement, settings, source, read_device(device))
        self._begin(run, checkpoint, simulator, executor)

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
            revise: Whether to apply past values that have changed. If not, they are refused.
            censored: Booleans like the data, or the name of one of their columns: true where the
                input was at least the value seen, as on a day that sold out.
        """
        self._run.observe(data, one_stage, covariates, revise, censored)

    def set_forecast(self, forecast: Forecast) -> None:
        """Begin a new stage, with a new budget, under a forecast from any tool.

        It is used as given, and all earlier simulations still count. From here on, each trial runs
        under its stage's whole forecast, and λ is a short summary of that.
        """
        self._run.set_forecast(draws_of(forecast))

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
        self._run.prepare(covariates, at, context)
        runner = self._runner("decide")
        if self.executor is not None and self._run.settings.batch_size == 1:
            warnings.warn(
                "With batch_size=1 the executor runs one simulation at a time after the initial "
                "design. Set `batch_size` to the number of workers.",
                stacklevel=2,
            )
        self._run.renew_budget_if_moved()
        runner.run_stage()
        return self._run.recommend()

    def confirm(self, num_replications: int, x: Any = None) -> Decision:
        """Measure this stage's decision, or `x`, by simulating it under the whole forecast.

        The outputs, intervals and chances that come back rest on no GP. The replications are
        split among several trials, which cost no budget, and which the run keeps.
        """
        return questions.confirm(self._run, self._runner("confirm"), num_replications, x)

    def what_if(self, scale: float = 1.0, covariates: Any = None, context: Any = None) -> Self:
        """A separate optimizer, with these simulations and a fresh budget, for another forecast.

        It saves nowhere, and this one stays as it was.

        Args:
            scale: How many times as large the inputs are, until its next stage.
            covariates: In place of the coming stage's, as for `decide`; and so is `context`.
        """
        factor, (other, run) = questions.read_scale(scale), self._separate()
        questions.suppose(run, factor, covariates, context)
        return other

    def ask(
        self, q: int = 1, *, covariates: Any = None, at: Any = None, context: Any = None
    ) -> list[Trial]:
        """Choose `q` trials to run, allowing for those still pending.

        The initial design comes first. Later trials count against the budget of `decide`, whose
        other arguments this shares.
        """
        count = read_count(q, "q", 1, 1_000)
        self._run.prepare(covariates, at, context)
        trials = self._run.issue(count, is_for_decide=False)
        self._run.changed()
        return trials

    def recommend(self, *, covariates: Any = None, at: Any = None, context: Any = None) -> Decision:
        """Decide from the simulations at hand, without running any. Arguments as for `decide`."""
        self._run.prepare(covariates, at, context)
        return self._run.recommend()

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
        run, statement = self._run, self._run.statement
        x = statement.read_decisions(x, "x")
        params = run.source.read_params(params)
        if len(params) != len(x):
            raise ValueError(f"`x` has {len(x)} rows and `params` {len(params)}; they must match.")
        points = np.hstack([x, statement.read_contexts(context, len(x)), params])
        run.add(points, imports.read_results(outputs, len(x), variances, num_replications))

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        simulator: Simulator | None = None,
        *,
        emission: Emission | None = None,
        model: RegimeModel | None = None,
        objective: Objective | None = None,
        executor: Executor | None = None,
        device: torch.device | str | None = None,
        autosave: bool | None = None,
        surrogate: OwnSurrogate | None = None,
        acquisition: OwnAcquisition | None = None,
    ) -> RegimeOptimizer:
        """Resume a run exactly where it was saved. Loading runs no code from the file.

        Args:
            path: A file written by `save` or through `checkpoint=`.
            simulator: The run's simulator, which a file cannot hold.
            emission: The run's family, if it is one of your own.
            model: The run's regime model, if it is one of your own that cannot be rebuilt.
            objective: One to go on with in place of the saved one, as by `configure`.
            executor: As in the constructor.
            device: As in the constructor.
            autosave: Whether to save to `path` after every change; by default, if the file was
                written through `checkpoint=`. Pass False to look at a run that is in use.
            surrogate: The run's, if it is a function of your own; and so is `acquisition`.

        Raises:
            ValueError: If the file is damaged, too large, of a newer format or no checkpoint.
        """
        own = OwnParts(emission, model, surrogate, acquisition)
        run, checkpoint = load_run(path, own, read_device(device), autosave, restore)
        return cls._resumed(run, checkpoint, simulator, executor, objective)
