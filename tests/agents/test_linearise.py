"""The derivatives of a stage and of a policy, against whole solves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import agents
from agents.linearise.policy_derivative import PolicyDerivative
from agents.linearise.stage_derivative import StageDerivative
from agents.models import build_model
from agents.numerics.mdp import MDP, MatrixKernel, side_by_side
from agents.numerics.staged import StagedMDP, of_successors, pass_on, terminal_layer
from mfg_env import FiniteGame
from mfg_env.basics.trees import Tree
from mfg_env.definition.game.base import graph_of

N, WIDTH, DISCOUNT, TEMPERATURE = 3, 2, 0.8, 0.5
#: Stage 0 branches into the stages 1 and 2, each of which goes on to a leaf.
TREE = Tree(np.array([-1, 0, 0, 1, 2]), np.array([1, 0.3, 0.7, 1, 1]), np.zeros(5, int), 1)


def random_mdp(rng, graph):
    def layer(chances):
        kernels = rng.dirichlet(np.ones(N), (len(chances), N * WIDTH))
        return MDP(rng.random((N, WIDTH)), MatrixKernel(side_by_side(kernels, chances)), DISCOUNT)

    layers = [
        layer([*dict(after).values()])
        if after
        else terminal_layer(rng.random(N), WIDTH, DISCOUNT, None)
        for after in graph
    ]
    return StagedMDP.of(layers, graph)


@given(st.integers(0, 10**6))
def test_backward_induction_on_a_tree_is_value_iteration_on_its_joint_kernel(seed):
    mdp = random_mdp(np.random.default_rng(seed), TREE)
    kernel = mdp.matrix().toarray()
    values = np.zeros(len(mdp.cost))
    for _ in TREE:
        values = (mdp.cost + DISCOUNT * (kernel @ values).reshape(mdp.cost.shape)).min(axis=1)
    optimum = mdp.solve()
    assert optimum.least_q == pytest.approx(values)
    start = np.eye(len(values))[0]
    by_stage = optimum.chain.occupancy(start / 5, 1.0).reshape(len(TREE), N).sum(axis=1)
    assert by_stage == pytest.approx([1, 0.3, 0.7, 0.3, 0.7])


def shifted_game(shift, horizon):
    """A game whose costs and moves both depend on μ, with ``shift`` (S, A) added to its costs."""
    rng = np.random.default_rng(0)
    fixed = rng.random((N, WIDTH))
    first, second = rng.dirichlet(np.ones(N), (2, N, WIDTH))
    game = FiniteGame(
        N,
        WIDTH,
        lambda mu: fixed + shift + mu[:, None] ** 2 * [1, 2],
        lambda mu: first + mu[0] * (second - first),
        DISCOUNT,
    )
    return game.with_horizon(horizon, terminal_cost=lambda mu: mu**2) if horizon else game


def whole_solve(shift, horizon):
    """The regularised equilibrium's policy and laws, with a row for each stage and state."""
    solution = agents.solve(
        shifted_game(shift, horizon), method="regularised", temperature=TEMPERATURE, tol=1e-14
    )
    policy = np.asarray(solution.policy).reshape(-1, WIDTH)
    if horizon:
        policy = np.vstack([policy, np.eye(WIDTH)[[0] * N]])
    return policy, np.asarray(solution.mean_field).ravel()


@pytest.mark.parametrize("horizon", [None, 3])
def test_the_linearisation_predicts_how_a_whole_solve_moves(horizon):
    shift = np.random.default_rng(1).normal(size=(N, WIDTH))
    policy, laws = whole_solve(0 * shift, horizon)
    model = build_model(shifted_game(0 * shift, horizon))
    graph = graph_of(model.game).successors
    mdp = model.mdp(laws / len(graph))
    paid = (policy * np.where(policy > 0, mdp.cost, 0)).sum(axis=1)
    entropy = TEMPERATURE * (policy * np.log(np.where(policy > 0, policy, 1))).sum(axis=1)
    values = mdp.chain(policy).backward_sum(paid + entropy, DISCOUNT).reshape(-1, N)

    derivatives = []
    for number, stage in enumerate(model.stages):
        rows = slice(N * number, N * (number + 1))
        next_values = DISCOUNT * of_successors(graph[number], values)
        masses = laws[rows, None] * policy[rows]
        derivatives.append(StageDerivative(stage, stage.mdp(laws[rows]), masses, next_values, 1.0))
    survival = 1.0 if horizon else 1 - 1e-8
    derivative, chain = PolicyDerivative(policy / TEMPERATURE), mdp.chain(policy)
    direct = np.vstack([shift if successors else 0 * shift for successors in graph])

    change = np.zeros(len(laws))
    for _ in range(60):
        nudged = (laws + 1e-6 * change).reshape(-1, 1, N)
        outputs = np.vstack(list(map(StageDerivative.differences, derivatives, nudged))) / 1e-6
        q, outflows = np.split(outputs, [N * WIDTH], axis=1)
        q = direct.ravel() + q.ravel()
        value_change = chain.backward_sum(derivative.mean(q), DISCOUNT * survival)
        q += DISCOUNT * survival * mdp.kernel.expect(value_change)
        policy_change = derivative.policy_and_values(q)[0].reshape(-1, WIDTH)
        arrivals = np.zeros(outflows.shape)
        for successors, outflow in zip(graph, outflows, strict=True):
            pass_on(successors, outflow - outflow.mean(), arrivals)
        inflow = mdp.pushed(laws[:, None] * policy_change) + arrivals.ravel()
        change = chain.forward_sum(survival * inflow, survival)

    up, down = whole_solve(1e-3 * shift, horizon), whole_solve(-1e-3 * shift, horizon)
    assert policy_change == pytest.approx((up[0] - down[0]) / 2e-3, abs=1e-4)
    assert change == pytest.approx((up[1] - down[1]) / 2e-3, abs=1e-4)
    assert np.abs(change).max() > 0.05
