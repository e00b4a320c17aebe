"""The fourth axis of a game: what its callbacks get to see of the population.

That is the aggregate. Where it depends on actions, a law of states does not settle it, so it goes
with the law: in a ``Field``, or in a vector behind the law's weights. A bare law then stands for
players who have not acted yet. It serves to ask which actions are allowed, and to probe a game.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from copy import copy
from typing import Any, ClassVar

import numpy as np

from mfg_env.definition.actions import Actions
from mfg_env.definition.callbacks import check_repeatable, check_signature
from mfg_env.definition.checks import SUM_ROUNDING, Array, is_solution, probabilities, real_array
from mfg_env.definition.choices import Choice
from mfg_env.definition.interactions import Averages, Prices, StateActionLaw, market_of, values_of
from mfg_env.definition.labelled import ordered_array
from mfg_env.definition.measures import Field, Measure, with_aggregate
from mfg_env.definition.states import States

#: Gives k numbers (n, k) for n states and their actions.
_Statistics = Callable[[Array, Any], Array]

#: Players on whom a function of (x, a) is tried. No other axis is likely to have this length.
_TRIAL_PLAYERS = 7


class _Chosen(Field):
    """A field whose aggregate a user chose, so that it need not be that of the law."""


class Coupling(ABC):
    """One implementation for each kind of aggregate."""

    #: Whether the players' actions enter the aggregate.
    has_actions: ClassVar[bool] = False
    #: The shape of the aggregate; None if that is the law of states itself.
    shape: tuple[int, ...] | None = None
    #: The market whose prices the aggregate is, if they are still to be found.
    market: "ByPrices | None" = None

    @property
    def kind(self) -> str:
        """The word for it in refusals and in the manual's tables."""
        if self.market:
            return "price"
        return "action" if self.has_actions else "state"

    def __init__(self, states: States, actions: Actions) -> None:
        self.states, self.actions = states, actions

    @abstractmethod
    def aggregate(self, law: Measure) -> Any:
        """What callbacks get."""

    def of_vector(self, vector: Array) -> Array:
        """The same as a new array, from the weights of finitely many states and what follows."""
        return vector.copy()

    def acted(self, states: Array, weights: Array, choice: Choice | None) -> Array:
        """What follows the ``weights`` (n,) of states in a vector, if their players choose so."""
        return np.empty(0)

    def of_pairs(self, states: Array, actions: Array, weights: Array) -> Array:
        """The aggregate of n states and actions with these weights, if actions enter it."""
        return np.empty(0)

    def among(self, law: Measure, states: Array, actions: Array, weights: Array) -> Measure:
        """The field of a population with this law, once its players have taken these actions."""
        return law

    def field(self, value: Any, start: Measure) -> Measure:
        """Check what a user gave to freeze a game at. ``start`` is the law if that gives none."""
        return self.states.measure(value)

    def statistics(self, states: Array, actions: Array, field: Measure) -> Array:
        """The numbers (n, k) of n players whose means make up the aggregate, if a few do."""
        return np.empty((len(states), 0))

    def fingerprint(self, states: Array, actions: Array) -> list[Array]:
        """Numbers that tell games apart whose callbacks agree at the first aggregate."""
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
    """The law of states."""

    def aggregate(self, law: Measure) -> Measure:
        return self.states.for_callbacks(law)


class _ByArray(Coupling):
    """An array that is linear in the law of states and actions."""

    shape: tuple[int, ...]

    @abstractmethod
    def _mean(self, states: Array, weights: Array, choice: Choice | None) -> Array:
        """The aggregate of players in these states, with these weights and choices."""

    def aggregate(self, law: Measure) -> Array:
        if isinstance(law, Field):
            return np.array(law.aggregate).reshape(self.shape)
        return self._mean(self.states.atoms(law), law.weights, None)

    def of_vector(self, vector: Array) -> Array:
        n = self.states.size
        if len(vector) > n:
            return vector[n:].reshape(self.shape).copy()
        return self._mean(np.arange(n), vector, None)

    def _has_its_shape(self, value: Any) -> bool:
        return not is_solution(value) and (np.shape(value) or (1,)) == self.shape

    def _given(self, value: object, start: Measure) -> Field:
        """The field of an aggregate that a user gave."""
        aggregate = real_array("The aggregate", value).reshape(self.shape)
        if not np.isfinite(aggregate).all():
            raise ValueError(f"The aggregate must be finite, got {aggregate}.")
        return _Chosen.of(start, aggregate)


