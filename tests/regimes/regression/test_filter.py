"""The switching filter against exact inference."""

import itertools

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import TraceEnum_ELBO, config_enumerate
from scipy import stats

from botorch_regime.regimes.regression.direct import _Slots
from botorch_regime.regimes.regression.filter import (
    BELIEF,
    MEAN,
    VARIANCE,
    WEIGHT,
    Regimes,
    SwitchingFilter,
    Tuning,
)
from botorch_regime.regimes.regression.terms import Design
from botorch_regime.regimes.regression.transforms import Averages

MOVES = np.array([[0.8, 0.2], [0.3, 0.7]])
MULTIPLES = np.array([0.3, 1.5])
INTERCEPTS = np.array([-1.0, 2.0])


def filtered(terms, response, prior, regimes, tuning=None):
    rows = len(response)
    counts, slots = 1.0 - np.isnan(response), np.zeros((rows, 1), dtype=np.int64)
    design = Design(terms, response, np.zeros(rows), counts, slots, np.zeros(rows))
    return SwitchingFilter(prior, regimes, tuning or Tuning(), []).run(design, rows)


def short_series(rows, intercepts, seed):
    rng = np.random.default_rng(seed)
    path = np.cumsum(rng.random(rows) < 0.25) % 2
    terms = rng.normal(size=(rows, 1))
    return terms, 0.6 * terms[:, 0] + rng.normal(intercepts[path], np.sqrt(MULTIPLES[path]))


def enumerated_beliefs(terms, response, intercepts, slope_sd):
    """P(the last regime | all rows), with the regimes and a grid of slopes summed out by Pyro."""
    grid = torch.linspace(-4, 4, 81, dtype=torch.float64) * slope_sd
    moves, means, sds = map(torch.tensor, (MOVES, intercepts, np.sqrt(MULTIPLES)))

    @config_enumerate
    def model():
        slope = grid[pyro.sample("slope", dist.Categorical(logits=-0.5 * (grid / slope_sd) ** 2))]
        chances = moves.mean(0)
        for t, value in enumerate(torch.tensor(response)):
            regime = pyro.sample(f"regime_{t}", dist.Categorical(chances))
            normal = dist.Normal(means[regime] + slope * terms[t, 0], sds[regime])
            pyro.sample(f"value_{t}", normal, obs=value)
            chances = moves[regime]

    marginals = TraceEnum_ELBO(max_plate_nesting=0).compute_marginals(model, lambda: None)
    slope = marginals["slope"].probs @ grid
    return marginals[f"regime_{len(response) - 1}"].probs.numpy(), float(slope)


