"""``run_study``: do whatever a study's folder still lacks, then write its tables and report."""

import os
import pickle
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from experiments.common.game_sources import importable
from experiments.common.neighbours import USER_FILES
from experiments.study.cluster import DaskWorkers
from experiments.study.plan import Instance, Plan, Trial, seed_from
from experiments.study.reading import Study, read_study
from experiments.study.results import (
    curve_rows,
    equilibria_key,
    gap_key,
    gap_seed,
    gather,
    write_csv,
)
from experiments.study.store import Store, free_folder, opened, write_json
from experiments.study.tasks import Outcome, Packed, Task, failed, versions
from experiments.study.workers import LocalWorkers, Workers
from mfg_env.basics.checks import Progress, whole_number


@dataclass(frozen=True, kw_only=True)
class StudyResult:
    """What ``run_study`` returns: where the results lie, and their rows.

    ``rows`` and ``gaps`` are the rows of results.csv and gaps.csv. ``computed`` and ``reused``
    count tasks, and ``failures`` has a line for each that failed.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     study = {"games": ["left_right"], "methods": ["auto"]}
    ...     first, again = (run_study(study, out=folder, workers=1) for _ in range(2))
    >>> first.computed, again.computed, again.reused
    (2, 0, 2)
    """

    folder: Path
    report: Path
    rows: list[dict[str, Any]]
    gaps: list[dict[str, Any]]
    failures: list[str]
    computed: int
    reused: int


class _Job(NamedTuple):
    """A task before its game is pickled. For a gap, ``needs`` is the key of its solution's task."""

    title: str
    kind: str
    instance: Instance
    arguments: dict[str, Any]
    needs: str | None = None
    #: The trial whose method is a user's own, which has to be sent along.
    own: Trial | None = None


def _jobs(plan: Plan) -> dict[str, _Job]:
    """All jobs of a study by key: a search for each game's equilibria, the trials, their gaps."""
    jobs = {}
    for instance in plan.instances:
        search = {"starts": plan.starts, "grid": instance.grid}
        jobs[equilibria_key(plan, instance)] = _Job(
            f"{instance.label}, equilibria", "equilibria", instance, search
        )
    for trial in plan.trials:
        arguments = {"method": trial.method, "grid": trial.instance.grid} | trial.settings
        if trial.takes_seed:
            arguments["seed"] = seed_from(trial.identity)
        own = trial if trial.source else None
        jobs[trial.key] = _Job(str(trial), "solution", trial.instance, arguments, own=own)
        for gap in plan.gaps_of(trial):
            title = f"{trial}, {gap['deviator']} gap at N = {gap['n_players']}"
            arguments = gap | {"seed": gap_seed(trial, gap)}
            jobs[gap_key(trial, gap)] = _Job(title, "gap", trial.instance, arguments, trial.key)
    return jobs


def _is_done(key: str, job: _Job, store: Store) -> bool:
    """Whether a task succeeded, and no module that its game may import has changed since."""
    if not store.has(key):
        return False
    neighbours = job.instance.neighbours
    return neighbours is None or neighbours.are_unchanged(store.facts(key).get("modules", {}))


def _record(key: str, job: _Job, outcome: Outcome, store: Store) -> None:
    """Save an outcome with its job, and with the hashes of the modules beside its game's file."""
    facts = {"title": job.title, "arguments": job.arguments} | outcome.facts
    if job.instance.neighbours is not None:
        facts["modules"] = job.instance.neighbours.hashes()
    store.record(key, outcome._replace(facts=facts))


def _pack(instance: Instance) -> Packed | Outcome:
    """Pickle a game and the modules beside its file for a worker.

    If that fails, return the failed outcome that each of the game's tasks gets.
    """
    try:
        if instance.neighbours is None:
            return pickle.dumps(instance.game), None
        return instance.neighbours.pack(instance.game)
    except Exception as error:
        return failed("The game holds something that cannot be pickled for a worker", error)


