"""Simulators against their closed forms, and optima against the paper and another solver."""

import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import differential_evolution

from botorch_regime.benchmarks import LabelledSource, MarkovSource, get_problem
from botorch_regime.benchmarks.catalog import PROBLEMS, STRESS_PROBLEMS
from botorch_regime.benchmarks.exact import minimize_on_box

PORTFOLIO_PARAMS = np.array([[1.0, 0.2, 3.0, 2.0], [-2.0, 0.5, 6.0, 3.0]])


def regime_params(problem):
    params = problem.stream(0).params
    return PORTFOLIO_PARAMS if params is None else params


@pytest.mark.parametrize("name", PROBLEMS)
def test_simulator_averages_to_the_closed_form(name):
    problem = get_problem(name)
    rng = np.random.default_rng(0)
    count = 1000 if name.startswith("inventory") else 50_000
    for params in regime_params(problem):
        inputs = SimpleNamespace(
            rng=rng,
            params={"mean": params[0]},
            sample=lambda size, p=params: problem.emission.sample(p, size, rng),
        )
        for x in (problem.optimum([1], params)[0], rng.uniform(*problem.bounds)):
            outputs = problem.simulator(x, inputs, count)
            exact = problem.objective(x, [1], params)[0]
            error = outputs.std() / np.sqrt(count)
            assert outputs.mean() == pytest.approx(exact, abs=4 * error, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("exponential", [10 * m + m**2 for m in (1, 10, 20, 30)]),
        ("gaussian", [200 * m - 20 * m**2 for m in (2, 4, 10)]),
        ("inventory-2", [38, 147]),
        ("inventory-4", [38, 97, 135, 222]),
    ],
)
def test_optimal_values_are_the_papers(name, values):
    problem = get_problem(name)
    assert [round(problem.optimum([1], row)[1]) for row in regime_params(problem)] == values


@pytest.mark.parametrize(
    "name",
    [*sorted(PROBLEMS.keys() - STRESS_PROBLEMS), "capacities-6", "queues-4", "valley", "wide-3"],
)
def test_optimum_of_a_posterior_is_no_worse_than_differential_evolution(name):
    problem = get_problem(name)
    rng = np.random.default_rng(1)
    centres = regime_params(problem)
    weights = rng.dirichlet(np.ones(len(centres)), 5)
    params = centres * rng.uniform(0.9, 1.1, (5, *centres.shape))
    other = differential_evolution(
        lambda X: problem.sign * problem.objective(X.T, weights, params),
        np.transpose(problem.bounds),
        popsize=30,
        vectorized=True,
        updating="deferred",
        seed=0,
    )
    assert problem.sign * problem.optimum(weights, params)[1] <= other.fun + 1e-7 * abs(other.fun)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_exact_search_finds_a_narrow_well_in_any_units(scale):
    def wells(X):
        wide = np.exp(-((X - 0.25) ** 2).sum(axis=1) / 0.05)
        narrow = np.exp(-((X - [0.83, 0.71]) ** 2).sum(axis=1) / 0.002)
        return -scale * (wide + 1.05 * narrow)

    x, _ = minimize_on_box(wells, np.array([[0.0, 0.0], [1.0, 1.0]]))
    assert x == pytest.approx([0.83, 0.71], abs=1e-4)


def test_each_regime_of_multimodal_has_its_own_best_well():
    problem = get_problem("multimodal")
    best = [problem.optimum([1], row)[0] for row in regime_params(problem)]
    np.testing.assert_allclose(best, [[2, 2.5], [8, 7.5], [7.5, 1.8]], atol=0.1)


def test_a_stream_depends_on_the_seed_but_not_on_its_length():
    problem = get_problem("gaussian")
    short, long = problem.stream(3, stages=2), problem.stream(3, stages=40)
    assert short.data.equals(long.data.iloc[:52])
    assert not short.data.equals(problem.stream(4, stages=2).data)


def test_a_markov_stream_follows_its_transitions_and_means():
    stream = get_problem("exponential").stream(0, stages=40_000)
    counts = np.zeros((4, 4))
    np.add.at(counts, (stream.regimes[:-1], stream.regimes[1:]), 1)
    np.testing.assert_allclose(counts / counts.sum(1, keepdims=True), stream.transitions, atol=0.02)
    means = stream.data["input"].groupby(stream.regimes).mean()
    np.testing.assert_allclose(means, [1, 10, 20, 30], rtol=0.04)


def test_default_labels_follow_the_economy():
    def regime(name, month):
        stream = get_problem(name).stream(0)
        return stream.regimes[stream.data.index.get_loc(month + "-01")]

    assert regime("inventory-2", "2008-10") == 0  # the crash
    assert regime("inventory-2", "2009-04") == 1  # the rebound
    assert regime("inventory-4", "2008-07") == 0  # in the quarter before, oil rose as growth fell
    assert regime("inventory-4", "2009-01") == 1  # then prices fell too


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "arch.data.frenchdata", None)
    with pytest.raises(ImportError, match='"data" extra'):
        get_problem("portfolio-smb")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: get_problem("inventory"), "Choose from: exponential"),
        (lambda: get_problem("gaussian", "labels.csv"), "gaussian does not"),
        (lambda: get_problem("inventory-2").stream(0, 25), "data for 24 stages"),
        (lambda: get_problem("gaussian").stream(0, 0), "at least 1"),
        (lambda: LabelledSource([5, 9], [1, 2]), "from 0 to 1"),
        (lambda: MarkovSource([1, 2], [[1.0]]), "must be 2 x 2"),
        (lambda: MarkovSource([1, 2], [[0.5, 0.6], [0.5, 0.5]]), "sum to 1"),
        (
            lambda: replace(get_problem("gaussian"), expected=lambda X, p: X[:, 0]).optimum([1], 2),
            "one row for each decision",
        ),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
