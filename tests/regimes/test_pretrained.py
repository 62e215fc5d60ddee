"""`Pretrained`, on a tiny Chronos-2 with random weights, and `Ensemble`."""

import sys

import numpy as np
import pandas as pd
import pytest
import torch

from botorch_regime import (
    Ensemble,
    Integer,
    PanelOptimizer,
    Pooled,
    Pretrained,
    RegimeModel,
    RegimeOptimizer,
    RegimeRegression,
    RegimeWarning,
    backtest,
)
from botorch_regime.regimes import PathPosterior, RecentWindow, pretrained
from botorch_regime.regimes.linking import lag_correlations, linked_ranks

LEVELS = [0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99]
DAYS = pd.date_range("2025-01-06", periods=64, name="date")
SALES = pd.DataFrame(np.random.default_rng(0).poisson([8, 60], (64, 2)), DAYS, ["tea", "milk"])
KNOWN = pd.DataFrame({"price": np.arange(64) % 3.0, "sky": ["sun", "rain"] * 32}, DAYS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    from chronos.chronos2 import Chronos2CoreConfig, Chronos2Model

    patches = {"input_patch_size": 8, "input_patch_stride": 8, "output_patch_size": 8}
    settings = patches | {"context_length": 64, "quantiles": LEVELS, "max_output_patches": 2}
    settings["use_reg_token"] = True
    config = Chronos2CoreConfig(
        d_model=8, d_kv=4, d_ff=8, num_layers=1, num_heads=2, chronos_config=settings
    )
    with torch.random.fork_rng():
        torch.manual_seed(0)
        Chronos2Model(config).save_pretrained(path := tmp_path_factory.mktemp("chronos"))
    return path


def profit(x, inputs, n):
    return 3 * np.minimum(x["order"], inputs.paths(n).sum(axis=1)) - x["order"]


def test_its_paths_run_through_the_pipelines_own_quantiles(folder):
    from chronos import Chronos2Pipeline

    values = SALES["milk"][:60] - 60.5
    state = torch.get_rng_state()
    paths = Pretrained(folder).fit(values, horizon=4, covariates=KNOWN, seed=0).draws.values[..., 0]
    assert torch.equal(torch.get_rng_state(), state)
    known = {"price": KNOWN["price"].to_numpy(), "sky": KNOWN["sky"].to_numpy(str)}
    task = {
        "target": values.to_numpy(copy=True),
        "past_covariates": {name: cells[:60].copy() for name, cells in known.items()},
        "future_covariates": {name: cells[60:].copy() for name, cells in known.items()},
    }
    with torch.random.fork_rng():
        (own,) = Chronos2Pipeline.from_pretrained(folder).predict(
            [task], 4, unrolled_quantiles=LEVELS
        )
    assert np.quantile(paths, LEVELS, axis=0) == pytest.approx(np.sort(own[0], axis=0), abs=0.02)


def test_a_value_that_is_cut_is_named_also_within_an_ensemble(folder):
    values = SALES["milk"].copy()
    values.iloc[50] = 9999
    with pytest.warns(RegimeWarning, match="9999 in stage 2025-02-25"):
        Ensemble(Pretrained(folder), RecentWindow()).fit(values, seed=0)


def test_a_missing_extra_or_missing_weights_say_what_to_do(tmp_path, monkeypatch):
    with pytest.raises(OSError, match="name the folder that holds its config.json"):
        Pretrained(tmp_path).fit([1, 2, 3])
    monkeypatch.setitem(sys.modules, "chronos", None)
    pretrained._pipeline.cache_clear()
    with pytest.raises(ImportError, match=r"botorch-regime\[pretrained\]"):
        Pretrained().fit([1, 2, 3])


def test_linked_steps_have_the_correlation_of_the_past_errors():
    rng = np.random.default_rng(0)
    errors = 0.8 * rng.normal(size=(3000, 1)) + 0.6 * rng.normal(size=(3000, 4))
    errors[rng.random(errors.shape) < 0.2] = np.nan
    ranks = linked_ranks(lag_correlations(errors), 5000, rng)
    assert np.corrcoef(ranks.T)[0, 1:] == pytest.approx(6 / np.pi * np.arcsin(0.32), abs=0.04)


class Fixed(RegimeModel):
    def __init__(self, mean, sd, common):
        self.mean, self.sd, self.common = mean, sd, common

    def fit(self, data, num_samples=100, seed=None, *, warm_start=None, horizon=1):
        noise = np.random.default_rng(seed).normal(size=(20_000, 1 if self.common else horizon))
        return PathPosterior(np.broadcast_to(self.mean + self.sd * noise, (20_000, horizon)))


def test_an_ensemble_averages_quantiles_and_moves_as_its_first_model():
    model = Ensemble(Fixed(10, 1, common=True), Fixed(30, 5, common=False))
    paths = model.fit([1, 2], horizon=3, seed=0).paths(20_000, seed=0)
    assert paths.mean(axis=0) == pytest.approx(20, abs=0.1)
    assert paths.std(axis=0) == pytest.approx(3, abs=0.1)
    assert paths.sum(axis=1).std() == pytest.approx(9, abs=0.3)
    with pytest.raises(TypeError, match="two or more models"):
        Ensemble(RegimeRegression, Pooled())


@pytest.mark.parametrize("kind", [RegimeOptimizer, PanelOptimizer])
def test_an_ensemble_of_all_kinds_resumes_exactly(kind, folder, tmp_path):
    model = Ensemble(RegimeRegression(), Pooled(), Pretrained(folder), RecentWindow())
    options = {"maximize": True, "simulator": profit, "horizon": 2, "seed": 0, "progress": False}
    run = kind(model, {"order": Integer(0, 3, relative=True)}, num_initial=20, budget=8, **options)
    sales = SALES if kind is PanelOptimizer else SALES["milk"]
    run.observe(sales[:60].clip(upper=66), covariates=KNOWN, censored=sales[:60] >= 66)
    run.decide()
    run.save(tmp_path / "run")
    resumed = kind.load(tmp_path / "run", profit)
    for each in (run, resumed):
        each.observe(sales[60:61])
    assert str(resumed.decide()) == str(run.decide())
    assert resumed.simulations_table().equals(run.simulations_table())


def test_they_can_be_backtested_and_take_several_columns(folder):
    long = SALES.melt(var_name="item", value_name="sold", ignore_index=False)
    options = {"maximize": True, "simulator": profit, "start": 62, "rivals": False, "seed": 0}
    options |= {"by": "item", "attributes": {"shelf": {"tea": 1, "milk": 2}}, "num_initial": 20}
    space = {"order": Integer(0, 3, relative=True)}
    result = backtest(
        Ensemble(Pooled(), Pretrained(folder)), long, space, progress=False, **options
    )
    assert len(result.table) == 2
    twins = pd.DataFrame({"a": SALES["milk"], "b": 2 * SALES["milk"] + SALES["tea"]})
    draws = Pretrained(folder).fit(twins + 0.5, seed=0).sample(2000, seed=0)
    assert np.corrcoef(draws.T)[0, 1] > 0.7
