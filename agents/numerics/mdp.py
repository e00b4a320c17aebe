"""Finite Markov decision problems, solved exactly by policy iteration.

The optimal gain g and bias h satisfy

    g(x) = min_a Σ p(y | x, a) g(y)
    g(x) + h(x) = min_a [c(x, a) + β Σ p(y | x, a) h(y)],    over the a that attain the first

Policy iteration evaluates a policy, then improves the gain, and the bias once the gain is best
(Puterman, Markov Decision Processes, section 9.2). With β < 1 the gain is the same in all states,
so only the second line matters.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, cast

import numpy as np
from scipy import sparse

from agents.numerics.chains import Chain, Values, common_level
from agents.numerics.criteria import Criterion, criterion_of
from agents.numerics.deadline import check_time
from mfg_env.basics.checks import Array, Matrix

#: Relative differences below this are rounding.
ROUNDING = 16 * float(np.finfo(float).eps)
#: The rounding in a gain, which has been through a linear solve.
GAIN_ROUNDING = 64 * ROUNDING
#: Choices that differ by less than this share count as tied, so that noise does not pick one.
_NEAR_TIE = 1e-4
#: A mixed policy near the optimum needs few improvements. After this many, pure ones take over.
_MIXED_IMPROVEMENTS = 50
#: With fewer rows than this, a product with the kernel is too quick to gain from grouping the
#: states that have equal rows.
_ROWS_WORTH_GROUPING = 2**14
#: Grouping must shrink the kernel by this factor, to make up for copying results to all states.
_GROUPING_GAIN = 4
#: A block of this many numbers stays in the processor's cache.
_CACHED_ENTRIES = 2**15
#: ``MDP._quickly_improved`` changes an action only where that saves this many times the tolerance
#: for ties, so that it leaves ties alone.
_CLEAR_SAVING = 1e3
#: The most steps of ``MDP._quickly_improved``.
_QUICK_IMPROVEMENTS = 30


class LinearMap(Protocol):
    """A matrix that only has to be multiplied, from either side. Dense and sparse ones are such."""

    def __matmul__(self, values: Array, /) -> Array: ...

    def __rmatmul__(self, masses: Array, /) -> Array: ...


class Kernel(Protocol):
    """A transition matrix (S·A, S) with row s·A + a, which need not be stored."""

    def expect(self, values: Array) -> Array:
        """The matrix times ``values``, as a new array."""

    def rows(self, index: Array) -> Matrix:
        """The rows (k, S) of the matrix with the numbers ``index`` (k,)."""

    def operator(self, index: Array) -> LinearMap:
        """Those rows in a form that is quick to build, and serves for products alone."""
        return cast(LinearMap, self.rows(index))


@dataclass(frozen=True)
class MatrixKernel(Kernel):
    """A stored kernel, dense or CSR."""

    matrix: Matrix

    def expect(self, values: Array) -> Array:
        return np.asarray(self.matrix @ values)

    def rows(self, index: Array) -> Matrix:
        return self.matrix[index]

    @cached_property
    def transposed(self) -> Matrix:
        """The transpose, which scipy would otherwise set up for every product from the left."""
        return self.matrix.T


@dataclass(frozen=True)
class RepeatedKernel(MatrixKernel):
    """A stored kernel in which many states have the same rows, as when actions name the goal."""

    #: The rows (G·A, S) of one state from each of the G groups of states with equal rows.
    distinct: Matrix
    #: The group of each state, (S,).
    groups: Array

    def expect(self, values: Array) -> Array:
        width = self.matrix.shape[0] // len(self.groups)
        return np.asarray((self.distinct @ values).reshape(-1, width)[self.groups].ravel())

    def greedy(self, cost: Array, values: Array) -> Array:
        """The minimisers (S,) of cost + E[values], found without writing that whole table."""
        next_values = (self.distinct @ values).reshape(-1, cost.shape[1])
        actions = np.empty(len(cost), dtype=np.intp)
        block_size = 1 + _CACHED_ENTRIES // cost.shape[1]
        for first in range(0, len(cost), block_size):
            block = slice(first, first + block_size)
            q = next_values[self.groups[block]]
            q += cost[block]
            actions[block] = q.argmin(axis=1)
        return actions


def compressed(matrix: Matrix) -> MatrixKernel:
    """Wrap a transition matrix that is used often, as a ``RepeatedKernel`` if that saves much.

    States with equal rows are recognised by the matrix's product with a fixed random vector.
    """
    if matrix.shape[0] < _ROWS_WORTH_GROUPING:
        return MatrixKernel(matrix)
    n = matrix.shape[1]
    probe = np.random.default_rng(0).random(n)
    fingerprints = (matrix @ probe).reshape(n, -1)
    _, first, groups = np.unique(fingerprints.sum(axis=1), return_index=True, return_inverse=True)
    if _GROUPING_GAIN * len(first) > n or (fingerprints[first][groups] != fingerprints).any():
        return MatrixKernel(matrix)
    width = fingerprints.shape[1]
    rows = first[:, None] * width + np.arange(width)
    return RepeatedKernel(matrix, matrix[rows.ravel()], groups)


@dataclass(frozen=True)
class MDP:
    """A finite Markov decision problem. A ``discount`` of 1 stands for the average cost."""

    #: The cost (S, A) of each state and action, which is +inf where the action is forbidden.
    cost: Array
    kernel: Kernel
    discount: float
    #: If actions are vectors, the one that each column stands for in each state, (S, A, m).
    action_set: Array | None = None

    @property
    def criterion(self) -> Criterion:
        return criterion_of(self.discount)

    @property
    def total_weight(self) -> float:
        """The weight of all steps together in the cost: 1 / (1 − β), or 1 for an average."""
        return self.criterion.total_weight

    def q(self, values: Array) -> Array:
        """cost + β · E[values of the next state], shape (S, A)."""
        check_time()
        q = self.kernel.expect(self.discount * values).reshape(self.cost.shape)
        q += self.cost
        return q

    def matrix(self) -> Matrix:
        """The whole kernel (S·A, S)."""
        if isinstance(self.kernel, MatrixKernel):
            return self.kernel.matrix
        return self.kernel.rows(np.arange(self.cost.size))

    def table(self, actions: Array) -> Array:
        """The table (S, A) of the deterministic policy that plays ``actions`` (S,)."""
        table = np.zeros(self.cost.shape)
        table[np.arange(len(actions)), actions] = 1
        return table

    def chain(self, table: Array) -> Chain:
        """The Markov chain of a policy table."""
        n, width = table.shape
        used = np.flatnonzero(table > 0)
        rows = self.kernel.rows(used)
        weights = table.ravel()[used]
        if len(used) == n:
            return Chain(rows)
        starts = np.searchsorted(used, np.arange(n + 1) * width)
        if isinstance(rows, np.ndarray):
            return Chain(np.add.reduceat(rows * weights[:, None], starts[:-1]))
        return Chain(sparse.csr_array((weights, np.arange(len(used)), starts)) @ rows)

    def moves(self, table: Array) -> LinearMap:
        """The transition matrix of a policy table, for products alone."""
        used = np.flatnonzero(table > 0)
        if len(used) == len(table):
            return self.kernel.operator(used)
        return cast(LinearMap, self.chain(table).matrix)

    def pushed(self, masses: Array) -> Array:
        """The mass (S,) in each state one step after the state-action ``masses`` (S, A)."""
        if isinstance(self.kernel, MatrixKernel):
            return np.asarray(self.kernel.transposed @ masses.ravel())
        used = np.flatnonzero(masses)
        return np.asarray(masses.take(used) @ self.kernel.operator(used))

    def tie_breaker(self) -> "MDP | None":
        """This MDP with a discount near 1 if the criterion is the average cost, or else None.

        The bias of the average cost need not be unique, and the discounted solution breaks that
        tie.
        """
        discount = self.criterion.tie_breaking_discount
        return None if discount is None else replace(self, discount=discount)

    def solve(self, start: Array | None = None, slack: float = 0.0) -> "Optimum":
        """A policy within ``slack`` of the optimum in every state.

        The search begins at the actions ``start`` (S,), and ties keep them.
        """
        actions = self._quickly_improved(self._first_actions(start), slack)
        tried_policies = set()
        while True:
            tried_policies.add(hash(actions.tobytes()))
            rows = self._rows_of(actions)
            chain = Chain(self.kernel.rows(rows))
            step_cost = self.cost.take(rows)
            level = common_level(step_cost)
            gain, bias = chain.values(step_cost - level, self.discount)
            q = self.q(bias)
            if np.ptp(gain) <= slack + ROUNDING * np.abs(step_cost).min():
                gain = np.full(len(gain), gain.min())
                ranked = q
            else:
                ranked = self._gain_first(q, gain - gain.min(), rows, step_cost)
            # The least Q in each state, among the actions that keep the best gain.
            least = ranked.min(axis=1)
            current = ranked.take(rows)
            worse = np.flatnonzero(current > least + self._indifference(least, bias, slack))
            tie_tolerance = _NEAR_TIE * np.nan_to_num(current - least, posinf=0)
            improved = actions.copy()
            improved[worse] = first_best(ranked[worse], tie_tolerance[worse])
            if hash(improved.tobytes()) in tried_policies:  # Nothing changed, or only rounding did.
                return Optimum(self, actions, chain, Values(gain + level, bias), q, least)
            actions = improved

    def solve_from(self, table: Array, slack: float) -> "Optimum":
        """Solve by policy iteration from the mixed policy ``table`` (S, A).

        A state keeps its mixture while that is within ``slack`` of the best action. The actions of
        such a mixture tie, and a deterministic selection from them may have far too long a mixing
        time to be evaluated accurately. ``solve`` takes over if the policy is deterministic, uses a
        forbidden action, has unequal gains or does not converge.
        """
        for _ in range(_MIXED_IMPROVEMENTS):
            step_cost = policy_mean(table, self.cost)
            is_pure = table.max(axis=1).min() == 1
            if is_pure or not np.isfinite(step_cost).all():
                break
            level = common_level(step_cost)
            gain, bias = self.chain(table).values(step_cost - level, self.discount)
            q = self.q(bias)
            least = q.min(axis=1)
            tolerance = self._indifference(least, bias, slack)
            if np.ptp(gain) > tolerance.min():
                break
            actions = first_best(q, tolerance)
            worse = policy_mean(table, q) > least + 2 * tolerance
            if not worse.any():
                chain = Chain(self.kernel.rows(self._rows_of(actions)))
                values = Values(np.full(len(q), gain.min() + level), bias)
                return Optimum(self, actions, chain, values, q, least)
            table = np.where(worse[:, None], self.table(actions), table)
        return self.solve(likeliest(table), slack)

    def greedy(self, values: Array) -> Array:
        """The actions (S,) that minimise ``q``."""
        if isinstance(self.kernel, RepeatedKernel):
            return self.kernel.greedy(self.cost, self.discount * values)
        return np.asarray(self.q(values).argmin(axis=1))

    def _quickly_improved(self, actions: Array, slack: float) -> Array:
        """Better ``actions`` (S,), from steps of policy iteration that never build the table of Q.

        This applies to a discounted ``RepeatedKernel``, where that table would take most of the
        time. Any other MDP gets its actions back unchanged.
        """
        if not (isinstance(self.kernel, RepeatedKernel) and self.discount < 1):
            return actions
        for _ in range(_QUICK_IMPROVEMENTS):
            rows = self._rows_of(actions)
            step_cost = self.cost.take(rows)
            level = common_level(step_cost)
            gain, bias = Chain(self.kernel.rows(rows)).values(step_cost - level, self.discount)
            greedy = self.greedy(bias)
            greedy_rows = self._rows_of(greedy)
            least = self.cost.take(greedy_rows) + self.discount * (
                self.kernel.rows(greedy_rows) @ bias
            )
            saved = level + gain + bias - least
            worse = saved > _CLEAR_SAVING * self._indifference(least, bias, slack)
            if not worse.any():
                break
            actions = np.where(worse, greedy, actions)
        return actions

    def _rows_of(self, actions: Array) -> Array:
        """The number (S,) of the kernel's row for each state with its entry in ``actions``."""
        return np.asarray(np.arange(len(actions)) * self.cost.shape[1] + actions)

    def _first_actions(self, start: Array | None) -> Array:
        """The actions (S,) at which policy iteration begins.

        They are those of ``start``, with the cheapest action in place of a forbidden one. Without a
        start they are the cheapest actions, or under the average cost the optimum of
        ``tie_breaker``.
        """
        if start is None:
            tie_breaker = self.tie_breaker()
            if tie_breaker is None:
                return np.asarray(self.cost.argmin(axis=1))
            # Myopic policies tend to have many classes, which are then merged one at a time.
            return tie_breaker.solve().actions
        forbidden = np.isinf(self.cost.take(self._rows_of(start)))
        return np.where(forbidden, self.cost.argmin(axis=1), start) if forbidden.any() else start

    def _indifference(self, least: Array, bias: Array, slack: float) -> Array:
        """The tolerance (S,) within which a Q-value ties with the ``least`` one of its state.

        It covers rounding, and a loss in each step that adds up to no more than ``slack``.
        """
        return np.asarray(ROUNDING * (np.abs(least) + np.abs(bias)) + slack / self.total_weight)

    def _gain_first(self, q: Array, gain: Array, current: Array, step_cost: Array) -> Array:
        """``q`` (S, A), with +inf for the actions that multichain policy iteration must not choose.

        Those are the actions whose expected next ``gain`` is not the least. While any state can
        improve its gain, the other states may choose only the action that they have. ``current``
        (S,) holds the kernel's rows of the current policy, and ``step_cost`` (S,) its costs.
        """
        next_gain = self.kernel.expect(gain).reshape(q.shape)
        next_gain[np.isinf(q)] = np.inf
        limit = next_gain.min(axis=1) + GAIN_ROUNDING * (gain.max() + np.abs(step_cost).min())
        ranked = np.where(next_gain <= limit[:, None], q, np.inf)
        worse = next_gain.take(current) > limit
        if not worse.any():
            return ranked
        # The bias waits until gains are best, so the other states hold their actions.
        held = np.full(q.shape, np.inf)
        held.put(current, q.take(current))
        return np.where(worse[:, None], ranked, held)


