"""Kinds of problem on which a search goes wrong, each against its exact optimum."""

import numpy as np
import pytest
from search_quality import play as score

from botorch_regime import Integer, Minimize, Poisson, RegimeHMM, RegimeOptimizer, Space
from botorch_regime.benchmarks import get_problem
from botorch_regime.surrogates.feasibility import find_ceiling
from botorch_regime.surrogates.results import Simulation
from tests.online.helpers import STREAM, make, play, quadratic

DEMAND = np.random.default_rng(0).poisson(20 + 25 * (np.arange(80) // 12 % 2))  # ends quiet


@pytest.mark.parametrize(
    "name", ["network-13", "loads-8", "queues-4", "penalty-4", "valley", "cone-4", "pooled-6"]
)
def test_the_first_decision_is_sound_and_no_worse_than_one_that_was_tried(name):
    firsts = [score(name, seed, stages=1)[0] for seed in range(3)]
    assert np.median([first["excess"] for first in firsts]) < 20
    assert np.median([first["excess"] - first["best_tried"] for first in firsts]) < 5


def test_a_huge_penalty_enters_no_estimate():
    problem = get_problem("penalty-1")
    optimizer = problem.optimizer(RegimeHMM(Poisson(), 2), seed=0)
    optimizer.observe(DEMAND)
    decision, forecast = (
        optimizer.decide(),
        (optimizer.posterior.weights, optimizer.posterior.params),
    )
    assert problem.objective(decision.x, *forecast)[0] < 1.02 * problem.optimum(*forecast)[1]
    assert 20 < decision.interval[0] < decision.interval[1] < 120


def test_a_wall_of_true_costs_is_not_taken_for_a_penalty():
    def results(means):
        return [Simulation(i, 0, np.array([i, 1.0]), m, np.nan, 1) for i, m in enumerate(means)]

    assert find_ceiling(results([0, 1, 2, 1e9, 1e9, 1e9]), -1, 1) < 1e9
    assert find_ceiling(results([0, 1, 2, 1e8, 4e8, 1e9, 1e9, 3e9, 7e9]), -1, 1) == np.inf


@pytest.mark.parametrize("seed", range(2))
def test_a_cliff_beside_exact_results_is_not_taken_for_noise(seed):
    def staffing(x, inputs, n):
        short = inputs.params["mean"] / 2 - x[0] + inputs.rng.normal(0, 0.3)
        return x[0] + 800 * np.tanh(max(short, 0) / 4)

    model = RegimeHMM(Poisson(), 2)
    options = {"simulator": staffing, "budget": 30, "num_initial": 20, "seed": seed}
    optimizer = make(DEMAND, model, [[2], [40]], **options)
    for demand in (21, 44):
        assert 21 <= optimizer.decide().x[0] <= 29
        optimizer.observe(demand)


def test_a_decision_beside_a_failure_has_been_seen_to_work():
    def fragile(x, inputs, n):
        return np.nan if x[0] < 25 else quadratic(x, inputs, n)

    optimizer = make(simulator=fragile, on_failure="skip", budget=20, num_replications=1000, seed=3)
    with pytest.warns(UserWarning, match="Skipping"):
        play(optimizer, STREAM[:3])
    assert optimizer.decisions_table()["x0"].between(25, 29).all()


def test_the_decision_in_force_is_simulated_first_under_each_regime():
    start = {"a": 3, "b": 700}
    space = Space({"a": Integer(0, 9), "b": Integer(0, 1000)}, start=start)
    optimizer = RegimeOptimizer(RegimeHMM(Poisson(), 2), space, objective=Minimize(), seed=0)
    optimizer.observe(DEMAND)
    quiet, brisk, other = optimizer.ask(3)
    assert quiet.x == brisk.x == start != other.x
    assert quiet.inputs.params["mean"] < 30 < brisk.inputs.params["mean"]


def test_an_unsettled_search_says_so_and_a_settled_one_does_not():
    def cone(x, inputs, n):
        return (10 + np.exp(np.abs(x - 3).sum() / 4)) * inputs.rng.gamma(4, 0.25, n)

    options = {"bounds": [[-20] * 4, [20] * 4], "simulator": cone, "num_initial": 8}
    lost = [make(seed=seed, **options).decide() for seed in range(4)]
    flagged = [decision for decision in lost if decision.advice]
    assert len(flagged) >= 3
    assert all("`budget`" in each.advice[0] and each.advice[0] in repr(each) for each in flagged)
    assert not make(num_initial=20, budget=30).decide().advice


def test_a_prediction_far_beyond_every_result_is_called_unconfirmed():
    x = np.tile(np.r_[0:15:2, 36:51:2], 2)[:, None]
    optimizer = make(budget=0)
    means = np.repeat(optimizer.posterior.params.mean(0)[:, 0].numpy(), 16)
    outputs = np.random.default_rng(0).normal(50 + (x - 25.0) ** 2, 1, (32, 100))
    optimizer.add_simulations(x, {"mean": means}, outputs)
    decision = optimizer.recommend()
    assert decision.x[0] == pytest.approx(25, abs=0.5)
    assert "no simulation has confirmed" in " ".join(decision.advice)
