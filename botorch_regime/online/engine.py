"""The engine: the state of a run, for one series or a panel, and the steps that change it."""

import copy
import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_regime.data.store import Store
from botorch_regime.forecast.draws import Draws
from botorch_regime.forecast.forecast import Family
from botorch_regime.interrupts import uninterrupted
from botorch_regime.notices import warn
from botorch_regime.online.decisions import DecisionLog
from botorch_regime.online.forecaster import Forecaster
from botorch_regime.online.ledger import Ledger, Request
from botorch_regime.online.stage import BySeries, Conditions, Stage
from botorch_regime.problem.objective import Objective
from botorch_regime.problem.statement import Statement
from botorch_regime.problem.trials import Outcome
from botorch_regime.problem.witness import Witness
from botorch_regime.regimes import PathPosterior, RegimePosterior
from botorch_regime.search.decision import Decision
from botorch_regime.search.rules.acquisitions import check_parts
from botorch_regime.search.rules.panel_rule import PanelRule
from botorch_regime.search.rules.racing import Proposal
from botorch_regime.search.rules.rule import Need, Rule, SeriesRule
from botorch_regime.settings import RandomStream, Settings
from botorch_regime.surrogates.bank import Bank
from botorch_regime.surrogates.feasibility import worked_before_outage

logger = logging.getLogger("botorch_regime")

# A forecast whose λ has moved by this share of itself, beyond its draws' spread, is a new one.
_MUCH_CHANGED = 0.02


