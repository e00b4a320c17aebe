"""Scores what a method proposes, so that no method judges itself."""

from collections.abc import Callable
from dataclasses import replace

from agents.evaluation.score import Score, confirmed, score
from agents.evaluation.tolerance import one_step_shortfall, shortfall, state_shortfalls
from agents.planning.completion import completed
from agents.planning.flow import FOLLOWED, NOT_FOLLOWED, followed, rests_on_its_past
from agents.planning.problem import Problem
from agents.results.record import Iterate

#: Completing the policy can unsettle μ, and settling μ can change the best response once more.
_COMPLETIONS = 3
_TOO_RARE = "Some states are left too rarely for floats, so the long-run error is unknown."


def as_scored(found: Score, temperature: float) -> Score:
    """Judge a pair by the errors of the game itself."""
    return found


class Judge:
    """Scores iterates, and keeps the one that is nearest to the tolerance."""

    def __init__(
        self, problem: Problem, judged: Callable[[Score, float], Score] = as_scored
    ) -> None:
        self._problem, self._judged = problem, judged
        self.found: Score | None = None
        self.shortfall = float("inf")
        #: What ``completed`` did to the method's iterate, if that gave the best pair.
        self.changes: list[str] = []

    @property
    def converged(self) -> bool:
        return self.shortfall <= 1

    def check(self, iterate: Iterate) -> Score:
        """The iterate's score, or that of its completion if that passes where it nearly did."""
        problem, changes = self._problem, list[str]()
        first, judged = self._consider(iterate, changes)
        for _ in range(_COMPLETIONS):
            if self.converged or one_step_shortfall(problem.model, judged, problem.tol) > 1:
                break
            if not judged.chain.has_known_limit:
                problem.record.note(_TOO_RARE)
                break
            iterate, change = completed(problem, judged)
            changes = [*changes, change]
            found, judged = self._consider(iterate, changes)
            first = found if self.converged else first
        return first

    def follow_flow(self) -> None:
        """Where shares depend on the way, take those of the population's own flow if they pass."""
        problem, found = self._problem, self.found
        if found is None or not self.converged or not rests_on_its_past(problem, found):
            return
        other, iterate = Judge(problem, self._judged), followed(problem, found)
        if iterate is not None:
            other._consider(iterate, [])
        if other.converged:
            self.found, self.changes = other.found, []
        problem.record.note(FOLLOWED if other.converged else NOT_FOLLOWED)

    def _consider(self, iterate: Iterate, changes: list[str]) -> tuple[Score, Score]:
        """The pair's score, and the one that it is judged by."""
        problem, model, tol = self._problem, self._problem.model, self._problem.tol
        found = score(model, *model.consistent(iterate.choice, iterate.field))
        at_best = replace(found, exploitability=found.exploitability - found.doubt)
        if one_step_shortfall(model, at_best, tol) <= 1:
            found = confirmed(model, found)
        judged = self._judged(found, problem.temperature)
        miss = shortfall(model, problem.shares, judged, tol)
        if miss <= 1:
            miss = max(miss, state_shortfalls(model, judged, tol).max())
        if self.found is None or miss < self.shortfall:
            self.found, self.shortfall, self.changes = found, miss, changes
        return found, judged
