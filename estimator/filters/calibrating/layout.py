"""The tables of states and of channels, and the sparse measurement matrix that connects them."""

from typing import NamedTuple

import numpy as np

from estimator.assumptions import Assumptions
from estimator.filters.calibrating.model import (
    CLOCK_STATES,
    FLICKER,
    NEVER,
    NO_PROCESS,
    OWN_FAMILY,
    SATELLITE_FAMILIES,
    Factor,
    Kind,
    Pool,
    StateModel,
    Term,
    drift_ns2_per_s4,
    noise_densities,
)
from estimator.support.arrays import Flags, Floats, Ints, padded

NOTHING = 0  # the number of a state that is always zero, which stands in for any state that a member lacks
# Floors far below the noise densities of any clock (chosen). Adaptation multiplies a density, so it cannot start at
# zero.
_MIN_DENSITIES = 1e-9 * np.array([1e-3, 1e-9, 0.0, 0.0])

STATE = np.dtype(
    [
        *((name, "f8") for name in ("prior", "walk")),  # as in model.Term
        ("density", "f8"),  # the assumed density of its process noise
        ("ratio", "f8"),  # its estimated density over that of its pool
        ("weight", "f8"),  # the weight of that estimate, as in noise.py
        *((name, "i8") for name in ("shape", "factor", "process", "pool")),
        ("allocated", "?"),
        ("measured", "?"),  # until an update has measured it, a state has its prior and is not in the covariance
    ],
    align=True,
)
CHANNEL = np.dtype(
    [
        *((name, "i8") for name in ("a", "b", "kind")),  # it measures the clock of satellite a minus that of b
        ("station", "i8"),  # negative unless it is a downlink
        ("owner", "i8"),  # for a carrier phase, the number of its track; otherwise its own number
        ("first", "f8"),  # the time of its first sample
        ("latest", "f8"),  # the time of its latest sample
        ("last", "f8"),  # the time of its latest sample before this block
        ("interval", "f8"),  # the time between its last two samples
        ("update_interval", "f8"),  # the same, as of the last update
        ("max_gap", "f8"),  # a longer gap in its data ends the channel
        ("count", "f8"),  # the number of its downlink samples that updates have used
        ("time_sum", "f8"),  # the sum of their times
        ("failures", "f8"),  # a fading count of its samples that have failed the gate by over 10σ
        ("miss_ns2", "f8"),  # the squared innovation of the last of those
        ("open", "?"),
    ],
    align=True,
)


class StateSlots(NamedTuple):
    """A sparse measurement matrix: the states of each channel or signal time. Rows are padded with NOTHING."""

    state: Ints  # (channel, slot)
    sign: Floats  # (channel, slot) the coefficient of that state, apart from its shape and factor
    filled: Ints  # (channel,) the number of slots in use


