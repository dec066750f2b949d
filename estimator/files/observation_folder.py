"""Reading and writing an observation folder. docs/formats.md describes its files."""

import difflib
import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from estimator.assumptions import Assumptions
from estimator.files.cggtts import TrackTable, find_track_files, read_tracks
from estimator.files.folder_settings import (
    SETTINGS_FILE,
    SUPPORTED_FILE,
    FolderSettings,
    are_gnss_codes,
    passes_last_hours,
    read_settings,
    system_of,
)
from estimator.files.measurement_tables import (
    COLUMNS,
    COMMAND_LIMITS,
    PHASE_LIMIT_NS,
    Grid,
    Rows,
    commands_of,
    crosslinks_of,
    downlinks_of,
    misspelt_columns,
    onboard_of,
)
from estimator.files.output import OutputFolder, refuse_incomplete
from estimator.files.tables import Labels, Table, read_table, time_labels, write_csv
from estimator.observations import ON_TIME_S, Commands, Downlinks, Observations
from estimator.support import limits
from estimator.support.arrays import Flags, Floats, Ints, label_order, sv_label
from estimator.support.errors import InputError, quote, suggest, warn
from estimator.support.text import Source, read_source
from estimator.support.timescale import DAY_S, utc_text

# --- Warnings about times that are each valid, but together suggest a mistake.


_SHIFT_S = 1200.0  # longer than an Iridium pass, shorter than any zone's offset
_SILENCE_MINUTES = 180


def warn_of_odd_spans(folder: Path, link_s: Floats, sample_s: Floats, onboard_s: Floats) -> None:
    """The arrays are the GPS seconds of each kind of measurement. At least one must not be empty."""
    if len(link_s) and len(sample_s):
        late_s = np.array([sample_s.min() - link_s.min(), sample_s.max() - link_s.max()])
        if (late_s > _SHIFT_S).all() or (late_s < -_SHIFT_S).all():
            warn(
                f"{folder}: downlinks start and end {'later' if late_s[0] > 0.0 else 'earlier'} than crosslinks, by "
                f"{abs(late_s[0]) / 3600.0:.1f} and {abs(late_s[1]) / 3600.0:.1f} h. Check the dates. A time with "
                "no time zone is read as UTC."
            )
    time_s = np.concatenate([link_s, sample_s, onboard_s])
    minutes = np.flatnonzero(np.bincount(((time_s - time_s.min()) / 60.0).astype(np.int64)))
    silences = np.diff(minutes, append=minutes[-1])
    if silences.max() > max(_SILENCE_MINUTES, minutes[-1] / 2.0):
        middle_s = time_s.min() + 60.0 * (minutes[silences.argmax()] + 2)
        warn(
            f"{folder}: nothing is measured between {utc_text(time_s[time_s < middle_s].max())} and "
            f"{utc_text(time_s[time_s > middle_s].min())}, which is most of the span. Check those dates."
        )


# --- An observation folder, to `Observations`. Nothing is assumed of its labels, order or size.


TABLE_NAMES = ("crosslinks.csv", "downlinks.csv", "onboard.csv")
COMMANDS_FILE = "commands.csv"
EXPORT_FOLDER = "observations"  # in the folder of a simulated run
_LABELS = ("time", "sv_a", "sv_b", "kind", "arc", "station", "sv")
_ANY_TABLE = "crosslinks.csv, downlinks.csv or onboard.csv, or CGGTTS files"
_OF_PASSES_ONLY = {"shortest_pass_s", "pass_gap_s"}


class ResumedRun(NamedTuple):
    """The run that a folder continues."""

    last_gps_s: float  # its last epoch, which becomes the first
    step_s: int
    assumptions: Assumptions
    satellites: tuple[str, ...]
    stations: tuple[str, ...]


class _MeasurementTimes(NamedTuple):
    """The times of one kind of measurement."""

    gps_s: Floats
    refuse: Callable[[Flags, str], None]  # names the line of the first row that is flagged
    on_epochs: bool


def read_observations(folder: str | Path, calibrated: Iterable[str] = ()) -> Observations:
    """Read crosslinks.csv, downlinks.csv, onboard.csv, commands.csv and CGGTTS files, of which any may be absent.

    `calibrated` names the stations whose hardware bias has already been removed from their measurements.
    """
    return read_folder(Path(folder), [calibrated] if isinstance(calibrated, str) else list(calibrated), None)


