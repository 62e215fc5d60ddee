import warnings

import numpy as np
import pytest
import torch
from scipy import signal, stats

from botorch_regime.regimes import (
    Exponential,
    NegativeBinomial,
    Normal,
    Poisson,
    RegimeHMM,
    RegimeWarning,
    diagnostics,
)
from tests.regimes.helpers import blocks

OVERDISPERSED = np.random.default_rng(0).negative_binomial(4, 0.004, 150)


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.9])
def test_effective_size_of_an_autoregression(rho):
    noise = np.random.default_rng(0).normal(size=(1, 10_000, 4))
    traces = signal.lfilter([1], [1, -rho], noise, axis=1)
    expected = 40_000 * (1 - rho) / (1 + rho)
    assert diagnostics.effective_size(traces)[0] == pytest.approx(expected, rel=0.15)
    assert diagnostics.r_hat(traces)[0] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("shift", [[0, 0, 3, 3], np.linspace(0, 8, 100)[:, None]])
def test_chains_that_disagree_or_drift_raise_a_warning_with_a_remedy(shift):
    traces = np.random.default_rng(0).normal(shift, size=(1, 100, 4))
    with pytest.warns(RegimeWarning, match="R-hat.*num_samples"):
        diagnostics.warn_if_unmixed(traces)


@pytest.mark.parametrize(
    ("family", "data", "message"),
    [
        (Poisson(), OVERDISPERSED, "overdispersed.*NegativeBinomial"),
        (Exponential(), np.linspace(95, 105, 150), "underdispersed"),
    ],
)
@pytest.mark.filterwarnings("ignore:Within regimes, the values rise")
def test_a_family_that_plainly_does_not_fit_is_reported(family, data, message):
    with pytest.warns(RegimeWarning, match=message) as caught:
        RegimeHMM(family, 2).fit(data, seed=0)
    assert caught[0].filename == __file__


def test_fitting_families_and_routine_stages_are_quiet():
    data = np.random.default_rng(0).exponential(np.array([1.0, 10, 20, 30])[blocks(4, 80, 4)])
    model, posterior = RegimeHMM(Exponential(torch.distributions.Gamma(1.0, 0.1)), 4), None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        RegimeHMM(NegativeBinomial(), 1).fit(OVERDISPERSED, seed=0)
        for stop in range(50, 81):
            posterior = model.fit(data[:stop], seed=stop, warm_start=posterior)
    assert not caught


def test_log_scores_equal_the_conjugate_predictive():
    data = np.random.default_rng(0).poisson(6, 30).astype(float)
    data[20] = np.nan
    model = RegimeHMM(Poisson(torch.distributions.Gamma(2.0, 0.5)), 1)
    shape, rate = 2 + np.nancumsum(data), 0.5 + np.cumsum(~np.isnan(data))
    exact = stats.nbinom.logpmf(data[1:], shape[:-1], rate[:-1] / (rate[:-1] + 1))
    scores = model.log_scores(data, start=10, num_samples=3000, seed=0)
    assert list(scores.index) == list(range(10, 30))
    np.testing.assert_allclose(scores, np.nan_to_num(exact[9:]), atol=0.05)


def test_log_scores_prefer_the_true_count_and_never_look_ahead():
    data = np.random.default_rng(0).normal(5.0 * blocks(2, 100, 10))
    one, two = (RegimeHMM(Normal(), size).log_scores(data, 60, seed=0) for size in (1, 2))
    assert two.sum() > one.sum() + 10
    changed = RegimeHMM(Normal(), 2).log_scores(np.append(data[:-1], 1e3), 60, seed=0)
    np.testing.assert_array_equal(changed[:-1], two[:-1])
