"""The baselines, and the scores of a run, against calculations that share no code with them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hmmlearn.hmm import GaussianHMM

from botorch_regime import Exponential, Normal, Poisson, RegimeHMM
from botorch_regime.benchmarks import get_problem, run
from botorch_regime.benchmarks.baselines import PlugIn, TrueParameters
from botorch_regime.benchmarks.kernel_density import KernelDensityModel
from botorch_regime.benchmarks.scoring import cumulative_return
from botorch_regime.regimes import read_series

pytestmark = pytest.mark.filterwarnings("ignore::botorch_regime.RegimeWarning")

TINY = {"stages": 2, "budget": 3, "num_initial": 4, "num_samples": 20}


@pytest.fixture(scope="module")
def exponential_run():
    return run("exponential", seed=1, **TINY)


def test_gap_and_regret_match_the_quadratics_closed_forms(exponential_run):
    table, posterior = exponential_run.table, exponential_run.optimizer.posterior
    means = np.array([1, 10, 20, 30])[table["regime"]]
    np.testing.assert_allclose(table["gap"], (table["x0"] - means) ** 2, atol=1e-6)
    exact_x = float((posterior.weights * posterior.params[..., 0]).sum(-1).mean())
    last = table.iloc[-1]
    assert last["regret"] == pytest.approx((last["x0"] - exact_x) ** 2, abs=1e-6)
    assert last["exact_gap"] == pytest.approx((exact_x - means[-1]) ** 2, abs=1e-4)
    assert exponential_run.solver_regret == table["regret"].sum() / table["exact_gap"].sum()


def test_a_seed_reproduces_a_run(exponential_run):
    pd.testing.assert_frame_equal(run("exponential", seed=1, **TINY).table, exponential_run.table)


def test_coverage_is_judged_under_the_true_parameters():
    class Interval:
        x, mean, interval = np.zeros(1), 0.0, (0.0, 600.0)

        def observe(self, data):
            pass

        def decide(self):
            return self

    problem = get_problem("exponential")
    result = run(problem, lambda problem, seed: Interval(), stages=12)
    weights = TrueParameters(problem).fit(result.stream.data.iloc[:-1]).weights.numpy()[0]
    means = np.array([30, 20, 10, 1])
    truth = result.table["true_objective"]
    assert truth.iloc[-1] == pytest.approx(weights @ (2 * means**2 + 10 * means))
    assert result.table["covered"].tolist() == (truth <= 600).tolist()
    assert result.table["covered"].nunique() == 2


def test_regret_and_gap_are_losses_when_maximising():
    table = run("revenue", **TINY).table
    assert (table[["gap", "exact_gap", "regret"]] > 0).all(axis=None)


@pytest.mark.parametrize("method", ["rsobso", "rsopso", "nobso", "nopso", "nokso", "hdp"])
def test_methods_share_data_and_budget(method):
    result = run("inventory-2", method, **TINY | {"num_initial": 6})
    assert result.table["input"].equals(get_problem("inventory-2").stream(0).data["input"][48:50])
    assert result.table["num_simulations"].tolist() == [15, 18]
    assert result.optimizer.posterior.num_samples == (20 if method[-3:] in ("bso", "hdp") else 1)
    assert np.isnan(result.solver_regret) == (method == "nokso")


def test_a_method_never_sees_the_stage_that_it_decides():
    class LastInput:
        def observe(self, data):
            self.x = data.to_numpy()[-1]

        def decide(self):
            return self.x

    result = run("exponential", lambda problem, seed: LastInput(), stages=4)
    assert result.table["x0"].tolist() == result.stream.data["input"].iloc[99:-1].tolist()


def test_oracle_matches_hmmlearns_filter():
    result = run("gaussian", "oracle", stages=1)
    stream = result.stream
    model = GaussianHMM(3)
    model.startprob_, model.transmat_ = np.full(3, 1 / 3), stream.transitions
    model.means_, model.covars_ = stream.params, np.full((3, 1), 9.0)
    mean = model.predict_proba(stream.data.to_numpy()[:-1])[-1] @ stream.transitions @ [2, 4, 10]
    np.testing.assert_allclose(
        result.table[["x0", "x1"]], [[10 - 2 * mean, 20 - 4 * mean]], atol=1e-4
    )


def test_equal_weights_compound_the_real_returns():
    result = run("portfolio-smb", "equal")
    growth = np.prod(1 + result.stream.data.loc["2008":].mean(axis=1) / 100)
    assert cumulative_return(result.table).iloc[-1] == pytest.approx(100 * (growth - 1))


def test_plug_in_keeps_regimes_apart_from_stage_to_stage():
    rng = np.random.default_rng(0)
    series = read_series(rng.poisson(np.repeat([5, 40, 5, 40], 25)))
    model = PlugIn(RegimeHMM(Poisson(), 2))
    posterior = model.fit(series, seed=1, warm_start=model.fit(series.head(99), seed=0))
    np.testing.assert_allclose(posterior.params.ravel(), [5, 40], rtol=0.15)
    assert posterior.weights[0, 1] > 0.85


@pytest.mark.parametrize(
    ("family", "draw"),
    [
        (Exponential(), lambda rng: rng.exponential(rng.choice([1, 20], 80))),
        (Poisson(), lambda rng: rng.poisson(rng.choice([2, 30], 80))),
        (Normal(), lambda rng: rng.normal([0, 5], [1, 3], (80, 2))),
    ],
)
def test_kernel_density_keeps_the_support_and_two_moments(family, draw):
    rng = np.random.default_rng(0)
    data = draw(rng)
    posterior = KernelDensityModel(family).fit(read_series(data))
    draws = posterior.emission.sample(posterior.params.numpy()[0, 0], 200_000, rng)
    np.testing.assert_allclose(draws.mean(axis=0), data.mean(axis=0), rtol=0.01, atol=0.02)
    np.testing.assert_allclose(draws.std(axis=0), data.std(axis=0), rtol=0.015)
    assert (draws.min() >= 0) == (data.min() >= 0)
    assert (draws % 1 == 0).all() == isinstance(family, Poisson)
    assert len(np.unique(draws)) > len(np.unique(data))


def test_options_override_the_problems_own():
    problem = replace(get_problem("gaussian"), options={"budget": 50, "num_initial": 2})
    assert run(problem, stages=1, budget=1).optimizer.num_simulations == 2 * 3 + 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problem": "gaussian", "method": "best"}, "Choose from: rsobso"),
        ({"problem": "inventory-2", "method": "oracle"}, "no true regime model"),
        ({"problem": "gaussian", "method": "equal"}, "portfolio problems"),
        ({"problem": "gaussian", "method": "oracle", "budget": 5}, "Leave out: budget"),
    ],
)
def test_a_method_that_does_not_apply_is_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        run(**arguments)
