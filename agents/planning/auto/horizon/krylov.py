"""Newton's linear system of ``banded``, without any Jacobian.

A change φ of what the callbacks see gives dQ and the outflows by one call a step. A backward pass
then gives dV and dπ, and a forward pass a new φ. GMRES finds the fixed point of that affine map.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from agents.planning.auto.homotopy import Change
from agents.planning.auto.horizon.equations import Demand, Feedback, Point
from agents.planning.auto.horizon.reactions import Reaction
from agents.planning.auto.horizon.slopes import Step
from agents.planning.auto.horizon.views import views_for
from mfg_env.definition.checks import Array

#: The share of its residual that a solve may leave. Newton's method then gains as many digits.
_ACCURACY = 1e-5
#: The most directions. Each step at which a state mixes takes about one.
_DIRECTIONS = 300


class _Response(NamedTuple):
    """dπ, dQ − dV and dμ by step, and the φ that they make."""

    policy: Array
    ahead: Array
    laws: Array
    seen: Array


class Krylov:
    """The system at one point."""

    def __init__(self, point: Point) -> None:
        self._point, self._model = point, point.family.model
        self._steps = [Step(point, step) for step in range(self._model.steps + 1)]
        self._views = [step.view(views_for(step.stage)[-1]) for step in self._steps]
        self._reactions = list(map(Reaction, self._model.layers(point.ratio)))
        self._ends = np.cumsum([len(view.sizes) for view in self._views])

    def _outputs(self, seen: Array) -> Array:
        """Each step's change of ``Step``'s outputs."""
        outputs = np.zeros((len(self._steps), self._steps[0].pairs.size + len(self._views[0].law)))
        for index, change in enumerate(np.split(seen, self._ends[:-1])):
            step, view = self._steps[index], self._views[index]
            if change.any():
                length = step.length * (view.sizes.sum() or 1) / np.abs(change).sum()
                outputs[index] = step.difference(view.nudged(length * change)) / length
        return outputs

    def _response(self, seen: Array, wanted: Array) -> _Response:
        layers, ratios = self._point.passage.mdp.layers, self._model.layers(self._point.ratio)
        q, outflows = np.split(self._outputs(seen), [ratios[0].size], axis=1)
        ahead, policy = q.reshape(ratios.shape), np.zeros(ratios.shape)
        values = np.zeros(len(ratios[0]))
        for step, reaction in reversed(list(enumerate(self._reactions))):
            ahead[step] += (
                layers[step].kernel.expect(self._model.discount * values).reshape(ratios[0].shape)
            )
            change, level = reaction.to((ahead[step] - wanted[step])[:, :, None])
            policy[step], values = change[:, :, 0], level[:, 0]
            ahead[step] -= level
        laws, read = np.zeros((len(ratios) + 1, len(values))), []
        for step, view in enumerate(self._views):
            pairs = laws[step][:, None] * view.policy + view.law[:, None] * policy[step]
            read.append(view.read(pairs))
            if step < self._model.steps:
                laws[step + 1] = layers[step].pushed(pairs) + outflows[step]
        return _Response(policy, ahead, laws[:-1], np.concatenate(read))

    def _solved(self, demand: Demand) -> _Response:
        wanted, size = self._model.layers(demand.slack - demand.source), int(self._ends[-1])
        system = LinearOperator(
            (size, size), lambda seen: seen - self._response(seen, 0 * wanted).seen, dtype=float
        )
        first = self._response(np.zeros(size), wanted).seen
        seen = gmres(system, first, rtol=_ACCURACY, restart=_DIRECTIONS, maxiter=1)[0]
        return self._response(seen, wanted)

    def feedback(self, demand: Demand) -> Feedback:
        """The solution at each step, whatever its law."""
        found = self._solved(demand)
        return lambda step, law: (found.policy[step], found.ahead[step])

    def solve(self, demand: Demand) -> Change:
        policy, ahead, laws, _ = self._solved(demand)
        shape = self._point.y.shape
        mu = laws.ravel() / len(laws)
        return self._point.change(demand, policy.reshape(shape), ahead.reshape(shape), mu)

    def orientation(self) -> int:
        return 0
