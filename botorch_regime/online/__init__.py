"""The online loop: trials, the search for the next point, decisions and checkpoints."""

from botorch_regime.online.decision import Decision, Prediction
from botorch_regime.online.optimizer import RegimeOptimizer
from botorch_regime.online.replay import Backtest, backtest
from botorch_regime.problem.trials import Inputs, SimulationError, Trial

__all__ = [
    "Backtest",
    "Decision",
    "Inputs",
    "Prediction",
    "RegimeOptimizer",
    "SimulationError",
    "Trial",
    "backtest",
]
