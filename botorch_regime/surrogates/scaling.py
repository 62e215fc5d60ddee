"""Put results from inputs of different sizes on one scale, so that each informs the others.

With twice the demand and twice the order, a cost is often twice as high, and a share the same. A
GP would have to learn that diagonal piece by piece, which a small budget cannot do.

A panel's series differ in size from the start, so `PerSize` divides every result by its size. One
series keeps its plain units, and `ToLevel` carries results to the present level of its input, but
only while few lie near it and the others show that this is sound.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import pdist, squareform

from botorch_regime.problem.region import Region
from botorch_regime.problem.statement import Situation, Statement
from botorch_regime.problem.variables import Real
from botorch_regime.settings import Settings
from botorch_regime.surrogates.feasibility import find_ceiling, mask_penalties
from botorch_regime.surrogates.results import Quantity, Simulation, successes

Plain = Callable[[Quantity], list[Simulation]]
"""Gives what all results say of a quantity, in the simulator's units."""

# A quantity grows with the size if its log does so by more than this, against the size's log.
_GROWS = 0.35
_AMPLE_BUDGET = 20  # trials a variable, with which one stage finds its own way
_NEAR = 1.1  # the factor within which two levels count as the same
_ENOUGH = 60  # results near the present level, which need no help from the others
_FEWEST, _MOST = 20, 150  # results that the evidence is read from
_CLEARLY_BETTER = 0.5  # the held-out error of scaled results, over that of plain ones
_SHARES = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
_SIZES, _LEVELS = ("mean", "sd", "total", "total_sd"), ("mean", "total")


class PerSize:
    """A panel's scale. A forecast's summary begins with its total and sd, which give the size.

    Attributes:
        region: The box of the GP's x.
    """

    def __init__(self, statement: Statement, plain: Plain) -> None:
        self._statement = statement
        self._plain = plain
        encoding = statement.decisions
        box = statement.region.bounds.copy()
        self._per_size, self._log_columns = np.zeros((2, encoding.width))
        self._least_size = 1e-12
        for name, variable in encoding.variables.items():
            if isinstance(variable, Real) and variable.relative:
                column = encoding.columns[name].start
                if name in encoding.logged:
                    self._log_columns[column] = 1
                    box[:, column] = np.log([variable.low / 10, variable.high])
                else:
                    self._per_size[column] = encoding.step(name)
                    box[:, column] = min(variable.low, 0), max(variable.high, 0)
                reach = max(-variable.low, variable.high) or 1
                self._least_size = max(self._least_size, variable.grid / reach)
        self.region = Region(box)
        self._is_context_scaled: np.ndarray | None = None
        self._grows: dict[Quantity, bool] = {}

    def follow(self, situations: Sequence[Situation], quantities: Iterable[Quantity]) -> list[Any]:
        """In the first stage, scale each context that this makes more alike, as it does stock."""
        if self._is_context_scaled is None:
            encoding = self._statement.context
            context = np.array([situation.context for situation in situations])
            plain, divided = (
                np.abs(c).std(axis=0) / (np.abs(c).mean(axis=0) + 1e-300)
                for c in (context, context / self.sizes_of(situations)[:, None])
            )
            self._is_context_scaled = is_scaled = (divided < plain) | ~context.any(axis=0)
            for name, variable in encoding.variables.items():
                if not isinstance(variable, Real) or name in encoding.logged:
                    is_scaled[encoding.columns[name]] = False
                elif variable.relative:
                    is_scaled[encoding.columns[name]] = True
        return []

    def sizes_of(self, situations: Sequence[Situation]) -> np.ndarray:
        return self._sizes(np.array([each.forecast.params[0, 0] for each in situations]))

    def _sizes(self, params: np.ndarray) -> np.ndarray:
        """Noise and whole units set a floor under a size."""
        return np.asarray(np.sqrt(np.square(params[..., :2]).sum(-1) + self._least_size**2))

    def relative(self, points: np.ndarray) -> np.ndarray:
        """Plain points as the GP's: x and context over the size, the size, and the rest of λ."""
        assert self._is_context_scaled is not None
        x, context, params = self._statement.split(points)
        sizes = self._sizes(params)[..., None]
        x = np.where(
            self._per_size > 0, x * self._per_size / sizes, x - self._log_columns * np.log(sizes)
        )
        context = np.where(self._is_context_scaled, context / sizes, context)
        params[..., :2] /= sizes
        return np.concatenate([x.clip(*self.region.bounds), context, sizes, params], axis=-1)

    def features(self, points: np.ndarray) -> np.ndarray:
        """What a frontier sees of plain points. A wall may stand at a plain x or a relative one."""
        return np.concatenate([points[..., : self.region.dim], self.relative(points)], axis=-1)

    def units(self, quantity: Quantity, points: np.ndarray) -> np.ndarray:
        """What the GP's values of a quantity are multiplied by, at plain points."""
        if quantity not in self._grows:
            self._grows[quantity] = self._grows_with_size(quantity)
        sizes = self._sizes(self._statement.split(points)[2])
        return sizes if self._grows[quantity] else np.ones_like(sizes)

    def _grows_with_size(self, quantity: Quantity) -> bool:
        """A cost grows with the series and a share does not. The first results tell which."""
        first = [each for each in self._plain(quantity) if not math.isnan(each.mean)][:200]
        ceiling = find_ceiling(first, 0, self.region.dim)
        first = successes(mask_penalties(first, ceiling))
        if all(0 <= s.mean <= 1 for s in first):
            return False
        points = np.array([s.point for s in first if s.mean])
        sizes = np.log(self._sizes(self._statement.split(points)[2]))
        sizes -= sizes.mean()
        values = np.log([abs(s.mean) for s in first if s.mean])
        is_unclear = sizes @ sizes < 1 and self._statement.is_relative
        return bool(is_unclear or (values - values.mean()) @ sizes > _GROWS * sizes @ sizes)

    def applied(self, quantity: Quantity, result: Simulation) -> Simulation:
        return result.scaled(self.relative(result.point), float(self.units(quantity, result.point)))

    def reconsider(self, quantity: Quantity) -> None:
        self._grows.pop(quantity, None)

    def forget(self) -> None:
        self._grows = {}

    def to_state(self) -> dict[str, Any]:
        grows = [[quantity.to_state(), value] for quantity, value in self._grows.items()]
        return {"context": self._is_context_scaled, "grows": grows}

    def restore(self, state: dict[str, Any]) -> None:
        self._is_context_scaled = state["context"]
        self._grows = {Quantity.from_state(quantity): value for quantity, value in state["grows"]}


