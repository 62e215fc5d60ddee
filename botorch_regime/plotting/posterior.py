"""Plots of a regime posterior."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from botorch_regime.plotting import arguments, style
from botorch_regime.regimes import RegimePosterior
from botorch_regime.regimes.sampled import SampledPosterior

_MAX_BANDS = 2000  # A figure has fewer pixels across.


def plot_regimes(
    posterior: RegimePosterior, *, column: int | str = 0, ax: Axes | None = None
) -> Axes:
    """Draw the series over the probability of each regime at each stage.

    The probabilities are stacked from regime 0 at the bottom, on the right-hand scale. A stray
    value, which the fit left out, is marked at the edge so that it does not flatten the rest.

    Args:
        posterior: A fitted posterior, such as `optimizer.posterior`.
        column: The position or name of the data column to draw.
        ax: Where to draw.
    """
    arguments.check_posterior(posterior)
    probabilities = posterior.smoothed()
    series = posterior.series
    assert series is not None  # `smoothed` has checked that.
    position, name = arguments.data_column(column, series.columns, series.num_columns)
    ax = style.axes_or_new(ax)

    times = style.time_positions(series.index)
    _shade_regimes(ax, times, probabilities.to_numpy())
    values = series.values[:, position].copy()
    if isinstance(posterior, SampledPosterior):
        strays = posterior.record.strays
        rows = strays[strays[:, 1] == position, 0]
        _mark_strays(ax, times[series.stages[rows]], values[rows] > np.nanmedian(values))
        values[rows] = np.nan
    if np.diff(series.offsets).max() > 1:
        ax.plot(times[series.stages], values, ".", color="black", markersize=3)
    else:
        by_stage = np.full(len(times), np.nan)  # The line breaks at a missing stage.
        by_stage[series.stages] = values
        dots = "." if len(times) <= 300 else ""
        ax.plot(times, by_stage, color="black", linewidth=0.8, marker=dots, markersize=3)
    style.format_time_axis(ax, series.index)
    style.add_labels(ax, ylabel=name)
    return ax


def _mark_strays(ax: Axes, times: np.ndarray, is_high: np.ndarray) -> None:
    if len(times):
        heights, edge = np.where(is_high, 0.97, 0.03), ax.get_xaxis_transform()
        ax.plot(times, heights, "x", color="black", transform=edge, label="stray, left out")


def _shade_regimes(ax: Axes, times: np.ndarray, probabilities: np.ndarray) -> None:
    """Stack the probabilities over the full height, with their scale on the right."""
    starts = np.arange(0, len(times), math.ceil(len(times) / _MAX_BANDS))
    borders = np.append(starts, len(times))
    shares = np.add.reduceat(probabilities, starts) / np.diff(borders)[:, None]
    edges = _edges(times)[borders]
    ax.stackplot(
        edges,
        np.vstack([shares, shares[-1]]).T,
        step="post",
        transform=ax.get_xaxis_transform(),
        colors=style.COLOURS,
        alpha=0.4,
        linewidth=0,
        labels=[f"regime {regime}" for regime in range(shares.shape[1])],
    )
    ax.use_sticky_edges = False  # The stack's base would take the margin from below zero.
    ax.set_xlim(edges[0], edges[-1])

    # An inset of no visible width. A twin would become pyplot's current axes in place of `ax`.
    scale = ax.inset_axes((1, 0, 1e-6, 1), frame_on=False, navigate=False)
    scale.set(xticks=[], ylim=(0, 1), yticks=[0, 0.5, 1], ylabel="regime probability")
    scale.yaxis.tick_right()
    scale.yaxis.set_label_position("right")


def _edges(times: np.ndarray) -> np.ndarray:
    """The borders between stages, halfway from each to the next."""
    if len(times) == 1:
        return times[0] + np.array([-0.5, 0.5])
    padded = np.pad(times, 1, "reflect", reflect_type="odd")
    return (padded[:-1] + padded[1:]) / 2


def plot_parameters(
    posterior: RegimePosterior, *, params: str | Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the posterior of each regime's parameters.

    One parameter is drawn as a row of draws for each regime, with their median and 90% interval.
    Two are drawn against each other.

    Args:
        posterior: A fitted posterior, such as `optimizer.posterior`.
        params: One or two of `posterior.param_names`. By default both if there are two, and
            otherwise the first.
        ax: Where to draw.
    """
    arguments.check_posterior(posterior)
    known = posterior.param_names
    if params is None:
        params = known if len(known) == 2 else known[:1]
    names = [params] if isinstance(params, str) else list(params)
    if len(names) not in (1, 2):
        raise ValueError(f"params must name one or two parameters, but is {params!r}.")
    positions = [arguments.position_of(name, known, "params") for name in names]
    by_regime = posterior.params.cpu().numpy()[..., positions].swapaxes(0, 1)
    ax = style.axes_or_new(ax)

    for regime, draws in enumerate(by_regime):
        dots = {"s": 14, "alpha": 0.6, "linewidths": 0, **style.marker(regime)}
        if len(names) == 2:
            ax.scatter(*draws.T, label=f"regime {regime}", **dots)
            continue
        ax.scatter(draws[:, 0], regime + np.linspace(-0.25, 0.25, len(draws)), **dots)
        lower, median, upper = np.quantile(draws, [0.05, 0.5, 0.95])
        errors = [[median - lower], [upper - median]]
        label = None if regime else "median and 90% interval"
        ax.errorbar(median, regime, xerr=errors, fmt="ko", capsize=4, label=label)
    style.fit_scale(ax.xaxis, by_regime[..., 0])
    if len(names) == 2:
        style.fit_scale(ax.yaxis, by_regime[..., 1])
    else:
        ax.set(yticks=range(len(by_regime)), ylim=(-0.6, len(by_regime) - 0.4))
    ylabel = known[positions[1]] if len(names) == 2 else "regime"
    style.add_labels(ax, xlabel=known[positions[0]], ylabel=ylabel)
    return ax
