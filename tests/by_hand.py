"""Players of a tiny game, followed in plain numpy or through an environment."""

from typing import NamedTuple

import gymnasium
import numpy as np

from tiny_games import NOISE

#: Enough players for a standard error of about 0.002 in a cost.
PLAYERS = 20_000
#: A stationary game is followed for this many steps. The first half is its way to the long run.
STEPS = 24


def steps_of(case):
    return case.horizon or STEPS


def total(case, costs):
    """A player's cost, from that of each step along the first axis."""
    costs = np.asarray(costs)
    if case.time == "average":
        return costs[STEPS // 2 :].mean(axis=0)
    return case.discount ** np.arange(len(costs)) @ costs


def state_in(case, observation):
    """The game's own state in an observation, which with a horizon shows the step too."""
    is_wrapped = case.horizon and case.states != "named"
    return observation["state"] if is_wrapped else observation


def sampled(case, answer, rng):
    """Actions, from the probabilities or the Box actions that a policy returned."""
    if not case.has_discrete_actions:
        return answer
    return (answer.cumsum(axis=1) < rng.random((len(answer), 1))).sum(axis=1)


def crowd_signal(case, u, v, t):
    """The signal that players with these levels and efforts make."""
    if case.interaction == "law":
        return u.mean()
    if case.interaction == "state_action_law":
        return (u + v).mean() / 2
    return case.signal(case.features(u, v, t).mean(axis=0))


def final_crowd_signal(case, u):
    is_averaged = case.interaction == "state_averages"
    return crowd_signal(case, u, None, case.horizon) if is_averaged else u.mean()


def frozen_signal(case, solution, t):
    """The signal at a solution's mean field. At the end it is that of the terminal cost."""
    law = solution.mean_field.at(t)
    if t == case.horizon and case.interaction == "state_averages":
        return case.signal(case.features(np.array([case.mean_level(law)]), None, t)[0])
    if t == case.horizon or case.interaction == "law":
        return case.mean_level(law)
    return case.signal(solution.aggregate[t] if case.horizon else solution.aggregate)


class Crowd(NamedTuple):
    """The mean level before each step and after the last, and the mean cost of each step."""

    levels: np.ndarray
    costs: np.ndarray


def follow_crowd(case, policy, solution=None):
    """Many players from the initial law. Prices are those of ``solution``."""
    rng = np.random.default_rng(1)
    start = case.game.initial
    atoms = rng.choice(len(start), PLAYERS, p=start.weights)
    x = atoms if case.states == "discrete" else start.points[atoms]
    if case.states == "named":
        x = {"place": x[:, :1], "mood": x[:, 1].astype(int)}
    levels, costs = [], []
    for t in range(steps_of(case)):
        u = case.level(x)
        v = case.effort(sampled(case, policy(x, t), rng))
        has_prices = case.interaction == "prices"
        m = frozen_signal(case, solution, t) if has_prices else crowd_signal(case, u, v, t)
        levels.append(u.mean())
        costs.append(case.running_cost(u, v, m, t).mean())
        x = moved(case, case.drift(u, v, m, t), rng)
    u = case.level(x)
    if case.horizon:
        costs[-1] += case.discount * case.final_cost(u, final_crowd_signal(case, u)).mean()
    return Crowd(np.array([*levels, u.mean()]), np.array(costs))


def moved(case, drift, rng):
    if case.states == "discrete":
        return rng.binomial(case.n_states - 1, drift)
    place = (drift + rng.uniform(-NOISE, NOISE, len(drift)))[:, None]
    return place if case.states == "box" else {"place": place, "mood": rng.binomial(1, drift)}


def cost_in_environment(case, mean_field, act):
    """Minus the mean return of many copies of the environment. ``act`` gets observations and t."""
    env = gymnasium.make_vec("mfg/MeanField-v0", PLAYERS, game=case.game, mean_field=mean_field)
    observations, _ = env.reset(seed=0)
    costs = []
    for t in range(steps_of(case)):
        observations, rewards, *_ = env.step(act(observations, t))
        costs.append(-rewards.mean())
    return total(case, costs)
