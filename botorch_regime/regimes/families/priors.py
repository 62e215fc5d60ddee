"""A torch prior as the samplers use it: in NumPy, for every column, within the domain."""

import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from scipy.special import expit
from torch import distributions as td
from torch.distributions import Distribution, constraints

# Log densities up to a constant, for the priors that defaults and presets use. Any other prior
# goes through torch, which gives the same posterior at several times the cost.
_KERNELS: dict[str, tuple[tuple[str, ...], Callable[..., Any]]] = {
    "Uniform": ((), lambda x: 0.0),
    "Normal": (("loc", "scale"), lambda x, m, s: -0.5 * ((x - m) / s) ** 2),
    "LogNormal": (("loc", "scale"), lambda x, m, s: -0.5 * ((np.log(x) - m) / s + s) ** 2),
    "Gamma": (("concentration", "rate"), lambda x, a, b: (a - 1) * np.log(x) - b * x),
    "InverseGamma": (("concentration", "rate"), lambda x, a, b: -(a + 1) * np.log(x) - b / x),
    "AffineBeta": (
        ("concentration1", "concentration0", "low", "high"),
        lambda x, a, b, low, high: (a - 1) * np.log(x - low) + (b - 1) * np.log(high - x),
    ),
}


def as_double(value: Any) -> torch.Tensor:
    """A float64 tensor on the CPU, whatever the default dtype."""
    if isinstance(value, torch.Tensor):
        return value.detach().to("cpu", torch.float64)
    return torch.from_numpy(np.array(value, dtype=float))


def on_cpu(item: Any) -> Any:
    """A copy of a distribution whose tensors are on the CPU and carry no gradient."""
    if isinstance(item, torch.Tensor):
        return item.detach().cpu().clone()
    if type(item) in (list, tuple):
        return type(item)(map(on_cpu, item))
    if isinstance(item, weakref.ref):  # a transform's cached inverse, which it makes again
        return None
    is_part = isinstance(item, Distribution | td.Transform | constraints.Constraint)
    if not is_part or isinstance(item, torch.nn.Module):
        return item
    moved = object.__new__(type(item))
    vars(moved).update({name: on_cpu(value) for name, value in vars(item).items()})
    return moved


def stock_name(distribution: Distribution) -> str | None:
    """The class name of a torch or Pyro distribution; None for anyone else's class."""
    kind = type(distribution)
    is_stock = any(getattr(module, kind.__name__, None) is kind for module in (td, dist))
    return kind.__name__ if is_stock else None


def limits(constraint: constraints.Constraint) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper end of a constraint on a scalar, infinite where it has none."""
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    return (
        as_double(getattr(constraint, "lower_bound", -np.inf)).numpy(),
        as_double(getattr(constraint, "upper_bound", np.inf)).numpy(),
    )


def support_of(prior: Any) -> tuple[np.ndarray, np.ndarray]:
    """The ends of a prior's support, which torch overstates for transforms and mixtures."""
    if stock_name(prior) == "MixtureSameFamily":
        shape = prior.component_distribution.batch_shape
        lower, upper = (np.broadcast_to(e, shape) for e in support_of(prior.component_distribution))
        return lower.min(axis=-1), upper.max(axis=-1)
    if stock_name(prior) == "TransformedDistribution":
        through = td.ComposeTransform(prior.transforms)
        if through.bijective:
            one, other = (through(as_double(e)).numpy() for e in support_of(prior.base_dist))
            return np.minimum(one, other), np.maximum(one, other)
    return limits(prior.support)


def check_prior(name: str, prior: Any) -> None:
    """Refuse anything but a continuous distribution over one number, or one for each column."""
    if not isinstance(prior, Distribution):
        raise TypeError(
            f"{name} must be a torch.distributions or Pyro distribution, such as "
            f"Gamma(1.0, 0.1); got {prior!r}."
        )
    is_discrete = getattr(prior.support, "is_discrete", False)
    if prior.event_shape or len(prior.batch_shape) > 1 or is_discrete:
        raise ValueError(
            f"{name} must be a continuous distribution over one number, with at most one batch "
            f"axis for the data columns; got {prior!r}."
        )


