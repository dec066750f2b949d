"""A linear Gaussian system in which every variance is labelled with its error source.

    xₙ = Fₙ xₙ₋₁ + wₙ        wₙ ~ N(0, Qₙ)
    zₙ = Hₙ xₙ + vₙ          vₙ ~ N(0, Rₙ)

The index n counts the nodes, which are the epochs at which the covariance is computed. F is the identity except in
the blocks of random processes. H and R are stored as lists of entries, and each measurement is one row of them.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from estimator.support.arrays import Flags, Floats, Ints
from igps_sim.scenario.schema import Scenario

# --- The error sources.


class ErrorSource(IntEnum):
    """The independent error sources, numbered from zero. budget.json uses their names in lower case."""

    label: str  # its name in reports
    key: str  # the scenario key that sets its size

    def __new__(cls, label: str, key: str) -> "ErrorSource":
        number = len(cls.__members__)
        source = int.__new__(cls, number)
        source._value_, source.label, source.key = number, label, key
        return source

    CLOCK_START = "clocks' starting bias", "clocks.initial_bias_ns"
    CLOCK_FREQUENCY_OFFSET = "clocks' starting frequency", "clocks.frequency_offset"
    CLOCK_DRIFT = "clock drift", "clocks.drift_per_day"
    CLOCK_WHITE = "clock white noise", "clocks.white_adev_1s"
    CLOCK_FLICKER = "clock flicker", "clocks.flicker_adev"
    CLOCK_RANDOM_WALK = "clock random walk", "clocks.random_walk_adev_1000s"
    FREQUENCY_JUMPS = "frequency jumps", "clocks.frequency_jump"
    THERMAL_CYCLE = "clocks' thermal cycle", "clocks.thermal_frequency"
    ADJUSTMENTS = "adjustments", "clocks.adjustments"
    IN_PLANE_NOISE = "in-plane link noise", "crosslinks.in_plane_noise_ns"
    CROSS_PLANE_NOISE = "cross-plane link noise", "crosslinks.cross_plane_noise_ns"
    IN_PLANE_SYSTEMATIC = "in-plane systematic error", "crosslinks.in_plane_systematic_ns"
    CROSS_PLANE_SYSTEMATIC = "cross-plane systematic error", "crosslinks.cross_plane_systematic_ns"
    UWP_NOISE = "UWP noise", "crosslinks.uwp_noise_ns"
    CROSSLINK_HARDWARE = "crosslink hardware bias", "crosslinks.hardware_bias_ns"
    TRANSMITTER_BIAS = "L-band transmitter bias", "downlinks.transmitter_bias_ns"
    SATELLITE_DELAY_CYCLE = "satellite delays' cycle", "delays.satellite_cycle_ns"
    SATELLITE_DELAY_WALK = "satellite delays' walk", "delays.satellite_walk_ns"
    DOWNLINK_NOISE = "downlink noise", "downlinks.noise_ns"
    MULTIPATH = "multipath", "downlinks.multipath_ns"
    IONOSPHERE = "ionosphere of each pass", "downlinks.ionosphere_ns"
    IONOSPHERE_MEAN = "mean ionosphere", "downlinks.ionosphere_mean_ns"
    IONOSPHERE_DAILY = "daytime ionosphere", "downlinks.ionosphere_daily_ns"
    IONOSPHERE_SITE_SCATTER = "ionosphere of each site", "downlinks.ionosphere_site_scatter"
    TROPOSPHERE = "troposphere", "downlinks.troposphere_zenith_ns"
    EPHEMERIS = "ephemeris error", "ephemeris.error_m"
    EPHEMERIS_GROWTH = "growth of the ephemeris error", "ephemeris.growth_m_per_hour"
    STATION_BIAS = "uncalibrated stations' bias", "ground.bias_ns"
    CALIBRATION = "calibration error", "ground.calibration_ns"
    STATION_DELAY_CYCLE = "station delays' cycle", "delays.station_cycle_ns"
    STATION_CLOCK = "station clocks", "ground.clock"
    STATION_GPS_NOISE = "stations' GPS noise", "ground.gps_noise_ns"
    STATION_GPS_WANDER = "stations' slow GPS error", "ground.gps_wander_ns"
    ONBOARD_NOISE = "on-board GNSS noise", "onboard_gnss.noise_ns"
    ONBOARD_WANDER = "on-board GNSS wander", "onboard_gnss.wander_ns"
    ONBOARD_BIAS = "on-board GNSS bias", "onboard_gnss.bias_ns"
    STEERING_EXECUTION = "steering execution error", "clocks.steering.execution_error_frequency"


def key_of(source: ErrorSource, scenario: Scenario) -> str:
    """The key that sets the size of a source. A data sheet or a clock record replaces the three clock noise keys."""
    if source in (ErrorSource.CLOCK_WHITE, ErrorSource.CLOCK_FLICKER, ErrorSource.CLOCK_RANDOM_WALK):
        for key in ("adev_points", "record"):
            if getattr(scenario.clocks, key):
                return f"clocks.{key}"
    return source.key


# --- The nodes.


_FINE_SPACING_S = 120.0
# In a warm-up, the gap between nodes grows with the time before hour 0. On four systems, this changed the bound by
# 1.3 % at most.
_AGE_PER_GAP = 16
_MOST_STRIDES = 4


@dataclass(frozen=True)
class Nodes:
    """Every `stride`-th epoch from hour 0, and any `marks`. Each node represents the epochs that are nearest to it.

    The nodes of a warm-up are never refined, and the earlier ones are further apart. Only the covariance at the
    end of a warm-up matters, and not how the error rises and falls during it.
    """

    epochs: int  # including the warm-up
    step_s: float
    stride: int
    warm_up_epochs: int = 0
    warm_up_stride: int = 1
    marks: tuple[int, ...] = ()  # further epochs, at which the error changes abruptly

    def spaced(self, spacing_s: float) -> "Nodes":
        """Nodes at most `spacing_s` apart. They are up to a fifth closer if that brings the last one nearer the end."""
        steps = self.epochs - self.warm_up_epochs - 1
        widest = max(min(int(spacing_s / self.step_s), steps), 1)
        stride = min(range(widest, int(0.8 * widest), -1), key=lambda stride: steps % stride)
        return replace(self, stride=stride, warm_up_stride=max(stride, self.warm_up_stride))

    def halved(self, fine: bool) -> "Nodes":
        """Nodes at most half as far apart, and closer still if they must be fine."""
        spacing_s = self.spacing_s / 2.0
        return self.spaced(min(spacing_s, _FINE_SPACING_S) if fine else spacing_s)

    def __len__(self) -> int:
        return len(self.epoch)

    @cached_property
    def epoch(self) -> Ints:
        ages = [0]
        while ages[-1] < self.warm_up_epochs:
            gap = min(max(ages[-1] // _AGE_PER_GAP, self.warm_up_stride), _MOST_STRIDES * self.warm_up_stride)
            ages.append(min(ages[-1] + gap, self.warm_up_epochs))
        run = np.arange(self.warm_up_epochs, self.epochs, self.stride)
        return np.unique(np.concatenate([self.warm_up_epochs - np.array(ages), run, np.array(self.marks, np.int64)]))

    @cached_property
    def gap(self) -> Ints:
        """The number of epochs since the previous node, as (node,). For the first node it is the stride."""
        return np.diff(self.epoch, prepend=-self.stride)

    @property
    def in_run(self) -> slice:
        """The nodes from hour 0 on."""
        return slice(int(np.searchsorted(self.epoch, self.warm_up_epochs)), None)

    @property
    def spacing_s(self) -> float:
        """The regular spacing, which applies after the warm-up."""
        return self.stride * self.step_s

    @property
    def time_s(self) -> Floats:
        return self.epoch * self.step_s

    @property
    def fine(self) -> bool:
        """Whether the nodes are close enough to follow a clock through a pass. Otherwise they are called coarse."""
        return self.spacing_s <= _FINE_SPACING_S

    def position(self, time_s: Floats) -> Floats:
        """Converts times to node numbers: 2.5 is halfway from node 2 to node 3."""
        known_s = np.append(self.time_s, self.time_s[-1] + self.spacing_s)
        return np.interp(time_s, known_s, np.arange(len(known_s)))

    def place(self, time_s: Floats) -> tuple[Ints, Flags]:
        """Returns the node that uses a measurement made at each time, and whether that time is at or before the node.

        A fine node uses the measurements since the previous node. A coarse node uses those nearest to it, which halves
        the timing error.
        """
        position = self.position(time_s)
        node = np.minimum(np.ceil(position) if self.fine else np.round(position), len(self) - 1).astype(np.int64)
        return node, time_s <= self.time_s[node]

    @property
    def _first_nearest(self) -> Ints:
        """The first of the epochs that are nearest to each node, as (node,)."""
        return np.maximum(self.epoch - self.gap // 2, 0)

    @property
    def precedes_its_node(self) -> Flags:
        """Whether each epoch comes before its nearest node, as (epoch,)."""
        epoch = np.arange(self.epochs)
        return epoch < self.epoch[np.searchsorted(self._first_nearest, epoch, "right") - 1]

    def sums(self, values: NDArray[Any]) -> Floats:
        """Sums `values`, (..., epoch), over the epochs nearest to each node, and returns (..., node)."""
        return np.add.reduceat(values, self._first_nearest, axis=-1, dtype=float)

    def weights(self, first_epoch: int) -> Floats:
        """The weights, (node,), that give the mean from this epoch on of a quantity that is linear between nodes."""
        share, whole = np.modf(self.position(np.arange(first_epoch, self.epochs) * self.step_s))
        before = whole.astype(np.int64)
        after = np.minimum(before + 1, len(self) - 1)
        return (np.bincount(before, 1.0 - share, len(self)) + np.bincount(after, share, len(self))) / len(before)


# --- The system.


NO_STATE = -1  # a quantity that is known exactly needs no state


class Stage(IntEnum):
    """The order of one node's measurements."""

    EACH_EPOCH = 0  # links and receivers on board
    BEFORE = 1  # passes that precede the node
    AFTER = 2  # passes that follow it, and so help only later nodes


