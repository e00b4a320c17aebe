"""Choose the discretised transition kernel of a continuous game, and its resolution."""

from dataclasses import dataclass
from math import prod
from typing import cast

import numpy as np

from agents.models.gridding.additive import additive_or
from agents.models.gridding.branching import Branching
from agents.models.gridding.kernels import GivenLaws, GridKernel, Pairs
from agents.models.gridding.noise_jumps import noise_rule
from agents.models.gridding.quadrature import Quadrature
from mfg_env.basics.memory import memory_limit, require_memory
from mfg_env.definition.game.base import rules_of, with_rules
from mfg_env.definition.game.continuous import ContinuousGame
from mfg_env.definition.rules.dynamics_rules import DynamicsRules
from mfg_env.definition.spaces.grids import FEWEST_NODES, Grid, GridSize
from mfg_env.definition.spaces.measures import reweighted

#: The memory that building a kernel needs for each of its entries.
_BYTES_AN_ENTRY = 48.0
#: The memory that a solve needs for each node.
_BYTES_A_NODE = 4000
#: The number of random state-action pairs, at each of two mean fields, on which the structure of
#: the dynamics is probed.
_TRIAL_PAIRS = 32
#: The first of those mean fields is uniform. The second moves this share of the mass to one point.
_TILT = 0.3


@dataclass(frozen=True)
class Resolution:
    """The default accuracy of a kind of model."""

    #: Whether a next state is shared among nodes by smooth weights, or else by linear ones.
    smooth: bool
    #: The number of nodes of a grid in one dimension.
    nodes_on_a_line: int
    #: Quadrature nodes for each coordinate of a noise in 1, 2, 3 and more dimensions.
    noise_nodes: tuple[int, ...]
    #: A cap on ``noise_nodes`` where the states have several continuous dimensions.
    most_noise_nodes: int

    def nodes_of_noise(self, game: ContinuousGame, rules: DynamicsRules) -> int:
        """The game's own number of nodes for each coordinate of its noise, or else the default."""
        count = rules.by_noise_dimension(self.noise_nodes)
        nodes_on_a_line = len(rules.states.layout.continuous) <= 1
        return game.noise_nodes or (count if nodes_on_a_line else min(count, self.most_noise_nodes))


def grid_kernel_of(
    game: ContinuousGame, grid: GridSize, default: Resolution, stored: int, like: GridKernel | None
) -> GridKernel:
    """The game's transition kernel on ``grid``, in the additive form where that applies.

    ``default`` gives the resolution that the user has not chosen. The grid is refused if a kernel
    with ``stored`` rows for each node would not fit in memory. ``like`` is the kernel of another
    stage on this grid, which is returned if it suits this one too.
    """
    rules = rules_of(game)
    like = like.kernels[0] if isinstance(like, Branching) else like
    if rules.branches:
        kernels = []
        for branch, _ in rules.branches:
            of_branch = cast(ContinuousGame, with_rules(game, branch))
            like = grid_kernel_of(of_branch, grid, default, stored, like)
            kernels.append(like)
        return Branching(kernels, [chance for _, chance in rules.branches])
    if not isinstance(rules, DynamicsRules):
        return GivenLaws(rules.states.nodes(grid, default.nodes_on_a_line))
    trials = _trials(rules)
    if like is not None and like.suits(trials):
        return like
    nodes = rules.states.nodes(grid, default.nodes_on_a_line)
    count = default.nodes_of_noise(game, rules)
    weights_an_axis = 3 if default.smooth else 2
    weights_a_draw = weights_an_axis ** len(nodes.layout.continuous)
    _require_room(nodes, stored * weights_a_draw * count**rules.noise_law.dimension)
    general = Quadrature(nodes, default.smooth, noise_rule(rules, count, trials), trials[0])
    if not default.smooth or len(rules.noise_law.continuous) < rules.noise_law.dimension:
        return general
    return additive_or(general, trials, rules.precision["transition"])


def _require_room(grid: Grid, entries: int) -> None:
    """Raise an error that names a grid that would fit, if this one needs too much memory.

    Each node has ``entries`` entries of the kernel for each combination of the Discrete parts.
    """
    levels = prod(
        count for count, whole in zip(grid.shape, grid.layout.is_discrete, strict=True) if whole
    )
    per_node = _BYTES_AN_ENTRY * entries * levels + _BYTES_A_NODE
    affordable_nodes = memory_limit() / per_node / levels
    dimension = max(len(grid.layout.continuous), 1)
    fitting = int(affordable_nodes ** (1 / dimension))
    fix = f"grid={fitting} would fit."
    if fitting < FEWEST_NODES or not len(grid.layout.continuous):
        fix = f"No grid would fit, as the Discrete parts have {levels:,} combinations. Use fewer."
    require_memory(
        per_node * prod(grid.shape),
        f"A grid of {' × '.join(f'{count:,}' for count in grid.shape)} nodes",
        fix,
    )


def _trials(rules: DynamicsRules) -> list[Pairs]:
    """Two fixed random sets of state-action pairs: at the uniform law, and at a tilted one."""
    rng = np.random.default_rng(0)
    uniform = rules.states.uniform_law()
    tilted = (1 - _TILT) * uniform.weights
    tilted[rng.integers(len(tilted) // 2 + 1)] += _TILT
    trials = []
    for law in (uniform, reweighted(uniform, tilted)):
        frozen = rules.freeze(law)
        trials.append(Pairs(frozen, *frozen.random_pairs(_TRIAL_PAIRS, rng)))
    return trials
