"""The rules of a finite game: a table of costs and a transition kernel at each law of states μ.

The user's functions get the aggregate, which is μ itself unless the game declares an interaction. A
cost of +inf forbids an action.
"""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mfg_env.basics.checks import SUM_EXACT, Array, Matrix, dense
from mfg_env.definition.rules.base import FrozenRules, Move, Rules
from mfg_env.definition.rules.callbacks import (
    Date,
    argument_name,
    check_repeatable,
    check_signature,
    does_without,
    naming_the_step,
)
from mfg_env.definition.rules.couplings import Coupling
from mfg_env.definition.rules.tables import check_costs, cost_table, kernel_matrix, row_sum_error
from mfg_env.definition.rules.terminal_costs import check_terminal_reading, with_last_shock
from mfg_env.definition.rules.viability import ConstrainedCost
from mfg_env.definition.spaces.action_distributions import ActionDistribution
from mfg_env.definition.spaces.actions import FiniteActions
from mfg_env.definition.spaces.labelled import are_numbers, axis_labels, ordered_array
from mfg_env.definition.spaces.measures import Measure, vector_of
from mfg_env.definition.spaces.sampling import RowSampler
from mfg_env.definition.spaces.states import FiniteStates

#: The Dirichlet parameter of the μ in a fingerprint, which keeps it away from the boundary.
_FINGERPRINT_CONCENTRATION = 9


class Tables(NamedTuple):
    """The costs (S, A) and the kernel (S·A, S) at one μ. Callers must not change them."""

    cost: Array
    kernel: Matrix


