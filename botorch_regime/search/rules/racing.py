"""The end of a stage: the GP proposes, and trials on common paths choose among its close rivals.

A GP that is sure of a false optimum has no reason to simulate it, and it rounds off a fee or a
roster's last agent. So its decision is simulated, and then the rivals that are likeliest to beat
the leader. `search/race.py` weighs their results against the GP.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from botorch_regime.problem.statement import Situation
from botorch_regime.search.race import Heat, Revision
from botorch_regime.search.utility import LIMIT_MARGIN, Utility
from botorch_regime.surrogates.results import Entry, Pairing

HEATS_A_STREAM = 12  # after which a race goes on with new random numbers
# The leader is kept unless a decision that has not raced gains this many sds of the difference.
_WITHIN_CHANCE = 0.25


class Proposal(NamedTuple):
    """A series, the point of x, context and λ at which to simulate it, and its place in a race."""

    situation: Situation
    point: np.ndarray
    pairing: Pairing | None = None


class Field:
    """For each of some series, the `m` decisions that may race, led by the GP's own choice.

    Args:
        utility: What the GPs believed before the race.
        x: `series x m x d` decisions.
        params: For each series, the context and λ that its race runs under.
    """

    def __init__(self, utility: Utility[Any], x: np.ndarray, params: np.ndarray) -> None:
        self._utility = utility
        self._x = x
        self._params = params
        self._responses = [utility.objective, *utility.limits]
        self._beliefs = [response.beliefs(x, params) for response in self._responses]
        shaped = utility.objective.shaped(x)
        self._costs = utility.change_cost(shaped).reshape(x.shape[:-1])
        self._is_safe = utility.is_safe(shaped).reshape(x.shape[:-1])

    def next_heat(self, position: int, entries: Sequence[Entry], trial_id: int) -> Proposal:
        """The trial that should follow the `entries` of one series."""
        situation = self._utility.situations[position]
        place = len(entries) % HEATS_A_STREAM
        stream = entries[-1].pairing.stream if place else trial_id
        rows = self._rows(position, entries)
        row = 0
        if 0 in rows:
            standings = self._standings(position, entries)
            scores = standings.log_promise()
            scores[rows[len(rows) - place :]] = -np.inf
            row = int(scores.argmax()) if place else standings.leader
        point = np.r_[self._x[position, row], self._params[position]]
        return Proposal(situation, point, Pairing(situation.series, stream, place))

    def winner(self, position: int, entries: Sequence[Entry]) -> np.ndarray:
        """One series' decision. The first of its field is the GP's latest, which need not have run."""
        standings = self._standings(position, entries)
        row = 0 if standings.is_beaten_by(0) else standings.leader
        return np.asarray(self._x[position, row])

    def _rows(self, position: int, entries: Sequence[Entry]) -> list[int]:
        x = self._x[position]
        tried = np.array([entry.point[: x.shape[1]] for entry in entries]).reshape(-1, 1, x.shape[1])
        return list((tried == x).all(axis=-1).argmax(axis=-1))

    def _standings(self, position: int, entries: Sequence[Entry]) -> "_Standings":
        rows = self._rows(position, entries)
        is_safe = self._is_safe[position].copy()
        revisions = []
        for response, beliefs in zip(self._responses, self._beliefs, strict=True):
            heats: list[Heat] = response.heats(entries, rows)
            is_safe[list(set(rows) - {heat.row for heat in heats})] = False
            share = response.share_of(self._params[position])
            revisions.append(Revision(beliefs[position], heats, share))
        has_run = np.isin(np.arange(len(is_safe)), rows)
        return _Standings(self._utility, revisions, self._costs[position], is_safe, has_run)


class _Standings:
    """One series' decisions, as the GPs and its race together show them.

    Attributes:
        leader: The best that has run and clears the limits, or else the one that comes nearest.
    """

    def __init__(
        self,
        utility: Utility[Any],
        revisions: Sequence[Revision],
        costs: np.ndarray,
        is_safe: np.ndarray,
        has_run: np.ndarray,
    ) -> None:
        objective, *of_limits = revisions
        self._is_safe = is_safe
        # By how many sds each decision clears its tightest limit.
        self._room = np.full(len(costs), np.inf)
        for limit, revision in zip(utility.statement.objective.limits, of_limits, strict=True):
            slack = limit.direction * (revision.mean - limit.threshold)
            self._room = np.minimum(self._room, slack / np.maximum(revision.sd, 1e-150))
        values = utility.sign * objective.mean - costs
        keys = (values, self._room.clip(max=LIMIT_MARGIN), has_run & is_safe)
        self.leader = int(np.lexsort(keys)[-1])
        self._leads = values - values[self.leader]
        self._sds = objective.sd_of_lead(self.leader)
        self._is_allowed = self._room[self.leader] >= LIMIT_MARGIN and keys[2][self.leader]

    def log_promise(self) -> np.ndarray:
        """The expected gain on the leader, times the chance of clearing the limits.

        The error is taken as Student's t with two degrees of freedom, since a GP's misses are not
        normal. The gain is then (lead + sqrt(lead² + 2 sd²)) / 2.
        """
        scores = log_ndtr((self._room - LIMIT_MARGIN).clip(min=-1e6))
        if self._is_allowed:
            gains = self._leads + np.sqrt(self._leads**2 + 2 * self._sds**2)
            scores += np.log(gains.clip(min=1e-300))
        else:
            # Of those that are likely to be allowed, the best comes first.
            ranks = self._leads.argsort().argsort() / len(scores)
            scores = np.minimum(scores, np.log(0.7)) + 1e-3 * ranks
        return np.where(self._is_safe, scores, -1e300)

    def is_beaten_by(self, row: int) -> bool:
        """Whether a decision that has not run should take the leader's place."""
        if not self._is_allowed:
            return bool(self._room[row] > self._room[self.leader] or not self._is_safe[self.leader])
        is_better = self._leads[row] > _WITHIN_CHANCE * self._sds[row]
        return bool(is_better and self._is_safe[row] and self._room[row] >= 2 * LIMIT_MARGIN)


def with_bounds(situation: Situation, x: np.ndarray) -> np.ndarray:
    """Add to decisions the one in force, the lowest, and the first with one column on a bound."""
    region = situation.region
    on_bounds = np.where(np.eye(region.dim, dtype=bool), region.bounds[:, None], x[0])
    others = [region.bounds[:1], *on_bounds]
    if situation.previous is not None:
        others.append(situation.previous[None])
    return np.vstack([x, region.snap(np.vstack(others))])


def as_field(decisions: Sequence[np.ndarray], races: Sequence[Sequence[Entry]]) -> np.ndarray:
    """Each series' decisions, and those that have raced, once each. The first fills up the rest."""
    found = []
    for x, entries in zip(decisions, races, strict=True):
        rows = np.vstack([x, *(entry.point[: x.shape[1]] for entry in entries)])
        found.append(rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])])
    size = max(map(len, found))
    return np.array([np.vstack([x, x[[0] * (size - len(x))]]) for x in found])


def winners(utility: Utility[Any], x: np.ndarray) -> np.ndarray:
    """The row of x of each series, given the GP's own choices and the races."""
    x = x.copy()
    races = [utility.bank.results.race_of(each.series) for each in utility.situations]
    raced = [i for i, entries in enumerate(races) if entries]
    if raced:
        races = [races[i] for i in raced]
        params = np.array([entries[-1].point[x.shape[1] :] for entries in races])
        field = Field(utility.among(raced), as_field(list(x[raced, None]), races), params)
        x[raced] = [field.winner(*pair) for pair in enumerate(races)]
    return x
