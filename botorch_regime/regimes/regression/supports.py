"""For each kind of value, the distribution that has a given mean and standard deviation."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special

_TINY = 1e-300
_MANY_ZEROS = 0.02
_WIDE = 100  # an sd of counts at which one more or less is of no account
_MILD_SKEW = 0.2  # up to here, a cubic gives the quantiles of a gamma to within 0.01 sds
_LARGEST_COUNT = 1e15  # beyond this every float is whole


class Support(ABC):
    """The values that a column can take, and its distributions. All methods broadcast.

    Attributes:
        name: How a user or a checkpoint asks for it.
        words: What it is, for a summary.
    """

    name: ClassVar[str]
    words: ClassVar[str]
    is_signed: ClassVar[bool] = False
    is_whole: ClassVar[bool] = False

    def holds(self, values: np.ndarray) -> np.ndarray:
        """Whether each value is possible. A missing one is."""
        inside = (self.is_signed | (values >= 0)) & ((not self.is_whole) | (values % 1 == 0))
        return inside | np.isnan(values)

    @abstractmethod
    def cdf(self, values: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The probability of each value or less."""

    @abstractmethod
    def log_density(self, values: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The log density, or the log probability of a value that has one of its own."""

    @abstractmethod
    def from_normal(self, scores: np.ndarray, mean: float, sd: float) -> np.ndarray:
        """The quantiles that match standard normal ``scores``."""

    def sample(
        self, mean: float, sd: float, shape: tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        """Independent draws. Under one seed they move smoothly with the mean and the sd."""
        return self.from_normal(rng.standard_normal(shape), mean, sd)

    def quantiles(
        self, weights: np.ndarray, mean: np.ndarray, sd: np.ndarray, levels: np.ndarray
    ) -> np.ndarray:
        """``rows x levels`` quantiles of mixtures, each given as ``rows x members``."""
        centre, spread = (each[:, None] for each in pooled(weights, mean, sd))
        # Cantelli's inequality brackets a quantile of any distribution.
        low = centre - 1.001 * spread * np.sqrt((1 - levels) / levels)
        high = centre + 1.001 * spread * np.sqrt(levels / (1 - levels))
        if self.is_whole:
            low, high = np.floor(np.maximum(low, 0)) - 1, np.ceil(high) + 1
        elif not self.is_signed:
            low = np.maximum(low, 0)
        tolerance = np.broadcast_to(1.0 if self.is_whole else 1e-4 * spread, low.shape)
        floor = low.copy()
        for _ in range(64):
            row, column = np.nonzero(high - low > tolerance)
            if not len(row):
                break
            middle = (low[row, column] + high[row, column]) / 2
            middle = np.floor(middle) if self.is_whole else middle
            entry, member = np.nonzero(weights[row])
            own = row[entry], member
            masses = weights[own] * self.cdf(middle[entry], mean[own], sd[own])
            short = np.bincount(entry, masses, len(row)) < levels[column]
            low[row[short], column[short]] = middle[short]
            high[row[~short], column[~short]] = middle[~short]
        found = high if self.is_whole else np.where(low == floor, low, (low + high) / 2)
        # Close levels could cross within the tolerance.
        order = np.argsort(levels)
        found[:, order] = np.maximum.accumulate(found[:, order], axis=1)
        return found


class Reals(Support):
    """Normal."""

    name = "real"
    words = "real numbers (normal within a regime)"
    is_signed = True

    def cdf(self, values: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return special.ndtr((values - mean) / sd)

    def log_density(self, values: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return -0.5 * ((values - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))

    def from_normal(self, scores: np.ndarray, mean: float, sd: float) -> np.ndarray:
        return mean + sd * scores


class Amounts(Support):
    """Gamma."""

    name = "amounts"
    words = "amounts that are never negative (gamma within a regime)"

    def _parts(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, ...]:
        """The probability of zero, and the shape and scale of the gamma above it."""
        shape = (mean / sd) ** 2
        return np.zeros_like(shape), shape, mean / shape

    def cdf(self, values: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        zero, shape, scale = self._parts(mean, sd)
        above = special.gammainc(shape, np.maximum(values, 0) / scale)
        return (zero + (1 - zero) * above) * (values >= 0)

    def log_density(self, values: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        zero, shape, scale = self._parts(mean, sd)
        ratio = np.maximum(values / scale, _TINY)
        above = (shape - 1) * np.log(ratio) - ratio - special.gammaln(shape) - np.log(scale)
        return np.where(values > 0, np.log1p(-zero) + above, np.log(zero + _TINY))

    def from_normal(self, scores: np.ndarray, mean: float, sd: float) -> np.ndarray:
        zero, shape, scale = self._parts(np.asarray(mean), np.asarray(sd))
        tail = special.ndtr(-scores) / (1 - zero)
        above = np.maximum(scale * special.gammainccinv(shape, np.minimum(tail, 1)), _TINY)
        return np.where(tail > 1, 0.0, above)

    def sample(
        self, mean: float, sd: float, shape: tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        # Inverting the gamma's distribution function would be thirty times slower.
        zero, *gamma = self._parts(np.asarray(mean), np.asarray(sd))
        return (rng.random(shape) >= zero) * np.maximum(rng.gamma(gamma[0], gamma[1], shape), _TINY)


class Intermittent(Amounts):
    """Zero as often as a Poisson number of exponential amounts is, and otherwise gamma."""

    name = "intermittent"
    words = "amounts that are often zero (zero or gamma within a regime)"

    def _parts(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, ...]:
        variation = (sd / mean) ** 2
        zero, some = np.exp(-2 / variation), -np.expm1(-2 / variation)
        shape = 1 / (variation * some - zero)
        return zero, shape, mean / some / shape


class Counts(Support):
    """Negative binomial, or binomial where the variance is below the mean."""

    name = "counts"
    words = "counts (negative binomial within a regime)"
    is_whole = True

    def _parts(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, ...]:
        """Whether it is binomial, its number of trials or its size, and its chance of a count."""
        excess = sd**2 / mean - 1
        is_binomial = excess < -1e-3
        excess = np.where(is_binomial, excess, np.maximum(excess, 1e-6))
        size = mean / np.abs(excess)
        trials = np.maximum(np.round(size), np.maximum(np.ceil(mean - 0.02), 1))
        chance = np.where(is_binomial, np.minimum(mean / trials, 1), excess * mean)
        chance = np.where(is_binomial, chance, chance / (mean + np.abs(chance)))
        return is_binomial, np.where(is_binomial, trials, size), chance

    def cdf(self, values: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        is_binomial, size, chance = self._parts(mean, sd)
        count = np.floor(np.maximum(values, 0))
        rest = np.where(is_binomial, size - count, size)
        above = special.betainc(count + 1, np.maximum(rest, _TINY), chance)
        return np.where(rest > 0, 1 - above, 1.0) * (values >= 0)

    def log_density(self, values: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        is_binomial, size, chance = self._parts(mean, sd)
        rest = np.where(is_binomial, size - values, size)
        others = np.maximum(rest + is_binomial, _TINY)
        ways = -special.betaln(others, values + 1) - np.log(others + values)
        odds = special.xlogy(values, chance) + special.xlog1py(np.maximum(rest, 0), -chance)
        return np.where(rest >= 0, ways + odds, -np.inf)

    def from_normal(self, scores: np.ndarray, mean: float, sd: float) -> np.ndarray:
        scores, skew = scores.clip(-7, 7), (2 * sd**2 / mean - 1) / sd
        # A shifted gamma with the same three moments is within a count or so of the quantile.
        if skew > _MILD_SKEW and sd**2 > 0.9 * mean:
            shape = 4 / skew**2
            standard = (special.gammainccinv(shape, special.ndtr(-scores)) - shape) * skew / 2
        else:
            # This is Wilson and Hilferty's cube for that gamma, written to allow a skew of zero.
            skew = np.clip(skew, -_MILD_SKEW, _MILD_SKEW)
            root = scores / 6 - skew / 36
            standard = root * (6 + skew * root * (6 + 2 * skew * root))
        near = np.maximum(np.round(mean + sd * standard), 0)
        if sd > _WIDE or not near.size or np.ptp(near) > 100 * _WIDE:
            return near
        counts = np.arange(max(near.min() - 8, 0), near.max() + 8)
        chances = self.cdf(counts, np.asarray(mean), np.asarray(sd))
        return counts[0] + np.searchsorted(chances, special.ndtr(scores))

    def sample(
        self, mean: float, sd: float, shape: tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        is_binomial, size, chance = self._parts(np.asarray(mean), np.asarray(sd))
        if is_binomial:
            return rng.binomial(int(size), chance, shape).astype(float)
        return rng.poisson(rng.gamma(size, mean / size, shape)).astype(float)


SUPPORTS: dict[str, Support] = {
    support.name: support for support in (Counts(), Amounts(), Intermittent(), Reals())
}


def find_support(values: np.ndarray) -> Support:
    """The narrowest support that holds the observed ``values``."""
    if values.min() < 0:
        return SUPPORTS["real"]
    if values.max() < _LARGEST_COUNT and SUPPORTS["counts"].holds(values).all():
        return SUPPORTS["counts"]
    return SUPPORTS["intermittent" if np.mean(values == 0) > _MANY_ZEROS else "amounts"]


def pooled(weights: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of mixtures whose members lie along the last axis."""
    centre = (weights * mean).sum(-1)
    return centre, np.sqrt((weights * (sd**2 + (mean - centre[..., None]) ** 2)).sum(-1))
