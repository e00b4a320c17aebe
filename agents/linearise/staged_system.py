"""The homotopy for a game with a horizon: smooth systems that lead to an equilibrium as ε → 0.

The parameter ε is ``smoothing`` in the code, and the system is trivial at ε = 1. With costs c in
units of their scale, the policy π, the regrets s, the values V and the laws μ at each stage n
satisfy

    s_n = (1 − ε) c_n(μ_n) + β P_n(μ_n) V_{n+1} − V_n      regret
    Σ_a π_n(a | x) = 1,    π · s = ε · prior               policy
    μ_{n+1} = μ_n P_n^π                                    flow

π and s are functions of y = π − s, as ``complementarity`` explains, and y is the only unknown. A
forward pass gives the flow from the policy, so the flow equation always holds, and a backward pass
gives V. A node is one state at one stage, and tables have a row for each node.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np

from agents.linearise.complementarity import FORBIDDEN, Change, policy_and_regret
from agents.models.base import Model
from agents.models.staged_model import ForwardPass, StagedModel
from agents.numerics.staged import expected_next
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution

#: The cap on −dπ/ds, which acts as a slight damping. A larger ratio would magnify rounding errors
#: beyond what Newton's method corrects.
_LARGEST_RATIO = 1e11


def _row_sums(table: Array) -> Array:
    """The sums (n, 1) of a table's rows. For short rows a product is far quicker than ``sum``."""
    return np.asarray(table @ np.ones((table.shape[1], 1)))


@dataclass(frozen=True)
class StagedHomotopy:
    """The systems for all ε, for one positive ``prior`` (nodes, A) and one temperature.

    A positive ``temperature``, in units of the cost scale, selects the entropy-regularised game.
    """

    model: StagedModel
    prior: Array
    temperature: float = 0.0

    @classmethod
    def uniform(cls, model: Model, temperature: float) -> Self:
        """The homotopy whose prior gives all actions the same weight."""
        prior = np.full((model.n_states, model.n_actions), 1 / model.n_actions)
        return cls(cast(StagedModel, model), prior, temperature)

    def choice(self, y: Array, smoothing: float, rows: slice = slice(None)) -> ActionDistribution:
        """The normalised policy that y stands for at this ε. y covers the nodes ``rows``."""
        weights = policy_and_regret(y, smoothing, self.prior[rows], self.temperature)[0]
        return ActionDistribution(weights / _row_sums(weights))

    def beginning(self) -> "StagedPoint":
        """The only solution at ε = 1, where costs matter only in that they forbid actions."""
        weights = np.ones(self.prior.shape) if self.temperature else self.prior
        allowed = np.isfinite(StagedPoint(self, weights, 1.0).forward_pass.mdp.cost)
        total = np.where(allowed, weights, 0).sum(axis=1, keepdims=True)
        regret = (self.temperature + 1) * np.log(total) if self.temperature else total
        return StagedPoint(self, np.where(allowed, weights / total - regret, -FORBIDDEN), 1.0)


class StagedResidual(NamedTuple):
    """A right-hand side of Newton's linear system, as three tables (nodes, A).

    With dπ for the change of the normalised policy and ratio = −dπ/ds, the system is

        ds = source + dQ − dV = slack − dπ / ratio,    dy = dπ − surplus − ds
    """

    #: The error Q − V − s of the regret equation.
    source: Array
    #: The change of s that is needed even if the normalised policy stays as it is.
    slack: Array
    #: The π that y stands for, minus the normalised policy.
    surplus: Array

    def plus(self, other: "StagedResidual", factor: float) -> "StagedResidual":
        """The sum of this right-hand side and ``factor`` times the other."""
        return StagedResidual(
            self.source + factor * other.source,
            self.slack + factor * other.slack,
            self.surplus + factor * other.surplus,
        )


#: A Newton step in feedback form. From a stage's number and the law (S,) that the new forward pass
#: has reached there, it gives that stage's dπ and dQ − dV, each (S, A).
Feedback = Callable[[int, Array], tuple[Array, Array]]


