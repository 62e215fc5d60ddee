"""The command, as a user calls it."""

import runpy
import sys

import pandas as pd
import pytest
from matplotlib.image import imread

from botorch_regime import cli
from botorch_regime.benchmarks import run
from botorch_regime.benchmarks.catalog import PROBLEMS
from botorch_regime.benchmarks.methods import METHODS


def test_help_lists_every_problem_and_method(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["botorch_regime", "run", "--help"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module("botorch_regime", run_name="__main__")
    listing = capsys.readouterr().out.partition("problems (")[2].splitlines()
    assert [line.split()[0] for line in listing if line.startswith("  ")] == [*PROBLEMS, *METHODS]


def test_a_run_prints_and_writes_what_the_library_computes(tmp_path, capsys):
    command = [
        "run",
        "gaussian",
        "--stages=2",
        "--seed=3",
        "--budget=2",
        "--acquisition=ei",
        "--out",
    ]
    assert cli.main([*command, str(tmp_path / "new")]) == 0
    expected = run("gaussian", seed=3, stages=2, budget=2, acquisition="ei")
    name = tmp_path / "new" / "gaussian-rsobso-ei-2-seed3"
    pd.testing.assert_frame_equal(pd.read_csv(f"{name}.csv", index_col=0), expected.table)
    assert imread(f"{name}.png").std() > 0
    printed = capsys.readouterr().out
    assert f"{expected.table['x1'].iloc[-1]:.2f}" in printed
    assert f"{expected.table['gap'].sum():,.2f}" in printed


def test_a_portfolio_prints_months_and_returns(tmp_path, capsys):
    assert cli.main(["run", "portfolio-hml", "--method", "equal", "--out", str(tmp_path)]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert rows[0] == ["month", "Mkt-RF", "HML", "x0", "return"]
    assert (rows[1][0], rows[24][0]) == ("2008-01", "2009-12")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("inventory-2 --stages 25", "data for 24 stages"),
        ("inventory-2 --regimes missing.csv", "missing.csv: No such file"),
        ("inventory-2 --regimes file", "no header"),
        ("exponential --regimes file", "exponential does not"),
        ("exponential --out file/results", "--out needs a folder"),
        ("inventory-4 --method oracle --out results", "no true regime model"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(
    command, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    assert cli.main(["run", *command.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


@pytest.mark.parametrize("option", ["--stages=0", "--seed=-1", "--budget=many"])
def test_bad_numbers_are_refused(option, capsys):
    with pytest.raises(SystemExit, match="2"):
        cli.main(["run", "exponential", option])
    assert "needs a whole number" in capsys.readouterr().err
