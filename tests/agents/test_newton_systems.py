"""Newton's linear systems and their Jacobians, against elimination and closed forms."""

import numpy as np
import pytest

import agents
from agents.linearise.direct_effects import ByDifferences, effect_of
from agents.linearise.matrix_free import MatrixFreeSolver
from agents.linearise.riccati import RiccatiSolver
from agents.linearise.stage_jacobians import StageAtPoint, StageJacobians
from agents.linearise.staged_system import StagedHomotopy, StagedPoint
from agents.linearise.stationary_jacobians import StationaryJacobians
from agents.models import build_model
from agents.models.class_masses import ClassMasses
from agents.numerics.krylov import affine_fixed_point
from agents.planning.auto.complementarity.semismooth_newton import point_at
from experiments.benchmarks.hard_games import with_a_horizon
from mfg_env import FiniteGame


def test_gmres_agrees_with_elimination():
    rng = np.random.default_rng(0)
    matrix, offset = rng.normal(size=(20, 20)), rng.normal(size=20)
    found = affine_fixed_point(lambda x: matrix @ x, offset, 1e-12, 50)
    np.testing.assert_allclose(found, np.linalg.solve(np.eye(20) - matrix, offset), atol=1e-10)
    assert not affine_fixed_point(lambda x: matrix @ x, np.zeros(20), 1e-12, 50).any()
    np.testing.assert_allclose(affine_fixed_point(np.zeros_like, offset, 1e-12, 50), offset)


def test_a_rough_fixed_point_is_near_the_true_one_under_strong_feedback():
    feedback = np.geomspace(1, 1e4, 200)
    found = affine_fixed_point(lambda x: -feedback * x, 1 + feedback, 0.1, 200)
    assert np.linalg.norm(found - 1) <= 0.1 * np.linalg.norm(found)


@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_sweeps_agree_with_block_elimination(seed, stored):
    homotopy = StagedHomotopy.uniform(build_model(with_a_horizon(seed, steps=3)), 0.0)
    point = StagedPoint(homotopy, homotopy.beginning().y, 0.3)
    jacobians = [StageJacobians(point, stage).at(point) for stage in range(4)]
    differences = [ByDifferences(StageAtPoint(point, stage)) for stage in range(4)]
    effects = list(map(effect_of, jacobians)) if stored else differences
    found = MatrixFreeSolver(point, effects).solve(point.residual())
    right = RiccatiSolver(point, jacobians).solve(point.residual())
    np.testing.assert_allclose(found.y, right.y, atol=1e-3)
    np.testing.assert_allclose(found.mu, right.mu, atol=1e-4)


@pytest.mark.parametrize(("spillover", "calls"), [(0.0, 2), (0.01, 2 + 12)])
def test_a_jacobian_takes_two_calls_only_if_costs_depend_on_own_mass(spillover, calls):
    n = 12
    rng = np.random.default_rng(0)
    mu = rng.dirichlet(np.ones(n))
    neighbour = np.zeros((n, n))
    neighbour[3, 7] = spillover / mu[3]
    seen = []

    def cost(law):
        seen.append(law.sum())
        return np.outer(np.log(law) + neighbour @ law, [1, 2])

    model = build_model(FiniteGame(n, 2, cost, rng.dirichlet(np.ones(n), (n, 2)), 0.9))
    point = point_at(model, ClassMasses(mu), mu, None)
    jacobians = StationaryJacobians(model)
    seen.clear()
    found = model.scale * jacobians.jacobian(point)
    right = (np.diag(1 / mu) + neighbour) @ (np.eye(n) - mu[:, None])
    np.testing.assert_allclose(found[: 2 * n : 2], right, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(found[1 : 2 * n : 2], 2 * right, rtol=1e-4, atol=1e-4)
    assert seen == pytest.approx([1] * calls)


def test_a_symmetric_curve_is_left_at_its_bifurcation():
    # Players like company, so the even split of the two rooms bifurcates.
    kernel = np.tile(0.98 * np.eye(2) + 0.01, (2, 1, 1))
    game = FiniteGame(2, 2, lambda mu: -np.outer(mu, [1, 1]), kernel, 0.9)
    solution = agents.solve(game)
    assert sorted(np.asarray(solution.mean_field)) == pytest.approx([0.01, 0.99])
    assert len(solution.history) < 15
