"""The Gibbs updates of `Normal(correlated=True)`. Shapes are as in `gibbs`."""

from collections.abc import Callable
from functools import partial

import numpy as np

from botorch_regime.regimes.families import correlation
from botorch_regime.regimes.families.closed_forms import CorrelatedNumerics
from botorch_regime.regimes.families.likelihood import JointLikelihood, JointMoments
from botorch_regime.regimes.families.priors import ParameterPrior
from botorch_regime.regimes.hmm.gibbs import Gibbs, slice_sample

Density = Callable[[np.ndarray], np.ndarray]  # a log density, of values along the last axis

_PROPOSALS = 10


class JointGibbs(Gibbs):
    """Updates the means, the sds and the correlations in turn, given the paths."""

    likelihood: JointLikelihood
    numerics: CorrelatedNumerics

    def draw_params(self, params: np.ndarray, paths: np.ndarray, far: bool = False) -> np.ndarray:
        data = self.likelihood.groups(params, paths, self.rng)
        mean, sd, numbers = (np.array(part) for part in self.numerics.unpack(params))
        width = np.full(data.size.shape, 15.0) if far else 8 / np.cbrt(data.size + 1)
        precision = np.linalg.inv(correlation.correlation_matrix(numbers, self.series.num_columns))
        with np.errstate(all="ignore"):
            mean = self._draw_means(data, mean, sd, precision, width)
            if self.numerics.sd is None:
                sd = self._draw_sds(data.size, data.about(mean, sd) * precision, sd, width)
            numbers = self._draw_correlations(data.size, data.about(mean, sd), numbers, width)
        parts = [mean, sd, numbers] if self.numerics.sd is None else [mean, numbers]
        return np.concatenate(parts, axis=-1)

    def _draw_means(
        self,
        data: JointMoments,
        mean: np.ndarray,
        sd: np.ndarray,
        precision: np.ndarray,
        width: np.ndarray,
    ) -> np.ndarray:
        prior, from_data = self.priors[0], data.size[..., None, None] * precision
        if prior.kind == "Normal":  # in units of the sds, about the sample mean
            center, scale = prior.args
            total = from_data + np.eye(mean.shape[-1]) * ((sd / scale) ** 2)[..., None]
            noise = np.linalg.cholesky(total) @ self.rng.standard_normal((*mean.shape, 1))
            pull = ((center - data.center) * sd / scale**2)[..., None]
            return data.center + sd * np.linalg.solve(total, pull + noise)[..., 0]

        def log_likelihood(means: np.ndarray) -> np.ndarray:
            shift = (means - data.center) / sd
            return -0.5 * np.einsum("...i,...ij,...j->...", shift, from_data, shift)

        if not prior.is_bounded:
            width = width * np.nanstd(self.series.values, axis=0).max()
        return self._slice_columns(prior, log_likelihood, mean, width)

    def _draw_sds(
        self, size: np.ndarray, terms: np.ndarray, sd: np.ndarray, width: np.ndarray
    ) -> np.ndarray:
        def log_likelihood(sds: np.ndarray) -> np.ndarray:
            ratio = sd / sds
            squares = (ratio[..., None, :] @ terms @ ratio[..., None])[..., 0, 0]
            return size * np.log(ratio).sum(axis=-1) - 0.5 * squares

        return self._slice_columns(self.priors[1], log_likelihood, sd, width)

    def _slice_columns(
        self, prior: ParameterPrior, log_likelihood: Density, current: np.ndarray, width: np.ndarray
    ) -> np.ndarray:
        """Move each column, then all at once, since correlation ties them together."""
        size = current.shape[-1]
        lines = np.vstack([np.eye(size), np.ones(size)])
        return self._slice_along(lines, prior, log_likelihood, current, width)

    def _slice_along(
        self,
        lines: np.ndarray,
        prior: ParameterPrior,
        log_likelihood: Density,
        current: np.ndarray,
        width: np.ndarray,
    ) -> np.ndarray:
        """Take a step along each of some lines in turn, on the prior's free scale."""

        def on_line(line: np.ndarray, step: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            value, log_prior = prior.evaluate(free + step[..., None] * line, current)
            return log_likelihood(value) + log_prior.sum(axis=-1)

        free = prior.to_free(current)
        start = np.zeros(width.shape)
        for line in lines:
            step = slice_sample(partial(on_line, line), start, width, _PROPOSALS, self.rng)
            free = free + step[..., None] * line
        return prior.evaluate(free, current)[0]

    def _draw_correlations(
        self, size: np.ndarray, squares: np.ndarray, numbers: np.ndarray, width: np.ndarray
    ) -> np.ndarray:
        columns = correlation.slots(squares.shape[-1])[0]
        for column in np.unique(columns):
            lines = np.eye(len(columns))[columns == column]
            log_likelihood = _given_the_others(column, size, squares, numbers)
            numbers = self._slice_along(lines, self.priors[-1], log_likelihood, numbers, 2 * width)
        return numbers


def _given_the_others(
    column: int, size: np.ndarray, squares: np.ndarray, numbers: np.ndarray
) -> Density:
    """The log likelihood of the numbers, of which only one column's may differ from these.

    Those change only that column's regression on the others, whose slopes are linear in its
    loadings. So after one solve, an evaluation costs the same however many columns there are.
    """
    num_columns = squares.shape[-1]
    others = np.delete(np.arange(num_columns), column)
    matrix = correlation.correlation_matrix(numbers, num_columns)[..., others[:, None], others]
    partials = correlation.partials_of(numbers, num_columns)
    loadings = correlation.SHRINK * correlation.loadings_of(partials)[..., others, :]
    slopes = np.linalg.solve(matrix, loadings)
    explained = loadings.swapaxes(-1, -2) @ slopes
    fitted = slopes.swapaxes(-1, -2) @ squares[..., others[:, None], others] @ slopes
    cross = (squares[..., column, others][..., None] * slopes).sum(axis=-2)
    is_own = correlation.slots(num_columns)[0] == column

    def log_likelihood(proposed: np.ndarray) -> np.ndarray:
        values = proposed[..., is_own]
        row = np.repeat(partials[None, ..., column, :], len(values), axis=0)
        row[..., : is_own.sum()] = values
        own = correlation.loadings_of(row)
        variance = 1 - np.einsum("...i,...ij,...j->...", own, explained, own)
        error = np.einsum("...i,...ij,...j->...", own, fitted, own) - 2 * (own * cross).sum(axis=-1)
        error = np.maximum(error + squares[..., column, column], 0.0)
        total = -0.5 * (size * np.log(variance) + error / variance)
        return np.where(np.abs(values).max(axis=-1) <= correlation.SHRINK, total, -np.inf)

    return log_likelihood