class TableRules(Rules):
    """The rules of a game with S states and A actions.

    ``cost`` and ``transition`` are each a table, or a function of the aggregate that returns one.
    """

    states: FiniteStates
    actions: FiniteActions
    #: The temporary arrays of this many players stay in the processor's cache.
    players_at_once = 2**15

    def __init__(self, coupling: Coupling, cost: Any, transition: Any) -> None:
        super().__init__(coupling)
        given = {"cost": cost, "transition": transition}
        callbacks = {name: value for name, value in given.items() if callable(value)}
        for name, callback in callbacks.items():
            check_signature(name, callback, "mu")
        uniform_cost = self._call("cost", cost, self._uniform) if callable(cost) else cost
        self._adopt_labels(uniform_cost)
        self._set_cost(cost)
        self._set_transition(transition)

        first = self.tables(self._uniform)
        again = self.tables(self._uniform)
        for name, result, repeated in zip(given, first, again, strict=True):
            if name in callbacks:
                check_repeatable(name, result, repeated)
        #: Whether some action is forbidden at the uniform μ.
        self.forbids = bool(np.isinf(first.cost).any())

    @property
    def _uniform(self) -> Array:
        return np.full(self.states.size, 1 / self.states.size)

    def _set_cost(self, cost: Any) -> None:
        self._cost = cost if callable(cost) else self._checked_cost(cost)

    def _set_transition(self, transition: Any) -> None:
        """Keep a function as it is, and a table as the pair that ``_checked_kernel`` returns."""
        self._transition = transition if callable(transition) else self._checked_kernel(transition)
        #: The sampler of the kernel, if that was given as a table and so ignores μ.
        self.fixed_sampler = None if callable(transition) else RowSampler(self._transition[0])

    def by_step(
        self, dates: Sequence[Date], costs: Sequence[Any], kernels: Sequence[Any]
    ) -> list[Rules]:
        """The checked rules of each date of a horizon, given the cost and the kernel of each.

        ``self`` must have been built from ``costs[0]`` and ``kernels[0]``.
        """
        rules_by_step = []
        for date, cost, kernel in zip(dates, costs, kernels, strict=True):
            rules = self.with_coupling(self.coupling.at_step(date))
            with naming_the_step(date):
                if cost is not costs[0]:
                    rules._set_cost(cost)
                if kernel is not kernels[0]:
                    rules._set_transition(kernel)
                rules.forbids = bool(np.isinf(rules.tables(self._uniform).cost).any())
            rules_by_step.append(rules)
        # If any step forbids an action, environments must give an action mask at every step.
        forbids = any(rules.forbids for rules in rules_by_step)
        for rules in rules_by_step:
            rules.forbids = forbids
        return [*rules_by_step]

    def terminal_rules(self, terminal_cost: Any, date: Date) -> Rules:
        n = self.states.size
        n_actions = self.actions.size
        rules = self.with_coupling(self._coupling_at_the_end(terminal_cost, date))
        stay_in_place = sparse.eye_array(n, format="csr")[np.arange(n).repeat(n_actions)]
        rules._set_transition(stay_in_place)

        def table_of(given: Any) -> Array:
            """The terminal costs (S,) as a table (S, A) that is the same for every action."""
            column = ordered_array("terminal_cost", given, self.states)
            if column.shape != (n,):
                raise ValueError(f"terminal_cost has shape {column.shape}; expected ({n},).")
            return column[:, None].repeat(n_actions, axis=1)

        if callable(terminal_cost):
            terminal_cost = with_last_shock(terminal_cost, date, "mu")
            rules._cost = lambda mu: table_of(self.note_precision("cost", terminal_cost(mu)))
        else:
            rules._cost = table_of(np.zeros(n) if terminal_cost is None else terminal_cost)
        with naming_the_step(date):
            rules = rules._without_doomed_states(None)
            rules.tables(self._uniform)
        rules.sees_population = False
        if callable(terminal_cost):
            aggregate = rules.coupling.of_vector(self._uniform)
            running_name = argument_name(self._cost, 0) if callable(self._cost) else None
            names = running_name, argument_name(terminal_cost, 0)
            check_terminal_reading(terminal_cost, aggregate, self.coupling, names)
            rules.sees_population = not does_without(terminal_cost, aggregate)
        return rules

    def before(self, following: Rules) -> Rules:
        assert isinstance(following, TableRules)
        if following.doomed is not None:
            rules = self._without_doomed_states(following.doomed)
        elif following.forbids and not self.forbids:
            rules = copy(self)
        else:
            return self
        rules.forbids = True
        return rules

    def _without_doomed_states(self, doomed_next: Array | None) -> "TableRules":
        """A copy that forbids every action which can lead to a doomed state of the next stage.

        A state is doomed if a terminal cost of +inf cannot be avoided from it for sure.
        ``doomed_next`` (S,) marks those of the next stage, and is None at the terminal stage. The
        copy records the doomed states of its own stage in ``doomed``.
        """
        rules = copy(self)
        constrained = ConstrainedCost(self._cost_at, self._kernel_at, doomed_next)
        aggregate = self.coupling.of_vector(self._uniform)
        with np.errstate(divide="ignore", invalid="ignore"):
            doomed = constrained.find_doomed(aggregate)
        if doomed.any():
            rules.doomed = doomed
            rules.forbids = True
        elif doomed_next is None:
            return rules
        is_fixed = not (callable(self._cost) or callable(self._transition))
        rules._cost = constrained(aggregate) if is_fixed else constrained
        return rules

    def next_law(self, field: Measure) -> Measure | None:
        if not self.coupling.has_law:
            return None
        frozen = self.freeze(field)
        joint_law = ActionDistribution(self.coupling.aggregate(field))
        played_masses = frozen.as_played(joint_law).weights
        return self.states.law(played_masses.ravel() @ frozen.kernel)

    def _cost_at(self, aggregate: Array) -> Array:
        cost = self._cost
        return self._checked_cost(cost(aggregate.copy())) if callable(cost) else cost

    def _kernel_at(self, aggregate: Array) -> Matrix:
        given = self._transition
        kernel, _ = self._checked_kernel(given(aggregate.copy())) if callable(given) else given
        return kernel

    def _adopt_labels(self, cost: object) -> None:
        """States and actions without labels take those of a labelled table of costs."""
        for domain, labels in zip((self.states, self.actions), axis_labels(cost), strict=False):
            if labels and len(labels) == domain.size and not are_numbers(labels):
                domain.labels = domain.labels or tuple(map(str, labels))

    def name(self, state: int, action: int | None = None) -> str:
        """A state, or a state and an action, as error messages name them."""
        place = self.states.name(state)
        return place if action is None else f"{place}, action {self.actions.label(action)}"

    def _checked_cost(self, value: object) -> Array:
        return cost_table(value, self.states, self.actions)

    def _checked_kernel(self, value: object) -> tuple[Matrix, Array]:
        """A user's kernel as a matrix (S·A, S), and the indices of its all-zero rows."""
        return kernel_matrix(value, self.states, self.actions, self.name)

    def _call(self, name: str, callback: Callable[[Array], Any], mu: Array) -> Any:
        """Call the user's "cost" or "transition" with the aggregate at μ, noting its precision."""
        # numpy need not warn of NaN or infinities, since the checks say where they occur.
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.note_precision(name, callback(self.coupling.of_vector(mu)))

    def tables(self, mu: Array, *, occupied_only: bool = False) -> Tables:
        """The checked costs and kernel at a mean field.

        ``mu`` is a valid law of states (S,), which may be followed by the flattened aggregate. With
        ``occupied_only``, the costs may be undefined in states that have no mass.
        """
        cost = self._cost
        if callable(cost):
            cost = self._checked_cost(self._call("cost", cost, mu))
        states_to_check = mu[: len(cost)] > 0 if occupied_only else None
        check_costs(cost, states_to_check, self.name)
        if callable(self._transition):
            given = self._call("transition", self._transition, mu)
            kernel, zero_rows = self._checked_kernel(given)
        else:
            kernel, zero_rows = self._transition
        if len(zero_rows):  # Only the row of a forbidden action may be all zero.
            allowed = zero_rows[np.isfinite(cost.ravel()[zero_rows])]
            if len(allowed):
                raise row_sum_error(kernel, int(allowed[0]), 0, self.actions.size, self.name)
        return Tables(cost, kernel)

    def quick_cost(self, mu: Array) -> Array:
        """The costs (S, A) at μ, with no check for NaN or infinities.

        A plain float64 array of the right shape is returned without being copied.
        """
        shape = self.states.size, self.actions.size
        cost: Any = self._cost(self.coupling.of_vector(mu)) if callable(self._cost) else self._cost
        return cost if _is_plain(cost, shape) else self._checked_cost(cost)

    def stacked_tables(self, laws: Array) -> tuple[Array, Array | None]:
        """The tables at each of n laws, checked together to save time.

        The checks are those of ``tables`` with ``occupied_only``. Returns the costs (n, S, A) and
        the dense kernels (n, S·A, S). The kernels are None if the transition was given as a table.
        """
        n = self.states.size
        shape = (self.states.size, self.actions.size)
        costs = np.empty((len(laws), *shape))
        transition: Any = self._transition
        kernels: Array | None = np.empty((len(laws), *shape, n)) if callable(transition) else None
        with np.errstate(divide="ignore", invalid="ignore"):
            for index, mu in enumerate(laws):
                costs[index] = self.quick_cost(mu)
                if kernels is not None:
                    kernel = transition(self.coupling.of_vector(mu))
                    if not _is_plain(kernel, (*shape, n)):
                        kernel = dense(self._checked_kernel(kernel)[0]).reshape(*shape, n)
                    kernels[index] = kernel
        is_valid = (np.isfinite(costs.min(axis=2)) | (laws == 0)).all(axis=1)
        if kernels is None:
            _, zero_rows = transition
            costs_of_zero_rows = costs.reshape(len(laws), -1)[:, zero_rows]
            is_valid &= ~np.isfinite(costs_of_zero_rows).any(axis=1)
        else:
            sums = kernels.sum(axis=3)
            sums_to_one = np.abs(sums - 1) <= SUM_EXACT
            is_forbidden_zero_row = (sums == 0) & ~np.isfinite(costs)
            is_valid &= (sums_to_one | is_forbidden_zero_row).all(axis=(1, 2))
            kernels = kernels.reshape(len(laws), -1, n)
            is_valid &= kernels.min(axis=(1, 2)) >= 0
        # At the other laws the full check either raises an error, or corrects mere rounding.
        for index in np.flatnonzero(~is_valid).tolist():
            kernel = self.tables(laws[index], occupied_only=True).kernel
            if kernels is not None:
                kernels[index] = dense(kernel)
        return costs, kernels

    def unchecked_tables(self, mu: Array) -> Tables:
        """The costs and the kernel at μ, with few checks, for finite differences in μ.

        Finite differences take many calls, and discard entries that are not finite. Plain float64
        arrays of the right shape are therefore not checked, but the kernel's rows are scaled to sum
        to 1.
        """
        n = self.states.size
        n_actions = self.actions.size
        cost = self.quick_cost(mu)
        if not callable(self._transition):
            return Tables(cost, self._transition[0])
        kernel = self._transition(self.coupling.of_vector(mu))
        if not _is_plain(kernel, (n, n_actions, n)):
            return Tables(cost, self._checked_kernel(kernel)[0])
        rows = kernel.reshape(-1, n)
        sums = rows @ self._ones
        return Tables(cost, rows / np.where(sums > 0, sums, 1)[:, None])

    @cached_property
    def _ones(self) -> Array:
        return np.ones(self.states.size)

    def freeze(self, mean_field: Measure) -> "FrozenTables":
        cost, kernel = self.tables(vector_of(mean_field), occupied_only=True)
        frozen = FrozenTables(self, cost, kernel, self.fixed_sampler or RowSampler(kernel))
        if self.coupling.has_actions and frozen.allowed is not None:
            frozen.ranking_cost = self.tables(mean_field.weights, occupied_only=True).cost
        return frozen

    def outcome(self, state: Any, action: Any, mean_field: Measure) -> tuple[float, Measure]:
        cost, kernel = self.tables(mean_field.weights)
        row = dense(kernel[[state * self.actions.size + action]])[0]
        return float(cost[state, action]), self.states.law(row)

    def fingerprint(self, initial: Measure | None, rng: np.random.Generator) -> list[Array]:
        n = self.states.size
        cost, kernel = self.tables(rng.dirichlet(np.full(n, _FINGERPRINT_CONCENTRATION)))
        return [cost[np.isfinite(cost)], kernel @ rng.random(n)]


