"""What the optimizers of one series and of a panel have in common."""

import copy
import math
import os
from abc import ABC, abstractmethod
from concurrent.futures import Executor
from dataclasses import fields
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import torch

from botorch_regime.checks import read_bounds, read_count, read_device
from botorch_regime.data.store import Store
from botorch_regime.online import saving, tables
from botorch_regime.online.engine import Engine
from botorch_regime.online.execution import Incidents
from botorch_regime.online.forecaster import Forecaster, scales_with_params
from botorch_regime.online.imports import switch_to_draws
from botorch_regime.online.runner import Runner, check_runners
from botorch_regime.online.trials import pending_trials
from botorch_regime.problem.objective import Objective, read_objective
from botorch_regime.problem.simulator import Simulator
from botorch_regime.problem.space import Space
from botorch_regime.problem.statement import Statement
from botorch_regime.problem.trials import SimulationError, Trial, read_outputs
from botorch_regime.regimes import Emission, RegimeModel
from botorch_regime.regimes.batch import is_regime_model
from botorch_regime.settings import OwnAcquisition, OwnSurrogate, Settings
from botorch_regime.storage.checkpoint import Checkpoint, save
from botorch_regime.surrogates.results import successes


class Optimizer(ABC):
    """Ties an engine to its simulator, its executor and its file.

    Attributes:
        simulator: As given; it may be replaced.
        executor: As given; it may be replaced.
    """

    is_panel: ClassVar[bool]

    def __init__(self, model: RegimeModel | None, bounds: Any, arguments: dict[str, Any]) -> None:
        """`arguments` are all those of the subclass's constructor, by name: its `locals()`."""
        if model is not None and not is_regime_model(model):
            raise TypeError(
                "The first argument must be a regime model, such as RegimeRegression() or "
                f"RegimeHMM(Poisson(), num_regimes=2), or None; got {model!r}."
            )
        objective = read_objective(arguments["objective"], arguments["maximize"])
        by_column = ("integer_dims", "equality_constraints", "inequality_constraints")
        statement = Statement.read(bounds, objective, *map(arguments.get, by_column))
        settings = self._read_settings(arguments, len(statement.decisions.variables))
        if (box := arguments.get("param_bounds")) is not None:
            box = read_bounds(box, "param_bounds")
        check_runners(arguments["simulator"], arguments["executor"])
        data = Store(settings.horizon or 1, self.is_panel)
        device = read_device(arguments["device"])
        engine = Engine(statement, settings, Forecaster(model, settings, box), data, device)
        path = arguments["checkpoint"]
        checkpoint = None if path is None else Checkpoint.new(path, saving.snapshot(engine))
        self._attach(engine, checkpoint, arguments["simulator"], arguments["executor"])

    def _read_settings(self, arguments: dict[str, Any], num_variables: int) -> Settings:
        # The direction belongs to the objective.
        names = {each.name for each in fields(Settings)} - {"maximize"}
        chosen = {name: value for name, value in arguments.items() if name in names}
        if chosen["seed"] is None:
            chosen["seed"] = np.random.SeedSequence().entropy
        if chosen["num_initial"] is None:
            usual = 120 + 40 * num_variables if self.is_panel else max(20, 4 * num_variables)
            chosen["num_initial"] = min(usual, 1000)
        return Settings(**chosen, is_summarised=self.is_panel)

    def _attach(
        self,
        engine: Engine,
        checkpoint: Checkpoint | None,
        simulator: Simulator | None,
        executor: Executor | None,
    ) -> None:
        self.engine = engine
        self.simulator = simulator
        self.executor = executor
        self._checkpoint = checkpoint
        self._incidents = Incidents()
        if checkpoint is not None and checkpoint.is_automatic:
            engine.autosave = lambda: checkpoint.autosave(saving.snapshot(engine))

    @abstractmethod
    def read_context(self, context: Any) -> dict[int, np.ndarray] | None:
        """Each series' row of context, by its position; None for None."""

    def runner(self, method: str) -> Runner:
        """What runs the trials of a method that needs the simulator."""
        if self.simulator is None:
            raise ValueError(f"`{method}` needs a `simulator`. Pass one, or use `ask` and `tell`.")
        check_runners(self.simulator, self.executor)
        return Runner(self.engine, self.simulator, self.executor, self._incidents)

    def ask(
        self, q: int = 1, *, covariates: Any = None, at: Any = None, context: Any = None
    ) -> list[Trial]:
        """Choose `q` trials to run.

        The initial design comes first. Later trials count against the budget of `decide`, whose
        other arguments this shares. One series' trials allow for those still pending. A panel
        compares a fresh sample of its series for each batch, and each trial names its `series`.
        """
        count = read_count(q, "q", 1, 1_000)
        self.engine.prepare(covariates, at, self.read_context(context), self.executor)
        trials = pending_trials(self.engine, self.engine.ask(count, is_for_decide=False))
        self.engine.changed()
        return trials

    def tell(self, trial: Trial | int, outputs: Any) -> None:
        """Give the result of a trial, in any order and in any later stage.

        Args:
            trial: A trial from `ask`, or its `id`.
            outputs: Its `num_replications` outputs, one number, or a dict of those by name. A
                result that is refused leaves the trial pending.
        """
        trial_id = self.engine.ledger.id_of(trial)
        request = self.engine.ledger.request(trial_id)
        self._check_is_ours(trial, request.point)
        source = f"trial {trial_id} at x={self.problem.named(self.problem.split(request.point)[0])}"
        runner = Runner(self.engine, self.simulator, self.executor, self._incidents)
        try:
            outcome = read_outputs(outputs, request.num_replications or None, source)
        except SimulationError as failure:
            runner.record(trial_id, failure)
        else:
            runner.record(trial_id, outcome)

    def _check_is_ours(self, trial: Trial | int, point: np.ndarray) -> None:
        if not isinstance(trial, Trial):
            return
        x, _, params = self.problem.split(point)
        is_same_x = np.array_equal(self.problem.numbers(trial.x), self.problem.decisions.decode(x))
        if not is_same_x or list(trial.inputs.params.values())[: len(params)] != params.tolist():
            raise ValueError(
                f"Trial {trial.id} is not the one that this optimizer asked for: its x or inputs "
                "differ. Pass its id, or use `add_simulations` for points of your own."
            )

    def cancel(self, trial: Trial | int, *, failed: bool = False) -> None:
        """Give up a pending trial; if it `failed`, keep away from where failures cluster."""
        ledger = self.engine.ledger
        trial_id = ledger.id_of(trial)
        self._check_is_ours(trial, ledger.request(trial_id).point)
        if failed:
            self.engine.tell(trial_id, {})
        else:
            ledger.cancel(trial_id)
            self.engine.changed()

    def retract(self, trial: Trial | int) -> None:
        """Withdraw a wrong result, so that later decisions do not use it. It can be told again.

        Args:
            trial: The trial, or its id as in `simulations_table()`.
        """
        trial_id = self.engine.ledger.id_of(trial)
        self._check_is_ours(trial, self.engine.ledger.result(trial_id).point)
        self.engine.retract(trial_id)

    def configure(self, *, objective: Objective | None = None, **changes: Any) -> None:
        """Change the objective or settings in mid-run.

        A new objective, or a new threshold in it, uses all simulations made so far: `recommend`
        then gives its decision. The settings that may change are `budget`, `num_replications`,
        `acquisition`, `search`, `batch_size`, `on_failure`, `timeout` and `progress`.
        """
        goal = None if objective is None else read_objective(objective, None)
        self.engine.configure(changes, goal)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole run to one file, which is replaced atomically."""
        save(saving.snapshot(self.engine), path, self._checkpoint)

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
    ) -> Self:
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
        check_runners(simulator, executor)
        own: dict[str, Any] = {"model": model, "emission": emission}
        own |= {"surrogate": surrogate, "acquisition": acquisition}
        engine, checkpoint = saving.load(path, own, read_device(device), autosave, cls.is_panel)
        optimizer = cls.__new__(cls)
        optimizer._attach(engine, checkpoint, simulator, executor)
        if objective is not None and objective != optimizer.problem.objective:
            optimizer.configure(objective=objective)
        return optimizer

    def what_if(self, scale: float = 1.0, covariates: Any = None, context: Any = None) -> Self:
        """A separate optimizer, with these simulations and a fresh budget, for another forecast.

        It saves nowhere, and this one stays as it was.

        Args:
            scale: How many times as large the inputs are, until its next stage. Where trials run
                under whole paths, its posterior is those paths, scaled.
            covariates: In place of the coming stage's, as for `decide`; and so is `context`.
        """
        is_number = isinstance(scale, Real) and not isinstance(scale, bool)
        if not is_number or not 0 < scale < math.inf:
            raise ValueError(
                f"`scale` must be a number above 0, as 1.2 for 20% more; got {scale!r}."
            )
        other = copy.copy(self)
        engine = other.engine
        engine.ledger.pending.clear()
        can_scale = scale == 1 or engine.settings.is_summarised
        if not can_scale and not scales_with_params(engine.family()[0]):
            switch_to_draws(engine)
        engine.suppose(float(scale))
        if covariates is not None or context is not None:
            engine.prepare(covariates, None, self.read_context(context), self.executor)
        return other

    def simulations_table(self) -> pd.DataFrame:
        """One row for each finished or failed trial: x, context, λ and each output's summary.

        A panel's begins with the `series`. If the simulator has changed, `stale` marks the rows
        from before.
        """
        return tables.simulations_table(self.engine)

    @property
    def problem(self) -> Statement:
        """The problem: its `space` (None for an array of bounds) and its `objective`."""
        return self.engine.statement

    @property
    def space(self) -> Space | None:
        """The named variables; None if the bounds were an array."""
        return self.engine.statement.space

    @property
    def settings(self) -> dict[str, Any]:
        """The scalar settings now in force, such as `budget` and `seed`.

        `horizon` and `surrogate` are among them only if they were given.
        """
        chosen = vars(self.engine.settings) | {"maximize": self.problem.objective.maximize}
        del chosen["is_summarised"]
        unlisted = [("surrogate", "fast"), ("horizon", None)]
        return {name: value for name, value in chosen.items() if (name, value) not in unlisted}

    @property
    def notes(self) -> dict[str, str]:
        """Text of your own, by name, that is saved with the run from the next save on."""
        return self.engine.notes

    @property
    def num_simulations(self) -> int:
        """How many simulations have given a result."""
        return len(successes(self.engine.results.everything))

    @property
    def num_stages(self) -> int:
        """How many stages have been observed, or begun by `set_forecast`."""
        return self.engine.num_stages

    @property
    def pending(self) -> list[Trial]:
        """The trials that await a result."""
        return pending_trials(self.engine, self.engine.ledger.pending)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_checkpoint": None, "_incidents": Incidents(), "executor": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = type(self).__new__(type(self))
        vars(other).update(copy.deepcopy(self.__getstate__(), memo), executor=self.executor)
        return other

    def __copy__(self) -> Self:
        # With the run shared, what is done to the copy would be saved as the original's.
        engine = self.engine
        # What never changes is shared, since it is most of a panel's memory.
        shared: list[Any] = [self.simulator, engine.data, *engine.forecaster.warm_starts.values()]
        if engine.stage is not None:
            shared += [*engine.stage.forecasts, *engine.stage.situations]
        return copy.deepcopy(self, {id(part): part for part in shared})
