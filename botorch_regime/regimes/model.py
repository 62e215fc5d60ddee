"""What the regime models share: checks, the Gibbs schedule, labelling and scoring."""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from botorch_regime.checks import read_count
from botorch_regime.data.series import Series, read_series
from botorch_regime.regimes import checks
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.families.priors import limits
from botorch_regime.regimes.inference import diagnostics, starts
from botorch_regime.regimes.inference.gibbs import Chains, Draws, Gibbs
from botorch_regime.regimes.inference.labels import permute, relabel
from botorch_regime.regimes.inference.likelihood import Likelihood
from botorch_regime.regimes.inference.recursions import running_log_likelihood
from botorch_regime.regimes.posterior import RegimePosterior

MIN_DRAWS = 12  # a chain, for R-hat to mean anything
_SHORT = 1_000  # stages; below this a sweep costs little more than its overhead


class RegimeModel(ABC):
    """A hidden Markov model of the inputs. It holds no data and no state of its own."""

    def __init__(self, emission: Emission, most_regimes: int) -> None:
        if not isinstance(emission, Emission):
            raise TypeError(
                f"emission must be an instance of a family, such as Normal(); got {emission!r}."
            )
        if not isinstance(getattr(emission, "parameters", None), dict) or not emission.parameters:
            raise TypeError(
                f"{type(emission).__name__} must set `parameters` to a dict of names and torch "
                "constraints, such as {'mean': constraints.positive}."
            )
        self.emission = emission
        self._most_regimes = most_regimes

    def validate(self, series: Any) -> None:
        """Raise a ValueError if the model cannot be fitted to these data. Does not sample."""
        series = read_series(series)
        checks.check_series(series, self._most_regimes)
        self.emission._check_data(series)

    def fit(
        self,
        data: Any,
        num_samples: int = 100,
        seed: int | None = None,
        *,
        warm_start: RegimePosterior | None = None,
    ) -> RegimePosterior:
        """Draw from the posterior.

        Args:
            data: A list, array, tensor or pandas object whose rows are stages, oldest first.
                NaN is missing. Lists of differing lengths are stages of several observations.
            num_samples: The number of draws, ``N``.
            seed: Fixes the draws. Global random state is neither read nor changed.
            warm_start: The posterior of an earlier stage of the same series. The chains go on
                from there, and the regimes keep their numbers.

        Returns:
            The draws, with regimes numbered by ascending posterior mean.

        Warns:
            RegimeWarning: If the chains disagree, or the family plainly does not fit.
        """
        read_count(num_samples, "num_samples", 1, checks.MAX_SAMPLES)
        if seed is not None:
            read_count(seed, "seed", 0)
        series = read_series(data)
        self.validate(series)
        names = self.emission.param_names(series.num_columns)
        resume = self._resume_from(warm_start, series, names)
        gibbs = Gibbs(self.emission, series, np.random.default_rng(seed))
        stale = resume is None or starts.needs_search(
            gibbs, gibbs.admit(resume["params"]), resume["seen"], resume["searched"]
        )
        draws, extras = self._sample(gibbs, int(num_samples), resume, stale)
        posterior = _number_regimes(gibbs, draws, num_samples, warm_start)
        posterior._traces = diagnostics.label_free_traces(draws)
        posterior._resume = {
            **draws.last._asdict(),
            **extras,
            "seen": series.num_stages,
            "searched": series.num_stages if resume is None or stale else resume["searched"],
        }
        diagnostics.warn_if_unmixed(posterior._traces)
        if stale:
            diagnostics.warn_if_misfit(gibbs, draws.last)
        return posterior

    @abstractmethod
    def _sample(
        self, gibbs: Gibbs, num_samples: int, resume: dict[str, Any] | None, stale: bool
    ) -> tuple[Draws, dict[str, Any]]:
        """The draws, and what else the next stage should find in ``resume``.

        ``stale`` says that the chains in ``resume``, if any, may be in the wrong mode.
        """

    def _resume_from(
        self, warm_start: RegimePosterior | None, series: Series, names: tuple[str, ...]
    ) -> dict[str, Any] | None:
        if warm_start is None:
            return None
        if not isinstance(warm_start, RegimePosterior):
            raise TypeError(f"warm_start must be a RegimePosterior, got {warm_start!r}.")
        if warm_start.param_names != names or not self._can_have(warm_start.num_regimes):
            raise ValueError(
                f"warm_start has {warm_start.num_regimes} regimes with the parameters "
                f"{warm_start.param_names}, which {self!r} cannot continue on these data. Pass a "
                "posterior of the same model, or none."
            )
        earlier = warm_start.series
        resume = warm_start._resume or {
            "params": warm_start._params[-4:],
            "transitions": warm_start._transitions[-4:],
        }
        continues = earlier is not None and np.array_equal(
            earlier.values, series.values[: len(earlier.values)], equal_nan=True
        )
        # Chains from other data, or from another sampler, only compete in a new search.
        trusted = continues and "seen" in resume
        return resume if trusted else {**resume, "seen": 0, "searched": 0}

    def _can_have(self, num_regimes: int) -> bool:
        return num_regimes <= self._most_regimes

    def log_scores(
        self, data: Any, start: int | None = None, num_samples: int = 200, seed: int | None = None
    ) -> pd.Series:
        """The log predictive density of each stage, given only the stages before it.

        Higher is better. Sums over the same stages compare families and numbers of regimes, one
        regime included. The model is refitted whenever the series has grown by a tenth; between
        refits the draws are reweighted by the stages that they have since predicted.

        Args:
            data: As for `fit`.
            start: The first stage to score; by default a quarter of the way in.
            num_samples: The number of draws in each fit.
            seed: Fixes the result.

        Returns:
            A score for each stage from ``start`` on, on the data's index; zero if it is missing.
        """
        series = read_series(data)
        self.validate(series)
        total = series.num_stages
        if total < 2:
            raise ValueError("Scoring needs at least two stages: one to fit and one to predict.")
        start = math.ceil(total / 4) if start is None else start
        seen = read_count(start, "start", 1, total - 1)
        rng, posterior, scores = np.random.default_rng(seed), None, []
        while seen < total:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", diagnostics.RegimeWarning)  # the scores will tell
                posterior = self.fit(
                    series.head(seen), num_samples, int(rng.integers(2**63)), warm_start=posterior
                )
            stop = min(total, seen + math.ceil(seen / 10))
            tables = Likelihood(self.emission, series.head(stop)).tables(posterior._params)
            ahead = [
                running_log_likelihood(table, posterior._transitions[part])[:, seen - 1 :].copy()
                for part, table in tables
            ]
            running = np.concatenate(ahead)
            scores.append(np.diff(logsumexp(running - running[:, :1], axis=0)))
            seen = stop
        return pd.Series(np.concatenate(scores), index=series.index[start:], name="log_score")


