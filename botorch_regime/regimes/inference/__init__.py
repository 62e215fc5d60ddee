"""Recursions, samplers, labels and diagnostics of the hidden Markov models."""
