"""Solving games with a horizon, against plain backward induction and Riccati's recursion."""

from itertools import product

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import agents
from agents.planning.auto import routes
from agents.planning.auto.complementarity import staged_curve
from experiments.benchmarks.hard_games import with_a_horizon
from mfg_env import Averages, ContinuousGame, FiniteGame, Measure, Prices, join_types, make_game

from horizons import Tables, systemic_riccati

KINDS = [{}, {"actions": True}, {"pushed": False, "discount": 0.7}]


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from(KINDS), st.integers(1, 4))
def test_exploitability_and_flow_are_those_of_plain_induction(seed, kind, steps):
    tables = Tables(seed, steps=steps, **kind)
    game, policy = tables.game, tables.policy
    assert agents.exploitability(game, policy) == pytest.approx(tables.exploitability(policy))
    flow = agents.induced_mean_field(game, policy)
    np.testing.assert_allclose(flow, tables.flow(policy), atol=1e-14)
    best = np.asarray(agents.best_response(game, flow))
    assert tables.cost_against(best, policy) == pytest.approx(tables.costs(policy)[1])
    assert agents.exploitability(game, best, flow) == pytest.approx(0, abs=1e-12)
    assert agents.stationarity_error(game, policy, flow) < 1e-14


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_solve_finds_an_equilibrium(seed, kind):
    tables = Tables(seed, n=4, width=3, steps=6, **kind)
    solution = agents.solve(tables.game)
    policy = np.asarray(solution.policy)
    assert policy.shape == solution.q.shape == (6, 4, 3)
    assert tables.exploitability(policy) < 1e-8
    assert solution.cost == pytest.approx(tables.costs(policy)[0], abs=1e-12)
    assert solution.cost == pytest.approx(tables.initial @ solution.q[0].min(axis=1), abs=1e-8)
    np.testing.assert_allclose(solution.mean_field, tables.flow(policy), atol=1e-14)


@pytest.mark.parametrize(
    ("route", "krylov"),
    [("falling curve", False), *product(["damped Newton", "cautious Newton"], [False, True])],
)
def test_each_route_finds_a_mixed_equilibrium_alone(route, krylov, monkeypatch):
    every = routes.routes_for
    monkeypatch.setattr(routes, "routes_for", lambda problem: {route: every(problem)[route]})
    monkeypatch.setattr(staged_curve, "_MOST_STATES", 0 if krylov else 100)
    game = make_game("left_right").with_horizon(2, [1, 0], lambda mu: mu * [1, 3])
    flow = np.asarray(agents.solve(game).mean_field)
    np.testing.assert_allclose(flow, [[1, 0], [2 / 3, 1 / 3], [3 / 4, 1 / 4]], atol=1e-8)


@pytest.mark.slow
@pytest.mark.long
def test_trust_regions_settle_a_game_on_which_plain_damping_swings(monkeypatch):
    every, game = routes.routes_for, with_a_horizon(215)

    def solved_by(route):
        monkeypatch.setattr(routes, "routes_for", lambda problem: {route: every(problem)[route]})
        return agents.solve(game, strict=False)

    assert solved_by("damped Newton").exploitability > 1e-6
    assert agents.exploitability(game, solved_by("cautious Newton").policy) < 1e-8


@pytest.mark.parametrize("kind", KINDS[:2])
def test_the_regularised_policy_is_the_softmin_along_its_own_flow(kind):
    tables = Tables(1, **kind)
    policy = np.asarray(agents.solve(tables.game, method="regularised", temperature=0.2).policy)
    np.testing.assert_allclose(policy, tables.costs(policy, 0.2)[2], atol=1e-4)


@pytest.mark.parametrize("method", ["fixed_point", "fictitious_play", "mirror_descent"])
def test_baselines_close_in(method):
    tables = Tables(2, actions=True)
    solution = agents.solve(tables.game, method=method, max_iter=150, strict=False)
    left = tables.exploitability(np.asarray(solution.policy))
    assert left == pytest.approx(solution.exploitability, abs=1e-12)
    assert left < 0.01 * tables.exploitability(np.full((3, 3, 2), 0.5))


@pytest.mark.slow
def test_games_whose_curves_turn_are_solved():
    solution = agents.solve(make_game("epidemic", discount=0.95))
    policy = np.asarray(solution.policy)
    infected, extra = solution.mean_field[:, 1], 0.0
    for t in reversed(range(50)):  # extra is what being infected adds to the cost to go.
        out, careful = 0.95 * 0.81 * infected[t] * extra, 0.5
        assert policy[t, 0] @ [out, careful] < min(out, careful) + 1e-8
        extra = 1 + 0.95 * 0.7 * extra - min(out, careful)
    assert agents.solve(with_a_horizon(14)).exploitability < 1e-8


