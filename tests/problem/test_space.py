import json

import numpy as np
import pytest

from botorch_regime import Choice, Integer, Maximize, Minimize, Real, Space
from botorch_regime.problem.trials import MOST_KEPT, read_outputs

MIXED = {
    "rate": Real(1e-6, 100, log=True),
    "lot": Integer(1, 10_000, log=True),
    "carrier": Choice(["air", ("rail", 2), None]),
    "s": Integer(0, 20),
    "S": Integer(0, 20),
    "pack": Choice([6, 12, 24]),
}


def sample(space, count=300, context=None):
    rows = space.region(context).sample(count, np.random.default_rng(0))
    return [space.encoding.named(numbers) for numbers in space.encoding.decode(rows)]


@pytest.mark.parametrize("constraints", [[], ["s < S", "S + pack <= 30"]])
def test_samples_have_the_users_types_and_meet_the_constraints(constraints):
    points = sample(Space(MIXED, constraints))
    for x in points:
        assert [type(x[name]) for name in ("rate", "lot", "s", "pack")] == [float, int, int, int]
        assert 1e-6 <= x["rate"] <= 100
        assert not constraints or (x["s"] < x["S"] and x["S"] + x["pack"] <= 30)
    assert {x["carrier"] for x in points} == {"air", ("rail", 2), None}
    assert 1e-3 < np.median([x["rate"] for x in points]) < 0.1
    assert 30 < np.median([x["lot"] for x in points]) < 300


def test_a_design_tries_each_option_equally_often():
    space = Space({"carrier": Choice(["a", "b", "c", "d"]), "order": Real(0, 1)})
    assert space.region().design(20, np.random.default_rng(0))[:, :4].sum(0).tolist() == [5] * 4


def test_a_constraint_can_name_context():
    space = Space({"order": Integer(0, 100)}, "order + stock <= 60", context=["stock"])
    assert max(x["order"] for x in sample(space, context=np.array([45.0]))) == 15
    with pytest.raises(ValueError, match="No decision is feasible with the context {'stock': 70"):
        space.region(np.array([70.0]))


def test_a_space_survives_json():
    start = {"rate": 0.3, "lot": 5, "carrier": ("rail", 2), "s": 1, "S": 2, "pack": 6}
    space = Space(MIXED, ["s <= S"], {"stock": None, "day": Choice(["work", "rest"])}, start)
    state = json.loads(json.dumps(space.to_state(), default=np.ndarray.tolist))
    assert Space.from_state(state | {"start": np.array(state["start"])}) == space
    assert (
        space.encoding.named(
            space.encoding.decode(space.encoding.encode(space.to_state()["start"]))
        )
        == start
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Real(2, 1), "reversed"),
        (lambda: Real(0, 1, log=True), "above zero"),
        (lambda: Real(0, np.inf), "finite"),
        (lambda: Integer(0.5, 3), "whole"),
        (lambda: Choice("air"), "takes a list"),
        (lambda: Choice(["a", "a"]), "twice"),
        (lambda: Choice([]), "from 1 to 50"),
        (lambda: Space({"a": (0, 1)}), "Real"),
        (lambda: Space({"agents": Integer(0, 9)}, ["agnets <= 3"]), "Did you mean 'agents'"),
        (lambda: Space(MIXED, ["carrier <= 1"]), "not of numbers"),
        (lambda: Space(MIXED, ["s >= 10", "s + S <= 5"]), "No decision is feasible.*s >= 10"),
        (lambda: Space(MIXED, context=["s"]), "both"),
        (lambda: Space(MIXED, start={"s": 1}), "lacks"),
        (lambda: Space({"a": Choice([print])}).to_state(), "cannot hold"),
        (lambda: Minimize(cvar=80), "between 0 and 1"),
        (lambda: Minimize(subject_to=["a == 1"]), "exactly"),
        (lambda: Maximize(change_cost={"a": -1}), "prices"),
    ],
)
def test_refusals(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_a_limit_is_read_whichever_way_round():
    limits = Minimize(subject_to=["0.8 <= served", "-2 * wait >= -6"]).limits
    assert [(each.terms, each.direction, each.threshold) for each in limits] == [
        ((("served", 1),), 1, 0.8),
        ((("wait", 1),), -1, 3),
    ]


def test_very_many_replications_keep_their_tail():
    values = np.random.default_rng(0).lognormal(size=50_000)
    (output,) = read_outputs(values, None, "a test").values()
    assert (output.count, len(output.replications)) == (50_000, MOST_KEPT)
    assert output.replications[-100:].mean() == pytest.approx(np.sort(values)[-2500:].mean())


def test_a_logarithmic_variable_keeps_its_scale_beside_a_relative_one():
    variables = {"order": Integer(0, 3, relative=True), "rate": Real(1, 1000, log=True)}
    space = Space(variables, ["rate + order <= 2000"])
    assert space.region().bounds[:, 1].tolist() == [1, 1000]
    assert space.at_level(20.0).region().bounds[:, 1].tolist() == [1, 1000]


def test_a_relative_value_without_a_logarithm_is_refused():
    space = Space({"order": Real(0.1, 3, log=True, relative=True)})
    with pytest.raises(ValueError, match="'order' in `x` is -3"):
        space.encoding.rows([{"order": -3}], "x")
