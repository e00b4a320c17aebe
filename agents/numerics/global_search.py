"""Two independent searches for the global minima of many functions on the unit cube.

``lattice_search`` refines the lowest wells of a regular lattice, and reports what it saw of jumps
and of several wells. ``sample_search`` checks it: it starts from quasi-random points, and closes in
on them without any model of the function.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from agents.numerics.ellipsoids import Objective
from agents.numerics.minimise import NoiseLevel, local_minimisers
from agents.numerics.newton_1d import Minima
from mfg_env.basics.checks import Array

#: The fewest lattice points on an axis in 1, 2, ... dimensions. The numbers are odd, so that the
#: centre of the cube is a lattice point.
_LEAST_TICKS = (17, 7, 5, 3, 3)
#: The most points on an axis, and the number of random ones where no lattice is affordable.
_MOST_POINTS = 256
#: How many of a lattice's local minima are refined.
_REFINED_MINIMA = 6
#: The first stencil around a local minimum of the lattice has a radius of half the lattice's
#: spacing, but at most this, so that it stays in that minimum's basin.
_FIRST_RADIUS = 0.03
#: A jump is told from a bend by halving an interval this many times.
_HALVINGS = 12
#: A second difference that falls below this share of its first size on the way belongs to a bend.
_JUMP_PERSISTS = 0.25
#: The number of quasi-random points in one, two and more dimensions.
_SAMPLE_SIZES = (200, 500, 1000)
#: How many of their local minima are followed.
_FOLLOWED_MINIMA = 4
#: The rounds of closing in, each of which halves the box around the best point.
_ZOOM_ROUNDS = 8
#: The points of one such round, for each dimension.
_ZOOM_POINTS = 6


class LatticeMinima(NamedTuple):
    """The lowest points (n, m) found, their values, and masks (n,) of what the functions showed."""

    points: Array
    values: Array
    has_wells: Array
    has_jumps: Array


def lattice(m: int, affordable: int = 0) -> Array:
    """A regular lattice (k, …, k, m) on the unit cube, with about ``affordable`` points.

    The number k of points on an axis has a lower and an upper limit, whatever the budget. In more
    than five dimensions the result is a fixed random sample (k, m) instead.
    """
    if m > len(_LEAST_TICKS):
        return np.random.default_rng(0).random((_MOST_POINTS, m))
    within_budget = min(int(affordable ** (1 / m)), _MOST_POINTS)
    odd = within_budget | 1
    ticks = np.linspace(0, 1, max(_LEAST_TICKS[m - 1], odd))
    return np.stack(np.meshgrid(*[ticks] * m, indexing="ij"), axis=-1)


def lattice_search(
    objective: Objective,
    n: int,
    lattice_points: Array,
    noise_level: NoiseLevel,
    known: Minima | None = None,
    hasty: bool = False,
) -> LatticeMinima:
    """Search n functions from their lowest local minima on ``lattice_points``, from ``lattice``.

    ``known`` has a local minimum of each function, or the value +inf. The well that holds it is not
    searched again. ``hasty`` is as in ``local_minimisers``.
    """
    points = lattice_points.reshape(-1, lattice_points.shape[-1])
    values = objective(np.arange(n), np.broadcast_to(points, (n, *points.shape)))
    table = values.reshape(n, *lattice_points.shape[:-1])
    owners, columns = _lowest_wells(
        values, _is_lattice_minimum(table).reshape(n, -1), _REFINED_MINIMA
    )
    is_regular = lattice_points.ndim > lattice_points.shape[-1]
    radius = min(_FIRST_RADIUS, 0.5 / len(lattice_points)) if is_regular else _FIRST_RADIUS
    # The true minimum lies between the neighbours of a local minimum of the lattice.
    reach = 1 / (len(lattice_points) - 1)
    minimisers = points[columns]
    minima = values[owners, columns]
    is_new = np.ones(len(owners), dtype=bool)
    if known is not None:
        is_higher = known.values[owners] > minima + noise_level.rounding * np.abs(minima)
        is_new = is_higher | (np.abs(known.points[owners] - minimisers) > reach).any(axis=1)
        minimisers = np.where(is_new[:, None], minimisers, known.points[owners])
        minima = np.where(is_new, minima, known.values[owners])
    if is_new.any():
        of_new_wells = _restricted(objective, owners[is_new])
        minimisers[is_new], minima[is_new] = local_minimisers(
            of_new_wells, minimisers[is_new], noise_level, hasty, radius, reach
        )
    has_wells = np.zeros(n, dtype=bool)
    if len(owners) > n:
        lowest = _lowest_of_each(owners, minima)
        others = np.flatnonzero(lowest[owners] != np.arange(len(owners)))
        partners = lowest[owners[others]]
        # A convex function lies below the chord between any two of its points.
        midpoints = (minimisers[others] + minimisers[partners]) / 2
        midway = objective(owners[others], midpoints[:, None])[:, 0]
        chord = (minima[others] + minima[partners]) / 2
        has_wells[owners[others[midway > chord + noise_level.margin(chord)]]] = True
        minimisers = minimisers[lowest]
        minima = minima[lowest]
    has_jumps = np.zeros(n, dtype=bool)
    if is_regular:
        has_jumps = _has_jumps(objective, table, lattice_points, noise_level)
    return LatticeMinima(minimisers, minima, has_wells, has_jumps)


def sample_search(objective: Objective, n: int, m: int, noise_level: NoiseLevel) -> Minima:
    """The lowest points that a search from quasi-random points finds for n functions."""
    points, neighbours = _sample(m)
    values = objective(np.arange(n), np.broadcast_to(points, (n, *points.shape)))
    is_minimum = np.ones(values.shape, dtype=bool)
    for neighbour in neighbours.T:
        is_minimum &= values <= values[:, neighbour]
    owners, columns = _lowest_wells(values, is_minimum, _FOLLOWED_MINIMA)
    rows = np.arange(len(owners))
    best = points[columns]
    least = values[owners, columns]
    radius = len(points) ** (-1 / m)
    for offsets in np.split(2 * points[: _ZOOM_ROUNDS * _ZOOM_POINTS * m] - 1, _ZOOM_ROUNDS):
        trials = (best[:, None] + radius * offsets).clip(0, 1)
        trial_values = objective(owners, trials)
        winners = trial_values.argmin(axis=1)
        is_better = trial_values[rows, winners] < least
        best[is_better] = trials[rows, winners][is_better]
        least[is_better] = trial_values[rows, winners][is_better]
        radius /= 2
    of_wells = _restricted(objective, owners)
    best, least = local_minimisers(of_wells, best, noise_level, radius=radius, reach=_FIRST_RADIUS)
    lowest = _lowest_of_each(owners, least)
    return Minima(best[lowest], least[lowest])


@cache
def _sample(m: int) -> tuple[Array, Array]:
    """Quasi-random points (k, m) in the unit cube, and the indices of each one's 2m + 1 nearest."""
    from scipy.spatial import KDTree
    from scipy.stats.qmc import Halton

    count = max(_SAMPLE_SIZES[min(m, len(_SAMPLE_SIZES)) - 1], _ZOOM_ROUNDS * _ZOOM_POINTS * m)
    points = Halton(m, seed=0).random(count)
    return points, KDTree(points).query(points, 2 * m + 2)[1][:, 1:]


