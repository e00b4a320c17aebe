"""The named games. Each is the function of that name in the module of that name under ``games``."""

import importlib
import inspect
from collections.abc import Callable
from typing import Any

from mfg_env.basics.checks import checked_discount, one_of, real_number, whole_number
from mfg_env.basics.memory import require_memory
from mfg_env.definition.game.base import Game, with_discount
from mfg_env.definition.game.horizon_graph import checked_horizon

#: The bytes for each entry of a transition kernel, of which about four copies exist while a game
#: is built and checked.
_BYTES_PER_ENTRY = 32.0

_SizeEstimate = Callable[[dict[str, Any]], float]

#: All games by name. A game that can be made large has a function of its parameters that
#: estimates how many numbers its transition kernel holds.
_GAMES: dict[str, _SizeEstimate | None] = {
    "malware": lambda p: 2 * p["states"] ** 2,
    "malware_binary": None,
    "consumer_choice": None,
    "sis": None,
    "left_right": None,
    "random": lambda p: 3 * p["actions"] * p["states"] ** 2,
    "aiyagari": lambda p: 8 * p["assets"] ** 2,
    "beach_bar": lambda p: 30 * p["states"],
    "rock_paper_scissors": None,
    "four_rooms": lambda p: 75 * p["size"] ** 2,
    "cournot": lambda p: 4 * p["outputs"],
    "braess": None,
    "chase": lambda p: 9 * p["places"] ** 2,
    "linear_quadratic": None,
    "malware_continuous": None,
    "contractive": None,
    "crowd": None,
    "quality_ladder": lambda p: 17 * p["states"] ** 2,
    "tracking": lambda p: p["dimension"] ** 2,
    "households": None,
    "huggett": None,
    "ring": None,
    "menu_cost": None,
    "epidemic": None,
    "closing_bar": lambda p: 30 * p["places"],
    "systemic_risk": None,
    "uncertain_bar": lambda p: 30 * p["places"],
    "drifting_flock": None,
}
#: The games that have a finite horizon by default, so that their episodes end by themselves.
WITH_HORIZON = ("epidemic", "closing_bar", "systemic_risk", "uncertain_bar", "drifting_flock")


def list_games() -> list[str]:
    """The names that ``make_game`` knows.

    >>> list_games()[:2]
    ['malware', 'malware_binary']
    """
    return list(_GAMES)


def builder(name: str) -> Callable[..., Game]:
    """The function that builds a catalogue game."""
    module = importlib.import_module(f"mfg_env.games.{one_of('game', name, _GAMES)}")
    function: Callable[..., Game] = getattr(module, name)
    return function


