import numpy as np
import pytest

from botorch_regime.regimes import Normal, RegimeHMM
from botorch_regime.regimes.hmm.labels import permute, relabel
from tests.regimes.helpers import blocks


@pytest.mark.parametrize("seed", range(5))
def test_shuffled_draws_are_restored_around_a_wandering_empty_regime(seed):
    rng = np.random.default_rng(seed)
    params = rng.normal([[0, 1], [0, 5], [10, 1], [4, 3]], [[0.3], [0.3], [0.3], [20]], (300, 4, 2))
    shares = np.tile([0.3, 0.3, 0.4, 0.0], (300, 1))
    shuffle = rng.permuted(np.tile(np.arange(4), (300, 1)), axis=1)
    order = relabel(permute(params, shuffle), permute(shares, shuffle), np.zeros(2, dtype=bool))
    restored = permute(shuffle, order)
    # Now and then the empty regime lands on another, and either number is right.
    assert (restored == np.median(restored, axis=0)).all(axis=1).mean() > 0.99
    assert (np.diff(permute(params, restored)[..., 0].mean(0)) > 0).all()


def test_the_regime_with_the_data_keeps_one_label_when_the_other_is_often_empty():
    rng = np.random.default_rng(0)
    params = rng.normal(0, 0.3, (400, 2, 1))
    shares = rng.dirichlet([2, 2], 400)
    params[:240, 1], shares[:240] = rng.normal(0, 20, (240, 1)), [1, 0]
    order = relabel(params, shares, np.zeros(1, dtype=bool))
    assert len(set(order[:240, 0])) == 1


def test_regimes_that_share_a_mean_keep_their_labels_across_draws_and_stages():
    path = blocks(2, 230)
    data = np.random.default_rng(0).normal(0, 1 + 4.0 * path)
    for regime in (0, 1):
        data[path == regime] -= data[path == regime].mean()
    model, posterior, calm_labels = RegimeHMM(Normal(), 2), None, set()
    for stop in range(210, 231):
        posterior = model.fit(data[:stop], seed=stop, warm_start=posterior)
        calm_labels.update(posterior.params[..., 1].argmin(1).tolist())
    assert len(calm_labels) == 1
