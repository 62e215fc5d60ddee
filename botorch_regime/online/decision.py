"""A decision, and what is known about it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

from botorch_regime.models.average import join
from botorch_regime.models.linalg import map_rows
from botorch_regime.online.belief.landscape import Landscape
from botorch_regime.online.forecaster import Forecaster

_TAIL = 0.025


@dataclass(frozen=True, eq=False, repr=False)
class Decision:
    """The decision for the next stage. All values are in the simulator's units.

    Attributes:
        x: The decision.
        mean: Its predicted objective.
        interval: A 95% interval for its true expected objective. It covers `parameter_sd` and
            `simulation_sd`; one stage's outcome varies more widely than this.
        regime_probs: The probability of each regime in the next stage.
        regime_means: The predicted objective of `x` under each regime.
        regime_sd: Uncertainty from which regime comes next. Nothing shrinks it. It is averaged
            over draws, so it can exceed the spread of `regime_means`.
        parameter_sd: Uncertainty from the regime model's parameters. More data shrink it.
        simulation_sd: Uncertainty from the GP. More simulations shrink it.
        stage: The number of stages that had been observed.
        num_simulations: The number of simulations behind it.
        clipped: The probability mass of posterior draws that lay outside the box for λ, and
            were moved onto it.
    """

    x: np.ndarray
    mean: float
    interval: tuple[float, float]
    regime_probs: np.ndarray
    regime_means: np.ndarray
    regime_sd: float
    parameter_sd: float
    simulation_sd: float
    stage: int
    num_simulations: int
    clipped: float

    def stages_needed(self, width: float) -> float:
        """Estimate how many more stages of data would narrow `interval` to `width`.

        The parameters' variance is taken to fall as 1/t (the paper's Section 4.2), and the
        GP's to stay as it is. The result is infinite if only more simulation can get there.
        """
        if not width > 0:
            raise ValueError(f"`width` must be positive; got {width}.")
        current = self.interval[1] - self.interval[0]
        if width >= current:
            return 0
        allowed = (self.parameter_sd**2 + self.simulation_sd**2) * (width / current) ** 2
        room = allowed - self.simulation_sd**2
        return math.ceil(self.stage * (self.parameter_sd**2 / room - 1)) if room > 0 else math.inf

    def __repr__(self) -> str:
        lower, upper = self.interval
        # Enough digits to tell the interval's ends apart, however far they are from zero.
        ratio = max(abs(lower), abs(upper)) / max(upper - lower, 1e-300)
        digits = int(min(12, max(4, math.log10(max(ratio, 1)) + 3)))

        def show(*values: float, digits: int = digits) -> str:
            return ", ".join(_format(value, digits) for value in values)

        lines = [
            f"Decision after {self.stage} stages and {self.num_simulations} simulations",
            f"  x            [{show(*self.x, digits=5)}]",
            f"  objective    {show(self.mean)} (95% interval {show(lower)} to {show(upper)})",
            f"  next regime  [{', '.join(f'{p:.2f}' for p in self.regime_probs)}]",
            f"  by regime    [{show(*self.regime_means)}]",
            f"  sd from      regime {show(self.regime_sd, digits=3)}, "
            f"parameters {show(self.parameter_sd, digits=3)}, "
            f"simulation {show(self.simulation_sd, digits=3)}",
        ]
        if self.clipped >= 0.05:
            lines.append(
                f"  clipped      {self.clipped:.0%} of the forecast, onto the parameter box"
            )
        return "\n".join(lines)


def _format(value: float, digits: int) -> str:
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"


@dataclass(frozen=True, eq=False)
class Prediction:
    """The predicted objective at n decisions.

    Attributes:
        mean: `n` values of E[G].
        sd: The GP's `n` standard deviations of G.
        by_regime: `n x R` predicted objectives, given the next regime.
    """

    mean: np.ndarray
    sd: np.ndarray
    by_regime: np.ndarray


def predict(landscape: Landscape, x: np.ndarray) -> Prediction:
    """Predict the objective at `n x d` decisions."""
    average = landscape.average

    def moments(chunk: torch.Tensor) -> torch.Tensor:
        sites = average.objective(chunk)
        return torch.stack([sites.mean, average.objective_variance(sites).sqrt()], dim=-1)

    mean, sd = map_rows(moments, landscape.tensor(x), average.elements_per_site).cpu().numpy().T
    return Prediction(mean, sd, landscape.means_by_regime(x))


def explain(
    landscape: Landscape, x: np.ndarray, forecaster: Forecaster, num_simulations: int
) -> Decision:
    """Describe the decision `x`, splitting its variance by the law of total variance."""
    average, weights = landscape.average, landscape.weights
    process, num_regimes = average.process, weights.shape[1]

    def by_draw(rows: torch.Tensor) -> torch.Tensor:
        """For each draw: Z's mean under each regime, then the variance of their average."""
        shares = rows[..., :1]
        embedded = process.prior.embed(join(landscape.tensor(x), rows[..., 1:]))
        cross = process.cross(embedded)
        features = process.features((shares * cross).sum(-2))
        prior = (shares.mT @ process.prior.kernel(embedded, embedded) @ shares)[:, 0]
        variance = (prior - features.square().sum(-1, keepdim=True)).clamp_min(0)
        return torch.cat(
            [process.prior.mean_at(embedded) + cross @ process.coefficients, variance], -1
        )

    draws = torch.cat([weights.unsqueeze(-1), landscape.params], dim=-1)
    table = map_rows(by_draw, draws, num_regimes * len(process.points))
    outcomes, variances = table[:, :-1], table[:, -1]
    means = (weights * outcomes).sum(-1)
    between_regimes = (weights * (outcomes - means.unsqueeze(-1)).square()).sum(-1)
    return Decision(
        x=x,
        mean=float(means.mean()),
        interval=_central_interval(
            means.cpu().numpy(), variances.sqrt().cpu().numpy(), forecaster.effective_draws()
        ),
        regime_probs=landscape.regime_probs.cpu().numpy(),
        regime_means=(landscape.regime_shares * outcomes).sum(0).cpu().numpy(),
        regime_sd=float(between_regimes.mean().sqrt()),
        parameter_sd=float(means.std(correction=0)),
        simulation_sd=float(variances.mean().sqrt()),
        stage=forecaster.num_stages,
        num_simulations=num_simulations,
        clipped=forecaster.clipped(),
    )


def _central_interval(means: np.ndarray, sds: np.ndarray, effective: float) -> tuple[float, float]:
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
