"""Probability measures on finitely many points."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mfg_env.basics.checks import DOUBLE, Array, probabilities, real_array
from mfg_env.definition.spaces.densities import Density, density_of
from mfg_env.definition.spaces.labelled import axis_labels
from mfg_env.definition.spaces.layouts import StateLayout

#: A measure on up to this many points prints its weights.
_PRINTED_POINTS = 12


class Measure:
    """A law of states. ``np.asarray(measure)`` and ``measure[i]`` give its weights.

    On states with named parts, the columns of ``points`` are the parts in the order of their Dict,
    and ``measure["name"]`` is the law of one part.

    Args:
        points: Where the mass lies, (n, d), or (n,) on a line. Or a dict of named parts in any
            order, each (n,) or (n, size), or one number for all points.
        weights: The probability of each point, (n,); equal by default.

    >>> mu = Measure([0.0, 2.0], weights=[0.25, 0.75])
    >>> mu.mean(), mu.var()
    (array([1.5]), array([0.75]))
    """

    points: Array
    weights: Array
    _layout: StateLayout | None = None
    #: Whether the points are the nodes of a grid, and so stand for the states around them.
    _on_grid = False
    #: The part of each coordinate, if the points were given as a dict and have no layout yet.
    _names: tuple[str, ...] = ()

    def __init__(
        self, points: ArrayLike | Mapping[str, ArrayLike], weights: ArrayLike | None = None
    ) -> None:
        if isinstance(points, Mapping):
            labelled = [part for part in points.values() if axis_labels(part)]
            self._names, positions = _joined_parts(points)
            points = labelled[0] if labelled else positions
        else:
            positions = real_array("points", points)
        if positions.ndim == 1:
            positions = positions[:, None]
        if positions.ndim != 2 or not positions.size or not np.isfinite(positions).all():
            raise ValueError(
                f"points must be finite, with shape (n,) or (n, d); got shape {positions.shape}."
            )
        n = len(positions)
        mass = np.full(n, 1 / n) if weights is None else real_array("weights", weights)
        if mass.shape != (n,):
            raise ValueError(f"weights has shape {mass.shape}; give one weight a point, ({n},).")
        _require_same_order(points, weights, positions)
        self.points = _read_only(positions)
        self.weights = _read_only(probabilities("weights", mass))

    @cached_property
    def _mean(self) -> Array:
        return _read_only(self.weights @ self.points)

    def mean(self) -> Array:
        """The mean of each coordinate, shape (d,).

        >>> Measure([[0, 1], [2, 1]]).mean()
        array([1., 1.])
        """
        return self._mean.copy()

    def var(self) -> Array:
        """The variance of each coordinate, shape (d,).

        >>> Measure([[0, 1], [2, 1]]).var()
        array([1., 0.])
        """
        variance: Array = self.weights @ (self.points - self._mean) ** 2
        return variance

    def quantile(self, q: ArrayLike) -> Array:
        """For each coordinate, the least point at or below which the share ``q`` of the mass lies.

        The result is (d,) for one share, and (k, d) for k. It is always a point of the law, so on a
        grid it is right to within a cell.

        Args:
            q: A share from 0 to 1, or k of them.

        >>> Measure([1.0, 2.0, 7.0], weights=[0.5, 0.3, 0.2]).quantile([0.5, 0.9])
        array([[1.],
               [7.]])
        """
        shares = real_array("q", q)
        if shares.ndim > 1 or not ((shares >= 0) & (shares <= 1)).all():
            raise ValueError(f"q must be a share from 0 to 1, or a list of them; got {q!r}.")
        has_mass = self.weights > 0
        points = self.points[has_mass]
        # A share that the masses add up to exactly must not be missed through their rounding.
        shares = (shares - len(points) * DOUBLE).clip(0)
        weights = self.weights[has_mass]
        return np.asarray(np.quantile(points, shares, 0, weights=weights, method="inverted_cdf"))

    def at(self, step: int) -> "Measure":
        """The law at one step of a flow. A stationary law is the same at every step.

        Args:
            step: From 0 to T, or from the end if negative.

        >>> import agents, mfg_env
        >>> game = mfg_env.make_game("left_right").with_horizon(2, initial=[1, 0])
        >>> agents.solve(game).mean_field.at(1)
        Measure(weights=[0.666667, 0.333333])
        """
        return self

    def density(self, x: Any, *, bandwidth: ArrayLike | None = None) -> Array:
        """The density at n continuous states, shape (n,). Discrete parts count with their mass.

        Args:
            x: (n, d), (n,) on a line, or a dict of named parts.
            bandwidth: The standard deviation of the Gaussian kernel that smooths the law: one
                number, or one for each continuous coordinate. By default a law on a grid is not
                smoothed, and the law of N players gets an eighth of the states' width, divided
                by N^(1 / (d + 4)).

        >>> Measure([0.0]).density([0.0, 1.0], bandwidth=1.0).round(1)
        array([0.4, 0.2])
        """
        key = None if bandwidth is None else real_array("bandwidth", bandwidth).tobytes()
        if key not in self._densities:
            self._densities[key] = density_of(
                self.points, self.weights, self._layout, self._on_grid, bandwidth
            )
        density = self._densities[key]
        layout = _named_layout(self) or density.layout
        rows = layout.rows("x", x) if isinstance(x, Mapping) else real_array("x", x)
        dimension = self.points.shape[1]
        rows = rows.reshape(-1, 1) if dimension == 1 and rows.ndim < 2 else rows
        if rows.ndim != 2 or rows.shape[1] != dimension or not np.isfinite(rows).all():
            raise ValueError(f"x must be finite, with shape (n, {dimension}); got {rows.shape}.")
        return density.at(rows)

    @cached_property
    def _densities(self) -> dict[bytes | None, Density]:
        """The densities computed so far, by the bytes of their bandwidth."""
        return {}

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.weights, dtype=dtype, copy=copy is not False)

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, index: Any) -> Any:
        if not isinstance(index, str):
            return self.weights[index]
        named = _named_layout(self)
        if named is None:
            raise TypeError(f"This law has no named parts, and so none called {index!r}.")
        columns = named.columns(index)
        points, inverse = np.unique(self.points[:, columns], axis=0, return_inverse=True)
        weights = np.bincount(inverse.ravel(), self.weights)
        layout = None if self._layout is None else self._layout.only(columns)
        return trusted_measure(points, weights, layout, self._on_grid)

    def __repr__(self) -> str:
        if len(self) <= _PRINTED_POINTS:
            return f"Measure(weights={np.array2string(self.weights, precision=6, separator=', ')})"
        return f"Measure({len(self)} points, mean={self.mean()}, var={self.var()})"


#: On finitely many states, a law may be given as its weights.
MeasureLike = Measure | ArrayLike
MeasureT = TypeVar("MeasureT", bound=Measure)


class PointCloud(Measure):
    """The law that a callback gets on continuous states.

    It refuses to be converted to an array, since there its weights mean nothing without its points.
    """

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        raise TypeError(
            "On continuous states mu is a Measure, not an array. Use mu.mean(), mu.var(), or "
            "mu.points with mu.weights."
        )


class MeanFieldState(Measure):
    """A law of states with the aggregate, such as averages or prices, that the callbacks get."""

    aggregate: Array

    @classmethod
    def of(cls, law: Measure, aggregate: Array) -> Self:
        """Attach ``aggregate`` to a new measure that shares the arrays of ``law``."""
        field = recast(law, cls)
        field.aggregate = _read_only(aggregate)
        return field


def with_aggregate(law: Measure, aggregate: Array | None) -> Measure:
    """The law as a ``MeanFieldState``, or as a plain ``Measure`` if ``aggregate`` is None."""
    if aggregate is None:
        return recast(law, Measure)
    return MeanFieldState.of(law, aggregate)


def aggregate_of(law: MeasureLike) -> Array | None:
    """The aggregate that a ``MeanFieldState`` or a ``Flow`` carries, or None if there is none."""
    return getattr(law, "aggregate", None) if isinstance(law, Measure) else None


def vector_of(law: Measure, weights: Array | None = None) -> Array:
    """The law as one vector: its weights, followed by its aggregate if it has one.

    If ``weights`` is given, it takes the place of the law's own weights.
    """
    weights = law.weights if weights is None else weights
    aggregate = aggregate_of(law)
    return weights if aggregate is None else np.append(weights, aggregate)


def _joined_parts(parts: Mapping[str, ArrayLike]) -> tuple[tuple[str, ...], Array]:
    """The name of each coordinate and the points (n, d), from a user's dict of parts."""
    arrays = {name: real_array(f"points[{name!r}]", part) for name, part in parts.items()}
    lengths = {len(array) for array in arrays.values() if array.ndim}
    if len(lengths) > 1 or not arrays or any(array.ndim > 2 for array in arrays.values()):
        shapes = {name: array.shape for name, array in arrays.items()}
        raise ValueError(f"Each part of points needs one row a point, or one number; got {shapes}.")
    indices = [axis_labels(part)[0] for part in parts.values() if axis_labels(part)]
    if any(index != indices[0] for index in indices):
        raise ValueError("The parts of points have different indices. Pass each .to_numpy().")
    n = max(lengths, default=1)
    blocks = [
        np.column_stack([array if array.ndim else np.full(n, array)]) for array in arrays.values()
    ]
    names = [name for name, block in zip(arrays, blocks, strict=True) for _ in block.T]
    return tuple(names), np.hstack(blocks)


