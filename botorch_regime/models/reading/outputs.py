"""All the outputs of a model, each on the quickest path that is right for it."""

from functools import cached_property
from typing import cast

import gpytorch
import torch
from botorch import settings
from botorch.exceptions import UnsupportedError
from botorch.models import ModelList, ModelListGP
from botorch.models.model import Model
from torch import Tensor

from botorch_regime.models.adapter import is_readable, read_model
from botorch_regime.models.checks import POINT_COLUMNS, check_width
from botorch_regime.models.linalg import block_diagonal, caching, concatenate, map_rows
from botorch_regime.models.reading.groups import ExactOutput, OutputGroup
from botorch_regime.models.reading.through_posterior import ThroughPosterior
from botorch_regime.models.reading.transforms import raw_training_points


class AveragedOutputs:
    """All that is computed once for a model, as it is now, and its draws (shapes: `groups`).

    Attributes:
        groups: The model's outputs, in order; `sizes` counts those of each, and `count` all.
        data: The model's `... x n x D` raw training points.
        train_X: The points that count as simulated: `X_baseline`, or else `data`.
        x_dim: The number of their leading columns that are x.
        unit: Typical prior standard deviations: the model's `batch_shape`, then `1 x m`.
        carries_gradient: Whether the model is a fantasy whose points are being differentiated.
    """

    @caching()
    def __init__(
        self, model: Model, weights: Tensor, params: Tensor, X_baseline: Tensor | None
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(f"`model` must be a BoTorch model; got {type(model).__name__}.")
        parts, param_dim = _parts(model.eval()), params.shape[-1]
        carries_gradient = any(_is_differentiated_fantasy(part) for part in parts)
        with torch.set_grad_enabled(carries_gradient), settings.propagate_grads(carries_gradient):
            data = _training_points(model, parts, X_baseline)
            _check_widths(parts, data.shape[-1], param_dim)
            draws = weights.to(data), params.to(data)
            self.groups = [group for part in parts for group in _groups(part, *draws, data)]
        self.carries_gradient = carries_gradient
        self.data = data
        self.train_X = data if X_baseline is None else X_baseline.to(data)
        check_width(self.train_X, data.shape[-1], POINT_COLUMNS, "X_baseline")
        self.x_dim = data.shape[-1] - param_dim
        self.unit = concatenate([group.magnitude.sqrt() for group in self.groups]).unsqueeze(-2)
        self.batch_shape = self.unit.shape[:-2]
        self.sizes = [group.magnitude.shape[-1] for group in self.groups]
        self.count = sum(self.sizes)
        self.elements_per_point = max(group.elements_per_point for group in self.groups)

    @property
    def train_x(self) -> Tensor:
        """The decisions that have been simulated."""
        return self.train_X[..., : self.x_dim]

    @cached_property
    @caching()
    def train_means(self) -> Tensor:
        """E[G] at those decisions, without a gradient."""
        return self.mean(self.train_x)

    def mean(self, x: Tensor) -> Tensor:
        """The `... x r x m` values of E[G] at `... x r x d` decisions."""
        return concatenate([group.mean(x) for group in self.groups])

    def covariances(self, x: Tensor) -> Tensor:
        """The `... x r x m x m` covariances among the outputs, at each decision by itself."""
        singles = x[(None,) * max(0, self.unit.dim() - x.dim())].movedim(-2, 0).unsqueeze(-2)
        members = torch.broadcast_shapes(x.shape[:-2], self.batch_shape).numel()
        return map_rows(
            lambda chunk: block_diagonal([group.moments(chunk)[1] for group in self.groups]),
            singles,
            members * self.elements_per_point,
        ).movedim(0, -3)


def _parts(model: Model) -> list[Model]:
    """The independent models in a list of models, or the model itself."""
    if isinstance(model, ModelList) and type(model).posterior in (
        ModelList.posterior,
        ModelListGP.posterior,
    ):
        return [part for member in model.models for part in _parts(cast(Model, member))]
    return [model]


def _is_differentiated_fantasy(model: Model) -> bool:
    if not isinstance(model, gpytorch.models.ExactGP) or not model.train_inputs:
        return False
    return model.train_inputs[0].dim() > 2 and model.train_inputs[0].requires_grad


def _groups(model: Model, weights: Tensor, params: Tensor, train_X: Tensor) -> list[OutputGroup]:
    with torch.no_grad():
        if is_readable(model):
            views = (read_model(model, params.shape[-1], i) for i in range(model.num_outputs))
            return [ExactOutput(view, weights, params) for view in views]
    # GPyTorch keeps its caches through `.to` and through new hyperparameters, and a fantasy's
    # have lost their gradients.
    for module in model.modules():
        if isinstance(module, gpytorch.Module):
            module._clear_cache()
    return [ThroughPosterior(model, weights, params, train_X)]


def _training_points(model: Model, parts: list[Model], fallback: Tensor | None) -> Tensor:
    found = [points for part in parts if (points := raw_training_points(part)) is not None]
    if not found and fallback is not None:
        return fallback.to(next(model.parameters(), fallback))
    if not found:
        raise UnsupportedError(
            f"The raw training points of this {type(model).__name__} cannot be recovered from "
            "its `train_inputs`. Pass them as `X_baseline`."
        )
    if len({points.shape[-1] for points in found}) > 1:
        raise ValueError("The models of a list must all have the same input columns.")
    found = [p.flatten(end_dim=-2) if p.shape[:-2].numel() == 1 else p for p in found]
    first = found[0]
    others = [p for p in found[1:] if not (p.is_meta or torch.equal(p, first))]
    batch = torch.broadcast_shapes(*(points.shape[:-2] for points in found))
    return torch.cat([points.expand(*batch, -1, -1) for points in (first, *others)], dim=-2)


def _check_widths(parts: list[Model], width: int, param_dim: int) -> None:
    for part in parts:
        if getattr(part, "param_dim", None) not in (None, param_dim):
            raise ValueError(
                f"The model has param_dim={part.param_dim}, but the last axis of `params` has "
                f"size {param_dim}."
            )
    if width <= param_dim:
        raise ValueError(
            f"`params` has {param_dim} columns and the model {width}, which leaves none for x. "
            "The model's inputs must be x, then the input parameter."
        )
