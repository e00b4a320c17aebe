"""A solution's policy and mean field as the keys and arrays of its file (docs/file-format.md).

Functions named ``_…_keys`` and ``_…_parts`` prepare what is written, and those named ``_stored_…``
rebuild an object from what was read.
"""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete

from agents.results import storage
from mfg_env.basics.checks import Array
from mfg_env.basics.trees import Tree
from mfg_env.definition.spaces.action_distributions import distribution_of
from mfg_env.definition.spaces.actions import actions_of
from mfg_env.definition.spaces.domains import same_space
from mfg_env.definition.spaces.flows import Flow
from mfg_env.definition.spaces.grids import Grid
from mfg_env.definition.spaces.layouts import StateLayout
from mfg_env.definition.spaces.measures import (
    Measure,
    aggregate_of,
    trusted_measure,
    with_aggregate,
)
from mfg_env.definition.spaces.nodes import AllStates, Nodes
from mfg_env.definition.spaces.state_spaces import states_in, states_of
from mfg_env.definition.spaces.timed_states import TimedStates, timed_states_of
from mfg_env.policies.networks import NetworkStrategy
from mfg_env.policies.strategy import Strategy
from mfg_env.policies.tables import TableStrategy

#: A part of the JSON header, or arrays by their names.
Keys = dict[str, Any]


def _layout_keys(layout: StateLayout) -> Keys:
    """The header's keys for the bounds, the kinds and the names of the states' coordinates."""
    kinds = {"periodic": layout.periodic, "discrete": layout.is_discrete, "names": layout.names}
    return {"low": layout.low, "high": layout.high} | kinds


def _stored_layout(saved: Keys) -> StateLayout:
    """The layout of the states' coordinates, which is a plain Box if only bounds were stored."""
    layout = StateLayout.plain(saved["low"], saved["high"])
    if "periodic" not in saved:
        return layout
    periodic = tuple(saved["periodic"])
    discrete = tuple(saved["discrete"])
    names = tuple(saved["names"])
    return StateLayout(layout.low, layout.high, periodic, discrete, names)


def _grid_keys(grid: Grid) -> Keys:
    """The header's keys for a grid.

    Version 1 of the format holds only evenly spaced nodes on a plain Box. Any other grid needs
    version 2, with the layout and with the nodes of each uneven axis.
    """
    layout = grid.layout
    even: Keys = {"low": layout.low, "high": layout.high, "shape": grid.shape}
    if grid == Grid(StateLayout.plain(layout.low, layout.high), grid.shape):
        return {"grid": even}
    nodes = [None if isinstance(ticks, int) else ticks for ticks in grid.ticks]
    return {"grid": even | _layout_keys(layout) | {"nodes": nodes}, "version": 2}


def _stored_grid(saved: Keys) -> Grid:
    """The grid that a header describes. An axis without stored nodes is evenly spaced."""
    shape = saved["shape"]
    axes = zip(shape, saved.get("nodes", [None] * len(shape)), strict=True)
    layout = _stored_layout(saved)
    ticks = tuple(n if nodes is None else tuple(nodes) for n, nodes in axes)
    return Grid(layout, ticks)


def _space_keys(space: Any) -> Keys:
    """The keys that describe a Box or a Discrete space."""
    if isinstance(space, Discrete):
        return {"n": space.n}
    return {"low": space.low, "high": space.high, "dtype": space.dtype.name}


def _stored_space(saved: Keys) -> Any:
    """The space that ``_space_keys`` described, or the Dict of such ``parts``."""
    if "parts" in saved:
        return Dict([(part["name"], _stored_space(part)) for part in saved["parts"]])
    if "n" in saved:
        return Discrete(saved["n"])
    low = np.array(saved["low"], dtype=saved["dtype"])
    high = np.array(saved["high"], dtype=saved["dtype"])
    return Box(low, high, dtype=low.dtype.type)


def _inferred_space(table: Array, action_set: Array | None) -> Box | Discrete:
    """The action space of a table whose file does not name one.

    It is Discrete, or the float32 Box that spans the Box actions in ``action_set`` (S, k, m).
    """
    if action_set is None:
        return Discrete(table.shape[1])
    # The bounds are rounded inwards, so that this Box lies within any that holds all the actions.
    least = action_set.min(axis=(0, 1))
    most = action_set.max(axis=(0, 1))
    low = least.astype(np.float32)
    high = most.astype(np.float32)
    low = np.where(low < least, np.nextafter(low, np.inf), low)
    high = np.where(high > most, np.nextafter(high, -np.inf), high)
    return Box(np.minimum(low, high), np.maximum(low, high))


def _table_parts(policy: TableStrategy) -> tuple[Keys, Keys]:
    """The header's keys and the arrays for a policy that is a table."""
    header: Keys = {}
    nodes = policy.stage_nodes
    box = policy.actions.space
    if isinstance(nodes, Grid):
        header |= _grid_keys(nodes)
    if isinstance(policy.states, TimedStates):
        header |= {"horizon": policy.states.steps, "version": 2}
    labels = {"labels": policy.game_states.labels, "action_labels": policy.actions.labels}
    header |= {key: names for key, names in labels.items() if names}
    inferred = _inferred_space(policy.table.weights, policy.table.action_set)
    # What ``load`` inferred for a file without this key must not be saved as a fact.
    if isinstance(box, Box) and not (same_space(box, inferred) and box.dtype == inferred.dtype):
        header["action_space"] = _space_keys(box)
    if isinstance(box, Dict):
        parts = [{"name": name} | _space_keys(part) for name, part in box.items()]
        header |= {"action_space": {"parts": parts}, "version": 3}
    arrays = {"policy": policy.table.weights, "menu": policy.table.action_set}
    if isinstance(policy.states, TimedStates) and policy.states.tree.n_shocks:
        tree = policy.states.tree
        header |= {"shocks": tree.n_shocks, "version": 4}
        arrays["histories"] = np.column_stack([tree.parents, tree.shocks, tree.odds])
    return header, arrays


