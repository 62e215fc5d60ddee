"""The forecast of the coming stage, as a value that knows no model."""

from botorch_regime.forecast.forecast import Forecast

__all__ = ["Forecast"]
