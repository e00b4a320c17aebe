"""What solvers and learners return."""

import math
import os
from dataclasses import dataclass, field
from typing import Any, Literal, cast

import numpy as np
from gymnasium.spaces import Box, Discrete

from agents.results import storage
from mfg_env.definition.actions import actions_of
from mfg_env.definition.checks import Array
from mfg_env.definition.choices import choice_of
from mfg_env.definition.clocked_states import ClockedStates
from mfg_env.definition.flows import Flow
from mfg_env.definition.frames import Frame
from mfg_env.definition.grids import Grid
from mfg_env.definition.measures import (
    Measure,
    aggregate_with,
    trusted_measure,
    with_aggregate,
)
from mfg_env.definition.nodes import AllStates, Nodes
from mfg_env.definition.spaces import same_space
from mfg_env.definition.state_spaces import states_in, states_of
from mfg_env.policies.policy import Policy
from mfg_env.policies.strategy import strategy_behind
from mfg_env.policies.tables import TableStrategy

#: The errors that say how near an equilibrium a pair is.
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
    ``mean_field`` one of T + 1. That is the policy's own flow, so only the exploitability can err.

    Attributes:
        q: (S, A), a row a state or grid node. From ``solve`` it is the optimal Q at μ, and from
            ``learn`` the learned one, or None if the method learns none. Under the average cost
            it is relative, and with Box actions it has one column, for the best action.
        cost: The cost of a player drawn from μ: discounted, or a step under the average cost.
        exploitability: What that player saves by a best response, with μ frozen.
        stationarity_error: ‖μP − μ‖₁.
        long_run_error: The total variation from μ to the law at which μPⁿ settles. It is NaN in
            files that were saved without it.
        kind: Whether these four are "exact"; exact but for a best response that was "searched"
            for in a Box of actions; those of the "gridded" game; or "unknown" (NaN) because only
            a simulator was given.
        converged: Whether all three errors are within the tolerance.
        period: The period of the cycle that the iteration fell into, if it did.
        notes: What else a reader of these numbers must know.
        game: The game's name; ``parameters`` and ``discount`` complete it.
        settings: The options of ``method``.
        samples: The transitions that a learner sampled.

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
    kind: Literal["exact", "searched", "gridded", "unknown"]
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

    @property
    def aggregate(self) -> Any:
        """What the game's callbacks got: the array of its ``interaction``, or else μ."""
        law, aggregate = self.mean_field, aggregate_with(self.mean_field)
        if aggregate is not None:
            return aggregate
        return law.weights if self.grid is None else law

    @property
    def grid(self) -> tuple[int, ...] | None:
        """The number of nodes on each axis, Discrete parts included, if states are continuous."""
        return own_nodes(self).shape

    @property
    def horizon(self) -> int | None:
        """The number T of decisions, or None if the game is stationary."""
        return len(self.mean_field) - 1 if isinstance(self.mean_field, Flow) else None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the solution to one file, atomically and without pickle. See ``agents.load``.

        Args:
            path: The file. Missing folders are made.

        >>> import agents, mfg_env, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     agents.solve(mfg_env.make_game("sis")).save(f"{folder}/sis.mfg")
        """
        policy, steps = table_of(self), self.history
        header = {name: getattr(self, name) for name in _HEADER}
        nodes = own_nodes(self)
        if isinstance(nodes, Grid):
            header |= _grid_header(nodes)
        if self.horizon is not None:
            header |= {"horizon": self.horizon, "version": 2}
        box = policy.actions.space
        inferred = _action_space(None, policy.table.weights, policy.table.menu)
        # What ``load`` inferred for a file without this key must not be saved as a fact.
        if isinstance(box, Box) and not (same_space(box, inferred) and box.dtype == inferred.dtype):
            header["action_space"] = {"low": box.low, "high": box.high, "dtype": box.dtype.name}
        arrays: dict[str, Any] = {
            "policy": policy.table.weights,
            "menu": policy.table.menu,
            "points": self.mean_field.points,
            "weights": self.mean_field.weights,
            "aggregate": aggregate_with(self.mean_field),
            "q": self.q,
            "history": [[getattr(step, name) for name in _COLUMNS] for step in steps],
        }
        if steps and steps[0].mean_field is not None:
            arrays["history_weights"] = [step.mean_field for step in steps]
        if not math.isnan(self.long_run_error):
            header["long_run_error"] = self.long_run_error
            arrays["history_long_run"] = [step.long_run_error for step in steps]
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


_HEADER = (
    *("cost", "exploitability", "stationarity_error", "kind", "converged", "period", "notes"),
    *("game", "parameters", "discount", "method", "settings", "samples", "seconds"),
)
_COLUMNS = ("iteration", "exploitability", "stationarity_error", "distance", "samples")


def table_of(solution: Solution) -> TableStrategy:
    """A solution's policy, which is always a table."""
    strategy = strategy_behind(solution.policy)
    if not isinstance(strategy, TableStrategy):
        raise TypeError("This solution's policy was replaced by one that is not a table.")
    return strategy


