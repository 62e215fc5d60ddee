"""A cost with five wells of differing width, the deepest of which changes with the regime."""

from typing import Any

import numpy as np

from botorch_regime.benchmarks.problem import Problem
from botorch_regime.benchmarks.streams import MarkovSource
from botorch_regime.regimes import Normal

# Each of the first three wells deepens when the input is near its regime's mean. The other two
# never change, and are never the best: one is wide and easy to find, one narrow.
_CENTRES = np.array([[2.0, 2.5], [8.0, 7.5], [7.5, 1.8], [3.0, 7.5], [5.2, 4.5]])
_WIDTHS = np.array([1.2, 0.9, 0.65, 1.7, 0.6])
_BASE_DEPTHS = np.array([3.0, 3.0, 3.0, 5.0, 3.5])
_EXTRA_DEPTHS = np.array([7.0, 8.0, 9.0, 0.0, 0.0])
_FAVOURED_INPUTS = np.array([10.0, 14.0, 18.0, 0.0, 0.0])
_REACH = 2.0  # how far from its favoured input a well stays deep
_INPUT_SD = 1.0
_NOISE_SD = 0.2


def multimodal() -> Problem:
    """Two decisions, three regimes of normal inputs, little noise."""
    return Problem(
        name="multimodal",
        simulator=_simulate,
        expected=_expected,
        bounds=[[0.0, 0.0], [10.0, 10.0]],
        maximize=False,
        emission=Normal(sd=_INPUT_SD),
        num_regimes=3,
        source=MarkovSource(
            params=_FAVOURED_INPUTS[:3],
            transitions=[[0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8]],
        ),
    )


def _cost(X: np.ndarray, inputs: np.ndarray, input_sd: float) -> np.ndarray:
    """The `n x m` costs, averaged over normal noise of `input_sd` around each input."""
    wells = np.exp(-0.5 * ((X[:, None] - _CENTRES) ** 2).sum(axis=-1) / _WIDTHS**2)
    reach = np.hypot(_REACH, input_sd)
    closeness = _REACH / reach * np.exp(-0.5 * ((inputs[:, None] - _FAVOURED_INPUTS) / reach) ** 2)
    return -wells @ (_BASE_DEPTHS + _EXTRA_DEPTHS * closeness).T


def _simulate(x: np.ndarray, inputs: Any, n: int) -> np.ndarray:
    return _cost(x[None], inputs.sample(n), 0.0)[0] + inputs.rng.normal(0.0, _NOISE_SD, n)


def _expected(X: np.ndarray, params: np.ndarray) -> np.ndarray:
    return _cost(X, params[:, 0], _INPUT_SD)
