"""Forecasts of several stages, and the paths that are drawn from them."""
