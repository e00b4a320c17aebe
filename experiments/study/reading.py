"""From a study file to a plan. Every mistake is collected, and all are reported at once."""

import math
import os
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.resources import files
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import Any

from agents.evaluation.gaps.nash_gap import DEVIATORS, GAP_METHODS, require_exact
from agents.learning.deep import Deep
from agents.learning.learn import FEWEST_STEPS, LEARNERS, checked_options
from agents.models import build_model
from agents.planning.solve import LIMITS, METHODS, checked_settings
from experiments.common.game_sources import explain, find_source, importable, read_text
from experiments.common.method_sources import MethodSource, find_method, is_method_file
from experiments.study.plan import Instance, Plan, Trial
from mfg_env import Game
from mfg_env.basics.checks import (
    look_alike_in,
    missing_extra,
    one_of,
    real_number,
    whole_number,
)
from mfg_env.players.population import checked_players

BUILT_IN = ("quickstart", "contraction", "learners")
MAX_RUNS = 100_000

Study = str | os.PathLike[str] | Mapping[str, Any]
_Table = dict[str, Any]


class _Mistakes:
    """Collects the mistakes in a study, each with the key at which it was found."""

    def __init__(self, name: str) -> None:
        self.name = name
        #: The messages, as the keys of a dict, so that they are distinct and in order.
        self.found = dict[str, None]()

    def add(self, message: str) -> None:
        self.found[message] = None

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        """If the block raises for bad input, record that under ``key`` and go on after it."""
        try:
            yield
        except Exception as error:
            if (message := explain(error)) is None:
                raise
            self.add(f"{key}: {message}")

    def report(self) -> None:
        """Raise one ``ValueError`` that lists all the mistakes, if there are any."""
        if self.found:
            lines = "\n".join(f"  {line}" for line in self.found)
            raise ValueError(
                f"{self.name} has {len(self.found)} mistake(s); nothing was run.\n{lines}"
            )

    def table(self, key: str, value: object, known: tuple[str, ...], hint: str = "") -> _Table:
        """Check that a value is a table with only ``known`` keys, and return it as a dict.

        Anything but a table gives an empty dict. ``hint`` is added to the message for an unknown
        key.
        """
        with self.at(key or "top level"):
            for name in _typed(value, Mapping, "a table"):
                with self.at(f"{key}.{name}".lstrip(".")):
                    try:
                        one_of("key", name, known)
                    except ValueError as error:
                        raise ValueError(f"{error}{hint}") from None
        return dict(value) if isinstance(value, Mapping) else {}

    def each(self, key: str, value: object, check: Callable[[Any], Any]) -> list[Any]:
        """Check one value or a list of distinct ones; return ``check(item)`` of the valid ones."""
        values = value if isinstance(value, list) else [value]
        good = []
        with self.at(key):
            if not values or len({repr(item) for item in values}) < len(values):
                raise ValueError(f"Give at least one value, and each only once; got {value!r}.")
        for item in values:
            with self.at(key):
                good.append(check(item))
        return good


def _typed(value: Any, kind: type, what: str) -> Any:
    """Return the value if it has this type. Otherwise raise, calling the type ``what``."""
    if not isinstance(value, kind):
        raise TypeError(f"This must be {what}, got {value!r}.")
    return value


def _document(study: Study) -> tuple[str, Path, _Table]:
    """The study's name, the folder that its game files are relative to, and its contents."""
    if isinstance(study, Mapping):
        return "study", Path(), dict(study)
    path = Path(study)
    if not path.is_file():
        if path.suffix or len(path.parts) > 1:
            raise FileNotFoundError(f"There is no study file {path}.")
        name = one_of("study", str(study), BUILT_IN)
        text = (files("experiments") / "studies" / f"{name}.toml").read_text(encoding="utf-8")
        return name, Path(), tomllib.loads(text)
    text = read_text(path)
    try:
        return path.stem, path.parent, tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        # A backslash in a Windows path gives an error about an unescaped character or a hex value.
        is_bad_escape = "nescaped" in str(error) or "hex" in str(error)
        hint = " In a path, write / for \\." if is_bad_escape else ""
        place = re.search(r"line (\d+), column (\d+)", str(error))
        if place:
            line = text.split("\n")[int(place[1]) - 1]
            hint += look_alike_in(line[int(place[2]) - 1 :])
        raise ValueError(f"{path} is not valid TOML: {error}.{hint}") from None


