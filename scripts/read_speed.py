"""Time `read_table` on a million rows, against `pandas.read_csv` told how each file is written.

python scripts/read_speed.py
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from botorch_regime.data import read_table


def files(rows: int) -> Iterator[tuple[str, str, dict[str, object]]]:
    """Each file's name and text, and the arguments with which pandas reads it rightly."""
    rng = np.random.default_rng(0)
    times = pd.date_range("2015-01-01", periods=rows, freq="5min", name="time")
    table = pd.DataFrame(
        {"calls": rng.poisson(1200, rows), "wait": rng.gamma(2, 40, rows).round(2)}, times
    )
    dated = {"index_col": 0, "parse_dates": True}
    yield "plain", table.to_csv(), dated
    yield "numbers alone", table.to_csv(index=False), {}

    days = pd.date_range("2015-01-01", periods=rows // 500 + 1).strftime("%d.%m.%Y").repeat(500)
    items = np.tile([f"item {i}" for i in range(500)], len(days) // 500)[:rows]
    long = table.set_axis(days[:rows].rename("Datum")).assign(item=items)
    european = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y"}
    yield "long, decimal commas", long.to_csv(sep=";", decimal=","), dated | european

    report = table.assign(calls=table["calls"].map("{:,}".format))
    text = f"Call report\n\n{report.to_csv(date_format='%m/%d/%Y %H:%M')}Total,,\n"
    american = {"thousands": ",", "date_format": "%m/%d/%Y %H:%M", "skiprows": 2, "nrows": rows}
    yield "title, thousands, total", text, dated | american


def timed(read: Callable[[], pd.DataFrame]) -> tuple[float, pd.DataFrame]:
    """The least processor time of three runs, and the result."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        table = read()
        seconds.append(time.process_time() - start)
    return min(seconds), table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    print(f"{'file':26}{'read_table':>12}{'read_csv':>10}{'ratio':>7}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for name, text, arguments in files(parser.parse_args().rows):
            path.write_text(text)
            ours, table = timed(partial(read_table, path))
            theirs, expected = timed(partial(pd.read_csv, path, **arguments))
            pd.testing.assert_frame_equal(table, expected, check_index_type=False)
            print(f"{name:26}{ours:11.2f}s{theirs:9.2f}s{ours / theirs:7.2f}", flush=True)


if __name__ == "__main__":
    main()
