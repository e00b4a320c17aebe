"""Numbers that sum up the population at each stage of a horizon, and their curves over time."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from agents import Solution
from agents.results.solution import table_strategy_of
from experiments.plots.mean_actions import has_few_actions
from experiments.plots.states import REFERENCE, axis_name, shown_points
from experiments.plots.style import ACTION_COLOURS, COLOURS, legend_above, series_style, text
from experiments.plots.subjects import Subject
from mfg_env import Measure
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution
from mfg_env.definition.spaces.actions import BoxActions
from mfg_env.definition.spaces.flows import Flow
from mfg_env.definition.spaces.states import States

#: Up to this many states get a curve each.
FEW_STATES = 6
#: The most curves that the Box parts of an action get, with one for each part on each branch.
_MOST_BRANCH_CURVES = 4
#: A vertical axis spans at least this share of a quantity's size, so that a solver's errors in a
#: constant do not look like a movement.
_RESOLUTION = 1e-3
#: The least size that is assumed for a quantity, which may be 0 but for such errors.
SMALLEST_SIZE = 1e-3


class TimeSeries(NamedTuple):
    """Named curves of one quantity, each with a value for every stage or for every decision."""

    quantity: str
    curves: dict[str, Array]
    #: The least range of the vertical axis.
    least_span: float
    colours: tuple[str, ...] = COLOURS

    @property
    def needs_names(self) -> bool:
        """Whether the curves' names tell more than the quantity does."""
        return len(self.curves) > 1 or not self.quantity.endswith(next(iter(self.curves)))


def _series(quantity: str, names: list[str], values: Array, size: float) -> TimeSeries:
    """The columns of ``values`` (stages, k), which sum up numbers of about the given size."""
    curves = dict(zip(names, values.T, strict=True))
    return TimeSeries(quantity, curves, _RESOLUTION * max(size, SMALLEST_SIZE))


def state_series(states: States, flow: Measure) -> list[TimeSeries]:
    """The mass of each of a few states, or else the mean and the spread of each coordinate."""
    if len(flow.points) <= FEW_STATES:
        labels = states.labels or [f"state {x}" for x in range(len(flow.points))]
        return [_series("mass", [text(label, 20) for label in labels], flow.weights, 1)]
    means = shown_points(states, flow.mean())
    spreads = shown_points(states, flow.var() ** 0.5)
    names = [axis_name(states, column) for column in range(means.shape[1])]
    return [
        _series("mean", names, means, spreads.max()),
        _series("standard deviation", names, spreads, spreads.max()),
    ]


def action_series(subject: Subject, solution: Solution) -> TimeSeries:
    """The share of the players who take each of a few Discrete actions, or else the mean action."""
    actions = subject.actions
    names = [text(name, 20) for name in actions.names]
    rows = np.asarray(solution.policy)
    if actions.kind == "Discrete" and not has_few_actions(actions):
        rows = rows @ np.arange(actions.size)[:, None]
        names = ["action number"]
    weights = solution.mean_field.weights[: len(rows)]
    means = np.einsum("ns,nsa->na", weights, rows)
    size = np.einsum("ns,nsa->na", weights, np.abs(rows)).max()
    if has_few_actions(actions):
        return _series("share of the players", names, means, size)._replace(colours=ACTION_COLOURS)
    if isinstance(actions, BoxActions) and _has_few_curves_by_branch(actions):
        names, means = _by_branch(actions, weights, table_strategy_of(solution).table, means)
    return _series("mean action", names, means, size)


def _has_few_curves_by_branch(actions: BoxActions) -> bool:
    """Whether the actions have several branches, and the legend has room for each one's parts."""
    branches = len(actions.branches)
    return branches > 1 and branches * len(actions.continuous) <= _MOST_BRANCH_CURVES


def _by_branch(
    actions: BoxActions, weights: Array, table: ActionDistribution, means: Array
) -> tuple[list[str], Array]:
    """The names and the means (stages, ·) of the Discrete parts, then of each Box part by branch.

    A branch may ignore a Box part, whose value is then arbitrary and would spoil a mean over all
    players. A branch that nobody takes has the mean NaN. ``weights`` (stages, S) holds the masses
    of the states, ``table`` the policy, and ``means`` (stages, m) the mean action of all players.
    """
    options = table.options()[: weights.size].reshape(len(weights), -1, actions.size)
    masses = (weights.reshape(-1, 1) * table.weights[: weights.size]).reshape(len(weights), -1)
    discrete = np.setdiff1d(np.arange(actions.size), actions.continuous)
    names = [text(actions.names[part], 20) for part in discrete]
    columns = list(means[:, discrete].T)
    for branch in actions.branches:
        on_branch = masses * (options[..., discrete] == branch[discrete]).all(axis=2)
        totals = on_branch.sum(axis=1)
        condition = ", ".join(f"{names[i]}={branch[part]:g}" for i, part in enumerate(discrete))
        for part in actions.continuous:
            sums = np.vecdot(on_branch, options[..., part])
            columns.append(sums / np.where(totals > 0, totals, np.nan))
            names.append(f"{text(actions.names[part], 20)} if {condition}")
    return names, np.column_stack(columns)


def aggregate_series(subject: Subject, flow: Measure) -> TimeSeries | None:
    """The averages or prices that the game's callbacks get, as many as there are colours.

    The result is None if they get a law, of states or of states and actions. Other panels show it.
    """
    if not isinstance(flow, Flow) or flow.aggregate is None or flow.aggregate.ndim > 2:
        return None
    name = subject.aggregate_name
    total = flow.aggregate.shape[1]
    values = flow.aggregate[:, : len(COLOURS)]
    shown = values.shape[1]
    names = [name] if total == 1 else [f"{name}[{index}]" for index in range(shown)]
    quantity = name if shown == total else f"{name} ({shown} of {total})"
    return _series(quantity, names, values, np.abs(values).max())


def draw_series(axes: Axes, series: TimeSeries, reference: TimeSeries | None = None) -> None:
    """Draw the curves against the step, and those of ``reference`` over them in black."""
    for index, (name, curve) in enumerate(series.curves.items()):
        # A value without a defined neighbour makes no line, so it needs a marker.
        marker = "o" if len(curve) == 1 or np.isnan(curve).any() else ""
        colour = series.colours[index % len(series.colours)]
        axes.plot(curve, label=name, **series_style(index, marker=marker, color=colour))
    if reference:
        axes.plot(np.column_stack([*reference.curves.values()]), **REFERENCE)
    axes.set_ylabel(series.quantity)
    widen(axes, series.least_span)
    if series.needs_names:
        legend_above(axes)
    step_axis(axes)


def widen(axes: Axes, least_span: float) -> None:
    """Make the vertical axis span at least so much, and write its ticks in full."""
    low, high = axes.get_ylim()
    if high - low < least_span:
        middle = (low + high) / 2
        axes.set_ylim(middle - least_span / 2, middle + least_span / 2)
    axes.ticklabel_format(axis="y", style="plain", useOffset=False)


def step_axis(axes: Axes) -> None:
    """Label the horizontal axis with whole steps."""
    axes.set_xlabel("step")
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5], min_n_ticks=1))
