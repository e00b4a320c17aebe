import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax

import agents
from mfg_env import FiniteGame, make_game

import oracles


def iterate(game, **options):
    return agents.solve(game, method="value_iteration", strict=False, **options)


def test_the_iterates_on_binary_malware_cycle():
    with pytest.raises(agents.ConvergenceError, match=r"period 4.*method='auto'") as caught:
        agents.solve(make_game("malware_binary"), method="value_iteration")
    infected = [step.mean_field[1] for step in caught.value.solution.history[:8]]
    assert infected == pytest.approx([0.95, 0, 0, 0.9, 0.99, 0, 0, 0.9])


def test_without_a_minorant_relative_value_iteration_is_used_and_named():
    solution = iterate(make_game("malware", discount=1.0))
    assert (solution.period, solution.converged) == (4, False)
    assert "relative value iteration" in solution.notes[0]


@pytest.mark.parametrize("discount", [0.9, 1.0])
def test_value_iteration_reaches_the_published_consumer_choice(discount):
    solution = iterate(make_game("consumer_choice", discount=discount))
    assert solution.converged
    assert solution.mean_field.weights == pytest.approx([0.45, 0.25, 0.05, 0.25], abs=1e-8)
    assert any("operator L was used" in note for note in solution.notes) == (discount == 1)


@given(st.integers(0, 999), st.sampled_from([0.9, 1.0]), st.sampled_from([0, 0.3]))
def test_each_step_is_the_operator_written_out(seed, discount, damping):
    game = make_game("random", states=4, coupling="dynamics", seed=seed, discount=discount)
    rng = np.random.default_rng(seed)
    q, mu = rng.random((4, 3)), rng.dirichlet(np.ones(4))
    for step in iterate(game, initial=mu, initial_q=q, max_iter=5, damping=damping).history:
        cost, p = oracles.tables(game, mu)
        new_q = cost + discount * (p - (discount == 1) * p.min(axis=(0, 1))) @ q.min(axis=1)
        new_mu = damping * mu + (1 - damping) * mu @ p[np.arange(4), new_q.argmin(axis=1)]
        assert step.mean_field == pytest.approx(new_mu)
        assert step.distance == pytest.approx(abs(new_q - q).max() + abs(new_mu - mu).sum() / 2)
        q, mu = new_q, new_mu


def test_relative_value_iteration_converges_on_a_periodic_chain():
    cost, kernel = [[0, 0.6], [1, 2]], [[[0, 1], [1, 0]], [[1, 0], [0, 1]]]
    solution = iterate(FiniteGame(2, 2, cost, kernel, 1.0), damping=0.5)
    assert (solution.converged, solution.cost) == (True, pytest.approx(0.5))


@pytest.mark.parametrize("discount", [0.8, 1.0])
@pytest.mark.parametrize("method", ["fixed_point", "fictitious_play", "mirror_descent"])
def test_the_classical_methods_approach_an_equilibrium_and_report_true_errors(method, discount):
    game = make_game("consumer_choice" if method == "fixed_point" else "malware", discount=discount)
    solution = agents.solve(game, method=method, tol=3e-3)
    reported = solution.exploitability, solution.stationarity_error
    assert oracles.errors(game, solution.policy, solution.mean_field) == pytest.approx(
        reported, abs=1e-10
    )
    assert max(reported) < 3e-3


@pytest.mark.parametrize("discount", [0.9, 1.0])
@pytest.mark.parametrize("temperature", [0.01, 1.0])
def test_the_regularised_equilibrium_solves_the_soft_bellman_equation(temperature, discount):
    game = make_game("random", coupling="dynamics", seed=2, discount=discount)
    solution = agents.solve(game, method="regularised", temperature=temperature)
    (cost, kernel), v = oracles.tables(game, solution.mean_field), np.zeros(10)
    for _ in range(3000):
        q = cost + discount * kernel @ (v - v[0])
        v = -temperature * logsumexp(-q / temperature, axis=1)
    assert solution.policy[:] == pytest.approx(softmax(-q / temperature, axis=1), abs=1e-4)
    assert oracles.errors(game, solution.policy, solution.mean_field)[1] < 1e-9


def test_a_temperature_makes_value_iteration_play_a_softmin():
    game, mu = make_game("malware_binary"), np.array([0.5, 0.5])
    policy = softmax(-game.cost(mu) / 0.5, axis=1)
    assert iterate(game, temperature=0.5, max_iter=1).policy[:] == pytest.approx(policy)


def test_q_solves_the_bellman_equation():
    game = make_game("malware")
    solution = agents.solve(game)
    cost, kernel = oracles.tables(game, solution.mean_field)
    assert solution.q == pytest.approx(cost + 0.8 * kernel @ solution.q.min(axis=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "value_iterations"}, "Did you mean 'value_iteration'"),
        ({"damping": 0.5}, "not an option of 'auto'"),
        ({"method": "fixed_point", "damping": 1}, "damping"),
        ({"method": "regularised"}, "temperature"),
        ({"method": "value_iteration", "initial_q": np.zeros((3, 3))}, "initial_q"),
        ({"tol": 0}, "tol"),
        ({"grid": 11}, "continuous states"),
        ({"initial": [1, 1]}, "initial sums to 2"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        agents.solve(make_game("sis"), **options)
