import numpy as np
import pytest

from botorch_regime import Exponential
from tests.online.helpers import answer, assert_same_run, make


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [[50.0], [0.0]]}, "reversed"),
        ({"bounds": [[0.0], [np.inf]]}, "finite"),
        ({"bounds": [0.0, 50.0]}, "2 x d"),
        ({"bounds": [["0"], ["1"]]}, "real numbers"),
        ({"maximize": "no"}, "True or False"),
        ({"budget": -1}, "budget"),
        ({"budget": 2.5}, "whole number"),
        ({"num_samples": 10**7}, "10,000"),
        ({"acquisition": "ucb"}, "'ei', 'kg'"),
        ({"integer_dims": [1]}, "from 0 to 0"),
        ({"integer_dims": [0], "bounds": [[0.2], [0.8]]}, "no whole number"),
        ({"inequality_constraints": [([0], [1.0], 60.0)]}, "No decision is feasible"),
        ({"equality_constraints": ([0], [1.0], 5.0)}, "list of"),
        ({"param_bounds": [[1.0, 1.0], [2.0, 2.0]]}, "2 x 1"),
        ({"param_bounds": [[-2.0], [-1.0]]}, "must lie between"),
        ({"simulator": 3}, "function"),
        ({"executor": object()}, "Executor"),
        ({"device": "nowhere"}, "device"),
        ({"model": Exponential()}, "regime model"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(**options)


def test_calls_out_of_order():
    optimizer = make(history=None)
    assert optimizer.posterior is None
    assert optimizer.model is None
    for call in (optimizer.decide, optimizer.ask, optimizer.recommend):
        with pytest.raises(ValueError, match="observe"):
            call()
    with pytest.raises(ValueError, match="No simulation"):
        make().recommend()
    with pytest.raises(ValueError, match="simulator"):
        make(simulator=None).decide()


def test_refused_calls_leave_the_run_as_it_was():
    tried, clean = make(), make()
    (trial,), (twin,) = tried.ask(), clean.ask()
    foreign = make(seed=5).ask()[0]
    refusals = [
        *((tried.observe, data) for data in ([], [np.inf], ["many"], [-1.0], [[1.0, 2.0]] * 3)),
        *((tried.tell, trial, y) for y in (np.nan, [1.0] * 7, np.ones((100, 2)), None, "1", [])),
        (tried.tell, foreign, 1.0),
        (tried.tell, 99, 1.0),
        (tried.tell, [trial], 1.0),
        (tried.ask, 0),
        (tried.add_simulations, [[1.0], [2.0]], [[1.0], [2.0]], [1.0, np.nan]),
        (tried.add_simulations, [[1.0]], [[-1.0]], [1.0]),
        (tried.add_simulations, [[1.0]], {"rate": [1.0]}, [1.0]),
        (lambda: tried.configure(budget=9, seed=1),),
        (lambda: tried.configure(budget=9, batch_size=0),),
    ]
    for call, *arguments in refusals:
        with pytest.raises((ValueError, TypeError)):
            call(*arguments)
    answer(tried, [trial])
    answer(clean, [twin])
    with pytest.raises(ValueError, match="already been told"):
        tried.tell(trial, 1.0)
    tried.decide()
    clean.decide()
    assert_same_run(tried, clean)
