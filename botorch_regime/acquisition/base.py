"""What the regime-aware acquisitions share: arguments, pending points, chunks and caches."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar, cast

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.safe_math import logmeanexp
from botorch.utils.sampling import draw_sobol_normal_samples
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_regime.acquisition.goal import (
    Constraint,
    Goal,
    Limits,
    LookAhead,
    Measure,
    check_output,
    read_constraints,
)
from botorch_regime.acquisition.lookahead import experiment_slopes
from botorch_regime.models.averaged_model import RegimeAveragedModel
from botorch_regime.models.linalg import (
    block_diagonal,
    caching,
    concatenate,
    map_rows,
    rows_per_chunk,
)
from botorch_regime.models.posterior import POINT_COLUMNS, as_rows, check_width, checked_points
from botorch_regime.models.reading.groups import Reference
from botorch_regime.models.reading.loading import load_nested_gps
from botorch_regime.models.reading.outputs import AveragedOutputs

Baseline = TypeVar("Baseline")
Objective = Callable[..., Tensor]
"""As BoTorch's: maps `... x q x m` outputs, and their decisions as `X=`, to `... x q` values."""

# Base samples for this many outcomes are drawn up front, so that `forward` need not use the host.
_USUAL_OUTCOMES = 64


@dataclass(frozen=True)
class Prepared(Generic[Baseline]):
    """All that an acquisition computes once for a model and its own settings."""

    outputs: AveragedOutputs
    goal: Goal
    baseline: Baseline


