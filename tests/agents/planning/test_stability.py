"""Which equilibrium a start leads to, and which ones repel best responses."""

import re

import numpy as np
import pytest
from gymnasium.spaces import Box
from scipy import stats

import agents
from mfg_env import Averages, ContinuousGame, FiniteGame, Measure

pytestmark = pytest.mark.filterwarnings("ignore:Estimated error of the grid")


def kuramoto(coupling, wells=0.0, dt=0.01):
    """The uniform law loses its stability at a coupling of 1 (Carmona, Cormier and Soner, 2023)."""

    def cost(x, a, mu):
        order = mu.weights @ np.exp(1j * mu.points[:, 0])
        discord = 1 - (order * np.exp(-1j * x)).real
        return dt * (a**2 / 2 + coupling * discord - wells * np.cos(2 * x))[:, 0]

    return ContinuousGame(
        Box(0.0, 2 * np.pi),
        Box(-6.0, 6.0),
        cost,
        dynamics=lambda x, a, mu, noise: x + a * dt + dt**0.5 * noise,
        noise=stats.norm(),
        periodic=True,
        discount=np.exp(-0.5 * dt),
    )


def order_of(solution):
    law = solution.mean_field
    return law.weights @ np.exp(1j * law.points[:, 0])


def test_a_tilted_start_leads_to_synchrony_at_its_own_phase():
    phases = np.linspace(0, 2 * np.pi, 200, endpoint=False)
    start = Measure(phases, (1 - 0.05 * np.cos(phases)) / 200)
    solution = agents.solve(kuramoto(2.0), initial=start, grid=64)
    assert order_of(solution) == pytest.approx(-0.729, abs=0.01)
    assert not any("repels" in note for note in solution.notes)


@pytest.mark.parametrize("coupling", [0.8, 2.0])
def test_the_uniform_law_is_said_to_repel_above_the_critical_coupling(coupling):
    notes = " ".join(agents.solve(kuramoto(coupling), grid=64).notes)
    growth = [float(text) for text in re.findall(r"back (\S+) times .* find_equilibria", notes)]
    assert growth == pytest.approx([coupling] if coupling > 1 else [], rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("wells", "count"), [(0.0, 1), (0.3, 2)])
@pytest.mark.long
def test_rotations_count_as_one_only_if_the_game_has_no_preferred_phase(wells, count):
    found = agents.find_equilibria(kuramoto(2.0, wells), starts=7, grid=48)
    synchronised = [solution for solution in found if abs(order_of(solution).real) > 0.5]
    assert len(synchronised) == count
    assert any("rotations" in note for note in synchronised[0].notes) == (count == 1)


@pytest.mark.parametrize(("start", "end"), [(0.3, 0.0), (0.36, 1.0)])
def test_each_side_of_an_unstable_mixed_equilibrium_leads_to_its_pure_one(start, end):
    go = np.tile(np.eye(2), (2, 1, 1))
    game = FiniteGame(2, 2, lambda mu: np.tile([-mu[0], -2 * mu[1]], (2, 1)), go, 0.9)
    assert agents.solve(game, initial=[1 - start, start]).mean_field[1] == pytest.approx(end)


@pytest.mark.parametrize("slope", [0.5, 1.5])
def test_a_declared_average_repels_if_the_response_to_it_is_steeper_than_one(slope):
    game = ContinuousGame(
        Box(-1.0, 1.0),
        Box(-1.0, 1.0),
        lambda x, a, mean: (a[:, 0] - slope * mean[0]) ** 2,
        dynamics=lambda x, a, mean, noise: a + 0.1 * noise,
        noise=stats.norm(),
        interaction=Averages(lambda x, a: x),
        discount=0.9,
    )
    notes = " ".join(agents.solve(game, grid=41).notes)
    growth = [float(text) for text in re.findall(r"back (\S+) times", notes)]
    assert growth == pytest.approx([slope] if slope > 1 else [], rel=0.01)


@pytest.mark.slow
def test_a_long_grid_keeps_its_own_solution_and_takes_another_games_through_a_coarse_one():
    def game(target):
        return ContinuousGame(
            Box(-1.0, 1.0),
            Box(-1.0, 1.0),
            lambda x, a, mean: (a[:, 0] - target - 0.5 * mean[0]) ** 2,
            dynamics=lambda x, a, mean, noise: a + 0.01 * noise,
            noise=stats.uniform(-0.5),
            noise_nodes=5,
            interaction=Averages(lambda x, a: x),
            discount=0.9,
        )

    first = agents.solve(game(0.1), grid=1000)
    assert len(agents.solve(game(0.1), initial=first).history) == 1
    second = agents.solve(game(0.2), initial=first)
    assert "Found by the route: nested iteration." in second.notes
    assert second.aggregate[0] == pytest.approx(0.4)
