"""The nodes on one axis of a grid, and the weights that split a point's mass among nearby nodes.

Linear weights are those of linear interpolation. As functions of the value they have a kink at
each node x. Smooth weights round that kink off, between the midpoints of the two cells beside x.
If the left and right cells have the widths l and r, and the value lies a fraction u ≤ 1/2 of a
cell away from x, the node passes on the weight

    (1/2 − u)² · l r / (l + r)    times 1 / l to its left neighbour, and times 1 / r to its right.

Under both kinds of weights the mean of the nodes is the value. Smooth weights have a continuous
derivative in the value, and on evenly spaced nodes they are the quadratic B-spline (de Boor, A
Practical Guide to Splines). On several axes the weights multiply.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.layouts import StateLayout

#: A value within this fraction of a cell from a node counts as on it. Otherwise rounding would leak
#: mass to the neighbours along a coordinate that never changes, such as a player's type.
_ON_A_NODE = 1e-9
#: Nodes count as evenly spaced if the widths of their cells differ by at most this fraction.
_EVEN_SPACING = 1e-9
#: The largest table by which uneven nodes are looked up, which is quicker than a binary search.
_MOST_BINS = 2**21
#: From this many values of a Discrete part on, it pays to look for those that cannot come next.
_MANY_LEVELS = 8
#: A grid's size grows as a power of its dimension; beyond this no useful one fits in memory.
MAX_DIMENSION = 3


class AxisStencil(NamedTuple):
    """How each of n values is split among k nodes of one axis.

    ``nodes`` holds the indices of the nodes and ``weights`` their weights. Both are (k, n).
    """

    nodes: Array
    weights: Array

    def of(self, index: Array) -> "AxisStencil":
        """The stencil of the values with these indices."""
        return AxisStencil(self.nodes.take(index, axis=1), self.weights.take(index, axis=1))


class Axis(ABC):
    """One axis of a grid. ``ticks`` holds the positions of its nodes, in increasing order."""

    ticks: Array

    @property
    @abstractmethod
    def volumes(self) -> Array:
        """The length of the axis that belongs to each node, or 1 for each Discrete value."""

    @abstractmethod
    def linear(self, values: Array) -> AxisStencil:
        """The weights of linear interpolation at ``values`` (n,). A value on a node stays there."""

    def smooth(self, values: Array) -> AxisStencil:
        """The smooth weights at ``values`` (n,). On a Discrete axis they are the linear ones."""
        return self.linear(values)

    def nearest(self, values: Array) -> Array:
        """The index (n,) of the node that is nearest to each value."""
        return np.rint(values).astype(np.intp).clip(0, len(self.ticks) - 1)


class Levels(Axis):
    """The axis of a Discrete part of the state, whose nodes are its values 0 to ``count`` − 1."""

    def __init__(self, count: int) -> None:
        self.ticks = np.arange(count, dtype=float)

    @property
    def volumes(self) -> Array:
        return np.ones(len(self.ticks))

    def linear(self, values: Array) -> AxisStencil:
        return AxisStencil(np.rint(values).astype(np.intp)[None], np.ones((1, len(values))))


class Line(Axis):
    """The axis of a continuous coordinate: an interval, or a circle if there is a ``period``.

    The first and the last node of an interval lie on its bounds, and values beyond are clipped.
    """

    def __init__(self, ticks: Array, period: float | None = None) -> None:
        self.ticks = ticks
        self.period = period
        wraparound_width = 0.0 if period is None else ticks[0] + period - ticks[-1]
        #: The width of the cell to the right of each node; 0 at the upper end of an interval.
        self.after = np.append(np.diff(ticks), wraparound_width)
        #: The width of the cell to the left of each node; 0 at the lower end of an interval.
        self.before = np.roll(self.after, 1)
        widths = self.after[self.after > 0]
        is_even = np.ptp(widths) <= _EVEN_SPACING * widths.mean()
        self._spacing = widths.mean() if is_even else None

    @property
    def volumes(self) -> Array:
        return np.asarray((self.before + self.after) / 2)

    @property
    def clips(self) -> bool:
        """Whether a value beyond an end is put on that end."""
        return self.period is None

    def covering_circle(self) -> "Line | None":
        """A circle on which values a period apart have the same weights; None if the line clips."""
        return None if self.period is None else self

    @cached_property
    def _midpoints(self) -> Array:
        """The middle of each cell, followed by +inf."""
        return np.append((self.ticks + self.after / 2)[self.after > 0], np.inf)

    @cached_property
    def _bins(self) -> tuple[float, Array] | None:
        """The width of even bins that hold at most one midpoint each, and the midpoints below each.

        The result is None if the cells are so unequal that there would be too many bins.
        """
        width = self.after[self.after > 0].min() / 2
        count = self.after.sum() / width
        if count > _MOST_BINS:
            return None
        edges = self.ticks[0] + width * np.arange(int(count) + 2)
        return width, np.searchsorted(self._midpoints, edges)

    @cached_property
    def _neighbours(self) -> Array:
        """The indices (3, count) of each node's left neighbour, itself and its right neighbour.

        At an end of an interval, the node itself takes the place of the missing neighbour.
        """
        count = len(self.ticks)
        around = np.arange(count) + np.array([[-1], [0], [1]])
        return np.asarray(around.clip(0, count - 1) if self.period is None else around % count)

    @cached_property
    def _cell_widths(self) -> Array:
        """The distances (2, count) to each node's left and right neighbour; 0 if there is none."""
        return np.stack([self.before, self.after])

    @cached_property
    def _inverse_widths(self) -> Array:
        """One over each of ``_cell_widths``, or 0 where that is 0."""
        widths = self._cell_widths
        return np.asarray(np.divide(1, widths, out=np.zeros(widths.shape), where=widths > 0))

    @cached_property
    def _smoothing_scale(self) -> Array:
        """The factor l r / (l + r) of each node with cell widths l and r; 0 at an end."""
        left, right = self._cell_widths
        return np.asarray(left * right / (left + right))

    def _locate(self, values: Array) -> tuple[Array, Array]:
        """The index of the node nearest to each value, and the value's signed offset from it."""
        first = self.ticks[0]
        count = len(self.ticks)
        if self.period is None:
            values = values.clip(first, self.ticks[-1])
        else:
            values = values - self.period * np.floor((values - first) / self.period)
        if self._spacing is not None:
            nearest = ((values - first) / self._spacing + 0.5).astype(np.intp)
        elif self._bins is None:
            nearest = np.searchsorted(self._midpoints, values)
        else:
            width, midpoints_below = self._bins
            nearest = midpoints_below.take(((values - first) / width).astype(np.intp))
            nearest += values > self._midpoints.take(nearest)
        if self.period is not None:
            # Past the last midpoint, the nearest node is the first one, a period later.
            is_past = nearest == count
            values[is_past] -= self.period
            nearest[is_past] = 0
        return nearest, values - self.ticks.take(nearest)

    def nearest(self, values: Array) -> Array:
        return self._locate(values)[0]

    def linear(self, values: Array) -> AxisStencil:
        nearest, offset = self._locate(values)
        next_row = (offset > 0) * len(self.ticks)  # The tables' later rows are for the right side.
        fraction = np.abs(offset) * self._inverse_widths.take(nearest + next_row)
        fraction[fraction < _ON_A_NODE] = 0
        neighbour = self._neighbours.take(nearest + 2 * next_row)
        return AxisStencil(np.stack([nearest, neighbour]), np.stack([1 - fraction, fraction]))

    def smooth(self, values: Array, keep_linear: Array | None = None) -> AxisStencil:
        """The smooth weights at ``values`` (n,), on the nearest node and its two neighbours.

        Values in the mask ``keep_linear`` (n,) get the linear weights instead, so that a coordinate
        that does not move stays on its node.
        """
        nearest, offset = self._locate(values)
        inverse_widths = self._inverse_widths.take(nearest, axis=1)
        weights = np.empty((3, len(values)))
        sides = weights[::2]  # A view of the left and the right neighbour's weights.
        np.multiply(np.maximum(-offset, 0), inverse_widths[0], out=sides[0])
        np.multiply(np.maximum(offset, 0), inverse_widths[1], out=sides[1])
        smoothing = (0.5 - sides[0] - sides[1]) ** 2 * self._smoothing_scale.take(nearest)
        if keep_linear is not None:
            smoothing[keep_linear] = 0
            linear_sides = sides[:, keep_linear]
            sides[:, keep_linear] = np.where(linear_sides <= _ON_A_NODE, 0.0, linear_sides)
        sides += smoothing * inverse_widths
        weights[1] = 1 - sides[0] - sides[1]
        return AxisStencil(self._neighbours.take(nearest, axis=1), weights)

    def spline(self, table: Array) -> Callable[[Array | int, Array], Array]:
        """The means of the rows of ``table`` (k, nodes) under the smooth weights, as a function.

        The function takes the row (n,) and the value (n,) of n points. It is quadratic on each half
        of a cell, so it is far quicker to evaluate from its coefficients than from the weights.
        """
        left, right = self._inverse_widths
        rise_leftward = table.take(self._neighbours[0], axis=1) - table
        rise_rightward = table.take(self._neighbours[2], axis=1) - table
        bend = (rise_leftward * left + rise_rightward * right) * self._smoothing_scale
        levels = (table + bend / 4).ravel()
        slopes = np.where(right > 0, (rise_rightward - bend) * right, -rise_leftward * left).ravel()
        curvatures = np.stack([bend * left**2, bend * right**2], axis=-1).ravel()

        def at(rows: Array | int, values: Array) -> Array:
            nearest, offset = self._locate(values)
            nearest += rows * len(self.ticks)
            result: Array = curvatures.take(2 * nearest + (offset > 0))
            result *= offset
            result += slopes.take(nearest)
            result *= offset
            result += levels.take(nearest)
            return result

        return at

    def curvature(self, table: Array, axis: int) -> Array:
        """The second derivative of a table of values at the nodes, by finite differences.

        ``axis`` is the axis of ``table`` that runs along this line. The result has the shape of
        ``table``, and is 0 at the ends of an interval.
        """
        along = np.moveaxis(table, axis, -1)
        leftward_slope = (along[..., self._neighbours[0]] - along) * self._inverse_widths[0]
        rightward_slope = (along[..., self._neighbours[2]] - along) * self._inverse_widths[1]
        second_derivative = (leftward_slope + rightward_slope) / self.volumes
        is_interior = self._smoothing_scale > 0
        return np.asarray(np.moveaxis(np.where(is_interior, second_derivative, 0.0), -1, axis))

    def interpolation_variance(self, values: Array, smooth: bool) -> Array:
        """The variance (n,) that is added when each value is split among nodes.

        ``smooth`` chooses between the smooth and the linear weights.
        """
        nearest, offset = self._locate(values)
        before, after = self._cell_widths.take(nearest, axis=1)
        cell_width = np.where(offset > 0, after, before)
        distance = np.abs(offset)
        variance = distance * (cell_width - distance)
        if smooth:
            fraction = distance / np.where(cell_width > 0, cell_width, 1)
            variance += (0.5 - fraction) ** 2 * before * after
        return np.asarray(variance)


