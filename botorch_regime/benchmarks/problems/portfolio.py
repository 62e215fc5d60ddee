"""The paper's two-asset portfolios on the real returns of 2008-09 (its Section 6.3).

The weights sum to 1, so the one decision is the weight of the market.
"""

from typing import Any

import numpy as np
from torch.distributions import Uniform

from botorch_regime.benchmarks.problem import PAPER_OPTIONS, Problem
from botorch_regime.benchmarks.problems.market import factor_returns, months
from botorch_regime.benchmarks.streams import RecordedSource
from botorch_regime.regimes import Normal


def portfolio_smb() -> Problem:
    """The market against the size factor."""
    return _portfolio("SMB", Normal(mean_prior=Uniform(0.0, 50.0), sd_prior=Uniform(0.1, 20.0)))


def portfolio_hml() -> Problem:
    """The market against the value factor."""
    return _portfolio("HML", Normal(mean_prior=Uniform(0.0, 20.0), sd_prior=Uniform(0.1, 10.0)))


def _portfolio(factor: str, emission: Normal) -> Problem:
    returns = factor_returns(months("2004-01", "2009-12"))
    return Problem(
        name=f"portfolio-{factor.lower()}",
        simulator=_simulate,
        expected=_certainty_equivalent,
        bounds=[[0.0], [1.0]],
        maximize=True,
        emission=emission,
        num_regimes=2,
        source=RecordedSource(returns[["Mkt-RF", factor]]),
        history=48,
        stages=24,
        options=PAPER_OPTIONS | {"num_replications": 1000},
        decision_names=("weight of the market",),
        realised_return=_portfolio_return,
    )


def _portfolio_return(x: np.ndarray, returns: np.ndarray) -> Any:
    return returns @ np.array([x[0], 1 - x[0]])


def _simulate(x: np.ndarray, inputs: Any, n: int) -> np.ndarray:
    # One term for each draw, whose mean is the sample mean less half the sample variance. The
    # loop can then tell the estimate's noise from their spread.
    returns = _portfolio_return(x, inputs.sample(n))
    return returns - 0.5 * (returns - returns.mean()) ** 2 * n / max(n - 1, 1)


def _certainty_equivalent(X: np.ndarray, params: np.ndarray) -> np.ndarray:
    shares = np.hstack([X, 1 - X])
    means, sds = params[:, :2], params[:, 2:]
    return shares @ means.T - 0.5 * shares**2 @ (sds**2).T
