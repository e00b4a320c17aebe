"""A game's state space: the interface that all kinds share, and the finite kinds."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike

from mfg_env.basics.checks import Array, is_solution, probabilities
from mfg_env.definition.spaces.actions import Actions
from mfg_env.definition.spaces.domains import Domain, FiniteDomain, checked_labels
from mfg_env.definition.spaces.grids import GridSize
from mfg_env.definition.spaces.labelled import ordered_array
from mfg_env.definition.spaces.layouts import StateLayout
from mfg_env.definition.spaces.measures import Measure, MeasureLike, draw_atoms, trusted_measure
from mfg_env.definition.spaces.nodes import AllStates, Nodes
from mfg_env.definition.spaces.sampling import apportioned
from mfg_env.definition.spaces.transport import total_variation, wasserstein


class Cohort(NamedTuple):
    """Players who are drawn independently from one law. ``name`` is that of their type."""

    name: str | None
    size: int
    law: Measure


class States(Domain):
    """The interface of a state space, which finite, Box and Dict states share.

    A batch of n states is an array of indices (n,) on a Discrete space, and of floats (n, d)
    otherwise.
    """

    #: The positions (S, d) of Discrete states, if the user gave any.
    coordinates: Array | None = None
    #: Whether states have positions, so that their mean and their distances mean something.
    located = True
    #: The number of coordinates of a state's position.
    dimension: int
    #: The types of players, if the game was joined from several populations.
    types: tuple["Type", ...] = ()
    #: The bounds, kinds and names of the coordinates; None on a Discrete space.
    layout: StateLayout | None = None
    #: The length of a row of ``encode``.
    encoded_size: int
    #: How many numbers it takes to store one player's state.
    numbers_per_state = 1
    #: Whether functions of the state can be tabulated, which needs few continuous dimensions.
    has_nodes = True
    #: Whether users see a state as a dict of named parts.
    has_parts = False

    @property
    def is_finite(self) -> bool:
        """Whether there are finitely many states, so that they are their own nodes."""
        return self.layout is None or not len(self.layout.continuous)

    def shaped(self, table: Array) -> Array:
        """Reshape a table with one row for each node to the shape in which users get it."""
        return table

    @property
    def encoded_space(self) -> Box:
        """The Box in which the rows of ``encode`` lie."""
        bounds = self.summary_space
        return Box(bounds.low[: self.encoded_size], bounds.high[: self.encoded_size])

    def measure(self, value: MeasureLike, name: str = "mean_field") -> Measure:
        """Check a law of states that a user gave."""
        if is_solution(value):
            raise TypeError(
                f"{name} must be a law, got a whole solution. Pass solution.mean_field."
            )
        if isinstance(value, Measure) and value.weights.ndim > 1:
            raise TypeError(f"{name} must be one law, got a flow. Pass one step, as {name}.at(0).")
        return self._checked_measure(value, name)

    @abstractmethod
    def _checked_measure(self, value: MeasureLike, name: str) -> Measure:
        """Check that a single law lies on these states, and return it as a ``Measure``."""

    def for_callbacks(self, law: Measure) -> Measure:
        """A new read-only measure for a user's callback, which thus cannot alter ``law``."""
        return trusted_measure(law.points, law.weights)

    def cohorts(self, law: Measure, n_players: int) -> list[Cohort]:
        """Divide N players into groups, each of which is drawn independently from a law of its own.

        Without types there is one group, drawn from ``law``. With types there is a group of fixed
        size for each type that gets players, drawn from ``law`` conditioned on that type.
        """
        return [Cohort(None, n_players, law)]

    def population(self, law: Measure, n_players: int, rng: np.random.Generator) -> Array:
        """Draw the initial states of N players from ``law``, one cohort after another."""
        cohorts = self.cohorts(law, n_players)
        return np.concatenate([self.draw(cohort.law, cohort.size, rng) for cohort in cohorts])

    @abstractmethod
    def uniform_law(self) -> Measure:
        """The law that players start from by default."""

    @abstractmethod
    def empirical(self, states: Array) -> Measure:
        """The empirical measure of the players' states."""

    @abstractmethod
    def atoms(self, law: Measure) -> Array:
        """The points of a law as a batch of states, in the order of its weights."""

    @abstractmethod
    def draw(self, law: Measure, n: int, rng: np.random.Generator) -> Array:
        """The states of n players drawn independently from ``law``."""

    @abstractmethod
    def distance(self, first: Measure, second: Measure) -> float:
        """The exact W1 distance between two laws."""

    @property
    @abstractmethod
    def diameter(self) -> float:
        """A bound on the distance between two states."""

    @abstractmethod
    def nodes(self, grid: GridSize, nodes_on_a_line: int) -> Nodes:
        """The nodes on which functions of the state are tabulated, given a user's ``grid``.

        ``nodes_on_a_line`` is the default number of nodes if there is one continuous dimension.
        """

    def coarse_nodes(self, counts: tuple[int, ...]) -> Nodes:
        """Evenly spaced nodes, with ``counts[d − 1]`` on each axis in d continuous dimensions.

        On a Discrete space the nodes are all the states.
        """
        return self.nodes(None, nodes_on_a_line=0)

    @abstractmethod
    def accepts(self, nodes: Nodes) -> bool:
        """Whether a table on these nodes has a row for every state."""

    @abstractmethod
    def place(self, state: Any) -> Array:
        """The position (d,) of one state."""

    @abstractmethod
    def cells(self, points: Array, most: tuple[int, ...]) -> tuple[Array, Array]:
        """Bin ``points`` (n, d) into the cells of a picture of their first ``len(most)`` axes.

        ``most`` is the largest number of cells along each axis. Returns the cell of each point, (n,
        len(most)), and a mask in the shape of the picture that marks the cells that hold states.
        """

    # What players observe.

    @abstractmethod
    def encode(self, states: Array) -> Array:
        """A row of numbers for each state: one-hot, or its coordinates."""

    @abstractmethod
    def decode(self, rows: Array) -> Array:
        """The inverse of ``encode``."""

    @abstractmethod
    def summary(self, law: Measure) -> Array:
        """What a player who observes the population sees of a law, as a vector.

        It is the weights on a Discrete space, and the means and variances otherwise.
        """

    @abstractmethod
    def summaries(self, populations: Array) -> Array:
        """The summary of each of R populations, given as states (R, n) or (R, n, d)."""

    def nearest_summary(self, summary: Array, n_players: int) -> Array:
        """Round a summary to one that a player could observe among N players.

        On a Discrete space the result is (S, S). Row x is the empirical measure of a player in
        state x and N − 1 others, whose counts are rounded from ``summary``. Other states return it
        unchanged.
        """
        return summary

    @property
    @abstractmethod
    def summary_space(self) -> Box:
        """The Box in which summaries lie."""

    # What is recorded of a population.

    @abstractmethod
    def snapshot(self, states: Array, law: Measure) -> Array:
        """The array that records the players' ``states``, whose empirical measure is ``law``.

        It holds the share of each state, (S,), on a Discrete space, and otherwise all players'
        states, (N, d).
        """

    @abstractmethod
    def snapshot_shape(self, n_players: int) -> tuple[int, ...]:
        """The shape of a snapshot."""

    @abstractmethod
    def snapshot_space(self, n_players: int) -> Box:
        """The Box in which snapshots lie."""

    @abstractmethod
    def from_snapshot(self, snapshot: Array) -> Measure:
        """The empirical measure that a snapshot records."""

    def observations(self, states: Array) -> Sequence[object] | Array:
        """Each player's state as a member of the space, for environments that hand out many."""
        return self.typed(states)


