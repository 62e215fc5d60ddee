"""A backtest in sentences and tables of text, for the console and for the page."""

import math

import pandas as pd

from botorch_regime import phrases
from botorch_regime.data.calendar import is_dated
from botorch_regime.data.labels import show_label
from botorch_regime.online import Backtest
from botorch_regime.online.backtesting.comparison import AWARE
from botorch_regime.phrases import RULES, show_number
from botorch_regime.problem.objective import Limit
from botorch_regime.problem.statement import beside
from botorch_regime.problem.trials import UNNAMED

_WORST = 10  # series


def _objective_name(result: Backtest) -> str:
    optimizer = result.optimizer
    return phrases.name_objective(
        optimizer.problem.objective, optimizer.engine.results.output_names
    )


def _unit(result: Backtest) -> str:
    return "decision" if result.optimizer.engine.data.horizon > 1 else "stage"


def describe_replay(result: Backtest) -> str:
    """What was replayed, in a sentence."""
    index = result.table.index
    span = f" ({show_label(index[0])} to {show_label(index[-1])})" * is_dated(index)
    text = f"Each of the last {len(index):,} stages{span} was decided from those before it,"
    if (horizon := result.optimizer.engine.data.horizon) > 1:
        text = f"Each of {len(index):,} decisions{span} was made for the next {horizon} stages,"
    text += " and then scored on what really happened."
    if result.by_series is not None:
        count = len(result.optimizer.engine.data.names)
        text += f" The figures are totals over the {count:,} series."
    return text


def scoreboard(result: Backtest) -> pd.DataFrame:
    """A row of text for each method: its objective, the gain over it, and each constraint."""
    limits = result.limits
    rows = []
    for name, row in result.summary.iterrows():
        gain = ["", ""] if name == AWARE else [show_number(row["gain"]), _interval(row)]
        levels = [
            show_number(row[limit.text]) + " (missed)" * (not limit.is_met(row[limit.text]))
            for limit in limits
        ]
        rows.append([RULES.get(name, name), show_number(row["objective"]), *gain, *levels])
    heads = ["Decisions from", f"Mean {_objective_name(result)}", "Gain over it", "95% interval"]
    return pd.DataFrame(rows, columns=[*heads, *(limit.text for limit in limits)])


def _interval(row: pd.Series) -> str:
    if not math.isfinite(row["lower"]) and row["lower"] != row["upper"]:
        return "too few stages"
    return f"{show_number(row['lower'])} to {show_number(row['upper'])}"


def verdicts(result: Backtest) -> list[str]:
    """Whether the decisions beat the best simple rule, and kept to their limits."""
    row, rival = result.summary.loc[result.best_rival], RULES.get(result.best_rival)
    rule = f"the best simple rule ({rival or result.best_rival})"
    outcome = "better" if row["gain"] > 0 else "worse"
    change = f"{outcome} by {show_number(abs(row['gain']))} a {_unit(result)}"
    size = f"{_objective_name(result)} was {change if row['gain'] else 'the same'}"
    if missed := result.missed_beside(result.best_rival):
        lines = [f"This is no win: {rule} met {' and '.join(missed)}, and this model did not."]
    elif not result.winner_against(result.best_rival) and row["upper"] < 0:
        lines = [f"This model met a limit that {rule} missed, and {size}."]
    elif row["lower"] > 0 or row["upper"] < 0:
        lines = [f"This model's decisions did {outcome} than {rule}: {size}."]
    else:
        lines = [
            f"Against {rule} it is too close to call: {size}, which may be chance.",
            "Replaying more stages would narrow the interval.",
        ]
    ours = result.summary.loc[AWARE]
    lines += [_on_limit(result, limit) for limit in result.limits]
    if not ours["feasible"] and not missed:
        lines.insert(0, "This model's decisions missed a limit, so weigh its gain with care.")
    if not row["feasible"]:
        lines.append("Every simple rule missed a limit, which flatters its result.")
    return lines + [result.caveat] * bool(result.caveat)


def _on_limit(result: Backtest, limit: Limit) -> str:
    level = result.summary.loc[AWARE, limit.text]
    held = "held" if limit.is_met(level) else "was missed"
    when = f"in the worst {_unit(result)}" if limit.text in result.strict else "on average"
    return f"The limit {limit.text} {held}, {phrases.show_level(limit, level)} {when}."


def output_columns(result: Backtest) -> dict[str, str]:
    """By each output's name, what follows a method's name in its column of the tables."""
    optimizer = result.optimizer
    names = [name for name in optimizer.engine.results.output_names if name != UNNAMED]
    users = optimizer.problem.decisions.variables | optimizer.problem.context.variables
    own = dict(zip(names, beside(users, dict.fromkeys(names)), strict=True))
    found = {name: f"_{end}" for name, end in own.items() if f"{AWARE}_{end}" in result.table}
    return found or {_objective_name(result): ""}


def output_totals(result: Backtest) -> pd.DataFrame:
    """A row of text for each output, with what it came to under each method."""
    table = result.table if result.by_series is None else result.by_series
    rows = []
    for name, end in output_columns(result).items():
        cells = table[[method + end for method in result.methods]]
        # A sum of shares, such as fill rates, would mean nothing.
        is_share = not (cells.lt(0) | cells.gt(1)).any(axis=None) and (cells % 1).any(axis=None)
        figures = cells.mean() if is_share else cells.sum()
        rows.append([f"{name}, {'mean' if is_share else 'total'}", *map(show_number, figures)])
    return pd.DataFrame(rows, columns=["Output", *(RULES.get(m, m) for m in result.methods)])


def real_inputs(result: Backtest) -> pd.DataFrame:
    """Named so that they can stand beside the table of decisions."""
    horizon = result.optimizer.engine.data.horizon
    return result.inputs.add_prefix("real ").add_suffix(f" over {horizon} stages" * (horizon > 1))


def worst_series(result: Backtest) -> tuple[str, pd.DataFrame]:
    """A caption, and rows of text for the series that did worst against the best rival."""
    assert result.by_series is not None
    methods = [AWARE, result.best_rival]
    names = [RULES.get(method, method) for method in methods]
    gains = result.gains_by_series(result.best_rival).round(9)
    caption = (
        f"Against {names[1]}, {(gains > 0).sum():,} of {len(gains):,} series did better and "
        f"{(gains < 0).sum():,} worse. These did worst, by their mean {_objective_name(result)}:"
    )
    worst = gains.head(_WORST)
    means = result.by_series[methods].groupby(level=gains.index.names).mean().loc[worst.index]
    cells = pd.concat([means.set_axis(names, axis=1), worst.rename("Gain")], axis=1)
    return caption, cells.map(show_number).reset_index(allow_duplicates=True).map(str)
