"""The tolls and the Q of a social optimum, in the form in which a solution holds them."""

from typing import NamedTuple

import numpy as np

from agents.models.base import Model
from agents.models.staged_model import StagedModel
from agents.models.tolls import Tolls
from agents.numerics.mdp import policy_mean
from agents.numerics.staged import of_successors
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution


class TollTables(NamedTuple):
    """What ``Solution`` holds as ``tolls``, ``toll_rates`` and ``q``."""

    table: Array
    rates: Array | None
    q: Array


def toll_tables(
    model: Model, choice: ActionDistribution, field: Array, rates: list[Array]
) -> TollTables:
    """The tables for a pair and the ``rates`` of each stage.

    Where the callbacks see a law, a constant is added so that the least toll is 0.
    """
    rates = [
        own if _sees_averages(stage) else own - own.min()
        for stage, own in zip(model.stages, rates, strict=True)
    ]
    tolled = model.with_tolls([*map(Tolls, rates)])
    q = tolled.optimal_q(tolled.optimum(field, choice), field)
    by_stage = zip(model.stages, rates, model.choices(choice), strict=True)
    tables = np.array(
        [
            _listed(stage.toll_table(own, chosen.options()), chosen)
            for stage, own, chosen in by_stage
        ]
    )
    if isinstance(model, StagedModel):
        tables = _with_terminal_tolls_prepaid(model, choice, field, tables)
    deciding = np.array(rates[: len(model.deciding_stages)])
    shown_rates = deciding.reshape(*q.shape[:-2], -1) if _sees_averages(model) else None
    return TollTables(tables.reshape(q.shape), shown_rates, q)


def _sees_averages(model: Model) -> bool:
    coupling = model.rules.coupling
    return coupling.shape is not None and not coupling.has_law


def _listed(tolls: Array, choice: ActionDistribution) -> Array:
    """The tolls (S, k) on a policy's columns, or with Box actions only their mean (S, 1)."""
    return tolls if choice.action_set is None else policy_mean(choice.weights, tolls)[:, None]


def _with_terminal_tolls_prepaid(
    model: StagedModel, choice: ActionDistribution, field: Array, tables: Array
) -> Array:
    """The tolls before T, where the last step also pays the expected toll on the final state."""
    layers = model.mdp(field, choice.action_set).layers
    choices = model.choices(choice)
    terminal = tables[:, :, 0] * (model.tree.times == model.tree.depth)[:, None]
    for stage in np.flatnonzero(model.tree.times == model.tree.depth - 1).tolist():
        expected = layers[stage].kernel.expect(of_successors(model.tree[stage], terminal))
        tables[stage] += model.discount * _listed(
            expected.reshape(layers[stage].cost.shape), choices[stage]
        )
    return tables[: model.n_inner]
