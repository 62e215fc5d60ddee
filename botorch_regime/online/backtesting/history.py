"""What really happened, and what a decision would have come to."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.calendar import is_dated
from botorch_regime.data.covariates import align_covariates, check_known
from botorch_regime.data.frames import dates_to_index, named_columns
from botorch_regime.data.series import Series
from botorch_regime.problem.outputs import Outcome, read_outputs
from botorch_regime.problem.statement import Statement
from botorch_regime.problem.trials import Inputs, Simulator, Trial, simulate


@dataclass(frozen=True)
class History:
    """The data by stage.

    Attributes:
        horizon: The stages that a decision is for; None if it is for each stage singly.
        every: The stages from one decision to the next.
        stages: The first stage of each decision.
    """

    series: Series
    covariates: pd.DataFrame | None
    contexts: list[dict[str, Any]] | None
    censored: np.ndarray | None
    horizon: int | None
    every: int
    stages: range

    @classmethod
    def read(
        cls,
        series: Series,
        stages: range,
        horizon: int | None,
        covariates: Any,
        context: Any,
        censored: np.ndarray | None,
        statement: Statement,
    ) -> History:
        frame, start = None, stages.start
        if covariates is not None:
            frame = align_covariates(covariates, series.index, series=series)
            for stage in start + np.flatnonzero(frame.iloc[start:].isna().any(axis=1))[:1]:
                check_known(frame.iloc[: stage + 1], series.index[stage : stage + 1])
            frame = frame.reset_index(drop=True)
        contexts = None
        if isinstance(context, Mapping) and all(
            np.size(value) != series.num_stages for value in context.values()
        ):
            contexts = [dict(context)] * series.num_stages
        elif context is not None and (contexts := rows_by_stage(context, series, stages)) is None:
            raise ValueError(
                f"`context` must be a dict of values, or a table with a row for each of the "
                f"{series.num_stages} stages: in their order, or with their dates."
            )
        if contexts is not None:
            statement.read_context(contexts[start])
        series = replace(series, was_sorted=False, num_skipped=0)
        return cls(series, frame, contexts, censored, horizon, stages.step, stages)

    def _values(self, first: int, count: int) -> list[np.ndarray]:
        stages = range(first, min(first + count, self.series.num_stages))
        whole = [v[~np.isnan(v).any(axis=1)] for v in map(self.series.stage_values, stages)]
        return [values[:, 0] if self.series.num_columns == 1 else values for values in whole]

    def until_next(self, stage: int) -> np.ndarray:
        """The observations from a decision to the next one."""
        return np.concatenate(self._values(stage, self.every))

    def came(self, stage: int) -> list[np.ndarray]:
        """The observations that a decision is scored on, for each step of its path."""
        return self._values(stage, self.horizon) if self.horizon else [self.until_next(stage)]


def rows_by_stage(given: Any, series: Series, stages: range) -> list[dict[str, Any]] | None:
    """A table's row for each stage, by date or by position; None if one of `stages` has none."""
    if (table := named_columns(given)) is None:
        return None
    table = dates_to_index(table)
    if is_dated(table.index) and is_dated(series.index):
        positions = pd.DataFrame({"row": np.arange(len(table))}, table.index)
        rows = align_covariates(positions, series.index, is_lenient=True)["row"]
        records = table.to_dict("records")
        if rows.iloc[stages.start : stages.stop : stages.step].notna().all():
            return [{} if np.isnan(row) else records[int(row)] for row in rows]
    elif len(table) == series.num_stages and not series.was_sorted:
        return table.to_dict("records")
    return None


@dataclass(frozen=True)
class Judge:
    """Works out what a decision came to on the real inputs."""

    history: History
    simulator: Simulator
    score: Callable[..., Any] | None
    num_replications: int
    seeds: np.random.SeedSequence

    def outcome(self, x: Any, context: Mapping[str, Any], stage: int) -> Outcome:
        """Nothing, if a step of the path has no data."""
        came = self.history.came(stage)
        if not all(map(len, came)):
            return {}
        if self.score is not None:
            more = [dict(context)] if context else []
            observed = np.array([v.mean(axis=0) for v in came]) if self.history.horizon else came[0]
            outputs = self.score(x.copy(), observed.copy(), *more)
            return read_outputs(outputs, len(observed), f"`score` in stage {stage}")
        rng = np.random.default_rng([*self.seeds.generate_state(4), stage])
        inputs = RealInputs(came, rng, context)
        return simulate(self.simulator, Trial(stage, x, inputs, self.num_replications))


class _NoParams(dict[str, Any]):
    def __missing__(self, name: str) -> None:
        raise ValueError("real data have no `inputs.params`, so pass `score=` to `backtest`")

    def get(self, name: str, default: Any = None) -> Any:
        return self[name]  # a default would stand in for the real data unnoticed


class RealInputs(Inputs):
    """Inputs that resample the real observations of each step."""

    def __init__(
        self, came: list[np.ndarray], rng: np.random.Generator, context: Mapping[str, Any]
    ) -> None:
        super().__init__(
            lambda _, size, rng: rng.choice(came[0], size),
            (),
            np.empty(0),
            rng,
            context,
            lambda count, rng: np.stack([rng.choice(step, count) for step in came], axis=1),
        )
        self.params = _NoParams()
