"""The files that `python -m estimator` writes."""

from pathlib import Path

import numpy as np

from estimator.estimates import Estimates
from estimator.files.clock_products import DEFAULT_VERSION, Place, assign_places, clock_lines, file_name
from estimator.files.output import OutputFolder
from estimator.files.tables import Labels, grid_labels, time_labels, write_csv
from estimator.observations import Observations

FILE_NAMES = (
    "estimates.csv",
    "adjustments.csv",
    "stations.csv",
    "estimates.clk",
    "alerts.csv",
    "unusable.csv",
    "group_sigma.csv",
)


def write_estimates(
    output: OutputFolder,
    observations: Observations,
    estimates: Estimates,
    rinex_system: str,
    earlier_out: Path | None = None,
    rinex_version: str = DEFAULT_VERSION,
) -> None:
    """`earlier_out` is the output that this one goes on from, whose RINEX codes are kept."""
    start_s = observations.start_gps_s
    names = observations.satellites
    with output.create("estimates.csv") as path:
        numbers = {"bias_ns": estimates.bias_ns.ravel(), "sigma_ns": estimates.sigma_ns.ravel()}
        write_csv(path, {**grid_labels(start_s, observations.time_s, names), **numbers})
    epoch, satellite, size_ns = np.array(estimates.steps, float).reshape(-1, 3).T
    with output.create("adjustments.csv") as path:
        times = time_labels(start_s + epoch * observations.step_s)
        write_csv(path, {"time": times, "sv": Labels(satellite.astype(int), names), "step_ns": size_ns})
    if estimates.station_bias_ns is not None and estimates.station_sigma_ns is not None:
        with output.create("stations.csv") as path:
            stations = Labels(np.arange(len(observations.stations)), observations.stations)
            write_csv(
                path,
                {"station": stations, "bias_ns": estimates.station_bias_ns, "sigma_ns": estimates.station_sigma_ns},
            )
    if estimates.group_sigma_ns is not None and len(observations.crosslinks.cross_plane):
        with output.create("group_sigma.csv") as path:
            write_csv(
                path, {**grid_labels(start_s, observations.time_s, names), "sigma_ns": estimates.group_sigma_ns.ravel()}
            )
    _write_alerts(output, observations, estimates)
    _write_unusable(output, observations, estimates)
    _write_rinex(output, observations, estimates, assign_places(names, rinex_system, earlier_out), rinex_version)


def _write_alerts(output: OutputFolder, observations: Observations, estimates: Estimates) -> None:
    alerts = estimates.alerts
    each = np.arange(len(alerts))
    columns: dict[str, Labels | np.ndarray] = {
        "time": time_labels(
            observations.start_gps_s + observations.step_s * np.array([alert.epoch for alert in alerts])
        ),
        "part": Labels(each, [alert.part for alert in alerts]),
        "name": Labels(each, [alert.name for alert in alerts]),
        "size_ns": np.array([alert.size_ns for alert in alerts], float),
        "ramp_ns_per_hour": np.array([alert.ramp_ns_per_hour for alert in alerts], float),
        "certain": Labels(np.array([alert.certain for alert in alerts], int), ["false", "true"]),
    }
    with output.create("alerts.csv") as path:
        write_csv(path, columns)


def _write_unusable(output: OutputFolder, observations: Observations, estimates: Estimates) -> None:
    """Each span from its first unusable epoch to its last."""
    usable = np.ones((1, len(observations.satellites)), bool) if estimates.usable is None else estimates.usable
    satellite, edge = np.nonzero(np.diff(usable.T, prepend=True, append=True))
    start, end = (
        time_labels(observations.start_gps_s + observations.step_s * epoch) for epoch in (edge[::2], edge[1::2] - 1)
    )
    with output.create("unusable.csv") as path:
        write_csv(path, {"sv": Labels(satellite[::2], observations.satellites), "start": start, "end": end})


def _write_rinex(
    output: OutputFolder, observations: Observations, estimates: Estimates, places: list[Place], version: str
) -> None:
    for part in sorted({place.part for place in places}):
        satellites = {place.code: index for index, place in enumerate(places) if place.part == part}
        with output.create(file_name(part)) as path, path.open("w", encoding="ascii", newline="") as file:
            file.writelines(clock_lines(observations, estimates, satellites, version))
