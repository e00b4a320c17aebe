"""The model of a game with finitely many states and actions, which needs no approximation."""

from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from agents.models.base import LARGE, Model
from agents.models.tolls import Tolls
from agents.numerics.chains import Chain
from agents.numerics.deadline import check_time
from agents.numerics.linear import DENSE_SIZE
from agents.numerics.mdp import MDP, Kernel, MatrixKernel, compressed, side_by_side
from mfg_env.basics.checks import Array, Matrix, dense
from mfg_env.definition.game.base import Game, rules_of
from mfg_env.definition.rules.table_rules import TableRules, Tables
from mfg_env.definition.spaces.action_distributions import ActionDistribution
from mfg_env.definition.spaces.grids import GridSize
from mfg_env.policies.strategy import Strategy


class FiniteModel(Model):
    """Builds MDPs from the game's tables, and keeps the last, since solvers often repeat a μ."""

    rules: TableRules

    def __init__(self, game: Game, grid: GridSize = None) -> None:
        """``grid`` is taken only to be refused, since finitely many states need none."""
        super().__init__(game, rules_of(game).states.nodes(grid, nodes_on_a_line=0))
        self._last: tuple[Array, MDP] | None = None

    @property
    def constant_kernel(self) -> bool:
        return self.rules.fixed_sampler is not None

    @property
    def gains_from_threads(self) -> bool:
        return self.n_states > LARGE and isinstance(self.mdp(self.generic_law).matrix(), np.ndarray)

    def mdp(self, mu: Array, action_set: Array | None = None) -> MDP:
        check_time()
        if self._last is None or not np.array_equal(mu, self._last[0]):
            cost, matrix = self._tables(lambda rules: rules.tables(mu))
            self._last = mu.copy(), MDP(self.tolled(cost, mu), self._kernel(matrix), self.discount)
        return self._last[1]

    def tables_for_differences(self, mu: Array) -> tuple[Array, Matrix]:
        check_time()
        cost, matrix = self._tables(lambda rules: rules.unchecked_tables(mu))
        return self.tolled(cost, mu), matrix

    def with_tolls(self, tolls: Sequence[Tolls]) -> Self:
        tolled = super().with_tolls(tolls)
        if self._last is not None:  # The kernel may serve again, but the costs match no field.
            tolled._last = np.empty(0), self._last[1]
        return tolled

    def _tables(self, read: Callable[[TableRules], Tables]) -> tuple[Array, Matrix]:
        """The costs and the kernel that ``read`` gives, joined over the branches of the rules."""
        if not self.rules.branches:
            return read(self.rules)
        branches, chances = zip(*self.rules.branches, strict=True)
        costs, kernels = zip(*map(read, branches), strict=True)
        return costs[0], side_by_side(kernels, chances)

    def _kernel(self, matrix: Matrix) -> Kernel:
        """The ``Kernel`` of a transition matrix. If it does not depend on μ, it is built once."""
        if self.constant_kernel and self._last is not None:
            return self._last[1].kernel
        matrix = dense(matrix) if self.n_states <= DENSE_SIZE else matrix
        return compressed(matrix, self.n_states) if self.constant_kernel else MatrixKernel(matrix)

    def played(self, strategy: Strategy, mu: Array) -> ActionDistribution:
        def visits(table: Array) -> Array:
            return self.mdp(mu).chain(table).reachable(self.law(mu))

        return self._played(strategy, mu, visits)

    def played_once(self, strategy: Strategy, mu: Array) -> ActionDistribution:
        return self._played(strategy, mu, lambda table: self.law(mu) > 0)

    def _played(
        self, strategy: Strategy, mu: Array, visits: Callable[[Array], Array]
    ) -> ActionDistribution:
        """What a strategy plays at μ, with substitutes in place of forbidden actions.

        As in an environment, the substitute is the costliest allowed action. Only a strategy with
        ``may_choose_forbidden`` may rely on that. For any other, a forbidden action in a visited
        state raises a ``ValueError``. ``visits`` maps a policy table to the mask (S,) of the
        visited states.
        """
        asked = super().played(strategy, mu)
        frozen = self.rules.freeze(self.measure(mu))
        played = frozen.as_played(asked)
        if frozen.allowed is None or strategy.may_choose_forbidden:
            return played
        visited = visits(played.weights)
        forbidden = (asked.weights > 0) & ~frozen.allowed & visited[:, None]
        if forbidden.any():
            pair = self.rules.name(*np.argwhere(forbidden)[0])
            raise ValueError(
                f"The policy can take a forbidden action: {pair}. "
                "Give probability 0 wherever the cost at that mean field is +inf."
            )
        return played

    def chain(self, strategy: Strategy, mu: Array) -> Chain:
        # Unlike ``mdp``, the frozen rules need no cost in the states that a flow leaves empty.
        frozen = self.rules.freeze(self.measure(mu))
        played = frozen.as_played(strategy.at_nodes(self.nodes, self.measure(mu))).weights
        if self.rules.coupling.has_actions:
            frozen = self.rules.freeze(self.measure(self.field(mu, ActionDistribution(played))))
        return MDP(frozen.cost, MatrixKernel(frozen.kernel), self.discount).chain(played)

    def permitted(self, choice: ActionDistribution, mu: Array) -> ActionDistribution:
        """The policy ``choice``, with forbidden actions' mass moved to each state's cheapest."""
        cost = self.mdp(self.field(mu, choice)).cost
        used = np.flatnonzero(choice.weights > 0)
        if np.isfinite(cost.take(used)).all():
            return choice
        table = np.where(np.isfinite(cost), choice.weights, 0)
        table[np.arange(len(table)), cost.argmin(axis=1)] += (1 - table.sum(axis=1)).clip(0)
        return ActionDistribution(table)
