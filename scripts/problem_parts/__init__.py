"""The parts of problem_quality.py."""
