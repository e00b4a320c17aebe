"""Each of auto's routes alone, since a fallback would hide one that is broken."""

from functools import partial
from itertools import islice

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from scipy import sparse

import agents
from agents.evaluation.score import score
from agents.evaluation.tolerance import population_condition
from agents.linearise.stationary_jacobians import StationaryJacobians
from agents.linearise.stationary_system import StationaryHomotopy
from agents.models import build_model
from agents.models.class_masses import class_masses_of
from agents.planning.auto import routes
from agents.planning.auto.complementarity.continuation import follow
from agents.planning.auto.complementarity.path_following import StationaryCurve
from agents.planning.core.problem import Problem
from agents.results.record import Iterate, Record
from experiments.benchmarks import hard_games
from mfg_env import Averages, ContinuousGame, FiniteGame, Prices, StateActionLaw, make_game
from mfg_env.definition.spaces.action_distributions import ActionDistribution

import oracles

DISCOUNTS = pytest.mark.parametrize("discount", [0.9, 1.0])
LINEAR_QUADRATIC = {
    "dt": 0.2,
    "discount": 0.8,
    "track": 0.25,
    "pull": 1.5,
    "aim": 0.6,
    "strength": 0.5,
    "sigma": 0.3,
}


def ring(n, discount=0.9):
    """Congestion whose weight rises around a ring, so that μ is inversely proportional to it."""
    weights = 1 + np.arange(n) / n
    targets = (np.arange(n)[:, None] + [-1, 0, 1]) % n
    kernel = sparse.csr_array(np.eye(n)[targets.ravel()])
    return FiniteGame(n, 3, lambda mu: np.tile((n * weights * mu)[:, None], 3), kernel, discount)


def ladder(top, discount=0.9):
    """Players pick any of 40 rungs, and want the one nearest to top − 0.75 · the mean rung."""
    rungs = np.arange(40.0)

    def cost(mu):
        return np.tile((rungs**2 - 2 * rungs * (top - 0.75 * mu @ rungs))[:, None], 40)

    return FiniteGame(40, 40, cost, [np.eye(40)] * 40, discount)


def toll(discount=0.9):
    """``left_right``, with a toll of 0.13 on the left once its share is above 0.6."""

    def cost(mu):
        return [[mu[0] + 0.13 * (mu[0] > 0.6)] * 2, [2 * mu[1]] * 2]

    return FiniteGame(2, 2, cost, [np.eye(2)] * 2, discount)


def staircase():
    """Binary malware in which infection also costs the infected share, in steps of 2%."""
    smooth = make_game("malware_binary")

    def cost(mu):
        return smooth.cost(mu) + np.array([[0], [np.floor(50 * mu[1]) / 50]])

    return FiniteGame(2, 2, cost, smooth.transition([0.5, 0.5]), 0.9)


def two_wells(at, spread=0.0):
    """The actions ±``at`` are best, and tie only at a mean state of 0.25."""

    def cost(x, a, mu):
        by_state = x * (mu.mean() - 0.25) + spread * x**2 * mu.var()
        return ((a**2 - at**2) ** 2 + by_state)[:, 0]

    return ContinuousGame(
        state_space=Box(-1.0, 1.0),
        action_space=Box(-1.0, 1.0),
        cost=cost,
        dynamics=lambda x, a, mu, noise: a,
        discount=0.9,
    )


def problem_of(game, start=None, grid=None):
    model = build_model(game, grid)
    mu = np.full(model.n_states, 1 / model.n_states) if start is None else np.array(start)
    return Problem(
        model, class_masses_of(model, mu), Record("auto", {}), mu, warm=start is not None
    )


def first_answer(problem, iterates):
    """The first pair that is offered for a check and passes it, or None."""
    model = problem.model
    for iterate in iterates:
        found = iterate.check and score(model, iterate.choice, iterate.mu)
        if found and population_condition(model, problem.class_masses, found, 1e-9).shortfall <= 1:
            return iterate
    return None


def alone(name, problem, within=None):
    """The answer of one route. ``within`` limits its iterates, so that it cannot rescue itself."""
    return first_answer(problem, islice(routes.routes_for(problem)[name](problem), within))


