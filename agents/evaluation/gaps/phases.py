"""Nash gaps where players see each other's actions, from ``mfg_env.definition.two_phase``.

A deviator moves the aggregate by its own action, and the others' moves may depend on that. In the
split game both are ordinary effects of its state, so every method of computing gaps applies.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from agents.evaluation.gaps.cohorts import Lineup
from agents.evaluation.gaps.result import Gap
from mfg_env.definition.checks import Array
from mfg_env.definition.choices import Choice
from mfg_env.definition.game import Game, rules_of
from mfg_env.definition.measures import Measure
from mfg_env.definition.table_rules import TableRules
from mfg_env.definition.two_phase import TwoPhases, two_phases_of
from mfg_env.policies.profiles import Group, Profile
from mfg_env.policies.reading import strategy_of
from mfg_env.policies.strategy import Actor, Strategy
from mfg_env.policies.tables import TableStrategy


class _SplitActor(Actor):
    """Acts as ``whole`` in the first phase, and takes the one action of the second."""

    def __init__(self, phases: TwoPhases, whole: Actor) -> None:
        self._phases, self._whole = phases, whole

    def choice(self, states: Array, summary: Array | None = None) -> Choice:
        n, width = self._phases.n_states, self._phases.n_actions
        weights, acting = np.eye(1, width).repeat(len(states), axis=0), states < n
        if not acting.any():
            return Choice(weights)
        if summary is not None:
            rows = np.broadcast_to(summary, (len(states), self._phases.size))[acting]
            # Players in both phases at once never occur. There, each (x, a) counts as its x.
            summary = rows[:, :n] + rows[:, n:].reshape(len(rows), n, width).sum(axis=2)
        weights[acting] = self._whole.choice(states[acting], summary).weights
        return Choice(weights)


class SplitStrategy(_SplitActor, Strategy):
    """A strategy of the whole game, in the split one."""

    def __init__(self, phases: TwoPhases, whole: Strategy) -> None:
        super().__init__(phases, whole)
        rules = rules_of(phases.game)
        self.states, self.actions, self.whole = rules.states, rules.actions, whole
        self.informed, self.remembers = whole.informed, whole.remembers
        self.obstacle, self.plays_its_law = whole.obstacle, whole.plays_its_law
        self.substitutes, self.notes = whole.substitutes, whole.notes

    @property
    def replicas(self) -> Sequence[Strategy]:
        return [SplitStrategy(self._phases, one) for one in self.whole.replicas]

    def actor(self, rng: np.random.Generator) -> Actor:
        return self if self.plays_its_law else _SplitActor(self._phases, self.whole.actor(rng))


class _WholeStrategy(Strategy):
    """What a strategy of the split game does in the first phase."""

    def __init__(self, game: Game, split: Strategy) -> None:
        rules = rules_of(game)
        self.states, self.actions, self._split = rules.states, rules.actions, split
        self.informed, self.substitutes = split.informed, split.substitutes

    def choice(self, states: Array, summary: Array | None = None) -> Choice:
        if summary is not None:
            second_phase = np.zeros(
                (*summary.shape[:-1], self._split.states.size - self.states.size)
            )
            summary = np.concatenate([summary, second_phase], axis=-1)
        return self._split.choice(states, summary)


def whole_strategy(game: Game, split: Strategy) -> Strategy:
    """The strategy in ``game`` that one in its split game stands for."""
    if isinstance(split, SplitStrategy):
        return split.whole
    whole, rules = _WholeStrategy(game, split), rules_of(game)
    if whole.informed:
        return whole
    nodes = rules.states.nodes(None, 0)
    return TableStrategy(rules.states, rules.actions, nodes, whole.on(nodes))


def phases_of(game: Game, start: Measure) -> TwoPhases | None:
    """The split of a stationary finite game whose players see each other's actions."""
    rules = rules_of(game)
    if isinstance(rules, TableRules) and rules.coupling.has_actions and game.horizon is None:
        return two_phases_of(rules, start.weights, game.discount)
    return None


def gaps_in_two_phases(
    solve: Callable[..., Gap], game: Game, phases: TwoPhases, lineup: Lineup, given: Strategy | None
) -> list[Gap]:
    """Each group's gap, where players see each other's actions."""
    groups = [Group(SplitStrategy(phases, its), size) for its, size in lineup.everyone.groups]
    law, deviation = phases.game.initial, given and SplitStrategy(phases, given)
    cohorts = [cohort._replace(law=law) for cohort in lineup.cohorts]
    split = Lineup(Profile(tuple(groups)), cohorts, {})
    gaps = [solve(phases.game, split, law, deviation, group.strategy) for group in groups]
    return [
        replace(gap, deviation=whole_strategy(game, strategy_of(phases.game, gap.deviation)).policy)
        for gap in gaps
    ]
