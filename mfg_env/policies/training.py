"""Working out what a model observed in training, from the model and from its environment.

Where the evidence is ambiguous or contradictory, the model is refused with a message that says what
to pass.
"""

from functools import partial
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Dict

from mfg_env.definition.game.base import Game, graph_of
from mfg_env.definition.spaces.actions import Actions
from mfg_env.definition.spaces.domains import same_space
from mfg_env.definition.spaces.states import States
from mfg_env.definition.spaces.timed_states import TimedStates
from mfg_env.policies.base.observation_batches import agree
from mfg_env.policies.observations import Observer, is_one_hot, observer_of, observers_of
from mfg_env.policies.sources.stable_baselines import is_algorithm, is_off_policy
from mfg_env.policies.wrappers.drivers import Spaces, spaces_of
from mfg_env.policies.wrappers.stack import Stack, is_ours

_PASS_ENV = (
    "Pass the environment that it was trained in, with its wrappers: "
    "as_policy(game, model, env=training_env)."
)
_PASS_STATISTICS = (
    "Pass them: as_policy(game, model, env=VecNormalize.load(path, venv)), or --normalize FILE "
    "on the command line."
)
#: Running statistics must have counted this many observations to be taken for those of training.
#: A reset alone gives them one.
_FEWEST_OBSERVATIONS = 2
#: For a Stable-Baselines3 model they must instead have counted as many as it took steps in each
#: environment, but no more than this many are required.
_ENOUGH_OBSERVATIONS = 100


def unwrap_predict(model: Any, deterministic: bool | None) -> tuple[Any, bool | None]:
    """Unwrap a bound method ``predict``, or a ``partial`` of it that sets ``deterministic``.

    Returns the model that the method belongs to, and ``deterministic``, which is the partial's if
    the argument is None. Anything else is returned as it is.
    """
    method = model
    if isinstance(model, partial) and not model.args and set(model.keywords) <= {"deterministic"}:
        method = model.func
    if getattr(method, "__name__", "") != "predict" or not hasattr(method, "__self__"):
        return model, deterministic
    bound = getattr(model, "keywords", {}).get("deterministic")
    return method.__self__, bound if deterministic is None else deterministic


def own_environment(model: Any) -> Any:
    """The environment that a Stable-Baselines3 model still holds, or None."""
    return model.get_env() if is_algorithm(model) else None


def declared_spaces(model: Any) -> Spaces:
    """The spaces that a model says it has; None for one that it does not name."""
    return Spaces(getattr(model, "observation_space", None), getattr(model, "action_space", None))


def require_same_spaces(model: Spaces, environment: Spaces) -> None:
    """Refuse an environment that cannot be the one that the model was trained in."""
    for name, declared, actual in zip(Spaces._fields, model, environment, strict=True):
        if declared is not None and not same_space(declared, actual):
            raise ValueError(
                f"The model's {name} space is {declared}, and that of env is {actual}. {_PASS_ENV}"
            )


def observers_for(
    states: States, actions: Actions, spaces: Spaces, name: str | None, whose: str
) -> list[Observer]:
    """The observers of ``states`` whose space is ``spaces.observation``. Raises if there is none.

    ``name`` is the kind of observation that the user asked for, if any. If no observation space is
    declared, all observers of that kind fit, by default "state". An action space that is not the
    game's is refused too. ``whose`` names the owner of ``spaces`` in messages.
    """
    if spaces.action is not None and not same_space(spaces.action, actions.space):
        raise ValueError(
            f"The {whose} action space is {spaces.action}, and the game needs "
            f"{actions.space}. {_PASS_ENV}"
        )
    if spaces.observation is None:
        return observers_of(states, name or "state")
    candidates = observers_of(states, name)
    fitting = [
        observer for observer in candidates if same_space(spaces.observation, observer.domain.space)
    ]
    if fitting:
        return fitting
    needed = candidates[0].domain.space
    hint = ""
    if _is_tiled(spaces.observation, needed):
        hint = " It looks frame-stacked, so it has memory."
    raise ValueError(
        f"The {whose} observation space is {spaces.observation}, and the game needs {needed}."
        f"{hint} {_PASS_ENV}"
    )


def only_observer(observers: list[Observer]) -> Observer:
    """The single observer that fits a model's spaces. If several fit, the user must choose."""
    if len(observers) == 1:
        return observers[0]
    first, second = observers[:2]
    raise ValueError(
        f"The observation space {first.domain.space} fits both observation={first.name!r} with "
        f"the step and observation={second.name!r} without it. Say which the model saw: "
        f"as_policy(game, model, observation={first.name!r}), or --observation {first.name} on "
        "the command line. Or pass env=training_env."
    )


def observer_inside(states: States, actions: Actions, stack: Stack, name: str | None) -> Observer:
    """The observer that gives the observations of the innermost environment of ``stack``.

    If that environment holds the game that the model was trained on, the entries of a vector
    observation must mean the same there as in ``states``.
    """
    try:
        fitting = observers_for(states, actions, spaces_of(stack.centre), name, "environment's")
    except ValueError as error:
        if not is_ours(stack.centre):
            hint = f"What lies inside {type(stack.centre).__name__} cannot be looked at, so build "
            hint += "one copy of it here."
        elif stack.active:
            hint = f"If {stack.active[0].name} altered that space, it cannot be replayed."
        else:
            raise
        raise ValueError(f"{error} {hint}") from None
    game = vars(stack.centre).get("game")
    if not isinstance(game, Game):
        return only_observer(fitting)
    trained = observer_of(graph_of(game).observed_states, "state").shown
    for observer in fitting:
        if observer.name == "state" or _same_columns(observer.shown, trained):
            return observer
    raise ValueError(
        f"The model's observations have the right length, but it was trained on {trained.space}, "
        f"and here they would stand for {fitting[0].shown.space}. Score it in a game with the "
        "same horizon, and with the same parts in the same order."
    )


