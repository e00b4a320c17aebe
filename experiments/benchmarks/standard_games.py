"""Standard models from outside the catalogue, written with the public API as a user would."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete
from scipy import sparse, stats

from mfg_env import Averages, CommonNoise, ContinuousGame, FiniteGame, Measure
from mfg_env.basics.checks import Array


def rouwenhorst(count: int, persistence: float, deviation: float) -> tuple[Array, Array, Array]:
    """Rouwenhorst's levels of skill, which have the mean 1, their chain and its stationary law.

    ``persistence`` and ``deviation`` are those of the logarithm of skill.
    """
    stay = (1 + persistence) / 2
    chain = np.ones((1, 1))
    for _ in range(count - 1):
        same = np.pad(chain, (0, 1)) + np.pad(chain, (1, 0))
        moved = np.pad(chain, ((0, 1), (1, 0))) + np.pad(chain, ((1, 0), (0, 1)))
        chain = stay * same + (1 - stay) * moved
        chain /= chain.sum(axis=1, keepdims=True)
    law = stats.binom.pmf(np.arange(count), count - 1, 0.5)
    skills = np.exp(deviation * np.sqrt(count - 1) * np.linspace(-1, 1, count))
    return skills / (law @ skills), chain, law


def asset_nodes(count: int, most: float, pivot: float) -> dict[str, Array]:
    """A grid of assets from 0 to ``most``, evenly spaced in the logarithm of assets + ``pivot``."""
    return {"assets": (np.geomspace(pivot, most + pivot, count) - pivot).clip(0, most)}


def generations() -> ContinuousGame:
    """Sixty overlapping cohorts, who work for forty years and save up to 60 for their old age."""
    lifetime = 60
    skills, chain, skills_at_birth = rouwenhorst(3, 0.9, 0.4)
    ages = np.arange(lifetime)[:, None]
    earnings = np.where(ages < 40, np.exp(0.04 * ages - 0.0008 * ages**2) * skills, 0.5)
    ageing = np.roll(np.eye(lifetime), 1, axis=1)

    def cash(x: Any, capital: Array) -> Any:
        output = capital[0] ** 0.36
        rate = 0.36 * output / capital[0] - 0.08
        return (1 + rate) * x["assets"] + 0.64 * output * earnings[x["age"], x["skill"], None]

    def survives(x: Any) -> Any:
        return x["age"][:, None] < lifetime - 1

    def transition(x: Any, saved: Array, capital: Array) -> dict[str, Array]:
        skill = np.where(survives(x), chain[x["skill"]], skills_at_birth)
        return {"age": ageing[x["age"]], "skill": skill}

    return ContinuousGame(
        Dict(assets=Box(0.0, 60.0), age=Discrete(lifetime), skill=Discrete(len(skills))),
        Box(0.0, 60.0),
        cost=lambda x, saved, capital: 1 / (cash(x, capital) - saved)[:, 0],
        action_bounds=lambda x, capital: (0.0, cash(x, capital)),
        dynamics=lambda x, saved, capital, noise: {"assets": saved * survives(x)},
        transition=transition,
        interaction=Averages(lambda x, saved: x["assets"]),
        discount=0.97,
    )


def liquidation() -> ContinuousGame:
    """Traders sell their inventory over 100 steps, and their mean speed moves the price."""
    dt = 0.05
    quantiles = stats.norm.ppf(np.linspace(0.0005, 0.9995, 1000))

    def cost(inventory: Array, speed: Array, mean_speed: Array, t: int) -> Array:
        gain = 0.4 * mean_speed[0] * inventory
        return np.asarray(dt * (0.2 * speed**2 + 0.1 * inventory**2 - gain)[:, 0])

    return ContinuousGame(
        Box(-2.0, 15.0),
        Box(-30.0, 10.0),
        cost,
        dynamics=lambda inventory, speed, mean_speed, noise, t: inventory + dt * speed,
        terminal_cost=lambda inventory, mu: 2.5 * inventory[:, 0] ** 2,
        interaction=Averages(lambda inventory, speed: speed),
        initial=Measure(10 + quantiles / quantiles.std()),
        horizon=100,
        discount=1.0,
    )


def crowd(dimension: int) -> ContinuousGame:
    """A crowd crosses the unit cube in 50 steps, between reflecting walls, and shuns density."""
    dt = 0.02
    cells = 1000 if dimension == 1 else 60
    centres = (np.indices([cells] * dimension).reshape(dimension, -1).T + 0.5) / cells
    weights = stats.norm.pdf(centres, 0.3, 0.1).prod(axis=1)
    return ContinuousGame(
        Box(0.0, 1.0, (dimension,)),
        Box(-3.0, 3.0, (dimension,)),
        cost=lambda x, speed, mu, t: dt * (0.5 * (speed**2).sum(axis=1) + 0.1 * mu.density(x)),
        dynamics=lambda x, speed, mu, noise, t: x + dt * speed + 0.3 * np.sqrt(dt) * noise,
        noise=[stats.norm()] * dimension,
        reflecting=True,
        terminal_cost=lambda x, mu: ((x - 0.7) ** 2).sum(axis=1),
        initial=Measure(centres, weights / weights.sum()),
        horizon=50,
        discount=1.0,
    )


def epidemic() -> ContinuousGame:
    """The susceptible, infected and recovered choose their rate of contacts on 360 days."""
    without_contacts = np.array([[1.0, 0.0, 0.0], [0.0, 0.9, 0.1], [0.0, 0.0, 1.0]])
    infection = np.array([[-1.0, 1.0, 0.0], [0.0, 0.0, 0.0], [0.0, 0.0, 0.0]])
    return ContinuousGame(
        Discrete(3),
        Box(0.05, 0.2),
        cost=lambda x, contacts, mu, t: 0.2 / contacts[:, 0] - 1 + 30 * (x == 1),
        transition=lambda x, contacts, mu, t: without_contacts[x] + contacts * mu[1] * infection[x],
        initial=[0.99, 0.01, 0.0],
        horizon=360,
        discount=1.0,
    )


def room() -> FiniteGame:
    """A crowd crosses 30 × 30 cells in 50 steps, with five moves that slip, and shuns density."""
    side = 30
    steps = 50
    cells = np.indices((side, side)).reshape(2, -1).T
    moves = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
    reached = (cells[:, None] + moves).clip(0, side - 1) @ [side, 1]
    # One time in five, a random move takes the place of the chosen one.
    slips = sparse.block_diag([0.8 * np.eye(len(moves)) + 0.2 / len(moves)] * len(cells))
    kernel = slips @ sparse.eye_array(len(cells), format="csr")[reached.ravel()]
    effort = 0.5 * np.abs(moves).sum(axis=1)
    in_corner = (cells < side // 3).all(axis=1)
    return FiniteGame(
        len(cells),
        len(moves),
        lambda mu, t: (effort + 0.05 * len(cells) * mu[:, None]) / steps,
        sparse.csr_array(kernel),
        discount=1.0,
        horizon=steps,
        terminal_cost=4 * ((cells / side - 0.7) ** 2).sum(axis=1),
        initial=in_corner / in_corner.sum(),
        coordinates=cells,
    )


def weather(steps: int) -> FiniteGame:
    """A monotone game of 20 states and 3 actions, whose random tables depend on a binary shock.

    The tree has 2^(steps + 1) − 1 histories, and the crowding is strong enough that players mix.
    """
    rng = np.random.default_rng(0)
    costs = rng.random((2, 20, 3))
    kernels = rng.dirichlet(np.full(20, 0.3), (2, 20, 3))
    return FiniteGame(
        20,
        3,
        lambda mu, t, z: costs[z] + 5 * mu[:, None],
        lambda mu, t, z, z_next: kernels[z_next],
        1.0,
        horizon=steps,
        common_noise=CommonNoise(np.array([[0.9, 0.1], [0.3, 0.7]]), initial=[1, 0]),
    )
