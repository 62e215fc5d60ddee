"""The hyperparameters of the online loop's GP, and the prior that they define."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_regime.models.fast.factors import AcrossInputs, Interactions, LoopKernel, SumOfCurves
from botorch_regime.models.fast.warping import Warp, Zoom
from botorch_regime.models.linalg import caching
from botorch_regime.models.process import Prior


@dataclass(frozen=True)
class Hyperparameters:
    """Z = mean + (a curve in each column of x) + (interactions), each part varying with λ.

    Variances are in raw units, and lengthscales in embedded ones.

    Attributes:
        origin: `D` values: the lower corner of the box of x, and a zero for each column of λ.
        unit: `D` values: the widths of that box, and for λ where its scale turns logarithmic.
        margins: `2 x d`; see `warping`.
        focus: `2 x d`, likewise.
        param_moments: `2 x k`, the mean and sd by which warped λ is standardised.
        mean: The prior mean.
        curve_sds: See `SumOfCurves`.
        variances: Of the level and of the interactions.
        lengthscales: `D` values: of the interactions in x, and of both parts in λ.
        ridge: See `Interactions`.
        varying: For the curves and for the interactions, the share that depends on λ.
        trend: See `AcrossInputs`, and so for `growth` and `private`.
    """

    origin: Tensor
    unit: Tensor
    margins: Tensor
    focus: Tensor
    param_moments: Tensor
    mean: Tensor
    curve_sds: Tensor
    variances: Tensor
    lengthscales: Tensor
    ridge: Tensor
    varying: Tensor
    trend: Tensor
    growth: Tensor
    private: Tensor

    @property
    def x_dim(self) -> int:
        return self.margins.shape[-1]

    @cached_property
    @caching()
    def scales(self) -> tuple[Warp, Zoom]:
        """What x goes through, in turn, from the unit cube."""
        return Warp(self.margins), Zoom(*self.focus)

    def kernel(self) -> LoopKernel:
        d, (level, variance) = self.x_dim, self.variances
        across = self.lengthscales[d:], self.trend, self.growth, self.private
        return LoopKernel.of(
            SumOfCurves(self.curve_sds),
            Interactions(level, variance, self.lengthscales[:d], self.ridge),
            tuple(AcrossInputs(share, *across) for share in self.varying),
        )

    def prior(self) -> Prior:
        magnitude = self.variances.sum() + self.curve_sds.square().sum() / 2
        return Prior(self.embed, self.mean, self.kernel(), magnitude)

    def embed(self, points: Tensor) -> Tensor:
        d, scaled, (warp, zoom) = self.x_dim, (points - self.origin) / self.unit, self.scales
        params = (scaled[..., d:].asinh() - self.param_moments[0]) / self.param_moments[1]
        return torch.cat([zoom(warp(scaled[..., :d])), params], dim=-1)

    def embed_x(self, points: Tensor, embedded: Tensor | None = None) -> Tensor:
        """The same, with λ left as it is. Passing what `embed` gave saves doing that again."""
        embedded = self.embed(points) if embedded is None else embedded
        return torch.cat([embedded[..., : self.x_dim], points[..., self.x_dim :]], dim=-1)

    def unembed(self, embedded: Tensor) -> Tensor:
        d, (warp, zoom) = self.x_dim, self.scales
        params = (self.param_moments[0] + embedded[..., d:] * self.param_moments[1]).sinh()
        x = warp.invert(zoom.invert(embedded[..., :d]))
        return self.origin + self.unit * torch.cat([x, params], dim=-1)
