"""Periods that rows cover only in part or twice, and the date of the coming one."""

import numpy as np
import pandas as pd
import pytest

from botorch_regime import read_table
from botorch_regime.data.calendar import next_dates
from botorch_regime.data.labels import coming_labels

DAYS = pd.date_range("2025-01-06", periods=70, name="date")
DAILY = pd.DataFrame({"item": "tea", "sold": 100.0 + np.arange(70) * 37 % 50}, DAYS)


@pytest.mark.parametrize(("first_day", "is_partial"), [(0, False), (5, True)])
def test_a_log_that_begins_late_in_its_first_period_is_marked(first_day, is_partial):
    hours = np.random.default_rng(0).uniform(9, 17, 30 * (70 - first_day))
    times = DAYS[first_day:].repeat(30) + pd.to_timedelta(hours, unit="h")
    table = read_table(pd.DataFrame({"time": times.sort_values()}), every="1W")
    assert table.attrs["partial"] == (is_partial, False)


@pytest.mark.parametrize("by", [None, "item"])
def test_a_sum_with_unusually_many_blanks_is_missing(by):
    rows = DAILY.assign(sold=DAILY["sold"].mask(DAYS.day_of_week == 6))
    rows.loc[DAYS[14:17], "sold"] = np.nan
    weeks = read_table(rows, every="1W", column="sold", by=by)["sold"]
    expected = rows["sold"].to_numpy().reshape(10, 7)[:, :6].sum(axis=1)
    np.testing.assert_array_equal(weeks, expected)


def test_overlapping_exports_count_once_and_like_sales_twice():
    overlapping = pd.concat([DAILY[:40], DAILY[33:]])
    assert read_table(overlapping, every="1D")["sold"].tolist() == DAILY["sold"].tolist()
    twice = DAILY.iloc[np.arange(140) // 2]
    assert read_table(twice, every="1D")["sold"].tolist() == (2 * DAILY["sold"]).tolist()


def test_a_bare_date_stands_for_its_first_open_hour():
    hours = DAYS[:20].repeat(4) + pd.to_timedelta(np.tile([8, 9, 10, 11], 20), unit="h")
    coming = coming_labels(hours, "2025-01-28", 4)
    assert coming.equals(pd.date_range("2025-01-28 08:00", periods=4, freq="h"))


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Europe/London"])
@pytest.mark.parametrize("last", ["2025-04-03", "2025-10-29"])
def test_local_days_in_utc_go_on_by_days_after_the_clocks_change(zone, last):
    days = pd.date_range(end=last, periods=90, tz=zone).tz_convert("UTC")
    assert next_dates(days[:-2], 2).equals(days[-2:])
