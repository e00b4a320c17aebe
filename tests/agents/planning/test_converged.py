"""``converged`` on games where two small errors for one step prove nothing."""

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats

import agents
from agents.numerics.graphs import Moves
from agents.planning.solve import METHODS
from experiments.benchmarks import hard_games
from mfg_env import ContinuousGame, FiniteGame, Measure, make_game

import awkward
import oracles

DISCOUNTS = pytest.mark.parametrize("discount", [0.9, 1.0])
OPTIONS = {"regularised": {"temperature": 0.1}}


def two_types(seed, discount=0.9, size=3, initial=(0.3, 0.7)):
    """States 0, 2, 4, … are one type and the others a second, so that neither is a block."""
    rng, n = np.random.default_rng(seed), 2 * size
    kernel = rng.random((n, 3, n)) ** 3 * (np.arange(n)[:, None, None] % 2 == np.arange(n) % 2)
    fixed, coupling = rng.random((n, 3)), 2 * rng.normal(size=(n, 3, n))
    return FiniteGame(
        n,
        3,
        lambda mu: fixed + coupling @ mu,
        kernel / kernel.sum(axis=2, keepdims=True),
        discount,
        initial=None if initial is None else np.pad(initial, (0, n - 2)),
    )


def first_share(solution):
    return solution.mean_field.weights[::2].sum()


@DISCOUNTS
@pytest.mark.parametrize("seed", range(6))
def test_types_keep_their_shares(seed, discount):
    game = two_types(seed, discount)
    solution = agents.solve(game)
    assert first_share(solution) == pytest.approx(0.3, abs=1e-12)
    assert oracles.regrets(game, solution.policy, solution.mean_field).max() < 1e-7
    assert "keep the shares of the initial law: 0.3, 0.7" in solution.notes[0]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_keeps_them(method):
    options = OPTIONS.get(method, {}) | {"max_iter": 60, "strict": False}
    solution = agents.solve(two_types(1), method=method, **options)
    assert first_share(solution) == pytest.approx(0.3, abs=1e-12)


def test_so_do_the_routes_of_large_games_and_of_box_actions():
    assert first_share(agents.solve(two_types(0, size=40))) == pytest.approx(0.3, abs=1e-12)

    def transition(x, a, mu):
        return np.eye(4)[x % 2] * (1 - a) + np.eye(4)[x % 2 + 2] * a

    effort = ContinuousGame(
        Discrete(4),
        Box(0.0, 1.0),
        lambda x, a, mu: (a[:, 0] - 0.8) ** 2 + 3 * mu[x],
        transition=transition,
        discount=0.9,
        initial=[0.3, 0.7, 0, 0],
    )
    assert first_share(agents.solve(effort)) == pytest.approx(0.3, abs=1e-12)


def sorted_by_height(actions):
    """The second coordinate is a type, and the first is drawn afresh."""
    return ContinuousGame(
        Box(0.0, 0.7, (2,)),
        actions,
        lambda x, a, mu: x[:, 0] * mu.mean()[1] + np.ravel(a),
        dynamics=lambda x, a, mu, noise: np.c_[0.7 * noise, x[:, 1]],
        noise=stats.uniform(),
        discount=0.9,
        initial=Measure([[0, 0.1], [0, 0.3]], [0.3, 0.7]),
    )


@pytest.mark.filterwarnings("ignore:Estimated error of the grid")
@pytest.mark.parametrize("actions", [Discrete(2), Box(0.0, 1.0)])
def test_a_grid_keeps_types(actions):
    solution = agents.solve(sorted_by_height(actions), grid=8)
    heights = solution.mean_field.weights.reshape(8, 8).sum(axis=0)
    assert heights == pytest.approx([0, 0.3, 0, 0.7, 0, 0, 0, 0], abs=1e-12)


def test_a_grid_keeps_absorbing_ends():
    walk = ContinuousGame(
        Box(0.0, 1.0),
        Box(0.0, 1.0),
        lambda x, a, mu: a[:, 0],
        dynamics=lambda x, a, mu, noise: x + np.minimum(x, 1 - x) * noise,
        noise=stats.uniform(-1, 2),
        discount=0.9,
        initial=Measure([0.3]),
    )
    assert agents.solve(walk, grid=21).mean_field.weights[[0, -1]] == pytest.approx(
        [0.7, 0.3], 0.02
    )


