"""RegimeRegression as its users call it."""

import numpy as np
import pandas as pd
import pytest

from botorch_regime.regimes import (
    Exponential,
    Gamma,
    NegativeBinomial,
    Normal,
    Poisson,
    RecentWindow,
    RegimeHMM,
    RegimeRegression,
    RegimeWarning,
    SameSlot,
    read_series,
)
from botorch_regime.regimes.state import model_from_state, model_to_state

LEVELS = [0.1, 0.5, 0.9]
MODELS = [RegimeRegression(), RecentWindow(), SameSlot()]


def shop(rows=260, seed=0):
    """Daily sales with a weekly pattern, and covariates that run one day further."""
    rng = np.random.default_rng(seed)
    dates = pd.date_range("2023-01-02", periods=rows + 1)
    known = pd.DataFrame(
        {"price": rng.uniform(1, 2, rows + 1), "sky": rng.choice(["sun", "rain", "fog"], rows + 1)},
        index=dates,
    )
    mean = (
        60 * (1 + 0.8 * (dates.day_of_week == 5)) / known.price * (1 + 0.5 * (known.sky == "sun"))
    )
    return pd.Series(rng.poisson(mean), dates, float).iloc[:-1], known


def inputs(model, rows=260):
    sales, known = shop(rows)
    return sales, {"covariates": known} if model.takes_covariates else {}


def mean_of(posterior):
    return float((posterior.weights * posterior.params[..., 0]).sum(1).mean())


@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.parametrize("cut", [40, 75, 200])
def test_changing_the_future_moves_no_forecast(model, cut):
    sales, extra = inputs(model)
    before = model.quantile_forecasts(sales, LEVELS, start=40, **extra)
    sales.iloc[cut:] = np.random.default_rng(1).normal(-500, 300, len(sales) - cut)
    if extra:
        extra["covariates"].iloc[cut + 1 :] = [77.0, "hail"]
    after = model.quantile_forecasts(sales, LEVELS, start=40, **extra)
    pd.testing.assert_frame_equal(before.iloc[: cut - 39], after.iloc[: cut - 39], check_exact=True)
    assert not before.iloc[-1].equals(after.iloc[-1])


@pytest.mark.parametrize(
    "model",
    [*MODELS, *(RegimeRegression(f()) for f in (Poisson, NegativeBinomial, Normal, Gamma))],
    ids=repr,
)
def test_quantile_forecasts_are_those_of_the_draws(model):
    sales, extra = inputs(model, 130)
    table = model.quantile_forecasts(sales, LEVELS, start=120, **extra)
    posterior = None
    for seen in (120, 121, 129):
        posterior = model.fit(sales.iloc[:seen], seed=seen, warm_start=posterior, **extra)
        draws = posterior.sample(40_000, seed=0)
        gaps = np.quantile(draws, LEVELS) - table.iloc[seen - 120]
        assert np.abs(gaps).max() <= 1 + 0.05 * draws.std()


def test_warm_starts_agree_however_the_rows_arrive():
    sales, known = shop()
    model = RegimeRegression()
    first = model.fit(sales.iloc[:250], covariates=known)
    stepped = first
    for seen in range(251, 261):
        stepped = model.fit(sales.iloc[:seen], seed=1, warm_start=stepped, covariates=known)
    at_once = model.fit(sales, seed=1, warm_start=first, covariates=known)
    assert stepped.tracker.set_up_at == 250
    np.testing.assert_array_equal(stepped.params, at_once.params)
    assert mean_of(stepped) == pytest.approx(mean_of(model.fit(sales, covariates=known)), rel=0.02)


def test_a_warm_start_notices_a_revised_past():
    sales, known = shop()
    model = RegimeRegression()
    first = model.fit(sales, covariates=known)
    for data, table in ((sales * 2, known), (sales, known.assign(price=known.price[::-1].values))):
        warm = model.fit(data, seed=0, warm_start=first, covariates=table)
        np.testing.assert_array_equal(warm.params, model.fit(data, seed=0, covariates=table).params)


@pytest.mark.parametrize("model", [*MODELS, RegimeRegression(Poisson(), 2, [7, "year"])], ids=repr)
def test_a_loaded_model_goes_on_exactly(model):
    sales, extra = inputs(model)
    saved = model.fit(sales.iloc[:250], warm_start=model.fit(sales.iloc[:240], **extra), **extra)
    loaded_model = model_from_state(model_to_state(model))
    assert repr(loaded_model) == repr(model)
    state = model.posterior_to_state(saved)
    loaded = loaded_model.posterior_from_state(state, read_series(sales.iloc[:250]))
    np.testing.assert_array_equal(loaded.scenarios().typical, saved.scenarios().typical)
    ours, theirs = (loaded_model.fit(sales, 50, 3, each, **extra) for each in (saved, loaded))
    np.testing.assert_array_equal(ours.params, theirs.params)


