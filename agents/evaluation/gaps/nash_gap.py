"""``nash_gap``, which checks its arguments and chooses between the exact and the sampled method.

e_t is the empirical measure of the states of all N players at time t.
"""

import math
from dataclasses import replace
from functools import partial

from agents.evaluation.gaps.deviator.deviator_problem import DeviatorProblem
from agents.evaluation.gaps.deviator.result import Gap
from agents.evaluation.gaps.exact.averaged_gap import averaged_gap
from agents.evaluation.gaps.exact.exact_gap import exact_gap
from agents.evaluation.gaps.exact.gap_cost import ExactGapCost, OutOfReach, exact_gap_cost_of
from agents.evaluation.gaps.largest_gap import with_sampling_error
from agents.evaluation.gaps.monte_carlo import sampled_gap
from agents.evaluation.gaps.player_groups import PlayerGroups, gap_of_all_groups, player_groups_of
from agents.evaluation.gaps.post_decision_gaps import (
    gaps_in_post_decision_form,
    needs_post_decision_form,
)
from agents.numerics.deadline import OutOfTime, deadline_after, until, within_share
from mfg_env.basics.checks import Progress, checked_seed, one_of, real_number
from mfg_env.definition.game.base import Game, graph_of, rules_of
from mfg_env.definition.game.post_decision import post_decision_game
from mfg_env.definition.game.support import (
    ANY_GAME,
    FINITE_GAME,
    kind_of,
    require_support,
)
from mfg_env.definition.rules.table_rules import TableRules
from mfg_env.definition.spaces.flows import law_of_stage
from mfg_env.definition.spaces.measures import Measure, MeasureLike
from mfg_env.players.population import checked_players
from mfg_env.policies.reading import deviation_of, profile_of
from mfg_env.policies.strategy import Strategy

DEVIATORS = ("informed", "own_state")
GAP_METHODS = {"auto": ANY_GAME, "exact": FINITE_GAME, "monte_carlo": ANY_GAME}
_NO_MEAN_FIELD = "Players start from the game's initial law, as the policy has no μ; see initial=."
#: Under a time limit, "auto" gives the exact method this share of it, and samples in the rest.
_EXACT_SHARE = 0.5
_SAMPLED_FOR_TIME = "The exact gap was not ready within half of the time limit, so it was sampled."
NO_TIME_FOR_A_GAP = (
    "The time limit was reached before any deviation was evaluated, so nothing is known but that "
    "the gap is at least 0. Raise time_limit."
)


def nash_gap(
    game: Game,
    policy: object,
    n_players: int,
    *,
    initial: MeasureLike | None = None,
    deviator: str = "informed",
    method: str = "auto",
    deviation: object = None,
    precision: float | None = None,
    time_limit: float | None = None,
    seed: int | None = 0,
    progress: Progress | None = None,
) -> Gap:
    """What one of ``n_players`` saves by deviating while the others keep ``policy``.

    The deviator's own weight in e_t counts, and so does its effect on the others.

    Args:
        game: A ``FiniteGame`` or a ``ContinuousGame``.
        policy: Anything that ``as_policy`` reads, such as probabilities (S, A), or a dict with one
            for each of player_0, player_1, …. The gap is then the largest of the players'.
        n_players: N, the deviator included.
        initial: The law that all players are drawn from, as a ``Measure`` or weights (S,); by
            default the mean field of the policy's solution, or else the game's initial law. With
            a horizon the default is always the latter.
        deviator: "informed" sees e_t, and which policy the players in each state follow;
            "own_state" sees its own state only.
        method: "exact", "monte_carlo", or "auto" for exact where that takes seconds, or less
            time than sampling over a horizon.
        deviation: Evaluate this policy or model instead of searching for the best one. A plain
            function gets informed observations if ``deviator`` is "informed", or else states.
        precision: Under Monte Carlo, sample until the interval's half-width is below this. The
            upper bound aims at it too.
        time_limit: Seconds after which the result so far is returned, with a note. A sampled gap
            then has a wider band, and perhaps no upper bound. If there was no time for any
            figure, the result is the lower bound 0, with NaN for the cost.
        seed: Of the random numbers; None for fresh ones.
        progress: Called with the work done and its total.

    >>> from mfg_env import make_game
    >>> gap = nash_gap(make_game("left_right"), [[0, 1], [0, 1]], 2, initial=[0, 1])
    >>> round(gap.value, 9), gap.kind
    (13.5, 'exact')
    """
    deadline = deadline_after(time_limit)
    everyone, players = profile_of(game, policy, checked_players(n_players))
    informed = one_of("deviator", deviator, DEVIATORS) == "informed"
    require_support(one_of("method", method, GAP_METHODS), kind_of(game), GAP_METHODS)
    if precision is not None:
        precision = real_number("precision", precision, 0, ends="()")
    known_law = initial
    if initial is None:
        known_law = everyone.mean_field if game.horizon is None else game.initial
    if isinstance(known_law, Measure):
        known_law = law_of_stage(known_law, 0)
    start = game.initial if known_law is None else graph_of(game).start(known_law)
    given_deviation = None if deviation is None else deviation_of(game, deviation, informed)

    gap_of_group = partial(
        _gap_of_group,
        informed=informed,
        method=method,
        precision=precision,
        seed=checked_seed(seed),
        progress=progress,
    )
    cohorts = rules_of(game).states.cohorts(start, everyone.n_players)
    player_groups = player_groups_of(everyone, players, cohorts)
    with until(deadline):
        if needs_post_decision_form(game):
            gaps = gaps_in_post_decision_form(
                gap_of_group, game, player_groups, start, given_deviation
            )
        else:
            gaps = [
                gap_of_group(game, player_groups, start, given_deviation, strategy)
                for strategy in player_groups.everyone.strategies
            ]
    gap = gap_of_all_groups(player_groups, gaps)
    notes = [*gap.notes, *everyone.notes]
    if given_deviation:
        notes.extend(given_deviation.notes)
    if known_law is None:
        notes.insert(0, _NO_MEAN_FIELD)
    return replace(gap, notes=tuple(notes), n_players=everyone.n_players, deviator=deviator)


