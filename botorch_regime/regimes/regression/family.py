"""The family that a regression's λ indexes, and draws of λ that carry a forecast's doubt."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from botorch_regime.regimes.families import correlation
from botorch_regime.regimes.families.builtin import (
    Exponential,
    Gamma,
    NegativeBinomial,
    Normal,
    Poisson,
)
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.posterior import PosteriorArrays
from botorch_regime.regimes.regression.blend import Mixtures
from botorch_regime.regimes.regression.supports import SUPPORTS, Support

_SUPPORT_OF: dict[type[Emission], str] = {
    Exponential: "amounts",
    Gamma: "amounts",
    NegativeBinomial: "counts",
    Normal: "real",
    Poisson: "counts",
}
_MOST_DOUBT = 0.9
_SD_ROWS = 130  # about the number of errors that the filters' noise rests on


@dataclass(frozen=True)
class MeanSdFamily:
    """Inputs with a given mean and sd that keep to their support.

    For one column λ is (mean, sd). For several it is every mean, every sd, and then the numbers
    of `families.correlation`, at most two a column. Those link the columns on the normal scale,
    as a Gaussian copula.

    Attributes:
        supports: The name of each column's support.
    """

    supports: tuple[str, ...]

    @property
    def columns(self) -> list[Support]:
        """The support of each column."""
        return [SUPPORTS[name] for name in self.supports]

    def param_names(self) -> tuple[str, ...]:
        """The name of each entry of λ."""
        columns = range(len(self.supports))
        if len(columns) == 1:
            return "mean", "sd"
        own = [f"{name}[{c}]" for name in ("mean", "sd") for c in columns]
        return *own, *correlation.names(len(columns))

    @staticmethod
    def join(mean: np.ndarray, sd: np.ndarray, links: np.ndarray) -> np.ndarray:
        """λ from means and sds of ``... x columns``, and the numbers that link the columns."""
        links = np.broadcast_to(links, (*mean.shape[:-1], links.shape[-1]))
        return np.concatenate([mean, sd, links], axis=-1)

    def sample(
        self, params: np.ndarray, size: int | tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        """Inputs of shape ``size`` under one λ, with a last axis of columns if several."""
        shape = tuple(int(length) for length in np.atleast_1d(size))
        mean, sd, links = self._split(np.asarray(params, dtype=float))
        supports = self.columns
        if len(supports) == 1:
            return supports[0].sample(mean[0], sd[0], shape, rng)
        scores = linked_scores(links, len(supports), shape, rng)
        columns = [
            support.from_normal(scores[..., c], mean[c], sd[c])
            for c, support in enumerate(supports)
        ]
        return np.stack(columns, axis=-1)

    def check_params(self, params: np.ndarray) -> None:
        """Raise a ValueError if any λ of ``... x k`` is outside the domain."""
        params = np.asarray(params, dtype=float)
        mean, sd, links = self._split(params)
        is_signed = np.array([support.is_signed for support in self.columns])
        valid = np.concatenate([is_signed | (mean > 0), sd > 0, np.abs(links) <= 1], axis=-1)
        faults = np.argwhere(~(valid & np.isfinite(params)))
        if len(faults):
            raise ValueError(
                f"The {self.param_names()[faults[0][-1]]} cannot be {params[tuple(faults[0])]}. An "
                "sd is positive, as is the mean of counts or amounts, and a correlation or a "
                "loading lies from -1 to 1."
            )

    def _split(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        names, width = self.param_names(), len(self.supports)
        if params.shape[-1:] != (len(names),):
            raise ValueError(f"The parameters are {list(names)}, but got shape {params.shape}.")
        return params[..., :width], params[..., width : 2 * width], params[..., 2 * width :]


def links_of(matrix: np.ndarray) -> np.ndarray:
    """The numbers that link the columns, from a ``matrix`` that is nearly one of correlations."""
    width = len(matrix)
    if width == 1:
        return np.zeros(0)
    columns, sources = correlation.slots(width)
    if width <= correlation.MOST_FULL:
        values, vectors = np.linalg.eigh(matrix - np.diag(np.diag(matrix) - 1))
        valid = (vectors * np.maximum(values, 1e-3)) @ vectors.T
        loadings = np.linalg.cholesky(valid / np.sqrt(np.outer(np.diag(valid), np.diag(valid))))
    else:
        loadings = _principal_factors(matrix, sources.max() + 1)
    left = 1 - np.cumsum(loadings**2, axis=1) + loadings**2
    return correlation.aligned(loadings[columns, sources] / np.sqrt(left[columns, sources]), width)


def _principal_factors(matrix: np.ndarray, count: int) -> np.ndarray:
    """The ``columns x count`` loadings whose products best match the entries off the diagonal."""
    reduced = matrix - np.diag(np.diag(matrix))
    shared = np.abs(reduced).max(axis=1)
    for _ in range(20):
        np.fill_diagonal(reduced, shared)
        values, vectors = np.linalg.eigh(reduced)
        loadings = (vectors * np.sqrt(np.maximum(values, 0)))[:, : -count - 1 : -1]
        loadings /= np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True) / 0.995, 1)
        shared = (loadings**2).sum(axis=1)
    return loadings


def linked_scores(
    links: np.ndarray, width: int, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """Standard normal ``shape x width``, correlated as ``links`` say."""
    root = np.linalg.cholesky(correlation.correlation_matrix(links, width))
    return rng.standard_normal((*shape, width)) @ root.T


def support_of(emission: Emission | str) -> Support | None:
    """The support that the user's ``emission`` asks for; None if it is left to the data."""
    if isinstance(emission, str) and emission in ("auto", *SUPPORTS):
        return SUPPORTS.get(emission)
    if isinstance(emission, Emission) and type(emission) in _SUPPORT_OF:
        return SUPPORTS[_SUPPORT_OF[type(emission)]]
    raise (ValueError if isinstance(emission, str) else TypeError)(
        f"emission must be one of {['auto', *SUPPORTS]}, or an instance of "
        f"{', '.join(family.__name__ for family in _SUPPORT_OF)}; got {emission!r}. The "
        "regression forecasts a mean and an sd, so a family of your own needs RegimeHMM."
    )


