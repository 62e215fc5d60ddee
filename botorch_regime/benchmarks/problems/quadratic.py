"""The paper's two synthetic problems (its Section 6.1 and Appendix D)."""

from typing import Any

import numpy as np
from torch.distributions import Gamma, Uniform

from botorch_regime.benchmarks.problem import PAPER_OPTIONS, Problem
from botorch_regime.benchmarks.streams import MarkovSource
from botorch_regime.regimes import Exponential, Normal


def exponential() -> Problem:
    """One decision, four regimes of exponential inputs."""
    return Problem(
        name="exponential",
        simulator=_simulate_exponential,
        expected=_expected_exponential,
        bounds=[[0.0], [50.0]],
        maximize=False,
        emission=Exponential(rate_prior=Gamma(1.0, 0.1)),
        num_regimes=4,
        source=MarkovSource(
            params=[30.0, 20.0, 10.0, 1.0],
            transitions=[
                [0.7, 0.1, 0.1, 0.1],
                [0.1, 0.7, 0.1, 0.1],
                [0.1, 0.1, 0.7, 0.1],
                [0.05, 0.05, 0.1, 0.8],
            ],
        ),
        history=100,
        options=PAPER_OPTIONS | {"num_replications": 100},
    )


def _simulate_exponential(x: np.ndarray, inputs: Any, n: int) -> np.ndarray:
    draws = inputs.sample(n)
    return (x[0] - draws) ** 2 + 10 * draws


def _expected_exponential(X: np.ndarray, params: np.ndarray) -> np.ndarray:
    mean = params[:, 0]
    return (X - mean) ** 2 + mean**2 + 10 * mean


def gaussian() -> Problem:
    """Two decisions, three regimes of normal inputs with a known sd."""
    return Problem(
        name="gaussian",
        simulator=_simulate_gaussian,
        expected=_expected_gaussian,
        bounds=[[-20.0, -40.0], [20.0, 40.0]],
        maximize=False,
        emission=Normal(sd=3.0, mean_prior=Uniform(0.0, 50.0)),
        num_regimes=3,
        source=MarkovSource(
            params=[2.0, 4.0, 10.0],
            transitions=[[0.7, 0.15, 0.15], [0.15, 0.7, 0.15], [0.1, 0.1, 0.8]],
        ),
        history=50,
        options=PAPER_OPTIONS | {"num_replications": 100},
    )


def _gaussian_output(x1: np.ndarray, x2: np.ndarray, value: np.ndarray) -> np.ndarray:
    return (x1 - 10) ** 2 + (x2 - 20) ** 2 + value * (4 * x1 + 8 * x2)


def _simulate_gaussian(x: np.ndarray, inputs: Any, n: int) -> np.ndarray:
    return _gaussian_output(x[0], x[1], inputs.sample(n))


def _expected_gaussian(X: np.ndarray, params: np.ndarray) -> np.ndarray:
    # The output is linear in the input, so its mean is the output at the mean input.
    return _gaussian_output(X[:, :1], X[:, 1:], params[:, 0])
