"""Errors against iterations or samples."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from agents import Guarantee, Solution, solve
from agents.results.solution import ERRORS
from experiments.common.display import heading, modulus_symbol
from experiments.plots.style import FLOOR, legend_above, new_figure, series_style, text, without_tex
from mfg_env import Game
from mfg_env.basics.checks import Array

#: The errors that a study draws for each method: the exploitability and the stationarity error.
#: The long-run error is left out, since some saved runs lack it.
_COMPARED = ERRORS[:2]
#: A log axis whose ends differ by less than this factor may have fewer than two ticks. It is
#: extended to whole powers of ten.
_NARROW = 100

#: The settings of value iteration when it is drawn against its guarantee. It runs almost to
#: rounding error, so that its rate of convergence shows.
_DRAWN_RUN: dict[str, Any] = {"max_iter": 200, "tol": 1e-12}


def curve(solution: Solution, error: str) -> tuple[Array, Array]:
    """The samples or iterations at which an error was computed, and its values."""
    steps = [step for step in solution.history if not math.isnan(step.exploitability)]
    x = np.array([step.samples or step.iteration for step in steps])
    return x, np.array([getattr(step, error) for step in steps]).clip(FLOOR)


def _errors_of(solution: Solution, errors: tuple[str, ...]) -> tuple[str, ...]:
    """The errors worth drawing. With a horizon, all but the exploitability are only rounding."""
    return errors if solution.horizon is None else ("exploitability",)


def _format_error_axes(axes: Axes, learner: bool, longest: float) -> None:
    """Set up a panel of errors on a log scale, against a learner's samples or else iterations.

    ``longest`` is the last iteration that is drawn. Long runs get a log scale for iterations too.
    """
    axes.set(xlabel="sampled transitions" if learner else "iteration", yscale="log")
    low, high = axes.get_ylim()
    if high < _NARROW * low:
        axes.set_ylim(10 ** math.floor(math.log10(low)), 10 ** math.ceil(math.log10(high)))
    axes.set_yticks([], minor=True)
    if learner:
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    elif longest > 100:
        axes.set_xscale("log")
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.25)


def draw_history(axes: Axes, solution: Solution) -> None:
    """Draw the exploitability, the stationarity error and the long-run error during one run."""
    for index, error in enumerate(_errors_of(solution, ERRORS)):
        x, y = curve(solution, error)
        axes.plot(
            x,
            y,
            label=error.replace("long_run", "long-run").replace("_", " "),
            markersize=3,
            **series_style(index),
        )
    _format_error_axes(axes, solution.samples > 0, x[-1])
    legend_above(axes)


@without_tex
def curves_figure(title: str, runs: dict[str, list[Solution]], order: list[str]) -> Figure:
    """Each method's errors during its runs: the median over seeds, in a band over their range.

    ``runs`` has each method's solutions, one a seed. Solvers and learners get a row of panels each.
    A method's place in ``order`` sets its style, so that it looks the same in every figure.
    """
    kinds = sorted({solutions[0].samples > 0 for solutions in runs.values()})
    errors = _errors_of(next(iter(runs.values()))[0], _COMPARED)
    width = 4.4 if len(errors) > 1 else 6.4
    figure, grid = new_figure(len(kinds), len(errors), title, (width, 3.0))
    for is_learner_row, row in zip(kinds, grid, strict=True):
        for axes, error in zip(row, errors, strict=True):
            longest = 0
            for name, solutions in runs.items():
                if (solutions[0].samples > 0) != is_learner_row:
                    continue
                x = curve(solutions[0], error)[0]
                style = series_style(order.index(name))
                ys = np.array([np.interp(x, *curve(run, error)) for run in solutions])
                marker_spacing = max(len(x) // 8, 1)
                axes.plot(
                    x,
                    np.median(ys, 0),
                    label=text(name, 30),
                    markevery=marker_spacing,
                    markersize=4 if len(x) > 1 else 8,
                    **style,
                )
                axes.fill_between(
                    x, ys.min(0), ys.max(0), color=style["color"], alpha=0.2, linewidth=0
                )
                longest = max(longest, x[-1])
            _format_error_axes(axes, is_learner_row, longest)
            axes.set_ylabel(error.replace("_", " "))
        row[-1].legend(fontsize=8, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


@without_tex
def contraction_figure(game: Game, solution: Solution, guarantee: Guarantee) -> Figure:
    """The measured steps of value iteration, beside the theorem's bound if it gives one."""
    figure, ((axes,),) = new_figure(1, 1, heading(game), (5.6, 4.0))
    steps = np.array([step.distance for step in solution.history]).clip(FLOOR)
    n = np.arange(1, len(steps) + 1)
    axes.plot(n, steps, label="measured", markersize=4, **series_style(0))
    if guarantee.applies:
        symbol = modulus_symbol(game)
        k = guarantee.modulus
        label = f"bound: first step × {symbol}ⁿ⁻¹, {symbol} = {k:.4g} ({guarantee.kind})"
        axes.plot(n, steps[0] * k ** (n - 1), "--", color="black", label=label)
    else:
        axes.set_title("The theorem gives no bound for this game", fontsize=9)
    _format_error_axes(axes, False, 0)
    axes.set(xlabel="iteration n", ylabel="length of the step in Q and μ")
    axes.legend(fontsize=9, frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.17))
    return figure


def guarantee_figure(game: Game, guarantee: Guarantee) -> Figure:
    """Run value iteration on the game, and draw its steps against the guarantee's bound."""
    run = solve(game, method="value_iteration", strict=False, **_DRAWN_RUN)
    return contraction_figure(game, run, guarantee)
