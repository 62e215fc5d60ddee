"""RegimeRegression on series whose truth is known, and on awkward ones."""

import warnings

import numpy as np
import pandas as pd
import pytest
from forecast_truth import own_forecast_ratio, stream_ratio, streams
from scipy import stats
from score_forecasts import LEVELS, cost, score

from botorch_regime.regimes import RegimeRegression, RegimeWarning, SameSlot

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ROWS = np.arange(300)


def rng(seed=0):
    return np.random.default_rng(seed)


def path(rows=300):
    return np.cumsum(rng(1).random(rows) < 0.07) % 2


def draws_of(data, **arguments):
    return RegimeRegression().fit(data, seed=0, **arguments).sample(5000, seed=0)


def with_value(values, row, value):
    values = np.array(values, dtype=float)
    values[row] = value
    return values


@pytest.mark.parametrize("stream", list(streams()), ids=lambda stream: stream[0])
def test_it_nearly_matches_the_filter_that_knows_the_parameters(stream):
    assert stream_ratio(*stream[1:], seed=11) < 1.05


@pytest.mark.parametrize(("level", "persistence"), [(3, 0.0), (500, 0.9)])
def test_a_users_own_forecast_is_nearly_as_good_as_the_truth(level, persistence):
    assert own_forecast_ratio(level, persistence, seed=11) < 1.08


def test_regimes_that_switch_the_level_are_found_under_a_season():
    means = (30 + 40 * path()) * (1 + 0.5 * (ROWS % 7 == 5))
    posterior = RegimeRegression(seasons=[7]).fit(rng().poisson(means), seed=0)
    assert posterior.num_regimes == 2
    assert np.mean(posterior.smoothed().to_numpy().argmax(1) == path()) > 0.97


def test_regimes_that_switch_the_spread_are_found():
    posterior = RegimeRegression().fit(rng().normal(0, 1 + 4 * path()), seed=0)
    wide = posterior.params[..., 1].mean(0).argmax().item()
    assert np.mean((posterior.smoothed()[wide] > 0.5) == path()) > 0.85


@pytest.mark.parametrize("seed", range(3))
def test_independent_draws_have_one_regime_and_no_season(seed):
    posterior = RegimeRegression().fit(rng(seed).gamma(4, 2, 400), seed=0)
    assert posterior.num_regimes == 1
    assert not posterior.tracker.columns[0].seasons


def test_the_draws_narrow_as_the_data_grow():
    values = rng().normal(10, 2, 1000)
    doubts = [RegimeRegression().fit(values[:n], seed=0).params[..., 0].std() for n in (25, 1000)]
    assert doubts[0] > 2 * doubts[1] > 0.05


@pytest.mark.parametrize(
    ("means", "periods"),
    [
        (50 + 30 * (ROWS % 7 == 3), [7]),
        (50 + 20 * np.sin(ROWS * np.pi / 6) + ROWS, [12]),
        ((50 + 50 * (ROWS % 7 > 4))[:35], [7]),
        (
            np.tile((30 + 20 * np.sin(np.arange(168) * np.pi / 12)) * (1 + (ROWS[:168] < 120)), 8),
            [24, 168],
        ),
        (1000 + 10 * rng().normal(size=300).cumsum(), []),
    ],
)
def test_seasons_are_found_from_the_values(means, periods):
    seasons = RegimeRegression().fit(rng().poisson(means)).tracker.columns[0].seasons
    assert [season.period for season in seasons] == periods


def test_closed_hours_and_absent_days_keep_each_hour_in_its_slot():
    hours = pd.date_range("2024-03-04", "2024-04-26 23:00", freq="h", tz="Europe/London")
    is_open = (hours.hour >= 9) & (hours.hour < 17) & (hours.day_of_week < 5) & (hours.day != 12)
    hours = hours[is_open & ((rng().random(len(hours)) > 0.05) | (hours.day == 26))]
    calls = pd.Series(rng().poisson(np.where(hours.hour == 9, 200, 50)), hours)
    posterior = RegimeRegression().fit(calls, seed=0)
    assert posterior.at == pd.Timestamp("2024-04-29 09:00", tz="Europe/London")
    assert posterior.sample(2000, seed=0).mean() == pytest.approx(200, rel=0.06)
    assert SameSlot().fit(calls).sample(2000, seed=0).mean() == pytest.approx(200, rel=0.06)


