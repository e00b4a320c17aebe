"""Benchmarks of games with a horizon: against MFGLib and OpenSpiel, and on random games."""

import time
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np

import agents
from experiments.benchmarks.hard_games import with_a_horizon
from experiments.benchmarks.measure import FASTER, LONGER, Row, duration, peak_mb, timed
from mfg_env import from_mfglib, from_openspiel
from mfg_env.basics.checks import Array
from mfg_env.peers.openspiel_games import NumberedGame

MFGLIB_GAMES = (
    "left_right",
    "beach_bar",
    "conservative_treasure_hunting",
    "rock_paper_scissors",
    "equilibrium_price",
    "random_linear",
    "susceptible_infected",
    "linear_quadratic",
    "crowd_motion",
    "building_evacuation",
)
#: The iterations of MFGLib's mirror descent.
_MFGLIB_STEPS = 300
#: The iterations of OpenSpiel's mirror descent.
_OPENSPIEL_STEPS = 100
#: Exploitabilities below this share of the uniform policy's are float32 rounding, and count as
#: equal.
_ROUNDING = 1e-6
#: A random game counts as solved if its exploitability is at most this.
_SOLVED = 1e-8
#: The seconds after which a random game is given up.
_TIME_LIMIT = 120
#: The random games that are solved within this many seconds are also counted separately.
_SOON = 30


def plain_exploitability(environment: Any, policy: Array) -> float:
    """The exploitability of a policy in an MFGLib environment, by plain numpy in float64.

    It uses the environment's rewards and kernels, and the scoring code of neither library. A
    forward pass computes the policy's flow, and a backward pass the optimal value and the policy's.
    """
    import torch

    law = environment.mu0.numpy().astype(float).ravel()
    tables = []
    start = law
    policy = policy.astype(float).reshape(environment.T + 1, len(law), -1)
    policy = policy / policy.sum(axis=2, keepdims=True)
    for t, rows in enumerate(policy):
        state_action_law = law[:, None] * rows
        tensor = torch.tensor(state_action_law, dtype=torch.float32).reshape(
            environment.S + environment.A
        )
        kernel = environment.prob(t, tensor).numpy().reshape(len(law), -1)
        tables.append((environment.reward(t, tensor).numpy().reshape(rows.shape), kernel, rows))
        law = kernel @ state_action_law.ravel()
    optimal_value = np.zeros(len(law))
    policy_value = np.zeros(len(law))
    for reward, kernel, rows in reversed(tables):
        optimal_value = (reward + (optimal_value @ kernel).reshape(rows.shape)).max(axis=1)
        policy_value = (rows * (reward + (policy_value @ kernel).reshape(rows.shape))).sum(axis=1)
    return float(start @ (optimal_value - policy_value))


