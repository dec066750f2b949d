"""Writing and reading the results folder of a run, an error budget or a station placement.

docs/formats.md describes each file.
"""

import io
import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from estimator.files import observation_folder
from estimator.files.observation_folder import EXPORT_FOLDER
from estimator.files.output import OutputFolder, open_output, refuse_incomplete
from estimator.files.tables import csv_cell, grid_labels, write_csv
from estimator.support.errors import InputError, quote, suggest
from estimator.support.timescale import utc_datetimes, utc_text
from igps_sim.covariance.budget import Budget
from igps_sim.covariance.placement import Placement
from igps_sim.pipeline import SUMMARY_VERSION, Outcome
from igps_sim.scenario.fields import value_text
from igps_sim.scenario.inputs import Inputs
from igps_sim.scenario.loading import stored_text
from igps_sim.scenario.schema import Scenario
from igps_sim.scoring.integrity import usable_satellites
from igps_sim.study.store import IDENTITY_FILE

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

# --- A run as an xarray dataset, and as a netCDF file.


PER_FILTER = {
    "bias_ns": ("time", "sv"),
    "sigma_ns": ("time", "sv"),
    "group_sigma_ns": ("time", "sv"),
    "protection_ns": ("time", "sv"),
    "station_bias_ns": ("station",),
    "station_sigma_ns": ("station",),
    "satellite_offset_ns": ("sv",),
    "clock_noise_factor": ("sv",),
    "nis": ("time",),
}
_LONG_NAMES = {
    "time": "time, UTC",
    "elapsed_s": "time from the first epoch",
    "sv": "satellite number",
    "station": "station",
    "filter": "filter",
    "bias_ns": "estimated signal time",
    "sigma_ns": "reported standard deviation of the signal time",
    "group_sigma_ns": "reported standard deviation against the mean of the linked clocks",
    "protection_ns": "protection level of the signal time",
    "usable": "whether the satellite's time may be used",
    "reports_usable": "whether the filter says which satellites are usable",
    "station_bias_ns": "estimated hardware bias of the station",
    "station_sigma_ns": "reported standard deviation of the station's bias",
    "satellite_offset_ns": "estimated L-band minus crosslink time",
    "clock_noise_factor": "estimated Allan deviation divided by the assumed one",
    "nis": "mean normalised innovation squared",
    "true_clock_ns": "true clock bias",
    "true_signal_ns": "true signal time",
    "true_station_bias_ns": "true hardware bias of the station, after any calibration",
    "true_satellite_offset_ns": "true L-band minus crosslink time",
    "adjustment_sv": "satellite of the commanded adjustment",
    "adjustment_elapsed_s": "time of the commanded adjustment",
    "adjustment_ns": "commanded step",
    "pass_sv": "satellite of the pass",
    "pass_station": "station of the pass",
    "pass_elapsed_s": "time of the pass's midpoint",
    "pass_residual_ns": "downlink residual at the pass's midpoint",
    "pass_sigma_ns": "formal error of the pass",
    "detection_filter": "filter that reported the step",
    "detection_sv": "satellite of the reported step",
    "detection_elapsed_s": "time of the first epoch after the reported step",
    "detection_ns": "reported step",
    "receiver": "timing receiver",
    "user_time_error_ns": "the receiver's time minus true time, over the scored epochs",
    "alert_filter": "filter that raised the alert",
    "alert_elapsed_s": "time at which the alert was raised",
    "alert_part": "kind of component that is reported to have failed",
    "alert_name": "name of that component",
    "alert_ns": "its error",
    "alert_ramp_ns_per_hour": "growth of its error",
    "alert_certain": "false for one of several candidates",
}
# The units, by the last word of a name. If they were spelt "seconds", xarray would read the numbers as time spans.
_UNITS = {"ns": "ns", "s": "s", "factor": "1", "nis": "1", "hour": "ns/h"}


def described(dataset: "xr.Dataset") -> "xr.Dataset":
    """Add `long_name` to each variable, and `units` to each but the labels. netCDF sets the units of `time`."""
    for name in _LONG_NAMES.keys() & dataset.variables.keys():
        dataset[name].attrs["long_name"] = _LONG_NAMES[name]
        if units := _UNITS.get(name.rpartition("_")[2]):
            dataset[name].attrs["units"] = units
    return dataset


def as_run(run: Outcome) -> Scenario:
    """The run's scenario, with the start time that was used filled in."""
    return run.scenario.model_copy(update={"start": utc_text(run.observations.start_gps_s)})


def netcdf(dataset: "xr.Dataset") -> memoryview:
    """The file's bytes. They are made in memory, because HDF5 crashes if a write fails, and needs file locks."""
    import h5netcdf
    from xarray.backends import H5NetCDFStore

    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        dataset.dump_to_store(H5NetCDFStore(file, mode="w"))
    return content.getbuffer()


