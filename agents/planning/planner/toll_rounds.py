"""The iteration on the tolls, which ends at a pair that meets the planner's conditions.

Each round holds the tolls, and ``auto`` finds an equilibrium. Its externalities give the next
round's rates, and Anderson's method accelerates that iteration. Players overreact to a full step,
so it is restrained in two ways:

    rates = old rates + relaxation · (externality − old rates) + proximal weight · (seen − old seen)

Continuous games respond smoothly, and a small relaxation is enough. In a finite one, players jump
where the planner would have them mix. That needs the proximal term, which charges for moving what
is seen (Rockafellar, Monotone Operators and the Proximal Point Algorithm, 1976). Neither changes a
fixed point. The units are those of ``tolled_games``.

In a finite game with a horizon, the first rounds take the full step and stop at one best response,
for as long as that lowers the cost. Those are steps of the conditional gradient method, which cost
little and reach a pure optimum by themselves.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from agents.numerics.anderson import Extrapolation
from agents.planning.core.problem import BestPair
from agents.planning.planner.tolled_games import Planner, TolledRound

#: The rounds that Anderson's method remembers.
_MEMORY = 30
#: The conditions are checked once the relative residual is below this many times √tol, since the
#: exploitability is at best its square.
_CHECK_FACTOR = 30
#: A round's tolerance is this many times the square of the last relative residual.
_ROUGH_TOL = 1e-5
#: Costs count as equal within this many times the tolerance of their rounds.
_COST_NOISE = 10
#: In a finite game, the first proximal weight lets what is seen move about this far.
_FIRST_MOVE = 0.5
#: In a continuous game, the relaxation of the first round.
_FIRST_RELAXATION = 0.1
#: If a round fails with a relaxation below this, the response is taken to jump, and needs a
#: proximal weight.
_LEAST_RELAXATION = 0.01
#: The usual factor by which a success lengthens the step, or a failure shortens it.
_FACTOR = 3
#: The iterations that ``auto`` gets, and gets again after each failure in a row. A game that takes
#: more is sooner solved with a shorter step.
_STEPS_A_ROUND = 80
#: The rounds end after this many failures in a row, when the steps have become negligible.
_MOST_FAILURES = 16


@dataclass
class _StepLength:
    """The relaxation and the proximal weight, which adapt as a trust region does."""

    relaxation: float
    proximal_weight: float

    def lengthen(self, steepness: float) -> None:
        """After a success, let the proximal weight fall toward the steepness of the externality."""
        self.relaxation = min(_FACTOR * self.relaxation, 1.0)
        self.proximal_weight = float(
            np.clip(steepness, self.proximal_weight / _FACTOR, self.proximal_weight)
        )

    def shorten(self, steepness: float) -> None:
        """After a failure, shorten the step."""
        if not self.proximal_weight and self.relaxation > _LEAST_RELAXATION:
            self.relaxation /= _FACTOR
        else:
            self.proximal_weight = max(_FACTOR * self.proximal_weight, steepness)


def toll_rounds(
    planner: Planner, first: TolledRound
) -> Iterator[tuple[TolledRound, BestPair | None]]:
    """Yield each round from ``first`` on, with its test if it is near enough to deserve one."""
    response = planner.response(first)
    while response is not None and _has_cost_fallen(planner, first, response):
        yield first, None
        first = response
        response = planner.response(first)
    yield from _restrained_rounds(planner, first)


def _restrained_rounds(
    planner: Planner, first: TolledRound
) -> Iterator[tuple[TolledRound, BestPair | None]]:
    """The rounds with a relaxation and a proximal weight, as ``toll_rounds`` yields them."""
    if planner.is_finite:
        step = _StepLength(1.0, np.abs(first.rates).max() / _FIRST_MOVE)
    else:
        step = _StepLength(_FIRST_RELAXATION, 0.0)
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
        is_plain = np.array_equal(extrapolated, plain)
        rates, residual, seen = np.split(extrapolated, 3)
        base = rates - (1 - step.relaxation) * residual - step.proximal_weight * seen
        start = planner.start_at(accepted.score)
        tol = _ROUGH_TOL * _relative_residual(accepted) ** 2
        max_iter = _STEPS_A_ROUND * (1 + failures)
        latest = planner.round(start, base, step.proximal_weight, tol, max_iter)

        has_moved = not np.array_equal(latest.seen, accepted.seen)
        has_failed = _has_failed(planner, accepted, latest)
        failures = failures + 1 if has_failed else 0
        if has_failed or not has_moved:
            extrapolation = Extrapolation(_MEMORY)
        if not has_failed:
            step.lengthen(_steepness(accepted, latest))
            accepted = latest
        elif is_plain:
            step.shorten(_steepness(accepted, latest))


def _relative_residual(found: TolledRound) -> float:
    """The largest residual, as a share of the largest rate if that exceeds 1, and at most 1."""
    size = max(np.abs(found.rates).max(), 1.0)
    return float(min(np.abs(found.residual).max() / size, 1.0))


def _has_failed(planner: Planner, before: TolledRound, after: TolledRound) -> bool:
    """Whether a round raised the cost, or else passed the fixed point without coming nearer."""
    if not (after.is_solved and before.is_solved):
        return not after.is_solved
    if _has_cost_fallen(planner, before, after):
        return False
    if _has_cost_fallen(planner, after, before):
        return True
    is_farther = np.linalg.norm(after.residual) >= np.linalg.norm(before.residual)
    return bool(is_farther and after.residual @ before.residual < 0)


def _has_cost_fallen(planner: Planner, before: TolledRound, after: TolledRound) -> bool:
    """Whether the costs of two rounds can be compared, and the second is clearly the lower."""
    noise = _COST_NOISE * max(before.tol, after.tol) * planner.model.scale
    return planner.compares_costs and before.cost - after.cost > noise


def _steepness(before: TolledRound, after: TolledRound) -> float:
    """The change of the externality over that of ``seen``; 1 if the rounds do not show it."""
    moved = np.linalg.norm(after.seen - before.seen)
    changed = np.linalg.norm(after.rates - before.rates)
    return float(changed / moved) if after.is_solved and moved and changed else 1.0
