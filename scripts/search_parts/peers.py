"""Other solvers, for one stage of a SimOpt case.

None knows of an input parameter, so each solves the stage's own problem, starting from its last
decision. All use common random numbers, and as many replications as we do.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import optuna
import torch
from botorch import fit_gpytorch_mll, manual_seed
from botorch.acquisition import LogExpectedImprovement, PosteriorMean
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from mrg32k3a.mrg32k3a import MRG32k3a
from scipy.stats import qmc
from simopt.base import Objective, RepResult, Solution
from simopt.solvers.astrodf import ASTRODF

from search_parts.simopt_cases import REPLICATIONS, Case

Replicate = Callable[[np.ndarray, int], float]
"""The cost of a decision in the replication of a given index."""

_REFIT = 5


def _mean(replicate: Replicate, x: np.ndarray) -> float:
    return float(np.mean([replicate(x, index) for index in range(REPLICATIONS)]))


def _optuna(
    sampler: Callable, case: Case, replicate: Replicate, start: np.ndarray, trials: int, seed: int
) -> np.ndarray:
    def objective(trial: optuna.Trial) -> float:
        x = [
            (trial.suggest_int if i in case.whole else trial.suggest_float)(str(i), low, high)
            for i, (low, high) in enumerate(zip(case.lower, case.upper, strict=True))
        ]
        return _mean(replicate, np.array(x))

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=sampler(seed=seed))
    study.enqueue_trial({str(i): round(v) if i in case.whole else v for i, v in enumerate(start)})
    study.optimize(objective, n_trials=trials)
    return np.array([study.best_params[str(i)] for i in range(case.dim)], dtype=float)


def botorch(
    case: Case, replicate: Replicate, start: np.ndarray, trials: int, seed: int
) -> np.ndarray:
    """`SingleTaskGP` and `LogExpectedImprovement`, refitted at every fifth point."""
    lower, width = np.array(case.lower), np.subtract(case.upper, case.lower)
    cube = torch.tensor([[0.0] * case.dim, [1.0] * case.dim], dtype=torch.float64)
    units = [(start - lower) / width, *qmc.LatinHypercube(case.dim, seed=seed).random(trials // 3)]
    values = [-_mean(replicate, lower + width * u) for u in units]

    def best(acquisition: Callable) -> np.ndarray:
        found = optimize_acqf(acquisition, cube, 1, 4, 128, options={"maxiter": 50})[0]
        return found[0].detach().numpy()

    with manual_seed(seed), warnings.catch_warnings(action="ignore"):
        for step in range(trials - len(units) + 1):
            X, Y = torch.tensor(np.array(units)), cube.new_tensor(values)[:, None]
            if step % _REFIT == 0 or len(units) == trials:
                model = SingleTaskGP(X, Y)
                fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            else:
                model = model.condition_on_observations(X[-1:], Y[-1:])
            if len(units) < trials:
                units.append(best(LogExpectedImprovement(model, model.posterior(X).mean.max())))
                values.append(-_mean(replicate, lower + width * units[-1]))
        return lower + width * best(PosteriorMean(model))


class _AsSimOptProblem:
    """What ASTRO-DF reads of a problem, with the case's bounds and no gradients."""

    minmax, gradient_available = (-1,), False
    n_objectives, n_stochastic_constraints = 1, 0

    def __init__(self, case: Case, replicate: Replicate, start: np.ndarray, budget: int) -> None:
        self.dim, self.model, self._replicate = case.dim, case.instance.model, replicate
        self.lower_bounds, self.upper_bounds = tuple(case.lower), tuple(case.upper)
        self.factors = {"budget": budget, "initial_solution": tuple(start)}
        self._rng = np.random.default_rng(0)

    def vector_to_factor_dict(self, x: tuple) -> dict:
        return {}

    def get_random_solution(self, rng: MRG32k3a) -> tuple:
        return tuple(self._rng.uniform(self.lower_bounds, self.upper_bounds))

    def simulate(self, solution: Solution, num_macroreps: int = 1) -> None:
        for _ in range(num_macroreps):
            cost = self._replicate(np.array(solution.x), solution.n_reps)
            solution.add_replicate_result(RepResult(objectives=[Objective(stochastic=cost)]))


def astro_df(
    case: Case, replicate: Replicate, start: np.ndarray, trials: int, seed: int
) -> np.ndarray:
    """SimOpt's trust-region solver, which chooses its own number of replications a point."""
    solver = ASTRODF()
    solver.attach_rngs([MRG32k3a(s_ss_sss_index=[2, i, 0]) for i in range(3)])
    found = solver.run(_AsSimOptProblem(case, replicate, start, trials * REPLICATIONS))
    # Earlier versions of SimOpt return two lists, and later ones a table.
    tried = [each.x for each in found[0]] if isinstance(found, tuple) else list(found["solution"])
    return np.array(tried[-1], dtype=float) if tried else start


PEERS = {
    "ASTRO-DF": astro_df,
    "Optuna TPE": partial(_optuna, optuna.samplers.TPESampler),
    "Optuna GP": partial(_optuna, optuna.samplers.GPSampler),
    "BoTorch": botorch,
}
