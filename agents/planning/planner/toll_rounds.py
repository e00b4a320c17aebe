"""The iteration on the tolls, which ends at a pair that meets the planner's conditions.

Each round holds the tolls, and ``auto`` finds an equilibrium. Its externalities give the next
round's rates, and Anderson's method accelerates that iteration. Players overreact to a full step,
so it is restrained in two ways:

    rates = old rates + mixing · (externality − old rates) + stiffness · (z − old z)

Box actions respond smoothly, and a small mixing is enough. Discrete ones jump where the planner
would have the players mix. They need the stiffness, a proximal term that charges for moving what
the callbacks see (Rockafellar, Monotone Operators and the Proximal Point Algorithm, 1976). Neither
changes a fixed point. The units are those of ``tolled_games``.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from agents.numerics.anderson import Extrapolation
from agents.planning.core.problem import BestPair
from agents.planning.planner.tolled_games import Planner, Round

#: The rounds that Anderson's method remembers.
_MEMORY = 30
#: The conditions are checked once the relative residual is below this many times √tol, since the
#: exploitability is at best its square.
_CHECK_FACTOR = 30
#: A round's tolerance is this many times the square of the last relative residual.
_ROUGH_TOL = 1e-5
#: Costs count as equal within this many times the tolerance of their rounds.
_COST_NOISE = 10
#: With Discrete actions, the first stiffness lets z move about this far.
_FIRST_MOVE = 0.5
#: With Box actions, the mixing of the first round.
_FIRST_MIXING = 0.1
#: If a round fails with a mixing below this, the response is taken to jump, and needs a stiffness.
_LEAST_MIXING = 0.01
#: The usual factor by which a success loosens the restraint, or a failure tightens it.
_FACTOR = 3
#: The iterations that ``auto`` gets, and gets again after each failure in a row. A game that takes
#: more is sooner solved with a shorter step.
_STEPS_A_ROUND = 80
#: The rounds end after this many failures in a row, when the steps have become negligible.
_MOST_FAILURES = 16


@dataclass
class _Restraint:
    """The mixing and the stiffness, which adapt as a trust region does."""

    mixing: float
    stiffness: float

    def loosen(self, steepness: float) -> None:
        """After a success, let the stiffness fall toward the steepness of the externality."""
        self.mixing = min(_FACTOR * self.mixing, 1.0)
        self.stiffness = float(np.clip(steepness, self.stiffness / _FACTOR, self.stiffness))

    def tighten(self, steepness: float) -> None:
        """After a failure, shorten the step."""
        if not self.stiffness and self.mixing > _LEAST_MIXING:
            self.mixing /= _FACTOR
        else:
            self.stiffness = max(_FACTOR * self.stiffness, steepness)


def toll_rounds(planner: Planner, first: Round) -> Iterator[tuple[Round, BestPair | None]]:
    """Yield each round from ``first`` on, with its test if it is near enough to deserve one."""
    if planner.model.has_finite_actions:
        restraint = _Restraint(1.0, np.abs(first.rates).max() / _FIRST_MOVE)
    else:
        restraint = _Restraint(_FIRST_MIXING, 0.0)
    extrapolation = Extrapolation(_MEMORY)
    accepted = first
    latest = first
    has_moved = True
    failures = 0
    while failures < _MOST_FAILURES:
        is_near = _relative_residual(latest) < _CHECK_FACTOR * np.sqrt(planner.problem.tol)
        is_due = latest.is_solved and (is_near or not has_moved)
        yield latest, planner.checked(latest) if is_due else None

        plain = np.concatenate([accepted.rates, accepted.residual, accepted.seen])
        extrapolated = extrapolation.step(plain, accepted.residual)
        rates, residual, seen = np.split(extrapolated, 3)
        base = rates - (1 - restraint.mixing) * residual - restraint.stiffness * seen
        start = replace(
            planner.problem, mu=accepted.score.mu, choice=accepted.score.choice, warm=True
        )
        tol = _ROUGH_TOL * _relative_residual(accepted) ** 2
        max_iter = _STEPS_A_ROUND * (1 + failures)
        latest = planner.round(start, base, restraint.stiffness, tol, max_iter)

        has_moved = not np.array_equal(latest.seen, accepted.seen)
        has_failed = _has_failed(planner, accepted, latest)
        failures = failures + 1 if has_failed else 0
        if has_failed or not has_moved:
            extrapolation = Extrapolation(_MEMORY)
        if not has_failed:
            restraint.loosen(_steepness(accepted, latest))
            accepted = latest
        elif extrapolated is plain:
            restraint.tighten(_steepness(accepted, latest))


def _relative_residual(found: Round) -> float:
    """The largest residual, as a share of the largest rate if that exceeds 1, and at most 1."""
    size = max(np.abs(found.rates).max(), 1.0)
    return float(min(np.abs(found.residual).max() / size, 1.0))


def _has_failed(planner: Planner, before: Round, after: Round) -> bool:
    """Whether a round raised the cost, or else passed the fixed point without coming nearer."""
    if not (after.is_solved and before.is_solved):
        return not after.is_solved
    rise = after.cost - before.cost
    noise = _COST_NOISE * max(before.tol, after.tol) * planner.model.scale
    if planner.compares_costs and abs(rise) > noise:
        return rise > 0
    is_farther = np.linalg.norm(after.residual) >= np.linalg.norm(before.residual)
    return bool(is_farther and after.residual @ before.residual < 0)


def _steepness(before: Round, after: Round) -> float:
    """How much the externality changed for each unit that z moved; 1 if the rounds do not show."""
    moved = np.linalg.norm(after.seen - before.seen)
    changed = np.linalg.norm(after.rates - before.rates)
    return float(changed / moved) if after.is_solved and moved and changed else 1.0
