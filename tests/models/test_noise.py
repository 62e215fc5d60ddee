import numpy as np
import pytest
import torch
from scipy import stats

from botorch_regime.models.fast.replication_noise import ReplicationNoise, variances_of_means
from botorch_regime.models.noise import LocalAverage
from botorch_regime.problem.trials import Output, TrialResult
from botorch_regime.surrogates.results import Quantity


def judged(points, outputs):
    """The variance of each row's mean, as the loop would take it."""
    variances, counts = outputs.var(1), torch.full_like(points[:, 0], outputs.shape[1])
    kurtoses = torch.tensor(stats.kurtosis(outputs, axis=1, fisher=False))
    noise = ReplicationNoise.fit(points, variances, counts, kurtoses, x_dim=1)
    return variances_of_means(noise(points), variances, counts, kurtoses)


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
    expected = torch.full((3,), 1e6), torch.full((3,), 1e6), torch.zeros(3)
    counts = torch.tensor([1e4, 5.0, 1.0])
    noise = variances_of_means(expected, variances, counts, torch.full((3,), torch.nan))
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


@pytest.mark.parametrize("seed", range(3))
def test_samples_that_missed_a_rare_loss_are_as_noisy_as_those_that_met_it(seed):
    rng = np.random.default_rng(seed)
    points = torch.tensor(rng.random((150, 2)))
    is_lost = rng.random((150, 100)) < 0.004
    noise = judged(points, torch.tensor(rng.normal(size=(150, 100)) + 1000 * is_lost))
    for has_met in (True, False):
        own = noise[is_lost.any(axis=1) == has_met].median().item()
        assert own / (1e6 * 0.004 / 100) == pytest.approx(1, abs=0.7)


@pytest.mark.parametrize("seed", range(3))
def test_a_busy_regimes_heavy_tails_do_not_drown_a_quiet_ones_results(seed):
    rng = np.random.default_rng(seed)
    scale = torch.tensor([1.0, 100.0], dtype=torch.float64).repeat_interleave(16)
    points = torch.stack([torch.tensor(rng.random(32)), scale], dim=-1)
    noise = judged(points, torch.tensor(rng.exponential(1, (32, 100)) ** 2) * scale[:, None])
    assert (noise / (20 * scale**2 / 100)).log().abs().max() < np.log(4)


@pytest.mark.parametrize("seed", range(3))
def test_the_noise_goes_on_growing_beyond_the_inputs_that_were_simulated(seed):
    rng = np.random.default_rng(seed)
    points = torch.tensor(np.column_stack([rng.random(80), np.geomspace(1, 20, 80)]))
    outputs = torch.tensor(rng.normal(size=(80, 100))) * points[:, 1:] ** 2
    counts, kurtoses = torch.full((80,), 100.0), torch.full((80,), 3.0)
    noise = ReplicationNoise.fit(points, outputs.var(1), counts.double(), kurtoses.double(), 1)
    beyond = noise(points.new_tensor([[0.5, 100.0]]))[0].item()
    assert 20**4 * 10 < beyond < 100**4 * 10


@pytest.mark.filterwarnings("ignore:Precision loss")
@pytest.mark.parametrize("seed", range(3))
def test_a_share_that_saturates_does_not_make_all_results_noisy(seed):
    rng = np.random.default_rng(seed)
    x = np.r_[rng.uniform(0, 0.3, 30), rng.uniform(0.3, 1, 40)]
    loads = rng.normal(1, 0.15, (70, 100))
    outputs = torch.tensor(np.exp(-40 * (5 * x[:, None] - loads).clip(min=0) ** 1.5))
    noise = judged(torch.tensor(np.column_stack([x, rng.random(70)])), outputs)
    # The variances span hundreds of decades, and no share can have one above a quarter.
    assert 100 * noise.max() < 10 * 0.25
