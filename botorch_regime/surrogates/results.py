"""The results of all trials, and what each says of a quantity that a GP models."""

from __future__ import annotations

import bisect
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from botorch_regime.forecast.draws import steps_between_slices, variance_if_even
from botorch_regime.problem.objective import Limit
from botorch_regime.problem.statement import Statement
from botorch_regime.problem.trials import Output, TrialResult, group_means

_FEWEST_SLICES = 10


class Pairing(NamedTuple):
    """A trial's part in a race.

    Attributes:
        series: The position of its series.
        stream: The id of the trial whose random numbers it runs on.
        place: How many ran on those before it. It is -k for an audit of the k-th round, which only
            finds the exact outputs of a decision (see `search/sharing.py`).
    """

    series: int
    stream: int
    place: int


class Entry(NamedTuple):
    """A trial of a race. It has no `result` while it is pending."""

    pairing: Pairing
    point: np.ndarray
    result: TrialResult | None


@dataclass
class Results:
    """Finished and failed trials.

    Attributes:
        finished: The first `num_frozen` are held by a GP and keep their places. The rest stand in
            order of id, so that a run does not depend on which worker was quickest.
        stale: Those of an earlier simulator, which are kept only to be shown.
        pairings: By id, for every trial that has been issued for a race.
        race_from: The first id of the present budget. Earlier races are over.
        arrivals: The results in the order that they came, each with the position in `everything`
            that it then took. A checkpoint only has to append to this list.
    """

    finished: list[TrialResult] = field(default_factory=list)
    num_frozen: int = 0
    stale: list[TrialResult] = field(default_factory=list)
    pairings: dict[int, Pairing] = field(default_factory=dict)
    race_from: int = 0

    def __post_init__(self) -> None:
        self.arrivals = list(enumerate(self.everything))

    @property
    def everything(self) -> list[TrialResult]:
        return [*self.stale, *self.finished]

    @property
    def output_names(self) -> tuple[str, ...]:
        """Those of the first result, which every later one has too."""
        return next((tuple(result.outputs) for result in self.finished if not result.failed), ())

    @property
    def latest_output_names(self) -> tuple[str, ...]:
        """Those of the latest result, which may be more than the first had."""
        return next((tuple(r.outputs) for r in reversed(self.finished) if not r.failed), ())

    def add(self, result: TrialResult) -> None:
        position = bisect.bisect(self.finished, result.id, self.num_frozen, key=lambda r: r.id)
        self.finished.insert(position, result)
        self.arrivals.append((len(self.stale) + position, result))

    def stream_of(self, trial_id: int) -> int:
        return self.pairings[trial_id].stream if trial_id in self.pairings else trial_id

    def races(self, pending: Mapping[int, np.ndarray] | None = None) -> dict[int, list[Entry]]:
        """By series, the present races' trials in order of id: the finished, and any `pending`."""
        trials: dict[int, tuple[np.ndarray, TrialResult | None]] = {
            result.id: (result.point, result)
            for result in self.finished
            if result.id >= self.race_from
        }
        trials |= {i: (point, None) for i, point in (pending or {}).items() if i >= self.race_from}
        found: dict[int, list[Entry]] = {}
        for i in sorted(filter(self.pairings.__contains__, trials)):
            if (pairing := self.pairings[i]).place >= 0:
                found.setdefault(pairing.series, []).append(Entry(pairing, *trials[i]))
        return found

    def freeze_order(self) -> None:
        self.num_frozen = len(self.finished)

    def replace(self, results: list[TrialResult]) -> None:
        """Keep only these. Every GP must then be built anew."""
        self.finished = results
        self.arrivals = list(enumerate(self.everything))
        self.num_frozen = 0


class Simulation(NamedTuple):
    """What a result says of one quantity, which one GP models.

    It has no replications if it says nothing finite, and NaN `variance` if it has one. The
    `kurtosis` is NaN too where only a summary was given. If it has been scaled, `mean` times
    `unit` is the value that the simulator gave. `meets_limits` goes by the trial's own means.
    It counts as one `sharing`-th of a result, if that many have had its random numbers.
    """

    id: int
    stage: int
    point: np.ndarray
    mean: float
    variance: float
    num_replications: int
    kurtosis: float = math.nan
    sharing: float = 1
    unit: float = 1.0
    meets_limits: bool = True

    @property
    def failed(self) -> bool:
        return not self.num_replications

    @property
    def is_boolean(self) -> bool:
        """Whether its replications are all 0 or 1, as their variance shows."""
        count = self.num_replications
        expected = self.mean * (1 - self.mean) * count / max(count - 1, 1)
        return count > 1 and math.isclose(self.variance, expected, rel_tol=1e-6, abs_tol=1e-12)

    def scaled(self, point: np.ndarray, unit: float) -> Simulation:
        """The same result at another point, and measured in another unit."""
        mean = self.mean / unit
        return self._replace(point=point, mean=mean, variance=self.variance / unit**2, unit=unit)


