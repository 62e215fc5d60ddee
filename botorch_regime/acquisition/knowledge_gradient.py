"""The knowledge gradient of the regime-averaged objective."""

from __future__ import annotations

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_regime.acquisition.base import LookAheadAcquisition
from botorch_regime.acquisition.lookahead import knowledge_gradient
from botorch_regime.models.average import Prediction
from botorch_regime.models.averaged_model import Prepared
from botorch_regime.models.posterior import check_width

_GLOBAL, _SIMULATED, _LOCAL = 128, 32, 32
_ZOOMS = (0.3, 0.08, 0.02, 0.005)
_ENVELOPE_TEMPORARIES = 16


class RegimeAwareKG(LookAheadAcquisition[Prediction]):
    """Expected rise in the optimum of E[G], wherever it lies, from simulating at (x, λ).

    The optimum is taken over a fixed set of reference decisions and the candidates' own x.
    One point with nothing pending has a closed form; a larger set is valued jointly.

    Args:
        model: A single-output GP over (x, λ), λ last.
        weights: `N x R` probabilities of the next regime; each row sums to one.
        params: `N x R x k` input parameters of each draw and regime.
        noise_variance: As for `RegimeAwareEI`, and so are `maximize`, `X_pending`,
            `posterior_transform`, `num_base_samples` and `seed`.
        bounds: `2 x d`, or `2 x (d + k)` as given to `optimize_acqf`: where the decision may
            lie. By default, the range of the simulated x.
        reference_points: `m x d` decisions to use instead of the default set, which fills
            `bounds` and thickens around the optimum. Pass feasible ones if x is constrained
            or discrete.
    """

    bounds: Tensor | None
    reference_points: Tensor | None
    _cube: Tensor

    def __init__(
        self,
        model: Model,
        weights: Tensor,
        params: Tensor,
        noise_variance: float | Tensor | None = None,
        maximize: bool = True,
        X_pending: Tensor | None = None,
        *,
        bounds: Tensor | None = None,
        reference_points: Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
        num_base_samples: int = 512,
        seed: int = 0,
    ) -> None:
        super().__init__(
            model,
            weights,
            params,
            noise_variance,
            maximize,
            X_pending,
            posterior_transform,
            num_base_samples,
            seed,
        )
        like = self.X_baseline
        width = like.shape[-1]
        d = width - params.shape[-1]
        if bounds is not None:
            if reference_points is not None:
                raise ValueError("Pass `bounds` or `reference_points`, not both.")
            bounds = torch.as_tensor(bounds, dtype=like.dtype, device=like.device)
            if bounds.shape not in ((2, d), (2, width)) or not (
                bounds.isfinite().all() and (bounds[0] <= bounds[1]).all()
            ):
                raise ValueError(
                    f"`bounds` must be 2 x {d} or 2 x {width}, finite, with the lower bounds "
                    f"first; got {bounds.tolist()}."
                )
            bounds = bounds[:, :d].detach().clone()
        if reference_points is not None:
            check_width(reference_points, d, "x alone", "reference_points")
            if not reference_points.numel() or not reference_points.isfinite().all():
                raise ValueError("`reference_points` must hold at least one point, all finite.")
            reference_points = reference_points.detach().flatten(end_dim=-2).clone()
        self.register_buffer("bounds", bounds)
        self.register_buffer("reference_points", reference_points)
        with torch.device("cpu"):
            cube = SobolEngine(d, scramble=True, seed=seed).draw(_GLOBAL, dtype=torch.float64)
        self.register_buffer("_cube", cube.to(like), persistent=False)

    def _baseline(self, prepared: Prepared) -> Prediction:
        if self.reference_points is not None:
            return prepared.average.objective(self.reference_points.to(prepared.train_x))
        return prepared.average.objective(self._default_reference(prepared))

    def _default_reference(self, prepared: Prepared) -> Tensor:
        simulated = prepared.train_x
        lower, upper = (
            simulated.aminmax(dim=0) if self.bounds is None else self.bounds.to(simulated)
        )
        cube = self._cube.to(simulated)

        def best(x: Tensor, count: int) -> Tensor:
            return x[self._utility(prepared.average.mean(x)).topk(min(count, len(x))).indices]

        # Stretching the cube puts some points on the faces, where optima often lie.
        spread = lower + (upper - lower) * (1.1 * cube - 0.05)
        points = torch.cat([spread, best(simulated, _SIMULATED)]).clamp(lower, upper)
        incumbent = best(points, 1)
        for zoom in _ZOOMS:
            cloud = incumbent + zoom * (upper - lower) * (2 * cube[:_LOCAL] - 1)
            points = torch.cat([points, cloud.clamp(lower, upper)])
            incumbent = best(torch.cat([incumbent, points[-_LOCAL:]]), 1)
        return points

    def _elements(self, baseline: Prediction, q: int) -> int:
        return (len(baseline.mean) + q) * (
            _ENVELOPE_TEMPORARIES if q == 1 else len(self.base_samples)
        )

    def _value(self, prepared: Prepared, baseline: Prediction, X: Tensor) -> Tensor:
        mean, slopes = self._look_ahead(prepared, X, baseline)
        gaps = mean - mean.amax(-1, keepdim=True)
        if X.shape[-2] == 1:
            return knowledge_gradient(gaps, slopes[..., 0], self._utility_magnitude(prepared))
        return self._sampled(gaps, slopes).max(-2).values.mean(-1).clamp_min(0)
