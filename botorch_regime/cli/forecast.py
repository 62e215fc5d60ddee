"""`botorch-regime forecast`: the next stage's inputs."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from botorch_regime.cli import files, options
from botorch_regime.cli.console import Console

if TYPE_CHECKING:
    from botorch_regime.cli.inputs import Contents
    from botorch_regime.regimes import RegimeModel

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
    import numpy as np
    import pandas as pd

    from botorch_regime.cli.inputs import read_inputs

    outputs = {"--plot": arguments.plot, "--out": arguments.out}
    files.check_outputs(outputs, [arguments.file, arguments.problem])
    inputs = read_inputs(arguments)
    inputs.announce(console)

    from botorch_regime.cli.problem_file import ProblemFile
    from botorch_regime.plotting.report_figures import findings, forecast_panels, show_number
    from botorch_regime.regimes import RegimeRegression

    problem = arguments.problem and ProblemFile.load(arguments.problem, needs_simulator=False)
    model, seed = problem.model if problem else RegimeRegression(), arguments.seed or 0
    given = {"covariates": inputs.covariates, "at": inputs.at}
    known: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    posterior = model.fit(inputs.values, seed=seed, **known)
    draws = posterior.sample(_DRAWS, seed=seed).reshape(_DRAWS, -1)
    quantiles = np.quantile(draws, _LEVELS, axis=0, method="inverted_cdf").T
    table = pd.DataFrame(quantiles, inputs.values.columns, [f"{level:.0%}" for level in _LEVELS])
    table.insert(0, "mean", draws.mean(axis=0))

    console.say(f"Forecast for {inputs.coming_name}, with the chance of staying at or below:")
    console.say(table.to_string(float_format=show_number) + "\n")
    if found := findings(posterior):
        console.say(found)
    coverage = _coverage(model, inputs, seed)
    if coverage is not None:
        console.say(
            f"Of the last {coverage[1]} values, {coverage[0]:.0%} fell within the 5% to 95% range "
            "that was forecast for them."
        )
    forecasts = {
        name: {"mean": mean, "quantiles": dict(zip(_LEVELS, row, strict=True))}
        for name, mean, row in zip(table.index, table["mean"], quantiles, strict=True)
    }
    console.answer(at=inputs.coming_text(), forecast=forecasts, coverage=coverage and coverage[0])
    if arguments.out:
        files.write_csv(table.rename_axis("column"), arguments.out)
    if arguments.plot:
        files.write_picture(forecast_panels(posterior), arguments.plot)
    for path in filter(None, outputs.values()):
        console.say(f"Wrote {path}")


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
