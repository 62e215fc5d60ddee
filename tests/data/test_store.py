"""One rule for what is sent again, revised or absent, for one series and for a panel."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from botorch_regime import read_table
from botorch_regime.data.store import Store

DAYS = pd.date_range("2025-01-06", periods=120, name="date")
WIDE = pd.DataFrame(
    np.random.default_rng(0).poisson([0.3, 1.5, 50], (120, 3)), DAYS, ["slow", "mid", "fast"], float
)


def long(wide):
    return wide.melt(var_name="item", value_name="sold", ignore_index=False)


def sold(wide):
    """As a till exports it, without the days on which an item did not sell."""
    return long(wide).query("sold > 0")


def panel(*tables, revise=False, empty=None, covariates=None):
    store = Store(1, is_panel=True)
    for table in tables:
        by = "item" if "item" in table else None
        store = store.with_panel(table, by, by and "sold", covariates, None, revise, empty)
    return store


def frame(store):
    table = pd.DataFrame(store.table.values, store.index, store.table.columns)
    return table[[name for name in WIDE if name in table]]


def one_series(*tables, revise=False):
    store = Store(1, is_panel=False)
    for table in tables:
        store = store.with_series(table, False, None, None, revise)
    return store


def long_panel(*tables, revise=False):
    return panel(*map(long, tables), revise=revise, empty="closed")


def assert_holds(store, expected):
    pd.testing.assert_frame_equal(frame(store), expected, check_freq=False, check_column_type=False)


@pytest.fixture(params=[one_series, panel, long_panel])
def send(request):
    return request.param


@pytest.mark.parametrize("seed", range(5))
def test_overlapping_exports_add_up_to_the_whole(send, seed):
    rng = np.random.default_rng(seed)
    ends = [*np.sort(rng.integers(10, 120, 6)), 120]
    starts = [0, *(rng.integers(end) for end in ends[:-1])]
    assert_holds(send(*(WIDE[start:end] for start, end in zip(starts, ends, strict=True))), WIDE)


@pytest.mark.parametrize("seed", range(5))
def test_a_revised_export_is_read_as_if_it_were_the_first(send, seed):
    rng = np.random.default_rng(seed)
    mended = (WIDE + (rng.random(WIDE.shape) < 0.05)).mask(rng.random(WIDE.shape) < 0.05)
    mended = mended.drop(rng.choice(DAYS[1:-1], 4, replace=False))
    assert_holds(send(WIDE.drop(DAYS[[30, 70]]), mended, revise=True), mended)


@pytest.mark.parametrize("rows", [[50], [20, 90], [0, 1, 2], range(60), range(100, 117)])
def test_corrections_delete_nothing(send, rows):
    expected = WIDE.copy()
    expected.iloc[list(rows)[0]] += 1
    assert_holds(send(WIDE, expected.iloc[list(rows)], revise=True), expected)


@pytest.mark.parametrize("typed", ["2025-06-05", "2052-05-05", "2024-05-05"])
@pytest.mark.parametrize("rows", [7, 120])
def test_a_mistyped_date_is_taken_back(send, typed, rows):
    wrong = WIDE.rename({DAYS[-1]: pd.Timestamp(typed)}).sort_index()
    # An export of the latest rows says nothing of a date before the series.
    rows = 120 if typed < "2025" else rows
    assert_holds(send(wrong, WIDE[-rows:], revise=True), WIDE)


def test_changed_and_late_values_are_refused_and_blanks_are_warned_of(send):
    with pytest.raises(ValueError, match="'slow' for 2025-01-06 had 0 and now has 1.*revise"):
        send(WIDE, WIDE + 1)
    with pytest.raises(ValueError, match="2025-01-16 had no value"):
        send(WIDE.drop(DAYS[10]), WIDE)
    with pytest.warns(UserWarning, match="blank now"):
        assert_holds(send(WIDE, WIDE.mask(WIDE > 60)), WIDE)


def test_series_may_come_one_by_one():
    assert_holds(panel(*(WIDE[[name]][:end] for end in (100, 120) for name in WIDE)), WIDE)


@pytest.mark.parametrize("names", [["slow", "mid", "fast"], ["slow"]])
def test_an_absent_day_of_a_slow_item_is_a_zero(names):
    rows = sold(WIDE[names])
    expected = WIDE.loc[rows.index.min() : rows.index.max(), names]
    assert_holds(panel(rows), expected)
    weeks = [week for _, week in rows.groupby(rows.index.to_period("W"))]
    assert_holds(panel(*weeks), expected)


def test_an_absent_day_is_missing_where_zeros_are_written_or_never_near():
    gaps = WIDE.mask(np.random.default_rng(1).random(WIDE.shape) < 0.04)
    assert_holds(panel(long(gaps).dropna()), gaps)
    assert_holds(panel(sold(gaps)), gaps.fillna({"slow": 0, "mid": 0}))


def test_empty_overrules_that_until_another_is_given():
    assert_holds(panel(sold(WIDE), empty="missing"), WIDE.mask(WIDE == 0))
    gaps = WIDE.copy()
    gaps.iloc[40] = 0
    store = panel(sold(gaps[:100]), empty="zero")
    assert_holds(store.with_panel(sold(gaps), "item", None, None, None, False, None), gaps)
    with pytest.raises(ValueError, match="`empty` must be one of"):
        panel(sold(WIDE), empty="nought")


def test_closed_days_are_left_out_and_a_new_item_did_not_exist():
    expected = WIDE[DAYS.day_of_week < 6].copy()
    expected.iloc[:80, 1] = np.nan
    expected.iloc[80, 1] = 2
    assert_holds(panel(sold(expected)), expected)


@pytest.mark.parametrize("frequency", ["MS", "ME", "W-SUN", "h"])
def test_absent_periods_of_any_length_are_put_back(frequency):
    dates = pd.date_range("2025-03-20", periods=120, freq=frequency, tz="Europe/Paris", name="date")
    rows = sold(WIDE[["mid"]].set_axis(dates))
    assert_holds(panel(rows), WIDE[["mid"]].set_axis(dates)[rows.index[0] : rows.index[-1]])


def test_the_start_of_a_history_is_judged_without_its_end():
    # Its first days never come near zero, and only the later ones show that it can.
    values = pd.DataFrame({"fast": np.r_[[50.0] * 60, WIDE["mid"][60:]], "mid": WIDE["mid"] + 1})
    values.iloc[30, 0] = 0
    store = panel(sold(values))
    assert frame(store)["fast"].iloc[30] == 0
    assert np.isnan(frame(store.head(60))["fast"].iloc[30])


def test_repeated_rows_count_once_unless_they_differ_or_are_single_sales():
    rows = long(WIDE)
    with pytest.warns(UserWarning, match="counts once"):
        assert_holds(panel(pd.concat([rows, rows.tail(3)])), WIDE)
    with pytest.raises(ValueError, match="several rows of 'fast'"):
        panel(pd.concat([rows, rows.tail(1).assign(sold=1)]))
    with pytest.raises(ValueError, match="every="):
        panel(pd.concat([rows, rows]).assign(sold=1))


def test_a_panel_takes_its_own_columns_beside_a_table_for_all():
    rows = long(WIDE).assign(offer=np.resize(["flyer", "none"], 360))
    weather = pd.DataFrame({"heat": np.arange(121.0)}, pd.date_range(DAYS[0], periods=121))
    store = panel(rows[rows.index < DAYS[100]], rows, covariates=["offer", weather])
    assert store.known["offer"][:120].T.ravel().tolist() == rows["offer"].tolist()
    assert store.known["heat"][-1].tolist() == [120] * 3


def test_flags_under_dates_as_text_are_matched_by_date():
    sales = WIDE["fast"]
    flags = (sales > 55).set_axis(DAYS.astype(str))[::-1]
    store = Store(1, is_panel=False).with_series(sales, False, None, flags, False)
    assert store.table.censored[:, 0].tolist() == (sales > 55).tolist()


def blank_row(day):
    return pd.DataFrame({"item": ["new"], "sold": [np.nan]}, pd.Index([day], name="date"))


@pytest.mark.parametrize("day", [39, 40])
@pytest.mark.parametrize("is_apart", [False, True])
def test_a_blank_row_announces_a_series_and_adds_neither_zeros_nor_a_stage(day, is_apart):
    tables = [sold(WIDE[:40]), blank_row(DAYS[day])]
    store = panel(*tables) if is_apart else panel(pd.concat(tables))
    assert store.names[-1] == "new"
    assert np.isnan(store.table.values[:, -1]).all()
    assert store.coming[0] == DAYS[40]


@pytest.mark.parametrize(("empty", "sunday"), [("auto", 0), ("closed", 0), ("missing", np.nan)])
def test_a_series_that_never_opens_on_a_weekday_sells_nothing_then(empty, sunday):
    rows = long(WIDE)
    is_absent = (rows.index.day_of_week == 6) | (rows.index == DAYS[30])
    fast = frame(panel(rows[~is_absent | (rows["item"] != "fast")], empty=empty))["fast"]
    np.testing.assert_array_equal(fast[6::7], sunday)
    assert np.isnan(fast[DAYS[30]])


def test_keys_in_another_order_name_the_same_series():
    rows = pd.DataFrame({"store": [1, 2], "item": [2, 1], "sold": [5.0, 200.0]}, DAYS[[0, 0]])
    store = Store(1, is_panel=True)
    for day, by in [(0, ["store", "item"]), (1, ["item", "store"])]:
        store = store.with_panel(rows.set_axis(DAYS[[day, day]]), by, None, None, None, False, None)
    assert store.table.values.tolist() == [[5, 200], [5, 200]]


def test_a_date_without_a_row_takes_a_common_covariate_and_notes_one_of_its_own():
    promotions = pd.Series(np.arange(120) % 3 == 0, DAYS, float)
    rows = sold(WIDE)
    rows = rows.assign(promo=promotions[rows.index].to_numpy(), price=rows["item"].str.len())
    store = panel(rows, covariates=["promo", "price"])
    np.testing.assert_array_equal(store.known["promo"][:120, 0], promotions)
    (note,) = store.notes_on(0)
    assert "no 'price'" in note
    assert not store.notes_on(2)


def test_a_wide_tables_levels_are_matched_by_name():
    columns = pd.MultiIndex.from_tuples([("n", "egg"), ("s", "tea")], names=["store", "item"])
    wide = WIDE.iloc[:, 1:].set_axis(columns, axis=1)
    store = panel(wide[:60], wide[60:].swaplevel(axis=1))
    np.testing.assert_array_equal(store.table.values, wide)
    assert store.labels_of([0, 1]).equals(columns)


def test_zeros_that_were_left_out_may_be_written_down_later():
    store = panel(sold(WIDE[:-1]), WIDE)
    np.testing.assert_array_equal(frame(store), WIDE)


WEEKS = WIDE.set_axis(pd.Index(range(101, 221), name="week"))


@pytest.mark.parametrize("rows", [slice(50, 51), slice(40, 55), slice(None)])
def test_numbered_stages_are_corrected_by_their_numbers(send, rows):
    corrected = WEEKS.copy()
    corrected.iloc[rows, 2] += 3
    assert_holds(send(WEEKS, corrected.iloc[rows], revise=True), corrected)


def test_a_panels_numbered_stages_are_never_taken_for_new_ones():
    assert_holds(panel(WEEKS, WEEKS.iloc[50:53]), WEEKS)
    with pytest.raises(ValueError, match="revise the past"):
        panel(WEEKS, WEEKS.iloc[50:53] + 1)


def test_one_series_covariates_of_a_numbered_correction_are_not_put_on_the_last_stages():
    store = Store(1, is_panel=False).with_series(WEEKS["mid"], False, np.ones(120), None, False)
    with pytest.raises(ValueError, match="send all stages up to the last"):
        store.with_series(WEEKS["mid"].iloc[50:53], False, np.zeros(3), None, True)


@pytest.mark.parametrize("is_shared", [True, False])
def test_a_panels_numbered_covariates_go_by_their_numbers(is_shared):
    prices = pd.DataFrame({"price": WEEKS.index * 1.0}, WEEKS.index.astype("int32"))
    if not is_shared:
        prices = pd.concat(prices.assign(item=name) for name in WEEKS)
    store = panel(long(WEEKS.iloc[10:60]), long(WEEKS.iloc[60:61]), covariates=prices)
    assert store.known["price"][:, 1].tolist() == list(range(111, 163))


def test_earlier_gaps_stay_missing_if_the_first_long_table_leaves_out_no_row():
    """A checkpoint of format 3 has such gaps, which may have been blanks."""
    earlier = replace(panel(sold(WIDE[:-1])), empty=None)
    latest = earlier.with_panel(long(WIDE[-1:]), "item", "sold", None, None, False, None)
    assert frame(latest)["mid"].isna().sum() == (WIDE["mid"][:-1] == 0).sum()
    rolling = earlier.with_panel(sold(WIDE[9:]), "item", "sold", None, None, False, None)
    assert frame(rolling)["mid"].equals(WIDE["mid"])
    mended = latest.with_panel(sold(WIDE), "item", "sold", None, None, True, None)
    assert_holds(mended, WIDE)


def test_a_covariate_that_came_by_series_may_come_for_all_or_beside_the_input():
    store = panel(long(WIDE[:-2]).assign(price=1.0), covariates=["price"])
    prices = pd.DataFrame({"price": 2.0}, DAYS[-2:-1])
    store = store.with_panel(long(WIDE[-2:-1]), "item", "sold", prices, None, False, None)
    store = store.with_coming(long(WIDE[-1:]).assign(price=3.0), None)
    assert store.known["price"][-3:].tolist() == [[1] * 3, [2] * 3, [3] * 3]


def test_zeros_from_before_the_first_long_table_do_not_make_its_gaps_missing():
    assert_holds(panel(WIDE[:60], sold(WIDE[60:])), WIDE)


def test_closed_dates_leave_a_slow_items_zeros_as_they_are():
    open_days = WIDE.drop(DAYS[50])
    assert_holds(panel(sold(open_days), empty="closed"), open_days)


@pytest.mark.parametrize("index", [DAYS, pd.RangeIndex(120)])
@pytest.mark.parametrize("ids", [[2001, 2002, 2003], [1850, 2002, 2003]])
def test_ids_that_look_like_years_name_series(index, ids):
    assert panel(pd.DataFrame(WIDE.to_numpy(), index, ids)).names == tuple(ids)


def test_weeks_that_start_again_keep_the_order_of_their_rows():
    rows = pd.DataFrame({"item": "tea", "week": (np.arange(40) + 30) % 52 + 1, "sold": range(40)})
    assert panel(rows).table.values[:, 0].tolist() == list(range(40))


def test_a_column_that_did_not_number_the_first_stages_numbers_no_later_ones():
    rows = pd.DataFrame({"item": ["tea", "jam"] * 9, "lead_time": [2, 5] * 9, "sold": 1})
    assert len(panel(rows, rows[:2].assign(sold=7), revise=True).index) == 10


def test_some_covariates_may_be_given_without_the_others():
    store = panel(WIDE[:-1], covariates=pd.DataFrame({"price": 1.0, "rain": 0.5}, DAYS))
    known = store.with_coming(pd.DataFrame({"price": 2.0}, DAYS[-1:]), None).known
    assert (known["price"][-1, 0], known["rain"][-1, 0]) == (2, 0.5)


def quiet_log():
    rng = np.random.default_rng(0)
    times = DAYS.repeat(4) + pd.to_timedelta(rng.uniform(9, 17, 480), unit="h")
    items = rng.choice(["rare", "usual"], 480, p=[0.1, 0.9])
    return pd.DataFrame({"time": times, "item": items, "sold": 40.0})


def test_a_quiet_shops_hours_are_periods():
    store = panel(read_table(quiet_log(), "1h", by="item"))
    assert (len(store.index), np.nansum(store.table.values)) == pytest.approx((960, 19200), abs=8)


def test_a_period_without_rows_has_no_mean():
    values = panel(read_table(quiet_log(), "1D", by="item", how="mean")).table.values
    assert np.nanmin(values) == 40
    assert np.isnan(values).any()


def test_corrected_means_withdraw_no_others():
    log = quiet_log()
    tables = [read_table(t, "1D", by="item", how="mean") for t in (log, log.iloc[[40, 400]])]
    revised = panel(*tables, revise=True).table.values
    np.testing.assert_array_equal(revised, panel(tables[0]).table.values)


def test_events_at_round_minutes_are_still_events():
    log = quiet_log()
    rows = log.assign(time=log["time"].dt.floor("5min")).drop_duplicates(["time", "item"])
    with pytest.raises(ValueError, match="single events"):
        panel(rows)


def test_a_panels_weeks_go_on_into_the_next_year_with_their_covariates():
    def weeks(numbers, sold):
        return pd.DataFrame({"item": "tea", "week": numbers, "sold": sold, "price": sold})

    tables = weeks(range(1, 53), 20), weeks([1, 2], 90), weeks([3, 4], 91)
    store = panel(*tables, covariates=["price"])
    expected = [20] * 52 + [90, 90, 91, 91]
    assert store.table.values[:, 0].tolist() == store.known["price"][:-1, 0].tolist() == expected


def test_the_coming_row_has_its_covariate_where_the_numbers_skip():
    numbers = [*range(202401, 202453), 202501]
    rows = pd.DataFrame({"item": "tea", "week": numbers, "sold": [5] * 52 + [None]})
    assert panel(rows.assign(price=range(53)), covariates=["price"]).known["price"][-1, 0] == 52


def test_daily_covariates_by_series_are_refused_for_weeks():
    with pytest.raises(ValueError, match="several rows within each stage"):
        panel(long(WIDE[::7]), covariates=long(WIDE).rename(columns={"sold": "offer"}))
