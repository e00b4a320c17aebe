"""Follow the curve of solutions z of a homotopy's equations F(z, ε) = 0, from ε = 1 towards 0.

The parameter ε is ``smoothing`` in the code. A step predicts along the slope dz / d log
ε = −F_z⁻¹ · ∂F / ∂ log ε, and corrects by Newton's method. There are two kinds of step. A stride
lowers log ε by a given amount and is corrected at that fixed ε. Strides are tried first. Where the
curve turns back in ε, it is followed by arcs, the steps of pseudo-arclength continuation, whose
corrections are at right angles to the tangent (Allgower and Georg, Introduction to Numerical
Continuation Methods).

The sign of the determinant of F_z is called the orientation, and changes exactly at the turning
points. So it says which way the curve goes on, also beyond a corner, and it reveals a step that has
landed on the wrong side of a turning point.
"""

import math
from collections.abc import Generator, Iterator
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from agents.linearise.complementarity import LEAST_SMOOTHING, Change
from mfg_env.basics.checks import Array

#: The first stride in log ε, which takes about a quarter off ε.
_FIRST_STRIDE = 0.3
#: The longest stride in log ε, which divides ε by about 50.
_LONGEST_STRIDE = 4
#: The factor on the next stride after a correction that took 1, 2, ... Newton iterations. A
#: correction that needs more iterations than are listed here has failed.
_STRIDE_GROWTH = (2.5, 2, 1.5, 1.2, 1, 1, 0.8, 0.7)
#: The stride is divided by this after a correction that failed.
_STRIDE_DIVISOR = 3
#: If strides fail down to this length, the curve probably turns back.
_SHORTEST_STRIDE = 0.09
#: A stride's correction ends once a Newton step has a ``size`` below this. The point only has to
#: stay within the reach of Newton's method.
_STRIDE_ACCURACY = 0.5
#: The ``size`` of a Newton step below which an arc's correction ends.
_ARC_ACCURACY = 0.3
#: A point whose correction reaches this ``size`` is sure to lie on the curve, and is called tight.
_TIGHT_ACCURACY = 0.01
#: A growing correction that changes a probability by more than this is diverging.
_WILD_CHANGE = 3

#: The length of the first arc, in units of probability. It is cautious.
_FIRST_ARC = 0.1
#: The longest arc, which is less than a whole switch from one action to another.
_LONGEST_ARC = 0.6
#: The factor on the length after an easy arc.
_ARC_GROWTH = 1.6
#: The length is divided by this after an arc that failed. Arcs shrink faster than they grow, so
#: that the two do not undo each other for ever.
_ARC_DIVISOR = 2.5
#: An arc that took at most this many Newton iterations is easy, and could have been longer.
_EASY_CORRECTIONS = 3
#: Each Newton step of an arc's correction must be shorter than this fraction of the one before.
_CONTRACTION = 0.7
#: The last of those steps must be shorter than this fraction of the arc.
_LAST_CORRECTION = 0.15
#: If the tangents at an arc's two ends have a smaller cosine, it may have landed on another branch.
_LEAST_COSINE = 0.5
#: If arcs fail down to this length, their start may lie too far off the curve.
_TIGHTENING_ARC = 0.04
#: If arcs fail down to this length, the curve may have a corner, from a kink of the game in μ.
_CORNER_ARC = 1e-2
#: The least cosine between the tangents at the two ends of the first arc beyond a corner.
_STRAIGHT_COSINE = 0.9
#: A short arc with a smaller cosine has run straight on while the orientation flipped. That marks
#: a bifurcation, which no shorter arc passes either, so the curve is given up.
_CROSSING_COSINE = -0.999
#: If arcs fail down to this length, the curve is lost.
_SHORTEST_ARC = 1e-7


class CurvePoint(Protocol):
    """Values of the unknowns z at one ε.

    ``residual`` gives F and ``smoothing_derivative`` gives ∂F / ∂ log ε, each as a right-hand side
    for ``Linearised.solve``. ``moved`` gives the point after a change of z, at a new ε. ``size``
    measures a change relative to the distance over which the linearisation holds.
    """

    smoothing: float

    def residual(self) -> Any: ...
    def smoothing_derivative(self) -> Any: ...
    def moved(self, change: Change, smoothing: float) -> Self: ...
    def size(self, change: Change) -> float: ...


class Linearised(Protocol):
    """The derivative F_z at a point.

    ``solve`` gives −F_z⁻¹ times a right-hand side. ``orientation`` gives the sign of the
    determinant, or 0 if that is not known.
    """

    def solve(self, right: Any, /) -> Change: ...
    def orientation(self) -> int: ...


class Curve(Protocol):
    """A homotopy as ``follow`` needs it: its solution at ε = 1, and its derivative at any point."""

    #: Whether every stride must be corrected tightly, and not only to within Newton's reach.
    needs_tight_correction: bool
    #: Whether the homotopy keeps any symmetries of the game, so that other curves can cross it.
    may_bifurcate: bool

    def beginning(self) -> CurvePoint: ...
    def linearised(self, point: Any) -> Linearised: ...

    def forget(self) -> None:
        """Drop the derivatives that were kept from earlier points."""

    def require_continuity(self, point: Any, other: Any) -> None:
        """May raise ``Jump`` if the game is not continuous between two points."""


