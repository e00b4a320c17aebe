"""Benchmarks of ``learn``. Exploitability is relative to that of the uniform policy."""

from contextlib import suppress
from functools import partial
from statistics import median
from typing import Any

import gymnasium
import numpy as np

import agents
from agents.evaluation.score import score
from agents.models import build_model
from agents.results.solution import table_strategy_of
from experiments.benchmarks.measure import FASTER, Row, duration, peak_mb, rate, timed
from experiments.benchmarks.solvers import random_games
from mfg_env import Game, make_game
from mfg_env.definition.game.base import rules_of
from mfg_env.definition.spaces.action_distributions import distribution_of
from mfg_env.definition.spaces.transport import total_variation

#: The unit of a ratio that is a percentage of the baseline.
_SHARE = "% of it"
#: The catalogue games that the learners' defaults were tuned on.
TUNED = (
    "malware",
    "malware_binary",
    "sis",
    "left_right",
    "beach_bar",
    "four_rooms",
    "chase",
    "closing_bar",
    "linear_quadratic",
    "malware_continuous",
    "contractive",
    "quality_ladder",
)
#: The other catalogue games with up to 1,000 states or grid nodes at each step.
HELD_OUT = (
    "consumer_choice",
    "random",
    "rock_paper_scissors",
    "cournot",
    "braess",
    "aiyagari",
    "epidemic",
    "crowd",
    "tracking",
    "huggett",
    "ring",
    "systemic_risk",
)
#: Players cannot learn a price, so it is held at the one that clears the market.
_FIXED = {"huggett": {"price": 1.012784}}
#: The seconds that ``solve`` gets to reach an equilibrium from a learned policy and mean field.
_POLISHING = 5


def _uniform_exploitability(game: Game, solution: agents.Solution) -> float:
    """The exploitability of the uniform policy, which is the baseline for a learned one.

    It is the larger of the values at the learned μ and at the mean field that the uniform policy
    induces. At a mixed equilibrium all actions may tie, so that the first alone would be 0.
    """
    model = build_model(game, table_strategy_of(solution).nodes if solution.grid else None)
    mu = model.on_nodes(solution.mean_field)
    mdp = model.mdp(model.field(mu, None))
    allowed = np.isfinite(mdp.cost)
    uniform = distribution_of(allowed / allowed.sum(axis=1, keepdims=True), mdp.action_set)
    baseline = score(model, *model.scored_pair(uniform, mu)).exploitability
    # The uniform policy's population may never settle, or settle where its actions are forbidden.
    with suppress(ValueError):
        baseline = max(baseline, agents.exploitability(game, model.strategy(uniform).policy))
    return baseline


def _distance(game: Game, solution: agents.Solution, equilibrium: agents.Solution) -> float:
    """The distance between two solutions' mean fields; with a horizon, the largest at any step.

    If states have coordinates it is W1, divided by the diagonal of their bounding box. Otherwise it
    is the total variation.
    """
    first = solution.mean_field
    second = equilibrium.mean_field
    if rules_of(game).states.located:
        return game.distance(first, second) / float(np.linalg.norm(np.ptp(first.points, axis=0)))
    return max(map(total_variation, np.atleast_2d(first.weights), np.atleast_2d(second.weights)))


def _relative_exploitability(game: Game, solution: agents.Solution) -> float:
    """A solution's exploitability as a percentage of the uniform policy's."""
    return 100 * solution.exploitability / _uniform_exploitability(game, solution)


def accuracy(
    method: str | None, name: str, discount: float | None, seeds: int, steps: int | None
) -> list[Row]:
    """Learn a catalogue game with several seeds, and give the medians of the results.

    These are the exploitability, the time, and the distance to the nearest equilibrium that is
    found. A ``method``, ``discount`` or ``steps`` of None means the default.
    """
    given = {} if discount is None else {"discount": discount}
    game = make_game(name, **given | _FIXED.get(name, {}))
    runs = [agents.learn(game, method=method, seed=seed, steps=steps) for seed in range(seeds)]
    work = f"{runs[0].method}, {name}, discount {game.discount:.2g}"
    peak = peak_mb()
    equilibria = [agents.solve(game)]
    if runs[0].grid is None:
        for run in runs:
            polished = agents.solve(game, initial=run, strict=False, time_limit=_POLISHING)
            if polished.converged:
                equilibria.append(polished)
    distance = median(min(_distance(game, run, known) for known in equilibria) for run in runs)
    result = f"distance {distance:.2g}, {duration(median(run.seconds for run in runs))}"
    baseline = _uniform_exploitability(game, runs[0])
    share = 100 * median(run.exploitability for run in runs) / baseline
    return [Row(work, result, f"uniform: {baseline:.2g}", share, _SHARE, peak)]