@pytest.mark.parametrize(("row", "value"), [(0, 9999), (150, -999), (-2, 9999), ([-4, -15], 9999)])
def test_a_mistyped_row_hardly_moves_the_forecast(row, value):
    clean = rng().poisson(20, 300)
    posterior = RegimeRegression().fit(with_value(clean, row, value), seed=0)
    ours = np.quantile(posterior.sample(5000, seed=0), [0.05, 0.5, 0.95])
    np.testing.assert_allclose(ours, stats.poisson(20).ppf([0.05, 0.5, 0.95]), atol=2)
    assert posterior.scenarios().box.max() < 50
    assert "Strays" in posterior.describe()


def test_a_jump_is_doubted_once_and_then_followed():
    values = np.append(rng().poisson(10, 200), rng().poisson(1000, 5))
    with pytest.warns(RegimeWarning, match="far outside"):
        assert draws_of(values[:201]).mean() < 30
    assert np.median(draws_of(values)) == pytest.approx(1000, rel=0.2)


def test_an_outbreak_is_followed_up_and_down():
    means = 2 + 400 * np.exp(-((ROWS % 100 - 70) ** 2) / 50)
    values = rng().poisson(means)
    medians = RegimeRegression().quantile_forecasts(values, [0.5], start=200)[0.5]
    assert np.abs(medians - means[200:]).mean() < 0.7 * np.abs(np.diff(values[199:])).mean()


@pytest.mark.parametrize("value", [0, 7, 2.5, -3.0, 1e9])
def test_a_constant_series_is_forecast_as_itself(value):
    np.testing.assert_allclose(draws_of([value] * 40).mean(), value, rtol=1e-3, atol=2e-3)


@pytest.mark.parametrize("values", [[4], [0.5, -1], [np.nan, 3, np.nan], [1, 2, 3, 5, 8]])
def test_a_few_values_give_a_forecast_with_a_spread(values):
    draws = draws_of(values)
    assert np.isfinite(draws).all()
    assert 0.1 < draws.std() < 20


@pytest.mark.parametrize("unit", [1e-80, 1e80])
def test_the_unit_does_not_matter(unit):
    values, model = rng().gamma(3, 1 + path(120)), RegimeRegression()
    ours, plain = (model.quantile_forecasts(values * each, LEVELS, start=80) for each in (unit, 1))
    np.testing.assert_allclose(ours / unit, plain, rtol=0.01)


def test_many_zeros_stay_zeros():
    values = (rng().random(600) < 0.3) * rng(1).exponential(5, 600)
    draws = draws_of(values)
    assert draws.min() == 0
    assert np.mean(draws == 0) == pytest.approx(0.7, abs=0.1)
    assert draws.mean() == pytest.approx(values.mean(), rel=0.2)


def test_uncertainty_grows_across_a_gap():
    walk = rng().normal(size=300).cumsum()
    assert draws_of(np.append(walk, [np.nan] * 8)).std() == pytest.approx(3, rel=0.3)


def test_several_observations_a_stage_show_its_regime():
    sizes, means = rng().integers(10, 30, 150), 20 + 25 * path(150)
    generator = rng(2)
    stages = [generator.exponential(*pair).tolist() for pair in zip(means, sizes, strict=True)]
    posterior = RegimeRegression().fit(stages, seed=0)
    by_regime = posterior.params.mean(0)
    np.testing.assert_allclose(by_regime[[0, -1]], [[20, 20], [45, 45]], rtol=0.2)


def test_useless_and_repeated_covariates_do_no_harm():
    generator = rng()
    driver = generator.normal(size=500)
    values = 50 + 5 * driver + generator.normal(0, 2, 500)
    junk = {f"junk {i}": generator.normal(size=500) for i in range(4)}
    junk |= {"copy": driver, "flat": np.ones(500), "gaps": np.full(500, np.nan)}
    junk["word"] = generator.choice(list("abcd"), 500)
    costs = [
        cost(
            values[200:],
            RegimeRegression()
            .quantile_forecasts(values, LEVELS, start=200, covariates=known)
            .to_numpy(),
        )
        for known in ({"driver": driver}, {"driver": driver, **junk})
    ]
    assert costs[1] < 1.03 * costs[0]


