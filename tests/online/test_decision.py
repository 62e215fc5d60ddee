import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

from botorch_regime import Decision
from botorch_regime.search.series_response import central_interval
from tests.online.helpers import make


def test_the_split_and_the_interval_match_sampling_from_the_model():
    optimizer = make(budget=20)
    decision, posterior = optimizer.decide(), optimizer.posterior
    points = torch.cat([torch.tensor(decision.x).expand(40, 2, 1), posterior.params], -1)
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        joint = optimizer.model.posterior(points)
        samples = (joint.rsample(torch.Size([4000]))[..., 0] * posterior.weights).sum(-1).numpy()
    assert 0.005 < (samples < decision.interval[0]).mean() < 0.025
    assert 0.005 < (samples > decision.interval[1]).mean() < 0.025
    assert decision.parameter_sd == pytest.approx(samples.mean(0).std(), rel=0.02)
    assert decision.simulation_sd == pytest.approx(samples.var(0).mean() ** 0.5, rel=0.02)

    means, weights = joint.mean[..., 0].detach().numpy().ravel(), posterior.weights.numpy().ravel()
    total = np.cov(means, aweights=weights, ddof=0)
    assert decision.regime_sd**2 + decision.parameter_sd**2 == pytest.approx(total, rel=1e-5)
    assert decision.regime_probs @ decision.regime_means == pytest.approx(decision.mean)
    assert optimizer.objective(decision.x).by_regime[0] == pytest.approx(decision.regime_means)


def test_the_decision_beats_a_fine_grid():
    optimizer = make()
    optimizer.decide()
    optimizer.observe(20.0)  # or the decision that has just been checked might be kept
    decision = optimizer.recommend()
    assert decision.mean <= optimizer.objective(np.linspace(0, 50, 2001)).mean.min() + 1e-3


def decision_with(parameter_sd, simulation_sd, mean=0.0):
    half = 1.96 * math.hypot(parameter_sd, simulation_sd)
    one, interval = np.ones(1), (mean - half, mean + half)
    return Decision(one, mean, interval, one, one, 0, parameter_sd, simulation_sd, 100, 50, 0)


def test_stages_needed_follows_the_square_root_law():
    assert decision_with(1, 0).stages_needed(1.96) == pytest.approx(300, abs=1)
    assert decision_with(4, 3).stages_needed(3.92 * math.sqrt(13)) == pytest.approx(300, abs=1)
    assert decision_with(4, 3).stages_needed(3.92 * 2.9) == math.inf
    assert decision_with(4, 3).stages_needed(100) == 0
    with pytest.raises(ValueError, match="positive"):
        decision_with(1, 0).stages_needed(0)


def test_printing_tells_the_ends_of_a_narrow_interval_apart():
    assert "999998.04 to 1000002" in repr(decision_with(1, 0, mean=1e6))


@pytest.mark.parametrize("gp_sd", [0.05, 3.0])
def test_an_interval_from_few_draws_holds_95_percent(gp_sd):
    draws = np.random.default_rng(0).standard_normal((400, 60))
    intervals = [central_interval(means, np.full(60, gp_sd), 60) for means in draws]
    held = np.diff(norm.cdf(intervals, scale=math.hypot(1, gp_sd)))
    assert held.mean() == pytest.approx(0.95, abs=0.007)
