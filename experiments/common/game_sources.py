"""Games by name: from the catalogue, or ``file.py:name`` for a game or a function giving one."""

import hashlib
import sys
import tokenize
import traceback
from collections.abc import Callable, Container
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from experiments.common.neighbours import USER_FILES, Neighbours
from mfg_env.basics.checks import one_of
from mfg_env.catalogue import build, builder, checked_argument, make_game
from mfg_env.definition.game.base import Game


@dataclass(frozen=True)
class GameSource:
    """A function that builds one game for any parameters.

    ``digest`` is a hash of the game's file and of the modules that ran with it, and ``neighbours``
    keeps the modules beside that file. A game of the catalogue has neither.
    """

    name: str
    function: Callable[..., Any]
    digest: str = ""
    neighbours: Neighbours | None = None

    def check(self, name: str, value: object) -> None:
        """Raise if a parameter has an unknown name or a wrong type, without building the game."""
        checked_argument(self.name, self.function, name, value)

    def build(self, parameters: dict[str, Any]) -> Game:
        """Build the game. ``discount`` is accepted even if the function does not take it."""
        if not self.digest:
            return make_game(self.name, **parameters)
        with importable(self.neighbours), redirect_stdout(sys.stderr):
            return build(self.name, self.function, parameters)


def importable(neighbours: Neighbours | None) -> AbstractContextManager[None]:
    """A context in which a game's callbacks can import the modules beside the game's file.

    For a game of the catalogue, ``neighbours`` is None and the context does nothing.
    """
    return nullcontext() if neighbours is None else neighbours.importable()


def find_source(spec: str, folder: Path = Path()) -> GameSource:
    """The source of the game that ``spec`` names: a catalogue name, FILE.py:NAME or FILE.py.

    A file's path is relative to ``folder``, and the file is run. NAME is ``game`` by default.
    """
    file, colon, attribute = spec.rpartition(":")
    if spec.endswith(".py"):
        file = spec
        attribute = "game"
    elif not colon:
        return GameSource(spec, builder(spec))
    path, module, digest, neighbours = run_file(folder, file, "game")
    defined = [
        key
        for key, value in vars(module).items()
        if isinstance(value, Game) or (callable(value) and not isinstance(value, type))
    ]
    if attribute not in defined and hasattr(module, attribute):
        raise TypeError(f"{spec} must be a game, or a function that returns one.")
    if not defined:
        raise ValueError(f"{file} defines no game. Add one: {attribute} = FiniteGame(...).")
    definition = getattr(module, one_of(f"game in {file}", attribute, defined))
    function = definition if callable(definition) else lambda: definition
    return GameSource(f"{path.name}:{attribute}", function, digest, neighbours)


class UserFile(NamedTuple):
    """A file that has been run, with a hash of it and of the neighbours that ran with it."""

    path: Path
    module: ModuleType
    digest: str
    neighbours: Neighbours


def run_file(folder: Path, file: str, kind: str) -> UserFile:
    """Run a user's ``file`` afresh. It lies relative to ``folder``, and defines a ``kind``."""
    path = (folder / Path(file).expanduser()).resolve()
    if not path.is_file():
        raise FileNotFoundError(f"There is no {kind} file {folder / file}. Write FILE.py:NAME.")
    neighbours = Neighbours(path.parent)
    module = ModuleType(f"_mfg_game_{hashlib.sha256(bytes(path)).hexdigest()[:12]}")
    module.__file__ = str(path)
    code = read_text(path, python=True)
    USER_FILES.add(str(path))
    sys.modules[module.__name__] = module
    # Write no bytecode, which could be taken for current after a quick edit of its source.
    caching = sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    try:
        with neighbours.importable(), redirect_stdout(sys.stderr):
            exec(compile(code, str(path), "exec"), vars(module))
    finally:
        sys.dont_write_bytecode = caching
        del sys.modules[module.__name__]
    neighbours.read_ahead(code)
    digest = hashlib.sha256(path.read_bytes() + neighbours.code_that_ran()).hexdigest()
    return UserFile(path, module, digest, neighbours)


def read_text(path: Path, python: bool = False) -> str:
    """Read a file in UTF-8 or in PowerShell's UTF-16, with or without a byte-order mark.

    With ``python``, an encoding that the source declares is honoured. Lines end in a line feed.
    """
    data = path.read_bytes()
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    elif python:
        encoding = tokenize.detect_encoding(iter(data.splitlines(True)).__next__)[0]
    else:
        encoding = "utf-8-sig"
    try:
        text = data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        if "\0" not in text:
            return text
        line = text.partition("\0")[0].count("\n") + 1
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
    raise ValueError(f"{path}, line {line}, is not valid text. Save the file as UTF-8.")


def place_of(error: BaseException, files: Container[str]) -> str | None:
    """The file and the line at which an error last passed through one of these files, if it did.

    A function's file is read from its globals, since cloudpickle drops it from the function's code.
    """
    place = None
    for frame, line in traceback.walk_tb(error.__traceback__):
        file = frame.f_globals.get("__file__")
        if isinstance(file, str) and file in files:
            place = f"{file}, line {line}"
    return place


def explain(error: BaseException) -> str | None:
    """One line for an error that a user's input caused; None if it looks like a fault of ours."""
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: {error.msg}"
    place = place_of(error, USER_FILES)
    if place:
        return f"{place}: {type(error).__name__}: {error}"
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}."
    if isinstance(error, ValueError | TypeError | OSError | MemoryError | ImportError):
        return str(error) or type(error).__name__
    return None