@dataclass
class Engine:
    """Its fields are all that a checkpoint holds, with the surrogates of its `bank`.

    Attributes:
        given_after: For each stage that began under the user's own forecast, how many stages had
            been observed.
        held: By trial id, the draws of trials that were pending when the forecast changed.
        simulated_for: Each series' mean λ in the forecast that this stage's budget has gone to.
        notes: Text that the user keeps with the run.
        witness: The trial that will show whether the simulator has changed.
        stage: The coming one, once it has been prepared. It follows from the fields.
        autosave: Called after every change. A copy or a pickle has none.
    """

    statement: Statement
    settings: Settings
    forecaster: Forecaster
    data: Store
    device: torch.device
    ledger: Ledger = field(default_factory=Ledger)
    decisions: DecisionLog = field(default_factory=DecisionLog)
    conditions: Conditions = field(default_factory=Conditions)
    given_after: tuple[int, ...] = ()
    held: Mapping[int, Draws] = field(default_factory=dict)
    simulated_for: np.ndarray | None = None
    notes: dict[str, str] = field(default_factory=dict)
    witness: Witness | None = None

    def __post_init__(self) -> None:
        is_panel = self.data.is_panel
        check_parts(self.settings, self.statement.objective, is_panel)
        self.forecaster.device = self.device
        self.results = self.ledger.results
        self.bank = Bank(self.statement, self.settings, self.results, self.device, is_panel)
        self.rule: Rule = PanelRule(self.bank) if is_panel else SeriesRule(self.bank)
        self.stage: Stage | None = None
        self.autosave: Callable[[], None] | None = None

    @property
    def num_stages(self) -> int:
        return len(self.data.index) + len(self.given_after)

    @property
    def coming(self) -> pd.Index:
        """The labels of the stages that are decided for, as far as they are known."""
        if self.conditions.given_dates is not None:
            return self.conditions.given_dates
        is_next = self.given_after.count(len(self.data.index)) <= 1
        return self.data.coming if is_next else pd.RangeIndex(self.data.horizon)

    def observed_by(self, stage: int) -> int:
        """How many of the first `stage` stages were observed, and not given."""
        return stage - sum(seen + i < stage for i, seen in enumerate(self.given_after))

    def observe(self, data: Store) -> None:
        """Go on with newer data. A new stage has a new budget, and needs its own context."""
        self.forecaster.check(data)
        old = self.data
        data = self.forecaster.usable_part(data, old)
        is_news = not old.forecasts_alike(data)
        held = self._pending_draws() if is_news else self.held
        has_moved = old.places_in(data) is not None
        with uninterrupted():
            self.data = data
            if not self.ledger.next_id and self.forecaster.is_too_wide(data):
                self.settings.is_summarised = True
            if is_news:
                self.forecaster.follow(old, data)
                self._drop_stage(held)
            if has_moved:
                self.decisions.renumber(old.index, data.index, self.observed_by)
            if has_moved or len(old.index) != len(data.index):
                self._begin_stage(Conditions())
            self.changed()

    @uninterrupted()
    def set_forecast(self, draws: Mapping[int, Draws], dates: pd.Index | None) -> None:
        """Begin a stage under the user's own draws of some series."""
        self._drop_stage(self._pending_draws())
        self.given_after += (len(self.data.index),)
        self._begin_stage(Conditions(given=draws, given_dates=dates))
        self.changed()

    def suppose(self, scale: float) -> None:
        """Turn this copy of a run into one with a fresh budget, for inputs so many times larger."""
        self.decisions.withdraw(self.num_stages)
        self._drop_stage({})
        self._begin_stage(replace(self.conditions, scale=self.conditions.scale * scale))

    def _begin_stage(self, conditions: Conditions) -> None:
        self.conditions = conditions
        self._renew_budget()

    def _renew_budget(self) -> None:
        self.ledger.renew_budget()
        self.simulated_for = None

    def _drop_stage(self, held: Mapping[int, Draws]) -> None:
        self.held = held
        self.stage = None
        self.rule.reset()

    def _pending_draws(self) -> Mapping[int, Draws]:
        """What pending trials run under, which they must keep when the forecast changes."""
        pending = self.ledger.pending if self.settings.is_summarised else ()
        return {i: self.held.get(i) or self._draws(self.ledger.owner(i)) for i in pending}

    def _draws(self, series: int) -> Draws:
        draws = self.family(series)[0]
        assert isinstance(draws, Draws)
        return draws

    def prepare(
        self,
        covariates: Any = None,
        at: Any = None,
        contexts: BySeries | None = None,
        executor: Executor | None = None,
        needs_context: bool = True,
    ) -> Stage:
        """Take what is known of the coming stage, and forecast it. Nothing else forecasts."""
        if not self.num_stages:
            raise ValueError("There are no data yet. Call `observe`, or `set_forecast`, first.")
        if self.conditions.given is not None and (covariates is not None or at is not None):
            raise ValueError(
                "This stage has a forecast of your own, which `covariates` and `at` cannot "
                "change. Leave them out, or give `set_forecast` another."
            )
        data = self.data.with_coming(covariates, at)
        contexts = self.conditions.contexts if contexts is None else contexts
        if needs_context:
            self._check_contexts(contexts)
        is_new_data = not self.data.forecasts_alike(data)
        is_new_context = not self.conditions.has_contexts(contexts)
        held = self._pending_draws() if is_new_data else self.held
        is_current = self.forecaster.is_current and not is_new_data
        stage = self.stage
        if stage is None or is_new_data:
            number = self.num_stages
            found = self.forecaster.forecast(data, self.conditions, number, is_current, executor)
            stage = Stage(number, found)
        if needs_context and (is_new_context or not stage.situations):
            stage = self._situate(stage, contexts)
        # Nothing can be refused from here on, so the run may change.
        if is_new_context and self.conditions.contexts:
            self._renew_budget()
        if is_new_data or is_new_context:
            self.forecaster.is_current = is_current
            self.conditions = replace(self.conditions, contexts=contexts)
            self._drop_stage(held)
        self.data = data
        self.stage = stage
        return stage

    def _situate(self, stage: Stage, contexts: BySeries) -> Stage:
        """Give the stage its situations, and move the surrogates to their regions and levels."""
        stage = stage.situated(self.statement, contexts, self.decisions.before(stage.number))
        if not stage.situations:
            first = f"No series can be decided for. The first, {self.data.names[0]!r}: "
            raise ValueError(first * self.data.is_panel + stage.note(0))
        self.bank.follow(stage.situations)
        return stage

    def _check_contexts(self, contexts: BySeries) -> None:
        names = list(self.statement.context.variables)
        if not names or len(contexts) == len(self.data.names):
            return
        if not self.data.is_panel:
            raise ValueError(
                f"This stage's context is missing. Pass {names} by name, as in "
                f"`decide(context={{{names[0]!r}: ...}})`; it holds until the next `observe`."
            )
        wanted: Iterable[int] | None = self.conditions.given
        if wanted is None:
            # An item that has left both the latest rows and the context has been delisted.
            is_listed = self.data.table.is_sent[-1] & (self.data.silences == 0)
            listed = np.flatnonzero(is_listed | (not contexts)).tolist()
            wanted = set(listed) - set(self.data.unusable)
        if missing := [self.data.names[i] for i in sorted(wanted) if i not in contexts]:
            raise ValueError(
                f"`context` is missing for {len(missing):,} series: {missing!r:.200}. Pass a table "
                f"with the columns {names} and a row for each series."
            )

    def commit_forecast(self, needs_context: bool = True) -> Stage:
        """The coming stage, for a step that depends on it. Later fits go on from its own."""
        stage = self.prepare(needs_context=needs_context)
        if self.conditions.given is None:
            self.forecaster.commit(stage)
        return stage

    def renew_budget_if_moved(self) -> None:
        """Allow a new budget if the forecasts are no longer those that were simulated for."""
        if self.simulated_for is None:
            return
        centres, spreads = self.prepare().centres_and_spreads()
        allowed = spreads + _MUCH_CHANGED * abs(centres)
        before = self.simulated_for
        if centres.shape != before.shape or not (abs(centres - before) <= allowed).all():
            self._renew_budget()

    def design(self) -> np.ndarray:
        """The initial points that are still to be issued."""
        if self.ledger.design is None:
            situations = self.commit_forecast().situations
            self.ledger.design, extra = self.rule.design(situations, self.ledger.next_id)
            # Initial trials that are left to the search come on top of this stage's budget.
            self.ledger.spent -= extra
        return self.ledger.design

    def ask(self, count: int, is_for_decide: bool) -> range:
        """Make `count` trials pending, any of the initial design first, and give their ids."""
        initial, rest = np.split(self.design(), [count])
        stage = self.commit_forecast()
        pending = {i: request.point for i, request in self.ledger.pending.items()}
        left = self.settings.budget - self.ledger.spent
        need = Need(count, initial, self.ledger.next_id, pending, left)
        proposals = self._outage_probes(stage, need) or self.rule.propose(stage.situations, need)
        if self.simulated_for is None and count > len(initial):
            self.simulated_for = stage.centres_and_spreads()[0]
        with uninterrupted():
            self.ledger.design = rest
            self.ledger.spent += count - len(initial)
            return self.issue(proposals, [self.settings.num_replications] * count, is_for_decide)

    def _outage_probes(self, stage: Stage, need: Need) -> list[Proposal]:
        """Repeats of trials that have worked, if the simulator may be down."""
        situations = {each.series: each for each in stage.situations}
        worked = [] if len(need.initial) else worked_before_outage(self.results.finished)
        probes = []
        for result in worked:
            if situation := situations.get(self.ledger.owner(result.id)):
                point = situation.under_forecast(result.point, self.settings.is_summarised)
                probes.append(Proposal(situation, point))
        ids = range(need.first_id, need.first_id + need.size)
        return [probes[i % len(probes)] for i in ids] if probes else []

    @uninterrupted()
    def issue(
        self, proposals: Sequence[Proposal], sizes: Sequence[int], is_for_decide: bool = True
    ) -> range:
        """Make trials pending, with `sizes` replications. Only `ask` charges them to the budget."""
        ids = range(self.ledger.next_id, self.ledger.next_id + len(proposals))
        self.ledger.next_id = ids.stop
        for i, (situation, point, pairing), size in zip(ids, proposals, sizes, strict=True):
            self.ledger.pending[i] = Request(situation.stage, point.copy(), size, is_for_decide)
            if self.data.is_panel:
                self.ledger.owners.append(situation.series)
            if pairing is not None:
                self.results.pairings[i] = pairing
        return ids

    def family(self, series: int = 0) -> tuple[Family, tuple[str, ...]]:
        """What a series' trials sample from, and the names of λ. It refits only if it must."""
        posterior: Any = self.forecaster.warm_start(series).posterior
        if posterior is not None and not self.settings.is_summarised:
            return posterior.emission, posterior.param_names
        forecast = self.prepare(needs_context=False).forecasts[series].forecast
        assert forecast is not None
        return forecast.family, forecast.param_names

    def posterior(self, series: int) -> RegimePosterior:
        """A series' own for the coming stage. It is fitted here if the stage has not kept it."""
        given = self.conditions.given
        if self.data.is_panel and given and series in given:
            return PathPosterior(given[series].values)
        is_scaled = self.conditions.scale != 1 and self.settings.is_summarised
        if is_scaled and (scaled := self.prepare(needs_context=False).forecasts[series].forecast):
            return PathPosterior(scaled.draws.values)
        if not self.data.is_panel and given is None:
            self.prepare(needs_context=False)
        if self.stage is not None and given is None:
            forecast, (posterior, *_), *_ = self.stage.forecasts[series]
            if forecast is not None and posterior is not None:
                is_boxed = not self.settings.is_summarised
                return posterior.with_params(forecast.params) if is_boxed else posterior
        found, note = next(self.forecaster.posteriors(self.data, [series]))
        if found is None:
            raise ValueError(f"The series {self.data.names[series]!r} has no forecast. {note}")
        return found

    @uninterrupted()
    def tell(self, trial_id: int, outcome: Outcome) -> None:
        """Enter a result; an empty one is a failure."""
        self.ledger.finish(trial_id, outcome)
        self.changed()

    @uninterrupted()
    def retract(self, trial_id: int) -> None:
        self.ledger.retract(self.ledger.result(trial_id))
        self.bank.forget()
        self._resituate()

    @uninterrupted()
    def retire_results(self) -> None:
        """Stop relying on the results so far, because the simulator has changed."""
        self.results.stale = self.results.everything
        self.ledger.start_over()
        self.witness = None
        self.bank.forget()
        self._resituate()

    def recommend(self) -> tuple[Any, np.ndarray]:
        """The `Utility` of the series that can be decided for, and the best row of x for each."""
        stage = self.commit_forecast()
        utility = self.rule.utility(stage.situations)
        x = self.rule.best(utility, self.settings.rng(RandomStream.DECISION, stage.number))
        self.bank.commit_models(self.bank.reported)
        if names := self.bank.untried_context(stage.situations):
            warn(
                f"No simulation has had this value of {names}, nor shown what a change in it does, "
                "so the figures take it to do nothing. Call `decide`, or raise its `budget`."
            )
        return utility, x

    def enter_decision(self, x: np.ndarray, report: Decision | None = None) -> None:
        """Make these rows of x the stage's own in the history."""
        stage = self.prepare()
        rows = self.statement.decisions.decode(x).tolist()
        by_series = {each.series: row for each, row in zip(stage.situations, rows, strict=True)}
        numbers = [by_series.get(i) for i in range(len(stage.forecasts))]
        self.decisions.enter(stage.number, numbers, report, self.statement.context)
        self.changed()

    @uninterrupted()
    def configure(self, changes: dict[str, Any], objective: Objective | None) -> None:
        """Make all the changes or, if one is refused, none."""
        statement = self.statement
        if objective is not None:
            statement = statement.with_objective(objective)
            if self.results.output_names:
                statement.check_outputs(self.results.latest_output_names)
        settings = copy.copy(self.settings)
        settings.adjust(changes)
        check_parts(settings, statement.objective, self.data.is_panel)
        self.settings.adjust(changes)
        if statement.objective != self.statement.objective:
            self.results.race_from = self.ledger.next_id  # Its rivals were those of another goal.
        self.statement = statement
        self.bank.restate(statement)
        self._resituate()

    def _resituate(self) -> None:
        """After a change that leaves the forecasts as they are."""
        self.stage = self.stage and replace(self.stage, situations=())
        self.rule.reset()
        self.changed()

    def changed(self) -> None:
        if self.autosave is not None:
            self.autosave()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"autosave": None}
