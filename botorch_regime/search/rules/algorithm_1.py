"""The paper's Algorithm 1, step by step, for any BoTorch surrogate or acquisition.

With `surrogate="joint", acquisition="ei", search="optimize_acqf"` a stage does this, and no more:

    1. Draw (w, λ) from the regime model's posterior.              `Engine.prepare`
    2. In the first stage, simulate a Latin hypercube under
       draws of each regime.                                       `design`
    3. Fit a `JointGP` over (x, λ) to every simulation so far.     `BoTorchSurrogate`
    4. Until the budget is spent, simulate the (x, λ) with the
       greatest `RegimeAwareEI`, and condition the GP on it.       `propose`
    5. Decide on the x whose regime average is best.               `best_decision`
"""

import numpy as np
from botorch.exceptions import UnsupportedError

from botorch_regime.problem.statement import Situation
from botorch_regime.search import climbing
from botorch_regime.search.landscape import Landscape
from botorch_regime.search.rules.acquisitions import RESTARTS, best_of, build_acquisition, maximise
from botorch_regime.surrogates.bank import Bank
from botorch_regime.surrogates.botorch_surrogate import seeded

_RAW_SAMPLES = 64  # decisions of each kind, among which the climbs' starts are chosen
_APART = 0.1  # in box widths


def design(situation: Situation, count: int, rng: np.random.Generator) -> np.ndarray:
    """Step 2."""
    draws, regimes = situation.weights.shape
    params = situation.params[rng.integers(draws, size=count), np.arange(count) % regimes]
    return np.hstack([situation.region.design(count, rng), params])


def propose(
    bank: Bank, situation: Situation, pending: list[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """Steps 3 and 4, for one trial."""
    bank.commit_models(bank.searched)
    landscape = Landscape(bank, situation, committed=True)
    settings = bank.settings
    x = promising_decisions(landscape, rng)
    points = np.hstack([x, situation.draw_params(len(x), rng)])
    may_climb = settings.search == "optimize_acqf" or callable(settings.acquisition)
    with seeded(rng, bank.device):
        acquisition = build_acquisition(landscape, settings, x, pending)
        if callable(settings.acquisition) and pending:
            try:
                acquisition.set_X_pending(landscape.tensor(np.array(pending)))
            except UnsupportedError:
                # An analytic acquisition would choose the same point again for a whole batch.
                points, may_climb = _apart_from(pending, points, landscape), False
        starts = best_of(acquisition, landscape.tensor(points), RESTARTS).cpu().numpy()
        return (
            maximise(acquisition, landscape, situation.bounds, starts) if may_climb else starts[0]
        )


def promising_decisions(landscape: Landscape, rng: np.random.Generator) -> np.ndarray:
    """Feasible decisions over the whole region, and more of them around the best."""
    ranked = climbing.survey(landscape, rng, _RAW_SAMPLES)
    steps = np.geomspace(0.003, 0.3, _RAW_SAMPLES // 2)
    x = np.vstack([ranked, landscape.unit_cube.near(ranked[0], steps, rng)])
    is_safe = landscape.is_safe(x)
    return np.unique(x[is_safe | ~is_safe.any()], axis=0)


def _apart_from(pending: list[np.ndarray], points: np.ndarray, landscape: Landscape) -> np.ndarray:
    region = landscape.region
    gaps = (points[:, None, : region.dim] - np.array(pending)[:, : region.dim]) / region.width
    distances = np.abs(gaps).max(axis=-1).min(axis=-1)
    return points[distances >= min(_APART, np.median(distances))]
