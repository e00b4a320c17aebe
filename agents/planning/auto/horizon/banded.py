"""Newton's linear system, in which each step meets only its neighbours, by block elimination.

With u = dμ / μ, φ for the coordinates that the callbacks see, C and K for the Jacobians of
``slopes``, and dπ and dV as ``reactions`` makes them of dQ:

    dQ_n = C φ + β P dV_{n+1},    dL_n = π dμ_n + μ_n dπ
    dμ_{n+1} = dL_n P + K φ,      φ = what the view reads of dL_n

Backward from T, each step's equations are solved for dV_n = H_n u_n + h_n, as in a Riccati
recursion. A forward pass then gives u. Time and memory are linear in T.
"""

from collections.abc import Sequence

import numpy as np

from agents.numerics.linear import DenseFactors
from agents.numerics.mdp import MDP
from agents.planning.auto.homotopy import Change
from agents.planning.auto.horizon.equations import Demand, Feedback, Point
from agents.planning.auto.horizon.reactions import Reaction
from agents.planning.auto.horizon.slopes import Slope, over
from mfg_env.definition.checks import Array, dense


class _Block:
    """One step. Its outputs are u_{n+1} and then φ, unless that is u_n. ``later`` is H_{n+1}."""

    def __init__(self, mdp: MDP, slope: Slope, ratio: Array, next_law: Array, later: Array) -> None:
        self._mdp, self._view, self._later = mdp, slope.view, later
        self.law = slope.view.law
        self._reaction, view, n = Reaction(ratio), slope.view, len(next_law)
        self._q_slopes, self._kernel = slope.matrix[: ratio.size], mdp.matrix()
        self._sizes = next_law if view.of_states else np.append(next_law, view.sizes)

        inputs = np.hstack([mdp.discount * dense(self._kernel), dense(self._q_slopes)])
        policy, values = self._reaction.to(inputs.reshape(*ratio.shape, -1))
        by_input = self._outputs(policy)
        by_input[:n, n:] += over(dense(slope.matrix[ratio.size :]), next_law[:, None])
        self._by_values, by_seen = by_input[:, :n], by_input[:, n:]
        by_law = self._outputs(view.policy[:, :, None] * np.eye(n)[:, None])
        feedback = self._by_values @ later
        if view.of_states:
            by_law += by_seen
        else:
            feedback = np.hstack([feedback, by_seen])
        self.factors = DenseFactors(np.eye(len(feedback)) - feedback)
        self._by_law = self.factors.solve(by_law)
        seen = values[:, n:] if view.of_states else values[:, n:] @ self._by_law[n:]
        #: H_n.
        self.values = values[:, :n] @ (later @ self._by_law[:n]) + seen

    def _outputs(self, policy: Array) -> Array:
        """Those (·, m) of m changes (S, A, m) of the policy."""
        pairs = (self._view.law[:, None, None] * policy).reshape(-1, policy.shape[2])
        moved = self._kernel.T @ pairs
        read = moved if self._view.of_states else np.vstack([moved, self._view.reader() @ pairs])
        return over(read, self._sizes[:, None])

    def offset(self, wanted: Array, later: Array) -> Array:
        """The outputs at u_n = 0, for a right-hand side (S, A) and h_{n+1}."""
        policy = self._reaction.to(-wanted[:, :, None])[0]
        return self.factors.solve(self._outputs(policy)[:, 0] + self._by_values @ later)

    def at(self, u: Array, offset: Array, wanted: Array, later: Array) -> tuple[Array, ...]:
        """u_{n+1}, dπ, dQ and dV."""
        outputs, n = self._by_law @ u + offset, len(u)
        values, seen = self._later @ outputs[:n] + later, u if self._view.of_states else outputs[n:]
        q = self._q_slopes @ seen + self._mdp.discount * (self._kernel @ values)
        q = q.reshape(wanted.shape)
        policy, own = self._reaction.to((q - wanted)[:, :, None])
        return outputs[:n], policy[:, :, 0], q, own[:, 0]


class Banded:
    """The system at one point, factorised."""

    def __init__(self, point: Point, slopes: Sequence[Slope]) -> None:
        self._point, self._blocks, n = point, list[_Block](), len(slopes[0].view.law)
        ratios, next_law, later = (
            point.family.model.layers(point.ratio),
            np.zeros(n),
            np.zeros((n, n)),
        )
        for step, mdp in reversed(list(enumerate(point.passage.mdp.layers))):
            self._blocks.insert(0, _Block(mdp, slopes[step], ratios[step], next_law, later))
            next_law, later = slopes[step].view.law, self._blocks[0].values

    def _backward(self, demand: Demand) -> list[tuple[Array, Array, Array]]:
        """What ``_Block.at`` takes besides u, for each step."""
        wanted = self._point.family.model.layers(demand.slack - demand.source)
        zero = np.zeros(wanted.shape[1])
        later, known = zero, list[tuple[Array, Array, Array]]()
        for block, its in zip(reversed(self._blocks), wanted[::-1], strict=True):
            known.insert(0, (block.offset(its, later), its, later))
            later = block.at(zero, *known[0])[3]
        return known

    def feedback(self, demand: Demand) -> Feedback:
        """The solution at each step as a function of its u, which the steps before may miss."""
        known = self._backward(demand)

        def at(step: int, law: Array) -> tuple[Array, Array]:
            block = self._blocks[step]
            _, policy, q, values = block.at(over(law - block.law, block.law), *known[step])
            return policy, q - values[:, None]

        return at

    def solve(self, demand: Demand) -> Change:
        point, laws, policies, aheads = self._point, [0 * self._blocks[0].law], [], []
        for block, its in zip(self._blocks, self._backward(demand), strict=True):
            u, policy, q, values = block.at(laws[-1], *its)
            laws.append(u)
            policies.append(policy)
            aheads.append(q - values[:, None])
        mu = point.mu * np.concatenate(laws[:-1])
        return point.change(demand, np.concatenate(policies), np.concatenate(aheads), mu)

    def orientation(self) -> int:
        """The sign of the determinant, which is the product of the blocks'."""
        return int(np.prod([block.factors.sign() for block in self._blocks]))