@dataclass(frozen=True)
class Optimum:
    """The solution of an MDP: optimal ``actions`` (S,), their ``chain``, and the gain and bias."""

    mdp: MDP
    actions: Array
    chain: Chain
    values: Values
    #: cost + β · E[bias], shape (S, A).
    relative_q: Array
    #: Its least value in each state among the actions that keep the best gain.
    least_q: Array

    @cached_property
    def table(self) -> Array:
        """The optimal policy as a table (S, A)."""
        return self.mdp.table(self.actions)

    def one_step_regret(self, actions: Array) -> Array:
        """The one-step regret (S,) of ``actions`` (S,): their Q-values less the least ones."""
        return np.asarray(self.relative_q[np.arange(len(actions)), actions] - self.least_q)

    def total(self, law: Array) -> float:
        """The optimal cost of starting from ``law``."""
        criterion = self.mdp.criterion
        return float(criterion.starting_law(law) @ criterion.total(self.values))

    def q(self, law: Array) -> Array:
        """The optimal Q; under the average cost, shifted so its minimum has mean 0 under law."""
        level = self.mdp.criterion.q_level(self.values, law)
        return np.asarray(self.relative_q + level[:, None])


def excess_cost(optimum: Optimum, one_step_regret: Array, chain: Chain, law: Array) -> float:
    """The excess cost J^π − J* of a policy π that starts from ``law``.

    ``chain`` is the policy's chain and ``one_step_regret`` (S,) its one-step regret, which is
    weighted by its occupation measure. A second term counts the loss from ending in closed classes
    with a worse gain. The result is +inf if the policy can reach a state whose regret is infinite.
    """
    forbidden = np.isinf(one_step_regret)
    if forbidden.any():
        if (chain.reachable(law) & forbidden).any():
            return np.inf
        one_step_regret = np.where(forbidden, 0, one_step_regret)
    occupation = chain.occupancy(law, optimum.mdp.discount)
    gain = optimum.values.gain - optimum.values.gain.min()
    return max(float(occupation @ one_step_regret + (occupation - law) @ gain), 0.0)


