"""The direct effect of a change of the mean field on one stage's Q and outflow, as a linear map.

The change φ is that of the stage's coordinates, each multiplied by its entry in ``units``.
"""

from typing import Protocol

import numpy as np

from agents.linearise.coordinates import Coordinates, coordinates_for
from agents.linearise.stage_jacobians import StageAtPoint, StageJacobian, quotient
from mfg_env.basics.checks import Array, dense


class DirectEffect(Protocol):
    """The derivative of one stage's outputs in k ``coordinates``, which need not be stored."""

    coordinates: Coordinates
    #: The φ (k,) that stands for a change of each coordinate by 1.
    units: Array
    #: Whether each entry of φ is about as large as its effect.
    is_in_units_of_q: bool

    def add(self, phi: Array, q: Array) -> Array | float:
        """Add the change of Q to the table ``q`` (A, S), and return that of the outflow, (S,)."""


def effect_of(jacobian: StageJacobian) -> DirectEffect:
    """The effect that a stored Jacobian has, with no call of the game.

    Each coordinate is measured by its largest effect. The mass of a nearly empty state then counts
    for little under a cost that is linear in μ, and as much as any other under the cost log μ.
    """
    return _ByOwnMass(jacobian) if jacobian.coordinates.is_local else _ByMatrix(jacobian)


class _ByOwnMass:
    """The effect in a stage where each state's mass changes only that state's costs."""

    is_in_units_of_q = True

    def __init__(self, jacobian: StageJacobian) -> None:
        self.coordinates = jacobian.coordinates
        n, width = self.coordinates.policy.shape
        row_sums = jacobian.matrix @ np.ones(n)
        slopes = np.ascontiguousarray(row_sums[:-n].reshape(n, width).T)
        largest = np.abs(slopes).max(axis=0)
        self.units = quotient(largest, self.coordinates.sizes)
        self._slopes = quotient(slopes, largest)

    def add(self, phi: Array, q: Array) -> float:
        q += self._slopes * phi
        return 0.0


class _ByMatrix:
    """The effect in a stage with a few coordinates, whose Jacobian is dense."""

    is_in_units_of_q = True

    def __init__(self, jacobian: StageJacobian) -> None:
        self.coordinates = jacobian.coordinates
        matrix = dense(jacobian.matrix)
        largest = np.abs(matrix).max(axis=0)
        self.units = quotient(largest, self.coordinates.sizes)
        self._matrix = quotient(matrix, largest)

    def add(self, phi: Array, q: Array) -> Array:
        return _added(self._matrix @ phi, q)


class ByDifferences:
    """The effect from one call of the game for each φ, for stages with too many coordinates."""

    is_in_units_of_q = False

    def __init__(self, stage: StageAtPoint) -> None:
        self._stage = stage
        self.coordinates = stage.coordinates(coordinates_for(stage.model)[-1])
        self.units = np.ones(len(self.coordinates.sizes))

    def add(self, phi: Array, q: Array) -> Array | float:
        if not phi.any():
            return 0.0
        length = self._stage.length * (self.coordinates.sizes.sum() or 1) / np.abs(phi).sum()
        outputs = self._stage.difference(self.coordinates.nudged(length * phi)) / length
        return _added(outputs, q)


def _added(outputs: Array, q: Array) -> Array:
    """Add the first S·A of a stage's ``outputs`` to ``q`` (A, S), and return the outflow (S,)."""
    q += outputs[: q.size].reshape(q.T.shape).T
    return outputs[q.size :]
