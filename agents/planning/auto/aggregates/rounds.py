"""The routes for games with a horizon that need no derivatives: fixed-point iteration.

A round computes a best response, and then the flow of laws that it brings about. Plain rounds find
a pure equilibrium soon or not at all. With a Box of actions, or with prices, a round is a smooth
map, and Anderson's method accelerates it.
"""

from collections.abc import Iterator
from functools import partial
from typing import cast

import numpy as np

from agents.models.base import pure_choice
from agents.models.staged_model import StagedModel
from agents.numerics.anderson import Anderson
from agents.numerics.mdp import Optimum
from agents.planning.auto.aggregates.markets import note_if_mixing_is_missed
from agents.planning.auto.aggregates.residual import image_of, price_range
from agents.planning.auto.aggregates.safeguards import Safeguard
from agents.planning.core.loop import NO_PRICE
from agents.planning.core.problem import Problem
from agents.results.record import Iterate
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution

#: If the mean field changes only the costs, plain rounds that have not converged after this many
#: are taken to cycle.
_FEW_ROUNDS = 3
#: They go on all the same while each leaves at most this fraction of the least error so far.
_QUICK_FALL = 0.25
#: The limit on plain rounds if the mean field also changes the transitions, as in an epidemic.
_MANY_ROUNDS = 15
#: A smooth map takes a few dozen rounds. This leaves room for restarts.
_MOST_ROUNDS = 300
#: The rounds that Anderson's method remembers. They are many, since each stage of the horizon can
#: add a slow direction.
_MEMORY = 100
#: The residual below which an iterate is first checked.
_FIRST_CHECK = 1e-5
#: After a failed check, the residual must fall by this factor before the next is due.
_RECHECK_FACTOR = 30
#: Before acceleration, an excess demand of the usual size moves a price by this fraction of its
#: range.
_PRICE_STEP = 0.05


def plain_rounds(problem: Problem) -> Iterator[Iterate]:
    """Yield the pure policy and the flow of each round, until a policy repeats.

    A round computes the optimal values against the last flow. It then goes forward, and at each
    stage players are greedy for those values under the law that has really arisen there. So a
    change early in the horizon reaches its end within one round.
    """
    model = cast(StagedModel, problem.model)
    choice = model.neutral_policy()
    mu = problem.mu
    earlier_policies = set[bytes]()
    rounds = _FEW_ROUNDS if model.stages[0].constant_kernel else _MANY_ROUNDS
    shortfall = np.inf
    for count in range(_MANY_ROUNDS):
        if count >= rounds and problem.best.shortfall > _QUICK_FALL * shortfall:
            return
        shortfall = problem.best.shortfall
        values = model.layers(model.optimum(model.field(mu, choice)).least_q)
        choose = partial(_greedy, model, values, model.choices(choice))
        forward_pass = model.forward_pass(choose, mu)
        choice = forward_pass.choice
        mu = model.law(forward_pass.field)
        if choice.weights.tobytes() in earlier_policies:
            return
        earlier_policies.add(choice.weights.tobytes())
        yield Iterate(choice, mu, check=True)


def _greedy(
    model: StagedModel, values: Array, before: list[ActionDistribution], step: int, law: Array
) -> ActionDistribution:
    """The pure policy at one stage that is greedy for the next stage's ``values``, under ``law``.

    If players see each other's actions, they assume those of the last round's policies ``before``.
    """
    stage = model.stages[step]
    mdp = stage.mdp(stage.field(law, before[step]))
    actions = mdp.greedy(values[step + 1])
    return stage.permitted(ActionDistribution(mdp.table(actions)), law)


def accelerated_rounds(problem: Problem) -> Iterator[Iterate]:
    """Yield the iterates of Anderson's method on the mean fields of all stages at once.

    Each price moves with its excess demand. If the route fails in a game with prices, it leaves
    notes on the likely reasons.
    """
    model = cast(StagedModel, problem.model)
    n = model.n_states
    low, high = price_range(model)
    field = model.field(problem.mu, problem.choice)
    if len(low):
        field = np.append(field, (low + high) / 2 if problem.prices is None else problem.prices)
    units = _units(model, field, high - low)
    acceleration = Anderson(unit=model.precision, memory=_MEMORY)
    choice = problem.choice
    check_below = _FIRST_CHECK
    safeguard = Safeguard(model)

    def optimum_at(trial: Array) -> Optimum:
        return model.optimum(trial) if choice is None else model.nearby_optimum(trial, choice)

    target = field
    for _ in range(_MOST_ROUNDS):
        field, optimum = safeguard.step(field, target, optimum_at)
        forward_pass = model.forward_pass(model.following(pure_choice(optimum)), field)
        choice = forward_pass.choice
        prices = field[n:] if len(low) else None
        image = forward_pass.field
        if prices is not None:
            image = image_of(model, field, model.law(image), choice, _PRICE_STEP)
        residual = (image - field) / units
        size = float(np.abs(residual).max())
        is_idle_near_end = acceleration.idle_steps > 0 and check_below < _FIRST_CHECK
        check = size < check_below or is_idle_near_end
        yield Iterate(choice, model.law(image), check=check, prices=prices)
        if size < check_below:
            # The caller asks for more, so the check failed. Search all actions for better ones.
            choice = pure_choice(model.optimum(field, choice))
            check_below = size / _RECHECK_FACTOR
        safeguard.admit(image)
        target = acceleration.step(field, image, residual, n)
        if prices is not None:
            target[n:] = target[n:].clip(low, high)
        if acceleration.stalled:
            break
    if len(low):
        _note_uncleared(problem, model, image[n:], low, high)
        note_if_mixing_is_missed(problem)


def _note_uncleared(
    problem: Problem, model: StagedModel, prices: Array, low: Array, high: Array
) -> None:
    """Name the first step at which the excess demand pushes a price out of its range."""
    pushed = ((prices < low) | (prices > high)).reshape(model.steps, -1).any(axis=1)
    if pushed.any():
        problem.record.note(
            f"{NO_PRICE} at step {pushed.argmax()}, up to the end of the range of Prices. Widen "
            "that, or give a terminal_cost: without one, nobody has a reason to save at the end."
        )


def _units(model: StagedModel, field: Array, ranges: Array) -> Array:
    """The scale of each entry of the mean field, by which its residual is divided.

    In a game with prices, only those count: their scales are their ``ranges``, and that of μ is
    infinite.
    """
    if len(ranges):
        return np.append(np.full(model.n_states, np.inf), np.where(ranges > 0, ranges, 1))
    aggregate_sizes = np.abs(field[model.n_states :]).reshape(model.steps, -1).max(axis=0)
    laws = np.full(model.n_states, 1 / (model.steps + 1))
    return np.append(laws, np.tile(np.where(aggregate_sizes > 0, aggregate_sizes, 1), model.steps))
