"""The state of one series' run, and the steps that change it."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from botorch_regime.forecast.draws import Draws
from botorch_regime.interrupts import uninterrupted
from botorch_regime.online.input_source import InputSource, summary_under
from botorch_regime.online.ledger import Ledger, Request
from botorch_regime.online.trial_book import TrialBook, logger
from botorch_regime.problem.objective import Objective
from botorch_regime.problem.outputs import Outcome
from botorch_regime.problem.situation import Situation
from botorch_regime.problem.statement import Statement
from botorch_regime.problem.trials import Inputs, Trial
from botorch_regime.regimes import RegimeRegression, Series
from botorch_regime.search.climbing import best_decision
from botorch_regime.search.decision import Decision
from botorch_regime.search.explain import explain
from botorch_regime.search.landscape import Landscape
from botorch_regime.search.rules.acquisitions import check_parts
from botorch_regime.search.rules.planner import Planner
from botorch_regime.settings import Settings, Stream
from botorch_regime.surrogates.bank import Bank
from botorch_regime.surrogates.rescaling import Level

# A regression on more columns has too wide a λ for a GP, and so is shown to it in summary.
_MOST_COLUMNS = 6
# A forecast whose λ has moved by this share of itself, beyond its draws' spread, is a new one.
_MUCH_CHANGED = 0.02


@dataclass
class Run(TrialBook):
    """All that a checkpoint holds.

    Attributes:
        context: The row of the coming stage's context, once it has been given.
        notes: Text that the user keeps with the run.
        simulated_for: The mean λ of the forecast that this stage's budget has gone to.
    """

    statement: Statement
    settings: Settings
    source: InputSource
    device: torch.device
    ledger: Ledger = field(default_factory=Ledger)
    decisions: list[Decision] = field(default_factory=list)
    context: np.ndarray | None = None
    notes: dict[str, str] = field(default_factory=dict)
    simulated_for: np.ndarray | None = None
    autosave: Callable[[Any], None] | None = None

    def __post_init__(self) -> None:
        self.check(self.settings, self.statement.objective)
        self.forecaster = self.source.forecaster
        self.bank = Bank(self.statement, self.settings, self.ledger, self.device)
        self.planner = Planner(self.bank)
        self._situation: Situation | None = None

    @property
    def stage(self) -> int:
        return self.source.num_stages

    def observe(
        self, data: Any, one_stage: bool, covariates: Any, revise: bool, censored: Any
    ) -> None:
        """Add data. A new stage has a new budget, and needs its own context."""
        before, forecaster = self.stage, self.forecaster
        self._hold_draws()
        with uninterrupted():
            if forecaster.observe(
                data, one_stage, covariates, revise, censored, self._check_series
            ):
                self.source.forget()
                self.start_afresh()
            if self.stage > before:
                self._begin_stage(None)
            if not self.ledger.next_id and self._has_many_columns():
                self.settings.is_drawn = True
            self.changed()

    def _check_series(self, series: Series) -> None:
        model, given = self.forecaster.regime_model, self.source.given
        family = getattr(model, "emission", None)
        if self.source.param_bounds is not None and family and hasattr(family, "param_box"):
            box = family.param_box(series)
            if box is not None and not getattr(model, "takes_covariates", False):
                self.source.limited(box, family)
        if given is not None and given.values.shape[2] != series.num_columns:
            raise ValueError(
                f"The data have {series.num_columns} column(s), but the forecasts so far had "
                f"{given.values.shape[2]}. Give the same inputs every time."
            )

    def _has_many_columns(self) -> bool:
        series, is_free = self.forecaster.series, self.source.param_bounds is None
        is_regression = isinstance(self.forecaster.regime_model, RegimeRegression)
        return (
            is_regression and is_free and series is not None and series.num_columns > _MOST_COLUMNS
        )

    def _hold_draws(self) -> None:
        self.source.hold(r.point for r in (self.ledger.pending | self.ledger.retracted).values())

    def _begin_stage(self, given: Draws | None) -> None:
        self.source.begin_stage(given)
        self.ledger.begin_stage()
        self.context = self.simulated_for = None
        self.start_afresh()

    @uninterrupted()
    def set_forecast(self, draws: Draws) -> None:
        """Begin a stage under the user's own draws."""
        self.source.check_given(draws)
        self._hold_draws()
        if not self.settings.is_drawn:
            self.switch_to_draws()
        if draws.values.shape[1] > 1:
            self.settings.horizon = draws.values.shape[1]
        self._begin_stage(draws)
        self.changed()

    def switch_to_draws(self) -> None:
        """Describe each simulation so far by the summary of its inputs, as later ones will be."""
        if self.ledger.pending:
            raise ValueError(
                f"Trials {list(self.ledger.pending)!r:.60} are pending under the regime model's "
                "forecast. `tell` or `cancel` them before the first forecast of your own."
            )
        if self.ledger.next_id:
            family, names = self.source.family_of()
            width = len(names)
            self.ledger.rewrite(lambda p: np.r_[p[:-width], summary_under(family, p[-width:])])
        self.settings.is_drawn, self.simulated_for = True, None
        self.source.forget()
        self.forget()

    def prepare(self, covariates: Any = None, at: Any = None, context: Any = None) -> None:
        """Take what is known of the coming stage, if with it a decision can be made."""
        row = self.context if context is None else self.statement.read_context(context)
        is_new = not np.array_equal(row, self.context)  # type: ignore[arg-type]
        if self.stage and (is_new or row is None):
            self.statement.region_under(self._require(row))
        if covariates is not None or at is not None:
            self._hold_draws()
        if self.source.given is not None:
            if covariates is not None or at is not None:
                raise ValueError(
                    "This stage has a forecast of your own, which `covariates` and `at` cannot "
                    "change. Leave them out, or give `set_forecast` another."
                )
        elif self.forecaster.prepare(covariates, at):
            self.source.forget()
            is_new = True
        if is_new:
            self.context = row
            self.start_afresh()

    def _require(self, context: np.ndarray | None) -> np.ndarray:
        names = list(self.statement.context.variables)
        if context is None and names:
            raise ValueError(
                f"This stage's context is missing. Pass {names} by name, as in "
                f"`decide(context={{{names[0]!r}: ...}})`; it holds until the next `observe`."
            )
        return np.empty(0) if context is None else context

    def check(self, settings: Settings, objective: Objective) -> None:
        super().check(settings, objective)
        check_parts(settings, objective)

    def start_afresh(self) -> None:
        self._situation = None
        self.planner.pool_rule.drop_pool()

    def situation(self) -> Situation:
        """The coming stage, to look at."""
        if self._situation is None:
            forecast, statement = self.source.coming().forecast, self.statement
            earlier = [decision for decision in self.decisions[-2:] if decision.stage < self.stage]
            previous = statement.numbers(earlier[-1].x) if earlier else statement.start()
            rng = self.settings.rng(Stream.CONTEXT) if self.ledger.design is None else None
            context = self._require(self.context)
            self._situation = Situation.of(self.stage, forecast, statement, context, previous, rng)
            if statement.is_relative:
                self.bank.follow(self._situation.region)
            level = Level.of(self.stage, forecast, self._situation.region, len(context))
            self.bank.move_to(level)
        return self._situation

    def act(self) -> Situation:
        """The coming stage, for a step that depends on it."""
        situation = self.situation()
        self.source.act()
        return situation

    def renew_budget_if_moved(self) -> None:
        """Allow a new budget if the forecast is no longer the one that was simulated for."""
        if self.simulated_for is not None:
            centre, spread = self._centre_and_spread()
            if (abs(centre - self.simulated_for) > spread + _MUCH_CHANGED * abs(centre)).any():
                self.ledger.begin_stage()
                self.simulated_for = None

    def _centre_and_spread(self) -> tuple[np.ndarray, np.ndarray]:
        forecast = self.source.coming().forecast
        by_draw = (forecast.weights[..., None] * forecast.params).sum(axis=1)
        return by_draw.mean(axis=0), by_draw.std(axis=0)

    def num_initial_left(self) -> int:
        if self.ledger.design is None:
            self._situation = None
            self.ledger.plan(self.planner.design(self.act()))
        assert self.ledger.design is not None
        return len(self.ledger.design)

    def issue(self, count: int, is_for_decide: bool) -> list[Trial]:
        num_initial, situation = min(count, self.num_initial_left()), self.act()
        assert self.ledger.design is not None
        points = list(self.ledger.design[:num_initial])
        if self.settings.is_drawn:
            # A design that outlives its stage runs under the draws of the present one.
            summary = self.source.coming().forecast.params[0, 0]
            points = [np.r_[point[: -len(summary)], summary] for point in points]
        while len(points) < count:
            points.append(self.planner.propose(situation, points))
        size = self.settings.num_replications
        requests = [Request(situation.stage, p.copy(), size, is_for_decide) for p in points]
        if self.simulated_for is None and count > num_initial:
            self.simulated_for = self._centre_and_spread()[0]
        return self._enter_requests(requests, num_initial)

    def issue_extra(self, points: np.ndarray, sizes: np.ndarray) -> list[Trial]:
        """Make trials pending that cost no budget, with `sizes` replications."""
        stage, pairs = self.act().stage, zip(points, sizes.tolist(), strict=True)
        self.ledger.extend_budget(len(points))
        return self._enter_requests([Request(stage, p, size, True) for p, size in pairs], 0)

    def _enter_requests(self, requests: list[Request], num_initial: int) -> list[Trial]:
        with uninterrupted():
            ids = self.ledger.issue(requests, num_initial)
        return [self.trial(trial_id) for trial_id in ids]

    def trial(self, trial_id: int) -> Trial:
        statement, request = self.statement, self.ledger.request(trial_id)
        assert request is not None
        x, context, params = statement.split(request.point)
        rng = self.settings.rng(Stream.TRIAL, trial_id)
        named = statement.context.named(statement.context.decode(context))
        size = request.num_replications or self.settings.num_replications
        inputs = Inputs.under(*self.source.family_of(params), params, rng, named, size, trial_id)
        return Trial(trial_id, statement.present(statement.decisions.decode(x)), inputs, size)

    def add(self, points: np.ndarray, outcomes: Sequence[Outcome]) -> None:
        """Enter simulations that were run elsewhere: all or, if one is refused, none."""
        for row, outcome in enumerate(outcomes):
            self.statement.check_outcome(outcome, self.ledger.output_names, f"simulation {row}")
        if self.forecaster.fitted is None:
            self.source.act()
        with uninterrupted():
            for point, outcome in zip(points, outcomes, strict=True):
                self.ledger.add(self.stage, point, outcome)
            self.changed()

    def landscape(self) -> Landscape:
        """The coming stage's objective, as all results so far show it."""
        return self.bank.landscape(self.situation())

    def recommend(self) -> Decision:
        """Find this stage's decision, and enter it in the history."""
        landscape, stage = self.landscape(), self.act().stage
        x = best_decision(landscape, self.settings.rng(Stream.DECISION, stage))
        decision = self.explain(x, landscape)
        self.enter(decision)
        if not decision.feasible:
            warnings.warn(decision.advice[0], stacklevel=3)
        return decision

    def explain(self, x: np.ndarray, landscape: Landscape | None = None) -> Decision:
        """What the GPs say of a row of x. Later GPs go on from these."""
        landscape = landscape or self.landscape()
        outputs = self.bank.outputs(landscape)
        self.bank.settle(
            r.quantity for r in outputs.values() if r.quantity not in self.bank.searched
        )
        decision = explain(
            landscape, x, outputs, self.num_simulations, self.source.coming().clipped
        )
        return replace(decision, dates=self.source.dates())

    def enter(self, decision: Decision) -> None:
        """Make a decision its stage's own, in the history."""
        earlier = (past for past in self.decisions if past.stage != decision.stage)
        self.decisions = [*earlier, copy.deepcopy(decision)]
        logger.info("Stage %d: x=%s, objective %.6g.", decision.stage, decision.x, decision.mean)
        self.changed()

    def __getstate__(self) -> dict[str, Any]:
        planner = Planner(self.bank)  # without its pool, which it rebuilds as after a `load`
        planner.pool_rule.stage = self.planner.pool_rule.stage
        return vars(self) | {"autosave": None, "planner": planner}
