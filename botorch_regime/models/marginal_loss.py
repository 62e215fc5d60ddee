"""The objective that `fitting` minimises, and the vector form of what it fits."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_regime.models.bending import bend, bend_to_unit
from botorch_regime.models.hyperparameters import Hyperparameters
from botorch_regime.models.kernels import gaussian, total
from botorch_regime.models.noise import NoiseFloor, spread

# Least noise, as shares of the outcomes' and the prior's variance; it keeps the factor sound.
_LEAST_OF_OUTCOMES, _LEAST_OF_PRIOR = 2e-9, 1e-12
_SCATTER = 1.5  # the summed squared scatter of a group's log lengthscales that costs little


@dataclass(frozen=True)
class Fit:
    """A kernel, and the noise that the replications do not account for."""

    hyperparameters: Hyperparameters
    floor: NoiseFloor


class MarginalLoss:
    """The negative log posterior of the hyperparameters, and its gradient.

    The vector holds, for standardised values and unit widths: the C x D log lengthscales, the
    C log variances, the floor's coefficients and, if `is_bent`, the focus and the D log bends.
    The mean is profiled out. The gradient is written by hand, because autograd through the
    factorisation takes several times as long.
    """

    def __init__(
        self,
        points: Tensor,
        values: Tensor,
        noise: Tensor,
        widths: Tensor,
        x_dim: int,
        num_kernels: int,
        is_bent: bool = False,
    ) -> None:
        self.x_dim, self.num_kernels, self.is_bent = x_dim, num_kernels, is_bent
        self.centre, self.widths, self.spread = points.mean(0), widths, spread(points)
        self.shift, self.scale = values.mean(), spread(values)
        self.points = (points - self.centre) / widths
        self.values = (values - self.shift) / self.scale
        self.noise = noise.nan_to_num(0.0) / self.scale**2 + _LEAST_OF_OUTCOMES
        self.terms = NoiseFloor.terms(points, noise.isnan(), self.centre, self.spread)
        self._mean = values.new_zeros(())
        middle = (self.points.amin(0) + self.points.amax(0)) / 2
        self._ends = torch.stack([middle - 0.5, middle + 0.5])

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
        self.bending = slice(len(rows), None)
        if is_bent:
            rows += [(centre, 1.0, centre - 0.6, centre + 0.6) for centre in middle.tolist()]
            # λ is seen in a few clusters only, which says too little for a sharp bend.
            rows += [(0.0, 2.5, -3.0, 7.0)] * x_dim + [(0.0, 1.0, -3.0, 3.0)] * (width - x_dim)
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

    def bent_starts(self) -> list[np.ndarray]:
        """Starts with the focus at either corner of the data, and at the most extreme value."""
        extreme = (self.values - self.values.median()).abs().argmax()
        log_bends = np.where(np.arange(self.points.shape[-1]) < self.x_dim, 3.0, 0.0)
        return [
            np.r_[self.prior_mean[: self.bending.start], focus.cpu().numpy(), log_bends]
            for focus in (*self.points.aminmax(dim=0), self.points[extreme])
        ]

    def step_sizes(self, vector: np.ndarray) -> np.ndarray:
        """A natural step for each entry near `vector`: the sharper a bend, the less its focus."""
        sizes = np.ones_like(vector)
        if self.is_bent:
            log_bends = np.split(vector[self.bending], 2)[1]
            sizes[self.bending][: len(log_bends)] = np.minimum(1, 2 * np.exp(-log_bends))
        return sizes

    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        lengthscales, variances, coefficients = self._split(vector)
        points, jacobian = self.points, None
        if self.is_bent:
            points, jacobian = bend_to_unit(points, self._ends, *self._focus_and_bends(vector))
        scaled = points / lengthscales.unsqueeze(-2)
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
        by_part, by_variance = [], []
        for part, kernel, variance in zip(scaled, kernels, variances, strict=True):
            moments = kernel.mul_(sensitivity) @ torch.nn.functional.pad(part, (0, 1), value=1.0)
            sums = moments[:, -1:]
            by_part.append(variance * (moments[:, :-1] - sums * part))
            by_variance.append(
                0.5 * variance * (sums.sum(0) + _LEAST_OF_PRIOR * sensitivity.trace())
            )
        by_scaled = torch.stack(by_part)
        by_lengthscale = -(by_scaled * scaled).sum(-2)
        by_floor = 0.5 * (sensitivity.diagonal() * floor) @ self.terms
        parts = [*by_lengthscale, *by_variance, by_floor]
        if jacobian is not None:
            by_point = (by_scaled / lengthscales.unsqueeze(-2)).sum(0)
            parts += (jacobian * by_point).sum(-2)
        gradient = torch.cat(parts).cpu().numpy()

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
        given = fit.hyperparameters
        kept = given.variances.argsort(descending=True)[: self.num_kernels].sort().values
        coefficients = fit.floor.coefficients.clone()
        coefficients[:2] -= 2 * self.scale.log()
        parts = [
            (given.lengthscales[kept] / self._widths(given.centre, given.bends)).log().flatten(),
            (given.variances[kept] / self.scale**2).log(),
            coefficients,
        ]
        if given.bends is not None:
            parts += [(given.centre - self.centre) / self.widths, (given.bends * self.widths).log()]
        return torch.cat(parts).cpu().numpy().clip(self.lower, self.upper)

    def unpack(self, vector: np.ndarray) -> Fit:
        """The fit, in raw units, that a vector stands for."""
        self(vector)
        lengthscales, variances, coefficients = self._split(vector)
        coefficients = coefficients.clone()
        coefficients[:2] += 2 * self.scale.log()
        least = (_LEAST_OF_OUTCOMES + _LEAST_OF_PRIOR * variances.sum()) * self.scale**2
        centre, bends = self.centre, None
        if self.is_bent:
            focus, unit_bends = self._focus_and_bends(vector)
            centre, bends = centre + focus * self.widths, unit_bends / self.widths
        return Fit(
            Hyperparameters(
                centre,
                lengthscales * self._widths(centre, bends),
                variances * self.scale**2,
                self.shift + self.scale * self._mean,
                bends,
            ),
            NoiseFloor(self.centre, self.spread, coefficients, least),
        )

    def _widths(self, focus: Tensor, bends: Tensor | None) -> Tensor:
        """The raw widths of the columns, as the kernels see them."""
        if bends is None:
            return self.widths
        lower, upper = bend(self.centre - focus + self._ends * self.widths, bends)
        return upper - lower

    def _split(self, vector: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        count, width = self.num_kernels, self.points.shape[-1]
        head = self.points.new_tensor(vector[: self.bending.start])
        parts = head.split([count * width, count, width + 2])
        return parts[0].exp().reshape(count, width), parts[1].exp(), parts[2]

    def _focus_and_bends(self, vector: np.ndarray) -> tuple[Tensor, Tensor]:
        focus, log_bends = self.points.new_tensor(vector[self.bending]).chunk(2)
        return focus, log_bends.exp()
