"""The costs and transitions of a game, behind one interface. Users see them through ``Game``.

``Rules`` hold them for every mean field, and ``FrozenRules`` for one fixed mean field. The
aggregate is what the user's callbacks get of the population: the law of states, some averages, the
joint law of states and actions, or prices. A mean field is a law of states, together with the
aggregate where the law does not determine that.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np

from mfg_env.basics.checks import DOUBLE, Array, rounding_unit
from mfg_env.definition.rules.callbacks import Date, Portable
from mfg_env.definition.rules.couplings import ByLaw, Coupling
from mfg_env.definition.spaces.action_distributions import ActionDistribution
from mfg_env.definition.spaces.actions import Actions
from mfg_env.definition.spaces.bounds import Bounds
from mfg_env.definition.spaces.measures import Measure
from mfg_env.definition.spaces.states import States
from mfg_env.definition.spaces.value_functions import ValueFunction

FORBIDDEN_BY_ACTIONS = (
    "cost forbids other actions after the players have acted than before, or action_bounds reads "
    "an average of actions. Among N players, only states may forbid an action: use a large finite "
    "cost, or let the action be a share of the budget."
)


class Move(NamedTuple):
    """The result of one step of n players: their next states, and the costs (n,) that they paid."""

    states: Array
    costs: Array
    #: Which players asked for a forbidden action; None if the game forbids none.
    replaced: Array | None = None


class FrozenRules(ABC):
    """A player's costs and transitions at one fixed mean field.

    Environments, ``simulate`` and learners all move their players with ``step``.
    """

    rules: "Rules"
    #: Shape (S, A), True where an action may be taken; None if all may.
    allowed: Array | None = None

    @abstractmethod
    def step(self, states: Array, actions: Array, noise: Array) -> Move:
        """Charge and move n players, with ``noise`` from ``Rules.noise``."""

    def paid(self, states: Array, actions: Array) -> Array:
        """The costs (n,) that ``step`` would charge these players."""
        return self.step(states, actions, np.zeros(len(states))).costs

    def paid_at_the_end(self, states: Array) -> Array:
        """The terminal costs (n,) of n players, if these are the rules of the terminal stage.

        Those rules ignore the actions, so an arbitrary one is passed.
        """
        return self.paid(states, self.rules.actions.neutral_policy(len(states)).likeliest())

    def moved(self, states: Array, actions: Array, noise: Array) -> Array:
        """The next states to which ``step`` would move these players."""
        return self.step(states, actions, noise).states

    def step_one(
        self, state: Any, action: Any, rng: np.random.Generator
    ) -> tuple[Any, Any, float, bool]:
        """Charge and move a single player, with noise drawn from ``rng``.

        Returns the next state, the observation of that state, the cost, and whether a forbidden
        action was replaced.
        """
        move = self.step(np.array([state]), np.array([action]), self.rules.noise(1, rng))
        observation = self.rules.states.observations(move.states)[0]
        replaced = move.replaced is not None and move.replaced.item()
        return move.states[0], observation, move.costs.item(), replaced

    def masks_at(self, states: Array) -> Array:
        """Which Discrete actions each of n players may take, (n, A)."""
        if self.rules.actions.kind != "Discrete":
            raise TypeError("Action masks need Discrete actions, and this game has a Box.")
        if self.allowed is None:
            return np.ones((len(states), self.rules.actions.size), dtype=bool)
        return np.asarray(self.allowed.take(states, axis=0))

    def substituted(self, states: Array, actions: Array) -> Array:
        """The actions of n players, with a substitute for each that is forbidden."""
        return actions

    def bounds(self, states: Array, actions: Array) -> Bounds:
        """The least and the greatest Box action, each (n, m), that are allowed in n states.

        Only the Discrete parts of ``actions`` (n, m) count, if there are any. They choose a branch.
        """
        raise TypeError("Only Box actions have bounds.")

    def branch_bounds(self, states: Array) -> list[Bounds]:
        """The ``bounds`` in n states for each combination of the actions' Discrete parts."""
        raise TypeError("Only Box actions have bounds.")

    def shown_bounds(self, states: Array) -> Bounds:
        """The bounds as environments report them: (n, m), or (n, branches, m) with named parts."""
        by_branch = self.branch_bounds(states)
        if not self.rules.actions.part_names:
            return by_branch[0]
        lows, highs = zip(*by_branch, strict=True)
        return Bounds(np.stack(lows, axis=1), np.stack(highs, axis=1))

    def random_pairs(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """n uniformly drawn states, and for each an action drawn uniformly within its bounds."""
        states = self.rules.states.uniform(n, rng)
        return states, self.scaled_to_bounds(states, self.rules.actions.uniform(n, rng))

    def scaled_to_bounds(self, states: Array, actions: Array) -> Array:
        """Map actions (n, m) affinely from the whole action Box onto each player's own bounds."""
        return actions

    def as_played(self, choice: ActionDistribution) -> ActionDistribution:
        """The action distribution that is played when ``choice``, with a row a state, is asked for.

        The probability of each forbidden Discrete action moves to its substitute.
        """
        return choice


FrozenT = TypeVar("FrozenT", bound=FrozenRules)


class Rules(Portable, ABC):
    """The costs and transitions of one stage of a game, as functions of the mean field.

    There is one subclass for each way of writing a game down: as tables or as callbacks.
    """

    states: States
    actions: Actions
    #: How many independent random numbers one step of one player consumes.
    noise_dimension = 1
    #: How many players to step at a time; None for all, since a callback may be slow to start.
    players_at_once: int | None = None
    #: Whether Box actions have bounds that depend on the state.
    bounded = False
    #: Shape (S,), True in the states from which a terminal cost of +inf cannot be avoided for sure.
    doomed: Array | None = None
    #: False for the rules of a terminal cost that ignores the other players.
    sees_population = True
    #: If several shocks can follow: for each, the rules that then move the players, and its chance.
    #: Their costs and bounds are those of these rules, whose own moves are only those of the first.
    branches: tuple[tuple[Self, float], ...] = ()

    def __init__(self, coupling: Coupling) -> None:
        self.states = coupling.states
        self.actions = coupling.actions
        self.coupling = coupling
        #: The rounding unit of the coarsest floating-point type that each callback has returned.
        self.precision = {"cost": DOUBLE, "transition": DOUBLE}

    def note_precision(self, name: str, result: Any) -> Any:
        """Record the rounding unit of a result of the callback ``name``, and return that result.

        ``name`` is "cost" or "transition".
        """
        self.precision[name] = max(self.precision[name], rounding_unit(result))
        return result

    @abstractmethod
    def terminal_rules(self, terminal_cost: Any, date: Date) -> "Rules":
        """The rules of the terminal stage at this date, where players pay and stay in place."""

    def as_terminal_cost(self, value: ValueFunction) -> Any:
        """A stationary value function, in the form in which ``terminal_rules`` takes a cost."""
        return value.table

    def before(self, following: "Rules") -> "Rules":
        """These rules, adjusted for a stage that comes just before the stage of ``following``.

        Every action that can lead to a state in ``following.doomed`` becomes forbidden.
        """
        return self

    def next_law(self, field: Measure) -> Measure | None:
        """The law of states one step after the mean field ``field``.

        Returns None unless the aggregate is the joint law of states and actions, which determines
        it.
        """
        return None

    def _coupling_at_the_end(self, terminal_cost: Any, date: Date) -> Coupling:
        """The coupling of the terminal stage at this date.

        Nobody acts or trades at T, so the law of states replaces an aggregate that depends on
        actions, and prices.
        """
        if not self.coupling.exists_at_the_end:
            return ByLaw(self.states, self.actions)
        return self.coupling.at_step(date) if callable(terminal_cost) else self.coupling

    def with_coupling(self, coupling: Coupling) -> Self:
        """A copy of these rules whose callbacks get the aggregate of another coupling."""
        other = copy(self)
        other.coupling = coupling
        other.branches = tuple(
            (rules.with_coupling(coupling), odds) for rules, odds in self.branches
        )
        return other

    def branching_into(self, branches: Sequence[tuple[Self, float]]) -> Self:
        """A copy of these rules, after which players move by one of several ``branches``."""
        other = copy(self)
        other.branches = tuple(branches)
        return other

    @abstractmethod
    def freeze(self, mean_field: Measure) -> FrozenRules:
        """The game at ``mean_field``. It must be well defined in the states that carry mass."""

    def after_acting(
        self, frozen: FrozenT, law: Measure, states: Array, actions: Array, weights: Array
    ) -> FrozenT:
        """The frozen rules under which a population pays and moves, once its actions are known.

        ``frozen`` holds the rules at the population's law of states ``law``, and is returned if
        actions do not enter the aggregate. Otherwise the aggregate is computed from the n pairs of
        ``states`` and ``actions``, whose masses are ``weights`` (n,).
        """
        if not self.coupling.has_actions:
            return frozen
        played = frozen.substituted(states, actions)
        mean_field = self.coupling.field_after_acting(law, states, played, weights)
        final = self.freeze(mean_field)
        if not np.array_equal(final.substituted(states, actions), played):
            raise ValueError(FORBIDDEN_BY_ACTIONS)
        return cast(FrozenT, final)

    def noise(self, n: int, rng: np.random.Generator) -> Array:
        """The random numbers that one step of n players consumes."""
        return rng.random(n)

    def noise_at(self, levels: Array) -> Array:
        """The noise of n players whose coordinates lie at quantile levels (n, noise_dimension)."""
        return levels[:, 0]

    def noise_for_draws(self, levels: Array) -> Array:
        """The noise (n, K, …) of K draws a player, at quantile levels (n, K, noise_dimension)."""
        n, draws, dimension = levels.shape
        noise = self.noise_at(levels.reshape(n * draws, dimension))
        return noise.reshape(n, draws, *noise.shape[1:])

    @abstractmethod
    def outcome(self, state: Any, action: Any, mean_field: Measure) -> tuple[float, Measure]:
        """One player's cost, and the law of its next state."""

    @abstractmethod
    def fingerprint(self, initial: Measure | None, rng: np.random.Generator) -> list[Array]:
        """Costs and transitions at random arguments, which serve to tell one game from another.

        Saved studies are keyed on these numbers, so they must not change. ``initial`` is None if
        the game was given no initial law.
        """
