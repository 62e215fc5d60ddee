"""The state of a panel, and the steps that change it."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_regime.data.calendar import is_dated
from botorch_regime.data.labels import coming_labels
from botorch_regime.data.panel import Panel
from botorch_regime.forecast.draws import Draws
from botorch_regime.interrupts import uninterrupted
from botorch_regime.online.ledger import Ledger, Request
from botorch_regime.online.panel import rule
from botorch_regime.online.panel.bank import PanelBank
from botorch_regime.online.panel.context import read_contexts
from botorch_regime.online.panel.forecasts import Memory, Outcome, Task, run_tasks, tasks
from botorch_regime.online.panel.landscape import Member, PanelLandscape
from botorch_regime.online.trial_book import TrialBook
from botorch_regime.problem.objective import Objective
from botorch_regime.problem.statement import Statement
from botorch_regime.problem.trials import Inputs, Trial
from botorch_regime.progress import progress_bar
from botorch_regime.regimes import RegimePosterior
from botorch_regime.settings import Settings, Stream

_LEAST_BATCH = 8  # trials, which share the work of comparing series


@dataclass
class PanelRun(TrialBook):
    """All that a panel's checkpoint holds.

    Attributes:
        by: The column that names the series in long tables.
        at: The coming stages' labels, if the user gave them.
        scale: What the coming stage's inputs are multiplied by.
        contexts: The coming stage's row of context for each series that has been given one.
        memories: What the last forecasts that were acted on leave to the next.
        owners: The position of each trial's series, by the trial's id.
        held: The draws of trials that were pending when the forecast changed, by their ids.
        decisions: For each stage that had any, its number and each series' numbers or None.
    """

    statement: Statement
    settings: Settings
    model: Any
    device: torch.device
    ledger: Ledger = field(default_factory=Ledger)
    data: Panel = field(default_factory=Panel)
    by: str | None = None
    at: pd.Index | None = None
    scale: float = 1.0
    contexts: dict[Hashable, np.ndarray] = field(default_factory=dict)
    memories: dict[Hashable, Memory] = field(default_factory=dict)
    owners: list[int] = field(default_factory=list)
    held: dict[int, Draws] = field(default_factory=dict)
    decisions: list[dict[str, Any]] = field(default_factory=list)
    notes: dict[str, str] = field(default_factory=dict)
    autosave: Callable[[Any], None] | None = None

    def __post_init__(self) -> None:
        self.check(self.settings, self.statement.objective)
        self.bank: PanelBank = PanelBank(self.statement, self.settings, self.ledger, self.device)
        self._outcomes: dict[Hashable, Outcome] | None = None
        self._members: list[Member] | None = None

    @property
    def stage(self) -> int:
        return len(self.data.values)

    @property
    def names(self) -> pd.Index:
        return self.data.values.columns

    @property
    def batch_size(self) -> int:
        return max(self.settings.batch_size, _LEAST_BATCH)

    def check(self, settings: Settings, objective: Objective) -> None:
        super().check(settings, objective)
        if (settings.surrogate, settings.search) != ("fast", "pool") or callable(
            settings.acquisition
        ):
            raise ValueError(
                "A panel compares many series at once, which only the default `surrogate` and "
                "`search`, and a built-in `acquisition`, can do. Use RegimeOptimizer for others."
            )

    def start_afresh(self) -> None:
        self._members = None

    def take(self, data: Panel, at: pd.Index | None, scale: float) -> None:
        """Go on with other data or another coming stage. A new stage has a new budget."""
        before, is_same = self.stage, data.values.equals(self.data.values)
        if is_same and data.equals(self.data) and scale == self.scale and str(at) == str(self.at):
            return
        waiting = self.ledger.pending | self.ledger.retracted
        held = {trial_id: self._draws_of(trial_id) for trial_id in waiting}
        with uninterrupted():
            is_revised = not data.values.iloc[:before, : len(self.names)].equals(self.data.values)
            self.data, self.at, self.scale, self.held = data, at, scale, held
            self._outcomes = self._members = None
            if is_revised:
                self.memories = {}
            if not is_same:
                self.ledger.begin_stage()
            if self.stage > before:
                self.contexts = {}
            self.changed()

    def prepare(self, covariates: Any, at: Any, context: Any, executor: Executor | None) -> None:
        """Take what is known of the coming stage, and forecast it."""
        if not self.stage:
            raise ValueError("There are no data yet. Call `observe(table)` first.")
        contexts = self.contexts
        if context is not None:
            contexts = read_contexts(context, self.statement, self.names, self.by)
        labels = (
            self.at
            if at is None
            else coming_labels(self.data.values.index, at, self.settings.horizon)
        )
        data = self.data.with_covariates(covariates, self.by, self.stage)
        if self.statement.context.width:
            needed = (
                t for t in zip(self.names, self._tasks(data, labels), strict=True) if not t[1].fault
            )
            if missing := [name for name, _ in needed if name not in contexts]:
                raise ValueError(
                    f"`context` is missing for {len(missing):,} series: {missing!r:.200}. "
                    f"Pass a table with the columns "
                    f"{list(self.statement.context.variables)} and a row for each series."
                )
        self.take(data, labels, self.scale)
        if contexts is not self.contexts:
            self.contexts, self._members = contexts, None
        self.outcomes(executor)

    def _tasks(self, data: Panel, at: pd.Index | None, only: Hashable = None) -> list[Task]:
        index = data.values.index
        coming = coming_labels(index, None, self.settings.horizon) if at is None else at
        if coming.hasnans and data.covariates:
            raise ValueError("The data's dates do not tell the coming ones. Give them as `at`.")
        is_calendar = at is None or not is_dated(index)
        return list(
            tasks(data, self.model, self.settings, coming, is_calendar, self.memories, only)
        )

    def outcomes(self, executor: Executor | None = None) -> dict[Hashable, Outcome]:
        """Each series' forecast of the coming stage."""
        if self._outcomes is None:
            work = self._tasks(self.data, self.at)
            self.memories = {n: m._replace(posterior=None) for n, m in self.memories.items()}
            found = run_tasks(work, executor)
            bar = progress_bar("forecasts", found, total=len(work), show=self.settings.progress)
            outcomes = dict(zip(self.names, bar, strict=True))
            rng = self.settings.rng(Stream.PATHS, self.stage)
            for name, outcome in outcomes.items():
                if outcome.draws is not None and self.scale != 1:
                    outcomes[name] = outcome._replace(draws=outcome.draws.scaled(self.scale, rng))
            self._outcomes = outcomes
        return self._outcomes

    def posterior(self, name: Hashable) -> RegimePosterior:
        """One series' own, which is fitted here if the panel has not kept it."""
        if name not in self.names:
            raise ValueError(
                f"The panel has no series {name!r}. It has {self.names.tolist()!r:.200}."
            )
        outcome = (self._outcomes or {}).get(name)
        if outcome is None or outcome.memory.posterior is None:
            outcome = self._tasks(self.data, self.at, name)[0].run(keeps_posterior=True)
        if outcome.memory.posterior is None:
            raise ValueError(f"The series {name!r} has no forecast. {outcome.notes[0]}")
        return outcome.memory.posterior

    def posteriors(self, at: Any) -> Iterator[tuple[Hashable, RegimePosterior | str]]:
        """Each series' own or, if it has none, the reason. None of them is kept."""
        index = self.data.values.index
        labels = self.at if at is None else coming_labels(index, at, self.settings.horizon)
        for name, outcome in zip(
            self.names, run_tasks(self._tasks(self.data, labels), None, np.inf), strict=True
        ):
            yield name, outcome.memory.posterior or outcome.notes[0]

    def members(self) -> list[Member]:
        """The series that can be decided for. From here on, later forecasts go on from these."""
        if self._members is None:
            statement, members, outcomes = self.statement, [], self.outcomes()
            earlier = [each["x"] for each in self.decisions[-2:] if each["stage"] < self.stage]
            in_force = dict(zip(self.names, earlier[-1], strict=False)) if earlier else {}
            for name, outcome in outcomes.items():
                if (draws := outcome.draws) is None:
                    continue
                context, summary = (
                    self.contexts.get(name, np.empty(0)),
                    list(draws.summary.values()),
                )
                try:
                    level = summary[0] or 1e-9
                    region = statement.region_under(
                        context, level if statement.is_relative else None
                    )
                except ValueError as error:
                    outcomes[name] = outcome._replace(notes=(str(error),))
                    continue
                numbers = (
                    statement.start() if in_force.get(name) is None else np.array(in_force[name])
                )
                is_priced = numbers is not None and statement.objective.change_cost
                previous = (
                    statement.decisions.encode(numbers)
                    if is_priced and numbers is not None
                    else None
                )
                members.append(Member(name, np.r_[context, summary], region, previous))
            if not members:
                name, outcome = next(iter(outcomes.items()))
                raise ValueError(
                    f"No series can be decided for. The first, {name!r}: {outcome.notes[0]}"
                )
            self._members = members
            self.memories = {name: outcome.memory for name, outcome in outcomes.items()}
            if self.bank.scaled_context is None:
                self.bank.choose_context_scales(self._some_points(members))
        return self._members

    @staticmethod
    def _some_points(members: list[Member]) -> np.ndarray:
        return np.array([np.r_[member.region.bounds[0], member.params] for member in members])

    def num_initial_left(self) -> int:
        """The design is chosen as it is issued, so the ledger holds only its length."""
        if self.ledger.design is None:
            self.ledger.plan(np.empty((self.settings.num_initial, 0)))
        assert self.ledger.design is not None
        return len(self.ledger.design)

    def issue(self, count: int, is_for_decide: bool) -> list[Trial]:
        if not count:
            return []
        members, rng = self.members(), self.settings.rng(Stream.PROPOSAL, self.ledger.next_id)
        num_initial, sizes = (
            min(count, self.num_initial_left()),
            self.bank.sizes(self._some_points(members)),
        )
        is_blind = self.settings.acquisition == "random" or not self.bank.can_search()
        blind = count if is_blind else num_initial
        chosen = rule.spread_out(members, sizes, blind, rng) if blind else []
        if blind < count:
            self.bank.settle(self.bank.searched)
            chosen += rule.most_valuable(
                PanelLandscape(self.bank), members, sizes, count - blind, rng
            )
        return self.enter_trials(chosen, self.settings.num_replications, num_initial, is_for_decide)

    @uninterrupted()
    def enter_trials(
        self,
        chosen: list[tuple[Member, np.ndarray]],
        size: int,
        num_initial: int,
        is_for_decide: bool,
    ) -> list[Trial]:
        """Make a trial pending for each series and row of x."""
        requests = [Request(self.stage, np.r_[x, m.params], size, is_for_decide) for m, x in chosen]
        self.owners = self.owners + [self.names.get_loc(member.name) for member, _ in chosen]
        return [self.trial(trial_id) for trial_id in self.ledger.issue(requests, num_initial)]

    def _draws_of(self, trial_id: int) -> Draws:
        draws = self.held.get(trial_id) or self.outcomes()[self.names[self.owners[trial_id]]].draws
        assert draws is not None
        return draws

    def trial(self, trial_id: int) -> Trial:
        statement, request, draws = (
            self.statement,
            self.ledger.request(trial_id),
            self._draws_of(trial_id),
        )
        assert request is not None
        x, context, params = statement.split(request.point)
        named, size = (
            statement.context.named(statement.context.decode(context)),
            request.num_replications or self.settings.num_replications,
        )
        inputs = Inputs.under(
            draws,
            list(draws.summary),
            params,
            self.settings.rng(Stream.TRIAL, trial_id),
            named,
            size,
            trial_id,
        )
        x, name = (
            statement.present(statement.decisions.decode(x)),
            self.names.tolist()[self.owners[trial_id]],
        )
        return Trial(trial_id, x, inputs, size, name)

    def recommend(self) -> np.ndarray:
        """The best row of x for each of the `members`, which enters the history."""
        members, rng = self.members(), self.settings.rng(Stream.DECISION, self.stage)
        x = PanelLandscape(self.bank).best(members, rng)
        self.bank.settle(
            dict.fromkeys(
                [*self.bank.searched, *map(self.bank.of_output, self.ledger.latest_output_names)]
            )
        )
        numbers = dict(
            zip((m.name for m in members), self.statement.decisions.decode(x).tolist(), strict=True)
        )
        earlier = [each for each in self.decisions if each["stage"] != self.stage]
        self.decisions = [*earlier, {"stage": self.stage, "x": list(map(numbers.get, self.names))}]
        self.changed()
        return x

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"autosave": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> PanelRun:
        # The data and the forecasts never change, and are most of a panel's memory.
        for part in (self.data, *self.memories.values(), *(self._outcomes or {}).values()):
            memo[id(part)] = part
        other = object.__new__(PanelRun)
        vars(other).update(copy.deepcopy(self.__getstate__(), memo))
        return other
