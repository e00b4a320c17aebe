"""A family of smooth systems in t, trivial at t = 1, whose limit t = 0 is an equilibrium.

With costs in units of their scale, at each step n:

    s_n = (1 − t) c_n(μ_n) + β P_n(μ_n) V_{n+1} − V_n      regret
    Σ_a π_n(a | x) = 1,    π · s = t · prior               policy
    μ_{n+1} = μ_n P_n^π                                    flow

π and s are functions of y = π − s, as in the stationary ``homotopy``. Only y is an unknown: a
forward pass gives the flow, which therefore is always a policy's own, and a backward pass V.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np

from agents.models.base import Model
from agents.models.horizon import HorizonModel, Passage
from agents.planning.auto.homotopy import FORBIDDEN, Change, split
from mfg_env.definition.checks import Array
from mfg_env.definition.choices import Choice


@dataclass(frozen=True)
class Family:
    """One family of systems. ``prior`` is positive, with a row a node."""

    model: HorizonModel
    prior: Array
    temperature: float = 0.0

    @classmethod
    def uniform(cls, model: Model, temperature: float) -> Self:
        """The family that favours no action."""
        prior = np.full((model.n_states, model.n_actions), 1 / model.n_actions)
        return cls(cast(HorizonModel, model), prior, temperature)

    def choice(self, y: Array, smoothing: float, rows: slice = slice(None)) -> Choice:
        """The policy of the y of some nodes."""
        weights = split(y, smoothing, self.prior[rows], self.temperature)[0]
        return Choice(weights / weights.sum(axis=1, keepdims=True))

    def beginning(self) -> "Point":
        """The one solution at t = 1, where costs do not count and only forbidden actions do."""
        weights = np.ones(self.prior.shape) if self.temperature else self.prior
        allowed = np.isfinite(Point(self, weights, 1.0).passage.mdp.cost)
        total = (weights * allowed).sum(axis=1, keepdims=True)
        regret = (self.temperature + 1) * np.log(total) if self.temperature else total
        return Point(self, np.where(allowed, weights / total - regret, -FORBIDDEN), 1.0)


class Demand(NamedTuple):
    """A right-hand side. For the change dπ of the normalised policy it asks that

    ds = source + dQ − dV = slack − dπ / ratio,    dy = dπ − surplus − ds
    """

    source: Array
    slack: Array
    surplus: Array

    def plus(self, other: "Demand", factor: float) -> "Demand":
        """This one, and ``factor`` times the other."""
        return Demand(
            self.source + factor * other.source,
            self.slack + factor * other.slack,
            self.surplus + factor * other.surplus,
        )


#: Gives a step's dπ and dQ − dV, from its number and the law that its players really have.
Feedback = Callable[[int, Array], tuple[Array, Array]]


class Point:
    """y at one t, which need not solve the system. All tables have a row a node."""

    def __init__(
        self, family: Family, y: Array, smoothing: float, passage: Passage | None = None
    ) -> None:
        self.family, self.smoothing, model = family, smoothing, family.model
        #: The forward pass under the policy of y.
        self.passage = passage or model.passage(
            model.following(family.choice(y, smoothing)), model.generic
        )
        self.policy, self.mu = self.passage.choice.weights, model.law(self.passage.field)
        self.allowed = np.isfinite(self.passage.mdp.cost)
        cost = model.layers(np.where(self.allowed, self.passage.mdp.cost, np.inf))
        level = cost.min(axis=(1, 2), keepdims=True)
        self._cost = np.where(self.allowed, (cost - level).reshape(y.shape) / model.scale, 0)
        self.y = np.where(self.allowed, np.where(y < -FORBIDDEN / 2, -1, y), -FORBIDDEN)
        self._weights, regret, ratio = self._split(self.y)
        self.regret, self._undamped = regret * self.allowed, ratio * self.allowed
        self.damp(np.zeros(y.shape))

    def damp(self, damping: Array) -> None:
        """From now on, linear systems charge ``damping`` · dπ on top of dQ."""
        self._damping = damping
        #: −dπ/ds, less what the damping holds back.
        self.ratio = self._undamped / (1 + damping * self._undamped)

    def _split(self, y: Array) -> tuple[Array, Array, Array]:
        return split(y, self.smoothing, self.family.prior, self.family.temperature)

    @cached_property
    def _backward(self) -> tuple[Array, Array]:
        """V, and the error of the first equation, whose mean under π is 0."""
        layers = self.family.model.layers
        errors = (1 - self.smoothing) * self._cost - self.regret
        values = np.zeros(layers(self.mu).shape)
        each = zip(self.passage.mdp.layers, layers(errors), layers(self.policy), strict=True)
        ahead = values[-1]
        for step, (mdp, error, policy) in reversed(list(enumerate(each))):
            error += mdp.kernel.expect(mdp.discount * ahead).reshape(error.shape)
            values[step] = ahead = (policy * error).sum(axis=1)
            error -= ahead[:, None]
        return values, errors * self.allowed

    @property
    def values(self) -> Array:
        """V, (T + 1, S)."""
        return self._backward[0]

    def residual(self) -> Demand:
        """What Newton's method must make up for."""
        surplus = self.policy * (self._weights.sum(axis=1, keepdims=True) - 1)
        slack = surplus / np.where(self._undamped > 0, self._undamped, np.inf)
        return Demand(self._backward[1], slack, surplus)

    def errors(self) -> Array:
        """The largest residual at each step, (T + 1,). That of an unplayed action hardly counts."""
        source, slack, _ = self.residual()
        errors = np.abs(slack - source) * self._undamped / (1 + self._undamped)
        return np.asarray(self.family.model.layers(errors).max(axis=(1, 2)))

    def drift(self) -> Demand:
        """The same for a unit change of log t."""
        t = self.smoothing
        return Demand(
            -t * self._cost, self.regret * t / (self.family.temperature + t), np.zeros(self.y.shape)
        )

    def change(self, demand: Demand, policy: Array, ahead: Array, mu: Array) -> Change:
        """The solution of the linear system, from its dπ, its dQ − dV and its dμ."""
        return Change(
            self.dy(demand, policy, ahead, slice(None)), policy, np.empty(0), np.empty(0), mu
        )

    def dy(self, demand: Demand, policy: Array, ahead: Array, rows: slice) -> Array:
        """That of some nodes, from their dπ and their dQ − dV."""
        regret = demand.source[rows] + ahead + self._damping[rows] * policy
        return np.asarray((policy - demand.surplus[rows] - regret) * self.allowed[rows])

    def moved(self, change: Change, smoothing: float) -> "Point":
        return Point(self.family, self.y + change.y, smoothing)

    def size(self, change: Change) -> float:
        """How large a change is beside the distance to where the system bends."""
        room = self._weights + np.abs(self.regret)
        return float(np.abs(change.y[self.allowed] / room[self.allowed]).max())

    def sharpened(self, y: Array) -> Choice:
        """The policy of some y at t = 0."""
        weights = split(y, 0.0, self.family.prior, self.family.temperature)[0]
        weights = np.where(weights.any(axis=1, keepdims=True), weights, self.policy)
        return Choice(weights / weights.sum(axis=1, keepdims=True))
