"""The series, covariates and context that a command has read from its files."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.cli.console import Console
from botorch_regime.data.calendar import is_dated, next_dates
from botorch_regime.data.frames import list_names
from botorch_regime.data.labels import show_label

_STEPS = (("week", 604800), ("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1))


@dataclass(frozen=True)
class FileData:
    """What the files hold. With `by`, each table also has those columns, and is a long one.

    Attributes:
        values: The input columns, up to the last stage that has a value.
        censored: For each of those rows, whether it is only a lower bound.
        covariates: Tables of what is known ahead, which may run further.
        context: The columns that give the context, likewise.
        at: The coming stage's date, if the user or the file gave it.
        empty: With `by`, what a date that a series lacks means.
        attributes: With `by`, a row for each series.
        notes: What was skipped or assumed.
    """

    path: Path
    by: list[str]
    values: pd.DataFrame
    censored: pd.Series | None
    covariates: list[pd.DataFrame]
    context: pd.DataFrame
    at: pd.Timestamp | None
    empty: str | None
    attributes: pd.DataFrame | None
    notes: list[str]

    @property
    def index(self) -> pd.Index:
        """The labels of the stages."""
        return self.values.index.unique() if self.by else self.values.index

    @property
    def columns(self) -> list[str]:
        return [name for name in self.values if name not in self.by]

    @property
    def num_series(self) -> int:
        return len(self.values[self.by].drop_duplicates()) if self.by else 1

    def covariates_for(self, horizon: int) -> Any:
        """By date, or else with a row for each stage and for `horizon` coming ones."""
        if self.by or not self.covariates:
            return self.covariates or None
        table = pd.concat(self.covariates, axis=1, sort=True)
        if is_dated(self.index):
            return table
        return table.reindex(self.index.append(next_dates(self.index, horizon)))

    def arguments(self, horizon: int) -> dict[str, Any]:
        """What `observe` and `backtest` take beside the values."""
        found = {"covariates": self.covariates_for(horizon), "censored": self.censored}
        of_panel = {"by": self.by, "empty": self.empty, "attributes": self.attributes}
        return found | of_panel if self.by else found

    def coming_dates(self, horizon: int | None) -> object:
        """Those of the file's rows that are yet to come, if it has enough; otherwise `at`."""
        ahead = self.context.index[len(self.values) :].unique()[: horizon or 0]
        is_listed = horizon and len(ahead) == horizon and is_dated(ahead) and ahead[0] == self.at
        return ahead if is_listed else self.at

    def describe(self) -> list[str]:
        """What was read, in sentences."""
        index = self.index
        period = self._period()
        span = f"{show_label(index[0])} to {show_label(index[-1])}"
        pace = f"every {period}" if period else "at uneven times"
        when = f"{span}, {pace}" if len(index) > 1 else show_label(index[0])
        size = f"{self.num_series:,} series" if self.by else f"{len(index):,} rows"
        lines = [
            f"Read {size} of {list_names(self.columns)} from {self.path.name}: "
            f"{when if is_dated(index) else 'no dates, taken as oldest first'}."
        ]
        if self.covariates:
            lines.append(f"Covariates: {list_names(self._covariate_names())}.")
        if gaps := int(self.values.isna().sum().sum()):
            lines.append(f"{gaps:,} value(s) are missing.")
        return lines + self.notes

    def announce(self, console: Console) -> None:
        """Say what was read, as every command does first."""
        console.say("\n  ".join(self.describe()) + "\n")
        index = self.index
        read = {
            "file": str(self.path),
            "rows": len(index),
            "series": self.num_series,
            "first": index[0].isoformat() if is_dated(index) else None,
            "last": index[-1].isoformat() if is_dated(index) else None,
            "period": self._period(),
            "columns": self.columns,
            "covariates": self._covariate_names(),
            "notes": self.notes,
        }
        console.answer(read=read)

    def _covariate_names(self) -> list[str]:
        return [name for table in self.covariates for name in table if name not in self.by]

    def _period(self) -> str | None:
        index = self.index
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
