"""What is stated of a decision, as the surrogates predict it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from botorch_regime.search.advice import advise
from botorch_regime.search.decision import Decision, Estimate, Figures, Prediction
from botorch_regime.search.landscape import Landscape
from botorch_regime.search.utility import Utility
from botorch_regime.surrogates.feasibility import NEGLIGIBLE

_MOSTLY = 0.5  # of the forecast
_FAILS = (
    "Simulations fail at decisions and inputs like these, so its figures are a guess. Mend the "
    "simulator; `simulations_table()` lists the failures."
)


@torch.inference_mode()
def predicted_figures(utility: Utility[Any], x: np.ndarray) -> list[Figures]:
    """For each of the decisions `x`, in order."""
    responses = dict.fromkeys([utility.objective, *utility.outputs.values()])
    estimates = {r: utility.raced(r).estimates(x).reshape(3, -1).T.tolist() for r in responses}
    costs = utility.change_cost(x).ravel().tolist()
    chances = utility.chances(x, is_chosen=True).reshape(len(costs), -1).tolist()
    breaches = {
        text: utility.raced(utility.response(quantity)).moments(x)[0].clip(0, 1).ravel().tolist()
        for text, quantity in utility.bank.breaches.items()
        if utility.bank.latest(quantity)
    }
    texts = [limit.text for limit in utility.statement.objective.limits]
    fails = np.zeros(len(costs), dtype=bool)
    if utility.failures is not None:
        fails = utility.share_beyond(utility.failures)(x).ravel() > _MOSTLY
    found = []
    for i, is_finite in enumerate((utility.objective.infinite_share(x) <= NEGLIGIBLE).flat):
        is_feasible = bool(is_finite and not fails[i]) and all(
            chance >= 0.5 for chance in chances[i]
        )
        mean, lower, upper = (v - utility.sign * costs[i] for v in estimates[utility.objective][i])
        rows = {name: estimates[response][i] for name, response in utility.outputs.items()}
        outputs = {name: Estimate(row[0], (row[1], row[2])) for name, row in rows.items()}
        held = dict(zip(texts, chances[i], strict=True))
        advice = () if is_feasible else (_FAILS if fails[i] else _why_infeasible(mean, held),)
        broken = {text: shares[i] for text, shares in breaches.items()}
        found.append(
            Figures(mean, (lower, upper), outputs, held, is_feasible, costs[i], advice, broken)
        )
    return found


def _why_infeasible(mean: float, held: Mapping[str, float]) -> str:
    if math.isinf(mean):
        return (
            "No feasible decision was found: each is infinite under a likely part of the forecast, "
            "and this one least often. Widen the variables' ranges."
        )
    broken = " and ".join(repr(text) for text, chance in held.items() if chance < 0.5)
    return (
        f"No feasible decision was found. This one comes nearest, and breaks {broken}. Loosen "
        "that, or widen the variables' ranges."
    )


@torch.inference_mode()
def explain(landscape: Landscape, x: np.ndarray, **known: Any) -> Decision:
    """Describe one series' decision `x`, splitting its variance by the law of total variance.

    `known` are the fields of `Decision` that do not come from the surrogates.
    """
    objective = landscape.objective
    statement = landscape.statement
    situation = landscape.situation
    (figures,) = predicted_figures(landscape, x[None])
    charge = -landscape.sign * figures.change_cost
    by_regime, means, variances = objective.by_draw(x)
    if math.isfinite(figures.mean) and figures.interval[0] == figures.interval[1]:
        by_regime = torch.full_like(by_regime, figures.mean - charge)
        means = by_regime[:, 0]
        variances = torch.zeros_like(means)
    centres = (objective.weights * by_regime).sum(-1, keepdim=True)
    between_regimes = (objective.weights * (by_regime - centres).square()).sum(-1)
    regime_means = (objective.regime_shares * by_regime).sum(0).cpu().numpy()
    return Decision(
        x=statement.present(statement.decisions.decode(situation.region.snapped(x))),
        **figures._replace(advice=(*figures.advice, *advise(landscape, x)))._asdict(),
        regime_probs=landscape.regime_probs.cpu().numpy(),
        regime_means=objective.with_infinite_regimes(x[None], regime_means[None])[0] + charge,
        regime_sd=float(between_regimes.mean().sqrt()),
        parameter_sd=float(means.std(correction=0)),
        simulation_sd=float(variances.mean().sqrt()),
        stage=situation.stage,
        context=statement.context.named(statement.context.decode(situation.context)),
        **known,
    )


def predict(landscape: Landscape, x: np.ndarray) -> Prediction:
    """Predict one series' objective at `n x d` decisions."""
    objective = landscape.objective
    charge = -landscape.sign * landscape.change_cost(x)
    mean, sd = objective.moments(x)
    by_regime = objective.with_infinite_regimes(x, objective.means_by_regime(x))
    mean = objective.with_infinities(x, mean) + charge
    return Prediction(mean, sd, by_regime + charge[:, None], landscape.chances(x))