def _named_layout(law: Measure) -> StateLayout | None:
    """A layout with the names of the law's parts, or None if it has none."""
    if law._names:
        plain = StateLayout.plain(law.points.min(axis=0), law.points.max(axis=0))
        return replace(plain, names=law._names)
    return law._layout if law._layout is not None and law._layout.names else None


def _require_same_order(points: object, weights: object, positions: Array) -> None:
    """Refuse labelled weights, such as a pandas Series, that may be out of the points' order.

    The labels may equal the points' labels or their first coordinates, or be 0 to n − 1 if the
    points have no labels. ``positions`` holds the points as an array (n, d).
    """
    labels = next(iter(axis_labels(weights)), None)
    point_labels = next(iter(axis_labels(points)), None)
    if labels is None or labels == point_labels or labels == positions[:, 0].tolist():
        return
    if point_labels is None and labels == list(range(len(labels))):
        return
    raise ValueError(
        "weights has an index that the points do not share, so their orders may differ. For the "
        "law of a Series write Measure(series.index, series); else pass weights.to_numpy()."
    )


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def recast(law: Measure, kind: type[MeasureT], layout: StateLayout | None = None) -> MeasureT:
    """A new measure of the class ``kind`` that shares the points and the weights of ``law``.

    It has ``layout`` if one is given, and otherwise the law's. An aggregate is not carried over.
    """
    other = kind.__new__(kind)
    other.points = law.points
    other.weights = law.weights
    other._on_grid = law._on_grid
    other._layout = layout or law._layout
    return other