def first_best(values: Array, room: Array | float) -> Array:
    """Each row's first column within ``room`` of its least, so that rounding breaks no tie."""
    limit = values.min(axis=1) + room
    return np.asarray((values <= limit[:, None]).argmax(axis=1))


def likeliest(table: Array) -> Array:
    """Each state's likeliest action under a policy table, and the first of those that tie."""
    return first_best(-table, _NEAR_TIE)


def policy_mean(table: Array, values: Array) -> Array:
    """Each state's mean of ``values`` (S, A) under a policy table; unused entries may be inf."""
    used = np.flatnonzero(table > 0)
    states = used // table.shape[1]
    return np.bincount(states, table.take(used) * values.take(used), len(table))


def softmin(q: Array, temperature: float) -> tuple[Array, Array]:
    """The policy ∝ exp(−q / temperature), and −temperature · log Σ exp(−q / temperature)."""
    # scipy's softmax and logsumexp together take 4 to 13 times as long.
    least = q.min(axis=1)
    odds = np.exp((least[:, None] - q) / temperature)
    total = odds.sum(axis=1)
    return odds / total[:, None], least - temperature * np.log(total)


def blend(mu: Array, table: Array, law: Array, newer: Array, share: float) -> tuple[Array, Array]:
    """Mix two occupation measures, and return the state law (S,) and the policy (S, A) of the mix.

    The first is the law ``mu`` with the policy ``table``, and has the weight 1 − ``share``. The
    second is ``law`` with the policy ``newer``, which also applies in states without any mass.
    """
    mixed = (1 - share) * mu + share * law
    newer_share = np.divide(share * law, mixed, out=np.ones(len(mu)), where=mixed > 0)[:, None]
    policy = (1 - newer_share) * table + newer_share * newer
    # Where the two agree, rounding must not make a pure policy look mixed.
    return mixed / mixed.sum(), np.where(table == newer, table, policy)
