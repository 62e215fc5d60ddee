"""Checkpoints: a run's state in one file, and all that is known of the older formats."""
