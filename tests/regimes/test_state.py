import io
import json

import numpy as np
import pandas as pd
import pytest
import torch
from torch import distributions as td

from botorch_regime.regimes import (
    HDPHMM,
    Exponential,
    Normal,
    Poisson,
    RegimeHMM,
    RegimeModel,
    Series,
    read_series,
)
from botorch_regime.regimes.families.saving import PRIOR_ARGUMENTS
from botorch_regime.regimes.state import model_from_state, model_to_state
from tests.regimes.helpers import Laplace, blocks


def through_a_file(state):
    """Only JSON and pickle-free arrays survive this."""

    def encode(array):
        buffer = io.BytesIO()
        assert isinstance(array, np.ndarray)
        np.save(buffer, array, allow_pickle=False)
        return {"npy": buffer.getvalue().hex()}

    def decode(item):
        return np.load(io.BytesIO(bytes.fromhex(item["npy"]))) if "npy" in item else item

    return json.loads(json.dumps(state, default=encode), object_hook=decode)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(3),
        pd.Index([1990, 1991, 1995], name="year"),
        pd.Index(["a", "b", "c"]),
        pd.date_range("2024-01-01", periods=3),
        pd.date_range("2024-03-30", periods=3, tz="Europe/Paris"),
        pd.date_range("2024-03-30T00:00+02:00", periods=3),
        pd.period_range("2024-01", periods=3, freq="M"),
        pd.timedelta_range("1h", periods=3, freq="h"),
    ],
)
def test_a_series_comes_back_and_goes_on_alike(index):
    series = read_series(pd.DataFrame({"a": [1, np.nan, 3], "b": [4, np.nan, np.nan]}, index=index))
    loaded = Series.from_state(through_a_file(series.to_state()))
    np.testing.assert_array_equal(loaded.values, series.values)
    assert (loaded.columns, loaded.offsets.tolist()) == (("a", "b"), [0, 1, 1, 2])
    ours, theirs = loaded.extend([5, 6]).index, series.extend([5, 6]).index
    assert (list(ours), str(ours.dtype), ours.name) == (
        list(theirs),
        str(theirs.dtype),
        theirs.name,
    )


@pytest.mark.parametrize(
    "model",
    [
        RegimeHMM(Exponential(td.Gamma(1.0, 0.1)), 3, transition_prior=1 + 4 * np.eye(3)),
        RegimeHMM(Normal(mean_prior=td.Uniform(0, 50), sd_prior=td.HalfCauchy(2.0)), 2),
        HDPHMM(Exponential(), 4, stickiness=3),
        HDPHMM(Exponential(), count_rule="paper"),
    ],
)
def test_a_resumed_fit_is_the_same_bit_for_bit(model):
    series = read_series(np.random.default_rng(0).exponential(1 + 9.0 * blocks(2, 40, 10)))
    posterior = model.fit(series, seed=0)
    loaded_model = model_from_state(through_a_file(model_to_state(model)))
    state = through_a_file(model.posterior_to_state(posterior))
    loaded = loaded_model.posterior_from_state(state, series)
    pd.testing.assert_frame_equal(loaded.diagnostics(), posterior.diagnostics(), check_exact=True)
    unbroken = model.fit(series.extend(4.0), seed=1, warm_start=posterior)
    resumed = loaded_model.fit(series.extend(4.0), seed=1, warm_start=loaded)
    for name in ("weights", "params", "transitions"):
        assert torch.equal(getattr(loaded, name), getattr(posterior, name))
        assert torch.equal(getattr(resumed, name), getattr(unbroken, name))


@pytest.mark.parametrize("kind", PRIOR_ARGUMENTS)
def test_every_listed_prior_is_rebuilt(kind):
    prior = getattr(td, kind)(*[0.7, 2.1, 1.3][: len(PRIOR_ARGUMENTS[kind])])
    loaded = model_from_state(through_a_file(model_to_state(RegimeHMM(Poisson(prior), 2))))
    value = torch.tensor(0.8, dtype=torch.float64)
    assert loaded.emission.mean_prior.log_prob(value) == prior.log_prob(value)


