"""Policies that are functions of ``(x, t)``, adapted to observations that include the step."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mfg_env.basics.checks import Array
from mfg_env.definition.rules.callbacks import check_date_names, date_arguments, takes
from mfg_env.definition.spaces.timed_states import TimedStates
from mfg_env.policies.observations import observer_of
from mfg_env.policies.sources.base import SourceOptions
from mfg_env.policies.sources.outputs import as_numpy
from mfg_env.policies.sources.torch_modules import Module, is_module
from mfg_env.policies.staging import by_stage
from mfg_env.policies.strategy import summary_of


def dates_taken(policy: Any, timed: TimedStates) -> int:
    """How many of the step t and any shock z a function or a torch module takes after the state.

    A function that needs more than those is refused.
    """
    if hasattr(policy, "predict") or not callable(policy):
        return 0
    function = policy.forward if is_module(policy) else policy
    offered = ["t", "z"] if timed.tree.n_shocks else ["t"]
    taken = date_arguments(function, 1, len(offered))
    if timed.tree.n_shocks:
        check_date_names("policy", function, ["x"], offered, taken)
    if not (taken or takes(function, 1) or is_module(policy)):
        reason = "Nobody sees the next shock." if timed.tree.n_shocks else "The game has no shocks."
        raise TypeError(
            f"A policy takes at most (x, {', '.join(offered)}), and this one takes "
            f"{inspect.signature(function, follow_wrapped=False)}. {reason}"
        )
    return taken


class FunctionOfTime:
    """A user's function of (x, t) or (x, t, z), as a function of a batch of observations.

    The batch is split by step, and the user's function is called once for each step in it, with x
    encoded as the argument ``observation`` says. The attribute ``observation`` names the encoding
    in which this object must itself be given the batch.
    """

    def __init__(self, function: Any, timed: TimedStates, observation: str) -> None:
        self._timed = timed
        self._taken = dates_taken(function, timed)
        self._state_observer = observer_of(timed.game_states, observation)
        self.observation = "informed" if self._state_observer.informed else "state"
        self._timed_observer = observer_of(timed, self.observation)
        self._function: Callable[..., Any] = function
        if is_module(function):
            source = Module(
                function, SourceOptions(self._state_observer.domain.space, None, None, None)
            )
            self._function = lambda x, *date: source.call(
                lambda tensor: source.module(tensor, *date), x
            )

    def __call__(self, observations: Any) -> Array | dict[str, Array]:
        if isinstance(observations, dict):
            observations = self._timed.shown.layout.rows("observation", observations)
        rows, summaries = self._timed_observer.split(observations)
        states, stages = self._timed.split_stage(rows)

        tree = self._timed.tree

        def ask(players: Array, stage: int) -> Any:
            if stage in tree.leaves:  # The action at T has no effect.
                stage = tree.parents[stage]
            step = int(tree.times[stage])
            date = step, int(tree.shocks[stage])
            shown = self._state_observer.observe(states[players], summary_of(players, summaries))
            output = self._function(shown, *date[: self._taken])
            if isinstance(output, Mapping):
                return {name: _rows(part, len(players), step) for name, part in output.items()}
            return _rows(output, len(players), step)

        answers, order = by_stage(stages, ask)
        if not isinstance(answers[0], Mapping):
            return np.asarray(np.concatenate(answers)[order])
        return {
            name: np.concatenate([parts[name] for parts in answers])[order] for name in answers[0]
        }


def _rows(output: Any, n: int, step: int) -> Array:
    """A function's output, or one named part of it, as an array with n rows."""
    rows = as_numpy(output)
    if rows.shape[:1] != (n,):
        raise ValueError(
            f"The policy returned shape {rows.shape} for {n} player(s) at step {step}. It is "
            "called with a batch of states, one row a player."
        )
    return rows
