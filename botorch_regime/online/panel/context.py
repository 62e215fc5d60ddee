"""Match a table with a row for each series, such as the stock in hand, to a panel."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.frames import to_pandas
from botorch_regime.problem.statement import Statement


def by_series(
    given: Any, columns: list[str], names: pd.Index, by: str | None, argument: str
) -> dict[Hashable, dict[str, Any]]:
    """Each series' values of `columns`, from a table, a Series or a dict."""
    if isinstance(given, Mapping):
        if set(given) <= set(columns) and not any(
            np.ndim(v) or isinstance(v, Mapping) for v in given.values()
        ):
            given = pd.DataFrame(dict(given), index=names)
        elif set(given) <= {*columns, by}:
            given = pd.DataFrame(dict(given))
        else:
            given = pd.DataFrame.from_dict(dict(given), orient="index").rename(
                columns={0: columns[0]}
            )
    table = to_pandas(given)
    if isinstance(table, pd.Series):
        table = table.to_frame(columns[0] if len(columns) == 1 else table.name)
    if table is None:
        raise TypeError(
            f"`{argument}` must be a table with a row for each series; got {given!r:.80}."
        )
    if missing := [name for name in columns if name not in table]:
        raise ValueError(f"`{argument}` lacks the columns {missing}; it has {list(table)!r:.200}.")
    # A file does not keep the difference between the name 17 and the name "17".
    known = {str(name): name for name in names.tolist()}
    others = [
        name
        for name in table
        if name not in columns and table[name].map(str).isin(list(known)).any()
    ]
    if by in table or (others and isinstance(table.index, pd.RangeIndex)):
        table = table.set_index(by if by in table else others[0])
    labels = pd.Index(table.index.map(str))
    if unknown := [label for label in labels if label not in known]:
        raise ValueError(
            f"`{argument}` names {len(unknown):,} series that the panel does not have: "
            f"{unknown!r:.200}. Correct the names, or `observe` those series first."
        )
    if not labels.is_unique:
        raise ValueError(f"`{argument}` has several rows for {labels[labels.duplicated()][0]!r}.")
    return dict(zip(map(known.get, labels), table[columns].to_dict("records"), strict=True))


def read_contexts(
    given: Any, statement: Statement, names: pd.Index, by: str | None
) -> dict[Hashable, np.ndarray]:
    """Each series' row of context."""
    if not statement.context.width:
        statement.read_context(given)  # which refuses it
    rows = {}
    for name, values in by_series(
        given, list(statement.context.variables), names, by, "context"
    ).items():
        try:
            rows[name] = statement.read_context(values)
        except ValueError as error:
            raise ValueError(f"For the series {name!r}: {error}") from None
    return rows
