"""The social optimum and the price of anarchy, against closed forms and direct searches."""

import math

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.stats import norm

import agents
from agents.numerics.one_sided import slope_at_zero
from mfg_env import (
    Averages,
    CommonNoise,
    ContinuousGame,
    FiniteGame,
    StateActionLaw,
    join_types,
    make_game,
)


def two_roads(power=1, shift=0.0, discount=1.0):
    def cost(law):
        return np.array([[law[0, 0] ** power, 1]]) + shift

    return FiniteGame(1, 2, cost, [[[1], [1]]], discount, interaction=StateActionLaw())


def compared(game):
    return agents.price_of_anarchy(game, agents.solve(game))


def is_called(word, result):
    return any(f"{word} optimum" in note for note in result.notes)


@pytest.mark.parametrize(("power", "ratio"), [(1, 4 / 3), (2, 1.625752385), (4, 2.150501765)])
def test_two_roads_have_pigou_s_ratio_and_toll(power, ratio):
    found = compared(two_roads(power))
    assert found.ratio == pytest.approx(ratio, abs=1e-8)
    toll = power / (power + 1)
    assert found.optimum.tolls == pytest.approx(np.array([[toll, 0]]), abs=1e-7)
    on_the_other_road = 1 - (power + 1) ** (-1 / power)
    assert found.optimum.exploitability == pytest.approx(toll * on_the_other_road, abs=1e-7)
    assert is_called("global", found)


def test_braess_s_planner_leaves_the_bridge_empty():
    found = agents.price_of_anarchy(make_game("braess"))
    assert (3 * found.equilibrium_cost, 3 * found.optimal_cost) == pytest.approx((2, 1.5))
    assert "may miss some" in found.notes[0]


def test_the_planner_halves_the_infected_machines():
    found = compared(make_game("malware_binary", discount=1.0))
    assert (found.optimal_cost, found.ratio) == pytest.approx((3119 / 8100, 3240 / 3119))
    assert found.optimum.mean_field[1] == pytest.approx(11 / 90)


def test_a_discounting_planner_pays_for_the_way_from_the_equilibrium():
    game = FiniteGame(2, 2, lambda mu: [[mu[0]] * 2, [1, 1]], [np.eye(2)] * 2, 0.9)
    found = compared(game)
    assert found.optimum.cost == pytest.approx(7.5)
    assert found.optimal_cost == pytest.approx(1 + 0.9 * 7.5)
    assert found.path.mean_field[1] == pytest.approx([0.5, 0.5])


def unbounded_linear_quadratic(discount):
    def cost(x, a, mu):
        m = mu.mean()
        return 0.1 * (a**2 / 2 + (x - 1.5 * m) ** 2 / 4 + (x - 0.6) ** 2 / 2 + m**2)[:, 0]

    def dynamics(x, a, mu, noise):
        return x + 0.1 * a + 0.3 * math.sqrt(0.1) * noise

    return ContinuousGame(
        Box(-2.0, 3.0), Box(-5.0, 5.0), cost, dynamics=dynamics, noise=norm(), discount=discount
    )


@pytest.mark.parametrize(
    ("discount", "ratio"),
    [(1.0, 4.19130550), pytest.param(math.exp(-0.1), 1.68060939, marks=pytest.mark.long)],
)
def test_the_linear_quadratic_game_has_its_closed_form(discount, ratio):
    found = compared(unbounded_linear_quadratic(discount))
    assert found.optimum.mean_field.mean() == pytest.approx([0.192], abs=1e-4)
    assert found.ratio == pytest.approx(ratio, rel=1e-5)


