"""From a user's ``grid`` and ``initial`` to the ``Problem`` that a solver is given."""

import numpy as np
from numpy.typing import ArrayLike

from agents.models.base import Model
from agents.models.class_masses import SAME_CLASS_MASS, class_masses_of
from agents.planning.core.problem import BestPair, Problem
from agents.results.record import Record
from agents.results.solution import Solution, table_strategy_of
from mfg_env.basics.checks import (
    Array,
)
from mfg_env.definition.game.base import Game, field_of, graph_of, starts_uniform
from mfg_env.definition.game.support import (
    kind_of,
)
from mfg_env.definition.spaces.flows import law_of_stage
from mfg_env.definition.spaces.grids import GridSize
from mfg_env.definition.spaces.labelled import ordered_array
from mfg_env.definition.spaces.measures import MeasureLike, vector_of
from mfg_env.policies.reading import strategy_of

#: The settings that are no fields of a ``Problem``.
_NOT_IN_PROBLEM = ("max_iter", "time_limit", "starts", "seed")


def grid_for(game: Game, grid: GridSize, initial: MeasureLike | Solution | None) -> GridSize:
    """The user's grid, or else the nodes of the solution to start from."""
    if grid is None and isinstance(initial, Solution) and kind_of(game).states != "Discrete":
        return table_strategy_of(initial).nodes
    return grid


def may_adapt(game: Game, grid: GridSize) -> bool:
    """Whether the nodes are free to move: no grid is given, nor a steady state with its own."""
    return grid is None and graph_of(game).terminal_value is None


def problem_of(
    model: Model, record: Record, initial: MeasureLike | Solution | None, best: BestPair
) -> Problem:
    """The problem that a method gets: its options, its start, and the class masses to keep.

    A solution as ``initial`` gives its policy, prices and Q too. A start whose class masses differ
    from the game's is rescaled, with a warning.
    """
    options = {key: value for key, value in record.settings.items() if key not in _NOT_IN_PROBLEM}
    if options.get("initial_q") is not None:
        options["initial_q"] = _checked_q(model, options["initial_q"])
    _ = model.scale  # Computed here, since the class masses need the same costly MDP.
    if initial is None:
        start = model.initial()
        return Problem(model, class_masses_of(model, start), record, start, best=best, **options)
    choice = prices = None
    if isinstance(initial, Solution):
        strategy = strategy_of(model.game, initial.policy)
        choice = strategy.at_nodes(model.nodes, law_of_stage(initial.mean_field, 0))
        wants_q = "initial_q" in options and options["initial_q"] is None
        if wants_q and model.discount == 1:
            # With several closed classes, a stored Q may include a large multiple of the gain,
            # which value iteration would take thousands of steps to remove.
            wants_q = class_masses_of(model, model.initial()).ends == 1
        if wants_q and initial.q is not None and table_strategy_of(initial).nodes == model.nodes:
            options["initial_q"] = _checked_q(model, initial.q)
        if model.rules.coupling.market:
            prices = vector_of(field_of(model.game, initial.mean_field), np.empty(0))
        initial = initial.mean_field
    mu = model.on_nodes(graph_of(model.game).law(initial, "initial"))
    record.settings["initial"] = mu
    class_masses = class_masses_of(model, mu if starts_uniform(model.game) else model.initial())
    # Where players can choose their closed class, a solution may have any class masses that some
    # policy reaches. A law without a policy must have those of the initial law.
    if choice is None:
        mismatch = np.abs(class_masses.with_start_masses(mu) - mu).sum()
    else:
        mismatch = class_masses.error(mu)
    if mismatch > SAME_CLASS_MASS:
        mu = class_masses.with_start_masses(mu)
        record.warnings.append(
            "The start has other shares than game.initial in classes of states that no action "
            "leaves, and was scaled to the game's. For other shares, change game.initial."
        )
    return Problem(
        model,
        class_masses,
        record,
        mu,
        warm=True,
        choice=choice,
        prices=prices,
        best=best,
        **options,
    )


def _checked_q(model: Model, value: ArrayLike) -> Array:
    """A user's ``initial_q`` as an array (S, A), or (S, 1) if only its minimum was given."""
    q = ordered_array("initial_q", value, model.rules.states, model.rules.actions)
    n = model.n_states
    shapes = [(n,), (n, 1), (n, model.q_width)]
    if q.shape not in shapes or not np.isfinite(q.reshape(n, -1).min(axis=1)).all():
        raise ValueError(
            f"initial_q must have shape {shapes[-1]} or {shapes[0]}, with a finite minimum in "
            f"every state; got shape {q.shape}."
        )
    return q.reshape(n, -1)
