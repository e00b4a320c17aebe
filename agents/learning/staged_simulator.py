"""Presents a game with a horizon T to learners as a stationary game whose state includes the time.

After step T a player starts again from the initial law. What it pays from there on does not depend
on its earlier actions, so both games have the same best policies. Each of the steps 0 to T holds an
equal share of the players, and the mean field at a step is the law of that step's players.
Under common noise each history of shocks takes the place of a step, and players draw their own.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from gymnasium.spaces import Discrete

from agents.learning.simulator import GameSimulator
from agents.models.class_masses import ClassMasses
from agents.numerics.criteria import TotalCost
from mfg_env.basics.checks import Array
from mfg_env.basics.trees import drawn
from mfg_env.definition.game.base import Game, graph_of
from mfg_env.definition.game.horizon_graph import HorizonGraph
from mfg_env.definition.game.stages import FrozenStages
from mfg_env.definition.spaces.flows import Flow
from mfg_env.definition.spaces.measures import Measure, aggregate_of
from mfg_env.definition.spaces.nodes import Nodes
from mfg_env.definition.spaces.state_spaces import states_of
from mfg_env.policies.staging import by_stage


class _EqualStageMasses(ClassMasses):
    """Treats each of ``n_stages`` stages as a class of states with the fixed mass 1 / n_stages."""

    def __init__(self, law: Array, n_stages: int) -> None:
        super().__init__(np.tile(law, n_stages) / n_stages)
        self.groups = np.arange(n_stages).repeat(len(law))

    def normalised_by_class(self, weights: Array, mdp: Any = None) -> Array:
        totals = np.bincount(self.groups, weights)
        stage_totals = totals[self.groups]
        rescaled = weights / (len(totals) * stage_totals.clip(np.finfo(float).tiny))
        return np.where(stage_totals > 0, rescaled, self.start)


class StagedSimulator(GameSimulator):
    """The simulator whose states are pairs of a step t and a state x of the game.

    With S finite states the pair has the number t·S + x. Otherwise t is one more coordinate. A mean
    field has weights on T + 1 copies of ``game_nodes``, one for each step.
    """

    nodes: Nodes

    def __init__(self, game: Game, game_nodes: Nodes) -> None:
        super().__init__(game)
        self._graph = cast(HorizonGraph, graph_of(game))
        self._initial = game.initial
        self._game_nodes = game_nodes
        #: The number of stages at which players decide.
        self._n_inner = self._graph.tree.n_inner
        self.criterion = TotalCost(game.discount, self._graph.tree)
        self._numbered = self.states.kind == "Discrete"
        self.states = self._graph.observed_states
        self.nodes = self._graph.observed_states.layers(game_nodes)
        if self._numbered:
            self.states = states_of(Discrete(len(self.nodes)))
            self.nodes = self.states.nodes(None, 0)
        self.state_space = self.states.space
        self.class_masses: ClassMasses = _EqualStageMasses(
            game_nodes.project(game.initial), len(self._graph)
        )
        self._frozen: tuple[Measure, FrozenStages] | None = None

    def _unstamped(self, states: Array) -> tuple[Array, Array]:
        """Split the simulator's states into the game's states and their steps t."""
        if self._numbered:
            return states % len(self._game_nodes), states // len(self._game_nodes)
        return self._graph.observed_states.split_stage(states)

    def _stamped(self, states: Array, step: Array | int) -> Array:
        """The simulator's states for the game's ``states`` at one step."""
        if self._numbered:
            return states + step * len(self._game_nodes)
        return self._graph.with_stage(states, step)

    def _frozen_at(self, mean_field: Measure) -> FrozenStages:
        """The rules of all stages and moves, frozen at their laws. The last result is cached."""
        if self._frozen is None or self._frozen[0] is not mean_field:
            weights = mean_field.weights.reshape(len(self._graph), -1)
            weights = weights / weights.sum(axis=1, keepdims=True)
            first = self._game_nodes.measure(weights[0])
            flow = Flow(first, weights, aggregate_of(mean_field), tree=self._graph.tree)
            self._frozen = mean_field, self._graph.freeze(flow)
        return self._frozen[1]

    def _by_step(self, states: Array, work: Callable[[Array, Array, int], Any]) -> list[Array]:
        """Call ``work(rows, game_states, step)`` for the players of each step, and merge results.

        ``rows`` indexes those players in ``states``. ``work`` returns arrays with a row for each of
        them, and each merged array is in the order of ``states``.
        """
        game_states, steps = self._unstamped(states)
        return _merged(*by_stage(steps, lambda rows, step: work(rows, game_states[rows], step)))

    def step_with(
        self,
        states: Array,
        actions: Array,
        mean_field: Measure,
        noise: Array,
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        stages, moves = self._frozen_at(mean_field)

        def play(rows: Array, game_states: Array, step: int) -> list[Array]:
            stage = stages[step]
            if self._graph.is_terminal(step):
                fresh = stage.rules.states.draw(self._initial, len(rows), rng)
                roots = drawn(self._graph.roots, rng, len(rows))
                return [self._stamped(fresh, roots), stage.paid_at_the_end(game_states)]
            played = stage.scaled_to_bounds(game_states, actions[rows])

            def move(some: Array, later: int) -> tuple[Array, Array]:
                moved = moves[later].step(game_states[some], played[some], noise[rows[some]])
                return self._stamped(moved.states, later), moved.costs

            return _merged(*by_stage(drawn(self._graph.tree[step], rng, len(rows)), move))

        moved, costs = self._by_step(states, play)
        return moved, costs

    def actions_within_bounds(self, states: Array, actions: Array, mean_field: Measure) -> Array:
        stages = self._frozen_at(mean_field).stages

        def stretch(rows: Array, game_states: Array, step: int) -> list[Array]:
            return [stages[step].scaled_to_bounds(game_states, actions[rows])]

        return self._by_step(states, stretch)[0]

    def allowed(self, mean_field: Measure) -> Array | None:
        stages = self._frozen_at(mean_field).stages
        if all(stage.allowed is None for stage in stages):
            return None
        return np.concatenate([stage.masks_at(self._game_nodes.states) for stage in stages])

    def aggregate_of(
        self, states: Array, actions: Array, weights: Array, before: Array | None
    ) -> Array:
        """The aggregate of the players at each step before T, with the steps on the first axis.

        A step without players keeps its entry of ``before``. If that is None, it gets the aggregate
        of the players of all steps together.
        """
        game_states, steps = self._unstamped(states)
        couplings = [self._graph.rules_at(step).coupling for step in range(self._n_inner)]
        if before is None:
            before = np.array(
                [coupling.of_pairs(game_states, actions, weights) for coupling in couplings]
            )
        aggregates = before.copy()
        for step in np.unique(steps[steps < self._n_inner]):
            here = steps == step
            law = weights[here] / weights[here].sum()
            aggregates[step] = couplings[step].of_pairs(game_states[here], actions[here], law)
        return aggregates

    def ends_episode(self, states: Array) -> Array:
        return np.asarray(self._unstamped(states)[1] >= self._n_inner)


def _merged(results: list[Any], order: Array) -> list[Array]:
    """Join each kind of array in the ``results`` of ``by_stage``, in the order of the batch."""
    return [np.concatenate(parts)[order] for parts in zip(*results, strict=True)]