def fixed_sd(emission: Emission | str, mean: np.ndarray) -> np.ndarray | None:
    """The sd at each ``mean``, if the user's family leaves it no freedom."""
    if isinstance(emission, Poisson):
        return np.sqrt(mean)
    if isinstance(emission, Exponential):
        return mean
    if isinstance(emission, Normal) and emission.sd is not None:
        return np.full_like(mean, emission.sd)
    return None


def params_of(
    emission: Emission | str, mean: np.ndarray, sd: np.ndarray, links: np.ndarray
) -> np.ndarray:
    """λ for means and sds of ``... x columns``. For one column it is in the user's family."""
    fixed = fixed_sd(emission, mean)
    if isinstance(emission, str) or mean.shape[-1] > 1:
        return MeanSdFamily.join(mean, sd if fixed is None else fixed, links)
    if fixed is not None:
        return mean
    if isinstance(emission, NegativeBinomial):
        return np.concatenate([mean, np.maximum(sd**2 / mean - 1, 1e-3) / mean], axis=-1)
    return np.concatenate([mean, sd / mean if isinstance(emission, Gamma) else sd], axis=-1)


class ComingRegimes(NamedTuple):
    """One column's forecast of the coming stage.

    Attributes:
        support: Its support.
        mixture: The forecast, with an entry a regime.
        moves: The counts of transitions among those regimes.
        switches: What they switch: the "spread", or the "level" too.
    """

    support: Support
    mixture: Mixtures
    moves: np.ndarray
    switches: str


