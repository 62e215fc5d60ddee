"""Fit the online loop's kernel and noise by maximum a posteriori estimation.

The kernel is the paper's ARD Gaussian one. Where the data call for it, a second, finer one is
added, the columns are bent (see `bending`), or both. With the broad one alone, whatever it cannot
explain is put down to noise, and a search that believes "smooth, with much noise" never finds a
second optimum. The fine one takes up that remainder as something that more simulation can learn.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.optimize import Bounds, minimize
from torch import Tensor

from botorch_regime.models.marginal_loss import Fit, MarginalLoss

_STEPS, _BENT_STEPS, _TRIAL_STEPS = 25, 50, 8
# In log posterior. For less, a fine kernel or a bend fits the noise and distorts a plain bowl.
_FINE_KERNEL_COST, _BEND_COST_A_COLUMN = 3.0, 2.5


def fit_hyperparameters(
    points: Tensor,
    values: Tensor,
    noise: Tensor,
    widths: Tensor,
    x_dim: int,
    previous: Fit | None = None,
    restart: bool = True,
) -> Fit:
    """Fit to `n x D` raw points and their `n` values.

    Args:
        points: Raw points.
        values: Replication means.
        noise: Their variances as the replications tell them; NaN where there was only one.
        widths: The extent of each column, against which lengthscales are long or short.
        x_dim: The number of leading columns that are x.
        previous: A fit to start from.
        restart: Whether to try fresh starts as well, to escape a poor local optimum.
    """
    starts = _starts(partial(MarginalLoss, points, values, noise, widths, x_dim), previous, restart)
    results = []
    for loss, start in starts:
        value, vector = _descend(loss, start, _BENT_STEPS if loss.is_bent else _STEPS)
        value += _FINE_KERNEL_COST * (loss.num_kernels - 1)
        value += _BEND_COST_A_COLUMN * len(widths) * loss.is_bent
        results.append((value, loss, vector))
    _, loss, vector = min(results, key=lambda result: result[0])
    return loss.unpack(vector)


def _starts(
    make_loss: Callable[..., MarginalLoss], previous: Fit | None, restart: bool
) -> Iterator[tuple[MarginalLoss, np.ndarray]]:
    """The forms of kernel to try, each with a vector to descend from."""
    was_bent = previous is not None and previous.hyperparameters.bends is not None
    was_rough = previous is not None and len(previous.hyperparameters.variances) == 2
    restart = restart or previous is None
    smooth, rough = (make_loss(num_kernels=count, is_bent=was_bent) for count in (1, 2))
    warm = smooth.prior_mean if previous is None else smooth.pack(previous)
    yield smooth, warm
    if previous is not None and was_rough:
        yield rough, rough.pack(previous)
    for start in rough.rippled_starts()[: 2 if restart else 1 - was_rough]:
        start[rough.bending] = warm[smooth.bending]
        yield rough, start
    if restart:
        bent = make_loss(num_kernels=1, is_bent=True)
        # The first steps are wild, and would throw a good focus away unless it were held.
        trials = [_descend(bent, s, _TRIAL_STEPS, hold=bent.bending) for s in bent.bent_starts()]
        yield bent, min(trials, key=lambda trial: trial[0])[1]
    if restart and was_bent:
        straight = make_loss(num_kernels=1)
        yield straight, straight.prior_mean


def _descend(
    loss: MarginalLoss, start: np.ndarray, steps: int, hold: slice = slice(0)
) -> tuple[float, np.ndarray]:
    """The loss and the vector after at most `steps` steps, with the entries `hold` kept fixed."""
    units = loss.step_sizes(start)
    lower, upper = loss.lower.copy(), loss.upper.copy()
    lower[hold] = upper[hold] = start[hold]

    def rescaled(vector: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(vector * units)
        return value, gradient * units

    result = minimize(
        rescaled,
        start / units,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(lower / units, upper / units),
        options={"maxiter": steps, "maxfun": 2 * steps, "maxcor": 20, "ftol": 1e-4},
    )
    return result.fun, result.x * units
