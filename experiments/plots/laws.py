"""Drawing a law of states, such as a mean field, as bars, curves or an image."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection

from experiments.plots.states import (
    FEW_POINTS,
    REFERENCE,
    REFERENCE_TICKS,
    axis_name,
    bar_width,
    image,
    is_plane,
    lines,
    shown_points,
    state_axis,
)
from experiments.plots.style import COLOURS, legend_above, series_style
from mfg_env import Measure
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.axes import Line
from mfg_env.definition.spaces.states import States

#: A node with over this many times the density of the third densest is taken to be an atom.
_ATOM = 4
#: A cell of an image counts as empty below this share of the mean height.
_EMPTY = 1e-3
#: The quantile of the other cells' heights that stands for a high one which is not an atom.
_HIGH_QUANTILE = 0.9
#: A node is marked as an atom only if it holds at least this mass.
_LEAST_ATOM = 0.01


def draw_law(
    axes: Axes,
    states: States,
    law: Measure,
    reference: Measure | None = None,
    names: tuple[str, str] = ("mean field", "equilibrium"),
) -> None:
    """Draw a law on finitely many states or on the nodes of a grid.

    ``reference`` is drawn over it in black, unless the law is shown as an image of a plane.
    ``names`` are the legend's labels for the two.
    """
    points = shown_points(states, law.points)
    if is_plane(states, points):
        heights = law.weights / cell_sizes(states, points, 2)
        mesh = image(axes, points, heights, None, cmap="cividis", vmin=0)
        add_mass_scale(axes, states, mesh)
        axes.set(xlabel=axis_name(states, 0), ylabel=axis_name(states, 1))
        return
    as_bars = len(points) <= FEW_POINTS and points.shape[1] == 1
    quantity = _quantity(states, reference or law)

    def curves(measure: Measure) -> Iterator[tuple[str | None, Array, Array]]:
        """Yield the label, the places and the heights of each line of a law."""
        places = shown_points(states, measure.points)
        heights = (
            measure.weights / cell_sizes(states, places, 1)
            if quantity == "density"
            else measure.weights
        )
        for level, line in lines(states, places):
            x = places[line, 0]
            y = heights[line]
            yield level, x, y.cumsum() if quantity == "cumulative mass" else y

    for index, (level, x, y) in enumerate(curves(law)):
        if as_bars:
            axes.bar(x, y, bar_width(x), color=COLOURS[5], label=names[0])
        else:
            axes.plot(x, y, label=level or names[0], **series_style(index, marker=""))
    if reference:
        style = REFERENCE_TICKS if as_bars else REFERENCE
        for index, (_, x, y) in enumerate(curves(reference)):
            axes.plot(x, y, label=names[1] if index == 0 else None, **style)
    axes.set(ylabel=quantity, ylim=(0, None))
    state_axis(axes, states, points, law.weights)
    if points.shape[1] > 1 or reference is not None:
        legend_above(axes)


def add_mass_scale(axes: Axes, states: States, image: Collection) -> None:
    """Add the colour bar to an image of masses or densities.

    A few cells far above the rest, as at an atom, would leave all others one colour. The scale ends
    below those, and its bar then has a pointed top.
    """
    heights: Array = np.ma.compressed(np.ma.asarray(image.get_array()))
    occupied = heights[heights > _EMPTY * heights.mean()]
    top = occupied[occupied <= _ATOM * np.quantile(occupied, _HIGH_QUANTILE)].max()
    image.set_clim(0, top)
    label = "density" if states.layout else "mass"
    extend = "max" if heights.max() > top else "neither"
    axes.figure.colorbar(image, ax=axes, label=label, extend=extend)


def is_atom(masses: Array, densities: Array) -> Array:
    """Which nodes of some laws (laws, n) on a sorted line of nodes seem to hold an atom.

    A grid splits an atom between two neighbours, so a node is compared with those two places away.
    """
    padded = np.pad(densities, ((0, 0), (2, 2)))
    around = np.maximum(padded[:, :-4], padded[:, 4:])
    return np.asarray((densities > _ATOM * around) & (masses >= _LEAST_ATOM))


def cell_sizes(states: States, points: Array, drawn: int) -> Array:
    """The volume (n,) of each point's grid cell, by which a mass is divided to give a density.

    Only the first ``drawn`` continuous coordinates count. With finitely many states all sizes are
    1.
    """
    sizes = np.ones(len(points))
    continuous = states.layout.continuous[:drawn] if states.layout else ()
    for column, axis in enumerate(continuous):
        assert states.layout is not None
        ticks, places = np.unique(points[:, column], return_inverse=True)
        period = states.layout.width[axis] if states.layout.periodic[axis] else None
        sizes *= Line(ticks, period).volumes[places]
    return sizes


def _quantity(states: States, law: Measure) -> str:
    """Choose what the vertical axis shows: "mass", "density" or "cumulative mass".

    The masses of continuous states depend on the grid, so their density is drawn. An atom has no
    density, so a law that seems to have one is drawn by its cumulative mass.
    """
    if states.kind == "Discrete":
        return "mass"
    points = shown_points(states, law.points)
    places = np.unique(points[:, 0], return_inverse=True)[1]
    heights = np.bincount(places, law.weights / cell_sizes(states, points, 1))
    third_highest = np.sort(heights)[-min(3, len(heights))]
    has_atom = heights.max() > _ATOM * third_highest
    return "cumulative mass" if has_atom else "density"
