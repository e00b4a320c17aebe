"""Shocks that all players share, against closed forms and recursions in plain numpy."""

from functools import cache
from itertools import product

import gymnasium
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test
from scipy import stats

import agents
from mfg_env import (
    Averages,
    CommonNoise,
    ContinuousGame,
    FiniteGame,
    MeanFieldEnv,
    Measure,
    NPlayerEnv,
    StateActionLaw,
    as_policy,
    make_game,
    simulate,
)

COIN = CommonNoise([[0.5, 0.5], [0.5, 0.5]], [1, 0])


def two_roads(noise=COIN):
    """Players pick a road. Then the shock may triple the cost of the left one."""
    return FiniteGame(
        2,
        2,
        np.zeros((2, 2)),
        [np.eye(2)] * 2,
        1.0,
        horizon=1,
        terminal_cost=lambda mu, z: mu * [1 + 2 * z, 1],
        common_noise=noise,
    )


class Weather:
    """A random game in which the next shock changes the moves, as functions of the joint law."""

    def __init__(self, seed, n=3, steps=3, sees_actions=False):
        rng = np.random.default_rng(seed)
        self.n, self.steps, self.discount = n, steps, 0.9
        self.chain, self.first = rng.dirichlet([2, 2], (steps, 2)), rng.dirichlet([2, 2])
        self.start, last = rng.dirichlet(np.ones(n)), rng.random((2, n))
        fixed, kernels = rng.random((steps, 2, n, 2)), rng.dirichlet(np.ones(n), (2, 2, 2, n, 2))

        def crowd(law):
            return law if sees_actions else law.sum(axis=1, keepdims=True)

        self.cost = lambda law, t, z: fixed[t, z] + 2 * crowd(law)
        self.kernel = lambda law, z, later: np.tensordot(
            [crowd(law)[0, 0], 1 - crowd(law)[0, 0]], kernels[z, later], 1
        )
        self.terminal = lambda mu, z: last[z] + mu
        joint = (lambda law: law) if sees_actions else (lambda mu: mu[:, None])
        self.game = FiniteGame(
            n,
            2,
            lambda seen, t, z: self.cost(joint(seen), t, z),
            lambda seen, t, z, z_next: self.kernel(joint(seen), z, z_next),
            self.discount,
            horizon=steps,
            terminal_cost=self.terminal,
            initial=self.start,
            interaction=StateActionLaw() if sees_actions else None,
            common_noise=CommonNoise(self.chain, self.first),
        )
        self.policy = rng.dirichlet([1, 1], (steps, 2, n))

    def costs(self, table_after):
        """What the policy and a best response cost, if ``table_after(history, mu)`` is played."""

        def values(history, mu):
            t, z = len(history) - 1, history[-1]
            if t == self.steps:
                return np.array([self.terminal(mu, z)] * 2)
            table = table_after(history, mu)
            law = mu[:, None] * table
            q = self.cost(law, t, z) + np.zeros((2, 1, 1))
            for later, chance in enumerate(self.chain[t, z]):
                kernel = self.kernel(law, z, later)
                after = values((*history, later), np.tensordot(law, kernel))
                q += self.discount * chance * np.einsum("xay,ky->kxa", kernel, after)
            return np.array([(table * q[0]).sum(axis=1), q[1].min(axis=1)])

        return self.first @ [values((z,), self.start) @ self.start for z in range(2)]

    def gap(self, n_players):
        """The first player's cost and its informed gap, by listing every player's every move."""

        @cache
        def values(t, z, states):
            mu = np.bincount(states, minlength=self.n) / n_players
            if t == self.steps:
                return np.full(2, self.terminal(mu, z)[states[0]])
            q = np.zeros((2, 2))
            for actions in product(range(2), repeat=n_players):
                law = np.zeros((self.n, 2))
                np.add.at(law, (states, actions), 1 / n_players)
                total = self.cost(law, t, z)[states[0], actions[0]]
                for later, *moved in product(range(2), *[range(self.n)] * n_players):
                    odds = (
                        self.chain[t, z, later]
                        * self.kernel(law, z, later)[states, actions, moved].prod()
                    )
                    total = total + self.discount * odds * values(t + 1, later, tuple(moved))
                q[:, actions[0]] += self.policy[t, z, states[1:], actions[1:]].prod() * total
            return np.array([self.policy[t, z, states[0]] @ q[0], q[1].min()])

        own, best = sum(
            self.first[z] * self.start[list(states)].prod() * values(0, z, tuple(states))
            for z, *states in product(range(2), *[range(self.n)] * n_players)
        )
        return own, own - best


