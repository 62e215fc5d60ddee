"""Run the paper's study, its ablations and its theory experiment, and write up the results.

Each finished run is a small file, so the study resumes where it stopped, and the report covers
whatever has finished.
"""

from __future__ import annotations

import argparse
import os
import sys
from pathlib import Path

from study_parts import plan


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--part", nargs="+", choices=plan.PARTS, default=list(plan.PARTS), help="default: all")
    add("--seeds", type=positive, default=20, help="seeds of the main tables (default: 20)")
    add("--workers", type=positive, default=2, help="processes, one thread each (default: 2)")
    add("--quick", action="store_true", help="tiny runs that only check that everything works")
    add("--regimes-2", type=Path, metavar="FILE", help="label file for inventory-2")
    add("--regimes-4", type=Path, metavar="FILE", help="label file for inventory-4")
    add("--runs", type=Path, metavar="DIR", help="where runs are kept (default: runs/study)")
    add("--out", type=Path, metavar="DIR", help="where results.md goes (default: with the runs)")
    only = parser.add_mutually_exclusive_group().add_argument
    only("--list", action="store_true", help="count the runs of each part, and stop")
    only("--report", action="store_true", help="write up the finished runs, and run nothing")
    arguments = parser.parse_args(argv)
    arguments.runs = arguments.runs or Path("runs", "study-quick" if arguments.quick else "study")
    arguments.out = arguments.out or arguments.runs
    return arguments


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, but is {text}")
    return int(text)


def main(argv: list[str] | None = None) -> int:
    arguments = parse_arguments(argv)
    if arguments.list:
        for name, parts in [*((part, [part]) for part in arguments.part), ("all", arguments.part)]:
            jobs = plan.jobs(parts, arguments.seeds, arguments.quick)
            left = sum(not job.path(arguments.runs).exists() for job in jobs)
            print(f"{name:10} {len(jobs):5} runs, {left:5} to do")
        return 0

    from study_parts import execute, report

    failures = 0
    try:
        if not arguments.report:
            labels = {"inventory-2": arguments.regimes_2, "inventory-4": arguments.regimes_4}
            jobs = plan.jobs(arguments.part, arguments.seeds, arguments.quick)
            failures = execute.run_missing(
                jobs, arguments.runs, labels, arguments.quick, arguments.workers
            )
        print(f"Wrote {report.write(arguments.runs, arguments.out)}")
    except (ValueError, OSError, ImportError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Stopped. The same command resumes the study.", file=sys.stderr)
        return 130
    if failures:
        print(f"{failures} runs failed. The same command tries them again.", file=sys.stderr)
    return int(failures > 0)


if __name__ == "__main__":
    # Read when NumPy and torch are first imported, here and in the workers.
    os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    sys.exit(main())
