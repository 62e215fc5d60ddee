"""From the rows of a file to the series that is wanted: filter, spread, and sum by period."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from botorch_regime.data.calendar import are_events
from botorch_regime.data.dates import month_number, parse_time
from botorch_regime.data.files.cells import Cells, find_name, is_code_name, listed, narrowed
from botorch_regime.data.files.layout import TOTAL_LABEL
from botorch_regime.data.files.source import MAX_COLUMNS, check_size
from botorch_regime.data.frames import list_names
from botorch_regime.data.keys import Keys, plain_name
from botorch_regime.data.labels import show_label
from botorch_regime.data.periods import (
    MAX_CELLS,
    NO_SUMS,
    Periods,
    aggregate,
    closed_periods,
    leaves_zeros_out,
)

_RULES = ("sum", "mean", "min", "max", "first", "last", "count")
_TIME = "\0time"  # a column's name that no file has
_SERIAL_NAME = re.compile(r"transaction|invoice|ticket|receipt|(^|[ _])(no|nr|number)\.?$")


def matching_rows(frame: pd.DataFrame, where: Mapping[str, object], cells: Cells) -> np.ndarray:
    """Whether each row has one of the wanted values in each of the named columns."""
    keep = np.ones(len(frame), dtype=bool)
    for name, wanted in where.items():
        values = listed(wanted)
        # A column is compared as text if it spells a wanted id such as "1.10", which is not "1.1".
        ids = {v for v in values if isinstance(v, str) and re.search(r"\d[.eE]\d", v)}
        texts = cells.text(name) if ids and isinstance(cells.columns[name], pa.Array) else ()
        codes, labels = _labels(texts if ids and ids <= set(texts) else frame[name])
        spelled = [str(plain_name(int(v) if isinstance(v, bool) else v)) for v in values]
        found = [find_name(text, labels, f"{name!r} value") for text in spelled]
        keep &= np.isin(codes, [labels.index(label) for label in found])
    if not keep.any():
        raise ValueError(f"No row has all of {dict(where)}. Loosen `where`.")
    return keep


def _labels(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each row's code and the labels, as text. The id 9 comes before 10, and a blank last."""
    codes, values = pd.factorize(column)
    labels = [str(plain_name(value)) for value in values]
    order = np.argsort([label.zfill(30) if label.isdecimal() else label for label in labels])
    blank = ["(blank)"] if (codes < 0).any() else []
    return np.append(order.argsort(), len(order))[codes], [labels[i] for i in order] + blank


def quantities(frame: pd.DataFrame) -> list[str]:
    """The columns of numbers that measure something, as against naming or numbering rows."""
    numeric = [name for name, column in frame.items() if column.dtype.kind in "biuf"]
    return [name for name in numeric if frame[name].notna().any() and not _is_serial(frame[name])]


def _is_serial(column: pd.Series) -> bool:
    """Whether a column numbers the rows, as receipts are numbered."""
    name = str(column.name)
    values = column.dropna().to_numpy(dtype=float)
    if (values != np.floor(values)).any():
        return False
    if is_code_name(name):
        return True
    steps = np.diff(values)
    if len(steps) < 5 or np.mean(steps >= 0) < 0.98 or np.mean(steps > 0) < 0.05:
        return False
    is_counting = np.median(steps[steps > 0]) == 1 and not column.index.is_unique
    is_irregular = isinstance(column.index, pd.DatetimeIndex) and are_events(column.index)
    return bool(_SERIAL_NAME.search(name.lower()) or is_counting or is_irregular)


def without_totals(
    frame: pd.DataFrame, texts: Mapping[str, pd.Series], keep: np.ndarray, notes: list[str]
) -> np.ndarray:
    """`keep`, without rows such as item "Total" that repeat the sum of the other kept rows."""
    for name, column in (*frame.items(), *texts.items()):
        if column.dtype.kind != "O":
            continue
        codes, labels = pd.factorize(column)
        totals = [i for i, label in enumerate(labels[:10_000]) if TOTAL_LABEL.fullmatch(str(label))]
        if not totals or not (is_total := keep & np.isin(codes, totals)).any():
            continue
        numbers = frame.select_dtypes("number")
        sums = numbers[is_total].sum()
        if (np.isclose(sums, numbers[keep & ~is_total].sum(), 0.01) & (sums != 0)).any():
            notes.append(f"Skipped {is_total.sum():,} row(s) of totals, named so in {name!r}.")
            keep = keep & ~is_total
    return keep


