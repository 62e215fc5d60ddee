"""Read a command's files as its options say."""

import argparse
import contextlib
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.cli.console import Console
from botorch_regime.cli.inputs import FileData
from botorch_regime.cli.options import split_names
from botorch_regime.data import read_table
from botorch_regime.data.calendar import are_events, is_dated, next_dates
from botorch_regime.data.files.cells import UnknownNameError, find_name
from botorch_regime.data.files.reshape import quantities
from botorch_regime.data.frames import list_names
from botorch_regime.data.labels import coming_labels, show_label
from botorch_regime.problem.variables import Choice


def read_inputs(arguments: argparse.Namespace, console: Console) -> FileData:
    """Read the file as the options say, and say what was read."""
    lists = arguments.by, arguments.column, arguments.covariates
    try:
        inputs = _read(arguments, *lists)
    except UnknownNameError:
        if not any("," in name for names in lists for name in names):
            raise
        # The commas are not part of a name, so they list several.
        inputs = _read(arguments, *map(split_names, lists))
    inputs = _with_coming(inputs, arguments.coming)
    inputs.announce(console)
    return inputs


def _read(
    arguments: argparse.Namespace, keys: list[str], columns: list[str], known: list[str]
) -> FileData:
    others = [*known, *arguments.context_columns, *filter(None, [arguments.censored])]
    table = _read_file(arguments, keys, columns, others)
    notes = list(table.attrs["notes"])
    by = [find_name(key, table.columns) for key in keys]
    if not by and isinstance(table.index, pd.DatetimeIndex) and not table.index.is_unique:
        table = _without_repeats(table, notes)
    if not arguments.keep_partial:
        table = _whole_periods(table, notes)
    if not is_dated(table.index) and table.index.name is None:
        table.index = pd.RangeIndex(1, len(table) + 1)
    beside = {name: find_name(name, table.columns) for name in others}
    inputs = _input_columns(table.drop(columns=[*by, *beside.values()]), arguments, notes)
    observed = np.flatnonzero(table[inputs].notna().any(axis=1))
    if not len(observed):
        raise ValueError(f"{list_names(inputs)} has no values. Pick another with --column.")
    end = observed[-1] + 1
    if by:  # the last date has rows of other series too
        end = table.index.searchsorted(table.index[end - 1], side="right")
    if end < len(table):
        notes.append(f"The last {len(table) - end:,} row(s) have no value, and are yet to come.")
    if by and end < len(table):
        table, end = _with_new_series(table, by, end)
    covariates = [table[[*by, *(beside[name] for name in known)]]] if known else []
    for path in arguments.covariate_files:
        covariates.append(read_beside(path, arguments, by))
        if not is_dated(table.index) or not is_dated(covariates[-1].index):
            raise ValueError(f"{path} is matched to the data by date, so both files need dates.")
    at = table.index[end] if is_dated(table.index) and end < len(table) else None
    if arguments.at is not None:
        at = coming_labels(table.index[:end], arguments.at, None)[0]
    return FileData(
        arguments.file,
        by,
        table[[*by, *inputs]][:end],
        table[beside[arguments.censored]][:end] if arguments.censored else None,
        covariates,
        table[[*by, *(beside[name] for name in arguments.context_columns)]],
        at,
        arguments.empty,
        arguments.attributes and read_beside(arguments.attributes, arguments, by),
        notes,
    )


def _with_new_series(table: pd.DataFrame, by: list[str], end: int) -> tuple[pd.DataFrame, int]:
    """Give the series that have only coming rows a blank one before `end`, which moves on."""
    is_first = ~table.duplicated(by).to_numpy()
    new = table.iloc[end:][is_first[end:]]
    new = new.set_axis(table.index[end - 1 : end].repeat(len(new)))
    return pd.concat([table.iloc[:end], new, table.iloc[end:]]), end + len(new)


