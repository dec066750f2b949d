"""Results, to their folders."""

from pathlib import Path

from estimator.files.output import open_output
from estimator.support.errors import InputError
from igps_sim.covariance.budget import Budget
from igps_sim.covariance.placement import Placement
from igps_sim.folders.covariance import kind_of, reserve_design, write_design
from igps_sim.folders.run import figure_format, reserve_run, write_run
from igps_sim.pipeline import Outcome


def save(
    run: Outcome | Budget | Placement,
    out: str | Path,
    *,
    report: bool = True,
    figures: str = "png",
    export: bool = False,
    overwrite: bool = False,
) -> None:
    """Write the folder of a run, a budget or a placing of stations, as the command does."""
    drawn = figure_format(report, figures)
    if isinstance(run, Outcome):
        with open_output(Path(out), "run", overwrite) as output:
            reserve_run(output, drawn, export)
            write_run(output, run, drawn, export)
    elif isinstance(run, Budget | Placement):
        with open_output(Path(out), kind_of(run), overwrite) as output:
            reserve_design(output, [f"{kind_of(run)}.json"], drawn)
            write_design(output, run, drawn)
    else:
        raise InputError("save takes what run, error_budget or place_stations returns.")
