"""Choose one option for each series, so that their total value is greatest within shared limits.

This is a multiple-choice knapsack. Each limit gets a price, at which every series takes its own
best option. Dantzig and Wolfe's decomposition finds the prices at which a blend of such plans just
fits. A search among the closest calls then spends what whole options leave over.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

_MOST_PLANS = 200
_TOLERANCE = 1e-6  # as a share of the span of the total value, or of a total usage
_CORE_SIZES = (400, 1_600, 6_400)  # options, of which a larger count is tried if a limit is passed
_PASSES = 2
_BEAM_STATES = 100_000  # over all moves


class Menu(NamedTuple):
    """Each of `S` series has `m` options, and there are `k` limits.

    Attributes:
        values: `S x m`; minus infinity where an option may not be taken.
        usage: `S x m x k`, whose sums over the chosen options should not pass the `capacities`.
        penalties: For each limit, how dear it is to pass it, if not all can be kept.
    """

    values: np.ndarray
    usage: np.ndarray
    capacities: np.ndarray
    penalties: np.ndarray

    def totals(self, plan: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the usage of a *plan*, which has the option that each series takes."""
        rows = np.arange(len(plan))
        return float(self.values[rows, plan].sum()), self.usage[rows, plan].sum(axis=0)

    def excess(self, plan: np.ndarray) -> np.ndarray:
        """By how much a plan passes each limit, beyond the rounding of its sum."""
        return (self.totals(plan)[1] - self.capacities - 1e-12 * abs(self.capacities)).clip(min=0)