class ToLevel:
    """One series' scale.

    Attributes:
        region: The feasible x, which is the coming stage's if the bounds are relative.
    """

    def __init__(self, statement: Statement, plain: Plain, settings: Settings) -> None:
        self.region = statement.region
        self._is_relative = statement.is_relative
        self._plain = plain
        self._settings = settings
        self._rescalings: dict[Quantity, Rescaling] = {}

    def follow(
        self, situations: Sequence[Situation], quantities: Iterable[Quantity]
    ) -> list[Quantity]:
        """Take up the coming stage's level, and return the quantities whose results have moved."""
        (situation,) = situations
        if self._is_relative:
            self.region = situation.region
        is_short = self._settings.budget < _AMPLE_BUDGET * self.region.dim
        level = Level.of(situation) if is_short and self._settings.surrogate == "fast" else None
        moved = []
        for quantity in dict.fromkeys([*quantities, *self._rescalings]):
            old = self._rescalings.get(quantity)
            if quantity.cvar is not None or (old is not None and old.level == level):
                continue
            self._rescalings.pop(quantity, None)
            if new := level and Rescaling.find(self._plain(quantity), level, self.region.dim):
                self._rescalings[quantity] = new
            if old or new:
                moved.append(quantity)
        return moved

    def relative(self, points: np.ndarray) -> np.ndarray:
        """The coming stage's own points are never moved."""
        return points

    features = relative

    def applied(self, quantity: Quantity, result: Simulation) -> Simulation:
        rescaling = self._rescalings.get(quantity)
        return result if rescaling is None else rescaling.applied(result, self.region)

    def forget(self) -> None:
        self._rescalings = {}

    def to_state(self) -> dict[str, Any]:
        return {"rescalings": [[q.to_state(), each] for q, each in self._rescalings.items()]}

    def restore(self, state: dict[str, Any]) -> None:
        for quantity, (level, *rest) in state["rescalings"]:
            self._rescalings[Quantity.from_state(quantity)] = Rescaling(Level(*level), *rest)


