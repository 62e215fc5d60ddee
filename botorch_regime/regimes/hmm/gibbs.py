"""The blocked Gibbs sampler: paths given parameters, then parameters given paths.

Shapes: ``B`` chains, ``R`` regimes, ``T`` stages, ``C`` columns, and ``k`` entries of λ.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from botorch_regime.jit import compiled
from botorch_regime.regimes.families.closed_forms import MomentNumerics
from botorch_regime.regimes.families.likelihood import Likelihood
from botorch_regime.regimes.recursions import count_transitions, sample_paths

_MAX_PROPOSALS = 240  # each shrinks the bracket by about 40%, so this exhausts float64


class Chains(NamedTuple):
    """The state of a batch of chains. The paths are redrawn from it, so it does not hold them."""

    params: np.ndarray  # B x R x k
    transitions: np.ndarray  # B x R x R

    def take(self, positions: np.ndarray | slice) -> Chains:
        """The chains at ``positions``."""
        return Chains(self.params[positions], self.transitions[positions])


class ChainDraws(NamedTuple):
    """Posterior draws under the chains' own labels; every field starts ``draws x B``."""

    params: np.ndarray  # R x k
    transitions: np.ndarray  # R x R
    weights: np.ndarray  # R: P(next regime | data, draw)
    shares: np.ndarray  # R: the share of the stages that each regime holds
    log_likelihood: np.ndarray

    @classmethod
    def stack(cls, kept: list[tuple]) -> ChainDraws:
        """Join single draws, each a tuple of these fields."""
        return cls(*map(np.array, zip(*kept, strict=True)))

    @property
    def last(self) -> Chains:
        """Where the chains stopped."""
        return Chains(self.params[-1], self.transitions[-1])


