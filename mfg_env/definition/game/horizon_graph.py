"""The graph of a game with a horizon: a chain of stages, whose mean fields are flows."""

from typing import Any

import numpy as np

from mfg_env.basics.checks import Array, whole_number
from mfg_env.basics.memory import require_memory
from mfg_env.definition.game.stages import Stage, StageGraph
from mfg_env.definition.rules.base import Rules
from mfg_env.definition.spaces.flows import ChosenFlow, Flow, flow_of
from mfg_env.definition.spaces.measures import Measure, MeasureLike, aggregate_of
from mfg_env.definition.spaces.timed_states import TimedStates
from mfg_env.definition.spaces.value_functions import ValueFunction

#: The memory that a solve needs for each step, however small the game.
_BYTES_A_STEP = 2e4


class HorizonGraph(StageGraph):
    """A chain of T + 1 stages, of which stage t is step t.

    Players decide at steps 0 to T − 1, and pay the terminal cost at T. A mean field is a ``Flow``:
    a law of states for each step, and where needed the aggregate that the callbacks get at each
    step before T.
    """

    is_cyclic = False
    horizon: int
    observed_states: TimedStates

    def __init__(self, rules_by_step: list[Rules], terminal_cost: Any) -> None:
        self.horizon = len(rules_by_step)
        self.terminal_value = terminal_cost if isinstance(terminal_cost, ValueFunction) else None
        if self.terminal_value is not None:
            self.terminal_value.require_steady_state_of(rules_by_step[-1].states)
            terminal_cost = rules_by_step[-1].as_terminal_cost(self.terminal_value)
        # The stages are built backward, as a terminal cost of +inf forbids actions before it.
        terminal_rules = rules_by_step[-1].terminal_rules(terminal_cost, self.horizon)
        backward = [Stage(terminal_rules, successors=())]
        for step in reversed(range(self.horizon)):
            rules = rules_by_step[step].before(backward[-1].rules)
            backward.append(Stage(rules, successors=((step + 1, 1.0),)))
        super().__init__(backward[::-1])
        self.observed_states = TimedStates(self.rules.states, self.horizon)

    def with_stage(self, states: Array, stage: Array | int) -> Array:
        return self.observed_states.with_stage(states, stage)

    def split_stage(self, observed: Array) -> tuple[Array, Array]:
        return self.observed_states.split_stage(observed)

    def law(self, value: MeasureLike, name: str = "mean_field") -> Flow:
        flow = flow_of(self.rules.states, value, self.horizon, name)
        self.start(flow.at(0), name)
        return flow

    def field(self, value: Any, start: Measure) -> Flow:
        if self.is_aggregate(value):
            if self.rules_at(self.horizon).sees_population and not self.rules.coupling.has_law:
                raise ValueError(
                    "The terminal cost depends on the law at the end, which the aggregates of the "
                    "steps before do not say. Pass a whole flow, such as solution.mean_field."
                )
            return self._flow_at(value, start)
        flow = self.law(value)
        if isinstance(flow, ChosenFlow) and self.is_aggregate(flow.aggregate):
            return flow
        aggregates = [
            aggregate_of(self.rules_at(step).coupling.field(flow.at(step), start))
            for step in range(self.horizon)
        ]
        stacked = None if aggregates[0] is None else np.array(aggregates)
        return Flow(flow.at(0), flow.weights, stacked)

    def _with_prices(self, value: MeasureLike, start: Measure) -> Measure:
        return self._flow_at(value, start) if self.is_aggregate(value) else self.field(value, start)

    def _flow_at(self, aggregates: Any, start: Measure) -> Flow:
        """The flow for the T aggregates that a user gave, one for each step.

        If they are joint laws of states and actions, they determine the laws of states up to step
        T. Otherwise every step gets the law ``start``.
        """
        fields = [self.rules.coupling.field_at(aggregate, start) for aggregate in aggregates]
        self.start(fields[0], "mean_field")
        last = self.rules_at(self.horizon - 1).next_law(fields[-1]) or start
        weights = np.array([law.weights for law in (*fields, last)])
        return ChosenFlow(fields[0], weights, np.array([field.aggregate for field in fields]))

    def is_aggregate(self, value: Any) -> bool:
        is_sequence = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
        if not is_sequence or len(value) != self.horizon:
            return False
        return self.rules.coupling.is_aggregate(next(iter(value)))

    def constant_field(self, law: Measure, aggregate: Array | None = None) -> Flow:
        aggregates = None if aggregate is None else np.array([aggregate] * self.horizon)
        return Flow(law, np.tile(law.weights, (len(self), 1)), aggregates)


def checked_horizon(value: object) -> int:
    """Check a user's horizon: a positive whole number of steps, for which the memory suffices."""
    steps = whole_number("horizon", value)
    require_memory(_BYTES_A_STEP * steps, f"A horizon of {steps:,} steps", "Use fewer steps.")
    return steps
