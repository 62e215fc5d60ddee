"""The paper's input model: a hidden Markov model with a known number of regimes."""

from functools import partial
from typing import Any

import numpy as np
import torch

from botorch_regime.checks import check_choice, read_count
from botorch_regime.data.series import read_series
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.families.priors import as_double
from botorch_regime.regimes.hmm import labels, nuts
from botorch_regime.regimes.hmm.gibbs import ChainDraws, Gibbs
from botorch_regime.regimes.hmm.markov import MAX_REGIMES, MarkovModel, SamplerState, earlier_chains
from botorch_regime.regimes.hmm.pyro_model import PyroModel
from botorch_regime.regimes.hmm.starts import sample_gibbs

MAX_NUTS_STAGES = 20_000


class RegimeHMM(MarkovModel):
    """Inputs that switch between a known number of regimes, by a Markov chain.

    The first regime is uniform, each row of the transition matrix is Dirichlet, and each regime
    draws its λ from the family's priors. It is the input model of Xia, Wang, Wang and Ng, "An
    Online Non-Stationary Simulation Optimization Approach Based on Regime Switching":

        P(S_t+1 = s | S_t = r) = A[r, s],    input_t ~ family(λ[S_t])

    Example:
        >>> posterior = RegimeHMM(Poisson(), num_regimes=2).fit([3, 1, 2, 14, 11, 12], seed=0)
        >>> posterior.params.shape
        torch.Size([100, 2, 1])

    Args:
        emission: The family of the inputs within a regime.
        num_regimes: From 1, which ignores regimes, to 30.
        sampler: ``"gibbs"`` or ``"nuts"``, which give the same posterior. ``"auto"`` is Gibbs,
            which is far faster, unless a subclass has a `pyro_model` of its own.
        transition_prior: The Dirichlet concentrations of the rows: one number, or an ``R x R``
            matrix, such as ``1 + 9 * np.eye(R)`` for regimes that persist. A zero forbids that
            move. The regimes then keep the matrix's order, and the series begins in one that no
            one-way move leads to. Without zeros, regimes are numbered after sampling, so the
            matrix must have one value on its diagonal and one off it.
        strays: ``"skip"`` treats a lone value far from all the others as missing, and names it in
            a warning. ``"keep"`` fits every value.
    """

    saved_settings = ("num_regimes", "sampler", "transition_prior", "strays")

    def __init__(
        self,
        emission: Emission,
        num_regimes: int,
        sampler: str = "auto",
        *,
        transition_prior: Any = 1.0,
        strays: str = "skip",
    ) -> None:
        self.num_regimes = read_count(num_regimes, "num_regimes", 1, MAX_REGIMES)
        self.max_regimes = self.num_regimes
        super().__init__(emission, strays)
        check_choice(sampler, "sampler", ("auto", "gibbs", "nuts"))
        self.sampler = sampler
        self.transition_prior = _concentration(transition_prior, self.num_regimes)
        self._uses_nuts()

    @property
    def _has_own_program(self) -> bool:
        return getattr(self.pyro_model, "__func__", None) is not RegimeHMM.pyro_model

    def _uses_nuts(self) -> bool:
        if self._has_own_program and self.sampler == "gibbs":
            raise ValueError(
                f"{type(self).__name__} has a `pyro_model` of its own, which sampler='gibbs' "
                "cannot sample. Pass sampler='nuts', or leave `sampler` out."
            )
        return self._has_own_program or self.sampler == "nuts"

    def __repr__(self) -> str:
        return f"RegimeHMM({self.emission!r}, num_regimes={self.num_regimes})"

    def validate(self, series: Any) -> None:
        series = read_series(series)
        super().validate(series)
        if self._uses_nuts() and series.num_stages > MAX_NUTS_STAGES:
            raise ValueError(
                f"The limit for NUTS is {MAX_NUTS_STAGES:,} stages, and this is "
                f"{series.num_stages:,}. Use sampler='gibbs', which has the same posterior."
            )

    def pyro_model(self, data: Any, regime_sites: bool = False) -> None:
        """The Pyro model, for use with any Pyro inference. NUTS samples a subclass's version.

        Its latent sites are ``"transitions"`` (``R x R``; absent for one regime) and one for
        each parameter of the family, such as ``"mean"`` (``R x columns``), all float64 on
        the CPU. If some moves are forbidden, each row ``r`` with a choice has a site
        ``"transitions[r]"`` over its allowed moves instead. The model broadcasts over the plates
        of vectorised particles. It takes every value as given, strays included.

        Args:
            data: As for `fit`.
            regime_sites: Whether each stage ``t`` has a site ``"regime_{t}"``, marked for parallel
                enumeration, as `TraceEnum_ELBO` and `infer_discrete` need. Otherwise the regimes
                are summed out, which is far quicker.
        """
        series = read_series(data)
        super().validate(series)
        PyroModel(self.emission, series, self.transition_prior)(regime_sites)

    def can_have(self, num_regimes: int) -> bool:
        return num_regimes == self.num_regimes

    def sample_chains(
        self, gibbs: Gibbs, num_samples: int, resume: SamplerState, stale: bool
    ) -> tuple[ChainDraws, SamplerState]:
        chains = earlier_chains(gibbs, resume)
        if not self._uses_nuts():
            return sample_gibbs(gibbs, self.transition_prior, num_samples, chains, stale), {}
        tuning = {} if stale else resume.get("nuts", {})
        own = partial(self.pyro_model, gibbs.series) if self._has_own_program else None
        draws, tuning = nuts.sample(gibbs, self.transition_prior, own, num_samples, chains, tuning)
        return draws, {"nuts": tuning}


def _concentration(prior: Any, size: int) -> np.ndarray:
    if isinstance(prior, torch.distributions.Dirichlet):
        prior = prior.concentration
    try:
        matrix = np.broadcast_to(as_double(prior).numpy(), (size, size)).copy()
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"transition_prior must be a number or a {size} x {size} matrix, got {prior!r}."
        ) from error
    if not (np.isfinite(matrix).all() and (matrix >= 0).all() and matrix.any(axis=1).all()):
        raise ValueError(
            "transition_prior must be finite and not negative, with a positive entry in every "
            "row. A regime that is never left has one on the diagonal."
        )
    if matrix.all() and not labels.is_exchangeable(matrix):
        raise ValueError(
            "transition_prior must have one value on its diagonal and one off it, unless zeros "
            "forbid some moves: regimes are otherwise numbered after sampling, so a prior cannot "
            "single one out."
        )
    return matrix
