"""Newton's linear system for a horizon, by block elimination from the last stage to the first.

The equations are those of ``staged_system``. At one stage, write u = dμ / μ for the relative change
of the law, L = μ π for the joint law of states and actions, and φ for the relative change of the
coordinates of the mean field. C and K are the rows of the ``StageJacobian`` for Q and for the
outflow. With dπ and dV as ``PolicyDerivative`` computes them from dQ,

    dQ = C φ + β P dV′,        dL = π dμ + μ dπ,
    dμ′ = dL P + K φ,          φ = the coordinates of dL,

where a prime marks the next stage. Going backward, each stage's equations are solved for dV = H
u + h, as in a Riccati recursion. The slopes H (S, S) depend only on the point, and the offset h
(S,) also on the right-hand side. A forward pass then gives u. Time and memory are linear in the
number of stages.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.linearise.complementarity import Change
from agents.linearise.policy_derivative import PolicyDerivative
from agents.linearise.stage_jacobians import StageJacobian, divisors, quotient
from agents.linearise.staged_system import Feedback, StagedPoint, StagedResidual
from agents.numerics.linear import DenseFactors
from agents.numerics.mdp import MDP
from agents.numerics.staged import of_successors
from mfg_env.basics.checks import Array, dense


class _Offsets(NamedTuple):
    """The part of one stage's equations that comes from the right-hand side."""

    #: The stage's unknowns at u = 0.
    unknowns: Array
    #: The change of Q (S·A,) that would leave the policy as it is.
    neutral_q: Array
    #: The offset h of the next stage.
    next_values: Array
    #: The offset h of this stage.
    values: Array


class _StageChange(NamedTuple):
    """One stage's solution: the next stage's u (S,), and dπ and dQ − dV (S, A)."""

    next_u: Array
    policy: Array
    advantages: Array


class _Block:
    """The factorised equations of one stage, with the later stages eliminated.

    The unknowns are the next stage's u, followed by φ. If the coordinates are the masses of the
    states, φ is this stage's own u and is left out. In names, ``a_by_b`` is the derivative of a in
    b, and ``by_b`` is that of the unknowns.
    """

    def __init__(
        self, mdp: MDP, jacobian: StageJacobian, ratio: Array, next_law: Array, next_slopes: Array
    ) -> None:
        """``ratio`` is −dπ/ds. ``next_law`` and ``next_slopes`` are the next stage's μ and H.

        Several successors count as one stage with all their states, and μ is then a joint law.
        """
        n = len(next_law)
        coordinates = jacobian.coordinates
        self.law = coordinates.law
        self._discount = mdp.discount
        self._kernel = mdp.matrix()
        self._coordinates = coordinates
        self._next_slopes = next_slopes
        self._derivative = PolicyDerivative(ratio)
        self._q_slopes = jacobian.matrix[: ratio.size]
        sizes = next_law if coordinates.of_states else np.append(next_law, coordinates.sizes)
        self._divisors = divisors(sizes)[:, None]
        self._pair_laws = self.law.repeat(ratio.shape[1])[:, None]

        # How the unknowns respond to the inputs dV′ and φ, and to u under the present policy.
        q_by_input = np.hstack([mdp.discount * dense(self._kernel), dense(self._q_slopes)])
        policy_by_input, values_by_input = self._derivative.policy_and_values(q_by_input)
        by_input = self._unknowns_after(policy_by_input)
        by_input[:n, n:] += dense(jacobian.matrix[ratio.size :]) / self._divisors[:n]
        self._by_next_values = by_input[:, :n]
        by_phi = by_input[:, n:]
        policy_rows = coordinates.policy[:, :, None] * np.eye(len(self.law))[:, None]
        by_u = self._unknowns_after(policy_rows.reshape(ratio.size, -1))

        # Through dV′ = H′ u′ and through φ, the unknowns also respond to themselves.
        feedback = self._by_next_values @ next_slopes
        if coordinates.of_states:
            by_u += by_phi
        else:
            feedback = np.hstack([feedback, by_phi])
        self._factors = DenseFactors(np.eye(len(feedback)) - feedback)
        self._by_u = self._factors.solve(by_u)

        values_by_next = values_by_input[:, :n]
        values_by_phi = values_by_input[:, n:]
        if not coordinates.of_states:
            values_by_phi = values_by_phi @ self._by_u[n:]
        #: The slopes H of this stage.
        self.slopes = values_by_next @ (next_slopes @ self._by_u[:n]) + values_by_phi

    def _unknowns_after(self, policy: Array) -> Array:
        """The direct effect on the unknowns of m changes (S·A, m) of the policy, a column each."""
        masses = self._pair_laws * policy
        changes = self._kernel.T @ masses
        if not self._coordinates.of_states:
            changes = np.vstack([changes, self._coordinates.reader() @ masses])
        return np.asarray(changes / self._divisors)

    def _q(self, u: Array | None, unknowns: Array, later_offset: Array) -> Array:
        """The change of Q (S·A,) for these unknowns and the next stage's h. None is u = 0."""
        n = len(self._next_slopes)
        next_values = self._next_slopes @ unknowns[:n] + later_offset
        q: Array = self._discount * (self._kernel @ next_values)
        phi = u if self._coordinates.of_states else unknowns[n:]
        return q if phi is None else self._q_slopes @ phi + q

    def offsets(self, neutral_q: Array, next_values: Array) -> _Offsets:
        """Solve this stage at u = 0, for its part of a right-hand side and the next stage's h."""
        policy = self._derivative.policy_and_values(-neutral_q[:, None])[0]
        direct = self._unknowns_after(policy)[:, 0] + self._by_next_values @ next_values
        unknowns = self._factors.solve(direct)
        values = self._derivative.mean(self._q(None, unknowns, next_values) - neutral_q)
        return _Offsets(unknowns, neutral_q, next_values, values)

    def at(self, u: Array, offsets: _Offsets) -> _StageChange:
        """The solution at this stage, if its own law changes by u."""
        n = len(self._next_slopes)
        unknowns = self._by_u @ u + offsets.unknowns
        q = self._q(u, unknowns, offsets.next_values)
        policy, values = self._derivative.policy_and_values(q - offsets.neutral_q)
        advantages = q.reshape(len(u), -1) - values[:, None]
        return _StageChange(unknowns[:n], policy.reshape(len(u), -1), advantages)

    def sign(self) -> int:
        """The sign of the determinant of this stage's equations."""
        return self._factors.sign()