def _pack_method(trial: Trial) -> Packed | Outcome:
    """Pickle a user's method with its arguments, as ``_pack`` does a game."""
    assert trial.source is not None
    try:
        return trial.source.neighbours.pack(trial.own_method())
    except Exception as error:
        return failed("The method holds something that cannot be pickled for a worker", error)


def _work(jobs: dict[str, _Job], store: Store, workers: Workers, progress: Progress | None) -> int:
    """Run the jobs and record their outcomes; return how many were recorded.

    The gaps run after all other jobs, and only for the solutions that succeeded.
    """
    pack = lru_cache(4)(_pack)
    files = frozenset(USER_FILES)
    done = 0

    def finish(key: str, outcome: Outcome) -> None:
        nonlocal done
        _record(key, jobs[key], outcome, store)
        done += 1
        if progress:
            progress(done, len(jobs))

    def tasks(gaps: bool) -> Iterator[Task]:
        """Yield the tasks of the gaps, or else of all the other jobs."""
        for key, job in jobs.items():
            is_gap = job.needs is not None
            if is_gap != gaps:
                continue
            saved = b""
            if job.needs is not None:
                names = store.facts(job.needs)["solutions"]
                if not names:
                    continue
                saved = (store.folder / names[0]).read_bytes()
            packed = pack(job.instance)
            method = None if job.own is None else _pack_method(job.own)
            if isinstance(packed, Outcome):
                finish(key, packed)
            elif isinstance(method, Outcome):
                finish(key, method)
            else:
                game, neighbours = packed
                yield Task(key, job.kind, game, job.arguments, saved, neighbours, method, files)

    for gaps in (False, True):
        if progress:
            progress(done, len(jobs))
        for task, outcome in workers.run(tasks(gaps)):
            finish(task.key, outcome)
    return done


def run_study(
    study: Study,
    *,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> StudyResult:
    """Run a study, or the part of it that is missing from its folder.

    Args:
        study: A TOML file, a dict of the same shape, or "quickstart", "contraction" or "learners".
        out: The folder for the results; results/NAME by default. If that holds another
            version of a built-in study, it is left alone and results/NAME-2 is used.
        workers: Local processes; one a core by default. Results do not depend on it.
        scheduler: The address of a Dask scheduler to run on instead.
        progress: Called with the tasks done and the tasks to do.

    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = run_study({"games": ["left_right"], "methods": ["auto"]}, out=folder)
    >>> result.rows[0]["converged"]
    True
    """
    from experiments.study.report import Report

    if workers is not None:
        whole_number("workers", workers)
        if scheduler is not None:
            raise ValueError("workers counts local processes. With a scheduler, leave it out.")
    plan = read_study(study)
    folder = Path("results", plan.name) if out is None else Path(out)
    if out is None and plan.built_in:
        folder = free_folder(folder, plan.settings)
    with opened(folder) as store:
        jobs = _jobs(plan)
        computed = 0
        missing = {key: job for key, job in jobs.items() if not _is_done(key, job, store)}
        write_json(
            folder / "study.json", {"format": 1, "study": plan.settings, "versions": versions()}
        )
        if missing:
            with closing(DaskWorkers(scheduler) if scheduler else LocalWorkers(workers)) as pool:
                computed = _work(missing, store, pool, progress)
        errors = {job.title: store.facts(key).get("error") for key, job in missing.items()}
        failures = [f"{title}: {error}" for title, error in errors.items() if error]

        report = Report(plan, folder)
        rows = []
        gaps = []
        curves = []
        for instance in plan.instances:
            with importable(instance.neighbours):
                findings = gather(plan, store, instance)
                report.add(instance, findings)
            rows += [finding.row for finding in findings]
            gaps += [row for finding in findings for row in finding.gaps]
            curves += [row for finding in findings for row in curve_rows(finding)]
        for name, table in (("results", rows), ("gaps", gaps), ("curves", curves)):
            write_csv(folder / f"{name}.csv", table)
        return StudyResult(
            folder=folder,
            report=report.write(failures),
            rows=rows,
            gaps=gaps,
            failures=failures,
            computed=computed,
            reused=len(jobs) - len(missing),
        )
