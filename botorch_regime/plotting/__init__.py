"""Plots of a forecast, a posterior, an optimizer and a backtest.

Each draws on `ax`, or on a new figure, and returns the axes. Regimes are counted from 0, and
differ in line style or marker as well as in colour.
"""

from botorch_regime.plotting.comparison import plot_backtest, plot_trade_off
from botorch_regime.plotting.forecast import plot_calibration, plot_forecast, plot_paths
from botorch_regime.plotting.history import plot_decisions, plot_simulations
from botorch_regime.plotting.objective import plot_objective
from botorch_regime.plotting.posterior import plot_parameters, plot_regimes

__all__ = [
    "plot_backtest",
    "plot_calibration",
    "plot_decisions",
    "plot_forecast",
    "plot_objective",
    "plot_parameters",
    "plot_paths",
    "plot_regimes",
    "plot_simulations",
    "plot_trade_off",
]
