import numpy as np
import pytest
from scipy import stats

import agents
from mfg_env import FiniteGame, make_game, simulate
from mfg_env.definition.game.base import rules_of
from mfg_env.players.population import Population, actors_of
from mfg_env.policies.reading import profile_of

import oracles

POLICY = np.array([[0.7, 0.3], [0.2, 0.8], [0.5, 0.5]])
START = [0.6, 0.3, 0.1]


def flow(game, steps):
    laws = [np.array(START)]
    for _ in range(steps):
        laws.append(np.einsum("s,sa,say->y", laws[-1], POLICY, game.transition(laws[-1])))
    return np.array(laws)


@pytest.mark.parametrize("coupling", ["cost", "dynamics"])
def test_a_vast_population_follows_the_flow_of_laws(coupling):
    game = make_game("random", states=3, actions=2, coupling=coupling)
    run = simulate(game, POLICY, 10**15, steps=5, replications=3, initial=START, seed=0)
    laws = flow(game, 5)
    assert np.abs(run.empirical - laws).max() < 1e-6
    expected = [law @ (POLICY * game.cost(law)).sum(axis=1) for law in laws[:-1]]
    assert run.step_costs == pytest.approx(expected, abs=1e-5)


def test_players_one_by_one_follow_it_too():
    game, rng = (
        make_game("random", states=3, actions=2, coupling="dynamics"),
        np.random.default_rng(0),
    )
    population = Population(game, rng.choice(3, 10**6, p=START), [0])
    for law in flow(game, 3)[1:]:
        population.play(actors_of(rules_of(game), profile_of(game, POLICY, 10**6)[0], rng), rng)
        assert population.mean_field.weights == pytest.approx(law, abs=2e-3)


@pytest.mark.slow
@pytest.mark.long
def test_three_players_pay_what_the_joint_chain_says():
    game = make_game("random", states=3, actions=2, coupling="dynamics", discount=0.5)
    cost, kernel, own, _, start = oracles.joint_problem(game, [POLICY] * 3, 0, START)
    run = simulate(game, POLICY, 3, steps=16, replications=1500, initial=START, seed=1)
    exact = start @ oracles.values(cost, kernel, POLICY[own], 0.5)
    assert abs(run.cost - exact) < 3 * run.cost_error < 0.1 * abs(exact)


def test_replications_are_independent_binomials():
    game = make_game("left_right")
    run = simulate(game, [[0.3, 0.7]] * 2, 6, steps=1, replications=5000, seed=0)
    seen = np.bincount(np.rint(6 * run.empirical[:, 1, 0]).astype(int), minlength=7)
    assert stats.chisquare(seen, 5000 * stats.binom.pmf(range(7), 6, 0.3)).pvalue > 0.01


def test_distances_are_to_the_solutions_mean_field_and_shrink_like_a_square_root():
    game = make_game("malware")
    solution = agents.solve(game)
    few, many = (simulate(game, solution.policy, n, steps=100, seed=0) for n in (100, 10**6))
    level = game.coordinates[:, 0]
    last = stats.wasserstein_distance(
        level, level, few.empirical[2, -1], solution.mean_field.weights
    )
    assert few.distances[2, -1] == pytest.approx(last)
    assert few.distances.mean() / many.distances.mean() == pytest.approx(100, rel=0.15)


def test_a_seed_fixes_the_run():
    game = make_game("sis")
    first, again, other = (simulate(game, np.eye(2), 50, steps=9, seed=s).costs for s in (1, 1, 2))
    assert (first == again).all()
    assert (first != other).any()


def test_mass_is_conserved_when_two_states_merge():
    def merge(mu):
        return np.eye(3)[[2, 2, 2] if mu[0] > 0.3 else [0, 1, 0]][:, None]

    game = FiniteGame(3, 1, np.zeros((3, 1)), merge, 1.0)
    run = simulate(game, np.ones((3, 1)), 10**9, steps=2, initial=[0.5, 0.5, 0], seed=0)
    assert (run.empirical[:, 1:] == [[0, 0, 1], [1, 0, 0]]).all()


def test_a_forbidden_action_is_replaced_with_a_warning():
    with pytest.warns(UserWarning, match="forbidden action 40 time"):
        run = simulate(oracles.locked_door(), [[0, 0, 1]] * 2, 5, steps=1, initial=[1, 0], seed=0)
    assert run.cost == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "grid", "bound"),
    [
        ("linear_quadratic", 301, 0.012),
        ("malware_continuous", None, 0.012),
        ("crowd", 21, 0.03),
    ],
)
@pytest.mark.filterwarnings("ignore:Estimated error of the grid")
@pytest.mark.long
def test_ten_thousand_players_on_the_true_dynamics_settle_near_the_mean_field(name, grid, bound):
    game = make_game(name)
    solution = agents.solve(game, grid=grid)
    run = simulate(
        game, solution.policy, 10_000, steps=120, replications=1, initial=game.initial, seed=0
    )
    assert game.distance(run.measure(-1), solution.mean_field) < bound
    assert game.distance(game.initial, solution.mean_field) > 5 * bound
    assert len(np.unique(run.empirical[0, -1])) > 5000


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"n_players": 0}, ValueError, "n_players"),
        ({"n_players": 1e3}, TypeError, "n_players"),
        ({"steps": 10**13}, MemoryError, "steps="),
        ({"policy": [[0.5, 0.6], [1, 0]]}, ValueError, r"state 0 \(left\) sums to 1.1"),
        ({"policy": [0, 1]}, ValueError, "np.eye"),
        ({"game": "left_right"}, TypeError, "make_game"),
    ],
)
def test_bad_input_is_named(changes, error, message):
    given = {"game": make_game("left_right"), "policy": np.eye(2), "n_players": 5, "seed": 0}
    with pytest.raises(error, match=message):
        simulate(**given | changes)
