"""The graph of a game with a horizon: a chain or a tree of stages, whose mean fields are flows."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from mfg_env.basics.checks import Array, whole_number
from mfg_env.basics.memory import require_memory
from mfg_env.basics.trees import Tree
from mfg_env.definition.game.stages import Stage, StageGraph
from mfg_env.definition.rules.base import Rules
from mfg_env.definition.rules.callbacks import Date
from mfg_env.definition.spaces.flows import ChosenFlow, Flow, flow_of, law_of_stage
from mfg_env.definition.spaces.measures import Measure, MeasureLike, aggregate_of
from mfg_env.definition.spaces.timed_states import TimedStates, timed_states_of
from mfg_env.definition.spaces.value_functions import ValueFunction

#: The memory that a solve needs for each step, however small the game.
_BYTES_A_STEP = 2e4


class HorizonGraph(StageGraph):
    """The stages of a ``Tree``. Without common noise that is a chain, whose stage t is step t.

    Players decide at steps 0 to T − 1, and pay the terminal cost at T. A mean field is a ``Flow``:
    a law of states for each stage, and where needed the aggregate that the callbacks get at each
    stage before T.
    """

    is_cyclic = False
    horizon: int
    observed_states: TimedStates

    def __init__(self, stages: Sequence[Stage], tree: Tree) -> None:
        super().__init__(stages)
        self.tree = tree
        self.horizon = tree.depth
        self.roots = tree.roots
        self.has_common_noise = tree.n_shocks > 0
        self.observed_states = timed_states_of(self.rules.states, tree)

    @classmethod
    def of(
        cls, rules_by_date: Sequence[Rules], terminal_cost: Any, tree: Tree | None = None
    ) -> Self:
        """The graph with the rules of each of ``dates_of(tree)``. The default tree is a chain."""
        tree = tree or Tree.chain(len(rules_by_date))
        last = rules_by_date[-1]
        value = terminal_cost if isinstance(terminal_cost, ValueFunction) else None
        if value is not None:
            value.require_steady_state_of(last.states)
            terminal_cost = last.as_terminal_cost(value)
        rules_on = dict(zip(dates_of(tree), rules_by_date, strict=True))
        for date in dict.fromkeys(_date_at(tree, leaf) for leaf in tree.leaves):
            rules_on[date] = last.terminal_rules(terminal_cost, date)
            if tree.n_shocks and rules_on[date].doomed is not None:
                raise ValueError(
                    "Under common noise, terminal_cost cannot be +inf. Use a large finite cost."
                )
        graph = cls(_stages(tree, rules_on), tree)
        graph.terminal_value = value
        return graph

    def along(self, path: Sequence[int]) -> "HorizonGraph":
        """The chain of the stages on a path from a root to a leaf, as if it were sure to happen."""
        rules = [*map(self.rules_towards, path, path[1:]), self.rules_at(path[-1])]
        chain = Tree.chain(self.horizon)
        return HorizonGraph([*map(Stage, rules, chain)], chain)

    @cached_property
    def scenarios(self) -> Sequence[tuple[list[int], float]]:
        return [(self.tree.path_to(leaf), self.tree.chances[leaf]) for leaf in self.tree.leaves]

    def rules_on(self, date: tuple[int | None, ...]) -> Rules:
        if not self.has_common_noise:
            return super().rules_on(date)
        later = np.flatnonzero(self.tree.times - 1 == date[0]).tolist()
        stages = {date_of_move(self.tree, stage)[: len(date)]: stage for stage in later}
        for known, stage in stages.items():
            if known == date:
                return self.rules_towards(self.tree.parents[stage], stage)
        names = "z" if len(date) == 2 else "z and z_next"
        possible = [known[1:] for known in stages]
        raise ValueError(f"At step {date[0]}, give {names} as one of {possible}; got {date[1:]}.")

    def shocks_at(self, stages: Array) -> Array | None:
        return self.tree.shocks[stages] if self.has_common_noise else None

    def with_stage(self, states: Array, stage: Array | int) -> Array:
        return self.observed_states.with_stage(states, stage)

    def split_stage(self, observed: Array) -> tuple[Array, Array]:
        return self.observed_states.split_stage(observed)

    def law(self, value: MeasureLike, name: str = "mean_field") -> Flow:
        flow = flow_of(self.rules.states, value, self.tree, name)
        self.start(law_of_stage(flow, 0), name)
        return flow

    def field(self, value: Any, start: Measure) -> Flow:
        if self.is_aggregate(value):
            is_seen = any(self.rules_at(leaf).sees_population for leaf in self.tree.leaves)
            if is_seen and not self.rules.coupling.has_law:
                raise ValueError(
                    "The terminal cost depends on the law at the end, which the aggregates of the "
                    "steps before do not say. Pass a whole flow, such as solution.mean_field."
                )
            return self._flow_at(value, start)
        flow = self.law(value)
        if isinstance(flow, ChosenFlow) and self.is_aggregate(flow.aggregate):
            return flow
        aggregates = [
            aggregate_of(self.rules_at(stage).coupling.field(law_of_stage(flow, stage), start))
            for stage in range(self.tree.n_inner)
        ]
        stacked = None if aggregates[0] is None else np.array(aggregates)
        return Flow(law_of_stage(flow, 0), flow.weights, stacked, tree=self.tree)

    def _with_prices(self, value: MeasureLike, start: Measure) -> Measure:
        return self._flow_at(value, start) if self.is_aggregate(value) else self.field(value, start)

    def _flow_at(self, aggregates: Any, start: Measure) -> Flow:
        """The flow for the aggregates that a user gave, one for each stage before T.

        If they are joint laws of states and actions, they determine the laws of states up to step
        T. Otherwise every stage gets the law ``start``.
        """
        fields = [self.rules.coupling.field_at(aggregate, start) for aggregate in aggregates]
        self.start(fields[0], "mean_field")
        laws: list[Measure] = [*fields]
        for leaf in self.tree.leaves:
            parent = int(self.tree.parents[leaf])
            laws.append(self.rules_towards(parent, leaf).next_law(fields[parent]) or start)
        weights = np.array([law.weights for law in laws])
        stacked = np.array([field.aggregate for field in fields])
        return ChosenFlow(fields[0], weights, stacked, tree=self.tree)

    def is_aggregate(self, value: Any) -> bool:
        is_sequence = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
        if not is_sequence or len(value) != self.tree.n_inner:
            return False
        return self.rules.coupling.is_aggregate(next(iter(value)))

    def constant_field(self, law: Measure, aggregate: Array | None = None) -> Flow:
        aggregates = None if aggregate is None else np.array([aggregate] * self.tree.n_inner)
        return Flow(law, np.tile(law.weights, (len(self), 1)), aggregates, tree=self.tree)


def _date_at(tree: Tree, stage: int) -> Date:
    """The step of a stage, and its shock under common noise."""
    step = int(tree.times[stage])
    return (step, int(tree.shocks[stage])) if tree.n_shocks else (step,)


def date_of_move(tree: Tree, successor: int) -> Date:
    """The date of the move that leads to a stage: that of its parent, and any next shock."""
    return _date_at(tree, tree.parents[successor]) + _date_at(tree, successor)[1:]


def dates_of(tree: Tree) -> list[Date]:
    """The distinct dates at which players move, in the order of time. Each has rules of its own."""
    return [
        *dict.fromkeys(date_of_move(tree, stage) for stage in range(len(tree.roots), len(tree)))
    ]


def _stages(tree: Tree, rules_on: dict[Date, Rules]) -> list[Stage]:
    """The stages of a tree, given the rules of its moves and its leaves. Equal dates share rules.

    They are built backward, as a terminal cost of +inf forbids actions before it.
    """
    for stage in reversed(range(tree.n_inner)):
        date = _date_at(tree, stage)
        if tree.n_shocks and date in rules_on:
            continue
        moves = [
            (rules_on[date_of_move(tree, later)].before(rules_on[_date_at(tree, later)]), chance)
            for later, chance in tree[stage]
        ]
        first = moves[0][0]
        rules_on[date] = first if len(moves) == 1 else first.branching_into(moves)
    return [Stage(rules_on[_date_at(tree, stage)], tree[stage]) for stage in range(len(tree))]


def checked_horizon(value: object) -> int:
    """Check a user's horizon: a positive whole number of steps, for which the memory suffices."""
    steps = whole_number("horizon", value)
    require_memory(_BYTES_A_STEP * steps, f"A horizon of {steps:,} steps", "Use fewer steps.")
    return steps
