"""The search for the best deviation that sees its own state only.

The informed deviator has an MDP on M joint states: its own state and the other players' counts. An
own-state policy is a policy of that MDP that ignores the counts, and its cost J(π) is not convex.
Both searches here are local, so in general they give a lower bound on the own-state gap.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from itertools import product

import numpy as np

from agents.evaluation.gaps.exact.backward_induction import BackwardInduction
from agents.evaluation.gaps.exact.deviator_mdp import DeviatorMDP
from agents.evaluation.gaps.exact.joint_solvers import JointSolver, StationarySolver
from mfg_env.basics.checks import Array

#: How many entries of transition matrices (M, M) the search may touch, which takes a few seconds.
_EFFORT = 3e8
#: The search may evaluate at least this many policies, however large M is.
_FEWEST_EVALUATIONS = 12
#: The pure policies are enumerated only if there are at most this many.
_MOST_PURE = 1024
#: The most Frank–Wolfe steps from one starting policy.
_MOST_STEPS = 60
#: How many evaluations of a policy one such step takes.
_EVALUATIONS_A_STEP = 4
#: A small weight on all joint states, so that unvisited own states get a sensible action too.
_UNVISITED = 1e-12
#: A step that lowers the cost by less than this share of it is taken for rounding error.
_PROGRESS = 1e-13
#: The most backward sweeps from one starting policy. They usually stop improving after three.
_MOST_SWEEPS = 10


class OwnStateSearch(ABC):
    """Proposes own-state policies, given a ``solver`` that has solved the informed deviator's MDP.

    An own-state policy is a table (stages · S, A) of action probabilities.
    """

    #: Whether the best candidate is known to be the best own-state deviation of all.
    is_exhaustive = False

    def __init__(self, solver: JointSolver) -> None:
        self.solver = solver
        first = solver.stages[0]
        self._n_states = first.problem.rules.states.size
        offsets = self._n_states * np.arange(len(solver.stages))
        #: For each stage and joint state, its row in an own-state policy.
        self._own_rows = (offsets[:, None] + first.joint.own).ravel()

    def loss(self, table: Array) -> float:
        """What an own-state policy pays above the informed optimum."""
        return self.solver.loss(table[self._own_rows])

    @abstractmethod
    def candidates(self, kept_policy: Array) -> Iterator[Array]:
        """Yield own-state policies, starting with those that take the least work to find.

        ``kept_policy`` (stages · M, A) is the policy of a player who does not deviate.
        """


class FrankWolfe(OwnStateSearch):
    """The search in a stationary game, where the best own-state policy may be a mixed one.

    It starts from the greedy policy for the informed Q, from the kept policy averaged over the
    counts, and from the two best pure policies if those are few enough to enumerate. Each is
    improved by steps towards the policy that is greedy for the gradient of J
    (Frank and Wolfe, 1956).
    """

    solver: StationarySolver

    def __init__(self, solver: StationarySolver) -> None:
        super().__init__(solver)
        #: How many evaluations of a policy are affordable.
        self._budget = max(int(_EFFORT / len(self._own_rows) ** 2), _FEWEST_EVALUATIONS)

    def candidates(self, kept_policy: Array) -> Iterator[Array]:
        n_states = self._n_states
        n_actions = kept_policy.shape[1]
        averaged_kept = kept_policy.reshape(n_states, -1, n_actions).mean(axis=1)
        starts = [self._greedy(averaged_kept, self.solver.q), averaged_kept]
        yield starts[0]
        if n_actions**n_states <= min(self._budget, _MOST_PURE):
            assignments = product(range(n_actions), repeat=n_states)
            pure_policies = (np.eye(n_actions)[list(actions)] for actions in assignments)
            best_pure = sorted(pure_policies, key=self.loss)[:2]
            starts = [*best_pure, *starts]
        yield from map(self._improved, starts)

    def _greedy(self, table: Array, q: Array | None = None) -> Array:
        """The pure policy (S, A) that minimises Q, averaged over the counts in each own state.

        The average is under the occupation measure of the own-state policy ``table``. ``q`` (M, A)
        is by default the Q of that policy.
        """
        n_states, n_actions = table.shape
        joint_table = table[self._own_rows]
        q = self.solver.q_of(joint_table) if q is None else q
        visits = self.solver.visits(joint_table) + _UNVISITED / len(joint_table)
        mean_q = np.einsum(
            "xc,xca->xa", visits.reshape(n_states, -1), q.reshape(n_states, -1, n_actions)
        )
        return np.asarray(np.eye(n_actions)[mean_q.argmin(axis=1)])

    def _improved(self, table: Array) -> Array:
        """The policy after Frank–Wolfe steps from ``table``, taken while they lower its loss."""
        loss = self.loss(table)
        for _ in range(min(self._budget // _EVALUATIONS_A_STEP, _MOST_STEPS)):
            direction = self._greedy(table) - table
            if not direction.any():
                break
            step, new_loss = self._line_search(table, direction, loss)
            if new_loss >= loss - _PROGRESS * abs(self.solver.least_cost + loss):
                break
            table = table + step * direction
            loss = new_loss
        return table

    def _line_search(self, table: Array, direction: Array, loss: float) -> tuple[float, float]:
        """A step size along ``direction`` and the loss there. ``loss`` is that of ``table``.

        The step is the best of 1, 1/2, and the minimum of the parabola through 0, 1/2 and 1.
        """
        losses = {step: self.loss(table + step * direction) for step in (1.0, 0.5)}
        curvature = 2 * (losses[1.0] - 2 * losses[0.5] + loss)
        vertex = (loss - losses[1.0] + curvature) / (2 * curvature) if curvature > 0 else 0.0
        if 0 < vertex < 1:
            losses[vertex] = self.loss(table + vertex * direction)
        return min(losses.items(), key=lambda pair: pair[1])


class BackwardSweeps(OwnStateSearch):
    """The search with a horizon, by coordinate descent on one stage's policy at a time.

    A sweep goes from the last stage to the first, and weights the joint states by their occupation
    measure before the sweep. Changing later stages does not alter that measure, so no sweep raises
    the cost. If the deviator and the others move independently, one sweep finds the optimum.
    """

    solver: BackwardInduction

    def __init__(self, solver: BackwardInduction) -> None:
        super().__init__(solver)
        self.is_exhaustive = all(
            map(self._is_independent, {*solver.stages, *solver.arrivals.values()})
        )

    def _by_own_state(self, table: Array) -> Array:
        """Reshape one stage's array (M, …) to (S, C, …): by own state and by the others' counts."""
        return table.reshape(self._n_states, len(table) // self._n_states, *table.shape[1:])

    def _is_independent(self, mdp: DeviatorMDP) -> bool:
        """Whether the deviator's moves ignore the others, and theirs ignore the deviator."""
        chains, own_laws, allowed = map(
            self._by_own_state, (mdp.chains, mdp.own_kernel, mdp.allowed)
        )
        others_ignore_deviator = (chains == chains[:1]).all()
        moves_ignore_counts = (own_laws == own_laws[:, :1]).all()
        allowed_ignores_counts = (allowed == allowed[:, :1]).all()
        if not (others_ignore_deviator and moves_ignore_counts and allowed_ignores_counts):
            return False
        return not mdp.problem.strategy.informed

    def candidates(self, kept_policy: Array) -> Iterator[Array]:
        informed_optimum = np.eye(kept_policy.shape[1])[self.solver.actions]
        for start in (kept_policy, informed_optimum):
            best = self._swept(start)
            least_loss = self.loss(best)
            for _ in range(_MOST_SWEEPS - 1):
                table = self._swept(best[self._own_rows])
                loss = self.loss(table)
                if loss >= least_loss:
                    break
                best = table
                least_loss = loss
            yield best

    def _swept(self, table: Array) -> Array:
        """The pure own-state policy after one sweep from the policy ``table`` (stages · M, A)."""
        stages = self.solver.stages
        visits = self.solver.visits(table).reshape(len(stages), -1)
        regrets = np.split(self.solver.q, len(stages))
        losses = np.zeros(visits.shape)
        actions = np.empty((len(stages), self._n_states), dtype=int)
        for stage, mdp in reversed(list(enumerate(stages))):
            q = regrets[stage] + self.solver.ahead(stage, losses)
            weights = self._by_own_state(visits[stage] / (visits[stage].sum() or 1))
            weights = weights + _UNVISITED * weights.sum(axis=0)
            mean_q = np.einsum("xc,xca->xa", weights, self._by_own_state(q))
            is_allowed = self._by_own_state(mdp.allowed).any(axis=1)
            actions[stage] = np.where(is_allowed, mean_q, np.inf).argmin(axis=1)
            losses[stage] = q[np.arange(len(q)), actions[stage, mdp.joint.own]]
        return np.asarray(np.eye(table.shape[1])[actions.ravel()])
