"""The `botorch-regime` command.

A command imports the library only when it runs, so that --help need not wait for torch.
"""

import argparse
import atexit
import gc
import importlib
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from botorch_regime.cli import files, options, run
from botorch_regime.cli.console import Console, describe_error


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, or with the process's arguments, and return its exit status."""
    parser = _parser()
    arguments = parser.parse_args(argv)
    if arguments.command == "decide" and not (arguments.file or arguments.forecast):
        parser.error("decide needs a FILE of data, or --forecast FILE")
    console = Console(as_json=arguments.json, owns_process=argv is None)
    if argv is None:
        # The imports make millions of lasting objects, which the collector would keep searching.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    try:
        with console.gathering():
            if arguments.command == "run":
                run.run(arguments, console)
            else:
                _run_on_files(arguments, console)
    except BrokenPipeError:
        # The reader has gone, as after `| head`. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        console.complain("Stopped.")
        return 130
    except Exception as error:
        if arguments.debug:
            raise
        console.complain(f"error: {describe_error(error)}")
        return 2
    return 0


def _run_on_files(arguments: argparse.Namespace, console: Console) -> None:
    """Run one of the commands that read the user's files."""
    options.sort_out(arguments)
    files.check_outputs(arguments)
    written = list(filter(None, (arguments.report, arguments.out, arguments.plot)))
    if written:
        console.hold_until_end()
    command = importlib.import_module(f"{__name__}.{arguments.command}")
    console.watch_for_compiling()
    command.run(arguments, console)
    for path in written:
        console.say(f"Wrote {path}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="botorch-regime",
        description="From a file of real inputs and a simulator to the next decision.",
        epilog="Try: botorch-regime decide sales.csv --problem order.py",
    )
    parser.add_argument("--version", action="version", version=version("botorch-regime"))
    parser.set_defaults(json=False, debug=False)
    commands = parser.add_subparsers(required=True, dest="command", metavar="COMMAND")
    options.add_forecast(commands)
    options.add_decide(commands)
    options.add_backtest(commands)
    run.add_command(commands)
    return parser
