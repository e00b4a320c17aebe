"""The deviating policies that the search for a Nash gap returns.

Most are informed: besides the own state they see a summary of e_t, the empirical measure of all N
players. On Discrete states the summary is the share of the players in each state, and on continuous
states it holds their means and variances.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from agents.evaluation.gaps.deviator.count_values import CountValues
from agents.evaluation.gaps.deviator.counts import count_indices
from agents.evaluation.gaps.deviator.deviator_problem import DeviatorProblem
from mfg_env.basics.checks import SUM_EXACT, Array
from mfg_env.definition.rules.base import Rules
from mfg_env.definition.spaces.action_distributions import ActionDistribution
from mfg_env.policies.strategy import InformedStrategy, Strategy
from mfg_env.policies.tables import TableStrategy

#: N times a share that was rounded to float32 is within this distance of the true count.
_COUNT_ROUNDING = 1e-2


class Basis(Protocol):
    """Basis functions of the state, such as the hat functions of a grid.

    A ``table`` of coefficients has one row for each basis function.
    """

    def rows(self, table: Array, states: Array) -> Array:
        """The sum of the table's rows, weighted by the basis functions, at each of n states."""

    def smooth_rows(self, table: Array, states: Array) -> Array:
        """Like ``rows``, but with a continuous derivative in the state."""


class CountStrategy(InformedStrategy):
    """A table of one action for each own state and each vector of the other players' counts.

    It refuses an e_t that ``n_players`` players cannot form, or that leaves the own state empty.
    """

    def __init__(self, rules: Rules, n_players: int, actions: Array) -> None:
        super().__init__(rules.states, rules.actions)
        self._n_players = n_players
        self._table = actions.reshape(rules.states.size, -1)

    def informed_choice(self, states: Array, summaries: Array) -> ActionDistribution:
        n = self._n_players
        others = np.rint(summaries * n).astype(int)
        are_integers = np.abs(others - summaries * n).max() < _COUNT_ROUNDING
        sum_to_n = (others.sum(axis=1) == n).all()
        others[np.arange(len(states)), states] -= 1
        if not (are_integers and sum_to_n) or others.min() < 0:
            raise ValueError(f"This deviation was computed for n_players={n}; use it with that.")
        return self.actions.pure(self._table[states, count_indices(others)])


class AffineStrategy(InformedStrategy):
    """A policy whose Q, or whose Box action, is affine in the summary of e_t.

    The k features are (summary − centre) · projection. For each basis function in ``nodes``,
    ``coefficients`` (S, 1 + k, columns) has an intercept and k slopes. The columns are the Q of the
    Discrete actions, of which the least is taken, or the coordinates of a Box action.
    """

    def __init__(
        self, rules: Rules, nodes: Basis, centre: Array, projection: Array, coefficients: Array
    ) -> None:
        super().__init__(rules.states, rules.actions)
        self._nodes = nodes
        self._centre = centre
        self._projection = projection
        self._coefficients = coefficients

    def informed_choice(self, states: Array, summaries: Array) -> ActionDistribution:
        coefficients = self._nodes.rows(self._coefficients, states)
        features = (summaries - self._centre) @ self._projection
        fitted = coefficients[:, 0] + np.einsum("nk,nkc->nc", features, coefficients[:, 1:])
        return self.actions.from_fit(fitted)


class LookaheadStrategy(InformedStrategy):
    """The action that minimises the cost plus the discounted expectation of the next value.

    ``values`` has a value function for each stage. The game must be finite, and all players must
    share one policy.
    """

    def __init__(self, problem: DeviatorProblem, stage: int, values: Sequence[CountValues]) -> None:
        super().__init__(problem.rules.states, problem.rules.actions)
        #: For each successor: its chance, the reader of the tables that lead there, and its values.
        self._outcomes = [
            (chance, problem.moves[successor].tables, values[successor])
            for successor, chance in problem.graph.stages[stage].successors
        ]
        self._at_once = self._outcomes[0][1].at_once
        self._n_players = problem.n_players
        self._discount = problem.game.discount

    def informed_choice(self, states: Array, summaries: Array) -> ActionDistribution:
        # Observations are in float32, and the game is to be asked about the true e_t.
        counts = summaries * self._n_players
        if np.abs(counts - np.rint(counts)).max() < _COUNT_ROUNDING:
            summaries = np.rint(counts) / self._n_players
        if np.abs(summaries.sum(axis=1) - 1).max() > SUM_EXACT:
            summaries = summaries / summaries.sum(axis=1, keepdims=True)
        blocks = np.array_split(np.arange(len(states)), 1 + len(states) // self._at_once)
        actions = [
            self._greedy_actions(states[block], summaries[block]) for block in blocks if len(block)
        ]
        return self.actions.pure(np.concatenate(actions))

    def _greedy_actions(self, states: Array, shares: Array) -> Array:
        """The best allowed action (n,) in each of the own states (n,), at its e_t (n, S)."""
        other_counts = shares * self._n_players - np.eye(self.states.size)[states]
        q = np.zeros((len(states), self.actions.size))
        for chance, reader, values in self._outcomes:
            tables = reader.at(states, shares)
            next_values = values.ahead(other_counts.clip(0)[:, None], tables.chains)
            expected = np.vecdot(tables.moves.laws(), next_values[:, None])
            q += chance * (tables.cost + self._discount * expected)
            if tables.allowed is not None:
                q = np.where(tables.allowed, q, np.inf)
        return np.asarray(q.argmin(axis=1))


def own_state_strategy(rules: Rules, table: Array) -> Strategy:
    """The strategy that ignores e_t and has the action probabilities ``table`` (S, A)."""
    nodes = rules.states.nodes(None, 0)
    return TableStrategy(rules.states, rules.actions, nodes, ActionDistribution(table))
