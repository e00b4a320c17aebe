"""The public functions that evaluate a policy in the mean-field game, and the best response."""

from statistics import stdev

import numpy as np

from agents.evaluation.figures import Figure
from agents.evaluation.induced import induced
from agents.evaluation.score import Score, best_actions, confirmed, score
from agents.models import build_model
from agents.models.base import Model, pure_choice
from mfg_env.basics.checks import Array
from mfg_env.definition.game.base import Game, field_of, graph_of, rules_of, with_graph
from mfg_env.definition.spaces.flows import Flow, law_of_stage
from mfg_env.definition.spaces.grids import GridSize
from mfg_env.definition.spaces.measures import (
    MeanFieldState,
    Measure,
    MeasureLike,
    aggregate_of,
    vector_of,
)
from mfg_env.policies.base.policy import Policy
from mfg_env.policies.reading import strategy_of
from mfg_env.policies.strategy import Strategy

#: Two aggregates that differ by no more than this share of their size are taken for the same.
_SAME_AGGREGATE = 1e-6


def _model_for(
    game: Game, strategy: Strategy, grid: GridSize, law: MeasureLike | None = None
) -> Model:
    """The model on which a strategy is evaluated: for a table, by default on its own nodes.

    In a game with a market, prices are held at those that come with ``law``, or else with the
    strategy's mean field.
    """
    strategy.require_law()
    rules = rules_of(game)
    if rules.coupling.market:
        without_prices = graph_of(game).constant_field(game.initial)
        known = (strategy.mean_field or without_prices) if law is None else law
        game = with_graph(game, graph_of(game).with_prices_of(known, game.initial))
    if grid is None and strategy.nodes is not None:
        grid = strategy.nodes if strategy.nodes.shape else None
    return build_model(game, grid)


def _induced(model: Model, strategy: Strategy, initial: MeasureLike | None) -> Array:
    """The μ at which a strategy's players settle from ``initial``, or their flow over a horizon.

    By default they start from the strategy's own mean field, if it has one and the game is
    stationary, and otherwise from the game's initial law.
    """
    known = strategy.mean_field if initial is None and model.criterion.has_long_run else initial
    if known is None:
        return induced(model, strategy, model.initial())
    law = graph_of(model.game).start(
        law_of_stage(known, 0) if isinstance(known, Measure) else known
    )
    return induced(model, strategy, model.on_nodes(law))


def _scored(model: Model, strategy: Strategy, mu: Array) -> Score:
    """The score of a strategy at μ, with more digits where rounding may matter."""
    return confirmed(model, score(model, model.played(strategy, mu), mu))


def pair_score(game: Game, strategy: Strategy, law: Measure, grid: GridSize) -> Score:
    """The cost and all errors of a strategy at the mean field ``law``, which must be validated."""
    model = _model_for(game, strategy, grid, law)
    mu = model.on_nodes(law)
    return _scored(model, strategy, mu)


def _vector(model: Model, field: Measure) -> Array:
    """A mean field's weights on the model's nodes, followed by any aggregate that it carries."""
    return vector_of(field, model.on_nodes(field))


def _frozen(game: Game, mean_field: MeasureLike) -> Measure:
    """A user's mean field, validated and converted as the environments do it.

    If players see actions and the mean field carries no aggregate, the result is a law of states
    alone, and the policy's own actions later give the aggregate.
    """
    graph = graph_of(game)
    coupling = graph.rules.coupling
    if game.horizon is None:
        coupling.require_one_reading(mean_field)
    is_bare = aggregate_of(mean_field) is None and not graph.is_aggregate(mean_field)
    if is_bare and coupling.has_actions:
        return graph.law(mean_field)
    return field_of(game, mean_field)


def _aggregate_notes(model: Model, scored: Score) -> tuple[str, ...]:
    """A note if the policy's own actions would make another aggregate than the frozen one."""
    if not model.rules.coupling.has_actions:
        return ()
    frozen = scored.field[model.n_states :]
    of_policy = model.field(scored.mu, scored.choice)[model.n_states :]
    distance = np.abs(of_policy - frozen).max()
    if distance <= _SAME_AGGREGATE * np.abs(frozen).max():
        return ()
    return (
        f"The aggregate is frozen at the given one. The policy's own differs from it by up to "
        f"{distance:.2g}, so the pair is no equilibrium.",
    )


def _error(
    name: str, game: Game, policy: object, mean_field: MeasureLike | None, grid: GridSize
) -> float:
    """The error ``name`` of a user's policy, as a ``Figure`` with its kind and notes.

    ``name`` is an attribute of ``Score``. If the policy's table was estimated by sampling, its
    replicas give a standard error.
    """
    strategy = strategy_of(game, policy)
    model = _model_for(game, strategy, grid, mean_field)
    are_prices_alone = rules_of(game).coupling.market and not isinstance(mean_field, Measure)
    frozen = None if mean_field is None or are_prices_alone else _frozen(game, mean_field)

    def score_of(played: Strategy) -> Score:
        mu = _induced(model, played, None) if frozen is None else _vector(model, frozen)
        return _scored(model, played, mu)

    scored = score_of(strategy)
    error = float(getattr(scored, name))
    notes = (*strategy.notes, *_aggregate_notes(model, scored))
    if not strategy.replicas:
        return Figure(error, model.exactness, notes)
    others = [float(getattr(score_of(replica), name)) for replica in strategy.replicas]
    spread = f"Its standard error is about {stdev(others) / len(others) ** 0.5:.1g}."
    return Figure(error, "estimate", (*notes, spread))


