"""Couplings: how the population enters a player's costs and transitions.

The aggregate is what a game's callbacks get of the population: the law of states, k averages, the
joint law of states and actions, or prices. A ``Coupling`` computes it.

Where the aggregate depends on actions or is a price, the law of states does not determine it. A
mean field then carries both, either as a ``MeanFieldState`` or as a vector of the law's weights
followed by the flattened aggregate. A law without an aggregate stands for players who have not
acted yet: they count as taking all Discrete actions equally often, or the middle of a Box. Such a
law serves to ask which actions are allowed, and to probe a game.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from typing import Any, ClassVar, Self

import numpy as np

from mfg_env.basics.checks import SUM_ROUNDING, Array, is_solution, probabilities, real_array
from mfg_env.definition.rules.callbacks import Date
from mfg_env.definition.rules.player_functions import PlayerFunction
from mfg_env.definition.spaces.action_distributions import ActionDistribution
from mfg_env.definition.spaces.actions import Actions
from mfg_env.definition.spaces.labelled import ordered_array
from mfg_env.definition.spaces.measures import MeanFieldState, Measure, with_aggregate
from mfg_env.definition.spaces.states import States

#: Gives k numbers (n, k) for n states and their actions.
_Statistics = Callable[[Array, Any], Array]


class _ChosenField(MeanFieldState):
    """A mean field whose aggregate a user chose, so that it need not be that of the law."""


class Coupling(ABC):
    """Computes the aggregate, and reads the mean fields that users give.

    There is one subclass for each kind of aggregate.
    """

    #: Whether the players' actions enter the aggregate.
    has_actions: ClassVar[bool] = False
    #: Whether the aggregate is prices, be they free to clear a market or held fixed.
    has_prices: ClassVar[bool] = False
    #: Whether the aggregate is the joint law of states and actions, from which μ can be read.
    has_law: ClassVar[bool] = False
    #: The shape of the aggregate; None if that is the law of states itself.
    shape: tuple[int, ...] | None = None

    @property
    def market(self) -> "ByPrices | None":
        """This coupling, if its aggregate is prices that must clear a market; otherwise None."""
        return None

    @property
    def exists_at_the_end(self) -> bool:
        """Whether there is an aggregate at a horizon's last stage, where nobody acts or trades."""
        return not (self.has_actions or self.has_prices)

    @property
    def kind(self) -> str:
        """The kind of interaction, as errors and the manual name it: "state", "action" or "price".

        Prices that are held fixed count as "state".
        """
        if self.market:
            return "price"
        return "action" if self.has_actions else "state"

    def __init__(self, states: States, actions: Actions) -> None:
        self.states = states
        self.actions = actions

    def at_step(self, date: Date) -> Self:
        """The coupling at a step of a horizon. It differs if the user's function takes the step."""
        other = copy(self)
        for name, value in vars(self).items():
            if isinstance(value, PlayerFunction):
                setattr(other, name, value.at_step(date))
        return other

    @abstractmethod
    def aggregate(self, law: Measure) -> Any:
        """The aggregate that callbacks get at the mean field ``law``."""

    def of_vector(self, vector: Array) -> Array:
        """The aggregate as a new array, for a mean field on finitely many states.

        ``vector`` holds the weights (S,) of the states, which may be followed by the flattened
        aggregate.
        """
        return vector.copy()

    def action_aggregate(
        self, states: Array, weights: Array, choice: ActionDistribution | None
    ) -> Array:
        """The flattened aggregate of a population that acts by ``choice``.

        The population has the masses ``weights`` (n,) on ``states``, and ``choice`` has an action
        distribution for each of those states. None stands for players who have not acted yet. The
        result is empty if actions do not enter the aggregate.
        """
        return np.empty(0)

    def of_pairs(self, states: Array, actions: Array, weights: Array) -> Array:
        """The aggregate of n weighted state-action pairs; empty if actions do not enter it."""
        return np.empty(0)

    def field_after_acting(
        self, law: Measure, states: Array, actions: Array, weights: Array
    ) -> Measure:
        """The mean field of a population with the law of states ``law``, once it has acted.

        ``weights`` (n,) are the masses of the pairs of ``states`` and ``actions``.
        """
        return law

    def field(self, value: Any, start: Measure) -> Measure:
        """Check the law or the aggregate that a user gave, and return it as a mean field.

        If ``value`` is an aggregate that holds no law of states, ``start`` serves as the law.
        """
        return with_aggregate(self.states.measure(value), None)

    def field_at(self, value: object, start: Measure) -> MeanFieldState:
        """The mean field with an aggregate that a user gave.

        The law of states is ``start``, unless the aggregate is the joint law of states and actions.
        """
        raise TypeError("This game's callbacks get the law of states, and no aggregate.")

    def is_aggregate(self, value: Any) -> bool:
        """Whether a user gave an aggregate alone, without a law of states."""
        if self.shape is None or isinstance(value, Measure) or is_solution(value):
            return False
        return (np.shape(value) or (1,)) == self.shape

    def is_law(self, value: Any) -> bool:
        """Whether an array could be the weights of the states."""
        if self.states.kind != "Discrete" or np.shape(value) != (self.states.size,):
            return False
        numbers = real_array("mean_field", value)
        return bool(numbers.min() >= 0 and abs(numbers.sum() - 1) <= SUM_ROUNDING)

    def require_one_reading(self, value: Any) -> None:
        """Refuse an array that fits both a law of states and the aggregate, if those differ."""
        if not (self.is_aggregate(value) and self.is_law(value)):
            return
        numbers = real_array("mean_field", value)
        if self.kind == "state" and np.allclose(self.of_vector(numbers), numbers):
            return
        as_aggregate = ""
        if self.kind != "state":
            as_aggregate = " Pass an aggregate as MeanFieldEnv(game, aggregate).mean_field."
        raise ValueError(
            f"{numbers} may be a law of states or its averages, as this game has as many of each. "
            "Pass a law as a Measure, such as solution.mean_field or "
            f"Measure(game.initial.points, weights).{as_aggregate}"
        )

    def statistics(self, states: Array, actions: Array, field: Measure) -> Array:
        """Each of n players' contribution (n, k) to the k averages, or to the k excess demands.

        Prices are read from the mean field ``field``. If the aggregate is a whole law, k is 0.
        """
        return np.empty((len(states), 0))

    def priced(self, rates: Array, nodes: Array, states: Array, actions: Array) -> Array:
        """The change (n,) of ``rates`` · aggregate for a unit of mass on each of n pairs.

        This is the transpose of the map from the law of pairs to the flattened aggregate. ``nodes``
        (n,) are the numbers of the ``states`` among those that the law lives on.
        """
        return np.asarray(rates[nodes])

    def fingerprint(self, states: Array, actions: Array) -> list[Array]:
        """The coupling's part of a game's fingerprint, at these states and actions.

        It tells apart games whose callbacks agree at the initial aggregate.
        """
        return []

    def require_players(self) -> None:
        """Refuse a game that has no form with N players."""
        if self.market:
            raise ValueError(
                "A price that clears the market has no N-player form, as nothing sets it among N "
                "players. Hold it fixed: build the game with Prices(..., low=p, high=p), for "
                "p = solution.aggregate."
            )


