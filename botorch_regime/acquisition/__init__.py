"""Regime-aware acquisition functions over one shared look-ahead."""

from botorch_regime.acquisition import input_constructors  # noqa: F401 (registers them)
from botorch_regime.acquisition.expected_improvement import LogRegimeAwareEI, RegimeAwareEI
from botorch_regime.acquisition.knowledge_gradient import RegimeAwareKG

__all__ = ["LogRegimeAwareEI", "RegimeAwareEI", "RegimeAwareKG"]
