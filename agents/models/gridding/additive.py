"""The transition kernel of dynamics with additive noise, independent between the coordinates.

With x′ = f(x, a, μ) + ε, a step depends on the state and the action only through the post-decision
state f. On each axis, the noise is integrated once from each node z of a finer axis of
post-decision states, which gives the law N(y | z) of the next node. Smooth weights B_z interpolate
between those laws:

    p(y | x, a, μ) = Π over the axes of  Σ_z B_z(f(x, a, μ)) · N(y | z)

So an expectation takes one call of the dynamics, and not one for each node of the noise.
"""

from collections.abc import Sequence
from functools import cached_property
from math import prod
from typing import cast

import numpy as np

from agents.models.gridding.kernels import Expectation, GridKernel, Pairs, WallChances
from agents.models.gridding.noise_jumps import FixedRule
from agents.models.gridding.post_decision_nodes import (
    ENTRIES,
    AxisMove,
    FactoredRows,
    Landing,
    noisy_move,
)
from agents.models.gridding.quadrature import (
    BLOCK,
    Quadrature,
    level_spreads,
    sparse_rows,
    stacked,
)
from agents.numerics.mdp import LinearMap
from mfg_env.basics.checks import Array, Matrix
from mfg_env.definition.rules.callback_rules import FrozenCallbacks
from mfg_env.definition.rules.dynamics_rules import FrozenDynamics
from mfg_env.definition.spaces.axes import AxisStencil, joint, over_levels, weighted_mean
from mfg_env.definition.spaces.grids import Grid

#: The noise counts as additive if it is so to within this many rounding errors of the states.
_ROUNDINGS = 64
#: Coordinates are independent if their joint masses differ from the products by less than this.
_INDEPENDENT = 1e-9


