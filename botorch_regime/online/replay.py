"""Replay a series to see whether modelling its regimes would have paid."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from tqdm.auto import tqdm

from botorch_regime.checks import read_count
from botorch_regime.online.optimizer import RegimeOptimizer
from botorch_regime.problem.outputs import read_outputs
from botorch_regime.problem.trials import Inputs, Simulator, Trial, simulate
from botorch_regime.regimes import HDPHMM, RegimeHMM, RegimeWarning, Series, read_series

_METHODS = ("aware", "blind")


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Regime-aware against regime-blind decisions on the same stages.

    Attributes:
        table: A row for each stage that was decided for: both decisions (`aware_x0`,
            `blind_x0`, ...), what each came to (`aware`, `blind`; NaN where the stage has no
            data), and the `gain`.
        gain: The mean gain a stage; positive if regime-aware decisions did better.
        interval: Its 95% interval, which allows for correlation between nearby stages.
    """

    table: pd.DataFrame
    gain: float
    interval: tuple[float, float]

    def __repr__(self) -> str:
        lower, upper = self.interval
        winner = "regime-aware" if lower > 0 else "regime-blind" if upper < 0 else None
        return (
            f"Backtest over {self.table['gain'].count()} stages\n"
            f"  regime-aware  {self.table['aware'].mean():.6g} a stage\n"
            f"  regime-blind  {self.table['blind'].mean():.6g} a stage\n"
            f"  gain          {self.gain:.4g} (95% interval {lower:.4g} to {upper:.4g}): "
            + (f"{winner} decisions did better" if winner else "too close to call")
        )


def backtest(
    regime_model: RegimeHMM | HDPHMM,
    data: Any,
    bounds: Any,
    *,
    simulator: Simulator,
    maximize: bool,
    start: int,
    score: Callable[[np.ndarray, np.ndarray], float] | None = None,
    blind_model: RegimeHMM | None = None,
    num_replications: int = 100,
    seed: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Backtest:
    """Decide each stage from the stages before it, with and without regimes.

    Both have the same budget a stage. Both are scored on the stage's real inputs: by the
    simulator, whose `inputs.sample` then resamples that stage's observations, with the same
    random numbers for both.

    Args:
        regime_model: The regime-aware model.
        data: The whole series, in any form that `RegimeOptimizer.observe` takes.
        bounds: As for `RegimeOptimizer`, and so are `simulator`, `maximize`,
            `num_replications`, `seed`, `progress` and all further `options`.
        start: How many stages to observe before the first decision.
        score: `score(x, observed)` gives the objective that x would have had, in place of the
            simulator. `observed` has a row for each of the stage's observations, and columns
            if the data have several. A simulator that reads `inputs.params` needs it, because
            real data have no known parameters.
        blind_model: The regime-blind model; by default the same family with one regime. If that
            family has no free spread, as `Poisson`, regimes win partly by fitting the spread.
            `RegimeHMM(NegativeBinomial(), 1)` is then the harder test.
    """
    series = read_series(data)
    regime_model.validate(series)
    start = read_count(start, "start", 1, series.num_stages - 1)
    if "checkpoint" in options:
        raise ValueError("A backtest makes two runs, so it cannot take `checkpoint`.")
    seeds = np.random.SeedSequence(None if seed is None else read_count(seed, "seed", 0))
    options |= {"simulator": simulator, "maximize": maximize, "progress": False}
    options |= {"num_replications": num_replications, "seed": seeds.entropy}
    models = (regime_model, blind_model or RegimeHMM(regime_model.emission, num_regimes=1))
    models[1].validate(series)
    optimizers = [RegimeOptimizer(model, bounds, **options) for model in models]

    def realised(x: np.ndarray, stage: int) -> float:
        observed = series.stage_values(stage)
        observed = observed[~np.isnan(observed).any(axis=1)]
        if not len(observed):
            return np.nan
        observed = observed[:, 0] if series.num_columns == 1 else observed
        if score is not None:
            return read_outputs(score(x.copy(), observed), 1, f"`score` in stage {stage}")[
                "output"
            ][0]
        rng = np.random.default_rng([*seeds.generate_state(4), stage])
        return simulate(simulator, Trial(stage, x, _Replay(observed, rng), num_replications))[
            "output"
        ][0]

    rows = []
    for stage in tqdm(range(start, series.num_stages), "backtest", disable=not progress, delay=2):
        row: dict[str, float] = {}
        for name, optimizer in zip(_METHODS, optimizers, strict=True):
            _catch_up(optimizer, series, stage)
            with warnings.catch_warnings():
                if name == "blind":  # that one regime fits badly is the point, not a fault
                    warnings.simplefilter("ignore", RegimeWarning)
                x = optimizer.decide().x
            row |= {f"{name}_x{i}": value for i, value in enumerate(x)} | {name: realised(x, stage)}
        rows.append(row)
    table = pd.DataFrame(rows, index=series.index[start:])
    table["gain"] = (table["aware"] - table["blind"]) * (1 if maximize else -1)
    return Backtest(table, *_mean_and_interval(table["gain"].dropna().to_numpy()))


def _catch_up(optimizer: RegimeOptimizer, series: Series, stage: int) -> None:
    """Show the optimizer the stages before `stage`, and no other."""
    if not optimizer.num_stages:
        optimizer.observe(series.head(stage))
        return
    values = series.stage_values(stage - 1)
    missing = np.full((1, series.num_columns), np.nan)
    optimizer.observe(values if len(values) else missing, one_stage=True)


class _NoParams(dict[str, Any]):
    def __missing__(self, name: str) -> None:
        raise ValueError("real data have no `inputs.params`, so pass `score=` to `backtest`")

    def get(self, name: str, default: Any = None) -> Any:
        return self[name]  # a default would stand in for the real data unnoticed


class _Replay(Inputs):
    """Inputs that resample one stage's real observations."""

    def __init__(self, observed: np.ndarray, rng: np.random.Generator) -> None:
        super().__init__(lambda _, size, rng: rng.choice(observed, size), (), np.empty(0), rng)
        self.params = _NoParams()


def _mean_and_interval(gains: np.ndarray) -> tuple[float, tuple[float, float]]:
    """A t interval on the means of consecutive blocks, because regimes make gains persist."""
    mean = float(gains.mean()) if len(gains) else np.nan
    if len(gains) < 2:
        return mean, (-np.inf, np.inf)
    count = min(len(gains), max(8, round(len(gains) ** 0.5)))
    means = [block.mean() for block in np.array_split(gains, count)]
    margin = float(stats.t.ppf(0.975, count - 1) * stats.sem(means))
    return mean, (mean - margin, mean + margin)
