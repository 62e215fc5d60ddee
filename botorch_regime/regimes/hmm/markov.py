"""What `RegimeHMM` and `HDPHMM` share: fitting by Markov chain Monte Carlo, and scoring."""

import math
from abc import abstractmethod
from typing import Any, ClassVar, Self, TypedDict, cast

import numpy as np
import pandas as pd

from botorch_regime.checks import check_choice, read_count, read_horizon
from botorch_regime.data.censoring import read_censored
from botorch_regime.data.series import Series, read_series
from botorch_regime.notices import warn
from botorch_regime.regimes import diagnostics
from botorch_regime.regimes.censoring import completed
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.families.likelihood import JointLikelihood, likelihood_of
from botorch_regime.regimes.families.numerics import numerics_of
from botorch_regime.regimes.families.priors import limits
from botorch_regime.regimes.families.saving import family_from_state, family_to_state
from botorch_regime.regimes.hmm import adequacy, labels, one_step, starts
from botorch_regime.regimes.hmm.correlated import JointGibbs
from botorch_regime.regimes.hmm.gibbs import ChainDraws, Chains, Gibbs, label_free_traces
from botorch_regime.regimes.hmm.strays import find_strays, warn_of_strays
from botorch_regime.regimes.model import RegimeModel, check_series
from botorch_regime.regimes.posterior import RegimePosterior
from botorch_regime.regimes.sampled import (
    FitRecord,
    SampledPosterior,
    draws_to_state,
    without_strays,
)

MAX_REGIMES = 30


class SamplerState(TypedDict, total=False):
    """All that the next stage's fit starts from, as plain data. It is empty before a first fit."""

    params: np.ndarray  # where the chains stopped, under their own labels
    transitions: np.ndarray
    seen: int  # the number of stages that they were fitted to; zero if those were other data
    searched: int  # the number of stages at the last search among modes
    fit: float | None  # the mean log-likelihood of a stage at that search; not in format 1
    warned: list[str]  # the topics that this run has been warned of; not in format 1
    nuts: dict[str, Any]  # the step sizes, scales and positions of NUTS
    hdp: dict[str, np.ndarray]  # the chains of `HDPHMM` before it counted the regimes
    cap: int  # the most states that those may have next


def earlier_chains(gibbs: Gibbs, resume: SamplerState) -> Chains | None:
    """The chains to go on from, if there are any, inside the priors of this fit."""
    return Chains(gibbs.admit(resume["params"]), resume["transitions"]) if resume else None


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
        resume = self._resume_from(warm_start, series, strays)
        first = labels.first_regimes(self.transition_prior)
        likelihood = likelihood_of(self.emission, without_strays(series, strays), first)
        kind = JointGibbs if isinstance(likelihood, JointLikelihood) else Gibbs
        gibbs = kind(likelihood, np.random.default_rng(seed))
        draws, state = self._sample(gibbs, int(num_samples), resume)
        warn_of_strays(series, strays, warm_start)
        traces = label_free_traces(gibbs, draws)
        diagnostics.warn_if_unmixed(traces)
        if state["searched"] == series.num_stages:
            self._warn_if_unsuited(gibbs, draws.last, state["warned"])
        allowed = labels.symmetries(self.transition_prior)
        return SampledPosterior(
            *_number_regimes(gibbs, draws, num_samples, warm_start, allowed),
            emission=self.emission,
            series=series,
            record=FitRecord(traces, state, strays, first),
        ).with_horizon(horizon)

    def _sample(
        self, gibbs: Gibbs, num_samples: int, resume: SamplerState
    ) -> tuple[ChainDraws, SamplerState]:
        """Go on from ``resume`` while its chains keep up with the data, or else search anew."""
        series = gibbs.series
        chains = earlier_chains(gibbs, resume)
        searched = resume.get("searched", 0)
        fit = resume.get("fit")
        stale = chains is None or starts.needs_search(gibbs, chains, resume["seen"], searched)
        if not stale:
            draws, state = self.sample_chains(gibbs, num_samples, resume, stale)
            stale = starts.has_slipped(series, draws, searched, fit)
        if stale:
            draws, state = self.sample_chains(gibbs, num_samples, resume, stale)
            searched = series.num_stages
            fit = starts.fit_per_stage(series, draws)
        state["params"], state["transitions"] = draws.last
        state |= {"seen": series.num_stages, "searched": searched, "fit": fit}
        state["warned"] = list(resume.get("warned", ()))
        return draws, state

    def _warn_if_unsuited(self, gibbs: Gibbs, chains: Chains, warned: list[str]) -> None:
        """Warn of each misfit whose topic is not yet in ``warned``, and add it there."""
        findings = [adequacy.check_dispersion(gibbs, chains)]
        # A model of one regime is a baseline, which ignores the order of the data on purpose.
        if self.max_regimes > 1:
            findings.append(adequacy.check_independence(gibbs, chains))
        for topic, message in filter(None, findings):
            if topic not in warned:
                warn(message, diagnostics.RegimeWarning)
                warned.append(topic)

    @abstractmethod
    def sample_chains(
        self, gibbs: Gibbs, num_samples: int, resume: SamplerState, stale: bool
    ) -> tuple[ChainDraws, SamplerState]:
        """The draws, and this sampler's own entries of the next stage's ``resume``.

        ``stale`` says that the chains in ``resume``, if any, may be in the wrong mode.
        """

    def _resume_from(
        self, warm_start: RegimePosterior | None, series: Series, strays: np.ndarray
    ) -> SamplerState:
        """Where the chains stopped. Those of other data or samplers only compete in a search."""
        if warm_start is None:
            return {}
        names = self.emission.param_names(series.num_columns)
        if not isinstance(warm_start, RegimePosterior):
            raise TypeError(f"warm_start must be a RegimePosterior, got {warm_start!r}.")
        if warm_start.param_names != names or not self.can_have(warm_start.num_regimes):
            raise ValueError(
                f"warm_start has {warm_start.num_regimes} regimes with the parameters "
                f"{warm_start.param_names}, which {self!r} cannot continue on these data. Pass a "
                "posterior of the same model, or none."
            )
        if isinstance(warm_start, SampledPosterior):
            resume = cast(SamplerState, warm_start.record.resume)
            if not warm_start.is_continued_by(series, strays):
                resume = resume | {"seen": 0, "searched": 0}
        else:
            _, params, transitions = warm_start.to_numpy()
            resume = {"params": params[-4:], "transitions": transitions[-4:], "seen": 0}
        allowed = self.transition_prior > 0
        if ((resume["transitions"] > 0) != allowed).any():  # from a model with other moves
            rows = np.where(allowed, resume["transitions"] + 1e-3, 0.0)
            rows /= rows.sum(axis=-1, keepdims=True)
            return {"params": resume["params"], "transitions": rows, "seen": 0}
        return resume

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
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights, params and transitions of the last draws, with the same numbers in all."""
    params, transitions, weights, shares = (
        field.reshape(-1, *field.shape[2:])[-num_samples:] for field in draws[:4]
    )
    numerics = gibbs.numerics
    params = numerics.canonical(params)
    is_positive = [limits(domain)[0] >= 0 for domain in gibbs.emission.parameters.values()]
    positive = np.repeat(is_positive, numerics.widths(gibbs.series.num_columns))
    if allowed is None:
        before = None if previous is None else numerics.comparable(previous.to_numpy().params)
        order = labels.relabel(numerics.comparable(params), shares, positive, before)
    else:
        order = labels.relabel_within(numerics.comparable(params), positive, allowed)
    transitions = labels.permute_transitions(transitions, order)
    return labels.permute(weights, order), labels.permute(params, order), transitions
