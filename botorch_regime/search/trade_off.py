"""The best objective at each threshold of one constraint, from the simulations in hand."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.checks import read_numbers
from botorch_regime.problem.expressions import check_name
from botorch_regime.problem.objective import Limit
from botorch_regime.problem.statement import beside
from botorch_regime.search.climbing import optimum, survey
from botorch_regime.search.figures import predicted_figures
from botorch_regime.search.landscape import Landscape
from botorch_regime.surrogates.results import natural_range

_MOST_THRESHOLDS, _USUAL_THRESHOLDS = 200, 11


def trade_off(
    landscape: Landscape, constraint: str | None, thresholds: Any, rng: np.random.Generator
) -> pd.DataFrame:
    """See `RegimeOptimizer.trade_off`."""
    limits = landscape.statement.objective.limits
    position = _position(limits, constraint)
    limit, response = limits[position], landscape.limits[position]
    x = survey(landscape, rng, 256 * min(landscape.region.dim, 4))
    if thresholds is None:
        seen = [simulation.mean for simulation in response.measured if not simulation.failed]
        thresholds = _usual(limit.threshold, response.mean(x).clip(min(seen), max(seen)))
    levels = np.unique(read_numbers(thresholds, "`thresholds`"))
    if not 1 <= len(levels) <= _MOST_THRESHOLDS or not np.isfinite(levels).all():
        raise ValueError(f"`thresholds` must be 1 to {_MOST_THRESHOLDS} finite numbers.")

    views = [_with_threshold(landscape, position, level) for level in levels]
    found = np.array([optimum(v, x[np.argsort(-v(x), kind="stable")], rng, 2) for v in views])
    rows = []
    for view in views:
        # Choosing among all that were found keeps a looser threshold from doing worse.
        best = found[[view(found).argmax()]]
        (figures,) = predicted_figures(view, best)
        users = view.statement.named(best[0])
        ours = {"objective": figures.mean}
        ours["lower"], ours["upper"] = figures.interval
        achieved = response.mean(best).clip(*natural_range(response.measured))
        ours["achieved"] = response.with_infinities(best, achieved)[0]
        ours["chance"] = figures.constraints[limit.text]
        ours["feasible"] = figures.feasible
        rows.append(users | beside(users, ours))
    table = pd.DataFrame(rows, index=pd.Index(levels, name="threshold"))
    table.attrs = {"constraint": limit.text, "threshold": limit.threshold}
    return table


def _position(limits: tuple[Limit, ...], constraint: str | None) -> int:
    texts = [limit.text for limit in limits]
    if not limits:
        raise ValueError(
            "The objective has no constraint to vary. Give it one, as in "
            '`configure(objective=Minimize("cost", subject_to=["served >= 0.8"]))`.'
        )
    if constraint is None and len(limits) == 1:
        return 0
    by_output = [i for i, limit in enumerate(limits) if constraint in dict(limit.terms)]
    if len(by_output) == 1:
        return by_output[0]
    if constraint is None or by_output:
        raise ValueError(f"Say which constraint to vary, by its text: one of {texts}.")
    check_name(constraint, texts, "constraint of the objective", "`constraint`")
    return texts.index(constraint)


def _usual(threshold: float, reachable: np.ndarray) -> np.ndarray:
    """Evenly around the threshold in force, as far to each side as the nearer end of the range."""
    low, high = reachable.min(), reachable.max()
    if not low < threshold < high:
        return np.r_[np.linspace(low, high, _USUAL_THRESHOLDS - 1), threshold]
    reach = 0.9 * min(threshold - low, high - threshold)
    step = 2 * reach / (_USUAL_THRESHOLDS - 1)
    unit = 10.0 ** np.floor(np.log10(step))
    steps = np.arange(_USUAL_THRESHOLDS) - _USUAL_THRESHOLDS // 2
    return np.array([float(f"{value:.12g}") for value in threshold + step // unit * unit * steps])


def _with_threshold(landscape: Landscape, position: int, threshold: float) -> Landscape:
    view, objective = copy.copy(landscape), copy.copy(landscape.statement.objective)
    objective.limits = tuple(
        replace(limit, threshold=threshold) if i == position else limit
        for i, limit in enumerate(objective.limits)
    )
    view.statement = landscape.statement.with_objective(objective)
    return view
