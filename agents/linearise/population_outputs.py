"""How the mean cost and the outflow of one stage's players change with what its callbacks see.

These are the outputs of ``stage_derivative``, summed over the players, in the same ``coordinates``.
A Newton step needs a few digits of them, and a toll nearly all. So they are differenced to a higher
order, and only at the actions that are played.
"""

from typing import NamedTuple

import numpy as np

from agents.linearise.coordinates import Coordinates, DeclaredAverages, coordinates_for
from agents.models.base import Model
from agents.numerics.mdp import MDP, policy_mean
from agents.numerics.one_sided import Slope, slope_at_zero
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution, distribution_of

#: The moves count as constant if a change of this length in a random direction leaves them as
#: they are.
_PROBE_LENGTH = 1e-3
#: With at most this many states, testing cheaper coordinates takes as long as using them all.
_FEW_STATES = 3
#: Cheaper coordinates may mispredict a slope by this many times the estimated errors.
_ERROR_FACTOR = 4
#: A Box action within this share of its range from a bound counts as held there.
_ON_BOUND = 1e-9


class SeenRange(NamedTuple):
    """A point (k,) well inside the range of what callbacks see, and each entry's spread (k,)."""

    middle: Array
    sizes: Array


def seen_range(stage: Model) -> SeenRange:
    """The range of what one stage's callbacks see. Masses have the size 1."""
    coupling = stage.rules.coupling
    law = stage.generic_law
    if coupling.shape is None or coupling.has_law:
        middle = stage.seen(stage.field(law, None))
        return SeenRange(middle, np.ones(len(middle)))
    options = stage.lattice(law)
    states = stage.nodes.states.repeat(options.shape[1], axis=0)
    statistics = coupling.statistics(states, np.concatenate(options), stage.measure(law))
    spreads = statistics.std(axis=0)
    return SeenRange(statistics.mean(axis=0), np.where(spreads > 0, spreads, 1))