def _integrity(run: Outcome) -> dict[str, Any]:
    labels = [label for label, each in run.estimates.items() for _ in each.alerts]
    alerts = [alert for each in run.estimates.values() for alert in each.alerts]
    return {
        "usable": (("filter", "time", "sv"), np.stack([usable_satellites(each) for each in run.estimates.values()])),
        "reports_usable": ("filter", [each.usable is not None for each in run.estimates.values()]),
        "alert_filter": ("alert", np.array(labels, str)),
        "alert_elapsed_s": ("alert", np.array([each.epoch for each in alerts], float) * run.observations.step_s),
        "alert_part": ("alert", np.array([each.part for each in alerts], str)),
        "alert_name": ("alert", np.array([each.name for each in alerts], str)),
        "alert_ns": ("alert", np.array([each.size_ns for each in alerts], float)),
        "alert_ramp_ns_per_hour": ("alert", np.array([each.ramp_ns_per_hour for each in alerts], float)),
        "alert_certain": ("alert", np.array([each.certain for each in alerts], bool)),
    }


def _receivers(run: Outcome) -> dict[str, Any]:
    """The receivers' time errors. They are NaN if not scored or not broadcast, so statistics match the summary's."""
    names = [each.title for each in run.scenario.users.receivers]
    if not names:
        return {}
    first = run.scenario.first_broadcast_epoch
    error_ns = np.full((len(run.estimates), len(names), run.scenario.epochs), np.nan)
    for row, found in enumerate(run._assessments.values()):
        for column, timing in enumerate(found.service.receivers.values()):
            error_ns[row, column, first:] = timing.error_ns[first:]
    return {
        "receiver": ("receiver", np.array(names, str)),
        "user_time_error_ns": (("filter", "receiver", "time"), error_ns),
    }


def dataset_of(run: Outcome) -> "xr.Dataset":
    import xarray as xr  # it is slow to import, and studies do not need it

    observations = run.observations
    truth = run.truth
    passes = run.observations.passes
    steps = run.truth.adjustments
    svs = np.array(observations.satellites, int)
    stations = np.array(observations.stations, str)
    sizes = {"time": len(observations.time_s), "sv": len(svs), "station": len(stations)}
    variables: dict[str, Any] = {
        "true_clock_ns": (("time", "sv"), truth.clock_ns),
        "true_signal_ns": (("time", "sv"), truth.signal_ns),
        "true_station_bias_ns": ("station", truth.station_bias_ns),
        "true_satellite_offset_ns": ("sv", truth.satellite_offset_ns),
        "adjustment_sv": ("adjustment", svs[steps.satellite]),
        "adjustment_elapsed_s": ("adjustment", steps.time_s),
        "adjustment_ns": ("adjustment", steps.size_ns),
        "pass_sv": ("pass", svs[passes.satellite]),
        "pass_station": ("pass", stations[passes.station]),
        "pass_elapsed_s": ("pass", passes.middle_s),
        "pass_residual_ns": ("pass", passes.residual_ns),
        "pass_sigma_ns": ("pass", passes.sigma_ns),
    }
    for name, dims in PER_FILTER.items():
        values = [getattr(each, name) for each in run.estimates.values()]
        if name == "protection_ns" and all(each is None for each in values):
            continue
        stacked = np.stack([np.full([sizes[dim] for dim in dims], np.nan) if each is None else each for each in values])
        variables[name] = (("filter", *dims), stacked)
    found = [(index, *step) for index, each in enumerate(run.estimates.values()) for step in each.steps]
    which, epoch, satellite, size_ns = np.array(found, float).reshape(-1, 4).T
    variables |= {
        "detection_filter": ("detection", np.array(list(run.estimates))[which.astype(int)]),
        "detection_sv": ("detection", svs[satellite.astype(int)]),
        "detection_elapsed_s": ("detection", epoch * observations.step_s),
        "detection_ns": ("detection", size_ns),
    }
    variables |= _integrity(run) | _receivers(run)
    coordinates = {
        "time": utc_datetimes(observations.start_gps_s + observations.time_s).astype("datetime64[ns]"),
        "elapsed_s": ("time", observations.time_s),
        "sv": svs,
        "station": stations,
        "filter": list(run.estimates),
    }
    attributes = {"format_version": SUMMARY_VERSION, "scenario": stored_text(as_run(run), run._inputs)}
    return described(xr.Dataset(variables, coordinates, attributes))


# --- Writing the folder of a run, an error budget or a station placement.


_FIGURE_FORMATS = ("png", "svg", "pdf")


def figure_format(report: bool, figures: str) -> str | None:
    """The validated format of the figures, or None if there is to be no report."""
    if (chosen := str(figures).strip().lower()) not in _FIGURE_FORMATS:
        raise InputError(f"figures: there is no format {quote(str(figures))}. Choose png, svg or pdf.")
    if chosen != "png" and not report:
        raise InputError(
            f"figures: {chosen} figures are drawn with the report, but the report is turned off. Turn it on, or do "
            "not ask for figures."
        )
    return chosen if report else None


