"""The state of a run, the steps that change it, and its form in a checkpoint."""

from __future__ import annotations

import copy
import logging
import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from botorch_regime.online.belief.surrogate import Surrogate
from botorch_regime.online.decision import Decision, explain
from botorch_regime.online.forecaster import Forecaster
from botorch_regime.online.record.autosave import Autosave
from botorch_regime.online.record.ledger import Ledger, Request, successes
from botorch_regime.online.search.planner import Planner
from botorch_regime.online.settings import Settings, Stream
from botorch_regime.problem.region import DecisionSpace
from botorch_regime.problem.trials import Inputs, Outcome, SimulationError, Trial
from botorch_regime.regimes.state import model_to_state

logger = logging.getLogger("botorch_regime")

FAILED: Outcome = (math.nan, math.nan, 0)


@dataclass
class Run:
    """All that a checkpoint holds. `autosave` writes one after every change."""

    space: DecisionSpace
    settings: Settings
    forecaster: Forecaster
    device: torch.device
    ledger: Ledger = field(default_factory=Ledger)
    decisions: list[Decision] = field(default_factory=list)
    autosave: Autosave | None = None

    def __post_init__(self) -> None:
        self.planner = Planner(self.space, self.settings, self.ledger, self.device)
        self._warned_stage = -1

    @property
    def num_simulations(self) -> int:
        return len(successes(self.ledger.finished))

    def num_initial_left(self) -> int:
        """How many initial points are still to be issued."""
        if self.ledger.design is None:
            self.ledger.design = self.planner.design(self.forecaster.adopt())
        return len(self.ledger.design)

    def issue(self, count: int, is_ours: bool) -> list[Trial]:
        """Make `count` trials pending: what is left of the initial design, then chosen points."""
        posterior, stage, ledger = (
            self.forecaster.adopt(),
            self.forecaster.num_stages,
            self.ledger,
        )
        num_initial = min(count, self.num_initial_left())
        assert ledger.design is not None
        points = list(ledger.design[:num_initial])
        while len(points) < count:
            points.append(self.planner.propose(posterior, stage, points))
        replications = self.settings.num_replications
        ids = [ledger.issue(Request(stage, p.copy(), replications, is_ours)) for p in points]
        ledger.design = ledger.design[num_initial:]
        ledger.spent += count - num_initial
        return [self.trial(trial_id) for trial_id in ids]

    def trial(self, trial_id: int) -> Trial:
        """A pending trial, with its random stream at the start."""
        posterior: Any = self.forecaster.fitted
        request = self.ledger.pending[trial_id]
        x, params = np.split(request.point.copy(), [self.space.dim])
        rng = self.settings.rng(Stream.TRIAL, trial_id)
        inputs = Inputs(posterior.emission.sample, posterior.param_names, params, rng)
        return Trial(trial_id, x, inputs, request.num_replications)

    def pending_id(self, trial: Trial | int) -> int:
        """The id of a trial that awaits its result; anything else is refused."""
        if isinstance(trial, bool) or not isinstance(trial, Trial | int | np.integer):
            raise TypeError(f"Pass one trial from `ask`, or its id; got {type(trial).__name__}.")
        trial_id = trial.id if isinstance(trial, Trial) else int(trial)
        if trial_id not in self.ledger.pending:
            if 0 <= trial_id < self.ledger.next_id:
                raise ValueError(f"Trial {trial_id} has already been told, or was cancelled.")
            raise ValueError(f"Trial {trial_id} is unknown: this optimizer never asked for it.")
        if isinstance(trial, Trial):
            point = np.r_[trial.x, list(trial.inputs.params.values())]
            if not np.array_equal(point, self.ledger.pending[trial_id].point):
                raise ValueError(
                    f"Trial {trial_id} is not the one that this optimizer asked for: its x or λ "
                    "differs. Use `add_simulations` for points of your own."
                )
        return trial_id

    def record(self, trial_id: int, result: Outcome | SimulationError) -> None:
        """Keep a result. A failure is kept if failures are skipped, and raised if not."""
        if not isinstance(result, SimulationError):
            self.finish(trial_id, result)
            return
        if self.settings.on_failure == "raise":
            raise result
        self.finish(trial_id, FAILED)
        logger.info("Skipped a failure. %s", result)
        if self._warned_stage != self.forecaster.num_stages:
            self._warned_stage = self.forecaster.num_stages
            warnings.warn(
                f"Skipping failed trials; `simulations_table()` lists them. {result}", stacklevel=3
            )

    def finish(self, trial_id: int, outcome: Outcome) -> None:
        self.ledger.finish(trial_id, *outcome)
        self.changed()

    def recommend(self) -> Decision:
        """Find this stage's decision, and enter it in the history."""
        stage = self.forecaster.num_stages
        landscape = self.planner.landscape(self.forecaster.adopt())
        rng = self.settings.rng(Stream.DECISION, stage)
        x = landscape.optimum(
            landscape.survey(rng, 256 * min(self.space.dim, 4)), rng, num_starts=4
        )
        decision = explain(landscape, x, self.forecaster, self.num_simulations)
        self.decisions = [
            *(past for past in self.decisions if past.stage != stage),
            copy.deepcopy(decision),
        ]
        logger.info("Stage %d: x=%s, objective %.6g.", stage, x.tolist(), decision.mean)
        self.changed()
        return decision

    def changed(self) -> None:
        if self.autosave is not None:
            self.autosave.write(self.to_state())

    def to_state(self) -> dict[str, Any]:
        surrogate = self.planner.surrogate
        return {
            "regime_model": model_to_state(self.forecaster.regime_model),
            "param_bounds": self.forecaster.param_bounds,
            "space": self.space.to_state(),
            "settings": vars(self.settings),
            "autosave": False,
            "forecaster": self.forecaster.to_state(),
            "ledger": self.ledger.to_state(),
            "surrogate": None if surrogate is None else surrogate.to_state(),
            "surrogate_stage": self.planner.stage,
            "decisions": _decisions_to_state(self.decisions),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], regime_model: Any, device: torch.device) -> Run:
        space, settings = DecisionSpace(**state["space"]), Settings(**state["settings"])
        forecaster = Forecaster(regime_model, state["param_bounds"], settings)
        forecaster.restore(state["forecaster"])
        ledger = Ledger.from_state(state["ledger"])
        run = cls(space, settings, forecaster, device, ledger, _decisions(state["decisions"]))
        run.planner.stage = state["surrogate_stage"]
        if state["surrogate"] is not None:
            run.planner.surrogate = Surrogate.from_state(
                state["surrogate"], ledger.finished, space, settings, device
            )
        return run


def _decisions_to_state(decisions: list[Decision]) -> list[dict[str, Any]]:
    # Lists, because an archive entry for each small array would make long runs slow to save.
    return [{k: np.asarray(v).tolist() for k, v in vars(d).items()} for d in decisions]


def _decisions(state: list[dict[str, Any]]) -> list[Decision]:
    def restore(name: str, value: Any) -> Any:
        if name == "interval":
            return tuple(value)
        return np.array(value) if isinstance(value, list) else value

    return [Decision(**{k: restore(k, v) for k, v in entry.items()}) for entry in state]
