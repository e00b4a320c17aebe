"""``Strategy``: the library's internal form of a policy. Users get it wrapped in a ``Policy``.

e_t is the empirical measure of the players' states at time t. Its summary is the share of players
in each state of a finite game, and otherwise their means and variances. A strategy that observes
the summary is called informed.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mfg_env.basics.checks import Array, require_unmasked
from mfg_env.definition.game.base import Game, graph_of, rules_of
from mfg_env.definition.spaces.action_distributions import ActionDistribution
from mfg_env.definition.spaces.actions import Actions
from mfg_env.definition.spaces.domains import same_space
from mfg_env.definition.spaces.measures import Measure
from mfg_env.definition.spaces.nodes import Nodes
from mfg_env.definition.spaces.states import States
from mfg_env.definition.spaces.timed_states import TimedStates
from mfg_env.policies.base.policy import Policy
from mfg_env.policies.histories import remembered_stages
from mfg_env.policies.observations import (
    InformedObserver,
    Observer,
    ShockObserver,
    is_one_hot,
    observer_of,
)


def summary_of(players: Array | slice, summary: Array | None) -> Array | None:
    """The rows of ``summary`` for some players, or ``summary`` itself if all players share it."""
    return summary[players] if summary is not None and summary.ndim == 2 else summary


def require_same_histories(states: States, game: Game) -> None:
    """Refuse a policy on ``states`` if it was made for other histories of shocks than a game's."""
    own = graph_of(game).observed_states
    if not (isinstance(states, TimedStates) and isinstance(own, TimedStates)):
        return
    if not states.tree.equals(own.tree):
        raise ValueError(f"The policy was made for other histories of shocks than {game} has.")


class Actor(ABC):
    """Chooses the actions of n players through an episode.

    It must be asked exactly once a step, since it may have a memory.
    """

    @abstractmethod
    def choice(self, states: Array, summary: Array | None = None) -> ActionDistribution:
        """The action distribution of each of n players in ``states``.

        ``summary`` is that of e_t: one vector that all share, or a row for each player.
        """

    def act(self, states: Array, uniform: Array, summary: Array | None = None) -> Array:
        """Sample an action for each of n players, from n uniform numbers."""
        return self.choice(states, summary).draw(uniform)


class Strategy(Actor):
    """A rule for acting on the player's own state, and perhaps on the summary of e_t.

    Simulations get their actions from ``actor``. Exact computations use the action distribution
    ``choice``, which raises if ``unknown_law_reason`` is set.
    """

    states: States
    actions: Actions
    #: Whether it looks at e_t. Only then must callers pass a summary.
    informed = False
    #: Whether it looks at the past.
    remembers = False
    #: Whether, under common noise, it may depend on earlier shocks than the present one.
    reads_history = True
    #: The error message that says why its action distribution is unknown; None if it is known.
    unknown_law_reason: str | None = None
    #: Whether it is its own actor, so that playing it is drawing from ``choice``.
    plays_its_law = True
    #: The mean field that it was computed for, if any.
    mean_field: Measure | None = None
    #: The nodes that it is a table on, if it is one.
    nodes: Nodes | None = None
    #: Whether it may choose forbidden actions, as a model trained in an environment may. They are
    #: then replaced by allowed ones, as environments do, and are no error.
    may_choose_forbidden = False
    #: Remarks on how the user's policy was read, which every result that rests on it repeats.
    notes: tuple[str, ...] = ()

    @property
    def replicas(self) -> Sequence["Strategy"]:
        """Independent repetitions of an estimated strategy, whose spread gives its sampling error.

        Together they make as many draws as it does. There are none if ``choice`` is exact.
        """
        return ()

    def actor(self, rng: np.random.Generator) -> Actor:
        """An actor at the start of an episode, which draws any random numbers from ``rng``.

        Its batch of players may shrink from step to step, by losing the last rows.
        """
        return self

    def take_traits_of(self, other: "Strategy") -> None:
        """Copy the flags and the notes of ``other``, a strategy to which this one delegates."""
        self.informed = other.informed
        self.remembers = other.remembers
        self.reads_history = other.reads_history
        self.unknown_law_reason = other.unknown_law_reason
        self.plays_its_law = other.plays_its_law
        self.may_choose_forbidden = other.may_choose_forbidden
        self.notes = other.notes

    def require_law(self) -> None:
        """Raise if the strategy's action distribution is not known."""
        if self.unknown_law_reason:
            raise ValueError(self.unknown_law_reason)

    def at_nodes(self, nodes: Nodes, law: Measure | None = None) -> ActionDistribution:
        """The action distribution at each node. An informed strategy observes ``law`` as e_t."""
        summary = self.states.summary(law) if self.informed and law is not None else None
        return self.choice(nodes.states, summary)

    def require_fit(self, game: Game) -> None:
        """Refuse a game whose spaces are not those that the strategy was made for."""
        rules = rules_of(game)
        game_states = graph_of(game).observed_states
        same_states = same_space(self.states.space, game_states.space)
        if not (same_states and same_space(self.actions.space, rules.actions.space)):
            raise ValueError(f"The policy was made for another game than {game}.")
        require_same_histories(self.states, game)
        if self.states.has_parts and list(self.states.space) != list(game_states.space):
            raise ValueError(
                f"The policy was read for the parts {list(self.states.space)}, which {game} has in "
                "another order. Pass the model or the function itself, so that it is read again."
            )

    @cached_property
    def policy(self) -> Policy:
        """The public ``Policy`` that wraps this strategy."""
        return StrategyPolicy(self)


