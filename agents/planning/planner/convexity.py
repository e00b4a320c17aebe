"""A test, on samples, of whether the planner's problem is convex.

If the moves do not depend on the mean field, the laws L of states and actions that policies can
bring about form a convex set. If each stage's total cost C(L) = Σ L(x, a) c(x, a, L) is convex too,
every pair that meets the first-order conditions is a global optimum. Callbacks cannot be proved to
have either property, so both are tested between random laws, most of them near a corner.
"""

import math

import numpy as np

from agents.evaluation.score import ROUNDING_UNITS, Score
from agents.models.base import Model
from agents.numerics.mdp import policy_mean
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import distribution_of

#: The number of segments between two laws on which C is tested, over all stages.
_SEGMENTS = 48
#: Each stage with rules of its own gets at least this many of them.
_SEGMENTS_A_STAGE = 4
#: A random law has most of its mass on about this many state-action pairs.
_CROWDED_PAIRS = 2
#: The number of actions of each state that are sampled from a Box.
_BOX_ACTIONS = 4
#: The share of every random law that is spread evenly, since costs like log μ need some.
_EVEN_SHARE = 1e-3


def seems_convex(model: Model, optimum: Score) -> bool:
    """Whether no sample shows moves that depend on the mean field, or a C that is not convex."""
    rng = np.random.default_rng(0)
    laws = model.fields(optimum.mu)
    stages = dict(zip(model.stages, laws, strict=True))
    segments = max(math.ceil(_SEGMENTS / len(stages)), _SEGMENTS_A_STAGE)
    return all(
        _stage_seems_convex(stage, law, segments, rng)
        for stage, law in stages.items()
        if stage.rules.sees_population
    )


def _stage_seems_convex(stage: Model, law: Array, segments: int, rng: np.random.Generator) -> bool:
    """The test for one stage. Every other segment starts at the optimum's ``law`` of states."""
    action_set = None
    if stage.rules.actions.kind != "Discrete":
        lattice = stage.lattice(stage.generic_law)
        action_set = lattice[:, rng.permutation(lattice.shape[1])[:_BOX_ACTIONS]]
    usual = stage.mdp(stage.generic_law, action_set)
    is_allowed = np.isfinite(usual.cost)
    even = is_allowed / is_allowed.sum()
    probe = rng.random(len(usual.pushed(even)))
    usual_moves = usual.kernel.expect(probe)

    def random_law() -> Array:
        masses = is_allowed * rng.gamma(_CROWDED_PAIRS / is_allowed.sum(), size=even.shape)
        masses += _EVEN_SHARE * even * (masses.sum() or 1)
        return np.asarray(masses / masses.sum())

    def total_cost(pairs: Array) -> float:
        """C, or NaN if the moves or the allowed actions are not the usual ones."""
        masses = pairs.sum(axis=1)
        choice = distribution_of(pairs / masses[:, None], action_set)
        mdp = stage.confirmed_mdp(stage.field(masses, choice), action_set)
        has_same_actions = np.array_equal(np.isfinite(mdp.cost), is_allowed)
        moved = np.abs(mdp.kernel.expect(probe) - usual_moves).max()
        if not has_same_actions or moved > ROUNDING_UNITS * stage.precision:
            return math.nan
        return float(masses @ policy_mean(choice.weights, mdp.cost))

    for count in range(segments):
        first = random_law()
        if count % 2:
            near_optimum = law[:, None] * first / first.sum(axis=1, keepdims=True)
            first = (1 - _EVEN_SHARE) * near_optimum + _EVEN_SHARE * even
        second = random_law()
        try:
            ends = total_cost(first), total_cost(second)
            middle = total_cost((first + second) / 2)
        except ValueError:  # The game is not defined at every law.
            return False
        rounding = ROUNDING_UNITS * stage.precision * (np.abs(ends).sum() + stage.scale)
        if not middle <= sum(ends) / 2 + rounding:
            return False
    return True
