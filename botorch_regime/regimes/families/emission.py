"""The base class of emission families: the distribution of the data within one regime."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution, constraints

from botorch_regime.data.series import SEVERAL_OBSERVATIONS, Series
from botorch_regime.regimes.families import torch_random
from botorch_regime.regimes.families.priors import Prior, as_double, limits


class Emission(ABC):
    """A family of input distributions, of which each regime has its own member.

    To add a family, name its parameters and write `distribution` and `priors`. It then works
    with both samplers, with `HDPHMM` and in the optimizer. Put the parameter that sets the level
    first: regimes are numbered by it.

    Example:
        >>> class StudentT(Emission):
        ...     parameters = {"mean": constraints.real, "scale": constraints.positive}
        ...
        ...     def distribution(self, mean, scale):
        ...         return dist.StudentT(4.0, mean, scale)
        ...
        ...     def priors(self, values):
        ...         mean, sd = values.mean(0), values.std(0)
        ...         return {"mean": dist.Normal(mean, sd), "scale": dist.InverseGamma(2.0, sd)}

    Data columns are independent given the regime. With ``P`` parameters and ``C`` columns, the
    vector λ has ``k = P * C`` entries: the first parameter of every column, then the second.

    Attributes:
        parameters: The domain of each parameter, by name, in the order of λ.
    """

    parameters: Mapping[str, constraints.Constraint]

    # Rows of equal length could be columns or repeated observations. Only a family that is
    # commonly multivariate reads them as columns unasked; the others want a DataFrame.
    _reads_unnamed_columns = False

    @abstractmethod
    def distribution(self, *args: Any, **kwargs: Any) -> Distribution:
        """The distribution of one value, given a float64 tensor for each parameter, by name.

        The tensors share any batch shape, and the result must have that batch shape too.
        """

    @abstractmethod
    def priors(self, values: torch.Tensor) -> Mapping[str, Distribution]:
        """The prior of each parameter, by name. All regimes share it.

        Args:
            values: The data, ``observations x columns``, for priors that take their scale from
                them. A prior has batch shape ``()`` or ``(columns,)``.
        """

    def param_names(self, num_columns: int = 1) -> tuple[str, ...]:
        """The name of each entry of λ, such as ``"mean"``, or ``"mean[0]"`` for several columns."""
        if num_columns == 1:
            return tuple(self.parameters)
        return tuple(f"{name}[{c}]" for name in self.parameters for c in range(num_columns))

    def sample(
        self, params: np.ndarray, size: int | tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        """Draw inputs from one member of the family.

        Args:
            params: λ, of shape ``k``.
            size: How many observations.
            rng: The only source of randomness.

        Returns:
            Floats of shape ``size``, with a last axis of columns when there are several.
        """
        shape = tuple(int(length) for length in np.atleast_1d(size))
        by_name = self._split(np.asarray(params, dtype=float))
        if by_name[0].shape == (1,):
            return self._sample(rng, shape, *(value[0] for value in by_name))
        return self._sample(rng, shape + by_name[0].shape, *by_name)

    def param_box(self, series: Series) -> np.ndarray | None:
        """A ``2 x k`` box for λ that follows the data, or None to leave it to the draws.

        It holds the posterior of every regime that has data, and cuts off the far draws that an
        empty regime takes from the prior.
        """
        return None

    def check_params(self, params: np.ndarray) -> None:
        """Raise a ValueError if ``params`` (``... x k``) leave the family's domain."""
        by_name = self._split(np.asarray(params, dtype=float))
        for (name, domain), values in zip(self.parameters.items(), by_name, strict=True):
            valid = np.isfinite(values) & domain.check(as_double(values)).numpy()
            if not valid.all():
                lower, upper = limits(domain)
                raise ValueError(
                    f"The {name} of {type(self).__name__} must lie between {lower} and {upper}, "
                    f"both excluded; got {values[~valid][0]}."
                )

    def __repr__(self) -> str:
        given = (f"{k}={v!r}" for k, v in vars(self).items() if v is not None and k[0] != "_")
        return f"{type(self).__name__}({', '.join(given)})"

    # What follows serves the samplers. The defaults go through torch; the built-in families
    # replace them with NumPy.

    def _split(self, params: np.ndarray) -> list[np.ndarray]:
        """λ (``... x k``) as one ``... x columns`` array a parameter."""
        count = len(self.parameters)
        if params.ndim == 0 or params.shape[-1] == 0 or params.shape[-1] % count:
            raise ValueError(
                f"{type(self).__name__} has the parameters {list(self.parameters)} for each data "
                f"column, but got an array of shape {params.shape}."
            )
        width = params.shape[-1] // count
        return [params[..., p * width : (p + 1) * width] for p in range(count)]

    def _member(self, *params: Any) -> Any:
        tensors = torch.broadcast_tensors(*map(as_double, params))
        return self.distribution(**dict(zip(self.parameters, tensors, strict=True)))

    def _sample(self, rng: np.random.Generator, shape: tuple[int, ...], *params: Any) -> np.ndarray:
        member = self._member(*params)
        return torch_random.draw(member, shape[: len(shape) - len(member.batch_shape)], rng)

    def _log_density(self, values: np.ndarray, *params: np.ndarray) -> np.ndarray:
        member, tensor = self._member(*params), as_double(values)
        # Where the support moves with a parameter, a value outside it is unlikely, not an error.
        member._validate_args = False
        inside = member.support.check(tensor)
        return torch.where(inside, member.log_prob(tensor), -torch.inf).detach().numpy()

    def _bind_priors(self, series: Series) -> list[Prior]:
        priors = self._priors_for(series)
        if set(priors) != set(self.parameters):
            raise ValueError(
                f"{type(self).__name__}.priors must return one prior for each of "
                f"{list(self.parameters)}; got {list(priors)}."
            )
        return [
            Prior(name, priors[name], domain, series.num_columns)
            for name, domain in self.parameters.items()
        ]

    def _priors_for(self, series: Series) -> Mapping[str, Distribution]:
        # A user's `priors` should not have to think of NaN, so gaps take their column's median.
        values = series.values
        return self.priors(as_double(np.where(np.isnan(values), np.nanmedian(values, 0), values)))

    def _support(self, series: Series) -> tuple[np.ndarray, str]:
        """Which values the family can produce, and the rule in words."""
        priors = self._bind_priors(series)
        member, other = (
            self._member(*(p.from_free(p.to_free(p.typical()) + shift)[0] for p in priors))
            for shift in (0.0, 0.5)
        )
        if member.event_shape:
            raise ValueError(
                f"{type(self).__name__}.distribution must be over one number, but has event shape "
                f"{tuple(member.event_shape)}. Columns are independent given the regime."
            )
        if not np.array_equal(limits(member.support), limits(other.support)):
            return np.ones(series.values.shape, dtype=bool), "any values"  # the fit decides
        return member.support.check(as_double(series.values)).numpy(), f"values in {member.support}"

    def _check_data(self, series: Series) -> None:
        name = type(self).__name__
        if series.num_columns > 1 and series.columns is None and not self._reads_unnamed_columns:
            raise ValueError(
                f"{name} expects one column but the data have {series.num_columns}. For several "
                f"inputs that share the regime, pass a DataFrame. {SEVERAL_OBSERVATIONS}"
            )
        inside, rule = self._support(series)
        outside = np.argwhere(~inside & ~np.isnan(series.values))
        if len(outside):
            row, column = outside[0]
            raise ValueError(
                f"The data are outside the support of {name}, which takes {rule}: "
                f"{series.describe_row(row)} holds {float(series.values[row, column])}. Correct "
                "it, write NaN to mark it as missing, or choose another family."
            )
