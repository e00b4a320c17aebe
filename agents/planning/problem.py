"""What a solver is given."""

from dataclasses import dataclass

from agents.models.base import Model
from agents.models.shares import Shares
from agents.results.record import Record
from mfg_env.definition.checks import Array
from mfg_env.definition.choices import Choice

#: Ten times below the 1e-8 that results are quoted to, and well above rounding.
DEFAULT_TOL = 1e-9
#: A start is on the boundary if some state has less than this share of the uniform mass.
_BOUNDARY = 0.05
#: The share of the uniform law that moves it off there.
_UNIFORM_SHARE = 0.1


@dataclass(frozen=True)
class Problem:
    """A model, where to start, and the options of ``solve``. Solvers leave notes in ``record``."""

    model: Model
    shares: Shares
    record: Record
    mu: Array
    #: Whether the user chose ``mu``, and the policy that came with it, if any.
    warm: bool = False
    choice: Choice | None = None
    #: The prices that came with it, in a game that has a market.
    prices: Array | None = None
    tol: float = DEFAULT_TOL
    initial_q: Array | None = None
    damping: float = 0.0
    temperature: float = 0.0
    step_size: float = 0.0

    @property
    def interior(self) -> Array:
        """The start, moved off the boundary, where costs like log μ are undefined."""
        mu, n = self.mu, len(self.mu)
        if n * mu.min() <= _BOUNDARY:
            mu = (1 - _UNIFORM_SHARE) * mu + _UNIFORM_SHARE / n
        return self.shares.positive(self.shares.spread(mu))
