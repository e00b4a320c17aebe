"""Adapts the default grid: it is even at first, and its nodes are moved while the error falls.

In one dimension the cells are doubled too, if moving the nodes has left an error near the threshold
of the warning. With a horizon, one grid serves all steps, and follows the players over their path.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from agents.evaluation.grid_check import WARNED
from agents.evaluation.score import Score
from agents.models import build_model
from agents.models.base import Model
from agents.models.class_masses import ClassMasses
from agents.models.gridding.placement import placed
from agents.planning.diagnostics import Attempt
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.grids import Grid

#: In a stationary game on a line, a relative error up to this is not worth another solve. Other
#: solves take far longer, and are repeated only for an error that would be warned of.
_GOOD_IF_QUICK = 1e-3
#: With a horizon and an error above this, the first move doubles the cells too, to spare a solve.
_FAR_OFF = 0.1
#: The most solves after the first.
_MOST_MOVES = 3
#: From the second move on, adaptation ends if a move leaves more than this share of the error.
_PROGRESS = 0.5
#: The number of next states that are sampled to see whether a coordinate takes only a few values.
_LANDINGS = 10_000
_MOVED = "The nodes of the grid were moved to where the players are; mean_field.points has them."


def _landings(model: Model, scored: Score) -> Array:
    """Next states (n, d) under the real dynamics, from random nodes."""
    rng = np.random.default_rng(0)
    frozen = model.rules.freeze(model.measure(scored.field))
    nodes = rng.integers(model.n_states, size=_LANDINGS)
    noise = model.rules.noise(_LANDINGS, rng)
    return frozen.moved(model.nodes.states[nodes], scored.choice.likeliest()[nodes], noise)


def _placed_grid(model: Model, scored: Score) -> Grid:
    """A grid whose nodes suit a solution on the model's present one."""
    stages = len(model.stages)
    laws = scored.mu.reshape(stages, -1) * stages
    values = scored.optimum.values.bias.reshape(stages, -1)
    landings = _landings(model, scored) if stages == 1 else None
    return placed(cast(Grid, model.stage_nodes), laws, values, landings)


def _is_quick(model: Model) -> bool:
    """Whether the game is stationary and on a line, so that another solve costs little."""
    return model.game.horizon is None and len(cast(Grid, model.stage_nodes).lines) == 1


def _is_good(attempt: Attempt) -> bool:
    """Whether the error of an attempt's grid is not worth another solve."""
    return attempt.error <= (_GOOD_IF_QUICK if _is_quick(attempt.model) else WARNED)


def _next_grid(attempt: Attempt, doubled_above: float) -> Grid:
    """The grid that suits a solution. A line gets twice the cells if the error is that large."""
    grid = _placed_grid(attempt.model, cast(Score, attempt.score))
    return grid.resized(2) if len(grid.lines) == 1 and attempt.error > doubled_above else grid


def _solved_again(earlier: Attempt, grid: Grid, solve_on: Callable[..., Attempt]) -> Attempt:
    """The attempt on a new grid, from the earlier solution where that is a valid start.

    Discrete actions change in whole steps between grids, and so would the masses of classes.
    """
    model = build_model(earlier.model.game, grid)
    record = earlier.record.afresh()
    record.note(_MOVED)
    has_classes = cast(ClassMasses, earlier.class_masses).ends > 1
    if has_classes or model.rules.actions.kind == "Discrete":
        return solve_on(model, record)
    latest = solve_on(model, record, initial=earlier.solution)
    if "initial" not in earlier.record.settings:  # The settings record the user's start alone.
        record.settings.pop("initial", None)
    return latest


def _better(earlier: Attempt, latest: Attempt) -> Attempt:
    """``latest`` if it has converged and lowers the error, or keeps a good one from a warning."""
    error_to_beat = WARNED if _is_good(earlier) else earlier.error
    is_better = latest.solution.converged and latest.check and latest.error < error_to_beat
    return latest if is_better else earlier


def adapted(even: Attempt, solve_on: Callable[..., Attempt]) -> Attempt:
    """Solve again on adapted grids, and return the attempt with the least error of the grid.

    ``even`` is the attempt on the even grid. It is returned as it is if it has no grid or has not
    converged.
    """
    model = even.model
    if not (isinstance(model.stage_nodes, Grid) and even.solution.converged and even.score):
        return even
    # The check cannot see that a choice between branches changes only from node to node.
    has_thresholds = _is_quick(model) and model.has_discrete_choice
    if _is_good(even) and not has_thresholds:
        return even
    grid = _next_grid(even, doubled_above=np.inf if _is_quick(model) else _FAR_OFF)
    best = _better(even, _solved_again(even, grid, solve_on))
    if best is even:
        return even
    for _ in range(_MOST_MOVES - 1):
        if _is_good(best):
            break
        previous = best
        grid = _next_grid(previous, doubled_above=WARNED / 2)
        best = _better(previous, _solved_again(previous, grid, solve_on))
        if best.error > _PROGRESS * previous.error:
            break
    return best