class ByLaw(Coupling):
    """The default coupling, whose aggregate is the law of states itself."""

    def aggregate(self, law: Measure) -> Measure:
        return self.states.for_callbacks(law)


class _ByArray(Coupling):
    """A coupling whose aggregate is an array of a fixed shape."""

    shape: tuple[int, ...]

    @abstractmethod
    def _mean(self, states: Array, weights: Array, choice: ActionDistribution | None) -> Array:
        """The aggregate of a population with ``weights`` on ``states`` that acts by ``choice``.

        A ``choice`` of None stands for players who have not acted yet.
        """

    def aggregate(self, law: Measure) -> Array:
        if isinstance(law, MeanFieldState):
            return np.array(law.aggregate).reshape(self.shape)
        return self._mean(self.states.atoms(law), law.weights, None)

    def of_vector(self, vector: Array) -> Array:
        n = self.states.size
        if len(vector) > n:
            return vector[n:].reshape(self.shape).copy()
        return self._mean(np.arange(n), vector, None)

    def field_at(self, value: object, start: Measure) -> MeanFieldState:
        aggregate = real_array("The aggregate", value).reshape(self.shape)
        if not np.isfinite(aggregate).all():
            raise ValueError(f"The aggregate must be finite, got {aggregate}.")
        return _ChosenField.of(start, aggregate)


class ByStateAverages(_ByArray):
    """A coupling through the population means of k functions of the state."""

    def __init__(self, states: States, actions: Actions, values: _Statistics, k: int) -> None:
        super().__init__(states, actions)
        self._values = values
        self.shape = (k,)

    def _mean(self, states: Array, weights: Array, choice: ActionDistribution | None) -> Array:
        return np.asarray(weights @ self._values(states, None))

    def statistics(self, states: Array, actions: Array, field: Measure) -> Array:
        return self._values(states, None)

    def priced(self, rates: Array, nodes: Array, states: Array, actions: Array) -> Array:
        return np.asarray(self._values(states, None) @ rates)

    def field(self, value: Any, start: Measure) -> Measure:
        if isinstance(value, _ChosenField) and value.aggregate.shape == self.shape:
            return _ChosenField.of(self.states.measure(value), value.aggregate)
        if not self.is_aggregate(value):
            return super().field(value, start)
        self.require_one_reading(value)
        if self.is_law(value):
            # Both readings give the same averages, and reading it as a law also gives the states.
            return super().field(value, start)
        return self.field_at(value, start)


