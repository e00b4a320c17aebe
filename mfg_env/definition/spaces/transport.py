"""The total variation between laws, and the Wasserstein distance by optimal transport.

    W1(μ, ν) = min E|X − Y| over X ~ μ and Y ~ ν,   which on a line is ∫ |F_μ − F_ν|

(Peyré and Cuturi, Computational Optimal Transport, chapter 2).
"""

import numpy as np

from mfg_env.basics.checks import Array
from mfg_env.basics.memory import require_memory
from mfg_env.definition.spaces.layouts import StateLayout
from mfg_env.definition.spaces.measures import Measure

#: The bytes that the network simplex of the POT library needs for each pair of source and sink.
_BYTES_PER_ARC = 48.0


def total_variation(first: Array, second: Array) -> float:
    """Half the L1 distance between two weight vectors."""
    return float(np.abs(first - second).sum() / 2)


def wasserstein(first: Measure, second: Measure, layout: StateLayout | None = None) -> float:
    """The exact W1 distance under the Euclidean metric, wrapped around periodic coordinates.

    On a line it is the area between the two distribution functions. On a circle it is the least
    such area when a constant is added to one of them, and the best constant is the median of their
    difference. In more dimensions, the mass that the measures share is cancelled, and the network
    simplex of the POT library solves the transport problem for the rest. ``layout`` says which
    coordinates are periodic.
    """
    points = np.concatenate([first.points, second.points])
    excess = np.concatenate([first.weights, -second.weights])
    periodic_layout = layout if layout is not None and any(layout.periodic) else None
    if points.shape[1] == 1:
        order = np.argsort(points[:, 0], kind="stable")
        cdf_difference = excess[order].cumsum()
        lengths = np.diff(points[order, 0])
        if periodic_layout is None:
            return float(np.abs(cdf_difference[:-1]) @ lengths)
        lengths = np.append(lengths, max(periodic_layout.width[0] - lengths.sum(), 0))
        median = np.quantile(cdf_difference, 0.5, weights=lengths, method="inverted_cdf")
        return float(np.abs(cdf_difference - median) @ lengths)
    points, inverse = np.unique(points, axis=0, return_inverse=True)
    excess = np.bincount(inverse.ravel(), excess)
    source = excess > 0
    sink = excess < 0
    if not source.any() or not sink.any():
        return 0.0
    require_memory(
        _BYTES_PER_ARC * source.sum() * sink.sum(),
        f"Exact W1 between {source.sum():,} and {sink.sum():,} points",
        "Use fewer players or a coarser grid.",
    )
    import ot  # Takes seconds to import, and only this branch needs it.
    from scipy.spatial.distance import cdist

    moved_mass = excess[source].sum()
    supply = excess[source] / moved_mass
    demand = excess[sink] / excess[sink].sum()
    if periodic_layout is None:
        distances = cdist(points[source], points[sink])
    else:
        shortest = periodic_layout.shortest
        distances = np.linalg.norm(shortest(points[source, None] - points[sink]), axis=2)
    scale = distances.max() or 1.0  # The network simplex has absolute tolerances.
    cost = ot.emd2(supply, demand, distances / scale, numItermax=np.iinfo(np.int32).max)
    return float(moved_mass * scale * cost)
