"""The objective that `fitting` minimises, and the vector form of what it fits."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from botorch_regime.models.loop.hyperparameters import Hyperparameters
from botorch_regime.models.loop.tempering import Excess, param_frame, temper
from botorch_regime.models.loop.warping import warp
from botorch_regime.models.noise import NoiseFloor, spread

# Least noise, as shares of the good outcomes' and the prior's variance; it keeps the factor sound.
_LEAST_OF_OUTCOMES, LEAST_OF_PRIOR = 1e-12, 1e-12
_LEAST_CAP = 3.0
# With more, calling every result noise would explain them as well as any surface does.
_MOST_DISTRUST, _MOST_BEYOND = 0.25, 0.4
_DEGREES = 8
FEW_COLUMNS = 3


class Evidence(NamedTuple):
    """What is fitted.

    Attributes:
        points: `n x D` raw points.
        values: Their replication means.
        noise: The variances of those as the replications tell them; NaN where there was one.
        excess: How hopeless each is.
        sign: 1 if larger values are better, -1 if smaller ones are, and 0 if neither.
        box: `2 x d` bounds of x.
        margins: `2 x d` first guesses of the warp's margins.
    """

    points: Tensor
    values: Tensor
    noise: Tensor
    excess: Excess
    sign: float
    box: Tensor
    margins: Tensor


@dataclass(frozen=True)
class Fit:
    """A prior, and all that turns results into observations of it.

    Attributes:
        hyperparameters: The prior.
        floor: The noise that the replications do not account for.
        tempering: The three settings of `temper`.
        vector: All of these as `MarginalLoss` holds them, for the next fit to start from.
        scale: The unit of the outcomes in that vector.
    """

    hyperparameters: Hyperparameters
    floor: NoiseFloor
    tempering: Tensor
    vector: Tensor
    scale: Tensor

    @property
    def is_simple(self) -> bool:
        """Whether it has the form of `simple_blocks`."""
        return not self.hyperparameters.growth.any()


class Block(NamedTuple):
    """Entries of the vector with one normal prior, which hold within `reach` of its mean."""

    size: int
    mean: float
    sd: float
    reach: float


def prior_blocks(d: int, k: int, typical_noise: float) -> dict[str, Block]:
    """Logarithms, or log odds of shares. `*_each` is a column's departure from a shared value.

    Sharing is what lets twenty columns learn a scale together from a few points each.
    """
    # A few columns have points enough to show a wall, and without one a plain scale is sharper.
    plain = float(d <= FEW_COLUMNS)
    return {
        "margins": Block(2, 3 * plain, 2.5, 7 + 3 * plain),
        "margins_each": Block(2 * d, 0.0, 1.0, 6),
        "focus": Block(1, 0.7 + 1.3 * plain, 1.5 + 0.5 * plain, 8),
        "focus_each": Block(d, 0.0, 0.5, 4),
        "curves": Block(1, 0.0, 2.0, 9),
        "curves_each": Block(d, 0.0, 0.5, 4),
        "decay": Block(1, -0.5, 1.0, 4),
        "level": Block(1, 0.5, 2.0, 9),
        "interactions": Block(1, -0.5, 2.0, 9) if plain else Block(1, -1.7, 1.5, 3.2),
        "length": Block(1, math.log(1.0 * d**0.5), 1.0, 4.5),
        "length_each": Block(d, 0.0, 0.5, 4),
        "param_length": Block(1, math.log(3 * k**0.5), 1.0, 4),
        "param_length_each": Block(k, 0.0, 0.7, 4),
        "param_unit": Block(k, 0.0, 1.5, 4),
        "varying": Block(2, 1.0, 2.0, 8),
        "trend": Block(1, math.log(0.5 / k**0.5), 1.0, 4),
        "growth": Block(k, 0.0, 0.5 / k**0.5, 3),
        "floor": Block(1, math.log(0.1 * typical_noise), 2.0, 20),
        "unreplicated_floor": Block(1, -5.0, 4.0, 20),
        "floor_slopes": Block(d + k, 0.0, 1.0 if d + k < 8 else 0.5, 6),
        "cap": Block(1, 2.5, 3.0, 12),
        "beyond": Block(1, 1.0, 1.0, 4),
        "distrust": Block(1, -0.5, 1.5, 7),
    }


def simple_blocks(k: int) -> dict[str, Block]:
    """What differs in the simple form: λ on its own scale, and lines and parabolas favoured.

    Where that is true, the slightest bend that is fitted to the noise costs most of the precision.
    """
    return {
        "param_unit": Block(k, 5.0, 1.0, 0),
        "growth": Block(k, 0.0, 1.0, 0),
        "varying": Block(2, -5.0, 4.0, 14),
        "decay": Block(1, -4.0, 3.0, 7),
    }


class MarginalLoss:
    """The negative log posterior of the hyperparameters, and its gradient."""

    def __init__(self, evidence: Evidence, is_simple: bool = False) -> None:
        self.evidence, self.is_simple = evidence, is_simple
        points, values, d = evidence.points, evidence.values, evidence.box.shape[-1]
        self._d, self._centre, self._spread = d, points.mean(0), spread(points)
        self._terms = NoiseFloor.terms(points, evidence.noise.isnan(), self._centre, self._spread)
        self._noise = evidence.noise.nan_to_num(0.0)
        tempered = temper(evidence.excess, *values.new_tensor([5 * _LEAST_CAP, 0, 0]))
        mild = values + evidence.sign * tempered.relief
        self._shift = mild.median()
        typical = (mild - self._shift).abs().median()
        self.scale = torch.where(typical > 1e-12 * self._shift.abs(), 1.5 * typical, spread(mild))

        lower = torch.minimum(evidence.box[0], points[:, :d].amin(0))
        width = torch.maximum(evidence.box[1], points[:, :d].amax(0)) - lower
        zero, size = param_frame(points[:, d:])
        self._origin = torch.cat([lower, zero])
        self._unit = torch.cat([torch.where(width > 0, width, 1.0), size])
        amount, usual = evidence.excess
        good = amount / usual <= (amount / usual).quantile(0.1)
        self._heart = (points[good, :d].quantile(0.5, dim=0) - lower) / self._unit[:d]

        noise = float((self._noise * tempered.slope**2).quantile(0.1) / self.scale**2)
        self.blocks = prior_blocks(d, points.shape[-1] - d, noise + _LEAST_OF_OUTCOMES)
        if is_simple:
            self.blocks |= simple_blocks(points.shape[-1] - d)
        self._sizes = [block.size for block in self.blocks.values()]
        rows = np.repeat(np.array(list(self.blocks.values())), self._sizes, axis=0)
        self.prior_mean, self.prior_sd, reach = rows[:, 1:].T
        self.lower, self.upper = self.prior_mean - reach, self.prior_mean + reach

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        evidence = self.evidence
        leaf = evidence.values.new_tensor(vector).requires_grad_()
        fit = self.unpack(leaf)
        prior = fit.hyperparameters.prior()
        embedded = prior.embed(evidence.points)
        kernel = prior.kernel(embedded, embedded)
        tempered = temper(evidence.excess, *fit.tempering)
        residuals = evidence.values + evidence.sign * tempered.relief - prior.mean
        floor = fit.floor.least + (self._terms @ fit.floor.coefficients).exp()
        noise = self._noise * tempered.slope.square() + tempered.doubt + floor
        # Tempering is a change of variables, which would otherwise gain by shrinking everything.
        jacobian = tempered.slope.log().sum()

        # Autograd through the factorisation would take several times as long.
        with torch.no_grad():
            covariance = kernel.clone()
            covariance.diagonal().mul_(1 + LEAST_OF_PRIOR).add_(noise)
            root, failure = torch.linalg.cholesky_ex(covariance)
            if failure:
                return 1e10, np.zeros_like(vector)
            inverse = torch.cholesky_inverse(root).mT
            alpha = torch.cholesky_solve(residuals.unsqueeze(-1), root)[:, 0]
            value = 0.5 * alpha @ residuals + (root.diagonal() / self.scale).log().sum() - jacobian
            by_covariance = inverse.addr_(alpha, alpha, beta=0.5, alpha=-0.5)
        (gradient,) = torch.autograd.grad(
            [kernel, noise, residuals, jacobian],
            leaf,
            [by_covariance, by_covariance.diagonal(), alpha, -torch.ones_like(jacobian)],
        )
        deviation = (vector - self.prior_mean) / self.prior_sd
        return (
            float(value) + 0.5 * float(deviation @ deviation),
            gradient.cpu().numpy() + deviation / self.prior_sd,
        )

    def start_from(self, fit: Fit) -> np.ndarray:
        """The vector of an earlier fit, in the present unit of the outcomes."""
        powers = {"curves": 1, "level": 1, "interactions": 1, "floor": 2, "unreplicated_floor": 2}
        shifts = np.repeat([powers.get(name, 0) for name in self.blocks], self._sizes)
        vector = fit.vector.cpu().numpy() + shifts * float((fit.scale / self.scale).log())
        return vector.clip(self.lower, self.upper)

    def start_beside(self, vector: np.ndarray) -> np.ndarray:
        """A vector of the other form, with this one's prior mean wherever the forms differ."""
        differs = np.repeat([name in simple_blocks(1) for name in self.blocks], self._sizes)
        return np.where(differs, self.prior_mean, vector)

    def start_with(self, **values: ArrayLike) -> np.ndarray:
        """The prior's mean, but for the named blocks."""
        starts = [np.full(b.size, values.get(name, b.mean)) for name, b in self.blocks.items()]
        return np.asarray(np.concatenate(starts).clip(self.lower, self.upper))

    def unpack(self, vector: Tensor) -> Fit:
        """The fit, in raw units, that a vector stands for."""
        d, scale = self._d, self.scale
        log = dict(zip(self.blocks, vector.split(self._sizes), strict=True))
        raw = dict(zip(self.blocks, vector.exp().split(self._sizes), strict=True))
        unit = torch.cat([self._unit[:d], self._unit[d:] * raw["param_unit"]])
        params = ((self.evidence.points[:, d:] - self._origin[d:]) / unit[d:]).asinh()
        # A column that has hardly varied must not be magnified.
        param_sd = (params.var(0, correction=0) + 1e-4 * params.square().mean(0) + 1e-12).sqrt()
        degrees = torch.arange(_DEGREES, dtype=vector.dtype, device=vector.device)
        decay = log["decay"].sigmoid() ** (degrees - 1).clamp_min(0)
        margins = self.evidence.margins * raw["margins"][:, None] * raw["margins_each"].view(2, d)
        margins = margins.clamp(1e-7, 1e3)
        interactions = raw["interactions"]
        if d > FEW_COLUMNS:
            # Only a smooth bowl may be far larger than the results. Something large and rough
            # would explain a few dear results, and leave all between the trials in doubt.
            interactions = interactions * (1 + raw["length"] / d**0.5).square()
        hyperparameters = Hyperparameters(
            origin=self._origin,
            unit=unit,
            margins=margins,
            focus=torch.stack([warp(self._heart, margins), raw["focus"] * raw["focus_each"]]),
            param_moments=torch.stack([params.mean(0), param_sd]),
            mean=self._shift,
            curve_sds=torch.outer(scale / d**0.5 * raw["curves"] * raw["curves_each"], decay),
            variances=(scale * torch.cat([raw["level"], interactions])).square(),
            lengthscales=torch.cat(
                [raw["length"] * raw["length_each"], raw["param_length"] * raw["param_length_each"]]
            ),
            varying=log["varying"].sigmoid(),
            trend=raw["trend"],
            growth=log["growth"],
        )
        levels = torch.cat([log["floor"], log["unreplicated_floor"]]) + 2 * scale.log()
        coefficients = torch.cat([levels, log["floor_slopes"]])
        floor = NoiseFloor(self._centre, self._spread, coefficients, _LEAST_OF_OUTCOMES * scale**2)
        tempering = torch.cat(
            [
                _LEAST_CAP + raw["cap"],
                _MOST_DISTRUST * log["distrust"].sigmoid(),
                _MOST_BEYOND * log["beyond"].sigmoid(),
            ]
        )
        return Fit(hyperparameters, floor, tempering, vector, scale)
