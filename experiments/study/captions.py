"""The line under each figure of a report, which says what the results in it show."""

import math

from agents import Guarantee, Solution
from experiments.common.display import modulus_symbol
from experiments.common.gap_rows import gap_band, gap_slope, is_positive
from experiments.plots.gaps import Series
from experiments.plots.style import FLOOR
from experiments.study.results import Finding
from mfg_env import Game

#: A gap is said to have stopped falling if the slope of log gap on log N is at least this.
_LEVEL_SLOPE = -0.05
#: The distance between two iterates that rounding alone can cause, relative to the first distance.
_ROUNDING = 1e-12


def _verdict(solutions: list[Solution]) -> str:
    """A phrase that says whether one method's runs, one a seed, converged or cycled."""
    converged = sum(solution.converged for solution in solutions)
    first = solutions[0]
    if converged == len(solutions):
        return f"converges to within {first.settings['tol']:g}"
    if converged:
        return f"converges for {converged} of {len(solutions)} seeds"
    all_cycle_alike = first.period and all(run.period == first.period for run in solutions)
    return f"cycles with period {first.period}" if all_cycle_alike else "does not converge"


def of_curves(runs: dict[str, list[Solution]]) -> str:
    """The caption of the error curves, which says whether each method converged."""
    verdicts = "; ".join(f"{name} {_verdict(solutions)}" for name, solutions in runs.items())
    return (
        f"The errors during each run: {verdicts}. A lone mark is a run that was scored only at "
        f"its end, and a band spans the seeds. Errors of 0 are drawn at {FLOOR:g}."
    )


def of_policies(median_runs: dict[str, Finding], n_methods: int) -> str:
    """The caption of the final mean fields and policies.

    ``median_runs`` has the run with the median error of each method that is drawn, out of
    ``n_methods`` in all.
    """
    distances = {name: finding.row["w1"] for name, finding in median_runs.items()}
    ends = ", ".join(f"{name} {w1:.2g}" for name, w1 in distances.items() if w1 is not None)
    marks = "Black marks on curves and bars show the nearest equilibrium."
    known = f" {marks} W1 from its μ: {ends}." if ends else ""
    which = (
        "each method"
        if len(median_runs) == n_methods
        else f"each of the first {len(median_runs)} methods"
    )
    return f"Where {which} ends: μ and the policy of its median seed.{known}"


def of_gaps(panels: dict[str, Series]) -> str:
    """The caption of the Nash gaps: how they fall with N, and how far apart their bounds are.

    ``panels`` has each method's gaps by kind of deviator. Slopes are given for the first kind.
    """
    trends = []
    first_deviator = next(iter(panels))
    for name, rows in panels[first_deviator].items():
        slope = gap_slope(rows)
        if slope is not None:
            falls = f"falls as N^{slope:.2f}".replace("-", "−")
            trends.append(f"{falls if slope < _LEVEL_SLOPE else 'stops falling'} for {name}")
    rows = [row for panel in panels.values() for series in panel.values() for row in series]
    bands = [gap_band(row) for row in rows if row["kind"] != "exact" and is_positive(row)]
    widths = [high / low - 1 for low, high in bands if high is not None]
    caption = (
        "What one of N players saves by deviating from each policy: at each N, the median seed."
    )
    if trends:
        caption += " Over the largest N at which it is positive, up to three, "
        caption += f"the {first_deviator}'s gap as drawn {', '.join(trends)}."
    if widths:
        percent = math.ceil(100 * max(widths))
        caption += f" The top of a band that starts above 0 is at most {percent}% above its bottom."
    return caption


def of_contraction(game: Game, solution: Solution, guarantee: Guarantee) -> str:
    """The caption that says whether value iteration contracted as its theorem says.

    Step n is the distance ‖Q′ − Q‖_w + W1(μ′, μ) between iterates n and n + 1. The theorem of
    Anahtarcı, Karıksız and Saldı bounds it by step 0 times the nth power of the modulus.
    """
    if not guarantee.applies:
        return "The steps of value iteration. The theorem puts no bound on them in this game."
    steps = [step.distance for step in solution.history]
    modulus = guarantee.modulus
    within = all(step <= steps[0] * (modulus**n + _ROUNDING) for n, step in enumerate(steps))
    return (
        f"The steps of value iteration {'stay within' if within else 'exceed'} the theorem's "
        f"bound, which shrinks by {modulus_symbol(game)} = {modulus:.3g} an iteration."
    )