def without_overlap(frame: pd.DataFrame, notes: list[str]) -> np.ndarray:
    """Flags the rows to keep. Exports that overlap go back in time, only to repeat whole rows."""
    keep = np.ones(len(frame), dtype=bool)
    if frame.index.is_monotonic_increasing or not (frame.nunique() > 1).any():
        return keep
    is_copy = frame.reset_index(names=_TIME).duplicated().to_numpy()
    first_back = 1 + np.argmax(frame.index[1:] < frame.index[:-1])
    if is_copy[:first_back].any() or not frame.index[~is_copy].is_monotonic_increasing:
        return keep
    notes.append(f"Skipped {is_copy.sum():,} row(s) that repeat an earlier row's date and values.")
    return ~is_copy


def unrolled(frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """One series from a row for each day and a column for each hour, or year and month."""
    index = frame.index
    names = [name for name in frame.columns if not TOTAL_LABEL.fullmatch(name)]
    if len(names) < 4 or not isinstance(index, pd.DatetimeIndex) or not index.is_unique:
        return frame
    if index.tz is not None or any(frame[name].dtype.kind not in "iuf" for name in names):
        return frame
    times = [parse_time(name) if re.search(r"(?i):|m$", name) else None for name in names]
    if [month_number(name.lower()) for name in names] == list(range(1, 13)):
        if not index.is_year_start.all():
            return frame
        starts = index.to_numpy().astype("datetime64[M]")
        steps = np.arange(12).astype("m8[M]")
    elif all(times) and len(set(times)) == len(times) and index.is_normalized:
        starts = index.to_numpy()
        steps = np.array([time[0] for time in times if time], "m8[us]")
    else:
        return frame
    notes.append(f"Took the columns {names[0]!r} to {names[-1]!r} as the stages of one series.")
    dates = pd.DatetimeIndex((starts[:, None] + steps).ravel().astype("M8[us]"), name="date")
    return pd.DataFrame({"value": frame[names].to_numpy().ravel()}, dates)


def spread_out(frame: pd.DataFrame, key: str, value: str) -> pd.DataFrame:
    """A column for each label in `key`, from a table with a row for each date and label."""
    codes, labels = _labels(frame[key])
    rows, dates = pd.factorize(frame.index)
    check_size(len(dates) * len(labels), MAX_CELLS, "cells")
    twice = pd.Index(rows * len(labels) + codes).duplicated()
    if twice.any():
        row = int(twice.argmax())
        raise ValueError(
            f"{labels[codes[row]]!r} has several rows for {show_label(frame.index[row])}. Sum them "
            'by period, as in every="1D", or keep one with `where`.'
        )
    wide = np.full((len(dates), len(labels)), np.nan)
    wide[rows, codes] = _in_numbers(frame[value]).to_numpy(dtype=float, na_value=np.nan)
    return pd.DataFrame(wide, dates.rename(frame.index.name), labels)


def _in_numbers(column: pd.Series) -> pd.Series:
    """Durations as seconds."""
    return column.dt.total_seconds() if column.dtype.kind == "m" else column


def by_period(
    frame: pd.DataFrame,
    keep: np.ndarray,
    periods: Periods,
    rules: dict[str, str],
    key: str | None,
    empty: str,
    notes: list[str],
) -> pd.DataFrame:
    """The kept rows by period. All rows show when the series was open.

    Args:
        rules: How each column is summed up. With none, the rows are counted.
        key: A column whose labels each get a column of the result.
        empty: What a period with no rows is: "zero", "missing", "closed", or "auto".
    """
    count = len(periods.starts)
    sizes = np.bincount(periods.of_row, minlength=count)
    is_empty = sizes == 0
    are_readings = bool(rules) and (sizes.max() == 1 or not are_events(frame.index))
    if not rules:
        frame = frame.assign(count=1)
        rules = {"count": "sum"}
    if are_readings:
        amounts = pd.to_numeric(frame[next(iter(rules))], errors="coerce").abs().fillna(0)
        sizes = np.bincount(periods.of_row, amounts.to_numpy(float), count)
    closed = closed_periods(periods, sizes) if empty == "auto" else is_empty & (empty == "closed")
    codes, labels = (0, [""]) if key is None else _labels(frame[key][keep])
    check_size(len(labels), MAX_COLUMNS, "columns")
    check_size(count * len(labels) * len(rules), MAX_CELLS, "cells")
    groups = periods.of_row[keep] * len(labels) + codes
    table = aggregate(frame[keep], groups, count * len(labels), rules, notes)
    is_zero = (np.bincount(groups, minlength=len(table)) == 0).reshape(count, -1)
    is_zero &= empty != "missing"
    if empty == "auto" and are_readings:
        values = pd.to_numeric(table.iloc[:, 0], errors="coerce").to_numpy(float, na_value=np.nan)
        is_zero &= leaves_zeros_out(values.reshape(count, -1)[~closed], is_zero[~closed])
    for name in (name for name, rule in rules.items() if rule in ("sum", "count")):
        table.loc[is_zero.ravel(), name] = pd.Timedelta(0) if table[name].dtype.kind == "m" else 0
    if key is not None:
        cells = table.apply(_in_numbers).to_numpy(dtype=float)
        table = pd.DataFrame(cells.reshape(count, -1), columns=labels)
    if closed.any():
        notes.append(f"Left out {closed.sum():,} period(s) with no rows, as closed.")
    if quiet := (is_empty & ~closed).sum():
        taken = "zero" if is_zero[is_empty & ~closed].any() else "missing"
        notes.append(f"Took {quiet:,} period(s) with no rows as {taken}.")
    table = table.set_axis(periods.starts)[~closed]
    floats = table.select_dtypes(float).items()
    return table.astype({name: narrowed(column.to_numpy()).dtype for name, column in floats})


def labelled(frame: pd.DataFrame, keys: Keys) -> pd.DataFrame:
    """A long table whose series are named by text, in order of date and then of name."""
    coded = {key: _labels(frame[key]) for key in keys}
    texts = {key: np.array(labels, dtype=object)[codes] for key, (codes, labels) in coded.items()}
    ranks = [codes for codes, _ in coded.values()]
    dates = pd.factorize(frame.index)[0]
    return frame.assign(**texts).iloc[np.lexsort([*ranks[::-1], dates])]


def long_by_period(
    frame: pd.DataFrame,
    starts: pd.DatetimeIndex,
    rules: dict[str, str],
    keys: Keys,
    notes: list[str],
) -> pd.DataFrame:
    """A row for each series and period that has any, given the `starts` of the rows' periods."""
    frame = labelled(frame.assign(**{_TIME: frame.index}).set_axis(starts), keys)
    frame = frame.assign(**({} if rules else {"count": 1}))
    is_first = ~frame.set_index(list(keys), append=True).index.duplicated()
    groups = is_first.cumsum() - 1
    rules = rules or {"count": "sum"}
    table = aggregate(frame.set_index(_TIME), groups, is_first.sum(), rules, notes)
    table = table.apply(_in_numbers).set_axis(frame.index[is_first])
    for key in reversed(keys):
        table.insert(0, key, frame[key].to_numpy()[is_first])
    table.attrs[NO_SUMS] = not {"sum", "count"} & set(rules.values())
    return table


def read_rules(
    frame: pd.DataFrame, chosen: list[str] | None, how: str | Mapping[str, str], notes: list[str]
) -> dict[str, str]:
    """How each column is summed up by period; nothing if the rows are only to be counted."""
    if isinstance(how, Mapping):
        given = {find_name(name, frame.columns): rule for name, rule in how.items()}
        default = "sum"
    else:
        given = {}
        default = how
    for rule in [default, *given.values()]:
        if rule not in _RULES:
            raise ValueError(f"`how` must be one of {list_names(_RULES)}; got {rule!r}.")
    if how == "count":
        return {}
    names = list(dict.fromkeys([*quantities(frame), *given])) if chosen is None else chosen
    if chosen is None and (others := [name for name in frame.columns if name not in names]):
        verb = "Summed up by period" if names else "Counted the rows of each period"
        notes.append(f"{verb}, without {list_names(others)}.")
    elif chosen and (again := frame.index.duplicated().sum()):
        notes.append(f"Summed up by period, with {again:,} row(s) that share a date with another.")
    rules = {}
    for name in names:
        is_number = frame[name].dtype.kind in "biufm"
        # Text may ride along beside numbers, but alone it would answer a mean with its first cell.
        takes_default = is_number or (len(names) == 1 and default != "sum")
        rule = given.get(name, default if takes_default else "first")
        if not is_number and rule not in ("first", "last", "count"):
            raise ValueError(f"The column {name!r} holds text, which has no {rule}.")
        rules[name] = rule
    return rules