def _read_file(
    arguments: argparse.Namespace, keys: list[str], columns: list[str], beside: list[str]
) -> pd.DataFrame:
    if arguments.spread and beside:
        raise ValueError("With --spread, give the covariates as a dated file of their own.")
    how = arguments.how
    if arguments.every and beside:
        if how == "count" or (how != "sum" and not columns):
            raise ValueError(f"With --how {how}, give the covariates as a dated file of their own.")
        how = dict.fromkeys(columns, how)
        how |= {name: "max" if name == arguments.censored else "mean" for name in beside}
    forms = ("date", "dayfirst", "decimal", "missing", "sep", "encoding", "sheet")
    return read_table(
        arguments.file,
        arguments.every,
        column=[*columns, *beside] if columns else None,
        where=arguments.where,
        spread=arguments.spread,
        by=keys or None,
        how=how,
        empty="auto" if arguments.by else arguments.empty or "auto",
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
    partial = table.index[[0] * first + [-1] * last]
    if len(partial):
        labels = " and ".join(map(show_label, partial))
        notes.append(f"Left out {labels} for that; --keep-partial would keep it.")
    return table[~table.index.isin(partial)]


def _input_columns(
    table: pd.DataFrame, arguments: argparse.Namespace, notes: list[str]
) -> list[str]:
    names = list(table.columns) if arguments.column or arguments.spread else quantities(table)
    if isinstance(table.index, pd.DatetimeIndex) and not (arguments.every or arguments.by):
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
    if arguments.by and len(names) > 1:
        raise ValueError(f"--by takes one input. Pick one of {list_names(names)} with --column.")
    if unused := [name for name in table.columns if name not in names]:
        notes.append(f"Not used: {list_names(unused)}.")
    if len(names) > 1 and not arguments.column and not arguments.spread:
        notes.append(
            f"All {len(names)} columns are inputs; --column and --covariates would choose."
        )
    return names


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
    date = show_label(table.index[table.index.duplicated()][0])
    if not texts:
        raise ValueError(
            f"Several rows have the date {date}. Keep the one that is right, or add them up with "
            f"--every 1D. If a column numbers several series, pick one with {pick}."
        )
    column = f" --column {names[0]!r}" * (len(names) > 1)
    raise ValueError(
        f"Several rows have the date {date}. Keep one series with {pick}{column}, take each on its "
        f"own with --by {texts[-1]}, make a column of each with --spread {texts[-1]}, or add the "
        "rows up with --every 1D."
    )


def read_beside(path: Path, arguments: argparse.Namespace, by: Sequence[str]) -> pd.DataFrame:
    """Another table than the data's. Those of the keys `by` that it has are read as theirs are."""
    forms = {"dayfirst": arguments.dayfirst, "decimal": arguments.decimal}
    choices = (keys for n in range(len(by), 0, -1) for keys in itertools.combinations(by, n))
    try:
        for keys in choices:
            with contextlib.suppress(UnknownNameError):
                table = read_table(path, by=keys, **forms)
                return table.rename(columns={find_name(key, table.columns): key for key in keys})
        return read_table(path, **forms)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def read_context(
    arguments: argparse.Namespace, wanted: Mapping[str, object], by: list[str], rows: pd.DataFrame
) -> Any:
    """What --context gives of the `wanted` variables: values for all, the data's `rows`, files."""
    if arguments.context and not wanted:
        raise ValueError(f"--context was given, but the space in {arguments.problem} has none.")
    values = {}
    for given, text in (each.split("=", 1) for each in arguments.context if "=" in each):
        name = find_name(given, wanted, "context")
        values[name] = read_value(wanted[name], text.strip(), name, "--context")
    tables = [rows] if rows.shape[1] > len(by) else []
    for path in arguments.context_files:
        tables.append(read_beside(path, arguments, by))
        if tables[-1].columns.intersection(by).empty:
            find_name(by[0], tables[-1].columns, f"column in {path} named")
    if not tables:
        return values or None
    table, *others = sorted(tables, key=lambda each: -len(each.columns.intersection(by)))
    for other in others:
        shared = [key for key in by if key in table and key in other]
        table = table.join(other.set_index(shared), on=shared)
    lacking = wanted.keys() - values
    names = {find_name(name, table.columns, "column of context named"): name for name in lacking}
    return table[[*table.columns.intersection(by), *names]].rename(columns=names).assign(**values)


def _with_coming(inputs: FileData, pairs: Sequence[tuple[str, str]]) -> FileData:
    """Put the values of --coming into the coming stage's row of covariates."""
    if not pairs:
        return inputs
    if not inputs.covariates:
        raise ValueError(
            "--coming gives a covariate's value. Name the covariates with --covariates."
        )
    coming = next_dates(inputs.index, 1)[0] if inputs.at is None else inputs.at
    if pd.isna(coming):
        raise ValueError("The dates follow no calendar, so give the coming stage's with --at.")
    table = pd.concat(inputs.covariates, axis=1, sort=True)
    table = table.reindex(table.index.union([coming]))
    for given, text in pairs:
        name = find_name(given, table.columns, "covariate")
        is_text = table[name].dtype.kind == "O"
        value = text if is_text else read_value(None, text, given, "--coming")
        table[name] = table[name].mask(table.index == coming, value)
    return replace(inputs, covariates=[table])


def read_value(variable: object, text: str, name: str, option: str) -> Any:
    """From the command line, one of a `Choice`, or else a number. True and false are 1 and 0."""
    if isinstance(variable, Choice):
        options = {str(each): each for each in variable.options}
        return options[find_name(text, options, f"{name!r} option")]
    try:
        return float({"true": "1", "false": "0"}.get(text.lower(), text))
    except ValueError:
        raise ValueError(f"{option} {name} must be a number, such as 12.5; got {text!r}.") from None
