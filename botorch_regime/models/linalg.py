"""Small numerical helpers shared by the models and the acquisitions."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

# Elements in the largest temporary of one chunk: 8 MB in float64, which a CPU keeps in its cache.
CHUNK_ELEMENTS = 2**20
# On a GPU it may fill this share of the free memory. A chunk has a few dozen such temporaries.
_SHARE_OF_FREE = 1 / 64


@contextmanager
def caching() -> Iterator[None]:
    """Compute constants that later calls may differentiate through, whatever the caller's mode."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def tensor_fields(held: Any) -> dict[str, Tensor]:
    """The fields of a dataclass of tensors, without what it has cached."""
    return {field.name: getattr(held, field.name) for field in fields(held)}


def rows_per_chunk(count: int, elements_per_row: int, device: torch.device) -> int:
    """How many of `count` rows to work on at once."""
    elements = CHUNK_ELEMENTS
    if device.type == "cuda" and count * elements_per_row > elements:
        # Some drivers do not tell their free memory.
        with suppress(AssertionError, RuntimeError):
            cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
            room = int((torch.cuda.mem_get_info(device)[0] + cached) * _SHARE_OF_FREE) // 8
            # A power of two seldom changes between calls, and so neither does the rounding.
            elements = max(elements, 2 ** room.bit_length() // 2)
    return max(1, elements // max(1, elements_per_row))


def map_rows(function: Callable[[Tensor], Tensor], rows: Tensor, elements_per_row: int) -> Tensor:
    """Apply `function` along the first axis of `rows`, in chunks of bounded memory."""
    size = rows_per_chunk(len(rows), elements_per_row, rows.device)
    if len(rows) <= size:
        return function(rows)
    first = function(rows[:size])
    # Small results kept between large temporaries fragment the heap, so fill one tensor.
    result = first.new_empty(len(rows), *first.shape[1:])
    result[:size] = first
    for start in range(size, len(rows), size):
        result[start : start + size] = function(rows[start : start + size])
    return result


def _jitters(like: Tensor) -> Tensor:
    """Rising multiples of the relative rounding error."""
    steps = torch.linspace(1, 0, 8, dtype=like.dtype, device=like.device)
    return 4 * torch.finfo(like.dtype).eps ** steps


def cholesky(matrix: Tensor, magnitude: Tensor) -> Tensor:
    """Factor one covariance matrix, with the least jitter that rounding makes necessary."""
    root, failure = torch.linalg.cholesky_ex(matrix)
    if matrix.is_meta or not failure:
        return root
    for jitter in _jitters(matrix) * magnitude:
        root, failure = torch.linalg.cholesky_ex(add_diagonal(matrix, jitter))
        if not failure:
            return root
    raise ValueError(
        "The covariance matrix is not positive definite. Check the model's data and "
        "hyperparameters for NaN or infinite values."
    )


def make_definite(matrices: Tensor, magnitudes: Tensor) -> Tensor:
    """Add to each matrix of a batch the least jitter with which it has a Cholesky factor.

    A row's jitter is a share of its entry in `magnitudes`, so that one output's cannot swamp
    another. Every share is tried, because asking whether one failed would stall a GPU.
    """

    def fails(shares: Tensor) -> Tensor:
        attempts = add_diagonal(matrices.unsqueeze(-3), shares[:, None] * magnitudes.unsqueeze(-2))
        return torch.linalg.cholesky_ex(attempts).info.movedim(-1, 0) > 0

    jitters = _jitters(matrices)
    with torch.no_grad():
        failed = map_rows(fails, jitters - 0.5 * jitters[:1], matrices.numel()).movedim(0, -1)
        needed = torch.where(failed, jitters[-1], jitters).amin(-1, keepdim=True)
    return add_diagonal(matrices, needed * magnitudes)


def add_diagonal(matrix: Tensor, values: Tensor) -> Tensor:
    """Add `values`, which broadcast against the diagonal, to square matrices."""
    if values.shape[-1:] != matrix.shape[-1:]:
        values = values + matrix.new_zeros(matrix.shape[-1])
    return matrix + torch.diag_embed(values)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Compute `a @ b.mT`, the inner products of two sets of rows."""
    if a.shape[-2] == b.shape[-2] == 1:
        # Batched products of single rows are several times slower, above all backwards.
        return (a * b).sum(-1, keepdim=True)
    return a @ b.mT


def solve_rows(root: Tensor, rows: Tensor) -> Tensor:
    """Compute `rows @ inv(root).T` for one lower-triangular `root` and any batch of rows."""
    flat = rows.flatten(end_dim=-2)
    return torch.linalg.solve_triangular(root, flat.mT, upper=False).mT.reshape(rows.shape)


def concatenate(parts: list[Tensor]) -> Tensor:
    """Join tensors along their last axis, broadcasting all others."""
    if len(parts) == 1:
        return parts[0]
    shape = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*shape, -1) for part in parts], dim=-1)


def block_diagonal(blocks: list[Tensor]) -> Tensor:
    """Set batches of matrices along the diagonal, broadcasting their batch shapes."""
    height, above, columns = sum(block.shape[-2] for block in blocks), 0, []
    for block in blocks:
        below = height - above - block.shape[-2]
        # Older PyTorch cannot `pad` a block that has no columns.
        top, bottom = (
            block.new_zeros(*block.shape[:-2], n, block.size(-1)) for n in (above, below)
        )
        columns.append(torch.cat([top, block, bottom], dim=-2))
        above += block.shape[-2]
    return concatenate(columns)