def test_nobody_sees_the_coin_before_choosing_a_road():
    solution = agents.solve(two_roads())
    for shock in range(2):
        along = solution.scenario([0, shock])
        assert np.asarray(along.mean_field)[1] == pytest.approx([1 / 3, 2 / 3])
        assert np.asarray(along.policy).shape == (1, 2, 2)
        assert along.chance == 0.5
    assert solution.cost == pytest.approx(2 / 3)
    assert along.value(0) == pytest.approx(2 / 3)
    assert solution.horizon == 1


def test_a_bar_that_may_close():
    solution = agents.solve(make_game("uncertain_bar"))
    still_open, closed = (solution.scenario([0] * 15 + [z] * 16).mean_field for z in range(2))
    masses = [closed[14, 10], still_open[29, 10], closed[29, 10]]
    assert masses == pytest.approx([0.093329, 0.098409, 0.050780], abs=2e-6)
    assert solution.cost == pytest.approx(-70.623910276, abs=1e-6)


@pytest.mark.slow
def test_the_flock_reaches_the_equilibrium_that_best_responses_do():
    cost = agents.solve(make_game("drifting_flock")).cost
    assert cost == pytest.approx(1149.7316, abs=2e-4)  # From best responses in plain numpy.


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.booleans())
def test_a_solution_is_an_equilibrium_of_the_recursion(seed, sees_actions):
    weather = Weather(seed, sees_actions=sees_actions)
    solution = agents.solve(weather.game)

    def table_after(history, mu):
        along = solution.scenario([*history, *[0] * (weather.steps + 1 - len(history))])
        assert along.mean_field[len(history) - 1] == pytest.approx(mu)
        return along.policy[len(history) - 1]

    assert weather.costs(table_after) == pytest.approx([solution.cost] * 2, abs=1e-8)


def test_policies_that_see_the_shock_or_the_law_are_scored_exactly():
    weather = Weather(1)
    game, tables = weather.game, weather.policy
    own, best = weather.costs(lambda history, mu: tables[len(history) - 1, history[-1]])
    forms = [
        tables,
        lambda x, t, z: tables[t, z, x],
        lambda seen: tables[seen["time"].clip(max=2), seen["shock"], seen["state"]],
    ]
    assert [agents.exploitability(game, form) for form in forms] == pytest.approx([own - best] * 3)
    own, best = weather.costs(lambda history, mu: np.tile([mu[0], 1 - mu[0]], (3, 1)))
    herding = as_policy(
        game,
        lambda v: np.c_[v[:, -3], 1 - v[:, -3]],
        observation="informed",
        env=MeanFieldEnv(game, observe_mean_field=True),
    )
    assert agents.exploitability(game, herding) == pytest.approx(own - best)
    own, best = weather.costs(lambda history, mu: tables[len(history) - 1, 0])
    blind = as_policy(
        FiniteGame(3, 2, np.eye(3, 2), np.ones((3, 2, 3)) / 3, 1.0, horizon=3), tables[:, 0]
    )
    for form in (tables[:, 0], blind):
        assert agents.exploitability(game, form) == pytest.approx(own - best)


def test_convergence_covers_a_history_that_hardly_ever_happens():
    def cost(mu, t, z):
        return mu[:, None] * [[1 + 2 * z], [1]] + np.zeros(2)

    noise = CommonNoise([[1 - 1e-30, 1e-30], [0, 1]], [1, 0])
    game = FiniteGame(2, 2, cost, [np.eye(2)] * 2, 1.0, horizon=3, common_noise=noise)
    flow = agents.solve(game).scenario([0, 1, 1, 1]).mean_field
    assert flow[2] == pytest.approx([1 / 4, 3 / 4], abs=1e-8)


@pytest.mark.slow
def test_linear_quadratic_players_follow_the_riccati_gains():
    steps, target = 3, 0.5

    game = ContinuousGame(
        Box(-2.0, 2.0),
        Box(-3.0, 3.0),
        lambda x, a, m, t, z: (a**2 + (x - m) ** 2 + (x - target) ** 2)[:, 0],
        dynamics=lambda x, a, m, noise, t, z, z_next: x + a + 0.1 * noise + 0.4 * (z_next - 0.5),
        noise=stats.norm(),
        discount=1.0,
        horizon=steps,
        initial=Measure([-0.5, 0.0]),
        interaction=Averages(lambda x, a: x),
        common_noise=COIN,
    )
    along = agents.solve(game, grid=81).scenario([0, 1, 0, 1])
    x, own, common = along.mean_field.points[30:50], 0.0, 0.0
    for t in reversed(range(steps)):
        mean = along.aggregate[t]
        right = -own / (1 + own) * (x - mean) - common / (1 + common) * (mean - target)
        assert along.policy[t, 30:50] == pytest.approx(right, abs=1e-4)
        own, common = 2 + own / (1 + own), 1 + common / (1 + common)


