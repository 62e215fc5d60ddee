"""The paper's regime-aware expected improvement, and its logarithm."""

import math
from collections.abc import Iterator, Sequence

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils.safe_math import logmeanexp
from torch import Tensor

from botorch_regime.acquisition.base import Baseline, LookAheadAcquisition, Objective
from botorch_regime.acquisition.goal import Constraint, Goal, Limits, LookAhead, Measure
from botorch_regime.acquisition.lookahead import excess, log_excess

# The width of the smoothed kink at zero improvement, in prior standard deviations.
_TEMPERATURE = 1e-8
# The width of the smoothed maximum over a set, in logarithms.
_MAX_TEMPERATURE = 1e-2
# The width of the smoothed edge of a constraint, in standard deviations of its samples.
_EDGE_TEMPERATURE = 2e-2
# While nothing is feasible, the value to beat is this many `unit`s under the worst.
_INFEASIBLE_COST = 3.0


class RegimeAwareEI(LookAheadAcquisition):
    """Expected improvement of E[G(x)] from simulating at (x, λ).

    One point with nothing pending has a closed form. Otherwise the value is that of the best
    x of the set, pending points included, once all their outcomes are seen. With constraints, an
    x improves only if its E[G] will then be feasible.

        EI(x, λ) = Δ Φ(Δ / σ̃) + σ̃ φ(Δ / σ̃),    σ̃ = |Cov[G(x), Z(x, λ)]| / sqrt(Var[Z(x, λ)] + noise)

    Here Δ is by how much E[G(x)] beats `best_f`. It is the acquisition of
    Xia, Wang, Wang and Ng, "An Online Non-Stationary Simulation Optimization Approach Based on
    Regime Switching".

    Example:
        >>> X = torch.rand(12, 2, dtype=torch.float64)  # columns: x, then λ
        >>> model = JointGP(X, -((X[:, :1] - X[:, 1:]) ** 2), param_dim=1)
        >>> weights, params = X.new_tensor([[0.7, 0.3]]), X.new_tensor([[[0.3], [0.7]]])
        >>> RegimeAwareEI(model, weights, params)(X[:5, None]).shape
        torch.Size([5])

    Args:
        model: Any model over (x, λ), λ last, with a Gaussian posterior, or a list of them.
        weights: `N x R` probabilities of the next regime; each row sums to one.
        params: `N x R x k` input parameters of each draw and regime.
        best_f: The objective's value to improve on. By default, the best among the simulated x
            that look feasible. While none does, any feasible x counts as a large improvement.
        noise_variance: Variance of the next replication mean, in raw units; one number, or one
            an output. By default the model's, or a local average if it differs by point.
        maximize: Whether a larger objective is better.
        X_pending: `p x (d + k)` points whose outcomes are awaited.
        posterior_transform: A `ScalarizedPosteriorTransform` that gives the objective.
        objective: Or any function of the outputs' averages, such as a `GenericMCObjective`.
            Its `X` holds decisions, without λ.
        objective_index: Or the number of the output to optimise.
        constraints: Callables on the `... x m` averages of all outputs, at most zero where
            feasible; or `{output: (lower, upper)}`, with None for no limit.
        eta: Where outcomes are sampled, the width of the constraints' smoothed edges, in their
            own units. By default a fiftieth of the samples' spread.
        X_baseline: The `n x (d + k)` simulated points; by default the model's training points.
        num_base_samples: Quasi-random outcomes that value a set of several points.
        seed: Fixes those outcomes.
    """

    best_f: Tensor | None
    eta: Tensor | None

    def __init__(
        self,
        model: Model,
        weights: Tensor,
        params: Tensor,
        best_f: float | Tensor | None = None,
        noise_variance: float | Tensor | None = None,
        maximize: bool = True,
        X_pending: Tensor | None = None,
        *,
        posterior_transform: PosteriorTransform | None = None,
        objective: Objective | None = None,
        objective_index: int | None = None,
        constraints: Sequence[Constraint] | Limits | None = None,
        eta: float | Tensor | None = None,
        X_baseline: Tensor | None = None,
        num_base_samples: int = 512,
        seed: int = 0,
    ) -> None:
        super().__init__(
            model,
            weights,
            params,
            noise_variance=noise_variance,
            maximize=maximize,
            X_pending=X_pending,
            X_baseline=X_baseline,
            objective=objective,
            objective_index=objective_index,
            posterior_transform=posterior_transform,
            constraints=constraints,
            num_base_samples=num_base_samples,
            seed=seed,
        )
        batch_shape = self._outputs().batch_shape
        self._register_numbers("best_f", best_f, batch_shape, "a member of the model's batch")
        self._register_numbers("eta", eta, (len(self.constraints or []),), "a constraint")
        if self.eta is not None and (self.eta <= 0).any():
            raise ValueError(f"`eta` must be positive; got {eta}.")

    def _baseline(self, goal: Goal) -> Baseline:
        if self.best_f is not None:
            return Baseline(goal)
        x = goal.outputs.train_x
        means = goal.outputs.mean(x)
        utilities = goal.utility.at(means, x)
        floor = utilities.amin(-1, keepdim=True) - _INFEASIBLE_COST * goal.utility.unit
        for constraint in goal.constraints:
            utilities = torch.where(constraint.at(means, x) <= 0, utilities, floor)
        return Baseline(goal, utilities.amax(-1, keepdim=True))

    def _value(self, baseline: Baseline, look: LookAhead) -> Tensor:
        goal, best = baseline.goal, baseline.level
        if best is None:
            assert self.best_f is not None
            best = self.best_f if self.maximize_objective else -self.best_f
            best = best.to(look.mean).unsqueeze(-1)
        if goal.is_separable and look.mean.shape[-2] == 1:
            return self._closed_form(goal, look, best).squeeze(-1)
        elements = self.num_base_samples * goal.outputs.count
        return look.map(lambda part: self._sampled(goal, part, best), elements)

    def _closed_form(self, goal: Goal, look: LookAhead, best: Tensor) -> Tensor:
        def spread(measure: Measure) -> Tensor:
            return measure.length(measure.slopes(look))

        sigma = spread(goal.utility)
        z = (goal.utility.at(look.mean, look.x) - best) / sigma
        margins = [-each.at(look.mean, look.x) / spread(each) for each in goal.constraints]
        if self._log:
            log_value = log_excess(z) + sigma.log()
            return log_value + goal.log_chance(margins) if margins else log_value
        value = sigma * excess(z)
        return value * goal.chance(margins) if margins else value

    def _sampled(self, goal: Goal, look: LookAhead, best: Tensor) -> Tensor:
        samples = self._samples(look)
        improvements = goal.utility.sampled(look, samples, best)
        log_steps = self._log_feasible(goal, look, samples)
        if not self._log:
            gains = improvements.clamp_min(0)
            for log_step in log_steps:
                gains = gains * log_step.exp()
            return gains.amax(-2).mean(-1)
        # BoTorch's fat-tailed smoothing keeps a gradient where no sample improves. Its
        # temperatures are absolute, so measure improvements in prior standard deviations.
        unit = goal.utility.unit
        log_gains = sum(log_steps, start=_log_fatplus(improvements / unit.unsqueeze(-1)))
        return logmeanexp(_fatmax(log_gains), dim=-1) + unit.log().squeeze(-1)

    def _log_feasible(self, goal: Goal, look: LookAhead, samples: Tensor) -> Iterator[Tensor]:
        """For each constraint, the log of a smooth indicator that each sample meets it."""
        for i, constraint in enumerate(goal.constraints):
            values = constraint.sampled(look, samples)
            if self.eta is None:
                spread = constraint.length(values - values.mean(-1, keepdim=True)).unsqueeze(-1)
                width = _EDGE_TEMPERATURE / math.sqrt(len(samples)) * spread
            else:
                width = self.eta.to(values).expand(len(goal.constraints))[i]
            yield _log_step(-values / width)


