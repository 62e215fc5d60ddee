"""The methods by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from botorch_regime.benchmarks.problem import Problem
from botorch_regime.regimes import RegimeHMM

Method = Callable[..., Any]


def rsobso(problem: Problem, **options: Any) -> Any:
    """The paper's method: regimes, averaged over the posterior."""
    return problem.optimizer(RegimeHMM(problem.emission, problem.num_regimes), **options)


METHODS: dict[str, Method] = {"rsobso": rsobso}
