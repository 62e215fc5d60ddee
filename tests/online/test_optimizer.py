import random
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import LogNormal, Weibull, constraints

from botorch_regime import (
    HDPHMM,
    Emission,
    Exponential,
    JointGP,
    Normal,
    RegimeAveragedModel,
    RegimeHMM,
    RegimeOptimizer,
)
from tests.online.helpers import (
    HISTORY,
    LOT_SIZING,
    STREAM,
    answer,
    assert_same_run,
    forecast_mean,
    make,
    play,
    quadratic,
)


@pytest.mark.parametrize("acquisition", ["kg", "ei", "random"])
def test_decisions_follow_the_exact_optimum(acquisition):
    optimizer = make(acquisition=acquisition, budget=15, num_replications=2000)
    errors = []
    for demand in STREAM[3:8]:
        decision = optimizer.decide()
        errors.append(abs(decision.x[0] - forecast_mean(optimizer)))
        optimizer.observe(demand)
    assert errors[0] < 2.5
    assert max(errors[1:]) < 1.5
    assert optimizer.num_simulations == 6 * 2 + 5 * 15


@pytest.mark.parametrize("acquisition", ["kg", "ei"])
def test_optimize_acqf_as_the_inner_search(acquisition):
    optimizer = make(acquisition=acquisition, search="optimize_acqf", num_replications=2000)
    optimizer.configure(budget=4, batch_size=2)
    state = torch.get_rng_state()
    assert optimizer.decide().x[0] == pytest.approx(forecast_mean(optimizer), abs=2)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(("x_unit", "y_unit", "offset"), [(1e-7, 1e-9, 0), (1e6, -1e9, 1e13)])
def test_units_and_direction_do_not_matter(x_unit, y_unit, offset):
    def scaled(x, inputs, n):
        return offset + y_unit * (x[0] / x_unit - inputs.sample(n) / x_unit) ** 2

    optimizer = make(
        HISTORY * x_unit,
        bounds=[[0], [50 * x_unit]],
        simulator=scaled,
        maximize=y_unit < 0,
        budget=15,
        num_replications=2000,
    )
    assert optimizer.decide().x[0] == pytest.approx(forecast_mean(optimizer), abs=1.5 * x_unit)


@pytest.mark.parametrize(
    "simulator",
    [
        lambda x, inputs, n: quadratic(x, inputs, 3000).mean(),
        lambda x, inputs, n: (x[0] - inputs.params["mean"]) ** 2,
        lambda x, inputs, n: torch.full((n, 1), (x[0] - inputs.params["mean"]) ** 2),
    ],
    ids=["one number", "no noise", "equal replications"],
)
def test_simulators_without_a_sample_variance(simulator):
    optimizer = make(simulator=simulator, budget=20)
    assert optimizer.decide().x[0] == pytest.approx(forecast_mean(optimizer), abs=1.5)


def test_a_constant_objective_and_a_single_simulation():
    decision = make(simulator=lambda x, inputs, n: 7.0).decide()
    assert decision.mean == pytest.approx(7.0)
    optimizer = make(num_initial=0)
    answer(optimizer, optimizer.ask())
    assert np.isfinite(optimizer.recommend().interval).all()


def test_finds_the_best_of_many_local_optima():
    def rippled(x, mean):
        return 0.05 * (x - mean) ** 2 + 3 * np.sin(1.7 * x)

    optimizer = make(simulator=lambda x, inputs, n: rippled(x[0], inputs.sample(n)), budget=30)
    optimizer.configure(num_replications=2000)
    play(optimizer, STREAM[:2])
    grid, mean = np.linspace(0, 50, 5001), forecast_mean(optimizer)
    assert rippled(optimizer.decide().x[0], mean) < rippled(grid, mean).min() + 0.3


@pytest.mark.parametrize("seed", range(3))
def test_a_cost_with_a_spike_at_a_bound_is_solved_from_the_second_stage(seed):
    optimizer = play(make(**LOT_SIZING, seed=seed), STREAM[:1])
    for demand in STREAM[1:5]:
        (lot,), mean = optimizer.decide().x, forecast_mean(optimizer)
        assert 100 * mean / lot + lot / 2 < 1.02 * np.sqrt(200 * mean)
        optimizer.observe(demand)


