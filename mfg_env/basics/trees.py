"""``Tree``: the order of the stages of a game that ends. Without common noise it is a chain."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mfg_env.basics.checks import Array

#: The number of each stage that can follow one stage, with its probability.
Successors = tuple[tuple[int, float], ...]


@dataclass(frozen=True, eq=False)
class Tree:
    """N stages, numbered in the order of time, each of which stands for one history of shocks.

    There is a root for each first shock. All leaves lie at the same depth, and so come last.
    Indexing the tree gives the successors of a stage.
    """

    #: The stage before each stage, or −1 for a root.
    parents: Array
    #: The probability of each stage, given the one before.
    odds: Array
    #: The shock that is seen at each stage.
    shocks: Array
    #: The number of values that a shock has, or 0 without common noise.
    n_shocks: int = 0

    @classmethod
    def chain(cls, steps: int) -> Self:
        """The tree of the steps 0 to T without common noise."""
        return cls(np.arange(-1, steps), np.ones(steps + 1), np.zeros(steps + 1, dtype=int))

    def __len__(self) -> int:
        return len(self.parents)

    def __getitem__(self, stage: int) -> Successors:
        return self._children[stage]

    def __iter__(self) -> Iterator[Successors]:
        return iter(self._children[:-1])

    @cached_property
    def _children(self) -> list[Successors]:
        """The successors of each stage, followed by the roots, so that those are the entry −1."""
        children: list[list[tuple[int, float]]] = [[] for _ in range(len(self) + 1)]
        edges = zip(self.parents.tolist(), self.odds.tolist(), strict=True)
        for stage, (parent, chance) in enumerate(edges):
            children[parent].append((stage, chance))
        return [*map(tuple, children)]

    @property
    def roots(self) -> Successors:
        """The stages at which play can begin, with their probabilities."""
        return self._children[-1]

    @cached_property
    def times(self) -> Array:
        """The step t of each stage."""
        times = np.zeros(len(self), dtype=int)
        for stage in range(len(self.roots), len(self)):
            times[stage] = times[self.parents[stage]] + 1
        return times

    @cached_property
    def chances(self) -> Array:
        """The probability that play reaches each stage."""
        chances = self.odds.copy()
        for stage in range(len(self.roots), len(self)):
            chances[stage] *= chances[self.parents[stage]]
        return chances

    @property
    def depth(self) -> int:
        """The number T of decisions."""
        return int(self.times[-1])

    @cached_property
    def n_inner(self) -> int:
        """The number of stages at which players decide. The leaves follow those."""
        return int(np.count_nonzero(self.times < self.depth))

    @property
    def leaves(self) -> range:
        return range(self.n_inner, len(self))

    def path_to(self, stage: int) -> list[int]:
        """The stages from a root to this one."""
        path = [stage]
        while self.parents[path[-1]] >= 0:
            path.append(int(self.parents[path[-1]]))
        return path[::-1]

    def likeliest_path(self) -> list[int]:
        """The stages from a root to the leaf that is reached most often."""
        return self.path_to(self.n_inner + int(self.chances[self.n_inner :].argmax()))

    def path_of(self, shocks: Sequence[int]) -> list[int]:
        """The stages that the shocks z_0, z_1, … lead through. They must be possible."""
        path = [-1]
        for step, shock in enumerate(shocks):
            options = {int(self.shocks[stage]): stage for stage, _ in self[path[-1]]}
            if shock not in options:
                after = f"after shock {shocks[step - 1]}" if step else "at the start"
                raise ValueError(
                    f"This scenario cannot happen: at step {step}, the shock {shock} has "
                    f"probability 0 {after}. Possible there: {', '.join(map(str, options))}."
                )
            path.append(options[shock])
        return path[1:]

    def equals(self, other: "Tree") -> bool:
        """Whether both trees have the same histories. Their probabilities may differ."""
        same_parents = np.array_equal(self.parents, other.parents)
        return same_parents and np.array_equal(self.shocks, other.shocks)


def drawn(options: Successors, rng: np.random.Generator, n: int = 1) -> Array:
    """n independent draws among some stages. If there is one alone, no random number is used."""
    if len(options) == 1:
        return np.full(n, options[0][0])
    stages, chances = zip(*options, strict=True)
    return np.asarray(rng.choice(stages, n, p=chances))
