"""The two forms of a simulator, its dates, and what happens when it changes."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from botorch_regime import (
    Maximize,
    Minimize,
    Real,
    RegimeRegression,
    SimulationError,
    Space,
    backtest,
)
from botorch_regime.problem.trials import Output
from botorch_regime.problem.witness import find_change
from tests.online.test_both_optimizers import DAYS, ORDERS, QUIET, SALES, Many, One, profit, shop

SMALL = {"budget": 8, "num_initial": 12, "num_replications": 20}


@pytest.fixture(params=[One, Many])
def run(request):
    return request.param


def one_day(x, inputs):
    (demand,) = inputs.path()
    return {"profit": profit(x["order"], demand), "served": inputs.path()[0] <= x["order"]}


def test_one_replication_a_call_gives_the_same_run_as_all_at_once(run):
    def all_days(x, inputs, n):
        demand = inputs.paths(n)[:, 0]
        return {"profit": profit(x["order"], demand), "served": demand <= x["order"]}

    with ThreadPoolExecutor(2) as executor:
        options = SMALL | {"batch_size": 2, "executor": executor}
        runs = [run(simulator=each, **options).observe(SALES) for each in (one_day, all_days)]
        assert runs[0].decide()["order"] == runs[1].decide()["order"]
    pd.testing.assert_frame_equal(*(each.optimizer.simulations_table() for each in runs))


@pytest.mark.parametrize("outputs", [[1.0, 2.0], {"profit": [1.0, 2.0]}])
def test_several_replications_from_a_simulator_without_n_are_refused(outputs):
    with pytest.raises(SimulationError, match="plays one replication"):
        One(simulator=lambda x, inputs: outputs).observe(SALES).decide()


def test_a_third_argument_that_may_not_be_n_is_refused():
    with pytest.raises(TypeError, match="`price=3`"):
        One(simulator=lambda x, inputs, price=3: price)


def test_a_pending_trial_keeps_its_dates(run):
    both = run(horizon=2).observe(SALES[:90])
    both.optimizer.ask()
    both.observe(SALES[:95]).optimizer.ask()
    old, new = (list(trial.inputs.dates) for trial in both.optimizer.pending)
    assert old == list(DAYS[90:92])
    assert new == list(DAYS[95:97])


def test_a_backtest_scores_each_path_on_its_own_dates():
    def error(x, inputs):
        return abs(inputs.path() - SALES["a"].reindex(inputs.dates).to_numpy()).sum() + x["order"]

    options = {"simulator": error, "objective": Minimize(), "horizon": 2, **SMALL, **QUIET}
    rivals = {"rule": lambda history, context: {"order": 0}}
    result = backtest(RegimeRegression(), SALES["a"], ORDERS, start=97, rivals=rivals, **options)
    assert result.table["rule"].tolist() == [0, 0]


def test_noisy_single_numbers_get_a_note_and_exact_ones_none():
    def notes(noise):
        def cost(x, inputs, n):
            return (x["order"] - 40) ** 2 / 100 + 10 + noise * inputs.rng.normal()

        optimizer = One(objective=Minimize(), simulator=cost).observe(SALES).optimizer
        return " ".join(optimizer.decide().advice)

    assert "one number" in notes(6)
    assert "one number" not in notes(0)


def test_a_changed_simulator_is_noticed_after_a_resume(run, tmp_path):
    def dearer(x, inputs, n):
        outputs = shop(x, inputs, n)
        return outputs | {"profit": outputs["profit"] - 1.5 * x["order"]}

    path = tmp_path / "run.ckpt"
    both = run(checkpoint=path).observe(SALES[:99])
    both.decide()
    count = both.optimizer.num_simulations
    both.reload(path, dearer)
    with pytest.warns(UserWarning, match="The simulator has changed"):
        row = both.observe(SALES).decide()
    demand = both.demand()
    assert row["order"] == pytest.approx(np.quantile(demand, 1 / 6), abs=2.5)
    true = profit(row["order"], demand).mean() - 1.5 * row["order"]
    assert row["mean"] == pytest.approx(true, abs=1.5)
    table = both.optimizer.simulations_table()
    assert table["stale"].tolist() == [True] * count + [False] * (len(table) - count)
    both.reload(path, dearer)
    pd.testing.assert_frame_equal(both.optimizer.simulations_table(), table)
    assert both.decide()["order"] == row["order"]


def test_an_unchanged_simulator_costs_one_more_call_though_it_reads_the_date(run):
    calls = []

    def by_weekday(x, inputs, n):
        calls.append(inputs.dates[0])
        return profit(x["order"], inputs.sample(n)) + inputs.dates[0].day_of_week

    both = run(objective=Maximize(), simulator=by_weekday, **SMALL).observe(SALES[:90])
    both.decide()
    calls.clear()
    both.observe(SALES[:91]).decide()
    assert calls == [DAYS[90], *[DAYS[91]] * 8]


NOISES = {
    "normal": lambda rng: rng.normal(size=50),
    "skewed": lambda rng: rng.lognormal(0, 1.5, 20),
    "rare": lambda rng: 1000.0 * (rng.random(100) < 0.01),
    "shared": lambda rng: rng.normal(size=50) + rng.normal(),
    "single": lambda rng: rng.lognormal(0, 1, 1),
    "yes or no": lambda rng: 1.0 * (rng.random(1) < 0.2),
}


@pytest.mark.parametrize("noise", NOISES)
def test_randomness_of_its_own_seldom_raises_an_alarm(noise):
    rng = np.random.default_rng(0)

    def rerun():
        return {"cost": Output.of(NOISES[noise](rng))}

    is_seeded = True
    alarms = 0
    for _ in range(1000):
        change, is_seeded = find_change(rerun(), rerun, is_seeded)
        alarms += bool(change)
    assert alarms <= 5


def test_a_slight_change_shows_on_one_seed_and_a_large_one_without():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=100)
    old = {"cost": Output.of(noise)}
    assert find_change(old, lambda: {"cost": Output.of(noise + 0.01)}, True)[0]
    rare = np.where(noise > 2, noise, 0)
    assert find_change({"cost": Output.of(rare)}, lambda: {"cost": Output.of(2 * rare)}, True)[0]
    assert find_change(old, lambda: {"cost": Output.of(rng.normal(1.5, 1, 100))}, True)[0]


def test_another_context_gets_a_budget_and_the_same_one_none(run):
    def costing(x, inputs, n):
        return profit(x["order"], inputs.sample(n)) - inputs.context["fee"] * x["order"]

    space = Space({"order": Real(0, 2, relative=True)}, context=["fee"])
    both = run(space, objective=Maximize(), simulator=costing).observe(SALES)
    counts = []
    for fee in (0.0, 0.0, 1.5):
        context = {"fee": fee} if run is One else pd.DataFrame({"fee": fee}, SALES.columns)
        row = both.decide(context=context)
        counts.append(both.optimizer.num_simulations)
    assert np.diff(counts).tolist() == [0, both.optimizer.settings["budget"]]
    assert row["order"] == pytest.approx(np.quantile(both.demand(), 1 / 6), abs=3)


@pytest.mark.parametrize("run", [One, Many])
def test_the_share_of_replications_that_break_a_limit_is_the_true_one(run):
    def short(x, inputs, n):
        return {"cost": x["order"], "short": np.maximum(inputs.sample(n) - x["order"], 0)}

    both = run(objective=Minimize("cost", subject_to="short <= 2"), simulator=short)
    row = both.observe(SALES).decide()
    true = np.mean(both.demand() - row["order"] > 2)
    assert row["broken(short <= 2)"] == pytest.approx(true, abs=0.07)
    if run is One:
        assert "of its single replications break that" in str(both.optimizer.decisions[-1])
        measured = both.optimizer.confirm(5000).broken
        assert measured == {"short <= 2": pytest.approx(true, abs=0.03)}
