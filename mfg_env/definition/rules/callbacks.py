"""Tools for the users' functions that define a game.

They check a function's signature and results when the game is defined, fix its step argument in a
game with a horizon, and pickle it for other processes.
"""

import inspect
import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from typing import Any, Self

import cloudpickle
import numpy as np
from scipy import sparse

from mfg_env.basics.checks import Matrix

#: The relative difference allowed between two equal calls, since threads may sum in any order.
_REPEAT_RELATIVE = 1e-5
#: The absolute difference allowed between two equal calls.
_REPEAT_ABSOLUTE = 1e-12

#: When a callback is called: (t,), or under common noise (t, z), and for a move (t, z, z_next).
Date = tuple[int, ...]
_DATE_NAMES = ("t", "z", "z_next")

#: True while cloudpickle writes a ``Portable``. Any ``Portable`` inside it joins the same pickle.
_is_packing: ContextVar[bool] = ContextVar("is_packing", default=False)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """A cloudpickle pickler that can also write a user's class with a ``cached_property``.

    In Python 3.11 such a property holds a lock, which cannot be pickled.
    """

    def reducer_override(self, value: Any) -> Any:
        if type(value) is cached_property:
            return cached_property, (value.func,), {"attrname": value.attrname}
        return super().reducer_override(value)


class Portable:
    """A base class for immutable objects that hold users' functions.

    An instance can be pickled even if those functions are lambdas. A deep copy is the instance
    itself.
    """

    def __getstate__(self) -> bytes | dict[str, Any]:
        # The standard pickler, which multiprocessing uses, cannot carry lambdas. One pass of
        # cloudpickle takes everything, so that what is shared is stored once, and cycles end.
        if _is_packing.get():
            return self.__dict__
        token = _is_packing.set(True)
        try:
            packed = io.BytesIO()
            _Pickler(packed).dump(self.__dict__)
            return packed.getvalue()
        finally:
            _is_packing.reset(token)

    def __setstate__(self, state: bytes | dict[str, Any]) -> None:
        self.__dict__ = cloudpickle.loads(state) if isinstance(state, bytes) else state

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__ = self.__dict__.copy()
        return other

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def takes(callback: Callable[..., Any], count: int) -> bool:
    """Whether a function accepts ``count`` positional arguments; True if that is unknown."""
    try:
        signature = inspect.signature(callback, follow_wrapped=False)
    except (TypeError, ValueError):  # Compiled functions may have no signature.
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def argument_name(callback: Callable[..., Any], position: int) -> str | None:
    """The name of a function's positional parameter at ``position``, from 0; None if unknown."""
    if isinstance(callback, AtStep):
        return argument_name(callback.function, position)
    parameters = _positional_parameters(callback)
    return parameters[position].name if position < len(parameters) else None


def _positional_parameters(callback: Callable[..., Any]) -> list[inspect.Parameter]:
    """The named parameters that a function takes by position, or none if those are unknown."""
    try:
        parameters = inspect.signature(callback, follow_wrapped=False).parameters.values()
    except (TypeError, ValueError):
        return []
    positional = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
    return [parameter for parameter in parameters if parameter.kind in positional]


def date_arguments(callback: Callable[..., Any], count: int, most: int) -> int:
    """How many of the ``most`` first entries of a date a function takes after ``count`` arguments.

    It takes one that it requires, or that is optional and has the name t or z.
    """
    for taken in range(most, 0, -1):
        is_named = argument_name(callback, count + taken - 1) == _DATE_NAMES[taken - 1]
        if takes(callback, count + taken) and (is_named or not takes(callback, count + taken - 1)):
            return taken
    return 0


def check_signature(name: str, callback: Callable[..., Any], *arguments: str) -> None:
    """Refuse a function that cannot be called with these arguments."""
    if not takes(callback, len(arguments)):
        raise TypeError(
            f"{name} is called as {name}({', '.join(arguments)}), and this one takes "
            f"{inspect.signature(callback, follow_wrapped=False)}. Give it those arguments, also "
            "the ones that it does not use."
        )


class AtStep:
    """A callback of a game with a horizon, whose last arguments are fixed to those of one date."""

    def __init__(self, function: Callable[..., Any], date: Date) -> None:
        self.function = function
        self.date = date

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments, *self.date)


