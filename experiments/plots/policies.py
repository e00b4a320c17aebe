"""Policies over a game's states: the probabilities of a few actions, or else the mean action."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from agents import Solution
from agents.results.solution import table_strategy_of
from experiments.plots.mean_actions import MeanActions, has_few_actions, mean_actions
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
from experiments.plots.style import ACTION_COLOURS, COLOURS, legend_above, series_style, text
from experiments.plots.subjects import Subject
from mfg_env import Measure
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.states import States

#: A mean action that varies by less than this share of its size is drawn as a constant.
_CONSTANT = 1e-6
#: The least size that is assumed in that test, for a mean action near 0.
_SMALLEST_SIZE = 1e-3
#: About how many arrows fit along an axis.
_ARROWS = 14


def draw_policy(
    axes: Axes, subject: Subject, solution: Solution, reference: Solution | None = None
) -> None:
    """Draw a stationary policy over the states.

    With a few discrete actions, their probabilities are drawn in one dimension and the likeliest
    action on a plane. Otherwise the mean action is. Except on a plane, the policy of ``reference``
    is drawn over it in black.
    """
    law = solution.mean_field
    actions = subject.actions
    nodes = table_strategy_of(solution).nodes
    names = [text(name, 20) for name in actions.names]
    rows = table_strategy_of(solution).at_nodes(nodes).mean()
    reference_rows = (
        None if reference is None else table_strategy_of(reference).at_nodes(nodes).mean()
    )
    states = subject.states
    law = Measure(shown_points(states, law.points), law.weights)
    mean = mean_actions(subject, law.points, rows)
    dimension = law.points.shape[1]
    if is_plane(states, law.points):
        axes.set(xlabel=axis_name(states, 0), ylabel=axis_name(states, 1))
        if has_few_actions(actions) and dimension == 2:
            _likeliest_on_plane(axes, law, rows, names)
        else:
            _mean_on_plane(axes, law, rows, mean)
        return
    if has_few_actions(actions) and dimension == 1:
        _probabilities(axes, law.points, rows, reference_rows, names)
    else:
        _mean_on_lines(axes, states, law.points, rows, reference_rows, mean)
    state_axis(axes, states, law.points, law.weights)
    if len(axes.get_legend_handles_labels()[0]) > 1:
        legend_above(axes)


def _probabilities(
    axes: Axes, points: Array, rows: Array, reference_rows: Array | None, names: list[str]
) -> None:
    """Stack the action probabilities ``rows`` (S, A) over states on a line, as bars or areas."""
    order = np.argsort(points[:, 0], kind="stable")
    x = points[order, 0]
    tops = rows[order].cumsum(axis=1)
    for action, name in enumerate(names):
        low = tops[:, action] - rows[order, action]
        paint = fill_of(action)
        if len(x) <= FEW_POINTS:
            axes.bar(x, rows[order, action], bar_width(x), low, label=name, **paint)
        else:
            axes.fill_between(x, low, tops[:, action], label=name, **paint)
    if reference_rows is not None:
        style = REFERENCE_TICKS if len(x) <= FEW_POINTS else REFERENCE
        axes.plot(x, reference_rows[order].cumsum(axis=1)[:, :-1], **style)
    axes.set(ylabel="probability", ylim=(-0.02, 1.02))


def _mean_on_lines(
    axes: Axes,
    states: States,
    points: Array,
    rows: Array,
    reference_rows: Array | None,
    mean: MeanActions,
) -> None:
    """Draw a curve for each coordinate of the mean action and each line of states.

    ``rows`` has each state's action probabilities (S, A), or its mean Box action (S, m).
    """
    series = [(*line, k) for line in lines(states, points) for k in range(len(mean.names))]
    for index, (level, indices, k) in enumerate(series):
        style = series_style(index) if len(points) <= FEW_POINTS else series_style(index, marker="")
        x = points[indices, 0]
        name = mean.names[k]
        label = f"{name}, {level}" if level and len(mean.names) > 1 else level or name
        axes.plot(x, mean.of(rows)[indices, k], label=label, **style)
        if reference_rows is not None:
            axes.plot(x, mean.of(reference_rows)[indices, k], **REFERENCE)
    if mean.origins.any():
        axes.grid(axis="y", alpha=0.25)  # It shows where a change crosses 0.
    axes.set_ylabel(mean.label if len(mean.names) == 1 else "mean action")
    low, high = axes.get_ylim()
    size = max(abs(low), abs(high), _SMALLEST_SIZE)
    if high - low < _CONSTANT * size:  # Otherwise the axis would magnify rounding errors.
        axes.set_ylim(low - size / 10, high + size / 10)


def fill_of(action: int) -> dict[str, Any]:
    """Matplotlib's keyword arguments that colour and hatch the area of one of a few actions."""
    hatch = ("", "///", "...", "\\\\\\", "xx", "||", "--", "++")[action]
    return {
        "facecolor": ACTION_COLOURS[action],
        "hatch": hatch,
        "edgecolor": "white",
        "linewidth": 0,
    }


def _likeliest_on_plane(axes: Axes, law: Measure, rows: Array, names: list[str]) -> None:
    """Colour each state of a plane by its likeliest action under the policy ``rows`` (S, A)."""
    colours = [fill_of(action)["facecolor"] for action in range(len(names))]
    paint = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": len(names) - 0.5}
    image(axes, law.points, law.weights, rows.argmax(axis=1), **paint)
    handles = [Patch(color=colour, label=name) for colour, name in zip(colours, names, strict=True)]
    legend_above(axes, handles=handles, title="likeliest action", title_fontsize=8)


def _mean_on_plane(axes: Axes, law: Measure, rows: Array, mean: MeanActions) -> None:
    """Draw the mean actions of the policy ``rows`` over a plane of states.

    If states and actions both have two dimensions, the actions are arrows. Otherwise their first
    coordinate is an image.
    """
    points = law.points
    means = mean.of(rows)
    if not means.shape[1] == points.shape[1] == 2:
        mesh = image(axes, points, law.weights, means[:, 0], cmap="cividis")
        axes.figure.colorbar(mesh, ax=axes, label=mean.label)
        return
    shown = np.ones(len(points), dtype=bool)
    for column in points.T:
        ticks = np.unique(column)
        shown &= np.isin(column, ticks[:: 1 + len(ticks) // _ARROWS])
    longest = np.linalg.norm(means[shown], axis=1).max()
    if longest < _CONSTANT * _SMALLEST_SIZE:  # Arrows would magnify rounding errors.
        x, y = points[shown].T
        axes.scatter(x, y, s=2, color=COLOURS[0])
        longest = 0
    else:
        axes.quiver(*points[shown].T, *means[shown].T, color=COLOURS[0], angles="xy")
    axes.set_title(f"({', '.join(mean.names)}), of length up to {longest:.2g}", fontsize=9)
