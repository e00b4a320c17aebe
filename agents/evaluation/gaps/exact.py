"""Nash gaps of finite games, computed without sampling.

    gap = J(policy) − min J(deviation),

for the cost J of one player while the others keep the policy. It is summed from regrets, as the
exploitability is.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from agents.evaluation.gaps.count_moves import CountMoves, SplitMoves, dense_moves
from agents.evaluation.gaps.counts import JointStates, count_numbers, n_spreads
from agents.evaluation.gaps.deviations import CountStrategy
from agents.evaluation.gaps.deviator_mdp import DeviatorMDP, joint_views
from agents.evaluation.gaps.joint_solvers import Elimination, Iteration, JointSolver
from agents.evaluation.gaps.own_state import OwnStateSearch
from agents.evaluation.gaps.problem import DeviatorProblem
from agents.evaluation.gaps.reach import MAX_DENSE, MAX_STATES, Reach
from agents.evaluation.gaps.result import Gap
from agents.evaluation.score import regret
from agents.numerics.mdp import MDP, ROUNDING, MatrixKernel, policy_mean
from agents.numerics.relative_values import Unsettled
from mfg_env.definition.checks import Array, Progress, dense
from mfg_env.definition.choices import Choice
from mfg_env.definition.rules import Rules
from mfg_env.definition.table_rules import TableRules
from mfg_env.policies.strategy import Strategy
from mfg_env.policies.tables import TableStrategy

#: The most entries of costs that are averaged.
_MAX_AVERAGED_ENTRIES = 1e9
#: Up to this many joint states, elimination is as fast as iteration.
FEW_JOINT_STATES = 300
#: A law that one step moves by less than this is stationary.
_STATIONARY = 1e-12
#: An own-state deviation that comes within this share of the informed gap is the best one.
ATTAINED = 1e-10
_BLIND_TO_GROUPS = (
    "The gap is that of a deviator who also sees which policy the players in each state follow. "
    "gap.deviation sees e_t alone, and may save less."
)


class OutOfReach(ValueError):
    """A problem that turned out, once its tables were read, to be beyond the exact methods."""


def reach_of(problem: DeviatorProblem) -> Reach:
    """The size of a problem's MDP."""
    return Reach(problem.game, problem.others.sizes, problem.others.informed)


def known_gap(
    value: float, cost: float, deviation: Strategy, exact: bool, upper_bound: float | None = None
) -> Gap:
    """A gap that was computed without sampling."""
    return Gap(
        value=value,
        interval=(value, value),
        kind="exact" if exact else "lower_bound",
        method="exact",
        cost=cost,
        upper_bound=upper_bound,
        deviation=deviation.policy,
    )


def own_state_strategy(rules: Rules, table: Array) -> Strategy:
    """The strategy of a table (S, A)."""
    return TableStrategy(rules.states, rules.actions, rules.states.nodes(None, 0), Choice(table))


def averaged_gap(problem: DeviatorProblem, rules: TableRules) -> Gap | None:
    """The own-state gap where that problem is an MDP, or None where it is not.

    If the kernel ignores μ and the others start in a stationary law, they are independent draws
    from it at every step. The deviator then pays the cost averaged over their counts.
    """
    strategy, size = problem.strategy, reach_of(problem).states
    shared = len(problem.everyone.groups) == 1
    is_stationary = problem.game.horizon is None
    if not (problem.searches_own_state and shared and is_stationary):
        return None
    if strategy.informed or strategy.obstacle:
        return None
    law, table = problem.initial.weights, strategy.on(rules.states.nodes()).weights
    if size > MAX_STATES or size * table.size > _MAX_AVERAGED_ENTRIES:
        return None
    first = rules.freeze(problem.initial)
    allowed, kernel = np.isfinite(first.cost), first.kernel
    mdp = MDP(np.zeros(table.shape), MatrixKernel(kernel), problem.game.discount)
    chain = mdp.chain(table)
    if (table[~allowed] > 0).any() or np.abs(chain.step(law) - law).sum() > _STATIONARY:
        return None
    joint = JointStates(len(law), problem.others.sizes)
    chances = np.tile(joint.others_law(problem.other_starts), len(law))
    own_laws = dense(kernel).reshape(*table.shape, -1) if rules.fixed_sampler is None else None
    for block, view in joint_views(problem, joint, None):
        own = joint.own[block]
        if (allowed[own] != (True if view.allowed is None else view.allowed)).any():
            return None
        if own_laws is not None and (view.moves.laws() != own_laws[own])[allowed[own]].any():
            return None
        np.add.at(mdp.cost, own, chances[block, None] * view.cost)
    mdp.cost[~allowed] = np.inf
    optimum = mdp.solve(table.argmax(axis=1))
    value = regret(optimum, policy_mean(table, optimum.relative_q) - optimum.least, chain, law)
    best = own_state_strategy(rules, optimum.table)
    return known_gap(value, optimum.total(law) + value, best, exact=True)