class ByStateAverages(_ByArray):
    """The means of k functions of the state."""

    def __init__(self, states: States, actions: Actions, values: _Statistics, k: int) -> None:
        super().__init__(states, actions)
        self._values, self.shape = values, (k,)

    def _mean(self, states: Array, weights: Array, choice: Choice | None) -> Array:
        return np.asarray(weights @ self._values(states, None))

    def statistics(self, states: Array, actions: Array, field: Measure) -> Array:
        return self._values(states, None)

    def field(self, value: Any, start: Measure) -> Measure:
        if isinstance(value, _Chosen) and value.aggregate.shape == self.shape:
            return value
        if isinstance(value, Measure) or not self._has_its_shape(value):
            return with_aggregate(self.states.measure(value), None)
        field = self._given(value, start)
        means = field.aggregate
        is_law = self.states.kind == "Discrete" and len(means) == self.states.size
        is_law = is_law and means.min() >= 0 and abs(means.sum() - 1) <= SUM_ROUNDING
        if is_law and not np.allclose(self.of_vector(means), means):
            raise ValueError(
                f"{means} may be a law of states or its averages, as this game has as many of "
                "each. Pass a law as a Measure, such as solution.mean_field."
            )
        return field


class _ByActions(_ByArray):
    """An aggregate that the players' actions enter."""

    has_actions = True

    def _mean(self, states: Array, weights: Array, choice: Choice | None) -> Array:
        choice = self.actions.undecided(len(states)) if choice is None else choice
        return self.of_pairs(*_pairs(states, weights, choice))

    def among(self, law: Measure, states: Array, actions: Array, weights: Array) -> Measure:
        return with_aggregate(law, self.of_pairs(states, actions, weights))

    def acted(self, states: Array, weights: Array, choice: Choice | None) -> Array:
        return self._mean(states, weights, choice).ravel()

    def field(self, value: Any, start: Measure) -> Measure:
        if isinstance(value, Field) and value.aggregate.shape == self.shape:
            return with_aggregate(self.states.measure(value), value.aggregate)
        if isinstance(value, Measure) or not self._has_its_shape(value):
            raise ValueError(
                "This game depends on what players do, which a law of states does not say. Pass "
                f"its aggregate, of shape {self.shape}, or the mean_field of one of its solutions."
            )
        return self._given(value, start)


class ByPairAverages(_ByActions):
    """The means of k functions of the state and the action."""

    def __init__(self, states: States, actions: Actions, values: _Statistics, k: int) -> None:
        super().__init__(states, actions)
        self.values, self.shape = values, (k,)

    def of_pairs(self, states: Array, actions: Array, weights: Array) -> Array:
        return np.asarray(weights @ self.values(states, actions))

    def statistics(self, states: Array, actions: Array, field: Measure) -> Array:
        return self.values(states, actions)


class ByPairLaw(_ByActions):
    """The joint law of finitely many states and actions."""

    def __init__(self, states: States, actions: Actions) -> None:
        super().__init__(states, actions)
        self.shape = states.size, actions.size

    def of_pairs(self, states: Array, actions: Array, weights: Array) -> Array:
        n, width = self.shape
        return np.bincount(states * width + actions, weights, n * width).reshape(n, width)

    def _given(self, value: object, start: Measure) -> Field:
        law = ordered_array("The state-action law", value, self.states, self.actions)
        probabilities("The state-action law", law.reshape(-1))
        return Field.of(self.states.measure(law.sum(axis=1)), law)


class ByPrices(_ByArray):
    """Prices, which no law and no policy settles. Without any, the middle of their range stands."""

    def __init__(self, states: States, actions: Actions, prices: Prices) -> None:
        super().__init__(states, actions)
        function, self.low, self.high = market_of(prices)
        check_signature("Prices' function", function, "x", "a", "prices")
        self.shape, self.middle = self.low.shape, (self.low + self.high) / 2
        self.market = self if (self.low < self.high).any() else None
        #: The excess demand (n, k) of n states and actions at some prices.
        self.excess = _checked(function, states, len(self.low), "Prices' function")
        trial = (*_trial_pairs(states, actions), self.middle)
        with np.errstate(all="ignore"), suppress(_NotFinite):  # Bounds may rule these actions out.
            check_repeatable("Prices' function", self.excess(*trial), self.excess(*trial))

    def _mean(self, states: Array, weights: Array, choice: Choice | None) -> Array:
        return np.array(self.middle)

    def held_at(self, prices: Array) -> "ByPrices":
        """The coupling in which these prices are fixed."""
        held = copy(self)
        held.low = held.high = held.middle = prices
        held.market = None
        return held

    def mean_excess(self, states: Array, weights: Array, choice: Choice, prices: Array) -> Array:
        """(2, k): the mean excess demand of players with these weights, and its mean size."""
        *pairs, masses = _pairs(states, weights, choice)
        excess = self.excess(*pairs, prices)
        return np.stack([masses @ excess, masses @ np.abs(excess)])

    def statistics(self, states: Array, actions: Array, field: Measure) -> Array:
        return self.excess(states, actions, self.aggregate(field))

    def fingerprint(self, states: Array, actions: Array) -> list[Array]:
        return [self.low, self.high, self.excess(states, actions, self.middle)]

    def field(self, value: Any, start: Measure) -> Measure:
        if isinstance(value, Field) and value.aggregate.shape == self.shape:
            return with_aggregate(self.states.measure(value), value.aggregate)
        if not isinstance(value, Measure) and self._has_its_shape(value):
            return self._given(value, start)
        if self.market is None:
            return self.states.measure(value)
        raise ValueError(
            "This game depends on its prices, which a law of states does not say. Pass them, of "
            f"shape {self.shape}, or the mean_field of one of its solutions."
        )


