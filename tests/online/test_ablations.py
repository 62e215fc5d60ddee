"""Each heuristic of the search earns its place: leaving it out hurts."""

import numpy as np
import pytest
from search_parts.ablations import ABLATIONS
from search_quality import play


def with_and_without(variant, measure):
    with ABLATIONS[variant]():
        without = measure()
    return measure(), without


# Another processor's rounding sends a run another way, so no case rests on a single seed.
@pytest.mark.parametrize(
    ("variant", "name", "stages", "seeds"),
    [
        ("no-scales", "mixed-12", 1, range(2)),
        ("no-curves", "mixed-12", 1, range(6)),
        ("no-tempering", "cone-4", 1, range(3)),
        ("no-diagonal", "series-6", 1, range(4)),
        ("no-wandering", "wide-1", 1, range(8)),
        ("no-visits", "multimodal", 1, range(18)),
        ("no-race", "wide-3", 4, range(8)),
    ],
)
def test_leaving_a_part_out_raises_the_excess(variant, name, stages, seeds):
    whole, without = with_and_without(
        variant, lambda: sum(play(name, seed, stages)[-1]["excess"] for seed in seeds)
    )
    assert without > 1.5 * whole + 0.5


def test_placing_first_trials_by_search_lowers_the_usual_excess():
    """One run in eight is ten times as bad as the rest either way, so sums would show little."""
    whole, without = with_and_without(
        "blind-design",
        lambda: np.median([play("capacities-6", s, 1)[-1]["excess"] for s in range(12)]),
    )
    assert without > 1.5 * whole + 0.5
