"""A run's folder. docs/formats.md describes each file."""

import json
import time
from collections.abc import Callable
from typing import Any

from estimator.files import observations_out
from estimator.files.csv_out import grid_labels, write_csv
from estimator.files.observations_in import EXPORT_FOLDER
from estimator.files.output import OutputFolder
from estimator.support.errors import InputError, quote
from igps_sim.folders.dataset import as_run, dataset_of, netcdf
from igps_sim.pipeline import Outcome
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.loading import stored_text
from igps_sim.scenario.schema import Scenario

IDENTITY_FILE = "study.json"  # what marks a folder as a study's
_FIGURE_FORMATS = ("png", "svg", "pdf")


def figure_format(report: bool, figures: str) -> str | None:
    """The format of the figures, which the writers of folders take. None means that there is no report."""
    if (chosen := str(figures).strip().lower()) not in _FIGURE_FORMATS:
        raise InputError(f"figures: there is no format {quote(str(figures))}. Choose png, svg or pdf.")
    if chosen != "png" and not report:
        raise InputError(f"figures: {chosen} figures are drawn with the report, which is turned off. Keep the report.")
    return chosen if report else None


def reserve_run(output: OutputFolder, figures: str | None, export: bool) -> None:
    if (output.path / IDENTITY_FILE).exists():
        raise InputError(f"{output.path}: holds a study. Choose another --out for a single run.")
    exported = ["truth.csv", *(f"{EXPORT_FOLDER}/{name}" for name in observations_out.FILE_NAMES)]
    output.reserve(
        [
            "summary.json",
            "timing.json",
            "scenario.yaml",
            "run.nc",
            *["report.html", "figures/error.png", f"figures/error.{figures}"] * bool(figures),
            *exported * export,
        ]
    )


def write_scenario(output: OutputFolder, scenario: Scenario, inputs: Inputs) -> str:
    """With copies of the files that it names, so that the folder stands alone. Returns its text."""
    for name, content in inputs.stored_files().items():
        output.write(name, content)
    text = stored_text(scenario, inputs)
    output.write("scenario.yaml", text)
    return text


def write_json(output: OutputFolder, name: str, data: dict[str, Any]) -> None:
    output.write(name, json.dumps(data, indent=1, allow_nan=False) + "\n")


def write_run(
    output: OutputFolder,
    run: Outcome,
    figures: str | None,
    export: bool,
    on_stage: Callable[[str], None] = lambda stage: None,
) -> None:
    started_s = time.perf_counter()
    on_stage("Writing results")
    text = write_scenario(output, as_run(run), run._inputs)
    write_json(output, "summary.json", run.summary())
    with output.create("run.nc") as path:
        path.write_bytes(netcdf(dataset_of(run)))
    if export:
        on_stage("Exporting observations")
        _, observations, truth = run._whole  # with the warm-up, so that a filter gives the run's estimates from them
        observations_out.write_observations(output, EXPORT_FOLDER, observations)
        with output.create("truth.csv") as path:
            numbers = {"clock_ns": truth.clock_ns.ravel(), "signal_ns": truth.signal_ns.ravel()}
            write_csv(
                path, {**grid_labels(observations.start_gps_s, observations.time_s, observations.satellites), **numbers}
            )
    if figures:
        on_stage("Drawing the report")
        from igps_sim.report.run.page import write_run_page  # loads matplotlib

        write_run_page(output, run, text, figures)
    timing = {"filters": run.filter_seconds, "pipeline": run._seconds, "output": time.perf_counter() - started_s}
    write_json(output, "timing.json", timing)
