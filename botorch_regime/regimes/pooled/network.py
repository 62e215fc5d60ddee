"""A few small networks, each of which gives a mixture of logistic distributions.

That is a distribution of the value's square root. Its distribution function has a closed form, so
a count, a zero and "at least" are all the same thing: an interval, whose chance is the likelihood.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, silu

NUM_NETWORKS = 8
_WIDTH = 64
_COMPONENTS = 3
_BATCH = 256
_WEIGHT_DECAY = 0.1
_CHECKED_ROWS = 3_000
_UPDATES_A_CHECK = 50


class Examples(NamedTuple):
    """Past cases.

    Attributes:
        lower: The ends of the interval that the value fell in, from the centre, in units.
        fold: The network that is tested on each, and so not trained on it.
    """

    features: Tensor
    lower: Tensor
    upper: Tensor
    fold: np.ndarray


class Mixture(NamedTuple):
    """Logistic distributions, along a last axis."""

    log_weights: Tensor
    locations: Tensor
    scales: Tensor

    def log_chance(self, lower: Tensor, upper: Tensor) -> Tensor:
        a, b = ((end[..., None] - self.locations) / self.scales for end in (lower, upper))
        # σ(b) − σ(a) = σ(b) σ(−a) (1 − exp(a − b)), which keeps its precision in both tails.
        width = (upper - lower)[..., None] / self.scales
        logs = logsigmoid(b) + logsigmoid(-a) + (-torch.expm1(-width.clamp(1e-9, 30))).log()
        return (self.log_weights + logs).logsumexp(-1)

    def below(self, value: Tensor) -> Tensor:
        chances = ((value[..., None] - self.locations) / self.scales).sigmoid()
        return (self.log_weights.exp() * chances).sum(-1)

    def within(self, furthest: Tensor) -> Mixture:
        """With no component centred past its case's `furthest`, nor with much of a longer tail."""
        scales = self.scales.minimum(furthest[:, None] / 4)
        return Mixture(self.log_weights, self.locations.minimum(furthest[:, None]), scales)

    def sorted_draws(self, count: int) -> Tensor:
        """`cases x count` draws that are spread evenly over each component."""
        weights = self.log_weights.exp()
        levels = (torch.arange(count, device=weights.device).to(weights) + 0.5) / count
        edges = weights.cumsum(-1)
        levels = levels.expand(len(weights), -1).contiguous()
        which = torch.searchsorted(edges, levels).clamp_max(weights.shape[-1] - 1)
        within = 1 - (edges.gather(-1, which) - levels) / weights.gather(-1, which)
        noise = within.logit(1e-3) * self.scales.gather(-1, which)
        return (self.locations.gather(-1, which) + noise).sort(-1).values


def first_weights(inputs: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Those of untrained `Networks`."""
    outputs = 3 * _COMPONENTS
    shapes = {"first": (inputs, _WIDTH), "second": (_WIDTH, _WIDTH), "last": (_WIDTH, outputs)}
    weights = {"direct": np.zeros((NUM_NETWORKS, inputs, 1))}
    for name, shape in shapes.items():
        sd = (0.05 if name == "last" else 0.6) / math.sqrt(shape[0])
        weights[name] = rng.normal(0, sd, (NUM_NETWORKS, *shape))
        weights[f"{name} bias"] = np.zeros((NUM_NETWORKS, 1, shape[1]))
    # The components begin as a narrow, a middling and a wide one.
    weights["last bias"] += [0, 0, -2, 0, 0, 0, -1.1, -0.6, 0]
    return {name: array.astype(np.float32) for name, array in weights.items()}


class Networks:
    """All of them at once, along a first axis.

    Attributes:
        weights: By name.
    """

    @torch.inference_mode(False)
    def __init__(self, weights: Mapping[str, np.ndarray], device: torch.device) -> None:
        self.weights = {name: torch.tensor(array, device=device) for name, array in weights.items()}

    def to_state(self) -> dict[str, np.ndarray]:
        return {name: each.detach().cpu().numpy() for name, each in self.weights.items()}

    def _each(self, features: Tensor) -> Mixture:
        """From `networks x cases x features`."""
        weights = self.weights
        hidden = silu(torch.baddbmm(weights["first bias"], features, weights["first"]))
        hidden = silu(torch.baddbmm(weights["second bias"], hidden, weights["second"]))
        outputs = torch.baddbmm(weights["last bias"], hidden, weights["last"])
        logits, shifts, log_scales = outputs.split(_COMPONENTS, -1)
        # This undoes the squashing of the features, so that one of them can pass straight through.
        shifts = 2 * ((shifts + features @ weights["direct"]).clamp(-9, 9) / 2).sinh()
        return Mixture(logits.log_softmax(-1), shifts, log_scales.clamp(-6, 4).exp())

    @torch.no_grad()
    def together(self, features: Tensor) -> Mixture:
        """The mixture of all their forecasts of `cases x features`."""
        chunks = [self._each(each.expand(NUM_NETWORKS, -1, -1)) for each in features.split(4096)]
        parts = (torch.cat(each, 1).movedim(0, 1).flatten(1) for each in zip(*chunks, strict=True))
        log_weights, locations, scales = parts
        return Mixture(log_weights - math.log(NUM_NETWORKS), locations, scales)

    def _losses(self, examples: Examples, rows: np.ndarray) -> Tensor:
        index = torch.as_tensor(rows, device=examples.features.device)
        mixture = self._each(examples.features[index])
        return -mixture.log_chance(examples.lower[index], examples.upper[index]).mean(-1)

    @torch.enable_grad()
    def train(
        self, examples: Examples, updates: int, rate: float, rng: np.random.Generator
    ) -> None:
        """Each keeps the weights that did best on its own fold, which it never trains on."""
        held = [examples.fold == each for each in range(NUM_NETWORKS)]
        if not all(flags.any() and not flags.all() for flags in held):
            return
        checked = np.array([rng.choice(np.flatnonzero(flags), _CHECKED_ROWS) for flags in held])
        batches = np.stack([rng.choice(np.flatnonzero(~f), (updates, _BATCH)) for f in held], 1)
        least = self._losses(examples, checked)
        best = {name: each.clone() for name, each in self.weights.items()}
        parameters = [each.requires_grad_() for each in self.weights.values()]
        descent = torch.optim.AdamW(parameters, weight_decay=_WEIGHT_DECAY, foreach=True)
        for done, rows in enumerate(batches, 1):
            descent.param_groups[0]["lr"] = rate * min(10 * done / updates, 1.02 - done / updates)
            descent.zero_grad()
            self._losses(examples, rows).sum().backward()
            torch.nn.utils.clip_grad_norm_(parameters, 2.0, foreach=True)
            descent.step()
            if done % _UPDATES_A_CHECK == 0 or done == updates:
                with torch.no_grad():
                    losses = self._losses(examples, checked)
                    is_better = (losses < least)[:, None, None]
                    best = {n: torch.where(is_better, w, best[n]) for n, w in self.weights.items()}
                    least = torch.fmin(least, losses)
        self.weights = best
