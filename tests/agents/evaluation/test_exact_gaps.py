"""Exact gaps of more players than brute force reaches, and each part that they are made of."""

from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import agents
from agents.evaluation.gaps.deviator.counts import Counts, JointStates
from agents.evaluation.gaps.exact import exact_gap as exact
from agents.evaluation.gaps.exact.count_laws import band_after_step
from agents.evaluation.gaps.exact.count_moves import Split, SplitMoves, best_split
from agents.evaluation.gaps.exact.gap_cost import exact_gap_cost_of
from agents.numerics.relative_values import NotConverged, relative_value_iteration
from mfg_env import FiniteGame, make_game

import oracles

POLICY, LAW = np.array([[160 / 261, 101 / 261], [0, 1]]), np.array([29 / 45, 16 / 45])


def next_counts(counts, chain):
    """The law of the next counts, one player at a time."""
    law = Counter({(0,) * len(counts): 1.0})
    for state in np.repeat(np.arange(len(counts)), counts):
        before, law = law, Counter()
        for so_far, chance in before.items():
            for target, move in enumerate(chain[state]):
                law[tuple(c + (y == target) for y, c in enumerate(so_far))] += chance * move
    return law


@given(st.integers(0, 99), st.integers(2, 3), st.integers(3, 6), st.sampled_from([None, 1, 2, 3]))
def test_the_factors_multiply_to_the_law_of_the_next_counts(seed, states, others, stride):
    rng, joint = np.random.default_rng(seed), JointStates(states, [others])
    ends = rng.dirichlet([0.5] * states, (states, states))
    chains = np.tensordot(
        joint.shares if stride is None else 0 * joint.shares + 1 / states, ends, 1
    )
    laws = map(next_counts, joint.others, chains)
    matrix = np.array([[law[tuple(c)] for c in joint.groups[0].vectors] for law in laws])
    moves = SplitMoves(joint, chains, Split(others, states, stride, 1e-16), None)
    values, flows = rng.random((matrix.shape[1], states)), rng.random((len(matrix), states))
    assert moves.expect(values) == pytest.approx(matrix @ values, abs=1e-13)
    assert moves.push(flows) == pytest.approx(matrix.T @ flows, abs=1e-13)


@given(st.integers(0, 3000), st.sampled_from([0, 1e-4, 0.3, 1]), st.sampled_from([0, 0.5, 0.999]))
def test_a_window_drops_less_than_it_may(first, p, q):
    counts, chain = Counts(3000, 2), [[1 - p, p], [1 - q, q]]
    vector = np.array([[first, 3000 - first]])
    columns, (law,) = band_after_step(counts, vector, np.array([chain], dtype=float), 1e-16)
    parts = [stats.binom.pmf(np.arange(n + 1), n, x) for n, x in zip(*vector, (p, q), strict=True)]
    true = np.convolve(*parts)[counts.vectors[:, 1]]
    assert np.delete(true, columns).sum() < 1e-16
    assert np.abs(law - true[columns]).sum() < 3000 * 4e-16
    assert len(columns) < 600


@pytest.mark.parametrize("horizon", [1, 20, 1e9])
def test_all_steps_together_drop_less_than_1e_12(horizon):
    assert 0 < horizon * best_split(1000, 2, True, horizon).dropped <= 1e-12


@pytest.mark.parametrize(("n", "gap"), [(1000, 0.0100181616469), (2400, 0.0064302398543)])
def test_binary_malware_agrees_with_plain_value_iteration(n, gap):
    found = agents.nash_gap(make_game("malware_binary"), POLICY, n, initial=LAW)
    assert (found.value, found.kind) == (pytest.approx(gap, abs=1e-12), "exact")


@pytest.mark.slow
def test_ten_thousand_players_pay_the_closed_form_and_follow_the_trend_of_fewer():
    found = agents.nash_gap(make_game("malware_binary"), POLICY, 10_000, initial=LAW)
    # An infected player counts itself, which adds μ(0) μ(1) / N a step.
    cost = 5 * (LAW[1] * (0.6 + LAW[1]) + 0.4 * LAW[0] * POLICY[0, 1] + LAW.prod() / 10_000)
    assert (found.cost, found.kind) == (pytest.approx(cost, abs=1e-11), "exact")
    sizes = np.array([400, 1000, 2400]) ** -0.5
    trend = np.polyfit(sizes, [0.0159929074, 0.0100181616469, 0.0064302398543] / sizes, 1)
    assert found.value == pytest.approx(0.01 * np.polyval(trend, 0.01), rel=3e-3)


@pytest.mark.parametrize(
    ("states", "n", "discount", "gap", "cost"),
    [
        (2, 1000, 0.95, 0.3677422732848944, -15.539170094402214),
        (2, 1000, 1.0, 0.01931115165792551, -0.7704489239145403),
        (3, 50, 0.95, 0.035388178988151726, 5.2446828184924295),
        (5, 10, 1.0, 0.03764735672775532, 0.01896730389058399),
    ],
)
def test_the_gaps_of_version_0_1_0s_dense_solver_are_kept(states, n, discount, gap, cost):
    game = make_game("random", states=states, coupling="dynamics", seed=1, discount=discount)
    found = agents.nash_gap(game, agents.solve(game).policy, n)
    assert (found.value, found.cost) == pytest.approx((gap, cost), abs=1e-7)