class MirroredLine(Line):
    """An interval with reflecting ends, which is a circle of twice its length folded in two.

    Beyond an end lies the mirror image of the node before that end. Smooth weights therefore treat
    the ends like any other node, and keep the uniform law uniform.
    """

    @property
    def clips(self) -> bool:
        return False

    def covering_circle(self) -> Line:
        mirrored = 2 * self.ticks[-1] - self.ticks[-2:0:-1]
        return Line(np.append(self.ticks, mirrored), 2 * float(np.ptp(self.ticks)))

    @cached_property
    def _neighbours(self) -> Array:
        last = len(self.ticks) - 1
        around = np.arange(last + 1) + np.array([[-1], [0], [1]])
        return np.asarray(last - np.abs(last - np.abs(around)))

    @cached_property
    def _cell_widths(self) -> Array:
        return np.asarray(np.abs(self.ticks[self._neighbours[::2]] - self.ticks))

    def _locate(self, values: Array) -> tuple[Array, Array]:
        return super()._locate(reflected(values, self.ticks[0], self.ticks[-1]))


def reflected(values: Array, low: float, high: float) -> Array:
    """``values`` mirrored at ``low`` and ``high`` until they lie between the two.

    Those that lie there already are returned without any rounding.
    """
    result = values.copy()
    is_outside = (values < low) | (values > high)
    width = high - low
    from_high = np.abs((values[is_outside] - low) % (2 * width) - width)
    result[is_outside] = np.maximum(high - from_high, low)
    return result