def num_chains(series: Series, num_samples: int) -> int:
    """Four chains, or more where they share the overhead of a sweep."""
    if series.num_stages > _SHORT:
        return 4
    return int(np.clip(num_samples // 128, 8, 64))


def sample_gibbs(
    gibbs: Gibbs, concentration: np.ndarray, num_samples: int, chains: Chains | None, stale: bool
) -> Draws:
    """Burn in, from ``chains`` unless they are ``stale``, and draw at least ``num_samples``."""
    count = num_chains(gibbs.series, num_samples)
    num_draws = max(MIN_DRAWS, math.ceil(num_samples / count))
    thin = 2 if gibbs.series.num_stages <= _SHORT else 1
    if chains is None or stale:
        chains = starts.search(gibbs, concentration, count, chains)
        if gibbs.series.num_stages <= _SHORT and num_draws <= 2 * MIN_DRAWS:
            thin *= 4  # beside the search, all but independent draws cost little
    else:
        chains = chains.take(np.arange(count) % len(chains.params))
        chains = gibbs.run(chains, concentration, 1, 3 * thin).last
    draws = gibbs.run(chains, concentration, num_draws, thin)
    # Overlapping regimes mix slowly. A search can afford to go on; a routine stage does so only
    # when it would otherwise have to warn.
    limit = diagnostics.R_HAT_LIMIT + (1 if stale else 12) / num_draws
    while thin < 9 and diagnostics.r_hat(diagnostics.label_free_traces(draws)).max() > limit:
        thin *= 3
        draws = gibbs.run(draws.last, concentration, num_draws, thin)
    return draws


def resumed_chains(gibbs: Gibbs, resume: dict[str, Any] | None) -> Chains | None:
    """The chains that the last stage left, if there was one."""
    return None if resume is None else Chains(gibbs.admit(resume["params"]), resume["transitions"])


def _number_regimes(
    gibbs: Gibbs, draws: Draws, num_samples: int, previous: RegimePosterior | None
) -> RegimePosterior:
    params, transitions, weights, shares = (
        field.reshape(-1, *field.shape[2:])[-num_samples:] for field in draws[:4]
    )
    emission, series = gibbs.emission, gibbs.series
    is_positive = [limits(domain)[0] >= 0 for domain in emission.parameters.values()]
    positive = np.repeat(is_positive, series.num_columns)
    order = relabel(params, shares, positive, None if previous is None else previous._params)
    posterior = RegimePosterior(
        permute(weights, order),
        permute(params, order),
        np.take_along_axis(permute(transitions, order), order[:, None], axis=2),
        emission=emission,
        series=series,
    )
    posterior._device = series.device
    return posterior