def joint_gap(problem: DeviatorProblem, progress: Progress | None) -> Gap:
    """Solve the informed deviator's MDP, and measure every other deviation against it."""
    deviator = DeviatorMDP(problem, progress)
    kept, size = deviator.table(problem.strategy), len(deviator.joint)
    if size > FEW_JOINT_STATES:
        with suppress(Unsettled):
            return _gap(Iteration(deviator, others_moves(deviator, progress)), kept)
    if size > MAX_DENSE:
        raise OutOfReach(
            f"The exact gap for n_players={problem.n_players:,} could not be proved by iteration, "
            "as happens when players settle very slowly, or in several ways, or under huge "
            f"penalties. Its {size:,} joint states are too many to eliminate; the limit is "
            f"{MAX_DENSE:,}. Use method='monte_carlo', or fewer players."
        )
    return _gap(Elimination(deviator, kept.argmax(axis=1)), kept)


def others_moves(deviator: DeviatorMDP, progress: Progress | None) -> CountMoves:
    """The form follows from the chains that were read, so nothing is assumed of the game."""
    reach, chains = reach_of(deviator.problem), deviator.chains
    split = reach.split(fixed_chain=bool((chains == chains[0]).all()))
    if not reach.allows(split):
        raise OutOfReach(*reach.refusal().args)
    if split is None:
        return dense_moves(deviator.joint, chains)
    return SplitMoves(deviator.joint, chains[:, 0], split, progress)


def _gap(solver: JointSolver, kept: Array) -> Gap:
    """The gap of the player whose table is ``kept``."""
    deviator, problem = solver.deviator, solver.deviator.problem
    informed = solver.loss(kept)
    cost = solver.least_cost + informed
    if problem.deviation is not None:
        value = informed - solver.loss(deviator.table(problem.deviation))
        return known_gap(value, cost, problem.deviation, False, informed)
    if problem.informed:
        visits = (
            solver.visits(np.eye(kept.shape[1])[solver.actions]) if deviator.has_groups else None
        )
        deviation = informed_deviation(deviator, solver.q, solver.actions, visits)
        gap = known_gap(informed, cost, deviation, True, informed)
        return replace(gap, notes=blind_to_groups(problem))

    rules, least, best = problem.rules, informed, problem.strategy
    rounding = ATTAINED * informed + 4 * ROUNDING * abs(cost)
    usual = kept.reshape(rules.states.size, -1, rules.actions.size).mean(axis=1)
    for candidate in OwnStateSearch(solver).candidates(usual):
        lost = solver.loss(candidate[deviator.joint.own])
        if lost < least:
            least, best = lost, own_state_strategy(rules, candidate)
        if least <= rounding:
            break
    return known_gap(informed - least, cost, best, least <= rounding, informed)


def blind_to_groups(problem: DeviatorProblem) -> tuple[str, ...]:
    """The note on an informed gap whose deviation may save less, if one is due."""
    # A state tells a player's type, so only groups within one type are hidden in e_t.
    types = {id(start) for start in problem.other_starts}
    return (_BLIND_TO_GROUPS,) * (len(problem.others.groups) > len(types))


def informed_deviation(
    deviator: DeviatorMDP, q: Array, optimal: Array, visits: Array | None
) -> Strategy:
    """The optimal action at each e_t: that of the joint state with this e_t that is seen most."""
    problem, joint, rules = deviator.problem, deviator.joint, deviator.problem.rules
    # An action that ties with its own substitute may be a forbidden one.
    substitutes = np.where(deviator.allowed, q, np.inf).argmin(axis=1)
    actions = np.where(deviator.allowed[np.arange(len(joint)), optimal], optimal, substitutes)
    if visits is None or not deviator.has_groups:
        return CountStrategy(rules, problem.n_players, actions)
    n, order = rules.states.size, np.argsort(visits)
    table = np.zeros((n, n_spreads(problem.n_players - 1, n)), dtype=int)
    table[joint.own[order], count_numbers(joint.others[order])] = actions[order]
    return CountStrategy(rules, problem.n_players, table)
