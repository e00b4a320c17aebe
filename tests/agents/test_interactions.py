"""Players who see actions or averages, through every part of the library."""

import itertools

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import agents
from experiments.benchmarks import hard_games
from mfg_env import (
    Averages,
    ContinuousGame,
    FiniteGame,
    MeanFieldEnv,
    NPlayerEnv,
    Policy,
    StateActionLaw,
    make_game,
    simulate,
)

import oracles

DISCOUNTS = pytest.mark.parametrize("discount", [0.9, 1.0])


def errors(game, policy, mu, aggregate):
    """The largest regret and the stationarity error, against the tables at the pair's aggregate."""
    policy, mu = np.asarray(policy), np.asarray(mu)
    cost, kernel = oracles.tables(game, aggregate(mu[:, None] * policy))
    regrets = oracles.values(cost, kernel, policy, game.discount)
    regrets -= oracles.best_values(cost, kernel, game.discount)
    return regrets.max(), np.abs(np.einsum("s,sa,say->y", mu, policy, kernel) - mu).sum()


def roads(discount=0.9):
    """One state. The roads take their share of the traffic, and twice that."""
    return FiniteGame(
        1, 2, lambda law: law * [1, 2], [[[1], [1]]], discount, interaction=StateActionLaw()
    )


@given(st.integers(0, 10**4))
@settings(max_examples=15)
def test_random_games_of_the_state_action_law_are_solved(seed):
    game = hard_games.seeing_actions(seed)
    solution = agents.solve(game)
    assert max(errors(game, solution.policy, solution.mean_field, lambda law: law)) < 1e-6
    joint = np.asarray(solution.mean_field)[:, None] * np.asarray(solution.policy)
    assert solution.aggregate == pytest.approx(joint)


@DISCOUNTS
@pytest.mark.parametrize(
    ("method", "options", "accuracy"),
    [
        ("auto", {}, 1e-12),
        ("mirror_descent", {}, 1e-6),
        ("fictitious_play", {"max_iter": 300}, 1e-2),
        ("fixed_point", {"damping": 0.98, "max_iter": 300}, 2e-2),
    ],
)
def test_each_method_splits_the_traffic(method, options, accuracy, discount):
    solution = agents.solve(roads(discount), method=method, strict=False, **options)
    assert solution.aggregate[0] == pytest.approx([2 / 3, 1 / 3], abs=accuracy)


def test_the_regularised_split_is_a_logit_equilibrium():
    share = agents.solve(roads(), method="regularised", temperature=0.5).aggregate[0, 0]
    assert np.log(share / (1 - share)) == pytest.approx((2 * (1 - share) - share) / 0.5)


def test_what_belongs_to_the_theorem_is_refused():
    with pytest.raises(ValueError, match="does not work with action interaction"):
        agents.solve(roads(), method="value_iteration")
    with pytest.raises(ValueError, match="see actions too"):
        agents.guarantee(roads())


def test_the_errors_of_a_pair_rest_on_its_own_actions():
    assert agents.exploitability(roads(), [[1, 0]]) == pytest.approx(10)
    assert agents.induced_mean_field(roads(), [[0.2, 0.8]]).aggregate.tolist() == [[0.2, 0.8]]
    assert np.asarray(agents.best_response(roads(), [[0.9, 0.1]])).tolist() == [[0, 1]]
    with pytest.raises(ValueError, match="depends on what players do"):
        agents.best_response(roads(), [1.0])


def test_a_search_finds_both_conventions():
    sides = FiniteGame(
        2,
        2,
        lambda m: [[m[0], 1 - m[0]]] * 2,
        [np.eye(2)] * 2,
        0.9,
        interaction=Averages([[[0], [1]]] * 2),
    )
    found = {round(one.aggregate.item(), 6) for one in agents.find_equilibria(sides, starts=8)}
    assert {0, 1} <= found
    one_state = FiniteGame(1, 2, lambda law: -law, [[[1], [1]]], 0.9, interaction=StateActionLaw())
    found = {one.aggregate[0, 0].round(6) for one in agents.find_equilibria(one_state, starts=8)}
    assert {0, 1} <= found


@pytest.mark.parametrize(("bridge", "trip"), [(0, 2), (9, 1.5), (0.2, 1.8)])
def test_a_bridge_makes_every_trip_longer(bridge, trip):
    assert 3 * agents.solve(make_game("braess", bridge=bridge)).cost == pytest.approx(trip)


