"""The ``mfg`` command. It exits with 1 if the work failed, 2 on bad input and 130 on Ctrl-C."""

import os
import sys
import warnings
from typing import Annotated, Any

import typer

from agents import ConvergenceError
from agents.results.record import INTERRUPTED
from experiments.commands import batch, optimum, options, planning, playing
from experiments.common.game_sources import explain

app = typer.Typer(
    help="Mean-field games: equilibria, learners and finite-N Nash gaps.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in (
    planning.games,
    planning.solve,
    planning.equilibria,
    optimum.optimum,
    planning.check,
    playing.train,
    playing.simulate,
    playing.gap,
    batch.study,
    batch.benchmark,
):
    app.command()(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"mfg-env {version('mfg-env')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    pass


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    """Print a warning as one plain line, without its category or place in the source."""
    print(f"Warning: {message}", file=sys.stderr)


def main() -> None:
    """Run the command line, with one line in place of a traceback for bad input."""
    # POT, the optimal transport library, would otherwise import all of these.
    for backend in ("PYTORCH", "JAX", "CUPY", "TENSORFLOW"):
        os.environ.setdefault(f"POT_BACKEND_DISABLE_{backend}", "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # Some consoles cannot encode Greek letters.
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), options.UNTIL_EXIT:
            warnings.showwarning = _show_warning
            app()
    except ConvergenceError as error:
        # The advice on strict= is only for a caller in Python.
        print(f"Error: {str(error).partition(' strict=False')[0]}", file=sys.stderr)
        sys.exit(130 if INTERRUPTED in error.solution.notes else 1)
    except Exception as error:
        if (message := explain(error)) is None:
            raise
        print(f"Error: {message}", file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main()
