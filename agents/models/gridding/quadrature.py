"""The transition kernel of any dynamics on a grid, by quadrature of the noise.

    p(y | x, a, μ) = Σᵢ wᵢ · B_y(dynamics(x, a, μ, εᵢ) + δᵢ) · transition(x, a, μ)

Here (εᵢ, wᵢ) are the K nodes and masses of the quadrature, B_y is the interpolation weight of the
grid's node y, and δᵢ are the shifts of ``matching``, which correct the variance. The last factor is
the law of the state's Discrete parts. A *draw* is the next state at one node εᵢ.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import cast

import numpy as np
from scipy import sparse

from agents.models.gridding.kernels import Expectation, GridKernel, Pairs, WallChances
from agents.models.gridding.matching import variance_matching_shifts
from agents.models.gridding.noise_jumps import NoiseRule
from agents.numerics.linear import DENSE_SIZE
from mfg_env.basics.checks import Array, Matrix, dense
from mfg_env.definition.rules.callback_rules import FrozenCallbacks
from mfg_env.definition.rules.dynamics_rules import FrozenDynamics
from mfg_env.definition.spaces.axes import (
    AxisStencil,
    Line,
    MirroredLine,
    joint,
    over_levels,
    weighted_mean,
)
from mfg_env.definition.spaces.grids import Grid

#: Next states computed at a time, so that the temporary arrays stay in the processor's cache.
BLOCK = 2**14
#: A next state counts as outside the box if it is so by this share of the last cell.
_EDGE_ROUNDING = 1e-3
#: Next states that differ by less than this share of the widest coordinate are the same.
_SAME_PLACE = 1e-12
#: A kernel with more than this share of its entries filled is stored dense.
_DENSE_SHARE = 1 / 6
#: The interpolation variance of linear weights changes as a draw moves, so the matching is
#: repeated. A kernel with only linear weights is built once, and affords this many rounds.
_LINEAR_ROUNDS = 10
#: The rounds if some axis has smooth weights, as in a search over actions.
_SEARCH_ROUNDS = 2
#: A draw lies on a node if its interpolation variance is below this share of the squared width of
#: the widest cell.
_ON_A_NODE = 1e-8


class Quadrature(GridKernel):
    """The kernel that integrates the noise by ``rule``, and interpolates each draw on the grid.

    If ``smooth``, the axes that the action affects get smooth weights. All others get linear ones.
    The ``trial`` pairs show which axes those are, and which coordinates never move.
    """

    nodes: Grid

    def __init__(self, grid: Grid, smooth: bool, rule: NoiseRule, trial: Pairs) -> None:
        self.nodes = grid
        #: The continuous axes of the grid, with mirrors where the game's walls reflect.
        self.lines = {
            axis: MirroredLine(line.ticks) if axis in trial.frozen.rules.reflecting else line
            for axis, line in grid.lines.items()
        }
        self.rule = rule
        self.draws = rule.draws
        self._may_be_smooth = smooth
        moved = self.shifted(trial)[0]
        self._noise_effects = moved - moved[:, :1]
        self._same_place = _SAME_PLACE * grid.layout.width.max()
        #: (K, d): which coordinates each node of the noise leaves as they are, whatever the pair.
        self.resting = (moved == trial.states[:, None]).all(axis=0)
        #: (d,): which axes have smooth weights.
        self.smooth = np.zeros(len(grid.shape), dtype=bool)
        if smooth:
            other_actions = trial.frozen.substituted(trial.states, trial.actions[::-1])
            moved_otherwise = self.shifted(replace(trial, actions=other_actions))[0]
            self.smooth = (moved != moved_otherwise).any(axis=(0, 1))

    def _shows_same_structure(self, trial: Pairs) -> bool:
        """Whether ``trial`` shows the same smooth axes and resting coordinates as the first did."""
        other = Quadrature(self.nodes, self._may_be_smooth, self.rule, trial)
        same_axes = np.array_equal(other.smooth, self.smooth)
        return same_axes and np.array_equal(other.resting, self.resting)

    def suits(self, trials: Sequence[Pairs]) -> bool:
        if self.draws == 1:
            return self._shows_same_structure(trials[0])
        # The rule was fitted to the jumps in the noise, so the noise must act as it did.
        moved = self.shifted(trials[0])[0]
        effects = moved - moved[:, :1]
        acts_alike = np.allclose(effects, self._noise_effects, 0, self._same_place)
        return acts_alike and self._shows_same_structure(trials[0])

    def shifted(self, pairs: Pairs) -> tuple[Array, Array]:
        """The next states (n, K, d) if there were no walls, and their masses, (K,) or (n, K)."""
        noise, mass = self.rule.at(pairs)
        states = pairs.states.repeat(self.draws, axis=0)
        actions = pairs.actions.repeat(self.draws, axis=0)
        moved = cast(FrozenDynamics, pairs.frozen).unreflected(states, actions, noise)
        return moved.reshape(len(pairs), self.draws, -1), mass

    def moves(self, pairs: Pairs) -> Array:
        chances = cast(FrozenDynamics, pairs.frozen).chances(pairs.states, pairs.actions)
        parts = *self.shifted(pairs), *chances.values()
        return np.concatenate([part.ravel() for part in parts])

    def _still(self, pairs: Pairs, moved: Array) -> Array:
        """A mask (n, K, d) of the coordinates of the draws ``moved`` that must stay in place.

        Those are fixed types and absorbing states, which smooth weights would wrongly spread. A
        coordinate that happens to stand still under one action does not count, since keeping it in
        place would put a jump in Q.
        """
        stays = moved == pairs.states[:, None]
        absorbed = stays.all(axis=1, keepdims=True) & (self.draws > 1)
        return np.asarray(stays & (self.resting | absorbed))

    def _spreads(self, pairs: Pairs) -> tuple[list[AxisStencil], Array]:
        """Each axis's interpolation weights for all n · K draws, and the draws' masses."""
        moved, mass = self.shifted(pairs)
        lines = self.lines
        still = self._still(pairs, moved).transpose(2, 0, 1)[list(lines)]
        draws = np.ascontiguousarray(moved.transpose(2, 0, 1)[list(lines)])
        if self.draws > 1 and lines:
            draws = matched([*lines.values()], draws, mass, self.smooth[list(lines)], still)
        spreads = {}
        for (axis, line), values, stays in zip(lines.items(), draws, still, strict=True):
            kept = stays.ravel() if stays.any() else None
            flat = values.ravel()
            spreads[axis] = line.smooth(flat, kept) if self.smooth[axis] else line.linear(flat)
        for axis, spread in level_spreads(pairs).items():
            spreads[axis] = spread.of(np.arange(len(pairs)).repeat(self.draws))
        return [spreads[axis] for axis in sorted(spreads)], mass

    def expectation(self, values: Array, frozen: FrozenCallbacks) -> Expectation:
        table = values.reshape(self.nodes.shape)

        def after(pairs: Pairs) -> Array:
            spreads, mass = self._spreads(pairs)
            at_draws = weighted_mean(spreads, table).reshape(len(pairs), -1)
            return np.asarray(np.vecdot(at_draws, mass))

        return lambda pairs: pairs.in_blocks(after, BLOCK // self.draws)

    def rows(self, pairs: Pairs) -> Matrix:
        def of_block(block: Pairs) -> Matrix:
            spreads, mass = self._spreads(block)
            mass = np.broadcast_to(mass, (len(block), self.draws))
            return sparse_rows(spreads, self.nodes.shape, mass)

        return stacked([*map(of_block, pairs.blocks(BLOCK // self.draws))])

    def wall_chances(self, pairs: Pairs) -> WallChances:
        moved, mass = self.shifted(pairs)
        cells_beyond = np.full(moved.shape[:2], -np.inf)
        for axis, line in self.lines.items():
            if line.clips:
                below = (line.ticks[0] - moved[..., axis]) / line.after[0]
                above = (moved[..., axis] - line.ticks[-1]) / line.before[-1]
                cells_beyond = np.maximum(cells_beyond, np.maximum(below, above))
        return WallChances(
            reaching=np.vecdot(cells_beyond >= -_EDGE_ROUNDING, mass),
            crossing=np.vecdot(cells_beyond > _EDGE_ROUNDING, mass),
        )


def level_spreads(pairs: Pairs) -> dict[int, AxisStencil]:
    """The law of each Discrete part's next value after n pairs, by the part's axis."""
    frozen = cast(FrozenDynamics, pairs.frozen)
    if frozen.exogenous_chances is None:
        chances = frozen.chances(pairs.states, pairs.actions)
        return {axis: over_levels(laws) for axis, laws in chances.items()}
    rows = frozen.rules.states.layout.combinations(pairs.states)
    return {axis: over_levels(laws).of(rows) for axis, laws in frozen.exogenous_chances.items()}


def matched(
    lines: list[Line],
    draws: Array,
    mass: Array,
    smooth: Array,
    still: Array,
    extra_variance: Array | float = 0.0,
) -> Array:
    """The ``draws`` (d, n, K), contracted so that interpolation restores their variance.

    ``lines`` are the d continuous axes, and ``smooth`` (d,) says which of them have smooth weights.
    ``mass`` is (K,) or (n, K). Draws in the mask ``still`` (d, n, K) are not moved.
    ``extra_variance`` (d, n) is added by another interpolation, and is taken out too.
    """
    unshifted: Array = np.stack(
        [_in_range(line, values) for line, values in zip(lines, draws, strict=True)]
    )

    def variances_at(places: Array) -> Array:
        """The interpolation variance (d, n, K) of draws at these places; 0 for those that stay."""
        variances = [
            line.interpolation_variance(values, is_smooth)
            for line, values, is_smooth in zip(lines, places, smooth, strict=True)
        ]
        return np.asarray(np.stack(variances) * ~still)

    interpolation_variance = variances_at(unshifted)
    # How far each draw may be shifted, from 0 to 1. Under linear weights, one on a node stays.
    by_axis = zip(lines, unshifted, interpolation_variance, smooth, strict=True)
    mobilities = [
        _mobility_near_walls(line, values)
        if is_smooth
        else variance > _ON_A_NODE * line.after.max() ** 2
        for line, values, variance, is_smooth in by_axis
    ]
    mobility = ~still * np.stack(mobilities).astype(float)
    added = np.vecdot(interpolation_variance, mass)
    places = unshifted + variance_matching_shifts(unshifted, mass, added + extra_variance, mobility)
    if not mobility[~smooth].any():
        return np.asarray(places)
    rounds = _SEARCH_ROUNDS if smooth.any() else _LINEAR_ROUNDS
    for _ in range(rounds):
        added = (added + np.vecdot(variances_at(places), mass)) / 2
        places = unshifted + variance_matching_shifts(
            unshifted, mass, added + extra_variance, mobility
        )
    return np.asarray(places)


def _in_range(line: Line, values: Array) -> Array:
    """Draws (n, K) clipped to the walls, or on a circle unwrapped around each row's middle draw.

    Between mirrors they are left as they are, since the variance is matched before any reflection.
    """
    if line.clips:
        return np.asarray(values.clip(line.ticks[0], line.ticks[-1]))
    if line.period is None:
        return values
    turns = np.rint((values - values[:, values.shape[1] // 2, None]) / line.period)
    return np.asarray(values - turns * line.period)


def _mobility_near_walls(line: Line, values: Array) -> Array:
    """How far draws (n, K) may be shifted: 1, falling to 0 in the last half cell before a wall.

    The fall is gradual, which keeps Q smooth.
    """
    if not line.clips:
        return np.ones(values.shape)
    cells_below = (values - line.ticks[0]) / line.after[0]
    cells_above = (line.ticks[-1] - values) / line.before[-1]
    cells_to_wall = np.minimum(cells_below, cells_above)
    return np.asarray(1 - (1 - 2 * cells_to_wall).clip(0) ** 2)


def sparse_rows(spreads: list[AxisStencil], shape: tuple[int, ...], mass: Array) -> Matrix:
    """The laws (n, S) on a grid, from the weights of n · K draws with this ``mass`` (n, K)."""
    nodes, weights = joint(spreads, shape)
    starts = np.arange(len(mass) + 1) * (nodes.size // len(mass))
    entries = (weights * mass.reshape(-1, 1)).ravel(), nodes.ravel(), starts
    matrix = sparse.csr_array(entries, shape=(len(mass), prod(shape)))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def stacked(blocks: list[Matrix]) -> Matrix:
    """Sparse blocks of rows as one matrix, which is dense if that is faster."""
    matrix = sparse.vstack(blocks, format="csr") if len(blocks) > 1 else blocks[0]
    full = matrix.shape[1] <= DENSE_SIZE or matrix.nnz > _DENSE_SHARE * prod(matrix.shape)
    return dense(matrix) if full else matrix