@pytest.mark.parametrize("outputs", [5, 201])
def test_cournot_without_wear_sells_half(outputs):
    assert agents.solve(make_game("cournot", outputs=outputs, wear=0)).aggregate == pytest.approx(
        [0.5]
    )


def test_cournot_with_wear_satisfies_the_oracle():
    game, levels = make_game("cournot"), np.linspace(0, 1, 5)
    solution = agents.solve(game)
    assert solution.aggregate == pytest.approx([3 / 7])
    pair = solution.policy, solution.mean_field
    assert max(errors(game, *pair, lambda law: [(law @ levels).sum()])) < 1e-10


@DISCOUNTS
def test_a_large_game_mixes_policies_in_three_averages(discount):
    game = hard_games.three_averages(0, side=21, discount=discount)
    solution = agents.solve(game, max_iter=40)
    assert oracles.worst_error(game, solution) < 1e-8


def market(states=None, discount=0.9):
    """Output a costs a² / 2 and sells at x − the mean output, for a uniform x. It is E x / 2."""
    moves = {"dynamics": lambda x, a, m, noise: 1 + noise, "noise": stats.uniform()}
    if states:
        moves = {"transition": lambda x, a, m: np.full((len(x), 2), 0.5)}
    return ContinuousGame(
        states or Box(1.0, 2.0),
        Box(0.0, 2.0),
        lambda x, a, m: a[:, 0] ** 2 / 2 - (np.ravel(x) + bool(states) - m[0]) * a[:, 0],
        discount=discount,
        interaction=Averages(lambda x, a: a),
        **moves,
    )


@DISCOUNTS
@pytest.mark.parametrize("states", [None, Discrete(2)])
def test_a_continuous_market_clears(states, discount):
    solution = agents.solve(market(states, discount), grid=None if states else 21)
    assert solution.aggregate == pytest.approx([0.75], abs=1e-4)


def test_discrete_actions_on_a_grid_mix_where_supply_jumps():
    entry = ContinuousGame(
        Box(0.0, 1.0),
        Discrete(2),
        lambda x, a, m: a * (m[0] - 0.3),
        dynamics=lambda x, a, m, noise: noise,
        noise=stats.uniform(),
        discount=0.9,
        interaction=Averages(lambda x, a: a),
    )
    assert agents.solve(entry, grid=11).aggregate == pytest.approx([0.3], abs=1e-9)


def test_averages_of_the_state_are_the_game_that_computes_them_itself():
    def herd(mean, **options):
        return ContinuousGame(
            Box(-2.0, 3.0),
            Box(-1.0, 1.0),
            lambda x, a, m: (a**2 + (x - mean(m) / 2) ** 2 + (x - 1) ** 2)[:, 0],
            dynamics=lambda x, a, m, noise: x + a + 0.2 * noise,
            noise=stats.norm(),
            discount=0.9,
            **options,
        )

    declared, plain = herd(np.array, interaction=Averages(lambda x, a: x)), herd(lambda m: m.mean())
    solution = agents.solve(declared, grid=41)
    assert solution.aggregate == pytest.approx([2 / 3], abs=1e-5)
    runs = [simulate(game, solution.policy, 5, steps=9, seed=0) for game in (declared, plain)]
    assert runs[0].cost == pytest.approx(runs[1].cost, rel=1e-12)


def test_an_environment_is_frozen_at_an_aggregate(tmp_path):
    agents.solve(roads()).save(tmp_path / "roads.mfg")
    solution = agents.load(tmp_path / "roads.mfg")
    for field in (solution.aggregate, solution.mean_field):
        env = MeanFieldEnv(roads(), field)
        env.reset(seed=0)
        assert [env.step(action)[1] for action in (0, 1)] == pytest.approx([-2 / 3] * 2)
    env = MeanFieldEnv(market(), [0.25])
    env.reset(options={"state": [2.0]})
    assert env.step([1.0])[1] == pytest.approx(1.25)


def test_each_of_n_players_counts_its_own_action():
    env = NPlayerEnv(roads(), 4)
    env.reset(seed=0)
    rewards = env.step(dict(zip(env.agents, [0, 0, 0, 1], strict=True)))[1]
    assert list(rewards.values()) == [-0.75, -0.75, -0.75, -0.5]


