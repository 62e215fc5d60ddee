"""A decision, and what is known about it."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


class Estimate(NamedTuple):
    """An output's predicted mean over the forecast, and a 95% interval for that mean."""

    mean: float
    interval: tuple[float, float]


class Figures(NamedTuple):
    """What is stated of one series' decision. See `Decision` for the meaning of each."""

    mean: float
    interval: tuple[float, float]
    outputs: dict[str, Estimate]
    constraints: dict[str, float]
    feasible: bool
    change_cost: float
    advice: tuple[str, ...]
    broken: dict[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Decision:
    """The decision for the next stage. All values are in the simulator's units.

    Example:
        >>> def simulate(x, inputs, n):
        ...     return 3 * np.minimum(x["order"], inputs.sample(n)) - x["order"]
        >>> space, options = {"order": Integer(0, 40)}, {"maximize": True, "simulator": simulate}
        >>> optimizer = RegimeOptimizer(RegimeRegression(), space, **options)
        >>> optimizer.observe([18, 22, 25, 19, 21, 17, 24, 20])
        >>> decision = optimizer.decide()
        >>> 15 < decision.x["order"] < 30
        True

    Attributes:
        x: The decision: a dict by name, or an array if the bounds were one.
        mean: Its predicted objective: the output's mean or CVaR, with `change_cost` counted in.
        interval: A 95% interval for its true expected objective. It covers `parameter_sd` and
            `simulation_sd`; one stage's outcome varies more widely than this. With a horizon or
            a forecast of your own, `parameter_sd` is zero: it takes that forecast as true.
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
        outputs: An `Estimate` of each of the simulator's outputs, by name.
        constraints: For each constraint of `subject_to`, by its text, the chance that it holds
            on average over the forecast. What doubt there is comes from having few simulations.
        feasible: Whether `x` is finite and predicted to meet them all. If not, no decision was
            found that is, and `x` comes nearest.
        change_cost: The price of changing to `x` from the decision before.
        context: The context that it was made for.
        advice: What is amiss and what would help, in sentences; empty if nothing is.
        dates: For dated data, the first and the last stage that it is for.
        broken: For each constraint, the share of single replications of `x` that break it. It is
            absent if the simulator returns only their mean.
    """

    x: Any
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
    outputs: dict[str, Estimate] = field(default_factory=dict)
    constraints: dict[str, float] = field(default_factory=dict)
    feasible: bool = True
    change_cost: float = 0.0
    context: dict[str, Any] = field(default_factory=dict)
    advice: tuple[str, ...] = ()
    dates: tuple[str, ...] = ()
    broken: dict[str, float] = field(default_factory=dict)

    def stages_needed(self, width: float) -> float:
        """Estimate how many more stages of data would narrow `interval` to `width`.

        The parameters' variance is taken to fall as 1/t (the paper's Section 4.2), and the
        GP's to stay as it is. The result is infinite if only more simulation can get there.
        """
        if not width > 0:
            raise ValueError(f"`width` must be positive; got {width}.")
        current = self.interval[1] - self.interval[0]
        if not math.isfinite(current):
            return math.inf
        if width >= current:
            return 0
        allowed = (self.parameter_sd**2 + self.simulation_sd**2) * (width / current) ** 2
        room = allowed - self.simulation_sd**2
        return math.ceil(self.stage * (self.parameter_sd**2 / room - 1)) if room > 0 else math.inf

    def __repr__(self) -> str:
        digits = _digits(self.interval)
        rows = [("x", _show_named(self.x) if isinstance(self.x, dict) else f"[{_show(self.x, 5)}]")]
        if self.dates:
            rows.append(("for", " to ".join(dict.fromkeys(self.dates))))
        if self.context:
            rows.append(("context", _show_named(self.context)))
        rows.append(("objective", _show_estimate(self.mean, self.interval)))
        if self.change_cost:
            rows.append(
                ("change cost", f"{_format(self.change_cost, 4)}, counted in the objective")
            )
        if list(self.outputs.values()) != [(self.mean, self.interval)]:
            rows += [(name, _show_estimate(*estimate)) for name, estimate in self.outputs.items()]
        for text, chance in self.constraints.items():
            rows.append(("constraint", f"{text} holds on average, with chance {chance:.0%}"))
            if text in self.broken:
                rows.append(("", f"{self.broken[text]:.0%} of its single replications break that"))
        sds = {"parameters": self.parameter_sd, "simulation": self.simulation_sd}
        if len(self.regime_probs) > 1:
            sds = {"regime": self.regime_sd} | sds
            rows.append(("next regime", f"[{', '.join(f'{p:.2f}' for p in self.regime_probs)}]"))
            rows.append(("by regime", f"[{_show(self.regime_means, digits)}]"))
        if self.interval[0] < self.interval[1]:
            rows.append(("sd from", ", ".join(f"{n} {_format(sd, 3)}" for n, sd in sds.items())))
        if self.clipped >= 0.05:
            rows.append(("clipped", f"{self.clipped:.0%} of the forecast, onto the parameter box"))
        rows += [("note", sentence) for sentence in self.advice]
        title = f"Decision after {self.stage} stages and {self.num_simulations} simulations"
        return "\n".join([title, *(f"  {name:12} {text}" for name, text in rows)])


def _digits(interval: tuple[float, float]) -> int:
    """Enough to tell the interval's ends apart, however far they are from zero."""
    lower, upper = interval
    size = max(abs(lower), abs(upper))
    if not 1e-12 * size < upper - lower < math.inf:
        return 6
    return int(min(12, max(4, math.log10(max(size / (upper - lower), 1)) + 3)))


def _show_estimate(mean: float, interval: tuple[float, float]) -> str:
    mean_text, lower, upper = (_format(value, _digits(interval)) for value in (mean, *interval))
    return mean_text + ("" if lower == upper else f" (95% interval {lower} to {upper})")


def _show_named(values: dict[str, Any]) -> str:
    return ", ".join(
        f"{name} = {_format(value, 5) if isinstance(value, float) else value}"
        for name, value in values.items()
    )


def _show(values: np.ndarray, digits: int) -> str:
    return ", ".join(_format(value, digits) for value in values)


def _format(value: float, digits: int) -> str:
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e12 else f"{value:.{digits}g}"


@dataclass(frozen=True, eq=False)
class Prediction:
    """The predicted objective at n decisions.

    Attributes:
        mean: `n` predictions, as in `Decision.mean`.
        sd: The GP's `n` standard deviations of those.
        by_regime: `n x R` predicted objectives, given the next regime.
        chances: `n x constraints`, the chance that each one of `subject_to` holds.
    """

    mean: np.ndarray
    sd: np.ndarray
    by_regime: np.ndarray
    chances: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
