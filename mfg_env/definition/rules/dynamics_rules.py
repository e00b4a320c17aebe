"""The rules of a game with continuous states.

``dynamics`` moves the Box coordinates, and ``transition`` gives the law of each Discrete part.
Given the state and the action, the noise and those parts are all independent.
"""

from collections.abc import Callable, Mapping
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from mfg_env.basics.checks import Array, probabilities, real_array
from mfg_env.definition.rules.callback_rules import (
    Callback,
    CallbackRules,
    FrozenCallbacks,
)
from mfg_env.definition.rules.callbacks import UNUSABLE, ShapeAlone, check_signature
from mfg_env.definition.spaces.axes import reflected
from mfg_env.definition.spaces.box_states import BoxStates
from mfg_env.definition.spaces.measures import Measure, trusted_measure
from mfg_env.definition.spaces.noise import Noise
from mfg_env.definition.spaces.sampling import pick

#: The quadrature nodes for each coordinate of the noise with which ``outcome`` approximates the law
#: of the next state. The entries are for a noise in 1, 2, 3 and more dimensions.
_OUTCOME_NODES = (64, 6, 4, 2)


class FrozenDynamics(FrozenCallbacks):
    """A game with continuous states, at one mean field."""

    rules: "DynamicsRules"

    def shifted(self, states: Array, actions: Array, noise: Array) -> Array:
        """The states (n, d) after ``dynamics`` and any reflection. Other walls may be crossed.

        Discrete parts keep their values.
        """
        moved = self.unreflected(states, actions, noise)
        if not self.rules.reflecting:
            return moved
        moved = moved.copy()
        box = self.rules.states
        for axis in self.rules.reflecting:
            moved[:, axis] = reflected(moved[:, axis], box.low[axis], box.high[axis])
        return moved

    def unreflected(self, states: Array, actions: Array, noise: Array) -> Array:
        """The checked states (n, d) that ``dynamics`` returns, as if there were no walls."""
        rules = self.rules
        if rules.dynamics is None:
            return states.copy()
        given = self.call(rules.dynamics, states, actions, noise.copy())
        if rules.states.layout.names:
            moved = states.copy()
            for name, part in _parts("dynamics", given, rules.box_parts).items():
                columns = moved[:, rules.box_parts[name]]
                columns[:] = self._checked(f"dynamics[{name!r}]", part, columns.shape, flat=True)
        else:
            moved = self._checked("dynamics", given, states.shape, flat=False)
        self.require_finite("dynamics", moved, states, actions)
        return moved

    def _checked(self, name: str, given: Any, shape: tuple[int, ...], flat: bool) -> Array:
        """A callback's result as an array of ``shape``. If ``flat``, (n,) may stand for (n, 1)."""
        array = real_array(name, self.rules.note_precision("transition", given))
        if array.shape != shape and not (flat and (*array.shape, 1) == shape):
            raise ValueError(
                f"{name} returned shape {array.shape}; expected {shape}, one row a player. "
                "Discrete actions and parts have shape (n,): write a[:, None] to combine them "
                "with a Box."
            )
        return array.reshape(shape)

    def chances(self, states: Array, actions: Array) -> dict[int, Array]:
        """For each Discrete part with L values, the law (n, L) of its next value.

        The keys are the parts' columns in the array of states.
        """
        if self.rules.transition is None:
            return {}
        given = self.call(self.rules.transition, states, actions)
        return self._checked_chances(
            given, len(states), lambda player: f"state {states[player]}, action {actions[player]}"
        )

    @cached_property
    def exogenous_chances(self) -> dict[int, Array] | None:
        """``chances`` with a row for each combination of the Discrete parts, if only those matter.

        The result is None if ``transition`` reads the action or a Box part. It gets placeholders
        for those, which raise an error on any use.
        """
        rules = self.rules
        if rules.transition is None:
            return {}
        levels = np.indices([*rules.states.layout.levels.values()], dtype=np.int64)
        n = levels[0].size
        parts: dict[str, Any] = dict(zip(rules.discrete_parts, levels.reshape(-1, n), strict=True))
        for name, columns in rules.box_parts.items():
            parts[name] = ShapeAlone(n, columns.stop - columns.start)
        actions = UNUSABLE
        if not rules.actions.part_names:
            actions = ShapeAlone(n, *rules.actions.space.shape)
        try:
            return self._checked_chances(rules.transition(parts, actions, self._aggregate), n, str)
        except Exception:
            return None

    def _checked_chances(
        self, given: Any, n: int, describe: Callable[[int], str]
    ) -> dict[int, Array]:
        """Check what ``transition`` returned for n players, whom ``describe`` names in errors."""
        rules = self.rules
        laws = {}
        for name, part in _parts("transition", given, rules.discrete_parts).items():
            column = rules.discrete_parts[name]
            title = f"transition[{name!r}]"
            shape = n, rules.states.layout.levels[column]
            laws[column] = probabilities(
                title,
                self._checked(title, part, shape, flat=False),
                describe,
                rules.precision["transition"],
            )
        return laws

    def moves(self, states: Array, actions: Array, noise: Array) -> Array:
        """The next states (n, d), which may lie outside the box.

        The first columns of ``noise`` go to ``dynamics``, and the others draw the Discrete parts.
        """
        k = self.rules.noise_law.dimension
        moved = self.shifted(states, actions, noise[:, :k])
        for index, (column, laws) in enumerate(self.chances(states, actions).items(), k):
            moved[:, column] = pick(laws, noise[:, index])
        return moved

    def landed(self, moves: Array, noise: Array) -> Array:
        return self.rules.states.clip(moves)


