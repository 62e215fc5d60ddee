"""What the regime-aware acquisitions share: arguments, pending points, chunks and caches."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import cast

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
from botorch_regime.models.checks import POINT_COLUMNS, check_finite, check_width, checked_points
from botorch_regime.models.linalg import block_diagonal, caching, concatenate, map_rows
from botorch_regime.models.posterior import as_rows
from botorch_regime.models.reading.groups import Reference
from botorch_regime.models.reading.loading import LoadsWholeGPs
from botorch_regime.models.reading.outputs import AveragedOutputs

Objective = Callable[..., Tensor]
"""As BoTorch's: maps `... x q x m` outputs, and their decisions as `X=`, to `... x q` values."""

# Base samples are drawn for this many outcomes, or for twice as many until that is enough.
_USUAL_OUTCOMES = 64


@dataclass(frozen=True)
class Baseline:
    """What candidates are compared with. It is computed once for a model and the settings.

    Attributes:
        goal: What is sought.
        level: The utility from which gains are counted, if the model decides it.
        references: For each group of outputs that is needed, G at `r` further decisions.
        covariances: The `... x r x m x m` covariances of the outputs there, if they are needed.
    """

    goal: Goal
    level: Tensor | None = None
    references: dict[int, Reference] = field(default_factory=dict)
    covariances: Tensor | None = None


