"""Against maximum likelihood from other libraries, on data that packages ship."""

import numpy as np
import pytest
from arch.data import frenchdata
from hmmlearn.hmm import GaussianHMM
from statsmodels.datasets import nile
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

from botorch_regime.regimes import HDPHMM, Normal, RegimeHMM


def test_market_returns_agree_with_markov_regression():
    returns = frenchdata.load()["Mkt-RF"].to_numpy()
    rival = MarkovRegression(returns, 2, switching_variance=True).fit()
    means, sds = rival.params[2:4], np.sqrt(rival.params[4:6])
    order = np.argsort(means)
    posterior = RegimeHMM(Normal(), 2).fit(returns, 600, seed=0)
    draws = posterior.params.numpy()
    gap = draws.mean(0) - np.column_stack([means, sds])[order]
    np.testing.assert_array_less(np.abs(gap), 0.6 * draws.std(0))
    np.testing.assert_allclose(draws.std(0)[:, 0], rival.bse[2:4][order], rtol=0.25)
    smoothed = rival.smoothed_marginal_probabilities[:, order]
    assert np.abs(posterior.smoothed().to_numpy() - smoothed).mean() < 0.02


def test_two_factors_agree_with_hmmlearn():
    returns = frenchdata.load()[["Mkt-RF", "HML"]].to_numpy()
    rival = GaussianHMM(2, n_iter=200, tol=1e-5, random_state=0).fit(returns)
    expected = np.hstack([rival.means_, np.sqrt(np.diagonal(rival.covars_, axis1=1, axis2=2))])
    draws = RegimeHMM(Normal(), 2).fit(returns, 300, seed=0).params.numpy()
    draws = draws[:, np.argsort(draws.mean(0)[:, 2])]
    gap = draws.mean(0) - expected[np.argsort(expected[:, 2])]
    np.testing.assert_array_less(np.abs(gap), 0.6 * draws.std(0))


def test_the_nile_has_two_regimes_and_switches_in_1899():
    flow = nile.load_pandas().data.astype(int).set_index("year")["volume"]
    posterior = HDPHMM(Normal()).fit(flow, seed=0)
    assert posterior.num_regimes == 2
    assert (posterior.smoothed()[0] > 0.5).idxmax() == 1899
    assert posterior.params[:, 0, 0].mean() == pytest.approx(flow.loc[1899:].mean(), rel=0.02)
