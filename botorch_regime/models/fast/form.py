"""The vector in which the fit holds the hyperparameters, and what it stands for."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from botorch_regime.models.fast import priors
from botorch_regime.models.fast.hyperparameters import Hyperparameters
from botorch_regime.models.fast.priors import Shape
from botorch_regime.models.fast.sensitivity import STEP, KernelEffects
from botorch_regime.models.fast.tempering import Excess, param_frame, temper
from botorch_regime.models.fast.warping import Warp, Zoom
from botorch_regime.models.noise import NoiseFloor, spread

# Least noise, as shares of the good outcomes' and the prior's variance; it keeps the factor sound.
_LEAST_OF_OUTCOMES, LEAST_OF_PRIOR = 1e-12, 1e-12
_LEAST_CAP = 3.0
# With more, calling every result noise would explain them as well as any surface does.
_MOST_DISTRUST, _MOST_BEYOND = 0.25, 0.4
_DEGREES = 8
_LEAST_MARGIN, _MOST_MARGIN = 1e-7, 1e3


class Evidence(NamedTuple):
    """What is fitted.

    Attributes:
        points: `n x D` raw points.
        values: Their replication means.
        noise: The variances of those as the replications tell them; NaN where there was one.
        excess: How hopeless each is.
        uncompressed: See `temper`.
        sign: 1 if larger values are better, -1 if smaller ones are, and 0 if neither.
        box: `2 x d` bounds of x.
        margins: `2 x d` first guesses of the warp's margins.
        is_summary: Whether λ only summarises the inputs; see `AcrossInputs.private`.
    """

    points: Tensor
    values: Tensor
    noise: Tensor
    excess: Excess
    uncompressed: Tensor
    sign: float
    box: Tensor
    margins: Tensor
    is_summary: bool = False


@dataclass(frozen=True)
class Fit:
    """A prior, and all that turns results into observations of it.

    Attributes:
        hyperparameters: The prior.
        floor: The noise that the replications do not account for.
        tempering: The four settings of `temper`.
        vector: All of these as `KernelForm` holds them, for the next fit to start from.
        scale: The unit of the outcomes in that vector.
        shape: The shape of that form.
    """

    hyperparameters: Hyperparameters
    floor: NoiseFloor
    tempering: Tensor
    vector: Tensor
    scale: Tensor
    shape: Shape


class KernelForm:
    """Lays out one form of the model as a vector with a normal prior.

    Attributes:
        blocks: Its parts, in order: the kernel's, the noise floor's, and three of tempering.
        terms: `NoiseFloor.terms` of the results.
        shift: The prior mean of the outcomes, and `scale` their unit.
    """

    def __init__(self, evidence: Evidence, shape: Shape) -> None:
        self.evidence, self.shape = evidence, shape
        points, values, d = evidence.points, evidence.values, evidence.box.shape[-1]
        self._d, self._centre, self._spread = d, points.mean(0), spread(points)
        self.terms = NoiseFloor.terms(points, evidence.noise.isnan(), self._centre, self._spread)
        tempered = temper(evidence.excess, *values.new_tensor([5 * _LEAST_CAP, 0, 0, 0]))
        mild = values + evidence.sign * tempered.relief
        self.shift = mild.median()
        typical = (mild - self.shift).abs().median()
        if evidence.sign:
            typical = torch.maximum(typical, evidence.excess.usual.min())
        # Results that look alike only by luck must not make the prior surer than their noise is.
        known = evidence.noise.nan_to_num(0.0) * tempered.slope**2
        typical = torch.maximum(typical, known.median().sqrt())
        self.scale = torch.where(typical > 1e-12 * self.shift.abs(), 1.5 * typical, spread(mild))

        lower = torch.minimum(evidence.box[0], points[:, :d].amin(0))
        width = torch.maximum(evidence.box[1], points[:, :d].amax(0)) - lower
        zero, size = param_frame(points[:, d:])
        self._origin = torch.cat([lower, zero])
        self._unit = torch.cat([torch.where(width > 0, width, 1.0), size])
        self._x, self._params = ((points - self._origin) / self._unit).tensor_split([d], -1)
        amount, usual = evidence.excess
        good = amount / usual <= (amount / usual).quantile(0.1)
        self._decay_powers = values.new_tensor([0, *range(_DEGREES - 1)])
        self._heart = self._x[good].quantile(0.5, dim=0)

        noise = float(known.quantile(0.1) / self.scale**2)
        self.blocks = priors.prior_blocks(d, points.shape[-1] - d, noise + _LEAST_OF_OUTCOMES)
        self.blocks |= priors.simpler_blocks(shape, points.shape[-1] - d)
        if evidence.is_summary:
            self.blocks |= priors.SUMMARY_BLOCKS
        self._sizes = [block.size for block in self.blocks.values()]
        rows = np.repeat(np.array(list(self.blocks.values())), self._sizes, axis=0)
        self.prior_mean, self.prior_sd, reach = rows[:, 1:].T
        self.lower, self.upper = self.prior_mean - reach, self.prior_mean + reach

    def start_from(self, fit: Fit) -> np.ndarray:
        """The vector of an earlier fit, in the present unit of the outcomes."""
        powers = {"curves": 1, "level": 1, "interactions": 1, "floor": 2, "unreplicated_floor": 2}
        shifts = np.repeat([powers.get(name, 0) for name in self.blocks], self._sizes)
        vector = fit.vector.cpu().numpy() + shifts * float((fit.scale / self.scale).log())
        return vector.clip(self.lower, self.upper)

    def start_beside(self, other: KernelForm, vector: np.ndarray) -> np.ndarray:
        """A vector of another form, with this one's prior mean wherever the forms differ."""
        differs = (self.prior_mean != other.prior_mean) | (self.upper != other.upper)
        return np.where(differs, self.prior_mean, vector)

    def start_with(self, **values: ArrayLike) -> np.ndarray:
        """The prior's mean, but for the named blocks."""
        starts = [np.full(b.size, values.get(name, b.mean)) for name, b in self.blocks.items()]
        return np.asarray(np.concatenate(starts).clip(self.lower, self.upper))

    def unpack(self, vector: Tensor) -> Fit:
        """The fit, in raw units, that a vector stands for."""
        d, scale = self._d, self.scale
        log, raw = self._split(vector), self._split(vector.exp())
        decay = log["decay"].sigmoid() ** self._decay_powers
        margins = self.evidence.margins * raw["margins"][:, None] * raw["margins_each"].view(2, d)
        margins = margins.clamp(_LEAST_MARGIN, _MOST_MARGIN)
        interactions = raw["interactions"]
        if d > priors.FEW_COLUMNS:
            # Only a smooth bowl may be far larger than the results. Something large and rough
            # would explain a few dear results, and leave all between the trials in doubt.
            interactions = interactions * (1 + raw["length"] / d**0.5).square()
        hyperparameters = Hyperparameters(
            origin=self._origin,
            unit=torch.cat([self._unit[:d], self._unit[d:] * raw["param_unit"]]),
            margins=margins,
            focus=torch.stack([Warp(margins)(self._heart), raw["focus"] * raw["focus_each"]]),
            param_moments=torch.stack(self._bent_params(raw["param_unit"])[1:]),
            mean=self.shift,
            curve_sds=torch.outer(scale / d**0.5 * raw["curves"] * raw["curves_each"], decay),
            variances=(scale * torch.cat([raw["level"], interactions])).square(),
            lengthscales=torch.cat(
                [raw["length"] * raw["length_each"], raw["param_length"] * raw["param_length_each"]]
            ),
            ridge=raw["ridge"] * log["ridge_each"],
            varying=torch.cat([log["curves_varying"], log["varying"]]).sigmoid(),
            trend=raw["trend"],
            growth=log["growth"],
            private=raw["private"],
        )
        levels = torch.cat([log["floor"], log["unreplicated_floor"]]) + 2 * scale.log()
        coefficients = torch.cat([levels, log["floor_slopes"]])
        floor = NoiseFloor(self._centre, self._spread, coefficients, _LEAST_OF_OUTCOMES * scale**2)
        return Fit(hyperparameters, floor, self.tempering(vector), vector, scale, self.shape)

    def _split(self, vector: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.blocks, vector.split_with_sizes(self._sizes), strict=True))

    def tempering(self, vectors: Tensor) -> Tensor:
        """`Fit.tempering`, along the first axis, of vectors that lie along the last."""
        cap, distrust, beyond = vectors[..., -3:].unbind(-1)
        shares = _MOST_DISTRUST * distrust.sigmoid(), _MOST_BEYOND * beyond.sigmoid()
        return torch.stack(
            [_LEAST_CAP + cap.exp(), *shares, self.evidence.uncompressed.expand_as(cap)]
        )

    def _bent_params(self, stretch: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The results' λ on the scale whose unit is stretched so, and their mean and sd."""
        params = (self._params / stretch).asinh()
        variance, mean = torch.var_mean(params, 0, correction=0)
        # A column that has hardly varied must not be magnified.
        return params, mean, (variance + 1e-4 * (variance + mean * mean) + 1e-12).sqrt()

    def moves(self, learned: Hyperparameters, embedded: Tensor) -> tuple[Tensor, Tensor]:
        """How the embedded points move with the logs of each column's settings.

        Returns `3 x d x n` for the two margins and the reach of the focus, and `k x n` for the
        units of λ.
        """
        d, margins = self._d, learned.margins[:, None, None]
        steps = 1 + STEP * torch.eye(3, dtype=margins.dtype, device=margins.device)[..., None, None]
        warp = Warp((margins * steps[:2]).clamp(_LEAST_MARGIN, _MOST_MARGIN))
        x = Zoom(warp(self._heart), learned.focus[1] * steps[2])(warp(self._x))
        params, mean, sd = self._bent_params((1 + STEP) * learned.unit[d:] / self._unit[d:])
        return (x - embedded[:, :d]).mT / STEP, ((params - mean) / sd - embedded[:, d:]).mT / STEP

    def by_entry(self, effects: KernelEffects, vector: Tensor) -> Tensor:
        """The effects of the kernel's entries of the vector, by the chain rule through `unpack`."""
        log = self._split(vector)
        margins, focus, curves = effects.x_moves[:2], effects.x_moves[2], effects.curves.sum(1)
        length = effects.lengths.sum(0)
        if self._d > priors.FEW_COLUMNS:
            length += 2 * (log["length"] - np.log(self._d) / 2).sigmoid() * effects.interactions
        by_block = {
            "margins": margins.sum(1),
            "margins_each": margins,
            "focus": focus.sum(0),
            "focus_each": focus,
            "curves": curves.sum(0),
            "curves_each": curves,
            "decay": (-log["decay"]).sigmoid() * (self._decay_powers @ effects.curves.sum(0)),
            "level": effects.level,
            "interactions": effects.interactions,
            "length": length,
            "length_each": effects.lengths,
            "ridge": log["ridge"].exp() * (log["ridge_each"] @ effects.ridge),
            "ridge_each": log["ridge"].exp() * effects.ridge,
            "param_length": effects.param_lengths.sum(0),
            "param_length_each": effects.param_lengths,
            "param_unit": effects.param_moves,
            "curves_varying": effects.varying[0],
            "varying": effects.varying[1],
            "trend": effects.trend,
            "growth": effects.growth,
            "private": effects.private,
        }
        width = len(effects.level)
        return torch.cat([by_block[b].reshape(-1, width) for b in self.blocks if b in by_block])
