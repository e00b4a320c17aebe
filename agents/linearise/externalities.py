"""What one player's presence costs all the others, through their costs and through their moves.

The players of a stage have the law L of states and actions, and their callbacks see the vector z.
The stage's outputs are Q and the outflow, as in ``stage_derivative``. The rates of the tolls are
the transposed derivative of those outputs in z, applied to the masses L and the next values V:

    rates = ∂/∂z [ Σ L(x, a) c(x, a, z) + β Σ L(x, a) p(y | x, a, z) V(y) ]

V is the value of the policy with those same tolls. So the rates follow from a backward sweep over a
horizon, and from a linear system in a stationary game. The policy's Q with tolls is then the
gradient of the population's cost in L (Bensoussan, Frehse and Yam, Mean Field Games and Mean Field
Type Control Theory, 2013).
"""

from collections.abc import Callable

import numpy as np

from agents.linearise.coordinates import DeclaredAverages
from agents.linearise.population_outputs import PopulationOutputs
from agents.models.base import Model
from agents.models.staged_model import StagedModel
from agents.numerics.krylov import affine_fixed_point
from agents.numerics.mdp import MDP, policy_mean
from agents.numerics.one_sided import slope_rounding
from agents.numerics.staged import of_successors
from mfg_env.basics.checks import Array
from mfg_env.definition.spaces.action_distributions import ActionDistribution

#: The most dimensions of the Krylov space in which the rates of a stationary game are sought.
_MOST_DIRECTIONS = 200


def marginal_rates(model: Model, choice: ActionDistribution, field: Array) -> list[Array]:
    """The rates (k,) of each stage's tolls, for players at ``field`` who play ``choice``.

    Where the callbacks see a law, a constant in its rates changes nothing. It is chosen so that the
    mean toll is 0.
    """
    if isinstance(model, StagedModel):
        return _backward_sweep(model, choice, field)
    return [_stationary_rates(model, choice, field)]


def _backward_sweep(model: StagedModel, choice: ActionDistribution, field: Array) -> list[Array]:
    """The rates of all stages of a horizon, each from the tolled values of its successors."""
    forward = model.forward_pass(model.following(choice), field)
    choices = model.choices(forward.choice)
    values = np.zeros((len(model.stages), len(model.stage_nodes)))
    rates = []
    for number, stage in reversed(list(enumerate(model.stages))):
        mdp = forward.mdp.layers[number]
        next_values = of_successors(model.tree[number], values)
        externality = _externality(stage, mdp, choices[number], forward.fields[number])
        rates.append(externality(model.discount * next_values))
        q = mdp.q(next_values) + stage.toll_table(rates[-1], choices[number].options())
        values[number] = policy_mean(choices[number].weights, q)
    return rates[::-1]


def _stationary_rates(model: Model, choice: ActionDistribution, field: Array) -> Array:
    """The rates that are the externality under the policy's own values with those tolls."""
    mdp = model.mdp(field, choice.action_set)
    externality = _externality(model, mdp, choice, field)
    through_costs = externality(np.zeros(model.n_states))
    if np.array_equal(externality(model.generic_law), through_costs):  # The moves are constant.
        return through_costs
    chain = mdp.chain(choice.weights)

    def through_moves(costs: Array) -> Array:
        bias = chain.values(policy_mean(choice.weights, costs), model.discount).bias
        return np.asarray(externality(model.discount * bias) - through_costs)

    def through_tolls(rates: Array) -> Array:
        return through_moves(model.toll_table(rates, choice.options()))

    untolled = through_costs + through_moves(mdp.cost)
    accuracy = slope_rounding(model.precision)
    return affine_fixed_point(through_tolls, untolled, accuracy, _MOST_DIRECTIONS)


def _externality(
    stage: Model, mdp: MDP, choice: ActionDistribution, field: Array
) -> Callable[[Array], Array]:
    """The function from one stage's discounted next values to the rates (k,) of its tolls."""
    if not stage.rules.sees_population:
        return lambda next_values: np.zeros(len(stage.seen(field)))
    outputs = PopulationOutputs(stage, mdp, choice, field)
    coordinates, slopes = outputs.jacobian()
    of_cost = slopes[:, 0]
    of_outflow = slopes[:, 1 : 1 + outputs.n_next]
    of_averages = slopes[:, 1 + outputs.n_next :]
    is_law = not isinstance(coordinates, DeclaredAverages)

    def rates_for(next_values: Array) -> Array:
        gradient = of_cost + of_outflow @ next_values if outputs.n_next else of_cost
        if of_averages.size:  # Actions that follow their bounds change the averages once more.
            gradient = np.linalg.solve(np.eye(len(gradient)) - of_averages, gradient)
        rates = coordinates.in_seen(gradient)
        return rates - rates @ stage.seen(field) if is_law else rates

    return rates_for
