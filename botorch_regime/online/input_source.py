"""The forecast that trials run under: the regime model's, or one that the user gave."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from botorch_regime.checks import read_bounds
from botorch_regime.data.calendar import is_dated
from botorch_regime.data.labels import show_label
from botorch_regime.forecast.draws import Draws
from botorch_regime.forecast.forecast import Family, Forecast
from botorch_regime.forecast.reading import usual_count
from botorch_regime.online import imports
from botorch_regime.online.forecaster import Forecaster
from botorch_regime.regimes import Exponential, Gamma, NegativeBinomial, Normal, Poisson
from botorch_regime.regimes.posterior import RegimePosterior
from botorch_regime.regimes.regression.family import MeanSdFamily
from botorch_regime.settings import Stream

_MUCH_CLIPPED = 0.25
_SUMMARY_DRAWS = 2_000


class Coming(NamedTuple):
    """The coming stage's inputs.

    Attributes:
        forecast: What the simulations are averaged over.
        posterior: The regime model's, with λ held in its box; None under the user's own forecast.
        clipped: The probability mass of the draws that had to be moved.
    """

    forecast: Forecast
    posterior: RegimePosterior | None
    clipped: float


class InputSource:
    """Gives each stage its `Forecast`.

    Attributes:
        given: The user's forecast, if that is what the coming stage has.
        given_after: For each stage that began with one, how many stages had been observed.
        scale: What the coming stage's inputs are multiplied by.
        held: The draws of trials that were pending when the forecast changed, by their λ.
    """

    def __init__(self, forecaster: Forecaster, param_bounds: Any) -> None:
        self.forecaster, self.settings = forecaster, forecaster.settings
        self.param_bounds = None
        if param_bounds is not None:
            self.param_bounds = read_bounds(param_bounds, "param_bounds")
        if self.settings.horizon is not None and param_bounds is not None:
            raise ValueError(
                "`param_bounds` limits λ, but with a `horizon` each trial runs on the forecast's "
                "own paths. Leave one of them out."
            )
        self.given: Draws | None = None
        self.given_after: tuple[int, ...] = ()
        self.scale = 1.0
        self.held: dict[tuple[float, ...], Draws] = {}
        self._coming: Coming | None = None

    @property
    def num_stages(self) -> int:
        return self.forecaster.num_stages + len(self.given_after)

    def observed_by(self, stage: int) -> int:
        """How many of the first `stage` stages were observed, and not given."""
        return stage - sum(seen + i < stage for i, seen in enumerate(self.given_after))

    def begin_stage(self, given: Draws | None) -> None:
        """Go on under the user's draws or, with None, under the regime model."""
        self.given, self.scale, self._coming = given, 1.0, None
        if given is not None:
            self.given_after += (self.forecaster.num_stages,)

    def check_given(self, draws: Draws) -> None:
        """Refuse draws of another shape than this run's inputs."""
        (_, stages, columns), series = draws.values.shape, self.forecaster.series
        wanted = self.settings.horizon or (stages if not self.num_stages else 1)
        if stages != wanted:
            raise ValueError(
                f"The forecast covers {stages} stage(s), but this run's horizon is {wanted}. Give "
                "the optimizer and every forecast the same `horizon`."
            )
        wanted = columns if series is None else series.num_columns
        wanted = wanted if self.given is None else self.given.values.shape[2]
        if columns != wanted:
            raise ValueError(
                f"The forecast has {columns} column(s), but this run's inputs have {wanted}. Give "
                "the same inputs every time; for paths, pass `horizon` to `from_samples`."
            )

    def forget(self) -> None:
        """Take up a change in what the regime model knows."""
        self._coming = None

    def coming(self) -> Coming:
        """The current forecast, to look at."""
        if self._coming is None:
            posterior = None if self.given is not None else self.forecaster.posterior()
            if posterior is not None and not self.settings.is_drawn:
                self._coming = self._boxed(posterior)
            else:
                self._coming = Coming(Forecast.of_draws(self._draws(posterior)), posterior, 0.0)
        return self._coming

    def dates(self) -> tuple[str, ...]:
        """The first and the last of the horizon, if they are known."""
        if self.settings.horizon is None or self.given is not None:
            return ()
        labels = self.forecaster.coming_labels()
        return (
            tuple(map(show_label, labels[[0, -1]]))
            if is_dated(labels) and not labels.hasnans
            else ()
        )

    def act(self) -> None:
        """Note that a step depends on the current forecast, so that later fits go on from it."""
        if self.given is None:
            self.forecaster.act_on_posterior()

    def _draws(self, posterior: RegimePosterior | None) -> Draws:
        rng, draws = self.settings.rng(Stream.PATHS, self.num_stages), self.given
        if draws is None:
            assert posterior is not None
            assert self.forecaster.series is not None
            count = usual_count(posterior.horizon * self.forecaster.series.num_columns)
            draws = Draws.of(posterior.draw_paths(count, rng))
        return draws if self.scale == 1 else draws.scaled(self.scale, rng)

    def _boxed(self, posterior: RegimePosterior) -> Coming:
        drawn = posterior.scenarios()
        sizes = [name.partition("[")[0] in ("mean", "sd") for name in drawn.param_names]
        factors = np.where(sizes, self.scale, 1.0)
        box = self.limited(drawn.box * factors, drawn.family)
        params = (drawn.params * factors).clip(*box)
        mass = float((drawn.weights * (params != drawn.params * factors).any(-1)).sum(-1).mean())
        if mass > _MUCH_CLIPPED:
            warnings.warn(
                f"Over {_MUCH_CLIPPED:.0%} of the forecast lies outside the box for the input "
                "parameters and is simulated at its edge. Widen `param_bounds` if you set them; if "
                "not, the priors or the number of regimes do not suit the data. See "
                "`Decision.clipped`.",
                stacklevel=6,
            )
        typical = None if drawn.typical is None else (drawn.typical * factors).clip(*box)
        forecast = replace(drawn, params=params, box=box, typical=typical)
        return Coming(forecast, posterior.with_params(params), mass)

    def limited(self, box: np.ndarray, family: Family) -> np.ndarray:
        """`box`, held within the user's `param_bounds`."""
        if self.param_bounds is None:
            return box
        if self.param_bounds.shape != box.shape:
            raise ValueError(
                f"`param_bounds` must be 2 x {box.shape[1]}, one column for each parameter of "
                f"the family on these data; got shape {self.param_bounds.shape}."
            )
        limited = box.clip(*self.param_bounds)
        if (limited != box).any():
            family.check_params(limited)
        return limited

    def can_scale_params(self) -> bool:
        """Whether larger inputs are a matter of larger means and sds in λ."""
        family = self.coming().forecast.family
        if isinstance(family, Normal) and family.sd is not None:
            return False
        return type(family) in (MeanSdFamily, Normal, Poisson, NegativeBinomial, Gamma, Exponential)

    def family_of(self, params: np.ndarray | None = None) -> tuple[Family, tuple[str, ...]]:
        """What a trial at `params` samples from, and the names of λ. It refits only if it must."""
        if not self.settings.is_drawn:
            posterior: Any = self.forecaster.fitted or self.forecaster.posterior()
            return posterior.emission, posterior.param_names
        draws: Any = next((d for key, d in self.held.items() if _ends_with(params, key)), None)
        draws = draws or self.coming().forecast.family
        return draws, tuple(draws.summary)

    def read_params(self, params: Any) -> np.ndarray:
        """The λ of simulations that were run elsewhere: this run's, or the regime model's own."""
        family, names = self.family_of()
        try:
            rows = imports.read_params(params, names)
        except ValueError:
            if (
                not self.settings.is_drawn
                or self.settings.horizon
                or not self.forecaster.num_stages
            ):
                raise
            posterior: Any = self.forecaster.posterior()
            rows = imports.read_params(params, posterior.param_names)
            posterior.emission.check_params(rows)
            return np.array([summary_under(posterior.emission, row) for row in rows])
        family.check_params(rows)
        return rows

    def hold(self, points: Iterable[np.ndarray]) -> None:
        """Before the forecast changes, keep the draws of the trials at `points`, and no others."""
        held = {}
        for point in points if self.settings.is_drawn else ():
            draws: Any = self.family_of(point)[0]
            held[tuple(point[-len(draws.summary) :].tolist())] = draws
        self.held = self.held if held == self.held else held

    def to_state(self) -> dict[str, Any]:
        return {
            "given": None if self.given is None else self.given.to_state(),
            "given_after": list(self.given_after),
            "scale": self.scale,
            "held": [[key, draws.to_state()] for key, draws in self.held.items()],
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.given = None if state["given"] is None else Draws(**state["given"])
        self.scale = state["scale"]
        self.given_after = tuple(state["given_after"])
        self.held = {tuple(key): Draws(**draws) for key, draws in state["held"]}


def _ends_with(point: np.ndarray | None, summary: tuple[float, ...]) -> bool:
    return point is None or tuple(point[-len(summary) :].tolist()) == summary


def summary_under(family: Family, params: np.ndarray) -> np.ndarray:
    """The summary of the inputs that one λ of a family gives."""
    samples = family.sample(params, _SUMMARY_DRAWS, np.random.default_rng(0))
    return np.array(list(Draws.of(np.asarray(samples)[:, None]).summary.values()))