class LookAheadAcquisition(AcquisitionFunction, Generic[Baseline]):
    """Values `batch x q x (d + k)` points by what their outcomes would teach about G.

    A subclass computes its `_baseline` once for a model, and the `_value` of a chunk of
    candidates from their `LookAhead`.

    Attributes:
        maximize_objective: The argument `maximize`. BoTorch's initialisers would take an attribute
            of that name to say which *acquisition* values are better, and start from the worst.
    """

    X_pending: Tensor | None  # type: ignore[assignment]
    noise_variance: Tensor | None
    base_samples: Tensor
    constraints: list[Constraint] | None

    def __init__(
        self,
        model: Model,
        weights: Tensor,
        params: Tensor,
        *,
        noise_variance: float | Tensor | None,
        maximize: bool,
        X_pending: Tensor | None,
        X_baseline: Tensor | None,
        objective: Objective | None,
        objective_index: int | None,
        posterior_transform: PosteriorTransform | None,
        constraints: Sequence[Constraint] | Limits | None,
        num_base_samples: int,
        seed: int,
    ) -> None:
        averaged_model = RegimeAveragedModel(model, weights, params, X_baseline=X_baseline)
        super().__init__(model)
        self.averaged_model = averaged_model
        self.maximize_objective = maximize
        self.given_objective = objective
        self.objective_index = objective_index
        self.posterior_transform = posterior_transform
        self.constraints = constraints  # type: ignore[assignment]
        self.seed = seed
        self._cache: Prepared[Baseline] | None = None
        outputs = self._outputs()
        self._register_numbers("noise_variance", noise_variance, (outputs.count,), "an output")
        if self.noise_variance is not None and (self.noise_variance < 0).any():
            raise ValueError(f"`noise_variance` must not be negative; got {noise_variance}.")
        if num_base_samples < 2:
            raise ValueError(f"`num_base_samples` must be at least 2; got {num_base_samples}.")
        samples = self._draw(num_base_samples, _USUAL_OUTCOMES)
        self.register_buffer("base_samples", samples, persistent=False)
        self.register_buffer("X_pending", None, persistent=False)
        self.set_X_pending(X_pending)
        with caching():
            self._goal(outputs)  # Refuses a bad objective or constraint now, not in the search.

    @property
    def X_baseline(self) -> Tensor:
        """The simulated points, where BoTorch's `sample_around_best` looks for them."""
        return self._outputs().train_X

    def objective(self, samples: Tensor, X: Tensor | None = None) -> Tensor:
        """The utility of `... x m` outputs: the objective, turned so that more is better."""
        if self.objective_index is not None:
            values = samples[..., self.objective_index]
        elif (transform := self.posterior_transform) is not None:
            values = (samples * transform.get_buffer("weights").to(samples)).sum(-1)
            values = values + cast(float, transform.offset)
            samples = values.unsqueeze(-1)
        else:
            values = samples[..., 0]
        if self.given_objective is not None:
            values = self.given_objective(samples, X=X)
        return values if self.maximize_objective else -values

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Set the `p x (d + k)` points whose outcomes are awaited."""
        if X_pending is not None:
            check_width(X_pending, self.X_baseline.shape[-1], POINT_COLUMNS, "X_pending")
            if not X_pending.isfinite().all():
                raise ValueError("`X_pending` holds NaN or infinite values; remove those rows.")
        with caching():
            super().set_X_pending(X_pending)

    def forward(self, X: Tensor) -> Tensor:
        """Map `batch x q x (d + k)` points to `batch` values.

        `batch` is any shape that broadcasts with the model's. An ensemble's values are averaged.
        """
        prepared = self._prepared()
        outputs, is_mixture = prepared.outputs, is_ensemble(self.model)
        X = checked_points(X, outputs.train_X, POINT_COLUMNS)
        X = X if X.dim() > 2 else X.unsqueeze(0)
        if self.X_pending is not None:
            X = torch.cat([self.X_pending.to(X).expand(*X.shape[:-2], -1, -1), X], dim=-2)
        q = X.shape[-2]
        if not q:
            raise ValueError(f"`X` must hold at least one point a set; got {tuple(X.shape)}.")
        while q * outputs.count > self.base_samples.shape[-1]:
            self._double_base_samples()
        rows, shape = as_rows(X.unsqueeze(-3) if is_mixture else X, outputs.batch_shape)
        if not len(rows):
            return rows.sum((-2, -1)).reshape(shape[:-1] if is_mixture else shape)
        members = shape.numel() // len(rows)
        decisions = q + self._count_others(prepared.baseline)
        elements = q * max(outputs.elements_per_point, decisions * outputs.count**2)
        values = map_rows(lambda chunk: self._chunk(prepared, chunk), rows, members * elements)
        values = values.reshape(shape)
        if not is_mixture:
            return values
        return logmeanexp(values, dim=-1) if self._log else values.mean(-1)

    @abstractmethod
    def _baseline(self, outputs: AveragedOutputs, goal: Goal) -> Baseline:
        """What candidates are compared with."""

    @abstractmethod
    def _value(self, prepared: Prepared[Baseline], look: LookAhead) -> Tensor:
        """The values of a chunk of sets of points, pending ones included."""

    @abstractmethod
    def _elements_per_decision(self, goal: Goal, look: LookAhead) -> int:
        """The largest temporary that `_value` needs for one decision of one candidate."""

    def _others(self, baseline: Baseline) -> Mapping[int, Reference]:
        """For each needed group of outputs, G at further decisions to look ahead at."""
        return {}

    def _count_others(self, baseline: Baseline) -> int:
        return max((len(reference.x) for reference in self._others(baseline).values()), default=0)

    def _chunk(self, prepared: Prepared[Baseline], X: Tensor) -> Tensor:
        look = self._look_ahead(prepared, X)
        elements = look.mean.shape[1:-1].numel() * self._elements_per_decision(prepared.goal, look)
        if len(X) <= rows_per_chunk(len(X), elements, X.device):
            return self._value(prepared, look)
        # Looking ahead is cheapest for many candidates at once, but sampling needs more room.
        numbers = torch.arange(len(X), device=X.device)
        return map_rows(lambda rows: self._value(prepared, look[rows]), numbers, elements)

    def _look_ahead(self, prepared: Prepared[Baseline], X: Tensor) -> LookAhead:
        """G at the x of `X`, then at `_others`. Outputs that do not matter are left at zero."""
        outputs, others, q = prepared.outputs, self._others(prepared.baseline), X.shape[-2]
        x = X[..., : outputs.x_dim]
        if others:
            fixed = next(iter(others.values())).x
            x = torch.cat([x, fixed.expand(*x.shape[:-2], -1, -1)], dim=-2)
        noise = self.noise_variance
        noise = None if noise is None else noise.to(X).expand(outputs.count)
        means, blocks = [], []
        for i, (group, columns) in enumerate(zip(outputs.groups, outputs.columns, strict=True)):
            m = columns.stop - columns.start
            if i not in prepared.goal.needed:
                means.append(x.new_zeros(*x.shape[:-1], m))
                blocks.append(x.new_zeros(*x.shape[:-1], m, 0))
                continue
            experiment = group.experiment(
                X, None if noise is None else noise[columns], others.get(i)
            )
            means.append(experiment.mean)
            slopes = experiment_slopes(experiment.cross, experiment.covariance, group.magnitude)
            blocks.append(slopes.unflatten(-2, (-1, m)))
        if len(blocks) == 1:
            return LookAhead(x, means[0], blocks[0])
        # Each point keeps its ε when another joins the set, which greedy searches rely on.
        split = [block.unflatten(-1, (q, block.shape[-1] // q)).movedim(-2, -3) for block in blocks]
        return LookAhead(x, concatenate(means), block_diagonal(split).movedim(-3, -2).flatten(-2))

    def _samples(self, look: LookAhead) -> Tensor:
        """The fixed `samples x len(ε)` draws of ε."""
        return self.base_samples[:, : look.slopes.shape[-1]].to(look.slopes)

    def _outputs(self) -> AveragedOutputs:
        if self.averaged_model.model is not self.model:
            self.averaged_model.model = self.model
        return self.averaged_model.outputs()

    def _prepared(self) -> Prepared[Baseline]:
        outputs = self._outputs()
        if self._cache is not None and self._cache.outputs is outputs:
            return self._cache
        with caching():
            goal = self._goal(outputs)
            if not outputs.carries_gradient:
                self._cache = Prepared(outputs, goal, self._baseline(outputs, goal))
                return self._cache
        return Prepared(outputs, goal, self._baseline(outputs, goal))

    def _goal(self, outputs: AveragedOutputs) -> Goal:
        weights = self._objective_weights(outputs)
        if weights is not None and not self.constraints:
            return Goal(Measure.linear(self.objective, weights, outputs), [], outputs)
        means = outputs.mean(outputs.train_x)
        if weights is None:
            utility = Measure.probed(self.objective, outputs, means, "`objective`")
        else:
            utility = Measure.linear(self.objective, weights, outputs)
        constraints = [
            Measure.probed(_ignoring_x(constraint), outputs, means, f"`constraints[{i}]`")
            for i, constraint in enumerate(self.constraints or [])
        ]
        return Goal(utility, constraints, outputs)

    def _objective_weights(self, outputs: AveragedOutputs) -> Tensor | None:
        """The utility's slopes in the outputs, or None if a user's function decides them."""
        count, index, transform = outputs.count, self.objective_index, self.posterior_transform
        weights = outputs.unit.new_zeros(count)
        if index is not None:
            if transform is not None or self.given_objective is not None:
                raise ValueError(
                    "`objective_index` chooses the objective by itself; leave out `objective` "
                    "and `posterior_transform`."
                )
            check_output(index, count, "`objective_index`")
            weights[index] = 1
        elif transform is not None:
            weights = _transform_weights(transform, count).to(weights)
        elif count == 1:
            weights[0] = 1
        elif self.given_objective is None:
            raise UnsupportedError(
                f"The model has {count} outputs. Say what to optimise with `objective_index`, "
                "`objective` or `posterior_transform`."
            )
        if self.given_objective is not None:
            return None
        return weights if self.maximize_objective else -weights

    @caching()
    def _double_base_samples(self) -> None:
        count, width = self.base_samples.shape
        extra = self._draw(count, 2 * width)[:, width:]
        self.base_samples = torch.cat([self.base_samples.to(extra), extra], dim=-1)

    @caching()
    def _register_numbers(
        self, name: str, value: float | Tensor | None, shape: tuple[int, ...], each: str
    ) -> None:
        """Keep `value`, which is one number or has the given `shape`, as a buffer."""
        tensor = None
        if value is not None:
            like = self.X_baseline
            tensor = torch.as_tensor(value, dtype=like.dtype, device=like.device).detach().clone()
            tensor = tensor.reshape(()) if tensor.numel() == 1 else tensor
            if tensor.shape not in ((), shape) or not tensor.isfinite().all():
                raise ValueError(f"`{name}` must be one finite number, or one {each}; got {value}.")
        self.register_buffer(name, tensor)

    @caching()
    def _draw(self, count: int, width: int) -> Tensor:
        with torch.device("cpu"):
            samples = draw_sobol_normal_samples(width, count, dtype=torch.float64, seed=self.seed)
        # Centred, so that no posterior mean drifts on average, as none does in truth.
        return (samples - samples.mean(0)).to(self.X_baseline)

    def _load_from_state_dict(
        self, state_dict: Mapping[str, Tensor], prefix: str, *rest: object
    ) -> None:
        load_nested_gps(self.model, state_dict, f"{prefix}model.")
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def __setattr__(self, name: str, value: object) -> None:
        # Every argument can be reassigned under its own name.
        if name == "maximize":
            name = "maximize_objective"
        elif name == "objective":
            name = "given_objective"
        elif name == "constraints":
            value = read_constraints(value, self._outputs().count)  # type: ignore[arg-type]
        if name not in ("_cache", "X_pending", "training"):
            self.__dict__["_cache"] = None
        super().__setattr__(name, value)  # type: ignore[arg-type]

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_cache": None}


def _ignoring_x(constraint: Constraint) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda Y, x: constraint(Y)


def _transform_weights(transform: PosteriorTransform, count: int) -> Tensor:
    if (
        type(transform) is not ScalarizedPosteriorTransform
        or transform.get_buffer("weights").numel() != count
    ):
        raise UnsupportedError(
            "`posterior_transform` must be a ScalarizedPosteriorTransform with one weight for "
            f"each of the model's {count} outputs; got {transform!r}. Pass any other function "
            "of the outputs as `objective`."
        )
    weights = transform.get_buffer("weights").detach()
    if not (weights.is_meta or (weights.any() and weights.isfinite().all())):
        raise ValueError("The weights of `posterior_transform` must be finite, and one not zero.")
    return weights
