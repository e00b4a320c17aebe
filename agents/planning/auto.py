"""The default solver: the cheapest route that fits the game first, and sturdier ones after it.

Nothing here decides that it has succeeded. It proposes pairs until the loop's own check passes.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from agents.mdp import policy_mean
from agents.models.base import Model, pure_choice
from agents.planning import scalar
from agents.planning.best_response import fictitious_play
from agents.planning.coupling import Coupling
from agents.planning.homotopy import Homotopy, Point
from agents.planning.path import finish, follow
from agents.planning.problem import Problem
from agents.record import Iterate
from mfg_env.checks import Array
from mfg_env.policies import Choice

#: With more state-action pairs than this, probing for a scalar coupling is worth its cost.
_MANY_PAIRS = 1500


def finite_auto(problem: Problem) -> Iterator[Iterate]:
    """Solve a model with finitely many actions."""
    model, start = problem.model, problem.interior
    if problem.warm and problem.choice is not None:
        yield Iterate(problem.choice, problem.mu, check=True)
    elif problem.warm:
        yield Iterate(pure_choice(model.optimum(problem.mu)), problem.mu, check=True)
    if problem.warm:
        yield from polished(model, Coupling(model), problem.mu, problem.choice)
    large = model.n_states * model.n_actions > _MANY_PAIRS
    if large and (statistic := scalar.detect(model, start)):
        yield from scalar.search(model, start, statistic)

    coupling = Coupling(model)
    for attempt in range(6):
        yield from along_path(homotopy(model, start, attempt), coupling, careful=attempt % 2 == 1)
        if attempt == 1:
            problem.record.note("Path following stalled at first; the game may jump in μ.")
            for n, iterate in enumerate(
                islice(fictitious_play(replace(problem, mu=start)), 300), 1
            ):
                yield iterate
                if n in (10, 30, 100, 300):
                    yield from polished(model, coupling, iterate.mu, iterate.choice)


def homotopy(model: Model, start: Array, attempt: int, temperature: float = 0.0) -> Homotopy:
    """The first attempt keeps the game's symmetries. The others break them, to avoid forks."""
    if attempt == 0:
        return Homotopy(model, start, 1 / model.n_actions, temperature)
    rng = np.random.default_rng(attempt)
    restart = start * (0.2 + rng.random(model.n_states))
    prior = (0.2 + 1.6 * rng.random((model.n_states, model.n_actions))) / model.n_actions
    return Homotopy(model, restart / restart.sum(), prior, temperature)


def along_path(homotopy: Homotopy, coupling: Coupling, careful: bool) -> Iterator[Iterate]:
    """Points of the curve, and ever so often the equilibrium that it seems to be heading for."""
    threshold = 1e-3 if coupling.complete else 1e-6
    for point in islice(follow(homotopy, coupling, careful), 600 if careful else 300):
        yield Iterate(Choice(point.table()), point.mu, check=False)
        if point.t < threshold:
            threshold = point.t / 30
            if (end := finish(point, coupling)) is None:
                yield Iterate(Choice(point.table()), point.mu, check=point.t < 1e-8)
            elif homotopy.temperature:
                yield Iterate(Choice(end.table()), end.mu, check=True)
            else:
                yield from tidied(homotopy.model, end.table(), end.mu)


def polished(
    model: Model, coupling: Coupling, mu: Array, choice: Choice | None
) -> Iterator[Iterate]:
    """The equilibrium that Newton's method reaches from a pair, if it reaches one."""
    mu = (mu + 1e-14) / (1 + 1e-14 * len(mu))
    family = Homotopy(model, mu, 1.0)
    optimum = family.mdp(mu).solve()
    regrets = (optimum.relative_q - optimum.least[:, None]).clip(0, 1e30)
    near = regrets < 1e-4
    table = near / near.sum(axis=1, keepdims=True) if choice is None else choice.weights
    gain, bias = optimum.values
    start = Point(family, table - regrets, bias, gain, mu, 0.0)
    if (end := finish(start, coupling)) is not None:
        yield from tidied(model, end.table(), end.mu)


def tidied(model: Model, table: Array, mu: Array) -> Iterator[Iterate]:
    """A near-exact equilibrium without its rounding: exact zeros, and optimal play off its support."""
    mdp, pure = model.mdp(mu), model.mdp(mu).table(table.argmax(axis=1))
    table = np.where(table > 1e-12, table, 0)
    table /= table.sum(axis=1, keepdims=True)
    for rows in (pure, table):
        law = mdp.chain(rows).limit(mu)
        if np.abs(law - mu).sum() < 1e-9 and _is_defined(model, law):
            yield _optimal_off_support(model, rows, law)
    yield _optimal_off_support(model, table, mu)


def _is_defined(model: Model, mu: Array) -> bool:
    """Whether the game has a value at μ; with costs like log μ(x) it has none at exact zeros."""
    try:
        model.mdp(mu)
    except ValueError:
        if mu.min() > 0:
            raise
        return False
    return True


def _optimal_off_support(model: Model, table: Array, mu: Array) -> Iterate:
    optimum = model.optimum(mu, Choice(table))
    lost = policy_mean(table, optimum.relative_q) - optimum.least
    idle = (mu < 1e-30) | ((mu < 1e-12) & (np.abs(lost) > 1e-12 * model.scale))
    return Iterate(Choice(np.where(idle[:, None], optimum.table, table)), mu, check=True)
