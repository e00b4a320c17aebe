"""The derivative in μ of a stationary game's regrets and flows, by finite differences.

With π and V held fixed, these are the derivatives in ν at ν = μ of

    c(x, a, ν) + β (1 − ε) Σ p(x′ | x, a, ν) V(x′)    and    Σ μ(x) π(a | x) p(x′ | x, a, ν)

where ε is the homotopy parameter of ``stationary_system``. A probe only adds mass to μ and
normalises the result, so no mass becomes negative.

Small games get the whole Jacobian, which is reused with Broyden's update for as long as it predicts
well. If costs are linear in μ and the kernel ignores it, that is for ever. It takes a call of the
game for each state, or two calls in all if each state's costs depend on its own mass alone.

Large games get its local part, the entries between neighbouring states, from a few probes that each
perturb many far-apart states at once (Curtis, Powell and Reid, On the Estimation of Sparse Jacobian
Matrices, 1974). They get the rest as directional derivatives.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from agents.linearise.complementarity import FORBIDDEN
from agents.linearise.stage_derivative import StageDerivative
from agents.linearise.stationary_system import StationaryPoint
from agents.models.base import Model
from agents.numerics.linear import DENSE_SIZE
from mfg_env.basics.checks import Array, Matrix

#: If any state has more neighbours than this, the local part covers only each state's own mass.
_NEIGHBOURS = 10
#: With more states than this, a homotopy's curve has many bends, and each whole Jacobian takes many
#: calls of the game.
_MANY_STATES = 50
#: Up to this many states, a dense Newton system is cheap to factorise.
CHEAP_DENSE_STATES = 400
#: A kernel with up to this many entries is cheap to multiply as a dense matrix.
_CHEAP_DENSE_ENTRIES = 2**22
#: A difference of two results, each a sum or product, is uncertain by this many roundings.
_DIFFERENCE_ROUNDINGS = 4
#: A step adds at most this fraction of a state's mass, so that costs like log μ stay nearly linear.
_LARGEST_FRACTION = 1e-2
#: A step this many times below the best size gives a quotient that may be mostly rounding.
_TINY_STEP = 1e4
#: The response to such a step counts only above this many roundings.
_RESPONSE_ROUNDINGS = 16
#: A directional derivative spreads its step over many states, so the step is this many times
#: longer.
_DIRECTION_STEPS = 30
#: A Jacobian is reused while its relative error, in predicting the change of the regrets and the
#: flows since it was computed, is below this.
_STALE = 0.2
#: The stricter limit on that error at ε = 0.
_STALE_AT_END = 1e-3
#: Broyden's update is multiplied by this. A factor of 1 gives the secant, and for a quadratic a
#: factor of 2 gives the derivative at the new point.
_BROYDEN_FACTOR = 1.5
#: Where costs depend on each state's own mass alone, one probe gives the slopes and one tests them.
_OWN_MASS_PROBES = 2
#: Those probes add between this share of each state's step and all of it.
_LEAST_SHARE = 0.5
#: Their slopes may differ by this fraction, which is far above the error of a finite difference.
_SAME_SLOPE = 1e-4
#: If the probes' total masses lie within this factor of each other, all are scaled down to the
#: smallest. Beyond it, the steps would get too small.
_EVEN_PROBES = 4
#: States of one colour share a probe. With this many colours for each neighbour, most probes
#: perturb no neighbour of any given state.
_COLOURS_A_NEIGHBOUR = 3
#: The least number of colours, for the same reason.
_LEAST_COLOURS = 5
#: So this quantile of the probes' deviations from their median measures the background, the effect
#: of states that are not neighbours.
_BACKGROUND_QUANTILE = 0.4
#: A local entry is kept only if its response exceeds this many times that background, plus the
#: allowance for rounding.
_ABOVE_BACKGROUND = 30
#: The allowance for rounding, in units of the noise of a difference, which is the step's square.
_ABOVE_ROUNDING = 8


def has_many_states(model: Model) -> bool:
    """Whether the model is so large that solvers should avoid the whole Jacobian if they can."""
    return model.n_states > _MANY_STATES


class StationaryJacobians:
    """Supplies the derivative in μ of one model's regrets and flows, at successive points.

    Each derivative stacks S·A regrets above S flows. With ``local``, even a small game gets only
    the local part of the Jacobian, which takes fewer calls of its callbacks.
    """

    def __init__(self, model: Model, local: bool = False) -> None:
        self.model = model
        level, scale = model.level_and_scale
        noise = _DIFFERENCE_ROUNDINGS * model.precision + model.cost_precision * abs(level) / scale
        #: The step at which a forward difference loses as much to rounding as to curvature.
        self._step = float(np.sqrt(noise))
        mdp = model.mdp(model.generic_law)
        self._width = mdp.cost.shape[1]
        self._kernel = mdp.matrix()
        entries = model.n_states**2 * self._width
        only_costs_vary = model.constant_kernel and entries <= _CHEAP_DENSE_ENTRIES
        most_states = CHEAP_DENSE_STATES if only_costs_vary else DENSE_SIZE
        #: Whether ``jacobian`` gives the whole derivative, and not only its local part.
        self.complete = not local and model.n_states <= most_states
        #: The point at which the whole Jacobian was last computed, and that Jacobian.
        self._known: tuple[StationaryPoint, Array] | None = None
        #: Whether each state's costs may depend on its own mass alone, for all that probes showed.
        self._may_be_local = model.constant_kernel and model.n_states > 2 * _OWN_MASS_PROBES
        self._rng = np.random.default_rng(0)

    def jacobian(self, point: StationaryPoint) -> Matrix:
        """The Jacobian (S·A + S, S) at a point, or only its local part if not ``complete``."""
        steps = self._steps(point.mu)
        if not self.complete:
            return self._local_jacobian(point, steps)
        updated = None if self._known is None else self._updated(*self._known, point)
        if updated is not None:
            return updated
        jacobian = self._from_own_masses(point, steps) if self._may_be_local else None
        if jacobian is None:
            self._may_be_local = False
            tiny = steps[:, None] < self._step / _TINY_STEP
            jacobian = self._responses(point, point.mu + np.diag(steps), tiny).T / steps
        self._known = point, jacobian
        return jacobian

    def _from_own_masses(self, point: StationaryPoint, steps: Array) -> Array | None:
        """The whole Jacobian from two probes, if each state's costs depend on its own mass alone.

        Each probe moves mass from the fullest state to all others, in random amounts. The result is
        None unless the two give the same slopes, up to rounding and the curvature of log μ.
        """
        mu = point.mu
        n = len(mu)
        fullest = mu.argmax()
        changes = steps * self._rng.uniform(_LEAST_SHARE, 1, (_OWN_MASS_PROBES, n))
        changes[:, fullest] = 0
        changes *= min(1, _LARGEST_FRACTION * mu[fullest] / changes.sum(axis=1).max())
        changes[:, fullest] = -changes.sum(axis=1)
        own_changes = changes.repeat(self._width, axis=1)
        responses = self._responses(point, mu + changes)[:, :-n]
        rounding = self._rounding(point)[:-n]
        missed = responses[1] - responses[0] * (own_changes[1] / own_changes[0])
        curvature = (np.abs(changes).max(axis=0) / mu).repeat(self._width)
        allowed = (_SAME_SLOPE + curvature) * np.abs(responses[1]) + rounding
        if not (np.abs(missed) <= allowed).all():
            return None
        slopes = np.where(np.abs(responses[0]) < rounding, 0, responses[0]) / own_changes[0]
        # Callbacks see μ divided by its sum.
        normalised = np.eye(n) - mu[:, None]
        regrets = slopes[:, None] * normalised.repeat(self._width, axis=0)
        return np.vstack([regrets, np.zeros((n, n))])

    def forget(self) -> None:
        """Compute the next Jacobian afresh."""
        self._known = None

    @np.errstate(invalid="ignore", over="ignore")
    def _updated(
        self, earlier: StationaryPoint, jacobian: Array, point: StationaryPoint
    ) -> Array | None:
        """The ``jacobian`` of an earlier point, after Broyden's update for the move to ``point``.

        The result is None if that Jacobian predicts the change between the two points badly, or if
        nothing has changed.
        """
        n = len(point.mu)
        mu_change = earlier.mu - point.mu
        change = self._derivative(point).change_to(earlier.game_mdp.cost, earlier.kernel)
        change[np.isnan(change)] = 0  # An action that is forbidden at both.
        missed = change - jacobian @ mu_change
        limit = _STALE if point.smoothing else _STALE_AT_END
        blocks = (missed[:-n], change[:-n]), (missed[-n:] / point.mu, change[-n:] / point.mu)
        if not (change.any() and mu_change @ mu_change):
            return None
        if not all(
            error @ error <= limit**2 * (actual @ actual) < np.inf for error, actual in blocks
        ):
            return None
        return np.asarray(
            jacobian + np.outer(missed, _BROYDEN_FACTOR * mu_change / (mu_change @ mu_change))
        )

    def _derivative(self, point: StationaryPoint) -> StageDerivative:
        next_values = point.discount * point.values
        weight = 1 / self.model.scale
        return StageDerivative(self.model, point.game_mdp, point.mass, next_values, weight)

    def along(self, point: StationaryPoint, direction: Array) -> Array:
        """The whole derivative (S·A + S,) in one direction (S,) of μ, from two calls of the game.

        The direction's positive and negative parts are probed separately, so that both add mass.
        """
        signed_masses = np.stack([direction.clip(0), (-direction).clip(0)])
        step = _DIRECTION_STEPS * self._step / np.abs(direction).sum()
        up, down = self._responses(point, point.mu + step * signed_masses)
        return np.asarray((up - down) / step)

    def _steps(self, mu: Array) -> Array:
        """The finite-difference step (S,) of each state: small beside μ(x), yet above rounding."""
        wanted = self._step * np.sqrt(mu / (1 if self.complete else len(mu)))
        return np.asarray(np.minimum(wanted, _LARGEST_FRACTION * mu))

    def _responses(self, point: StationaryPoint, laws: Array, tiny: Array | bool = False) -> Array:
        """The changes (k, S·A + S) of the regrets and flows when each of ``laws`` replaces μ.

        The ``laws`` (k, S) are normalised first. For those that ``tiny`` (k, 1) marks, a change
        that rounding alone could cause is set to 0.
        """
        responses = self._derivative(point).differences(laws / laws.sum(axis=1, keepdims=True))
        responses[tiny & (np.abs(responses) < self._rounding(point))] = 0
        return responses

    def _rounding(self, point: StationaryPoint) -> Array:
        """The change (S·A + S,) of the regrets and flows that rounding alone could cause."""
        level, scale = self.model.level_and_scale
        cost_sizes = np.abs(point.mdp.cost.ravel() + level / scale).clip(max=FORBIDDEN)
        regret_sizes = cost_sizes + np.abs(point.next_values.ravel()) + 1
        sizes = np.append(regret_sizes, np.ones(len(point.mu)))
        return np.asarray(_RESPONSE_ROUNDINGS * self.model.precision * sizes)

    def _local_jacobian(self, point: StationaryPoint, steps: Array) -> Matrix:
        """The Jacobian's entries between neighbouring states, from one probe for each colour."""
        colours, rows, columns = self._pattern
        # If all probes add the same mass, normalising has the same effect in each of them, and
        # subtracting the median removes that effect.
        added = np.bincount(colours, steps)
        if added.max() < _EVEN_PROBES * added.min():
            steps = steps * (added.min() / added)[colours]
        in_probe = colours == np.arange(colours.max() + 1)[:, None]
        responses = self._responses(point, point.mu + np.where(in_probe, steps, 0))
        # What all probes cause alike comes from far away, and is not the local part.
        deviations = responses - np.median(responses, axis=0)
        background = np.quantile(np.abs(deviations), _BACKGROUND_QUANTILE, axis=0)
        local = deviations[colours[columns], rows]
        noise = _ABOVE_BACKGROUND * background[rows] + _ABOVE_ROUNDING * self._step**2
        local[np.abs(local) <= noise] = 0
        shape = responses.shape[1], len(steps)
        matrix = sparse.csr_array((local / steps[columns], (rows, columns)), shape=shape)
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def _pattern(self) -> tuple[Array, Array, Array]:
        """A colour (S,) for each state, and the rows and the columns of the entries to estimate.

        No two states in one neighbourhood have the same colour.
        """
        states = np.arange(self.model.n_states)
        near = self._neighbourhoods()
        state_of_row = np.append(states.repeat(self._width), states)
        entries = near[state_of_row].tocoo()
        return _colouring(near), entries.row, entries.col

    def _neighbourhoods(self) -> Matrix:
        """A sparse matrix (S, S) whose row x marks x itself and the states that x can move to.

        It is the identity if the kernel is dense, or if any state has too many neighbours.
        """
        n = self.model.n_states
        itself = sparse.eye_array(n, format="csr")
        if not sparse.issparse(self._kernel):
            return itself
        entries = sparse.coo_array(self._kernel)
        moves = sparse.csr_array((entries.data, (entries.row // self._width, entries.col)), (n, n))
        near = itself + moves
        return near if _longest_row(near) <= _NEIGHBOURS else itself


def _colouring(near: Matrix) -> Array:
    """Colours (S,), used about equally often, that differ within each row of ``near``.

    ``scipy.sparse.csgraph`` has no colouring.
    """
    n = near.shape[0]
    conflicts = sparse.csr_array(near.T @ near)
    count = max(_COLOURS_A_NEIGHBOUR * _longest_row(near), _longest_row(conflicts), _LEAST_COLOURS)
    colours = np.full(n, -1)
    uses = np.zeros(count + 1)  # The last entry takes the −1 of states without a colour.
    for state in np.random.default_rng(0).permutation(n):
        rivals = conflicts.indices[conflicts.indptr[state] : conflicts.indptr[state + 1]]
        load = uses.copy()
        load[colours[rivals]] = n
        colours[state] = load[:-1].argmin()
        uses[colours[state]] += 1
    return colours


def _longest_row(matrix: Matrix) -> int:
    """The largest number of stored entries in a row of a CSR matrix."""
    return int(np.diff(matrix.indptr).max())