def reserve_run(output: OutputFolder, figures: str | None, export: bool) -> None:
    if (output.path / IDENTITY_FILE).exists():
        raise InputError(f"{output.path}: this folder holds a study. Choose another --out for a single run.")
    exported = ["truth.csv", *(f"{EXPORT_FOLDER}/{name}" for name in observation_folder.FILE_NAMES)]
    drawn = ["report.html", "figures/error.png", f"figures/error.{figures}"] if figures else []
    output.reserve(["summary.json", "timing.json", "scenario.yaml", "run.nc", *drawn, *(exported if export else [])])


def write_scenario(output: OutputFolder, scenario: Scenario, inputs: Inputs) -> str:
    """Write scenario.yaml and copies of the files that it names, so the folder is self-contained. Returns the YAML."""
    for name, content in inputs.stored_files().items():
        output.write(name, content)
    text = stored_text(scenario, inputs)
    output.write("scenario.yaml", text)
    return text


def write_json(output: OutputFolder, name: str, data: dict[str, Any]) -> None:
    output.write(name, json.dumps(data, indent=1, allow_nan=False) + "\n")


def csv_line(cells: list[Any]) -> str:
    return ",".join("" if cell is None else csv_cell(value_text(cell)) for cell in cells) + "\n"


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
        _, observations, truth = run._whole  # the warm-up is included, so that they reproduce the run's estimates
        observation_folder.write_observations(output, EXPORT_FOLDER, observations)
        grid = grid_labels(observations.start_gps_s, observations.time_s, observations.satellites)
        with output.create("truth.csv") as path:
            write_csv(path, {**grid, "clock_ns": truth.clock_ns.ravel(), "signal_ns": truth.signal_ns.ravel()})
    if figures:
        on_stage("Drawing the report")
        from igps_sim.report.run.page import write_run_page  # loads matplotlib

        write_run_page(output, run, text, figures)
    timing = {"filters": run.filter_seconds, "pipeline": run._seconds, "output": time.perf_counter() - started_s}
    write_json(output, "timing.json", timing)


def kind_of(answer: Budget | Placement) -> str:
    return "budget" if isinstance(answer, Budget) else "placement"


def reserve_design(output: OutputFolder, names: list[str], figures: str | None) -> None:
    if (output.path / IDENTITY_FILE).exists():
        raise InputError(f"{output.path}: this folder holds a study's trials. Choose another --out.")
    output.reserve([*names, "scenario.yaml", *["report.html"] * bool(figures)])


def write_design(output: OutputFolder, answer: Budget | Placement, figures: str | None) -> None:
    text = write_scenario(output, answer.scenario, answer._inputs)
    write_json(output, f"{kind_of(answer)}.json", answer.summary())
    if figures:
        from igps_sim.report.bound_pages import write_design_page  # loads matplotlib

        write_design_page(output, answer, text, figures)


def save(
    run: Outcome | Budget | Placement,
    out: str | Path,
    *,
    report: bool = True,
    figures: str = "png",
    export: bool = False,
    overwrite: bool = False,
) -> None:
    """Write the folder of a run, an error budget or a station placement, as the `igps-sim` command does."""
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
        raise InputError("`save` takes the result of `run`, `error_budget` or `place_stations`.")


# --- Reading a finished results folder.


def refuse_unfinished(folder: Path) -> None:
    refuse_incomplete(folder, "run", "study", "covariance", "budget", "placement")


@contextmanager
def reading(path: Path) -> Iterator[Path]:
    refuse_unfinished(path.parent)
    if not path.is_file():
        raise InputError(f"{path}: no such file. Give the folder of a finished run, study, budget or placement.")
    try:
        yield path
    except (OSError, RecursionError, TypeError, ValueError) as error:
        raise InputError(f"{path}: cannot be read: {error}.") from None


def read_summary(path: Path, latest_version: int) -> dict[str, Any]:
    with reading(path):
        summary = dict(json.loads(path.read_bytes()))
    if summary.get("format_version", 0) > latest_version:
        raise InputError(f"{path.parent}: a later release wrote this folder. Upgrade igps-sim to open it.")
    return summary


def stored_figure(folder: Path, name: str, remedy: str) -> "Figure":
    """Load a stored picture. `remedy` is the advice to give if the folder has none."""
    from estimator.report.style import picture  # loads matplotlib

    refuse_unfinished(folder)
    paths = sorted((folder / "figures").glob("*.png"), reverse=True)
    stored = {path.stem.partition("_")[2]: path for path in paths if path.stem[3:5].isdigit()}
    stored |= {path.stem: path for path in paths}
    if name not in stored:
        hint = suggest(name, sorted(stored)) if stored else remedy
        raise InputError(f"{folder}: this folder holds no figure {quote(name)}. {hint}")
    with reading(stored[name]) as path:
        return picture(path)
