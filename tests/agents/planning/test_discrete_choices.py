"""Fixed costs, several wells and actions with named parts, against plain numpy."""

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import agents
from agents.numerics.newton_1d import newton_on_slopes
from mfg_env import Averages, ContinuousGame, MeanFieldEnv, Measure, make_game, simulate

pytestmark = pytest.mark.filterwarnings("ignore:Each step", "ignore:Estimated error of the grid")


def one_shot(actions, cost, **options):
    """A game of one state, whose cost depends on the action and any averages."""
    return ContinuousGame(
        Discrete(1),
        actions,
        lambda x, a, m: cost(a, m),
        transition=lambda x, a, m: np.ones((len(x), 1)),
        discount=1.0,
        **options,
    )


def sticky_prices(levels, stay, move, shift, sd, discount):
    """Value iteration on fine ``levels``, where players keep their level or pay to pick one.

    ``stay`` (n,) is the cost of ending at a level, and ``move`` (n, n) that of going there. Returns
    the mean value and, under the long-run law, the share that moves and the mean level chosen.
    """
    edges = np.r_[-np.inf, (levels[1:] + levels[:-1]) / 2, np.inf]
    kernel = np.diff(stats.norm.cdf(edges, levels[:, None] + shift, sd), axis=1)
    value = np.zeros(len(levels))
    for _ in range(round(10 / (1 - discount))):
        q = move + stay + discount * kernel @ value
        value = q.min(axis=1)
    chosen = q.argmin(axis=1)
    law = np.linalg.matrix_power(kernel[chosen], 256)[0]
    return law @ value, law @ (chosen != np.arange(len(levels))), law @ levels[chosen]


def menu_cost_by_hand(mean):
    levels = np.linspace(-0.25, 0.35, 601)
    stay = 10 * (levels - mean / 2 - 0.02) ** 2
    return sticky_prices(levels, stay, 0.05 * (1 - np.eye(601)), -0.002, 0.03, 0.96)


@pytest.fixture(scope="module")
def firms():
    game = make_game("menu_cost")
    return game, agents.solve(game, grid=np.r_[-0.5, np.linspace(-0.2, 0.28, 241), 0.5])


@pytest.mark.slow
def test_menu_costs_match_value_iteration(firms):
    _, solution = firms
    cost, adjusting, mean = menu_cost_by_hand(solution.aggregate[0])
    assert solution.cost == pytest.approx(cost, rel=0.002)
    assert solution.mean_field.weights @ solution.policy[:, 0] == pytest.approx(adjusting, rel=0.02)
    assert solution.aggregate[0] == pytest.approx(mean, abs=0.001)


@pytest.mark.slow
def test_firms_between_the_nodes_pay_that_cost(firms):
    game, solution = firms
    start = solution.mean_field
    run = simulate(game, solution.policy, 5000, steps=40, initial=start, seed=0)
    assert run.step_costs.mean() == pytest.approx(0.04 * solution.cost, rel=0.02)


@pytest.mark.slow
@pytest.mark.long
def test_a_firm_among_those_who_never_adjust_saves_about_what_a_best_response_does():
    game = make_game("menu_cost", discount=0.5)
    start = Measure(np.linspace(-0.2, 0.2, 41))

    def never(x):
        return {"adjust": np.zeros(len(x), int), "price": 0 * x}

    gap = agents.nash_gap(game, never, 50, initial=start, precision=1, seed=0)
    limit = agents.exploitability(game, never, start, grid=101)
    assert gap.value == pytest.approx(limit, rel=0.15)
    assert gap.upper_bound is None


@pytest.mark.slow
def test_a_fee_on_any_order_gives_the_inventory_policy_of_value_iteration():
    """Here 0 is a bound from ``action_bounds``, and the order's price rises with the mean stock."""

    def cost(x, a, m):
        return (0.6 * (a > 0) + 0.05 * m[0] * a + (x + a - 2) ** 2 / 2)[:, 0]

    game = ContinuousGame(
        Box(0.0, 4.0),
        Box(0.0, 4.0),
        cost,
        dynamics=lambda x, a, m, noise: x + a - 0.4 + 0.15 * noise,
        noise=stats.norm(),
        action_bounds=lambda x, m: (0.0, 4 - x),
        interaction=Averages(lambda x, a: x),
        discount=0.9,
    )
    solution = agents.solve(game, grid=161)
    levels = np.linspace(0, 4, 401)
    orders = levels - levels[:, None]
    move = np.where(orders < 0, np.inf, 0.6 * (orders > 0) + 0.05 * solution.aggregate[0] * orders)
    cost, ordering, level = sticky_prices(levels, (levels - 2) ** 2 / 2, move, -0.4, 0.15, 0.9)
    assert solution.cost == pytest.approx(cost, rel=0.003)
    assert solution.mean_field.weights @ (solution.policy[:, 0] > 0) == pytest.approx(
        ordering, 0.03
    )
    assert solution.aggregate[0] == pytest.approx(level - 0.4, rel=0.01)
    assert any("not convex" in note and "jumps" in note for note in solution.notes)


