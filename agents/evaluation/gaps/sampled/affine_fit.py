"""Fit a deviation, and a value function that serves as a control variate.

Let x be the deviator's state, and z a few features of the other players' part in the empirical
measure e_t. V(x, z) and Q(x, a, z) are taken to be affine in z, with coefficients for each of the
model's S nodes. They are found by fitted value iteration (Munos and Szepesvári, 2008) on the
model's own MDP at M sampled e_t:

    Q(x, a, z) ← c(x, a, e) + own(x, a) + β Σ p(y | x, a, e) V(y, E z′),    V ← min over a of Q,

where own(x, a) corrects for the deviator's own weight 1/N in e_t. The summary of a measure is its
weights on Discrete states, and its means and variances on continuous ones.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from agents.evaluation.gaps.deviator.count_values import CountFeatures, CountValues
from agents.evaluation.gaps.deviator.deviations import AffineStrategy, Basis
from agents.evaluation.gaps.deviator.deviator_problem import DeviatorProblem
from agents.evaluation.gaps.sampled.fluctuations import RELATIVE_SPREAD, Fluctuations, observe
from agents.evaluation.gaps.sampled.mixing_time import choice_at_mean_field, mixing_time
from agents.evaluation.gaps.sampled.own_effect import with_own_effect
from agents.models import build_model
from agents.models.base import Model, pure_choice
from agents.models.controlled import ControlledModel
from agents.numerics.staged import of_successors
from mfg_env.basics.checks import Array
from mfg_env.definition.rules.callback_rules import CallbackRules
from mfg_env.definition.rules.couplings import ByPairAverages
from mfg_env.definition.spaces.action_distributions import ActionDistribution, ActionMixture
from mfg_env.definition.spaces.measures import Measure
from mfg_env.policies.strategy import Strategy

#: Nodes on each axis in 1, 2 and 3 dimensions. A rough fit only weakens the bound.
_COARSE_GRID = (201, 21, 9)
#: An action that is forbidden at some e_t gets a Q this far above the best, in units of the costs.
_FORBIDDEN_Q = 1e6
#: The first values are the bias plus this many times the gain. So reaching a closed class with a
#: lower gain counts for more than the cost of the way there.
_GAIN_FIRST = 1e3
#: Correcting for the own weight takes a table of Q for each state. The correction is left out if
#: those tables have more entries than this in all.
_MAX_OWN_ENTRIES = 2e8
#: The deviator's effect on the others' moves takes a transition matrix for each state. It is left
#: out beyond this many states.
_MAX_PUSHED_STATES = 256
#: The deviator's weight falls short of 1/N by this share, so that no state of e_t is empty.
_WEIGHT_SHORTFALL = 1e-9
#: Value iteration takes one mixing time in rounds, or this many times 1 / (1 − β) if that is fewer.
_HORIZONS = 3
#: With Discrete actions, the number of those rounds is capped at this.
_Q_ROUNDS = 150
#: With Discrete actions, this many rounds are then added.
_EXTRA_Q_ROUNDS = 10
#: With Box actions, the number of those rounds is capped at this. Each round is two sweeps.
_ACTION_ROUNDS = 20
#: With Box actions, this many rounds are then added.
_EXTRA_ACTION_ROUNDS = 5
#: Minimising over a Box is what takes the time, so only these sweeps and the last one improve the
#: actions. The others only evaluate them.
_SEARCHING_SWEEPS = (4, 8, 16, 28)
#: Under the average cost a round keeps this share of the old values, so that it cannot oscillate.
_LAZINESS = 0.25
#: Fitted value iteration can diverge. It is taken to have done so once the range of the values over
#: e_t exceeds this many times that of the first round, times the number of rounds.
_DIVERGENCE = 10


@dataclass(frozen=True)
class Fit:
    """One stage's fitted deviation, and the value function V(x, z) = v₀(x) + v(x) · z."""

    deviation: Strategy
    #: The basis functions of the own state x.
    nodes: Basis
    #: For each basis function, its coefficient in v₀ and then those in v, (S, 1 + k).
    values: Array
    #: The mean summary of e_t.
    centre: Array
    #: The matrix that takes the summary of the other players alone, less ``centre``, to z.
    projection: Array
    #: About how many steps a player needs to forget where it started.
    mixing_time: int
    #: The mean e_t.
    mean: Measure
    #: The upper bound's more accurate value function of the others' counts, if one was fitted.
    penalty: CountValues | None = None
    #: Whether Q is smooth in a Box of actions, as far as the fit saw.
    is_smooth: bool = True

    def rows(self, states: Array) -> Array:
        """The coefficients (n, 1 + k) of the value function in each of n own states.

        With Box actions they are interpolated smoothly between nodes. A deviation then shifts the
        state only a little, and kinks would drown the effect of that in noise.
        """
        if self.deviation.actions.kind != "Discrete":
            return self.nodes.smooth_rows(self.values, states)
        return self.nodes.rows(self.values, states)

    def value(self, coefficients: Array, summaries: Array) -> Array:
        """V in R runs, from ``coefficients`` (R, 1 + k) of ``rows`` and the others' summaries."""
        features = (summaries - self.centre) @ self.projection
        return np.asarray(coefficients[:, 0] + (coefficients[:, 1:] * features).sum(axis=1))

    def on_counts(self, problem: DeviatorProblem) -> CountValues:
        """For Discrete states: ``penalty`` if there is one, or else V as a function of counts."""
        sizes = problem.other_sizes
        n_others = max(problem.n_players - 1, 1)
        no_frequencies = np.empty((len(self.centre), 0))
        features = CountFeatures(sizes[:, None] * self.centre, no_frequencies)
        slopes = np.tile(self.projection @ self.values[:, 1:].T / n_others, (len(sizes), 1))
        return self.penalty or CountValues(features, self.values[:, 0], slopes)


