"""Exact long-run behaviour of a finite Markov chain, which may be periodic or have many classes.

For a stochastic matrix P and costs c, the Cesàro limit P*, the gain g and the bias h are

    P* = lim (I + P + … + Pⁿ⁻¹) / n,    g = P* c,    g + h = c + P h,    P* h = 0

Every closed class gets an anchor state. I − P without the anchors is invertible, and that one
matrix gives them all (Puterman, Markov Decision Processes, appendix A). With a discount β < 1,
the one matrix is I − βP.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from agents.numerics.deadline import check_time
from agents.numerics.graphs import closed_classes, reachable
from agents.numerics.gth import factorise_leaky
from agents.numerics.linear import DENSE_SIZE, Factors, diagonal, factorise_difference
from agents.numerics.logarithmic import MOST_STATES, limit_in_logs
from mfg_env.basics.checks import Array, Matrix, dense

#: Steps of the lazy chain from the uniform law, which give a cheap guess at the most visited state
#: of each closed class.
_GUESSING_STEPS = 8
#: An anchor whose stationary mass is below this share of 1 / S is replaced, since it would make the
#: bias a difference of huge numbers.
_RARELY_VISITED = 1e-3


class Values(NamedTuple):
    """A policy's gain and bias, each (S,).

    The average cost is the gain. With a discount β < 1 the gain is the same in all states, and the
    cost is gain / (1 − β) + bias.
    """

    gain: Array
    bias: Array


def common_level(numbers: Array) -> float:
    """The part that all of ``numbers`` share: the one nearest to 0, or 0 if their signs differ.

    Taking it out makes no number larger. Taking out their minimum would, if that is a huge profit
    in a state that hardly anybody visits, and every other state would inherit its rounding.
    """
    return float(min(max(0.0, numbers.min()), numbers.max()))


class _Anchored(NamedTuple):
    """A chain's factorisation with one anchor state in each closed class."""

    #: One state of each closed class, and all other states.
    anchors: Array
    others: Array
    #: I − P on the other states.
    factors: Factors
    #: Each closed class's stationary law, side by side; 0 in transient states.
    stationary: Array