def test_the_family_stays_as_at_the_first_fit():
    counts = np.random.default_rng(0).poisson(5, 60).astype(float)
    model = RegimeRegression()
    with pytest.warns(RegimeWarning, match="stage 60 holds -1.5"):
        later = model.fit([*counts, -1.5, 2.5], warm_start=model.fit(counts))
    draws = later.sample(500, seed=0)
    assert draws.min() >= 0
    assert (draws % 1 == 0).all()


def test_numbers_and_categories_move_the_forecast():
    sales, known = shop()
    model, posterior = RegimeRegression(), None
    for price, sky in ((1.1, "sun"), (1.9, "sun"), (1.1, "rain")):
        known.iloc[-1] = [price, sky]
        posterior = model.fit(sales, warm_start=posterior, covariates=known)
        assert mean_of(posterior) == pytest.approx(60 / price * (1 + 0.5 * (sky == "sun")), rel=0.1)


def test_bad_covariates_are_named():
    sales, known = shop(60)
    model = RegimeRegression()
    posterior = model.fit(sales, covariates=known)
    with pytest.raises(ValueError, match="price"):
        model.fit(sales, covariates=known.rename(columns={"price": "cost"}), warm_start=posterior)
    with pytest.raises(ValueError, match="price"):
        model.fit(sales, warm_start=posterior)
    known.iloc[-1, 0] = np.nan
    with pytest.raises(ValueError, match="no value of .*price"):
        model.fit(sales, covariates=known)


@pytest.mark.parametrize("model", [RegimeRegression(), SameSlot()], ids=repr)
def test_at_names_the_coming_stage(model):
    dates = pd.date_range("2023-01-02", periods=140)
    sales = pd.Series(np.random.default_rng(0).poisson(50 + 50 * (dates.day_of_week == 5)), dates)
    assert mean_of(model.fit(sales)) == pytest.approx(50, rel=0.15)
    assert mean_of(model.fit(sales, at="2023-05-27")) == pytest.approx(100, rel=0.15)
    with pytest.raises(ValueError, match="already run to"):
        model.fit(sales, at="2023-01-05")
    with pytest.raises(ValueError, match="no dates"):
        model.fit(sales.to_numpy(), at="2023-05-27")


@pytest.mark.parametrize(
    ("emission", "names"),
    [
        (Poisson(), ("mean",)),
        (Exponential(), ("mean",)),
        (Normal(sd=3.0), ("mean",)),
        (Gamma(), ("mean", "cv")),
        (NegativeBinomial(), ("mean", "dispersion")),
        ("real", ("mean", "sd")),
    ],
    ids=repr,
)
def test_an_explicit_family_and_count_are_kept(emission, names):
    data = np.random.default_rng(0).poisson(30, 80)
    posterior = RegimeRegression(emission, num_regimes=3).fit(data, 20, seed=0)
    assert posterior.param_names == names
    assert posterior.params.shape == (20, 3, len(names))
    assert mean_of(posterior) == pytest.approx(30, rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"emission": "poisson"}, "emission must be"),
        ({"emission": Poisson}, "an instance"),
        ({"num_regimes": 0}, "num_regimes"),
        ({"num_regimes": "two"}, "num_regimes"),
        ({"seasons": [1]}, "periods from 2"),
        ({"seasons": "weekly"}, "periods from 2"),
        ({"seasons": ["week"]}, "date index"),
        ({"emission": Poisson()}, "stage 2 holds 2.5"),
    ],
)
def test_bad_settings_are_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        RegimeRegression(**arguments).fit([1, 2, 2.5, 4])


def test_another_models_posterior_is_no_warm_start():
    data = [3, 4, 5, 4, 3, 6]
    for other in (RegimeHMM(Poisson(), 1), RegimeRegression("real")):
        with pytest.raises(ValueError, match="another model"):
            RegimeRegression().fit(data, warm_start=other.fit(data, seed=0))


def test_the_summary_is_the_usual_table_under_plain_words():
    sales, known = shop()
    known["noise"] = np.random.default_rng(5).normal(size=len(known))
    summary = RegimeRegression().fit(sales, seed=0, covariates=known).summary()
    assert list(summary.columns) == ["mean", "sd", "median", "lower", "upper"]
    assert summary.loc[(0, "mean"), "sd"] > 0
    text = " ".join(str(summary).split())
    assert text.isascii()
    for finding in ("counts", "weekly", "higher price lowers", "sky matters", "noise has no clear"):
        assert finding in text


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_scenarios_span_a_season(model):
    dates = pd.date_range("2023-01-02", periods=140)
    sales = pd.Series(np.random.default_rng(0).poisson(50 + 150 * (dates.day_of_week == 5)), dates)
    scenarios = model.fit(sales, seed=0).scenarios()
    for params in (scenarios.params, scenarios.typical):
        assert ((scenarios.box[0] <= params) & (params <= scenarios.box[1])).all()
    scenarios.family.check_params(scenarios.box)
    assert (scenarios.typical[:, 0].max() > 180) != isinstance(model, RecentWindow)