@pytest.mark.parametrize("later", ["sale", 1.0])
def test_a_covariate_that_first_changes_late_is_still_learned(later):
    is_on = (ROWS > 220) & (rng().random(300) < 0.3)
    known = {"offer": np.where(is_on, later, "none" if later == "sale" else 0.0)}
    values = rng().poisson(40 + 40 * is_on)
    medians = RegimeRegression().quantile_forecasts(values, [0.5], start=200, covariates=known)
    assert medians[is_on[200:]].iloc[-5:].mean().item() == pytest.approx(80, rel=0.15)


@pytest.mark.parametrize(("width", "link"), [(2, -0.6), (4, 0.7), (7, 0.5), (3, 0.0)])
def test_the_total_over_columns_has_the_right_spread(width, link):
    covariance = link + (1 - link) * np.eye(width)
    values = rng().multivariate_normal(np.zeros(width), covariance, 400)
    values[rng().random(values.shape) < 0.05] = np.nan
    assert draws_of(values).sum(1).std() == pytest.approx(np.sqrt(covariance.sum()), rel=0.15)


def test_columns_that_share_their_regimes_switch_together():
    means = np.array([[20, 80], [60, 30]])[path()]
    draws = draws_of(pd.DataFrame(rng().poisson(means), columns=["umbrellas", "ices"]))
    assert np.mean((draws[:, 0] > 38) == (draws[:, 1] < 52)) > 0.95


def test_a_folder_is_scored_against_the_rivals(tmp_path, monkeypatch):
    monkeypatch.setattr("score_forecasts.HAS_STATSFORECAST", False)
    values = rng().poisson(200 + 80 * (ROWS % 7 == 5) + 5 * rng(3).normal(size=300).cumsum())
    pd.DataFrame({"value": values}, pd.date_range("2024", periods=300)).to_csv(tmp_path / "a.csv")
    ratios = score(tmp_path, parts=True)[0].loc["a"]
    assert ratios["regression"] < 0.8
    assert ratios[["window", "same_slot"]].min() == 1
    assert ratios[["no memory", "no seasons"]].min() > 1.1 * ratios["regression"]


@pytest.mark.parametrize("share", [0.03, 0.3])
def test_a_lumpy_series_keeps_its_mean(share):
    ratios = []
    for seed in range(4):
        values = (rng(seed).random(400) < share) * (rng(9).gamma(0.7, 5, 400) if share > 0.1 else 1)
        posterior = RegimeRegression(num_regimes=1).fit(values, seed=0)
        ratios.append(posterior.params[..., 0].mean().item() / values.mean())
    assert np.mean(ratios) == pytest.approx(1, abs=0.5 - 1.3 * share)


def test_thirty_days_show_their_weekend():
    days = pd.date_range("2024-01-04", periods=31)
    means = np.where(days.day_of_week >= 5, 90, 40)
    ours = [draws_of(pd.Series(rng(s).poisson(means), days)[:-1]).mean() for s in range(3)]
    np.testing.assert_allclose(ours, means[-1], rtol=0.2)


