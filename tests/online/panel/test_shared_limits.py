"""Limits on totals over a panel, against brute force and greedy allocation."""

import itertools

import numpy as np
import pandas as pd
import pytest

from botorch_regime import Integer, Maximize, PanelOptimizer, RegimeOptimizer, Space, backtest
from botorch_regime.regimes import RecentWindow
from botorch_regime.search.allocation import Allocation, Menu

DAYS = pd.date_range("2025-01-06", periods=40, name="date")
LEVELS = np.geomspace(8, 120, 8)
SALES = pd.DataFrame(np.random.default_rng(0).poisson(LEVELS, (40, 8)), DAYS).add_prefix("item")
PRICES = pd.DataFrame({"cost": [1, 2, 0.7, 1.5] * 2, "price": [3, 2.6, 2.5, 6] * 2}, SALES.columns)
SPACE = Space({"order": Integer(0, 3, relative=True)}, context=["cost", "price"])
OPTIONS = {"budget": 16, "num_initial": 80, "seed": 0, "progress": False}


def simulate(x, inputs, n):
    sold = np.minimum(x["order"], inputs.sample(n))
    spend = inputs.context["cost"] * x["order"]
    return {
        "profit": inputs.context["price"] * sold - spend,
        "spend": spend,
        "crates": np.ceil(x["order"] / 12),
        "waste": x["order"] - sold,
    }


def make(*limits, **options):
    objective = Maximize("profit", subject_to=limits)
    options = OPTIONS | {"objective": objective, "simulator": simulate} | options
    panel = PanelOptimizer(RecentWindow(), SPACE, **options)
    panel.observe(SALES[:-1])
    return panel


def spend(table):
    return (table["order"] * PRICES["cost"]).sum()


@pytest.fixture(scope="module")
def shop():
    panel = make("sum(spend) <= 300")
    return panel, panel.decide(context=PRICES)


@pytest.mark.parametrize("seed", range(8))
def test_an_allocation_is_that_of_brute_force(seed):
    rng = np.random.default_rng(seed)
    menu = Menu(rng.random((5, 4)), rng.random((5, 4, 2)), np.full(2, 2.3), np.full(2, 1e6))
    plans = map(np.array, itertools.product(range(4), repeat=5))
    best = max(menu.totals(plan)[0] for plan in plans if not menu.excess(plan).any())
    plan = Allocation(menu).whole_plan()
    assert not menu.excess(plan).any()
    assert menu.totals(plan)[0] == pytest.approx(best)


def test_a_budget_is_spent_as_greedy_allocation_would(shop):
    panel, table = shop
    draws = np.array([panel.posterior(name).sample(4000, seed=1) for name in SALES])
    chances = (draws[..., None] > np.arange(200)).mean(axis=1)
    costs = PRICES[["cost"]].to_numpy().repeat(200, axis=1)
    gains = PRICES[["price"]].to_numpy() * chances - costs
    ranked = np.argsort(-(gains / costs).ravel())
    bought = ranked[costs.ravel()[ranked].cumsum() <= 300]
    ours = sum(own[:order].sum() for own, order in zip(gains, table["order"], strict=True))
    assert 298 <= spend(table) <= 300
    assert ours > 0.99 * gains.ravel()[bought].sum()
    assert table["total(sum(spend) <= 300)"].iloc[0] == pytest.approx(spend(table))
    margin = (gains / costs).ravel()[bought[-1]]
    assert table["price(sum(spend) <= 300)"].iloc[0] == pytest.approx(margin, abs=0.15)


def test_what_if_and_confirm_keep_to_it(shop):
    panel, table = shop
    assert spend(panel.what_if(2).decide()) <= 300
    measured = panel.what_if(1).confirm(200, table)
    assert measured["total(sum(spend) <= 300)"].iloc[0] == pytest.approx(spend(table))
    assert not panel.what_if(1).confirm(20, table[["order"]] + 1)["feasible"].any()


def test_limits_can_be_changed_without_simulating(shop):
    panel = shop[0].what_if(1)
    limits = ["sum(spend) <= 9000", "sum(order) <= 150", "sum(order) >= 150"]
    panel.configure(objective=Maximize("profit", subject_to=limits))
    table = panel.recommend()
    assert table["order"].sum() == 150
    assert table["price(sum(spend) <= 9000)"].iloc[0] == 0


