"""Random laws near the corners of the simplex, on which the planner probes a game."""

import numpy as np

from mfg_env.basics.checks import Array

#: A random law has most of its mass on about this many entries.
_CROWDED_ENTRIES = 2
#: Even with few entries, the Dirichlet parameter is at most this, so that some are nearly empty.
_MOST_CONCENTRATION = 1 / 3
#: The share of the mass that ``with_full_support`` spreads evenly.
_EVEN_SHARE = 1e-3


def random_law(is_allowed: Array, rng: np.random.Generator) -> Array:
    """A law on the entries in the mask ``is_allowed``, with most of its mass on a few of them."""
    size = int(is_allowed.sum())
    law = np.zeros(is_allowed.shape)
    law[is_allowed] = rng.dirichlet(
        np.full(size, min(_CROWDED_ENTRIES / size, _MOST_CONCENTRATION))
    )
    return with_full_support(law, is_allowed)


def with_full_support(law: Array, is_allowed: Array) -> Array:
    """A nearby law with some mass on each allowed entry, which costs like log μ need."""
    return np.asarray((1 - _EVEN_SHARE) * law + _EVEN_SHARE * is_allowed / is_allowed.sum())
