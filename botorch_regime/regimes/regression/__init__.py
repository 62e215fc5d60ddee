"""A switching regression, whose forecast follows a series' level, seasons and covariates.

Glossary:
    set-up:     what is chosen once from the rows seen so far: seasons, units and priors.
    slot:       a place within a season, such as Monday at nine.
    term:       one regressor, such as the last value, or the last value in the same slot.
    scale:      the transform on which a regression runs: plain, square root or logarithm.
    variant:    one filter: a scale, a drift of the slopes and a set of regimes.
    structure:  the variants whose regimes mean the same, blended into one forecast.
    doubt:      the share of a forecast's variance that is uncertainty about its mean.
"""

from botorch_regime.regimes.regression.model import RegimeRegression

__all__ = ["RegimeRegression"]
