"""The default solver: the cheapest route that fits the game first, and sturdier ones after it.

A route is a generator of iterates from a ``Problem``, and ends when it has nothing more to offer.
An iterate is a pair of a policy and a mean field. No route decides that it has succeeded: the
caller checks the iterates, keeps the best in ``problem.best``, and stops asking when one passes.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from agents.linearise.stationary_jacobians import CHEAP_DENSE_STATES, has_many_states
from agents.models.controlled import ControlledModel
from agents.models.staged_model import StagedModel
from agents.planning.auto.aggregates.accelerated import anderson
from agents.planning.auto.aggregates.accelerated_rounds import accelerated_rounds
from agents.planning.auto.aggregates.damped_responses import at_the_attractor
from agents.planning.auto.aggregates.markets import one_price, several_prices
from agents.planning.auto.aggregates.rounds import plain_rounds
from agents.planning.auto.aggregates.scalar import scalar_search
from agents.planning.auto.aggregates.simplicial_decomposition import simplicial_decomposition
from agents.planning.auto.complementarity.damped_newton import (
    cautious_newton,
    damped_newton,
    warm_newton,
)
from agents.planning.auto.complementarity.interior_point import interior_point
from agents.planning.auto.complementarity.path_following import PathFollowing
from agents.planning.auto.complementarity.polished_averaging import averaging
from agents.planning.auto.complementarity.staged_paths import while_it_falls
from agents.planning.auto.double_oracle import double_oracle
from agents.planning.auto.nested_iteration import (
    from_coarser_grid,
    has_long_grid,
    needs_coarse_start,
)
from agents.planning.auto.post_decision_route import in_post_decision_form
from agents.planning.auto.warm_start import as_given, at_rest, best_response_rounds, newton_polish
from agents.planning.core.problem import Problem
from agents.results.record import Iterate

Route = Callable[[Problem], Iterator[Iterate]]
#: Each route's name, the route, and whether it suits the problem, in the order of trying.
_Table = list[tuple[str, Route, bool]]

#: The default for the most iterates of all routes together.
AUTO_MAX_ITER = 3000
#: With more state-action pairs than this, probing for a scalar coupling is worth its cost.
_MANY_PAIRS = 1500
#: The lower threshold for games whose players see each other's actions, where the alternative is
#: the post-decision form, which has a state for each state-action pair.
_MANY_POST_DECISION_STATES = 40
#: With more declared averages than this, simplicial decomposition would mix too many policies.
_FEW_AVERAGES = 10
#: The name of the route that iterates best responses over a horizon.
PLAIN_ROUNDS = "plain rounds"
_AS_GIVEN = "as given"
_POLISH = "Newton polish"
_FOLLOWED = "The search began where damped best responses from the given start come to rest."
#: The routes whose near misses are not handed on to Newton's method for a polish.
_AT_THE_START = (_AS_GIVEN, _POLISH)


def auto(problem: Problem) -> Iterator[Iterate]:
    """Yield the iterates of each route that suits the problem, one route after another.

    Each route starts from the best iterate so far. If it improves on that and nearly meets the
    tolerance, Newton's method polishes the result before the next route begins.
    """
    if problem.follows_responses:
        problem = replace(problem, follows_responses=False)
        attracted = at_the_attractor(problem)
        if attracted is not None:
            problem.record.note(_FOLLOWED)
            problem = attracted
    for name, route in routes_for(problem).items():
        best_before = problem.best.score
        # If the given start is still the best, keep it as given. The best response that may have
        # stood in for its missing policy says nothing new.
        start = problem if problem.best.route == _AS_GIVEN else problem.from_best_pair()
        yield from _named(name, route(start))
        has_improved = problem.best.score is not best_before
        if problem.has_near_miss and has_improved and name not in _AT_THE_START:
            yield from _polished(problem.from_best_pair())


def _polished(near_miss: Problem) -> Iterator[Iterate]:
    """Yield the iterates of Newton's method from a near miss, if this kind of game has that route.

    The other routes of such games cannot make use of a start that is so close.
    """
    polish = routes_for(near_miss).get(_POLISH)
    if polish is not None:
        yield from _named(_POLISH, polish(near_miss))


def _named(name: str, iterates: Iterator[Iterate]) -> Iterator[Iterate]:
    """Label each iterate with ``name``, followed by the name of any inner route that it has."""
    for iterate in iterates:
        yield iterate._replace(route=f"{name}, by {iterate.route}" if iterate.route else name)


def routes_for(problem: Problem) -> dict[str, Route]:
    """The routes that suit a problem, by name, in the order in which to try them."""
    if isinstance(problem.model, StagedModel):
        table = _for_a_horizon(problem)
    elif problem.model.rules.coupling.market:
        table = _for_prices(problem)
    elif isinstance(problem.model, ControlledModel):
        table = _for_box_actions(problem)
    elif problem.model.rules.coupling.has_actions:
        table = _for_seen_actions(problem)
    else:
        table = _for_finite_actions(problem)
    return {name: route for name, route, suits in table if suits}


def _for_finite_actions(problem: Problem) -> _Table:
    """The routes for a stationary game with finitely many actions that depends on states alone."""
    model = problem.model
    paths = PathFollowing()
    has_branching_states = bool(problem.class_masses.branching.any())
    has_many_pairs = model.n_states * model.n_actions > _MANY_PAIRS
    has_many_pairs |= model.rules.coupling.shape == (1,) and model.n_states > CHEAP_DENSE_STATES
    # Only path following shows how players mix in branching states, from which several closed
    # classes can be reached. So the quicker routes give way to it where it is affordable.
    needs_curve = has_branching_states and model.n_states <= CHEAP_DENSE_STATES
    return [
        (_AS_GIVEN, as_given, problem.warm),
        (_POLISH, newton_polish, problem.warm),
        ("best-response rounds", best_response_rounds, has_branching_states),
        ("scalar search", scalar_search, has_many_pairs and not needs_curve),
        (
            "simplicial decomposition",
            partial(simplicial_decomposition, solver=auto),
            _has_few_averages(problem),
        ),
        ("interior point", interior_point, has_many_states(model) and not needs_curve),
        ("path following", paths.first_curves, True),
        ("averaging", averaging, True),
        ("further paths", paths.further_curves, True),
    ]


def _for_seen_actions(problem: Problem) -> _Table:
    """The routes for a stationary game with finitely many actions, which other players see."""
    is_large = problem.model.n_states * problem.model.n_actions > _MANY_POST_DECISION_STATES
    is_large = is_large and not problem.class_masses.branching.any()
    return [
        (_AS_GIVEN, as_given, problem.choice is not None),
        ("scalar search", scalar_search, is_large),
        (
            "simplicial decomposition",
            partial(simplicial_decomposition, solver=auto),
            _has_few_averages(problem),
        ),
        ("post-decision states", partial(in_post_decision_form, solver=auto), True),
    ]


def _has_few_averages(problem: Problem) -> bool:
    """Whether simplicial decomposition suits the game.

    The game must be large and declare a few averages, and each policy's long-run law must not
    depend on the mean field.
    """
    model = problem.model
    shape = problem.model.rules.coupling.shape or ()
    are_few = len(shape) == 1 and shape[0] <= _FEW_AVERAGES
    policy_fixes_law = model.constant_kernel and not problem.class_masses.branching.any()
    return are_few and policy_fixes_law and model.n_states > CHEAP_DENSE_STATES


def _may_stay_as_given(problem: Problem) -> bool:
    """Whether a policy was given that is worth a check before any route has improved it.

    A pure policy in a Box is not. Its exploitability is of second order in a change of the game, so
    it would pass after a small change, and the solution would seem not to respond.
    """
    if problem.choice is None:
        return False
    is_mixed = bool((problem.choice.weights.max(axis=1) < 1).any())
    return is_mixed or problem.model.has_finite_actions


def _for_box_actions(problem: Problem) -> _Table:
    """The routes for a stationary game with a Box of actions and no prices."""
    sees_one_number = problem.model.rules.coupling.shape == (1,)
    quick = partial(scalar_search, nearby=True) if sees_one_number else anderson
    is_far = needs_coarse_start(problem)
    return [
        (_AS_GIVEN, as_given, _may_stay_as_given(problem)),
        ("nested iteration", _nested(quick), is_far),
        ("declared number", quick, sees_one_number),
        ("Anderson", anderson, True),
        ("scalar search", scalar_search, not sees_one_number),
        ("double oracle", partial(double_oracle, finite_solver=auto), True),
    ]


def _for_a_horizon(problem: Problem) -> _Table:
    """The routes for a game with a horizon. Its homotopy needs Discrete actions and no prices."""
    rules = problem.model.rules
    has_homotopy = problem.model.has_finite_actions and not rules.coupling.market
    return [
        (_AS_GIVEN, as_given, _may_stay_as_given(problem)),
        (
            "steady state",
            at_rest,
            not problem.warm and problem.model.n_actions == rules.actions.size,
        ),
        (PLAIN_ROUNDS, plain_rounds, has_homotopy and not problem.warm),
        ("warm Newton", warm_newton, has_homotopy and problem.warm),
        ("falling curve", while_it_falls, has_homotopy),
        ("damped Newton", damped_newton, has_homotopy),
        ("cautious Newton", cautious_newton, has_homotopy),
        ("accelerated rounds", accelerated_rounds, not has_homotopy),
        (
            "double oracle",
            partial(double_oracle, finite_solver=auto),
            not (has_homotopy or rules.coupling.market),
        ),
    ]


def _for_prices(problem: Problem) -> _Table:
    """The routes for a stationary game with prices that must clear markets."""
    route = one_price if problem.model.rules.coupling.shape == (1,) else several_prices
    is_far = needs_coarse_start(problem)
    return [
        (_AS_GIVEN, as_given, problem.prices is not None and not is_far),
        ("nested iteration", _nested(route), is_far),
        ("prices", route, True),
    ]


def _nested(route: Route) -> Route:
    """Nested iteration, in which ``route`` starts from coarser grids."""

    def nested(problem: Problem) -> Iterator[Iterate]:
        if has_long_grid(problem.model):
            return from_coarser_grid(problem, nested, route)
        return route(problem)

    return nested