INCOMES = np.array([0.3, 1.0])


def borrowers(horizon, start=((0.1, 0), (0.3, 1), (0.9, 0), (0.9, 1))):
    """Repay and borrow up to 0.5, or default on 60% of the income. Some cannot repay."""

    def income(x):
        return INCOMES[x["income"]][:, None]

    def cost(x, a, mu, t):
        repaying = income(x) - x["debt"] + 0.9 * a["borrow"]
        return 1 / np.where(a["default"], 0.6 * income(x)[:, 0], repaying[:, 0])

    def bounds(x, a, mu, t):
        repays = a["default"][:, None] == 0
        return {"borrow": (repays * (x["debt"] - income(x)) / 0.9, repays * 0.5)}

    return ContinuousGame(
        Dict(debt=Box(0.0, 1.0), income=Discrete(2)),
        Dict(borrow=Box(0.0, 1.0), default=Discrete(2)),
        cost,
        dynamics=lambda x, a, mu, noise, t: {"debt": a["borrow"]},
        transition=lambda x, a, mu, t: {"income": np.full((len(x["income"]), 2), 0.5)},
        action_bounds=bounds,
        horizon=horizon,
        terminal_cost=lambda x, mu: 8 * x["debt"][:, 0],
        initial=Measure(start),
        discount=0.8,
    )


def test_default_or_repay_matches_backward_induction():
    debts = np.linspace(0, 1, 1001)
    value = np.tile(8 * debts, (2, 1))
    for _ in range(3):
        later = 0.8 * value.mean(axis=0)
        left = INCOMES[:, None, None] - debts[:, None] + 0.9 * debts[:501]
        repaying = np.where(left > 0, 1 / left.clip(1e-9) + later[:501], np.inf).min(axis=2)
        value = np.minimum(repaying, 1 / (0.6 * INCOMES[:, None]) + later[0])
    expected = value[[0, 1, 0, 1], [100, 300, 900, 900]].mean()
    assert agents.solve(borrowers(3), grid=201).cost == pytest.approx(expected, rel=0.002)


def test_an_environment_replaces_a_branch_that_allows_no_action():
    game = borrowers(1, start=[(0.9, 0)])
    flow = agents.solve(game, grid=11).mean_field
    env = MeanFieldEnv(game, flow)
    _, info = env.reset(seed=0)
    assert info["action_high"].tolist() == [[0, 1], [0, 1]]
    _, reward, _, _, info = env.step({"borrow": [0.5], "default": 0})
    assert (reward, info["action_replaced"]) == (pytest.approx(-1 / 0.18), True)


@pytest.mark.slow
@pytest.mark.parametrize(("roads", "shares"), [(2, [2 / 3, 1 / 3]), (3, [6 / 11, 3 / 11, 2 / 11])])
def test_the_population_mixes_between_branches(roads, shares):
    """Road r costs r + 1 times its share, and has its own best speed."""

    def cost(a, m):
        loads = np.append(1 - m.sum(), m)[a["road"]]
        return (a["road"] + 1) * loads + (a["speed"][:, 0] - 0.3 * a["road"] - 0.1) ** 2

    using = Averages(lambda x, a: np.eye(roads)[a["road"], 1:])
    game = one_shot(Dict(road=Discrete(roads), speed=Box(0.0, 1.0)), cost, interaction=using)
    solution = agents.solve(game)
    assert solution.aggregate == pytest.approx(shares[1:], abs=1e-6)
    taken = solution.policy.predict(np.zeros(50, int))[0]
    assert taken["speed"][:, 0] == pytest.approx(0.3 * taken["road"] + 0.1, abs=1e-3)
    assert set(taken["road"]) == set(range(roads))


