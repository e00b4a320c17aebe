"""Fit a deviation, and a control variate, on states with too many dimensions for a grid.

The value function is φ(x)ᵀw, for the monomials φ of the state up to degree 2. It is found by
least-squares policy iteration (Lagoudakis and Parr, 2003) on states that players visit, with the
others frozen at their mean law:

    Σ φ(x) [c(x, a) + β E φ(x′)ᵀw − φ(x)ᵀw] = 0,    a ← argmin over a of  c(x, a) + β E φ(x′)ᵀw

The deviation is a quadratic fit of those actions, or of Q. It ignores the players' empirical
measure and its own weight in that, which only weakens the lower bound on the gap.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from agents.evaluation.gaps.deviator.deviations import AffineStrategy
from agents.evaluation.gaps.deviator.deviator_problem import DeviatorProblem
from agents.evaluation.gaps.sampled.affine_fit import Fit
from agents.evaluation.gaps.sampled.mixing_time import SLOWEST
from agents.models.best_actions import BestActionSearch
from agents.numerics.minimise import NoiseLevel
from mfg_env.basics.checks import Array
from mfg_env.definition.rules.base import FrozenRules, Rules
from mfg_env.definition.spaces.action_distributions import ActionDistribution
from mfg_env.definition.spaces.sampling import antithetic_levels
from mfg_env.definition.spaces.states import States
from mfg_env.players.simulation import play
from mfg_env.policies.strategy import Strategy

#: The length of the runs that show which states players visit.
_STEPS = 30
#: About how many players those runs have together, unless one run has more.
_RECORDED_PLAYERS = 100
#: How many states are sampled for each basis function.
_STATES_A_FUNCTION = 12
#: The fewest states that are sampled.
_FEWEST_STATES = 300
#: An expectation over the noise is a mean over this many antithetic draws.
_DRAWS = 8
#: The rounds of policy iteration. A linear-quadratic game needs three.
_ROUNDS = 4
#: Half of the sampled states are moved this share of the way to a uniformly random state, because a
#: deviator may go where the others do not.
_PERTURBATION = 0.25
#: If a state has this many coordinates or more, their cross products are left out of the basis.
_FEW_NUMBERS = 16
#: A player's chain has mixed once the effect of its start has shrunk by this factor.
_MIXED = 1e-3
#: Singular values of the equations below this share of the largest are noise.
_RANK_CUTOFF = 1e-10


@dataclass(frozen=True)
class Quadratics:
    """The monomials up to degree 2 in the scaled state, the constant first."""

    states: States

    def at(self, states: Array) -> Array:
        """The monomials (n, ·) at n states."""
        factors = np.column_stack([np.ones(len(states)), self.states.to_unit(states)])
        if factors.shape[1] > _FEW_NUMBERS:
            return np.hstack([factors, factors[:, 1:] ** 2])
        first, second = np.triu_indices(factors.shape[1])
        return np.asarray(factors[:, first] * factors[:, second])

    def rows(self, table: Array, states: Array) -> Array:
        """The sum of the table's rows, weighted by the monomials, at each of n states."""
        return np.tensordot(self.at(states), table, 1)

    smooth_rows = rows


class _QuadraticStrategy(Strategy):
    """A policy of the own state. ``table`` has the coefficients of its Box action, or of Q."""

    def __init__(self, rules: Rules, basis: Quadratics, table: Array) -> None:
        self.states = rules.states
        self.actions = rules.actions
        self._basis = basis
        self.table = table

    def choice(self, states: Array, summary: Array | None = None) -> ActionDistribution:
        return self.actions.from_fit(self._basis.rows(self.table, states))


