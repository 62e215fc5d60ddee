"""One model for all of a panel's series: `model` runs a `network` on the series' `features`."""

from botorch_regime.regimes.pooled.model import Pooled

__all__ = ["Pooled"]
