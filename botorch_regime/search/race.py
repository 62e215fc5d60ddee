"""What trials on common paths say of the GP's errors.

A *race* simulates rival decisions on the same random numbers, in a *heat* each. Their results share
most of their noise, so they show differences that the GP could not. For one series and quantity,

    result at x = the GP's prediction + error(x) + noise

| Term | Its covariance |
|---|---|
| error | A smooth part as large as the GP's own sd, and a rough one, such as a fee that it misses |
| noise | That of the replications, taken in pairs |

The size of the rough part is the GP's usual misfit, unless the race shows that it is larger.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from botorch_regime.problem.statement import Situation
from botorch_regime.search.response import PanelResponse, Response, decisions_of
from botorch_regime.surrogates.default_gp import DefaultGP
from botorch_regime.surrogates.results import Entry, natural_range, successes

# Of the two parts of the error, where each column of x runs from -1 to 1.
_SMOOTH_LENGTH = 0.6
_ROUGH_LENGTH = 0.3
# Rough parts that are tried beside the misfit, as shares of the largest surprise.
_ROUGHNESS = np.array([0, 0.03, 0.1, 0.3, 1])
_CLEARLY = 1.5  # the gain in log likelihood that any of those must bring
_BY_CHANCE = 1.5  # the factor by which an ordinary sample variance may fall short


class Belief(NamedTuple):
    """What the GP says of one quantity at `m` decisions of one series, in the simulator's units.

    Attributes:
        mean: The predictions, and `sd` the GP's doubt of them.
        misfit: The sd by which results usually stray from the GP, beyond their noise.
        place: `m` rows of coordinates, by which decisions are near or far.
        noise: The variance that is expected of a trial's mean.
    """

    mean: np.ndarray
    sd: np.ndarray
    misfit: np.ndarray
    place: np.ndarray
    noise: np.ndarray


class Heat(NamedTuple):
    """What one trial of a race gave.

    Attributes:
        row: The position of its decision in the `Belief`.
        stream: Trials that have the same one ran on the same random numbers.
        mean: NaN while it is pending.
        noise: See `Quantity.noise`.
    """

    row: int
    stream: int
    mean: float = np.nan
    noise: np.ndarray = np.empty(0)


class Revision:
    """A `Belief`, given some heats. Pending ones come last: they lower sds, but move no mean.

    Attributes:
        mean: `m` revised predictions, and `sd` their sds.
        shift: How far the heats have moved them.
    """

    def __init__(self, belief: Belief, heats: Sequence[Heat]) -> None:
        self._belief = belief
        rows = np.array([heat.row for heat in heats], dtype=int)
        surprises = np.array([heat.mean for heat in heats]) - belief.mean[rows]
        surprises = surprises[~np.isnan(surprises)]
        done = slice(len(surprises))
        smooth, rough = self._parts(rows)
        known = smooth[rows] + _noise_covariance(belief.noise[rows], heats)
        self._roughness = _roughness(
            known[done, done], rough[rows][done, done], surprises, belief.misfit[0]
        )
        root = _cholesky(known + self._roughness * rough[rows])
        self._explained = np.linalg.solve(root, (smooth + self._roughness * rough).T)
        innovations = np.linalg.solve(root[done, done], surprises)
        self.shift = innovations @ self._explained[done]
        self.mean = belief.mean + self.shift
        variance = belief.sd**2 + self._roughness - np.square(self._explained).sum(axis=0)
        self.sd = np.sqrt(variance.clip(min=0))

    def sd_of_lead(self, row: int) -> np.ndarray:
        """That of each decision's difference from one of them."""
        smooth, rough = self._parts(np.array([row]))
        prior = (smooth + self._roughness * rough)[:, 0]
        covariance = prior - self._explained[:, row] @ self._explained
        return np.asarray(np.sqrt((self.sd**2 + self.sd[row] ** 2 - 2 * covariance).clip(min=0)))

    def _parts(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Between all decisions and some: the smooth covariance, and the rough correlation."""
        belief = self._belief
        distances = cdist(belief.place, belief.place[rows])
        smooth = np.exp(-np.square(distances / _SMOOTH_LENGTH) / 2)
        return np.outer(belief.sd, belief.sd[rows]) * smooth, np.exp(-distances / _ROUGH_LENGTH)


def _noise_covariance(expected: np.ndarray, heats: Sequence[Heat]) -> np.ndarray:
    """The noise that replications show is paired. What else the noise model expects is not.

    So two heats that have both missed a rare event say little of the risk that each runs.
    """
    length = max((len(heat.noise) for heat in heats), default=0)
    shown = np.zeros((len(heats), length))
    for row, heat in zip(shown, heats, strict=True):
        if len(heat.noise) == length:
            row[:] = heat.noise
    streams = np.array([heat.stream for heat in heats])
    paired = shown @ shown.T * np.equal.outer(streams, streams)
    # A covariance from one sample must not pass for exact, or all noise would seem to cancel.
    least = paired.diagonal() * len(heats) / (length + 1)
    return np.asarray(
        paired + np.diag(np.maximum(expected - _BY_CHANCE * paired.diagonal(), least))
    )


def _roughness(known: np.ndarray, rough: np.ndarray, surprises: np.ndarray, misfit: float) -> float:
    """The variance of the rough part under which the surprises are likeliest."""
    if not len(surprises):
        return misfit**2
    options = misfit**2 + np.square(_ROUGHNESS * np.abs(surprises).max())
    roots = _cholesky(known + options[:, None, None] * rough)
    innovations = np.linalg.solve(roots, surprises[None, :, None])[..., 0]
    losses = (np.log(roots.diagonal(0, 1, 2)) + np.square(innovations) / 2).sum(axis=1)
    return float(options[(losses + _CLEARLY * (_ROUGHNESS > 0)).argmin()])


def _cholesky(covariance: np.ndarray) -> np.ndarray:
    jitter = np.eye(covariance.shape[-1]) * (1e-8 * np.abs(covariance) + 1e-200)
    return np.linalg.cholesky(covariance + jitter)


def entries_for(situation: Situation, entries: Sequence[Entry], is_summarised: bool) -> list[Entry]:
    """Those of a series' entries that ran under its present forecast, and are still feasible."""
    region = situation.region
    return [
        entry
        for entry in entries
        if region.contains(entry.point[: region.dim], 1e-8)
        and not (is_summarised and (entry.point[region.dim :] != situation.params[0, 0]).any())
    ]


def rows_of(x: np.ndarray, entries: Sequence[Entry]) -> np.ndarray:
    """`m x entries`: whether each of `m` decisions is that of each entry."""
    tried = np.array([entry.point[: x.shape[1]] for entry in entries]).reshape(-1, x.shape[1])
    return np.asarray((x[:, None] == tried).all(axis=-1))


class Raced:
    """A `Response`, with what the `races` of its series add to it.

    Only a trial under a whole forecast measures G. One under a single λ is left to the GP.
    """

    def __init__(self, response: Response, races: Sequence[Sequence[Entry]]) -> None:
        self.response = response
        self._races = races if response.bank.settings.is_summarised else []
        self._heats: dict[int, Heat | None] = {}

    @property
    def is_counted_twice(self) -> bool:
        """One series' GP takes in every heat too, so a `Revision` would overstate what is known."""
        return not isinstance(self.response, PanelResponse)

    @cached_property
    def _overruled(self) -> set[int]:
        """Results that belie the GP count as failures where no `Revision` can weigh them."""
        response = self.response
        if response.bank.settings.is_summarised:
            return set()
        return {each.id for each in response.surrogate.overruled(response.measured)}

    @torch.inference_mode()
    def beliefs(self, x: np.ndarray) -> list[Belief]:
        """For each series, of its row of `series x m x d` decisions."""
        response = self.response
        gp = response.surrogate
        assert isinstance(gp, DefaultGP)
        rows = response.relative(x)
        units = response.units(x)
        mean, sd = (each.reshape(units.shape) for each in response.moments(response.shaped(x)))
        embedded = gp.process.prior.embed(rows)
        noise = gp.calibration.noise_at(rows, embedded)[0] / gp.settings.num_replications
        if successes(response.measured)[-1].num_replications == 1:
            noise = gp.calibration.expectations(rows).single_floor
        # The GP's scale shows a sliver of wide bounds, and the plain one all that it squeezes.
        learned = embedded[:, : x.shape[-1]].cpu().numpy().reshape(x.shape)
        plain = [each.region.to_unit(own) for each, own in zip(response.situations, x, strict=True)]
        columns = (
            mean,
            gp.sd_inflation * sd,
            gp.calibration.misfit * units,
            np.dstack([learned, 2 * np.array(plain)]) / np.sqrt(2),
            noise.cpu().numpy().reshape(units.shape) * units**2,
        )
        return [Belief(*each) for each in zip(*columns, strict=True)]

    def heats(self, entries: Sequence[Entry], rows: Sequence[int]) -> list[Heat]:
        """What the trials of one race say, less those that gave nothing finite."""
        response = self.response
        bank = response.bank
        finished = []
        pending = []
        for (pairing, _, result), row in zip(entries, rows, strict=True):
            if result is None:
                pending.append(Heat(row, pairing.stream))
                continue
            if result.id not in self._heats:
                measured = bank.measure(response.quantity, [result])
                (found,) = response.surrogate.without_penalties(measured)
                noise = response.quantity.noise(result, bank.statement, pairing.stream)
                heat = Heat(row, pairing.stream, found.mean * found.unit, noise)
                is_void = found.failed or result.id in self._overruled
                self._heats[result.id] = None if is_void else heat
            if (known := self._heats[result.id]) is not None:
                finished.append(known._replace(row=row))
        return finished + pending

    def revised(self, x: np.ndarray) -> np.ndarray:
        """The mean and the sd at any `series x m x d` decisions, along a first axis."""
        beliefs = self.beliefs(np.hstack([decisions_of(self._races, x[:, 0]), x]))
        revisions = [
            Revision(belief, self.heats(entries, range(len(entries))))
            for belief, entries in zip(beliefs, self._races, strict=True)
        ]
        return np.stack([[each.mean, each.sd] for each in revisions], axis=1)[..., -x.shape[1] :]

    @torch.inference_mode()
    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sd to state. They are the GP's own but at decisions that have raced."""
        mean, sd = self.response.moments(x)
        sd = self.response.reported_sd(x, sd)
        if not any(self._races):
            return mean, sd
        asked = x.reshape(len(self._races), -1, x.shape[-1])
        means = mean.reshape(asked.shape[:-1]).copy()
        sds = sd.reshape(asked.shape[:-1]).copy()
        beliefs = self.beliefs(decisions_of(self._races, asked[:, 0]))
        for i, (belief, entries) in enumerate(zip(beliefs, self._races, strict=True)):
            places, rows = rows_of(asked[i], entries).nonzero()
            if len(places):
                revision = Revision(belief, self.heats(entries, range(len(entries))))
                # What else the stated sd allows for, such as the paths' own error, remains.
                rest = sds[i, places] ** 2 - belief.sd[rows] ** 2 - belief.misfit[rows] ** 2
                means[i, places] = revision.mean[rows]
                revised = np.sqrt(revision.sd[rows] ** 2 + rest.clip(min=0))
                sds[i, places] = np.maximum(revised, sds[i, places] * self.is_counted_twice)
        return means.reshape(mean.shape), sds.reshape(mean.shape)

    @torch.inference_mode()
    def estimates(self, x: np.ndarray) -> np.ndarray:
        """The mean and the ends of its 95% interval, along a first axis; infinite if that is so."""
        response = self.response
        found = response.finite_estimates(x)
        if any(self._races):
            mean, sd = response.moments(x)
            revised, revised_sd = self.moments(x)
            added = (revised_sd**2 - response.reported_sd(x, sd) ** 2).clip(min=0)
            reach = found - found[0]
            # An output that is known exactly has no reach, and stays as it is.
            shift = (revised - mean) * reach.any(axis=0)
            reach = np.sign(reach) * np.sqrt(reach**2 + ndtri(0.975) ** 2 * added)
            # The GP has taken in the heats too, so the interval must hold with and without them.
            found = found[0] + reach + np.where(reach * shift >= 0, shift, 0)
        low, high = natural_range(response.measured)
        found = found.clip(low, np.where(response.units(x) == 1, high, np.inf))
        return response.with_infinities(x, found)
