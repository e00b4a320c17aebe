"""The list of benchmarks. Each case runs in a fresh process, to measure its peak memory alone."""

import os
import platform
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from experiments.benchmarks import (
    bench_mfg,
    continuous,
    gaps,
    horizons,
    krusell_smith,
    learners,
    optima,
    sampling,
    solvers,
    standard,
)
from experiments.benchmarks.measure import Row
from experiments.study.tasks import versions
from mfg_env.basics.checks import missing_extra, one_of

Case = Callable[[], list[Row]]
#: The malware game with a discount and with the average cost, as (name, discount).
_MALWARE = (("malware", 0.8), ("malware", 1.0))
#: For each benchmark that needs an optional package: its module, and the extra that installs it.
_NEEDS = {
    "bench_mfg": ("benchmfg", "bench"),
    "aiyagari": ("quantecon", "bench"),
    "households": ("sequence_jacobian", "bench"),
    "krusell_smith": ("sequence_jacobian", "bench"),
    "mfglib": ("mfglib", "bench"),
    "openspiel": ("pyspiel", "bench"),
    "deep": ("stable_baselines3", "deep"),
}
#: The catalogue games on which both sampled bounds of the Nash gap are measured.
_BANDED = (
    "malware",
    "beach_bar",
    "four_rooms",
    "sis",
    "linear_quadratic",
    "malware_continuous",
    "crowd",
)


