"""Each clock's Allan variance, measured from the channels, and the noise figures that it bears out.

At averaging times τ of 1, 4, 16, … epochs, each channel gives a second difference of its own samples, in which its
constant cancels. Least squares over the network, with no prior, turns those into one for each clock. A group with no
receiver has no outside reference, so each clock is set against the weighted mean of the others (the N-cornered hat).
The mean square of the result is 2τ²·AVAR(τ), plus a `floor` from the channels' own errors.

None of this depends on the filter's tuning, so it finds a clock that is far better or far worse than it was told.
"""

from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from estimator.filters.calibrating.fast.laplacian import Network, clear, factor, invert, observe, solve, variance
from estimator.filters.calibrating.model.clock import allan_shapes
from estimator.filters.calibrating.model.samples import RESOLUTION_NS, SYSTEM_TIME
from estimator.filters.calibrating.model.sources import Model
from estimator.filters.network import groups
from estimator.support.arrays import Floats, Ints, blanked
from estimator.support.compiled import in_place, inner

RATIO = 4  # between averaging times
_LONGEST_TAU_S = 12_000.0
_MEMORY = 64.0  # second differences
_CLOSELY_WATCHED_EPOCHS = 256  # after which short averaging times are only sampled
_SAMPLED_EVERY = 16
_GAUGE = 1e-7
_LARGEST_SQUARE = 25.0  # one second difference counts for no more than this many times the mean
_FEWEST_TO_RAISE = 4
_UNLIKE = 4.0  # in variance, between the floors of second differences that are averaged together
_FREEDOM = 0.6  # of each, as neighbours share samples
_REJECTION = 1e-6  # the chance that a figure which is right is changed
_CAUTION = 0.2  # the chance that a figure which has been lowered is too low
_TOLERANCE = 1.5  # in variance: flicker and the three-term model are not exact
_GRAIN = 2.0**0.5  # learnt variances are rounded up to powers of this, times the resolution

PAST = np.dtype([("time", "f8", 2), ("value_ns", "f8", 2), ("count", "i8")])  # newest first
MEASURED = np.dtype([(name, "f8") for name in ("square_ns2", "floor_ns2", "count")])


def averaging_epochs(step_s: float) -> Ints:
    return RATIO ** np.arange(max(int(np.log(_LONGEST_TAU_S / step_s) / np.log(RATIO)), 0) + 1)


def channel_floors_ns2(model: Model, white_ns2: Floats, link_scale: float) -> Floats:
    """(τ, kind) the mean square that a channel's own errors give a second difference."""
    assumed = model.assumed
    tau_s = model.step_s * averaging_epochs(model.step_s)[:, None]
    harmonics = 16.0 * np.sin(np.minimum(model.orbit_rad_per_s * tau_s * [0.5, 1.0, 2.0], np.pi / 2.0)) ** 4
    floors_ns2 = 6.0 * white_ns2 + link_scale * harmonics @ [*model.link_ns2[:, 1:].T, model.unmodelled_ns2]
    wander_ns2 = -6.0 * assumed.onboard_wander_ns**2 * np.expm1(-tau_s[:, 0] / assumed.onboard_wander_time_s)
    floors_ns2[:, -1] += wander_ns2
    return floors_ns2 + harmonics[:, :1] * assumed.satellite_delay_cycle_ns**2


class Records(NamedTuple):
    """For compiled code."""

    past: np.ndarray
    measured: np.ndarray
    floors_ns2: Floats


