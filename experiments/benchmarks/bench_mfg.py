"""The default solver against Bench-MFG's default mirror descent, on Bench-MFG's own games."""

import contextlib
import io
from typing import Any

import numpy as np

import agents
from experiments.benchmarks.measure import FASTER, Row, duration, peak_mb, timed
from mfg_env import FiniteGame
from mfg_env.checks import Array, missing_extra

GAMES = (
    *("contraction_game", "lasry_lions_chain", "multiple_equilibria", "no_interaction_game"),
    *("rock_paper_scissors", "four_rooms_obstacles", "sis_epidemic", "kinetic_congestion"),
    "mf_garnet",
)


def compare(name: str) -> list[Row]:
    """Each side's first run, with whatever JAX compiles for it, and then a second without."""
    try:
        import benchmfg
        import jax
        from benchmfg.utility.create_solver import get_env_spec
    except ImportError as error:
        raise missing_extra("The bench_mfg benchmark", "bench") from error

    config = benchmfg.load_config([f"environment={name}", "algorithm=omd"])
    env, start = benchmfg.make_environment(config)
    jax.jit(lambda x: x + 1)(0.0)  # Starts JAX itself, which neither side should pay for.
    with jax.enable_x64(True):
        tables = _Tables(get_env_spec(env, config.environment.name), env)
        ours, solution = timed(tables.solve)
        ours_again, peak = timed(tables.solve)[0], peak_mb()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        solver = benchmfg.make_solver(config, environment=env, initial_policy=start)
        theirs, (policy, mean_field, _) = timed(solver.eval)
        theirs_again = timed(solver.eval)[0]
    mine = _score(env, np.asarray(solution.policy), np.asarray(solution.mean_field))
    other = _score(env, np.array(policy, dtype=float), np.array(mean_field, dtype=float))
    return [
        Row(
            f"{name}, {env.N_states} states",
            f"errors {mine}; {duration(ours)}, again {duration(ours_again)}",
            f"errors {other}; {duration(theirs)}, again {duration(theirs_again)}",
            theirs / ours,
            FASTER,
            peak,
        )
    ]


class _Tables:
    """A Bench-MFG game as a FiniteGame: its JAX functions, mapped over states and actions."""

    def __init__(self, spec: Any, env: Any) -> None:
        import jax

        self._env, self._shape = env, (env.N_states, env.N_actions, env.N_noises)
        pairs, triples = (
            np.indices(self._shape[:2]).reshape(2, -1),
            np.indices(self._shape).reshape(3, -1),
        )

        def both(mu: Any) -> Any:
            rewards = jax.vmap(lambda x, a: spec.reward(mu, x, a, env))(*pairs)
            return rewards, jax.vmap(lambda x, a, n: spec.transition(mu, x, a, n, env))(*triples)

        self._both, self._last = jax.jit(both), None
        self._rows = env.N_states * (triples[0] * env.N_actions + triples[1])
        self._chances = np.tile(env.noise_prob, env.N_states * env.N_actions)

    def _at(self, mu: Array) -> Any:
        if self._last is None or not np.array_equal(mu, self._last[0]):
            self._last = (mu, *(np.asarray(part) for part in self._both(mu)))  # type: ignore[assignment]
        return self._last

    def _transition(self, mu: Array) -> Array:
        n, width, _ = self._shape
        return np.bincount(self._rows + self._at(mu)[2], self._chances, n * width * n).reshape(
            n, width, n
        )

    def solve(self) -> agents.Solution:
        n, width, _ = self._shape

        def cost(mu: Array) -> Array:
            return np.asarray(-self._at(mu)[1].reshape(n, width))

        game = FiniteGame(n, width, cost, self._transition, self._env.gamma)
        return agents.solve(game, strict=False)


def _score(env: Any, policy: Array, mu: Array) -> str:
    """Exploitability and stationarity error, from Bench-MFG's Python model and numpy alone."""
    n, width = env.N_states, env.N_actions
    policy, mu = policy.reshape(n, width), mu / mu.sum()
    policy = policy / policy.sum(axis=1, keepdims=True)
    reward, kernel = np.zeros((n, width)), np.zeros((n, width, n))
    for x, a in np.ndindex(n, width):
        reward[x, a] = env.reward(mean_field=mu, state=x, action=a)
        for noise, chance in enumerate(env.noise_prob):
            kernel[x, a, env.transition(mean_field=mu, state=x, action=a, noise=noise)] += chance
    chain, best = np.einsum("xa,xay->xy", policy, kernel), np.zeros(n)
    value = np.linalg.solve(np.eye(n) - env.gamma * chain, (policy * reward).sum(axis=1))
    for _ in range(int(40 / (1 - env.gamma))):
        best = (reward + env.gamma * kernel @ best).max(axis=1)
    return f"{abs(mu @ (best - value)):.0e} and {np.abs(mu @ chain - mu).sum():.0e}"
