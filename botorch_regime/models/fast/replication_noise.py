"""The variance of one replication, as a function of z = (x, λ).

A result's own sample variance s² is a poor weight for it. With skewed output a lucky mean comes
with a small variance, and a sample that has missed a rare, dear event looks both good and precise.
Yet beside a wall the variance changes a millionfold, and the neighbours are no guide. So

    log variance = typical(z) + tail(z) + own

| Term | What it is | How it is fitted |
|---|---|---|
| typical | The level of most samples | A GP on log s², robust to outliers |
| own | What one point adds, as beside a wall | Its residual, less what chance explains |
| tail | What most samples miss | A GP on s² over the other two, by Poisson quasi-likelihood |

The last is unbiased for the mean. It sees only ratios, so a busy regime cannot drown a quiet one.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_regime.models.fast.tempering import param_frame
from botorch_regime.models.kernels import gaussian
from botorch_regime.models.linalg import add_diagonal
from botorch_regime.models.noise import spread

_INDUCING = 48
# The length scales of x and of λ that are tried, in sds of the points.
_LENGTHS = list(itertools.product((0.7, 2.5), (1.0, 5.0)))
_REACH = 3.0  # in length scales, past which the line in λ is not followed
_TYPICAL_PRIOR_VARIANCE = 9.0
# Where a share saturates, `typical` plunges, and ratios to it are vast. So `tail` may raise a
# variance this many times, or further only as far as the largest that a sample has shown.
_MOST_RAISED = 3.0
_TAIL_DISPERSION = 5.0  # of the ratios over their mean, where single replications dominate
_BEYOND_CHANCE = 8.0  # the squared residual, in sampling variances, from which `own` begins


@dataclass(frozen=True)
class ReplicationNoise:
    """The fitted GPs, through `m` inducing points. There are none if nothing has varied.

    Attributes:
        frame: The `param_frame` of λ, beyond whose typical size its scale is logarithmic.
        centre: That of the results on those scales, and `scale` the length scale of each column.
        points: `m x D`, in length scales from the centre.
        means: The prior means of `typical`, of `tail`, and of the samples' `_dominance`.
        coefficients: `m x 3`. With the kernel to the points, they give the rest of those.
        largest: The greatest of the samples' variances.
    """

    frame: tuple[Tensor, Tensor]
    centre: Tensor
    scale: Tensor
    points: Tensor
    means: Tensor
    coefficients: Tensor
    largest: float = 0.0

    @classmethod
    def fit(
        cls, points: Tensor, variances: Tensor, counts: Tensor, kurtoses: Tensor, x_dim: int
    ) -> ReplicationNoise:
        """Learn from the samples' variances and kurtoses, which are NaN where unknown."""
        frame = param_frame(points[:, x_dim:])
        points = _on_log_scale(points, *frame)
        middle = points.mean(0)
        sds = spread(points)
        if not (variances > 0).any():
            return cls(frame, middle, sds, points[:0], sds.new_zeros(3), sds.new_zeros(0, 3))
        is_known = ~variances.isnan()
        dominance = _dominance(counts, kurtoses)[is_known]
        points = points[is_known] - middle
        variances = variances[is_known]
        spaced = torch.linspace(0, len(points) - 1, min(len(points), _INDUCING), device=sds.device)
        inducing = points[spaced.round().long()]
        of_x, of_params = sds.new_tensor(_LENGTHS).mT[..., None, None]
        is_x = torch.arange(len(sds), device=sds.device) < x_dim
        scales = sds * torch.where(is_x, of_x * x_dim**0.5, of_params)
        gram = _kernel(inducing / scales, inducing / scales, x_dim)
        roots = torch.linalg.cholesky(add_diagonal(gram, sds.new_tensor(1e-5)))
        cross = _kernel(inducing / scales, points / scales, x_dim)
        features = torch.linalg.solve_triangular(roots, cross, upper=False).mT

        has_varied = (variances > 0).to(sds)
        centre = variances[variances > 0].log().median()
        logs = torch.where(variances > 0, variances.log() - centre, 0.0)
        of_dominance, smoothed, _ = _regress(features, has_varied, dominance)
        sampling = _sampling_variance(dominance.maximum(smoothed))
        of_typical, residuals, losses = _fit_typical(features, logs, has_varied, sampling)
        best = int(losses.argmin())
        by_chance = residuals[best] - _own(residuals[best], sampling[best]) * has_varied
        ratios = variances / (centre + logs - by_chance).exp()
        dispersions = _TAIL_DISPERSION * smoothed[best].clamp(0.02, 1)
        of_tail = _fit_tail(features[best], ratios / ratios.mean(), dispersions)
        weights = torch.stack([of_typical[best], of_tail, of_dominance[best]], dim=-1)
        coefficients = torch.linalg.solve_triangular(roots[best].mT, weights, upper=True)
        means = torch.stack([centre, ratios.mean().log(), centre.new_zeros(())])
        located = inducing / scales[best]
        largest = float(variances.max())
        return cls(frame, middle, scales[best, 0], located, means, coefficients, largest)

    @property
    def has_rare_events(self) -> bool:
        """Whether the samples' mean variance is half as large again as their typical one."""
        return bool(self.means[1].exp() > 1.5)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """At `n x D` points: the variance, the typical one, and the samples' usual dominance."""
        if not len(self.points):
            return (points.new_zeros(len(points)),) * 3
        located = (_on_log_scale(points, *self.frame) - self.centre) / self.scale
        cross = _kernel(located, self.points, points.shape[-1] - len(self.frame[0]))
        typical, tail, dominance = torch.addmm(self.means, cross, self.coefficients).unbind(-1)
        ceiling = (_MOST_RAISED * typical.exp()).clamp_min(self.largest)
        return (typical + tail).exp().minimum(ceiling), typical.exp(), dominance


