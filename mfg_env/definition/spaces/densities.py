"""The density of a law on continuous states.

A law on the nodes of a grid has the density mass / volume at each node, and is linear in between.
Any other law, such as that of N players, is binned and smoothed by a Gaussian kernel, which is
reflected at the bounds and wrapped around periodic coordinates (Silverman, Density Estimation for
Statistics and Data Analysis, section 2.10).
"""

import math
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from mfg_env.basics.checks import Array, real_array
from mfg_env.basics.memory import require_memory
from mfg_env.definition.spaces.axes import (
    MAX_DIMENSION,
    Axis,
    AxisStencil,
    Line,
    axis_of,
    cell_volumes,
    joint,
    weighted_mean,
)
from mfg_env.definition.spaces.layouts import StateLayout

#: The default bandwidth for N points in d continuous dimensions is the width of the coordinate,
#: divided by this number and by N^(1 / (d + 4)).
_BANDWIDTHS_PER_WIDTH = 8
#: The number of bins in one bandwidth. Binning then changes the kernel's variance by about 2%.
_BINS_PER_BANDWIDTH = 4
#: The kernel is truncated at this many bandwidths, where it has fallen to 1e-14 of its peak.
_TRUNCATION = 8.0
#: The bytes of memory that smoothing needs for each bin.
_BYTES_PER_BIN = 64.0

#: While ``reads_raw_density`` runs its function, this collects the unsmoothed densities it reads.
_raw_reads: ContextVar[list["Density"] | None] = ContextVar("raw_reads", default=None)


@dataclass(frozen=True)
class Density:
    """A density that has ``values`` at the nodes of some axes, and is linear between them."""

    layout: StateLayout
    axes: list[Axis]
    values: Array
    #: Whether the values are masses over volumes, which depend on the grid wherever an atom lies.
    is_raw: bool = False

    def at(self, states: Array) -> Array:
        """The density (n,) at ``states`` (n, d). It is 0 outside the bounds of the layout."""
        reads = _raw_reads.get()
        if reads is not None and self.is_raw:
            reads.append(self)
        nearest = [axis.nearest(values) for axis, values in zip(self.axes, states.T, strict=True)]
        by_axis = zip(self.axes, nearest, states.T, strict=True)
        if all((axis.ticks.take(index) == values).all() for axis, index, values in by_axis):
            return np.asarray(self.values[tuple(nearest)])  # Solvers ask at the nodes alone.
        interpolated = weighted_mean(_spreads(self.axes, states), self.values)
        return np.where(self.layout.covers(states), interpolated, 0.0)


def reads_raw_density(function: Callable[[], object]) -> bool:
    """Call a function, and return whether it read a density on a grid without a bandwidth."""
    reads = list[Density]()
    token = _raw_reads.set(reads)
    try:
        function()
    finally:
        _raw_reads.reset(token)
    return bool(reads)


def _spreads(axes: list[Axis], states: Array) -> list[AxisStencil]:
    """The linear interpolation weights of ``states`` (n, d) along each axis."""
    return [axis.linear(values) for axis, values in zip(axes, states.T, strict=True)]


def density_of(
    points: Array, weights: Array, layout: StateLayout | None, on_grid: bool, bandwidth: object
) -> Density:
    """The density of the law that has ``weights`` (n,) on ``points`` (n, d).

    ``layout`` gives the bounds of the states, if they are known. ``on_grid`` says that the points
    are all the nodes of a grid; such a law is smoothed only if a ``bandwidth`` is given.
    """
    domain = layout or StateLayout.plain(points.min(axis=0), points.max(axis=0))
    if len(domain.continuous) > MAX_DIMENSION:
        raise ValueError(
            f"A density takes at most {MAX_DIMENSION} continuous dimensions. Take that of one "
            "part, as in mu['position'].density(x['position'])."
        )
    if on_grid and bandwidth is None:
        axes = [axis_of(domain, axis, np.unique(values)) for axis, values in enumerate(points.T)]
        volumes = cell_volumes(axes)
        return Density(domain, axes, weights.reshape(volumes.shape) / volumes, is_raw=True)
    bandwidths = _bandwidths(len(weights), domain, bandwidth)
    if layout is None:  # No bounds are known, so the bins reach as far as the kernel does.
        reach = _TRUNCATION * bandwidths
        domain = StateLayout.plain(domain.low - reach, domain.high + reach)
    return _smoothed(points, weights, domain, bandwidths)


def _bandwidths(n_points: int, layout: StateLayout, given: object) -> Array:
    """The kernel's standard deviation on each coordinate: the checked ``given``, or a default.

    The result is (d,). Its entries for Discrete coordinates are not used.
    """
    dimension = len(layout.continuous)
    bandwidths = layout.width / (_BANDWIDTHS_PER_WIDTH * n_points ** (1 / (dimension + 4)))
    chosen = bandwidths[layout.continuous] if given is None else real_array("bandwidth", given)
    if chosen.shape not in ((), (dimension,)) or not (np.isfinite(chosen) & (chosen > 0)).all():
        raise ValueError(
            f"bandwidth must be a number above 0, or one for each of {dimension} continuous "
            f"coordinates; got {chosen}."
        )
    bandwidths[layout.continuous] = chosen
    return np.asarray(bandwidths)


def _smoothed(points: Array, weights: Array, layout: StateLayout, bandwidths: Array) -> Density:
    """Bin the law, and smooth it along each continuous coordinate."""
    from scipy.ndimage import gaussian_filter1d

    shape = [int(high) + 1 for high in layout.high]
    for axis in layout.continuous:
        shape[axis] = math.ceil(_BINS_PER_BANDWIDTH * layout.width[axis] / bandwidths[axis]) + 2
    n_bins = math.prod(shape)
    require_memory(_BYTES_PER_BIN * n_bins, "A density with this bandwidth", "Widen it.")
    axes = [axis_of(layout, axis, count) for axis, count in enumerate(shape)]
    bins, bin_weights = joint(_spreads(axes, points), shape)
    masses = np.bincount(bins.ravel(), (bin_weights * weights[:, None]).ravel(), n_bins)
    values = masses.reshape(shape) / cell_volumes(axes)
    for coordinate, axis in enumerate(axes):
        if isinstance(axis, Line):
            mode = "wrap" if layout.periodic[coordinate] else "mirror"
            sigma = bandwidths[coordinate] / axis.after[0]
            values = gaussian_filter1d(values, sigma, coordinate, mode=mode, truncate=_TRUNCATION)
    return Density(layout, axes, values)
