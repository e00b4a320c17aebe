"""The upper bound of sampled gaps, against exact gaps."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import agents
from agents.evaluation.gaps import monte_carlo
from agents.evaluation.gaps.deviator.count_values import CountFeatures
from agents.evaluation.gaps.deviator.counts import Counts
from agents.evaluation.gaps.dual_bound import upper_bound as bound
from agents.evaluation.gaps.dual_bound.action_search import LatticeSearch
from mfg_env import ContinuousGame, FiniteGame, Measure, make_game
from mfg_env.definition.spaces.action_distributions import ActionMixture
from mfg_env.definition.spaces.actions import BoxActions

import oracles

POLICY, LAW = np.array([[160 / 261, 101 / 261], [0, 1]]), np.array([29 / 45, 16 / 45])


def exact_and_sampled(game, policy, n, **options):
    ask = partial(agents.nash_gap, game, policy, n, initial=options.pop("initial", None))
    return ask(method="exact").value, ask(method="monte_carlo", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "n"),
    [
        ("malware_binary", {}, 1),
        ("malware_binary", {"discount": 1.0}, 100),
        ("malware", {}, 3),
        ("left_right", {}, 1000),
        ("beach_bar", {"states": 5, "discount": 0.7}, 8),
        ("random", {"states": 3, "discount": 1.0}, 30),
        ("sis", {"discount": 0.8}, 300),
    ],
)
@pytest.mark.long
def test_the_band_holds_an_equilibriums_gap_within_15_percent(name, options, n):
    game = make_game(name, **options)
    true, gap = exact_and_sampled(game, agents.solve(game).policy, n)
    # One run misses in one case of forty, and then only just.
    assert 0.99 * true <= gap.upper_bound < 1.15 * true
    assert 0.85 * true < gap.interval[0] <= 1.01 * true
    assert (gap.kind, gap.method) == ("lower_bound", "monte_carlo")


@pytest.fixture
def bounds(monkeypatch):
    """The upper bounds for some seeds, from few paths and with no lower bound to lean on."""

    def nothing(*_):
        zero = {"value": 0.0, "interval": (0.0, 0.0), "cost": 1.0, "deviation": None}
        return agents.Gap(kind="lower_bound", method="monte_carlo", **zero)

    fits, fit = {}, monte_carlo.affine_fits
    monkeypatch.setattr(
        monte_carlo, "affine_fits", lambda p, rng: fits.get(0) or fits.setdefault(0, fit(p, rng))
    )
    monkeypatch.setattr(monte_carlo, "sampled_lower_bound", nothing)
    monkeypatch.setattr(bound, "_FITTED_STEPS", 100)

    def for_seeds(game, policy, n, seeds, initial):
        ask = partial(agents.nash_gap, game, policy, n, initial=initial)
        found = [ask(method="monte_carlo", precision=1e9, seed=seed) for seed in range(seeds)]
        return np.array([gap.upper_bound for gap in found]) / ask().value

    return for_seeds


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "policy", "n", "initial"),
    [
        ("malware_binary", POLICY, 20, LAW),
        ("malware_binary", [[0, 1], [1, 0]], 20, [0.5, 0.5]),
        ("sis", [[0.5, 0.5], [1, 0]], 15, [0.5, 0.5]),
    ],
)
@pytest.mark.long
def test_the_bound_covers_over_many_seeds(bounds, name, policy, n, initial):
    ratios = bounds(make_game(name, discount=0.6), policy, n, 40, initial)
    assert (ratios < 1).sum() <= 3
    assert np.median(ratios) < 1.4


@pytest.mark.slow
def test_the_bound_covers_a_gap_that_most_paths_never_see(bounds):
    game = FiniteGame(2, 2, lambda mu: [[mu[1], 0.72]] * 2, np.full((2, 2, 2), 0.5), 0.5)
    assert (bounds(game, [[1, 0], [1, 0]], 30, 40, [0.5, 0.5]) < 1).sum() <= 3


@pytest.mark.slow
@pytest.mark.parametrize("discount", [0.6, 1.0])
def test_a_poor_fit_widens_the_bound_and_never_invalidates_it(bounds, monkeypatch, discount):
    fit_by_iteration, rng = bound.fit_by_iteration, np.random.default_rng(0)

    def spoilt(paths, horizon):
        penalty, pilot = fit_by_iteration(paths, horizon)
        noise = 0.1 * rng.standard_normal(penalty.slopes.shape)
        return replace(penalty, level=penalty.level[::-1], slopes=noise), pilot

    monkeypatch.setattr(bound, "fit_by_iteration", spoilt)
    ratios = bounds(make_game("malware_binary", discount=discount), POLICY, 20, 5, LAW)
    assert ratios.min() >= 1
    assert ratios.mean() > 1.3


def test_the_upper_end_covers_skewed_samples_where_students_does_not():
    rng = np.random.default_rng(0)
    samples = rng.exponential(size=(1000, 100)) * (rng.random((1000, 100)) < 0.1)
    ours = np.array([bound.upper_end(one, 0.0) for one in samples])
    students = samples.mean(axis=1) + 1.984 * stats.sem(samples, axis=1)
    assert (ours < 0.1).mean() <= 0.025 < 0.08 < (students < 0.1).mean()
    assert bound.upper_end(np.zeros(100), 1.0) == pytest.approx(1 - 0.025 ** (1 / 100), rel=0.02)


@given(st.integers(0, 10**6))
def test_the_next_mean_of_every_feature_is_exact(seed):
    rng, counts = np.random.default_rng(seed), Counts(4, 3)
    chain, now = rng.dirichlet([0.5] * 3, 3), counts.vectors[[rng.integers(len(counts))]]
    features = CountFeatures(rng.random((1, 3)), rng.standard_normal((3, 2)))
    mean = counts.after_step(now, chain[None]) @ features.at(counts.vectors[:, None])
    assert features.ahead(now[:, None], chain[None])[:, 0] == pytest.approx(mean, abs=1e-12)


@given(st.integers(0, 10**6), st.integers(1, 2))
def test_a_menu_finds_the_least_of_a_quadratic_between_its_points(seed, m):
    rng = np.random.default_rng(seed)
    action_set = LatticeSearch(BoxActions(Box(-1.0, 1.0, (m,))), rng.uniform(-1, 1, (1, m)))
    options = action_set.with_candidates(
        ActionMixture.pure(np.zeros((1, m))), np.arange(1)
    ).options()
    best = rng.uniform(-1.3, 1.3, m)
    least = action_set.candidate_q(((options - best) ** 2).sum(axis=2)[None]).item()
    assert least == pytest.approx(((best - best.clip(-1, 1)) ** 2).sum(), abs=1e-9)


@pytest.mark.slow
def test_it_also_bounds_the_own_state_gap_and_a_given_deviation():
    ask = partial(agents.nash_gap, make_game("malware_binary"), POLICY, 100, initial=LAW)
    for options in ({"deviator": "own_state"}, {"deviation": np.eye(2)}):
        gap = ask(method="monte_carlo", precision=1, **options)
        assert gap.value < 0.02 < 0.0329265535 < gap.upper_bound < 0.05


@pytest.mark.slow
def test_the_average_is_bounded_for_players_who_cycle_in_classes_of_their_own():
    # States 0 and 1 swap each step, and state 2 is never left.
    kernel = np.eye(3)[[[1, 1], [0, 0], [2, 2]]]
    game = FiniteGame(3, 2, lambda mu: [[mu[0], 0.3], [mu[1], 0.3], [-5, -5]], kernel, 1.0)
    law, policy = [0.7, 0.1, 0.2], [[1, 0]] * 3
    gap = agents.nash_gap(game, policy, 3, initial=law, method="monte_carlo", precision=0.03)
    # A player who cycles stays with those who started in its state, and always saves by paying 0.3.
    true = sum(share * ((1 + 2 * share) / 3 - 0.3) for share in law[:2])
    assert true <= gap.upper_bound < 1.3 * true


@pytest.mark.slow
def test_forbidden_actions_that_depend_on_e_t_are_bounded_as_they_are_played():
    usual = make_game("malware_binary", discount=0.6)

    def cost(mu):
        return np.where([[False, mu[1] > 0.8], [False, False]], np.inf, usual.cost(mu))

    game = FiniteGame(2, 2, cost, usual.transition(LAW), 0.6)
    true, gap = exact_and_sampled(game, POLICY, 8, initial=LAW)
    assert 0.99 * true <= gap.upper_bound < 1.15 * true


@pytest.mark.slow
@pytest.mark.parametrize("corner", [lambda mu: mu[1] == 1, lambda mu: mu[1] == 0.2])
def test_under_the_average_cost_a_kernel_that_changes_anywhere_gets_no_bound(corner):
    usual, other = make_game("malware_binary"), make_game("malware_binary", infection=0.5)
    game = FiniteGame(
        2, 2, usual.cost, lambda mu: (other if corner(mu) else usual).transition(mu), 1
    )
    gap = agents.nash_gap(game, POLICY, 10, initial=LAW, method="monte_carlo", precision=1)
    assert gap.upper_bound is None
    assert "the deviator moves the others" in gap.notes[-1]


def test_a_deviator_who_moves_the_others_too_much_gets_no_bound():
    gap = agents.nash_gap(make_game("sis"), [[1, 0], [1, 0]], 3, method="monte_carlo", precision=1)
    assert gap.upper_bound is None
    assert "with so few players" in " ".join(gap.notes)


@pytest.mark.slow
def test_box_actions_are_bounded_like_a_fine_finite_menu():
    game, efforts = make_game("contractive", discount=0.5), np.linspace(0, 0.1, 201)
    x, a = np.arange(2)[:, None], efforts[None]

    def kernel(mu):
        up = 0.3 + 0.2 * x + 0.1 * mu[1] - 0.1 * a
        return np.stack([1 - up, up], axis=2)

    finite = FiniteGame(2, 201, lambda mu: (0.5 + 0.2 * mu[1]) * x + 2 * a**2, kernel, 0.5)
    true = agents.nash_gap(finite, np.eye(201)[[0, 40]], 10).value
    gap = agents.nash_gap(game, efforts[[0, 40], None], 10)
    assert 0.99 * true <= gap.upper_bound < 1.1 * true
    assert gap.value == pytest.approx(true, rel=0.05)
    assert "rests on a search of the actions" in gap.notes[-1]


def malware_in_a_box(push=0.0):
    """``malware_binary`` on the ends of [0, 1], so that its exact gap is known."""

    def dynamics(x, a, mu, noise):
        return (a[:, None] == 0) * np.maximum(x, noise < 0.9 - push * mu.mean()) * 1.0

    return ContinuousGame(
        state_space=Box(0.0, 1.0),
        action_space=Discrete(2),
        cost=lambda x, a, mu: (0.2 + mu.mean()) * x[:, 0] + 0.4 * a,
        dynamics=dynamics,
        noise=stats.uniform(),
        discount=0.5,
        initial=Measure([[0.0], [1.0]], LAW),
    )


@pytest.mark.slow
def test_continuous_states_are_bounded_on_a_grid_unless_the_dynamics_depend_on_mu(monkeypatch):
    monkeypatch.setattr(bound, "_FITTED_STEPS", 300)
    monkeypatch.setattr(bound, "_STEPS_A_NODE", 3)
    monkeypatch.setattr("agents.evaluation.gaps.sampled.affine_fit._COARSE_GRID", (11,))
    monkeypatch.setattr("agents.evaluation.gaps.dual_bound.grid_deviator_model._GRID", (11,))
    monkeypatch.setattr("agents.evaluation.gaps.sampled.lower_bound._PILOT_RUNS", 100)

    def policy(x):
        return (x[:, 0] > 0.5).astype(int)

    true = agents.nash_gap(make_game("malware_binary", discount=0.5), np.eye(2), 20, initial=LAW)
    gap = agents.nash_gap(malware_in_a_box(), policy, 20, precision=0.005)
    assert gap.interval[0] - 0.002 < true.value <= gap.upper_bound < 1.3 * true.value
    assert "The upper bound rests on a grid of 11 nodes." in gap.notes
    pushed = agents.nash_gap(malware_in_a_box(0.2), policy, 20, precision=1)
    assert pushed.upper_bound is None
    assert "dynamics that ignore μ" in " ".join(pushed.notes)


@pytest.mark.slow
def test_the_deviation_found_saves_what_was_said_and_acts_on_float32_observations():
    game = oracles.guarded(make_game("beach_bar", states=4, discount=0.6))
    ask = partial(agents.nash_gap, game, agents.solve(game).policy, 7)
    found = ask(method="monte_carlo", precision=1)
    worth = ask(deviation=found.deviation)
    assert worth.value == pytest.approx(found.value, abs=found.interval[1] - found.interval[0])
    assert worth.value > 0.97 * worth.upper_bound
    seen = np.column_stack([np.eye(4), np.tile([1, 2, 3, 1], (4, 1)) / 7])
    single, double = (found.deviation.predict(seen.astype(kind))[0] for kind in ("f4", "f8"))
    assert single.tolist() == double.tolist()


def test_a_bound_from_paths_on_which_nothing_pays_says_so():
    game = FiniteGame(2, 2, lambda mu: [[mu[1], 0.72]] * 2, np.full((2, 2, 2), 0.5), 0.5)
    gap = agents.nash_gap(game, [[1, 0], [1, 0]], 10**6, initial=[0.5, 0.5])
    assert 0 < gap.upper_bound < 1e-13
    assert "too rare to be sampled" in gap.notes[-1]
