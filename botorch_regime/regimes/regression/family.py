"""The family that a regression's λ indexes, and the user's own choice of one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from botorch_regime.regimes.families.builtin import (
    Exponential,
    Gamma,
    NegativeBinomial,
    Normal,
    Poisson,
)
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.regression.supports import SUPPORTS, Support

_SUPPORT_OF: dict[type[Emission], str] = {
    Exponential: "amounts",
    Gamma: "amounts",
    NegativeBinomial: "counts",
    Normal: "real",
    Poisson: "counts",
}


@dataclass(frozen=True)
class MeanSdFamily:
    """Inputs with a given mean and sd that keep to their support.

    For one column λ is (mean, sd). For several it is every mean, every sd, and then every
    column's loading on one common factor: on the normal scale, the correlation of two columns is
    the product of their loadings. Two columns have that correlation in place of loadings.

    Attributes:
        supports: The name of each column's support.
    """

    supports: tuple[str, ...]

    def param_names(self) -> tuple[str, ...]:
        """The name of each entry of λ."""
        columns = range(len(self.supports))
        if len(columns) == 1:
            return "mean", "sd"
        own = [f"{name}[{c}]" for name in ("mean", "sd") for c in columns]
        shared = ["correlation"] if len(columns) == 2 else [f"loading[{c}]" for c in columns]
        return *own, *shared

    def join(self, mean: np.ndarray, sd: np.ndarray, loadings: np.ndarray) -> np.ndarray:
        """λ from arrays of ``... x columns``."""
        if len(self.supports) == 1:
            return np.concatenate([mean, sd], axis=-1)
        loadings = np.broadcast_to(loadings, mean.shape)
        shared = loadings.prod(-1, keepdims=True) if len(self.supports) == 2 else loadings
        return np.concatenate([mean, sd, shared], axis=-1)

    def sample(
        self, params: np.ndarray, size: int | tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        """Inputs of shape ``size`` under one λ, with a last axis of columns if several."""
        shape = tuple(int(length) for length in np.atleast_1d(size))
        mean, sd, loadings = self._split(np.asarray(params, dtype=float))
        supports = [SUPPORTS[name] for name in self.supports]
        if len(supports) == 1:
            return supports[0].sample(mean[0], sd[0], shape, rng)
        loadings = np.array([1.0, loadings[0]]) if len(supports) == 2 else loadings
        scores = factor_scores(loadings, shape, rng)
        columns = [
            support.from_normal(scores[..., c], mean[c], sd[c])
            for c, support in enumerate(supports)
        ]
        return np.stack(columns, axis=-1)

    def check_params(self, params: np.ndarray) -> None:
        """Raise a ValueError if any λ of ``... x k`` is outside the domain."""
        params = np.asarray(params, dtype=float)
        mean, sd, loadings = self._split(params)
        is_signed = np.array([SUPPORTS[name].is_signed for name in self.supports])
        valid = np.concatenate([is_signed | (mean > 0), sd > 0, np.abs(loadings) <= 1], axis=-1)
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


def factor_loadings(correlation: np.ndarray) -> np.ndarray:
    """The loadings whose products are nearest to the entries off the diagonal."""
    if len(correlation) == 1:
        return np.zeros(1)
    reduced = correlation - np.diag(np.diag(correlation))
    shared = np.abs(reduced).max(axis=1)
    for _ in range(20):
        np.fill_diagonal(reduced, shared)
        values, vectors = np.linalg.eigh(reduced)
        loadings = (vectors[:, -1] * np.sqrt(max(values[-1], 0))).clip(-0.995, 0.995)
        shared = loadings**2
    # A factor has no sign of its own, and the same inputs should keep the same parameters.
    return loadings if loadings @ np.linspace(2, 1, len(loadings)) >= 0 else -loadings


def factor_scores(
    loadings: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """Standard normal ``shape x columns`` that share one factor."""
    noise = rng.standard_normal((*shape, len(loadings) + 1))
    return loadings * noise[..., :1] + np.sqrt(1 - loadings**2) * noise[..., 1:]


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


def own_params(emission: Emission, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """λ in the terms of the user's family, from ``... x 1`` means and sds."""
    if fixed_sd(emission, mean) is not None:
        return mean
    if isinstance(emission, NegativeBinomial):
        return np.concatenate([mean, np.maximum(sd**2 / mean - 1, 1e-3) / mean], axis=-1)
    return np.concatenate([mean, sd / mean if isinstance(emission, Gamma) else sd], axis=-1)
