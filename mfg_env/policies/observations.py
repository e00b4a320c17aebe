"""What a player observes: its state, that state one-hot, or the state with a summary of e_t.

e_t is the empirical measure of the players' states. Its summary is the share of players in each
state of a finite game, and otherwise their means and variances. An argument ``own`` holds the
players' own states, one row a player.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from gymnasium.spaces import Box

from mfg_env.basics.checks import Array, one_of
from mfg_env.definition.spaces.domains import BoxDomain, Domain
from mfg_env.definition.spaces.states import States
from mfg_env.definition.spaces.timed_states import HistoryStates, TimedStates


class Observer(ABC):
    """An encoding of players' states, and perhaps of the summary of e_t, as observations."""

    name: str
    #: Whether observations include the summary of e_t.
    informed = False
    #: The space of the observations.
    domain: Domain

    def __init__(self, states: States) -> None:
        self.states = states

    @property
    def shown(self) -> States:
        """The states that an observation identifies. They lack the step if it is not observed."""
        return self.states

    @abstractmethod
    def observe(self, own: Array, summary: Array | None) -> Array:
        """The observations of n players. ``summary`` is shared, or has a row a player."""

    @abstractmethod
    def split(self, observations: Array) -> tuple[Array, Array | None]:
        """Decode checked observations into the players' states, and their summaries or None."""

    def typed(self, own: Array, summary: Array | None = None) -> Array:
        """The result of ``observe``, in the dtype that environments use."""
        return self.domain.typed(self.observe(own, summary))

    def per_player(self, own: Array, summary: Array | None) -> Sequence[object] | Array:
        """The observations of ``typed``, in the sequence that is fastest to hand out one by one."""
        return self.typed(own, summary)


class StateObserver(Observer):
    """The observation is the state itself."""

    name = "state"

    def __init__(self, states: States) -> None:
        self.states = states
        self.domain = states

    def observe(self, own: Array, summary: Array | None) -> Array:
        return self.states.for_user(own) if self.states.has_parts else own

    def typed(self, own: Array, summary: Array | None = None) -> Array:
        return self.states.typed(own)

    def split(self, observations: Array) -> tuple[Array, None]:
        return observations, None

    def per_player(self, own: Array, summary: Array | None) -> Sequence[object] | Array:
        return self.states.observations(own)


class OneHotObserver(Observer):
    """The observation is a vector, in which a Discrete state or each Discrete part is one-hot."""

    name = "one_hot"

    def __init__(self, states: States) -> None:
        if not _has_one_hot(states):
            raise ValueError(
                "observation='one_hot' needs Discrete states, or named parts. A Box is a vector "
                "already: leave the argument out."
            )
        super().__init__(states)
        self.domain = BoxDomain(states.encoded_space)

    def observe(self, own: Array, summary: Array | None) -> Array:
        return self.states.encode(own)

    def split(self, observations: Array) -> tuple[Array, None]:
        return self.states.decode(observations), None


class InformedObserver(Observer):
    """The observation is one vector: the encoded state, followed by the summary of e_t."""

    name = "informed"
    informed = True

    def __init__(self, states: States) -> None:
        super().__init__(states)
        summary_box = states.summary_space
        state_box = states.encoded_space
        low = np.concatenate([state_box.low, summary_box.low])
        high = np.concatenate([state_box.high, summary_box.high])
        self.domain = BoxDomain(Box(low, high))

    def observe(self, own: Array, summary: Array | None) -> Array:
        if summary is None:
            raise TypeError("This policy looks at e_t too, and there is none here.")
        rows = np.empty((len(own), self.domain.size))
        width = self.states.encoded_size
        rows[:, :width] = self.states.encode(own)
        rows[:, width:] = summary
        return rows

    def split(self, observations: Array) -> tuple[Array, Array]:
        width = self.states.encoded_size
        return self.states.decode(observations[:, :width]), observations[:, width:]


class ShockObserver(Observer):
    """What a policy sees under common noise: the step and the shock, in place of the history.

    ``inner`` observes the states that are shown. ``split`` gives some history with that step and
    shock, which need not be the true one.
    """

    states: TimedStates

    def __init__(self, states: TimedStates, inner: Observer) -> None:
        super().__init__(states)
        self.inner = inner
        self.name = inner.name
        self.informed = inner.informed
        self.domain = inner.domain

    @property
    def shown(self) -> TimedStates:
        return self.states.shown

    def _shown_rows(self, own: Array) -> Array:
        return self.shown.with_stage(*self.states.split_stage(own))

    def observe(self, own: Array, summary: Array | None) -> Array:
        return self.inner.observe(self._shown_rows(own), summary)

    def typed(self, own: Array, summary: Array | None = None) -> Array:
        return self.inner.typed(self._shown_rows(own), summary)

    def per_player(self, own: Array, summary: Array | None) -> Sequence[object] | Array:
        return self.inner.per_player(self._shown_rows(own), summary)

    def split(self, observations: Array) -> tuple[Array, Array | None]:
        rows, summaries = self.inner.split(observations)
        return self.states.with_stage(*self.shown.split_stage(rows)), summaries


class StationaryObserver(Observer):
    """What a stationary policy sees of a game with a horizon: everything but the step.

    ``inner`` observes the states without their step. ``split`` cannot recover the step, and gives
    0.
    """

    states: TimedStates

    def __init__(self, states: TimedStates, inner: Observer) -> None:
        super().__init__(states)
        self._inner = inner
        self.name = inner.name
        self.informed = inner.informed
        self.domain = inner.domain

    @property
    def shown(self) -> States:
        return self.states.game_states

    def observe(self, own: Array, summary: Array | None) -> Array:
        return self._inner.observe(self.states.split_stage(own)[0], summary)

    def typed(self, own: Array, summary: Array | None = None) -> Array:
        return self._inner.typed(self.states.split_stage(own)[0], summary)

    def split(self, observations: Array) -> tuple[Array, Array | None]:
        own, summaries = self._inner.split(observations)
        return self.states.with_stage(own, 0), summaries


_OBSERVERS: dict[str, type[StateObserver | OneHotObserver | InformedObserver]] = {
    "state": StateObserver,
    "one_hot": OneHotObserver,
    "informed": InformedObserver,
}


def observer_of(states: States, name: str, names: Sequence[str] = tuple(_OBSERVERS)) -> Observer:
    """The observer that a user named, which must be among ``names``."""
    kind = _OBSERVERS[one_of("observation", name, names)]
    if isinstance(states, HistoryStates):
        return ShockObserver(states, kind(states.shown))
    return kind(states)


def observers_of(states: States, name: str | None = None) -> list[Observer]:
    """All observers of these states, or only those called ``name``.

    With a horizon, those that show the step come first, and the stationary ones follow.
    """
    names = _names_for(states) if name is None else [name]
    observers = [observer_of(states, kind) for kind in names]
    if isinstance(states, TimedStates):
        possible = _names_for(states.game_states)
        untimed = [observer_of(states.game_states, kind) for kind in names if kind in possible]
        observers += [StationaryObserver(states, observer) for observer in untimed]
    return observers


def _names_for(states: States) -> list[str]:
    """The names of the observers that these states allow."""
    return [name for name in _OBSERVERS if name != "one_hot" or _has_one_hot(states)]


def _has_one_hot(states: States) -> bool:
    return states.kind == "Discrete" or states.has_parts


def is_one_hot(rows: Array) -> bool:
    """Whether each row is all zeros but for a single 1."""
    return bool(((rows == 0) | (rows == 1)).all() and (rows.sum(axis=-1) == 1).all())
