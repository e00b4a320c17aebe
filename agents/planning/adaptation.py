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
from agents.models.gridding.placement import placed
from agents.planning.diagnostics import Attempt
from agents.results.record import Record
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


def _solved_again(
    earlier: Attempt, model: Model, record: Record, solve_on: Callable[..., Attempt]
) -> Attempt:
    """The attempt on a new grid. A horizon's Box actions start from the earlier solution."""
    if model.game.horizon is None or model.rules.actions.kind == "Discrete":
        return solve_on(model, record)
    latest = solve_on(model, record, initial=earlier.solution)
    if "initial" not in earlier.record.settings:  # The settings record the user's start alone.
        record.settings.pop("initial", None)
    return latest


def adapted(best: Attempt, solve_on: Callable[..., Attempt]) -> Attempt:
    """Solve again on adapted grids, and return the attempt with the least error of the grid.

    ``best`` is the attempt on the even grid. It is returned as it is if it has no grid or has not
    converged.
    """
    for moves in range(_MOST_MOVES):
        model = best.model
        nodes = model.stage_nodes
        if not (isinstance(nodes, Grid) and best.solution.converged and best.score):
            break
        is_on_a_line = len(nodes.lines) == 1
        is_quick = is_on_a_line and model.game.horizon is None
        # The check cannot see that a choice between branches changes only from node to node.
        has_thresholds = is_quick and model.has_discrete_choice
        is_good = best.error <= (_GOOD_IF_QUICK if is_quick else WARNED)
        if is_good and (moves or not has_thresholds):
            break
        record = best.record.afresh()
        record.note(_MOVED)
        grid = _placed_grid(model, best.score)
        is_far_off = best.error > (WARNED / 2 if moves else _FAR_OFF)
        if is_on_a_line and is_far_off and (moves or not is_quick):
            grid = grid.resized(2)
        previous = best
        latest = _solved_again(best, build_model(model.game, grid), record, solve_on)
        error_to_beat = WARNED if is_good else best.error
        if latest.solution.converged and latest.check and latest.error < error_to_beat:
            best = latest
        if best is previous or (moves and best.error > _PROGRESS * previous.error):
            break
    return best
