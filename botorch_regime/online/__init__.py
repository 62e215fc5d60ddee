"""The online loop: trials, the search for the next point, decisions and checkpoints."""

from botorch_regime.online.backtesting.comparison import Backtest
from botorch_regime.online.backtesting.replay import backtest
from botorch_regime.online.optimizer import RegimeOptimizer
from botorch_regime.online.panel import PanelOptimizer
from botorch_regime.problem.trials import Inputs, SimulationError, Trial
from botorch_regime.search.decision import Decision, Estimate, Prediction

__all__ = [
    "Backtest",
    "Decision",
    "Estimate",
    "Inputs",
    "PanelOptimizer",
    "Prediction",
    "RegimeOptimizer",
    "SimulationError",
    "Trial",
    "backtest",
]
