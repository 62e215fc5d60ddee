"""A Kalman filter over a regression's slopes, whose noise and intercept switch with a regime.

With ``S_t`` a Markov chain of regimes:

    response_t = terms_t . slopes_t + intercept[S_t] + noise of variance base_t * multiple[S_t]
    slopes_t+1 = slopes_t + a step of variance drift * pace[S_t] * base_t * prior

After each row the mixture over regimes is collapsed to the one Gaussian with the same moments, as
in the filters of Harrison and Stevens and of Kim. The noise and the transitions are learned as the
rows go by, so one pass gives every forecast.
"""

from __future__ import annotations

import math
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from botorch_regime.jit import compiled
from botorch_regime.regimes.regression.terms import Design

# The fields of a forecast. DOUBT is the part of VARIANCE that all of a stage's observations share.
MEAN, VARIANCE, DOUBT, WEIGHT, BELIEF = range(5)
_BASE, _BASE_ROWS, _WITHIN, _WITHIN_ROWS, _BURST, _SLOT_MEAN, _ROWS, _STALE, _MISS = range(9)
_BELIEF, _MULTIPLE, _PACE, _REGIME_ROWS = range(4)
_SURPRISE_CAP = 6.0  # squared sds; one wild row must not inflate the noise for long
_ECHO_PRIOR = 0.04
_SHIFT = 3.0  # sds
# The arrays that the rows change, in the order in which `_run` unpacks them.
_LEARNED = ("slopes", "_covariance", "moves", "_regimes", "_noise", "_slot_noise", "_echoes")


class Regimes(NamedTuple):
    """What a filter believes of its regimes before the first row.

    Attributes:
        moves: ``R x R`` prior counts of transitions.
        multiples: Each regime's multiple of the noise variance.
        paces: Its multiple of the drift.
        intercepts: Its intercept; None if the regimes share one.
        intercept_variance: The prior variance of an intercept.
    """

    moves: np.ndarray
    multiples: np.ndarray
    paces: np.ndarray
    intercepts: np.ndarray | None = None
    intercept_variance: float = 0.0


class Tuning(NamedTuple):
    """How a filter adapts. At the defaults it is the plain model with known noise.

    Attributes:
        drift: The variance of a step of the slopes, relative to the noise and to their prior.
        learns_base: Whether the noise follows the errors, recent and in the same slot.
        learns_multiples: Whether each regime learns its own noise.
        learns_moves: Whether the transitions are learned.
        burst: The share of the noise that follows the last few errors.
        follows_shifts: Whether two stages in a row that lie far to one side of every regime free
            the slope of the first term, which is then the constant.
    """

    drift: float = 0.0
    learns_base: float = 0.0
    learns_multiples: float = 0.0
    learns_moves: float = 0.0
    burst: float = 0.0
    follows_shifts: float = 0.0


