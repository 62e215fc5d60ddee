"""What is maximised, and subject to what, as functions of the outputs' regime averages."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from numbers import Integral

import torch
from botorch.utils.probability.utils import log_ndtr, ndtr
from botorch.utils.safe_math import log1mexp
from botorch.utils.sampling import draw_sobol_normal_samples
from torch import Tensor

from botorch_regime.models.linalg import make_definite, map_rows, rows_per_chunk
from botorch_regime.models.reading.outputs import AveragedOutputs

Constraint = Callable[[Tensor], Tensor]
"""Maps `... x m` outputs to `...` values, which are at most zero where it holds."""
Limits = Mapping[int, tuple[float | None, float | None]]
Function = Callable[[Tensor, Tensor], Tensor]
"""Maps `samples x ... x r x m` outputs and `... x r x d` decisions to `samples x ... x r`."""

_PROBES = 256
# The farthest probe of a function's linearity, in prior standard deviations.
_REACH = 1e3


@dataclass(frozen=True)
class OutputBound:
    """The constraint that one output is at most `level`, or at least if `sign` is -1."""

    output: int
    level: float
    sign: int

    def __call__(self, Y: Tensor) -> Tensor:
        return self.sign * (Y[..., self.output] - self.level)


def read_constraints(
    given: Sequence[Constraint] | Limits | None, count: int
) -> list[Constraint] | None:
    """Either of BoTorch's forms of constraints on `count` outputs as callables; None if none."""
    if given is None:
        return None
    if not isinstance(given, Mapping):
        if not isinstance(given, Sequence) or not all(callable(each) for each in given):
            raise TypeError(
                "`constraints` must be a list of callables on the outputs, or a dict such as "
                f"{{1: (None, 0.5)}}; got {given!r}."
            )
        return list(given) or None
    limits: list[Constraint] = []
    for output, pair in given.items():
        check_output(output, count, "A key of `constraints`")
        try:
            lower, upper = (
                sign * math.inf
                if end is None
                else float(end.detach() if isinstance(end, Tensor) else end)
                for sign, end in zip((-1, 1), pair, strict=True)
            )
        except (TypeError, ValueError):
            lower = upper = math.nan
        if not lower < upper:
            raise ValueError(
                f"`constraints[{output}]` must be (lower, upper) with lower < upper, and None "
                f"for no limit; got {pair!r}."
            )
        ends = ((lower, -1), (upper, 1))
        limits += [OutputBound(int(output), end, sign) for end, sign in ends if math.isfinite(end)]
    return limits or None


def check_output(index: object, count: int, name: str) -> None:
    """Refuse anything but the number of one of `count` outputs."""
    if not isinstance(index, Integral) or not -count <= int(index) < count:
        raise ValueError(f"{name} must be an output's number, 0 to {count - 1}; got {index!r}.")


@dataclass(frozen=True)
class LookAhead:
    """E[G] at r decisions once outcomes are seen: `mean + slopes @ ε`, with ε standard normal.

    Attributes:
        x: `... x r x d`.
        mean: `... x r x m`.
        slopes: `... x r x m x len(ε)`.
    """

    x: Tensor
    mean: Tensor
    slopes: Tensor

    def map(self, value: Callable[[LookAhead], Tensor], elements_per_decision: int) -> Tensor:
        """Apply `value` to chunks of the candidates, since it needs more room than they do."""
        count, device = len(self.x), self.x.device
        elements = self.mean.shape[1:-1].numel() * elements_per_decision
        if count <= rows_per_chunk(count, elements, device):
            return value(self)

        def value_of(rows: Tensor) -> Tensor:
            return value(LookAhead(self.x[rows], self.mean[rows], self.slopes[rows]))

        return map_rows(value_of, torch.arange(count, device=device), elements)


