"""The part of a step that follows the decision: the noise, and exogenous Discrete parts.

A post-decision node has a combination of the Discrete parts, and a place on each continuous axis
before the noise is added. The law N of the next node from there is a Kronecker product, with a
factor for the Discrete parts and one for each axis. It is applied factor by factor, and never
formed.
"""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from agents.models.gridding.quadrature import matched, sparse_rows, stacked
from agents.numerics.deadline import check_time
from mfg_env.basics.checks import Array, Matrix
from mfg_env.definition.spaces.axes import AxisStencil, Line
from mfg_env.definition.spaces.grids import Grid

#: Beyond a wall, each cell of the post-decision axis is this many times as wide as the last.
_GROWTH = 1.2
#: The number of entries of a kernel that are built at a time.
ENTRIES = 2**19


@dataclass(frozen=True)
class AxisMove:
    """The transition along one axis, from a post-decision state to the next node."""

    #: The nodes z of the post-decision states. Without noise, they are the grid's own.
    line: Line
    #: The law N(y | z) of the next node, with a row for each z, or None if the axis has no noise.
    noise: Matrix | None = None
    #: Whether the weights on ``line`` are smooth, or else linear.
    smooth: bool = True

    @cached_property
    def forward_and_back(self) -> tuple[Matrix, Matrix]:
        """The transpose of ``noise``, and ``noise``, in the form that is quickest to multiply."""
        noise = stacked([self.noise])
        return noise.T if isinstance(noise, np.ndarray) else noise.T.tocsr(), noise

    def post_decision_weights(self, values: Array) -> AxisStencil:
        """The interpolation weights of the post-decision states ``values`` (n,) on ``line``."""
        return self.line.smooth(values) if self.smooth else self.line.linear(values)

    def laws(self, values: Array) -> Matrix:
        """The sparse laws of the next node, one row for each post-decision state in ``values``."""
        spread = self.post_decision_weights(values)
        weights = sparse_rows([spread], self.line.ticks.shape, np.ones((len(values), 1)))
        return weights if self.noise is None else weights @ self.noise

    def next_node_weights(self, values: Array) -> AxisStencil:
        """The rows of ``laws`` as an ``AxisStencil``, padded with zero weights to one length."""
        if self.noise is None:
            return self.post_decision_weights(values)
        laws = self.laws(values)
        lengths = np.diff(laws.indptr)
        filled = np.arange(lengths.max()) < lengths[:, None]
        nodes = laws.indices[laws.indptr[1:] - 1, None].repeat(filled.shape[1], axis=1)
        weights = np.zeros(filled.shape)
        nodes[filled] = laws.indices
        weights[filled] = laws.data
        return AxisStencil(nodes.T, weights.T)


def noisy_move(line: Line, shifts: Array, mass: Array, smooth: bool) -> AxisMove:
    """The transition along the axis ``line``, whose noise adds ``shifts`` (K,) with this ``mass``.

    ``smooth`` chooses the weights on ``line``. The draws are contracted to make up for both
    interpolations: that of the post-decision state, and that of the next state.
    """
    post_decision = _post_decision_line(line, shifts)
    blocks = []
    for ticks in np.array_split(
        post_decision.ticks, 1 + len(post_decision.ticks) * len(shifts) // ENTRIES
    ):
        check_time()
        draws = (ticks[:, None] + shifts)[None]
        extra_variance = post_decision.interpolation_variance(ticks, smooth=True)[None]
        still = np.zeros(draws.shape, dtype=bool)
        places = matched([line], draws, mass, np.array([smooth]), still, extra_variance).ravel()
        spread = line.smooth(places) if smooth else line.linear(places)
        blocks.append(sparse_rows([spread], line.ticks.shape, np.tile(mass, (len(ticks), 1))))
    return AxisMove(post_decision, sparse.vstack(blocks, format="csr"))


