"""Order a quantile of the forecast every day while seeing only sales, on real demand.

    python scripts/stock_outs.py FILE...

Each file is a series as for `score_forecasts.py`. Its last 150 rows are played, after 100 rows that
were seen in full. A figure is the cost over that of the same rule when it sees all demand.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from score_forecasts import read_series_file

from botorch_regime import RegimeRegression, RegimeWarning

SEEN, PLAYED, LEVEL = 100, 150, 0.6


def cost_of(demand: pd.Series, sees: str) -> float:
    """The pinball loss of the orders, if the forecast `sees` "demand", "sales" or "flags" too."""
    known, sold_out = demand.astype(float), pd.Series(False, demand.index)
    posterior, loss = None, 0.0
    for day in range(SEEN, len(demand)):
        posterior = RegimeRegression().fit(
            known.iloc[:day],
            seed=day,
            warm_start=posterior,
            censored=sold_out.iloc[:day] if sees == "flags" else None,
        )
        order = np.quantile(posterior.sample(2000, seed=day), LEVEL, method="nearest")
        short = demand.iloc[day] - order
        loss += max(LEVEL * short, (LEVEL - 1) * short)
        if sees != "demand" and short >= 0:
            known.iloc[day], sold_out.iloc[day] = order, True
    return loss


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", type=Path, nargs="+")
    warnings.simplefilter("ignore", RegimeWarning)
    rows = {}
    for path in parser.parse_args().files:
        demand = read_series_file(path)["value"].iloc[-SEEN - PLAYED :]
        best = cost_of(demand, "demand")
        rows[path.stem] = {sees: cost_of(demand, sees) / best for sees in ("sales", "flags")}
    table = pd.DataFrame(rows).T
    table.loc["overall"] = np.exp(np.log(table).mean())
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
