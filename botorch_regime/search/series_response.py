"""G of one series, whose forecast is a mixture over draws and regimes."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from scipy.special import ndtr, ndtri
from torch import Tensor

from botorch_regime.models.average import RegimeAverage, join
from botorch_regime.models.averaged_model import RegimeAveragedModel
from botorch_regime.models.fast.priors import FEW_COLUMNS
from botorch_regime.models.kernels import FactorisedKernel, weigh
from botorch_regime.models.linalg import caching, map_rows
from botorch_regime.problem.statement import Situation
from botorch_regime.search.response import Response, Share
from botorch_regime.surrogates.bank import Bank
from botorch_regime.surrogates.botorch_surrogate import BoTorchSurrogate, marginals
from botorch_regime.surrogates.calibration import Calibration
from botorch_regime.surrogates.default_gp import DefaultGP
from botorch_regime.surrogates.feasibility import DOUBTFUL, NEGLIGIBLE, Frontier
from botorch_regime.surrogates.results import Quantity
from botorch_regime.surrogates.surrogate import Surrogate

_TAIL = 0.025
# Among many variables the GP expects bends that are not there, and so errs by more than its sd.
_WIDER_IF_UNTRIED = 1.75


class ByDraw(NamedTuple):
    """A quantity at one decision, for each of `N` posterior draws.

    Attributes:
        by_regime: `N x R` predictions, given the next regime.
        means: `N` predictions over the regimes.
        variances: The GP's `N` variances of those.
    """

    by_regime: Tensor
    means: Tensor
    variances: Tensor


class SeriesResponse(Response):
    """What the default GP and BoTorch's models have in common.

    Attributes:
        regime_shares: `N x R`; each column says how that regime's weight divides among draws.
    """

    def __init__(
        self, bank: Bank, quantity: Quantity, surrogate: Surrogate, situation: Situation
    ) -> None:
        super().__init__(bank, quantity, surrogate, [situation])
        self.situation = situation
        self._last_by_draw: tuple[np.ndarray, ByDraw] | None = None
        self.weights = self.tensor(situation.weights)
        self.params = self.tensor(situation.params)
        self.regime_shares = (self.weights + 1e-300) / (self.weights + 1e-300).sum(0)

    @cached_property
    def simulated(self) -> np.ndarray:
        """The feasible decisions among the surrogate's points."""
        region = self.situation.region
        x = self.surrogate.points[:, : region.dim].cpu().numpy()
        # Undo the rounding of the surrogate's scales; imported points may lie elsewhere.
        x = region.snapped(np.where(region.is_integer, x.round(), x), 1e-10)
        return x[region.contains(x, 1e-9)]

    @abstractmethod
    def means_by_regime(self, x: np.ndarray) -> np.ndarray:
        """`n x R` predictions, given the next regime."""

    @abstractmethod
    def covariance(self, x: np.ndarray) -> Tensor:
        """The surrogate's `n x n` covariance of the quantity at `n` decisions."""

    def by_draw(self, x: np.ndarray) -> ByDraw:
        """The quantity at one decision, under each draw of the regime model."""
        if self._last_by_draw is None or not np.array_equal(self._last_by_draw[0], x):
            self._last_by_draw = x.copy(), self.under_draws(x)
        return self._last_by_draw[1]

    @abstractmethod
    def under_draws(self, x: np.ndarray) -> ByDraw:
        """The work of `by_draw`, which a decision's report asks for twice."""

    def known(self, x: np.ndarray) -> np.ndarray:
        """Also the values of its `steps` that this stage's trials have shown."""
        if not (self.steps and self.steps.is_proven and self._shown):
            return super().known(x)
        distances = cdist(x, list(self._shown), "canberra")
        values = np.array(list(self._shown.values()))[distances.argmin(axis=1)]
        return np.where(distances.min(axis=1) < 1e-9, values, np.nan)

    @cached_property
    def _shown(self) -> dict[tuple[float, ...], float]:
        """By decision. If a trial has a single λ, it takes two to show that λ does not matter."""
        situation = self.situation
        dim = situation.region.dim
        by_decision: dict[tuple[float, ...], list[float]] = {}
        for result in self.results:
            context = self.bank.statement.split(result.point)[1]
            if result.stage == situation.stage and (context == situation.context).all():
                found = self.quantity.measure(result, self.bank.statement)
                by_decision.setdefault(tuple(result.point[:dim]), []).append(found.mean)
        fewest = 1 if self.bank.settings.is_summarised else 2
        return {x: means[0] for x, means in by_decision.items() if len(means) >= fewest}

    def shaped(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(x[0])

    def finite_estimates(self, x: np.ndarray) -> np.ndarray:
        return np.array([self._estimate(row) for row in x]).T

    def _estimate(self, x: np.ndarray) -> np.ndarray:
        """The mean at one decision, and an interval for the errors of the GP and the forecast."""
        if not np.isnan(known := self.known(x[None])[0]):
            return np.full(3, known)
        draws = self.by_draw(x)
        means = draws.means.cpu().numpy()
        sds = draws.variances.sqrt().cpu().numpy()
        if self.situation.region.num_free > FEW_COLUMNS and tuple(x) not in self._tried:
            sds = _WIDER_IF_UNTRIED * sds
        sds = self.reported_sd(x[None], sds)
        interval = central_interval(means, sds, self.situation.forecast.effective_draws)
        return np.array([means.mean(), *interval])

    @cached_property
    def _tried(self) -> set[tuple[float, ...]]:
        """The decisions that this stage's trials have run."""
        situation = self.situation
        own = (result for result in self.results if result.stage == situation.stage)
        return {tuple(result.point[: situation.region.dim]) for result in own}

    def share_beyond(self, frontier: Frontier) -> Share:
        by_regime = self._shares_by_regime(frontier)
        return lambda x: by_regime(x).sum(axis=-1)

    def _shares_by_regime(self, frontier: Frontier) -> Share:
        log_odds = frontier.log_odds_under(self.params)

        def shares(x: np.ndarray) -> np.ndarray:
            return ((log_odds(self.tensor(x)) > DOUBTFUL) * self.weights).mean(-2).cpu().numpy()

        return shares

    def with_infinite_regimes(self, x: np.ndarray, by_regime: np.ndarray) -> np.ndarray:
        """`n x R` predictions, with infinity where that is the answer."""
        if self.frontier is None:
            return by_regime
        shares = self._shares_by_regime(self.frontier)(x)
        is_infinite = shares.sum(axis=-1, keepdims=True) > NEGLIGIBLE
        is_worst = shares == shares.max(axis=-1, keepdims=True)
        is_likely = shares > self.situation.weights.mean(axis=0) / 2
        return np.where(is_likely | (is_infinite & is_worst), self.frontier.value, by_regime)


class GPResponse(SeriesResponse):
    """G of a surrogate's `Process`, in the algebra that the pool shares."""

    @property
    def calibration(self) -> Calibration:
        """The default GP's, which alone has a pool."""
        assert isinstance(self.surrogate, DefaultGP)
        return self.surrogate.calibration

    @cached_property
    def average(self) -> RegimeAverage:
        """The linear functional of the GP whose uncertainty is this quantity's."""
        return RegimeAverage.of(self.surrogate.process, self.weights, self.params)

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self.average.mean(self.tensor(x)).cpu().numpy()

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        average = self.average

        def both(chunk: Tensor) -> Tensor:
            found = average.objective(chunk)
            return torch.stack([found.mean, average.objective_variance(found).sqrt()], dim=-1)

        mean, sd = map_rows(both, self.tensor(x), average.elements_per_site).cpu().numpy().T
        return mean, sd

    def covariance(self, x: np.ndarray) -> Tensor:
        return self.average.objective_covariance(self.average.objective(self.tensor(x)))

    def means_by_regime(self, x: np.ndarray) -> np.ndarray:
        process, size = self.surrogate.process, len(self.weights)
        averages = (
            RegimeAverage.of(process, size * self.regime_shares[:, [r]], self.params[:, [r]])
            for r in range(self.weights.shape[1])
        )
        return torch.stack([a.mean(self.tensor(x)) for a in averages], dim=-1).cpu().numpy()

    def under_draws(self, x: np.ndarray) -> ByDraw:
        return self._by_draw(x, self.weights)

    def _by_draw(self, x: np.ndarray, weights: Tensor) -> ByDraw:
        process, kernel = self.surrogate.process, self.surrogate.process.prior.kernel
        assert isinstance(kernel, FactorisedKernel)
        d, decision = kernel.x_dim, self.tensor(x)
        located = process.prior.embed(join(decision, self.params[0, :1]))[:, :d]
        on_x = kernel.on_x_against(process.points[:, :d])(located)

        def table(rows: Tensor) -> Tensor:
            shares = rows[..., :1]
            embedded = process.prior.embed(join(decision, rows[..., 1:]))
            cross = weigh(on_x, kernel.on_params(embedded[..., d:], process.points[:, d:]))
            features = process.features((shares * cross).sum(-2))
            prior = (shares.mT @ kernel(embedded, embedded) @ shares)[:, 0]
            variance = (prior - features.square().sum(-1, keepdim=True)).clamp_min(0)
            means = process.prior.mean_at(embedded) + cross @ process.coefficients
            return torch.cat([means, variance], -1)

        draws = torch.cat([weights.unsqueeze(-1), self.params], dim=-1)
        found = map_rows(table, draws, weights.shape[1] * len(process.points))
        return ByDraw(found[:, :-1], (weights * found[:, :-1]).sum(-1), found[:, -1])


class ModelResponse(SeriesResponse):
    """G of any BoTorch model, through `RegimeAveragedModel`."""

    surrogate: BoTorchSurrogate

    @cached_property
    @caching()
    def _averaged(self) -> RegimeAveragedModel:
        model, points = self.surrogate.fitted_model, self.surrogate.points
        return RegimeAveragedModel(model, self.weights, self.params, X_baseline=points)

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = marginals(self._averaged, self.tensor(x))
        return mean.cpu().numpy(), variance.clamp_min(0).sqrt().cpu().numpy()

    @caching()
    def covariance(self, x: np.ndarray) -> Tensor:
        posterior: Any = self._averaged.posterior(self.tensor(x))
        return posterior.distribution.covariance_matrix.reshape(-1, len(x), len(x)).mean(0)

    def _by_regime(self, x: np.ndarray) -> Tensor:
        """`N x R` predictions at one decision."""
        points = join(self.tensor(x), self.params).flatten(end_dim=1)
        return marginals(self.surrogate.fitted_model, points)[0].reshape(self.weights.shape)

    def means_by_regime(self, x: np.ndarray) -> np.ndarray:
        means = [(self.regime_shares * self._by_regime(row)).sum(0) for row in x]
        return torch.stack(means).cpu().numpy()

    def under_draws(self, x: np.ndarray) -> ByDraw:
        by_regime = self._by_regime(x)
        means = (self.weights * by_regime).sum(-1)
        return ByDraw(by_regime, means, torch.full_like(means, self.moments(x[None])[1][0] ** 2))


def central_interval(means: np.ndarray, sds: np.ndarray, effective: float) -> tuple[float, float]:
    """The central 95% of an equal mixture of normal distributions, widened to hold its mean."""
    centre = float(means.mean())
    sds = np.maximum(sds, 1e-14 * np.abs(means).max() + 1e-150)
    reach = float((np.abs(means - centre) - 2 * ndtri(_TAIL) * sds).max())

    def quantile(level: float) -> float:
        def excess(u: float) -> float:
            return float(ndtr((u * reach - (means - centre)) / sds).mean() - level)

        return centre + reach * float(brentq(excess, -1, 1))

    # A further draw falls beyond a quantile of n draws about 0.5 / n more often than its level
    # says. That concerns the spread between draws, not the GP's spread around each.
    between = float(means.var() / (means.var() + np.square(sds).mean()))
    tail = max(_TAIL - 0.5 * between / effective, _TAIL / 4)
    return min(quantile(tail), centre), max(quantile(1 - tail), centre)
