"""Figures of whole solutions."""

from dataclasses import replace

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from agents import Solution
from agents.results.solution import table_strategy_of
from experiments.common.display import error
from experiments.plots.convergence import draw_history
from experiments.plots.flows import at_step, draw_flow, draw_staged_policy, is_policy_an_image
from experiments.plots.laws import draw_law
from experiments.plots.policies import draw_policy
from experiments.plots.scenarios import (
    add_shock_legend,
    draw_scenarios,
    scenarios_figure,
    telling_curves,
    tree_with_shocks,
)
from experiments.plots.states import axis_name, shown_points
from experiments.plots.style import COLOURS, new_figure, text, title_above, without_tex
from experiments.plots.subjects import Subject
from experiments.plots.time_series import TimeSeries, action_series, aggregate_series, draw_series
from experiments.plots.transitions import transition_figure
from mfg_env.definition.spaces.action_distributions import ActionDistribution
from mfg_env.definition.spaces.flows import Flow
from mfg_env.definition.spaces.states import Type
from mfg_env.policies.strategy import strategy_behind
from mfg_env.policies.tables import TableStrategy

_SHOWN_PARTICLES = 2000


@without_tex
def solution_figure(subject: Subject, solution: Solution) -> Figure:
    """Draw the mean field and the policy of a solution.

    A third panel shows the errors during the run, for methods that promise one iteration.
    With a horizon, the second row shows the actions and any aggregate over time.
    A transition path is drawn as its deviations from the steady state.
    """
    if solution.kind == "sampled":
        return _particles_figure(subject, solution)
    shows_history = solution.method not in ("auto", "regularised", "social_optimum")
    verdict = "" if solution.converged else ": not converged"
    title = (
        f"{subject.title}, by {solution.method}{verdict}\n"
        f"exploitability {solution.exploitability:.1e}"
    )
    if solution.horizon is None:
        title += f", stationarity error {solution.stationarity_error:.1e}"
        title += f", long-run error {error(solution.long_run_error)}"
    flow = solution.mean_field
    if isinstance(flow, Flow) and flow.steady_state is not None:
        return transition_figure(title, subject, solution, flow.steady_state)
    if tree := tree_with_shocks(solution):
        return scenarios_figure(title, subject, solution, tree)
    parts = _parts(subject, solution)
    over_time = _over_time(subject, solution)
    n_rows = len(parts) + 1 if over_time else len(parts)
    columns = 3 if shows_history else 2
    height = 3.2 if n_rows == 1 else 2.6
    figure, rows = new_figure(n_rows, columns, title, (4.2, height))
    if shows_history:
        draw_history(rows[0][2], solution)
        for row in rows[1:]:
            row[2].remove()
    if over_time:
        _draw_over_time(rows.pop(1), over_time)
    for row, (row_subject, part) in zip(rows, parts, strict=True):
        draw_pair(row[0], row[1], row_subject, part, None)
        if row_subject is not subject:
            title_above(row[0], text(row_subject.title, 55), fontsize=9)
    return figure


@without_tex
def _particles_figure(subject: Subject, solution: Solution) -> Figure:
    """Draw a solution without a grid, whose mean field is a sample of particles.

    The left panel shows some of them in their first two coordinates. The right one shows the first
    coordinate of their mean action against the first coordinate of their state.
    """
    bound = f"exploitability at least {solution.exploitability:.1e}, by sampling"
    title = f"{subject.title}, by {solution.method}\n{bound}"
    figure, ((left, right),) = new_figure(1, 2, title, (4.2, 3.2))
    points = solution.mean_field.points[:_SHOWN_PARTICLES]
    states = subject.states
    x, y = shown_points(states, points).T[:2]
    left.scatter(x, y, 4, COLOURS[0], alpha=0.4, linewidths=0)
    left.set(xlabel=axis_name(states, 0), ylabel=axis_name(states, 1))
    strategy = strategy_behind(solution.policy)
    assert strategy is not None
    right.scatter(x, strategy.choice(points).mean()[:, 0], 4, COLOURS[1], linewidths=0)
    right.set(xlabel=axis_name(states, 0), ylabel=text(subject.actions.names[0]))
    return figure


