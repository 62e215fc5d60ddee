"""The trials that make sure of limits on exact outputs, on top of a panel's budget."""

import copy
from collections.abc import Sequence

import numpy as np

from botorch_regime.problem.statement import Situation
from botorch_regime.search.candidates import CAUTION, best_predicted, first_candidates
from botorch_regime.search.exact_response import ExactResponse, latest_trials
from botorch_regime.search.response import PanelResponse, decisions_of
from botorch_regime.search.rules.racing import Proposal, winners
from botorch_regime.search.sharing import WORTH_AN_AUDIT, Sharing
from botorch_regime.search.utility import LIMIT_MARGIN, PanelUtility
from botorch_regime.settings import RandomStream
from botorch_regime.surrogates.bank import Bank
from botorch_regime.surrogates.exactness import NUM_REPEATS
from botorch_regime.surrogates.results import Pairing
from botorch_regime.surrogates.scaling import PerSize

AUDIT_REPLICATIONS = 2
_IMPROVING_ROUNDS = 4
_MOST_ROUNDS = 8
_UNPROVEN = -1e300
# A GP rounds off the steps of an exact output, and an audit is cheap. So a decision is worth one
# even if it is predicted to break a limit by this many sds.
_HOPE = 2.0


def next_audits(bank: Bank, situations: Sequence[Situation], first_id: int) -> list[Proposal]:
    """The next round of them, if one is needed."""
    has_limits = bank.statement.objective.subject_to and isinstance(bank.scaling, PerSize)
    if not (has_limits and bank.can_search()):
        return []
    results = bank.results
    places = (each.place for i, each in results.pairings.items() if i >= results.race_from)
    rounds = max(-min(places, default=0), 0)
    utility = PanelUtility(bank, situations)
    utility.chooses_trials = True
    responses = [*utility.limits, *(total.response for total in utility.totals if total.response)]
    chosen = [] if rounds else [pair for each in responses for pair in _repeats(each)]
    if not chosen and rounds < _MOST_ROUNDS and any(each.needs_audits for each in responses):
        rng = bank.settings.rng(RandomStream.DECISION, situations[0].stage)
        may_improve = rounds < _IMPROVING_ROUNDS
        if utility.totals:
            chosen = Sharing(utility, rng).to_audit(may_improve)
        else:
            chosen = _own_audits(utility, rng, may_improve)
    return [
        Proposal(
            situations[i],
            np.r_[x, situations[i].params[0, 0]],
            Pairing(situations[i].series, trial_id, -1 - rounds),
        )
        for trial_id, (i, x) in enumerate(chosen, first_id)
    ]


def _own_audits(
    utility: PanelUtility, rng: np.random.Generator, may_improve: bool
) -> list[tuple[int, np.ndarray]]:
    """Unproven choices: any that may be clearly better, and more where none is proven."""
    x = winners(utility, best_predicted(utility, rng))
    fallback = proven(utility, x)
    is_open = ~utility.are_limits_known(fallback[:, None])[:, 0]
    is_broken = ~utility.is_allowed(utility(fallback[:, None]))[:, 0]
    lowest = first_candidates(utility, rng)[:, -1]
    wishes = [(x, is_open), (lowest, is_broken)]
    if may_improve:
        hopeful = copy.copy(utility)
        hopeful.optimism = -_HOPE - LIMIT_MARGIN
        x = best_predicted(hopeful, rng)
        values = hopeful(np.stack([x, fallback], axis=1), CAUTION)
        wishes.append((x, _is_clearly_better(*values.T)))
    due = {
        (i, rows[i].tobytes()): (i, rows[i])
        for rows, is_wanted in wishes
        for i in np.flatnonzero(is_wanted & ~utility.are_limits_known(rows[:, None])[:, 0]).tolist()
    }
    return list(due.values())


def _is_clearly_better(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.asarray(values - others > WORTH_AN_AUDIT * abs(values))


def proven(utility: PanelUtility, x: np.ndarray) -> np.ndarray:
    """Each series' row of x, or a trial that meets its exact limits and is surer or better."""
    if not any(each.needs_audits for each in utility.limits):
        return x
    options = np.hstack([x[:, None], decisions_of(latest_trials(utility.objective), filler=x)])
    values = utility(options, CAUTION)
    is_proven = utility.are_limits_known(options) & utility.is_allowed(values)
    values = np.where(is_proven, values, _UNPROVEN)
    best = _is_clearly_better(values.max(axis=1), values[:, 0]) * values.argmax(axis=1)
    return np.asarray(options[np.arange(len(x)), best])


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
