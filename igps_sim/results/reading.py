"""Files of a finished results folder."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from estimator.files.output import refuse_incomplete
from estimator.support.errors import InputError, quote, suggest

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def refuse_unfinished(folder: Path) -> None:
    refuse_incomplete(folder, "run", "study", "covariance", "budget", "placement")


@contextmanager
def reading(path: Path) -> Iterator[Path]:
    refuse_unfinished(path.parent)
    if not path.is_file():
        raise InputError(f"{path}: no such file. Give the folder of a finished run, study, budget or siting.")
    try:
        yield path
    except (OSError, RecursionError, TypeError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {error}.") from None


def read_summary(path: Path, latest_version: int) -> dict[str, Any]:
    with reading(path):
        summary = dict(json.loads(path.read_bytes()))
    if summary.get("format_version", 0) > latest_version:
        raise InputError(f"{path.parent}: a later release wrote this. Upgrade igps-sim to open it.")
    return summary


def stored_figure(folder: Path, name: str, remedy: str) -> "Figure":
    """The picture that was stored. `remedy` is for a folder that has none."""
    from estimator.report.style import picture  # loads matplotlib

    refuse_unfinished(folder)
    paths = sorted((folder / "figures").glob("*.png"), reverse=True)
    stored = {path.stem.partition("_")[2]: path for path in paths if path.stem[3:5].isdigit()}
    stored |= {path.stem: path for path in paths}
    if name not in stored:
        raise InputError(
            f"{folder}: holds no figure {quote(name)}. {suggest(name, sorted(stored)) if stored else remedy}"
        )
    with reading(stored[name]) as path:
        return picture(path)
