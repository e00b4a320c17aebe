"""States that are the points of a box."""

from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.axes import MAX_DIMENSION
from mfg_env.definition.spaces.domains import BoxDomain
from mfg_env.definition.spaces.grids import Grid, GridSize, even_grid, grid_of, nodes_per_axis
from mfg_env.definition.spaces.layouts import StateLayout
from mfg_env.definition.spaces.measures import (
    Measure,
    MeasureLike,
    PointCloud,
    aggregate_of,
    draw_atoms,
    recast,
    trusted_measure,
    with_aggregate,
    with_parts_of,
)
from mfg_env.definition.spaces.nodes import Nodes
from mfg_env.definition.spaces.states import States
from mfg_env.definition.spaces.transport import wasserstein

#: The uniform law is represented on a lattice of about 4,000 points. These are its nodes on each
#: axis in 1, 2 and 3 continuous dimensions.
_UNIFORM_LATTICE = (4001, 63, 16)
#: The most numbers (130 MB) that the lattice may hold. Each Discrete part multiplies its size.
_LARGEST_LATTICE = 2**24
#: Where the lattice is too large, or has too many dimensions, the uniform law is represented by
#: 2 to this power points of a Sobol sequence.
_SOBOL_POWER = 12


class BoxStates(BoxDomain, States):
    """States in a box of d dimensions. A batch of n states is an array (n, d).

    Distances are Euclidean, and go the short way around ``periodic`` coordinates.
    """

    layout: StateLayout

    def __init__(self, space: Box, periodic: tuple[bool, ...] | None = None) -> None:
        super().__init__(space)
        self.dimension = self.encoded_size = self.numbers_per_state = self.size
        plain = StateLayout.plain(self.low, self.high)
        self.layout = StateLayout(
            plain.low, plain.high, periodic or plain.periodic, plain.is_discrete
        )

    def clip(self, points: Array) -> Array:
        return self.layout.wrap_and_clip(points)

    def _checked_measure(self, value: MeasureLike, name: str) -> Measure:
        if not isinstance(value, Measure):
            raise TypeError(
                f"{name} must be a Measure on a game with continuous states, got "
                f"{type(value).__name__}. Use mfg_env.Measure(points, weights)."
            )
        value = with_parts_of(value, self.layout, name)
        if value.points.shape[1] != self.size:
            raise ValueError(
                f"{name} has points of dimension {value.points.shape[1]}, "
                f"and the game's states have dimension {self.size}."
            )
        inside = self.contains(value.points)
        if not inside.all():
            raise ValueError(
                f"{name} has the point {value.points[inside.argmin()]} outside the state space "
                f"{self.space}. Move it inside, or widen the box."
            )
        if ((value.points >= self.high) & self.layout.periodic).any():
            # The upper end of a periodic coordinate is another name for its lower end.
            wrapped = trusted_measure(self.clip(value.points), value.weights, self.layout)
            return with_aggregate(wrapped, aggregate_of(value))
        return value

    def for_callbacks(self, law: Measure) -> Measure:
        return recast(law, PointCloud, self.layout)

    def uniform_law(self) -> Measure:
        return self._uniform_law

    @cached_property
    def _uniform_law(self) -> Measure:
        """The uniform law on finitely many points: a lattice if it fits, or else Sobol points."""
        if self.has_nodes:
            lattice = self.coarse_nodes(_UNIFORM_LATTICE)
            if prod(lattice.shape) * self.size <= _LARGEST_LATTICE:
                return lattice.measure(lattice.uniform_weights())
        from scipy.stats.qmc import Sobol

        levels = Sobol(self.size, scramble=False).random_base2(_SOBOL_POWER)
        return self.empirical(self._at_levels(levels + 0.5 / len(levels)))

    def empirical(self, states: Array) -> Measure:
        return trusted_measure(states, np.full(len(states), 1 / len(states)), layout=self.layout)

    def atoms(self, law: Measure) -> Array:
        return law.points

    def draw(self, law: Measure, n: int, rng: np.random.Generator) -> Array:
        return np.asarray(law.points[draw_atoms(law, n, rng)])

    def distance(self, first: Measure, second: Measure) -> float:
        return wasserstein(first, second, self.layout)

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(self.high - self.low))

    @property
    def has_nodes(self) -> bool:  # type: ignore[override]
        return len(self.layout.continuous) <= MAX_DIMENSION

    def nodes(self, grid: GridSize, nodes_on_a_line: int = 0) -> Grid:
        return grid_of(self.layout, grid, nodes_on_a_line)

    def coarse_nodes(self, counts: tuple[int, ...]) -> Grid:
        return even_grid(self.layout, nodes_per_axis(self.layout, counts))

    def accepts(self, nodes: Nodes) -> bool:
        if not isinstance(nodes, Grid) or nodes.layout.is_discrete != self.layout.is_discrete:
            return False
        highs = zip(nodes.layout.high, self.layout.high, self.layout.is_discrete, strict=True)
        same_levels = all(grid_high == high for grid_high, high, discrete in highs if discrete)
        return same_levels and nodes.layout.names == self.layout.names

    def place(self, state: Any) -> Array:
        return np.asarray(state)

    def cells(self, points: Array, most: tuple[int, ...]) -> tuple[Array, Array]:
        shown = slice(len(most))
        is_discrete = np.array(self.layout.is_discrete[shown])
        width = self.layout.width[shown]
        counts = np.where(is_discrete, np.minimum(most, width + 1), most).astype(int)
        # A Discrete value is drawn as an interval of length 1 that is centred on it.
        padding = np.where(is_discrete, 1.0, 0.0)
        position = (points[:, shown] - self.low[shown] + padding / 2) / (width + padding)
        cells = (position * counts).astype(int).clip(0, counts - 1)
        return cells, np.ones(counts, dtype=bool)

    def encode(self, states: Array) -> Array:
        return states

    def decode(self, rows: Array) -> Array:
        return rows

    def summary(self, law: Measure) -> Array:
        return np.concatenate([law.mean(), law.var()])

    def summaries(self, populations: Array) -> Array:
        return np.hstack([populations.mean(axis=1), populations.var(axis=1)])

    @property
    def summary_space(self) -> Box:
        low = np.append(self.space.low, np.zeros(self.size))
        high = np.append(self.space.high, (self.space.high - self.space.low) ** 2)
        return Box(low.astype(np.float32), high.astype(np.float32))

    def snapshot(self, states: Array, law: Measure) -> Array:
        return states

    def snapshot_shape(self, n_players: int) -> tuple[int, ...]:
        return n_players, self.size

    def snapshot_space(self, n_players: int) -> Box:
        low = np.tile(self.low, (n_players, 1))
        high = np.tile(self.high, (n_players, 1))
        return Box(low, high, dtype=np.float64)

    def from_snapshot(self, snapshot: Array) -> Measure:
        return self.empirical(snapshot)