def with_parts_of(law: Measure, layout: StateLayout, name: str) -> Measure:
    """The law with its named parts in the order of ``layout``. It keeps any aggregate."""
    named = _named_layout(law)
    if law._names and named is not None and layout.names:
        columns = named.order_for(layout, name) or slice(None)
        return trusted_measure(law.points[:, columns], law.weights, layout)
    order = None if law._layout is None else law._layout.order_for(layout, name)
    if law._layout is None or order is None:
        return law
    points = law.points[:, order]
    rows = np.lexsort(points.T[::-1])  # The nodes of a grid are listed in this order.
    reordered = trusted_measure(
        points[rows], law.weights[rows], law._layout.permuted(order), law._on_grid
    )
    return type(law).of(reordered, law.aggregate) if isinstance(law, MeanFieldState) else reordered


def reweighted(law: Measure, weights: Array) -> Measure:
    """The law with other weights on the same points, which are not checked."""
    return trusted_measure(law.points, weights, law._layout, law._on_grid)


def trusted_measure(
    points: Array, weights: Array, layout: StateLayout | None = None, on_grid: bool = False
) -> Measure:
    """Wrap arrays that the library made itself, without checks or copies."""
    measure = Measure.__new__(Measure)
    measure.points = _read_only(points)
    measure.weights = _read_only(weights)
    measure._layout = layout
    measure._on_grid = on_grid
    return measure


def draw_atoms(measure: Measure, n: int, rng: np.random.Generator) -> Array:
    """Indices of ``n`` independent draws from the measure's points."""
    cumulative = measure.weights.cumsum()
    atoms: Array = np.searchsorted(cumulative, rng.random(n) * cumulative[-1], side="right")
    return atoms
