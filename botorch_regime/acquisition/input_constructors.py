"""Register the acquisitions with `botorch.acquisition.get_acqf_input_constructor`."""

from collections.abc import Sequence

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.utils.constraints import get_outcome_constraint_transforms
from torch import Tensor

from botorch_regime.acquisition.base import Objective
from botorch_regime.acquisition.expected_improvement import LogRegimeAwareEI, RegimeAwareEI
from botorch_regime.acquisition.goal import Constraint, Limits
from botorch_regime.acquisition.knowledge_gradient import RegimeAwareKG


def _arguments(given: dict[str, object], pair: tuple[Tensor, Tensor] | None) -> dict[str, object]:
    # Ax passes the same constraints in both forms: as callables, and as A @ outputs <= b.
    if not given["constraints"]:
        given["constraints"] = get_outcome_constraint_transforms(pair)
    return {name: value for name, value in given.items() if name != "constraints_tuple"}


@acqf_input_constructor(RegimeAwareEI, LogRegimeAwareEI)
def _construct_ei(
    model: Model,
    weights: Tensor,
    params: Tensor,
    best_f: float | Tensor | None = None,
    noise_variance: float | Tensor | None = None,
    maximize: bool = True,
    X_pending: Tensor | None = None,
    posterior_transform: PosteriorTransform | None = None,
    num_base_samples: int = 512,
    seed: int = 0,
    objective: Objective | None = None,
    constraints: Sequence[Constraint] | Limits | None = None,
    constraints_tuple: tuple[Tensor, Tensor] | None = None,
    objective_index: int | None = None,
    X_baseline: Tensor | None = None,
    eta: float | Tensor | None = None,
) -> dict[str, object]:
    return _arguments(locals(), constraints_tuple)


@acqf_input_constructor(RegimeAwareKG)
def _construct_kg(
    model: Model,
    weights: Tensor,
    params: Tensor,
    bounds: list[tuple[float, float]] | Tensor | None = None,
    reference_points: Tensor | None = None,
    noise_variance: float | Tensor | None = None,
    maximize: bool = True,
    X_pending: Tensor | None = None,
    posterior_transform: PosteriorTransform | None = None,
    num_base_samples: int = 512,
    seed: int = 0,
    objective: Objective | None = None,
    constraints: Sequence[Constraint] | Limits | None = None,
    constraints_tuple: tuple[Tensor, Tensor] | None = None,
    objective_index: int | None = None,
    X_baseline: Tensor | None = None,
) -> dict[str, object]:
    if reference_points is not None:
        bounds = None
    elif bounds is not None and not isinstance(bounds, Tensor):
        # Constructors receive one (lower, upper) pair a column.
        bounds = torch.tensor(bounds, dtype=torch.float64, device=params.device).mT
    return _arguments(locals(), constraints_tuple)
