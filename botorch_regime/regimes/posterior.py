"""Posterior draws of a regime model, and what can be read from them."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch

from botorch_regime.checks import read_count, read_horizon
from botorch_regime.data.containers import device_of
from botorch_regime.data.series import Series, read_series
from botorch_regime.forecast.forecast import Forecast, sample_mixture
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.families.likelihood import Likelihood, likelihood_of
from botorch_regime.regimes.families.numerics import numerics_of
from botorch_regime.regimes.families.priors import as_double
from botorch_regime.regimes.recursions import sample_paths, smooth

_MOST_CELLS = 200_000_000  # paths x stages


class PosteriorArrays(NamedTuple):
    """The draws of a `RegimePosterior` in NumPy."""

    weights: np.ndarray
    params: np.ndarray
    transitions: np.ndarray


class RegimePosterior:
    """``N`` posterior draws of ``R`` regimes with ``k`` parameters each. Immutable.

    Every model's `fit` returns one. The constructor wraps draws made elsewhere, as
    by NumPyro or Stan, and keeps their labels. A subclass for another kind of model passes its
    draws to this constructor, and overrides `scenarios`, `smoothed` or `summary` as it needs.

    Example:
        >>> moves = [[[0.9, 0.1], [0.2, 0.8]]]
        >>> posterior = RegimePosterior([[0.5, 0.5]], [[5.0, 40.0]], moves, emission=Poisson())
        >>> posterior.with_horizon(3).paths(10).shape
        (10, 3)

    Args:
        weights: ``N x R``, the probability of each regime at the next stage. With None they
            are filtered from ``series``, taking the first regime as uniform.
        params: ``N x R x k``, the λ of each regime; ``N x R`` if ``k`` is one.
        transitions: ``N x R x R``, with ``[n, r, s]`` the probability of moving from r to s.
        param_names: One name for each of the ``k`` parameters; by default the family's.
        emission: The family that ``params`` belong to.
        series: The data that the draws were fitted to. `smoothed` needs it and ``emission``.
        device: Where the tensors go; by default where ``weights`` came from.
    """

    _horizon = 1

    def __init__(
        self,
        weights: Any,
        params: Any,
        transitions: Any,
        param_names: Sequence[str] | None = None,
        *,
        emission: Emission | None = None,
        series: Any = None,
        device: torch.device | None = None,
    ) -> None:
        self._device = device or device_of(transitions if weights is None else weights)
        self._transitions = _probabilities("transitions", transitions)
        # Until they are filtered, any rows of the right shape stand in for missing weights.
        given = np.diagonal(self._transitions, 0, -2, -1) if weights is None else None
        self._weights = _probabilities("weights", weights) if given is None else given
        shape = self._weights.shape
        if len(shape) != 2 or self._transitions.shape != (*shape, shape[-1]):
            raise ValueError(
                "weights must be draws x regimes and transitions draws x regimes x regimes; got "
                f"{shape} and {self._transitions.shape}."
            )
        self._emission = emission
        self._series = None if series is None else read_series(series)
        self._params = self._checked_params(params)
        self._param_names = self._checked_names(param_names)
        if weights is None:
            self._weights = self._filtered_weights()

    def _tables(self, purpose: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Log-likelihood tables of the data, with their transitions, a few draws at a time."""
        if self._emission is None or self._series is None:
            raise ValueError(
                f"{purpose} needs the family and the data. Pass emission= and series= when you "
                "wrap the draws."
            )
        numerics_of(self._emission).check_data(self._series)
        for part, table in self._likelihood(self._emission, self._series).tables(self._params):
            yield table, self._transitions[part]

    def _likelihood(self, emission: Emission, series: Series) -> Likelihood:
        return likelihood_of(emission, series, None)

    def _filtered_weights(self) -> np.ndarray:
        # The weights come from the forward pass alone, so the paths' uniforms do not matter.
        parts = self._tables("Filtering the weights")
        runs = (sample_paths(table, moves, np.zeros(table.shape[::2])) for table, moves in parts)
        return np.concatenate([weights for _, weights, _ in runs])

    def _checked_params(self, params: Any) -> np.ndarray:
        array = _finite("params", params)
        array = array[..., None] if array.ndim == 2 else array
        if array.ndim != 3 or array.shape[:2] != self._weights.shape:
            raise ValueError(
                f"params must be draws x regimes x parameters, with {self._weights.shape} draws "
                f"and regimes as in weights; got {array.shape}."
            )
        if self._emission is not None:
            self._emission.check_params(array)
        return array

    def _checked_names(self, names: Sequence[str] | None) -> tuple[str, ...]:
        size = self._params.shape[-1]
        emission = self._emission
        # A family that is no `Emission` may lay out its parameters as it likes, if it names them.
        if emission is not None and (names is None or isinstance(emission, Emission)):
            columns = numerics_of(emission).num_columns(size)
            if self._series is not None and self._series.num_columns != columns:
                raise ValueError(
                    f"params describe {columns} data column(s) but the series has "
                    f"{self._series.num_columns}."
                )
            names = emission.param_names(columns) if names is None else names
        names = [f"param[{i}]" for i in range(size)] if names is None else names
        names = (names,) if isinstance(names, str) else tuple(names)
        if len(names) != size or len(set(names)) != size:
            raise ValueError(f"param_names must be {size} different names, got {list(names)}.")
        return names

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        # A copy, since torch has no read-only tensors.
        return torch.tensor(array, device=self._device)

    @property
    def weights(self) -> torch.Tensor:
        """``N x R``: the probability of each regime at the next stage, given data and draw."""
        return self._tensor(self._weights)

    @property
    def params(self) -> torch.Tensor:
        """``N x R x k``: the λ of each regime."""
        return self._tensor(self._params)

    @property
    def transitions(self) -> torch.Tensor:
        """``N x R x R``: the transition matrices, whose rows sum to one."""
        return self._tensor(self._transitions)

    @property
    def param_names(self) -> tuple[str, ...]:
        """The name of each entry of λ."""
        return self._param_names

    @property
    def num_samples(self) -> int:
        """The number of draws, ``N``."""
        return self._weights.shape[0]

    @property
    def num_regimes(self) -> int:
        """The number of regimes, ``R``."""
        return self._weights.shape[1]

    @property
    def emission(self) -> Emission | None:
        """The family, unless wrapped draws came without one."""
        return self._emission

    @property
    def series(self) -> Series | None:
        """The data, unless wrapped draws came without them."""
        return self._series

    @property
    def strays(self) -> pd.DataFrame:
        """The ``column`` and ``value`` of each stray that the fit treated as missing, by stage."""
        return pd.DataFrame({"column": [], "value": []})

    @property
    def doubts_last_stage(self) -> bool:
        """Whether the fit took a value of the last stage to be mistyped."""
        return self._series is not None and self._series.index[-1] in self.strays.index

    def to_numpy(self) -> PosteriorArrays:
        """Copies of ``weights``, ``params`` and ``transitions``."""
        return PosteriorArrays(self._weights.copy(), self._params.copy(), self._transitions.copy())

    def __repr__(self) -> str:
        probs = ", ".join(f"{p:.3f}" for p in self._weights.mean(axis=0))
        return (
            f"RegimePosterior({self.num_samples} draws, {self.num_regimes} regimes, "
            f"parameters {self._param_names}, next stage [{probs}])"
        )

    def with_params(self, params: Any) -> Self:
        """The same posterior with other ``N x R x k`` params, such as these clipped to a box."""
        other = copy.copy(self)
        other._params = self._checked_params(params)
        if other._params.shape != self._params.shape:
            raise ValueError(f"params must be {self._params.shape}, got {other._params.shape}.")
        return other

    def sample(self, size: int | tuple[int, ...], seed: int | None = None) -> np.ndarray:
        """Independent draws of the next stage's input, over all regimes and posterior draws.

        Args:
            size: How many.
            seed: Fixes the draws. Global random state is neither read nor changed.

        Returns:
            Floats of shape ``size``, with a last axis of columns if the data have several.
        """
        lengths = size if isinstance(size, tuple | list) else (size,)
        shape = tuple(read_count(length, "size", 0) for length in lengths)
        family = self._family("Sampling")
        return sample_mixture(family, self._weights, self._params, shape, _generator(seed))

    @property
    def horizon(self) -> int:
        """The number of stages in each of the `paths`."""
        return self._horizon

    def with_horizon(self, horizon: int | None) -> Self:
        """The same posterior, whose `paths` follow its chain of regimes for so many stages."""
        other = copy.copy(self)
        other._horizon = read_horizon(horizon) or 1
        return other

    def paths(self, n: int, seed: int | None = None) -> np.ndarray:
        """Draws of the inputs over the horizon that `fit` was given.

        Args:
            n: How many.
            seed: Fixes the draws. Global random state is neither read nor changed.

        Returns:
            ``n x horizon`` floats, with a last axis of columns if the data have several.
        """
        return self.draw_paths(read_count(n, "n", 1, _MOST_CELLS // self.horizon), _generator(seed))

    def draw_paths(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The work of `paths`, for a subclass to replace. Each path keeps one posterior draw."""
        family = self._family("Sampling")
        draws = rng.integers(self.num_samples, size=count)
        members = np.empty((count, self.horizon), dtype=int)
        chances = self._weights[draws]
        for step in range(self.horizon):
            regimes = (chances.cumsum(axis=1)[:, :-1] < rng.random((count, 1))).sum(axis=1)
            members[:, step] = draws * self.num_regimes + regimes
            chances = self._transitions[draws, regimes]
        params = self._params.reshape(-1, self._params.shape[-1])
        used, counts = np.unique(members, return_counts=True)
        values = np.concatenate(
            [family.sample(params[i], int(size), rng) for i, size in zip(used, counts, strict=True)]
        )
        places = members.argsort(axis=None, kind="stable").argsort()
        return values[places].reshape(*members.shape, *values.shape[1:]).astype(float)

    def scenarios(self) -> Forecast:
        """What the optimizer needs to know of the next stage."""
        family = self._family("Simulating")
        weights, params, _ = self.to_numpy()
        box = _box_of_draws(weights, params)
        if (of_data := self._box_of_data(self._series)) is not None:
            # Draws that were made elsewhere may rightly lie far from the data.
            box = np.stack([np.minimum(of_data[0], box[0]), np.maximum(of_data[1], box[1])])
        return Forecast(weights, params, self._param_names, family, box, float(self.num_samples))

    def _box_of_data(self, series: Series | None) -> np.ndarray | None:
        """The family's own box for λ, if it names one."""
        family = self._family("Simulating")
        if series is None or not hasattr(family, "param_box"):
            return None
        box = family.param_box(series)
        return None if box is None else np.asarray(box, dtype=float)

    def _family(self, purpose: str) -> Emission:
        if self._emission is None:
            raise ValueError(f"{purpose} needs the family. Pass emission= when you wrap the draws.")
        return self._emission

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """Each regime's parameters, expected duration and probability at the next stage.

        Args:
            level: The probability of the central intervals.

        Returns:
            A row for each (regime, quantity), with the columns ``mean``, ``sd``, ``median``,
            ``lower`` and ``upper``. A duration is ``1 / P(leaving)`` stages; its draws have a
            heavy tail, so read its median.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, got {level}.")
        leaving = (self._transitions * (1 - np.eye(self.num_regimes))).sum(axis=-1)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            draws = np.dstack([self._params, 1 / leaving, self._weights])
            draws = draws.reshape(self.num_samples, -1)
            columns = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0)}
        for name, q in (("median", 0.5), ("lower", (1 - level) / 2), ("upper", (1 + level) / 2)):
            # Interpolating between infinite durations would give NaN.
            finite = np.quantile(np.minimum(draws, 1e300), q, axis=0)
            columns[name] = np.where(finite < 1e290, finite, np.inf)
        index = pd.MultiIndex.from_product(
            [range(self.num_regimes), [*self._param_names, "duration", "next_prob"]],
            names=["regime", "quantity"],
        )
        return pd.DataFrame(columns, index=index)

    def smoothed(self) -> pd.DataFrame:
        """P(regime | all the data) for each stage: ``stages x regimes``, on the data's index."""
        total = sum(smooth(*part) for part in self._tables("Smoothing"))
        assert self._series is not None
        return self._by_regime(total / self.num_samples, self._series.index)

    def forecast(self, steps: int) -> pd.DataFrame:
        """P(regime | data) for the next ``steps`` stages: ``steps x regimes``, indexed from 1."""
        read_count(steps, "steps", 1, 100_000)
        weights = self._weights
        rows = []
        for _ in range(steps):
            rows.append(weights.mean(axis=0))
            weights = np.einsum("nr,nrs->ns", weights, self._transitions)
        return self._by_regime(np.array(rows), pd.RangeIndex(1, steps + 1, name="step"))

    def diagnostics(self) -> pd.DataFrame:
        """R-hat and effective sample size of quantities that do not depend on labels.

        Returns:
            The columns ``r_hat`` and ``ess``, for the log-likelihood and for each parameter
            averaged over the next stage's regime. R-hat nears one as the chains come to agree.
        """
        raise ValueError("These draws were made elsewhere; use that sampler's diagnostics.")

    def _by_regime(self, probs: Any, index: pd.Index) -> pd.DataFrame:
        columns = pd.RangeIndex(self.num_regimes, name="regime")
        return pd.DataFrame(probs, index=index, columns=columns)


def _generator(seed: int | None) -> np.random.Generator:
    return np.random.default_rng(None if seed is None else read_count(seed, "seed", 0))


def _finite(name: str, values: Any) -> np.ndarray:
    array = np.array(as_double(values).numpy(), order="C")
    if array.size == 0 or array.ndim == 0 or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a non-empty array of finite numbers.")
    return array


def _probabilities(name: str, values: Any) -> np.ndarray:
    array = _finite(name, values)
    total = array.sum(axis=-1, keepdims=True)
    error = np.abs(total - 1).max()
    if array.min() < 0 or error > 1e-4:
        raise ValueError(
            f"{name} must be probabilities that sum to 1 along the last axis; the least entry is "
            f"{array.min():.3g} and the sums are off by up to {error:.3g}."
        )
    # Draws in float32 or read from text are mended; exact ones must stay bit for bit.
    return array / total if error > 1e-12 else array


def _box_of_draws(weights: np.ndarray, params: np.ndarray) -> np.ndarray:
    """For a family that names no box: the central 90% of each regime that matters, tripled.

    An empty regime draws from the prior, whose tails may be wild, but it has little weight.
    """
    matters = weights.mean(axis=0) >= 0.2 / weights.shape[1]
    central = np.quantile(params[:, matters], [0.05, 0.95], axis=0)
    medians = np.quantile(params, 0.5, axis=0, method="lower")
    lower = np.minimum(central[0].min(axis=0), medians.min(axis=0))
    upper = np.maximum(central[1].max(axis=0), medians.max(axis=0))
    box = np.stack([2 * lower - upper, 2 * upper - lower])
    # Staying within the draws keeps the box inside the family's domain.
    return box.clip(params.min(axis=(0, 1)), params.max(axis=(0, 1)))
