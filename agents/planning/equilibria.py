"""The search for several equilibria from many starts."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, cycle, islice

import numpy as np

from agents.evaluation.errors import best_response, induced_mean_field
from agents.models import build_model
from agents.models.base import Model
from agents.models.class_masses import ClassMasses, class_masses_of
from agents.numerics.deadline import (
    OutOfTime,
    as_time_limit,
    check_time,
    deadline_after,
    until,
)
from agents.planning.diagnostics import Attempt, diagnosed
from agents.planning.rotations import are_rotations, symmetric_axes
from agents.planning.solve import attempted, checked_settings, reraise_interrupt, solve
from agents.results.record import INTERRUPTED, OUT_OF_TIME, Record
from agents.results.solution import Solution, table_strategy_of
from mfg_env.basics.checks import Array, Progress, checked_seed, whole_number
from mfg_env.basics.warning import warn_user
from mfg_env.definition.game.base import Game
from mfg_env.definition.spaces.bounds import NoAction
from mfg_env.definition.spaces.grids import GridSize
from mfg_env.definition.spaces.measures import Measure, aggregate_of, with_aggregate
from mfg_env.definition.spaces.transport import total_variation
from mfg_env.policies.base.policy import Policy

#: Mean fields nearer than this in total variation count as one.
_SAME = 1e-4
#: Their aggregates must also be this near, relative to their size if that is above 1.
_SAME_AGGREGATE = 1e-3
#: The most iterations for each start but the first. More are better spent on the next start.
_STEPS_A_START = 500
#: The share of the uniform law that is mixed into a start at which a cost like log μ is undefined.
_UNIFORM_SHARE = 0.01
_ROTATIONS = "The game is the same under rotations, so those of this equilibrium are not listed."


def find_equilibria(
    game: Game,
    *,
    starts: int = 24,
    seed: int | None = 0,
    grid: GridSize = None,
    time_limit: float | None = None,
    progress: Progress | None = None,
) -> list[Solution]:
    """The equilibria with distinct mean fields that ``starts`` solves find, the default one first.

    No search can promise to find them all. If the game is the same all around a periodic
    coordinate, the rotations of an equilibrium count as one.

    Args:
        game: A ``FiniteGame`` or a ``ContinuousGame``.
        starts: How many solves to run.
        seed: The seed of the random starts.
        grid: For continuous states, as in ``solve``.
        time_limit: Seconds after which the equilibria found so far are returned, with a warning.
        progress: Called with the starts done and ``starts``.

    >>> from mfg_env import make_game
    >>> [float(found.mean_field[1].round(4)) for found in find_equilibria(make_game("sis"))]
    [0.5075, 0.0]
    """
    starts = whole_number("starts", starts)
    rng = np.random.default_rng(checked_seed(seed))
    equilibria: list[Solution] = []
    done = 0
    try:
        with until(deadline_after(time_limit)):
            first = _solved(game, grid)
            model = build_model(game, table_strategy_of(first).nodes)
            axes = symmetric_axes(model)
            if first.converged:
                equilibria.append(first)
            attempts = chain([None], _attempts(model, first, rng))  # The first start is done.
            for done, attempt in enumerate(islice(attempts, starts), 1):
                if attempt is not None and attempt.solution.converged:
                    _add_if_new(attempt, equilibria, axes)
                if progress:
                    progress(done, starts)
    except OutOfTime:
        warn_user(
            f"The time limit ended the search after {done} of {starts} starts, which found "
            f"{len(equilibria)}. Raise time_limit to try the rest."
        )
    return equilibria


def _add_if_new(attempt: Attempt, equilibria: list[Solution], axes: list[int]) -> None:
    """Append a converged attempt's solution, with its diagnostics, unless it is listed already.

    A rotation along ``axes`` of a listed equilibrium only leaves a note on that one.
    """
    found = attempt.solution
    for index, known in enumerate(equilibria):
        if _are_same(found.mean_field, known.mean_field):
            return
        if axes and are_rotations(attempt.model, axes, found, known):
            if _ROTATIONS not in known.notes:
                equilibria[index] = replace(known, notes=(_ROTATIONS, *known.notes))
            return
    attempt = diagnosed(attempt)
    attempt.record.warn()
    equilibria.append(attempt.solution)


def _attempts(model: Model, first: Solution, rng: np.random.Generator) -> Iterator[Attempt | None]:
    """Yield a solve from each random start for ever; None where none can begin.

    Every other one follows damped best responses to a stable equilibrium. The rest go straight to a
    nearby one, which may be unstable. ``first`` is the default solve.
    """
    game = model.game
    grid = model.nodes
    class_masses = class_masses_of(model, model.initial())
    laws = _random_laws(model, class_masses, rng)
    market = model.rules.coupling.market
    sees_actions = model.rules.coupling.has_actions

    def next_start() -> Measure | Solution:
        if game.horizon is not None:  # The initial law is given, so only the policy can vary.
            policy = _any_policy(model, rng)
            flow = first.mean_field if market else induced_mean_field(game, policy)
            return replace(first, mean_field=flow, policy=policy)
        law = model.measure(next(laws))
        if market:
            prices = with_aggregate(law, rng.uniform(market.low, market.high))
            return replace(first, mean_field=prices, policy=best_response(game, prices, grid=grid))
        if sees_actions:  # A law alone would always start from the same actions.
            return replace(first, mean_field=law, policy=_any_policy(model, rng))
        return law

    for follows_responses in cycle((True, False)):
        check_time()
        limits = {"max_iter": _STEPS_A_START, "time_limit": as_time_limit()}
        record = Record("auto", checked_settings(game, "auto", limits))
        try:
            attempt = attempted(model, record, next_start(), follows_responses)
        except NoAction:  # No equilibrium lies at such a start.
            yield None
        else:
            _require_finished(attempt.solution)
            yield attempt


def _require_finished(solution: Solution) -> None:
    """End the whole search if Ctrl-C or the time limit has ended one of its solves."""
    reraise_interrupt(solution)
    if OUT_OF_TIME in solution.notes and not solution.converged:
        raise OutOfTime


def _solved(game: Game, grid: GridSize) -> Solution:
    """The default solve, within the time that is left."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", INTERRUPTED)  # No result is kept here.
        solution = solve(game, strict=False, time_limit=as_time_limit(), grid=grid)
    _require_finished(solution)
    return solution