@dataclass(frozen=True)
class _OwnWeight:
    """What changes when the deviator's weight 1/N is put in its state x, for each x.

    The comparison is with the mean e_t, in which that weight is spread over all states.
    """

    #: The change of the deviator's own Q in x, (S, A).
    q: Array
    #: The change of the features z of e_t, (S, k).
    shift: Array
    #: The change of the others' next z, where the transition kernel depends on e_t, (S, k).
    push: Array

    def cost(self, values: Array, discount: float) -> Array:
        """The correction own(x, a) to Q, (S, A), for the coefficients ``values`` (S, 1 + k) of V.

        The change of the others' next z is priced by the slopes of V, or by their mean if there
        are several successors.
        """
        slopes = values[:, 1:].reshape(len(values) // len(self.push), *self.push.shape).mean(axis=0)
        pushed = (slopes * self.push).sum(axis=1, keepdims=True)
        return np.asarray(self.q + discount * pushed)


def own_weight(
    problem: DeviatorProblem,
    model: Model,
    fluctuations: Fluctuations,
    action_set: Array | None,
    values: Array,
) -> _OwnWeight:
    """The effects of the deviator's own weight at the mean e_t, by finite differences.

    ``values`` (S,) are those of the next state, and ``action_set`` has the Box actions to evaluate
    at each node, if any. All effects are left at 0 if the model is too large.
    """
    n = model.n_states
    mean = fluctuations.mean
    k = fluctuations.projection.shape[1]
    q = model.mdp(mean, action_set).q(values)
    others_choice = choice_at_mean_field(model, problem.others.strategies[0], problem, fluctuations)
    effects = _OwnWeight(np.zeros(q.shape), np.zeros((n, k)), np.zeros((n, k)))
    if n * q.size > _MAX_OWN_ENTRIES:
        return effects

    def features(mu: Array) -> Array:
        return np.asarray(model.rules.states.summary(model.measure(mu)) @ fluctuations.projection)

    def next_features(mu: Array) -> Array:
        chain = model.mdp(mu, others_choice.action_set).chain(others_choice.weights)
        return features(chain.step(mean).reshape(-1, n).sum(axis=0))

    moves_others = not model.constant_kernel and n <= _MAX_PUSHED_STATES
    next_at_mean = next_features(mean) if moves_others else 0
    for state in range(n):
        point_mass = np.eye(1, n, state)[0]
        mu = mean + (point_mass - mean) * (1 - _WEIGHT_SHORTFALL) / problem.n_players
        with np.errstate(invalid="ignore"):
            change = model.mdp(mu, action_set).q(values)[state] - q[state]
        effects.q[state] = np.where(np.isfinite(change), change, 0)
        effects.shift[state] = features(mu) - features(mean)
        if moves_others:
            effects.push[state] = next_features(mu) - next_at_mean
    return effects


@dataclass(frozen=True)
class FittedValueIteration:
    """Fitted value iteration at the M sampled e_t of ``fluctuations``.

    ``values`` (S, 1 + k) always holds the intercept and the slopes of V at each node. A ``table``
    (S, 1 + k, columns) holds those of the Q of each action, or of each coordinate of a Box action.
    """

    fluctuations: Fluctuations
    own: _OwnWeight
    #: Whether the deviation may depend on z.
    informed: bool

    @cached_property
    def regress(self) -> Array:
        """The least-squares matrix (1 + k, M), from targets at the sampled e_t to coefficients."""
        design = np.column_stack([np.ones(len(self.fluctuations.laws)), self.fluctuations.features])
        return np.asarray(np.linalg.pinv(design, rcond=RELATIVE_SPREAD))

    def as_fit(
        self, problem: DeviatorProblem, model: Model, table: Array, values: Array, mixing_time: int
    ) -> Fit:
        """The ``Fit`` for the results of ``fit_q`` or ``fit_actions``. It may alter ``table``."""
        rules = problem.rules
        fluctuations = self.fluctuations
        centre = fluctuations.centre
        deviation: Strategy = model.strategy(rules.actions.from_fit(table[:, 0]))
        is_smooth = not model.has_discrete_choice
        if self.informed and is_smooth:
            # The deviation observes e_t with its own weight in it, which the fitted z leaves out.
            table[:, 0] -= np.einsum("sk,skc->sc", self.own.shift, table[:, 1:])
            deviation = AffineStrategy(rules, model.nodes, centre, fluctuations.projection, table)
        projection = problem.others_share * fluctuations.projection
        mean = model.measure(fluctuations.mean)
        return Fit(
            deviation,
            model.nodes,
            values,
            centre,
            projection,
            mixing_time,
            mean,
            is_smooth=is_smooth,
        )

    def ahead(self, values: Array) -> Array:
        """V(y, E z′) for each sampled e_t and each next state y of each successor, (M, J · S)."""
        next_features = self.fluctuations.ahead
        by_successor = values.reshape(len(next_features), -1, values.shape[1])
        pairs = zip(by_successor, next_features, strict=True)
        return np.hstack([own[:, 0] + features @ own[:, 1:].T for own, features in pairs])

    def _informed_ahead(self, table: Array) -> Array:
        """The next values (M, S) in a stationary game, from the coefficients (1 + k, S, A) of Q.

        An informed player acts after it has seen the shock to z, so the minimum over actions is
        taken inside the mean over shocks.
        """
        (next_features,) = self.fluctuations.ahead
        mean_q = table[0] + np.tensordot(next_features, table[1:], 1)
        q_shocks = np.tensordot(self.fluctuations.shocks, table[1:], 1)
        return np.asarray(np.mean([(mean_q + shock).min(axis=2) for shock in q_shocks], axis=0))

    def fit_q(self, model: Model, values: Array, rounds: int) -> tuple[Array, Array]:
        """For Discrete actions, iterate from ``values``. Returns the table of Q, and new values.

        If the iteration diverges, the results of its first round are returned.
        """
        fluctuations = self.fluctuations
        states = np.arange(model.n_states)
        mdps = [model.mdp(law) for law in fluctuations.laws]
        next_values = self.ahead(values)
        laziness = _LAZINESS if model.discount == 1 else 0.0
        range_limit = np.inf
        first_round = (values, values)
        for round_index in range(rounds):
            q = np.array([mdp.q(after) for mdp, after in zip(mdps, next_values, strict=True)])
            q = _finite_q(q + self.own.cost(values, model.discount), model.scale)
            table = np.tensordot(self.regress, q, 1)
            if self.informed:
                values = (self.regress @ q.min(axis=2)).T
            else:
                best_at_mean = table[0].argmin(axis=1)
                values = table[:, states, best_at_mean].T
            if rounds == 1:
                break
            new_next_values = self._informed_ahead(table) if self.informed else self.ahead(values)
            next_values = laziness * next_values + (1 - laziness) * new_next_values
            if round_index == 0:
                first_round = table.transpose(1, 0, 2).copy(), values
                range_limit = _DIVERGENCE * rounds * np.ptp(q.min(axis=2), axis=0).max()
            if np.ptp(next_values, axis=0).max() > range_limit:
                return first_round
        return table.transpose(1, 0, 2).copy(), values

    def fit_actions(
        self, model: ControlledModel, values: Array, start: ActionDistribution, sweeps: int
    ) -> tuple[Array, Array]:
        """For Box actions, run modified policy iteration from ``values`` and the policy ``start``.

        Returns the table of the best action, and new values, which are right up to a constant. A
        choice that jumps cannot be affine in z, so the best action at the mean e_t stands for all.
        """
        laws = self.fluctuations.laws
        actions = np.array([start.likeliest()] * len(laws))
        for sweep in range(1, sweeps + 1):
            next_values = self.ahead(values)
            if sweep in _SEARCHING_SWEEPS or sweep == sweeps:
                table = self._improve(model, values, actions)
            samples = zip(laws, actions, next_values, strict=True)
            q = np.array([model.mdp(law, taken[:, None]).q(after) for law, taken, after in samples])
            q += self.own.cost(values, model.discount) - q.mean()
            values = (self.regress @ q[:, :, 0]).T
        return table.transpose(1, 0, 2).copy(), values

    def _improve(self, model: ControlledModel, values: Array, actions: Array) -> Array:
        """Improve ``actions`` (M, S, m) in place, and return their table (1 + k, S, m)."""
        if model.has_discrete_choice:
            table = np.zeros((len(self.regress), *actions.shape[1:]))
            mean = self.fluctuations.mean
            table[0] = model.minimiser(mean, values[:, 0], actions[0], everywhere=False)
            actions[:] = table[0]
            return table
        next_values = self.ahead(values)
        # The regression loses far more digits than a hasty search does.
        search = partial(model.minimiser, everywhere=False, hasty=True)
        for i, law in enumerate(self.fluctuations.laws):
            actions[i] = search(law, next_values[i], actions[i])
        table = np.tensordot(self.regress, actions, 1)
        table[0] = model.box.clip(table[0])
        if not self.informed:
            actions[:] = table[0]
        return table


def _finite_q(q: Array, scale: float) -> Array:
    """Q (M, S, A) less a constant, and without infinite entries, so that it can be regressed.

    An action that is forbidden at any of the M sampled e_t is made very costly at all of them. In a
    state where that holds for every action, each gets the least Q instead.
    """
    least = q.min(axis=2, keepdims=True)
    ever_forbidden = np.asarray(np.isinf(q).any(axis=0))
    has_alternative = ~ever_forbidden.all(axis=1, keepdims=True)
    surcharge = np.where(has_alternative, _FORBIDDEN_Q * scale, 0.0)
    return np.asarray(np.where(ever_forbidden, least + surcharge, q) - least.mean())


def coarse_model(problem: DeviatorProblem) -> Model:
    """The model that a deviation is fitted on. Continuous states get a coarse grid."""
    rules = problem.rules
    game = problem.game
    if isinstance(rules, CallbackRules) and isinstance(rules.coupling, ByPairAverages):
        game = with_own_effect(problem, rules, rules.coupling)
    return build_model(game, rules.states.coarse_nodes(_COARSE_GRID))


def affine_fits(problem: DeviatorProblem, rng: np.random.Generator) -> list[Fit]:
    """Fit a deviation and a value function for each stage.

    An informed deviation is affine in the summary of e_t, and any other ignores e_t.
    """
    models = [coarse_model(stage) for stage in problem.stages]
    fluctuations = observe(problem, models[0], rng)
    if problem.graph.is_cyclic:
        return [_by_value_iteration(problem.stages[0], models[0], fluctuations[0])]
    values = np.zeros((len(models), models[0].n_states, 1 + fluctuations[0].projection.shape[1]))
    fits = []
    for stage, successors in reversed(list(enumerate(problem.graph.successors))):
        next_values = of_successors(successors, values)
        fit = _by_one_backup(problem.stages[stage], models[stage], fluctuations[stage], next_values)
        fits.append(fit)
        values[stage] = fit.values
    return fits[::-1]


def _by_one_backup(
    problem: DeviatorProblem, model: Model, fluctuations: Fluctuations, next_values: Array
) -> Fit:
    """The fit of one stage of a horizon, by one Bellman backup of ``next_values`` (S, 1 + k)."""
    values_at_mean = next_values[:, 0]
    if isinstance(model, ControlledModel):
        best_at_mean = model.minimiser(fluctuations.mean, values_at_mean, None, everywhere=True)
        start = ActionMixture.pure(best_at_mean)
        own = own_weight(problem, model, fluctuations, start.action_set, values_at_mean)
        iteration = FittedValueIteration(fluctuations, own, problem.informed)
        table, values = iteration.fit_actions(model, next_values, start, sweeps=1)
    else:
        own = own_weight(problem, model, fluctuations, None, values_at_mean)
        iteration = FittedValueIteration(fluctuations, own, problem.informed)
        table, values = iteration.fit_q(model, next_values, rounds=1)
    return iteration.as_fit(problem, model, table, values, mixing_time=0)


def _by_value_iteration(problem: DeviatorProblem, model: Model, fluctuations: Fluctuations) -> Fit:
    """The fit of a stationary game, iterated from the optimum of the MDP at the mean e_t.

    Under the average cost, its mixing time is the longer of the policy's and the deviation's.
    """
    optimum = model.optimum(fluctuations.mean)
    best = pure_choice(optimum)
    gain, bias = optimum.values
    bias = bias + _GAIN_FIRST * (gain - gain.min())
    own = own_weight(problem, model, fluctuations, best.action_set, bias)
    iteration = FittedValueIteration(fluctuations, own, problem.informed)

    mixing_steps = mixing_time(model, problem.strategy, problem, fluctuations)
    useful_rounds: float = mixing_steps
    if model.discount < 1:
        useful_rounds = min(_HORIZONS * model.criterion.total_weight, mixing_steps)
    values = np.zeros((model.n_states, len(iteration.regress)))
    values[:, 0] = bias
    if isinstance(model, ControlledModel):
        rounds = int(min(useful_rounds, _ACTION_ROUNDS)) + _EXTRA_ACTION_ROUNDS
        table, values = iteration.fit_actions(model, values, best, 2 * rounds)
    else:
        rounds = int(min(useful_rounds, _Q_ROUNDS)) + _EXTRA_Q_ROUNDS
        table, values = iteration.fit_q(model, values, rounds)

    fit = iteration.as_fit(problem, model, table, values, mixing_steps)
    if model.discount == 1:
        deviation = problem.deviation or fit.deviation
        mixing_steps = max(mixing_steps, mixing_time(model, deviation, problem, fluctuations))
    return replace(fit, mixing_time=mixing_steps)
