import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from torch.distributions import constraints

from botorch_regime.regimes import (
    Emission,
    Exponential,
    Gamma,
    NegativeBinomial,
    Normal,
    Poisson,
    RegimeHMM,
    read_series,
)
from botorch_regime.regimes.families.likelihood import Likelihood
from tests.regimes.helpers import Laplace

MEMBERS = [
    (Exponential(), [4.0], stats.expon(scale=4)),
    (Poisson(), [4.0], stats.poisson(4)),
    (Normal(sd=2), [4.0], stats.norm(4, 2)),
    (Normal(), [-4.0, 3.0], stats.norm(-4, 3)),
    (Gamma(), [4.0, 0.5], stats.gamma(4, scale=1)),
    (Gamma(), [4.0, 0.005], stats.gamma(40_000, scale=1e-4)),
    (NegativeBinomial(), [6.0, 0.5], stats.nbinom(2, 0.25)),
    (Laplace(), [4.0, 2.0], stats.laplace(4, 2)),
]
each_member = pytest.mark.parametrize(("family", "params", "reference"), MEMBERS)


@each_member
def test_densities_equal_scipy(family, params, reference):
    values = reference.rvs(4, random_state=0).astype(float)
    logs = (reference.logpdf if hasattr(reference, "logpdf") else reference.logpmf)(values)
    series = read_series([values[:1], [], values[1:]])
    ((_, table),) = Likelihood(family, series).tables(np.array([[params]]))
    np.testing.assert_allclose(table[0, 0], [logs[0], 0, logs[1:].sum()], atol=1e-8)
    member = family.distribution(*torch.tensor(params, dtype=torch.float64))
    np.testing.assert_allclose(member.log_prob(torch.tensor(values)), logs, atol=1e-8)


@each_member
def test_samples_have_the_right_moments(family, params, reference):
    family = pickle.loads(pickle.dumps(family))
    draws = family.sample(np.array(params), (200, 200), np.random.default_rng(0))
    assert draws.shape == (200, 200)
    assert draws.mean() == pytest.approx(reference.mean(), abs=reference.std() / 50)
    assert draws.std() == pytest.approx(reference.std(), rel=0.03)


@pytest.mark.parametrize("family", [Normal(), Laplace()])
def test_columns_follow_the_order_of_the_names(family):
    assert family.param_names(2)[:2] == ("mean[0]", "mean[1]")
    draws = family.sample(np.array([10, 20, 1e-3, 1]), 500, np.random.default_rng(0))
    assert draws.shape == (500, 2)
    np.testing.assert_allclose(draws.mean(0), [10, 20], atol=0.2)
    assert draws[:, 0].std() < 0.01 < draws[:, 1].std()


@pytest.mark.parametrize(
    "make",
    [dist.Laplace, dist.LogNormal, dist.Weibull, dist.Beta, dist.GammaPoisson, dist.VonMises],
)
def test_custom_samples_depend_on_their_generator_alone(make):
    class Custom(Laplace):
        def distribution(self, mean, scale):
            return make(mean, scale)

    def draw(seed):
        return Custom().sample(np.array([3.0, 2.0]), 50, np.random.default_rng(seed))

    before = torch.get_rng_state()
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(list(pool.map(draw, range(8))), list(map(draw, range(8))))
    assert not np.array_equal(draw(0), draw(1))
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(("family", "params", "reference"), MEMBERS[:-1])
@pytest.mark.parametrize("size", [3, 200])
def test_box_is_valid_and_holds_the_posterior(family, params, reference, size):
    posterior = RegimeHMM(family, 1).fit(reference.rvs(size, random_state=1), 300, seed=0)
    box, draws = family.param_box(posterior.series), posterior.params.numpy()
    family.check_params(box)
    assert ((box[0] <= draws) & (draws <= box[1])).mean((0, 1)).min() > 0.95
    low, high = family.param_box(read_series([5.0] * size))
    assert (low < high).all()


def test_box_follows_units_and_stays_inside_a_bounded_prior():
    data = np.random.default_rng(0).exponential(size=50)
    for family, power in ((Exponential(), 1), (Normal(), 1), (Gamma(), np.array([1, 0]))):
        small, large = (family.param_box(read_series(data * unit)) for unit in (1, 1e6))
        np.testing.assert_allclose(small * 1e6**power, large)
    bounded = Normal(sd=1, mean_prior=dist.Uniform(20.0, 50.0))
    ((low,), (high,)) = bounded.param_box(read_series(data))
    assert 20 == low < high <= 50


@pytest.mark.parametrize(
    ("family", "data", "message"),
    [
        (Exponential(), [1, -2], "stage 1 holds -2"),
        (Poisson(), [1, 2.5], "integers"),
        (NegativeBinomial(), [-1], "integers"),
        (Gamma(), [1, 0], "above zero"),
        (Poisson(), [[1, 2], [3, 4]], "expects one column"),
        (Normal(), [np.nan, np.nan], "missing"),
        (Normal(), [[1, np.nan], [2, np.nan]], "in column 1 is missing"),
        (Normal(), [1e200], "Rescale"),
    ],
)
def test_data_that_the_family_cannot_take_are_refused(family, data, message):
    with pytest.raises(ValueError, match=message):
        RegimeHMM(family, 2).validate(data)


def test_a_custom_support_is_checked_unless_it_moves_with_a_parameter():
    class Bounded(Emission):
        parameters = {"top": constraints.positive}

        def distribution(self, top):
            return dist.Uniform(torch.zeros_like(top), top)

        def priors(self, values):
            return {"top": dist.Pareto(1.0, 2.0)}

    class Fixed(Bounded):
        def distribution(self, top):
            return dist.HalfNormal(top)

    with pytest.raises(ValueError, match="stage 1 holds -1"):
        RegimeHMM(Fixed(), 1).fit([2, -1])
    tops = RegimeHMM(Bounded(), 1).fit([1, 5, 3, 2], 400, seed=0).params
    assert tops.min() >= 5
    assert tops.mean() == pytest.approx(6, abs=0.25)  # Pareto(5, 6)


def test_bad_parameters_and_priors_are_refused():
    with pytest.raises(ValueError, match="sd of Normal"):
        Normal().check_params(np.array([[0.0, 1.0], [0.0, 0.0]]))
    with pytest.raises(TypeError, match="rate_prior must be a torch"):
        Exponential((1, 0.1))
    with pytest.raises(ValueError, match="continuous"):
        Poisson(dist.Poisson(3.0))
    with pytest.raises(ValueError, match="not both"):
        Normal(sd=1, sd_prior=dist.HalfNormal(1.0))
    with pytest.raises(ValueError, match="no mass"):
        RegimeHMM(Poisson(dist.Uniform(-2.0, -1.0)), 2).fit([1])
    with pytest.raises(ValueError, match="batch shape"):
        RegimeHMM(Poisson(dist.Gamma(torch.ones(2), 1.0)), 2).fit([1])


@pytest.mark.parametrize("family", [Poisson(), NegativeBinomial(), Laplace()])
def test_named_columns_with_gaps_work_in_any_family(family):
    means = np.repeat([[5.0, 60.0], [30.0, 10.0]], 60, axis=0)
    frame = pd.DataFrame(np.random.default_rng(0).poisson(means).astype(float), columns=["a", "b"])
    frame.iloc[::7, 0] = np.nan
    found = RegimeHMM(family, 2).fit(frame, seed=0).params.mean(0)[:, :2]
    np.testing.assert_allclose(found, [frame[:60].mean(), frame[60:].mean()], rtol=0.05)
