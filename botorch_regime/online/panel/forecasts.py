"""Each series' forecast. It is a function of a few saved values, so a resumed panel repeats it."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Hashable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from botorch_regime.data.labels import show_label
from botorch_regime.data.panel import Panel
from botorch_regime.data.series import Series
from botorch_regime.forecast.draws import Draws
from botorch_regime.online.forecaster import fit_model
from botorch_regime.regimes import RegimePosterior, RegimeRegression, RegimeWarning
from botorch_regime.regimes.censoring import completed
from botorch_regime.settings import Settings, Stream

PATHS = 1_000
_CHUNK = 16  # series that a worker is sent at once
_MOST_KEPT = 3_500  # posteriors, of about a megabyte each; the others are fitted again
_YOUNG = 42  # stages; a series with fewer borrows an older one's history
_BORROWED = 140  # stages
_SILENT = 28  # stages without a value, after which a series has stopped


class Memory(NamedTuple):
    """What a series' next forecast goes on from.

    Attributes:
        set_up_at: The series' length when its regression was last set up; zero if never.
        completed: Its values with the censored ones drawn, if it has any.
        posterior: The last one, which spares time and changes nothing. It is not saved.
    """

    set_up_at: int = 0
    completed: Series | None = None
    posterior: RegimePosterior | None = None


class Outcome(NamedTuple):
    """A series' draws, or None if it has none; and what its row should say."""

    draws: Draws | None
    memory: Memory
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Task:
    """All that one series' forecast needs, which an executor's worker can be sent.

    Attributes:
        values: From the series' first stage, and so for `flags` and `covariates`.
        labels: Those of its stages, and then of the coming ones.
        at: The coming ones again, if the series alone may not tell them.
        fault: Why it cannot be forecast; empty if it can.
    """

    model: Any
    settings: Settings
    seed: int
    values: np.ndarray
    flags: np.ndarray | None
    covariates: dict[str, np.ndarray]
    labels: pd.Index
    at: pd.Index | None
    memory: Memory
    notes: tuple[str, ...] = ()
    fault: str = ""

    def run(self, keeps_posterior: bool) -> Outcome:
        """Forecast. What is wrong with this series' data is reported, and not raised."""
        if self.fault:
            return Outcome(None, Memory(), (self.fault,))
        try:
            memory = self._fitted()
        except ValueError as error:
            return Outcome(None, Memory(), (str(error),))
        assert memory.posterior is not None
        paths = memory.posterior.draw_paths(PATHS, np.random.default_rng(self.seed))
        kept = memory if keeps_posterior else memory._replace(posterior=None)
        return Outcome(Draws.of(paths), kept, self.notes)

    def _fitted(self) -> Memory:
        seen, total = ~np.isnan(self.values), len(self.values)
        series = Series(self.values[seen, None], np.r_[0, seen.cumsum()], self.labels[:total])
        known = pd.DataFrame(self.covariates, self.labels) if self.covariates else None
        self.model.validate(series)
        if self.flags is not None:
            past = None if known is None else known.iloc[:total]
            series = completed(
                self.model, series, self.flags[:, None], self.memory.completed, self.seed, past
            )

        def fit(warm_start: RegimePosterior | None) -> Any:
            return fit_model(
                self.model, series, self.settings, self.seed, warm_start, self.at, known
            )

        stand_ins = None if series.bounds is None else series
        if type(self.model) is not RegimeRegression:
            return Memory(0, stand_ins, fit(None))
        set_up_at, _, earlier = self.memory
        if earlier is None and 0 < set_up_at < total:
            first = None if known is None else known.iloc[: set_up_at + 1].ffill().bfill()
            at = self.labels[set_up_at] if isinstance(self.labels, pd.DatetimeIndex) else None
            earlier = self.model.fit(series.head(set_up_at), 1, 0, covariates=first, at=at)
        posterior = fit(earlier)
        if earlier is not None and posterior.tracker.set_up_at == total:
            posterior = fit(None)  # a new set-up must owe nothing to the last
        return Memory(posterior.tracker.set_up_at, stand_ins, posterior)