def _post_decision_line(line: Line, shifts: Array) -> Line:
    """The axis of post-decision states: the nodes of ``line`` and the middles of its cells.

    It extends beyond a wall that clips as far as the noise ``shifts`` can bring a player back
    inside. Between walls that reflect, it is the whole circle that is folded onto the interval.
    """
    line = line.covering_circle() or line
    ticks = np.union1d(line.ticks, line.ticks + line.after / 2)
    if line.period is not None:
        return Line(ticks, line.period)
    below = ticks[0] - _outwards(line.after[0] / 2, shifts.max())[::-1]
    above = ticks[-1] + _outwards(line.before[-1] / 2, -shifts.min())
    return Line(np.concatenate([below, ticks, above]))


def _outwards(cell: float, reach: float) -> Array:
    """Distances from a wall, whose steps grow geometrically from ``cell``, to beyond ``reach``."""
    count = np.log1p(reach * (_GROWTH - 1) / cell) / np.log(_GROWTH)
    return np.asarray((cell * _GROWTH ** np.arange(int(count) + 2)).cumsum())


@dataclass(frozen=True)
class Landing:
    """The law N of the next node of ``grid``, from each post-decision node.

    Tables on those nodes have a first axis for the combinations of the Discrete parts, and then the
    continuous axes, along which players make the ``moves``.
    """

    grid: Grid
    moves: list[AxisMove]
    #: The transition matrix of the combinations, or None if the post-decision node has the next.
    chain: Matrix | None

    @cached_property
    def shape(self) -> tuple[int, ...]:
        combinations = prod(self.grid.layout.levels.values())
        return combinations, *(len(move.line.ticks) for move in self.moves)

    @property
    def _order(self) -> list[int]:
        """The grid's axes, with the Discrete ones first."""
        return [*self.grid.layout.levels, *self.grid.lines]

    def expect(self, values: Array) -> Array:
        """N · values: the table of the post-decision nodes' values, from ``values`` (S,)."""
        table = values.reshape(self.grid.shape).transpose(self._order).reshape(self.shape[0], -1)
        if self.chain is not None:
            table = self.chain @ table
        table = table.reshape(-1, *(len(line.ticks) for line in self.grid.lines.values()))
        for axis, move in enumerate(self.moves, 1):
            if move.noise is not None:
                table = _along(axis, move.forward_and_back[1], table)
        return np.ascontiguousarray(table)

    def pushed(self, masses: Array) -> Array:
        """masses · N: the masses (S,) at the next nodes, from those at the post-decision nodes."""
        table = masses.reshape(self.shape)
        for axis, move in enumerate(self.moves, 1):
            if move.noise is not None:
                table = _along(axis, move.forward_and_back[0], table)
        if self.chain is not None:
            table = self.chain.T @ table.reshape(self.shape[0], -1)
        table = table.reshape([self.grid.shape[axis] for axis in self._order])
        return np.asarray(table.transpose(np.argsort(self._order)).ravel())


def _along(axis: int, matrix: Matrix, table: Array) -> Array:
    """The product of a matrix with one axis of a table."""
    swapped = table.swapaxes(0, axis)
    product = matrix @ swapped.reshape(len(swapped), -1)
    return np.asarray(product.reshape(-1, *swapped.shape[1:]).swapaxes(0, axis))


@dataclass(frozen=True)
class FactoredRows:
    """n rows of a kernel as the ``LinearMap`` B · N, for their weights B on post-decision nodes."""

    #: The flat indices of each row's post-decision nodes, and its weights on them, each (k, n).
    stencil: AxisStencil
    landing: Landing
    #: This makes numpy leave ``masses @ self`` to ``__rmatmul__``.
    __array_ufunc__ = None

    def __matmul__(self, values: Array) -> Array:
        if values.ndim > 1:
            return np.column_stack([self @ column for column in values.T])
        nodes, weights = self.stencil
        return np.asarray(np.einsum("kn,kn->n", weights, self.landing.expect(values).take(nodes)))

    def __rmatmul__(self, masses: Array) -> Array:
        nodes, weights = self.stencil
        size = prod(self.landing.shape)
        return self.landing.pushed(np.bincount(nodes.ravel(), (weights * masses).ravel(), size))
