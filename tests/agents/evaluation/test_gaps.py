import itertools
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import agents
from mfg_env import FiniteGame, NPlayerEnv, make_game

import oracles

MALWARE = make_game("malware_binary")
POLICY, LAW = np.array([[160 / 261, 101 / 261], [0, 1]]), np.array([29 / 45, 16 / 45])
malware_gap = partial(agents.nash_gap, MALWARE, POLICY, initial=LAW)


def random_case(seed, states, discount):
    game = make_game(
        "random", states=states, actions=2, coupling="dynamics", seed=seed, discount=discount
    )
    rng = np.random.default_rng(seed)
    return game, rng.dirichlet([1, 1], states), rng.dirichlet(np.ones(states))


@pytest.fixture
def no_upper_bound(monkeypatch):
    """Saves its time in tests of the lower bound."""
    monkeypatch.setattr("agents.evaluation.gaps.dual_bound.upper_bound._EFFORT", 0)


def half_width(gap):
    return (gap.interval[1] - gap.interval[0]) / 2


@pytest.mark.parametrize(
    ("n", "cost", "informed"),
    [
        (1, 3.3432098765, 0.9165432099),
        (2, 2.7703703704, 0.4582716049),
        (3, 2.5794238683, 0.3149087956),
        (10, 2.3120987654, 0.1268006607),
        (100, 2.2089876543, 0.0329265535),
        (400, 2.2003950617, 0.0159929074),
    ],
)
def test_the_exact_gaps_of_binary_malware(n, cost, informed):
    for deviator, value in (("informed", informed), ("own_state", 0.9165432099 / n)):
        gap = malware_gap(n, deviator=deviator)
        assert (gap.value, gap.cost) == pytest.approx((value, cost), abs=1e-9)
        assert (gap.kind, gap.interval) == ("exact", (gap.value, gap.value))


@given(st.integers(0, 10**6), st.integers(2, 3), st.integers(1, 4), st.sampled_from([0.9, 1.0]))
def test_exact_gaps_agree_with_brute_force_over_joint_states(seed, states, n, discount):
    game, policy, law = random_case(seed, states, discount)
    cost, kernel, own, _, start = oracles.joint_problem(game, [policy] * n, 0, law)

    def paid(table):
        return start @ oracles.values(cost, kernel, table[own], discount)

    informed = agents.nash_gap(game, policy, n, initial=law)
    best = start @ oracles.best_values(cost, kernel, discount)
    assert (informed.cost, informed.value) == pytest.approx(
        (paid(policy), paid(policy) - best), abs=1e-9
    )
    blind = agents.nash_gap(game, policy, n, initial=law, deviator="own_state")
    pure = min(paid(np.eye(2)[[*acts]]) for acts in itertools.product([0, 1], repeat=states))
    assert blind.value == pytest.approx(paid(policy) - paid(blind.deviation[:]), abs=1e-9)
    assert paid(policy) - pure - 1e-9 <= blind.value <= informed.value + 1e-9
    assert blind.kind == "lower_bound" or blind.value == pytest.approx(informed.value, abs=1e-9)


@pytest.mark.slow
@pytest.mark.long
def test_the_gap_is_what_a_deviator_saves_in_the_pettingzoo_environment():
    game = make_game("malware_binary", discount=0.6)
    gap = agents.nash_gap(game, POLICY, 3, initial=LAW)
    env, rng = NPlayerEnv(game, 3, initial=LAW, observe_mean_field=True), np.random.default_rng(0)
    for deviates, expected in ((False, gap.cost), (True, gap.cost - gap.value)):
        totals = np.zeros(900)
        for episode in range(len(totals)):
            seen, _ = env.reset(seed=episode)
            for step in range(14):
                actions = {k: int(rng.random() < POLICY[int(x[1]), 1]) for k, x in seen.items()}
                if deviates:
                    actions["player_0"] = gap.deviation.predict(seen["player_0"])[0]
                seen, rewards, *_ = env.step(actions)
                totals[episode] -= 0.6**step * rewards["player_0"]
        assert abs(totals.mean() - expected) < 3 * totals.std() / 30 < gap.value


def test_beyond_its_limit_exact_refuses_with_the_size_and_auto_samples():
    with pytest.raises(ValueError, match=r"2,000,000 joint states.*monte_carlo"):
        malware_gap(10**6, method="exact")
    gap = malware_gap(10**6)
    assert (gap.kind, gap.method) == ("lower_bound", "monte_carlo")
    assert gap.value == pytest.approx(0.0159929074 / 50, rel=0.15)
    assert gap.value <= gap.upper_bound < 1.15 * gap.value


def test_monte_carlo_finds_most_of_the_exact_gap():
    gap = malware_gap(100, method="monte_carlo")
    assert gap.value > 0.7 * 0.0329265535
    assert half_width(gap) < 0.1 * 0.0329265535
    assert gap.interval == malware_gap(100, method="monte_carlo").interval


@pytest.mark.slow
@pytest.mark.parametrize("deviator", ["informed", "own_state"])
@pytest.mark.parametrize("discount", [0.7, 1.0])
def test_intervals_hold_the_exact_worth_of_the_deviation_found(discount, deviator):
    game, policy, law = random_case(3, 3, discount)
    gap = partial(agents.nash_gap, game, policy, 6, initial=law, deviator=deviator)
    sampled = gap(method="monte_carlo")
    exact = gap(deviation=sampled.deviation, method="exact")
    assert abs(sampled.value - exact.value) < 1.5 * half_width(sampled) < 0.1 * exact.value
    assert abs(sampled.cost - exact.cost) < 3 * sampled.cost_error
    assert exact.value > 0.9 * gap().value