def own_nodes(solution: Solution) -> Nodes:
    """The nodes of a solution's mean field. With a horizon, its policy has them at each step."""
    policy = table_of(solution)
    if solution.horizon is None:
        return policy.nodes
    return cast(ClockedStates, policy.states).layer(policy.nodes)


def _grid_header(grid: Grid) -> dict[str, Any]:
    """The keys for a grid. Version 1 holds only even nodes between walls."""
    frame = grid.frame
    described: dict[str, Any] = {"low": frame.low, "high": frame.high, "shape": grid.shape}
    if grid == Grid(Frame.plain(frame.low, frame.high), grid.shape):
        return {"grid": described}
    described |= {"periodic": frame.periodic, "discrete": frame.whole, "names": frame.names}
    described["nodes"] = [None if isinstance(ticks, int) else ticks for ticks in grid.ticks]
    return {"grid": described, "version": 2}


def _stored_grid(saved: dict[str, Any]) -> Grid:
    frame, shape = Frame.plain(saved["low"], saved["high"]), tuple(saved["shape"])
    if "nodes" not in saved:
        return Grid(frame, shape)
    kinds = (tuple(saved[key]) for key in ("periodic", "discrete", "names"))
    each = zip(shape, saved["nodes"], strict=True)
    ticks = tuple(count if nodes is None else tuple(nodes) for count, nodes in each)
    return Grid(Frame(frame.low, frame.high, *kinds), ticks)


def _stored_law(arrays: dict[str, Array], frame: Frame | None, horizon: int | None) -> Measure:
    points, weights, aggregate = arrays["points"], arrays["weights"], arrays.get("aggregate")
    rows = [weights] if horizon is None else list(weights.reshape(horizon + 1, len(points)))
    for row in rows:
        Measure(points, row)  # Checks them, but may round them again.
    first = trusted_measure(points, rows[0], frame, on_grid=bool(frame))
    return with_aggregate(first, aggregate) if horizon is None else Flow(first, weights, aggregate)


def _action_space(saved: dict[str, Any] | None, table: Array, menu: Array | None) -> Box | Discrete:
    """The actions of a stored policy."""
    if menu is None:
        return Discrete(table.shape[1])
    if saved is not None:
        low, high = (np.array(saved[key], dtype=saved["dtype"]) for key in ("low", "high"))
        return Box(low, high, dtype=low.dtype.type)
    # The file does not say. Float32 values within the menu's range belong to any Box that holds it.
    least, most = menu.min(axis=(0, 1)), menu.max(axis=(0, 1))
    low, high = least.astype(np.float32), most.astype(np.float32)
    low = np.where(low < least, np.nextafter(low, np.inf), low)
    high = np.where(high > most, np.nextafter(high, -np.inf), high)
    return Box(np.minimum(low, high), np.maximum(low, high))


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
        nodes: Nodes = AllStates(arrays["points"])
        if "grid" in header:
            nodes = _stored_grid(header["grid"])
        table, menu = arrays["policy"], arrays.get("menu")
        frame = nodes.frame if isinstance(nodes, Grid) else None
        law = _stored_law(arrays, frame, header.get("horizon"))
        states = states_in(frame) if frame else states_of(nodes.space)
        if "horizon" in header:
            states = ClockedStates(states, header["horizon"])
            nodes = states.layers(nodes)
        storage.check_table(table, menu, len(nodes))
        rows = arrays["history"].tolist()
        laws = arrays.get("history_weights", [None] * len(rows))
        long_run = arrays.get("history_long_run", np.full(len(rows), np.nan)).tolist()
        history = tuple(
            Step(int(row[0]), row[1], row[2], row[3], int(row[4]), weights, error)
            for row, weights, error in zip(rows, laws, long_run, strict=True)
        )
        actions = actions_of(_action_space(header.get("action_space"), table, menu))
        policy = TableStrategy(states, actions, nodes, choice_of(table, menu), law).policy
        return Solution(policy=policy, mean_field=law, q=arrays.get("q"), history=history, **fields)
