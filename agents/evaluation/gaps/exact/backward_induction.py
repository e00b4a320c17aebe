"""The informed deviator's MDP in a game with a horizon, solved by backward induction.

Each stage has M joint states: the deviator's own state, and the counts by state of the others.
"""

import numpy as np

from agents.evaluation.gaps.deviator.deviator_problem import DeviatorProblem
from agents.evaluation.gaps.exact.count_moves import dense_moves
from agents.evaluation.gaps.exact.deviator_mdp import FEW_JOINT_STATES, DeviatorMDP
from agents.evaluation.gaps.exact.joint_solvers import JointSolver
from agents.numerics.deadline import check_time
from mfg_env.basics.checks import Array, Progress


class BackwardInduction(JointSolver):
    """Builds the MDP of every stage, and solves them from the last stage to the first.

    ``q`` (stages · M, A) holds the regret of each action: its optimal Q, less the least Q in that
    joint state.
    """

    def __init__(self, problem: DeviatorProblem, progress: Progress | None) -> None:
        self._successors = problem.graph.successors
        self.stages = []
        #: For each stage that follows another, the MDP of that other given that this one follows.
        self.arrivals: dict[int, DeviatorMDP] = {}
        #: The law of the others' next counts in each of those MDPs.
        self._moves = {}
        for index, stage in enumerate(problem.stages):
            self.stages.append(DeviatorMDP(stage, None))
            for successor, _ in self._successors[index]:
                move = problem.moves[successor]
                mdp = self.stages[index] if move is stage else DeviatorMDP(move, None)
                is_small = len(mdp.joint) <= FEW_JOINT_STATES
                moves = dense_moves(mdp.joint, mdp.chains) if is_small else mdp.others_moves(None)
                self.arrivals[successor] = mdp
                self._moves[successor] = moves
            if progress:
                progress(index + 1, len(problem.stages))

        #: The probability that play begins in each joint state of each stage.
        self._start = np.zeros((len(self.stages), len(self.stages[0].start)))
        for root, chance in problem.graph.roots:
            self._start[root] = chance * self.stages[root].start
        values = np.zeros(self._start.shape)
        q = np.array([stage.cost for stage in self.stages])
        for index in reversed(range(len(self.stages))):
            q[index] += self.ahead(index, values)
            values[index] = q[index].min(axis=1)
        self.least_cost = float(np.vdot(self._start, values))
        self.q = np.concatenate(q - values[:, :, None])
        self.actions = self.q.argmin(axis=1)

    def ahead(self, stage: int, values: Array) -> Array:
        """β times the expected next value after each action at one stage, (M, A).

        ``values`` has a row (M,) for each stage. The result is 0 at a stage without a successor.
        """
        check_time()
        ahead = np.zeros(self.stages[stage].cost.shape)
        for successor, chance in self._successors[stage]:
            mdp = self.arrivals[successor]
            by_own_state = values[successor].reshape(mdp.own_kernel.shape[2], -1)
            means = self._moves[successor].expect(by_own_state.T)
            ahead += chance * mdp.discount * np.einsum("may,my->ma", mdp.own_kernel, means)
        return ahead

    def visits(self, table: Array) -> Array:
        """The discounted probability of each joint state at each stage under a policy."""
        visits = self._start.copy()
        for stage, stage_table in enumerate(np.split(table, len(self.stages))):
            for successor, chance in self._successors[stage]:
                mdp = self.arrivals[successor]
                # The deviator moves first, to each own next state, and then the others' counts do.
                flows = visits[stage, :, None] * mdp.own_chain(stage_table)
                moved = self._moves[successor].push(flows).T.ravel()
                visits[successor] += mdp.discount * chance * moved
        return visits.ravel()

    def loss(self, table: Array) -> float:
        return float(self.visits(table) @ np.vecdot(table, self.q))
