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

from botorch_regime.cli import options, run
from botorch_regime.cli.console import Console, describe_error


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, or with the process's arguments, and return its exit status."""
    parser = _parser()
    arguments = parser.parse_args(argv)
    if arguments.command == "decide" and not (arguments.file or arguments.forecast):
        parser.error("decide needs a FILE of data, or --forecast FILE")
    console = Console(as_json=getattr(arguments, "json", False), owns_process=argv is None)
    if argv is None:
        # The imports make millions of lasting objects, which the collector would keep searching.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    try:
        with console:
            options.check_by(arguments)
            is_saved = any(getattr(arguments, name, None) for name in ("out", "report", "plot"))
            if is_saved and arguments.command != "run":
                console.hold_until_end()
            importlib.import_module(f"{__name__}.{arguments.command}").run(arguments, console)
    except BrokenPipeError:
        # The reader has gone, as after `| head`. Python would complain again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        console.complain("Stopped.")
        return 130
    except Exception as error:
        if getattr(arguments, "debug", False):
            raise
        console.complain(f"error: {describe_error(error)}")
        return 2
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="botorch-regime",
        description="From a file of real inputs and a simulator to the next decision.",
        epilog="Try: botorch-regime decide sales.csv --problem order.py",
    )
    parser.add_argument("--version", action="version", version=version("botorch-regime"))
    commands = parser.add_subparsers(required=True, dest="command", metavar="COMMAND")
    options.add_forecast(commands)
    options.add_decide(commands)
    options.add_backtest(commands)
    run.add_command(commands)
    return parser
