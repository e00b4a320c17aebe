"""What a person runs: the ``mfg`` command, studies, reports and benchmarks.

The names in ``__all__`` are the public API. Submodules are not part of it.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from experiments.study.run import StudyResult, run_study

__all__ = ["StudyResult", "run_study"]


def __getattr__(name: str) -> Any:
    if name in __all__:  # Loaded on first use, so that the other commands start fast.
        from experiments.study import run

        return getattr(run, name)
    raise AttributeError(f"module 'experiments' has no attribute {name!r}")