class RandomGame:
    """A game whose costs and moves depend on what is seen, with its costs summed by hand."""

    N, WIDTH = 3, 2

    def __init__(self, seed, kind, moves):
        rng = np.random.default_rng(seed)
        shape = self.N, self.WIDTH
        self.values = {
            "states": np.eye(self.N)[:, None].repeat(self.WIDTH, axis=1),
            "pairs": np.eye(self.N * self.WIDTH).reshape(*shape, -1),
            "averages": rng.normal(size=(*shape, 2)),
        }[kind]
        self.interaction = {"pairs": StateActionLaw(), "averages": Averages(self.values)}.get(kind)
        k = self.values.shape[-1]
        self.fixed = rng.random(shape)
        self.linear, self.squared = rng.normal(size=(2, *shape, k))
        self.odds = 1.5 * rng.normal(size=(*shape, self.N))
        self.pushes = moves * rng.normal(size=(*shape, self.N, k)) / 2
        self.last = rng.normal(size=(self.N, self.N))

    def cost(self, seen, shock=0):
        seen = np.ravel(seen)
        return self.fixed + (1 + shock) * self.linear @ seen + (self.squared @ seen) ** 2

    def kernel(self, seen):
        odds = np.exp(self.odds + self.pushes @ np.ravel(seen))
        return odds / odds.sum(axis=-1, keepdims=True)

    def step(self, law, first_action, shock=0):
        pairs = law[:, None] * np.column_stack([first_action, 1 - first_action])
        seen = np.tensordot(pairs, self.values, 2)
        return (pairs * self.cost(seen, shock)).sum(), np.tensordot(pairs, self.kernel(seen), 2)

    def average(self, tolls=0):
        return FiniteGame(
            self.N,
            self.WIDTH,
            lambda seen: self.cost(seen) + tolls,
            self.kernel,
            1.0,
            interaction=self.interaction,
        )

    def long_run_cost(self, policy):
        law = np.full(self.N, 1 / self.N)
        for _ in range(500):
            cost, later = self.step(law, policy)
            if np.abs(later - law).max() < 1e-13:
                break
            law = later
        return cost

    def with_shock(self, tolls=None):
        """Two steps, with a shock of chance 0.3 between them."""
        tolls = np.zeros(3) if tolls is None else tolls
        return FiniteGame(
            self.N,
            self.WIDTH,
            lambda seen, t, z: self.cost(seen, z) + tolls[t + z],
            lambda seen, t, z: self.kernel(seen),
            0.9,
            horizon=2,
            terminal_cost=lambda mu, z: self.last @ mu,
            common_noise=CommonNoise([[[0.7, 0.3], [0, 1]], np.eye(2)], [1, 0]),
            interaction=self.interaction,
        )

    def mean_total_cost(self, policies):
        first, *second = policies.reshape(3, self.N)
        total, law = self.step(np.full(self.N, 1 / self.N), first)
        for shock, chance in enumerate((0.7, 0.3)):
            cost, end = self.step(law, second[shock], shock)
            total += chance * (0.9 * cost + 0.81 * end @ self.last @ end)
        return total


def searched(cost, size, starts=4):
    firsts = np.random.default_rng(0).random((starts, size))
    options = {"ftol": 1e-14, "gtol": 1e-8}
    return min(minimize(cost, x, bounds=[(0, 1)] * size, options=options).fun for x in firsts)


KINDS = st.sampled_from(["states", "pairs", "averages"])


@pytest.mark.slow
@settings(max_examples=4)
@given(st.integers(0, 10**6), KINDS, st.booleans())
def test_under_the_average_cost_a_direct_search_finds_no_better_policy(seed, kind, moves):
    rules = RandomGame(seed, kind, moves)
    optimum = agents.social_optimum(rules.average())
    assert optimum.cost == pytest.approx(rules.long_run_cost(np.asarray(optimum.policy)[:, 0]))
    assert optimum.cost <= searched(rules.long_run_cost, rules.N, starts=2) + 1e-7
    pair = optimum.policy, optimum.mean_field
    assert agents.exploitability(rules.average(optimum.tolls), *pair) < 1e-7
    assert agents.exploitability(rules.average(), *pair) == pytest.approx(optimum.exploitability)
    assert not (moves and is_called("global", optimum))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["states", "pairs", "averages"])
def test_under_common_noise_a_direct_search_finds_no_better_policy(kind):
    rules = RandomGame(0, kind, moves=True)
    optimum = agents.social_optimum(rules.with_shock(), starts=1)
    policy = np.asarray(optimum.policy)
    assert optimum.cost == pytest.approx(rules.mean_total_cost(policy[..., 0]))
    assert optimum.cost <= searched(rules.mean_total_cost, 3 * rules.N) + 1e-7
    assert np.array_equal(optimum.scenario([0, 1, 1]).tolls, optimum.tolls[[0, 2]])
    assert agents.exploitability(rules.with_shock(optimum.tolls), optimum.policy) < 1e-7


def epidemic_cost(going_out):
    infected, total = 0.6, 0.0
    for share in going_out:
        total = total + infected + 0.5 * (1 - infected) * (1 - share)
        infected += (1 - infected) * share * 0.81 * infected - 0.3 * infected
    return total


def test_an_epidemic_s_tolls_come_from_its_moves_alone():
    game = make_game("epidemic", horizon=6)
    optimum = agents.social_optimum(game, starts=2)
    assert optimum.cost == pytest.approx(searched(epidemic_cost, 6), abs=1e-8)
    assert optimum.cost < 0.99 * agents.solve(game).cost
    assert is_called("local", optimum)