def _stored_tree(header: Keys, arrays: Keys) -> Tree | None:
    """The stages of a file with a horizon: the histories of its shocks, or else a chain."""
    if "shocks" not in header:
        return Tree.chain(header["horizon"]) if "horizon" in header else None
    parents, shocks, odds = arrays["histories"].T
    is_ordered = (np.diff(parents) >= 0).all() and (parents < np.arange(len(parents))).all()
    has_shocks = np.isin(shocks, range(header["shocks"])).all()
    if not (is_ordered and has_shocks and parents[0] == -1):
        raise ValueError("its histories do not form a tree")
    return Tree(parents.astype(int), odds.copy(), shocks.astype(int), header["shocks"])


def _network_parts(policy: NetworkStrategy) -> tuple[Keys, Keys]:
    """The header's keys and the arrays for a policy that is a network."""
    assert policy.states.layout is not None
    network = _layout_keys(policy.states.layout) | {"activations": policy.activations}
    header: Keys = {"network": network, "version": 2}
    box = policy.actions.space
    if isinstance(box, Box):
        header["action_space"] = _space_keys(box)
    layers = {f"layer_{index}": layer for index, layer in enumerate(policy.layers)}
    return header, layers


def parts_of(policy: Strategy | None) -> tuple[Keys, Keys]:
    """The header's keys and the arrays for a policy."""
    if isinstance(policy, NetworkStrategy):
        return _network_parts(policy)
    if not isinstance(policy, TableStrategy):
        raise TypeError("This solution's policy was replaced by one that is not a table.")
    return _table_parts(policy)


def steady_state_arrays(mean_field: Measure) -> Keys:
    """The arrays for the steady state of a transition path; none for any other mean field."""
    if not isinstance(mean_field, Flow) or mean_field.steady_state is None:
        return {}
    rest = mean_field.steady_state
    return {"steady_weights": rest.weights, "steady_aggregate": aggregate_of(rest)}


def _stored_law(
    arrays: Keys, layout: StateLayout | None, on_grid: bool, tree: Tree | None
) -> Measure:
    """The stored mean field with its aggregate: one law, or with a horizon a flow of T + 1 laws."""
    points = arrays["points"]
    weights = arrays["weights"]
    aggregate = arrays.get("aggregate")
    rows = [weights] if tree is None else list(weights.reshape(len(tree), len(points)))
    for row in rows:
        # This only validates. The result is dropped, since it may round the weights again.
        Measure(points, row)
    first = trusted_measure(points, rows[0], layout, on_grid)
    if tree is None:
        return with_aggregate(first, aggregate)
    rest = None
    if "steady_weights" in arrays:
        Measure(points, arrays["steady_weights"])
        law = trusted_measure(points, arrays["steady_weights"], layout, on_grid)
        rest = with_aggregate(law, arrays.get("steady_aggregate"))
    return Flow(first, weights, aggregate, rest, tree=tree)


def _stored_table(header: Keys, arrays: Keys) -> tuple[Strategy, Measure]:
    """The policy and the mean field of a file whose policy is a table."""
    nodes: Nodes = _stored_grid(header["grid"]) if "grid" in header else AllStates(arrays["points"])
    layout = nodes.layout if isinstance(nodes, Grid) else None
    tree = _stored_tree(header, arrays)
    law = _stored_law(arrays, layout, layout is not None, tree)
    states = states_in(layout) if layout else states_of(nodes.space, labels=header.get("labels"))
    if tree is not None:
        states = timed_states_of(states, tree)
        nodes = states.layers(nodes)
    table = arrays["policy"]
    action_set = arrays.get("menu")
    box = header.get("action_space")
    storage.check_table(table, action_set, len(nodes))
    space: Box | Discrete | Dict
    if box and action_set is not None:
        space = _stored_space(box)
    else:
        space = _inferred_space(table, action_set)
    actions = actions_of(space, header.get("action_labels"))
    return TableStrategy(states, actions, nodes, distribution_of(table, action_set), law), law


def _stored_network(header: Keys, arrays: Keys) -> tuple[Strategy, Measure]:
    """The policy and the mean field of a file whose policy is a network."""
    layout = _stored_layout(header["network"])
    activations = header["network"]["activations"]
    layers = [arrays[f"layer_{i}"] for i in range(len(activations))]
    box = header.get("action_space")
    actions = actions_of(_stored_space(box) if box else Discrete(layers[-1].shape[1]))
    network = NetworkStrategy(states_in(layout), actions, layers, activations)
    law = _stored_law(arrays, layout, on_grid=False, tree=None)
    network.mean_field = law
    network.choice(law.points[:1])  # Fails if the layers do not fit together.
    return network, law


def stored_pair(header: Keys, arrays: Keys) -> tuple[Strategy, Measure]:
    """The policy and the mean field of a file."""
    if "network" in header:
        return _stored_network(header, arrays)
    return _stored_table(header, arrays)
