"""The post-decision form, which turns a coupling through actions into one through states alone.

Each step becomes two half-steps. In the first, a player in state x picks an action a and moves to
the post-decision state (x, a). In the second, it pays the cost and moves on to the next x. The law
of the post-decision states is the joint law of states and actions. So both games have the same
equilibria, and if N players all start before a decision, they have the same Nash gaps.

    states    x before the decision, and S + x·A + a after it
    discount  √β for each half-step
"""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import cast

import numpy as np
from scipy import sparse

from mfg_env.basics.checks import Array, Matrix, dense
from mfg_env.basics.trees import Tree
from mfg_env.definition.game.base import Game, graph_of, rules_of, with_graph
from mfg_env.definition.game.finite import FiniteGame
from mfg_env.definition.game.horizon_graph import HorizonGraph
from mfg_env.definition.game.stages import Stage
from mfg_env.definition.rules.base import FORBIDDEN_BY_ACTIONS, Rules
from mfg_env.definition.rules.table_rules import TableRules
from mfg_env.definition.spaces.action_distributions import ActionDistribution

#: Gives the original game's costs (S, A) and kernel (S·A, S) for a law μ and the population's
#: policy. A policy of None stands for players who have not acted yet.
TablesAt = Callable[[Array, ActionDistribution | None], tuple[Array, Matrix]]

#: Up to this many entries, a kernel that depends on the law is built faster as a dense array.
_DENSE_ENTRIES = 2**17


