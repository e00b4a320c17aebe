"""Regula falsi for a root of f between two ends at which it has opposite signs.

The next trial lies the share

    w₀ |f₀| / (w₀ |f₀| + w₁ |f₁|)

of the way from end 0 to end 1. The weights start at 1. When the same end is replaced twice in a
row, the other's weight is multiplied by 1 − f_new / f_old (Anderson and Björck, 1973), or by ½ if
f hardly fell (the Illinois rule), so that both ends close in. That suits a staircase. For a
smooth f, ``interpolated_share`` takes fewer trials.

``scipy.optimize.brentq`` cannot hand back each trial or change f on the way, as ``Bracket`` can.
Nor does it replace ``root_share``: importing it takes 0.2 s, which is longer than most searches.
"""

from collections.abc import Callable

import numpy as np

from mfg_env.basics.checks import Array

#: With f_new / f_old below this, the search converges fast as it is, and no weight changes.
_FAST = 0.05
#: With f_new / f_old above this, 1 − f_new / f_old would overshoot, so the weight is halved.
_SLOW = 0.7
#: A bracket within [0, 1] that is narrower than this holds only a few dozen floats.
_NARROWEST = 1e-14
#: Convergence is superlinear, so a search that needs more trials has met a jump or noise.
_MAX_TRIALS = 40


class Bracket:
    """The state of regula falsi: the weights of the two ends, and which one was replaced last.

    The caller keeps the ends themselves, which need not be numbers.
    """

    def __init__(self) -> None:
        self._weights = [1.0, 1.0]
        self._last_replaced: int | None = None

    def share(self, first: float, second: float) -> float:
        """The share of the way from end 0 to end 1 at which to try next, given f at both ends."""
        first = abs(first) * self._weights[0]
        second = abs(second) * self._weights[1]
        return first / (first + second) if 0 < first + second < np.inf else 0.5

    def replaced(self, end: int, old: float, new: float) -> None:
        """Note that ``end``, 0 or 1, had the value ``old`` and now has the value ``new``."""
        ratio = abs(new / old) if old else 1.0
        self._weights[end] = 1.0
        if end == self._last_replaced and ratio > _FAST:
            self._weights[1 - end] *= 1 - ratio if ratio < _SLOW else 0.5
        self._last_replaced = end


def interpolated_share(places: Array, values: Array) -> float:
    """The share of the way from end 0 to end 1 at which to try next, if f is mostly smooth.

    ``places`` and ``values`` are x and f at the two ends, and possibly at a third point outside
    them. The inverse quadratic through three points gives the root if it is monotone between them.
    If it is not, as where f saturates or jumps, the bracket is halved (Chandrupatla, 1997).

    >>> round(interpolated_share(np.array([0.0, 1.0, 2.0]), np.array([-1.0, 3.0, 7.0])), 9)
    0.25
    """
    if len(places) == 2:
        return Bracket().share(*values)
    if values[2] * values[0] > 0:
        return 1 - interpolated_share(places[[1, 0, 2]], values[[1, 0, 2]])
    if places[2] == places[0] or values[2] == values[0]:
        return 0.5
    # Scaled to 0 at end 0 and to 1 at the third point, x and f are these at end 1.
    x = (places[1] - places[0]) / (places[2] - places[0])
    f = (values[1] - values[0]) / (values[2] - values[0])
    if not (f**2 < x and (1 - f) ** 2 < 1 - x):
        return 0.5
    root = values[0] / (values[0] - values[2])
    bend = (x - f) / (f * (f - 1))
    return float((root + bend * root * (root - 1)) / x)


def root_share(f: Callable[[float], float], at_zero: float, at_one: float, tol: float) -> float:
    """A point of [0, 1] at which |f| is below ``tol``, or else the last point that was tried.

    ``at_zero`` and ``at_one`` are f(0) and f(1), which must have opposite signs.

    >>> round(root_share(lambda x: x**3 - 0.125, -0.125, 0.875, 1e-12), 9)
    0.5
    """
    ends = [0.0, 1.0]
    values = [at_zero, at_one]
    bracket = Bracket()
    for _ in range(_MAX_TRIALS):
        width = ends[1] - ends[0]
        trial = ends[0] + bracket.share(*values) * width
        value = f(trial)
        if abs(value) < tol or width < _NARROWEST:
            break
        end = 1 if value * values[0] <= 0 else 0
        bracket.replaced(end, values[end], value)
        ends[end] = trial
        values[end] = value
    return trial
