"""Square linear systems A x = b and Aᵀ x = b that are solved several times, dense or sparse.

Most are A = I − βP for a stochastic P. Then Aᵀ is diagonally dominant by columns, so its LU is
stable without swapping rows (Golub and Van Loan, Matrix Computations, chapters 3 and 4).
``factorise`` and ``factorise_difference`` choose among dense, banded, sparse and iterative solvers.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, bicgstab, gmres, splu

from agents.numerics.deadline import check_time
from mfg_env.basics.checks import Array, Matrix, dense

#: Up to this size, dense arithmetic beats the overhead of sparse matrices.
DENSE_SIZE = 128
#: With at most this many entries a row on average, a sparse LU fills in little.
_SPARSE_ROW = 16
#: The most states through which all cycles may pass for ``RenewalFactors``. Each can fill a row.
_RENEWAL_STATES = 24
#: Above this size, GMRES on a matrix with wide rows is faster than a dense LU.
_KRYLOV_SIZE = 600
#: Up to this size a sparse matrix with wide rows is made dense, which takes 128 MB.
_LARGEST_DENSE = 4000
#: A banded LU's work for each row is the product of its two bandwidths. Above this product, a
#: sparse LU is faster.
_BAND_WORK = 6000
#: The most numbers that a banded LU may store for each row, which bounds its memory.
_BAND_HEIGHT = 400
#: SuperLU keeps a diagonal pivot, and so the sparsity, down to this share of its column.
_PIVOT_THRESHOLD = 0.01
#: The least relative residual that one round of GMRES aims at, which is half of the digits.
_GMRES_TOLERANCE = 1e-8
#: The rounds of iterative refinement. Two reach rounding level, and two are spare.
_GMRES_ROUNDS = 4
#: The dimension of the Krylov space in one round. A chain that needs more mixes slowly, and is
#: better factorised.
_GMRES_DIRECTIONS = 120
#: A sparse matrix with up to this many entries a row moves mass slowly, and gets ``SweptFactors``.
_SWEPT_ROW = 64
#: The most steps of BiCGSTAB in one round of ``SweptFactors``, which needs about ten.
_SWEPT_STEPS = 60
#: The relative residual that an LU would leave, which GMRES has to match.
_DIRECT_RESIDUAL = 4e-15
#: The residual of ``Factors.estimate``, as a share of the right side's largest entry.
_ROUGH_RESIDUAL = 0.01
#: A round aims this many times lower, as it measures its residual in another norm.
_AIM_BELOW = 4

#: Held while ``one_thread`` limits BLAS, so that nested or concurrent calls leave the limit alone.
_LIMITING = threading.Lock()


@cache
def _blas() -> Any:
    """The controller of the thread pools of all BLAS libraries that are loaded."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread(wanted: bool) -> Iterator[None]:
    """Keep BLAS to one thread, if ``wanted``.

    numpy and scipy each bring a thread pool, and between short calls the two wait for each other.
    """
    if not (wanted and _LIMITING.acquire(blocking=False)):
        yield
        return
    try:
        with _blas().limit(limits=1):
            yield
    finally:
        _LIMITING.release()


def diagonal(values: Array, like: Matrix) -> Matrix:
    """A diagonal matrix, dense if ``like`` is."""
    if isinstance(like, np.ndarray):
        return np.diag(values)
    n = len(values)
    return sparse.csr_array((values, np.arange(n), np.arange(n + 1)), shape=(n, n), copy=True)


class Factors(ABC):
    """A square matrix A made ready for solving. If it is singular, solutions are not finite."""

    #: Whether a pivot was too small for a float, so that solutions can be far off.
    underflowed = False

    @abstractmethod
    def solve(self, right: Array, transposed: bool = False) -> Array:
        """The x with A x = ``right`` (n,), or with Aᵀ x = ``right`` if ``transposed``."""

    def refined(self, right: Array, guess: Array) -> Array:
        """Solve A x = ``right``, given a ``guess`` that is wrong only in its last digits.

        Only iterative solvers use the guess.
        """
        return self.solve(right)

    def estimate(self, right: Array) -> Array:
        """An x for which A x is ``right`` to a percent of its largest entry, or nearer."""
        return self.solve(right)

    def sign(self) -> int:
        """The sign of the determinant, or 0 if it is not known."""
        return 0