def read_folder(folder: Path, calibrated: list[str], earlier: ResumedRun | None) -> Observations:
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder. Give the folder that holds {_ANY_TABLE}.")
    if folder.resolve().name == EXPORT_FOLDER:
        refuse_incomplete(folder.resolve().parent, "run")
    track_files = find_track_files(folder)
    files = sorted(set(folder.iterdir()) - set(track_files))
    settings_path = _find(files, SETTINGS_FILE)
    stated = read_settings(settings_path)
    settings = _as_resumed(stated, settings_path, earlier) if earlier else stated
    tracks = read_tracks(track_files)
    tables = links, samples, fixes = [_read_rows(folder, name, files) for name in TABLE_NAMES]
    if not (len(tracks) or any(len(rows.table) for rows in tables)):
        raise InputError(f"{folder}: this folder holds no measurement in {_ANY_TABLE}.")
    svs = [_svs(links.table, "sv_a"), _svs(links.table, "sv_b"), _svs(samples.table, "sv"), _svs(fixes.table, "sv")]
    svs.append(_labels(tracks.satellites))
    satellites, (a, b, satellite, carrier, tracked) = _index(svs, earlier.satellites if earlier else ())
    sites = [samples.table.labels("station"), _labels(tracks.stations)]
    stations, (station, tracker) = _index(sites, earlier.stations if earlier else ())
    _check_names(folder, satellites, limits.SATELLITES, "satellites")
    _check_names(folder, stations, limits.STATIONS, "stations")
    for name, own in (("downlinks.csv", satellite), ("onboard.csv", carrier)):
        if len(a) and len(own) and not np.isin(np.unique(own), np.union1d(a, b)).any():
            warn(f"{folder}: no SV of {name} is in crosslinks.csv. Check that both use the same SV labels.")

    if settings_path:
        stated.warn_of_absent(settings_path, satellites)
    system = None
    if not earlier and (stated.needs_defaults or stated.defaults):
        has_gnss_codes = are_gnss_codes(satellites, has_cggtts=len(tracks) > 0)
        has_long_passes = partial(passes_last_hours, samples.gps_s, station, satellite)
        system = system_of(folder, stated, has_gnss_codes, len(a) > 0, has_long_passes)
        settings = stated.with_defaults(system)
    grid = _grid(_times(links, samples, fixes, tracks), settings.step_s, earlier)
    if grid.epochs * len(satellites) > limits.SATELLITE_EPOCHS:
        raise InputError(
            f"{folder}: the data have more than the limit of {limits.SATELLITE_EPOCHS:,} satellite epochs (satellites "
            "× epochs). Split the data."
        )
    warn_of_odd_spans(folder, links.gps_s, np.append(samples.gps_s, tracks.gps_s), fixes.gps_s)
    if not (len(samples.table) or len(tracks) or len(fixes.table) or earlier):
        warn(
            f"{folder}: this folder holds no downlink or on-board measurement, so only differences between clocks can "
            "be estimated."
        )
    downlinks = downlinks_of(samples, grid, station, satellite)
    stations_from = folder if len(tracks) else samples.table.source.name
    return Observations(
        start_gps_s=grid.start_gps_s,
        step_s=float(grid.step_s),
        satellites=satellites,
        stations=stations,
        calibrated=tuple(_station_named(name, stations, stations_from) for name in calibrated),
        crosslinks=crosslinks_of(links, grid, a, b),
        downlinks=tracks.added_to(downlinks, grid.start_gps_s, tracker, tracked),
        assumptions=_with_pass_gap(settings.assumptions, downlinks),
        onboard=onboard_of(fixes, grid, carrier),
        relativity=settings.relativity_of(satellites),
        defaults=system,
        commands=_read_commands(_find(files, COMMANDS_FILE), satellites, grid, is_resumed=earlier is not None),
    )


