"""Real monthly returns and regime labels, from data that `arch` and `statsmodels` ship."""

import importlib
from types import ModuleType

import pandas as pd


def months(first: str, last: str) -> pd.DatetimeIndex:
    """The first day of each month from `first` to `last`."""
    return pd.date_range(first, last, freq="MS", name="month")


def factor_returns(span: pd.DatetimeIndex) -> pd.DataFrame:
    """Kenneth French's monthly Mkt-RF, SMB and HML returns, in percent."""
    return _import_data("arch.data.frenchdata").load().reindex(span)


def bull_bear_labels(span: pd.DatetimeIndex) -> pd.Series:
    """0 for a month in which the market beat the risk-free rate, otherwise 1."""
    return (factor_returns(span)["Mkt-RF"] <= 0).astype(int)


def growth_inflation_labels(span: pd.DatetimeIndex) -> pd.Series:
    """The label of the last finished quarter: 2 for low growth, plus 1 for high inflation.

    US real GDP growth, or CPI inflation, is high when its year-on-year rate rose.
    """
    macro = _import_data("statsmodels.datasets.macrodata").load_pandas().data
    macro.index = pd.PeriodIndex.from_fields(
        year=macro["year"].astype(int), quarter=macro["quarter"].astype(int), freq="Q"
    )
    rose = macro[["realgdp", "cpi"]].pct_change(4).diff() > 0
    by_quarter = 2 * ~rose["realgdp"] + rose["cpi"]
    return by_quarter.loc[span.to_period("Q") - 1].set_axis(span)


def _import_data(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This problem reads its data from the package {module.partition('.')[0]}, which is "
            'not installed. Install the "data" extra: pip install ".[data]" in a clone.'
        ) from error