def without_grid(method: str, dimension: int) -> list[Row]:
    """Learn ``tracking`` with particles, and compare its cost and mean with the closed form.

    The game is linear-quadratic if its bounds are ignored, so a Riccati equation gives its
    equilibrium.
    """
    from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov

    game = make_game("tracking", dimension=dimension)
    eye = np.eye(dimension)
    solution = agents.learn(game, method=method)
    peak = peak_mb()
    discount = game.discount
    drift = 0.8 * eye + 0.2 * np.eye(dimension, k=1)
    goal = np.pad([0.5, -0.25, 0.25], (0, dimension - 3))
    riccati = solve_discrete_are(discount**0.5 * drift, discount**0.5 * eye, eye, eye)
    inverse = np.linalg.inv(eye + discount * riccati)
    closed_loop = inverse @ drift
    pull = discount * inverse @ np.linalg.inv(eye - discount * closed_loop.T)
    mean = np.linalg.solve(eye - closed_loop - pull / 2, pull @ goal)
    covariance = solve_discrete_lyapunov(closed_loop, 0.04 * eye)
    gain = drift - closed_loop
    # The cost of a step is that of the mean state and action, plus that of their variances.
    squares = np.sum((mean / 2 - goal) ** 2) + np.sum((mean - drift @ mean) ** 2)
    cost = (squares + np.trace(covariance + gain @ covariance @ gain.T)) / (1 - discount)
    miss = np.abs(solution.mean_field.mean() - mean).max()
    result = (
        f"cost {solution.cost:.3g}, exploitability at least {solution.exploitability:.2g}, "
        f"mean off by {miss:.2g}, {duration(solution.seconds)}"
    )
    work = f"{method}, tracking, {dimension} dimensions"
    return [Row(work, result, f"Riccati: {cost:.4g}", 100 * solution.cost / cost, _SHARE, peak)]


def on_random_games(count: int, discount: float) -> list[Row]:
    """Learn random games, and count those within 5% of the uniform policy's exploitability."""
    shares = [
        _relative_exploitability(game, agents.learn(game))
        for game in random_games(count, 20, discount)
    ]
    result = f"within 5% on {sum(share <= 5 for share in shares)} of {count}"
    work = f"q_learning, random, discount {discount:g}"
    return [Row(work, result, "uniform", median(shares), _SHARE, peak_mb())]


def throughput(steps: int) -> list[Row]:
    """Time the default learner against a plain ε-greedy Q-learning loop over Gymnasium."""
    game = make_game("malware")
    loop_steps = steps // 100
    ours = timed(partial(agents.learn, game, steps=steps), 3)[0]
    peak = peak_mb()

    def plain() -> None:
        env: Any = gymnasium.make("mfg/Malware-v0")
        q = np.zeros((10, 2))
        rng = np.random.default_rng(0)
        state, _ = env.reset(seed=0)
        for _ in range(loop_steps):
            action = rng.integers(2) if rng.random() < 0.1 else q[state].argmax()
            next_state, reward, _, truncated, _ = env.step(action)
            q[state, action] += 0.1 * (
                reward + game.discount * q[next_state].max() - q[state, action]
            )
            state = env.reset()[0] if truncated else next_state

    theirs = timed(plain, 3)[0]
    against = f"a Python loop: {rate(loop_steps, theirs)}"
    ratio = theirs / loop_steps * steps / ours
    return [
        Row(f"q_learning, {steps:,} transitions", rate(steps, ours), against, ratio, FASTER, peak)
    ]