def _same_columns(first: States, second: States) -> bool:
    """Whether each entry of a vector observation means the same in two games."""

    def layout(states: States) -> tuple[Any, ...]:
        steps = states.steps if isinstance(states, TimedStates) else None
        return states.encoded_size, steps, states.layout.names if states.layout else ()

    return layout(first) == layout(second)


def _is_tiled(space: Any, tile: Any) -> bool:
    """Whether ``space`` is two or more copies of the Box ``tile``, as after frame stacking."""
    if not (isinstance(space, Box) and isinstance(tile, Box)):
        return False
    if space.low.size % tile.low.size != 0:
        return False
    bounds = np.stack([space.low, space.high]).reshape(2, -1, tile.low.size)
    tile_bounds = np.stack([tile.low, tile.high])[:, None]
    return bounds.shape[1] > 1 and bool((bounds == tile_bounds).all())


def _last_observations(model: Any) -> tuple[Any, Any]:
    """A Stable-Baselines3 model's last observations: as it got them, and before VecNormalize."""
    held = vars(model) if is_algorithm(model) else {}
    return held.get("_last_obs"), held.get("_last_original_obs")


def _was_normalised(model: Any) -> bool:
    """Whether a model is known to have seen its observations through ``VecNormalize``."""
    if not is_algorithm(model) or not isinstance(model.observation_space, Box | Dict):
        return False
    if model.get_vec_normalize_env() is not None:
        return bool(model.get_vec_normalize_env().norm_obs)
    last, original = _last_observations(model)
    if not is_off_policy(model):
        return original is not None
    # An off-policy model stores an original observation with or without VecNormalize. So the only
    # evidence is a last observation that lies outside the model's space.
    space = model.observation_space
    if last is None or not isinstance(space, Box):
        return False
    return not agree(last, np.clip(last, space.low, space.high))


def _is_fresh(statistics: Any, needed: int) -> bool:
    """Whether running statistics have counted fewer than ``needed`` observations.

    Statistics that have counted none are not fresh if their mean or variance was set by hand.
    """
    if statistics.count < 1:
        return bool((statistics.mean == 0).all() and (statistics.var == 1).all())
    return bool(statistics.count < needed)


def require_statistics(model: Any, stack: Stack | None) -> None:
    """Refuse a model that was trained on normalised observations, without those statistics."""
    active = stack.active if stack else []
    if _was_normalised(model) and not any("norm_obs" in vars(wrapper.outer) for wrapper in active):
        raise ValueError(
            "This model was trained under VecNormalize, whose statistics are not saved with it. "
            f"{_PASS_STATISTICS} If only rewards were normalised, pass that VecNormalize too."
        )
    needed = _FEWEST_OBSERVATIONS
    if is_algorithm(model):
        needed = min(model.num_timesteps // (model.n_envs or 1), _ENOUGH_OBSERVATIONS)
    for wrapper in active:
        for statistics in wrapper.statistics:
            if needed and _is_fresh(statistics, needed):
                raise ValueError(
                    f"This {wrapper.name} has seen {statistics.count:.0f} observation(s), so its "
                    "statistics are not those of training. Pass the training environment itself "
                    "as env=, or restore its obs_rms, as VecNormalize.load(path, venv) does."
                )


def unseen_notes(model: Any, stack: Stack | None) -> list[str]:
    """A note for the user if training may have had wrappers that cannot be inspected, else none."""
    if stack is None and declared_spaces(model).observation is not None:
        where = "The model came without its environment"
    elif stack and not is_ours(stack.centre):
        where = f"What lies inside {type(stack.centre).__name__} could not be looked at"
    elif (
        stack
        and _has_new_environment(model)
        and not any(wrapper.statistics for wrapper in stack.active)
    ):
        where = "The model was given its environment after training"
    else:
        return []
    return [f"{where}, so only spaces were compared: a wrapper that keeps them would go unnoticed."]


def _has_new_environment(model: Any) -> bool:
    """Whether a trained model has not stepped in its environment, as after ``load(env=)``."""
    return is_algorithm(model) and model.num_timesteps > 0 and _last_observations(model)[0] is None


def require_plain_observations(model: Any, observer: Observer) -> None:
    """Refuse a model whose last stored observations do not look like those of ``observer``.

    This detects frame stacking on Discrete states when the wrappers cannot be inspected.
    """
    last, original = _last_observations(model)
    if last is not None and original is not None:
        last = original
    if last is None or observer.name == "state" or observer.shown.kind != "Discrete":
        return
    state_part, summary_part = np.split(last, [observer.shown.size], axis=1)
    # Two stacked one-hot frames have the same space as an informed observation. They differ in that
    # the second part is one-hot too, and that the first is all zeros early in an episode.
    if not is_one_hot(state_part) or (observer.informed and is_one_hot(summary_part)):
        raise ValueError(
            f"By its space this model's observation is {observer.name!r}, but the last one that it "
            f"saw was {last[0]}. It may be frame-stacked, and have memory. {_PASS_ENV} If the "
            f"space is right, say so with observation={observer.name!r}."
        )