@pytest.mark.parametrize("discount", [0.9, 1.0])
def test_many_types_each_have_a_gain_of_their_own(discount):
    rng, n = np.random.default_rng(0), 50
    blocks = [sparse.coo_array(block) for block in rng.dirichlet(np.ones(3), (n, 6))]
    kernel = sparse.block_diag(blocks, format="csr")
    fixed = rng.random((3 * n, 2))
    game = FiniteGame(3 * n, 2, lambda mu: fixed + 3 * n * mu[:, None], kernel, discount)
    weights = agents.solve(game, max_iter=40).mean_field.weights
    assert weights.reshape(n, 3).sum(axis=1) == pytest.approx(1 / n, abs=1e-10)


def test_every_start_of_a_search_keeps_them():
    found = agents.find_equilibria(two_types(2), starts=7)
    assert [first_share(one) for one in found] == pytest.approx([0.3] * len(found), abs=1e-12)
    assert found


@pytest.mark.parametrize("method", ["q_learning", "two_timescale", "boltzmann_q", "fitted_q"])
def test_learners_keep_them(method):
    solution = agents.learn(two_types(3, initial=(0.01, 0.99)), method=method, steps=20_000)
    assert first_share(solution) == pytest.approx(0.01, abs=1e-8)
    assert solution.mean_field.weights[2::2].sum() > 0.001  # That type has players who move.


def test_a_type_without_players_stays_empty_and_gets_a_best_response():
    game = two_types(4, initial=(0, 1))
    solution = agents.solve(game)
    assert first_share(solution) < 1e-15
    assert oracles.regrets(game, solution.policy, solution.mean_field).max() < 1e-9


def test_a_start_gives_the_shares_only_if_the_game_does_not():
    start = [0.2, 0.8, 0, 0, 0, 0]
    assert first_share(agents.solve(two_types(0, initial=None), initial=start)) == pytest.approx(
        0.2
    )
    with pytest.warns(UserWarning, match="other shares than game.initial"):
        assert first_share(agents.solve(two_types(0), initial=start)) == pytest.approx(0.3)


def test_types_that_mingle_only_at_some_mean_fields_are_not_held():
    def transition(mu):
        leaks = 0.5 * (0.25 < mu[0] < 0.35)
        return [[[1 - leaks, leaks]], [[0, 1]]]

    game = FiniteGame(2, 1, [[0], [1]], transition, 0.9, initial=[0.3, 0.7])
    assert agents.solve(game, method="value_iteration").mean_field[0] == pytest.approx(0.15)


def careers(fee, discount):
    """Everyone starts in state 0 and picks one of two trades for life. Each dislikes a crowd."""
    kernel = np.eye(3)[[[1, 2], [1, 1], [2, 2]]]

    def cost(mu):
        return [[0, 0], [mu[1]] * 2, [2 * mu[2] + fee] * 2]

    return FiniteGame(3, 2, cost, kernel, discount, initial=[1, 0, 0])


@DISCOUNTS
@pytest.mark.parametrize(("fee", "share"), [(0, 2 / 3), (0.4, 0.8), (5, 1)])
def test_newcomers_split_so_that_they_are_indifferent_and_a_note_says_so(fee, share, discount):
    solution = agents.solve(careers(fee, discount))
    assert solution.mean_field.weights == pytest.approx([0, share, 1 - share], abs=2e-6)
    assert np.asarray(solution.policy)[0] == pytest.approx([share, 1 - share], abs=2e-6)
    assert "follow this policy from the initial law" in solution.notes[0]


def test_chance_splits_newcomers_exactly():
    game = FiniteGame(3, 1, np.ones((3, 1)), [[[0.5, 0.1, 0.4]], [[0, 1, 0]], [[0, 0, 1]]], 0.9)
    assert agents.solve(game).mean_field.weights == pytest.approx([0, 0.4, 0.6], abs=1e-14)


@DISCOUNTS
def test_nobody_returns_from_an_absorbing_state_to_one_where_they_would_stay(discount):
    kernel = np.eye(2)[[[0, 1], [1, 1]]]
    game = FiniteGame(2, 2, [[0, 0], [1, 1]], kernel, discount, initial=[0.02, 0.98])
    for solution in agents.find_equilibria(game, starts=4):
        assert solution.mean_field.weights == pytest.approx([0.02, 0.98], abs=1e-9)


@given(st.integers(0, 10**6))
@settings(max_examples=40)
def test_end_components_are_the_largest_sets_that_players_can_stay_and_roam_in(seed):
    rng, n = np.random.default_rng(seed), 5
    owners, targets = rng.integers(n, size=9), np.eye(n, dtype=bool)[rng.integers(n, size=(2, 9))]
    targets = targets[0] | (targets[1] & (rng.random((9, 1)) < 0.5))
    expected = np.zeros((n, n), dtype=bool)
    for bits in range(1, 2**n):
        inside = (bits >> np.arange(n)) % 2 == 1
        rows = inside[owners] & ~targets[:, ~inside].any(axis=1)
        edges = np.eye(n)[owners[rows]].T @ targets[rows]
        roams = edges @ np.linalg.matrix_power(np.eye(n) + edges, n) > 0
        expected |= np.outer(inside, inside) & roams[inside][:, inside].all()
    ends = Moves(owners, sparse.csr_array(targets)).end_components()
    assert (((ends[:, None] == ends) & (ends >= 0)) == expected).all()