def _gap_of_group(
    game: Game,
    player_groups: PlayerGroups,
    start: Measure,
    deviation: Strategy | None,
    strategy: Strategy,
    *,
    informed: bool,
    method: str,
    precision: float | None,
    seed: int | None,
    progress: Progress | None,
) -> Gap:
    """The gap of one player in the group that follows ``strategy``.

    The groups that are still to be solved share the remaining time equally. If this group's share
    runs out before there is any result, its gap is the trivial lower bound 0.
    """
    everyone = player_groups.everyone
    starts = player_groups.starts
    problem = DeviatorProblem(game, everyone, strategy, start, starts, informed, deviation)
    groups_left = len(everyone.strategies) - everyone.strategies.index(strategy)
    try:
        with within_share(1 / groups_left):
            return _exact_or_sampled_gap(problem, method, precision, seed, progress)
    except OutOfTime:
        return _unknown_gap(problem, method)


def _exact_or_sampled_gap(
    problem: DeviatorProblem,
    method: str,
    precision: float | None,
    seed: int | None,
    progress: Progress | None,
) -> Gap:
    """The gap by the given method. "auto" samples if the exact method fails or takes too long."""
    notes: tuple[str, ...] = ()
    try:
        with within_share(1.0 if method == "exact" else _EXACT_SHARE):
            gap = None if method == "monte_carlo" else _without_sampling(problem, method, progress)
            if gap is not None:
                solve_replica = partial(_without_sampling, method="exact", progress=None)
                return with_sampling_error(problem, gap, solve_replica)
    except OutOfTime:
        if method == "exact":
            raise
        notes = (_SAMPLED_FOR_TIME,)
    gap = sampled_gap(problem, precision, seed, progress)
    return replace(gap, notes=notes + gap.notes)


def _unknown_gap(problem: DeviatorProblem, method: str) -> Gap:
    """The trivial lower bound 0, which is what a player saves by keeping its policy."""
    return Gap(
        value=0.0,
        interval=(0.0, 0.0),
        kind="lower_bound",
        method="exact" if method == "exact" else "monte_carlo",
        cost=math.nan,
        cost_error=math.nan,
        deviation=problem.strategy.policy,
        notes=(NO_TIME_FOR_A_GAP,),
    )


def _without_sampling(
    problem: DeviatorProblem, method: str, progress: Progress | None
) -> Gap | None:
    """The exact method's gap, or None if "auto" should sample instead.

    "auto" takes only problems that need seconds, and for which the deviation's law is known.
    "exact" takes those that need minutes too, and raises a ``ValueError`` for any other.
    """
    rules = problem.rules
    deviation = problem.deviation
    must_be_exact = method == "exact"
    cost = exact_gap_cost_of(problem)
    feasible = False
    if isinstance(rules, TableRules):
        averaged = averaged_gap(problem, rules)
        if averaged:
            return averaged
        feasible = cost.possible if must_be_exact else cost.quick(problem.searches_own_state)
    for strategy in problem.everyone.strategies:
        # A policy whose action probabilities are unknown is refused here. Falling back on sampling
        # would turn an exact answer into a bound without the user having asked for that.
        if feasible or strategy.remembers:
            strategy.require_law()
    if must_be_exact and not feasible:
        raise cost.refusal()
    if must_be_exact and deviation:
        deviation.require_law()
    if not feasible or (deviation and deviation.unknown_law_reason):
        return None
    try:
        return exact_gap(problem, progress)
    except OutOfReach:
        if must_be_exact:
            raise
        return None


def require_exact(game: Game, n_players: int) -> None:
    """Raise an error if the informed deviator's MDP is not finite, or is too large to solve."""
    require_support("exact", kind_of(game), GAP_METHODS)
    if needs_post_decision_form(game):
        game = post_decision_game(game, game.initial.weights)
    sizes = [cohort.size for cohort in rules_of(game).states.cohorts(game.initial, n_players)]
    sizes[0] -= 1  # The deviator is not one of the others.
    other_sizes = [size for size in sizes if size] or [0]
    cost = ExactGapCost(game, other_sizes)
    if not cost.possible:
        raise cost.refusal()