class Truncated(dist.TorchDistribution):
    """``base`` confined to an interval. The density is right up to a constant."""

    arg_constraints: dict[str, constraints.Constraint] = {}

    def __init__(self, base: Distribution, lower: Any, upper: Any = np.inf) -> None:
        self.base = base
        self.lower = as_double(lower)
        self.upper = as_double(upper)
        shape = np.broadcast_shapes(base.batch_shape, self.lower.shape, self.upper.shape)
        super().__init__(torch.Size(shape), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        if self.upper.isinf().all():
            unbounded = self.lower.isinf().all()
            return constraints.real if unbounded else constraints.greater_than(self.lower)
        if self.lower.isinf().all():
            return constraints.less_than(self.upper)
        return constraints.interval(self.lower, self.upper)

    def log_prob(self, value: torch.Tensor) -> torch.Tensor:
        return self.base.log_prob(value)

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        base = self.base.expand(self.batch_shape)
        value = base.sample(sample_shape).double()
        for _ in range(10_000):
            inside = (value > self.lower) & (value < self.upper)
            if inside.all():
                return value
            value = torch.where(inside, value, base.sample(sample_shape).double())
        raise ValueError(f"{self.base} has next to no mass where the parameter is valid.")


class ParameterPrior:
    """The prior of one parameter, over arrays whose last axis is the data column.

    Samplers move on a free scale: the parameter itself, its log above a bound, or its logit
    between two.

    Attributes:
        kind: The name of a distribution with a NumPy kernel, or None.
        args: That distribution's parameters, one value a column.
        lower, upper: The support, one value a column.
        is_bounded: Whether the free scale is a log or a logit, and so has no unit.
    """

    def __init__(
        self, name: str, distribution: Distribution, domain: Any, num_columns: int
    ) -> None:
        check_prior(f"The prior of {name}", distribution)
        distribution = on_cpu(distribution)
        if distribution.batch_shape.numel() not in (1, num_columns):
            raise ValueError(
                f"The prior of {name} has batch shape {tuple(distribution.batch_shape)} but the "
                f"data have {num_columns} column(s). Give one prior, or one for each column; all "
                "regimes share it."
            )
        lowers, uppers = zip(support_of(distribution), limits(domain), strict=True)
        self.lower = np.maximum(*lowers) + np.zeros(num_columns)
        self.upper = np.minimum(*uppers) + np.zeros(num_columns)
        if not (self.lower < self.upper).all():
            raise ValueError(f"The prior of {name}, {distribution}, has no mass on valid values.")
        self.base = distribution.base if isinstance(distribution, Truncated) else distribution
        self.has_lower = bool(np.isfinite(self.lower).all())
        self.has_upper = bool(np.isfinite(self.upper).all())
        self.is_bounded = self.has_lower or self.has_upper
        kind = stock_name(self.base)
        self.kind = kind if kind in _KERNELS else None
        arg_names: Sequence[str] = _KERNELS[self.kind][0] if self.kind else ()
        self.args = [as_double(getattr(self.base, arg)).numpy() for arg in arg_names]

    def to_torch(self) -> Truncated:
        """The prior as a Pyro distribution of batch shape ``columns``, drawing float64."""
        return Truncated(self.base, self.lower, self.upper)

    def to_free(self, value: np.ndarray) -> np.ndarray:
        """Map values inside the support to the free scale."""
        if not self.is_bounded:
            return value
        above = np.log(value - self.lower) if self.has_lower else 0.0
        return np.asarray(above - (np.log(self.upper - value) if self.has_upper else 0.0))

    def from_free(self, free: np.ndarray) -> tuple[np.ndarray, Any]:
        """The values, and the log Jacobian of this map up to a constant."""
        if self.has_lower and self.has_upper:
            share = expit(free)
            return self.lower + (self.upper - self.lower) * share, 2 * np.log(share) - free
        if self.has_lower:
            return self.lower + np.exp(free), free
        if self.has_upper:
            return self.upper - np.exp(-free), -free
        return free, 0.0

    def contains(self, value: np.ndarray) -> np.ndarray:
        """Which values are strictly inside the support."""
        return (value > self.lower) & (value < self.upper)

    def evaluate(self, free: np.ndarray, fallback: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and their log density on the free scale, up to a constant.

        Rounding can land a value on its bound. It then has no density, and becomes ``fallback``.
        """
        value, log_jacobian = self.from_free(free)
        inside = self.contains(value)
        value = np.where(inside, value, fallback)
        if self.kind is None:
            log_density = self.base.log_prob(as_double(value)).detach().numpy()
        else:
            log_density = _KERNELS[self.kind][1](value, *self.args)
        return value, np.where(inside, log_density + log_jacobian, -np.inf)

    def typical(self) -> np.ndarray:
        """A value to start a chain from, one a column."""
        value = self.from_free(np.zeros_like(self.lower))[0]
        for summary in (lambda: self.base.mean, lambda: self.base.icdf(as_double(0.5))):
            with suppress(NotImplementedError):
                candidate = as_double(summary()).numpy()
                value = np.where(self.contains(candidate), candidate, value)
        return value

    def spread(self, default: np.ndarray) -> np.ndarray:
        """The sd or the like on the free scale; ``default`` where torch offers none."""
        if self.is_bounded:
            return np.array(2.0)
        with suppress(NotImplementedError):
            quantiles = self.base.icdf(as_double([[0.16], [0.84]])).detach().numpy()
            return (quantiles[1] - quantiles[0]) / 2
        with suppress(NotImplementedError):
            sd = as_double(self.base.stddev).numpy()
            return sd if np.isfinite(sd).all() else default
        return default
