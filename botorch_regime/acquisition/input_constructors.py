"""Register the acquisitions with `botorch.acquisition.get_acqf_input_constructor`."""

from typing import Any

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_regime.acquisition.expected_improvement import LogRegimeAwareEI, RegimeAwareEI
from botorch_regime.acquisition.knowledge_gradient import RegimeAwareKG

# BoTorch silently drops these unless a constructor names them.
_REFUSED = ("objective", "constraints", "constraints_tuple")


def _arguments(given: dict[str, Any]) -> dict[str, Any]:
    for name in _REFUSED:
        if given[name] is not None and given[name] != []:
            raise UnsupportedError(
                f"The regime-aware acquisitions cannot honour `{name}`. Put it into the "
                "simulator's output, or use a linear `posterior_transform`."
            )
    return {name: given[name] for name in given if name not in _REFUSED}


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
    objective: Any = None,
    constraints: Any = None,
    constraints_tuple: Any = None,
) -> dict[str, Any]:
    return _arguments(locals())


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
    objective: Any = None,
    constraints: Any = None,
    constraints_tuple: Any = None,
) -> dict[str, Any]:
    if reference_points is not None:
        bounds = None
    elif bounds is not None and not isinstance(bounds, Tensor):
        # Constructors receive one (lower, upper) pair a column.
        bounds = torch.tensor(bounds, dtype=torch.float64, device=params.device).mT
    return _arguments(locals())
