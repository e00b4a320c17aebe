"""``Game``, the public base class of games, and the library's access to the rules inside one."""

from copy import copy
from typing import Any, Self, TypeVar

from gymnasium.spaces import Box, Dict, Discrete

from mfg_env.basics.checks import Array, checked_discount
from mfg_env.definition.game.assumptions import Assumptions
from mfg_env.definition.game.horizon_graph import HorizonGraph, checked_horizon
from mfg_env.definition.game.stages import StageGraph, StationaryGraph
from mfg_env.definition.rules.base import Rules
from mfg_env.definition.rules.callbacks import Portable
from mfg_env.definition.spaces.flows import Flow, law_of_stage
from mfg_env.definition.spaces.measures import Measure, MeasureLike


class Game(Portable):
    """The base of ``FiniteGame`` and ``ContinuousGame``. Games do not change once made.

    Attributes:
        state_space, action_space: A Gymnasium ``Discrete`` or ``Box`` each. States may also be a
            ``Dict`` of those.
        discount: In (0, 1]; 1.0 means the long-run average cost, or with a horizon the plain sum.
        horizon: The number T of decisions, or None if the game is stationary.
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
        self, graph: StageGraph, discount: float, initial: MeasureLike | None, name: str
    ) -> None:
        states = graph.rules.states
        actions = graph.rules.actions
        self._graph = graph
        self._rules = graph.rules
        self.state_space = states.space
        self.action_space = actions.space
        self.labels = states.labels
        self.action_labels = actions.labels
        self.coordinates = states.coordinates
        self.discount = checked_discount(discount)
        self.name = str(name)
        self.parameters = {}
        self._starts_uniform = initial is None
        self.initial = graph.start(states.uniform_law() if initial is None else initial)

    @property
    def horizon(self) -> int | None:
        return self._graph.horizon

    def with_horizon(
        self, horizon: int, initial: MeasureLike | None = None, terminal_cost: Any = None
    ) -> Self:
        """This stationary game, played for T steps from one law.

        Args:
            horizon: T.
            initial: The law at step 0; by default the game's own.
            terminal_cost: Paid at step T: as for the game's class, and by default nothing. This
                may be the ``value`` of a stationary solution.

        >>> from mfg_env import make_game
        >>> make_game("malware").with_horizon(20).horizon
        20
        """
        if self.horizon is not None:
            raise ValueError(f"{self.name} has a horizon already. Build it with the one you want.")
        steps = checked_horizon(horizon)
        other = copy(self)
        other._graph = HorizonGraph.of([self._rules] * steps, terminal_cost)
        other._rules = other._graph.rules
        other.initial = other._graph.start(self.initial if initial is None else initial)
        other.assumptions = None
        other.parameters = self.parameters | {"horizon": steps}
        if initial is not None:
            other._starts_uniform = False
        if initial is not None or terminal_cost is not None:
            # The original name and the parameters would not rebuild this game.
            other.name = f"{self.name} with a horizon"
        return other

    def distance(self, first: MeasureLike, second: MeasureLike) -> float:
        """The exact W1 distance between two laws of states.

        Args:
            first, second: Each a ``Measure``, or on finitely many states its weights (S,). Of two
                flows, the largest distance at any step is taken.

        >>> from mfg_env import make_game
        >>> make_game("left_right").distance([1, 0], [0.25, 0.75])
        0.75
        """
        states = self._rules.states
        if isinstance(first, Flow) and isinstance(second, Flow) and len(first) == len(second):
            return max(
                self.distance(law_of_stage(first, step), law_of_stage(second, step))
                for step in range(len(first))
            )
        return states.distance(states.measure(first, "first"), states.measure(second, "second"))

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.name!r}, states={self.state_space}, "
            f"actions={self.action_space}, discount={self.discount:g}"
            f"{'' if self.horizon is None else f', horizon={self.horizon}'})"
        )


GameT = TypeVar("GameT", bound=Game)


def rules_of(game: object) -> Rules:
    """The rules of a game, or with a horizon those of step 0. Refuses anything but a ``Game``."""
    if isinstance(game, Game):
        return game._rules
    hint = ""
    if isinstance(game, str):
        hint = f" For a catalogue game, pass make_game({game!r})."
    elif callable(game):
        hint = " If that function builds a game, call it."
    raise TypeError(f"game must be a FiniteGame or a ContinuousGame, got {game!r}.{hint}")


def graph_of(game: Game) -> StageGraph:
    """The graph of a game's stages, which holds the rules of each. Refuses anything but a game."""
    rules_of(game)
    return game._graph


def field_of(game: Game, value: MeasureLike) -> Measure:
    """Check the law, flow or aggregate that a user gave, and return it as a mean field."""
    return graph_of(game).field(value, game.initial)


def starts_uniform(game: Game) -> bool:
    """Whether the game was given no initial law, so that a grid may use its own uniform one."""
    return game._starts_uniform


def with_rules(game: Game, rules: Rules) -> Game:
    """A stationary copy of a game with other rules on the same spaces."""
    return with_graph(game, StationaryGraph(rules))


def with_graph(game: GameT, graph: StageGraph) -> GameT:
    """A copy of a game with another graph of stages on the same spaces."""
    other = copy(game)
    other._graph = graph
    other._rules = graph.rules
    return other


def with_initial(game: Game, initial: MeasureLike) -> Game:
    """A copy of a game whose players start from this law."""
    other = copy(game)
    other.initial = graph_of(game).start(initial)
    other._starts_uniform = False
    return other


def with_discount(game: Game, discount: float) -> Game:
    """A copy of a game with this discount. If that differs, the proved constants are dropped."""
    other = copy(game)
    other.discount = checked_discount(discount)
    if other.discount != game.discount:
        other.assumptions = None
    return other
