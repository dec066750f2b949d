"""The real-time filter as an object that is fed while measurements arrive."""

import difflib
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from estimator.assumptions import Assumptions
from estimator.estimates import Estimates
from estimator.files.folder_settings import FolderSettings, are_gnss_codes
from estimator.files.measurement_tables import Row, gps_seconds, read_commands, read_epoch
from estimator.files.output import atomically
from estimator.files.state import arrays_of, read_state, write_state
from estimator.filters.calibrating.stream import CalibratingFilter, Setup, Stream
from estimator.filters.loading import construct
from estimator.filters.running import one_blas_thread
from estimator.observations import EpochRows, Observations
from estimator.support import limits
from estimator.support.arrays import Flags, Floats
from estimator.support.errors import InputError, quote, suggest, warn
from estimator.support.settings import explain
from estimator.support.timescale import DAY_S, utc_text

_PATIENCE_S = 600.0  # about one pass, in which a working station should have been heard
_MISSPELT = 0.8  # difflib's similarity, which one wrong letter in five gives


class LiveAlert(NamedTuple):
    """As `Alert`, with a time in place of the epoch."""

    gps_s: float
    part: str
    name: str
    size_ns: float
    ramp_ns_per_hour: float
    certain: bool


class _Fields(NamedTuple):
    gps_s: float
    satellites: tuple[str, ...]
    bias_ns: Floats
    sigma_ns: Floats
    rate_ns_per_s: Floats
    steps: list[tuple[float, str, float]]  # GPS seconds, SV and size in ns of those that have just become clear


class Present(_Fields):
    """The estimates at one epoch, for every satellite that has not left, in the order in which they appeared.

    Programs unpack its six fields, so later ones are attributes beside them.
    """

    usable: Flags
    group_sigma_ns: Floats
    protection_ns: Floats | None  # None unless the assumptions have `integrity`
    alerts: list[LiveAlert]  # just raised


class _StatedNames:
    """Warns once about each name that the user gave and the data lack. It is not an error, as the data may come later.

    It also warns of labels that differ only in case, and of data that do not suit the default assumptions.
    """

    def __init__(self, stream: Stream, has_defaults: bool) -> None:
        self._stream = stream
        self._has_defaults = has_defaults
        self._stations = sorted(stream.calibrated)
        self._labels = [set(stream.index.satellites.of_label), set(stream.index.stations.of_label)]
        self._satellites: dict[str, tuple[str, int]] = {}  # by SV, the argument that names it and the epoch of that
        self.expect("assumptions.clocks", stream.setup.assumptions.clocks)

    def expect(self, argument: str, satellites: Iterable[str]) -> None:
        stream = self._stream
        new = {sv: (argument, max(stream.epoch, 0)) for sv in satellites if sv not in stream.index.satellites.of_label}
        self._satellites = new | self._satellites

    def compare(self, measured: Iterable[str], stated: Assumptions | None = None) -> None:
        """After each call that takes data, with the satellites that were in them and any assumptions that they had."""
        self._compare_cases()
        if self._stations:
            self._compare_stations()
        if self._satellites:
            self._compare_satellites(set(measured))
        if self._has_defaults and (known := self._stream.index.satellites.of_label):
            self._has_defaults = False
            if are_gnss_codes(known):
                warn("these are GNSS satellites, and the default assumptions suit Iridium. Give `assumptions`.")
            elif stated is not None and stated != Assumptions(pass_gap_s=stated.pass_gap_s):  # the reader sets the gap
                warn(
                    "these observations have assumptions of their own, but this LiveEstimator uses the defaults. "
                    "Create it with `assumptions=observations.assumptions`."
                )

    def _compare_cases(self) -> None:
        index = self._stream.index
        for known, labels in zip(self._labels, (index.satellites.of_label, index.stations.of_label), strict=True):
            if labels.keys() == known:
                continue
            first: dict[str, str] = {}
            for label in labels:
                if (other := first.setdefault(label.casefold(), label)) != label and not {label, other} <= known:
                    warn(
                        f"{quote(other)} and {quote(label)} differ only in case, but are treated as two different "
                        "names."
                    )
            known.clear()
            known.update(labels)

    def _compare_stations(self) -> None:
        stream = self._stream
        heard = stream.index.stations.of_label
        calibrated = {station.casefold() for station in heard if station in stream.calibrated}
        others = [station.casefold() for station in heard if station not in stream.calibrated]
        is_overdue = stream.epoch * stream.setup.step_s >= _PATIENCE_S
        for name in list(self._stations):
            if name.casefold() in calibrated:
                self._stations.remove(name)
            elif is_overdue or difflib.get_close_matches(name.casefold(), others, cutoff=_MISSPELT):
                self._stations.remove(name)
                hint = f" {suggest(name, heard)}" if heard else ""
                warn(
                    f"calibrated: no downlink has come from a station {quote(name)}, so this name has no effect "
                    f"yet.{hint}"
                )

    def _compare_satellites(self, measured: set[str]) -> None:
        """A satellite is given one orbit in which to come into view."""
        setup = self._stream.setup
        since = self._stream.epoch - setup.assumptions.orbit_period_s / setup.step_s
        awaited = {sv: stated for sv, stated in self._satellites.items() if sv not in measured}
        self._satellites = {sv: stated for sv, stated in awaited.items() if stated[1] > since}
        for sv, (argument, epoch) in awaited.items():
            if epoch <= since:
                warn(f"{argument}: no measurement has come from SV {quote(sv)} in a whole orbit. Check its label.")


