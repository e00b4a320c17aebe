"""The homotopy of a game with a horizon as a ``Curve``, with a linear solver to suit its size."""

from agents.linearise.direct_effects import ByDifferences, effect_of
from agents.linearise.matrix_free import MatrixFreeSolver
from agents.linearise.riccati import RiccatiSolver
from agents.linearise.stage_jacobians import StageAtPoint, StageJacobians, TooLarge
from agents.linearise.staged_system import StagedPoint
from agents.models.staged_model import StagedModel

#: With more states than this, the dense blocks of the Riccati recursion take too long.
_MOST_STATES = 600
#: With more entries than this in all, those blocks or the stages' Jacobians take too much memory.
_MOST_ENTRIES = 3e7


def has_large_stages(model: StagedModel) -> bool:
    """Whether the stages have too many states or actions for the Riccati recursion."""
    n = len(model.stage_nodes)
    return n > _MOST_STATES or n**2 * (len(model.stages) + model.n_actions) > _MOST_ENTRIES


class StagedCurve:
    """Linearises the points of the homotopy that ``start`` belongs to, and keeps their Jacobians.

    It is a ``Curve`` for ``continuation.follow``. Newton's linear systems are solved by the Riccati
    recursion, or by GMRES if the stages are too large for that.
    """

    needs_tight_correction = False
    may_bifurcate = False

    def __init__(self, start: StagedPoint) -> None:
        self._start = start
        model = start.homotopy.model
        self._jacobians = [StageJacobians(start, stage) for stage in range(len(model.stages))]
        #: Whether the linear systems are solved by GMRES.
        self.is_large = has_large_stages(model)
        self._has_jacobians = True

    def beginning(self) -> StagedPoint:
        return self._start

    def linearised(self, point: StagedPoint) -> RiccatiSolver | MatrixFreeSolver:
        if self._has_jacobians:
            try:
                return self._with_jacobians(point)
            except TooLarge:
                self._has_jacobians = False
                self.is_large = True
                self.forget()
        stages = [StageAtPoint(point, stage) for stage in range(len(self._jacobians))]
        return MatrixFreeSolver(point, [ByDifferences(stage) for stage in stages])

    def _with_jacobians(self, point: StagedPoint) -> RiccatiSolver | MatrixFreeSolver:
        """The solver from each stage's Jacobian. Raises ``TooLarge`` if those cost too much."""
        if not self.is_large:
            return RiccatiSolver(point, [jacobians.at(point) for jacobians in self._jacobians])
        effects = []
        for jacobians in self._jacobians:
            jacobian = jacobians.at(point)
            if jacobian.matrix.size * len(self._jacobians) > _MOST_ENTRIES:
                raise TooLarge
            effects.append(effect_of(jacobian))
        return MatrixFreeSolver(point, effects)

    def forget(self) -> None:
        for jacobians in self._jacobians:
            jacobians.forget()

    def require_continuity(self, point: StagedPoint, other: StagedPoint) -> None:
        """Do not look for jumps. A jump only loses this curve, and the next one is then tried."""
