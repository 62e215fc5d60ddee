"""Plots of named problems: choices, log scales, constraints, trade-offs and backtests."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from botorch_regime import (
    Choice,
    Integer,
    Minimize,
    Poisson,
    Real,
    RegimeHMM,
    RegimeOptimizer,
    Space,
    backtest,
    plotting,
)

FORMULA = "a $x^$"  # matplotlib fails on this if it takes it for mathematics
DEMAND = pd.Series(
    np.random.default_rng(0).poisson(np.repeat([20, 45, 20, 45], 12)),
    pd.date_range("2024-03-01", periods=48, name=FORMULA),
    name=FORMULA,
)
SPACE = {"order": Integer(0, 80), "tip": Real(0.01, 10, log=True), "by": Choice(["van", FORMULA])}
OPTIONS = {"num_samples": 20, "seed": 0, "progress": False}


def shop(x, inputs, n):
    cost = 2 * x["order"] + np.log(x.get("tip", 1)) ** 2 + 9 * (x.get("by") == "van")
    return {"cost": cost, "served": inputs.sample(n) <= x["order"]}


@pytest.fixture(scope="module")
def optimizer():
    objective = Minimize("cost", ["served >= 0.8"])
    made = RegimeOptimizer(
        RegimeHMM(Poisson(), 2), SPACE, objective=objective, simulator=shop, budget=16, **OPTIONS
    )
    made.observe(DEMAND)
    made.decide()
    return made


@pytest.fixture
def ax():
    return Figure().add_subplot()


def curve(ax, label):
    (line,) = [line for line in ax.lines if line.get_label() == label]
    return line.get_xydata()


def test_a_regimes_best_point_keeps_to_the_constraints(optimizer, ax):
    plotting.plot_objective(optimizer, ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) == ("order", "tip", "log")
    assert curve(ax, "best in regime 0")[0, 0] > 40


def test_a_choice_is_drawn_option_by_option(optimizer, ax):
    plotting.plot_objective(optimizer, dims=["by"], ax=ax)
    points = [optimizer.decisions[-1].x | {"by": option} for option in SPACE["by"].options]
    assert curve(ax, "average")[:, 1] == pytest.approx(optimizer.objective(points).mean)
    assert ax.get_xticklabels()[0].get_text() == "van"


@pytest.mark.parametrize("held", ["a", "d"])
def test_shares_can_be_drawn_from_a_corner(ax, held):
    space = Space(dict.fromkeys("abcd", Real(0, 1)), ["a + b + c + d == 1"])
    made = RegimeOptimizer(RegimeHMM(Poisson(), 1), space, objective=Minimize(), **OPTIONS)
    made.observe(DEMAND)
    shares = pd.DataFrame(np.r_[np.eye(4), (1 - np.eye(4)) / 3], columns=list("abcd"))
    made.add_simulations(shares, {"mean": [32.0] * 8}, -shares[held].to_numpy())
    assert made.recommend().x == {name: float(name == held) for name in "abcd"}
    plotting.plot_objective(made, ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")


@pytest.mark.parametrize(
    "order", [Integer(5, 89, step=12), Real(0.25, 80.25, step=2.5), Real(0, 2, relative=True)]
)
def test_a_variable_is_drawn_in_plain_units_over_its_range(ax, order):
    settings = {"objective": Minimize("cost"), "simulator": shop, "budget": 2} | OPTIONS
    made = RegimeOptimizer(RegimeHMM(Poisson(), 1), {"order": order}, **settings)
    made.observe(np.random.default_rng(0).poisson(300, 40))
    made.decide()
    plotting.plot_objective(made, ax=ax)
    along, mean = curve(ax, "average").T
    plain = order.at_level(made.forecast.level)
    assert along[[0, -1]] == pytest.approx([plain.low, plain.high])
    assert mean == pytest.approx(made.objective({"order": along}).mean)


def test_the_trade_off_draws_its_table(optimizer, ax):
    table, _ = plotting.plot_trade_off(optimizer, thresholds=[0.5, 0.7, 0.9], ax=ax)
    assert curve(ax, "best decision") == pytest.approx(np.c_[table.index, table["objective"]])


def test_users_names_are_never_read_as_formulas(optimizer):
    figure = Figure()
    axes = figure.subplots(4)
    plotting.plot_regimes(optimizer.posterior, ax=axes[0])
    plotting.plot_decisions(optimizer, ax=axes[1])
    plotting.plot_simulations(optimizer, dim="by", ax=axes[2])
    plotting.plot_objective(optimizer, dims=["by"], ax=axes[3])
    figure.draw_without_rendering()
    assert axes[0].get_ylabel() == axes[1].get_xlabel() == r"a \$x^\$"


def test_a_backtest_is_drawn_as_the_running_gain(ax):
    def cost(x, inputs, n):
        return np.abs(x["order"] - inputs.sample(n))

    result = backtest(
        RegimeHMM(Poisson(), 2),
        DEMAND,
        {"order": Integer(0, 80)},
        objective=Minimize(),
        simulator=cost,
        start=45,
        budget=2,
        num_initial=6,
        **OPTIONS,
    )
    plotting.plot_backtest(result, rivals="blind", ax=ax)
    assert curve(ax, "over regime-blind")[:, 1] == pytest.approx(result.table["gain"].cumsum())
