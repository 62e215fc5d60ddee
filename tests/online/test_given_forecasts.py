"""The loop under the user's own forecast, and over a horizon."""

import numpy as np
import pandas as pd
import pytest

from botorch_regime import (
    Forecast,
    Integer,
    Maximize,
    Minimize,
    Poisson,
    Real,
    RegimeHMM,
    RegimeModel,
    RegimeOptimizer,
    RegimePosterior,
    RegimeRegression,
    Space,
    backtest,
)
from tests.online.helpers import assert_same_run

DAYS = pd.date_range("2025-01-06", periods=130)
SALES = pd.Series(np.random.default_rng(0).poisson(np.where(DAYS.day_of_week >= 5, 45, 15)), DAYS)


def profit(order, demand):
    return 5 * np.minimum(order, demand) - 2 * order


def shop(x, inputs, n):
    return profit(x["order"], inputs.paths(n).sum(axis=1))


def make(model=None, space=None, **options):
    options = {"objective": Maximize(), "simulator": shop, "seed": 0, "progress": False} | options
    return RegimeOptimizer(model, space or {"order": Integer(0, 250)}, **options)


def share_of_best(order, demand):
    return profit(order, demand).mean() / profit(np.quantile(demand, 0.6), demand).mean()


@pytest.mark.parametrize("model", [None, RegimeRegression()], ids=repr)
def test_three_unlike_forecasts_in_turn(model):
    shares = []
    for seed in range(3):
        rng, optimizer = np.random.default_rng(seed), make(model, seed=seed)
        if model is not None:
            optimizer.observe(SALES)
            optimizer.decide()
        humps = rng.poisson(rng.choice([20, 150], 4000))
        with_zeros = rng.gamma(4, 20, 4000) * (rng.random(4000) > 0.3)
        for draws in (rng.poisson(40, 4000), humps, with_zeros):
            optimizer.set_forecast(Forecast.from_samples(draws))
            shares.append(share_of_best(optimizer.decide().x["order"], draws))
    # The profit under two humps has a sharp, lopsided peak, which the GP rounds off a little.
    assert (np.reshape(shares, (3, 3)).mean(axis=0) > [0.99, 0.97, 0.99]).all()
    assert len(optimizer.simulations_table()) == optimizer.num_simulations
    assert len(optimizer.decisions_table()) == 3 + (model is not None)


def test_a_forecast_of_another_shape_changes_nothing():
    optimizer = make()
    optimizer.set_forecast(Forecast.from_samples(np.ones((9, 3)), horizon=3))
    for draws, horizon, message in (((9, 2), 2, "horizon is 3"), ((9, 3, 2), 3, "2 column")):
        with pytest.raises(ValueError, match=message):
            optimizer.set_forecast(Forecast.from_samples(np.ones(draws), horizon))
    assert optimizer.num_stages == 1
    with pytest.raises(ValueError, match="no regime model"):
        optimizer.observe([1, 2])


def test_a_model_of_ones_own_is_neither_clipped_to_the_data_nor_told_a_date():
    class Promotion(RegimeModel):
        def fit(self, data, num_samples=100, seed=None, *, warm_start=None):
            return RegimePosterior([[1.0]], [[200.0]], [[[1.0]]], emission=Poisson(), series=data)

    optimizer = make(Promotion())
    optimizer.observe(SALES)
    assert optimizer.decide(at="2025-06-01").x["order"] == pytest.approx(204, abs=5)


def test_orders_over_a_horizon_follow_the_week_in_packs():
    space = {"order": Integer(0, 3, step=6, relative=True)}
    optimizer = make(RegimeRegression(), space, horizon=3, budget=15)
    for seen in range(121, 126):
        optimizer.observe(SALES[:seen])
        decision, totals = optimizer.decide(), optimizer.posterior.paths(5000, 0).sum(axis=1)
        assert decision.x["order"] % 6 == 0
        assert share_of_best(decision.x["order"], totals) > 0.97
        assert decision.dates == (f"{DAYS[seen]:%Y-%m-%d}", f"{DAYS[seen + 2]:%Y-%m-%d}")


def test_steps_count_from_the_lower_bound_and_meet_constraints():
    space = Space({"a": Integer(5, 60, step=10), "b": Real(0, 3, step=0.1)}, "a + 10 * b <= 41")
    optimizer = make(space=space, simulator=lambda x, inputs, n: x["a"] + 9 * x["b"], budget=10)
    optimizer.set_forecast(Forecast.from_samples([1, 2]))
    assert optimizer.decide().x == {"a": 35, "b": 0.6}
    assert set(optimizer.simulations_table()["a"]) <= {5, 15, 25, 35}