@dataclass(frozen=True)
class Measure:
    """One number for each decision, computed from its outputs: the utility, or a constraint.

    Attributes:
        function: How.
        weights: Its m slopes in the outputs if it is linear in them, or None.
        unit: A typical size of its changes: the model's batch shape, then 1.
    """

    function: Function
    weights: Tensor | None
    unit: Tensor

    @classmethod
    def linear(cls, function: Function, weights: Tensor, outputs: AveragedOutputs) -> Measure:
        unit = (outputs.unit * weights).norm(dim=-1)
        return cls(function, weights, torch.where(unit > 0, unit, 1.0))

    @classmethod
    def probed(cls, function: Function, outputs: AveragedOutputs, name: str) -> Measure:
        """Check a user's function at the simulated decisions, and see if it is linear."""
        x, Y = outputs.train_x, outputs.train_means.unsqueeze(0)
        values = function(Y, x)
        if not isinstance(values, Tensor) or values.shape != Y.shape[:-1]:
            got = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(
                f"{name} must map samples of shape {tuple(Y.shape)} to one value a point, of shape "
                f"{tuple(Y.shape[:-1])}, as `lambda Y: Y[..., 1] - 0.5` does; got {got}."
            )
        if not values.is_floating_point() or values.isnan().any():
            raise ValueError(
                f"{name} must give floating-point numbers, and no NaN, at the simulated decisions. "
                "For a constraint, write `Y[..., 1] - 0.5` in place of `Y[..., 1] <= 0.5`."
            )
        weights = _linear_weights(function, outputs)
        if weights is not None:
            return cls.linear(function, weights, outputs)
        unit = values[0].detach().std(-1, correction=0, keepdim=True)
        return cls(function, None, torch.where(unit > 0, unit, 1.0))

    def at(self, mean: Tensor, x: Tensor) -> Tensor:
        """The `... x r` values at `... x r x m` means."""
        return self.function(mean.unsqueeze(0), x).squeeze(0)

    def slopes(self, look: LookAhead) -> Tensor:
        """The `... x r x len(ε)` slopes of a linear measure."""
        assert self.weights is not None
        return (look.slopes * self.weights.unsqueeze(-1)).sum(-2)

    def sampled(self, look: LookAhead, samples: Tensor, origin: Tensor | float = 0.0) -> Tensor:
        """The `... x r x samples` values that draws of ε lead to, less `origin`."""
        if self.weights is not None:
            now = self.at(look.mean, look.x) - origin
            return now.unsqueeze(-1) + self.slopes(look) @ samples.mT
        means = look.mean + (look.slopes @ samples.mT).movedim(-1, 0)
        return (self.function(means, look.x) - origin).movedim(0, -1)

    def deviation(self, mean: Tensor, x: Tensor, covariance: Tensor, unit: Tensor) -> Tensor:
        """The `... x r` standard deviations under `... x r x m x m` covariances of the outputs.

        A nonlinear measure is taken as linear over one deviation to either side of `mean`.
        """
        if self.weights is not None:
            variance = covariance @ self.weights @ self.weights / self.unit**2
            return self._root(variance.clamp_min(0))
        definite = make_definite(covariance, unit.square())
        steps = torch.linalg.cholesky_ex(definite).L.movedim(-1, 0)
        changes = self.function(mean + torch.cat([steps, -steps]), x) - self.at(mean, x)
        return self.length(changes.movedim(0, -1)) / math.sqrt(2)

    def length(self, parts: Tensor) -> Tensor:
        """The `... x r` Euclidean lengths of `... x r x any` parts, never quite zero."""
        return self._root((parts / self.unit.unsqueeze(-1)).square().sum(-1))

    def _root(self, variance: Tensor) -> Tensor:
        """From a variance in squared `unit`s, in which float32 cannot underflow, to raw units."""
        return self.unit * (variance + torch.finfo(variance.dtype).eps ** 2).sqrt()


