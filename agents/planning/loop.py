"""The one loop that runs every solver, up to its limits."""

from collections.abc import Callable, Iterator
from itertools import islice

from agents.evaluation.score import Score, confirmed
from agents.models.base import pure_choice
from agents.models.clock import OutOfTime
from agents.numerics.linear import one_thread
from agents.planning.judge import Judge
from agents.planning.problem import Problem
from agents.results.record import INTERRUPTED, Iterate
from agents.results.solution import Solution
from mfg_env.definition.checks import Progress

#: The note on a solution whose run met its time limit.
OUT_OF_TIME = "The time limit was reached; this is the best pair that was checked until then."

#: How the note begins on a market that no price clears.
NO_PRICE = "The excess demand has one sign"
#: Exact checks cost more than steps do, so they thin out: one for each 5% more steps.
_CHECK_SPACING = 1.05
#: Up to this many states BLAS starts no threads, and limiting them would only take time.
_FEW_STATES = 40


def _in_time(problem: Problem, iterates: Iterator[Iterate]) -> Iterator[Iterate]:
    """The iterates until the time is up. The limit can end a method's step, but not a check."""
    clock, deadline = problem.model.clock, problem.record.deadline
    try:
        while True:
            with clock.until(deadline):
                clock.check()
                iterate = next(iterates, None)
            if iterate is None:
                return
            yield iterate
    except OutOfTime:
        problem.record.note(OUT_OF_TIME)


def run(
    problem: Problem,
    iterates: Iterator[Iterate],
    judged: Callable[[Score, float], Score],
    progress: Progress | None,
) -> tuple[Score, bool]:
    """Go on until a checked pair is within the tolerance; return the best, and whether it is."""
    model, record, best = problem.model, problem.record, Judge(problem, judged)
    max_iter, checkpoint = record.settings["max_iter"], 0.0
    count, iterate, found = 0, None, None
    with one_thread(model.n_states > _FEW_STATES and not model.large_and_dense):
        try:
            for count, iterate in enumerate(islice(_in_time(problem, iterates), max_iter), 1):
                found = None
                if iterate.check or (iterate.check is None and count >= checkpoint):
                    found, checkpoint = best.check(iterate), _CHECK_SPACING * count
                record.add(count, iterate, found)
                if progress:
                    progress(count, max_iter)
                if best.converged:
                    break
        except KeyboardInterrupt:
            record.warnings.append(INTERRUPTED)
        if iterate is None:  # The method proposed nothing, so a best response stands in.
            iterate = Iterate(pure_choice(model.optimum(problem.interior)), problem.interior)
        if found is None:  # The last iterate is always checked.
            found = best.check(iterate)
        if record.history and record.history[-1].iteration == count:
            del record.history[-1]
        record.add(count, iterate, found)
        best.follow_flow()
        if record.method not in ("auto", "regularised"):  # Those have no iterates of their own.
            for change in best.changes:
                record.note(change)
        return confirmed(model, best.found or found), best.converged


def failure(solution: Solution) -> str:
    """Why a solve missed its tolerance, and what to try."""
    steps = len(solution.history)
    if INTERRUPTED in solution.notes:
        what, advice = f"was interrupted after {steps} iterations", ""
    elif OUT_OF_TIME in solution.notes:
        what = f"did not converge within time_limit={solution.settings['time_limit']:g} seconds"
        advice = "Raise time_limit or tol. "
    elif solution.period:
        what, advice = f"cycles with period {solution.period}", ""
    elif steps >= solution.settings["max_iter"]:
        what = f"did not converge in max_iter={steps} iterations"
        advice = "Raise max_iter or tol. "
    else:
        what = f"stopped after {steps} iterations at a point that is not an equilibrium"
        advice = "A game that jumps in μ may have no equilibrium: smooth the jump, or raise tol. "
    advice = next((f"{note} " for note in solution.notes if note.startswith(NO_PRICE)), advice)
    if solution.method not in ("auto", "regularised"):
        advice = "Try method='auto', which also finds mixed equilibria. "
    return (
        f"The method {solution.method!r} {what} on {solution.game}. Its best pair has "
        f"exploitability {solution.exploitability:.3g}, stationarity error "
        f"{solution.stationarity_error:.3g} and long-run error {solution.long_run_error:.3g}. "
        f"{advice}strict=False returns that pair."
    )