class Additive(GridKernel):
    """The kernel for additive noise, which stands in for the ``Quadrature`` ``general``.

    Additivity is a guess from trial pairs. ``confirm`` and ``rows`` test it on every pair, and from
    the first failure on, ``general`` does all the work. Every policy that is scored has passed
    through one of them, so no result rests on the guess.
    """

    nodes: Grid

    def __init__(self, general: Quadrature, shifts: Array, slack: Array) -> None:
        """``shifts`` (K, d) is what each node of the noise adds, with mean 0.

        ``slack`` (d,) is the rounding error that is tolerated in each coordinate.
        """
        self.nodes = general.nodes
        self._general = general
        self._rule = cast(FixedRule, general.rule)
        self._shifts = shifts
        self._slack = slack
        self._refuted = False
        #: About how many entries a row of the kernel has.
        self._entries: int | None = None
        #: The last exogenous chances, and the ``Landing`` that was built for them.
        self._last_landing: tuple[dict[int, Array] | None, Landing] | None = None

    @cached_property
    def _steps(self) -> dict[int, AxisMove]:
        """The step along each continuous axis. It is built on first use, within any time limit."""
        steps = {}
        for axis, line in self._general.lines.items():
            values, mass, _ = _marginal(self._shifts[:, axis], self._rule.mass, self._slack[axis])
            smooth = self._general.smooth[axis]
            if len(values) > 1:
                steps[axis] = noisy_move(line, values, mass, smooth)
            else:
                steps[axis] = AxisMove(line, smooth=smooth)
        return steps

    def fits(self, pairs: Pairs) -> bool:
        """Whether, after each of these pairs, every node of the noise adds its known shift."""
        if self._rule.draws == 1:
            return True
        post_decision = self._general.shifted(pairs)[0] - self._shifts
        mismatch = self._general.nodes.layout.shortest(post_decision - post_decision[:, :1])
        return bool((np.abs(mismatch) <= self._slack).all())

    def _post_decision_states(self, pairs: Pairs) -> Array:
        """The mean next state (n, d), if no wall were there."""
        noise = np.broadcast_to(self._rule.nodes[0], (len(pairs), self._rule.nodes.shape[1]))
        moved = cast(FrozenDynamics, pairs.frozen).unreflected(pairs.states, pairs.actions, noise)
        if self._rule.draws > 1:
            moved -= self._shifts[0]
        return moved

    def _landing(self, frozen: FrozenCallbacks) -> Landing:
        """The law of the next node from each post-decision node, under these callbacks."""
        chances = cast(FrozenDynamics, frozen).exogenous_chances
        if self._last_landing is None or not _are_equal(chances, self._last_landing[0]):
            chain = None
            if chances:
                spreads = [over_levels(laws) for laws in chances.values()]
                levels = tuple(self.nodes.layout.levels.values())
                chain = stacked([sparse_rows(spreads, levels, np.ones((prod(levels), 1)))])
            self._last_landing = chances, Landing(self.nodes, [*self._steps.values()], chain)
        return self._last_landing[1]

    def _post_decision_spreads(self, pairs: Pairs) -> list[AxisStencil]:
        """The weights of n pairs on each axis of the tables of ``Landing``."""
        layout = self.nodes.layout
        if cast(FrozenDynamics, pairs.frozen).exogenous_chances is None:
            nodes, weights = joint([*level_spreads(pairs).values()], [*layout.levels.values()])
            levels = AxisStencil(nodes.T, weights.T)
        else:
            levels = AxisStencil(layout.combinations(pairs.states)[None], np.ones((1, len(pairs))))
        places = self._post_decision_states(pairs)
        steps = self._steps.items()
        return [levels, *(step.post_decision_weights(places[:, axis]) for axis, step in steps)]

    def _next_node_spreads(self, pairs: Pairs) -> list[AxisStencil]:
        """The law of the next node after n pairs, on each axis of the grid."""
        places = self._post_decision_states(pairs)
        spreads = level_spreads(pairs)
        for axis, step in self._steps.items():
            spreads[axis] = step.next_node_weights(places[:, axis])
        return [spreads[axis] for axis in sorted(spreads)]

    def expectation(self, values: Array, frozen: FrozenCallbacks) -> Expectation:
        if self._refuted:
            return self._general.expectation(values, frozen)
        landing = self._landing(frozen)
        table = landing.expect(values)
        is_exogenous = cast(FrozenDynamics, frozen).exogenous_chances is not None
        if is_exogenous and len(landing.moves) == 1 and landing.moves[0].smooth:
            layout = self.nodes.layout
            spline = landing.moves[0].line.spline(table)

            def after(pairs: Pairs) -> Array:
                rows = layout.combinations(pairs.states) if layout.levels else 0
                return spline(rows, self._post_decision_states(pairs)[:, layout.continuous[0]])

        else:

            def after(pairs: Pairs) -> Array:
                return weighted_mean(self._post_decision_spreads(pairs), table)

        return lambda pairs: pairs.in_blocks(after, BLOCK)

    def operator(self, pairs: Pairs) -> LinearMap:
        if self._refuted:
            return self._general.operator(pairs)
        landing = self._landing(pairs.frozen)
        nodes, weights = joint(self._post_decision_spreads(pairs), landing.shape)
        return FactoredRows(AxisStencil(nodes.T, weights.T), landing)

    def confirm(self, pairs: Pairs) -> None:
        if self._rule.draws > 1 and not self._refuted:
            self._refuted = not all(map(self.fits, pairs.blocks(BLOCK // self._rule.draws)))

    def suits(self, trials: Sequence[Pairs]) -> bool:
        return self._general.suits(trials) and all(map(self.fits, trials))

    def rows(self, pairs: Pairs) -> Matrix:
        self.confirm(pairs)
        if self._refuted:
            return self._general.rows(pairs)
        shape = self._general.nodes.shape
        blocks = []
        if len(shape) == len(self._steps) == 1:
            return stacked([self._steps[0].laws(self._post_decision_states(pairs)[:, 0])])
        if self._entries is None:
            first_spreads = self._next_node_spreads(pairs[:1])
            self._entries = prod(len(spread.nodes) for spread in first_spreads)
        for block in pairs.blocks(ENTRIES // self._entries):
            spreads = self._next_node_spreads(block)
            blocks.append(sparse_rows(spreads, shape, np.ones((len(block), 1))))
        return stacked(blocks)

    def moves(self, pairs: Pairs) -> Array:
        return self._general.moves(pairs)

    def wall_chances(self, pairs: Pairs) -> WallChances:
        return self._general.wall_chances(pairs)


def _are_equal(first: dict[int, Array] | None, second: dict[int, Array] | None) -> bool:
    """Whether two results of ``exogenous_chances`` are the same."""
    if first is None or second is None:
        return first is second
    return all(np.array_equal(laws, second[axis]) for axis, laws in first.items())


def _marginal(shifts: Array, mass: Array, slack: float) -> tuple[Array, Array, Array]:
    """The distinct values among ``shifts`` (K,), their masses, and each shift's index among them.

    Values within ``slack`` of each other count as one.
    """
    order = np.argsort(shifts)
    is_new = np.diff(shifts[order], prepend=-np.inf) > slack
    which = np.empty(len(shifts), dtype=np.intp)
    which[order] = is_new.cumsum() - 1
    return shifts[order][is_new], np.bincount(which, mass), which


def additive_or(general: Quadrature, trials: list[Pairs], precision: float) -> GridKernel:
    """The ``Additive`` form of the kernel ``general`` if it has one, or else ``general`` itself.

    It has one if the noise is additive on all ``trials``, with independent coordinates and no atom.
    ``general`` must have smooth weights and a continuous noise. ``precision`` is the relative
    rounding error of the dynamics.
    """
    if not isinstance(general.rule, FixedRule):
        return general
    layout = general.nodes.layout
    mass = general.rule.mass
    moved = general.shifted(trials[0][:1])[0][0]
    shifts = layout.shortest(moved - moved[len(moved) // 2])
    shifts -= mass @ shifts
    magnitude = np.abs([layout.low, layout.high]).sum(axis=0) + np.ptp(shifts)
    slack = _ROUNDINGS * precision * magnitude
    marginals = [
        _marginal(column, mass, room) for column, room in zip(shifts.T, slack, strict=True)
    ]
    indices = [which for _, _, which in marginals]
    cells = np.unique(indices, axis=1, return_inverse=True)[1].ravel()
    products = np.prod([masses[which] for _, masses, which in marginals], axis=0)
    # Nodes with the same shift are an atom, such as "no jump", which interpolating between
    # post-decision states would smear.
    has_atom = cells.max() + 1 < len(mass)
    if has_atom or np.abs(mass - products).max() > _INDEPENDENT:
        return general
    additive = Additive(general, shifts, slack)
    return additive if all(map(additive.fits, trials)) else general
