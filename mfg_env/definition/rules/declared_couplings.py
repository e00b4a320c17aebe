"""Checks the ``interaction`` that a user declared, and builds the ``Coupling`` for it.

A coupling computes what the game's callbacks get of the population.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mfg_env.basics.checks import Array, real_array
from mfg_env.definition.rules.action_bounds import ActionBounds
from mfg_env.definition.rules.callbacks import (
    AtStep,
    Date,
    check_date_names,
    check_repeatable,
    check_signature,
    date_arguments,
    does_without,
    naming_the_step,
    present,
    takes,
)
from mfg_env.definition.rules.couplings import (
    ByLaw,
    ByPairAverages,
    ByPairLaw,
    ByPrices,
    ByStateAverages,
    Coupling,
)
from mfg_env.definition.rules.interactions import (
    Averages,
    Prices,
    StateActionLaw,
    market_of,
    values_of,
)
from mfg_env.definition.rules.player_functions import NotFiniteError, PlayerFunction
from mfg_env.definition.spaces.actions import Actions
from mfg_env.definition.spaces.labelled import ordered_array
from mfg_env.definition.spaces.states import States

#: The number of players on whom a function is tried. No other axis is likely to be this long.
_TRIAL_PLAYERS = 7


def coupling_of(
    interaction: object,
    states: States,
    actions: Actions,
    dates: Sequence[Date] = (),
    bounds: ActionBounds | None = None,
) -> Coupling:
    """The coupling that an ``interaction`` stands for. With a horizon it is at the first date."""
    if interaction is None:
        return ByLaw(states, actions)
    if isinstance(interaction, Averages):
        values = values_of(interaction)
        if callable(values):
            return _of_function(values, states, actions, dates, bounds)
        return _of_table(values, states, actions)
    if isinstance(interaction, Prices):
        return _of_prices(interaction, states, actions, dates, bounds)
    if not isinstance(interaction, StateActionLaw):
        raise TypeError(
            "interaction must be StateActionLaw(), Averages(...), Prices(...) or None, got "
            f"{interaction!r}."
        )
    if not states.kind == actions.kind == "Discrete":
        raise TypeError("StateActionLaw needs a FiniteGame. Use Averages(lambda x, a: ...).")
    return ByPairLaw(states, actions)


def _of_table(given: Any, states: States, actions: Actions) -> Coupling:
    """The coupling for ``Averages`` of a table: (S,) or (S, k) by state, or (S, A, k) by pair."""
    if states.kind != "Discrete":
        raise TypeError("On Box states, Averages takes a function of (x, a), not a table.")
    by_pair = np.ndim(real_array("Averages", given)) == 3
    table = ordered_array("Averages", given, states, actions if by_pair else None)
    if table.ndim == 1:
        table = table[:, None]
    pairs = (states.size, actions.size) if actions.kind == "Discrete" else None
    if table.shape[:-1] not in ((states.size,), pairs) or not table.size:
        raise ValueError(
            f"Averages has shape {table.shape}; expected (S, k) or (S, A, k), with S = "
            f"{states.size}. With Box actions, or by step, give a function of (x, a) or (x, a, t)."
        )
    if not np.isfinite(table).all():
        raise ValueError(f"Averages must be finite, got {table[~np.isfinite(table)][0]}.")
    if by_pair:
        return ByPairAverages(states, actions, lambda x, a: table[x, a], table.shape[-1])
    return ByStateAverages(states, actions, lambda x, a: table[x], table.shape[-1])


def _trial_pairs(states: States, actions: Actions) -> tuple[Array, Array]:
    """A few random states and actions, the same at every call, on which to try a function."""
    rng = np.random.default_rng(0)
    return states.uniform(_TRIAL_PLAYERS, rng), actions.uniform(_TRIAL_PLAYERS, rng)


def _at_step_0(
    name: str, function: Callable[..., Any], dates: Sequence[Date], *arguments: str
) -> Callable[..., Any]:
    """Check that a function takes ``arguments``, and return it as a function of those alone.

    If the game has a horizon and the function also takes the step and the shock, those are
    fixed to the first date.
    """
    taken = date_arguments(function, len(arguments), len(present(dates[0]))) if dates else 0
    has_shocks = bool(dates) and len(dates[0]) > 1
    if has_shocks:
        check_date_names(name, function, arguments, ["t", "z"], taken)
    if taken:
        return AtStep(function, dates[0][:taken])
    try:
        check_signature(name, function, *arguments)
    except TypeError as error:
        if takes(function, len(arguments) + 1):
            error.add_note(
                "It may take the step t last only in a game that is built with horizon=."
            )
        raise
    return function


def _at_each_step(
    values: PlayerFunction, dates: Sequence[Date], trial: Callable[[PlayerFunction], Any]
) -> list[Any]:
    """The results of ``trial`` for the function ``values`` at each step of the horizon.

    If the function does not take the step, there is a single trial.
    """
    if not isinstance(values.function, AtStep):
        return [trial(values)]
    results = []
    for date in dict.fromkeys(map(present, dates)):
        with naming_the_step(date):
            results.append(trial(values.at_step(date)))
    return results


def _of_function(
    function: Callable[..., Any],
    states: States,
    actions: Actions,
    dates: Sequence[Date],
    bounds: ActionBounds | None,
) -> Coupling:
    """The coupling for ``Averages`` of a function of (x, a).

    The averages count as those of states alone if trial calls show that the function ignores a.
    """
    name = "Averages' function"
    values = PlayerFunction(name, _at_step_0(name, function, dates, "x", "a"), states, actions)
    trial_states, trial_actions = _trial_pairs(states, actions)
    if bounds is not None and bounds.ignore_the_aggregate(trial_states, dates):
        values = replace(values, bounds=bounds)
    width = values(trial_states, trial_actions).shape[1]
    values = replace(values, width=width)

    def ignores_actions(at_step: PlayerFunction) -> bool:
        of_actions = partial(at_step, trial_states)
        check_repeatable(name, of_actions(trial_actions), of_actions(trial_actions))
        return does_without(of_actions, trial_actions, None)

    if all(_at_each_step(values, dates, ignores_actions)):
        return ByStateAverages(states, actions, values, width)
    return ByPairAverages(states, actions, values, width)


def _of_prices(
    prices: Prices,
    states: States,
    actions: Actions,
    dates: Sequence[Date],
    bounds: ActionBounds | None,
) -> Coupling:
    """The coupling for ``Prices``, after trial calls of the excess demand at the middle prices."""
    name = "Prices' function"
    function, low, high = market_of(prices)
    function = _at_step_0(name, function, dates, "x", "a", "prices")
    excess = PlayerFunction(name, function, states, actions, len(low))
    market = ByPrices(states, actions, excess, low, high)
    trial_states, trial_actions = _trial_pairs(states, actions)
    if bounds is not None:
        allowed = bounds.of(trial_states, trial_actions, market.middle.copy())
        trial_actions = trial_actions.clip(*allowed.cleared())
    arguments = trial_states, trial_actions, market.middle

    def check(at_step: PlayerFunction) -> None:
        # A result that is not finite is no error here: later steps may have other action bounds.
        with np.errstate(all="ignore"), suppress(NotFiniteError):
            check_repeatable(name, at_step(*arguments), at_step(*arguments))

    _at_each_step(excess, dates, check)
    return market