class FiniteStates(FiniteDomain, States):
    """The Discrete states 0 to S − 1.

    Without coordinates any two lie at distance 1, so that W1 is the total variation distance.
    """

    def __init__(
        self,
        space: Discrete,
        labels: tuple[str, ...] | None = None,
        coordinates: Array | None = None,
    ) -> None:
        super().__init__(space, labels)
        self.coordinates = coordinates
        self.located = coordinates is not None
        indices = np.arange(self.size, dtype=float)[:, None]
        #: Where the states lie: at their coordinates, or else at their indices.
        self.points = indices if coordinates is None else coordinates
        self.dimension = self.points.shape[1]
        self.encoded_size = self.size

    def draw(self, law: Measure, n: int, rng: np.random.Generator) -> Array:
        return draw_atoms(law, n, rng)

    def name(self, state: int) -> str:
        """The state as error messages name it."""
        return f"state {self.label(state)}"

    def law(self, weights: Array) -> Measure:
        """The law with these weights, which are not checked."""
        return trusted_measure(self.points, weights)

    def _checked_measure(self, value: MeasureLike, name: str) -> Measure:
        weights = ordered_array(name, value, self)
        if weights.shape != (self.size,):
            raise ValueError(
                f"{name} has shape {weights.shape}; give one probability a state, "
                f"shape ({self.size},)."
            )
        if isinstance(value, Measure):
            weights = self._in_state_order(value.points, weights)
        return self.law(probabilities(name, weights))

    def _in_state_order(self, points: Array, weights: Array) -> Array:
        """Reorder a measure's weights to match the states, if its points are a permutation of them.

        Otherwise the weights are returned as they are.
        """
        if points.shape != self.points.shape or np.array_equal(points, self.points):
            return weights
        point_order = np.lexsort(points.T)
        state_order = np.lexsort(self.points.T)
        if not np.array_equal(points[point_order], self.points[state_order]):
            return weights
        return np.asarray(weights[point_order][np.argsort(state_order)])

    def uniform_law(self) -> Measure:
        return self.measure(np.full(self.size, 1 / self.size))

    def empirical(self, states: Array) -> Measure:
        return self.law(np.bincount(states, minlength=self.size) / len(states))

    def atoms(self, law: Measure) -> Array:
        return np.arange(self.size)

    def distance(self, first: Measure, second: Measure) -> float:
        if self.located:
            return wasserstein(first, second)
        return total_variation(first.weights, second.weights)

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(np.ptp(self.points, axis=0))) if self.located else 1.0

    def nodes(self, grid: GridSize = None, nodes_on_a_line: int = 0) -> AllStates:
        if not (grid is None or isinstance(grid, AllStates)):
            raise ValueError("grid is for continuous states, and this game has none. Leave it out.")
        return AllStates(self.points)

    def accepts(self, nodes: Nodes) -> bool:
        return nodes == self.nodes()

    def place(self, state: Any) -> Array:
        return np.asarray(self.points[state])

    def cells(self, points: Array, most: tuple[int, ...]) -> tuple[Array, Array]:
        columns = []
        shape = []
        for axis, limit in enumerate(most):
            values, rank = np.unique(points[:, axis], return_inverse=True)
            shape.append(min(limit, len(values)))
            columns.append(((rank + 0.5) / len(values) * shape[-1]).astype(int))
        exists = np.zeros(shape, dtype=bool)
        exists[tuple(columns)] = True
        return np.column_stack(columns), exists

    def encode(self, states: Array) -> Array:
        return self.one_hot(states)

    def decode(self, rows: Array) -> Array:
        return np.asarray(rows.argmax(axis=1))

    def summary(self, law: Measure) -> Array:
        return law.weights

    def summaries(self, populations: Array) -> Array:
        runs, n = populations.shape
        cells = populations + self.size * np.arange(runs)[:, None]
        counts = np.bincount(cells.ravel(), minlength=runs * self.size)
        return np.asarray(counts.reshape(runs, self.size) / n)

    def nearest_summary(self, summary: Array, n_players: int) -> Array:
        # Rounding the cumulative counts keeps their total at N − 1.
        others = np.diff(np.rint(summary.cumsum() * (n_players - 1)), prepend=0)
        return np.asarray((others + np.eye(self.size)) / n_players)

    @property
    def summary_space(self) -> Box:
        return Box(0.0, 1.0, (self.size,))

    def snapshot(self, states: Array, law: Measure) -> Array:
        return law.weights

    def snapshot_shape(self, n_players: int) -> tuple[int, ...]:
        return (self.size,)

    def snapshot_space(self, n_players: int) -> Box:
        return Box(0.0, 1.0, (self.size,), np.float64)

    def from_snapshot(self, snapshot: Array) -> Measure:
        return self.law(snapshot)

    @cached_property
    def _integer_objects(self) -> Array:
        """An object array that holds each state as a numpy integer."""
        # The last entry keeps numpy from turning its own integers into Python's.
        return np.array([*np.arange(self.size), None], dtype=object)

    def observations(self, states: Array) -> Sequence[object]:
        # Indexing ready-made numpy integers is several times faster than making new ones.
        numbers: list[object] = self._integer_objects[states].tolist()
        return numbers


