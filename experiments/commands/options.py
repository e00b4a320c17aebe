"""The options that commands share, and what they do."""

import json
import math
import os
import sys
import tomllib
import warnings
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import agents
import experiments
from agents.evaluation.errors import pair_score
from agents.results.storage import plain
from agents.results.writing import atomic, is_standard_output
from experiments.common.display import progress_bar
from experiments.common.game_sources import GameSource, find_source, importable
from experiments.common.method_sources import BoundMethod, find_method, is_method_file
from mfg_env import Game, list_games
from mfg_env.basics.checks import one_of
from mfg_env.definition.game.base import graph_of
from mfg_env.policies.reading import strategy_of

#: A warning is given if a saved solution's recomputed errors differ from its stored ones by more.
#: Some room is needed, since the search for a best response differs between machines.
_SAME_ERRORS = {"rel_tol": 1e-4, "abs_tol": 1e-7}
#: Holds the contexts that stay open until the command ends.
UNTIL_EXIT = ExitStack()

GameName = Annotated[str, Argument(metavar="GAME", help="A catalogue name, or FILE.py:NAME.")]
GameOrSaved = Annotated[
    str, Argument(metavar="GAME", help="A catalogue name, FILE.py:NAME, or a saved solution.")
]
Sets = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="A parameter of the game.")
]
Discount = Annotated[float | None, Option(help="The discount, in (0, 1].")]
Average = Annotated[bool, Option("--average", help="Use the long-run average cost.")]
Horizon = Annotated[int | None, Option(metavar="T", help="Play T steps from the initial law.")]
Nodes = Annotated[
    str | None, Option(metavar="N[,N]", help="Nodes on each axis of continuous states.")
]
TimeLimit = Annotated[
    float | None, Option(metavar="SECONDS", help="Stop after this long, with the result so far.")
]
Seed = Annotated[int, Option(help="Seed of the random numbers.")]
Saved = Annotated[
    Path | None,
    Option("--solution", metavar="FILE", help="Use this solution, not the equilibrium."),
]
ModelFile = Annotated[
    Path | None,
    Option(
        metavar="FILE.zip",
        help="Use this Stable-Baselines3 model, not the equilibrium. The file is a pickle, and "
        "loading it can run code: give only files that you trust.",
    ),
]
Statistics = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="The model's saved VecNormalize. This is a pickle too, which can run code.",
    ),
]
Observation = Annotated[
    str | None,
    Option(help="What the model saw, if its spaces do not tell: state, one_hot or informed."),
]
Deterministic = Annotated[
    bool | None,
    Option("--mode/--law", help="Score the model's likeliest action, or its law of actions."),
]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw to a PNG, PDF or SVG file.")]
OutSolution = Annotated[Path | None, Option(metavar="FILE", help="Save the solution.")]
OutJson = Annotated[Path | None, Option(metavar="FILE", help="Save the result as JSON.")]


def assignments(flag: str, texts: list[str] | None) -> dict[str, Any]:
    """Parse the NAME=VALUE pairs given to ``flag`` into a dict.

    A value is read as TOML, or else as a float or as True, False or None, or else kept as text.
    """
    values: dict[str, Any] = {}
    for text in texts or []:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise ValueError(f"{flag} takes NAME=VALUE, got {text!r}.")
        if name in values:
            raise ValueError(f"{flag} gives {name} twice. Keep one.")
        try:
            values[name] = tomllib.loads(f"value = {value}")["value"]
        except tomllib.TOMLDecodeError:
            try:
                values[name] = float(value)
            except ValueError:
                values[name] = {"True": True, "False": False, "None": None}.get(value, value)
    return values


def whole_numbers(flag: str, text: str) -> list[int]:
    """Parse positive whole numbers between commas, such as 2,10,1e6. Errors name ``flag``."""
    try:
        values = [int(part) if part.strip().isdigit() else float(part) for part in text.split(",")]
        if all(value % 1 == 0 and value >= 1 for value in values):
            return [int(value) for value in values]
    except ValueError:
        pass
    raise ValueError(f"{flag} takes whole numbers of at least 1 between commas, got {text!r}.")


def grid_size(text: str | None) -> int | list[int] | None:
    """Parse ``--grid``: one number of nodes for all axes, or a list with a number for each."""
    counts = None if text is None else whole_numbers("--grid", text)
    return counts[0] if counts and len(counts) == 1 else counts


def parameters(
    sets: list[str] | None, discount: float | None, average: bool, horizon: int | None = None
) -> dict[str, Any]:
    """The game's parameters from ``--set``, ``--discount``, ``--average`` and ``--horizon``."""
    values = assignments("--set", sets)
    if horizon is not None:
        if "horizon" in values:
            raise ValueError("Give only one of --horizon and --set horizon=.")
        if average:
            raise ValueError("A horizon has no long-run average. For the plain sum: --discount 1.")
        values["horizon"] = horizon
    ways_given = ["discount" in values, discount is not None, average]
    if ways_given.count(True) > 1:
        raise ValueError("Give only one of --discount, --average and --set discount=.")
    if average:
        values["discount"] = 1.0
    elif discount is not None:
        values["discount"] = discount
    return values


