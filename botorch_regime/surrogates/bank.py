"""A surrogate for each quantity that the objective or a decision's report needs."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_regime.problem.statement import Situation, Statement
from botorch_regime.problem.trials import TrialResult
from botorch_regime.settings import Settings
from botorch_regime.surrogates.botorch_surrogate import BoTorchSurrogate
from botorch_regime.surrogates.default_gp import DefaultGP
from botorch_regime.surrogates.exactness import Formula, Steps, is_noiseless
from botorch_regime.surrogates.feasibility import Frontier, clustered_failures
from botorch_regime.surrogates.results import (
    Quantity,
    Results,
    Simulation,
    as_tensor,
    successes,
    weighty,
)
from botorch_regime.surrogates.scaling import PerSize, ToLevel
from botorch_regime.surrogates.surrogate import Surrogate

# A panel may race thousands of trials a stage. They would slow its GP, and teach it little.
HEATS_IN_A_PANELS_GP = 4
_RESULTS_FOR_EXACTNESS = 25_000  # the latest


class Bank:
    """Keeps the surrogates up with the results.

    Only `committed` and `scaling` are state. Looking at the latest surrogate changes nothing, so
    a resumed run goes on as an unbroken one.

    Attributes:
        committed: The surrogates that later ones go on from.
    """

    def __init__(
        self,
        statement: Statement,
        settings: Settings,
        results: Results,
        device: torch.device,
        is_panel: bool,
    ) -> None:
        self.statement = statement
        self.settings = settings
        self.results = results
        self.device = device
        self.scaling: PerSize | ToLevel = (
            PerSize(statement, self._plain)
            if is_panel
            else ToLevel(statement, self._plain, settings)
        )
        self.committed: dict[Quantity, Surrogate] = {}
        self._kind: Any = DefaultGP if settings.surrogate == "fast" else BoTorchSurrogate
        self._latest: dict[Quantity, Surrogate] = {}
        self._measured: dict[Quantity, dict[int, Simulation]] = {}
        self._scaled: dict[Quantity, dict[int, Simulation]] = {}
        self._formulas: dict[Quantity, tuple[int, Formula | None]] = {}

    @property
    def objective(self) -> Quantity:
        """What is optimised. There must be a result, which names the outputs."""
        if not self.results.output_names:
            raise ValueError(
                "No simulation has finished yet. Call `decide`, or `ask` and `tell`, first."
            )
        objective = self.statement.objective
        names = self.results.output_names if objective.output is None else [objective.output]
        return Quantity.of_output(objective.output_among(names), objective.maximize, objective.cvar)

    @property
    def searched(self) -> list[Quantity]:
        """The objective, then its limits, then what is simulated of its totals."""
        limits = (Quantity(limit.terms) for limit in self.statement.objective.limits)
        return [self.objective, *limits, *(each for each in self.totals if each.terms)]

    @property
    def totals(self) -> list[Quantity]:
        """One for each limit on a total."""
        names = self.results.latest_output_names
        return [Quantity.of_total(limit, names) for limit in self.statement.objective.totals]

    @property
    def outputs(self) -> dict[str, Quantity]:
        """The mean of each output of the latest result, by name. One may be the objective."""
        plain = {name: Quantity.of_output(name) for name in self.results.latest_output_names}
        return {
            name: self.objective if self.objective._replace(maximize=None) == quantity else quantity
            for name, quantity in plain.items()
        }

    @property
    def breaches(self) -> dict[str, Quantity]:
        """By each limit's text, the share of single replications that break it."""
        return {limit.text: Quantity.of_breach(limit) for limit in self.statement.objective.limits}

    @property
    def reported(self) -> list[Quantity]:
        """What a decision states, but the search does not need."""
        stated = [*self.outputs.values(), *self.breaches.values()]
        return [quantity for quantity in stated if quantity not in self.searched]

    @property
    def committed_counts(self) -> list[int]:
        """For each searched quantity, how many results its committed surrogate holds."""
        return [self.committed[q].count if q in self.committed else 0 for q in self.searched]

    def can_search(self) -> bool:
        """Whether every searched quantity has had a finite result."""
        return bool(self.results.output_names) and all(
            quantity in self.committed or self.latest(quantity) for quantity in self.searched
        )

    def untried_context(self, situations: Sequence[Situation]) -> list[str]:
        """The names in the context that all results had alike, and that now have another value."""
        points = np.array([result.point for result in successes(self.results.finished)])
        tried = self.statement.split(points)[1]
        differs = np.any([each.context != tried[0] for each in situations], axis=0)
        is_untried = differs & (np.ptp(tried, axis=0) == 0)
        return [n for n, own in self.statement.context.columns.items() if is_untried[own].any()]

    def _plain(self, quantity: Quantity) -> list[Simulation]:
        return [self._measure_plain(quantity, result) for result in self.results.finished]

    def _measure_plain(self, quantity: Quantity, result: TrialResult) -> Simulation:
        known = self._measured.setdefault(quantity, {})
        if result.id not in known:
            stream = self.results.stream_of(result.id) if self.settings.is_summarised else None
            found = quantity.measure(result, self.statement, stream)
            if pairing := self.results.pairings.get(result.id):
                is_early = 0 <= pairing.place < HEATS_IN_A_PANELS_GP
                is_spare = isinstance(self.scaling, PerSize) and not is_early
                found = found._replace(sharing=math.inf if is_spare else pairing.place + 1)
            known[result.id] = found
        return known[result.id]

    def formula(self, quantity: Quantity, count: int) -> Formula | None:
        """What the first `count` results of a quantity follow exactly, if they do."""
        if (known := self._formulas.get(quantity)) is None or known[0] != count:
            known = count, Formula.find(self._latest_finite(quantity, count), self.statement)
            self._formulas[quantity] = known
        return known[1]

    def steps(self, quantity: Quantity, count: int) -> Steps | None:
        """Those of the first `count` results of a limited quantity, unless a formula gives it."""
        limits = [each for each in self.statement.objective.limits if each.terms == quantity.terms]
        # A threshold between 0 and 1 limits a chance, and a flag that has one is noisy.
        is_chance = any(0 < each.threshold < 1 - 1e-6 for each in limits)
        if quantity not in self.searched[1:] or is_chance or self.formula(quantity, count):
            return None
        width = self.scaling.region.dim + self.statement.context.width
        return Steps.find(self._latest_finite(quantity, count), width)

    def is_exact(self, quantity: Quantity, count: int | None = None) -> bool:
        """By the first `count` results: whether a formula gives it or, if limited, a trial can."""
        count = len(self.results.finished) if count is None else count
        if self.formula(quantity, count) is not None:
            return True
        is_limited = quantity._replace(maximize=None) in (*self.totals, *self.searched[1:])
        return is_limited and bool(self.is_noiseless(quantity, count))

    def is_noiseless(self, quantity: Quantity, count: int) -> bool | None:
        """Whether they are exact; None if they do not show it."""
        results = self._latest_finite(quantity, count)
        return is_noiseless(results, [self.results.stream_of(each.id) for each in results])

    def _latest_finite(self, quantity: Quantity, count: int) -> list[Simulation]:
        latest = self.results.finished[max(count - _RESULTS_FOR_EXACTNESS, 0) : count]
        return successes([self._measure_plain(quantity, result) for result in latest])

    def measure(self, quantity: Quantity, results: Sequence[TrialResult]) -> list[Simulation]:
        """What each result says of a quantity, on the GP's scale."""
        known = self._scaled.setdefault(quantity, {})
        for result in results:
            if result.id not in known:
                plain = self._measure_plain(quantity, result)
                known[result.id] = self.scaling.applied(quantity, plain)
        return [known[result.id] for result in results]

    def latest(self, quantity: Quantity) -> Surrogate | None:
        """The surrogate that knows every result; None while none is finite."""
        latest = self._latest.get(quantity)
        if latest is None or latest.count != len(self.results.finished):
            if quantity not in self.committed and isinstance(self.scaling, PerSize):
                # An early look, at a few results, must not fix the scale for good.
                self.scaling.reconsider(quantity)
                self._scaled.pop(quantity, None)
            finished = self.measure(quantity, self.results.finished)
            if quantity in self.committed:
                latest = self.committed[quantity].updated(finished)
            elif weighty(finished):
                settings = self._settings(quantity)
                latest = self._kind.fitted(finished, self.scaling.region, settings, self.device)
            else:
                return None
            self._latest[quantity] = latest
        return latest

    def require(self, quantity: Quantity) -> Surrogate:
        """The `latest`, without which nothing can be decided."""
        if (surrogate := self.latest(quantity)) is None:
            raise ValueError(
                f"No simulation has given a finite value of {quantity.terms[0][0]!r}"
                f"{' with its replications' * bool(quantity.cvar)}, so no decision can be "
                "told from another. Simulate more, or widen the variables' ranges."
            )
        return surrogate

    def commit_models(self, quantities: Iterable[Quantity]) -> None:
        """Have later surrogates of these quantities go on from the latest ones."""
        for quantity in quantities:
            if (latest := self.latest(quantity)) is not None:
                self.results.freeze_order()
                self.committed[quantity] = latest

    def features(self, points: np.ndarray) -> Tensor:
        """Plain points as a `Frontier` sees them."""
        return as_tensor(self.scaling.features(points), self.device)

    def infinite_frontier(self, measured: Sequence[Simulation]) -> Frontier | None:
        """Where a quantity is infinite, given what the first results say of it."""
        means = np.array([simulation.mean for simulation in measured])
        if not (is_infinite := np.isinf(means)).any():
            return None
        points = np.array([result.point for result in self.results.finished[: len(means)]])
        bad = self.features(points[is_infinite])
        good = self.features(points[np.isfinite(means)])
        return Frontier(bad, good, self.scaling.region.dim, means[is_infinite][-1])

    def failure_frontier(self, count: int) -> Frontier | None:
        """Where the first `count` trials fail; None unless they do so in certain places."""
        x_dim = self.scaling.region.dim
        # A summary is never met twice, so there a repeat has only the same x and context.
        width = x_dim + self.statement.context.width if self.settings.is_summarised else None
        classes = clustered_failures(
            self.results.finished[:count], self.features, x_dim, slice(width)
        )
        return None if classes is None else Frontier(*classes, x_dim, math.nan)

    def follow(self, situations: Sequence[Situation]) -> None:
        """Take up the coming stage, and any change of the objective or the settings."""
        known = [*self.searched, *self.reported] if self.results.output_names else []
        before = self.scaling.region
        for quantity in self.scaling.follow(situations, [*known, *self.committed]):
            for cache in (self.committed, self._latest, self._scaled):
                cache.pop(quantity, None)
        region = self.scaling.region
        if region is not before:
            self._latest = {}
        moved = {q: gp.moved(region, self._settings(q)) for q, gp in self.committed.items()}
        self.committed = {quantity: gp for quantity, gp in moved.items() if gp is not None}

    def restate(self, statement: Statement) -> None:
        """Take up another objective, under whose limits the results are measured again."""
        self.statement = statement
        for cache in (self._latest, self._measured, self._scaled):
            cache.clear()

    def forget(self) -> None:
        """Start from nothing, after the results have been rewritten."""
        self.scaling.forget()
        for cache in (self.committed, self._latest, self._measured, self._scaled, self._formulas):
            cache.clear()

    def _settings(self, quantity: Quantity) -> Settings:
        return replace(self.settings, maximize=quantity.maximize)

    def to_state(self) -> list[Any]:
        return [[quantity.to_state(), gp.to_state()] for quantity, gp in self.committed.items()]

    def restore(self, state: list[Any]) -> None:
        for saved, surrogate in state:
            quantity = Quantity.from_state(saved)
            finished = self.measure(quantity, self.results.finished)
            self.committed[quantity] = self._kind.from_state(
                surrogate, finished, self.scaling.region, self._settings(quantity), self.device
            )