def wells(n, barrier):
    """A walk that drifts away from the barrier on both sides, and its law by detailed balance."""
    rises = np.where(np.arange(n - 1) < barrier, 0.08, 0.5)
    chain = np.diag(rises, 1) + np.diag(0.58 - rises, -1)
    chain[np.diag_indices(n)] = 1 - chain.sum(axis=1)
    law = np.append(1, np.cumprod(rises / (0.58 - rises)))
    return FiniteGame(n, 1, lambda mu: mu[:, None], chain[:, None], 0.9), law / law.sum()


@pytest.mark.parametrize(("n", "barrier"), [(28, 12), (90, 44), (200, 99)])
def test_mass_crosses_a_barrier_however_high(n, barrier):
    game, law = wells(n, barrier)
    solution = agents.solve(game)
    assert solution.mean_field.weights == pytest.approx(law, abs=1e-9)
    assert solution.long_run_error < 1e-9


def test_a_barrier_beyond_the_range_of_floats_is_crossed_in_logarithms():
    n = 500
    inward = np.full(n - 1, 0.01)
    rises = np.where(np.arange(n - 1) < n // 2, inward, 0.9)
    chain = sparse.diags_array([rises, rises[::-1]], offsets=[1, -1]).tolil()
    chain.setdiag(1 - chain.sum(axis=1))
    game = FiniteGame(n, 1, lambda mu: mu[:, None], chain.tocsr(), 0.9, initial=np.eye(n)[0])
    assert agents.solve(game).mean_field.weights[: n // 2].sum() == pytest.approx(0.5, abs=1e-9)


def epidemic(initial):
    """Susceptible, infected and recovered. The second action halves the risk, at a price."""

    def transition(mu):
        caught = [[1 - risk * mu[1], risk * mu[1], 0] for risk in (0.25, 0.125)]
        return [caught, [[0, 0.5, 0.5]] * 2, [[0, 0, 1]] * 2]

    return FiniteGame(3, 2, [[0, 0.5], [1, 1.5], [0, 0.5]], transition, 0.9, initial=initial)


@pytest.mark.parametrize("method", ["auto", "value_iteration", "fixed_point"])
@pytest.mark.parametrize("infected", [0.01, 0])
def test_an_epidemic_ends_where_its_own_course_leaves_it(infected, method):
    game = epidemic([1 - infected, infected, 0])
    expected = game.initial.weights
    for _ in range(500):
        expected = expected @ game.transition(expected)[:, 0]
    solution = agents.solve(game, method=method)
    assert solution.mean_field.weights == pytest.approx(expected, abs=1e-9)
    assert "follow this policy from the start" in " ".join(solution.notes)
    settled = agents.induced_mean_field(game, np.eye(2)[[0, 0, 0]])
    assert settled.weights == pytest.approx(expected, abs=1e-9)


def test_job_seekers_end_in_the_jobs_that_they_accept():
    n, discount = 40, 0.95
    wages, kernel = np.linspace(1, 2, n), np.zeros((2 * n, 2, 2 * n))
    kernel[:n, 0, :n], kernel[:n, 1, n:], kernel[n:, :, n:] = 1 / n, np.eye(n), np.eye(n)[:, None]
    cost = -np.vstack([np.c_[np.full(n, 0.5), wages], np.c_[wages, wages]])
    game = FiniteGame(2 * n, 2, cost, kernel, discount, initial=np.repeat([1 / n, 0], n))
    waiting = 0.0
    for _ in range(1000):
        waiting = 0.5 + discount * np.maximum(wages / (1 - discount), waiting).mean()
    accepted = wages / (1 - discount) > waiting
    jobs = agents.solve(game).mean_field.weights[n:]
    assert jobs == pytest.approx(accepted / accepted.sum(), abs=1e-12)


def test_a_method_that_stalls_before_the_barrier_says_what_was_done_for_it():
    game, law = wells(28, 12)
    stalled = agents.solve(game, method="value_iteration", max_iter=30, strict=False)
    assert stalled.long_run_error == pytest.approx(np.abs(stalled.mean_field - law).sum() / 2)
    solution = agents.solve(game, method="value_iteration")
    assert solution.mean_field.weights == pytest.approx(law, abs=1e-9)
    assert solution.notes == ("The method's μ was replaced by its long-run law.",)


def test_a_learner_has_not_converged_while_its_players_are_stuck():
    game, law = wells(28, 12)
    solution = agents.learn(game, steps=300_000, tol=0.05)
    assert max(solution.exploitability, solution.stationarity_error) < 0.05
    assert solution.long_run_error == pytest.approx(np.abs(solution.mean_field - law).sum() / 2)
    assert not solution.converged


def test_slow_shares_that_change_the_rates_are_found():
    def transition(mu):
        there, back = 1e-13 * np.exp(8 * mu[0]), 1e-13 * np.exp(2.0) * 3
        return [[[1 - there, there]], [[back, 1 - back]]]

    solution = agents.solve(FiniteGame(2, 1, [[0], [1]], transition, 0.9))
    share = solution.mean_field[0]
    assert share * np.exp(8 * share) == pytest.approx((1 - share) * np.exp(2.0) * 3, rel=1e-6)


def frozen_lake(discount):
    """Gymnasium's 8 × 8 lake. The holes and the goal lead to state 64, which is never left."""
    reward, kernel = np.zeros((65, 4)), np.zeros((65, 4, 65))
    kernel[-1, :, -1] = 1
    for state, actions in gymnasium.make("FrozenLake8x8-v1").unwrapped.P.items():
        for action, outcomes in actions.items():
            for probability, target, prize, ends in outcomes:
                kernel[state, action, -1 if ends else target] += probability
                reward[state, action] += probability * prize
    return FiniteGame(65, 4, -reward, kernel, discount)


@pytest.mark.parametrize("method", ["auto", "fixed_point", "fictitious_play"])
def test_the_policy_is_optimal_where_nobody_is(method):
    game = frozen_lake(0.999)
    solution = agents.solve(game, method=method)
    cost, kernel = oracles.tables(game, solution.mean_field)
    values = oracles.values(cost, kernel, np.asarray(solution.policy), 0.999)
    assert values[0] == pytest.approx(-0.892635, abs=1e-6)
    assert values == pytest.approx(oracles.best_values(cost, kernel, 0.999), abs=1e-6)


def test_a_way_out_that_is_taken_once_in_1e20_steps_counts_for_the_average():
    kernel = np.eye(4)[[[2, 1], [0, 0], [2, 2], [3, 3]]]
    kernel[1, :, 3] = 1e-20
    game = FiniteGame(4, 2, np.tile([[5], [5], [1], [0]], 2), kernel, 1.0)
    gives_up = np.eye(2)[[0, 0, 0, 0]]
    assert agents.exploitability(game, gives_up, [1, 0, 0, 0]) == pytest.approx(1)
    assert np.asarray(agents.best_response(game, game.initial))[0].tolist() == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("block", range(4))
def test_no_claim_about_an_awkward_game_is_false(block):
    verdicts = [awkward.verdict(seed, max_iter=40) for seed in range(49 * block, 49 * block + 49)]
    assert set(verdicts) <= {"true", "unsolved"}
    assert verdicts.count("true") >= 45


def test_that_judge_rejects_a_false_claim():
    game, _ = wells(6, 2)
    unfinished = agents.solve(game, method="value_iteration", max_iter=2, strict=False)
    assert {"stationarity", "long run"} <= set(awkward.false_claims(game, unfinished))
    game = two_types(0)
    other = agents.solve(two_types(0, initial=(0.5, 0.5)))
    assert awkward.false_claims(game, other) == ["shares"]
    myopic = agents.solve(game, method="value_iteration", max_iter=1, strict=False)
    assert "every state" in awkward.false_claims(game, myopic)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "seed"),
    [*(("steep", seed) for seed in (0, 2, 3, 10, 11)), ("blocked", 5), ("non-monotone", 3)],
)
def test_hard_games_are_solved_on_the_first_curves(family, seed):
    game = hard_games.FAMILIES[family](seed)
    assert oracles.worst_error(game, agents.solve(game, max_iter=300)) < 1e-8


@pytest.mark.slow
def test_the_quality_ladder_splits_in_two_groups():
    split = agents.solve(make_game("quality_ladder", states=30, market=3, power=1.5))
    assert split.mean_field.mean()[0] == pytest.approx(4.304738, abs=2e-5)
    assert split.mean_field[0] == pytest.approx(0.844764, abs=1e-6)
    smooth = agents.solve(make_game("quality_ladder"))
    assert smooth.mean_field.mean()[0] == pytest.approx(25.60134, abs=2e-5)
