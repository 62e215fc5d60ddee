"""What the samplers compute with a family.

This lives apart from `Emission`, so that a user's subclass may give its own methods any names.
`Numerics` serves every family through torch. The built-in ones name quicker subclasses, which are
in `closed_forms`.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch.distributions import constraints
from torch.overrides import TorchFunctionMode

from botorch_regime.data.series import SEVERAL_OBSERVATIONS, Series
from botorch_regime.jit import compiled
from botorch_regime.regimes.families.priors import ParameterPrior, as_double, limits

if TYPE_CHECKING:
    from botorch_regime.regimes.families.emission import Emission
_RANDOM_FUNCTIONS = frozenset(
    {"bernoulli", "binomial", "multinomial", "normal", "poisson", "rand", "randint", "randn"}
    | {"bernoulli_", "cauchy_", "exponential_", "geometric_", "log_normal_", "normal_", "random_"}
    | {"uniform_", "randperm", "_sample_dirichlet", "_standard_gamma"}
)


class Numerics:
    """The layout of λ, densities, draws, priors and support of ``emission``."""

    log_scale = False  # whether the family measures spread by ratios
    priors_skip_gaps = False  # whether the family's `priors` can be given NaN
    conjugate = ""  # the kind of prior under which `draw_mean` works, if there is one
    # The values that the family can produce, and that rule in words, if they are known beforehand.
    support: tuple[constraints.Constraint, str] | None = None

    def __init__(self, emission: Emission) -> None:
        self.emission = emission

    def widths(self, num_columns: int) -> list[int]:
        """How many entries of λ each parameter has."""
        return [num_columns] * len(self.emission.parameters)

    def num_columns(self, size: int) -> int:
        """The number of data columns that a λ of ``size`` entries describes."""
        return size // len(self.emission.parameters)

    def split(self, params: np.ndarray) -> list[np.ndarray]:
        """λ (``... x k``) as one ``... x width`` array a parameter."""
        size = params.shape[-1] if params.ndim else 0
        widths = self.widths(self.num_columns(size))
        if size == 0 or sum(widths) != size:
            raise ValueError(
                f"{type(self.emission).__name__} has the parameters "
                f"{list(self.emission.parameters)} for each data column, but got an array of "
                f"shape {params.shape}."
            )
        return [params[..., a:b] for a, b in pairwise(accumulate(widths, initial=0))]

    def member(self, *params: Any) -> Any:
        """The torch distribution of each column, given one array a parameter."""
        tensors = torch.broadcast_tensors(*map(as_double, params))
        by_name = dict(zip(self.emission.parameters, tensors, strict=True))
        return self.emission.distribution(**by_name)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], *params: Any) -> np.ndarray:
        """Values of ``shape``, whose last axes are those of the parameters."""
        member = self.member(*params)
        size = torch.Size(shape[: len(shape) - len(member.batch_shape)])
        with _UseGenerator(torch.Generator().manual_seed(int(rng.integers(2**63)))):
            return member.sample(size).double().numpy()

    def draw_mean(self, data: Moments, rng: np.random.Generator, *given: Any) -> np.ndarray:
        """An exact draw, given the arguments of the `conjugate` prior and the other parameters."""
        raise NotImplementedError

    def log_density(self, values: np.ndarray, *params: np.ndarray) -> np.ndarray:
        """The log density of each value; minus infinity outside the support."""
        member, tensor = self.member(*params), as_double(values)
        # Where the support moves with a parameter, a value outside it is unlikely, not an error.
        member._validate_args = False
        inside = member.support.check(tensor)
        return torch.where(inside, member.log_prob(tensor), -torch.inf).detach().numpy()

    def torch_log_density(
        self, values: torch.Tensor, observed: torch.Tensor, params: dict[str, torch.Tensor]
    ) -> torch.Tensor:
        """The log density of the ``observed`` part of each row, with gradients."""
        density = self.emission.distribution(**params).log_prob(values)
        return torch.where(observed, density, 0.0).sum(-1)

    def canonical(self, params: np.ndarray) -> np.ndarray:
        """One agreed λ among those that give the same distribution."""
        return params

    def comparable(self, params: np.ndarray) -> np.ndarray:
        """λ without any signs that the data cannot settle, for comparing draws."""
        return params

    def bind_priors(self, series: Series) -> list[ParameterPrior]:
        """The prior of each parameter on these data."""
        domains = self.emission.parameters
        values = series.values
        if not self.priors_skip_gaps:  # a user's `priors` should not have to think of NaN
            values = np.where(np.isnan(values), np.nanmedian(values, 0), values)
        priors = self.emission.priors(as_double(values))
        if set(priors) != set(domains):
            raise ValueError(
                f"{type(self.emission).__name__}.priors must return one prior for each of "
                f"{list(domains)}; got {list(priors)}."
            )
        widths = self.widths(series.num_columns)
        return [
            ParameterPrior(name, priors[name], domain, width)
            for (name, domain), width in zip(domains.items(), widths, strict=True)
        ]

    def _find_support(self, series: Series) -> tuple[constraints.Constraint, str]:
        """Read `support` from two members of the family, in case it moves with a parameter."""
        priors = self.bind_priors(series)
        member, other = (
            self.member(*(p.from_free(p.to_free(p.typical()) + shift)[0] for p in priors))
            for shift in (0.0, 0.5)
        )
        if member.event_shape:
            raise ValueError(
                f"{type(self.emission).__name__}.distribution must be over one number, but has "
                f"event shape {tuple(member.event_shape)}. Its columns are independent given the "
                "regime; for columns that move together, use Normal(correlated=True)."
            )
        if not np.array_equal(limits(member.support), limits(other.support)):
            return constraints.real, "any values"  # the fit decides
        return member.support, f"values in {member.support}"

    def check_data(self, series: Series) -> None:
        """Raise a ValueError if the family cannot produce ``series``."""
        name = type(self.emission).__name__
        has_unnamed_columns = series.num_columns > 1 and series.columns is None
        if has_unnamed_columns and not self.emission.reads_unnamed_columns:
            raise ValueError(
                f"{name} expects one column but the data have {series.num_columns}. For several "
                f"inputs that share the regime, pass a DataFrame. {SEVERAL_OBSERVATIONS}"
            )
        domain, rule = self.support or self._find_support(series)
        inside = domain.check(as_double(series.values)).numpy()
        outside = np.argwhere(~inside & ~np.isnan(series.values))
        if len(outside):
            row, column = outside[0]
            raise ValueError(
                f"The data are outside the support of {name}, which takes {rule}: "
                f"{series.describe_row(row)} holds {float(series.values[row, column])}. Correct "
                "it, write NaN to mark it as missing, or choose another family."
            )


def numerics_of(emission: Emission) -> Numerics:
    """The quickest numerics that are right for ``emission``."""
    kind = type(emission)
    for family in kind.__mro__:
        quick = vars(family).get("quick_numerics")
        # The closed forms are those of one distribution, which a subclass may have replaced.
        if quick is not None and kind.distribution is vars(family)["distribution"]:
            return quick(emission)
    return Numerics(emission)


class Moments(NamedTuple):
    """Arrays of one shape, with an entry for each group and column.

    Attributes:
        count: The number of observed values.
        mean: Their mean; one if there are none, which every family can evaluate.
        scatter: The sum of ``(x - mean)**2``, or on the log scale of ``log_gap(x, mean)``.
    """

    count: np.ndarray  # type: ignore[assignment]
    mean: np.ndarray
    scatter: np.ndarray


@compiled
def log_gap(value: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """``ratio - 1 - log(ratio)`` for ``ratio = value / mean``: zero at one, otherwise positive."""
    ratio = value / mean
    return (ratio - 1.0) - np.log(ratio)


@compiled
def group_moments(
    values: np.ndarray, groups: np.ndarray, num_groups: int, log_scale: bool
) -> Moments:
    """Summarise ``values`` (``n x C``) under each grouping (``B x n``), as ``B x groups x C``."""
    # Raw sums of squares would cancel to nothing under a large offset, hence the second pass.
    shape = (len(groups), num_groups, values.shape[1])
    count, mean, scatter = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    for b in range(len(groups)):
        for c in range(values.shape[1]):
            for i in range(len(values)):
                if not np.isnan(values[i, c]):
                    count[b, groups[b, i], c] += 1.0
                    mean[b, groups[b, i], c] += values[i, c]
            for g in range(num_groups):
                mean[b, g, c] = mean[b, g, c] / count[b, g, c] if count[b, g, c] else 1.0
            for i in range(len(values)):
                value, center = values[i, c], mean[b, groups[b, i], c]
                if not np.isnan(value):
                    gap = log_gap(value, center) if log_scale else (value - center) ** 2
                    scatter[b, groups[b, i], c] += gap
    return Moments(count, mean, scatter)


class _UseGenerator(TorchFunctionMode):
    """Hand a generator to every random function.

    ``Distribution.sample`` takes no generator, and seeding the global one would race with other
    threads. A function mode holds for the current thread alone.
    """

    def __init__(self, generator: torch.Generator) -> None:
        super().__init__()
        self.generator = generator

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = dict(kwargs or {})
        name = getattr(func, "__name__", "")
        if name in ("rand_like", "randn_like"):
            empty = torch.empty_like(*args, **kwargs)
            fill = empty.uniform_ if name == "rand_like" else empty.normal_
            return fill(generator=self.generator)
        if name in _RANDOM_FUNCTIONS and kwargs.get("generator") is None:
            kwargs["generator"] = self.generator
        return func(*args, **kwargs)
