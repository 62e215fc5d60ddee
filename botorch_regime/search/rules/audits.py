"""The trials that make sure of a total of exact outputs, on top of a panel's budget."""

from collections.abc import Sequence

import numpy as np

from botorch_regime.problem.statement import Situation
from botorch_regime.search.exact_response import ExactResponse, latest_trials
from botorch_regime.search.response import PanelResponse
from botorch_regime.search.rules.racing import Proposal
from botorch_regime.search.sharing import Sharing
from botorch_regime.search.utility import PanelUtility
from botorch_regime.settings import RandomStream
from botorch_regime.surrogates.bank import Bank
from botorch_regime.surrogates.exactness import NUM_REPEATS
from botorch_regime.surrogates.results import Pairing

AUDIT_REPLICATIONS = 2
_IMPROVING_ROUNDS = 4
_MOST_ROUNDS = 8


def next_audits(bank: Bank, situations: Sequence[Situation], first_id: int) -> list[Proposal]:
    """The next round of them, if one is needed."""
    if not (bank.statement.objective.totals and bank.can_search()):
        return []
    results = bank.results
    places = (each.place for i, each in results.pairings.items() if i >= results.race_from)
    rounds = max(-min(places, default=0), 0)
    utility = PanelUtility(bank, situations)
    responses = [total.response for total in utility.totals if total.response]
    chosen = [] if rounds else [pair for each in responses for pair in _repeats(each)]
    if not chosen and rounds < _MOST_ROUNDS and any(map(_needs_audits, responses)):
        rng = bank.settings.rng(RandomStream.DECISION, situations[0].stage)
        chosen = Sharing(utility, rng).to_audit(may_improve=rounds < _IMPROVING_ROUNDS)
    return [
        Proposal(
            situations[i],
            np.r_[x, situations[i].params[0, 0]],
            Pairing(situations[i].series, trial_id, -1 - rounds),
        )
        for trial_id, (i, x) in enumerate(chosen, first_id)
    ]


def _needs_audits(response: PanelResponse) -> bool:
    bounds = np.array([each.region.bounds for each in response.situations])
    return isinstance(response, ExactResponse) and bool(response.moments(bounds)[1].any())


def _repeats(response: PanelResponse) -> list[tuple[int, np.ndarray]]:
    """Trials to run again, if nothing yet shows whether an output of one number is exact."""
    bank = response.bank
    shows = bank.is_noiseless(response.quantity, len(response.results))
    if isinstance(response, ExactResponse) or shows is not None:
        return []
    dim = response.situations[0].region.dim
    found = [
        (abs(each.mean * each.unit), i, trial.point[:dim])
        for i, trials in enumerate(latest_trials(response))
        for trial, each in zip(trials, bank.measure(response.quantity, trials), strict=True)
        if not each.failed
    ]
    found.sort(key=lambda row: row[0])
    return [(i, x) for _, i, x in found[-NUM_REPEATS:]]
