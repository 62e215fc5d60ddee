"""Fit the online loop's kernel and noise by maximum a posteriori estimation.

The kernel is the paper's ARD Gaussian one, plus a second, finer one where the data call for it.
With the broad one alone, whatever it cannot explain is put down to noise, and a search that
believes "smooth, with much noise" never finds a second optimum. The fine one takes up that
remainder as something that more simulation can learn.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from torch import Tensor

from botorch_regime.models.hyperparameters import Hyperparameters
from botorch_regime.models.kernels import gaussian, total
from botorch_regime.models.noise import NoiseFloor, spread

# Least noise, as shares of the outcomes' and the prior's variance; it keeps the factor sound.
_LEAST_OF_OUTCOMES, _LEAST_OF_PRIOR = 2e-9, 1e-12
_OPTIONS = {"maxiter": 25, "maxfun": 50, "maxcor": 20, "ftol": 1e-4}
# In log likelihood. For less, a fine kernel fits the noise and puts false ripples on a bowl.
_FINE_KERNEL_COST = 3.0
_SCATTER = 1.5  # the summed squared scatter of a group's log lengthscales that costs little


@dataclass(frozen=True)
class Fit:
    """A kernel, and the noise that the replications do not account for."""

    hyperparameters: Hyperparameters
    floor: NoiseFloor


def fit_hyperparameters(
    points: Tensor,
    values: Tensor,
    noise: Tensor,
    widths: Tensor,
    x_dim: int,
    previous: Fit | None = None,
    restart: bool = True,
) -> Fit:
    """Fit to `n x D` raw points and their `n` values.

    Args:
        points: Raw points.
        values: Replication means.
        noise: Their variances as the replications tell them; NaN where there was only one.
        widths: The extent of each column, against which lengthscales are long or short.
        x_dim: The number of leading columns that are x.
        previous: A fit to start from.
        restart: Whether to try fresh starts as well, to escape a poor local optimum.
    """
    smooth, rough = (MarginalLoss(points, values, noise, widths, x_dim, c) for c in (1, 2))
    if previous is None:
        starts = [(smooth, smooth.prior_mean), *((rough, s) for s in rough.rippled_starts())]
    else:
        was_rough = len(previous.hyperparameters.variances) == 2
        fresh = rough.rippled_starts()[: 2 if restart else 1 - was_rough]
        starts = [(smooth, smooth.pack(previous)), *((rough, s) for s in fresh)]
        starts += [(rough, rough.pack(previous))] if was_rough else []

    def descend(loss: MarginalLoss, start: np.ndarray) -> tuple[float, MarginalLoss, np.ndarray]:
        bounds = Bounds(loss.lower, loss.upper)
        result = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=_OPTIONS)
        return result.fun + _FINE_KERNEL_COST * (loss is rough), loss, result.x

    _, loss, vector = min((descend(*start) for start in starts), key=lambda result: result[0])
    return loss.unpack(vector)


class MarginalLoss:
    """The negative log posterior of the hyperparameters, and its gradient.

    The vector holds, for standardised values and unit widths: the C x D log lengthscales, the
    C log variances, and the floor's coefficients. The mean is profiled out. The gradient is
    written by hand, because autograd through the factorisation takes several times as long.
    """

    def __init__(
        self,
        points: Tensor,
        values: Tensor,
        noise: Tensor,
        widths: Tensor,
        x_dim: int,
        num_kernels: int,
    ) -> None:
        self.num_kernels = num_kernels
        self.centre, self.widths, self.spread = points.mean(0), widths, spread(points)
        self.shift, self.scale = values.mean(), spread(values)
        self.points = (points - self.centre) / widths
        self.values = (values - self.shift) / self.scale
        self.noise = noise.nan_to_num(0.0) / self.scale**2 + _LEAST_OF_OUTCOMES
        self.terms = NoiseFloor.terms(points, noise.isnan(), self.centre, self.spread)
        self._mean = values.new_zeros(())

        width = points.shape[-1]
        edges = [0, x_dim, width, width + x_dim, 2 * width][: 1 + 2 * num_kernels]
        extra = num_kernels - 1
        self._groups = [slice(*pair) for pair in itertools.pairwise(edges)]
        typical = math.log(0.03 * float(self.noise.median()))
        broad, fine = math.log(0.5 * width**0.5), math.log(0.12 * width**0.5)
        # Rows: normal prior's mean and sd, lower and upper bound.
        rows = (
            [(broad, 1.5, math.log(0.02), math.log(100))] * width
            + [(fine, 1.2, math.log(0.004), math.log(30))] * x_dim * extra
            + [(fine + 1, 1.2, math.log(0.004), math.log(30))] * (width - x_dim) * extra
            + [(1.0, 3.0, -10.0, math.log(1e4)), (-6.0, 4.0, -25.0, 3.0)][:num_kernels]
            + [(typical, 2.0, -30.0, 1.0), (-5.0, 4.0, -30.0, 1.0)]
            + [(0.0, 1.0 if width < 8 else 0.5, -6.0, 6.0)] * width
        )
        self.prior_mean, self.prior_sd, self.lower, self.upper = np.array(rows).T

    def rippled_starts(self) -> list[np.ndarray]:
        """Starts for two kernels: with coarse ripples in x, and with fine ones."""
        starts = [self.prior_mean.copy(), self.prior_mean.copy()]
        width = self.points.shape[-1]
        for start, shrink in zip(starts, (0.5, 1.9), strict=True):
            start[self._groups[2]] -= shrink
            start[self._groups[3]] += 0.7
            start[2 * width : 2 * width + 2] = 1.0, -2.5
        return starts

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        lengthscales, variances, coefficients = self._split(vector)
        scaled = self.points / lengthscales.unsqueeze(-2)
        kernels = [gaussian(part, part) for part in scaled]
        floor = (self.terms @ coefficients).exp()
        covariance = total([k * variance for k, variance in zip(kernels, variances, strict=True)])
        covariance.diagonal().add_(self.noise + floor + _LEAST_OF_PRIOR * variances.sum())
        root, failure = torch.linalg.cholesky_ex(covariance)
        if failure:
            return 1e10, np.zeros_like(vector)
        inverse = torch.cholesky_inverse(root).mT
        sides = torch.stack([self.values, torch.ones_like(self.values)], dim=-1)
        whitened, ones = torch.linalg.solve_triangular(root, sides, upper=False).unbind(-1)
        # A standard normal prior keeps the mean near the data when the lengthscales are long.
        self._mean = (whitened @ ones) / (ones @ ones + 1)
        whitened = whitened - self._mean * ones
        alpha = torch.linalg.solve_triangular(root.mT, whitened.unsqueeze(-1), upper=True)[:, 0]
        value = 0.5 * (whitened @ whitened + self._mean**2) + root.diagonal().log().sum()

        # Twice the derivative with respect to the covariance matrix.
        sensitivity = inverse.addr_(alpha, alpha, alpha=-1)
        by_lengthscale, by_variance = [], []
        for part, kernel, variance in zip(scaled, kernels, variances, strict=True):
            moments = kernel.mul_(sensitivity) @ torch.nn.functional.pad(part, (0, 1), value=1.0)
            sums = moments[:, -1:]
            by_lengthscale.append(variance * (part * (sums * part - moments[:, :-1])).sum(0))
            by_variance.append(
                0.5 * variance * (sums.sum(0) + _LEAST_OF_PRIOR * sensitivity.trace())
            )
        by_floor = 0.5 * (sensitivity.diagonal() * floor) @ self.terms
        gradient = torch.cat([*by_lengthscale, *by_variance, by_floor]).cpu().numpy()

        penalty, slope = self._penalty(vector)
        return float(value) + penalty, gradient + slope

    def _penalty(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log prior, and its gradient.

        The lengthscales of a group share a level with a normal prior, and scatter about it by
        an unknown amount. So with many columns and few points they are fitted almost as one,
        yet the data can still single out a column.
        """
        level = vector.copy()
        penalty, slope = 0.0, np.zeros_like(vector)
        counts = np.ones_like(vector)
        for group in self._groups:
            level[group] = vector[group].mean()
            scatter = vector[group] - level[group]
            counts[group] = len(scatter)
            weight, squares = len(scatter) + 2, _SCATTER + scatter @ scatter
            penalty += 0.5 * weight * math.log(squares / _SCATTER)
            slope[group] = weight * scatter / squares
        deviation = (level - self.prior_mean) / self.prior_sd
        slope += deviation / self.prior_sd / counts
        return penalty + 0.5 * float(deviation @ (deviation / counts)), slope

    def pack(self, fit: Fit) -> np.ndarray:
        """The vector of a fit in raw units, with as many of its kernels as there is room for."""
        kept = (
            fit.hyperparameters.variances.argsort(descending=True)[: self.num_kernels].sort().values
        )
        coefficients = fit.floor.coefficients.clone()
        coefficients[:2] -= 2 * self.scale.log()
        parts = [
            (fit.hyperparameters.lengthscales[kept] / self.widths).log().flatten(),
            (fit.hyperparameters.variances[kept] / self.scale**2).log(),
            coefficients,
        ]
        return torch.cat(parts).cpu().numpy().clip(self.lower, self.upper)

    def unpack(self, vector: np.ndarray) -> Fit:
        """The fit, in raw units, that a vector stands for."""
        self(vector)
        lengthscales, variances, coefficients = self._split(vector)
        coefficients = coefficients.clone()
        coefficients[:2] += 2 * self.scale.log()
        least = (_LEAST_OF_OUTCOMES + _LEAST_OF_PRIOR * variances.sum()) * self.scale**2
        return Fit(
            Hyperparameters(
                self.centre,
                lengthscales * self.widths,
                variances * self.scale**2,
                self.shift + self.scale * self._mean,
            ),
            NoiseFloor(self.centre, self.spread, coefficients, least),
        )

    def _split(self, vector: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        count, width = self.num_kernels, self.points.shape[-1]
        parts = self.points.new_tensor(vector).split([count * width, count, width + 2])
        return parts[0].exp().reshape(count, width), parts[1].exp(), parts[2]
