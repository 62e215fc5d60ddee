import numpy as np
import pandas as pd
import pytest

from botorch_regime.data.calendar import next_dates

HOURS = pd.date_range("2024-01-01", "2024-04-20", freq="h")
DAYS = pd.date_range("2024-01-01", "2024-12-01")
SHOP = HOURS[(HOURS.hour >= 8) & (HOURS.hour < np.where(HOURS.day_of_week == 5, 13, 18))]
CALENDARS = {
    "days": DAYS,
    "weekdays": DAYS[DAYS.day_of_week < 5],
    "deliveries": DAYS[DAYS.day_of_week.isin([0, 2, 4])],
    "shop": SHOP[SHOP.day_of_week < 6],
    "zoned shop": SHOP.tz_localize("Europe/Paris"),
    "zoned hours": pd.date_range("2024-09-01", "2024-10-29", freq="h", tz="Europe/Paris"),
    "no midnight": pd.date_range(end="2025-09-20", periods=90).tz_localize(
        "America/Santiago", nonexistent="shift_forward"
    ),
    "minutes": pd.date_range("2024-01-01", periods=200, freq="5min"),
    "weeks": pd.date_range("2020-01-05", periods=90, freq="W"),
    "fortnights": pd.date_range("2020-01-05", periods=90, freq="2W"),
    "four weeks": pd.date_range("2020-01-05", periods=90, freq="4W"),
    "month ends": pd.date_range("2010-01-01", periods=90, freq="ME"),
    "last working days": pd.date_range("2010-01-01", periods=90, freq="BME"),
    "mid-months": pd.date_range("2010-01-01", periods=90, freq="MS") + pd.Timedelta(days=14),
    "quarters": pd.date_range("2000-01-01", periods=90, freq="QS"),
    "years": pd.date_range("1930-01-01", periods=90, freq="YE"),
    "periods": pd.period_range("2000-01", periods=90, freq="M"),
    "weekday periods": DAYS[DAYS.day_of_week < 5].to_period("D"),
    "spans": pd.timedelta_range(0, periods=90, freq="15min"),
    "numbers": pd.Index(range(0, 450, 5)),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_a_calendar_is_carried_on(name):
    index = CALENDARS[name]
    for cut in (1, 2, 3, 7, 14, 60):
        assert list(next_dates(index[:-cut], cut)) == list(index[-cut:])


def test_a_holiday_does_not_hide_the_calendar():
    days = pd.bdate_range("2024-01-01", "2024-04-05").drop(["2024-03-29", "2024-04-01"])
    assert next_dates(days, 1)[0] == pd.Timestamp("2024-04-08")


@pytest.mark.parametrize("freq", ["B", "D"])
def test_a_day_that_is_closed_every_year_stays_closed(freq):
    days = pd.date_range("2017-01-01", "2019-12-24", freq=freq)
    days = days[days.strftime("%m-%d") != "12-25"]
    assert next_dates(days, 1)[0] == pd.Timestamp("2019-12-26")


def test_dates_without_a_pattern_are_not_made_up():
    gaps = np.random.default_rng(0).integers(1, 9, 60)
    assert next_dates(DAYS[np.cumsum(gaps)], 2).isna().all()