def test_a_series_longer_than_the_set_up_reads_is_forecast_as_well():
    hours = pd.date_range("2020-01-06", periods=6_000, freq="h")
    means = 40 + 25 * np.sin(hours.hour.to_numpy() * np.pi / 12) + np.arange(6_000) / 100
    calls = pd.Series(rng().poisson(means), hours)
    ours = RegimeRegression().quantile_forecasts(calls, LEVELS, start=5_500).to_numpy()
    best, values = stats.poisson(means[5_500:, None]).ppf(LEVELS), calls.to_numpy()[5_500:]
    assert cost(values, ours) < 1.03 * cost(values, best)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "make",
    [
        lambda rng: rng.pareto(1.2, 150),
        lambda rng: rng.standard_cauchy(150),
        lambda rng: np.exp(rng.normal(0, 0.7, 150).cumsum()),
        lambda rng: rng.poisson(np.append(np.full(140, 0.3), 3.0 ** np.arange(10))),
        lambda rng: np.append(rng.poisson(5_000, 145), [0] * 5),
    ],
    ids=["pareto", "cauchy", "wild walk", "explosion", "shutdown"],
)
def test_a_wild_series_gives_the_simulator_sane_parameters(make, seed):
    values = make(rng(seed))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RegimeWarning)
        scenarios = RegimeRegression().fit(values, seed=0).scenarios()
    for params in (scenarios.params, scenarios.typical, scenarios.box):
        scenarios.family.check_params(params)
        assert np.abs(params).max() < 10 * np.abs(values).max()


def test_regimes_that_do_not_last_are_said_to_describe_a_shape():
    values = rng().normal(20, 1, 300) + 30 * (rng(1).random(300) < 0.3)
    assert "hardly last" in RegimeRegression().fit(values, seed=0).describe()
    assert "which last about" in RegimeRegression().fit(rng().poisson(20 + 30 * path())).describe()


@pytest.mark.parametrize("before", [np.full(300, 30), 20 + 25 * path()], ids=["steady", "two"])
def test_a_level_never_seen_is_followed_from_its_third_stage(before):
    values = rng().poisson(np.append(before, [110] * 10))
    medians = RegimeRegression().quantile_forecasts(values, [0.5], start=290)[0.5]
    np.testing.assert_allclose(medians.loc[302:], 110, rtol=0.35)
    np.testing.assert_allclose(medians.loc[305:], 110, rtol=0.15)


def test_one_outlier_is_no_new_level():
    values = with_value(rng().poisson(30, 310), 300, 110)
    medians = RegimeRegression().quantile_forecasts(values, [0.5], start=290)[0.5]
    np.testing.assert_allclose(medians.loc[301:], 30, rtol=0.3)


def test_month_ends_are_a_season_only_where_they_show():
    days = pd.date_range("2024-01-01", "2025-02-27")
    for lift, expected in ((0, 50), (40, 90)):
        sales = pd.Series(rng().poisson(50 + lift * days.is_month_end), days)
        posterior = RegimeRegression().fit(sales, seed=0)
        assert posterior.sample(4000, seed=0).mean() == pytest.approx(expected, rel=0.1)
        assert ("monthly" in posterior.describe()) == bool(lift)


def test_a_users_forecast_with_a_long_tail_is_believed():
    known = np.append(rng().lognormal(4, 1.5, 400), 12_000)
    draws = draws_of(rng(1).poisson(0.7 * known[:-1]), covariates={"forecast": known})
    assert draws.mean() == pytest.approx(0.7 * known[-1], rel=0.1)


def test_the_spread_grows_with_the_mean_as_the_errors_do():
    driver = rng().uniform(0, 1, 601)
    means = 1000 + 4000 * driver[:-1] + 500 * np.sin(np.arange(600) ** 1.3 / 200)
    values, sds = means + 0.05 * (1000 + 4000 * driver[:-1]) * rng(1).normal(size=600), []
    for driver[-1] in (0.05, 0.95):
        sds.append(draws_of(values, covariates={"driver": driver}).std())
    assert sds[1] > 1.4 * sds[0]


def test_a_covariate_may_matter_only_beyond_a_threshold():
    heat, noise = rng().normal(15, 8, 500), rng(1).normal(0, 3, 500)
    means = 100 + 4 * np.maximum(heat - 20, 0) + 2 * np.maximum(10 - heat, 0)
    model, values = RegimeRegression(), means + noise
    ours = model.quantile_forecasts(values, LEVELS, start=250, covariates={"heat": heat})
    best = stats.norm(means[250:, None], 3).ppf(LEVELS)
    assert cost(values[250:], ours.to_numpy()) < 1.12 * cost(values[250:], best)
    text = " ".join(model.fit(values[:-1], covariates={"heat": heat}).describe().split())
    assert "heat raises the forecast at both extremes" in text
