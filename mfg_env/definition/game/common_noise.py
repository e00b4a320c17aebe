"""``CommonNoise``: shocks that hit all players at once, and the tree of their histories."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mfg_env.basics.checks import Array, probabilities, real_array, rounding_unit
from mfg_env.basics.trees import Tree

#: The most histories that a game may have. Each is a stage, with a policy and a law of its own.
MOST_HISTORIES = 50_000
#: From this count on, an error message gives it as a power of ten.
_WRITTEN_OUT = 10**12


class CommonNoise:
    """A Markov chain z_0, …, z_T of shocks with Z values, which all players share.

    All see z_t before they act at step t, and nobody sees z_{t+1}.

    Args:
        transition: (Z, Z), whose row z is the law of the shock that follows z; or (T, Z, Z), with a
            matrix for each step.
        initial: The law (Z,) of z_0.

    >>> CommonNoise([[0.9, 0.1], [0.0, 1.0]], initial=[1, 0])
    CommonNoise(2 shocks)
    """

    def __init__(self, transition: ArrayLike, initial: ArrayLike) -> None:
        matrices = real_array("The transition of CommonNoise", transition)
        n = matrices.shape[-1] if matrices.ndim else 0
        if matrices.ndim not in (2, 3) or matrices.shape[-2] != n or not matrices.size:
            raise ValueError(
                f"The transition of CommonNoise has shape {matrices.shape}; expected (Z, Z), or "
                "(T, Z, Z) with a matrix for each step."
            )

        def describe(row: int) -> str:
            return f"row {row}" if matrices.ndim == 2 else f"step {row // n}, row {row % n}"

        self._transition = probabilities(
            "The transition of CommonNoise", matrices, describe, rounding_unit(transition)
        )
        law = real_array("The initial law of CommonNoise", initial)
        if law.shape != (n,):
            raise ValueError(
                f"The initial law of CommonNoise has shape {law.shape}; give one probability for "
                f"each of the {n} shocks. To start at shock z for sure, pass np.eye({n})[z]."
            )
        self._initial = probabilities("The initial law of CommonNoise", law)

    def __repr__(self) -> str:
        return f"CommonNoise({len(self._initial)} shocks)"


def tree_of(noise: object, steps: int) -> Tree:
    """The tree of the histories that can happen in T ``steps``. Without noise it is a chain."""
    if noise is None:
        return Tree.chain(steps)
    if not isinstance(noise, CommonNoise):
        raise TypeError(f"common_noise must be a CommonNoise(transition, initial), got {noise!r}.")
    matrices = noise._transition
    if matrices.ndim == 3 and len(matrices) != steps:
        raise ValueError(
            f"common_noise has matrices for {len(matrices)} steps, and the horizon is {steps}."
        )
    matrices = np.broadcast_to(matrices, (steps, *matrices.shape[-2:]))
    _require_few_histories(matrices, noise._initial)
    shocks = [np.flatnonzero(noise._initial)]
    odds = [noise._initial[shocks[0]]]
    parents = [np.full(len(shocks[0]), -1)]
    first = 0  # The number of the first stage at the present step.
    for matrix in matrices:
        rows = matrix[shocks[-1]]
        earlier, later = np.nonzero(rows)
        parents.append(first + earlier)
        odds.append(rows[earlier, later])
        shocks.append(later)
        first += len(rows)
    return Tree(np.concatenate(parents), np.concatenate(odds), np.concatenate(shocks), len(matrix))


def _require_few_histories(matrices: Array, initial: Array) -> None:
    """Count the histories without building them, and refuse more than ``MOST_HISTORIES``."""
    by_shock = (initial > 0).astype(int).astype(object)  # Python's integers cannot overflow.
    counts = [by_shock.sum()]
    for matrix in matrices:
        by_shock = by_shock @ (matrix > 0).astype(int).astype(object)
        counts.append(counts[-1] + by_shock.sum())
    total = counts[-1]
    if total <= MOST_HISTORIES:
        return
    shown = f"{total:,}" if total < _WRITTEN_OUT else f"about 1e{math.log10(total):.0f}"
    fitting = sum(count <= MOST_HISTORIES for count in counts) - 1
    raise ValueError(
        f"Over a horizon of {len(matrices)}, this common noise has {shown} histories, and the "
        f"limit is {MOST_HISTORIES:,}. A horizon of {fitting} would fit. Or let the shock branch "
        "at fewer steps, with a matrix for each step, or make it absorbing."
    )


def refuse_when_stationary(noise: object) -> None:
    """Refuse common noise in a game without a horizon."""
    if noise is not None:
        raise ValueError(
            "common_noise needs a horizon, since under shared shocks the mean field never comes to "
            "rest. Give horizon=. For the response of a steady state to a small shock, solve a "
            "transition path, with terminal_cost=solution.value."
        )
