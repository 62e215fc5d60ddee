"""The series, covariates and context that a command reads from its file."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from botorch_regime.cli.console import Console
from botorch_regime.data import read_table
from botorch_regime.data.calendar import are_events, is_dated, next_dates
from botorch_regime.data.files.cells import UnknownNameError, find_name
from botorch_regime.data.files.reshape import quantities
from botorch_regime.data.frames import list_names
from botorch_regime.data.labels import as_dates, like_dates, show_label

_STEPS = (("week", 604800), ("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1))


@dataclass(frozen=True)
class Contents:
    """What a file holds.

    Attributes:
        values: The input columns, up to the last row that has a value.
        covariates: The columns known ahead, which may run further.
        context: The columns that give the context, likewise.
        at: The coming stage's date, if the user or the file gave it.
        notes: What was skipped or assumed.
        censored: For each row of `values`, whether it is only a lower bound.
    """

    path: Path
    values: pd.DataFrame
    covariates: pd.DataFrame | None
    context: pd.DataFrame
    at: pd.Timestamp | None
    notes: list[str]
    censored: pd.Series | None = None

    @property
    def coming(self) -> object:
        """The label of the stage after the last; NaT if its date is unknown."""
        return next_dates(self.values.index, 1)[0] if self.at is None else self.at

    @property
    def past_covariates(self) -> pd.DataFrame | None:
        """The covariates as a replay takes them: by date, or with a row for each value."""
        if self.covariates is None or is_dated(self.values.index):
            return self.covariates
        return self.covariates.iloc[: len(self.values)]

    def covariates_for(self, horizon: int | None) -> pd.DataFrame | None:
        """The covariates as a fit takes them: by date, or with a row for each stage."""
        if self.covariates is None or is_dated(self.values.index):
            return self.covariates
        index = self.values.index
        return self.covariates.reindex(index.append(next_dates(index, horizon or 1)))

    def coming_dates(self, horizon: int | None) -> object:
        """Those of the file's rows that are yet to come, if it has enough; otherwise `at`."""
        ahead = self.context.index[len(self.values) :][: horizon or 0]
        is_listed = horizon and len(ahead) == horizon and is_dated(ahead) and ahead[0] == self.at
        return ahead if is_listed else self.at

    @property
    def coming_name(self) -> str:
        """That stage, in words."""
        is_known = is_dated(self.values.index) and pd.notna(self.coming)
        return show_label(self.coming) if is_known else "the next stage"

    def after(self, history: pd.Index) -> Contents:
        """With the coming date of a whole run, of which the file may hold only a few rows."""
        if self.at is not None or not isinstance(history, pd.DatetimeIndex):
            return self
        return replace(self, at=next_dates(history, 1)[0])

    def describe(self) -> list[str]:
        """What was read, in sentences."""
        index, period = self.values.index, self._period()
        span = f"{show_label(index[0])} to {show_label(index[-1])}"
        when = f"{span}, {f'every {period}' if period else 'at uneven times'}"
        lines = [
            f"Read {len(index):,} rows of {list_names(self.values.columns)} from {self.path.name}: "
            f"{when if is_dated(index) else 'no dates, taken as oldest first'}."
        ]
        if self.covariates is not None:
            lines.append(f"Covariates: {list_names(self.covariates.columns)}.")
        if gaps := int(self.values.isna().sum().sum()):
            lines.append(f"{gaps:,} value(s) are missing.")
        return lines + self.notes

    def announce(self, console: Console) -> None:
        """Say what was read, as every command does first."""
        console.say("\n  ".join(self.describe()) + "\n")
        index, dated = self.values.index, is_dated(self.values.index)
        read = {
            "file": str(self.path),
            "rows": len(index),
            "first": index[0].isoformat() if dated else None,
            "last": index[-1].isoformat() if dated else None,
            "period": self._period(),
            "columns": list(self.values.columns),
            "covariates": [] if self.covariates is None else list(self.covariates.columns),
            "notes": self.notes,
        }
        console.answer(read=read)
        console.watch_for_compiling()

    def coming_text(self) -> str | None:
        """The coming stage's date in ISO form, if it is known."""
        return self.coming.isoformat() if isinstance(self.coming, pd.Timestamp) else None

    def _period(self) -> str | None:
        index = self.values.index
        if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
            return None
        steps = pd.Series(np.diff(index.tz_localize(None)) / np.timedelta64(1, "s"))
        if steps.median() > 28 * 86400:
            count, unit = round(steps.median() / 86400 / 30.4), "month"
        else:
            step = max(1, round(steps.mode()[0]))
            count, unit = next((step // size, unit) for unit, size in _STEPS if step % size == 0)
        if len(index) > 5 and pd.isna(next_dates(index, 1)[0]):
            return None
        if (
            (count, unit) == (1, "day")
            and len(index) >= 10
            and (open_days := set(index.day_of_week)) != set(range(7))
        ):
            return "weekday" if open_days == set(range(5)) else "open day"
        return unit if count == 1 else f"{count} {unit}s"


def read_inputs(arguments: argparse.Namespace) -> Contents:
    """Read the file as the options say."""
    try:
        return _read(arguments, split=False)
    except UnknownNameError:
        if not any(
            "," in name for name in [*(arguments.column or ()), *(arguments.covariates or ())]
        ):
            raise
    return _read(arguments, split=True)  # the commas are not part of a name, so they list several


def _read(arguments: argparse.Namespace, split: bool) -> Contents:
    def listed(given: Sequence[str] | None) -> list[str]:
        return [n.strip() for text in given or () for n in (text.split(",") if split else [text])]

    files = [Path(text) for text in arguments.covariates or () if is_file_name(text)]
    known = listed([text for text in arguments.covariates or () if not is_file_name(text)])
    context = [text for text in getattr(arguments, "context", None) or () if "=" not in text]
    if any(map(is_file_name, context)):
        raise ValueError("A file of context has a row for each series, and so goes with --by.")
    flagged = [arguments.censored] if arguments.censored else []
    table = read_file(arguments, listed(arguments.column), [*known, *context, *flagged])
    notes = list(table.attrs["notes"])
    if isinstance(table.index, pd.DatetimeIndex) and not table.index.is_unique:
        table = _without_repeats(table, notes)
    if not arguments.keep_partial:
        table = _whole_periods(table, notes)
    if not is_dated(table.index) and table.index.name is None:
        table.index = pd.RangeIndex(1, len(table) + 1)
    beside = {name: find_name(name, table.columns) for name in [*known, *context, *flagged]}
    values = _input_columns(table.drop(columns=list(beside.values())), arguments, notes)
    observed = np.flatnonzero(values.notna().any(axis=1))
    if not len(observed):
        raise ValueError(f"{list_names(values.columns)} has no values. Pick another with --column.")
    end = observed[-1] + 1
    if end < len(table):
        notes.append(f"The last {len(table) - end:,} row(s) have no value, and are yet to come.")
    at = _coming_date(getattr(arguments, "at", None), table.index, end)
    parts = [table[[beside[name] for name in known]]] * bool(known)
    parts += [covariate_file(path, arguments, table.index) for path in files]
    covariates = pd.concat(parts, axis=1, sort=True) if parts else None
    given = pd.DataFrame({name: table[beside[name]] for name in context}, table.index)
    flags = table[beside[flagged[0]]][:end] if flagged else None
    inputs = Contents(arguments.file, values[:end], covariates, given, at, notes, flags)
    return _with_coming(inputs, getattr(arguments, "coming", None) or ())


def is_file_name(text: str) -> bool:
    return Path(text).suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".parquet", ".gz")


def read_file(arguments: argparse.Namespace, columns: list[str], beside: list[str]) -> pd.DataFrame:
    where: dict[str, list[str]] = {}
    for name, value in arguments.where or ():
        where.setdefault(name, []).append(value)
    if arguments.spread and beside:
        raise ValueError("With --spread, give the covariates as a dated file of their own.")
    how = arguments.how
    if arguments.every and beside:
        if how == "count" or (how != "sum" and not columns):
            raise ValueError(f"With --how {how}, give the covariates as a dated file of their own.")
        how = dict.fromkeys(columns, how) | {
            n: "max" if n == arguments.censored else "mean" for n in beside
        }
    forms = ("empty", "date", "dayfirst", "decimal", "sep", "encoding", "sheet", "spread")
    return read_table(
        arguments.file,
        arguments.every,
        column=[*columns, *beside] if columns else None,
        where=where,
        how=how,
        missing=arguments.missing or (),
        header=False if arguments.header == 0 else arguments.header,
        **{name: getattr(arguments, name) for name in forms},
    )


def _without_repeats(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """One series may still repeat a few dates: where exports overlap, or the clocks go back."""
    index = table.index
    again = index.duplicated()
    if again.mean() > 0.3 or not quantities(table) or are_events(index):
        return table
    if table.reset_index(names="\0").duplicated().to_numpy()[again].all():
        what = "that repeat an earlier row's date and values"
    elif _are_clock_changes(index[again]):
        what = "of the hour that repeats when the clocks go back"
    else:
        return table
    notes.append(f"Skipped {again.sum():,} row(s) {what}, first at {show_label(index[again][0])}.")
    return table[~again]


def _are_clock_changes(times: pd.DatetimeIndex) -> bool:
    """Whether these lie within one hour a year, early on a Sunday in spring or autumn."""
    hours = times.floor("h").unique() if times.tz is None else times[:0]
    is_due = (hours.day_of_week == 6) & hours.hour.isin([1, 2, 3]) & hours.month.isin([4, 10, 11])
    return bool(len(hours) and is_due.all() and hours.year.is_unique)


def _whole_periods(table: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Half a day's sales would pass for a very quiet day."""
    first, last = table.attrs.get("partial", (False, False))
    if first or last:
        labels = " and ".join(map(show_label, table.index[[0] * first + [-1] * last]))
        notes.append(f"Left out {labels} for that; --keep-partial would keep it.")
    return table.iloc[int(first) : len(table) - last]


def _input_columns(
    table: pd.DataFrame, arguments: argparse.Namespace, notes: list[str]
) -> pd.DataFrame:
    names = list(table.columns) if arguments.column or arguments.spread else quantities(table)
    if isinstance(table.index, pd.DatetimeIndex) and not arguments.every:
        _check_one_series(table, names)
    if not names:
        raise ValueError(
            f"{arguments.file} has no column of quantities, only "
            f"{list_names(table.columns) or 'dates'}. Name the input with --column, or count the "
            "rows with --every 1D."
        )
    for name in names:
        if table[name].dtype.kind not in "biuf":
            raise ValueError(
                f"The column {name!r} holds text, not numbers. To keep the rows that have one of "
                f'its values, pass --where "{name}={table[name].dropna().iloc[0]}".'
            )
    if unused := [name for name in table.columns if name not in names]:
        notes.append(f"Not used: {list_names(unused)}.")
    if len(names) > 1 and not arguments.column and not arguments.spread:
        notes.append(
            f"All {len(names)} columns are inputs; --column and --covariates would choose."
        )
    return table[names]


def _check_one_series(table: pd.DataFrame, names: list[str]) -> None:
    """Refuse events and long tables, with the options that read them."""
    is_timed = (table.index != table.index.normalize()).any()
    is_irregular = is_timed and len(table) > 20 and are_events(table.index)
    is_log = is_irregular or not (names or table.index.is_unique)
    if not is_log and table.index.is_unique:
        return
    texts = [name for name, c in table.items() if c.dtype.kind == "O" and c.nunique() > 1]
    pick = f'--where "{texts[-1]}={table[texts[-1]].mode()[0]}"' if texts else "--where NAME=VALUE"
    if is_log:
        raise ValueError(
            f"The {len(table):,} rows are single events, not periods. Count or sum them with "
            f"--every 1D or --every 1h, and to keep one kind add {pick}."
        )
    if not texts:
        raise ValueError(
            f"Several rows have the date {show_label(table.index[table.index.duplicated()][0])}. "
            "Keep the one that is right, or add them up with --every 1D. If a column numbers "
            "several series, pick one with --where NAME=VALUE."
        )
    column = f" --column {names[0]!r}" * (len(names) > 1)
    raise ValueError(
        f"Several rows have the date {show_label(table.index[table.index.duplicated()][0])}. Keep "
        f"one series with {pick}{column}, take each on its own with --by {texts[-1]}, make a "
        f"column of each with --spread {texts[-1]}, or add the rows up with --every 1D."
    )


def _coming_date(text: str | None, index: pd.Index, end: int) -> pd.Timestamp | None:
    if text is None:
        return index[end] if is_dated(index) and end < len(index) else None
    dates = as_dates(pd.Index([text]), near=index)
    if dates is None or not is_dated(index):
        raise ValueError(
            f"--at needs a file with dates, and a date such as 2025-03-31; got {text}."
        )
    return like_dates(dates, index)[0]


def covariate_file(path: Path, arguments: argparse.Namespace, index: pd.Index) -> pd.DataFrame:
    try:
        table = read_table(path, dayfirst=arguments.dayfirst, decimal=arguments.decimal)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    if not is_dated(index) or not is_dated(table.index):
        raise ValueError(f"{path} is matched to the data by date, so both files need dates.")
    return table


def _with_coming(inputs: Contents, pairs: Sequence[tuple[str, str]]) -> Contents:
    """Put the values of --coming into the coming stage's row of covariates."""
    if not pairs:
        return inputs
    if inputs.covariates is None:
        raise ValueError(
            "--coming gives a covariate's value. Name the covariates with --covariates."
        )
    if pd.isna(inputs.coming):
        raise ValueError("The dates follow no calendar, so give the coming stage's with --at.")
    table = inputs.covariates
    table = table.reindex(table.index.union([inputs.coming]))
    for given, text in pairs:
        name = find_name(given, table.columns, "covariate")
        value = text if table[name].dtype.kind == "O" else read_number(text, f"--coming {given}")
        table[name] = table[name].mask(table.index == inputs.coming, value)
    return replace(inputs, covariates=table)


def read_number(text: str, what: str) -> float:
    """A number from the command line; true and false count as 1 and 0."""
    try:
        return float({"true": "1", "false": "0"}.get(text.lower(), text))
    except ValueError:
        raise ValueError(f"{what} must be a number, such as 12.5; got {text!r}.") from None
