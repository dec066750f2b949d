"""What both commands share: exit statuses, warnings and --version."""

import atexit
import gc
import io
import re
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from estimator.support.errors import InputError, InputWarning, describe_failure, place_in_filter
from estimator.support.progress import progress_said
from estimator.version import __version__


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"igps-sim {__version__}")
        raise typer.Exit


Version = Annotated[bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")]


class _App(typer.Typer):
    def __call__(self, *words: Any, **options: Any) -> Any:
        # The libraries create many long-lived objects. Collecting them, in the run and at exit, takes a fifth of it.
        gc.set_threshold(100_000, 3, 3)
        atexit.register(gc.freeze)
        return super().__call__(*words, **options)


def make_app() -> typer.Typer:
    return _App(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)


def run_app(app: typer.Typer, package: str) -> None:
    app(prog_name=f"python -m {package}")


def printable(message: str) -> str:
    """The message with its control characters replaced, because they may come from a user's file."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", message)


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


@contextmanager
def reporting_faults() -> Iterator[None]:
    """Turn errors into a sentence and an exit status: 2 for bad input, 1 for other failures.

    A bug shows a traceback.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # printing σ must not fail on a legacy code page
    said: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            say(f"warning: {message}")

    try:
        with warnings.catch_warnings(), progress_said(say):
            warnings.simplefilter("always", InputWarning)
            warnings.showwarning = show
            yield
    except InputError as error:
        say(f"error: {error}{f' ({place})' if (place := place_in_filter(error)) else ''}")
        raise typer.Exit(2) from None
    except (Exception, SystemExit) as error:
        if place_in_filter(error):
            say(f"error: the filter failed: {describe_failure(error)}")
        elif isinstance(error, OSError | MemoryError):
            say(f"error: {str(error) or 'out of memory'}. Earlier results and finished trials are intact.")
        # Typer would treat it as the end of keyboard input, and print only "Aborted!".
        elif isinstance(error, EOFError):
            traceback.print_exc()
        else:
            raise
        raise typer.Exit(1) from None
    except KeyboardInterrupt:
        say("Interrupted. Earlier results and finished trials are intact. To resume a study, repeat the same command.")
        raise typer.Exit(1) from None
