"""CVaR over the whole forecast: the mean of the worst single replications.

It is no average of the CVaR under each λ, since a rare, bad regime can fill the whole tail. But
the means of a simulation's sorted replications, in groups, are smooth in (x, λ). The quantity's
GP predicts all of those groups with one kernel, and their mixture over the forecast is a discrete
distribution whose CVaR is exact.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_regime.models.average import RegimeAverage, join
from botorch_regime.models.kernels import FactorisedKernel, total
from botorch_regime.models.linalg import map_rows
from botorch_regime.models.process import Process
from botorch_regime.problem.statement import Situation
from botorch_regime.problem.trials import group_means
from botorch_regime.search.series_response import ByDraw, GPResponse
from botorch_regime.surrogates.bank import Bank
from botorch_regime.surrogates.results import Batch, Quantity
from botorch_regime.surrogates.surrogate import Surrogate

_FIRST_RESULTS, _LATEST_RESULTS = 100, 400
# One ordering spreads the draws evenly over one parameter; the others need more of them.
_FEWEST_DRAWS, _DRAWS_A_PARAMETER, _MOST_DRAWS = 16, 8, 128
# Where groups end, counted from the worst: in multiples of the tail's share, and as shares.
_TAIL_EDGES, _BODY_EDGES = (0.15, 0.4, 0.7, 1, 1.4, 2, 3, 5), (0, 0.5, 0.7, 0.9, 1)


def tail_masses(losses: Tensor, masses: Tensor, share: float) -> Tensor:
    """How much of each loss lies in the worst `share`, over the last axis. They sum to one."""
    order = losses.argsort(-1, descending=True)
    ordered = masses.expand_as(losses).gather(-1, order)
    inside = (share - (ordered.cumsum(-1) - ordered)).clamp_min(0).minimum(ordered)
    return torch.empty_like(losses).scatter_(-1, order, inside / share)


class TailResponse(GPResponse):
    """The CVaR of the objective's output. Its surrogate models the CVaR under each single λ."""

    def __init__(
        self, bank: Bank, quantity: Quantity, surrogate: Surrogate, situation: Situation
    ) -> None:
        super().__init__(bank, quantity, surrogate, situation)
        assert quantity.cvar is not None
        self._share, self._to_loss = 1 - quantity.cvar, -1 if quantity.maximize else 1
        worst = np.r_[self._share * np.array(_TAIL_EDGES), _BODY_EDGES]
        edges = np.unique((1 - worst[worst <= 1]).round(12))
        self._group_masses = self.tensor(np.diff(edges))

        # The shape of the replications about their CVaR is smoothed over a subset of the results.
        usable = [
            pair for pair in zip(self.measured, self.results, strict=True) if not pair[0].failed
        ]
        usable = usable[:_FIRST_RESULTS] + usable[_FIRST_RESULTS:][-_LATEST_RESULTS:]
        batch = Batch.of([simulation for simulation, _ in usable], surrogate.device)
        groups = self.tensor(np.array([group_means(quantity.losses(r), edges) for _, r in usable]))
        shapes = groups - self._to_loss * batch.means[:, None]
        prior = surrogate.process.prior
        noise = surrogate.observation_noise(batch)
        subset = Process.unconditioned(prior, batch.points.shape[-1])
        subset = subset.condition(prior.embed(batch.points), batch.means, noise)
        self._usual_shape, self._shape_points = shapes.median(0).values, subset.points
        self._shape_coefficients = torch.cholesky_solve(shapes - self._usual_shape, subset.root)

        params, self._regime_masses = self._representatives()
        self._losses = self._losses_under(params.flatten(end_dim=1))
        self._masses = (self.weights.mean(0)[:, None] * self._regime_masses).flatten()

    def _representatives(self) -> tuple[Tensor, Tensor]:
        """A few equally likely λ for each regime, `R x m x k`, and the masses of their groups."""
        wanted = max(_FEWEST_DRAWS, _DRAWS_A_PARAMETER * self.params.shape[-1])
        count = min(wanted, _MOST_DRAWS, len(self.params))
        levels = self.tensor((np.arange(count) + 0.5) / count)
        chosen = []
        for params, shares in zip(self.params.unbind(1), self.regime_shares.mT, strict=True):
            # Evenly through the draws, along the direction in which they vary most.
            order = params[:, params.std(0, correction=0).argmax()].argsort(stable=True)
            picks = torch.searchsorted(shares[order].cumsum(0), levels).clamp_max(len(order) - 1)
            few = params[order[picks]]
            chosen.append(few + shares @ params - few.mean(0))
        return torch.stack(chosen), self._group_masses.repeat(count) / count

    def _losses_under(self, params: Tensor) -> Callable[[Tensor], Tensor]:
        """A function from `m` decisions to each group's loss under `S` values of λ, `m x S x K`."""
        process = self.surrogate.process
        level = _predictor(process, process.points, process.coefficients[:, None], params)
        shape = _predictor(process, self._shape_points, self._shape_coefficients, params)
        mean = process.prior.mean_at(process.points[:1])
        return lambda x: self._to_loss * (mean + level(x)) + self._usual_shape + shape(x)

    def _cvar(self, losses: Tensor, masses: Tensor) -> Tensor:
        return self._to_loss * (tail_masses(losses, masses, self._share) * losses).sum(-1)

    def mean(self, x: np.ndarray) -> np.ndarray:
        def cvar(chunk: Tensor) -> Tensor:
            return self._cvar(self._losses(chunk).flatten(1), self._masses)

        return map_rows(cvar, self.tensor(x), len(self._masses)).cpu().numpy()

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.mean(x), super().moments(x)[1]

    def means_by_regime(self, x: np.ndarray) -> np.ndarray:
        losses = self._losses(self.tensor(x)).reshape(len(x), self.weights.shape[1], -1)
        return self._cvar(losses, self._regime_masses).cpu().numpy()

    @cached_property
    def average(self) -> RegimeAverage:
        """The forecast, reweighted to the regimes that make up the tail at the best decision."""
        x = self.simulated[-64:] if len(self.simulated) else self.situation.region.bounds
        best = self.tensor(x[[(self._to_loss * self.mean(x)).argmin()]])
        inside = tail_masses(self._losses(best).flatten(), self._masses, self._share)
        by_regime = inside.reshape(self.weights.shape[1], -1).sum(-1)
        weights = len(self.weights) * self.regime_shares * by_regime
        return RegimeAverage.of(self.surrogate.process, weights, self.params)

    def under_draws(self, x: np.ndarray) -> ByDraw:
        losses = self._losses_under(self.params.flatten(end_dim=1))(self.tensor(x[None]))[0]
        losses = losses.unflatten(0, self.weights.shape)
        masses = (self.weights[..., None] * self._group_masses).flatten(1)
        inside = tail_masses(losses.flatten(1), masses, self._share).reshape(losses.shape)
        means = self._to_loss * (inside * losses).sum((1, 2))
        # The draws show the spread. The whole forecast's tail is worse than each draw's own.
        means += float(self.mean(x[None])[0]) - means.mean()
        variances = self._by_draw(x, inside.sum(-1)).variances
        return ByDraw(self._cvar(losses, self._group_masses), means, variances)


def _predictor(
    process: Process, points: Tensor, coefficients: Tensor, params: Tensor
) -> Callable[[Tensor], Tensor]:
    """Σ_i kernel((x, λ), point_i) · coefficients_i as a function of x, for each λ of `params`."""
    kernel, embed = process.prior.kernel, process.prior.embed
    assert isinstance(kernel, FactorisedKernel)
    d = kernel.x_dim
    some_x = params.new_ones(d)
    embedded = embed(join(some_x, params))[:, d:]
    factors = kernel.on_params(points[:, d:], embedded)
    loadings = [(factor[..., None] * coefficients[:, None]).flatten(1) for factor in factors]
    against_points = kernel.on_x_against(points[:, :d])

    def predict(x: Tensor) -> Tensor:
        pairs = zip(against_points(embed(join(x, params[0]))[:, :d]), loadings, strict=True)
        flat = total([on_x @ loading for on_x, loading in pairs])
        return flat.unflatten(-1, (len(params), -1))

    return predict
