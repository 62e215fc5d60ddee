"""How good each decision is for each series, worked out for all series at once."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from botorch_regime.models.kernels import diagonal
from botorch_regime.models.linalg import map_rows
from botorch_regime.online.ledger import as_tensor
from botorch_regime.online.panel.bank import PanelBank
from botorch_regime.online.panel.forecasts import PATHS
from botorch_regime.problem.region import Region
from botorch_regime.search.landscape import CAUTION
from botorch_regime.surrogates.failures import MARGIN, FailureMap
from botorch_regime.surrogates.quantities import Quantity, natural_range
from botorch_regime.surrogates.surrogate import Surrogate

_FIRST_TRIES, _TRIES = 12, 6  # decisions a series, for each column up to three
_WIDEST_STEP, _FINEST_STEP = 0.08, 0.006  # in box widths
_INFEASIBLE, _FAILING = -1e200, -1e290


class Member(NamedTuple):
    """One series in the coming stage.

    Attributes:
        params: Its context, then the summary of its forecast.
        previous: The row of its decision in force, if changing that has a price.
    """

    name: Hashable
    params: np.ndarray
    region: Region
    previous: np.ndarray | None


def points_of(members: list[Member], x: np.ndarray) -> np.ndarray:
    """Plain points, from `series x m x d` decisions."""
    params = np.array([member.params for member in members])[:, None]
    return np.dstack([x, params.repeat(x.shape[1], axis=1)])


@dataclass
class PanelLandscape:
    """Decisions are `series x m x d`. A trial has a whole forecast, so G is the GP itself."""

    bank: PanelBank

    def surrogate(self, quantity: Quantity) -> Surrogate:
        surrogate = self.bank.require(quantity)
        assert isinstance(surrogate, Surrogate)
        return surrogate

    def moments(self, quantity: Quantity, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The GP's means and sds at plain points, in plain units."""
        process, rows = self.surrogate(quantity).process, self.bank.relative(points)

        def both(chunk: Tensor) -> Tensor:
            cross = process.cross(embedded := process.prior.embed(chunk))
            mean = process.prior.mean_at(embedded) + cross @ process.coefficients
            variance = diagonal(process.prior.kernel, embedded) - process.features(
                cross
            ).square().sum(-1)
            return torch.stack([mean, variance.clamp_min(0).sqrt()])

        tensor = as_tensor(rows.reshape(-1, rows.shape[-1]), self.bank.device)
        found = map_rows(lambda chunk: both(chunk).mT, tensor, 8 * len(process.points))
        mean, sd = found.mT.cpu().numpy().reshape(2, *points.shape[:-1]) * self.bank.units(
            quantity, points
        )
        return mean, sd

    def change_costs(self, members: list[Member], x: np.ndarray) -> np.ndarray:
        changes = self.bank.statement.changes
        return np.array(
            [
                np.zeros(len(own))
                if member.previous is None
                else np.abs(changes(own, member.previous)).sum(-1)
                for member, own in zip(members, x, strict=True)
            ]
        )

    @cached_property
    def _failures(self) -> FailureMap | None:
        """An infinite result counts as a failure here."""
        bank = self.bank
        return FailureMap.fit(
            bank.measure(bank.objective, bank.ledger.finished), bank.region.dim, bank.device
        )

    def is_safe(self, points: np.ndarray) -> np.ndarray:
        """Whether simulations at plain points can be expected to give a finite result."""
        if self._failures is None:
            return np.ones(points.shape[:-1], dtype=bool)
        chances = self._failures.chance(as_tensor(self.bank.relative(points), self.bank.device))
        return (chances <= self._failures.usual + MARGIN).cpu().numpy()

    def utility(self, members: list[Member], x: np.ndarray) -> np.ndarray:
        """Ranks each series' decisions as `Landscape.utility` does."""
        bank, objective, points = self.bank, self.bank.statement.objective, points_of(members, x)
        mean, sd = self.moments(bank.objective, points)
        utility, shortfall = (
            objective.sign * mean - CAUTION * sd - self.change_costs(members, x),
            0 * sd,
        )
        for limit in objective.limits:
            mean, sd = self.moments(bank.of_limit(limit), points)
            shortfall += np.maximum(CAUTION * sd - limit.direction * (mean - limit.threshold), 0)
        utility = np.where(shortfall > 0, _INFEASIBLE * (1 + shortfall.clip(max=1e50)), utility)
        return np.where(self.is_safe(points), utility, _FAILING)

    @torch.inference_mode()
    def best(self, members: list[Member], rng: np.random.Generator) -> np.ndarray:
        """Each series' best decision, by random steps that grow ever finer."""
        d = members[0].region.dim
        x = np.array([member.region.design(_FIRST_TRIES * min(d, 3), rng) for member in members])
        for own, member in zip(x, members, strict=True):
            if member.previous is not None and member.region.contains(member.previous):
                own[0] = member.previous
        best, top, rows = x[:, 0], np.full(len(x), -np.inf), np.arange(len(x))
        for step in [None, *np.geomspace(_WIDEST_STEP, _FINEST_STEP, 3 * d + 1)]:
            x = x if step is None else around(members, best, np.full(_TRIES * min(d, 3), step), rng)
            utility = self.utility(members, x)
            chosen = utility.argmax(axis=1)
            best = np.where((utility[rows, chosen] > top)[:, None], x[rows, chosen], best)
            top = np.maximum(top, utility[rows, chosen])
        return best

    @torch.inference_mode()
    def estimates(self, quantity: Quantity, points: np.ndarray) -> np.ndarray:
        """`3 x series`: the means at one point each, and the ends of their 95% intervals."""
        mean, sd = self._reported(quantity, points)
        found = mean + ndtri([[0.5], [0.025], [0.975]]) * sd
        low, high = natural_range(self.bank.measure(quantity, self.bank.ledger.finished))
        return np.asarray(
            found.clip(low, np.where(self.bank.units(quantity, points) == 1, high, np.inf))
        )

    @torch.inference_mode()
    def chances(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """That each limit holds, at one point for each series."""
        found = {}
        for limit in self.bank.statement.objective.limits:
            mean, sd = self._reported(self.bank.of_limit(limit), points)
            found[limit.text] = ndtr(limit.direction * (mean - limit.threshold) / (sd + 1e-150))
        return found

    def _reported(self, quantity: Quantity, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (mean, sd), units = self.moments(quantity, points), self.bank.units(quantity, points)
        surrogate, rows = (
            self.surrogate(quantity),
            as_tensor(self.bank.relative(points), self.bank.device),
        )
        # The paths that stand for a forecast are themselves a sample of it.
        of_paths = surrogate.calibration.expectations(rows).replication.cpu().numpy() / PATHS
        of_paths = of_paths * self.bank.gain_of_even_draws(quantity)
        return mean, np.sqrt(surrogate.doubt(sd / units) ** 2 + of_paths) * units


def around(
    members: list[Member], centres: np.ndarray, steps: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each series, a feasible decision about each of `steps` box widths from its centre."""
    x = centres[:, None].repeat(len(steps), axis=1)
    for own, member in zip(x, members, strict=True):
        near = member.region.near(own[0], steps, rng)
        own[: len(near)] = near
    return x
