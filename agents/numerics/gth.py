"""Solving with I − P on a set of states that a chain leaves, however slowly.

With R the rates between different states of the set, and ℓ the rates of leaving it, the matrix is

    I − P = diag(R 1 + ℓ) − R

If leaving takes 1e20 steps, an ordinary LU loses every digit. So the few states where the chain
lingers, its traps, are set apart. The other states, the fast ones, are left quickly and factorised
as usual. The small system that remains on the traps is eliminated without any subtraction
(Grassmann, Taksar and Heyman, 1985).
"""

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from agents.numerics.linear import Factors, factorise_difference
from mfg_env.basics.checks import Array, Matrix, dense

#: An expected time to leave beyond which an ordinary LU has lost too many digits.
_SLOW = 1e6
#: With this extra leak every state is left well within ``_SLOW`` steps, so an LU can find traps.
_PROBING_LEAK = 10 / _SLOW
#: Up to this size, eliminating all states one by one is cheaper than looking for the traps.
_FEW_STATES = 64
#: Stands in for a pivot that underflowed, and leaves room to divide by it.
_LEAST_PIVOT = 1e-200


def factorise_leaky(rates: Matrix, leak: Array) -> Factors:
    """Factorise diag(R 1 + ℓ) − R, for R = ``rates`` (n, n) and ℓ = ``leak`` (n,).

    The diagonal of R must be 0.
    """
    n = len(leak)
    if not n:
        return _SubtractionFree(dense(rates), leak)
    main = rates @ np.ones(n) + leak
    factors = factorise_difference(main, rates)
    if _is_quick(factors, n):
        return factors
    fast = np.arange(n)
    among_fast = rates
    while n > _FEW_STATES:
        fast = fast[~_traps(main[fast], among_fast)]
        if not len(fast):
            break
        among_fast = rates[fast][:, fast]
        factors = factorise_difference(main[fast], among_fast, krylov=False)
        if _is_quick(factors, len(fast)):
            return _TrapsApart(rates, leak, fast, factors)
    return _SubtractionFree(dense(rates), leak)


def _is_quick(factors: Factors, n: int) -> bool:
    """Whether the expected time to leave is believable and short from every state.

    The inverse of I − P is not negative, so a residual of 1% makes each time at most 1% off.
    """
    time = factors.estimate(np.ones(n))
    return bool(time.min() > 0 and time.max() < _SLOW)


def _traps(main: Array, rates: Matrix) -> Array:
    """A mask (n,) of the slowly left states that are visited no less often than their successors.

    I − P on a set of states is diag(``main``) − ``rates``. A state is left slowly if the expected
    time to leave the set from there is at least half of the longest.
    """
    ones = np.ones(len(main))
    capped = factorise_difference(main + _PROBING_LEAK, rates, krylov=False)
    time = capped.solve(ones)
    slow = time >= time.max() / 2
    visits = capped.solve(ones, transposed=True) * slow
    edges = sparse.csr_array(rates > 0)
    busiest_successor = edges.multiply(visits).max(axis=1).toarray().ravel()
    return np.asarray((visits > 0) & (visits >= busiest_successor))


class _SubtractionFree(Factors):
    """An LU whose pivots are rebuilt from the row sums, so that a leak of 1e-30 is not lost."""

    def __init__(self, rates: Array, leak: Array) -> None:
        lu = -np.column_stack([rates, leak])
        for k in range(len(lu)):
            lu[k, k] = max(-lu[k, k + 1 :].sum(), _LEAST_PIVOT)
            below = k + 1 + np.flatnonzero(lu[k + 1 :, k])
            lu[below, k] /= lu[k, k]
            lu[below, k + 1 :] -= np.outer(lu[below, k], lu[k, k + 1 :])
        self._lu = lu[:, :-1]
        self.underflowed = bool((lu.diagonal() <= _LEAST_PIVOT).any())

    def solve(self, right: Array, transposed: bool = False) -> Array:
        order_of_triangles = (False, True) if transposed else (True, False)
        for lower in order_of_triangles:
            right = solve_triangular(
                self._lu, right, int(transposed), lower, unit_diagonal=lower, check_finite=False
            )
        return right


class _TrapsApart(Factors):
    """Block elimination of the ``fast`` states, which leaves the censored chain on the traps.

    ``factors`` solves with I − P on the fast states alone.
    """

    def __init__(self, rates: Matrix, leak: Array, fast: Array, factors: Factors) -> None:
        self._fast = fast
        self._slow = np.setdiff1d(np.arange(len(leak)), fast)
        self._factors = factors
        self._into = rates[fast][:, self._slow]
        self._out = rates[self._slow][:, fast]
        exits = np.column_stack([dense(self._into), leak[fast]])
        # The rates from each trap, by way of fast states, to each trap and out of the set.
        detours = self._out @ np.column_stack([factors.solve(column) for column in exits.T])
        direct = dense(rates[self._slow][:, self._slow])
        self._traps = _SubtractionFree(direct + detours[:, :-1], leak[self._slow] + detours[:, -1])
        self.underflowed = self._traps.underflowed

    def solve(self, right: Array, transposed: bool = False) -> Array:
        into = self._out.T if transposed else self._into
        out = self._into.T if transposed else self._out
        fast = self._fast
        slow = self._slow
        solution = np.empty(len(right))
        passed = out @ self._factors.solve(right[fast], transposed)
        solution[slow] = self._traps.solve(right[slow] + passed, transposed)
        solution[fast] = self._factors.solve(right[fast] + into @ solution[slow], transposed)
        return solution
