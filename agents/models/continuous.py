"""The base class of the models of games with continuous states or actions."""

from typing import ClassVar, cast

import numpy as np

from agents.models.base import Exactness, Model
from agents.models.gridding.choose import Resolution
from agents.models.gridding.kernels import GridKernel, Pairs
from agents.numerics.chains import Chain
from agents.numerics.deadline import check_time
from mfg_env.basics.checks import Array
from mfg_env.definition.game.base import starts_uniform
from mfg_env.definition.game.continuous import ContinuousGame
from mfg_env.definition.rules.callback_rules import CallbackRules
from mfg_env.definition.spaces.action_distributions import ActionDistribution
from mfg_env.definition.spaces.densities import reads_raw_density
from mfg_env.definition.spaces.grids import Grid
from mfg_env.policies.strategy import Strategy

#: The share of players pushed outside the box each step above which a solution warns.
_EDGE_MASS = 1e-3
#: State-action pairs with less mass than this cannot add up to that share, and are left out.
_NEGLIGIBLE_MASS = 1e-12
#: An atom on a wall distorts the density if it holds this share of the mass of the fullest node.
_VISIBLE_ATOM = 1e-2
#: A point just inside the box lies this share of the way from a node to the centre.
_JUST_INSIDE = 1e-6


class ContinuousModel(Model):
    """A continuous game on the nodes of its ``grid_kernel``."""

    game: ContinuousGame
    rules: CallbackRules
    resolution: ClassVar[Resolution]

    def __init__(self, game: ContinuousGame, grid_kernel: GridKernel) -> None:
        super().__init__(game, grid_kernel.nodes)
        self.grid_kernel = grid_kernel
        self._gridded = isinstance(grid_kernel.nodes, Grid) and bool(grid_kernel.nodes.lines)

    def pairs(self, mu: Array, options: Array) -> Pairs:
        """The pairs of every node with each of its actions ``options``, (S, k) or (S, k, m).

        Actions that are forbidden at μ are replaced by their substitutes.
        """
        check_time()
        states = self.grid_kernel.repeated_states(options.shape[1])
        actions = options.reshape(len(states), *options.shape[2:])
        frozen = self.rules.freeze(self.measure(mu))
        return Pairs(frozen, states, frozen.substituted(states, actions))

    def cost_table(self, mu: Array, pairs: Pairs) -> Array:
        """The costs (S, k), with any tolls, of what ``pairs`` has returned for μ."""
        played = pairs.actions.reshape(self.n_states, -1, *pairs.actions.shape[1:])
        return self.tolled(pairs.costs().reshape(self.n_states, -1), mu, played)

    def played(self, strategy: Strategy, mu: Array) -> ActionDistribution:
        return self.permitted(super().played(strategy, self.law(mu)), mu)

    def permitted(self, choice: ActionDistribution, mu: Array) -> ActionDistribution:
        """The policy ``choice``, with actions beyond their bounds replaced as in an environment."""
        if not self.rules.bounded:
            return choice
        field = self.field(mu, choice)
        return self.rules.freeze(self.measure(field)).within_bounds(self.nodes.states, choice)

    def chain(self, strategy: Strategy, mu: Array) -> Chain:
        choice = self.played(strategy, mu)
        return self.mdp(self.field(mu, choice), choice.action_set).chain(choice.weights)

    def initial(self) -> Array:
        """The initial law on the nodes. Players next to a dead end are not put into it."""
        law = self.nodes.uniform_weights() if starts_uniform(self.game) else super().initial()
        if not self._gridded:
            return law
        frozen = self.rules.freeze(self.measure(self.generic_law))
        is_dead = frozen.are_dead_ends(self.nodes.states)
        if not law[is_dead].any():
            return law
        states, masses = self._initial_players(is_dead)
        neighbours, shares = self.nodes.stencil(states)
        living_shares = shares * ~is_dead[neighbours]
        is_moved = living_shares.any(axis=1) & ~frozen.are_dead_ends(states)
        shares = np.where(is_moved[:, None], living_shares, shares)
        shares *= (masses / shares.sum(axis=1))[:, None]
        return np.bincount(neighbours.ravel(), shares.ravel(), self.n_states)

    def _initial_players(self, is_dead: Array) -> tuple[Array, Array]:
        """The atoms of the initial law, and their masses.

        For a uniform law those are the nodes, since projecting one lattice on another would leave
        ripples. A node in the mask ``is_dead`` stands for its cell, and so is moved into the box.
        """
        if not starts_uniform(self.game):
            return self.game.initial.points, self.game.initial.weights
        layout = cast(Grid, self.nodes).layout
        inward = np.add(layout.low, layout.high) / 2 - self.nodes.states
        is_moved = is_dead[:, None] & ~np.array(layout.is_discrete)
        return self.nodes.states + _JUST_INSIDE * inward * is_moved, self.nodes.uniform_weights()

    @property
    def exactness(self) -> Exactness:
        return "gridded" if self._gridded else "searched"

    def approximations(self) -> list[str]:
        if not self._gridded:
            return super().approximations()
        return [
            *super().approximations(),
            "The errors are those of the game on a grid of "
            f"{' × '.join(map(str, self.nodes.shape or ()))} nodes, with the noise integrated by "
            "quadrature.",
        ]

    def warnings(self, mu: Array, choice: ActionDistribution) -> list[str]:
        pair_masses = (self.law(mu)[:, None] * choice.weights).ravel()
        used = np.flatnonzero(pair_masses > _NEGLIGIBLE_MASS)
        pairs = self.pairs(mu, choice.options())[used]
        stuck = pair_masses[used] @ (pairs.costs() == self.rules.dead_end_cost)
        if stuck > _NEGLIGIBLE_MASS:
            return [
                f"A share of {stuck:.2g} of the players is in states where every action costs "
                f"+inf. The figures count that cost as {self.rules.dead_end_cost:.3g}. If "
                "they start there, pass initial=. If they risk it, because the chance is small, "
                "charge a larger finite cost in place of +inf. If only the grid leads them there, "
                "put more nodes next to those states."
            ]
        reaching, crossing = self.grid_kernel.wall_chances(pairs)
        atom = pair_masses[used] @ reaching
        has_atom = atom > _VISIBLE_ATOM * self.law(mu).max()
        if has_atom and reads_raw_density(lambda: (pairs.costs(), self.grid_kernel.moves(pairs))):
            return [
                f"The callbacks read mu.density, and {atom:.2%} of the players are held on the "
                "edge of the box. That atom has no density, so the result depends on the "
                "grid. Pass reflecting=True for walls that reflect, or give density a bandwidth."
            ]
        escaping = pair_masses[used] @ crossing
        if escaping <= _EDGE_MASS:
            return []
        return [
            f"Each step, {escaping:.1%} of the players would leave the box and are held on its "
            "edge. If the edge is not meant as a wall, widen state_space. If it is meant to "
            "reflect them, pass reflecting=True."
        ]
