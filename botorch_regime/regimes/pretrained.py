"""Amazon's Chronos-2, a transformer that was trained on many series, as a model of the inputs."""

import functools
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import special

from botorch_regime.data.store import Store
from botorch_regime.forecast.quantiles import interpolated
from botorch_regime.regimes.batch import ForecastRequest
from botorch_regime.regimes.censoring import roughly_completed
from botorch_regime.regimes.linking import lag_correlations, linked_ranks
from botorch_regime.regimes.path_model import ColumnModel, Learned, are_whole, believed, num_paths

_CONTEXT = 2_048  # stages that it reads
_SERIES_A_CALL = 256
_ROWS_A_BATCH = 32  # values and covariates, which bounds its memory
# So many past forecasts, with one more for each series up to the second count, show how its errors
# move together. They are made again when the data have grown by the factor.
_FEWEST_REPLAYS = 24
_MOST_REPLAYS = 128
_GROWTH = 1.5


class Pretrained(ColumnModel):
    """Chronos-2 (Ansari and others, 2025), which forecasts any series without being fitted to it.

    It needs the extra ``pretrained``, and downloads 480 MB of weights on its first use.

    Example:
        >>> Pretrained()
        Pretrained('amazon/chronos-2')

    Args:
        name: A Chronos-2 model on the Hugging Face hub, or a folder that holds one.
    """

    def __init__(self, name: str | os.PathLike[str] = "amazon/chronos-2") -> None:
        if not isinstance(name, str | os.PathLike):
            raise TypeError(f"`name` must be a model's name or a folder; got {name!r:.80}.")
        self.name = os.fspath(name)

    def __repr__(self) -> str:
        return f"Pretrained({self.name!r})"

    def to_state(self) -> dict[str, Any]:
        return {"settings": {"name": self.name}}

    def draw(
        self, request: ForecastRequest, learned: Learned | None, columns: Sequence[int]
    ) -> tuple[Learned, Iterator[np.ndarray], np.ndarray]:
        data = request.data
        tasks = _Tasks(_pipeline(self.name, request.device), data)
        replaying, linking = np.random.default_rng(request.shared_seed).spawn(2)
        if learned is None or len(data.table) >= _GROWTH * learned["replayed_at"]:
            correlations = lag_correlations(tasks.past_scores(replaying))
            learned = {"correlations": correlations, "replayed_at": len(data.table)}
        ranks = linked_ranks(learned["correlations"], num_paths(data), linking)
        return learned, tasks.paths(columns, ranks), tasks.cuts


@functools.lru_cache(maxsize=2)
def _pipeline(name: str, device: torch.device) -> Any:
    try:
        from chronos import Chronos2Pipeline
    except ImportError as error:
        raise ImportError(
            "Pretrained needs chronos-forecasting. Install the extra, as by "
            "pip install 'botorch-regime[pretrained]'."
        ) from error
    try:
        with torch.random.fork_rng([]):
            return Chronos2Pipeline.from_pretrained(name, device_map=str(device))
    except (OSError, ValueError, AssertionError) as error:
        raise OSError(
            f"No Chronos-2 model could be loaded from {name!r}. Without a network, download "
            "amazon/chronos-2 elsewhere, and name the folder that holds its config.json and "
            f"model.safetensors, as in Pretrained('models/chronos-2'). The cause: {error!s:.200}"
        ) from error


class _Tasks:
    """Puts the columns of a table to the pipeline, as of any stage."""

    def __init__(self, pipeline: Any, data: Store) -> None:
        self._pipeline = pipeline
        self._data = data
        values = roughly_completed(data.table.values, data.table.censored, data.index)
        self._values, self.cuts = believed(values)
        self._firsts = (~np.isnan(self._values)).argmax(axis=0)
        self._scores = special.ndtri(np.array(pipeline.quantiles, dtype=float))

    def _quantiles(self, cases: Sequence[tuple[int, int]]) -> np.ndarray:
        """`cases x steps x levels`, for pairs of a column and the number of stages seen."""
        data = self._data
        inputs = []
        for column, seen in cases:
            first = max(self._firsts[column], seen - _CONTEXT)
            values = self._values[first:seen, column]
            known = {n: _as_input(c[:, column % c.shape[1]]) for n, c in data.known.items()}
            task: dict[str, Any] = {"target": values}
            if known:
                task["past_covariates"] = {n: c[first:seen] for n, c in known.items()}
                task["future_covariates"] = {
                    n: c[seen : seen + data.horizon] for n, c in known.items()
                }
            inputs.append(task)
        with torch.random.fork_rng([]):  # Its data loader draws a seed.
            pipeline = self._pipeline
            found = pipeline.predict(
                inputs, data.horizon, _ROWS_A_BATCH, unrolled_quantiles=pipeline.quantiles
            )
        # It does not sort its quantiles, and they can cross.
        return np.sort(torch.cat(found).double().mT.cpu().numpy())

    def past_scores(self, rng: np.random.Generator) -> np.ndarray:
        """`cases x steps` normal scores of the errors of forecasts from the later stages."""
        horizon = self._data.horizon
        origins = np.arange(len(self._values) - horizon + 1)[:, None]
        is_late = origins >= (self._firsts + len(self._values)) / 2
        has_begun = (~np.isnan(self._values)).any(axis=0)
        cases = np.argwhere((is_late & has_begun).T)
        if horizon == 1 or not len(cases):
            return np.empty((0, horizon))
        count = min(_FEWEST_REPLAYS + self._values.shape[1], _MOST_REPLAYS, len(cases))
        cases = rng.choice(cases, count, replace=False).tolist()
        scores = np.empty((count, horizon))
        for own, (column, seen), quantiles in zip(
            scores, cases, self._quantiles(cases), strict=True
        ):
            came = self._values[seen : seen + horizon, column]
            own[:] = [np.interp(*pair, self._scores) for pair in zip(came, quantiles, strict=True)]
        return scores

    def paths(self, columns: Sequence[int], ranks: np.ndarray) -> Iterator[np.ndarray]:
        scores = special.ndtri((ranks + 0.5) / len(ranks))
        is_whole = are_whole(self._data.table.values)
        for start in range(0, len(columns), _SERIES_A_CALL):
            some = columns[start : start + _SERIES_A_CALL]
            found = self._quantiles([(column, len(self._values)) for column in some])
            for column, quantiles in zip(some, found, strict=True):
                steps = zip(scores.T, quantiles, strict=True)
                paths = np.column_stack([interpolated(z, self._scores, q) for z, q in steps])
                if not (self._values[:, column] < 0).any():
                    paths = paths.clip(min=0)
                yield paths.round() if is_whole[column] else paths


def _as_input(cells: np.ndarray) -> np.ndarray:
    return pd.Series(cells).fillna("").to_numpy(str) if cells.dtype == object else cells
