"""The joint GP over (x, λ), its regime average, and its bounded-memory form."""

from botorch_regime.models.averaged_model import RegimeAveragedModel
from botorch_regime.models.joint_gp import JointGP

__all__ = ["JointGP", "RegimeAveragedModel"]
