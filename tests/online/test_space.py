import itertools

import numpy as np
import pytest
import torch
from scipy import stats

from botorch_regime.problem.region import Region
from tests.online.helpers import forecast_mean, make

SPACES = {
    "simplex": ([[0] * 9, [1] * 9], None, [(range(9), [1] * 9, 1)], None),
    "s <= S": ([[0, 0], [100, 100]], None, None, [([1, 0], [1, -1], 0)]),
    "whole numbers": ([[0.5, -3, 0], [4.7, 3, 1]], [0, 1], None, None),
    "staff in total": ([[0] * 5, [20] * 5], range(5), [(range(5), [1] * 5, 31)], None),
    "mixed sum": ([[0] * 3, [9] * 3], [0], [(range(3), [1, 2, 1], 10.5)], [([1], [1], 0.2)]),
    "coins": ([[0, 0], [50, 50]], [0, 1], [([0, 1], [7, 11], 250)], None),
    "opposed": ([[0, 0], [1, 1]], None, None, [([0, 1], [1, 1], 1), ([0, 1], [-1, -1], -1)]),
    "one point": ([[0, 0], [1, 1]], None, None, [([0, 1], [1, 1], 2)]),
    "pinned columns": (
        [[0] * 4, [1] * 4],
        None,
        [([0, 1], [1, 1], 1), ([0], [1], 0.7), ([2], [1], 0)],
        None,
    ),
    "sliver": ([[0] * 6, [1] * 6], None, None, [(range(6), [-1] * 6, -0.01)]),
    "fixed column": ([[0, 3, 0], [1, 3, 5]], None, None, [([0, 1, 2], [1, 1, -1], 1)]),
    "far and unlike": ([[1e9, 0], [1e9 + 10, 1e-6]], None, [([0, 1], [1, 1e7], 1e9 + 5)], None),
}


def assert_feasible(x, bounds, integer_dims, equalities, inequalities):
    assert ((x >= bounds[0]) & (x <= bounds[1])).all()
    assert (x[:, list(integer_dims or [])] % 1 == 0).all()
    for indices, coefficients, rhs in equalities or []:
        assert x[:, indices] @ coefficients == pytest.approx(rhs, rel=1e-12, abs=1e-9)
    for indices, coefficients, rhs in inequalities or []:
        assert (x[:, indices] @ coefficients >= rhs - 1e-9).all()


@pytest.mark.parametrize("name", SPACES)
def test_every_trial_and_the_decision_are_feasible(name):
    bounds = np.array(SPACES[name][0], dtype=float)
    keys = ("bounds", "integer_dims", "equality_constraints", "inequality_constraints")

    def simulator(x, inputs, n):
        return np.square((x - bounds[0]) / (np.ptp(bounds, axis=0) + 1e-30) - 0.3).sum()

    optimizer = make(simulator=simulator, **dict(zip(keys, SPACES[name], strict=True)))
    x = np.vstack([optimizer.decide().x, optimizer.simulations_table().filter(regex=r"^x\d")])
    assert_feasible(x, *SPACES[name])
    assert optimizer.is_feasible(x).all()
    assert (len(np.unique(x, axis=0)) > 2) == (name != "one point")


def test_samples_of_a_simplex_are_uniform():
    x = Region(*SPACES["simplex"]).sample(1500, np.random.default_rng(0))
    assert stats.kstest(x[:, 4], stats.beta(1, 8).cdf).statistic < 0.06


@pytest.mark.parametrize(
    "arguments",
    [
        ([[0, 0], [1, 1]], None, [([0, 1], [1, 1], 1)], [([0, 1], [1, 1], 1.5)]),
        ([[0, 0], [9, 9]], [0, 1], [([0, 1], [2, 2], 7)], None),
        ([[0], [1e9]], None, None, [([0], [1], 10), ([0], [-1], -5)]),
    ],
)
def test_an_empty_set_is_refused(arguments):
    with pytest.raises(ValueError, match="No decision is feasible"):
        Region(*arguments)


def test_the_integer_optimum_equals_brute_force():
    def cost(x, mean):
        return np.square(x - np.array([0.5, 0.3, 0.05]) * mean) @ [1, 2, 3]

    total = (torch.arange(3), torch.ones(3), 20.0)
    optimizer = make(
        bounds=[[0] * 3, [20] * 3],
        integer_dims=[0, 1, 2],
        equality_constraints=[total],
        simulator=lambda x, inputs, n: cost(x, inputs.params["mean"]),
        budget=30,
    )
    grid = np.array([x for x in itertools.product(range(21), repeat=3) if sum(x) == 20])
    best = grid[cost(grid, forecast_mean(optimizer)).argmin()]
    assert optimizer.decide().x.tolist() == best.tolist()


@pytest.mark.parametrize("search", ["pool", "optimize_acqf"])
def test_an_optimum_on_a_face_of_the_simplex(search):
    optimizer = make(
        bounds=[[0] * 3, [1] * 3],
        equality_constraints=[([0, 1, 2], [1, 1, 1], 1)],
        simulator=lambda x, inputs, n: np.square(x - [0.8, 0.4, -0.5]).sum(),
        search=search,
        num_initial=15,
        budget=3,
    )
    assert optimizer.decide().x == pytest.approx([0.7, 0.3, 0], abs=0.03)


def test_whole_numbers_over_a_wide_range():
    optimizer = make(
        bounds=[[0, 0], [10**7, 10**7]],
        integer_dims=[0, 1],
        simulator=lambda x, inputs, n: np.square(x - [3e6, 8e6]).sum(),
        num_initial=15,
    )
    x = optimizer.decide().x
    assert x == pytest.approx([3e6, 8e6], rel=0.01)
    steps = 2000 * np.vstack([np.zeros(2), np.eye(2), -np.eye(2)])
    assert optimizer.objective(x + steps).mean.argmin() == 0


def test_bounds_far_looser_than_the_constraints():
    optimizer = make(
        bounds=[[0, 0], [1e9, 1e9]],
        inequality_constraints=[([0, 1], [-1, -1], -50)],
        simulator=lambda x, inputs, n: np.square(x - [14, 20]).sum(),
        num_initial=15,
    )
    assert optimizer.decide().x == pytest.approx([14, 20], abs=0.5)
    assert optimizer.bounds[1, 0] == 1e9


def test_redundant_equalities():
    cells, target = np.arange(9).reshape(3, 3), np.array([5, 3, 2, 1, 4, 5, 4, 3, 3]) / 10
    optimizer = make(
        bounds=[[0] * 9, [1] * 9],
        equality_constraints=[(line, [1, 1, 1], 1) for line in (*cells, *cells.T)],
        simulator=lambda x, inputs, n: np.square(x - target).sum(),
        num_initial=30,
    )
    assert optimizer.decide().x == pytest.approx(target, abs=0.02)
