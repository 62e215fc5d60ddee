"""Check the tensors that the models and the acquisitions are given."""

from torch import Tensor

POINT_COLUMNS = "x, then the input parameter"


def check_finite(values: Tensor, name: str) -> None:
    if not isinstance(values, Tensor):
        raise TypeError(f"`{name}` must be a tensor; got {type(values).__name__}.")
    if not values.isfinite().all():
        raise ValueError(f"`{name}` holds NaN or infinite values; remove those rows.")


def check_values(given: dict[str, Tensor | None]) -> None:
    for name, values in given.items():
        if values is None:
            continue
        if not isinstance(values, Tensor) or not values.is_floating_point():
            raise TypeError(f"`{name}` must be a floating-point tensor, best torch.float64.")
        check_finite(values, name)


def check_width(X: Tensor, width: int, meaning: str, name: str = "X") -> None:
    """Refuse anything but `... x q x width` points."""
    if not isinstance(X, Tensor):
        raise TypeError(f"`{name}` must be a tensor; got {type(X).__name__}.")
    if X.dim() < 2 or X.shape[-1] != width:
        raise ValueError(
            f"`{name}` must have shape ... x q x {width} ({meaning}); got {tuple(X.shape)}."
        )


def checked_points(X: Tensor, like: Tensor, meaning: str) -> Tensor:
    """Return `X` in the dtype of the model's points `like`, if its width and device are theirs."""
    check_width(X, like.shape[-1], meaning)
    if X.device != like.device:
        raise ValueError(
            f"`X` is on {X.device} and the model on {like.device}; move one with `.to(device)`."
        )
    return X.to(like.dtype)


def check_bounds(bounds: Tensor, *widths: int) -> None:
    shapes = [(2, width) for width in widths]
    if bounds.shape not in shapes or not bounds.isfinite().all() or (bounds[0] > bounds[1]).any():
        wanted = " or ".join(f"2 x {width}" for width in widths)
        raise ValueError(
            f"`bounds` must be {wanted}, finite, with the lower bounds first; "
            f"got {bounds.tolist()}."
        )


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
