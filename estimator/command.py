"""The work of `python -m estimator`: read an observation folder, filter it, check the estimates and write them.

With `--resume`, the real-time filter continues from the state that the previous folder left.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from estimator.diagnostics import defaults_text, far_from_given, supported_assumptions, warn_of_doubts
from estimator.estimates import UNTIED_NS, Estimates, Filter
from estimator.files.estimates_out import FILE_NAMES, write_estimates
from estimator.files.folder_settings import SETTINGS_FILE, SUPPORTED_FILE, FolderSettings
from estimator.files.observation_folder import ResumedRun, read_folder, read_observations
from estimator.files.output import OutputFolder, open_output
from estimator.files.state import STATE_FILE, Arrays, arrays_of, read_state, with_announced, write_state
from estimator.filters.calibrating.stream import CalibratingFilter, Stream
from estimator.filters.loading import load_filter
from estimator.filters.running import free_running, one_blas_thread, run_filter, warn_of_unused
from estimator.observations import Observations, Relativity, between_epochs
from estimator.support.errors import InputError, warn
from estimator.support.terminal import say
from estimator.support.timescale import utc_text

# --- Resuming the real-time filter. Folders that are run in turn give the results of one run over all of them.


_EPOCH_ARRAYS = ("bias_ns", "sigma_ns", "rate_ns_per_s", "nis", "usable", "group_sigma_ns", "protection_ns")


class Leg(NamedTuple):
    """The result of filtering one observation folder."""

    observations: Observations
    estimates: Estimates
    state: Arrays


def first_leg(options: CalibratingFilter, observations: Observations) -> Leg:
    return _run(Stream(options.setup_for(observations)), observations)


def next_leg(options: CalibratingFilter, folder: Path, calibrated: list[str], earlier_out: Path) -> Leg:
    """Resume the filter at the epoch after the last one in `earlier_out`."""
    path = earlier_out / STATE_FILE
    stream = read_state(path)
    setup = stream.setup
    for key, value in options.model_dump(exclude_unset=True).items():
        if value != (held := getattr(setup, key)):
            was = "not given" if held is None else f"{held:g}"
            raise InputError(
                f"--option {key}: this option was {was} in {earlier_out}, and cannot change when a run is resumed. "
                "Leave it out, or start again without --resume."
            )
    stream.retire()
    names = tuple(stream.index.satellites.of_label), tuple(stream.index.stations.of_label)
    earlier = ResumedRun(stream.gps_s(stream.epoch + 1), round(setup.step_s), setup.assumptions, *names)
    observations = read_folder(folder, calibrated, earlier)
    if len(observations.time_s) < 2:
        raise InputError(
            f"{folder}: the run in {earlier_out} ended at {utc_text(earlier.last_gps_s)}, and these data do not reach "
            "the next epoch. Give newer data."
        )
    try:
        leg = _run(stream, observations)
    except InputError as error:
        raise InputError(f"{folder} does not fit {path}: {error}") from None
    arrays = {name: each[1:] for name in _EPOCH_ARRAYS if (each := getattr(leg.estimates, name)) is not None}
    steps = [step._replace(epoch=step.epoch - 1) for step in leg.estimates.steps]
    alerts = [alert._replace(epoch=max(alert.epoch - 1, 0)) for alert in leg.estimates.alerts]
    estimates = replace(leg.estimates, steps=steps, alerts=alerts, **arrays)
    return Leg(_after_first_epoch(leg.observations), estimates, leg.state)


def _run(stream: Stream, observations: Observations) -> Leg:
    """Filter one folder.

    The state is saved before the last epoch, because the next folder may have more data for it.
    """
    state: Arrays = {}
    with one_blas_thread():
        estimates = stream.feed(observations, before_last_epoch=lambda: state.update(arrays_of(stream)))
    state["header"] = with_announced(state["header"], stream.announced)
    calibrated = tuple(name for name in observations.stations if name in stream.calibrated)
    # The state keeps the relativity that an earlier folder gave, and the estimates contain it.
    terms = stream.relativity[stream.index.satellites.numbers(observations.satellites)]
    relativity = Relativity(terms) if terms.any() else None
    return Leg(replace(observations, calibrated=calibrated, relativity=relativity), estimates, state)


def _after_first_epoch(observations: Observations) -> Observations:
    step_s = observations.step_s
    count = len(observations.time_s)
    commands = observations.commands
    return replace(
        observations,
        start_gps_s=observations.start_gps_s + step_s,
        crosslinks=between_epochs(observations.crosslinks, 1, count),
        downlinks=replace(observations.downlinks, time_s=np.subtract(observations.downlinks.time_s, step_s)),
        onboard=observations.onboard and between_epochs(observations.onboard, 1, count),
        commands=commands and commands.select(commands.time_s > 0.0, step_s),
    )


# --- The steps of the command.


class Request(NamedTuple):
    filter_name: str
    options: dict[str, Any]
    calibrated: list[str]
    resume: Path | None
    rinex_system: str
    rinex_version: str
    report: bool


def estimate_folder(folder: Path, out: Path, request: Request, overwrite: bool) -> str:
    """Run the command, and return a summary for the terminal."""
    estimator = load_filter(request.filter_name, request.options)
    if request.resume and type(estimator) is not CalibratingFilter:
        raise InputError(f"--resume: only the filter 'calibrating' can resume from a state, not {request.filter_name}.")
    with open_output(out, "estimates", overwrite) as output:
        # The user's own file must stay as it is.
        settings_name = SUPPORTED_FILE if folder.is_dir() and folder.samefile(out) else SETTINGS_FILE
        output.reserve([*FILE_NAMES, STATE_FILE, settings_name, *["report.html"] * request.report])
        observations, estimates, state = _filtered(folder, estimator, request)
        referenced = observations.calibrated or observations.onboard or not observations.stations
        if not referenced and estimates.station_bias_ns is not None:
            warn(
                "no station is --calibrated, so every estimate and its σ include the mean hardware bias of the "
                "stations."
            )
        free = free_running(observations, estimates)
        warn_of_doubts(*free)
        _write_supported(output, out / settings_name, *free)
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
        say(f"Resuming from {request.resume}")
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
    observable = last_ns < UNTIED_NS
    lines = [
        f"{len(observations.satellites)} satellites, {len(observations.time_s):,} epochs, "
        f"{len(observations.passes):,} passes from {len(observations.stations)} stations",
        f"Adjustments found: {len(estimates.steps)}.",
    ]
    if observable.any():
        lines[-1] += f" Median σ at the last epoch: {np.median(last_ns[observable]):.3g} ns"
    if observations.commands:
        count = np.sum(observations.commands.time_s <= observations.time_s[-1])
        lines.insert(1, f"Commands applied: {count:,}. They are not counted as adjustments.")
    if estimates.alerts:
        lines.append(f"Alerts: {len(estimates.alerts)}, in alerts.csv")
    if not observable.all():
        lines.append(f"Clocks that no measurement connects to system time: {np.sum(~observable)}")
    return "\n".join(lines)
