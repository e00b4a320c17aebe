import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

from mfg_env import Measure
from mfg_env.definition.spaces.sampling import RowSampler
from mfg_env.definition.spaces.transport import wasserstein


@given(st.integers(0, 999), st.integers(1, 3))
def test_w1_agrees_with_scipys_linear_programme(seed, dimension):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(8, dimension))
    one, other = (Measure(own, rng.dirichlet(np.ones(5))) for own in (points[:5], points[3:]))
    expected = stats.wasserstein_distance_nd(one.points, other.points, one.weights, other.weights)
    assert wasserstein(one, other) == pytest.approx(expected, abs=1e-9)
    assert wasserstein(one, one) == pytest.approx(0, abs=1e-15)


@pytest.mark.parametrize(
    ("points", "weights", "message"),
    [([0, 1], [0.5, 0.6], "sums to 1.1"), ([0, 1], [1], "shape"), ([np.nan], None, "finite")],
)
def test_a_bad_measure_is_refused(points, weights, message):
    with pytest.raises(ValueError, match=message):
        Measure(points, weights)


@given(st.integers(0, 999), st.sampled_from([np.array, sparse.csr_array]))
def test_every_way_of_drawing_inverts_the_distribution_function(seed, form):
    rng = np.random.default_rng(seed)
    matrix = rng.random((3, 6)) * (rng.random((3, 6)) < 0.5) + np.eye(3, 6, 1)
    matrix /= matrix.sum(axis=1, keepdims=True)
    rows, uniform, sampler = rng.integers(3, size=4000), rng.random(4000), RowSampler(form(matrix))
    expected = (matrix.cumsum(axis=1)[rows] <= uniform[:, None]).sum(axis=1)
    assert (sampler.draw(rows[:20], uniform[:20]) == expected[:20]).all()
    assert (sampler.draw(rows, uniform) == expected).all()
    assert sampler.draw_one(int(rows[0]), uniform[0]) == expected[0]
    for edge in (0.0, np.nextafter(1, 0)):
        assert (matrix[rows, sampler.draw(rows, np.full(4000, edge))] > 0).all()
