"""A shop's series are named by store and item, in whatever shape its tables come."""

import io

import numpy as np
import pandas as pd
import pytest

from botorch_regime import Integer, Maximize, PanelOptimizer, Space, backtest
from botorch_regime.data import read_table
from botorch_regime.regimes import RecentWindow

DAYS = pd.date_range("2025-01-06", periods=40, name="date")
NAMES = pd.MultiIndex.from_product([["north", "south"], [101, 7]], names=["store", "item"])
WIDE = pd.DataFrame(np.random.default_rng(0).poisson([9, 30, 90, 270], (40, 4)), DAYS, NAMES)
LONG = WIDE.stack(["store", "item"]).rename("sold").reset_index()
ACROSS = WIDE.set_axis(DAYS.strftime("%Y-%m-%d")).T.reset_index()
KEYS = ["store", "item"]
SPACE = Space({"order": Integer(0, 3, relative=True)}, context=["price"])


def simulate(x, inputs, n):
    return inputs.context["price"] * np.minimum(x["order"], inputs.sample(n)) - x["order"]


def make(**options):
    options = {"budget": 8, "num_initial": 30, "seed": 0, "progress": False} | options
    return PanelOptimizer(RecentWindow(), SPACE, maximize=True, simulator=simulate, **options)


def observed(table, **options):
    panel = make()
    panel.observe(table, **options)
    data = panel.engine.data
    return pd.DataFrame(data.table.values, data.index, pd.Index(panel.series))


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (LONG, {"by": KEYS}),
        (LONG.set_index([*KEYS, "date"]), {"by": KEYS}),
        (LONG.astype({"item": float, "store": "category"}), {"by": tuple(KEYS)}),
        (ACROSS, {"by": KEYS}),
        (ACROSS.assign(description="tea"), {"by": KEYS, "column": "sold"}),
        (WIDE.T, {"by": KEYS}),
        (WIDE.T, {}),
        (WIDE, {}),
    ],
)
def test_every_shape_gives_the_same_series(table, options):
    found = observed(table, **options)
    assert list(found.columns) == list(NAMES)
    assert list(found.index) == list(DAYS)
    assert (found.to_numpy() == WIDE.to_numpy()).all()


@pytest.mark.parametrize("table", [LONG, ACROSS])
def test_files_give_them_too(table):
    read = read_table(io.StringIO(table.to_csv(index=False)), by=KEYS)
    found = observed(read, by=KEYS)
    assert (found[[(store, str(item)) for store, item in NAMES]].to_numpy() == WIDE).all(axis=None)


def test_one_series_can_be_picked_from_dates_across():
    file = io.StringIO(ACROSS.to_csv(index=False))
    found = read_table(file, where={"store": "south", "item": 7})
    assert found["value"].tolist() == WIDE["south", 7].tolist()


def test_flags_may_have_dates_across_and_run_further():
    flags = (WIDE.median() < WIDE).T
    panel = make()
    panel.observe(ACROSS.iloc[:, :-3], by=KEYS, censored=flags[::-1].reset_index())
    assert (panel.engine.data.table.censored == flags.T.to_numpy()[:-3]).all()


def test_a_table_with_one_key_holds_for_all_series_that_match():
    rain = pd.DataFrame(
        {"date": DAYS.repeat(2), "store": ["south", "north"] * 40, "rain": range(80)}
    )
    panel = make()
    store = panel.engine.data.with_panel(LONG, KEYS, "sold", rain, None, False, None)
    assert store.known["rain"][1].tolist() == [3, 3, 2, 2]
    catalogue = pd.DataFrame({"item": ["7", "101", "8"], "group": ["jam", "tea", "new"]})
    assert store.with_attributes(catalogue).attribute_table["group"].tolist() == ["tea", "jam"] * 2


def test_decisions_have_both_keys_and_resume(tmp_path):
    panel = make(checkpoint=tmp_path / "shop.ckpt")
    panel.observe(LONG[:-4], by=KEYS)
    prices = pd.DataFrame({"item": [7, 101], "price": [0.5, 4]})
    table = panel.decide(context=prices)
    assert table.index.equals(NAMES)
    assert table.index.names == KEYS
    assert (table["order"] > 0).tolist() == [True, False] * 2
    assert panel.predict(table[["order"]][::-1]).index.equals(NAMES[::-1])
    assert panel.posterior(("south", "7")).sample(500).mean() == pytest.approx(270, rel=0.05)
    loaded = PanelOptimizer.load(tmp_path / "shop.ckpt", simulator=simulate, autosave=False)
    for each in (panel, loaded):
        each.observe(LONG.astype({"item": str}), by=KEYS)
    pd.testing.assert_frame_equal(loaded.decide(context=prices), panel.decide(context=prices))