class _Place(NamedTuple):
    """A point on the curve with its slope dz / d log ε, and the Newton iterations that found it."""

    point: CurvePoint
    slope: Change
    #: The sign of the determinant of F_z at the point, or 0 if it is not known.
    orientation: int
    corrections: int = 0

    def tangent(self) -> Array:
        """The tangent towards larger ε, in the coordinates in which arc length is measured."""
        return _arc_coordinates(self.slope, log_smoothing=1)

    def ahead(self, log_step: float) -> CurvePoint:
        """The predicted point after log ε changes by ``log_step``, but with ε at most 1.

        The prediction is linear in ε and not in log ε, since the curve is so near its end.
        """
        present = self.point.smoothing
        smoothing = min(present * math.exp(log_step), 1.0)
        return self.point.moved(self.slope.times(smoothing / present - 1), smoothing)


#: A generator that yields points with their slopes, as ``follow`` does, and returns its last place.
_Walk = Generator[tuple[CurvePoint, Change], None, _Place]


class _Arc(NamedTuple):
    """A predicted step: its unit tangent and its length."""

    direction: Array
    length: float


class _VisitedPlace(NamedTuple):
    """A place that arcs have reached, the direction onward from it, and whether it is tight."""

    place: _Place
    direction: Array
    is_tight: bool


def follow(curve: Curve) -> Iterator[tuple[Any, Change]]:
    """Yield the curve's points and slopes dz / d log ε, until ε is tiny or the curve is lost.

    Whenever strides fail, arcs take over until ε has halved. ``curve`` may raise ``Jump``.
    """
    start = curve.beginning()
    place = _uncorrected(start, curve)
    arcs = _PseudoArclength(curve, falling=place.orientation)
    has_probed_for_jumps = False
    while True:
        place = yield from _by_strides(place, curve)
        if place.point.smoothing <= LEAST_SMOOTHING:
            return
        if not has_probed_for_jumps:
            has_probed_for_jumps = True
            curve.require_continuity(place.point, start)
        goal = place.point.smoothing / 2
        place = yield from arcs.down_to(goal, place)
        if place.point.smoothing > goal:
            return


def _by_strides(start: _Place, curve: Curve) -> _Walk:
    """Lower ε by strides for as long as they succeed, and yield each point with its slope.

    Returns the place at which ε has become tiny, or else the last one that can be corrected
    tightly.
    """
    accuracy = _TIGHT_ACCURACY if curve.needs_tight_correction else _STRIDE_ACCURACY
    places = [start]
    stride = _FIRST_STRIDE
    while stride >= _SHORTEST_STRIDE:
        if places[-1].point.smoothing <= LEAST_SMOOTHING:
            return places[-1]
        corrected = _correct(places[-1].ahead(-stride), curve, accuracy)
        if corrected is None or corrected.orientation != start.orientation:
            stride /= _STRIDE_DIVISOR
            continue
        places.append(corrected)
        stride = min(stride * _STRIDE_GROWTH[corrected.corrections - 1], _LONGEST_STRIDE)
        yield corrected.point, corrected.slope
    # The last strides may have passed a turn, and stand where there is no curve.
    for place in reversed(places[1:]):
        corrected = _correct(place.point, curve, _TIGHT_ACCURACY)
        if corrected is not None and corrected.orientation == start.orientation:
            return corrected
    return start


