"""The user's decision problem: variables, constraints, the objective and trials."""

from botorch_regime.problem.objective import Maximize, Minimize
from botorch_regime.problem.space import Space
from botorch_regime.problem.variables import Choice, Integer, Real

__all__ = ["Choice", "Integer", "Maximize", "Minimize", "Real", "Space"]
