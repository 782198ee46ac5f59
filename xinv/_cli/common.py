"""What the commands share: exit codes, and errors and warnings as plain lines."""

import warnings
from pathlib import Path
from typing import Any

import click

FILE = click.Path(path_type=Path)
NOT_CONVERGED = 1
BAD_INPUT = 2
INTERRUPTED = 130
EXIT_CODES = (
    f"Exit codes: 0 converged, {NOT_CONVERGED} not converged, {BAD_INPUT} bad input, {INTERRUPTED} interrupted."
)


def device_option(default: str) -> Any:
    """The ``--device`` option."""
    return click.option(
        "--device", type=click.Choice(["cpu", "cuda", "auto"]), default=default, show_default=True, help="Where to run."
    )


def accept_option() -> Any:
    """The ``--accept`` option."""
    return click.option(
        "--accept",
        multiple=True,
        metavar="DOUBT",
        help="Take the files as they stand in a respect that a refusal has named. May be repeated.",
    )


def report(rows: dict[str, Any]) -> None:
    """Print labelled values in two columns."""
    width = max(map(len, rows)) + 2
    for label, value in rows.items():
        click.echo(f"{label + ':':<{width}}{value}")


class Commands(click.Group):
    """Turns the library's errors into one line and an exit code."""

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings(action="default"):
            warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
            try:
                return super().invoke(ctx)
            except BrokenPipeError:
                raise
            except OSError as error:
                message, code = f"{error.filename}: {error.strerror}" if error.filename else str(error), BAD_INPUT
            except (ValueError, TypeError, MemoryError, ImportError) as error:
                message, code = str(error) or "out of memory", BAD_INPUT
            except KeyboardInterrupt:
                message, code = "interrupted", INTERRUPTED
        click.echo(f"Error: {message}", err=True)
        raise click.exceptions.Exit(code)