@pytest.mark.slow
def test_intervals_are_neither_too_narrow_nor_too_wide():
    game = make_game("malware_binary", discount=0.5)
    gap = partial(agents.nash_gap, game, POLICY, 5, initial=LAW, deviation=np.eye(2))
    exact = gap().value
    runs = [gap(method="monte_carlo", precision=1, seed=seed) for seed in range(24)]
    scores = np.array([1.96 * (run.value - exact) / half_width(run) for run in runs])
    assert abs(scores.mean()) < 0.6 < scores.std() < 1.4


@pytest.mark.slow
@pytest.mark.usefixtures("no_upper_bound")
@pytest.mark.long
def test_players_one_by_one_give_the_same_gap_as_counts():
    game, policy, law = random_case(0, 34, 0.5)
    gap = partial(agents.nash_gap, game, policy, 2, initial=law)
    sampled = gap(method="monte_carlo")
    assert abs(sampled.value - gap(deviation=sampled.deviation).value) < 1.5 * half_width(sampled)


def test_a_precision_is_met():
    assert half_width(malware_gap(10, method="monte_carlo", precision=1.5e-3)) <= 1.5e-3


def test_a_deviation_that_loses_is_reported_as_it_is():
    gap = malware_gap(10, deviation=lambda seen: np.zeros(len(seen), int))
    assert (gap.value < 0, gap.kind) == (True, "lower_bound")
    assert gap.upper_bound == pytest.approx(0.1268006607)


@pytest.mark.slow
@pytest.mark.usefixtures("no_upper_bound")
@pytest.mark.long
def test_on_linear_quadratic_only_the_equilibriums_gap_falls_with_n():
    game = make_game("linear_quadratic", dt=0.5)
    solution = agents.solve(game, grid=201)
    gap = partial(agents.nash_gap, game, initial=solution.mean_field, precision=1)
    assert gap(solution.policy, 4).interval[0] > 5 * gap(solution.policy, 64).interval[1]
    idle = [gap(lambda x: 0 * x, n) for n in (4, 64)]
    assert idle[1].interval[0] > 0.01
    exact = agents.exploitability(game, lambda x: 0 * x, solution.mean_field)
    assert idle[1].value == pytest.approx(exact, rel=0.2)


def test_a_deviation_never_takes_a_forbidden_action():
    game, policy = oracles.locked_door(), [[0.5, 0.5, 0], [0.5, 0.5, 0]]
    for method in ("exact", "monte_carlo"):
        gap = agents.nash_gap(game, policy, 2, method=method)
        assert gap.value > 0
        assert 2 not in gap.deviation.predict([[1, 0, 1, 0], [1, 0, 0.5, 0.5]])[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"deviator": "own"}, "own_state"),
        ({"method": "montecarlo"}, "Did you mean 'monte_carlo'"),
        ({"precision": -1}, "precision"),
        ({"deviation": np.eye(3)}, "shape"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        malware_gap(3, **options)


def test_a_shift_of_the_costs_does_not_make_a_bound_exact():
    game = FiniteGame(2, 2, lambda mu: MALWARE.cost(mu) + 1e10, MALWARE.transition(LAW), 0.8)
    gap = agents.nash_gap(game, POLICY, 10, deviator="own_state", initial=[0.5, 0.5])
    assert (gap.kind, gap.value < 0.9 * gap.upper_bound) == ("lower_bound", True)


@pytest.mark.slow
def test_sampling_warns_of_an_epidemic_that_would_die_out_after_its_runs():
    ask = partial(agents.nash_gap, make_game("sis", discount=1.0), [[1, 0], [1, 0]], 100)
    assert ask().value == pytest.approx(0, abs=1e-9)
    with pytest.warns(UserWarning, match="All players can end up in state 0"):
        assert ask(method="monte_carlo", precision=1).value > 0.1


@pytest.mark.slow
@pytest.mark.long
def test_sampling_warns_of_a_deviation_that_settles_slowly():
    kernel = [[[1, 0], [1 - 1e-6, 1e-6]], [[0, 1], [0, 1]]]
    game, keep, drift = FiniteGame(2, 2, [[1, 0], [2, 2]], kernel, 1.0), [[1, 0]] * 2, [[0, 1]] * 2
    ask = partial(agents.nash_gap, game, keep, 1, initial=[1, 0], deviation=drift)
    assert ask().value == pytest.approx(-1)
    with pytest.warns(UserWarning, match="steps to settle"):
        ask(method="monte_carlo", precision=1)


def test_a_policy_without_a_mean_field_is_told_where_its_players_start():
    assert "game's initial law" in agents.nash_gap(MALWARE, POLICY, 2).notes[0]
    assert malware_gap(2).notes == ()


@pytest.mark.slow
def test_an_exact_deviation_can_be_sampled_under_the_average_cost():
    game, policy, law = random_case(0, 2, 1.0)
    ask = partial(agents.nash_gap, game, policy, 5, initial=law)
    exact = ask()
    sampled = ask(deviation=exact.deviation, method="monte_carlo", precision=1)
    assert sampled.value == pytest.approx(exact.value, abs=2 * half_width(sampled))
