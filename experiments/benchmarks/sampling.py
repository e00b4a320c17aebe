"""Benchmarks of the environments and the simulator."""

from functools import partial
from typing import Any

import gymnasium
import numpy as np

import agents
from experiments.benchmarks.measure import FASTER, LONGER, Row, duration, peak_mb, rate, timed
from mfg_env import FiniteGame, NPlayerEnv, make_game, simulate
from mfg_env.definition.game.base import rules_of
from mfg_env.players.population import Population, actors_of
from mfg_env.policies.reading import profile_of


def single(states: int, steps: int) -> list[Row]:
    """Time the steps of the single-player malware environment against Gymnasium's FrozenLake."""

    def run(env: Any) -> None:
        env.reset(seed=0)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    actions = np.random.default_rng(0).integers(2, size=steps).tolist()
    ours = timed(partial(run, gymnasium.make("mfg/Malware-v0", states=states)), 5)[0]
    peak = peak_mb()
    theirs = timed(partial(run, gymnasium.make("FrozenLake-v1")), 5)[0]
    against = f"FrozenLake-v1: {rate(steps, theirs)}"
    return [
        Row(
            f"gymnasium.make, {states} states",
            rate(steps, ours),
            against,
            theirs / ours,
            FASTER,
            peak,
        )
    ]


def vector(n: int, steps: int) -> list[Row]:
    """Time the steps of ``n`` vectorised malware environments against as many of CartPole."""

    def run(name: str) -> float:
        env: Any = gymnasium.make_vec(name, n, vectorization_mode="vector_entry_point")
        env.reset(seed=0)
        return timed(lambda: [env.step(actions[step % 8])[3].any() for step in range(steps)], 5)[0]

    actions = np.random.default_rng(0).integers(2, size=(8, n))
    ours = run("mfg/Malware-v0")
    peak = peak_mb()
    theirs = run("CartPole-v1")
    against = f"CartPole-v1: {rate(n * steps, theirs)}"
    return [
        Row(
            f"{n:,} vector environments",
            rate(n * steps, ours),
            against,
            theirs / ours,
            FASTER,
            peak,
        )
    ]


def players(n: int, steps: int) -> list[Row]:
    """Time ``NPlayerEnv.step`` with ``n`` players against only building the five dicts it returns.

    The baseline builds them from ready-made values, in the fastest plain way.
    """
    env = NPlayerEnv(make_game("malware"), n, max_cycles=None)
    env.reset(seed=0)
    names = env.possible_agents
    numbers = np.random.default_rng(0).integers(2, size=n).tolist()
    actions = dict(zip(names, numbers, strict=True))
    rewards = [float(x) for x in numbers]

    def dicts() -> tuple[Any, ...]:
        observations = dict(zip(names, numbers, strict=True))
        rewards_by_name = dict(zip(names, rewards, strict=True))
        return (
            observations,
            rewards_by_name,
            dict.fromkeys(names, False),
            dict.fromkeys(names, False),
            {a: {} for a in names},
        )

    ours = timed(lambda: [len(env.step(actions)) for _ in range(steps)], 7)[0] / steps
    peak = peak_mb()
    theirs = timed(lambda: [len(dicts()) for _ in range(steps)], 7)[0] / steps
    against = f"its five dicts: {duration(theirs)}"
    return [
        Row(f"NPlayerEnv.step, {n:,} players", duration(ours), against, ours / theirs, LONGER, peak)
    ]


def counts(n: int) -> list[Row]:
    """Time ``simulate`` with ``n`` players against 1,000, where it tracks only counts by state."""
    game = make_game("malware")
    run = partial(simulate, game, agents.solve(game).policy, seed=0)
    many = timed(partial(run, n), 5)[0]
    few = timed(partial(run, 1000), 5)[0]
    against = f"1,000 players: {duration(few)}"
    return [Row(f"simulate, {n:,} players", duration(many), against, many / few, LONGER, peak_mb())]


def one_by_one(n: int, steps: int) -> list[Row]:
    """Time the simulator that moves each of ``n`` players against plain numpy sampling."""
    game = make_game("malware")
    rng = np.random.default_rng(0)
    if not isinstance(game, FiniteGame):
        raise TypeError(f"Expected a finite game, got {game!r}.")
    policy = agents.solve(game).policy
    start = rng.integers(game.n_states, size=n)
    actors = actors_of(rules_of(game), profile_of(game, policy, n)[0], rng)
    population = Population(game, start, [0])
    table = np.asarray(policy)

    def plain() -> None:
        states = start
        for _ in range(steps):
            mu = np.bincount(states, minlength=game.n_states) / n
            actions = (rng.random((n, 1)) > table.cumsum(axis=1)[states]).sum(axis=1)
            game.cost(mu)[states, actions].mean()
            edges = game.transition(mu).cumsum(axis=2)[states, actions]
            states = (rng.random((n, 1)) > edges).sum(axis=1)

    ours = timed(lambda: [population.play(actors, rng) for _ in range(steps)], 3)[0]
    peak = peak_mb()
    theirs = timed(plain, 2)[0]
    against = f"plain numpy: {rate(n * steps, theirs)}"
    return [
        Row(
            f"{n:,} players one by one", rate(n * steps, ours), against, theirs / ours, FASTER, peak
        )
    ]
