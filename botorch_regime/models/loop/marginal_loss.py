"""The objective that `fitting` minimises, and the vector form of what it fits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from botorch_regime.models.kernels import squared_distance
from botorch_regime.models.loop import priors
from botorch_regime.models.loop.hyperparameters import Hyperparameters
from botorch_regime.models.loop.tempering import Excess, Tempered, param_frame, temper
from botorch_regime.models.loop.warping import warp
from botorch_regime.models.noise import NoiseFloor, spread

# Least noise, as shares of the good outcomes' and the prior's variance; it keeps the factor sound.
_LEAST_OF_OUTCOMES, LEAST_OF_PRIOR = 1e-12, 1e-12
_LEAST_CAP = 3.0
# With more, calling every result noise would explain them as well as any surface does.
_MOST_DISTRUST, _MOST_BEYOND = 0.25, 0.4
_DEGREES = 8
# In usual amounts: an excess this large is no small misfit.
_GRAVE = 5.0
# Results worse by this factor again lie on a wall, which no fit could follow.
_WALL = 100.0


class Evidence(NamedTuple):
    """What is fitted.

    Attributes:
        points: `n x D` raw points.
        values: Their replication means.
        noise: The variances of those as the replications tell them; NaN where there was one.
        excess: How hopeless each is.
        spared: See `temper`.
        sign: 1 if larger values are better, -1 if smaller ones are, and 0 if neither.
        box: `2 x d` bounds of x.
        margins: `2 x d` first guesses of the warp's margins.
    """

    points: Tensor
    values: Tensor
    noise: Tensor
    excess: Excess
    spared: Tensor
    sign: float
    box: Tensor
    margins: Tensor


@dataclass(frozen=True)
class Fit:
    """A prior, and all that turns results into observations of it.

    Attributes:
        hyperparameters: The prior.
        floor: The noise that the replications do not account for.
        tempering: The four settings of `temper`.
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
        """Whether it has the form of `priors.simple_blocks`."""
        return not self.hyperparameters.growth.any()


class MarginalLoss:
    """The negative log posterior of the hyperparameters, and its gradient."""

    def __init__(self, evidence: Evidence, is_simple: bool, is_strict: bool) -> None:
        self.evidence, self.is_simple = evidence, is_simple
        points, values, d = evidence.points, evidence.values, evidence.box.shape[-1]
        self._d, self._centre, self._spread = d, points.mean(0), spread(points)
        self._terms = NoiseFloor.terms(points, evidence.noise.isnan(), self._centre, self._spread)
        self._noise = evidence.noise.nan_to_num(0.0)
        tempered = temper(evidence.excess, *values.new_tensor([5 * _LEAST_CAP, 0, 0, 0]))
        mild = values + evidence.sign * tempered.relief
        self._shift = mild.median()
        typical = (mild - self._shift).abs().median()
        if evidence.sign:
            typical = torch.maximum(typical, evidence.excess.usual.min())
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
        self.blocks = priors.prior_blocks(d, points.shape[-1] - d, noise + _LEAST_OF_OUTCOMES)
        if is_simple:
            self.blocks |= priors.simple_blocks(points.shape[-1] - d)
        if is_strict:
            self.blocks |= priors.strict_blocks(d, points.shape[-1] - d)
        self._sizes = [block.size for block in self.blocks.values()]
        rows = np.repeat(np.array(list(self.blocks.values())), self._sizes, axis=0)
        self.prior_mean, self.prior_sd, reach = rows[:, 1:].T
        self.lower, self.upper = self.prior_mean - reach, self.prior_mean + reach

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        leaf = self.evidence.values.new_tensor(vector).requires_grad_()
        _, kernel, noise, residuals, tempered = self._regression(leaf)
        # Tempering is a change of variables, which would otherwise gain by shrinking everything.
        jacobian = tempered.slope.log().sum()

        # Autograd through the factorisation would take several times as long.
        with torch.no_grad():
            root, failure = _factor(kernel, noise)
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

    def neglects_a_cliff(self, vector: np.ndarray) -> bool:
        """Whether the fit calls a place good although neighbouring results there are very bad."""
        amount, usual = self.evidence.excess
        if (amount > _WALL * (self.evidence.spared + _GRAVE * usual)).any():
            return False
        embedded, kernel, noise, residuals, tempered = self._regression(
            self.evidence.values.new_tensor(vector)
        )
        alpha = torch.cholesky_solve(residuals.unsqueeze(-1), _factor(kernel, noise)[0])[:, 0]
        kept, unexplained = amount - tempered.relief, -self.evidence.sign * noise * alpha
        is_neglected = (kept > _GRAVE * usual) & (kept - unexplained < 0.1 * usual)
        nearest = squared_distance(embedded, embedded).fill_diagonal_(torch.inf).argmin(-1)
        paired = (is_neglected & is_neglected[nearest]).sum()
        return bool(paired >= 2 and 2 * paired >= is_neglected.sum())

    def _regression(self, vector: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tempered]:
        """The embedded points, their kernel, noise and residuals, and how they were tempered."""
        evidence, fit = self.evidence, self.unpack(vector)
        prior = fit.hyperparameters.prior()
        embedded = prior.embed(evidence.points)
        tempered = temper(evidence.excess, *fit.tempering)
        residuals = evidence.values + evidence.sign * tempered.relief - self._shift
        floor = fit.floor.least + (self._terms @ fit.floor.coefficients).exp()
        noise = self._noise * tempered.slope.square() + tempered.doubt + floor
        return embedded, prior.kernel(embedded, embedded), noise, residuals, tempered

    def start_from(self, fit: Fit) -> np.ndarray:
        """The vector of an earlier fit, in the present unit of the outcomes."""
        powers = {"curves": 1, "level": 1, "interactions": 1, "floor": 2, "unreplicated_floor": 2}
        shifts = np.repeat([powers.get(name, 0) for name in self.blocks], self._sizes)
        vector = fit.vector.cpu().numpy() + shifts * float((fit.scale / self.scale).log())
        return vector.clip(self.lower, self.upper)

    def start_beside(self, vector: np.ndarray) -> np.ndarray:
        """A vector of the other form, with this one's prior mean wherever the forms differ."""
        differs = np.repeat([name in priors.simple_blocks(1) for name in self.blocks], self._sizes)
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
        if d > priors.FEW_COLUMNS:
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
                self.evidence.spared[None],
            ]
        )
        return Fit(hyperparameters, floor, tempering, vector, scale)


def _factor(kernel: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of the results' covariance, and whether it failed."""
    covariance = kernel.clone()
    covariance.diagonal().mul_(1 + LEAST_OF_PRIOR).add_(noise)
    return torch.linalg.cholesky_ex(covariance)
