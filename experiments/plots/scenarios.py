"""A solution under common noise, with a curve for each scenario that is as bold as it is likely."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from agents import Solution
from experiments.plots.flows import FEW_STATES, step_axis
from experiments.plots.states import axis_name, shown_points
from experiments.plots.style import COLOURS, legend_above, new_figure, text
from experiments.plots.subjects import Subject
from mfg_env.basics.checks import Array
from mfg_env.basics.trees import Tree
from mfg_env.definition.spaces.flows import Flow

#: The widths of the curves of a history that is impossible, and of one that is certain.
_WIDTHS = 0.3, 3.5
#: The opacities of those curves.
_OPACITIES = 0.3, 1.0


def scenarios_figure(title: str, subject: Subject, solution: Solution, flow: Flow) -> Figure:
    """Draw the laws and the population's actions over the tree of histories."""
    panels = _law_panels(subject, flow) | _action_panel(subject, solution, flow)
    caption = f"{title}; the bolder a curve, the likelier its history"
    figure, (row,) = new_figure(1, len(panels), caption, (4.0, 3.2))
    for axes, (label, curves) in zip(row, panels.items(), strict=True):
        _draw_curves(axes, flow.tree, curves)
        axes.set_ylabel(label)
    return figure


def draw_scenarios(
    left: Axes, right: Axes, subject: Subject, solution: Solution, flow: Flow
) -> None:
    """Draw the first and the last panel of ``scenarios_figure``."""
    first = next(iter(_law_panels(subject, flow).items()))
    (last,) = _action_panel(subject, solution, flow).items()
    for axes, (label, curves) in ((left, first), (right, last)):
        _draw_curves(axes, flow.tree, curves)
        axes.set_ylabel(label)


def _law_panels(subject: Subject, flow: Flow) -> dict[str, dict[str, Array]]:
    """The mass of each of a few states, or else the mean and the spread of each coordinate."""
    states = subject.states
    if len(flow.points) <= FEW_STATES:
        names = states.labels or [f"state {x}" for x in range(len(flow.points))]
        return {"mass": dict(zip(names, flow.weights.T, strict=True))}
    moments = {"mean": flow.mean(), "standard deviation": flow.var() ** 0.5}
    return {
        label: {
            axis_name(states, i): column for i, column in enumerate(shown_points(states, rows).T)
        }
        for label, rows in moments.items()
    }


def _action_panel(subject: Subject, solution: Solution, flow: Flow) -> dict[str, dict[str, Array]]:
    """The share of the players who take each of a few Discrete actions, or else the mean action."""
    actions = subject.actions
    means = np.einsum("ns,nsa->an", flow.weights[: flow.tree.n_inner], np.asarray(solution.policy))
    if actions.kind != "Discrete":
        return {"mean action": dict(zip(actions.names, means, strict=True))}
    if actions.size <= len(COLOURS):
        return {"share of the players": dict(zip(actions.names, means, strict=True))}
    return {"mean action": {"number": np.arange(actions.size) @ means}}


def _draw_curves(axes: Axes, tree: Tree, curves: dict[str, Array]) -> None:
    """Join each stage's value to that of the stage before. A curve may leave out the leaves."""
    for index, (name, values) in enumerate(curves.items()):
        colour = COLOURS[index % len(COLOURS)]
        points = np.column_stack([tree.times[: len(values)], values])
        later = np.arange(len(tree.roots), len(values))
        boldness = np.sqrt(tree.chances[later])
        segments = LineCollection(
            [*np.stack([points[tree.parents[later]], points[later]], axis=1)],
            colors=colour,
            linewidths=np.interp(boldness, (0, 1), _WIDTHS),
            capstyle="round",
        )
        if len(later):
            segments.set_alpha(np.interp(boldness, (0, 1), _OPACITIES))  # type: ignore[arg-type]
        axes.add_collection(segments)
        axes.plot(
            *points[: len(tree.roots)].T, "o", markersize=4, color=colour, label=text(name, 20)
        )
    axes.autoscale()
    axes.ticklabel_format(axis="y", useOffset=False)
    legend_above(axes)
    step_axis(axes)
