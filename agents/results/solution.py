"""``Solution``, which solvers and learners return, and how it is saved and loaded."""

import math
import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from agents.results import storage
from agents.results.frames import columns_of
from agents.results.scenario import Scenario, scenario_of
from agents.results.stored_policies import parts_of, steady_state_arrays, stored_pair
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.flows import Flow
from mfg_env.definition.spaces.measures import Measure, aggregate_of
from mfg_env.definition.spaces.value_functions import ValueFunction
from mfg_env.policies.base.policy import Policy
from mfg_env.policies.strategy import strategy_behind
from mfg_env.policies.tables import TableStrategy

if TYPE_CHECKING:
    import pandas as pd

#: The errors that say how near an equilibrium a pair of a policy and a mean field is.
ERRORS = ("exploitability", "stationarity_error", "long_run_error")


@dataclass(frozen=True)
class Step:
    """One iteration. A figure that was not computed at this step is NaN.

    Attributes:
        distance: For value iteration, the step's length ‖Q′ − Q‖_w + W1(μ′, μ).
        samples: The transitions that a learner had sampled by then.
        mean_field: The weights of μ, kept on games with at most 64 states.

    >>> import agents, mfg_env
    >>> agents.solve(mfg_env.make_game("sis")).history[0].iteration
    1
    """

    iteration: int
    exploitability: float = math.nan
    stationarity_error: float = math.nan
    distance: float = math.nan
    samples: int = 0
    mean_field: Array | None = field(default=None, repr=False, compare=False)
    long_run_error: float = math.nan


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """A policy and a mean field, with the errors that say how near an equilibrium they are.

    With a horizon, ``policy``, ``q`` and ``aggregate`` have a first axis of T steps, and
    ``mean_field`` one of T + 1. The mean field is then the flow that the policy induces, so the
    exploitability is the only error. Under common noise that axis is for the histories of shocks,
    the cost is the mean over all of them, and ``scenario`` picks out one.

    Attributes:
        q: (S, A), a row a state or grid node. From ``solve`` it is the optimal Q at μ, and from
            ``learn`` the learned one, or None if the method learns none. Under the average cost
            it is relative, and with Box actions it has one column, for the best action.
        cost: The cost of a player drawn from μ: discounted, or a step under the average cost.
        exploitability: What that player saves by a best response, with μ frozen.
        stationarity_error: ‖μP − μ‖₁.
        long_run_error: The total variation from μ to the law at which μPⁿ settles. It is NaN in
            files that were saved without it.
        kind: How the cost and the three errors were computed. They are "exact"; or "searched",
            which is exact but for a numerical search for the best response in a Box of actions;
            or "gridded", those of the game on a grid; or "sampled", where there is no grid, with
            an estimate of the cost and of a lower bound on the exploitability; or "unknown" (NaN),
            if only a simulator was given or the time limit left no time to compute them.
        converged: Whether all three errors are within the tolerance.
        period: The period of the cycle that the iteration fell into, if it did.
        notes: What else a reader of these numbers must know.
        game: The game's name; ``parameters`` and ``discount`` complete it.
        settings: The options of ``method``.
        samples: The transitions that a learner sampled.
        tolls: For a social optimum, what each state and action pays for its effect on the others,
            with the shape of ``q``. With Box actions it is the mean toll that the state's
            players pay. Otherwise None.
        toll_rates: For a social optimum of a game with ``Averages``, the toll (k,) on a unit of
            each averaged number, or (T, k) with a horizon. Otherwise None.

    >>> import agents, mfg_env
    >>> solution = agents.solve(mfg_env.make_game("left_right"))
    >>> solution.converged, solution.kind, solution.q.shape
    (True, 'exact', (2, 2))
    """

    policy: Policy
    mean_field: Measure
    q: Array | None
    cost: float
    exploitability: float
    stationarity_error: float
    long_run_error: float = math.nan
    kind: Literal["exact", "searched", "gridded", "sampled", "unknown"]
    converged: bool
    history: tuple[Step, ...]
    period: int | None
    notes: tuple[str, ...]
    game: str
    parameters: dict[str, Any]
    discount: float
    method: str
    settings: dict[str, Any]
    samples: int
    seconds: float
    tolls: Array | None = None
    toll_rates: Array | None = None

    @property
    def aggregate(self) -> Any:
        """What the game's callbacks got: the array of its ``interaction``, or else μ."""
        law = self.mean_field
        aggregate = aggregate_of(self.mean_field)
        if aggregate is not None:
            return aggregate
        return law if self.grid or self.kind == "sampled" else law.weights

    @property
    def value(self) -> ValueFunction:
        """The cost to go as a function of the state, ``value(x)``: the least entry of ``q``.

        Under the average cost it is relative, with mean 0 under μ. If players can enter states that
        cost more for ever, it includes a large multiple of each state's average cost. With a
        horizon it is ``value(x, t=0)``. A stationary one serves as the ``terminal_cost`` of a
        transition path.
        """
        if self.q is None:
            raise ValueError(
                f"This solution by {self.method!r} holds no Q, and so no value. Solve with "
                "agents.solve, and give it the time to check a pair."
            )
        policy = table_strategy_of(self)
        if isinstance(self.mean_field, Flow) and self.mean_field.tree.n_shocks:
            raise ValueError(
                "Under common noise the value depends on the history. Use "
                "solution.scenario(shocks).value."
            )
        values = self.q.min(axis=-1)
        nodes = policy.stage_nodes
        return ValueFunction(policy.game_states, nodes, values, policy.table, self.mean_field)

    @property
    def grid(self) -> tuple[int, ...] | None:
        """The number of nodes on each axis, Discrete parts included, if there is a grid."""
        policy = strategy_behind(self.policy)
        return policy.stage_nodes.shape if isinstance(policy, TableStrategy) else None

    @property
    def horizon(self) -> int | None:
        """The number T of decisions, or None if the game is stationary."""
        return self.mean_field.tree.depth if isinstance(self.mean_field, Flow) else None

    def scenario(self, shocks: ArrayLike) -> Scenario:
        """The ``policy``, ``mean_field``, ``aggregate`` and ``value`` along one path of shocks.

        The result also has the ``chance`` of that path, and an optimum's tolls along it.

        Args:
            shocks: The T + 1 shocks z_0 to z_T.

        >>> import agents, mfg_env
        >>> solution = agents.solve(mfg_env.make_game("uncertain_bar", horizon=2))
        >>> solution.scenario([0, 1, 1])
        Scenario([0, 1, 1], chance=0.5)
        """
        tables = self.q, self.tolls, self.toll_rates
        return scenario_of(table_strategy_of(self), self.mean_field, tables, shocks)

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table with a row for each state or node, and with a horizon for each step.

        The columns are any ``step``, ``scenario`` and its ``chance``; the ``state`` or its named
        parts; ``mass``; ``policy_`` with the probability of each Discrete action or part, and the
        mean of each Box coordinate, in float64; ``value``; and an optimum's tolls. The value is the
        least cost to go, as in ``value``, so it is the policy's own only in an equilibrium. At step
        T nobody acts, so the policy and the value are NaN. A scenario is the shocks so far, such as
        "0,1", and its masses sum to 1.

        >>> import agents, mfg_env
        >>> list(agents.solve(mfg_env.make_game("malware_binary")).to_frame())
        ['state', 'mass', 'policy_wait', 'policy_repair', 'value']
        """
        import pandas as pd  # It takes long to import.

        strategy = strategy_behind(self.policy)
        assert strategy is not None
        return pd.DataFrame(columns_of(strategy, self.mean_field, self.q, self.tolls))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution to one file, atomically and without pickle. See ``agents.load``.

        Args:
            path: The file. Missing folders are made.

        >>> import agents, mfg_env, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     agents.solve(mfg_env.make_game("sis")).save(f"{folder}/sis.mfg")
        """
        steps = self.history
        policy_header, policy_arrays = parts_of(strategy_behind(self.policy))
        header = {name: getattr(self, name) for name in _HEADER} | policy_header
        arrays: dict[str, Any] = policy_arrays | {
            "points": self.mean_field.points,
            "weights": self.mean_field.weights,
            "aggregate": aggregate_of(self.mean_field),
            **steady_state_arrays(self.mean_field),
            **{name: getattr(self, name) for name in _TABLES},
            "history": [[getattr(step, name) for name in _COLUMNS] for step in steps],
        }
        if steps and steps[0].mean_field is not None:
            arrays["history_weights"] = [step.mean_field for step in steps]
        if not math.isnan(self.long_run_error):
            header["long_run_error"] = self.long_run_error
            arrays["history_long_run"] = [step.long_run_error for step in steps]
        if self.tolls is not None:  # An older release would take an optimum for an equilibrium.
            header["version"] = 4
        storage.write(path, header, arrays)

    def __repr__(self) -> str:
        return (
            f"Solution({self.game!r}, method={self.method!r}, converged={self.converged}, "
            f"cost={self.cost:.10g}, exploitability={self.exploitability:.1e}, "
            f"stationarity_error={self.stationarity_error:.1e}, "
            f"long_run_error={self.long_run_error:.1e}, kind={self.kind!r})"
        )


