"""The options of the commands that read a file. It imports none of the library."""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
USUAL_STAGES = 28  # of a backtest
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".parquet", ".gz")


def at_least(minimum: int) -> Callable[[str], int]:
    """A reader of whole numbers from `minimum` up."""

    def parse(text: str) -> int:
        if not text.isdecimal() or int(text) < minimum:
            raise argparse.ArgumentTypeError(
                f"needs a whole number from {minimum} up, not {text!r}"
            )
        return int(text)

    return parse


def _pair(text: str) -> tuple[str, str]:
    """The two sides of NAME=VALUE."""
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise argparse.ArgumentTypeError(f"needs NAME=VALUE, not {text!r}")
    return name.strip(), value.strip()


def _pairs(text: str) -> list[tuple[str, str]]:
    """Several, with commas between them. A value may hold commas too."""
    return [_pair(part) for part in re.split(r",(?=[^,]*=)", text)]


def _new_command(
    commands: Commands, name: str, summary: str, usage: str, needs_file: bool = True
) -> argparse.ArgumentParser:
    """A command that reads a file, with the options for that and for its output."""
    description = f"{summary[0].upper()}{summary[1:]}."
    parser = commands.add_parser(
        name,
        help=summary,
        description=description,
        usage=f"botorch-regime {name} {usage} [options]",
    )
    add = parser.add_argument
    add(
        "file",
        type=Path,
        nargs=None if needs_file else "?",
        metavar="FILE",
        help="CSV, TSV, Excel or Parquet, as it was saved",
    )
    add("--json", action="store_true", help="print one JSON object, and all else on standard error")
    add("--plot", type=Path, metavar="FILE", help="draw a picture: .png, .svg or .pdf")
    add("--seed", type=at_least(0), metavar="S", help="fixes the result (default: 0)")
    add("--debug", action="store_true", help="show the traceback of an error")

    add = parser.add_argument_group("which data").add_argument
    add("--column", action="append", metavar="NAME", help="the input (default: all the numbers)")
    add("--every", metavar="PERIOD", help="count or sum the rows by period: 15min, 1h, 1D, 1W, 1M")
    add("--where", action="append", type=_pair, metavar="NAME=VALUE", help="keep only these rows")
    add("--spread", metavar="NAME", help="make a column of each value of this one")
    add(
        "--by",
        action="append",
        metavar="NAMES",
        help="the columns that name a panel's series, as store,item",
    )
    add("--how", default="sum", metavar="RULE", help="for --every: sum, mean, max, last or count")
    add(
        "--empty",
        choices=("auto", "zero", "missing", "closed"),
        help="what a period with no rows is, with --every or --by (default: worked out)",
    )
    add("--keep-partial", action="store_true", help="keep a first or last period that looks cut")
    add(
        "--covariates",
        action="append",
        metavar="NAMES",
        help="columns that are known ahead, such as price,holiday; or a dated file of them",
    )

    add("--attributes", type=Path, metavar="FILE", help="with --by: what each series is like")
    add("--censored", metavar="NAME", help="a column that is true where the row sold out")
    add("--holidays", metavar="CODE", help="learn this country's holidays, such as US or DE-BY")
    add("--horizon", type=at_least(1), metavar="H", help="the number of coming stages")

    add = parser.add_argument_group("if the file is ambiguous").add_argument
    add("--date", metavar="NAME", help="the column that dates the rows")
    add("--day-first", dest="dayfirst", action="store_true", help="01/02 is 1 February")
    add("--month-first", dest="dayfirst", action="store_false", help="it is 2 January")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--missing", action="append", metavar="TEXT", help="a mark of a missing value")
    add("--header", type=at_least(0), metavar="LINE", help="the line of the names; 0 for none")
    add("--sep", metavar="CHARACTER", help="the character between cells")
    add("--encoding", metavar="NAME", help="of the text, such as cp1250")
    add("--sheet", metavar="NAME", help="of a workbook")
    parser.set_defaults(dayfirst=None, column=[], where=[], by=[], covariates=[], missing=[])
    # The code that these commands share also reads options that only some of them have.
    parser.set_defaults(coming=[], context=[], rival=[])
    parser.set_defaults(at=None, forecast=None, checkpoint=None, report=None)
    return parser


def split_names(texts: Sequence[str]) -> list[str]:
    """The names in lists such as "store,item"."""
    return [name.strip() for text in texts for name in text.split(",")]


