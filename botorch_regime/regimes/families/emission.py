"""The base class of emission families: the distribution of the data within one regime."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution, constraints

from botorch_regime.data.series import Series
from botorch_regime.regimes.families.numerics import numerics_of
from botorch_regime.regimes.families.priors import as_double, limits


class Emission(ABC):
    """A family of input distributions, of which each regime has its own member.

    To add a family, name its parameters and write `distribution` and `priors`. It then works
    with both samplers, with `HDPHMM` and in the optimizer. Put the parameter that sets the level
    first: regimes are numbered by it.

    Example:
        >>> import pyro.distributions as dist
        >>> from torch.distributions import constraints
        >>> class StudentT(Emission):
        ...     parameters = {"mean": constraints.real, "scale": constraints.positive}
        ...
        ...     def distribution(self, mean, scale):
        ...         return dist.StudentT(4.0, mean, scale)
        ...
        ...     def priors(self, values):
        ...         mean, sd = values.mean(0), values.std(0)
        ...         return {"mean": dist.Normal(mean, sd), "scale": dist.InverseGamma(2.0, sd)}

    Its data columns are independent given the regime. With ``P`` parameters and ``C`` columns, the
    vector λ has ``k = P * C`` entries: the first parameter of every column, then the second.

    Attributes:
        parameters: The domain of each parameter, by name, in the order of λ.
    """

    parameters: Mapping[str, constraints.Constraint]
    # Rows of equal length could be columns or repeated observations. Only a family that is
    # commonly multivariate reads them as columns unasked; the others want a DataFrame.
    reads_unnamed_columns = False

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
        numerics = numerics_of(self)
        by_name = numerics.split(np.asarray(params, dtype=float))
        if by_name[0].shape == (1,):
            return numerics.draw(rng, shape, *(value[0] for value in by_name if len(value)))
        return numerics.draw(rng, shape + by_name[0].shape, *by_name)

    def param_box(self, series: Series) -> np.ndarray | None:
        """A ``2 x k`` box for λ that follows the data, or None to leave it to the draws.

        It holds the posterior of every regime that has data, and cuts off the far draws that an
        empty regime takes from the prior.
        """
        return None

    def check_params(self, params: np.ndarray) -> None:
        """Raise a ValueError if ``params`` (``... x k``) leave the family's domain."""
        by_name = numerics_of(self).split(np.asarray(params, dtype=float))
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
