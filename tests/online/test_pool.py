import numpy as np
import pytest
import torch

from botorch_regime import LogRegimeAwareEI, RegimeAwareKG
from botorch_regime.search.rules.pool import Pool
from botorch_regime.surrogates.results import Simulation
from tests.online.helpers import make


def pool_of(name):
    optimizer = make()
    optimizer.decide()
    pool = Pool(optimizer.landscape(), name, np.random.default_rng(0))
    # The acquisition classes know nothing of the distrust of hopeless results.
    pool.posteriors[0]._distrust = lambda *_: 0.0
    return optimizer, pool


@pytest.mark.parametrize("name", ["ei", "kg"])
def test_the_pool_scores_as_the_acquisition_class_does(name):
    optimizer, pool = pool_of(name)
    posterior, scores = optimizer.posterior, pool.scores([], [])
    for index in scores.topk(3).indices:
        arguments = {
            "noise_variance": pool.posteriors[0].candidates.noise[index],
            "maximize": False,
        }
        shared = (optimizer.model, posterior.weights, posterior.params)
        point = torch.tensor(pool.points[index])[None, None]
        if name == "ei":
            value = LogRegimeAwareEI(*shared, optimizer.objective(pool.x).mean.min(), **arguments)(
                point
            )
        else:
            value = RegimeAwareKG(*shared, reference_points=torch.tensor(pool.x), **arguments)(
                point
            ).log()
        assert scores[index].item() == pytest.approx(
            value.item(), abs=0.1 if name == "kg" else 1e-5
        )


@pytest.mark.parametrize("is_candidate", [True, False])
def test_updating_the_pool_equals_conditioning_the_model(is_candidate, monkeypatch):
    monkeypatch.setattr("botorch_regime.search.rules.outlook._HOPELESS", np.inf)
    optimizer, pool = pool_of("kg")
    points = pool.points[[5, 40]] + (0 if is_candidate else 0.5)
    results = [Simulation(i, 0, p, 300.0 + i, 9e4, 100) for i, p in enumerate(points)]
    outlook = pool.posteriors[0].outlook(results, [])

    surrogate = pool.landscape.objective.surrogate
    finished = pool.landscape.objective.measured + results
    model, posterior = (
        surrogate._appended(finished, len(finished)).model(finished),
        optimizer.posterior,
    )
    weights = posterior.weights.flatten() / 40
    draws = torch.cat([torch.tensor(pool.x[7]).expand(80, 1), posterior.params.reshape(80, 1)], 1)
    joint = model.posterior(torch.cat([draws, torch.tensor(pool.points[[11]])])).distribution
    covariance = joint.covariance_matrix
    slope = (
        weights
        @ covariance[:-1, -1]
        / (covariance[-1, -1] + pool.posteriors[0].candidates.noise[11]).sqrt()
    )
    assert -outlook.mean[7].item() == pytest.approx((weights @ joint.mean[:-1]).item(), rel=1e-6)
    assert outlook.slopes[11, 7].item() == pytest.approx(slope.item(), rel=1e-4)