class Batch(NamedTuple):
    """Simulations as tensors."""

    points: Tensor
    means: Tensor
    variances: Tensor
    counts: Tensor
    kurtoses: Tensor
    sharing: Tensor

    @property
    def spreads(self) -> tuple[Tensor, Tensor, Tensor]:
        """What the model of the noise reads of each."""
        return self.variances, self.counts, self.kurtoses

    @classmethod
    def of(cls, simulations: Sequence[Simulation], device: torch.device) -> Batch:
        columns = list(zip(*simulations, strict=True))[2:8]
        return cls(*(as_tensor(np.array(column), device) for column in columns))


def as_tensor(array: Any, device: torch.device) -> Tensor:
    """A float64 copy in torch's own memory, whose alignment keeps results repeatable."""
    return torch.tensor(np.asarray(array, order="C"), dtype=torch.float64, device=device)


AnyResult = TypeVar("AnyResult", TrialResult, Simulation)


def successes(results: Sequence[AnyResult]) -> list[AnyResult]:
    return [result for result in results if not result.failed]


def thinned(simulations: list[Simulation], count: int) -> list[Simulation]:
    """At most `count`: the latest quarter of that, and the others evenly through the run."""
    if len(simulations) <= count:
        return simulations
    latest = count // 4
    spaced = np.linspace(0, len(simulations) - latest - 1, count - latest).round().astype(int)
    return [simulations[i] for i in spaced] + simulations[-latest:]


def weighty(simulations: Sequence[Simulation]) -> list[Simulation]:
    """Those that the default GP takes in."""
    return [each for each in simulations if each.num_replications and each.sharing < math.inf]