class ConvergenceError(RuntimeError):
    """A solve missed its tolerance. ``solution`` is the best one that it found.

    >>> import agents, mfg_env
    >>> try:
    ...     agents.solve(mfg_env.make_game("malware_binary"), method="value_iteration")
    ... except ConvergenceError as error:
    ...     error.solution.period
    4
    """

    def __init__(self, message: str, solution: Solution) -> None:
        super().__init__(message)
        self.solution = solution

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.solution)


#: The fields of a ``Solution`` that every file has in its header.
_HEADER = (
    *("cost", "exploitability", "stationarity_error", "kind", "converged", "period", "notes"),
    *("game", "parameters", "discount", "method", "settings", "samples", "seconds"),
)
#: The fields of a ``Solution`` that are stored as arrays of the same name, unless they are None.
_TABLES = ("q", "tolls", "toll_rates")
#: The fields of a ``Step`` that are the columns of the stored array "history".
_COLUMNS = ("iteration", "exploitability", "stationarity_error", "distance", "samples")


def table_strategy_of(solution: Solution) -> TableStrategy:
    """The table behind a solution's policy. Raises ``TypeError`` if the policy is not a table."""
    strategy = strategy_behind(solution.policy)
    if not isinstance(strategy, TableStrategy):
        raise TypeError("This solution's policy is not a table over states or a grid.")
    return strategy


