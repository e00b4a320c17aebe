"""The route for stationary games that depend on μ through one number, such as mean assets.

That number k(μ) is declared, or found by probing. The equilibrium is then the root of one function,

    excess(μ) = k(the long-run law of the best response to μ) − k(μ)

as in Aiyagari, Uninsured Idiosyncratic Risk and Aggregate Saving, 1994. Each evaluation of it is
called a trial. The root is bracketed by fixed-point steps, and then found by interpolation. The
function jumps where the best response changes. If it jumps over zero, the root is where two
policies cost the same, and the population mixes them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from agents.linearise.features import Statistic, statistic_of
from agents.models.base import pure_choice
from agents.numerics.bracketing import Bracket, interpolated_share, root_share
from agents.numerics.mdp import Optimum, blend, excess_cost
from agents.planning.auto.aggregates.residual import image_of_optimum, response_of
from agents.planning.auto.aggregates.safeguards import Safeguard
from agents.planning.auto.complementarity.canonical import NEGLIGIBLE_COST, ROUNDING_MASS
from agents.planning.core.problem import Problem
from agents.results.record import Iterate
from mfg_env.basics.checks import Array

#: Bisection would exhaust a float in 53 trials, and the search may change its function once.
_MAX_TRIALS = 100
#: An excess below this is only the rounding of k, so the trial is a root.
_ROOT_EXCESS = 1e-12
#: The looser threshold for a mixture of two policies, whose law has been rounded more often.
_MIXTURE_EXCESS = 1e-11
#: With Box actions a trial is checked from this excess on, since its errors are often about the
#: square of the excess.
_SEARCHED_EXCESS = 1e-8
#: A change of sign within a bracket of this relative width counts as a jump, even with Box actions,
#: which usually change smoothly.
_JUMP_WIDTH = 1e-9
#: From a warm start with Box actions, the first step changes k, whose size is about 1, by at most
#: this. The root is probably near even if the excess is large, as it is where savings explode.
_WARM_REACH = 0.01
#: Each further step may be this many times as long as the last.
_REACH_GROWTH = 3
#: Between policies that differ in at most this many states, the excess is a staircase.
_FEW_SWITCHES = 3


def scalar_search(problem: Problem, nearby: bool = False) -> Iterator[Iterate]:
    """Yield the trials of a search for the root, or nothing if no single number stands for μ.

    With ``nearby``, each best response is at first sought only among Box actions near the last one.
    """
    statistic = statistic_of(problem.model, problem.interior)
    if statistic is None:
        return
    start = problem.mu if problem.choice else problem.interior
    field = problem.model.field(start, problem.choice)
    yield from run_search(ScalarSearch(problem, statistic, field, nearby))


def run_search(search: "ScalarSearch") -> Iterator[Iterate]:
    """Run a search, and yield its trials and any mixture of two policies that it ends in.

    If the search tried only nearby responses and the caller does not accept their root, it is run
    again with best responses over all actions.
    """
    yield from _trials(search)
    if search.nearby:
        search.look_everywhere()
        yield from _trials(search)


def _trials(search: "ScalarSearch") -> Iterator[Iterate]:
    """Widen the search until the root is bracketed, then narrow it, and yield each candidate."""
    near_enough = search.near_enough
    for turn in range(_MAX_TRIALS):
        trial = search.latest
        check = abs(trial.excess) < near_enough
        yield Iterate(pure_choice(trial.optimum), trial.law, check, prices=search.prices_of(trial))
        if search.is_stuck or (abs(trial.excess) < _ROOT_EXCESS and not search.may_go_on):
            return
        if not search.bracketed:
            search.widen(damped=turn % 2 == 0)
            continue
        mixture = search.tied_mixture()
        if mixture is not None:
            yield mixture
            if not (search.may_go_on and search.has_near_miss):
                return
        search.narrow()


@dataclass(frozen=True)
class ScalarTrial:
    """One evaluation of the excess.

    ``mu`` is the assumed mean field, ``optimum`` the best response to it, and ``law`` that policy's
    long-run law. ``image`` is the mean field that this policy and law make. ``assumed`` is the
    number k of ``mu``, and ``realised`` that of ``image``.
    """

    mu: Array
    optimum: Optimum
    law: Array
    image: Array
    assumed: float
    realised: float

    @property
    def excess(self) -> float:
        return self.realised - self.assumed


class ScalarSearch:
    """The state of a search for the root of the excess, from the mean field ``start``.

    It holds the latest trial and the ends of the bracket. Until the root is bracketed there is one
    end, and after that there are two trials whose excesses have opposite signs. ``statistic`` is k,
    and ``nearby`` is as in ``scalar_search``.
    """

    def __init__(self, problem: Problem, statistic: Statistic, start: Array, nearby: bool) -> None:
        self.nearby = nearby
        self._problem = problem
        #: The relative width below which the bracket is taken to hold a jump. If a nearby search
        #: has raised it to the tolerance, ends that close are mixed even if their costs do not tie.
        self._jump_width = max(_JUMP_WIDTH, problem.tol) if nearby else _JUMP_WIDTH
        #: The most that the next step in search of a bracket may change k.
        self._reach = _WARM_REACH if nearby and problem.warm else np.inf
        self._model = problem.model
        self._class_masses = problem.class_masses
        self._statistic = statistic
        self._safeguard = Safeguard(problem.model)
        self.latest = self._trial(start, self._first_response(problem, start), known=())
        self._ends = [self.latest]
        #: The trial that last ceased to be an end, if there is one.
        self._former_ends: list[ScalarTrial] = []
        self._bracket = Bracket()
        #: Whether the root sought is where the ends' policies cost the same, not a zero excess.
        self._by_cost = False
        #: The values at the two ends of the function whose root is sought.
        self._end_values = 0.0, 0.0
        #: The k that the trial before the latest assumed.
        self._last_assumed = np.nan

    def _first_response(self, problem: Problem, start: Array) -> Optimum | None:
        """The given policy, evaluated at ``start``, from which the first trial searches.

        The result is None if no policy was given, or if actions are Discrete.
        """
        if problem.choice is None or problem.choice.action_set is None:
            return None
        return self._model.mdp(start, problem.choice.likeliest()[:, None]).solve()

    def look_everywhere(self) -> None:
        """Restart from the latest trial's mean field, with best responses over all actions."""
        self.nearby = False
        self._jump_width = _JUMP_WIDTH
        self._bracket = Bracket()
        self.latest = self._trial(self.latest.mu, self.latest.optimum, known=())
        self._ends = [self.latest]
        self._former_ends = []

    @property
    def near_enough(self) -> float:
        """The size of the excess below which a trial is worth checking."""
        has_box_actions = self.latest.optimum.mdp.action_set is not None
        return max(_SEARCHED_EXCESS, self._jump_width) if has_box_actions else _ROOT_EXCESS

    @property
    def may_go_on(self) -> bool:
        """Whether a root that has failed its check is worth more trials.

        It is for as long as floats can tell the trials apart. The threshold for a root is relative
        to the range of k, and that range can be millions of times the root itself.
        """
        has_moved = self.latest.assumed != self._last_assumed and self.latest.excess != 0
        return has_moved and not self.nearby

    @property
    def has_near_miss(self) -> bool:
        """Whether the best iterate that has been checked nearly meets the tolerance."""
        return self._problem.has_near_miss

    @property
    def is_stuck(self) -> bool:
        """Whether there is nowhere left to look for a bracket."""
        return False

    def prices_of(self, trial: ScalarTrial) -> Array | None:
        """The prices that a trial assumed, or None in a game without markets."""
        return None

    @property
    def bracketed(self) -> bool:
        return len(self._ends) == 2

    def widen(self, damped: bool) -> None:
        """Take a step of fixed-point iteration, halved if ``damped``, to try to pass the root."""
        last = self.latest
        self._last_assumed = last.assumed
        self._safeguard.admit(last.image)
        image = self._safeguard.inside(last.mu, last.image)
        with np.errstate(all="ignore"):  # An empty market may have no price.
            damped = damped or not self._model.is_defined(image)
        target = (last.mu + image) / 2 if damped else image
        length = abs(last.excess) / (2 if damped else 1)
        if length > self._reach:
            target = last.mu + self._reach / length * (target - last.mu)
        self._reach *= _REACH_GROWTH
        trial_at = partial(self._trial, near=last.optimum, known=self._ends)
        _, self.latest = self._safeguard.step(last.mu, target, trial_at)
        if self.latest.excess * last.excess > 0:
            self._former_ends = [last]
            self._ends = [self.latest]
        else:
            self._ends = [last, self.latest]

    def tied_mixture(self) -> Iterate | None:
        """The mixture of the two ends' policies if those cost the same, and otherwise None.

        This also chooses the function whose root is sought, and stores its values at the ends for
        ``narrow``.
        """
        first, second = self._ends
        middle = (first.law + second.law) / 2
        self._choose_function(middle)
        self._end_values = first.excess, second.excess
        numbers = [first.assumed, first.realised, second.assumed, second.realised]
        size = min(np.abs(numbers).max(), 1.0)
        is_wide = abs(first.assumed - second.assumed) >= self._jump_width * size
        if is_wide and not self._by_cost:
            return None
        costs = self._extra_cost(first, second, middle), self._extra_cost(second, first, middle)
        if self._by_cost:
            self._end_values = costs
        if self._jump_width > _JUMP_WIDTH or min(costs) < NEGLIGIBLE_COST * self._model.scale:
            if costs[0] < costs[1]:
                return self._mixture(first, second)
            return self._mixture(second, first)
        return None

    def narrow(self) -> None:
        """Replace one end by a trial between the two, once ``tied_mixture`` has compared them."""
        first, second = self._ends
        middle = (first.law + second.law) / 2
        end_values = self._end_values
        self._last_assumed = self.latest.assumed
        trial = self._between(self._next_share())
        end = int(trial.excess * first.excess <= 0)
        other = self._ends[1 - end]
        value = self._extra_cost(trial, other, middle) if self._by_cost else trial.excess
        self._bracket.replaced(end, end_values[end], value)
        self._former_ends = [self._ends[end]]
        self._ends[end] = trial
        self.latest = trial

    def _next_share(self) -> float:
        """Where to try next between the ends. Only Box actions make the excess smooth."""
        if self.latest.optimum.mdp.action_set is None:
            return self._bracket.share(*self._end_values)
        points = [(trial.assumed, trial.excess) for trial in (*self._ends, *self._former_ends)]
        return interpolated_share(*np.transpose(points))

    def _choose_function(self, law: Array) -> None:
        """Choose whether to seek the root of the excess, or of the cost difference of two policies.

        The cost difference takes over once the ends' policies differ in only a few of the states
        that ``law`` visits, and is used until they agree in all of those.
        """
        first, second = self._ends
        if first.optimum.mdp.action_set is not None:  # Box actions differ in every state.
            return
        switches = np.count_nonzero((first.optimum.actions != second.optimum.actions) & (law > 0))
        by_cost = bool(switches > 0 and (self._by_cost or switches <= _FEW_SWITCHES))
        if by_cost != self._by_cost:
            self._by_cost = by_cost
            self._bracket = Bracket()

    def _between(self, fraction: float) -> ScalarTrial:
        """The trial at a fraction of the way from the first end's mean field to the second's."""
        first, second = self._ends
        mu = (1 - fraction) * first.mu + fraction * second.mu
        nearer = second if fraction > 0.5 else first
        # Values change smoothly in μ, so the policy that is greedy for the ends' interpolated
        # values is a better start than either end's policy, except near a tie.
        values = (1 - fraction) * first.optimum.values.bias + fraction * second.optimum.values.bias
        return self._trial(mu, nearer.optimum, self._ends, None if self._by_cost else values)

    def _trial(
        self,
        mu: Array,
        near: Optimum | None,
        known: Sequence[ScalarTrial],
        values: Array | None = None,
    ) -> ScalarTrial:
        """Evaluate the excess at the mean field ``mu``.

        The best response is sought from the optimum ``near``, or from a guess at its ``values``. If
        the image equals that of a ``known`` trial up to rounding, that trial's law, image and
        realised k are reused, so that rounding does not tell the two apart.
        """
        model = self._model
        respond = model.nearby_response if self.nearby else model.response
        optimum = respond(mu, near, values)
        origin = self._class_masses.with_start_masses(model.law(mu))
        _, law, image = response_of(model, mu, optimum, origin)
        assumed = self._statistic(mu)
        for other in known:
            if np.abs(image - other.image).sum() < ROUNDING_MASS:
                return ScalarTrial(mu, optimum, other.law, other.image, assumed, other.realised)
        return ScalarTrial(mu, optimum, law, image, assumed, self._statistic(image))

    def _mixture(self, trial: ScalarTrial, other: ScalarTrial) -> Iterate:
        """Mix the tied policies of two trials so as to realise the k that ``trial`` assumed."""
        other_law = self._model.regret_and_chain(trial.mu, trial.optimum, other.optimum)[1].limit(
            other.law
        )
        other_image = image_of_optimum(self._model, trial.mu, other_law, other.optimum)

        def excess(fraction: float) -> float:
            return (
                self._statistic((1 - fraction) * trial.image + fraction * other_image)
                - trial.assumed
            )

        fraction = root_share(excess, trial.excess, excess(1.0), _MIXTURE_EXCESS)
        choice, other_choice = pure_choice(trial.optimum).aligned(pure_choice(other.optimum))
        mu, table = blend(trial.law, choice.weights, other_law, other_choice.weights, fraction)
        table[mu == 0] = choice.weights[mu == 0]
        return Iterate(choice.with_weights(table), mu, check=True, prices=self.prices_of(trial))

    def _extra_cost(self, trial: ScalarTrial, other: ScalarTrial, law: Array) -> float:
        """What players from ``law`` lose in the MDP of ``trial`` by the policy of ``other``."""
        lost, chain = self._model.regret_and_chain(trial.mu, trial.optimum, other.optimum)
        return excess_cost(trial.optimum, lost, chain, law)
