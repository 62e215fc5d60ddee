"""What saving a result costs after 700 simulations and after 30,000.

    python scripts/checkpoints/save_cost.py

Both runs go through the same stages in turn, and every save is timed. The mean includes the rare
saves that write the GP's summary, or the whole file afresh.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
import torch

from botorch_regime import Poisson, RegimeHMM, RegimeOptimizer
from botorch_regime.storage import files
from botorch_regime.storage.checkpoint import Checkpoint

SIZES = (700, 30_000)


def profit(x: np.ndarray, inputs: Any, n: int) -> np.ndarray:
    return 5 * np.minimum(x[0], inputs.sample(n)) - 2 * x[0]


def grown(path: Path, size: int) -> RegimeOptimizer:
    """A run with the history and the simulations of `size / 30` stages."""
    rng, model = np.random.default_rng(0), RegimeHMM(Poisson(), 2)
    options = {"maximize": True, "simulator": profit, "seed": 0, "progress": False}
    run = RegimeOptimizer(model, [[0], [80]], checkpoint=path, **options)
    run.observe(rng.poisson(20 + 25 * (np.arange(80 + size // 30) // 12 % 2)))
    x, means = rng.uniform(0, 80, (size, 1)), rng.uniform(15, 50, (size, 1))
    run.add_simulations(x, means, 5 * np.minimum(x, rng.poisson(means, (size, 100))) - 2 * x)
    run.recommend()
    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--stages", type=int, default=8)
    stages = parser.parse_args().stages
    torch.set_num_threads(1)
    saves, save = [], Checkpoint.save

    def timed(checkpoint: Checkpoint, run: Any) -> None:
        with mock.patch.object(files, "write", wraps=files.write) as write:
            wall, cpu = time.perf_counter(), time.process_time()
            save(checkpoint, run)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        written = sum(len(chunk) for call in write.call_args_list for chunk in call.args[1])
        saves.append((int(checkpoint.path.name), 1e3 * wall, 1e3 * cpu, written / 1024))

    with tempfile.TemporaryDirectory() as folder:
        runs = [grown(Path(folder, str(size)), size) for size in SIZES]
        with mock.patch.object(Checkpoint, "save", timed):
            for _ in range(stages):
                for run in runs:
                    run.observe(20)
                    run.decide()
        print({size: f"{Path(folder, str(size)).stat().st_size / 2**20:.1f} MiB" for size in SIZES})
    table = pd.DataFrame(saves, columns=["simulations", "ms", "CPU ms", "KiB"])
    summary = table.groupby("simulations").agg(["median", "mean"])
    summary.loc["ratio"] = summary.iloc[1] / summary.iloc[0]
    print(summary.round(2))


if __name__ == "__main__":
    main()