class StateBlock(NamedTuple):
    """A few states that evolve together. Matrices are (size, size), and F and Q may also be (node, size, size)."""

    priors: Mapping[ErrorSource, Floats]  # P₀
    transition: Floats  # F, into a node
    noises: Mapping[ErrorSource, Floats]  # Q


def over_gaps(nodes: Nodes, process_over: Callable[[float], StateBlock]) -> StateBlock:
    """The process from each node to the next, from a function that gives it over any time in seconds."""
    gaps, which = np.unique(nodes.gap, return_inverse=True)
    each = [process_over(gap * nodes.step_s) for gap in gaps.tolist()]
    noises = {source: np.array([one.noises[source] for one in each])[which] for source in each[0].noises}
    return StateBlock(each[0].priors, np.array([one.transition for one in each])[which], noises)


class Copies(NamedTuple):
    """Independent copies of one process, which occupy consecutive states."""

    process: StateBlock
    states: Ints  # (copy, size)


class SatelliteTerm(NamedTuple):
    """One term of a quantity that every satellite has, such as its signal time: a state multiplied by a factor."""

    state: Ints  # (satellite,)
    factor: Floats | None = None  # (satellite, node); None means 1


class AddedVariances(NamedTuple):
    """Additions to the diagonal of Q. In this class and the next four, all shapes are (entry,)."""

    node: Ints
    state: Ints
    variance: Floats
    source: Ints