def _is_plain(value: Any, shape: tuple[int, ...]) -> bool:
    """Whether a value is a float64 ``ndarray`` of this shape, and not of a subclass."""
    return type(value) is np.ndarray and value.shape == shape and value.dtype.char == "d"


class FrozenTables(FrozenRules):
    """A finite game at one mean field.

    A forbidden action is played as the state's allowed action of highest cost. That adds no
    option to the player's problem, so optimal values are those of the game as defined. Where
    costs depend on the population's actions, the substitute is picked by the costs that hold
    before anyone has acted.
    """

    rules: TableRules

    def __init__(self, rules: TableRules, cost: Array, kernel: Matrix, sampler: RowSampler) -> None:
        self.rules = rules
        self.cost = cost
        self.kernel = kernel
        self.sampler = sampler
        #: The costs (S, A) by which the substitute for a forbidden action is picked.
        self.ranking_cost = cost
        self.n_actions = rules.actions.size
        self._all_finite = bool(np.isfinite(cost).all())
        if rules.forbids or (not self._all_finite and np.isposinf(cost).any()):
            self.allowed = cost != np.inf

    @cached_property
    def played(self) -> Array:
        """For each row s·A + a, the row that is played when action a is asked for in state s."""
        rows = np.arange(self.cost.size).reshape(self.cost.shape)
        if self.allowed is not None:
            substitute = np.where(self.allowed, self.ranking_cost, -np.inf).argmax(axis=1)
            substitute_rows = rows[:, 0] + substitute
            rows = np.where(self.allowed, rows, substitute_rows[:, None])
        return rows.ravel()

    def substituted(self, states: Array, actions: Array) -> Array:
        return np.asarray(self.played[states * self.n_actions + actions] % self.n_actions)

    def as_played(self, choice: ActionDistribution) -> ActionDistribution:
        if self.allowed is None:
            return choice
        table = choice.weights
        played_weights = np.bincount(self.played, table.ravel(), table.size)
        return ActionDistribution(played_weights.reshape(table.shape))

    def chain(self, table: Array) -> Array:
        """The transition matrix (S, S) of a player who follows the policy ``table`` (S, A)."""
        weights = self.as_played(ActionDistribution(table)).weights
        kernel = dense(self.kernel).reshape(*table.shape, -1)
        return np.asarray(np.einsum("sa,say->sy", weights, kernel))

    def charge(self, rows: Array) -> Array:
        """The costs of the played pairs with indices s·A + a. An undefined cost raises an error."""
        costs: Array = self.cost.take(rows)
        if not self._all_finite and not np.isfinite(costs).all():
            visited = np.bincount(rows // self.n_actions, minlength=len(self.cost)) > 0
            check_costs(self.cost, visited, self.rules.name)
        return costs

    def step(self, states: Array, actions: Array, noise: Array) -> Move:
        rows = states * self.n_actions + actions
        replaced = None
        if self.allowed is not None:
            asked = rows
            rows = self.played.take(rows)
            replaced = asked != rows
        costs = self.charge(rows)
        return Move(self.sampler.draw(rows, noise), costs, replaced)

    def step_one(
        self, state: Any, action: Any, rng: np.random.Generator
    ) -> tuple[Any, Any, float, bool]:
        # Plain Python numbers are several times faster than arrays of one entry.
        asked = state * self.n_actions + action
        row = asked
        if not self._all_finite:
            row = self.played.item(asked)
            self.charge(np.array([row]))
        moved = self.sampler.draw_one(row, rng.random())
        return moved, np.int64(moved), self.cost.item(row), row != asked
