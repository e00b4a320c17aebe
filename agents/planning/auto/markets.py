"""The routes for prices that clear markets: the root of

    excess(p) = the mean excess demand of the best response to p, under its long-run law

One price is bracketed and found as in ``scalar``, mixtures included. Several are found by a
trust-region method within their range, which needs the excess to be smooth.
"""

from collections.abc import Iterator

import numpy as np

from agents.models.base import pure_choice
from agents.models.controlled import ControlledModel
from agents.numerics.mdp import Optimum
from agents.planning.auto.scalar import Search, Trial, closing_in
from agents.planning.loop import NO_PRICE
from agents.planning.problem import Problem
from agents.results.record import Iterate
from mfg_env.definition.bounds import NoAction
from mfg_env.definition.checks import Array
from mfg_env.definition.couplings import ByPrices

#: The first step as a share of the range, from its middle and from a solution's price.
_FIRST_STEP, _WARM_STEP = 1 / 8, 1e-4
#: Each step that does not pass the root is this many times the last.
_GROWTH = 3
#: Beyond some price a state may have no action. That edge is found to this share of the range.
_EDGE = 1e-3
#: The step of the differences in several prices, as a share of their range.
_DIFFERENCE = 1e-6
#: Best responses for each price that the search among several may take.
_RESPONSES_A_PRICE = 40
#: That search goes on until only rounding changes.
_FINEST = 1e-14


def _market(problem: Problem) -> ByPrices:
    market = problem.model.rules.coupling.market
    assert market is not None
    return market


def _start(problem: Problem) -> Array:
    market = _market(problem)
    return market.middle if problem.prices is None else problem.prices.clip(market.low, market.high)


def one_price(problem: Problem) -> Iterator[Iterate]:
    """Walk from the first price until the excess demand changes sign, and close in there."""
    search = _PriceSearch(problem, nearby=isinstance(problem.model, ControlledModel))
    yield from closing_in(search)
    if search.is_stuck:
        low, high = search.tried_range()
        problem.record.note(
            f"{NO_PRICE} at every price tried from {low:.6g} to {high:.6g}. "
            "Widen the range of Prices, or the states if players press on their edge."
        )


class _PriceSearch(Search):
    """A field's number is its price, and its image's is that plus the excess demand."""

    def __init__(self, problem: Problem, nearby: bool) -> None:
        self._market = market = _market(problem)
        self._range = float(market.high[0] - market.low[0])
        start = np.append(problem.interior, _start(problem))
        super().__init__(problem, lambda field: float(field[-1] / self._range), start, nearby)
        self._set_out(_FIRST_STEP if problem.prices is None else _WARM_STEP)

    def _set_out(self, step: float) -> None:
        #: By direction, down and then up: the farthest trial, the next step, and the last price.
        self._farthest = [self.latest, self.latest]
        self._steps = [self._range * step] * 2
        self._limits = [float(self._market.low[0]), float(self._market.high[0])]

    def look_everywhere(self) -> None:
        super().look_everywhere()
        self._set_out(_WARM_STEP)

    def _room(self, up: int) -> float:
        return float(abs(self._limits[up] - self._farthest[up].mu[-1]))

    @property
    def is_stuck(self) -> bool:
        return not (self.bracketed or self._room(0) or self._room(1))

    def tried_range(self) -> list[float]:
        return [float(trial.mu[-1]) for trial in self._farthest]

    def widen(self, damped: bool) -> None:
        """Go on where the excess is smaller. At first, excess demand raises the price."""
        down, up = (abs(trial.excess) for trial in self._farthest)
        way = int(self.latest.excess > 0) if down == up else int(up < down)
        way = way if self._room(way) else 1 - way
        last, step = self._farthest[way], min(self._steps[way], self._room(way))
        price = last.mu[-1] + step * (2 * way - 1) if step < self._room(way) else self._limits[way]
        try:
            self.latest = self._trial(np.append(last.mu[:-1], price), last.optimum, ())
        except NoAction:
            is_found = step < _EDGE * self._range
            self._limits[way], self._steps[way] = last.mu[-1] if is_found else price, step / 2
            return
        self._farthest[way], self._steps[way] = self.latest, _GROWTH * step
        if self.latest.excess * last.excess <= 0:
            self._ends = [last, self.latest]

    def _image(self, field: Array, law: Array, optimum: Optimum) -> Array:
        excess = self._model.excess(np.append(law, field[-1]), pure_choice(optimum))
        return np.append(law, field[-1] + self._range * excess)

    def prices_of(self, trial: Trial) -> Array:
        return trial.mu[-1:]


def several_prices(problem: Problem) -> Iterator[Iterate]:
    """The pair at the least squares of the excess demands."""
    from scipy.optimize import least_squares

    model, market, start = problem.model, _market(problem), _start(problem)
    free, optimum = market.low < market.high, None

    def respond(shares: Array) -> Iterate:
        nonlocal optimum
        prices = market.low.copy()
        prices[free] += shares * (market.high - market.low)[free]
        optimum = model.response(np.append(problem.interior, prices), optimum)
        law = optimum.chain.limit(problem.interior)
        return Iterate(pure_choice(optimum), law, check=True, prices=prices)

    def excess(shares: Array) -> Array:
        try:
            pair = respond(shares)
        except NoAction:  # The method shortens a step whose result is not finite.
            return np.full(len(shares), np.inf)
        return model.excess(pair.field, pair.choice)[free]

    found = least_squares(
        excess,
        (start - market.low)[free] / (market.high - market.low)[free],
        bounds=(0, 1),
        diff_step=_DIFFERENCE,
        xtol=_FINEST,
        ftol=None,
        gtol=_FINEST,
        max_nfev=_RESPONSES_A_PRICE,
    )
    yield respond(found.x)
