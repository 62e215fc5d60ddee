"""The search with one of its parts left out, or with one thing added. Each is a patch."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from unittest.mock import patch

from botorch_regime.models.fast import priors
from botorch_regime.models.fast.priors import Block
from botorch_regime.search.rules import design, pool, pool_rule, rule
from botorch_regime.settings import RandomStream, Settings

_PRIOR_BLOCKS, _RNG = priors.prior_blocks, Settings.rng


def _held(**values: float) -> AbstractContextManager:
    """Keep the named hyperparameters, which are logarithms or log odds, from being fitted."""

    def blocks(*arguments: Any) -> dict[str, Block]:
        free = _PRIOR_BLOCKS(*arguments)
        return free | {name: Block(free[name].size, v, 1.0, 0) for name, v in values.items()}

    return patch.object(priors, "prior_blocks", blocks)


def _common_numbers(settings: Settings, stream: RandomStream, *counters: int) -> Any:
    """One random stream for as many trials as a stage has."""
    if stream == RandomStream.TRIAL:
        counters = (counters[0] // settings.budget,)
    return _RNG(settings, stream, *counters)


ABLATIONS: dict[str, Callable[[], AbstractContextManager]] = {
    "whole": nullcontext,
    "no-scales": lambda: _held(margins=20, margins_each=0, focus=6, focus_each=0),
    "no-zoom": lambda: _held(focus=6, focus_each=0),
    "no-curves": lambda: _held(curves=-12),
    "no-ridge": lambda: _held(ridge=-12),
    "no-tempering": lambda: _held(cap=30, distrust=-30),
    "blind-design": lambda: patch.object(rule, "num_blind", lambda total, region: total),
    "no-diagonal": lambda: patch.object(design, "DIAGONAL", 10**6),
    "no-visits": lambda: patch.object(pool_rule, "VISITS", ()),
    "no-leaps": lambda: patch.object(pool.Candidates, "leaps", lambda self: self.best[None]),
    "no-wandering": lambda: patch.object(pool_rule, "WANDERS", False),
    "no-race": lambda: patch.object(rule.SeriesRule, "_race_length", lambda self: 0),
    "common-numbers": lambda: patch.object(Settings, "rng", _common_numbers),
}
