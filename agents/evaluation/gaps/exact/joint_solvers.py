"""Two ways to solve the informed deviator's MDP in a stationary game.

The MDP has M joint states: the deviator's own state, and the counts by state of the other players.
``RelativeValueIteration`` needs only products with the transition kernel, and proves its own
accuracy from the Bellman residual. ``DensePolicyIteration`` needs the dense transition matrix, but
also works where the gain (the long-run average cost) differs between states, or the chain mixes
very slowly. Both compute a policy's loss as the expected sum of its regrets under the optimal Q.
The dense solver adds the loss from ending in a closed class with a worse gain.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from agents.evaluation.gaps.exact.count_moves import CountMoves, dense_moves, row_products
from agents.evaluation.gaps.exact.deviator_mdp import DeviatorMDP
from agents.models import build_model
from agents.numerics.chains import Chain
from agents.numerics.criteria import criterion_of
from agents.numerics.mdp import MDP, Kernel, excess_cost, policy_mean
from agents.numerics.relative_values import (
    RESIDUAL_SPAN_TOLERANCE,
    NotConverged,
    relative_value_iteration,
)
from mfg_env.basics.checks import Array

#: The largest error in the cost of one step that iteration may leave, as a share of the costs'
#: scale. It is a bound for the worst case: errors that were measured are a thousand times smaller.
_MAX_STEP_ERROR = 1e-9


class JointSolver(ABC):
    """The optimum of the informed deviator's MDP, against which other policies are evaluated.

    Policies and Q are tables (stages · M, A), with the joint states of one stage after another.
    """

    #: The MDP of each stage.
    stages: list[DeviatorMDP]
    #: The optimal cost from the start.
    least_cost: float
    #: The optimal Q, up to a term that does not depend on the action.
    q: Array
    #: An optimal action for each row of ``q``.
    actions: Array

    @abstractmethod
    def loss(self, table: Array) -> float:
        """What the policy ``table`` pays above the optimum, from the initial law."""

    @abstractmethod
    def visits(self, table: Array) -> Array:
        """The occupation measure of the joint states under the policy ``table``, up to a factor."""


class StationarySolver(JointSolver):
    """A ``JointSolver`` for a stationary game, which has only one stage."""

    def __init__(self, deviator: DeviatorMDP) -> None:
        self.deviator = deviator
        self.stages = [deviator]

    @abstractmethod
    def q_of(self, table: Array) -> Array:
        """The Q (M, A) of the policy ``table``, up to a term that does not depend on the action."""


@dataclass(frozen=True)
class _ProductKernel(Kernel):
    """The kernel (M·A, M) of the joint states, as a product of two laws.

    Given the joint state, the deviator's next state and the others' next counts are independent.
    """

    #: The law of the deviator's next state, (M, A, S).
    own_kernel: Array
    #: The law of the others' next counts, (M, C).
    others: Array

    def expect(self, values: Array) -> Array:
        by_own_next_state = self.others @ values.reshape(self.own_kernel.shape[2], -1).T
        return np.asarray(np.einsum("may,my->ma", self.own_kernel, by_own_next_state).ravel())

    def rows(self, index: Array) -> Array:
        states, actions = np.divmod(index, self.own_kernel.shape[1])
        return row_products(self.own_kernel[states, actions], self.others[states])


class DensePolicyIteration(StationarySolver):
    """Policy iteration with dense linear solves, starting from the deviator's present policy."""

    def __init__(self, deviator: DeviatorMDP) -> None:
        super().__init__(deviator)
        self._others = dense_moves(deviator.joint, deviator.chains).matrix
        kernel = _ProductKernel(deviator.own_kernel, self._others)
        self._mdp = MDP(deviator.cost, kernel, deviator.discount)
        optimum = self._mdp.solve(deviator.kept_policy.argmax(axis=1))
        self._optimum = optimum
        self.least_cost = optimum.total(deviator.start)
        self.q = optimum.relative_q
        self.actions = optimum.actions

    def _chain(self, table: Array) -> Chain:
        """The Markov chain of the joint states when the deviator follows ``table``."""
        return Chain(row_products(self.deviator.own_chain(table), self._others))

    def loss(self, table: Array) -> float:
        step_regrets = policy_mean(table, self.q) - self._optimum.least_q
        return excess_cost(self._optimum, step_regrets, self._chain(table), self.deviator.start)

    def visits(self, table: Array) -> Array:
        return self._chain(table).occupancy(self.deviator.start, self._mdp.discount)

    def q_of(self, table: Array) -> Array:
        paid = policy_mean(table, self._mdp.cost)
        values = self._chain(table).values(paid, self._mdp.discount)
        return self._mdp.q(values.bias)


