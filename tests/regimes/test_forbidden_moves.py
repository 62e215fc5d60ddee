import numpy as np
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import stats
from scipy.special import gammaln, logsumexp

from botorch_regime.regimes import Normal, Poisson, RegimeHMM
from botorch_regime.regimes.hmm import nuts
from tests.regimes.helpers import all_paths, assert_mean_is, blocks, enumerate_paths

ONE_WAY = np.array([[9.0, 1, 0], [0, 9, 1], [0, 0, 1]])
CYCLE = np.array([[9.0, 1, 0], [0, 9, 1], [1, 0, 9]])
LADDER = np.array([[9.0, 1, 0], [1, 9, 1], [0, 1, 9]])


def fit(prior, levels, run=30):
    data = np.random.default_rng(0).poisson(np.repeat(levels, run))
    posterior = RegimeHMM(Poisson(), len(prior), transition_prior=prior).fit(data, seed=0)
    assert not posterior.transitions.numpy()[:, np.asarray(prior) == 0].any()
    return posterior


@pytest.mark.parametrize(
    ("prior", "levels", "expected"),
    [
        (ONE_WAY, [50, 25, 10], [50, 25, 10]),
        (ONE_WAY, [25, 60, 10], [25, 60, 10]),
        (ONE_WAY[::-1, ::-1], [25, 60, 10], [10, 60, 25]),
        (ONE_WAY, [10, 60, 10], [10, 60, 10]),
        (np.eye(5) * 9 + np.eye(5, k=1), [30, 5, 90, 15, 55], [30, 5, 90, 15, 55]),
        (CYCLE, [25, 10, 60] * 3, [10, 60, 25]),
        (LADDER, [25, 10, 60, 10, 25, 10, 60], [25, 10, 60]),
    ],
)
def test_regimes_keep_the_order_of_the_prior(prior, levels, expected):
    means = fit(prior, levels).params[..., 0].numpy()
    np.testing.assert_allclose(means, np.broadcast_to(expected, means.shape), rtol=0.4)


def test_a_chain_that_is_half_way_began_in_its_first_regime():
    posterior = fit(ONE_WAY, [50, 20])
    assert posterior.smoothed().iloc[0].tolist() == pytest.approx([1, 0, 0])
    assert posterior.params[:, 0, 0].mean() == pytest.approx(50, rel=0.1)
    assert np.median(posterior.sample(999, 0)) == pytest.approx(20, rel=0.1)


def test_data_that_go_back_do_not_make_a_forbidden_move():
    prior = [[9, 1], [0, 1]]
    with pytest.warns(UserWarning, match="does not fit|Within regimes"):
        posterior = fit(prior, [10, 900, 900, 10])
    assert (np.diff(posterior.smoothed()[1]) >= -1e-9).all()
    assert posterior.weights[:, 0].max() < 1e-9


@pytest.mark.parametrize(("sampler", "draws"), [("gibbs", 3000), ("nuts", 80)])
def test_both_samplers_equal_brute_force(sampler, draws, monkeypatch):
    monkeypatch.setattr(nuts, "_COLD_WARMUP", 20)
    data, prior = np.array([9, 7, 2, 4, 3]), np.array([[2.0, 1, 0], [0, 3, 1], [0, 0, 1]])
    logs, means = [], []
    for path in all_paths(3, len(data)):
        if path[0] == 0 and prior[path[:-1], path[1:]].all():
            rows = prior.copy()
            np.add.at(rows, (path[:-1], path[1:]), 1)
            shape, rate = 2 + np.bincount(path, data, 3), 0.4 + np.bincount(path, minlength=3)
            moves = gammaln(rows[prior > 0]).sum() - gammaln(rows.sum(1)).sum()
            logs.append(moves + (gammaln(shape) - shape * np.log(rate)).sum())
            means.append(rows[path[-1]] @ (shape / rate) / rows[path[-1]].sum())
    model = RegimeHMM(Poisson(dist.Gamma(2.0, 0.4)), 3, sampler, transition_prior=prior)
    posterior = model.fit(data, draws, seed=0)
    assert_mean_is(posterior, np.exp(logs - logsumexp(logs)) @ means)
    assert not posterior.transitions.numpy()[:, prior == 0].any()


def test_the_pyro_model_has_the_enumerated_likelihood():
    data, means = [0.0, 90.0, 50.0, 0.0, 1.0], torch.tensor([[0.0], [50.0], [90.0]]).double()
    rows = {f"transitions[{r}]": torch.tensor([0.75, 0.25]).double() for r in range(3)}
    model = RegimeHMM(Normal(sd=1), 3, transition_prior=CYCLE).pyro_model
    trace = poutine.trace(poutine.condition(model, {"mean": means, **rows})).get_trace(data)
    transitions = np.array([[0.75, 0.25, 0], [0, 0.75, 0.25], [0.75, 0, 0.25]])
    evidence = enumerate_paths(stats.norm.logpdf(data, means.numpy()), transitions)[2]
    assert float(trace.nodes["data"]["fn"].log_factor) == pytest.approx(evidence)


def test_warm_starts_keep_the_zeros_even_from_a_model_without_them():
    data = np.random.default_rng(0).poisson(50 - 20 * blocks(3, 61, 21))
    model = RegimeHMM(Poisson(), 3, transition_prior=ONE_WAY)
    for earlier in (model, RegimeHMM(Poisson(), 3)):
        posterior = model.fit(data, seed=1, warm_start=earlier.fit(data[:60], seed=0))
        assert not posterior.transitions.numpy()[:, ONE_WAY == 0].any()
        np.testing.assert_allclose(posterior.params.mean(0)[:, 0], [50, 30, 10], atol=3)


@pytest.mark.parametrize("prior", [[[1, 1], [0, 0]], [[1, -1], [0, 1]]])
def test_a_row_with_nowhere_to_go_or_a_negative_count_is_refused(prior):
    with pytest.raises(ValueError, match="positive entry in every row"):
        RegimeHMM(Poisson(), 2, transition_prior=prior)