def joint(spreads: Sequence[AxisStencil], shape: Sequence[int]) -> tuple[Array, Array]:
    """Combine one spread for each axis into their tensor product on a grid of this ``shape``.

    Returns the flat indices of the nodes, in C order, and their weights. Both are (n, K), where K
    is the product of the spreads' numbers of nodes.
    """
    n = spreads[0].weights.shape[1]
    nodes = np.zeros((1, n), dtype=np.intp)
    weights = np.ones((1, n))
    for spread, count in zip(spreads, shape, strict=True):
        width = len(nodes) * len(spread.nodes)
        nodes = (nodes[:, None] * count + spread.nodes).reshape(width, n)
        weights = (weights[:, None] * spread.weights).reshape(width, n)
    return nodes.T, weights.T


def weighted_mean(spreads: Sequence[AxisStencil], table: Array) -> Array:
    """Interpolate ``table``, which has one axis for each spread, at the spreads' n points.

    The result (n,) is the mean of the table under the weights of ``joint``. The sum is taken axis
    by axis, so those weights are never formed.
    """
    flat = table.ravel()

    def mean_from(axis: int, base: Array | int) -> Array:
        """The mean over this axis and the later ones, at the flat index ``base`` of the earlier."""
        nodes, weights = spreads[axis]
        indices = base * table.shape[axis] + nodes
        if axis == len(spreads) - 1:
            return np.asarray(np.einsum("kn,kn->n", weights, flat.take(indices)))
        total = weights[0] * mean_from(axis + 1, indices[0])
        for weight, index in zip(weights[1:], indices[1:], strict=True):
            total += weight * mean_from(axis + 1, index)
        return np.asarray(total)

    return mean_from(0, np.zeros(spreads[0].weights.shape[1], dtype=np.intp))


