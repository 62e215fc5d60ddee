"""The online loop: observe, simulate, decide."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from botorch.models.model import Model

from botorch_regime.checks import read_count, read_device, read_rows
from botorch_regime.online.decision import Decision, Prediction, predict
from botorch_regime.online.execution import check_runners, run_stage
from botorch_regime.online.forecaster import Forecaster
from botorch_regime.online.record import tables
from botorch_regime.online.record.archive import damaged, read_archive, write_archive
from botorch_regime.online.record.autosave import Autosave
from botorch_regime.online.record.ledger import Request
from botorch_regime.online.run import FAILED, Run
from botorch_regime.online.settings import Settings
from botorch_regime.problem.region import Constraint, DecisionSpace
from botorch_regime.problem.trials import SimulationError, Simulator, Trial, describe, read_outputs
from botorch_regime.regimes import HDPHMM, Emission, RegimeHMM, RegimePosterior
from botorch_regime.regimes.state import model_from_state


class RegimeOptimizer:
    """Decide again each stage, as inputs switch regimes, reusing every simulation.

    Call `observe` with new data and then `decide`. To run the simulations yourself, use `ask`,
    `tell` and `recommend` instead of `decide`.

    Args:
        regime_model: A `RegimeHMM` or an `HDPHMM`.
        bounds: `2 x d` lower and upper bounds of the decision x.
        maximize: Whether larger outputs are better.
        simulator: `simulator(x, inputs, n)` returns n replications, or one number.
        budget: Simulations a stage. The initial design comes on top of the first stage's.
        num_replications: The n that the simulator is given.
        seed: Fixes the whole run, including `inputs.sample` and `inputs.rng`.
        acquisition: "kg" (knowledge gradient), "ei" (expected improvement) or "random".
        search: "pool" scores a pool of candidates; "optimize_acqf" then climbs from the best
            of them, at many times the cost, for the trials that are not bold, scouts or checks.
        num_samples: Posterior draws of the regime model.
        num_initial: Initial decisions, each simulated under every regime; max(20, 4 d) by default.
        param_bounds: `2 x k` hard limits on λ, which otherwise follows the data.
        equality_constraints: BoTorch's `(indices, coefficients, rhs)` tuples, each meaning
            `sum(coefficients * x[indices]) == rhs`.
        inequality_constraints: The same, meaning `>= rhs`.
        integer_dims: Columns of x that take whole numbers.
        executor: Any `concurrent.futures.Executor`, to run each batch in parallel.
        batch_size: Simulations chosen together; set it to the number of workers.
        max_points: The most simulations that the GP holds singly.
        memory: Past `max_points`, "sparse" summarises all earlier simulations and "window"
            uses the latest only.
        on_failure: "raise" stops at a simulation that raises or gives NaN. "skip" counts it
            against the budget, and keeps trials and decisions away from where failures cluster.
        checkpoint: A new file to save to after every result and every other change.
        progress: Whether a stage that takes over two seconds shows a progress bar.
        device: Where the GP and the acquisition compute, in float64; the CPU by default.

    Attributes:
        simulator: As given; it may be replaced.
        executor: As given; it may be replaced.
    """

    def __init__(
        self,
        regime_model: RegimeHMM | HDPHMM,
        bounds: Any,
        *,
        maximize: bool,
        simulator: Simulator | None = None,
        budget: int = 30,
        num_replications: int = 100,
        seed: int | None = None,
        acquisition: str = "kg",
        search: str = "pool",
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
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool = True,
        device: torch.device | str | None = None,
    ) -> None:
        check_runners(simulator, executor)
        space = DecisionSpace(bounds, integer_dims, equality_constraints, inequality_constraints)
        settings = Settings(
            maximize=maximize,
            budget=budget,
            num_replications=num_replications,
            seed=np.random.SeedSequence().entropy if seed is None else seed,  # type: ignore[arg-type]
            acquisition=acquisition,
            search=search,
            num_samples=num_samples,
            num_initial=max(20, 4 * space.dim) if num_initial is None else num_initial,
            batch_size=batch_size,
            max_points=max_points,
            memory=memory,
            on_failure=on_failure,
            progress=progress,
        )
        forecaster = Forecaster(regime_model, param_bounds, settings)
        self._run = Run(space, settings, forecaster, read_device(device))
        self.simulator, self.executor = simulator, executor
        if checkpoint is not None:
            self._run.autosave = Autosave(checkpoint)

    def observe(self, data: Any, *, one_stage: bool = False) -> None:
        """Add real inputs, which begins a new stage with a new budget.

        Args:
            data: One stage or many, oldest first: a number, list, array, tensor or pandas
                object. NaN is a stage without an observation.
            one_stage: Read all of `data` as several observations within a single stage.
        """
        self._run.forecaster.observe(data, one_stage)
        self._run.ledger.spent = 0
        self._run.changed()

    def decide(self) -> Decision:
        """Spend what is left of this stage's budget, then recommend.

        After an error or an interruption, call it again to finish the stage.

        Raises:
            SimulationError: If a simulation fails. All finished results are kept.
        """
        self._run.forecaster.posterior()
        if self.simulator is None:
            raise ValueError("`decide` needs a `simulator`. Pass one, or use `ask` and `tell`.")
        check_runners(self.simulator, self.executor)
        if self.executor is not None and self._run.settings.batch_size == 1:
            warnings.warn(
                "With batch_size=1 the executor runs one simulation at a time after the initial "
                "design. Set `batch_size` to the number of workers.",
                stacklevel=2,
            )
        run_stage(self._run, self.simulator, self.executor)
        return self.recommend()

    def ask(self, q: int = 1) -> list[Trial]:
        """Choose `q` trials to run, allowing for those still pending.

        The initial design comes first. Later trials count against the budget of `decide`.
        """
        trials = self._run.issue(read_count(q, "q", 1, 1_000), is_ours=False)
        self._run.changed()
        return trials

    def tell(self, trial: Trial | int, outputs: Any) -> None:
        """Give the result of a trial, in any order and in any later stage.

        Args:
            trial: A trial from `ask`, or its `id`.
            outputs: Its `num_replications` outputs, or one number.
        """
        asked = self._run.trial(self._run.pending_id(trial))
        try:
            outcome = read_outputs(outputs, asked.num_replications, describe(asked))
        except SimulationError as failure:
            self._run.record(asked.id, failure)
        else:
            self._run.record(asked.id, outcome)

    def cancel(self, trial: Trial | int, *, failed: bool = False) -> None:
        """Give up a pending trial; if it `failed`, keep away from where failures cluster."""
        trial_id = self._run.pending_id(trial)
        if failed:
            self._run.finish(trial_id, FAILED)
        else:
            del self._run.ledger.pending[trial_id]
            self._run.changed()

    def recommend(self) -> Decision:
        """Decide from the simulations at hand, without running any."""
        return self._run.recommend()

    def add_simulations(
        self,
        x: Any,
        params: Any,
        outputs: Any,
        *,
        variances: Any = None,
        num_replications: Any = None,
    ) -> None:
        """Add simulations that were run earlier or elsewhere. They cost no budget.

        Added before the first trial, they replace as much of the initial design.

        Args:
            x: `n x d` decisions.
            params: `n x k` input parameters, or a dict or table of them by name.
            outputs: For each simulation, its replications or one number.
            variances: Sample variances of the replications, if `outputs` are their means.
            num_replications: How many there were, with `variances`.
        """
        run = self._run
        posterior: Any = run.forecaster.posterior()
        x = read_rows(x, run.space.dim, "x")
        params = tables.read_params(params, posterior.param_names)
        if len(params) != len(x):
            raise ValueError(f"`x` has {len(x)} rows and `params` {len(params)}; they must match.")
        posterior.emission.check_params(params)
        outcomes = tables.read_results(outputs, len(x), variances, num_replications)
        run.forecaster.adopt()
        for point, outcome in zip(np.hstack([x, params]), outcomes, strict=True):
            request = Request(run.forecaster.num_stages, point, outcome[-1], is_ours=False)
            run.ledger.finish(run.ledger.issue(request), *outcome)
        run.changed()

    def configure(self, **changes: Any) -> None:
        """Change settings in mid-run.

        Those that may change are `budget`, `num_replications`, `acquisition`, `search`,
        `batch_size`, `on_failure` and `progress`.
        """
        self._run.settings.adjust(changes)
        self._run.planner.drop_caches()
        self._run.changed()

    def objective(self, X: Any) -> Prediction:
        """Predict this stage's objective at `n x d` decisions."""
        x = read_rows(X, self._run.space.dim, "X")
        return predict(self._run.planner.landscape(self._run.forecaster.posterior()), x)

    def is_feasible(self, X: Any) -> np.ndarray:
        """Whether each of `n x d` decisions meets the bounds and all constraints."""
        return self._run.space.contains(read_rows(X, self._run.space.dim, "X"), tolerance=1e-8)

    @property
    def posterior(self) -> RegimePosterior | None:
        """The regime posterior, with λ held in its box; None before any data."""
        forecaster = self._run.forecaster
        return forecaster.posterior() if forecaster.num_stages else None

    @property
    def model(self) -> Model | None:
        """A copy of the GP over (x, λ) as a BoTorch model; None before any result."""
        surrogate = self._run.planner.latest()
        return None if surrogate is None else surrogate.model(self._run.ledger.finished)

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
        """The `2 x d` bounds of x."""
        return self._run.space.stated_bounds.copy()

    @property
    def maximize(self) -> bool:
        """Whether larger outputs are better."""
        return self._run.settings.maximize

    def simulations_table(self) -> pd.DataFrame:
        """One row for each finished or failed trial: x, λ and a summary of its output."""
        fitted = self._run.forecaster.fitted
        names = () if fitted is None else fitted.param_names
        return tables.simulations_table(self._run.ledger.finished, self._run.space.dim, names)

    def decisions_table(self) -> pd.DataFrame:
        """One row for each decision, indexed by the label of the last stage that it had seen."""
        series = self._run.forecaster.series
        labels = pd.RangeIndex(0) if series is None else series.index
        return tables.decisions_table(self._run.decisions, labels)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole run to one file, which is replaced atomically."""
        autosave = self._run.autosave
        if autosave is not None and autosave.path == Path(path).expanduser().resolve():
            self._run.changed()
        else:
            write_archive(path, self._run.to_state())

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        simulator: Simulator | None = None,
        *,
        emission: Emission | None = None,
        executor: Executor | None = None,
        device: torch.device | str | None = None,
        autosave: bool | None = None,
    ) -> RegimeOptimizer:
        """Resume a run exactly where it was saved. Loading runs no code from the file.

        Args:
            path: A file written by `save` or through `checkpoint=`.
            simulator: The run's simulator, which a file cannot hold.
            emission: The run's family, if it is one of your own.
            executor: As in the constructor.
            device: As in the constructor.
            autosave: Whether to save to `path` after every change; by default, if the file was
                written through `checkpoint=`. Pass False to look at a run that is in use.

        Raises:
            ValueError: If the file is truncated, is no checkpoint, or has a newer format.
        """
        check_runners(simulator, executor)
        state, optimizer = read_archive(path), cls.__new__(cls)
        try:
            regime_model = model_from_state(state["regime_model"], emission)
            optimizer._run = Run.from_state(state, regime_model, read_device(device))
            if state["autosave"] if autosave is None else autosave:
                optimizer._run.autosave = Autosave(path, state)
        except (KeyError, IndexError, TypeError) as error:
            raise damaged(path, error) from error
        optimizer.simulator, optimizer.executor = simulator, executor
        return optimizer

    def __repr__(self) -> str:
        return (
            f"RegimeOptimizer({self.num_stages} stages observed, {self.num_simulations} "
            f"simulations, {len(self._run.ledger.pending)} pending)"
        )
