"""Which kinds of game a method can handle.

Each method declares this once, as a ``Support``. Both the error for any other game and the table in
the manual are made from that declaration.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import NamedTuple

from mfg_env.definition.game.base import Game, graph_of, rules_of

#: How errors name a kind for which "<kind> <axis>" would not read well.
_PHRASES = {"finite": "a finite horizon", "common noise": "common noise"}


class Kind(NamedTuple):
    """A game's kind on each of four axes.

    States are "Discrete" or "Box", and actions may also be a "Dict". Time is "discounted",
    "average", "finite" or "common noise". The interaction is through the "state", the "action" or a
    "price".
    """

    states: str
    actions: str
    time: str
    interaction: str = "state"


def time_kind(discount: float, horizon: int | None = None) -> str:
    """The cost criterion, as errors and the manual name it: "finite", "average" or "discounted"."""
    if horizon is not None:
        return "finite"
    return "average" if discount == 1 else "discounted"


def kind_of(game: Game) -> Kind:
    """The kinds of a game's states, actions, cost criterion and interaction."""
    rules = rules_of(game)
    time = time_kind(game.discount, game.horizon)
    if graph_of(game).has_common_noise:
        time = "common noise"
    return Kind(rules.states.kind, rules.actions.kind, time, rules.coupling.kind)


@dataclass(frozen=True, kw_only=True)
class Support:
    """The kinds of game that a method accepts, on each axis of ``Kind``.

    The defaults name their kinds explicitly, so that any other is refused until a method declares
    it.
    """

    states: tuple[str, ...] = ("Discrete", "Box")
    actions: tuple[str, ...] = ("Discrete", "Box")
    time: tuple[str, ...] = ("discounted", "average")
    interaction: tuple[str, ...] = ("state", "action")

    def lacks(self, kind: Kind) -> list[str]:
        """What a game has that the method does not take, such as "Box actions"."""
        return [
            _PHRASES.get(value, f"{value} {axis}")
            for axis, value in kind._asdict().items()
            if value not in getattr(self, axis)
        ]


_NO_METHOD = "Nor do the others of its kind. Use solve."
WITHOUT_COMMON_NOISE = ("discounted", "average", "finite")
EVERY_TIME = (*WITHOUT_COMMON_NOISE, "common noise")
EVERY_ACTION = ("Discrete", "Box", "Dict")
ANY_GAME = Support(actions=EVERY_ACTION, time=EVERY_TIME)
PLAIN_ACTIONS = Support(time=WITHOUT_COMMON_NOISE)
DISCRETE_ACTIONS = Support(actions=("Discrete",), time=EVERY_TIME)
FINITE_GAME = Support(states=("Discrete",), actions=("Discrete",), time=EVERY_TIME)


def require_support(
    method: str, kind: Kind, supports: Mapping[str, Support], reason: str = ""
) -> None:
    """Refuse a method that cannot handle a game, and name those among ``supports`` that can."""
    lacking = supports[method].lacks(kind)
    if lacking:
        able = [name for name, support in supports.items() if not support.lacks(kind)]
        fix = f"Use one of: {', '.join(able)}." if able else _NO_METHOD
        if kind.interaction == "price" and not able:
            fix += " Or hold any prices fixed with low=high."
        raise ValueError(f"{method} does not work with {' and '.join(lacking)}{reason}. {fix}")


def support_table(calls: Mapping[str, Mapping[str, Support]]) -> str:
    """The manual's Markdown table of the games that each method of each function accepts.

    ``calls`` maps a function's name to the ``Support`` of each of its methods.
    """
    axes = [field.name for field in fields(Support)]
    rows = [["Function", "`method`", *map(str.capitalize, axes)], ["---"] * (2 + len(axes))]
    for function, supports in calls.items():
        for name, support in supports.items():
            kinds = [", ".join(getattr(support, axis)) for axis in axes]
            rows.append([f"`{function}`", f"`{name}`", *kinds])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
