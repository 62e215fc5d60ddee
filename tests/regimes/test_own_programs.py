"""The Pyro model with a site for each regime, and subclasses that change it."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO, infer_discrete
from scipy import stats

from botorch_regime import Maximize, Poisson, Real, RegimeHMM, RegimeModel, RegimeOptimizer
from botorch_regime.regimes import PathPosterior

COUNTS = np.array([4, 7, np.nan, 9, 13, 8])
MEANS = torch.tensor([[5.0], [11.0]]).double()
MOVES = torch.tensor([[0.8, 0.2], [0.3, 0.7]]).double()


def chances_of_paths():
    paths = np.array(list(itertools.product((0, 1), repeat=len(COUNTS))))
    densities = np.nan_to_num(stats.poisson.pmf(COUNTS, MEANS.numpy()[paths, 0]), nan=1)
    joint = densities.prod(axis=1) * MOVES.numpy()[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    return paths, joint / joint.sum()


def test_inferred_regimes_have_the_chances_of_brute_force():
    model = RegimeHMM(Poisson(), 2)
    given = pyro.condition(model.pyro_model, {"mean": MEANS, "transitions": MOVES})
    with torch.random.fork_rng():
        torch.manual_seed(0)
        many = infer_discrete(pyro.plate("draws", 4000)(given), first_available_dim=-2)
        nodes = poutine.trace(many).get_trace(COUNTS, regime_sites=True).nodes
    paths, chances = chances_of_paths()
    found = [nodes[f"regime_{t}"]["value"].double().mean() for t in range(len(COUNTS))]
    assert found == pytest.approx(chances @ paths, abs=0.03)


@pytest.mark.parametrize("prior", [1.0, [[9, 1, 0], [0, 9, 1], [0, 0, 1]], [[1]]])
def test_both_forms_have_one_density(prior):
    model = RegimeHMM(
        Poisson(), np.shape(prior)[0] if np.ndim(prior) else 2, transition_prior=prior
    )
    with torch.random.fork_rng():
        summed = poutine.trace(model.pyro_model).get_trace(COUNTS)
    values = {name: summed.nodes[name]["value"] for name in summed.stochastic_nodes}
    with_sites = pyro.condition(lambda: model.pyro_model(COUNTS, regime_sites=True), values)
    loss = TraceEnum_ELBO(max_plate_nesting=0).loss(with_sites, lambda: None)
    assert -loss == pytest.approx(summed.log_prob_sum().item())


class Conjugate(RegimeHMM):
    """One regime, whose mean is twice a site of its own."""

    def pyro_model(self, data):
        half = pyro.sample("half", dist.Gamma(torch.tensor(300.0).double(), 20.0))
        mean = pyro.deterministic("mean", 2 * half)
        pyro.sample("y", dist.Poisson(mean), obs=torch.tensor(data.values[:, 0]))


def test_nuts_samples_a_subclasss_own_program_and_goes_on_from_it():
    counts = np.random.default_rng(0).poisson(10, 12)
    model = Conjugate(Poisson(), 1)
    first = model.fit(counts[:-1], 24, seed=0)
    means = model.fit(counts, 400, seed=1, warm_start=first).params.numpy()
    exact = stats.gamma(300 + counts.sum(), scale=1 / (10 + len(counts)))
    assert means.mean() == pytest.approx(exact.mean(), abs=0.25)
    assert means.std() == pytest.approx(exact.std(), rel=0.2)


@pytest.mark.filterwarnings("ignore::botorch_regime.RegimeWarning")
def test_the_next_regime_follows_from_a_programs_own_last_site():
    class Known(RegimeHMM):
        def pyro_model(self, data):
            pyro.sample("mean", dist.LogNormal(MEANS.log(), 0.01).to_event(2))
            pyro.deterministic("transitions", MOVES)
            pyro.sample("regime_5", dist.Categorical(torch.tensor([0.9, 0.1])))

    weights = Known(Poisson(), 2).fit(COUNTS, 24, seed=0).weights
    assert weights.mean(0).tolist() == pytest.approx([0.75, 0.25])


def test_gibbs_and_missing_sites_are_refused_by_name():
    with pytest.raises(ValueError, match="Conjugate has a `pyro_model` of its own"):
        Conjugate(Poisson(), 1, sampler="gibbs")
    with pytest.raises(ValueError, match="no site 'transitions'"):
        Conjugate(Poisson(), 2).fit([3, 4, 12, 15], seed=0)


class Walk(RegimeModel):
    def fit(self, data, num_samples=100, seed=None, *, warm_start=None, horizon=1):
        steps = np.random.default_rng(seed).normal(0, 5, (4000, horizon))
        return PathPosterior(data.values[-1, 0] + steps.cumsum(axis=1))


@pytest.mark.parametrize("horizon", [None, 6])
def test_paths_keep_their_memory_in_the_loop_and_through_a_checkpoint(horizon, tmp_path):
    def simulate(x, inputs, n):
        return 5 * np.minimum(x["order"], inputs.paths(n).sum(axis=1)) - x["order"]

    options = {"objective": Maximize(), "simulator": simulate, "seed": 0, "progress": False}
    space = {"order": Real(0, 2, relative=True)}
    run = RegimeOptimizer(Walk(), space, horizon=horizon, **options)
    run.observe([90, 100])
    stages = horizon or 1
    sd = 5 * np.sqrt(np.sum(np.arange(1, stages + 1) ** 2))
    assert run.decide().x["order"] == pytest.approx(100 * stages + 0.84 * sd, abs=0.25 * sd)
    run.save(tmp_path / "run")
    resumed = RegimeOptimizer.load(tmp_path / "run", simulate)
    for each in (run, resumed):
        each.observe(104)
    assert resumed.decide().x == run.decide().x


def test_paths_that_are_too_short_are_refused():
    with pytest.raises(ValueError, match="paths of 2 stage.*argument `horizon`"):
        PathPosterior(np.ones((5, 2))).with_horizon(3)