@pytest.mark.slow
@pytest.mark.parametrize("sees_actions", [False, True])
def test_gaps_are_those_of_brute_force(sees_actions):
    weather = Weather(3, n=2, steps=2, sees_actions=sees_actions)
    cost, right = weather.gap(3)
    exact = agents.nash_gap(weather.game, weather.policy, 3, method="exact")
    assert (exact.cost, exact.value) == pytest.approx((cost, right))
    played = agents.nash_gap(weather.game, weather.policy, 3, deviation=exact.deviation)
    assert played.value == pytest.approx(right)
    for deviation in (None, exact.deviation):
        sampled = agents.nash_gap(
            weather.game, weather.policy, 3, method="monte_carlo", deviation=deviation, seed=0
        )
        assert sampled.cost == pytest.approx(cost, abs=4 * sampled.cost_error)
        assert sampled.value == pytest.approx(right, abs=np.ptp(sampled.interval) + 0.05 * right)


def test_a_policy_remembers_the_shocks_and_each_copy_draws_its_own():
    game = Weather(2).game
    solution = agents.solve(game)
    env = gymnasium.make_vec("mfg/MeanField-v0", 8000, game=game, mean_field=solution.mean_field)
    seen, _ = env.reset(seed=0)
    memory, cost = None, 0
    for t in range(3):
        if t:
            with pytest.raises(ValueError, match="hand its memory on"):
                solution.policy.predict(seen)
        actions, memory = solution.policy.predict(seen, memory)
        seen, rewards, *_ = env.step(actions)
        cost -= 0.9**t * rewards
    assert cost.mean() == pytest.approx(solution.cost, abs=4 * cost.std() / 8000**0.5)


def test_many_players_share_each_shock():
    game = Weather(2).game
    solution = agents.solve(game)
    run = simulate(game, solution.policy, 10**8, replications=12, seed=0)
    assert len(np.unique(run.shocks, axis=0)) > 3
    for shocks, empirical in zip(run.shocks, run.empirical, strict=True):
        assert empirical == pytest.approx(solution.scenario(shocks).mean_field.weights, abs=1e-3)
    assert run.distances.max() < 1e-3


@pytest.mark.filterwarnings("ignore:.*WARN")
@pytest.mark.parametrize("informed", [False, True])
def test_the_checkers_pass(informed):
    game = Weather(0).game
    check_env(MeanFieldEnv(game, observe_mean_field=informed), skip_render_check=True)
    parallel_api_test(NPlayerEnv(game, 3, observe_mean_field=informed))


@pytest.mark.slow
def test_q_learning_finds_the_roads():
    learned = agents.learn(two_roads(), steps=400_000, seed=0)
    assert learned.scenario([0, 1]).mean_field[1, 0] == pytest.approx(1 / 3, abs=0.02)
    with pytest.raises(ValueError, match=r"not work with common noise\. Use one of: q_learning"):
        agents.learn(two_roads(), method="ppo")


def test_a_saved_file_opens(root):
    solution = agents.load(root / "tests" / "fixtures" / "v4-common-noise.mfg")
    assert solution.scenario([0, 1]).mean_field[1, 0] == pytest.approx(1 / 3)
    assert agents.exploitability(two_roads(), solution.policy) < 1e-8


