"""The steady state at which a transition path ends, on the nodes of that path."""

from typing import NamedTuple

import numpy as np

from agents.models.base import Model
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution
from mfg_env.definition.spaces.flows import Flow
from mfg_env.definition.spaces.measures import Measure, aggregate_of, with_aggregate
from mfg_env.definition.spaces.value_functions import ValueFunction

#: A path has come back if its last deviation is below this share of its largest.
_RETURNED = 0.01
#: A relative deviation below this is within the tolerance that the steady state was solved to.
_AT_REST = 1e-5


class SteadyState(NamedTuple):
    """A stationary solution on the nodes of the ``stage`` whose rules are taken to last."""

    stage: Model
    #: The law, with the aggregate or the prices if the game declares any.
    mean_field: Measure
    #: The policy; None if it was made for other actions.
    choice: ActionDistribution | None
    values: Array

    @property
    def law(self) -> Array:
        return self.mean_field.weights

    @property
    def field(self) -> Array:
        """The law, followed by any aggregate."""
        aggregate = aggregate_of(self.mean_field)
        return self.law if aggregate is None else np.append(self.law, aggregate)


def steady_state_on(stage: Model, value: ValueFunction) -> SteadyState:
    """The solution that a value function belongs to, carried over to the model of one stage."""
    nodes = stage.nodes
    law = nodes.project(value.mean_field)
    choice = value.choice if nodes == value.nodes else value.choice.at(value.nodes, nodes.states)
    usable = choice if stage.rules.actions.accepts(choice) else None
    aggregate = aggregate_of(value.mean_field)
    if aggregate is not None and aggregate.shape == stage.rules.coupling.shape:
        mean_field = with_aggregate(nodes.measure(law), aggregate)
    else:
        mean_field = stage.mean_field(stage.field(law, usable))
    return SteadyState(stage, mean_field, usable, value.at(nodes.states))


def unsettled_path(rest: SteadyState, flow: Flow) -> list[str]:
    """A warning if a transition path ends far from its steady state, and otherwise none."""
    deviations = _deviations(rest, flow)
    # Where the steady state mixes, the last decision ties exactly, so the law at T is arbitrary.
    last = deviations[max(len(deviations) - 2, 1)]
    if last <= max(_RETURNED * deviations.max(), _AT_REST):
        return []
    return [
        f"The path has not come back to the steady state: at the end it is still "
        f"{last / deviations.max():.1%} as far off as at its peak. The terminal cost assumes that "
        "it has, so lengthen the horizon. After a lasting change, take the value of the new "
        "steady state. No horizon helps if that state is unstable, or if it has other shares of "
        "types than the start."
    ]


def _deviations(rest: SteadyState, flow: Flow) -> Array:
    """The relative distance (T + 1,) from the steady state, in what the players react to.

    That is the law, or else the declared aggregate and the mean state. Other features of the law
    may take far longer to come back, and change nobody's cost.
    """
    if flow.aggregate is None or rest.stage.rules.coupling.has_law:
        return np.asarray(np.abs(flow.weights - rest.law).sum(axis=1) / 2)
    law = rest.mean_field
    aggregates = np.vstack([flow.aggregate, flow.aggregate[-1]])
    changes = np.hstack([aggregates - aggregate_of(law), flow.mean() - law.mean()])
    sizes = np.append(_aggregate_sizes(rest), np.sqrt(law.weights @ law.points**2))
    return np.asarray((np.abs(changes) / np.where(sizes > 0, sizes, 1)).max(axis=1))


def _aggregate_sizes(rest: SteadyState) -> Array:
    """The range of each price, or the root mean square over the players of what is averaged."""
    coupling = rest.stage.rules.coupling
    if coupling.market:
        return np.asarray(coupling.market.high - coupling.market.low)
    choice = rest.choice or rest.stage.neutral_policy()
    statistics = coupling.statistics(rest.stage.nodes.states, choice.likeliest(), rest.mean_field)
    return np.asarray(np.sqrt(rest.law @ statistics**2))
