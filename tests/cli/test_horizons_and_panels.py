"""The commands over a horizon, under another tool's forecast, and with --by."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

LEAD_TIME = Path(__file__).parents[2] / "examples" / "lead_time.py"


@pytest.fixture
def items(sales):
    levels = {"007": 4, "=tea": 40, "milk": 400}
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {name: rng.poisson(level, 120) for name, level in levels.items()}, sales.index
    )
    table.melt(var_name="item", value_name="sold", ignore_index=False).to_csv("long.csv")
    Path("stock.csv").write_text("Item;stock;on_the_way\nmilk;400;400\n=tea;40;40\n007;4;4\n")
    return levels


def test_a_forecast_has_each_step_and_the_total(sales, command):
    found = command("forecast sales.csv --horizon 4 --plot fan.png --json").answer["forecast"][
        "sold"
    ]
    assert [step["at"] for step in found["steps"]] == [f"2025-05-0{day}" for day in range(1, 5)]
    assert found["total"]["quantiles"]["0.95"] == pytest.approx(stats.poisson.ppf(0.95, 160), abs=9)
    assert Path("fan.png").stat().st_size > 5000


@pytest.mark.parametrize("kind", ["samples", "quantiles"])
def test_a_forecast_from_a_file_needs_no_data_and_is_one_stage(kind, sales, command):
    levels = [0.1, 0.5, 0.75, 0.9]
    table = pd.DataFrame([stats.poisson.ppf(levels, 70)], columns=levels)
    if kind == "samples":
        table = pd.DataFrame({"draw": np.random.default_rng(0).poisson(70, 2000)})
    table.to_csv("other.csv", index=False)
    line = "decide --forecast other.csv --problem p.py --checkpoint run --json"
    assert command(line).answer["x"]["order"] == pytest.approx(stats.poisson.ppf(0.75, 70), abs=3)
    assert command(line).answer["new_simulations"] == 0


def test_questions_leave_the_checkpoint_as_it_was(sales, command):
    line = "decide sales.csv --problem p.py --checkpoint run --json"
    first, saved = command(f"{line} --confirm 2000").answer, Path("run").read_bytes()
    assert np.ptp(first["interval"]) < 4
    assert command(f"{line} --scale 1.5").answer["x"]["order"] == pytest.approx(
        1.5 * first["x"]["order"], rel=0.06
    )
    (fewer,) = command(f"{line} --predict order-=15").answer["predictions"]
    assert fewer["profit_mean"] == pytest.approx(3 * fewer["order"], rel=0.05)
    assert Path("run").read_bytes() == saved


def test_an_empty_checkpoint_and_a_file_of_weekdays_are_named(sales, command):
    sales[sales.index.day_of_week < 5].to_csv("sales.csv")
    Path("run").touch()
    done = command("decide sales.csv --problem p.py --budget 1 --checkpoint run")
    assert "every weekday" in done.out
    assert "run is empty" in done.err


def test_a_range_is_forecast_decided_and_replayed(items, command):
    rows = command("forecast long.csv --by item --json").answer["forecast"]
    assert {row["item"]: row["mean"] for row in rows} == pytest.approx(items, rel=0.15)
    shared = f"long.csv --by item --problem {LEAD_TIME} --context stock.csv --json"
    rows = command(f"decide {shared} --checkpoint run --out orders.csv").answer["decisions"]
    daily = {row["item"]: row["order"] / 3 for row in rows}
    assert daily == pytest.approx(items, rel=0.2, abs=1.1)  # A slow item needs more to spare.
    assert "'=tea" in Path("orders.csv").read_text()
    assert command(f"decide {shared} --checkpoint run").answer["new_simulations"] == 0
    replay = command(f"backtest {shared} --stages 6 --budget 8 --report report.html").answer
    assert (replay["stages"], set(replay["worst"])) == (2, set(items))
    assert "did worst" in Path("report.html").read_text()


def test_the_roster_example_staffs_a_day_to_its_level(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    days = pd.bdate_range("2025-01-06", periods=20).repeat(14)
    hours = pd.Index(days + pd.to_timedelta(np.arange(280) % 14 + 7, "h"), name="hour")
    calls = np.random.default_rng(0).poisson(np.tile(600 + 900 * np.hanning(14), 20))
    pd.Series(calls, hours, name="calls").to_csv("calls.csv")
    problem = LEAD_TIME.with_name("roster.py")
    line = f"decide calls.csv --problem {problem} --budget 60 --replications 10 --confirm 20"
    answer = command(f"{line} --json").answer
    assert answer["outputs"]["at_once"]["mean"] == pytest.approx(0.91, abs=0.04)


def test_the_horizon_holds_for_a_simulator_from_another_folder(sales, command, monkeypatch):
    Path("library").mkdir()
    Path("library", "weekly_shop.py").write_text(
        "def simulate(x, inputs, n):\n"
        "    return 4 * inputs.paths(n).sum(axis=1).clip(max=x['order']) - x['order']\n"
    )
    monkeypatch.syspath_prepend("library")
    Path("p.py").write_text(
        "from botorch_regime import Integer, Maximize\nfrom weekly_shop import simulate\n"
        "space = {'order': Integer(0, 600)}\nobjective = Maximize()\nhorizon = 7\n"
    )
    result = command("decide sales.csv --problem p.py --json")
    assert 260 < result.answer["x"]["order"] < 330


def test_a_panels_forecast_names_a_value_that_it_cut(sales, command):
    shop = pd.concat({"tea": sales, "milk": sales[::-1].set_axis(sales.index)}, names=["item"])
    shop.iloc[100] = 9999
    shop.to_csv("shop.csv")
    Path("p.py").write_text("from botorch_regime import Pooled\nmodel = Pooled()\n")
    rows = command("forecast shop.csv --by item --problem p.py --json").answer["forecast"]
    assert {row["item"]: "9999" in row["note"] for row in rows} == {"tea": True, "milk": False}