class _TerminalBlock:
    """The equations of a terminal stage whose coordinates are the masses of the states.

    Its one action leaves nothing to solve for: dπ = 0, and H is the slope of the terminal cost.
    That matters in a tree, where half of the stages can be terminal.
    """

    def __init__(self, jacobian: StageJacobian, width: int) -> None:
        """``width`` is the number of columns, of which only the first is allowed."""
        self.law = jacobian.coordinates.law
        self._width = width
        self.slopes = dense(jacobian.matrix[: len(self.law) * width : width])

    def offsets(self, neutral_q: Array, next_values: Array) -> _Offsets:
        return _Offsets(np.empty(0), neutral_q, next_values, -neutral_q[:: self._width])

    def at(self, u: Array, offsets: _Offsets) -> _StageChange:
        advantages = offsets.neutral_q.reshape(len(u), -1)
        return _StageChange(np.empty(0), np.zeros(advantages.shape), advantages)

    def sign(self) -> int:
        return 1


def _block_diagonal(stacked: Array) -> Array:
    """The block-diagonal matrix of square matrices that are given one below another."""
    size, n = stacked.shape
    if size == n:
        return stacked
    matrix = np.zeros((size, size))
    for first in range(0, size, n):
        block = slice(first, first + n)
        matrix[block, block] = stacked[block]
    return matrix


class RiccatiSolver:
    """Newton's linear system at one point of a ``StagedHomotopy``, factorised stage by stage."""

    def __init__(self, point: StagedPoint, jacobians: Sequence[StageJacobian]) -> None:
        mdp = point.forward_pass.mdp
        self._point = point
        self._graph = mdp.graph
        ratios = point.homotopy.model.layers(point.ratio)
        laws = np.array([jacobian.coordinates.law for jacobian in jacobians])
        n = len(laws[0])
        slopes: Array = np.zeros((len(laws), n, n))
        joint_laws = mdp.graph.odds[:, None] * laws

        def block_of(stage: int) -> _Block | _TerminalBlock:
            successors = self._graph[stage]
            jacobian = jacobians[stage]
            if not successors and jacobian.coordinates.of_states:
                return _TerminalBlock(jacobian, width=ratios.shape[2])
            next_law = of_successors(successors, joint_laws)
            next_slopes = _block_diagonal(of_successors(successors, slopes))
            return _Block(mdp.layers[stage], jacobian, ratios[stage], next_law, next_slopes)

        blocks = []
        for stage in reversed(range(len(laws))):
            block = block_of(stage)
            slopes[stage] = block.slopes
            block.slopes = slopes[stage]  # So that the matrix is held only once.
            blocks.append(block)
        self._blocks = blocks[::-1]

    def _backward(self, residual: StagedResidual) -> list[_Offsets]:
        """The backward recursion for h: the offsets of each stage for one right-hand side."""
        neutral_q = self._point.homotopy.model.layers(residual.slack - residual.source)
        values = np.zeros(neutral_q.shape[:2])
        offsets = []
        for stage, block in reversed(list(enumerate(self._blocks))):
            next_values = of_successors(self._graph[stage], values)
            offsets.append(block.offsets(neutral_q[stage].ravel(), next_values))
            values[stage] = offsets[-1].values
        return offsets[::-1]

    def feedback(self, residual: StagedResidual) -> Feedback:
        """The Newton step at each stage, as a function of the law that a new flow has there."""
        offsets = self._backward(residual)

        def at(stage: int, law: Array) -> tuple[Array, Array]:
            block = self._blocks[stage]
            change = block.at(quotient(law - block.law, block.law), offsets[stage])
            return change.policy, change.advantages

        return at

    def solve(self, residual: StagedResidual) -> Change:
        """The change that cancels a right-hand side to first order."""
        u = np.zeros((len(self._blocks), len(self._blocks[0].law)))
        changes = []
        for stage, offsets in enumerate(self._backward(residual)):
            changes.append(self._blocks[stage].at(u[stage], offsets))
            by_successor = changes[-1].next_u.reshape(-1, u.shape[1])
            for (successor, _), next_u in zip(self._graph[stage], by_successor, strict=False):
                u[successor] = next_u
        policy = np.concatenate([change.policy for change in changes])
        advantages = np.concatenate([change.advantages for change in changes])
        return self._point.change(residual, policy, advantages, self._point.mu * u.ravel())

    def orientation(self) -> int:
        """The sign of the system's determinant, which is the product of the blocks' signs."""
        return int(np.prod([block.sign() for block in self._blocks]))
