"""Write the fixtures of a panel and of a run with a horizon, and a record of what they hold.

    python scripts/checkpoints/freeze_panel.py

As with `freeze.py`, run it once for a format, and never again after that format's release.
"""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime import (
    Integer,
    Maximize,
    PanelOptimizer,
    RegimeOptimizer,
    RegimeRegression,
    Space,
)
from botorch_regime.storage.log import FORMAT_VERSION

FOLDER = Path(__file__).parents[2] / "tests" / "online" / "record"
DAYS = pd.date_range("2025-03-01", periods=70, tz="Europe/London", name="date")
STOCK = pd.DataFrame({"stock": {"tea": 2, 17: 9, "new": 0}})


def shop(x: dict[str, Any], inputs: Any, n: int) -> dict[str, Any]:
    wanted = inputs.paths(n).sum(axis=1)
    held = x["order"] + inputs.context["stock"]
    return {"profit": 3 * np.minimum(held, wanted) - x["order"], "served": wanted <= held}


def sales() -> pd.DataFrame:
    """A long table, with a series that starts late, one that is faulty, and days that sold out."""
    rng = np.random.default_rng(0)
    parts = []
    for item, level in {"tea": 8, 17: 40, "new": 15, "faulty": 5}.items():
        offer = rng.choice(["flyer", "none"], len(DAYS))
        sold = rng.poisson(level * np.where(offer == "flyer", 1.5, 1)).astype(float)
        part = pd.DataFrame({"item": item, "sold": sold, "offer": offer}, DAYS)
        part["out"] = (item == "tea") & (sold > 14)
        part.loc[DAYS[5], "sold"] = np.inf if item == "faulty" else level
        parts.append(part[40:] if item == "new" else part)
    return pd.concat(parts).astype({"item": object})


def show(run: PanelOptimizer | RegimeOptimizer, days: int) -> None:
    """Have a run observe so many days."""
    table = sales()
    past = table[table.index < DAYS[days]]
    if isinstance(run, PanelOptimizer):
        past, offers = past.drop(columns="offer"), table[["item", "offer"]]
        run.observe(past, "item", "sold", covariates=offers, censored="out")
    else:
        tea = past[past["item"] == "tea"]
        offers = table.loc[table["item"] == "tea", ["offer"]]
        run.observe(tea["sold"], covariates=offers, censored=tea["out"])


def contents(run: PanelOptimizer | RegimeOptimizer) -> dict[str, Any]:
    """What must come back from the file exactly, as JSON."""
    return {
        "simulations": run.simulations_table().to_csv(lineterminator="\n").splitlines(),
        "pending": [[t.id, t.series, t.x, t.inputs.paths(4).tolist()] for t in run.pending],
        "stages": run.num_stages,
        "settings": run.settings,
        "notes": run.notes,
    }


def freeze(kind: type, name: str, context: Any) -> None:
    path = FOLDER / f"format_{FORMAT_VERSION}_{name}.ckpt"
    path.unlink(missing_ok=True)
    run = kind(
        RegimeRegression(),
        Space({"order": Integer(0, 3, relative=True)}, context=["stock"]),
        objective=Maximize("profit", subject_to=["served >= 0.6"], change_cost={"order": 0.01}),
        simulator=shop,
        checkpoint=path,
        **{"budget": 8, "num_initial": 16, "num_replications": 12, "num_samples": 10},
        **{"horizon": 2, "seed": 0},
    )
    run.notes["owner"] = "shop"
    show(run, 60)
    run.decide(context=context)
    run.retract(3)
    run.ask()  # which is still pending when the forecast changes
    show(run, 61)
    run.decide(context=context)
    run.ask()
    run.save(path)
    decided = run.recommend()
    orders = decided["order"].dropna() if kind is PanelOptimizer else [decided.x["order"]]
    record = contents(run) | {"orders": [int(order) for order in orders]}
    path.with_suffix(".json").write_text(json.dumps(record, indent=1) + "\n", encoding="ascii")
    print(f"Wrote {path}, of {path.stat().st_size:,} bytes.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    freeze(PanelOptimizer, "panel", STOCK)
    freeze(RegimeOptimizer, "horizon", {"stock": 2})