@pytest.mark.parametrize("family", [Laplace(), Poisson(td.Kumaraswamy(2.0, 2.0))])
def test_a_custom_family_or_prior_must_be_passed_again(family):
    state = through_a_file(model_to_state(RegimeHMM(family, 2)))
    assert model_from_state(state, family).emission is family
    with pytest.raises(ValueError, match="Pass the same family again"):
        model_from_state(state)
    with pytest.raises(ValueError, match="saved with the family"):
        model_from_state(state, Normal())


def test_an_unknown_name_is_refused():
    state = {**model_to_state(RegimeHMM(Poisson(), 2)), "family": "Zipf"}
    with pytest.raises(ValueError, match="'Zipf', which this version does not know"):
        model_from_state(state)


class Labelled(RegimeHMM):
    def __init__(self, label, extra=None):
        super().__init__(Poisson(), 2)
        self.label, self.extra = label, extra


class Window(RegimeModel):
    def __init__(self, size):
        self.size = size

    def fit(self, data, num_samples=100, seed=None, *, warm_start=None):
        return RegimeHMM(Poisson(), 1).fit(data.values[-self.size :, 0], num_samples, seed)


class Duck:
    pass


def test_a_subclass_comes_back_as_itself_with_its_attributes():
    loaded = model_from_state(through_a_file(model_to_state(Labelled("north", [1, {"a": 2.5}]))))
    assert (type(loaded), loaded.label, loaded.extra) == (Labelled, "north", [1, {"a": 2.5}])
    assert repr(loaded) == "RegimeHMM(Poisson(), num_regimes=2)"


def test_a_model_of_ones_own_comes_back_with_its_posterior():
    model, series = Window(3), read_series([30, 1, 2, 3])
    loaded = model_from_state(through_a_file(model_to_state(model)))
    assert (type(loaded), loaded.size) == (Window, 3)
    posterior = model.fit(series, 8, 0)
    back = loaded.posterior_from_state(through_a_file(model.posterior_to_state(posterior)), series)
    np.testing.assert_array_equal(back.sample(9, 0), posterior.sample(9, 0))
    np.testing.assert_array_equal(back.scenarios().box, posterior.scenarios().box)


@pytest.mark.parametrize("model", [Labelled("north", extra=print), Duck()])
def test_a_model_that_cannot_be_rebuilt_must_be_passed_again(model):
    state = through_a_file(model_to_state(model))
    assert model_from_state(state, model=model) is model
    with pytest.raises(ValueError, match="Pass the same model again as model="):
        model_from_state(state)
    with pytest.raises(ValueError, match="model is a RegimeHMM"):
        model_from_state(state, model=RegimeHMM(Poisson(), 2))


def test_a_model_that_is_passed_again_must_have_the_saved_settings():
    with pytest.raises(ValueError, match="saved with num_regimes=2"):
        model_from_state(model_to_state(RegimeHMM(Poisson(), 2)), model=RegimeHMM(Poisson(), 3))


def test_strays_warnings_zeros_and_correlations_survive_saving():
    rows = np.random.default_rng(0).normal(size=(81, 2)).cumsum(0)
    rows[30, 1] = 1e6
    model = RegimeHMM(Normal(correlated=True), 2, transition_prior=[[9, 1], [0, 1]])
    series = read_series(rows[:80])
    with pytest.warns(UserWarning, match="stray|RegimeRegression"):
        posterior = model.fit(series, seed=0)
    model = model_from_state(through_a_file(model_to_state(model)))
    loaded = model.posterior_from_state(through_a_file(model.posterior_to_state(posterior)), series)
    pd.testing.assert_frame_equal(loaded.smoothed(), posterior.smoothed())
    assert loaded.record.resume["warned"] == ["wrong model"]
    assert torch.equal(*(model.fit(rows, seed=1, warm_start=p).params for p in (posterior, loaded)))