def variances_of_means(
    expected: tuple[Tensor, ...], variances: Tensor, counts: Tensor, kurtoses: Tensor
) -> Tensor:
    """Those of samples of which `ReplicationNoise` had `expected` so much; NaN for one number."""
    variance, typical, dominance = expected
    sampling = _sampling_variance(_dominance(counts, kurtoses).maximum(dominance))
    revised = variance * _own((variances / typical).log(), sampling).exp()
    revised = revised.minimum(variance.maximum(_MOST_RAISED * variances))
    found = torch.where(variances == 0, variance, torch.where(typical > 0, revised, variances))
    return found / counts


def _on_log_scale(points: Tensor, zero: Tensor, size: Tensor) -> Tensor:
    x, params = points.tensor_split([-len(zero)], dim=-1)
    return torch.cat([x, ((params - zero) / size).asinh()], dim=-1)


def _kernel(first: Tensor, second: Tensor, x_dim: int) -> Tensor:
    """The line in λ carries the growth of the noise to inputs that few results have met."""
    left, right = (each[..., x_dim:].clamp(-_REACH, _REACH) for each in (first, second))
    return 1 + gaussian(first, second) + left @ right.mT / left.shape[-1]


def _dominance(counts: Tensor, kurtoses: Tensor) -> Tensor:
    """Var[s²] / variance², which is about 1 / k if k of a sample's replications make up its s².

    A sample that came without its replications is given an exponential's kurtosis.
    """
    return (kurtoses.nan_to_num(9.0) - 1).clamp_min(2) / counts


def _sampling_variance(dominance: Tensor) -> Tensor:
    """That of log s². A sample that rests on a few replications says next to nothing of it."""
    return dominance / (1 - dominance.clamp_max(0.9)) ** 6


def _own(residuals: Tensor, sampling: Tensor) -> Tensor:
    """Breiman's garrote: nothing of a residual within chance, and nearly all of a large one."""
    return residuals * (1 - _BEYOND_CHANCE * sampling / residuals.square()).clamp_min(0)


def _regress(features: Tensor, weights: Tensor, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Weighted regression under a standard normal prior: coefficients, fits and their variances."""
    precision = add_diagonal(features.mT @ (weights[..., None] * features), features.new_ones(()))
    root = torch.linalg.cholesky(precision)
    whitened = torch.linalg.solve_triangular(root, features.mT, upper=False)
    projected = whitened @ (weights * values)[..., None]
    coefficients = torch.linalg.solve_triangular(root.mT, projected, upper=True)
    return coefficients[..., 0], (features @ coefficients)[..., 0], whitened.square().sum(-2)


def _fit_typical(
    features: Tensor, logs: Tensor, has_varied: Tensor, sampling: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """For each set of features: the coefficients, the residuals, and the held-out loss."""
    own = torch.ones_like(sampling)
    for _ in range(2):  # Reweighting gives `own` the heavy tails of a Student's t.
        weights = _TYPICAL_PRIOR_VARIANCE * has_varied / (sampling + own)
        coefficients, fitted, variances = _regress(features, weights, logs)
        own = 0.1 + ((logs - fitted).square() + _TYPICAL_PRIOR_VARIANCE * variances) / 4
    held_out = (logs - fitted) / (1 - weights * variances)
    losses = has_varied * (held_out.abs() / (sampling + 0.1).sqrt()).log1p()
    return coefficients, logs - fitted, losses.sum(-1)


def _fit_tail(features: Tensor, ratios: Tensor, dispersions: Tensor) -> Tensor:
    """The coefficients of the log of the ratios' mean, by Newton's method with bounded steps."""
    coefficients = features.new_zeros(features.shape[-1])
    for _ in range(12):
        logs = features @ coefficients
        means = logs.exp()
        step = _regress(features, means / dispersions, logs + ratios / means - 1)[0] - coefficients
        move = float((features @ step).abs().max())
        coefficients = coefficients + step / max(move / 2, 1)
        if move < 0.2:
            break
    return coefficients
