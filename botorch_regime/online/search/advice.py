"""Tell the user when the search has not settled, and what would help."""

from __future__ import annotations

import numpy as np

from botorch_regime.online.belief.landscape import Landscape


def advise(landscape: Landscape, x: np.ndarray) -> list[str]:
    """Sentences for `Decision.advice` about the decision `x`; none if all is well."""
    share = float(landscape.objective.infinite_share(x[None])[0])
    if share and landscape.is_safe(x[None])[0]:
        return [
            f"Under {share:.1%} of the forecast this decision may be infinite, which its estimate "
            "leaves out. Limit that chance with a boolean output in `subject_to` if it matters."
        ]
    return []
