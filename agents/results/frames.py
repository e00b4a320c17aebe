"""A solution as a tidy table, with a row for each state at each stage."""

from typing import Any

import numpy as np

from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution
from mfg_env.definition.spaces.actions import Actions, NamedActions
from mfg_env.definition.spaces.flows import Flow
from mfg_env.definition.spaces.measures import Measure
from mfg_env.definition.spaces.states import States
from mfg_env.policies.strategy import Strategy
from mfg_env.policies.tables import TableStrategy

Columns = dict[str, Any]
#: A part of the state with one of these names gets a prefix, so that no column hides another.
_RESERVED = ("step", "scenario", "chance", "mass", "value", "toll")
#: So does a part whose name begins with one of these.
_PREFIXES = ("policy_", "toll_")


def columns_of(
    strategy: Strategy, mean_field: Measure, q: Array | None, tolls: Array | None
) -> Columns:
    """The columns of the table, in their order. What does not exist at step T is NaN there."""
    n = len(mean_field.points)
    n_stages = mean_field.weights.size // n
    if isinstance(strategy, TableStrategy):
        states = strategy.game_states
        policy = _policy_columns(strategy.actions, strategy.table)
        policy = {name: strategy.states.shaped(column) for name, column in policy.items()}
    else:
        states = strategy.states
        policy = _policy_columns(strategy.actions, strategy.choice(mean_field.points))

    def padded(values: Array) -> Array:
        return np.append(values, np.full(n_stages * n - values.size, np.nan))

    columns = {name: column.repeat(n) for name, column in _stage_columns(mean_field).items()}
    parts = _state_columns(states, mean_field.points)
    for name, column in parts.items():
        heading = name
        while (
            heading in _RESERVED
            or heading.startswith(_PREFIXES)
            or (heading != name and heading in parts)
        ):
            heading = f"state_{heading}"
        columns[heading] = np.tile(column, n_stages)
    columns["mass"] = mean_field.weights.ravel().copy()
    for name, column in policy.items():
        columns[f"policy_{name}"] = padded(column)
    columns["value"] = padded(np.empty(0) if q is None else q.min(axis=-1))
    if tolls is not None:
        names = strategy.actions.names
        headings = ["toll"] if tolls.shape[-1] == 1 else [f"toll_{name}" for name in names]
        for index, heading in enumerate(headings):
            columns[heading] = padded(tolls[..., index])
    return columns


def _policy_columns(actions: Actions, choice: ActionDistribution) -> Columns:
    """Each Discrete action's probability, or each coordinate's mean in a Box.

    A Discrete part of named actions has the probability of each of its values.
    """
    levels = actions.layout.levels if isinstance(actions, NamedActions) else {}
    columns = {}
    for index, (name, mean) in enumerate(zip(actions.names, choice.mean().T, strict=True)):
        if index not in levels:
            columns[name] = mean
        for level in range(levels.get(index, 0)):
            is_taken = choice.options()[:, :, index] == level
            columns[f"{name}_{level}"] = (choice.weights * is_taken).sum(axis=1)
    return columns


def _stage_columns(mean_field: Measure) -> Columns:
    """Each stage's step, and under common noise the shocks up to it and their chance."""
    if not isinstance(mean_field, Flow):
        return {}
    tree = mean_field.tree
    if not tree.n_shocks:
        return {"step": tree.times}
    histories: list[str] = []
    for parent, shock in zip(tree.parents.tolist(), tree.shocks.tolist(), strict=True):
        histories.append(str(shock) if parent < 0 else f"{histories[parent]},{shock}")
    return {"step": tree.times, "scenario": np.array(histories, object), "chance": tree.chances}


def _state_columns(states: States, points: Array) -> Columns:
    """Each point's coordinates by name. Finitely many states have a label or a number first."""
    layout = states.layout
    if layout is None:
        columns: Columns = {"state": np.array(states.labels or range(len(points)))}
        if states.coordinates is not None:
            several = points.shape[1] > 1
            for axis, values in enumerate(points.T):
                columns[f"coordinate[{axis}]" if several else "coordinate"] = values
        return columns
    return {
        layout.label(axis): values.astype(int) if layout.is_discrete[axis] else values
        for axis, values in enumerate(points.T)
    }