@pytest.mark.slow
def test_a_game_that_sees_only_the_mean_needs_no_krylov_steps(monkeypatch):
    monkeypatch.setattr(staged_curve, "MatrixFreeSolver", None)
    game = make_game("malware", states=200, horizon=5)
    flow = agents.solve(game).mean_field
    values = np.zeros(200)
    for t in reversed(range(5)):
        values = (
            game.cost(flow[t]) + 0.8 * (game.transition(flow[t]) @ values).reshape(200, 2)
        ).min(1)
    assert agents.solve(game).cost == pytest.approx(flow[0] @ values, abs=1e-8)


@pytest.mark.parametrize("crowding", [np.positive, np.log], ids=["linear", "log"])
def test_rough_krylov_steps_spread_a_crowd(crowding, monkeypatch):
    monkeypatch.setattr(staged_curve, "_MOST_STATES", 0)
    n, steps = 12, 5
    moves = np.eye(n)[(np.arange(n)[:, None] + [0, 1, -1]).clip(0, n - 1)]
    kernel = 0.9 * moves + 0.1 * moves.mean(axis=1, keepdims=True)
    start = 0.3 ** np.arange(n) / np.sum(0.3 ** np.arange(n))

    def cost(mu, t):
        return np.array([0, 0.1, 0.1]) + crowding(n * mu)[:, None]

    game = FiniteGame(n, 3, cost, kernel, 1.0, horizon=steps, initial=start)
    policy = np.asarray(agents.solve(game, tol=1e-6).policy)
    flow = [start]
    for rows in policy:
        flow.append(np.einsum("x,xa,xay->y", flow[-1], rows, kernel))
    own = best = np.zeros(n)
    for t in reversed(range(steps)):
        own = (policy[t] * (cost(flow[t], t) + kernel @ own)).sum(axis=1)
        best = (cost(flow[t], t) + kernel @ best).min(axis=1)
    assert (own - best).max() < 1e-5


def test_plain_rounds_go_on_while_they_close_in():
    game = make_game("aiyagari").with_horizon(5)
    solution = agents.solve(game, max_iter=10)
    assert "Found by the route: plain rounds." in solution.notes
    values = np.zeros(400)
    stationary = make_game("aiyagari")
    for t in reversed(range(5)):
        law = solution.mean_field[t]
        ahead = (stationary.transition(law) @ values).reshape(400, 200)
        values = (stationary.cost(law) + 0.96 * ahead).min(axis=1)
    assert solution.cost == pytest.approx(solution.mean_field[0] @ values, abs=1e-8)


def test_a_long_horizon_passes_by_the_stationary_equilibrium():
    game = make_game("malware_binary")
    flow = agents.solve(game.with_horizon(40, initial=[1, 0])).mean_field
    np.testing.assert_allclose(flow.at(20), agents.solve(game).mean_field, atol=1e-3)


def test_costs_need_no_value_where_nobody_can_be():
    walk = np.eye(4)[(np.arange(4)[:, None] + [0, 1]).clip(max=3)]

    def build(floor):
        return FiniteGame(
            4,
            2,
            lambda mu, t: np.log(mu + floor)[:, None] + [0, 0.1],
            walk / 2 + walk[:, ::-1] / 4 + walk / 4,
            1.0,
            horizon=3,
            initial=[1, 0, 0, 0],
        )

    assert agents.solve(build(0)).cost == pytest.approx(agents.solve(build(1e-30)).cost)


def test_actions_forbidden_at_some_steps_are_not_played():
    cost = np.array([[[0, 1], [0, 1]], [[np.inf, 1], [0, 1]]])
    game = FiniteGame(2, 2, cost, np.eye(2)[[[0, 1], [0, 1]]], 1.0, horizon=2, initial=[1, 0])
    assert agents.solve(game).cost == 1
    with pytest.raises(ValueError, match="forbidden action"):
        agents.exploitability(game, [[1, 0], [1, 0]])
    assert agents.exploitability(game, [[[0, 1], [0, 1]], [[1, 0], [1, 0]]]) == 0


def test_declared_averages_and_types_take_a_horizon():
    game = make_game("cournot").with_horizon(4)
    solution = agents.solve(game)
    assert len(solution.aggregate) == 4
    assert agents.exploitability(game, solution.policy) < 1e-7
    sides = make_game("left_right")
    both = join_types({"few": sides, "many": sides}, {"few": 0.25, "many": 0.75}).with_horizon(3)
    np.testing.assert_allclose(agents.solve(both).mean_field[2], [1 / 6, 1 / 12, 0.5, 0.25])


@pytest.mark.slow
def test_the_interbank_game_follows_riccati():
    game = make_game("systemic_risk")
    solution, (cost, gains, variances) = agents.solve(game), systemic_riccati(10)
    assert solution.cost == pytest.approx(cost, rel=1e-4)
    np.testing.assert_allclose(solution.mean_field.var()[:, 0], variances, rtol=1e-3)
    action = solution.policy.predict({"time": [0, 9], "state": [[0.3], [0.3]]})[0]
    np.testing.assert_allclose(action[:, 0], -0.3 * gains[[0, 9]], rtol=1e-4)


