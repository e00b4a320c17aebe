"""MDPs and chains with a horizon. Their states are T + 1 layers of S, and each leads to the next.

    V_t = min_a [c_t + β P_t V_{t+1}]    backward from V_T, the terminal cost
    μ_{t+1} = μ_t P_t                    forward from μ_0

(Puterman, Markov Decision Processes, chapter 4). A law over all layers is a flow divided by T + 1.
The last layer has one allowed action, the first, and leads nowhere.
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
from agents.numerics.mdp import MDP, Optimum
from mfg_env.definition.checks import Array, Matrix


class StagedChain(Chain):
    """``moves`` has the chain (S, S) of each step before T."""

    has_known_limit = True

    def __init__(self, moves: Sequence[Matrix]) -> None:
        self._moves, self._layers = moves, len(moves) + 1
        self.n = self._layers * moves[0].shape[0]

    def step(self, law: Array) -> Array:
        """The first layer as it is, and each other as the one before it makes it."""
        layers = law.reshape(self._layers, -1)
        moved = (layer @ matrix for layer, matrix in zip(layers, self._moves, strict=False))
        return np.concatenate([layers[0], *moved])

    def limit(self, law: Array) -> Array:
        """The flow from the first layer of ``law``."""
        layers = [law[: self.n // self._layers]]
        for matrix in self._moves:
            layers.append(layers[-1] @ matrix)
        return np.concatenate(layers)

    def reachable(self, law: Array) -> Array:
        layers = [law[: self.n // self._layers] > 0]
        for matrix in self._moves:
            layers.append(1.0 * layers[-1] @ matrix > 0)
        return np.concatenate(layers)

    def occupancy(self, law: Array, discount: float) -> Array:
        weights = self._layers * discount ** np.arange(self._layers)
        return np.asarray(weights.repeat(self.n // self._layers) * self.limit(law))

    def total(self, cost: Array, discount: float) -> Array:
        totals = np.array(cost, dtype=float).reshape(self._layers, -1, *cost.shape[1:])
        for step, matrix in reversed(list(enumerate(self._moves))):
            totals[step] += discount * (matrix @ totals[step + 1])
        return totals.reshape(cost.shape)

    def values(self, cost: Array, discount: float) -> Values:
        return Values(np.zeros(self.n), self.total(cost, discount))


@dataclass(frozen=True)
class StagedKernel:
    """The ``Kernel`` of ``layers``, whose MDPs each lead to the states of the next."""

    layers: Sequence[MDP]

    def expect(self, values: Array) -> Array:
        ahead = np.roll(values.reshape(len(self.layers), -1), -1, axis=0)
        each = zip(self.layers, ahead, strict=True)
        return np.concatenate([layer.kernel.expect(its) for layer, its in each])

    def rows(self, index: Array) -> Matrix:
        return self.matrix[index]

    @cached_property
    def matrix(self) -> Matrix:
        n, width = self.layers[0].cost.shape
        moves = (layer.matrix() for layer in self.layers[:-1])
        first, last = sparse.coo_array((0, n)), sparse.coo_array((n * width, 0))
        return sparse.block_diag([first, *moves, last], "csr")


@dataclass(frozen=True)
class StagedMDP(MDP):
    """Solved by backward induction, which needs no start."""

    kernel: StagedKernel

    @classmethod
    def of(cls, layers: Sequence[MDP]) -> Self:
        """Join the MDPs of the steps 0 to T, which have equally many columns."""
        menus = [layer.menu for layer in layers if layer.menu is not None]
        cost = np.concatenate([layer.cost for layer in layers])
        menu = np.concatenate(menus) if menus else None
        return cls(cost, StagedKernel(layers), layers[0].discount, menu)

    @property
    def layers(self) -> Sequence[MDP]:
        return self.kernel.layers

    @property
    def criterion(self) -> Criterion:
        return TotalCost(self.discount, len(self.layers) - 1)

    def matrix(self) -> Matrix:
        return self.kernel.matrix

    def chain(self, table: Array) -> StagedChain:
        each = zip(self.layers[:-1], np.split(table, len(self.layers)), strict=False)
        return StagedChain([layer.chain(its).matrix for layer, its in each])

    def solve(self, start: Array | None = None, slack: float = 0.0) -> Optimum:
        tables = [self.layers[-1].cost]
        for layer in reversed(self.layers[:-1]):
            tables.append(layer.q(tables[-1].min(axis=1)))
        return self.optimum_with(np.concatenate(tables[::-1]))

    def solve_from(self, table: Array, slack: float) -> Optimum:
        return self.solve()

    def optimum_with(self, q: Array) -> Optimum:
        """The solution, from its Q."""
        actions, least = q.argmin(axis=1), q.min(axis=1)
        values = Values(np.zeros(len(q)), least)
        return Optimum(self, actions, self.chain(self.table(actions)), values, q, least)


def last_layer(terminal_cost: Array, width: int, discount: float, menu: Array | None) -> MDP:
    """The MDP of step T, from its costs (S,)."""
    cost = np.full((len(terminal_cost), width), np.inf)
    cost[:, 0] = terminal_cost
    return MDP(cost, _Nowhere(cost.shape), discount, menu)


@dataclass(frozen=True)
class _Nowhere:
    shape: tuple[int, ...]

    def expect(self, values: Array) -> Array:
        return np.zeros(self.shape).ravel()

    def rows(self, index: Array) -> Matrix:
        shape = len(index), self.shape[0]
        return np.zeros(shape) if shape[1] <= DENSE_SIZE else sparse.csr_array(shape)