def with_step_argument(name: str, callback: Any, date: Date, *arguments: str) -> Any:
    """Check that a callback takes t, and any shock z, after ``arguments``, and fix them.

    The callback also gets the next shock if the date has one and it asks for that. A value that is
    not callable is returned unchanged.
    """
    if not callable(callback):
        return callback
    offered = _DATE_NAMES[: len(date)]
    if not _takes_next_shock(callback, len(arguments)):
        date = present(date)
    if "z" in offered:
        check_date_names(name, callback, arguments, offered, len(date))
    check_signature(name, callback, *arguments, *_DATE_NAMES[: len(date)])
    return AtStep(callback, date)


def _takes_next_shock(callback: Callable[..., Any], count: int) -> bool:
    """Whether a function takes z_next after ``count`` arguments, t and z.

    An optional parameter of another name keeps its default there.
    """
    length = count + len(_DATE_NAMES)
    has_other_name = argument_name(callback, length - 1) not in (None, "z_next")
    return takes(callback, length) and not (has_other_name and takes(callback, length - 1))


def check_date_names(
    name: str,
    callback: Callable[..., Any],
    arguments: Sequence[str],
    offered: Sequence[str],
    taken: int,
) -> None:
    """Under common noise, refuse a function whose parameters would not get what their names say.

    The step and the shocks are all small whole numbers, so nothing else would show a mix-up.
    ``offered`` names those that can follow the ``arguments``, and the function gets the first
    ``taken`` of them.
    """
    parameters = _positional_parameters(callback)[len(arguments) :]
    for position, parameter in enumerate(parameters):
        entry = offered[position] if position < len(offered) else None
        if parameter.name == entry:
            continue
        if entry and parameter.name in _DATE_NAMES:
            cause = f"Its {parameter.name} stands in the place of {entry}."
        elif parameter.name in offered:
            cause = f"Its {parameter.name} comes too late."
        elif position < taken and parameter.default is not parameter.empty:
            cause = f"Its optional {parameter.name} would get {entry} in place of its default."
        else:
            continue
        raise TypeError(
            f"Under common noise the arguments are {name}({', '.join([*arguments, *offered])}), "
            f"and this one takes {inspect.signature(callback, follow_wrapped=False)}. {cause} Give "
            "it those in that order, up to the last that it needs, and put any others after them."
        )


def present(date: Date) -> Date:
    """The part of a date that players know when they act, which leaves out the next shock."""
    return date[:2]


def at_step(callback: Any, date: Date) -> Any:
    """An ``AtStep`` callback fixed to another date. Any other value is returned unchanged."""
    if not isinstance(callback, AtStep):
        return callback
    return AtStep(callback.function, date[: len(callback.date)])


@contextmanager
def naming_the_step(date: Date) -> Iterator[None]:
    """Add a note that names the step, and any shocks, to an exception raised inside the block."""
    try:
        yield
    except Exception as error:
        entries = (f"{name} = {value}" for name, value in zip(_DATE_NAMES, date, strict=False))
        error.add_note(f"That was at step {', '.join(entries)}.")
        raise


class _Unusable:
    """A placeholder argument that raises an error on any use, even a comparison.

    Passing it shows whether a function reads that argument.
    """

    def _fail(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("A function uses an argument that it did not use when it was first tried.")

    __array__ = __bool__ = __eq__ = __ne__ = _fail


UNUSABLE = _Unusable()


class ShapeAlone(_Unusable):
    """A placeholder for an array, of which a function can read the shape and nothing else."""

    def __init__(self, *shape: int) -> None:
        self.shape = shape

    def __len__(self) -> int:
        return self.shape[0]


def does_without(function: Callable[[Any], Any], argument: Any, stand_in: Any = UNUSABLE) -> bool:
    """Whether ``function(stand_in)`` raises no error and equals ``function(argument)``.

    With the default stand-in, this tests whether the function ignores its argument.
    """
    try:
        return np.array_equal(function(stand_in), function(argument))
    except Exception:
        return False


def check_repeatable(name: str, result: Matrix, again: Matrix) -> None:
    """Refuse a function whose results differ, by more than rounding, between two equal calls."""
    first = result.data if sparse.issparse(result) else result
    second = again.data if sparse.issparse(again) else again
    if first.shape == second.shape and (
        np.array_equal(first, second)
        or np.allclose(first, second, _REPEAT_RELATIVE, _REPEAT_ABSOLUTE, equal_nan=True)
    ):
        return
    fix = "Draw random numbers once, outside it, or return an expected value."
    if name == "dynamics":
        fix = "Give the law of its randomness as noise=, and use its noise argument."
    raise ValueError(f"{name} gave two different results for the same arguments. {fix}")
