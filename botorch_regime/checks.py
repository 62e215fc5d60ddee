"""Read users' arguments, refusing bad ones with the cause and the remedy."""

from __future__ import annotations

import sys
from collections.abc import Collection, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import torch

MAX_HORIZON = 1_000


def read_numbers(values: Any, name: str) -> np.ndarray:
    """A float64 copy of a number, or of a list, array, tensor or table of real numbers."""
    try:
        array = np.asarray(off_device(values))
        if array.dtype.kind == "O" and not any(v is None or isinstance(v, str) for v in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be numbers in a regular shape; got {values!r:.80}."
        ) from error
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be real numbers; got {values!r:.80}.")
    return array.astype(np.float64)


def off_device(values: Any) -> Any:
    """With tensors as NumPy arrays and masked values as NaN, also within lists."""
    if isinstance(values, float):  # the usual item of a long list
        return values
    if isinstance(values, list | tuple):
        return [off_device(value) for value in values]
    torch = sys.modules.get("torch")  # `read_table` should not have to wait for it to load.
    if torch is not None and isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        values = (values.double() if values.is_floating_point() else values).numpy()
    elif isinstance(values, np.ma.MaskedArray):
        dtype = float if values.dtype.kind in "biuf" else object
        values = np.ma.filled(values.astype(dtype), np.nan)
    return values[()] if isinstance(values, np.ndarray) else values  # One with no axes is a scalar.


def read_rows(values: Any, width: int, name: str) -> np.ndarray:
    """Finite `n x width` rows. A vector is one row, or a column if the width is one."""
    rows = read_numbers(values, f"`{name}`")
    if rows.ndim < 2 and (width == 1 or rows.size == width):
        rows = rows.reshape(-1, width)
    if rows.ndim != 2 or rows.shape[1] != width or not len(rows):
        raise ValueError(f"`{name}` must be n x {width} with n >= 1; got shape {rows.shape}.")
    if not np.isfinite(rows).all():
        raise ValueError(f"`{name}` must be finite; it holds NaN or infinite values.")
    return rows


def read_bounds(values: Any, name: str) -> np.ndarray:
    """A finite, ordered `2 x d` array."""
    bounds = read_numbers(values, f"`{name}`")
    if bounds.ndim != 2 or len(bounds) != 2 or not bounds.size:
        raise ValueError(
            f"`{name}` must be 2 x d, a row of lower and a row of upper bounds, such as "
            f"[[0.0], [50.0]]; got shape {bounds.shape}."
        )
    if not np.isfinite(bounds).all():
        raise ValueError(f"`{name}` must be finite; got {bounds.tolist()}.")
    if (bounds[0] > bounds[1]).any():
        column = int((bounds[0] > bounds[1]).argmax())
        raise ValueError(
            f"`{name}` are reversed in column {column}: {bounds[0, column]:g} > "
            f"{bounds[1, column]:g}. The first row holds the lower bounds, the second the upper."
        )
    return bounds


def read_indices(values: Any, width: int, name: str) -> np.ndarray:
    """Column numbers below `width`; negative ones count from the end."""
    indices = read_numbers(values, f"`{name}`")
    is_mask = np.asarray(off_device(values)).dtype == bool
    if is_mask or indices.ndim != 1 or not np.isin(indices, np.arange(-width, width)).all():
        raise ValueError(
            f"`{name}` must list columns of x by number, from 0 to {width - 1}; got {values!r}."
        )
    return indices.astype(int) % width


def read_constraints(constraints: Sequence[Any] | None, width: int, name: str) -> np.ndarray:
    """BoTorch's (indices, coefficients, rhs) tuples as rows of `width` coefficients and rhs."""
    given = [] if constraints is None else list(constraints)
    rows = np.zeros((len(given), width + 1))
    for row, constraint in zip(rows, given, strict=True):
        usage = ValueError(
            f"`{name}` must be a list of (indices, coefficients, rhs) tuples, with one finite "
            f"coefficient an index, not all zero; got the entry {constraint!r}."
        )
        if not isinstance(constraint, list | tuple) or len(constraint) != 3:
            raise usage
        indices = read_indices(constraint[0], width, name)
        coefficients, rhs = (read_numbers(part, f"`{name}`") for part in constraint[1:])
        if coefficients.shape != indices.shape or rhs.size != 1:
            raise usage
        np.add.at(row, indices, coefficients)
        row[-1] = rhs.item()
        if not np.isfinite(row).all() or not row[:-1].any():
            raise usage
    return rows


def read_count(value: Any, name: str, least: int, most: int | None = None) -> int:
    """A whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be a whole number; got {value!r}.")
    count = int(value)
    if count < least or (most is not None and count > most):
        allowed = f"at least {least}" if most is None else f"from {least} to {most:,}"
        raise ValueError(f"`{name}` must be {allowed}; got {count}.")
    return count


def read_horizon(horizon: Any) -> int | None:
    """A number of coming stages, or None."""
    return None if horizon is None else read_count(horizon, "horizon", 1, MAX_HORIZON)


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    """Refuse a value that is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def read_device(device: torch.device | str | None) -> torch.device:
    """A device that can compute in float64 here."""
    import torch

    try:
        probe = torch.ones(1, dtype=torch.float64, device="cpu" if device is None else device)
        probe.item()
    except (AssertionError, RuntimeError, TypeError) as error:
        raise ValueError(
            f"`device={device!r}` cannot compute in float64 on this machine ({error}). Leave it "
            "out to use the CPU."
        ) from error
    return probe.device
