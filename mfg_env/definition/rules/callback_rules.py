"""The rules of a continuous game, whose callbacks take n players at once.

The callbacks get the aggregate, which is the law of states unless the game declares an interaction.
This module has the base classes, and the rules for Discrete states with Box actions.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from mfg_env.basics.checks import Array, probabilities, real_array
from mfg_env.definition.rules.action_bounds import ActionBounds
from mfg_env.definition.rules.base import FrozenRules, Move, Rules
from mfg_env.definition.rules.callbacks import (
    Date,
    argument_name,
    at_step,
    check_repeatable,
    check_signature,
    does_without,
    naming_the_step,
)
from mfg_env.definition.rules.couplings import Coupling
from mfg_env.definition.rules.player_functions import NotFiniteError
from mfg_env.definition.rules.terminal_costs import check_terminal_reading, with_last_shock
from mfg_env.definition.spaces.action_distributions import ActionDistribution, ActionMixture
from mfg_env.definition.spaces.actions import BoxActions
from mfg_env.definition.spaces.bounds import MARGIN, Bounds, nearest_allowed
from mfg_env.definition.spaces.domains import BOUND_ROUNDING
from mfg_env.definition.spaces.labelled import ordered_array
from mfg_env.definition.spaces.measures import Measure
from mfg_env.definition.spaces.sampling import pick
from mfg_env.definition.spaces.states import FiniteStates
from mfg_env.definition.spaces.value_functions import ValueFunction

Callback = Callable[..., Any]
#: The number of players in the trial step of a new game. No other axis is likely to be this long.
_TRIAL_PLAYERS = 7
#: The number of players whose step makes up a game's fingerprint.
_FINGERPRINT_PLAYERS = 64
#: If the cost is computed in float32, actions stay this many rounding units inside their bounds.
_MARGIN_ROUNDINGS = 8
#: A state is a dead end if the cost is +inf at each of these shares of the way between its bounds.
_DEAD_END_PROBES = (0.1, 0.5, 0.9)
#: The point halfway between an action's bounds, as the shares that ``Bounds.at`` takes.
_MIDDLE = np.array([[0.5]])
#: Solvers count the cost of a dead end as this many times the largest finite cost of a trial step.
_DEAD_END_FACTOR = 1e3
#: A cost below minus this many times that of a dead end may be a pole, seen from the wrong side.
_ASTRONOMICAL = 1e6


class FrozenCallbacks(FrozenRules):
    """A continuous game at one mean field: its callbacks, with their results checked.

    A dead end is a state, or one branch of its actions, in which every action costs +inf. ``step``
    refuses to charge that.

    ``costs`` and ``moves`` take the actions as they are given. ``step``, ``paid`` and ``moved``
    first replace any action that lies beyond its bounds.
    """

    rules: "CallbackRules"

    def __init__(self, rules: "CallbackRules", mean_field: Measure) -> None:
        self.rules = rules
        self._mean_field = mean_field
        self._aggregate = rules.coupling.aggregate(mean_field)
        if isinstance(self._aggregate, np.ndarray):
            self._aggregate.flags.writeable = False

    @cached_property
    def branches(self) -> "list[FrozenCallbacks]":
        """The callbacks of each of the rules' branches, at the same mean field."""
        return [rules.freeze(self._mean_field) for rules, _ in self.rules.branches]

    def call(self, callback: Callback, states: Array, actions: Array, *more: Array) -> Any:
        """Call a callback with copies of the states and actions, the aggregate and ``more``."""
        rules = self.rules
        shown = rules.states.for_user(states), rules.actions.for_user(actions)
        return callback(*shown, self._aggregate, *more)

    def require_finite(self, name: str, values: Array, states: Array, actions: Array) -> None:
        """Refuse a callback's result with NaN or an infinity, and say where the first one arose."""
        if np.isfinite(values).all():
            return
        at = np.argwhere(~np.isfinite(values))[0][0]
        place = f"state {states[at]}, action {actions[at]}"
        if isinstance(self._aggregate, np.ndarray):
            place += f", when the callbacks get {self._aggregate}"
        raise NotFiniteError(
            f"{name} is {values[at]} at {place}. It must be finite on the whole of both spaces: "
            "narrow them, or use a finite penalty. The cost may be +inf on action_bounds, and for "
            "all actions of a state that players avoid."
        )

    def _raw_costs(self, states: Array, actions: Array) -> Array:
        """The cost of each player, shape (n,), which may be NaN or infinite."""
        with np.errstate(divide="ignore"):
            given = self.call(self.rules.cost, states, actions)
        costs = real_array("cost", self.rules.note_precision("cost", given))
        if costs.shape != (len(states),):
            raise ValueError(
                f"cost returned shape {costs.shape} for {len(states)} players; expected "
                f"({len(states)},). In a Box, x and a have one row a player: take x[:, 0]."
            )
        return costs

    def costs(self, states: Array, actions: Array) -> Array:
        """The cost of each player, shape (n,), with a large finite cost in place of a dead end's.

        Any other cost that is not finite raises an error.
        """
        costs = self._raw_costs(states, actions)
        is_plausible = (costs < np.inf) & (costs > -_ASTRONOMICAL * self.rules.dead_end_cost)
        if is_plausible.all():
            return costs
        is_doubtful = ~is_plausible
        is_doubtful[is_doubtful] = self._dead_ends(states[is_doubtful], actions[is_doubtful])
        costs = np.where(is_doubtful, self.rules.dead_end_cost, costs)
        self.require_finite("cost", costs, states, actions)
        return costs

    def are_dead_ends(self, states: Array) -> Array:
        """A mask (n,) of the states in which every action costs +inf, on every branch."""
        if self.rules.action_bounds is None:
            options = self.rules.actions.neutral_policy(len(states)).options()
        else:
            options = np.hstack([bounds.at(_MIDDLE) for bounds in self.branch_bounds(states)])
        costs = self.costs(states.repeat(options.shape[1], axis=0), np.concatenate(options))
        return np.asarray((costs == self.rules.dead_end_cost).reshape(len(states), -1).all(axis=1))

    def _dead_ends(self, states: Array, actions: Array) -> Array:
        """Which of n pairs, whose costs are not finite or are astronomical, lie in a dead end.

        They do if a few other actions on their branch all cost +inf. They also do if the bounds
        have closed in on a pole, where rounding can give the cost either sign.
        """
        is_on_pole = np.zeros(len(states), dtype=bool)
        if self.rules.action_bounds is None:
            options = self.rules.actions.neutral_policy(len(states)).options()
        else:
            bounds = self.bounds(states, actions)
            options = bounds.at(np.array(_DEAD_END_PROBES)[:, None])
            is_closed = (bounds.low == bounds.high) & (bounds.low != 0)
            is_on_pole = is_closed[:, self.rules.action_bounds.actions.continuous].any(axis=1)
        with np.errstate(all="ignore"):
            costs = self._raw_costs(states.repeat(options.shape[1], 0), np.concatenate(options))
        return np.asarray(is_on_pole | (costs.reshape(len(states), -1) == np.inf).all(axis=1))

    @abstractmethod
    def moves(self, states: Array, actions: Array, noise: Array) -> Array:
        """The checked result of the callbacks that move the players.

        For Discrete states this is the law (n, S) of each player's next state. For Box states it is
        the next states (n, d), which may still lie outside the box.
        """

    @abstractmethod
    def landed(self, moves: Array, noise: Array) -> Array:
        """The next states, from a result of ``moves``: drawn from the laws, or put into the box."""

    def _exact_bounds(self, states: Array, actions: Array) -> Bounds:
        """The bounds as the user gave them, on the branches of ``actions``."""
        assert self.rules.action_bounds is not None
        return self.rules.action_bounds.of(states, actions, self._aggregate)

    def _with_margin(self, bounds: Bounds) -> Bounds:
        """A user's bounds moved slightly inward, since the cost may have a pole on them."""
        if not self.rules.bounded:
            return bounds
        return bounds.with_margin(max(MARGIN, _MARGIN_ROUNDINGS * self.rules.precision["cost"]))

    def bounds(self, states: Array, actions: Array) -> Bounds:
        return self._with_margin(self._exact_bounds(states, actions))

    def branch_bounds(self, states: Array) -> list[Bounds]:
        branches = cast(BoxActions, self.rules.actions).branches
        shape = len(states), branches.shape[1]
        return [self.bounds(states, np.broadcast_to(branch, shape)) for branch in branches]

    def substituted(self, states: Array, actions: Array) -> Array:
        if not self.rules.bounded:
            return actions

        def costs_of(players: Array, tried: Array) -> Array:
            with np.errstate(all="ignore"):
                return self._raw_costs(states[players], tried)

        exact = self._exact_bounds(states, actions)
        inner = self._with_margin(exact)
        played = nearest_allowed(inner, actions, costs_of)
        # Doing nothing may spare a fixed cost, so a 0 that only the margin has moved is put back.
        if actions.all():
            return played
        is_on_margin = (played == inner.low) | (played == inner.high)
        was_zero = is_on_margin & (actions == 0) & (exact.low <= 0) & (exact.high >= 0)
        players = np.flatnonzero((was_zero & (played != 0)).any(axis=1))
        if len(players):
            restored = np.where(was_zero, 0.0, played)[players]
            is_defined = np.isfinite(costs_of(players, restored))
            played[players[is_defined]] = restored[is_defined]
        return played

    def within_bounds(self, states: Array, choice: ActionDistribution) -> ActionDistribution:
        """The action distributions of n players, with each action brought within its bounds."""
        if not self.rules.bounded:
            return choice
        action_set = choice.options()
        pair_states = states.repeat(action_set.shape[1], axis=0)
        pair_actions = action_set.reshape(-1, action_set.shape[2])
        played = self.substituted(pair_states, pair_actions)
        return ActionMixture(choice.weights, played.reshape(action_set.shape))

    def scaled_to_bounds(self, states: Array, actions: Array) -> Array:
        if not self.rules.bounded:
            return actions
        fractions = (self.rules.actions.to_unit(actions) + 1) / 2
        return self.bounds(states, actions).at(fractions[:, None])[:, 0]

    def paid(self, states: Array, actions: Array) -> Array:
        return self.costs(states, self.substituted(states, actions))

    def moved(self, states: Array, actions: Array, noise: Array) -> Array:
        played = self.substituted(states, actions)
        return self.landed(self.moves(states, played, noise), noise)

    def step(self, states: Array, actions: Array, noise: Array) -> Move:
        played = self.substituted(states, actions)
        replaced = None
        if self.rules.bounded:
            to_unit = self.rules.actions.to_unit
            replaced = (np.abs(to_unit(played) - to_unit(actions)) > BOUND_ROUNDING).any(axis=1)
        costs = self._raw_costs(states, played)
        self.require_finite("cost", costs, states, played)
        next_states = self.landed(self.moves(states, played, noise), noise)
        return Move(next_states, costs, replaced)