@pytest.mark.slow
def test_best_responses_reach_a_local_optimum_of_a_long_epidemic_in_a_few_rounds():
    optimum = agents.social_optimum(make_game("epidemic"), starts=1, max_iter=6)
    going_out = optimum.policy[:, 0, 0]
    nearby = minimize(epidemic_cost, going_out, bounds=[(0, 1)] * 50)
    assert optimum.cost == pytest.approx(epidemic_cost(going_out), abs=1e-10)
    assert optimum.cost == pytest.approx(nearby.fun, abs=1e-10)
    assert is_called("local", optimum)


@pytest.mark.slow
def test_the_planner_settles_steep_delays_with_a_small_fee_for_switching():
    def delays(mu):
        return [1, 1.2] + mu**4 * [3, 2]

    def total_cost(switched):
        law = np.array([0.5, 0.5]) + switched[0] * np.array([-0.5, 0.5])
        return delays(np.full(2, 0.5)).mean() + 0.005 * switched[0] + 4 * law @ delays(law)

    def cost(mu, t):
        return 0.01 * (1 - np.eye(2)) + delays(mu)[:, None]

    game = FiniteGame(2, 2, cost, [np.eye(2)] * 2, 1.0, horizon=4, terminal_cost=delays)
    optimum = agents.social_optimum(game, max_iter=40)
    assert optimum.cost == pytest.approx(searched(total_cost, 1), abs=1e-8)


@pytest.mark.slow
def test_cheap_starts_go_on_to_the_best_of_an_epidemic_s_many_local_optima():
    every_pure_policy = (np.arange(2**12) >> np.arange(12)[:, None]) & 1
    optimum = agents.social_optimum(make_game("epidemic", horizon=12))
    assert optimum.cost == pytest.approx(epidemic_cost(every_pure_policy).min(), abs=1e-8)


def test_a_discounting_planner_stays_at_its_steady_state():
    """No change of the first policy, with the best way back from it, costs less than staying."""
    game = make_game("malware")
    steady = agents.social_optimum(game)
    ending = np.asarray(steady.value)
    ending += steady.cost - ending @ steady.mean_field.weights
    path = agents.social_optimum(game.with_horizon(3, steady.mean_field, ending), starts=1)
    assert path.cost == pytest.approx(steady.cost, abs=1e-8)
    assert path.mean_field[1] == pytest.approx(steady.mean_field.weights, abs=1e-5)


def test_further_starts_leave_a_poor_local_optimum():
    """Everybody on one road is an equilibrium and a local optimum, and the second is cheaper."""

    def cost(law):
        return [[2.2 - law[0, 0], 2 - law[0, 1]]]

    game = FiniteGame(1, 2, cost, [[[1], [1]]], 1.0, interaction=StateActionLaw())
    poor = max(
        agents.find_equilibria(game, starts=6), key=lambda found: found.mean_field.aggregate[0, 0]
    )
    assert agents.social_optimum(game, initial=poor, starts=1).cost == pytest.approx(1.2)
    optimum = agents.social_optimum(game, initial=poor)
    assert optimum.cost == pytest.approx(1)
    assert is_called("local", optimum)


def one_shot(cost, n_types=1, **options):
    """Types that never change, each of which picks a number."""
    return ContinuousGame(
        Discrete(n_types),
        Box(0.0, 1.0),
        cost,
        transition=lambda x, a, m: np.eye(n_types)[x],
        discount=1.0,
        interaction=Averages(lambda x, a: a),
        **options,
    )


def test_the_rate_on_an_average_is_the_pigouvian_tax():
    def game(tax):
        return one_shot(lambda x, a, m: ((a - 1) ** 2 + m**2 + tax * a)[:, 0])

    optimum = agents.social_optimum(game(0))
    assert [*optimum.aggregate, *optimum.toll_rates] == pytest.approx([0.5, 1], abs=1e-4)
    assert agents.solve(game(optimum.toll_rates)).aggregate == pytest.approx([0.5], abs=1e-4)


def test_a_bound_that_moves_with_the_average_is_an_externality():
    """The first type takes all that is left, a₀ = (2 − a₁) / 3, so the second should hold back."""
    game = one_shot(
        lambda x, a, m: np.where(x == 0, -2 * a[:, 0], (a[:, 0] - 0.5) ** 2),
        n_types=2,
        action_bounds=lambda x, m: (0.0, np.where(x == 0, 1 - m[0], 1.0)[:, None]),
    )
    actions = np.asarray(agents.social_optimum(game).policy).ravel()
    assert actions == pytest.approx([11 / 18, 1 / 6], abs=1e-4)


