"""The loop with a regression: dates, covariates, and data that are sent again."""

import numpy as np
import pandas as pd
import pytest

from botorch_regime import (
    Integer,
    Maximize,
    Poisson,
    RegimeHMM,
    RegimeOptimizer,
    RegimeRegression,
    Space,
    backtest,
)
from tests.online.helpers import assert_same_run

_rng = np.random.default_rng(0)
DAYS = pd.date_range("2024-01-01", periods=130)
KNOWN = pd.DataFrame(
    {"offer": _rng.choice(["none", "half price"], 130), "noise": _rng.normal(size=130)}, DAYS
)
SALES = pd.Series(_rng.poisson(20 + 30 * (KNOWN["offer"] == "half price")), DAYS)


def profit(x, inputs, n):
    return 5 * np.minimum(x["order"], inputs.sample(n)) - 2 * x["order"]


def make(model=None, **options):
    options = {"budget": 10, "num_initial": 10, "seed": 0, "progress": False} | options
    space = {"order": Integer(0, 90)}
    return RegimeOptimizer(
        model or RegimeRegression(), space, objective=Maximize(), simulator=profit, **options
    )


def test_the_decision_follows_the_coming_stages_covariates():
    optimizer = make(budget=20)
    optimizer.observe(SALES[:120], covariates=KNOWN[:120])
    with pytest.raises(ValueError, match="offer"):
        optimizer.decide()
    with pytest.raises(ValueError, match="'offer'.*'deal'"):
        optimizer.decide(covariates={"deal": "none", "noise": 0})
    assert optimizer.num_simulations == 0
    assert 45 < optimizer.decide(covariates={"offer": "half price", "noise": 0}).x["order"] < 60
    optimizer.configure(budget=40)
    assert 17 < optimizer.decide(covariates={"noise": 0, "offer": "none"}).x["order"] < 27


def test_every_way_of_giving_covariates_makes_the_same_run(tmp_path):
    ahead, resent, by_row = make(), make(), make(checkpoint=tmp_path / "run")
    ahead.observe(SALES[:120], covariates=KNOWN)
    by_row.observe(SALES[:120], covariates=KNOWN[:120].reset_index(drop=True))
    for day in range(120, 123):
        ahead.decide()
        ahead.observe(SALES.iloc[day])
        resent.observe(SALES[:day], covariates=KNOWN[: day + 1])
        resent.decide()
        by_row.decide(covariates=KNOWN.iloc[day].to_dict())
        by_row = RegimeOptimizer.load(tmp_path / "run", profit)
        by_row.observe(SALES.iloc[day])
    assert_same_run(ahead, resent)
    assert_same_run(ahead, by_row)


def test_new_rows_without_their_covariates_are_refused():
    optimizer = make()
    optimizer.observe(SALES[:100], covariates=KNOWN[:100])
    with pytest.raises(ValueError, match="offer"):
        optimizer.observe(SALES[100:103])
    assert optimizer.num_stages == 100
    with pytest.raises(ValueError, match="RegimeRegression"):
        make(RegimeHMM(Poisson(), 2)).observe(SALES, covariates=KNOWN)


def test_at_moves_the_forecast_to_another_day_of_the_week():
    weekly = pd.Series(np.random.default_rng(1).poisson(20 + 40 * (DAYS.day_of_week == 5)), DAYS)
    optimizer = make(budget=20)
    optimizer.observe(weekly[:126])  # ends on a Sunday
    assert optimizer.decide().x["order"] < 28
    optimizer.configure(budget=40)
    assert optimizer.decide(at="2024-05-11").x["order"] > 50
    with pytest.raises(ValueError, match="later date"):
        optimizer.recommend(at="2024-02-01")


def test_data_that_are_sent_again_cost_nothing_and_a_revision_is_applied_on_request(tmp_path):
    optimizer = make(checkpoint=tmp_path / "run")
    optimizer.observe(SALES[:100])
    first = optimizer.decide()
    optimizer.observe(SALES[:100])
    assert repr(optimizer.decide()) == repr(first)
    revised = SALES[:100] + 40 * (np.arange(100) > 80)
    with pytest.raises(ValueError, match="revise=True"):
        optimizer.observe(revised)
    optimizer.observe(revised, revise=True)
    resumed = RegimeOptimizer.load(tmp_path / "run", autosave=False)
    assert resumed.recommend().x == optimizer.recommend().x != first.x


def test_a_backtest_shows_what_covariates_are_worth_against_the_rivals():
    options = {"budget": 5, "num_initial": 10, "seed": 0, "progress": False}
    result = backtest(
        RegimeRegression(),
        SALES,
        {"order": Integer(0, 90)},
        objective=Maximize(),
        simulator=profit,
        covariates=KNOWN,
        start=120,
        **options,
    )
    assert result.methods == ("aware", "blind", "window", "same_slot")
    assert (result.summary["gain"].iloc[1:] > 10).all()
    rival = result.best_rival
    assert result.summary.loc[rival, "objective"] == result.summary["objective"].iloc[1:].max()
    assert result.summary.loc[rival, "objective"] == pytest.approx(result.table[rival].mean())


def test_a_backtest_carries_each_methods_own_stock():
    def sell(x, inputs, n):
        demand, held = inputs.sample(n), x["order"] + inputs.context["stock"]
        return {"profit": 5 * np.minimum(held, demand) - 2 * x["order"], "served": held >= demand}

    def carry(x, context, observed):
        return {"stock": max(context["stock"] + x["order"] - observed[0], 0)}

    space = Space({"order": Integer(0, 90)}, context=["stock"])
    options = {"budget": 5, "num_initial": 10, "seed": 0, "progress": False, "rivals": False}
    result = backtest(
        RegimeHMM(Poisson(), 2),
        SALES,
        space,
        objective=Maximize("profit", "served >= 0.5", cvar=0.5),
        simulator=sell,
        context={"stock": 4},
        carry=carry,
        start=126,
        **options,
    )
    table = result.table
    for method in result.methods:
        held = table[f"{method}_stock"] + table[f"{method}_order"]
        left = (held - SALES[126:]).clip(lower=0)
        assert table[f"{method}_stock"].tolist() == [4, *left[:-1]]
        assert result.summary.loc[method, "served >= 0.5"] == (held >= SALES[126:]).mean()
        worst_half = table[method].nsmallest(2).mean()
        assert result.summary.loc[method, "objective"] == pytest.approx(worst_half)
