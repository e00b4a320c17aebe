"""MDPs and Markov chains on a graph of stages without cycles.

Each stage has S states, and a vector over all of them has one layer after another. The stages form
a tree, in which stage n is followed by stage m with the probability q_m, and the players then move
by P_m:

    V_n = min_a [c_n + β Σ_m q_m P_m V_m]    backward from the terminal costs
    μ_m = μ_n P_m                            forward from μ_0

(Puterman, Markov Decision Processes, chapter 4). So μ_m is the law given that play reaches m,
however unlikely that is. In a law over all stages, each layer is divided by their number.

The MDP of one stage leads to the states of all its B successors: its kernel is [q_m P_m], (S·A,
B·S). A terminal stage has one allowed action, the first, and no successor.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from agents.numerics.chains import Chain, Values
from agents.numerics.criteria import Criterion, TotalCost
from agents.numerics.linear import DENSE_SIZE
from agents.numerics.mdp import MDP, Kernel, LinearMap, Optimum
from agents.numerics.stage_order import StageOrder, Successors
from mfg_env.basics.checks import Array, Matrix


def of_successors(successors: Successors, rows: Array) -> Array:
    """The ``rows`` of a stage's successors one after another, (B·S, …), as its kernel takes them.

    ``rows`` has a first axis for the stages. The result may be a view of it. After a terminal stage
    it is 0, (S, …).
    """
    if not successors:
        return np.zeros(rows.shape[1:])
    if len(successors) == 1:
        return np.asarray(rows[successors[0][0]])
    return np.concatenate([rows[successor] for successor, _ in successors])


def pass_on(successors: Successors, outflow: Array, arrivals: Array) -> None:
    """Add a stage's ``outflow`` (B·S,) to its successors' rows of ``arrivals``, given each one."""
    n = arrivals.shape[1]
    for place, (successor, chance) in enumerate(successors):
        arrivals[successor] += outflow[place * n : (place + 1) * n] / chance


class StagedChain(Chain):
    """The Markov chain of the policy ``table`` on the layers of all stages of ``mdp``."""

    has_known_limit = True

    def __init__(self, mdp: "StagedMDP", table: Array) -> None:
        self._mdp = mdp
        self._table = table
        self._graph = mdp.graph
        self.n = len(table)

    @cached_property
    def _moves(self) -> dict[int, LinearMap]:
        """The transition matrix of each stage that is not terminal, by its number."""
        tables = self._table.reshape(len(self._graph), -1, self._table.shape[1])
        deciding = (stage for stage, successors in enumerate(self._graph) if successors)
        return {stage: self._mdp.layers[stage].moves(tables[stage]) for stage in deciding}

    def _layers(self, vector: Array) -> Array:
        """A copy of a vector over all stages, reshaped to have a first axis for the stages."""
        return np.array(vector, dtype=float).reshape(len(self._graph), -1, *vector.shape[1:])

    def _roots_alone(self, law: Array) -> Array:
        """A copy of ``law`` in which all layers but those of the roots are 0."""
        layers = self._layers(law)
        layers[len(self._graph.roots) :] = 0
        return layers.ravel()

    def step(self, law: Array) -> Array:
        """Move every layer of ``law`` one step on, to its successors. The roots' are kept."""
        arrivals = self._layers(self._roots_alone(law))
        layers = law.reshape(arrivals.shape)
        for stage, matrix in self._moves.items():
            pass_on(self._graph[stage], layers[stage] @ matrix, arrivals)
        return arrivals.ravel()

    def backward_sum(self, rewards: Array, discount: float) -> Array:
        totals = self._layers(rewards)
        for stage, matrix in reversed(list(self._moves.items())):
            totals[stage] += discount * (matrix @ of_successors(self._graph[stage], totals))
        return totals.reshape(rewards.shape)

    def forward_sum(self, arrivals: Array, discount: float) -> Array:
        masses = self._layers(arrivals)
        for stage, matrix in self._moves.items():
            pass_on(self._graph[stage], discount * (masses[stage] @ matrix), masses)
        return masses.ravel()

    def limit(self, law: Array) -> Array:
        """The flow of laws over all stages that starts from the roots' layers of ``law``."""
        return self.forward_sum(self._roots_alone(law), 1.0)

    def reachable(self, law: Array) -> Array:
        reached = self._layers(self._roots_alone(law))
        for stage, matrix in self._moves.items():
            pass_on(self._graph[stage], (reached[stage] > 0).astype(float) @ matrix, reached)
        return reached.ravel() > 0

    def occupancy(self, law: Array, discount: float) -> Array:
        given_each = self._layers(self.forward_sum(self._roots_alone(law), discount))
        return np.asarray((len(self._graph) * self._graph.chances[:, None] * given_each).ravel())

    def total(self, cost: Array, discount: float) -> Array:
        return self.backward_sum(cost, discount)

    def values(self, cost: Array, discount: float) -> Values:
        return Values(np.zeros(self.n), self.total(cost, discount))