class Resets(NamedTuple):
    """States that forget their past: their row of F is zero."""

    node: Ints
    state: Ints


class RowPlaces(NamedTuple):
    """When each row of H is measured."""

    node: Ints
    stage: Ints


class Sensitivities(NamedTuple):
    """Entries of H."""

    row: Ints
    state: Ints
    factor: Floats


class RowNoises(NamedTuple):
    """Entries of R."""

    row: Ints
    other: Ints
    covariance: Floats
    source: Ints


Entries = TypeVar("Entries", AddedVariances, Resets, RowPlaces, Sensitivities, RowNoises)
_OfStates = TypeVar("_OfStates", AddedVariances, Resets, Sensitivities)


@dataclass
class System:
    """A system that is built by calling its methods. Their arguments are broadcast against each other."""

    nodes: Nodes
    states: int = 0
    rows: int = 0
    copies: list[Copies] = field(default_factory=list)
    added_variances: list[AddedVariances] = field(default_factory=list)
    resets: list[Resets] = field(default_factory=list)
    row_places: list[RowPlaces] = field(default_factory=list)
    sensitivities: list[Sensitivities] = field(default_factory=list)
    row_noises: list[RowNoises] = field(default_factory=list)

    def copy(self) -> "System":
        lists: dict[str, Any] = {name: value.copy() for name, value in vars(self).items() if isinstance(value, list)}
        return replace(self, **lists)

    def add_states(self, count: int) -> Ints:
        """Returns the indices of new states, which are known to be zero until they are given a variance."""
        self.states += count
        return np.arange(self.states - count, self.states)

    def add_constants(self, source: ArrayLike, sigma: ArrayLike, count: int) -> Ints:
        """Adds unknown constants, and returns their states as (count,), with NO_STATE where σ is zero."""
        sigmas = np.broadcast_to(np.asarray(sigma, float), count)
        states = np.full(count, NO_STATE)
        states[sigmas != 0.0] = self.add_states(int(np.count_nonzero(sigmas)))
        self.add_variance(source, 0, states, sigmas**2)
        return states

    def add_process(self, process: StateBlock, count: int) -> Ints:
        """Adds `count` independent copies of a process, and returns the first state of each."""
        states = self.add_states(count * process.transition.shape[-1]).reshape(count, -1)
        self.copies.append(Copies(process, states))
        return states[:, 0]

    def add_variance(self, source: ArrayLike, node: ArrayLike, state: ArrayLike, variance: ArrayLike) -> None:
        """Adds process noise to a state on the way to a node."""
        self.added_variances.append(_with_a_state(AddedVariances(*_flat(node, state, variance, source))))

    def renew(self, source: ArrayLike, node: ArrayLike, state: ArrayLike, variance: ArrayLike) -> None:
        """Replaces a state by a new, independent value with this variance."""
        self.resets.append(_with_a_state(Resets(*_flat(node, state))))
        self.add_variance(source, node, state, variance)

    def add_rows(self, node: Ints, stage: ArrayLike) -> Ints:
        """Adds measurements, each with its `Stage`, and returns their rows."""
        self.rows += len(node)
        self.row_places.append(RowPlaces(*_flat(node, stage)))
        return np.arange(self.rows - len(node), self.rows)

    def sense(self, row: ArrayLike, state: ArrayLike, factor: ArrayLike = 1.0) -> None:
        """Adds to H."""
        self.sensitivities.append(_with_a_state(Sensitivities(*_flat(row, state, factor))))

    def sense_terms(
        self, row: Ints, terms: list[SatelliteTerm], satellite: Ints, node: Ints, sign: float = 1.0
    ) -> None:
        for term in terms:
            self.sense(row, term.state[satellite], sign if term.factor is None else sign * term.factor[satellite, node])

    def add_noise(
        self, source: ArrayLike, row: ArrayLike, covariance: ArrayLike, other: ArrayLike | None = None
    ) -> None:
        """Adds to R the variance of a row, or its covariance with another of the same node (give both orders)."""
        self.row_noises.append(RowNoises(*_flat(row, row if other is None else other, covariance, source)))


def _flat(*columns: ArrayLike) -> list[NDArray[Any]]:
    return [column.ravel() for column in np.broadcast_arrays(*columns)]


def _with_a_state(entries: _OfStates) -> _OfStates:
    kept = entries.state != NO_STATE
    return type(entries)(*(column[kept] for column in entries))
