"""`Observations`, to the folder that `read_observations` reads."""

import numpy as np

from estimator.files.csv_out import Labels, time_labels, write_csv
from estimator.files.observations_in import SETTINGS_FILE, FolderSettings
from estimator.files.output import OutputFolder
from estimator.observations import Observations

FILE_NAMES = ("crosslinks.csv", "downlinks.csv", SETTINGS_FILE)


def write_observations(output: OutputFolder, subfolder: str, observations: Observations) -> None:
    links, samples, names = observations.crosslinks, observations.downlinks, observations.satellites
    epoch, link = np.nonzero(np.isfinite(links.offset_ns))
    columns: dict[str, Labels | np.ndarray] = {
        "time": time_labels(observations.start_gps_s + observations.time_s[epoch]),
        "sv_a": Labels(links.satellite_a[link], names),
        "sv_b": Labels(links.satellite_b[link], names),
        "kind": Labels(links.cross_plane[link].astype(int), ["in_plane", "cross_plane"]),
        "offset_ns": links.offset_ns[epoch, link],
    }
    if links.uwp_ns is not None and links.arc is not None:
        columns |= {"uwp_ns": links.uwp_ns[epoch, link], "arc": links.arc[epoch, link]}
    with output.create(f"{subfolder}/crosslinks.csv") as path:
        write_csv(path, columns)

    order = np.argsort(samples.time_s, kind="stable")
    numbers = {
        "residual_ns": samples.residual_ns,
        "phase_ns": samples.phase_ns,
        "holdover_ns": samples.holdover_ns,
        "elevation_deg": None
        if samples.obliquity is None
        else np.degrees(np.arcsin(np.minimum(1.0 / samples.obliquity, 1.0))),
    }
    columns = {
        "time": time_labels(observations.start_gps_s + samples.time_s[order]),
        "station": Labels(samples.station[order], observations.stations),
        "sv": Labels(samples.satellite[order], names),
        **{name: values[order] for name, values in numbers.items() if values is not None},
    }
    with output.create(f"{subfolder}/downlinks.csv") as path:
        write_csv(path, columns)
    settings = FolderSettings(step_s=round(observations.step_s), assumptions=observations.assumptions)
    output.write(f"{subfolder}/{SETTINGS_FILE}", settings.model_dump_json(indent=1, warnings=False) + "\n")