def test_as_given_pairs_the_start_with_its_best_response():
    game = make_game("malware_binary", base_risk=2, contagion=2, repair_cost=3, discount=1.0)
    found = alone("as given", problem_of(game, [10 / 19, 9 / 19]))
    assert found.mu.tolist() == [10 / 19, 9 / 19]
    assert found.choice.weights.tolist() == [[1, 0], [0, 1]]


@DISCOUNTS
def test_newton_polish_reaches_a_mixed_equilibrium_from_nearby(discount):
    game = make_game("left_right", discount=discount)
    found = alone("Newton polish", problem_of(game, [0.66666, 0.33334]))
    assert found.mu == pytest.approx([2 / 3, 1 / 3], abs=1e-12)
    assert max(oracles.errors(game, found.choice.weights, found.mu)) < 1e-10


@DISCOUNTS
@pytest.mark.parametrize(("top", "shares"), [(30, [1, 0]), (30.5, [2 / 3, 1 / 3])])
def test_scalar_search_finds_a_pure_root_and_mixes_at_a_jump(top, shares, discount):
    found = alone("scalar search", problem_of(ladder(top, discount)))
    assert found.mu[17:19] == pytest.approx(shares, abs=1e-8)


def test_scalar_search_declines_a_game_that_sees_all_of_the_law():
    problem = problem_of(make_game("random", states=40, actions=40, coupling="cost", seed=0))
    assert list(routes.routes_for(problem)["scalar search"](problem)) == []


@DISCOUNTS
@pytest.mark.parametrize("n", [60, 450], ids=["finished by Newton", "rounded"])
def test_interior_point_gives_the_closed_form_of_congestion(n, discount):
    expected = 1 / (1 + np.arange(n) / n)
    found = alone("interior point", problem_of(ring(n, discount)))
    assert found.mu == pytest.approx(expected / expected.sum(), abs=1e-8)


def test_path_following_gives_the_closed_form_of_binary_malware():
    found = alone("path following", problem_of(make_game("malware_binary")), within=20)
    assert found.mu[1] == pytest.approx(16 / 45, abs=1e-10)
    assert found.choice.weights[:, 1] == pytest.approx([101 / 261, 1], abs=1e-9)


@DISCOUNTS
@pytest.mark.parametrize("coupling", ["cost", "dynamics"])
def test_path_following_satisfies_the_oracle(coupling, discount):
    game = make_game("random", states=5, coupling=coupling, seed=0, discount=discount)
    found = alone("path following", problem_of(game), within=30)
    assert max(oracles.errors(game, found.choice.weights, found.mu)) < 1e-9


@pytest.mark.parametrize("seed", [2, 7])
def test_a_curve_that_turns_back_is_followed_to_its_end(seed):
    game = hard_games.steep(seed)
    problem = problem_of(game)
    homotopy = StationaryHomotopy(
        problem.model, problem.class_masses, problem.mu, 1 / game.n_actions
    )
    points = []
    for point, _ in islice(
        follow(StationaryCurve(homotopy, StationaryJacobians(problem.model))), 200
    ):
        points.append(point)
        if point.smoothing < 1e-8:
            break
    assert np.diff([point.smoothing for point in points]).max() > 0
    assert max(oracles.errors(game, points[-1].table(), points[-1].mu)) < 1e-5


def test_further_paths_take_new_curves_to_the_closed_form():
    problem = problem_of(make_game("malware_binary"))
    table = routes.routes_for(problem)
    first = list(table["path following"](problem))
    further = list(table["further paths"](problem))
    assert further[0].mu != pytest.approx(first[0].mu, abs=1e-3)
    assert first_answer(problem, further).mu[1] == pytest.approx(16 / 45, abs=1e-10)


@DISCOUNTS
def test_averaging_crosses_a_jump(discount):
    found = alone("averaging", problem_of(toll(discount)))
    assert found.mu == pytest.approx([1.87 / 3, 1.13 / 3], abs=1e-10)


