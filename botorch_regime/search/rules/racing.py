"""The end of a stage: the GP proposes, and trials on common paths choose among its close rivals.

A GP that is sure of a false optimum has no reason to simulate it, and it rounds off a fee or a
roster's last agent. So its decision is simulated, and then the rivals that are likeliest to beat
the leader. `search/race.py` weighs their results against the GP.

Where each trial has a single λ, a rival that wins under it may lose under the others. There the
heats only check the GP's decision, under λ from all over the forecast.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr

from botorch_regime.problem.statement import Situation
from botorch_regime.search.race import Belief, Revision, entries_for, rows_of
from botorch_regime.search.utility import LIMIT_MARGIN, Utility
from botorch_regime.settings import RandomStream
from botorch_regime.surrogates.bank import Bank
from botorch_regime.surrogates.results import Entry, Pairing

HEATS_A_STREAM = 12  # after which a race goes on with new random numbers
MOST_HEATS = 4 * HEATS_A_STREAM  # of one series in one stage
SHORT_RACE = 3  # heats, which leave the GP the last word
_WITHIN_CHANCE = 0.25  # by how many sds its choice must then beat the leader
_LEAST_ROOM = 0.4  # by how many sds a leader must clear each limit

FindRivals = Callable[[Sequence[Situation]], tuple[Utility[Any], Sequence[np.ndarray]]]
"""Gives the utility of some series under the committed GPs, and each one's rival decisions."""


class Proposal(NamedTuple):
    """A series, the point of x, context and λ at which to simulate it, and its place in a race."""

    situation: Situation
    point: np.ndarray
    pairing: Pairing | None = None


class Field:
    """For each series of a utility, the decisions that may race. The first is the GP's choice."""

    def __init__(
        self,
        utility: Utility[Any],
        decisions: Sequence[np.ndarray],
        races: Sequence[Sequence[Entry]],
    ) -> None:
        self._utility = utility
        distinct = []
        for x, entries in zip(decisions, races, strict=True):
            rows = np.vstack([x, *(entry.point[: x.shape[1]] for entry in entries)])
            distinct.append(rows[np.sort(np.unique(rows, axis=0, return_index=True)[1])])
        sizes = np.array([len(x) for x in distinct])
        self._x = np.array([np.resize(x, (sizes.max(), x.shape[1])) for x in distinct])
        responses = [utility.objective, *utility.limits, *(each for _, each in utility.priced)]
        self._raced = [utility.raced(each) for each in responses]
        shaped = utility.objective.shaped(self._x)
        self._costs = utility.charges(shaped).reshape(len(sizes), -1)
        self._known = [each.known(shaped).reshape(len(sizes), -1) for each in utility.limits]
        is_padding = np.arange(sizes.max()) >= sizes[:, None]
        self._may_run = utility.is_safe(shaped).reshape(len(sizes), -1) & ~is_padding

    @cached_property
    def _beliefs(self) -> list[list[Belief]]:
        return [each.beliefs(self._x) for each in self._raced]

    def next_heat(self, position: int, entries: Sequence[Entry], trial_id: int) -> Proposal:
        """The trial that should follow the `entries` of one series."""
        situation = self._utility.situations[position]
        settings = self._utility.bank.settings
        x = self._x[position]
        if not settings.is_summarised:
            # Steps of the golden ratio spread any number of checks evenly.
            start = settings.rng(RandomStream.RACE, situation.stage, 1).random()
            params = situation.params_at((start + 0.618 * len(entries)) % 1)
            return Proposal(situation, np.r_[x[0], params], Pairing(situation.series, trial_id, 0))
        place = len(entries) % HEATS_A_STREAM
        row = 0
        if rows_of(x[:1], entries).any():
            standings = self._standings(position, entries)
            scores = standings.log_promise()
            scores[rows_of(x, entries[len(entries) - place :]).any(axis=1)] = -np.inf
            # A new stream begins with the leader, and so does one that has no rival left.
            place = place if scores.max() > -np.inf else 0
            row = int(scores.argmax()) if place else standings.leader
        stream = entries[-1].pairing.stream if place else trial_id
        point = np.r_[x[row], situation.params[0, 0]]
        return Proposal(situation, point, Pairing(situation.series, stream, place))

    def is_leader_unsound(self, position: int, entries: Sequence[Entry]) -> bool:
        """Whether all heats so far have failed, or seem to break a limit."""
        if not self._utility.limits:
            return bool(entries) and not self._raced[0].heats(entries, range(len(entries)))
        return bool(entries) and not self._standings(position, entries).is_leader_sound

    def winner(self, position: int, entries: Sequence[Entry]) -> np.ndarray:
        """One series' decision: its leader, or the GP's latest choice, which need not have run."""
        standings = self._standings(position, entries, is_final=True)
        results = self._utility.bank.results
        has_learned_since = results.finished[-1].id not in results.pairings
        num_heats = sum(entry.pairing.stream in results.pairings for entry in entries)
        # Beside a wall, a step that no heat has checked may be one too far.
        is_short = num_heats <= SHORT_RACE and not self._utility.frontiers
        is_beaten = standings.is_leader_beaten(has_learned_since or is_short)
        return np.asarray(self._x[position, 0 if is_beaten else standings.leader])

    def _standings(
        self, position: int, entries: Sequence[Entry], is_final: bool = False
    ) -> "_Standings":
        rows = rows_of(self._x[position], entries).argmax(axis=0).tolist()
        may_run = self._may_run[position].copy()
        revisions = []
        for raced, beliefs in zip(self._raced, self._beliefs, strict=True):
            heats = raced.heats(entries, rows)
            may_run[list(set(rows) - {heat.row for heat in heats})] = False
            is_whole = self._utility.bank.settings.is_summarised
            revisions.append(Revision(beliefs[position], heats if is_whole else []))
        slacks = []
        for i, (limit, _) in enumerate(self._utility.limited, 1):
            sd = revisions[i].sd
            if is_final and self._raced[i].is_counted_twice:
                # The winner must clear each limit by the sd with which its chance will be stated.
                sd = self._raced[i].moments(self._x[position])[1]
            slacks.append(limit.slack_and_sd(revisions[i].mean, sd, self._known[i - 1][position]))
        has_run = np.isin(np.arange(len(may_run)), rows)
        return _Standings(self._utility, revisions, slacks, self._costs[position], may_run, has_run)


