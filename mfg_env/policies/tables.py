"""Policies that are tables: a row for each state, or for each node of a grid."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mfg_env.basics.checks import Array
from mfg_env.definition.game.base import Game, graph_of, rules_of
from mfg_env.definition.spaces.action_distributions import ActionDistribution
from mfg_env.definition.spaces.actions import Actions
from mfg_env.definition.spaces.interpolation import PolicyInterpolant
from mfg_env.definition.spaces.measures import Measure
from mfg_env.definition.spaces.nodes import Nodes
from mfg_env.definition.spaces.sampling import RowSampler
from mfg_env.definition.spaces.states import States
from mfg_env.definition.spaces.timed_states import TimedStates
from mfg_env.policies.base.policy import Policy
from mfg_env.policies.strategy import Strategy, StrategyPolicy, require_same_histories


class TableStrategy(Strategy):
    """A strategy that is stored as an action distribution ``table``, with a row for each node.

    The nodes are all states of a finite game, or a grid. ``PolicyInterpolant`` interpolates
    between the nodes of a grid.
    """

    nodes: Nodes

    def __init__(
        self,
        states: States,
        actions: Actions,
        nodes: Nodes,
        table: ActionDistribution,
        mean_field: Measure | None = None,
    ) -> None:
        self.states = states
        self.actions = actions
        self.nodes = nodes
        self.table = table
        self._interpolant = PolicyInterpolant(table, nodes, actions)
        self.mean_field = mean_field

    @property
    def stage_nodes(self) -> Nodes:
        """The nodes of one step. With a horizon, ``nodes`` repeats them at each step."""
        states = self.states
        return states.layer(self.nodes) if isinstance(states, TimedStates) else self.nodes

    @property
    def game_states(self) -> States:
        """The game's own states. With a horizon, ``states`` adds the time to them."""
        return self.states.game_states if isinstance(self.states, TimedStates) else self.states

    @cached_property
    def sampler(self) -> RowSampler:
        """A sampler that draws a column of the table, with the probabilities of a given row."""
        return RowSampler(self.table.weights)

    def choice(self, states: Array, summary: Array | None = None) -> ActionDistribution:
        return self._interpolant.at(states)

    def act(self, states: Array, uniform: Array, summary: Array | None = None) -> Array:
        # With finite states and Discrete actions, the sampler draws without copying any row.
        if self.nodes.shape is None and self.table.action_set is None:
            return self.sampler.draw(states, uniform)
        return super().act(states, uniform)

    def at_nodes(self, nodes: Nodes, law: Measure | None = None) -> ActionDistribution:
        return self.table if nodes == self.nodes else super().at_nodes(nodes)

    def require_fit(self, game: Game) -> None:
        rules = rules_of(game)
        has_same_states = graph_of(game).observed_states.accepts(self.nodes)
        has_same_parts = rules.actions.part_names == self.actions.part_names
        if not (has_same_states and has_same_parts and rules.actions.accepts(self.table)):
            raise ValueError(
                f"The policy, of shape {self.states.shaped(self.table.mean()).shape}, was made for "
                f"another game than {game}. Use the game and parameters that it was computed with."
            )
        require_same_histories(self.states, game)
        rules.actions.check(self.table)

    @cached_property
    def policy(self) -> Policy:
        return TablePolicy(self)


class TablePolicy(StrategyPolicy):
    """The public policy of a table, which converts to an array with a row for each node.

    The array holds probabilities (S, A), or the mean Box action (S, m). With a horizon there is a
    first axis for the T steps.
    """

    _strategy: TableStrategy

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self._strategy.states.shaped(self._strategy.table.mean()), dtype=dtype)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __repr__(self) -> str:
        return f"Policy({np.array2string(np.asarray(self), precision=6, prefix='Policy(')})"
