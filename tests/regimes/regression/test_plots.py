"""The fan chart and the calibration plot draw the numbers that they are given."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from botorch_regime.plotting import plot_parameters, plot_regimes
from botorch_regime.plotting.forecast import plot_calibration, plot_forecast
from botorch_regime.regimes import RecentWindow, RegimeRegression


def axes():
    return Figure().subplots()


def drawn(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


@pytest.fixture(scope="module")
def table():
    values = np.random.default_rng(0).poisson([5, 500], (80, 2))
    return pd.DataFrame(values, pd.date_range("2024-01-01", periods=80, freq="h"), ["few", "many"])


def test_the_fan_has_each_stages_forecast_under_its_value(table):
    forecasts = RecentWindow().quantile_forecasts(table, [0.9, 0.5, 0.1, 0.99], start=30)
    ax = plot_forecast(forecasts, table, column="many", last=20, ax=axes())
    np.testing.assert_array_equal(drawn(ax, "observed").T, [np.arange(30, 50), table.many[-20:]])
    np.testing.assert_array_equal(drawn(ax, "median")[:-1, 1], forecasts["many", 0.5][-20:])
    assert {"80% interval", "99% quantile"} < set(ax.get_legend_handles_labels()[1])


def test_a_posterior_shows_the_coming_stage_too(table):
    posterior = RegimeRegression().fit(table, seed=0)
    ax = plot_forecast(posterior, column=1, ax=axes())
    assert drawn(ax, "observed")[-1].tolist() == [69, table.many.iloc[-1]]
    assert drawn(ax, "median")[-1, 0] == 70.5
    median = np.median(posterior.sample(4000, seed=0)[:, 1])
    assert drawn(ax, "median")[-1, 1] == pytest.approx(median, abs=3)
    assert plot_regimes(posterior, ax=axes()).has_data()
    assert plot_parameters(posterior, ax=axes()).has_data()


def test_calibration_counts_ties_on_either_side():
    data = [0.0, 1, 1, 1, 2, np.nan, 3]
    forecasts = pd.DataFrame({0.5: 1.0, 0.9: 1.5}, index=range(1, 7))
    ax = plot_calibration(forecasts, data, ax=axes())
    assert drawn(ax, "this forecast").tolist() == [[0.5, 0.5], [0.9, 0.6]]


def test_forecasts_of_other_data_are_refused(table):
    forecasts = RecentWindow().quantile_forecasts(table.few, [0.5], start=30)
    with pytest.raises(ValueError, match="not consecutive stages"):
        plot_forecast(forecasts, table.few.to_numpy())
    with pytest.raises(TypeError, match="no data"):
        plot_calibration(forecasts)


@pytest.mark.parametrize("width", [2.5, 4, 12])
def test_date_labels_leave_room_for_each_other(width):
    sales = pd.Series(np.arange(150) % 7, pd.date_range("2024-01-01", periods=150), name="a $x^$")
    figure = Figure(figsize=(width, 3), layout="constrained")
    forecasts = RecentWindow().quantile_forecasts(sales, [0.5], start=50)
    ax = plot_forecast(forecasts, sales, ax=figure.subplots())
    figure.draw_without_rendering()
    labels = ax.get_xticklabels()
    boxes = [label.get_window_extent() for label in labels]
    assert labels[0].get_text() == "2024-02-20"
    assert len(labels) >= width / 2
    assert all(left.x1 < right.x0 for left, right in zip(boxes, boxes[1:], strict=False))
