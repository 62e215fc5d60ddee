"""The one way in which the package compiles a function with numba."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., object])


class _FirstCompile(event.Listener):
    def __init__(self, callback: Callable[[], None]) -> None:
        self._callbacks = [callback]

    def on_start(self, _: event.Event) -> None:
        while self._callbacks:
            self._callbacks.pop()()

    def on_end(self, _: event.Event) -> None:
        """Only the start is news."""


def on_first_compile(callback: Callable[[], None]) -> None:
    """Call ``callback`` once, if a function turns out to have no code on disk."""
    event.register("numba:compile", _FirstCompile(callback))


def compiled(function: Function) -> Function:
    """Compile ``function`` at its first call, and keep the code on disk if any folder allows.

    Division by zero gives infinity or NaN, as in NumPy.
    """
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy")(function))
    except RuntimeError:  # a read-only install with no home folder: compile in every process
        return cast(Function, numba.njit(error_model="numpy")(function))