def game_source(name: str) -> GameSource:
    """Find the named game, and keep the modules beside its file importable until exit."""
    source = find_source(name)
    UNTIL_EXIT.enter_context(importable(source.neighbours))
    return source


def method_named(name: str, arguments: dict[str, Any]) -> str | BoundMethod:
    """A built-in method's name as it is, or else the user's function with these arguments."""
    if not is_method_file(name):
        if arguments:
            raise ValueError(f"--option is for a method of your own. {name} has flags: see --help.")
        return name
    source = find_method(name)
    UNTIL_EXIT.enter_context(importable(source.neighbours))
    return source.bound(arguments)


def is_solution_path(name: str) -> bool:
    """Whether a GAME argument is the path of a saved solution, and not the name of a game."""
    if name in list_games() or name.endswith(".py"):
        return False
    has_colon = ":" in name[2:]  # The colon of a Windows drive does not count.
    return zipfile.is_zipfile(name) or (not has_colon and bool(Path(name).suffix))


def game_and_solution(
    name: str,
    values: dict[str, Any],
    saved: Path | None,
    grid: str | None,
    time_limit: float | None,
) -> tuple[Game, agents.Solution]:
    """Build the named game, and load a saved solution of it or else solve for its equilibrium.

    ``name`` may itself be the file of a solution of a catalogue game. The parameters of a saved
    solution are the defaults, which ``values`` override. Its errors are recomputed in the game as
    built, with a warning if they differ from the stored ones.
    """
    if saved is None and is_solution_path(name):
        saved = Path(name)
        name = agents.load(saved).game
        if name not in list_games():
            place = name if ".py:" in name else "FILE.py:NAME"
            raise ValueError(
                f"{saved} is a solution of {name}, which is not in the catalogue. Name its "
                f"file too: {place} --solution {saved}"
            )
    source = game_source(name)
    if saved is None:
        game = source.build(values)
        with progress_bar("Solving", open_ended=True) as progress:
            return game, agents.solve(
                game, grid=grid_size(grid), time_limit=time_limit, progress=progress
            )
    solution = agents.load(saved)
    recorded = solution.parameters if solution.game == source.name else {}
    game = source.build(recorded | {"discount": solution.discount} | values)
    law = graph_of(game).law(solution.mean_field)
    score = pair_score(game, strategy_of(game, solution.policy), law, None)
    if not (
        math.isclose(score.exploitability, solution.exploitability, **_SAME_ERRORS)
        and math.isclose(score.stationarity_error, solution.stationarity_error, **_SAME_ERRORS)
    ):
        warnings.warn(
            f"{saved} was not saved for this very game: here its exploitability is "
            f"{score.exploitability:.3g} and its stationarity error "
            f"{score.stationarity_error:.3g}.",
            stacklevel=1,
        )
    return game, solution


def check_outputs(plot: Path | None, out: Path | None) -> None:
    """Refuse files that cannot be written before any work is done."""
    if plot is not None:
        one_of("picture format", plot.suffix.lower(), (".png", ".pdf", ".svg"))
    if plot is not None and out is not None and plot.resolve() == out.resolve():
        raise ValueError("--plot and --out name the same file. Give each its own.")
    for path in filter(None, (plot, out)):
        if path.exists():
            is_writable = not path.is_dir() and os.access(path, os.W_OK)
        else:
            ancestor = next(filter(Path.exists, path.resolve().parents))
            is_writable = ancestor.is_dir() and os.access(ancestor, os.W_OK)
        if not is_writable:
            raise ValueError(f"Cannot write {path}. Give a file name in a writable folder.")


def drawing(result: object, game: Game) -> Callable[[], Any]:
    """A function that draws a result. Matplotlib is not imported until it is called."""
    return lambda: experiments.plot(result, game=game)


def report(
    text: str,
    data: Any,
    as_json: bool,
    out: Path | None = None,
    plot: Path | None = None,
    draw: Callable[[], Any] | None = None,
    saved: Path | None = None,
) -> None:
    """Print ``text``, or ``data`` as JSON; save ``data`` to ``out``; and draw to ``plot``.

    ``draw`` makes the figure, and ``saved`` is a file that the caller has already written. If
    ``out`` or ``saved`` is standard output, what is printed goes to standard error instead.
    """
    document = json.dumps(plain(data), allow_nan=False) if as_json or out else ""
    if out is not None:
        with atomic(out) as file:
            file.write(document.encode())
    is_stdout_taken = any(map(is_standard_output, filter(None, (out, saved))))
    print(document if as_json else text, file=sys.stderr if is_stdout_taken else sys.stdout)
    if plot is not None and draw is not None:
        from experiments.plots.style import save

        save(draw(), plot)
        print(f"Plot: {plot}", file=sys.stderr)