class Quantity(NamedTuple):
    """The mean of a weighted sum of outputs and variables, or of the worst replications of one.

    Attributes:
        terms: Names with their weights.
        maximize: Its direction if it is the objective, and otherwise None.
        cvar: The share of the replications, the best, that its mean leaves out.
        breach: A limit's direction and threshold. With them, it is the share of the replications
            that break the limit.
    """

    terms: tuple[tuple[str, float], ...]
    maximize: bool | None = None
    cvar: float | None = None
    breach: tuple[float, float] | None = None

    @classmethod
    def of_breach(cls, limit: Limit) -> Quantity:
        return cls(limit.terms, breach=(limit.direction, limit.threshold))

    @classmethod
    def of_output(
        cls, name: str, maximize: bool | None = None, cvar: float | None = None
    ) -> Quantity:
        return cls(((name, 1.0),), maximize, cvar)

    @classmethod
    def of_total(cls, limit: Limit, outputs: Collection[str]) -> Quantity:
        """The part of a total's terms that is simulated. It has none if they are all variables."""
        return cls(tuple((name, weight) for name, weight in limit.terms if name in outputs))

    def negated(self) -> Quantity:
        """Minus an objective, which is then wanted the other way."""
        return Quantity(tuple((name, -weight) for name, weight in self.terms), not self.maximize)

    def measure(
        self, result: TrialResult, statement: Statement, even_stream: int | None = None
    ) -> Simulation:
        """What `result` says of this quantity. An infinite mean is kept, with no replications.

        With `even_stream`, the variance allows for replications that it spread evenly over draws.
        """
        output = self.combined(result, statement)
        if output is not None and self.cvar is not None and math.isfinite(output.mean):
            output = self._tail(output)
        if output is None or not math.isfinite(output.mean):
            return Simulation(*result[:3], math.nan if output is None else output.mean, math.nan, 0)
        variance = output.variance
        if even_stream is not None and len(output.replications) == output.count >= _FEWEST_SLICES:
            variance = min(variance_if_even(output.replications, even_stream), variance)
        found = Simulation(*result[:3], output.mean, variance, output.count, _kurtosis(output))
        for limit in statement.objective.limits if self.maximize is not None else ():
            level = Quantity(limit.terms).combined(result, statement)
            if level is not None and limit.slack(level.mean) < 0:
                return found._replace(meets_limits=False)
        return found

    def noise(self, result: TrialResult, statement: Statement, stream: int) -> np.ndarray:
        """A vector whose product with that of a paired trial is the covariance of their means.

        It is empty if the replications were not kept in order.
        """
        output = self.combined(result, statement)
        if output is not None and self.cvar is not None:
            output = self._tail(output)
        if output is None or not 1 < output.count == len(output.replications):
            return np.empty(0)
        if output.count >= _FEWEST_SLICES:
            steps = steps_between_slices(output.replications, stream)
            return steps / math.sqrt(2 * len(steps) * output.count)
        deviations = output.replications - output.replications.mean()
        return np.asarray(deviations / math.sqrt(output.count * (output.count - 1)))

    def losses(self, result: TrialResult) -> np.ndarray:
        """The objective's replications, turned so that less is better."""
        replications = result.outputs[self.terms[0][0]].replications
        return -replications if self.maximize else replications

    def combined(self, result: TrialResult, statement: Statement) -> Output | None:
        """Its value, replication by replication; None if the result lacks a part of it."""
        total = self._sum(result, statement)
        if total is None or self.breach is None:
            return total
        if len(total.replications) < 2:
            return None
        direction, threshold = self.breach
        return Output.of((direction * (total.replications - threshold) < 0).astype(float))

    def _sum(self, result: TrialResult, statement: Statement) -> Output | None:
        outputs = result.outputs
        if len(self.terms) == 1 and self.terms[0][1] == 1 and self.terms[0][0] in outputs:
            return outputs[self.terms[0][0]]
        x, context, _ = statement.split(result.point)
        known = statement.decisions.named(statement.decisions.decode(x))
        known |= statement.context.named(statement.context.decode(context))
        if result.failed or any(
            name not in outputs and name not in known for name, _ in self.terms
        ):
            return None
        parts = [(weight, outputs[name]) for name, weight in self.terms if name in outputs]
        shift = sum(weight * known[name] for name, weight in self.terms if name not in outputs)
        count = max((output.count for _, output in parts), default=1)
        if all(len(output.replications) == output.count in (1, count) for _, output in parts):
            total = sum(weight * output.replications for weight, output in parts) + shift
            return Output.of(np.atleast_1d(total).astype(float))
        # Without the pairs of replications, the outputs count as independent.
        variances = [w**2 * o.variance * count / o.count for w, o in parts if o.count > 1]
        mean = shift + sum(weight * output.mean for weight, output in parts)
        return Output(mean, sum(variances) if variances else math.nan, count)

    def _tail(self, output: Output) -> Output | None:
        if len(output.replications) < 2:
            return None
        assert self.cvar is not None
        sign = -1 if self.maximize else 1
        losses = sign * output.replications
        worst = float(group_means(losses, np.array([0, self.cvar, 1]))[1])
        # The tail's mean is that of these terms, plus a threshold whose error is of second order.
        terms = np.maximum(losses - np.quantile(losses, self.cvar), 0) / (1 - self.cvar)
        return Output(sign * worst, float(terms.var(ddof=1)), output.count, terms)

    def to_state(self) -> dict[str, Any]:
        terms = [list(term) for term in self.terms]
        return self._asdict() | {"terms": terms, "breach": self.breach and list(self.breach)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Quantity:
        saved = cls(**state)
        terms = tuple(map(tuple, state["terms"]))
        return saved._replace(terms=terms, breach=saved.breach and tuple(state["breach"]))


def natural_range(simulations: Sequence[Simulation]) -> tuple[float, float]:
    """Zero and one where results reach those, or all lie between them as shares do."""
    means = [s.mean for s in simulations if not s.failed] or [math.nan]
    low, high = min(means), max(means)
    is_share = low >= 0 and 0.9 < high <= 1
    return 0 if is_share or low == 0 else -math.inf, 1 if is_share or high == 1 else math.inf


def _kurtosis(output: Output) -> float:
    """That of the replications; NaN if they are all equal, or were not kept."""
    values = output.replications
    if not (len(values) and 0 < output.variance < math.inf):
        return math.nan
    squares = np.square((values - values.sum() / len(values)) / math.sqrt(output.variance))
    return float(squares @ squares) / len(values)
