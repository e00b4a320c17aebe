"""From the arguments that describe a game's states to their implementation."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete
from numpy.typing import ArrayLike

from mfg_env.definition.box_states import BoxStates
from mfg_env.definition.frames import Frame
from mfg_env.definition.named_states import NamedStates
from mfg_env.definition.spaces import check_space, checked_labels
from mfg_env.definition.states import States, finite_states


def check_state_space(space: object) -> None:
    """``check_space``, which here also takes a Dict of such spaces."""
    if not isinstance(space, Dict):
        return check_space("state_space", space)
    if not len(space) or not all(isinstance(name, str) for name in space):
        raise ValueError(f"A Dict of states needs parts whose names are text, got {space}.")
    for name, part in space.items():
        check_space(f"state_space[{name!r}]", part)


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
    return states if periodic is None else kind(space, _checked_periodic(periodic, states.frame))


def states_in(frame: Frame) -> States:
    """The states that a stored frame describes."""
    if any(frame.whole) and not frame.names:
        frame = replace(frame, names=tuple(map(frame.label, range(len(frame.low)))))
    return states_of(frame.space(), periodic=np.array(frame.periodic)[frame.continuous])


def _checked_periodic(given: Any, frame: Frame) -> tuple[bool, ...]:
    """One flag a coordinate, from one for each continuous coordinate or from a dict by part."""
    flags, numbers = np.zeros(len(frame.low), dtype=bool), np.arange(len(frame.low))
    asked = [(frame.continuous, given)]
    if isinstance(given, Mapping):
        asked = [(numbers[frame.columns(name)], value) for name, value in given.items()]
    for axes, value in asked:
        values = np.asarray(value)
        if values.dtype != bool or values.shape not in ((), axes.shape):
            raise ValueError(
                f"periodic must be True or False for each of {len(axes)} Box coordinate(s), such "
                f"as {[True] * len(axes)}; got {value!r}."
            )
        flags[axes] = values
    if (flags & frame.whole).any():
        raise ValueError("periodic is for Box parts. On a Discrete one, transition can wrap.")
    return tuple(flags.tolist())
