import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import agents
from mfg_env import FiniteGame, list_games, make_game
from mfg_env.catalogue import WITH_HORIZON

import oracles

DISCOUNTS = pytest.mark.parametrize("discount", [0.95, 1.0])
KINDS = ("symmetric", "duplicates", "ties", "periodic", "reducible", "log", "forbidden")


def awkward(kind, seed, discount):
    rng, n, width = np.random.default_rng(seed), 4, 3
    base, push = rng.random((n, width)), rng.normal(size=(n, n))
    kernel = rng.dirichlet([0.3] * n, (n, width))
    if kind == "symmetric":  # Crowds attract, so the uniform law is a fork.
        base = np.tile([0.1, 0, 0.1], (n, 1))
        push = -(1 + 3 * rng.random()) * np.eye(n)
        kernel = 0.9 * np.eye(n)[(np.arange(n)[:, None] + [-1, 0, 1]) % n] + 0.1 / n
    elif kind == "duplicates":
        base[:, 2], kernel[:, 2] = base[:, 0], kernel[:, 0]
    elif kind == "ties":
        base, push = base.round(), np.eye(n)
        kernel = np.eye(n)[rng.integers(n, size=(n, width))]
    elif kind == "periodic":
        kernel = kernel * ((np.arange(n)[:, None, None] + np.arange(n)) % 2)
    elif kind == "reducible":
        kernel = kernel * (np.arange(n)[:, None, None] // 2 == np.arange(n) // 2)
    elif kind == "forbidden":
        base[np.arange(n), rng.integers(width, size=n)] = np.inf

    def cost(mu):
        return base + (0.3 * np.log(mu) if kind == "log" else push @ mu)[:, None]

    return FiniteGame(n, width, cost, kernel / kernel.sum(axis=2, keepdims=True), discount)


def test_malware_at_the_average_cost_is_alkir_and_saldis_equilibrium():
    solution = agents.solve(make_game("malware", discount=1.0))
    published = [0.40468276, 0.04552681, 0.05203064, 0.06070241, *[0.07284290] * 6]
    assert np.asarray(solution.mean_field) == pytest.approx(published, abs=1e-8)
    assert np.asarray(solution.policy)[:, 1].tolist() == [0] * 5 + [1] * 5
    assert solution.mean_field.mean() == pytest.approx(0.3172568290, abs=1e-9)
    assert solution.cost == pytest.approx(0.2780633712, abs=1e-9)


def test_discounted_malware_mixes_in_one_state():
    solution = agents.solve(make_game("malware"))
    assert solution.policy[:, 1] == pytest.approx([0] * 6 + [0.602804, 1, 1, 1], abs=1e-6)
    assert solution.mean_field.mean() == pytest.approx(0.3634254159, abs=1e-9)


def test_binary_malware():
    published = make_game("malware_binary", base_risk=2, contagion=2, repair_cost=3, discount=1.0)
    solution = agents.solve(published)
    assert solution.mean_field.weights == pytest.approx([10 / 19, 9 / 19], abs=1e-12)
    assert (solution.policy[:] == np.eye(2)).all()
    assert solution.cost == pytest.approx(2.8171745152, abs=1e-9)
    mixed = agents.solve(make_game("malware_binary"))
    assert [mixed.mean_field[1], *mixed.policy[:, 1]] == pytest.approx(
        [16 / 45, 101 / 261, 1], 1e-9
    )


def test_the_search_finds_both_equilibria_of_consumer_choice():
    found = sorted(agents.find_equilibria(make_game("consumer_choice")), key=lambda one: one.cost)
    assert [one.cost for one in found] == pytest.approx([0.0788499409, 0.0810360516], abs=1e-9)
    assert found[0].mean_field.weights == pytest.approx([0.45, 0.25, 0.05, 0.25])
    assert found[0].policy[:, 1].tolist() == [0, 0, 1, 0]
    assert found[1].mean_field.weights == pytest.approx([0.45, 0.45, 0.05, 0.05])


def test_the_search_finds_the_endemic_and_the_extinct_epidemic():
    endemic, extinct = agents.find_equilibria(make_game("sis"))
    assert endemic.mean_field[1] == pytest.approx(0.5075445816, abs=1e-9)
    assert endemic.policy[0, 0] == pytest.approx(0.7520891365, abs=1e-9)
    assert extinct.mean_field.weights.tolist() == [1, 0]


@DISCOUNTS
@pytest.mark.parametrize(
    "name",
    [n for n in list_games() if isinstance(make_game(n), FiniteGame) and n not in WITH_HORIZON],
)
def test_every_finite_catalogue_game_is_solved(name, discount):
    game = make_game(name, discount=discount, **{"assets": 40} if name == "aiyagari" else {})
    solution = agents.solve(game)
    assert max(solution.exploitability, solution.stationarity_error) <= 1e-8
    if discount < 1 or name != "aiyagari":  # There the oracle meets chains with many classes.
        assert oracles.worst_error(game, solution) <= 1e-8


@pytest.mark.slow
@given(
    st.integers(1, 20),
    st.integers(1, 5),
    st.sampled_from(["congestion", "cost", "dynamics"]),
    st.integers(0, 10**6),
    st.sampled_from([0.5, 0.95, 0.9999, 1.0]),
)
def test_random_games_are_solved_through_valid_mean_fields(n, width, coupling, seed, discount):
    game = make_game(
        "random", states=n, actions=width, coupling=coupling, seed=seed, discount=discount
    )
    solution = agents.solve(oracles.guarded(game))
    assert max(solution.exploitability, solution.stationarity_error) <= 1e-8
    # Near a discount of 1 the oracle subtracts large values, which limits what it can see.
    assert oracles.worst_error(game, solution) <= (1e-7 if discount == 0.9999 else 1e-8)


@pytest.mark.slow
@DISCOUNTS
@pytest.mark.parametrize("kind", KINDS)
def test_awkward_games_get_a_policy_that_is_optimal_in_every_state(kind, discount):
    for seed in range(6):
        game = awkward(kind, seed, discount)
        solution = agents.solve(oracles.guarded(game))
        assert oracles.worst_error(game, solution) <= 1e-8
        assert oracles.regrets(game, solution.policy, solution.mean_field).max() <= 1e-7


@DISCOUNTS
@pytest.mark.parametrize("change", [lambda c: 1e-6 * c, lambda c: 1e6 * c, lambda c: c + 1000])
def test_scaling_or_shifting_the_costs_changes_no_policy(change, discount):
    games = [make_game("malware", discount=discount), awkward("duplicates", 0, discount)]
    games += [make_game("random", coupling="dynamics", seed=s, discount=discount) for s in range(3)]
    for game in games:
        changed = agents.solve(oracles.guarded(game, change))
        assert changed.policy[:] == pytest.approx(agents.solve(game).policy[:], abs=1e-7)


@DISCOUNTS
def test_an_equilibrium_on_the_boundary_is_exact(discount):
    game = FiniteGame(
        3, 3, lambda mu: np.tile([[0], [5], [6]] + mu[:, None], 3), [np.eye(3)] * 3, discount
    )
    solution = agents.solve(game)
    assert solution.mean_field.weights.tolist() == [1, 0, 0]
    assert solution.policy[:].tolist() == [[1, 0, 0]] * 3


@pytest.mark.parametrize("method", ["auto", "value_iteration", "fixed_point"])
def test_a_solve_that_starts_at_the_equilibrium_stays_there(method):
    game = make_game("malware", discount=1.0)
    first = agents.solve(game)
    again = agents.solve(game, method=method, initial=first)
    assert len(again.history) == 1
    assert again.mean_field.weights == pytest.approx(first.mean_field.weights)
    assert agents.solve(game, initial=first.mean_field).cost == pytest.approx(first.cost)


@pytest.mark.slow
@DISCOUNTS
@pytest.mark.long
def test_a_game_without_an_equilibrium_fails_with_its_best_pair(discount):
    def cost(mu):
        return [[1, 1], [0, 0]] if mu[0] >= 0.5 else [[0, 0], [1, 1]]

    game = FiniteGame(2, 2, cost, [np.eye(2)] * 2, discount)
    with pytest.raises(agents.ConvergenceError, match="jumps in μ") as caught:
        agents.solve(game)
    for best in (caught.value.solution, agents.solve(game, strict=False)):
        assert not best.converged
        assert oracles.errors(game, best.policy, best.mean_field) == pytest.approx(
            (best.exploitability, best.stationarity_error), abs=1e-12
        )


def test_a_staircase_kernel_ends_in_few_calls_near_an_equilibrium():
    calls = []

    def transition(mu):
        calls.append(mu)
        caught = np.floor(100 * np.array([0.9, 0.5, 0.2]) * mu[1] + 0.5) / 100
        return [np.column_stack([1 - caught, caught]), [[0.3, 0.7]] * 3]

    game = FiniteGame(2, 3, [[0, 0.1, 0.25], [1, 1.1, 1.25]], transition, 0.9)
    solution = agents.solve(game, strict=False)
    assert len(calls) < 5000
    assert oracles.worst_error(game, solution) < 0.01
    assert solution.notes[0] == "The game jumps in μ."


@pytest.mark.slow
@pytest.mark.parametrize(("assets", "capital"), [(200, 8.0938668), (1000, 8.0862456)])
def test_aiyagari_has_the_capital_that_quantecon_finds(assets, capital):
    solution = agents.solve(make_game("aiyagari", assets=assets))
    assert solution.mean_field.mean()[0] == pytest.approx(capital, abs=1e-6)
    assert max(solution.exploitability, solution.stationarity_error) <= 1e-8


def test_aiyagari_as_a_user_would_write_it():
    assets, z = np.linspace(1e-10, 20, 200), np.array([0.1, 1.0])
    wealth = assets.repeat(2)

    def cost(mu):
        k = mu @ wealth
        cash = 0.67 * k**0.33 * np.tile(z, 200) + (1 + 0.33 * k**-0.67 - 0.05) * wealth
        left = cash[:, None] - assets
        return np.where(left > 0, -np.log(np.maximum(left, 1e-300)), np.inf)

    block = sparse.vstack([sparse.kron(sparse.eye(200), [row]) for row in ([0.9, 0.1], [0.1, 0.9])])
    solution = agents.solve(FiniteGame(400, 200, cost, sparse.vstack([block] * 200), 0.96))
    assert solution.mean_field.weights @ wealth == pytest.approx(8.0938668, abs=1e-6)


@DISCOUNTS
@pytest.mark.parametrize("coupling", [None, "cost", "dynamics"])
def test_larger_games_take_other_routes_to_the_same_accuracy(coupling, discount):
    game = make_game("four_rooms", size=15, discount=discount)
    if coupling:
        game = make_game("random", states=70, coupling=coupling, discount=discount)
    assert oracles.worst_error(game, agents.solve(oracles.guarded(game))) <= 1e-8


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_dense_and_sparse_kernels_give_the_closed_form(form):
    n = 150
    weights, ring = 1 + np.arange(n) / n, (np.arange(n)[:, None] + [-1, 0, 1]) % n
    kernel = form(np.eye(n)[ring.ravel()])
    kernel = kernel.reshape(n, 3, n) if form is np.array else kernel
    game = FiniteGame(n, 3, lambda mu: np.tile((n * weights * mu)[:, None], 3), kernel, 0.9)
    expected = 1 / weights / (1 / weights).sum()
    assert agents.solve(game).mean_field.weights == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("discount", [0.99, 1.0])
def test_congestion_on_a_random_network_where_most_states_mix(discount):
    rng, n = np.random.default_rng(0), 400
    ahead = np.column_stack([(np.arange(n)[:, None] + [1, 7]) % n, rng.integers(n, size=n)])
    kernel = sparse.csr_array((np.ones(3 * n), ahead.ravel(), np.arange(3 * n + 1)), (3 * n, n))
    tolls = rng.random((n, 3))
    game = FiniteGame(n, 3, lambda mu: tolls + 0.3 * n * mu[:, None], kernel, discount)
    solution = agents.solve(game, max_iter=30)
    mu, costs = solution.mean_field.weights, game.cost(solution.mean_field)
    flow, values = mu[:, None] * np.asarray(solution.policy), np.zeros(n)
    for _ in range(20_000):  # Lazy value iteration, in relative form.
        change = (costs + discount * values[ahead]).min(axis=1) - values
        values += (change - change.mean()) / 2
    best = change.min() + (1 - discount) * mu @ values
    assert (flow * costs).sum() == pytest.approx(best, abs=1e-7)
    assert np.bincount(ahead.ravel(), flow.ravel(), n) == pytest.approx(mu, abs=1e-9)
