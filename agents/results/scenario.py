"""What a solution under common noise comes to along one sequence of shocks."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mfg_env.basics.checks import Array
from mfg_env.basics.trees import Tree
from mfg_env.definition.spaces.flows import Flow
from mfg_env.definition.spaces.measures import Measure
from mfg_env.definition.spaces.timed_states import TimedStates
from mfg_env.definition.spaces.value_functions import ValueFunction
from mfg_env.policies.base.policy import Policy
from mfg_env.policies.tables import TableStrategy


@dataclass(frozen=True, eq=False, repr=False)
class Scenario:
    """The policy and the flow at each step of one sequence of shocks, which has this ``chance``.

    They have the shapes of a solution without common noise.
    """

    shocks: Array
    chance: float
    policy: Policy
    mean_field: Flow
    #: The expected cost to go, ``value(x, t=0)``, if the solution has a Q.
    value: ValueFunction | None
    #: Those of a social optimum, with a first axis for the steps.
    tolls: Array | None
    toll_rates: Array | None

    @property
    def aggregate(self) -> Array | None:
        """The array of the game's ``interaction`` at each step before T, if it has one."""
        return self.mean_field.aggregate

    def __repr__(self) -> str:
        return f"Scenario({self.shocks.tolist()}, chance={self.chance:.6g})"


def scenario_of(
    policy: TableStrategy, flow: Measure, tables: tuple[Array | None, ...], shocks: ArrayLike
) -> Scenario:
    """Follow a user's T + 1 shocks through the tree of a solution's policy and flow.

    ``tables`` are its Q, its tolls and their rates.
    """
    if not (isinstance(flow, Flow) and flow.tree.n_shocks):
        raise ValueError("This game has no common noise. Use solution.policy and .mean_field.")
    tree = flow.tree
    given = np.asarray(shocks)
    if given.shape != (tree.depth + 1,) or given.dtype.kind not in "iub":
        raise ValueError(
            f"A scenario is {tree.depth + 1} whole numbers: the shocks at the steps 0 to "
            f"{tree.depth}. Got shape {given.shape} and dtype {given.dtype}."
        )
    path = tree.path_of(given.astype(int).tolist())
    n = len(policy.stage_nodes)
    table = policy.table.of((n * np.array(path)[:, None] + np.arange(n)).ravel())
    states = TimedStates(policy.game_states, Tree.chain(tree.depth))
    along = flow.along(path)
    nodes = states.layers(policy.stage_nodes)
    strategy = TableStrategy(states, policy.actions, nodes, table, along)
    q, tolls, rates = (None if rows is None else rows[path[:-1]] for rows in tables)
    value = None
    if q is not None:
        value = ValueFunction(policy.game_states, policy.stage_nodes, q.min(axis=-1), table, along)
    chance = float(tree.chances[path[-1]])
    return Scenario(tree.shocks[path], chance, strategy.policy, along, value, tolls, rates)
