"""What a regression found, in plain words."""

from __future__ import annotations

import html
import textwrap
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from botorch_regime.data.labels import show_label
from botorch_regime.regimes.regression.column import ColumnForecaster
from botorch_regime.regimes.regression.family import matrix_of
from botorch_regime.regimes.regression.regressors.covariates import curves
from botorch_regime.regimes.regression.regressors.seasons import evident_seasons
from botorch_regime.regimes.regression.rows import Rows, Timeline
from botorch_regime.regimes.regression.tracker import SET_UP_ROWS, Tracker

_CLEAR = 3.0  # standard errors
_LASTING = 0.25  # the correlation of one stage's regime with the next's


class DescribedTable(pd.DataFrame):
    """A table that prints below a description. What is computed from it is a plain table."""

    _metadata = ["description"]
    description = ""

    @classmethod
    def of(cls, table: pd.DataFrame, description: str) -> DescribedTable:
        """``table`` with a ``description``."""
        summary = cls(table)
        summary.description = description
        return summary

    def __repr__(self) -> str:
        return f"{self.description}\n\n{pd.DataFrame(self)!r}"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.description)}</pre>{self.to_html()}"


def describe(tracker: Tracker, timeline: Timeline, draws: np.ndarray) -> str:
    """A few lines on each column, given ``draws`` of the coming stage."""
    series, coming = timeline.series, timeline.labels[-1]
    draws = draws.reshape(len(draws), -1)
    stage = "the next stage" + ("" if pd.isna(coming) else f" ({show_label(coming)})")
    lines = [f"A regression on {series.num_stages:,} stages."]
    if series.bounds is not None:
        count = (~np.isnan(series.bounds)).any(axis=1).sum()
        lines.append(f"Censored: {count:,} rows, each read as at least the value seen.")
    for position, column in enumerate(tracker.columns):
        if series.num_columns > 1:
            lines.append(f"Column {series.columns[position] if series.columns else position}")
        rows = timeline.rows(position, max(0, series.num_stages - SET_UP_ROWS), series.num_stages)
        low, high = np.quantile(draws[:, position], [0.05, 0.95], method="nearest")
        forecast = (
            f"Forecast: {_number(draws[:, position].mean())} for {stage}, and with 90% "
            f"probability from {_number(low)} to {_number(high)}."
        )
        indent = "  " * (series.num_columns > 1)
        for line in (*_findings(column, rows, timeline), forecast):
            lines += textwrap.wrap(line, 96, initial_indent=indent, subsequent_indent=indent + "  ")
    if series.num_columns > 1:
        width = series.num_columns
        pairs = matrix_of(tracker.links(), width)[np.triu_indices(width, 1)]
        span = " to ".join(dict.fromkeys(f"{each:.2f}" for each in (pairs.min(), pairs.max())))
        lines.append(f"The correlation of the columns' forecast errors is {span}.")
    return "\n".join(lines)


def _findings(column: ColumnForecaster, rows: Rows, timeline: Timeline) -> Iterator[str]:
    switches, count = column.structure
    by_scale: defaultdict[str, float] = defaultdict(float)
    for share, terms, _ in column.members():
        by_scale[terms.scale.name] += share
    scale = max(by_scale, key=by_scale.__getitem__).replace("real", "plain")
    yield f"Values: {column.support.words}, forecast mostly on the {scale} scale."
    rows = column.last_break.applied(column.timed(rows))
    seasons = evident_seasons(column.seasons, rows.means(rows.values), rows.clock)
    yield f"Seasons: {' and '.join(map(str, seasons)) or 'none stands out'}."
    moves = column.moves()
    stays = " and ".join(map(_number, np.round(1 / (1 - np.diag(moves) / moves.sum(1) + 1e-9))))
    if count == 1 and switches == "level":
        yield "Regimes: one. The level is steady, and recent values add nothing to the forecast."
    elif count == 1:
        yield "Regimes: one. The level follows the recent values, and nothing switches."
    elif switches == "spread":
        yield (
            f"Regimes: {count}, from calm (0) to turbulent, which last about {stays} stages. They "
            "switch the spread, while the level follows the recent values."
        )
    elif np.sort(np.linalg.eigvals(moves / moves.sum(1, keepdims=True)).real)[-2] < _LASTING:
        yield (
            f"Regimes: {count}, each with its own level and spread. They hardly last, so they "
            "mostly describe the shape of the values' distribution."
        )
    else:
        yield (
            f"Regimes: {count}, which last about {stays} stages. Each has its own level and spread."
        )
    if rows.covariates:
        yield f"Covariates: {'; '.join(_effect(column, name) for name in rows.covariates)}."
    if effects := column.events.effects():
        yield f"Holidays and events: {'; '.join(f'{n} {does}' for n, does in effects.items())}."
    if column.last_break.factor != 1 or column.last_break.shift:
        label = show_label(timeline.labels[column.last_break.position])
        read = "left out" if np.isnan(column.last_break.factor) else "moved to the new level"
        yield f"Break: the series began anew at {label}, so earlier values are {read}."
    if column.strays:
        labels = ", ".join(show_label(timeline.labels[stage]) for stage in column.strays[-5:])
        yield (
            f"Strays: {len(column.strays)} stage(s) lay far outside all earlier values, and were "
            f"read as the nearest of those (the latest: {labels})."
        )


def _effect(column: ColumnForecaster, name: str) -> str:
    """What the most trusted variant has learned of a covariate."""
    _, terms, best = max(column.members(), key=lambda member: member[0])
    groups = np.array(terms.groups)
    line, curve, flag = (
        np.flatnonzero(groups == f"{k}: {name}") for k in ("line", "curve", "flag")
    )
    rise = 0.0
    if len(line):
        # With a memory, each feature is followed by its value a stage earlier.
        own, places = np.append(line[0], curve[:: len(line)]), np.array([-1.5, 0, 1.5])
        low, middle, high = np.column_stack([places, *curves(places)])
        ends = [best.standard_score(own, end - middle) for end in (low, high)]
        if ends[0] * ends[1] > 0 and np.abs(ends).min() > _CLEAR - 1:
            return f"{name} {'raises' if ends[0] > 0 else 'lowers'} the forecast at both extremes"
        rise = best.standard_score(own, high - low)
    elif len(flag):
        rise = best.standard_score(flag[:1], np.ones(1))
    is_text = name in column.categorical_names()
    if abs(rise) > _CLEAR and not is_text:
        return f"a higher {name} {'raises' if rise > 0 else 'lowers'} the forecast"
    singly = (best.standard_score(term, np.ones(1)) for term in np.r_[line, curve, flag][:, None])
    if max(map(abs, singly), default=0) > _CLEAR - is_text:
        return f"{name} matters"
    return f"{name} has no clear effect of its own"


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.3g}"
