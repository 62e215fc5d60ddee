"""Run a stage's trials, here or on an executor, without losing a finished one."""