def _entries(mistakes: _Mistakes, document: _Table, kind: str) -> list[tuple[str, _Table]]:
    """The study's tables of games or of methods, each with its key, such as "games[1]".

    ``kind`` is "game" or "method", and a bare name counts as a table. Each table gains a default
    "label", and a "sweep" that maps every parameter or option to its list of values.
    """
    inner = "parameters" if kind == "game" else "options"
    extra = "grid" if kind == "game" else "games"
    entries = []
    with mistakes.at(f"{kind}s"):
        if not document.get(f"{kind}s") or not isinstance(document[f"{kind}s"], list):
            raise ValueError(f'Give a list, such as {kind}s = ["..."], or [[{kind}s]] tables.')
        for number, entry in enumerate(document[f"{kind}s"], 1):
            key = f"{kind}s[{number}]"
            hint = f" The {kind}'s own settings go under {inner}."
            entry = {kind: entry} if isinstance(entry, str) else entry
            entry = mistakes.table(key, entry, (kind, "label", inner, extra), hint)
            with mistakes.at(f"{key}.{kind}"):
                _typed(entry.get(kind), str, f"the name of a {kind}, or FILE.py:NAME")
                sweep = {}
                with mistakes.at(f"{key}.{inner}"):
                    for name, value in _typed(entry.get(inner, {}), Mapping, "a table").items():
                        sweep[name] = mistakes.each(f"{key}.{inner}.{name}", value, lambda v: v)
                with mistakes.at(f"{key}.label"):
                    _typed(entry.setdefault("label", entry[kind]), str, "text")
                entries.append((key, entry | {"sweep": sweep}))
    return entries


def _choices(entry: _Table) -> Iterator[tuple[str, _Table]]:
    """Yield each combination of an entry's swept values, after a label that names what varies."""
    sweep = entry["sweep"]
    for combination in product(*sweep.values()):
        values = dict(zip(sweep, combination, strict=True))
        varying = ", ".join(f"{k}={v}" for k, v in values.items() if len(sweep[k]) > 1)
        yield f"{entry['label']} ({varying})" if varying else str(entry["label"]), values


def _count(entries: list[tuple[str, _Table]]) -> int:
    """The number of combinations of swept values in all these entries together."""
    return sum(math.prod(map(len, entry["sweep"].values())) for _, entry in entries)


def _instances(mistakes: _Mistakes, key: str, entry: _Table, folder: Path) -> list[Instance]:
    """Build the game of one entry at each combination of its parameters, recording mistakes."""
    instances = []
    earlier_mistakes = len(mistakes.found)
    with mistakes.at(f"{key}.game"):
        source = find_source(entry["game"], folder)
        for name, values in entry["sweep"].items():
            for value in values:
                with mistakes.at(f"{key}.parameters.{name}"):
                    source.check(name, value)
        if len(mistakes.found) > earlier_mistakes:
            return []
        for label, values in _choices(entry):
            with mistakes.at(f"{key}.parameters" if values else f"{key}.game"):
                game = source.build(values)
                grid = entry.get("grid")
                instances.append(Instance(label, game, grid, source.digest, source.neighbours))
                with mistakes.at(f"{key}.grid"), importable(source.neighbours):
                    build_model(game, grid)
    return instances


