"""The route for small stationary games: follow a homotopy from ε = 1 to an equilibrium at ε = 0.

The equations are in ``agents.linearise.stationary_system``, and ε is ``smoothing`` in the code. A
curve of solutions can bifurcate or be lost, so several are tried, each with another restart law and
prior.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from agents.linearise.discontinuities import Jump, jumps_between
from agents.linearise.schur import SchurSolver
from agents.linearise.stationary_jacobians import StationaryJacobians, has_many_states
from agents.linearise.stationary_system import StationaryHomotopy, StationaryPoint
from agents.models.base import Model
from agents.planning.auto.complementarity.continuation import follow
from agents.planning.auto.complementarity.semismooth_newton import NEWTON_RANGE, semismooth_newton
from agents.planning.auto.complementarity.slow_classes import equilibria_near
from agents.planning.core.problem import Problem
from agents.results.record import Iterate
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution

#: The number of curves that are tried in all.
CURVES = 10
#: The number that a game with few states tries before another route gets its turn.
_FIRST_CURVES = 2
#: The first curve is given up after this many points, since another is likely to be shorter. Each
#: later curve may have this many more than the one before, in case all are long.
_POINTS = 150
#: With the whole Jacobian, Newton's method on the unsmoothed equations is cheap and reliable enough
#: to be tried from this ε on.
_WIDE_NEWTON_RANGE = 1e-3
#: After Newton's method has been tried, ε must fall by this factor before it is tried again.
_RETRY_FACTOR = 30
#: Below this ε, a point of the curve may meet the tolerance as it is.
_NEARLY_EXACT = 1e-8
#: Random factors on the restart law and the prior are at least this, to keep off the boundary.
_LEAST_FACTOR = 0.2


class StationaryCurve:
    """A stationary game's homotopy as a ``Curve`` that ``continuation.follow`` can follow."""

    def __init__(self, homotopy: StationaryHomotopy, jacobians: StationaryJacobians) -> None:
        self._homotopy = homotopy
        self._jacobians = jacobians
        # In branching states, from which several closed classes can be reached, the policy decides
        # the classes' masses. Newton's method at ε = 0 cannot correct those afterwards.
        self.needs_tight_correction = bool(homotopy.class_masses.branching.any())
        self.may_bifurcate = np.ndim(homotopy.prior) == 0  # A random prior is a table.

    def beginning(self) -> StationaryPoint:
        return self._homotopy.beginning()

    def linearised(self, point: StationaryPoint) -> SchurSolver:
        return SchurSolver(point, self._jacobians)

    def forget(self) -> None:
        self._jacobians.forget()

    def require_continuity(self, point: StationaryPoint, other: StationaryPoint) -> None:
        if jumps_between(self._homotopy.model, point.mu, other.mu):
            raise Jump


class PathFollowing:
    """The curves of one problem, in two batches, so that another route can come between them."""

    def __init__(self) -> None:
        self._tried = 0
        self._jumps = 0

    def first_curves(self, problem: Problem) -> Iterator[Iterate]:
        """Yield the iterates of the first curves, unless the game turns out to jump in μ."""
        model = problem.model
        # With many states, running into a jump costs far more than probing for one.
        if has_many_states(model) and jumps_between(model, problem.interior, model.generic_law):
            self._note_jump(problem)
        count = 1 if has_many_states(model) else _FIRST_CURVES
        yield from self._curves(problem, count, most_jumps=0)

    def further_curves(self, problem: Problem) -> Iterator[Iterate]:
        """Yield the iterates of the remaining curves.

        Another curve may avoid a jump in μ, so a game with few states goes on until it has met two.
        """
        most_jumps = 0 if has_many_states(problem.model) else 1
        yield from self._curves(problem, CURVES, most_jumps)

    def _curves(self, problem: Problem, up_to: int, most_jumps: int) -> Iterator[Iterate]:
        """Follow new curves until ``up_to`` have been tried, or over ``most_jumps`` met a jump."""
        jacobians = StationaryJacobians(problem.model)
        while self._tried < up_to and self._jumps <= most_jumps:
            try:
                yield from along_curve(problem, jacobians, self._tried)
            except Jump:
                self._note_jump(problem)
            self._tried += 1

    def _note_jump(self, problem: Problem) -> None:
        self._jumps += 1
        problem.record.note("The game jumps in μ.")


def along_curve(
    problem: Problem, jacobians: StationaryJacobians, attempt: int, temperature: float = 0.0
) -> Iterator[Iterate]:
    """Yield the points of one curve and, near its end, the equilibria that Newton's method finds.

    The number ``attempt`` selects the curve. ``temperature`` is in units of the cost scale. Raises
    ``Jump`` if the game is found to be discontinuous along the curve.
    """
    points = follow(StationaryCurve(_homotopy(problem, attempt, temperature), jacobians))
    # Newton's method at ε = 0 keeps the class masses that branching states decide, so with such
    # states the curve must be followed until those masses are nearly right.
    may_leave_early = jacobians.complete and not problem.class_masses.branching.any()
    newton_range = _WIDE_NEWTON_RANGE if may_leave_early else NEWTON_RANGE
    for point, _ in islice(points, _POINTS * (attempt + 1)):
        yield Iterate(ActionDistribution(point.table()), point.mu, check=False)
        if point.smoothing >= newton_range:
            continue
        newton_range = point.smoothing / _RETRY_FACTOR
        if not temperature:
            yield from equilibria_near(point, jacobians)
        else:
            end = semismooth_newton(point, jacobians) or point
            yield Iterate(ActionDistribution(end.table()), end.mu, check=True)
        if point.smoothing < _NEARLY_EXACT:
            yield Iterate(ActionDistribution(point.table()), point.mu, check=True)


def _homotopy(problem: Problem, attempt: int, temperature: float) -> StationaryHomotopy:
    """The homotopy for one attempt.

    The first keeps the game's symmetries. The others have a random restart law and prior that break
    them, since a symmetric curve can bifurcate.
    """
    model = problem.model
    class_masses = problem.class_masses
    if attempt == 0:
        return StationaryHomotopy(
            model, class_masses, problem.interior, 1 / model.n_actions, temperature
        )
    rng = np.random.default_rng(attempt)
    # Later restarts are more lopsided, which leads to other equilibria.
    weights = problem.interior * (_LEAST_FACTOR + rng.random(model.n_states)) ** attempt
    restart = class_masses.positive(class_masses.with_start_masses(weights / weights.sum()))
    return StationaryHomotopy(model, class_masses, restart, random_prior(model, rng), temperature)


def random_prior(model: Model, rng: np.random.Generator) -> Array:
    """A random positive prior (S, A) for π · s = ε · prior, whose rows sum to 1 in expectation."""
    spread = 2 * (1 - _LEAST_FACTOR)
    factors = _LEAST_FACTOR + spread * rng.random((model.n_states, model.n_actions))
    return np.asarray(factors / model.n_actions)