@pytest.mark.parametrize(
    ("low", "cost", "least"),
    [
        ([-0.3], lambda a: (a[:, 0] - 0.2) ** 2 + 0.1 * (a[:, 0] != 0), 0.04),
        ([-0.3, -0.3], lambda a: ((a - [0.2, 0.61]) ** 2 + 0.1 * (a != 0)).sum(axis=1), 0.14),
        ([-0.3, -0.3], lambda a: ((a - 0.2) ** 2).sum(axis=1) + 0.1 * a.any(axis=1), 0.08),
        ([0, 0], lambda a: np.where(a[:, 1] > 0.5, 0.1 + 90 * (a[:, 0] - 0.41) ** 2, 0.2), 0.1),
        ([0], lambda a: np.where(a[:, 0] > 0.3141, 1, 0.5 - a[:, 0]), 0.1859),
        ([-1], lambda a: (a[:, 0] ** 2 - 0.25) ** 2 + 0.01 * np.abs(a[:, 0] + 0.5), 0),
    ],
)
def test_a_cost_that_is_not_convex_is_minimised_and_named(low, cost, least):
    box = Box(np.array(low, float), np.ones(len(low)), dtype=float)
    solution = agents.solve(one_shot(box, lambda a, m: cost(a)))
    assert solution.cost == pytest.approx(least, abs=1e-7)
    assert any("not convex" in note for note in solution.notes)


def test_a_convex_game_has_no_such_note():
    solution = agents.solve(make_game("linear_quadratic"), grid=101)
    assert not any("convex" in note for note in solution.notes)


def test_the_second_search_finds_a_well_that_the_lattice_steps_over():
    """With this many states the lattice has 17 points. Each state has its own narrow well."""
    centres = np.random.default_rng(0).uniform(0.1, 0.9, 300)
    game = ContinuousGame(
        Discrete(300),
        Box(0.0, 1.0),
        lambda x, a, mu: 1.0 * (a[:, 0] > 0.92) - (np.abs(a[:, 0] - centres[x]) < 0.006),
        transition=lambda x, a, mu: np.full((len(x), 300), 1 / 300),
        discount=0.5,
    )
    assert agents.solve(game).cost == pytest.approx(-2)


@given(st.floats(0.01, 0.99), st.floats(0.01, 0.99), st.floats(0, 1))
def test_newton_s_method_never_leaves_a_point_for_a_worse_one(start, aim, fee):
    def objective(index, points):
        return (points[..., 0] - aim) ** 2 + fee * (points[..., 0] != start)

    (found, _), _ = newton_on_slopes(objective, np.array([[start]]), 1e-15, np.inf, 1e-6)
    assert objective(None, found) <= (start - aim) ** 2 + 1e-14


@pytest.mark.filterwarnings("ignore:.*WARN")
def test_named_actions_pass_gymnasium_s_checker_and_are_refused_by_learners():
    game = make_game("menu_cost")
    check_env(MeanFieldEnv(game, [0.04]), skip_render_check=True)
    with pytest.raises(ValueError, match="does not work with Dict actions"):
        agents.learn(game)


def test_a_file_with_named_actions_opens(root):
    solution = agents.load(root / "tests" / "fixtures" / "v3-named-actions.mfg")
    action = solution.policy.predict([[0.04], [0.3]], deterministic=True)[0]
    assert action["adjust"].tolist() == [0, 1]
    assert action["price"][1, 0] == pytest.approx(0.045, abs=0.01)
    errors = agents.exploitability(make_game("menu_cost"), solution.policy, solution.mean_field)
    assert errors < 1e-8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated error of the grid")
def test_with_a_horizon_the_node_at_a_threshold_mixes():
    """Players work if x + share < 0.777, and x is uniform, so the share is half of that."""
    game = ContinuousGame(
        Box(0.0, 1.0),
        Dict(work=Discrete(2), c=Box(0.0, 1.0)),
        lambda x, a, m, t: (a["c"][:, 0] - 0.5) ** 2 + a["work"] * (x[:, 0] + m[0] - 0.777),
        dynamics=lambda x, a, m, noise, t: x,
        interaction=Averages(lambda x, a: 1.0 * a["work"]),
        discount=0.9,
        horizon=2,
    )
    solution = agents.solve(game, grid=11)
    assert solution.aggregate == pytest.approx(0.777 - 0.4)  # The node 0.4 is indifferent.
    assert solution.exploitability < 1e-9


@pytest.mark.filterwarnings("ignore:Estimated error of the grid")
def test_between_nodes_nobody_pays_a_fee_for_half_a_move():
    game = ContinuousGame(
        Box(-1.0, 1.0),
        Box(-1.0, 1.0),
        lambda x, a, mu: ((x + a) ** 2 + 0.01 * (a != 0))[:, 0],
        dynamics=lambda x, a, mu, noise: noise,
        noise=stats.uniform(-1, 2),
        discount=0.5,
    )
    x = np.linspace(-0.2, 0.2, 401)[:, None]
    a = agents.solve(game, grid=43).policy.predict(x)[0]
    assert np.abs(x + a)[a != 0].max() < 0.025  # Half a cell.