def _read_commands(path: Path | None, satellites: tuple[str, ...], grid: Grid, is_resumed: bool) -> Commands | None:
    """A new run leaves out the commands from before its data, which are part of the clocks' initial state."""
    if path is None:
        return None
    table = read_table(read_source(path, limits.TABLE_BYTES), COLUMNS[COMMANDS_FILE], _LABELS)
    for doubt in misspelt_columns(COMMANDS_FILE, tuple(table.columns)):
        warn(f"{table.source.name}: {doubt}")
    codes, labels = _svs(table, "sv")
    if unknown := [sv for sv in dict.fromkeys(labels) if sv not in satellites]:
        more = f", and {len(unknown) - 1:,} more," if len(unknown) > 1 else ""
        warn(
            f"{table.source.name}: the commands for SV {quote(unknown[0])}{more} are not used, because the "
            f"measurements have no such satellite. {suggest(unknown[0], satellites)}"
        )
        table.keep(~np.isin(labels, unknown)[codes])
        codes, labels = _svs(table, "sv")
    satellite = np.array([satellites.index(sv) for sv in labels], np.int64)[codes]
    commands = commands_of(table, np.round(table.times("time") - grid.start_gps_s, 6), satellite)
    started = (commands.time_s >= 0.0) | is_resumed
    if len(started) and not is_resumed and not np.any(started & (commands.time_s <= grid.epochs * grid.step_s)):
        warn(f"{table.source.name}: no command falls within the span of the measurements. Check the times.")
    return commands.select(started) if started.any() else None


def _as_resumed(settings: FolderSettings, path: Path | None, earlier: ResumedRun) -> FolderSettings:
    """Settings that the folder leaves out come from the earlier run. Those that it gives must agree with that run."""
    if settings.defaults:
        settings = settings.with_defaults(settings.defaults)
    given = settings.assumptions.model_dump(exclude_unset=True) | settings.model_dump(
        include={"step_s"}, exclude_unset=True
    )
    before = earlier.assumptions.model_dump() | {"step_s": earlier.step_s}
    for key in sorted({"clocks", "integrity"} & given.keys()):
        del given[key]
        if getattr(settings.assumptions, key) != getattr(earlier.assumptions, key):
            raise InputError(
                f"{path}: {key} differs from that of the run that is resumed. Give the same value, or start again "
                "without --resume."
            )
    for key, value in given.items():
        if key not in _OF_PASSES_ONLY and not np.isclose(value, before[key], rtol=1e-9, atol=0.0):
            raise InputError(
                f"{path}: {key} is {value:g}, and was {before[key]:g} in the run that is resumed. Give the same "
                "value, or start again without --resume."
            )
    assumptions = earlier.assumptions.model_copy(update={key: given[key] for key in _OF_PASSES_ONLY & given.keys()})
    return settings.model_copy(update={"step_s": earlier.step_s, "assumptions": assumptions})


def _with_pass_gap(assumed: Assumptions, downlinks: Downlinks) -> Assumptions:
    """Unless it is given, the gap that ends a pass is at least three sampling intervals."""
    intervals_s = np.diff(downlinks.time_s)
    intervals_s = intervals_s[(intervals_s > 0.0) & (intervals_s < 200.0)]
    if "pass_gap_s" in assumed.model_fields_set or not len(intervals_s):
        return assumed
    return assumed.model_copy(update={"pass_gap_s": max(assumed.pass_gap_s, 3.0 * round(np.median(intervals_s)))})


def _find(files: list[Path], name: str) -> Path | None:
    """The file of this name in any case, packed or not, and with or without the .txt that editors add."""
    paths = [path for path in files if re.fullmatch(rf"{re.escape(name)}(\.txt)?(\.gz|\.z)?", path.name.lower())]
    if len(paths) > 1:
        raise InputError(f"{paths[0].parent}: holds both {paths[0].name} and {paths[1].name}. Keep one.")
    stem = Path(name).stem.removesuffix("s")
    for path in files:
        letters = re.sub("[-_ ]", "", path.name.lower())
        is_alike = stem in letters or difflib.get_close_matches(stem, [letters.partition(".")[0]], cutoff=0.85)
        if is_alike and path not in paths and not path.name.startswith(".") and path.name != SUPPORTED_FILE:
            remedy = (
                f"Only {paths[0].name} is read."
                if paths
                else f"If it should be read as {name}, save it under that name."
            )
            warn(f"{path}: this file is not read. {remedy}")
    return paths[0] if paths else None