class CallbackRules(Rules):
    """Rules that are given by ``cost(x, a, mu)`` and optionally ``action_bounds(x, mu)``.

    A subclass adds the callbacks that move the players.
    """

    #: The name in ``ContinuousGame`` of the callback that moves the players.
    move_name: str
    #: The coordinates of the states whose walls reflect the players.
    reflecting: tuple[int, ...] = ()
    #: The finite cost that stands for +inf in a dead end. ``try_callbacks`` sets its size.
    dead_end_cost = _DEAD_END_FACTOR

    def __init__(self, coupling: Coupling, cost: Any, bounds: ActionBounds | None) -> None:
        if not callable(cost):
            raise TypeError(f"cost must be a function of (x, a, mu), got {cost!r}.")
        check_signature("cost", cost, "x", "a", "mu")
        super().__init__(coupling)
        self.cost: Callback = cost
        #: The bounds of the actions; None if those are Discrete.
        self.action_bounds = bounds
        self.bounded = bounds is not None and bounds.function is not None

    @abstractmethod
    def freeze(self, mean_field: Measure) -> FrozenCallbacks:
        """The callbacks at the aggregate of ``mean_field``."""

    def by_step(self, dates: Sequence[Date]) -> list[Rules]:
        """The checked rules of each date of a horizon.

        ``self`` must be the rules of the first. Each copy passes its own date to the callbacks.
        """
        rules_by_date: list[Rules] = []
        for date in dates:
            rules = self.with_coupling(self.coupling.at_step(date))
            attributes = {name: at_step(value, date) for name, value in vars(rules).items()}
            vars(rules).update(attributes)
            rules.action_bounds = self.action_bounds and self.action_bounds.at_step(date)
            with naming_the_step(date):
                rules.try_callbacks()
            rules_by_date.append(rules)
        return rules_by_date

    def as_terminal_cost(self, value: ValueFunction) -> Any:
        return lambda states, population, *shock: value(states)

    def terminal_rules(self, terminal_cost: Any, date: Date) -> Rules:
        if terminal_cost is not None:
            if not callable(terminal_cost):
                raise TypeError(f"terminal_cost must be a function of (x, mu): {terminal_cost!r}.")
            terminal_cost = with_last_shock(terminal_cost, date, "x", "mu")

        def cost(states: Any, actions: Any, aggregate: Any) -> Any:
            if terminal_cost:
                return terminal_cost(states, aggregate)
            return np.zeros(player_count(actions))

        rules = self.with_coupling(self._coupling_at_the_end(terminal_cost, date))
        rules.cost = cost
        rules.action_bounds = self.action_bounds and replace(self.action_bounds, function=None)
        rules.bounded = False
        rules.stay_put()
        try:
            rules.try_callbacks()
        except Exception as error:
            error.add_note(f"That was in the terminal_cost, at step t = {date[0]}.")
            raise
        if terminal_cost is None:
            rules.sees_population = False
            return rules

        trial_states = self.states.uniform(_TRIAL_PLAYERS, np.random.default_rng(0))
        trial_aggregate = rules.coupling.aggregate(self.states.uniform_law())

        def of_population(population: Any) -> Any:
            return terminal_cost(self.states.for_user(trial_states), population)

        names = argument_name(self.cost, 2), argument_name(terminal_cost, 1)
        check_terminal_reading(of_population, trial_aggregate, self.coupling, names)
        rules.sees_population = not does_without(of_population, trial_aggregate)
        return rules

    @abstractmethod
    def stay_put(self) -> None:
        """Replace the callbacks that move the players by ones that leave every state unchanged."""

    def try_callbacks(self) -> None:
        """Call each callback twice on a few random players, and check the results.

        A mistake in a callback then shows where the game is defined, and not in a later solve.
        """
        rng = np.random.default_rng(0)
        law = self.states.uniform_law()
        frozen = self.freeze(law)
        actions = self.actions.uniform(_TRIAL_PLAYERS, rng)
        states = self.states.draw(law, _TRIAL_PLAYERS, rng)
        allowed = frozen.scaled_to_bounds(states, actions)
        check_repeatable("action_bounds", allowed, frozen.scaled_to_bounds(states, actions))
        costs = frozen.costs(states, allowed)
        check_repeatable("cost", costs, frozen.costs(states, allowed))
        largest = np.abs(costs[costs != self.dead_end_cost]).max(initial=0)
        self.dead_end_cost = _DEAD_END_FACTOR * float(largest or 1)
        noise = self.noise(_TRIAL_PLAYERS, rng)
        moves = frozen.moves(states, allowed, noise)
        check_repeatable(self.move_name, moves, frozen.moves(states, allowed, noise))

    def fingerprint(self, initial: Measure | None, rng: np.random.Generator) -> list[Array]:
        initial = self.states.uniform_law() if initial is None else initial
        space = self.actions.fresh_space()
        space.seed(0)
        samples = [space.sample() for _ in range(_FINGERPRINT_PLAYERS)]
        actions = np.array(samples)
        if self.actions.part_names:
            actions = self.actions.members("action", samples, len(samples))
        states = self.states.draw(initial, _FINGERPRINT_PLAYERS, rng)
        frozen = self.freeze(initial)
        moved = frozen.moved(states, actions, self.noise(_FINGERPRINT_PLAYERS, rng))
        return [moved, frozen.paid(states, actions), *self.coupling.fingerprint(states, actions)]


