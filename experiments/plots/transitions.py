"""A transition path, as deviations from the steady state that it leads to."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.plots.flows import FEW_STATES, step_axis
from experiments.plots.states import axis_name, shown_points
from experiments.plots.style import legend_above, new_figure, series_style, text
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.flows import Flow
from mfg_env.definition.spaces.measures import Measure, aggregate_of
from mfg_env.definition.spaces.states import States

#: The most curves in a panel. An aggregate with more entries, such as a joint law, is left out.
_MOST_CURVES = 8


def transition_figure(title: str, states: States, flow: Flow, rest: Measure) -> Figure:
    """Draw the deviations of any aggregate, of the states' means or masses, and of the law."""
    panels: dict[str, dict[str, Array]] = {}
    at_rest = aggregate_of(rest)
    if flow.aggregate is not None and at_rest is not None and at_rest.size <= _MOST_CURVES:
        deviations = (flow.aggregate - at_rest).reshape(len(flow.aggregate), -1).T
        panels["aggregate − steady state"] = {
            f"aggregate[{index}], at rest {level:.4g}": deviations[index]
            for index, level in enumerate(at_rest.ravel())
        }
    if len(flow.points) <= FEW_STATES:
        names = states.labels or [f"state {x}" for x in range(len(flow.points))]
        masses = (flow.weights - rest.weights).T
        panels["mass − steady state"] = dict(zip(names, masses, strict=True))
    elif states.located:
        means = shown_points(states, flow.mean() - rest.mean()).T
        names = [axis_name(states, index) for index in range(len(means))]
        panels["mean − steady state"] = dict(zip(names, means, strict=True))
    distances = np.abs(flow.weights - rest.weights).sum(axis=1) / 2
    panels["distance from the steady state"] = {"total variation of the law": distances}
    figure, (row,) = new_figure(1, len(panels), title, (3.6, 3.2))
    for axes, (label, curves) in zip(row, panels.items(), strict=True):
        _draw_curves(axes, label, curves)
    return figure


def _draw_curves(axes: Axes, label: str, curves: dict[str, Array]) -> None:
    for index, (name, curve) in enumerate(curves.items()):
        axes.plot(curve, label=text(name, 32), **series_style(index, marker=""))
    axes.axhline(0, color="grey", linewidth=0.6)
    axes.set_ylabel(label)
    legend_above(axes)
    step_axis(axes)
