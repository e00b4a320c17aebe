"""A checked study: its games, and the runs on them.

The identity of a game or a run is the tuple of settings that define it. Seeds are hashes of
identities. So are the keys under which results are stored, which also cover a game's own code.
"""

import hashlib
import inspect
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from agents.learning.learn import LEARNERS
from agents.planning.solve import LIMITS
from agents.results.storage import plain
from experiments.common.game_sources import importable
from experiments.common.method_sources import BoundMethod, MethodSource
from experiments.common.neighbours import Neighbours
from mfg_env import Game
from mfg_env.catalogue import builder
from mfg_env.definition.game.base import graph_of, starts_uniform

#: The parameters that enter a key even at their defaults, besides every game's discount. This is
#: part of version 1 of the stored format, so a new game or parameter is never listed here.
_ALWAYS_HASHED = {
    "aiyagari": ("assets",),
    "beach_bar": ("states", "aversion", "noise"),
    "crowd": ("congestion",),
    "four_rooms": ("size", "congestion", "noise"),
    "linear_quadratic": ("dt",),
    "malware": ("states", "base_risk", "repair_cost"),
    "malware_binary": ("infection", "base_risk", "contagion", "repair_cost"),
    "random": ("states", "actions", "coupling", "seed"),
}


def digest(*parts: Any) -> str:
    """A hash of the values in 20 hexadecimal digits, which is the same in every process."""
    text = json.dumps(plain(parts), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def seed_from(*parts: Any) -> int:
    """A 32-bit seed that depends on the values alone."""
    return int(digest(*parts)[:8], 16)


def _identifying_parameters(game: Game) -> dict[str, Any]:
    """The parameters of a catalogue game that enter its key.

    These are the ones that are always hashed, and any other that differs from its default. So
    giving a game a new parameter leaves stored results valid.
    """
    always_hashed = ("discount", *_ALWAYS_HASHED.get(game.name, ()))
    declared = inspect.signature(builder(game.name)).parameters
    return {
        name: value
        for name, value in game.parameters.items()
        if name in always_hashed or not _is_default(value, declared.get(name))
    }


def _is_default(value: Any, parameter: inspect.Parameter | None) -> bool:
    """Whether a value equals the parameter's default. A list counts as equal to a tuple."""
    if parameter is None:
        return False
    return value is parameter.default or np.array_equal(value, parameter.default)


@dataclass(frozen=True, eq=False)
class Instance:
    """One game at one choice of parameters.

    ``files`` is a hash of the code that defines the game, and is empty for a game of the catalogue.
    """

    label: str
    game: Game
    grid: Any
    files: str
    neighbours: Neighbours | None = None

    @cached_property
    def identity(self) -> tuple[Any, ...]:
        """The game's name, parameters and grid, from which keys and seeds are made."""
        parameters = self.game.parameters if self.files else _identifying_parameters(self.game)
        return self.game.name, parameters, self.grid

    @cached_property
    def key(self) -> str:
        """A hash of the identity and, for a game from a file, of its code and behaviour."""
        with importable(self.neighbours):
            return digest(self.identity, self.files, self._behaviour() if self.files else None)

    def _behaviour(self) -> list[str]:
        """Random weighted sums of the game's costs and transitions, as text.

        They change if a data file that the game reads does, which a hash of its code would miss.
        """
        game = self.game
        rng = np.random.default_rng(0)
        graph = graph_of(game)
        initial = None if starts_uniform(game) else game.initial
        moves = [
            move for rules, _ in graph.stages for move in dict(rules.branches or [(rules, 1.0)])
        ]
        if graph.has_common_noise:  # Many histories share their rules.
            moves = [*dict.fromkeys(moves)]
        tables = [table for rules in moves for table in rules.fingerprint(initial, rng)]
        if graph.has_common_noise:
            tables.append(np.array([chance for _, chance in graph.scenarios]))
        if game.horizon is not None:
            tables.append(game.initial.weights)
        return [f"{rng.random(table.size) @ table.ravel():.9e}" for table in tables]


@dataclass(frozen=True, eq=False)
class Trial:
    """One method on one game with one seed: a row of the results."""

    instance: Instance
    label: str
    method: str
    options: dict[str, Any]
    seed: int
    #: Where the method comes from, if it is a user's own.
    source: MethodSource | None = None

    @property
    def takes_seed(self) -> bool:
        """Whether the result may depend on the seed, as that of a learner or a user's method."""
        return self.method in LEARNERS or self.source is not None

    @property
    def settings(self) -> dict[str, Any]:
        """The options that go to ``solve`` or ``learn``. A user's own method gets the others."""
        options = self.options.items()
        return {name: value for name, value in options if self.source is None or name in LIMITS}

    def own_method(self) -> BoundMethod:
        """The user's own method, with its options as arguments."""
        assert self.source is not None
        options = self.options.items()
        return self.source.bound({name: value for name, value in options if name not in LIMITS})

    @property
    def identity(self) -> tuple[Any, ...]:
        """The game's identity, the method, its options and, if it takes one, the seed.

        Only the options that the study gives count, so a method may gain new ones. A built-in
        solver's result does not depend on the seed, so all seeds share one run.
        """
        return (
            self.instance.identity,
            self.method,
            self.options,
            self.seed if self.takes_seed else None,
        )

    @cached_property
    def key(self) -> str:
        """A hash of the identity, of the game's key, and of the code of a user's own method."""
        if self.source is None:
            return digest(self.instance.key, self.identity)
        code = self.source.digest, self.source.neighbours.hashes()
        return digest(self.instance.key, self.identity, code)

    def __str__(self) -> str:
        name = f"{self.instance.label}, {self.label}"
        return f"{name}, seed {self.seed}" if self.takes_seed else name


@dataclass(frozen=True)
class Plan:
    """Everything that a study asks to be run.

    ``settings`` is the study as it was written. Each entry of ``gaps`` holds arguments of
    ``nash_gap``, and ``starts`` is the number of starts in the search for each game's equilibria.
    """

    name: str
    title: str
    settings: dict[str, Any]
    trials: list[Trial]
    gaps: list[dict[str, Any]]
    starts: int
    #: The games on which gaps are computed.
    gap_games: set[Instance]
    #: Whether the study comes with the library, and so may differ between its versions.
    built_in: bool

    def gaps_of(self, trial: Trial) -> list[dict[str, Any]]:
        """The arguments of each Nash gap that is computed for a trial's policy."""
        return self.gaps if trial.instance in self.gap_games else []

    @property
    def instances(self) -> list[Instance]:
        return list(dict.fromkeys(trial.instance for trial in self.trials))
