"""Kill a checkpointed job, or fill the disk under it, and check that nothing is lost.

    python scripts/checkpoints/faults.py kills --count 200
    python scripts/checkpoints/faults.py full-disk FOLDER

The faults are shared among a plain run, one with a horizon, a panel, and an upgrade from format 1.
Some kills come by the clock and the others at a random line of the code that saves. FOLDER must be
on a small file system of its own, which is filled. On Linux this makes one for the occasion:

    unshare -rm sh -c 'mount -t tmpfs -o size=2m none /mnt &&
        python scripts/checkpoints/faults.py full-disk /mnt'
"""

import argparse
import contextlib
import errno
import os
import shutil
import signal
import sys
import tempfile
import traceback
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_regime import Exponential, PanelOptimizer, RegimeHMM, RegimeOptimizer
from botorch_regime.storage import checkpoint, files, log

FORMAT_1 = Path(__file__).parents[2] / "tests" / "online" / "format_1.ckpt"
DATA = np.random.default_rng(0).exponential(np.tile(np.repeat([3.0, 20.0], 15), 3))
KINDS = ("plain", "horizon", "panel", "upgrade")
SAVING = {module.__file__ for module in (checkpoint, files, log)}


def cost(x: np.ndarray, inputs: Any, n: int) -> np.ndarray:
    demand = inputs.paths(n).mean(axis=1)
    return (x[0] - demand) ** 2 + 10 * demand


def open_job(path: Path, simulator: Callable[..., Any] = cost) -> Any:
    """The kind of job that the file's name says."""
    kind = PanelOptimizer if path.name == "panel" else RegimeOptimizer
    if path.exists():
        return kind.load(path, simulator, autosave=True)
    return kind(
        RegimeHMM(Exponential(), 2),
        [[0], [50]],
        maximize=False,
        simulator=simulator,
        checkpoint=path,
        horizon=3 if path.name == "horizon" else None,
        **{"budget": 8, "num_initial": 4, "num_samples": 20, "max_points": 16},
        seed=0,
        progress=False,
    )


def finish(job: Any, last_stage: int = 58) -> Any:
    data = pd.Series(DATA, pd.date_range("2025", periods=len(DATA)))
    for stage in range(max(job.num_stages, 55), last_stage + 1):
        if isinstance(job, PanelOptimizer):
            job.observe(pd.DataFrame({"a": data, "b": data / 2}).iloc[:stage])
        elif stage > job.num_stages:
            job.observe(DATA[job.num_stages : stage])
        job.decide()
    return job


def check_same(run: Any, unbroken: Any) -> None:
    assert run.simulations_table().equals(unbroken.simulations_table())
    table = "recommend" if isinstance(run, PanelOptimizer) else "decisions_table"
    assert getattr(run, table)().equals(getattr(unbroken, table)())


def check_kept(run: Any, means: list[float]) -> None:
    """Look results up by value, since the check for a changed simulator runs old trials again."""
    kept = run.simulations_table()["output_mean"].to_numpy(float)
    for mean in means:
        # The mean of a trial that failed is NaN.
        matches = np.isclose(kept, mean, rtol=1e-12, atol=0, equal_nan=True)
        assert matches.any(), "a simulation was lost"


def reporting(report: Callable[[np.float64], object]) -> Callable[..., np.ndarray]:
    """The simulator, which also reports the mean of each result."""

    def simulate(x: np.ndarray, inputs: Any, n: int) -> np.ndarray:
        costs = cost(x, inputs, n)
        report(costs.mean())
        return costs

    return simulate


def files_in(folder: Path) -> set[Path]:
    """All but the lock files, which stay after a save."""
    return set(folder.iterdir()) - set(folder.glob(".*.lock"))


def die_at_line(count: int) -> None:
    """Have this process killed when the code that saves has run `count` lines."""

    def trace(frame: FrameType, event: str, _: object) -> Any:
        nonlocal count
        if frame.f_code.co_filename not in SAVING:
            return None
        count -= event == "line"
        if count < 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return trace

    sys.settrace(trace)


def die_in(seconds: float) -> None:
    """Have the system end this process, with no chance to tidy up, after that much of its time."""
    signal.signal(signal.SIGPROF, signal.SIG_DFL)
    signal.setitimer(signal.ITIMER_PROF, max(seconds, 1e-4))


