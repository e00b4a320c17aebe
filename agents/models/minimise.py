"""Minimise many functions of a few variables at once, each within the same bounds.

Each round fits a quadratic on a small stencil and moves to the best point seen. The stencil
shrinks as the steps do, so smooth problems converge like Newton's method and kinks are still found.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from agents.mdp import ROUNDING
from mfg_env.checks import Array

#: Gives the values (n, k) of the problems ``index`` (n,) at points (n, k, m) of the unit cube.
Objective = Callable[[Array, Array], Array]

_SMOOTH_RADIUS, _KINK_RADIUS = 1e-4, 1e-11


def minimise(objective: Objective, start: Array, radius: float) -> Array:
    """Local minimisers (n, m) in the unit cube, from ``start`` with a stencil of ``radius``."""
    n, m = start.shape
    axes, corners = np.eye(m), list(combinations(range(m), 2))
    stencil = np.vstack([np.zeros(m), axes, -axes, *(axes[i] + axes[j] for i, j in corners)])
    best, radii, index = start.copy(), np.full(n, radius), np.arange(n)
    least = objective(index, best[:, None])[:, 0]
    for _ in range(100):
        point, h = best[index], radii[index, None]
        centre = point.clip(h, 1 - h)
        probes = (centre[:, None] + h[:, None] * stencil).clip(0, 1)
        values = objective(index, probes)
        gradient, hessian = _quadratic(values, m, corners)
        gradient += np.einsum("nij,nj->ni", hessian, (point - centre) / h)
        noise = ROUNDING * np.abs(values).max(axis=1)
        step = _bounded_newton(gradient, hessian, -point / h, (1 - point) / h, noise)
        promised = np.einsum(
            "ni,ni->n", step, gradient + np.einsum("nij,nj->ni", hessian, step) / 2
        )
        guess = (point + h * step).clip(0, 1)
        guessed = objective(index, guess[:, None])[:, 0]
        as_promised = np.abs(guessed - least[index] - promised) <= 0.1 * np.abs(promised) + noise

        # Within rounding, the quadratic places the minimum better than the values can.
        scores = np.column_stack([guessed - noise, least[index], values + noise[:, None]])
        winner, rows = scores.argmin(axis=1), np.arange(len(index))
        best[index] = np.concatenate([guess[:, None], point[:, None], probes], axis=1)[rows, winner]
        least[index] = np.column_stack([guessed, least[index], values])[rows, winner]
        moved, h = np.abs(best[index] - point).max(axis=1), h[:, 0]
        trusted = (winner == 0) & as_promised
        smooth = np.clip(moved / 4, np.minimum(h, _SMOOTH_RADIUS), 0.25)
        radii[index] = np.where(trusted, smooth, np.where(moved >= 0.99 * h, h, h / 4))
        settled = trusted & (h <= _SMOOTH_RADIUS) & (moved <= 1e-2 * h)
        flat = np.ptp(values, axis=1) <= noise
        index = index[~(settled | flat | (h < _KINK_RADIUS))]
        if not len(index):
            break
    return best


def _quadratic(values: Array, m: int, corners: list[tuple[int, int]]) -> tuple[Array, Array]:
    """Gradient and Hessian at the centre of the stencil, in units of its radius."""
    middle, up, down = values[:, :1], values[:, 1 : m + 1], values[:, m + 1 : 2 * m + 1]
    hessian = (up + down - 2 * middle)[:, :, None] * np.eye(m)
    for column, (i, j) in enumerate(corners, 2 * m + 1):
        hessian[:, i, j] = hessian[:, j, i] = values[:, column] - up[:, i] - up[:, j] + middle[:, 0]
    return (up - down) / 2, hessian


def _bounded_newton(
    gradient: Array, hessian: Array, low: Array, high: Array, noise: Array
) -> Array:
    """Newton's step in the coordinates that no bound holds, with curvature made positive."""
    free = ~(((low >= 0) & (gradient > 0)) | ((high <= 0) & (gradient < 0)))
    curvature, axes = np.linalg.eigh(hessian * free[:, :, None] * free[:, None, :])
    curvature = np.maximum(np.abs(curvature), noise[:, None] + 1e-200)
    along = np.einsum("nij,ni->nj", axes, gradient * free) / curvature
    return np.asarray((-np.einsum("nij,nj->ni", axes, along) * free).clip(low, high))
