"""Recognise GPyTorch kernels that split into a kernel on x and a kernel on λ."""

import itertools
import math
from dataclasses import dataclass, replace

import torch
from gpytorch import kernels
from torch import Tensor

from botorch_regime.models.kernels import FactorisedKernel, Kernel, Stationary, Term, total


@dataclass(frozen=True)
class ModuleKernel:
    """A GPyTorch kernel on the chosen columns (all by default); of a batch, that of `output`."""

    module: kernels.Kernel
    columns: Tensor | None = None
    output: int = 0

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        if self.columns is not None:
            a, b = a[..., self.columns], b[..., self.columns]
        batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        a, b = a.expand(*batch, -1, -1), b.expand(*batch, -1, -1)
        if not self.module.batch_shape:
            return self.module(a, b).to_dense()
        every = self.module(a.unsqueeze(-3), b.unsqueeze(-3)).to_dense()
        return every.select(-3, self.output % every.shape[-3])


def read_kernel(
    kernel: kernels.Kernel, scale: Tensor, centre: Tensor, x_dim: int | None, output: int
) -> Kernel:
    """`scale * kernel`, as a `FactorisedKernel` if it is a sum of products.

    Args:
        kernel: A kernel on embedded points.
        scale: The variance of the outcome transform.
        centre: An embedded point near the data.
        x_dim: The number of leading columns that are x; None if the embedding mixes x with λ.
        output: Which kernel to take, where `kernel` is a batch with one for each output.
    """
    columns = list(range(len(centre)))
    if x_dim is not None and (terms := _terms(kernel, columns, centre, x_dim, output)):
        return FactorisedKernel(tuple(_scaled(terms, scale)), x_dim)
    # With every column counted as x, any kernel splits, and `Stationary` stands in where it can.
    terms = _scaled(_terms(kernel, columns, centre, len(centre), output), scale)
    return lambda a, b: total([term.scale * term.on_x(a, b) for term in terms])


def _terms(
    kernel: kernels.Kernel,
    given: list[int],
    centre: Tensor,
    d: int,
    output: int,
    select: bool = True,
) -> list[Term]:
    """The terms of a kernel on the `given` columns of a point; none if it does not split."""
    active = given
    if select and kernel.active_dims is not None:
        active = [given[i] for i in kernel.active_dims.tolist()]
    one = centre.new_ones(())

    if type(kernel) is kernels.ScaleKernel:
        # It takes over its base kernel's active dimensions and applies them itself.
        terms = _terms(kernel.base_kernel, active, centre, d, output, select=False)
        return _scaled(terms, _share(kernel.outputscale.reshape(-1), output))

    if type(kernel) in (kernels.ProductKernel, kernels.AdditiveKernel):
        parts = [_terms(part, active, centre, d, output) for part in kernel.kernels]
        if type(kernel) is kernels.AdditiveKernel:
            return [term for part in parts for term in part] if all(parts) else []
        return [
            Term(
                math.prod((term.scale for term in choice), start=one),
                sum((term.x_factors for term in choice), ()),
                sum((term.param_factors for term in choice), ()),
            )
            for choice in itertools.product(*parts)
        ]

    on_x, on_params = min(active) < d, max(active) >= d
    if on_x and on_params and type(kernel) is not kernels.RBFKernel:
        return []

    if type(kernel) in (kernels.RBFKernel, kernels.MaternKernel):
        inverse = torch.zeros_like(centre)
        inverse[active] = 1 / _share(kernel.lengthscale.flatten(end_dim=-2), output)
        smoothness = getattr(kernel, "nu", math.inf)
        x_factor = Stationary(inverse[:d], centre[:d], smoothness)
        param_factor = Stationary(inverse[d:], centre[d:], smoothness)
        return [Term(one, (x_factor,) * on_x, (param_factor,) * on_params)]

    # The module selects its own columns, so lay the side's columns out where it looks for them.
    layout = [0] * max(len(given), len(centre))
    looked_at = range(len(active)) if kernel.active_dims is None else kernel.active_dims.tolist()
    for position, column in zip(looked_at, active, strict=True):
        layout[position] = column if on_x else column - d
    if kernel.active_dims is None:
        layout = layout[: len(active)]
    factor = ModuleKernel(kernel, torch.tensor(layout, device=centre.device), output)
    return [Term(one, (factor,) * on_x, (factor,) * on_params)]


def _scaled(terms: list[Term], scale: Tensor) -> list[Term]:
    return [replace(term, scale=scale * term.scale) for term in terms]


def _share(values: Tensor, output: int) -> Tensor:
    """The row of `output`, or the one row that all outputs share."""
    return values.detach()[output % len(values)]
