"""Checks of a terminal cost, above all that it does not mistake the law of states for an aggregate.

Nobody acts or trades at T. So where the running cost gets averages of actions or prices, the
terminal cost gets the law of states instead. For its argument ``m``, ``m[0]`` is then the weight of
the first state, though one step earlier it was the first average.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mfg_env.basics.warning import warn_user
from mfg_env.definition.rules.callbacks import (
    UNUSABLE,
    AtStep,
    Date,
    check_date_names,
    check_signature,
    does_without,
)
from mfg_env.definition.rules.couplings import Coupling
from mfg_env.definition.spaces.measures import Measure, PointCloud, recast

#: The names of an argument by which a user says that it is the law of states.
_NAMES_OF_A_LAW = ("mu", "law")


class _WithoutEntries(PointCloud):
    """A law that offers its moments, parts and points, but cannot be indexed by position."""

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int | np.integer | slice):
            raise TypeError("This law cannot be indexed by position.")
        return super().__getitem__(index)


def with_last_shock(terminal_cost: Callable[..., Any], date: Date, *arguments: str) -> Any:
    """Check a terminal cost's ``arguments``, and fix the shock that follows under common noise."""
    shock = date[1:]
    if shock:
        check_date_names("terminal_cost", terminal_cost, arguments, ["z"], taken=1)
    check_signature("terminal_cost", terminal_cost, *arguments, *["z"] * len(shock))
    return AtStep(terminal_cost, shock) if shock else terminal_cost


def check_terminal_reading(
    terminal_cost: Callable[[Any], Any],
    law: Any,
    running: Coupling,
    names: tuple[str | None, str | None],
) -> None:
    """Refuse or warn of a terminal cost that seems to be written for the running aggregate.

    Such a function reads its argument as a vector, and would also run on the aggregate. On Box
    states this is an error. On Discrete states it may be meant, so there is only a warning, which
    the user avoids by calling the argument ``mu`` or ``law`` in the terminal cost alone.

    Args:
        terminal_cost: The user's function, of its last argument alone.
        law: A law of states, in the form in which that function gets it.
        running: The coupling of the steps before T.
        names: What the running cost and the terminal cost call that argument.
    """
    if running.exists_at_the_end or running.shape is None or len(running.shape) != 1:
        return
    opaque = recast(law, _WithoutEntries) if isinstance(law, Measure) else UNUSABLE
    reads_as_vector = not does_without(terminal_cost, law, opaque)
    if not (reads_as_vector and _accepts_aggregate(terminal_cost, law, running)):
        return
    cause = (
        f"terminal_cost gets the law of states, where cost gets an aggregate of shape "
        f"{running.shape}, since nobody acts or trades at the end. This one reads it as a vector."
    )
    if running.states.kind != "Discrete":
        raise TypeError(f"{cause} Use mu.mean(), mu.var(), or mu.points with mu.weights.")
    running_name, terminal_name = names
    if terminal_name not in _NAMES_OF_A_LAW or terminal_name == running_name:
        warn_user(
            f"{cause} Its entries are the shares of the states. If that is meant, call the "
            "argument mu or law in terminal_cost, and something else in cost."
        )


def _accepts_aggregate(terminal_cost: Callable[[Any], Any], law: Any, running: Coupling) -> bool:
    """Whether the terminal cost also runs on the aggregate, with a result of the same shape."""
    aggregate = running.aggregate(running.states.uniform_law())
    try:
        with np.errstate(all="ignore"):
            return bool(np.shape(terminal_cost(aggregate)) == np.shape(terminal_cost(law)))
    except Exception:
        return False
