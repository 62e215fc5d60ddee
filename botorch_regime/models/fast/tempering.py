"""Keep hopeless results from spoiling the fit where the decision lies.

A result is the more hopeless the more it exceeds the best ones under like inputs. A stationary
GP that follows a cost of 1e9 in one corner can say nothing of costs near 100. So the excess is
trusted only to within a share of itself, and past a cap it grows by its logarithm: the GP still
learns that the place is bad, and which way is down. The share and the cap are fitted, so a
surface that the GP can follow everywhere is left as it is, and G stays linear in the outputs
around the decision.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_regime.models.kernels import squared_distance
from botorch_regime.models.linalg import map_rows
from botorch_regime.models.noise import spread

# Like λ are those within a radius, in sds, or else the nearest few.
_RADIUS, _NEIGHBOURS = 0.6, 12
_FEWEST = 3  # results of a new regime, which show that its best is another
_GOOD_SHARE = 0.8
_CHANCE = 2.5  # sds of a result
_UNLIKELY = 0.03  # the chance of a regime


class Excess(NamedTuple):
    """How far results lie on the bad side of the best under like λ.

    Attributes:
        amount: Zero or more, for each result.
        usual: The amount by which good results differ there.
    """

    amount: Tensor
    usual: Tensor


class Thresholds(NamedTuple):
    """For each of some λ, the `cost` up to which a result is good, and the `usual` amount."""

    cost: Tensor
    usual: Tensor

    def excess(self, costs: Tensor, noise: Tensor) -> Excess:
        """Measure results whose variances are `noise`, or NaN if they are unknown."""
        # Doubting what is merely unlucky would bias the fit towards the lucky. Taking the noise off
        # the others would leave that much of each uncompressed, and it grows with the result.
        amount = costs - self.cost
        return Excess(amount * (amount > _CHANCE * noise.nan_to_num(0.0).sqrt()), self.usual)


@dataclass(frozen=True)
class BestResults:
    """Results against which others are measured.

    Attributes:
        params: `n x k` values of λ.
        costs: Their results, turned so that less is better, in rising order.
        least: The least amount that counts as usual.
    """

    params: Tensor
    costs: Tensor
    least: Tensor

    def thresholds(self, params: Tensor) -> Thresholds:
        """What results under `n x k` values of λ are measured against."""
        best, usual, distance = map_rows(self._near, params, len(self.costs)).unbind(-1)
        usual = torch.maximum(usual, self.least + 1e-12 * best.abs()).clamp_min(1e-100)
        # Where the nearest λ are far, the best that can be done may be quite another.
        return Thresholds(best + 2 * distance * self._drift, usual)

    @classmethod
    def of(cls, params: Tensor, costs: Tensor) -> BestResults:
        """From results in the order in which they came."""
        # A simulator without noise soon has most results at the optimum, all but equal. The
        # first ones, which were spread over the box, still tell what size of difference matters.
        best = costs.min()
        least = torch.maximum(1e-2 * _small_gap(costs, best), 1e-3 * _small_gap(costs[:24], best))
        costs, order = costs.sort(stable=True)
        return cls(params[order], costs, least)

    @property
    def uncompressed(self) -> Tensor:
        """An excess that is never compressed. In an unlikely regime it may be worth bearing."""
        return self._drift / _UNLIKELY

    @cached_property
    def _frame(self) -> tuple[Tensor, Tensor, Tensor]:
        zero, size = param_frame(self.params)
        # One wild value of λ must not make all the others look alike.
        return zero, size, spread(((self.params - zero) / size).asinh()).clamp_max(0.4)

    @cached_property
    def _drift(self) -> Tensor:
        """How much the best result varies with λ."""
        levels = self._near(self.params[:: 1 + len(self.costs) // 64], _FEWEST)[:, 0]
        return torch.minimum(levels.std(correction=0), levels.abs().median())

    def _near(self, params: Tensor, neighbours: int = _NEIGHBOURS) -> Tensor:
        """Among the results under like λ: the best, the usual amount, and how unlike they are."""
        zero, size, unit = self._frame
        squares = squared_distance(
            *(((p - zero) / size).asinh() / unit for p in (params, self.params))
        )
        reach = squares.kthvalue(min(neighbours, len(self.costs)), keepdim=True).values
        ranks = (squares <= reach.clamp_min(_RADIUS**2) + 1e-9).cumsum(-1)
        good = (_GOOD_SHARE * ranks[:, -1:].sqrt()).clamp_min(3).minimum(ranks[:, -1:])
        first = (ranks < 1).sum(-1, keepdim=True)
        best, usual = self.costs[first], self.costs[(ranks < good).sum(-1, keepdim=True)]
        return torch.cat([best, usual - best, squares.gather(-1, first).sqrt()], dim=-1)


def _small_gap(costs: Tensor, best: Tensor) -> Tensor:
    """The gap to `best` that an eighth of the other results stay within."""
    gaps = costs[costs > best] - best
    return gaps.kthvalue(1 + len(gaps) // 8).values if len(gaps) else torch.zeros_like(best)


def param_frame(params: Tensor) -> tuple[Tensor, Tensor]:
    """For each column of λ, a zero and a typical distance from it, whatever its outliers."""
    zero = torch.where(params.amin(0) > 0, 0.0, params.median(0).values)
    distances = (params - zero).abs()
    size = distances.median(0).values
    size = torch.where(size > 0, size, distances.amax(0))
    return zero, torch.where(size > 0, size, 1.0)


class Tempered(NamedTuple):
    """Results as the GP is given them.

    Attributes:
        relief: What is taken off each cost.
        slope: The derivative of the tempered cost by the raw one.
        doubt: The variance that is added to its noise.
    """

    relief: Tensor
    slope: Tensor
    doubt: Tensor


def temper(
    excess: Excess, cap: Tensor, distrust: Tensor, beyond: Tensor, uncompressed: Tensor
) -> Tempered:
    """Compress the excess past a limit: the `uncompressed` amount, and `cap` usual ones.

    `distrust` is the share of all that is kept that counts as an sd of noise, and `beyond` a
    further share of what is kept past the cap.
    """
    limit = compression_limit(excess.usual, cap, uncompressed)
    over = (excess.amount / limit).clamp_min(1)
    kept = torch.minimum(excess.amount, limit) + limit * over.log()
    return Tempered(excess.amount - kept, 1 / over, doubt(kept, limit, distrust, beyond))


def compression_limit(usual: Tensor, cap: Tensor, uncompressed: Tensor) -> Tensor:
    """The excess past which a result is compressed."""
    return uncompressed + cap * usual


def doubt(kept: Tensor, limit: Tensor, distrust: Tensor, beyond: Tensor) -> Tensor:
    """The variance that is added to a result's noise, given its excess once tempered."""
    return (distrust * kept).square() + (beyond * (kept - limit).clamp_min(0)).square()
