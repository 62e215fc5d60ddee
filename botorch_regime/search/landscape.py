"""One series' utility, and the coordinates in which its search moves."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from scipy.spatial.distance import cdist

from botorch_regime.models.fast.priors import FEW_COLUMNS
from botorch_regime.models.fast.warping import Warp, Zoom
from botorch_regime.problem.region import Region
from botorch_regime.problem.statement import Situation
from botorch_regime.search.race import entries_for
from botorch_regime.search.response import Share
from botorch_regime.search.series_response import GPResponse, ModelResponse, SeriesResponse
from botorch_regime.search.tail import TailResponse
from botorch_regime.search.utility import Utility
from botorch_regime.surrogates.bank import Bank
from botorch_regime.surrogates.default_gp import DefaultGP
from botorch_regime.surrogates.feasibility import Frontier
from botorch_regime.surrogates.results import Entry, Pairing, Quantity

_COLUMNS_A_STEP = 3


def is_coverable(region: Region) -> bool:
    """Whether the decisions are few enough to search the whole box, and not only near the best."""
    return region.num_free <= FEW_COLUMNS


class UnitCube:
    """Maps the region's box onto the unit cube, through a warp (see `models.fast.warping`).

    Args:
        region: The feasible decisions.
        scales: What the unit cube goes through in turn; nothing for a plain scale.
    """

    def __init__(self, region: Region, *scales: Warp | Zoom) -> None:
        self.region, self._scales = region, scales

    def to_cube(self, x: np.ndarray) -> np.ndarray:
        unit = self.region.to_unit(x)
        if not self._scales:
            return unit
        values = torch.from_numpy(unit)
        for scale in self._scales:
            values = scale(values)
        return np.asarray((values.numpy() + 1) / 2)

    def from_cube(self, cube: np.ndarray) -> np.ndarray:
        values = torch.from_numpy(2 * cube - 1 if self._scales else cube)
        for scale in reversed(self._scales):
            values = scale.invert(values)
        return self.region.from_unit(values.numpy())

    def near(self, centre: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Feasible points in opposite pairs, `scales` away in each column that they move.

        Half move a few columns only, which tells those columns' effects from the others'.
        """
        region, shape = self.region, (len(scales), self.region.dim)
        shares = rng.choice([_COLUMNS_A_STEP / region.dim, 1], (len(scales), 1))
        moves = rng.random(shape) < shares
        moves[np.arange(len(scales)), rng.integers(region.dim, size=len(scales))] = True
        steps = rng.standard_normal(shape) * scales[:, None] * moves
        x = self.from_cube(self.to_cube(centre) + np.vstack([steps, -steps]))
        # Small steps would all round back to the centre.
        hops = np.sign(steps) * (rng.random(shape) < min(0.7, _COLUMNS_A_STEP / region.dim))
        hops *= np.where(region.is_choice, 1.2 * rng.random(shape), region.is_integer)
        return region.snap(x + np.vstack([hops, -hops]))

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Feasible points over the whole box, half of them even on this scale."""
        x = self.region.sample(count, rng)
        if self.region.is_constrained:
            return x
        return np.vstack([x[::2], self.region.snap(self.from_cube(self.region.to_unit(x[1::2])))])


class Landscape(Utility[SeriesResponse]):
    """The utility of `m x d` decisions, as the latest surrogates or the `committed` ones show it.

    Attributes:
        region: The feasible region of this stage.
        unit_cube: That region, on the scale that the objective's surrogate has learned.
        regime_probs: `R` probabilities of the next regime.
        regime_params: `R x k`, the mean of each regime's λ.
    """

    def __init__(self, bank: Bank, situation: Situation, committed: bool = False) -> None:
        self.bank = bank
        self.situation = situation
        self.situations = [situation]
        self.region = situation.region
        self.is_committed = committed
        super().__init__(bank, [self.response(each) for each in bank.searched], situation.previous)
        objective = self.objective
        self.tensor = objective.tensor
        self.unit_cube = UnitCube(self.region, *objective.surrogate.scales)
        self.regime_probs = objective.weights.mean(0)
        centres = (objective.regime_shares.unsqueeze(-1) * objective.params).sum(0)
        self.regime_params = centres.clamp(*objective.params.aminmax(dim=0))

    def response(self, quantity: Quantity) -> SeriesResponse:
        bank = self.bank
        surrogate = bank.committed[quantity] if self.is_committed else bank.require(quantity)
        plain = GPResponse if isinstance(surrogate, DefaultGP) else ModelResponse
        kind = plain if quantity.cvar is None else TailResponse
        return kind(bank, quantity, surrogate, self.situation)

    @cached_property
    def races(self) -> list[list[Entry]]:
        """Under a limit, the stage's earlier trials join its race, each on paths of its own.

        The GP smooths over a limit's edge. They show which decisions have been seen to clear it.
        """
        (race,) = super().races
        if not (race and self.limits and self.bank.settings.is_summarised) or self.is_committed:
            return [race]
        results = self.bank.results
        earlier = [
            Entry(Pairing(0, result.id, 0), result.point, result)
            for result in results.finished
            if result.id >= results.race_from and result.id not in results.pairings
        ]
        return [[*entries_for(self.situation, earlier, is_summarised=True), *race]]

    @property
    def gp(self) -> GPResponse:
        """The objective, for the steps that need its `Process`."""
        assert isinstance(self.objective, GPResponse)
        return self.objective

    @property
    def is_plain(self) -> bool:
        """Whether the utility is just the mean of one GP's regime average."""
        return not self.limits and self.previous is None and self.objective.quantity.cvar is None

    @cached_property
    def usual_difference(self) -> float:
        """By how much good results differ under inputs like the forecast's."""
        thresholds = self.gp.calibration.best_results.thresholds(self.regime_params)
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