def _pairs(states: Array, weights: Array, choice: Choice) -> tuple[Array, Array, Array]:
    """Each state with each action that its players take, and the mass of that pair."""
    rows, columns = np.nonzero(choice.weights)
    actions = columns if choice.menu is None else choice.menu[rows, columns]
    return states[rows], actions, weights[rows] * choice.weights[rows, columns]


def coupling_of(interaction: object, states: States, actions: Actions) -> Coupling:
    """The coupling that the ``interaction`` of a game on these spaces stands for."""
    if interaction is None:
        return ByLaw(states, actions)
    if isinstance(interaction, Averages):
        values = values_of(interaction)
        read = _of_function if callable(values) else _of_table
        return read(values, states, actions)
    if isinstance(interaction, Prices):
        return ByPrices(states, actions, interaction)
    if not isinstance(interaction, StateActionLaw):
        raise TypeError(
            "interaction must be StateActionLaw(), Averages(...), Prices(...) or None, got "
            f"{interaction!r}."
        )
    if "Box" in (states.kind, actions.kind):
        raise TypeError("StateActionLaw needs a FiniteGame. Use Averages(lambda x, a: ...).")
    return ByPairLaw(states, actions)


def _of_table(given: Any, states: States, actions: Actions) -> Coupling:
    if states.kind != "Discrete":
        raise TypeError("On Box states, Averages takes a function of (x, a), not a table.")
    by_pair = np.ndim(real_array("Averages", given)) == 3
    table = ordered_array("Averages", given, states, actions if by_pair else None)
    table = table[:, None] if table.ndim == 1 else table
    pairs = (states.size, actions.size) if actions.kind == "Discrete" else None
    if table.shape[:-1] not in ((states.size,), pairs) or not table.size:
        raise ValueError(
            f"Averages has shape {table.shape}; expected (S, k) or (S, A, k), with S = "
            f"{states.size}. With Box actions, give a function of (x, a) in place of the second."
        )
    if not np.isfinite(table).all():
        raise ValueError(f"Averages must be finite, got {table[~np.isfinite(table)][0]}.")
    if by_pair:
        return ByPairAverages(states, actions, lambda x, a: table[x, a], table.shape[-1])
    return ByStateAverages(states, actions, lambda x, a: table[x], table.shape[-1])


def _trial_pairs(states: States, actions: Actions) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    return states.uniform(_TRIAL_PLAYERS, rng), actions.uniform(_TRIAL_PLAYERS, rng)


def _of_function(function: Any, states: States, actions: Actions) -> Coupling:
    check_signature("Averages' function", function, "x", "a")
    trial = _trial_pairs(states, actions)
    first = _checked(function, states, None)(*trial)
    values = _checked(function, states, first.shape[1])
    check_repeatable("Averages' function", first, values(*trial))
    try:  # Only a function that never looks at the actions can do without them.
        ignores_actions = np.array_equal(first, values(trial[0], None))
    except Exception:
        ignores_actions = False
    return (ByStateAverages if ignores_actions else ByPairAverages)(
        states, actions, values, first.shape[1]
    )


class _NotFinite(ValueError):
    """A user's function gave NaN or an infinity."""


def _checked(
    function: Any, domain: States, k: int | None, name: str = "Averages' function"
) -> Callable[..., Array]:
    """A user's function of (x, a) and perhaps of prices, with its results checked."""

    def values(states: Array, actions: Any, *prices: Array) -> Array:
        acts = UNUSABLE if actions is None else actions.copy()
        given = function(domain.shown(states), acts, *map(np.array, prices))
        rows = real_array(name, given)
        rows = rows[:, None] if rows.ndim == 1 else rows
        if rows.ndim != 2 or rows.shape != (len(states), k or rows.shape[1] or 1):
            raise ValueError(
                f"{name} returned shape {np.shape(given)} for {len(states)} players; "
                f"expected ({len(states)}, {k or 'k'}), one row a player."
            )
        if not np.isfinite(rows).all():
            at = np.argwhere(~np.isfinite(rows))[0][0]
            raise _NotFinite(f"{name} is {rows[at]} at state {states[at]}. It must be finite.")
        return rows

    return values


class _Unusable:
    """Stands in for an argument, and fails whatever is done with it, comparing included."""

    def _fail(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("Averages' function uses its actions now, and did not when it was tried.")

    __array__ = __bool__ = __eq__ = __ne__ = _fail


UNUSABLE = _Unusable()
