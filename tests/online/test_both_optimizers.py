"""The same problem through one series' optimizer and a panel's, against the exact answer."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from botorch_regime import (
    Choice,
    Ensemble,
    Integer,
    Maximize,
    Minimize,
    PanelOptimizer,
    Real,
    RegimeOptimizer,
    RegimeRegression,
    SimulationError,
    Space,
    backtest,
    read_table,
)
from botorch_regime.regimes import RecentWindow

DAYS = pd.date_range("2025-01-06", periods=100, name="date")
SALES = pd.DataFrame(np.random.default_rng(0).poisson([40, 44, 36], (100, 3)), DAYS, list("abc"))
ORDERS = {"order": Real(0, 80)}
QUIET = {"seed": 0, "progress": False}


def profit(order, demand):
    return 3 * np.minimum(order, demand) - order


def shop(x, inputs, n):
    demand = inputs.sample(n)
    return {"profit": profit(x["order"], demand), "served": demand <= x["order"]}


class One:
    """Series "a" alone."""

    kind = RegimeOptimizer

    def __init__(self, space=ORDERS, model=None, **options):
        options = {"objective": Maximize("profit"), "simulator": shop} | QUIET | options
        self.optimizer = self.kind(model or RegimeRegression(), space, **options)

    def observe(self, table, **options):
        self.optimizer.observe(table["a"], **options)
        return self

    def decide(self, **options):
        """The row of "a" in a table of decisions."""
        decision = self.optimizer.decide(**options)
        row = self.optimizer.decisions_table().iloc[-1]
        return pd.Series({**row, "for": decision.dates[0]})

    def posterior(self):
        return self.optimizer.posterior

    def predict(self, order):
        return self.optimizer.predict({"order": [order]}).iloc[0]

    def demand(self):
        return self.posterior().sample(40_000, seed=0)

    def reload(self, path, simulator=shop):
        self.optimizer = self.kind.load(path, simulator)


class Many(One):
    """The same series among two others."""

    kind = PanelOptimizer

    def observe(self, table, **options):
        self.optimizer.observe(table, **options)
        return self

    def decide(self, **options):
        return self.optimizer.decide(**options).loc["a"]

    def posterior(self):
        return self.optimizer.posterior("a")

    def predict(self, order):
        return self.optimizer.predict({"order": {"a": order}}).loc["a"]


@pytest.fixture(params=[One, Many])
def run(request):
    return request.param


@pytest.mark.parametrize("beyond", [1e9, np.inf])
def test_the_decision_keeps_out_of_a_penalty_or_infinity(run, beyond):
    def cost(x, inputs, n):
        return np.full(n, beyond) if x["order"] > 30 else -profit(x["order"], inputs.sample(n))

    both = run(objective=Minimize(), simulator=cost).observe(SALES)
    row = both.decide()
    assert 27 <= row["order"] <= 30
    assert row["mean"] == pytest.approx(-profit(row["order"], both.demand()).mean(), rel=0.03)


@pytest.mark.parametrize(("limit", "vans"), [("wages <= 100", 4), ("wages < 100", 3)])
def test_an_exact_output_may_lie_on_its_limit(run, limit, vans):
    def fleet(x, inputs, n):
        return {"served": np.minimum(5 * x["vans"], inputs.sample(n)), "wages": 25 * x["vans"]}

    goal = Maximize("served", subject_to=[limit])
    row = run({"vans": Integer(0, 10)}, objective=goal, simulator=fleet).observe(SALES).decide()
    assert row["vans"] == vans
    assert row[f"chance({limit})"] == 1


@pytest.mark.parametrize("variable", [Integer, Real])
@pytest.mark.parametrize(
    ("limit", "low", "high"),
    [
        ("crates <= 2", 22, 24),
        ("crates < 3", 22, 24),
        ("0.1 * crates <= 0.3", 34, 36),
        ("odd <= 0", 50, 53),
    ],
)
def test_a_decision_goes_up_to_the_step_of_a_count_and_no_further(run, variable, limit, low, high):
    def packed(x, inputs, n):
        order = x["order"]
        counts = {"crates": np.ceil(order / 12), "odd": float(25 < order < 50)}
        return {"profit": profit(order, inputs.sample(n)), **counts}

    goal = Maximize("profit", subject_to=[limit])
    row = run({"order": variable(0, 80)}, objective=goal, simulator=packed).observe(SALES).decide()
    assert low <= row["order"] <= high


def test_a_limit_on_a_count_that_never_binds_leaves_untried_decisions_open():
    def packed(x, inputs, n):
        gain = 100 - (x["order"] - 61.3) ** 2
        return shop(x, inputs, n) | {"crates": np.ceil(x["order"] / 12), "gain": gain}

    one = One(objective=Maximize("profit", subject_to=["crates <= 99"]), simulator=packed)
    one.observe(SALES).decide()
    one.optimizer.configure(objective=Maximize("gain", subject_to=["crates <= 99"]))
    assert one.optimizer.recommend().x["order"] == pytest.approx(61.3, abs=0.1)


@pytest.mark.filterwarnings("ignore:Skipping")
@pytest.mark.parametrize("horizon", [None, 1])
def test_a_day_on_which_the_simulator_is_down_steers_nothing(run, horizon):
    both = run(on_failure="skip", horizon=horizon).observe(SALES[:97])
    before = both.decide()["order"]
    for count, simulator in [(98, lambda x, inputs, n: np.nan), (99, shop)]:
        both.optimizer.simulator = simulator
        assert both.observe(SALES[:count]).decide()["order"] == pytest.approx(before, abs=3)


@pytest.mark.parametrize("seed", [4, 8])
def test_one_series_takes_no_unchecked_step_beside_a_wall(seed):
    def store(x, inputs, n):
        return -np.inf if x["order"] > 250 else profit(x["order"], inputs.sample(n))

    one = One({"order": Integer(0, 900)}, objective=Maximize(), simulator=store, seed=seed)
    sales = pd.DataFrame({"a": np.random.default_rng(seed).poisson(300, 92)})
    orders = [one.observe(sales[:count]).optimizer.decide().x["order"] for count in (90, 91, 92)]
    assert max(orders) <= 250
    assert orders[-1] >= 246


@pytest.mark.filterwarnings("ignore:Skipping")
def test_a_series_whose_trials_all_fail_says_so():
    def priced(x, inputs, n):
        return np.nan if inputs.context["code"] == 7 else shop(x, inputs, n)

    many = Many(Space(ORDERS, context=["code"]), simulator=priced, on_failure="skip")
    codes = pd.DataFrame({"code": [0, 7, 3]}, list("abc"))
    with pytest.warns(UserWarning, match="No feasible decision was found for 1 series"):
        table = many.observe(SALES).optimizer.decide(context=codes)
    assert table["feasible"].tolist() == [True, False, True]
    assert table.loc["b", "note"].startswith("Simulations fail")


@pytest.mark.parametrize("seed", range(3))
def test_a_panel_never_passes_an_exact_limit_that_follows_no_formula(seed):
    def with_fee(x, inputs, n):
        spend = 2 * x["order"] + 30 * (0 < x["order"] < 40)
        return {"profit": profit(x["order"], inputs.sample(n)), "spend": spend}

    goal = Maximize("profit", subject_to=["spend <= 90"])
    space = {"order": Integer(0, 3, relative=True)}
    many = Many(space, RecentWindow(), objective=goal, simulator=with_fee, seed=seed)
    sales = pd.DataFrame(np.random.default_rng(0).poisson([3, 12, 33, 36, 90, 900], (60, 6)))
    table = many.observe(sales).optimizer.decide()
    spend = 2 * table["order"] + 30 * table["order"].between(1, 39)
    assert table["spend_mean"].tolist() == spend.tolist()
    assert spend.max() <= 90
    assert table["order"][2:].min() >= 25


def test_a_panel_learns_of_a_context_that_was_always_zero():
    def earned(price, order, stock, demand):
        sold = np.minimum(demand * (price / 4) ** -2.5, order + stock)
        return price * sold - 2 * order + 0.5 * (order + stock - sold)

    def priced(x, inputs, n):
        return earned(x["price"], x["order"], inputs.context["stock"], inputs.sample(n))

    space = Space({"price": Real(2, 8), "order": Real(0, 3, relative=True)}, context=["stock"])
    optimizer = Many(space, RecentWindow(), objective=Maximize(), simulator=priced).optimizer
    means = np.array([4, 12, 30, 80, 300])
    sales = pd.DataFrame(np.random.default_rng(0).poisson(means, (59, 5)))
    for day, cover in enumerate([0, [1.5, 0.5, 0.6, 1.4, 1.2], [0.3, 1.7, 1.2, 0.2, 1.8]]):
        optimizer.observe(sales[: 57 + day])
        stocks = means * cover
        table = optimizer.decide(context=pd.DataFrame({"stock": stocks}))
    for (name, row), stock, mean in zip(table.iterrows(), stocks, means, strict=True):
        demand = optimizer.posterior(name).sample(1000, seed=0)
        prices, orders = np.mgrid[2:8:30j, 0 : 3 * mean : 30j][..., None]
        best = earned(prices, orders, stock, demand).mean(-1).max()
        assert earned(row["price"], row["order"], stock, demand).mean() > 0.93 * best


def test_a_panel_names_the_series_whose_last_value_it_doubts():
    sales = SALES.copy()
    sales.iloc[-1, 1] = 9999
    notes = Many(num_initial=20, budget=4).observe(sales).optimizer.decide()["note"]
    assert notes.str.contains("not believed yet").tolist() == [False, True, False]


def test_a_panel_with_only_late_heats_left_asks_for_more_results():
    optimizer = Many().observe(SALES).optimizer
    optimizer.decide()
    for trial in optimizer.simulations_table()["trial"].tolist()[:-3]:
        optimizer.retract(trial)
    with pytest.raises(ValueError, match="Simulate more"):
        optimizer.recommend()


def test_a_backtest_counts_what_was_decided_for_a_series_without_data():
    rows = SALES.melt(var_name="item", value_name="sold", ignore_index=False)
    rows = rows[(rows.index != DAYS[-1]) | (rows["item"] != "a")]
    result = backtest(
        RecentWindow(),
        rows,
        ORDERS,
        by="item",
        column="sold",
        objective=Maximize("profit", subject_to=["sum(order) <= 130"]),
        simulator=shop,
        start=99,
        rivals={"plan": lambda history, context: {"order": 50}},
        num_initial=20,
        budget=4,
        **QUIET,
    )
    assert result.summary.loc["plan", ["sum(order) <= 130", "feasible"]].tolist() == [150, False]
    assert result.caveat.startswith("1 decision(s) for a series had no data")


def test_a_warning_points_at_the_users_own_line(run):
    both = run().observe(SALES)
    with pytest.warns(UserWarning, match="are blank now") as caught:
        both.observe(SALES.mask(SALES > 55))
    assert caught[0].filename == __file__


def test_the_decision_keeps_out_of_where_trials_fail(run):
    def fragile(x, inputs, n):
        return np.nan if x["order"] > 30 else profit(x["order"], inputs.sample(n))

    both = run(objective=Maximize(), simulator=fragile, on_failure="skip").observe(SALES)
    with pytest.warns(UserWarning, match="Skipping"):
        assert 26 <= both.decide()["order"] <= 30


@pytest.mark.filterwarnings("ignore:No feasible")
def test_a_limit_that_nothing_meets_is_flagged(run):
    objective = Maximize("profit", subject_to="served >= 0.9")
    row = run({"order": Real(0, 38)}, objective=objective).observe(SALES).decide()
    assert not row["feasible"]
    assert row["order"] > 36


def test_a_limit_holds_and_costs_little(run):
    objective = Maximize("profit", subject_to="served >= 0.9")
    both = run({"order": Integer(0, 80)}, objective=objective).observe(SALES)
    order = both.decide()["order"]
    assert 0.885 <= np.mean(both.demand() <= order) <= 0.96


def test_cvar_is_that_of_the_whole_forecast(run):
    both = run(objective=Maximize("profit", cvar=0.8)).observe(SALES)
    row = both.decide()
    demand = both.demand()

    def cvar(order):
        return np.sort(profit(order, demand))[: len(demand) // 5].mean()

    assert cvar(row["order"]) > 0.98 * max(map(cvar, range(25, 50)))
    assert row["mean"] == pytest.approx(cvar(row["order"]), rel=0.05)


def test_a_dear_change_is_not_made_and_a_cheap_one_is_counted(run):
    space = Space(ORDERS, start={"order": 25})
    dear = run(space, objective=Maximize("profit", change_cost={"order": 5})).observe(SALES)
    assert dear.decide()["order"] == 25
    cheap = run(space, objective=Maximize("profit", change_cost={"order": 0.5})).observe(SALES)
    row = cheap.decide()
    assert row["order"] == pytest.approx(np.median(cheap.demand()), abs=3)
    assert row["mean"] == pytest.approx(row["profit_mean"] - 0.5 * (row["order"] - 25))


def test_predict_gives_what_another_decision_would(run):
    both = run().observe(SALES)
    fewer = both.decide()["order"] - 4
    found = both.predict(fewer)
    assert found["profit_mean"] == pytest.approx(profit(fewer, both.demand()).mean(), rel=0.02)
    assert found["served_mean"] == pytest.approx(np.mean(both.demand() <= fewer), abs=0.05)
    with pytest.raises(ValueError, match="outside the variables' ranges"):
        both.predict(81)


def test_a_retracted_result_leaves_no_trace(run):
    rows = []
    for slip in (-9000.0, 1e5):
        both = run(budget=8, num_initial=24).observe(SALES)
        both.decide()
        (trial,) = both.optimizer.ask()
        both.optimizer.tell(trial, {"profit": slip, "served": 1})
        both.optimizer.recommend()
        both.optimizer.retract(trial)
        rows.append(both.decide())
    pd.testing.assert_series_equal(*rows)


def wrong_values():
    return SALES.mask(pd.Series(DAYS[-2] <= DAYS, DAYS), 400, axis=0)


def wrong_date():
    return SALES.rename({DAYS[-1]: DAYS[-1] + pd.Timedelta(days=23)})


@pytest.mark.filterwarnings("ignore::botorch_regime.RegimeWarning")
@pytest.mark.parametrize(
    ("wrong", "mended"),
    [
        (wrong_values(), SALES),
        (wrong_values(), SALES.mask(wrong_values() == 400)),
        (wrong_values(), SALES[:-2]),
        (SALES, SALES.drop(DAYS[-5:-3])),
        (wrong_date(), SALES),
    ],
    ids=["changed", "blanked", "cut", "deleted", "mistyped date"],
)
def test_after_a_revision_the_run_decides_as_a_fresh_one(run, wrong, mended, tmp_path):
    space = {"order": Integer(0, 3, relative=True)}
    job = run(space, RecentWindow(7), checkpoint=tmp_path / "run").observe(wrong)
    job.decide()
    job.observe(mended, revise=True).reload(tmp_path / "run")
    fresh = run(space, RecentWindow(7)).observe(mended)
    assert job.optimizer.num_stages == len(mended)
    assert job.demand().mean() == pytest.approx(fresh.demand().mean(), rel=0.01)
    ours, theirs = job.decide(), fresh.decide()
    assert ours["for"] == theirs["for"]
    assert ours["order"] == pytest.approx(theirs["order"], abs=4)


def test_the_decision_says_which_date_it_is_for(run):
    both = run(budget=2, num_initial=8).observe(SALES)
    assert both.decide()["for"] == "2025-04-16"
    assert both.decide(at="2025-04-19")["for"] == "2025-04-19"


def test_a_refusal_changes_nothing(run):
    space = Space(ORDERS, ["order + stock <= 70"], context=["stock"])
    both = run(space, budget=2, num_initial=8).observe(SALES)
    first = both.decide(context={"stock": 5})
    with pytest.raises(ValueError, match="No decision is feasible"):
        both.decide(context={"stock": 90}, at="2025-04-19")
    with pytest.raises(ValueError, match="revise=True"):
        both.observe(SALES + 1)
    pd.testing.assert_series_equal(both.decide(), first)


@pytest.mark.parametrize("horizon", [None, 2])
def test_a_killed_run_resumes_as_an_unbroken_one(run, horizon, tmp_path):
    calls = []

    def killed(x, inputs, n):
        calls.append(x)
        if len(calls) in (5, 30):
            raise KeyboardInterrupt
        return shop(x, inputs, n)

    options = {"budget": 12, "num_initial": 12, "horizon": horizon}
    unbroken = run(**options)
    job = run(**options, simulator=killed, checkpoint=tmp_path / "run")
    for seen in (98, 99, 100):
        expected = unbroken.observe(SALES[:seen]).decide()
        try:
            found = job.observe(SALES[:seen]).decide()
        except KeyboardInterrupt:
            job.reload(tmp_path / "run", killed)
            found = job.decide()
        pd.testing.assert_series_equal(found, expected)
    # Two calls were killed. The witness ran in both later stages, and again after the second kill.
    assert len(calls) == job.optimizer.num_simulations + 2 + 3
    assert job.optimizer.simulations_table().equals(unbroken.optimizer.simulations_table())


def test_codes_written_as_text_are_categories(run):
    rng = np.random.default_rng(0)
    codes = pd.DataFrame({"offer": np.r_[rng.integers(1, 4, 99), 2].astype(str)}, DAYS)
    means = codes["offer"].map({"1": 100, "2": 20, "3": 100}).to_numpy(float)
    sales = pd.DataFrame(rng.poisson(means[:99, None], (99, 3)), DAYS[:99], SALES.columns)
    assert run().observe(sales, covariates=codes).demand().mean() == pytest.approx(20, rel=0.2)


def test_dates_with_an_offset_follow_the_clock_into_summer(run):
    days = pd.date_range("2025-12-01", "2026-04-03", tz="Europe/Berlin")
    sales = pd.DataFrame({"a": np.where(days.day_of_week == 5, 300, 100)}, days.map(str))
    both = run().observe(sales[:100]).observe(sales)
    assert both.demand().mean() > 250


@pytest.mark.parametrize("by", [None, "item"])
def test_a_backtest_scores_rivals_with_their_own_stock_and_cvar(by):
    def sell(x, inputs, n):
        return profit(x["order"] + inputs.context["stock"], inputs.sample(n))

    def carry(x, context, observed):
        return {"stock": max(context["stock"] + x["order"] - observed[0], 0)}

    sales = SALES if by else SALES[["a"]]
    long = sales.melt(var_name="item", value_name="sold", ignore_index=False)
    result = backtest(
        RecentWindow(),
        long if by else sales["a"],
        Space(ORDERS, context=["stock"]),
        by=by,
        objective=Maximize(cvar=0.5),
        simulator=sell,
        start=96,
        context={"stock": 3},
        carry=carry,
        rivals={
            "yesterday": lambda history, context: {"order": history.iloc[-1]},
            "made": long.assign(order=42)[["item", "order"] if by else ["order"]],
        },
        budget=2,
        num_initial=8,
        **QUIET,
    )
    for name, orders in {"yesterday": sales.shift(), "made": 0 * sales + 42}.items():
        stock, totals = 3, []
        for day in DAYS[96:]:
            held = stock + orders.loc[day]
            totals.append(profit(held, sales.loc[day]).sum())
            stock = (held - sales.loc[day]).clip(lower=0)
        assert result.table[name].tolist() == pytest.approx(totals)
        assert result.summary.loc[name, "objective"] == pytest.approx(np.sort(totals)[:2].mean())


def test_a_model_is_asked_for_all_series_in_one_call(run):
    asked = []

    class Counted(RecentWindow):
        def forecast_all(self, request):
            asked.append(list(request.seeds))
            return super().forecast_all(request)

    both = run(model=Counted(), budget=2, num_initial=8).observe(SALES)
    both.decide()
    both.decide()
    assert asked == [[0] if run is One else [0, 1, 2]]


def test_an_interrupt_cancels_a_panels_queued_forecasts():
    begun = []

    class Interrupted(RecentWindow):
        def validate(self, series):
            begun.append(time.sleep(0.005))
            if len(begun) == 1:
                raise KeyboardInterrupt

    with ThreadPoolExecutor(1) as pool:
        many = Many(model=Interrupted(), executor=pool).observe(pd.DataFrame(np.ones((9, 320))))
        with pytest.raises(KeyboardInterrupt):
            many.decide()
    assert len(begun) < 160
    with pytest.raises(SimulationError, match="executor"):
        many.decide()


def test_an_early_look_changes_no_later_decision(run):
    def late_profit(x, inputs, n):
        # The first two results look like shares, and the others show that they are not.
        return profit(x["order"], inputs.sample(n)) if len(told) >= 2 else np.full(n, 0.5)

    decided = []
    for looks in (False, True):
        told = []
        space = {"order": Real(0, 2, relative=True)}
        both = run(space, objective=Maximize(), simulator=late_profit).observe(SALES * [1, 9, 80])
        for trial in both.optimizer.ask(2):
            both.optimizer.tell(trial, late_profit(trial.x, trial.inputs, 100))
            told.append(trial)
        if looks:
            both.predict(40)
        decided.append(both.decide()[["order", "mean"]].tolist())
    assert decided[0] == decided[1]


def test_a_long_table_is_summed_by_period_for_each_series():
    times = pd.to_datetime(["2025-01-06 09:00", "2025-01-06 11:00", "2025-01-06 12:00"])
    till = pd.DataFrame({"item": list("aba"), "sold": [2, 5, 4]}, times)
    till = pd.concat([till, till.iloc[:1].shift(2, freq="D")])
    daily = read_table(till, every="1D", by="item")
    assert daily.reset_index().to_numpy().tolist() == [
        [DAYS[0], "a", 6],
        [DAYS[0], "b", 5],
        [DAYS[2], "a", 2],
    ]


def test_an_ensemble_forecasts_alike_on_an_executor():
    model = Ensemble(RecentWindow(3), RecentWindow(60))
    sales = SALES.mul(np.where(DAYS[-3] <= DAYS, 3, 1), axis=0)
    with ThreadPoolExecutor(2) as pool:
        runs = [Many(model=model, executor=each).observe(sales) for each in (None, pool)]
        here, there = (run.optimizer.ask()[0].inputs.params for run in runs)
    assert here == there


def test_one_result_under_a_new_summary_does_not_undo_the_fit():
    def two_days(x, inputs, n):
        return profit(x["order"], inputs.paths(n).sum(axis=1))

    options = {"simulator": two_days, "horizon": 2, "budget": 1, "num_initial": 40, **QUIET}
    optimizer = RegimeOptimizer(RecentWindow(), ORDERS, maximize=True, **options)
    sales = pd.Series(np.r_[SALES["a"][:40] // 2, SALES["a"][40:]])
    fits = []
    for count in 40, 100:
        optimizer.observe(sales[:count])
        optimizer.decide()
        bank = optimizer.engine.bank
        fits.append(bank.require(bank.objective).num_fitted)
    assert fits[1] <= 41


@pytest.mark.filterwarnings("ignore:No feasible")
def test_a_limit_that_nothing_meets_is_come_nearest_to(run):
    both = run(objective=Maximize("profit", subject_to=["profit >= 500"])).observe(SALES)
    row = both.decide()
    assert not row["feasible"]
    assert row["order"] == pytest.approx(np.quantile(both.demand(), 2 / 3), abs=3)


@pytest.mark.parametrize("horizon", [None, 1])
def test_the_posterior_of_a_what_if_is_scaled(run, horizon):
    both = run(horizon=horizon).observe(SALES)
    usual = both.demand().mean()
    both.optimizer = both.optimizer.what_if(scale=2)
    assert both.demand().mean() == pytest.approx(2 * usual, rel=0.03)


@pytest.mark.parametrize("seed", [7, 10])
def test_a_small_panels_race_leaves_a_poor_first_choice(seed):
    def stocked(x, inputs, n):
        demand = inputs.sample(n)
        held = x["order"] + inputs.context["stock"]
        paid = x["order"] + 3 * (x["by"] == "air")
        return {"profit": 4 * np.minimum(held, demand) - paid, "served": demand <= held}

    variables = {"order": Integer(0, 150), "by": Choice(["road", "air"])}
    space = Space(variables, context=["stock"], start={"order": 30, "by": "air"})
    goal = Maximize("profit", subject_to=["served >= 0.8"], change_cost={"order": 0.9, "by": 1})
    levels = np.random.default_rng(0).poisson([6, 20, 40], (70, 3))
    sales = pd.DataFrame(levels, pd.date_range("2025-01-01", periods=70), list("cba"))
    many = Many(space, objective=goal, simulator=stocked, seed=seed)
    many.observe(sales[:-1]).decide(context={"stock": 1})
    assert 41 <= many.observe(sales).decide(context={"stock": 5})["order"] <= 46