@pytest.mark.parametrize("by_name", [False, True])
def test_simulated_players_pay_the_closed_form(by_name):
    n, share = 4, 0.7
    policy = np.array([[share, 1 - share]])
    policy = {f"player_{i}": policy.copy() for i in range(n)} if by_name else policy
    run = simulate(roads(1.0), policy, n, steps=300, seed=0)
    expected = sum(c * p * (1 + (n - 1) * p) / n for c, p in ((1, share), (2, 1 - share)))
    assert run.cost == pytest.approx(expected, abs=4 * run.cost_error)


def brute_force_gap(game, policy, n):
    """Player 0's gap on the states of all, summed over the actions of all."""
    joints = list(itertools.product(range(game.n_states), repeat=n))
    cost = np.zeros((len(joints), game.n_actions))
    kernel = np.zeros((*cost.shape, len(joints)))
    for index, joint in enumerate(joints):
        for actions in itertools.product(range(game.n_actions), repeat=n):
            law = np.zeros(policy.shape)
            np.add.at(law, (joint, actions), 1 / n)
            costs, moves = oracles.tables(game, law)
            chance, ahead = policy[joint[1:], actions[1:]].prod(), np.ones(1)
            for pair in zip(joint, actions, strict=True):
                ahead = np.kron(ahead, moves[pair])
            cost[index, actions[0]] += chance * costs[joint[0], actions[0]]
            kernel[index, actions[0]] += chance * ahead
    kept = oracles.values(cost, kernel, policy[[joint[0] for joint in joints]], game.discount)
    return (kept - oracles.best_values(cost, kernel, game.discount)).mean(), kept.mean()


def small_game(discount, moving):
    rng = np.random.default_rng(3)
    fixed, coupling = rng.random((2, 2)), rng.normal(size=(2, 2, 4))
    first, second = rng.dirichlet([1, 1], (2, 2, 2))
    return FiniteGame(
        2,
        2,
        lambda law: fixed + coupling @ law.ravel(),
        (lambda law: first + law[:, 0].sum() * (second - first)) if moving else first,
        discount,
        interaction=StateActionLaw(),
    )


POLICY = np.array([[0.3, 0.7], [0.9, 0.1]])