def test_it_says_which_limit_cannot_be_met(shop):
    panel = shop[0].what_if(1)
    limits = ["sum(spend) <= 9000", "sum(order) >= 5000"]
    panel.configure(objective=Maximize("profit", subject_to=limits))
    with pytest.warns(UserWarning, match=r"break 'sum\(order\) >= 5000'.*keep 'sum\(spend\)"):
        assert not panel.recommend()["feasible"].any()


def test_an_exact_total_without_a_formula_is_never_passed_and_resumes(tmp_path):
    panel = make("sum(crates) <= 20", checkpoint=tmp_path / "shop.ckpt")
    assert 19 <= np.ceil(panel.decide(context=PRICES)["order"] / 12).sum() <= 20
    loaded = PanelOptimizer.load(tmp_path / "shop.ckpt", simulator=simulate, autosave=False)
    tables = []
    for each in (panel, loaded):
        each.observe(SALES)
        tables.append(each.decide(context=PRICES))
    assert np.ceil(tables[0]["order"] / 12).sum() <= 20
    pd.testing.assert_frame_equal(*tables)


def test_a_noisy_total_gets_its_chance():
    panel = make("sum(waste) <= 8")
    table = panel.decide(context=PRICES)
    orders = table["order"].items()
    waste = sum((q - panel.posterior(n).sample(9000, seed=1)).clip(0).mean() for n, q in orders)
    assert 0.5 < table["chance(sum(waste) <= 8)"].iloc[0] < 1
    assert 5 < waste < 9.5


def test_a_backtest_gives_an_exact_total_at_its_worst():
    result = backtest(
        RecentWindow(),
        SALES.melt(var_name="item", ignore_index=False),
        SPACE,
        by="item",
        objective=Maximize("profit", subject_to=["sum(spend) <= 300", "sum(waste) <= 500"]),
        simulator=simulate,
        context=PRICES,
        rivals={"yesterday": lambda history, context: {"order": history.iloc[-1]}},
        start=38,
        **OPTIONS,
    )
    habit = SALES.shift()[-2:]
    row = result.summary.loc["yesterday"]
    assert row["sum(spend) <= 300"] == pytest.approx((habit @ PRICES["cost"]).max())
    assert row["sum(waste) <= 500"] == (habit - SALES[-2:]).clip(lower=0).sum(axis=1).mean()
    assert result.summary["feasible"].tolist() == [True, True, False]


def test_a_backtests_total_counts_a_series_that_only_the_rival_decided_for():
    class Fussy(RecentWindow):
        def validate(self, series):
            if series.values.mean() > 100:
                raise ValueError("It sells too much.")

    result = backtest(
        Fussy(),
        SALES.melt(var_name="item", ignore_index=False),
        SPACE,
        by="item",
        objective=Maximize("profit", subject_to=["sum(order) <= 75"]),
        simulator=simulate,
        context=PRICES,
        rivals={"ten": lambda history, context: {"order": 10}},
        start=39,
        **OPTIONS,
    )
    assert len(result.by_series) == 7
    assert result.summary.loc["ten", "sum(order) <= 75"] == 80
    assert not result.summary.loc["ten", "feasible"]


def test_one_series_has_no_totals():
    objective = Maximize("profit", subject_to=["sum(spend) <= 300"])
    with pytest.raises(ValueError, match="PanelOptimizer"):
        RegimeOptimizer(RecentWindow(), SPACE, objective=objective)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sum(sold) / sum(demand) >= 0.9", "ratio of totals"),
        ("sum(sold) >= demand", "mixes totals"),
        ("sum(sold + 1) >= 3", "no number"),
    ],
)
def test_what_is_no_total_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        Maximize("profit", subject_to=[text])


@pytest.mark.parametrize(
    ("limit", "weights", "factor"),
    [
        ("sum(2 * spend) <= 600", (2, 0), 2),
        ("150 >= 0.5 * sum(spend)", (0.5, 0), 0.5),
        ("sum(4 * spend) <= 1200 + 0.001 * sum(order)", (4, -0.001), 4),
    ],
)
def test_a_total_and_its_price_are_in_the_units_that_were_written(shop, limit, weights, factor):
    table = make(limit).decide(context=PRICES)
    total = np.dot(weights, [spend(table), table["order"].sum()])
    assert table[f"total({limit})"].iloc[0] == pytest.approx(total)
    price = shop[1]["price(sum(spend) <= 300)"].iloc[0]
    assert factor * table[f"price({limit})"].iloc[0] == pytest.approx(price, abs=0.15)