class Layout:
    """Assigns numbers to states and channels. A number that has been released is used again."""

    def __init__(self, model: StateModel) -> None:
        self.model = model
        self.states = np.zeros(1, STATE)
        self.states[NOTHING] = 0.0, 0.0, 0.0, 1.0, 0.0, 0, Factor.ONE, NO_PROCESS, Pool.NONE, True, False
        self.channels = np.zeros(0, CHANNEL)
        self.members = {family: np.zeros((0, len(terms)), np.int64) for family, terms in model.families.items()}
        self.large_fleet = False  # whether the method of ensembles.py is in use
        self.add("atmosphere", np.zeros(1, np.int64))
        self.connect()

    def of(self, family: str, members: Ints) -> Ints:
        """(member, term) the numbers of the states of these members. A negative member has none."""
        table = self.members[family]
        if not len(table):
            return np.zeros((len(members), table.shape[1]), np.int64)
        return table.take(members, axis=0, mode="clip") * ((members >= 0) & (members < len(table)))[:, None]

    def add(self, family: str, members: Ints, terms: list[Term] | None = None) -> Ints:
        """Allocate states for these members, and return their numbers as (member, term)."""
        terms = terms or self.model.families[family]
        self.states, numbers = _with_room(self.states, "allocated", len(members) * len(terms))
        numbers = numbers.reshape(len(members), len(terms))
        records = [
            (t.prior, t.walk, t.prior, 1.0, 0.0, t.shape, t.factor, t.process, t.pool, True, False) for t in terms
        ]
        self.states[numbers] = np.array(records, STATE)
        table = self.members[family]
        if len(members) and members.max() >= len(table):
            table = self.members[family] = padded(table, members.max() + 1)
        table[members] = numbers
        return numbers

    def remove(self, family: str, members: Ints) -> Ints:
        """Release the states of these members, and return their numbers."""
        table = self.members[family]
        members = members[members < len(table)]
        numbers = table[members][table[members] != NOTHING]
        table[members] = NOTHING
        self.states["allocated"][numbers] = self.states["measured"][numbers] = False
        return numbers

    def add_satellites(self, satellites: Ints, assumed: list[Assumptions]) -> None:
        alike: dict[Assumptions, list[int]] = {}
        for satellite, own in zip(satellites.tolist(), assumed, strict=True):
            alike.setdefault(own, []).append(satellite)
        for own, members in alike.items():
            densities = np.maximum(noise_densities(own), _MIN_DENSITIES)
            terms = self.model.clock_terms(own, densities[FLICKER], drift_ns2_per_s4(own))
            numbers = self.add("clock", np.array(members), terms)
            self.states["density"][numbers[:, :CLOCK_STATES]] = densities
        self.add("network", satellites)
        self.add("offset", satellites)

    def clock_blocks(self) -> Ints:
        """(satellite, term) the states of each satellite that links measure."""
        clocks = self.members["clock"]
        return np.hstack([clocks, self.members["network"]]) if self.large_fleet else clocks

    def add_stations(self, stations: Ints, calibrated: Flags) -> None:
        numbers = self.add("station", stations)
        self.states["prior"][numbers[calibrated, 0]] = self.model.assumed.calibration_ns**2

    def add_channels(self, new: np.ndarray) -> Ints:
        """Open these records of CHANNEL and return their numbers. `owner` is negative except for a carrier phase."""
        self.channels, numbers = _with_room(self.channels, "open", len(new))
        self.channels[numbers] = new
        self.channels["owner"][numbers] = np.where(new["owner"] < 0, numbers, new["owner"])
        self.channels["last"][numbers] = self.channels["latest"][numbers] = NEVER
        self.channels["open"][numbers] = True
        for kind in np.unique(new["kind"]):
            self.add(OWN_FAMILY[kind], numbers[new["kind"] == kind])
        return numbers

    def remove_channels(self, channels: Ints) -> Ints:
        """Close these channels, and return the numbers of the states that are released."""
        self.channels["open"][channels] = False
        families = {OWN_FAMILY[kind] for kind in self.channels["kind"][channels].tolist()} | {"channel_ramp"}
        return np.concatenate([self.remove(family, channels) for family in sorted(families)])

    def own_states(self, channels: Ints, term: int = 0) -> Ints:
        """(channel,) the state of each channel's constant error or, with `term` 1, of its Gauss–Markov error."""
        numbers = np.zeros(len(channels), np.int64)
        for family in {OWN_FAMILY[kind] for kind in set(self.channels["kind"][channels].tolist())}:
            if term < self.members[family].shape[1]:
                numbers += self.of(family, channels)[:, term]
        return numbers

    def connect(self) -> None:
        """Build the measurement equations of model.py as `slots`, and each satellite's signal time as `signals`.

        A channel's first slots are the states of the signal time of its satellite a, and a link's next slots are those
        of b. They are present even if their sign is zero, so that a channel's covariance includes that of its
        satellites.
        """
        satellites = np.arange(len(self.members["clock"]))
        parts = [self.of(family, satellites) for family in SATELLITE_FAMILIES]
        widths = np.array([part.shape[1] for part in parts]) * [1, self.large_fleet, 1, parts[-1].any()]
        signal = np.hstack([part[:, :width] for part, width in zip(parts, widths, strict=True)])
        in_clock, in_network, in_offset, _ = np.repeat(np.eye(len(parts)), widths, axis=1)
        in_signal = 1.0 - in_network
        self.signals = StateSlots(signal, np.tile(in_signal, (len(signal), 1)), np.full(len(signal), signal.shape[1]))

        groups = []
        for kind in np.unique(self.channels["kind"][self.channels["open"]]).tolist():
            numbers = np.flatnonzero(self.channels["open"] & (self.channels["kind"] == kind))
            own = self.channels[numbers]
            terms: list[tuple[Ints, Floats | float]]
            if kind <= Kind.UWP:
                in_link = in_clock + in_network * (kind != Kind.UWP)
                terms = [(signal[own["a"]], in_link), (signal[own["b"]], -in_link)]
            elif kind == Kind.RECEIVER:
                terms = [(signal[own["a"]], in_clock + self.model.offset_on_board * in_offset)]
            else:
                terms = [(signal[own["a"]], -in_signal), (self.of("atmosphere", 0 * numbers), 1.0)]
                terms += [(self.of(family, own["station"]), 1.0) for family in ("station", "station_ramp")]
            if kind == Kind.CARRIER:  # it shares the errors of its track, except the constant
                terms.append((self.of("track", own["owner"])[:, 1:], 1.0))
            terms += [(self.of(family, numbers), 1.0) for family in (OWN_FAMILY[kind], "channel_ramp")]
            terms = [(state, sign) for state, sign in terms if state.any()]
            signs = np.concatenate([np.broadcast_to(sign, state.shape[1]) for state, sign in terms])
            groups.append((numbers, np.hstack([state for state, _ in terms]), signs))

        shape = len(self.channels), max((len(signs) for *_, signs in groups), default=1)
        self.slots = StateSlots(np.zeros(shape, np.int64), np.zeros(shape), np.zeros(shape[0], np.int64))
        for numbers, state, signs in groups:
            self.slots.state[numbers, : len(signs)] = state
            self.slots.sign[numbers, : len(signs)] = signs
            self.slots.filled[numbers] = len(signs)


def _with_room(table: np.ndarray, in_use: str, count: int) -> tuple[np.ndarray, Ints]:
    """The table, extended if necessary, and the numbers of `count` records that are not in use."""
    missing = count - int(np.count_nonzero(~table[in_use]))
    if missing > 0:
        table = padded(table, len(table) + missing)
    return table, np.flatnonzero(~table[in_use])[:count]
