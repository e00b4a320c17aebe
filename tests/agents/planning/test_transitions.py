"""Value functions, and the paths that lead to a steady state."""

from functools import cache

import numpy as np
import pytest
from gymnasium.spaces import Box, Dict, Discrete
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

import agents
import experiments
from agents.linearise.sequence_space import SequenceSpace
from agents.models import build_model
from agents.numerics.linear import RenewalFactors, factorise
from agents.planning.auto.aggregates.round_map import backward_pass, realised_field
from mfg_env import Averages, ContinuousGame, FiniteGame, Measure, Prices, make_game
from mfg_env.definition.spaces.axes import Line, MirroredLine

BETA, PULL, HERDING, STEPS = 0.9, 0.5, 0.6, 30
INTERACTIONS = {
    "states": Averages(lambda x, a: x),
    "actions": Averages(lambda x, a: a),
    "prices": Prices(lambda x, a, p: a - p, -1.0, 1.0),  # The supply of effort is its price.
}


def trackers(kind, shock=0.0, **horizon):
    """Players track a target, which a shock moves. They herd, or crowd each other's efforts."""

    def cost(x, a, m, t=np.inf):
        target = shock * 0.5**t + (HERDING * m[0] if kind == "states" else 0)
        crowding = 0 if kind == "states" else m[0] * a
        return (a**2 / 2 + crowding + PULL * (x - target) ** 2 / 2)[:, 0]

    return ContinuousGame(
        Box(-2.0, 2.0),
        Box(-3.0, 3.0),
        cost,
        dynamics=lambda x, a, m, noise, t=0: x + a + 0.1 * noise,
        noise=stats.norm(),
        discount=BETA,
        interaction=INTERACTIONS[kind],
        **horizon,
    )


@cache
def rest_of(kind):
    return agents.solve(trackers(kind), grid=101)


def curvature():
    """V″ in the steady state, by the Riccati recursion."""
    p = PULL
    for _ in range(200):
        p = PULL + BETA * p / (1 + BETA * p)
    return p


def mean_path(kind, shock, start):
    """The means m and the slopes λ of the value there solve a linear boundary-value problem."""
    n = STEPS + 1
    herding, crowding = (HERDING, 0) if kind == "states" else (0, 1)
    now, later = np.eye(STEPS, n), np.eye(STEPS, n, 1)
    system = np.block(
        [
            [(1 + crowding) * (later - now), BETA * later],
            [-PULL * (1 - herding) * now, now - BETA * later],
            [np.eye(1, n), np.zeros((1, n))],
            [-curvature() * np.eye(1, n, STEPS), np.eye(1, n, STEPS)],
        ]
    )
    right = np.r_[np.zeros(STEPS), -PULL * shock * 0.5 ** np.arange(STEPS), start, 0]
    return np.linalg.solve(system, right)[:n]


def path_of(kind, shock, initial=None, horizon=STEPS, rest=None):
    rest = rest or rest_of(kind)
    initial = initial or rest.mean_field
    return agents.solve(
        trackers(kind, shock, horizon=horizon, initial=initial, terminal_cost=rest.value)
    )


@pytest.mark.parametrize("kind", INTERACTIONS)
@pytest.mark.parametrize("shock", [0.1, 1e-4])
def test_a_response_is_right_to_a_share_of_its_size_in_a_few_rounds(kind, shock):
    path = path_of(kind, shock)
    right = mean_path(kind, shock, start=0)
    response = path.mean_field.mean()[:, 0] - rest_of(kind).mean_field.mean()
    assert response == pytest.approx(right, abs=3e-3 * np.abs(right).max())
    assert len(path.history) <= 4
    assert path.grid == rest_of(kind).grid


@pytest.mark.filterwarnings("ignore:Estimated error of the grid")
def test_a_path_from_another_law():
    path = path_of("states", 0.0, Measure([0.6, 1.0]))
    assert path.mean_field.mean()[:, 0] == pytest.approx(mean_path("states", 0, 0.8), abs=1e-4)
    assert any(note.startswith("Estimated error of the grid") for note in path.notes)


@pytest.mark.parametrize("kind", INTERACTIONS)
def test_without_a_shock_the_path_stays_put_and_takes_one_round(kind):
    path = path_of(kind, 0.0, horizon=5)
    assert np.abs(path.mean_field.weights - rest_of(kind).mean_field.weights).max() < 1e-9
    assert path.cost == pytest.approx(rest_of(kind).cost, abs=1e-9)
    assert len(path.history) == 1


@pytest.mark.parametrize("discount", [0.8, 1.0])
def test_a_finite_game_rests_at_its_mixed_equilibrium(discount):
    game = make_game("malware_binary", discount=discount)
    rest = agents.solve(game)
    quiet = agents.solve(game.with_horizon(6, rest.mean_field, rest.value))
    assert len(quiet.history) == 1
    assert quiet.cost == pytest.approx(rest.cost * (6 if discount == 1 else 1))


