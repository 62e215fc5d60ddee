"""Regime-switching online simulation optimisation for BoTorch."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from botorch_regime.acquisition import LogRegimeAwareEI, RegimeAwareEI, RegimeAwareKG
    from botorch_regime.data import read_table
    from botorch_regime.forecast import Forecast
    from botorch_regime.models import JointGP, RegimeAveragedModel
    from botorch_regime.online import (
        Decision,
        PanelOptimizer,
        RegimeOptimizer,
        SimulationError,
        Trial,
        backtest,
    )
    from botorch_regime.problem import Choice, Integer, Maximize, Minimize, Real, Space
    from botorch_regime.regimes import (
        HDPHMM,
        Emission,
        Ensemble,
        Exponential,
        Gamma,
        NegativeBinomial,
        Normal,
        Poisson,
        Pooled,
        Pretrained,
        RegimeHMM,
        RegimeModel,
        RegimePosterior,
        RegimeRegression,
        RegimeWarning,
    )

__all__ = [
    "HDPHMM",
    "Choice",
    "Decision",
    "Emission",
    "Ensemble",
    "Exponential",
    "Forecast",
    "Gamma",
    "Integer",
    "JointGP",
    "LogRegimeAwareEI",
    "Maximize",
    "Minimize",
    "NegativeBinomial",
    "Normal",
    "PanelOptimizer",
    "Poisson",
    "Pooled",
    "Pretrained",
    "Real",
    "RegimeAveragedModel",
    "RegimeAwareEI",
    "RegimeAwareKG",
    "RegimeHMM",
    "RegimeModel",
    "RegimeOptimizer",
    "RegimePosterior",
    "RegimeRegression",
    "RegimeWarning",
    "SimulationError",
    "Space",
    "Trial",
    "backtest",
    "read_table",
]


def __getattr__(name: str) -> Any:
    # Importing torch takes seconds, which `botorch-regime --help` should not have to wait for.
    if name in __all__:
        for layer in ("data", "forecast", "problem", "regimes", "models", "acquisition", "online"):
            module = importlib.import_module(f"{__name__}.{layer}")
            if name in module.__all__:
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
