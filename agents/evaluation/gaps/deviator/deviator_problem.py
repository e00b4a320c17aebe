"""The problem that one player, the deviator, faces when the other N − 1 keep their policies.

e_t is the empirical measure of the states of all N players, the deviator included.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from agents.evaluation.gaps.deviator.empirical_tables import EmpiricalTables, empirical_tables_of
from mfg_env.basics.checks import Array
from mfg_env.definition.game.base import Game, graph_of, rules_of, with_rules
from mfg_env.definition.game.stages import StageGraph
from mfg_env.definition.rules.base import Rules
from mfg_env.definition.spaces.measures import Measure
from mfg_env.policies.profiles import Group, Profile
from mfg_env.policies.staging import at_stage
from mfg_env.policies.strategy import Strategy

#: With up to this many states, simulating counts is faster than simulating players for any N.
_FEW_STATES = 32


@dataclass(frozen=True)
class DeviatorProblem:
    """An N-player game in which one player may deviate. First states are drawn independently."""

    game: Game
    #: All N players, the deviator included, in groups that share a strategy.
    everyone: Profile
    #: The strategy of the deviator's group, which the deviator follows unless it deviates.
    strategy: Strategy
    #: The initial law of the whole population.
    population: Measure
    #: The initial law of each group of ``everyone``.
    starts: tuple[Measure, ...]
    #: Whether a deviation may look at e_t, and not only at the deviator's own state.
    informed: bool
    #: The deviation to evaluate, if the user gave one. Otherwise the best one is sought.
    deviation: Strategy | None

    @property
    def rules(self) -> Rules:
        return rules_of(self.game)

    @property
    def graph(self) -> StageGraph:
        return graph_of(self.game)

    @cached_property
    def stages(self) -> "list[DeviatorProblem]":
        """For each stage, the stationary problem that has its rules and its strategies."""
        return [self._at_stage(stage, rules) for stage, (rules, _) in enumerate(self.graph.stages)]

    @cached_property
    def moves(self) -> "dict[int, DeviatorProblem]":
        """For each stage that follows another, the problem of that other given that it does."""
        moves = {}
        for stage, (rules, successors) in enumerate(self.graph.stages):
            for successor, _ in successors:
                towards = self.graph.rules_towards(stage, successor)
                is_sure = towards is rules
                moves[successor] = self.stages[stage] if is_sure else self._at_stage(stage, towards)
        return moves

    def _at_stage(self, stage: int, rules: Rules) -> "DeviatorProblem":
        played = {strategy: at_stage(strategy, stage) for strategy in self.everyone.strategies}
        groups = tuple(Group(played[strategy], size) for strategy, size in self.everyone.groups)
        return replace(
            self,
            game=with_rules(self.game, rules),
            everyone=Profile(groups, self.everyone.places),
            strategy=played[self.strategy],
            deviation=self.deviation and at_stage(self.deviation, stage),
        )

    @property
    def initial(self) -> Measure:
        """The law that the deviator starts from."""
        return self.starts[self.everyone.strategies.index(self.strategy)]

    @property
    def other_starts(self) -> list[Measure]:
        """The initial law of each group of ``others``."""
        strategies = self.everyone.strategies
        return [self.starts[strategies.index(strategy)] for strategy in self.others.strategies]

    @cached_property
    def n_players(self) -> int:
        return self.everyone.n_players

    @cached_property
    def others(self) -> Profile:
        """The N − 1 other players. Groups left empty are dropped, but one always remains."""
        return self.everyone.without_one_of(self.strategy)

    @cached_property
    def other_sizes(self) -> Array:
        """How many of the others are in each group of ``everyone``, (G,). Some may have none."""
        groups = self.everyone.groups
        return np.array(
            [size - 1 if strategy is self.strategy else size for strategy, size in groups]
        )

    @property
    def countable(self) -> bool:
        """Whether simulating the counts by state is valid, and faster than simulating players."""
        states = self.rules.states
        if states.kind != "Discrete" or self.rules.coupling.has_actions:
            return False
        has_few_states = states.size <= _FEW_STATES or states.size**2 <= self.n_players
        laws_are_known = all(strategy.plays_its_law for strategy in self.everyone.strategies)
        return has_few_states and laws_are_known

    @cached_property
    def tables(self) -> EmpiricalTables:
        """The cached reader of costs and kernels for the groups of ``everyone``.

        It needs Discrete states.
        """
        return empirical_tables_of(self.rules, self.everyone.strategies)

    @property
    def others_share(self) -> float:
        """The weight of the other players in e_t."""
        return (self.n_players - 1) / self.n_players

    @property
    def searches_own_state(self) -> bool:
        """Whether the best deviation that ignores e_t is sought."""
        return not self.informed and self.deviation is None