def run_doomed(
    job: RegimeOptimizer, rng: np.random.Generator, is_upgrade: bool
) -> tuple[bool, list[float]]:
    """Whether a fork of the job was killed, and the means of the simulations that it ran."""
    by_clock, share = rng.random() < 0.4, rng.random()
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            torch.set_num_threads(1)
            job.simulator = reporting(lambda mean: os.write(writing, mean.tobytes()))
            if by_clock:
                die_in(share * (0.15 if is_upgrade else 1.0))
            else:  # an upgrade writes from about line 620 to 700, and a later save takes 110
                die_at_line(int(550 + 250 * share if is_upgrade else 900 * share))
            finish(job)
            os._exit(0)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(1)
    os.close(writing)
    with open(reading, "rb") as pipe:
        means = np.frombuffer(pipe.read()).tolist()
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert code <= 0, "the job failed"
    return code < 0, means


def kills(folder: Path, count: int, kind: str, seed: int = 0) -> Counter[str]:
    """Kill a job `count` times. Each run so pieced together must equal an unbroken one."""
    path, rng, seen = folder / kind, np.random.default_rng(seed), Counter[str]()
    is_upgrade = kind == "upgrade"

    def start_over() -> None:
        path.unlink(missing_ok=True)
        if is_upgrade:
            shutil.copyfile(FORMAT_1, path)

    start_over()
    unbroken = finish(open_job(path))
    start_over()
    job = first = open_job(path)  # only its forks ever run
    while seen["kills"] < count:
        was_killed, means = run_doomed(job, rng, is_upgrade)
        seen["kills"] += was_killed
        seen["drafts left until the next load"] += any(folder.glob(".*.tmp"))
        seen["left in format 1"] += path.exists() and path.read_bytes()[:2] == b"PK"
        earlier = job.simulations_table()["output_mean"].tolist()
        job = open_job(path)
        # The last simulation of a killed job may not have returned.
        check_kept(job, earlier + means[: len(means) - was_killed])
        assert files_in(folder) <= {path}
        if is_upgrade or not was_killed or seen["kills"] == count:
            finish(job)
            check_same(open_job(path), unbroken)
            seen["runs equal to an unbroken one"] += 1
            start_over()
            job = first
    return seen


def full_disk(folder: Path, count: int) -> Counter[str]:
    """Leave a job a random amount of room. It then goes on in the same process, or in a new one."""
    if shutil.disk_usage(folder).total > 64 * 2**20 or files_in(folder):
        raise SystemExit(f"{folder} must be empty, on a file system of at most 64 MiB.")
    ballast, rng, seen = folder / "ballast", np.random.default_rng(0), Counter()
    means: list[float] = []
    for path in (folder / kind for kind in KINDS):
        for attempt in range(-1, count // len(KINDS)):
            if path.name == "upgrade":
                shutil.copyfile(FORMAT_1, path)
            job = open_job(path, reporting(means.append))
            means[:] = job.simulations_table()["output_mean"]
            if attempt < 0:
                unbroken, size = finish(job), path.stat().st_size
                path.unlink()
                continue
            with contextlib.suppress(OSError):
                ballast.write_bytes(
                    bytes(max(shutil.disk_usage(folder).free - rng.integers(size), 0))
                )
            try:
                finish(job)
                seen["went on in the room that was left"] += 1
            except OSError as error:
                if error.errno != errno.ENOSPC:
                    raise
                seen["stopped with 'No space left on device'"] += 1
            assert files_in(folder) <= {path, ballast}
            check_kept(job, means)
            assert open_job(path).num_simulations >= job.num_simulations - 1
            ballast.unlink()
            finish(job if attempt % 2 else open_job(path))
            check_same(open_job(path), unbroken)
            seen["runs equal to an unbroken one"] += 1
            path.unlink()
    return seen


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("fault", choices=["kills", "full-disk"])
    parser.add_argument("folder", nargs="?", type=Path, help="for full-disk")
    parser.add_argument("--count", type=int, help="by default 200 kills, or 20 full disks")
    options = parser.parse_args()
    torch.set_num_threads(1)
    if options.fault == "full-disk":
        if options.folder is None:
            parser.error("full-disk needs a folder")
        print(dict(full_disk(options.folder, options.count or 20)))
        return
    for kind in KINDS:
        with tempfile.TemporaryDirectory() as folder:
            seen = kills(Path(folder), (options.count or 200) // len(KINDS), kind)
            print(kind, dict(seen), flush=True)


if __name__ == "__main__":
    main()