@dataclass
class Stability:
    past: np.ndarray  # (channel, τ) of PAST
    measured: np.ndarray  # (satellite, τ) of MEASURED
    noise: Floats = field(default_factory=lambda: np.zeros((0, 4)))  # (satellite, term), as in model.clock.FIGURES

    @classmethod
    def of(cls, model: Model) -> "Stability":
        count = len(averaging_epochs(model.step_s))
        return cls(np.zeros((0, count), PAST), np.zeros((0, count), MEASURED))

    def enrol(self, satellites: Ints, channels: Ints, told: np.ndarray) -> None:
        self.past = blanked(self.past, channels)
        self.measured = blanked(self.measured, satellites)
        self.noise = blanked(self.noise, satellites)
        self.noise[satellites] = told["noise"][satellites]

    def refit(self, model: Model, told: np.ndarray) -> None:
        """A term stays as told unless the measured curve rules that out.

        No term can lie above the curve, so one that does is lowered until it just touches it. Where the curve lies
        above the whole model, the term that can do most for that τ without crossing it elsewhere is raised.
        """
        tau_s = model.step_s * averaging_epochs(model.step_s)
        shapes = 2.0 * tau_s[:, None] ** 2 * allan_shapes(tau_s)  # (τ, term)
        count = self.measured["count"]
        whole = count.astype(int)
        square_ns2 = np.where(count >= 2.0, self.measured["square_ns2"] + RESOLUTION_NS**2, np.inf)

        def touching(chance: float) -> Floats:
            return np.min((square_ns2 / _share_of_truth(1.0 - chance)[whole])[:, :, None] / shapes, axis=1)

        highest = touching(_CAUTION)
        noise = np.where(told["noise"] > _TOLERANCE * touching(_REJECTION), highest, told["noise"])
        floor_ns2 = (
            self.measured["floor_ns2"]
            + 16.0 * told["thermal_ns2"][:, None] * np.minimum(model.orbit_rad_per_s * tau_s / 2.0, 1.0) ** 4
        )
        least_ns2 = np.where(count >= _FEWEST_TO_RAISE, square_ns2 / _share_of_truth(_REJECTION)[whole], 0.0)
        for index, shape in enumerate(shapes):
            modelled_ns2 = noise @ shape
            short = np.flatnonzero(least_ns2[:, index] > _TOLERANCE * (modelled_ns2 + floor_ns2[:, index]))
            if not len(short):
                continue
            missing_ns2 = (square_ns2[:, index] - floor_ns2[:, index] - modelled_ns2)[short]
            room_ns2 = np.minimum(np.maximum(highest - noise, 0.0)[short, :3] * shape[:3], missing_ns2[:, None])
            term = room_ns2.argmax(axis=1)
            noise[short, term] += room_ns2.max(axis=1, initial=0.0) / shape[term]
        changed = noise != told["noise"]
        noise[changed] = _GRAIN ** np.ceil(np.log(noise[changed]) / np.log(_GRAIN))
        self.noise = noise


@cache
def _share_of_truth(chance: float) -> Floats:
    """By their count: with this chance, the mean square of second differences is above this share of its true value."""
    freedom = _FREEDOM * np.maximum(np.arange(_MEMORY + 1.0), 1.0)
    return chdtri(freedom, chance) / freedom


@in_place
def is_due(epoch: int) -> bool:
    return epoch < _CLOSELY_WATCHED_EPOCHS or epoch % _SAMPLED_EVERY in (0, 8, 12, 14, 15)


@inner
def measure(records: Records, channels: np.ndarray, net: Network, epoch: int) -> None:
    """Takes the second differences that end at this epoch."""
    spacing = 1
    difference_ns = np.empty(len(channels))
    for index in range(records.past.shape[1]):
        if epoch % spacing:
            break
        _second_differences(records.past[:, index], channels, epoch, spacing, difference_ns)
        if epoch < _CLOSELY_WATCHED_EPOCHS or epoch % _SAMPLED_EVERY == 0:
            _share_out(records, index, channels, net, difference_ns)
        spacing *= RATIO


@in_place
def _second_differences(past: np.ndarray, channels: np.ndarray, epoch: int, spacing: int, found_ns: Floats) -> None:
    for number, channel in enumerate(channels):
        found_ns[number] = _second_difference(past[number], channel, epoch, spacing)


@in_place
def _second_difference(past: np.void, channel: np.void, epoch: int, spacing: int) -> float:
    """Of three samples about τ apart, scaled to just τ. NaN if there are none such since the last break."""
    time = channel["last_time"]
    # A link that has gone off is of another time, so a noisy clock would not cancel between it and the rest.
    if channel["believed"] <= epoch - min(spacing, max(channel["interval"], 1)):
        past["count"] = 0
        return np.nan
    newer = time - past["time"][0]
    older = past["time"][0] - past["time"][1]
    found = np.nan
    unbroken = past["count"] >= 2 and past["time"][1] >= channel["broken"]
    if unbroken and max(abs(newer - spacing), abs(older - spacing)) <= spacing / 2.0:
        slopes = (channel["last_ns"] - past["value_ns"][0]) / newer - (
            past["value_ns"][0] - past["value_ns"][1]
        ) / older
        found = 2.0 * spacing**2 * slopes / (newer + older)
    past["time"][1] = past["time"][0]
    past["time"][0] = time
    past["value_ns"][1] = past["value_ns"][0]
    past["value_ns"][0] = channel["last_ns"]
    past["count"] += 1
    return found


