"""How the results' covariance K changes with each hyperparameter.

A fit needs two things of a change dK, given α = K⁻¹ (results − mean): the vector dK α for the
curvature, and tr((K⁻¹ − α αᵀ) dK) for the slope. Together they are its *effect*, n + 1 numbers
on the last axis. Autograd would take a pass over K for each hyperparameter to find the vectors.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_regime.models.fast.factors import LoopKernel, Pieces

STEP = 1e-6  # of the finite differences of functions of single points


class Probe(NamedTuple):
    """Finds effects. Values at the n results lie along the last axis.

    Attributes:
        alpha: α.
        weights: K⁻¹ − α αᵀ.
    """

    alpha: Tensor
    weights: Tensor

    def diagonal(self, values: Tensor) -> Tensor:
        """Of dK = diag(`values`)."""
        return torch.cat([values * self.alpha, values @ self.weights.diagonal()[:, None]], -1)

    def whole(self, matrix: Tensor) -> Tensor:
        """Of dK = `matrix`."""
        return torch.cat([matrix @ self.alpha, matrix.flatten()[None] @ self.weights.flatten()])

    def product(self, matrix: Tensor, p: Tensor, q: Tensor) -> Tensor:
        """Of dK = `matrix` ∘ (p qᵀ + q pᵀ), where q broadcasts against p."""
        vector = torch.addcmul(p * ((q * self.alpha) @ matrix), q, (p * self.alpha) @ matrix)
        trace = (p * (q @ (matrix * self.weights))).sum(-1, keepdim=True)
        return torch.cat([vector, trace + trace], -1)

    def moving(self, by_squares: Tensor, places: Tensor, moves: Tensor) -> Tensor:
        """Of `places` making `moves`, if `by_squares` is K's derivative by their squared gaps."""
        one = torch.ones_like(self.alpha)
        return 2 * (
            self.product(by_squares, places * moves, one) - self.product(by_squares, moves, places)
        )


class KernelEffects(NamedTuple):
    """The effects of the logs of the kernel's sds and lengthscales, and of moving the points.

    Attributes:
        x_moves: `T x d`: of each move in each column of x.
        param_moves: `k`: of the move in each column of λ.
        curves: `d x m`: of each of the curves' sds.
        varying: `2`: of the log odds of the two shares.
        ridge: `d`: of the weights themselves.
        growth: `k`: of the slopes themselves.
    """

    x_moves: Tensor
    param_moves: Tensor
    curves: Tensor
    level: Tensor
    interactions: Tensor
    lengths: Tensor
    ridge: Tensor
    param_lengths: Tensor
    varying: Tensor
    trend: Tensor
    growth: Tensor
    private: Tensor


def kernel_effects(
    probe: Probe,
    kernel: LoopKernel,
    pieces: Pieces,
    embedded: Tensor,
    x_moves: Tensor,
    param_moves: Tensor,
) -> KernelEffects:
    """Differentiate the kernel at `n x D` points, which make `T x d x n` and `k x n` moves."""
    d, (curves, interactions), (linear, smooth) = kernel.x_dim, pieces.on_x, pieces.extremes
    x, params = embedded[:, :d], embedded[:, d:]

    features, ahead = kernel.curves.features(torch.stack([x, x + STEP])).mT.unflatten(1, (d, -1))
    features = features.contiguous()
    changes = torch.cat([features[None], (ahead - features) / STEP * x_moves.unsqueeze(-2)])
    of_curves = probe.product(pieces.on_params[0], changes, features)

    lengths = kernel.interactions.lengthscales[:, None]
    by_squares = kernel.interactions.by_squared_distance(interactions).mul_(pieces.on_params[1])
    of_distances = probe.moving(
        by_squares, x.mT / lengths, torch.cat([-x.mT[None], x_moves]) / lengths
    )
    ridge = kernel.interactions.ridge
    of_total = probe.moving(
        by_squares, x @ ridge, torch.cat([x.mT[None], ridge[:, None] * x_moves])
    )
    of_level = 2 * kernel.interactions.level * probe.whole(pieces.on_params[1])
    of_both = 2 * probe.whole(interactions * pieces.on_params[1])

    across, shares = kernel.across[0], torch.stack([each.varying for each in kernel.across])
    spread = smooth - linear
    of_shares = torch.stack([probe.whole(part * spread) for part in pieces.on_x])
    on_smooth = (curves * shares[0]).addcmul_(interactions, shares[1])
    on_linear = (curves + interactions).sub_(on_smooth)
    lengths, both = across.lengthscales[:, None], torch.stack([params.mT, param_moves])
    of_smooth = probe.moving(on_smooth.mul_(smooth).mul_(-0.5), both[0] / lengths, both / lengths)
    grown = across.grown(params.mT)
    slopes = across.trend * (across.growth @ grown).exp() * both
    of_linear = probe.product(on_linear, slopes, slopes[0])
    size_moves = across.growth[:, None] * param_moves * (grown == params.mT)
    of_sizes = probe.product(
        pieces.total(), torch.stack([grown, size_moves]), torch.ones_like(probe.alpha)
    )
    of_private = of_sizes[0, :0]
    if len(across.private):
        of_private = 2 * probe.whole((curves + interactions) * across.own(params, params))
    return KernelEffects(
        x_moves=of_curves[1:].sum(-2) + of_distances[1:] + of_total[1:],
        param_moves=of_smooth[1] + of_linear[1] + of_sizes[1],
        curves=of_curves[0],
        level=of_level,
        interactions=of_both - of_level,
        lengths=of_distances[0],
        ridge=of_total[0],
        param_lengths=-of_smooth[0],
        varying=(shares * (1 - shares))[:, None] * of_shares,
        trend=of_linear[0].sum(0),
        growth=of_sizes[0],
        private=of_private,
    )
