"""The search for each state's best action, in a Box or in a Dict of Box and Discrete parts.

Each branch of the Discrete parts is searched on its own. So is each face on which some coordinates
are exactly 0, if Q jumps there as it does with a fixed cost. The result is the best of the actions
that were evaluated.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple, cast

import numpy as np

from agents.numerics.ellipsoids import Objective
from agents.numerics.global_search import lattice, lattice_search, sample_search
from agents.numerics.minimise import NoiseLevel, local_minimisers
from agents.numerics.newton_1d import Minima
from mfg_env.basics.checks import Array
from mfg_env.definition.rules.base import FrozenRules
from mfg_env.definition.spaces.actions import BoxActions
from mfg_env.definition.spaces.bounds import Bounds

#: Q at 0 is compared with Q at this share of the way from 0 to the farther bound.
_BESIDE_ZERO = 1e-11
#: With up to this many continuous coordinates, every subset of them is tried at 0. With more, each
#: is tried alone, and all together.
_FEW_COORDINATES = 3


class Nonconvexity(NamedTuple):
    """Masks (n,) of the states in which a search has seen that Q is not convex in the action."""

    has_wells: Array
    has_jumps: Array
    #: Whether the second search found a clearly better action than the first.
    was_corrected: Array

    @classmethod
    def none_seen(cls, n: int) -> "Nonconvexity":
        """The masks for n states in which no search has met a jump or a second well yet."""
        return cls(*np.zeros((3, n), dtype=bool))

    @property
    def is_irregular(self) -> Array:
        """Where a local search cannot be relied on."""
        return np.asarray(self.has_wells | self.has_jumps)


def search_note(by_stage: Sequence[Nonconvexity]) -> str:
    """The note on the jumps and wells that the searches for best actions met at each stage."""
    nonconvexity = Nonconvexity(*np.hstack(by_stage))
    if not nonconvexity.is_irregular.any():
        return (
            "Best actions are searched for numerically. The search met one well of Q and no jump, "
            "in each state and on each branch. It could miss a well narrower than its lattice."
        )
    masks = {"jumps": nonconvexity.has_jumps, "several wells": nonconvexity.has_wells}
    met = [f"{name} in {mask.mean():.1%}" for name, mask in masks.items() if mask.any()]
    verdict = "found better actions" if nonconvexity.was_corrected.any() else "agreed"
    return (
        f"Q is not convex in the action: the search met {' and '.join(met)} of the states. A "
        f"second, independent search {verdict} there. Both can miss a narrow well, so the "
        "exploitability is a lower bound."
    )


@dataclass(frozen=True)
class BestActionSearch:
    """Minimises Q over the actions that ``frozen`` allows in each of n ``states``."""

    frozen: FrozenRules
    states: Array
    #: Maps the indices (j,) of some states, and k actions (j, k, m) for each, to their Q (j, k).
    q: Callable[[Array, Array], Array]
    noise_level: NoiseLevel

    @property
    def _box(self) -> BoxActions:
        return cast(BoxActions, self.frozen.rules.actions)

    def of(self, index: Array) -> "BestActionSearch":
        """The search in the states with these indices alone."""

        def q(rows: Array, actions: Array) -> Array:
            return self.q(index[rows], actions)

        return BestActionSearch(self.frozen, self.states[index], q, self.noise_level)

    def nearby(self, near: Array, hasty: bool = False) -> Minima:
        """The local minima of Q next to the actions ``near`` (n, m), each on its own branch."""
        return self._nearby(self.frozen.bounds(self.states, near), near, hasty)

    def _nearby(self, bounds: Bounds, near: Array, hasty: bool) -> Minima:
        """``nearby`` within bounds that are known."""
        free = self._box.continuous
        if not len(free):
            return self._evaluated(np.array(bounds.low))
        start = bounds.shares(near)[:, free]
        objective = self._on_unit_cube(bounds, free)
        points, values = local_minimisers(objective, start, self.noise_level, hasty)
        return Minima(_at(bounds, free, points), values)

    def everywhere(
        self, near: Array | None, affordable: int, checked: bool, hasty: bool = False
    ) -> tuple[Minima, Nonconvexity]:
        """The best actions over all branches with their Q, and what the search saw of Q.

        The lattice has about ``affordable`` points. ``near`` holds further actions to start from.
        If the search is ``checked``, a second one follows wherever Q has jumps or several wells.
        """
        nonconvexity = Nonconvexity.none_seen(len(self.states))
        by_branch = self.frozen.branch_bounds(self.states)
        local = None
        if near is not None:
            own = by_branch[0] if len(by_branch) == 1 else self.frozen.bounds(self.states, near)
            local = self._nearby(own, near, hasty)
        candidates = [] if local is None else [local]
        faces = []
        for bounds in by_branch:
            free = self._box.continuous
            best = self._from_lattice(bounds, free, affordable, nonconvexity, local, hasty)
            candidates.append(best)
            faces.append((bounds, free))
            for pinned in _subsets(free):
                at_zero, jumps = self._at_zero(bounds, best.points, pinned)
                candidates.append(at_zero)
                nonconvexity.has_jumps[jumps] = True
                if jumps.any() and len(pinned) < len(free):
                    face = _pinned(bounds, pinned, at_zero.points), np.setdiff1d(free, pinned)
                    on_face = self._from_lattice(*face, affordable, nonconvexity, None, hasty)
                    candidates.append(on_face)
                    faces.append(face)
        if near is not None:
            candidates.append(self._evaluated(self.frozen.substituted(self.states, near)))
        best = self._lowest(candidates)
        doubtful = np.flatnonzero(nonconvexity.is_irregular)
        if checked and len(doubtful):
            search = self.of(doubtful)
            first = Minima(best.points[doubtful], best.values[doubtful])
            sampled = [search._from_sample(bounds.of(doubtful), free) for bounds, free in faces]
            second = search._lowest([first, *sampled])
            margin = self.noise_level.margin(second.values)
            nonconvexity.was_corrected[doubtful] = second.values < first.values - margin
            best.points[doubtful], best.values[doubtful] = second
        return best, nonconvexity

    def _on_unit_cube(self, bounds: Bounds, free: Array) -> Objective:
        """Q as a function of the shares of ``bounds`` in the coordinates ``free``."""
        return lambda index, points: self.q(
            index, bounds.of(index).at(_padded(points, free, bounds))
        )

    def _from_lattice(
        self,
        bounds: Bounds,
        free: Array,
        affordable: int,
        nonconvexity: Nonconvexity,
        local: Minima | None,
        hasty: bool,
    ) -> Minima:
        """The best actions within ``bounds`` by the lattice search. It marks ``nonconvexity``.

        ``local`` has local minima that are known already, of which some may lie on other branches.
        """
        if not len(free):
            return self._evaluated(np.array(bounds.low))
        known = None
        if local is not None:
            is_inside = (local.points == local.points.clip(*bounds)).all(axis=1)
            shares = bounds.shares(local.points)[:, free]
            known = Minima(shares, np.where(is_inside, local.values, np.inf))
        objective = self._on_unit_cube(bounds, free)
        points = lattice(len(free), affordable)
        survey = lattice_search(objective, len(self.states), points, self.noise_level, known, hasty)
        nonconvexity.has_wells[survey.has_wells] = True
        nonconvexity.has_jumps[survey.has_jumps] = True
        return Minima(_at(bounds, free, survey.points), survey.values)

    def _from_sample(self, bounds: Bounds, free: Array) -> Minima:
        """The best actions within ``bounds`` by the second search."""
        if not len(free):
            return self._evaluated(np.array(bounds.low))
        objective = self._on_unit_cube(bounds, free)
        points, values = sample_search(objective, len(self.states), len(free), self.noise_level)
        return Minima(_at(bounds, free, points), values)

    def _at_zero(self, bounds: Bounds, best: Array, pinned: Array) -> tuple[Minima, Array]:
        """``best`` with the coordinates ``pinned`` as near 0 as is allowed, and a mask of jumps.

        The mask (n,) holds the states in which Q is clearly higher right beside that action.
        """
        zeroed = best.copy()
        zeroed[:, pinned] = 0
        at_zero = self.frozen.substituted(self.states, self._box.clip(zeroed))
        is_nearer_low = at_zero - bounds.low <= bounds.high - at_zero
        farther_bound = np.where(is_nearer_low, bounds.high, bounds.low)
        beside = at_zero.copy()
        beside[:, pinned] += _BESIDE_ZERO * (farther_bound - at_zero)[:, pinned]
        there, next_to_it = self._q_of([at_zero, beside.clip(*bounds)]).T
        return Minima(at_zero, there), next_to_it > there + self.noise_level.margin(there)

    def _q_of(self, candidates: list[Array]) -> Array:
        """Q (n, k) of k candidates, each with an action (n, m) for every state."""
        return self.q(np.arange(len(self.states)), np.stack(candidates, axis=1))

    def _evaluated(self, actions: Array) -> Minima:
        """One action (n, m) for each state, with its Q."""
        return Minima(actions, self._q_of([actions])[:, 0])

    def _lowest(self, candidates: list[Minima]) -> Minima:
        """Each state's first candidate that is best up to rounding."""
        least = np.min([candidate.values for candidate in candidates], axis=0)
        limit = least + self.noise_level.rounding * np.abs(least)
        points, values = candidates[-1]
        for candidate in reversed(candidates[:-1]):
            is_best = candidate.values <= limit
            points = np.where(is_best[:, None], candidate.points, points)
            values = np.where(is_best, candidate.values, values)
        return Minima(points, values)


