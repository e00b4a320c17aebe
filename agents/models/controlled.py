"""Games with a Box of actions, over which values are minimised continuously.

The best response is found by policy iteration (Puterman, Markov Decision Processes, 6.4 and 9.2),
whose improvement step searches the Box:

    a(x) ← argmin over a of  c(x, a, μ) + β Σ p(y | x, a, μ) V(y)

Next states are shared among nodes by smooth weights. With linear ones, Q would have a
kink in the action at every node, and minimisers would stick to those.
"""

from functools import partial
from typing import cast

import numpy as np

from agents.models.action_grid import ActionGridModel
from agents.models.base import TIE, pure_choice
from agents.models.best_actions import BestActionSearch, Nonconvexity, lattice_actions
from agents.models.continuous import ContinuousModel
from agents.models.gridding.choose import Resolution, grid_kernel_of
from agents.models.gridding.kernels import GridKernel, PairKernel, Pairs
from agents.models.gridding.quadrature import BLOCK
from agents.numerics.chains import Chain
from agents.numerics.deadline import check_time
from agents.numerics.mdp import MDP, ROUNDING, Optimum
from agents.numerics.minimise import NoiseLevel
from agents.numerics.newton_1d import Minima
from mfg_env.basics.checks import Array
from mfg_env.definition.game.base import Game
from mfg_env.definition.game.continuous import ContinuousGame
from mfg_env.definition.spaces.action_distributions import (
    ActionDistribution,
    ActionMixture,
    distribution_of,
)
from mfg_env.definition.spaces.actions import BoxActions
from mfg_env.definition.spaces.grids import GridSize

#: A model that is cheap to evaluate affords a finer lattice, up to this many next states in all.
_LATTICE_EFFORT = 2**12
#: Policy iteration needs a handful of steps; this only ends one that rounding keeps going.
_MAX_IMPROVEMENTS = 100
#: Policy iteration has converged once no state's Q falls by this share of the cost scale.
_SETTLED = TIE / 10
#: Convergence is quadratic, so after an improvement of this share the next is below ``_SETTLED``.
_NEARLY_SETTLED = 1e-8
#: The rounding error of a gain, in units of ``ROUNDING``.
_GAIN_ROUNDING = 64
#: The rounding error of a Q-value, in units of ``ROUNDING``.
_Q_ROUNDING = 16
#: Gains are scaled up to this many cost scales to minimise the expected gain alone, since the cost
#: of a step then vanishes in rounding.
_GAIN_ALONE = 1e18
#: The weight of the gain beside the bias, which keeps a player from leaving a better closed class.
_GAIN_FIRST = 1e6


