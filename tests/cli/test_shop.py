"""The commands on a shop's tables, the files that they write, and a roster's backtest."""

import errno
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from botorch_regime import cli

SHOP = """\
import numpy as np
from botorch_regime import Integer, Maximize, Space
from botorch_regime.regimes import RecentWindow

model = RecentWindow()
space = Space({"order": Integer(0, 3, relative=True)}, context=["cost"])
objective = Maximize("profit", subject_to=["sum(spend) <= 200"])
loop_parts = {"num_initial": 40}

def simulate(x, inputs, n):
    spend = inputs.context["cost"] * x["order"]
    return {"profit": 4 * np.minimum(x["order"], inputs.sample(n)) - spend, "spend": spend}
"""
ROSTER = """\
import numpy as np
from botorch_regime import Integer, Minimize

horizon = 4
space = {"early": Integer(0, 40), "late": Integer(0, 40)}
objective = Minimize("cost")

def on_duty(x):
    return np.repeat([x["early"], x["late"]], 2)

def simulate(x, inputs, n):
    return {"cost": (on_duty(x) + 3 * (inputs.paths(n) - on_duty(x)).clip(0)).sum(axis=1)}
"""
DECIDE = "decide shop.csv --by store,item --problem shop.py --context costs.csv --budget 8"


@pytest.fixture
def shop(sales):
    names = pd.MultiIndex.from_product([[1, 2], ["1.1", "1.10"]], names=["store", "item"])
    cells = np.random.default_rng(0).poisson([[20], [30], [40], [90]], (4, 40))
    table = pd.DataFrame(cells, names, sales.index[:40])
    table.to_csv("shop.csv")
    Path("shop.py").write_text(SHOP)
    Path("costs.csv").write_text("item,cost\n1.10,2\n1.1,1\n")
    return table


def test_a_shop_is_ordered_for_within_its_budget(shop, command):
    done = command(f"{DECIDE} --out orders.csv --json")
    orders = pd.read_csv("orders.csv", dtype={"item": str}, index_col=["store", "item"])
    assert orders.index.equals(shop.index)
    assert (
        198
        <= orders["order"] @ [1, 2, 1, 2]
        == done.answer["totals"]["sum(spend) <= 200"]["total"]
        <= 200
    )
    assert "Each unit by which it were loosened" in done.err


def test_by_may_be_repeated(shop, command):
    done = command("forecast shop.csv --by store --by item --json")
    assert [row["mean"] for row in done.answer["forecast"]] == pytest.approx([20, 30, 40, 90], 0.15)


def test_a_panels_report_has_its_totals_and_worst_series(shop, command):
    line = DECIDE.replace("decide", "backtest")
    command(f"{line} --stages 2 --report r.html --out rows.csv")
    page = Path("r.html").read_text()
    total = pd.read_csv("rows.csv")["window_spend"].sum()
    wanted = [
        "2025-02-08 to 2025-02-09",
        "in the worst stage",
        f"<td>{total:g}</td>",
        "<td>1.10</td>",
    ]
    assert [text for text in wanted if text not in page] == []
    assert page.count("<img") == 5


@pytest.mark.parametrize("name", ["costs.csv", "link.csv", "./shop.csv"])
def test_no_input_is_overwritten(shop, command, name):
    os.link("costs.csv", "link.csv")
    assert "would overwrite" in command(f"{DECIDE} --out {name}").err


def test_a_full_disk_leaves_the_earlier_file(sales, command, monkeypatch):
    def fill_up(file, chunks):
        file.write(b"half a row")
        raise OSError(errno.ENOSPC, "No space left on device")

    Path("f.csv").write_text("earlier")
    monkeypatch.setattr("botorch_regime.storage.files.write", fill_up)
    done = command("forecast sales.csv --out f.csv")
    assert done.status == 2
    assert "f.csv could not be written: No space" in done.err
    assert Path("f.csv").read_text() == "earlier"
    assert not list(Path().glob(".f.csv*"))


def test_a_closed_pipe_does_not_cost_the_file(sales, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        assert cli.main(["forecast", "sales.csv", "--out", "f.csv"]) == 1
    assert pd.read_csv("f.csv")["mean"].item() == pytest.approx(40, abs=3)


def test_a_roster_is_replayed_as_each_day_begins(sales, command):
    hours = pd.date_range("2025-01-01", periods=24 * 20, freq="h", name="hour")
    hours = hours[hours.hour.isin(range(9, 13))]
    calls = pd.Series(np.random.default_rng(0).poisson([5, 5, 25, 25] * 20), hours, name="calls")
    calls.to_csv("calls.csv")
    Path("roster.py").write_text(ROSTER)
    line = "calls.csv --problem roster.py --budget 4"
    assert command(f"backtest {line} --stages 10 --out days.csv --report r.html").status == 0
    days = pd.read_csv("days.csv", index_col=0)
    assert days.index.tolist() == ["2025-01-19 09:00:00", "2025-01-20 09:00:00"]
    assert days["real calls over 4 stages"].tolist() == [calls[-8:-4].sum(), calls[-4:].sum()]
    assert "Staff against arrivals" in Path("r.html").read_text()
    command(f"decide {line} --plot day.svg")
    assert "staff on duty" in Path("day.svg").read_text()


def test_a_new_item_is_forecast_from_a_file_of_attributes(sales, command):
    kinds = pd.Series(["slow", "fast"] * 8, pd.RangeIndex(16, name="item"), name="kind")
    levels = kinds.map({"slow": 3, "fast": 60}).to_numpy()[:, None]
    cells = np.random.default_rng(0).poisson(levels, (16, 40)).astype(float)
    cells[-1] = np.nan
    pd.DataFrame(cells, kinds.index, sales.index[:40]).to_csv("shop.csv")
    kinds.to_csv("kinds.csv")
    Path("m.py").write_text("from botorch_regime import Pooled\nmodel = Pooled()")
    done = command("forecast shop.csv --by item --problem m.py --attributes kinds.csv --json")
    assert done.answer["forecast"][-1]["mean"] == pytest.approx(60, rel=0.4)


def test_items_that_are_only_announced_are_listed_and_share_their_note(sales, command):
    rows = sales.assign(item="tea")
    launches = pd.DataFrame({"item": ["chai", "mate"]}, pd.DatetimeIndex(["2025-05-01"] * 2))
    pd.concat([rows, launches]).rename_axis("date").to_csv("long.csv")
    out = command("forecast long.csv --by item").out
    assert "Forecast for 2025-05-01" in out
    assert "and 1 more: It has no value yet." in out


def test_one_stages_forecast_can_be_decided_under_and_stays_in_force(sales, command):
    command("forecast sales.csv --out next.csv")
    line = "decide sales.csv --problem p.py --checkpoint job.ckpt --budget 3"
    assert command(f"{line} --forecast next.csv").status == 0
    assert "an earlier --forecast" in command(line).out


def test_an_outdated_file_of_context_is_warned_of(shop, command):
    Path("costs.csv").write_text("date,item,cost\n2025-01-02,1.10,2\n2025-01-02,1.1,1\n")
    assert "The context is dated 2025-01-02" in command(DECIDE).err


def test_a_predicted_change_stops_where_a_series_can_go_no_lower(shop, command):
    Path("costs.csv").write_text("item,cost\n1.10,9\n1.1,1\n")
    done = command(f"{DECIDE} --predict order-=2 --json")
    decided = [row["order"] for row in done.answer["decisions"]]
    asked = [row["order"] for row in done.answer["predictions"]]
    assert asked == [decided[0] - 2, 0, decided[2] - 2, 0]
    assert "For 2 series, order stops at the end of its range." in done.err
