"""Questions put to a run: what other decisions would give, by the GPs or by simulation."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from botorch_regime.checks import read_count
from botorch_regime.online.engine import Engine
from botorch_regime.online.runner import Runner
from botorch_regime.problem.statement import Situation
from botorch_regime.search.decision import Figures
from botorch_regime.search.measurement import Sample, measure, measured_figures
from botorch_regime.search.rules.acquisitions import check_replications
from botorch_regime.search.rules.racing import Proposal
from botorch_regime.search.totals import TotalFigures, left_out_part
from botorch_regime.settings import RandomStream
from botorch_regime.surrogates.results import Quantity

_MOST_ROWS = 20_000
_MOST_REPLICATIONS = 100_000_000
_MOST_SINGLE_RUNS = 5_000
# A confirmation is split into trials. Each has one λ, so a forecast of many needs enough of them.
_FEWEST_TRIALS = 24
_MOST_TRIALS = 200


def predict(
    engine: Engine, situations: Sequence[Situation], x: np.ndarray
) -> dict[str, np.ndarray]:
    """The columns of `predict`, for `n x d` decisions: all of one series, or one for each."""
    if len(x) > _MOST_ROWS:
        raise ValueError(f"There are {len(x):,} decisions, and the limit is {_MOST_ROWS:,}.")
    lower, upper = np.stack([situation.region.stated_bounds for situation in situations], axis=1)
    if (is_outside := ((x < lower) | (x > upper)).any(axis=1)).any():
        row = int(is_outside.argmax())
        which = f"Row {row} of `X`"
        if engine.data.is_panel:
            which = f"The row of {engine.data.names[situations[row].series]!r}"
        raise ValueError(
            f"{which} lies outside the variables' ranges, where nothing has been simulated. Keep "
            "within them, or measure it with `confirm`."
        )
    columns: dict[str, np.ndarray] = {}
    utility = engine.rule.utility(situations)
    x = x[:, None] if engine.data.is_panel else x
    for name, response in utility.outputs.items():
        found = utility.raced(response).estimates(x).reshape(3, -1)
        columns |= dict(zip((f"{name}_mean", f"{name}_lower", f"{name}_upper"), found, strict=True))
    return columns


def confirm(
    runner: Runner, num_replications: int, chosen: Mapping[Situation, np.ndarray]
) -> tuple[list[tuple[Figures, float]], list[TotalFigures]]:
    """Simulate each series' row of x under its whole forecast: see `measured_figures`."""
    engine = runner.engine
    statement = engine.statement
    rng = engine.settings.rng(RandomStream.CHECK, engine.ledger.next_id)
    count = _num_trials(engine, num_replications, len(chosen))
    samples = [Sample.of(each.weights, each.params, count, rng) for each in chosen]
    proposals = []
    sizes = []
    for (situation, x), sample in zip(chosen.items(), samples, strict=True):
        proposals += [Proposal(situation, np.r_[x, params]) for params in sample.params]
        edges = np.linspace(0, num_replications, len(sample.params) + 1).round().astype(int)
        sizes += np.diff(edges).clip(min=1 + (statement.objective.cvar is not None)).tolist()
    engine.commit_forecast()
    results = iter(runner.results_of(engine.issue(proposals, sizes)))
    found = []
    totals = np.zeros((len(statement.objective.totals), 2))
    for (situation, x), sample in zip(chosen.items(), samples, strict=True):
        own = [next(results) for _ in sample.params]
        cost = statement.change_cost(x, situation.previous)
        found.append(measured_figures(engine.bank.objective, own, sample.shares, statement, cost))
        for total, limit in zip(totals, statement.objective.totals, strict=True):
            part = measure(Quantity(limit.terms), own, sample.shares, statement)
            total += part.mean + left_out_part(limit, statement, situation), part.error**2
    pairs = zip(statement.objective.totals, totals.tolist(), strict=True)
    return found, [TotalFigures.of(limit, mean, variance**0.5) for limit, (mean, variance) in pairs]


def read_replications(engine: Engine, num_replications: int) -> int:
    """The number that `confirm` was given."""
    total = read_count(num_replications, "num_replications", 2, _MOST_REPLICATIONS)
    check_replications(engine.statement.objective, total)
    return total


def _num_trials(engine: Engine, total: int, num_series: int) -> int:
    """For each series."""
    latest = next((r for r in reversed(engine.results.finished) if not r.failed), None)
    if latest is not None and all(output.count == 1 for output in latest.outputs.values()):
        if total * num_series > _MOST_SINGLE_RUNS:
            raise ValueError(
                f"The simulator returns one number a call, so `num_replications` is a number of "
                f"calls, of which the limit is {_MOST_SINGLE_RUNS:,} in all. Ask for fewer."
            )
        return total
    wanted = math.ceil(total / engine.settings.num_replications)
    if engine.settings.is_summarised:
        return min(wanted, max(_FEWEST_TRIALS // num_series, 1), total // 2)
    return min(max(wanted, _FEWEST_TRIALS), _MOST_TRIALS, total // 2)
