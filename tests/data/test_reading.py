"""Every library's tables, every form of date, and data that are sent again."""

import datetime as dt
import json
import warnings
from collections import namedtuple

import dateutil.tz
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from botorch_regime.data.frames import named_columns
from botorch_regime.data.labels import index_from_state, index_to_state
from botorch_regime.data.series import read_series

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DAYS = pd.date_range("2025-01-01", periods=60)
SOLD = pd.Series(np.random.default_rng(0).poisson(20, 60), DAYS, name="sold")
FRAME = pd.DataFrame({"day": DAYS[:3], "a": [1, None, 3], "b": [4, 5, 6]})
LABELS = {
    "dates": DAYS,
    "objects": pd.Index(DAYS.date),
    "periods": DAYS.to_period(),
    "zoned": DAYS.tz_localize("Asia/Tokyo"),
    "arrow times": pd.Index(DAYS, dtype="timestamp[ns][pyarrow]"),
    "arrow dates": pd.Index(DAYS.date, dtype="date32[pyarrow]"),
    "month first": DAYS.strftime("%m/%d/%Y"),
    "day first": DAYS.strftime("%d/%m/%Y"),
    "names": DAYS.strftime("%d %b %Y"),
    "categories": pd.CategoricalIndex(DAYS.strftime("%Y-%m-%d")),
    "digits": DAYS.strftime("%Y%m%d").astype(int),
    "levels": pd.MultiIndex.from_product([["bread"], DAYS]),
}


@pytest.mark.parametrize(
    "data",
    [
        FRAME,
        FRAME.set_index("day", drop=False),
        FRAME.convert_dtypes(dtype_backend="pyarrow"),
        FRAME.assign(a=[1, "n/a", 3]),
        FRAME.to_dict("list"),
        FRAME.to_dict("records"),
        pl.from_pandas(FRAME),
        pl.from_pandas(FRAME).cast({"day": pl.Date}).reverse().lazy(),
        pa.Table.from_pandas(FRAME),
        pa.Table.from_pandas(FRAME.set_index("day")),
    ],
)
def test_every_table_reads_alike(data):
    series = read_series(data)
    np.testing.assert_array_equal(series.values, [[1, 4], [np.nan, 5], [3, 6]])
    assert list(series.index) == list(DAYS[:3])


@pytest.mark.parametrize("make", [pa.array, pl.Series])
def test_every_column_reads_alike(make):
    series = read_series(make([1, None, 3])).extend(make([4]))
    assert series.values.ravel().tolist() == [1, 3, 4]
    assert list(series.index) == [0, 1, 2, 3]


def test_another_librarys_columns_are_matched_by_name():
    series = read_series(FRAME[:2]).extend(pl.from_pandas(FRAME[["b", "day", "a"]]))
    series = series.extend({"b": 8, "a": 7}).extend(pd.Series({"b": 1, "day": DAYS[4], "a": 0}))
    assert series.values[2:].tolist() == [[3, 6], [7, 8], [0, 1]]


@pytest.mark.parametrize(
    "row",
    [
        {"b": 2, "a": 1},
        [{"b": 2, "a": 1}],
        {"b": [2], "a": np.ones(1)},
        namedtuple("Row", "b a")(2, 1),
        pd.Series({"b": 2, "a": 1}),
        pl.DataFrame({"b": [2], "a": [1]}),
    ],
)
def test_named_columns(row):
    assert named_columns(row).to_dict("list") == {"b": [2], "a": [1]}
    assert named_columns(named_columns(row).to_numpy()) is None


@pytest.mark.parametrize("name", LABELS)
def test_dates_of_any_form_are_ordered_and_recognised_when_sent_again(name):
    data = SOLD.set_axis(LABELS[name])
    first = read_series(data[:32][::-1])
    series = first.extend(data[32:33]).extend(data[20:50][::-1]).extend(data).extend(data[:5])
    assert series.values.ravel().tolist() == SOLD.tolist()
    assert read_series(SOLD[:40]).extend(data).index.equals(DAYS)


def test_ambiguous_text_is_settled_by_later_dates():
    data = SOLD.set_axis(LABELS["day first"])
    assert list(read_series(data[:9]).extend(data[5:]).index) == list(DAYS)


