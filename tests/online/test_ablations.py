"""Each heuristic of the search earns its place: leaving it out hurts."""

import numpy as np
import pytest
from search_parts.ablations import ABLATIONS
from search_quality import play

from tests.online.helpers import make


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
        ("blind-design", "capacities-6", 1, range(4)),
        ("no-wandering", "wide-1", 1, range(8)),
        ("no-visits", "multimodal", 1, range(4, 10)),
        ("no-close-ups", "wide-3", 4, range(5)),
        ("no-checks", "wide-3", 4, range(8)),
    ],
)
def test_leaving_a_part_out_raises_the_excess(variant, name, stages, seeds):
    whole, without = with_and_without(
        variant, lambda: sum(play(name, seed, stages)[-1]["excess"] for seed in seeds)
    )
    assert without > 1.5 * whole + 0.5


def bowl_with_a_well(x, width):
    """About 100, but for a well at 35 in every column, where it is 32."""
    return 100 + np.mean((x - 10) ** 2) / 50 - 80 * np.exp(-np.mean((x - 35) ** 2) / width**2)


def make_with_a_well(width, columns, seed):
    def simulate(x, inputs, n):
        return inputs.rng.normal(bowl_with_a_well(x, width), 1, n)

    bounds = [[0] * columns, [50] * columns]
    return make(simulator=simulate, bounds=bounds, budget=30, num_initial=20, seed=seed)


def add_under_each_regime(optimizer, decisions, width):
    rng = np.random.default_rng(0)
    for mean in optimizer.posterior.params.mean(0)[:, 0].tolist():
        outputs = [rng.normal(bowl_with_a_well(x, width), 1, 100) for x in decisions]
        optimizer.add_simulations(decisions, {"mean": [mean] * len(decisions)}, outputs)


def test_only_scouts_find_a_well_where_no_trial_has_been():
    def decision():
        optimizer = make_with_a_well(1.5, columns=1, seed=0)
        add_under_each_regime(optimizer, np.r_[0:29:2, 42:51:2][:, None], 1.5)
        return optimizer.decide().x[0]

    assert with_and_without("no-scouts", decision) == pytest.approx((35, 10), abs=1)


def test_results_that_the_gp_cannot_explain_can_overrule_it():
    def is_followed(seed):
        optimizer = make_with_a_well(0.03, columns=2, seed=seed)
        optimizer.decide()
        add_under_each_regime(optimizer, np.full((1, 2), 35.0), 0.03)
        return bowl_with_a_well(optimizer.recommend().x, 0.03) < 40

    whole, without = with_and_without("no-leads", lambda: sum(map(is_followed, range(8))))
    assert whole >= without + 2
