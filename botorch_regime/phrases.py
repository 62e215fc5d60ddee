"""Numbers, decisions and findings in words. The commands need these without any plotting."""

import math
import re
from collections.abc import Mapping, Sequence

from botorch_regime.online.backtesting.comparison import AWARE, BLIND
from botorch_regime.problem.objective import Limit, Objective
from botorch_regime.regimes import RegimePosterior
from botorch_regime.regimes.regression.posterior import RegressionPosterior

RULES = {
    AWARE: "this model",
    BLIND: "all history",
    "window": "recent window",
    "same_slot": "same slot",
}


def findings(posterior: RegimePosterior) -> str:
    """What a regression found in the history, without its forecast; nothing for other models."""
    if not isinstance(posterior, RegressionPosterior):
        return ""
    return re.sub(r"(?s)\n *Forecast: .*?\.(?=\n|$)", "", posterior.describe())


def show_number(value: float) -> str:
    """About four digits, with thousands marks and no exponent at everyday sizes."""
    if not math.isfinite(value) or not 1e-4 <= abs(value) < 1e15:
        return f"{value + 0.0:.3g}"
    text = f"{value:,.{max(0, 3 - math.floor(math.log10(abs(value))))}f}"
    return text.rstrip("0").rstrip(".") if "." in text else text


def show_value(value: object) -> str:
    """A variable's value, without the dust that rounding leaves near zero."""
    return show_number(round(value, 12)) if isinstance(value, float) else str(value)


def show_values(values: Mapping[str, object]) -> str:
    """Named values, as in "order = 31, price = 2.5"."""
    return ", ".join(f"{name} = {show_value(value)}" for name, value in values.items())


def show_level(limit: Limit, level: float) -> str:
    """As in "at 813". A sum of several terms means little, so it is "with 20 to spare" then."""
    if len(limit.terms) == 1:
        return f"at {show_number(level)}"
    gap = show_number(abs(level - limit.threshold))
    return f"with {gap} to spare" if limit.is_met(level) else f"by {gap}"


def name_objective(objective: Objective, outputs: Sequence[str]) -> str:
    """What is optimised, as in "cost" or "loss in the worst 20% of cases"."""
    name = objective.output or outputs[0]
    return name + (
        f" in the worst {100 * (1 - objective.cvar):.3g}% of cases" if objective.cvar else ""
    )