def _parts(callback: str, given: Any, wanted: Mapping[str, Any]) -> dict[str, Any]:
    """Check that a callback returned a dict with the keys of ``wanted``, and order it alike."""
    if not isinstance(given, Mapping) or set(given) != set(wanted):
        received = f"the keys {list(given)}" if isinstance(given, Mapping) else type(given).__name__
        raise ValueError(
            f"{callback} must return a dict with the keys {list(wanted)}, got {received}. dynamics "
            "gives the next value of each Box part, even one that stays, and transition the "
            "probabilities of each Discrete part."
        )
    return {name: given[name] for name in wanted}


class DynamicsRules(CallbackRules):
    """The rules for Box states, or for named parts of which some may be Discrete.

    An array of noise has a column for each coordinate of the user's noise, and then a column of
    uniform random numbers for each Discrete part.
    """

    move_name = "dynamics"
    states: BoxStates

    def move_by(self, dynamics: Any, noise: object, transition: Any) -> None:
        """Check and store the arguments of ``ContinuousGame`` that move the players."""
        layout = self.states.layout
        places = layout.parts.items()
        #: The columns of each Box part in an array of states.
        self.box_parts = {name: place for name, place in places if isinstance(place, slice)}
        #: The column of each Discrete part.
        self.discrete_parts = {name: place for name, place in places if isinstance(place, int)}
        dynamics_fits = callable(dynamics) if len(layout.continuous) else dynamics is None
        transition_fits = callable(transition) if self.discrete_parts else transition is None
        if not (dynamics_fits and transition_fits):
            raise TypeError(
                "Box states need dynamics(x, a, mu, noise), and no transition. In a Dict, Box "
                "parts need dynamics, and Discrete parts need transition(x, a, mu)."
            )
        if dynamics is not None:
            check_signature("dynamics", dynamics, "x", "a", "mu", "noise")
        if transition is not None:
            check_signature("transition", transition, "x", "a", "mu")
        self.dynamics: Callback | None = dynamics
        self.transition: Callback | None = transition
        self.noise_law = Noise(noise)
        self.noise_dimension = self.noise_law.dimension + len(self.discrete_parts)

    def stay_put(self) -> None:
        def transition(states: Any, actions: Array, aggregate: Any) -> dict[str, Array]:
            counts = {
                name: int(self.states.high[at]) + 1 for name, at in self.discrete_parts.items()
            }
            return {name: np.eye(count)[states[name]] for name, count in counts.items()}

        self.dynamics = None
        self.transition = transition if self.discrete_parts else None

    def freeze(self, mean_field: Measure) -> FrozenDynamics:
        return FrozenDynamics(self, mean_field)

    def noise(self, n: int, rng: np.random.Generator) -> Array:
        drawn = self.noise_law.sample(n, rng)
        if not self.discrete_parts:
            return drawn
        return np.hstack([drawn, rng.random((n, len(self.discrete_parts)))])

    def noise_at(self, levels: Array) -> Array:
        k = self.noise_law.dimension
        return np.hstack([self.noise_law.quantiles(levels[:, :k]), levels[:, k:]])

    def fingerprint(self, initial: Measure | None, rng: np.random.Generator) -> list[Array]:
        # The keys of saved studies depend on the bounds as the Box stores them, rounding included,
        # and on equal weights for the points of the uniform law.
        stored = copy(self)
        box = self.states.space
        if isinstance(box, Box):
            exact = Box(box.low.astype(float), box.high.astype(float), dtype=np.float64)
            stored.states = BoxStates(exact, self.states.layout.periodic)
        initial = initial or Measure(stored.states.uniform_law().points)
        parts = CallbackRules.fingerprint(stored, initial, rng)
        return [*parts, np.array(self.reflecting)] if self.reflecting else parts

    def by_noise_dimension(self, counts: tuple[int, ...]) -> int:
        """The entry of ``counts`` for the dimension of this game's noise.

        The entries are for 1, 2, … dimensions, and the last one also serves for any higher
        dimension.
        """
        return counts[min(self.noise_law.dimension, len(counts)) - 1]

    @cached_property
    def _coarse_quadrature(self) -> tuple[Array, Array]:
        """The nodes and the weights of the quadrature over the noise that ``outcome`` uses."""
        return self.noise_law.quadrature(self.by_noise_dimension(_OUTCOME_NODES))

    def outcome(self, state: Any, action: Any, mean_field: Measure) -> tuple[float, Measure]:
        noise, mass = self._coarse_quadrature
        frozen = self.freeze(mean_field)
        states = np.array([state] * len(mass))
        actions = frozen.substituted(states, np.array([action] * len(mass)))
        points = self.states.clip(frozen.shifted(states, actions, noise))
        # Take the product of that law with the independent law of each Discrete part.
        for column, laws in frozen.chances(states[:1], actions[:1]).items():
            points = points.repeat(laws.shape[1], axis=0)
            points[:, column] = np.tile(np.arange(laws.shape[1]), len(mass))
            mass = np.outer(mass, laws[0]).ravel()
        return float(frozen.costs(states, actions)[0]), trusted_measure(points, mass)
