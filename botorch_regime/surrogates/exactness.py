"""Outputs without noise, such as wages or a purchase's cost, and the formulas that they follow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from botorch_regime.problem.objective import Limit
from botorch_regime.problem.statement import Statement
from botorch_regime.problem.variables import Choice, Encoding
from botorch_regime.surrogates.results import Simulation

_RESULTS_A_TERM = 3  # that must agree with a formula before it is believed
_MOST_TERMS = 300
NUM_REPEATS = 3  # of trials, which show whether an output of one number is exact


@dataclass(frozen=True)
class Formula:
    """A sum of terms in x and the context that has given every result to the last digits.

    Attributes:
        has_products: Whether the terms go beyond a line in x. They are then the products of the
            context with each variable and with its being nonzero, as in a price and a fee.
        scale: The size of each term.
        span: Orthonormal rows. The results determine only the combinations of terms within them.
        dust: Values below this are the rounding of zero.
        context: The value of each column that no result has varied, and NaN for the others.
    """

    statement: Statement
    has_products: bool
    scale: np.ndarray
    span: np.ndarray
    coefficients: np.ndarray
    dust: float
    context: np.ndarray

    @classmethod
    def find(cls, results: Sequence[Simulation], statement: Statement) -> Formula | None:
        """The simplest that fits these finite results, which are in the simulator's units."""
        if not results or any(map(_shows_noise, results)):
            return None
        points = np.array([each.point for each in results])
        values = np.array([each.mean for each in results])
        dust = 1e-11 * float(np.abs(values).max())
        contexts = statement.split(points)[1]
        context = np.where(np.ptp(contexts, axis=0) > 0, np.nan, contexts[0])
        num_products = (1 + 2 * statement.decisions.width) * (1 + statement.context.width)
        for has_products in (False, True)[: 1 + (num_products <= _MOST_TERMS)]:
            terms = _terms(statement, points, has_products)
            scale = np.where(terms.any(axis=0), np.abs(terms).max(axis=0), 1)
            left, sizes, span = np.linalg.svd(terms / scale, full_matrices=False)
            rank = int((sizes > 1e-9 * sizes[0]).sum())
            coefficients = (values @ left[:, :rank] / sizes[:rank]) @ span[:rank]
            fits = np.abs(terms / scale @ coefficients - values).max() <= dust
            if fits and len(np.unique(terms, axis=0)) >= _RESULTS_A_TERM * rank:
                return cls(statement, has_products, scale, span[:rank], coefficients, dust, context)
        return None

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Its values at plain points, with NaN where the results leave it open."""
        terms = _terms(self.statement, points, self.has_products) / self.scale
        values = terms @ self.coefficients
        is_open = np.abs(terms - terms @ self.span.T @ self.span).max(axis=-1) > 1e-7
        is_open |= (np.abs(self.statement.split(points)[1] - self.context) > 0).any(axis=-1)
        # Twelve digits give back a round figure, such as 1,250 of wages, as it was.
        power = 10 ** (11 - np.floor(np.log10(np.abs(values).clip(min=1e-200))))
        rounded = np.where(np.abs(values) > self.dust, (values * power).round() / power, 0)
        return np.where(is_open, np.nan, rounded)


@dataclass(frozen=True)
class Steps:
    """A count or a flag that x and the context fix, such as the crates that an order fills.

    Attributes:
        origin: One of its values. The others lie whole multiples of `size` from it.
        is_proven: Whether replications or repeats have agreed. Until then it may be a noisy count.
    """

    origin: float
    size: int
    is_proven: bool

    @classmethod
    def find(cls, results: Sequence[Simulation], width: int) -> Steps | None:
        """Among finite results, whose points begin with `width` columns of x and context."""
        values = np.array([each.mean for each in results])
        if not results or (values % 1).any() or any(map(_shows_noise, results)):
            return None
        tried = np.array([each.point[:width] for each in results])
        _, firsts, places = np.unique(tried, axis=0, return_index=True, return_inverse=True)
        size = math.gcd(*map(int, values - values[0]))
        if not size or (values != values[firsts][places]).any():
            return None
        is_proven = results[-1].num_replications > 1 or len(tried) - len(firsts) >= NUM_REPEATS
        return cls(values[0], size, is_proven)

    def halfway(self, limit: Limit) -> Limit:
        """The same limit, with its threshold between two steps, where a smooth fit crosses it."""
        rounding = 1e-6 if limit.is_strict else -1e-6
        num_short = math.ceil(rounding - limit.slack(self.origin) / self.size)
        distance = limit.direction * self.size * (num_short - 0.5)
        return replace(limit, threshold=self.origin + distance)


def _terms(statement: Statement, points: np.ndarray, has_products: bool) -> np.ndarray:
    x, context, _ = statement.split(points)
    x = _plain(statement.decisions, x)
    ones = np.ones((*x.shape[:-1], 1))
    if not has_products:
        return np.concatenate([ones, x], axis=-1)
    amounts = np.concatenate([ones, x, x != 0], axis=-1)
    rates = np.concatenate([ones, _plain(statement.context, context)], axis=-1)
    return (amounts[..., None] * rates[..., None, :]).reshape(*x.shape[:-1], -1)


def _plain(encoding: Encoding, rows: np.ndarray) -> np.ndarray:
    """Numbers in the user's units, and a flag for each option of a choice."""
    is_number = [not isinstance(each, Choice) for each in encoding.variables.values()]
    numbers = encoding.decode(rows)[..., np.flatnonzero(is_number)]
    return np.concatenate([numbers, rows[..., encoding.positions(Choice)]], axis=-1)


def _shows_noise(result: Simulation) -> bool:
    return bool(result.variance > 1e-24 * result.mean**2)


def is_noiseless(results: Sequence[Simulation], streams: Sequence[int]) -> bool | None:
    """Whether the results, which ran on these random streams, are exact; None if nothing shows.

    Replications show it by being equal. One number a trial may be a noisy mean, so it takes trials
    that repeat a point on other random numbers.
    """
    if any(map(_shows_noise, results)):
        return False
    if any(each.num_replications > 1 for each in results):
        return True
    first: dict[tuple[int, bytes], tuple[float, int]] = {}
    agreements = 0
    for result, stream in zip(results, streams, strict=True):
        key = result.stage, result.point.tobytes()
        mean, earlier_stream = first.setdefault(key, (result.mean, stream))
        if abs(mean - result.mean) > 1e-12 * abs(mean):
            return False
        agreements += stream != earlier_stream and mean != 0
    return agreements >= NUM_REPEATS or None
