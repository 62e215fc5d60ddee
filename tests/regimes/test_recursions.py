import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from scipy import stats

from botorch_regime.regimes.recursions import forward_in_logs, log_of, sample_paths, smooth
from tests.regimes.helpers import enumerate_paths


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5])
@pytest.mark.parametrize("scale", [1.0, 300.0])
@pytest.mark.parametrize("one_way", [False, True])
def test_recursions_equal_path_enumeration(size, scale, one_way):
    rng = np.random.default_rng(size)
    table, transitions = scale * rng.normal(size=(size, 5)), rng.dirichlet(np.ones(size), size)
    if one_way:
        transitions = np.triu(transitions) / np.triu(transitions).sum(1, keepdims=True)
    paths, probs, evidence = enumerate_paths(table, transitions)
    marginals = np.array([probs @ (paths == r) for r in range(size)]).T
    _, weights, log_likelihood = sample_paths(table[None], transitions[None], rng.random((1, 5)))
    np.testing.assert_allclose(log_likelihood, evidence)
    np.testing.assert_allclose(weights[0], marginals[-1] @ transitions, atol=1e-12)
    np.testing.assert_allclose(smooth(table[None], transitions[None]), marginals, atol=1e-12)
    prefixes = [enumerate_paths(table[:, :t], transitions)[2] for t in range(1, 6)]
    scores = forward_in_logs(table, log_of(transitions), np.full(size, -np.log(size)))[2]
    np.testing.assert_allclose(scores.cumsum(), prefixes)


@pytest.mark.parametrize("last_row", [[0.45, 0.05, 0.5], [0.5, 0.0, 0.5]])
def test_sampled_paths_have_the_exact_joint_distribution(last_row):
    rng, count = np.random.default_rng(0), 40_000
    table = rng.normal(size=(3, 3)) / 2
    transitions = np.array([[0.7, 0.25, 0.05], [0.1, 0.5, 0.4], last_row])
    drawn = sample_paths(
        np.tile(table, (count, 1, 1)), np.tile(transitions, (count, 1, 1)), rng.random((count, 3))
    )[0]
    observed = np.bincount(drawn @ [9, 3, 1], minlength=27)
    expected = count * enumerate_paths(table, transitions)[1]
    assert not observed[expected == 0].any()
    assert stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue > 1e-3


def test_long_series_agrees_with_hmmlearn():
    rival = GaussianHMM(3)
    rival.startprob_ = np.full(3, 1 / 3)
    rival.transmat_ = np.array([[0.9, 0.1, 0.0], [0.05, 0.8, 0.15], [0.2, 0.1, 0.7]])
    rival.means_, rival.covars_ = np.array([[0.0], [2.0], [5.0]]), np.ones((3, 1))
    data = rival.sample(3000, random_state=0)[0]
    table, transitions = stats.norm.logpdf(data.T, rival.means_)[None], rival.transmat_[None]
    log_likelihood = sample_paths(table, transitions, np.full((1, 3000), 0.5))[2]
    np.testing.assert_allclose(log_likelihood, rival.score(data))
    np.testing.assert_allclose(smooth(table, transitions), rival.predict_proba(data), atol=1e-9)
