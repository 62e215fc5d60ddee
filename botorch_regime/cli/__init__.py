"""The `botorch-regime` command.

A command imports the library only when it runs, so that --help need not wait for torch.
"""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from botorch_regime.cli import backtest, decide, forecast, run
from botorch_regime.cli.console import Console, describe_error


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv`, or with the process's arguments, and return its exit status."""
    arguments = _parser().parse_args(argv)
    console = Console(as_json=getattr(arguments, "json", False))
    try:
        with console:
            arguments.handler(arguments, console)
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
    for command in (forecast, decide, backtest, run):
        command.add_command(commands)
    return parser