def draw_transitions(
    concentration: np.ndarray, counts: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Transition matrices given the counts of moves; exactly zero where the prior is."""
    if concentration.all():
        return draw_dirichlet(concentration + counts, rng)
    rows = draw_dirichlet(np.where(concentration > 0, concentration + counts, 1e-200), rng)
    return np.where(concentration > 0, rows, 0.0)


def draw_dirichlet(concentration: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Dirichlet draws along the last axis, none of them exactly zero."""
    if concentration.min() >= 1:
        gammas = rng.standard_gamma(concentration)
    else:
        # Gamma(a) is Gamma(a + 1) * U**(1 / a). In logs, this survives a tiny concentration.
        logs = np.log(rng.standard_gamma(concentration + 1))
        logs -= rng.standard_exponential(logs.shape) / concentration
        gammas = np.exp(np.maximum(logs - logs.max(axis=-1, keepdims=True), -200.0))
    return gammas / gammas.sum(axis=-1, keepdims=True)


class Gibbs:
    """The conditional draws for one family and series, for any number of regimes."""

    def __init__(self, likelihood: Likelihood, rng: np.random.Generator) -> None:
        self.likelihood = likelihood
        self.rng = rng
        self.emission = likelihood.emission
        self.series = likelihood.series
        self.numerics = likelihood.numerics
        self.priors = self.numerics.bind_priors(self.series)

    def draw_paths(self, chains: Chains) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Paths (``B x T``), with the chains' next-stage weights and log-likelihoods."""
        parts = [
            sample_paths(table, chains.transitions[part], self.rng.random(table.shape[::2]))
            for part, table in self.likelihood.tables(chains.params)
        ]
        if len(parts) == 1:
            return parts[0]
        paths, weights, log_likelihood = map(np.concatenate, zip(*parts, strict=True))
        return paths, weights, log_likelihood

    def draw_params(self, params: np.ndarray, paths: np.ndarray, far: bool = False) -> np.ndarray:
        """Update λ given the paths. ``far`` takes long steps, for chains that have just begun."""
        data = self.likelihood.moments(paths, params.shape[1])
        log_likelihood = self.likelihood.given(paths, data)
        by_name = self.numerics.split(params)
        for position, prior in enumerate(self.priors):
            if position == 0 and prior.kind == self.numerics.conjugate:
                by_name[0] = self.numerics.draw_mean(data, self.rng, *prior.args, *by_name[1:])
            elif by_name[position].size:  # a single column has no correlations
                # On a log or logit scale a posterior narrows about as 1 / sqrt(count). A bracket
                # that narrows more slowly is seldom too short, and excess costs only its log.
                width = self._widths[position] * (3.0 if far else 1.0)
                if prior.is_bounded and not far:
                    width = width / np.cbrt(data.count + 1)
                by_name[position] = self._slice(log_likelihood, by_name, position, width)
        return np.concatenate(by_name, axis=-1)

    def _slice(
        self,
        log_likelihood: Callable[..., np.ndarray],
        by_name: list[np.ndarray],
        position: int,
        width: np.ndarray,
    ) -> np.ndarray:
        prior = self.priors[position]
        current = by_name[position]

        def log_density(free: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            value, log_prior = prior.evaluate(free, current)
            params = *by_name[:position], value, *by_name[position + 1 :]
            return log_likelihood(wanted, *params) + log_prior

        # Spare proposals are all but free given moments, and cost a pass over the data otherwise.
        cheap = isinstance(self.numerics, MomentNumerics) or self.series.values.size < 50
        with np.errstate(all="ignore"):
            free = slice_sample(
                log_density, prior.to_free(current), width, 14 if cheap else 6, self.rng
            )
            value = prior.from_free(free)[0]
        return np.where(prior.contains(value), value, current)

    @cached_property
    def _widths(self) -> list[np.ndarray]:
        """The first bracket of the slice sampler for each parameter, on its free scale."""
        of_data = np.fmax(np.nanstd(self.series.values, axis=0), 1.0)
        return [5 * prior.spread(of_data) for prior in self.priors]

    def typical_params(self, num_chains: int, num_regimes: int) -> np.ndarray:
        """λ at the centre of the prior."""
        center = np.concatenate([prior.typical() for prior in self.priors])
        return np.tile(center, (num_chains, num_regimes, 1))

    def admit(self, params: np.ndarray) -> np.ndarray:
        """Bring λ from an earlier fit inside this one's priors, whose floors follow the data."""
        moved = []
        for prior, value in zip(self.priors, self.numerics.split(params), strict=True):
            inside = prior.contains(value)
            if not inside.all():
                edge = np.where(value <= prior.lower, prior.lower * 1.01, prior.upper * 0.99)
                value = np.where(inside, value, edge)
                value = np.where(prior.contains(value), value, prior.typical())
            moved.append(value)
        return np.concatenate(moved, axis=-1)

    def run(
        self, chains: Chains, concentration: np.ndarray, num_draws: int, thin: int
    ) -> ChainDraws:
        """Keep every ``thin``-th sweep until each chain has ``num_draws``.

        Args:
            chains: Where to start.
            concentration: The Dirichlet prior of the transition rows, ``R x R``.
            num_draws: How many draws to keep from each chain.
            thin: The number of sweeps from one kept draw to the next.
        """
        num_regimes = len(concentration)
        paths = self.draw_paths(chains)[0]
        counts = count_transitions(paths, num_regimes)
        kept = []
        for _ in range(num_draws):
            for _ in range(thin):
                params = self.draw_params(chains.params, paths)
                chains = Chains(params, draw_transitions(concentration, counts, self.rng))
                paths, weights, log_likelihood = self.draw_paths(chains)
                counts = count_transitions(paths, num_regimes)
            kept.append((*chains, weights, shares_of(counts, weights), log_likelihood))
        return ChainDraws.stack(kept)


def shares_of(counts: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The share of the stages in each regime. The weights count as one stage, so none is zero."""
    visits = counts.sum(axis=-1) + weights
    return visits / visits.sum(axis=-1, keepdims=True)


def label_free_traces(gibbs: Gibbs, draws: ChainDraws) -> np.ndarray:
    """Quantities that no renumbering of the regimes changes, ``(1 + k) x draws x chains``.

    They are the log-likelihood, and each entry of λ averaged over the next stage's regime.
    """
    expected = np.einsum("nbr,nbrk->knb", draws.weights, gibbs.numerics.comparable(draws.params))
    return np.concatenate([draws.log_likelihood[None], expected])


def slice_sample(
    log_density: Callable[[np.ndarray, np.ndarray], np.ndarray],
    current: np.ndarray,
    width: np.ndarray,
    block: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Move each entry of ``current`` by one step that keeps its own density.

    This is the slice sampler of Neal (2003), with shrinkage only, for many scalars at once.
    The proposals that follow a rejection depend on where it fell and not on its density, so a
    whole block of them can be laid out first and evaluated in one call.

    Args:
        log_density: Maps ``n x shape`` values to as many log densities. Its second argument marks
            the entries that are still undecided; it may return anything for the rest.
        current: The present values, of any ``shape``.
        width: The width of the first bracket, which must not depend on ``current``.
        block: How many proposals to evaluate at a time.
        rng: The source of randomness.
    """
    origin = current.ravel()
    left = (current - width * rng.random(current.shape)).ravel()
    right = (left.reshape(current.shape) + width).ravel()
    drops = rng.standard_exponential(origin.size)
    result, pending = origin.copy(), np.ones(origin.size, dtype=np.bool_)
    for _ in range(_MAX_PROPOSALS // block):
        points = _lay_out(origin, left, right, rng.random((block, origin.size)))
        heights = log_density(points.reshape(-1, *current.shape), pending.reshape(current.shape))
        if _take_first_inside(points, heights.reshape(points.shape), drops, result, pending):
            break
    return result.reshape(current.shape)


@compiled
def _lay_out(
    origin: np.ndarray, left: np.ndarray, right: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    """The present values, then proposals as if each were rejected. Shrinks the brackets."""
    points = np.empty((len(uniforms) + 1, len(origin)))
    for i in range(len(origin)):
        points[0, i] = origin[i]
    for step in range(len(uniforms)):
        for i in range(len(origin)):
            point = left[i] + uniforms[step, i] * (right[i] - left[i])
            points[step + 1, i] = point
            left[i] = point if point < origin[i] else left[i]
            right[i] = right[i] if point < origin[i] else point
    return points


@compiled
def _take_first_inside(
    points: np.ndarray,
    heights: np.ndarray,
    drops: np.ndarray,
    result: np.ndarray,
    pending: np.ndarray,
) -> bool:
    """Accept the first proposal above each pending level; return whether none is left."""
    for i in range(len(result)):
        level = -np.inf if np.isnan(heights[0, i]) else heights[0, i]
        for step in range(1, len(points)):
            if pending[i] and heights[step, i] - level > -drops[i]:
                result[i], pending[i] = points[step, i], False
    return not pending.any()
