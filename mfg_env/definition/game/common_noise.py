"""``CommonNoise``: shocks that hit all players at once, and the tree of their histories."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mfg_env.basics.checks import Array, probabilities, real_array, rounding_unit
from mfg_env.basics.trees import Tree
from mfg_env.definition.spaces.labelled import (
    are_numbers,
    axis_labels,
    ordered_array,
    require_rising_steps,
)

#: The most histories that a game may have. Each is a stage, with a policy and a law of its own.
MOST_HISTORIES = 50_000
#: From this count on, an error message gives it as a power of ten.
_WRITTEN_OUT = 10**12


class _Shocks(NamedTuple):
    """The shocks as an axis of a labelled table."""

    size: int
    labels: tuple[str, ...] | None


def _shock_labels(table: Any) -> tuple[str, ...] | None:
    """The names of the shocks in a table's rows, or else in its columns; None if it has none.

    Of a list of tables, the first counts.
    """
    if isinstance(table, list | tuple):
        return _shock_labels(table[0]) if table else None
    for labels in axis_labels(table)[-2:]:
        if labels and not are_numbers(labels):
            return tuple(map(str, labels))
    return None


class CommonNoise:
    """A Markov chain z_0, …, z_T of shocks with Z values, which all players share.

    All see z_t before they act at step t, and nobody sees z_{t+1}. Tables of pandas or xarray are
    read by their labels, and named shocks are numbered in the order of the transition's rows.

    Args:
        transition: (Z, Z), whose row z is the law of the shock that follows z; or (T, Z, Z), with a
            matrix for each step.
        initial: The law (Z,) of z_0.

    >>> CommonNoise([[0.9, 0.1], [0.0, 1.0]], initial=[1, 0])
    CommonNoise(2 shocks)
    """

    def __init__(self, transition: ArrayLike, initial: ArrayLike) -> None:
        name = "The transition of CommonNoise"
        shape = real_array(name, transition).shape
        n = shape[-1] if shape else 0
        if len(shape) not in (2, 3) or shape[-2] != n or 0 in shape:
            raise ValueError(
                f"{name} has shape {shape}; expected (Z, Z), or (T, Z, Z) with a matrix for each "
                "step."
            )
        shocks = _Shocks(n, _shock_labels(transition))
        if len(shape) == 3:
            require_rising_steps("the transition of CommonNoise", transition, "list(transition)")
        matrices = ordered_array(name, transition, *[None, shocks, shocks][-len(shape) :])

        def describe(row: int) -> str:
            return f"row {row}" if matrices.ndim == 2 else f"step {row // n}, row {row % n}"

        self._transition = probabilities(name, matrices, describe, rounding_unit(transition))
        if not shocks.labels and _shock_labels(initial):
            raise ValueError(
                "The initial law of CommonNoise is labelled, and its transition is not. Label "
                "both, or pass .to_numpy() if the order is right."
            )
        law = ordered_array("The initial law of CommonNoise", initial, shocks)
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
