"""What a player observes where there is a horizon: the step, and its state."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete

from mfg_env.basics.checks import Array
from mfg_env.basics.trees import Tree
from mfg_env.definition.spaces.grids import Grid, GridSize
from mfg_env.definition.spaces.measures import Measure
from mfg_env.definition.spaces.named_states import NamedStates
from mfg_env.definition.spaces.nodes import Nodes
from mfg_env.definition.spaces.states import States


class TimedStates(NamedStates):
    """The game's states augmented with the time, as a Dict whose first part is "time", 0 to T.

    The game's named parts follow, or one part "state" if it has none. ``game_states`` is the game's
    state space without the time. Summaries of a population leave the time out, since all players
    share it.
    """

    def __init__(self, own: States, tree: Tree, clock: dict[str, int] | None = None) -> None:
        """``clock`` has the number of values of each leading part; by default of "time" alone."""
        clock = clock or {"time": len(tree)}
        parts: list[tuple[str, Any]] = [("state", own.space)]
        if own.has_parts:
            parts = list(own.space.items())
        for name in clock.keys() & dict(parts).keys():
            raise ValueError(f"With a horizon, players observe a part {name!r}. Rename yours.")
        periodic = (*[False] * len(clock), *own.layout.periodic) if own.layout else None
        leading = [(name, Discrete(count)) for name, count in clock.items()]
        super().__init__(Dict([*leading, *parts]), periodic)
        self.game_states = own
        self.tree = tree
        self.steps = tree.depth

    @property
    def shown(self) -> "TimedStates":
        """The states that environments show, which are these unless there is common noise."""
        return self

    def with_stage(self, states: Array, step: Array | int) -> Array:
        """Prepend the time to n of the game's states. ``step`` is one number, or one for each."""
        return np.column_stack([np.broadcast_to(step, len(states)), states]).astype(float)

    def split_stage(self, rows: Array) -> tuple[Array, Array]:
        """Split timed states into the game's states and steps. This inverts ``with_stage``."""
        states = rows[:, 1:] if self.game_states.layout else rows[:, 1].astype(np.intp)
        return states, rows[:, 0].astype(np.intp)

    def layers(self, nodes: Nodes) -> Grid:
        """The grid on timed states that repeats the game's ``nodes`` at each step from 0 to T."""
        ticks = nodes.ticks if isinstance(nodes, Grid) else (len(nodes),)
        return Grid(self.layout, (len(self.tree), *ticks))

    def layer(self, nodes: Nodes) -> Nodes:
        """The game's nodes at one step of a grid on timed states, as the inverse of ``layers``."""
        assert isinstance(nodes, Grid)
        if self.game_states.layout:
            return Grid(self.game_states.layout, nodes.ticks[1:])
        return self.game_states.nodes(None, 0)

    def nodes(self, grid: GridSize, nodes_on_a_line: int = 0) -> Grid:
        return self.layers(self.game_states.nodes(self.without_time_axis(grid), nodes_on_a_line))

    def without_time_axis(self, grid: GridSize) -> GridSize:
        """Drop the time axis from ``grid`` if it has one, as the grid of a policy does."""
        if isinstance(grid, Grid) and grid.layout.names[:1] == ("time",):
            return self.layer(grid)
        return grid

    def shaped(self, table: Array) -> Array:
        """Reshape a table with a row for each timed node to (T, S, …), leaving out the step T."""
        return table.reshape(len(self.tree), -1, *table.shape[1:])[: self.tree.n_inner]

    def summary(self, law: Measure) -> Array:
        return self.game_states.summary(law)

    def summaries(self, populations: Array) -> Array:
        states = self.split_stage(np.concatenate(populations))[0]
        return self.game_states.summaries(states.reshape(*populations.shape[:2], *states.shape[1:]))

    @property
    def summary_space(self) -> Box:
        return self.game_states.summary_space


class HistoryStates(TimedStates):
    """The states of policies under common noise, whose part "time" numbers the histories."""

    def __init__(self, own: States, tree: Tree) -> None:
        super().__init__(own, tree)
        self._shown = ShockStates(own, tree)

    @property
    def shown(self) -> "ShockStates":
        return self._shown


class ShockStates(TimedStates):
    """What a player observes under common noise: the parts "time" and "shock", and its state."""

    def __init__(self, own: States, tree: Tree) -> None:
        super().__init__(own, tree, {"time": tree.depth + 1, "shock": tree.n_shocks})
        dates = tree.times * tree.n_shocks + tree.shocks
        shape = tree.depth + 1, tree.n_shocks
        #: How many histories end in each step and shock, (T + 1, Z).
        self.histories = np.bincount(dates, minlength=shape[0] * shape[1]).reshape(shape)
        # A shock that cannot be seen at some step gets the first stage of that step.
        self._stages = np.searchsorted(tree.times, np.indices(shape)[0])
        self._stages.put(dates, np.arange(len(tree)))

    def with_stage(self, states: Array, step: Array | int) -> Array:
        stages = np.broadcast_to(step, len(states))
        rows = np.column_stack([self.tree.times[stages], self.tree.shocks[stages], states])
        return rows.astype(float)

    def split_stage(self, rows: Array) -> tuple[Array, Array]:
        """Split observed states into the game's states, and a history that ends as was observed."""
        states, shocks = super().split_stage(rows[:, 1:])
        return states, self._stages[rows[:, 0].astype(np.intp), shocks]


def timed_states_of(own: States, tree: Tree) -> TimedStates:
    """The states on which a policy acts in a game with these stages."""
    return HistoryStates(own, tree) if tree.n_shocks else TimedStates(own, tree)
