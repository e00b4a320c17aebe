"""``ValueFunction``: a solution's cost to go, which can end a game with a horizon."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from mfg_env.basics.checks import Array, whole_number
from mfg_env.definition.spaces.action_distributions import ActionDistribution
from mfg_env.definition.spaces.measures import Measure
from mfg_env.definition.spaces.nodes import Nodes
from mfg_env.definition.spaces.states import States


@dataclass(frozen=True, eq=False, repr=False)
class ValueFunction:
    """The least cost to go from each state, with the nodes, policy and mean field behind it.

    ``np.asarray`` gives the values at the nodes: (S,), or with a horizon (T, S).
    """

    states: States
    nodes: Nodes
    table: Array
    choice: ActionDistribution
    mean_field: Measure

    def __call__(self, x: Any, *, t: int | None = None) -> Any:
        """The values (n,) of n states, or the value of one. They are linear between nodes.

        ``x`` is as a policy's observations are, without the time. With a horizon, ``t`` is the
        step, by default 0.
        """
        step = 0 if t is None else whole_number("t", t, 0)
        steps = len(np.atleast_2d(self.table))
        if self.table.ndim > 1 and step >= steps:
            raise ValueError(f"t must be a step from 0 to {steps - 1}, got {t}.")
        states, is_single = self.states.batch("x", x)
        values = self.at(states, step)
        return float(values[0]) if is_single else values

    def at(self, states: Array, step: int = 0) -> Array:
        """The values (n,) of states that have been checked."""
        return self.nodes.interpolate(
            self.table[step] if self.table.ndim > 1 else self.table, states
        )

    def require_steady_state_of(self, states: States) -> None:
        """Refuse to end a game on ``states``, unless these values are stationary and on those."""
        if self.table.ndim > 1:
            raise ValueError(
                "terminal_cost takes the value of a stationary solution, and this one has a "
                "horizon. For its value at one step, pass lambda x, mu: solution.value(x, t=0), or "
                "in a FiniteGame np.asarray(solution.value)[0]."
            )
        covers = states.accepts(self.nodes)
        if covers and states.layout is not None and self.states.layout is not None:
            corners = np.array([states.layout.low, states.layout.high])
            covers = bool(self.states.layout.covers(corners).all())
        if not covers:
            raise ValueError(
                f"terminal_cost is a value on the states {self.states.space}, and this game has "
                f"{states.space}. Solve the steady state of a game with the same states."
            )

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.table, dtype=dtype)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __repr__(self) -> str:
        return f"ValueFunction({np.array2string(self.table, precision=6, prefix='ValueFunction(')})"
