"""The cost or the kernel of each step of a finite game with a horizon, as a user gave them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from mfg_env.definition.rules.callbacks import Date, at_step, present, with_step_argument
from mfg_env.definition.spaces.labelled import require_rising_steps


def costs_by_step(cost: Any, dates: Sequence[Date]) -> list[Any]:
    """For each date, a table (S, A) or a function of μ. Neither is checked yet."""
    return _by_step("cost", cost, _depth(cost) > 2, [*map(present, dates)])


def kernels_by_step(transition: Any, dates: Sequence[Date], n_pairs: int) -> list[Any]:
    """For each date, a kernel or a function of μ. ``n_pairs`` is S·A."""
    first = transition[0] if isinstance(transition, list | tuple) and transition else None
    are_sparse_kernels = sparse.issparse(first) and first.shape[0] == n_pairs  # type: ignore[union-attr]
    return _by_step("transition", transition, are_sparse_kernels or _depth(transition) > 3, dates)


def _depth(table: Any) -> int:
    """The number of axes of an array, or of nested lists of numbers or arrays."""
    if isinstance(table, list | tuple):
        return 1 + (_depth(table[0]) if table else 0)
    return 0 if callable(table) else int(np.ndim(table))


def _by_step(name: str, given: Any, has_step_axis: bool, dates: Sequence[Date]) -> list[Any]:
    """The user's cost or transition as a list with an entry for each date.

    A function has its last arguments fixed to each date in turn. A table is split along its first
    axis if ``has_step_axis``, and is otherwise repeated.
    """
    if callable(given):
        at_first = with_step_argument(name, given, dates[0], "mu")
        return [at_step(at_first, date) for date in dates]
    if not has_step_axis:
        return [given] * len(dates)
    steps = dates[-1][0] + 1
    if len(given) != steps:
        raise ValueError(f"{name} has tables for {len(given)} steps, and the horizon is {steps}.")
    require_rising_steps(name, given, f"list({name})")
    tables = [given[step] for step in range(steps)]
    return [tables[date[0]] for date in dates]
