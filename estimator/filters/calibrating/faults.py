"""What can fail, and the signature of each fault: what a unit of it adds to measurements and to states.

A new kind of fault needs a `Part`, its rate in screening.py, a line in `reach_of` and one in `carriers`.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from estimator.filters.calibrating.clock import PHASE, RATE
from estimator.filters.calibrating.layout import NOTHING, Layout
from estimator.filters.calibrating.model import SYSTEM_TIME, Kind
from estimator.support.arrays import Floats, Ints
from estimator.support.compiled import in_place_kernel, kernel

EVERY = -1  # as a member: all components of its kind together
MEMBERS = 2**32


class Part(IntEnum):
    CLOCK = 0  # the member is a satellite
    TRANSMITTER = 1
    STATION = 2
    LINK = 3  # from here on the member is a channel
    RECEIVER = 4
    TRACK = 5  # an error of a whole track. This and the next are outliers, and no component has failed.
    POINT = 6  # one normal point


CANDIDATE = np.dtype(
    [
        *((name, "i8") for name in ("part", "member")),
        ("after", "f8"),  # the time of the last measurement that did not show it
        ("onset", "f8"),  # the time of the first measurement that shows it, in epochs
        ("log_odds", "f8"),
        ("step_ns2", "f8"),  # the variance of a usual step
        ("ramp_ns2", "f8"),  # and of a usual ramp, in ns an epoch
        ("adjustment_ns2", "f8"),  # what adjustments would add up to in the time before the onset; zero if none can
        ("probability", "f8"),
        ("square", "f8"),  # as in hypotheses.Posterior
        ("serial", "i8"),
        ("cluster", "i8"),  # a number that it shares with its rivals
        ("told", "i1"),  # 1 once it has been reported as a suspect, and 2 as certain
        ("accepted", "?"),  # whether it has been decided on
        ("counted", "?"),  # whether noise adaptation has taken it into account
        ("absorbed", "?"),  # whether an update has used measurements that show it
    ],
    align=True,
)


class Reach(NamedTuple):
    """The components whose faults show in each channel, as (channel, way). The sign of a way that is unused is zero."""

    code: Ints
    sign: Floats


def code_of(part: Ints | int, member: Ints | int) -> Ints:
    """One number for a component."""
    return np.asarray(part) * MEMBERS + member + 1


def reach_of(channels: np.ndarray) -> Reach:
    a, b, kind, station = (channels[name] for name in ("a", "b", "kind", "station"))
    number = np.arange(len(channels))
    link, receiver, downlink = 1.0 * (b != SYSTEM_TIME), 1.0 * (kind == Kind.RECEIVER), 1.0 * (station >= 0)
    own = np.where(link, Part.LINK, np.where(receiver, Part.RECEIVER, Part.TRACK))
    ways = [
        (code_of(Part.CLOCK, a), link + receiver - downlink),
        (code_of(Part.CLOCK, b), -link),
        (code_of(Part.CLOCK, EVERY), receiver - downlink),
        (code_of(Part.TRANSMITTER, a), -downlink),
        (code_of(Part.TRANSMITTER, EVERY), -downlink),
        (code_of(Part.STATION, station), downlink),
        (code_of(Part.STATION, EVERY), downlink),
        (code_of(Part.RECEIVER, EVERY), receiver),
        (code_of(own, number), 1.0),
        (code_of(Part.POINT, number), 1.0),  # the last way, which is that of each normal point alone
    ]
    reach = Reach(np.empty((len(channels), len(ways)), np.int64), np.empty((len(channels), len(ways))))
    for way, (code, sign) in enumerate(ways):
        reach.code[:, way] = code
        reach.sign[:, way] = sign * channels["open"]
    return reach


def signs_of(reach: Reach, candidates: np.ndarray) -> Floats:
    """(channel, candidate) the sign with which each shows."""
    signs = np.zeros((len(reach.code), len(candidates)))
    _add_signs(reach, code_of(candidates["part"], candidates["member"]), signs)
    return signs


@in_place_kernel
def _add_signs(reach: Reach, codes: Ints, signs: Floats) -> None:
    for channel in range(len(signs)):
        for way in range(reach.code.shape[1]):
            for k in range(len(codes) if reach.sign[channel, way] else 0):
                if codes[k] == reach.code[channel, way]:
                    signs[channel, k] += reach.sign[channel, way]


@kernel
def signatures(reach: Reach, points: np.ndarray, candidates: np.ndarray, start: int) -> Floats:
    """(point, 2 × candidate) what a unit step, and a ramp of one unit an epoch, add to each normal point.

    An absorbed fault has reached the states by the block's `start`, and shows through them. All that is left of it is
    the further growth of a ramp that no state carries. A point within which a fault begins is taken to have its
    samples evenly spread.
    """
    columns = np.zeros((len(points), 2 * len(candidates)))
    for k, candidate in enumerate(candidates):
        code = candidate["part"] * MEMBERS + candidate["member"] + 1
        onset = candidate["onset"]
        if candidate["absorbed"] and (candidate["part"] == Part.CLOCK or candidate["part"] == Part.POINT):
            continue
        for row, point in enumerate(points):
            sign = 0.0
            for way in range(reach.code.shape[1]):
                sign += reach.sign[point["channel"], way] * (reach.code[point["channel"], way] == code)
            if not (sign and point["count"]):
                continue
            if candidate["absorbed"]:
                columns[row, 2 * k + 1] = sign * (point["time"] - start)
            elif candidate["part"] == Part.POINT:
                columns[row, 2 * k] = point["first"] <= onset <= point["last"]
            elif point["first"] >= onset:
                columns[row, 2 * k] = sign
                columns[row, 2 * k + 1] = sign * (point["time"] - onset)
            elif point["last"] >= onset:
                since = point["last"] - onset
                fraction = (since / (point["last"] - point["first"]) * (point["count"] - 1.0) + 1.0) / point["count"]
                columns[row, 2 * k] = sign * fraction
                columns[row, 2 * k + 1] = sign * fraction * since / 2.0
    return columns


def members_of(layout: Layout, part: int, member: int) -> Ints:
    if member != EVERY:
        return np.array([member])
    if part == Part.RECEIVER:
        return np.flatnonzero(layout.channels["open"] & (layout.channels["kind"] == Kind.RECEIVER))
    return np.flatnonzero(layout.members["station" if part == Part.STATION else "clock"][:, 0])


def carriers(layout: Layout, part: int, member: int) -> tuple[Ints, Floats]:
    """The states that a step of this component moves, and by how much."""
    members = members_of(layout, part, member)
    if part == Part.TRANSMITTER and not layout.members["receiver"].any():
        return layout.members["offset"][members, 0], np.ones(len(members))
    if part == Part.TRANSMITTER:
        # A receiver sees a fraction of the offset but nothing of the transmitter, so its own state makes up for that.
        receivers = members_of(layout, Part.RECEIVER, EVERY)
        receivers = receivers[np.isin(layout.channels["a"][receivers], members)]
        states = np.append(layout.of("offset", members)[:, 0], layout.own_states(receivers))
        return states, np.repeat([1.0, -layout.model.offset_on_board], [len(members), len(receivers)])
    if part <= Part.STATION:
        states = layout.of("clock" if part == Part.CLOCK else "station", members)[:, 0]
    else:
        states = layout.own_states(members[: len(members) * (part != Part.POINT)])
    return states, np.ones(len(states))


def effects_of(layout: Layout, candidates: np.ndarray, start: int) -> Floats:
    """(state, 2 × candidate) the change of the states at a block's `start` that equals each fault from its onset on."""
    effects = np.zeros((len(layout.states), 2 * len(candidates)))
    for k, (part, member, onset) in enumerate(candidates[["part", "member", "onset"]].tolist()):
        if part == Part.CLOCK:
            clocks = layout.members["clock"][slice(None) if member == EVERY else member]
            effects[clocks[..., PHASE], 2 * k : 2 * k + 2] = 1.0, start - onset
            effects[clocks[..., RATE], 2 * k + 1] = 1.0 / layout.model.step_s
        elif part != Part.POINT:
            states, sizes = carriers(layout, part, member)
            effects[states, 2 * k : 2 * k + 2] = sizes[:, None] * [1.0, start - onset]
    effects[NOTHING] = 0.0
    return effects