def lattice_actions(frozen: FrozenRules, states: Array) -> Array:
    """A coarse lattice of actions (n, k, m) that spans each state's bounds on each branch."""
    free = cast(BoxActions, frozen.rules.actions).continuous
    points = lattice(len(free)).reshape(-1, len(free)) if len(free) else np.empty((1, 0))
    by_branch = frozen.branch_bounds(states)
    return np.hstack([bounds.at(_padded(points, free, bounds)) for bounds in by_branch])


def _padded(points: Array, free: Array, bounds: Bounds) -> Array:
    """Shares (…, m) that are ``points`` in the coordinates ``free``, and 0 in the others."""
    m = bounds.low.shape[1]
    if len(free) == m:
        return points
    shares = np.zeros((*points.shape[:-1], m))
    shares[..., free] = points
    return shares


def _at(bounds: Bounds, free: Array, points: Array) -> Array:
    """The actions (n, m) whose coordinates ``free`` lie at the shares ``points`` of the bounds."""
    return bounds.at(_padded(points[:, None], free, bounds))[:, 0]


def _pinned(bounds: Bounds, coordinates: Array, actions: Array) -> Bounds:
    """The bounds in which some ``coordinates`` are held at their values in ``actions`` (n, m)."""
    is_pinned = np.isin(range(actions.shape[1]), coordinates)
    return Bounds(
        np.where(is_pinned, actions, bounds.low), np.where(is_pinned, actions, bounds.high)
    )


def _subsets(coordinates: Array) -> list[Array]:
    """The sets of coordinates that are tried at 0."""
    count = len(coordinates)
    sizes = range(1, count + 1) if count <= _FEW_COORDINATES else (1, count)
    return [np.array(subset) for size in sizes for subset in combinations(coordinates, size)]
