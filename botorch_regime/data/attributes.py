"""What does not change of a panel's series, such as an item's group."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.frames import to_pandas
from botorch_regime.data.keys import Keys, keys_in, spelling
from botorch_regime.data.panel import indexed_by_name
from botorch_regime.notices import warn

_MOST_ATTRIBUTES = 20


def read_attributes(given: Any, names: Sequence[Hashable], by: Keys) -> pd.DataFrame:
    """Floats or text, indexed by the names' `spelling`. It may list series yet to come."""
    table = pd.DataFrame(dict(given)) if isinstance(given, Mapping) else to_pandas(given)
    if table is None:
        raise TypeError(
            f"`attributes` must be a table with a row for each series; got {given!r:.80}."
        )
    table = indexed_by_name(pd.DataFrame(table), by, names, "attributes")
    own = set(table.index)
    table = table.drop(columns=keys_in(table, by))
    table = table.set_axis(pd.Index(list(map(spelling, table.index)), dtype=object))
    if own.isdisjoint(names):
        raise ValueError(
            f"`attributes` names none of the series, which are {list(names)!r:.80}. Index it by "
            "their names, or give it the columns `by`."
        )
    lacking = set(names) - own
    if lacking and (unknown := own - set(names)):
        warn(
            f"`attributes` lacks {len(lacking):,} series, such as {min(lacking, key=str)!r}, and "
            f"has others, such as {min(unknown, key=str)!r}. Check that the names are alike."
        )
    if not 1 <= table.shape[1] <= _MOST_ATTRIBUTES:
        raise ValueError(
            f"`attributes` must have 1 to {_MOST_ATTRIBUTES} columns; got {table.shape[1]}."
        )
    return pd.DataFrame({str(name): _plain(column) for name, column in table.items()})


def _plain(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "biuf":
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index)
    return pd.Series([None if pd.isna(c) else str(c) for c in column], column.index, dtype=object)


def attributes_to_state(table: pd.DataFrame) -> dict[str, Any]:
    cells = {n: c.to_numpy() if c.dtype.kind == "f" else c.tolist() for n, c in table.items()}
    return {"names": table.index.tolist(), "columns": cells}


def attributes_from_state(state: dict[str, Any]) -> pd.DataFrame:
    names = pd.Index(state["names"], dtype=object)
    return pd.DataFrame({n: _plain(pd.Series(c, names)) for n, c in state["columns"].items()})
