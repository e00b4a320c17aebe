"""Nash gaps of finite games whose players see each other's actions, by the post-decision form.

That form divides each step in two. A player in state x first picks an action a and moves to the
post-decision state (x, a), numbered S + x·A + a. From there it pays and moves to its next state.
With a horizon, step t becomes the steps 2t and 2t + 1.

A deviator moves the aggregate by its own action, and the others' moves may depend on that. In the
post-decision form both are ordinary effects of its state, so every method for gaps applies. Below,
``game`` is the original game and ``post_game`` is its post-decision form.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from agents.evaluation.gaps.deviator.result import Gap
from agents.evaluation.gaps.player_groups import PlayerGroups
from mfg_env.basics.checks import Array
from mfg_env.definition.game.base import Game, graph_of, rules_of
from mfg_env.definition.game.post_decision import original_stages, post_decision_game
from mfg_env.definition.rules.table_rules import TableRules
from mfg_env.definition.spaces.action_distributions import ActionDistribution
from mfg_env.definition.spaces.measures import Measure
from mfg_env.policies.profiles import Group, Profile
from mfg_env.policies.reading import strategy_of
from mfg_env.policies.strategy import Actor, Strategy, summary_of
from mfg_env.policies.tables import TableStrategy


class _PostDecisionActor(Actor):
    """Plays the post-decision form by asking an actor of the original game at each decision.

    In a post-decision state there is nothing to decide, and it takes action 0.
    """

    def __init__(self, game: Game, post_game: Game, original: Actor) -> None:
        self._game = game
        self._post_game = post_game
        self._original = original
        self._original_stages = original_stages(game)

    def choice(self, states: Array, summary: Array | None = None) -> ActionDistribution:
        graph = graph_of(self._game)
        n_states = graph.rules.states.size
        n_actions = graph.rules.actions.size
        own_states, stages = graph_of(self._post_game).split_stage(states)
        weights = np.eye(1, n_actions).repeat(len(own_states), axis=0)
        deciding = np.flatnonzero(own_states < n_states)
        if not len(deciding):
            return ActionDistribution(weights)
        summary = summary_of(deciding, summary)
        if summary is not None:
            # The original actor expects a law of the states x, so the mass of (x, a) is added to x.
            # In real play that mass is 0, because all players decide at the same time.
            pairs_shape = (*summary.shape[:-1], n_states, n_actions)
            after_deciding = summary[..., n_states:].reshape(pairs_shape)
            summary = summary[..., :n_states] + after_deciding.sum(axis=-1)
        observed = graph.with_stage(own_states[deciding], self._original_stages[stages[deciding]])
        weights[deciding] = self._original.choice(observed, summary).weights
        return ActionDistribution(weights)


class _PostDecisionStrategy(_PostDecisionActor, Strategy):
    """A strategy of the original game, translated into the post-decision form."""

    def __init__(self, game: Game, post_game: Game, original: Strategy) -> None:
        super().__init__(game, post_game, original)
        self.take_traits_of(original)
        self.states = graph_of(post_game).observed_states
        self.actions = original.actions
        self.original = original

    @property
    def replicas(self) -> Sequence[Strategy]:
        return [
            _PostDecisionStrategy(self._game, self._post_game, replica)
            for replica in self.original.replicas
        ]

    def actor(self, rng: np.random.Generator) -> Actor:
        if self.plays_its_law:
            return self
        return _PostDecisionActor(self._game, self._post_game, self.original.actor(rng))


class _OriginalGameStrategy(Strategy):
    """A strategy of the post-decision form, translated back into the original game."""

    def __init__(self, game: Game, post_game: Game, strategy: Strategy) -> None:
        self.take_traits_of(strategy)
        self._graph = graph_of(game)
        self._post_graph = graph_of(post_game)
        self._strategy = strategy
        #: For each stage of the original game, the first of the two that it has become.
        self._deciding_stages = np.unique(original_stages(game), return_index=True)[1]
        self.states = self._graph.observed_states
        self.actions = strategy.actions

    def choice(self, states: Array, summary: Array | None = None) -> ActionDistribution:
        if summary is not None:
            n_after_deciding = self._post_graph.rules.states.size - summary.shape[-1]
            no_mass = np.zeros((*summary.shape[:-1], n_after_deciding))
            summary = np.concatenate([summary, no_mass], axis=-1)
        own_states, stages = self._graph.split_stage(states)
        observed = self._post_graph.with_stage(own_states, self._deciding_stages[stages])
        return self._strategy.choice(observed, summary)


def _in_original_game(game: Game, post_game: Game, strategy: Strategy) -> Strategy:
    """Translate a strategy of the post-decision form back into one of ``game``.

    A strategy that sees only its own state is returned as a table.
    """
    if isinstance(strategy, _PostDecisionStrategy):
        return strategy.original
    translated = _OriginalGameStrategy(game, post_game, strategy)
    if translated.informed:
        return translated
    nodes = translated.states.nodes(None, 0)
    return TableStrategy(translated.states, translated.actions, nodes, translated.at_nodes(nodes))


def needs_post_decision_form(game: Game) -> bool:
    """Whether a game is a finite one whose players see each other's actions."""
    rules = rules_of(game)
    return isinstance(rules, TableRules) and rules.coupling.has_actions


def gaps_in_post_decision_form(
    gap_of: Callable[..., Gap],
    game: Game,
    player_groups: PlayerGroups,
    start: Measure,
    deviation: Strategy | None,
) -> list[Gap]:
    """Each group's gap, computed in the post-decision form, with its deviation translated back.

    ``gap_of(game, player_groups, start, deviation, strategy)`` computes the gap of the group that
    follows ``strategy``.
    """
    post_game = post_decision_game(game, start.weights)
    groups = tuple(
        Group(_PostDecisionStrategy(game, post_game, strategy), size)
        for strategy, size in player_groups.everyone.groups
    )
    cohorts = [cohort._replace(law=post_game.initial) for cohort in player_groups.cohorts]
    post_groups = PlayerGroups(Profile(groups), cohorts, {})
    post_deviation = deviation and _PostDecisionStrategy(game, post_game, deviation)
    gaps = []
    for group in groups:
        gap = gap_of(post_game, post_groups, post_game.initial, post_deviation, group.strategy)
        post_strategy = strategy_of(post_game, gap.deviation)
        original_strategy = _in_original_game(game, post_game, post_strategy)
        gaps.append(replace(gap, deviation=original_strategy.policy))
    return gaps