class _Standings:
    """One series' decisions, as the GPs and its race together show them.

    Attributes:
        leader: The best that has run and clears the limits, or else the one that comes nearest.
        is_leader_sound: Whether it does clear them, and has given a finite result.
    """

    def __init__(
        self,
        utility: Utility[Any],
        revisions: Sequence[Revision],
        slacks: Sequence[tuple[np.ndarray, np.ndarray]],
        costs: np.ndarray,
        may_run: np.ndarray,
        has_run: np.ndarray,
    ) -> None:
        objective = revisions[0]
        priced = list(zip(utility.priced, revisions[1 + len(slacks) :], strict=True))
        self._may_run = may_run
        self._slacks = slacks
        self._room = self._tightest(self._slacks)
        self._room[0] -= utility.optimism * (not has_run[0])
        values = utility.sign * objective.mean - costs
        values += sum(weight * revision.shift for (weight, _), revision in priced)
        has_worked = has_run & may_run
        # In sds, the least known of those that break a limit would seem to come nearest.
        pairs = zip(slacks, utility.limits, strict=True)
        nearness = sum(slack.clip(max=0) / response.unit for (slack, _), response in pairs)
        self._nearness = np.where(nearness < 0, nearness, self._room.clip(0, _LEAST_ROOM))
        self.leader = int(np.lexsort((values, self._nearness, has_worked))[-1])
        self._has_worked = has_worked[self.leader]
        self.is_leader_sound = self._has_worked and self._room[self.leader] >= _LEAST_ROOM
        self._leads = values - values[self.leader]
        self._sds = objective.sd_of_lead(self.leader)
        for (weight, _), revision in priced:
            self._sds = np.hypot(self._sds, weight * revision.sd_of_lead(self.leader))

    def log_promise(self) -> np.ndarray:
        """The expected gain on the leader, times the chance of clearing the limits.

        The error is taken as Student's t with two degrees of freedom, since a GP's misses are not
        normal. The gain is then (lead + sqrt(lead² + 2 sd²)) / 2.
        """
        room = self._tightest([(slack, self._capped(sd)) for slack, sd in self._slacks])
        scores = log_ndtr((np.minimum(room, self._room) - LIMIT_MARGIN).clip(min=-1e6))
        if self.is_leader_sound:
            gains = self._leads + np.sqrt(self._leads**2 + 2 * self._capped(self._sds) ** 2)
            scores += np.log(gains.clip(min=1e-300))
        else:
            # Of those that are likelier than not to clear them, the best comes first.
            ranks = self._leads.argsort().argsort() / len(scores)
            scores = np.minimum(scores, np.log(0.5)) + 1e-3 * ranks
        return np.where(self._may_run, scores, -np.inf)

    def _capped(self, sds: np.ndarray) -> np.ndarray:
        """Doubt alone must not send heats to remote decisions. That is the GP's own job."""
        return np.minimum(sds, np.quantile(sds, 0.75))

    def _tightest(self, slacks: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """By how many sds each decision clears its tightest limit."""
        rooms = [slack / np.maximum(sd, 1e-150) for slack, sd in slacks]
        return np.min([np.full(len(self._may_run), np.inf), *rooms], axis=0)

    def is_leader_beaten(self, is_open: bool) -> bool:
        """Whether the first decision takes its place. A sound one yields only if `is_open`."""
        if not self.is_leader_sound:
            return bool(not self._has_worked or self._nearness[0] > self._nearness[self.leader])
        is_better = self._leads[0] > _WITHIN_CHANCE * self._sds[0]
        return bool(is_open and is_better and self._may_run[0] and self._room[0] >= _LEAST_ROOM)


class Races:
    """Chooses the heats of a stage. It has no state but a cache, which follows from the bank.

    The bank's GPs are committed before a race, and take in no heat until that is over.
    """

    def __init__(self, bank: Bank) -> None:
        self._bank = bank
        self._field: Field | None = None
        self._built_for: tuple[int, ...] = ()

    def heats(
        self,
        situations: Sequence[Situation],
        positions: Sequence[int],
        pending: Mapping[int, np.ndarray],
        first_id: int,
        find_rivals: FindRivals,
    ) -> list[Proposal]:
        """A trial for each of some `positions` among the situations that race."""
        bank = self._bank
        by_series = bank.results.races(pending)
        is_summarised = bank.settings.is_summarised
        races = [entries_for(s, by_series.get(s.series, []), is_summarised) for s in situations]
        raced = {entry.result.id for race in races for entry in race if entry.result}
        held = min(bank.committed_counts)
        if any(result.failed or result.id not in raced for result in bank.results.finished[held:]):
            bank.commit_models(bank.searched)
        field = self._field_for(situations, races, find_rivals)
        if len(situations) == 1 and field.is_leader_unsound(0, races[0]):
            # The GP was wrong, and should propose again. A panel's could not do so for each series.
            bank.commit_models(bank.searched)
            field = self._field_for(situations, races, find_rivals)
        proposals = []
        for trial_id, position in enumerate(positions, first_id):
            _, point, pairing = proposal = field.next_heat(position, races[position], trial_id)
            assert pairing is not None
            races[position].append(Entry(pairing, point, None))
            proposals.append(proposal)
        return proposals

    def _field_for(
        self, situations: Sequence[Situation], races: list[list[Entry]], find_rivals: FindRivals
    ) -> Field:
        bank = self._bank
        key = (bank.results.race_from, *bank.committed_counts)
        if self._field is None or key != self._built_for:
            utility, rivals = find_rivals(situations)
            self._field = Field(utility, list(map(_with_bounds, situations, rivals)), races)
            self._built_for = key
        return self._field

    def reset(self) -> None:
        self._field = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_field": None}  # which a copy rebuilds, as a resumed run does


def _with_bounds(situation: Situation, x: np.ndarray) -> np.ndarray:
    """Add to decisions the lowest, the first with one column on a bound, and the one in force."""
    region = situation.region
    on_bounds = np.where(np.eye(region.dim, dtype=bool), region.bounds[:, None], x[0])
    others = [region.bounds[:1], *on_bounds]
    if situation.previous is not None:
        others.append(situation.previous[None])
    return np.vstack([x, region.snap(np.vstack(others))])


def winners(utility: Utility[Any], x: np.ndarray) -> np.ndarray:
    """The row of x of each series, given the GP's own choices and the races."""
    x = x.copy()
    if raced := [i for i, entries in enumerate(utility.races) if entries]:
        utility = utility.among(raced)
        field = Field(utility, list(x[raced, None]), utility.races)
        x[raced] = [field.winner(i, entries) for i, entries in enumerate(utility.races)]
    return x
