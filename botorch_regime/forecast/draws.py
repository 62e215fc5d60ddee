"""A forecast as a set of equally likely paths, and the few numbers by which a GP knows it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

MOST_CELLS = 20_000_000  # draws x stages x columns
_FEW_COLUMNS = 3  # with more, the summary no longer describes each one
_HALVINGS = 3  # of the draws that a balanced trial chooses among
_BALANCED_TOGETHER = 32  # replications, since the work grows with their square
_STEPS_AN_SD = 64


@dataclass(frozen=True, eq=False)
class Draws:
    """Inputs that are resampled from the given paths, so that they keep their shape.

    It is a `Family` with a single member: λ is its `summary`, and sampling ignores λ.

    Attributes:
        values: ``draws x stages x columns``.
        has_columns: Whether samples have an axis of columns.
    """

    values: np.ndarray
    has_columns: bool

    @classmethod
    def of(cls, paths: np.ndarray) -> Draws:
        """From ``draws x stages``, or ``draws x stages x columns``."""
        values = np.array(paths, dtype=float).reshape(*paths.shape[:2], -1)
        return cls(values, values.shape[-1] > 1)

    @property
    def num_paths(self) -> int:
        return len(self.values)

    def sample(
        self, params: np.ndarray, size: int | tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        """The first stage's inputs, of shape ``size``, with a last axis of columns if several."""
        chosen = self.values[rng.integers(len(self.values), size=size), 0]
        return np.array(chosen if self.has_columns else chosen[..., 0])

    def paths(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """``count x stages`` inputs, with a last axis of columns if several."""
        chosen = self.values[rng.integers(len(self.values), size=count)]
        return chosen if self.has_columns else chosen[..., 0]

    def check_params(self, params: np.ndarray) -> None:
        """Any summary will do."""

    def scaled(self, factor: float, rng: np.random.Generator) -> Draws:
        """``factor`` times as large. Whole numbers are rounded at random, which keeps the mean."""
        values = self.values * factor
        is_whole = (self.values % 1 == 0).all(axis=(0, 1))
        rounded = np.floor(values + rng.random(values.shape))
        return Draws(np.where(is_whole, rounded, values), self.has_columns)

    @cached_property
    def summary(self) -> dict[str, float]:
        """What the GP is shown. It must be short, or no simulation would bear on another stage."""
        _, stages, columns = self.values.shape
        if stages == columns == 1:
            return _shape_of(self.values.ravel())
        totals, found = self.values.sum(axis=1), dict[str, float]()
        if 1 < columns <= _FEW_COLUMNS:
            found |= {f"total[{c}]": mean for c, mean in enumerate(totals.mean(axis=0))}
            found |= {f"total_sd[{c}]": sd for c, sd in enumerate(totals.std(axis=0))}
        else:
            found["total"] = totals.sum(axis=1).mean()
        found["total_sd"] = totals.sum(axis=1).std()
        if stages > 1 or columns > _FEW_COLUMNS:
            found |= _profile_of(self.values.sum(axis=2) if stages > 1 else self.values[:, 0])
        return {name: float(value) for name, value in found.items()}

    @cached_property
    def order(self) -> np.ndarray:
        """The positions of the draws, by their totals."""
        return self.values.sum(axis=(1, 2)).argsort(kind="stable")

    @cached_property
    def sds(self) -> np.ndarray:
        """``stages x columns``."""
        return np.asarray(self.values.std(axis=0))

    @cached_property
    def moments(self) -> dict[str, float]:
        """The first stage's means and sds, under the names that the built-in families use."""
        first = self.values[:, 0]
        marks = [f"[{c}]" for c in range(first.shape[1])] if self.has_columns else [""]
        return {
            name + mark: float(value)
            for name, values in (("mean", first.mean(axis=0)), ("sd", first.std(axis=0)))
            for mark, value in zip(marks, values, strict=True)
        }

    def to_state(self) -> dict[str, Any]:
        return {"values": self.values, "has_columns": self.has_columns}


class EvenDraws:
    """One trial's view of `Draws`, which spreads its replications evenly over their totals.

    That takes most of the inputs' noise out of the trial's mean. Only a first request for one
    draw a replication is treated so, since the draws within one replication must be independent.

    Args:
        is_balanced: Whether to bring the mean of every stage and column near the forecast's, too.
    """

    def __init__(
        self, draws: Draws, num_replications: int, stream: int, is_balanced: bool = False
    ) -> None:
        self._draws = draws
        self._count = num_replications
        self._stream = stream
        self._halvings = _HALVINGS if is_balanced and draws.values[0].size > 1 else 0
        self._is_first = True

    def sample(
        self, params: np.ndarray, size: int | tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        if np.ravel(size).tolist() == [self._count]:
            return self.paths(self._count, rng)[:, 0]
        return self._draws.sample(params, size, rng)

    def paths(self, count: int, rng: np.random.Generator) -> np.ndarray:
        is_even = self._is_first and count == self._count
        self._is_first = False
        if not is_even:
            return self._draws.paths(count, rng)
        order = self._draws.order
        levels = _strata(count, self._stream)[:, None] + rng.random((count, 2**self._halvings))
        options = order[(levels / count * len(order)).astype(int).clip(max=len(order) - 1)]
        for _ in range(self._halvings):
            blocks = np.array_split(options, math.ceil(count / _BALANCED_TOGETHER))
            options = np.vstack([_halved(block, self._draws) for block in blocks])
        chosen = self._draws.values[options[:, 0]]
        return chosen if self._draws.has_columns else chosen[..., 0]


def _halved(options: np.ndarray, draws: Draws) -> np.ndarray:
    """Keep one of each pair of positions, so that the kept draws sum nearly as the others do.

    Swapping all pairs would swap the result, so each has an even chance and nothing is biased.
    """
    first = options[:, ::2].ravel()
    second = options[:, 1::2].ravel()
    gaps = (draws.values[first] - draws.values[second]) / np.where(draws.sds > 0, draws.sds, 1)
    # Whole numbers add up exactly, so that a seed gives the same paths on every machine.
    gaps = (_STEPS_AN_SD * gaps).round().reshape(len(gaps), -1)
    products = gaps @ gaps.T
    np.fill_diagonal(products, 0)
    signs = np.ones(len(gaps))
    # Each flip shortens the sum of the signed gaps.
    while (gains := signs * (products @ signs)).max() > 0:
        signs[gains.argmax()] *= -1
    return np.where(signs > 0, first, second).reshape(len(options), -1)


def _strata(count: int, stream: int) -> np.ndarray:
    """For each replication of a trial, the slice of the ordered draws that it takes one from."""
    return np.random.default_rng(stream).permutation(count)


def variance_if_even(replications: np.ndarray, stream: int) -> float:
    """What one replication adds to the noise of a trial's mean, if it may have had `EvenDraws`.

    Differences between neighbouring slices leave out what the slices explain. If the draws were
    not even, the order is a random one, and this estimates the plain variance.
    """
    return float(np.mean(steps_between_slices(replications, stream) ** 2) / 2)


def steps_between_slices(replications: np.ndarray, stream: int) -> np.ndarray:
    return np.diff(replications[_strata(len(replications), stream).argsort()])


def _shape_of(values: np.ndarray) -> dict[str, float]:
    """The mean, the sd, and one plus Hosking's L-skewness and L-kurtosis.

    The GP judges a change by its share of the number, so these ratios are kept away from zero.
    """
    ranks = (2 * np.arange(len(values)) + 1) / len(values) - 1
    _, spread, skew, tails = (
        np.sort(values - values.mean()) @ np.polynomial.legendre.legvander(ranks, 3)
    ).tolist()
    skew, tails = (1 + each / spread if spread > 0 else 1.0 for each in (skew, tails))
    return {"mean": float(values.mean()), "sd": float(values.std()), "skew": skew, "tails": tails}


def _profile_of(values: np.ndarray) -> dict[str, float]:
    """One plus the first two cosine weights of the mean along ``draws x places``."""
    places = (np.arange(values.shape[1]) + 0.5) / values.shape[1]
    profile = values.mean(axis=0) / (np.sqrt(np.mean(values**2)) or 1.0)
    names = ("tilt", "bow")[: len(places) - 1]
    return {n: 1 + np.mean(profile * np.cos(np.pi * k * places)) for k, n in enumerate(names, 1)}
