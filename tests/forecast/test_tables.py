"""Other tools' tables of forecasts, for one series and for a panel."""

import inspect

import numpy as np
import pandas as pd
import pytest

from botorch_regime import Forecast, Integer, PanelOptimizer, RegimeOptimizer, Space
from botorch_regime.cli import main
from botorch_regime.regimes import RecentWindow

DAYS = pd.date_range("2026-01-05", periods=2)
MEANS = pd.Series({"saffron": 10.0, "eggs": 60, "milk": 700})
ORDERS = {"order": Integer(0, 3, relative=True)}
FORMS = {
    "chronos": {"predictions": 1.1, "0.1": 0.8, "0.5": 1, "0.9": 1.2},
    "statsforecast": {"Auto-ETS": 1, "Auto-ETS-lo-80": 0.8, "Auto-ETS-hi-80": 1.2},
    "prophet": {"trend": 3, "trend_lower": 2, "yhat_lower": 0.8, "yhat": 1, "yhat_upper": 1.2},
    "percentiles": {"P90": 1.2, "p10": 0.8, "median": 1},
}


def table(form=FORMS["percentiles"], days=DAYS):
    means = MEANS.repeat(len(days))
    columns = {name: share * means.to_numpy() for name, share in form.items()}
    return pd.DataFrame({"unique_id": means.index, "ds": [*days] * 3} | columns)


def profit(x, inputs, n):
    return 2 * np.minimum(x["order"], inputs.paths(n).sum(axis=1)) - x["order"]


def shop(model=None, space=ORDERS, kind=PanelOptimizer):
    return kind(model, space, maximize=True, simulator=profit, horizon=2, seed=0, progress=False)


@pytest.mark.parametrize("form", FORMS)
def test_each_tools_columns_are_read_as_their_levels(form):
    rows = table(FORMS[form]).sample(frac=1, random_state=0)
    panel = shop()
    panel.set_forecast(rows, by="unique_id")
    alone = Forecast.from_quantiles(rows[rows["unique_id"] == "eggs"])
    for paths in (panel.posterior("eggs").paths(1000), alone.draws.values[..., 0]):
        assert np.quantile(paths, [0.1, 0.5, 0.9]) == pytest.approx([48, 60, 72], abs=1)


def test_a_panel_decides_by_item_and_date_and_resumes(tmp_path):
    panel = shop(space=Space(ORDERS, context=["stock"]))
    panel.set_forecast(table(), by="unique_id")
    decided = panel.decide(context={"stock": 0})
    assert decided["order"].to_numpy() == pytest.approx(2 * MEANS, rel=0.07)
    assert set(decided["for"]) == {"2026-01-05 to 2026-01-06"}
    panel.save(tmp_path / "run")
    resumed = PanelOptimizer.load(tmp_path / "run", profit)
    assert resumed.recommend().equals(decided)
    resumed.set_forecast({"tea": Forecast.from_samples([[20, 20], [30, 30]], 2)})
    later = resumed.decide(context=pd.DataFrame({"stock": {"tea": 0}}))
    assert 40 <= later.loc["tea", "order"] <= 60
    assert later.loc["eggs", "note"] == "No forecast was given for it."


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (table({"ETS": 1}), "point forecast has no spread"),
        (table({"p10": 1, "p90": 1}), "all equal"),
        (table({"lower": 0.8, "mean": 1, "upper": 1.2}), "levels between 0 and 1"),
        (table({"A-lo-80": 1, "A-hi-80": 2, "B-lo-80": 1, "B-hi-80": 2}), "several models"),
        (table({"p10": 1.2, "p90": 0.8}), "'saffron', stage 1, crosses"),
        (pd.concat([table(), table()]), "several rows of 'saffron'"),
        (table()[:-1], "no row of 'milk' for 2026-01-06"),
        (table(days=DAYS - pd.Timedelta(days=7)), "coming stages are 2026-01-05 to 2026-01-06"),
        (table().replace("milk", "mlik"), "does not have: .'mlik'"),
    ],
)
def test_a_table_that_cannot_be_read_one_way_changes_nothing(rows, cause):
    panel = shop(RecentWindow())
    panel.observe(pd.DataFrame([MEANS] * 3, pd.date_range(end="2026-01-04", periods=3)))
    with pytest.raises(ValueError, match=cause):
        panel.set_forecast(rows, by="unique_id")
    assert panel.num_stages == 3


def test_one_series_takes_its_coming_dates_out_of_a_longer_table():
    days = pd.date_range("2026-01-01", periods=8)
    rows = pd.DataFrame({"ds": days, "yhat": np.arange(8.0) * 100})
    rows = rows.assign(yhat_lower=rows["yhat"] - 5, yhat_upper=rows["yhat"] + 5)
    optimizer = shop(RecentWindow(), kind=RegimeOptimizer)
    optimizer.observe(pd.Series(1.0, days[:4]))
    optimizer.set_forecast(Forecast.from_quantiles(rows))
    assert optimizer.forecast.level == pytest.approx(900, abs=1)
    with pytest.raises(ValueError, match="several series' forecasts, by 'unique_id'"):
        Forecast.from_quantiles(table())


def test_the_command_takes_a_panels_forecast_or_one_item_of_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "p.py").write_text(
        "import numpy as np\nfrom botorch_regime import Integer, Maximize\n"
        f"space = {{'order': Integer(0, 3, relative=True)}}\n{inspect.getsource(profit)}"
        "objective, horizon, simulate = Maximize(), 2, profit\n"
    )
    table(FORMS["statsforecast"]).to_csv("f.csv", index=False)
    command = ["decide", "--forecast", "f.csv", "--problem", "p.py", "--out", "o.csv"]
    assert main([*command, "--by", "item"]) == 0
    orders = pd.read_csv("o.csv", index_col=0)["order"][MEANS.index]
    assert orders.to_numpy() == pytest.approx(2 * MEANS, rel=0.07)
    assert main([*command, "--where", "unique_id=milk"]) == 0
    assert pd.read_csv("o.csv")["order"][0] == pytest.approx(1400, rel=0.07)
    assert main(command) != 0