def test_anderson_gives_the_riccati_solution_in_few_steps():
    problem = problem_of(oracles.linear_quadratic(**LINEAR_QUADRATIC), grid=61)
    found = alone("Anderson", problem, within=8)
    mean, gain, _ = oracles.riccati(**LINEAR_QUADRATIC)
    states = problem.model.nodes.points[:, 0]
    near = np.abs(states - mean) < 0.5
    assert found.mu @ states == pytest.approx(mean, abs=1e-3)
    assert found.choice.action_set[near, 0, 0] == pytest.approx(
        gain * (mean - states[near]), abs=1e-3
    )


def test_menus_grow_until_they_hold_the_actions_to_mix():
    problem = problem_of(two_wells(at=0.55), grid=9)  # The lattice has only eighths.
    found = alone("double oracle", problem)
    played = found.choice.action_set[found.mu[:, None] * found.choice.weights > 1e-6]
    assert found.mu @ problem.model.nodes.points[:, 0] == pytest.approx(0.25, abs=1e-4)
    assert np.abs(played) == pytest.approx(0.55, abs=1e-4)


@pytest.fixture
def solve_by(monkeypatch):
    """Solves a game by one route. A smaller game that this route sets up may use all of its own."""
    every = routes.routes_for

    def solve(name, game, **options):
        def only(problem):
            table = every(problem)
            return {name: table[name]} if problem.model.game is game else table

        monkeypatch.setattr(routes, "routes_for", only)
        return agents.solve(game, **options)

    return solve


def test_forks_send_all_newcomers_into_the_cheaper_trade(solve_by):
    moves = [[[0, 1, 0], [0, 0, 1]], [[0, 1, 0]] * 2, [[0, 0, 1]] * 2]
    careers = FiniteGame(
        3, 2, lambda mu: [[0, 0], [mu[1]] * 2, [2 + mu[2]] * 2], moves, 0.9, initial=[0.8, 0, 0.2]
    )
    assert solve_by("best-response rounds", careers).mean_field.weights == pytest.approx(
        [0, 0.8, 0.2]
    )


def test_averages_mix_policies_until_the_oracle_is_satisfied(solve_by):
    game = hard_games.three_averages(0, side=21)
    solution = solve_by("simplicial decomposition", game)
    assert max(oracles.errors(game, solution.policy, solution.mean_field)) < 1e-8


def test_two_phases_split_the_traffic(solve_by):
    roads = FiniteGame(
        1, 2, lambda law: law * [1, 2], [[[1], [1]]], 0.9, interaction=StateActionLaw()
    )
    assert solve_by("post-decision states", roads).aggregate[0] == pytest.approx([2 / 3, 1 / 3])


def sellers(interaction, **more):
    """Each sells 1 − m, where m is the mean that is sold or the price."""
    return ContinuousGame(
        Discrete(1),
        Box(0.0, 2.0),
        lambda x, a, m, *t: (a**2 / 2 - (1 - m) * a)[:, 0],
        transition=lambda x, a, m, *t: np.ones((len(x), 1)),
        discount=0.9,
        interaction=interaction,
        **more,
    )


@pytest.mark.parametrize(
    ("route", "game", "aggregate"),
    [
        ("declared number", sellers(Averages(lambda x, a: a)), 0.5),
        ("prices", sellers(Prices(lambda x, a, p: a - 0.3, [0.0], [1.0])), 0.7),
        ("accelerated rounds", sellers(Averages(lambda x, a: a), horizon=3), 0.5),
    ],
)
def test_routes_in_one_aggregate_clear_a_market(solve_by, route, game, aggregate):
    assert solve_by(route, game).aggregate == pytest.approx(aggregate, abs=1e-4)


def test_a_coarser_grid_leads_to_the_mean_of_the_closed_form(solve_by):
    solution = solve_by("nested iteration", oracles.linear_quadratic(**LINEAR_QUADRATIC), grid=1001)
    assert solution.mean_field.mean() == pytest.approx(oracles.riccati(**LINEAR_QUADRATIC)[0], 1e-3)


def test_plain_rounds_find_a_pure_flow(solve_by):
    game = make_game("left_right").with_horizon(1, [1, 0], lambda mu: mu + np.array([2, 0]))
    assert solve_by("plain rounds", game).mean_field[1].tolist() == [0, 1]


