"""Conversion of stored filter states from format 1 (release 0.2.0) and format 2 (releases 0.3.0 and 0.3.1).

Those filters stored their estimate at the start of the open block, and the measurements since then. The current states
are a linear function T of the old ones, so the mean becomes T x and the covariance T P Tᵀ. The open block is then run
again, which also detects the faults that were accepted within it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from estimator.files.state_schema import Header, field_of, require_within
from estimator.filters.calibrating.faults import CANDIDATE, EVERY, Component, add_ramp_states, is_one_clock, size_priors
from estimator.filters.calibrating.hypotheses import NEGLIGIBLE_PROBABILITY, weigh
from estimator.filters.calibrating.inbox import DOWNLINK_ROW, LINK_ROW, UNSTATED_ARC, epoch_of
from estimator.filters.calibrating.kalman import Kalman
from estimator.filters.calibrating.layout import CHANNEL
from estimator.filters.calibrating.model import (
    FLICKER,
    NEVER,
    NO_PROCESS,
    OWN_FAMILY,
    PHASE,
    RATE,
    RESOLUTION_NS,
    SYSTEM_TIME,
    Factor,
    Kind,
    Pool,
    Process,
    Shape,
    Term,
)
from estimator.filters.calibrating.noise import MAX_WEIGHT, factor_of
from estimator.filters.calibrating.samples import max_gap
from estimator.filters.calibrating.stream import Stream
from estimator.support.arrays import Flags, Floats, Ints, joined

Arrays = dict[str, np.ndarray]

_RUNS = 2**32  # an ambiguity's member was its link's number times this, plus the count of its restarts
_LOST_NS = 1e4  # σ of a link's constant bias if the old filter had discarded its estimate
_POINTS_IN_A_PASS = 8  # the number of normal points that the old filter made of a pass
_FEWEST_DIFFERENCES = 8  # the old filter needed this many to estimate a station's noise
_CLOCK_WEIGHT = 25.0  # the weight given to a clock's estimated noise, for which the old filter stored none
# The fault modes, by their old numbers. Any other fault stays open as an outlier, and keeps its effect so far.
_PARTS = {0: Component.CLOCK, 1: Component.TRANSMITTER, 2: Component.LINK, 3: Component.RECEIVER, 4: Component.STATION}
_POOLS = {"link": Process.LINK, "ripple": Process.MULTIPATH, "pass": Pool.PASS, "tilt": Pool.ALONG_TRACK}
# For each old family of satellite and station states: the current family, and a test for the terms that match.
_FAMILIES: dict[str, tuple[str, Callable[[Term], bool]]] = {
    "clock": ("clock", lambda term: True),
    "offset": ("offset", lambda term: True),
    "station": ("station", lambda term: term.shape == Shape.CONSTANT and term.factor == Factor.ONE),
    "wander": ("station", lambda term: term.process == Process.STATION),
    "daily": ("station", lambda term: term.shape >= Shape.DAY and term.factor == Factor.ONE),
    "holdover": ("station", lambda term: term.factor == Factor.HOLDOVER),
    "troposphere": ("station", lambda term: term.factor == Factor.TROPOSPHERE),
    "ionosphere": ("station", lambda term: term.factor == Factor.IONOSPHERE),
    "bow": ("atmosphere", lambda term: term.factor == Factor.ELEVATION),
    "shared_troposphere": ("atmosphere", lambda term: term.factor == Factor.TROPOSPHERE),
    "shared_ionosphere": ("atmosphere", lambda term: term.factor == Factor.IONOSPHERE),
}
# The prefix of each array's name in version 1 (after "memory."), and its prefix in version 2.
_RENAMED = {
    "start": "block.start",
    "use.": "block.channels.",
    "samples.": "block.downlinks.",
    "inbox.samples.": "inbox.downlinks.",
    "inbox.relativity": "relativity",
    "monitor.channels.": "channels.",
    "monitor.tally.white_scale": "tally.scale",
    "monitor.tally.": "tally.",
    "slow.belief.unknown": "states.diffuse",
    "slow.belief.": "states.",
    "slow.states.owner": "states.owner",
    "slow.states.": "",
    "slow.learning.asked.": "learnt.",
    "slow.learning.weights.": "learnt_weight.",
    "slow.tracks.noise.": "stations.noise_",
    "slow.tracks.holdover_ns": "stations.holdover_ns",
    "slow.tracks.": "tracks.",
    "fleet.clocks.mean": "fleet.clock_means",
    "fleet.clocks.covariance": "fleet.clock_covariances",
    "fleet.links.bank.mean": "fleet.link_means",
    "fleet.links.bank.covariance": "fleet.link_covariances",
    "fleet.links.constants.": "fleet.link_constants.",
}


def fill_from_old(stream: Stream, header: dict[str, Any], old: Arrays) -> int:
    """Fill a new `stream` up to the start of the open block. Returns the stored epoch, for `catch_up`."""
    if header["format_version"] == 1:
        header, old = _as_version_2(header, old, stream.setup.step_s)
    _enrol(stream, Header(**{key: value for key, value in header.items() if key != "families"}), old)
    kalman = stream.kalman
    kalman.start = kalman.epoch = int(old["block.start"])
    _convert_noise(kalman, old)
    converter = _StateConverter(kalman, old)
    converter.carry_satellites_and_stations()
    converter.carry_links()
    converter.carry_tracks()
    converter.carry_ramps()
    _carry_open_faults(kalman, old, converter.install())
    for name in ("block", "inbox"):
        stream.inbox.post_samples(_records(old, f"{name}.samples", LINK_ROW))
        stream.inbox.post_downlinks(
            _records(old, f"{name}.downlinks", DOWNLINK_ROW), kalman.start + 1, stream.setup.step_s
        )
    # These steps were reported already. The current filter may accept them again, and must not repeat them.
    labels = stream.index.satellites.labels()
    for part, member, onset in _rows(old, "block.faults", "part", "member", "onset"):
        if _PARTS.get(part) == Component.CLOCK and member in labels:
            stream.announced.append((epoch_of(onset, stream.setup.step_s), "step", labels[member]))
    return int(old["epoch"])


def catch_up(stream: Stream, epoch: int) -> None:
    """Run the open block again. Its measurements are already free of relativity, and its events already reported."""
    if epoch > stream.epoch:
        due = stream.inbox.take(stream.epoch + 1, epoch - stream.epoch, stream.setup.step_s)
        stream.kalman.run(due)
        stream.inbox.taken = joined(due.downlinks[due.downlinks["time_s"] > stream.kalman.start * stream.setup.step_s])


def _as_version_2(header: dict[str, Any], arrays: Arrays, step_s: float) -> tuple[dict[str, Any], Arrays]:
    """Convert the arrays that this module reads. Version 1 had no open faults, and stored samples by epoch and link."""
    old = {}
    for stored, array in arrays.items():
        columns = {f"{stored}.{column}": array[column] for column in array.dtype.names or ()} or {stored: array}
        for name, values in columns.items():
            name = name.removeprefix("memory.")
            prefix = next((each for each in _RENAMED if name.startswith(each)), "")
            old[_RENAMED.get(prefix, "") + name.removeprefix(prefix)] = values
    old["satellites.seen"] = np.nan_to_num(old["slow.seen_s"] / step_s, nan=NEVER)
    old["channels.last_time"] = old["channels.believed"]
    start, epoch = int(old["block.start"]), int(old["epoch"])
    arcs = old["inbox.arcs"] if len(old["inbox.arcs"]) else old["channels.arc"]
    for name, first, values_ns, arc in (
        ("block", start + 1, old["block.sampled_ns"][1 : epoch - start + 1], old["channels.arc"]),
        ("inbox", epoch + 1, old["inbox.channel_ns"][None], arcs),
    ):
        row, link = np.nonzero(np.isfinite(values_ns))
        arc = np.where(old["channels.kind"] == Kind.UWP, arc, UNSTATED_ARC)
        columns = {"epoch": first + row, "time": first + row, "value_ns": values_ns[row, link], "arc": arc[link]}
        old |= {f"{name}.samples.{column}": values for column, values in (columns | {"channel": link}).items()}
    # Several columns for one link were separate channels, which a fifth number distinguished.
    labels = header | {"channels": [(a, b, kind, cross + 2 * copy) for a, b, kind, cross, copy in header["channels"]]}
    numbered = {
        kind: [(label, number) for number, label in enumerate(labels[kind])]
        for kind in ("satellites", "stations", "channels")
    }
    old |= {f"heard.{kind}": np.zeros(len(own), np.int64) for kind, own in numbered.items()}
    announced = [(epoch, "step", header["satellites"][own]) for epoch, own in old["inbox.announced"].tolist()]
    return header | numbered | {"announced": announced}, old


def _records(old: Arrays, table: str, dtype: np.dtype) -> np.ndarray:
    return np.array(_rows(old, table, *dtype.names or ()), dtype)


def _rows(old: Arrays, table: str, *columns: str) -> list[tuple]:
    """The rows of a stored table. The list is empty if this version had no such table."""
    if f"{table}.{columns[0]}" not in old:
        return []
    return list(zip(*(old[f"{table}.{column}"].tolist() for column in columns), strict=True))


def _enrol(stream: Stream, header: Header, old: Arrays) -> None:
    """Register the stored satellites, stations and channels with the new filter."""
    index = stream.index
    for numbers, kind in zip(index.kinds(), ("satellites", "stations", "channels"), strict=True):
        numbers.of_label = dict(getattr(header, kind))
        numbers.last_seen = old[f"heard.{kind}"].astype(np.int64)
    index.busy_hours, index.last_hour = int(old.get("heard.hours", 0)), int(old.get("heard.last_hour", -1))
    satellites, stations, sources = (np.arange(len(numbers.last_seen)) for numbers in index.kinds())
    ends = np.column_stack([old[f"channels.{column}"] for column in ("a", "b", "kind")]).astype(np.int64)
    require_within("channels", ends, [0, SYSTEM_TIME, 0], [len(satellites), len(satellites), Kind.TRACK])
    require_within("states.owner", old["states.owner"], 0, len(satellites))
    svs, names = index.satellites.labels(), index.stations.labels()
    assumed = [stream.setup.assumptions.of_clock(svs.get(number, "")) for number in satellites.tolist()]
    calibrated = np.array([names.get(number) in stream.calibrated for number in stations.tolist()], bool)
    stream.kalman.enrol(satellites, assumed, stations, calibrated, sources, ends)
    stream.kalman.holdover_ns[:] = old["stations.holdover_ns"]
    stream.relativity = old["relativity"].astype(float)
    stream.announced = header.announced


def _convert_noise(kalman: Kalman, old: Arrays) -> None:
    """Copy the old filter's estimates of the noise parameters."""
    layout, levels = kalman.layout, kalman.levels
    kinds = len(old["tally.scale"])
    levels["ratio"][:kinds] = old["tally.scale"]
    levels["weight"][:kinds] = np.minimum(old["tally.votes"] / 4.0, MAX_WEIGHT)  # the old filter counted only signs
    count = old["stations.noise_count"].ravel()
    shown = np.flatnonzero(count >= _FEWEST_DIFFERENCES)
    variance_ns2 = np.maximum(old["stations.noise_sum_ns2"].ravel()[shown] / count[shown], RESOLUTION_NS**2)
    bands = levels[len(levels) - len(count) :]
    bands["ratio"][shown] = variance_ns2 / bands["assumed_ns2"][shown]
    bands["weight"][shown] = np.minimum(count[shown] / 2.0, MAX_WEIGHT)
    factors = factor_of(levels["ratio"], levels["weight"])  # type: ignore[arg-type]
    levels["variance_ns2"] = np.maximum(levels["assumed_ns2"] * factors, RESOLUTION_NS**2)
    for kind, counts in enumerate(_rows(old, "tally", "samples", "outliers", "log_ns2")):
        kalman.outliers[["samples", "count", "log_ns2"]][kind] = counts

    pools, states = kalman.noise.pools, layout.states
    for name, pool in _POOLS.items():
        pools["ratio"][pool] = old[f"learnt.{name}"].item()
        pools["weight"][pool] = min(old[f"learnt_weight.{name}"].item(), MAX_WEIGHT)
    wanders = layout.members["station"][:, 1]
    states["ratio"][wanders], states["weight"][wanders] = old["learnt.wander"], old["learnt_weight.wander"]
    clocks = layout.members["clock"][:, [PHASE, RATE, FLICKER]]
    if "block.clock_scales" in old:
        found, assumed = old["block.clock_scales"][:, :3], states["density"][clocks]
        ratio = np.divide(found, assumed, out=np.ones(found.shape), where=(found > 0.0) & (assumed > 0.0))
    else:
        ratio = np.broadcast_to(old["clock_scale"][:, None], clocks.shape)
    states["ratio"][clocks], states["weight"][clocks] = ratio, _CLOCK_WEIGHT * ~np.isclose(ratio, 1.0)
    if "tracks.bows" in old:
        kalman.sampler.elevation_mean = old["tracks.bows"] * kalman.model.pass_epochs / _POINTS_IN_A_PASS


