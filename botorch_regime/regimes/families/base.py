"""What the built-in families have in common."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch.distributions import Distribution

from botorch_regime.data.series import Series
from botorch_regime.regimes.families import default_priors
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.families.moments import Moments
from botorch_regime.regimes.families.priors import (
    Prior,
    as_double,
    check_prior,
)


class BuiltInFamily(Emission):
    """A family whose priors are optional arguments, and whose box follows the data."""

    def _set_priors(self, **priors: Distribution | None) -> None:
        for name, prior in priors.items():
            if prior is not None:
                check_prior(name, prior)
            setattr(self, name, prior)

    def _priors_for(self, series: Series) -> Mapping[str, Distribution]:
        return self.priors(as_double(series.values))

    def param_box(self, series: Series) -> np.ndarray:
        ranges = default_priors.by_column(self._ranges, series.values)  # (2 * P) x columns
        priors = self._bind_priors(series)
        sides = []
        for prior, low, high in zip(priors, ranges[0::2], ranges[1::2], strict=True):
            # A bounded prior that the data overshoot leaves its posterior at the near bound.
            least, most = np.maximum(low, prior.lower), np.minimum(high, prior.upper)
            clash = least >= most
            near = np.where(prior.lower >= high, prior.lower, prior.upper)
            reach = np.minimum(high - low, 0.9 * (prior.upper - prior.lower))
            inward = np.where(prior.lower >= high, near + reach, near - reach)
            least = np.where(clash, np.minimum(near, inward), least)
            sides.append([least, np.where(clash, np.maximum(near, inward), most)])
        return np.concatenate(sides, axis=-1)

    @abstractmethod
    def _ranges(self, column: np.ndarray) -> tuple[float, ...]:
        """The lower and upper end for each parameter in turn."""


class MomentFamily(BuiltInFamily):
    """A family that sees a group of observations only through its `Moments`."""

    _log_scale = False

    @abstractmethod
    def _log_kernel(self, data: Moments, *params: Any) -> np.ndarray:
        """The log-likelihood of each group, less the terms of `_log_constant`."""

    def _log_constant(self, values: np.ndarray) -> np.ndarray:
        """The terms of each value's log density that hold no parameter."""
        return np.zeros_like(values)

    def _draw_mean(
        self, data: Moments, prior: Prior, rng: np.random.Generator, *others: np.ndarray
    ) -> np.ndarray | None:
        """An exact draw of the mean given the other parameters, if its prior is conjugate."""
        return None
