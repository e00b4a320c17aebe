"""A deviator's problem with a horizon, as one stationary problem for each stage.

A stage is a step from 0 to T, or one of its two phases where players see each other's actions.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from agents.evaluation.gaps.phases import SplitStrategy, whole_strategy
from agents.evaluation.gaps.problem import DeviatorProblem
from mfg_env.definition.clocked_states import ClockedStates
from mfg_env.definition.game import Game, timeline_of, with_rules
from mfg_env.definition.table_rules import TableRules
from mfg_env.definition.timelines import Horizon
from mfg_env.definition.two_phase import two_phases_of
from mfg_env.policies.clocks import Clock, Timetable, on_the_clock
from mfg_env.policies.profiles import Group, Profile
from mfg_env.policies.strategy import Strategy


class Schedule:
    """``at`` gives a stage's problem. All share their strategies, which follow the last call."""

    def __init__(self, whole: DeviatorProblem) -> None:
        self.whole, self._step, self._stage = whole, Clock(), Clock()
        timeline = cast(Horizon, timeline_of(whole.game))
        each = [timeline.rules_at(step) for step in range(timeline.steps + 1)]
        self._seen, self._own = timeline.seen, with_rules(whole.game, timeline.rules)
        self._games, self._split = [with_rules(whole.game, rules) for rules in each], None
        if isinstance(whole.rules, TableRules) and whole.rules.coupling.has_actions:
            start, discount = whole.population.weights, whole.game.discount
            tables = cast(list[TableRules], each)
            splits = [two_phases_of(rules, start, discount, summed=True) for rules in tables]
            self._games, self._split = [one.game for one in splits for _ in range(2)], splits[0]
        self._phases = len(self._games) // len(each)
        first = self._problem(self._games[0], self._step)
        self._problems = [replace(first, game=game) for game in self._games]

    def _problem(self, game: Game, clock: Clock) -> DeviatorProblem:
        whole, split = self.whole, self._split
        given = [*whole.everyone.strategies, *filter(None, [whole.deviation])]
        staged = {one: on_the_clock(one, clock) for one in given}
        if split:
            staged = {one: SplitStrategy(split, its) for one, its in staged.items()}
            starts = (split.game.initial,) * len(whole.starts)
            whole = replace(whole, population=starts[0], starts=starts)
        return replace(
            whole,
            game=game,
            everyone=Profile(tuple(Group(staged[its], n) for its, n in whole.everyone.groups)),
            strategy=staged[whole.strategy],
            deviation=whole.deviation and staged[whole.deviation],
        )

    def __len__(self) -> int:
        return len(self._problems)

    def at(self, stage: int) -> DeviatorProblem:
        self._stage.step, self._step.step = stage, stage // self._phases
        return self._problems[stage]

    def pinned(self, stage: int) -> DeviatorProblem:
        """A stage's problem with strategies that stay at it, for what outlives this schedule."""
        return self._problem(self._games[stage], Clock(stage // self._phases))

    def in_turn(self, each: Sequence[Strategy]) -> Strategy:
        """The strategy that acts as the one of these whose stage it is."""
        clocked = ClockedStates(self._problems[0].rules.states, len(self))
        return on_the_clock(Timetable(clocked, each), self._stage)

    def joined(self, each: Sequence[Strategy]) -> Strategy:
        """The strategy in the whole game that one for each stage stands for."""
        steps = each[: -self._phases : self._phases]
        if self._phases > 1:
            steps = [whole_strategy(self._own, one) for one in steps]
        return Timetable(self._seen, steps)
