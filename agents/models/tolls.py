"""Tolls, which a planner adds to the costs of one stage.

What a game's callbacks see of the population is a vector z of k means: the masses of the states,
those of the state-action pairs, or the declared averages. A player in state x who takes the action
a contributes φ(x, a) to those means, and pays the toll φ(x, a) · rates.
"""

from typing import NamedTuple

from mfg_env.basics.checks import Array


class Tolls(NamedTuple):
    """The rates ``base`` + ``slopes`` · z, entry by entry. Both are (k,)."""

    base: Array
    #: None if the rates are held, whatever the players do.
    slopes: Array | None = None
