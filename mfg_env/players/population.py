"""N players who are followed individually, and interact through their empirical measure e_t."""

from collections.abc import Iterable, Sequence

import numpy as np

from mfg_env.basics.checks import Array, whole_number
from mfg_env.definition.game.base import Game, graph_of
from mfg_env.definition.rules.base import FrozenRules, Move, Rules
from mfg_env.policies.profiles import Profile
from mfg_env.policies.strategy import Actor

#: Counts of players must fit in 64 bits.
MAX_PLAYERS = 10**18


def checked_players(value: object) -> int:
    """Check a user's number of players: a whole number from 1 to ``MAX_PLAYERS``."""
    n_players = whole_number("n_players", value)
    if n_players > MAX_PLAYERS:
        raise ValueError(f"n_players must be at most 10**18, got {n_players}.")
    return n_players


class Population:
    """The players' states, their e_t (which counts every player), and the game frozen at it."""

    def __init__(self, game: Game, states: Array, path: Sequence[int]) -> None:
        """``path`` has the stages that will be played, from ``StageGraph.episode``."""
        self._path = path
        self._time = 0
        self._graph = graph_of(game)
        self._discount = game.discount
        #: The number of the stage that is played next.
        self.stage = path[0]
        #: How many forbidden actions ``play`` has replaced.
        self.replaced = 0
        self._place(states)

    def _place(self, states: Array) -> None:
        """Put the players in ``states``, and freeze the current stage's rules at their e_t."""
        self.rules = self._graph.rules_at(self.stage)
        if not self._graph.is_terminal(self.stage):
            # The next shock moves the players. Their costs, masks and bounds do not reveal it.
            self._following = self._path[(self._time + 1) % len(self._path)]
            self.rules = self._graph.rules_towards(self.stage, self._following)
        mean_field = self.rules.states.empirical(states)
        self.frozen = self.rules.freeze(mean_field)
        self.states = states
        self.mean_field = mean_field

    def _arrive(self, states: Array) -> Array | float:
        """Go on to the next stage, which the players reach in ``states``.

        Returns each player's terminal cost, discounted by one step, if that stage is terminal, and
        otherwise 0.
        """
        self.stage = self._following
        self._time += 1
        self._place(states)
        if not self._graph.is_terminal(self.stage):
            return 0.0
        return self._discount * self.frozen.paid_at_the_end(states)

    def snapshot(self) -> Array:
        """e_t as an array: the share of each state (S,), or all players' states (N, d)."""
        return self.rules.states.snapshot(self.states, self.mean_field)

    def step(self, actions: Array, rng: np.random.Generator) -> Move:
        """Charge and move all players under the same e_t, and then update it.

        At the last step of a horizon, the costs include the discounted terminal cost.
        """
        frozen = self._after_acting(actions)
        move = frozen.step(self.states, actions, self.rules.noise(len(actions), rng))
        return move._replace(costs=move.costs + self._arrive(move.states))

    def _after_acting(self, actions: Array) -> FrozenRules:
        """The frozen rules under which all pay and move, once they have taken these actions."""
        weights = np.broadcast_to(1 / len(actions), len(actions))
        return self.rules.after_acting(self.frozen, self.mean_field, self.states, actions, weights)

    def observed(self, players: slice = slice(None)) -> Array:
        """The states of some players as a policy sees them, with the stage if there are several."""
        return self._graph.with_stage(self.states[players], self.stage)

    def summary(self) -> Array:
        """What a policy that observes e_t sees of it: its weights, or its means and variances."""
        return self.rules.states.summary(self.mean_field)

    def play(self, actors: Sequence[tuple[Actor, slice]], rng: np.random.Generator) -> float:
        """Play one step, and return the players' mean cost, with the terminal cost if play ends.

        Each actor chooses the actions for its slice of the players.
        """
        moved = np.empty_like(self.states)
        total = 0.0
        summary = self.summary()
        action_blocks: Iterable[Array] = (
            actor.act(self.observed(span), rng.random(span.stop - span.start), summary)
            for actor, span in actors
        )
        frozen = self.frozen
        if self.rules.coupling.has_actions:  # All act before anyone pays.
            action_blocks = list(action_blocks)
            frozen = self._after_acting(np.concatenate(action_blocks))
        for actions, (_, span) in zip(action_blocks, actors, strict=True):
            states = self.states[span]
            move = frozen.step(states, actions, self.rules.noise(len(states), rng))
            moved[span] = move.states
            total += float(move.costs.sum())
            if move.replaced is not None:
                self.replaced += int(move.replaced.sum())
        return total / len(moved) + float(np.mean(self._arrive(moved)))


def actors_of(
    rules: Rules, profile: Profile, rng: np.random.Generator
) -> list[tuple[Actor, slice]]:
    """New actors for one population, each with the slice of the players that it acts for.

    The players of each strategy are divided into blocks of at most ``rules.players_at_once``.
    """
    actors = []
    for strategy, span in zip(profile.strategies, profile.spans(), strict=True):
        block = rules.players_at_once or span.stop
        for start in range(span.start, span.stop, block):
            actors.append((strategy.actor(rng), slice(start, min(start + block, span.stop))))
    return actors
