"""Many series on one surrogate, against each series' exact best."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from botorch_regime import (
    Integer,
    Maximize,
    Minimize,
    PanelOptimizer,
    RegimeOptimizer,
    RegimeRegression,
    Space,
)

DAYS = pd.date_range("2025-01-06", periods=104, name="date")
LEVELS = pd.Series(np.geomspace(2, 600, 12), [f"item{i}" for i in range(12)])
WEEK = np.where(DAYS.day_of_week == 5, 2.0, 1.0)
SALES = pd.DataFrame(np.random.default_rng(0).poisson(np.outer(WEEK, LEVELS)), DAYS, LEVELS.index)
STOCK = pd.DataFrame({"stock": (LEVELS / 4).round()})


def shop(x, inputs, n):
    demand, held = inputs.paths(n).sum(axis=1), x["order"] + inputs.context["stock"]
    return {
        "profit": 4 * np.minimum(held, demand) - x["order"],
        "ok": demand <= held,
        "order_cost": x["order"],
    }


def make(**options):
    options = {
        "objective": Maximize("profit"),
        "simulator": shop,
        "seed": 0,
        "progress": False,
    } | options
    space = Space({"order": Integer(0, 3, relative=True)}, context=["stock"])
    return PanelOptimizer(RegimeRegression(), space, **options)


def small(**options):
    return make(num_initial=24, budget=8, **options)


def long(table, name="sold"):
    return table.melt(var_name="item", value_name=name, ignore_index=False).reset_index()


def test_orders_come_within_a_hundredth_of_each_series_best():
    panel = make(horizon=2)
    for seen in (100, 101):
        panel.observe(SALES[:seen])
        table = panel.decide(context=STOCK[::-1])
    ours, best, held = 0, 0, 0
    for name, stock in STOCK["stock"].items():
        demand = panel.posterior(name).paths(20_000, seed=0).sum(axis=1)
        orders = table.loc[name, "order"], np.quantile(demand, 0.75) - stock
        own, top = (np.mean(4 * np.minimum(q + stock, demand) - q) for q in orders)
        ours, best = ours + own, best + top
        held += table.loc[name, "lower"] <= own <= table.loc[name, "upper"]
    assert ours > 0.99 * best
    assert held >= 9
    assert panel.num_simulations == 160 + 2 * 40


def test_a_service_level_is_met_confirmed_and_asked_about():
    panel = make(objective=Minimize("order_cost", subject_to="ok >= 0.8"))
    panel.observe(SALES)
    table, measured = panel.decide(context=STOCK), panel.confirm(2000)
    assert measured["order"].equals(table["order"])
    assert measured["ok_mean"].mean() > 0.79
    assert measured["ok_mean"].median() < 0.92
    count, busier = panel.num_simulations, panel.what_if(2.0).decide()
    assert (busier["order"] + STOCK["stock"]).sum() == pytest.approx(
        2 * (table["order"] + STOCK["stock"]).sum(), rel=0.1
    )
    assert panel.num_simulations == count


def test_long_and_wide_tables_and_an_executor_give_the_same():
    with ThreadPoolExecutor(2) as pool:
        wide, shuffled = small(), small(executor=pool)
        for seen in (100, 101):
            wide.observe(SALES[:seen])
            shuffled.observe(
                long(SALES[:seen]).sort_values("date", ascending=False, kind="stable"),
                "item",
                "sold",
            )
            tables = (
                wide.decide(context=STOCK),
                shuffled.decide(context=STOCK.reset_index(names="item")),
            )
    pd.testing.assert_frame_equal(*tables, check_names=False)


def test_a_checkpoint_resumes_exactly_and_grows_little(tmp_path):
    path, offers = tmp_path / "run", pd.DataFrame({"offer": np.arange(104) % 9 == 0}, DAYS)
    panel, sold_out = small(horizon=2, checkpoint=path), SALES[:102] > 2.1 * LEVELS
    panel.observe(SALES[:100], covariates=offers, censored=sold_out[:100])
    panel.decide(context=STOCK)
    paths, size = panel.ask()[0].inputs.paths(5), path.stat().st_size
    panel.observe(SALES[100:101], censored=sold_out[100:101])
    assert path.stat().st_size < size + 25_000
    resumed = PanelOptimizer.load(path, shop, autosave=False)
    assert np.array_equal(resumed.pending[0].inputs.paths(5), paths)
    pd.testing.assert_frame_equal(panel.decide(context=STOCK), resumed.decide(context=STOCK))
    assert resumed.simulations_table().equals(panel.simulations_table())
    with pytest.raises(ValueError, match=r"PanelOptimizer\.load"):
        RegimeOptimizer.load(path)


def test_bad_stopped_and_new_series_are_told_of_in_their_rows():
    sales = SALES[:103].astype(float)
    sales.iloc[50, 0], sales.iloc[60:, 1], sales.iloc[:-4, 8] = np.inf, np.nan, np.nan
    panel = small()
    panel.observe(sales)
    table = panel.decide(context=STOCK)
    assert table["order"].isna().tolist() == [True, True] + [False] * 10
    for row, words in ((0, "no finite number"), (1, "stopped"), (8, "borrows")):
        assert words in table["note"].iloc[row]
    # The coming day is the new item's first Saturday.
    assert panel.posterior("item8").sample(2000, 0).mean() == pytest.approx(
        2 * LEVELS["item8"], rel=0.2
    )


def test_each_series_follows_its_own_covariate():
    rng = np.random.default_rng(1)
    offers = pd.DataFrame(rng.random((104, 2)) < 0.3, DAYS, ["a", "b"])
    offers.iloc[-1] = True, False
    sold = pd.DataFrame(rng.poisson(30 + 60 * offers), DAYS, ["a", "b"])[:-1].reindex(DAYS)
    panel = small()
    panel.observe(
        long(sold).assign(offer=long(offers)["sold"]), "item", "sold", covariates=["offer"]
    )
    means = [panel.posterior(name).sample(2000, 0).mean() for name in "ab"]
    assert means == pytest.approx([90, 30], rel=0.15)


@pytest.mark.parametrize(
    ("context", "message"),
    [
        (STOCK[1:], "missing for 1 series.*item0"),
        (STOCK.rename({"item3": "itme3"}), "itme3"),
        (None, "missing for 12"),
    ],
)
def test_context_is_matched_by_name_before_anything_is_simulated(context, message):
    panel = small()
    panel.observe(SALES)
    with pytest.raises(ValueError, match=message):
        panel.decide(context=context)
    assert (panel.num_simulations, panel.pending) == (0, [])


def test_changed_values_and_too_many_series_are_refused():
    panel = small()
    panel.observe(SALES)
    with pytest.raises(ValueError, match="'item0' for 2025-01-06 had 2"):
        panel.observe(SALES + 1)
    with pytest.raises(ValueError, match="20,000 series"):
        small().observe(np.ones((2, 20_002)))


def test_an_output_that_is_always_zero_without_an_order_is_stated_so():
    def simulate(x, inputs, n):
        demand = inputs.sample(n)
        sold = np.minimum(x["order"], demand)
        return {"profit": 3 * sold - x["order"] - 25 * (x["order"] > 0), "lost": demand - sold}

    space = {"order": Integer(0, 3, relative=True)}
    options = {"objective": Maximize("profit"), "simulator": simulate, "progress": False}
    panel = PanelOptimizer(RegimeRegression(), space, seed=0, num_initial=240, **options)
    panel.observe(SALES)
    idle = panel.decide().query("order == 0")
    assert len(idle) >= 3
    assert (idle[["mean", "lower", "upper"]] == 0).all(axis=None)
    assert (idle["lost_mean"] > 0).all()