class _StateConverter:
    """Opens the channels and builds T. The small filters of the old method for large fleets become the local part L."""

    def __init__(self, kalman: Kalman, old: Arrays) -> None:
        self._kalman, self._layout, self._old = kalman, kalman.layout, old
        self._layout.large_fleet = bool(len(old["states.owner"]))
        self._unknown = np.round(old["states.diffuse"], 6) + 0.0  # (old state, direction with a diffuse prior)
        self._entries: list[list[np.ndarray]] = []  # the entries of T: current states, old states and coefficients
        self._local: list[tuple[Ints, Floats, Floats]] = []  # states (member, term), their means and covariances
        self._lost: Ints = np.zeros(0, np.int64)  # the states of the link biases whose estimates were discarded

    def _places(self, family: str, members: Ints) -> Ints:
        """(member, term) the indices of the old states. State 0 was always zero, and stands for absent states."""
        own = self._old.get(f"members.{family}", ())
        if not len(own):
            return np.zeros((len(members), 0), np.int64)
        found = np.minimum(np.searchsorted(own, members), len(own) - 1)
        return self._old[f"places.{family}"][found] * (own[found] == members)[:, None]

    def _is_known(self, places: Ints) -> Flags:
        return np.asarray(places.any(axis=1) & ~self._unknown[places].any(axis=(1, 2)))

    def _rotation(self, family: str, terms: list[int]) -> Floats:
        """Rotate an old periodic error, x₀ cos ω(t − start) + x₁ sin ω(t − start), into c cos ωt + s sin ωt."""
        model = self._kalman.model
        at_start = model.shapes(self._kalman.start)[0]
        matrix = np.eye(len(terms))
        for i, term in enumerate(terms):
            if (shape := model.families[family][term].shape) in range(Shape.ORBIT, Shape.ELAPSED, 2):
                cos, sin = at_start[shape : shape + 2]
                matrix[i : i + 2, i : i + 2] = [[cos, -sin], [sin, cos]]
        return matrix

    def _carry(self, family: str, members: Ints, terms: list[int], places: Ints, matrix: Floats | None = None) -> None:
        """Add `matrix` times the old states `places` (member, any) to these terms. The default is the rotation."""
        if not (own := places.any(axis=1)).any():
            return
        if matrix is None:
            terms = terms[: places.shape[1]]
            matrix = self._rotation(family, terms)
        states = self._layout.of(family, members[own])[:, terms]
        self._entries.append([x.ravel() for x in np.broadcast_arrays(states[:, :, None], places[own, None], matrix)])

    def _carry_local(self, family: str, members: Ints, terms: list[int], mean: Floats, covariance: Floats) -> None:
        turn = self._rotation(family, terms)
        self._local.append((self._layout.of(family, members)[:, terms], mean @ turn.T, turn @ covariance @ turn.T))

    def carry_satellites_and_stations(self) -> None:
        old, clocks, families = self._old, self._kalman.clocks, self._kalman.model.families
        satellites = np.arange(len(clocks))
        places = self._places("clock", old["states.owner"] if self._layout.large_fleet else satellites)
        for name, (family, belongs) in _FAMILIES.items():
            members = np.arange(len(self._layout.members[family]))
            terms = [number for number, term in enumerate(families[family]) if belongs(term)]
            self._carry(family, members, terms, places if name == "clock" else self._places(name, members))
        started = np.flatnonzero(places.any(axis=1))
        if not len(started):
            return
        if self._layout.large_fleet:
            own = old["fleet.clock_means"][started], old["fleet.clock_covariances"][started]
            self._carry_local("clock", started, list(range(places.shape[1])), *own)
        # Clocks that have been compared share one diffuse component. Clocks that are observable have none.
        unknown = self._unknown[places[started, PHASE]]
        _, first, group = np.unique(unknown, axis=0, return_index=True, return_inverse=True)
        clocks["datum"][started] = np.where(unknown.any(axis=1), clocks["datum"][started[first[group]]], SYSTEM_TIME)
        clocks["monitored"] = old["watched"] > NEVER
        seen = old["satellites.seen"]
        clocks["checked"][started] = np.where(seen > NEVER, seen, self._kalman.start)[started]
        heard_s = old.get("block.pairs.last_s", np.zeros((0, len(clocks)))).max(axis=0, initial=0.0)
        clocks["last_downlink"] = np.minimum(heard_s / self._kalman.model.step_s, seen)

    def carry_links(self) -> None:
        """Convert links and on-board receivers. After a fault, the old filter added an ambiguity to the link's bias."""
        old, layout, sampler, start = self._old, self._layout, self._kalman.sampler, self._kalman.start
        a, b, kind = sampler.ends.T
        run, on = old["block.channels.run"], old["block.channels.on"].astype(bool)
        ambiguities = self._places("ambiguity", np.arange(len(run)) * _RUNS + run)
        known = self._is_known(ambiguities)
        lost = (run > 0) & ~known
        banked = (b != SYSTEM_TIME) & layout.large_fleet
        if layout.large_fleet:
            lost[banked] = (old["fleet.link_constants.run"] != run)[banked]
        arc_goes_on = on & ~lost & (run == old["channels.run"])
        used = np.flatnonzero((old["channels.sampled"] > NEVER) & ((kind != Kind.UWP) | arc_goes_on))

        # The stored times are those of the latest samples. Move them back by whole intervals to before the block.
        interval = np.maximum(old["channels.interval"], 1.0)
        latest = np.maximum(old["channels.last_time"], old["channels.sampled"] - 1.0)
        last = latest - interval * np.ceil(np.maximum(latest - start, 0.0) / interval)
        last = np.where(on, last, np.minimum(last, start - 3.0 * interval))
        max_gaps = np.where(kind == Kind.UWP, max_gap(interval, layout.model), np.inf)
        sources = sampler.links
        times = (each[used] for each in (last - interval, last, interval, max_gaps))
        sources["channel"][used] = self._open(a[used], b[used], kind[used], -1, -1, *times)
        sources["last"][used], sources["max_gap"][used] = last[used], max_gaps[used]
        sources["arc"] = np.where(kind == Kind.UWP, old["channels.arc"], UNSTATED_ARC)
        self._lost = layout.own_states(sources["channel"][used[lost[used]]])
        for end in (a, np.where(b == SYSTEM_TIME, a, b)):
            np.maximum.at(self._kalman.clocks["checked"], end[on], np.minimum(last, old["watched"][end])[on])

        for each in np.unique(kind[used]).tolist():
            own, family = used[kind[used] == each], OWN_FAMILY[each]
            channels, terms = sources["channel"][own], layout.model.families[family]
            steady = [i for i, term in enumerate(terms) if term.process == NO_PROCESS and (term.prior or term.walk)]
            if each != Kind.UWP:  # only a receiver had a Gauss–Markov state, and that came last
                self._carry(family, channels, [*steady, 1], self._places(family, own))
            self._carry(family, channels, [0], ambiguities[own] * known[own, None])
            if banked[own].any():
                constant = old["fleet.link_constants.value_ns"][own], old["fleet.link_constants.variance_ns2"][own]
                self._carry_local(family, channels, [0], constant[0][:, None], constant[1][:, None, None])
                if len(steady) > 1:
                    harmonics = old["fleet.link_means"][own, -4:], old["fleet.link_covariances"][own, -4:, -4:]
                    self._carry_local(family, channels, steady[1:], *harmonics)

    def _open(self, *columns: Any) -> Ints:
        """Open a channel for each row of the columns, which are given in the order of `names` below."""
        new = np.zeros(len(columns[0]), CHANNEL)
        names = "a", "b", "kind", "station", "owner", "first", "last", "interval", "max_gap"
        for name, values in zip(names, columns, strict=True):
            new[name] = values
        new["update_interval"] = new["interval"]
        numbers = self._layout.add_channels(new)
        self._layout.channels["last"][numbers] = self._layout.channels["latest"][numbers] = new["last"]
        return numbers

    def carry_tracks(self) -> None:
        old, layout, model = self._old, self._layout, self._kalman.model
        number, tail_tracks = old["tracks.open.number"], old["tracks.tail_tracks"].tolist()
        tails = _records(old, "tracks.tails", DOWNLINK_ROW)  # the last two samples of each track
        before = tails[[tail_tracks.index(each) for each in number.tolist()]]
        tails = tails[::-1][[tail_tracks[::-1].index(each) for each in number.tolist()]]
        station, satellite = tails["station"], tails["satellite"]
        first, last = old["tracks.open.start_s"] / model.step_s, tails["time_s"] / model.step_s
        gap = (tails["time_s"] - before["time_s"]) / model.step_s
        interval, max_gaps = np.maximum(gap, 1.0), max_gap(np.where(gap > 0.0, gap, np.inf), model)
        tracks = self._open(satellite, SYSTEM_TIME, Kind.TRACK, station, -1, first, last, interval, max_gaps)
        count = np.minimum(old["tracks.open.count"], (last - first) / interval + 1.0)
        layout.channels["count"][tracks] = count
        mean_s = old["tracks.open.total_s"] / np.maximum(old["tracks.open.count"], 1.0)
        layout.channels["time_sum"][tracks] = count * mean_s / model.step_s
        # The old states of the along-track error were the coefficients of cos θ and sin θ themselves.
        matrix = np.eye(3)
        matrix[1:, 1:] = np.linalg.inv(model.along_track_axes)
        self._carry("track", tracks, [0, 2, 3], self._places("track", number), matrix)
        self._carry("track", tracks, [1], self._places("ripple", number))

        places = self._places("carrier", number)
        own = self._is_known(places)
        times = first[own], last[own], interval[own], max_gaps[own]
        carriers = np.full(len(number), -1)
        carriers[own] = self._open(satellite[own], SYSTEM_TIME, Kind.CARRIER, station[own], tracks[own], *times)
        self._carry("ambiguity", carriers[own], [0], places[own])
        columns = {"channel": tracks, "carrier": carriers, "first": first, "last": last, "max_gap": max_gaps}
        for name, values in (columns | {"value_ns": tails["residual_ns"]}).items():
            self._kalman.sampler.pairs[name][station, satellite] = values

    def carry_ramps(self) -> None:
        """Convert ramps. The old filter added each to its bias after every block, so a ramp restarts at `start`."""
        layout = self._layout
        for number, *component in _rows(self._old, "test.ramps", "number", "part", "member"):
            part, member = _component(self._kalman, *component)
            if part != Component.POINT:
                family, members, _ = add_ramp_states(layout, part, member)
                places = self._places("ramp", np.full(len(members), number))
                self._carry(family, members, [0, 1], places, np.array([[-self._kalman.start], [1.0]]))

    def install(self) -> csr_array:
        """Fill in the mean and the covariance, and return T. A state that the old filter lacked keeps its prior."""
        kalman, layout, old = self._kalman, self._layout, self._old
        estimate, covariance = kalman.estimate, kalman.estimate.covariance
        kalman.reconnect()
        empty = [np.zeros(0, np.int64)] * 3
        states, places, values = map(np.concatenate, zip(empty, *self._entries, strict=True))
        transform = coo_array((values, (states, places)), (len(layout.states), len(old["states.mean"]))).tocsr()
        carried = np.zeros(len(layout.states), bool)
        for own in (states, self._lost, *(each[0] for each in self._local)):
            carried[own] = True
        priors = kalman.noise.priors() * ~carried
        priors[self._lost] = _LOST_NS**2
        for blocks in (layout.clock_blocks(), layout.members["in_plane"], layout.members["cross_plane"]):
            carried[blocks[carried[blocks[:, 0]]]] = True  # the states of a block of L begin together
        channels = layout.channels
        owner = old["states.owner"] if layout.large_fleet else np.arange(len(kalman.clocks))
        inside = (channels["b"] != SYSTEM_TIME) & (owner[channels["a"]] == owner[channels["b"]])
        estimate.ensembles.begin(np.flatnonzero(carried), priors, inside)
        covariance.uncentred[layout.members["clock"]] = False

        estimate.mean = transform @ old["states.mean"].astype(float)
        # The clocks of an ensemble have equal rows of T, so any one of them gives the row of the ensemble.
        places, first = np.unique(covariance.place, return_index=True)
        rows = transform[first]
        dense = rows @ (rows @ old["states.covariance"]).T
        covariance.dense[np.ix_(places, places)] = (dense + dense.T) / 2.0
        for own, mean, local in self._local:
            estimate.mean[own] += mean
            covariance.local[own[:, :, None], covariance.term[own][:, None]] += local
        return transform