class Level(NamedTuple):
    """How large the coming stage's inputs are.

    Attributes:
        stage: The coming one. Its own results are never moved.
        means: Quantiles of the mean that the forecast gives, from 1% to 99%.
        summed: The columns of a point whose sum is its level.
        scaled: The columns that grow with the level.
    """

    stage: int
    means: list[float]
    summed: list[int]
    scaled: list[int]

    @classmethod
    def of(cls, situation: Situation) -> Level | None:
        """None if the inputs have no positive mean."""
        forecast = situation.forecast
        region = situation.region
        context_width = len(situation.context)
        names = np.array([name.partition("[")[0] for name in forecast.param_names])
        is_mean, first = np.isin(names, _LEVELS), region.dim + context_width
        means, weights = forecast.params[..., is_mean].sum(-1).ravel(), forecast.weights.ravel()
        order = means.argsort()
        means = means[order][weights[order].cumsum()[:-1].searchsorted(_SHARES * weights.sum())]
        is_scaled = np.r_[~region.is_choice, [True] * context_width, np.isin(names, _SIZES)]
        if means[0] <= 0:
            return None
        summed = first + np.flatnonzero(is_mean)
        scaled = np.flatnonzero(is_scaled)
        return cls(situation.stage, means.tolist(), summed.tolist(), scaled.tolist())


class Rescaling(NamedTuple):
    """How one quantity's results are carried to a level.

    Attributes:
        power: 1 if the quantity grows with the level, and 0 if it does not.
        misfit: The sd of a scaled result's error beyond its noise, at a level of one.
    """

    level: Level
    power: int
    misfit: float

    @classmethod
    def find(cls, results: Sequence[Simulation], level: Level, x_dim: int) -> Rescaling | None:
        """None if there is no need, or if scaled results foretell other levels' no better."""
        results = [each for each in results if each.stage < level.stage]
        if len(results) < _FEWEST or any(each.failed for each in results[-_MOST:]):
            return None
        points = np.array([each.point for each in results])
        sizes = points[:, level.summed].sum(axis=1)
        is_near = (sizes > level.means[1] / _NEAR) & (sizes < level.means[-2] * _NEAR)
        if is_near.sum() >= _ENOUGH or (sizes <= 0).any():
            return None
        points, sizes, latest = points[-_MOST:], sizes[-_MOST:], results[-_MOST:]
        means = np.array([each.mean for each in latest])
        noise = np.nan_to_num([each.variance / each.num_replications for each in latest])
        groups = np.round(np.log(sizes) / np.log(_NEAR) / 2)
        if not np.ptp(groups):
            return None
        relative = points.copy()
        relative[:, level.scaled] /= sizes[:, None]
        options = []
        for power in (0, 1):
            units = sizes**power
            errors = _held_out_errors(relative, means / units, groups, x_dim)
            misfit = np.median(errors**2 - noise / units**2).clip(min=0) ** 0.5
            options.append((np.median(errors * units), power, float(misfit)))
        error, power, misfit = min(options)
        if error >= _CLEARLY_BETTER * np.median(_held_out_errors(points, means, groups, x_dim)):
            return None
        return cls(level, power, misfit)

    def applied(self, result: Simulation, region: Region) -> Simulation:
        """The result at the present level, unless it would then lie outside the bounds."""
        size = result.point[self.level.summed].sum()
        means = self.level.means
        if result.stage >= self.level.stage or result.failed or size <= 0:
            return result
        if means[0] <= size <= means[-1]:
            return result
        factor = means[1 + result.id % (len(means) - 2)] / size
        point = result.point.copy()
        point[self.level.scaled] *= factor
        x = point[: region.dim]
        if (x < region.bounds[0]).any() or (x > region.bounds[1]).any():
            return result
        moved = result.scaled(point, factor**-self.power)
        error_sd = self.misfit * (size * factor) ** self.power * min(abs(math.log(factor)), 1)
        return moved._replace(variance=moved.variance + result.num_replications * error_sd**2)


def _held_out_errors(
    points: np.ndarray, values: np.ndarray, groups: np.ndarray, x_dim: int
) -> np.ndarray:
    """The sizes of the errors of the best among a few plain GPs, with each group left out."""
    sds = points.std(axis=0)
    standard = points / np.where(sds > 1e-9 * np.abs(points).max(axis=0), sds, np.inf)
    found = []
    for weight, length, nugget in itertools.product((0.2, 1), (1, 4), (1e-4, 1e-2)):
        weights = np.where(np.arange(points.shape[1]) < x_dim, 1, weight)
        distances = squareform(pdist(standard * weights)) / length
        kernel = (1 + distances) * np.exp(-distances) + nugget * np.eye(len(values))
        inverse = np.linalg.inv(kernel)
        errors = inverse @ (values - values.mean())
        for own in groups == np.unique(groups)[:, None]:
            errors[own] = np.linalg.solve(inverse[np.ix_(own, own)], errors[own])
        found.append(np.abs(errors))
    return min(found, key=np.median)
