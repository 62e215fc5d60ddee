"""Run one method on one problem."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from botorch_regime.benchmarks.catalog import get_problem
from botorch_regime.benchmarks.kernel_density import KernelDensity
from botorch_regime.benchmarks.methods import METHODS, Method
from botorch_regime.benchmarks.problem import Problem
from botorch_regime.benchmarks.scoring import Scorer, cumulative_return, solver_regret
from botorch_regime.benchmarks.streams import Stream
from botorch_regime.progress import progress_bar
from botorch_regime.regimes import RegimePosterior


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A finished run. It prints as a summary.

    Attributes:
        problem: The problem.
        method: The method's name.
        seed: The seed of the data and of the method.
        stream: The inputs, history included.
        optimizer: What the method built, as it stood at the last decision.
        table: One row for each stage that was decided, with those of these columns that the
            problem and the method allow.

            - `regime` and the inputs: what happened, unknown when the decision was made.
            - `x0`, `x1`, ...: the decision.
            - `predicted`, `lower`, `upper`: its predicted objective, and the 95% interval.
            - `true_objective`, `covered`: its objective under the true parameters, given the
              same data, and whether the interval held it.
            - `gap`: its loss against the best decision for the regime that came.
            - `return`: its return in percent, for a portfolio.
            - `regret`: its loss against the exact optimum for the method's own posterior.
            - `exact_gap`: the `gap` of that exact optimum.
            - `num_regimes`, `num_simulations`: the posterior's count, and the points so far.
    """

    problem: Problem
    method: str
    seed: int
    stream: Stream
    optimizer: Any
    table: pd.DataFrame

    @property
    def solver_regret(self) -> float:
        """What imperfect optimisation cost: the summed `regret` over the summed `exact_gap`.

        NaN where the true regimes are unknown, or the method has no parametric posterior.
        """
        return solver_regret(self.table)

    def __repr__(self) -> str:
        table = self.table
        lines = {"Stages": f"{len(table)}"}
        if "num_simulations" in table:
            lines["Simulated points"] = f"{table['num_simulations'].iloc[-1]:,}"
        if "gap" in table:
            lines["Cumulative GAP"] = f"{table['gap'].sum():,.2f}"
        if "exact_gap" in table:
            lines["  with an exact solver"] = f"{table['exact_gap'].sum():,.2f}"
            lines["Solver regret"] = f"{self.solver_regret:.2%}"
        if "return" in table:
            lines["Cumulative return"] = f"{cumulative_return(table).iloc[-1]:.2f}%"
        if "covered" in table:
            lines["Intervals that held"] = f"{table['covered'].sum()} of {len(table)}"
        title = f"{self.method} on {self.problem.name}, seed {self.seed}"
        return "\n".join([title, *(f"{name:24}{value:>14}" for name, value in lines.items())])


def run(
    problem: str | Problem,
    method: str | Method = "rsobso",
    seed: int = 0,
    stages: int | None = None,
    *,
    progress: bool = False,
    **optimizer_options: Any,
) -> Result:
    """Let a method decide each stage of a problem from the stages before it, and score it.

    Args:
        problem: A `Problem`, or a name that `get_problem` knows.
        method: `rsobso`, `rsopso`, `nobso`, `nopso`, `nokso`, `hdp`, `oracle` or `equal`; or a
            function `method(problem, seed=..., **optimizer_options)` that returns an object with
            `observe(data)` and `decide()`, as `Problem.optimizer` does. `decide` may return a
            bare x.
        seed: Fixes the run. All methods see the same data under the same seed.
        stages: The number of decisions; by default the problem's own.
        progress: Whether to show a progress bar.
        **optimizer_options: Settings of `RegimeOptimizer` that override the problem's.
    """
    problem = get_problem(problem) if isinstance(problem, str) else problem
    if isinstance(method, str) and method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose from: {', '.join(METHODS)}.")
    build = METHODS[method] if isinstance(method, str) else method
    stream = problem.stream(seed, stages)
    optimizer = build(problem, seed=seed, **optimizer_options)
    scorer = Scorer(problem, stream)
    rows = []
    observed = 0
    upcoming = range(problem.history, len(stream.data))
    for stage in progress_bar(problem.name, upcoming, show=progress):
        optimizer.observe(stream.data.iloc[observed:stage])
        observed = stage
        decision = optimizer.decide()
        rows.append(scorer.row(stage, decision, _parametric_posterior(optimizer)))
        if hasattr(optimizer, "num_simulations"):
            rows[-1]["num_simulations"] = optimizer.num_simulations
    table = pd.DataFrame(rows, index=stream.data.index[problem.history :])
    name = method if isinstance(method, str) else getattr(method, "__name__", "method")
    return Result(problem, name, seed, stream, optimizer, table)


def _parametric_posterior(optimizer: Any) -> RegimePosterior | None:
    posterior = getattr(optimizer, "posterior", None)
    return None if posterior is None or isinstance(posterior.emission, KernelDensity) else posterior
