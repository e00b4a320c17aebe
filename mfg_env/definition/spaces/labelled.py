"""Arrays whose axes carry labels, as those of pandas and xarray do.

numpy would read them by position. Here each labelled axis is put in the game's order, by its names
or by its numbers, and an axis that fits neither is refused.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from mfg_env.basics.checks import NUMBERS, Array, real_array

#: An error lists at most this many labels.
_LISTED = 6


class LabelledAxis(Protocol):
    """The states or the actions that an axis runs over."""

    @property
    def size(self) -> int: ...

    @property
    def labels(self) -> tuple[str, ...] | None: ...


def axis_labels(value: Any) -> list[list[Any] | None]:
    """The labels along each axis of a pandas or xarray object, with None for an unlabelled axis.

    Any other value gives an empty list.
    """
    if hasattr(value, "axes") and hasattr(value, "iloc"):  # pandas
        return [list(index) for index in value.axes]
    if hasattr(value, "dims") and hasattr(value, "indexes"):  # xarray
        return [list(value.indexes[dim]) if dim in value.indexes else None for dim in value.dims]
    return []


def are_numbers(labels: Sequence[Any]) -> bool:
    """Whether labels are the numbers from 0 up, in any order."""
    return set(labels) == set(range(len(labels)))


def require_rising_steps(name: str, value: Any, unlabelled: str) -> None:
    """Refuse tables by step whose labels do not rise. ``unlabelled`` is code that drops those."""
    labels = next(iter(axis_labels(value)), None)
    if labels is not None and labels != sorted(labels):
        raise ValueError(
            f"The first axis of {name} is for the steps, and its labels do not rise. Sort it, or "
            f"pass {unlabelled} if the order is right."
        )


def ordered_array(name: str, value: Any, *axes: LabelledAxis | None) -> Array:
    """Convert ``value`` to a float64 array, with each labelled axis put in the game's order.

    ``axes`` gives the states or the actions that each axis runs over. Where it gives None, the
    labels are ignored.
    """
    return real_array(name, _ordered(name, value, axes))


def _ordered(name: str, value: Any, axes: Sequence[LabelledAxis | None]) -> Any:
    """Reorder the labelled axes of ``value``, or of a nested list's rows, to match ``axes``."""
    if isinstance(value, list | tuple) and len(axes) > 1:
        if set(map(type, value)) <= NUMBERS:
            return value
        return [_ordered(name, row, axes[1:]) for row in value]
    labels = [] if isinstance(value, np.ndarray) else axis_labels(value)
    if not labels:
        return value
    array = np.asarray(value)
    if array.dtype.kind == "O" and hasattr(value, "isna"):  # pandas' nullable numbers
        if np.asarray(value.isna()).any():
            raise ValueError(f"{name} has missing values. Fill them; +inf forbids an action.")
        array = np.array(array.tolist())
    if any(isinstance(given[0], tuple) for given in labels if given):
        raise ValueError(f"{name} has a MultiIndex. Unstack it, or pass .to_numpy() in its shape.")
    for index, (given, axis) in enumerate(zip(labels, axes, strict=False)):
        if given is not None and axis is not None:
            array = array.take(_positions(name, given, axis), axis=index)
    return array


def _positions(name: str, given: list[Any], axis: LabelledAxis) -> list[int]:
    """Where each of the game's states or actions stands among the ``given`` labels."""
    names = [str(label) for label in given]
    by_name = None
    if axis.labels and len(set(names)) == len(names) and sorted(names) == sorted(axis.labels):
        position_of = {label: position for position, label in enumerate(names)}
        by_name = [position_of[label] for label in axis.labels]
    by_number = np.argsort(given).tolist() if are_numbers(given) else None
    if by_name and by_number and by_name != by_number:
        raise ValueError(
            f"{name} is labelled {_brief(given)}, which may be the game's labels or its numbers, "
            "and those are in different orders. Pass a numpy array in the game's order."
        )
    if by_name or by_number is not None:
        return by_name or by_number or []
    if not axis.labels:
        raise ValueError(
            f"{name} is labelled {_brief(given)}, and the game has only the numbers 0 to "
            f"{axis.size - 1} to match that with. Give the game labels and action_labels, reindex "
            "by those numbers, or pass .to_numpy() if the order is right."
        )
    raise ValueError(
        f"{name} is labelled {_brief(given)}, where the game has {_brief(axis.labels)}. Reindex "
        "it by the game's labels, each once, or pass .to_numpy() if the order is right."
    )


def _brief(labels: Sequence[Any]) -> str:
    """The first few labels as text, for an error message."""
    listed = ", ".join(map(str, labels[:_LISTED]))
    return f"[{listed}, …]" if len(labels) > _LISTED else f"[{listed}]"