def test_a_shock_that_comes_once_fits_and_one_at_every_step_is_counted():
    def game(noise):
        return FiniteGame(1, 1, [[0.0]], [[[1.0]]], 1.0, horizon=100, common_noise=noise)

    assert game(CommonNoise([[0.99, 0.01], [0, 1]], [1, 0])).horizon == 100
    with pytest.raises(ValueError, match=r"about 1e30 histories.*horizon of 14 would fit"):
        game(COIN)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: CommonNoise([[1, 0], [0.5, 0.6]], [1, 0]), "row 1 sums to 1.1"),
        (lambda: CommonNoise([np.eye(2), [[2, -1], [0, 1]]], [1, 0]), "step 1, row 0 has -1"),
        (lambda: CommonNoise([1, 0], [1, 0]), r"expected \(Z, Z\)"),
        (lambda: CommonNoise(np.eye(2), 0), "To start at shock z"),
        (lambda: two_roads(CommonNoise([np.eye(2)] * 2, [1, 0])), "matrices for 2 steps"),
        (lambda: two_roads(np.eye(2)), "must be a CommonNoise"),
        (lambda: FiniteGame(1, 1, [[0]], [[[1]]], 0.5, common_noise=COIN), "transition path"),
        (
            lambda: FiniteGame(1, 1, lambda mu, t: [[0]], [[[1]]], 1, horizon=1, common_noise=COIN),
            r"cost\(mu, t, z\)",
        ),
        (lambda: agents.solve(two_roads()).scenario([1, 0]), "at step 0, the shock 1"),
        (lambda: agents.solve(two_roads()).scenario([0]), "2 whole numbers"),
        (lambda: agents.solve(make_game("sis")).scenario([0]), "no common noise"),
        (lambda: two_roads().cost([1, 0]), "give z as one of"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def roads(cost=((0, 0), (0, 0)), transition=(((1, 0), (0, 1)),) * 2, **options):
    """Two steps on the two roads, which are free unless an argument says otherwise."""
    options = {"horizon": 2, "common_noise": COIN} | options
    return FiniteGame(2, 2, cost, transition, 1.0, **options)


def slipping(slip):
    return np.array([[[1 - slip, slip], [slip, 1 - slip]]] * 2)


@pytest.mark.parametrize(
    ("move", "cost"),
    [
        (lambda mu, t, z, slip=0.1: slipping(slip), 0.1),
        (lambda mu, t, z, z_next=0: slipping(0.4 * z_next), 0.2),
        (lambda mu, step, now, later: slipping(0.4 * later), 0.2),
        (lambda *arguments: slipping(0.4 * arguments[3]), 0.2),
    ],
)
def test_a_move_gets_the_next_shock_only_if_it_asks(move, cost):
    game = roads(transition=move, terminal_cost=[0, 1])
    assert agents.solve(game).cost == pytest.approx(cost)


def averaging(function):
    return roads(lambda m, t, z: np.full((2, 2), m[0]), interaction=Averages(function))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: roads(lambda mu, z, t: 0), r"cost\(mu, t, z\).*z stands in the place of t"),
        (lambda: roads(lambda mu, t, k=3: 0), "optional k would get z"),
        (lambda: roads(transition=lambda mu, z, z_next: 0), r"transition\(mu, t, z, z_next\)"),
        (lambda: roads(transition=lambda mu, t, z, k=3, z_next=0: 0), "z_next comes too late"),
        (lambda: roads(terminal_cost=lambda mu, t: mu), r"terminal_cost\(mu, z\)"),
        (lambda: averaging(lambda x, a, z: x), r"\(x, a, t, z\)"),
        (lambda: averaging(lambda x, a, z=0: x), r"\(x, a, t, z\)"),
        (lambda: as_policy(roads(), lambda x, z: x), r"policy\(x, t, z\)"),
        (lambda: as_policy(roads(), lambda x, t, z, z_next: x), "Nobody sees the next shock"),
        (lambda: as_policy(roads(common_noise=None), lambda x, t, z: x), r"at most \(x, t\)"),
    ],
)
def test_no_argument_gets_another_ones_value(mistake, message):
    with pytest.raises(TypeError, match=message):
        mistake()


def test_without_common_noise_the_step_may_have_any_name():
    game = roads(lambda mu, z: np.full((2, 2), z + 1.0), common_noise=None)
    assert agents.exploitability(game, lambda x, z: x) == 0
    assert agents.solve(game).cost == pytest.approx(3)


@pytest.mark.parametrize("noise", [None, COIN])
def test_the_search_for_equilibria_starts_from_allowed_actions(noise):
    game = roads([[0, np.inf], [np.inf, 1]], initial=[0.25, 0.75], common_noise=noise)
    (only,) = agents.find_equilibria(game, starts=4)
    assert only.cost == pytest.approx(1.5)


def test_shocks_are_read_by_their_labels():
    def chance_of_rain(transition, initial):
        noise = CommonNoise(transition, initial)
        game = roads(horizon=1, terminal_cost=lambda mu, z: [z, z], common_noise=noise)
        return agents.solve(game).cost

    table = pd.DataFrame([[0.1, 0.9], [0.8, 0.2]], index=["dry", "wet"], columns=["wet", "dry"])
    dry = pd.Series({"wet": 0, "dry": 1})
    numbered = pd.DataFrame([[0.8, 0.2], [0.1, 0.9]], index=[1, 0], columns=[1, 0])
    assert chance_of_rain(table, dry) == pytest.approx(0.1)
    assert chance_of_rain([table], dry) == pytest.approx(0.1)
    assert chance_of_rain(table, [1, 0]) == pytest.approx(0.1)
    assert chance_of_rain(numbered, pd.Series({1: 0, 0: 1})) == pytest.approx(0.1)
    with pytest.raises(ValueError, match="its transition is not"):
        CommonNoise(table.to_numpy(), dry)
    with pytest.raises(ValueError, match=r"labelled \[wet, fog\]"):
        CommonNoise(table, dry.rename({"dry": "fog"}))