def _read_rows(folder: Path, name: str, files: list[Path]) -> Rows:
    """An absent table is an empty one."""
    columns = COLUMNS[name]
    path = _find(files, name)
    source = (
        read_source(path, limits.TABLE_BYTES) if path else Source(str(folder / name), f"{','.join(columns)}\n".encode())
    )
    table = read_table(source, columns, _LABELS)
    for doubt in misspelt_columns(name, tuple(table.columns)):
        warn(f"{source.name}: {doubt}")
    values = table.numbers(columns[-1], limits.MEASUREMENT_NS)
    measured = np.isfinite(values)
    if not measured.all():
        if name == "crosslinks.csv" and "uwp_ns" in table:
            measured |= np.isfinite(table.numbers("uwp_ns", PHASE_LIMIT_NS))
        empty = table.lines[~measured]
        if len(empty):
            warn(
                f"{table.source.name}, line {empty[0]}: this row has no {columns[-1]}. Number of such rows skipped: "
                f"{len(empty):,}."
            )
        table.keep(measured)
    return Rows(table, table.times("time"), values[measured])


def _svs(table: Table, column: str) -> tuple[Ints, list[str]]:
    codes, texts = table.labels(column)
    return codes, [sv_label(text) for text in texts]


def _labels(names: list[str]) -> tuple[Ints, list[str]]:
    texts, codes = np.unique(np.array(names, str), return_inverse=True)
    return codes, texts.tolist()


def _index(columns: list[tuple[Ints, list[str]]], also: tuple[str, ...]) -> tuple[tuple[str, ...], list[Ints]]:
    names = tuple(sorted({text for _, texts in columns for text in texts}.union(also), key=label_order))
    index_of = {name: index for index, name in enumerate(names)}
    return names, [np.array([index_of[text] for text in texts], np.int32)[codes] for codes, texts in columns]


def _check_names(folder: Path, names: tuple[str, ...], limit: int, what: str) -> None:
    if len(names) > limit:
        raise InputError(
            f"{folder}: the data have {len(names):,} {what}, which is beyond the limit of {limit:,}. Check the columns."
        )
    first: dict[str, str] = {}
    for name in names:
        if (other := first.setdefault(name.casefold(), name)) != name:
            warn(
                f"{folder}: {quote(other)} and {quote(name)} differ only in case, but are treated as two different "
                "names."
            )


def _station_named(name: str, stations: tuple[str, ...], place: Path | str) -> str:
    alike = [station for station in stations if station.casefold() == name.casefold()]
    if not alike:
        raise InputError(
            f"{place}: there is no station {quote(name)} to treat as calibrated. {suggest(name, stations)}"
        )
    return name if name in alike else alike[0]


def _times(links: Rows, samples: Rows, fixes: Rows, tracks: TrackTable) -> list[_MeasurementTimes]:
    return [
        _MeasurementTimes(links.gps_s, links.table.refuse, on_epochs=True),
        _MeasurementTimes(samples.gps_s, samples.table.refuse, on_epochs=False),
        _MeasurementTimes(fixes.gps_s, fixes.table.refuse, on_epochs=True),
        _MeasurementTimes(tracks.gps_s, tracks.refuse, on_epochs=False),
    ]


def _refuse_at(tables: list[_MeasurementTimes], gps_s: float, cause: str) -> None:
    for rows in tables:
        rows.refuse(rows.gps_s == gps_s, f"{utc_text(gps_s)} {cause}")


def _grid(tables: list[_MeasurementTimes], step_s: int, earlier: ResumedRun | None) -> Grid:
    """Epochs fall where most crosslinks and on-board times do."""
    gridded_s = np.concatenate([rows.gps_s for rows in tables if rows.on_epochs])
    downlink_s = np.concatenate([rows.gps_s for rows in tables if not rows.on_epochs])
    time_s = np.append(gridded_s, downlink_s)
    longest = f"the limit of {limits.DURATION_DAYS} days"
    if np.ptp(time_s) > limits.DURATION_DAYS * DAY_S:
        stray_s = time_s[np.argmax(np.abs(time_s - np.median(time_s)))]
        _refuse_at(tables, stray_s, f"makes the data span more than {longest}. Correct it, or split the data.")
    if earlier:
        start_s = earlier.last_gps_s
        ended = f"the run that is resumed, which ended at {utc_text(earlier.last_gps_s)}"
        for rows in tables:
            if (first_s := rows.gps_s.min(initial=np.inf)) <= start_s - step_s + ON_TIME_S * rows.on_epochs:
                _refuse_at([rows], first_s, f"is within {ended}. Give only newer measurements.")
        if time_s.max() - start_s > limits.DURATION_DAYS * DAY_S:
            _refuse_at(tables, time_s.max(), f"is more than {longest} after {ended}. Start again without --resume.")
    else:
        phase_s = np.bincount(np.round(gridded_s).astype(np.int64) % step_s).argmax() if len(gridded_s) else 0
        start_s = float(phase_s + step_s * np.floor((time_s.min() + ON_TIME_S - phase_s) / step_s))
        start_s -= step_s * (downlink_s.min(initial=np.inf) < start_s)
    last = max(
        np.ceil((gridded_s.max(initial=start_s) - ON_TIME_S - start_s) / step_s), (time_s.max() - start_s) // step_s
    )
    return Grid(start_s, step_s, max(int(last), 0) + 1)


