"""Find local minima of many functions of a few variables at once, within the same bounds.

Each round fits a quadratic on a small stencil of radius h around the best point u,

    f(u + h d) ≈ f(u) + gᵀd + ½ dᵀH d,    with Newton's step d = −|H|⁻¹ g cut off at the bounds,

and moves to the best point seen (Nocedal and Wright, Numerical Optimization, second edition,
chapters 3 and 8). The stencil shrinks as the steps do, so smooth problems converge like Newton's
method and kinks are still found. A stencil stalls in a kinked valley that runs between its points,
and then the ellipsoid method takes over. ``scipy.optimize.minimize`` does not serve, since it would
call the objective for one problem at a time.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from agents.numerics.ellipsoids import Objective, improve_by_ellipsoids
from agents.numerics.mdp import ROUNDING
from agents.numerics.newton_1d import Minima, newton_on_slopes
from mfg_env.basics.checks import DOUBLE, Array

#: About ε^¼, at which a second difference in float64 loses as much to rounding as to higher terms.
_SMOOTH_RADIUS = 1e-4
#: A stencil that had to shrink below this share of the smooth radius has met a kink.
_ROUGH_SHARE = 1e-2
#: A kink is placed to within this, beyond which the values differ by little more than rounding.
_KINK_RADIUS = 1e-11
#: A stencil of this radius spans half of the cube.
_WIDEST_RADIUS = 0.25
#: The radius is divided by this if the best point lay inside the stencil. After a trusted Newton
#: step, the next radius is the step's length divided by this.
_SHRINK = 4
#: A step of this share of the radius reached the stencil's rim, up to rounding.
_RIM = 0.99
#: After a Newton step below this share of the radius, the next would be lost in rounding.
_SETTLED_STEP = 1e-2
#: The same for Newton's method in one dimension, as a share of the cube.
_FINAL_STEP = 1e-6
#: A hasty search ends with a Newton step below this, which leaves a few percent of it as the error.
_HASTY_FINAL_STEP = 1e-4
#: The quadratic is trusted if it predicted the change of the value to within this share.
_MODEL_ERROR = 0.1
#: Shrinking to ``_KINK_RADIUS`` takes under 20 rounds, which leaves many for moving the stencil.
_MAX_ROUNDS = 100
#: The rounds of a hasty search, which are enough for a smooth function.
_HASTY_ROUNDS = 6
#: Keeps the curvature of a function that is 0 everywhere from being a zero divisor.
_LEAST_CURVATURE = 1e-200
#: Two values clearly differ beyond this share of the scale, plus ``_CLEAR_ROUNDINGS`` roundings.
_CLEAR_SHARE = 1e-5
#: The number of roundings that a clear difference exceeds.
_CLEAR_ROUNDINGS = 16


class NoiseLevel(NamedTuple):
    """Which differences between values of the objective matter, and which are rounding."""

    #: A typical difference of values that matters.
    scale: float
    #: The machine epsilon of the arithmetic in which the values are computed.
    unit: float = DOUBLE

    @property
    def rounding(self) -> float:
        """Relative differences below this are rounding. In float32, few digits can be spared."""
        return max(ROUNDING, self.unit)

    def margin(self, values: Array) -> Array:
        """The difference from each of ``values`` beyond which another value clearly differs."""
        return _CLEAR_SHARE * self.scale + _CLEAR_ROUNDINGS * self.rounding * np.abs(values)

    @property
    def smooth_radius(self) -> float:
        """The radius of the stencil at which second differences are most accurate."""
        return float(_SMOOTH_RADIUS * (self.unit / DOUBLE) ** 0.25)


def local_minimisers(
    objective: Objective,
    start: Array,
    noise_level: NoiseLevel,
    hasty: bool = False,
    radius: float | None = None,
    reach: float = np.inf,
) -> Minima:
    """Local minima of n functions on the unit cube, from the points ``start``.

    The first stencil has this ``radius``, by default the smallest. A ``hasty`` search ends a
    Newton step earlier and takes few rounds, so at a kink it may only improve on its start.

    In one dimension and in float64, Newton's method is tried first, within ``reach`` of each start.
    The stencil then gets only the problems that are left, and none if the search is ``hasty``.
    """
    radius = radius or noise_level.smooth_radius
    if start.shape[1] > 1 or noise_level.unit > DOUBLE:
        return _descend(objective, start, radius, noise_level, hasty)
    final_step = _HASTY_FINAL_STEP if hasty else _FINAL_STEP
    minima, settled = newton_on_slopes(objective, start, noise_level.rounding, reach, final_step)
    unsettled = np.flatnonzero(~settled)
    if len(unsettled) and not hasty:
        minima.points[unsettled], minima.values[unsettled] = _descend(
            lambda index, points: objective(unsettled[index], points),
            minima.points[unsettled],
            radius,
            noise_level,
        )
    return minima


class _Round(NamedTuple):
    """What one stencil and one Newton step found for each of n problems."""

    #: The best points (n, m) so far, and their values.
    best: Array
    least: Array
    #: Whether the Newton step gave the best point, with the value that the quadratic predicted.
    trusted: Array
    #: The range of the values on the stencil, and how much of it rounding explains.
    spread: Array
    noise: Array


def _descend(
    objective: Objective, start: Array, radius: float, noise_level: NoiseLevel, hasty: bool = False
) -> Minima:
    """Local minima in the unit cube, from ``start`` with a stencil of ``radius``."""
    n, m = start.shape
    stencil = stencil_of(m)
    smooth = noise_level.smooth_radius
    active = np.arange(n)
    best = start.copy()
    least = objective(active, best[:, None])[:, 0]
    radii = np.full(n, radius)
    rough = np.ones(n, dtype=bool)
    for _ in range(_HASTY_ROUNDS if hasty else _MAX_ROUNDS):
        point = best[active]
        h = radii[active]
        outcome = _round(objective, active, stencil, point, least[active], h[:, None], noise_level)
        best[active] = outcome.best
        least[active] = outcome.least
        moved = np.abs(outcome.best - point).max(axis=1)
        # Between very wide bounds, even a small stencil can step over all that matters.
        coarse = outcome.spread > noise_level.scale + np.abs(outcome.least)
        radii[active] = _next_radius(h, moved, outcome.trusted, coarse, smooth)
        settled = (
            outcome.trusted
            & ~coarse
            & (h <= smooth)
            & (moved <= (h if hasty else _SETTLED_STEP * h))
        )
        done = settled | (outcome.spread <= outcome.noise)
        rough[active] = ~done | (h < _ROUGH_SHARE * smooth)
        active = active[~(done | (h < _KINK_RADIUS))]
        if not len(active):
            break
    if m > 1 and rough.any() and not hasty:
        improve_by_ellipsoids(objective, np.flatnonzero(rough), best, least, noise_level.rounding)
    return Minima(best, least)


def stencil_of(m: int) -> Array:
    """The centre, a step up each axis, a step down each, and a step up each pair of axes."""
    axes = np.eye(m)
    corners = [axes[i] + axes[j] for i, j in combinations(range(m), 2)]
    return np.vstack([np.zeros(m), axes, -axes, *corners])


def _round(
    objective: Objective,
    index: Array,
    stencil: Array,
    point: Array,
    value: Array,
    h: Array,
    noise_level: NoiseLevel,
) -> _Round:
    """Try the stencil of radius ``h`` (n, 1) around each point, and the quadratic's minimiser.

    ``point`` (n, m) and ``value`` (n,) are the best so far for the problems ``index`` (n,).
    """
    centre = point.clip(h, 1 - h)
    probes = (centre[:, None] + h[:, None] * stencil).clip(0, 1)
    values = objective(index, probes)
    noise = noise_level.rounding * np.abs(values).max(axis=1)

    gradient, hessian = quadratic_through(values, point.shape[1])
    gradient += np.einsum("nij,nj->ni", hessian, (point - centre) / h)
    step = _bounded_newton(gradient, hessian, -point / h, (1 - point) / h, noise)
    mean_slope = gradient + np.einsum("nij,nj->ni", hessian, step) / 2
    predicted_change = np.einsum("ni,ni->n", step, mean_slope)
    newton_point = (point + h * step).clip(0, 1)
    newton_value = objective(index, newton_point[:, None])[:, 0]
    as_predicted = (
        np.abs(newton_value - value - predicted_change)
        <= _MODEL_ERROR * np.abs(predicted_change) + noise
    )

    candidates = np.concatenate([newton_point[:, None], point[:, None], probes], axis=1)
    candidate_values = np.column_stack([newton_value, value, values])
    # Within rounding, the quadratic places the minimum better than the values can.
    scores = np.column_stack([newton_value - noise, value, values + noise[:, None]])
    rows = np.arange(len(index))
    winner = scores.argmin(axis=1)
    return _Round(
        best=candidates[rows, winner],
        least=candidate_values[rows, winner],
        trusted=(winner == 0) & as_predicted,
        spread=np.ptp(values, axis=1),
        noise=noise,
    )


def _next_radius(h: Array, moved: Array, trusted: Array, coarse: Array, smooth: float) -> Array:
    """The radius (n,) of the next stencil, after one of radius ``h`` led to a step of ``moved``.

    Where the quadratic is ``trusted``, the radius follows the step's length down to ``smooth``, and
    goes below that only if the stencil is too ``coarse``. Elsewhere the radius shrinks, unless the
    step reached the stencil's rim.
    """
    if_smooth = np.clip(moved / _SHRINK, np.minimum(h, smooth), _WIDEST_RADIUS)
    if_smooth = np.where(coarse & (h <= smooth), h / _SHRINK, if_smooth)
    if_kinked = np.where(moved >= _RIM * h, h, h / _SHRINK)
    return np.where(trusted, if_smooth, if_kinked)


def quadratic_through(values: Array, m: int) -> tuple[Array, Array]:
    """The gradient (n, m) and the Hessian (n, m, m), from the ``values`` on ``stencil_of(m)``.

    Both are taken at the centre of the stencil, in units of its radius.
    """
    middle = values[:, :1]
    up = values[:, 1 : m + 1]
    down = values[:, m + 1 : 2 * m + 1]
    hessian = (up + down - 2 * middle)[:, :, None] * np.eye(m)
    for column, (i, j) in enumerate(combinations(range(m), 2), 2 * m + 1):
        hessian[:, i, j] = hessian[:, j, i] = values[:, column] - up[:, i] - up[:, j] + middle[:, 0]
    return (up - down) / 2, hessian


def _bounded_newton(
    gradient: Array, hessian: Array, low: Array, high: Array, noise: Array
) -> Array:
    """Newton's step (n, m) in the coordinates without an active bound, clipped to the bounds.

    ``low`` and ``high`` bound the step. Each eigenvalue of the Hessian is replaced by its absolute
    value, or by ``noise`` (n,) if that is larger.
    """
    held_below = (low >= 0) & (gradient > 0)
    held_above = (high <= 0) & (gradient < 0)
    free = ~(held_below | held_above)
    curvature, axes = np.linalg.eigh(hessian * free[:, :, None] * free[:, None, :])
    curvature = np.maximum(np.abs(curvature), noise[:, None] + _LEAST_CURVATURE)
    along = np.einsum("nij,ni->nj", axes, gradient * free) / curvature
    step = -np.einsum("nij,nj->ni", axes, along) * free
    return np.asarray(step.clip(low, high))
