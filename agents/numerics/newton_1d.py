"""Safeguarded Newton's method that minimises many smooth functions of one variable in [0, 1].

    u ← u − f′(u) / f″(u),    from central differences

The signs of the slopes keep a bracket around a minimum, and a step that would leave the bracket is
replaced by bisection (Press et al., Numerical Recipes, 9.4). From near a minimum this takes one or
two rounds, with one call of the objective each. The stencil search of ``minimise`` takes two
calls a round, and must first learn that the function is smooth. It takes over the problems that do
not converge here.
"""

from typing import NamedTuple

import numpy as np

from agents.numerics.ellipsoids import Objective
from mfg_env.basics.checks import Array

#: The step of the differences: about ε^⅓, at which a slope loses as much to rounding as to f‴.
_STEP = 1e-5
#: A start this near to a bound is taken to lie on it.
_ON_A_BOUND = 1e-9
#: A start that is far off needs some halvings before Newton's method takes hold.
_MAX_ROUNDS = 12
#: Next to a pole, Newton's steps shrink slowly. A step that is not below this share of the last one
#: is replaced by bisection.
_FAST = 0.7
#: A second difference must exceed this many roundings to be a curvature.
_ROUNDINGS = 100


class Minima(NamedTuple):
    """The lowest point (n, m) that was evaluated for each of n functions, and its value (n,)."""

    points: Array
    values: Array


class _Brackets(NamedTuple):
    """The problems that are still open, each with its next point and the bracket around it."""

    problems: Array
    points: Array
    low: Array
    high: Array
    #: The length of the step that led to each point.
    last_step: Array


def newton_on_slopes(
    objective: Objective, start: Array, rounding: float, reach: float, final_step: float
) -> tuple[Minima, Array]:
    """Minimise n functions, each within the distance ``reach`` of its row of ``start`` (n, 1).

    A Newton step that is shorter than ``final_step`` is the last. Returns the lowest points, and a
    mask (n,) of those that are local minimisers. Relative differences of the values below
    ``rounding`` count as noise.
    """
    n = len(start)
    first = start[:, 0]
    first = np.where(np.abs(first - 0.5) > 0.5 - _ON_A_BOUND, np.rint(first), first)
    best = first.copy()
    least = np.full(n, np.inf)
    final_steps = np.zeros(n)
    settled = np.zeros(n, dtype=bool)
    brackets = _Brackets(np.arange(n), first, first - reach, first + reach, np.full(n, np.inf))
    for _ in range(_MAX_ROUNDS):
        active = brackets.problems
        here = brackets.points
        centre = here.clip(_STEP, 1 - _STEP)
        probes = np.stack([centre - _STEP, centre, np.minimum(centre + _STEP, 1)])
        below, middle, above = objective(active, probes.T[..., None]).T
        is_low = here < centre
        is_high = here > centre
        value = np.where(is_low, below, np.where(is_high, above, middle))
        noise = rounding * np.abs(value)
        is_best = value <= least[active] + noise
        improved = active[is_best]
        best[improved] = np.where(is_low | is_high, np.rint(here), here)[is_best]
        least[improved] = value[is_best]

        second_difference = below + above - 2 * middle
        slope = (above - below) / (2 * _STEP) + second_difference * (here - centre) / _STEP**2
        is_convex = second_difference > _ROUNDINGS * noise
        step = -slope * _STEP**2 / np.where(is_convex, second_difference, np.inf)
        on_a_bound = (here == 0) & (below < middle) & (slope > 0)
        on_a_bound |= (here == 1) & (above < middle) & (slope < 0)
        has_arrived = is_best & is_convex & (np.abs(step) < final_step) & (here == centre)
        is_flat = (below == middle) & (above == middle)
        done = has_arrived | (is_best & (on_a_bound | is_flat))
        final_steps[active] = step * has_arrived
        settled[active] = done
        if done.all():
            break
        unsettled = _Brackets(*(column[~done] for column in brackets))
        brackets = _narrowed(unsettled, slope[~done], np.where(is_convex, step, np.inf)[~done])
    # The final step adds digits if the function is smooth, but would leave a well of zero width.
    moving = np.flatnonzero(final_steps)
    if len(moving):
        polished = (best + final_steps)[moving].clip(0, 1)
        values = objective(moving, polished[:, None, None])[:, 0]
        is_no_worse = values <= least[moving] + rounding * np.abs(values)
        best[moving[is_no_worse]] = polished[is_no_worse]
        least[moving[is_no_worse]] = values[is_no_worse]
    return Minima(best[:, None], least), settled


def _narrowed(brackets: _Brackets, slope: Array, step: Array) -> _Brackets:
    """Cut each bracket at its point, and go on by Newton's ``step`` if that is safe, or bisect."""
    here = brackets.points
    low = np.where(slope < 0, here, brackets.low)
    high = np.where(slope < 0, brackets.high, here)
    newton = (here + step).clip(0, 1)
    is_safe = (newton > low) & (newton < high) & (np.abs(step) < _FAST * brackets.last_step)
    points = np.where(is_safe, newton, (low.clip(0) + high.clip(max=1)) / 2)
    return _Brackets(brackets.problems, points, low, high, np.abs(points - here))
