"""One quantity as a function of the decision, averaged over the coming stage's forecast."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor

from botorch_regime.models.kernels import diagonal
from botorch_regime.models.linalg import map_rows
from botorch_regime.problem.statement import Situation
from botorch_regime.problem.trials import TrialResult
from botorch_regime.surrogates.bank import Bank
from botorch_regime.surrogates.default_gp import DefaultGP
from botorch_regime.surrogates.exactness import Formula, Steps
from botorch_regime.surrogates.feasibility import DOUBTFUL, NEGLIGIBLE, STEEPNESS, Frontier
from botorch_regime.surrogates.results import Entry, Quantity, as_tensor
from botorch_regime.surrogates.scaling import PerSize
from botorch_regime.surrogates.surrogate import Surrogate

Share = Callable[[np.ndarray], np.ndarray]
_MOST_SUMMED = 1_500
_FEWEST_IDLE = 8


class Response(ABC):
    """G of one quantity. Predictions leave out the inputs under which it is infinite.

    Decisions are `m x d` NumPy rows for one series, and `series x m x d` for a panel. Whatever is
    worked out from them has their shape, without the last axis.

    Attributes:
        measured: What the surrogate's results say of the quantity.
        frontier: Where it is infinite, if it has ever been.
    """

    def __init__(
        self, bank: Bank, quantity: Quantity, surrogate: Surrogate, situations: Sequence[Situation]
    ) -> None:
        self.bank = bank
        self.situations = situations
        self.quantity = quantity
        self.surrogate = surrogate
        self.results = bank.results.finished[: surrogate.count]
        self.measured = surrogate.without_penalties(bank.measure(quantity, self.results))
        self.frontier = bank.infinite_frontier(self.measured)

    def tensor(self, array: np.ndarray) -> Tensor:
        return as_tensor(array, self.bank.device)

    @cached_property
    def formula(self) -> Formula | None:
        return self.bank.formula(self.quantity, self.surrogate.count)

    @cached_property
    def steps(self) -> Steps | None:
        return self.bank.steps(self.quantity, self.surrogate.count)

    @cached_property
    def unit(self) -> float:
        """A size of difference that matters: the spread of the results so far."""
        means = np.array([s.mean for s in self.measured[:200] if not s.failed] or [0.0])
        return float(means.std() or np.abs(means).max() or 1.0)

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self.moments(x)[0]

    @abstractmethod
    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and the GP's standard deviation."""

    def known(self, x: np.ndarray) -> np.ndarray:
        """The values that its `formula` gives, and NaN where it gives none."""
        if self.formula is None:
            return np.full(x.shape[:-1], np.nan)
        return self.formula(self.points(x)).reshape(x.shape[:-1])

    def reported_sd(self, x: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The sd to state, where the GP's own is `sd`."""
        units = self.units(x)
        return np.hypot(self.surrogate.reported_sd(sd / units), self.sd_of_paths(x)) * units

    def sd_of_paths(self, x: np.ndarray) -> np.ndarray | float:
        """The error, in the GP's units, of taking a sample of paths for the whole forecast."""
        if not (self.bank.settings.is_summarised and isinstance(self.surrogate, DefaultGP)):
            return 0.0
        replication = self.surrogate.calibration.noise_at(self.relative(x))[0].cpu().numpy()
        num_paths = self.situations[0].forecast.draws.num_paths
        return np.sqrt(replication * self._gain_of_even_draws / num_paths).reshape(x.shape[:-1])

    @cached_property
    def _gain_of_even_draws(self) -> float:
        """How many times larger the latest results' variances are than the GP takes them."""
        pairs = zip(self.results, self.measured, strict=True)
        latest = [pair for pair in pairs if pair[1].sharing < np.inf][-100:]
        plain = np.array(
            [self.quantity.measure(r, self.bank.statement).variance for r, _ in latest]
        )
        even = np.array([s.variance * s.unit**2 for _, s in latest])
        return float(np.median(plain[even > 0] / even[even > 0])) if (even > 0).any() else 1.0

    @cached_property
    def _first_params(self) -> np.ndarray:
        return np.array([situation.params[:1, 0] for situation in self.situations])

    def points(self, x: np.ndarray) -> np.ndarray:
        """`series x m x D` plain points, under each series' first λ, which a summary alone has."""
        rows = x.reshape(len(self.situations), -1, x.shape[-1])
        return np.dstack([rows, self._first_params.repeat(rows.shape[1], axis=1)])

    def relative(self, x: np.ndarray) -> Tensor:
        """The same as the GP's own points, one series after another."""
        return self.tensor(self.bank.scaling.relative(self.points(x))).flatten(end_dim=1)

    @abstractmethod
    def finite_estimates(self, x: np.ndarray) -> np.ndarray:
        """The mean and the ends of its 95% interval, along a first axis."""

    def shaped(self, x: np.ndarray) -> np.ndarray:
        """`series x m x d` decisions in the shape that it takes."""
        return x

    def units(self, x: np.ndarray) -> np.ndarray:
        """What the GP's values are multiplied by, to give the simulator's."""
        return np.ones(x.shape[:-1])

    @abstractmethod
    def share_beyond(self, frontier: Frontier) -> Share:
        """A function that gives the share of the forecast under which x lies beyond a frontier."""

    @cached_property
    def infinite_share(self) -> Share:
        if self.frontier is None:
            return lambda x: np.zeros(x.shape[:-1])
        return self.share_beyond(self.frontier)

    def with_infinities(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Predictions, with infinity at the decisions where that is the answer."""
        if self.frontier is None:
            return values
        return np.where(self.infinite_share(x) > NEGLIGIBLE, self.frontier.value, values)


class PanelResponse(Response):
    """G for many series at once. Each trial runs under a whole forecast, so G is the GP itself."""

    surrogate: DefaultGP

    @property
    def needs_audits(self) -> bool:
        return False

    def __init__(
        self, bank: Bank, quantity: Quantity, surrogate: Surrogate, situations: Sequence[Situation]
    ) -> None:
        super().__init__(bank, quantity, surrogate, situations)
        assert isinstance(bank.scaling, PerSize)
        self.scaling = bank.scaling

    def units(self, x: np.ndarray) -> np.ndarray:
        return self.scaling.units(self.quantity, self.points(x))

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        process = self.surrogate.process

        def both(chunk: Tensor) -> Tensor:
            embedded = process.prior.embed(chunk)
            cross = process.cross(embedded)
            mean = process.prior.mean_at(embedded) + cross @ process.coefficients
            explained = process.features(cross).square().sum(-1)
            variance = diagonal(process.prior.kernel, embedded) - explained
            return torch.stack([mean, variance.clamp_min(0).sqrt()], dim=-1)

        found = map_rows(both, self.relative(x), 8 * len(process.points))
        mean, sd = found.mT.cpu().numpy().reshape(2, *x.shape[:-1]) * self.units(x)
        return mean, sd

    def sd_of_sum(self, x: np.ndarray) -> float:
        """The sd to state of the sum over the series, at `series x 1 x d` decisions."""
        process = self.surrogate.process
        sd = self.moments(x)[1]
        inflation = self.surrogate.sd_inflation
        apart = (self.reported_sd(x, sd) ** 2 - (inflation * sd) ** 2).clip(min=0).sum()
        # Series share the GP's errors. Past some thousands, the larger ones stand for the rest.
        units = (self.units(x) * (sd > 0))[:, 0]
        rows, weights = weighted_sample(units, _MOST_SUMMED)
        embedded = process.prior.embed(self.relative(x)[rows])
        shares = self.tensor(weights * units[rows])
        shared = float(shares @ process.moments(embedded)[1] @ shares)
        return float(np.sqrt(inflation**2 * max(shared, 0) + apart))

    def finite_estimates(self, x: np.ndarray) -> np.ndarray:
        mean, sd = self.moments(x)
        found = mean + np.multiply.outer(ndtri([0.5, 0.025, 0.975]), self.reported_sd(x, sd))
        return np.where(self._is_zero_if_idle & ~x.any(axis=-1), 0, found)

    @cached_property
    def _is_zero_if_idle(self) -> bool:
        """Whether doing nothing has given exactly zero under many forecasts, as profits do.

        The GP would state a small gain or loss there. Under another context there may be one.
        """
        dim = self.situations[0].region.dim
        pairs = zip(self.results, self.measured, strict=True)
        idle = [(result, each) for result, each in pairs if not result.point[:dim].any()]
        is_zero = all(each.mean == 0 and each.variance == 0 for _, each in idle)
        num_forecasts = len({result.point.tobytes() for result, _ in idle})
        return is_zero and num_forecasts >= _FEWEST_IDLE and not self.bank.statement.context.width

    def share_beyond(self, frontier: Frontier) -> Share:
        def share(x: np.ndarray) -> np.ndarray:
            odds = frontier.log_odds(self.bank.features(self.points(x)).flatten(end_dim=1))
            # It goes on rising beyond the frontier, so that the least hopeless x ranks first.
            shares = (odds > DOUBTFUL) * (odds / STEEPNESS).sigmoid()
            return shares.cpu().numpy().reshape(x.shape[:-1])

        return share


def decisions_of(trials: Sequence[Sequence[Entry | TrialResult]], filler: np.ndarray) -> np.ndarray:
    """Those of each series' trials, as `series x m x d`, filled up with its row of `filler`."""
    x = filler[:, None].repeat(max(1, *map(len, trials)), axis=1)
    for rows, own in zip(x, trials, strict=True):
        for row, trial in zip(rows, own, strict=False):
            row[:] = trial.point[: len(row)]
    return x


def weighted_sample(sizes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` positions, spread evenly over the total size, and how many each stands for."""
    if len(sizes) <= count or not sizes.any():
        return np.arange(len(sizes))[:count], np.ones(len(sizes))[:count]
    order = sizes.argsort(kind="stable")
    step = sizes.sum() / count
    hits = order[sizes[order].cumsum().searchsorted((np.arange(count) + 0.5) * step)]
    positions, times = np.unique(hits, return_counts=True)
    return positions, times * step / sizes[positions]