class ControlledModel(ContinuousModel):
    """The model of a game with a Box of actions.

    Best actions are found on a coarse lattice, and refined continuously within each state's bounds.
    """

    #: Smooth weights make the integrand smooth, so fewer nodes suffice than with Discrete actions.
    resolution = Resolution(
        True, nodes_on_a_line=401, noise_nodes=(64, 5, 3, 3), most_noise_nodes=16
    )

    def __init__(
        self, game: ContinuousGame, grid: GridSize, like: GridKernel | None = None
    ) -> None:
        """``like`` is the kernel of another stage, which is shared if it suits this one."""
        super().__init__(game, grid_kernel_of(game, grid, self.resolution, stored=1, like=like))
        self.box = cast(BoxActions, self.rules.actions)
        #: What the last search over all actions saw of Q.
        self.nonconvexity = Nonconvexity.none_seen(self.n_states)
        #: The states in which any search so far has seen that a local one is not enough.
        self._is_irregular = np.full(self.n_states, len(self.box.branches) > 1)

    def for_stage(self, game: Game) -> "ControlledModel":
        return ControlledModel(cast(ContinuousGame, game), self.own_grid, self.grid_kernel)

    @property
    def has_finite_actions(self) -> bool:
        return False

    @property
    def has_discrete_choice(self) -> bool:
        return len(self.box.branches) > 1 or bool(self.nonconvexity.has_jumps.any())

    def lattice(self, mu: Array) -> Array:
        """A coarse lattice of actions (S, k, m), which spans the bounds of each state at μ."""
        return lattice_actions(self.rules.freeze(self.measure(mu)), self.nodes.states)

    def mdp(self, mu: Array, action_set: Array | None = None) -> MDP:
        action_set = self.lattice(mu) if action_set is None else action_set
        pairs = self.pairs(mu, action_set)
        cost = self.cost_table(mu, pairs)
        kernel = PairKernel(self.grid_kernel, pairs)
        return MDP(cost, kernel, self.discount, pairs.actions.reshape(action_set.shape))

    def confirmed_mdp(self, mu: Array, action_set: Array | None = None) -> MDP:
        mdp = self.mdp(mu, action_set)
        self.grid_kernel.confirm(cast(PairKernel, mdp.kernel).pairs)
        return mdp

    def moved(self, mu: Array, law: Array, choice: ActionDistribution) -> Array:
        frozen = self.rules.freeze(self.measure(mu))
        pairs = Pairs(frozen, self.nodes.states, choice.likeliest())
        return np.asarray(law @ self.grid_kernel.operator(pairs))

    def on_action_grid(self, action_set: Array) -> ActionGridModel:
        finite = ActionGridModel(self.game, self.grid_kernel, action_set)
        finite.level_and_scale = self.level_and_scale  # Tolerances mean the same on both.
        finite.tolls = self.tolls
        return finite

    def minimiser(
        self, mu: Array, values: Array, near: Array | None, everywhere: bool, hasty: bool = False
    ) -> Array:
        """The actions (S, m) of ``_minima``."""
        return self._minima(mu, values, near, everywhere, hasty).points

    def _minima(
        self, mu: Array, values: Array, near: Array | None, everywhere: bool, hasty: bool
    ) -> Minima:
        """The actions that minimise Q = cost + β · E[values], with their Q.

        If ``everywhere``, all actions are searched, by two searches where Q is not convex.
        Otherwise the search stays next to the actions ``near`` (S, m), except in states that are
        known to have several branches, wells or jumps. A ``hasty`` search may stop short of a
        minimum at a kink, and has no second search to check it.
        """
        search = self._search(mu, values)
        affordable = _LATTICE_EFFORT // (self.n_states * self.grid_kernel.draws)
        if everywhere or near is None:
            best, self.nonconvexity = search.everywhere(near, affordable, not hasty, hasty)
            self._is_irregular |= self.nonconvexity.is_irregular
            return best
        if not self._is_irregular.any():
            return search.nearby(near, hasty)
        best = Minima(np.empty(near.shape), np.empty(len(near)))
        regular = np.flatnonzero(~self._is_irregular)
        irregular = np.flatnonzero(self._is_irregular)
        if len(regular):
            local = search.of(regular).nearby(near[regular], hasty)
            best.points[regular], best.values[regular] = local
        wide, _ = search.of(irregular).everywhere(near[irregular], affordable, checked=False)
        best.points[irregular], best.values[irregular] = wide
        return best

    def _search(self, mu: Array, values: Array) -> BestActionSearch:
        """The search for the minima of cost + β · E[values] at all nodes."""
        frozen = self.rules.freeze(self.measure(mu))
        states = self.nodes.states
        expected_value = self.grid_kernel.expectation(self.discount * values, frozen)
        rates = None if self.tolls is None else self.toll_rates(mu)

        def q(index: Array, actions: Array) -> Array:
            check_time()
            # Neighbouring pairs are of neighbouring nodes, so they land near each other.
            width = actions.shape[1]
            repeated = np.concatenate([states.take(index, axis=0)] * width)
            pairs = Pairs(frozen, repeated, actions.swapaxes(0, 1).reshape(-1, self.box.size))
            table = pairs.in_blocks(lambda some: some.costs() + expected_value(some), BLOCK)
            if rates is not None:
                nodes = np.tile(index, width)
                table += self.rules.coupling.priced(rates, nodes, pairs.states, pairs.actions)
            return table.reshape(width, len(index)).T

        return BestActionSearch(frozen, states, q, NoiseLevel(self.scale, self.precision))

    def backward_step(
        self, mu: Array, values: Array, near: ActionDistribution | None, hasty: bool
    ) -> tuple[ActionDistribution, Array]:
        start = None if near is None else near.likeliest()
        actions, least = self._minima(mu, values, start, near is None, hasty)
        return ActionMixture.pure(actions), least

    def lookahead(self, mu: Array, values: Array) -> MDP:
        best = self.minimiser(mu, values, None, everywhere=True)
        return self.mdp(mu, np.concatenate([best[:, None], self.lattice(mu)], axis=1))

    def mdp_with_minimiser(self, mu: Array, values: Array, start: ActionDistribution | None) -> MDP:
        near = start.likeliest() if start else None
        best = self.minimiser(mu, values, near, everywhere=True)[:, None]
        action_set = np.concatenate([start.options(), best], axis=1) if start else best
        return self.confirmed_mdp(mu, action_set)

    def greedy(self, mdp: MDP, table: Array) -> ActionDistribution:
        return ActionMixture.pure(distribution_of(table, mdp.action_set).likeliest())

    def fixed_columns(self, q: Array) -> Array:
        return q[:, 1:]

    @property
    def q_width(self) -> int:
        return 1

    def stored_q(self, q: Array) -> Array:
        return np.asarray(q.min(axis=1, keepdims=True))

    @property
    def nonconvexity_by_stage(self) -> list[Nonconvexity]:
        return [self.nonconvexity]

    def improve(self, mu: Array, actions: Array, everywhere: bool) -> tuple[Array, float]:
        """One step of policy iteration from ``actions`` (S, m).

        Returns better actions (S, m), and the largest fall of a state's Q-value beyond rounding. If
        the step improves the gain instead of the bias, the second result is the range of the gains.
        """
        only_column = np.zeros(self.n_states, int)
        gain, bias = self.mdp(mu, actions[:, None]).solve(only_column).values
        rounding = TIE * self.scale + _GAIN_ROUNDING * ROUNDING * np.abs(gain).max()
        highest_gains = gain + rounding
        gain = gain - gain.min()

        def gain_saved(others: Array) -> Array:
            """How much lower the expected next gain (S,) is under ``others`` than ``actions``."""
            next_gain = self.mdp(mu, np.stack([actions, others], axis=1)).kernel.expect(gain)
            return np.asarray(next_gain[::2] - next_gain[1::2])

        several_classes = gain.max() > rounding
        if several_classes:  # Between classes, the gain comes first.
            weight = _GAIN_ALONE * self.scale / gain.max()
            better = self.minimiser(mu, weight * gain, actions, everywhere)
            saves = gain_saved(better) > rounding
            if saves.any():
                return np.where(saves[:, None], better, actions), float(gain.max())
        values = bias + _GAIN_FIRST * gain
        better = self.minimiser(mu, values, actions, everywhere)
        if several_classes:
            saved = gain_saved(better)[:, None]
            better = np.where(saved < -rounding, actions, better)
            new_gain = self.mdp(mu, better[:, None]).solve(only_column).values.gain
            if (new_gain > highest_gains).any():  # A risk below rounding adds up in the long run.
                better = np.where(saved < 0, actions, better)
        q = self.mdp(mu, np.stack([actions, better], axis=1)).q(values)
        noise = max(_Q_ROUNDING * ROUNDING, 2 * self.precision) * np.abs(q).max()
        return better, float((q[:, 0] - q[:, 1] - noise).max())

    def response(self, mu: Array, near: Optimum | None, values: Array | None = None) -> Optimum:
        return self.optimum(mu, None if near is None else pure_choice(near))

    def nearby_response(
        self, mu: Array, near: Optimum | None, values: Array | None = None
    ) -> Optimum:
        if near is None:
            return self.optimum(mu)
        only_column = np.zeros(self.n_states, int)
        actions = pure_choice(near).likeliest()
        improved = partial(self.minimiser, mu, everywhere=False, hasty=True)
        actions = improved(near.values.bias if values is None else values, actions)
        for _ in range(_MAX_IMPROVEMENTS):
            evaluated = self.mdp(mu, actions[:, None]).solve(only_column)
            actions = improved(evaluated.values.bias, actions)
            mdp = self.mdp(mu, actions[:, None])
            q = mdp.q(evaluated.values.bias)
            noise = max(_Q_ROUNDING * ROUNDING, 2 * self.precision) * np.abs(q[:, 0])
            if (evaluated.least_q - q[:, 0] - noise).max() <= _NEARLY_SETTLED * self.scale:
                break
        chain = mdp.chain(np.ones(q.shape))
        return Optimum(mdp, only_column, chain, evaluated.values, q, q[:, 0])

    def regret_and_chain(self, mu: Array, own: Optimum, other: Optimum) -> tuple[Array, Chain]:
        choice = pure_choice(other)
        mdp = self.mdp(mu, choice.action_set)
        return mdp.q(own.values.bias)[:, 0] - own.least_q, mdp.chain(choice.weights)

    def optimum(self, mu: Array, start: ActionDistribution | None = None) -> Optimum:
        if start is None:
            start = pure_choice(self.mdp(mu).solve())
        actions = start.likeliest()
        everywhere = True
        for _ in range(_MAX_IMPROVEMENTS):
            actions, gained = self.improve(mu, actions, everywhere)
            settled = gained <= _SETTLED * self.scale
            if settled and everywhere:
                break
            # Local searches follow until they converge, and a global one then has to confirm that.
            everywhere = settled
        # The columns of ``start`` come first, so that its regret can be read off the result.
        action_set = np.concatenate([start.options(), actions[:, None]], axis=1)
        return self.mdp(mu, action_set).solve(np.full(self.n_states, action_set.shape[1] - 1))