@pytest.mark.parametrize("switches_level", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_beliefs_and_slopes_are_those_of_pyro_with_enumerated_regimes(switches_level, seed):
    intercepts = INTERCEPTS * switches_level
    terms, response = short_series(10, intercepts, seed)
    regimes = Regimes(MOVES, MULTIPLES, np.ones(2), intercepts if switches_level else None)
    # After one row the collapse has lost nothing. After ten the slope's posterior sd is 0.3.
    for rows, tolerance in ((1, 1e-3), (10, 0.04)):
        # A last row with a term of one and no value shows the slope.
        shown = np.vstack([terms[:rows], [1.0]]), np.append(response[:rows], np.nan)
        ours = filtered(*shown, np.full(1, 0.25), regimes)
        beliefs, slope = enumerated_beliefs(terms, response[:rows], intercepts, 0.5)
        np.testing.assert_allclose(ours[-2, BELIEF], beliefs, atol=tolerance)
        np.testing.assert_allclose(ours[-1, MEAN], intercepts + slope, atol=3 * tolerance)


def test_unknown_intercepts_are_learned_as_by_summing_over_every_path():
    terms, response = short_series(9, 2 * INTERCEPTS, seed=1)
    regimes = Regimes(MOVES, MULTIPLES, np.ones(2), 1.5 * INTERCEPTS, 0.5)
    ours = filtered(np.vstack([terms, [0.0]]), np.append(response, np.nan), np.ones(1), regimes)
    centre, prior = np.append(regimes.intercepts, 0), np.diag([0.5, 0.5, 1])
    masses, means = [], []
    for path in map(np.array, itertools.product(range(2), repeat=9)):
        table = np.column_stack([np.eye(2)[path], terms])
        covariance = table @ prior @ table.T + np.diag(MULTIPLES[path])
        errors = response - table @ centre
        chance = MOVES.mean(0)[path[0]] * MOVES[path[:-1], path[1:]].prod()
        masses.append(chance * stats.multivariate_normal(cov=covariance).pdf(errors))
        means.append(centre + prior @ table.T @ np.linalg.solve(covariance, errors))
    np.testing.assert_allclose(ours[-1, MEAN], np.average(means, 0, masses)[:2], atol=0.03)


def test_one_regime_is_exactly_a_regression_with_drifting_slopes():
    rng = np.random.default_rng(0)
    terms, response, prior = rng.normal(size=(30, 3)), rng.normal(size=30), np.array([1, 0.5, 0.1])
    one = Regimes(np.ones((1, 1)), np.array([0.4]), np.ones(1))
    ours = filtered(terms, response, prior, one, Tuning(drift=0.05))
    steps = np.minimum.outer(np.arange(30), np.arange(30))
    joint = (terms * prior) @ terms.T * (1 + 0.05 * steps) + 0.4 * np.eye(30)
    gain = np.linalg.solve(joint[:-1, :-1], joint[-1, :-1])
    assert ours[-1, MEAN, 0] == pytest.approx(gain @ response[:-1])
    assert ours[-1, VARIANCE, 0] == pytest.approx(joint[-1, -1] - gain @ joint[-1, :-1])


def test_a_missing_row_moves_the_regime_on_and_teaches_nothing():
    terms, response = short_series(6, INTERCEPTS, seed=0)
    terms[3:], response[3:5] = 1.0, np.nan
    ours = filtered(terms, response, np.ones(1), Regimes(MOVES, MULTIPLES, np.ones(2), INTERCEPTS))
    np.testing.assert_allclose(ours[5, WEIGHT], ours[2, BELIEF] @ np.linalg.matrix_power(MOVES, 3))
    np.testing.assert_allclose(ours[5, MEAN], ours[3, MEAN])


def test_averages_are_those_of_pandas_in_any_batches():
    rng = np.random.default_rng(0)
    values, slots = np.where(rng.random(60) < 0.2, np.nan, rng.normal(size=60)), np.arange(60) % 3
    averages, parts = Averages(), []
    for part in np.split(np.arange(60), [1, 25]):
        averages.begin_batch(np.ones(len(part), dtype=bool))
        parts.append(averages.past(values[part], 0.3, slots[part], 3))
    by_slot = pd.Series(values).groupby(slots)
    expected = by_slot.transform(lambda each: each.ewm(alpha=0.3, ignore_na=True).mean().shift())
    np.testing.assert_allclose(np.concatenate(parts), expected)


def test_a_slots_medians_and_first_rows_are_those_of_a_plain_search():
    rng = np.random.default_rng(0)
    slots, rows = rng.integers(0, 4, 60), np.arange(60)
    values = np.where(rows < 50, rng.normal(size=60), np.nan)
    earlier = [values[: min(t, 50)][slots[: min(t, 50)] == slots[t]][-6:] for t in rows]
    medians = [np.median(each) if len(each) else np.nan for each in earlier]
    np.testing.assert_allclose(_Slots(slots).medians(values, 50), medians)
    firsts = [rows[(slots == slots[t]) & (rows > t - 9)][0] for t in rows[9:]]
    np.testing.assert_array_equal(_Slots(slots).first_since(rows[9:], 9), firsts)
