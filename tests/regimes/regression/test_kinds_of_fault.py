"""Series on which a plain regression goes wrong, with truths that are known."""

import holidays
import numpy as np
import pandas as pd
import pytest
from dateutil.easter import easter
from scipy import stats

from botorch_regime import RegimeRegression
from botorch_regime.data.holidays import holidays_within, read_holidays
from botorch_regime.regimes.censoring import roughly_completed

pytestmark = pytest.mark.filterwarnings("ignore::botorch_regime.RegimeWarning")


def noisy(means, index, seed=0):
    return pd.Series(np.random.default_rng(seed).poisson(means, len(index)), index)


def medians(model, series, horizon, **options):
    return np.median(model.fit(series, horizon=horizon, seed=0, **options).paths(2000, 0), axis=0)


@pytest.mark.parametrize("left", [0, 5])
def test_days_with_next_to_no_stock_say_nothing(left):
    sales = noisy(80, pd.date_range("2025-01-06", periods=100))
    is_out = pd.Series(np.arange(100) >= 92, sales.index)
    found = medians(RegimeRegression(), sales.mask(is_out, left), 2, censored=is_out)
    assert found == pytest.approx(80, rel=0.1)


def test_rough_draws_restore_the_distribution_above_the_bounds():
    demand = np.random.default_rng(0).poisson(50, (1000, 1)).astype(float)
    drawn = roughly_completed(demand.clip(max=50), demand >= 50, pd.RangeIndex(1000))
    assert np.quantile(drawn, 0.9) == pytest.approx(stats.poisson.ppf(0.9, 50), abs=2)


def test_later_days_of_lumpy_demand_keep_its_mean():
    ratios = []
    for rng in map(np.random.default_rng, range(6)):
        sales = (rng.random(300) < 0.15) * rng.choice([24, 48, 120], 300)
        paths = RegimeRegression().fit(sales, horizon=5, seed=0).paths(4000, 0)
        ratios.append(paths[:, 1:].mean() / sales.mean())
    assert np.mean(ratios) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("given", "day", "name"),
    [
        ("GB", "2025-04-21", "Easter Monday"),
        ("PK", "2027-03-10", "Eid al-Fitr"),
        ("IN", "2025-10-02", "Dussehra"),
        (holidays.US(), "2026-07-03", "Independence Day"),
    ],
)
def test_a_holiday_has_one_name_whatever_its_source(given, day, name):
    start = np.array([day], "datetime64[D]")
    assert name in holidays_within(read_holidays(given), start, start + 1)[0]


@pytest.mark.parametrize("freq", ["MS", "ME"])
def test_a_month_follows_a_holiday_that_moves(freq):
    dates = pd.to_datetime([easter(year) for year in range(2012, 2025)])
    months = pd.date_range("2012-01-01", "2023-12-31", freq=freq)
    sales = noisy(1000 + 500 * months.to_period("M").isin(dates.to_period("M")), months)
    found = medians(RegimeRegression(holidays={"easter": dates}), sales, 4)
    assert found[2:] == pytest.approx([1500, 1000], rel=0.12)


def test_a_holiday_that_has_come_once_comes_again():
    weeks = pd.date_range("2022-03-07", "2023-12-25", freq="W-MON")
    sales = noisy(1000 + 700 * (weeks == "2022-12-19"), weeks)
    assert medians(RegimeRegression(holidays="US"), sales[:-1], 1) == pytest.approx(1700, rel=0.15)


@pytest.mark.parametrize("freq", ["B", "D"])
def test_the_last_working_day_is_found_when_a_month_ends_on_a_weekend(freq):
    days = pd.date_range("2023-01-02", "2025-05-29", freq=freq)
    sales = noisy(200 + 300 * days.isin(pd.date_range(days[0], days[-1], freq="BME")), days)
    assert medians(RegimeRegression(), sales, 1) == pytest.approx(500, rel=0.2)


@pytest.mark.parametrize(("freq", "horizon"), [("MS", 4), ("W-MON", 17)])
@pytest.mark.parametrize("factor", [0.2, 2.5])
def test_an_odd_spell_does_not_return(freq, horizon, factor):
    dates = pd.date_range("2016-01-01", "2021-06-30", freq=freq)
    usual = pd.Series(2000 + 400 * np.sin(dates.day_of_year / 58.1), dates)
    sales = noisy(usual * np.where(dates.to_period("Q") == "2020Q2", factor, 1), dates)
    found = medians(RegimeRegression(), sales[:-horizon], horizon)
    assert found == pytest.approx(usual[-horizon:].to_numpy(), rel=0.08)


def test_a_large_epidemic_is_no_odd_spell_though_every_summer_is_alike():
    weeks = np.arange(52 * 6)
    peaks = np.array([60, 300, 90, 40, 3000, 150])[weeks // 52]
    means = 0.1 + peaks * np.exp(-((weeks % 52 - 8) ** 2) / 30)
    cases = noisy(means, pd.date_range("2012-01-02", periods=len(weeks), freq="W-MON"))
    assert "Odd spells" not in RegimeRegression().fit(cases, seed=0).describe()


@pytest.mark.parametrize("factor", [1, 0.2])
def test_a_warm_start_is_set_up_anew_only_if_a_spell_has_come(factor):
    weeks = pd.date_range("2016-01-04", "2021-02-01", freq="W-MON")
    sales = noisy(2000 * np.where(weeks.to_period("Q") == "2020Q2", factor, 1), weeks)
    model = RegimeRegression()
    first = model.fit(sales[:"2020-03"], seed=0)
    later = model.fit(sales, seed=0, warm_start=first)
    assert ("Odd spells" in later.describe()) == (factor != 1)
    assert (later.tracker.set_up_at == first.tracker.set_up_at) == (factor == 1)
