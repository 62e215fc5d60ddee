"""Write the test fixture of the current checkpoint format, and a record of what it holds.

    python scripts/checkpoints/freeze.py

Run it when a format is about to be released, and never again for that format: the fixture then
stands for every file that users have saved.
"""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime import Choice, Integer, Minimize, Real, RegimeOptimizer, RegimeRegression, Space
from botorch_regime.storage.log import FORMAT_VERSION

FIXTURE = (
    Path(__file__).parents[2] / "tests" / "online" / "record" / f"format_{FORMAT_VERSION}.ckpt"
)
PROBE = {"order": [20, 35], "van": ["small", "large"]}


def shop(x: dict[str, Any], inputs: Any, n: int) -> dict[str, Any]:
    left = x["order"] + inputs.context["stock"] - inputs.sample(n)
    return {"cost": np.maximum(left, -3 * left) + 2 * (x["van"] == "large"), "served": left >= 0}


def contents(run: RegimeOptimizer) -> dict[str, Any]:
    """What must come back from the file exactly, as JSON."""
    return {
        "simulations": run.simulations_table().to_csv(lineterminator="\n").splitlines(),
        "decisions": run.decisions_table().to_csv(lineterminator="\n").splitlines(),
        "pending": [[trial.id, trial.x] for trial in run.pending],
        "series": run.series.values.ravel().tolist(),
        "settings": run.settings,
        "notes": run.notes,
    }


def main() -> None:
    rng = np.random.default_rng(0)
    days = pd.date_range("2025-03-01", periods=60, tz="Europe/London")
    offers = pd.DataFrame({"offer": rng.integers(2, size=60)}, days)
    demand = pd.Series(rng.poisson(25 + 10 * offers["offer"]), days, name="demand")
    variables = {"order": Integer(0, 60), "van": Choice(["small", "large"])}
    FIXTURE.unlink(missing_ok=True)
    run = RegimeOptimizer(
        RegimeRegression(),
        Space(variables, context={"stock": Real(0, 10)}),
        objective=Minimize("cost", subject_to=["served >= 0.8"], change_cost={"order": 0.01}),
        simulator=shop,
        checkpoint=FIXTURE,
        **{"budget": 4, "num_initial": 8, "num_replications": 12, "num_samples": 10},
        **{"max_points": 16, "timeout": 600, "seed": 0},
    )
    run.notes["owner"] = "caf\N{LATIN SMALL LETTER E WITH ACUTE}"
    run.observe(demand[:56], covariates=offers)
    run.decide(context={"stock": 2})
    run.retract(3)
    run.observe(demand[56:57])
    run.decide(context={"stock": 5})
    run.save(FIXTURE)  # afresh, to keep it small; what follows is appended
    first, second, third, _ = run.ask(4)
    run.cancel(third, failed=True)
    for trial in (second, first):
        run.tell(trial, shop(trial.x, trial.inputs, trial.num_replications))
    record = contents(run) | {"objective": run.objective(PROBE).mean.tolist()}
    FIXTURE.with_suffix(".json").write_text(json.dumps(record, indent=1) + "\n", encoding="ascii")
    print(f"Wrote {FIXTURE}, of {FIXTURE.stat().st_size:,} bytes.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
