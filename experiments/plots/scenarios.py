"""Solutions under common noise, with a curve for each history of shocks.

A curve has the colour and the dashes of the shock that it leads to, and is as bold as it is likely.
"""

import math
import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from agents import Solution
from experiments.plots.states import REFERENCE
from experiments.plots.style import new_figure, series_style
from experiments.plots.subjects import Subject
from experiments.plots.time_series import (
    TimeSeries,
    action_series,
    aggregate_series,
    state_series,
    step_axis,
    widen,
)
from mfg_env.basics.checks import Array
from mfg_env.basics.trees import Tree
from mfg_env.definition.spaces.flows import Flow

#: The widths of the curves of a history that is impossible, and of one that is certain.
_WIDTHS = 0.3, 3.0
#: The opacities of those curves.
_OPACITIES = 0.3, 1.0
#: The most panels in a row, and the most shocks in a row of the legend.
_MOST_COLUMNS = 4
_MOST_LEGEND_COLUMNS = 6
#: The most characters in a line of an axis's label.
_LABEL_WIDTH = 26
_LEGEND_TITLE = "A line has the style of the shock at its right end, and is bolder if likelier."


def tree_with_shocks(solution: Solution) -> Tree | None:
    """The tree of a solution's histories, or None if its game has no common noise."""
    flow = solution.mean_field
    return flow.tree if isinstance(flow, Flow) and flow.tree.n_shocks else None


def scenarios_figure(title: str, subject: Subject, solution: Solution, tree: Tree) -> Figure:
    """Draw the laws, the actions and any aggregate over the tree, with a panel for each number."""
    panels = [(one, name) for one in _all_series(subject, solution) for name in one.curves]
    rows = math.ceil(len(panels) / _MOST_COLUMNS)
    columns = math.ceil(len(panels) / rows)
    figure, _ = new_figure(rows, columns, title, (3.4, 3.2 if rows == 1 else 2.6))
    for axes in figure.axes[len(panels) :]:
        axes.remove()
    for axes, (series, name) in zip(figure.axes, panels, strict=True):
        _draw_panel(axes, tree, series, name)
    add_shock_legend(figure, tree)
    return figure


def telling_curves(subject: Subject, solution: Solution) -> dict[str, str]:
    """For each quantity, the name of the state, action or aggregate for which it varies most."""
    return {series.quantity: _most_varied(series) for series in _all_series(subject, solution)}


def draw_scenarios(
    row: list[Axes],
    subject: Subject,
    solution: Solution,
    reference: Solution | None,
    shown: dict[str, str],
) -> None:
    """Draw one curve of each quantity in a row of panels, and that of ``reference`` in black.

    ``shown`` names the curves, as ``telling_curves`` does, so that several rows can show the same.
    """
    tree = tree_with_shocks(solution)
    assert tree is not None
    exact = {one.quantity: one for one in _all_series(subject, reference)} if reference else {}
    for axes, series in zip(row, _all_series(subject, solution), strict=False):
        name = shown.get(series.quantity) or _most_varied(series)
        if series.quantity in exact:
            _draw_reference(axes, tree, exact[series.quantity].curves[name])
        _draw_panel(axes, tree, series, name)


def _all_series(subject: Subject, solution: Solution) -> list[TimeSeries]:
    """The series of the states, of the actions, and of the aggregate if there is one."""
    flow = solution.mean_field
    series = [*state_series(subject.states, flow), action_series(subject, solution)]
    aggregate = aggregate_series(subject, flow)
    return [*series, aggregate] if aggregate else series


def _most_varied(series: TimeSeries) -> str:
    """The name of the curve with the widest range, over the stages at which it is defined."""
    defined = {name: curve[~np.isnan(curve)] for name, curve in series.curves.items()}
    return max(defined, key=lambda name: np.ptp(defined[name]) if len(defined[name]) else -1)


def _draw_panel(axes: Axes, tree: Tree, series: TimeSeries, name: str) -> None:
    """Draw one curve of a series over the tree. It may have no values at the leaves."""
    values = series.curves[name]
    points = np.column_stack([tree.times[: len(values)], values])
    branches = _branches(tree, len(values))
    for shock in np.unique(tree.shocks[: len(values)]):
        style = series_style(shock)
        own = [branch for branch in branches if tree.shocks[branch[-1]] == shock]
        if own:
            boldness = np.sqrt(tree.chances[[branch[-1] for branch in own]])
            lines = LineCollection(
                [points[branch] for branch in own],
                colors=style["color"],
                linestyles=style["linestyle"],
                linewidths=np.interp(boldness, (0, 1), _WIDTHS),
                alpha=np.interp(boldness, (0, 1), _OPACITIES),
                label=f"shock {shock}",
            )
            axes.add_collection(lines)
    for root, _ in tree.roots:
        axes.plot(*points[root], markersize=4, **series_style(tree.shocks[root]))
    axes.autoscale()
    widen(axes, series.least_span)
    axes.set_ylabel(_label(series, name))
    step_axis(axes)


def _label(series: TimeSeries, name: str) -> str:
    """The label of the axis for one curve, which says the quantity and the name once each."""
    if name.startswith(f"{series.quantity}["):
        return name
    if not series.needs_names:
        return series.quantity
    return textwrap.fill(f"{series.quantity}: {name}", _LABEL_WIDTH)


def _draw_reference(axes: Axes, tree: Tree, values: Array) -> None:
    """Draw values over the tree in thin black lines."""
    points = np.column_stack([tree.times[: len(values)], values])
    branches = [points[branch] for branch in _branches(tree, len(values))]
    axes.add_collection(LineCollection(branches, zorder=3, **REFERENCE | {"linewidth": 0.7}))


def _branches(tree: Tree, n_stages: int) -> list[list[int]]:
    """Split the edges among the first stages into paths on which shock and chance stay the same.

    Each path begins with the stage that it leaves. Dashes would not show on the single edges.
    """
    ending_at: dict[int, list[int]] = {}
    for stage in range(len(tree.roots), n_stages):
        parent = int(tree.parents[stage])
        goes_on = len(tree[parent]) == 1 and tree.shocks[parent] == tree.shocks[stage]
        branch = ending_at.pop(parent, [parent]) if goes_on else [parent]
        ending_at[stage] = [*branch, stage]
    return list(ending_at.values())


def add_shock_legend(figure: Figure, tree: Tree) -> None:
    """Name the shocks below the figure."""
    handles = [
        Line2D([], [], label=f"shock {shock}", **series_style(shock, marker=""))
        for shock in np.unique(tree.shocks)
    ]
    figure.legend(
        handles=handles,
        title=_LEGEND_TITLE,
        title_fontsize=8,
        fontsize=9,
        frameon=False,
        loc="outside lower center",
        ncols=_MOST_LEGEND_COLUMNS,
    )
