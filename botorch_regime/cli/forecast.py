"""`botorch-regime forecast`: the next stage's inputs."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from botorch_regime.cli import files, options
from botorch_regime.cli.console import Console

if TYPE_CHECKING:
    import pandas as pd

    from botorch_regime.cli.inputs import Contents
    from botorch_regime.regimes import RegimeModel, RegimePosterior

_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_DRAWS = 50_000
_LEAST = 20  # values before a forecast is worth checking
_CHECKED = 200  # past stages whose forecasts are checked


def add_command(commands: options.Commands) -> None:
    """Describe the command and its options."""
    parser = options.new_command(commands, "forecast", "forecast the next stage of a file", "FILE")
    add = parser.add_argument
    add("--problem", type=Path, metavar="P.py", help="a problem file whose model is to forecast")
    add("--out", type=Path, metavar="FILE", help="write the quantiles as CSV")
    options.add_coming_stage(parser)
    parser.set_defaults(handler=_forecast)


def _forecast(arguments: argparse.Namespace, console: Console) -> None:
    from botorch_regime.cli.inputs import read_inputs

    outputs = {"--plot": arguments.plot, "--out": arguments.out}
    files.check_outputs(outputs, [arguments.file, arguments.problem])
    inputs = read_inputs(arguments)
    inputs.announce(console)

    from botorch_regime.cli.problem_file import ProblemFile, model_for
    from botorch_regime.phrases import findings, show_number

    problem = arguments.problem and ProblemFile.load(arguments.problem, needs_simulator=False)
    model, seed = model_for(problem, arguments), arguments.seed or 0
    horizon = arguments.horizon or (problem.horizon if problem else None)
    given = {"covariates": inputs.covariates_for(horizon), "at": inputs.coming_dates(horizon)}
    given |= {"horizon": horizon, "censored": inputs.censored}
    known: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    posterior = model.fit(inputs.values, seed=seed, **known)
    table = quantile_table(posterior, max(_DRAWS // posterior.horizon, 2_000), seed)
    table = table.rename(index=dict(enumerate(inputs.values.columns)), level="column")
    firsts = table.groupby(level="column", sort=False).head(1).droplevel("stage")
    shown = table if horizon else firsts

    when = f"{horizon} stage(s) from {inputs.coming_name}" if horizon else inputs.coming_name
    console.say(f"Forecast for {when}, with the chance of staying at or below:")
    console.say(
        (shown if horizon else shown.rename_axis(None)).to_string(float_format=show_number) + "\n"
    )
    if found := findings(posterior):
        console.say(found)
    coverage = _coverage(model, inputs, seed)
    if coverage is not None:
        console.say(
            f"Of the last {coverage[1]} values, {coverage[0]:.0%} fell within the 5% to 95% range "
            "that was forecast for them."
        )
    forecasts = {name: _as_fields(row) for name, row in firsts.iterrows()}
    for name, own in forecasts.items() if horizon else ():
        steps = [{"at": at, **_as_fields(row)} for at, row in table.loc[name].iterrows()]
        own |= {"steps": steps[:horizon], "total": _as_fields(table.loc[name].iloc[-1])}
    console.answer(at=inputs.coming_text(), forecast=forecasts, coverage=coverage and coverage[0])
    if arguments.out:
        files.write_csv(shown, arguments.out)
    if arguments.plot:
        from botorch_regime.plotting.report_figures import forecast_panels

        files.write_picture(forecast_panels(posterior), arguments.plot)
    for path in filter(None, outputs.values()):
        console.say(f"Wrote {path}")


def quantile_table(posterior: RegimePosterior, count: int, seed: int) -> pd.DataFrame:
    """The mean and quantiles by column and coming stage and, over a horizon, of the total."""
    import numpy as np
    import pandas as pd

    from botorch_regime.data.calendar import is_dated, next_dates
    from botorch_regime.data.labels import show_label

    horizon, series = posterior.horizon, posterior.series
    draws = posterior.paths(count, seed) if horizon > 1 else posterior.sample(count, seed)
    draws, stages = draws.reshape(count, horizon, -1), [str(step + 1) for step in range(horizon)]
    if series is not None and is_dated(series.index):
        ahead = getattr(posterior, "ahead", None)
        dates = next_dates(series.index, horizon) if ahead is None else ahead.labels[-horizon:]
        stages = stages if dates.hasnans else list(map(show_label, dates))
    if horizon > 1:
        draws, stages = np.hstack([draws, draws.sum(axis=1, keepdims=True)]), [*stages, "total"]
    rows = pd.MultiIndex.from_product([range(draws.shape[2]), stages], names=["column", "stage"])
    cells = draws.swapaxes(1, 2).reshape(count, -1)
    quantiles = np.quantile(cells, _LEVELS, axis=0, method="inverted_cdf").T
    table = pd.DataFrame(quantiles, rows, [f"{level:.0%}" for level in _LEVELS])
    table.insert(0, "mean", cells.mean(axis=0))
    return table


def _as_fields(row: pd.Series) -> dict[str, object]:
    return {"mean": row["mean"], "quantiles": dict(zip(_LEVELS, row.iloc[1:], strict=True))}


def _coverage(model: RegimeModel, inputs: Contents, seed: int) -> tuple[float, int] | None:
    """The share of recent values that lay within their 90% range, and how many there were."""
    import numpy as np

    data, covariates = inputs.values, inputs.past_covariates
    start = max(len(data) // 2, len(data) - _CHECKED)
    # Every column needs values to learn from, and one may begin late.
    start = max(start, int((data.notna().cumsum() < _LEAST).sum().max()) + 1)
    if start >= len(data):
        return None
    ranges = model.quantile_forecasts(
        data, [0.05, 0.95], start=start, seed=seed, covariates=covariates
    )
    values = data[start:].to_numpy(dtype=float).ravel()
    low, high = ranges.to_numpy().reshape(-1, 2).T
    count = int(np.isfinite(values).sum())
    return float(((low <= values) & (values <= high)).sum() / count), count
