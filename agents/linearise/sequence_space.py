"""The Jacobian of a path of aggregates around a steady state, for Box actions.

Entry (t, s) is the change of the players' mean statistics at step t, such as their assets or their
excess demand, when the aggregate that callbacks get changes at step s. Around a steady state, the
policy's response depends only on how far ahead the change lies. So one backward sweep gives the
responses to all changes, and one sweep of expectations gives all their later effects. This is the
fake news algorithm (Auclert, Bardóczy, Rognlie and Straub, Using the Sequence-Space Jacobian to
Solve and Estimate Heterogeneous-Agent Models, 2021).
"""

from typing import cast

import numpy as np

from agents.linearise.action_derivative import ActionDerivative
from agents.linearise.stage_derivative import StageDerivative
from agents.models.controlled import ControlledModel
from agents.models.steady_state import SteadyState
from agents.numerics.deadline import check_time
from mfg_env.basics.checks import Array


class SequenceSpace:
    """The linearisation around a steady state with a pure policy and k declared aggregates."""

    def __init__(self, rest: SteadyState) -> None:
        assert rest.choice is not None
        self._rest = rest
        self._model = cast(ControlledModel, rest.stage)
        actions = rest.choice.likeliest()
        self._actions = ActionDerivative(self._model, rest.field, actions, rest.values)
        mdp = self._actions.mdp
        self._policy = mdp.table(np.zeros(len(actions), dtype=int))
        self._masses = rest.law[:, None] * self._policy
        self._kernel = mdp.kernel.operator(np.arange(mdp.cost.size))
        next_values = mdp.discount * rest.values
        self._stage = StageDerivative(self._model, mdp, self._masses, next_values, cost_weight=1.0)
        self._statistics = self._statistics_at(rest.field)

    def _statistics_at(self, field: Array) -> Array:
        """The statistics (S·A, k) of each node and column, at a field near the steady state's."""
        stencil = self._actions.stencil_at(field)
        states = self._model.nodes.states.repeat(stencil.shape[1], axis=0)
        actions = stencil.reshape(len(states), -1)
        return self._model.rules.coupling.statistics(states, actions, self._model.measure(field))

    def jacobian(self, steps: int, sizes: Array) -> Array:
        """The Jacobian (T·k, T·k) for T ``steps``. ``sizes`` (k,) are the aggregates' scales."""
        count = len(sizes)
        expectations = self._expectations(steps - 1)
        jacobian = np.empty((steps, count, steps, count))
        for aggregate, size in enumerate(sizes):
            at_once, arrivals = self._news(aggregate, size, steps)
            jacobian[0, :, :, aggregate] = at_once.T
            jacobian[1:, :, :, aggregate] = (expectations @ arrivals.T).reshape(-1, count, steps)
        # A change that is announced one step earlier has the same effects, plus those of its news.
        for step in range(1, steps):
            jacobian[step, :, 1:] += jacobian[step - 1, :, :-1]
        return jacobian.reshape(steps * count, -1)

    def _expectations(self, count: int) -> Array:
        """The expected statistics 0 to ``count`` − 1 steps after each node, (count·k, S)."""
        moves = self._actions.mdp.moves(self._policy)
        now = self._statistics[:: self._policy.shape[1]]
        expectations = np.empty((count, *now.T.shape))
        for step in range(count):
            check_time()
            expectations[step] = now.T
            now = moves @ now
        return expectations.reshape(-1, len(now))

    def _news(self, aggregate: int, size: float, steps: int) -> tuple[Array, Array]:
        """The effects of learning that one aggregate changes 0 to T − 1 steps from now.

        Returns the change (T, k) of this step's mean statistics, and that (T, S) of the next law.
        """
        model = self._model
        length = size * model.precision ** (1 / 3)
        field = self._rest.field.copy()
        field[model.n_states + aggregate] += length
        nudged = model.mdp(field, self._actions.stencil_at(field))
        direct = self._stage.change_to(nudged.cost, nudged.matrix()) / length
        q, direct_arrivals = np.split(direct, [self._policy.size])
        at_once = np.zeros((steps, self._statistics.shape[1]))
        arrivals = np.zeros((steps, model.n_states))
        at_once[0] = self._masses.ravel() @ (self._statistics_at(field) - self._statistics) / length
        arrivals[0] = direct_arrivals
        for ahead in range(steps):
            check_time()
            policy, values = self._actions.policy_and_values(q.reshape(self._policy.shape))
            masses = (self._rest.law[:, None] * policy).ravel()
            at_once[ahead] += masses @ self._statistics
            arrivals[ahead] += masses @ self._kernel
            q = self._kernel @ (model.discount * values)
        return at_once, arrivals
