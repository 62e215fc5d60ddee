import numpy as np
import pytest
import torch
from scipy import stats

from botorch_regime.regimes import HDPHMM, Exponential, Normal, Poisson
from botorch_regime.regimes.hmm.gibbs import Chains
from botorch_regime.regimes.hmm.hdp import HDPChains, draw_hdp_transitions
from botorch_regime.regimes.recursions import count_transitions
from tests.regimes.helpers import blocks


@pytest.mark.parametrize("kappa", [0.0, 4.0])
def test_alternating_paths_and_updates_keeps_the_prior(kappa):
    """Geweke's test: with paths drawn from the model itself, the chain's law is the prior."""
    rng, batch, size = np.random.default_rng(0), 2000, 3
    start = Chains(np.zeros((batch, size, 1)), np.full((batch, size, size), 1 / size))
    chains = HDPChains.around(start)
    for _ in range(60):
        paths = np.zeros((batch, 8), dtype=np.int8)
        for t in range(1, 8):
            rows = chains.transitions[np.arange(batch), paths[:, t - 1]]
            paths[:, t] = (rows.cumsum(1)[:, :-1] < rng.random((batch, 1))).sum(1)
        chains = draw_hdp_transitions(chains, count_transitions(paths, size), kappa, rng)
    alpha, gamma = rng.gamma(5, size=(2, 20_000))
    beta = rng.beta(gamma / size, gamma * (1 - 1 / size))
    stay = rng.beta(alpha * beta + kappa + 1e-9, alpha * (1 - beta) + 1e-9)
    found = (chains.alpha, chains.gamma, chains.beta[:, 0], chains.transitions[:, 0, 0])
    for ours, prior in zip(found, (alpha, gamma, beta, stay), strict=True):
        assert stats.ks_2samp(ours, prior).pvalue > 1e-3


@pytest.mark.parametrize("size", [1, 2, 3])
@pytest.mark.parametrize(
    ("family", "members"),
    [
        (Normal(), [[0, 1], [6, 1], [15, 2]]),
        (Poisson(), [[3], [15], [40]]),
        (Exponential(), [[1], [20], [400]]),
    ],
)
def test_the_count_and_the_means_are_found(family, members, size):
    rng, members = np.random.default_rng(size), np.array(members, dtype=float)
    data = [family.sample(members[regime], 1, rng)[0] for regime in blocks(size, 400, 12)]
    posterior = HDPHMM(family).fit(data, seed=0)
    assert posterior.num_regimes == size
    np.testing.assert_allclose(posterior.params.mean(0), members[:size], rtol=0.25, atol=0.25)


def test_a_new_regime_enters_the_forecast_within_five_observations():
    rng = np.random.default_rng(0)
    data = np.append(rng.normal(6.0 * blocks(2, 200)), rng.normal(40, 1, 5))
    model = HDPHMM(Normal())
    posterior = model.fit(data[:200], seed=0)
    assert posterior.num_regimes == 2
    for stop in range(201, 206):
        posterior = model.fit(data[:stop], seed=stop, warm_start=posterior)
    assert posterior.num_regimes == 3
    assert posterior.params[:, 2, 0].mean() == pytest.approx(40, abs=2)
    assert posterior.weights[:, 2].mean() > 0.5


def test_the_papers_rule_moves_its_cap_and_tends_to_count_high():
    data = np.random.default_rng(0).exponential(1 + 19.0 * blocks(2, 70, 8))
    model = HDPHMM(Exponential(torch.distributions.Gamma(1.0, 1.0)), count_rule="paper")
    posterior = model.fit(data[:60], seed=0)
    for stop in range(61, 66):
        cap = posterior.record.resume["cap"]
        posterior = model.fit(data[:stop], seed=stop, warm_start=posterior)
        assert posterior.record.resume["hdp"]["beta"].shape[1] == cap < 10
        assert 2 <= posterior.num_regimes < posterior.record.resume["cap"] <= cap + 1


def test_stickiness_favours_staying_and_max_regimes_is_a_hard_cap():
    data = np.random.default_rng(0).normal(20.0 * blocks(3, 60, 5))
    plain, sticky = (HDPHMM(Normal(sd=1), stickiness=k).fit(data, seed=0) for k in (0, 50))
    assert plain.transitions[:, 0, 0].mean() < 0.8 < 0.88 < sticky.transitions[:, 0, 0].mean()
    assert HDPHMM(Normal(), max_regimes=2).fit(data, seed=0).num_regimes == 2
