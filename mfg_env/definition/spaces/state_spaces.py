"""Build the right ``States`` object from a user's ``state_space`` and related arguments."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete
from numpy.typing import ArrayLike

from mfg_env.definition.spaces.box_states import BoxStates
from mfg_env.definition.spaces.domains import checked_labels
from mfg_env.definition.spaces.layouts import StateLayout
from mfg_env.definition.spaces.named_states import NamedStates
from mfg_env.definition.spaces.states import States, finite_states


def states_of(
    space: Discrete | Box | Dict,
    labels: Sequence[object] | None = None,
    coordinates: ArrayLike | None = None,
    periodic: object = None,
) -> States:
    """The states of a checked Gymnasium space."""
    if isinstance(space, Discrete):
        if periodic is not None:
            raise ValueError("periodic is for a Box. On Discrete states, transition can wrap.")
        return finite_states(space, labels, coordinates)
    checked_labels("labels", labels, space)
    if coordinates is not None:
        raise ValueError("coordinates needs Discrete states; leave it out for a Box.")
    kind: Any = NamedStates if isinstance(space, Dict) else BoxStates
    states: BoxStates = kind(space)
    if periodic is None:
        return states
    return cast(BoxStates, kind(space, checked_flags("periodic", periodic, states.layout)))


def states_in(layout: StateLayout) -> States:
    """The states that a layout describes, such as one that was read from a file.

    If the layout has a Discrete coordinate and no names, each coordinate becomes a part that is
    named by its label.
    """
    if any(layout.is_discrete) and not layout.names:
        layout = replace(layout, names=tuple(map(layout.label, range(len(layout.low)))))
    return states_of(layout.space(), periodic=np.array(layout.periodic)[layout.continuous])


def reflecting_axes(given: Any, states: States) -> tuple[int, ...]:
    """Check a user's ``reflecting``, and return the coordinates whose walls reflect."""
    if given is None:
        return ()
    if states.layout is None:
        raise ValueError(
            "reflecting is for a Box. On Discrete states, transition says where to go."
        )
    axes = np.flatnonzero(checked_flags("reflecting", given, states.layout)).tolist()
    for axis in axes:
        if states.layout.periodic[axis]:
            raise ValueError(
                f"{states.layout.label(axis)} is both periodic and reflecting, and a circle has no "
                "walls. Choose one of the two."
            )
    return tuple(axes)


def checked_flags(name: str, given: Any, layout: StateLayout) -> tuple[bool, ...]:
    """Check a user's ``periodic`` or ``reflecting``, and return one flag for each coordinate.

    ``given`` is one flag, a flag for each continuous coordinate, or a dict of such by the name of a
    part.
    """
    flags = np.zeros(len(layout.low), dtype=bool)
    if isinstance(given, Mapping) and not layout.names:
        raise TypeError(
            f"{name} can be a dict only if the states have named parts. Give a list with one flag "
            "for each coordinate."
        )
    indices = np.arange(len(layout.low))
    requests = [(layout.continuous, given)]
    if isinstance(given, Mapping):
        requests = [(indices[layout.columns(part)], value) for part, value in given.items()]
    for axes, value in requests:
        values = np.asarray(value)
        if values.dtype != bool or values.shape not in ((), axes.shape):
            raise ValueError(
                f"{name} must be True or False for each of {len(axes)} Box coordinate(s), such "
                f"as {[True] * len(axes)}; got {value!r}."
            )
        flags[axes] = values
    if (flags & layout.is_discrete).any():
        raise ValueError(
            f"{name} is for Box parts. On a Discrete one, transition says where to go."
        )
    return tuple(flags.tolist())
