"""What the plots draw is what the posterior and the optimizer hold."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import dates, pyplot
from matplotlib.figure import Figure

from botorch_regime import Normal, Poisson, RegimeHMM, RegimeOptimizer
from botorch_regime.plotting import (
    plot_decisions,
    plot_objective,
    plot_parameters,
    plot_regimes,
    plot_simulations,
)
from tests.online.helpers import LOT_SIZING, lot_cost, make

DAYS = pd.date_range("2024-03-01", periods=42, name="day")
DEMAND = pd.Series(np.random.default_rng(0).poisson(np.repeat([5, 20, 5], 14)), DAYS, name="orders")


def simulate(x, inputs, n):
    return (x[0] - inputs.sample(n)) ** 2 + (x[-1] - 10) ** 2


def build(width, **options):
    return RegimeOptimizer(
        RegimeHMM(Poisson(), 2),
        [[0] * width, [30] * width],
        maximize=False,
        simulator=simulate,
        **{"budget": 2, "num_initial": 8, "num_samples": 20, "seed": 0} | options,
    )


def decided(width, **options):
    optimizer = build(width, **options)
    for part in (DEMAND[:40], DEMAND[40:41]):
        optimizer.observe(part)
        optimizer.decide()
    optimizer.observe(DEMAND[41:])
    return optimizer


@pytest.fixture(scope="module")
def optimizer():
    return decided(2)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def curve(ax, label):
    (line,) = [line for line in ax.lines if line.get_label() == label]
    return line.get_xydata()


def test_regimes_are_shaded_by_probability_on_the_dates(optimizer, ax):
    plot_regimes(optimizer.posterior, ax=ax)
    times = dates.date2num(DAYS)
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), np.c_[times, DEMAND])
    low = ax.collections[0].get_paths()[0]
    shaded = low.contains_points(np.c_[times, np.full(42, 0.5)])
    assert shaded.tolist() == [True] * 14 + [False] * 14 + [True] * 14
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("day", "orders")


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2020-01", periods=6, freq="M"),
        pd.date_range("2020-01-01", periods=6, tz="Asia/Tokyo"),
        pd.Index(list("abcdef")),
        pd.RangeIndex(1990, 1996),
    ],
)
def test_a_missing_stage_is_a_gap_on_any_index(index, ax):
    data = pd.Series([3, 4, np.nan, 22, 19, 4], index)
    plot_regimes(RegimeHMM(Poisson(), 2).fit(data, 10, seed=0), ax=ax)
    times, values = ax.lines[0].get_xydata().T
    np.testing.assert_array_equal(values, data)
    assert (np.diff(times) > 0).all()


def test_one_parameter_is_a_row_for_each_regime(optimizer, ax):
    plot_parameters(optimizer.posterior, ax=ax)
    medians = [bar.lines[0].get_xydata()[0] for bar in ax.containers]
    np.testing.assert_allclose(medians, [[5, 0], [20, 1]], rtol=0.2)


def test_two_parameters_are_drawn_against_each_other(ax):
    posterior = RegimeHMM(Normal(), 2).fit(DEMAND, 10, seed=0)
    plot_parameters(posterior, params=["sd", "mean"], ax=ax)
    np.testing.assert_array_equal(ax.collections[1].get_offsets(), posterior.params[:, 1].flip(-1))
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("sd", "mean")


def test_objective_along_one_variable_holds_the_other_at_the_decision(optimizer, ax):
    plot_objective(optimizer, dims=1, ax=ax)
    x = optimizer.decisions[-1].x
    along, mean = curve(ax, "average").T
    expected = optimizer.objective(np.c_[np.full(len(along), x[0]), along])
    np.testing.assert_allclose(mean, expected.mean)
    np.testing.assert_allclose(curve(ax, "regime 1")[:, 1], expected.by_regime[:, 1])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((expected.mean + 1.96 * expected.sd).max(), rel=1e-4)
    assert curve(ax, "last decision")[0, 0] == x[1]


def test_objective_over_two_variables_marks_each_regimes_best(ax):
    optimizer = decided(2, num_initial=20)
    plot_objective(optimizer, ax=ax)
    np.testing.assert_allclose(curve(ax, "best in regime 0"), [[5, 10]], atol=3)
    np.testing.assert_allclose(curve(ax, "best in regime 1"), [[20, 10]], atol=3)
    assert len(optimizer.decisions) == 2  # drawing made no new decision


@pytest.mark.parametrize("sign", [1, -1])
def test_a_spike_runs_off_the_scale(ax, sign):
    settings = {"simulator": lambda *trial: sign * lot_cost(*trial), "maximize": sign < 0}
    optimizer = make(**LOT_SIZING | settings | {"bounds": [[0.2], [1000.0]], "seed": 4})
    optimizer.decide()
    plot_objective(optimizer, ax=ax)
    lowest, highest = np.sort(sign * np.array(ax.get_ylim()))
    costs = sign * curve(ax, "regime 1")[:, 1]
    assert lowest < costs.min() < highest < 600 < costs.max()


def test_objective_follows_an_equality_and_whole_numbers(ax):
    total = (torch.arange(2), torch.ones(2), 20.0)
    optimizer = decided(2, equality_constraints=[total], integer_dims=[0])
    plot_objective(optimizer, ax=ax)
    along, mean = curve(ax, "average").T
    feasible = np.arange(21.0)
    np.testing.assert_array_equal(along[~np.isnan(mean)], feasible)
    np.testing.assert_allclose(mean[:21], optimizer.objective(np.c_[feasible, 20 - feasible]).mean)


def test_simulations_are_drawn_at_their_x_and_parameter(optimizer, ax):
    plot_simulations(optimizer, dim=1, param="mean", ax=ax)
    assert len(ax.collections[0].get_offsets()) == 2 * 8 + 2 * 2
    np.testing.assert_array_equal(
        ax.collections[0].get_offsets(), optimizer.simulations_table()[["x1", "mean"]]
    )


def test_decisions_are_drawn_on_their_dates(optimizer, ax):
    plot_decisions(optimizer, ax=ax)
    expected = np.c_[dates.date2num(DAYS[39:41]), [each.x[1] for each in optimizer.decisions]]
    np.testing.assert_array_equal(curve(ax, "x1"), expected)


def test_without_axes_a_labelled_figure_opens_and_settings_stay(optimizer):
    with matplotlib.rc_context({"backend": "agg"}):
        before = dict(matplotlib.rcParams)
        drawn = [plot(optimizer.posterior) for plot in (plot_regimes, plot_parameters)]
        drawn += [plot(optimizer) for plot in (plot_objective, plot_simulations, plot_decisions)]
        assert dict(matplotlib.rcParams) == before
    assert len({ax.figure for ax in drawn}) == 5
    for ax in drawn:
        pyplot.close(ax.figure)
        assert ax.get_xlabel()
        assert ax.get_ylabel()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda o: plot_regimes(o.posterior, column="sales"), r"one of \['orders'\]"),
        (lambda o: plot_parameters(o.posterior, params="sd"), r"one of \['mean'\]"),
        (lambda o: plot_objective(o, dims=[0, 2]), "but is 2"),
        (lambda o: plot_objective(o, dims=[0, 0]), "each once"),
        (lambda o: plot_objective(o, regime=2), "from 0 to 1"),
        (lambda o: plot_regimes(o), r"optimizer\.posterior"),
        (lambda o: plot_decisions(build(1)), "no decision to draw"),
        (lambda o: plot_simulations(build(1)), "no simulations to draw"),
    ],
)
def test_bad_requests_are_explained(optimizer, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(optimizer)


def test_decisions_take_the_users_labels(optimizer, ax):
    plot_decisions(optimizer, dims=[1, 0], labels=["level", "point"], ax=ax)
    assert curve(ax, "level")[:, 1].tolist() == [d.x[1] for d in optimizer.decisions]
    for labels in ("ab", ["level"], ["level", "level"]):
        with pytest.raises(ValueError, match="2 different names"):
            plot_decisions(optimizer, labels=labels, ax=ax)


@pytest.mark.parametrize(
    "index",
    [
        pd.timedelta_range(0, periods=42, freq="6h"),
        pd.Index([f"the week of $x^$, number {i}" for i in range(42)]),
        pd.MultiIndex.from_product([range(2020, 2026), range(7)]),
    ],
)
def test_long_labels_of_stages_leave_room_for_each_other(index, ax):
    plot_regimes(RegimeHMM(Poisson(), 2).fit(DEMAND.set_axis(index), 10, seed=0), ax=ax)
    ax.figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) > 1
    assert all(left.x1 < right.x0 for left, right in zip(boxes, boxes[1:], strict=False))


def test_large_values_put_no_factor_under_the_legend(ax):
    optimizer = make(**LOT_SIZING | {"simulator": lambda *trial: 1e7 * lot_cost(*trial)})
    optimizer.decide()
    plot_objective(optimizer, ax=ax)
    ax.figure.draw_without_rendering()
    assert ax.yaxis.get_offset_text().get_text() == ""
