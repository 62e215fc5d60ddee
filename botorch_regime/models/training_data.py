"""Check what a `JointGP` is given, and find the box that it scales its inputs by."""

import torch
from torch import Tensor


def unit_box(train_X: Tensor, bounds: Tensor | None) -> Tensor:
    if bounds is None:
        bounds = torch.stack(train_X.flatten(end_dim=-2).aminmax(dim=0))
    elif bounds.shape != (2, train_X.shape[-1]) or not (
        bounds.isfinite().all() and (bounds[0] <= bounds[1]).all()
    ):
        raise ValueError(
            f"`bounds` must be 2 x {train_X.shape[-1]}, finite, with the lower bounds first; "
            f"got {bounds.tolist()}."
        )
    lower, upper = bounds.detach().to(train_X)
    fallback = torch.where(lower == 0, 1.0, lower.abs())
    return torch.stack([lower, torch.where(upper > lower, upper, lower + fallback)])


def check_values(given: dict[str, Tensor | None]) -> None:
    for name, values in given.items():
        if values is None:
            continue
        if not isinstance(values, Tensor) or not values.is_floating_point():
            raise TypeError(f"`{name}` must be a floating-point tensor, best torch.float64.")
        if not values.isfinite().all():
            raise ValueError(f"`{name}` holds NaN or infinite values; remove those rows.")


def check_training_data(X: Tensor, Y: Tensor, Yvar: Tensor | None, param_dim: int | None) -> None:
    check_values({"train_X": X, "train_Y": Y, "train_Yvar": Yvar})
    if X.dim() < 2 or not X.numel():
        raise ValueError(f"`train_X` must be n x (d + k) with n >= 1; got {tuple(X.shape)}.")
    if Y.shape[:-1] != X.shape[:-1] or not Y.numel():
        rows = " x ".join(map(str, X.shape[:-1]))
        raise ValueError(
            f"`train_Y` must be {rows} x 1, or have a column an output; got {tuple(Y.shape)}."
        )
    if Yvar is not None and Yvar.shape != Y.shape:
        raise ValueError(
            f"`train_Yvar` must have the shape of `train_Y`, {tuple(Y.shape)}; got "
            f"{tuple(Yvar.shape)}."
        )
    if Yvar is not None and (Yvar < 0).any():
        raise ValueError("`train_Yvar` holds negative values; pass variances.")
    if param_dim is not None and not (isinstance(param_dim, int) and 0 < param_dim < X.shape[-1]):
        raise ValueError(
            f"`param_dim` must leave at least one of the {X.shape[-1]} columns to x and one "
            f"to the input parameter; got {param_dim!r}."
        )