@dataclass(frozen=True)
class StagedKernel(Kernel):
    """The transition ``Kernel`` on all stages, in which each stage leads to its successors.

    ``layers`` holds the MDP of each stage, and ``graph`` its successors.
    """

    layers: Sequence[MDP]
    graph: StageOrder

    def expect(self, values: Array) -> Array:
        by_stage = values.reshape(len(self.layers), -1)
        means = [
            layer.kernel.expect(of_successors(successors, by_stage))
            for layer, successors in zip(self.layers, self.graph, strict=True)
        ]
        return np.concatenate(means)

    def rows(self, index: Array) -> Matrix:
        return self.matrix[index]

    @cached_property
    def matrix(self) -> Matrix:
        n = len(self.layers[0].cost)
        # The successors of all stages in turn are the stages after the roots, in their order.
        inner = self.layers[: self.graph.n_inner]
        moves = sparse.block_diag([sparse.csr_array(layer.matrix()) for layer in inner], "coo")
        columns = moves.col + n * len(self.graph.roots)
        shape = len(self.layers) * self.layers[0].cost.size, len(self.layers) * n
        return sparse.csr_array((moves.data, (moves.row, columns)), shape)


@dataclass(frozen=True)
class StagedMDP(MDP):
    """The MDP on the layers of all stages. It is solved by backward induction, without a start."""

    kernel: StagedKernel

    @classmethod
    def of(cls, layers: Sequence[MDP], graph: StageOrder) -> Self:
        """Join the MDPs of all stages, which have equally many columns."""
        action_sets = [layer.action_set for layer in layers if layer.action_set is not None]
        cost = np.concatenate([layer.cost for layer in layers])
        action_set = np.concatenate(action_sets) if action_sets else None
        return cls(cost, StagedKernel(layers, graph), layers[0].discount, action_set)

    @property
    def layers(self) -> Sequence[MDP]:
        """The MDP of each stage."""
        return self.kernel.layers

    @property
    def graph(self) -> StageOrder:
        """The successors of each stage."""
        return self.kernel.graph

    @property
    def criterion(self) -> Criterion:
        return TotalCost(self.discount, self.graph)

    def matrix(self) -> Matrix:
        return self.kernel.matrix

    def _by_stage(self, table: Array) -> Array:
        return table.reshape(len(self.layers), -1, table.shape[1])

    def chain(self, table: Array) -> StagedChain:
        return StagedChain(self, table)

    def pushed(self, masses: Array) -> Array:
        by_stage = self._by_stage(masses)
        arrivals = np.zeros(by_stage.shape[:2])
        for stage in range(self.graph.n_inner):
            pass_on(self.graph[stage], self.layers[stage].pushed(by_stage[stage]), arrivals)
        return arrivals.ravel()

    def solve(self, start: Array | None = None, slack: float = 0.0) -> Optimum:
        q = np.empty(self._by_stage(self.cost).shape)
        values = np.zeros(q.shape[:2])
        for stage in reversed(range(len(self.layers))):
            q[stage] = self.layers[stage].q(of_successors(self.graph[stage], values))
            values[stage] = q[stage].min(axis=1)
        return self.optimum_with(q.reshape(self.cost.shape))

    def solve_from(self, table: Array, slack: float) -> Optimum:
        return self.solve()

    def optimum_with(self, q: Array) -> Optimum:
        """The solution whose optimal Q is ``q``, with one row for each state of each stage."""
        actions = q.argmin(axis=1)
        least = q.min(axis=1)
        values = Values(np.zeros(len(q)), least)
        return Optimum(self, actions, self.chain(self.table(actions)), values, q, least)


def terminal_layer(
    terminal_cost: Array, width: int, discount: float, action_set: Array | None
) -> MDP:
    """The MDP of a terminal stage, with ``width`` actions of which only the first is allowed.

    That action pays the ``terminal_cost`` (S,) and leads nowhere.
    """
    cost = np.full((len(terminal_cost), width), np.inf)
    cost[:, 0] = terminal_cost
    return MDP(cost, _ZeroKernel(cost.shape), discount, action_set)


@dataclass(frozen=True)
class _ZeroKernel(Kernel):
    """The ``Kernel`` of a terminal stage, whose entries are all 0. ``shape`` is (S, A)."""

    shape: tuple[int, ...]

    def expect(self, values: Array) -> Array:
        return np.zeros(self.shape).ravel()

    def rows(self, index: Array) -> Matrix:
        shape = len(index), self.shape[0]
        return np.zeros(shape) if shape[1] <= DENSE_SIZE else sparse.csr_array(shape)