class _ByActions(_ByArray):
    """A coupling whose aggregate depends on the players' actions."""

    has_actions = True

    def _mean(self, states: Array, weights: Array, choice: ActionDistribution | None) -> Array:
        choice = self.actions.neutral_policy(len(states)) if choice is None else choice
        return self.of_pairs(*_pairs(states, weights, choice))

    def field_after_acting(
        self, law: Measure, states: Array, actions: Array, weights: Array
    ) -> Measure:
        return with_aggregate(law, self.of_pairs(states, actions, weights))

    def action_aggregate(
        self, states: Array, weights: Array, choice: ActionDistribution | None
    ) -> Array:
        return self._mean(states, weights, choice).ravel()

    def field(self, value: Any, start: Measure) -> Measure:
        if isinstance(value, MeanFieldState) and value.aggregate.shape == self.shape:
            return with_aggregate(self.states.measure(value), value.aggregate)
        if not self.is_aggregate(value):
            raise ValueError(
                "This game depends on what players do, which a law of states does not say. Pass "
                f"its aggregate, of shape {self.shape}, or the mean_field of one of its solutions."
            )
        return self.field_at(value, start)


class ByPairAverages(_ByActions):
    """A coupling through the population means of k functions of the state and the action."""

    def __init__(self, states: States, actions: Actions, values: _Statistics, k: int) -> None:
        super().__init__(states, actions)
        self.values = values
        self.shape = (k,)

    def of_pairs(self, states: Array, actions: Array, weights: Array) -> Array:
        return np.asarray(weights @ self.values(states, actions))

    def statistics(self, states: Array, actions: Array, field: Measure) -> Array:
        return self.values(states, actions)

    def priced(self, rates: Array, nodes: Array, states: Array, actions: Array) -> Array:
        return np.asarray(self.values(states, actions) @ rates)


class ByPairLaw(_ByActions):
    """A coupling through the joint law (S, A) of finitely many states and actions."""

    has_law = True

    def __init__(self, states: States, actions: Actions) -> None:
        super().__init__(states, actions)
        self.shape = states.size, actions.size

    def of_pairs(self, states: Array, actions: Array, weights: Array) -> Array:
        n_states, n_actions = self.shape
        masses = np.bincount(states * n_actions + actions, weights, n_states * n_actions)
        return masses.reshape(n_states, n_actions)

    def priced(self, rates: Array, nodes: Array, states: Array, actions: Array) -> Array:
        return np.asarray(rates.reshape(self.shape)[states, actions])

    def field_at(self, value: object, start: Measure) -> MeanFieldState:
        law = ordered_array("The state-action law", value, self.states, self.actions)
        probabilities("The state-action law", law.reshape(-1))
        return MeanFieldState.of(self.states.measure(law.sum(axis=1)), law)


class ByPrices(_ByArray):
    """A coupling through k prices between ``low`` and ``high``, at which markets are to clear.

    The prices cannot be computed from a law and a policy, so a mean field has to carry them. If it
    carries none, the middle of their range is used.
    """

    has_prices = True

    def __init__(
        self, states: States, actions: Actions, excess: PlayerFunction, low: Array, high: Array
    ) -> None:
        super().__init__(states, actions)
        #: The excess demand (n, k) of n states and actions at some prices.
        self.excess = excess
        self.low = low
        self.high = high
        self.middle = (low + high) / 2
        self.shape = low.shape
        self._is_held = bool((low == high).all())

    @property
    def market(self) -> "ByPrices | None":
        return None if self._is_held else self

    def _mean(self, states: Array, weights: Array, choice: ActionDistribution | None) -> Array:
        return np.array(self.middle)

    def held_at(self, prices: Array) -> "ByPrices":
        """The coupling in which these prices are fixed."""
        return ByPrices(self.states, self.actions, self.excess, prices, prices)

    def mean_excess(
        self, states: Array, weights: Array, choice: ActionDistribution, prices: Array
    ) -> Array:
        """The population's mean excess demand and its mean absolute excess demand, stacked as
        (2, k).

        The population has the masses ``weights`` on ``states``, and acts by ``choice``.
        """
        pair_states, pair_actions, masses = _pairs(states, weights, choice)
        excess = self.excess(pair_states, pair_actions, prices)
        return np.stack([masses @ excess, masses @ np.abs(excess)])

    def statistics(self, states: Array, actions: Array, field: Measure) -> Array:
        return self.excess(states, actions, self.aggregate(field))

    def fingerprint(self, states: Array, actions: Array) -> list[Array]:
        return [self.low, self.high, self.excess(states, actions, self.middle)]

    def field(self, value: Any, start: Measure) -> Measure:
        if isinstance(value, MeanFieldState) and value.aggregate.shape == self.shape:
            return with_aggregate(self.states.measure(value), value.aggregate)
        if self.is_aggregate(value):
            return self.field_at(value, start)
        if self.market is None:
            return super().field(value, start)
        raise ValueError(
            "This game depends on its prices, which a law of states does not say. Pass them, of "
            f"shape {self.shape}, or the mean_field of one of its solutions."
        )


def _pairs(states: Array, weights: Array, choice: ActionDistribution) -> tuple[Array, Array, Array]:
    """The states, actions and masses of the pairs that have positive probability in ``choice``."""
    rows, columns = np.nonzero(choice.weights)
    actions = columns if choice.action_set is None else choice.action_set[rows, columns]
    return states[rows], actions, weights[rows] * choice.weights[rows, columns]
