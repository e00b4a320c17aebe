"""One round over a horizon: a backward pass for the policy, and a forward pass for its flow."""

from typing import NamedTuple

import numpy as np

from agents.models.staged_model import StagedModel
from agents.numerics.deadline import check_time
from agents.numerics.staged import of_successors, pass_on
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution

#: The number of stages at which ``regret_of`` compares two policies.
_COMPARED_STAGES = 12


class BackwardPass(NamedTuple):
    """The best responses to the assumed ``fields`` of all stages, and their ``values``."""

    fields: list[Array]
    #: A pure policy for each stage that is not terminal.
    choices: list[ActionDistribution]
    values: Array


def backward_pass(
    model: StagedModel, field: Array, near: list[ActionDistribution] | None, hasty: bool
) -> BackwardPass:
    """Backward induction, which seeks Box actions next to the policies ``near`` if given."""
    _ = model.scale  # Computing the scale also sets it on the stages, whose searches need it.
    fields = model.fields(field)
    values = np.zeros((len(fields), len(model.stage_nodes)))
    choices = []
    for number, stage in reversed(list(enumerate(model.stages))):
        check_time()
        successors = model.tree[number]
        if not successors:
            values[number] = stage.mdp(fields[number]).cost[:, 0]
            continue
        start = None if near is None else near[number]
        next_values = of_successors(successors, values)
        choice, values[number] = stage.backward_step(fields[number], next_values, start, hasty)
        choices.append(choice)
    return BackwardPass(fields, choices[::-1], values)


def realised_field(model: StagedModel, backward: BackwardPass, moves_as_assumed: bool) -> Array:
    """The flow of players who follow the policy of ``backward``, and the aggregates that they make.

    Prices stay as they were assumed. If ``moves_as_assumed``, the transitions and the bounds are
    those of the assumed fields too. Otherwise they follow the flow, so that a change early in the
    horizon reaches its end within one round.
    """
    n = len(model.stage_nodes)
    laws = model.first_laws(model.start)
    fields = [*laws]
    for number, choice in enumerate(backward.choices):
        check_time()
        stage = model.stages[number]
        assumed = backward.fields[number]
        law = laws[number] / laws[number].sum()
        if stage.rules.coupling.has_prices:
            fields[number] = np.append(law, assumed[n:])
        else:
            if not moves_as_assumed:
                choice = stage.permitted(choice, law)
            fields[number] = stage.field(law, choice)
            if len(fields[number]) < len(assumed):
                fields[number] = np.append(law, stage.aggregate(law))
        moved = stage.moved(assumed if moves_as_assumed else fields[number], law, choice)
        pass_on(model.tree[number], moved, laws)
    return model.joined(fields)


def regret_of(
    model: StagedModel, earlier: list[ActionDistribution], backward: BackwardPass, field: Array
) -> float:
    """An estimate of what the policies ``earlier`` lose against those of ``backward``.

    The one-step regrets of a sample of the stages are weighted by the laws of ``field``.
    """
    laws = model.fields(model.law(field))
    sample = np.unique(np.linspace(0, len(earlier) - 1, _COMPARED_STAGES).astype(int))
    regrets = []
    for number in sample:
        mdp = model.stages[number].mdp(backward.fields[number], earlier[number].action_set)
        q = mdp.q(of_successors(model.tree[number], backward.values))
        played = q[np.arange(len(q)), earlier[number].weights.argmax(axis=1)]
        regrets.append(laws[number] @ (played - backward.values[number]).clip(0))
    return float(np.mean(regrets) * model.criterion.total_weight)
