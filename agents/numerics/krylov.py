"""The fixed point of an affine map, by GMRES, which needs only products with its linear part.

See Saad and Schultz, GMRES: A Generalized Minimal Residual Algorithm, 1986.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from mfg_env.basics.checks import Array

#: A direction is orthogonalised again if less than this share of its length was left, since
#: rounding then spoils its angles.
_CANCELLED = 1e-2


def affine_fixed_point(
    linear: Callable[[Array], Array], offset: Array, accuracy: float, most_directions: int
) -> Array:
    """The x with x = offset + linear(x), by one cycle of GMRES.

    The search ends when the residual is ``accuracy`` times the norm of the offset or of x,
    whichever is less. Under strong feedback x is far smaller than the offset, and a residual that
    is small beside the offset alone could exceed x. If the search has not ended with a Krylov space
    of ``most_directions`` dimensions, the best x so far is returned.
    """
    size = float(np.linalg.norm(offset))
    if not 0 < size < np.inf:
        return offset
    most = min(most_directions, len(offset))
    basis = np.empty((most + 1, len(offset)))
    basis[0] = offset / size
    # The rotation turns Arnoldi's Hessenberg matrix into the triangle.
    rotation = np.eye(most + 1)
    triangle = np.zeros((most, most))
    weights = np.empty(0)
    for count in range(1, most + 1):
        known = basis[:count]
        shares, rest = _orthogonalised(known[-1] - linear(known[-1]), known)
        length = np.linalg.norm(rest)
        column = rotation[:count, :count] @ shares
        pivot = np.hypot(column[-1], length)
        if not 0 < pivot < np.inf:
            break
        turned = slice(count - 1, count + 1)
        rotation[turned] = [[column[-1], length], [-length, column[-1]]] @ rotation[turned] / pivot
        triangle[:count, count - 1] = np.append(column[:-1], pivot)
        weights = solve_triangular(triangle[:count, :count], rotation[:count, 0])
        if abs(rotation[count, 0]) <= accuracy * min(1.0, float(np.linalg.norm(weights))):
            break
        basis[count] = rest / length
    return np.asarray(size * weights @ basis[: len(weights)])


def _orthogonalised(vector: Array, basis: Array) -> tuple[Array, Array]:
    """A vector's coefficients in the orthonormal rows of ``basis``, and what is left of it."""
    shares = basis @ vector
    rest = vector - shares @ basis
    if np.linalg.norm(rest) < _CANCELLED * np.linalg.norm(vector):
        correction = basis @ rest
        return shares + correction, rest - correction @ basis
    return shares, rest
