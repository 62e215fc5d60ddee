"""A backtest as one HTML page for whoever must approve the decisions."""

import base64
from collections.abc import Iterator, Sequence
from functools import partial
from html import escape

import numpy as np
import pandas as pd

from botorch_regime import phrases
from botorch_regime.data.labels import show_label
from botorch_regime.online import Backtest
from botorch_regime.online.backtesting.comparison import AWARE, BLIND
from botorch_regime.phrases import RULES
from botorch_regime.plotting import report
from botorch_regime.plotting import report_figures as figures
from botorch_regime.plotting.forecast import LEVELS, plot_forecast
from botorch_regime.plotting.posterior import plot_regimes
from botorch_regime.plotting.report_figures import MOST_PANELS, Panel

_MEANINGS = {
    BLIND: "forecasts from all the history alike, with no regimes",
    "window": "forecasts from the last 28 stages",
    "same_slot": "forecasts from the last 8 stages of the same weekday or hour",
}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2530; background: #fff; margin: 0 auto;
  max-width: 56rem; padding: 1.5rem 1rem 3rem; overflow-wrap: anywhere; }
h1 { font-size: 1.7rem; line-height: 1.2; margin-bottom: 0.3rem; }
h2 { font-size: 1.2rem; margin-top: 2.2rem; padding-top: 0.8rem; border-top: 1px solid #d5dbe1; }
.verdict { background: #eef5fa; border-left: 4px solid #0072b2; padding: 0.2rem 1rem; }
.verdict p:first-child { font-weight: 600; }
.note { color: #55616e; font-size: 0.92rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; min-width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: 0.35rem 0.7rem; text-align: right; border-bottom: 1px solid #e3e7eb;
  overflow-wrap: normal; }
td { white-space: nowrap; }
th { vertical-align: bottom; }
th:first-child, td:first-child { text-align: left; padding-left: 0; }
img { width: 100%; margin-top: 0.8rem; break-inside: avoid; }
summary { cursor: pointer; color: #0072b2; }
"""


def backtest_page(
    result: Backtest,
    data: pd.DataFrame,
    forecasts: pd.DataFrame | None,
    title: str,
    sources: Sequence[str],
    roster: Panel | None = None,
) -> str:
    """A page that needs no other file and runs no script.

    Args:
        result: A backtest of a problem with named variables.
        data: The series that was replayed.
        forecasts: The model's `quantile_forecasts` of the replayed stages, at `LEVELS`; None
            for a panel.
        title: What the data are called.
        sources: Sentences on where the data and the problem came from.
        roster: Draws the staff against the arrivals, by hour.
    """
    heading = escape(f"Backtest of decisions on {title}")
    settings = result.optimizer.settings
    effort = (
        f"Each method had {settings['budget']} simulations a stage, of "
        f"{settings['num_replications']} replications each, after its first. The seed was "
        f"{settings['seed']}. Results are those of the simulator on the real inputs, so they are "
        "as true as the simulator is."
    )
    parts = [
        f"<h1>{heading}</h1>",
        _paragraph(report.describe_replay(result), "note"),
        f'<div class="verdict">{"".join(map(_paragraph, report.verdicts(result)))}</div>',
        *_comparison(result),
        *_outputs(result),
        *_constraints(result),
        *(
            _series(result)
            if forecasts is None
            else [*_decisions(result, roster), *_forecast(data, forecasts), *_regimes(result)]
        ),
        "<h2>Data and method</h2>",
        _paragraph(" ".join(sources), "note"),
        _paragraph(effort, "note"),
    ]
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{heading}</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(parts)
        + "\n</body></html>\n"
    )


def _comparison(result: Backtest) -> Iterator[str]:
    yield "<h2>Against simple rules</h2>"
    yield _table(report.scoreboard(result))
    rules = [f'"{RULES[name]}" {_MEANINGS[name]}' for name in result.methods if name in _MEANINGS]
    yield _paragraph(
        f"The rules use the same simulator and the same search, and differ in their forecast: "
        f"{'; '.join(rules)}. A positive gain favours this model, and an interval that includes "
        "zero leaves the question open.",
        "note",
    )
    yield _picture([partial(figures.draw_gains, result)], "The gain over each rule", 1.9)
    yield _picture([partial(figures.draw_running_gains, result)], "The running total of the gains")


def _outputs(result: Backtest) -> Iterator[str]:
    yield "<h2>The outputs</h2>"
    yield _paragraph(f"What each came to over all {len(result.table):,} decisions:")
    yield _table(report.output_totals(result))
    if result.by_series is not None:
        columns = list(report.output_columns(result).items())[:MOST_PANELS]
        panels = [partial(figures.draw_column, result, name, end) for name, end in columns]
        yield _picture(panels, "Each output's total over the series, by stage", 2.1)


def _constraints(result: Backtest) -> Iterator[str]:
    limits = result.limits
    if limits:
        yield "<h2>The limits</h2>"
    for limit in limits:
        yield _paragraph(
            f"{limit.text} must hold in every stage."
            if limit.text in result.strict
            else f"{limit.text} applies to the average, so single stages may fall on either side."
        )
        yield _picture([partial(figures.draw_limit, result, limit)], f"{limit.text}, by stage")


def _series(result: Backtest) -> Iterator[str]:
    caption, worst = report.worst_series(result)
    yield "<h2>The series</h2>"
    yield _picture([partial(figures.draw_series_gains, result)], "Each series' gain", 2.4)
    yield _paragraph(caption)
    yield _table(worst)
    yield _stage_table(result)


def _decisions(result: Backtest, roster: Panel | None) -> Iterator[str]:
    names = list(result.optimizer.problem.decisions.variables)
    yield "<h2>The decisions</h2>"
    if roster is not None:
        yield _picture([roster], "Staff against arrivals, by hour", 3.0)
    if len(names) > MOST_PANELS:
        yield _paragraph(f"The first {MOST_PANELS} of {len(names)} are drawn; the table has all.")
    panels = [
        partial(figures.draw_column, result, name, f"_{name}") for name in names[:MOST_PANELS]
    ]
    yield _picture(panels, "The decisions, by stage", 2.6 if len(names) < 3 else 1.9)
    yield _stage_table(result)


def _stage_table(result: Backtest) -> str:
    prefix = f"{AWARE}_"
    own = result.table[[name for name in result.table if name.startswith(prefix)]]
    own = own.rename(columns=lambda name: name.removeprefix(prefix))
    table = pd.concat([own, report.real_inputs(result)], axis=1)
    cells = table.map(lambda cell: phrases.show_value(cell) if pd.notna(cell) else "")
    cells.insert(0, "Stage", [show_label(label) for label in table.index], allow_duplicates=True)
    return f"<details><summary>Every stage, as a table</summary>{_table(cells)}</details>"


def _forecast(data: pd.DataFrame, forecasts: pd.DataFrame) -> Iterator[str]:
    values = data.iloc[-len(forecasts) :].to_numpy(dtype=float).ravel()
    quantiles = forecasts.to_numpy().reshape(-1, len(LEVELS))
    inside = ((quantiles[:, 0] <= values) & (values <= quantiles[:, -1])).sum()
    yield "<h2>The forecast</h2>"
    yield _paragraph(
        "Each stage was forecast before it was seen. The wide band should hold about 90% of the "
        f"real values, and held {inside} of {np.isfinite(values).sum()}."
    )
    columns = range(min(data.shape[1], MOST_PANELS))
    panels = [partial(plot_forecast, forecasts, data, column=i, last=200) for i in columns]
    yield _picture(panels, "Forecasts and real values", 2.8)


def _regimes(result: Backtest) -> Iterator[str]:
    posterior = result.optimizer.engine.posterior(0)
    yield "<h2>The regimes</h2>"
    yield _paragraph(
        "A regime is a spell in which the inputs behave alike, such as a calm or a turbulent one."
        + " The shading shows which one the model takes each stage to have been in."
        * (posterior.num_regimes > 1)
    )
    if findings := phrases.findings(posterior):
        yield _paragraph(findings, "note")
    yield _picture([partial(plot_regimes, posterior)], "The history and its regimes", 2.8)


def _paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>' if kind else f"<p>{escape(text)}</p>"


def _table(cells: pd.DataFrame) -> str:
    head = "".join(f'<th scope="col">{escape(str(name))}</th>' for name in cells.columns)
    rows = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in cells.to_numpy())
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead>{body}</table></div>'


def _picture(panels: Sequence[Panel], description: str, height: float = 2.6) -> str:
    image = base64.b64encode(figures.render(panels, "svg", height)).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{image}">'