class StagedPoint:
    """A value of the unknown y (nodes, A) at one ε, which need not solve the system.

    The policy, the flow and the values follow from y. A caller that has already run the forward
    pass under that policy can give it as ``forward_pass``.
    """

    def __init__(
        self,
        homotopy: StagedHomotopy,
        y: Array,
        smoothing: float,
        forward_pass: ForwardPass | None = None,
    ) -> None:
        self.homotopy = homotopy
        self.smoothing = smoothing
        model = homotopy.model
        #: The forward pass under the policy of y.
        self.forward_pass = forward_pass or model.forward_pass(
            model.following(homotopy.choice(y, smoothing)), model.generic_law
        )
        self.policy = self.forward_pass.choice.weights
        self.mu = model.law(self.forward_pass.field)
        self.allowed = np.isfinite(self.forward_pass.mdp.cost)
        cost = model.layers(np.where(self.allowed, self.forward_pass.mdp.cost, np.inf))
        level = cost.min(axis=(1, 2), keepdims=True)
        self._cost = np.where(self.allowed, (cost - level).reshape(y.shape) / model.scale, 0)
        # An action that has just become allowed starts with a regret of about one cost scale.
        was_forbidden = y < -FORBIDDEN / 2
        self.y = np.where(self.allowed, np.where(was_forbidden, -1, y), -FORBIDDEN)
        self._weights, regret, ratio = self._split(self.y)
        self.regret = np.where(self.allowed, regret, 0)
        self._undamped_ratio = np.where(self.allowed, ratio, 0)
        self._damping = np.zeros(y.shape)
        #: The ratio −dπ/ds, reduced by any damping and capped.
        self.ratio = self._undamped_ratio.clip(max=_LARGEST_RATIO)

    def damp(self, damping: Array) -> None:
        """Set the damping (nodes, A): the linear systems at this point add damping · dπ to dQ."""
        self._damping = damping
        damped_ratio = self._undamped_ratio / (1 + damping * self._undamped_ratio)
        self.ratio = damped_ratio.clip(max=_LARGEST_RATIO)

    def _split(self, y: Array) -> tuple[Array, Array, Array]:
        return policy_and_regret(y, self.smoothing, self.homotopy.prior, self.homotopy.temperature)

    @cached_property
    def _backward(self) -> tuple[Array, Array]:
        """The values V (T + 1, S), and the error (nodes, A) of the regret equation.

        V is chosen so that each node's error has mean 0 under the policy.
        """
        layers = self.homotopy.model.layers
        errors = (1 - self.smoothing) * self._cost - self.regret
        values = np.zeros(layers(self.mu).shape)
        by_stage = zip(
            self.forward_pass.mdp.layers, layers(errors), layers(self.policy), strict=True
        )
        for stage, (mdp, error, policy) in reversed(list(enumerate(by_stage))):
            next_values = expected_next(self.forward_pass.mdp.graph[stage], values)
            error += mdp.kernel.expect(mdp.discount * next_values).reshape(error.shape)
            values[stage] = np.einsum("xa,xa->x", policy, error)
            error -= values[stage, :, None]
        return values, np.where(self.allowed, errors, 0)

    @property
    def values(self) -> Array:
        """The values V of each stage and state, (T + 1, S)."""
        return self._backward[0]

    def residual(self) -> StagedResidual:
        """The errors of the equations at this point, as the right-hand side of a Newton step."""
        return self._residual

    @cached_property
    def _residual(self) -> StagedResidual:
        surplus = self.policy * (_row_sums(self._weights) - 1)
        slack = surplus / np.where(self._undamped_ratio > 0, self._undamped_ratio, np.inf)
        return StagedResidual(self._backward[1], slack, surplus)

    def errors(self) -> Array:
        """The largest residual at each stage, (T + 1,). Unplayed actions get almost no weight."""
        source, slack, _ = self.residual()
        errors = np.abs(slack - source) * self._undamped_ratio / (1 + self._undamped_ratio)
        return np.asarray(self.homotopy.model.layers(errors).max(axis=(1, 2)))

    def smoothing_derivative(self) -> StagedResidual:
        """The derivative of the equations in log ε, as the right-hand side for the tangent."""
        epsilon = self.smoothing
        return StagedResidual(
            -epsilon * self._cost,
            self.regret * epsilon / (self.homotopy.temperature + epsilon),
            np.zeros(self.y.shape),
        )

    def change(
        self, residual: StagedResidual, policy: Array, advantages: Array, mu: Array
    ) -> Change:
        """Assemble the linear system's solution from its dπ, its dQ − dV and its dμ."""
        dy = self.dy(residual, policy, advantages, slice(None))
        return Change(dy, policy, values=np.empty(0), gain=np.empty(0), mu=mu)

    def dy(self, residual: StagedResidual, policy: Array, advantages: Array, rows: slice) -> Array:
        """The change of y at the nodes ``rows``, from their dπ and their dQ − dV."""
        regret = residual.source[rows] + advantages + self._damping[rows] * policy
        return np.where(self.allowed[rows], policy - residual.surplus[rows] - regret, 0)

    def moved(self, change: Change, smoothing: float) -> "StagedPoint":
        """The point after a change of y, at the given ε."""
        return StagedPoint(self.homotopy, self.y + change.y, smoothing)

    def size(self, change: Change) -> float:
        """The largest |dy| / (π + |s|) of a change. The linearisation holds while this is small."""
        room = self._weights + np.abs(self.regret)
        return float(np.abs(change.y[self.allowed] / room[self.allowed]).max())

    def unsmoothed_policy(self, y: Array) -> ActionDistribution:
        """The normalised policy that y stands for without smoothing, at ε = 0.

        A node at which that gives no action any weight keeps this point's policy.
        """
        weights = policy_and_regret(y, 0.0, self.homotopy.prior, self.homotopy.temperature)[0]
        weights = np.where(weights.any(axis=1, keepdims=True), weights, self.policy)
        return ActionDistribution(weights / weights.sum(axis=1, keepdims=True))