@given(
    st.integers(0, 10**6),
    st.sampled_from([(2, 5), (3, 4)]),
    st.sampled_from(["cost", "dynamics"]),
    st.sampled_from([0.9, 1.0]),
)
def test_iteration_agrees_with_brute_force(seed, size, coupling, discount):
    (states, n), rng = size, np.random.default_rng(seed)
    game = make_game("random", states=states, coupling=coupling, seed=seed, discount=discount)
    policy, law = rng.dirichlet([1] * 3, states), rng.dirichlet([1] * states)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(exact, "FEW_JOINT_STATES", 0)
        patch.setattr(exact, "MAX_DENSE", 0)
        gap = agents.nash_gap(game, policy, n, initial=law, method="exact")
    expected = oracles.cost_and_gap(game, [policy] * n, 0, law)
    assert (gap.cost, gap.value) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("discount", [0.9, 1.0])
def test_both_solvers_find_the_same_own_state_deviation(discount, monkeypatch):
    game = make_game("random", states=3, coupling="dynamics", seed=4, discount=discount)
    question = game, np.full((3, 3), 1 / 3), 6
    eliminated = agents.nash_gap(*question, deviator="own_state")
    monkeypatch.setattr(exact, "FEW_JOINT_STATES", 0)
    monkeypatch.setattr(exact, "MAX_DENSE", 0)
    iterated = agents.nash_gap(*question, deviator="own_state", method="exact")
    assert iterated.value == pytest.approx(eliminated.value, abs=1e-9)
    assert iterated.value > 0


def test_a_kernel_that_changes_in_one_corner_is_not_taken_for_constant(monkeypatch):
    usual = make_game("malware_binary")
    trapped = [[[0.0, 1.0]] * 2] * 2
    game = FiniteGame(
        2, 2, usual.cost, lambda mu: trapped if mu[1] == 1 else usual.transition(mu), 0.8
    )
    monkeypatch.setattr(exact, "FEW_JOINT_STATES", 0)
    gap = agents.nash_gap(game, POLICY, 5, initial=LAW)
    assert (gap.cost, gap.value) == pytest.approx(oracles.cost_and_gap(game, [POLICY] * 5, 0, LAW))
    assert gap.cost > agents.nash_gap(usual, POLICY, 5, initial=LAW).cost + 0.01


def test_what_iteration_cannot_prove_is_eliminated_or_refused(monkeypatch):
    # Nobody ever moves, so each count has a gain of its own.
    game = FiniteGame(2, 2, lambda mu: [[mu[1], 0.5]] * 2, np.eye(2)[[[0, 0], [1, 1]]], 1.0)
    question = game, [[1, 0], [1, 0]], 200
    shares = np.arange(201) / 200
    expected = stats.binom.pmf(np.arange(201), 200, 0.5) @ (shares - 0.5).clip(0)
    assert agents.nash_gap(*question).value == pytest.approx(expected, abs=1e-12)
    monkeypatch.setattr(exact, "MAX_DENSE", 0)
    with pytest.raises(ValueError, match=r"could not be proved.*monte_carlo"):
        agents.nash_gap(*question, method="exact")


def test_a_residual_that_cannot_be_flat_is_never_accepted():
    with pytest.raises(NotConverged):
        relative_value_iteration(lambda values: np.array([0.0, 1.0]), np.zeros(2), 1.0)


def test_auto_keeps_to_what_takes_seconds():
    def reach(states, n, coupling):
        game = make_game("random", states=states, coupling=coupling)
        others = SimpleNamespace(sizes=[n - 1], informed=False)
        found = exact_gap_cost_of(SimpleNamespace(game=game, others=others))
        return found.quick(searching=False), found.possible

    assert reach(2, 10_000, "cost") == reach(3, 57, "dynamics") == (True, True)
    assert reach(3, 200, "dynamics") == reach(5, 20, "dynamics") == (False, True)
    assert reach(3, 1000, "cost") == reach(10, 20, "cost") == (False, False)


@pytest.mark.parametrize("searching", [False, True])
def test_a_longer_horizon_alone_does_not_make_auto_sample(searching):
    game = make_game("random", states=4, coupling="dynamics").with_horizon(400)

    def is_exact(n):
        others = SimpleNamespace(sizes=[n - 1], informed=False)
        return exact_gap_cost_of(SimpleNamespace(game=game, others=others)).quick(searching)

    assert is_exact(10)
    assert not is_exact(20)


@pytest.mark.parametrize(
    ("cost", "kernel", "message"),
    [(np.nan, 0.5, "cost is nan"), (0.0, 0.4, "sums to 0.8"), (0.0, -0.5, "cannot be negative")],
)
def test_a_callback_that_fails_at_one_e_t_is_named(cost, kernel, message):
    game = FiniteGame(
        2,
        2,
        lambda mu: np.full((2, 2), cost if mu[0] == 1 else 0.0),
        lambda mu: np.full((2, 2, 2), kernel if mu[0] == 1 else 0.5),
        0.5,
    )
    with pytest.raises(ValueError, match=message):
        agents.nash_gap(game, POLICY, 3)
