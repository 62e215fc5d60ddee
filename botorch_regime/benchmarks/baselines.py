"""Input models that stand in for the full posterior with a single draw."""

from typing import Any

import numpy as np
import torch

from botorch_regime.benchmarks.problem import Problem
from botorch_regime.benchmarks.streams import MarkovSource
from botorch_regime.regimes import RegimeHMM, RegimePosterior, Series


def within_box(posterior: RegimePosterior) -> RegimePosterior:
    """Clip the draws to the box that follows the data.

    An empty regime draws from the prior, whose mean may be infinite.
    """
    box = posterior.scenarios().box
    return posterior.with_params(posterior.params.clamp(*torch.as_tensor(box)))


class _PosteriorMean(RegimePosterior):
    """The mean of a posterior as its one draw. It keeps the original for the next warm start."""

    def __init__(self, full: RegimePosterior) -> None:
        super().__init__(
            full.weights.mean(dim=0, keepdim=True),
            within_box(full).params.mean(dim=0, keepdim=True),
            full.transitions.mean(dim=0, keepdim=True),
            emission=full.emission,
            series=full.series,
        )
        self.full = full


class PlugIn:
    """A regime model whose parameters are taken as known, at their posterior mean.

    The mean is meaningful because `RegimeHMM` aligns the regime labels of its draws.
    """

    def __init__(self, model: RegimeHMM) -> None:
        self.model = model

    def validate(self, series: Series) -> None:
        self.model.validate(series)

    def fit(
        self,
        series: Series,
        num_samples: int = 100,
        seed: int | None = None,
        *,
        warm_start: _PosteriorMean | None = None,
    ) -> RegimePosterior:
        earlier = None if warm_start is None else warm_start.full
        return _PosteriorMean(self.model.fit(series, num_samples, seed, warm_start=earlier))


class TrueParameters:
    """The regime model that generated a problem's data. Only the regimes stay hidden."""

    def __init__(self, problem: Problem) -> None:
        if not isinstance(problem.source, MarkovSource):
            raise ValueError(
                f"{problem.name} has no true regime model, since its regimes do not come from a "
                "known Markov chain. Choose another method, or a synthetic problem."
            )
        self.emission = problem.emission
        self.params = problem.source.params[np.newaxis]
        self.transitions = problem.source.transitions[np.newaxis]

    def fit(self, data: Any) -> RegimePosterior:
        """Return the weights of the paper's equation (3), as a posterior of one draw."""
        known: dict[str, Any] = {
            "params": self.params,
            "transitions": self.transitions,
            "emission": self.emission,
            "series": data,
        }
        # At the last stage smoothing is filtering, and it makes no use of the weights.
        filtered = RegimePosterior(self.transitions[:, 0], **known).smoothed().to_numpy()[-1]
        return RegimePosterior(filtered @ self.transitions, **known)
