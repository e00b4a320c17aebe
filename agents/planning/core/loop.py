"""The one loop that runs every solver, up to its limits."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

from agents.evaluation.score import Score, confirmed
from agents.models.base import pure_choice
from agents.numerics.deadline import OutOfTime, check_time, until
from agents.numerics.linear import one_thread
from agents.planning.core.convergence_check import ConvergenceCheck
from agents.planning.core.problem import BestPair, Problem
from agents.results.record import INTERRUPTED, OUT_OF_TIME, UNCHECKED, Iterate
from agents.results.solution import Solution
from mfg_env.basics.checks import Progress

#: The methods that promise no particular iteration. Their pairs may be mended or replaced without a
#: note.
ANY_ITERATION = ("auto", "regularised")
#: The first words of the note on a market that no price clears.
NO_PRICE = "The excess demand has one sign"
#: The first words of the note on markets that may only clear if players mix.
NO_MIXING = "Actions are Discrete"
#: The first words of the note that names the condition which the best pair misses.
_MISSED = "The best pair misses the tolerance:"
#: The first words of the note that names the route of ``auto`` which proposed the best pair.
_ROUTE = "Found by the route:"
#: Exact checks cost more than steps do, so they thin out: one for each 5% more steps.
_CHECK_SPACING = 1.05
#: Up to this many states BLAS starts no threads, and limiting them would only take time.
_FEW_STATES = 40


def _in_time(problem: Problem, iterates: Iterator[Iterate]) -> Iterator[Iterate]:
    """Yield the iterates until the time limit, and note if it is reached.

    The limit applies only while the method computes. Between iterates the caller's later deadline
    holds, so that a pair can still be checked.
    """
    try:
        while True:
            with until(problem.record.deadline):
                check_time()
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
) -> Score | None:
    """Iterate until a checked pair converges or a limit is met, and return the best pair's score.

    ``judged`` maps a score and the temperature to the score that decides convergence. The result is
    None if the time ran out before any pair was checked.
    """
    model = problem.model
    record = problem.record
    convergence = ConvergenceCheck(problem, judged)
    with one_thread(model.n_states > _FEW_STATES and not model.gains_from_threads):
        try:
            _iterate(problem, iterates, convergence, progress)
            _fall_back_on_start(problem, convergence)
        except OutOfTime:
            record.note(OUT_OF_TIME)
        with record.time_permitting("the check of whether other shares of the states are at rest"):
            convergence.follow_flow()
        if record.method not in ANY_ITERATION:
            for change in problem.best.changes:
                record.note(change)
        scored = problem.best.score
        if scored is not None:
            with suppress(OutOfTime):  # The solution then notes what rounding may hide.
                scored = confirmed(model, scored)
        return scored


def _iterate(
    problem: Problem,
    iterates: Iterator[Iterate],
    convergence: ConvergenceCheck,
    progress: Progress | None,
) -> None:
    """Record each iterate, and check the convergence of some of them and always of the last."""
    record = problem.record
    max_iter = record.settings["max_iter"]
    count = 0
    next_check = 0.0
    scored = None
    try:
        for count, iterate in enumerate(islice(_in_time(problem, iterates), max_iter), 1):
            scored = None
            record.add(count, iterate, None)
            if iterate.check or (iterate.check is None and count >= next_check):
                scored = convergence.check(iterate)
                next_check = _CHECK_SPACING * count
                record.add(count, iterate, scored)
            if progress:
                progress(count, max_iter)
            if problem.best.converged:
                return
    except KeyboardInterrupt:
        record.warnings.append(INTERRUPTED)
    if scored is None:
        last = record.latest
        if last is None and record.method not in ANY_ITERATION:
            return
        if last is None:  # The method proposed nothing, so a best response stands in.
            response = pure_choice(problem.model.optimum(problem.interior))
            last = Iterate(response, problem.interior)
        record.add(count, last, convergence.check(last))


def _fall_back_on_start(problem: Problem, convergence: ConvergenceCheck) -> None:
    """Check the given start as a last candidate, if ``auto`` has not converged with Box actions.

    ``auto`` does not check a pure policy in a Box first, and must not return a worse one.
    """
    was_skipped = problem.record.method == "auto" and not problem.model.has_finite_actions
    is_needed = not problem.best.converged and INTERRUPTED not in problem.record.warnings
    if was_skipped and is_needed and problem.choice is not None:
        convergence.check(Iterate(problem.choice, problem.mu, prices=problem.prices))


def outcome_notes(best: BestPair) -> list[str]:
    """Notes on which condition the best pair misses, if any, and which route proposed it."""
    notes = []
    if not best.converged:
        notes.append(f"{_MISSED} {best.condition}.")
    if best.route:
        notes.append(f"{_ROUTE} {best.route}.")
    return notes


def failure(solution: Solution) -> str:
    """The message of ``ConvergenceError``: why a solve missed its tolerance, and what to try."""
    steps = len(solution.history)
    if INTERRUPTED in solution.notes:
        what = f"was interrupted after {steps} iterations"
        advice = ""
    elif OUT_OF_TIME in solution.notes:
        what = f"did not converge within time_limit={solution.settings['time_limit']:g} seconds"
        advice = "Raise time_limit or tol. "
    elif solution.period:
        what = f"cycles with period {solution.period}"
        advice = ""
    elif steps >= solution.settings["max_iter"]:
        what = f"did not converge in max_iter={steps} iterations"
        advice = "Raise max_iter or tol. "
    else:
        what = f"stopped after {steps} iterations at a point that is not an equilibrium"
        advice = "A game that jumps in μ may have no equilibrium: smooth the jump, or raise tol. "
    market_notes = [note for note in solution.notes if note.startswith((NO_PRICE, NO_MIXING))]
    if market_notes:
        advice = f"{market_notes[0]} "
    if solution.method not in ANY_ITERATION and UNCHECKED not in solution.notes:
        advice = "Try method='auto', which also finds mixed equilibria. "
    missed = next((note for note in solution.notes if note.startswith(_MISSED)), UNCHECKED)
    return (
        f"The method {solution.method!r} {what} on {solution.game}. {missed} "
        f"{advice}strict=False returns that pair."
    )