def _component(kalman: Kalman, old_part: int, member: int) -> tuple[Component, int]:
    """The current fault mode and member. For a link or a receiver, the old member is the number of its source."""
    part = _PARTS.get(old_part, Component.POINT)
    if part in (Component.LINK, Component.RECEIVER) and member != EVERY:
        member = int(kalman.sampler.links["channel"][member])
        part = part if member >= 0 else Component.POINT
    return part, EVERY if part == Component.POINT else member


def _carry_open_faults(kalman: Kalman, old: Arrays, transform: csr_array) -> None:
    """Keep the undecided faults open with their evidence, so that they are reported if later data confirm them."""
    components = [_component(kalman, *each) for each in _rows(old, "test.candidates", "part", "member")]
    if not components:
        return
    table = np.zeros(len(components), CANDIDATE)
    table["part"], table["member"] = np.array(components).T
    for name in ("after", "onset", "log_odds", "step_ns2", "ramp_ns2", "told"):
        table[field_of(name)] = old[f"test.candidates.{name}"]
    table["serial"], table["absorbed"] = np.arange(len(table)), True
    clock = is_one_clock(table)
    usual_ns2 = kalman.clocks["step_ns2"][table["member"][clock]]
    table["adjustment_ns2"][clock] = np.maximum(usual_ns2, table["step_ns2"][clock]) * (usual_ns2 > 0.0)

    # The evidence [A r] must have the old information AᵀA and score Aᵀr. Steps and ramps are first scaled alike.
    information = old["test.information"].reshape(2 * len(table), 2 * len(table))
    scale = np.sqrt(np.where(information.diagonal() > 0.0, information.diagonal(), 1.0))
    squares, axes = np.linalg.eigh(information / scale / scale[:, None])
    roots, axes = np.sqrt(squares[squares > 1e-12]), axes[:, squares > 1e-12]
    bank = kalman.bank
    bank.evidence = np.ascontiguousarray(
        np.column_stack([roots[:, None] * axes.T * scale, old["test.score"] / scale @ axes / roots])
    )
    posterior = weigh(bank.evidence, size_priors(table), table["log_odds"], np.eye(len(table), dtype=bool))
    table["probability"] = posterior.probability @ posterior.holds
    table["square"], table["cluster"] = posterior.squares, posterior.cluster
    bank.table, bank.opened, bank.tested = table, len(table), kalman.start
    bank.effects = np.ascontiguousarray(transform @ old["states.sensitivity"])
    bank.mean, bank.covariance = posterior.probability @ posterior.sizes, np.array(posterior.covariance, float)
    bank.rivals = np.zeros((0, len(bank.mean)))
    if np.any(table["probability"] > NEGLIGIBLE_PROBABILITY):
        kalman.loss[0] = np.inf  # this forces an update at the first epoch, whose test finds the competing hypotheses