def run_tasks(
    work: list[Task], executor: Executor | None, most_kept: float = _MOST_KEPT
) -> Iterator[Outcome]:
    """The outcomes in order. A model's warning would not name its series, so none is given.

    `work` is emptied as it is done, so that old posteriors make room for the new ones.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RegimeWarning)
        if executor is None:
            for done in range(len(work)):
                yield work.pop(0).run(keeps_posterior=done < most_kept)
            return
        bare = [replace(task, memory=task.memory._replace(posterior=None)) for task in work]
        chunks = [bare[first : first + _CHUNK] for first in range(0, len(bare), _CHUNK)]
        for future in [executor.submit(_run_chunk, chunk) for chunk in chunks]:
            yield from future.result()


def _run_chunk(work: list[Task]) -> list[Outcome]:
    return [task.run(keeps_posterior=False) for task in work]


def tasks(
    panel: Panel,
    model: Any,
    settings: Settings,
    coming: pd.Index,
    is_calendar: bool,
    memories: dict[Hashable, Memory],
    only: Hashable = None,
) -> Iterator[Task]:
    """For each series, or for `only` one. `is_calendar` says that `coming` are the next labels."""
    values, labels = panel.values.to_numpy(), panel.values.index.append(coming)
    covariates, total = panel.aligned_covariates(labels), len(values)
    flags = (
        None if panel.censored is None else panel.censored.reindex_like(panel.values).to_numpy() > 0
    )
    seen = ~np.isnan(values)
    firsts, silences = seen.argmax(axis=0), seen[::-1].argmax(axis=0)
    older = np.flatnonzero((total - firsts >= 2 * _YOUNG) & (silences < _SILENT) & seen.any(axis=0))
    for c, name in enumerate(panel.values.columns):
        if only is not None and name != only:
            continue
        rng = settings.rng(Stream.POSTERIOR, total, zlib.crc32(str(name).encode()))
        first, own, notes = firsts[c], values[:, c], []
        known = {key: table[:, c] for key, table in covariates.items()}
        memory, fault = memories.get(name, Memory()), panel.faults.get(name, "")
        if not seen[:, c].any():
            fault = fault or "It has no value yet."
        elif silences[c]:
            last = f"It has had no value since {show_label(labels[total - 1 - silences[c]])}"
            notes.append(f"{last}.")
            if silences[c] >= _SILENT:
                fault = fault or f"{last}, and is taken to have stopped."
        if not fault and total - first < _YOUNG and len(older):
            donor, ratio = _donor(values[first:], c, older)
            if donor is not None:
                is_borrowed, first = (
                    np.arange(len(labels)) < first,
                    max(firsts[donor], first - _BORROWED),
                )
                lent = values[:, donor] * ratio
                lent = np.floor(lent + rng.random(total)) if not np.nansum(own % 1) else lent
                own, memory = np.where(is_borrowed[:total], lent, own), Memory()
                known = {
                    k: np.where(is_borrowed, t[:, donor], t[:, c]) for k, t in covariates.items()
                }
                notes.append(
                    f"It is new, and borrows its patterns from {panel.values.columns[donor]!r}."
                )
        yield Task(
            model,
            settings,
            int(rng.integers(2**31)),
            own[first:],
            flags[first:, c] if flags is not None and flags[:, c].any() else None,
            {key: column[first:] for key, column in known.items()},
            labels[first:],
            None if is_calendar and total - first >= _YOUNG else coming,
            memory if total - firsts[c] > _YOUNG else Memory(),
            tuple(notes),
            fault,
        )


def _donor(values: np.ndarray, young: int, older: np.ndarray) -> tuple[int | None, float]:
    """The older series that has moved most like a young one, and the ratio of their levels."""
    rows = values[~np.isnan(values[:, young])]
    own, others = rows[:, young], rows[:, older]
    is_usable = ~np.isnan(others).any(axis=0) & (others >= 0).all(axis=0) & (others.sum(axis=0) > 0)
    if not is_usable.any() or (own < 0).any() or not own.any():
        return None, 1.0
    others = others[:, is_usable]
    ratios = own.sum() / others.sum(axis=0)
    # A donor of another size would bring noise of another size.
    misfits = np.square(np.sqrt(others * ratios) - np.sqrt(own)[:, None]).mean(axis=0) + 0.25
    best = int((np.log(misfits) + 0.2 * np.abs(np.log(ratios))).argmin())
    return int(older[is_usable][best]), float(ratios[best])