class SwitchingFilter:
    """The filter's state.

    Args:
        prior: The prior variance of each term's slope.
        regimes: The regimes.
        tuning: How it adapts.
        sizes: The number of slots in each cycle.
        carry: For terms with a memory, how much each one moves with the last value. The filter's
            own last errors, overall and in each slot, are then terms too.
    """

    def __init__(
        self,
        prior: np.ndarray,
        regimes: Regimes,
        tuning: Tuning,
        sizes: list[int],
        carry: np.ndarray | None = None,
    ) -> None:
        count, sizes = len(regimes.multiples), sizes or [1]
        own = np.zeros(0) if regimes.intercepts is None else regimes.intercepts
        echoes = np.full(2 * (1 + len(sizes)) * (carry is not None), _ECHO_PRIOR)
        self._tuning = tuple(map(float, tuning))
        self._num_intercepts = len(own)
        self._steps = np.concatenate([0 * own, prior, echoes])
        self._carry = np.zeros(len(self._steps))
        if carry is not None:
            self._carry[len(own) : len(own) + len(carry) + 1] = [*carry, 1.0]
        self.slopes = np.concatenate([own, 0 * prior, 0 * echoes])
        self._covariance = np.diag(self._steps)
        self._covariance[range(len(own)), range(len(own))] = regimes.intercept_variance
        self.moves = regimes.moves.astype(float)
        uniform, rows = np.full(count, 1 / count), np.full(count, 5.0)
        self._regimes = np.array([uniform, regimes.multiples, regimes.paces, rows])
        self._noise = np.array([0.7 if tuning.learns_base else 1.0, 1, 0, 0, 1, 1, 0, 1, 0])
        self._slot_noise = np.tile([1.0, 8.0], (sizes[0], 1))
        # The echoes have a row for the last error, and then one for each slot of each cycle.
        *firsts, total = np.cumsum([0, 1, *sizes][: len(echoes) // 2 + 1])
        self._first_slots = np.array(firsts, dtype=int)
        self._echoes = np.zeros((total, 3))

    @property
    def multiples(self) -> np.ndarray:
        """Each regime's multiple of the noise variance."""
        return self._regimes[_MULTIPLE]

    def standard_score(self, terms: np.ndarray, weights: np.ndarray) -> float:
        """A weighted sum of the slopes at the positions ``terms``, over its standard error."""
        own = self._num_intercepts + terms
        variance = weights @ self._covariance[np.ix_(own, own)] @ weights
        return float(weights @ self.slopes[own] / np.sqrt(max(variance, 1e-300)))

    def __deepcopy__(self, memo: dict) -> SwitchingFilter:
        """Copy only what the rows change, since each warm start copies dozens of filters."""
        other = object.__new__(SwitchingFilter)
        other.__dict__ = vars(self) | {name: vars(self)[name].copy() for name in _LEARNED}
        return other

    def run(self, design: Design, num_past: int, room: int | None = None) -> np.ndarray:
        """Forecast each row and then learn from it: ``rows x fields x regimes``.

        Only the first ``num_past`` rows move the filter on. One more may follow, to be forecast.
        With ``room`` for more regimes than the filter has, the rest is zero.
        """
        count = len(self.moves)
        forecasts = np.zeros((len(design.terms), 5, room or count))
        fixed = self._tuning, self._num_intercepts, self._steps, self._carry, self._first_slots
        learned = attrgetter(*_LEARNED)(self)
        scratch = np.zeros((count + 2, len(self.slopes))), np.zeros((count + 4, count))
        _run(design[:5], num_past, fixed, learned, scratch, forecasts)
        return forecasts


# These work on scalars in arrays that the caller provides: array expressions would take several
# times as long to compile, and every new installation waits for that once.


@compiled
def _run(
    design: tuple,
    num_past: int,
    fixed: tuple,
    learned: tuple,
    scratch: tuple,
    forecasts: np.ndarray,
) -> None:
    terms, response, scatter, counts, slots = design
    tuning, num_intercepts, steps, carry, first_slots = fixed
    slopes, covariance, moves, regimes, noise, slot_noise, echoes = learned
    vectors, table = scratch
    count, width = len(moves), len(slopes)
    drift, learns_base, learns_multiples, learns_moves, burst, follows_shifts = tuning
    row, reach = vectors[count], vectors[count + 1]
    errors = table[count]
    spreads = table[count + 1]
    odds = table[count + 2]
    gains = table[count + 3]
    first_echo = num_intercepts + terms.shape[1]
    for t in range(len(terms)):
        for i in range(terms.shape[1]):
            row[num_intercepts + i] = terms[t, i]
        for c in range(len(first_slots)):
            slot = first_slots[c] + slots[t, c - 1] if c else 0
            row[first_echo + 2 * c] = echoes[slot, 0] / (echoes[slot, 1] + 1)
            row[first_echo + 2 * c + 1] = echoes[slot, 2]

        # Forecast.
        for i in range(width):
            reach[i] = 0.0
        for i in range(num_intercepts, width):
            term = row[i]
            for j in range(width):
                reach[j] += covariance[i, j] * term
        mean, doubt = 0.0, 0.0
        for i in range(num_intercepts, width):
            mean += row[i] * slopes[i]
            doubt += row[i] * reach[i]
        slot, size = slots[t, 0], max(counts[t], 1.0)
        calm = noise[_BASE] * slot_noise[slot, 0] / noise[_SLOT_MEAN] * noise[_STALE]
        between, within = calm * (1 - burst + burst * noise[_BURST]), noise[_WITHIN]
        for s in range(count):
            own_mean, own_doubt, multiple = mean, doubt, regimes[_MULTIPLE, s]
            if num_intercepts:
                own_mean += slopes[s]
                own_doubt += 2 * reach[s] + covariance[s, s]
            own_doubt = max(own_doubt, 0.0)
            forecasts[t, MEAN, s] = own_mean
            forecasts[t, VARIANCE, s] = own_doubt + multiple * (between + within)
            forecasts[t, DOUBT, s] = own_doubt + (multiple * between if within > 0 else 0.0)
            errors[s] = response[t] - own_mean
            spreads[s] = own_doubt + multiple * (between + within / size)
        for r in range(count):
            total = 0.0
            for s in range(count):
                total += moves[r, s]
            for s in range(count):
                table[r, s] = regimes[_BELIEF, r] * moves[r, s] / total
                forecasts[t, WEIGHT, s] += table[r, s]
        if counts[t] == 0:
            for s in range(count):
                forecasts[t, BELIEF, s] = forecasts[t, WEIGHT, s]
                if t < num_past:
                    regimes[_BELIEF, s] = forecasts[t, WEIGHT, s]
            if t < num_past and len(echoes):
                echoes[0, 0], echoes[0, 2] = 0.0, 0.0
                # The errors that went unseen pile up, as far as one stage carries to the next.
                share = _carried(carry, slopes)
                noise[_STALE] = 1 + share * share * noise[_STALE]
            continue

        # One such stage is an outlier. The second is a new level, which the constant must take
        # up unless the terms follow it anyway.
        miss = errors[0]
        for s in range(count):
            if errors[s] * errors[s] < _SHIFT * _SHIFT * spreads[s]:
                miss = 0.0
            elif abs(errors[s]) < abs(miss):
                miss = errors[s]
        if follows_shifts and miss * noise[_MISS] > 0 and _carried(carry, slopes) < 0.5:
            covariance[num_intercepts, num_intercepts] += miss * miss
            reach[num_intercepts] += miss * miss
            for s in range(count):
                spreads[s] += miss * miss
        noise[_MISS] = miss

        # Weigh the regimes. A stage's scatter counts at half weight, since it is seldom normal.
        freedom = (size - 1) / 2 if within > 0 else 0.0
        best, total = -np.inf, 0.0
        for s in range(count):
            odds[s] = -0.5 * (errors[s] * errors[s] / spreads[s] + math.log(spreads[s]))
            if freedom > 0:
                own = within * regimes[_MULTIPLE, s]
                odds[s] -= 0.5 * freedom * (scatter[t] / own + math.log(own))
            best = max(best, odds[s])
        for s in range(count):
            odds[s] = math.exp(odds[s] - best)
            total += odds[s] * forecasts[t, WEIGHT, s]
        surprise, pace, pull, shrink, usual = 0.0, 0.0, 0.0, 0.0, 0.0
        for s in range(count):
            belief = odds[s] * forecasts[t, WEIGHT, s] / total
            regimes[_BELIEF, s] = forecasts[t, BELIEF, s] = belief
            for r in range(count):
                moves[r, s] += learns_moves * table[r, s] * odds[s] / total
            step = errors[s] / spreads[s]
            gains[s] = belief * (1 / spreads[s] - step * step)
            pull += belief * step
            shrink += gains[s]
            surprise += belief * errors[s] * step
            pace += belief * regimes[_PACE, s]
            usual += belief / regimes[_MULTIPLE, s]
            if learns_multiples:
                own = errors[s] * step
                if freedom > 0:
                    own += freedom * scatter[t] / (within * regimes[_MULTIPLE, s])
                regimes[_REGIME_ROWS, s] = (1 - 0.002 * belief) * regimes[_REGIME_ROWS, s] + belief
                own = min(own / (1 + freedom), 2 * _SURPRISE_CAP)
                own = 1 + belief * (own - 1) / regimes[_REGIME_ROWS, s]
                regimes[_MULTIPLE, s] = max(regimes[_MULTIPLE, s] * own, 1e-10)

        # Collapse. Where the regimes share an intercept, all move the slopes along `reach`.
        if num_intercepts:
            for s in range(count):
                for i in range(width):
                    vectors[s, i] = reach[i] + covariance[s, i]
            for i in range(width):
                reach[i] = 0.0
            for s in range(count):
                step = regimes[_BELIEF, s] * errors[s] / spreads[s]
                for i in range(width):
                    reach[i] += step * vectors[s, i]
                _subtract_outer(covariance, vectors[s], gains[s])
            pull, shrink = 1.0, 0.0
        _subtract_outer(covariance, reach, shrink + pull * pull)
        for i in range(width):
            slopes[i] += pull * reach[i]
            covariance[i, i] += drift * pace * noise[_BASE] * steps[i]

        # Learn the noise.
        noise[_ROWS] += 1
        noise[_STALE] = 1.0
        if size > 1:
            noise[_WITHIN_ROWS] = 0.95 * noise[_WITHIN_ROWS] + size - 1
            noise[_WITHIN] += (scatter[t] * usual - within) * (size - 1) / noise[_WITHIN_ROWS]
        if learns_base:
            surprise = min(surprise, _SURPRISE_CAP) * between / calm
            noise[_BURST] += 0.2 * (surprise - noise[_BURST])
            excess = min(surprise, _SURPRISE_CAP) - 1
            noise[_BASE_ROWS] = 0.985 * noise[_BASE_ROWS] + 1
            noise[_BASE] *= 1 + excess / noise[_BASE_ROWS]
            noise[_BASE] = max(noise[_BASE], 1e-8 + 0.01 * within / size)
            slot_noise[slot, 1] = 0.97 * slot_noise[slot, 1] + 1
            own = slot_noise[slot, 0] * (1 + excess / slot_noise[slot, 1])
            slot_noise[slot, 0] = own = max(own, 1e-4 * noise[_SLOT_MEAN], 1e-100)
            noise[_SLOT_MEAN] += (own - noise[_SLOT_MEAN]) * max(1 / (noise[_ROWS] + 1), 0.01)

        # An error's ordinary part and its excess echo differently: a holiday does not carry over.
        limit = 2 * math.sqrt(spreads[0])
        ordinary = min(max(errors[0], -limit), limit)
        for c in range(len(first_slots)):
            slot = first_slots[c] + slots[t, c - 1] if c else 0
            echoes[slot, 0] = 0.8 * echoes[slot, 0] + errors[0] if c else ordinary
            echoes[slot, 1] = 0.8 * echoes[slot, 1] + 1 if c else 0.0
            echoes[slot, 2] = errors[0] - ordinary


@compiled
def _carried(carry: np.ndarray, slopes: np.ndarray) -> float:
    """The share of a change in the last value that the next forecast follows."""
    share = 0.0
    for i in range(len(slopes)):
        share += carry[i] * slopes[i]
    return min(max(share, 0.0), 1.0)


@compiled
def _subtract_outer(matrix: np.ndarray, vector: np.ndarray, factor: float) -> None:
    for i in range(len(vector)):
        entry = vector[i]
        for j in range(len(vector)):
            matrix[i, j] -= entry * vector[j] * factor
