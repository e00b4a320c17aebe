"""The errors of a pair (π, μ) on a model, computed from that pair alone.

    exploitability     = Σ μ(x) [J^π(x) − J*(x)], with μ frozen
    stationarity error = ‖μP − μ‖₁, for the chain P of π at μ
    long-run error     = ‖μP* − μ‖₁ / 2, for the limit P* of the means of I, P, P², …

J^π − J* is summed from each state's regret under the optimal Q, by the performance difference
lemma (Kakade and Langford, 2002). A difference of two large values would lose the digits that
matter.
"""

from dataclasses import dataclass, replace

import numpy as np

from agents.models.base import Model
from agents.numerics import precise
from agents.numerics.chains import Chain
from agents.numerics.mdp import GAIN_ROUNDING, MDP, ROUNDING, Optimum, excess_cost, policy_mean
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution
from mfg_env.definition.spaces.transport import total_variation

#: How many rounding units of the game's own tables an error may come to.
ROUNDING_UNITS = 8
#: A score is computed again with more digits if rounding could hide a regret above this share of
#: the scale of the costs.
_NEGLIGIBLE_DOUBT = 1e-10


@dataclass(frozen=True)
class Score:
    """A pair (π, μ) on a model, with its errors."""

    choice: ActionDistribution
    mu: Array
    #: μ, followed by the aggregate of the actions or by the prices, if the game has those.
    field: Array
    #: The relative excess demand in each market; empty in a game without prices.
    excess: Array
    #: The solution of one player's MDP at ``field``.
    optimum: Optimum
    #: π as probabilities (S, A) over the actions of that MDP.
    table: Array
    #: The Markov chain of π at ``field``.
    chain: Chain
    #: J^π − J* from each state, (S,).
    regrets: Array
    #: The index of an optimal action in each state, (S,).
    best: Array
    cost: float
    exploitability: float
    stationarity_error: float
    #: μP*, the long-run law of the chain from μ.
    long_run_law: Array
    #: The regret in each state that rounding in the game's own tables can cause.
    rounding_allowances: Array
    #: An estimate of the regret that rounding in this computation may have hidden or made up.
    rounding_error: float

    @property
    def long_run_error(self) -> float:
        """The total variation between μ and μP*; NaN if the limit cannot be computed."""
        return total_variation(self.mu, self.long_run_law) if self.chain.has_known_limit else np.nan

    @property
    def prices(self) -> Array | None:
        return self.field[len(self.mu) :] if len(self.excess) else None

    @property
    def noise(self) -> float:
        """The exploitability that rounding in the game's own tables can cause."""
        return float(self.mu @ self.rounding_allowances)


def score(model: Model, choice: ActionDistribution, mu: Array) -> Score:
    """Solve the MDP at μ in floats, and compute the errors of the policy ``choice`` with that μ.

    ``mu`` holds the weights on the model's nodes. Prices or an aggregate may be appended to it, and
    are then held fixed.
    """
    field = model.field(mu, choice)
    mu = model.law(mu)
    optimum = model.optimum(field, choice)
    mdp = optimum.mdp
    table = choice.weights
    if mdp.cost.shape != table.shape:  # The search of a Box added actions that π does not use.
        table = np.pad(table, ((0, 0), (0, mdp.cost.shape[1] - table.shape[1])))
    best = np.arange(len(mu)), optimum.actions
    is_optimum = (table[best] == 1).all() and np.count_nonzero(table > 0) == len(mu)
    chain = optimum.chain if is_optimum else mdp.chain(table)
    advantages = policy_mean(table, optimum.relative_q) - optimum.least_q
    exploitability = excess_cost(optimum, advantages, chain, mu)

    cost_sizes = chain.total(np.abs(mdp.cost[best]), mdp.discount)
    capped = np.minimum(cost_sizes, model.scale * mdp.total_weight)
    rounding = np.maximum(model.cost_precision * cost_sizes, model.precision * capped)
    return Score(
        choice,
        mu,
        field,
        model.excess(field, choice),
        optimum,
        table,
        chain,
        regrets=_regrets(optimum, advantages, chain),
        best=optimum.actions,
        cost=optimum.total(mu) + exploitability,
        exploitability=exploitability,
        stationarity_error=float(np.abs(chain.step(mu) - mu).sum()),
        long_run_law=chain.limit(mu),
        rounding_allowances=ROUNDING_UNITS * rounding,
        rounding_error=_doubt(optimum),
    )


def _regrets(optimum: Optimum, advantages: Array, chain: Chain) -> Array:
    """J^π − J* from each state, (S,), for the policy π with this chain.

    ``advantages`` (S,) is the mean of Q* under π less V*. The result is +inf only in the states
    where π itself takes a forbidden action, and not in those that lead to them.
    """
    forbidden = np.isinf(advantages)
    discount = optimum.mdp.discount
    gain = optimum.values.gain - optimum.values.gain.min()
    regrets = chain.total(np.where(forbidden, 0, advantages) + gain, discount) - gain
    return np.where(forbidden, np.inf, regrets.clip(0))


def _doubt(optimum: Optimum) -> float:
    """An estimate of the largest regret that policy iteration in floats can overlook.

    Policy iteration takes Q-values for equal within their rounding. It also overlooks a path to a
    closed class of lower gain if that path is taken once in 1e13 steps.
    """
    gain, bias = optimum.values
    in_q = float(ROUNDING * np.abs(bias).max() * optimum.mdp.total_weight)
    spread = float(np.ptp(gain))
    return in_q + spread if spread and _can_change_gain(optimum.mdp, gain) else in_q


def _can_change_gain(mdp: MDP, gain: Array) -> bool:
    """Whether some allowed transition leads from a state to one with a different gain."""
    pairs = np.flatnonzero(np.isfinite(mdp.cost))
    index, targets = mdp.kernel.rows(pairs).nonzero()
    changes = gain[pairs[index] // mdp.cost.shape[1]] - gain[targets]
    return bool((np.abs(changes) > GAIN_ROUNDING * np.abs(gain).max()).any())


def is_doubtful(model: Model, doubt: float) -> bool:
    """Whether rounding may have changed regrets by an amount that matters."""
    return doubt > _NEGLIGIBLE_DOUBT * model.scale


def best_actions(model: Model, optimum: Optimum) -> Array:
    """The index of an optimal action in each state, (S,).

    The actions are found again with more digits if rounding may matter and the model is small.
    """
    if is_doubtful(model, _doubt(optimum)) and precise.is_affordable(optimum.mdp):
        return precise.precise_regrets(optimum.mdp, optimum.table, optimum.actions).best
    return optimum.actions


def confirmed(model: Model, scored: Score) -> Score:
    """The score, computed again with more digits if it is doubtful and the model is small."""
    mdp = scored.optimum.mdp
    if not (is_doubtful(model, scored.rounding_error) and precise.is_affordable(mdp)):
        return scored
    if np.isinf(scored.regrets).any():
        return scored
    least_costs, regrets, best = precise.precise_regrets(mdp, scored.table, scored.best)
    return replace(
        scored,
        regrets=regrets,
        best=best,
        cost=float(scored.mu @ (least_costs + regrets)),
        exploitability=float(scored.mu @ regrets),
        rounding_error=0.0,
    )