@pytest.mark.parametrize(
    "form",
    [
        list,
        np.array,
        lambda sold: sold.reset_index(drop=True),
        lambda sold: sold.set_axis(range(1, len(sold) + 1)),
        lambda sold: sold.set_axis([f"w{i}" for i in range(len(sold))]),
        lambda sold: sold,
    ],
)
def test_a_history_sent_again_is_skipped_and_a_revision_is_never_doubled(form):
    series = read_series(form(SOLD[:50])).extend(form(SOLD[:55]))
    assert series.values.ravel().tolist() == SOLD[:55].tolist()
    revised = SOLD.mask(DAYS == "2025-01-10", 99)
    with pytest.raises(ValueError, match=r"revise the past: (2025-01-10|stage \w+) had .* has 99"):
        series.extend(form(revised))
    applied = series.extend(form(revised), revise=True)
    assert applied.values.ravel().tolist() == revised.tolist()
    assert not applied.starts_with(series)


def test_values_that_recur_by_chance_are_new():
    assert read_series([0] * 30).extend([0] * 30).num_stages == 60
    assert read_series(pd.Series([5, 6])).extend(pd.Series([5, 6])).num_stages == 4
    weeks = pd.Series(SOLD.to_numpy()[:52], range(1, 53))
    assert read_series(weeks).extend(weeks[:1]).num_stages == 53


def test_a_late_row_takes_its_place_and_a_gap_withdraws_nothing():
    series = read_series(SOLD.drop(DAYS[7]))
    with pytest.raises(ValueError, match="2025-01-08 had no value"):
        series.extend(SOLD)
    with pytest.warns(UserWarning, match="blank now"):
        whole = series.extend(SOLD, revise=True).extend(SOLD.mask(DAYS[3] == DAYS))
    assert whole.index.equals(DAYS)
    assert whole.tail(5).values.ravel().tolist() == SOLD[5:].tolist()
    with pytest.warns(UserWarning, match="before the series' start"):
        assert read_series(SOLD[10:50]).extend(SOLD).num_stages == 50


def test_stages_that_came_without_dates_get_them_later():
    data = SOLD.iloc[[0, 2, 9, 12, 20]]
    assert read_series(data[:3]).extend(data.iloc[3]).extend(data).index.equals(data.index)


@pytest.mark.parametrize("freq", ["D", "h"])
def test_text_with_offsets_crosses_a_change_of_the_clocks(freq):
    times = pd.date_range(end="2025-11-03", periods=60, freq=freq, tz="America/New_York")
    data = SOLD.set_axis(times.astype(str))
    series = read_series(data[:20]).extend(data).extend(1)
    assert list(series.index.astype(str)[:-1]) == list(data.index)
    assert series.index[-1] == times[-1] + pd.Timedelta(1, freq)


def test_a_holiday_is_no_gap_but_a_missed_week_is():
    data = SOLD.set_axis(pd.bdate_range("2025-01-06", periods=60))
    assert read_series(data[:30]).extend(data[31:32]).num_stages == 31
    with pytest.warns(UserWarning, match="calendar so far"):
        read_series(data[:30]).extend(data[36:])


def suspects():
    rng = np.random.default_rng(0)
    times = DAYS[0] + pd.to_timedelta(np.sort(rng.integers(10**6, size=300)), unit="s")
    slow = pd.Series(rng.poisson(0.6, 60), DAYS)
    return [
        (pd.Series(1, times), 'count them by period.*every="1D"'),
        (pd.Series(rng.gamma(2, 9, 300), times), "sum them by period"),
        (pd.Series(1, times.normalize()), "count them by period"),
        (slow[slow > 0], 'no value is zero.*every="1D"'),
        ([rng.normal(size=n).cumsum() for n in (90, 70, 80)], "Each of the 3 lists"),
        (rng.normal(size=(3, 90)), "transpose"),
        (pd.concat([SOLD, SOLD + 50]).sort_index(kind="stable"), "separate series"),
        (pd.concat([SOLD[:40], SOLD[30:]]), "10 row.*Each counts once"),
    ]


@pytest.mark.parametrize(("data", "message"), suspects())
def test_data_of_another_shape_are_warned_of(data, message):
    with pytest.warns(UserWarning, match=message):
        read_series(data)


