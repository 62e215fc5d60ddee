"""Test problems with exact objectives, the paper's baselines, and a runner that scores them."""

from botorch_regime.benchmarks.catalog import get_problem
from botorch_regime.benchmarks.problem import Problem
from botorch_regime.benchmarks.runner import Result, run
from botorch_regime.benchmarks.streams import LabelledSource, MarkovSource, RecordedSource

__all__ = [
    "LabelledSource",
    "MarkovSource",
    "Problem",
    "RecordedSource",
    "Result",
    "get_problem",
    "run",
]