class _PseudoArclength:
    """Pseudo-arclength continuation, which can follow a curve through its turning points.

    ``falling`` is the orientation of those parts of the curve along which ε falls.
    """

    def __init__(self, curve: Curve, falling: int) -> None:
        self._curve = curve
        self._falling = falling

    def down_to(self, goal: float, place: _Place) -> _Walk:
        """Yield points with their slopes until ε is at most ``goal``, and return the last place.

        If the curve is lost on the way, the place that is returned has a larger ε.
        """
        length = _FIRST_ARC
        trail = [_VisitedPlace(place, -place.tangent(), is_tight=True)]
        while trail[-1].place.point.smoothing > goal:
            place, direction, is_tight = trail[-1]
            arc, guess = self._predicted(place, direction, length)
            is_short = length < _CORNER_ARC
            corrected, cosine = self._corrected(guess, arc, 0.0 if is_short else _LEAST_COSINE)
            if is_short and cosine < _CROSSING_COSINE and self._curve.may_bifurcate:
                break
            if corrected is None and is_short and is_tight:
                arc, corrected = self._round_corner(guess, arc)
            if corrected is not None:
                trail.append(
                    _VisitedPlace(corrected, self._onward(corrected, arc.direction), is_tight=False)
                )
                if corrected.corrections <= _EASY_CORRECTIONS:
                    length = min(length * _ARC_GROWTH, _LONGEST_ARC)
                yield corrected.point, corrected.slope
                continue
            self._curve.forget()
            length /= _ARC_DIVISOR
            if length < _SHORTEST_ARC:
                beyond = self._predicted(place, direction, _CORNER_ARC)[1]
                self._curve.require_continuity(place.point, beyond)
                break
            if not is_tight and length < _TIGHTENING_ARC:
                self._tighten_last(trail)
        return trail[-1].place

    def _tighten_last(self, trail: list[_VisitedPlace]) -> None:
        """Correct the trail's last place tightly, or drop it if there is no curve near it."""
        place, direction, _ = trail.pop()
        corrected = _correct(
            place.point, self._curve, _TIGHT_ACCURACY, _Arc(direction, _TIGHTENING_ARC)
        )
        if corrected is not None and direction @ self._onward(corrected, direction) > 0:
            trail.append(
                _VisitedPlace(corrected, self._onward(corrected, direction), is_tight=True)
            )

    def _onward(self, place: _Place, before: Array) -> Array:
        """The unit tangent at a place, in the direction in which the curve goes on.

        The orientation decides that direction. If it is not known, the tangent is the one that
        makes an acute angle with the direction ``before``.
        """
        tangent = place.tangent()
        sign: float = -place.orientation * self._falling
        if sign == 0:
            sign = math.copysign(1, before @ tangent)
        return np.asarray(sign * tangent / np.linalg.norm(tangent))

    def _predicted(self, place: _Place, before: Array, length: float) -> tuple[_Arc, CurvePoint]:
        """The arc of this length along the onward tangent, and the predicted point at its end."""
        direction = self._onward(place, before)
        log_step = length / (direction @ place.tangent())
        return _Arc(direction, length), place.ahead(log_step)

    def _corrected(
        self, guess: CurvePoint, arc: _Arc, least_cosine: float
    ) -> tuple[_Place | None, float]:
        """The place on the curve for an arc's predicted end, and its tangent's cosine with the arc.

        The place is None unless that cosine exceeds ``least_cosine``. If the correction fails, the
        cosine is NaN.
        """
        corrected = _correct(guess, self._curve, _ARC_ACCURACY, arc)
        if corrected is None:
            return None, math.nan
        cosine = float(arc.direction @ self._onward(corrected, arc.direction))
        return corrected if cosine > least_cosine else None, cosine

    def _round_corner(self, beyond: CurvePoint, arc: _Arc) -> tuple[_Arc, _Place | None]:
        """Take an arc from a point just beyond a corner, along the tangent that holds there.

        Returns the arc and the place at its end, which is None if the attempt fails.
        """
        self._curve.forget()
        place = _uncorrected(beyond, self._curve)
        if beyond.smoothing == 1 or not np.isfinite(place.slope.y).all():
            return arc, None
        arc, guess = self._predicted(place, arc.direction, 2 * arc.length)
        return arc, self._corrected(guess, arc, _STRAIGHT_COSINE)[0]


def _correct(
    point: CurvePoint, curve: Curve, accuracy: float, arc: _Arc | None = None
) -> _Place | None:
    """Return from a predicted point to the curve by Newton's method; None if that fails.

    Without an arc, ε stays fixed. With one, ε varies too, and each step is at right angles to the
    arc. The iteration ends with the first step whose ``size`` is below ``accuracy``, and which is
    short beside the arc if there is one.
    """
    previous_size = math.inf
    reach = math.inf if arc is None else arc.length
    for corrections in range(1, len(_STRIDE_GROWTH) + 1):
        newton = curve.linearised(point)
        change = newton.solve(point.residual())
        smoothing = point.smoothing
        is_near = True
        if arc is not None:
            slope = newton.solve(point.smoothing_derivative())
            off_plane = arc.direction @ _arc_coordinates(change, log_smoothing=0)
            log_step = -off_plane / (arc.direction @ _arc_coordinates(slope, log_smoothing=1))
            change = change.plus(slope, log_step)
            distance = float(np.linalg.norm(_arc_coordinates(change, log_step)))
            if not distance <= reach or smoothing * math.exp(log_step) > 1:
                return None
            smoothing *= math.exp(log_step)
            reach = _CONTRACTION * distance
            is_near = distance < _LAST_CORRECTION * arc.length
        size = point.size(change)
        diverging = size > previous_size and np.abs(change.policy).max() > _WILD_CHANGE
        if diverging or not math.isfinite(size):
            return None
        if size < accuracy and is_near:
            if arc is None:
                slope = newton.solve(point.smoothing_derivative())
            return _Place(point.moved(change, smoothing), slope, newton.orientation(), corrections)
        point = point.moved(change, smoothing)
        previous_size = size
    return None


def _uncorrected(point: CurvePoint, curve: Curve) -> _Place:
    """The point as it is, with the slope and the orientation there."""
    newton = curve.linearised(point)
    return _Place(point, newton.solve(point.smoothing_derivative()), newton.orientation())


def _arc_coordinates(change: Change, log_smoothing: float) -> Array:
    """A change of the policy, of μ and of log ε as one vector, whose norm is the arc length."""
    mu = math.sqrt(len(change.mu)) * change.mu
    return np.concatenate([change.policy.ravel(), mu, [log_smoothing / 2]])
