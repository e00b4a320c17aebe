"""Gaps of players with different policies, of players who look at e_t, and of those who sample."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import agents
from mfg_env import as_policy, make_game

import oracles


def random_game(seed, states, discount, coupling="dynamics"):
    return make_game(
        "random", states=states, actions=2, coupling=coupling, seed=seed, discount=discount
    )


def random_policy(game, rng, informed):
    """A policy as the oracle takes it, and as the library does."""
    n = game.n_states
    if not informed:
        table = rng.dirichlet([1, 1], n)
        return table, table
    slopes = 4 * rng.standard_normal((n, n))

    def table_at(shares):
        second = 1 / (1 + np.exp(-slopes @ shares))
        return np.column_stack([1 - second, second])

    def probabilities(seen):
        second = 1 / (1 + np.exp(-((seen[:, :n] @ slopes) * seen[:, n:]).sum(axis=1)))
        return np.column_stack([1 - second, second])

    return table_at, as_policy(game, probabilities, output="probabilities", observation="informed")


def random_profile(game, seed, teams, informed):
    """Player i follows policy ``teams[i]``, which looks at e_t if it is in ``informed``."""
    rng = np.random.default_rng(seed)
    pairs = [random_policy(game, rng, team in informed) for team in range(max(teams) + 1)]
    by_name = {f"player_{i}": pairs[team][1] for i, team in enumerate(teams)}
    return [pairs[team][0] for team in teams], by_name, rng.dirichlet(np.ones(game.n_states))


def brute_force(game, plain, law):
    return np.array([oracles.cost_and_gap(game, plain, i, law) for i in range(len(plain))]).T


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.integers(0, 10**6),
    st.integers(2, 3),
    st.lists(st.integers(0, 2), min_size=1, max_size=4),
    st.sampled_from([(), (0,), (1, 2)]),
    st.sampled_from([0.9, 1.0]),
)
def test_each_players_exact_gap_agrees_with_brute_force(seed, states, teams, informed, discount):
    game = random_game(seed, states, discount)
    teams = teams[: 6 - states]
    plain, by_name, law = random_profile(game, seed, teams, informed)
    costs, gaps = brute_force(game, plain, law)
    gap = agents.nash_gap(game, by_name, len(teams), initial=law)
    assert list(gap.by_player) == list(by_name)
    assert list(gap.by_player.values()) == pytest.approx(gaps, abs=1e-9)
    assert (gap.value, gap.upper_bound) == pytest.approx((gaps.max(),) * 2, abs=1e-9)
    assert np.abs(gap.cost - costs[gaps > gaps.max() - 1e-9]).min() < 1e-9
    assert gap.kind == "exact"


@pytest.mark.parametrize("discount", [0.9, 1.0])
def test_a_population_that_looks_at_e_t_agrees_with_brute_force(discount):
    game = random_game(5, 3, discount, "cost")
    plain, by_name, law = random_profile(game, 5, [0] * 4, (0,))
    gap = agents.nash_gap(game, by_name["player_0"], 4, initial=law)
    expected = oracles.cost_and_gap(game, plain, 0, law)
    assert (gap.cost, gap.value) == pytest.approx(expected, abs=1e-9)
    assert (gap.kind, gap.by_player) == ("exact", {})


@pytest.mark.parametrize("informed", [(), (0, 1)])
@pytest.mark.parametrize("discount", [0.9, 1.0])
def test_own_state_and_given_deviations_agree_with_brute_force(discount, informed):
    game = random_game(2, 2, discount)
    plain, by_name, law = random_profile(game, 2, [0, 1, 1], informed)
    tables = [np.eye(2)[[*actions]] for actions in itertools.product([0, 1], repeat=2)]
    savings = np.empty((3, len(tables)))
    for player in range(3):
        cost, kernel, own, kept, start = oracles.joint_problem(game, plain, player, law)
        paid = [start @ oracles.values(cost, kernel, t[own], discount) for t in tables]
        savings[player] = start @ oracles.values(cost, kernel, kept, discount) - np.array(paid)
    given = agents.nash_gap(game, by_name, 3, initial=law, deviation=tables[1])
    assert list(given.by_player.values()) == pytest.approx(savings[:, 1], abs=1e-9)
    blind = agents.nash_gap(game, by_name, 3, initial=law, deviator="own_state")
    found = np.array(list(blind.by_player.values()))
    assert (found >= savings.max(axis=1) - 1e-9).all()
    assert (found <= brute_force(game, plain, law)[1] + 1e-9).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("discount", "teams", "informed"),
    [(0.6, [0, 1, 1], ()), (1.0, [0, 1, 1], ()), (0.6, [1, 0, 0], (1,)), (1.0, [0, 0, 0], (0,))],
)
@pytest.mark.long
def test_sampled_gaps_of_profiles_agree_with_brute_force(discount, teams, informed, monkeypatch):
    monkeypatch.setattr("agents.evaluation.gaps.sampled.lower_bound._PILOT_RUNS", 128)
    monkeypatch.setattr("agents.evaluation.gaps.dual_bound.upper_bound._FITTED_STEPS", 800)
    game = random_game(3, 2, discount, "cost")
    plain, by_name, law = random_profile(game, 3, teams, informed)
    costs, gaps = brute_force(game, plain, law)
    gap = agents.nash_gap(game, by_name, 3, initial=law, method="monte_carlo", precision=1)
    half = (gap.interval[1] - gap.interval[0]) / 2
    assert list(gap.by_player.values()) == pytest.approx(gaps, abs=2 * half + 0.03 * gaps.max())
    assert gap.interval[0] - half <= gaps.max()
    assert abs(gap.cost - costs[np.argmax(list(gap.by_player.values()))]) < 4 * gap.cost_error
    if informed and discount == 1:
        assert gap.upper_bound is None
        assert "no valid bound is known" in gap.notes[-1]
    else:
        assert gaps.max() <= gap.upper_bound < 1.25 * gaps.max()


@pytest.mark.slow
def test_a_policy_that_samples_is_played_and_has_no_upper_bound():
    game, rng = random_game(3, 2, 0.5, "cost"), np.random.default_rng(0)
    plain, law = [[0.3, 0.7], [0.3, 0.7]], [0.5, 0.5]
    sampler = as_policy(game, lambda x: (rng.random(len(x)) < 0.7).astype(int))
    with pytest.raises(ValueError, match="samples its action"):
        agents.nash_gap(game, sampler, 3, initial=law)
    gap = agents.nash_gap(game, sampler, 3, initial=law, method="monte_carlo", precision=1)
    true = oracles.cost_and_gap(game, [plain] * 3, 0, law)[1]
    assert gap.value == pytest.approx(true, abs=gap.interval[1] - gap.interval[0])
    assert gap.upper_bound is None
    assert "none that samples or has memory" in " ".join(gap.notes)
