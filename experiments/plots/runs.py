"""The figure of a simulation."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.common.display import heading
from experiments.common.distances import distances_of
from experiments.plots.laws import draw_law
from experiments.plots.style import COLOURS, legend_above, new_figure, without_tex
from mfg_env import Measure, Run
from mfg_env.basics.checks import Array
from mfg_env.definition.game.base import rules_of
from mfg_env.definition.spaces.measures import trusted_measure
from mfg_env.definition.spaces.state_spaces import states_in
from mfg_env.players.run import law_at

#: The bins on each axis of the players' histogram, in 1, 2 and 3 dimensions. With more bins it
#: would show mostly noise.
_BINS = (61, 31, 15)


@without_tex
def run_figure(run: Run, mean_field_step_cost: float | None = None) -> Figure:
    """Draw the final empirical law e_T, W1 from e_t to the mean field, and each step's mean cost.

    The distances are left out if the run has no mean field. ``mean_field_step_cost`` is the cost of
    a step in the mean-field game, which is drawn as a horizontal line.
    """
    states = rules_of(run.game).states
    law = run.mean_field
    title = f"{run.n_players:,} players in {heading(run.game)}"
    figure, (row,) = new_figure(1, 2 if law is None else 3, title)
    columns = slice(None)
    if states.layout and not states.has_nodes:  # Only two coordinates can be seen.
        columns = slice(2)
        states = states_in(states.layout.only(columns))
    bins = states.coarse_nodes(_BINS)

    def binned(measure: Measure) -> Measure:
        return bins.measure(
            bins.project(trusted_measure(measure.points[:, columns], measure.weights))
        )

    names = "players at the end", "mean field"
    final_empirical = binned(run.measure(-1))
    final_law = binned(law_at(run, law, len(run.step_costs))) if law else None
    draw_law(row[0], states, final_empirical, final_law, names)
    if law is None:
        row[0].set_title(names[0], fontsize=10)
    else:
        times, distances = distances_of(run, law)
        band = distances.min(axis=0), distances.max(axis=0)
        _curve(row[1], times, distances.mean(axis=0), band, "mean and range of the runs")
        row[1].set(ylabel="W1 to the mean field", ylim=(0, None))
    mean = run.step_costs
    error = np.nan_to_num(run.step_cost_errors)
    band = mean - 2 * error, mean + 2 * error
    _curve(row[-1], np.arange(len(mean)), mean, band, "players, ± 2 standard errors")
    if mean_field_step_cost is not None:
        row[-1].axhline(
            mean_field_step_cost, color="black", linestyle="--", linewidth=1.2, label="mean field"
        )
    row[-1].set_ylabel("mean cost of a step")
    for axes in row[1:]:
        legend_above(axes)
    return figure


def _curve(axes: Axes, steps: Array, values: Array, band: tuple[Array, Array], label: str) -> None:
    """Draw values against the step, in a shaded band given by its lower and upper edge."""
    axes.plot(steps, values, color=COLOURS[0], label=label)
    axes.fill_between(steps, *band, color=COLOURS[0], alpha=0.2, linewidth=0)
    axes.set_xlabel("step")
