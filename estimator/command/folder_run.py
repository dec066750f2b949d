"""From an observation folder to a folder of estimates: read, filter, check, write."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from estimator.command.resuming import Leg, first_leg, next_leg
from estimator.diagnostics import defaults_text, far_from_given, supported_assumptions, warn_of_doubts
from estimator.estimates import UNTIED_NS, Estimates, Filter
from estimator.files.estimates_out import FILE_NAMES, write_estimates
from estimator.files.folder_settings import SETTINGS_FILE, SUPPORTED_FILE, FolderSettings
from estimator.files.observations_in import read_observations
from estimator.files.output import OutputFolder, open_output
from estimator.files.state import STATE_FILE, write_state
from estimator.filters.calibrating.filters import CalibratingFilter
from estimator.filters.loading import load_filter
from estimator.filters.running import run_filter, warn_of_unused
from estimator.observations import Observations
from estimator.support.errors import InputError, warn
from estimator.support.terminal import say


class Request(NamedTuple):
    filter_name: str
    options: dict[str, Any]
    calibrated: list[str]
    resume: Path | None
    rinex_system: str
    rinex_version: str
    report: bool


def estimate_folder(folder: Path, out: Path, request: Request, overwrite: bool) -> str:
    """Returns a summary for the terminal."""
    estimator = load_filter(request.filter_name, request.options)
    if request.resume and type(estimator) is not CalibratingFilter:
        raise InputError(f"--resume: only the filter 'calibrating' can go on from a state, not {request.filter_name}.")
    with open_output(out, "estimates", overwrite) as output:
        # The user's own file must stay as it is.
        settings_name = SUPPORTED_FILE if folder.is_dir() and folder.samefile(out) else SETTINGS_FILE
        output.reserve([*FILE_NAMES, STATE_FILE, settings_name, *["report.html"] * request.report])
        observations, estimates, state = _filtered(folder, estimator, request)
        referenced = observations.calibrated or observations.onboard or not observations.stations
        if not referenced and estimates.station_bias_ns is not None:
            warn("no station is --calibrated, so the stations' mean bias is in every estimate, and in its σ.")
        warn_of_doubts(observations, estimates)
        _write_supported(output, out / settings_name, observations, estimates)
        write_estimates(output, observations, estimates, request.rinex_system, request.resume, request.rinex_version)
        if state:
            with output.create(STATE_FILE) as path:
                write_state(path, state)
        if request.report:
            from estimator.report.estimates_page import write_report  # matplotlib is slow to load

            write_report(output, folder.resolve().name, request.filter_name, observations, estimates)
    return f"{_summary(observations, estimates)}\nEstimates are in {out}"


def _write_supported(output: OutputFolder, path: Path, observations: Observations, estimates: Estimates) -> None:
    supported = supported_assumptions(observations, estimates)
    settings = FolderSettings.of(observations).model_copy(update={"assumptions": supported})
    output.write(path.name, settings.model_dump_json(indent=1, warnings=False) + "\n")
    if phrases := far_from_given(observations.assumptions, supported):
        warn(
            f"the data support other assumptions: {'; '.join(phrases)}. To use them, copy {path} into the observation "
            f"folder as {SETTINGS_FILE}, and run again without --resume."
        )


def _filtered(folder: Path, estimator: Filter, request: Request) -> Leg:
    live = estimator if type(estimator) is CalibratingFilter else None
    if live and request.resume:
        say(f"Going on from {request.resume}")
        return next_leg(live, folder, request.calibrated, request.resume)
    observations = read_observations(folder, request.calibrated)
    if observations.defaults:
        say(defaults_text(observations.defaults))
    warn_of_unused(request.filter_name, estimator, observations)
    say(f"Filtering with {request.filter_name}")
    if live:
        return first_leg(live, observations)
    return Leg(observations, run_filter(request.filter_name, estimator, observations)[0], {})


def _summary(observations: Observations, estimates: Estimates) -> str:
    last_ns = estimates.sigma_ns[-1]
    tied = last_ns < UNTIED_NS
    lines = [
        f"{len(observations.satellites)} satellites, {len(observations.time_s):,} epochs, "
        f"{len(observations.passes):,} passes from {len(observations.stations)} stations",
        f"Adjustments found: {len(estimates.steps)}.",
    ]
    if tied.any():
        lines[-1] += f" Median σ at the last epoch: {np.median(last_ns[tied]):.3g} ns"
    if estimates.alerts:
        lines.append(f"Alerts: {len(estimates.alerts)}, in alerts.csv")
    if not tied.all():
        lines.append(f"Clocks that nothing has tied to system time: {np.sum(~tied)}")
    return "\n".join(lines)
