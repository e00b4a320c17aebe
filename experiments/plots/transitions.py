"""A transition path, as deviations from the steady state that it leads to."""

import numpy as np
from matplotlib.figure import Figure

from agents import Solution
from experiments.plots.states import shown_points
from experiments.plots.style import new_figure
from experiments.plots.subjects import Subject
from experiments.plots.time_series import (
    FEW_STATES,
    SMALLEST_SIZE,
    TimeSeries,
    action_series,
    aggregate_series,
    draw_series,
    state_series,
)
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.measures import Measure, aggregate_of
from mfg_env.definition.spaces.states import States

#: An axis of deviations spans at least this share of the quantity's size. The response to a small
#: shock then shows, and the errors of a solver do not.
_RESOLUTION = 1e-6
#: An axis of means spans at least this share of the change that the mass which moved could make.
#: A mean that a market holds fixed is then flat, though the market clears only to a tolerance.
_SHARE_OF_RESPONSE = 0.01


def transition_figure(title: str, subject: Subject, solution: Solution, rest: Measure) -> Figure:
    """Draw the deviations of any aggregate, of the states' means or masses, and of the law.

    The last panel has the actions themselves, since a path does not keep those of the steady state.
    """
    flow = solution.mean_field
    distances = np.abs(flow.weights - rest.weights).sum(axis=1) / 2
    deviations = [
        *_aggregate_deviations(subject, flow, rest),
        *_state_deviations(subject.states, flow, rest, distances.max()),
        TimeSeries("distance from the steady state", {"total variation": distances}, _RESOLUTION),
    ]
    figure, (row,) = new_figure(1, len(deviations) + 1, title, (3.6, 3.2))
    for axes, series in zip(row[:-1], deviations, strict=True):
        axes.update_datalim([(0, 0)])
        draw_series(axes, series)
        axes.axhline(0, color="grey", linewidth=0.6, zorder=1)
    draw_series(row[-1], action_series(subject, solution))
    return figure


def _aggregate_deviations(subject: Subject, flow: Measure, rest: Measure) -> list[TimeSeries]:
    """The deviations of the averages or prices, if the game has any."""
    series = aggregate_series(subject, flow)
    levels = aggregate_of(rest)
    if series is None or levels is None:
        return []
    size = max(np.abs(levels).max(), SMALLEST_SIZE)
    return [_from_rest(series, levels, _RESOLUTION * size)]


def _state_deviations(
    states: States, flow: Measure, rest: Measure, moved: float
) -> list[TimeSeries]:
    """The deviations of the masses of a few states, or else of the mean state if it has a meaning.

    ``moved`` is the largest total variation between a law of the flow and the steady state.
    """
    series = state_series(states, flow)[0]
    if len(flow.points) <= FEW_STATES:
        return [_from_rest(series, rest.weights, _RESOLUTION)]
    if not states.located:
        return []
    levels = shown_points(states, rest.mean()[None])[0]
    size = max(np.sqrt(rest.var().max()), SMALLEST_SIZE)
    return [_from_rest(series, levels, size * max(_RESOLUTION, _SHARE_OF_RESPONSE * moved))]


def _from_rest(series: TimeSeries, levels: Array, least_span: float) -> TimeSeries:
    """Subtract from each curve its level in the steady state, and add that level to its name.

    A level far below ``least_span`` is a solver's error, and is written as 0.
    """
    curves = {}
    for (name, curve), level in zip(series.curves.items(), levels, strict=False):
        written = level if abs(level) > _SHARE_OF_RESPONSE * least_span else 0
        curves[f"{name}, at rest {written:.4g}"] = curve - level
    return TimeSeries(f"{series.quantity} − steady state", curves, least_span)
