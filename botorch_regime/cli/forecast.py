"""`botorch-regime forecast`: the next stage's inputs."""

import argparse
from collections.abc import Iterator

import numpy as np
import pandas as pd

from botorch_regime.cli import files
from botorch_regime.cli.console import Console, as_records
from botorch_regime.cli.inputs import FileData
from botorch_regime.cli.problem_file import ProblemFile, model_for
from botorch_regime.cli.reading import read_inputs
from botorch_regime.data.labels import show_label
from botorch_regime.data.store import Store
from botorch_regime.online import PanelOptimizer, RegimeOptimizer
from botorch_regime.online.forecaster import Noted
from botorch_regime.phrases import findings, show_number
from botorch_regime.problem import Real
from botorch_regime.progress import progress_bar
from botorch_regime.regimes import RegimeModel, RegimePosterior

_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_DRAWS = 50_000
_PANEL_DRAWS = 4_000
_LEAST = 20  # values before a forecast is worth checking
_CHECKED = 200  # past stages whose forecasts are checked


def run(arguments: argparse.Namespace, console: Console) -> None:
    inputs = read_inputs(arguments, console)
    problem = arguments.problem and ProblemFile(arguments.problem, needs_simulator=False)
    model = model_for(problem, arguments)
    seed = arguments.seed or 0
    horizon = arguments.horizon or (problem.horizon if problem else None)
    # An optimizer with nothing to decide gives the very forecasts that `decide` works from.
    kind = PanelOptimizer if inputs.by else RegimeOptimizer
    optimizer = kind(model, {"nothing": Real(0, 1)}, maximize=True, horizon=horizon, seed=seed)
    optimizer.observe(inputs.values, **inputs.arguments(horizon or 1))
    data = optimizer.engine.data.with_coming(None, inputs.coming_dates(horizon))
    posteriors = optimizer.engine.forecaster.posteriors(data, range(len(data.names)))
    console.say(
        f"Forecast for {console.name_coming(data.coming)}, with the chance of staying at or below:"
    )
    if inputs.by:
        table = _panel_table(posteriors, data, seed, console.is_terminal)
        console.show_rows(table)
        console.answer(forecast=as_records(table))
    else:
        posterior, note = next(posteriors)
        if posterior is None:
            raise ValueError(note)
        table = _show_series(posterior, data, horizon, seed, console)
        _show_coverage(model, inputs, seed, console)
        if arguments.plot:
            from botorch_regime.plotting.report_figures import forecast_panels

            files.write_picture(forecast_panels(posterior), arguments.plot)
    if arguments.out:
        files.write_csv(table, arguments.out)


def _panel_table(posteriors: Iterator[Noted], data: Store, seed: int, show: bool) -> pd.DataFrame:
    tables = [
        pd.DataFrame({"note": [note]}, pd.Index(["all"], name="stage"))
        if found is None
        else _quantiles(found, data, _PANEL_DRAWS, seed).droplevel("column").assign(note=note)
        for found, note in progress_bar("forecasts", posteriors, total=len(data.names), show=show)
    ]
    table = pd.concat(tables, keys=data.names, names=data.by)
    return table[[*table.columns.drop("note"), "note"]]


def _show_series(
    posterior: RegimePosterior, data: Store, horizon: int | None, seed: int, console: Console
) -> pd.DataFrame:
    table = _quantiles(posterior, data, max(_DRAWS // data.horizon, 2_000), seed)
    table = table.rename(index=dict(enumerate(data.series.columns or ())), level="column")
    firsts = table.groupby(level="column", sort=False).head(1).droplevel("stage")
    shown = table if horizon else firsts.rename_axis(None)
    console.say(shown.to_string(float_format=show_number) + "\n")
    if found := findings(posterior):
        console.say(found)
    forecasts = {name: _as_fields(row) for name, row in firsts.iterrows()}
    for name, own in forecasts.items() if horizon else ():
        steps = [{"at": at, **_as_fields(row)} for at, row in table.loc[name].iterrows()]
        own |= {"steps": steps[:horizon], "total": _as_fields(table.loc[name].iloc[-1])}
    console.answer(forecast=forecasts)
    return table if horizon else firsts


def _quantiles(posterior: RegimePosterior, data: Store, count: int, seed: int) -> pd.DataFrame:
    """The mean and quantiles by column and coming stage and, over a horizon, of the total."""

    horizon = data.horizon
    draws = posterior.paths(count, seed) if horizon > 1 else posterior.sample(count, seed)
    draws = draws.reshape(count, horizon, -1)
    stages = list(map(show_label, data.coming if data.span else range(1, horizon + 1)))
    if horizon > 1:
        draws = np.hstack([draws, draws.sum(axis=1, keepdims=True)])
        stages.append("total")
    rows = pd.MultiIndex.from_product([range(draws.shape[2]), stages], names=["column", "stage"])
    cells = draws.swapaxes(1, 2).reshape(count, -1)
    quantiles = np.quantile(cells, _LEVELS, axis=0, method="inverted_cdf").T
    table = pd.DataFrame(quantiles, rows, [f"{level:.0%}" for level in _LEVELS])
    table.insert(0, "mean", cells.mean(axis=0))
    return table


def _as_fields(row: pd.Series) -> dict[str, object]:
    return {"mean": row["mean"], "quantiles": dict(zip(_LEVELS, row.iloc[1:], strict=True))}


def _show_coverage(model: RegimeModel, inputs: FileData, seed: int, console: Console) -> None:
    """Say how many of the recent values lay within their 90% range."""

    data = inputs.values
    covariates = inputs.covariates_for(0)
    start = max(len(data) // 2, len(data) - _CHECKED)
    # Every column needs values to learn from, and one may begin late.
    start = max(start, int((data.notna().cumsum() < _LEAST).sum().max()) + 1)
    console.answer(coverage=None)
    if start >= len(data):
        return
    ranges = model.quantile_forecasts(
        data, [0.05, 0.95], start=start, seed=seed, covariates=covariates
    )
    values = data[start:].to_numpy(dtype=float).ravel()
    low, high = ranges.to_numpy().reshape(-1, 2).T
    count = int(np.isfinite(values).sum())
    share = float(((low <= values) & (values <= high)).sum() / count)
    console.say(
        f"Of the last {count} values, {share:.0%} fell within the 5% to 95% range that was "
        "forecast for them."
    )
    console.answer(coverage=share)
