"""The size limits of the regime models."""

from __future__ import annotations

import numpy as np

from botorch_regime.data.series import Series

MAX_REGIMES = 30
MAX_STAGES = 1_000_000
MAX_COLUMNS = 100
MAX_VALUES = 5_000_000
MAX_SAMPLES = 1_000_000
MAX_WORK = 100_000_000  # stages x regimes**2, to which the time of a sweep is proportional
MAX_NUTS_STAGES = 20_000
_MAGNITUDES = (1e-100, 1e100)  # squares and their sums must stay within float64
_MANY_COLUMNS = (
    "Rows are stages, and columns are inputs that move together. For separate series, such as a "
    "shop's items, use PanelOptimizer, or --by in place of --spread."
)


def check_series(series: Series, num_regimes: int) -> None:
    """Refuse a series that is past the limits, or has a column with nothing in it."""
    shorten = "Use the recent part, or coarser stages."
    is_wide = series.num_columns > 2 * series.num_stages
    for_columns = "Is the table transposed? " * is_wide + _MANY_COLUMNS
    for size, limit, what, remedy in (
        (series.num_stages, MAX_STAGES, "stages", shorten),
        (series.num_columns, MAX_COLUMNS, "columns", for_columns),
        (series.values.size, MAX_VALUES, "values", shorten),
        (series.num_stages * num_regimes**2, MAX_WORK, "stages x regimes squared", shorten),
    ):
        if size > limit:
            raise ValueError(f"The limit is {limit:,} {what}, and this is {size:,}. {remedy}")
    unobserved = np.isnan(series.values).all(axis=0)
    if unobserved.any():
        place = "" if unobserved.all() else f" in column {unobserved.argmax()}"
        raise ValueError(f"Every value{place} is missing (NaN). Pass at least one observation.")
    for largest in np.nanmax(np.abs(series.values), axis=0):
        if largest > 0 and not _MAGNITUDES[0] <= largest <= _MAGNITUDES[1]:
            raise ValueError(
                f"The largest value of a column is {largest:.3g}, outside the limits of "
                f"{_MAGNITUDES[0]} to {_MAGNITUDES[1]}. Rescale the data."
            )
