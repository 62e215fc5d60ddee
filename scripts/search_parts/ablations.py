"""The search with one of its parts left out, or with one thing added. Each is a patch."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any
from unittest.mock import patch

from botorch_regime.models.fast import priors
from botorch_regime.models.fast.marginal_loss import MarginalLoss
from botorch_regime.models.fast.priors import Block
from botorch_regime.search import climbing
from botorch_regime.search.landscape import Landscape
from botorch_regime.search.rules import design, guards, planner, pool
from botorch_regime.settings import Settings, Stream

_PRIOR_BLOCKS, _RNG = priors.prior_blocks, Settings.rng


def _held(**values: float) -> AbstractContextManager:
    """Keep the named hyperparameters, which are logarithms or log odds, from being fitted."""

    def blocks(*arguments: Any) -> dict[str, Block]:
        free = _PRIOR_BLOCKS(*arguments)
        return free | {name: Block(free[name].size, v, 1.0, 0) for name, v in values.items()}

    return patch.object(priors, "prior_blocks", blocks)


@contextmanager
def _without_leads() -> Iterator[None]:
    with (
        patch.object(pool, "overlooked", return_value=None),
        patch.object(climbing, "overlooked", return_value=None),
    ):
        yield


def _common_numbers(settings: Settings, stream: Stream, *counters: int) -> Any:
    """One random stream for as many trials as a stage has."""
    if stream == Stream.TRIAL:
        counters = (counters[0] // settings.budget,)
    return _RNG(settings, stream, *counters)


ABLATIONS: dict[str, Callable[[], AbstractContextManager]] = {
    "whole": nullcontext,
    "no-scales": lambda: _held(margins=20, margins_each=0, focus=6, focus_each=0),
    "no-curves": lambda: _held(curves=-12),
    "no-ridge": lambda: _held(ridge=-12),
    "no-tempering": lambda: _held(cap=30, distrust=-30),
    "blind-design": lambda: patch.object(planner, "num_blind", lambda total, region: total),
    "no-diagonal": lambda: patch.object(design, "DIAGONAL", 10**6),
    "no-visits": lambda: patch.object(guards, "VISITS", ()),
    "no-wandering": lambda: patch.object(guards, "WANDERS", False),
    "no-scouts": lambda: patch.object(guards, "SCOUTS", ()),
    "no-close-ups": lambda: patch.object(guards, "CLOSE_UPS", ()),
    "no-leads": _without_leads,
    "no-checks": lambda: patch.object(guards, "CLOSING_CHECKS", 0),
    "no-strict-form": lambda: patch.object(MarginalLoss, "neglects_a_cliff", lambda self: False),
    "no-wariness": lambda: patch.object(Landscape, "wariness", 1.0),
    "no-stopping-short": lambda: patch.object(climbing, "_stop_short", lambda *given: given[2]),
    "no-probes": lambda: patch.object(guards, "FRONTIER_PROBES", ()),
    "common-numbers": lambda: patch.object(Settings, "rng", _common_numbers),
}
