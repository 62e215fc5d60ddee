"""The observed series, and the regime posterior that follows it from stage to stage."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch

from botorch_regime.checks import read_bounds
from botorch_regime.online.settings import Settings, Stream
from botorch_regime.regimes import RegimePosterior, Series, read_series
from botorch_regime.regimes.state import posterior_from_state, posterior_to_state

_MUCH_CLIPPED = 0.25


class _Forecast(NamedTuple):
    sampled: RegimePosterior
    boxed: RegimePosterior
    clipped: float


class Forecaster:
    """Refits when asked after new data, from the last posterior, and keeps λ in its box.

    Attributes:
        series: All data; None before the first.
        fitted: The last posterior that the run acted on, as sampled. The next fit starts from
            it, so a posterior that was only looked at changes nothing.
    """

    def __init__(self, regime_model: Any, param_bounds: Any, settings: Settings) -> None:
        if not all(callable(getattr(regime_model, name, None)) for name in ("fit", "validate")):
            raise TypeError(
                "The first argument must be a regime model, such as "
                f"RegimeHMM(Exponential(), num_regimes=2); got {regime_model!r}."
            )
        self.regime_model, self.settings = regime_model, settings
        self.param_bounds = None
        if param_bounds is not None:
            self.param_bounds = read_bounds(param_bounds, "param_bounds")
        self.series: Series | None = None
        self.fitted: RegimePosterior | None = None
        self._num_fitted = 0
        self._forecast: _Forecast | None = None

    @property
    def num_stages(self) -> int:
        return 0 if self.series is None else self.series.num_stages

    def observe(self, data: Any, one_stage: bool) -> None:
        if self.series is None:
            series = read_series(data, one_stage=one_stage)
        else:
            series = self.series.extend(data, one_stage=one_stage)
        self.regime_model.validate(series)
        emission = getattr(self.regime_model, "emission", None)
        if self.param_bounds is not None and emission is not None:
            box = emission.param_box(series)
            if box is not None:
                self._limited(box, emission)
        self.series, self._forecast = series, None

    def posterior(self) -> RegimePosterior:
        """The current posterior, with its draws inside the box."""
        return self._current().boxed

    def adopt(self) -> RegimePosterior:
        """The same, for a step that acts on it."""
        self.fitted, self._num_fitted = self._current().sampled, self.num_stages
        return self.posterior()

    def clipped(self) -> float:
        """The probability mass of the draws that had to be moved into the box."""
        return self._current().clipped

    def effective_draws(self) -> float:
        """How many independent draws the forecast is worth."""
        sampled = self._current().sampled
        try:
            sizes = sampled.diagnostics()["ess"]
        except ValueError:  # draws made elsewhere come without diagnostics
            return sampled.num_samples
        return float(sizes.drop("log_likelihood").min())

    def _current(self) -> _Forecast:
        if self.series is None:
            raise ValueError("There are no data yet. Call `observe(history)` first.")
        if self._forecast is None:
            sampled = self.fitted
            if sampled is None or self._num_fitted != self.num_stages:
                seed = int(self.settings.rng(Stream.POSTERIOR, self.num_stages).integers(2**31))
                sampled = self.regime_model.fit(
                    self.series, self.settings.num_samples, seed, warm_start=self.fitted
                )
            self._forecast = self._clip(sampled, self.series)
        return self._forecast

    def _clip(self, posterior: RegimePosterior, series: Series) -> _Forecast:
        emission: Any = posterior.emission
        box = emission.param_box(series)
        box = self._limited(_box_of_draws(posterior) if box is None else box, emission)
        params = posterior.params.clamp(*posterior.params.new_tensor(box))
        moved = (params != posterior.params).any(-1)
        mass = float((posterior.weights * moved).sum(-1).mean())
        if mass > _MUCH_CLIPPED:
            warnings.warn(
                f"Over {_MUCH_CLIPPED:.0%} of the forecast lies outside the box for λ and is "
                "simulated at its edge. Widen `param_bounds` if you set them; if not, the priors "
                "or the number of regimes do not suit the data. See `Decision.clipped`.",
                stacklevel=5,
            )
        return _Forecast(posterior, posterior.with_params(params), mass)

    def _limited(self, box: np.ndarray, emission: Any) -> np.ndarray:
        """`box`, held within the user's `param_bounds`."""
        if self.param_bounds is None:
            return box
        if self.param_bounds.shape != box.shape:
            raise ValueError(
                f"`param_bounds` must be 2 x {box.shape[1]}, one column for each parameter of "
                f"the family on these data; got shape {self.param_bounds.shape}."
            )
        limited = box.clip(*self.param_bounds)
        if (limited != box).any():
            emission.check_params(limited)
        return limited

    def to_state(self) -> dict[str, Any]:
        return {
            "series": None if self.series is None else self.series.to_state(),
            "posterior": None if self.fitted is None else posterior_to_state(self.fitted),
            "num_fitted": self._num_fitted,
        }

    def restore(self, state: dict[str, Any]) -> None:
        if state["series"] is not None:
            self.series = Series.from_state(state["series"])
            if state["posterior"] is not None:
                self._num_fitted = state["num_fitted"]
                seen = self.series.head(self._num_fitted)
                self.fitted = posterior_from_state(state["posterior"], self.regime_model, seen)


def _box_of_draws(posterior: RegimePosterior) -> np.ndarray:
    """For a family that names no box: the central 90% of each regime that matters, tripled.

    An empty regime draws from the prior, whose tails may be wild, but it has little weight.
    """
    params, weights = posterior.params, posterior.weights.mean(0)
    levels = params.new_tensor([0.05, 0.95])
    central = params[:, weights >= 0.2 / len(weights)].quantile(levels, dim=0)
    lower, upper = central[0].amin(0), central[1].amax(0)
    medians = params.median(0).values
    lower, upper = torch.minimum(lower, medians.amin(0)), torch.maximum(upper, medians.amax(0))
    box = torch.stack([2 * lower - upper, 2 * upper - lower])
    # Staying within the draws keeps the box inside the family's domain.
    return box.clamp(*params.flatten(end_dim=-2).aminmax(dim=0)).cpu().numpy()
