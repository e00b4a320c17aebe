"""The derivative in Q of a best response in a Box of actions, from its first-order condition.

A free coordinate of the best action a satisfies ∂Q/∂a = 0. So when Q changes by dQ,

    da = −(∂²Q/∂a²)⁻¹ ∂(dQ)/∂a,        dV = dQ(a)

by the implicit function theorem and the envelope theorem. A coordinate on a bound moves with that
bound. The derivatives in a are central differences on a stencil of actions around a, which become
the columns of an MDP. A change da is then a signed policy over those columns, and the rest of the
linearisation treats it like the change of a mixed policy.
"""

import numpy as np

from agents.models.controlled import ControlledModel
from agents.numerics.minimise import NoiseLevel, quadratic_through, stencil_of
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.bounds import Bounds

#: A second difference of Q must exceed this many roundings of Q to count as a curvature.
_ROUNDINGS = 10


class ActionDerivative:
    """The linear map from changes of Q to changes of the policy and the values, at one stage.

    ``actions`` (S, m) are the best at the ``field``, against the ``next_values`` (S,).
    """

    def __init__(
        self, model: ControlledModel, field: Array, actions: Array, next_values: Array
    ) -> None:
        self._model = model
        self._actions = actions
        self._bounds = self._bounds_at(field)
        noise_level = NoiseLevel(model.scale, model.precision)
        radius = noise_level.smooth_radius
        shares = self._bounds.shares(actions)
        self._on_low = shares < radius
        self._on_high = shares > 1 - radius
        steps = radius * (self._bounds.high - self._bounds.low) * ~(self._on_low | self._on_high)
        free = model.box.continuous
        offsets = stencil_of(len(free)) @ np.eye(model.box.size)[free]
        self._stencil = actions[:, None] + steps[:, None] * offsets
        #: The MDP at the field, whose columns are the stencil. Its first column is the best action.
        self.mdp = model.mdp(field, self._stencil)
        q = self.mdp.q(next_values)
        curvatures, axes = np.linalg.eigh(quadratic_through(q, len(free))[1])
        is_curved = curvatures > _ROUNDINGS * noise_level.rounding * np.abs(q[:, :1])
        softness = 1 / np.where(is_curved, curvatures, np.inf)
        self._inverse_hessian = np.einsum("nik,nk,njk->nij", axes, softness, axes)

    def _bounds_at(self, field: Array) -> Bounds:
        frozen = self._model.rules.freeze(self._model.measure(field))
        return frozen.bounds(self._model.nodes.states, self._actions)

    def stencil_at(self, field: Array) -> Array:
        """The columns' actions (S, A, m) at a nearby field, whose bounds take some along."""
        bounds = self._bounds_at(field)
        shifts = self._on_low * (bounds.low - self._bounds.low)
        shifts += self._on_high * (bounds.high - self._bounds.high)
        return np.asarray(self._stencil + shifts[:, None])

    def policy_and_values(self, q: Array) -> tuple[Array, Array]:
        """The change dπ (S, A) over the columns, and dV (S,), for a change ``q`` (S, A) of Q."""
        free = self._inverse_hessian.shape[1]
        up = slice(1, 1 + free)
        down = slice(1 + free, 1 + 2 * free)
        slopes = (q[:, up] - q[:, down]) / 2
        steps = -np.einsum("nij,nj->ni", self._inverse_hessian, slopes)
        policy = np.zeros(q.shape)
        policy[:, up] = steps / 2
        policy[:, down] = -steps / 2
        return policy, q[:, 0]
