"""The paper's regime-aware expected improvement, and its logarithm."""

from __future__ import annotations

import math

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils.safe_math import logmeanexp
from torch import Tensor

from botorch_regime.acquisition.base import LookAheadAcquisition
from botorch_regime.acquisition.lookahead import log_expected_improvement
from botorch_regime.models.averaged_model import Prepared

# The width of the smoothed kink at zero improvement, in prior standard deviations.
_TEMPERATURE = 1e-8
# The width of the smoothed maximum over a set, in logarithms.
_MAX_TEMPERATURE = 1e-2


class RegimeAwareEI(LookAheadAcquisition[Tensor]):
    """Expected improvement of E[G(x)] from simulating at (x, λ).

    One point with nothing pending has a closed form. Otherwise the value is that of the best
    x of the set, pending points included, once all their outcomes are seen.

    Args:
        model: A single-output GP over (x, λ), λ last.
        weights: `N x R` probabilities of the next regime; each row sums to one.
        params: `N x R x k` input parameters of each draw and regime.
        best_f: The value to improve on, after `posterior_transform`. By default, the best
            E[G] among the simulated x.
        noise_variance: Variance of the next replication mean, in raw outcome units. By
            default, the model's noise level, or a local average if it differs by point.
        maximize: Whether larger outcomes are better.
        X_pending: `p x (d + k)` points whose outcomes are awaited.
        posterior_transform: A `ScalarizedPosteriorTransform` with one weight.
        num_base_samples: Quasi-random outcomes that value a set of several points.
        seed: Fixes those outcomes.
    """

    best_f: Tensor | None

    def __init__(
        self,
        model: Model,
        weights: Tensor,
        params: Tensor,
        best_f: float | Tensor | None = None,
        noise_variance: float | Tensor | None = None,
        maximize: bool = True,
        X_pending: Tensor | None = None,
        *,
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
        self._register_scalar("best_f", best_f)

    def _baseline(self, prepared: Prepared) -> Tensor:
        if self.best_f is not None:
            return self.best_f.new_zeros(())
        return self._utility(prepared.average.mean(prepared.train_x)).max()

    def _value(self, prepared: Prepared, baseline: Tensor, X: Tensor) -> Tensor:
        if self.best_f is not None:
            baseline = self.best_f.to(X) if self.maximize else -self.best_f.to(X)
        mean, slopes = self._look_ahead(prepared, X)
        gain = mean - baseline
        magnitude = self._utility_magnitude(prepared)
        if X.shape[-2] == 1:
            log_value = log_expected_improvement(gain.flatten(), slopes.flatten(), magnitude)
            return log_value if self._log else log_value.exp()
        improvements = self._sampled(gain, slopes)
        if not self._log:
            return improvements.amax(-2).clamp_min(0).mean(-1)
        # BoTorch's fat-tailed smoothing keeps a gradient where no sample improves. Its
        # temperatures are absolute, so measure improvements in prior standard deviations.
        unit = magnitude.sqrt()
        smooth = _fatmax(_log_fatplus(improvements / unit))
        return logmeanexp(smooth, dim=-1) + unit.log()


class LogRegimeAwareEI(RegimeAwareEI):
    """The logarithm of `RegimeAwareEI`, with the same arguments.

    Prefer it with gradient-based optimisers: it keeps a slope where EI underflows to zero.
    """

    _log = True


def _fatmax(x: Tensor) -> Tensor:
    """BoTorch's `fatmax` over the second-last axis, without its check on the host."""
    top = x.amax(-2)
    gaps = (top.unsqueeze(-2) - x) / _MAX_TEMPERATURE
    return top + _MAX_TEMPERATURE * (1 + gaps + gaps.square() / 2).reciprocal().sum(-2).log()


def _log_fatplus(x: Tensor) -> Tensor:
    """BoTorch's `log_fatplus`, summed in logarithms so that float32 keeps its far tail."""
    z = x / _TEMPERATURE
    cauchy = math.log(0.1) - 2 * torch.hypot(z, z.new_ones(())).log()
    # Below -30, softplus is exp.
    log_softplus = torch.nn.functional.softplus(z.clamp_min(-30)).log() + (z + 30).clamp_max(0)
    return torch.logaddexp(log_softplus, cauchy) + math.log(_TEMPERATURE)
