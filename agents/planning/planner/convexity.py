"""Tests, on samples, of whether an optimum is the global one.

If the moves do not depend on the mean field, the laws L of states and actions that policies can
bring about form a convex set. An optimum L* is then global if each stage's total cost
C(L) = Σ L(x, a) c(x, a, L) lies above its tangent at L*, whose slope is the cost with tolls. That
holds for every optimum if C is convex. Callbacks cannot be proved to have these properties, so they
are tested at many laws, most of them near a corner.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from agents.evaluation.score import ROUNDING_UNITS, Score
from agents.models.base import Model
from agents.numerics.mdp import MDP, policy_mean
from agents.numerics.one_sided import slope_rounding
from agents.planning.planner.random_laws import random_law, with_full_support
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution, distribution_of

#: The number of segments between two random laws on which C must be convex, over all stages.
_SEGMENTS = 24
#: The number of laws at which C must lie above its tangent, over all stages.
_TANGENT_TESTS = 400
#: Each stage gets at least this share of both.
_LEAST_SHARE = 1 / 12
#: The most actions of each state that are taken from the lattice of a Box, its two ends included.
_BOX_ACTIONS = 9
#: The share of the way to a random law at which a kink of C shows, before its curvature hides it.
_SHORT_STEP = 0.01
#: The tangent may be off by this many times the rounding of a slope.
_SLOPE_UNITS = 100


class Convexity(NamedTuple):
    """What the samples showed."""

    #: Whether all of them agree with constant moves and a convex cost.
    holds: bool
    #: The field at which C lay furthest below its tangent at each stage, if it did at any.
    below_tangent: Array | None


def convexity_at(model: Model, optimum: Score, rates: list[Array]) -> Convexity:
    """Test each stage around an ``optimum``, whose tolls have these ``rates``."""
    rng = np.random.default_rng(0)
    fields = model.evaluated_fields(optimum.choice, optimum.field)
    share = max(1 / len(model.stages), _LEAST_SHARE)
    holds = True
    lowest = [*fields]
    is_below = False
    stages = zip(model.stages, fields, model.choices(optimum.choice), rates, strict=True)
    for number, (stage, field, choice, own_rates) in enumerate(stages):
        if not stage.rules.sees_population:
            continue
        cost = _StageCost(stage, field, choice, rng)
        try:
            holds = cost.is_convex(math.ceil(share * _SEGMENTS)) and holds
            lower = cost.below_tangent(own_rates, math.ceil(share * _TANGENT_TESTS))
        except ValueError:  # The game is not defined at every law.
            return Convexity(False, None)
        if not cost.has_constant_moves:  # The tangent then leaves out a part of the tolls.
            return Convexity(False, None)
        if lower is not None:
            lowest[number] = lower
            is_below = True
    return Convexity(holds and not is_below, model.joined(lowest) if is_below else None)


class _StageCost:
    """One stage's C, as a function of masses (S, k) on its actions, or on some of a Box."""

    def __init__(
        self, stage: Model, field: Array, choice: ActionDistribution, rng: np.random.Generator
    ) -> None:
        self._stage = stage
        self._field = field
        self._rng = rng
        if choice.action_set is not None:
            lattice = stage.lattice(field)
            inner = 1 + rng.permutation(max(lattice.shape[1] - 2, 0))[: _BOX_ACTIONS - 2]
            sampled = lattice[:, [0, -1, *inner]]
            choice = choice.aligned(distribution_of(np.zeros(sampled.shape[:2]), sampled))[0]
        self._choice = choice
        self._mdp = stage.mdp(field, choice.action_set)
        self._is_allowed = np.isfinite(self._mdp.cost)
        self._optimum = stage.law(field)[:, None] * choice.weights
        #: Whether the moves and the allowed actions were those of the optimum at every law so far.
        self.has_constant_moves = True

    def _at(self, masses: Array, confirmed: bool = False) -> tuple[float, Array, MDP]:
        """C, the field and the MDP at masses that leave no state empty."""
        law = masses.sum(axis=1)
        choice = self._choice.with_weights(masses / law[:, None])
        field = self._stage.field(law, choice)
        build = self._stage.confirmed_mdp if confirmed else self._stage.mdp
        mdp = build(field, choice.action_set)
        self.has_constant_moves &= np.array_equal(np.isfinite(mdp.cost), self._is_allowed)
        return float(law @ policy_mean(choice.weights, mdp.cost)), field, mdp

    def is_convex(self, segments: int) -> bool:
        """Whether C is convex on so many random segments. The moves are compared at their ends."""
        stage = self._stage
        probe = self._rng.random(len(self._mdp.pushed(self._optimum)))
        usual_moves = self._mdp.kernel.expect(probe)
        is_convex = True
        for _ in range(segments):
            first = random_law(self._is_allowed, self._rng)
            second = random_law(self._is_allowed, self._rng)
            at_first, _, mdp = self._at(first, confirmed=True)
            moved = np.abs(mdp.kernel.expect(probe) - usual_moves).max()
            self.has_constant_moves &= bool(moved <= ROUNDING_UNITS * stage.precision)
            if not self.has_constant_moves:
                return False
            at_second = self._at(second)[0]
            size = abs(at_first) + abs(at_second) + stage.scale
            chord = (at_first + at_second) / 2 + ROUNDING_UNITS * stage.precision * size
            is_convex &= self._at((first + second) / 2)[0] <= chord
        return is_convex

    def below_tangent(self, rates: Array, tests: int) -> Array | None:
        """The field of the tested law at which C lies furthest below its tangent, if any does."""
        stage = self._stage
        costs = np.where(self._is_allowed, self._mdp.cost, 0)
        played = self._choice.options() if self._mdp.action_set is None else self._mdp.action_set
        slopes = costs + stage.toll_table(rates, played)
        at_optimum = np.vdot(self._optimum, costs)
        rounding = _SLOPE_UNITS * slope_rounding(stage.precision)
        lowest = None
        deepest = 0.0
        for masses in islice(self._rivals(), tests if self.has_constant_moves else 0):
            change = masses - self._optimum
            total, field, _ = self._at(masses)
            size = stage.scale + abs(at_optimum) + np.vdot(np.abs(change), np.abs(slopes))
            depth = at_optimum + np.vdot(change, slopes) - total - rounding * size
            if depth > deepest:
                lowest = field
                deepest = depth
        return lowest

    def _rivals(self) -> Iterator[Array]:
        """Yield laws to compare with the optimum, four for each allowed pair in a random order.

        They have all mass on that pair; its action in every state that allows it; a random law; and
        a short step toward that.
        """
        is_allowed = self._is_allowed
        law = self._optimum.sum(axis=1)
        for state, action in self._rng.permutation(np.argwhere(is_allowed)):
            corner = np.zeros(is_allowed.shape)
            corner[state, action] = 1
            switched = np.where(is_allowed[:, [action]], 0, self._optimum)
            switched[:, action] += law * is_allowed[:, action]
            drawn = random_law(is_allowed, self._rng)
            yield with_full_support(corner, is_allowed)
            yield with_full_support(switched, is_allowed)
            yield drawn
            yield self._optimum + _SHORT_STEP * (drawn - self._optimum)