def index_or_append(equilibrium: Solution, found: list[Solution]) -> int:
    """The index in ``found`` of the solution with this mean field. A new one is appended first."""
    for index, known in enumerate(found):
        if _are_same(equilibrium.mean_field, known.mean_field):
            return index
    found.append(equilibrium)
    return len(found) - 1


def _are_same(first: Measure, second: Measure) -> bool:
    """Whether two mean fields count as one, with the aggregates that they may carry."""
    if first.weights.shape != second.weights.shape:
        return False
    if total_variation(first.weights, second.weights) > _SAME:
        return False
    first_aggregate = aggregate_of(first)
    second_aggregate = aggregate_of(second)
    if first_aggregate is None or second_aggregate is None:
        return True
    difference = np.abs(first_aggregate - second_aggregate).max()
    size = max(np.abs(first_aggregate).max(), 1.0)
    return bool(difference <= _SAME_AGGREGATE * size)


def _any_policy(model: Model, rng: np.random.Generator) -> Policy:
    """A random pure policy. With probability 1/2 it takes the same action in all states."""
    actions = model.rules.actions.uniform(model.n_states, rng)
    if rng.random() >= 0.5:
        actions = actions[np.zeros(len(actions), dtype=int)]
    choice = model.rules.actions.pure(actions)
    if model.game.horizon is not None and not model.rules.coupling.market:
        choice, _ = model.scored_pair(choice, model.generic_law)  # Replaces forbidden actions.
    return model.strategy(choice).policy


def _random_laws(
    model: Model, class_masses: ClassMasses, rng: np.random.Generator
) -> Iterator[Array]:
    """Yield starting laws for ever: in turn on one state, on a few states, and on all."""
    n = model.n_states
    while True:
        for state in np.append([0, n - 1], rng.permutation(n)):
            corner = np.eye(1, n, state)[0]
            concentrated = rng.dirichlet(np.full(n, min(1 / 3, 2 / n)))
            diffuse = rng.dirichlet(np.ones(n))
            for law in (corner, concentrated, diffuse):
                yield _admissible(model, class_masses, law)


def _admissible(model: Model, class_masses: ClassMasses, law: Array) -> Array:
    """``law`` rescaled to the fixed class masses, and made positive if the game needs that."""
    if model.is_defined(class_masses.with_start_masses(law)):
        return class_masses.with_start_masses(law)
    inner = (1 - _UNIFORM_SHARE) * law + _UNIFORM_SHARE / len(law)
    return class_masses.positive(class_masses.with_start_masses(inner))
