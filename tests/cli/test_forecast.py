import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy import stats

from botorch_regime import cli


def test_the_forecast_is_near_the_true_distribution(sales, command):
    result = command("forecast sales.csv --json --plot new/fan.png")
    quantiles = result.answer["forecast"]["sold"]["quantiles"]
    expected = stats.poisson.ppf([float(level) for level in quantiles], 40)
    np.testing.assert_allclose(list(quantiles.values()), expected, atol=3)
    assert result.answer["at"] == "2025-05-01T00:00:00"
    assert result.err.startswith("Read 120 rows of 'sold' from sales.csv: 2025-01-01 to 2025-04-30")
    assert imread("new/fan.png").std() > 0


@pytest.mark.parametrize("dated", [True, False])
def test_covariates_come_from_a_row_ahead_or_an_option(sales, command, dated):
    table = sales.assign(offer=np.arange(120) % 5 == 4, price=np.arange(120) % 3)
    table["sold"] += 60 * table["offer"]
    table[:-1].to_csv("sales.csv", index=dated)
    table.assign(sold=table["sold"][:-1]).to_csv("ahead.csv", index=dated)
    known = "--covariates offer,price --json"
    assert "--coming NAME=VALUE" in command(f"forecast sales.csv {known}").err
    given = command(f"forecast sales.csv {known} --coming offer=true --coming price=2").answer
    assert given["forecast"] == command(f"forecast ahead.csv {known}").answer["forecast"]
    assert given["forecast"]["sold"]["mean"] == pytest.approx(100, abs=12)


def test_covariates_may_have_a_file_of_their_own(sales, command):
    days = pd.date_range("2024-12-01", periods=200, name="day")
    pd.DataFrame({"sky": ["sun", "rain"] * 100}, days).to_csv("weather.csv")
    result = command("forecast sales.csv --covariates weather.csv --at 2025-05-03 --json")
    assert (result.answer["read"]["covariates"], result.answer["at"][:10]) == (
        ["sky"],
        "2025-05-03",
    )


def test_events_are_refused_with_the_options_that_read_them(sales, command):
    times = sales.index.repeat(sales["sold"])
    times += pd.to_timedelta(
        np.random.default_rng(0).integers(8 * 3600, 17 * 3600, len(times)), "s"
    )
    events = pd.DataFrame({"item": np.where(np.arange(len(times)) % 4, "bun", "pie")}, times)
    events.sort_index()[:"2025-04-30 10:00"].to_csv("till.csv")
    assert (
        '--every 1D or --every 1h, and to keep one kind add --where "item=bun"'
        in command("forecast till.csv").err
    )
    result = command("forecast till.csv --every 1D --where item=bun --json")
    assert result.answer["forecast"]["count"]["mean"] == pytest.approx(30, abs=3)
    assert "Left out 2025-04-30" in result.err


def test_overlapping_exports_and_the_repeated_hour_count_once(sales, command):
    pd.concat([sales[:70], sales[60:]]).to_csv("sales.csv")
    assert command("forecast sales.csv --json").answer["read"]["rows"] == 120
    hours = pd.date_range("2024-10-25", periods=120, freq="h", tz="Europe/Berlin")
    sales.set_axis(hours.tz_localize(None)).to_csv("sales.csv")
    assert "clocks go back, first at 2024-10-27 02:00" in command("forecast sales.csv").out
    pd.concat([sales, sales[60:61] + 1]).to_csv("sales.csv")
    assert "Several rows have the date 2025-03-02" in command("forecast sales.csv").err


def test_a_column_may_begin_late(sales, command):
    sales.assign(new=sales["sold"][80:]).to_csv("sales.csv")
    assert 0.7 < command("forecast sales.csv --json").answer["coverage"] <= 1


def test_names_stay_text_on_any_stream_and_in_a_spreadsheet(sales, monkeypatch):
    sales.rename(columns={"sold": "=\u9500\u91cf $x^$\x1b"}).to_csv("sales.csv")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert cli.main(["forecast", "sales.csv", "--out", "out.csv", "--plot", "out.png"]) == 0
    printed = sys.stdout.buffer.getvalue()
    assert b"=\\u9500\\u91cf" in printed
    assert b"\x1b" not in printed
    assert pd.read_csv("out.csv")["column"][0].startswith("'=\u9500")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("nowhere.csv", "nowhere.csv: No such file"),
        (".", "Is a directory"),
        ("sales.csv --column sald", "Did you mean 'sold'"),
        ("sales.csv --every often", "--every must be a period"),
        ("sales.csv --plot fan.txt", "--plot needs a file that ends in"),
        ("sales.csv --out sales.csv", "would overwrite"),
        ("sales.csv --at soon", "--at must be a date"),
        ("empty.csv", "no column of quantities, only 'x'"),
        ("doubt.csv", "Line 2, column 'day'"),
        ("doubt.csv", "--day-first or --month-first"),
    ],
)
def test_bad_input_gets_one_line(sales, command, line, message):
    Path("doubt.csv").write_text("day,x\n01/02/2025,1\n01/03/2025,2\n")
    Path("empty.csv").write_text("day,x\n2025-01-01,\n2025-01-02,\n")
    result = command(f"forecast {line} --json")
    assert (result.status, result.out, result.err.count("\n")) == (2, "", 1)
    assert message in result.err


def test_help_loads_no_heavy_library():
    code = (
        "import sys\nfrom botorch_regime.cli import main\ntry: main(['decide', '--help'])\n"
        "finally: print({'torch', 'pandas', 'matplotlib'} & set(sys.modules))"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "--checkpoint" in printed
    assert printed.endswith("set()\n")
