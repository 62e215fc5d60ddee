"""The knowledge gradient of the regime-averaged objective."""

from collections.abc import Sequence

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor
from torch.quasirandom import SobolEngine

from botorch_regime.acquisition.base import Baseline, LookAheadAcquisition, Objective
from botorch_regime.acquisition.goal import Constraint, Goal, Limits, LookAhead, Measure
from botorch_regime.acquisition.lookahead import ENVELOPE_NODES, knowledge_gradient
from botorch_regime.models.checks import check_bounds, check_width
from botorch_regime.models.linalg import caching

_GLOBAL, _SIMULATED, _LOCAL = 128, 32, 32
_ZOOMS = (0.3, 0.08, 0.02, 0.005)


class RegimeAwareKG(LookAheadAcquisition):
    """Expected rise in the optimum of E[G], wherever it lies, from simulating at (x, λ).

    The optimum is taken over a fixed set of reference decisions and the candidates' own x.
    One point with nothing pending has a closed form; a larger set is valued jointly.

    With constraints, a decision is worth its utility if it proves feasible, and otherwise less
    than any. So a simulation also gains by settling whether a good decision is feasible.

        KG(x', λ) = E[max_x (E[G(x)] + σ̃(x) ε)] − max_x E[G(x)],    ε standard normal

    Here σ̃(x) = Cov[G(x), Z(x', λ)] / sqrt(Var[Z(x', λ)] + noise), after Frazier, Powell and
    Dayanik (2009).

    Example:
        >>> X = torch.rand(12, 2, dtype=torch.float64)  # columns: x, then λ
        >>> model = JointGP(X, -((X[:, :1] - X[:, 1:]) ** 2), param_dim=1)
        >>> weights, params = X.new_tensor([[0.7, 0.3]]), X.new_tensor([[[0.3], [0.7]]])
        >>> RegimeAwareKG(model, weights, params)(X[:5, None]).shape
        torch.Size([5])

    Args:
        model: Any model over (x, λ), λ last, with a Gaussian posterior, or a list of them.
        weights: `N x R` probabilities of the next regime; each row sums to one.
        params: `N x R x k` input parameters of each draw and regime.
        noise_variance: As for `RegimeAwareEI`, and so are `maximize`, `X_pending`,
            `posterior_transform`, `objective`, `objective_index`, `constraints`, `X_baseline`,
            `num_base_samples` and `seed`.
        bounds: `2 x d`, or `2 x (d + k)` as given to `optimize_acqf`: where the decision may
            lie. By default, the range of the simulated x.
        reference_points: `m x d` decisions to use instead of the default set, which fills
            `bounds` and thickens around the optimum. Pass feasible ones if x is constrained
            or discrete.
    """

    bounds: Tensor | None
    reference_points: Tensor | None

    def __init__(
        self,
        model: Model,
        weights: Tensor,
        params: Tensor,
        noise_variance: float | Tensor | None = None,
        maximize: bool = True,
        X_pending: Tensor | None = None,
        *,
        bounds: Tensor | None = None,
        reference_points: Tensor | None = None,
        posterior_transform: PosteriorTransform | None = None,
        objective: Objective | None = None,
        objective_index: int | None = None,
        constraints: Sequence[Constraint] | Limits | None = None,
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
        like = self.X_baseline
        width = like.shape[-1]
        d = width - params.shape[-1]
        if bounds is not None:
            if reference_points is not None:
                raise ValueError("Pass `bounds` or `reference_points`, not both.")
            bounds = torch.as_tensor(bounds, dtype=like.dtype, device=like.device)
            check_bounds(bounds, d, width)
            bounds = bounds[:, :d]
        if reference_points is not None:
            check_width(reference_points, d, "x alone", "reference_points")
            if not reference_points.numel() or not reference_points.isfinite().all():
                raise ValueError("`reference_points` must hold at least one point, all finite.")
            reference_points = reference_points.flatten(end_dim=-2)
        with caching():
            for name, value in {"bounds": bounds, "reference_points": reference_points}.items():
                self.register_buffer(name, None if value is None else value.detach().clone())

    def _baseline(self, goal: Goal) -> Baseline:
        outputs = goal.outputs
        if self.reference_points is not None:
            x = self.reference_points.to(outputs.train_x)
        else:
            x = self._default_reference(goal)
        references = {i: outputs.groups[i].reference(x) for i in goal.needed}
        if not goal.constraints:
            return Baseline(goal, references=references)
        return Baseline(goal, _floor(goal, x), references, outputs.covariances(x))

    @torch.no_grad()
    def _default_reference(self, goal: Goal) -> Tensor:
        outputs = goal.outputs
        simulated = outputs.train_x.flatten(end_dim=-2)
        if outputs.train_x.dim() > 2:
            simulated = simulated.unique(dim=0)
        lower, upper = (
            simulated.aminmax(dim=0) if self.bounds is None else self.bounds.to(simulated)
        )
        with torch.device("cpu"):
            sobol = SobolEngine(outputs.x_dim, scramble=True, seed=self.seed)
            cube = sobol.draw(_GLOBAL, dtype=torch.float64).to(simulated)
        # Stretching the cube puts some points on the faces, where optima often lie.
        spread = (lower + (upper - lower) * (1.1 * cube - 0.05)).clamp(lower, upper)
        floor = _floor(goal, spread) if goal.constraints else None

        def best(x: Tensor, count: int) -> Tensor:
            mean = outputs.mean(x)
            worth = goal.utility.at(mean, x)
            if floor is not None:
                covariances = outputs.covariances(x)
                margins = [
                    -each.at(mean, x) / each.deviation(mean, x, covariances, outputs.unit)
                    for each in goal.constraints
                ]
                gain = (worth - floor).clamp_min(torch.finfo(x.dtype).tiny)
                worth = gain.log() + goal.log_chance(margins)
            # All the members of a batch share one set.
            return x[worth.reshape(-1, len(x)).mean(0).topk(min(count, len(x))).indices]

        points = torch.cat([spread, best(simulated, _SIMULATED).clamp(lower, upper)])
        incumbent = best(points, 1)
        for zoom in _ZOOMS:
            cloud = incumbent + zoom * (upper - lower) * (2 * cube[:_LOCAL] - 1)
            points = torch.cat([points, cloud.clamp(lower, upper)])
            incumbent = best(torch.cat([incumbent, points[-_LOCAL:]]), 1)
        return points

    def _value(self, baseline: Baseline, look: LookAhead) -> Tensor:
        goal = baseline.goal
        if goal.is_separable and not goal.constraints and look.slopes.shape[-1] == 1:
            return look.map(lambda part: _closed_form(goal.utility, part), ENVELOPE_NODES)
        elements = self.num_base_samples * goal.outputs.count
        return look.map(lambda part: self._sampled(baseline, part), elements)

    def _sampled(self, baseline: Baseline, look: LookAhead) -> Tensor:
        utility, floor, samples = baseline.goal.utility, baseline.level, self._samples(look)
        if floor is None:
            top = utility.at(look.mean, look.x).amax(-1, keepdim=True)
            worth = utility.sampled(look, samples, top)
        else:
            worth = utility.sampled(look, samples, floor) * _chance(baseline, look, samples)
        # Choosing after the outcomes against choosing before them, on the same samples.
        return (worth.max(-2).values.mean(-1) - worth.mean(-1).amax(-1)).clamp_min(0)


def _closed_form(utility: Measure, look: LookAhead) -> Tensor:
    now = utility.at(look.mean, look.x)
    gaps = now - now.amax(-1, keepdim=True)
    return knowledge_gradient(gaps, utility.slopes(look)[..., 0], utility.unit**2)


def _chance(baseline: Baseline, look: LookAhead, samples: Tensor) -> Tensor:
    """The `... x r x samples` chances that the decisions are feasible, after the outcomes."""
    goal, fixed = baseline.goal, baseline.covariances
    assert fixed is not None
    own = goal.outputs.covariances(look.x[..., : -fixed.shape[-3], :])
    now = torch.cat([own, fixed.expand(*own.shape[:-3], -1, -1, -1)], dim=-3)
    left = now - look.slopes @ look.slopes.mT
    margins = []
    for constraint in goal.constraints:
        sd = constraint.deviation(look.mean, look.x, left, goal.outputs.unit)
        margins.append(constraint.sampled(look, samples) / -sd.unsqueeze(-1))
    return goal.chance(margins)


def _floor(goal: Goal, x: Tensor) -> Tensor:
    """The utility of a decision that proves infeasible.

    It is as far under the worst at `x` as the best is over it, and never level with it.
    """
    utilities = goal.utility.at(goal.outputs.mean(x), x)
    worst, best = utilities.amin(-1, keepdim=True), utilities.amax(-1, keepdim=True)
    return 2 * worst - best - 1e-3 * goal.utility.unit