class FrozenTransition(FrozenCallbacks):
    """A game with Discrete states and Box actions, at one mean field."""

    rules: "TransitionRules"

    def laws(self, states: Array, actions: Array) -> Array:
        """The law of each player's next state, shape (n, S)."""
        given = self.call(self.rules.transition, states, actions)
        self.rules.note_precision("transition", given)
        laws = ordered_array("transition", given, None, self.rules.states)
        expected = len(states), self.rules.states.size
        if laws.shape != expected:
            raise ValueError(f"transition returned shape {laws.shape}; expected {expected}.")

        def describe(player: int) -> str:
            return f"{self.rules.states.name(states[player])}, action {actions[player]}"

        return probabilities("transition", laws, describe, self.rules.precision["transition"])

    def moves(self, states: Array, actions: Array, noise: Array) -> Array:
        return self.laws(states, actions)

    def landed(self, moves: Array, noise: Array) -> Array:
        return pick(moves, noise)


class TransitionRules(CallbackRules):
    """The rules for Discrete states and Box actions.

    ``transition(x, a, mu)`` gives the law of each player's next state.
    """

    move_name = "transition"
    states: FiniteStates

    def move_by(self, dynamics: object, noise: object, transition: Any) -> None:
        """Check and store the arguments of ``ContinuousGame`` that move the players."""
        if not isinstance(self.actions, BoxActions):
            raise TypeError("Both spaces are Discrete: write this game as a FiniteGame.")
        if not callable(transition) or dynamics is not None or noise is not None:
            raise TypeError("Discrete states need transition(x, a, mu), and no dynamics or noise.")
        check_signature("transition", transition, "x", "a", "mu")
        self.transition: Callback = transition

    def stay_put(self) -> None:
        self.transition = lambda states, actions, aggregate: self.states.one_hot(states)

    def freeze(self, mean_field: Measure) -> FrozenTransition:
        return FrozenTransition(self, mean_field)

    def outcome(self, state: Any, action: Any, mean_field: Measure) -> tuple[float, Measure]:
        frozen = self.freeze(mean_field)
        states = np.array([state])
        actions = frozen.substituted(states, np.array([action]))
        cost = frozen.costs(states, actions).item()
        return cost, self.states.law(frozen.laws(states, actions)[0])


def player_count(shown: Any) -> int:
    """The number of players in the states or actions that a callback gets, which may be a dict."""
    return len(next(iter(shown.values())) if isinstance(shown, dict) else shown)