class InformedStrategy(Strategy):
    """The base class of the library's own strategies that observe the summary of e_t."""

    informed = True

    def __init__(self, states: States, actions: Actions) -> None:
        self.states = states
        self.actions = actions
        self._observer = InformedObserver(states)

    @abstractmethod
    def informed_choice(self, states: Array, summaries: Array) -> ActionDistribution:
        """The action distribution of n players, given a row of ``summaries`` for each."""

    def choice(self, states: Array, summary: Array | None = None) -> ActionDistribution:
        observations = self._observer.observe(states, summary)
        return self.informed_choice(*self._observer.split(observations))


class StrategyPolicy(Policy):
    """The ``Policy`` of a strategy. It takes the observations of the game's own environments."""

    def __init__(self, strategy: Strategy) -> None:
        self._strategy = strategy

    @cached_property
    def _usual_observer(self) -> Observer:
        strategy = self._strategy
        return observer_of(strategy.states, "informed" if strategy.informed else "state")

    def _observer(self, observation: Any) -> Observer:
        """The observer that decodes ``observation``: the one-hot observer, or the strategy's own.

        A Discrete state is never a float, so one-hot floats cannot be mistaken for states.
        """
        states = self._usual_observer.shown
        if isinstance(observation, Mapping):
            return self._usual_observer
        if observation.dtype.kind != "f" or observation.shape[-1:] != (states.encoded_size,):
            return self._usual_observer
        if states.has_parts or (states.kind == "Discrete" and is_one_hot(observation)):
            return observer_of(self._strategy.states, "one_hot")
        return self._usual_observer

    def predict(
        self,
        observation: ArrayLike,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> tuple[Any, Any]:
        require_unmasked("observation", observation)
        strategy = self._strategy
        given: Any = observation if isinstance(observation, Mapping) else np.asarray(observation)
        observer = self._observer(given)
        batch, single = observer.domain.batch("observation", given)
        own_states, summaries = observer.split(batch)
        stages = None
        if isinstance(observer, ShockObserver) and strategy.reads_history:
            stages = remembered_stages(observer, batch, state, episode_start)
            own_states[:, 0] = stages
        if strategy.remembers:
            state = self._actors(len(own_states), state, episode_start)
            rows = [slice(i, i + 1) for i in range(len(own_states))]
            choices = [
                actor.choice(own_states[row], None if summaries is None else summaries[row])
                for actor, row in zip(state, rows, strict=True)
            ]
        else:
            takes_exact_mode = deterministic and not strategy.unknown_law_reason
            actor = strategy if takes_exact_mode else strategy.actor(self._rng)
            state = stages
            choices = [actor.choice(own_states, summaries)]
        actions = np.concatenate([self._pick(choice, deterministic) for choice in choices])
        typed: Any = strategy.actions.typed(actions)
        if not single:
            return typed, state
        if isinstance(typed, Mapping):
            return {name: part[0, ...] for name, part in typed.items()}, state
        return typed[0, ...], state

    def _actors(self, n: int, state: Any, episode_start: Any) -> list[Actor]:
        """The ``state`` that ``predict`` returns: an actor for each of n players, with its memory.

        A player keeps its actor from the given ``state``, unless its episode starts now.
        """
        if state is not None and len(state) != n:
            raise ValueError(f"state is the memory of {len(state)} players, and {n} observe.")
        fresh = np.broadcast_to(state is None or np.asarray(episode_start, dtype=bool), n)
        return [self._strategy.actor(self._rng) if fresh[i] else state[i] for i in range(n)]

    def _pick(self, choice: ActionDistribution, deterministic: bool) -> Array:
        if deterministic:
            return choice.likeliest()
        return choice.draw(self._rng.random(len(choice.weights)))

    def __repr__(self) -> str:
        return f"Policy({' '.join(self._strategy.notes)})"


def strategy_behind(policy: object) -> Strategy | None:
    """The strategy of one of the library's own policies; None for anything else."""
    return policy._strategy if isinstance(policy, StrategyPolicy) else None
