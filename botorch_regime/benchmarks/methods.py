"""The methods by name. All but the two references are the one loop with another input model."""

from collections.abc import Callable
from typing import Any

from botorch_regime.benchmarks.baselines import PlugIn
from botorch_regime.benchmarks.kernel_density import KernelDensityModel
from botorch_regime.benchmarks.problem import Problem
from botorch_regime.benchmarks.references import EqualWeights, Oracle
from botorch_regime.online import RegimeOptimizer
from botorch_regime.regimes import HDPHMM, RegimeHMM

Method = Callable[..., Any]


def rsobso(problem: Problem, **options: Any) -> RegimeOptimizer:
    return problem.optimizer(RegimeHMM(problem.emission, problem.num_regimes), **options)


def rsopso(problem: Problem, **options: Any) -> RegimeOptimizer:
    return problem.optimizer(PlugIn(RegimeHMM(problem.emission, problem.num_regimes)), **options)


def nobso(problem: Problem, **options: Any) -> RegimeOptimizer:
    return _equal_budget(problem, RegimeHMM(problem.emission, 1), 1, options)


def nopso(problem: Problem, **options: Any) -> RegimeOptimizer:
    return _equal_budget(problem, PlugIn(RegimeHMM(problem.emission, 1)), 1, options)


def nokso(problem: Problem, **options: Any) -> RegimeOptimizer:
    return _equal_budget(problem, KernelDensityModel(problem.emission), 1, options)


def hdp(problem: Problem, **options: Any) -> RegimeOptimizer:
    model = HDPHMM(problem.emission, max_regimes=10, count_rule="paper")
    # A loop with the same seed and history shows how many regimes the first stage will have.
    preview: Any = problem.optimizer(model, **options)
    preview.observe(problem.stream(options["seed"], stages=1).data.iloc[:-1])
    return _equal_budget(problem, model, preview.posterior.num_regimes, options)


def _equal_budget(
    problem: Problem, model: Any, num_regimes: int, options: dict[str, Any]
) -> RegimeOptimizer:
    """The loop for a model with its own count of regimes, and as many initial points as RSOBSO.

    Each initial x is run under every regime, so fewer regimes take more x.
    """
    usual = problem.optimizer(model, **options).settings["num_initial"]
    num_initial = round(usual * problem.num_regimes / num_regimes)
    return problem.optimizer(model, **options | {"num_initial": num_initial})


METHODS: dict[str, Method] = {
    **{method.__name__: method for method in (rsobso, rsopso, nobso, nopso, nokso, hdp)},
    "oracle": Oracle,
    "equal": EqualWeights,
}