class PopulationOutputs:
    """What one stage's players pay and where they go, as a function of the field that they see.

    The outputs are their mean cost, their outflow if that varies, and the averages
    of their actions if those have bounds. The players' law and policy stay as they are, but an
    action on a bound moves with that bound.
    """

    def __init__(self, stage: Model, mdp: MDP, choice: ActionDistribution, field: Array) -> None:
        self._stage = stage
        self._choice = choice
        self._field = field
        self._law = stage.law(field)
        self._masses = self._law[:, None] * choice.weights
        self._is_allowed = np.isfinite(mdp.cost)
        self._follows_bounds = choice.action_set is not None and stage.rules.bounded
        self._action_set = self._beyond_bounds() if self._follows_bounds else choice.action_set
        self._base = stage.mdp(field, self._action_set)
        self._state_costs = policy_mean(choice.weights, self._base.cost)
        self._complete = self._coordinates(coordinates_for(stage)[-1])
        #: The length of the outflow among the outputs, which is 0 if it is left out.
        self.n_next = 0 if stage.constant_kernel else self._length_if_outflow_varies()
        self._base_moves = self._moves_in(self._base)
        cost_size = stage.scale + self._law @ np.abs(self._state_costs)
        self._sizes = np.append(cost_size, np.maximum(np.abs(self._base_moves), 1))

    def _length_if_outflow_varies(self) -> int:
        """The length of the outflow, or 0 if a random change of the field does not move it."""
        scales = self._step_scales(self._complete)
        direction = scales * np.random.default_rng(0).random(len(scales)) / len(scales)
        outflow = self._base.pushed(self._masses)
        try:
            mdp = self._stage.mdp(
                self._complete.nudged(_PROBE_LENGTH * direction), self._action_set
            )
        except ValueError:
            return len(outflow)
        return 0 if np.array_equal(mdp.pushed(self._masses), outflow) else len(outflow)

    def _beyond_bounds(self) -> Array:
        """The policy's Box actions, with those on a bound moved past it, to be clipped again.

        An action of 0 stays, since it may spare a fixed cost.
        """
        stage = self._stage
        options = self._choice.options()
        actions = np.concatenate(options)
        states = stage.nodes.states.repeat(options.shape[1], axis=0)
        low, high = stage.rules.freeze(stage.measure(self._field)).bounds(states, actions)
        widths = high - low
        is_high = high - actions <= _ON_BOUND * widths
        is_low = actions - low <= _ON_BOUND * widths
        outward = (is_high.astype(float) - is_low) * (actions != 0)
        return np.asarray((actions + outward * widths).reshape(options.shape))

    def _moves_in(self, mdp: MDP) -> Array:
        """The outputs after the mean cost, in the MDP of some field."""
        stage = self._stage
        outflow = mdp.pushed(self._masses) if self.n_next else np.empty(0)
        if not self._follows_bounds:
            return outflow
        played = distribution_of(self._choice.weights, mdp.action_set)
        return np.append(outflow, stage.field(self._law, played)[len(self._law) :])

    def _changes(self, field: Array) -> tuple[Array, Array]:
        """The changes of each state's cost (S,) and of the other outputs; NaN if undefined.

        The game may also refuse the field, as it does a law that is not normalised.
        """
        try:
            mdp = self._stage.mdp(field, self._action_set)
        except ValueError:
            return np.full(len(self._law), np.nan), np.full(len(self._base_moves), np.nan)
        costs = policy_mean(self._choice.weights, mdp.cost) - self._state_costs
        # An action that becomes forbidden is a jump, which has no slope.
        return np.where(np.isinf(costs), 0, costs), self._moves_in(mdp) - self._base_moves

    def _slope(self, coordinates: Coordinates, direction: Array) -> Slope:
        """The derivative of the outputs when the coordinates change in this direction."""

        def change(step: float) -> Array:
            costs, moves = self._changes(coordinates.nudged(step * direction))
            return np.append(self._law @ costs, moves)

        return slope_at_zero(change, self._sizes, self._stage.precision)

    def jacobian(self) -> tuple[Coordinates, Array]:
        """The cheapest coordinates that pass a test, and the outputs' slopes (k, n) in them."""
        stage = self._stage
        cheaper = coordinates_for(stage)[:-1]
        if stage.rules.coupling.shape is not None or stage.n_states <= _FEW_STATES:
            cheaper = []
        every = self._complete
        tests = [(way, self._slope(every, way)) for way in self._test_directions() if cheaper]
        for coordinates in map(self._coordinates, cheaper):
            slopes = self._slopes(coordinates)
            if all(_predicts(coordinates, slopes, *test) for test in tests):
                return coordinates, slopes.value
        slopes = self._slopes(every)
        if np.isnan(slopes.value).any():
            raise ValueError(
                "The game is undefined at mean fields arbitrarily near one that the planner "
                "reached, so a player's effect on the others has no derivative there. Make its "
                "callbacks finite for every law."
            )
        return every, slopes.value

    def _coordinates(self, kind: type[Coordinates]) -> Coordinates:
        stage = self._stage
        if self._choice.action_set is not None:
            stage = stage.on_action_grid(self._choice.action_set)
        return kind(stage, self._field, self._choice.weights)

    def _test_directions(self) -> list[Array]:
        """Two random changes (S,) of the law: in proportion to it, and toward all states."""
        shares = np.random.default_rng(0).random(len(self._law))
        targets = shares * self._law, shares
        return [target / target.sum() - self._law for target in targets]

    def _slopes(self, coordinates: Coordinates) -> Slope:
        """The derivatives (k, n) of the outputs in each coordinate, with their errors."""
        if coordinates.is_local:
            return self._own_mass_slopes(coordinates)
        scales = self._step_scales(coordinates)
        slopes = Slope(*np.zeros((2, len(scales), len(self._sizes))))
        for index in np.flatnonzero(scales).tolist():
            direction = scales[index] * np.eye(1, len(scales), index)[0]
            value, error = self._slope(coordinates, direction)
            slopes.value[index] = value / scales[index]
            slopes.error[index] = error / abs(scales[index])
        return slopes

    def _step_scales(self, coordinates: Coordinates) -> Array:
        """A large change (k,) of each coordinate that leads into its range; 0 to leave one out."""
        if isinstance(coordinates, DeclaredAverages):
            middle, sizes = seen_range(self._stage)
            return np.where(self._stage.seen(self._field) <= middle, sizes, -sizes)
        if self._stage.rules.coupling.has_law:
            return np.asarray(self._is_allowed.ravel().astype(float))
        return np.ones(len(coordinates.sizes))

    def _own_mass_slopes(self, coordinates: Coordinates) -> Slope:
        """The derivatives if each state's mass changes only its own costs, from one direction.

        A state's rate is then μ(x) ∂c(x) / ∂μ(x), which is its cost's slope as all masses grow in
        proportion. That is accurate however small the mass is.
        """

        def change(step: float) -> Array:
            return self._changes(coordinates.nudged(step * self._law))[0]

        sizes = self._stage.scale + np.abs(self._state_costs)
        of_costs = slope_at_zero(change, sizes, self._stage.precision)
        no_other_output = (0, 0), (0, len(self._base_moves))
        return Slope(*(np.pad(part[:, None], no_other_output) for part in of_costs))


def _predicts(coordinates: Coordinates, slopes: Slope, direction: Array, actual: Slope) -> bool:
    """Whether derivatives in some coordinates give the ``actual`` one along a change of the law."""
    change = coordinates.read(direction[:, None])
    allowed = _ERROR_FACTOR * (actual.error + np.abs(change) @ slopes.error)
    return bool((np.abs(change @ slopes.value - actual.value) <= allowed).all())
