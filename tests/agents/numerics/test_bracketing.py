"""Where a bracket around a root is tried next."""

import numpy as np
import pytest

from agents.numerics.bracketing import interpolated_share


@pytest.mark.parametrize("third", [-0.7, 0.9])
def test_an_inverse_quadratic_is_solved_at_once(third):
    values = np.array([-0.3, 0.5, third])
    places = 2 + values + 0.2 * values**2
    share = interpolated_share(places, values)
    assert places[0] + share * (places[1] - places[0]) == pytest.approx(2)


def test_the_bracket_around_a_jump_is_halved():
    assert interpolated_share(np.array([0.0, 1.0, 2.0]), np.array([1.0, -0.01, -0.011])) == 0.5
