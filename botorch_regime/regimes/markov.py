"""What `RegimeHMM` and `HDPHMM` share: fitting by Markov chain Monte Carlo, and scoring."""

from __future__ import annotations

import math
import warnings
from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from botorch_regime.checks import read_count
from botorch_regime.data.series import Series, read_series
from botorch_regime.regimes import checks
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.families.numerics import numerics_of
from botorch_regime.regimes.families.priors import limits
from botorch_regime.regimes.families.saving import family_from_state, family_to_state
from botorch_regime.regimes.inference import diagnostics, starts
from botorch_regime.regimes.inference.gibbs import Chains, Draws, Gibbs
from botorch_regime.regimes.inference.labels import permute, relabel
from botorch_regime.regimes.inference.likelihood import Likelihood
from botorch_regime.regimes.inference.record import FitRecord, SamplerState
from botorch_regime.regimes.inference.recursions import running_log_likelihood
from botorch_regime.regimes.model import RegimeModel
from botorch_regime.regimes.posterior import PosteriorArrays, RegimePosterior


class MarkovModel(RegimeModel):
    """A hidden Markov model of the inputs. It holds no data and no state of its own."""

    saved_settings: ClassVar[tuple[str, ...]]  # the constructor's arguments after the family

    def __init__(self, emission: Emission) -> None:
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

    @property
    @abstractmethod
    def most_regimes(self) -> int:
        """The most regimes that a posterior of this model can have."""

    def to_state(self) -> dict[str, Any]:
        settings = {name: getattr(self, name) for name in self.saved_settings}
        return {"settings": settings, **family_to_state(self.emission)}

    @classmethod
    def from_state(cls, state: dict[str, Any], emission: Emission | None = None) -> Self:
        return cls(family_from_state(state, emission), **state["settings"])

    def validate(self, series: Any) -> None:
        """Raise a ValueError if the model cannot be fitted to these data. Does not sample."""
        series = read_series(series)
        checks.check_series(series, self.most_regimes)
        numerics_of(self.emission).check_data(series)

    def fit(
        self,
        data: Any,
        num_samples: int = 100,
        seed: int | None = None,
        *,
        warm_start: RegimePosterior | None = None,
        covariates: Any = None,
        at: Any = None,
    ) -> RegimePosterior:
        """Draw from the posterior.

        Args:
            data: A list, array, tensor or pandas object whose rows are stages, oldest first.
                NaN is missing. Lists of differing lengths are stages of several observations.
            num_samples: The number of draws, ``N``.
            seed: Fixes the draws. Global random state is neither read nor changed.
            warm_start: The posterior of an earlier stage of the same series. The chains go on
                from there, and the regimes keep their numbers.
            covariates: Refused, since only `RegimeRegression` can use them.
            at: The date of the next stage, on which this model's forecast does not depend.

        Returns:
            The draws, with regimes numbered by ascending posterior mean.

        Warns:
            RegimeWarning: If the chains disagree, or the family plainly does not fit.
        """
        self.check_fit_arguments(num_samples, seed, covariates)
        series = read_series(data)
        self.validate(series)
        names = self.emission.param_names(series.num_columns)
        resume = self._resume_from(warm_start, series, names)
        gibbs = Gibbs(self.emission, series, np.random.default_rng(seed))
        stale = resume is None or starts.needs_search(
            gibbs, resume.chains_for(gibbs).params, resume.seen, resume.searched
        )
        draws, extras = self.sample_chains(gibbs, int(num_samples), resume, stale)
        searched = series.num_stages if resume is None or stale else resume.searched
        state = SamplerState(draws.last, series.num_stages, searched, extras)
        record = FitRecord(diagnostics.label_free_traces(draws), state)
        posterior = RegimePosterior(
            *_number_regimes(gibbs, draws, num_samples, warm_start),
            emission=self.emission,
            series=series,
            record=record,
            device=series.device,
        )
        diagnostics.warn_if_unmixed(record.traces)
        if stale:
            diagnostics.warn_if_misfit(gibbs, draws.last)
        return posterior

    @abstractmethod
    def sample_chains(
        self, gibbs: Gibbs, num_samples: int, resume: SamplerState | None, stale: bool
    ) -> tuple[Draws, dict[str, Any]]:
        """The draws, and what else the next stage should find in ``resume.extras``.

        ``stale`` says that the chains in ``resume``, if any, may be in the wrong mode.
        """

    def _resume_from(
        self, warm_start: RegimePosterior | None, series: Series, names: tuple[str, ...]
    ) -> SamplerState | None:
        if warm_start is None:
            return None
        if not isinstance(warm_start, RegimePosterior):
            raise TypeError(f"warm_start must be a RegimePosterior, got {warm_start!r}.")
        if warm_start.param_names != names or not self.can_have(warm_start.num_regimes):
            raise ValueError(
                f"warm_start has {warm_start.num_regimes} regimes with the parameters "
                f"{warm_start.param_names}, which {self!r} cannot continue on these data. Pass a "
                "posterior of the same model, or none."
            )
        if warm_start.fit_record is None:
            _, params, transitions = warm_start.to_numpy()
            return SamplerState(Chains(params[-4:], transitions[-4:]))
        earlier, resume = warm_start.series, warm_start.fit_record.state
        continues = earlier is not None and np.array_equal(
            earlier.values, series.values[: len(earlier.values)], equal_nan=True
        )
        # Chains from other data, or from another sampler, only compete in a new search.
        return resume if continues else replace(resume, seen=0, searched=0)

    def can_have(self, num_regimes: int) -> bool:
        """Whether a posterior of this model can have so many regimes."""
        return num_regimes <= self.most_regimes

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
            _, params, transitions = posterior.to_numpy()
            tables = Likelihood(self.emission, series.head(stop)).tables(params)
            ahead = [
                running_log_likelihood(table, transitions[part])[:, seen - 1 :].copy()
                for part, table in tables
            ]
            running = np.concatenate(ahead)
            scores.append(np.diff(logsumexp(running - running[:, :1], axis=0)))
            seen = stop
        return pd.Series(np.concatenate(scores), index=series.index[start:], name="log_score")


def _number_regimes(
    gibbs: Gibbs, draws: Draws, num_samples: int, previous: RegimePosterior | None
) -> PosteriorArrays:
    params, transitions, weights, shares = (
        field.reshape(-1, *field.shape[2:])[-num_samples:] for field in draws[:4]
    )
    emission, series = gibbs.emission, gibbs.series
    is_positive = [limits(domain)[0] >= 0 for domain in emission.parameters.values()]
    positive = np.repeat(is_positive, series.num_columns)
    order = relabel(
        params, shares, positive, None if previous is None else previous.to_numpy().params
    )
    return PosteriorArrays(
        permute(weights, order),
        permute(params, order),
        np.take_along_axis(permute(transitions, order), order[:, None], axis=2),
    )
