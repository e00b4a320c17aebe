"""The kernel of a stage after which one of several shocks follows, each with moves of its own."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from agents.models.gridding.kernels import Expectation, GridKernel, Pairs, WallChances
from agents.numerics.mdp import LinearMap, side_by_side
from mfg_env.basics.checks import Array, Matrix
from mfg_env.definition.rules.callback_rules import FrozenCallbacks


class Branching(GridKernel):
    """The kernel [q_1 P_1, q_2 P_2, …], whose rows are laws on the next shock and the next node."""

    def __init__(self, kernels: Sequence[GridKernel], chances: Sequence[float]) -> None:
        self.kernels = kernels
        self._chances = chances
        self.nodes = kernels[0].nodes
        self.draws = sum(kernel.draws for kernel in kernels)

    def _by_branch(self, pairs: Pairs) -> list[tuple[GridKernel, Pairs]]:
        """Each branch's kernel, with the pairs under that branch's callbacks."""
        branches = [replace(pairs, frozen=frozen) for frozen in pairs.frozen.branches]
        return [*zip(self.kernels, branches, strict=True)]

    def moves(self, pairs: Pairs) -> Array:
        return np.concatenate([kernel.moves(own) for kernel, own in self._by_branch(pairs)])

    def rows(self, pairs: Pairs) -> Matrix:
        rows = [kernel.rows(own) for kernel, own in self._by_branch(pairs)]
        return side_by_side(rows, self._chances)

    def operator(self, pairs: Pairs) -> LinearMap:
        operators = [kernel.operator(own) for kernel, own in self._by_branch(pairs)]
        return _SideBySide(operators, self._chances)

    def confirm(self, pairs: Pairs) -> None:
        for kernel, own in self._by_branch(pairs):
            kernel.confirm(own)

    def expectation(self, values: Array, frozen: FrozenCallbacks) -> Expectation:
        by_branch = np.reshape(values, (len(self.kernels), -1)) * np.array(self._chances)[:, None]
        parts = zip(self.kernels, by_branch, frozen.branches, strict=True)
        terms = [(kernel.expectation(own, branch), branch) for kernel, own, branch in parts]
        return lambda pairs: np.sum([term(replace(pairs, frozen=own)) for term, own in terms], 0)

    def wall_chances(self, pairs: Pairs) -> WallChances:
        by_branch = [kernel.wall_chances(own) for kernel, own in self._by_branch(pairs)]
        return WallChances(*np.tensordot(self._chances, np.array(by_branch), 1))


@dataclass(frozen=True)
class _SideBySide:
    """``side_by_side`` for matrices that can only be multiplied."""

    parts: Sequence[LinearMap]
    chances: Sequence[float]
    #: This makes numpy leave ``masses @ self`` to ``__rmatmul__``.
    __array_ufunc__ = None

    def __matmul__(self, values: Array) -> Array:
        by_part = zip(self.parts, self.chances, np.split(values, len(self.parts)), strict=True)
        return np.asarray(sum(chance * (part @ own) for part, chance, own in by_part))

    def __rmatmul__(self, masses: Array) -> Array:
        by_part = zip(self.parts, self.chances, strict=True)
        return np.concatenate([chance * (masses @ part) for part, chance in by_part])
