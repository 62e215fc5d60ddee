"""Put what the GPs believe of a decision into a `Decision` or a `Prediction`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from botorch_regime.online.ledger import Simulation
from botorch_regime.search.advice import advise
from botorch_regime.search.decision import Decision, Estimate, Prediction
from botorch_regime.search.landscape import Landscape
from botorch_regime.search.response import ByDraw, Response

_TAIL = 0.025


def predict(landscape: Landscape, x: np.ndarray) -> Prediction:
    """Predict the objective at `n x d` decisions."""
    objective, charge = landscape.objective, -landscape.sign * landscape.change_cost(x)
    mean, sd = objective.moments(x)
    by_regime = objective.with_infinities(x, objective.means_by_regime(x))
    mean = objective.with_infinities(x, mean) + charge
    return Prediction(mean, sd, by_regime + charge[:, None], chances(landscape, x).T)


def chances(landscape: Landscape, x: np.ndarray) -> np.ndarray:
    """`limits x n`: the chance that each holds at each decision."""
    pairs = zip(landscape.limits, landscape.rooms(x), strict=True)
    found = [ndtr(room / np.maximum(each.doubt(sd), 1e-150)) for each, (room, sd) in pairs]
    return np.reshape(found, (-1, len(x)))


def is_feasible(landscape: Landscape, x: np.ndarray) -> np.ndarray:
    """Whether each decision is predicted to be finite, and to meet every limit."""
    is_finite = np.isfinite(landscape.objective.with_infinities(x, np.zeros(len(x))))
    return is_finite & (landscape.margins(x, caution=0) >= 0).all(axis=1)


def estimate(response: Response, x: np.ndarray, draws: ByDraw | None = None) -> Estimate:
    """A quantity's mean at one decision, with the doubt of the GP and of the regime model."""
    _, means, variances = draws or response.by_draw(x)
    mean = float(response.with_infinities(x[None], np.array([float(means.mean())]))[0])
    if math.isinf(mean):
        return Estimate(mean, (mean, mean))
    finished = [simulation for simulation in response.measured if not simulation.failed]
    if (known := _known_exactly(finished, x)) is not None:
        return Estimate(known, (known, known))
    sds, effective = (
        response.doubt(variances.sqrt().cpu().numpy()),
        response.situation.effective_draws,
    )
    found = [mean, *central_interval(means.cpu().numpy(), sds, effective)]
    mean, lower, upper = response.within_range(np.array(found)).tolist()
    return Estimate(mean, (lower, upper))


def _known_exactly(simulations: Sequence[Simulation], x: np.ndarray) -> float | None:
    """The value at `x` of an output such as wages, which has always been linear in the decision."""
    if not simulations or any(s.variance > 1e-24 * s.mean**2 for s in simulations):
        return None
    rows = np.array([np.r_[1, s.point[: len(x)] - x] for s in simulations])
    values = np.array([s.mean for s in simulations])
    # The intercept is the value at x. The rows determine it only if it adds to their rank.
    fitted, _, rank, _ = np.linalg.lstsq(rows, values, rcond=None)
    is_determined = np.linalg.matrix_rank(rows[:, 1:]) < rank <= len(np.unique(rows, axis=0)) / 3
    dust = 1e-11 * np.abs(values).max()
    if not is_determined or np.abs(rows @ fitted - values).max() > dust:
        return None
    return float(f"{fitted[0]:.11g}") if abs(fitted[0]) > dust else 0.0


@torch.inference_mode()
def explain(
    landscape: Landscape,
    x: np.ndarray,
    outputs: Mapping[str, Response],
    num_simulations: int,
    clipped: float,
) -> Decision:
    """Describe the decision `x`, splitting its variance by the law of total variance."""
    objective, statement, situation = landscape.objective, landscape.statement, landscape.situation
    draws = objective.by_draw(x)
    plain = estimate(objective, x, draws)
    if math.isfinite(plain.mean) and plain.interval[0] == plain.interval[1]:
        means = torch.full_like(draws.means, plain.mean)
        draws = ByDraw(means[:, None].expand_as(draws.by_regime), means, 0 * draws.variances)
    centres = (landscape.weights * draws.by_regime).sum(-1, keepdim=True)
    between_regimes = (landscape.weights * (draws.by_regime - centres).square()).sum(-1)
    regime_means = (landscape.regime_shares * draws.by_regime).sum(0).cpu().numpy()
    change_cost = float(landscape.change_cost(x[None])[0])
    charge = -landscape.sign * change_cost
    held = dict(
        zip(statement.objective.subject_to, chances(landscape, x[None])[:, 0].tolist(), strict=True)
    )
    feasible = bool(is_feasible(landscape, x[None])[0])
    context = statement.context.decode(situation.params[0, 0, : statement.context.width])
    return Decision(
        x=statement.present(statement.decisions.decode(situation.region.snapped(x))),
        mean=plain.mean + charge,
        interval=(plain.interval[0] + charge, plain.interval[1] + charge),
        regime_probs=landscape.regime_probs.cpu().numpy(),
        regime_means=objective.with_infinities(x[None], regime_means[None])[0] + charge,
        regime_sd=float(between_regimes.mean().sqrt()),
        parameter_sd=float(draws.means.std(correction=0)),
        simulation_sd=float(draws.variances.mean().sqrt()),
        stage=situation.stage,
        num_simulations=num_simulations,
        clipped=clipped,
        outputs={
            name: plain if response is objective else estimate(response, x)
            for name, response in outputs.items()
        },
        constraints=held,
        feasible=feasible,
        change_cost=change_cost,
        context=statement.context.named(context),
        advice=(*([] if feasible else [_why_infeasible(plain, held)]), *advise(landscape, x)),
    )


def _why_infeasible(objective: Estimate, held: Mapping[str, float]) -> str:
    if math.isinf(objective.mean):
        return (
            "No feasible decision was found: each is infinite under a likely part of the forecast, "
            "and this one least often. Widen the variables' ranges."
        )
    broken = " and ".join(repr(text) for text, chance in held.items() if chance < 0.5)
    return (
        f"No feasible decision was found. This one comes nearest, and breaks {broken}. Loosen "
        "that, or widen the variables' ranges."
    )


def central_interval(means: np.ndarray, sds: np.ndarray, effective: float) -> tuple[float, float]:
    """The central 95% of an equal mixture of normal distributions, widened to hold its mean."""
    centre = float(means.mean())
    sds = np.maximum(sds, 1e-14 * np.abs(means).max() + 1e-150)
    reach = float((np.abs(means - centre) - 2 * ndtri(_TAIL) * sds).max())

    def quantile(level: float) -> float:
        def excess(u: float) -> float:
            return float(ndtr((u * reach - (means - centre)) / sds).mean() - level)

        return centre + reach * float(brentq(excess, -1, 1))

    # A further draw falls beyond a quantile of n draws about 0.5 / n more often than its level
    # says. That concerns the spread between draws, not the GP's spread around each.
    between = float(means.var() / (means.var() + np.square(sds).mean()))
    tail = max(_TAIL - 0.5 * between / effective, _TAIL / 4)
    return min(quantile(tail), centre), max(quantile(1 - tail), centre)
