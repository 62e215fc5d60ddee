"""Notice when a module's data, hyperparameters, device or dtype have changed."""

import torch
from torch import Tensor
from torch.nn import Module

# GPyTorch keeps these outside its parameters and buffers.
_DATA_ATTRIBUTES = ("train_inputs", "train_targets", "_train_targets", "noise")
# Anything larger is no hyperparameter, and comparing it at every call would be slow.
_COMPARED_ELEMENTS = 2**16


def _tensors(module: Module) -> list[Tensor]:
    found: list[object] = []
    # This runs at every call, and `modules()` spends its time on names that we do not need.
    parts = [module]
    for part in parts:
        parts += [child for child in part._modules.values() if child is not None]
        found += [*part._parameters.values(), *part._buffers.values()]
        for name in filter(part.__dict__.__contains__, _DATA_ATTRIBUTES):
            value = part.__dict__[name]
            found += value if isinstance(value, tuple) else [value]
    return [tensor for tensor in found if isinstance(tensor, Tensor)]


def _stamp(tensor: Tensor) -> tuple[int, torch.Size, int]:
    return tensor.data_ptr(), tensor.shape, 0 if tensor.is_inference() else tensor._version


class Snapshot:
    """The state of every tensor in a module at one moment."""

    def __init__(self, module: Module) -> None:
        tensors = _tensors(module)
        self._stamps = [_stamp(tensor) for tensor in tensors]
        # Holding the storages stops their addresses from being reused.
        self._aliases = [tensor.detach() for tensor in tensors]
        # GPyTorch's setters write through `.data`, which leaves no stamp. So values are compared
        # too, all at once, which makes a GPU wait only once.
        self._small: dict[torch.device, list[Tensor]] = {}
        for alias in self._aliases:
            if not alias.is_meta and alias.is_contiguous() and alias.numel() <= _COMPARED_ELEMENTS:
                self._small.setdefault(alias.device, []).append(alias.view(-1))
        self._copies = [torch.cat(views) for views in self._small.values()]

    def matches(self, module: Module) -> bool:
        pairs = zip(self._small.values(), self._copies, strict=True)
        return [_stamp(tensor) for tensor in _tensors(module)] == self._stamps and all(
            torch.equal(torch.cat(views), copy) for views, copy in pairs
        )
