"""A panel's quantity that has no noise, so that a formula or a trial gives its very value."""

from functools import cached_property

import numpy as np

from botorch_regime.problem.trials import TrialResult
from botorch_regime.search.response import PanelResponse, decisions_of

# Each series keeps its latest decisions: so many, or its share of the second count if that is more.
_TRIED_A_SERIES = 8
_TRIED_IN_ALL = 2_000
_REACH = 0.3  # in box widths, over which the GP's error at one decision holds for another


class ExactResponse(PanelResponse):
    """Its sd is zero where it is known. Elsewhere the GP is corrected by the nearest trial."""

    def known(self, x: np.ndarray) -> np.ndarray:
        """Also the values of the decisions that have been tried."""
        known = super().known(x)
        if not np.isnan(known).any():
            return known
        nearest, distances = self._nearest_trials(x)
        return np.where(np.isnan(known) & (distances == 0), self._trials[1][nearest], known)

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known = self.known(x)
        is_open = np.isnan(known)
        if not is_open.any():
            return known, np.zeros_like(known)
        mean, sd = super().moments(x)
        nearest, distances = self._nearest_trials(x)
        guess = mean + np.exp(-distances / _REACH) * np.nan_to_num(self._trials[2][nearest])
        return np.where(is_open, guess, known), is_open * sd.clip(min=1e-150)

    def _nearest_trials(self, x: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """For each decision, the index of its series' nearest among `_trials`, and the distance."""
        tried, values, _ = self._trials
        widths = np.array([each.region.width for each in self.situations])[:, None, None]
        distances = np.abs((x[:, :, None] - tried[:, None]) / widths).sum(axis=-1)
        distances = np.where(np.isnan(values)[:, None], np.inf, distances)
        return (np.arange(len(x))[:, None], distances.argmin(axis=-1)), distances.min(axis=-1)

    @property
    def needs_audits(self) -> bool:
        """Whether only trials can tell some of its values."""
        bounds = np.array([each.region.bounds for each in self.situations])
        return bool(np.isnan(super().known(bounds)).any())

    def reported_sd(self, x: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return np.where(sd > 0, super().reported_sd(x, sd), 0) if sd.any() else sd

    @cached_property
    def _trials(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each series: some decisions, their values or NaN, and the GP's errors at them."""
        results = latest_trials(self)
        tried = decisions_of(results, np.array([each.region.bounds[0] for each in self.situations]))
        values = np.full(tried.shape[:-1], np.nan)
        for own, trials in zip(values, results, strict=True):
            found = self.surrogate.without_penalties(self.bank.measure(self.quantity, trials))
            own[: len(found)] = [np.nan if s.failed else s.mean * s.unit for s in found]
        return tried, values, values - super().moments(tried)[0]


def latest_trials(response: PanelResponse) -> list[list[TrialResult]]:
    """For each series, those of distinct, feasible decisions under its present forecast."""
    situations = response.situations
    dim = situations[0].region.dim
    by_params: dict[bytes, dict[bytes, TrialResult]] = {}
    for result in reversed(response.results):
        if result.stage == situations[0].stage and not result.failed:
            own = by_params.setdefault(result.point[dim:].tobytes(), {})
            own.setdefault(result.point[:dim].tobytes(), result)
    found = []
    most = max(_TRIED_A_SERIES, _TRIED_IN_ALL // len(situations))
    for each in situations:
        trials = by_params.get(each.params[0, 0].tobytes(), {}).values()
        found.append([r for r in trials if each.region.contains(r.point[:dim], 1e-8)][:most])
    return found
