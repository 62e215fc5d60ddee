"""Named problems in the loop, against exact answers under the optimizer's own forecast."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from problem_parts.cases import CASES, cvar, demand_chances

from botorch_regime import (
    Choice,
    Integer,
    Maximize,
    Minimize,
    Poisson,
    Real,
    RegimeHMM,
    RegimeOptimizer,
    SimulationError,
    Space,
)
from botorch_regime.search.tail import tail_masses
from tests.online.helpers import answer, assert_same_run

DEMAND = np.random.default_rng(0).poisson(20 + 25 * (np.arange(90) // 12 % 2))  # ends brisk


def shop(x, inputs, n):
    demand = inputs.sample(n)
    profit = 5 * np.minimum(x["order"], demand) - 2 * x["order"]
    return {"profit": profit, "served": demand <= x["order"], "cost": 2.0 * x["order"]}


def make(objective, space=None, simulator=shop, history=DEMAND, **options):
    options = {"budget": 20, "num_initial": 10, "num_samples": 40, "seed": 0} | options
    optimizer = RegimeOptimizer(
        RegimeHMM(Poisson(), 2),
        space or {"order": Integer(0, 80)},
        objective=objective,
        simulator=simulator,
        progress=False,
        **options,
    )
    optimizer.observe(history)
    return optimizer


def exact_profits(optimizer):
    orders, chances = np.arange(81)[:, None], demand_chances(optimizer.posterior)
    return (5 * np.minimum(orders, np.arange(250)) - 2 * orders) @ chances


@pytest.fixture(scope="module")
def staffed(tmp_path_factory):
    optimizer = make(Minimize("cost", ["served >= 0.9"]), budget=40, num_replications=400)
    optimizer.decide()
    path = tmp_path_factory.mktemp("runs") / "staffed"
    optimizer.save(path)
    return lambda: RegimeOptimizer.load(path, shop)


def test_a_chance_constraint_holds_over_the_whole_forecast(staffed):
    optimizer = staffed()
    (decision,), levels = optimizer.decisions, demand_chances(optimizer.posterior).cumsum()
    order = decision.x["order"]
    assert type(order) is int
    assert order <= 1.05 * (levels >= 0.9).argmax()
    assert levels[order] > 0.88
    assert decision.feasible
    assert decision.constraints["served >= 0.9"] > 0.5
    for name, truth in {"served": levels[order], "profit": exact_profits(optimizer)[order]}.items():
        assert decision.outputs[name].interval[0] < truth < decision.outputs[name].interval[1]
    assert decision.outputs["cost"] == (2 * order, (2 * order, 2 * order))
    assert f"order = {order}" in repr(decision)
    assert "served >= 0.9 holds on average, with chance" in repr(decision)


def test_a_share_is_never_reported_above_one():
    decision = make(Minimize("cost", ["served >= 0.995"])).decide()
    assert decision.outputs["served"].interval[0] < decision.outputs["served"].interval[1] <= 1


def test_a_formula_of_the_inputs_is_not_taken_for_an_exact_output():
    def formula(x, inputs, n):
        return (x["order"] - float(inputs.params["mean"])) ** 2

    lower, upper = make(Minimize(), simulator=formula).decide().interval
    assert upper - lower > 1


def test_trials_go_where_feasibility_is_in_doubt(staffed):
    optimizer = staffed()
    searched = optimizer.simulations_table()["order"].iloc[20:]
    assert ((searched - optimizer.decisions[0].x["order"]).abs() <= 5).mean() > 0.5


def test_another_objective_needs_no_new_simulations(staffed):
    optimizer = staffed()
    optimizer.configure(objective=Maximize("profit"))
    profits = exact_profits(optimizer)
    assert profits[optimizer.recommend().x["order"]] > 0.98 * profits.max()
    optimizer.configure(objective=Maximize("cost", ["profit - cost >= 0", "cost <= order + 70"]))
    largest = np.flatnonzero(profits >= 2 * np.arange(81)).max()
    assert optimizer.recommend().x["order"] == pytest.approx(largest, abs=1)
    assert optimizer.num_simulations == 60
    with pytest.raises(ValueError, match="Did you mean 'served'"):
        optimizer.configure(objective=Minimize("cost", ["servd >= 0.5"]))


def test_the_trade_off_follows_the_exact_quantiles(staffed):
    optimizer = staffed()
    table = optimizer.trade_off(thresholds=[0.7, 0.9, 0.95, 1.5])
    levels = demand_chances(optimizer.posterior).cumsum()
    assert table["feasible"].tolist() == [True, True, True, False]
    assert table["order"].iloc[:3].tolist() == pytest.approx(
        np.searchsorted(levels, [0.7, 0.9, 0.95]), abs=2
    )
    assert table["objective"].is_monotonic_increasing
    assert 0.9 in optimizer.trade_off("served").index
    assert len(optimizer.decisions) == 1


def test_with_nothing_feasible_the_nearest_is_returned():
    optimizer = make(Minimize("cost", "served >= 0.95"), {"order": Integer(0, 45)})
    with pytest.warns(UserWarning, match="No feasible decision"):
        decision = optimizer.decide()
    assert not decision.feasible
    assert decision.x["order"] >= 44
    assert decision.constraints["served >= 0.95"] < 0.01
    assert "No feasible decision" in repr(decision)


def test_a_continuous_optimum_lies_on_its_limit():
    def plane(x, inputs, n):
        made = x["a"] ** 0.5 + 2 * x["b"] ** 0.5 - inputs.sample(n) / 20
        return {"cost": x["a"] + x["b"], "spare": made}

    space = {"a": Real(0, 2), "b": Real(0, 2)}
    optimizer = make(Minimize("cost", "spare >= 0"), space, plane, budget=40, num_replications=400)
    need = demand_chances(optimizer.posterior) @ np.arange(250) / 20
    assert optimizer.decide().mean == pytest.approx(need**2 / 5, rel=0.04)


def test_tail_masses_give_the_cvar_of_a_discrete_distribution():
    rng = np.random.default_rng(0)
    for level in (0.3, 0.8, 0.99):
        losses, chances = rng.integers(9, size=30) * 1.0, rng.dirichlet(np.ones(30))
        masses = tail_masses(torch.tensor(losses), torch.tensor(chances), 1 - level).numpy()
        assert masses @ losses == pytest.approx(cvar(losses, chances, level))


def test_cvar_is_over_the_whole_forecast_and_not_within_regimes():
    case = CASES["newsvendor"]()
    optimizer = make(case.objective, case.space, case.simulate, budget=40, num_replications=400)
    decision, chances = optimizer.decide(), demand_chances(optimizer.posterior)
    assert case.judge(decision.x, optimizer.posterior, None)["excess"] < 0.03
    order = decision.x["order"]
    truth = -cvar(2 * order - 5 * np.minimum(order, np.arange(250)), chances, 0.8)
    assert decision.mean == pytest.approx(truth, rel=0.05)
    assert decision.mean < 0.9 * decision.regime_probs @ decision.regime_means
    assert decision.outputs["profit"].mean > decision.mean


def test_cvar_needs_replications():
    with pytest.raises(ValueError, match="none is in the tail"):
        make(Maximize("profit", cvar=0.95), num_replications=10)
    with pytest.raises(ValueError, match="Return all its replications"):
        make(Minimize("cost", cvar=0.8)).decide()


def test_context_carries_simulations_over():
    case = CASES["carrier"]()
    optimizer = make(case.objective, case.space, case.simulate, budget=40, num_initial=30)
    optimizer.decide(context={"stock": 5})
    optimizer.observe(44)
    optimizer.configure(budget=10)
    decision = optimizer.decide(context={"stock": 35})
    assert decision.context == {"stock": 35}
    assert case.judge(decision.x, optimizer.posterior, decision.context)["excess"] < 0.05
    assert set(optimizer.simulations_table()["carrier"]) == set(case.fees)


def test_a_missing_context_or_output_is_refused_and_changes_nothing():
    space = Space({"order": Integer(0, 80)}, context={"stock": Real(0, 50)})
    tried, clean = (make(Maximize("profit"), space, budget=2, num_initial=3) for _ in range(2))
    for context, message in [
        (None, "missing"),
        ({"stok": 1}, "Did you mean"),
        ({}, "lacks"),
        ({"stock": 99}, "outside"),
    ]:
        with pytest.raises(ValueError, match=message):
            tried.decide(context=context)
    trials, twins = tried.ask(2, context={"stock": 3}), clean.ask(2, context={"stock": 3})
    with pytest.raises(ValueError, match="'profit'"):
        tried.tell(trials[0], {"cost": 1.0})
    answer(tried, trials[:1], shop)
    with pytest.raises(ValueError, match="lacks .'served'"):
        tried.tell(trials[1], {"profit": 1.0, "cost": 1.0})
    answer(tried, tried.pending, shop)
    answer(clean, twins, shop)
    tried.decide()
    clean.decide()
    assert_same_run(tried, clean)
    tried.observe(40)
    with pytest.raises(ValueError, match="missing"):
        tried.recommend()


def bowl(x, inputs, n):
    noise = inputs.rng.normal(0, 0.01, n)
    return (x["a"] - 6) ** 2 + (x["b"] - 6) ** 2 + 3 * (x["site"] == "old") + noise


@pytest.mark.parametrize(("switch", "site"), [(2.0, "new"), (4.0, "old")])
def test_change_costs_shrink_or_stop_a_move(switch, site):
    variables = {"a": Real(0, 10), "b": Real(0, 10), "site": Choice(["old", "new"])}
    space = Space(variables, start={"a": 2.0, "b": 5.3, "site": "old"})
    objective = Minimize(change_cost={"a": 2, "b": 2, "site": switch})
    optimizer = make(objective, space, bowl, num_initial=20)
    decision = optimizer.decide()
    # A move stops where its slope equals its price, one unit short of the optimum.
    assert decision.x == {"a": pytest.approx(5, abs=0.1), "b": 5.3, "site": site}
    assert decision.change_cost == pytest.approx(6 + switch * (site == "new"), abs=0.2)
    assert decision.mean == pytest.approx(
        1.49 + 3 * (site == "old") + decision.change_cost, abs=0.3
    )
    optimizer.observe(40)
    assert optimizer.recommend().change_cost < 0.2


def test_the_first_decision_is_free_without_a_start():
    optimizer = make(Maximize("profit", change_cost={"order": 1000}))
    first = optimizer.decide()
    assert (first.change_cost, first.x["order"] > 40) == (0, True)
    optimizer.observe([20, 19, 21])
    assert optimizer.decide().x == first.x


def queue(x, inputs, n):
    rate = inputs.params["mean"]
    if x["speed"] <= rate:
        return np.inf
    return x["speed"] + 2 * rate / (x["speed"] - rate) + inputs.rng.normal(0, 1, n)


@pytest.mark.parametrize("seed", range(2))
def test_a_decision_that_is_infinite_in_a_likely_regime_is_not_chosen(seed):
    optimizer = make(Minimize(), {"speed": Real(10, 100)}, queue, DEMAND[:80], seed=seed, budget=30)
    decision = optimizer.decide()
    assert decision.regime_probs[0] > 0.8
    assert 47 < decision.x["speed"] < 56
    assert np.isfinite(decision.mean)
    unstable = optimizer.objective({"speed": 40})
    assert (unstable.mean[0], np.isinf(unstable.by_regime[0]).tolist()) == (np.inf, [False, True])
    assert not optimizer.simulations_table()["failed"].any()


def test_if_every_decision_is_infinite_none_is_reported_as_finite():
    optimizer = make(Minimize(), {"speed": Real(10, 40)}, queue, DEMAND[:80])
    with pytest.warns(UserWarning, match="infinite"):
        decision = optimizer.decide()
    assert (decision.mean, decision.feasible) == (np.inf, False)
    with pytest.raises(SimulationError, match="infinitely good"):
        make(Maximize(), {"speed": Real(10, 40)}, queue).decide()


def test_an_infinite_output_breaks_its_limit():
    def waiting(x, inputs, n):
        return {"speed_cost": x["speed"], "wait": queue(x, inputs, n) - x["speed"]}

    objective = Minimize("speed_cost", "wait <= 40")
    decision = make(objective, {"speed": Real(10, 100)}, waiting, DEMAND[:80], budget=30).decide()
    assert 47 < decision.x["speed"] < 56


def test_a_log_variable_is_found_across_orders_of_magnitude():
    def valley(x, inputs, n):
        return np.log10(x["rate"] / 3e-5) ** 2 + inputs.rng.normal(0, 0.1, n)

    decision = make(Minimize(), {"rate": Real(1e-7, 1e3, log=True)}, valley).decide()
    assert decision.x["rate"] == pytest.approx(3e-5, rel=0.2)


def test_a_named_run_resumes_exactly_at_every_step(tmp_path):
    def simulator(x, inputs, n):
        return shop({"order": x["order"] + inputs.context["stock"]}, inputs, n)

    def drive(pause):
        variables = {"order": Real(1, 80, log=True), "by": Choice(["air", ("rail", 1)])}
        objective = Maximize("profit", "served >= 0.5", 0.7, {"order": 0.1, "by": 1})
        optimizer = make(
            objective, Space(variables, context=["stock"]), simulator, budget=5, num_initial=5
        )
        for stock in (0, 7):
            trials = optimizer.ask(2, context={"stock": stock})
            optimizer = pause(optimizer)
            answer(optimizer, trials, simulator)
            optimizer = pause(optimizer)
            optimizer.decide()
            optimizer.observe(41)
            optimizer = pause(optimizer)
        return optimizer

    def reload(optimizer):
        optimizer.save(tmp_path / "run")
        return RegimeOptimizer.load(tmp_path / "run", simulator)

    resumed, unbroken = drive(reload), drive(lambda optimizer: optimizer)
    assert_same_run(resumed, unbroken)
    assert repr(resumed.decisions) == repr(unbroken.decisions)


def test_tables_and_imports_go_by_name():
    def simulator(x, inputs, n):
        return {"loss": (x["mean"] - inputs.sample(n)) ** 2 + 30 * x["stage"], "half": 0.5}

    space = {"mean": Real(0, 80), "stage": Integer(0, 3)}
    source = make(Minimize("loss"), space, simulator)
    expected, table = source.decide(), source.simulations_table()
    assert list(table)[:5] == ["trial", "stage_", "mean", "stage", "mean_"]
    target = make(Minimize("loss"), space, simulator)
    target.add_simulations(
        table[["stage", "mean"]],
        {"mean": table["mean_"]},
        {"loss": table["loss_mean"]},
        variances={"loss": table["loss_variance"]},
        num_replications=100,
    )
    assert target.recommend().x == pytest.approx(expected.x, abs=1.5)


def test_an_arrays_columns_are_matched_by_their_names():
    optimizer = make(Minimize(), [[0, 0], [9, 9]])
    optimizer.add_simulations(pd.DataFrame({"x1": [1.0], "x0": [2.0]}), [[20.0]], [3.0])
    assert optimizer.simulations_table()[["x0", "x1"]].to_numpy().tolist() == [[2, 1]]


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, lambda d: pl.DataFrame(d).to_dicts()])
def test_outputs_may_come_as_a_table_or_as_records(form):
    def tabled(x, inputs, n):
        return form(shop(x, inputs, n) | {"cost": np.full(n, 2.0 * x["order"])})

    plain, other = (make(Maximize("profit"), simulator=each) for each in (shop, tabled))
    answer(plain, plain.ask(2), shop)
    answer(other, other.ask(2), tabled)
    columns = ["profit_mean", "served_mean", "cost_mean"]
    assert other.simulations_table()[columns].equals(plain.simulations_table()[columns])


def test_the_objective_must_be_stated_once():
    for options in ({}, {"maximize": True, "objective": Maximize()}):
        with pytest.raises(TypeError, match="one of `objective` and `maximize`"):
            RegimeOptimizer(RegimeHMM(Poisson(), 2), [[0], [1]], **options)
    with pytest.raises(ValueError, match="Name the one to optimise"):
        make(Maximize()).decide()
    with pytest.raises(ValueError, match="Did you mean 'order'"):
        make(Maximize(change_cost={"oder": 1}))
