"""python -m estimator: clock estimates from an observation folder."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from estimator.support.errors import InputError, quote
from estimator.support.terminal import Version, make_app, reporting_faults, run_app

app = make_app()


@app.command()
def main(
    observations_dir: Annotated[
        Path, typer.Argument(help="A folder with crosslinks.csv, downlinks.csv, onboard.csv or CGGTTS files.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the estimates.")],
    filter_name: Annotated[
        str,
        typer.Option(
            "--filter", metavar="NAME", help="paper, calibrating, smoothed, or file.py:Class to run your own code."
        ),
    ] = "calibrating",
    calibrated: Annotated[
        list[str] | None,
        typer.Option(
            metavar="STATION", help="A station whose hardware bias has already been removed. May be repeated."
        ),
    ] = None,
    option: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="An option of the filter. May be repeated.")
    ] = None,
    resume: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Continue from the filter state that an earlier run saved in this folder (its --out)."
        ),
    ] = None,
    no_report: Annotated[bool, typer.Option("--no-report", help="Leave out report.html and its figures.")] = False,
    rinex_system: Annotated[
        str, typer.Option(metavar="LETTER", help="The satellite letter in estimates.clk. Use G for GNSS software.")
    ] = "L",
    rinex_version: Annotated[
        str, typer.Option(metavar="3.00|3.04", help="The version of estimates.clk. RTKLIB 2.4.3 ignores 3.04.")
    ] = "3.04",
    overwrite: Annotated[
        bool,
        typer.Option("--overwrite", help="Rename any file of yours that has the name of a result."),
    ] = False,
    version: Version = False,
) -> None:
    """Estimate satellite clocks from crosslink, downlink and on-board observations."""
    with reporting_faults():
        if not re.fullmatch("[A-Za-z]", rinex_system):
            raise InputError(f"--rinex-system {quote(rinex_system)}: give one letter, such as G.")
        if rinex_version not in ("3.00", "3.04"):
            raise InputError(f"--rinex-version {quote(rinex_version)}: give 3.00 or 3.04.")
        if resume and _is_same_folder(resume, out):
            raise InputError(
                f"--resume {resume}: this run would replace the estimates in that folder. Choose another --out."
            )
        # Imported here so that --help answers at once.
        from estimator.command import Request, estimate_folder

        options = dict(map(_parse_option, option or []))
        request = Request(
            filter_name, options, calibrated or [], resume, rinex_system.upper(), rinex_version, not no_report
        )
        print(estimate_folder(observations_dir, out, request, overwrite))


def _is_same_folder(one: Path, other: Path) -> bool:
    """Ask the file system, because two paths can name one folder across a mount or where case is ignored."""
    try:
        return one.resolve().samefile(other.resolve())
    except OSError:
        return False


def _parse_option(text: str) -> tuple[str, Any]:
    from estimator.support.text import parse_json

    key, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--option {quote(text)}: write it as key=value.")
    try:
        return key.strip(), parse_json(value)
    except ValueError:
        return key.strip(), value


if __name__ == "__main__":
    run_app(app, "estimator")