class _Stopwatch:
    """Adds up the time in the functions that it wraps."""

    seconds = 0.0

    def around(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapped(*arguments: Any) -> Any:
            began = time.perf_counter()
            try:
                return function(*arguments)
            finally:
                self.seconds += time.perf_counter() - began

        return wrapped


def mfglib(name: str, steps: int = _MFGLIB_STEPS) -> list[Row]:
    """Compare the default solver with MFGLib's online mirror descent on one of MFGLib's games.

    Exploitabilities are given as shares of the uniform policy's. The ratio compares the times that
    the two sides take to reach the least exploitability that mirror descent attains.
    """
    from mfglib.alg import OnlineMirrorDescent
    from mfglib.env import Environment

    environment = getattr(Environment, name)()
    watched = getattr(Environment, name)()
    watch = _Stopwatch()
    watched.reward = watch.around(watched.reward)
    watched.prob = watch.around(watched.prob)
    agents.solve(with_a_horizon(0, steps=2))  # Loads what a first solve imports.
    stamps = [time.perf_counter()]
    solution = agents.solve(
        from_mfglib(watched), strict=False, progress=lambda *_: stamps.append(time.perf_counter())
    )
    ours = time.perf_counter() - stamps[0]
    peak = peak_mb()
    policy = np.asarray(solution.policy)
    uniform = plain_exploitability(environment, np.ones(policy.shape))
    share = max(plain_exploitability(environment, policy), 0) / uniform

    policies, _, times = OnlineMirrorDescent().solve(
        environment, max_iter=steps, atol=None, rtol=None
    )
    their_errors = [plain_exploitability(environment, iterate.numpy()) for iterate in policies]
    shares = np.array(their_errors) / uniform
    best = int(shares.clip(_ROUNDING).argmin())
    result = f"{share:.0e} in {duration(ours)}, {watch.seconds / ours:.0%} in callbacks"
    against = f"{max(shares[best], 0):.0e} at step {best}, after {duration(times[best])}"
    goal = max(shares[best], _ROUNDING) * uniform
    reached = [stamps[step.iteration] for step in solution.history if step.exploitability <= goal]
    as_good = min(reached, default=stamps[0] + ours) - stamps[0]
    result += f"; as good after {duration(as_good)}"
    return [Row(name, result, against, times[best] / as_good, FASTER, peak)]


def openspiel_policy(game: Any, table: Array) -> Any:
    """Convert a policy table (T, S, A) of ``from_openspiel(game)`` to an OpenSpiel policy."""
    from open_spiel.python.policy import Policy

    tree = NumberedGame(game)
    uniform = np.full(tree.n_states, 1 / tree.n_states)
    rows = {
        node.observation_string(0): table[t, state]
        for t in range(len(table))
        for state, node, _ in tree.decisions(uniform, t)
    }

    def probabilities(node: Any, player: Any = None) -> dict[int, float]:
        return {action: rows[node.observation_string(0)][action] for action in node.legal_actions()}

    policy = Policy(game, [0])
    policy.action_probabilities = probabilities
    return policy


def openspiel(name: str) -> list[Row]:
    """Time the default solver against OpenSpiel's mirror descent, scoring both by its NashConv."""
    import pyspiel
    from open_spiel.python.mfg.algorithms.mirror_descent import MirrorDescent
    from open_spiel.python.mfg.algorithms.nash_conv import NashConv

    game = pyspiel.load_game(name)
    agents.solve(with_a_horizon(0, steps=2))  # Loads what a first solve imports.
    ours, solution = timed(lambda: agents.solve(from_openspiel(game)))
    peak = peak_mb()
    error = NashConv(game, openspiel_policy(game, np.asarray(solution.policy))).nash_conv()
    descent = MirrorDescent(game)
    theirs = timed(lambda: [descent.iteration() for _ in range(_OPENSPIEL_STEPS)])[0]
    against = f"{NashConv(game, descent.get_policy()).nash_conv():.2g} in {duration(theirs)}"
    return [
        Row(name, f"{abs(error):.0e} in {duration(ours)}", against, theirs / ours, FASTER, peak)
    ]


def _solved(seed: int, steps: int | None = None) -> tuple[bool, float]:
    """Whether the random game of this seed is solved in time, and the seconds that were spent."""
    solution = agents.solve(with_a_horizon(seed, steps), strict=False, time_limit=_TIME_LIMIT)
    return solution.exploitability <= _SOLVED, solution.seconds


def random_games(count: int) -> list[Row]:
    """Count the random finite-horizon games that are solved, with a row for each coupling."""
    outcomes = [_solved(seed) for seed in range(count)]
    rows = []
    kinds = "congestion", "costs linear in μ", "kernel too", "state-action law"
    for index, kind in enumerate(kinds):
        solved, times = zip(*outcomes[index :: len(kinds)], strict=True)
        result = f"{sum(solved)} of {len(solved)}, median {duration(median(times))}"
        soon = f"{np.sum(np.array(times) <= _SOON, where=solved)} within {_SOON} s"
        rows.append(Row(f"random, {kind}", result, soon, None, "", peak_mb()))
    return rows


def longer(seed: int, steps: int) -> list[Row]:
    """Time one random game with a horizon of ``steps``, and with ten times as many."""
    _solved(seed, 2)  # Loads what a first solve imports.
    short = _solved(seed, steps)[1]
    solved, long = _solved(seed, 10 * steps)
    result = f"{10 * steps} steps: {duration(long)}{'' if solved else ', NOT solved'}"
    against = f"{steps} steps: {duration(short)}"
    return [
        Row(
            f"random game {seed}",
            result,
            against,
            long / short if solved else None,
            LONGER,
            peak_mb(),
        )
    ]
