"""Register the acquisitions with `botorch.acquisition.get_acqf_input_constructor`."""

from inspect import Parameter, signature
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.utils.constraints import get_outcome_constraint_transforms
from torch import Tensor

from botorch_regime.acquisition.expected_improvement import LogRegimeAwareEI, RegimeAwareEI
from botorch_regime.acquisition.knowledge_gradient import RegimeAwareKG


def _register(kind: type[AcquisitionFunction]) -> None:
    """Register a constructor that takes the class's own arguments, and `constraints_tuple`."""
    own = signature(kind)

    def construct(*args: Any, constraints_tuple: Any = None, **kwargs: Any) -> dict[str, Any]:
        given = own.bind(*args, **kwargs).arguments
        # Ax passes the same constraints in both forms: as callables, and as A @ outputs <= b.
        if not given.get("constraints"):
            given["constraints"] = get_outcome_constraint_transforms(constraints_tuple)
        if given.get("reference_points") is not None:
            given["bounds"] = None
        elif not isinstance(given.get("bounds"), Tensor | None):
            # Constructors receive one (lower, upper) pair a column.
            device = given["params"].device
            given["bounds"] = torch.tensor(given["bounds"], dtype=torch.float64, device=device).mT
        return given

    # BoTorch drops those of Ax's arguments that the signature does not name.
    extra = Parameter("constraints_tuple", Parameter.KEYWORD_ONLY, default=None)
    wider = own.replace(parameters=[*own.parameters.values(), extra])
    construct.__signature__ = wider  # type: ignore[attr-defined]
    construct.__name__ = kind.__name__
    acqf_input_constructor(kind)(construct)


for _kind in (RegimeAwareEI, LogRegimeAwareEI, RegimeAwareKG):
    _register(_kind)
