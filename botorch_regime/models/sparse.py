"""Bounded memory: replace a process's observations by their effect on a few inducing points."""

import torch
from torch import Tensor

from botorch_regime.models.process import Prior, Process, Summary

# A point is redundant once its unexplained variance is this share of its noise.
_REDUNDANT = 1e-3
# Unexplained variance below this share of the prior's is rounding error.
_ROUNDING = 1e-13


def compress(process: Process, precisions: Tensor, limit: int) -> tuple[Process, Tensor]:
    """Summarise `process` on at most `limit` of its points.

    The posterior at the inducing points is kept exactly, and predictions elsewhere pass
    through them. Alternating `condition` and `compress` is a streaming sparse GP in the sense
    of Bui, Nguyen and Turner (2017), with each block's unexplained covariance counted as noise.

    Args:
        process: The posterior to summarise.
        precisions: For each of its points, the summed 1/noise of the simulations it stands for.
        limit: The most inducing points to keep.

    Returns:
        The summarised process, and the precisions of its points.
    """
    covariance = process.cross(process.points)
    chosen, columns = _pivoted_cholesky(covariance, precisions, limit, process.prior.magnitude)
    # `columns` is the covariance of the old points with the whitened inducing values.
    basis, loadings = torch.linalg.qr(process.features(columns).mT)
    summary = Summary(columns[:, chosen].mT.tril().contiguous(), loadings.contiguous())
    inducing = process.points[chosen]
    likeness = covariance[:, chosen] * covariance.diagonal()[chosen].rsqrt()
    owners = torch.nn.functional.one_hot(likeness.argmax(-1), len(chosen))
    return (
        summarised(process.prior, inducing, process.innovations @ basis, summary),
        precisions @ owners.to(precisions),
    )


def summarised(prior: Prior, inducing: Tensor, innovations: Tensor, summary: Summary) -> Process:
    """The process that knows `summary` and nothing else."""
    identity = torch.eye(len(inducing), dtype=inducing.dtype, device=inducing.device)
    return Process(prior, inducing, identity, innovations, summary)


def _pivoted_cholesky(
    covariance: Tensor, precisions: Tensor, limit: int, magnitude: Tensor
) -> tuple[list[int], Tensor]:
    """Pick the points whose unexplained variance is largest against their noise."""
    unexplained = covariance.diagonal().clone()
    columns = covariance.new_empty(min(limit, len(covariance)), len(covariance))
    chosen: list[int] = []
    for m in range(len(columns)):
        # A pivot far below the largest would magnify rounding errors.
        usable = unexplained > torch.maximum(_ROUNDING * magnitude, 1e-3 * unexplained.max())
        index = (unexplained * precisions * usable).argmax()
        if chosen and (not usable.any() or (unexplained * precisions).max() < _REDUNDANT):
            break
        pivot = int(index)
        column = covariance[pivot] - columns[:m, pivot] @ columns[:m]
        columns[m] = column / unexplained[pivot].sqrt()
        unexplained -= columns[m].square()
        unexplained[pivot] = 0
        chosen.append(pivot)
    return chosen, columns[: len(chosen)]
