"""Turning a user's model or function into a ``Strategy`` that acts as it did in training.

That takes finding out what the model observed, which wrappers stood between it and the game, and
whether it returns an action distribution or draws its own actions. What the model does not declare
is found by calling it on trial observations. As elsewhere, e_t is the empirical measure of the
players' states at time t.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mfg_env.basics.checks import Array
from mfg_env.definition.game.base import Game, graph_of, rules_of
from mfg_env.definition.rules.callbacks import takes
from mfg_env.definition.spaces.domains import same_space
from mfg_env.definition.spaces.states import FiniteStates, States
from mfg_env.definition.spaces.timed_states import TimedStates
from mfg_env.policies import randomness, training
from mfg_env.policies.adapted import OBSERVED_AT_ONCE, AdaptedStrategy, Pipeline
from mfg_env.policies.base.observation_batches import agree
from mfg_env.policies.estimated import EstimatedStrategy
from mfg_env.policies.functions_of_time import FunctionOfTime, dates_taken
from mfg_env.policies.masks import NoMasks, masks_of
from mfg_env.policies.observations import Observer
from mfg_env.policies.requests import Request
from mfg_env.policies.sources import source_of
from mfg_env.policies.sources.base import Lottery, SourceOptions
from mfg_env.policies.sources.outputs import SAY_WHAT
from mfg_env.policies.sources.torch_modules import is_module
from mfg_env.policies.strategy import Strategy
from mfg_env.policies.wrappers.drivers import Spaces, spaces_of
from mfg_env.policies.wrappers.replay import layers_of
from mfg_env.policies.wrappers.stack import take_apart

#: The number of trial observations on which wrappers and models are called.
_TRIAL_PLAYERS = 48
#: The size of a larger trial, which detects a model that samples only in a small region of states.
_WIDE_TRIAL_PLAYERS = 1000
#: If each draw takes a call of its own, which is slow, an estimate of the action distribution makes
#: only this fraction of the usual number of draws.
_SHARE_OF_SINGLE_DRAWS = 0.1
_ESTIMATE_NOTE = (
    "The policy was given as samples. Where its table was needed, that is an estimate from its "
    "draws, and so is the result."
)


def adapted(game: Game, model: Any, request: Request) -> Strategy:
    """The strategy of a model, or of a function of a batch of observations and perhaps the step.

    A function that ignores its argument and returns a row for every state is read as that table.
    """
    policy_states = graph_of(game).observed_states
    if isinstance(policy_states, TimedStates) and dates_taken(model, policy_states):
        return _of_function_of_time(game, policy_states, model, request)
    try:
        return _of_model(game, model, request)
    except ValueError:
        states = rules_of(game).states
        if not _answers_for_all_states(model, states):
            raise
        table = np.asarray(model(np.arange(states.size)))
        return _of_model(game, table.__getitem__, request)


def _of_function_of_time(
    game: Game, timed: TimedStates, function: Any, request: Request
) -> Strategy:
    """The strategy of a function of (x, t) in a game with a horizon.

    If calling it on batches of states fails, two other readings are tried: that it returns the
    whole table of step t, and that it is a function of the observation alone.
    """
    if is_module(function) and request.output is None:
        raise ValueError(f"The policy is a torch module, {type(function).__name__}. {SAY_WHAT}")

    def read(of_time: Callable[[Any, int], Any]) -> Strategy:
        observation = request.observation or request.usual_observation or "state"
        wrapped = FunctionOfTime(of_time, timed, observation)
        wrapped_request = replace(request, observation=wrapped.observation)
        return _of_model(game, wrapped, wrapped_request, sees_step=True)

    try:
        return read(function)
    except Exception as error:
        if _answers_for_all_states(lambda states: function(states, 0), timed.game_states):
            all_states = np.arange(timed.game_states.size)
            return read(lambda states, step: np.asarray(function(all_states, step))[states])
        if not takes(function, 1):
            raise
        try:  # The argument t has a default, so it may be some constant and not the step.
            return _of_model(game, function, request, sees_step=True)
        except Exception:
            raise error from None


def _answers_for_all_states(function: Any, states: States) -> bool:
    """Whether a function returns a row for every state, whichever states it is asked about."""
    is_plain = callable(function) and not (hasattr(function, "predict") or is_module(function))
    if not (is_plain and isinstance(states, FiniteStates)):
        return False
    try:
        for_all_states = np.asarray(function(np.arange(states.size)))
        for_one_state = np.asarray(function(np.arange(1)))
    except Exception:
        return False
    has_all_rows = for_all_states.shape[:1] == (states.size,)
    return has_all_rows and np.array_equal(for_all_states, for_one_state)


def _trial_cases(states: States, n: int) -> tuple[Array, Array]:
    """At least n states to try a policy on, and for each a summary of e_t that could go with it.

    Finitely many states are all covered if memory allows, and other states are drawn uniformly.
    Each summary is that of the player together with three others at random states.
    """
    rng = np.random.default_rng(0)
    own_states = states.uniform(n, rng)
    if isinstance(states, FiniteStates):
        count = max(min(states.size, OBSERVED_AT_ONCE // states.size), n)
        stride = max(states.size // count, 1)
        own_states = np.arange(count) * stride % states.size
    n_cases = len(own_states)
    others = states.uniform(n_cases * 3, rng).reshape(n_cases, 3, *own_states.shape[1:])
    populations = np.concatenate([own_states[:, None], others], axis=1)
    return own_states, states.summaries(populations)


def _pipeline(
    game: Game, model: Any, request: Request, sees_step: bool
) -> tuple[Pipeline, list[str]]:
    """Rebuild the observer, the wrappers and the masks that stood between the game and the model.

    Returns the pipeline, and notes for the user on what could not be verified. The wrappers come
    from the training environment. Without one there are none, and the observer is chosen by the
    model's spaces, by the request, or by calling the model.
    """
    policy_states = graph_of(game).observed_states
    actions = rules_of(game).actions
    env = training.own_environment(model) if request.env is None else request.env
    stack = None if env is None else take_apart(env)
    declared = training.declared_spaces(model)
    training.require_statistics(model, stack)
    notes = training.unseen_notes(model, stack)
    may_miss_wrappers = bool(notes)

    if stack is None:
        usual = request.usual_observation if declared.observation is None else None
        name = request.observation or usual
        observers = training.observers_for(policy_states, actions, declared, name, "model's")
        if declared.observation is not None:
            observer = training.only_observer(observers)
        elif sees_step or len(observers) == 1:
            observer = observers[0]
        else:
            observer = _observer_by_trial(model, observers, actions.space, request)
        model_spaces = Spaces(observer.domain.space, actions.space)
        layers = []
    else:
        model_spaces = spaces_of(env, request.player)
        training.require_same_spaces(declared, model_spaces)
        observer = training.observer_inside(policy_states, actions, stack, request.observation)
        trial = observer.typed(*_trial_cases(policy_states, _TRIAL_PLAYERS))
        layers = layers_of(stack, trial, request.player)
        notes += stack.notes
    is_unconfirmed = may_miss_wrappers and not request.observation
    if is_unconfirmed and same_space(model_spaces.observation, observer.domain.space):
        training.require_plain_observations(model, observer)

    source = source_of(model, SourceOptions(*model_spaces, request.output, request.deterministic))
    masks = masks_of(game, stack, observer) if source.masked else NoMasks()
    return Pipeline(observer, tuple(layers), source, masks, actions), notes


def _observer_by_trial(
    model: Any, observers: list[Observer], action_space: Any, request: Request
) -> Observer:
    """Choose between the observers with and without the step, for a model that declares no spaces.

    The model is called on the observations of both. If it takes both kinds, the observer with the
    step is chosen, but a model that then acts differently on two kinds of vector is refused as
    ambiguous.
    """
    with_step, stationary = observers
    cases = _trial_cases(with_step.states, _TRIAL_PLAYERS)

    def answer(observer: Observer) -> Lottery:
        space = observer.domain.space
        reading = SourceOptions(space, action_space, request.output, request.deterministic)
        source = source_of(model, reading)
        return source.afresh().draw(observer.observe(*cases), None, np.random.default_rng(0))

    try:
        timed_answer = answer(with_step)
    except Exception as error:
        try:
            answer(stationary)
        except Exception as other:
            error.add_note(f"Without the step, as a stationary policy, it gave: {other!r}")
            raise error from None
        return stationary
    if with_step.name == "state":  # A dict names its entries, so none can be taken for another.
        return with_step
    try:
        stationary_answer = answer(stationary)
    except Exception:
        return with_step
    if agree(tuple(timed_answer), tuple(stationary_answer)):
        return with_step
    environment = "MeanFieldEnv(game, observation='one_hot')"
    if with_step.informed:
        environment = "NPlayerEnv(game, 2, observe_mean_field=True)"
    raise ValueError(
        f"The policy takes {with_step.name} observations both with and without the one-hot step "
        "in front, and acts differently. If it is stationary, pass as_policy(game, lambda x, t: "
        f"policy(x), observation={with_step.name!r}). If it reads the step, pass as_policy(game, "
        f"policy, env={environment})."
    )


def _of_model(game: Game, model: Any, request: Request, sees_step: bool = False) -> Strategy:
    """The strategy of a model or a function of observations, after testing whether it samples.

    If the user declared its outputs to be samples and it has no memory, its action distribution is
    estimated from draws. ``sees_step`` says that a model without declared spaces is known to
    observe the step, if the game has a horizon.
    """
    pipeline, notes = _pipeline(game, model, request, sees_step)
    source = pipeline.source
    samples = request.output == "samples"
    share_of_draws = 1.0

    def trial_observations(n: int) -> Any:
        cases = _trial_cases(pipeline.observer.states, n)
        return pipeline.afresh().observations_by_layer(*cases)[-1]

    if not source.law_is_exact:
        few = trial_observations(_TRIAL_PLAYERS)
        # The first call reveals whether the model has a memory, and raises if its output is wrong.
        source.draw(few, None, np.random.default_rng(0))
        if not samples:
            many = trial_observations(_WIDE_TRIAL_PLAYERS)
            samples = randomness.samples(source, few, many)
        if samples and randomness.shares_draws(source, few):
            pipeline = replace(pipeline, source=randomness.OneAtATime(source))
            share_of_draws = _SHARE_OF_SINGLE_DRAWS

    strategy = AdaptedStrategy(pipeline, samples, (*notes, *source.notes))
    if request.output != "samples" or strategy.remembers:
        return strategy
    strategy.notes += (_ESTIMATE_NOTE,)
    return EstimatedStrategy(strategy, share_of_draws)
