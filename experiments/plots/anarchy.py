"""The figure of an equilibrium beside the social optimum."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from agents import PriceOfAnarchy
from experiments.plots.scenarios import tree_with_shocks
from experiments.plots.solutions import draw_pair, pairs_figure
from experiments.plots.style import new_figure, text, title_above, without_tex
from experiments.plots.subjects import Subject


@without_tex
def anarchy_figure(subject: Subject, found: PriceOfAnarchy) -> Figure:
    """Draw the two laws side by side on one scale, and each one's policy below it.

    Under common noise each solution has a row of panels instead.
    """
    title = subject.title
    if not math.isnan(found.ratio):
        title += f"\nprice of anarchy {found.ratio:.5g}"
    planned = "social optimum" if found.path is None else "planner's steady state"
    way = "" if found.path is None else " with the way there"
    solutions = {
        f"equilibrium: cost {found.equilibrium_cost:.5g}": found.equilibrium,
        f"{planned}: cost {found.optimal_cost:.5g}{way}": found.optimum,
    }
    if tree_with_shocks(found.optimum):
        return pairs_figure(subject, solutions, title=title)
    figure, (laws, policies) = new_figure(2, 2, title, (4.4, 2.8))
    for above, below, (name, solution) in zip(laws, policies, solutions.items(), strict=True):
        draw_pair(above, below, subject, solution, None)
        title_above(above, text(name, 45), fontsize=10, fontweight="bold")
    for row in laws, policies:
        _share_limits(row)
    return figure


def _share_limits(row: list[Axes]) -> None:
    """Give panels the same limits, which are wide enough for each of them."""
    across = np.array([axes.get_xlim() for axes in row])
    upward = np.array([axes.get_ylim() for axes in row])
    for axes in row:
        axes.set_xbound(across.min(), across.max())
        axes.set_ybound(upward.min(), upward.max())