def sort_out(arguments: argparse.Namespace) -> None:
    """Tell the columns that options list from the files, and refuse options that clash."""
    where: dict[str, list[str]] = {}
    for name, value in arguments.where:
        where.setdefault(name, []).append(value)
    arguments.where = where
    arguments.covariates, arguments.covariate_files = _columns_and_files(arguments.covariates)
    sources = [text for text in arguments.context if "=" not in text]
    arguments.context_columns, arguments.context_files = _columns_and_files(sources)
    if (arguments.attributes or arguments.context_files) and not arguments.by:
        what = "--attributes" if arguments.attributes else "A file of context"
        raise ValueError(f"{what} has a row for each series, and so goes with --by.")
    for name in ("spread", "coming", *["plot"] * (arguments.command != "backtest")):
        if arguments.by and getattr(arguments, name):
            raise ValueError(
                f"--{name} is for one series. Pick one with --where, in place of --by."
            )


def _columns_and_files(texts: list[str]) -> tuple[list[str], list[Path]]:
    files = [text for text in texts if Path(text).suffix.lower() in _TABLES]
    return [text for text in texts if text not in files], list(map(Path, files))


def _add_coming_stage(parser: argparse.ArgumentParser) -> None:
    """The options that describe the stage after the file's last."""
    add = parser.add_argument_group("the coming stage").add_argument
    add("--at", metavar="DATE", help="its date, if that is not the calendar's next")
    add(
        "--coming",
        action="append",
        type=_pair,
        metavar="NAME=VALUE",
        help="a covariate's value for it, if the file has no row for it",
    )


def _add_problem(parser: argparse.ArgumentParser) -> None:
    """The options of the commands that simulate."""
    add = parser.add_argument_group("the problem").add_argument
    add(
        "--problem",
        type=Path,
        required=True,
        metavar="P.py",
        help="a Python file that defines space, objective and simulate, and perhaps model",
    )
    add(
        "--context",
        action="append",
        metavar="NAME[=VALUE]",
        help="a value of the space's context; with no value, it is the column of that name. "
        "With --by, it may be a file with a row for each series",
    )
    add("--budget", type=at_least(1), metavar="N", help="simulations a stage (default: 30)")
    add("--replications", type=at_least(1), metavar="N", help="n for each (default: 100)")
    add("--workers", type=at_least(1), default=1, metavar="N", help="processes that simulate")
    add("--timeout", type=float, metavar="SECONDS", help="a longer simulation counts as failed")
    add("--no-progress", action="store_true", help="show no progress bar")


def add_forecast(commands: Commands) -> None:
    parser = _new_command(commands, "forecast", "forecast the next stage of a file", "FILE")
    add = parser.add_argument
    add("--problem", type=Path, metavar="P.py", help="a problem file whose model is to forecast")
    add("--out", type=Path, metavar="FILE", help="write the quantiles as CSV")
    _add_coming_stage(parser)


def add_decide(commands: Commands) -> None:
    summary = "decide for the next stage of a file"
    parser = _new_command(commands, "decide", summary, "FILE --problem P.py", needs_file=False)
    _add_problem(parser)
    add = parser.add_argument_group("other forecasts, and questions").add_argument
    add(
        "--forecast",
        type=Path,
        metavar="FILE",
        help="draws or quantiles from any tool; FILE may then be left out",
    )
    add(
        "--scale",
        "--what-if",
        type=float,
        metavar="TIMES",
        help="decide for inputs so many times as large; saves nothing",
    )
    add(
        "--predict",
        action="append",
        type=_pairs,
        metavar="NAME=VALUE",
        help="what another decision would give, as agents=40 or agents-=5; saves nothing",
    )
    add(
        "--confirm",
        type=at_least(2),
        metavar="N",
        help="measure the decision with N replications",
    )
    _add_coming_stage(parser)
    add = parser.add_argument_group("as a scheduled job").add_argument
    add("--checkpoint", type=Path, metavar="FILE", help="keep the run here, and go on from it")
    add("--out", type=Path, metavar="FILE", help="write the decision, or with --by all, as CSV")
    add("--revise", action="store_true", help="apply past values that have changed in the file")
    add(
        "--reuse", action="store_true", help="keep the simulations, though the problem file changed"
    )


def add_backtest(commands: Commands) -> None:
    summary = "replay the last stages of a file, against simple forecasts"
    parser = _new_command(commands, "backtest", summary, "FILE --problem P.py")
    _add_problem(parser)
    add = parser.add_argument_group("the backtest").add_argument
    add(
        "--stages",
        type=at_least(1),
        metavar="N",
        help=f"how many to replay (default: {USUAL_STAGES}, or a roster's {USUAL_STAGES} days)",
    )
    add(
        "--decide-every",
        type=at_least(1),
        metavar="K",
        help="stages from one decision to the next (default: 1, or a day for a day's roster)",
    )
    add(
        "--rival",
        type=Path,
        action="append",
        metavar="FILE",
        help="a dated table of decisions that were made",
    )
    add("--report", type=Path, metavar="FILE", help="write one HTML page for whoever approves")
    add("--out", type=Path, metavar="FILE", help="write each stage's decisions and results as CSV")
