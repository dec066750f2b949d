"""The files that `python -m estimator` writes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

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
    """Write every file. `earlier_out` is the output folder that this run resumes, whose RINEX codes are kept."""
    start_s = observations.start_gps_s
    names = observations.satellites
    grid = grid_labels(start_s, observations.time_s, names)

    def write(name: str, /, **columns: Labels | np.ndarray) -> None:
        with output.create(name) as path:
            write_csv(path, columns)

    def times(epochs: ArrayLike) -> Labels:
        return time_labels(start_s + observations.step_s * np.asarray(epochs))

    level = {} if estimates.protection_ns is None else {"protection_ns": estimates.protection_ns.ravel()}
    write("estimates.csv", **grid, bias_ns=estimates.bias_ns.ravel(), sigma_ns=estimates.sigma_ns.ravel(), **level)
    epoch, satellite, size_ns = np.array(estimates.steps, float).reshape(-1, 3).T
    write("adjustments.csv", time=times(epoch), sv=Labels(satellite.astype(int), names), step_ns=size_ns)
    if estimates.station_bias_ns is not None and estimates.station_sigma_ns is not None:
        stations = _one_each(observations.stations)
        write("stations.csv", station=stations, bias_ns=estimates.station_bias_ns, sigma_ns=estimates.station_sigma_ns)
    if estimates.group_sigma_ns is not None and len(observations.crosslinks.cross_plane):
        write("group_sigma.csv", **grid, sigma_ns=estimates.group_sigma_ns.ravel())
    alerts = estimates.alerts
    write(
        "alerts.csv",
        time=times([alert.epoch for alert in alerts]),
        part=_one_each([alert.part for alert in alerts]),
        name=_one_each([alert.name for alert in alerts]),
        size_ns=np.array([alert.size_ns for alert in alerts], float),
        ramp_ns_per_hour=np.array([alert.ramp_ns_per_hour for alert in alerts], float),
        certain=_one_each(["true" if alert.certain else "false" for alert in alerts]),
    )
    # Each row is one span, from its first unusable epoch to its last.
    usable = np.ones((1, len(names)), bool) if estimates.usable is None else estimates.usable
    satellite, edge = np.nonzero(np.diff(usable.T, prepend=True, append=True))
    write("unusable.csv", sv=Labels(satellite[::2], names), start=times(edge[::2]), end=times(edge[1::2] - 1))
    _write_rinex(output, observations, estimates, assign_places(names, rinex_system, earlier_out), rinex_version)


def _one_each(texts: Sequence[str]) -> Labels:
    return Labels(np.arange(len(texts)), texts)


def _write_rinex(
    output: OutputFolder, observations: Observations, estimates: Estimates, places: list[Place], version: str
) -> None:
    for part in sorted({place.part for place in places}):
        satellites = {place.code: index for index, place in enumerate(places) if place.part == part}
        with output.create(file_name(part)) as path, path.open("w", encoding="ascii", newline="") as file:
            file.writelines(clock_lines(observations, estimates, satellites, version))
