"""The interface through which learners sample a game, and its implementation for a ``Game``."""

from typing import Any, Protocol

import numpy as np

from agents.numerics.criteria import Criterion, criterion_of
from mfg_env.basics.checks import Array
from mfg_env.definition.game.base import Game, rules_of
from mfg_env.definition.rules.base import FrozenRules
from mfg_env.definition.spaces.measures import Measure
from mfg_env.definition.spaces.sampling import stratified_levels


class Simulator(Protocol):
    """A black box that moves players one step at a given mean field.

    States and actions have shape (n,) in a Discrete space and (n, d) in a Box. Learners may put
    players in any state. If some actions are forbidden, add a method ``allowed(mean_field)``
    that returns an (S, A) array of booleans.

    >>> from gymnasium.spaces import Discrete
    >>> import agents
    >>> class Sides:
    ...     state_space, action_space, discount = Discrete(2), Discrete(2), 0.5
    ...     def reset(self, n, rng):
    ...         return rng.integers(2, size=n)
    ...     def step(self, states, actions, mean_field, rng):
    ...         return actions, mean_field[states]
    >>> agents.learn(Sides(), steps=50_000).mean_field.weights.round(1)
    array([0.5, 0.5])
    """

    state_space: Any
    action_space: Any
    #: In (0, 1]; 1.0 means the long-run average cost.
    discount: float

    def reset(self, n: int, rng: np.random.Generator) -> Array:
        """The first states of n players, (n,) or (n, d).

        Args:
            n: How many players.
            rng: The source of all random numbers.
        """

    def step(
        self, states: Array, actions: Array, mean_field: Measure, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The players' next states, and their costs (n,).

        Args:
            states: (n,) or (n, d).
            actions: (n,) or (n, m).
            mean_field: The μ that they all face.
            rng: The source of all random numbers.
        """


class GameSimulator:
    """A ``Simulator`` that samples a game's rules, and hides its costs and kernel from the learner.

    If the game has ``action_bounds``, a learner still picks from the whole Box of actions. Each
    action is mapped affinely from the Box onto the player's own bounds, so every action that it
    tries is allowed.
    """

    def __init__(self, game: Game) -> None:
        self.state_space: Any = game.state_space
        self.action_space: Any = game.action_space
        self.discount = game.discount
        self.criterion: Criterion = criterion_of(game.discount)
        self.__initial = game.initial
        self.__rules = rules_of(game)
        self.coupling = self.__rules.coupling
        self.states = self.__rules.states
        self.__frozen: tuple[Measure, FrozenRules] | None = None

    def __frozen_rules(self, mean_field: Measure) -> FrozenRules:
        """The rules at a fixed mean field. They are cached for the last ``Measure`` object."""
        if self.__frozen is None or self.__frozen[0] is not mean_field:
            self.__frozen = mean_field, self.__rules.freeze(mean_field)
        return self.__frozen[1]

    def reset(self, n: int, rng: np.random.Generator) -> Array:
        return self.__rules.states.draw(self.__initial, n, rng)

    def step(
        self, states: Array, actions: Array, mean_field: Measure, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        noise = self.__rules.noise(len(states), rng)
        return self.step_with(states, actions, mean_field, noise, rng)

    def stratified(self, n: int, draws: int, rng: np.random.Generator) -> Array:
        """A Latin hypercube sample of the game's noise for each of n players, (n, draws, …)."""
        edges = np.linspace(0, 1, draws + 1)
        levels = stratified_levels(n, edges, self.__rules.noise_dimension, rng)
        return self.__rules.noise_for_draws(levels)

    def step_with(
        self,
        states: Array,
        actions: Array,
        mean_field: Measure,
        noise: Array,
        rng: np.random.Generator,
    ) -> tuple[Array, Array]:
        """The next states and the costs, as from ``step``, with each player's noise given."""
        actions_within_bounds = self.actions_within_bounds(states, actions, mean_field)
        move = self.__frozen_rules(mean_field).step(states, actions_within_bounds, noise)
        return move.states, move.costs

    def actions_within_bounds(self, states: Array, actions: Array, mean_field: Measure) -> Array:
        """A learner's actions, mapped from the Box onto each player's bounds if it has any."""
        return self.__frozen_rules(mean_field).scaled_to_bounds(states, actions)

    def allowed(self, mean_field: Measure) -> Array | None:
        """Which actions may be taken at this mean field, (S, A); None if all may."""
        return self.__frozen_rules(mean_field).allowed

    def aggregate_of(
        self, states: Array, actions: Array, weights: Array, before: Array | None
    ) -> Array:
        """The aggregate of a population with these states, actions and weights.

        ``before`` is the previous estimate, if any. Only a game with a horizon needs it, for the
        stages at which there is no sampled player.
        """
        return self.coupling.of_pairs(states, actions, weights)

    def ends_episode(self, states: Array) -> Array:
        """Which players' episodes end with their next step, (n,). Without a horizon none do."""
        return np.zeros(len(states), dtype=bool)
