"""A policy between the nodes of its table, where it may jump.

Halfway between a node that waits and one that adjusts, the mean of their actions can be far worse
than either. So a Box action is interpolated only where it changes gradually. In a cell that holds a
jump, a player takes the action of the nearest node.
"""

from functools import cached_property
from typing import cast

import numpy as np

from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution
from mfg_env.definition.spaces.actions import Actions, BoxActions
from mfg_env.definition.spaces.grids import Grid
from mfg_env.definition.spaces.nodes import Nodes

#: An action jumps in a cell where its slope is this many times that in both cells beside it.
_STEEPER = 8
#: The same for a cell with an action of exactly 0 at one end, which may be there to spare a fee. An
#: action that leaves 0 at a mere kink is no steeper there than beside it.
_STEEPER_FROM_ZERO = 1.5
#: A change below this share of the action's range is no jump.
_LEAST_JUMP = 1e-3


class PolicyInterpolant:
    """The action distribution in any state, from a ``table`` with a row for each of ``nodes``."""

    def __init__(self, table: ActionDistribution, nodes: Nodes, actions: Actions) -> None:
        self._table = table
        self._nodes = nodes
        self._actions = actions
        #: Whether each node has a single Box action, which is then interpolated.
        self.is_pure = table.action_set is not None and table.action_set.shape[1] == 1

    @cached_property
    def borders_jump(self) -> Array:
        """A mask (S,) of the nodes whose action jumps on the way to a neighbouring node."""
        if not (self.is_pure and isinstance(self._nodes, Grid)):
            return np.zeros(len(self._nodes), dtype=bool)
        box = cast(BoxActions, self._actions)
        least_jump = _LEAST_JUMP * (box.high - box.low)
        is_discrete = ~np.isin(range(box.size), box.continuous)
        actions = self._table.likeliest().reshape(*self._nodes.shape, box.size)
        marked = np.zeros(self._nodes.shape, dtype=bool)
        for axis, line in self._nodes.lines.items():
            along = np.moveaxis(actions, axis, -2)
            widths = line.after[:, None]
            # Entry i is the change from node i to the next. The last node of an interval has none.
            changes = np.where(widths > 0, np.abs(np.roll(along, -1, axis=-2) - along), 0)
            slopes = changes / np.where(widths > 0, widths, 1)
            beside = np.maximum(np.roll(slopes, 1, axis=-2), np.roll(slopes, -1, axis=-2))
            leaves_zero = (along == 0) | (np.roll(along, -1, axis=-2) == 0)
            is_sudden = slopes > np.where(leaves_zero, _STEEPER_FROM_ZERO, _STEEPER) * beside
            is_sudden |= is_discrete
            jumps = (is_sudden & (changes > least_jump)).any(axis=-1)
            marked |= np.moveaxis(jumps | np.roll(jumps, 1, axis=-1), -1, axis)
        return marked.ravel()

    @cached_property
    def _needs_care(self) -> bool:
        """Whether plain interpolation could cross a jump, or round a Discrete part."""
        return bool(self.borders_jump.any() or (self.is_pure and self._actions.part_names))

    def at(self, states: Array) -> ActionDistribution:
        """The distribution in each of n states."""
        choice = self._table.at(self._nodes, states)
        if not self._needs_care:
            return choice
        neighbours, weights = self._nodes.stencil(states)
        holds_jump = (self.borders_jump[neighbours] & (weights > 0)).sum(axis=1) > 1
        nearest = neighbours[np.arange(len(states)), weights.argmax(axis=1)]
        at_nearest = self._table.options()[nearest, 0]
        actions = np.where(holds_jump[:, None], at_nearest, choice.likeliest())
        return self._actions.from_mean(actions)
