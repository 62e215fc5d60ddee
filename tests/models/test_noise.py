import numpy as np
import pytest
import torch

from botorch_regime.models.noise import LocalAverage, ReplicationNoise, noise_of_means


def test_smoothed_variances_do_not_favour_lucky_means():
    rng = np.random.default_rng(0)
    points = torch.tensor(rng.random((600, 2)))
    scale = 10 ** (2 * points[:, 1])
    outputs = torch.tensor(rng.exponential(1, (600, 30)) ** 2) * scale[:, None]
    variances, counts = outputs.var(1), torch.full_like(scale, 30)
    expected = ReplicationNoise.fit(points, variances, param_dim=1).expected(points)
    noise = noise_of_means(expected, variances, counts)

    def weighted_mean(variance):
        weights = scale**2 / variance
        return (weights @ (outputs.mean(1) / scale) / weights.sum()).item()

    # A squared standard exponential has mean 2 and variance 20.
    assert weighted_mean(variances) < 1.5
    assert weighted_mean(noise) == pytest.approx(2, abs=0.3)
    assert (noise / (20 * scale**2 / 30)).median().item() == pytest.approx(1, abs=0.4)


def test_a_precise_sample_variance_overrules_the_neighbours():
    variances = torch.tensor([1.0, 0.0, torch.nan])
    noise = noise_of_means(torch.full((3,), 1e6), variances, torch.tensor([1e4, 5.0, 1.0]))
    assert noise[0].item() == pytest.approx(1e-4, rel=0.15)
    assert noise[1] > 0
    assert noise[2].isnan()


def test_the_local_average_has_no_jumps():
    rng = np.random.default_rng(1)
    smoother = LocalAverage(*(torch.tensor(rng.random(s)) for s in ((60, 1), 60)), torch.ones(1))
    values = smoother(torch.linspace(0, 1, 20001, dtype=torch.float64)[:, None])
    assert values.diff().abs().max() < 0.002 < 0.1 < np.ptp(values.numpy())
