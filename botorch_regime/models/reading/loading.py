"""Load a state into GPs without changing what their data mean.

A GP holds its data in the scalings of its transforms. PyTorch loads a nested module tensor by
tensor, which replaces the scalings and leaves the data in the old ones.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import gpytorch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import Model
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module


def allow_small_noise() -> gpytorch.settings.min_fixed_noise:
    """A context in which GPyTorch leaves known variances as small as they are."""
    return gpytorch.settings.min_fixed_noise(float_value=1e-30, double_value=1e-30)


@contextmanager
def holding_raw_points(model: Model) -> Iterator[None]:
    """In evaluation mode a model holds transformed points; in this context it does not."""
    was_training = model.training
    # A fully Bayesian model's own `train` would discard its samples.
    Model.train(model, True)
    try:
        with allow_small_noise():
            yield
    finally:
        Model.train(model, was_training)


class LoadsWholeGPs(Module):
    """A module that loads each exact GP within it as a whole, before PyTorch loads its tensors."""

    def _load_from_state_dict(self, state: Mapping[str, Tensor], prefix: str, *rest: Any) -> None:
        for name, model in self.named_modules(prefix=prefix.removesuffix(".")):
            # Only the outermost module has no name, and its own `load_state_dict` is running.
            if name and isinstance(model, GPyTorchModel) and isinstance(model, ExactGP):
                _load_whole(model, state, f"{name}.")
        super()._load_from_state_dict(state, prefix, *rest)


def _load_whole(model: GPyTorchModel, state: Mapping[str, Tensor], prefix: str) -> None:
    own = {key.removeprefix(prefix): state[key] for key in state if key.startswith(prefix)}
    if own:
        with holding_raw_points(model):
            GPyTorchModel.load_state_dict(model, own, strict=False)