class Allocation:
    """The relaxed problem of a menu, solved.

    Attributes:
        prices: The value of one more unit of each capacity.
        is_broken: For each limit, whether even a blend of plans must pass it.
        plan: One that follows the blend, and so nearly fits.
    """

    def __init__(self, menu: Menu, earlier: np.ndarray | None = None) -> None:
        """The `earlier` prices of a like menu are where the search begins."""
        self.menu = menu
        is_open = np.isfinite(menu.values)
        best = menu.values.max(axis=1, keepdims=True)
        self._value_span = float(np.where(is_open, best - menu.values, 0).max(axis=1).sum()) or 1.0
        spans = np.ptp(menu.usage, axis=1).sum(axis=0)
        self._spans = np.where(spans > 0, spans, 1)
        # Both are scaled to a span of one, so that the solver's tolerances always mean the same.
        self._scaled = Menu(
            (menu.values - best) / self._value_span,
            (menu.usage - menu.usage[:, :1]) / self._spans,
            (menu.capacities - menu.usage[:, 0].sum(axis=0)) / self._spans,
            menu.penalties,
        )
        start = (
            np.zeros(len(spans)) if earlier is None else earlier * self._spans / self._value_span
        )
        self._prices, self.plan, self.is_broken = self._blend(start)
        self.prices = self._prices * self._value_span / self._spans

    def _worth(self, prices: np.ndarray) -> np.ndarray:
        return np.asarray(self._scaled.values - self._scaled.usage @ prices)

    def _blend(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        menu = self._scaled
        count = len(start)
        plans = [self._worth(factor * start).argmax(axis=1) for factor in (0, 0.9, 1, 1.1)]
        totals = list(map(menu.totals, plans))
        while True:
            values, usage = map(np.array, zip(*totals, strict=True))
            found = linprog(
                np.r_[-values, menu.penalties],
                np.hstack([usage.T, -np.eye(count)]),
                menu.capacities,
                [np.r_[np.ones(len(plans)), np.zeros(count)]],
                [1],
            )
            prices = np.abs(found.ineqlin.marginals.clip(max=0))
            plan = self._worth(prices).argmax(axis=1)
            value, used = menu.totals(plan)
            gain = value - used @ prices - (values - usage @ prices).max()
            if gain < _TOLERANCE * (1 + prices.sum()) or len(plans) == _MOST_PLANS:
                break
            plans.append(plan)
            totals.append((value, used))
        shares, excess = np.split(found.x, [len(plans)])
        # Steps of the golden ratio give each plan its share of any group of like series.
        series = np.arange(len(plan))
        chosen = shares.cumsum()[:-1].searchsorted((0.5 + 0.618034 * series) % 1)
        return prices, np.array(plans)[chosen, series], excess > 1e-9

    def whole_plan(self) -> np.ndarray:
        """The best plan that is found to keep every limit that can be kept."""
        plan = self.plan
        for size in _CORE_SIZES:
            for _ in range(_PASSES):
                plan = self._best_moves(plan, *self._core(plan, size))
            if not self.menu.excess(plan)[~self.is_broken].any():
                break
        return plan

    def _core(self, plan: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The series and options of the `size` moves from a plan that lose least at the prices."""
        menu = self._scaled
        rows = np.arange(len(plan))
        gains = menu.values - menu.values[rows, plan, None]
        changes = menu.usage - menu.usage[rows, plan, None]
        series, options = np.nonzero(np.isfinite(gains) & (changes.any(axis=-1) | (gains > 0)))
        moves = np.column_stack([series, gains[series, options], changes[series, options]])
        moves, distinct = np.unique(moves, axis=0, return_index=True)
        losses = (moves[:, 2:] @ self._prices - moves[:, 1]).clip(min=0)
        rates = losses / (np.abs(moves[:, 2:]).sum(axis=1) + 1e-300)
        core = np.union1d(*(each.argsort(kind="stable")[: size // 2] for each in (losses, rates)))
        return series[distinct[core]], options[distinct[core]]

    def _best_moves(self, plan: np.ndarray, series: np.ndarray, options: np.ndarray) -> np.ndarray:
        """A beam search. It takes the series in turn, those with the coarsest moves first."""
        menu = self.menu
        gains = self._scaled.values[series, options] - self._scaled.values[series, plan[series]]
        changes = menu.usage[series, options] - menu.usage[series, plan[series]]
        sizes = np.bincount(series, np.abs(changes) @ (1 / self._spans), len(plan))
        counts = np.bincount(series, minlength=len(plan))
        turns = [i for i in np.argsort(-sizes / counts.clip(min=1), kind="stable") if counts[i]]
        width = _BEAM_STATES // max(len(series), 50)
        # A state has its gain, and by how much it is over each limit.
        gain = np.zeros(1)
        over = (menu.totals(plan)[1] - menu.capacities - 5e-13 * abs(menu.capacities))[None]
        trail = []
        for i in turns:
            own = np.flatnonzero(series == i)
            gain = np.add.outer(gain, np.r_[0, gains[own]]).ravel()
            over = np.vstack([0 * over[0], changes[own]]) + over[:, None]
            over = over.reshape(len(gain), -1)
            kept = self._promising(gain, over, width)
            parents, taken = np.divmod(kept, 1 + len(own))
            trail.append((i, parents, np.r_[plan[i], options[own]][taken]))
            gain = gain[kept]
            over = over[kept]
        plan = plan.copy()
        state = 0
        for i, parents, taken in reversed(trail):
            plan[i] = taken[state]
            state = parents[state]
        return plan

    def _promising(self, gain: np.ndarray, over: np.ndarray, width: int) -> np.ndarray:
        """The best state as it stands, and then those that later moves may well make better."""
        excess = over.clip(min=0) / self._spans
        merit = gain - excess @ self.menu.penalties
        fits = ~excess[:, ~self.is_broken].any(axis=1)
        best = np.where(fits, merit, -np.inf).argmax() if fits.any() else merit.argmax()
        promise = gain - excess @ (2 * self._prices + _TOLERANCE)
        order = np.argsort(-promise)[: 2 * width]
        # Of the states that use the same, only the best is worth a place.
        keys = over[order] @ np.sqrt(2 + np.arange(over.shape[1]))
        firsts = np.unique(keys, return_index=True)[1]
        return np.r_[best, order[np.sort(firsts)[:width]]]