def test_the_law_at_a_step_belongs_to_a_scenario():
    solution = agents.solve(two_roads())
    assert solution.mean_field.at(0).weights == pytest.approx([0.5, 0.5])
    assert solution.scenario([0, 1]).mean_field.at(1).weights == pytest.approx([1 / 3, 2 / 3])
    for step in 1, -1:
        with pytest.raises(ValueError, match=r"scenario\(shocks\)"):
            solution.mean_field.at(step)
    game = roads(
        lambda m, t, z: np.full((2, 2), m[0]),
        interaction=Averages(lambda x, a, t, z: 0.0 * a + z),
        common_noise=CommonNoise(np.eye(2), [0.5, 0.5]),
    )
    with pytest.raises(ValueError, match="at step 0 depends on the shocks"):
        agents.solve(game).mean_field.at(0)


@pytest.mark.parametrize("name", ["closing_bar", "uncertain_bar"])
def test_a_learner_advises_only_a_method_that_takes_the_game(name):
    game = make_game(name, places=3, horizon=1)
    notes = " ".join(agents.learn(game, steps=2_000, seed=0, tol=1e-9).notes)
    assert "Try more steps" in notes
    assert ("fitted_q" in notes) == (name == "closing_bar")


@pytest.mark.slow
def test_a_gap_is_sampled_where_two_costs_nearly_tie():
    def cost(mu, t, z):
        return np.array([[0, 0.001], [1, 1.5]]) + (1 + z) * mu[:, None]

    game = FiniteGame(2, 2, cost, [np.eye(2)] * 2, 1.0, horizon=2, common_noise=COIN)
    careless = np.full((2, 2), 0.5)
    sampled = agents.nash_gap(game, careless, 3, method="monte_carlo", precision=0.02)
    assert sampled.value == pytest.approx(agents.nash_gap(game, careless, 3).value, abs=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated error of the grid")
def test_a_shock_that_changes_nothing_leaves_a_steady_state_on_its_grid():
    def tracking(**horizon):
        return ContinuousGame(
            Box(-2.0, 2.0),
            Box(-1.0, 1.0),
            lambda x, a, mean, t=0, z=0: (a**2 + (x - 0.3 - mean[0] / 2) ** 2)[:, 0],
            dynamics=lambda x, a, mean, noise, t=0, z=0: x + a + 0.1 * noise,
            noise=stats.norm(),
            interaction=Averages(lambda x, a: x),
            discount=0.9,
            **horizon,
        )

    rest = agents.solve(tracking(), grid=21)
    ends = {"initial": rest.mean_field, "terminal_cost": rest.value}
    path = agents.solve(tracking(horizon=2, common_noise=COIN, **ends))
    assert path.grid == rest.grid
    assert path.cost == pytest.approx(rest.cost, rel=1e-4)


@pytest.mark.slow
def test_a_sampled_deviation_knows_how_each_next_shock_moves_the_others():
    rng = np.random.default_rng(1)
    kernels, fees = rng.dirichlet([1, 1], (2, 2, 2)), 0.2 * rng.random((2, 2))
    game = FiniteGame(
        2,
        2,
        lambda mu, t, z: fees + (1 + z) * mu[:, None],
        lambda mu, t, z, z_next: kernels[z_next],
        1.0,
        horizon=3,
        common_noise=COIN,
    )
    policy = agents.solve(game).policy
    sampled = agents.nash_gap(game, policy, 30, method="monte_carlo")
    exact = agents.nash_gap(game, policy, 30).value
    assert sampled.value == pytest.approx(exact, rel=0.15)
    assert 0.98 * exact <= sampled.upper_bound <= 1.2 * exact


@pytest.mark.slow
def test_the_upper_bound_does_not_foresee_a_shock():
    """A deviator who knew the coin would avoid the tripled road, and save far more."""
    game = two_roads(CommonNoise([[0.5, 0.5], [0.5, 0.5]], [0.3, 0.7]))
    policy = agents.solve(game).policy
    exact = agents.nash_gap(game, policy, 2).value
    sampled = agents.nash_gap(game, policy, 2, method="monte_carlo")
    assert sampled.upper_bound == pytest.approx(exact, abs=0.02)
