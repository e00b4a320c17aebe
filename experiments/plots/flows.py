"""The flow and the policy of a solution with a horizon, over time."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from agents import Solution
from agents.results.solution import table_strategy_of
from experiments.plots.laws import add_mass_scale, cell_sizes, is_atom
from experiments.plots.mean_actions import has_few_actions, mean_actions
from experiments.plots.policies import fill_of
from experiments.plots.states import FEW_POINTS, REFERENCE, axis_name, shown_points
from experiments.plots.style import COLOURS, legend_above, series_style, text
from experiments.plots.subjects import Subject
from experiments.plots.time_series import (
    FEW_STATES,
    action_series,
    draw_series,
    state_series,
    step_axis,
)
from mfg_env import Measure
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.states import States
from mfg_env.policies.staging import at_stage
from mfg_env.policies.tables import TableStrategy

#: An image of continuous states leaves out this much of the time-averaged mass at each end.
_TAIL = 1e-4
#: The area, in square points, of the dot for an atom that holds all the mass.
_ATOM_AREA = 90


def at_step(solution: Solution, states: States, step: int) -> Solution:
    """A copy of a finite-horizon solution with the law and the policy of one step alone.

    The copy can be drawn like a stationary solution.
    """
    strategy = table_strategy_of(solution)
    nodes = strategy.stage_nodes
    law = solution.mean_field.at(step)
    distribution = at_stage(strategy, step).at_nodes(nodes)
    policy = TableStrategy(states, strategy.actions, nodes, distribution, law).policy
    return replace(solution, policy=policy, mean_field=law)


def draw_flow(axes: Axes, states: States, solution: Solution, reference: Solution | None) -> None:
    """Draw the mean-field flow against the step.

    A few states get a curve of mass each, and more states in one dimension an image. Otherwise the
    mean and the standard deviation of each coordinate are drawn. The flow of ``reference`` is drawn
    over curves in black.
    """
    flow = solution.mean_field
    steps = np.arange(len(solution.mean_field))
    if len(flow.points) <= FEW_STATES:
        exact = state_series(states, reference.mean_field)[0] if reference else None
        draw_series(axes, state_series(states, flow)[0], exact)
        axes.set_ylim(0, None)
    elif flow.points.shape[1] == 1:
        heights = flow.weights / cell_sizes(states, flow.points, 1)
        add_mass_scale(axes, states, _image(axes, states, solution, heights, cmap="cividis"))
        if states.layout and len(flow.points) > FEW_POINTS:
            _mark_atoms(axes, flow, heights)
    else:
        means = shown_points(states, flow.mean())
        spreads = shown_points(states, flow.var() ** 0.5)
        for index, (mean, spread) in enumerate(zip(means.T, spreads.T, strict=True)):
            style = series_style(index, marker="")
            axes.plot(mean, label=axis_name(states, index), **style)
            axes.fill_between(steps, mean - spread, mean + spread, color=style["color"], alpha=0.15)
        if reference:
            axes.plot(shown_points(states, reference.mean_field.mean()), **REFERENCE)
        axes.set_ylabel("mean ± standard deviation")
        legend_above(axes)
    step_axis(axes)


def _mark_atoms(axes: Axes, flow: Measure, densities: Array) -> None:
    """Put a dot on each atom of a flow on a fine grid, whose cell is too thin to be seen."""
    order = np.argsort(flow.points[:, 0], kind="stable")
    steps, ranks = np.nonzero(is_atom(flow.weights[:, order], densities[:, order]))
    if not len(steps):
        return
    nodes = order[ranks]
    masses = flow.weights[steps, nodes]
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())  # Dots would add a margin.
    axes.scatter(
        steps,
        flow.points[nodes, 0],
        _ATOM_AREA * masses,
        COLOURS[3],
        linewidths=0,
        clip_on=False,
        zorder=3,
        label=f"atom, of mass up to {masses.max():.0%}",
    )
    legend_above(axes)


def is_policy_an_image(subject: Subject, solution: Solution) -> bool:
    """Whether a policy with a horizon fits an image, which needs states and actions on a line."""
    actions = subject.actions
    is_line = solution.mean_field.points.shape[1] == 1
    return is_line and (actions.kind == "Discrete" or actions.size == 1)


def draw_staged_policy(
    axes: Axes, subject: Subject, solution: Solution, reference: Solution | None = None
) -> None:
    """Draw a finite-horizon policy as an image over steps and states.

    A few discrete actions get a colour each, blended by probability. Otherwise the image shows the
    mean action. If states or actions have several dimensions, curves of the population's action
    frequencies or mean action are drawn instead, with those of ``reference`` in black.
    """
    rows = np.asarray(solution.policy)
    if not is_policy_an_image(subject, solution):
        exact = action_series(subject, reference) if reference else None
        draw_series(axes, action_series(subject, solution), exact)
    elif has_few_actions(subject.actions):
        names = [text(name, 20) for name in subject.actions.names]
        colours = np.array([to_rgb(fill_of(action)["facecolor"]) for action in range(len(names))])
        _image(axes, subject.states, solution, (rows @ colours).clip(0, 1))
        handles = [
            Patch(color=tuple(colour), label=name)
            for colour, name in zip(colours, names, strict=True)
        ]
        legend_above(axes, handles=handles, title="blended by probability", title_fontsize=8)
    else:
        mean = mean_actions(subject, solution.mean_field.points, rows)
        mesh = _image(axes, subject.states, solution, mean.of(rows)[..., 0], cmap="cividis")
        axes.figure.colorbar(mesh, ax=axes, label=mean.label)
    step_axis(axes)


def _image(axes: Axes, states: States, solution: Solution, values: Array, **keys: Any) -> Any:
    """Draw values (steps, S), or RGB colours (steps, S, 3), over steps and states on a line.

    Continuous states are cut to the range that the players visit.
    """
    flow = solution.mean_field
    order = np.argsort(flow.points[:, 0], kind="stable")
    if states.layout:
        cumulative_mass = flow.weights.mean(axis=0)[order].cumsum()
        first, last = np.searchsorted(cumulative_mass, [_TAIL, 1 - _TAIL])
        order = order[max(first - 1, 0) : last + 2]
    places = flow.points[order, 0]
    shown = values[:, order].swapaxes(0, 1)
    axes.set_ylabel(axis_name(states, 0))
    if states.labels and len(places) <= 2 * FEW_STATES:
        axes.set_yticks(places, [text(states.labels[x], 14) for x in order])
    elif not states.layout:
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    return axes.pcolormesh(np.arange(len(values)), places, shown, rasterized=True, **keys)
