"""The paper's own parts, or a BoTorch user's, in the loop."""

import numpy as np
import pytest
import torch
from botorch.acquisition import ScalarizedPosteriorTransform, UpperConfidenceBound, qSimpleRegret
from botorch.optim import optimize_acqf

from botorch_regime import (
    Choice,
    Exponential,
    Integer,
    JointGP,
    LogRegimeAwareEI,
    Maximize,
    Minimize,
    Poisson,
    Real,
    RegimeAveragedModel,
    RegimeHMM,
    RegimeOptimizer,
)
from botorch_regime.search.rules import algorithm_1
from tests.online.helpers import STREAM, assert_same_run, forecast_mean, make, quadratic

PAPER = {"surrogate": "joint", "acquisition": "ei", "search": "optimize_acqf"}
pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning")


def unfitted(X, Y, Yvar):
    return JointGP(X, Y, Yvar)


def named(x, inputs, n):
    demand = inputs.sample(n)
    return {
        "cost": (x["order"] - demand) ** 2 + 20 * (x.get("van") == "large"),
        "ok": demand <= x["order"],
    }


def test_algorithm_1_on_draws_from_nuts(monkeypatch):
    used, maximise = [], algorithm_1.maximise

    def watched(acquisition, *rest):
        used.append(
            (type(acquisition), type(acquisition.model), len(acquisition.model.train_targets))
        )
        return maximise(acquisition, *rest)

    monkeypatch.setattr(algorithm_1, "maximise", watched)
    model = RegimeHMM(Exponential(), 2, sampler="nuts")
    optimizer = make(model=model, num_samples=20, num_initial=10, num_replications=2000, **PAPER)
    state = torch.get_rng_state()
    assert optimizer.decide().x[0] == pytest.approx(forecast_mean(optimizer), abs=1.5)
    assert used == [(LogRegimeAwareEI, JointGP, count) for count in range(20, 26)]
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    "parts", [PAPER, {"surrogate": unfitted, "batch_size": 2}], ids=["paper", "own"]
)
def test_a_run_with_other_parts_resumes_exactly(parts, tmp_path):
    optimizer, own = make(budget=2, **parts), {n: p for n, p in parts.items() if callable(p)}
    optimizer.decide()
    optimizer.save(tmp_path / "run")
    if own:
        with pytest.raises(ValueError, match="Pass the same function again as surrogate="):
            RegimeOptimizer.load(tmp_path / "run", quadratic)
    resumed = RegimeOptimizer.load(tmp_path / "run", quadratic, **own)
    for each in (optimizer, resumed):
        each.observe(STREAM[0])
        each.decide()
    assert_same_run(optimizer, resumed)


def test_a_surrogate_gets_raw_results_and_no_variances_where_there_are_none():
    seen = []
    optimizer = make(
        simulator=lambda x, inputs, n: 1000 + x[0],
        surrogate=lambda *data: seen.append(data) or unfitted(*data),
        budget=1,
    )
    optimizer.decide()
    X, Y, Yvar = seen[-1]
    assert (X.shape, Yvar) == ((13, 2), None)
    assert torch.equal(Y[:, 0], 1000 + X[:, 0])


def test_an_acquisition_of_ones_own_chooses_whole_numbers_and_options_in_batches():
    space = {"order": Integer(0, 50), "van": Choice(["small", "large"]), "spare": Real(0, 1)}

    def greediest(model, weights, params):
        dearest = ScalarizedPosteriorTransform(weights.new_ones(1))
        return UpperConfidenceBound(model, 0.0, posterior_transform=dearest)

    options = {"maximize": None, "objective": Minimize("cost"), "simulator": named}
    optimizer = make(bounds=space, acquisition=greediest, budget=0, num_initial=12, **options)
    optimizer.decide()
    first, second = optimizer.ask(2)
    assert first.x["order"] in (0, 50)
    assert first.x != second.x