def test_a_coarse_grid_is_found_out():
    with pytest.warns(UserWarning, match="Estimated error of the grid"):
        solution = agents.solve(make_game("systemic_risk", horizon=4), grid=12)
    assert abs(solution.cost / systemic_riccati(4)[0] - 1) > 0.01


@pytest.mark.parametrize("priced", [False, True])
def test_sellers_of_a_stock_follow_the_closed_form(priced):
    """Selling a at the price 1 − E a costs (1 + t) a²/2, and what is left costs x²/2."""
    market = Prices(lambda x, a, p: 1 - p - a, [0.0], [2.0]) if priced else Averages(lambda x, a: a)
    game = ContinuousGame(
        Box(-4.0, 4.0),
        Box(-3.0, 3.0),
        lambda x, a, m, t: ((1 + t) * a**2 / 2 - (m if priced else 1 - m) * a)[:, 0],
        dynamics=lambda x, a, m, noise, t: x - a + 0.2 * noise,
        noise=norm(),
        discount=1.0,
        horizon=2,
        terminal_cost=lambda x, mu: x[:, 0] ** 2 / 2,
        initial=Measure([1.0]),
        interaction=market,
    )
    sales = np.linalg.solve([[3, 1], [1, 4]], [2, 2])
    aggregate = agents.solve(game, grid=81).aggregate[:, 0]
    np.testing.assert_allclose(aggregate, 1 - sales if priced else sales, atol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated error", "ignore:Each step")
def test_a_bond_that_nobody_wants_at_the_end_has_no_price():
    with pytest.raises(agents.ConvergenceError, match="terminal_cost"):
        agents.solve(make_game("huggett", horizon=2), grid=20)


def test_discrete_actions_on_continuous_states_mix():
    """Half of the players can be at home, so at each step those of the least x stay there."""
    game = ContinuousGame(
        Box(0.0, 1.0),
        Discrete(2),
        lambda x, a, share, t: np.where(a == 1, (1 + t) * share[0], x[:, 0]),
        dynamics=lambda x, a, share, noise, t: x,
        discount=1.0,
        horizon=2,
        interaction=Averages(lambda x, a: 1.0 * a),
    )
    np.testing.assert_allclose(agents.solve(game, grid=61).aggregate[:, 0], [1 / 2, 1 / 3])


def test_a_solution_is_saved_and_starts_another(tmp_path):
    game = Tables(0, actions=True).game
    solution = agents.solve(game)
    solution.save(tmp_path / "flow.mfg")
    loaded = agents.load(tmp_path / "flow.mfg")
    for name in ("policy", "mean_field", "q", "aggregate", "horizon", "grid"):
        np.testing.assert_array_equal(
            np.asarray(getattr(loaded, name)), np.asarray(getattr(solution, name))
        )
    assert len(agents.solve(game, initial=loaded).history) == 1


def test_both_conventions_are_found():
    herding = FiniteGame(
        2,
        2,
        np.zeros((2, 2)),
        np.eye(2)[[[0, 1], [0, 1]]],
        1.0,
        horizon=1,
        terminal_cost=lambda mu: -mu,
    )
    ends = {round(one.mean_field[1, 0], 6) for one in agents.find_equilibria(herding, starts=12)}
    assert ends >= {0, 1}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda game: agents.solve(game, method="value_iteration"), "a finite horizon"),
        (agents.guarantee, "has a horizon"),
        (lambda game: agents.solve(game, initial=[1, 0, 0]), "a law for each of the steps"),
        (lambda game: game.with_horizon(2), "has a horizon already"),
        (lambda game: join_types({"a": game}, {"a": 1}), "has a horizon"),
        (
            lambda game: agents.exploitability(game, np.full((4, 3, 2), 0.5)),
            r"expected \(3, 3, 2\)",
        ),
    ],
)
def test_what_does_not_apply_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(Tables(0).game)


@pytest.mark.slow
def test_a_warm_start_settles_where_the_time_of_a_switch_is_a_tie():
    def roads(length):
        def delays(mu):
            return [1, length] + mu**4 * [15, 10]

        fees = 0.01 * (1 - np.eye(2))
        return FiniteGame(2, 2, fees, [np.eye(2)] * 2, 1.0, horizon=2, terminal_cost=delays)

    last = agents.solve(roads(1.25), initial=agents.solve(roads(1.2)), max_iter=200).mean_field[2]
    assert 1 + 15 * last[0] ** 4 - 1.25 - 10 * last[1] ** 4 == pytest.approx(0.01, abs=1e-8)