def _check_option(method: str, name: str, value: object) -> None:
    """Raise if a solver or learner lacks this option or refuses its value, whatever the game."""
    if method in METHODS:
        one_of(f"option of {method}", name, [*LIMITS, *METHODS[method].options])
        checked_settings(None, method, {name: value})
    elif name == "steps":
        whole_number(name, value, FEWEST_STEPS)
    elif name == "tol":
        real_number(name, value, 0, ends="()")
    else:
        checked_options(None, method, {name: value}, also=("steps", "tol"))


def _check_method(game: Game, method: str, options: _Table) -> None:
    """Raise if a method does not suit the game, or needs a package that is not installed."""
    try:
        if method in METHODS:
            checked_settings(game, method, options)
        else:
            needs_deep_extra = isinstance(checked_options(game, method, {}), Deep)
            if needs_deep_extra and not find_spec("stable_baselines3"):
                raise missing_extra(f"The method {method}", "deep")
    except ValueError as error:
        raise ValueError(
            f"{error} To keep a method to some games, give it games = [...]."
        ) from None


def _chosen_games(
    mistakes: _Mistakes, key: str, table: Mapping[str, Any], games: dict[str, list[Instance]]
) -> list[Instance]:
    """The instances of the games whose labels a table lists under "games", or else of all games."""
    if not games and "games" not in table:
        return []
    labels = mistakes.each(f"{key}.games", table.get("games", [*games]), lambda v: v)
    instances = []
    for label in labels:
        with mistakes.at(f"{key}.games"):
            instances += games[one_of("game label", label, games)]
    return instances


def _trials(
    mistakes: _Mistakes,
    key: str,
    entry: _Table,
    games: dict[str, list[Instance]],
    seeds: list[int],
    folder: Path,
) -> list[Trial]:
    """The trials of one method's entry: every combination of its options, games and seeds."""
    trials = []
    earlier_mistakes = len(mistakes.found)
    chosen = _chosen_games(mistakes, key, entry, games)
    with mistakes.at(f"{key}.method"):
        if is_method_file(entry["method"]):
            source = find_method(entry["method"], folder)
            return _own_trials(mistakes, key, entry, source, chosen, seeds)
        method = one_of("method", entry["method"], [*METHODS, *LEARNERS])
        for name, values in entry["sweep"].items():
            for value in values:
                with mistakes.at(f"{key}.options.{name}"):
                    _check_option(method, name, value)
        if len(mistakes.found) > earlier_mistakes:
            return []
        for label, options in _choices(entry):
            for instance in chosen:
                with mistakes.at(f"{key} on {instance.game.name}"), importable(instance.neighbours):
                    _check_method(instance.game, method, options)
                trials += [Trial(instance, label, method, options, seed) for seed in seeds]
    return trials


def _own_trials(
    mistakes: _Mistakes,
    key: str,
    entry: _Table,
    source: MethodSource,
    instances: list[Instance],
    seeds: list[int],
) -> list[Trial]:
    """The trials of a user's own method. Options other than the limits are its arguments."""
    for instance in instances:
        with mistakes.at(f"{key} on {instance.game.name}"):
            _require_distinct_modules(source, instance)
    trials = []
    for label, options in _choices(entry):
        for instance, seed in product(instances, seeds):
            trial = Trial(instance, label, source.name, options, seed, source)
            with mistakes.at(f"{key}.options" if options else f"{key}.method"):
                checked_settings(None, trial.own_method(), trial.settings)
            trials.append(trial)
    return trials


def _require_distinct_modules(source: MethodSource, instance: Instance) -> None:
    """Refuse a method and a game that import different modules under one name."""
    of_game = instance.neighbours.hashes() if instance.neighbours else {}
    for name, code in source.neighbours.hashes().items():
        if of_game.get(name, code) != code:
            raise ValueError(
                f"The method and the game each import a module {name} from their own folder, and "
                "one process runs both. Rename one of them."
            )