class DenseFactors(Factors):
    """LAPACK's LU. Pivots are chosen as if each row were divided by its entry in ``sizes``."""

    def __init__(self, matrix: Array, sizes: Array | None = None) -> None:
        check_time()
        self._sizes = np.ones(len(matrix)) if sizes is None else sizes
        scaled = np.divide(matrix, self._sizes[:, None], order="F")
        self._lu, self._pivots, _ = lapack.dgetrf(scaled, overwrite_a=True)

    def sign(self) -> int:
        swaps = (self._pivots != np.arange(len(self._pivots))).sum()
        negative_pivots = (self._lu.diagonal() < 0).sum()
        return -1 if (swaps + negative_pivots) % 2 else 1

    def solve(self, right: Array, transposed: bool = False) -> Array:
        if transposed:
            return np.asarray(lapack.dgetrs(self._lu, self._pivots, right, 1)[0] / self._sizes)
        return np.asarray(lapack.dgetrs(self._lu, self._pivots, (right.T / self._sizes).T)[0])


class DominantFactors(DenseFactors):
    """A dense solver for I − βP that factorises its transpose.

    That LU swaps no rows, so the rounding of a huge cost in one state does not spoil the small
    values of others.
    """

    def __init__(self, matrix: Array) -> None:
        super().__init__(matrix.T)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        return super().solve(right, not transposed)


class SparseFactors(Factors):
    """SuperLU, with pivots on the diagonal unless they are below ``threshold`` of their column."""

    def __init__(
        self, matrix: Matrix, threshold: float = _PIVOT_THRESHOLD, order: str = "MMD_AT_PLUS_A"
    ) -> None:
        check_time()
        try:
            self._lu = splu(
                sparse.csc_array(matrix),
                permc_spec=order,
                diag_pivot_thresh=threshold,
                # The supernodes of these matrices are tiny, so wider panels only add zeros.
                relax=1,
                panel_size=1 if order == "NATURAL" else 4,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            self._lu = None

    def solve(self, right: Array, transposed: bool = False) -> Array:
        if self._lu is None:
            return np.full(right.shape, np.nan)
        return np.asarray(self._lu.solve(right, "T" if transposed else "N"))


class RenewalFactors(Factors):
    """A sparse LU in an ``order`` of the states that makes all but a few of the rows triangular.

    It has hardly any fill. Such an order exists if all cycles of a chain pass through a few states,
    as when players age and are then replaced by newborns.
    """

    def __init__(self, matrix: Matrix, order: Array) -> None:
        self._order = order
        self._factors = SparseFactors(sparse.csr_array(matrix)[order][:, order], order="NATURAL")

    def solve(self, right: Array, transposed: bool = False) -> Array:
        solution = np.empty(right.shape)
        solution[self._order] = self._factors.solve(right[self._order], transposed)
        return solution


def _renewal_order(matrix: Matrix) -> Array | None:
    """The order for ``RenewalFactors``, or None if a cycle avoids the most often entered states."""
    n = matrix.shape[0]
    edges = sparse.csr_array(matrix, copy=True)
    is_hub = np.zeros(n, dtype=bool)
    is_hub[np.argsort(-np.bincount(edges.indices, minlength=n))[:_RENEWAL_STATES]] = True
    edges.data[is_hub[edges.indices]] = 0
    edges.eliminate_zeros()
    count, labels = connected_components(edges, connection="strong")
    # Strong components are numbered so that every edge leads to a lower number. With the higher
    # ones first the matrix is upper triangular, which SuperLU passes through three times as fast.
    return np.lexsort((-labels, is_hub)) if count == n else None


class BandedFactors(Factors):
    """A solver for a banded A, by LAPACK's LU of Aᵀ, which for I − βP needs no pivoting.

    ``band`` is Aᵀ in the storage of ``dgbtrf``, with so many diagonals ``below`` and ``above`` the
    main one.
    """

    def __init__(self, band: Array, below: int, above: int) -> None:
        self._widths = below, above
        self._lu, self._pivots, _ = lapack.dgbtrf(band, below, above, overwrite_ab=True)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        transpose = int(not transposed)
        solution, _ = lapack.dgbtrs(self._lu, *self._widths, right, self._pivots, transpose)
        return np.asarray(solution)


class KrylovFactors(Factors):
    """Iterative refinement by GMRES, with an LU as the fallback if that misses rounding level.

    It suits matrices with many entries a row, whose chains mix fast and whose LU fills in.
    """

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix
        self._stalled = False

    @cached_property
    def _direct(self) -> Factors:
        return factorise(self._matrix, krylov=False)

    def _correction(self, residual: Array, transposed: bool, share: float) -> Array:
        """An approximate solution for the right side ``residual``, which leaves ``share`` of it."""
        matrix = self._matrix.T if transposed else self._matrix
        wanted = max(share, _GMRES_TOLERANCE)
        correction, _ = gmres(matrix, residual, rtol=wanted, restart=_GMRES_DIRECTIONS, maxiter=1)
        return np.asarray(correction)

    def solve(self, right: Array, transposed: bool = False) -> Array:
        return self._solve_from(np.zeros(len(right)), right, transposed)

    def refined(self, right: Array, guess: Array) -> Array:
        return self._solve_from(guess, right, transposed=False)

    def estimate(self, right: Array) -> Array:
        return self._solve_from(np.zeros(len(right)), right, False, _ROUGH_RESIDUAL)

    def _solve_from(
        self, solution: Array, right: Array, transposed: bool, share: float = 0.0
    ) -> Array:
        """Refine a first ``solution`` until its residual is rounding, or ``share`` of ``right``.

        After one failure, the LU is always used.
        """
        if self._stalled:
            return self._direct.solve(right, transposed)
        matrix = self._matrix.T if transposed else self._matrix
        for rounds in range(_GMRES_ROUNDS + 1):
            residual = right - matrix @ solution
            size = np.abs(residual).max()
            rounding = _DIRECT_RESIDUAL * max(np.abs(solution).max(), np.abs(right).max())
            allowed = max(rounding, share * np.abs(right).max())
            if size <= allowed:
                return solution
            if rounds < _GMRES_ROUNDS and np.isfinite(size):
                aim = allowed / size / _AIM_BELOW
                solution = solution + size * self._correction(residual / size, transposed, aim)
        self._stalled = True
        return self._direct.solve(right, transposed)


class SweptFactors(KrylovFactors):
    """BiCGSTAB, preconditioned by a Gauss-Seidel sweep up the states and one down them.

    On a grid, players drift across many nodes in one direction, and one sweep follows them all the
    way. So the number of steps does not grow with the grid, where the fill of an LU does.
    """

    @cached_property
    def _triangles(self) -> tuple[Factors, Factors]:
        """Solvers for the transposes of the matrix's lower and upper triangles, with its diagonal.

        The transposes come free, by reading the arrays of a CSR matrix as CSC.
        """
        matrix = sparse.csr_array(self._matrix)
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))

        def triangle(kept: Array) -> Factors:
            starts = np.append(0, kept.cumsum())[matrix.indptr]
            entries = matrix.data[kept], matrix.indices[kept], starts.astype(matrix.indices.dtype)
            return SparseFactors(sparse.csc_array(entries, matrix.shape), 0.0, "NATURAL")

        return triangle(matrix.indices <= rows), triangle(matrix.indices >= rows)

    def _correction(self, residual: Array, transposed: bool, share: float) -> Array:
        matrix = self._matrix.T if transposed else self._matrix
        main = self._matrix.diagonal()
        first, second = self._triangles
        if transposed:
            first, second = second, first

        def sweep(values: Array) -> Array:
            return second.solve(main * first.solve(values, not transposed), not transposed)

        sweeps = LinearOperator(matrix.shape, sweep, dtype=float)
        with np.errstate(all="ignore"):  # A breakdown shows in the residual.
            correction, _ = bicgstab(matrix, residual, rtol=share, maxiter=_SWEPT_STEPS, M=sweeps)
        return np.asarray(correction)


