"""The paper's regime-aware expected improvement, and its logarithm."""

from __future__ import annotations

from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils.safe_math import fatmax, log_fatplus, logmeanexp
from torch import Tensor

from botorch_regime.acquisition.base import LookAheadAcquisition
from botorch_regime.acquisition.lookahead import log_expected_improvement
from botorch_regime.models.averaged_model import Prepared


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
        own = prepared.average.objective(X[..., : prepared.train_x.shape[-1]])
        gain = self._utility(own.mean) - baseline
        slopes = self._slopes(prepared, X, own)
        magnitude = prepared.average.prior.magnitude
        if X.shape[-2] == 1:
            log_value = log_expected_improvement(gain[:, 0], slopes[:, 0, 0], magnitude)
            return log_value if self._log else log_value.exp()
        improvements = self._sampled(gain, slopes)
        if not self._log:
            return improvements.amax(-2).clamp_min(0).mean(-1)
        # BoTorch's fat-tailed smoothing keeps a gradient where no sample improves. Its
        # temperatures are absolute, so measure improvements in prior standard deviations.
        unit = magnitude.sqrt()
        smooth = fatmax(log_fatplus(improvements / unit, tau=1e-8), dim=-2, tau=1e-2)
        return logmeanexp(smooth, dim=-1) + unit.log()


class LogRegimeAwareEI(RegimeAwareEI):
    """The logarithm of `RegimeAwareEI`, with the same arguments.

    Prefer it with gradient-based optimisers: it keeps a slope where EI underflows to zero.
    """

    _log = True
