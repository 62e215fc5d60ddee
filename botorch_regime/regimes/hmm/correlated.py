"""The Gibbs updates of `Normal(correlated=True)`. Shapes are as in `gibbs`."""

from collections.abc import Callable

import numpy as np

from botorch_regime.regimes.families import correlation
from botorch_regime.regimes.families.closed_forms import CorrelatedNumerics
from botorch_regime.regimes.families.likelihood import JointLikelihood, JointMoments, Likelihood
from botorch_regime.regimes.families.priors import ParameterPrior
from botorch_regime.regimes.hmm.gibbs import Gibbs, slice_sample

_PROPOSALS = 10


def gibbs_for(likelihood: Likelihood, rng: np.random.Generator) -> Gibbs:
    """The `Gibbs` sampler that suits the likelihood."""
    kind = JointGibbs if isinstance(likelihood, JointLikelihood) else Gibbs
    return kind(likelihood, rng)


class JointGibbs(Gibbs):
    """Updates the means, the sds and the correlations in turn, given the paths."""

    likelihood: JointLikelihood
    numerics: CorrelatedNumerics

    def draw_params(self, params: np.ndarray, paths: np.ndarray, far: bool = False) -> np.ndarray:
        data, num_columns = self.likelihood.groups(params, paths, self.rng), self.series.num_columns
        mean, sd, numbers = (np.array(part) for part in self.numerics.unpack(params))
        width = np.full(data.size.shape, 15.0) if far else 8 / np.cbrt(data.size + 1)
        precision = np.linalg.inv(correlation.correlation_matrix(numbers, num_columns))
        with np.errstate(all="ignore"):
            mean = self._draw_means(data, mean, sd, precision, width)
            if self.numerics.sd is None:
                sd = self._draw_sds(data.size, data.about(mean, sd) * precision, sd, width)
            numbers = self._draw_correlations(data.size, data.about(mean, sd), numbers, width)
        parts = [mean, sd, numbers] if self.numerics.sd is None else [mean, numbers]
        return self.numerics.canonical(np.concatenate(parts, axis=-1))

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
        return self._along_lines(prior, log_likelihood, mean, width)

    def _draw_sds(
        self, size: np.ndarray, terms: np.ndarray, sd: np.ndarray, width: np.ndarray
    ) -> np.ndarray:
        def log_likelihood(sds: np.ndarray) -> np.ndarray:
            ratio = sd / sds
            squares = (ratio[..., None, :] @ terms @ ratio[..., None])[..., 0, 0]
            return size * np.log(ratio).sum(axis=-1) - 0.5 * squares

        return self._along_lines(self.priors[1], log_likelihood, sd, width)

    def _along_lines(
        self,
        prior: ParameterPrior,
        log_likelihood: Callable[[np.ndarray], np.ndarray],
        values: np.ndarray,
        width: np.ndarray,
    ) -> np.ndarray:
        """Slice-sample each column, then all at once, since correlation ties them together."""
        size = values.shape[-1]
        for line in np.vstack([np.eye(size), np.ones(size)]):
            values = self._along(line, prior, log_likelihood, values, width)
        return values

    def _along(
        self,
        line: np.ndarray,
        prior: ParameterPrior,
        log_likelihood: Callable[[np.ndarray], np.ndarray],
        current: np.ndarray,
        width: np.ndarray,
    ) -> np.ndarray:
        origin = prior.to_free(current)

        def log_density(step: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            value, log_jacobian = prior.from_free(origin + step[..., None] * line)
            inside = prior.contains(value)
            value = np.where(inside, value, current)
            own = np.where(inside, prior.log_density(value) + log_jacobian, -np.inf)
            return log_likelihood(value) + own.sum(axis=-1)

        step = slice_sample(log_density, np.zeros(width.shape), width, _PROPOSALS, self.rng)
        value = prior.from_free(origin + step[..., None] * line)[0]
        return np.where(prior.contains(value), value, current)

    def _draw_correlations(
        self, size: np.ndarray, squares: np.ndarray, numbers: np.ndarray, width: np.ndarray
    ) -> np.ndarray:
        num_columns = squares.shape[-1]
        columns, sources = correlation.slots(num_columns)
        shapes = correlation.prior_shapes(num_columns)
        for column in np.unique(columns):
            log_likelihood = _given_the_others(column, size, squares, numbers)
            own = correlation.partials_of(numbers, num_columns)[..., column, :]
            for slot in np.flatnonzero(columns == column):
                chosen = np.arange(own.shape[-1]) == sources[slot]
                own = self._draw_partial(log_likelihood, own, chosen, shapes[slot], width)
                numbers[..., slot] = own[..., sources[slot]]
        return numbers

    def _draw_partial(
        self,
        log_likelihood: Callable[[np.ndarray], np.ndarray],
        partials: np.ndarray,
        chosen: np.ndarray,
        shape: float,
        width: np.ndarray,
    ) -> np.ndarray:
        def log_density(free: np.ndarray, wanted: np.ndarray) -> np.ndarray:
            value = np.tanh(free)
            total = log_likelihood(np.where(chosen, value[..., None], partials))
            # The Jacobian of tanh raises the exponent of the Beta prior by one.
            total = total + shape * np.log1p(-(value**2))
            return np.where(np.abs(value) <= correlation.SHRINK, total, -np.inf)

        current = np.arctanh(partials[..., chosen][..., 0])
        free = slice_sample(log_density, current, width, _PROPOSALS, self.rng)
        return np.where(chosen, np.tanh(free)[..., None], partials)


def _given_the_others(
    column: int, size: np.ndarray, squares: np.ndarray, numbers: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """The log-likelihood as a function of one column's partial correlations.

    They change only that column's regression on the others, whose slopes are linear in its
    loadings. So after one solve, an evaluation costs the same however many columns there are.
    """
    num_columns = squares.shape[-1]
    others = np.delete(np.arange(num_columns), column)
    matrix = correlation.correlation_matrix(numbers, num_columns)[..., others[:, None], others]
    loadings = correlation.loadings_of(correlation.partials_of(numbers, num_columns))
    loadings = correlation.SHRINK * loadings[..., others, :]
    slopes = np.linalg.solve(matrix, loadings)
    explained = loadings.swapaxes(-1, -2) @ slopes
    fitted = slopes.swapaxes(-1, -2) @ squares[..., others[:, None], others] @ slopes
    cross = (squares[..., column, others][..., None] * slopes).sum(axis=-2)

    def log_likelihood(partials: np.ndarray) -> np.ndarray:
        own = correlation.loadings_of(partials)
        variance = 1 - np.einsum("...i,...ij,...j->...", own, explained, own)
        error = np.einsum("...i,...ij,...j->...", own, fitted, own) - 2 * (own * cross).sum(axis=-1)
        error = np.maximum(error + squares[..., column, column], 0.0)
        return -0.5 * (size * np.log(variance) + error / variance)

    return log_likelihood