def draw_posterior(
    columns: list[ComingRegimes],
    links: np.ndarray,
    num_samples: int,
    num_stages: int,
    emission: Emission | str,
    rng: np.random.Generator,
) -> PosteriorArrays:
    """Draws whose mixture has each column's forecast mean and variance in each regime."""
    # The regimes of the column that has the most stand for those of all.
    anchor = np.argmax([len(each.moves) for each in columns])
    leader = columns[anchor]
    count = len(leader.moves)
    gammas = rng.standard_gamma(leader.moves, (num_samples, count, count)) + 1e-300
    weights = _weights(leader.mixture.weight, leader.moves.sum() / count, num_samples, rng)
    shape = (num_samples, count)
    scores = _evenly(linked_scores(links, len(columns), shape, rng))
    num_errors = min(num_stages + 4, _SD_ROWS)
    sd_factors = np.exp(_evenly(rng.standard_normal(scores.shape)) / np.sqrt(2 * num_errors))
    sd_factors /= np.sqrt(np.mean(sd_factors**2, axis=0))
    # Where each draw's regime lies among the leader's, as a normal score.
    within = special.ndtr(_evenly(rng.standard_normal(shape)))
    places = special.ndtri((np.cumsum(weights, axis=1) - weights * within).clip(1e-9, 1 - 1e-9))
    mean, sd = np.empty((2, *scores.shape))
    for c, column in enumerate(columns):
        regimes = np.broadcast_to(np.arange(count), shape)
        if c != anchor:
            # Turbulence comes to all columns at once; levels move together as the errors do.
            link = float(column.switches == leader.switches == "spread")
            if column.switches == leader.switches == "level":
                matrix = correlation.correlation_matrix(links, len(columns))
                link = np.sin(np.pi / 2 * matrix[c, anchor])
            own = link * places + np.sqrt(1 - link**2) * _evenly(rng.standard_normal(shape))
            regimes = np.searchsorted(np.cumsum(column.mixture.weight)[:-1], special.ndtr(own))
        mean[..., c], sd[..., c] = _members(column, regimes, scores[..., c], emission)
    params = params_of(emission, mean, sd * sd_factors, links)
    return PosteriorArrays(weights, params, gammas / gammas.sum(-1, keepdims=True))


def split_variance(
    support: Support, mixture: Mixtures, emission: Emission | str
) -> tuple[np.ndarray, np.ndarray]:
    """The sd of each regime's mean, and the sd about that mean."""
    sd_is_fixed = fixed_sd(emission, mixture.mean) is not None
    variance = mixture.sd**2
    doubt = variance * (mixture.doubt if sd_is_fixed else np.minimum(mixture.doubt, _MOST_DOUBT))
    if not support.is_signed and not sd_is_fixed:
        # Means drawn near zero would give the mixture another shape than the forecast's.
        doubt = np.minimum(doubt, 0.25 * mixture.mean**2)
    return np.sqrt(np.maximum(doubt, 1e-12 * variance)), np.sqrt(variance - doubt)


def _members(
    column: ComingRegimes, regimes: np.ndarray, scores: np.ndarray, emission: Emission | str
) -> tuple[np.ndarray, np.ndarray]:
    centres = column.mixture.mean
    standard_errors, sds = split_variance(column.support, column.mixture, emission)
    if column.support.is_signed:
        return centres[regimes] + standard_errors[regimes] * scores, sds[regimes]
    mean = np.empty(scores.shape)
    for regime, (centre, error) in enumerate(zip(centres, standard_errors, strict=True)):
        own = regimes == regime
        mean[own] = SUPPORTS["amounts"].from_normal(scores[own], centre, error)
    mean = np.maximum(mean, 1e-3 * centres[regimes])
    return mean, sds[regimes] * np.sqrt(mean / centres[regimes])


def _weights(
    centre: np.ndarray, concentration: float, num_samples: int, rng: np.random.Generator
) -> np.ndarray:
    """Dirichlet draws, rescaled so that their own mean is ``centre``."""
    weights = rng.standard_gamma(concentration * centre + 0.05, (num_samples, len(centre))) + 1e-12
    for _ in range(5):
        weights *= (centre + 1e-12) / weights.mean(axis=0)
        weights /= weights.sum(axis=1, keepdims=True)
    return weights


def _evenly(scores: np.ndarray) -> np.ndarray:
    """Normal scores in the same order along the first axis, but evenly spread."""
    even = special.ndtri((np.arange(len(scores)) + 0.5) / len(scores))
    return even[scores.argsort(axis=0).argsort(axis=0)] / (even.std() or 1.0)
