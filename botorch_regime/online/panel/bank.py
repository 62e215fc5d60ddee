"""The panel's surrogates, which see every series relative to its own size.

In plain units, an item that sells 3 a day and one that sells 900 would teach each other nothing.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from botorch_regime.online.ledger import Ledger, Result, Simulation, successes
from botorch_regime.problem.region import Region
from botorch_regime.problem.statement import Statement
from botorch_regime.problem.variables import Real
from botorch_regime.settings import Settings
from botorch_regime.surrogates.bank import Bank
from botorch_regime.surrogates.quantities import Quantity

# Results whose log grows with the log of the size by more than this count as growing with it.
_GROWS = 0.35


class PanelBank(Bank):
    """The ledger holds plain points; `measure` gives the GP's own.

    A summary begins with the expected total and its sd, from which a series' size follows.

    Attributes:
        scaled_context: For each column of the context, whether it is divided by the size; None
            until the first stage's context has shown that.
    """

    def __init__(
        self, statement: Statement, settings: Settings, ledger: Ledger, device: torch.device
    ) -> None:
        super().__init__(statement, settings, ledger, device)
        encoding, box = statement.decisions, statement.region.bounds.copy()
        self._per_size, self._log_columns = np.zeros((2, encoding.width))
        self._least_size = 1e-12
        for name, variable in encoding.variables.items():
            if isinstance(variable, Real) and variable.relative:
                column, reach = encoding.columns[name].start, max(-variable.low, variable.high)
                if name in encoding.logged:
                    self._log_columns[column] = 1
                    box[:, column] = np.log([variable.low / 10, variable.high])
                else:
                    self._per_size[column] = encoding.step(name)
                    box[:, column] = min(variable.low, 0), max(variable.high, 0)
                self._least_size = max(self._least_size, variable.grid / (reach or 1))
        self.region = Region(box)
        self.scaled_context: np.ndarray | None = None
        self._grows: dict[Quantity, bool] = {}

    def sizes(self, points: np.ndarray) -> np.ndarray:
        """Of the series of some plain points. Noise and whole units set a floor under it."""
        first = self.region.dim + self.statement.context.width
        return np.asarray(
            np.sqrt(np.square(points[..., first : first + 2]).sum(-1) + self._least_size**2)
        )

    def choose_context_scales(self, points: np.ndarray) -> None:
        """Divide a context by the size where that makes the series more alike, as for stock."""
        encoding, context = self.statement.context, self.statement.split(points)[1]
        plain, divided = (
            np.abs(c).std(axis=0) / (np.abs(c).mean(axis=0) + 1e-300)
            for c in (context, context / self.sizes(points)[:, None])
        )
        self.scaled_context = (divided < plain) | ~context.any(axis=0)
        for name, variable in encoding.variables.items():
            if not isinstance(variable, Real) or name in encoding.logged:
                self.scaled_context[encoding.columns[name]] = False
            elif variable.relative:
                self.scaled_context[encoding.columns[name]] = True

    def relative(self, points: np.ndarray) -> np.ndarray:
        """Plain points as the GP's: x and context over the size, the size, and the rest of λ."""
        assert self.scaled_context is not None
        (x, context, params), sizes = self.statement.split(points), self.sizes(points)[..., None]
        x = np.where(
            self._per_size > 0, x * self._per_size / sizes, x - self._log_columns * np.log(sizes)
        )
        context = np.where(self.scaled_context, context / sizes, context)
        params[..., :2] /= sizes
        return np.concatenate([x.clip(*self.region.bounds), context, sizes, params], axis=-1)

    def units(self, quantity: Quantity, points: np.ndarray) -> np.ndarray:
        """What the GP's values of a quantity are multiplied by, at plain points."""
        if quantity not in self._grows:
            # A cost grows with the series and a share does not. The first results tell which.
            first = successes(
                [quantity.measure(r, self.statement) for r in self.ledger.finished[:200]]
            )
            rows = np.array(
                [(float(self.sizes(s.point)), abs(s.mean)) for s in first if s.mean] or [(1, 1)]
            )
            sizes, values = (np.log(rows) - np.log(rows).mean(axis=0)).T
            is_share = all(0 <= s.mean <= 1 for s in first)
            is_unclear = sizes @ sizes < 1 and self.statement.is_relative
            self._grows[quantity] = not is_share and bool(
                is_unclear or values @ sizes > _GROWS * sizes @ sizes
            )
        return self.sizes(points) if self._grows[quantity] else np.ones(points.shape[:-1])

    def measure(self, quantity: Quantity, results: Sequence[Result]) -> list[Simulation]:
        known = self._measured.setdefault(quantity, {})
        for result in results:
            if result.id not in known:
                plain, unit = (
                    quantity.measure(result, self.statement, is_even=True),
                    float(self.units(quantity, result.point)),
                )
                known[result.id] = plain._replace(
                    point=self.relative(result.point),
                    mean=plain.mean / unit,
                    variance=plain.variance / unit**2,
                )
        return [known[result.id] for result in results]

    def gain_of_even_draws(self, quantity: Quantity) -> float:
        """How many times larger the latest results' variances are than the GP takes them."""
        latest = self.ledger.finished[-100:]
        plain, even = (
            np.array([quantity.measure(r, self.statement, is_even).variance for r in latest])
            for is_even in (False, True)
        )
        return float(np.median(plain[even > 0] / even[even > 0])) if (even > 0).any() else 1.0

    def forget(self) -> None:
        super().forget()
        self._grows = {}

    def scales_to_state(self) -> dict[str, Any]:
        grows = [[quantity.to_state(), value] for quantity, value in self._grows.items()]
        return {"context": self.scaled_context, "grows": grows}

    def restore_scales(self, state: dict[str, Any]) -> None:
        self.scaled_context = state["context"]
        self._grows = {Quantity.from_state(quantity): value for quantity, value in state["grows"]}