def _linear_weights(function: Function, outputs: AveragedOutputs) -> Tensor | None:
    """The slopes of `function`, if it is linear up to rounding near the data and far from it."""
    m, x = outputs.count, outputs.train_x.flatten(end_dim=-2)
    x = x[torch.arange(_PROBES, device=x.device) % len(x)]
    centre = outputs.train_means.reshape(-1, m).mean(0)
    reach = _REACH * outputs.unit.reshape(-1, m).amax(0) + 2 * centre.abs()
    with torch.device("cpu"):
        normal = draw_sobol_normal_samples(m, _PROBES, dtype=torch.float64, seed=0)
        sizes = torch.logspace(-6, 0, _PROBES, dtype=torch.float64).unsqueeze(-1)
    offsets = reach * (sizes * normal).to(reach)
    try:
        base = function(centre.expand(1, _PROBES, m), x)[0]
        along = function((centre + reach.diag()).unsqueeze(-2), x[:1])[:, 0]
        values = function((centre + offsets).unsqueeze(0), x)[0]
    except (ValueError, RuntimeError):
        # It takes only likely outputs, or only the model's batch shape.
        return None
    weights = (along - base[0]) / reach
    size = base.abs() + (centre.abs() + offsets.abs()) @ weights.abs()
    errors = (values - base - offsets @ weights).abs()
    tolerance = 16 * (m + 1) * torch.finfo(errors.dtype).eps * size
    return weights if weights.isfinite().all() and (errors <= tolerance).all() else None


class Goal:
    """A utility to maximise, and the constraints on it.

    Attributes:
        outputs: What they are computed from.
        needed: The numbers of the groups of outputs that matter to either.
        is_separable: Whether all are linear, and independent but for parallel constraints.
    """

    def __init__(self, utility: Measure, constraints: list[Measure], outputs: AveragedOutputs):
        self.utility, self.constraints, self.outputs = utility, constraints, outputs
        # Parallel constraints bound one variable: their numbers from above, and from below.
        self._intervals: list[tuple[list[int], list[int]]] = []
        for number, constraint in enumerate(constraints):
            for above, below in self._intervals:
                if side := _parallel(constraints[above[0]], constraint, outputs):
                    (above if side > 0 else below).append(number)
                    break
            else:
                self._intervals.append(([number], []))
        distinct = [utility, *(constraints[above[0]] for above, _ in self._intervals)]
        used = [group for measure in distinct for group in _groups_used(measure, outputs)]
        self.needed = sorted(set(used)) or [0]
        is_linear = all(measure.weights is not None for measure in distinct)
        self.is_separable = is_linear and len(used) == len(set(used))

    def chance(self, margins: list[Tensor]) -> Tensor:
        """The chance that all constraints hold, from each one's slack in standard deviations.

        Constraints that are not parallel count as independent.
        """
        chances = [
            ndtr(upper) if lower is None else (ndtr(upper) - ndtr(lower)).clamp_min(0)
            for lower, upper in self._limits(margins)
        ]
        return math.prod(chances[1:], start=chances[0])

    def log_chance(self, margins: list[Tensor]) -> Tensor:
        """The logarithm of `chance`, with a gradient far into the tails."""
        total = torch.zeros_like(margins[0])
        for lower, upper in self._limits(margins):
            log_upper = log_ndtr(upper)
            total = total + log_upper
            if lower is not None:
                gap = (log_ndtr(lower) - log_upper).clamp_max(-torch.finfo(upper.dtype).eps)
                total = total + log1mexp(gap)
        return total

    def _limits(self, margins: list[Tensor]) -> Iterator[tuple[Tensor | None, Tensor]]:
        """Bounds on standard normals, mirrored into the lower tail, where they are precise."""
        for above, below in self._intervals:
            a = reduce(torch.minimum, [margins[number] for number in above])
            if below:
                b = reduce(torch.minimum, [margins[number] for number in below])
                yield -torch.maximum(a, b), torch.minimum(a, b)
            else:
                yield None, a


def _parallel(a: Measure, b: Measure, outputs: AveragedOutputs) -> int:
    """1 if two measures rise together, -1 if one falls as the other rises, and otherwise 0."""
    if a.weights is None or b.weights is None:
        return 0
    unit = outputs.unit.reshape(-1, outputs.count)[0]
    first, second = ((w * unit) / (w * unit).norm() for w in (a.weights, b.weights))
    return next((s for s in (1, -1) if torch.allclose(first, s * second, atol=1e-6)), 0)


def _groups_used(measure: Measure, outputs: AveragedOutputs) -> list[int]:
    if measure.weights is None or len(outputs.groups) == 1:
        return list(range(len(outputs.groups)))
    by_group = measure.weights.split(outputs.sizes)
    return [i for i, weights in enumerate(by_group) if weights.any()]
