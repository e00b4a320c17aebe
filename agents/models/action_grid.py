"""A continuous game in which each node offers finitely many actions, which makes it finite."""

from functools import cached_property
from typing import Self, cast

import numpy as np

from agents.models.continuous import ContinuousModel
from agents.models.gridding.choose import Resolution, grid_kernel_of
from agents.models.gridding.kernels import GridKernel
from agents.numerics.chains import Chain
from agents.numerics.mdp import MDP, MatrixKernel, Optimum
from mfg_env.basics.checks import Array
from mfg_env.definition.game.base import Game, rules_of
from mfg_env.definition.game.continuous import ContinuousGame
from mfg_env.definition.spaces.action_distributions import ActionDistribution, distribution_of
from mfg_env.definition.spaces.grids import GridSize
from mfg_env.policies.strategy import Strategy


class ActionGridModel(ContinuousModel):
    """The model of a continuous game in which each node offers finitely many actions.

    ``options`` holds those actions: all Discrete ones (S, A), or points of a Box (S, k, m).

    Building a kernel takes long, so one kernel serves for all μ if the transitions are the same at
    a few very different ones. ``optimum``, ``chain`` and ``confirmed_mdp`` check that guess again
    at their own μ, so that their results do not rest on it.
    """

    #: Linear weights keep atoms on nodes, and many noise nodes cope with the jumps of a policy.
    resolution = Resolution(
        False, nodes_on_a_line=1001, noise_nodes=(512, 12, 6, 3), most_noise_nodes=64
    )

    def __init__(self, game: ContinuousGame, grid_kernel: GridKernel, options: Array) -> None:
        super().__init__(game, grid_kernel)
        self.options = options
        self.n_actions = options.shape[1]
        self._refuted = False

    @classmethod
    def of_discrete_actions(
        cls, game: ContinuousGame, grid: GridSize, like: GridKernel | None = None
    ) -> Self:
        """The model of a game with Discrete actions. It shares the kernel ``like`` if it can."""
        count = rules_of(game).actions.size
        grid_kernel = grid_kernel_of(game, grid, cls.resolution, stored=count, like=like)
        return cls(game, grid_kernel, np.tile(np.arange(count), (len(grid_kernel.nodes), 1)))

    def for_stage(self, game: Game) -> Self:
        return self.of_discrete_actions(cast(ContinuousGame, game), self.own_grid, self.grid_kernel)

    @cached_property
    def _generic_moves(self) -> Array:
        return self.grid_kernel.moves(self.pairs(self.generic_law, self.options))

    def _moves_as_usual(self, mu: Array) -> bool:
        """Whether the transitions at μ are exactly those at the generic μ."""
        moves = self.grid_kernel.moves(self.pairs(mu, self.options))
        return np.array_equal(moves, self._generic_moves)

    @cached_property
    def _shared_kernel(self) -> MatrixKernel | None:
        """The kernel for all μ, or None if the transitions differ among a few probed fields."""
        # In one field all take the last action, in case the moves depend on what players do.
        last = ActionDistribution(np.eye(self.n_actions)[[-1] * self.n_states])
        fields = [*self.crowded_laws, self.field(self.generic_law, last)]
        market = self.rules.coupling.market
        if market is not None:  # The other fields all have the middle of the range of prices.
            fields.append(np.append(self.generic_law, (market.middle + market.high) / 2))
        if not all(map(self._moves_as_usual, fields)):
            return None
        return MatrixKernel(self.grid_kernel.rows(self.pairs(self.generic_law, self.options)))

    @property
    def constant_kernel(self) -> bool:
        return not self._refuted and self._shared_kernel is not None

    def lattice(self, mu: Array) -> Array:
        return self.options

    def neutral_policy(self) -> ActionDistribution:
        return ActionDistribution(np.full(self.options.shape[:2], 1 / self.n_actions))

    def field(self, mu: Array, choice: ActionDistribution | None) -> Array:
        weights = (choice or self.neutral_policy()).weights
        action_set = self.options if self.options.ndim > 2 else None
        return super().field(mu, distribution_of(weights, action_set))

    def permitted(self, choice: ActionDistribution, mu: Array) -> ActionDistribution:
        return choice  # In ``mdp``, the column of a forbidden action plays its substitute.

    def mdp(self, mu: Array, action_set: Array | None = None) -> MDP:
        pairs = self.pairs(mu, self.options)
        shared = None if self._refuted else self._shared_kernel
        kernel = shared or MatrixKernel(self.grid_kernel.rows(pairs))
        return MDP(self.cost_table(mu, pairs), kernel, self.discount)

    def chain(self, strategy: Strategy, mu: Array) -> Chain:
        self._confirm_kernel(self.field(mu, strategy.at_nodes(self.nodes, self.measure(mu))))
        return super().chain(strategy, mu)

    def _confirm_kernel(self, mu: Array) -> None:
        """Give up the shared kernel for good if the transitions at μ differ from it."""
        if self.constant_kernel and not self._moves_as_usual(mu):
            self._refuted = True

    def confirmed_mdp(self, mu: Array, action_set: Array | None = None) -> MDP:
        self._confirm_kernel(mu)
        return self.mdp(mu)

    def optimum(self, mu: Array, start: ActionDistribution | None = None) -> Optimum:
        self._confirm_kernel(mu)
        return super().optimum(mu, start)
