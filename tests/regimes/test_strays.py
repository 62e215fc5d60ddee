import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

from botorch_regime.plotting import plot_regimes
from botorch_regime.regimes import (
    HDPHMM,
    Gamma,
    NegativeBinomial,
    Normal,
    Poisson,
    RegimeHMM,
    RegimeWarning,
    read_series,
)
from botorch_regime.regimes.hmm.strays import find_strays
from tests.regimes.helpers import Laplace, blocks, forecast_draws

pytestmark = pytest.mark.filterwarnings("error::botorch_regime.RegimeWarning")

DEMAND = np.random.default_rng(1).poisson(20 + 25 * blocks(2, 90, 12)).astype(float)


def changed(changes, data=DEMAND):
    data = data.copy()
    data[list(changes)] = list(changes.values())
    return data


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        (RegimeHMM(NegativeBinomial(), 2), {40: 9999}),
        (RegimeHMM(Poisson(), 3), {89: 999_999}),
        (RegimeHMM(Poisson(), 2), {0: 450}),
        (RegimeHMM(Normal(), 2), {5: -999, 30: -999, 70: -999}),
        (RegimeHMM(Normal(), 2), {5: 1e12, 6: -4500}),
        (RegimeHMM(Gamma(), 2), {40: 1e-9}),
        (RegimeHMM(Laplace(), 1), {40: 9999}),
        (HDPHMM(Poisson(), 4), {40: 9999}),
    ],
)
def test_a_stray_is_named_and_counts_as_missing(model, changes):
    with pytest.warns(RegimeWarning, match=f"at stage {min(changes)}") as caught:
        posterior = model.fit(changed(changes), seed=0)
    assert caught[0].filename == __file__
    assert posterior.strays["value"].to_dict() == changes
    clean = model.fit(changed(dict.fromkeys(changes, np.nan)), seed=0)
    assert torch.equal(posterior.params, clean.params)
    np.testing.assert_array_equal(posterior.scenarios().box, clean.scenarios().box)
    pd.testing.assert_frame_equal(posterior.smoothed(), clean.smoothed())


def test_a_stray_is_named_by_date_and_column_and_the_rest_of_its_row_counts():
    days = pd.date_range("2024-01-01", periods=90)
    frame = pd.DataFrame({"north": DEMAND, "south": changed({40: 9999})}, days)
    with pytest.warns(RegimeWarning, match="9999 at stage 40 .2024-02-10.*'south'"):
        posterior = RegimeHMM(Poisson(), 2).fit(frame, seed=0)
    clean = RegimeHMM(Poisson(), 2).fit(frame.mask(frame > 999), seed=0)
    assert torch.equal(posterior.params, clean.params)


def test_the_plot_marks_a_stray_and_keeps_its_scale():
    with pytest.warns(RegimeWarning, match="stray"):
        posterior = RegimeHMM(Poisson(), 2).fit(changed({40: 9999}), seed=0)
    ax = plot_regimes(posterior, ax=Figure().subplots())
    assert 50 < ax.get_ylim()[1] < 100
    assert [line.get_xdata()[0] for line in ax.lines if "stray" in line.get_label()] == [40]


def test_a_run_hears_of_a_stray_once_and_takes_it_back_when_its_level_lasts():
    model = RegimeHMM(Poisson(), 3)
    with pytest.warns(RegimeWarning, match="900 at stage 90"):
        alone = model.fit([*DEMAND, 900], seed=0)
    assert len(model.fit([*DEMAND, 900, 40], seed=0, warm_start=alone).strays) == 1
    lasting = model.fit([*DEMAND, 900, 930], seed=0, warm_start=alone)
    assert lasting.strays.empty
    assert forecast_draws(lasting).mean() > 300


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.standard_cauchy(200),
        lambda rng: rng.standard_t(2, 40),
        lambda rng: rng.pareto(1.0, 1000),
        lambda rng: rng.lognormal(0, 2, 100),
        lambda rng: rng.poisson(0.1, 300),
        lambda rng: rng.negative_binomial(0.1, 0.02, 100),
        lambda rng: rng.exponential(size=12),
        lambda rng: np.append(rng.poisson(20, 90), rng.poisson(2000, 2)),
        lambda rng: rng.poisson(np.where(np.arange(300) % 70 == 9, 500, 5)),
    ],
)
def test_heavy_tails_runs_and_returning_spikes_are_no_strays(draw):
    rng = np.random.default_rng(0)
    assert sum(len(find_strays(read_series(draw(rng)))) > 0 for _ in range(200)) <= 2


def test_a_code_among_skewed_values_or_above_a_small_regime_is_found():
    skewed = np.random.default_rng(0).exponential(1 + 29.0 * blocks(2, 90, 12))
    for data in (skewed, np.append(DEMAND, 600 + DEMAND[:10]), DEMAND[:12]):
        assert find_strays(read_series(changed({4: 99_999}, data))).tolist() == [[4, 0]]


def test_a_kept_value_that_merges_the_real_regimes_is_noticed():
    with pytest.warns(RegimeWarning, match="holds only stage 40.*merged"):
        RegimeHMM(NegativeBinomial(), 2, strays="keep").fit(changed({40: 9999}), seed=0)
    with pytest.raises(ValueError, match="strays"):
        RegimeHMM(Poisson(), 2, strays="drop")


@pytest.mark.parametrize("family", [Poisson(), Normal()])
@pytest.mark.parametrize("level", [40, 60, 300])
def test_a_warm_start_follows_a_level_shift_as_a_first_fit_does(family, level):
    rng, model = np.random.default_rng(level), RegimeHMM(family, 2)
    data = np.append(rng.poisson(7 + 8 * blocks(2, 120, 12)), rng.poisson(level, 14))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RegimeWarning)
        warm = model.fit(data[:120], seed=0)
        for stop in range(121, 135):
            warm = model.fit(data[:stop], seed=stop, warm_start=warm)
        cold = model.fit(data, seed=0)
    assert forecast_draws(warm)[:, 0].mean() == pytest.approx(
        forecast_draws(cold)[:, 0].mean(), rel=0.1
    )
