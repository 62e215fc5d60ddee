"""The names of a panel's series, and the columns that hold them.

A name is a label, or a tuple with a label for each of several *keys*, such as store and item.
"""

import numbers
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.dates import is_date_text, is_time_name

Keys = tuple[str, ...]
By = str | Sequence[str] | None


def read_keys(by: By) -> Keys:
    keys = () if by is None else tuple(by) if isinstance(by, list | tuple | pd.Index) else (by,)
    if not all(isinstance(key, str) for key in keys) or len(set(keys)) < len(keys):
        raise TypeError(f"`by` must name a column, or list different ones; got {by!r:.80}.")
    return keys


def plain_name(name: Any) -> Hashable:
    """As a checkpoint can hold it. One blank cell makes pandas read the id 101 as 101.0."""
    if isinstance(name, tuple | list):
        return tuple(map(plain_name, name))
    is_number = isinstance(name, numbers.Real) and not isinstance(name, bool)
    return int(name) if is_number and abs(name) < np.inf and name == int(name) else str(name)


def spelling(name: Hashable) -> str:
    """A file does not keep the difference between 17 and "17", so names are matched by this."""
    return "\x1f".join(map(str, name)) if isinstance(name, tuple) else str(name)


def as_known(given: Iterable[Any], known: Sequence[Hashable]) -> list[Hashable]:
    """The names as plain ones, or as the `known` ones that they stand for."""
    names = list(map(plain_name, given))
    of_known = {spelling(name): name for name in known}
    # A checkpoint of format 3 holds a tuple as its text.
    spellings = [str(name) if str(name) in of_known else spelling(name) for name in names]
    exact = dict(zip(spellings, names, strict=True)) | of_known
    unmet = sorted(of_known.keys() - set(spellings))
    others = {_without_point(text): exact[text] for text in unmet}
    return [
        exact[text] if text in of_known else others.get(_without_point(text), exact[text])
        for text in spellings
    ]


def _without_point(text: str) -> str:
    """Files spell a whole number as 101.0 on one day, and as 101 on the next."""
    return re.sub(r"\.0\b", "", text)


def name_index(names: Iterable[Hashable], keys: Keys) -> pd.Index:
    """With a level for each key."""
    index = pd.Index(list(names))
    return index.set_names(keys) if len(keys) == index.nlevels else index


def keys_in(frame: pd.DataFrame, keys: Keys) -> list[str]:
    """Those that a table has, as columns or in its index."""
    return [key for key in keys if key in frame.columns or key in frame.index.names]


def with_keys(frame: pd.DataFrame, keys: Keys, known: Sequence[Hashable] = ()) -> pd.DataFrame:
    """With its keys as columns. A row with only some holds for all `known` series that match."""
    present = keys_in(frame, keys)
    if levels := [key for key in present if key not in frame]:
        frame = frame.reset_index(levels)
    if not known or len(present) in (0, len(keys)):
        return frame
    series = pd.DataFrame(list(known), columns=list(keys))
    of_series, parts = factorize(series, tuple(present))
    codes, names = factorize(frame, tuple(present), parts)
    positions = {name: i for i, name in enumerate(parts)}
    of_rows = np.array([positions.get(name, -1) for name in names])[codes]
    pairs = pd.DataFrame({"part": of_rows}).reset_index(names="row")
    pairs = pairs.merge(pd.DataFrame({"part": of_series}).reset_index(names="series"))
    cells = {key: series[key].to_numpy()[pairs["series"]] for key in keys}
    return frame.iloc[pairs["row"]].assign(**cells)


def factorize(
    frame: pd.DataFrame, keys: Keys, known: Sequence[Hashable] = ()
) -> tuple[np.ndarray, tuple[Hashable, ...]]:
    """For each row the position of its series, and their names in the order of their first rows."""
    labels = frame[list(keys)].reset_index(drop=True)
    for row, column in np.argwhere(labels.isna().to_numpy())[:1]:
        raise ValueError(f"Row {row} has no {keys[column]!r}. Name its series, or drop it.")
    codes = labels.groupby(list(keys), sort=False, observed=True).ngroup().to_numpy()
    firsts = labels.iloc[np.unique(codes, return_index=True)[1]].itertuples(index=False, name=None)
    names = as_known((name if len(keys) > 1 else name[0] for name in firsts), known)
    positions = {name: i for i, name in enumerate(dict.fromkeys(names))}
    return np.array([positions[name] for name in names], dtype=int)[codes], tuple(positions)


def numbers_stages(name: object, values: np.ndarray, series: np.ndarray) -> bool:
    """Whether a long table's column of numbers, such as `ds`, counts the stages of its series."""
    if not (is_time_name(name) or name == "t") or (values % 1 != 0).any():
        return False
    # Numbers that fall only once, and end below their start, begin again as a year's weeks do.
    own = pd.Series(values).groupby(series)
    falls = (own.diff() < 0).groupby(series).sum()
    starts_again = ((falls == 1) & (own.last() < own.first()) & (own.size() > 3)).any()
    has_repeats = pd.MultiIndex.from_arrays([series, values]).has_duplicates
    return name == "ds" or not (starts_again or has_repeats)


def dates_across(columns: Sequence[Any], keys: Keys) -> list[Any]:
    """The names of the columns that are dates, if most beside the keys are."""
    others = [name for name in columns if name not in keys]
    dates = [n for n in others if is_date_text(str(n)) or re.fullmatch(r"(19|20)\d\d", str(n))]
    return dates if 2 * len(dates) > len(others) else []


def as_long(frame: pd.DataFrame, dates: list[Any], column: str) -> pd.DataFrame:
    """A row for each series and date, from a table with a column for each of these `dates`."""
    others = [name for name in frame if name not in dates]
    return frame.melt(others, dates, var_name="date", value_name=column)
