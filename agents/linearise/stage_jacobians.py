"""The Jacobian of one stage of a horizon in the mean field, in as few coordinates as suffice.

What is differentiated are the stage's outputs, Q and the outflow, as in ``stage_derivative``. A
Jacobian takes one call of the game for each coordinate, whereas one call in a random direction is
enough to test it. So the last Jacobian is reused, and cheaper coordinates are preferred, for as
long as they pass that test.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from agents.linearise.coordinates import Coordinates, coordinates_for
from agents.linearise.stage_derivative import StageDerivative, TableChanges
from agents.linearise.staged_system import StagedPoint
from agents.numerics.linear import DENSE_SIZE
from agents.numerics.staged import of_successors
from mfg_env.basics.checks import Array, Matrix

#: A Jacobian passes the test if it predicts a change to within this fraction of its largest entry.
_AGREEMENT = 0.01
#: A finite difference may be off by this many rounding errors of the game's own numbers.
_NOISE_UNITS = 2
#: Finite-difference steps are this many times √precision, relative to each coordinate's size.
_STEP = 4
#: With more coordinates than this, a Krylov method is used instead of a Jacobian, in which each
#: coordinate costs a call of the game and a dense column.
_MOST_COORDINATES = 160
#: A reused column is scaled by the growth of its coordinate's size, but by at most this factor,
#: since its rounding error is scaled too.
_MOST_GROWTH = 1e3
#: The most entries of kernel differences that are stored for reuse, over all stages.
_KEPT_ENTRIES = 2e7
#: Dividing by a size below this could overflow.
_LEAST_SIZE = np.finfo(float).tiny ** 0.5


class TooLarge(Exception):
    """A stage depends on too many coordinates for its Jacobian to be worth computing."""


class StageJacobian(NamedTuple):
    """The derivative (S·A + S, k) of a stage's Q and outflow in k coordinates of the mean field.

    Column j of ``matrix`` is the derivative in coordinate j times that coordinate's size.
    """

    coordinates: Coordinates
    matrix: Matrix
    #: The changes of the costs and kernel that the matrix was computed from, and the coordinates'
    #: sizes at that time, if those were stored for reuse.
    source: tuple[TableChanges, Array] | None = None


class StageAtPoint:
    """Finite differences in the mean field for one stage of a ``StagedPoint``.

    The stage's outputs (S·A + S,) are Q and then the outflow. The policy, the masses of the players
    and the next stage's values stay at those of the point.
    """

    def __init__(self, point: StagedPoint, stage: int) -> None:
        staged_model = point.homotopy.model
        self.model = staged_model.stages[stage]
        self.field = point.forward_pass.fields[stage]
        self.policy = staged_model.layers(point.policy)[stage]
        #: The mass of the players in each state who take each action.
        self.masses = self.model.law(self.field)[:, None] * self.policy
        #: The length of a finite-difference step, relative to the size of a coordinate.
        self.length = _STEP * np.sqrt(staged_model.precision)
        self._mdp = point.forward_pass.mdp.layers[stage]
        self._cost_weight = (1 - point.smoothing) / staged_model.scale
        successors = point.forward_pass.mdp.graph[stage]
        self._next_values = staged_model.discount * of_successors(successors, point.values)
        self._precision = staged_model.precision
        self._storable_entries = _KEPT_ENTRIES / staged_model.n_inner
        self._derivative = StageDerivative(
            self.model, self._mdp, self.masses, self._next_values, self._cost_weight
        )

    def coordinates(self, kind: type[Coordinates]) -> Coordinates:
        """The coordinates of the given kind around this stage's field and policy."""
        return kind(self.model, self.field, self.policy)

    @property
    def ignores_field(self) -> bool:
        """Whether the outputs are known to be the same at every mean field.

        They are so for a fixed terminal cost, and under a fixed kernel at ε = 1, where costs have
        no weight.
        """
        costs_matter = self._cost_weight > 0 and self.model.rules.sees_population
        return self.model.constant_kernel and not costs_matter

    def difference(self, field: Array) -> Array:
        """The outputs at another field, minus those at the stage's own field."""
        if self.ignores_field:
            return np.zeros(self.masses.size + len(self._next_values))
        return np.asarray(self._derivative.differences([field])[0])

    def jacobian(self, coordinates: Coordinates) -> StageJacobian:
        """The Jacobian in the given coordinates, from new calls of the game.

        Raises ``TooLarge`` if that would take too many calls.
        """
        if coordinates.is_local:
            return self._local_jacobian(coordinates)
        count = len(coordinates.sizes)
        if count > _MOST_COORDINATES:
            raise TooLarge
        fields = map(coordinates.nudged, np.diag(self.length * coordinates.sizes))
        kernel_entries = 0 if self.model.constant_kernel else self.policy.size * len(self.policy)
        if not count or count * kernel_entries > self._storable_entries:
            return StageJacobian(coordinates, self._derivative.differences(fields).T / self.length)
        source = self._derivative.table_changes(fields), coordinates.sizes
        return self.from_source(coordinates, source)

    def _local_jacobian(self, coordinates: Coordinates) -> StageJacobian:
        """The Jacobian from one call, if each state's costs depend on its own mass alone."""
        n, width = self.policy.shape
        n_next = len(self._next_values)
        change = self.difference(coordinates.nudged(self.length * coordinates.sizes))
        slopes = change[: n * width] / self.length
        if n <= DENSE_SIZE:
            matrix = np.zeros((n * width + n_next, n))
            pairs = np.arange(n * width)
            matrix[pairs, pairs // width] = slopes
            return StageJacobian(coordinates, matrix)
        row_starts = np.arange(n * width + n_next + 1).clip(max=n * width)
        entries = slopes, np.arange(n).repeat(width), row_starts
        return StageJacobian(coordinates, sparse.csr_array(entries, (n * width + n_next, n)))

    def from_source(
        self, coordinates: Coordinates, source: tuple[TableChanges, Array]
    ) -> StageJacobian:
        """The Jacobian from stored changes of the costs and kernel, without calling the game.

        ``source`` is as in ``StageJacobian``, and may have been computed at another point.
        """
        tables, sizes_then = source
        growth = quotient(coordinates.sizes, sizes_then).clip(max=_MOST_GROWTH)
        matrix = self._derivative.differences_from(tables).T * growth / self.length
        return StageJacobian(coordinates, matrix, source)

    def agree(self, predicted: Array, actual: Array, terms: int) -> bool:
        """Whether a predicted change of the outputs matches the actual one.

        ``terms`` is the number of finite differences that the prediction sums, each of which adds
        rounding. Each entry is allowed only its own rounding error, since that of one large
        penalty, if allowed everywhere, would let any Jacobian pass.
        """
        is_allowed = np.isfinite(self._mdp.cost).ravel()
        q_sizes = self._cost_weight * np.where(is_allowed, np.abs(self._mdp.cost).ravel(), 0)
        if not self.model.constant_kernel:
            q_sizes += self._mdp.kernel.expect(np.abs(self._next_values))
        n_pairs = self.masses.size
        for part, size in (slice(n_pairs), q_sizes), (slice(n_pairs, None), 1.0):
            noise = _NOISE_UNITS * self._precision * size * np.sqrt(1 + terms)
            allowed_error = _AGREEMENT * np.abs(actual[part]).max() + noise
            if not (np.abs(predicted[part] - actual[part]) <= allowed_error).all():
                return False
        return True


class StageJacobians:
    """Supplies one stage's Jacobian at successive points of a homotopy.

    It uses the cheapest kind of coordinates that has not yet failed a test.
    """

    def __init__(self, point: StagedPoint, stage: int) -> None:
        self._stage = stage
        self._kinds = coordinates_for(point.homotopy.model.stages[stage])
        self._rng = np.random.default_rng(stage)
        self._last: StageJacobian | None = None

    def forget(self) -> None:
        """Compute the next Jacobian afresh."""
        self._last = None

    def at(self, point: StagedPoint) -> StageJacobian:
        """The stage's Jacobian at this point.

        A reused Jacobian, or one in coordinates that may not suffice, must predict the change of
        the outputs in a random direction. Coordinates in which a new Jacobian fails to do so are
        given up for good.
        """
        stage = StageAtPoint(point, self._stage)
        if stage.ignores_field and self._kinds[0].is_local:
            return stage.jacobian(stage.coordinates(self._kinds[0]))
        direction = stage.masses * self._rng.uniform(-1, 1, stage.masses.shape)
        direction = stage.length * (direction - direction.sum() * stage.masses)
        complete = stage.coordinates(self._kinds[-1])
        actual = stage.difference(complete.nudged(complete.read(direction)))

        def predicts(jacobian: StageJacobian) -> bool:
            coordinates = jacobian.coordinates
            predicted = jacobian.matrix @ quotient(coordinates.read(direction), coordinates.sizes)
            terms = 1 if coordinates.is_local else len(coordinates.sizes)
            return stage.agree(predicted, actual, terms)

        if self._last is not None and self._last.source is not None:
            kept = stage.from_source(stage.coordinates(self._kinds[0]), self._last.source)
            if predicts(kept):
                return kept
        while True:
            coordinates = stage.coordinates(self._kinds[0])
            try:
                self._last = stage.jacobian(coordinates)
                if len(self._kinds) == 1 or predicts(self._last):
                    return self._last
            except ValueError:  # Local coordinates do not normalise μ, which a game may refuse.
                if not coordinates.is_local:
                    raise
            del self._kinds[0]


def quotient(values: Array | float, sizes: Array) -> Array:
    """Divide by the sizes, with 0 as the result where a size is too small to divide by."""
    return np.asarray(values / divisors(sizes))


def divisors(sizes: Array) -> Array:
    """The sizes, with infinity in place of those that are too small to divide by."""
    return np.where(sizes > _LEAST_SIZE, sizes, np.inf)
