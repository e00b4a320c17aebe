"""A user's own algorithm by name, as ``FILE.py:NAME``."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from experiments.common.game_sources import run_file
from experiments.common.neighbours import Neighbours
from mfg_env import Game
from mfg_env.basics.checks import one_of
from mfg_env.definition.rules.callbacks import Portable


class BoundMethod(Portable):
    """A user's function with its options, under the name of its source. It can be pickled."""

    def __init__(self, name: str, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self.__name__ = name
        self._function = function
        self._options = options

    def __call__(self, game: Game, seed: int) -> Iterable[Any]:
        iterates: Iterable[Any] = self._function(game, seed, **self._options)
        return iterates


@dataclass(frozen=True, eq=False)
class MethodSource:
    """A function from a file, with a hash of that file and the modules that lie beside it."""

    name: str
    function: Callable[..., Any]
    digest: str
    neighbours: Neighbours

    def bound(self, options: dict[str, Any]) -> BoundMethod:
        """The method with these keyword arguments, after checking that it takes them."""
        try:
            inspect.signature(self.function).bind(None, 0, **options)
        except TypeError as error:
            arguments = ", ".join(["game", "seed", *(f"{name}=..." for name in options)])
            raise TypeError(f"{self.name} cannot be called with ({arguments}): {error}.") from None
        return BoundMethod(self.name, self.function, options)


def is_method_file(spec: str) -> bool:
    """Whether the name of a method stands for a file. No built-in name has a colon or a dot."""
    return ":" in spec or spec.endswith(".py")


def find_method(spec: str, folder: Path = Path()) -> MethodSource:
    """Run the file of FILE.py:NAME, which is relative to ``folder``, and find the method."""
    file, _, attribute = spec.rpartition(":")
    if spec.endswith(".py"):
        raise ValueError(f"Name the function too: {spec}:NAME.")
    path, module, digest, neighbours = run_file(folder, file, "method")
    defined = [key for key, value in vars(module).items() if callable(value)]
    if not defined:
        raise ValueError(f"{file} defines no function. Add one: def {attribute}(game, seed): ...")
    function = getattr(module, one_of(f"method in {file}", attribute, defined))
    return MethodSource(f"{path.name}:{attribute}", function, digest, neighbours)
