import numpy as np
import pandas as pd
import pytest

from botorch_regime import Minimize, Normal, RegimeHMM, SimulationError, backtest

DATA = np.random.default_rng(0).normal(np.tile(np.repeat([5.0, 25.0], 12), 3), 1)


def squared_error(x, inputs, n):
    return (x[0] - inputs.sample(n)) ** 2


def replay(data, start, **options):
    defaults = {"simulator": squared_error, "maximize": False, "budget": 4, "num_initial": 6}
    options = defaults | {"num_samples": 30, "seed": 0, "progress": False} | options
    return backtest(RegimeHMM(Normal(), 2), data, [[0], [30]], start=start, **options)


def test_regimes_pay_where_they_persist_and_scores_use_the_real_data():
    data = pd.Series(DATA, pd.date_range("2020-01-01", periods=72))
    data.iloc[66] = np.nan
    result = replay(data, 62)
    table = result.table
    assert list(table.index) == list(data.index[62:])
    np.testing.assert_allclose(table["aware"], (table["aware_x0"] - data.iloc[62:]) ** 2)
    assert result.gain == pytest.approx((table["blind"] - table["aware"]).mean())
    assert 0 < result.interval[0] < result.gain
    assert "regime-aware decisions did better" in repr(result)


def test_the_future_cannot_change_a_decision():
    first, second = (replay(np.r_[DATA[:50], tail], 49).table for tail in ([5, 5], [90, -40]))
    decisions = ["aware_x0", "blind_x0"]
    assert first[decisions].iloc[:2].equals(second[decisions].iloc[:2])
    assert not first[decisions].iloc[2].equals(second[decisions].iloc[2])


def test_a_simulator_that_reads_params_needs_a_score():
    def by_formula(x, inputs, n):
        return -((x[0] - inputs.params["mean"]) ** 2)

    with pytest.raises(SimulationError, match="score="):
        replay(DATA, 71, simulator=by_formula)
    with pytest.raises(SimulationError, match="score="):
        replay(DATA, 71, simulator=lambda x, inputs, n: x[0] * inputs.params.get("mean", 1))
    result = replay(
        DATA, 70, simulator=by_formula, maximize=True, score=lambda x, seen: x[0] - seen[0]
    )
    np.testing.assert_allclose(result.table["gain"], result.table.eval("aware_x0 - blind_x0"))


def test_start_must_leave_a_stage_to_decide():
    with pytest.raises(ValueError, match="from 1 to 71"):
        replay(DATA, 72)


def test_a_model_compared_with_itself_gains_nothing():
    assert replay(DATA, 70, blind_model=RegimeHMM(Normal(), 2)).gain == 0


def test_a_limits_level_is_in_the_units_that_were_written():
    levels = {"2 * a <= 9": 8, "-3 * a >= -9": -12, "50 >= 10 * a": 40, "2 * a <= 3 * b": 5}
    result = replay(
        DATA,
        71,
        simulator=lambda x, inputs, n: {"a": x[0], "b": 1.0},
        maximize=None,
        objective=Minimize("a", subject_to=list(levels)),
        rivals={"four": lambda history, context: [4.0]},
    )
    row = result.summary.loc["four"]
    assert row[list(levels)].to_dict() == levels
    assert [limit.threshold for limit in result.limits] == [9, -9, 50, 0]
    assert [limit.is_met(row[limit.text]) for limit in result.limits] == [True, False, True, False]
    assert not row["feasible"]