@pytest.mark.parametrize("model", [RegimeRegression(), RegimeHMM(Poisson(), 2)], ids=repr)
@pytest.mark.filterwarnings("ignore::botorch_regime.RegimeWarning")
def test_a_pending_trial_keeps_its_paths_through_new_data_and_a_resume(model, tmp_path):
    optimizer = make(model, horizon=4, budget=3, num_initial=6, checkpoint=tmp_path / "run")
    optimizer.observe(SALES[:100].clip(upper=48), censored=SALES[:100] >= 48)
    optimizer.decide()
    paths = optimizer.ask()[0].inputs.paths(7)
    earlier = RegimeOptimizer.load(tmp_path / "run", shop, autosave=False)
    for each in (optimizer, earlier):
        each.observe(SALES[100:103].clip(upper=48), censored=SALES[100:103] >= 48)
    later = RegimeOptimizer.load(tmp_path / "run", shop, autosave=False)
    for each in (optimizer, earlier, later):
        assert np.array_equal(each.pending[0].inputs.paths(7), paths)
        each.decide()
        assert_same_run(each, optimizer)


def test_many_columns_get_a_short_summary_and_keep_their_means():
    table, means = np.random.default_rng(0).poisson(np.arange(10, 90, 10), (60, 8)), []
    optimizer = make(
        RegimeRegression(),
        budget=1,
        num_initial=4,
        simulator=lambda x, inputs, n: (
            means.append(inputs.params["mean"]) or inputs.sample(n).sum(1)
        ),
    )
    optimizer.observe(table)
    optimizer.decide()
    assert optimizer.model_bounds.shape == (2, 5)
    assert means[0] == pytest.approx(np.arange(10, 90, 10), rel=0.2)


def test_a_backtest_scores_rules_and_records_on_the_paths_that_came():
    made, histories = pd.DataFrame({"order": 60}, DAYS), []
    result = backtest(
        RegimeRegression(),
        SALES,
        Space({"order": Integer(0, 200)}, context=["days"]),
        objective=Maximize(),
        simulator=shop,
        start=120,
        horizon=3,
        decide_every=2,
        budget=4,
        num_initial=6,
        seed=0,
        progress=False,
        context={"days": 0},
        carry=lambda x, context, observed: {"days": context["days"] + len(observed)},
        rivals={
            "made": made,
            "rule": lambda history, _: histories.append(history) or {"order": 40},
        },
    )
    came = np.array([SALES.iloc[first : first + 3].sum() for first in (120, 122, 124, 126)])
    assert result.table["made"].tolist() == profit(60, came).tolist()
    assert result.table["rule"].tolist() == profit(40, came).tolist()
    assert result.table["aware_days"].tolist() == [0, 2, 4, 6]
    assert [history.index[-1] for history in histories] == list(DAYS[119:126:2])


def test_no_win_is_claimed_over_a_rival_that_alone_met_the_limit():
    data = np.r_[np.full(30, 20) + np.arange(30) % 2, [60, 20, 90, 20, 120, 20]]
    options = {"objective": Minimize("cost", subject_to="ok >= 0.9"), "start": 30, "budget": 3}
    options["simulator"] = lambda x, inputs, n: {
        "cost": x["staff"],
        "ok": inputs.sample(n) <= x["staff"],
    }
    space, rivals = {"staff": Integer(0, 500)}, {"all hands": lambda *_: {"staff": 500}}
    with pytest.warns(UserWarning, match="."):
        result = backtest(RegimeRegression(), data, space, rivals=rivals, seed=0, **options)
    assert result.summary.loc["all hands", "lower"] > 0
    assert result.winner_against("all hands") is None
    assert "only all hands met ok >= 0.9" in repr(result)
    with pytest.raises(ValueError, match="The rival 'ours'"):
        backtest(RegimeRegression(), data, space, rivals={"ours": 22}, **options)


def test_an_interval_allows_for_the_paths_being_a_sample_of_the_forecast():
    paths = np.random.default_rng(0).normal(50, 10, (60, 2))
    optimizer = RegimeOptimizer(
        None,
        {"order": Integer(0, 10)},
        maximize=True,
        simulator=lambda x, inputs, n: inputs.paths(n).sum(axis=1) - (x["order"] - 4) ** 2,
        horizon=2,
        seed=0,
    )
    optimizer.set_forecast(Forecast.from_samples(paths, horizon=2))
    lower, upper = optimizer.decide().interval
    standard_error = paths.sum(axis=1).std() / np.sqrt(len(paths))
    assert (upper - lower) / 2 == pytest.approx(1.96 * standard_error, rel=0.3)
