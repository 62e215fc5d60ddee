"""What defines a benchmark problem."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from botorch_regime.benchmarks.exact import minimize_from, minimize_on_box
from botorch_regime.benchmarks.streams import Source, Stream
from botorch_regime.online import RegimeOptimizer
from botorch_regime.regimes import Emission

# The loop's settings in the paper, whose problems differ only in their replications.
PAPER_OPTIONS = {"budget": 30, "num_samples": 100, "num_initial": 20}


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A simulator whose expected output is known exactly, and a source of its inputs.

    Attributes:
        name: Shown in tables and figures.
        simulator: `simulator(x, inputs, n)`, as for `RegimeOptimizer`.
        expected: The exact z(x, λ). Takes `n x d` decisions and `m x k` parameters, and
            returns `n x m` values.
        bounds: The `2 x d` box of decisions.
        maximize: Whether a larger output is better.
        emission: The input family, with its priors.
        num_regimes: The number of regimes that the regime-aware methods assume.
        source: Where the inputs come from.
        history: The number of stages observed before the first decision.
        stages: The number of decisions in a run.
        options: Settings of `RegimeOptimizer` that all methods share.
        decision_names: What each column of x means, for figures.
        realised_return: For real returns, where no regime is known: the return in percent of a
            decision, given the stage's row of data.
        guess: For a problem with one optimum, a decision near it, with no zero in it. Scoring
            descends from there, since a cover of the box is of no use with many decisions.
            The optimizer never sees it.
    """

    name: str
    simulator: Callable[..., Any]
    expected: Callable[[np.ndarray, np.ndarray], np.ndarray]
    bounds: ArrayLike
    maximize: bool
    emission: Emission
    num_regimes: int
    source: Source
    history: int = 100
    stages: int = 25
    options: Mapping[str, Any] = field(default_factory=dict)
    decision_names: tuple[str, ...] = ()
    realised_return: Callable[[np.ndarray, np.ndarray], float] | None = None
    guess: ArrayLike | None = None

    @property
    def sign(self) -> int:
        """The factor that turns the objective into a cost."""
        return -1 if self.maximize else 1

    def stream(self, seed: int, stages: int | None = None) -> Stream:
        """Return the history and then `stages` further stages of inputs."""
        stages = self.stages if stages is None else stages
        if stages < 1:
            raise ValueError(f"stages must be at least 1, but is {stages}.")
        if seed < 0:
            raise ValueError(f"seed must be 0 or more, but is {seed}.")
        # The second word keeps the data independent of an optimizer that has the same seed.
        rng = np.random.default_rng([seed, 1])
        stream = self.source.draw(self.emission, self.history + stages, rng)
        available = len(stream.data) - self.history
        if available < stages:
            raise ValueError(
                f"{self.name} has data for {available} stages, but {stages} were asked for."
            )
        return stream

    def objective(self, X: ArrayLike, weights: ArrayLike, params: ArrayLike) -> np.ndarray:
        """Return the exact regime-averaged objective at `n x d` decisions.

        Args:
            X: The decisions.
            weights: Regime probabilities, `R` or `N x R` for `N` posterior draws.
            params: Their parameters, `R x k` or `N x R x k`.
        """
        points = np.atleast_2d(np.asarray(X, dtype=float))
        flat_weights = np.asarray(weights, dtype=float).ravel()
        flat_params = np.asarray(params, dtype=float).reshape(len(flat_weights), -1)
        values = self.expected(points, flat_params)
        if values.shape != (len(points), len(flat_params)):
            raise ValueError(
                f"expected must return one row for each decision and one column for each "
                f"parameter vector, {len(points)} x {len(flat_params)}, but gave {values.shape}."
            )
        return values @ (flat_weights / flat_weights.sum())

    def optimum(self, weights: ArrayLike, params: ArrayLike) -> tuple[np.ndarray, float]:
        """Return the decision that is best for `objective` in the box, and its value."""
        weights, params = np.asarray(weights), np.asarray(params)
        bounds = np.asarray(self.bounds, dtype=float)

        def cost(X: np.ndarray) -> np.ndarray:
            return self.sign * self.objective(X, weights, params)

        if self.guess is None:
            x, least = minimize_on_box(cost, bounds)
        else:
            x, least = minimize_from(cost, bounds, np.asarray(self.guess, dtype=float))
        return x, self.sign * least

    def optimizer(self, regime_model: Any, **options: Any) -> RegimeOptimizer:
        """Return the loop for this problem; `options` override the problem's own."""
        return RegimeOptimizer(
            regime_model,
            self.bounds,
            maximize=self.maximize,
            simulator=self.simulator,
            **{"progress": False, **self.options, **options},
        )
