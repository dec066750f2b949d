"""Saving and loading the real-time filter's state as one .npz file of plain arrays, with a header in JSON.

state_schema.py declares the arrays, and state_old.py reads the earlier formats.
"""

import json
import math
import zipfile
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from estimator.clock_commands import CommandLog
from estimator.files.output import refuse_incomplete
from estimator.files.state_old import catch_up, fill_from_old
from estimator.files.state_schema import (
    FIXED_AXES,
    FORMAT_VERSION,
    TABLES,
    Header,
    StoredSetup,
    StoredTable,
    field_of,
    require_within,
)
from estimator.filters.calibrating.faults import EVERY, Component
from estimator.filters.calibrating.kalman import Kalman
from estimator.filters.calibrating.layout import NOTHING
from estimator.filters.calibrating.model import FACTORS, OWN_FAMILY, SYSTEM_TIME, Kind, Pool, Process, Shape, StateModel
from estimator.filters.calibrating.samples import BANDS, STATION_LEVELS
from estimator.filters.calibrating.stream import Setup, Stream
from estimator.support import limits
from estimator.support.errors import InputError
from estimator.support.settings import explain
from estimator.version import __version__

STATE_FILE = "state.npz"
Arrays = dict[str, np.ndarray]
_MOST_DATUMS = 10**7  # every satellite that has ever joined has used one datum number


def arrays_of(stream: Stream) -> Arrays:
    """The arrays to store. They are copies, so that the filter can continue."""
    arrays = {"header": _header_of(stream)}
    for table in TABLES:
        value = _get(stream, table)
        if table.columns:
            arrays |= {f"{table.name}.{column}": value[field_of(column)].copy() for column in table.column_axes()}
        else:
            arrays[table.name] = np.array(value)
    return arrays


def _header_of(stream: Stream) -> np.ndarray:
    index = stream.index
    setup = stream.setup._asdict()
    if math.isnan(stream.setup.start_gps_s):
        setup["start_gps_s"] = None
    header = Header(
        format_version=FORMAT_VERSION,
        written_by=__version__,
        setup=StoredSetup.model_construct(**setup),
        calibrated=sorted(stream.calibrated),
        satellites=list(index.satellites.of_label.items()),
        stations=list(index.stations.of_label.items()),
        channels=list(index.channels.of_label.items()),
        announced=stream.announced,
        commands=list(stream.commands.rows.values()),
    )
    text = header.model_dump_json(warnings=False, exclude=None if header.commands else {"commands"})
    return np.frombuffer(text.encode(), np.uint8)


def with_announced(header: np.ndarray, announced: list[tuple[int, str, str]]) -> np.ndarray:
    """The header with these events marked as reported, for a state whose next epoch has already been run once."""
    return np.frombuffer(json.dumps(json.loads(header.tobytes()) | {"announced": announced}).encode(), np.uint8)


