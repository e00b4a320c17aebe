"""``Game``: what users see of a game, and the way from it to its rules."""

from copy import copy
from typing import Any

from gymnasium.spaces import Box, Dict, Discrete

from mfg_env.definition.assumptions import Assumptions
from mfg_env.definition.callbacks import Portable
from mfg_env.definition.checks import Array, checked_discount
from mfg_env.definition.measures import Measure, MeasureLike
from mfg_env.definition.rules import Rules
from mfg_env.definition.time import Time, time_with


class Game(Portable):
    """The base of ``FiniteGame`` and ``ContinuousGame``. Games do not change once made.

    Attributes:
        state_space, action_space: A Gymnasium ``Discrete`` or ``Box`` each. States may also be a
            ``Dict`` of those.
        discount: In (0, 1]; 1.0 means the long-run average cost.
        name: Shown in output and saved with solutions.
        parameters: The keywords that ``make_game`` built the game with.
        initial: The law that players start from when no other is given.
        labels, action_labels: A name for each of finitely many states or actions, or None.
        coordinates: (S, d), for finitely many states. Without it W1 is the total variation.
        assumptions: Proved constants for the convergence theorem, or None.

    >>> from mfg_env import make_game
    >>> make_game("malware").action_labels
    ('wait', 'repair')
    """

    state_space: Discrete | Box | Dict
    action_space: Discrete | Box
    discount: float
    name: str
    parameters: dict[str, Any]
    initial: Measure
    labels: tuple[str, ...] | None
    action_labels: tuple[str, ...] | None
    coordinates: Array | None
    assumptions: Assumptions | None = None

    def __init__(
        self, rules: Rules, discount: float, initial: MeasureLike | None, name: str
    ) -> None:
        states, actions = rules.states, rules.actions
        self._rules = rules
        self.state_space, self.action_space = states.space, actions.space
        self.labels, self.action_labels = states.labels, actions.labels
        self.coordinates = states.coordinates
        self.discount = checked_discount(discount)
        self.name, self.parameters = str(name), {}
        self._starts_uniform = initial is None
        self.initial = (
            states.uniform_law() if initial is None else states.measure(initial, "initial")
        )

    def distance(self, first: MeasureLike, second: MeasureLike) -> float:
        """The exact W1 distance between two laws of states.

        Args:
            first, second: Each a ``Measure``, or on finitely many states its weights (S,).

        >>> from mfg_env import make_game
        >>> make_game("left_right").distance([1, 0], [0.25, 0.75])
        0.75
        """
        states = self._rules.states
        return states.distance(states.measure(first, "first"), states.measure(second, "second"))

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.name!r}, states={self.state_space}, "
            f"actions={self.action_space}, discount={self.discount:g})"
        )


def rules_of(game: object) -> Rules:
    """The rules behind a game, if it is one."""
    if isinstance(game, Game):
        return game._rules
    hint = ""
    if isinstance(game, str):
        hint = f" For a catalogue game, pass make_game({game!r})."
    elif callable(game):
        hint = " If that function builds a game, call it."
    raise TypeError(f"game must be a FiniteGame or a ContinuousGame, got {game!r}.{hint}")


def field_of(game: Game, value: MeasureLike) -> Measure:
    """The checked law or aggregate that a user gave to freeze a game at."""
    return rules_of(game).coupling.field(value, game.initial)


def time_of(game: Game) -> Time:
    """How the game's costs add up."""
    return time_with(game.discount)


def starts_uniform(game: Game) -> bool:
    """Whether the game was given no initial law, so that a grid may use its own uniform one."""
    return game._starts_uniform


def with_rules(game: Game, rules: Rules) -> Game:
    """A copy of a game with other rules on the same spaces."""
    other = copy(game)
    other._rules = rules
    return other


def with_discount(game: Game, discount: float) -> Game:
    """A copy of a game. Constants that were proved for another discount are dropped."""
    other = copy(game)
    other.discount = checked_discount(discount)
    if other.discount != game.discount:
        other.assumptions = None
    return other