class LookAheadAcquisition(LoadsWholeGPs, AcquisitionFunction):
    """Values `batch x q x (d + k)` points by what their outcomes would teach about G.

    A subclass computes its `_baseline` once for a model, and the `_value` of a chunk of
    candidates from their `LookAhead`.

    Attributes:
        maximize_objective: The argument `maximize`. BoTorch's initialisers would take an attribute
            of that name to say which *acquisition* values are better, and start from the worst.
    """

    X_pending: Tensor | None  # type: ignore[assignment]
    noise_variance: Tensor | None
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
        self.num_base_samples = num_base_samples
        self.seed = seed
        self._cache: Baseline | None = None
        outputs = self._outputs()
        self._register_numbers("noise_variance", noise_variance, (outputs.count,), "an output")
        if self.noise_variance is not None and (self.noise_variance < 0).any():
            raise ValueError(f"`noise_variance` must not be negative; got {noise_variance}.")
        if num_base_samples < 2:
            raise ValueError(f"`num_base_samples` must be at least 2; got {num_base_samples}.")
        self.register_buffer("X_pending", None, persistent=False)
        self.set_X_pending(X_pending)
        self._goal(outputs)  # Refuses a bad objective or constraint now, not in the search.

    @property
    def X_baseline(self) -> Tensor:
        """The simulated points, where BoTorch's `sample_around_best` looks for them."""
        return self._outputs().train_X

    def objective(self, samples: Tensor, X: Tensor | None = None) -> Tensor:
        """The utility of `... x m` outputs: the objective, turned so that more is better."""
        if (transform := self.posterior_transform) is not None:
            total = (samples * transform.get_buffer("weights").to(samples)).sum(-1, keepdim=True)
            samples = total + cast(float, transform.offset)
        if self.given_objective is None:
            values = samples[..., self.objective_index or 0]
        else:
            values = self.given_objective(samples, X=X)
        return values if self.maximize_objective else -values

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Set the `p x (d + k)` points whose outcomes are awaited."""
        if X_pending is not None:
            check_width(X_pending, self.X_baseline.shape[-1], POINT_COLUMNS, "X_pending")
            check_finite(X_pending, "X_pending")
        with caching():
            super().set_X_pending(X_pending)

    def forward(self, X: Tensor) -> Tensor:
        """Map `batch x q x (d + k)` points to `batch` values.

        `batch` is any shape that broadcasts with the model's. An ensemble's values are averaged.
        """
        baseline = self._current_baseline()
        outputs, is_mixture = baseline.goal.outputs, is_ensemble(self.model)
        X = checked_points(X, outputs.train_X, POINT_COLUMNS)
        X = X if X.dim() > 2 else X.unsqueeze(0)
        if self.X_pending is not None:
            X = torch.cat([self.X_pending.to(X).expand(*X.shape[:-2], -1, -1), X], dim=-2)
        q = X.shape[-2]
        if not q:
            raise ValueError(f"`X` must hold at least one point a set; got {tuple(X.shape)}.")
        rows, shape = as_rows(X.unsqueeze(-3) if is_mixture else X, outputs.batch_shape)
        if not len(rows):
            return rows.sum((-2, -1)).reshape(shape[:-1] if is_mixture else shape)
        members = shape.numel() // len(rows)
        decisions = q + max((len(each.x) for each in baseline.references.values()), default=0)
        elements = members * q * max(outputs.elements_per_point, decisions * outputs.count**2)

        def value(chunk: Tensor) -> Tensor:
            return self._value(baseline, self._look_ahead(baseline, chunk))

        values = map_rows(value, rows, elements).reshape(shape)
        if not is_mixture:
            return values
        return logmeanexp(values, dim=-1) if self._log else values.mean(-1)

    @abstractmethod
    def _baseline(self, goal: Goal) -> Baseline:
        """What candidates are compared with."""

    @abstractmethod
    def _value(self, baseline: Baseline, look: LookAhead) -> Tensor:
        """The values of a chunk of sets of points, pending ones included."""

    def _look_ahead(self, baseline: Baseline, X: Tensor) -> LookAhead:
        """G at the x of `X`, then at the references. Outputs that do not matter stay at zero."""
        outputs, references, q = baseline.goal.outputs, baseline.references, X.shape[-2]
        x = X[..., : outputs.x_dim]
        if references:
            fixed = next(iter(references.values())).x
            x = torch.cat([x, fixed.expand(*x.shape[:-2], -1, -1)], dim=-2)
        noises: Sequence[Tensor | None] = [None] * len(outputs.groups)
        if self.noise_variance is not None:
            noises = self.noise_variance.to(X).expand(outputs.count).split(outputs.sizes)
        means, blocks = [], []
        for i, (group, m) in enumerate(zip(outputs.groups, outputs.sizes, strict=True)):
            if i not in baseline.goal.needed:
                means.append(x.new_zeros(*x.shape[:-1], m))
                blocks.append(x.new_zeros(*x.shape[:-1], m, 0))
                continue
            mean, cross, covariance, noise = group.experiment(X, noises[i], references.get(i))
            means.append(mean)
            slopes = experiment_slopes(cross, covariance, noise, group.magnitude)
            blocks.append(slopes.unflatten(-2, (-1, m)))
        if len(blocks) == 1:
            return LookAhead(x, means[0], blocks[0])
        # Each point keeps its ε when another joins the set, which greedy searches rely on.
        split = [block.unflatten(-1, (q, block.shape[-1] // q)).movedim(-2, -3) for block in blocks]
        return LookAhead(x, concatenate(means), block_diagonal(split).movedim(-3, -2).flatten(-2))

    def _samples(self, look: LookAhead) -> Tensor:
        """The fixed `samples x len(ε)` draws of ε."""
        slopes, width = look.slopes, _USUAL_OUTCOMES
        while width < slopes.shape[-1]:
            width *= 2
        samples = _draw(self.num_base_samples, width, self.seed, slopes.dtype, slopes.device)
        return samples[:, : slopes.shape[-1]]

    def _outputs(self) -> AveragedOutputs:
        if self.averaged_model.model is not self.model:
            self.averaged_model.model = self.model
        return self.averaged_model.outputs()

    def _current_baseline(self) -> Baseline:
        outputs = self._outputs()
        if outputs.carries_gradient:
            return self._baseline(self._goal(outputs))
        if self._cache is None or self._cache.goal.outputs is not outputs:
            with caching():
                self._cache = self._baseline(self._goal(outputs))
        return self._cache

    @caching()
    def _goal(self, outputs: AveragedOutputs) -> Goal:
        utility = self._utility(outputs)
        constraints = [
            Measure.probed(_ignoring_x(constraint), outputs, f"`constraints[{i}]`")
            for i, constraint in enumerate(self.constraints or [])
        ]
        return Goal(utility, constraints, outputs)

    def _utility(self, outputs: AveragedOutputs) -> Measure:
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
            return Measure.probed(self.objective, outputs, "`objective`")
        sign = 1 if self.maximize_objective else -1
        return Measure.linear(self.objective, sign * weights, outputs)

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


@lru_cache(maxsize=8)
@caching()
def _draw(count: int, width: int, seed: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Quasi-random normal samples, whose first columns stay the same when `width` is doubled."""
    with torch.device("cpu"):
        samples = draw_sobol_normal_samples(width, count, dtype=torch.float64, seed=seed)
    # Centred, so that no posterior mean drifts on average, as none does in truth.
    samples = (samples - samples.mean(0)).to(device, dtype)
    if width > _USUAL_OUTCOMES:
        samples[:, : width // 2] = _draw(count, width // 2, seed, dtype, device)
    return samples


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
