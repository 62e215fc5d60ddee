"""`Pooled` on generated panels whose truth is known."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from botorch_regime import Integer, PanelOptimizer, Pooled, RegimeRegression, RegimeWarning
from botorch_regime.regimes.pooled.calendar import Slots
from botorch_regime.regimes.pooled.network import Mixture

DAYS = pd.date_range("2025-01-06", periods=140, name="date")
WEEK = np.array([0.6, 0.8, 0.8, 1.0, 1.2, 2.0, 0.6])


def panel(horizon, model=None, **options):
    options = {"maximize": True, "horizon": horizon, "seed": 0, "progress": False} | options
    return PanelOptimizer(model or Pooled(), {"order": Integer(0, 3, relative=True)}, **options)


def paths_of(shop):
    return np.array([posterior.paths(1000, seed=0) for _, posterior in shop.posteriors()])


def coverage(came, paths, rng):
    """Of the 90% interval, with ties between whole numbers broken at random."""
    came = came[:, None]
    places = (paths < came).mean(axis=1) + rng.random() * (paths == came).mean(axis=1)
    return np.mean(np.abs(places - 0.5) < 0.45)


def test_the_likelihood_is_that_of_scipys_logistic():
    weights, locations, scales = np.array([[0.3, 0.7], [-1.0, 2.0], [0.5, 1.5]])
    mixture = Mixture(*(torch.tensor(a[None]) for a in (np.log(weights), locations, scales)))
    for lower, upper in [(-0.2, 0.1), (-1e4, 0.0), (40.0, 1e4)]:
        chances = stats.logistic.sf([[lower], [upper]], locations, scales) @ weights
        found = mixture.log_chance(*torch.tensor([[lower], [upper]], dtype=torch.float64))
        assert found.item() == pytest.approx(np.log(chances[0] - chances[1]))
    draws = mixture.sorted_draws(2000).numpy()[0]
    levels = stats.logistic.cdf(draws[:, None], locations, scales) @ weights
    assert levels == pytest.approx(np.linspace(0, 1, 2000), abs=0.002)


def test_a_slot_knows_only_the_rows_before_the_origin():
    rng = np.random.default_rng(0)
    keys, targets = rng.integers(-1, 4, 60), rng.integers(60, size=200)
    origins = np.minimum(rng.integers(51, size=200), targets)
    expected = [
        max((r for r in range(o) if keys[r] == keys[t] >= 0), default=-1)
        for t, o in zip(targets, origins, strict=True)
    ]
    assert Slots(keys, 50).latest(targets, origins).tolist() == expected


def test_slow_items_show_their_shared_week_and_a_new_one_follows_its_group():
    groups = np.repeat(["slow", "fast"], 30)
    means = np.outer(WEEK[DAYS.day_of_week], np.where(groups == "slow", 0.3, 30))
    sales = pd.DataFrame(np.random.default_rng(0).poisson(means), DAYS, dtype=float)
    sales[[0, 59]] = np.nan
    shop = panel(7)
    shop.observe(sales, attributes=pd.DataFrame({"group": groups}))
    ratios = paths_of(shop).mean(axis=1) / means[:7].T
    assert ratios[1:30].mean(axis=0) == pytest.approx(1, abs=0.2)
    assert ratios[30:59] == pytest.approx(1, abs=0.15)
    assert ratios[[0, 59]].mean(axis=1) == pytest.approx(1, abs=0.35)


def test_sold_out_days_and_promotions_are_read_as_what_they_are():
    rng = np.random.default_rng(1)
    promo = rng.random((140, 30)) < 0.2
    demand = rng.poisson(20 * (1 + promo))
    stock = rng.integers(12, 45, demand.shape) * (rng.random(demand.shape) > 0.1)
    columns = {"sold": np.minimum(demand, stock), "out": demand >= stock, "promo": promo}
    long = pd.DataFrame({name: pd.DataFrame(a, DAYS).stack() for name, a in columns.items()})
    long = long.rename_axis(["date", "item"]).reset_index()
    long["sold"] = long["sold"].where(long["date"] < DAYS[-2])
    shop = panel(2)
    shop.observe(long, by="item", column="sold", censored="out", covariates="promo")
    means = paths_of(shop).mean(axis=1).T
    assert means[~promo[-2:]].mean() == pytest.approx(20, rel=0.05)
    assert means[promo[-2:]].mean() == pytest.approx(40, rel=0.12)


@pytest.mark.parametrize("freq", ["h", "MS"])
def test_steps_and_totals_of_wandering_amounts_have_the_right_spread(freq):
    rng = np.random.default_rng(2)
    shocks = rng.normal(0, 0.05, (106, 200)).cumsum(axis=0) + rng.normal(0, 0.05, (106, 200))
    dates = pd.date_range("2015-01-01", periods=106, freq=freq)
    values = pd.DataFrame(np.exp(shocks) * np.geomspace(1e-3, 1e6, 200), dates)
    shop = panel(6)
    shop.observe(values[:100])
    paths, came = paths_of(shop), values[100:].to_numpy().T
    assert 0.84 < coverage(came, paths, rng) < 0.96
    assert 0.83 < coverage(came.sum(axis=1), paths.sum(axis=2), rng) < 0.96


def test_a_named_holiday_is_learned_from_the_whole_panel():
    feasts = DAYS[[15, 33, 58, 80, 97, 118, 139]]
    means = np.where(DAYS.isin(feasts), 6.0, 2.0)[:, None]
    sales = pd.DataFrame(np.random.default_rng(3).poisson(means, (140, 40)), DAYS)
    shop = panel(2, Pooled(holidays={"fair": feasts}))
    shop.observe(sales[:-2])
    assert paths_of(shop).mean(axis=(0, 1)) == pytest.approx([2, 6], rel=0.2)


def test_a_run_resumes_exactly_and_leaves_the_global_generator_alone(tmp_path):
    def simulate(x, inputs, n):
        return 3 * np.minimum(x["order"], inputs.paths(n).sum(axis=1)) - x["order"]

    sales = pd.DataFrame(np.random.default_rng(4).poisson(np.arange(1, 9), (62, 8)), DAYS[:62])
    state = torch.get_rng_state()
    shop = panel(2, simulator=simulate, num_initial=30, budget=8)
    shop.observe(sales[:60], attributes={"size": dict(enumerate("aaaabbbb"))})
    first = shop.decide()
    shop.save(tmp_path / "run")
    resumed = PanelOptimizer.load(tmp_path / "run", simulate)
    assert resumed.recommend().equals(first)
    for each in (shop, resumed):
        each.observe(sales[:61])
    assert resumed.decide().equals(shop.decide())
    assert torch.equal(torch.get_rng_state(), state)


def test_a_model_without_attributes_says_so_once_and_goes_on():
    sales = pd.DataFrame({"old": [3.0, 4, 5], "new": np.nan}, DAYS[:3])
    kinds = pd.DataFrame({"kind": {"old": "a", "new": "a"}})
    shop = panel(None, RegimeRegression())
    with pytest.warns(UserWarning, match="RegimeRegression cannot use attributes"):
        shop.observe(sales[:2], attributes=kinds)
    shop.observe(sales, attributes=kinds)
    assert dict(shop.posteriors())["new"] == "It has no value yet."
    with pytest.raises(ValueError, match="names none of the series"):
        shop.observe(sales, attributes=kinds.set_axis(["x", "y"]))


@pytest.mark.parametrize("values", [[5], [0] * 20, [7.5] * 20, [3, -1, 4, np.nan, 2, -2, 5] * 6])
def test_awkward_series_get_a_finite_forecast_near_their_values(values):
    paths = Pooled().fit(values, horizon=2, seed=0).paths(500, seed=0)
    assert np.nanmin(values) - 1.5 <= np.median(paths) <= np.nanmax(values) + 1.5
    assert np.isfinite(paths).all()


def test_series_that_are_often_negative_keep_their_mean_and_spread():
    means = np.array([-50.0, -5, 0, 1, 10, -5])
    flows = pd.DataFrame(np.random.default_rng(0).normal(means, 1, (len(DAYS), 6)), DAYS)
    flows.iloc[:-15, -1] = np.nan
    shop = PanelOptimizer(Pooled(), {"order": Integer(0, 3)}, maximize=True, horizon=2, seed=0)
    shop.observe(flows)
    paths = paths_of(shop)
    assert paths.mean(axis=(1, 2)) == pytest.approx(means, abs=0.7)
    assert paths.std(axis=(1, 2)) == pytest.approx(1, abs=0.5)


def test_one_odd_series_is_not_forecast_wildly_and_spoils_no_other():
    sales = pd.DataFrame(np.random.default_rng(1).poisson(30, (len(DAYS), 12)), DAYS)
    sales.iloc[-1, 0] = 9999
    sales.iloc[-30:, 1] = 0
    shop = panel(2)
    shop.observe(sales)
    mistyped, stopped, *others = paths_of(shop).mean(axis=(1, 2))
    assert mistyped < 10 * sales.iloc[:-1, 0].max()
    assert stopped < 10
    assert others == pytest.approx([30] * 10, rel=0.1)


def test_a_value_that_is_cut_is_named_in_its_series_note():
    def simulate(x, inputs, n):
        return np.minimum(x["order"], inputs.sample(n)) - x["order"] / 2

    sales = pd.DataFrame(np.random.default_rng(1).poisson(30, (60, 8)), DAYS[:60])
    sales.iloc[50, 2] = 9999
    shop = panel(None, simulator=simulate, num_initial=20, budget=4)
    shop.observe(sales)
    is_named = shop.decide()["note"].str.contains("9999 in stage 2025-02-25")
    assert is_named[is_named].index.tolist() == [2]


@pytest.mark.parametrize(
    ("latest", "least", "most"), [([9999], 25, 40), ([900, 880, 910], 200, 1100)]
)
def test_a_last_typo_is_ignored_and_a_jump_is_followed_no_further_than_it_went(latest, least, most):
    sales = pd.DataFrame(np.random.default_rng(1).poisson(30, (60, 8)), DAYS[:60])
    sales.iloc[-len(latest) :, 2] = latest
    shop = panel(None)
    shop.observe(sales)
    assert least < shop.posterior(2).paths(1000, seed=0).mean() < most


def test_one_series_is_warned_of_a_cut_once_and_again_if_it_is_revised():
    sales = pd.DataFrame({"tea": 5, "milk": [30] * 40 + [9999, 30, 30]})
    with pytest.warns(RegimeWarning, match="9999 in stage 40 of column 'milk'"):
        posterior = Pooled().fit(sales[:-1], seed=0)
    Pooled().fit(sales, seed=0, warm_start=posterior)
    with pytest.warns(RegimeWarning, match="999 in stage 40"):
        Pooled().fit(sales.replace(9999, 999), seed=0, warm_start=posterior)