class Type(NamedTuple):
    """One type of player in a joined game.

    ``span`` is the range of its states among those of all types. ``states`` and ``actions`` are
    those of the game that it came from.
    """

    name: str
    span: slice
    states: FiniteStates
    actions: Actions


class TypedStates(FiniteStates):
    """The disjoint union of several types' states, listed one type after another.

    Among N players, the number of each type is fixed, not drawn at random.
    """

    def __init__(self, types: tuple[Type, ...]) -> None:
        labels = [
            f"{player_type.name}: {label}"
            for player_type in types
            for label in player_type.states.labels or range(player_type.states.size)
        ]
        super().__init__(Discrete(len(labels)), tuple(labels))
        self.types = types

    def cohorts(self, law: Measure, n_players: int) -> list[Cohort]:
        shares = np.array([law.weights[player_type.span].sum() for player_type in self.types])
        sizes = apportioned(shares, n_players)
        cohorts = []
        for player_type, share, size in zip(self.types, shares, sizes, strict=True):
            if size:
                weights = np.zeros(self.size)
                weights[player_type.span] = law.weights[player_type.span] / share
                cohorts.append(Cohort(player_type.name, int(size), self.law(weights)))
        return cohorts


def finite_states(
    space: Discrete, labels: Sequence[object] | None, coordinates: ArrayLike | None
) -> FiniteStates:
    """Discrete states, with the labels and the coordinates that a user gave, both checked."""
    names = checked_labels("labels", labels, space)
    if coordinates is None:
        return FiniteStates(space, names)
    points = ordered_array("coordinates", coordinates, FiniteStates(space, names))
    if points.ndim not in (1, 2) or len(points) != space.n or not np.isfinite(points).all():
        raise ValueError(
            f"coordinates must be finite, with shape ({space.n},) or ({space.n}, d); "
            f"got shape {points.shape}."
        )
    return FiniteStates(space, names, points.reshape(len(points), -1))
