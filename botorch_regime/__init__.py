"""Regime-switching online simulation optimisation for BoTorch."""
