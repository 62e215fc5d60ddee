"""All real data of a run: one series' or a panel's values, flags and covariates."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_regime.checks import check_choice
from botorch_regime.data.attributes import (
    attributes_from_state,
    attributes_to_state,
    read_attributes,
)
from botorch_regime.data.calendar import is_dated, next_dates
from botorch_regime.data.censoring import aligned_flags, split_flags
from botorch_regime.data.covariate_store import Covariate, Covariates, for_all, lent_to_absent
from botorch_regime.data.keys import By, Keys, name_index, plain_name, read_keys, spelling
from botorch_regime.data.labels import (
    coming_labels,
    index_from_state,
    index_to_state,
    like_dates,
    show_label,
)
from botorch_regime.data.panel import LongTable, by_all_keys, check_count, read_long, read_wide
from botorch_regime.data.periods import EMPTY, NO_SUMS, on_calendar, with_zeros
from botorch_regime.data.resend import join
from botorch_regime.data.series import Series, read_series
from botorch_regime.data.table import Table

_SILENT = 28  # stages without a value, after which a series of a panel has stopped
_MANY_UNKNOWN = 0.2  # as a share of the stages


@dataclass(frozen=True, eq=False)
class Store:
    """It is immutable, so a refusal changes nothing. A series is known by its position.

    Attributes:
        horizon: The number of coming stages.
        is_panel: Whether each column is a series. If not, all are the inputs of one series.
        sent: The values as they came; None before the first.
        by: The columns that name the series in long tables.
        empty: What a date that a long table lacks means; None until one has come.
        num_filled: How many zeros came before the first long table, if that had none of its own.
        faults: By name, a sentence for each series with a cell that is no finite number.
        at: The labels of the coming stages, if they are not the calendar's next.
        attributes: What does not change of a panel's series, indexed by their names as text.
        listed: Series that are known only by the user's own forecasts.
    """

    horizon: int
    is_panel: bool
    sent: Table | None = None
    by: Keys = ()
    empty: str | None = None
    faults: Mapping[Hashable, str] = field(default_factory=dict)
    covariates: Covariates = Covariates()
    at: pd.Index | None = None
    device: torch.device = torch.device("cpu")
    attributes: pd.DataFrame | None = None
    listed: tuple[Hashable, ...] = ()
    num_filled: int = 0

    @cached_property
    def table(self) -> Table:
        """The values as they are forecast from."""
        if self.sent is None:
            raise ValueError("There are no data yet. Call `observe` first.")
        return with_zeros(on_calendar(self.sent, self.empty), self.empty, self.num_filled)

    @cached_property
    def series(self) -> Series:
        """The same, for one series."""
        return replace(Series.of(self.table), device=self.device)

    @property
    def index(self) -> pd.Index:
        return pd.RangeIndex(0) if self.sent is None else self.table.labels

    @property
    def names(self) -> tuple[Hashable, ...]:
        """Those of a panel's series. One series alone has None."""
        if not self.is_panel:
            return (None,)
        return self.listed if self.sent is None else self.sent.columns or ()

    def labels_of(self, series: Iterable[int]) -> pd.Index:
        """The names of some series, with a level for each key."""
        return name_index((self.names[i] for i in series), self.by or ("series",))

    @cached_property
    def coming(self) -> pd.Index:
        """The labels of the stages that are forecast."""
        return next_dates(self.index, self.horizon) if self.at is None else self.at

    @property
    def span(self) -> tuple[str, ...]:
        """The first and the last of the coming dates, as text; none if they are unknown."""
        return span_of(self.coming)

    @cached_property
    def attribute_table(self) -> pd.DataFrame:
        """A row for each series, with NaN where its attributes are unknown."""
        table = pd.DataFrame() if self.attributes is None else self.attributes
        return table.reindex(list(map(spelling, self.names)))

    @cached_property
    def labels(self) -> pd.Index:
        """Those of all stages, with the coming ones."""
        return self.index.append(self.coming)

    @cached_property
    def known(self) -> dict[str, np.ndarray]:
        """Each covariate as `labels x series`."""
        if not self.covariates.columns:
            return {}
        found = self.covariates.through(self.labels, self.names)
        absent = np.pad(~self.table.is_sent, [(0, len(self.coming)), (0, 0)])
        return {name: lent_to_absent(cells, absent) for name, cells in found.items()}

    @cached_property
    def unusable(self) -> dict[int, str]:
        """For each series of a panel that cannot be forecast, the reason."""
        if not self.is_panel:
            return {}
        is_described = self.attribute_table.notna().any(axis=1).to_numpy()
        is_new = self.silences < 0
        unknown = np.flatnonzero(is_new & (~is_described | is_new.all()))
        found = dict.fromkeys(unknown.tolist(), "It has no value yet.")
        for i in np.flatnonzero(self.silences >= _SILENT).tolist():
            found[i] = f"{self.describe_silence(i)}, and is taken to have stopped."
        return found | {i: self.faults[n] for i, n in enumerate(self.names) if n in self.faults}

    @cached_property
    def silences(self) -> np.ndarray:
        """For each series of a panel, the stages since its last value; -1 if it has none."""
        is_seen = ~np.isnan(self.table.values)
        return np.where(is_seen.any(axis=0), is_seen[::-1].argmax(axis=0), -1)

    @cached_property
    def _filled_zeros(self) -> np.ndarray:
        return np.asarray(~self.table.is_sent & (self.table.values == 0))

    def notes_on(self, series: int) -> tuple[str, ...]:
        """What a panel's table should say of a series that is forecast."""
        if self.silences[series] < 0:
            return ("It is new, and is forecast from its attributes.",)
        notes = [f"{self.describe_silence(series)}."] if self.silences[series] else []
        is_filled = self._filled_zeros[:, series]
        for name, cells in self.known.items():
            if (is_filled & pd.isna(cells[: len(is_filled), series])).mean() > _MANY_UNKNOWN:
                notes.append(
                    f"Its dates without a row count as zeros but have no {name!r}, which biases "
                    "its forecast. Give that covariate in a table with every date."
                )
        return tuple(notes)

    def describe_silence(self, series: int) -> str:
        return f"It has had no value since {show_label(self.index[-1 - self.silences[series]])}"

    def with_series(
        self, data: Any, one_stage: bool, covariates: Any, censored: Any, revise: bool
    ) -> Store:
        """See `RegimeOptimizer.observe`."""
        data, flags = split_flags(data, censored)
        store = self
        if self.sent is None:
            series = read_series(data, one_stage=one_stage)
            store = replace(self, device=series.device)
            table = series.to_table()
        else:
            if self.at is not None and isinstance(data, numbers.Real):
                data = pd.Series([data], self.at[:1])
            table = self.series.read_more(data, one_stage)
        if flags is not None:
            table = replace(table, censored=aligned_flags(flags, Series.of(table)))
        return self._joined(store, table, [] if covariates is None else [covariates], revise)

    def read_keys(self, by: By) -> Keys:
        """The columns that name the series, in their earlier order if they are the same ones."""
        keys = read_keys(by)
        return self.by if set(keys) == set(self.by) else keys

    def with_panel(
        self,
        data: Any,
        by: By,
        column: str | None,
        covariates: Any,
        censored: Any,
        revise: bool,
        empty: str | None,
    ) -> Store:
        """See `PanelOptimizer.observe`."""
        keys = self.read_keys(by)
        own, tables = _covariate_parts(covariates)
        if empty is not None:
            check_choice(empty, "empty", EMPTY)
        parts = []
        store = self
        if keys:
            rows = LongTable.read(data, keys, self.index, self.names, [column, *own])
            table, faults = read_long(rows, keys, column, own, censored)
            parts = [replace(rows, frame=rows.frame[own])] if own else []
            if not (empty or self.empty):
                store = self._before_first_long(table)
            empty = empty or self.empty or "auto"
            if empty == "auto" and getattr(data, "attrs", {}).get(NO_SUMS):
                empty = NO_SUMS
        elif column is not None or own or empty not in (None, "auto"):
            raise ValueError("Columns and `empty` can be named for a long table only. Pass `by`.")
        else:
            levels = list(getattr(getattr(data, "columns", None), "names", ()))
            if len(levels) > 1 and all(isinstance(name, str) for name in levels):
                keys = self.read_keys(levels)
                data = data.reorder_levels(keys, axis=1)
            table, faults = read_wide(data, censored, self.index, self.names)
            empty = self.empty
        if is_dated(self.index) and not is_dated(table.index):
            raise ValueError("The earlier data had dates, and these have none. Give their dates.")
        names = tuple(dict.fromkeys([*self.names, *(table.columns or ())]))
        check_count(len(names))
        if len({len(name) if isinstance(name, tuple) else 1 for name in names}) > 1:
            raise ValueError(
                f"Series are named as {names[0]!r} and as {names[-1]!r}. Name all by the same keys."
            )
        mended = set(table.columns or ()) if revise else set()
        faults = {name: text for name, text in self.faults.items() if name not in mended} | faults
        sent = None if store.sent is None else store.sent.with_columns(names)
        store = replace(store, sent=sent, by=keys or self.by, empty=empty, faults=faults)
        parts += store._by_series(tables, names, table.labels)
        table = table.with_columns(names)
        if by is not None and is_dated(table.index):
            table = _before_launches(table, sent)
        return self._joined(store, table, parts, revise) if len(table) else store

    def _before_first_long(self, table: Table) -> Store:
        """Wide tables and checkpoints of format 3 do not show what a date without a row means."""
        if self.sent is None:
            return self
        # If this table leaves out no row, then neither did the earlier ones, and gaps were blanks.
        is_whole = table.is_sent.all() and set(table.columns or ()) >= set(self.names)
        sent = replace(self.sent, absent=None) if is_whole else self.sent
        num_filled = 0 if (table.values == 0).any() else int((sent.values == 0).sum())
        return replace(self, sent=sent, num_filled=num_filled)

    def with_attributes(self, given: Any) -> Store:
        """Rows that are sent again replace the earlier ones."""
        if given is None:
            return self
        table = read_attributes(given, self.names, self.by)
        if self.attributes is not None and set(self.attributes) == set(table):
            table = pd.concat([self.attributes.drop(table.index, errors="ignore"), table])
        return replace(self, attributes=table)

    def _by_series(
        self, tables: list[Any], names: Sequence[Hashable], index: pd.Index
    ) -> list[Any]:
        """The tables of covariates, of which those with keys are read as long ones."""
        keyed = (by_all_keys(table, self.by, names) if self.by else None for table in tables)
        return [
            for_all(table, index)
            if frame is None
            else LongTable.read(frame, self.by, self.index, names)
            for table, frame in zip(tables, keyed, strict=True)
        ]

    def _joined(self, store: Store, table: Table, parts: list[Any], revise: bool) -> Store:
        """`store`, which is this one with other settings, plus values and their covariates."""
        if store.sent is None:
            is_flagged = table.censored is not None and table.censored.any()
            sent = replace(table.head(len(table)), index=table.labels, was_sorted=table.was_sorted)
            store = replace(store, sent=sent if is_flagged else replace(sent, censored=None))
        else:
            omits_zeros = self.empty in ("auto", "zero")
            store = replace(store, sent=join(store.sent, table, revise, omits_zeros, self.is_panel))
        seen = len(self.index)
        covariates = self.covariates
        if (places := self.places_in(store)) is not None:
            covariates = covariates.moved(self.index, places)
        given = covariates.with_past(parts, store.index, table, seen, self.horizon) if parts else {}
        at = self.at if store.index.equals(self.index) else None
        store = replace(store, covariates=Covariates({**covariates.columns, **given}), at=at)
        omitted = {name: cells for name, cells in store.known.items() if name not in given}
        blanks = [pd.isna(cells[seen : len(store.index)]).all(1) for cells in omitted.values()]
        if blanks and np.all(blanks, axis=0).any():
            raise ValueError(
                f"Earlier data came with the covariates {list(omitted)}. Pass those of the new "
                "rows as `covariates`, with NaN for any that are unknown."
            )
        return store

    def places_in(self, later: Store) -> np.ndarray | None:
        """Where each stage stands in a `later` store, or -1; None if none has moved."""
        index = self.index
        if is_dated(index) and is_dated(later.index) and not index.hasnans:
            index = like_dates(index, later.index)
        elif not (index.dtype.kind == later.index.dtype.kind == "i" and later.index.is_unique):
            return None
        places = later.index.get_indexer_for(index)
        return None if np.array_equal(places, np.arange(len(places))) else places

    def with_coming(self, covariates: Any, at: Any) -> Store:
        """With the date of the coming stage, and its covariates or a dated table of them."""
        store = self
        if at is not None:
            labels = coming_labels(self.table.labels, at, self.horizon)
            is_usual = labels.equals(next_dates(self.index, self.horizon))
            store = replace(store, at=None if is_usual else labels)
        if covariates is not None:
            parts = [covariates]
            if self.is_panel:
                parts = self._by_series(_covariate_parts(covariates)[1], self.names, self.index)
            known = self.covariates.with_coming(parts, self.table, self.horizon)
            store = replace(store, covariates=known)
        return store

    def head(self, count: int) -> Store:
        """The first `count` stages, with the next ones as the coming stages."""
        table = self.table.head(count)
        if self.empty is not None:
            # Whether an absent date is a zero must be judged without the later stages.
            sent = replace(table, values=np.where(table.is_sent, table.values, np.nan))
            table = with_zeros(sent, self.empty, self.num_filled)
        at = self.index[count : count + self.horizon]
        head = replace(self, sent=table, empty=None)
        return head.with_coming(None, at if is_dated(at) and not at.hasnans else None)

    def unchanged_in(self, later: Store) -> np.ndarray:
        """For each series, whether a `later` store has the same past of it."""
        ours, theirs = (each._cells(len(self.index), len(self.names)) for each in (self, later))
        is_same = np.full(len(self.names), self.places_in(later) is None)
        for before, after in zip(ours, theirs, strict=True):
            if before.shape != after.shape:
                return np.zeros_like(is_same)
            matches = ((before == after) | (pd.isna(before) & pd.isna(after))).all(axis=0)
            is_same &= matches if self.is_panel else matches.all()
        return is_same

    def _cells(self, stages: int, series: int) -> list[np.ndarray]:
        table = self.table.head(min(stages, len(self.index)))
        flags = np.zeros_like(table.is_sent) if table.censored is None else table.censored
        arrays = [table.values, flags, *(cells[:stages] for cells in self.known.values())]
        return [cells[:, :series] for cells in arrays] if self.is_panel else arrays

    def forecasts_alike(self, other: Store) -> bool:
        """Whether both give a model the same data, covariates and coming dates."""
        if self is other or self.sent is None:
            return self is other
        is_alike = (self.names, self.faults) == (other.names, other.faults)
        is_alike = is_alike and self.attribute_table.equals(other.attribute_table)
        if not (is_alike and self.labels.equals(other.labels) and self.unchanged_in(other).all()):
            return False
        ahead = (
            [pd.DataFrame(c[-self.horizon :]) for c in s.known.values()] for s in (self, other)
        )
        return all(ours.equals(theirs) for ours, theirs in zip(*ahead, strict=True))

    def to_state(self) -> dict[str, Any]:
        """All but the values that were `sent`."""
        return {
            "is_panel": self.is_panel,
            "by": self.by,
            "empty": self.empty,
            "faults": list(self.faults.items()),
            "covariates": [
                [name, each.to_state()] for name, each in self.covariates.columns.items()
            ],
            "at": None if self.at is None else index_to_state(self.at),
            "attributes": None if self.attributes is None else attributes_to_state(self.attributes),
            "listed": self.listed,
            "num_filled": self.num_filled,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], sent: dict[str, Any] | None, horizon: int) -> Store:
        attributes = state.get("attributes")
        return cls(
            horizon,
            state["is_panel"],
            None if sent is None else Table.from_state(sent),
            read_keys(state["by"]),
            state["empty"],
            {plain_name(name): fault for name, fault in state["faults"]},
            Covariates({name: Covariate.from_state(each) for name, each in state["covariates"]}),
            None if state["at"] is None else index_from_state(state["at"]),
            attributes=attributes_from_state(attributes) if attributes else None,
            listed=tuple(map(plain_name, state.get("listed", ()))),
            num_filled=state.get("num_filled", 0),
        )


def _before_launches(table: Table, earlier: Table | None) -> Table:
    """Without the last dates, if they only announce series that have had no value yet."""
    has_value = ~np.isnan(table.values).all(axis=0)
    if earlier is not None:
        has_value |= ~np.isnan(earlier.values).all(axis=0)
    stages = np.flatnonzero((table.is_sent & has_value).any(axis=1))
    count = stages.max(initial=-1) + 1
    return table.head(count) if has_value.any() and count < len(table) else table


def _covariate_parts(given: Any) -> tuple[list[str], list[Any]]:
    """Among a panel's covariates, the names of the long table's own columns, and the tables."""
    is_list = isinstance(given, list | tuple) and any(
        isinstance(part, str) or hasattr(part, "columns") for part in given
    )
    parts = list(given) if is_list else [] if given is None else [given]
    return [p for p in parts if isinstance(p, str)], [p for p in parts if not isinstance(p, str)]


def span_of(labels: pd.Index) -> tuple[str, ...]:
    """The first and the last of some dates, as text; none if they are unknown."""
    if not is_dated(labels) or labels.hasnans:
        return ()
    return tuple(map(show_label, labels[[0, -1]]))
