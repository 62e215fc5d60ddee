"""Seeded draws from torch distributions that leave the global generator alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

_RANDOM_FUNCTIONS = frozenset(
    {"bernoulli", "binomial", "multinomial", "normal", "poisson", "rand", "randint", "randn"}
    | {"bernoulli_", "cauchy_", "exponential_", "geometric_", "log_normal_", "normal_", "random_"}
    | {"uniform_", "randperm", "_sample_dirichlet", "_standard_gamma"}
)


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


def draw(
    distribution: Distribution, shape: tuple[int, ...], rng: np.random.Generator
) -> np.ndarray:
    """Sample ``distribution`` with randomness that comes from ``rng`` alone."""
    with _UseGenerator(torch.Generator().manual_seed(int(rng.integers(2**63)))):
        return distribution.sample(torch.Size(shape)).double().numpy()
