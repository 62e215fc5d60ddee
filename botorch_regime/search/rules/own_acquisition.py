"""Make the user's acquisition search the objective's way, over the surrogate's columns."""

from botorch.acquisition import (
    AcquisitionFunction,
    AnalyticAcquisitionFunction,
    IdentityMCObjective,
    MCAcquisitionFunction,
)
from torch import Tensor

from botorch_regime.acquisition.base import LookAheadAcquisition
from botorch_regime.search.landscape import Landscape
from botorch_regime.search.series_response import SeriesResponse
from botorch_regime.settings import OwnAcquisition


def own_acquisition(landscape: Landscape, build: OwnAcquisition) -> AcquisitionFunction:
    """What `build` returns. If that would seek the worst, it is given the negated objective."""
    maximize = landscape.statement.objective.maximize
    acquisition = _built_on(landscape.objective, build)
    if isinstance(acquisition, LookAheadAcquisition):
        if acquisition.given_objective is None and acquisition.posterior_transform is None:
            acquisition.maximize_objective = maximize
    elif _seeks_maximum(acquisition) == (not maximize):
        negated = landscape.objective.quantity.negated()
        if landscape.is_committed:
            landscape.bank.commit_models([negated])
        acquisition = _built_on(landscape.response(negated), build)
    point = landscape.objective.surrogate.points[:1, None]
    return _over_points(acquisition, point, landscape.region.dim)


def _built_on(response: SeriesResponse, build: OwnAcquisition) -> AcquisitionFunction:
    model = response.surrogate.model(response.measured)
    acquisition = build(model, response.weights.clone(), response.params.clone())
    if not isinstance(acquisition, AcquisitionFunction):
        raise TypeError(
            "`acquisition(model, weights, params)` must return a BoTorch AcquisitionFunction; "
            f"got {type(acquisition).__name__}. The simulations so far are kept."
        )
    return acquisition


def _seeks_maximum(acquisition: AcquisitionFunction) -> bool | None:
    """None if its author has said what to seek, in a class or a transform of their own."""
    is_stock = type(acquisition).__module__.startswith("botorch.")
    if not is_stock or getattr(acquisition, "posterior_transform", None) is not None:
        return None
    if isinstance(acquisition, MCAcquisitionFunction):
        return True if type(acquisition.objective) is IdentityMCObjective else None
    is_analytic = isinstance(acquisition, AnalyticAcquisitionFunction)
    return getattr(acquisition, "maximize", True if is_analytic else None)


def _over_points(
    acquisition: AcquisitionFunction, point: Tensor, x_dim: int
) -> AcquisitionFunction:
    try:
        acquisition(point)
    except (ValueError, RuntimeError):
        acquisition(point[..., :x_dim])
        return _OverDecisions(acquisition, x_dim)
    return acquisition


class _OverDecisions(AcquisitionFunction):
    """One that values x alone. A trial then keeps the λ that was drawn for it from the forecast."""

    def __init__(self, inner: AcquisitionFunction, x_dim: int) -> None:
        super().__init__(inner.model)
        self.inner = inner
        self._log = inner._log
        self._x_dim = x_dim

    def forward(self, X: Tensor) -> Tensor:
        return self.inner(X[..., : self._x_dim])

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        self.inner.set_X_pending(None if X_pending is None else X_pending[..., : self._x_dim])
