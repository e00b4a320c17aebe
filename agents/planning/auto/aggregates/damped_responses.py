"""Where damped best responses lead from a law that the user gave, and whether they would stay.

    field ← field + θ · (the image of the field under a best response − field)

Newton's and Anderson's methods converge to equilibria that repel this iteration as readily as to
those that attract it. So a solve from a given law follows the iteration first.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from agents.evaluation.score import Score
from agents.models.base import Model, pure_choice
from agents.models.class_masses import ClassMasses
from agents.numerics.mdp import Optimum
from agents.planning.auto.aggregates.residual import Response, response_of
from agents.planning.auto.aggregates.safeguards import Safeguard
from agents.planning.core.problem import Problem
from mfg_env.basics.checks import Array

#: The first θ.
_FIRST_STEP = 0.5
#: θ is halved whenever a step takes back more than this share of the one before.
_REVERSAL = 0.5
#: The iteration has arrived once the rest of its way is estimated to be shorter than this.
_ARRIVED = 1e-5
#: An iteration that has not arrived after this many steps is taken to circle.
_MOST_STEPS = 150
#: The length of the perturbations by which the response is differentiated.
_PERTURBATION = 1e-5
#: If callbacks see less than this share of a perturbation, the response to it is only noise.
_VISIBLE = 1e-3
#: The most directions in which an equilibrium is perturbed.
_MOST_DIRECTIONS = 6
#: A response whose new direction is below this share of its length adds nothing to the search.
_NEW_DIRECTION = 1e-3
#: A deviation counts as growing if the response is this many times as large. At 1 it is neutral, as
#: is the rotation of a law on a circle.
_GROWING = 1.02
#: An eigenvalue must exceed that by this many times its relative residual.
_MISFIT_MARGIN = 20

REPELS = (
    "This equilibrium repels damped best responses: a small deviation of the mean field comes back "
    "{:.3g} times as large. find_equilibria looks for others."
)


def _response(
    model: Model,
    masses: ClassMasses,
    field: Array,
    near: Optimum | None,
    values: Array | None = None,
) -> Response:
    """The best response to a field, with its law and its image.

    It is searched next to ``near``, and from a guess at its ``values`` if one is given.
    """
    optimum = model.nearby_response(field, near, values)
    return response_of(model, field, optimum, masses.with_start_masses(model.law(field)))


def _units(model: Model, field: Array) -> Array:
    """The unit of each entry of a field: 1 for masses, and the aggregate's size for the rest."""
    aggregate = np.abs(field[model.n_states :])
    return np.append(
        np.ones(model.n_states), np.full(len(aggregate), aggregate.max(initial=0) or 1)
    )


def at_the_attractor(problem: Problem) -> Problem | None:
    """The problem that starts where damped best responses come to rest; None if they do not."""
    model = problem.model
    masses = problem.class_masses
    start = problem.mu if model.is_defined(model.field(problem.mu, None)) else problem.interior
    field = model.field(start, problem.choice)
    safeguard = Safeguard(model)
    response = _response(model, masses, field, None)
    units = _units(model, np.maximum(np.abs(field), np.abs(response.image)))
    step_size = _FIRST_STEP
    last_step = None
    last_values = response.optimum.values.bias
    for _ in range(_MOST_STEPS):
        step = step_size * (response.image - field) / units
        rate = 1.0 if last_step is None else step @ last_step / (last_step @ last_step)
        if np.abs(step).sum() <= _ARRIVED * max(1 - max(rate, 0), _ARRIVED):
            choice = pure_choice(response.optimum)
            keeps_choice = choice.action_set is not None or model.rules.coupling.has_actions
            return replace(problem, mu=model.law(field), choice=choice if keeps_choice else None)
        if rate < -_REVERSAL:
            step_size /= 2
            step /= 2
        last_step = step
        safeguard.admit(response.image)
        # Box actions make values smooth in the field, so their changes shrink as the steps do.
        values = response.optimum.values.bias
        extrapolated = values + np.clip(rate, 0, 1) * (values - last_values)
        guess = None if model.has_finite_actions else extrapolated
        last_values = values
        respond = partial(_response, model, masses, near=response.optimum, values=guess)
        field, response = safeguard.step(field, field + step * units, respond)
    return None


def growth_of_deviations(model: Model, masses: ClassMasses, scored: Score) -> float | None:
    """The factor by which best responses magnify some deviation from an equilibrium, if any does.

    That is the real part of an eigenvalue of the response's derivative. Above 1, the iteration
    leaves the equilibrium under any damping. It is sought by a few steps of Arnoldi's method with
    finite differences, so None does not prove that the equilibrium is stable. The response
    depends on the declared averages alone, so k of them take at most k steps.
    """
    field = scored.field
    units = _units(model, field)
    base = response_of(model, field, scored.optimum, masses.with_start_masses(scored.mu))
    respond = partial(_response, model, masses, near=scored.optimum)
    shares = np.arange(len(model.crowded_laws), 0, -1)
    lopsided = masses.with_start_masses(shares @ model.crowded_laws / shares.sum())
    direction = (model.field(lopsided, None) - field) / units
    safeguard = Safeguard(model)

    def seen(origin: Array, other: Array) -> Array:
        """The change between two fields as callbacks see it: in the averages, if declared."""
        averages = safeguard.residual(origin, other)
        return averages if len(averages) else (other - origin) / units

    # Each step adds the change of the whole field, and the deviation and response that are seen.
    steps = []
    for _ in range(_MOST_DIRECTIONS):
        if not direction.any():
            break
        target = field + _PERTURBATION * units * direction / np.abs(direction).sum()
        target[: model.n_states] = masses.normalised_by_class(model.law(target).clip(0))
        perturbed, response = safeguard.step(field, target, respond)
        deviation = seen(field, perturbed)
        if np.abs(deviation).sum() < _VISIBLE * _PERTURBATION:
            break
        steps.append((perturbed - field, deviation, seen(base.image, response.image)))
        whole, deviations, responses = map(np.column_stack, zip(*steps, strict=True))
        projected = np.linalg.lstsq(deviations, responses)[0]
        growth = _proven_growth(deviations, responses, projected)
        if growth is not None:
            return growth
        unexplained = responses[:, -1] - deviations @ projected[:, -1]
        sizes = np.linalg.norm([responses[:, -1], deviations[:, -1]], axis=1)
        if np.linalg.norm(unexplained) <= _NEW_DIRECTION * sizes.max():
            break
        direction = (response.image - base.image - whole @ projected[:, -1]) / units
    return None


def _proven_growth(deviations: Array, responses: Array, projected: Array) -> float | None:
    """The largest real part among the Ritz values that are accurate and clearly above 1, if any.

    ``projected`` is the least-squares matrix with deviations · projected ≈ responses.
    """
    values, vectors = np.linalg.eig(projected)
    modes = deviations @ vectors
    misfits = np.linalg.norm(responses @ vectors - modes * values, axis=0)
    is_growing = _MISFIT_MARGIN * misfits < (values.real - _GROWING) * np.linalg.norm(modes, axis=0)
    return float(values.real[is_growing].max()) if is_growing.any() else None