class _FixedSample:
    """The steps of least-squares policy iteration, on a fixed sample of states and noise.

    ``frozen`` holds the game's rules at a fixed mean field.
    """

    def __init__(
        self, frozen: FrozenRules, states: Array, discount: float, rng: np.random.Generator
    ):
        self.frozen = frozen
        self.states = states
        self.discount = discount
        self.basis = Quadratics(frozen.rules.states)
        self.features = self.basis.at(states)
        edges = np.linspace(0, 0.5, _DRAWS // 2 + 1)
        levels = antithetic_levels(len(states), edges, frozen.rules.noise_dimension, rng)
        self._noise = frozen.rules.noise_for_draws(levels)

    def step(self, index: Array, actions: Array) -> tuple[Array, Array]:
        """The costs (n,) of ``actions`` in n sampled states, and the means of the next features."""
        states = self.states[index]
        noise = np.concatenate(self._noise[index])
        moved = self.frozen.moved(states.repeat(_DRAWS, 0), actions.repeat(_DRAWS, 0), noise)
        next_features = self.basis.at(moved).reshape(len(index), _DRAWS, -1).mean(axis=1)
        return self.frozen.paid(states, actions), next_features

    def values(self, actions: Array) -> Array:
        """The weights w of the value function of the policy that takes ``actions``, by LSTD.

        The constant's weight is set to 0, so these are relative values under either criterion.
        """
        costs, next_features = self.step(np.arange(len(actions)), actions)
        differences = self.features - self.discount * next_features
        differences[:, 0] = 1  # The constant stands for the gain.
        matrix = self.features.T @ differences
        right_side = self.features.T @ costs
        weights = np.linalg.lstsq(matrix, right_side, rcond=_RANK_CUTOFF)[0]
        weights[0] = 0
        return np.asarray(weights)

    def _q(self, index: Array, options: Array, weights: Array) -> Array:
        """Q (n, k) of the k actions ``options`` in each of the n sampled states ``index``."""
        flat = options.reshape(-1, *options.shape[2:])
        costs, next_features = self.step(index.repeat(options.shape[1]), flat)
        return np.asarray(costs + self.discount * next_features @ weights).reshape(len(index), -1)

    def improved(self, actions: Array, weights: Array) -> Array:
        """The regression on the basis of the greedy Box action, or of each Discrete action's Q.

        ``weights`` are those of the value function. The search in a Box starts at ``actions``.
        """
        domain = self.frozen.rules.actions
        n = len(actions)
        if domain.kind == "Discrete":
            targets = self._q(np.arange(n), domain.neutral_policy(n).options(), weights)
        else:
            scale = float(np.ptp(self._q(np.arange(n), actions[:, None], weights))) or 1.0
            q = partial(self._q, weights=weights)
            search = BestActionSearch(self.frozen, self.states, q, NoiseLevel(scale))
            if domain.part_names:
                targets = search.everywhere(actions, affordable=0, checked=False)[0].points
            else:
                targets = search.nearby(actions, hasty=True).points
        return np.asarray(np.linalg.lstsq(self.features, targets, rcond=_RANK_CUTOFF)[0])

    def mixing_time(self, actions: Array) -> int:
        """The mixing time under ``actions``, estimated from the decay of the basis functions.

        The next features are regressed on the present ones, and the largest eigenvalue of that
        regression, without the constant, is the rate of decay.
        """
        next_features = self.step(np.arange(len(actions)), actions)[1]
        transition = np.linalg.lstsq(self.features, next_features, rcond=_RANK_CUTOFF)[0][1:, 1:]
        rate = float(np.abs(np.linalg.eigvals(transition)).max().clip(_MIXED))
        if rate < 1:
            return min(math.ceil(math.log(_MIXED, rate)), SLOWEST)
        return SLOWEST


def quadratic_fit(problem: DeviatorProblem, rng: np.random.Generator) -> Fit:
    """A quadratic deviation and value function, for a stationary game that has no grid."""
    if not problem.graph.is_cyclic:
        raise ValueError(
            "With a horizon, nash_gap fits its deviation on a grid, and these states have too many "
            "dimensions for one. Compare policies with simulate."
        )
    rules = problem.rules
    runs = max(_RECORDED_PLAYERS // problem.n_players, 1)
    run = play(problem.game, problem.everyone, problem.population, _STEPS, runs, rng)
    basis = Quadratics(rules.states)
    visited = run.empirical.reshape(-1, rules.states.size)
    n_samples = max(_STATES_A_FUNCTION * basis.at(visited[:1]).shape[1], _FEWEST_STATES)
    mean = rules.states.empirical(visited[rng.integers(len(visited), size=4 * n_samples)])
    centre = rules.states.summary(mean)

    def policy_actions(states: Array) -> Array:
        return problem.strategy.actor(rng).act(states, rng.random(len(states)), centre)

    field = rules.coupling.field_after_acting(
        mean, mean.points, policy_actions(mean.points), mean.weights
    )
    frozen = rules.freeze(field)
    sample_states = _perturbed(rules.states, mean.points[:n_samples], rng)
    sample = _FixedSample(frozen, sample_states, problem.game.discount, rng)
    actions = policy_actions(sample.states)
    mixing_steps = sample.mixing_time(actions)
    for _ in range(_ROUNDS):
        weights = sample.values(actions)
        fitted = _QuadraticStrategy(rules, basis, sample.improved(actions, weights))
        actions = fitted.choice(sample.states).likeliest()
    no_projection = np.empty((len(centre), 0))
    # An informed deviation must accept a summary of the empirical measure, though it ignores that.
    informed = AffineStrategy(rules, basis, centre, no_projection, fitted.table[:, None])
    deviation = informed if problem.informed else fitted
    mixing_steps = max(mixing_steps, sample.mixing_time(actions))
    return Fit(deviation, basis, weights[:, None], centre, no_projection, mixing_steps, mean)


def _perturbed(domain: States, states: Array, rng: np.random.Generator) -> Array:
    """The states, with every second one moved towards a random state along its continuous axes."""
    assert domain.layout is not None
    moved = states.copy()
    axes = domain.layout.continuous
    offsets = domain.uniform(len(states), rng) - states
    moved[::2, axes] += _PERTURBATION * offsets[::2, axes]
    return moved