def test_the_stock_of_an_undecided_series_counts_towards_a_total():
    def earn(x, inputs, n):
        return 3 * np.minimum(x["order"], inputs.sample(n)) - x["order"]

    limit = "sum(order) + sum(stock) <= 500"
    space = Space({"order": Integer(0, 3, relative=True)}, context=["stock"])
    objective = Maximize(subject_to=[limit])
    panel = PanelOptimizer(RecentWindow(), space, objective=objective, simulator=earn, **OPTIONS)
    panel.observe(SALES.assign(new=np.nan))
    stocks = pd.DataFrame({"stock": [5] * 8 + [300]}, panel.series)
    for table in panel.decide(context=stocks), panel.confirm(20):
        assert 150 <= table["order"].sum() <= 160
        assert table[f"total({limit})"].iloc[0] == table["order"].sum() + 340


def test_a_least_order_keeps_no_large_series_from_its_best():
    def with_least(x, inputs, n):
        return simulate(x, inputs, n) | {"short": float(0 < x["order"] < 30)}

    table = make("short <= 0", simulator=with_least).decide(context=PRICES)
    assert table["feasible"].all()
    assert not table["order"].between(1, 29).any()
    assert (table["order"] / LEVELS)[-3:].between(0.8, 1.25).all()


def large_panel(simulator, limit, context=(), seed=0):
    """Of 300 items, of which the first three sell little."""
    levels = np.r_[2, 2, 2, np.linspace(100, 300, 297)]
    space = Space({"order": Integer(0, 3, relative=True)}, context=context)
    objective = Maximize("profit", subject_to=[limit])
    options = OPTIONS | {"objective": objective, "simulator": simulator, "seed": seed}
    panel = PanelOptimizer(RecentWindow(), space, **options)
    panel.observe(pd.DataFrame(np.random.default_rng(0).poisson(levels, (40, 300)), DAYS))
    return panel


def test_a_total_counts_the_one_item_whose_context_is_unlike_the_others():
    def chilled(x, inputs, n):
        profit = 4 * np.minimum(x["order"], inputs.sample(n)) - x["order"]
        return {"profit": profit, "fridge": inputs.context["chilled"] * x["order"]}

    panel = large_panel(chilled, "sum(fridge) <= 60", ["chilled"])
    table = panel.decide(context=pd.DataFrame({"chilled": np.arange(300) == 150}))
    assert 55 <= table["order"][150] == table["total(sum(fridge) <= 60)"][0] <= 60


def test_a_total_counts_a_surcharge_on_the_smallest_orders():
    def surcharged(x, inputs, n):
        profit = 4 * np.minimum(x["order"], inputs.sample(n)) - x["order"]
        return {"profit": profit, "spend": x["order"] + 5 * (0 < x["order"] < 4)}

    table = large_panel(surcharged, "sum(spend) <= 90000").decide()
    spent = (table["order"] + 5 * table["order"].between(1, 3)).sum()
    assert table["total(sum(spend) <= 90000)"][0] == pytest.approx(spent)


def test_a_context_that_no_trial_has_varied_is_named():
    panel = make("sum(spend) <= 300")
    panel.decide(context=PRICES.assign(cost=1))
    with pytest.warns(UserWarning, match=r"No simulation has had this value of \['cost'\]"):
        panel.recommend(context=PRICES.assign(cost=1.5))
    assert 1.5 * panel.decide()["order"].sum() <= 300


def test_a_series_own_exact_limit_holds_beside_a_total():
    table = make("crates <= 3", "sum(spend) <= 9000").decide(context=PRICES)
    assert table["order"][-3:].between(33, 36).all()


def test_a_total_that_forces_series_past_their_own_limits_is_named():
    with pytest.warns(UserWarning, match=r"series within 'sum\(order\) >= 600'"):
        assert not make("waste <= 2", "sum(order) >= 600").decide(context=PRICES)["feasible"].all()