def load(path: str | os.PathLike[str]) -> Solution:
    """Read a saved solution. Nothing in the file is executed.

    Args:
        path: A file that ``Solution.save`` wrote, with this release or an earlier one.

    >>> import agents, mfg_env, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     agents.solve(mfg_env.make_game("sis")).save(f"{folder}/sis.mfg")
    ...     load(f"{folder}/sis.mfg").game
    'sis'
    """
    with storage.read(path) as (header, arrays):
        fields = {name: header[name] for name in _HEADER}
        fields["long_run_error"] = header.get("long_run_error")
        for name in ("cost", *ERRORS):
            fields[name] = math.nan if fields[name] is None else float(fields[name])
        fields["notes"] = tuple(fields["notes"])
        strategy, law = stored_pair(header, arrays)
        rows = arrays["history"].tolist()
        laws = arrays.get("history_weights", [None] * len(rows))
        long_run = arrays.get("history_long_run", np.full(len(rows), np.nan)).tolist()
        history = tuple(
            Step(int(row[0]), row[1], row[2], row[3], int(row[4]), weights, error)
            for row, weights, error in zip(rows, laws, long_run, strict=True)
        )
        fields |= {name: arrays.get(name) for name in _TABLES}
        return Solution(policy=strategy.policy, mean_field=law, history=history, **fields)
