import os
from pathlib import Path

import filelock
import numpy as np
import pandas as pd
import pytest
from scipy import stats

EXAMPLES = Path(__file__).parents[2] / "examples"
JOB = "decide sales.csv --problem p.py --budget 4 --checkpoint run --json"


def edit(old, new, name="p.py"):
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new))


@pytest.mark.parametrize("dated", [True, False])
def test_a_daily_job_reads_only_new_rows_and_repeats_nothing(sales, command, dated):
    sales[:-2].to_csv("sales.csv", index=dated)
    first, again = command(JOB).answer, command(JOB).answer
    assert first["x"]["order"] == pytest.approx(stats.poisson.ppf(0.75, 40), abs=8)
    assert (again["x"], again["mean"], again["new_simulations"]) == (first["x"], first["mean"], 0)
    sales.to_csv("sales.csv", index=dated)
    later = command(JOB).answer
    assert (later["new_rows"], later["new_simulations"]) == (2, 4)
    assert later["num_simulations"] == first["num_simulations"] + 4


def test_a_file_may_hold_only_the_new_row(sales, command):
    sales[:-1].to_csv("sales.csv")
    command(JOB)
    sales[-1:].to_csv("sales.csv")
    answer = command(JOB).answer
    assert (answer["new_rows"], answer["at"]) == (1, "2025-05-01T00:00:00")


def test_a_revised_value_stops_the_job_until_it_is_allowed(sales, command):
    command(JOB)
    sales.iloc[-3] = 7
    sales.to_csv("sales.csv")
    refusal = command(JOB).err
    assert "2025-04-28 had" in refusal
    assert "Pass --revise" in refusal
    assert command(f"{JOB} --revise").answer["new_rows"] == 0
    assert command(JOB).status == 0


def test_a_second_job_is_refused_while_the_first_runs(sales, command):
    with filelock.FileLock(Path("run.job").resolve()):
        assert "Another job is running" in command(JOB).err
    assert not Path("run").exists()


def test_a_changed_problem_is_said_before_simulations_are_reused(sales, command):
    Path("prices_of_shop.py").write_text("PRICE = 4\n")
    edit("import numpy as np", "import numpy as np\nfrom prices_of_shop import PRICE")
    order = command(JOB).answer["x"]["order"]
    edit("def simulate", "# a comment\ndef simulate")
    assert "changed" not in command(JOB).err

    edit('"profit")', '"profit", subject_to=["sold <= 30"])')
    limited = command(JOB)
    assert "objective alone" in limited.err
    assert limited.answer["x"]["order"] < order - 5

    edit("4", "5", "prices_of_shop.py")
    assert "pass --reuse" in command(JOB).err
    assert "has changed" in command(f"{JOB} --reuse").err
    assert command(JOB).status == 0

    edit("90", "99")
    assert "another space" in command(f"{JOB} --reuse").err


def test_a_job_that_fails_keeps_what_it_simulated(sales, command):
    count = "calls.append(1); assert len(calls) < 9 or not os.path.exists('down')\n    sold ="
    edit("sold =", count)
    edit("space =", "import os\ncalls = []\nspace =")
    Path("down").touch()
    failed = command(JOB)
    assert (failed.status, failed.out) == (2, "")
    assert "(p.py, line 10)" in failed.err
    Path("down").unlink()
    answer = command(JOB).answer
    assert answer["num_simulations"] - answer["new_simulations"] == 8


def test_context_is_given_by_an_option_or_a_column(sales, command):
    edit('{"order": Integer(0, 90)}', 'Space({"order": Integer(0, 90)}, context=["stock"])')
    edit('np.minimum(x["order"]', 'np.minimum(x["order"] + inputs.context["stock"]')
    line = "decide sales.csv --problem p.py --budget 4 --json"
    assert "--context stock=VALUE" in command(line).err
    given = command(f"{line} --context stock=25").answer
    assert given["x"]["order"] == pytest.approx(44 - 25, abs=5)
    sales.loc[pd.Timestamp("2025-05-01"), "stock"] = 25
    sales.to_csv("sales.csv")
    assert command(f"{line} --context stock").answer["x"] == given["x"]


def test_a_file_of_context_needs_a_panel_even_without_data(sales, command):
    refusal = command("decide --forecast f.csv --problem p.py --context stock.csv")
    assert "goes with --by" in refusal.err


def test_workers_simulate_and_their_prints_stay_out_of_the_json(sales, command):
    edit("    sold =", "    import os; os.write(1, b'pid %d\\n' % os.getpid())\n    sold =")
    result = command(f"{JOB} --workers 2")
    assert result.answer["x"]["order"] == pytest.approx(44, abs=5)
    assert result.err.count("pid ") == result.answer["num_simulations"]
    assert f"pid {os.getpid()}\n" not in result.err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("objective =", "goal =", "does not define `objective`"),
        ("n):", "n)", "p.py, line 7: this is not valid Python"),
        ("Integer(0, 90)", "Whole(0, 90)", "p.py, line 4: NameError"),
        ("space =", "model = 3\nspace =", "must be a regime model"),
        ('Maximize("profit")', 'Maximize("gain")', "'gain'"),
    ],
)
def test_a_faulty_problem_file_gets_one_message(sales, command, old, new, message):
    edit(old, new)
    result = command("decide sales.csv --problem p.py")
    assert (result.status, result.err.count("\n")) == (2, 1)
    assert message in result.err


def test_a_range_that_is_too_narrow_and_a_column_too_many_are_pointed_out(sales, command):
    sales.assign(more=sales["sold"] * 50).to_csv("sales.csv")
    assert "--column picks one" in command("decide sales.csv --problem p.py").err
    result = command("decide sales.csv --problem p.py --budget 4 --column more --timeout 60")
    assert "order is at the top of its range" in result.out


def test_the_example_of_an_order(sales, command):
    result = command("decide sales.csv --budget 8 --plot a.svg --problem", EXAMPLES / "order.py")
    order = int(result.out.partition("Decision for 2025-05-01: order = ")[2].split()[0])
    assert order == pytest.approx(stats.poisson.ppf(2 / 3, 40), abs=4)
    assert "<svg" in Path("a.svg").read_text(encoding="utf-8")


def test_the_example_of_staffing(sales, command):
    (sales + 860).to_csv("sales.csv")  # a load of 30 agents, for which Erlang C asks 34 or 35
    answer = command("decide sales.csv --json --problem", EXAMPLES / "staffing.py").answer
    assert 34 <= answer["x"]["agents"] <= 37


def test_the_example_of_a_portfolio(sales, command):
    returns = np.random.default_rng(0).normal(0, [3, 3, 0.5, 3], (120, 4))
    pd.DataFrame(returns, sales.index, list("abcd")).to_csv("sales.csv")
    result = command("decide sales.csv --json --plot a.png --problem", EXAMPLES / "portfolio.py")
    x = result.answer["x"]
    assert sum(x.values()) == pytest.approx(1)
    assert x["third"] > 0.7
