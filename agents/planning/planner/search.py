"""The search for the best optimum: the rounds from each start, and the choice among them."""

import math
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from agents.planning.core.problem import BestPair
from agents.planning.planner.convexity import convexity_at
from agents.planning.planner.starts import earlier_optimum, equilibrium, further_starts
from agents.planning.planner.toll_rounds import toll_rounds
from agents.planning.planner.tolled_games import Planner, TolledRound
from agents.results.record import Iterate
from mfg_env.basics.checks import Progress

#: The default number of starts in a small problem that is not convex.
_MANY_STARTS = 8
#: The default number of starts in a larger problem, where each takes long.
_FEW_STARTS = 2
#: A small problem gets more than its default starts, until those after the first have taken this
#: many iterations of ``auto`` in all. Starts are that cheap where best responses alone lead to one
#: of many pure local optima.
_SPARE_EFFORT = 80
#: A problem is small up to this many state-action pairs, over all stages.
_SMALL = 150
#: A further start may take this many times the iterations of the first, plus ``_LEAST_EFFORT``. If
#: it has found a cheaper pair by then, that one is followed to its end afterwards.
_EFFORT_FACTOR = 2
#: The iterations that a further start gets in any case.
_LEAST_EFFORT = 200
#: A start is abandoned once what the callbacks see is this near a known optimum, in its spread.
_SAME_OPTIMUM = 1e-2
#: Costs within this many times the tolerance count as equal.
_SAME_COST = 100


class Candidate(NamedTuple):
    """Where the rounds from one start ended, and the check of the planner's conditions there."""

    found: TolledRound
    check: BestPair | None

    @property
    def is_optimum(self) -> bool:
        """Whether the pair passed unchanged. One that the check altered has other externalities."""
        return self.check is not None and self.check.converged and not self.check.changes


class OptimumSearch:
    """The rounds from each start, and the choice among their results."""

    def __init__(self, planner: Planner, progress: Progress | None) -> None:
        self.planner = planner
        self._record = planner.problem.record
        self._progress = progress
        self._iterations = count(1)
        #: Whether the first optimum passed the tests of convexity, and no other start beat it.
        self.is_global = False
        #: The number of starts whose rounds have run to their end.
        self.finished = 0
        #: The cheapest pair of all rounds. No optimum may cost more, where costs can be compared.
        self._cheapest: TolledRound | None = None
        #: The result of each start so far, which for the last may still be under way.
        self.candidates: list[Candidate] = []

    def run(self, from_optimum: bool) -> None:
        """Descend from the first start, and from further ones unless its optimum is global.

        ``from_optimum`` says that the problem's start is an earlier optimum. It is then held in
        place by its own tolls, and no other start is tried unless the user has asked for that.
        """
        planner = self.planner
        effort = self._descend(earlier_optimum(planner) if from_optimum else equilibrium(planner))
        first = self.candidates[0]
        rates = planner.by_stage(first.found.rates)
        convexity = convexity_at(planner.model, first.found.score, rates)
        is_global = convexity.holds and first.is_optimum and planner.covers_all_choices
        is_small = planner.model.n_states * planner.model.n_actions <= _SMALL
        usual = _MANY_STARTS if is_small and planner.is_finite else _FEW_STARTS
        is_given = "starts" in self._record.settings
        starts = self._record.settings.get("starts", 1 if from_optimum or is_global else usual)
        spare_effort = _SPARE_EFFORT if starts == _MANY_STARTS and not is_given else 0
        others = further_starts(planner, first.found, convexity.below_tangent)
        while len(self.candidates) < starts or spare_effort > 0:
            start = next(others)
            spent = self._descend(start, _EFFORT_FACTOR * effort + _LEAST_EFFORT)
            spare_effort -= start.iterations + spent
        best = self.best()
        if not best.is_optimum and best.found is self._cheapest:
            self._descend(best.found)
        self.is_global = is_global and not self._is_cheaper(self.best().found, first.found)

    def _descend(self, first: TolledRound, most_effort: float = math.inf) -> int:
        """Run the rounds from one start, and keep where they end as a candidate.

        The result is the effort, in iterations of ``auto``. The rounds end at ``most_effort``.
        """
        effort = 0
        max_iter = self._record.settings["max_iter"]
        known = [candidate.found for candidate in self.candidates if candidate.is_optimum]
        self.candidates.append(Candidate(first, None))
        rounds = islice(toll_rounds(self.planner, first), max_iter)
        for done, (found, check) in enumerate(rounds, 1):
            self.candidates[-1] = Candidate(found, check)
            iterate = Iterate(found.score.choice, found.score.mu)
            self._record.add(
                next(self._iterations), iterate, None if check is None else check.score
            )
            if found.is_solved and (self._cheapest is None or found.cost < self._cheapest.cost):
                self._cheapest = found
            if self._progress:
                self._progress(done, max_iter)
            if self.candidates[-1].is_optimum or any(self._repeats(found, old) for old in known):
                break
            effort += found.iterations
            if effort > most_effort:
                return effort
        self.finished += 1
        return effort

    def _repeats(self, found: TolledRound, optimum: TolledRound) -> bool:
        """Whether a round is on its way to an optimum that is known already."""
        is_near = np.abs(found.seen - optimum.seen).max() < _SAME_OPTIMUM
        is_better = self.planner.compares_costs and self._is_cheaper(found, optimum)
        return bool(is_near and not is_better)

    def _is_cheaper(self, found: TolledRound, other: TolledRound) -> bool:
        """Whether a pair costs less than another by more than the errors of both."""
        tol = max(found.tol, other.tol, self.planner.problem.tol)
        return found.cost < other.cost - _SAME_COST * tol * self.planner.model.scale

    def best(self) -> Candidate:
        """The cheapest optimum, unless there is none or some other pair costs less."""
        optima = [candidate for candidate in self.candidates if candidate.is_optimum]
        best = min(optima or self.candidates, key=lambda candidate: candidate.found.cost)
        cheapest = self._cheapest
        if self.planner.compares_costs and cheapest and self._is_cheaper(cheapest, best.found):
            return Candidate(cheapest, None)
        return best
