import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from botorch_regime.regimes import Poisson, RegimeHMM, RegimePosterior, read_series
from tests.regimes.helpers import blocks, enumerate_paths

COUNTS = np.random.default_rng(0).poisson(np.repeat([3.0, 9.0, 3.0], 12))
TRANSITIONS = np.array([[0.9, 0.1], [0.5, 0.5]])
DRAWS = {"weights": [[0.2, 0.8]], "params": [[[2.0], [9.0]]], "transitions": [TRANSITIONS]}


def test_wrapped_draws_forecast_summarise_and_smooth():
    data = pd.Series([1, 8, None, 4], index=pd.date_range("2024-01-01", periods=4))
    posterior = RegimePosterior(**DRAWS, emission=Poisson(), series=data)
    np.testing.assert_allclose(posterior.forecast(2), [[0.2, 0.8], [0.58, 0.42]])
    np.testing.assert_allclose(posterior.forecast(100).loc[100], [5 / 6, 1 / 6])
    np.testing.assert_allclose(posterior.summary()["median"], [2, 10, 0.2, 9, 2, 0.8])
    table = np.nan_to_num(stats.poisson.logpmf(data, [[2], [9]]))
    paths, probs, _ = enumerate_paths(table, TRANSITIONS)
    pd.testing.assert_series_equal(
        posterior.smoothed()[1], pd.Series(probs @ paths, data.index, name=1)
    )


def test_summary_intervals_are_quantiles_and_one_regime_never_ends():
    posterior = RegimeHMM(Poisson(), 1).fit([3, 4, 5], seed=0)
    summary = posterior.summary(0.5).loc[0]
    expected = np.quantile(posterior.params, [0.25, 0.75])
    np.testing.assert_allclose(summary.loc["mean", ["lower", "upper"]], expected)
    assert summary.loc["duration", "median"] == np.inf


def test_a_posterior_cannot_be_changed():
    posterior = RegimePosterior(**DRAWS, param_names=["mean"])
    posterior.params.zero_()
    clipped = posterior.with_params(posterior.params.clamp(max=5))
    assert posterior.params.flatten().tolist() == [2, 9]
    assert clipped.params.flatten().tolist() == [2, 5]
    with pytest.raises(AttributeError):
        posterior.weights = None


def test_float32_draws_become_exact_float64_probabilities():
    posterior = RegimePosterior(**{k: torch.tensor(np.array(v)).float() for k, v in DRAWS.items()})
    assert posterior.weights.dtype == torch.float64
    np.testing.assert_allclose(posterior.transitions.sum(-1), 1, rtol=1e-15)


def test_wrapped_draws_can_start_a_fit():
    data = np.random.default_rng(0).poisson(3 + 20 * blocks(2, 200))
    wrapped = RegimePosterior(**DRAWS, param_names=["mean"])
    posterior = RegimeHMM(Poisson(), 2).fit(data, seed=0, warm_start=wrapped)
    np.testing.assert_allclose(posterior.params.mean(0)[:, 0], [3, 23], rtol=0.15)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": [[0.5, 0.6]]}, "sum to 1"),
        ({"weights": [[1.5, -0.5]]}, "probabilities"),
        ({"weights": [0.5, 0.5]}, "draws x regimes"),
        ({"transitions": [TRANSITIONS.T]}, "transitions must"),
        ({"params": [[[1.0]]]}, "params must"),
        ({"params": [[[1.0], [np.nan]]]}, "finite"),
        ({"params": [[[1.0], [-1.0]]], "emission": Poisson()}, "mean of Poisson"),
        ({"param_names": ["a", "b"]}, "param_names"),
    ],
)
def test_bad_draws_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        RegimePosterior(**{**DRAWS, **change})


def test_wrapped_draws_say_what_they_lack():
    with pytest.raises(ValueError, match="emission= and series="):
        RegimePosterior(**DRAWS).smoothed()
    with pytest.raises(ValueError, match="made elsewhere"):
        RegimePosterior(**DRAWS).diagnostics()


def test_missing_weights_are_filtered_from_the_data():
    fitted = RegimeHMM(Poisson(), 2).fit(COUNTS, seed=0)
    draws = (None, fitted.params, fitted.transitions)
    wrapped = RegimePosterior(*draws, emission=Poisson(), series=COUNTS)
    torch.testing.assert_close(wrapped.weights, fitted.weights)
    with pytest.raises(ValueError, match="series="):
        RegimePosterior(*draws)


def test_data_that_skip_ahead_of_their_calendar_are_flagged():
    months = pd.Series(COUNTS, pd.date_range("2005-01-01", periods=36, freq="MS"))
    with pytest.warns(UserWarning, match="leads to 2007-01-01"):
        read_series(months[:24]).extend(months[30:])