def _satellites_in(rows: EpochRows) -> Iterator[str]:
    yield from (sv for row in rows.crosslinks for sv in row[:2])
    yield from (row.sv for row in rows.downlinks)
    yield from (row.sv for row in rows.onboard)


class LiveEstimator:
    """Runs the `calibrating` filter on data as they arrive.

    `options` are that filter's options. The time of the first data sets the grid of epochs.
    """

    def __init__(
        self,
        step_s: float = 10.0,
        assumptions: Assumptions | None = None,
        calibrated: Iterable[str] = (),
        *,
        relativity: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        if not (isinstance(step_s, int | float) and 1 <= step_s <= limits.STEP_S):
            raise InputError(f"step_s must be from 1 to {limits.STEP_S}, not {step_s!r}.")
        if not isinstance(assumptions, Assumptions | None):
            raise InputError("assumptions must be an estimator.Assumptions.")
        chosen = construct("calibrating", CalibratingFilter, options)
        setup = Setup(math.nan, float(step_s), assumptions or Assumptions(), **chosen.model_dump())
        names = [calibrated] if isinstance(calibrated, str) else calibrated
        self._stream = Stream(setup, (str(name).strip() for name in names))
        self._stated = _StatedNames(self._stream, has_defaults=assumptions is None)
        if relativity is not None:
            self.set_relativity(relativity)

    def __repr__(self) -> str:
        stream = self._stream
        if stream.epoch < 0:
            return f"<LiveEstimator, every {stream.setup.step_s:g} s, with no data yet>"
        counts = len(stream.index.satellites.of_label), len(stream.index.stations.of_label)
        return "<LiveEstimator of {} satellites and {} stations, at {}>".format(
            *counts, utc_text(stream.gps_s(stream.epoch))
        )

    def set_relativity(self, relativity: Mapping[str, Any]) -> None:
        """Sets the relativistic terms that each satellite's measurements contain from now on.

        The argument maps each SV to its terms, in the same form as `relativity` in assumptions.json.
        """
        try:
            settings = FolderSettings(relativity=dict(relativity.items()))
        except AttributeError:
            raise InputError("relativity must map each SV to a list of terms.") from None
        except ValidationError as error:
            key, cause = explain(error, FolderSettings)[0]
            raise InputError(f"{'.'.join(key)}: {cause}") from None
        satellites = tuple(settings.relativity)
        self._stream.check_size(satellites, (), [], 0.0)
        self._stated.expect("relativity", satellites)
        self._stream.clear_relativity(satellites)
        if terms := settings.relativity_of(satellites):
            self._stream.set_relativity(satellites, terms)

    def update(
        self,
        time: Any,
        crosslinks: Iterable[Row] = (),
        downlinks: Iterable[Row] = (),
        onboard: Iterable[Row] = (),
        commands: Iterable[Row] = (),
    ) -> Present:
        """Takes the measurements made since the last call, and returns the estimates at the epoch `time`.

        Times are UTC as text or datetime, or GPS seconds. Each row is a mapping from the column names of its
        observation file to values. A crosslink or on-board row with no time belongs to this epoch. If a call raises
        `InputError`, the estimator is unchanged.

        Each command must have a time. Pass the command no later than the first call whose epoch is after that time.
        """
        gps_s = gps_seconds(time)
        rows = read_epoch(crosslinks, downlinks, onboard)
        commanded = read_commands(commands)
        stream = self._started_by(gps_s)
        epoch = stream.epoch_at(gps_s)
        if epoch <= stream.epoch:
            raise stream.refuse_past(gps_s)
        with one_blas_thread():
            output, events = stream.take(epoch, rows, commanded)
        if commanded:
            self._stated.expect("commands", {row.sv for row in commanded})
        self._stated.compare(_satellites_in(rows))
        numbers = list(stream.index.satellites.of_label.values())
        present = Present(
            gps_s=stream.gps_s(epoch),
            satellites=tuple(stream.index.satellites.of_label),
            bias_ns=output.bias_ns[0].take(numbers),
            sigma_ns=np.sqrt(output.variance_ns2[0].take(numbers)),
            rate_ns_per_s=output.rate_ns_per_s[0].take(numbers),
            steps=[(stream.gps_s(at), sv, size_ns) for at, sv, size_ns in events.steps],
        )
        present.usable = output.usable[0].take(numbers)
        present.group_sigma_ns = np.sqrt(output.group_ns2[0].take(numbers))
        is_protected = stream.setup.assumptions.integrity is not None
        present.protection_ns = output.integrity["protection_ns"][0].take(numbers) if is_protected else None
        present.alerts = [LiveAlert(stream.gps_s(alert.epoch), *alert[1:]) for alert in events.alerts]
        return present

    def feed(self, observations: Observations) -> Estimates:
        """Processes many epochs at once, using this estimator's assumptions.

        A reported step has a negative epoch if it happened during the data of an earlier call.
        """
        with one_blas_thread():
            estimates = self._started_by(observations.start_gps_s).feed(observations)
        self._stated.compare(observations.satellites, observations.assumptions)
        return estimates

    def save(self, path: str | Path) -> None:
        with atomically(Path(path)) as partial:
            write_state(partial, arrays_of(self._stream))

    @classmethod
    def load(cls, path: str | Path) -> "LiveEstimator":
        """Reads a state from `save`, or the state.npz that `python -m estimator` writes."""
        live = cls.__new__(cls)
        live._stream = read_state(Path(path))
        live._stated = _StatedNames(live._stream, has_defaults=False)
        return live

    def _started_by(self, gps_s: float) -> Stream:
        stream = self._stream
        if stream.epoch < 0 and not (len(stream.inbox.samples) or len(stream.inbox.downlinks)):
            stream.setup = stream.setup._replace(start_gps_s=gps_s)
        if gps_s - stream.gps_s(stream.epoch) > limits.DURATION_DAYS * DAY_S:
            raise InputError(
                f"{utc_text(gps_s)} is more than the limit of {limits.DURATION_DAYS} days after the last epoch. "
                "Correct the time, or create a new LiveEstimator."
            )
        return stream