def _gaps(mistakes: _Mistakes, document: _Table) -> list[_Table]:
    """The arguments of ``nash_gap`` for each deviator and N in the study's table "gaps"."""
    if "gaps" not in document:
        return []
    table = mistakes.table(
        "gaps", document["gaps"], ("players", "deviators", "method", "precision", "games")
    )
    players = mistakes.each("gaps.players", table.get("players", []), checked_players)
    deviators = mistakes.each(
        "gaps.deviators",
        table.get("deviators", "informed"),
        lambda v: one_of("deviator", v, DEVIATORS),
    )
    options = {"method": table.get("method", "auto"), "precision": table.get("precision")}
    with mistakes.at("gaps.method"):
        one_of("method", options["method"], GAP_METHODS)
    with mistakes.at("gaps.precision"):
        if options["precision"] is not None:
            real_number("precision", options["precision"], 0, ends="()")
    return [
        {"n_players": n, "deviator": kind} | options for kind in deviators for n in sorted(players)
    ]


def read_study(study: Study) -> Plan:
    """Check a study, build its games, and list its runs."""
    name, folder, document = _document(study)
    mistakes = _Mistakes("The study" if isinstance(study, Mapping) else str(study))
    mistakes.table("", document, ("title", "seeds", "starts", "games", "methods", "gaps"))
    with mistakes.at("title"):
        _typed(document.get("title", name), str, "text")
    with mistakes.at("starts"):
        whole_number("starts", document.get("starts", 1))
    seeds = document.get("seeds", 1)
    n_seeds = 1
    with mistakes.at("seeds"):
        n_seeds = len(seeds) if isinstance(seeds, list) else whole_number("seeds", seeds)
    game_entries = _entries(mistakes, document, "game")
    method_entries = _entries(mistakes, document, "method")
    gaps = _gaps(mistakes, document)
    n_games = max(_count(game_entries), 1)
    n_methods = max(_count(method_entries), 1)
    n_runs = n_games * n_methods * max(n_seeds, 1)
    if n_runs > MAX_RUNS:
        mistakes.add(
            f"It has {n_runs:,} runs ({n_games:,} games × {n_methods:,} methods × "
            f"{max(n_seeds, 1):,} seeds), and the limit is {MAX_RUNS:,}. List fewer values, or "
            "split it."
        )
        mistakes.report()
    seeds = seeds if isinstance(seeds, list) else list(range(n_seeds))
    seeds = mistakes.each("seeds", seeds, lambda value: whole_number("A seed", value, 0))

    games: dict[str, list[Instance]] = {}
    for key, entry in game_entries:
        games.setdefault(str(entry["label"]), []).extend(_instances(mistakes, key, entry, folder))
    trials: list[Trial] = []
    for key, entry in method_entries:
        trials += _trials(mistakes, key, entry, games, seeds, folder)
    row_names: set[tuple[str, str, int]] = set()
    for trial in trials:
        row_name = (trial.instance.label, trial.label, trial.seed)
        if row_name in row_names:
            mistakes.add(
                f"label: {trial.label!r} on {trial.instance.label!r} occurs twice. Give each its "
                "own label."
            )
        row_names.add(row_name)
    gap_games = _chosen_games(mistakes, "gaps", document["gaps"], games) if gaps else []
    for instance, gap in product(gap_games, gaps):
        if gap["method"] == "exact" and gap["deviator"] == "informed":
            with mistakes.at(f"gaps.method on {instance.label}"), importable(instance.neighbours):
                require_exact(instance.game, gap["n_players"])
    mistakes.report()
    instances = [instance for group in games.values() for instance in group]
    order = {instance: i for i, instance in enumerate(instances)}
    trials.sort(key=lambda trial: order[trial.instance])
    title = document.get("title", name)
    starts = document.get("starts", 8)
    built_in = not isinstance(study, Mapping) and not Path(study).is_file()
    return Plan(name, title, document, trials, gaps, starts, set(gap_games), built_in)
