import numpy as np
import pytest
import torch
from scipy import stats

from botorch_regime.models.fast.replication_noise import ReplicationNoise
from botorch_regime.models.noise import LocalAverage
from botorch_regime.problem.trials import Output, TrialResult
from botorch_regime.surrogates.results import Quantity


def judged(points, outputs):
    """The variance of each row's mean, as the loop would take it."""
    variances, counts = outputs.var(1), torch.full_like(points[:, 0], outputs.shape[1])
    kurtoses = torch.tensor(stats.kurtosis(outputs, axis=1, fisher=False))
    noise = ReplicationNoise.fit(points, variances, kurtoses, x_dim=1)
    expected, rare = noise.expected(points, variances), noise.of_rare_events(points)
    return noise.of_means(expected, rare, variances, counts, kurtoses)


def test_smoothed_variances_do_not_favour_lucky_means():
    rng = np.random.default_rng(0)
    points = torch.tensor(rng.random((2000, 2)))
    scale = 10 ** (2 * points[:, 1])
    outputs = torch.tensor(rng.exponential(1, (2000, 100)) ** 2) * scale[:, None]
    noise = judged(points, outputs)

    def weighted_mean(variance):
        weights = scale**2 / variance
        return (weights @ (outputs.mean(1) / scale) / weights.sum()).item()

    # A squared standard exponential has mean 2 and variance 20.
    assert weighted_mean(outputs.var(1)) < 1.8
    assert weighted_mean(noise) == pytest.approx(2, abs=0.05)
    assert (noise / (20 * scale**2 / 100)).median().item() == pytest.approx(1, abs=0.25)


def test_with_light_tails_a_result_keeps_close_to_its_own_variance():
    rng = np.random.default_rng(0)
    points, sds = torch.tensor(rng.random((200, 2))), torch.tensor(10 ** rng.uniform(0, 2, 200))
    noise = judged(points, torch.tensor(rng.normal(size=(200, 200))) * sds[:, None])
    assert (noise * 200 / sds**2).log().abs().max() < np.log(2)


def test_a_precise_sample_variance_overrules_the_neighbours():
    variances = torch.tensor([1.0, 0.0, torch.nan])
    unknown = torch.full((3,), torch.nan)
    model = ReplicationNoise.fit(torch.eye(3), variances, unknown, x_dim=1)
    counts = torch.tensor([1e4, 5.0, 1.0])
    noise = model.of_means(torch.full((3,), 1e6), torch.zeros(3), variances, counts, unknown)
    assert noise[0].item() == pytest.approx(1e-4, rel=0.15)
    assert noise[1] > 0
    assert noise[2].isnan()


def test_a_results_kurtosis_is_that_of_its_replications():
    def kurtosis(output):
        result = TrialResult(0, 0, np.zeros(2), {"cost": output})
        return Quantity.of_output("cost").measure(result, None).kurtosis

    values = 1e9 + np.random.default_rng(0).exponential(size=1000)
    assert kurtosis(Output.of(values)) == pytest.approx(stats.kurtosis(values) + 3, rel=0.01)
    assert np.isnan(kurtosis(Output.of(np.ones(5))))
    assert np.isnan(kurtosis(Output(1.0, 2.0, 30)))


def test_the_local_average_has_no_jumps():
    rng = np.random.default_rng(1)
    smoother = LocalAverage(*(torch.tensor(rng.random(s)) for s in ((60, 1), 60)), torch.ones(1))
    values = smoother(torch.linspace(0, 1, 20001, dtype=torch.float64)[:, None])
    assert values.diff().abs().max() < 0.002 < 0.1 < np.ptp(values.numpy())


def test_the_local_average_leaves_out_an_own_value_but_not_its_repeats():
    points = torch.tensor([[0.0], [0.0], [0.0], [9.0]], dtype=torch.float64)
    values = points.new_tensor([1.0, 2.0, 6.0, 100.0])
    smoother = LocalAverage(points, values, torch.ones(1))
    assert smoother.without(points[:3], values[:3]).tolist() == pytest.approx([4, 3.5, 1.5])
    assert smoother.without(points[:1], values[3:]).item() == pytest.approx(3)
