"""The search for the best optimum: the rounds from each start, and the choice among them."""

from itertools import count, islice
from typing import NamedTuple

import numpy as np

from agents.planning.core.problem import BestPair
from agents.planning.planner.convexity import seems_convex
from agents.planning.planner.starts import earlier_optimum, equilibrium, random_starts
from agents.planning.planner.toll_rounds import toll_rounds
from agents.planning.planner.tolled_games import Planner, Round
from agents.results.record import Iterate
from mfg_env.basics.checks import Progress

#: The default number of starts in a small problem that is not convex.
_MANY_STARTS = 8
#: The default number in a larger one, where each takes long.
_FEW_STARTS = 2
#: A problem is small up to this many state-action pairs, over all stages.
_SMALL = 150
#: A start is abandoned once what the callbacks see is this near a known optimum, in its spread.
_SAME_OPTIMUM = 1e-2
#: Costs within this many times the tolerance count as equal.
_SAME_COST = 100


class Candidate(NamedTuple):
    """Where the rounds from one start ended, and the test of the planner's conditions there."""

    found: Round
    test: BestPair | None

    @property
    def is_optimum(self) -> bool:
        """Whether the pair passed as it is. A mended pair would have other externalities."""
        return self.test is not None and self.test.converged and not self.test.changes


class OptimumSearch:
    """The rounds from each start, and the choice among their results."""

    def __init__(self, planner: Planner, progress: Progress | None) -> None:
        self.planner = planner
        self._record = planner.problem.record
        self._progress = progress
        self._iterations = count(1)
        #: Whether the problem passed the test of convexity, so that one start is enough.
        self.is_convex = False
        #: The cheapest pair of all rounds. No optimum may cost more, where costs can be compared.
        self._cheapest: Round | None = None
        #: The result of each start so far, which for the last may still be under way.
        self.candidates: list[Candidate] = []

    def run(self, from_optimum: bool) -> None:
        """Descend from the first start, and from further ones unless the problem is convex.

        ``from_optimum`` says that the problem's start is an earlier optimum. It is then held in
        place by its own tolls, and no other start is tried unless the user has asked for that.
        """
        planner = self.planner
        self._descend(earlier_optimum(planner) if from_optimum else equilibrium(planner))
        first = self.candidates[0]
        self.is_convex = seems_convex(planner.model, first.found.score)
        if self.is_convex and first.is_optimum:
            return
        is_small = planner.model.n_states * planner.model.n_actions <= _SMALL
        usual = _MANY_STARTS if is_small and planner.model.has_finite_actions else _FEW_STARTS
        starts = self._record.settings.get("starts", 1 if from_optimum else usual)
        for start in islice(random_starts(planner, first.found), starts - 1):
            self._descend(start)
        best = self.best()
        if not best.is_optimum and best.found is self._cheapest:
            self._descend(best.found)

    def _descend(self, first: Round) -> None:
        """Run the rounds from one start, and keep where they end as a candidate."""
        max_iter = self._record.settings["max_iter"]
        known = [candidate.found for candidate in self.candidates if candidate.is_optimum]
        self.candidates.append(Candidate(first, None))
        rounds = islice(toll_rounds(self.planner, first), max_iter)
        for done, (found, test) in enumerate(rounds, 1):
            self.candidates[-1] = Candidate(found, test)
            iterate = Iterate(found.score.choice, found.score.mu)
            self._record.add(next(self._iterations), iterate, None if test is None else test.score)
            if found.is_solved and (self._cheapest is None or found.cost < self._cheapest.cost):
                self._cheapest = found
            if self._progress:
                self._progress(done, max_iter)
            if self.candidates[-1].is_optimum or any(self._repeats(found, old) for old in known):
                return

    def _repeats(self, found: Round, optimum: Round) -> bool:
        """Whether a round is on its way to an optimum that is known already."""
        is_near = np.abs(found.seen - optimum.seen).max() < _SAME_OPTIMUM
        is_better = self.planner.compares_costs and self._is_cheaper(found, optimum)
        return bool(is_near and not is_better)

    def _is_cheaper(self, found: Round, other: Round) -> bool:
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
