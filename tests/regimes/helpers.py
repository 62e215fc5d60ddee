"""Generated series, a custom family, and oracles that share no code with the package."""

import itertools

import numpy as np
import pyro.distributions as dist
from scipy.special import gammaln, logsumexp
from torch.distributions import constraints

from botorch_regime.regimes import Emission


class Laplace(Emission):
    parameters = {"mean": constraints.real, "scale": constraints.positive}

    def distribution(self, mean, scale):
        return dist.Laplace(mean, scale)

    def priors(self, values):
        mean, sd = values.mean(0), values.std(0)
        return {"mean": dist.Normal(mean, 2 * sd), "scale": dist.InverseGamma(2.0, sd / 2)}


def blocks(num_regimes, length, run=25):
    """A regime path that visits each regime in turn for ``run`` stages."""
    return np.arange(length) // run % num_regimes


def all_paths(num_regimes, length):
    return np.array(list(itertools.product(range(num_regimes), repeat=length)))


def enumerate_paths(table, transitions):
    """Every path, its posterior probability, and the log evidence, for an ``R x T`` table."""
    size, length = table.shape
    paths = all_paths(size, length)
    with np.errstate(divide="ignore"):
        moves = np.log(transitions)[paths[:, :-1], paths[:, 1:]].sum(1)
    logs = table[paths, np.arange(length)].sum(1) + moves - np.log(size)
    return paths, np.exp(logs - logsumexp(logs)), logsumexp(logs)


def exact_forecast(log_density, grid, log_prior, concentration):
    """The exact posterior mean of each next-stage parameter, by paths and quadrature.

    Args:
        log_density: ``stages x points``, the log-likelihood of each stage on the grid.
        grid: ``points x k``.
        log_prior: The log prior mass of each point.
        concentration: The Dirichlet prior of the transition rows.
    """
    size = len(concentration)
    logs, means = [], []
    for path in all_paths(size, len(log_density)):
        rows = concentration.astype(float)
        np.add.at(rows, (path[:-1], path[1:]), 1)
        joint = np.array([log_prior + log_density[path == r].sum(0) for r in range(size)])
        evidence = logsumexp(joint, axis=1)
        logs.append(evidence.sum() + gammaln(rows).sum() - gammaln(rows.sum(1)).sum())
        ahead = rows[path[-1]] / rows[path[-1]].sum()
        means.append(ahead @ np.exp(joint - evidence[:, None]) @ grid)
    return np.exp(logs - logsumexp(logs)) @ np.array(means)


def forecast_draws(posterior):
    """Each draw's parameters averaged over the next regime, ``N x k``."""
    return (posterior.weights[..., None] * posterior.params).sum(1).numpy()


def assert_mean_is(posterior, expected):
    """Within four Monte Carlo standard errors."""
    draws = forecast_draws(posterior)
    error = draws.std(0) / np.sqrt(posterior.diagnostics()["ess"].to_numpy()[1:])
    np.testing.assert_array_less(np.abs(draws.mean(0) - expected), 4 * error)