@DISCOUNTS
@pytest.mark.parametrize("moving", [False, True])
@pytest.mark.parametrize("n", [1, 3])
def test_exact_gaps_equal_brute_force(n, moving, discount):
    game = small_game(discount, moving)
    gap = agents.nash_gap(game, POLICY, n, method="exact")
    assert (gap.value, gap.cost) == pytest.approx(brute_force_gap(game, POLICY, n), abs=1e-10)
    again = agents.nash_gap(game, POLICY, n, method="exact", deviation=gap.deviation)
    assert again.value == pytest.approx(gap.value, abs=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("discount", [0.7, 1.0])
def test_sampled_gaps_enclose_brute_force(discount):
    game = small_game(discount, moving=False)
    exact, cost = brute_force_gap(game, POLICY, 3)
    gap = agents.nash_gap(game, POLICY, 3, method="monte_carlo")
    assert 0.8 * exact < gap.interval[0] <= exact <= gap.upper_bound < 1.5 * exact
    assert gap.cost == pytest.approx(cost, abs=4 * gap.cost_error)


class Alternating(Policy):
    """Takes the roads in turn, beginning with the first."""

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        steps = np.zeros(np.shape(observation), int) if state is None else state
        steps = np.where(False if episode_start is None else episode_start, 0, steps)
        return steps % 2, steps + 1


@pytest.mark.slow
def test_a_deviation_with_memory_acts_once_a_step():
    gap = agents.nash_gap(roads(0.5), [[0, 1]], 2, deviation=Alternating(), deviator="own_state")
    assert gap.value == pytest.approx((2 - 0.5) / (1 - 0.5**2), rel=0.05)


@pytest.mark.slow
def test_a_deviator_in_a_continuous_market_moves_its_own_price():
    game, n = market(Discrete(2), discount=0.5), 2
    policy = agents.solve(game).policy

    def cost(output, x):
        return output**2 / 2 - (x - (output + 0.75) / n) * output

    saved = [cost(x - 0.75, x) - optimize.minimize_scalar(cost, args=(x,)).fun for x in (1, 2)]
    gap = agents.nash_gap(game, policy, n, deviator="own_state", precision=0.01)
    assert gap.value == pytest.approx(np.mean(saved) / (1 - 0.5), abs=0.02)
    assert gap.upper_bound is None


@pytest.mark.slow
@pytest.mark.parametrize("method", ["q_learning", "two_timescale", "boltzmann_q", "fitted_q"])
def test_learners_split_the_traffic(method):
    solution = agents.learn(roads(0.5), method=method, steps=100_000)
    assert solution.aggregate[0] == pytest.approx([2 / 3, 1 / 3], abs=0.05)


@pytest.mark.slow
def test_a_learner_clears_a_continuous_market():
    solution = agents.learn(market(discount=0.5), method="fitted_q", steps=200_000, grid=21)
    assert solution.aggregate == pytest.approx([0.75], abs=0.03)


def finite(interaction, cost=lambda m: np.zeros((2, 2))):
    return FiniteGame(2, 2, cost, [np.eye(2)] * 2, 0.9, interaction=interaction)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: finite(StateActionLaw), "interaction must be"),
        (lambda: finite(Averages(np.ones((3, 1)))), r"Averages has shape \(3, 1\)"),
        (lambda: finite(Averages([[1], [np.nan]])), "Averages must be finite"),
        (lambda: finite(Averages(lambda x: x)), r"Averages' function is called as"),
        (lambda: finite(Averages(lambda x, a: np.ones((2, 2)))), "function returned shape"),
        (lambda: finite(Averages(lambda x, a: np.where(a, np.nan, 1))), r"function is \[nan\]"),
        (lambda: finite(StateActionLaw(), lambda law: law[0]), "cost has shape"),
        (lambda: MeanFieldEnv(roads(), [[0.5, 0.6]]), "state-action law sums to 1.1"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_actions_may_not_forbid_actions_among_n_players():
    def cost(law):
        return [[0, np.inf if law[0, 1] > 0.6 else 0]]

    env = NPlayerEnv(FiniteGame(1, 2, cost, [[[1], [1]]], 0.9, interaction=StateActionLaw()), 2)
    env.reset(seed=0)
    with pytest.raises(ValueError, match="only states may forbid"):
        env.step(dict.fromkeys(env.agents, 1))
    with pytest.raises(ValueError, match="only states may forbid"):
        agents.nash_gap(env.game, [[0.5, 0.5]], 3)


@DISCOUNTS
def test_a_forbidden_action_is_played_as_the_costliest_everywhere(discount):
    def cost(law):
        return [[law[0, 0], 5 + law[0, 1], np.inf]]

    game = FiniteGame(1, 3, cost, np.ones((1, 3, 1)), discount, interaction=StateActionLaw())
    steps = 1 if discount == 1 else 1 / (1 - discount)

    def illegal(x):
        return 0 * x + 2

    assert agents.exploitability(game, illegal) == pytest.approx(6 * steps)
    assert simulate(game, illegal, 2, steps=1, seed=0).cost == pytest.approx(6)
    gap = agents.nash_gap(game, illegal, 2)
    assert (gap.cost, gap.value) == pytest.approx((6 * steps, 5.5 * steps))


def test_chosen_averages_stay_and_are_never_taken_for_a_law():
    def at_means(table):
        return finite(Averages(table), lambda means: np.full((2, 2), means[0]))

    env = MeanFieldEnv(at_means([0, 10]), 3.0)
    env.set_mean_field(env.mean_field)
    env.reset(seed=0)
    assert env.step(0)[1] == -3
    with pytest.raises(ValueError, match="a law of states or its averages"):
        MeanFieldEnv(at_means([[0.9, 0.1], [0.5, 0.5]]), [0.8, 0.2])


@pytest.mark.parametrize("discount", [0.9, 1.0])
def test_a_temperature_means_the_same_under_both_criteria_if_players_see_actions(discount):
    game = FiniteGame(
        1, 2, lambda law: [[law[0, 0], 1]], [[[1], [1]]], discount, interaction=StateActionLaw()
    )
    share = agents.solve(game, method="regularised", temperature=0.5).policy[0, 0]
    assert share / (1 - share) == pytest.approx(np.exp((1 - share) / 0.5))
