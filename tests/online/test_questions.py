"""Predictions, other forecasts and confirmations; and honesty about rare, dear outcomes."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from calibration import truth_for
from problem_parts.hard_cases import CASES
from scipy import stats

from botorch_regime import (
    Integer,
    Minimize,
    Poisson,
    RegimeHMM,
    RegimeOptimizer,
    RegimeRegression,
    Space,
)
from botorch_regime.surrogates.calibration import Calibration

RNG = np.random.default_rng(0)
SWITCHING = RNG.poisson(np.tile(np.repeat([20, 50], 15), 4))
LUMPY = RNG.poisson(40 * RNG.gamma(10, 0.1, 154))
SERVICE = Minimize("cost", subject_to="ok >= 0.9")


def service(x, inputs, n):
    return {"cost": x["q"], "ok": inputs.sample(n) <= x["q"]}


def make(data=SWITCHING, model=None, space=None, **options):
    options = {"objective": SERVICE, "simulator": service, "seed": 0, "progress": False} | options
    optimizer = RegimeOptimizer(
        model or RegimeHMM(Poisson(), 2), space or {"q": Integer(0, 200)}, **options
    )
    optimizer.observe(data)
    return optimizer


def level_at(optimizer, q):
    weights, params, _ = optimizer.posterior.to_numpy()
    return (weights * stats.poisson.cdf(q, params[..., 0])).sum(axis=1).mean()


def test_questions_are_answered_and_leave_the_run_and_its_file_alone(tmp_path):
    space = Space({"q": Integer(0, 200)}, context=["stock"])
    optimizer = make(space=space, checkpoint=tmp_path / "run")
    q = optimizer.decide(context={"stock": 4}).x["q"]
    saved, table = (tmp_path / "run").read_bytes(), optimizer.simulations_table()
    found = optimizer.predict(pd.DataFrame({"q": [q - 3, q + 3]}, ["fewer", "more"]))
    assert found["ok_mean"].tolist() == pytest.approx(
        [level_at(optimizer, q + step) for step in (-3, 3)], abs=0.03
    )
    assert found.loc["fewer", "cost_upper"] == q - 3
    need = np.quantile(1.2 * optimizer.posterior.sample(50_000, seed=0), 0.9)
    assert optimizer.what_if(1.2, context={"stock": 4}).decide().x["q"] == pytest.approx(
        need, rel=0.04
    )
    assert (tmp_path / "run").read_bytes() == saved
    assert optimizer.simulations_table().equals(table)


def test_a_stage_ends_by_simulating_its_decision():
    optimizer = make()
    assert optimizer.decide().x["q"] == optimizer.simulations_table()["q"].iloc[-1]


def test_a_first_roster_does_not_rest_on_a_guess_of_its_service_level():
    case, short = CASES["roster"], []
    for seed in range(8):
        options = {"objective": case.objective, "simulator": case.simulator, "progress": False}
        optimizer = RegimeOptimizer(case.model, case.space, seed=seed, **options)
        optimizer.observe(case.stream(np.random.default_rng(seed), 70))
        short.append(max(0, 0.8 - truth_for(optimizer, {})(optimizer.decide().x)["answered"]))
    assert np.mean(short) < 0.02


def test_a_random_search_does_not_fit_its_gp_anew_for_each_trial():
    optimizer = make(acquisition="random", objective=Minimize("cost"), budget=40)
    with patch.object(Calibration, "of", wraps=Calibration.of) as fits:
        optimizer.decide()
    assert 0 < fits.call_count < 20


def test_confirmed_intervals_hold_and_cost_no_budget():
    optimizer = make(budget=5)
    optimizer.decide()
    truth, before = level_at(optimizer, 55), optimizer.num_simulations
    intervals = np.array(
        [optimizer.confirm(600, {"q": 55}).outputs["ok"].interval for _ in range(20)]
    )
    assert ((intervals[:, 0] <= truth) & (truth <= intervals[:, 1])).sum() >= 17
    assert np.ptp(intervals, axis=1).mean() < 0.12
    table = optimizer.simulations_table()
    assert table["num_replications"][before:].sum() == 20 * 600
    optimizer.decide()
    assert optimizer.num_simulations == len(table)


def test_a_share_in_which_nothing_went_wrong_is_not_certain():
    optimizer = make(objective=Minimize("cost", subject_to="ok >= 0.9999"))
    decision = optimizer.confirm(200, {"q": 200})
    assert decision.outputs["ok"].interval[0] < 0.99
    assert decision.constraints["ok >= 0.9999"] < 0.6


def test_a_confirmed_cvar_is_that_of_the_whole_forecast():
    optimizer = make(objective=Minimize(cvar=0.9), simulator=lambda x, inputs, n: inputs.sample(n))
    draws = np.sort(optimizer.posterior.sample(200_000, seed=0))
    assert optimizer.confirm(20_000, {"q": 1}).mean == pytest.approx(
        draws[-20_000:].mean(), rel=0.01
    )


def test_a_much_revised_forecast_is_simulated_again():
    optimizer = make(LUMPY, RegimeRegression(), budget=5)
    count = optimizer.decide().num_simulations
    optimizer.observe(pd.Series(2 * LUMPY, pd.RangeIndex(len(LUMPY), name="day")), revise=True)
    assert optimizer.decide().num_simulations == count + 5


def test_dear_shortages_are_not_underordered():
    def cost(q, demand):
        return 200 * np.maximum(demand - q, 0) + np.maximum(q - demand, 0)

    options = {
        "objective": Minimize(),
        "simulator": lambda x, inputs, n: cost(x["q"], inputs.sample(n)),
    }
    optimizer, regrets = make(LUMPY[:150], RegimeRegression(), **options), []
    for value in LUMPY[150:]:
        decision, draws = optimizer.decide(), optimizer.posterior.sample(200_000, seed=0)
        true = cost(decision.x["q"], draws).mean()
        regrets.append(true / cost(np.quantile(draws, 200 / 201), draws).mean() - 1)
        assert decision.interval[0] < true < decision.interval[1]
        optimizer.observe(value)
    assert np.mean(regrets) < 0.06


def test_too_few_replications_are_named_with_the_number_needed():
    rare = Minimize("cost", subject_to="ok >= 0.999")
    assert "`num_replications` to about 5,000" in " ".join(make(objective=rare).decide().advice)
    assert "replications" not in " ".join(
        make(objective=rare, num_replications=5000).decide().advice
    )
