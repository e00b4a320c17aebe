"""The class masses: the parts of the population that no policy can change, or only one way.

An end component is a set of states in which some policy keeps players for ever, and moves them from
each state to each. If a game has several, players cannot move back and forth between them. Any
division of the population among them may then be stationary, so the division is part of the game,
and the law that players start from gives it.

A state from which all policies lead into the same end component belongs to that one's basin. Any
other state is a branching state. If players reach branching states, the class masses depend on
their policy.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from agents.models.base import Model
from agents.numerics.chains import Chain
from agents.numerics.graphs import Moves, basins, closed_classes, components, reachable, unmovable
from agents.numerics.linear import DENSE_SIZE
from agents.numerics.mdp import MDP
from mfg_env.basics.checks import Array

#: Class masses that differ by less than this are the same, up to the rounding of their sums.
SAME_CLASS_MASS = 1e-10
#: Part of the note on class masses to which the policy does not lead from the initial law.
NOT_REACHED = "These shares arose on the method's way from the initial law."
#: The mass that stands for none where solvers need some in every state.
_TRACE = 1e-18
#: Class masses that depend on the policy are found to this accuracy.
_DECIDED_MASS_ACCURACY = 1e-6
#: A note lists at most this many class masses.
_LISTED = 8
#: The number of random policies in the quick test for a single end component. The test also uses
#: the policies that play the first and the last allowed action.
_SAMPLED_POLICIES = 2


class ClassMasses:
    """The constraints that the initial law ``start`` puts on a stationary law.

    This base class is for a model with one end component, where there are none.
    ``FixedClassMasses`` is for several.
    """

    #: The number of end components.
    ends = 1

    def __init__(self, start: Array) -> None:
        self.start = start
        #: A mask (S,) of the branching states that players can reach from the start.
        self.branching = np.zeros(len(start), dtype=bool)
        #: A label (S,) for each group of states whose total mass no policy changes.
        self.groups = np.zeros(len(start), dtype=np.intp)

    def groups_in(self, mdp: MDP) -> Array:
        """``groups``, or one group of all states if the MDP has a transition out of a basin."""
        return self.groups

    def with_start_masses(self, weights: Array) -> Array:
        """The law ``weights`` (S,), rescaled to the class masses of the start.

        Each basin, and each end component that can be left, gets the mass that it has at the start,
        in proportion to ``weights``. All other states get their mass at the start.
        """
        return weights

    def positive(self, mu: Array) -> Array:
        """μ with at least a trace of mass everywhere. ``with_start_masses`` can leave zeros."""
        return mu

    def normalised_by_class(self, weights: Array, mdp: MDP | None = None) -> Array:
        """Non-negative ``weights`` (S,), scaled so that each group has its mass at the start.

        If ``mdp`` has a transition out of a basin, the weights are only scaled to a sum of 1.
        """
        return np.asarray(weights / weights.sum())

    def error(self, mu: Array, mdp: MDP | None = None) -> float:
        """How much mass of μ lies where no policy could have taken it from the start.

        The result is 0 if ``mdp`` has a transition out of a basin, since the constraints then do
        not hold.
        """
        return 0.0

    def notes(self, mu: Array, chain: Chain) -> list[str]:
        """Notes for the user on what was assumed about the class masses of μ.

        ``chain`` is that of the solution's policy.
        """
        return []


class FixedClassMasses(ClassMasses):
    """The constraints on a stationary law in a model with several end components.

    ``moves`` holds the allowed transitions, and ``ends`` (S,) each state's end component or −1. In
    the labels of basins, cells and groups, 0 marks the states that belong to none.
    """

    def __init__(self, start: Array, moves: Moves, ends: Array) -> None:
        super().__init__(start)
        edges = moves.edges()
        self.ends = int(ends.max()) + 1
        self._is_closed = closed_classes(edges) >= 0
        can_be_left = (ends >= 0) & ~self._is_closed
        self._basins = np.where(reachable(edges.T, can_be_left), 0, basins(edges) + 1)
        #: A cell is a basin, or an end component that can be left. Moving mass within a cell does
        #: not change where players can end.
        self._cells = np.where(can_be_left, self._basins.max() + 1 + ends, self._basins)
        self.branching = reachable(edges, start > 0) & (self._basins == 0)
        self.groups = components(edges, self.branching | (self._basins > 0)) + 1
        self._edges = edges

    def groups_in(self, mdp: MDP) -> Array:
        return np.zeros_like(self.groups) if self._is_crossed(mdp) else self.groups

    def with_start_masses(self, weights: Array) -> Array:
        return np.where(self._cells > 0, _rescaled(weights, self.start, self._cells), self.start)

    def positive(self, mu: Array) -> Array:
        return np.maximum(mu, _TRACE)

    def normalised_by_class(self, weights: Array, mdp: MDP | None = None) -> Array:
        if mdp is not None and self._is_crossed(mdp):
            return super().normalised_by_class(weights)
        # A group that nobody starts in keeps its traces, in which solvers find its policy.
        has_players = np.bincount(self.groups, self.start)[self.groups] > 0
        traces = np.minimum(weights, len(weights) * _TRACE)
        return np.where(has_players, _rescaled(weights, self.start, self.groups), traces)

    def error(self, mu: Array, mdp: MDP | None = None) -> float:
        error = float(np.abs(np.bincount(self.groups, mu - self.start)).max())
        if self.branching.any():
            lost = np.bincount(self._basins, self.start - mu)[1:].max()
            error = max(error, lost, unmovable(self._edges, self.start, self._drained(mu)))
        if error > SAME_CLASS_MASS and mdp is not None and self._is_crossed(mdp):
            return 0.0
        return error

    def _drained(self, mu: Array) -> Array:
        """μ with the mass of each basin spread evenly over its end component, where it will end."""
        inside = _rescaled(self._is_closed.astype(float), mu, self._basins)
        return np.where(self._basins > 0, inside, mu)

    def notes(self, mu: Array, chain: Chain) -> list[str]:
        if not self.branching.any():
            return self._fixed_note(mu)
        drift = np.abs(np.bincount(self._cells, mu - chain.limit(self.start))).sum() / 2
        assumed = (
            "It was assumed that players follow this policy from the initial law on, at this μ."
            if drift <= _DECIDED_MASS_ACCURACY
            else f"{NOT_REACHED} Players who "
            f"followed this policy from the start would end at shares that differ by {drift:.2g}."
        )
        return [
            "Players can settle in several sets of states, and cannot move back and forth between "
            f"them, so other shares of those sets may be equilibria too. {assumed}"
        ]

    def _fixed_note(self, mu: Array) -> list[str]:
        """The note that lists the basins' masses, for a start that reaches no branching state."""
        labels, firsts = np.unique(self._basins, return_index=True)
        labels = labels[np.argsort(firsts)]
        masses = np.bincount(self._basins, mu)[labels[labels > 0]].round(9)
        if len(masses) == 1:
            return []
        listed = ", ".join(f"{mass:.6g}" for mass in masses[:_LISTED])
        if len(masses) > _LISTED:
            listed += ", …"
        return [
            f"No action leads out of any of {len(masses)} classes of states. They keep the shares "
            f"of the initial law: {listed}."
        ]

    def _is_crossed(self, mdp: MDP) -> bool:
        """Whether the MDP allows a transition out of a basin.

        The basins were found at a few probed μ, and the MDP of another μ can have more transitions.
        """
        pairs, targets = mdp.matrix().nonzero()
        source_basins = self._basins[pairs // mdp.cost.shape[1]]
        is_allowed = np.isfinite(mdp.cost.take(pairs))
        leaves = (source_basins > 0) & (source_basins != self._basins[targets])
        return bool((is_allowed & leaves).any())


def _rescaled(weights: Array, like: Array, labels: Array) -> Array:
    """``weights`` (S,), scaled to have the same mass as ``like`` on the states of each label.

    On a label where the weights are all 0, the result is ``like``.
    """
    have = np.bincount(labels, weights)[labels]
    want = np.bincount(labels, like)[labels]
    return np.where(have > 0, want * (weights / np.where(have > 0, have, 1)), like)


def class_masses_of(model: Model, start: Array) -> ClassMasses:
    """The constraints on the class masses of players who start from the law ``start`` (S,)."""
    if not model.criterion.has_long_run or _plainly_has_one_end(model.mdp(model.generic_law)):
        return ClassMasses(start)
    for moves in _known_moves(model, start):
        ends = moves.end_components()
        if ends.max() == 0:
            return ClassMasses(start)
    return FixedClassMasses(start, moves, ends)


def count_ends(mdp: MDP) -> int:
    """The number of end components of one MDP."""
    return 1 if _plainly_has_one_end(mdp) else int(_moves(mdp).end_components().max()) + 1


def _plainly_has_one_end(mdp: MDP) -> bool:
    """Whether a few policies prove that there is only one end component.

    This spares a look at all transitions. False means only that they do not prove it.
    """
    n, width = mdp.cost.shape
    allowed = np.isfinite(mdp.cost)
    first = allowed.argmax(axis=1)
    last = width - 1 - allowed[:, ::-1].argmax(axis=1)
    drawn = np.random.default_rng(0).integers(first, last + 1, size=(_SAMPLED_POLICIES, n))
    pairs = np.unique(np.vstack([first, last, drawn]) + width * np.arange(n))
    classes = closed_classes(_moves(mdp, pairs, thinned=True).edges())
    if classes.max() > 0:
        return False
    # All states lead to that class. Another end component needs moves that keep out of it.
    pairs = np.flatnonzero(allowed & (classes < 0)[:, None])
    if len(pairs):
        pairs = pairs[mdp.kernel.rows(pairs) @ (classes + 1.0) == 0]
    return not len(pairs) or _moves(mdp, pairs).end_components().max() < 0


def _known_moves(model: Model, start: Array) -> Iterator[Moves]:
    """Yield the allowed transitions at the generic μ, then add those at one more law each time."""
    moves = _moves(model.mdp(model.generic_law))
    yield moves
    for mu in filter(model.is_defined, (start, *model.crowded_laws)):
        moves = moves.joined(_moves(model.mdp(mu)))
        yield moves


def _moves(mdp: MDP, pairs: Array | None = None, thinned: bool = False) -> Moves:
    """The transitions of the allowed state-action pairs: those among the rows ``pairs``, or all.

    If ``thinned``, a large dense kernel gives only each pair's first, likeliest and last target.
    """
    n, width = mdp.cost.shape
    pairs = np.arange(mdp.cost.size) if pairs is None else pairs
    pairs = pairs[np.isfinite(mdp.cost.take(pairs))]
    rows = mdp.kernel.rows(pairs)
    targets = rows > 0
    if thinned and n > DENSE_SIZE and isinstance(rows, np.ndarray):
        first = targets.argmax(axis=1)
        likeliest = rows.argmax(axis=1)
        last = n - 1 - targets[:, ::-1].argmax(axis=1)
        kept = first, likeliest, last
        entries = np.tile(np.arange(len(pairs)), len(kept)), np.concatenate(kept)
        targets = sparse.csr_array((np.ones(len(entries[0]), dtype=bool), entries), rows.shape)
    return Moves(pairs // width, targets)