def test_a_finite_path_is_the_beginning_of_a_long_horizon():
    game = make_game("malware")
    start = np.eye(game.n_states)[0]
    path = agents.solve(game.with_horizon(30, start, agents.solve(game).value))
    long = agents.solve(game.with_horizon(100, start))
    assert path.mean_field[:20] == pytest.approx(long.mean_field[:20], abs=1e-6)
    assert path.cost == pytest.approx(long.cost, abs=1e-5)


def test_a_path_that_has_not_come_back_warns():
    with pytest.warns(UserWarning, match="not come back to the steady state.*lengthen"):
        path_of("states", 0.1, horizon=3)


def test_the_value_is_the_cost_to_go():
    value, x = rest_of("states").value, np.array([[-0.5], [0.0], [0.33]])
    assert value(x) - value([0.0]) == pytest.approx(curvature() * x[:, 0] ** 2 / 2, abs=3e-4)
    game = make_game("malware")
    solution = agents.solve(game)
    policy, mu = np.asarray(solution.policy), solution.mean_field
    chain = np.einsum("xa,xay->xy", policy, game.transition(mu))
    costs = (policy * game.cost(mu)).sum(axis=1)
    right = np.linalg.solve(np.eye(len(chain)) - game.discount * chain, costs)
    assert np.asarray(solution.value) == pytest.approx(right)
    assert solution.value(3) == pytest.approx(right[3])
    timed = agents.solve(game.with_horizon(3, terminal_cost=right))
    assert timed.value([0, 1], t=2) == pytest.approx(timed.q[2, :2].min(axis=1))


def test_a_value_that_does_not_fit_is_refused():
    game = make_game("malware")
    with pytest.raises(ValueError, match="game with the same states"):
        game.with_horizon(3, terminal_cost=rest_of("states").value)
    with pytest.raises(ValueError, match="game with the same states"):
        make_game("households").with_horizon(3, terminal_cost=rest_of("states").value)
    timed = agents.solve(game.with_horizon(3))
    with pytest.raises(ValueError, match="value of a stationary solution"):
        game.with_horizon(3, terminal_cost=timed.value)
    with pytest.raises(ValueError, match="step from 0 to 2"):
        timed.value(0, t=3)


def test_files_keep_the_value_and_the_steady_state(tmp_path):
    rest_of("prices").save(tmp_path / "rest.mfg")
    path = path_of("prices", 0.1, rest=agents.load(tmp_path / "rest.mfg"))
    assert np.array_equal(path.aggregate, path_of("prices", 0.1).aggregate)
    path.save(tmp_path / "path.mfg")
    (line,) = experiments.plot(agents.load(tmp_path / "path.mfg")).axes[0].lines[:1]
    assert line.get_ydata() == pytest.approx((path.aggregate - rest_of("prices").aggregate)[:, 0])


@pytest.mark.filterwarnings("ignore:Estimated error of the grid")
def test_the_jacobian_is_that_of_a_round_where_bounds_bind_and_move():
    chain, wage = np.array([[0.8, 0.2], [0.3, 0.7]]), np.array([0.3, 1.5])

    def cash(x, m):
        return (1.02 - 0.01 * m[0]) * x["assets"] + (0.5 + 0.5 * m[1]) * wage[x["job"], None]

    game = ContinuousGame(
        Dict(assets=Box(0.0, 8.0), job=Discrete(2)),
        Box(0.01, 12.0),
        lambda x, a, m: -np.log(a[:, 0]),
        action_bounds=lambda x, m: (0.01, cash(x, m)),
        dynamics=lambda x, a, m, noise: {"assets": cash(x, m) - a},
        transition=lambda x, a, m: {"job": chain[x["job"]]},
        interaction=Averages(lambda x, a: np.column_stack([x["assets"], a])),
        discount=0.9,
    )
    rest = agents.solve(game, grid=40, tol=1e-12)
    model = build_model(game.with_horizon(6, rest.mean_field, rest.value))
    jacobian = SequenceSpace(model.steady_state).jacobian(6, np.ones(2))
    direction = np.random.default_rng(0).normal(size=12)

    def image(length):
        field = np.append(model.initial(), np.tile(rest.aggregate, 6) + length * direction)
        backward = backward_pass(model, field, None, hasty=False)
        return realised_field(model, backward, moves_as_assumed=True)[model.n_states :]

    assert jacobian @ direction == pytest.approx((image(1e-4) - image(-1e-4)) / 2e-4, abs=2e-3)


@given(st.integers(0, 100), st.sampled_from([Line, MirroredLine, lambda ticks: Line(ticks, 9.0)]))
def test_the_spline_is_the_mean_under_the_smooth_weights(seed, kind):
    rng = np.random.default_rng(seed)
    line = kind(np.cumsum(rng.uniform(0.1, 1, 8)))
    table, rows = rng.normal(size=(3, 8)), rng.integers(3, size=58)
    values = np.append(rng.uniform(-3, 12, 50), line.ticks)
    nodes, weights = line.smooth(values)
    assert line.spline(table)(rows, values) == pytest.approx((weights * table[rows, nodes]).sum(0))


