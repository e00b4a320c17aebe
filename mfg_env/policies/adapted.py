"""The strategy of a user's model, which acts as the model did in training.

States become observations, which pass outwards through the wrappers to the model. The model's
actions pass back through the same wrappers to the game.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution, concatenated
from mfg_env.definition.spaces.actions import Actions
from mfg_env.policies.masks import Masks
from mfg_env.policies.observations import Observer
from mfg_env.policies.sources.base import Lottery, Source
from mfg_env.policies.strategy import Actor, Strategy, summary_of
from mfg_env.policies.wrappers.layers import Layer

#: The most numbers in one batch of encoded observations, which is 32 MB.
OBSERVED_AT_ONCE = 2**22
_SAMPLES = (
    "This policy samples its action: equal calls gave different answers, so its law is not known "
    "and nothing exact can be said. Return probabilities instead, or have its table estimated: "
    "as_policy(game, policy, output='samples'). simulate and nash_gap(..., method='monte_carlo') "
    "play it as it is."
)
_SAMPLES_NOTE = "The policy draws its own actions, and was taken to have no memory."
_MEMORY = (
    "This policy has memory ({}), so it is no function of the state, and has no exploitability, "
    "induced mean field or exact gap. It can be played by simulate, and by "
    "nash_gap(..., method='monte_carlo') or as its deviation=."
)


@dataclass(frozen=True)
class Pipeline:
    """The steps that lead from a game's states to the actions that a user's model takes in them.

    ``observer`` encodes the states, ``layers`` replay the wrappers from the game outwards,
    ``source`` is the model, ``masks`` tell it which actions are allowed, and ``actions`` is the
    game's action space.
    """

    observer: Observer
    layers: tuple[Layer, ...]
    source: Source
    masks: Masks
    actions: Actions

    @property
    def memories(self) -> list[str]:
        """The names of the parts that depend on the past, for messages. Empty if there are none."""
        names = [layer.name for layer in self.layers if layer.remembers]
        if self.source.remembers:
            names.append("the model's own state")
        return names

    def afresh(self) -> "Pipeline":
        """A copy of the pipeline with empty memories, as at the start of an episode."""
        layers = tuple(layer.afresh() for layer in self.layers)
        return replace(self, layers=layers, source=self.source.afresh())

    def observations_by_layer(self, states: Array, summary: Array | None) -> list[Any]:
        """The batch of observations that enters each layer, followed by the model's batch."""
        # Wrappers get the dtype that environments give. Without wrappers, nothing is rounded.
        observe = self.observer.typed if self.layers else self.observer.observe
        batches = [observe(states, summary)]
        for layer in self.layers:
            batches.append(layer.observe(batches[-1]))
        return batches

    def run(
        self, ask: Callable[[Any, Array | None], Lottery], states: Array, summary: Array | None
    ) -> ActionDistribution:
        """The distribution of the actions that reach the game from n players in ``states``.

        ``ask(observations, masks)`` queries the model, as ``Source.law`` or ``Source.draw`` does.
        """
        *layer_inputs, model_input = self.observations_by_layer(states, summary)
        weights, actions = ask(model_input, self.masks.at(states, summary))
        for layer, observations in zip(self.layers[::-1], layer_inputs[::-1], strict=True):
            actions = layer.act(actions, observations)
        flat = actions.reshape(weights.size, *actions.shape[2:])
        checked = self.actions.members("action", flat, len(flat))
        return self.actions.lottery(weights, checked.reshape(*weights.shape, *checked.shape[1:]))


class AdaptedStrategy(Strategy):
    """The strategy that runs a ``Pipeline``.

    ``samples`` says that the model returns random draws of its action. If it does, or if any part
    has a memory, the strategy can be simulated but has no known action distribution.
    """

    may_choose_forbidden = True
    reads_history = False

    def __init__(self, pipeline: Pipeline, samples: bool, notes: tuple[str, ...]) -> None:
        self._pipeline = pipeline
        self.notes = notes
        self.states = pipeline.observer.states
        self.actions = pipeline.actions
        self.informed = pipeline.observer.informed or pipeline.masks.informed
        self.remembers = bool(pipeline.memories)
        if self.remembers:
            memories = ", ".join(pipeline.memories)
            self.unknown_law_reason = _MEMORY.format(memories)
            self.notes += (f"The policy has memory ({memories}). Each player has its own.",)
        elif samples:
            self.unknown_law_reason = _SAMPLES
            self.notes += (_SAMPLES_NOTE,)
        self.plays_its_law = not (self.unknown_law_reason or pipeline.source.draws)

    def choice(self, states: Array, summary: Array | None = None) -> ActionDistribution:
        self.require_law()
        pipeline = self._pipeline
        # One-hot observations of all S states at once would take S² numbers, so work in blocks.
        block = max(OBSERVED_AT_ONCE // self.states.encoded_size, 1)
        if len(states) <= block:
            return pipeline.run(pipeline.source.law, states, summary)
        blocks = (slice(first, first + block) for first in range(0, len(states), block))
        return concatenated(
            [self.choice(states[rows], summary_of(rows, summary)) for rows in blocks]
        )

    def actor(self, rng: np.random.Generator) -> Actor:
        return self if self.plays_its_law else _SamplingActor(self._pipeline.afresh(), rng)


class _SamplingActor(Actor):
    """Runs a pipeline through one episode, with its own memories and with draws from ``rng``."""

    def __init__(self, pipeline: Pipeline, rng: np.random.Generator) -> None:
        self._pipeline = pipeline
        self._ask = partial(pipeline.source.draw, rng=rng)
        self._most_players = 0

    def choice(self, states: Array, summary: Array | None = None) -> ActionDistribution:
        n = len(states)
        self._most_players = max(self._most_players, n)
        if n == self._most_players or not self._pipeline.memories:
            return self._pipeline.run(self._ask, states, summary)
        # A user's memory cannot be cut down to fewer players. So the batch is padded to its first
        # size with repeated states, and the actions of the padding are dropped.
        rows = np.arange(self._most_players) % n
        padded = self._pipeline.run(self._ask, states[rows], summary_of(rows, summary))
        return self._pipeline.actions.lottery(padded.weights[:n], padded.options()[:n])