def over_levels(laws: Array) -> AxisStencil:
    """The spread that gives each of n points a law, (n, L), on the L values of a Discrete axis.

    If each law has few possible values, as the next age has one, the others are left out.
    """
    n, levels = laws.shape
    if levels >= _MANY_LEVELS:
        rows, columns = np.nonzero(laws)
        counts = np.bincount(rows, minlength=n)
        if 2 * counts.max() <= levels:
            ranks = np.arange(len(rows)) - (counts.cumsum() - counts)[rows]
            nodes = np.zeros((counts.max(), n), dtype=np.intp)
            weights = np.zeros(nodes.shape)
            nodes[ranks, rows] = columns
            weights[ranks, rows] = laws[rows, columns]
            return AxisStencil(nodes, weights)
    return AxisStencil(np.broadcast_to(np.arange(levels)[:, None], (levels, n)), laws.T)


def axis_of(layout: StateLayout, coordinate: int, ticks: int | Sequence[float] | Array) -> Axis:
    """The axis of one coordinate. ``ticks`` is a number of evenly spaced nodes, or their positions.

    A Discrete coordinate ignores ``ticks``, since its values are its nodes.
    """
    if layout.is_discrete[coordinate]:
        return Levels(int(layout.high[coordinate]) + 1)
    is_periodic = layout.periodic[coordinate]
    if isinstance(ticks, int):
        low = layout.low[coordinate]
        high = layout.high[coordinate]
        ticks = np.linspace(low, high, ticks, endpoint=not is_periodic)
    return Line(np.array(ticks), layout.width[coordinate] if is_periodic else None)


def cell_volumes(axes: Sequence[Axis]) -> Array:
    """The volume that belongs to each node of the grid on these axes, in the shape of the grid."""
    return np.asarray(reduce(np.multiply.outer, [axis.volumes for axis in axes]))
