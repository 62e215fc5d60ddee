"""The GP that the loop keeps: when it is extended, refitted and summarised."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_regime.models.kernels import diagonal
from botorch_regime.models.linalg import tensor_fields
from botorch_regime.models.loop.fitting import fit_hyperparameters
from botorch_regime.models.loop.form import LEAST_OF_PRIOR, Evidence, Fit
from botorch_regime.models.loop.hyperparameters import Hyperparameters
from botorch_regime.models.loop.tempering import Bars, Yardstick, temper
from botorch_regime.models.loop.twin import joint_gp
from botorch_regime.models.noise import NoiseFloor, ReplicationNoise, noise_of_means
from botorch_regime.models.process import Process, Summary
from botorch_regime.models.sparse import compress, summarised
from botorch_regime.models.streaming_gp import StreamingGP
from botorch_regime.online.belief.penalties import censor, find_ceiling
from botorch_regime.online.record.ledger import Batch, Simulation, as_tensor, successes
from botorch_regime.online.settings import Settings
from botorch_regime.problem.region import Region

# Refitting as the data grow by a factor keeps its cost a simulation constant.
_GROWTH, _GROWTH_IF_SURPRISED, _GROWTH_IF_AMPLE = 1.15, 1.06, 2.5
# The mean squared innovation, 1 under a right model, above which new results are a surprise.
_SURPRISE = 4.0
_POOR_FIT = 1.3  # likewise, of all results
# A fit that trusts bad results less than this has failed to explain them.
_HIGH_DISTRUST = 0.2
_NOISE_POINTS, _FEW_POINTS = 512, 48
# The hyperparameters are fitted on so many points, more for each column, and never more than this.
_FIT_POINTS, _FIT_POINTS_A_COLUMN, _MOST_FIT_POINTS = 96, 16, 256


class Expectations(NamedTuple):
    """What can be said of each of some simulations in advance.

    Attributes:
        replication: The variance of one replication.
        bar: See `Bars`, and so for `usual`.
        floor: The noise that replications will not reveal.
        single_floor: All the noise, if the result is one number.
    """

    replication: Tensor
    bar: Tensor
    usual: Tensor
    floor: Tensor
    single_floor: Tensor


@dataclass(frozen=True)
class Surrogate:
    """An immutable GP over the first `count` entries of the ledger.

    Attributes:
        fit: Kernel and noise floor.
        replication_noise: The noise that replications reveal, at embedded points.
        yardstick: The results against which new ones are found hopeless.
        ceiling: The size above which a result is a penalty, and so counts as infinite.
        num_fitted: The ledger's length at the last refit.
        process: The posterior.
        precisions: For each of its points, the summed 1/noise of the simulations it stands for.
        edges: Ledger positions that bound the blocks appended since the last summary. A
            checkpoint appends the same blocks again, and so meets the same rounding.
    """

    space: Region
    settings: Settings
    fit: Fit
    replication_noise: ReplicationNoise
    yardstick: Yardstick
    ceiling: float
    num_fitted: int
    process: Process
    precisions: Tensor
    edges: tuple[int, ...]

    @classmethod
    def fitted(
        cls,
        finished: Sequence[Simulation],
        space: Region,
        settings: Settings,
        device: torch.device,
        previous: Fit | None = None,
        restart: bool = False,
    ) -> Surrogate:
        """Fit the hyperparameters, and condition on all of `finished`."""
        ceiling = find_ceiling(finished, settings.sign, space.dim)
        usable = successes(censor(finished, ceiling))
        if settings.memory == "window":
            usable = usable[-settings.max_points :]
        d = space.dim
        sample = Batch.of(_thin(usable, _NOISE_POINTS), device)
        yardstick = Yardstick.of(sample.points[:, d:], -settings.sign * sample.means)
        points, means, variances, counts = Batch.of(_thin(usable, _fit_size(usable[0])), device)

        def noise_under(embed: Callable[[Tensor], Tensor]) -> ReplicationNoise:
            return ReplicationNoise.fit(embed(sample.points), sample.variances, points.shape[1] - d)

        # Neighbours are best found on the learned scale, which the first fit has to do without.
        embed = torch.clone if previous is None else previous.hyperparameters.embed
        known = noise_of_means(noise_under(embed).expected(embed(points)), variances, counts)
        widest = known.maximum(variances / counts)
        excess = yardstick.bars(points[:, d:]).excess(-settings.sign * means, widest)
        box, margins = as_tensor(space.bounds, device), as_tensor(likely_margins(space), device)
        evidence = Evidence(
            points, means, known, excess, yardstick.spared, settings.sign, box, margins
        )
        fit = fit_hyperparameters(evidence, previous, restart)
        noise = noise_under(fit.hyperparameters.embed)
        nothing = _unconditioned(fit)
        empty = cls(space, settings, fit, noise, yardstick, ceiling, len(finished), *nothing, (0,))
        return empty._absorbed(finished)

    @property
    def count(self) -> int:
        return self.edges[-1]

    @property
    def device(self) -> torch.device:
        return self.precisions.device

    @property
    def points(self) -> Tensor:
        """The raw points that the process holds."""
        return self.fit.hyperparameters.unembed(self.process.points)

    @property
    def residuals(self) -> Tensor:
        """What the mean leaves unexplained of the latest results: those that are held singly."""
        return (self.process.coefficients / self.precisions)[self._num_inducing :]

    @property
    def misfit(self) -> float:
        """The sd by which replicated results stray from the GP beyond their own noise."""
        return float(self.fit.floor.coefficients[0].exp().sqrt())

    def updated(self, finished: Sequence[Simulation]) -> Surrogate:
        """Take in the entries of `finished` past `count`, and refit if that is due."""
        if len(finished) == self.count:
            return self
        growth, is_cliff = len(finished) / self.num_fitted, self._meets_penalty(finished)
        is_ample = self.num_fitted >= _fit_size(finished[0])
        if growth < (_GROWTH_IF_AMPLE if is_ample else _GROWTH) and not is_cliff:
            appended = self._appended(finished, min(len(finished), self.count + self._block_size))
            innovations = appended.process.innovations[len(self.precisions) :]
            surprised = bool(innovations.square().mean() > _SURPRISE)
            if not surprised or growth < _GROWTH_IF_SURPRISED:
                return appended._absorbed(finished)
        restart = self.num_fitted < _FEW_POINTS or is_cliff or self._fits_poorly()
        return self.fitted(finished, self.space, self.settings, self.device, self.fit, restart)

    def censored(self, simulations: Sequence[Simulation]) -> Sequence[Simulation]:
        """The same, with penalties turned into infinite results."""
        return censor(simulations, self.ceiling)

    def _meets_penalty(self, finished: Sequence[Simulation]) -> bool:
        """Whether it has just become plain that the simulator has a penalty."""
        return math.isinf(self.ceiling) and math.isfinite(
            find_ceiling(finished, self.settings.sign, self.space.dim)
        )

    def _fits_poorly(self) -> bool:
        """Whether it misses results, or claims far more noise than the replications show."""
        surprise = self.process.innovations.square().mean()
        if surprise > _POOR_FIT or self.fit.tempering[1] > _HIGH_DISTRUST:
            return True
        points = self.fit.hyperparameters.unembed(self.replication_noise.points)
        if not len(points):
            return False
        shown = self.replication_noise.log_variances.exp() / self.settings.num_replications
        floor = self.fit.floor(points, torch.zeros_like(shown, dtype=torch.bool))
        return bool((floor / shown).quantile(0.8) > 2)

    def expectations(self, points: Tensor) -> Expectations:
        """What is known of simulations at `n x D` points before their results are."""
        prior = self.process.prior
        embedded = prior.embed(points)
        replication = self.replication_noise.expected(embedded)
        bars = Bars(torch.zeros_like(replication), torch.ones_like(replication))
        if self.settings.sign:
            bars = self.yardstick.bars(points[:, self.space.dim :])
        rounding = LEAST_OF_PRIOR * diagonal(prior.kernel, embedded)
        is_single = torch.ones_like(replication, dtype=torch.bool)
        floors = (self.fit.floor(points, flags) + rounding for flags in (~is_single, is_single))
        return Expectations(replication, *bars, *floors)

    def observations(
        self, batch: Batch, expected: Expectations | None = None
    ) -> tuple[Tensor, Tensor]:
        """Finished means as the GP takes them, and their variances."""
        expected, sign = expected or self.expectations(batch.points), self.settings.sign
        known = noise_of_means(expected.replication, batch.variances, batch.counts)
        widest = known.maximum(batch.variances / batch.counts)
        excess = Bars(expected.bar, expected.usual).excess(-sign * batch.means, widest)
        relief, slope, doubt = temper(excess, *self.fit.tempering)
        floor = expected.single_floor.where(batch.variances.isnan(), expected.floor)
        return batch.means + sign * relief, known.nan_to_num(0.0) * slope.square() + doubt + floor

    def expected_noise(self, points: Tensor, replication: Tensor | None) -> Tensor:
        """The variances of future means; `replication` is None for one-number simulators."""
        unreplicated = torch.full_like(points[:, 0], replication is None, dtype=torch.bool)
        floor = self.fit.floor(points, unreplicated)
        if replication is None:
            return floor
        return floor + replication / self.settings.num_replications

    def model(self, finished: Sequence[Simulation]) -> Model:
        """The posterior as a BoTorch model: a `JointGP` unless data have been summarised."""
        if self.process.summary is not None:
            return self.streaming_model()
        held = self.censored(finished[self.edges[0] : self.count])
        batch = Batch.of(successes(held), self.device)
        values = self.observations(batch)[0]
        return joint_gp(self.fit.hyperparameters, batch.points, values, 1 / self.precisions)

    def streaming_model(self) -> StreamingGP:
        noise = 1 / self.precisions
        if self.process.summary is not None:
            # An inducing point is more precise than any one simulation would be.
            replication = self.replication_noise.expected(self.process.points)
            noise = self.expected_noise(self.points, replication if replication.any() else None)
        return StreamingGP(self.fit.hyperparameters, self.process, noise, self._param_dim)

    @property
    def _param_dim(self) -> int:
        return self.process.points.shape[-1] - self.space.dim

    @property
    def _num_inducing(self) -> int:
        return 0 if self.process.summary is None else len(self.process.summary.root)

    @property
    def _block_size(self) -> int:
        return max(self.settings.max_points, 500)

    def _absorbed(self, finished: Sequence[Simulation]) -> Surrogate:
        """Append the rest of `finished`, and come back within `max_points`."""
        limit = self.settings.max_points
        if self.settings.memory == "window":
            if len(self.precisions) + len(finished) - self.count <= limit:
                return self._appended(finished, len(finished))
            start, held = len(finished), 0
            while start and held < limit:
                start -= 1
                held += not finished[start].failed
            process, precisions = _unconditioned(self.fit)
            empty = replace(self, process=process, precisions=precisions, edges=(start,))
            return empty._appended(finished, len(finished))
        result, tail = self, limit // 8
        while True:
            size, inducing = len(result.precisions), result._num_inducing
            # A short tail keeps every later stage about equally cheap.
            if size > (inducing + tail if inducing else limit):
                process, precisions = compress(result.process, result.precisions, limit - tail)
                result = replace(
                    result, process=process, precisions=precisions, edges=(result.count,)
                )
            if result.count == len(finished):
                return result
            result = result._appended(finished, min(len(finished), result.count + self._block_size))

    def _appended(self, finished: Sequence[Simulation], stop: int) -> Surrogate:
        if stop == self.count:
            return self
        process, precisions = self.process, self.precisions
        if block := successes(self.censored(finished[self.count : stop])):
            batch = Batch.of(block, self.device)
            values, noise = self.observations(batch)
            process = process.condition(process.prior.embed(batch.points), values, noise)
            precisions = torch.cat([precisions, 1 / noise])
        return replace(self, process=process, precisions=precisions, edges=(*self.edges, stop))

    def to_state(self) -> dict[str, Any]:
        groups = {
            "hyperparameters": tensor_fields(self.fit.hyperparameters),
            "floor": tensor_fields(self.fit.floor),
            "replication_noise": tensor_fields(self.replication_noise),
            "fit": {name: getattr(self.fit, name) for name in ("tempering", "vector", "scale")},
            "yardstick": tensor_fields(self.yardstick),
        }
        if self.process.summary is not None:
            m = self._num_inducing
            groups["summary"] = tensor_fields(self.process.summary)
            groups["inducing"] = {
                "points": self.process.points[:m],
                "innovations": self.process.innovations[:m],
                "precisions": self.precisions[:m],
            }
        arrays = {
            name: {key: value.cpu().numpy() for key, value in group.items()}
            for name, group in groups.items()
        }
        return {
            "arrays": arrays,
            "ceiling": None if math.isinf(self.ceiling) else self.ceiling,
            "num_fitted": self.num_fitted,
            "edges": list(self.edges),
        }

    @classmethod
    def from_state(
        cls,
        state: dict[str, Any],
        finished: Sequence[Simulation],
        space: Region,
        settings: Settings,
        device: torch.device,
    ) -> Surrogate:
        if "fit" not in state["arrays"]:
            # Format 1 holds another kernel. Its simulations are all there to be fitted again.
            return cls.fitted(finished[: state["edges"][-1]], space, settings, device)
        groups = {
            name: {key: as_tensor(array, device) for key, array in group.items()}
            for name, group in state["arrays"].items()
        }
        hyperparameters = Hyperparameters(**groups["hyperparameters"])
        fit = Fit(hyperparameters, NoiseFloor(**groups["floor"]), **groups["fit"])
        noise = ReplicationNoise(**groups["replication_noise"])
        yardstick = Yardstick(**groups["yardstick"])
        start, *stops = state["edges"]
        learned = fit, noise, yardstick, state["ceiling"] or math.inf, state["num_fitted"]
        result = cls(space, settings, *learned, *_unconditioned(fit), (start,))
        if "summary" in groups:
            inducing = groups["inducing"]
            process = summarised(
                result.process.prior,
                inducing["points"],
                inducing["innovations"],
                Summary(**groups["summary"]),
            )
            result = replace(result, process=process, precisions=inducing["precisions"])
        for stop in stops:
            result = result._appended(finished, stop)
        return result


def _unconditioned(fit: Fit) -> tuple[Process, Tensor]:
    """A process without points, and their precisions."""
    origin = fit.hyperparameters.origin
    return Process.unconditioned(fit.hyperparameters.prior(), len(origin)), origin.new_empty(0)


def _fit_size(example: Simulation) -> int:
    return min(_FIT_POINTS + _FIT_POINTS_A_COLUMN * len(example.point), _MOST_FIT_POINTS)


def _thin(simulations: list[Simulation], count: int) -> list[Simulation]:
    """At most `count`: the latest quarter of that, and the others evenly through the run."""
    if len(simulations) <= count:
        return simulations
    latest = count // 4
    spaced = np.linspace(0, len(simulations) - latest - 1, count - latest).round().astype(int)
    return [simulations[i] for i in spaced] + simulations[-latest:]


def likely_margins(space: Region) -> np.ndarray:
    """A first guess of the warp's `2 x d` margins; see `models.loop.warping`."""
    lower = space.bounds[0] / space.width
    # A small positive bound usually keeps the decision off a pole at zero.
    below = np.where(lower > 0, lower.clip(1e-6, 0.1), 0.1)
    below = np.where(space.is_log, lower, below)
    return np.stack([below, np.where(space.is_log, 3.0, 0.3)])
