"""Trials on common paths: their algebra, and what they do for a decision."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from botorch_regime import Integer, Minimize, PanelOptimizer, Poisson, RegimeHMM, RegimeOptimizer
from botorch_regime.regimes import RecentWindow
from botorch_regime.search.race import Belief, Heat, Revision

QUIET = {"seed": 0, "progress": False}
LEVELS = np.geomspace(3, 60, 8)
SALES = pd.DataFrame(np.random.default_rng(0).poisson(LEVELS, (60, 8))).add_prefix("item")


def profit(order, demand):
    """Small orders pay for their delivery."""
    return 3 * np.minimum(order, demand) - order - 25 * ((order > 0) & (order < 50))


def shop(simulator=None, **options):
    simulator = simulator or (lambda x, inputs, n: profit(x["order"], inputs.sample(n)))
    space = {"order": Integer(0, 3, relative=True)}
    options = QUIET | {"maximize": True, "simulator": simulator} | options
    panel = PanelOptimizer(RecentWindow(50), space, **options)
    panel.observe(SALES)
    return panel


def belief(noise=1.0):
    """Of two decisions that are too far apart for their errors to be related."""
    return Belief(np.zeros(2), np.ones(2), np.zeros(2), np.array([[0], [99]]), np.full(2, noise))


def test_a_revision_is_gaussian_conditioning():
    noise = np.random.default_rng(0).normal(size=(2, 100_000)) / 100_000**0.5
    noise[1] = 0.9 * noise[0] + 0.19**0.5 * noise[1]
    found = Revision(belief(), [Heat(0, 7, 0.3, noise[0]), Heat(1, 7, 0.8, noise[1])])
    gain = np.linalg.inv(np.eye(2) + noise @ noise.T)
    covariance = np.eye(2) - gain
    assert found.mean == pytest.approx(gain @ [0.3, 0.8], abs=1e-3)
    assert found.sd**2 == pytest.approx(covariance.diagonal(), abs=1e-3)
    assert found.sd_of_lead(0)[1] ** 2 == pytest.approx([1, -1] @ covariance @ [1, -1], abs=1e-3)


def test_only_heats_of_one_stream_share_their_noise():
    noise = np.full(10_000, 0.01)
    paired, apart = (
        Revision(belief(), [Heat(0, 0, 0.0, noise), Heat(1, stream, 0.5, noise)])
        for stream in (0, 1)
    )
    assert np.diff(paired.mean)[0] == pytest.approx(0.5, abs=0.01)
    assert np.diff(apart.mean)[0] == pytest.approx(0.25, abs=0.01)


def test_heats_that_missed_a_rare_event_hardly_move_the_gp():
    calm = np.full(100, 0.01)
    found = Revision(belief(noise=100.0), [Heat(0, 0, -5.0, calm), Heat(1, 0, -9.0, calm)])
    assert abs(found.mean).max() < 0.1


def test_a_result_far_beyond_the_gps_doubt_is_believed():
    found = Revision(belief(), [Heat(0, 0, 30.0, np.full(100, 0.1))])
    assert found.mean.tolist() == pytest.approx([30, 0], abs=0.1)


def lost(panel):
    """The share of the best profit that its decisions lose, and the least that one earns."""
    orders = panel.decide()["order"]
    true = [profit(np.arange(200)[:, None], panel.posterior(n).sample(4000, seed=0)) for n in SALES]
    true = np.mean(true, axis=-1)
    earned = true[np.arange(len(true)), orders]
    return 1 - earned.sum() / true.max(axis=1).sum(), earned.min()


def test_more_budget_buys_a_panel_better_orders_and_none_at_a_loss():
    few, many = (np.array([lost(shop(budget=b, seed=s)) for s in range(3)]) for b in (40, 232))
    assert many[:, 0].mean() < min(0.015, few[:, 0].mean() / 2)
    assert many[:, 1].min() >= 0


def test_the_heats_of_a_series_share_their_paths_and_other_trials_do_not():
    seen = []

    def simulator(x, inputs, n):
        seen.append((inputs.sample(n).tobytes(), inputs.rng.random(), x["order"]))
        return profit(x["order"], np.frombuffer(seen[-1][0]))

    shop(simulator, budget=40 + 8 * 4).decide()
    calls = pd.DataFrame(seen, columns=["paths", "own", "order"])
    assert calls["own"][:-32].is_unique
    assert calls[-32:].groupby(["paths", "own"])["order"].nunique().tolist() == [4] * 8


@pytest.mark.parametrize("is_panel", [False, True])
def test_a_run_that_stops_in_a_race_goes_on_as_an_unbroken_one(is_panel, tmp_path):
    calls = []
    stop = []

    def simulator(x, inputs, n):
        calls.append(x)
        if [len(calls)] == stop:
            raise KeyboardInterrupt
        demand = inputs.sample(n)
        return {"cost": x["order"], "short": np.maximum(demand - x["order"], 0)}

    def begin(**options):
        options |= {"objective": Minimize("cost", subject_to="short <= 1"), "budget": 80}
        if is_panel:
            return shop(simulator, maximize=None, **options)
        space = {"order": Integer(0, 150)}
        one = RegimeOptimizer(
            RecentWindow(50), space, simulator=simulator, horizon=1, **QUIET, **options
        )
        one.observe(SALES["item7"])
        return one

    whole = begin()
    whole.decide()
    stop.append(2 * len(calls) - 11)
    with pytest.raises(KeyboardInterrupt):
        begin(checkpoint=tmp_path / "run.ckpt").decide()
    resumed = type(whole).load(tmp_path / "run.ckpt", simulator)
    resumed.decide()
    assert resumed.simulations_table().equals(whole.simulations_table())
    assert resumed.engine.results.pairings == whole.engine.results.pairings != {}


@pytest.mark.parametrize("seed", range(4))
def test_cheap_decisions_that_break_a_limit_do_not_make_the_allowed_ones_look_hopeless(seed):
    def simulator(x, inputs, n):
        left = x["order"] - inputs.paths(n).sum(axis=1)
        return {"cost": 2 * np.maximum(left, 0), "short": np.maximum(-left, 0)}

    one = RegimeOptimizer(
        RecentWindow(50),
        {"order": Integer(0, 900)},
        objective=Minimize("cost", subject_to="short <= 2"),
        simulator=simulator,
        horizon=2,
        **QUIET | {"seed": seed},
    )
    one.observe(SALES["item7"])
    decision = one.decide()
    left = decision.x["order"] - one.posterior.paths(20_000, seed=0).sum(axis=1)
    assert decision.mean == pytest.approx(2 * np.maximum(left, 0).mean(), rel=0.15)


def test_a_race_holds_for_its_own_objective_only():
    def simulator(x, inputs, n):
        return {"cost": x["order"], "short": np.maximum(inputs.sample(n) - x["order"], 0)}

    tight = Minimize("cost", subject_to="short <= 0.5")
    options = QUIET | {"objective": tight, "simulator": simulator, "horizon": 1}
    one = RegimeOptimizer(RecentWindow(50), {"order": Integer(0, 150)}, **options)
    one.observe(SALES["item7"])
    first = one.decide()
    one.configure(objective=Minimize("cost", subject_to="short <= 0.5"))
    assert one.recommend().constraints == first.constraints
    one.configure(objective=Minimize("cost", subject_to="short <= 25"))
    assert one.recommend().x["order"] == pytest.approx(SALES["item7"][-50:].mean() - 25, abs=4)


def test_a_decision_is_not_one_whose_own_results_the_gp_ignores():
    def cost(x, inputs, n):
        gap = np.linalg.norm(x - 5)
        return 100 + gap**2 + 1e4 * (gap < 0.3) + inputs.rng.normal(0, 1, n)

    optimizer = RegimeOptimizer(
        RegimeHMM(Poisson(), 1), [[0] * 4, [10] * 4], maximize=False, simulator=cost, **QUIET
    )
    optimizer.observe([5] * 30)
    rng = np.random.default_rng(0)
    x = np.vstack([rng.uniform(2, 8, (150, 4)), np.full((1, 4), 5.0)])
    values = [cost(row, SimpleNamespace(rng=rng), 100) for row in x]
    optimizer.add_simulations(x, np.full((151, 1), 5.0), values)
    assert 0.3 < np.linalg.norm(optimizer.recommend().x - 5) < 2


@pytest.mark.parametrize("limits", [[], ["short <= 2"]])
def test_only_under_a_limit_do_the_stages_other_trials_join_its_race(limits):
    def simulator(x, inputs, n):
        short = np.maximum(inputs.paths(n).sum(axis=1) - x["order"], 0)
        return {"cost": x["order"] + 2 * short, "short": short}

    options = QUIET | {"objective": Minimize("cost", subject_to=limits), "simulator": simulator}
    one = RegimeOptimizer(RecentWindow(50), {"order": Integer(0, 300)}, horizon=2, **options)
    for days in (-1, None):
        one.observe(SALES["item7"][:days])
        one.decide()
    engine = one.engine
    (race,) = engine.rule.utility(engine.prepare().situations).races
    budget = one.settings["budget"]
    assert len(race) == (budget if limits else budget // 5)
