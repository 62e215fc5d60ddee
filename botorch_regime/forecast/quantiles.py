"""Read another tool's table of quantiles, and turn its rows into paths."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from botorch_regime.checks import read_numbers

# Quantiles that cross by less than this share of their range are sorted. More is a mistake.
_SLIGHT = 0.2
_NAMED = re.compile(r"(?:p|q|quantile|pct)[-_ ]?(\d*\.?\d+)", re.IGNORECASE)
_OF_A_MODEL = re.compile(r"(.+)-(lo|hi|q|ql)-?(\d*\.?\d+)")  # as statsforecast and mlforecast write
_PROPHET = {"yhat_lower": 0.1, "yhat": 0.5, "yhat_upper": 0.9}
_COMPANIONS = ("mean", "predictions", "target_name", "cutoff", "stage")


def level_of(label: object) -> float:
    """The probability that a column's label names, as 0.9, "90%" or "p90"; NaN if none."""
    text = str(label).strip().replace(",", ".")
    if named := _NAMED.fullmatch(text):
        text = named[1] if float(named[1]) < 1 else f"{named[1]}%"
    try:
        level = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        return 0.5 if text.lower() == "median" else np.nan
    return level if 0 < level < 1 else np.nan


def levels_of(columns: Iterable[Any]) -> dict[Any, float]:
    """The level of each column that holds a quantile."""
    columns = list(columns)
    if set(_PROPHET) <= set(columns):
        return _PROPHET
    matches = {name: found for name in columns if (found := _OF_A_MODEL.fullmatch(str(name)))}
    if not matches:
        return {name: level for name in columns if not np.isnan(level := level_of(name))}
    model, *others = dict.fromkeys(found[1] for found in matches.values())
    if others:
        raise ValueError(
            f"The table has the forecasts of several models: {[model, *others]}. Keep the "
            "columns of one."
        )
    levels = {}
    for name, (_, kind, number) in ((name, found.groups()) for name, found in matches.items()):
        side = {"lo": -1, "hi": 1}.get(kind)
        levels[name] = 0.5 + side * float(number) / 200 if side else level_of(f"q{number}")
    centres = [name for name in (f"{model}-median", model) if name in columns]
    return levels if 0.5 in levels.values() else levels | dict.fromkeys(centres[:1], 0.5)


def checked_quantiles(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The levels in rising order, and their ``rows x levels`` quantiles."""
    found = levels_of(frame.columns)
    others = [name for name in frame if name not in found and name not in _COMPANIONS]
    is_of_a_tool = any(np.isnan(level_of(name)) for name in found)
    numbers = [name for name in others if not is_of_a_tool and frame[name].nunique() > 1]
    numbers += [n for n in others if not is_of_a_tool and frame[n].dtype.kind == "f"]
    levels = np.array(list(found.values()))
    is_valid = frame.columns.is_unique and ((levels > 0) & (levels < 1)).all()
    if numbers or not is_valid or len(set(levels)) < max(len(levels), 2):
        raise ValueError(
            "The columns of `table` must be two or more different levels between 0 and 1, such "
            f"as 0.1, 0.5 and 0.9, or p10 and p90; got {list(frame.columns)!r:.120}. Drop or "
            "rename the others. A point forecast has no spread: have its tool give intervals."
        )
    order = levels.argsort()
    levels = levels[order]
    quantiles = read_numbers(frame[list(found)], "The quantiles")[:, order]
    slight = _SLIGHT * np.ptp(quantiles, axis=1, keepdims=True)
    for faults, fault in (
        (~np.isfinite(quantiles), "is NaN or infinite. Give every quantile"),
        (np.diff(quantiles, prepend=-np.inf) < -slight, "crosses the one below it. Sort that row"),
    ):
        if faults.any():
            row, column = np.argwhere(faults)[0]
            raise ValueError(f"The {levels[column]:g} quantile in row {frame.index[row]} {fault}.")
    if not slight.any():
        raise ValueError("The quantiles of each row are all equal. Give a forecast with a spread.")
    return levels, np.sort(quantiles)


def linked_scores(shape: tuple[int, int, int], correlation: float) -> np.ndarray:
    """``paths x stages x columns`` normal scores, each stage so correlated with the next."""
    if not isinstance(correlation, int | float) or not -1 < correlation <= 1:
        raise ValueError(f"`correlation` must be above -1 and at most 1; got {correlation!r}.")
    count, stages, _ = shape
    scores = np.random.default_rng(0).standard_normal(shape)
    for stage in range(1, stages):
        scores[:, stage] *= np.sqrt(1 - correlation**2)
        scores[:, stage] += correlation * scores[:, stage - 1]
    # Evenly spread scores reproduce each quantile, where random ones would only come near it.
    return np.asarray(special.ndtri((np.arange(count) + 0.5) / count)[scores.argsort(0).argsort(0)])


def paths_through(scores: np.ndarray, levels: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """``paths x stages`` values, which are never negative, or are whole, if the quantiles are."""
    known = special.ndtri(levels)
    steps = zip(scores.T, quantiles, strict=True)
    paths = np.column_stack([interpolated(own, known, row) for own, row in steps])
    paths = paths.clip(min=0) if (quantiles >= 0).all() else paths
    return paths.round() if (quantiles % 1 == 0).all() else paths


def interpolated(scores: np.ndarray, known: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Straight lines in the normal score, which carry on past the outer quantiles."""
    slopes = np.diff(quantiles) / np.diff(known)
    below = np.minimum(scores - known[0], 0)
    above = np.maximum(scores - known[-1], 0)
    return np.asarray(np.interp(scores, known, quantiles) + slopes[0] * below + slopes[-1] * above)