def _full() -> dict[str, list[Case]]:
    """The cases of each benchmark at full size."""
    tabular = [
        (method, *game)
        for method in ("two_timescale", "boltzmann_q")
        for game in (*_MALWARE, ("consumer_choice", 1.0), ("malware_binary", 0.8))
    ]
    return {
        "success": [
            partial(solvers.success, count, states, discount, compared)
            for count, states, compared in ((1000, 20, 90), (100, 200, 9))
            for discount in (0.95, 1.0)
        ],
        "hard": [
            partial(solvers.hard, *case)
            for case in (
                ("steep", 500),
                ("blocked", 500),
                ("non-monotone", 100),
                ("state-action", 1000),
                ("three averages", 5),
            )
        ],
        "bench_mfg": [partial(bench_mfg.compare, name) for name in bench_mfg.GAMES],
        "aiyagari": [partial(solvers.aiyagari, assets) for assets in (200, 1000, 2000)],
        "households": [partial(continuous.households, count) for count in (500, 5000)],
        "continuous": [
            partial(continuous.known, "tracking", "cost", 1.85174751),
            partial(continuous.known, "tracking", "cost", 2.64949594, dimension=3),
            partial(continuous.known, "households", "aggregate", 7.99759),
            partial(continuous.known, "huggett", "aggregate", 1.012784),
            partial(continuous.known, "ring", "cost", -0.8239935 * 2e-5, dt=2e-5),
            continuous.iteration,
        ],
        "krusell_smith": [
            partial(krusell_smith.path, 500, 300),
            partial(krusell_smith.steady_state, 500),
            *(
                partial(krusell_smith.calibration, nodes, warm, 500)
                for nodes in (500, None)
                for warm in (False, True)
            ),
        ],
        "paths": [partial(krusell_smith.growth, 100, 50)],
        "standard": [
            partial(standard.generations, 100),
            standard.liquidation,
            partial(standard.crowd, 1),
            partial(standard.crowd, 2, 30),
            standard.epidemic,
            *(partial(standard.room, exploitability) for exploitability in (1e-4, 1e-5)),
            partial(standard.aiyagari, 5),
        ],
        "common_noise": [*(partial(standard.tree, steps) for steps in (6, 9)), standard.flock],
        "optima": [partial(optima.compare, name) for name in optima.games()],
        "mfglib": [partial(horizons.mfglib, name) for name in horizons.MFGLIB_GAMES],
        "openspiel": [
            partial(horizons.openspiel, f"mfg_crowd_modelling{end}") for end in ("", "_2d")
        ],
        "horizons": [
            partial(horizons.random_games, 500),
            *(partial(horizons.longer, seed, 10) for seed in range(4)),
        ],
        "scaling": [
            *(
                partial(solvers.scaling, "four_rooms", "size", 32, 100, discount=d)
                for d in (0.9, 1.0)
            ),
            partial(solvers.scaling, "linear_quadratic", "grid", 201, 2001),
            partial(solvers.scaling, "crowd", "grid", 16, 50),
        ],
        "environments": [
            *(partial(sampling.single, states, 50_000) for states in (10, 100)),
            *(partial(sampling.vector, n, 2**21 // n) for n in (4096, 40_960)),
            *(partial(sampling.players, n, 200_000 // n) for n in (1000, 10_000)),
        ],
        "simulation": [
            *(partial(sampling.counts, n) for n in (10**9, 10**10)),
            *(partial(sampling.one_by_one, n, 3) for n in (10**6, 10**7)),
        ],
        "startup": [
            partial(solvers.startup, 10),
            partial(solvers.startup, 10, "--set", "states=100"),
        ],
        "gaps": [
            *(
                partial(gaps.exact, *size, d)
                for size in ((2, 1000), (3, 50), (5, 10))
                for d in (0.95, 1.0)
            ),
            *(
                partial(gaps.exact, *size, 0.95, coupling)
                for size in ((2, 10_000), (3, 200), (5, 20))
                for coupling in ("congestion", "dynamics")
            ),
            *(partial(gaps.coverage, 100, discount) for discount in (0.8, 1.0)),
        ],
        "bands": [
            *(partial(gaps.band, name, 100) for name in _BANDED),
            partial(gaps.band, "malware", 10**6),
        ],
        "learning": [
            partial(learners.throughput, 8_000_000),
            *(partial(learners.accuracy, *case, 5, None) for case in tabular),
            *(partial(learners.on_random_games, 50, discount) for discount in (0.95, 1.0)),
        ],
        "tuned": [partial(learners.accuracy, None, name, None, 5, None) for name in learners.TUNED],
        "held_out": [
            partial(learners.accuracy, None, name, None, 5, None) for name in learners.HELD_OUT
        ],
        "deep": [partial(learners.without_grid, method, 6) for method in ("ppo", "sac")],
    }


def _quick() -> dict[str, list[Case]]:
    """Small cases of each benchmark, which only check that it runs."""
    return {
        "success": [partial(solvers.success, 6, 5, 0.95, 2)],
        "hard": [partial(solvers.hard, "blocked", 2)],
        "bench_mfg": [partial(bench_mfg.compare, bench_mfg.GAMES[0])],
        "aiyagari": [partial(solvers.aiyagari, 100)],
        "households": [partial(continuous.households, 300)],
        "continuous": [partial(continuous.known, "ring", "cost", -0.8239935 * 2e-5, dt=2e-5)],
        "krusell_smith": [
            partial(krusell_smith.path, 300, 80),
            partial(krusell_smith.steady_state, 300),
        ],
        "paths": [partial(krusell_smith.growth, 20, 2, factor=2)],
        "standard": [partial(standard.aiyagari, 1)],
        "common_noise": [partial(standard.tree, 1)],
        "optima": [partial(optima.compare, "braess")],
        "mfglib": [partial(horizons.mfglib, "left_right", 5)],
        "openspiel": [partial(horizons.openspiel, "mfg_crowd_modelling")],
        "horizons": [partial(horizons.longer, 0, 2)],
        "scaling": [partial(solvers.scaling, "four_rooms", "size", 7, 12)],
        "environments": [
            partial(sampling.single, 10, 500),
            partial(sampling.vector, 64, 10),
            partial(sampling.players, 100, 5),
        ],
        "simulation": [partial(sampling.counts, 10**9), partial(sampling.one_by_one, 10**4, 2)],
        "startup": [partial(solvers.startup, 1)],
        "gaps": [partial(gaps.exact, 2, 10, 0.8), partial(gaps.coverage, 2, 0.8)],
        "bands": [partial(gaps.band, "malware_binary", 10)],
        "learning": [
            partial(learners.throughput, 100_000),
            partial(learners.on_random_games, 1, 0.95),
        ],
        "tuned": [partial(learners.accuracy, None, "contractive", None, 1, 10_000)],
        "held_out": [partial(learners.accuracy, None, "cournot", None, 1, 10_000)],
        "deep": [partial(learners.accuracy, "ppo", "malware", 0.8, 1, 10_000)],
    }


def run_benchmarks(names: list[str] | None, quick: bool) -> Iterator[tuple[str, list[Row]]]:
    """Run the named benchmarks, or all, and yield each one's name and rows as it finishes."""
    import loky

    cases = _quick() if quick else _full()
    chosen = [one_of("benchmark", name, cases) for name in names or cases]
    for name in chosen:
        if name not in _NEEDS:
            continue
        module, extra = _NEEDS[name]
        if not find_spec(module):
            others = ", ".join(other for other in cases if other not in _NEEDS)
            error = missing_extra(f"The {name} benchmark", extra)
            raise ImportError(f"{error}. These need no extra: {others}.")
    for name in chosen:
        rows = []
        for case in cases[name]:
            with loky.ProcessPoolExecutor(1) as pool:
                rows += pool.submit(case).result()
        yield name, rows


def hardware() -> str:
    """The processor, and the versions of what is measured."""
    info = Path("/proc/cpuinfo")
    processor = platform.processor() or platform.machine()
    if info.exists():
        for line in info.read_text().splitlines():
            if line.startswith("model name"):
                processor = line.partition(":")[2].strip()
    packages = ", ".join(f"{name} {version}" for name, version in versions().items())
    return f"{processor}, {os.cpu_count()} cores, {platform.system()}; {packages}"
