"""A GP for each quantity that the objective or a decision's report needs."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from botorch.models.model import Model

from botorch_regime.online.ledger import Ledger, Result, Simulation, successes
from botorch_regime.problem.objective import Limit
from botorch_regime.problem.region import Region
from botorch_regime.problem.situation import Situation
from botorch_regime.problem.statement import Statement
from botorch_regime.search.landscape import Landscape
from botorch_regime.search.model_response import ModelResponse
from botorch_regime.search.response import FastResponse, Response
from botorch_regime.search.tail import TailResponse
from botorch_regime.settings import Settings
from botorch_regime.surrogates.botorch_surrogate import BoTorchSurrogate
from botorch_regime.surrogates.failures import FailureMap
from botorch_regime.surrogates.frontier import Frontier
from botorch_regime.surrogates.quantities import Quantity
from botorch_regime.surrogates.rescaling import AMPLE_BUDGET, Level, Rescaling
from botorch_regime.surrogates.surrogate import Surrogate

EitherSurrogate = Surrogate | BoTorchSurrogate


class Bank:
    """Keeps the surrogates up with the ledger.

    Only `settled` is state. Looking at the latest surrogate changes nothing, so a resumed run
    goes on as an unbroken one.

    Attributes:
        settled: The surrogates that a search or a decision has acted on.
    """

    def __init__(
        self, statement: Statement, settings: Settings, ledger: Ledger, device: torch.device
    ) -> None:
        self.statement, self.settings, self.ledger = statement, settings, ledger
        self.device = device
        self.region = statement.region
        self._kind = Surrogate if settings.surrogate == "fast" else BoTorchSurrogate
        self.settled: dict[Quantity, EitherSurrogate] = {}
        self._latest: dict[Quantity, EitherSurrogate] = {}
        self._measured: dict[Quantity, dict[int, Simulation]] = {}
        self._rescalings: dict[Quantity, Rescaling] = {}

    @property
    def objective(self) -> Quantity:
        """What is optimised. There must be a result, which names the outputs."""
        if not self.ledger.output_names:
            raise ValueError(
                "No simulation has finished yet. Call `decide`, or `ask` and `tell`, first."
            )
        objective = self.statement.objective
        names = self.ledger.output_names if objective.output is None else [objective.output]
        return Quantity.of_output(objective.output_among(names), objective.maximize, objective.cvar)

    def of_limit(self, limit: Limit) -> Quantity:
        return Quantity(limit.terms)

    def of_output(self, name: str) -> Quantity:
        """The quantity that is an output's mean, which may be the objective's."""
        objective, plain = self.objective, Quantity.of_output(name)
        return objective if objective._replace(maximize=None) == plain else plain

    @property
    def searched(self) -> list[Quantity]:
        """The objective, then those of its limits."""
        return [self.objective, *map(self.of_limit, self.statement.objective.limits)]

    def can_search(self) -> bool:
        """Whether every searched quantity has had a finite result."""
        return bool(self.ledger.output_names) and all(
            quantity in self.settled or self.latest(quantity) for quantity in self.searched
        )

    def measure(self, quantity: Quantity, results: Sequence[Result]) -> list[Simulation]:
        """What each result says of a quantity, at the present level if it is rescaled."""
        known, rescaling = self._measured.setdefault(quantity, {}), self._rescalings.get(quantity)
        for result in results:
            if result.id not in known:
                known[result.id] = quantity.measure(result, self.statement, self.settings.is_drawn)
        found = [known[result.id] for result in results]
        return found if rescaling is None else [rescaling.applied(s, self.region) for s in found]

    def move_to(self, level: Level | None) -> None:
        """Take up the coming stage's level. A GP whose results move with it is fitted anew."""
        if self._kind is not Surrogate or not self.ledger.output_names:
            return
        if self.settings.budget >= AMPLE_BUDGET * self.region.dim:
            level = None
        outputs = map(self.of_output, self.ledger.latest_output_names)
        for quantity in dict.fromkeys([*self.searched, *outputs, *self.settled, *self._rescalings]):
            old = self._rescalings.get(quantity)
            if quantity.cvar is not None or (old is not None and old.level == level):
                continue
            self._rescalings.pop(quantity, None)
            results = self.measure(quantity, self.ledger.finished)
            if new := level and Rescaling.find(results, level, self.region.dim):
                self._rescalings[quantity] = new
            if old or new:
                self.settled.pop(quantity, None)
                self._latest.pop(quantity, None)

    def latest(self, quantity: Quantity) -> EitherSurrogate | None:
        """The GP that knows every result; None while none is finite."""
        latest = self._latest.get(quantity)
        if latest is None or latest.count != len(self.ledger.finished):
            finished = self.measure(quantity, self.ledger.finished)
            if quantity in self.settled:
                latest = self.settled[quantity].updated(finished)
            elif successes(finished):
                settings = self._settings(quantity)
                latest = self._kind.fitted(finished, self.region, settings, self.device)
            else:
                return None
            self._latest[quantity] = latest
        return latest

    def require(self, quantity: Quantity) -> EitherSurrogate:
        """The `latest`, without which nothing can be decided."""
        if (surrogate := self.latest(quantity)) is None:
            raise ValueError(
                f"No simulation has given a finite value of {quantity.terms[0][0]!r}"
                f"{' with its replications' * bool(quantity.cvar)}, so no decision can be "
                "told from another. Simulate more, or widen the variables' ranges."
            )
        return surrogate

    def settle(self, quantities: Iterable[Quantity]) -> None:
        """Act on the latest GPs of these quantities, so that later ones go on from them."""
        for quantity in quantities:
            if (latest := self.latest(quantity)) is not None:
                self.ledger.settle()
                self.settled[quantity] = latest

    def response(
        self, quantity: Quantity, situation: Situation, surrogate: EitherSurrogate
    ) -> Response:
        """A quantity over the decisions, as one of its surrogates shows it."""
        results = self.ledger.finished[: surrogate.count]
        measured = surrogate.without_penalties(self.measure(quantity, results))
        frontier = Frontier.fit(measured, situation, self.device)
        if isinstance(surrogate, BoTorchSurrogate):
            return ModelResponse(quantity, surrogate, situation, measured, frontier)
        if quantity.cvar is None:
            return FastResponse(quantity, surrogate, situation, measured, frontier)
        return TailResponse(quantity, surrogate, situation, measured, frontier, results)

    def landscape(self, situation: Situation, *, settled: bool = False) -> Landscape:
        """The objective and its limits, as the latest GPs or the `settled` ones show them."""
        responses = [
            self.response(each, situation, self.settled[each] if settled else self.require(each))
            for each in self.searched
        ]
        known = self.ledger.finished[: responses[0].surrogate.count]
        failures = FailureMap.fit(known, situation.region.dim, self.device)
        return Landscape(self.statement, situation, responses[0], responses[1:], failures)

    def outputs(self, landscape: Landscape) -> dict[str, Response]:
        """A response for each output of the latest result, in the landscape's situation."""
        responses = {}
        searched = {r.quantity: r for r in (landscape.objective, *landscape.limits)}
        for name in self.ledger.latest_output_names:
            quantity = self.of_output(name)
            if quantity in searched:
                responses[name] = searched[quantity]
            elif (surrogate := self.latest(quantity)) is not None:
                responses[name] = self.response(quantity, landscape.situation, surrogate)
        return responses

    def model(self, quantity: Quantity) -> Model | None:
        """A copy of the latest GP as a BoTorch model; None while no result is finite."""
        if (surrogate := self.latest(quantity)) is None:
            return None
        model = surrogate.model(self.measure(quantity, self.ledger.finished))
        return copy.deepcopy(model) if isinstance(surrogate, BoTorchSurrogate) else model

    def refresh(self, statement: Statement) -> None:
        """Take up a changed objective or changed settings."""
        self.statement, self._latest = statement, {}
        for quantity, surrogate in self.settled.items():
            self.settled[quantity] = replace(surrogate, settings=self._settings(quantity))

    def follow(self, region: Region) -> None:
        """Take up bounds that have moved. A GP whose scales end short of them is fitted anew."""
        self.region, self._latest = region, {}
        self.settled = {
            quantity: replace(surrogate, space=region)
            for quantity, surrogate in self.settled.items()
            if isinstance(surrogate, BoTorchSurrogate) or surrogate.covers(region)
        }

    def forget(self) -> None:
        """Start from nothing, after a result has been withdrawn."""
        self.settled, self._latest, self._measured, self._rescalings = {}, {}, {}, {}

    def _settings(self, quantity: Quantity) -> Settings:
        return replace(self.settings, maximize=quantity.maximize)

    def to_state(self) -> list[Any]:
        return [
            [quantity.to_state(), gp.to_state() | {"rescaling": self._rescalings.get(quantity)}]
            for quantity, gp in self.settled.items()
        ]

    def restore(self, state: list[Any]) -> None:
        for saved, surrogate in state:
            quantity = Quantity.from_state(saved)
            if rescaling := surrogate.get("rescaling"):
                self._rescalings[quantity] = Rescaling(Level(*rescaling[0]), *rescaling[1:])
            self.settled[quantity] = self._kind.from_state(
                surrogate,
                self.measure(quantity, self.ledger.finished),
                self.region,
                self._settings(quantity),
                self.device,
            )
