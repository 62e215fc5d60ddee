"""What a model's input transform does to its columns, and the raw points behind it."""

import torch
from botorch.models import MultiTaskGP
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.models.model import Model
from botorch.models.transforms import input as transforms
from botorch.utils.transforms import is_ensemble
from torch import Tensor
from torch.nn import Module

# Exact types: a subclass may do anything.
_COLUMNWISE = (
    transforms.AffineInputTransform,
    transforms.InputStandardize,
    transforms.Log10,
    transforms.Normalize,
    transforms.Warp,
)


def is_columnwise(transform: Module | None) -> bool:
    """Whether each column is mapped by itself. A transform may say so with `is_columnwise`."""
    return all(
        type(step) in _COLUMNWISE
        or getattr(step, "is_columnwise", False)
        or (type(step) is transforms.Round and not step.categorical_features)
        for step in _steps(transform)
    )


def raw_training_points(model: Model) -> Tensor | None:
    """The `... x n x D` points that `model` was given, or None if it has not kept them.

    The model must be in evaluation mode. An ensemble's axis of members has size one.
    """
    # Variational models keep their data one level down.
    for holder in model.modules():
        inputs = getattr(holder, "train_inputs", None)
        if inputs and isinstance(inputs[0], Tensor):
            break
    else:
        return None
    # `.to` misses the points of a variational model.
    points = _untransformed(model, inputs[0].to(next(model.parameters(), inputs[0])))
    if points is None:
        return None
    if isinstance(model, MultiTaskGP):
        task = model._task_feature % points.shape[-1]
        points = torch.cat([points[..., :task], points[..., task + 1 :]], dim=-1)
    elif isinstance(model, BatchedMultiOutputGPyTorchModel) and model.num_outputs > 1:
        points = points.select(-3, 0) if points.dim() > 2 else points
    return points[..., :1, :, :] if is_ensemble(model) and points.dim() > 2 else points


def _steps(transform: Module | None) -> list[Module]:
    if type(transform) is transforms.ChainedInputTransform:
        return [step for part in transform.values() for step in _steps(part)]
    return [] if transform is None else [transform]


def _untransformed(model: Model, points: Tensor) -> Tensor | None:
    transform = getattr(model, "input_transform", None)
    if transform is None:
        return points
    original = model._original_train_inputs
    if original is None:
        # These points were transformed once, by a warp that may have been learned since.
        warps = [step for step in _steps(transform) if isinstance(step, transforms.Warp)]
        has_moved = any((value != 1).any() for warp in warps for value in warp.parameters())
        return None if has_moved else _inverted(transform, points)
    original = original.detach().to(points)
    # `subset_output` leaves BoTorch's copy of the raw points with an axis of outputs.
    while original.dim() > points.dim():
        original = original.select(-3, 0)
    if points.is_meta:
        return original
    # The copy also misses `set_train_data` in evaluation mode, and carries no gradient.
    is_current = original.shape[-2] == points.shape[-2] and torch.allclose(
        transform.preprocess_transform(original), points
    )
    if is_current and not (points.requires_grad and torch.is_grad_enabled()):
        return original
    inverted = _inverted(transform, points)
    return original if inverted is None and original.shape[-2] == points.shape[-2] else inverted


def _inverted(transform: Module, points: Tensor) -> Tensor | None:
    for step in reversed(_steps(transform)):
        assert isinstance(step, transforms.InputTransform)
        # A rounded point stands for all that round to it.
        if step.transform_on_train and not isinstance(step, transforms.Round):
            try:
                points = step.untransform(points)
            except NotImplementedError:
                return None
    return points