@inner
def _share_out(records: Records, index: int, channels: np.ndarray, net: Network, difference_ns: Floats) -> None:
    count = len(records.measured)
    a = np.empty(len(channels), np.int64)
    b = np.empty(len(channels), np.int64)
    linking = np.zeros(len(channels), np.bool_)
    for number, channel in enumerate(channels):
        a[number] = channel["a"]
        b[number] = channel["b"]
        linking[number] = channel["b"] != SYSTEM_TIME and not np.isnan(difference_ns[number])
    group = groups(count, a, b, linking)
    solved_ns = np.zeros(count)  # by place
    strength = np.zeros(count)  # by group, as are the next four
    members = np.zeros(count)
    referenced = np.zeros(count, np.bool_)
    clear(net)
    for number, channel in enumerate(channels):
        if not np.isnan(difference_ns[number]):
            weight = 1.0 / records.floors_ns2[index, channel["kind"]]
            observe(net, solved_ns, a[number], b[number], difference_ns[number], weight)
            strength[group[a[number]]] += weight
            referenced[group[a[number]]] |= b[number] == SYSTEM_TIME
    for i in range(count):
        members[group[i]] += 1.0
    for i in range(count):
        gauge = 0.0 if referenced[group[i]] else _GAUGE * strength[group[i]] / members[group[i]]
        net.anchor[net.place[i]] += gauge if strength[group[i]] else 1.0
    factor(net)
    solve(net, solved_ns)
    invert(net)

    # Weights come from the next shorter τ, which has been measured four times as often.
    weights = np.ones(count)
    total = np.zeros(count)  # by group, as are the next two
    weighted_ns = np.zeros(count)
    weighted_ns2 = np.zeros(count)
    for i in range(count):
        shorter = records.measured[i, max(index - 1, 0)]
        if shorter["count"] >= _FEWEST_TO_RAISE:
            weights[i] = 1.0 / (shorter["square_ns2"] + shorter["floor_ns2"] / members[group[i]] + RESOLUTION_NS**2)
        else:
            weights[i] = 1e-30
        total[group[i]] += weights[i]
        weighted_ns[group[i]] += weights[i] * solved_ns[net.place[i]]
        weighted_ns2[group[i]] += weights[i] ** 2 * records.measured[i, index]["square_ns2"]
    for i in range(count):
        own = records.measured[i, index]
        own_ns = solved_ns[net.place[i]]
        floor_ns2 = 2.0 * variance(net, i)
        if not referenced[group[i]]:
            others = total[group[i]] - weights[i]
            if others <= 1e-12 * total[group[i]]:
                continue
            own_ns -= (weighted_ns[group[i]] - weights[i] * own_ns) / others
            floor_ns2 = 4.0 * max(variance(net, i) - 1.0 / (_GAUGE * strength[group[i]]), 0.0)
            floor_ns2 += max(weighted_ns2[group[i]] - weights[i] ** 2 * own["square_ns2"], 0.0) / others**2
        _average_in(own, own_ns**2, floor_ns2)


@in_place
def _average_in(own: np.void, square_ns2: float, floor_ns2: float) -> None:
    """As links come and go, a good clock is set now against its like and now against poor ones. Only the best count."""
    if own["count"] and floor_ns2 > _UNLIKE * max(own["square_ns2"], own["floor_ns2"]):
        return
    if own["floor_ns2"] > max(_UNLIKE**2 * floor_ns2, own["square_ns2"] / _UNLIKE):
        own["count"] = 0.0
    if own["count"] >= _FEWEST_TO_RAISE:
        square_ns2 = min(square_ns2, _LARGEST_SQUARE * (own["square_ns2"] + floor_ns2))
    own["count"] = min(own["count"] + 1.0, _MEMORY)
    own["square_ns2"] += (square_ns2 - own["square_ns2"]) / own["count"]
    own["floor_ns2"] += (floor_ns2 - own["floor_ns2"]) / own["count"]
