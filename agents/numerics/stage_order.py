"""What the numerics need to know of a tree of stages."""

from collections.abc import Iterator
from typing import Protocol

from mfg_env.basics.checks import Array

#: The number of each stage that can follow one stage, with its probability.
Successors = tuple[tuple[int, float], ...]


class StageOrder(Protocol):
    """A tree of stages, numbered in the order of time. Indexing it gives a stage's successors."""

    def __len__(self) -> int: ...
    def __getitem__(self, stage: int) -> Successors: ...
    def __iter__(self) -> Iterator[Successors]: ...

    @property
    def roots(self) -> Successors:
        """The first stages, with their probabilities."""

    @property
    def odds(self) -> Array:
        """The probability of each stage, given the one before."""

    @property
    def chances(self) -> Array:
        """The probability of reaching each stage."""

    @property
    def times(self) -> Array:
        """The number of steps from a root to each stage."""

    @property
    def depth(self) -> int:
        """The number of steps from a root to any leaf."""

    @property
    def n_inner(self) -> int:
        """The number of stages that have successors. They come first."""