def factorise(matrix: Matrix, krylov: bool = True) -> Factors:
    """Choose a solver for a matrix of the form I − βP, by its size and sparsity.

    With ``krylov=False`` the solver is a direct one, which gets even tiny entries of a solution
    right.
    """
    n = matrix.shape[0]
    if not isinstance(matrix, np.ndarray) and matrix.nnz <= _SPARSE_ROW * n:
        order = _renewal_order(matrix) if n > _LARGEST_DENSE else None
        return SparseFactors(matrix) if order is None else RenewalFactors(matrix, order)
    if krylov and n > _KRYLOV_SIZE:
        is_narrow = not isinstance(matrix, np.ndarray) and matrix.nnz <= _SWEPT_ROW * n
        return SweptFactors(matrix) if is_narrow else KrylovFactors(matrix)
    small = n <= _LARGEST_DENSE or isinstance(matrix, np.ndarray)
    return DominantFactors(dense(matrix)) if small else SparseFactors(matrix)


def factorise_difference(
    main: Array, matrix: Matrix, factor: float = 1.0, krylov: bool = True
) -> Factors:
    """Factorise diag(main) − factor · matrix, as a band if its entries lie near the diagonal.

    ``krylov`` is as in ``factorise``.
    """
    if not isinstance(matrix, np.ndarray):
        n = len(main)
        rows = np.repeat(np.arange(n), np.diff(matrix.indptr))
        offsets = matrix.indices - rows
        up = int(offsets.max(initial=0))
        down = -int(offsets.min(initial=0))
        height = 2 * up + down + 1  # LAPACK wants room for the fill of row swaps.
        if up * down <= _BAND_WORK and height <= _BAND_HEIGHT:
            places = rows * height + (up + down) + offsets
            band = np.bincount(places, -factor * matrix.data, n * height).reshape(n, height)
            band = band.astype(float, copy=False)  # Without any entry, bincount gives integers.
            band[:, up + down] += main
            return BandedFactors(band.T, up, down)
    return factorise(diagonal(main, matrix) - factor * matrix, krylov)