@pytest.mark.parametrize("shops", [["a", "b"], [1, 2]])
def test_a_long_table_is_refused_with_the_call_that_reads_it(shops):
    long = pd.concat([SOLD.to_frame().assign(shop=shop) for shop in shops])
    for data in (long, long.set_index("shop", append=True), pl.from_pandas(long.reset_index())):
        with pytest.raises(ValueError, match="spread='shop', column='sold'"):
            read_series(data)
    with pytest.raises(ValueError, match="dates start over"):
        read_series(pd.concat([SOLD, SOLD + 1]))


def test_ordinary_calendars_raise_no_doubt():
    hours = pd.date_range("2025-01-01", periods=2000, freq="h")
    late = hours + pd.to_timedelta(np.random.default_rng(0).integers(60, size=2000), unit="s")
    office = hours[(hours.hour > 8) & (hours.hour < 17) & (hours.day_of_week < 5)]
    months = pd.date_range("2015-01-01", periods=60, freq="BME")
    years = pd.date_range("1900", periods=50, freq="YS")
    for index in (
        office,
        late,
        months,
        years,
        pd.bdate_range("2025-01-01", periods=90).delete([9, 40]),
    ):
        assert read_series(pd.Series(1 + np.arange(len(index)) % 4, index)).num_stages == len(index)


def through_json(state):
    arrays = {name: value.copy() for name, value in state.items() if isinstance(value, np.ndarray)}
    assert all(array.dtype != object for array in arrays.values())
    return json.loads(json.dumps({k: v for k, v in state.items() if k not in arrays})) | arrays


def days_in(zone):
    try:
        return DAYS.tz_localize(zone)
    except AttributeError:
        pytest.skip("this version of pandas cannot use the zone")


ZONES = [
    "UTC",
    "Australia/Lord_Howe",
    dateutil.tz.tzutc(),
    dateutil.tz.tzlocal(),
    dateutil.tz.tzoffset(None, 7200),
    dateutil.tz.tzoffset("BRT", -10800),
    dateutil.tz.gettz("Europe/London"),
    dt.timezone(dt.timedelta(hours=-7), "PDT"),
    dt.timezone(dt.timedelta(hours=5, minutes=30), "IST"),
    dt.timezone(dt.timedelta(hours=1), "CET"),
    dt.timezone(dt.timedelta(hours=-3, minutes=-30)),
]


@pytest.mark.parametrize(
    "zone", [*ZONES, dt.timezone(dt.timedelta(hours=3), "ship's time")], ids=str
)
def test_any_zoned_index_that_saves_loads(zone):
    days_in(zone)
    rng = np.random.default_rng(0)
    for unit in ("s", "ms", "us", "ns"):
        moments = pd.to_datetime(np.sort(rng.integers(10**9, 2 * 10**9, 30)), unit="s", utc=True)
        index = moments.as_unit(unit).insert(30, pd.NaT).tz_convert(zone)
        loaded = index_from_state(through_json(index_to_state(index)))
        assert list(map(str, loaded)) == list(map(str, index))


@pytest.mark.parametrize("zone", ZONES, ids=str)
def test_a_zone_that_format_1_saved_as_text_loads(zone):
    index = days_in(zone)
    state = {"name": None, "kind": "zoned", "labels": index.tz_convert(None).to_numpy()}
    assert list(map(str, index_from_state(state | {"zone": str(index.tz)}))) == list(
        map(str, index)
    )
    with warnings.catch_warnings(action="ignore"):
        assert list(index_from_state(state | {"zone": "ship's time"})) == list(index)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(3, 30, 9),
        pd.Index([0.5, np.nan]),
        pd.Index([1, 2], dtype="uint8"),
        pd.Index([1, None], dtype="Int64"),
        pd.Index([True, False]),
        pd.Index([np.int64(1), "b", 10**30]),
        pd.Index([], dtype=str),
        pd.CategoricalIndex(["a", "b"], name="shift"),
        pd.interval_range(0, 2),
        pd.MultiIndex.from_product([["a"], [1, 2]]),
        pd.to_timedelta([1, None], unit="h"),
        pd.period_range("2024-01-01", periods=2, freq="2W-WED"),
    ],
)
def test_any_other_index_that_saves_loads(index):
    loaded = index_from_state(through_json(index_to_state(index)))
    assert len(loaded) == len(index)
    assert all(a == b or a == str(b) for a, b in zip(loaded.dropna(), index, strict=False))