def test_a_root_that_is_tiny_beside_the_range_of_its_number_is_still_found(solve_by):
    """Nobody enters the last state, whose number is 1e9. The root of m = exp(−m) is Ω."""

    def transition(mean):
        return np.tile([1 - np.exp(-mean[0]), np.exp(-mean[0]), 0], (3, 600, 1))

    game = FiniteGame(
        3, 600, np.zeros((3, 600)), transition, 0.9, interaction=Averages([0, 1, 1e9])
    )
    assert solve_by("scalar search", game).aggregate == pytest.approx([0.5671432904], abs=1e-8)


def test_a_near_miss_is_polished_and_later_routes_start_from_the_best_pair(monkeypatch):
    every, starts = routes.routes_for, []

    def proposing(left):
        def route(problem):
            starts.append(problem.mu[0])
            law = np.array([left, 1 - left])
            yield Iterate(ActionDistribution(np.array([law, law])), law, check=True)

        return route

    def table(problem):
        far, farther, near = map(proposing, (0.6, 0.2, 2 / 3 + 1e-7))
        return {"far": far, "farther": farther, "near": near} | every(problem)

    monkeypatch.setattr(routes, "routes_for", table)
    solution = agents.solve(make_game("left_right"))
    assert starts == [0.5, 0.6, 0.6]
    assert answering_route(solution) == "Newton polish"
    assert solution.mean_field[0] == pytest.approx(2 / 3, abs=1e-12)


def answering_route(solution):
    """The outermost route that a solution's notes name."""
    (note,) = (note for note in solution.notes if note.startswith("Found by the route: "))
    return note.partition(": ")[2].partition(",")[0].rstrip(".")


CLASSES = {
    "small": (lambda: make_game("malware"), {}, "path following"),
    "small, average cost": (lambda: make_game("malware", discount=1.0), {}, "path following"),
    "small, moving kernel": (lambda: make_game("sis"), {}, "path following"),
    "near": (lambda: make_game("left_right"), {"initial": [0.66666, 0.33334]}, "Newton polish"),
    "one statistic": (lambda: make_game("aiyagari", assets=40), {}, "scalar search"),
    "gridded, one statistic": (lambda: make_game("malware_continuous"), {}, "scalar search"),
    "large congestion": (lambda: make_game("four_rooms", size=11), {}, "interior point"),
    "many jumps": (staircase, {}, "averaging"),
    "Box, convex": (lambda: make_game("linear_quadratic"), {"grid": 41}, "Anderson"),
    "Box, mixed": (partial(two_wells, at=1.0), {"grid": 9}, "scalar search"),
    "Box, mixed, two statistics": (
        partial(two_wells, 1.0, spread=0.01),
        {"grid": 9},
        "double oracle",
    ),
}


@pytest.mark.parametrize(("build", "options", "route"), CLASSES.values(), ids=CLASSES)
def test_the_intended_route_answers(build, options, route):
    assert answering_route(agents.solve(build(), **options)) == route


def test_a_finite_solution_is_taken_as_given():
    game = make_game("malware")
    assert answering_route(agents.solve(game, initial=agents.solve(game))) == "as given"


def test_a_solution_with_box_actions_is_confirmed_in_one_step():
    game = make_game("linear_quadratic")
    first = agents.solve(game, grid=41)
    again = agents.solve(game, initial=first)
    assert len(again.history) == 1
    assert again.mean_field.weights == pytest.approx(first.mean_field.weights, abs=1e-6)


def test_a_warm_start_answers_a_change_that_its_exploitability_would_hide():
    def herding(target):
        return ContinuousGame(
            Discrete(1),
            Box(0.0, 4.0),
            lambda x, a, mean: (a[:, 0] - target - mean[0] / 2) ** 2,
            transition=lambda x, a, mean: np.ones((len(x), 1)),
            interaction=Averages(lambda x, a: a),
            discount=0.5,
        )

    shifted = agents.solve(herding(1 + 1e-5), initial=agents.solve(herding(1)))
    assert shifted.aggregate[0] == pytest.approx(2 + 2e-5, abs=1e-7)
