import numpy as np
import pandas as pd
import pytest

from botorch_regime.data import read_table

DAYS = pd.date_range("2024-01-01", periods=70, name="date")
LONG = pd.DataFrame(
    {"shop": ["North", "South"] * 70, "sold": np.arange(140) % 17, "price": 2.5}, DAYS.repeat(2)
)


def till(rate=4.0):
    """A row for each sale of a shop that opens from 9 to 17, except on Sundays and one holiday."""
    rng = np.random.default_rng(0)
    hours = pd.date_range("2024-01-01", periods=70 * 24, freq="h")
    hours = hours[(hours.hour >= 9) & (hours.hour < 17) & (hours.day_of_week < 6)]
    hours = hours[hours.normalize() != "2024-02-14"]
    counts = pd.Series(rng.poisson(rate, len(hours)), hours)
    times = hours.repeat(counts) + pd.to_timedelta(rng.integers(3600, size=counts.sum()), unit="s")
    items = rng.choice(["bun", "pie"], len(times), p=[0.97, 0.03])
    sales = pd.DataFrame({"time": times.sort_values(), "item": items})
    return sales.assign(receipt=np.arange(len(sales)) // 2), counts


def test_events_are_counted_over_the_open_hours():
    sales, counts = till()
    table = read_table(sales, "1h")
    assert table["count"].to_dict() == counts.to_dict()
    assert (counts == 0).any()


def test_a_rare_item_is_zero_whenever_the_shop_was_open():
    sales, counts = till()
    pies = read_table(sales, "1D", where={"Item": "PIE"})["count"]
    assert list(pies.index) == list(counts.index.normalize().unique())
    assert pies.sum() == (sales["item"] == "pie").sum()
    assert read_table(sales, "1D", spread="item")["pie"].equals(pies)


@pytest.mark.parametrize(("empty", "value"), [("zero", 0), ("missing", np.nan)])
def test_empty_periods_can_be_told(empty, value):
    table = read_table(till()[0], "1D", empty=empty)
    np.testing.assert_equal(table.loc["2024-01-07", "count"], value)


def test_zero_days_are_put_back():
    slow = pd.Series(np.random.default_rng(1).poisson(0.5, 70), DAYS, name="sold")
    sent = slow[slow > 0]
    assert (
        read_table(sent, "1D")["sold"].to_dict() == slow[sent.index[0] : sent.index[-1]].to_dict()
    )


def test_a_gap_in_regular_readings_is_missing_and_not_zero():
    hours = pd.date_range("2024-01-01", periods=200, freq="h")
    load = pd.Series(100.0 + np.arange(200) % 7, hours, name="load").drop(hours[50])
    assert np.flatnonzero(read_table(load, "1h")["load"].isna()).tolist() == [50]


@pytest.mark.parametrize(("every", "rule"), [("1W", "W-MON"), ("month", "MS"), ("W-SAT", "W-SUN")])
def test_sums_and_means_agree_with_pandas(every, rule):
    rules = {"sold": "sum", "price": "mean"}
    expected = LONG.resample(rule, closed="left", label="left").agg(rules)
    table = read_table(LONG, every, how={"price": "mean"})
    pd.testing.assert_frame_equal(table, expected, check_freq=False, check_index_type=False)


@pytest.mark.parametrize("zone", ["Europe/Paris", "America/Santiago", "Asia/Kolkata"])
def test_periods_cross_a_change_of_the_clocks(zone):
    times = pd.date_range("2024-03-01", "2024-11-01", freq="30min", tz=zone, inclusive="left")
    ones = pd.Series(1, times, name="calls")
    assert (read_table(ones, "1h")["calls"] == 2).all()
    assert read_table(ones, "1D")["calls"].tolist() == ones.groupby(times.date).sum().tolist()


def test_a_period_that_the_rows_only_begin_is_marked():
    assert read_table(LONG, "1W").attrs["partial"] == (False, False)
    assert read_table(LONG[6:-4], "1W").attrs["partial"] == (True, True)


def test_a_long_table_is_filtered_or_spread():
    wide = read_table(LONG[::-1], spread="shop", column="sold")
    np.testing.assert_array_equal(wide, LONG["sold"].to_numpy().reshape(70, 2))
    south = read_table(LONG, where={"shop": "South"})
    assert list(south) == ["sold", "price"]
    assert south["sold"].tolist() == wide["South"].tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": "sald"}, "Did you mean 'sold'"),
        ({"where": {"shop": "East"}}, "no 'shop' value 'East', only 'North', 'South'"),
        ({"spread": "shop"}, 'column="sold"'),
        ({"spread": "price", "column": "sold"}, "several rows for 2024-01-01"),
        ({"every": "5m"}, "15min"),
        ({"every": "1s"}, "limit is 5,000,000 periods"),
        ({"every": "1D", "how": "median"}, "must be one of"),
        ({"how": "mean"}, "every="),
    ],
)
def test_arguments_that_do_not_fit_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        read_table(LONG, **options)