class Chain:
    """A Markov chain, given by its stochastic ``matrix`` (S, S), dense or CSR."""

    def __init__(self, matrix: Matrix) -> None:
        check_time()
        self.n = matrix.shape[0]
        self.matrix = dense(matrix) if self.n <= DENSE_SIZE else matrix
        self._resolvents: dict[float, Factors] = {}

    def step(self, law: Array) -> Array:
        """The law one step later."""
        return np.asarray(self._transpose @ law)

    @cached_property
    def _transpose(self) -> Matrix:
        """Pᵀ, whose making takes longer than a product with it if it is small and sparse."""
        return self.matrix.T

    def equals(self, other: "Chain") -> bool:
        """Whether both have the very same matrix."""
        return bool(abs(self.matrix - other.matrix).max() == 0)

    def period(self, law: Array, tolerance: float) -> int:
        """The period of the limit cycle of the laws law · Pⁿ, which is 1 if they converge.

        Two laws within ``tolerance`` of each other in the L1 norm count as equal.
        """
        recurrent = np.flatnonzero(self.classes >= 0)
        moves = sparse.csr_array(self.matrix > 0)[recurrent][:, recurrent]
        classes = self.classes[recurrent]
        roots = np.unique(classes, return_index=True)[1]
        depth = dijkstra(moves, indices=roots, unweighted=True, min_only=True).astype(int)
        # A class's period is the greatest common divisor of depth(x) + 1 − depth(y) over its edges
        # x → y, where the depth is the distance from one root in the class.
        sources, targets = moves.nonzero()
        periods = np.zeros(len(roots), dtype=int)
        np.gcd.at(periods, classes[sources], depth[sources] + 1 - depth[targets])
        longest = math.lcm(*periods.tolist())
        if longest == 1:
            return 1
        whole_cycle = Chain(np.linalg.matrix_power(dense(self.matrix), longest))
        on_the_cycle = whole_cycle.limit(law)
        later = on_the_cycle
        for steps in range(1, longest):
            later = self.step(later)
            if np.abs(later - on_the_cycle).sum() <= tolerance:
                return steps
        return longest

    def reachable(self, law: Array) -> Array:
        """Which states a player who starts from ``law`` can ever be in."""
        return reachable(self.matrix > 0, law > 0)

    @cached_property
    def classes(self) -> Array:
        """The number of each state's closed class, or −1 if it is transient."""
        return closed_classes(self.matrix > 0)

    @cached_property
    def _anchored(self) -> _Anchored:
        """The factorisation, with each closed class anchored at a state that is visited often."""
        guess = np.ones(self.n)
        for _ in range(_GUESSING_STEPS):
            guess += self.step(guess)
        anchored = self._anchor_at(guess)
        if (anchored.stationary[anchored.anchors] < _RARELY_VISITED / self.n).any():
            return self._anchor_at(anchored.stationary)
        return anchored

    def _anchor_at(self, weight: Array) -> _Anchored:
        """Anchor each closed class at its state of the largest ``weight``."""
        classes = self.classes
        recurrent = self.classes >= 0
        order = np.lexsort((-weight, classes))
        class_starts = np.searchsorted(classes[order], np.arange(classes.max() + 1))
        anchors = order[class_starts]
        law = np.zeros(self.n)
        law[anchors] = 1
        others = np.flatnonzero(law == 0)
        # The diagonal is rebuilt from the rates of leaving, since 1 − P[x, x] loses small ones.
        rates = (self.matrix - diagonal(self.matrix.diagonal(), self.matrix))[others]
        factors = factorise_leaky(rates[:, others], rates @ law)
        # A stationary law is proportional to the visits between two returns to the anchor.
        entering = self.step(law)[others]
        law[others] = factors.solve(entering, transposed=True).clip(0)
        law[~recurrent] = 0
        if factors.underflowed and self.n <= MOST_STATES:
            on_anchors = np.isin(range(self.n), anchors).astype(float)
            law = limit_in_logs(self.matrix, anchors, classes, on_anchors)
        class_totals = np.bincount(classes[recurrent], law[recurrent])
        law[recurrent] /= class_totals[classes[recurrent]]
        return _Anchored(anchors, others, factors, law)

    @property
    def has_known_limit(self) -> bool:
        """Whether ``limit`` can be trusted.

        It cannot if the probability of leaving some states underflows, and the chain is too large
        for the elimination in logarithms.
        """
        return self.n <= MOST_STATES or not self._anchored.factors.underflowed

    def limit(self, law: Array) -> Array:
        """law · P*: where a chain that starts from ``law`` spends its time in the long run."""
        anchors, others, factors, stationary = self._anchored
        if len(anchors) == 1:
            return stationary.copy()
        if factors.underflowed and self.n <= MOST_STATES:
            return limit_in_logs(self.matrix, anchors, self.classes, law)
        visits = np.zeros(self.n)
        visits[others] = factors.solve(law[others], transposed=True)
        mass = (law + self.step(visits))[anchors].clip(0)
        return np.asarray(stationary * mass[self.classes] / mass.sum())

    def long_run(self, values: Array) -> Array:
        """P* · values: the long-run mean (S,) of ``values`` (S,) from each starting state."""
        anchors, others, factors, stationary = self._anchored
        if len(anchors) == 1:
            return np.full(self.n, stationary @ values)
        means = np.bincount(self.classes + 1, stationary * values)[1:]
        result = np.zeros(self.n)
        result[anchors] = means - means.min()
        result[others] = factors.solve((self.matrix @ result)[others])
        return np.where(self.classes >= 0, means[self.classes], result + means.min())

    def _resolvent(self, discount: float) -> Factors:
        """The solver for I − βP, which is kept for each discount."""
        if discount not in self._resolvents:
            self._resolvents[discount] = factorise_difference(
                np.ones(self.n), self.matrix, discount
            )
        return self._resolvents[discount]

    def backward_sum(self, rewards: Array, discount: float) -> Array:
        """(I − βP)⁻¹ · rewards: the discounted sum of what lies ahead of each state, for β < 1."""
        return self._resolvent(discount).solve(rewards)

    def forward_sum(self, arrivals: Array, discount: float) -> Array:
        """arrivals · (I − βP)⁻¹, which is the transpose of ``backward_sum``."""
        return self._resolvent(discount).solve(arrivals, transposed=True)

    def occupancy(self, law: Array, discount: float) -> Array:
        """The occupation measure (S,) from ``law``: the weight of each state's cost in the total.

        It is law · (I − βP)⁻¹, of mass 1 / (1 − β), or for a discount of 1 the long-run law.
        """
        if discount == 1:
            return self.limit(law)
        return self.forward_sum(law, discount).clip(0)

    def total(self, cost: Array, discount: float) -> Array:
        """The cost (S,) from each starting state: discounted, or for β = 1 the long-run average."""
        return self.long_run(cost) if discount == 1 else self.backward_sum(cost, discount)

    def values(self, cost: Array, discount: float) -> Values:
        """The gain and the bias of paying ``cost`` (S,) in each state."""
        if discount < 1:
            # Taking the level out first keeps differences exact when the discount is near 1.
            factors = self._resolvent(discount)
            total = factors.solve(cost)
            level = common_level(total)
            gain = (1 - discount) * level
            return Values(np.full(self.n, gain), factors.refined(cost - gain, total - level))
        _, others, factors, _ = self._anchored
        gains = self.long_run(cost)
        bias = np.zeros(self.n)
        bias[others] = factors.solve((cost - gains)[others])
        return Values(gains, bias - self.long_run(bias))
