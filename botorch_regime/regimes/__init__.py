"""Bayesian inference for inputs that switch between hidden regimes.

Every model is a `model.RegimeModel`, whose fit gives a `posterior.RegimePosterior`. The paper's is
`hmm.regime_hmm`, the default is `regression`, and `baselines` has the rules of thumb.
"""

from botorch_regime.data.series import Series, read_series
from botorch_regime.regimes.baselines import RecentWindow, SameSlot
from botorch_regime.regimes.diagnostics import RegimeWarning
from botorch_regime.regimes.ensemble import Ensemble
from botorch_regime.regimes.families.builtin import (
    Exponential,
    Gamma,
    NegativeBinomial,
    Normal,
    Poisson,
)
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.hmm.hdp import HDPHMM
from botorch_regime.regimes.hmm.regime_hmm import RegimeHMM
from botorch_regime.regimes.model import RegimeModel
from botorch_regime.regimes.paths import PathPosterior
from botorch_regime.regimes.pooled import Pooled
from botorch_regime.regimes.posterior import RegimePosterior
from botorch_regime.regimes.pretrained import Pretrained
from botorch_regime.regimes.regression import RegimeRegression

__all__ = [
    "HDPHMM",
    "Emission",
    "Ensemble",
    "Exponential",
    "Gamma",
    "NegativeBinomial",
    "Normal",
    "PathPosterior",
    "Poisson",
    "Pooled",
    "Pretrained",
    "RecentWindow",
    "RegimeHMM",
    "RegimeModel",
    "RegimePosterior",
    "RegimeRegression",
    "RegimeWarning",
    "SameSlot",
    "Series",
    "read_series",
]
