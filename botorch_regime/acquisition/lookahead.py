"""What simulating would teach about G, and what that is worth (notation: `models.process`).

After outcomes at q points are seen, the posterior mean of G at m decisions becomes
`mean + slopes @ ε` with ε standard normal. The acquisition classes and the online loop both
value a simulation from these `mean` and `slopes`. Everything here maximises.
"""

import math
from functools import cache

import torch
from torch import Tensor

from botorch_regime.models.linalg import add_diagonal, caching, make_definite

_LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
ENVELOPE_NODES = 17  # values of ε, whose leading lines an envelope starts from
_FAR = 30.0  # in sds; much further out, a gain underflows


def joint_slopes(cross: Tensor, root: Tensor) -> Tensor:
    """Slopes from the `... x m x q` covariance with q outcomes, and their Cholesky factor."""
    return torch.linalg.solve_triangular(root.mT, cross, upper=True, left=False)


def single_slopes(cross: Tensor, variance: Tensor, noise: Tensor, magnitude: Tensor) -> Tensor:
    """The paper's σ̃, with its sign: `... x m` slopes for one outcome, given `... x 1` variances."""
    rounding = 4 * torch.finfo(cross.dtype).eps * magnitude
    return cross * (variance.clamp_min(0) + noise + rounding).rsqrt()


def experiment_slopes(
    cross: Tensor, covariance: Tensor, noise: Tensor, magnitude: Tensor
) -> Tensor:
    """The slopes of an `Experiment`, whose m outputs have `... x m` prior variances."""
    count = covariance.shape[-1]
    if count == 1:
        return single_slopes(cross, covariance, noise.unsqueeze(-1), magnitude.unsqueeze(-1))
    magnitudes = magnitude.tile(count // magnitude.shape[-1])
    definite = make_definite(add_diagonal(covariance, noise), magnitudes)
    return joint_slopes(cross, torch.linalg.cholesky_ex(definite).L)


def excess(z: Tensor) -> Tensor:
    """E[(z + ε)⁺] = φ(z) + z Φ(z), which underflows where `log_excess` does not."""
    half = z * -math.sqrt(0.5)
    return (torch.exp(-half.square() - _LOG_SQRT_2PI) + 0.5 * z * half.erfc()).clamp_min(0)


def log_excess(z: Tensor) -> Tensor:
    """log E[(z + ε)⁺] = log(φ(z) + z Φ(z)), with finite gradients far into the lower tail."""
    # Each branch sees only arguments that it is safe for, or its NaN gradient would leak.
    far = -100.0 if z.dtype == torch.float64 else -8.0
    upper, middle, lower = z.clamp_min(-1), z.clamp(far, -1), z.clamp_max(far)
    direct = excess(upper).log()
    mills = math.sqrt(math.pi / 2) * torch.special.erfcx(-middle / math.sqrt(2))
    inverse = lower.square().reciprocal()
    series = torch.log1p(inverse * (-3 + inverse * (15 - 105 * inverse))) - 2 * torch.log(-lower)
    tail = torch.where(z > far, torch.log1p(middle * mills), series)
    return torch.where(z > -1, direct, tail - 0.5 * z.square() - _LOG_SQRT_2PI)


def log_expected_improvement(gain: Tensor, slope: Tensor, magnitude: Tensor) -> Tensor:
    """log E[(gain + slope · ε)⁺]."""
    unit = magnitude.sqrt()
    sigma = ((slope / unit).square() + torch.finfo(slope.dtype).eps ** 2).sqrt()
    return log_excess(gain / unit / sigma) + sigma.log() + unit.log()


def log_knowledge_gradient(mean: Tensor, slopes: Tensor, magnitude: Tensor, nodes: int) -> Tensor:
    """log(E[max(mean + slopes · ε)] − max(mean)), over the last axis of `... x m` lines.

    The lines that lead at each of `nodes` values of ε lie on the upper envelope, in order of
    slope. The expectation of their maximum has a closed form (Frazier, Powell and Dayanik,
    2009). It omits only lines that lead for less than the gap between two nodes.
    """
    leaders = _leaders(mean, slopes, nodes)
    drops = mean.expand_as(slopes).gather(-1, leaders).diff()
    return _gains(drops, slopes.gather(-1, leaders).diff(), magnitude).sum(-1).log()


def _leaders(mean: Tensor, slopes: Tensor, nodes: int) -> Tensor:
    grid = _grid(nodes | 1, slopes.dtype, slopes.device)
    return torch.addcmul(mean.unsqueeze(-2), grid, slopes.unsqueeze(-2)).max(-1).indices


def _gains(drops: Tensor, turns: Tensor, magnitude: Tensor) -> Tensor:
    """What each corner of an envelope adds, from the differences of the two lines that form it."""
    unit = magnitude.sqrt()
    turns = (turns / unit).abs() + torch.finfo(turns.dtype).eps ** 2
    return unit * turns * excess(-(drops.abs() / unit / turns).clamp_max(_FAR))


@cache
def _grid(nodes: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A column of values of ε: dense near zero, and far out, so that unlikely gains count too."""
    with caching():
        even = torch.linspace(-1, 1, nodes, dtype=dtype, device=device)
        return (3 * even + (_FAR - 3) * even**15).unsqueeze(-1)


def knowledge_gradient(mean: Tensor, slopes: Tensor, magnitude: Tensor) -> Tensor:
    """E[max(mean + slopes · ε)] − max(mean), over the last axis of `... x m` lines.

    `log_knowledge_gradient` jumps a little whenever a line reaches a node. That is harmless in
    ranking candidates, but it defeats a line search, so this finds the whole envelope.
    """
    slopes, order = slopes.sort(-1)
    mean = mean.gather(-1, order)
    on_envelope = _upper_hull(slopes.detach(), mean.detach())
    positions = torch.arange(slopes.shape[-1] - 1, device=slopes.device)
    previous = (on_envelope[..., :-1] * positions).cummax(-1).values
    drops = mean[..., 1:] - mean.gather(-1, previous)
    turns = slopes[..., 1:] - slopes.gather(-1, previous)
    return (_gains(drops, turns, magnitude) * on_envelope[..., 1:]).sum(-1)


def _upper_hull(x: Tensor, y: Tensor) -> Tensor:
    """Mark the upper convex hull of points sorted by `x`: Quickhull, on all edges at once."""
    marked = torch.zeros_like(x, dtype=torch.bool).scatter_(-1, _leaders(y, x, ENVELOPE_NODES), 1)
    marked[..., :1] = marked[..., -1:] = True
    # As complex numbers, both coordinates are handled in one operation.
    points = torch.complex(x, y)
    no_corners = points.new_zeros(*x.shape[:-1], x.shape[-1] + 2)
    no_areas = torch.full_like(no_corners.real, torch.finfo(x.dtype).tiny)
    # A round about halves the points between two corners, and the nodes have done two rounds' work.
    for _ in range(max(x.shape[-1].bit_length() - 2, 4)):
        edge = marked.cumsum(-1)
        corners = no_corners.scatter_add(-1, edge, points * marked)
        start = corners.gather(-1, edge)
        area = ((points - start) * (corners.gather(-1, edge + 1) - start).conj()).imag
        marked |= area == no_areas.scatter_reduce(-1, edge, area, "amax").gather(-1, edge)
    return marked
