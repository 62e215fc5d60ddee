"""`botorch-regime run`: a benchmark problem."""

from __future__ import annotations

import argparse
import io
from pathlib import Path
from typing import TYPE_CHECKING

from botorch_regime.cli.console import Console
from botorch_regime.cli.files import check_folder, write_csv, write_file
from botorch_regime.cli.options import Commands, at_least

if TYPE_CHECKING:
    from botorch_regime.benchmarks import Result

# Listed here, and the library imported only to run, so that --help need not wait for torch.
_PROBLEMS = {
    "exponential": "a quadratic cost under 4 exponential regimes",
    "gaussian": "a quadratic cost of two decisions under 3 normal regimes",
    "inventory-2": "(s, S) inventory in the bull and bear months of 2008-09 *",
    "inventory-4": "the same under 4 regimes of growth and inflation *",
    "portfolio-smb": "the market against the size factor, real returns of 2008-09 *",
    "portfolio-hml": "the market against the value factor *",
    "revenue": "a maximisation in large units under Poisson demand",
    "multimodal": "five local optima, of which the best changes with the regime",
    "lot-size": "a (Q, r) policy, whose cost has a spike at a bound",
    "network-13": "thirteen durations along the paths of a project",
    "production-12": "twelve inputs of one plant",
    "bowl-8": "a rotated quadratic in eight decisions",
    "lots-10": "ten lot sizes, with a wall at each lower bound",
    "lots-20": "twenty of them, in wider bounds",
    "capacities-6": "six capacities, whose delays span orders of magnitude",
    "loads-8": "eight utilisations, whose queues explode at the upper bound",
    "mixed-12": "twelve decisions, with walls at either bound",
    "queues-4": "four service rates, each with a wall that moves",
    "cone-4": "four settings whose errors multiply",
    "pooled-6": "six stocks that stand in for each other",
    "series-6": "six reliabilities in series, amid a plateau",
    "bottleneck-5": "five machines, of which the slowest sets the pace",
    "wide-1": "an order whose upper bound is far too high",
    "wide-3": "three settings in bounds a hundred times too wide",
    "needle-1": "a narrow well on the side of a bowl",
    "valley": "two decisions of which only the sum matters much, under heavy noise",
    "penalty-1": "a stock in a store, with a huge penalty past its size",
    "penalty-4": "four stocks that share that store",
    "newsvendors-5": "whole units to stock of five products",
    "newsvendors-50": "the same for fifty",
}
_METHODS = {
    "rsobso": "regimes, averaged over the posterior, as the paper does",
    "rsopso": "regimes, at the posterior mean",
    "nobso": "no regimes, averaged over the posterior",
    "nopso": "no regimes, at the posterior mean",
    "nokso": "no regimes, a kernel density estimate of the inputs",
    "hdp": "rsobso with an unknown number of regimes",
    "oracle": "the exact optimum under the true parameters (synthetic problems)",
    "equal": "equal weights (portfolios)",
}


def add_command(commands: Commands) -> None:
    """Describe the command and its options."""
    parser = commands.add_parser(
        "run",
        help="run a benchmark problem; `run --help` lists them",
        description="Run a benchmark problem, and print its stages and a summary.",
        epilog=f'problems (* needs the "data" extra):\n{_listing(_PROBLEMS)}\n\n'
        f"methods:\n{_listing(_METHODS)}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("problem", choices=_PROBLEMS, metavar="PROBLEM", help="one of those below")
    add("--method", choices=_METHODS, default="rsobso", metavar="NAME", help="default: rsobso")
    add(
        "--acquisition",
        choices=("ei", "kg", "random"),
        help="how simulations are chosen: the paper's expected improvement, the knowledge "
        "gradient, or at random (default: that of RegimeOptimizer)",
    )
    add("--budget", type=at_least(1), metavar="N", help="points simulated a stage (default: 30)")
    add("--stages", type=at_least(1), metavar="N", help="decisions to make (default: 24 or 25)")
    add("--seed", type=at_least(0), default=0, metavar="S", help="of data and run (default: 0)")
    add("--regimes", type=Path, metavar="FILE", help="inventory labels: a CSV file of Date,state")
    add("--out", type=Path, metavar="DIR", help="write the table as CSV, and a figure, here")
    add("--no-progress", action="store_true", help="show no progress bar")


def _listing(entries: dict[str, str]) -> str:
    return "\n".join(f"  {name:15}{text}" for name, text in entries.items())


def run(arguments: argparse.Namespace, console: Console) -> None:
    from botorch_regime import benchmarks

    problem = benchmarks.get_problem(arguments.problem, arguments.regimes)
    if arguments.out:
        check_folder(arguments.out, "--out")
    given = {"acquisition": arguments.acquisition, "budget": arguments.budget}
    options = {name: value for name, value in given.items() if value is not None}
    progress = console.is_terminal and not arguments.no_progress
    result = benchmarks.run(
        problem, arguments.method, arguments.seed, arguments.stages, progress=progress, **options
    )
    name = "-".join(map(str, [problem.name, arguments.method, *options.values()]))
    files = _write(result, arguments.out, f"{name}-seed{arguments.seed}") if arguments.out else []
    console.say(f"{_format_table(result)}\n\n{result}")
    for file in files:
        console.say(f"Wrote {file}")


def _format_table(result: Result) -> str:
    shown = r"^(regime|x\d+|predicted|gap|return)$"
    columns = [*result.stream.data.columns, *result.table.filter(regex=shown).columns]
    table = result.table[[column for column in result.table if column in columns]].reset_index()
    if "month" in table:
        table["month"] = table["month"].dt.strftime("%Y-%m")
    return table.to_string(index=False, float_format="{:,.2f}".format)


def _write(result: Result, folder: Path, name: str) -> list[Path]:
    from botorch_regime.plotting.benchmark import draw_run

    table, figure = folder / f"{name}.csv", folder / f"{name}.png"
    write_csv(result.table, table)
    picture = io.BytesIO()
    draw_run(result).savefig(picture, dpi=110)
    write_file(picture.getvalue(), figure)
    return [table, figure]