def write_state(path: Path, arrays: Arrays) -> None:
    with path.open("wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def read_state(path: Path) -> Stream:
    if path.name == STATE_FILE:
        refuse_incomplete(path.parent, "estimates")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(each.file_size for each in archive.infolist()) > limits.STATE_BYTES:
                raise ValueError("it is too large to be a state file")
            if damaged := archive.testzip():
                raise ValueError(f"the checksum of {damaged} is wrong")
        with np.load(path, allow_pickle=False) as arrays:
            return _stream_of(path, dict(arrays))
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(
            f"{path}: no such file. Only the filter 'calibrating' saves a state from which a run can resume."
        ) from None
    except ValidationError as error:
        key, cause = explain(error, Header)[0]
        raise InputError(
            f"{path}: this file is damaged in its header, at {'.'.join(key)}: {cause} Run the filter again to write a "
            "new state."
        ) from None
    except Exception as error:  # zipfile and NumPy raise many kinds of exception for a damaged file
        raise InputError(
            f"{path}: this file is damaged, or not a filter's state ({error!r}). Run the filter again to write a new "
            "state."
        ) from None


def _stream_of(path: Path, arrays: Arrays) -> Stream:
    given = json.loads(arrays["header"].tobytes())
    if given["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path}: its format version is {given['format_version']}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade igps-sim."
        )
    if math.isnan(given["setup"]["start_gps_s"] or 0.0):  # as version 1 wrote it before the first epoch
        given["setup"]["start_gps_s"] = None
    setup = StoredSetup(**given["setup"])
    start_gps_s = math.nan if setup.start_gps_s is None else setup.start_gps_s
    stream = Stream(Setup(**dict(setup))._replace(start_gps_s=start_gps_s), given["calibrated"])
    lengths = _fixed_lengths(stream)
    if given["format_version"] >= 3:
        _upgrade(arrays, given["format_version"], stream.kalman.model)
        _fill(stream, Header(**given), arrays)
        epoch = stream.epoch
    else:
        epoch = fill_from_old(stream, given, arrays)
    # Compiled code does not check its indices, so these checks must come before any of it runs.
    _check_tables(stream, lengths)
    _check_labels(stream, lengths)
    _check_layout(stream.kalman, lengths)
    _check_block(stream.kalman, epoch, lengths)
    stream.kalman.reconnect()
    catch_up(stream, epoch)
    stream.drop_misdated()
    stream.kalman.present()  # any other damage shows now, and not in the middle of a run
    return stream


def _upgrade(arrays: Arrays, version: int, model: StateModel) -> None:
    """Add what the arrays of versions 3 and 4 lack."""
    if version <= 3:  # release 0.4.0 did not adapt the size of adjustments
        arrays["clocks.assumed_step_ns2"] = arrays["clocks.step_ns2"]
    if version <= 4:  # release 0.5.0 did not adapt the priors of the links' errors
        arrays["pools.ratio"] = np.append(arrays["pools.ratio"], 1.0)
        arrays["pools.weight"] = np.append(arrays["pools.weight"], 0.0)
        for family, terms in model.families.items():
            states = arrays[f"members.{family}"][:, [term.pool == Pool.LINK_ERROR for term in terms]]
            arrays["states.pool"][states[states != NOTHING]] = Pool.LINK_ERROR


def _fill(stream: Stream, header: Header, arrays: Arrays) -> None:
    """Copy the stored arrays and labels into a new `stream`."""
    for table in TABLES:
        blank = _get(stream, table)
        value: Any
        if columns := list(table.column_axes()):
            value = np.zeros(arrays[f"{table.name}.{columns[0]}"].shape[: blank.ndim], blank.dtype)
            for column in columns:
                stored = arrays[f"{table.name}.{column}"]
                if stored.shape != value[field_of(column)].shape:
                    raise ValueError(f"{table.name}.{column} does not agree with the rest of the file")
                np.copyto(value[field_of(column)], stored, casting="same_kind")
        else:
            value = arrays[table.name].astype(np.asarray(blank).dtype, order="C", casting="same_kind")
        _set(stream, table, value if table.axes else value.item())
    index = stream.index
    index.satellites.of_label = dict(header.satellites)
    index.stations.of_label = dict(header.stations)
    index.channels.of_label = dict(header.channels)
    stream.announced = header.announced
    stream.commands = CommandLog(header.commands)


def _path_of(table: StoredTable) -> list[str]:
    return table.attribute.replace("~", "kalman").split(".")


def _member(holder: Any, name: str) -> Any:
    return holder[name] if isinstance(holder, dict) else getattr(holder, name)


def _get(stream: Stream, table: StoredTable) -> Any:
    return reduce(_member, _path_of(table), stream)


def _set(stream: Stream, table: StoredTable, value: Any) -> None:
    *path, name = _path_of(table)
    holder: Any = reduce(_member, path, stream)
    if isinstance(holder, dict):
        holder[name] = value
    else:
        setattr(holder, name, value)


def _fixed_lengths(blank: Stream) -> dict[str, int]:
    """The lengths of the axes that depend only on the setup, taken from a new filter."""
    enums = {"shape": max(Shape) + 1, "factor": FACTORS, "process": len(Process), "part": len(Component)}
    return enums | {
        axis: length
        for table in TABLES
        for axis, length in zip(table.axes.split(), np.shape(_get(blank, table)), strict=True)
        if axis in FIXED_AXES
    }


def _check_tables(stream: Stream, lengths: dict[str, int]) -> None:
    """Check the shapes and indices against the schema, and add the length of every axis to `lengths`."""
    kalman = stream.kalman
    columns = 2 * len(kalman.bank.table)
    lengths |= {"column": columns, "evidence_column": columns + 1, "held": len(kalman.samples) + 1}
    lengths |= {"level": STATION_LEVELS + BANDS * len(kalman.holdover_ns), "datum": _MOST_DATUMS}
    for table in TABLES:
        for axis, length in zip(table.axes.split(), np.shape(_get(stream, table)), strict=True):
            if lengths.setdefault(axis, length) != length:
                raise ValueError(f"{table.name} does not agree with the rest of the file")
    require_within("ensembles.noise_ns2", lengths["weighed_satellite"], 0, lengths["satellite"] + 1)
    for table in TABLES:
        value = _get(stream, table)
        indices = [
            (f"{table.name}.{column}", value[field_of(column)], axis) for column, axis in table.column_axes().items()
        ]
        for name, values, axis in indices or [(table.name, value, table.index_of)]:
            if axis:
                require_within(name, values, -1 if axis.endswith("?") else 0, lengths[axis.rstrip("?")])


def _check_labels(stream: Stream, lengths: dict[str, int]) -> None:
    for labels, axis in zip(stream.index.kinds(), ("satellite", "station", "source"), strict=True):
        numbers = list(labels.of_label.values())
        require_within(f"the number of a {axis}", numbers, 0, lengths[axis])
        if len(set(numbers)) < len(numbers):
            raise ValueError(f"two labels of a {axis} have one number")
    ends = stream.kalman.sampler.ends
    require_within("sources.ends", ends, [0, SYSTEM_TIME, 0], [lengths["satellite"]] * 2 + [Kind.TRACK])
    if any(tuple(ends[number]) != key[:3] for key, number in stream.index.channels.of_label.items()):
        raise ValueError("sources.ends does not agree with the header")


def _check_layout(kalman: Kalman, lengths: dict[str, int]) -> None:
    """Check what the kernels also rely on: that each state has one owner, and the order of states in a block of L."""
    layout, covariance, channels = kalman.layout, kalman.estimate.covariance, kalman.layout.channels
    states = np.concatenate([table[table != NOTHING] for table in layout.members.values()])
    if not np.array_equal(np.sort(np.append(states, NOTHING)), np.flatnonzero(layout.states["allocated"])):
        raise ValueError("its states do not agree with their members")
    blocks = layout.members | {"clock": layout.clock_blocks()}
    if layout.large_fleet:
        del blocks["network"]
    for family, table in blocks.items():
        block, term = covariance.block[table], covariance.term[table]
        in_order = (block == table[:, :1]) & (term == np.arange(table.shape[1]))
        if not np.all(in_order | (((block == table) | (block == NOTHING)) & (term == 0))):
            raise ValueError(f"covariance.block does not agree with members.{family}")
    kind = channels["kind"]
    sound = ((kind <= Kind.UWP) == (channels["b"] != SYSTEM_TIME)) & (channels["a"] != channels["b"])
    sound &= (kind >= Kind.TRACK) == (channels["station"] >= 0)
    for each, family in enumerate(OWN_FAMILY):
        own = np.flatnonzero(channels["open"] & (kind == each))
        sound[own] &= layout.of(family, own).all(axis=1)
        require_within(f"the length of members.{family}", len(layout.members[family]), 0, lengths["channel"] + 1)
    if not sound.all():
        raise ValueError("its channels do not agree")
    estimates = kalman.estimate.mean, covariance.dense, covariance.local, kalman.bank.effects, kalman.bank.mean
    if not all(np.isfinite(each).all() for each in estimates):
        raise ValueError("its states are not finite")


def _check_block(kalman: Kalman, epoch: int, lengths: dict[str, int]) -> None:
    require_within("start", kalman.start, max(epoch - kalman.model.block_epochs, -1), epoch + 1)
    require_within("samples.epoch", kalman.samples["epoch"], kalman.start + 1, epoch + 1)
    require_within("samples.time", kalman.samples["time"], -np.inf, epoch + 2)
    bank = kalman.bank.table
    axes = {Component.CLOCK: "satellite", Component.TRANSMITTER: "satellite", Component.STATION: "station"}
    members = [lengths[axes.get(part, "channel")] for part in bank["part"].tolist()]
    require_within("cases.member", bank["member"], EVERY, members)