# --- `Observations`, to the folder that `read_observations` reads.


FILE_NAMES = (*TABLE_NAMES, COMMANDS_FILE, SETTINGS_FILE)
_Columns = dict[str, Labels | np.ndarray]


def write_observations(output: OutputFolder, subfolder: str, observations: Observations) -> None:
    tables = [_crosslinks(observations), _downlinks(observations), _onboard(observations), _commands(observations)]
    for name, columns in zip((*TABLE_NAMES, COMMANDS_FILE), tables, strict=True):
        if columns:
            with output.create(f"{subfolder}/{name}") as path:
                write_csv(path, columns)
    settings = FolderSettings.of(observations).model_dump_json(indent=1, warnings=False)
    output.write(f"{subfolder}/{SETTINGS_FILE}", settings + "\n")


def _crosslinks(observations: Observations) -> _Columns:
    links = observations.crosslinks
    names = observations.satellites
    epoch, link = np.nonzero(np.isfinite(links.offset_ns))
    age_s = 0.0 if links.age_s is None else links.age_s[epoch, link]
    columns: _Columns = {
        "time": time_labels(observations.start_gps_s + observations.time_s[epoch] - age_s),
        "sv_a": Labels(links.satellite_a[link], names),
        "sv_b": Labels(links.satellite_b[link], names),
        "kind": Labels(links.cross_plane[link].astype(int), ["in_plane", "cross_plane"]),
        "offset_ns": links.offset_ns[epoch, link],
    }
    if links.uwp_ns is not None and links.arc is not None:
        columns |= {"uwp_ns": links.uwp_ns[epoch, link], "arc": links.arc[epoch, link]}
    return columns


def _downlinks(observations: Observations) -> _Columns:
    samples = observations.downlinks
    names = observations.satellites
    order = np.argsort(samples.time_s, kind="stable")
    numbers = {
        "residual_ns": samples.residual_ns,
        "phase_ns": samples.phase_ns,
        "sigma_ns": samples.sigma_ns,
        "holdover_ns": samples.holdover_ns,
        "elevation_deg": None
        if samples.obliquity is None
        else np.degrees(np.arcsin(np.minimum(1.0 / samples.obliquity, 1.0))),
    }
    return {
        "time": time_labels(observations.start_gps_s + samples.time_s[order]),
        "station": Labels(samples.station[order], observations.stations),
        "sv": Labels(samples.satellite[order], names),
        **{name: values[order] for name, values in numbers.items() if values is not None},
    }


def _commands(observations: Observations) -> _Columns:
    """Sizes are written with all their digits, because a rounding error in a rate would grow with time."""
    commands = observations.commands
    if commands is None or not len(commands.time_s):
        return {}
    order = np.lexsort([commands.satellite, commands.time_s])
    columns: _Columns = {
        "time": time_labels(observations.start_gps_s + commands.time_s[order]),
        "sv": Labels(commands.satellite[order], observations.satellites),
    }
    for name in COMMAND_LIMITS:
        if (values := getattr(commands, name)) is not None and (values.any() or "sigma" not in name):
            columns[name] = Labels(order, list(map(repr, values.tolist())))
    return columns


def _onboard(observations: Observations) -> _Columns:
    if observations.onboard is None:
        return {}
    epoch, receiver = np.nonzero(np.isfinite(observations.onboard.offset_ns))
    return {
        "time": time_labels(observations.start_gps_s + observations.time_s[epoch]),
        "sv": Labels(observations.onboard.satellite[receiver], observations.satellites),
        "offset_ns": observations.onboard.offset_ns[epoch, receiver],
    }