def test_a_chain_of_ageing_players_is_factorised_in_the_order_of_their_ages():
    rng = np.random.default_rng(0)
    ages, width = 50, 100
    age = np.arange(ages * width) // width
    targets = np.where(age < ages - 1, (age + 1) * width + rng.integers(width, size=(3, 5000)), 0)
    names = rng.permutation(5000)
    entries = np.full(targets.size, 0.3), (np.tile(names, 3), names[targets].ravel())
    matrix = sparse.csr_array(sparse.eye_array(5000) - sparse.csr_array(entries, (5000, 5000)))
    factors, right = factorise(matrix), rng.random(5000)
    assert isinstance(factors, RenewalFactors)
    assert matrix @ factors.solve(right) == pytest.approx(right)
    assert factors.solve(right, transposed=True) @ matrix == pytest.approx(right)


@pytest.mark.parametrize("reads_actions", [False, True])
def test_ageing_players_are_spread_evenly_over_their_ages(reads_actions):
    def transition(x, a, mu):
        nothing = 0 * a if reads_actions else 0
        return {"age": np.eye(12)[(x["age"] + 1) % 12] + nothing}

    game = ContinuousGame(
        Dict(age=Discrete(12), skill=Box(0.0, 1.0)),
        Box(0.0, 1.0),
        lambda x, a, mu: a[:, 0] ** 2 / 2 - x["skill"][:, 0] * x["age"] / 12,
        dynamics=lambda x, a, mu, noise: {"skill": a},
        transition=transition,
        discount=0.9,
    )
    with pytest.warns(UserWarning, match="grid"):
        solution = agents.solve(game, grid=5)
    assert solution.mean_field["age"].weights == pytest.approx(np.full(12, 1 / 12))
    efforts = np.asarray(solution.policy).reshape(12, 5)[:, 0]
    assert efforts == pytest.approx(0.9 * np.roll(np.arange(12), -1) / 12, abs=1e-6)


@pytest.mark.parametrize("loan", [0, 10, 1e6])
@pytest.mark.parametrize("initial", [[1, 0], [0.7, 0.3]])
def test_under_the_average_cost_no_path_ends_in_a_costlier_class(loan, initial):
    """Work costs 1 a step. A loan pays once, and then ruin costs 5 a step for ever."""
    moves = [np.eye(2), [[0, 1], [0, 1]]]
    game = FiniteGame(2, 2, [[1, -loan], [5, 5]], moves, 1.0, initial=initial)
    rest = agents.solve(game)
    assert rest.q.argmin(axis=1)[0] == 0
    assert np.asarray(rest.value) @ initial == pytest.approx(0, abs=1e-8)
    path = agents.solve(game.with_horizon(5, rest.mean_field, rest.value))
    assert path.mean_field[5] == pytest.approx(initial)
    assert path.cost == pytest.approx(5 * np.dot([1, 5], initial))


def test_types_with_unequal_average_costs_keep_their_plain_relative_values():
    game = FiniteGame(2, 2, [[1, 2], [5, 7]], np.eye(2)[[[0, 0], [1, 1]]], 1.0)
    assert agents.solve(game).q == pytest.approx(np.array([[0, 1], [0, 2]]))


def test_a_policy_without_prices_is_asked_for_them_with_a_horizon_too():
    with pytest.raises(ValueError, match="depends on its prices"):
        agents.exploitability(trackers("prices", horizon=2), lambda x, t: 0 * x, grid=11)


def test_gains_that_tie_to_the_solver_s_accuracy_are_not_charged():
    """Newcomers pick a trade for life, the second at a fee. One more type lives apart."""

    def cost(mu):
        return [[0, 0.001], [mu[1]] * 2, [2 * mu[2] + 1e-8] * 2, [3, 3]]

    moves = np.eye(4)[[[1, 2], [1, 1], [2, 2], [3, 3]]]
    game = FiniteGame(4, 2, cost, moves, 1.0, initial=[0, 0.5, 0.25, 0.25])
    assert agents.solve(game).q[1:] == pytest.approx(0, abs=1e-6)


def test_value_iteration_does_not_start_from_the_charge_on_another_game_s_trap():
    def loans(ruin):
        moves = [np.eye(2), [[0, 1], [0, 1]]]
        return FiniteGame(2, 2, [[1, -10], [ruin, ruin]], moves, 1.0, initial=[1, 0])

    earlier = agents.solve(loans(5))
    later = agents.solve(loans(0.9), method="value_iteration", initial=earlier, max_iter=50)
    assert later.cost == pytest.approx(0.9)


@pytest.mark.filterwarnings("ignore:Estimated error of the grid")
def test_a_path_passes_as_its_own_start_without_an_iteration_to_spare():
    game = trackers("states", 0.1, horizon=3, initial=Measure([0.5]))
    first = agents.solve(game, grid=41)
    assert agents.solve(game, initial=first, max_iter=1).cost == pytest.approx(first.cost)
