"""A user's own algorithm, which is a generator of policies or of pairs with a mean field."""

from collections.abc import Callable, Generator, Iterable, Iterator
from copy import deepcopy
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from agents.evaluation.induced import NeverSettlesError, induced
from agents.planning.core.problem import Problem
from agents.results.record import Iterate
from agents.results.solution import Solution
from mfg_env.basics.checks import Array
from mfg_env.definition.game.base import Game, field_of, graph_of
from mfg_env.definition.rules.callbacks import takes
from mfg_env.definition.spaces.measures import aggregate_of, vector_of
from mfg_env.policies.reading import strategy_of
from mfg_env.policies.strategy import Strategy

#: Takes the game and a seed, and yields a policy or a tuple (policy, mean field) an iteration.
OwnMethod = Callable[[Game, int], Iterable[Any]]

_UNSETTLED = (
    "Under some of the method's policies the population never settles. Each of those was scored at "
    "the long-run law of its chain, with the mean field frozen at the start."
)


def name_of(method: OwnMethod) -> str:
    """The name of the function, looking through ``functools.partial``."""
    while isinstance(method, partial):
        method = method.func
    return str(getattr(method, "__name__", type(method).__name__))


def require_signature(method: OwnMethod) -> None:
    """Refuse a function that cannot be called with a game and a seed."""
    if not takes(method, 2):
        raise TypeError(
            f"The method {name_of(method)} must take (game, seed), and yield policies. Give any "
            "further argument a default, or bind it with functools.partial."
        )


def own_iterates(method: OwnMethod, problem: Problem) -> Iterator[Iterate]:
    """Yield what the user's generator does, as pairs on the model's nodes."""
    name = name_of(method)
    result = method(problem.model.game, problem.record.settings["seed"])
    if isinstance(result, np.ndarray | tuple) or not isinstance(result, Iterable):
        raise TypeError(
            f"The method {name} must yield a policy at each iteration, and it returned "
            f"{type(result).__name__}. Write yield in place of return."
        )
    proposals = iter(result)
    try:
        for number in count(1):
            try:
                proposal = next(proposals)
            except StopIteration:
                if number == 1:
                    raise ValueError(f"The method {name} yielded no policy.") from None
                return
            try:
                iterate = _iterate_of(problem, proposal)
            except (TypeError, ValueError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"Iterate {number} of the method {name}: {error}") from error
            yield iterate
    finally:
        if isinstance(proposals, Generator):
            proposals.close()


def _iterate_of(problem: Problem, proposal: Any) -> Iterate:
    """One proposal as an iterate. Its arrays are copies, as a method may go on to change them."""
    model = problem.model
    policy, mean_field = _policy_and_mean_field(proposal)
    strategy = strategy_of(model.game, policy)
    prices = None
    if model.rules.coupling.market:
        if aggregate_of(mean_field) is None:
            raise ValueError(
                "A policy alone does not say what the prices are. Yield (policy, mean_field), with "
                "a mean field that carries them, as from agents.induced_mean_field(game, policy, "
                "MeanFieldEnv(game, prices).mean_field)."
            )
        prices = vector_of(field_of(model.game, mean_field), np.empty(0))
    if mean_field is None:
        mu = _induced_law(problem, strategy)
    else:
        mu = model.on_nodes(graph_of(model.game).law(mean_field, "its mean field"))
    choice = model.played(strategy, mu if prices is None else np.append(mu, prices))
    return Iterate(deepcopy(choice), np.array(mu), prices=prices)


def _policy_and_mean_field(proposal: Any) -> tuple[Any, Any]:
    """Split a proposal. The mean field is None if it is a policy alone."""
    if isinstance(proposal, Solution):
        return proposal.policy, proposal.mean_field
    if not isinstance(proposal, tuple):
        return proposal, None
    if len(proposal) != 2:
        raise ValueError(f"A tuple must be (policy, mean_field), got {len(proposal)} entries.")
    return proposal


def _induced_law(problem: Problem, strategy: Strategy) -> Array:
    """Where a policy's players settle from the start, or their flow over a horizon."""
    model = problem.model
    try:
        return induced(model, strategy, problem.mu)
    except NeverSettlesError:
        problem.record.note(_UNSETTLED)
        return model.chain(strategy, problem.mu).limit(problem.mu)