def test_one_type_makes_room_for_another():
    """Both types crowd the first place, and only the second type minds."""
    mover = FiniteGame(2, 2, [[0, 0], [0.25, 0.25]], [np.eye(2)] * 2, 1.0)
    resident = FiniteGame(1, 1, [[0]], [[[1]]], 1.0)
    game = join_types(
        {"mover": mover, "resident": resident},
        {"mover": 0.5, "resident": 0.5},
        costs={"resident": lambda laws: [[laws["mover"][0] ** 2]]},
    )
    optimum = agents.social_optimum(game)
    assert optimum.mean_field.weights == pytest.approx([1 / 16, 7 / 16, 1 / 2])


def test_a_cost_of_log_mass_needs_no_toll_however_small_the_mass():
    prices = np.array([0, 1, 3, 12, 25.0])
    game = FiniteGame(5, 5, lambda mu: np.tile(np.log(mu) + prices, (5, 1)).T, [np.eye(5)] * 5, 1.0)
    optimum = agents.social_optimum(game)
    assert optimum.tolls == pytest.approx(np.zeros((5, 5)), abs=1e-8)
    assert optimum.cost == pytest.approx(-np.log(np.exp(-prices).sum()))


@given(st.floats(-6, 0))
def test_the_one_sided_slope_finds_its_own_step(power):
    near = 10.0**power
    slope = slope_at_zero(lambda h: np.log1p([h / near]), np.ones(1), np.finfo(float).eps)
    assert slope.value == pytest.approx([1 / near], rel=1e-8)


@pytest.mark.parametrize("shift", [-0.75, -0.9, -2])
def test_the_ratio_needs_positive_costs(shift):
    found = compared(two_roads(shift=shift))
    assert found.equilibrium_cost - found.optimal_cost == pytest.approx(0.25)
    assert math.isnan(found.ratio)
    assert "NaN" in found.notes[-1]


def test_an_optimum_loads_with_its_tolls_and_is_a_start(tmp_path):
    game = make_game("cournot")
    optimum = agents.social_optimum(game)
    optimum.save(tmp_path / "optimum.mfg")
    loaded = agents.load(tmp_path / "optimum.mfg")
    assert np.array_equal(loaded.tolls, optimum.tolls)
    assert np.array_equal(loaded.toll_rates, optimum.toll_rates)
    again = agents.social_optimum(game, initial=loaded)
    assert (again.cost, len(again.history)) == (pytest.approx(optimum.cost), 1)
    assert agents.solve(game).tolls is None


def test_limits_end_the_search_without_a_claim():
    with pytest.raises(agents.ConvergenceError, match="Raise max_iter") as raised:
        agents.social_optimum(two_roads(4), max_iter=1, starts=1)
    assert not is_called("global", raised.value.solution)
    late = agents.social_optimum(two_roads(), time_limit=1e-9, strict=False)
    assert not late.converged

    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="interrupted"):
        stopped = agents.social_optimum(two_roads(), progress=interrupt, strict=False)
    assert (stopped.cost, stopped.converged) == (pytest.approx(1), False)


def test_what_cannot_be_compared_is_refused():
    for function in (agents.social_optimum, agents.price_of_anarchy):
        with pytest.raises(ValueError, match="a planner has no market"):
            function(make_game("huggett"))
    game = two_roads()
    with pytest.raises(ValueError, match="another game"):
        agents.price_of_anarchy(game, agents.solve(two_roads(shift=1)))
    with pytest.raises(ValueError, match="is a social optimum"):
        agents.price_of_anarchy(game, agents.social_optimum(game))
    with pytest.raises(TypeError, match="must be a Solution"):
        agents.price_of_anarchy(game, [[1, 0]])
    with pytest.raises(ValueError, match="starts"):
        agents.social_optimum(game, starts=0)


def roads(count, cost):
    kernel = np.ones((1, count, 1))
    return FiniteGame(
        1, count, lambda law: [cost(law[0])], kernel, 1.0, interaction=StateActionLaw()
    )


def test_the_planner_chooses_in_which_class_players_settle():
    def cost(mu):
        return [[0, 0], [1, 1], [mu[2], mu[2]]]

    game = FiniteGame(3, 2, cost, np.eye(3)[[[1, 2], [1, 1], [2, 2]]], 1.0, initial=[1, 0, 0])
    optimum = agents.social_optimum(game)
    assert optimum.cost == pytest.approx(0.75)
    assert optimum.policy[0] == pytest.approx([0.5, 0.5], abs=1e-5)


