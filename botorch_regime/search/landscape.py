"""One series' utility, with what its search needs to know of the regimes."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from botorch_regime.problem.situation import Situation
from botorch_regime.search.response import Share
from botorch_regime.search.series_response import GPResponse, ModelResponse, SeriesResponse
from botorch_regime.search.tail import TailResponse
from botorch_regime.search.unit_cube import UnitCube
from botorch_regime.search.utility import Utility
from botorch_regime.surrogates.bank import Bank
from botorch_regime.surrogates.default_gp import DefaultGP
from botorch_regime.surrogates.feasibility import Frontier
from botorch_regime.surrogates.quantities import Quantity

_SLIGHT = 0.01  # an sd, as a share of the spread of the results


class Landscape(Utility[SeriesResponse]):
    """The utility of `m x d` decisions, as the latest surrogates or the `committed` ones show it.

    Attributes:
        space: The feasible region of this stage.
        unit_cube: That region, on the scale that the objective's surrogate has learned.
        regime_probs: `R` probabilities of the next regime.
        regime_params: `R x k`, the mean of each regime's λ.
    """

    def __init__(self, bank: Bank, situation: Situation, committed: bool = False) -> None:
        self.bank = bank
        self.situation = situation
        self.space = situation.region
        self._is_committed = committed
        super().__init__(bank, [self.response(each) for each in bank.searched], situation.previous)
        objective = self.objective
        self.tensor = objective.tensor
        self.unit_cube = UnitCube(self.space, *objective.surrogate.scales)
        self.regime_probs = objective.weights.mean(0)
        centres = (objective.regime_shares.unsqueeze(-1) * objective.params).sum(0)
        self.regime_params = centres.clamp(*objective.params.aminmax(dim=0))

    def response(self, quantity: Quantity) -> SeriesResponse:
        bank = self.bank
        surrogate = bank.committed[quantity] if self._is_committed else bank.require(quantity)
        if not isinstance(surrogate, DefaultGP):
            return ModelResponse(bank, quantity, surrogate, self.situation)
        kind = GPResponse if quantity.cvar is None else TailResponse
        return kind(bank, quantity, surrogate, self.situation)

    @property
    def gp(self) -> GPResponse:
        """The objective, for the steps that only the default GP takes."""
        assert isinstance(self.objective, GPResponse)
        return self.objective

    @property
    def is_plain(self) -> bool:
        """Whether the utility is just the mean of one GP's regime average."""
        return not self.limits and self.previous is None and self.objective.quantity.cvar is None

    @cached_property
    def usual_difference(self) -> float:
        """By how much good results differ under inputs like the forecast's."""
        thresholds = self.gp.surrogate.calibration.best_results.thresholds(self.regime_params)
        return float(thresholds.usual @ self.regime_probs)

    def regimes_of(self, params: np.ndarray) -> np.ndarray:
        """For each of `n x k` values of λ, the regime whose own is nearest."""
        centres = self.regime_params.cpu().numpy()
        sizes = np.where(np.ptp(centres, axis=0) > 0, np.ptp(centres, axis=0), np.inf)
        return np.asarray(cdist(params / sizes, centres / sizes).argmin(axis=1))

    def share_beyond(self, frontier: Frontier) -> Share:
        share = super().share_beyond(frontier)
        if frontier is not self.failures or not len(self.objective.simulated):
            return share
        # If a whole regime fails, every decision bears that risk alike.
        least = share(self.objective.simulated).min()
        return lambda x: share(x) - least

    def beside(self, simulated: np.ndarray) -> Landscape:
        """A copy in which decisions far less sure than this one must clear the limits by more."""
        found = copy.copy(self)
        found.ordinary_sds = [
            max(2 * float(limit.moments(simulated[None])[1][0]), _SLIGHT * limit.unit)
            for limit in self.limits
        ]
        return found

    def is_guess(self, x: np.ndarray) -> bool:
        """Whether a limit is far less sure at one decision than at the one given to `beside`."""
        return bool(np.greater([sd[0] for _, sd in self.slacks(x[None])], self.ordinary_sds).any())
