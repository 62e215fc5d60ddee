"""Load a state into GPs without changing what their data mean.

A GP holds its data in the scalings of its transforms. PyTorch loads a nested module tensor by
tensor, which replaces the scalings and leaves the data in the old ones.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import gpytorch
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import Model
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


def load_nested_gps(root: Module, state: Mapping[str, Tensor], prefix: str) -> None:
    """Load each exact GP within `root` as a whole, from the keys of `state` under `prefix`."""
    for name, model in root.named_modules():
        if isinstance(model, GPyTorchModel) and isinstance(model, gpytorch.models.ExactGP):
            start = f"{prefix}{name}." if name else prefix
            own = {key.removeprefix(start): state[key] for key in state if key.startswith(start)}
            if own:
                with holding_raw_points(model):
                    GPyTorchModel.load_state_dict(model, own, strict=False)