class LogRegimeAwareEI(RegimeAwareEI):
    """The logarithm of `RegimeAwareEI`, with the same arguments.

    Prefer it with gradient-based optimisers: it keeps a slope where EI underflows to zero.

    Example:
        >>> X = torch.rand(12, 2, dtype=torch.float64)  # columns: x, then λ
        >>> model = JointGP(X, -((X[:, :1] - X[:, 1:]) ** 2), param_dim=1)
        >>> weights, params = X.new_tensor([[0.7, 0.3]]), X.new_tensor([[[0.3], [0.7]]])
        >>> LogRegimeAwareEI(model, weights, params)(X[:5, None]).shape
        torch.Size([5])
    """

    _log = True


def _log_step(z: Tensor) -> Tensor:
    """log((1 + z / sqrt(1 + z²)) / 2): a step whose fat tail leads back to feasibility."""
    return z.asinh() - torch.hypot(z, z.new_ones(())).log() - math.log(2)


def _fatmax(x: Tensor) -> Tensor:
    """BoTorch's `fatmax` over the second-last axis, without its check on the host."""
    top = x.amax(-2)
    gaps = (top.unsqueeze(-2) - x) / _MAX_TEMPERATURE
    return top + _MAX_TEMPERATURE * (1 + gaps + gaps.square() / 2).reciprocal().sum(-2).log()


def _log_fatplus(x: Tensor) -> Tensor:
    """BoTorch's `log_fatplus`, summed in logarithms so that float32 keeps its far tail."""
    z = x / _TEMPERATURE
    cauchy = math.log(0.1) - 2 * torch.hypot(z, z.new_ones(())).log()
    # Below -30, softplus is exp.
    log_softplus = torch.nn.functional.softplus(z.clamp_min(-30)).log() + (z + 30).clamp_max(0)
    return torch.logaddexp(log_softplus, cauchy) + math.log(_TEMPERATURE)
