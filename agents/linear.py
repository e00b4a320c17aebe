"""Square linear systems that are solved several times, dense or sparse."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular
from scipy.sparse.linalg import gmres, splu

from mfg_env.checks import Array, Matrix

#: Up to this size, dense arithmetic beats the overhead of sparse matrices.
DENSE_SIZE = 128


def dense(matrix: Matrix) -> Array:
    """A dense or sparse matrix as a numpy array."""
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def diagonal(values: Array, like: Matrix) -> Matrix:
    """A diagonal matrix, dense if ``like`` is."""
    return np.diag(values) if isinstance(like, np.ndarray) else sparse.diags_array(values).tocsr()


class Factors(ABC):
    """A matrix made ready for solving. A singular one gives values that are not finite."""

    @abstractmethod
    def solve(self, right: Array, transposed: bool = False) -> Array:
        """The solution for a right-hand side (n,)."""


class DenseFactors(Factors):
    """LAPACK's LU with partial pivoting."""

    def __init__(self, matrix: Array) -> None:
        # The transpose of a C-ordered array is in LAPACK's own order.
        self._lu, self._pivots, _ = lapack.dgetrf(matrix.T)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        return np.asarray(lapack.dgetrs(self._lu, self._pivots, right, trans=not transposed)[0])


class SparseFactors(Factors):
    """SuperLU, with pivots on the diagonal unless they are below ``threshold`` of their column."""

    def __init__(self, matrix: Matrix, threshold: float = 0.01) -> None:
        try:
            self._lu = splu(
                sparse.csc_array(matrix),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=threshold,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            self._lu = None

    def solve(self, right: Array, transposed: bool = False) -> Array:
        if self._lu is None:
            return np.full(right.shape, np.nan)
        return np.asarray(self._lu.solve(right, "T" if transposed else "N"))


class KrylovFactors(Factors):
    """GMRES, and LU if that does not reach rounding level. Wide rows mix fast and fill an LU."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix, self._stalled = matrix, False

    @cached_property
    def _direct(self) -> Factors:
        if self._matrix.shape[0] <= 4000:
            return DenseFactors(dense(self._matrix))
        return SparseFactors(self._matrix)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        matrix, found = self._matrix.T if transposed else self._matrix, np.zeros(len(right))
        residual = right
        for _ in range(0 if self._stalled else 4):
            found += gmres(matrix, residual, rtol=1e-8, restart=120, maxiter=1)[0]
            residual = right - matrix @ found
            if np.abs(residual).max() <= 4e-15 * max(np.abs(found).max(), np.abs(right).max()):
                return found
        self._stalled = True
        return self._direct.solve(right, transposed)


class PositiveFactors(Factors):
    """The LU of an M-matrix without any subtraction (Grassmann, Taksar and Heyman, 1985).

    ``rates`` holds minus the off-diagonal entries and ``leak`` the row sums. Each pivot is rebuilt
    from them, so that a leak of 1e-30 is not lost beside entries near 1.
    """

    def __init__(self, rates: Array, leak: Array) -> None:
        lu = -np.column_stack([rates, leak])
        for k in range(len(lu)):
            lu[k, k] = max(-lu[k, k + 1 :].sum(), 1e-290)
            below = k + 1 + np.flatnonzero(lu[k + 1 :, k])
            lu[below, k] /= lu[k, k]
            lu[below, k + 1 :] -= np.outer(lu[below, k], lu[k, k + 1 :])
        self._lu = lu[:, :-1]

    def solve(self, right: Array, transposed: bool = False) -> Array:
        for lower in (False, True) if transposed else (True, False):
            right = solve_triangular(
                self._lu, right, int(transposed), lower, unit_diagonal=lower, check_finite=False
            )
        return right


def factorise(matrix: Matrix) -> Factors:
    """Choose a solver for I − βP by its size and sparsity."""
    n = matrix.shape[0]
    if isinstance(matrix, np.ndarray):
        return DenseFactors(matrix) if n <= 600 else KrylovFactors(matrix)
    if matrix.nnz <= 16 * n:
        return SparseFactors(matrix)
    return DenseFactors(dense(matrix)) if n <= 600 else KrylovFactors(matrix)