def test_the_start_is_a_latin_hypercube_under_every_regime():
    trials = make(num_initial=10).ask(20)
    x = np.array([trial.x[0] for trial in trials]).reshape(10, 2)
    means = np.array([trial.inputs.params["mean"] for trial in trials]).reshape(10, 2)
    assert sorted(x[:, 0] // 5) == list(range(10))
    assert (x[:, 0] == x[:, 1]).all()
    assert np.median(means[:, 0]) < 6 < 12 < np.median(means[:, 1])


def test_one_seed_reproduces_a_run_and_leaves_global_state_alone():
    def snapshot():
        legacy = np.random.get_state()[1].tolist()  # noqa: NPY002
        return torch.get_rng_state().tolist(), legacy, random.getstate(), torch.get_num_threads()

    before = snapshot()
    first, second, other = (play(make(seed=seed), STREAM[:2]) for seed in (1, 1, None))
    assert snapshot() == before
    assert torch.get_default_dtype() == torch.float32
    assert_same_run(first, second)
    assert not first.simulations_table().equals(other.simulations_table())


def test_looking_does_not_change_the_run():
    plain, watched = make(), make()
    assert watched.posterior is not None
    plain.observe(4.0)
    watched.observe(4.0)
    for _ in range(28):
        answer(plain, plain.ask())
        answer(watched, watched.ask())
        watched.objective([[1.0]])
    assert plain.simulations_table().equals(watched.simulations_table())


def test_nothing_lands_on_the_default_device():
    expected = make(inequality_constraints=[([0], [1.0], 2.0)], max_points=16).decide()
    optimizer = make(inequality_constraints=[([0], [1.0], 2.0)], max_points=16, device="cpu")
    assert optimizer.posterior is not None
    with torch.device("meta"):
        assert optimizer.decide().x == expected.x


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_runs_on_cuda():
    optimizer = make(device="cuda", budget=15, num_replications=2000)
    assert optimizer.decide().x[0] == pytest.approx(forecast_mean(optimizer), abs=1.5)
    assert optimizer.model.train_inputs[0].is_cuda


def test_a_second_decide_spends_nothing_until_the_budget_is_raised():
    optimizer = make()
    first = optimizer.decide()
    assert optimizer.decide().x == first.x
    assert optimizer.num_simulations == 18
    optimizer.configure(budget=10)
    optimizer.decide()
    assert (optimizer.num_simulations, len(optimizer.decisions)) == (22, 1)


@pytest.mark.parametrize(
    "options", [{}, {"max_points": 16}, {"max_points": 16, "memory": "window"}]
)
@pytest.mark.filterwarnings("ignore:.*lies far outside")  # a window may hold one regime only
def test_the_model_is_the_one_that_decided(options):
    optimizer = play(make(**options), STREAM[:2])
    decision, posterior, model = optimizer.decide(), optimizer.posterior, optimizer.model
    assert isinstance(model, JointGP) == (options != {"max_points": 16})
    assert len(model.train_inputs[0]) <= options.get("max_points", 30)
    points = torch.cat([torch.tensor(decision.x).expand(80, 1), posterior.params.reshape(80, 1)], 1)
    dense = model.posterior(points).mean.reshape(40, 2)
    assert (posterior.weights * dense).sum(-1).mean().item() == pytest.approx(
        decision.mean, rel=1e-6
    )
    averaged = RegimeAveragedModel(model, posterior.weights, posterior.params)
    sd = averaged.posterior(torch.tensor(decision.x)[None]).variance.sqrt().item()
    assert optimizer.objective(decision.x).sd[0] == pytest.approx(sd, rel=1e-4)


def test_param_bounds_are_never_broken_and_clipping_is_reported():
    optimizer = make(param_bounds=[[4.0], [9.0]])
    with pytest.warns(UserWarning, match="outside the box"):
        decision = optimizer.decide()
    assert optimizer.simulations_table()["mean"].between(4, 9).all()
    assert decision.clipped > 0.5
    assert "clipped" in repr(decision)


@pytest.mark.filterwarnings("ignore:The fit treats as missing")
def test_the_box_follows_the_data():
    optimizer = make(model=RegimeHMM(Exponential(), 4))
    optimizer.decide()
    assert optimizer.simulations_table()["mean"].max() < 3 * HISTORY.max()
    play(optimizer, [2000.0, 3000.0, 2500.0, 1500.0])
    assert optimizer.simulations_table()["mean"].max() > 1000


def test_simulations_survive_a_change_in_the_number_of_regimes():
    rng = np.random.default_rng(1)
    optimizer = make(rng.normal(5, 1, 80), HDPHMM(Normal()))
    first = optimizer.decide()
    optimizer.observe(rng.normal(30, 1, 25))
    second = optimizer.decide()
    assert len(second.regime_probs) > len(first.regime_probs)
    assert second.num_simulations == first.num_simulations + 6
    assert second.x[0] > first.x[0] + 10


def test_several_columns_and_dates():
    rng = np.random.default_rng(2)
    dates = pd.date_range("2020-01-01", periods=41)
    data = pd.DataFrame(rng.normal([10, 30], 1, (41, 2)), dates, ["a", "b"])

    def simulator(x, inputs, n):
        assert inputs.params["mean"][1] == inputs.params["mean[1]"]
        assert inputs.params.get("mean").shape == (2,)
        assert inputs.params.get("rate") is None
        return (x[0] - inputs.sample(n).mean(axis=1)) ** 2

    optimizer = make(data.iloc[:40], RegimeHMM(Normal(), 1), simulator=simulator, budget=12)
    play(optimizer, [data.iloc[40]])
    assert optimizer.decide().x[0] == pytest.approx(20, abs=1)
    assert list(optimizer.decisions_table().index) == list(dates[39:])


class Lifetime(Emission):
    parameters = {"scale": constraints.positive}

    def distribution(self, scale):
        return Weibull(scale, torch.ones_like(scale))

    def priors(self, values):
        return {"scale": LogNormal(values.mean().log(), 2.0)}


def test_a_custom_family_runs_and_must_be_passed_to_load(tmp_path):
    optimizer = make(model=RegimeHMM(Lifetime(), 2), budget=15, num_replications=2000)
    assert optimizer.decide().x[0] == pytest.approx(forecast_mean(optimizer), abs=1.5)
    optimizer.save(tmp_path / "run")
    with pytest.raises(ValueError, match="emission="):
        RegimeOptimizer.load(tmp_path / "run")
    assert_same_run(optimizer, RegimeOptimizer.load(tmp_path / "run", emission=Lifetime()))


def test_results_may_come_in_any_order_and_in_later_stages():
    forward, backward = make(), make()
    for optimizer, order in ((forward, 1), (backward, -1)):
        answer(optimizer, optimizer.ask(12)[::order])
        late = optimizer.ask(4)
        optimizer.observe(5.0)
        answer(optimizer, (late + optimizer.ask(2))[::order])
        optimizer.recommend()
    assert_same_run(forward, backward)
    assert forward.simulations_table()["stage"].tolist() == [55] * 16 + [56] * 2


def test_pending_trials_spread_a_batch_and_can_be_cancelled():
    def exact(x, inputs, n):
        return np.full(n, np.sin(x[0] / 5 - inputs.params["mean"] / 4))

    optimizer = make(simulator=exact)
    answer(optimizer, optimizer.ask(12), exact)
    trials = optimizer.ask(3) + optimizer.ask(3)
    assert len({(trial.x[0], trial.inputs.params["mean"]) for trial in trials}) == 6
    optimizer.cancel(trials[0])
    optimizer.cancel(trials[1].id, failed=True)
    assert [trial.id for trial in optimizer.pending] == [trial.id for trial in trials[2:]]
    assert optimizer.simulations_table()["failed"].sum() == 1


def test_simulations_from_elsewhere_replace_the_initial_design():
    source = make(num_replications=2000)
    expected, table = source.decide(), source.simulations_table()
    target = make(budget=0, num_replications=2000)
    target.add_simulations(
        table["x0"],
        table,
        table["output_mean"],
        variances=table["output_variance"],
        num_replications=table["num_replications"],
    )
    assert target.decide().x == pytest.approx(expected.x, abs=0.3)
    target.add_simulations([[1.0], [2.0]], {"mean": [3, 4]}, [[1.0, 2.0, 6.0], 5.0])
    added = target.simulations_table().iloc[18:]
    assert added["output_mean"].tolist() == [3, 5]
    assert added["output_variance"].iloc[0] == 7
    target.add_simulations([[1.0], [2.0]], [{"mean": 3}, {"mean": 4}], [3.0, 5.0])
    assert target.simulations_table()["mean"].iloc[-2:].tolist() == [3, 4]


def test_a_quiet_run_prints_and_warns_nothing(capsys):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        play(make(), STREAM[:2])
    assert capsys.readouterr() == ("", "")


def test_rare_events_are_not_underestimated():
    def chance(x):
        return 0.03 * (1 + 8 * ((x - 20) / 30) ** 2)

    def simulator(x, inputs, n):
        return inputs.rng.random(n) < chance(x[0])

    optimizer = make(simulator=simulator, num_replications=20, budget=30, num_initial=20)
    decision = play(optimizer, STREAM[:2]).decide()
    assert decision.mean == pytest.approx(chance(decision.x[0]), rel=0.4)
