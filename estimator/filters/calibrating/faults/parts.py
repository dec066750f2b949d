"""What can fail, at what odds, and the signature of each: what a unit of it adds to a block's rows and next states.

A new kind of fault is one `Part`, and one entry in `KINDS`.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.model.clock import BIAS, RATE
from estimator.filters.calibrating.model.samples import SYSTEM_TIME
from estimator.filters.calibrating.model.sources import OWN_FAMILY, Model
from estimator.filters.calibrating.slow.channel_rows import ambiguity_of
from estimator.filters.calibrating.slow.equations import NONE, Layout
from estimator.filters.calibrating.slow.states import ZERO
from estimator.support.arrays import Flags, Floats, Ints

EVERY = -1  # as a member: all of its kind together
_MEMBERS = 2**40


class Part(IntEnum):
    CLOCK = 0  # the member is a satellite
    TRANSMITTER = 1
    LINK = 2  # a channel
    RECEIVER = 3
    STATION = 4
    GROUP = 5  # linked clocks, by the number of the first
    TRACK = 6  # from here on they are outliers, and no part has failed
    POINT = 7  # a row of a block, or a sample of a channel
    GLITCH = 8  # all the rows of a station in one block
    ORBIT = 9  # all the downlinks of a satellite in one block, which share the error of its ephemeris


# A fault that has been decided on. Times are in epochs, and so a ramp is in ns an epoch.
FAULT = np.dtype(
    [
        *((name, "i8") for name in ("part", "member")),
        *((name, "f8") for name in ("after", "onset")),  # it came between the two
        *((name, "f8") for name in ("step_ns", "step_ns2", "ramp_ns2")),
    ]
)


class Finding(NamedTuple):
    """What the filter has to tell, in its own numbers. It becomes a step, an alert or both."""

    epoch: int  # now
    part: Part
    member: int
    onset_epoch: int
    size_ns: float
    ramp_ns: float = 0.0  # in an epoch
    certain: bool = True


class Scene(NamedTuple):
    model: Model
    layout: Layout
    channels: np.ndarray
    group: Ints  # by satellite


# For each way in which a fault of the kind shows: by row, the member whose fault it is or NONE, and the sign.
Reach = list[tuple[Ints, float]]
Carriers = list[tuple[str, Ints, float]]  # families, members and coefficients: the first states that a step moves


def has_onset(part: Ints | int) -> Flags:
    """Whether it may begin within a block, and as a ramp. The other outliers are a constant over all their rows."""
    return (np.asarray(part) < Part.TRACK) | (np.asarray(part) == Part.ORBIT)


def code_of(part: Ints | int, member: Ints | int) -> Ints:
    """One number for the two."""
    return np.asarray(part) * _MEMBERS + member + 1


def _clock_reach(scene: Scene) -> Reach:
    rows = scene.layout.rows
    return [(rows["plus"], 1.0), (rows["minus"], -1.0)]


def _group_reach(scene: Scene) -> Reach:
    group = np.append(scene.group, NONE)
    plus, minus = (group[scene.layout.rows[end]] for end in ("plus", "minus"))
    inside = plus == minus
    return [(np.where(inside, NONE, plus), 1.0), (np.where(inside, NONE, minus), -1.0)]


def _transmitter_reach(scene: Scene) -> Reach:
    rows = scene.layout.rows
    return [(np.where(rows["station"] != NONE, rows["minus"], NONE), -1.0)]


def _link_reach(scene: Scene) -> Reach:
    rows = scene.layout.rows
    return [(np.where(rows["minus"] != SYSTEM_TIME, rows["channel"], NONE), 1.0)]


def _receiver_reach(scene: Scene) -> Reach:
    rows = scene.layout.rows
    return [(np.where(rows["minus"] == SYSTEM_TIME, rows["channel"], NONE), 1.0)]


def _station_reach(scene: Scene) -> Reach:
    return [(scene.layout.rows["station"], 1.0)]


def _track_reach(scene: Scene) -> Reach:
    return [(scene.layout.rows["track"], 1.0)]


def _point_reach(scene: Scene) -> Reach:
    return [(np.arange(len(scene.layout.rows)), 1.0)]


def _members(member: int, count: int) -> Ints:
    return np.arange(count) if member == EVERY else np.array([member])


def _clock_carriers(scene: Scene, member: int) -> Carriers:
    return [("clock", _members(member, len(scene.group)), 1.0)]


def _transmitter_carriers(scene: Scene, member: int) -> Carriers:
    """A receiver sees a share of the offset, but nothing of the transmitter, so its own state makes up for that."""
    satellites = _members(member, len(scene.group))
    receivers = np.flatnonzero((scene.channels["b"] == SYSTEM_TIME) & np.isin(scene.channels["a"], satellites))
    return [("offset", satellites, 1.0), ("receiver", receivers, -scene.model.offset_seen_on_board)]


def _channel_carriers(scene: Scene, member: int) -> Carriers:
    if member == EVERY:
        return [("receiver", scene.layout.next_states.of("receiver"), 1.0)]
    own = np.array([member])
    if scene.channels["run"][member]:
        return [("ambiguity", ambiguity_of(own, scene.channels["run"][own]), 1.0)]
    return [(OWN_FAMILY[scene.channels["kind"][member]], own, 1.0)]


def _station_carriers(scene: Scene, member: int) -> Carriers:
    return [("station", scene.layout.next_states.of("station") if member == EVERY else np.array([member]), 1.0)]


def _track_carriers(scene: Scene, member: int) -> Carriers:
    return [("carrier" if member % 2 else "track", np.array([member // 2]), 1.0)]


class Kind(NamedTuple):
    """Odds are of a fault at any one onset. No two that explain the same data are so far apart that the rarer is
    inconceivable from the start: an outlier must not be able to hide a lasting fault for ever."""

    reach: Callable[[Scene], Reach]
    carriers: Callable[[Scene, int], Carriers]
    odds: float
    odds_of_every: float = 0.0


KINDS = {
    Part.CLOCK: Kind(_clock_reach, _clock_carriers, 1e-7, 1e-9),  # more, if it is adjusted
    # To downlinks, all transmitters or all stations look just like all clocks. They are blamed only if receivers
    # clear the clocks.
    Part.TRANSMITTER: Kind(_transmitter_reach, _transmitter_carriers, 3e-9, 1e-16),
    Part.STATION: Kind(_station_reach, _station_carriers, 3e-9, 1e-16),
    Part.LINK: Kind(_link_reach, _channel_carriers, 1e-9),
    Part.RECEIVER: Kind(_receiver_reach, _channel_carriers, 3e-9, 1e-6),  # all at once is spoofing
    Part.GROUP: Kind(_group_reach, lambda scene, root: [("clock", np.flatnonzero(scene.group == root), 1.0)], 1e-9),
    Part.TRACK: Kind(_track_reach, _track_carriers, 1e-5),
    Part.POINT: Kind(_point_reach, lambda scene, member: [], 1e-5),
    Part.GLITCH: Kind(_station_reach, lambda scene, member: [], 0.0),  # candidates.py says when
    Part.ORBIT: Kind(_transmitter_reach, lambda scene, member: [], 1e-5),
}


class Signatures:
    """Of one block. Outputs are its next states, and then its rows."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self._reaches: dict[int, Reach] = {}

    def reach(self, part: int) -> Reach:
        if part not in self._reaches:
            self._reaches[part] = KINDS[Part(part)].reach(self.scene)
        return self._reaches[part]

    def signs(self, part: int, member: int) -> Floats:
        """(row,) with which a fault of this member, or of EVERY one, shows."""
        signs = np.zeros(len(self.scene.layout.rows))
        for members, sign in self.reach(part):
            signs += sign * (members != NONE if member == EVERY else members == member)
        return signs

    def of(self, part: Ints, member: Ints, onset: Floats) -> Floats:
        """(output, 2 × fault) for a unit step, and for a ramp of one unit an epoch."""
        layout = self.scene.layout
        effects = np.zeros((layout.next_states.count + len(layout.rows), 2 * len(part)))
        if not len(part):
            return effects
        faults = list(zip(part.tolist(), member.tolist(), strict=True))
        onset = onset - layout.start
        self._fill_rows(effects[layout.next_states.count :], np.array([self.signs(*each) for each in faults]).T, onset)
        for index, fault in enumerate(faults):
            self._fill_states(effects[:, 2 * index : 2 * index + 2], *fault, onset[index])
        effects[ZERO] = 0.0
        return effects

    def _fill_rows(self, effects: Floats, signs: Floats, onset: Floats) -> None:
        """`signs` is (row, fault). A row that the onset falls within is taken to have its samples evenly spread."""
        first, mean, last = (self.scene.layout.rows[name][:, None] for name in ("first", "mean", "last"))
        whole = first >= onset - 1e-9
        since = np.maximum(last - onset, 0.0)
        share = np.where(whole, 1.0, since / np.maximum(last - first, 1e-9))
        effects[:, ::2] = signs * share
        effects[:, 1::2] = signs * np.where(whole, mean - onset, share * since / 2.0)

    def _fill_states(self, effects: Floats, part: int, member: int, onset: float) -> None:
        layout = self.scene.layout
        states = layout.next_states
        for family, members, coefficient in KINDS[Part(part)].carriers(self.scene, member):
            places = states.index(family, members, 2)
            effects[places[:, BIAS]] = coefficient, coefficient * (layout.span - onset)
            if family == "clock":  # it has a state for its rate, and so needs no more
                effects[places[:, RATE], 1] = 1.0 / layout.step_s
                levels = states.index("level", members)[:, 0]
                effects[levels, 0] = 1.0
                effects[levels, 1] = np.maximum(layout.level_time[states.owners("level", members)] - onset, 0.0)
