"""The route for a horizon with Box actions or with prices, where a round is a smooth map.

The unknowns are what the callbacks see at all stages: the declared aggregates or prices, or else
the laws. Anderson's method accelerates the rounds. On a transition path it is preconditioned by the
Jacobian at the steady state, which makes it a quasi-Newton method.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy.linalg import lstsq

from agents.linearise.sequence_space import SequenceSpace
from agents.models.base import pure_choice
from agents.models.staged_model import StagedModel
from agents.models.steady_state import SteadyState
from agents.numerics.anderson import Anderson
from agents.planning.auto.aggregates.markets import note_if_mixing_is_missed
from agents.planning.auto.aggregates.residual import image_of, price_range
from agents.planning.auto.aggregates.round_map import backward_pass, realised_field, regret_of
from agents.planning.auto.aggregates.safeguards import Safeguard
from agents.planning.core.loop import NO_PRICE
from agents.planning.core.problem import Problem
from agents.results.record import Iterate
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution

#: A smooth map takes a few dozen rounds. This leaves room for restarts.
_MOST_ROUNDS = 300
#: The rounds that Anderson's method remembers. They are many, since each stage of the horizon can
#: add a slow direction.
_MEMORY = 100
#: Below this relative residual, the exploitability is taken to fall with its square.
_NEAR = 1e-3
#: A pair is checked once its exploitability is predicted to be below this share of the limit.
_SAFETY = 0.3
#: The exploitability is of second order in a shock, so a small one would pass unanswered. The
#: residual of a transition path must therefore also be below this share of its largest response.
_RESPONSE_ACCURACY = 1e-3
#: A relative residual below this is little more than rounding, and its pair is always checked.
_TINY = 1e-10
#: After a failed check, the residual must fall by this factor before the next is due.
_RECHECK_FACTOR = 30
#: Before acceleration, an excess demand of the usual size moves a price by this fraction of its
#: range.
_PRICE_STEP = 0.05
#: An average that is near 0 is measured against this share of its range.
_LEAST_SIZE = 0.01
#: With more unknowns than this, the dense Jacobian of a transition path is not worth its cost.
_MOST_UNKNOWNS = 4000
#: Singular values of that Jacobian below this share of the largest are the noise of differences.
_RANK_CUTOFF = 1e-7


def accelerated_rounds(problem: Problem) -> Iterator[Iterate]:
    """Yield the policy and the flow of each round, and ask for a check when it is likely to pass.

    If the route fails in a game with prices, it leaves notes on the likely reasons.
    """
    model = cast(StagedModel, problem.model)
    field, choices = _start(problem)
    safeguard = Safeguard(model)
    unknowns = _Unknowns(model, field, safeguard.widths)
    check_below = _NEAR
    hasty = True
    target = field
    for _ in range(_MOST_ROUNDS):
        step = unknowns.distance(field, target)
        respond = partial(backward_pass, model, near=choices, hasty=hasty)
        field, backward = safeguard.step(field, target, respond)
        image = realised_field(model, backward, moves_as_assumed=unknowns.has_jacobian)
        choice = model.joined_choice(backward.choices)
        prices = field[model.n_states :] if model.rules.coupling.market else None
        if prices is not None:
            image = image_of(model, field, model.law(image), choice, _PRICE_STEP)
        size = unknowns.distance(field, image)
        check = size < check_below
        if check and size > _TINY and not unknowns.acceleration.idle_steps:
            check = step > 0 and size < _RESPONSE_ACCURACY * unknowns.response(field)
            if check and choices:
                curvature = regret_of(model, choices, backward, image) / step**2
                check = _is_likely_to_pass(problem, size, curvature)
        choices = model.choices(choice)[: model.steps]
        del backward, respond  # The check needs their memory.
        yield Iterate(choice, model.law(image), check=check, prices=prices)
        if check:
            # The caller asks for more, so the check failed. Search all actions for better ones.
            choices = model.choices(pure_choice(model.optimum(field, choice)))[: len(choices)]
            check_below = size / _RECHECK_FACTOR
            hasty = False
        safeguard.admit(image)
        target = unknowns.next_field(field, image)
        if unknowns.acceleration.stalled:
            yield Iterate(choice, model.law(image), check=True, prices=prices)
            break
    if model.rules.coupling.market:
        _note_uncleared(problem, model, image[model.n_states :])
        note_if_mixing_is_missed(problem)


def _start(problem: Problem) -> tuple[Array, list[ActionDistribution] | None]:
    """The first field, with any declared aggregates or prices, and the policies to search from."""
    model = cast(StagedModel, problem.model)
    rest = model.steady_state
    if rest is not None and not problem.warm:
        field = np.append(problem.mu, np.tile(rest.field[len(rest.law) :], model.steps))
        if rest.choice is None or _is_irregular(rest):
            return field, None
        return field, [rest.stage.rules.actions.pure(rest.choice.likeliest())] * model.steps
    field = model.field(problem.mu, problem.choice)
    if problem.prices is not None:
        field = np.append(field, problem.prices)
    elif model.rules.coupling.shape is not None:
        field = np.append(problem.mu, model.aggregate(field))
    return field, model.choices(problem.choice)[: model.steps] if problem.choice else None


def _is_irregular(rest: SteadyState) -> bool:
    """Whether a search over all actions meets wells or jumps of Q at the steady state."""
    rest.stage.backward_step(rest.field, rest.values, near=None, hasty=True)
    return any(seen.is_irregular.any() for seen in rest.stage.nonconvexity_by_stage)


def _is_likely_to_pass(problem: Problem, size: float, curvature: float) -> bool:
    """Whether a pair with a relative residual of this ``size`` is worth a check.

    Its exploitability is about ``curvature`` · size². With prices, the policy is the best response,
    and the residual measures the excess demand instead.
    """
    model = problem.model
    if model.rules.coupling.market:
        return bool(size / _PRICE_STEP < max(problem.tol, np.sqrt(model.precision)))
    return curvature * size**2 < _SAFETY * problem.tol * model.scale


class _Unknowns:
    """The entries of a field that some callback sees, and Anderson's method on them."""

    def __init__(self, model: StagedModel, field: Array, widths: Array) -> None:
        """``widths`` are those of the ranges of any declared averages, at all stages."""
        self._model = model
        #: Entries before this one are masses that nobody sees, or sees through aggregates alone.
        self._first = 0
        if len(field) > model.n_states:
            at_the_end = model.stages[model.steps :]
            is_seen = any(stage.rules.sees_population for stage in at_the_end)
            self._first = model.steps * len(model.stage_nodes) if is_seen else model.n_states
        self._masses = model.n_states - self._first
        self._low, self._high = price_range(model)
        sizes = self._high - self._low
        if not len(sizes):
            sizes = np.abs(field[model.n_states :])
            sizes = np.maximum(sizes, _LEAST_SIZE * widths) if len(widths) else sizes
        #: The scale of each aggregate or price.
        self._sizes = sizes.reshape(model.steps, -1).max(axis=0)
        self._sizes[self._sizes == 0] = 1
        masses = np.full(self._masses, 1 / len(model.stages))
        #: The scale of each unknown.
        self._units = np.append(masses, np.tile(self._sizes, model.steps))
        rest = model.steady_state
        has_box_policy = rest and rest.choice and rest.choice.action_set is not None
        self.has_jacobian = bool(has_box_policy) and 0 < len(field) - self._first <= _MOST_UNKNOWNS
        self.has_jacobian &= not self._masses and len(model.rules.coupling.shape or ()) == 1
        mixing = {"mixing": 1.0} if self.has_jacobian else {}
        self.acceleration = Anderson(unit=model.precision, memory=_MEMORY, **mixing)

    def distance(self, field: Array, other: Array) -> float:
        """The largest relative difference of the unknowns between two fields."""
        change = other[self._first :] - field[self._first :]
        return float(np.abs(change / self._units).max())

    def response(self, field: Array) -> float:
        """The ``distance`` of a transition path from its steady state; +inf for another game."""
        rest = self._model.steady_state
        if rest is None:
            return np.inf
        return self.distance(field, self._model.joined([rest.field] * len(self._model.stages)))

    @cached_property
    def _inverse_jacobian(self) -> Array:
        """The inverse of the derivative of field − image in the unknowns, both in their units."""
        model = self._model
        assert model.steady_state is not None
        slopes = SequenceSpace(model.steady_state).jacobian(model.steps, self._sizes)
        identity = np.eye(len(slopes))
        if len(self._low):
            usual = np.concatenate([stage.usual_excess for stage in model.stages[: model.steps]])
            image_slopes = _PRICE_STEP * (self._high - self._low) / usual
            slopes = identity + image_slopes[:, None] * slopes
        derivative = (identity - slopes) * self._units / self._units[:, None]
        return np.asarray(lstsq(derivative, identity, _RANK_CUTOFF, lapack_driver="gelsy")[0])

    def next_field(self, field: Array, image: Array) -> Array:
        """The field to assume in the next round, after ``field`` has led to ``image``."""
        point = field[self._first :]
        residual = (image[self._first :] - point) / self._units
        if self.has_jacobian:
            residual = self._inverse_jacobian @ residual
        stepped = point + self._units * residual
        unknowns = self.acceleration.step(point, stepped, residual, self._masses)
        unknowns[: self._masses] *= self._masses / self._model.n_states
        if len(self._low):
            unknowns[self._masses :] = unknowns[self._masses :].clip(self._low, self._high)
        return np.append(image[: self._first], unknowns)


def _note_uncleared(problem: Problem, model: StagedModel, prices: Array) -> None:
    """Name the first step at which the excess demand pushes a price out of its range."""
    low, high = price_range(model)
    pushed = ((prices < low) | (prices > high)).reshape(model.steps, -1).any(axis=1)
    if pushed.any():
        problem.record.note(
            f"{NO_PRICE} at step {pushed.argmax()}, up to the end of the range of Prices. Widen "
            "that, or give a terminal_cost: without one, nobody has a reason to save at the end."
        )