def trades(discount, second_cost=lambda share: 0.8):
    """Newcomers pick one of two trades for life. The first costs its share of the players."""

    def cost(mu):
        return [[0, 0], [mu[1]] * 2, [second_cost(mu[2])] * 2]

    return FiniteGame(3, 2, cost, np.eye(3)[[[1, 2], [1, 1], [2, 2]]], discount, initial=[1, 0, 0])


@pytest.mark.slow
def test_a_discounting_planner_sends_newcomers_to_the_shares_that_it_reports():
    optimum = agents.social_optimum(trades(0.8), starts=3)
    assert optimum.mean_field.weights == pytest.approx([0, 0.4, 0.6], abs=1e-5)
    assert optimum.policy[0] == pytest.approx([0.4, 0.6], abs=1e-5)


@pytest.mark.slow
def test_the_planner_gains_nothing_once_all_have_chosen_for_life():
    assert compared(trades(0.999)).ratio == pytest.approx(1)


@pytest.mark.slow
def test_an_equilibrium_that_its_own_policy_cannot_reach_is_not_compared_with():
    found = agents.price_of_anarchy(trades(1.0, lambda share: 2 * share))
    assert found.equilibrium.mean_field.weights == pytest.approx([0, 2 / 3, 1 / 3], abs=1e-5)
    assert found.ratio == pytest.approx(1)


def test_a_concave_road_shows_among_steeply_convex_ones():
    game = roads(
        12, lambda law: np.append([1 - 0.3 * law[0], 1.1 - 0.8 * law[1]], 1 + 16 * law[2:])
    )
    optimum = agents.social_optimum(game, starts=2)
    assert (optimum.cost, is_called("global", optimum)) == (pytest.approx(0.3), False)


def test_a_cost_that_falls_only_next_to_a_bound_is_found():
    game = one_shot(lambda x, a, m: 2 + (a[:, 0] - 0.3) ** 2 - 30 * max(m[0] - 0.8, 0) ** 2)
    optimum = agents.social_optimum(game)
    assert (optimum.cost, is_called("global", optimum)) == (pytest.approx(1.29), False)


def test_a_kink_is_not_taken_for_an_optimum():
    game = roads(3, lambda law: 2 + np.array([0, 1, 1]) - 3 * min(law[1:]))
    found = agents.social_optimum(game, starts=2, max_iter=10, strict=False)
    assert found.cost < 1.6
    assert not is_called("global", found)


def test_a_regularised_solution_is_no_equilibrium_to_compare_with():
    game = two_roads()
    softened = agents.solve(game, method="regularised", temperature=1.0)
    assert "is no equilibrium" in agents.price_of_anarchy(game, softened).notes[0]


def corruption(discount, bribes, vigilance=1.0, contagion=0.5):
    """The honest and the corrupt may switch, and those who are caught are out for a while."""

    def caught(mu):
        return 0.1 + vigilance * mu[0]

    def kernel(mu):
        rates = np.zeros((3, 2, 3))
        rates[0, :, 1] = contagion * mu[1] + np.arange(2)
        rates[1, :, 0] = np.arange(2)
        rates[1, :, 2] = caught(mu)
        rates[2, :, 0] = 0.5
        return 0.2 * rates + np.eye(3)[:, None] * (1 - 0.2 * rates.sum(axis=2, keepdims=True))

    def cost(mu):
        return 0.2 * np.tile([[2], [3 - bribes + caught(mu)], [3]], 2)

    return FiniteGame(3, 2, cost, kernel, discount)


@pytest.mark.long
def test_the_planner_s_path_is_no_worse_than_playing_its_steady_policy_at_once():
    game = corruption(0.95, bribes=1.7)
    found = agents.price_of_anarchy(game, agents.solve(game, initial=[1, 0, 0]))
    law, policy, total = found.equilibrium.mean_field.weights, found.optimum.policy[:], 0.0
    for step in range(600):
        pairs = law[:, None] * policy
        total += 0.95**step * (pairs * game.cost(law)).sum()
        law = np.tensordot(pairs, game.transition(law), 2)
    assert total < 0.99 * found.equilibrium_cost
    assert found.optimal_cost <= total * 1.001


@pytest.mark.slow
def test_the_planner_can_impose_the_cheapest_equilibrium_even_if_it_is_unstable():
    found = agents.price_of_anarchy(corruption(1.0, bribes=1.3, vigilance=0.2, contagion=2.0))
    assert found.optimal_cost == pytest.approx(0.4)