def _named_parameters(function: Callable[..., Any]) -> tuple[dict[str, inspect.Parameter], bool]:
    """A function's named parameters, and whether it also takes ``**keywords``."""
    parameters = inspect.signature(function).parameters.values()
    named = {p.name: p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    return named, any(p.kind is p.VAR_KEYWORD for p in parameters)


def parameter_names(function: Callable[..., Any]) -> list[str] | None:
    """The keywords that a game's function takes, and ``discount`` and ``horizon``.

    The result is None if the function takes ``**keywords``, so that any name is allowed.
    """
    named, takes_any_keyword = _named_parameters(function)
    return None if takes_any_keyword else list(dict.fromkeys([*named, "discount", "horizon"]))


def checked_argument(name: str, function: Callable[..., Any], key: str, value: Any) -> Any:
    """Return the checked ``value`` of the parameter ``key`` of the game ``name``.

    ``key`` must be a parameter of the game's ``function``, or ``discount`` or ``horizon``, which
    all games accept. A parameter that is annotated as int or float must be such a number. The
    discount may be None only if that is its default.
    """
    named, _ = _named_parameters(function)
    one_of(f"parameter of {name}", key, parameter_names(function) or [key])
    annotation = named[key].annotation if key in named else None
    is_default_none = value is None and key in named and named[key].default is None
    if key == "discount" and not is_default_none:
        return checked_discount(value)
    if key == "horizon" and key not in named:
        return checked_horizon(value)
    if annotation is int:
        return whole_number(key, value, -(2**63))
    return real_number(key, value) if annotation is float else value


def arguments(name: str, function: Callable[..., Any], given: dict[str, Any]) -> dict[str, Any]:
    """The keyword arguments with which to call the ``function`` of the game ``name``.

    They are the function's defaults, replaced by the checked values in ``given``. A ``discount`` or
    a ``horizon`` that the function does not take is checked and left out.
    """
    named, takes_any_keyword = _named_parameters(function)
    values = {key: p.default for key, p in named.items() if p.default is not p.empty}
    checked = {key: checked_argument(name, function, key, value) for key, value in given.items()}
    values |= {key: value for key, value in checked.items() if takes_any_keyword or key in named}
    missing = [key for key in named if key not in values]
    if missing:
        raise ValueError(f"{name} needs a value for {', '.join(missing)}.")
    return values


def build(name: str, function: Callable[..., Any], parameters: dict[str, Any]) -> Game:
    """Build a game by calling a user's function with ``parameters``.

    ``discount`` and ``horizon`` are accepted even if the function does not take them. They are then
    applied to the game that it returns.
    """
    values = arguments(name, function, parameters)
    game = function(**values)
    if not isinstance(game, Game):
        raise TypeError(f"{name} must return a FiniteGame or a ContinuousGame: {game!r}.")
    game = with_discount(game, parameters.get("discount", game.discount))
    named, _ = _named_parameters(function)
    horizon_went_to_keywords = "horizon" in values and "horizon" not in named
    if horizon_went_to_keywords:
        _require_horizon_was_read(name, function, values, game)
        if game.horizon is None:  # The function ignored the horizon, so it is added below.
            del values["horizon"]
    return _with_name_and_horizon(game, name, values, parameters)


def _require_horizon_was_read(
    name: str, function: Callable[..., Any], values: dict[str, Any], game: Game
) -> None:
    """Refuse a horizon that the function's ``**keywords`` ignored, if the game has another one.

    The horizon counts as ignored if the function builds a game with the same horizon without it.
    """
    if game.horizon in (None, values["horizon"]):
        return
    others = {key: value for key, value in values.items() if key != "horizon"}
    try:
        default_horizon = function(**others).horizon
    except (KeyError, TypeError):  # The function fails without a horizon, so it reads one.
        return
    if default_horizon == game.horizon:
        raise ValueError(
            f"{name} builds a game with horizon={game.horizon}, and ignores horizon="
            f"{values['horizon']}. Pass that option on to the game in {name}, or leave it out."
        )


def _with_name_and_horizon(
    game: Game, name: str, values: dict[str, Any], given: dict[str, Any]
) -> Game:
    """Record the game's name and parameters, and add a horizon that its function did not take.

    ``values`` are the arguments that the function took, and ``given`` those that the user gave.
    """
    game.name = name
    game.parameters = values | {"discount": game.discount}
    needs_horizon = "horizon" in given and "horizon" not in values
    return game.with_horizon(given["horizon"]) if needs_horizon else game


def make_game(name: str, /, **parameters: Any) -> Game:
    """Build a game of the catalogue.

    Args:
        name: One of ``list_games()``.
        parameters: The game's own keywords (docs/catalogue.md). Every game takes ``discount``
            and ``horizon``.

    >>> make_game("malware", states=5, discount=1.0)
    FiniteGame('malware', states=Discrete(5), actions=Discrete(2), discount=1)
    """
    function = builder(name)
    values = arguments(name, function, parameters)
    count_entries = _GAMES[name]
    if count_entries:
        sizes = ", ".join(f"{key}={value}" for key, value in parameters.items())
        # A negative size counts as 0 here, and is refused by the game itself.
        clipped = {key: max(v, 0) if isinstance(v, int) else v for key, v in values.items()}
        require_memory(
            _BYTES_PER_ENTRY * count_entries(clipped),
            f"{name} with {sizes}",
            "Choose a smaller size.",
        )
    return _with_name_and_horizon(function(**values), name, values, parameters)
