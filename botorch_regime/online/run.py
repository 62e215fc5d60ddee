"""The state of a run and the steps that change it."""

from __future__ import annotations

import copy
import logging
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy.stats import qmc

from botorch_regime.online.bank.bank import Bank
from botorch_regime.online.evaluate.climbing import best_decision
from botorch_regime.online.evaluate.decision import Decision
from botorch_regime.online.evaluate.explain import explain
from botorch_regime.online.evaluate.landscape import Landscape
from botorch_regime.online.evaluate.response import Response
from botorch_regime.online.forecaster import Forecaster
from botorch_regime.online.interrupts import uninterrupted
from botorch_regime.online.record.ledger import Ledger, Request, successes
from botorch_regime.online.rules.planner import Planner
from botorch_regime.online.settings import Settings, Stream
from botorch_regime.online.situation import Situation
from botorch_regime.problem.objective import Objective
from botorch_regime.problem.outputs import Outcome, SimulationError
from botorch_regime.problem.statement import Statement
from botorch_regime.problem.trials import Inputs, Trial, describe

logger = logging.getLogger("botorch_regime")

_TYPICAL_CONTEXTS = 64


@dataclass
class Run:
    """All that a checkpoint holds.

    Attributes:
        context: The row of the coming stage's context, once it has been given.
        notes: Text that the user keeps with the run.
        autosave: Called after every change. A copy or a pickle has none.
    """

    statement: Statement
    settings: Settings
    forecaster: Forecaster
    device: torch.device
    ledger: Ledger = field(default_factory=Ledger)
    decisions: list[Decision] = field(default_factory=list)
    context: np.ndarray | None = None
    notes: dict[str, str] = field(default_factory=dict)
    autosave: Callable[[Run], None] | None = None

    def __post_init__(self) -> None:
        check_replications(self.statement.objective, self.settings.num_replications)
        self.bank = Bank(self.statement, self.settings, self.ledger, self.device)
        self.planner = Planner(self.bank)
        self._situation: Situation | None = None
        self._warned_stage = -1

    @property
    def num_simulations(self) -> int:
        return len(successes(self.ledger.finished))

    def observe(self, data: Any, one_stage: bool, covariates: Any, revise: bool) -> None:
        """Add data. A new stage has a new budget, and needs its own context."""
        before = self.forecaster.num_stages
        with uninterrupted():
            if self.forecaster.observe(data, one_stage, covariates, revise):
                self._start_afresh()
            if self.forecaster.num_stages > before:
                self.ledger.begin_stage()
                self.context = None
            self.changed()

    def prepare(self, covariates: Any = None, at: Any = None, context: Any = None) -> None:
        """Take what is known of the coming stage, if with it a decision can be made."""
        row = self.context if context is None else self.statement.read_context(context)
        is_new = not np.array_equal(row, self.context)  # type: ignore[arg-type]
        if self.forecaster.num_stages and (is_new or row is None):
            self.statement.region_under(self._require(row))
        if self.forecaster.prepare(covariates, at) or is_new:
            self.context = row
            self._start_afresh()

    def _require(self, context: np.ndarray | None) -> np.ndarray:
        names = list(self.statement.context.variables)
        if context is None and names:
            raise ValueError(
                f"This stage's context is missing. Pass {names} by name, as in "
                f"`decide(context={{{names[0]!r}: ...}})`; it holds until the next `observe`."
            )
        return np.empty(0) if context is None else context

    def _start_afresh(self) -> None:
        self._situation = None
        self.planner.drop_pool()

    def situation(self) -> Situation:
        """The coming stage, to look at."""
        if self._situation is None:
            scenarios, stage = self.forecaster.forecast().scenarios, self.forecaster.num_stages
            context, (draws, regimes) = self._require(self.context), scenarios.weights.shape
            earlier = [decision for decision in self.decisions[-2:] if decision.stage < stage]
            self._situation = Situation(
                stage,
                scenarios.weights,
                np.dstack([np.tile(context, (draws, regimes, 1)), scenarios.params]),
                self._typical(context),
                self.statement.region_under(context),
                self.statement.numbers(earlier[-1].x) if earlier else self.statement.start(),
                scenarios.effective_draws,
            )
        return self._situation

    def _typical(self, context: np.ndarray) -> np.ndarray | None:
        """Context over its stated range, beside the λ of later stages."""
        scenarios = self.forecaster.forecast().scenarios
        params = scenarios.typical
        if not len(context) or self.ledger.design is not None:
            return None if len(context) else params
        rng = self.settings.rng(Stream.CONTEXT)
        if params is None:
            params = scenarios.params.reshape(-1, scenarios.params.shape[-1])
        cube = qmc.LatinHypercube(len(self.statement.context.variables), seed=rng)
        contexts = self.statement.spread_context(context, cube.random(_TYPICAL_CONTEXTS))
        return np.hstack([contexts, rng.choice(params, _TYPICAL_CONTEXTS)])

    def act(self) -> Situation:
        """The coming stage, for a step that depends on it."""
        situation = self.situation()
        self.forecaster.act_on_forecast()
        return situation

    def num_initial_left(self) -> int:
        """How many initial points are still to be issued."""
        if self.ledger.design is None:
            self._situation = None
            self.ledger.plan(self.planner.design(self.act()))
        assert self.ledger.design is not None
        return len(self.ledger.design)

    def issue(self, count: int, is_for_decide: bool) -> list[Trial]:
        """Make `count` trials pending: what is left of the initial design, then chosen points."""
        num_initial, situation = min(count, self.num_initial_left()), self.act()
        assert self.ledger.design is not None
        points = list(self.ledger.design[:num_initial])
        while len(points) < count:
            points.append(self.planner.propose(situation, points))
        size = self.settings.num_replications
        requests = [Request(situation.stage, p.copy(), size, is_for_decide) for p in points]
        with uninterrupted():
            ids = self.ledger.issue(requests, num_initial)
        return [self.trial(trial_id) for trial_id in ids]

    def trial(self, trial_id: int) -> Trial:
        """A trial that can be told, with its random stream at the start."""
        posterior: Any = self.forecaster.fitted or self.forecaster.forecast().sampled
        statement, request = self.statement, self.ledger.request(trial_id)
        assert request is not None
        x, context, params = statement.split(request.point)
        inputs = Inputs(
            posterior.emission.sample,
            posterior.param_names,
            params,
            self.settings.rng(Stream.TRIAL, trial_id),
            statement.context.named(statement.context.decode(context)),
        )
        x = statement.present(statement.decisions.decode(x))
        return Trial(
            trial_id, x, inputs, request.num_replications or self.settings.num_replications
        )

    def pending_id(self, trial: Trial | int) -> int:
        """The id of a trial that awaits its result; anything else is refused."""
        trial_id = self._known_id(trial)
        if self.ledger.request(trial_id) is None:
            raise ValueError(
                f"Trial {trial_id} has already been told, or was cancelled. To correct a result, "
                "`retract` it first."
            )
        if isinstance(trial, Trial) and describe(trial) != describe(self.trial(trial_id)):
            raise ValueError(
                f"Trial {trial_id} is not the one that this optimizer asked for: its x or inputs "
                "differ. Use `add_simulations` for points of your own."
            )
        return trial_id

    def _known_id(self, trial: Trial | int) -> int:
        if isinstance(trial, bool) or not isinstance(trial, Trial | int | np.integer):
            raise TypeError(f"Pass one trial from `ask`, or its id; got {type(trial).__name__}.")
        trial_id = trial.id if isinstance(trial, Trial) else int(trial)
        if not 0 <= trial_id < self.ledger.next_id:
            raise ValueError(f"Trial {trial_id} is unknown: this optimizer never asked for it.")
        return trial_id

    def record(
        self, trial_id: int, result: Outcome | SimulationError, *, must_skip: bool = False
    ) -> SimulationError | None:
        """Keep a result. A failure is kept and returned if failures are skipped, or else raised."""
        if not isinstance(result, SimulationError):
            try:
                self.statement.check_outcome(result, self.ledger.output_names, f"trial {trial_id}")
            except SimulationError as failure:
                result = failure
            else:
                self.finish(trial_id, result)
                return None
        if self.settings.on_failure == "raise" and not must_skip:
            raise result
        self.finish(trial_id, {})
        logger.info("Skipped a failure. %s", result)
        if self._warned_stage != self.forecaster.num_stages:
            self._warned_stage = self.forecaster.num_stages
            warnings.warn(
                f"Skipping failed trials; `simulations_table()` lists them. {result}", stacklevel=3
            )
        return result

    @uninterrupted()
    def finish(self, trial_id: int, outcome: Outcome) -> None:
        """Enter a result; an empty one is a failure."""
        self.ledger.finish(trial_id, outcome)
        self.changed()

    def add(self, points: np.ndarray, outcomes: Sequence[Outcome]) -> None:
        """Enter simulations that were run elsewhere: all or, if one is refused, none."""
        for row, outcome in enumerate(outcomes):
            self.statement.check_outcome(outcome, self.ledger.output_names, f"simulation {row}")
        if self.forecaster.fitted is None:
            self.forecaster.act_on_forecast()
        with uninterrupted():
            for point, outcome in zip(points, outcomes, strict=True):
                self.ledger.add(self.forecaster.num_stages, point, outcome)
            self.changed()

    @uninterrupted()
    def cancel(self, trial_id: int) -> None:
        self.ledger.cancel(trial_id)
        self.changed()

    @uninterrupted()
    def retract(self, trial: Trial | int) -> None:
        trial_id = self._known_id(trial)
        result = next((r for r in self.ledger.finished if r.id == trial_id), None)
        if result is None:
            raise ValueError(f"Trial {trial_id} has no result to retract. `cancel` gives one up.")
        if isinstance(trial, Trial):
            params = self.statement.split(result.point)[2]
            if list(trial.inputs.params.values()) != params.tolist():
                raise ValueError(f"This trial {trial_id} is another optimizer's. Pass its id.")
        self.ledger.retract(result)
        self.bank.forget()
        self.planner.drop_pool()
        self.changed()

    @uninterrupted()
    def configure(self, changes: dict[str, Any], objective: Objective | None) -> None:
        """Make all the changes or, if one is refused, none."""
        statement = (
            self.statement if objective is None else self.statement.with_objective(objective)
        )
        if objective is not None and self.ledger.output_names:
            statement.check_outputs(self._output_names())
        trial = copy.copy(self.settings)
        trial.adjust(changes)
        check_replications(statement.objective, trial.num_replications)
        self.settings.adjust(changes)
        self.statement = statement
        self.bank.refresh(statement)
        self.planner.drop_pool()
        self.changed()

    def _output_names(self) -> list[str]:
        """Those of the latest result, which may be more than the first had."""
        return next(list(r.outputs) for r in reversed(self.ledger.finished) if not r.failed)

    def landscape(self) -> Landscape:
        """The coming stage's objective, as all results so far show it."""
        return self.bank.landscape(self.situation())

    def recommend(self) -> Decision:
        """Find this stage's decision, and enter it in the history."""
        landscape, stage = self.landscape(), self.act().stage
        x = best_decision(landscape, self.settings.rng(Stream.DECISION, stage))
        clipped = self.forecaster.forecast().clipped
        decision = explain(landscape, x, self._outputs(landscape), self.num_simulations, clipped)
        self.decisions = [
            *(past for past in self.decisions if past.stage != stage),
            copy.deepcopy(decision),
        ]
        logger.info("Stage %d: x=%s, objective %.6g.", stage, decision.x, decision.mean)
        self.changed()
        if not decision.feasible:
            warnings.warn(decision.advice[0], stacklevel=3)
        return decision

    def _outputs(self, landscape: Landscape) -> dict[str, Response]:
        """A response for each output. Those that the search does without are fitted here."""
        bank, responses = self.bank, {}
        searched = {r.quantity: r for r in (landscape.objective, *landscape.limits)}
        for name in self._output_names():
            quantity = bank.of_output(name)
            if quantity in searched:
                responses[name] = searched[quantity]
            elif (surrogate := bank.latest(quantity)) is not None:
                bank.settle([quantity])
                responses[name] = bank.response(quantity, landscape.situation, surrogate)
        return responses

    def changed(self) -> None:
        if self.autosave is not None:
            self.autosave(self)

    def __getstate__(self) -> dict[str, Any]:
        planner = Planner(self.bank)  # without its pool, which it rebuilds as after a `load`
        planner.stage = self.planner.stage
        return vars(self) | {"autosave": None, "planner": planner}


def check_replications(objective: Objective, num_replications: int) -> None:
    """Refuse a CVaR whose tail would hold less than one replication."""
    if objective.cvar is not None and num_replications * (1 - objective.cvar) < 1 - 1e-9:
        raise ValueError(
            f"With cvar={objective.cvar} and {num_replications} replications, none is in the tail. "
            f"Raise `num_replications` to {5 / (1 - objective.cvar):.0f} or more."
        )
