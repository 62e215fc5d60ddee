"""What `RegimeHMM` and `HDPHMM` share: fitting by Markov chain Monte Carlo, and scoring."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from botorch_regime.checks import check_choice, read_count, read_horizon
from botorch_regime.data.censoring import read_censored
from botorch_regime.data.series import Series, read_series
from botorch_regime.regimes import diagnostics
from botorch_regime.regimes.censoring import completed
from botorch_regime.regimes.diagnostics import FitRecord, without_strays
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.families.likelihood import likelihood_of
from botorch_regime.regimes.families.numerics import numerics_of
from botorch_regime.regimes.families.priors import limits
from botorch_regime.regimes.families.saving import family_from_state, family_to_state
from botorch_regime.regimes.hmm import adequacy, labels, one_step, starts
from botorch_regime.regimes.hmm.correlated import gibbs_for
from botorch_regime.regimes.hmm.gibbs import ChainDraws, Chains, Gibbs, label_free_traces
from botorch_regime.regimes.hmm.labels import permute, permute_transitions
from botorch_regime.regimes.hmm.strays import describe, find_strays
from botorch_regime.regimes.model import RegimeModel, check_series
from botorch_regime.regimes.posterior import PosteriorArrays, RegimePosterior
from botorch_regime.regimes.sampled import SampledPosterior, draws_to_state

MAX_REGIMES = 30


@dataclass(frozen=True, eq=False)
class SamplerState:
    """All that the next stage's fit starts from.

    Attributes:
        chains: Where the chains stopped, under their own labels.
        seen: The number of stages that they were fitted to; zero if those were other data.
        searched: The number of stages at the last search among modes.
        extras: What one kind of sampler adds, such as the step sizes of NUTS.
        fit: The mean log-likelihood of a stage at the last search.
        warned: The topics that this run has been warned of already.
    """

    chains: Chains
    seen: int = 0
    searched: int = 0
    extras: Mapping[str, Any] = field(default_factory=dict)
    fit: float | None = None
    warned: tuple[str, ...] = ()

    def chains_for(self, gibbs: Gibbs) -> Chains:
        """Copies of the chains, inside the priors of the fit that goes on from them."""
        return Chains(gibbs.admit(self.chains.params), self.chains.transitions.copy())

    def to_state(self) -> dict[str, Any]:
        """The state as arrays and JSON scalars."""
        own = {"seen": self.seen, "searched": self.searched, "fit": self.fit}
        return {**self.chains._asdict(), **self.extras, **own, "warned": list(self.warned)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> SamplerState:
        """Undo `to_state`."""
        rest = dict(state)
        chains = Chains(rest.pop("params"), rest.pop("transitions"))
        seen = rest.pop("seen")
        searched = rest.pop("searched")
        # Format 1 saved neither of these.
        fit = rest.pop("fit", None)
        warned = tuple(rest.pop("warned", ()))
        return cls(chains, seen, searched, rest, fit, warned)


class MarkovModel(RegimeModel):
    """A hidden Markov model of the inputs. It holds no data and no state of its own.

    Attributes:
        max_regimes: The most regimes that a posterior of this model can have.
        transition_prior: The Dirichlet prior of the rows, as far as it tells regimes apart.
    """

    max_regimes: int
    transition_prior: np.ndarray = np.ones((1, 1))
    saved_settings: ClassVar[tuple[str, ...]]  # the constructor's arguments after the family

    def __init__(self, emission: Emission, strays: str) -> None:
        if not isinstance(emission, Emission):
            raise TypeError(
                f"emission must be an instance of a family, such as Normal(); got {emission!r}."
            )
        if not isinstance(getattr(emission, "parameters", None), dict) or not emission.parameters:
            raise TypeError(
                f"{type(emission).__name__} must set `parameters` to a dict of names and torch "
                "constraints, such as {'mean': constraints.positive}."
            )
        check_choice(strays, "strays", ("skip", "keep"))
        self.emission = emission
        self.strays = strays

    def to_state(self) -> dict[str, Any]:
        settings = {name: getattr(self, name) for name in self.saved_settings}
        return {"settings": settings, **family_to_state(self.emission)}

    @classmethod
    def from_state(cls, state: dict[str, Any], emission: Emission | None = None) -> Self:
        return cls(family_from_state(state, emission), **state["settings"])

    def posterior_to_state(self, posterior: RegimePosterior) -> dict[str, Any] | None:
        return draws_to_state(posterior, with_series=type(self).fit is not MarkovModel.fit)

    def validate(self, series: Any) -> None:
        """Raise a ValueError if the model cannot be fitted to these data. Does not sample."""
        series = read_series(series)
        check_series(series, self.max_regimes)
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
        horizon: int | None = None,
        censored: Any = None,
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
            horizon: The number of stages in the posterior's `paths`.
            censored: Booleans like the data, or the name of one of their columns: true where the
                input was at least the value seen, as on a day that sold out.

        Returns:
            The draws, with regimes numbered by ascending posterior mean, unless the prior of the
            transitions gives them an order.

        Warns:
            RegimeWarning: If the chains disagree, a value is a stray, or the family or this kind
                of model plainly does not suit the data. A chain of warm starts hears of each
                stray and each misfit once.
        """
        self.check_fit_arguments(num_samples, seed, covariates)
        series, flags = read_censored(data, censored)
        horizon = read_horizon(horizon)
        self.validate(series)
        series = completed(self, series, flags, getattr(warm_start, "series", None), seed)
        strays = np.empty((0, 2), dtype=np.int64)
        if self.strays == "skip":
            strays = find_strays(series, numerics_of(self.emission).log_scale)
        resume, known = self._resume_from(warm_start, series, strays)
        first = labels.first_regimes(self.transition_prior)
        likelihood = likelihood_of(self.emission, without_strays(series, strays), first)
        gibbs = gibbs_for(likelihood, np.random.default_rng(seed))
        draws, state = self._sample(gibbs, int(num_samples), resume)
        if not known.all():
            diagnostics.warn(describe(series, strays[~known]))
        traces = label_free_traces(gibbs, draws)
        diagnostics.warn_if_unmixed(traces)
        if state.searched == series.num_stages:
            state = self._warn_if_unsuited(gibbs, state)
        allowed = labels.symmetries(self.transition_prior)
        return SampledPosterior(
            *_number_regimes(gibbs, draws, num_samples, warm_start, allowed),
            emission=self.emission,
            series=series,
            record=FitRecord(traces, state.to_state(), strays, first),
        ).with_horizon(horizon)

    def _sample(
        self, gibbs: Gibbs, num_samples: int, resume: SamplerState | None
    ) -> tuple[ChainDraws, SamplerState]:
        """Go on from ``resume`` while its chains keep up with the data, or else search anew."""
        series = gibbs.series
        seen = series.num_stages
        if resume is not None and not starts.needs_search(
            gibbs, resume.chains_for(gibbs).params, resume.seen, resume.searched
        ):
            draws, extras = self.sample_chains(gibbs, num_samples, resume, stale=False)
            if not starts.has_slipped(series, draws, resume.searched, resume.fit):
                return draws, replace(resume, chains=draws.last, seen=seen, extras=extras)
        draws, extras = self.sample_chains(gibbs, num_samples, resume, stale=True)
        fit = starts.fit_per_stage(series, draws)
        warned = () if resume is None else resume.warned
        return draws, SamplerState(draws.last, seen, seen, extras, fit, warned)

    def _warn_if_unsuited(self, gibbs: Gibbs, state: SamplerState) -> SamplerState:
        tests = [adequacy.check_dispersion]
        # A model of one regime is a baseline, which ignores the order of the data on purpose.
        if self.max_regimes > 1:
            tests.append(adequacy.check_independence)
        for topic, message in filter(None, (test(gibbs, state.chains) for test in tests)):
            if topic not in state.warned:
                diagnostics.warn(message)
                state = replace(state, warned=(*state.warned, topic))
        return state

    @abstractmethod
    def sample_chains(
        self, gibbs: Gibbs, num_samples: int, resume: SamplerState | None, stale: bool
    ) -> tuple[ChainDraws, dict[str, Any]]:
        """The draws, and what else the next stage should find in ``resume.extras``.

        ``stale`` says that the chains in ``resume``, if any, may be in the wrong mode.
        """

    def _resume_from(
        self, warm_start: RegimePosterior | None, series: Series, strays: np.ndarray
    ) -> tuple[SamplerState | None, np.ndarray]:
        """Where the chains stopped, and which of the strays ``warm_start`` has reported."""
        known = np.zeros(len(strays), dtype=bool)
        if warm_start is None:
            return None, known
        names = self.emission.param_names(series.num_columns)
        if not isinstance(warm_start, RegimePosterior):
            raise TypeError(f"warm_start must be a RegimePosterior, got {warm_start!r}.")
        if warm_start.param_names != names or not self.can_have(warm_start.num_regimes):
            raise ValueError(
                f"warm_start has {warm_start.num_regimes} regimes with the parameters "
                f"{warm_start.param_names}, which {self!r} cannot continue on these data. Pass a "
                "posterior of the same model, or none."
            )
        earlier = warm_start.series
        record = warm_start.record if isinstance(warm_start, SampledPosterior) else None
        if record is None:
            _, params, transitions = warm_start.to_numpy()
            resume = SamplerState(Chains(params[-4:], transitions[-4:]))
        else:
            resume = SamplerState.from_state(record.resume)
        allowed = self.transition_prior > 0
        if ((resume.chains.transitions > 0) != allowed).any():  # from a model with other moves
            rows = np.where(allowed, resume.chains.transitions + 1e-3, 0.0)
            rows /= rows.sum(axis=-1, keepdims=True)
            return SamplerState(Chains(resume.chains.params, rows)), known
        trusted = False
        if earlier is not None and record is not None:
            before = {
                (earlier.index[earlier.stages[r]], c, earlier.values[r, c])
                for r, c in record.strays
            }
            now = [(series.index[series.stages[r]], c, series.values[r, c]) for r, c in strays]
            known = np.array([stray in before for stray in now], dtype=bool)
            size = len(earlier.values)
            trusted = np.array_equal(earlier.values, series.values[:size], equal_nan=True)
            trusted &= np.array_equal(record.strays, strays[strays[:, 0] < size])
        # Chains from other data, or from another sampler, only compete in a new search.
        return (resume if trusted else replace(resume, seen=0, searched=0)), known

    def can_have(self, num_regimes: int) -> bool:
        """Whether a posterior of this model can have so many regimes."""
        return num_regimes <= self.max_regimes

    def log_scores(
        self, data: Any, start: int | None = None, num_samples: int = 200, seed: int | None = None
    ) -> pd.Series:
        """The log predictive density of each stage, given only the stages before it.

        Higher is better. Sums over the same stages compare families and numbers of regimes, one
        regime included. The model is refitted whenever the series has grown by a tenth, and
        after a surprise; between refits the draws are reweighted by the stages that they have
        since predicted.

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
        start = read_count(start, "start", 1, total - 1)
        parts = one_step.stretches(self, series, start, num_samples, np.random.default_rng(seed))
        scores = np.concatenate([part.log_scores for part in parts])
        return pd.Series(scores, index=series.index[start:], name="log_score")

    def one_step_quantiles(
        self, series: Series, levels: np.ndarray, start: int, seed: int | None, covariates: Any
    ) -> np.ndarray:
        """As the base class's, but refitting only as often as `log_scores` does."""
        rng = np.random.default_rng(seed)
        parts = one_step.stretches(self, series, start, 100, rng)
        return np.concatenate([one_step.quantiles(part, levels, rng) for part in parts])


def _number_regimes(
    gibbs: Gibbs,
    draws: ChainDraws,
    num_samples: int,
    previous: RegimePosterior | None,
    allowed: np.ndarray | None,
) -> PosteriorArrays:
    params, transitions, weights, shares = (
        field.reshape(-1, *field.shape[2:])[-num_samples:] for field in draws[:4]
    )
    numerics = gibbs.numerics
    is_positive = [limits(domain)[0] >= 0 for domain in gibbs.emission.parameters.values()]
    positive = np.repeat(is_positive, numerics.widths(gibbs.series.num_columns))
    if allowed is None:
        before = None if previous is None else numerics.comparable(previous.to_numpy().params)
        order = labels.relabel(numerics.comparable(params), shares, positive, before)
    else:
        order = labels.relabel_within(numerics.comparable(params), positive, allowed)
    transitions = permute_transitions(transitions, order)
    return PosteriorArrays(permute(weights, order), permute(params, order), transitions)