def test_series_cannot_change_their_number_of_keys():
    panel = make()
    panel.observe(LONG, by=KEYS)
    with pytest.raises(ValueError, match="same keys"):
        panel.observe(LONG[LONG.store == "north"], by="item", column="sold")


@pytest.mark.parametrize(
    "ids", [["1.1", "1.10", "1.2"], ["1E5", "2E3", "417"], ["1", "01", "1.0"], ["aB1", "Ab1", "c"]]
)
def test_an_id_is_a_label(ids):
    rows = WIDE.iloc[:, :3].set_axis(ids, axis=1).melt(var_name="item", ignore_index=False)
    read = read_table(io.StringIO(rows.to_csv()), "1D", by="item")
    assert observed(read, by="item")[ids].to_numpy().tolist() == WIDE.iloc[:, :3].values.tolist()


def test_where_tells_such_ids_apart():
    file = io.StringIO("date,item,sold\n2025-01-01,1.1,5\n2025-01-01,1.10,50\n2025-01-02,1.10,60\n")
    assert read_table(file, where={"item": "1.10"})["sold"].tolist() == [50, 60]


def test_whole_numbers_keep_their_series_in_any_type():
    rows = LONG[LONG.store == "north"].drop(columns="store")
    panel = make()
    panel.observe(rows[:-6], by="item")
    panel.observe(rows[:-4].astype({"item": float}), by="item")
    panel.observe(rows[:-2].astype({"item": float}).astype({"item": str}), by="item")
    panel.observe(read_table(io.StringIO(rows.astype({"item": float}).to_csv()), by="item"), "item")
    assert panel.series == [101, 7]


@pytest.mark.parametrize("from_file", [False, True])
def test_whole_numbers_in_ds_are_the_stages(from_file):
    rows = pd.DataFrame({"id": ["old"] * 9 + ["new"] * 3, "ds": [*range(1, 10), 7, 8, 9], "y": 5})
    rows = read_table(io.StringIO(rows.to_csv(index=False)), by="id") if from_file else rows
    assert observed(rows, by="id", empty="missing")["new"].dropna().index.tolist() == [7, 8, 9]


def test_a_delisted_item_is_left_out_but_a_forgotten_one_is_an_error():
    panel = make()
    panel.observe(LONG[:-1], by=KEYS)
    prices = pd.Series(3.0, NAMES, name="price")
    with pytest.raises(ValueError, match=r"missing for 1 series: \[\('north', 101\)\]"):
        panel.decide(context=prices[1:])
    table = panel.decide(context=prices[:-1])
    assert table["order"].isna().tolist() == [False, False, False, True]
    assert "left out" in table["note"].iloc[-1]


def test_a_backtest_takes_both_keys():
    habit = LONG.assign(order=20)
    result = backtest(
        RecentWindow(),
        LONG,
        SPACE,
        by=KEYS,
        objective=Maximize(),
        simulator=simulate,
        context=pd.DataFrame({"store": ["south", "north"], "price": [2, 3]}),
        rivals={"habit": habit},
        start=38,
        budget=8,
        num_initial=30,
        seed=0,
    )
    assert result.by_series.index.names == ["date", *KEYS]
    expected = (np.minimum(WIDE[-2:], 20) * [3, 3, 2, 2] - 20).sum(axis=1)
    assert result.table["habit"].tolist() == expected.tolist()
    assert result.gains_by_series("habit").index[-1] == ("south", 7)
    assert result.inputs["input"].tolist() == WIDE[-2:].sum(axis=1).tolist()


def test_a_spreadsheets_thousands_marks_are_no_part_of_an_id():
    file = io.StringIO('item,stock\n"2,050",1\n33,2\n,7\n')
    table = read_table(file, by="item")
    assert table["item"].tolist() == ["2050", "33", "(blank)"]
    assert "1 row(s) do not name their series" in table.attrs["notes"][-1]
