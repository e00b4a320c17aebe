"""What is drawn of a policy's mean action: the action itself, or the change that it makes."""

import textwrap
from typing import NamedTuple

import numpy as np

from experiments.plots.states import axis_name
from experiments.plots.style import COLOURS, text
from experiments.plots.subjects import Subject
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.actions import Actions

#: An action is near a coordinate of the state if they never differ by this share of its range.
_NEAR = 0.25
#: A coordinate with fewer values than this is not compared with the action.
_LEAST_VALUES = 10
#: The most characters in a line of an axis's label.
_LABEL_WIDTH = 28


class MeanActions(NamedTuple):
    """The m coordinates of the mean action that are drawn over S states, and their names."""

    #: It takes a row of ``ActionDistribution.mean`` to the coordinates: the identity for Box
    #: actions, and the column of action numbers for Discrete ones.
    matrix: Array
    #: What is subtracted at each state, (S, m). It is 0 where the action itself is drawn.
    origins: Array
    names: list[str]

    @property
    def label(self) -> str:
        """The label of an axis or a colour bar for the first coordinate."""
        return textwrap.fill(f"mean {self.names[0]}", _LABEL_WIDTH)

    def of(self, rows: Array) -> Array:
        """The values (..., S, m) to draw for a policy's rows of ``ActionDistribution.mean``."""
        return np.asarray(rows @ self.matrix - self.origins)


def has_few_actions(actions: Actions) -> bool:
    """Whether the actions are Discrete, and few enough to get a colour each."""
    return actions.kind == "Discrete" and actions.size <= len(COLOURS)


def mean_actions(subject: Subject, points: Array, rows: Array) -> MeanActions:
    """Choose what to draw of the policy ``rows`` (..., S, A or m) at the shown ``points`` (S, d).

    An action that lies near a coordinate of the state, as next year's assets lie near this year's,
    would be drawn as a diagonal. Its difference from that coordinate is drawn instead.
    """
    actions = subject.actions
    matrix: Array = np.eye(actions.size)
    names = [text(name, 20) for name in actions.names]
    if actions.kind == "Discrete":
        matrix = np.arange(actions.size)[:, None]
        names = ["action number"]
    means = rows @ matrix
    origins = np.zeros(means.shape[-2:])
    coordinates = _comparable_coordinates(subject, points)
    for k in range(len(names)):
        for name, coordinate in coordinates.items():
            if np.abs(means[..., k] - coordinate).max() < _NEAR * np.ptp(coordinate):
                origins[:, k] = coordinate
                names[k] += f" − {name}"
                break
    return MeanActions(matrix, origins, names)


def _comparable_coordinates(subject: Subject, points: Array) -> dict[str, Array]:
    """The coordinates (S,) of the state that an action might choose anew, by their names.

    A Discrete action can choose one that has a value for each action. It does so by the index of
    that value, so the indices are returned.
    """
    coordinates = {}
    for column, coordinate in enumerate(points.T):
        name = axis_name(subject.states, column)
        values, indices = np.unique(coordinate, return_inverse=True)
        if len(values) < _LEAST_VALUES:
            continue
        if subject.actions.kind != "Discrete":
            coordinates[name] = coordinate
        elif len(values) == subject.actions.size:
            coordinates[f"index of {name}"] = indices
    return coordinates
