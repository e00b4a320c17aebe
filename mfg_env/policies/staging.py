"""Conversions between the strategy of a whole game and the strategies of its stages.

In a game with a horizon, the former acts on pairs of a step and a state (``TimedStates``), and the
latter on states alone. A stationary game has one stage, so there the two are the same.
"""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any

import numpy as np

from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution, concatenated
from mfg_env.definition.spaces.states import States
from mfg_env.definition.spaces.timed_states import TimedStates
from mfg_env.policies.strategy import Actor, Strategy, summary_of


class _Translated(Strategy):
    """A strategy on ``states`` that acts in state x as ``inner`` acts in ``translate(x)``."""

    def __init__(
        self, inner: Strategy, states: States, translate: Callable[[Array], Array]
    ) -> None:
        self.take_traits_of(inner)
        self.states = states
        self.actions = inner.actions
        self._inner = inner
        self._translate = translate
        self._acting: Actor = inner

    def choice(self, states: Array, summary: Array | None = None) -> ActionDistribution:
        return self._acting.choice(self._translate(states), summary)

    @property
    def replicas(self) -> Sequence[Strategy]:
        replicas = self._inner.replicas
        return [_Translated(replica, self.states, self._translate) for replica in replicas]

    def actor(self, rng: np.random.Generator) -> Actor:
        if self.plays_its_law:
            return self
        actor = copy(self)
        actor._acting = self._inner.actor(rng)
        return actor


def at_stage(strategy: Strategy, stage: int) -> Strategy:
    """What a whole game's strategy does at one stage, as a strategy on states without the step."""
    timed = strategy.states
    if not isinstance(timed, TimedStates):
        return strategy
    return _Translated(strategy, timed.game_states, lambda states: timed.with_stage(states, stage))


def at_every_stage(strategy: Strategy, timed: TimedStates) -> Strategy:
    """The strategy on (step, state) that plays the stationary ``strategy`` at every step."""
    repeated = _Translated(strategy, timed, lambda rows: timed.split_stage(rows)[0])
    repeated.reads_history = False
    return repeated


def under_every_history(strategy: Strategy, timed: TimedStates) -> Strategy:
    """The strategy under common noise that plays one on (step, state), whatever the shocks."""

    def by_step(rows: Array) -> Array:
        return np.column_stack([timed.tree.times[rows[:, 0].astype(np.intp)], rows[:, 1:]])

    repeated = _Translated(strategy, timed, by_step)
    repeated.reads_history = False
    return repeated


def joined(states: States, strategies: Sequence[Strategy]) -> Strategy:
    """The whole game's strategy, from one for each stage. It is the inverse of ``at_stage``."""
    if isinstance(states, TimedStates):
        return _OneForEachStage(states, strategies)
    return strategies[0]


class _OneForEachStage(Strategy):
    """A strategy on (step, state), in which each player follows the strategy of its step."""

    may_choose_forbidden = True
    states: TimedStates

    def __init__(self, states: TimedStates, strategies: Sequence[Strategy]) -> None:
        self.states = states
        self.actions = strategies[0].actions
        self.informed = any(strategy.informed for strategy in strategies)
        self._strategies = strategies

    def choice(self, states: Array, summary: Array | None = None) -> ActionDistribution:
        own_states, stages = self.states.split_stage(states)

        def ask(rows: Array, stage: int) -> ActionDistribution:
            return self._strategies[stage].choice(own_states[rows], summary_of(rows, summary))

        choices, order = by_stage(stages, ask)
        return concatenated(choices).of(order)


def by_stage(stages: Array, work: Callable[[Array, int], Any]) -> tuple[list[Any], Array]:
    """Group the rows of a batch by their ``stages`` (n,), and call ``work(rows, stage)`` on each.

    ``rows`` are the indices of the group. Returns the list of results, and the permutation that
    puts their concatenation back in the order of the batch.
    """
    order = np.argsort(stages, kind="stable")
    values, firsts = np.unique(stages[order], return_index=True)
    groups = zip(np.split(order, firsts[1:]), values.tolist(), strict=True)
    return [work(rows, stage) for rows, stage in groups], np.argsort(order)