class PostDecisionForm:
    """The post-decision form of a game with S states and A actions.

    The attribute ``game`` is that form, a ``FiniteGame`` with S·(1 + A) states.

    Args:
        tables_at: Gives the original game's costs and kernel.
        start: The original game's initial law (S,). All players start before a decision.
        discount: The original game's discount β.
        fixed_kernel: Whether the original kernel is independent of the population.
        ranked: Whether a player, on deciding, pays in advance the cost that holds before anyone
            has acted, and is refunded one half-step later. That ranks the actions as the original
            game does, so that a forbidden action has the same substitute in both.
        summed: Whether a discount of 1 stands for the plain sum, and not the long-run average.
    """

    def __init__(
        self,
        tables_at: TablesAt,
        start: Array,
        discount: float,
        fixed_kernel: bool,
        ranked: bool = False,
        summed: bool = False,
    ) -> None:
        self._ranked = ranked
        self._tables_at = tables_at
        self.n_states = len(start)
        # The cost and the kernel are asked for at the same law in turn, and share one evaluation.
        self._tables = lru_cache(maxsize=1)(self._tables_of_bytes)
        trial_cost, _ = tables_at(np.full(self.n_states, 1 / self.n_states), None)
        self.n_actions: int = trial_cost.shape[1]
        self.size = self.n_states * (1 + self.n_actions)
        #: The factor that keeps values equal to the original ones. A discounted cost is paid one
        #: half-step late, and an average cost is paid only in every other half-step.
        self._cost_factor = 2.0 if discount == 1 and not summed else discount**-0.5
        self._half_step_discount = discount**0.5
        uniform = np.full(self.size, 1 / self.size)
        kernel = self._kernel(uniform) if fixed_kernel else self._kernel
        initial = np.pad(start, (0, self.size - self.n_states))
        self.game = FiniteGame(
            self.size, self.n_actions, self._cost, kernel, self._half_step_discount, initial=initial
        )

    def original_law_and_policy(self, law: Array) -> tuple[Array, ActionDistribution | None]:
        """The original game's μ (S,) and policy (S, A), from a law of the post-decision form.

        Both are read from the masses of the post-decision states. If those are all zero, μ is read
        from the states before the decision, and the policy is None.
        """
        masses = law[self.n_states :].reshape(self.n_states, self.n_actions)
        mu = masses.sum(axis=1)
        if not mu.any():
            return law[: self.n_states] / law.sum(), None
        return mu / mu.sum(), ActionDistribution(masses / np.where(mu > 0, mu, 1)[:, None])

    def law(self, mu: Array, table: Array) -> Array:
        """The law of the post-decision form for the original μ (S,) and policy ``table`` (S, A).

        Half of the mass lies before the decision, and half after it.
        """
        return np.asarray(np.append(mu, mu[:, None] * table) / 2)

    def table(self, table: Array) -> Array:
        """Extend a policy (S, A) to the post-decision states, which allow only the first action."""
        first_action = np.eye(1, self.n_actions)
        return np.vstack([table, first_action.repeat(self.size - self.n_states, axis=0)])

    def _tables_of_bytes(self, law: bytes) -> tuple[Array, Matrix]:
        """The original costs and kernel at a law of this form, given as bytes for the cache."""
        return self._tables_at(*self.original_law_and_policy(np.frombuffer(law)))

    def _cost(self, law: Array) -> Array:
        """The cost table of the post-decision form, at a law over all of its states."""
        cost = self._tables(law.tobytes())[0]
        n = self.n_states
        forbidden = np.isposinf(cost)
        table = np.full((self.size, self.n_actions), np.inf)
        advance = np.zeros(cost.shape)
        if self._ranked:
            mu, _ = self.original_law_and_policy(law)
            cost_before_acting, _ = self._tables_at(mu, None)
            advance = np.nan_to_num(cost_before_acting, posinf=0, neginf=0)
        table[:n] = np.where(forbidden, np.inf, advance)
        refund = advance / self._half_step_discount
        table[n:, 0] = (self._cost_factor * np.where(forbidden, 0, cost) - refund).ravel()
        return table

    def _kernel(self, law: Array) -> Matrix:
        """The transition kernel of the post-decision form, at a law over all of its states."""
        kernel = self._tables(law.tobytes())[1]
        n = self.n_states
        n_actions = self.n_actions
        pairs = np.arange(n * n_actions)
        # A forbidden pair (x, a) may have an all-zero row. Its post-decision state leads back to x.
        zero_rows = pairs[kernel @ np.ones(n) == 0]
        if self.size**2 * n_actions <= _DENSE_ENTRIES:
            cube = np.zeros((self.size, n_actions, self.size))
            cube[pairs // n_actions, pairs % n_actions, n + pairs] = 1
            cube[n:, 0, :n] = dense(kernel)
            cube[n + zero_rows, 0, zero_rows // n_actions] = 1
            return cube
        moves = sparse.coo_array(kernel)
        rows = np.concatenate([pairs, (n + moves.row) * n_actions, (n + zero_rows) * n_actions])
        columns = np.concatenate([n + pairs, moves.col, zero_rows // n_actions])
        probabilities = np.concatenate([np.ones(len(pairs)), moves.data, np.ones(len(zero_rows))])
        return sparse.csr_array(
            (probabilities, (rows, columns)), (self.size * n_actions, self.size)
        )


def post_decision_game(game: Game, start: Array) -> FiniteGame:
    """The post-decision form of a finite game whose players start from the law ``start``.

    A horizon of T steps becomes one of 2T: step t becomes the steps 2t and 2t + 1.
    """
    graph = graph_of(game)
    if not isinstance(graph, HorizonGraph):
        return _form_of(cast(TableRules, graph.rules), start, game.discount, summed=False).game

    @cache
    def form(rules: Rules) -> PostDecisionForm:
        return _form_of(cast(TableRules, rules), start, game.discount, summed=True)

    first = form(graph.rules)

    @cache
    def translated(rules: Rules, is_terminal: bool) -> Rules:
        def terminal_cost(law: Array) -> Array:
            mu, _ = first.original_law_and_policy(law)
            costs = cast(TableRules, rules).tables(mu, occupied_only=True).cost[:, 0]
            return np.pad(costs, (0, first.size - first.n_states))

        if is_terminal:
            return rules_of(first.game).terminal_rules(terminal_cost, (2 * graph.horizon,))
        return rules_of(form(rules).game)

    tree, originals = _halved_steps(graph.tree)
    stages: dict[int, Stage] = {}
    for stage in reversed(range(len(tree))):
        original = graph.rules_at(originals[stage])
        rules = translated(original, not tree[stage])
        if len(tree[stage]) > 1:
            moves = [(translated(branch, False), odds) for branch, odds in original.branches]
            rules = rules.branching_into(moves)
        if tree[stage]:
            rules = rules.before(stages[tree[stage][0][0]].rules)
        stages[stage] = Stage(rules, tree[stage])
    return with_graph(first.game, HorizonGraph([*reversed(stages.values())], tree))


def original_stages(game: Game) -> Array:
    """For each stage of a game's post-decision form, the stage of the game that it belongs to."""
    graph = graph_of(game)
    return _halved_steps(graph.tree)[1] if isinstance(graph, HorizonGraph) else np.zeros(1, int)


def _halved_steps(tree: Tree) -> tuple[Tree, Array]:
    """The tree in which each stage but a leaf has become two, and the original of each new stage.

    The first of the two comes before the decision, and the next shock is drawn after the second.
    """
    originals = np.append(np.arange(len(tree)), np.arange(tree.n_inner))
    is_second = np.arange(len(originals)) >= len(tree)
    order = np.argsort(2 * tree.times[originals] + is_second, kind="stable")
    numbers = np.argsort(order)
    parents = np.append(len(tree) + tree.parents, np.arange(tree.n_inner))
    parents = np.where(np.arange(len(originals)) < len(tree.roots), -1, numbers[parents])
    odds = np.append(tree.odds, np.ones(tree.n_inner))
    halved = Tree(parents[order], odds[order], tree.shocks[originals[order]], tree.n_shocks)
    return halved, originals[order]


def _form_of(rules: TableRules, start: Array, discount: float, summed: bool) -> PostDecisionForm:
    """The post-decision form of one stage's rules."""
    states = np.arange(rules.states.size)

    def tables_at(mu: Array, choice: ActionDistribution | None) -> tuple[Array, Matrix]:
        vector = np.append(mu, rules.coupling.action_aggregate(states, mu, choice))
        tables = rules.tables(vector, occupied_only=True)
        if choice is None:
            return tables
        taken_but_forbidden = np.isposinf(tables.cost) & (choice.weights > 0)
        if taken_but_forbidden.any():
            cost_before_acting = rules.tables(mu, occupied_only=True).cost
            if np.isfinite(cost_before_acting[taken_but_forbidden]).any():
                raise ValueError(FORBIDDEN_BY_ACTIONS)
        return tables

    fixed_kernel = rules.fixed_sampler is not None
    return PostDecisionForm(
        tables_at, start, discount, fixed_kernel, ranked=rules.forbids, summed=summed
    )