def _restricted(objective: Objective, owners: Array) -> Objective:
    """The objective whose function number i is the function ``owners[i]`` of ``objective``."""
    return lambda index, points: objective(owners[index], points)


def _lowest_of_each(owners: Array, values: Array) -> Array:
    """For each function, the index of the least among its ``values``. ``owners`` is sorted."""
    order = np.lexsort((values, owners))
    return np.asarray(order[np.flatnonzero(np.diff(owners, prepend=-1))])


def _is_lattice_minimum(table: Array) -> Array:
    """Which values of ``table`` (n, k, …, k) lie above none of their neighbours on the lattice."""
    least = table
    for axis in range(1, table.ndim):
        along = least.swapaxes(0, axis)
        around = along.copy(order="K")
        np.minimum(around[1:], along[:-1], out=around[1:])
        np.minimum(around[:-1], along[1:], out=around[:-1])
        least = around.swapaxes(0, axis)
    return np.asarray(table <= least)


def _lowest_wells(values: Array, is_minimum: Array, most: int) -> tuple[Array, Array]:
    """The rows and the columns of the ``most`` lowest local minima in each row of ``values``.

    Of minima with equal values only the first is taken, since they are most often one plateau.
    """
    columns, rows = np.nonzero(is_minimum.T)
    depths = values[rows, columns]
    if len(rows) == len(values):
        return np.arange(len(rows)), np.bincount(rows, columns).astype(np.intp)
    order = np.lexsort((depths, rows))
    is_new = (np.diff(rows[order], prepend=-1) > 0) | (np.diff(depths[order], prepend=0) > 0)
    order = order[is_new]
    ranks = np.arange(len(order)) - np.searchsorted(rows[order], rows[order])
    kept = order[ranks < most]
    return rows[kept], columns[kept]


def _has_jumps(
    objective: Objective, table: Array, lattice_points: Array, noise_level: NoiseLevel
) -> Array:
    """A mask (n,) of the functions that jump, given their ``table`` of values on the lattice.

    Beside a jump the second difference is negative. So on each axis, the three neighbouring points
    with the least second difference are examined.
    """
    n = len(table)
    has_jumps = np.zeros(n, dtype=bool)
    m = lattice_points.shape[-1]
    margins = noise_level.margin(np.abs(table).reshape(n, -1).max(axis=1))
    for axis in range(m):
        second_differences = np.diff(table, 2, axis=1 + axis).reshape(n, -1)
        centres = lattice_points.take(range(1, len(lattice_points) - 1), axis).reshape(-1, m)
        sizes = -second_differences.min(axis=1)
        suspects = np.flatnonzero((sizes > margins) & ~has_jumps)
        if not len(suspects):
            continue
        has_jumps[suspects] = _persists(
            _restricted(objective, suspects),
            centres[second_differences[suspects].argmin(axis=1)],
            np.eye(m)[axis] / (len(lattice_points) - 1),
            np.maximum(_JUMP_PERSISTS * sizes, margins)[suspects],
        )
    return has_jumps


def _persists(objective: Objective, centres: Array, step: Array, thresholds: Array) -> Array:
    """Whether a second difference near each of ``centres`` stays above its threshold as it narrows.

    The first difference has the ``step`` (m,). Each halving of it divides the second difference by
    4 where the function is smooth, by 2 at a kink, and not at all at a jump.
    """
    persists = np.ones(len(centres), dtype=bool)
    for _ in range(_HALVINGS):
        active = np.flatnonzero(persists)
        if not len(active):
            break
        step = step / 2
        points = (centres[active, None] + np.arange(-2, 3)[:, None] * step).clip(0, 1)
        sizes = np.abs(np.diff(objective(active, points), 2, axis=1))
        centres[active] = points[np.arange(len(active)), 1 + sizes.argmax(axis=1)]
        persists[active] = sizes.max(axis=1) > thresholds[active]
    return persists
