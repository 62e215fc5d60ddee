"""Stock-outs, holidays, promotions, launches, jumps and uneven periods."""

import holidays
import numpy as np
import pandas as pd
import pytest

from botorch_regime import Poisson, RegimeHMM, RegimeRegression
from botorch_regime.data.calendar import next_dates

DAYS = pd.date_range("2021-01-04", periods=1500)


def sales_of(means, index=DAYS, seed=0):
    return pd.Series(np.random.default_rng(seed).poisson(means), index[: len(means)], name="sold")


def forecast_of(sales, model=None, **options):
    return (model or RegimeRegression()).fit(sales, seed=0, **options).sample(5000, seed=0).mean()


@pytest.mark.parametrize("model", [RegimeRegression(), RegimeHMM(Poisson(), 1)], ids=repr)
@pytest.mark.filterwarnings("ignore::botorch_regime.RegimeWarning")
def test_censored_sales_give_the_demands_mean(model):
    demands = [sales_of(np.full(300, 50), seed=seed) for seed in range(5)]
    assert forecast_of(demands[0].clip(upper=50), model) < 48
    means = [forecast_of(each.clip(upper=50), model, censored=each >= 50) for each in demands]
    assert np.mean(means) == pytest.approx(50, abs=1)


def test_flags_may_be_a_column_and_are_counted_in_words():
    table = sales_of(np.full(60, 20)).to_frame().assign(out=["yes", "no", ""] * 20)
    posterior = RegimeRegression().fit(table, censored="out", seed=0)
    assert "Censored: 20 rows" in posterior.describe()
    assert (posterior.series.values[:, 0] >= table["sold"]).all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [([True] * 9, "a flag for each"), ([2] * 10, "true or false"), ("out", "'out'")],
)
def test_flags_that_do_not_match_are_refused(flags, message):
    with pytest.raises(ValueError, match=message):
        RegimeRegression().fit(sales_of(np.full(10, 5)), censored=flags)


def test_a_moving_holiday_has_its_own_effect_and_leaves_the_next_week_alone():
    days = pd.date_range("2021-01-04", "2024-12-05")
    names = pd.Series([holidays.US(years=range(2021, 2025)).get(day, "") for day in days.date])
    factors = np.select([names.str.startswith("Thanks"), names != ""], [0.2, 0.6], 1.0)
    sales, model = sales_of(400 * factors, days), RegimeRegression(holidays="US")
    assert forecast_of(sales[:"2024-11-27"], model) == pytest.approx(80, rel=0.25)
    assert forecast_of(sales[:"2024-12-04"], model) == pytest.approx(400, rel=0.05)
    posterior = model.fit(sales[:"2024-11-25"], horizon=4, seed=0)
    assert posterior.paths(3000, 0).mean(axis=0) == pytest.approx([400, 400, 80, 400], rel=0.25)
    assert "Thanksgiving Day lowers it by" in " ".join(posterior.describe().split())


def test_holidays_that_do_nothing_change_nothing():
    sales = sales_of(np.full(700, 40))
    assert forecast_of(sales, RegimeRegression(holidays="DE-BY")) == forecast_of(sales)


@pytest.mark.parametrize("given", ["Narnia", "US-XX", ["not a date"], {"fair": 3.5}])
def test_unknown_holidays_are_refused(given):
    with pytest.raises(ValueError, match="holidays"):
        RegimeRegression(holidays=given)


def test_a_sharp_event_on_one_date_is_learned_without_a_name():
    days = pd.date_range("2021-01-04", "2025-02-14")
    sales = sales_of(np.where((days.month == 2) & (days.day == 14), 900, 60), days)
    assert forecast_of(sales[:-1]) == pytest.approx(900, rel=0.2)


def test_a_spike_that_a_category_explains_is_no_stray():
    kinds = np.where(np.arange(700) % 70 == 69, "fair", "none")
    sales, known = (
        sales_of(np.where(kinds == "fair", 800, 100)),
        pd.DataFrame({"kind": kinds}, DAYS[:700]),
    )
    assert forecast_of(sales[:-1], covariates=known) == pytest.approx(800, rel=0.3)


@pytest.mark.parametrize(
    ("dates", "stages", "remedy"),
    [
        (DAYS, DAYS[::7], "resample"),
        (DAYS[::7], DAYS, "ffill"),
        (DAYS[[3, 40, 55, 70]], DAYS, "fill_value=0"),
    ],
)
def test_covariates_on_other_dates_are_refused_with_the_remedy(dates, stages, remedy):
    known = pd.DataFrame({"event": np.random.default_rng(0).random(len(dates))}, dates)
    with pytest.raises(ValueError, match=remedy):
        RegimeRegression().fit(sales_of(np.full(70, 9), stages), covariates=known)


def test_zeros_before_a_launch_are_no_demand_but_a_slow_items_are():
    launched = sales_of(np.r_[np.zeros(90), np.where(DAYS[90:152].day_of_week == 5, 90, 30)])
    assert forecast_of(launched) == pytest.approx(90, rel=0.15)
    slow = pd.Series(np.r_[np.zeros(20), np.tile([1, *[0] * 14], 10)])
    assert "Break" not in RegimeRegression().fit(slow, seed=0).describe()


@pytest.mark.parametrize(("before", "after"), [(40, 5000), (5000, 40)])
@pytest.mark.filterwarnings("ignore:The last stage")
def test_a_warm_start_settles_after_a_jump(before, after):
    sales, model, posterior = (
        sales_of(np.repeat([before, after], [100, 9])),
        RegimeRegression(),
        None,
    )
    for seen in range(99, 110):
        posterior = model.fit(sales[:seen], seed=0, warm_start=posterior)
        if seen >= 103:
            assert posterior.sample(3000, 0).mean() == pytest.approx(after, rel=0.3)


def test_uneven_periods_have_next_dates_and_a_year_of_their_own():
    weeks = np.tile([4, 5, 4], 21)
    starts = pd.Timestamp("2019-02-03") + pd.to_timedelta(7 * (weeks.cumsum() - weeks), "D")
    halves = pd.date_range("2023-01-01", periods=50, freq="SME")
    for dates in (starts, halves):
        assert next_dates(dates[:-4], 4).equals(dates[-4:])
    assert forecast_of(sales_of(100 * weeks[:61], starts)) == pytest.approx(500, rel=0.08)