def exploitability(
    game: Game, policy: object, mean_field: MeasureLike | None = None, *, grid: GridSize = None
) -> float:
    """What a player drawn from μ saves by a best response, with μ frozen.

    With a horizon, μ is a flow, by default the policy's own, and the player is drawn from μ_0.

    Exact on a ``FiniteGame``. On continuous states it is that of the gridded game: by default on
    the policy's own grid. With Box actions the best response is searched for, which gives a lower
    bound if Q is not convex in the action. An equilibrium needs ``stationarity_error`` near 0 too.

    The result is a float with a ``kind``, as in ``Solution`` or "estimate", and ``notes`` on how
    the policy was read.

    Args:
        game: A ``FiniteGame`` or a ``ContinuousGame``.
        policy: Anything that ``as_policy`` reads, such as probabilities (S, A).
        mean_field: What ``MeanFieldEnv`` takes, and the player then faces that environment; by
            default ``induced_mean_field``. Where players see actions, a law that carries no
            aggregate stands for players who all follow ``policy``.
        grid: For continuous states, as in ``solve``.

    >>> from mfg_env import make_game
    >>> round(exploitability(make_game("left_right"), [[0, 1], [0, 1]], [0.5, 0.5]), 12)
    4.5
    """
    return _error("exploitability", game, policy, mean_field, grid)


def stationarity_error(
    game: Game, policy: object, mean_field: MeasureLike, *, grid: GridSize = None
) -> float:
    """‖μP − μ‖₁: how far one step under the policy moves μ.

    With a horizon it is the mean over the steps 0 to T of ‖μ_{t−1} P − μ_t‖₁, which is 0 at t = 0.

    Args:
        game: A ``FiniteGame`` or a ``ContinuousGame``.
        policy: Anything that ``as_policy`` reads, such as probabilities (S, A).
        mean_field: μ, as a ``Measure`` or as weights (S,).
        grid: For continuous states, as in ``solve``.

    >>> from mfg_env import make_game
    >>> stationarity_error(make_game("left_right"), [[0, 1], [0, 1]], [0.5, 0.5])
    1.0
    """
    graph = graph_of(game)
    coupling = graph.rules.coupling
    is_aggregate = graph.is_aggregate(mean_field) and not coupling.is_law(mean_field)
    if is_aggregate and not (coupling.has_law or coupling.market):
        raise ValueError(
            "stationarity_error needs a law of states, and got an aggregate alone. Pass a "
            "Measure, such as solution.mean_field."
        )
    return _error("stationarity_error", game, policy, mean_field, grid)


def induced_mean_field(
    game: Game, policy: object, initial: MeasureLike | None = None, *, grid: GridSize = None
) -> Measure:
    """The law at which a large population settles when everyone follows ``policy``.

    With a horizon it is their flow, (T + 1, S), from ``initial`` or else the game's initial law.
    A population that cycles, or does not come to rest, raises a ``ValueError`` that says so.

    Args:
        game: A ``FiniteGame`` or a ``ContinuousGame``.
        policy: Anything that ``as_policy`` reads, such as probabilities (S, A).
        initial: The law that it starts from, as a ``Measure`` or as weights (S,); by default the
            mean field of the policy's solution, or else the game's initial law.
        grid: For continuous states, as in ``solve``.

    >>> from mfg_env import make_game
    >>> induced_mean_field(make_game("left_right"), [[0.25, 0.75], [0.25, 0.75]])
    Measure(weights=[0.25, 0.75])
    """
    strategy = strategy_of(game, policy)
    model = _model_for(
        game, strategy, grid, initial if isinstance(initial, MeanFieldState | Flow) else None
    )
    mu = _induced(model, strategy, initial)
    if rules_of(game).coupling.market:
        return model.mean_field(mu)
    return model.measure(model.field(mu, model.played(strategy, mu)))


def best_response(game: Game, mean_field: MeasureLike, *, grid: GridSize = None) -> Policy:
    """A pure policy that is optimal in every state when the population stays at ``mean_field``.

    Args:
        game: A ``FiniteGame`` or a ``ContinuousGame``.
        mean_field: μ, as a ``Measure`` or as weights (S,), or the aggregate of an interaction.
        grid: For continuous states, as in ``solve``.

    >>> from mfg_env import make_game
    >>> best_response(make_game("left_right"), [0.9, 0.1])
    Policy([[0. 1.]
            [0. 1.]])
    """
    model = build_model(game, grid)
    optimum = model.optimum(_vector(model, field_of(game, mean_field)))
    return model.strategy(pure_choice(optimum, best_actions(model, optimum))).policy