@pytest.mark.parametrize(
    ("parts", "objective", "message"),
    [
        ({"surrogate": unfitted}, Minimize(cvar=0.8), "`cvar` needs the default"),
        ({"surrogate": "joint"}, Minimize("a", subject_to="b <= 1", cvar=0.8), "needs two"),
        ({"acquisition": lambda m, w, p: None}, Minimize("a", subject_to="b <= 1"), "`subject_to`"),
        ({"surrogate": lambda X: None}, Minimize(), r"function of \(X, Y, Yvar\)"),
    ],
)
def test_what_cannot_work_is_refused_at_once(parts, objective, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(maximize=None, objective=objective, **parts)


@pytest.mark.parametrize("extra", [{"subject_to": "ok >= 0.8"}, {"change_cost": {"order": 2}}])
def test_the_loops_parts_work_with_stock_botorch(extra):
    options = {"maximize": None, "objective": Minimize("cost", **extra), "simulator": named}
    optimizer = make(bounds={"order": Real(0, 50)}, search="optimize_acqf", budget=3, **options)
    optimizer.decide()
    optimizer.observe(STREAM[0])
    posterior, bounds = optimizer.posterior, optimizer.model_bounds
    average = RegimeAveragedModel(optimizer.models["ok"], posterior.weights, posterior.params)
    mean = average.posterior(bounds.new_tensor([[20.0]])).mean.item()
    assert mean == pytest.approx(optimizer.predict({"order": 20})["ok_mean"][0], abs=1e-6)
    with torch.random.fork_rng():
        point, value = optimize_acqf(optimizer.acquisition_function(), bounds, 1, 2, 16)
    assert np.isfinite(value.item())
    assert ((bounds[0] <= point) & (point <= bounds[1])).all()


def newsvendor(objective, **options):
    def outcome(x, inputs, n):
        return -objective.sign * (x["q"] + 4 * np.maximum(inputs.sample(n) - x["q"], 0))

    options = {"simulator": outcome, "seed": 0, "progress": False, "budget": 3} | options
    optimizer = RegimeOptimizer(
        RegimeHMM(Poisson(), 1), {"q": Real(0, 80)}, objective=objective, **options
    )
    optimizer.observe(np.random.default_rng(0).poisson(40, 60))
    return optimizer


@pytest.mark.parametrize("objective", [Minimize(), Maximize()])
@pytest.mark.parametrize(
    "acquisition",
    [
        LogRegimeAwareEI,
        lambda m, w, p: UpperConfidenceBound(m, 0.1),
        lambda m, w, p: UpperConfidenceBound(RegimeAveragedModel(m, w, p), 0.1, maximize=False),
        lambda m, w, p: qSimpleRegret(RegimeAveragedModel(m, w, p)),
    ],
)
def test_an_acquisition_of_ones_own_seeks_what_the_objective_does(objective, acquisition):
    optimizer = newsvendor(objective, acquisition=acquisition, batch_size=2)
    optimizer.decide()
    assert 30 < optimizer.simulations_table()["q"][-3:].median() < 56


def test_the_papers_gp_finds_the_best_cvar():
    optimizer = newsvendor(Minimize(cvar=0.9), num_replications=500, **PAPER | {"budget": 8})
    decision = optimizer.decide()
    demand = optimizer.posterior.sample(50_000, seed=0)

    def cvar(q):
        return np.sort(q + 4 * np.maximum(demand - q, 0))[-5_000:].mean()

    assert cvar(decision.x["q"]) < 1.04 * min(map(cvar, range(40, 70)))
    assert decision.mean == pytest.approx(cvar(decision.x["q"]), rel=0.06)


@pytest.mark.parametrize("memory", ["sparse", "window"])
def test_a_botorch_surrogate_stays_within_max_points(memory):
    optimizer = newsvendor(Minimize(), surrogate="joint", max_points=16, memory=memory, budget=0)
    for _ in range(4):
        (trial,) = optimizer.decide() and optimizer.ask()
        optimizer.tell(trial, optimizer.simulator(trial.x, trial.inputs, 100))
        assert 14 <= len(optimizer.model.train_targets) <= 16


def test_a_botorch_surrogate_gets_modelled_noise():
    def rare(x, inputs, n):
        return (x["q"] - 40) ** 2 + 3000 * (inputs.rng.random(n) < 0.01)

    seen = []
    optimizer = newsvendor(
        Minimize(), simulator=rare, surrogate=lambda *data: seen.append(data) or unfitted(*data)
    )
    optimizer.decide()
    assert (optimizer.simulations_table()["output_variance"] == 0).any()
    assert seen[-1][2].min() > 0.2 * 3000**2 * 0.01 / 100


@pytest.mark.filterwarnings("ignore:.*far outside the model")
@pytest.mark.parametrize("surrogate", ["joint", unfitted])
def test_a_botorch_surrogate_says_when_the_search_has_not_settled(surrogate):
    optimizer = newsvendor(Minimize(), surrogate=surrogate, num_initial=4, budget=0)
    assert "Raise `budget`" in " ".join(optimizer.decide().advice)
