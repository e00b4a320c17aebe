"""Coordinates of the mean field, in which one stage's costs and kernel are differentiated.

A finite-difference Jacobian takes one call of the game for each coordinate, so it pays to use as
few as the game allows. Every coordinate is a linear function of the joint law L (S, A) of states
and actions. A ``field`` is the law μ of the states, followed by any aggregate or prices that the
game's callbacks get.
"""

from abc import ABC, abstractmethod

import numpy as np

from agents.models.base import Model
from mfg_env.basics.checks import Array, Matrix
from mfg_env.definition.rules.couplings import ByPrices
from mfg_env.definition.spaces.action_distributions import ActionDistribution

#: With more states than this, it is worth testing whether the game depends on a few moments only.
_MANY_STATES = 30
#: Two moments count as one if their correlation is within this of 1.
_COLLINEAR = 1e-6


class Coordinates(ABC):
    """k coordinates of the mean field, around one ``field`` and ``policy`` (S, A) of a stage."""

    #: Whether the coordinates are the masses μ(x) of the states.
    of_states = False
    #: Whether each coordinate affects only the costs of its own state, so that one call of the game
    #: gives the derivatives in all of them.
    is_local = False
    #: The scale (k,) of each coordinate. Finite-difference steps and Jacobians are relative to it.
    sizes: Array

    def __init__(self, model: Model, field: Array, policy: Array) -> None:
        self.model = model
        self.field = field
        self.policy = policy
        self.law = model.law(field)
        #: The joint law L, (S, A).
        self.pairs = self.law[:, None] * policy

    @abstractmethod
    def read(self, pairs: Array) -> Array:
        """The change (k,) of the coordinates when L changes by ``pairs`` (S, A)."""

    @abstractmethod
    def nudged(self, change: Array) -> Array:
        """The field after a small change (k,) of the coordinates."""

    def reader(self) -> Matrix:
        """The matrix (k, S·A) of ``read``. It has no rows if the coordinates are ``of_states``."""
        return np.empty((0, self.policy.size))

    def in_seen(self, gradient: Array) -> Array:
        """A gradient (k,) in these coordinates, as one in what the game's callbacks see."""
        return gradient


def _nudged_law(law: Array, change: Array) -> Array:
    """The normalised law after a change, which may take at most half of each entry's mass."""
    moved = np.maximum(law + change, law / 2)
    return np.asarray(moved / moved.sum())


class StateMasses(Coordinates):
    """The mass μ(x) of each state."""

    of_states = True

    def __init__(self, model: Model, field: Array, policy: Array) -> None:
        super().__init__(model, field, policy)
        self.sizes = self.law

    def read(self, pairs: Array) -> Array:
        return np.asarray(pairs.sum(axis=1))

    def nudged(self, change: Array) -> Array:
        return self.model.field(_nudged_law(self.law, change), ActionDistribution(self.policy))


class OwnStateMass(StateMasses):
    """The mass μ(x) of each state, for a game in which it affects only the costs of state x.

    A nudged μ is not normalised, since that would change the masses of the other states.
    """

    is_local = True

    def nudged(self, change: Array) -> Array:
        return self.model.field(self.law + change, ActionDistribution(self.policy))


class PairMasses(Coordinates):
    """The mass L(x, a) of each state-action pair."""

    def __init__(self, model: Model, field: Array, policy: Array) -> None:
        super().__init__(model, field, policy)
        self.sizes = self.pairs.ravel()

    def read(self, pairs: Array) -> Array:
        return pairs.ravel()

    def nudged(self, change: Array) -> Array:
        pairs = _nudged_law(self.sizes, change)
        return np.append(pairs.reshape(self.policy.shape).sum(axis=1), pairs)

    def reader(self) -> Matrix:
        return np.eye(self.policy.size)


class DeclaredAverages(Coordinates):
    """The population averages through which the game declares that its players interact."""

    def __init__(self, model: Model, field: Array, policy: Array) -> None:
        super().__init__(model, field, policy)
        states = model.nodes.states.repeat(policy.shape[1], axis=0)
        actions = np.concatenate(model.lattice(field))
        self._table = model.rules.coupling.statistics(states, actions, model.measure(field)).T
        self._means = self.read(self.pairs)
        self.sizes = np.abs(self._table) @ self.pairs.ravel()

    def read(self, pairs: Array) -> Array:
        return np.asarray(self._table @ pairs.ravel())

    def nudged(self, change: Array) -> Array:
        return np.append(self.law, self._means + change)

    def reader(self) -> Matrix:
        return self._table


class Moments(Coordinates):
    """The mean and the variance of each component of the state, for a game that sees only those.

    The change of each moment is measured in standard deviations, under μ, of the quantity that it
    averages.
    """

    def __init__(self, model: Model, field: Array, policy: Array) -> None:
        super().__init__(model, field, policy)
        centred = model.nodes.points - self.law @ model.nodes.points
        features = np.hstack([centred, centred**2 - self.law @ centred**2])
        spreads = np.sqrt(self.law @ features**2)
        self._features = features / np.where(spreads > 0, spreads, np.inf)
        self.sizes = np.where(spreads > 0, 1.0, 0.0)
        tilts = self.law[:, None] * self._features
        #: Column j of this matrix (S, k) is a change of μ that moves only coordinate j, by 1.
        self._tilts = tilts @ np.linalg.pinv(self._features.T @ tilts, rcond=_COLLINEAR)

    def read(self, pairs: Array) -> Array:
        return np.asarray(pairs.sum(axis=1) @ self._features)

    def nudged(self, change: Array) -> Array:
        law = _nudged_law(self.law, self._tilts @ change)
        return self.model.field(law, ActionDistribution(self.policy))

    def reader(self) -> Matrix:
        return self._features.T.repeat(self.policy.shape[1], axis=1)

    def in_seen(self, gradient: Array) -> Array:
        return np.asarray(self._features @ gradient)


class NoCoordinates(Coordinates):
    """No coordinates at all, for a game that sees only prices, which are held fixed."""

    sizes = np.empty(0)

    def read(self, pairs: Array) -> Array:
        return self.sizes

    def nudged(self, change: Array) -> Array:
        return self.field


def coordinates_for(model: Model) -> list[type[Coordinates]]:
    """The kinds of coordinates that may suffice for a stage's model, the cheapest first.

    The last kind always suffices. The caller must test the others.
    """
    coupling = model.rules.coupling
    has_moments = model.rules.states.located and model.n_states > _MANY_STATES
    of_states: list[type[Coordinates]] = (
        [OwnStateMass, Moments, StateMasses] if has_moments else [OwnStateMass, StateMasses]
    )
    if coupling.shape is None:
        return of_states
    if len(coupling.shape) == 2:
        return [*of_states, PairMasses]
    return [NoCoordinates if isinstance(coupling, ByPrices) else DeclaredAverages]
