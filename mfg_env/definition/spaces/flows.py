"""``Flow``: the law of states at each step of a game with a horizon."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mfg_env.basics.checks import Array, is_solution, real_array
from mfg_env.basics.trees import Tree
from mfg_env.definition.spaces.measures import Measure, reweighted, with_aggregate
from mfg_env.definition.spaces.states import States


class Flow(Measure):
    """The laws μ_0, …, μ_T of the state, all on the same n points.

    ``weights`` is (T + 1, n). The mean, the variance, quantiles and the density have one row for
    each step. Under common noise there is a row for each history of shocks, in the order of
    ``tree``.
    """

    #: The aggregate, such as averages or prices, that the game's callbacks get at each step before
    #: T. It is None if they get μ_t itself.
    aggregate: Array | None
    #: For a transition path, the stationary mean field that it leads to, on the same points.
    steady_state: Measure | None

    def __init__(
        self,
        first: Measure,
        weights: Array,
        aggregate: Array | None = None,
        steady_state: Measure | None = None,
        *,
        tree: Tree | None = None,
    ) -> None:
        self.tree = tree or Tree.chain(len(weights) - 1)
        self.steady_state = steady_state
        self._first = first
        self.points = first.points
        self.aggregate = aggregate
        self.weights = weights.view()
        self.weights.flags.writeable = False

    def at(self, step: int) -> Measure:
        """The law at one step, with its aggregate. Negative steps count from the end.

        Under common noise a step has a law for each history, so only step 0 can have an answer.
        """
        if self.tree.n_shocks and not (step == 0 and self._has_one_start()):
            raise ValueError(
                f"Under common noise the mean field at step {step} depends on the shocks. Use "
                f"solution.scenario(shocks).mean_field.at({step})."
            )
        return law_of_stage(self, step)

    def _has_one_start(self) -> bool:
        """Whether the law and the aggregate at step 0 are the same under every first shock."""
        tables = [self.weights] if self.aggregate is None else [self.weights, self.aggregate]
        return all((table[: len(self.tree.roots)] == table[0]).all() for table in tables)

    def _laws(self) -> list[Measure]:
        """The law at each stage."""
        return [law_of_stage(self, stage) for stage in range(len(self))]

    def along(self, path: Sequence[int]) -> "Flow":
        """The flow on a path of stages from a root to a leaf."""
        aggregate = None if self.aggregate is None else self.aggregate[list(path[:-1])]
        return Flow(law_of_stage(self, path[0]), self.weights[list(path)], aggregate)

    def var(self) -> Array:
        return np.array([law.var() for law in self._laws()])

    def quantile(self, q: Any) -> Array:
        return np.array([law.quantile(q) for law in self._laws()])

    def density(self, x: Any, *, bandwidth: Any = None) -> Array:
        return np.array([law.density(x, bandwidth=bandwidth) for law in self._laws()])

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, str):
            return self.weights[index]
        laws = [law[index] for law in self._laws()]
        rest = None if self.steady_state is None else self.steady_state[index]
        return Flow(laws[0], np.array([law.weights for law in laws]), None, rest, tree=self.tree)

    def __repr__(self) -> str:
        if self.tree.n_shocks:
            return f"Flow({self.tree.depth} steps, with a row for each of {len(self)} histories)"
        return f"Flow({len(self) - 1} steps, from {self.at(0)} to {self.at(-1)})"


class ChosenFlow(Flow):
    """A flow whose aggregates a user gave, so that they need not agree with its laws."""


def law_of_stage(mean_field: Measure, stage: int) -> Measure:
    """The law at one stage, with its aggregate. Under common noise a stage is a history."""
    if not isinstance(mean_field, Flow):
        return mean_field
    stage = range(len(mean_field.weights))[stage]
    aggregates = mean_field.aggregate
    law = reweighted(mean_field._first, mean_field.weights[stage])
    if aggregates is None or stage >= len(aggregates):
        return with_aggregate(law, None)
    return with_aggregate(law, np.array(aggregates[stage]))


def flow_of(states: States, value: Any, tree: Tree, name: str = "mean_field") -> Flow:
    """Check a user's flow for the stages of a tree, and return it as a ``Flow`` on ``states``.

    ``value`` is the ``mean_field`` of a solution or, on Discrete states, an array (stages, S).
    """
    if is_solution(value):
        raise TypeError(f"{name} must be a flow, got a whole solution. Pass solution.mean_field.")
    if isinstance(value, Flow) and len(value) == len(tree):
        if not value.tree.equals(tree):
            raise ValueError(f"{name} is a flow over other histories of shocks than this game has.")
        if np.array_equal(states.measure(law_of_stage(value, 0), name).points, value.points):
            return value
        laws = [states.measure(law_of_stage(value, stage), name) for stage in range(len(tree))]
        weights = np.array([law.weights for law in laws])
        return type(value)(laws[0], weights, value.aggregate, tree=tree)
    rows = real_array(name, value.weights if isinstance(value, Measure) else value)
    is_discrete = states.kind == "Discrete"
    if not is_discrete or rows.shape != (len(tree), states.size):
        alternative = f", or an array ({len(tree)}, {states.size})" if is_discrete else ""
        stages = f"its {len(tree)} histories" if tree.n_shocks else f"the steps 0 to {tree.depth}"
        raise ValueError(
            f"With a horizon of {tree.depth}, {name} is a law for each of {stages}: the "
            f"mean_field of a solution{alternative}. Got shape {rows.shape}."
        )
    laws = [states.measure(row, f"{name}[{stage}]") for stage, row in enumerate(rows)]
    return Flow(laws[0], np.array([law.weights for law in laws]), tree=tree)
