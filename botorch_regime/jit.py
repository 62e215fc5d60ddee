"""The one way in which the package compiles a function with numba."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])


def compiled(function: Function) -> Function:
    """Compile ``function`` at its first call, and keep the code on disk if any folder allows.

    Division by zero gives infinity or NaN, as in NumPy.
    """
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy")(function))
    except RuntimeError:  # a read-only install with no home folder: compile in every process
        return cast(Function, numba.njit(error_model="numpy")(function))
