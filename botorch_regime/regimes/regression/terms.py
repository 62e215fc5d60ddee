"""The regressors: what the past, the calendar and the covariates say of each stage."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from botorch_regime.regimes.regression.rows import Clock, Rows
from botorch_regime.regimes.regression.seasons import Season
from botorch_regime.regimes.regression.transforms import Averages, CovariateEncoder, Scale

# The scales differ in how quickly their level moves too, which gives the blend more to choose from.
_LEVEL_RATES = {"real": 0.08, "plain": 0.04, "square root": 0.2, "logarithmic": 0.08}
COVARIATE_PRIOR = {"flag": 0.5, "line": 0.05, "curve": 0.05}


class Regressor(NamedTuple):
    """A regressor, with its slope's prior variance. The terms of a group are shrunk together.

    ``carry`` is how much the term moves with the series' last value.
    """

    group: str
    variance: float
    values: np.ndarray
    carry: float = 0.0


class Cycle(NamedTuple):
    """A season at some rows: their slots, and the waves that describe a smooth pattern."""

    name: str
    slots: np.ndarray
    size: int
    waves: list[Regressor]
    is_dense: bool  # whether a slot comes round often enough for its last value to be of use


class Design(NamedTuple):
    """A regression at some rows. The series on its scale is ``level + unit * response``.

    Attributes:
        terms: ``rows x terms``.
        response: The mean of each row's observations; NaN if it has none.
        scatter: Their variance within the row, in squared units.
        counts: Their number.
        slots: ``rows x cycles``, at least one.
        level: What each row is relative to.
    """

    terms: np.ndarray
    response: np.ndarray
    scatter: np.ndarray
    counts: np.ndarray
    slots: np.ndarray
    level: np.ndarray


def cycles_at(seasons: Sequence[Season], clock: Clock) -> list[Cycle]:
    """The cycles that ``seasons`` stand for."""
    cycles = []
    for season in seasons:
        name, size = f"{season.name} {season.period}", season.size
        slots, phase = season.slots(clock), season.phase(clock)
        if season.name == "year" and size > 26:
            waves = _waves(name, phase, 8 if size < 300 else 4, 0.01)
            cycles.append(Cycle(name, slots, size, waves, False))
            if size > 300:
                # A holiday keeps either its date or its weekday.
                cycles.append(
                    Cycle("364 days", clock.days().astype(np.int64) % 364, 364, [], False)
                )
        elif season.name == "month":
            days = [
                Regressor(f"day {day} of {name}", 0.01, 1.0 * (slots == day)) for day in range(size)
            ]
            cycles.append(Cycle(name, slots, size, days + _waves(name, phase, 2), False))
        elif season.name == "week":
            weekday, hours = np.divmod(slots, size // 7)
            variance = 0.05 if size == 7 else 0.01
            cycles.append(Cycle(name, slots, size, _waves(name, weekday / 7, 3, variance, 0), True))
            if size > 7:
                weekend = weekday >= 5
                waves = _waves("weekend", hours / (size // 7), 3, 0.05)
                waves = [wave._replace(values=wave.values * (weekend - 2 / 7)) for wave in waves]
                day = size // 7
                cycles.append(Cycle("weekend", hours + day * weekend, 2 * day, waves, True))
        else:
            cycles.append(Cycle(name, slots, size, _waves(name, phase, min(8, size // 2)), True))
    return cycles


def _waves(
    group: str, phase: np.ndarray, count: int, variance: float = 0.05, decay: float = 1.0
) -> list[Regressor]:
    return [
        Regressor(f"waves of {group}", variance / k**decay, wave(2 * np.pi * k * phase))
        for k in range(1, count + 1)
        for wave in (np.sin, np.cos)
    ]


class Terms:
    """Builds the designs of one scale, batch after batch.

    Args:
        scale: The scale.
        encodings: The encoding of each covariate.
        has_memory: Whether the terms include earlier values. They and the response are then
            relative to a running level, so that shrinking a slope pulls towards that level.
        rows: The rows of the set-up, which give the unit and the priors.
        cycles: The cycles at those rows.

    Attributes:
        unit: The size of a typical departure from the level.
        prior: The prior variance of each term's slope.
        groups: The group of each term.
        carry: How much each term moves with the last value.
    """

    def __init__(
        self,
        scale: Scale,
        encodings: dict[str, CovariateEncoder],
        has_memory: bool,
        rows: Rows,
        cycles: list[Cycle],
    ) -> None:
        self.scale = scale
        self._encodings = encodings
        self._has_memory = has_memory
        self._averages = Averages()
        values = scale.forward(rows.values)
        self._centre = float(np.median(values[:5]) if has_memory else values.mean())
        means = rows.means(values)
        self._averages.begin_batch(~np.isnan(means))
        departures = values - self._level(means)[rows.stages]
        self.unit = float(np.sqrt(np.mean(departures**2)))
        if len(values) < 4 or np.ptp(values) == 0:
            size = abs(rows.values.mean()) or scale.shift
            guess = np.ptp(scale.forward(np.array([size, 1.5 * size])))
            self.unit = max(self.unit, float(guess) / len(values) ** 2)
        self._averages = Averages()
        design, terms = self._build(rows, cycles)
        self._averages = Averages()  # the filters will read these rows from the first
        self.carry = np.array([term.carry for term in terms])
        self.groups = [term.group for term in terms]
        seen, guess = np.flatnonzero(design.counts)[3:], np.array([t.variance for t in terms])
        self.prior = learned_prior(design.terms[seen], design.response[seen], self.groups, guess)

    def design(self, rows: Rows, cycles: list[Cycle]) -> Design:
        """The design of the next ``rows``."""
        return self._build(rows, cycles)[0]

    def _level(self, means: np.ndarray) -> np.ndarray:
        if not self._has_memory:
            return np.full(len(means), self._centre)
        level = self._averages.past(means, _LEVEL_RATES[self.scale.name])
        return np.where(np.isnan(level), self._centre, level)

    def _build(self, rows: Rows, cycles: list[Cycle]) -> tuple[Design, list[Regressor]]:
        values, counts = self.scale.forward(rows.values), rows.counts
        means = rows.means(values)
        self._averages.begin_batch(counts > 0)
        filled = self._filled(means, rows, cycles) if self._has_memory else means
        level = self._level(filled)
        terms = [Regressor("constant", 0.01, np.ones(len(rows)))]
        if self._has_memory:
            terms += self._memory(filled, level, cycles)
        terms += [wave for cycle in cycles for wave in cycle.waves]
        terms += self._covariates(rows, cycles)
        table = np.ascontiguousarray(np.array([term.values for term in terms]).T)
        table[np.isnan(table)] = 0.0
        squares = rows.means(((values - means[rows.stages]) / self.unit) ** 2)
        scatter = squares * counts / np.maximum(counts - 1, 1)
        slots = np.column_stack([cycle.slots for cycle in cycles] or [np.zeros(len(rows), int)])
        return Design(table, (means - level) / self.unit, scatter, counts, slots, level), terms

    def _filled(self, means: np.ndarray, rows: Rows, cycles: list[Cycle]) -> np.ndarray:
        """The means, with its season's usual value for a stage that went by unseen.

        Left empty, such a stage would make a quiet morning pass for the hour before noon.
        """
        past, usual = self._averages.past, np.full(len(means), np.nan)
        for _, slots, size, _, is_dense in cycles:
            if is_dense:
                own = past(means, 0.3, slots, size)
                usual = np.where(np.isnan(own), usual, own)
        guess = usual + np.nan_to_num(past(means - usual, 0.5))
        filled = np.where(np.isnan(means) & (np.arange(len(means)) < rows.num_past), guess, means)
        self._averages.count(~np.isnan(filled))
        return filled

    def _memory(
        self, means: np.ndarray, level: np.ndarray, cycles: list[Cycle]
    ) -> Iterator[Regressor]:
        past = self._averages.past

        def relative(values: np.ndarray) -> np.ndarray:
            return (values - level) / self.unit

        last, departure = past(means, 1.0), relative(means)
        second = past(last, 1.0)
        yield Regressor("last value", 0.6, relative(last), 1.0)
        yield Regressor("earlier values", 0.2, relative(second))
        yield Regressor("earlier values", 0.06, relative(past(second, 1.0)))
        # A rise and a fall need not carry over alike.
        distance = np.abs(relative(last))
        yield Regressor("distance", 0.02, distance - past(distance, 0.01))
        for rate in (0.3, 0.02, 0.002):
            yield Regressor("recent means", 0.2, relative(past(means, rate)), rate)
        for name, slots, size, waves, is_dense in cycles:
            if not is_dense and size > 300:
                continue
            shape = past(departure, 0.15, slots, size)
            last_shape = past(shape, 1.0)
            variance = 0.1 if is_dense else 0.03
            yield Regressor(f"shape of {name}", variance, shape)
            yield Regressor(f"shape of {name}", variance, last_shape)
            if not is_dense:
                continue
            yield Regressor(f"shape of {name}", 0.03, past(last_shape, 1.0))
            for values, rate in ((means, 1.0), (last, 1.0), (means, 0.3)):
                yield Regressor(f"slot of {name}", 0.2, relative(past(values, rate, slots, size)))
            if name == cycles[0].name:
                # Monday follows Sunday less closely than Tuesday follows Monday.
                for wave in waves[:4]:
                    yield Regressor("carry-over", 0.01, wave.values * (relative(last) - last_shape))

    def _covariates(self, rows: Rows, cycles: list[Cycle]) -> Iterator[Regressor]:
        past = self._averages.past
        for name, encoding in self._encodings.items():
            features = list(encoding.features(rows.covariates[name], self.scale.bend))
            for kind, values in features:
                group, variance = f"{kind}: {name}", COVARIATE_PRIOR[kind]
                if not self._has_memory:
                    yield Regressor(group, variance, values)
                    continue
                # The level and the last value have the covariate's past effects in them.
                values = values - np.nan_to_num(past(values, _LEVEL_RATES[self.scale.name]))
                yield Regressor(group, variance, values)
                yield Regressor(group, variance, past(values, 1.0))
                if kind == "flag" and len(features) == 1 and cycles and cycles[0].is_dense:
                    yield Regressor(group, variance / 2, past(values, 1.0, *cycles[0][1:3]))


def learned_prior(
    terms: np.ndarray, response: np.ndarray, groups: list[str], prior: np.ndarray
) -> np.ndarray:
    """Rescale each group's prior by the evidence for it, with MacKay's updates.

    This is what makes a useless season or covariate harmless.
    """
    if len(response) < 10 or not response.any():
        return prior
    names, member = np.unique(groups, return_inverse=True)
    # Covariates are often useless, so they get less benefit of the doubt.
    benefit = np.array([0.05 if name.split(":")[0] in COVARIATE_PRIOR else 0.3 for name in names])
    gram, moment = terms.T @ terms, terms.T @ response
    variances, noise = prior, 0.5
    for _ in range(8):
        covariance = np.linalg.inv(gram / noise + np.diag(1 / variances))
        slopes = covariance @ moment / noise
        used = 1 - np.diag(covariance) / variances
        squares = response @ response - slopes @ (2 * moment - gram @ slopes)
        noise = (max(squares, 0) + 1e-3) / max(len(response) - used.sum(), 1)
        factors = (np.bincount(member, slopes**2 / prior) + benefit) / (
            np.bincount(member, used) + 1
        )
        variances = prior * factors[member]
    return variances
