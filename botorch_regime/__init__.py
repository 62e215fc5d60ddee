"""Regime-switching online simulation optimisation for BoTorch."""

from botorch_regime.acquisition import LogRegimeAwareEI, RegimeAwareEI, RegimeAwareKG
from botorch_regime.models import JointGP, RegimeAveragedModel
from botorch_regime.online import Decision, RegimeOptimizer, SimulationError, Trial, backtest
from botorch_regime.regimes import (
    HDPHMM,
    Emission,
    Exponential,
    Gamma,
    NegativeBinomial,
    Normal,
    Poisson,
    RegimeHMM,
    RegimePosterior,
    RegimeWarning,
)

__all__ = [
    "HDPHMM",
    "Decision",
    "Emission",
    "Exponential",
    "Gamma",
    "JointGP",
    "LogRegimeAwareEI",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "RegimeAveragedModel",
    "RegimeAwareEI",
    "RegimeAwareKG",
    "RegimeHMM",
    "RegimeOptimizer",
    "RegimePosterior",
    "RegimeWarning",
    "SimulationError",
    "Trial",
    "backtest",
]
