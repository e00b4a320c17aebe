"""Newton's linear system for a horizon, solved without a factorisation, for large stages.

The unknown φ is the change of the coordinates of the mean field at all stages. It has a direct
effect on Q and on the outflows. A backward sweep then gives dπ, a forward sweep gives dμ, and those
imply a new φ. GMRES finds the fixed point of that affine map.

A solver serves a few dozen sweeps, which is too few to repay the matrices of the policy's chains.
So the sweeps apply each stage's kernel itself.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from agents.linearise.complementarity import Change
from agents.linearise.direct_effects import DirectEffect
from agents.linearise.staged_system import Feedback, StagedPoint, StagedResidual
from agents.numerics.deadline import check_time
from agents.numerics.krylov import affine_fixed_point
from agents.numerics.mdp import MDP
from agents.numerics.staged import expected_next
from mfg_env.basics.checks import Array

#: The relative residual at which GMRES stops. A Newton step then gains at most as many digits.
_ACCURACY = 1e-5
#: The same for a damped step, which removes only a part of the error however exact it is.
_DAMPED_ACCURACY = 0.3
#: The most Krylov directions. About one is needed for each stage at which the policy is mixed.
_DIRECTIONS = 300


class _StageSweep:
    """One stage's part of both sweeps.

    Its tables are (A, S), since numpy is several times slower along a short last axis.
    """

    def __init__(self, mdp: MDP, effect: DirectEffect, ratio: Array) -> None:
        coordinates = effect.coordinates
        self._mdp = mdp
        self._effect = effect
        self._policy = np.ascontiguousarray(coordinates.policy.T)
        ratio = np.ascontiguousarray(ratio.T)
        self._weights = ratio / ratio.sum(axis=0)
        self._mass_ratio = coordinates.law * ratio
        n = len(coordinates.law)
        #: The flat index of each state's main action. ``PolicyDerivative`` tells why it is needed.
        self._main = n * ratio.argmax(axis=0) + np.arange(n)
        #: The dQ − dV of the last backward sweep, measured from the neutral change of Q.
        self.advantages = np.zeros(ratio.shape)
        self._outflow: Array | float = 0.0

    def backward(self, phi: Array, next_values: Array, neutral_q: Array | None) -> Array:
        """The stage's dV (S,), from its φ and the next dV. The forward sweep must follow."""
        q = self.advantages
        q[:] = self._mdp.kernel.expect(self._mdp.discount * next_values).reshape(q.T.shape).T
        self._outflow = self._effect.add(phi, q)
        if neutral_q is not None:
            q -= neutral_q.T
        main_q = q.take(self._main)
        q -= main_q
        mean = np.einsum("ax,ax->x", self._weights, q)
        q -= mean
        return np.asarray(main_q + mean)

    def forward(self, law: Array) -> tuple[Array, Array]:
        """The φ that this stage's dμ implies, and the dμ (S,) of the stages that follow."""
        masses = self._policy * law
        masses -= self._mass_ratio * self.advantages
        coordinates = self._effect.coordinates
        change = law if coordinates.of_states else coordinates.read(masses.T)
        return self._effect.units * change, self._mdp.pushed(masses.T) + self._outflow


class _SweepResult(NamedTuple):
    """The dπ and dQ − dV, each (T + 1, S, A), and the dμ (T + 1, S) that solve the system."""

    policy: Array
    advantages: Array
    laws: Array


class MatrixFreeSolver:
    """Newton's linear system at one point of a ``StagedHomotopy``, solved by GMRES."""

    def __init__(self, point: StagedPoint, effects: Sequence[DirectEffect]) -> None:
        mdp = point.forward_pass.mdp
        self._point = point
        self._graph = mdp.graph
        self._ratios = point.homotopy.model.layers(point.ratio)
        self._stages = list(map(_StageSweep, mdp.layers, effects, self._ratios))
        #: Where each stage's part of φ ends.
        self._ends = np.cumsum([len(effect.units) for effect in effects])
        self._shows_errors = all(effect.is_in_units_of_q for effect in effects)

    def _swept(self, phi: Array, neutral_q: Array | None = None) -> tuple[Array, Array]:
        """Run both sweeps for a given φ, and return the φ that they imply and dμ (T + 1, S).

        ``neutral_q`` stands for the right-hand side. It is the change of Q that would leave the
        policy as it is.
        """
        check_time()
        parts = np.split(phi, self._ends[:-1])
        values = np.zeros(self._ratios.shape[:2])
        for number, stage in reversed(list(enumerate(self._stages))):
            next_values = expected_next(self._graph[number], values)
            neutral = None if neutral_q is None else neutral_q[number]
            values[number] = stage.backward(parts[number], next_values, neutral)
        laws = np.zeros(values.shape)
        for number, stage in enumerate(self._stages):
            parts[number], next_law = stage.forward(laws[number])
            for successor, _ in self._graph[number]:
                laws[successor] = next_law
        return np.concatenate(parts), laws

    def _solved(self, residual: StagedResidual, accuracy: float) -> _SweepResult:
        """The result of the sweeps at the φ that reproduces itself, for one right-hand side."""
        neutral_q = self._point.homotopy.model.layers(residual.slack - residual.source)
        offset = self._swept(np.zeros(self._ends[-1]), neutral_q)[0]
        phi = affine_fixed_point(lambda phi: self._swept(phi)[0], offset, accuracy, _DIRECTIONS)
        laws = self._swept(phi, neutral_q)[1]
        advantages = np.array([stage.advantages.T for stage in self._stages])
        return _SweepResult(-self._ratios * advantages, advantages + neutral_q, laws)

    def feedback(self, residual: StagedResidual) -> Feedback:
        """The damped step at each stage. Unlike that of ``RiccatiSolver``, it ignores the law.

        A rough solution serves only if the residual of φ tells the error that is left in Q.
        """
        step = self._solved(residual, _DAMPED_ACCURACY if self._shows_errors else _ACCURACY)
        return lambda stage, law: (step.policy[stage], step.advantages[stage])

    def solve(self, residual: StagedResidual) -> Change:
        """The change that cancels a right-hand side to first order."""
        step = self._solved(residual, _ACCURACY)
        shape = self._point.y.shape
        mu = step.laws.ravel() / len(self._stages)
        return self._point.change(
            residual, step.policy.reshape(shape), step.advantages.reshape(shape), mu
        )

    def orientation(self) -> int:
        """Return 0, since the sign of the determinant is not known."""
        return 0
