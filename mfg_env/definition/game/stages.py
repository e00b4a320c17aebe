"""A game's time, as a graph of stages.

A stage has rules, and successors with probabilities. A stationary game is one stage that follows
itself. A game with a horizon is a chain, whose last stage charges the terminal cost and has no
successor. Under common noise it is a tree, with a stage for each history of shocks. Values go
backward over the graph, and laws of states go forward.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, NamedTuple, Self

import numpy as np

from mfg_env.basics.checks import Array
from mfg_env.basics.trees import Successors, drawn
from mfg_env.definition.rules.base import FrozenRules, Rules
from mfg_env.definition.rules.callbacks import Portable
from mfg_env.definition.spaces.flows import law_of_stage
from mfg_env.definition.spaces.measures import Measure, MeasureLike, with_aggregate
from mfg_env.definition.spaces.states import States
from mfg_env.definition.spaces.value_functions import ValueFunction


class Stage(NamedTuple):
    """One node of the graph: the rules that hold there, and the stages that can follow."""

    rules: Rules
    #: The number of each stage that can follow this one, with its probability.
    successors: Successors


class FrozenStages(NamedTuple):
    """The rules of a whole game at one mean field."""

    #: Those of each stage, which give its costs, masks and bounds.
    stages: list[FrozenRules]
    #: For each stage that follows another, those by which the players get there.
    moves: dict[int, FrozenRules]


class StageGraph(Portable, ABC):
    """The stages of a game. Play begins at one of the ``roots``.

    The graph also checks the mean fields that users give. A mean field has a law of states for each
    stage, and where needed an aggregate: the averages, joint law or prices that the callbacks get.

    If the graph has no cycle, each stage comes before its successors.
    """

    #: Whether play goes on for ever.
    is_cyclic: bool
    #: The number T of decisions, unless play goes on for ever.
    horizon: int | None
    #: The states that a policy observes: the game's own, with the stage if there are several.
    observed_states: States
    #: The stages at which play can begin, with their probabilities.
    roots: Successors = ((0, 1.0),)
    #: Whether shocks that all players share decide which stages are played.
    has_common_noise = False
    #: The value function of a steady state, if that is the terminal cost.
    terminal_value: ValueFunction | None = None

    def __init__(self, stages: Sequence[Stage]) -> None:
        self.stages = tuple(stages)
        #: For a game imported from another library, turns a policy of that library into an array.
        #: Any other policy is returned unchanged.
        self.translate: Callable[[object], object] = lambda policy: policy

    def __len__(self) -> int:
        return len(self.stages)

    @property
    def rules(self) -> Rules:
        """The rules of stage 0. All stages have the same states and actions."""
        return self.stages[0].rules

    @property
    def successors(self) -> list[Successors]:
        """The successors of each stage, as the numerical methods take them."""
        return [stage.successors for stage in self.stages]

    def rules_at(self, stage: int) -> Rules:
        """The rules of the stage with this number."""
        return self.stages[stage].rules

    def is_terminal(self, stage: int) -> bool:
        """Whether players only pay the terminal cost at this stage."""
        return not self.stages[stage].successors

    def rules_towards(self, stage: int, successor: int) -> Rules:
        """The rules by which players pay and move at a stage, if this successor follows."""
        rules, successors = self.stages[stage]
        if not rules.branches:
            return rules
        return rules.branches[[number for number, _ in successors].index(successor)][0]

    def freeze(self, mean_field: Measure) -> FrozenStages:
        """The rules of every stage and of every move, at a mean field that has been checked."""
        frozen = FrozenStages([], {})
        for stage, (rules, successors) in enumerate(self.stages):
            law = law_of_stage(mean_field, stage)
            frozen.stages.append(rules.freeze(law))
            for successor, _ in successors:
                towards = self.rules_towards(stage, successor)
                is_sure = towards is rules
                frozen.moves[successor] = frozen.stages[-1] if is_sure else towards.freeze(law)
        return frozen

    def first_stage(self, rng: np.random.Generator) -> int:
        """Draw the stage at which play begins."""
        return int(drawn(self.roots, rng)[0])

    def stage_after(self, stage: int, rng: np.random.Generator) -> int:
        """Draw the successor of a stage that is not terminal."""
        return int(drawn(self.stages[stage].successors, rng)[0])

    def episode(self, rng: np.random.Generator) -> list[int]:
        """Draw the stages of one episode. A stationary game has one, which is played for ever."""
        stages = [self.first_stage(rng)]
        for _ in range(self.horizon or 0):
            stages.append(self.stage_after(stages[-1], rng))
        return stages

    @property
    def scenarios(self) -> Sequence[tuple[list[int], float]]:
        """The stages of each episode that can happen, with its probability."""
        return [([0], 1.0)]

    def episodes(self, n: int, rng: np.random.Generator) -> list[tuple[list[int], int]]:
        """Draw n episodes independently. Returns each distinct one, with how often it was drawn."""
        paths, chances = zip(*self.scenarios, strict=True)
        counts = rng.multinomial(n, chances).tolist() if len(paths) > 1 else [n]
        return [(path, count) for path, count in zip(paths, counts, strict=True) if count]

    def rules_on(self, date: tuple[int | None, ...]) -> Rules:
        """The rules at a step t and any shocks z and z_next, which a user gave or left at None."""
        if any(shock is not None for shock in date[1:]):
            raise ValueError("This game has no common noise. Leave out z and z_next.")
        return self.rules_at(0 if self.is_cyclic else date[0] or 0)

    def shocks_at(self, stages: Array) -> Array | None:
        """The shock that is seen at each of these stages; None without common noise."""
        return None

    def start(self, value: MeasureLike, name: str = "initial") -> Measure:
        """Check a law that a user gave for the players to start from."""
        law = self.rules.states.measure(value, name)
        self.require_viable(np.flatnonzero(law.weights), name)
        return law

    def require_viable(self, states: Array, name: str) -> None:
        """Refuse first states from which a terminal cost of +inf cannot be avoided for sure."""
        doomed = self.rules.doomed
        if doomed is not None and doomed[states].any():
            state = states[doomed[states].argmax()]
            raise ValueError(
                f"{name} puts players in state {state}, from which every policy risks a terminal "
                "cost of +inf. Start them elsewhere, or use a large finite cost."
            )

    def with_prices_of(self, value: MeasureLike, start: Measure) -> Self:
        """A copy in which the market's prices are held at those that a user gave."""
        field = self._with_prices(value, start)
        stages = []
        for number, (rules, successors) in enumerate(self.stages):
            market = rules.coupling.market
            if market is not None:
                prices = market.aggregate(law_of_stage(field, number))
                rules = rules.with_coupling(market.held_at(prices))
            stages.append(Stage(rules, successors))
        held = copy(self)
        held.stages = tuple(stages)
        return held

    def _with_prices(self, value: MeasureLike, start: Measure) -> Measure:
        """A mean field that carries the prices which a user gave. Its laws may be placeholders."""
        return self.field(value, start)

    @abstractmethod
    def with_stage(self, states: Array, stage: Array | int) -> Array:
        """Attach the stage to some of the game's states, which gives the states that a policy sees.

        ``stage`` is one number for all, or an array with one for each state.
        """

    @abstractmethod
    def split_stage(self, observed: Array) -> tuple[Array, Array]:
        """Split the states that a policy sees into the game's own states and their stages."""

    @abstractmethod
    def law(self, value: MeasureLike, name: str = "mean_field") -> Measure:
        """Check a user's laws of states, one for each stage. No aggregate is required."""

    @abstractmethod
    def field(self, value: MeasureLike, start: Measure) -> Measure:
        """Check the laws or aggregates that a user gave, and return them as a mean field.

        If ``value`` holds no laws of states, ``start`` serves as the law of every stage.
        """

    @abstractmethod
    def is_aggregate(self, value: Any) -> bool:
        """Whether a user gave only what the callbacks get, without any law of states."""

    @abstractmethod
    def constant_field(self, law: Measure, aggregate: Array | None = None) -> Measure:
        """The mean field that has the same law, and the same aggregate if given, at every stage."""


class StationaryGraph(StageGraph):
    """One stage that follows itself. A mean field is one law."""

    is_cyclic = True
    horizon = None

    def __init__(self, rules: Rules, terminal_cost: Any = None) -> None:
        if terminal_cost is not None:
            raise ValueError("terminal_cost needs a horizon. Give horizon=, or leave it out.")
        super().__init__([Stage(rules, ((0, 1.0),))])
        self.observed_states = rules.states

    def with_stage(self, states: Array, stage: Array | int) -> Array:
        return states

    def split_stage(self, observed: Array) -> tuple[Array, Array]:
        return observed, np.zeros(len(observed), dtype=np.intp)

    def law(self, value: MeasureLike, name: str = "mean_field") -> Measure:
        return self.rules.states.measure(value, name)

    def field(self, value: MeasureLike, start: Measure) -> Measure:
        return self.rules.coupling.field(value, start)

    def is_aggregate(self, value: Any) -> bool:
        return self.rules.coupling.is_aggregate(value)

    def constant_field(self, law: Measure, aggregate: Array | None = None) -> Measure:
        return law if aggregate is None else with_aggregate(law, aggregate)
