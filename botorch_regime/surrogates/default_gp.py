"""The GP that the loop keeps: when it is extended, refitted and summarised."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_regime.models.fast.export import joint_gp
from botorch_regime.models.fast.form import Fit
from botorch_regime.models.fast.hyperparameters import Hyperparameters
from botorch_regime.models.fast.replication_noise import variances_of_means
from botorch_regime.models.fast.warping import Warp, Zoom
from botorch_regime.models.linalg import tensor_fields
from botorch_regime.models.process import Process, Summary
from botorch_regime.models.sparse import compress, summarised
from botorch_regime.models.streaming_gp import StreamingGP
from botorch_regime.problem.region import Region
from botorch_regime.settings import Settings
from botorch_regime.surrogates.calibration import Calibration, fit_size
from botorch_regime.surrogates.feasibility import find_ceiling, mask_penalties
from botorch_regime.surrogates.results import Batch, Simulation, as_tensor, weighty
from botorch_regime.surrogates.surrogate import Surrogate

# Refitting as the data grow by a factor keeps its cost a simulation constant.
_GROWTH = 1.15
_GROWTH_IF_AMPLE = 2.5
# New results whose mean squared innovation exceeds this, as a new regime's do, bring a refit
# forward. Under a right model it is 1.
_SURPRISE = 4.0
_GROWTH_IF_SURPRISED = 1.06
# So do results far outside the fit's own, as when a stock that was always zero no longer is. They
# must add this much to the variance of a column of context or λ, which the fit had made one.
_OUTGROWN = 3.0
# A result that is worse than predicted by so many usual differences lies on a wall.
_WALL = 20
_LATEST = 20  # results
_FEW_POINTS = 48  # a fit on fewer is no guide to the next


@dataclass(frozen=True)
class DefaultGP(Surrogate):
    """An immutable GP over the first `count` results.

    Attributes:
        calibration: What the last refit learned.
        ceiling: The size above which a result is a penalty, and so counts as infinite.
        num_fitted: The number of results at the last refit.
        process: The posterior.
        precisions: For each of its points, the summed 1/noise of the simulations it stands for.
        edges: Positions among the results that bound the blocks appended since the last summary. A
            checkpoint appends the same blocks again, and so meets the same rounding.
    """

    region: Region
    settings: Settings
    calibration: Calibration
    ceiling: float
    num_fitted: int
    process: Process
    precisions: Tensor
    edges: tuple[int, ...]

    @classmethod
    def fitted(
        cls,
        finished: Sequence[Simulation],
        region: Region,
        settings: Settings,
        device: torch.device,
        previous: Fit | None = None,
        restart: bool = False,
    ) -> DefaultGP:
        """Fit the hyperparameters, and condition on all of `finished`."""
        ceiling = find_ceiling(finished, settings.sign, region.dim)
        usable = _usable(finished, ceiling, settings)
        calibration = Calibration.of(
            usable, region, settings.sign, device, previous, restart, settings.is_summarised
        )
        nothing = _unconditioned(calibration)
        empty = cls(region, settings, calibration, ceiling, len(finished), *nothing, (0,))
        return empty._absorbed(finished)

    @property
    def count(self) -> int:
        return self.edges[-1]

    @property
    def device(self) -> torch.device:
        return self.precisions.device

    @property
    def hyperparameters(self) -> Hyperparameters:
        return self.calibration.fit.hyperparameters

    @property
    def points(self) -> Tensor:
        """The raw points that the process holds."""
        return self.hyperparameters.unembed(self.process.points)

    @cached_property
    def scales(self) -> tuple[Warp | Zoom, ...]:
        # The search keeps its decisions on the CPU.
        learned = self.hyperparameters
        return Warp(learned.margins.cpu()), Zoom(*learned.focus.cpu())

    @cached_property
    def sd_inflation(self) -> float:
        """It is larger with few results a column, and if the latest ones were surprises."""
        surprise = float(self.process.innovations[-_LATEST:].square().mean().clamp(1, 9).sqrt())
        return surprise * self.scarcity

    @property
    def misfit(self) -> float:
        return self.calibration.misfit

    def predicted(self, points: Tensor) -> Tensor:
        process = self.process
        embedded = process.prior.embed(points)
        return process.prior.mean_at(embedded) + process.cross(embedded) @ process.coefficients

    def noise_of_means(self, batch: Batch) -> Tensor:
        expected = self.calibration.noise_at(batch.points)
        return variances_of_means(expected, *batch.spreads)

    def observation_noise(self, batch: Batch) -> Tensor:
        return self.calibration.observations(batch)[1]

    def unreplicated_noise(self, points: Tensor) -> Tensor:
        return self.calibration.expectations(points).single_floor

    def moved(self, region: Region, settings: Settings) -> DefaultGP | None:
        """None if the learned scales of x end short of the new bounds."""
        origin = self.hyperparameters.origin[: region.dim].cpu().numpy()
        width = self.hyperparameters.unit[: region.dim].cpu().numpy()
        is_covered = (np.abs((region.bounds - origin) / width - 0.5) <= 0.5 + 1e-12).all()
        return replace(self, region=region, settings=settings) if is_covered else None

    def updated(self, finished: Sequence[Simulation]) -> DefaultGP:
        if len(finished) == self.count:
            return self
        num_known = len(weighty(finished[: self.num_fitted]))
        num_new = len(weighty(finished[self.num_fitted :]))
        growth = 1 + num_new / num_known
        restart = self._meets_penalty(finished)
        is_ample = self.num_fitted >= fit_size(finished[0])
        if growth < (_GROWTH_IF_AMPLE if is_ample else _GROWTH) and not restart:
            appended = self._appended(finished, min(len(finished), self.count + self._block_size))
            innovations = appended.process.innovations[len(self.precisions) :]
            surprised = bool(innovations.square().mean() > _SURPRISE)
            newest = appended.process.points[:, self.region.dim :].flip(0)
            is_outgrown = bool(newest[:num_new].square().sum(0).max() > _OUTGROWN * num_known)
            if self.settings.is_summarised:
                # One series' new summary teaches no slope, and the stage's own term takes it up.
                is_outgrown &= bool((newest[: len(innovations)] != newest[0]).any())
            if not (is_outgrown or (surprised and growth >= _GROWTH_IF_SURPRISED)):
                return appended._absorbed(finished)
            restart = is_outgrown
        restart |= self.num_fitted < _FEW_POINTS
        previous = self.calibration.fit
        return self.fitted(finished, self.region, self.settings, self.device, previous, restart)

    def without_penalties(self, simulations: Sequence[Simulation]) -> Sequence[Simulation]:
        return mask_penalties(simulations, self.ceiling)

    def overruled(self, finished: Sequence[Simulation]) -> list[Simulation]:
        """Tempering lets it ignore a hopeless result that it cannot follow, as on a sheer wall."""
        held = weighty(self.without_penalties(finished[self.edges[0] : self.count]))
        start = len(self.precisions) - len(held)
        precisions = self.precisions[start:]
        misses = -self.settings.sign * self.process.coefficients[start:] / precisions
        (suspects,) = (misses * precisions.sqrt() > 2).nonzero(as_tuple=True)
        if not len(suspects):
            return []
        suspected = [held[i] for i in suspects.tolist()]
        excess = self.calibration.excess(Batch.of(suspected, self.device))
        is_wall = torch.minimum(misses[suspects], excess.amount) > _WALL * excess.usual
        return list(itertools.compress(suspected, is_wall.tolist()))

    def _meets_penalty(self, finished: Sequence[Simulation]) -> bool:
        """Whether it has just become plain that the simulator has a penalty."""
        return math.isinf(self.ceiling) and math.isfinite(
            find_ceiling(finished, self.settings.sign, self.region.dim)
        )

    def model(self, finished: Sequence[Simulation]) -> Model:
        """The posterior as a BoTorch model: a `JointGP` unless data have been summarised."""
        if self.process.summary is not None:
            # An inducing point is more precise than any one simulation would be.
            noise = self.calibration.expected_noise(self.points, self.settings.num_replications)
            param_dim = self.process.points.shape[-1] - self.region.dim
            return StreamingGP(self.hyperparameters, self.process, noise, param_dim)
        held = self.without_penalties(finished[self.edges[0] : self.count])
        batch = Batch.of(weighty(held), self.device)
        values = self.calibration.observations(batch)[0]
        return joint_gp(self.hyperparameters, batch.points, values, 1 / self.precisions)

    @property
    def _num_inducing(self) -> int:
        return 0 if self.process.summary is None else len(self.process.summary.root)

    @property
    def _block_size(self) -> int:
        return max(self.settings.max_points, 500)

    def _absorbed(self, finished: Sequence[Simulation]) -> DefaultGP:
        """Append the rest of `finished`, and come back within `max_points`."""
        limit = self.settings.max_points
        if self.settings.memory == "window":
            if len(self.precisions) + len(finished) - self.count <= limit:
                return self._appended(finished, len(finished))
            start, held = len(finished), 0
            while start and held < limit:
                start -= 1
                held += len(weighty([finished[start]]))
            process, precisions = _unconditioned(self.calibration)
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

    def _appended(self, finished: Sequence[Simulation], stop: int) -> DefaultGP:
        if stop == self.count:
            return self
        process, precisions = self.process, self.precisions
        if block := weighty(self.without_penalties(finished[self.count : stop])):
            batch = Batch.of(block, self.device)
            values, noise = self.calibration.observations(batch)
            process = process.condition(process.prior.embed(batch.points), values, noise)
            precisions = torch.cat([precisions, 1 / noise])
        return replace(self, process=process, precisions=precisions, edges=(*self.edges, stop))

    def to_state(self) -> dict[str, Any]:
        groups = self.calibration.tensors()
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
        region: Region,
        settings: Settings,
        device: torch.device,
    ) -> DefaultGP:
        if "form" not in state["arrays"]:
            # The file holds another kernel, as format 1 does.
            # Its simulations are all there to be fitted again.
            return cls.fitted(finished[: state["edges"][-1]], region, settings, device)
        groups = {
            name: {key: as_tensor(array, device) for key, array in group.items()}
            for name, group in state["arrays"].items()
        }
        ceiling = state["ceiling"] or math.inf
        usable = _usable(finished[: state["num_fitted"]], ceiling, settings)
        calibration = Calibration.from_tensors(groups, settings.sign, usable)
        start, *stops = state["edges"]
        learned = calibration, ceiling, state["num_fitted"]
        result = cls(region, settings, *learned, *_unconditioned(calibration), (start,))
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


def _usable(finished: Sequence[Simulation], ceiling: float, settings: Settings) -> list[Simulation]:
    """The results that a fit may read."""
    usable = weighty(mask_penalties(finished, ceiling))
    return usable[-settings.max_points :] if settings.memory == "window" else usable


def _unconditioned(calibration: Calibration) -> tuple[Process, Tensor]:
    """A process without points, and their precisions."""
    origin = calibration.fit.hyperparameters.origin
    return Process.unconditioned(calibration.prior, len(origin)), origin.new_empty(0)
