"""Players who follow a grid's policy under the real dynamics, and the figures measured on them."""

from functools import cached_property
from typing import cast

import numpy as np

from agents.models.base import Model
from agents.models.gridding.quadrature import sparse_rows
from agents.numerics.deadline import check_time
from mfg_env.basics.checks import Array
from mfg_env.definition.rules.dynamics_rules import DynamicsRules
from mfg_env.definition.spaces.action_distributions import ActionDistribution
from mfg_env.definition.spaces.axes import over_levels
from mfg_env.definition.spaces.grids import Grid
from mfg_env.definition.spaces.interpolation import PolicyInterpolant
from mfg_env.definition.spaces.sampling import antithetic_levels

#: Strata of each coordinate of the noise, with one draw in each for every player and step.
_STRATA = 16
#: A cost that is nearly 0 is measured against this share of the scale of the costs.
LEAST_COST = 0.01
#: The least size of a moment, as a share of the width of the states or of the figure's range.
_LEAST_SPREAD = 1e-6


class SimulatedPlayers:
    """Players who follow the policy ``choice`` off the grid, at the frozen mean field of one stage.

    Their figures are the cost times ``weight``, each continuous coordinate and its squared distance
    from the mean of μ, and the statistics whose means make up the aggregate.
    """

    def __init__(
        self, model: Model, field: Array, choice: ActionDistribution, weight: float = 1.0
    ) -> None:
        check_time()
        rules = cast(DynamicsRules, model.rules)
        grid = cast(Grid, model.nodes)
        self._rules = rules
        self._grid = grid
        self._choice = choice
        self._interpolant = PolicyInterpolant(choice, grid, rules.actions)
        self._weight = weight
        self.sharpened = grid.sharpened
        self._field = model.measure(field)
        mu = model.law(field)
        self._frozen = rules.freeze(self._field)
        self._centre = (mu @ grid.points)[grid.layout.continuous]
        owners, actions, weights = self._options(grid.states, choice)
        #: The mean of each figure under the policy at each node, (S, figures).
        self.table = _policy_means(owners, weights, self._figures(grid.states[owners], actions))
        dimension = len(grid.layout.continuous)
        self._means = 1 + np.arange(dimension)
        self._variances = self._means + dimension
        self.sizes = self._sizes(self.table, mu, model.scale)
        #: Without noise, players may gather in a point. This gives for each figure the variance
        #: that shows whether the figure is then 0 and has no relative error, or −1 if it is not.
        self.spread_behind = np.full(len(self.sizes), -1)
        if not rules.noise_dimension:
            is_small = self._centre**2 < self.sizes[self._variances]
            self.spread_behind[self._means[is_small]] = self._variances[is_small]
            self.spread_behind[self._variances] = self._variances
        labels = [grid.layout.label(axis) for axis in grid.layout.continuous]
        self.names = [
            "the cost",
            *(f"the {moment} of {label}" for moment in ("mean", "variance") for label in labels),
        ]
        aggregate = "the excess demand" if rules.coupling.market else "the aggregate"
        self.names += [aggregate] * (self.table.shape[1] - len(self.names))

    @cached_property
    def _sharp_actions(self) -> Array:
        """The Box actions at the nodes, corrected for the bias of smooth interpolation."""
        return self._grid.sharpened(self._choice.likeliest())

    def _chosen(self, states: Array) -> ActionDistribution:
        """The policy's action distribution in each of ``states``.

        A pure Box action is interpolated smoothly, since linear interpolation would add an error of
        its own. Next to a jump, the policy is played as users get it.
        """
        choice = self._interpolant.at(states)
        if not self._interpolant.is_pure:
            return choice
        smooth = self._grid.smooth_rows(self._sharp_actions, states)
        borders_jump = self._interpolant.borders_jump[:, None].astype(float)
        is_near_jump = self._grid.smooth_rows(borders_jump, states) > 0
        as_given = is_near_jump | (choice.likeliest() == 0)  # A 0 may spare a fee.
        return self._rules.actions.from_mean(np.where(as_given, choice.likeliest(), smooth))

    def _options(self, states: Array, choice: ActionDistribution) -> tuple[Array, Array, Array]:
        """The player's index, the action and its probability, for each action that may be taken."""
        owners, columns = np.nonzero(choice.weights)
        actions = self._frozen.substituted(states[owners], choice.options()[owners, columns])
        return owners, actions, choice.weights[owners, columns]

    def _figures(self, states: Array, actions: Array) -> Array:
        """The figures of n state-action pairs, (n, figures)."""
        places = states[:, self._grid.layout.continuous]
        statistics = self._rules.coupling.statistics(states, actions, self._field)
        costs = self._weight * self._frozen.costs(states, actions)
        return np.column_stack([costs, places, (places - self._centre) ** 2, statistics])

    def _sizes(self, table: Array, mu: Array, scale: float) -> Array:
        """The size of each figure, (figures,), by which its error is divided.

        For a coordinate or an aggregate that is the absolute mean under μ, or the standard
        deviation if larger. For the cost and the variances it is the absolute mean. Each has a
        floor.
        """
        means = mu @ table
        layout = self._grid.layout
        spreads = np.sqrt(mu @ (table - means) ** 2)
        sizes = np.maximum(np.abs(means), spreads)
        sizes = np.maximum(sizes, _LEAST_SPREAD * np.ptp(table, axis=0))
        width = layout.width[layout.continuous]
        least_spread = _LEAST_SPREAD * width
        sizes[0] = max(abs(means[0]), LEAST_COST * scale)
        sizes[self._means] = np.maximum(sizes[self._means], least_spread)
        sizes[self._variances] = np.maximum(means[self._variances], least_spread**2)
        return np.asarray(np.maximum(sizes, np.finfo(float).eps))

    def moved(self, states: Array, rng: np.random.Generator) -> Array:
        """The players' states after one sampled step of the policy under the real dynamics."""
        actions = self._chosen(states).draw(rng.random(len(states)))
        return self._frozen.moved(states, actions, self._rules.noise(len(states), rng))

    def residuals(
        self, states: Array, counted: Array, now: Array, later: Array, rng: np.random.Generator
    ) -> Array:
        """f(x, a) + E h′(x′) − h(x), averaged over the policy's actions, (players, columns).

        ``counted`` (figures, columns) has a 1 where a figure of this step enters a column of f.
        ``now`` holds h and ``later`` holds h′ at the nodes, both (S, columns).
        """
        check_time()
        grid = self._grid
        owners, actions, weights = self._options(states, self._chosen(states))
        ahead = self._expected_bias(states[owners], actions, later, rng)
        figures = self._figures(states[owners], actions) @ counted
        lookahead = _policy_means(owners, weights, figures + ahead)
        return np.asarray(lookahead - grid.smooth_rows(now, states))

    def _noise(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """K antithetic, stratified draws of the noise for n pairs, (n, K, k), and weights (K,)."""
        law = self._rules.noise_law
        if not law.dimension:
            return np.empty((n, 1, 0)), np.ones(1)
        edges = np.linspace(0, 0.5, _STRATA // 2 + 1)
        if law.dimension == 1:  # Narrow strata in the tails, where most of the noise comes from.
            edges = np.sin(np.pi / 2 * np.linspace(0, 0.5, _STRATA + 1)) ** 2
        levels = antithetic_levels(n, edges, law.dimension, rng)
        draws = law.quantiles(levels.reshape(-1, law.dimension))
        return draws.reshape(levels.shape), np.tile(np.diff(edges), 2)

    def _expected_bias(
        self, states: Array, actions: Array, biases: Array, rng: np.random.Generator
    ) -> Array:
        """E h(x′) after each of n state-action pairs, (n, figures).

        ``biases`` holds h at the nodes. The noise is sampled, and the Discrete parts of the next
        state are summed over exactly.
        """
        noise, mass = self._noise(len(states), rng)
        grid = self._grid
        n, draws, k = noise.shape
        all_states = states.repeat(draws, axis=0)
        all_actions = actions.repeat(draws, axis=0)
        next_states = self._frozen.shifted(all_states, all_actions, noise.reshape(n * draws, k))
        spreads = grid.spreads(next_states, smooth=True)
        for axis, laws in self._frozen.chances(states, actions).items():
            spreads[axis] = over_levels(laws.repeat(draws, axis=0))
        laws = sparse_rows(spreads, grid.shape, np.broadcast_to(mass, (n, draws)))
        return np.asarray(laws @ biases)


def _policy_means(owners: Array, weights: Array, rows: Array) -> Array:
    """The sum of ``weights`` times ``rows`` over the rows that belong to each player.

    ``owners`` gives each row's player. It must be sorted, and name every player at least once.
    """
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))
    return np.asarray(np.add.reduceat(weights[:, None] * rows, firsts))