def _parts(subject: Subject, solution: Solution) -> list[tuple[Subject, Solution]]:
    """The subject and the solution that each row of a solution's figure shows.

    A stationary game has a row for each type of player, or a single row if it has no types. A game
    with a horizon has a row for the whole flow. If its states have several dimensions, rows for the
    first, the middle and the last step follow.
    """
    if solution.horizon is None:
        by_type = [_of_type(player_type, solution) for player_type in subject.states.types]
        return by_type or [(subject, solution)]
    parts = [(subject, solution)]
    if subject.states.dimension > 1:
        for t in sorted({0, solution.horizon // 2, solution.horizon - 1}):
            step_subject = subject._replace(title=f"step {t}")
            parts.append((step_subject, at_step(solution, subject.states, t)))
    return parts


def _over_time(subject: Subject, solution: Solution) -> list[TimeSeries]:
    """The series of a solution with a horizon that the panels of its flow and policy leave out."""
    if solution.horizon is None:
        return []
    actions = [action_series(subject, solution)] if is_policy_an_image(subject, solution) else []
    aggregate = aggregate_series(subject, solution.mean_field)
    return [*actions, aggregate] if aggregate else actions


def _draw_over_time(row: list[Axes], over_time: list[TimeSeries]) -> None:
    """Draw two series in the first two panels of a row, or one series across both."""
    if len(over_time) == 1:
        place = row[0].get_subplotspec()
        assert place is not None
        row[0].set_subplotspec(place.get_gridspec()[place.rowspan.start, :2])
        row[1].remove()
    for axes, series in zip(row, over_time, strict=False):
        draw_series(axes, series)


def draw_pair(
    left: Axes, right: Axes, subject: Subject, solution: Solution, reference: Solution | None
) -> None:
    """Draw the mean field or the flow in the left panel, and the policy in the right one."""
    if solution.horizon is None:
        law = reference.mean_field if reference else None
        draw_law(left, subject.states, solution.mean_field, law)
        draw_policy(right, subject, solution, reference)
    else:
        draw_flow(left, subject.states, solution, reference)
        draw_staged_policy(right, subject, solution, reference)


def _of_type(player_type: Type, solution: Solution) -> tuple[Subject, Solution]:
    """Restrict a solution to one type of player, with μ conditioned on that type."""
    masses = solution.mean_field.weights[player_type.span]
    law = player_type.states.law(masses / masses.sum())
    probabilities = table_strategy_of(solution).table.weights[
        player_type.span, : player_type.actions.size
    ]
    table = ActionDistribution(probabilities)
    policy = TableStrategy(
        player_type.states, player_type.actions, player_type.states.nodes(), table, law
    ).policy
    subject = Subject(
        f"{player_type.name}: {masses.sum():.1%} of the players",
        player_type.states,
        player_type.actions,
    )
    return subject, replace(solution, policy=policy, mean_field=law)


@without_tex
def pairs_figure(
    subject: Subject,
    solutions: dict[str, Solution],
    references: dict[str, Solution] | None = None,
    title: str | None = None,
) -> Figure:
    """Draw the mean field and the policy of each named solution in a row of its own.

    With a horizon, further columns show the actions and any aggregate over time. The entry of
    ``references`` with the same name, if any, is drawn over the curves and bars in black.
    """
    noisy = [solution for solution in solutions.values() if tree_with_shocks(solution)]
    shown = telling_curves(subject, noisy[0]) if noisy else {}
    columns = max(_n_panels(subject, solution) for solution in solutions.values())
    width = 4.2 if columns == 2 else 3.7
    figure, grid = new_figure(len(solutions), columns, title or subject.title, (width, 2.6))
    for row, (name, solution) in zip(grid, solutions.items(), strict=True):
        reference = (references or {}).get(name)
        if tree_with_shocks(solution):
            draw_scenarios(row, subject, solution, reference, shown)
        else:
            _draw_row(row, subject, solution, reference)
        for axes in row[_n_panels(subject, solution) :]:
            axes.remove()
        title_above(row[0], text(name, 45), fontsize=10, loc="left", fontweight="bold")
    if noisy and (tree := tree_with_shocks(noisy[0])):
        add_shock_legend(figure, tree)
    return figure


def _n_panels(subject: Subject, solution: Solution) -> int:
    """How many panels a solution takes in its row of ``pairs_figure``."""
    if tree_with_shocks(solution):
        return len(telling_curves(subject, solution))
    return 2 + len(_over_time(subject, solution))


def _draw_row(
    row: list[Axes], subject: Subject, solution: Solution, reference: Solution | None
) -> None:
    """Draw the mean field and the policy, and then the series over time that those leave out."""
    draw_pair(row[0], row[1], subject, solution, reference)
    exact = {one.quantity: one for one in _over_time(subject, reference)} if reference else {}
    for axes, series in zip(row[2:], _over_time(subject, solution), strict=False):
        draw_series(axes, series, exact.get(series.quantity))