class RelativeValueIteration(StationarySolver):
    """Relative value iteration, which stops once the Bellman residual is constant over the states.

    ``least_cost`` and ``loss`` are proved accurate, and raise ``NotConverged`` if they cannot be.
    ``q_of`` and ``visits`` only guide a search, and need only reach a constant residual.
    """

    def __init__(self, deviator: DeviatorMDP, moves: CountMoves) -> None:
        super().__init__(deviator)
        self._moves = moves
        self._scale = build_model(deviator.problem.game).scale
        self._weight = criterion_of(deviator.discount).total_weight
        # Subtracting a typical cost first keeps a large constant from rounding off the differences.
        level = float(np.median(deviator.cost.min(axis=1)))
        cost = deviator.cost - level

        def residual(values: Array) -> Array:
            self.q = cost + self._continuation(values)
            return np.asarray(self.q.min(axis=1) - values)

        # ``relative_value_iteration`` calls ``residual`` last at the values that it returns, so
        # ``q`` belongs to them.
        values = relative_value_iteration(residual, np.zeros(len(cost)), self._scale)
        self.actions = self.q.argmin(axis=1)
        self._least = self.q.min(axis=1)
        self.least_cost = self._total(values, self._least - values) + self._weight * level

    def _next_values(self, values: Array) -> Array:
        """β · E values(y, next counts), for each joint state and own next state y, (M, S)."""
        by_count = values.reshape(self.deviator.own_kernel.shape[2], -1).T
        return self._moves.expect(np.multiply(self.deviator.discount, by_count, order="C"))

    def _continuation(self, values: Array) -> Array:
        """β times the expectation of the next ``values`` (M,) after each action, (M, A)."""
        return np.asarray(
            np.einsum("may,my->ma", self.deviator.own_kernel, self._next_values(values))
        )

    def _total(self, values: Array, residual: Array) -> float:
        """The cost from the initial law, given relative ``values`` and their constant ``residual``.

        Raises ``NotConverged`` if the values span so much that rounding could spoil the result.
        """
        # The residual is constant to the tolerance, and a law of N counts has N roundings.
        rounding = RESIDUAL_SPAN_TOLERANCE + self.deviator.problem.n_players * np.finfo(float).eps
        if not rounding * np.ptp(values) <= _MAX_STEP_ERROR * self._scale:
            raise NotConverged
        start = self.deviator.start
        # Under the average cost the residual is the gain, and the relative values do not count.
        initial_value = float(start @ values) if self.deviator.discount < 1 else 0.0
        return initial_value + self._weight * float(start @ residual)

    def _loss_values(self, table: Array) -> tuple[Array, Array]:
        """The relative values of a policy whose costs are its regrets, and their residual."""
        step_regrets = policy_mean(table, self.q - self._least[:, None])
        own_laws = self.deviator.own_chain(table)
        last_residual = step_regrets

        def residual(values: Array) -> Array:
            nonlocal last_residual
            continuation = np.einsum("my,my->m", own_laws, self._next_values(values))
            last_residual = step_regrets + continuation - values
            return np.asarray(last_residual)

        values = relative_value_iteration(residual, np.zeros(len(step_regrets)), self._scale)
        return values, last_residual

    def loss(self, table: Array) -> float:
        return max(self._total(*self._loss_values(table)), 0.0)

    def q_of(self, table: Array) -> Array:
        loss_values, _ = self._loss_values(table)
        return np.asarray(self.q + self._continuation(loss_values))

    def visits(self, table: Array) -> Array:
        own_laws = self.deviator.own_chain(table)
        start = self.deviator.start

        # The normalised occupation measure solves law = (1 − β) · start + β · law · P. The residual
        # sums to 0, so a constant one is 0, and the mass stays 1.
        def residual(law: Array) -> Array:
            moved = self._moves.push(law[:, None] * own_laws).T.ravel()
            return np.asarray(start + self.deviator.discount * (moved - start) - law)

        return relative_value_iteration(residual, start, 1.0).clip(0)
